"""The shortcut and the PyMC model describe one posterior."""

import pytest
from scipy import stats

from bayes_dr.core.fit import Cache
from bayes_dr.core.settings import Settings
from bayes_dr.data.prepare import prepare
from bayes_dr.errors import InputError
from bayes_dr.inference.adjustments import Record
from bayes_dr.inference.evaluation import estimate
from bayes_dr.models.bayes.convergence import statistic
from bayes_dr.options.methods import Method
from bayes_dr.simulation.populations import kang_schafer
from tests.populations import nonresponse


@pytest.mark.slow
@pytest.mark.study
def test_the_shortcut_agrees_with_nuts(monkeypatch):
    """The posteriors themselves are compared: with no bootstrap, and before any widening."""
    monkeypatch.setattr("bayes_dr.inference.completion.widen", lambda draws, *_: (draws, Record()))
    table = nonresponse(40, bend=0.6).assign(known=lambda t: stats.logistic.cdf(0.5 + 0.8 * t.x1))
    sample = prepare(table, "y ~ x1", known_propensity="known")
    common = {"finite_sample": True, "chains": 2, "cores": 1}
    quick = estimate(sample, Method("bayes-flex"), Settings(draws=4000, **common), Cache())
    nuts = estimate(
        sample,
        Method("bayes-flex"),
        Settings(sampler="nutpie", draws=400, tune=200, target_accept=0.85, **common),
        Cache(),
    )
    assert "NUTS" in nuts.posterior.stages["outcome"].sampler

    draws = nuts.draws[:, :1]
    sd, effective = draws.std(), statistic("ess_bulk", draws, 2)[0]
    assert quick.means[0] == pytest.approx(nuts.means[0], abs=4 * sd / effective**0.5)
    quartiles = [stats.iqr(fit.draws[:, 0]) for fit in (quick, nuts)]
    assert quartiles[0] == pytest.approx(quartiles[1], rel=4 * 1.17 / effective**0.5)


def test_nuts_is_refused_where_it_would_take_hours():
    table = kang_schafer(2000, 0).assign(known=0.5)
    sample = prepare(table, "y ~ x1 + x2 + x3 + x4", known_propensity="known")
    with pytest.raises(InputError, match="would take hours"):
        estimate(sample, Method("bayes-flex"), Settings(sampler="nutpie"), Cache())
