"""Imports run one way, and one subpackage knows PyMC and ArviZ."""

import ast
from graphlib import TopologicalSorter
from pathlib import Path

import bayes_dr
from bayes_dr.core.families import FAMILIES

PACKAGE = Path(bayes_dr.__file__).parent
FILES = sorted(PACKAGE.rglob("*.py"))
LAYERS = [
    "__main__", "cli", "__init__", "simulation", "api", "results", "storage", "sensitivity",
    "imputation", "fitting", "diagnostics", "inference", "estimators", "options",
    "models", "data", "formula", "io", "core", "output", "progress", "errors",
]  # fmt: skip


def names(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from ([*node.module.split("."), alias.name] for alias in node.names)


def imports():
    for path in FILES:
        layer = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        yield from ((layer, name) for name in names(path))


def test_imports_run_down_the_layers():
    own = {(layer, name[1]) for layer, name in imports() if name[0] == "bayes_dr" and name[1:]}
    assert len(own) > 20
    assert {(a, b) for a, b in own if b in LAYERS and LAYERS.index(a) > LAYERS.index(b)} == set()


def test_only_bayes_imports_pymc_and_arviz():
    libraries = {"pymc", "pytensor", "nutpie", "arviz", "arviz_stats"}
    users = [path for path in FILES if any(name[0] in libraries for name in names(path))]
    assert {path.relative_to(PACKAGE).parts[:2] for path in users} == {("models", "bayes")}


def test_no_files_import_each_other():
    """Directly or through others, and wherever in the file the import stands."""
    paths = {".".join(p.relative_to(PACKAGE.parent).with_suffix("").parts): p for p in FILES}
    graph = {
        module: {".".join(name[:end]) for name in names(path) for end in (-1, None)}
        & paths.keys() - {module}
        for module, path in paths.items()
    }
    assert sum(map(len, graph.values())) > 300
    TopologicalSorter(graph).prepare()  # which raises an error that names any circle


def test_no_code_branches_on_the_name_of_a_family():
    found = [
        f"{path.name}:{node.lineno}"
        for path in FILES
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        if isinstance(node, ast.Compare)
        and any(isinstance(c, ast.Constant) and c.value in FAMILIES for c in ast.walk(node))
        and "family" in ast.unparse(node)
    ]
    assert found == []
