"""A posterior's values in domains.

Each is the formula of `rows` at the posterior means of the y-model and π, with every observed row
predicted as if it had not been fitted. The y-model shrinks a subgroup toward the others, and the
subgroup's own residuals undo that. A draw adds two departures from this value:

- that of one draw of the y-model, through the value's slope in each row's prediction;
- that of the Bayesian bootstrap, in its normal limit under the design.

The draws then follow the fit's own draws of the means over everyone, by their regression on them,
and each domain's get the spread of its sandwich. A modelled mean also gets its skewness, as the
whole does. Any other value is widened to Student's interval for the domain's degrees of freedom.
"""

from dataclasses import replace
from functools import cache, partial

import numpy as np
from scipy.special import ndtri

from bayes_dr.core.asked import cells, degrees, shown
from bayes_dr.core.estimands import Estimand, clipped, targets
from bayes_dr.core.estimate import Estimate
from bayes_dr.core.families import family_of
from bayes_dr.core.linear_algebra import covariance_of, power
from bayes_dr.core.partition import Partition, Slopes, gradients
from bayes_dr.core.quantities import critical_value
from bayes_dr.core.sample import Sample
from bayes_dr.core.settings import Settings
from bayes_dr.core.tape import Node
from bayes_dr.core.threads import each
from bayes_dr.core.tiles import blocks
from bayes_dr.functionals.rows import Formula, Rows
from bayes_dr.inference.adjustments import widen
from bayes_dr.inference.averaging import floors, odds
from bayes_dr.inference.design import design_covariance
from bayes_dr.inference.linearisation import infinitesimal_jackknife
from bayes_dr.inference.sums import FEW_DRAWS

# Beyond so many draws × rows, fewer draws of the y-model are used, each several times over.
_MOST_CELLS = 4_000_000
_FEWEST_UNCORRECTED = 1000  # since the y-model's part is then most of the spread


class Bayesian:
    """A posterior on a sample. If `corrects`, each domain's residuals are weighted by π."""

    def __init__(self, sample: Sample, settings: Settings, fit: Estimate, corrects: bool) -> None:
        self._sample, self._settings, self._fit = sample, settings, fit
        self._corrects = corrects and fit.propensity is not None
        self._count, self._cases = settings.chains * settings.draws, Node(sample.weights)
        self._freed = np.ones(sample.n)
        if self._corrects:
            nothing = np.zeros((self._count, 0))
            self._freed = infinitesimal_jackknife(sample, settings, fit.sampled, nothing)[1]
        self.rows = cache(self._rows)

    def _rows(self, target: Estimand) -> Rows:
        sample, fit, arm = self._sample, self._fit, target.arm
        groups = None if fit.propensity is None else clipped(fit.propensity.T, self._settings.clip)
        seen, y = sample.seen(arm), np.where(sample.observed, sample.y, 0)
        members = self._cases * target.members(1.0, sample.group, groups)
        standing = prediction = None
        if members.value[~seen].any():
            assert fit.prediction is not None
            m = fit.prediction[:, sample.arms.index(arm)]
            prediction = Node(np.where(seen, y - (y - m) * self._freed, m))
        if prediction is not None and self._corrects and groups is not None:
            bounded = replace(fit.sampled, correction=fit.sampled.correction or "bounded")
            responds = 1.0 if fit.response is None else fit.response[:, arm]
            weights = odds(target, groups, responds, floors(sample, bounded)[arm])
            standing = self._cases * np.where(seen, weights, 0)
        return Rows(
            y, seen, self._cases, members, members * seen, standing, prediction, shown(sample, arm)
        )

    def estimate(self, formula: Formula) -> Estimate:
        """Return draws of a formula's values, and the influence on those of the first domain."""
        sample, settings, fit = self._sample, self._settings, self._fit
        wanted, everyone = targets(sample, settings), Partition(np.zeros(sample.n, int), ("",))
        found = [*formula(self.rows), *((self.rows(t).mean(everyone), everyone) for t in wanted)]
        values = np.concatenate([block.value for block, _ in found])
        influence = Slopes.joined([gradients(*block, self._cases) for block in found]).dense().T
        influence *= sample.weights[:, None]
        modelled = self._modelled(found, len(values))
        root = power(_standard(covariance := design_covariance(influence, sample.survey)), 0.5)
        noise = settings.rng("domains").standard_normal((self._count, len(values)))
        draws = modelled + noise @ root * _errors(covariance)
        beyond = covariance_of(modelled)
        if sample.survey and not self._corrects and modelled.any():
            fitted, freed, beyond = infinitesimal_jackknife(sample, settings, fit.sampled, modelled)
            influence += fitted * freed[:, None]

        assert fit.draws is not None
        k, whole = len(values) - len(wanted), fit.draws[:, [*map(fit.estimands.index, wanted)]]
        draws -= draws.mean(axis=0)
        slopes = np.linalg.lstsq(draws[:, k:], draws[:, :k], rcond=1e-9)[0]
        draws = values[:k] + draws[:, :k] + (whole - whole.mean(axis=0) - draws[:, k:]) @ slopes
        layout = cells(sample, settings)
        # A total over everyone has just taken the fit's own spread.
        own = settings.functional == "total" and not (sample.domains and sample.domains.subset)
        skew = not settings.q and any(self.rows(t).prediction is not None for t in wanted)
        for domain in range(int(own), layout.shape[2]):
            student = critical_value(sample, 0.95, degrees(sample, domain)) / ndtri(0.975)
            for arms in layout[..., domain]:
                rest = power(beyond[np.ix_(arms, arms)], 1)
                wider = widen(draws[:, arms], influence[:, arms], rest, sample.survey, skew)[0]
                draws[:, arms] = wider if skew else values[arms] + (wider - values[arms]) * student
        how = "posterior, with the Bayesian bootstrap in its normal limit"
        how += ", corrected by each one's own weighted residuals" * self._corrects
        return Estimate(
            values[:k], covariance_of(draws), f"{how}, widened to the sandwich", draws,
            influence[:, layout[..., 0].ravel()],
        )  # fmt: skip

    def _modelled(self, found: list[tuple[Node, Partition]], k: int) -> np.ndarray:
        """Return what each draw of the y-model adds to each value, (draws, k)."""
        sample, settings, count = self._sample, self._settings, self._count
        few = max(_MOST_CELLS // sample.n, FEW_DRAWS if self._corrects else _FEWEST_UNCORRECTED)
        few = count if sample.survey and not self._corrects else min(few, count)
        some = np.arange(few) * count // few
        family, surface = family_of(settings.family, sample), self._fit.sampled.surface

        def of_tile(arm: int, slopes: np.ndarray, rows: np.ndarray) -> np.ndarray:
            means = family.mean(surface.predictor(sample, arm, some, rows))
            return np.asarray(means @ slopes[:, rows].T)

        sums, unseen = np.zeros((few, k)), np.zeros(k)
        for target in targets(sample, settings):
            if (m := self.rows(target).prediction) is not None:
                slopes = Slopes.joined([gradients(*block, m) for block in found])
                moved = np.flatnonzero(
                    abs(slopes.direct).sum(axis=1) + np.abs(slopes.mix) @ slopes.shared.any(axis=1)
                )
                own = slopes.dense(moved)
                unseen[moved] += 0 if settings.q else _lost_variance(self.rows(target), own)
                tiles = [*blocks(np.flatnonzero(own.any(axis=0)), few, wide=True)]
                sums[:, moved] += sum(
                    each(partial(of_tile, target.arm, own), tiles, len(tiles) > 2)
                )
        unseen *= [name != "" for _, groups in found for name in groups.names]  # not for everyone
        noise = settings.rng("few residuals").standard_normal((count, k)) * np.sqrt(unseen)
        return (sums - sums.mean(axis=0))[np.arange(count) * few // count] + noise


def _lost_variance(rows: Rows, slopes: np.ndarray) -> np.ndarray:
    """Return what the sandwich misses of each value, given its slopes in the predictions, (k, n).

    A mean of r residuals takes one of them to centre, so one residual alone shows no variance at
    all. That part, 1/r of the whole, is put back at the variance of all the arm's residuals.
    """
    assert rows.prediction is not None
    own = slopes[:, rows.seen]
    squares, sums = np.einsum("kr,kr->k", own, own), own.sum(axis=1)
    variance = np.var((rows.y - rows.prediction.value)[rows.seen])
    return np.asarray(variance * squares**2 / np.where(sums, sums, 1) ** 2)


def _errors(covariance: np.ndarray) -> np.ndarray:
    return np.sqrt(covariance.diagonal().clip(0))


def _standard(covariance: np.ndarray) -> np.ndarray:
    """Return the correlations, in which a total's size cannot swamp a mean's."""
    errors = np.where(_errors(covariance) > 0, _errors(covariance), 1)
    return covariance / np.outer(errors, errors)
