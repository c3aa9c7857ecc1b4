"""The sections of a report that anyone can read. Each yields its blocks, or none if it is moot."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

import numpy as np

from bayes_dr.core.domains import domain_rows, main_domain
from bayes_dr.core.domains import subgroups as subgroup_names
from bayes_dr.core.follow_up import Durations
from bayes_dr.core.quantities import estimand_rows
from bayes_dr.core.text import capital, series
from bayes_dr.diagnostics.models import Models
from bayes_dr.diagnostics.tables import Diagnostics, cell
from bayes_dr.fitting import Analysis
from bayes_dr.results import departures, headline, report_text, summary, text
from bayes_dr.results.blocks import (
    Block,
    Facts,
    Group,
    Items,
    Picture,
    Table,
    Words,
    numbers,
    picture,
)
from bayes_dr.results.comparison import tabulate
from bayes_dr.results.labels import labelled
from bayes_dr.results.outcome_words import is_risk
from bayes_dr.results.plain_findings import plain
from bayes_dr.results.plots.forest import forest
from bayes_dr.results.plots.kinds import plot
from bayes_dr.results.table_one import table_one, verdict
from bayes_dr.sensitivity.comparison import Answer, apart

_MOST_ROWS = 40  # of a table that is not folded away
_MOST_ARMS = 4  # that have a column of events each


@dataclass(frozen=True)
class Subject:
    """A fit, with what its report was asked to show."""

    fitted: Analysis
    answers: tuple[Answer, ...] = ()  # its own and then the other methods', if there are any
    units: str = ""
    rows: bool = False
    benchmark: Any = None
    labels: Mapping[str, str] = field(default_factory=dict)
    for_analyst: bool = False  # if so, findings keep their advice, and columns their names

    @cached_property
    def analysis(self) -> Analysis:
        """The fit under the names that the reader is shown."""
        return self.fitted if self.for_analyst else labelled(self.fitted, self.labels)

    def findings(self, severity: str) -> list[str]:
        """Return the warnings, or the notes on the data, in the reader's words."""
        if self.for_analyst:
            warnings = severity == "warning"
            return list(self.fitted.warnings if warnings else summary.on_the_data(self.fitted))
        own, shown = (subgroup_names(x.sample).values() for x in (self.fitted, self.analysis))
        names = {**self.labels, **dict(zip(own, shown, strict=True))}
        return plain(self.fitted.findings, severity, names)

    @cached_property
    def departures(self) -> dict[str, departures.Section]:
        """The analyses of what the data cannot check, of those that apply."""
        sample, analyses = self.fitted.sample, {}
        if (sample.in_sample & ~sample.observed).any():
            analyses["missing outcomes"] = departures.sensitivity_section(self.fitted, self.labels)
        if sample.treatment or self.benchmark is not None:
            analyses["unmeasured confounding"] = departures.confounding_section(
                self.fitted, self.benchmark, self.labels
            )
        return analyses

    @cached_property
    def models(self) -> Models:
        """The fit as the diagnostics see it."""
        return self.analysis.models()

    @cached_property
    def diagnostics(self) -> Diagnostics:
        """Its checks."""
        return Diagnostics(self.models, self.analysis.findings)

    @property
    def differing(self) -> list[str]:
        """The adjusted methods that disagree with it, in words."""
        pairs = apart(self.answers)
        others = (b.method for a, b in pairs if a.method is self.analysis.method and b.adjusted)
        return list(
            dict.fromkeys(headline.method_name(x, self.fitted.sample.follow_up) for x in others)
        )

    @property
    def ratios(self) -> bool:
        """Whether the estimand is a ratio."""
        return self.analysis.settings.scale != "difference"

    def units_of(self, *, ratios: bool | None = None) -> str:
        """Return the units of the estimand, or of a table that has ratios or has none."""
        sample, settings = self.analysis.sample, self.analysis.settings
        ratios = self.ratios if ratios is None else ratios
        return "" if ratios or is_risk(sample, settings) else self.units

    def headings(self, *, ratios: bool | None = None) -> list[str]:
        """Return the headings of the columns that `numbers` gives."""
        units = self.units_of(ratios=ratios)
        level = f"{100 * self.analysis.settings.level:g}% interval"
        return [f"Estimate ({units})" if units else "Estimate", "Standard error", level]

    def plot(self, kind: str, height: float = 3.6, panels: int = 1, **options: Any) -> Picture:
        """Return one of the fit's plots, with its caption."""
        units = self.units_of() if kind in ("posterior", "groups") else ""
        analysis = self.fitted if kind == "imputed_covariates" else self.analysis  # reads the table
        draw = partial(plot, analysis, kind, **options)
        return picture(report_text.CAPTIONS[kind], draw, height, panels, units)

    @property
    def estimands(self) -> int:
        """How many values are asked for: one, or one for each contrast and quantile."""
        analysis = self.analysis
        return len(estimand_rows(analysis.sample, analysis.settings, analysis.fit))


def opening(subject: Subject) -> Iterator[Block]:
    """Give the answer, whom it is about, what was adjusted for, and whether to trust it."""
    analysis, estimates = subject.analysis, headline.estimates(subject.analysis)
    first, *rest = headline.answer(analysis, estimates, subject.units)
    more = headline.leading(analysis) - 1
    yield Words(" ".join([first, *rest[:more]]), "lead")
    if rest := rest[more:]:
        yield Words(" ".join(rest))
    doubts = ["Other methods disagree with it: see the comparison."] if subject.differing else []
    warnings = subject.findings("warning")
    yield Facts(list(headline.facts(analysis, doubts, warnings).items()))
    if warnings:
        yield Words("Warnings", "heading")
        yield Items(warnings, warned=True)
    yield from _events(subject)
    for ratios, rows in estimates.tables().items():
        each = zip(rows, numbers(rows, ratios=ratios), strict=True)
        cells = [[capital(row.name), *rest] for row, rest in each]
        yield Table(["Quantity", *subject.headings(ratios=ratios)], cells)
    if notes := subject.findings("note"):
        yield Words("Notes on the data", "heading")
        yield Items(notes)


def _events(subject: Subject) -> Iterator[Block]:
    """Give each arm's events and size, as they were observed."""
    sample = subject.analysis.sample
    if not (sample.has_events and sample.treatment):
        return
    inside, cells = domain_rows(sample, main_domain(sample)), []
    for arm in sample.arms:
        y = sample.y[inside & sample.seen(arm)]
        risk = f"{y.mean():.1%}" if len(y) else "-"
        cells.append([headline.arm_name(sample, arm), headline.events(sample, inside, arm), risk])
    yield Table(["Arm", "Events/observed", "Unadjusted risk"], cells)


def subgroup_table(subject: Subject) -> Iterator[Block]:
    """Give the estimand in each subgroup."""
    if (groups := headline.subgroups(subject.analysis)) is None:
        return
    yield Words(groups.remark)
    each = zip(groups.rows, groups.sizes, numbers(groups.rows, ratios=subject.ratios), strict=True)
    sample = subject.analysis.sample
    arms = sample.arms if sample.has_events and len(sample.arms) <= _MOST_ARMS else ()
    domains = np.repeat(list(subgroup_names(sample)), subject.estimands)
    cells = []
    for domain, (row, size, rest) in zip(domains, each, strict=True):
        events = [headline.events(sample, domain_rows(sample, domain), arm) for arm in arms]
        cells.append([row.name, f"{size:,}", *events, *rest])
    names = [
        f"Events, {headline.arm_name(sample, a)}" if sample.treatment else "Events" for a in arms
    ]
    yield _folded_if_long(Table(["Subgroup", "Rows", *names, *subject.headings()], cells))


def subgroups(subject: Subject) -> Iterator[Block]:
    """Give the subgroups as a table and a forest plot."""
    domains = subject.analysis.sample.domains
    if domains and (blocks := list(subgroup_table(subject))):
        height = 1.6 + min(0.28 * len(domains.levels), 30)
        yield from (*blocks, subject.plot("groups", height, subject.estimands))


def follow_up(subject: Subject) -> Iterator[Block]:
    """Give the curves with each arm's events and censoring, or the visits and who was seen."""
    sample = subject.analysis.sample
    if not sample.follow_up:
        return
    table = subject.diagnostics.follow_up
    if isinstance(sample.follow_up, Durations):
        yield subject.plot("curves", 4.4)
        yield Words(f"Events and censoring by {sample.times[0]}, as they were observed.")
        table = table.drop(columns=["competing"] if len(sample.follow_up.causes) == 1 else [])
    elif sample.follow_up.clock:
        yield subject.plot("visits", 4.4)
    else:
        table = table.drop(columns=["visit", "missed"])
    table = table.drop(columns=[] if sample.treatment else ["arm"])
    header = [report_text.FOLLOW_UP.get(name, capital(name)) for name in table]
    header = [sample.treatment or "" if name == "Arm" else name for name in header]
    labels = len({"arm", "visit"}.intersection(table))
    yield _folded_if_long(Table(header, table.map(cell).to_numpy().tolist(), labels))


def who(subject: Subject) -> Iterator[Block]:
    """Give Table 1, and show how alike the groups are."""
    models, tables = subject.models, subject.diagnostics
    if not len(tables.baseline):
        return
    yield Words(report_text.table_caption(models))
    yield _folded_if_long(table_one(models, tables.baseline, tables.balance))
    if len(tables.balance):
        yield Words(verdict(models, tables.balance))
    if models.incomplete:
        covariates, groups = tables.baseline["covariate"].nunique(), len(models.sample.labels)
        pictures = [subject.plot("balance", max(3.6, 1.4 + 0.2 * min(covariates, 25)))]
        if models.target.units[models.target.sides >= 0].all():
            pictures.append(subject.plot("overlap", *((3.6, 1) if groups == 2 else (2.6, groups))))
        yield Group(pictures)


def comparison(subject: Subject) -> Iterator[Block]:
    """Set other methods' answers beside the fit's."""
    if not (answers := subject.answers):
        return
    sample, settings = subject.analysis.sample, subject.analysis.settings
    others = [a for a in answers[subject.estimands :] if a.adjusted and not a.error]
    if subject.differing:
        yield Words(
            "These methods disagree with it, each lying outside the other's interval: "
            f"{series(subject.differing)}."
        )
    elif any(a.quantity.se > 0 for a in others) and answers[0].quantity.se > 0:
        yield Words(
            "No other method that adjusts differs from it by more than their uncertainty. They "
            "all share its assumptions, so that does not prove it right."
        )
    if settings.finite_sample:
        yield Words(
            "Frequentist intervals are for the population, and Bayesian ones for this sample."
        )
    own = [a.quantity.name for a in answers[: subject.estimands]]
    words = dict(zip(own, text.estimand_names(sample, settings), strict=True))
    names, several = (
        [capital(headline.method_name(a.method, sample.follow_up)) for a in answers],
        len(own) > 1,
    )
    cells = [
        [name, "Could not be fitted: see the technical details."]
        if a.error
        else [name, *[words[a.quantity.name]] * several, *rest]
        for name, a, rest in zip(
            names,
            answers,
            numbers([a.quantity for a in answers], ratios=subject.ratios),
            strict=True,
        )
    ]
    header = ["Method", *["Quantity"] * several, *subject.headings()]
    table = tabulate(sample, settings, answers, judged=False)
    table["method"], table["quantity"] = names, table["quantity"].replace(words)
    table.attrs["question"] = capital(text.axis_name(sample, settings))
    height = 1.6 + len(set(names)) * max(0.5, 0.18 * len(own))
    caption = "Each method's estimate and interval. Their warnings are in the technical details."
    drawn = picture(caption, partial(forest, table), height, units=subject.units_of())
    yield from (Table(header, cells, 1 + several, bold=len(own)), drawn)


def missing_outcomes(subject: Subject) -> Iterator[Block]:
    """Show how the answer moves if the missing outcomes differ from their predictions."""
    yield from _departure(subject.departures.get("missing outcomes"))


def confounding(subject: Subject) -> Iterator[Block]:
    """Show how strong an unmeasured confounder would have to be."""
    yield from _departure(subject.departures.get("unmeasured confounding"))


def _departure(section: departures.Section | None) -> Iterator[Block]:
    if section is None:
        return
    if section.draw is None:
        yield Words("That cannot be measured for this analysis: the technical details say why.")
        return
    yield Words(section.sentence)
    if section.warnings:
        yield Items(["Treat these figures with caution: the technical details say why."], True)
    yield picture(section.caption, section.draw, 4)
    header, *rows = section.table
    names = ["Standard error" if name == "se" else capital(name) for name in header]
    yield Group([Table(names, rows, 1 + ("quantity" in header))], "The figures")


def assumptions(subject: Subject) -> Iterator[Block]:
    """List what must hold for the answer to be right."""
    if pairs := report_text.assumptions(subject.analysis):
        yield Facts(pairs)


def _folded_if_long(table: Table) -> Block:
    long = len(table.rows) > _MOST_ROWS
    return Group([table], f"The table, of {len(table.rows):,} lines") if long else table
