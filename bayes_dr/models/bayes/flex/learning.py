"""Draws of the hyperparameters: their mode, and a skewed normal around it."""

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass

import numpy as np
from scipy.linalg import cholesky, solve_triangular

from bayes_dr.core.families import GAUSSIAN
from bayes_dr.core.newton import damped_newton
from bayes_dr.core.threads import each
from bayes_dr.models.bayes.flex.evidence import Batch, Evidence, Places
from bayes_dr.models.bayes.flex.hyperpriors import Hyperprior
from bayes_dr.models.bayes.flex.likelihood import Belief, Outcomes, Sites
from bayes_dr.models.bayes.flex.terms import Columns
from bayes_dr.progress import track

_MOST_STEPS = 60
_SMALLEST_GAIN = 0.05  # in log posterior
_LEAST_CURVATURE = 0.25
_MOST_LOSS = 0.25  # in log likelihood for each row, on joining the batches


@dataclass(frozen=True)
class Mode:
    """The peak of the hyperparameters' posterior."""

    theta: np.ndarray
    precision: np.ndarray
    skew: np.ndarray  # for each, the share of its curvature that comes from taking logarithms
    converged: bool
    height: float = -np.inf  # of the log posterior there


class Objective:
    """The log posterior of θ, from batches of rows that are treated as independent."""

    def __init__(
        self, prior: Hyperprior, rows: list[tuple[Columns, np.ndarray]], outcomes: list[Outcomes]
    ) -> None:
        self.prior, self.places, self._rows, self._outcomes = prior, prior.places, rows, outcomes
        self.sites = [outcomes.first_sites() for outcomes in self._outcomes]
        self._beliefs: list[Belief] = []  # stays empty if the outcome is Gaussian
        self.exact = self._outcomes[0].family is GAUSSIAN

    def reduced(self, places: Places) -> "Objective":
        """Return that of another form of the model, starting from the stand-ins of this one."""
        other = copy(self)
        other.places = places
        return other

    def at(self, theta: np.ndarray, known: Sequence[Evidence] = ()) -> tuple[float, list[Evidence]]:
        """Return the log posterior, and the batches' factorisations.

        Those that are `known` at this θ, under earlier stand-ins, save some of the work.
        """

        def fitted(j: int) -> Evidence:
            batch = Batch(*self._rows[j], *self.sites[j], self._outcomes[j].members)
            return known[j].given(*self.sites[j]) if known else Evidence(batch, self.places, theta)

        fits = list(each(fitted, range(len(self._rows))))
        value = self.prior.log_density(theta).sum() + sum(fit.value for fit in fits)
        for outcomes, belief in zip(self._outcomes, self._beliefs, strict=False):
            value += outcomes.expected(theta, belief)
        return float(np.nan_to_num(value, nan=-np.inf, neginf=-np.inf)), fits

    def log_evidence(self, mode: Mode) -> float:
        """Return Laplace's approximation to the marginal likelihood, less a constant of the data.

        The batches are joined here, or every term would be charged for once in each. Stand-ins
        give the variational lower bound.
        """
        columns, groups = zip(*self._rows, strict=True)
        sites = Sites(*map(np.concatenate, zip(*self.sites, strict=True)))
        whole = Columns(*map(np.vstack, zip(*columns, strict=True)))
        members = np.hstack([outcomes.members for outcomes in self._outcomes])
        batch = Batch(whole, np.concatenate(groups), *sites, members)
        fit = Evidence(batch, self.places, mode.theta)
        value = fit.value + self.prior.log_density(mode.theta).sum()
        if self.exact:
            # With hardly any noise, two like rows from different batches could veto the best form.
            value = max(value, mode.height - _MOST_LOSS * len(sites.y))
        elif np.isfinite(value):
            mean, variance = fit.marginals()
            misfit = ((sites.y - mean) ** 2 + variance) / sites.variance
            value += (misfit + np.log(sites.variance)).sum() / 2
            ends = np.cumsum([len(group) for group in groups])[:-1]
            parts = zip(self._outcomes, np.split(mean, ends), np.split(variance, ends), strict=True)
            value += sum(part.expected(mode.theta, Belief(m, v)) for part, m, v in parts)
        value -= np.linalg.slogdet(mode.precision)[1] / 2
        return float(np.nan_to_num(value, nan=-1e300, neginf=-1e300))

    def left_out(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the mean and SD of each row's stand-in, given the others in its batch."""
        mean, sd = zip(*each(Evidence.left_out, self.at(theta)[1]), strict=True)
        offset = np.concatenate([outcomes.offset for outcomes in self._outcomes])
        return offset + np.concatenate(mean), np.concatenate(sd)

    def refresh(self, theta: np.ndarray, fits: list[Evidence]) -> None:
        """Update the stand-ins for outcomes that are not Gaussian."""
        self._beliefs = [Belief(*moments) for moments in each(Evidence.marginals, fits)]
        parts = zip(self._outcomes, self.sites, self._beliefs, strict=True)
        self.sites = [outcomes.next_sites(sites, theta, b) for outcomes, sites, b in parts]

    def precisions(self, theta: np.ndarray) -> list[np.ndarray]:
        """Return the inverse of each batch's covariance."""
        return list(each(lambda fit: fit.precision, self.at(theta)[1]))

    def warm(self, theta: np.ndarray) -> list[Evidence]:
        """Bring the first stand-ins near their fixed point. Return any factorisations made."""
        fits: list[Evidence] = []
        for _ in range(0 if self.exact or self._beliefs else 3):
            self.refresh(theta, fits := self.at(theta, fits)[1])
        return fits

    def derivatives(self, theta: np.ndarray, fits: list[Evidence]) -> tuple[np.ndarray, ...]:
        """Return the gradient, the precision, and the part of its diagonal due to logarithms."""
        by_batch = zip(*each(Evidence.derivatives, fits), strict=True)
        gradient, information = (np.sum(parts, axis=0) for parts in by_batch)
        # The likelihood of a small scale is quadratic in the scale itself.
        of_logarithm = np.maximum(-2 * gradient, 0)
        for outcomes, belief in zip(self._outcomes, self._beliefs, strict=False):
            more, sharper = outcomes.derivatives(theta, belief)
            gradient, information = gradient + more, information + sharper
        slope, bend = self.prior.derivatives(theta)
        diagonal = np.maximum(of_logarithm + bend, _LEAST_CURVATURE)
        return gradient + slope, information + np.diag(diagonal), of_logarithm + bend


def find_mode(objective: Objective, theta: np.ndarray, show: bool) -> Mode:
    """Climb from `theta` by Newton steps, each halved until it gains.

    An element that overshoots is damped, or its swings would hold back all the others.
    """
    start: list = [theta, *objective.at(theta, objective.warm(theta))]
    last, damping = np.zeros((2, len(theta)))
    bends: list[np.ndarray] = []
    # The more elements there are, the further below the mode a typical draw lies.
    enough = _SMALLEST_GAIN * max(len(theta) / 60, 1) ** 2

    def step_at(point: list) -> np.ndarray | None:
        theta, _, fits = point
        if not objective.exact:
            objective.refresh(theta, fits)
            point[1:] = objective.at(theta, fits)
        gradient, precision, skewed = objective.derivatives(theta, point[2])
        bends[:] = precision, skewed
        overshot = gradient * last < -0.5
        damping[:] /= 1.5
        damping[overshot] = -3 * gradient[overshot] / last[overshot]
        step = np.linalg.solve(precision + np.diag(damping), gradient)
        return None if gradient @ step / 2 < enough else step / max(np.abs(step).max() / 1.5, 1)

    def moved(point: list, step: np.ndarray) -> list | None:
        last[:], trial = step, [point[0] + step, *objective.at(point[0] + step)]
        return trial if trial[1] > point[1] else None

    steps = track(range(_MOST_STEPS), "Learning the outcome model's shape", show, share=0.4)
    # A stall is no failure: what is left to gain is lost in rounding.
    top, ending = damped_newton(start, step_at, moved, steps, 8)
    precision, skewed = bends
    skew = np.minimum(skewed / precision.diagonal(), 1)
    return Mode(top[0], precision, skew, ending != "out of steps", top[1])


def propose(mode: Mode, count: int, rng: np.random.Generator) -> np.ndarray:
    """Return independent draws.

    A scale that the data cannot tell from zero has a logarithm with a long left tail and a cliff
    on the right. The normal approximation is bent to that shape.
    """
    z = rng.standard_normal((count, len(mode.theta)))
    offset = solve_triangular(cholesky(mode.precision), z.T).T
    bend = np.maximum(2 / 3 * mode.skew, 1e-9)
    far = bend * np.abs(offset)
    bent = np.where(offset > 0, np.log1p(far), -far - far**2 / 2) / bend
    return mode.theta + bent
