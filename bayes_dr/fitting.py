"""One method's fit to one sample: the path that the API, the command line and studies share."""

import platform
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from importlib.metadata import version

import numpy as np

from bayes_dr import __version__
from bayes_dr.core.estimands import Estimand
from bayes_dr.core.estimates import Estimates
from bayes_dr.core.findings import Finding, Findings, Reported, across_levels, across_tables, note
from bayes_dr.core.fit import Cache, Fit
from bayes_dr.core.quantities import contrast_warnings
from bayes_dr.core.sample import Sample
from bayes_dr.core.settings import Settings
from bayes_dr.core.tables import TableCache, table_settings
from bayes_dr.data.outcome_range import check_outcome
from bayes_dr.diagnostics.grading import SAMPLING, graded
from bayes_dr.diagnostics.influence import derivatives
from bayes_dr.diagnostics.intervals import interval_warnings
from bayes_dr.diagnostics.models import Models
from bayes_dr.diagnostics.screen import screen as screen_fit
from bayes_dr.errors import InputError
from bayes_dr.inference import evaluation, shares
from bayes_dr.inference.rubin import pool
from bayes_dr.options.combinations import check_tables, substitute
from bayes_dr.options.methods import METHODS, Method
from bayes_dr.progress import track

_ABOUT_DRAWS = set(SAMPLING) - {"divergences"}

Estimator = Callable[[Sample, Method, Settings, Cache], Fit]


@dataclass(frozen=True, eq=False)
class Analysis(Reported):
    """Everything that a result is made from, and that a saved fit holds."""

    sample: Sample
    method: Method
    settings: Settings
    fit: Fit
    findings: tuple[Finding, ...]
    versions: dict[str, str]  # of the software that made it
    call: str = ""  # Python that repeats the fit; only `mean` and `effect` record it

    @property
    def each(self) -> list["Analysis"]:
        """The fit to each table of imputed covariates, as if it had no gaps; or else this one."""
        if not (tables := self.sample.completed):
            return [self]
        from bayes_dr.data.completed import filled

        assert self.sample.table is not None
        return [
            replace(
                self,
                sample=replace(table, table=filled(self.sample.table, table.donors, table.shifts)),
                settings=table_settings(self.settings, j, len(tables)),
                fit=fit,
            )
            for j, (table, fit) in enumerate(zip(tables, self.fit.each, strict=True))
        ]

    def models(self) -> Models:
        """Return the fit as the diagnostics and the plots see it: in the first imputed table."""
        each = self.fit.each
        fit = replace(each[0], each=each) if each else self.fit
        return Models(self.sample, self.method, self.settings, fit, Cache())


def with_influence(analysis: Analysis, estimands: Sequence[Estimand]) -> Estimates:
    """Return these estimates with their influence function, which is NaN where there is none."""
    sample, fit = analysis.sample, analysis.fit
    estimates = fit.estimates.select(estimands)
    if estimates.influence is not None:
        return estimates
    influence = np.full((sample.n, len(estimands)), np.nan)
    if all(estimand.overall for estimand in estimands):
        influence = derivatives(analysis.models())[0][:, fit.overall.positions(estimands)]
    return replace(estimates, influence=influence)


def run(
    sample: Sample,
    method: Method,
    settings: Settings,
    cache: Cache,
    *,
    screen: bool = True,
    estimator: Estimator | None = None,
) -> Analysis:
    """Fit a method, to each table if covariates were imputed, and gather its warnings.

    `screen` adds the checks of overlap and misfit. `estimator` estimates something other than
    means.
    """
    found = list(sample.findings)
    if sample.levels:
        each = [check_outcome(level, settings.family) for level in sample.indicators]
        found += across_levels(sample.levels, each)
    else:
        found += check_outcome(sample, settings.family)
    if settings.functional == "total" and sample.observed.all():  # a constant then counts members
        found = [each for each in found if each.code != "constant-outcome"]
    chosen: list[Finding] = []
    if (other := substitute(sample, method)) is not method:
        said = (
            f"Totals give the population's mean of a linear outcome model only, so {other.name!r} "
            f"was fitted in place of {method.name!r}. For that, give Population a table of its "
            "rows or cells."
        )
        chosen = [note("method-replaced", said)]
        method, settings = other, replace(settings, choose_family=False)
    chooses = METHODS[method.name].chooses_family
    if settings.choose_family and sample.follow_up:
        family = "bernoulli" if sample.follow_up.binary else "gaussian"
        settings = replace(settings, family=family, choose_family=False)
    elif chooses and not sample.follow_up and (sample.treatment or not sample.observed.all()):
        from bayes_dr.models.bayes.flex.choice import choose_family

        settings, chosen = choose_family(sample, settings)
        chosen = [] if sample.levels else chosen  # which would call the outcome itself 0 or 1
    compute = _fit_tables if sample.completed else _fit_one
    estimator = estimator or evaluation.estimate
    with evaluation.threads_for(method, settings):
        estimate, doubts = compute(sample, method, settings, cache, screen, estimator)
    estimate = replace(estimate, findings=(*chosen, *estimate.findings))
    versions = dict(_versions(estimate.posterior is not None))
    findings = graded([*found, *chosen, *doubts], Models(sample, method, settings, estimate, cache))
    return Analysis(sample, method, settings, estimate, findings, versions)


def _fit_one(
    sample: Sample,
    method: Method,
    settings: Settings,
    cache: Cache,
    screen: bool,
    estimator: Estimator,
) -> tuple[Fit, list[Finding]]:
    if not sample.levels:
        fit = estimator(sample, method, settings, cache)
        return fit, _doubts(sample, method, settings, fit, cache, screen)
    fit, each = shares.estimate(sample, method, settings, cache)
    said = [
        _doubts(level, method, settings, own, cache, screen)
        for level, own in zip(sample.indicators, each, strict=True)
    ]
    of_fits = across_levels(sample.levels, [own.findings for own in each])
    return replace(fit, findings=tuple(of_fits)), across_levels(sample.levels, said)


def _doubts(
    sample: Sample, method: Method, settings: Settings, fit: Fit, cache: Cache, screen: bool
) -> list[Finding]:
    found = Findings(fit.findings)
    found.warn("unstable-ratio", *contrast_warnings(sample, settings, fit))
    found += interval_warnings(sample, settings, fit)
    if screen:
        found += screen_fit(sample, method, settings, fit, cache)
    return found


def _fit_tables(
    sample: Sample,
    method: Method,
    settings: Settings,
    cache: Cache,
    screen: bool,
    estimator: Estimator,
) -> tuple[Fit, list[Finding]]:
    """Fit each completed table, and pool the fits. The first is the one that is screened."""
    from bayes_dr.diagnostics.between_tables import findings

    m, each, said = len(sample.completed), [], []
    check_tables(method, settings, m)
    for j, table in enumerate(track(sample.completed, "Imputed tables", settings.progressbar)):
        own = cache.get(table, partial(TableCache, cache, j, m))
        try:
            estimate, found = _fit_one(
                table, method, table_settings(settings, j, m), own, screen and not j, estimator
            )
        except InputError as error:
            raise InputError(f"In imputed table {j + 1} of {m}: {error}") if j else error from None
        each.append(estimate)
        # A later table has few draws by design. It is their mixture that must have enough.
        said.append([each for each in found if not (j and each.code in _ABOUT_DRAWS)])
    between = findings(sample, settings, each)
    pooled = pool(sample, settings, each)
    return replace(pooled, findings=(*pooled.findings, *between)), [*across_tables(said), *between]


@cache
def _versions(bayesian: bool) -> tuple[tuple[str, str], ...]:
    packages = ["numpy", "scipy", "pandas", "formulaic"]
    packages += ["pymc", "arviz", "nutpie"] if bayesian else []
    own = (("bayes-dr", __version__), ("python", platform.python_version()))
    return (*own, *((name, version(name)) for name in packages))
