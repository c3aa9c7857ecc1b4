import os
import pickle
import signal
import socket
import subprocess
import sys
import threading
import time
from contextlib import ExitStack

import pytest
from pandas.testing import assert_frame_equal

import bayes_dr as bd
from bayes_dr.simulation import engines

pytestmark = pytest.mark.slow

STUDY = {"scenario": "kang-schafer", "n": [80, 150], "reps": 8, "random_seed": 3, "draws": 30}
STUDY |= {"outcome_model": "wrong", "screen": False}
METHODS = {"wls": "wls", "bayes": "bayes-dr", "own": lambda table, rng: rng.normal()}
PYMC = {"scenario": "kang-schafer", "n": 60, "methods": "bayes-linear", "outcome": "y ~ z1"}
PYMC |= {"sampler": "pymc", "draws": 10, "tune": 10, "chains": 2, "cores": 2, "random_seed": 1}
PYMC |= {"propensity": "z1", "screen": False}


@pytest.fixture(scope="module")
def serial():
    return bd.simulate(**STUDY, methods=METHODS).replicates()


def test_local_workers_change_no_digit(serial):
    study = bd.simulate(**STUDY, methods=METHODS, workers=2)
    assert_frame_equal(study.replicates(), serial, check_exact=True)


def test_nor_do_they_in_replicates_computed_together():
    points = {"se": "none", "screen": False, "random_seed": 3}
    one, two = (bd.simulate("kang-schafer", 50, 130, workers=k, **points) for k in (1, 2))
    assert_frame_equal(one.replicates(), two.replicates(), check_exact=True)


def test_a_dead_local_worker_stops_the_study_with_the_cause():
    with pytest.raises(engines.WorkerError, match="worker process was lost"):
        bd.simulate("kang-schafer", 50, 8, lambda table: os._exit(3), workers=2)


def test_a_function_that_cannot_travel_is_refused():
    lock = threading.Lock()
    with pytest.raises(bd.InputError, match="cannot be sent"):
        bd.simulate("kang-schafer", 50, 8, lambda table: lock.locked(), workers=2)


def test_an_unguarded_script_finishes_under_spawn(tmp_path):
    script = tmp_path / "script.py"
    script.write_text(
        "import multiprocessing, bayes_dr as bd\n"
        "multiprocessing.set_start_method('spawn', force=True)\n"
        "def median(table): return table['y'].median()\n"
        "print(bd.simulate('bang-robins', 50, 4, [median], workers=2).tidy()['failed'].sum())\n"
    )
    done = subprocess.run([sys.executable, script], capture_output=True, text=True, timeout=200)
    assert done.stdout == "0\n", done.stderr


@pytest.mark.study
def test_a_worker_compiles_each_model_once_whatever_the_respondents(monkeypatch):
    import nutpie

    compiled, real = [], nutpie.compile_pymc_model
    monkeypatch.setattr(nutpie, "compile_pymc_model", lambda m: compiled.append(m) or real(m))
    nuts = {"sampler": "nutpie", "draws": 20, "tune": 50, "chains": 1, "screen": False}
    cell = {"outcome_model": "wrong", "propensity_model": "wrong", "random_seed": 0}
    study = bd.simulate("kang-schafer", [60, 90], 2, "bayes-linear", **cell, **nuts)
    assert len({study.sample(n, k)["y"].count() for n in (60, 90) for k in (0, 1)}) > 2
    assert len(compiled) == 1 and not study.warnings


def test_a_worker_keeps_its_programs_from_batch_to_batch(monkeypatch):
    monkeypatch.setattr(engines, "run_batch", lambda plan, batch, programs: programs)
    first = engines._local_task(None, [], os.getpid())
    assert engines._local_task(None, [], os.getpid()) is first
    assert engines._cluster_task(pickle.dumps(None), []) is first


@pytest.fixture
def cluster(tmp_path):
    """A scheduler on loopback, a client of it, and a function that starts a worker."""
    distributed = pytest.importorskip("distributed")
    local = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    file = ["--scheduler-file", str(tmp_path / "scheduler.json")]
    with ExitStack() as stack:

        def start(*words):
            command = [sys.executable, "-m", "dask", *words, *local, *file]
            process = subprocess.Popen(command, stderr=subprocess.DEVNULL, cwd=tmp_path)
            stack.callback(process.wait)
            stack.callback(process.kill)
            return process

        start("scheduler", "--port", "0")
        client = distributed.Client(scheduler_file=file[1], timeout=120, set_as_default=False)
        stack.enter_context(client)
        yield client, lambda: start("worker", "--no-nanny", "--nthreads", "2")


def test_a_cluster_gives_the_same_results_though_a_worker_is_killed(cluster, serial, tmp_path):
    import dask

    client, start_worker = cluster
    brief = dask.config.set({"distributed.comm.timeouts.connect": "2s"})
    with brief, pytest.raises(engines.WorkerError, match="no workers"):
        bd.simulate(**STUDY, methods=METHODS, scheduler=client)

    workers = [start_worker(), start_worker()]
    client.wait_for_workers(2, timeout=120)
    saved, victim = tmp_path / "saved", workers[0].pid

    def fatal(table, rng):
        if os.getpid() == victim:
            while not any(saved.glob("batch-*")):  # so that the study is under way
                time.sleep(0.05)
            os.kill(victim, signal.SIGTERM if os.name == "nt" else signal.SIGKILL)
        return rng.normal()

    address = client.scheduler.address
    study = bd.simulate(
        **STUDY, methods=METHODS | {"own": fatal}, scheduler=address, checkpoint=saved
    )
    assert [worker.poll() is None for worker in workers] == [False, True]
    assert_frame_equal(study.replicates(), serial, check_exact=True)
    again = bd.simulate(**STUDY, methods="bayes-dr", scheduler=client).replicates()
    assert again["estimate"].tolist() == serial.query("method == 'bayes'")["estimate"].tolist()


@pytest.mark.study
def test_a_dask_worker_runs_pymc_and_is_refused_at_another_version():
    distributed = pytest.importorskip("distributed")
    local = {"host": "127.0.0.1", "dashboard_address": None, "set_as_default": False}
    with distributed.Client(n_workers=1, threads_per_worker=1, **local) as client:
        assert not bd.simulate(**PYMC, reps=1, scheduler=client).warnings
        client.run(lambda: setattr(bd, "__version__", "0.0.1"))
        with pytest.raises(bd.InputError, match=f"has bayes-dr 0.0.1.*{bd.__version__}"):
            bd.simulate("bang-robins", 50, 2, "ols", scheduler=client)


@pytest.mark.study
def test_pymc_on_local_workers_gives_what_it_gives_here():
    here, there = (bd.simulate(**PYMC, reps=2, workers=k).replicates() for k in (1, 2))
    assert set(there["error"]) == {""}
    assert_frame_equal(there, here, check_exact=True)


def test_a_scheduler_that_is_not_there_is_named():
    dask = pytest.importorskip("dask")
    with socket.socket() as ours, dask.config.set({"distributed.comm.timeouts.connect": "1s"}):
        ours.bind(("127.0.0.1", 0))  # held, and not listening
        with pytest.raises(bd.InputError, match="Cannot reach"):
            bd.simulate("bang-robins", 50, 2, scheduler=f"127.0.0.1:{ours.getsockname()[1]}")
