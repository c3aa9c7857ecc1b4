"""The table of plots, by the names that `Result.plot` takes."""

import inspect
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from bayes_dr.errors import InputError, suggestion
from bayes_dr.fitting import Analysis
from bayes_dr.options.combinations import check_not_categorical, check_seen_once
from bayes_dr.results.plots import (
    canvas,
    follow_up,
    imputations,
    overlap,
    paper,
    posterior,
    subgroups,
)

KINDS: dict[str, Callable[..., list[Any]]] = {
    "outcome": paper.outcome,
    "covariates": paper.by_group,
    "residuals": paper.residuals,
    "overlap": overlap.overlap,
    "weights": overlap.weights,
    "balance": overlap.balance,
    "calibration": overlap.calibration,
    "links": overlap.links,
    "groups": subgroups.groups,
    "posterior": posterior.estimand,
    "trace": posterior.trace,
    "predictive": posterior.predictive,
    "spline": posterior.spline,
    "imputed": posterior.imputed,
    "imputed_covariates": imputations.covariates,
    "curves": follow_up.curves,
    "visits": follow_up.visits,
}
_OF_ONE_OUTCOME = ("outcome", "residuals", "predictive", "spline", "imputed")
_OF_ALL_TABLES = (
    "groups",
    "visits",
    "posterior",
    "imputed_covariates",
)  # the others show the first


def plot(analysis: Analysis, kind: str, ax: Any = None, **options: Any) -> Any:
    """Draw one kind of plot. Return its axes, or an array of them if it has several panels."""
    if not isinstance(kind, str) or kind not in KINDS:
        raise InputError(f"There is no plot {kind!r}. {suggestion(kind, KINDS)}")
    if kind in _OF_ONE_OUTCOME:
        instead = "use plot('curves') for a censored time, and plot('visits') for visits"
        check_seen_once(analysis.sample, f"The plot {kind!r}", instead)
        check_not_categorical(analysis.sample, f"The plot {kind!r}")
    known = list(inspect.signature(KINDS[kind]).parameters)[1:]
    for key in options.keys() - set(known):
        raise InputError(f"The plot {kind!r} has no option {key!r}. {suggestion(key, known)}")
    models, tables = analysis.models(), len(analysis.sample.completed)
    if kind in _OF_ALL_TABLES:
        models = replace(models, fit=analysis.fit)
    # An effect's arms share one balance plot, unless `ax` has a panel for each.
    by_arm = kind == "balance" and analysis.sample.treatment and options.get("arm") is None
    arms = [arm.label for arm in models.incomplete] if by_arm else []
    if 1 < len(arms) <= len(set(np.ravel(np.array(ax, dtype=object)).tolist())):
        options["arm"] = arms
    axes = KINDS[kind](models, ax, **options)
    if tables and kind not in _OF_ALL_TABLES:
        title = f"{axes[0].get_title('left')}\nIn the first of {tables} imputed tables".strip()
        canvas.set_title(axes[0], title)
    if arms:
        from bayes_dr.results.plots.panels import as_both

        return as_both(axes if len(axes) > 1 else axes * len(arms))
    return axes[0] if len(axes) == 1 else np.fromiter(axes, object)
