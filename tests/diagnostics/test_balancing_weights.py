"""What a result shows of balancing weights is what its estimator used."""

import numpy as np
import pytest

import bayes_dr as bd
from tests.frequentist.test_sandwich import with_gaps
from tests.populations import FORMULA, nonresponse, trial


@pytest.mark.parametrize("kind", ["entropy", "cbps", "tilting"])
@pytest.mark.parametrize("estimand", ["population", "nonrespondents", "ate", "att"])
def test_rows_balance_and_predictions_follow_the_weights(kind, estimand):
    given = {"method": f"ipw(weighting={kind})", "estimand": estimand}
    if effect := estimand in ("ate", "att"):
        table = with_gaps(trial(), [1])
        fit = bd.effect(table, FORMULA, treatment="a", **given)
    else:
        table = nonresponse(bend=1).assign(a=1)
        fit = bd.mean(table, FORMULA, **given)
    rows = fit.rows()
    means = (rows["weight"] * table["y"]).groupby(table["a"]).sum()
    means /= rows["weight"].groupby(table["a"]).sum()
    assert fit.estimate == pytest.approx(means[1] - (means[0] if effect else 0))
    assert fit.diagnostics().balance["between_smd_after"].abs().max() < 1e-8
    assert rows["propensity"].between(0, 1).all()
    np.testing.assert_allclose(fit.predict(table)["propensity"], rows["propensity"])
    if kind == "cbps" and not effect:
        inverse = 1 / rows["propensity"] - (estimand == "nonrespondents")
        np.testing.assert_allclose(rows["weight"], inverse * table["t"])


def test_a_saved_fit_keeps_its_weights(tmp_path):
    fit = bd.effect(trial(), FORMULA, treatment="a", method="tmle", weighting="tilting")
    fit.save(tmp_path / "fit.nc")
    np.testing.assert_allclose(bd.load(tmp_path / "fit.nc").rows(), fit.rows())


@pytest.mark.parametrize("method", ["ipw", "aipw"])
def test_entropy_weights_warn_of_an_outcome_that_bends(method):
    def warnings(bend, kind):
        formula = "y ~ 1" if method == "ipw" else FORMULA
        given = {"propensity": "x1 + x2", "method": method, "weighting": kind}
        return " ".join(bd.mean(nonresponse(1000, bend=bend), formula, **given).warnings)

    assert "Entropy weights balance the means" in warnings(1, "entropy")
    assert warnings(0, "entropy") == warnings(0, "tilting") == ""


@pytest.mark.parametrize("asked", [{"q": 0.5}, {"by": "g"}, {"subset": "x2 > 0"}])
def test_entropy_weights_alone_warn_of_what_they_do_not_balance(asked):
    table = trial().eval("g = x2 > 0")
    for kind in ("entropy", "tilting"):
        fit = bd.effect(table, FORMULA, treatment="a", method="ipw", weighting=kind, **asked)
        assert ("does not carry over" in " ".join(fit.warnings)) == (kind == "entropy")


def test_a_study_of_estimates_alone_uses_the_weights_too():
    names = ["ipw", "ipw(weighting=cbps)", "tmle"]
    given = {"methods": names, "n": 200, "reps": 4, "random_seed": 1, "screen": False}
    each = [bd.simulate("kang-schafer", se=se, **given).replicates() for se in ("none", "sandwich")]
    np.testing.assert_allclose(each[0]["estimate"], each[1]["estimate"], 1e-9)
