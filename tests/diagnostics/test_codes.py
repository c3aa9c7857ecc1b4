"""The manual lists every code of a warning, and the source goes only by codes that exist."""

import ast
import re
from itertools import chain
from pathlib import Path

import bayes_dr
from bayes_dr.diagnostics import grading, verdicts
from bayes_dr.results import plain_findings

PACKAGE = Path(bayes_dr.__file__).parent
MAKERS = {"warn", "warning", "_Symptom"}


def warning_codes():
    codes = set()
    for path in PACKAGE.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Call) and ast.unparse(node.func).split(".")[-1] in MAKERS:
                first = "".join(map(ast.unparse, node.args[:1]))
                codes.update(re.findall(r"^'([a-z0-9-]+)'$", first))
    for_domains = (PACKAGE / "inference" / "domain_checks.py").read_text(encoding="utf-8")
    codes.update(re.findall(r'(?:yield \(?|_naming\(\s*sample,)\s*"([a-z-]+)",', for_domains))
    return codes


def test_every_code_of_a_warning_is_in_the_manual():
    page = (Path(__file__).parents[2] / "docs/reference/findings.md").read_text(encoding="utf-8")
    table = page.partition("| codes of warnings |")[2].partition("\n## ")[0]
    assert len(warning_codes()) > 50
    assert warning_codes() - set(re.findall("`(.+?)`", table)) == set()


def test_codes_that_are_graded_or_placed_are_given():
    used = chain(*grading._CAUSES, grading._GRAVITY, *verdicts._CODES.values())
    assert set(used) - warning_codes() == set()


def test_every_warning_has_words_for_the_reader_of_a_report():
    assert warning_codes() - plain_findings.WARNINGS.keys() - plain_findings.AS_WRITTEN == set()
