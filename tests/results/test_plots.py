"""Every plot draws, shows the fit's own numbers, and keeps names as text."""

import io
import pickle

import matplotlib.pyplot as plt
import numpy as np
import pytest
import statsmodels.formula.api as smf
from matplotlib.axes import Axes
from matplotlib.text import Text

import bayes_dr as bd
from bayes_dr.results.plots.kinds import KINDS
from tests.diagnostics.cases import CASES, COVARIATE, OUTCOME, case
from tests.populations import FORMULA, nonresponse, trial

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "error::UserWarning")

BAYESIAN = {"posterior", "trace", "predictive", "spline"}
OF_OTHER_FITS = {"groups", "imputed_covariates", "curves", "visits"}
MODELLED = {"residuals", "weights", "balance", "links", "imputed", "spline"}
REFUSED = {
    "spline": set(),
    "awkward names": {"links"},
    "nonrespondents": BAYESIAN | {"imputed"},
    "respondents": BAYESIAN | MODELLED,
    "no covariates": {"outcome", "balance", "spline"},
    "nothing missing": MODELLED | {"covariates", "overlap", "calibration"},
    "two respondents": BAYESIAN | {"imputed", "residuals"},
    "separated": BAYESIAN | {"links"},
    "known": BAYESIAN | {"imputed", "links"},
    "pooled att": BAYESIAN - {"posterior"},
    **{name: {"spline"} for name in ("flex", "survey", "counts", "costs", "odds")},
}


@pytest.mark.parametrize("name", CASES)
def test_each_kind_draws_or_says_why_not(name):
    refused = set()
    for kind in KINDS:
        try:
            axes = np.ravel(case(name).plot(kind))
        except bd.InputError:
            refused.add(kind)
            assert not plt.get_fignums()
        else:
            assert all(isinstance(ax, Axes) and ax.has_data() for ax in axes)
            plt.close("all")
    assert refused - OF_OTHER_FITS == REFUSED.get(name, BAYESIAN)


@pytest.mark.slow
def test_names_stay_text():
    shown = set()
    for kind in KINDS.keys() - REFUSED["awkward names"] - OF_OTHER_FITS:
        figure = np.ravel(case("awkward names").plot(kind))[0].figure
        figure.set_layout_engine("none")
        figure.canvas.draw()  # as mathematics, these names are errors
        shown |= {text.get_text() for text in figure.findobj(Text)}
    assert {OUTCOME, COVARIATE, "_none", "$5 or $10^"} <= shown


def test_figure_4_shows_the_residuals_against_the_linear_predictor():
    table = nonresponse(200).astype({"t": int})
    eta = smf.logit("t ~ x1 + x2", table).fit(disp=0).fittedvalues[table["t"] == 1]
    expected = np.column_stack([eta, smf.ols(FORMULA, table).fit().resid])
    drawn = case("ols").plot("residuals").collections[0].get_offsets()
    assert np.asarray(drawn) == pytest.approx(expected, abs=1e-6)


def test_the_overlap_histogram_mirrors_two_whole_groups():
    above, below = (patch.get_data().values for patch in case("ols").plot("overlap").patches)
    assert [above.sum(), below.sum()] == pytest.approx([100, -100])


def test_the_posterior_shows_the_fits_interval():
    fit = case("odds")
    assert tuple(fit.plot("posterior").lines[0].get_xdata()) == fit.interval


def test_two_arms_have_one_love_plot():
    fit = case("ato")
    ax, rows = fit.plot("balance"), fit.diagnostics().balance.query("arm == '1'")
    assert len(ax.figure.axes) == 1
    assert sorted(ax.lines[0].get_xdata()) == sorted(rows["between_smd_before"])


def test_the_outcome_plot_follows_a_bend():
    table = nonresponse(1000).assign(y=lambda t: np.sin(t.x1).where(t.t))
    x, curve = (
        bd.mean(table, FORMULA, method="ols").plot("outcome", covariates="x1").lines[0].get_data()
    )
    assert (
        np.abs(curve - np.sin(x)).mean()
        < np.abs(np.polyval(np.polyfit(x, np.sin(x), 1), x) - np.sin(x)).mean() / 2
    )


def test_a_binary_outcome_is_drawn_as_shares():
    table = nonresponse().assign(
        y=lambda t: (t.y > t.y.median()).where(t.t) * 1.0, g=lambda t: t.x1 > 0
    )
    ax = bd.mean(table, "y ~ g", method="ols").plot("outcome")
    assert ax.lines[0].get_ydata() == pytest.approx(table.groupby("g")["y"].mean().to_numpy(float))


def test_ratios_have_a_log_axis():
    assert case("odds").plot("posterior").get_xscale() == "log"
    table = trial(200).eval("y = y + 100")
    for scale, expected in {"ratio": "log", "difference": "linear"}.items():
        compared = bd.compare(table, FORMULA, treatment="a", methods=["ols", "wls"], scale=scale)
        assert compared.plot_forest().get_xscale() == expected


@pytest.mark.parametrize("kind", ["overlap", "weights"])
def test_a_legend_lies_between_the_data_and_the_title(kind):
    ax = case("ato").plot(kind)
    ax.figure.draw_without_rendering()
    legend = ax.get_legend().get_window_extent()
    (title,) = (text for text in ax.findobj(Text) if text.get_text() == ax.get_title("left"))
    assert ax.bbox.y1 <= legend.y0 < legend.y1 <= title.get_window_extent().y0


def test_the_spline_follows_the_bend():
    fit = bd.mean(
        nonresponse(1000, bend=2.0), FORMULA, method="bayes-spline", draws=100, random_seed=1
    )
    eta, curve = fit.plot("spline").lines[0].get_data()
    x1, inside = (eta - 0.5) / 0.8, np.abs(eta - 0.5) < 1.2
    assert np.polyfit(x1[inside], curve[inside], 2)[0] == pytest.approx(2, rel=0.35)


def test_the_robit_tames_the_largest_weight():
    table = bd.kang_schafer(1000, random_seed=3)
    table.loc[table["x1"].idxmax(), "y"] = 300
    ax = bd.mean(table, "y ~ x1 + x2 + x3 + x4", method="ipw").plot("links")
    logit, robit = ax.collections[0].get_offsets().max(axis=0)
    assert robit < logit / 2


def test_given_axes_are_used_and_one_is_divided():
    figure, axes = plt.subplots(1, 3)
    assert case("ols").plot("overlap", ax=axes[0]) is axes[0]
    assert list(case("ols").plot("outcome", ax=axes[1:])) == list(axes[1:])
    assert case("ato").plot("balance", ax=axes[0], arm=1) is axes[0]
    parts = case("ols").plot("covariates", ax=axes[2])
    assert [part.figure for part in parts] == [figure] * 3
    assert plt.get_fignums() == [figure.number]


def test_a_large_sample_is_thinned_and_says_so():
    fit = bd.mean(nonresponse(12_000), FORMULA, method="ols")
    ax = fit.plot("outcome", covariates="x2")
    assert len(ax.collections[0].get_offsets()) == 5000
    assert ax.get_title("left") == f"5,000 random rows of {fit.n_observed:,}"


def test_traces_are_chosen_by_name():
    titles = [
        ax.get_title("left") for ax in case("spline").plot("trace", var_names=["beta", "sigma"])
    ]
    assert [title.split(",")[0] for title in titles] == [
        "beta[Intercept]",
        "beta[x1]",
        "beta[x2]",
        "sigma",
    ]


@pytest.mark.parametrize(
    ("kind", "options", "message"),
    [
        ("overlp", {}, "'overlap'"),
        ("outcome", {"covariate": "x1"}, "'covariates'"),
        ("outcome", {"covariates": ["x3"]}, "x3"),
        ("residuals", {"arm": 5}, "respondents"),
        ("overlap", {"ax": "left"}, "matplotlib axes"),
        ("predictive", {"prior": "no"}, "True or False"),
    ],
)
def test_bad_arguments_are_named(kind, options, message):
    with pytest.raises(bd.InputError, match=message):
        case("spline").plot(kind, **options)


def test_forest_has_every_interval_and_marks_a_failure():
    methods = ["ols", "wls", "strat-pi(classes=300)"]
    table = bd.compare(trial(arms=3), FORMULA, treatment="a", methods=methods)
    ax = table.plot_forest()
    drawn = sorted(tuple(line[:, 0]) for lines in ax.collections for line in lines.get_segments())
    assert drawn == sorted(table.dropna()[["low", "high"]].itertuples(index=False, name=None))
    assert [label.get_text() for label in ax.get_yticklabels()] == methods
    assert [text.get_text() for text in ax.texts] == ["failed"]


def test_an_effects_balance_plot_serves_as_one_axes_and_as_an_array_of_arms():
    fit = case("ato")
    ax = fit.plot("balance")
    assert isinstance(ax, plt.Axes) and ax.figure.axes == [ax]
    assert (len(ax), ax.shape, ax.size, ax[0], ax[-1]) == (2, (2,), 2, ax, ax)
    for each in (ax, ax.flat, ax.ravel(), ax.flatten(), ax.tolist(), np.ravel(ax), ax[:]):
        assert list(each) == [ax, ax]
    plt.setp(ax, xlabel="gap")
    ax.figure.savefig(io.BytesIO())
    assert pickle.loads(pickle.dumps(ax.figure)).axes[0][1].get_xlabel() == "gap"
    with pytest.raises(AttributeError):
        ax.set_titel("a")

    _, axes = plt.subplots(1, 3)
    assert fit.plot("balance", ax=axes[0]) is axes[0] is axes[0][1]
    assert fit.plot("overlap", ax=axes[0]) is axes[0]
    apart = fit.plot("balance", ax=axes[1:])
    assert list(apart.flat) == list(axes[1:]) and all(each.lines for each in axes)
    assert apart.figure is axes[0].figure
