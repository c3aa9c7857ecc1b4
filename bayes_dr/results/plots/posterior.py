"""Plots of draws: the estimand, the chains, predictive checks, the spline and the imputations."""

from typing import Any

import numpy as np

from bayes_dr.core.families import FAMILIES
from bayes_dr.core.quantities import estimand_rows
from bayes_dr.core.text import capital
from bayes_dr.diagnostics import bayesian
from bayes_dr.diagnostics.models import Models
from bayes_dr.errors import InputError
from bayes_dr.models.bayes import checks, convergence
from bayes_dr.results import text
from bayes_dr.results.plots import canvas
from bayes_dr.results.plots.canvas import BLUE, ORANGE
from bayes_dr.results.plots.overlap import need_rows

_HIGH_R_HAT = 1.05


def estimand(models: Models, ax: Any) -> list[Any]:
    """Draw the estimand's posterior, or its bootstrap distribution, with its interval."""
    if models.fit.draws is None:
        raise InputError("This fit has no draws to plot. Use a Bayesian method, or se='bootstrap'.")
    settings = models.settings
    rows = estimand_rows(models.sample, settings, models.fit)
    if any(row.draws is None or not np.isfinite(row.draws).all() for row in rows):
        raise InputError("This estimate has no draws of its own to plot.")
    axes = canvas.panels(ax, len(rows))
    names = text.estimand_names(models.sample, settings)
    for panel, row, name in zip(axes, rows, names, strict=True):
        assert row.draws is not None
        ends = _span(*np.quantile(row.draws, [0.001, 0.999]))
        ratio = settings.scale != "difference" and min(ends[0], row.low) > 0
        edges = (np.geomspace if ratio else np.linspace)(*ends, 41)
        heights = np.histogram(row.draws, edges)[0]
        panel.stairs(heights, edges, fill=True, color=BLUE, alpha=0.6)
        below = -0.05 * heights.max()
        panel.plot([row.low, row.high], [below, below], color="black", linewidth=2)
        panel.plot(row.estimate, below, "o", color="black")
        if (
            models.sample.treatment
            and ends[0] < (none := float(settings.scale != "difference")) < ends[1]
        ):
            canvas.rule(panel, x=none, dashed=True)
        if ratio:
            canvas.ratio_axis(panel)
        panel.set_yticks([])
        value, low, high = (
            text.number(x, row.se, ratio=ratio) for x in (row.estimate, row.low, row.high)
        )
        name = text.question(models.sample, settings) if len(rows) == 1 else capital(name)
        kind = "Posterior" if models.fit.posterior else "Bootstrap"
        canvas.label(
            panel,
            name,
            f"{kind} density",
            f"{value}, {100 * settings.level:g}% interval {low} to {high}",
        )
    return axes


def trace(models: Models, ax: Any, *, var_names: Any = None) -> list[Any]:
    """Draw the chains of the estimand, and of each model's parameter that mixes worst."""
    outcome = bayesian.posterior_of(models, "A trace plot").stages["outcome"]
    chains = models.settings.chains
    stages = bayesian.parameters(models)
    shown = list(stages["estimand"].items())
    if var_names is None:
        for named in filter(None, list(stages.values())[1:]):
            effective = convergence.statistic(
                "ess_bulk", np.column_stack([*named.values()]), chains
            )
            shown.append(list(named.items())[np.nan_to_num(effective, nan=np.inf).argmin()])
    else:
        every = [item for named in stages.values() for item in named.items()]
        known = list(dict.fromkeys(key for name, _ in every for key in (name.split("[")[0], name)))
        wanted = {known[j] for j in canvas.chosen("var_names", var_names, known)}
        shown = [(name, x) for name, x in every if {name, name.split("[")[0]} & wanted]
    axes = canvas.panels(ax, len(shown), across=1 + (len(shown) > 4), height=2.1)
    for panel, (name, draws) in zip(axes, shown, strict=True):
        for chain, values in enumerate(draws.reshape(chains, -1)):
            panel.plot(values, color=canvas.style(chain)["color"], linewidth=0.5, alpha=0.7)
        r_hat = convergence.statistic("r_hat", draws[:, None], chains).item()
        mixing = "" if np.isnan(r_hat) else f", R-hat {r_hat:.3f}"
        if name in stages.get("outcome", ()) and (sets := outcome.sets) is not None:
            mixing += _why_steps(draws, sets, r_hat)
        x_name = "Draw, one line for each chain" if panel is axes[-1] else ""
        canvas.label(panel, x_name, title=name + mixing)
    return axes


def _why_steps(draws: np.ndarray, sets: np.ndarray, r_hat: float) -> str:
    """Return words on a parameter that is drawn once for each set, or is held back by the sets."""
    count = sets.max() + 1
    if not np.diff(draws)[np.diff(sets) == 0].any():
        return f"; one value in each of {count:,} independent sets"
    return f"; rests on only {count:,} independent sets" if r_hat > _HIGH_R_HAT else ""


def predictive(models: Models, ax: Any, *, arm: Any = None, prior: bool = False) -> list[Any]:
    """Draw the observed outcomes among data sets drawn from the posterior, or from the prior."""
    sample, family = models.sample, FAMILIES[models.settings.family]
    if not isinstance(prior, bool):
        raise InputError(f"`prior` is {prior!r}. Give True or False.")
    labels = [sample.labels[each] for each in sample.arms]
    arms = [sample.arms[j] for j in canvas.chosen("arm", labels if arm is None else arm, labels)]
    each = bayesian.replicates(models, 400 if family.binary else 40, prior=prior)
    axes, source = (
        canvas.panels(ax, len(arms)),
        f"drawn from the {'prior' if prior else 'posterior'}",
    )
    for panel, index in zip(axes, arms, strict=True):
        y, drawn = each[index]
        if family.binary:
            events = drawn.sum(axis=1)
            step = np.ptp(events) // 20 + 1  # each bin holds equally many possible counts
            counts, edges = np.histogram(
                events, np.arange(events.min(), events.max() + step + 1, step) - 0.5
            )
            model = panel.stairs(counts, edges / len(y), fill=True, color=BLUE, alpha=0.5)
            actual = panel.axvline(y.mean(), color="black", linewidth=2)
            names = f"Mean of {sample.outcome_name}", "Data sets"
        else:
            levels = np.linspace(0, 1, min(len(y), 400))
            curves = np.quantile(drawn, levels, axis=1, method="nearest")
            model, *_ = panel.step(curves, levels, color=BLUE, alpha=0.3, linewidth=0.7)
            (actual,) = panel.step(np.quantile(y, levels, method="nearest"), levels, color="black")
            low, high = np.quantile(
                drawn, [0.05, 0.95] if prior else [0.001, 0.999], method="nearest"
            )
            margin = 20 * (np.ptp(y) or 1)  # a wide prior must not squeeze the data into a line
            low, high = _span(
                np.clip(low, y.min() - margin, y.min()), np.clip(high, y.max(), y.max() + margin)
            )
            panel.set_xlim(low - 0.03 * (high - low), high + 0.03 * (high - low))
            names = sample.outcome_name, "Share of rows at or below"
        canvas.label(
            panel, *names, canvas.title(models, index, canvas.sampled(len(y), sample.seen(index)))
        )
        canvas.legend(panel, [(actual, "observed"), (model, source)])
    return axes


def spline(models: Models, ax: Any, *, arm: Any = None) -> list[Any]:
    """Draw the outcome model's spline in the propensity, with its band."""
    sample, settings, posterior = models.sample, models.settings, models.fit.posterior
    if not checks.has_spline(posterior):
        raise InputError(
            "This fit has no spline in the propensity. Fit method='bayes-spline', with covariates."
        )
    fit: Any = posterior  # of a regression, as `has_spline` has shown
    arms, tail = canvas.modelled_arms(models, arm), (1 - settings.level) / 2
    axes, continuous = canvas.panels(ax, len(arms)), FAMILIES[settings.family].linear
    for panel, each in zip(axes, arms, strict=True):
        rows = bayesian.some_rows(each.seen | each.lacking, settings)
        curve, seen = (
            checks.spline_curve(sample, settings, fit.surface, each.index, rows),
            each.seen[rows],
        )
        mean, limits = (
            curve.values.mean(axis=0),
            np.quantile(curve.values, [tail, 1 - tail], axis=0),
        )
        band = panel.fill_between(curve.grid, *limits, color=BLUE, alpha=0.25, linewidth=0)
        entries = [
            (*panel.plot(curve.grid, mean, color="black"), "spline"),
            (band, f"{100 * settings.level:g}% band"),
        ]
        if continuous and models.fit.prediction is not None:
            x, fitted = (
                curve.argument[seen],
                models.fit.prediction[:, sample.arms.index(each.index)],
            )
            partial = (sample.y - fitted)[rows[seen]] + np.interp(x, curve.grid, mean)
            entries.append((canvas.dots(panel, x, partial, 1, 4 * len(x) + 1), "partial residuals"))
        entries.append((canvas.rug(panel, curve.argument[~seen]), "rows to impute"))
        canvas.rule(panel, y=0)
        event = canvas.event_name(models, each.index)
        if sample.response:
            event += " and being observed"
        link = models.link[0] if fit.selection.is_linear(sample) else "logit"
        x_name = (
            f"1 over the probability of {event}"
            if curve.inverse
            else f"η, the {link} of the probability of {event}"
        )
        scale = "the logit of " if FAMILIES[settings.family].binary else "the log of "
        y_name = sample.outcome_name if continuous else scale + sample.outcome_name
        title = canvas.title(
            models, each.index, canvas.sampled(len(rows), each.seen | each.lacking)
        )
        canvas.label(panel, x_name, f"Added to {y_name}", title)
        canvas.legend(panel, entries)
    return axes


def imputed(models: Models, ax: Any, *, arm: Any = None) -> list[Any]:
    """Draw the observed outcomes beside those that the outcome model gives the other rows."""
    sample, settings, fit = models.sample, models.settings, models.fit
    arms = canvas.modelled_arms(models, arm)
    need_rows(models)
    if fit.prediction is None:
        raise InputError(
            f"{models.method.label!r} imputes nothing. Use a method with an outcome model."
        )
    axes = canvas.panels(ax, len(arms))
    for panel, each in zip(axes, arms, strict=True):
        rows, y = bayesian.some_rows(each.lacking, settings), sample.y[each.seen]
        if fit.posterior:
            filled = checks.posterior_predictive(
                sample, settings, fit.posterior, each.index, rows, 50
            )
            name = "imputed, over 50 draws"
        else:
            filled, name = (
                fit.prediction[rows, sample.arms.index(each.index)],
                "predicted, without noise",
            )
        low, high = np.quantile(filled, [0.002, 0.998])
        low, high = _span(min(low, y.min()), max(high, y.max()))
        whole = high - low <= 40 and not (y % 1).any() and not (filled % 1).any()
        edges = (
            np.arange(np.floor(low) - 0.5, np.ceil(high) + 1)
            if whole
            else np.linspace(low, high, 31)
        )
        shown, lacking = (100 * np.histogram(v, edges)[0] / v.size for v in (y, filled))
        entries = [
            (panel.stairs(shown, edges, fill=True, color=BLUE, alpha=0.5), "observed"),
            (panel.stairs(lacking, edges, color=ORANGE, linewidth=2), name),
        ]
        if whole:
            panel.locator_params(axis="x", integer=True)
        title = canvas.title(models, each.index, canvas.sampled(len(rows), each.lacking))
        canvas.label(panel, sample.outcome_name, "% of rows", title)
        canvas.legend(panel, entries)
    return axes


def _span(low: float, high: float) -> tuple[float, float]:
    """Return the range, widened if it is too narrow to cut into bins."""
    pad = 0 if high - low > 1e-11 * abs(high) else max(0.5, 1e-9 * abs(high))
    return low - pad, high + pad
