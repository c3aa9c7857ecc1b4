"""`simulate`: check the arguments, make a plan, and see its batches through."""

import inspect
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import closing
from dataclasses import fields, replace
from functools import partial
from itertools import chain, compress, groupby
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd

from bayes_dr import __version__
from bayes_dr.api.questions import DATA_OPTIONS, configure_question
from bayes_dr.core.settings import USER_MODELS, Settings
from bayes_dr.core.specification import FOLLOW_UP_ARGUMENTS
from bayes_dr.data.population import Population
from bayes_dr.data.prepare import prepare
from bayes_dr.errors import InputError
from bayes_dr.options.arguments import at_least, flag
from bayes_dr.options.configuration import check_sample
from bayes_dr.options.methods import Method, method_options
from bayes_dr.progress import track
from bayes_dr.simulation import engines, scenarios
from bayes_dr.simulation.checkpoint import Checkpoint
from bayes_dr.simulation.deletion import Resampler
from bayes_dr.simulation.estimators import PAPERS_METHODS, Function, listed
from bayes_dr.simulation.fingerprint import describe, with_dates_as_text
from bayes_dr.simulation.replicate import Key, Plan, Replicate, run_batch
from bayes_dr.simulation.study import Study
from bayes_dr.simulation.truths import check_names, truths

Estimator = str | Method | Callable[..., Any]

_PILOTS = 20  # samples that must all be refused before the fault is put down to the arguments


def simulate(
    scenario: str | scenarios.Draw | pd.DataFrame | PathLike[str],
    n: int | Sequence[int] | None = None,
    reps: int = 1000,
    methods: Estimator | Sequence[Estimator] | Mapping[str, Estimator] = PAPERS_METHODS,
    *,
    outcome: scenarios.Formulas = None,
    propensity: scenarios.Formulas = None,
    outcome_model: str | None = None,
    propensity_model: str | None = None,
    noise: float | None = None,
    selection: float | None = None,
    truth: float | Mapping[str, float] | None = None,
    treatment: str | None = None,
    observe: str | float | Callable[[pd.DataFrame], Any] | None = None,
    screen: bool = True,
    random_seed: int | np.random.Generator | None = None,
    workers: int = 1,
    scheduler: Any = None,
    checkpoint: str | PathLike[str] | None = None,
    progressbar: bool = True,
    **options: Any,
) -> Study:
    """Draw many samples, put every method to each, and measure their errors.

    Parameters
    ----------
    scenario
        ``"kang-schafer"``, ``"kang-schafer-swapped"``, ``"kang-schafer-effect"`` or
        ``"bang-robins"``; a function of ``(n, rng)`` that returns a DataFrame; or a complete table,
        or its path, from which rows are drawn with replacement.
    n
        One sample size or several. By default 200 and 1000, or a table's own size.
    reps
        The number of samples of each size.
    methods
        Names, `Method` objects or functions, in a list or in a dict by label. By default, the nine
        of the paper's tables. A function takes the table, and any of `outcome`, `propensity`,
        `treatment`, `estimand`, `level` and `rng` that it names. It returns a number,
        ``(estimate, low, high)`` or a `Result`.
    outcome, propensity
        A formula as for `mean`, or a dict of them by name. Every pair is tried. A named scenario
        brings a ``"correct"`` and a ``"wrong"`` one of each, which make four cells.
    outcome_model, propensity_model
        The name of the only formula to try, such as ``"wrong"``.
    noise, selection
        A named scenario: the SD of y given the covariates, and the strength of selection. Both are
        1 by default.
    truth, treatment
        A function: the estimand's true value, and for an effect the column of arms. With `by` or
        several `q`, `truth` is a dict by the quantities' names in `Result.tidy`.
    observe
        A table: each row's probability of keeping its outcome, as a number, a function of the
        table, or an expression such as ``"expit(1 - scale(age))"``.
    screen
        Whether each fit also gets the checks of overlap and misfit, which count under ``warned``.
    random_seed
        With `n` and a replicate's number, it alone decides that replicate's sample.
    workers, scheduler
        So many local processes; or a Dask client, or its scheduler's address. Neither changes the
        results.
    checkpoint
        A folder for finished batches. The same call resumes from it, and any other is refused.
    **options
        Arguments of `mean` or `effect`, such as `estimand`, `by`, `q` or `draws`, and `total` as in
        `compare`. Each goes to the methods that take it.

    Examples
    --------
    >>> study = simulate("kang-schafer", n=200, reps=5, methods=["ols", "wls"], random_seed=1)
    >>> study.truth, len(study.tidy()), len(study.replicates())
    (210.0, 8, 40)
    """
    workers, progressbar = at_least(1)("workers", workers), flag("progressbar", progressbar)
    if scheduler is not None and workers > 1:
        raise InputError("A `scheduler` brings its own workers. Leave out it or `workers`.")
    if "seed" in options or "method" in options:
        raise InputError("Write `random_seed` rather than `seed`, and `methods` for `method`.")
    store = None if checkpoint is None else Checkpoint(checkpoint)
    seed = store.seed if store and random_seed is None else random_seed
    population = _given(
        outcome=outcome, propensity=propensity, outcome_model=outcome_model, noise=noise,
        propensity_model=propensity_model, selection=selection, truth=truth, treatment=treatment,
        observe=observe,
    )  # fmt: skip
    arguments = _given(**options, seed=seed)
    plan = _plan(scenario, population, n, reps, listed(methods), arguments, flag("screen", screen))
    _pilot(plan)

    done, notes = _resume(plan, store) if store else ({}, [])
    keys = [(size, number) for size in plan.sizes for number in range(plan.reps)]
    batches = _batches(plan, [key for key in keys if key not in done], workers)
    with closing(engines.run(plan, batches, workers, scheduler)) as finished:
        arriving = chain.from_iterable(_saved(batch, store) for batch in finished)
        for replicate in track(arriving, "Replicates", progressbar, len(keys) - len(done)):
            done[replicate.key] = replicate
    return Study(plan, [done[key] for key in keys], notes)


def _given(**arguments: Any) -> dict[str, Any]:
    return {key: value for key, value in arguments.items() if value is not None}


def _saved(batch: list[Replicate], store: Checkpoint | None) -> list[Replicate]:
    if store:
        store.save(batch)
    return batch


def _plan(
    source: Any,
    population: Mapping[str, Any],
    n: Any,
    reps: int,
    methods: Sequence[Method | Function],
    arguments: dict[str, Any],
    screen: bool,
) -> Plan:
    options = [arguments, *(each.options for each in methods if isinstance(each, Method))]
    for key in (key for key in USER_MODELS if any(key in each for each in options)):
        raise InputError(
            f"A study does not take `{key}`, since each sample needs its own fit. List among "
            "`methods` a function of the table that fits your model and returns the result."
        )
    of_data = inspect.signature(prepare).parameters.keys() - {"data", "design"} | {*DATA_OPTIONS}
    columns = {key: arguments.pop(key) for key in sorted(of_data & arguments.keys())}
    effect = scenarios.is_effect(source, population.get("treatment"))
    question = "seed", "estimand", "scale", "level", "q", "interpolate", "total"
    shared = {key: arguments.get(key) for key in question}
    (common,) = configure_question([Method("naive")], shared, effect=effect)
    ours = [method for method in methods if isinstance(method, Method)]
    if not ours and (unused := [*columns, *(arguments.keys() - shared.keys())]):
        raise InputError(f"`{unused[0]}` is not passed to functions. Set it inside yours.")
    each: dict[Any, Settings] = dict(
        zip(ours, configure_question(ours, arguments, effect=effect), strict=True)
    )
    common = replace(common, finite_sample=any(s.finite_sample for s in each.values()))
    paired = tuple((m, replace(each.get(m, common), seed=common.seed)) for m in methods)

    scenario = scenarios.build(source, population, common, columns)
    several = isinstance(n, Iterable) and not isinstance(n, str)
    wanted = scenario.sizes if n is None else n if several else [n]
    sizes = tuple(at_least(2)("n", size) for size in wanted)
    if not sizes or len(set(sizes)) < len(sizes):
        raise InputError(f"`n` is {list(sizes)}. Give one sample size or more, each once.")
    for key in () if callable(scenario.source) else ("population", *FOLLOW_UP_ARGUMENTS):
        if key in columns:
            raise InputError(f"With `{key}`, write the scenario as a function, and give `truth`.")
    known = truths(scenario, population.get("truth"), common, columns)
    if len(known) > 1 and len(ours) < len(methods):
        raise InputError("A function gives one estimate. Study it on one `subset`, or one `q`.")
    scenario = replace(scenario, truth=next(iter(known.values()), scenario.truth))
    return Plan(scenario, sizes, at_least(1)("reps", reps), paired, common, columns, screen, known)


def _pilot(plan: Plan) -> None:
    """Raise now what would make every replicate fail, such as a misspelt column."""
    ours = [(method, settings) for method, settings in plan.methods if isinstance(method, Method)]
    refusals = []
    for number in range(_PILOTS):
        table, full_data = plan.sample((max(plan.sizes), number))
        try:
            for cell in plan.scenario.cells if ours else ():
                sample = plan.prepare(table, cell)
                check_sample(sample, *zip(*ours, strict=True))
                if len(sample.labels) > 2:
                    raise InputError(
                        f"{sample.treatment!r} has {len(sample.labels)} arms, and a study has one "
                        "`truth`. Return two arms from the scenario."
                    )
        except InputError as error:
            refusals.append(error)
            continue
        if ours and plan.truths:
            check_names(plan.truths, sample, plan.common)
        if np.isnan(full_data) and any(settings.finite_sample for _, settings in ours):
            raise InputError(
                "With `finite_sample` each sample has its own truth, so the scenario must return "
                "the complete outcomes, as 'y_full' or as 'y_0' and 'y_1'."
            )
        return
    raise refusals[0]


def _batches(plan: Plan, keys: Sequence[Key], workers: int) -> list[Sequence[Key]]:
    """Split the work finely enough to balance the workers and to lose little to an interruption."""
    size = max(min(25 if plan.quick else 4, len(keys) // (8 * workers)), 1)
    last = set(keys[-size * workers :])  # which go singly, so that the workers finish together

    def batch(key: Key) -> tuple[int, ...]:
        n, number = key
        if plan.stack_sizes[n] > 1:  # alike for any number of workers, lest the last digits differ
            return n, number // plan.stack_sizes[n]
        return n, number // size, number * (key in last)

    return [list(group) for _, group in groupby(keys, batch)]


def _resume(plan: Plan, store: Checkpoint) -> tuple[dict[Key, Replicate], list[str]]:
    identity, pool = _identity(plan), plan.scenario.draw
    if isinstance(pool, Resampler) and store.scenario not in (None, identity["scenario"]):
        earlier = (describe([[t, pool.probability], None]) for t in with_dates_as_text(pool.table))
        identity |= {"scenario": store.scenario} if store.scenario in earlier else {}
    done, damaged = store.open(identity, len(plan.fits))
    notes = [f"The checkpoint's {name} was damaged, and has been run again." for name in damaged]
    if done and store.version != __version__:
        notes.append(
            f"Some replicates are from bayes-dr {store.version}, and this is {__version__}."
        )
    functions = [method for method, _ in plan.methods if isinstance(method, Function)]
    if done and (functions or callable(plan.scenario.source)):
        # A function can depend on more than its fingerprint sees, so put it to the proof. One that
        # does not even agree with itself cannot be told from another.
        saved = done[min(done)]
        (again,) = run_batch(plan, [saved.key], {})
        # Another version may have corrected our own methods.
        fixed = [store.version == __version__ or isinstance(fit[1], Function) for fit in plan.fits]
        alike = partial(_alike, again, compared=fixed)
        if not alike(saved) and alike(run_batch(plan, [saved.key], {})[0]):
            raise store.refusal("holds results that these functions no longer give")
    return done, notes


def _alike(one: Replicate, other: Replicate, compared: Sequence[bool]) -> bool:
    first, second = (
        [[each.full_data] * 4, *(fit[:4] for fit in compress(each.fits, compared))]
        for each in (one, other)
    )
    return np.allclose(first, second, rtol=1e-7, atol=0, equal_nan=True)


def _identity(plan: Plan) -> dict[str, Any]:
    """Return what a checkpoint must agree on, leaving out settings at their defaults."""

    def method_identity(method: Method | Function, settings: Settings) -> list[Any]:
        values = {field.name: getattr(settings, field.name) for field in fields(settings)}
        changed = {
            key: repr(value)
            for key, value in values.items()
            if value != getattr(Settings(), key) and key not in ("seed", "cores", "choose_family")
        }
        what = (
            [method.name, method_options(method)] if isinstance(method, Method) else method.function
        )
        return [method.label, what, changed]

    scenario = plan.scenario
    identity = {
        "scenario": [scenario.source, scenario.treatment],
        "truth": f"{scenario.truth:.9g}",
        "models": [vars(cell) for cell in scenario.cells],
        "methods": [method_identity(*pair) for pair in plan.methods],
        "n": plan.sizes,
        "reps": plan.reps,
        "random_seed": plan.seed,
        "screen": plan.screen,
    }
    identity |= {"quantities": [*plan.truths]} if plan.truths else {}
    columns = {k: vars(v) if isinstance(v, Population) else v for k, v in plan.columns.items()}
    return dict(describe(identity | columns))
