"""Step 3: each draw's mean of the completed outcomes, under the Bayesian bootstrap (Rubin 1981).

In one draw, let ξ be a row's bootstrap weight times its weight in the population, t mark the rows
that show the outcome, and m be the y-model's mean. With g the family's link::

    μ = (Σ ξ t y  +  Σ ξ (1 - t) × g⁻¹(g(m̄) + ε)) / Σ ξ,    m̄ = Σ ξ (1 - t) m / Σ ξ (1 - t)

Without a correction ε is 0, and each imputation has its predictive noise too. With one, the rows
that show the outcome are weighted by w, their odds of not showing it, to resemble the others::

    ε = g(Σ ξ t w y / Σ ξ t w) - g(Σ ξ t w m / Σ ξ t w)

If the y-model is right, ε tends to 0. If π is right, m̄ cancels, and the weighted mean of y is left.
Under the identity link this is Kang and Schafer's (8) in its nonrespondent form, taken draw by draw
as in Saarela, Belzile and Stephens (2016). Under the others it cannot leave the outcome's range.
With varying intercepts, each m in ε is the prediction from the other rows.

All arms share each draw's ξ, so a contrast between them has the right variance.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from bayes_dr.bayes.intercepts import left_out
from bayes_dr.core.estimands import Estimand
from bayes_dr.core.families import Family, family_of
from bayes_dr.core.posterior import Posterior
from bayes_dr.core.sample import Sample
from bayes_dr.core.settings import Settings
from bayes_dr.core.tiles import tile_width
from bayes_dr.progress import track
from bayes_dr.variance.dirichlet import bootstrap_weights


class Means(NamedTuple):
    """Draws, each (draws, estimands), and the y-model's posterior mean, (n, arms)."""

    population: np.ndarray  # μ
    expected: np.ndarray  # μ under the sample's own weights, without predictive noise
    modelled: np.ndarray  # the same, with those weights in ε too
    noise: np.ndarray  # what predictive noise adds to `expected`
    offset: np.ndarray  # ε
    prediction: np.ndarray


@dataclass
class _Completed:
    """The sums of μ, each (draws, estimands), under one set of weights."""

    size: np.ndarray  # Σ ξ
    known: np.ndarray  # Σ ξ t y
    lacking: np.ndarray  # Σ ξ (1 - t)
    imputed: np.ndarray  # Σ ξ (1 - t) m
    noise: np.ndarray
    standing: np.ndarray  # Σ ξ t w
    observed: np.ndarray  # Σ ξ t w y
    fitted: np.ndarray  # Σ ξ t w m

    def offset(self, family: Family) -> np.ndarray:
        """Return ε. With no weights, or no events, the y-model alone speaks."""
        gap = family.linked(self.observed / self.standing) - family.linked(
            self.fitted / self.standing
        )
        return np.where(np.isfinite(gap), gap, 0)

    def mean(self, family: Family, offset: np.ndarray) -> np.ndarray:
        corrected = family.mean(family.linked(self.imputed / self.lacking) + offset)
        return (self.known + np.where(self.lacking > 0, self.lacking * corrected, 0)) / self.size


def floors(sample: Sample, posterior: Posterior) -> dict[int, float]:
    """Return what each arm's weights add to π: for a bounded correction, 3 √m / n with m seen.

    No row then stands for more than n / (3 √m), and the bias of that fades as the sample grows.
    """
    bounded = posterior.correction == "bounded"
    return {arm: bounded * 3 * np.sqrt(sample.seen(arm).sum()) / sample.size for arm in sample.arms}


def odds(estimand: Estimand, groups: np.ndarray, responds: Any, floor: float) -> np.ndarray:
    """Return w."""
    groups = np.maximum(groups, 1e-100)
    return estimand.odds(groups, responds) / (1 + floor / (groups[estimand.arm] * responds))


def average(
    sample: Sample,
    settings: Settings,
    posterior: Posterior,
    wanted: Sequence[Estimand],
    rng: np.random.Generator,
) -> Means:
    """Return the draws of these means, from one pass over the rows."""
    family, surface = family_of(settings.family, sample), posterior.surface
    selection, every = posterior.selection, np.arange(settings.chains * settings.draws)
    drawn, own = (_Completed(*np.zeros((8, len(every), len(wanted)))) for _ in range(2))
    noisy = np.array([_adds_noise(estimand, settings, posterior) for estimand in wanted])
    prediction, floor = np.zeros((sample.n, len(sample.arms))), floors(sample, posterior)

    tiles = bootstrap_weights(sample.n, sample.survey, len(every), rng)
    count = -(-sample.n // tile_width(len(every)))
    for rows, cases in track(tiles, "Imputing", settings.progressbar, count):
        weights = untilted = cases, sample.weights[rows][None]
        if selection and wanted[0].over == "overlap":
            tilt = wanted[0].tilted(1.0, selection.clipped(selection.groups(sample, every, rows)))
            weights = weights[0] * tilt, weights[1] * tilt
        for arm in sorted({estimand.arm for estimand in wanted}):
            mine = [j for j, estimand in enumerate(wanted) if estimand.arm == arm]
            inside = np.column_stack([wanted[j].inside(sample.group[rows]) for j in mine]) * 1.0
            seen = sample.observed[rows] & (sample.group[rows] == arm)
            y, gaps = np.where(seen, sample.y[rows], 0), inside * ~seen[:, None]
            predictor = surface.predictor(sample, arm, every, rows)
            m = family.mean(predictor)
            prediction[rows, sample.arms.index(arm)] = m.mean(axis=0)

            some = np.flatnonzero(gaps @ noisy[mine])
            noise = surface.noise(sample, arm, every, rows[some])
            error = family.draw(predictor[:, some], noise, rng) - m[:, some]
            for sums, weight in zip((drawn, own), weights, strict=True):
                sums.size[:, mine] += weight @ inside
                sums.known[:, mine] += weight @ (inside * y[:, None])
                sums.lacking[:, mine] += weight @ gaps
                sums.imputed[:, mine] += (weight * m) @ gaps
                sums.noise[:, mine] += (weight[:, some] * error) @ (gaps[some] * noisy[mine])

            if posterior.correction and selection:
                groups = selection.clipped(selection.groups(sample, every, rows[seen]))
                responds = selection.responds(sample, arm, every, rows[seen])
                fitted = m[:, seen]
                if sample.outcome.groupings:
                    noise = surface.noise(sample, arm, every, rows[seen])
                    given = y[seen], sample.weights[rows[seen]], predictor[:, seen], noise
                    fitted = left_out(family, *given)
                for j in mine:
                    w = odds(wanted[j], groups, responds, floor[arm])
                    for sums, weight in zip((drawn, own), untilted, strict=True):
                        standing = weight[:, seen] * w
                        sums.standing[:, j] += standing.sum(axis=1)
                        sums.observed[:, j] += standing @ y[seen]
                        sums.fitted[:, j] += np.vecdot(standing, fitted)

    with np.errstate(invalid="ignore", divide="ignore"):
        offset = drawn.offset(family)
        return Means(
            population=drawn.mean(family, offset) + drawn.noise / drawn.size,
            expected=own.mean(family, offset),
            modelled=own.mean(family, own.offset(family)),
            noise=own.noise / own.size,
            offset=offset,
            prediction=prediction,
        )


def _adds_noise(estimand: Estimand, settings: Settings, posterior: Posterior) -> bool:
    """Return whether to impute predictive draws, or else their means.

    Predictive noise belongs where observed and imputed outcomes are averaged together. For a
    population that shows none of the arm's outcomes, or once the residuals are bootstrapped by the
    correction, it would count the residual variance twice.
    """
    return settings.finite_sample or (estimand.includes_seen and not posterior.correction)
