"""The technical sections of a report, for a statistician."""

from collections.abc import Iterator, Sequence

from bayes_dr.core.posterior import STAGES
from bayes_dr.core.quantities import quantities
from bayes_dr.diagnostics import tables
from bayes_dr.diagnostics.verdicts import in_words
from bayes_dr.models.bayes.checks import has_spline
from bayes_dr.results import report_text, summary, text
from bayes_dr.results.blocks import Block, Facts, Group, Items, Picture, Table, Words
from bayes_dr.results.comparison import by_sentence
from bayes_dr.results.sections import Subject
from bayes_dr.sensitivity.comparison import pooling_notes

_MOST_ARMS_DRAWN, _MOST_COLUMNS_DRAWN = 4, 12


def models(subject: Subject) -> Iterator[Block]:
    """State the models, and the notes on fitting them."""
    yield Facts(list(text.specification(subject.fitted).items()))
    if notes := summary.technical(subject.analysis):
        yield Items(notes)


def details(subject: Subject) -> Iterator[Block]:
    """Give the models, the checks with their tables, and the plots."""
    diagnostics, domains = subject.diagnostics, subject.analysis.sample.domains
    yield Words(f"The rest is for a statistician. {report_text.MODELS}", "quiet")
    yield from models(subject)
    if subject.labels:
        yield Group([Table(["Column", "Label"], list(subject.labels.items()), 2)], "Variables")
    yield from _remarks(subject)
    yield Words("Checks", "heading")
    if domains and domains.subset:
        yield Words("The models were fitted to all rows, and so were checked on them all.")
    yield Facts([(topic, said, status) for topic, status, said in in_words(diagnostics.verdicts)])
    hidden = ["baseline"] if subject.rows else ["baseline", "influential"]
    omitted = [tables.TITLES[name] for name in hidden]
    for title, table in tables.formatted(diagnostics).items():
        if title not in omitted:
            yield Group([Table(list(table), table.to_numpy().tolist())], title)
    if pictures := list(_pictures(subject)):
        yield Words("Plots", "heading")
        if len(diagnostics.overlap) > _MOST_ARMS_DRAWN:
            yield Words(f"Only the first {_MOST_ARMS_DRAWN} arms have plots of their own.", "quiet")
        yield Group(pictures)


def _remarks(subject: Subject) -> Iterator[Block]:
    """Give in full, with their advice, the warnings and notes that the other sections reword."""
    remarks = {
        "Warnings in full": subject.fitted.warnings,
        "Notes on the input": summary.on_the_data(subject.fitted),
        "On the comparison of methods": _on_other_methods(subject),
    }
    for name, section in subject.departures.items():
        reason = [] if section.draw else [f"This was not computed. {section.sentence}"]
        remarks[f"On the analysis of {name}"] = [*reason, *section.warnings, *section.notes]
    for heading, sentences in remarks.items():
        if sentences:
            yield from (Words(heading, "heading"), Items(sentences))


def _on_other_methods(subject: Subject) -> Sequence[str]:
    """Return each failure or warning once, after the methods that it concerns."""
    said = (
        (answer.method.label, [f"Failed: {answer.error}"] if answer.error else answer.warnings)
        for answer in subject.answers[subject.estimands :]
    )
    return [*pooling_notes(subject.answers), *by_sentence(said, subject.fitted.warnings)]


def _pictures(subject: Subject) -> Iterator[Picture]:
    """Yield the plots that apply, with an arm to a picture so that they fit a narrow screen."""
    analysis, diagnostics = subject.analysis, subject.diagnostics
    fit, arms = analysis.fit, list(diagnostics.overlap["arm"])
    first = quantities(analysis.sample, analysis.settings, fit)[: subject.estimands]
    if all(row.draws is not None and row.se >= 0 for row in first):
        yield subject.plot("posterior", 3.6 if len(first) == 1 else 2.4, len(first))
    if columns := analysis.sample.donors:
        most = sorted(columns, key=lambda name: -columns[name].shape[1])[:_MOST_COLUMNS_DRAWN]
        yield from (subject.plot("imputed_covariates", columns=name) for name in most)
    if arms:
        yield subject.plot("weights")
    if len(diagnostics.calibration):
        yield subject.plot("calibration")
    each_arm = {
        "residuals": len(diagnostics.outcome_fit) > 0,
        "spline": has_spline(fit.posterior),
        "imputed": fit.prediction is not None and subject.models.members_listed,
        "predictive": fit.posterior is not None,
    }
    for kind in filter(each_arm.get, each_arm) if analysis.sample.single else ():
        yield from (subject.plot(kind, arm=arm) for arm in arms[:_MOST_ARMS_DRAWN])
    if fit.posterior:
        sampled = sum(bool(stage.variables) for stage in fit.posterior.stages.values())
        yield subject.plot("trace", 1.4, len(analysis.sample.labels) - 1 + sampled)


def again(subject: Subject) -> Iterator[Block]:
    """Give the call that repeats the fit, with its priors and the versions."""
    analysis, posterior = subject.analysis, subject.analysis.fit.posterior
    if analysis.call:
        yield Words(analysis.call, "code")
    for role, stage in posterior.stages.items() if posterior else ():
        if stage.priors:
            yield Group([Facts(list(stage.priors.items()))], f"Priors of {STAGES[role]}")
    yield Words(f"Versions: {', '.join(map(' '.join, analysis.versions.items()))}.", "quiet")
