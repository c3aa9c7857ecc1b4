"""One replicate: draw a sample, and put every method to it under every pair of models."""

import math
import warnings
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from threadpoolctl import ThreadpoolController

from bayes_dr.api.questions import assemble
from bayes_dr.core.fit import Cache
from bayes_dr.core.interrupts import interruptible
from bayes_dr.core.quantities import answer_rows
from bayes_dr.core.sample import Sample
from bayes_dr.core.settings import Settings
from bayes_dr.core.specification import FOLLOW_UP_ARGUMENTS
from bayes_dr.diagnostics.grading import graded
from bayes_dr.diagnostics.screen import screen
from bayes_dr.errors import InputError
from bayes_dr.fitting import Analysis, run
from bayes_dr.options.configuration import check_sample
from bayes_dr.options.methods import METHODS, Method
from bayes_dr.simulation import stacking
from bayes_dr.simulation.estimators import Function, Score
from bayes_dr.simulation.scenarios import Cell, Drawn, Scenario, as_frame
from bayes_dr.simulation.sharing import Samples

Key = tuple[int, int]  # the sample size, and the replicate's number


class Replicate(NamedTuple):
    """The answers from one sample, in the order of `Plan.fits`."""

    key: Key
    full_data: float
    fits: list[Score]


@dataclass(frozen=True, eq=False)
class Plan:
    """Everything that a study's results depend on."""

    scenario: Scenario
    sizes: tuple[int, ...]
    reps: int
    methods: tuple[tuple[Method | Function, Settings], ...]
    common: Settings  # the seed, estimand, scale and level
    columns: Mapping[str, Any]  # the options of `prepare`
    screen: bool
    truths: Mapping[str, float] = field(default_factory=dict)  # unless it asks for the plain mean

    @property
    def seed(self) -> int:
        """The study's seed."""
        return self.common.seed

    @cached_property
    def fits(self) -> list[tuple[Cell, Method | Function, Settings]]:
        """Each method in each cell, once for each quantity."""
        cells, each = self.scenario.cells, range(len(self.truths) or 1)
        return [(cell, *method) for cell in cells for method in self.methods for _ in each]

    @cached_property
    def run_as(self) -> list[tuple[Method | Function, Settings]]:
        """`methods`, each spared the means other than the estimand if nothing would read them."""

        def alone(method: Method | Function) -> bool:
            return isinstance(method, Method) and not (self.screen or METHODS[method.name].bayesian)

        return [(m, replace(settings, estimand_only=alone(m))) for m, settings in self.methods]

    @property
    def shares(self) -> bool:
        """Whether the cells share rows, which they do not if each drops or marks its own gaps."""
        apart = self.columns.keys() & {
            "population",
            "calibrate",
            "replicates",
            *FOLLOW_UP_ARGUMENTS,
        }
        return bool(self.columns.get("missing_covariates", "error") == "error" and not apart)

    @property
    def quick(self) -> bool:
        """Whether every method takes about as long as a regression."""
        return all(
            isinstance(m, Method) and not METHODS[m.name].bayesian and settings.se != "bootstrap"
            for m, settings in self.methods
        )

    @cached_property
    def stack_sizes(self) -> dict[int, int]:
        """How many replicates are computed together, at each sample size."""
        suited = any(isinstance(m, Method) and stacking.suits(m, each) for m, each in self.run_as)
        if not (suited and self.quick and self.shares) or self.truths:
            return dict.fromkeys(self.sizes, 1)
        return {n: stacking.stack_size(*self.sample((n, 0))[0].shape) for n in self.sizes}

    def sample(self, key: Key) -> tuple[Drawn, float]:
        """Return a replicate's table and its full-data estimate."""
        rng = np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=(*key, 0)))
        table, full = self.scenario.sample(key[0], rng, self.common, self.columns)
        plain = self.common.functional == "mean" and not self.columns.keys() & {
            "subset",
            "population",
        }
        return table, full if plain else np.nan

    def fit_seed(self, key: Key) -> int:
        """Return the `random_seed` of every fit in a replicate."""
        return int(np.random.SeedSequence(self.seed, spawn_key=(*key, 1)).generate_state(1)[0])

    def prepare(self, table: Drawn, cell: Cell, seed: int = 0) -> Sample:
        """Check a table under one pair of models, as `mean` and `effect` do."""
        roles: dict[str, Any] = {
            "propensity": cell.propensity,
            "treatment": self.scenario.treatment,
        }
        return assemble(table, cell.outcome, Settings(seed=seed), **roles, **self.columns)


def run_batch(plan: Plan, keys: Sequence[Key], programs: dict[Hashable, Any]) -> list[Replicate]:
    """Run replicates on one BLAS thread, since the number of threads changes the last digits."""
    with _thread_pools().limit(limits=1), interruptible():
        if plan.stack_sizes[keys[0][0]] == 1:
            return [_Replication(plan, key, programs).run() for key in keys]
        each = [_Replication(plan, key, programs) for key in keys]
        tables = [one.table for one in each]
        stacked = stacking.estimates(tables, plan.prepare, plan.scenario.cells, plan.run_as)
        return [one.run(known.ravel().tolist()) for one, known in zip(each, stacked, strict=True)]


@cache
def _thread_pools() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  (it brings a BLAS of its own)

    return ThreadpoolController()


class _Replication:
    """The work on one sample, in which nothing is computed twice."""

    def __init__(self, plan: Plan, key: Key, programs: dict[Hashable, Any]) -> None:
        self.plan, self.key = plan, key
        self.table, self.full_data = plan.sample(key)
        self.cache = Cache(programs)
        self.answers: dict[Hashable, Any] = {}

    @cached_property
    def samples(self) -> Samples:
        plan = self.plan
        return Samples(
            partial(plan.prepare, self.table, seed=plan.fit_seed(self.key)),
            plan.scenario.cells,
            plan.shares,
        )

    def run(self, known: Sequence[float] = ()) -> Replicate:
        """Make every fit whose estimate is not `known`, in the order of `Plan.fits`, or is NaN."""
        if known and not any(map(math.isnan, known)):
            return Replicate(self.key, self.full_data, list(map(Score, known)))
        seed, given = self.plan.fit_seed(self.key), iter(known)
        seeded = [(method, replace(each, seed=seed)) for method, each in self.plan.run_as]
        fits = []
        with warnings.catch_warnings(record=True) as self.caught:
            warnings.simplefilter("always")
            for category in (DeprecationWarning, PendingDeprecationWarning, ResourceWarning):
                warnings.simplefilter("ignore", category)
            for cell in self.plan.scenario.cells:
                if not self.plan.shares:
                    self.cache = Cache(self.cache.programs)
                for method in seeded:
                    value = next(given, math.nan)
                    fits += self._fit(cell, *method) if math.isnan(value) else [Score(value)]
        return Replicate(self.key, self.full_data, fits)

    def _fit(self, cell: Cell, method: Method | Function, settings: Settings) -> list[Score]:
        count = len(self.plan.truths) or 1
        try:
            if isinstance(method, Function):
                fits = [self._users(cell, method, settings)]
            else:
                fits = self._ours(cell, method, settings)
        except InputError as error:
            return [Score(error=str(error))] * count
        except Exception as error:
            return [Score(error=f"{type(error).__name__}: {error}")] * count
        return [
            fit
            if fit.error or math.isfinite(fit.estimate)
            else Score(error=f"It gave {fit.estimate}.")
            for fit in fits
        ]

    def _users(self, cell: Cell, function: Function, settings: Settings) -> Score:
        def call() -> Score:
            offered: dict[str, Any] = {"outcome": cell.outcome, "propensity": cell.terms}
            offered |= {"treatment": self.plan.scenario.treatment, "level": settings.level}
            offered |= {"estimand": settings.estimand, "rng": settings.rng("estimator")}
            self.caught.clear()
            fit = function.fit(as_frame(self.table), offered)
            return fit.warned(
                {
                    str(each.message): f"{each.category.__name__}:{each.lineno}"
                    for each in self.caught
                }
            )

        uses = "outcome" in function.takes, "propensity" in function.takes
        return self._once(function.label, cell, uses, call)

    def _ours(self, cell: Cell, method: Method, settings: Settings) -> list[Score]:
        sample, entry = self.samples[cell], METHODS[method.name]
        weighted = entry.uses_propensity or settings.estimand == "ato" or bool(sample.response)
        uses = (entry.uses_outcome, weighted) if self.plan.shares else (True, True)
        compute = partial(self._analyse, sample, method, settings)
        analysis, fits = self._once(method.label, cell, uses, compute)
        findings = [*sample.findings]
        findings += [each for each in analysis.findings if each not in analysis.sample.findings]
        if self.plan.screen:  # which looks at both models, whichever the method uses
            first = analysis.models().fit  # of the imputed tables, if there are any
            findings += screen(sample, method, analysis.settings, first, self.cache)
        if findings:
            findings = [*graded(findings, replace(analysis, sample=sample).models())]
        codes = {each.text: each.code for each in findings if each.severity == "warning"}
        return [fit.warned(codes) for fit in fits]

    def _analyse(
        self, sample: Sample, method: Method, settings: Settings
    ) -> tuple[Analysis, list[Score]]:
        # Whether any method can use `variance` is a question about all of them, settled before.
        plain = sample if sample.variance is None else replace(sample, variance=None)
        check_sample(plain, [method], [settings])
        analysis = run(sample, method, settings, self.cache, screen=False)
        fits = {
            q.name: Score(q.estimate, q.se, q.low, q.high)
            for q in answer_rows(sample, settings, analysis.fit)
        }
        if len(self.plan.truths) <= 1:
            return analysis, [*fits.values()][:1]
        absent = Score(error="The sample has no row of this subgroup.")
        return analysis, [fits.get(name, absent) for name in self.plan.truths]

    def _once(self, label: str, cell: Cell, uses: tuple[bool, bool], compute: Callable) -> Any:
        """Return one answer for all the cells that agree on the models which a method uses."""
        key = label, uses[0] and cell.outcome, uses[1] and cell.terms
        if key not in self.answers:
            self.answers[key] = compute()
        return self.answers[key]
