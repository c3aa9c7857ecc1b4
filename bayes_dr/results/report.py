"""A fit as HTML: one self-contained page, and a short form for notebooks."""

import base64
import io
from collections.abc import Callable, Iterator, Sequence
from functools import cache, partial
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

from bayes_dr.bayes.checks import has_spline
from bayes_dr.core.posterior import STAGES
from bayes_dr.core.quantities import quantities
from bayes_dr.diagnostics import refit, tables
from bayes_dr.errors import InputError
from bayes_dr.fitting import Analysis
from bayes_dr.methods import COMPARED_BY_DEFAULT, METHODS, Method, check_sample
from bayes_dr.output import as_path, write_atomically
from bayes_dr.results import report_text, text
from bayes_dr.results.comparison import tabulate
from bayes_dr.results.plots.forest import forest
from bayes_dr.results.plots.kinds import plot
from bayes_dr.sensitivity.comparison import Answer, answers_of, apart, fit_each

_CAPTIONS = {
    "posterior": "The draws of the estimand, with the estimate and its interval beneath.",
    "overlap": "Overlap. Where one side is empty, the estimate is an extrapolation.",
    "weights": "Inverse-propensity weights. A steep left end means that a few rows decide.",
    "calibration": "The fit of the π-model. The points should lie near the line.",
    "balance": "Balance of the groups. Weighted differences should lie within the dashed lines.",
    "residuals": "The y-model's residuals. A bend where there are rows to impute means bias.",
    "spline": "What the propensity adds to the y-model.",
    "imputed": "Observed and imputed outcomes. They differ as far as the covariates do.",
    "predictive": "Data sets drawn from the y-model should surround the observed one.",
    "trace": "The chains should be level, and lie over one another.",
}
_MOST_ARMS_DRAWN = 4


class Picture(NamedTuple):
    """A plot as the text of a PNG, which carries neither markup nor rows of data."""

    caption: str
    png: str


def html_summary(analysis: Analysis) -> str:
    """Return the answer, the warnings and the models as a fragment of HTML."""
    return _render("summary.html", analysis)


def write_report(
    analysis: Analysis,
    path: str | PathLike[str],
    *,
    methods: Sequence[str | Method] | None = None,
    rows: bool = False,
) -> Path:
    """Write the page, whole or not at all, and return its path."""
    if as_path(path).suffix.lower() not in (".html", ".htm"):
        raise InputError(f"A report is an HTML page. End {path} in .html.")
    if not isinstance(rows, bool):
        raise InputError(f"`rows` is {rows!r}. Give True or False.")
    others = refit.listed(COMPARED_BY_DEFAULT if methods is None else methods)
    others = [method for method in others if method.label != analysis.method.label]
    if methods is None and analysis.sample.groupings:  # which the others would refuse
        others = [method for method in others if METHODS[method.name].bayesian]
    with write_atomically(path) as temporary:  # which refuses a bad path before the work
        answers = _answers(analysis, others)
        compared = tabulate(analysis.sample, analysis.settings, answers, judged=False)
        differing = [
            b.method.label for a, b in apart(answers) if a.method is analysis.method and b.adjusted
        ]
        found = tables.Diagnostics(analysis.models(), analysis.warnings)
        shown = tables.formatted(found)
        stages = analysis.estimate.posterior.stages if analysis.estimate.posterior else {}
        page = _render(
            "report.html",
            analysis,
            compared=compared.to_dict("records") if others else [],
            apart=list(dict.fromkeys(differing)),
            forest=_picture(
                "Each method's estimate and interval.",
                partial(forest, compared),
                1.5 + 0.3 * len(compared),
            ),
            diagnostics=found,
            tables={k: v for k, v in shown.items() if rows or k != tables.TITLES["influential"]},
            pictures=list(_pictures(analysis, found)),
            assumptions=report_text.assumptions(analysis),
            stages={STAGES[role]: stage for role, stage in stages.items()},
            most_arms=_MOST_ARMS_DRAWN,
        )
        temporary.write_text(page, encoding="utf-8", errors="replace")
    return Path(path)


def _answers(analysis: Analysis, others: list[Method]) -> list[Answer]:
    """Return this fit's answers, as they are, and then those of the other methods."""
    sample, settings = analysis.sample, analysis.settings
    each = [refit.settings_for(method, sample, settings) for method in others]
    if others:
        check_sample(sample, [analysis.method, *others], [settings, *each])
    return answers_of(analysis) + fit_each(sample, others, each)


def _pictures(analysis: Analysis, found: tables.Diagnostics) -> Iterator[Picture]:
    """Yield the plots that apply, with an arm to a picture so that they fit a narrow screen."""
    sample, estimate = analysis.sample, analysis.estimate
    groups, arms = len(sample.labels), list(found.overlap["arm"])
    covariates = min(len(found.balance) // max(len(arms), 1), 25)

    def picture(kind: str, height: float = 3.6, panels: int = 1, **options: Any) -> Picture:
        draw = partial(plot, analysis, kind, **options)
        return _picture(_CAPTIONS[kind], draw, height, panels)

    if estimate.draws is not None:
        yield picture("posterior", panels=groups - 1)
    if arms:
        yield picture("overlap", panels=1 if groups == 2 else groups)
        yield picture("weights")
        yield picture("calibration")
    each_arm = {
        "balance": covariates > 0,
        "residuals": len(found.outcome_fit) > 0,
        "spline": has_spline(estimate.posterior),
        "imputed": estimate.prediction is not None,
        "predictive": estimate.posterior is not None,
    }
    for kind in filter(each_arm.get, each_arm):
        for arm in arms[:_MOST_ARMS_DRAWN]:
            yield picture(kind, max(3.6, 1.4 + 0.2 * covariates * (kind == "balance")), arm=arm)
    if estimate.posterior:
        sampled = sum(bool(stage.variables) for stage in estimate.posterior.stages.values())
        yield picture("trace", 1.4, groups - 1 + sampled)


def _picture(caption: str, draw: Callable[[Any], Any], height: float, panels: int = 1) -> Picture:
    """Draw on a figure that pyplot does not know, so that no window or notebook shows it."""
    from matplotlib import style
    from matplotlib.figure import Figure

    with style.context("default"), io.BytesIO() as stream:
        figure = Figure((5, height * panels), layout="constrained")
        draw(figure.subplots(panels))
        figure.savefig(stream, format="png", dpi=150, metadata={"Software": None})
        return Picture(caption, base64.b64encode(stream.getvalue()).decode("ascii"))


def _render(template: str, analysis: Analysis, **values: Any) -> str:
    sample, settings = analysis.sample, analysis.settings
    rows = quantities(sample, settings, analysis.estimate)
    return (
        _templates()
        .get_template(template)
        .render(
            analysis=analysis,
            question=text.question(sample, settings),
            answer=report_text.answer(analysis, rows),
            quantities=rows,
            spread="SD" if analysis.estimate.posterior else "SE",
            level=f"{100 * settings.level:g}%",
            specification=text.specification(analysis),
            number=text.number,
            **values,
        )
    )


@cache
def _templates() -> Any:
    import jinja2

    return jinja2.Environment(
        loader=jinja2.PackageLoader("bayes_dr.results"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
