"""Threads change no number, and a fit has one progress bar."""

import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import bayes_dr as bd
from bayes_dr import progress
from bayes_dr.core import threads, triangular
from bayes_dr.inference import averaging, linearisation
from bayes_dr.models.bayes.flex import fitting, plan
from tests.populations import FORMULA, trial, with_family


def used(_=None):
    """Return the threads that some pieces of work run on."""
    return set(threads.each(lambda _: threading.get_ident(), range(6)))


def test_threads_are_those_of_cores_and_a_worker_takes_none(monkeypatch):
    def within(cores):
        with threads.working(cores, False):
            return used() != {threading.get_ident()}

    monkeypatch.setattr(threads, "_available", lambda: 3)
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
        assert np.array_equal(*(getattr(fit._analysis.estimate, name) for fit in (one, three)))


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
    assert "Sampling the y-model" in shown and "Imputing" in shown and "\n" not in shown


def test_triangular_routines_match_numpy():
    x = np.random.default_rng(0).standard_normal((7, 9))
    root = triangular.lower_root(x @ x.T)
    np.testing.assert_allclose(root, np.linalg.cholesky(x @ x.T))
    np.testing.assert_allclose(triangular.multiply(root, x.copy()), root @ x)
    np.testing.assert_allclose(triangular.squared(triangular.invert(root)), np.linalg.inv(x @ x.T))
    with pytest.raises(np.linalg.LinAlgError):
        triangular.lower_root(-np.eye(2))
