"""What every method hands back, and the fitted models that methods share."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from bayes_dr.core.estimands import Estimand
from bayes_dr.core.estimates import Estimates
from bayes_dr.core.findings import Finding, Reported
from bayes_dr.core.posterior import Posterior

T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class Fit(Reported):
    """One method's estimates, with the fitted values behind them."""

    estimates: Estimates  # the means over everyone, and then whatever else was asked for
    propensity: np.ndarray | None = (
        None  # (n, groups), unclipped, if the method used a propensity model
    )
    response: np.ndarray | None = None  # (n, groups): probability of being observed, in each arm
    prediction: np.ndarray | None = None  # (n, arms), if the method used an outcome model
    posterior: Posterior | None = None
    findings: tuple[Finding, ...] = ()
    each: tuple["Fit", ...] = ()  # one for each of `Sample.completed`, which this one pools

    @cached_property
    def estimands(self) -> tuple[Estimand, ...]:
        """The means over everyone; none for the coefficients of a regression."""
        return tuple(x for x in self.estimates.labels if isinstance(x, Estimand) and x.overall)

    @cached_property
    def overall(self) -> Estimates:
        """The estimates of those means, which the diagnostics are about."""
        return self.estimates.select(self.estimands or self.estimates.labels)

    @property
    def means(self) -> np.ndarray:
        return self.overall.values

    @property
    def covariance(self) -> np.ndarray | None:
        return self.overall.covariance

    @property
    def draws(self) -> np.ndarray | None:
        return self.overall.draws

    @property
    def influence(self) -> np.ndarray | None:
        return self.overall.influence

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
