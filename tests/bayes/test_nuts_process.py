"""What NUTS does to the process that runs it: signals, child processes and logging."""

import signal
import subprocess
import sys

import numpy as np
import pytest

from bayes_dr.core.settings import Settings
from bayes_dr.models.bayes.samplers import nuts
from bayes_dr.models.bayes.samplers.nuts import sample_nuts

pytestmark = pytest.mark.slow


def sample(**settings):
    import pymc as pm

    with pm.Model() as model:
        pm.Normal("x")
    settings = Settings(tune=10, chains=2, progressbar=False, **settings)
    return sample_nuts(model, settings, np.random.default_rng(0))


def test_ctrl_c_stops_nutpie(monkeypatch):
    from nutpie.sample import _BackgroundSampler

    monkeypatch.setattr(_BackgroundSampler, "wait", lambda _: signal.raise_signal(signal.SIGINT))
    with pytest.raises(KeyboardInterrupt):
        sample(sampler="nutpie", draws=1000)


@pytest.mark.parametrize("cores", [1, 2])
def test_ctrl_c_stops_every_chain_of_pymc(cores, monkeypatch):
    from pymc.backends.ndarray import NDArray

    record, recorded = NDArray.record, []

    def pressing(*arguments, **options):
        recorded.append(record(*arguments, **options))
        if len(recorded) == 50:
            signal.raise_signal(signal.SIGINT)

    monkeypatch.setattr(NDArray, "record", pressing)
    with pytest.raises(KeyboardInterrupt):
        sample(sampler="pymc", draws=200, cores=cores)
    assert len(recorded) <= 51


def test_an_unguarded_script_runs_once_under_spawn_and_pymc_logs_afterwards(tmp_path):
    (tmp_path / "script.py").write_text(
        "import logging, multiprocessing, bayes_dr as bd\n"
        "assert __name__ == '__main__'\n"
        "multiprocessing.set_start_method('spawn', force=True)\n"
        "bd.mean(bd.kang_schafer(60, 1), 'y ~ z1', method='bayes-linear', sampler='pymc',\n"
        "        chains=2, cores=2, draws=10, tune=10, random_seed=1, progressbar=False)\n"
        "print(logging.getLogger('pymc').level == logging.INFO)\n"
    )
    command = [sys.executable, tmp_path / "script.py"]
    done = subprocess.run(command, capture_output=True, text=True, timeout=400)
    assert done.stdout == "True\n", done.stderr


def test_chains_keep_to_the_cores_that_a_container_allows(monkeypatch):
    import nutpie

    run, asked = nutpie.sample, []
    monkeypatch.setattr(nutpie, "sample", lambda *x, **k: asked.append(k["cores"]) or run(*x, **k))
    monkeypatch.setenv("LOKY_MAX_CPU_COUNT", "1")  # which joblib reads beside a container's quota
    monkeypatch.setattr(nuts, "available_cores", nuts.available_cores.__wrapped__)
    sample(sampler="nutpie", draws=10)
    assert asked == [1]
