"""What is said of poorly sampled models, and how gravely."""

from pathlib import Path

import numpy as np
import pytest

import bayes_dr as bd
from bayes_dr.core.findings import note
from bayes_dr.core.posterior import Stage, Variable
from bayes_dr.models.bayes import convergence
from tests.bayes.grid import QUIET
from tests.populations import FORMULA, trial

GOOD = np.random.default_rng(0).standard_normal(4000)
APART = GOOD + np.repeat([0, 0, 0, 1], 1000)
STICKY = np.repeat(GOOD[:200], 20)
OUTCOME = Stage("", {})
FIXTURES = Path(__file__).parents[1] / "results" / "fixtures"


def checked(values, what="it", **stats):
    return convergence.check_stage(Stage("", {"b": Variable(values)}, stats=stats), 4, what)


def graded(findings, estimand, stage=OUTCOME):
    named = {"mean": estimand}
    findings = [*convergence.check_estimands(named, stage, 4), *findings]
    kept = convergence.graded_by_estimand(findings, named, stage, 4)
    return [(finding.severity, finding.values.get("model")) for finding in kept]


@pytest.mark.parametrize(
    ("values", "stats", "code", "words"),
    [
        (APART, {}, "high-r-hat", ["R-hat", "effective draws"]),
        (STICKY, {}, "high-r-hat", ["effective draws"]),
        (GOOD, {"energy": GOOD.cumsum()}, "low-bfmi", ["BFMI"]),
        (GOOD, {"diverging": GOOD > 3}, "divergences", ["Hamiltonian", "sampler='nutpie'"]),
        (
            APART,
            {"diverging": np.arange(4000) < 3, "energy": GOOD.cumsum()},
            "divergences",
            ["NUTS had 3 divergences", "BFMI", "R-hat", "effective draws", "target_accept"],
        ),
    ],
)
def test_a_model_gets_one_finding_with_all_its_symptoms(values, stats, code, words):
    (finding,) = checked(values, **stats)
    assert finding.code == code and all(each in finding.text for each in words)


def test_a_well_sampled_model_gets_none():
    assert checked(GOOD, diverging=np.zeros(4000), energy=GOOD) == []


def test_poor_mixing_is_a_note_until_the_estimand_suffers():
    findings = [*checked(STICKY, "slow"), note("other", "Something else.")]
    assert graded(findings, GOOD) == [("note", "slow"), ("note", None)]
    assert graded(findings, GOOD / 2 + STICKY) == [("warning", "slow"), ("note", None)]


def test_short_chains_are_one_cause_however_many_models_have_them():
    findings = [*checked(GOOD[:200], "one"), *checked(GOOD[200:400], "two")]
    assert len(findings) == 2
    assert graded(findings, GOOD[400:600]) == [("warning", "the estimand")]


def test_what_the_draws_cannot_show_stays_a_warning():
    findings = [*checked(APART, "one", diverging=GOOD > 3), *checked(GOOD, "two", energy=STICKY)]
    assert graded(findings, GOOD) == [("warning", "one"), ("warning", "two")]


def test_a_stuck_model_can_reach_the_estimand_through_its_sets():
    """Within a set the propensity model stands still, so the estimand seems to mix well there."""
    stage, stuck = Stage("", {}, sets=np.arange(4000) // 125), np.repeat([0, 3.0, 0, 3], 1000)
    findings = checked(GOOD[::-1] + stuck, "stuck")
    assert graded(findings, GOOD, stage) == [("note", "stuck")]
    assert graded(findings, GOOD + stuck / 3, stage) == [("warning", "stuck")]


def test_few_draws_are_warned_of():
    few = bd.effect(trial(), FORMULA, treatment="a", method="bayes-dr", draws=20, **QUIET)
    assert any("effective draws" in warning for warning in few.warnings)
    alone = bd.propensity(trial(), "a ~ x1 + x2", draws=20, **QUIET)
    assert sum("effective draws" in warning for warning in alone.warnings) == 1


@pytest.mark.parametrize("name", ["prior", "flex", "spline"])
@pytest.mark.parametrize("version", [1, 2, 3])
def test_saved_fits_know_which_models_nuts_sampled(version, name):
    fit = bd.load(FIXTURES / f"format-{version}" / f"{name}.nc")
    stages = fit._analysis.fit.sampled.stages.values()
    assert all(convergence.ran_nuts(stage) == ("NUTS" in stage.sampler) for stage in stages)
    assert any(map(convergence.ran_nuts, stages)) == (name == "prior")
