"""Threads change no number, and a fit has one progress bar."""

import logging
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import bayes_dr as bd
from bayes_dr import progress
from bayes_dr.core import threads, triangular
from bayes_dr.inference import averaging, linearisation
from bayes_dr.models.bayes.flex import fitting, plan
from bayes_dr.models.bayes.samplers.nuts import quietly
from tests.populations import FORMULA, nonresponse, trial, with_family


def used(_=None):
    """Return the threads that some pieces of work run on."""
    return set(threads.each(lambda _: threading.get_ident(), range(6)))


def test_threads_are_those_of_cores_and_a_worker_takes_none(monkeypatch):
    def within(cores):
        with threads.working(cores, False):
            return used() != {threading.get_ident()}

    monkeypatch.setattr(threads, "available_cores", lambda: 3)
    assert [within(cores) for cores in (1, 2, None)] == [False, True, True]
    with ThreadPoolExecutor(1) as worker:
        assert list(worker.map(within, (None, 2))) == [False, True]
    with threads.working(2, False):
        assert all(threads.each(lambda _: used() == {threading.get_ident()}, range(3)))


def test_a_thread_has_its_callers_error_state_and_hands_back_errors():
    with threads.working(2, False), np.errstate(divide="raise"), pytest.raises(FloatingPointError):
        list(threads.each(np.log, [1.0, 0.0, 2.0]))


@pytest.mark.parametrize("many_rows", [100, np.inf])
def test_a_seed_gives_the_same_draws_on_any_number_of_cores(monkeypatch, many_rows):
    for module in (averaging, linearisation, fitting):
        monkeypatch.setattr(module, "MANY_ROWS", many_rows)
    monkeypatch.setattr(plan, "_BATCH", 150)
    monkeypatch.setattr(plan, "LEARNING_ROWS", 300)
    table, options = with_family(trial(1300), "poisson"), {"draws": 250, "random_seed": 1}
    one, three = (
        bd.effect(table, FORMULA, treatment="a", cores=cores, progressbar=False, **options)
        for cores in (1, 3)
    )
    for name in ("draws", "influence", "prediction"):
        assert np.array_equal(*(getattr(fit._analysis.fit, name) for fit in (one, three)))


def test_a_fit_has_one_bar_which_only_advances(monkeypatch, capsys):
    bars, positions = [], []

    class Recorded(progress.tqdm):
        def __init__(self, *given, **options):
            bars.append(super().__init__(*given, **options | {"delay": 0, "mininterval": 0}))

        def update(self, by):
            super().update(by)
            positions.append(self.n)

    monkeypatch.setattr(progress, "tqdm", Recorded)
    bd.effect(trial(300), FORMULA, treatment="a", draws=50, progressbar=False)
    assert not bars
    bd.effect(trial(300), FORMULA, treatment="a", draws=50, progressbar=True)
    assert len(bars) == 1
    assert positions == sorted(positions) and 0.9 < positions[-1] <= 1
    shown = capsys.readouterr().err
    assert "Sampling the outcome model" in shown and "Imputing" in shown and "\n" not in shown


@pytest.mark.parametrize("integer", ["int", "int64_t"])
def test_triangular_routines_match_numpy_and_are_given_only_the_integers_they_take(
    integer, monkeypatch
):
    export, called = triangular._export, set()

    def as_built(name):
        signature, routine = export(name)
        return signature.replace(
            "int *", f"{integer} *"
        ), lambda *x: called.add(name) or routine(*x)

    monkeypatch.setattr(triangular, "_export", as_built)
    x = np.random.default_rng(0).standard_normal((7, 9))
    root = triangular.lower_root(x @ x.T)
    np.testing.assert_allclose(root, np.linalg.cholesky(x @ x.T))
    np.testing.assert_allclose(triangular.multiply(root, x.copy()), root @ x)
    np.testing.assert_allclose(triangular.squared(triangular.invert(root)), np.linalg.inv(x @ x.T))
    with pytest.raises(np.linalg.LinAlgError):
        triangular.lower_root(-np.eye(2))
    assert integer == "int" or not called


def blas_threads():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


def process_state():
    return sys.stdout, list(warnings.filters), logging.getLogger("pymc").level, blas_threads()


def test_blas_has_one_thread_until_the_last_of_two_fits_ends():
    with threadpool_limits(2, "blas"), ThreadPoolExecutor(1) as one, ThreadPoolExecutor(1) as other:
        before = blas_threads()
        first, second = threads.working(1, False), threads.working(1, False)
        one.submit(first.__enter__).result()
        other.submit(second.__enter__).result()
        one.submit(first.__exit__, None, None, None).result()
        alone = blas_threads()
        other.submit(second.__exit__, None, None, None).result()
        assert (alone, blas_threads()) == ({1}, before)


def test_a_fit_leaves_other_threads_their_warnings_and_their_stdout():
    with ThreadPoolExecutor(1) as fit, warnings.catch_warnings(record=True) as shown:
        warnings.simplefilter("always")
        stdout, block = sys.stdout, quietly()
        fit.submit(block.__enter__).result()
        fit.submit(warnings.warn, "from PyMC").result()
        warnings.warn("from the user", stacklevel=1)
        during = sys.stdout
        fit.submit(block.__exit__, None, None, None).result()
        fit.submit(warnings.warn, "afterwards").result()
    assert [str(each.message) for each in shown] == ["from the user", "afterwards"]
    assert during is stdout


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"method": "bayes-dr", "missing_covariates": "impute", "m": 2},
        pytest.param({"method": "bayes-linear", "sampler": "nutpie"}, marks=pytest.mark.slow),
        pytest.param({"method": "bayes-linear", "sampler": "pymc"}, marks=pytest.mark.slow),
    ],
    ids=["default", "imputed", "nutpie", "pymc"],
)
def test_fits_at_once_give_their_own_numbers_and_leave_the_process_as_it_was(options):
    # Under NUTS a mean, whose compiled parts other tests have use for.
    table = nonresponse(200) if "sampler" in options else trial(200)
    ask = bd.mean if "sampler" in options else partial(bd.effect, treatment="a")
    if "m" in options:
        table.loc[::9, "x1"] = np.nan

    def fit(seed):
        short = {"draws": 50, "chains": 2, "cores": 1, "progressbar": False, "random_seed": seed}
        return ask(table, FORMULA, **short, **options).tidy()

    alone = [fit(1), fit(2)]
    with threadpool_limits(2, "blas"), ThreadPoolExecutor(2) as pool:
        before = process_state()
        together = list(pool.map(fit, (1, 2)))
        assert process_state() == before
    assert all(one.equals(other) for one, other in zip(alone, together, strict=True))
