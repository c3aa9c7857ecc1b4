"""Imports run one way, and one subpackage knows PyMC and ArviZ."""

import ast
from pathlib import Path

import bayes_dr

PACKAGE = Path(bayes_dr.__file__).parent
LAYERS = [
    "__main__", "cli", "__init__", "simulation", "api", "results", "storage", "sensitivity",
    "imputation", "fitting", "diagnostics", "methods", "arguments", "bayes", "frequentist",
    "variance", "data", "core", "output", "progress", "errors",
]  # fmt: skip


def imports():
    for path in PACKAGE.rglob("*.py"):
        layer = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                yield from ((layer, alias.name.split(".")) for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                yield from ((layer, [*node.module.split("."), a.name]) for a in node.names)


def test_imports_run_down_the_layers():
    own = {(layer, name[1]) for layer, name in imports() if name[0] == "bayes_dr" and name[1:]}
    assert len(own) > 20
    assert {(a, b) for a, b in own if b in LAYERS and LAYERS.index(a) > LAYERS.index(b)} == set()


def test_only_bayes_imports_pymc_and_arviz():
    libraries = {"pymc", "pytensor", "nutpie", "arviz", "arviz_stats"}
    assert {layer for layer, name in imports() if name[0] in libraries} == {"bayes"}
