"""What every method hands back, and the fitted models that methods share."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from bayes_dr.core.estimands import Estimand
from bayes_dr.core.findings import (
    Finding,
    Reported,
)
from bayes_dr.core.posterior import Posterior

T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class Estimate(Reported):
    """One method's answer for each of its estimands, with the fitted values behind it."""

    means: np.ndarray  # (k,)
    covariance: np.ndarray | None  # (k, k); None if no standard error was asked for
    how: str  # how the uncertainty was computed, in words
    draws: np.ndarray | None = None  # (draws, k): posterior, chain after chain, or bootstrap
    influence: np.ndarray | None = None  # (n, k): about how far each row moves each mean
    propensity: np.ndarray | None = None  # (n, groups), unclipped, if the method used a π-model
    response: np.ndarray | None = None  # (n, groups): chance of being observed, in each arm
    prediction: np.ndarray | None = None  # (n, arms), if the method used a y-model
    posterior: Posterior | None = None
    findings: tuple[Finding, ...] = ()
    estimands: tuple[Estimand, ...] = ()  # (k,); none for the coefficients of a regression
    # With a subset, subgroups, a total or quantiles: their values, in the order of `asked.cells`.
    # The fields above remain those of the means over everyone, which the diagnostics are about.
    asked: "Estimate | None" = None
    limits: np.ndarray | None = None  # (k, 2): intervals that are neither symmetric nor of `draws`
    each: tuple["Estimate", ...] = ()  # one for each of `Sample.completed`, which this one pools
    degrees: float | None = None  # of freedom of the intervals, if pooling has set them

    @property
    def sampled(self) -> Posterior:
        """The posterior, for code that only a Bayesian fit reaches."""
        assert self.posterior
        return self.posterior


class Cache:
    """Models already fitted to one data set, so that methods which share one fit it once.

    `programs` holds compiled samplers, which do not depend on the data. Hand the same dict to the
    cache of each data set, and a model is compiled once for all of them.
    """

    def __init__(self, programs: dict[Hashable, Any] | None = None) -> None:
        self.programs = {} if programs is None else programs
        self._fitted: dict[Hashable, Any] = {}

    def get(self, key: Hashable, fit: Callable[[], T]) -> T:
        """Return what is stored under `key`, calling `fit` if nothing is."""
        if key not in self._fitted:
            self._fitted[key] = fit()
        return self._fitted[key]
