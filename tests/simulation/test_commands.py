import json
import signal
import subprocess
import sys
import time

import pandas as pd
import pytest
from click.testing import CliRunner

import bayes_dr as bd
from bayes_dr.cli import main
from tests.populations import nonresponse


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def invoke(line, *more):
    return CliRunner().invoke(main, [*line.split(), *more])


def test_simulate_writes_what_the_python_call_returns(tmp_path):
    done = invoke(
        "simulate --out a.csv kang-schafer --n 60 90 --reps 4 --methods ols wls --seed 1 --noise 3 "
        "--outcome-model wrong --out a.md --out a.tex --replicates b.csv --plot-errors c.png"
    )
    study = bd.simulate(
        "kang-schafer", [60, 90], 4, ["ols", "wls"], random_seed=1, noise=3, outcome_model="wrong"
    )
    assert (done.exit_code, done.stdout) == (0, f"{study}\n")
    pd.testing.assert_frame_equal(pd.read_csv("a.csv"), study.tidy(), check_dtype=False)
    assert (tmp_path / "a.md").read_text(encoding="utf-8") == study.to_markdown()
    assert (tmp_path / "a.tex").read_text(encoding="utf-8") == study.to_latex()
    assert {path.name for path in tmp_path.iterdir()} == {
        "a.csv",
        "a.md",
        "a.tex",
        "b.csv",
        "c.png",
    }


def test_a_table_and_a_rule_work_from_the_command_line():
    table = nonresponse(200)
    table.to_csv("table.csv", index=False)
    rule = ["--outcome", "full ~ x1", "--observe", "expit(2 * x1)"]
    done = invoke("simulate table.csv --reps 5 --methods naive --se none --seed 0 --json", *rule)
    answer = json.loads(done.stdout)
    assert answer["truth"] == pytest.approx(table["full"].mean())
    assert answer["results"][0]["bias"] > 0.5 and answer["results"][0]["coverage"] is None


def test_a_scenario_and_an_estimator_may_come_from_a_python_file(tmp_path):
    (tmp_path / "mine.py").write_text(
        "import pandas as pd\n"
        "def counting(n, rng): return pd.DataFrame({'y': range(n)})\n"
        "def largest(table): return table['y'].max()\n"
    )
    line = "simulate mine.py:counting --n 9 --reps 2 --truth 5 --json --outcome y~1 --methods"
    assert json.loads(invoke(line, "mine.py:largest").stdout)["results"][0]["bias"] == 3
    assert "Did you mean 'largest'" in invoke(line, "mine.py:larges").stderr


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("simulate kang-shafer", "Did you mean 'kang-schafer'"),
        ("simulate absent.csv --outcome y~x --observe 0.5", "absent.csv"),
        ("simulate table.csv --out table.csv", "already uses"),
        ("simulate kang-schafer --out study.xlsx", ".csv or .md or .tex"),
        ("simulate kang-schafer --out absent/study.csv", "folder does not exist"),
        ("simulate kang-schafer --n 50 --reps 2 --methods ols --family bernoulli", "Every fit"),
        ("reproduce --reps 5", "50 or more"),
    ],
)
def test_bad_input_gives_a_message_and_status_2(line, message):
    done = invoke(line)
    assert done.exit_code == 2 and message in done.stderr


@pytest.mark.slow
def test_the_same_command_resumes_after_ctrl_c_and_after_a_kill(tmp_path):
    line = "simulate bang-robins --n 80 --reps 200 --methods wls --no-screen --seed 1 --out a.csv"
    folder, kept = tmp_path / "a.csv.checkpoint", {}

    def batches():
        return {path: path.stat().st_mtime_ns for path in folder.glob("batch-*.json")}

    for sent, workers in [(signal.SIGINT, "1"), (signal.SIGKILL, "2")]:
        command = [sys.executable, "-m", "bayes_dr", *line.split(), "--workers", workers]
        process = subprocess.Popen(
            command, stderr=subprocess.PIPE, text=True,
            preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
        )  # fmt: skip
        while len(batches()) < len(kept) + 2 and process.poll() is None:
            time.sleep(0.01)
        process.send_signal(sent)
        said = process.communicate(timeout=120)[1]  # which also waits for the workers to leave
        assert ("the same command resumes" in said) == (sent == signal.SIGINT)
        assert kept.items() < batches().items() and not (tmp_path / "a.csv").exists()
        kept = batches()

    assert "other settings (reps)" in invoke(line.replace("200", "201")).stderr
    assert invoke(line).exit_code == 0 and not folder.exists()
    bd.simulate("bang-robins", 80, 200, "wls", screen=False, random_seed=1).to_csv("b.csv")
    assert (tmp_path / "a.csv").read_bytes() == (tmp_path / "b.csv").read_bytes()


@pytest.mark.slow
def test_reproduce_prints_the_tables_and_the_claims():
    done = invoke("reproduce --reps 50 --out paper.csv")
    assert done.exit_code == 0 and "56 of 56 rows agree" in done.stdout
    assert all(f"Table {number}: " in done.stdout for number in range(1, 9))
    assert "robit(4) halves" in done.stdout and "stratified improves" in done.stdout
    assert pd.read_csv("paper.csv")["rmse_paper"][0] == 3.86
