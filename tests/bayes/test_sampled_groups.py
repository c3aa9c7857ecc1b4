"""The warning that groups may have been sampled whole."""

import re

import numpy as np
import pytest

import bayes_dr as bd
from bayes_dr.inference.sampled_groups import understatement
from tests.bayes.grouped import grouped

SHORT = {"draws": 200, "chains": 2, "random_seed": 1, "progressbar": False}
TABLE = grouped(300, 30, sd=1.5).assign(a=lambda d: d.index % 2)


def said(fit):
    return " ".join(warning for warning in fit.warnings if "cluster='g'" in warning)


def test_the_warning_foretells_the_interval_with_clusters():
    plain = bd.mean(TABLE, "y ~ x + (1 | g)", **SHORT)
    clustered = bd.mean(TABLE, "y ~ x + (1 | g)", cluster="g", **SHORT)
    told = float(re.search(r"about ([\d.]+) times", said(plain))[1])
    assert told == pytest.approx(clustered.se / plain.se, rel=0.2)
    assert not said(clustered)


@pytest.mark.parametrize("options", [{"finite_sample": True}, {"strata": "g"}], ids=str)
def test_there_is_none_if_the_question_is_about_these_groups(options):
    assert not said(bd.mean(TABLE, "y ~ x + (1 | g)", **options, **SHORT))


def test_nor_for_an_effect_within_groups_that_is_the_same_in_all():
    assert not said(bd.effect(TABLE, "full ~ x + (1 | g)", treatment="a", **SHORT))


def test_chance_alone_seldom_raises_it_among_few_groups():
    parts = np.random.default_rng(0).normal(size=(1000, 100))
    codes = np.arange(100) % 5
    raised = [understatement(each - each.mean(), codes, 100) > 1 for each in parts]
    assert np.mean(raised) < 0.01 + 3 * np.sqrt(0.01 / 1000)


def test_one_large_group_among_single_rows_does_not_raise_it_but_several_do():
    signs = np.tile([-1.0, 1.0], 100)
    one = np.append(np.arange(170), np.full(30, 170))
    assert understatement(np.where(one == 170, 1, signs), one, 200) == 1
    several = np.append(np.arange(140), 140 + np.arange(60) // 15)
    parts = np.where(several < 140, signs, (-1.0) ** several)
    assert understatement(parts, several, 200) == pytest.approx(np.sqrt(1040 / 200), rel=0.01)
