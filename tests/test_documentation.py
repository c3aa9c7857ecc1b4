"""Run the Python in the README, in docs/ and in examples/."""

import re
import runpy
from pathlib import Path

import pytest

import bayes_dr as bd
from bayes_dr.cli import main
from bayes_dr.options.methods import METHODS
from docs.extensions.examples import code, run

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def text(page):
    return page.read_text(encoding="utf-8")


def name(page):
    return page.relative_to(ROOT).as_posix()


def prose(page):
    return re.sub(r"^```.*?^```", "", text(page), flags=re.DOTALL | re.MULTILINE)


def anchors(page):
    headings = re.findall("^#+ (.*)", prose(page), re.MULTILINE)
    return [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]


@pytest.fixture(autouse=True)
def in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize("page", [page for page in PAGES if code(page)], ids=name)
def test_code_on_a_page_runs(page):
    run(page)  # which keeps the output for the site


@pytest.mark.slow
@pytest.mark.parametrize("script", sorted((ROOT / "examples").glob("*.py")), ids=lambda p: p.name)
def test_example_runs(script, capsys):
    runpy.run_path(str(script), run_name="__main__")
    assert capsys.readouterr().out


@pytest.mark.parametrize("page", PAGES, ids=name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose(page)):
        path = page.parent / target if target else page
        assert path.exists(), target
        assert not anchor or anchor in anchors(path), f"{target}#{anchor}"


@pytest.mark.parametrize("page", sorted(ROOT.glob("docs/*/*.md")), ids=name)
def test_each_page_is_listed_in_its_part(page):
    assert page.stem == "index" or f"]({page.name})" in text(page.with_name("index.md"))


def test_the_reference_is_complete():
    reference, choosing = (
        text(ROOT / "docs/reference/index.md"),
        text(ROOT / "docs/how-to/choosing.md"),
    )
    assert [name for name in bd.__all__ if not re.search(rf"`(bd\.)?{name}\b", reference)] == []
    assert [name for name in main.commands if f"bayes-dr {name}" not in reference] == []
    assert [name for name in METHODS if f"`{name}`" not in choosing] == []
