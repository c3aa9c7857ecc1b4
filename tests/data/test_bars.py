"""Terms such as (1 | school), from the formula to the sample."""

import numpy as np
import pytest

import bayes_dr as bd
from bayes_dr.data.prepare import prepare
from tests.bayes.grouped import grouped

TABLE = grouped(120, 30).assign(a=lambda d: d.index % 2, row=range(120), one=1)


@pytest.mark.parametrize(
    ("right", "shown"),
    [
        ("x + (1 | g)", "x + (1 | g)"),
        ("(1|g) + x", "x + (1 | g)"),
        ("x+( 1|`g` )+z", "x +z + (1 | g)"),
        ("(1 | g)", "1 + (1 | g)"),
        ("(1 | g) + x + (1 | c) + (1 | g)", "x + (1 | c) + (1 | g)"),
        ("x + z + (1 | g) - z", "x + (1 | g)"),
        (". - full - a - row - one + (1 | g) + (1 | c)", "x + z + (1 | c) + (1 | g)"),
    ],
)
def test_the_term_is_read_wherever_it_stands(right, shown):
    sample = prepare(TABLE, f"y ~ {right}")
    design = sample.outcome
    assert design.formula == shown
    assert np.array(design.levels["g"])[design.groupings["g"]].tolist() == [*map(str, TABLE.g)]
    assert next(iter(design.groupings)) == "g"  # which has the most levels
    assert {covariate.name for covariate in sample.covariates} <= {"x", "z"}
    assert not sample.warnings


@pytest.mark.parametrize("term", ["I((x > 0) | (z > 0))", "{(x > 0) | (z > 0)}"])
def test_a_bar_in_an_expression_means_or(term):
    design = prepare(TABLE, f"y ~ {term} + (1 | g)").outcome
    np.testing.assert_array_equal(design.matrix[:, 1] > 0, (TABLE.x > 0) | (TABLE.z > 0))


def test_a_bar_in_a_name_is_part_of_it():
    design = prepare(
        TABLE.rename(columns={"x": "a|b", "g": "c|d"}), "y ~ `a|b` + (1|`c|d`)"
    ).outcome
    assert (design.names, [*design.groupings]) == (("Intercept", "a|b"), ["c|d"])


@pytest.mark.parametrize(
    "right",
    [
        "(x | g)", "(1 + x | g)", "(0 + x | g)", "(1 || g)", "(1 | c/g)", "(1 | c:g)", "x | g",
        "1 | g", "x:(1 | g)", "(1 | g)*x", "x - (1 | g)", "(x + (1 | g))**2",
        "(1 | C(g))", "(1 | g",
    ],
)  # fmt: skip
def test_other_forms_are_refused(right):
    with pytest.raises(bd.InputError, match=r"varying intercepts only|Cannot read"):
        prepare(TABLE, f"y ~ {right}")


@pytest.mark.parametrize(
    ("right", "cause"),
    [
        ("(1 | gg)", "no such column"),
        ("(1 | row)", "different in every row"),
        ("(1 | one)", "only one level"),
        ("(1 | y)", "The outcome"),
        ("(1 | a)", "The treatment cannot"),
        ("g + (1 | g)", "is a number in another term"),
    ],
)
def test_a_column_that_cannot_group_is_refused(right, cause):
    with pytest.raises(bd.InputError, match=cause):
        prepare(TABLE, f"y ~ {right}", treatment="a")


def test_gaps_in_the_groups_are_gaps_in_a_covariate():
    table = TABLE.assign(g=TABLE.g.mask(TABLE.g == 3))
    with pytest.raises(bd.InputError, match="'g' in"):
        prepare(table, "y ~ (1 | g)")
    design = prepare(table, "y ~ (1 | g)", missing_covariates="drop").outcome
    assert len(design.levels["g"]) == table.g.nunique()


def test_only_a_model_that_names_the_term_has_it_and_the_notes_say_so():
    sample = prepare(TABLE, "y ~ x + (1 | g)", treatment="a")
    assert not sample.propensity.groupings and not sample.response.groupings
    notes = " ".join(sample.notes)
    assert "in `propensity`" in notes and "in `response`" in notes and "cluster='g'" in notes

    both = {"propensity": "x + (1 | g)", "response": "(1 | c)"}
    sample = prepare(TABLE, "y ~ x", treatment="a", cluster="g", **both)
    designs = sample.outcome, sample.propensity, sample.response
    assert [[*design.groupings] for design in designs] == [[], ["g"], ["c"]]
    assert not sample.notes
