import json
import shutil
import signal
from contextlib import suppress
from functools import partial
from pathlib import Path

import pytest
from pandas.testing import assert_frame_equal

import bayes_dr as bd
from bayes_dr.simulation import engines
from tests.populations import nonresponse

STUDY = {"scenario": "kang-schafer", "n": 60, "reps": 16, "methods": ["ols"], "random_seed": 1}


@pytest.fixture
def ran(monkeypatch):
    """The replicates that are run. Setting `stop` presses Ctrl-C once that many have been."""

    class Keys(list):
        stop = None

    keys, real = Keys(), engines.run_batch

    def counted(plan, batch, programs):
        if len(keys) == keys.stop:
            keys.stop = None
            raise KeyboardInterrupt
        keys.extend(batch)
        return real(plan, batch, programs)

    monkeypatch.setattr(engines, "run_batch", counted)
    return keys


def test_a_resumed_study_repeats_nothing_and_changes_nothing(tmp_path, ran):
    unseeded = STUDY | {"random_seed": None, "methods": ["ols", "ipw(se=none)"]}
    ran.stop = 6
    with pytest.raises(KeyboardInterrupt):
        bd.simulate(**unseeded, checkpoint=tmp_path)
    resumed = bd.simulate(**unseeded, checkpoint=tmp_path)
    assert ran == [(60, k) for k in range(16)]
    straight = bd.simulate(**unseeded | {"random_seed": resumed.random_seed})
    assert_frame_equal(resumed.replicates(), straight.replicates(), check_exact=True)


def test_a_checkpoint_of_format_1_still_opens(tmp_path, ran):
    folder = shutil.copytree(Path(__file__).parent / "checkpoint-format-1", tmp_path / "old")
    study = {**STUDY, "reps": 3, "outcome_model": "wrong", "propensity_model": "wrong"}
    resumed = bd.simulate(**study, checkpoint=folder).replicates()
    assert ran == [(60, 2)]
    numbers = ["estimate", "se", "low", "high", "full_data"]
    assert_frame_equal(resumed[numbers], bd.simulate(**study).replicates()[numbers])


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"random_seed": 2}, "random_seed"),
        ({"reps": 3}, "reps"),
        ({"n": 61}, "n"),
        ({"methods": ["wls"]}, "methods"),
        ({"level": 0.9}, "methods"),
        ({"noise": 2}, "scenario"),
        ({"outcome": "y ~ x1"}, "models"),
        ({"na_values": [-99]}, "na_values"),
    ],
)
def test_other_settings_are_refused_and_nothing_is_lost(tmp_path, change, named):
    study = STUDY | {"reps": 2}
    bd.simulate(**study, checkpoint=tmp_path)
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    with pytest.raises(bd.InputError, match=rf"other settings \({named}\)"):
        bd.simulate(**study | change, checkpoint=tmp_path)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def shifted(by):
    return lambda table: table["y"].mean() + by


def quantile(table, q):
    return table["y"].quantile(q)


@pytest.mark.parametrize(
    "make",
    [
        shifted,
        lambda k: partial(quantile, q=k / 4),
        lambda k: [lambda table: table["y"].mean(), lambda table: table["y"].median()][k - 1],
        lambda k: (lambda box: lambda table: box["value"])({"value": k}),
    ],
    ids=["constant", "partial", "code", "state"],
)
def test_a_changed_function_is_refused_and_an_unchanged_one_is_not(tmp_path, ran, make):
    def study(k):
        return bd.simulate(**STUDY | {"reps": 2, "methods": {"f": make(k)}}, checkpoint=tmp_path)

    assert_frame_equal(study(1).tidy(), study(1).tidy())
    assert len(ran) == 2
    with pytest.raises(bd.InputError, match="The checkpoint"):
        study(2)


def test_a_changed_table_or_rule_is_refused(tmp_path):
    table = nonresponse(50).assign(name="text")
    study = partial(bd.simulate, reps=1, methods="ols", outcome="full ~ x1", checkpoint=tmp_path)
    assert study(table, observe=0.5).truth == study(table.copy(), observe="0.5").truth
    with pytest.raises(bd.InputError, match="scenario"):
        study(table, observe=0.6)
    table.loc[49, "x1"] += 1e-9
    with pytest.raises(bd.InputError, match="scenario"):
        study(table, observe=0.5)


def test_a_damaged_batch_is_run_again_and_reported(tmp_path, ran):
    whole = bd.simulate(**STUDY, checkpoint=tmp_path)
    (tmp_path / "batch-60-4.json").write_text('{"format": 1, "repl')
    mended = bd.simulate(**STUDY, checkpoint=tmp_path)
    assert ran[16:] == [(60, 4), (60, 5)] and "batch-60-4.json" in mended.warnings[0]
    assert_frame_equal(mended.replicates(), whole.replicates(), check_exact=True)


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("study.json", json.dumps({"format": 2}), "has format 2"),
        ("study.json", "[1", "damaged"),
        ("thesis.tex", "", "not a checkpoint"),
    ],
)
def test_a_folder_that_cannot_be_resumed_is_left_alone(tmp_path, name, content, message):
    (tmp_path / name).write_text(content)
    with pytest.raises(bd.InputError, match=message):
        bd.simulate(**STUDY, checkpoint=tmp_path)
    assert [path.read_text() for path in tmp_path.iterdir()] == [content]


@pytest.mark.parametrize("answer", [lambda: 0.0, lambda: 1 / 0])
def test_a_replicate_that_swallowed_ctrl_c_is_not_saved(answer, tmp_path):
    calls, handler = iter(range(4)), signal.getsignal(signal.SIGINT)

    def sampler(table):
        if next(calls) == 2:
            with suppress(KeyboardInterrupt):
                signal.raise_signal(signal.SIGINT)
            return answer()
        return 1.0

    with pytest.raises(KeyboardInterrupt):
        bd.simulate("bang-robins", 50, 4, sampler, checkpoint=tmp_path)
    saved = sorted(path.name for path in tmp_path.glob("batch-*"))
    assert saved == ["batch-50-0.json", "batch-50-1.json"]
    assert signal.getsignal(signal.SIGINT) is handler


def test_a_study_begun_with_dates_as_text_resumes_with_them_as_dates(tmp_path, ran):
    table = nonresponse(40).assign(day=["2020-01-31", None] * 20)
    options = {"reps": 2, "methods": "ols", "outcome": "full ~ x1", "observe": 0.7}
    options["checkpoint"] = tmp_path
    first = bd.simulate(table, **options)
    dated = table.assign(day=table.day.astype("datetime64[s]"))
    assert_frame_equal(bd.simulate(dated, **options).tidy(), first.tidy())
    assert len(ran) == 2
    with pytest.raises(bd.InputError, match="other settings"):
        bd.simulate(dated.assign(x2=0.0), **options)
