"""A fit as HTML: one self-contained page, and a short form for notebooks."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cache
from os import PathLike
from pathlib import Path
from typing import Any

from bayes_dr.core.quantities import subgroup_rows
from bayes_dr.diagnostics import refit
from bayes_dr.errors import InputError
from bayes_dr.fitting import Analysis
from bayes_dr.options.combinations import has_form, substitute
from bayes_dr.options.configuration import check_sample
from bayes_dr.options.methods import COMPARED_BY_DEFAULT, METHODS, Method
from bayes_dr.output import as_path, write_atomically
from bayes_dr.results import appendix, sections, text
from bayes_dr.results.blocks import Block, Group
from bayes_dr.results.labels import column_labels
from bayes_dr.results.sections import Subject
from bayes_dr.sensitivity.comparison import Answer, answers_of, fit_each

SECTIONS: dict[str, Callable[[Subject], Iterable[Block]]] = {
    "": sections.opening,
    "Follow-up": sections.follow_up,
    "Subgroups": sections.subgroups,
    "Who was studied": sections.who,
    "Comparison of methods": sections.comparison,
    "What if the missing outcomes are different?": sections.missing_outcomes,
    "Could something unmeasured explain this?": sections.confounding,
    "Assumptions": sections.assumptions,
    "Technical details": appendix.details,
    "To run it again": appendix.again,
}


def html_summary(analysis: Analysis) -> str:
    """Return the answer, the warnings and the models as a fragment of HTML."""
    subject = Subject(analysis, for_analyst=True)
    details = Group(list(appendix.models(subject)), "Technical details")
    blocks = [*sections.opening(subject), *sections.subgroup_table(subject), details]
    return _render("summary.html", analysis, blocks=blocks)


def write_report(
    analysis: Analysis,
    path: str | PathLike[str],
    *,
    methods: Sequence[str | Method] | None = None,
    rows: bool = False,
    title: str | None = None,
    units: str | None = None,
    benchmark: Any = None,
    labels: Mapping[str, str] | None = None,
) -> Path:
    """Write the page, whole or not at all, and return its path."""
    if as_path(path).suffix.lower() not in (".html", ".htm"):
        raise InputError(f"A report is an HTML page. End {path} in .html.")
    if not isinstance(rows, bool):
        raise InputError(f"`rows` is {rows!r}. Give True or False.")
    title, units = _words("title", title, "Quitting and weight"), _words("units", units, "kg")
    labels = column_labels(analysis.sample, labels)
    others = _usual(analysis) if methods is None else refit.listed(methods)
    others = [method for method in others if method.label != analysis.method.label]
    with write_atomically(path) as temporary:  # which refuses a bad path before the work
        answers = _answers(analysis, others, asked=methods is not None)
        subject = Subject(analysis, answers, units, rows, benchmark, labels)
        filled = {name: list(section(subject)) for name, section in SECTIONS.items()}
        page = _render("report.html", subject.analysis, title=title, sections=filled)
        temporary.write_text(page, encoding="utf-8", errors="replace")
    return Path(path)


def _usual(analysis: Analysis) -> list[Method]:
    """Return the methods that are compared by default, but for those that would add nothing."""
    sample, own, kept = analysis.sample, analysis.method, []
    for method in refit.listed(COMPARED_BY_DEFAULT):
        alias = method.name == own.name and not (own.options or analysis.settings.weighting)
        refused = sample.groupings and not METHODS[method.name].bayesian
        if (
            not (alias or refused)
            and has_form(sample, method)
            and substitute(sample, method) is method
        ):
            kept.append(method)
    return kept


def _words(argument: str, given: object, example: str) -> str:
    if not isinstance(given, str | None):
        raise InputError(f"`{argument}` is {given!r}. Give text, such as {example!r}.")
    return " ".join((given or "").split())


def _answers(analysis: Analysis, others: list[Method], *, asked: bool) -> tuple[Answer, ...]:
    """Return this fit's answers, as they are, and then the other methods', but for subgroups.

    A method that cannot be fitted is kept, with its error, only if it was `asked` for.
    """
    if not others:
        return ()
    sample, settings = analysis.sample, analysis.settings
    each = [refit.settings_for(method, sample, settings) for method in others]
    check_sample(sample, [analysis.method, *others], [settings, *each])
    parts = {row.name for row in subgroup_rows(sample, settings, analysis.fit)}
    theirs = [answer for answer in fit_each(sample, others, each) if asked or not answer.error]
    answers = answers_of(analysis) + theirs if theirs else []
    return tuple(answer for answer in answers if answer.quantity.name not in parts)


def _render(template: str, analysis: Analysis, **values: Any) -> str:
    question = text.question(analysis.sample, analysis.settings)
    return _templates().get_template(template).render(question=question, **values)


@cache
def _templates() -> Any:
    import jinja2

    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("bayes_dr.results"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["kind"] = lambda block: type(block).__name__
    return environment
