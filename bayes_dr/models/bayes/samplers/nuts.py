"""Run NUTS on a PyMC model, with nutpie or with PyMC's own sampler."""

import logging
import sys
import threading
import warnings
from collections.abc import Hashable, Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext, redirect_stdout, suppress
from contextvars import ContextVar
from dataclasses import dataclass
from types import ModuleType
from typing import Any

import numpy as np

from bayes_dr.core.interrupts import interruptible
from bayes_dr.core.settings import Settings
from bayes_dr.core.threads import available_cores, in_worker
from bayes_dr.errors import InputError
from bayes_dr.progress import make_way


@dataclass(frozen=True)
class Chains:
    """Draws by name, each with the chains laid one after another along the first axis."""

    sampler: str
    variables: dict[str, np.ndarray]
    stats: dict[str, np.ndarray]


_pymc_lock = threading.RLock()
_quiet = ContextVar("quiet", default=False)


class _WhileQuiet(type):
    def __subclasscheck__(cls, category: type) -> bool:
        return _quiet.get()


class _QuietWarning(Warning, metaclass=_WhileQuiet):
    """As the category of a filter: every warning inside `quietly`, and none in other threads."""


@contextmanager
def quietly() -> Iterator[None]:
    """Work with PyMC, with its logs and its dependencies' warnings off the screen.

    One thread does so at a time, since PyTensor's settings and compiler are the whole process's.
    """
    with _pymc_lock:
        # `catch_warnings` would swap the list, and could bring back another thread's passing one.
        filters: Any = warnings.filters
        saved, token = filters.copy(), _quiet.set(True)
        try:
            warnings.simplefilter("ignore", _QuietWarning)
            import pymc  # noqa: F401  (importing it sets its logger's level)

            with _silenced(logging.getLogger("pymc")):
                yield
        finally:
            filters[:] = saved
            _quiet.reset(token)


@contextmanager
def _silenced(logger: logging.Logger) -> Iterator[None]:
    level = logger.level
    logger.setLevel(logging.CRITICAL)
    try:
        yield
    finally:
        logger.setLevel(level)


def sample_nuts(
    model: Any,
    settings: Settings,
    rng: np.random.Generator,
    *,
    names: Sequence[str] | None = None,
    data: Mapping[str, np.ndarray] | None = None,
    programs: dict[Hashable, Any] | None = None,
    key: Hashable = None,
) -> Chains:
    """Sample `model`, and return the variables in `names`, by default all of them.

    Parameters
    ----------
    data
        New values for some of the model's `pm.Data`.
    programs, key
        Where to keep the compiled sampler, and under what. Models with one key and the same
        variable names must differ in nothing but their `pm.Data`, whose lengths may vary.
    """
    with quietly():
        import pymc as pm

        pm.set_data(dict(data or {}), model=model)
    seed = int(rng.integers(2**31))
    cores = min(settings.cores or available_cores(), settings.chains)
    if settings.progressbar:
        make_way()
    try:
        with interruptible():
            if settings.sampler == "pymc":
                trace = _run_pymc(model, settings, seed, cores)
            else:
                compiled = _compiled(model, {} if programs is None else programs, key)
                trace = _run_nutpie(compiled, settings, seed, cores)
    except (RuntimeError, pm.exceptions.SamplingError) as error:
        raise InputError(
            f"NUTS could not sample the model ({str(error).splitlines()[0]}). Check that "
            "`priors` allow values near the data's, and that `family` suits the outcome."
        ) from error

    def flat(values: Any) -> np.ndarray:
        return np.asarray(values).reshape(-1, *values.shape[2:])

    wanted = names or [variable.name for variable in (*model.free_RVs, *model.deterministics)]
    return Chains(
        "NUTS (PyMC)" if settings.sampler == "pymc" else "NUTS (nutpie)",
        {name: flat(trace.posterior[name]) for name in wanted},
        {name: flat(trace.sample_stats[name]) for name in ("diverging", "energy")},
    )


@quietly()
def _compiled(model: Any, programs: dict, key: Hashable) -> Any:
    """Return nutpie's program for a model, with the model's present data."""
    import nutpie

    key = (key, *model.named_vars)
    if key not in programs:
        programs[key] = nutpie.compile_pymc_model(model)
    compiled = programs[key]
    for variable in model.data_vars:
        with suppress(KeyError):  # the compiled functions do not read it
            compiled = compiled.with_data(**{variable.name: variable.get_value()})
    return compiled


def _run_nutpie(compiled: Any, settings: Settings, seed: int, cores: int) -> Any:
    import nutpie

    sampler = quietly()(nutpie.sample)(
        compiled,
        draws=settings.draws,
        tune=settings.tune,
        chains=settings.chains,
        cores=cores,
        seed=seed,
        target_accept=settings.target_accept,
        save_warmup=False,
        progress_bar=settings.progressbar,
        blocking=False,  # or it answers Ctrl-C with the draws so far
    )
    try:
        finished = False
        while not finished:  # meanwhile another thread may use PyMC
            with suppress(TimeoutError):  # which some versions raise to say no
                finished = sampler.is_finished
        with quietly():
            return sampler.wait()
    except BaseException:
        sampler.cancel()
        raise


@quietly()
def _run_pymc(model: Any, settings: Settings, seed: int, cores: int) -> Any:
    import pymc as pm

    # A worker of joblib or Dask may be unable to start processes, and has no cores to spare.
    cores = 1 if in_worker() else cores
    with (
        interruptible() as check,
        redirect_stdout(sys.stderr) if settings.progressbar else nullcontext(),
        _without_main() if cores > 1 else nullcontext(),
    ):
        return pm.sample(
            model=model,
            draws=settings.draws,
            tune=settings.tune,
            chains=settings.chains,
            cores=cores,
            random_seed=seed,
            nuts_sampler="pymc",
            target_accept=settings.target_accept,
            progressbar=settings.progressbar,
            compute_convergence_checks=False,
            callback=check,  # or Ctrl-C ends only one chain
        )


@contextmanager
def _without_main() -> Iterator[None]:
    """Hide the user's script, which each chain's process would run again under ``spawn``."""
    main, sys.modules["__main__"] = sys.modules["__main__"], ModuleType("__main__")
    try:
        yield
    finally:
        sys.modules["__main__"] = main
