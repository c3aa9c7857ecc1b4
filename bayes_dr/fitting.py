"""One method's fit to one sample: the path that the API, the command line and studies share."""

import platform
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from importlib.metadata import version

from bayes_dr import __version__, methods
from bayes_dr.core.estimate import Cache, Estimate
from bayes_dr.core.quantities import contrast_warnings
from bayes_dr.core.sample import Sample
from bayes_dr.core.settings import Settings
from bayes_dr.data.outcome_range import check_outcome
from bayes_dr.diagnostics.intervals import interval_warnings
from bayes_dr.diagnostics.models import Models
from bayes_dr.diagnostics.screen import screen as screen_fit
from bayes_dr.methods import METHODS, Method


@dataclass(frozen=True, eq=False)
class Analysis:
    """Everything that a result is made from, and that a saved fit holds."""

    sample: Sample
    method: Method
    settings: Settings
    estimate: Estimate
    warnings: tuple[str, ...]
    versions: dict[str, str]  # of the software that made it
    call: str = ""  # Python that repeats the fit; only `mean` and `effect` record it

    @property
    def notes(self) -> tuple[str, ...]:
        """Facts about the input and the fit that cast no doubt on the answer."""
        return tuple(dict.fromkeys((*self.sample.notes, *self.estimate.notes)))

    def models(self) -> Models:
        """Return the fit as the diagnostics and the plots see it."""
        return Models(self.sample, self.method, self.settings, self.estimate, Cache())


def run(
    sample: Sample,
    method: Method,
    settings: Settings,
    cache: Cache,
    *,
    screen: bool = True,
    fit: Callable[[Sample, Method, Settings, Cache], Estimate] | None = None,
) -> Analysis:
    """Fit a method and gather its warnings.

    `screen` adds the checks of overlap and misfit. `fit` estimates something other than means.
    """
    found = [*sample.warnings, *check_outcome(sample, settings.family)]
    chosen: list[str] = []
    if METHODS[method.name].chooses_family and (sample.treatment or not sample.observed.all()):
        from bayes_dr.bayes.flex.choice import choose_family

        settings, chosen = choose_family(sample, settings)
    estimate = (fit or methods.estimate)(sample, method, settings, cache)
    estimate = replace(estimate, notes=(*chosen, *estimate.notes))
    found += [*estimate.warnings, *contrast_warnings(sample, settings, estimate)]
    found += interval_warnings(sample, settings, estimate)
    if screen:
        found += screen_fit(sample, method, settings, estimate, cache)
    versions = dict(_versions(estimate.posterior is not None))
    return Analysis(sample, method, settings, estimate, tuple(dict.fromkeys(found)), versions)


@cache
def _versions(bayesian: bool) -> tuple[tuple[str, str], ...]:
    packages = ["numpy", "scipy", "pandas", "formulaic"]
    packages += ["pymc", "arviz", "nutpie"] if bayesian else []
    own = (("bayes-dr", __version__), ("python", platform.python_version()))
    return (*own, *((name, version(name)) for name in packages))
