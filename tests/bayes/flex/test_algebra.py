"""The pieces of the shortcut, each against a slower and plainer computation."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import special, stats

from bayes_dr.models.bayes.flex.evidence import NUGGET, Batch, Evidence, Places
from bayes_dr.models.bayes.flex.kernel import choose_points, matern, whitener
from bayes_dr.models.bayes.flex.learning import Mode, propose
from bayes_dr.models.bayes.flex.reporting import error_of_sets
from bayes_dr.models.bayes.flex.scores import score
from bayes_dr.models.bayes.flex.steps import _Residuals, find_steps
from bayes_dr.models.bayes.flex.terms import DEPTH, Columns, step_values

PLACES = Places(
    features=np.array([-1, 0, 0, 1]),
    inputs=np.array([2, 2, 3]),
    amplitude=4,
    noise=np.array([5, 6]),
    trend=np.array([7]),
    on=np.ones(8, dtype=bool),
)
NO_STEPS = np.empty((0, DEPTH, 3))


@pytest.fixture
def problem():
    rng = np.random.default_rng(0)
    columns = Columns(rng.standard_normal((40, 4)), rng.standard_normal((40, 3)))
    batch = Batch(columns, rng.integers(2, size=40), rng.standard_normal(40), rng.uniform(1, 2, 40))
    return batch, rng.normal(-0.5, 0.3, 8)


def covariances(batch, theta):
    """Return those of the surface and of the noise, with the Matérn in its Bessel form."""
    (features, inputs), s = batch.columns, np.exp(theta)
    features, scaled = features * [1, s[0], s[0], s[1]], inputs * [s[2], s[2], s[3]]
    r = np.sqrt(5) * np.linalg.norm(scaled[:, None] - scaled, axis=-1) + 1e-30
    kernel = 2**-1.5 / special.gamma(2.5) * r**2.5 * special.kv(2.5, r)
    noise = batch.variance * (s[5 + batch.group] * s[7] ** inputs[:, -1]) ** 2 + NUGGET
    return features @ features.T + s[4] ** 2 * kernel, np.diag(noise)


def test_the_evidence_is_a_multivariate_normal_density(problem):
    batch, theta = problem
    expected = stats.multivariate_normal(cov=sum(covariances(batch, theta))).logpdf(batch.y)
    found = Evidence(batch, PLACES, theta).value - 20 * np.log(2 * np.pi)
    assert found == pytest.approx(expected)


def test_the_derivatives_match_finite_differences(problem):
    batch, theta = problem
    gradient, information = Evidence(batch, PLACES, theta).derivatives()
    steps = 1e-5 * np.eye(8)
    rise = [
        Evidence(batch, PLACES, theta + h).value - Evidence(batch, PLACES, theta - h).value
        for h in steps
    ]
    assert gradient == pytest.approx(np.array(rise) / 2e-5, abs=1e-5)

    whole = sum(covariances(batch, theta))
    moved = [sum(covariances(batch, theta + h)) - sum(covariances(batch, theta - h)) for h in steps]
    moved = np.array(moved) / 2e-5 @ np.linalg.solve(whole, batch.y)
    assert information == pytest.approx(moved @ np.linalg.solve(whole, moved.T) / 2, abs=1e-5)


def test_a_scale_that_is_off_is_the_limit_of_a_small_one(problem):
    batch, theta = problem
    on = ~np.isin(np.arange(8), [1, 4])
    off = Evidence(batch, replace(PLACES, on=on), theta)
    small = Evidence(batch, PLACES, np.where(on, theta, -30))
    assert off.value == pytest.approx(small.value)
    for found, expected in zip(off.derivatives(), small.derivatives(), strict=True):
        assert found == pytest.approx(expected, abs=1e-9)


def test_the_marginals_are_those_of_conditioning(problem):
    batch, theta = problem
    surface, noise = covariances(batch, theta)
    smoother = surface @ np.linalg.inv(surface + noise)
    mean, variance = Evidence(batch, PLACES, theta).marginals()
    assert mean == pytest.approx(smoother @ batch.y)
    assert variance == pytest.approx(np.diag(surface - smoother @ surface))


def test_inducing_points_meet_their_tolerance_even_among_ties():
    rng = np.random.default_rng(1)
    pool = 0.3 * rng.standard_normal((300, 3)).repeat(2, axis=0)
    points = pool[choose_points(pool, 0.002, 300, rng)]
    explained = ((matern(pool, points) @ whitener(points)) ** 2).sum(axis=1)
    assert 0.001 < 1 - explained.mean() < 0.002
    assert len(np.unique(points, axis=0)) == len(points)


@pytest.mark.parametrize("distort", [lambda z: z, np.exp, lambda z: -np.exp(2 * z), np.sinh])
def test_scores_undo_a_distortion_more_smoothly_than_ranks(distort):
    """What a cubic in z leaves of them is roughness."""
    z = np.random.default_rng(2).standard_normal(200)
    x, basis = distort(z), np.vander(z, 4)
    ranked = stats.norm.ppf((stats.rankdata(x) - 0.5) / len(x))
    smooth, rough = np.linalg.lstsq(basis, np.column_stack([score(x)(x), ranked]))[1]
    assert abs(np.corrcoef(score(x)(x), z)[0, 1]) > 0.995
    assert smooth < rough / 2


def test_an_outlier_leaves_the_other_scores_alone():
    z = np.random.default_rng(2).standard_normal(200)
    x = np.append(z, 1e12)
    assert np.corrcoef(score(x)(z), z)[0, 1] > 0.995
    assert score(x)(x).max() < 4


def test_separate_clumps_keep_their_ranks():
    x = np.random.default_rng(2).standard_normal(150) + 1e4 * (np.arange(150) % 3)
    assert score(x)(x) == pytest.approx(stats.norm.ppf((stats.rankdata(x) - 0.5) / len(x)))


def test_proposals_bend_to_the_shape_of_a_scale_that_may_be_zero():
    """The logarithm of a half-normal scale has its mode at 0. Unbent, the tail is twice as long."""
    mode = Mode(np.zeros(1), np.array([[2.0]]), np.ones(1), True)
    theta = propose(mode, 100_000, np.random.default_rng(3))[:, 0]
    assert theta.mean() < -0.1
    assert np.exp(np.quantile(theta, 0.99)) == pytest.approx(stats.halfnorm.ppf(0.99), rel=0.2)


def test_leaving_a_row_out_is_conditioning_on_the_others(problem):
    batch, theta = problem
    total, others = sum(covariances(batch, theta)), np.arange(1, len(batch.y))
    weights = np.linalg.solve(total[np.ix_(others, others)], total[others, 0])
    mean, sd = Evidence(batch, PLACES, theta).left_out()
    assert mean[0] == pytest.approx(weights @ batch.y[others])
    assert sd[0] ** 2 == pytest.approx(total[0, 0] - weights @ total[others, 0])


def search(x, y):
    precision = np.linalg.inv(np.eye(len(y)) + 25 + x @ x.T)
    return find_steps(x, y, [precision], 1.0, NO_STEPS)


def test_columns_that_differ_in_a_few_rows_are_ranked_as_whole_ones_are():
    rng = np.random.default_rng(4)
    precisions = [np.linalg.inv(np.cov(rng.standard_normal((n, 40)))) for n in (20, 25, 15)]
    for _ in range(30):
        residuals = _Residuals(precisions, rng.standard_normal(60), 1.0)
        column, rows = rng.standard_normal(60), np.sort(rng.choice(60, 12, replace=False))
        whole = np.tile(column[:, None], 40)
        whole[rows] = rng.standard_normal((12, 40))
        best = residuals.log_bayes_factors(whole)[0].argmax()
        assert residuals.best_of(column, rows, whole[rows]) == best


def test_steps_recover_a_jump_and_a_corner():
    rng = np.random.default_rng(4)
    x = rng.standard_normal((400, 4))
    truth = 2.0 * (x[:, 0] > 0.37) + 2.0 * (x[:, 0] > 0.37) * (x[:, 2] < -0.2)
    steps = search(x, truth + 0.3 * rng.standard_normal(400))
    columns = np.column_stack([np.ones(400), step_values(steps, x)])
    assert len(steps) <= 3
    assert columns @ np.linalg.lstsq(columns, truth)[0] == pytest.approx(truth, abs=1e-8)


def test_steps_recover_a_product_and_a_slope_that_starts_at_a_cut():
    rng = np.random.default_rng(4)
    x = rng.standard_normal((400, 6))
    truth = x[:, 0] * x[:, 1] + 1.5 * x[:, 2] * (x[:, 3] > 0.2)
    steps = search(x, truth + 0.3 * rng.standard_normal(400))
    columns = np.column_stack([x, step_values(steps[:2], x)])
    assert np.std(columns @ np.linalg.lstsq(columns, truth)[0] - truth) < 0.05


@pytest.mark.parametrize(("noise", "rate"), [("normal", 0.38), ("heavy", 0.13), ("unequal", 0.06)])
def test_noise_seldom_passes_for_a_step(noise, rate):
    """The rates are from 600 other samples. Blind to local noise, the last would be 4.6."""
    rng, found = np.random.default_rng(5), 0
    for _ in range(200):
        x = rng.standard_normal((150, 4))
        y = rng.standard_t(2 if noise == "heavy" else 1000, 150)
        found += len(search(x, y * np.exp(x[:, 0] * (noise == "unequal"))))
    assert found <= stats.poisson.ppf(0.999, 200 * rate)


def test_the_error_of_sets_is_their_spread_over_root_count():
    rng, member = np.random.default_rng(6), np.arange(8000) % 16
    within = rng.standard_normal(8000)
    between = np.where(member % 2, 1.0, -1.0)
    one_form, two_forms = np.zeros(16, dtype=int), np.arange(16) % 2
    assert error_of_sets(within, member, one_form) == 0
    found = error_of_sets(within + between, member, one_form)
    assert found == pytest.approx((0.5 / 15) ** 0.5, rel=0.05)
    assert error_of_sets(within + between, member, two_forms) == 0
