import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

from bayesdemog.inference.averaging import aicc
from bayesdemog.inference.importance import importance_sample, resample, smoothed_weights
from bayesdemog.inference.laplace import MixedModel, Predictor, find_joint_mode
from bayesdemog.inference.metropolis import metropolis_sample
from bayesdemog.inference.newton import Outcomes, climb, differences, find_mode


def test_newton_finds_the_top_of_a_curved_ridge():
    mode = find_mode(
        lambda t: -100 * (t[1] - t[0] ** 2) ** 2 - (1 - t[0]) ** 2, np.array([-1.2, 1]), np.ones(2)
    )
    assert mode.converged
    assert_allclose(mode.theta, [1, 1], atol=0.02)


def test_differences_are_the_derivatives_of_each_row():
    def function(t):
        return np.array([np.exp(t[0]) * t[1] ** 2, t[0] * t[1]])

    point, scale = np.array([0.0, 3.0]), np.array([1.0, 2.0])
    value, gradient, curvature = differences(function, point, scale)
    assert_allclose(value, [9, 0])
    assert_allclose(gradient / scale, [[9, 6], [3, 0]], atol=1e-5)
    hessians = [[[9, 6], [6, 2]], [[0, 1], [1, 0]]]
    assert_allclose(-curvature / np.outer(scale, scale), hessians, atol=1e-4)
    along = differences(function, point, scale, crossed=False)[2]
    assert_allclose(along, np.diagonal(curvature, 0, 1, 2), atol=1e-9)


@pytest.mark.parametrize("search", [find_mode, climb])
def test_the_mode_of_a_multinomial_is_its_log_odds_with_their_covariance(search):
    counts = np.array([40.0, 25, 5, 130])

    def terms(t):
        none = np.zeros((1, t.shape[1]))
        return np.vstack([special.log_softmax(np.vstack([t, none]), axis=0), none])

    mode = search(Outcomes(terms, counts), np.array([3.0, -3, 2]), np.array([1.0, 2, 0.5]))
    assert mode.converged
    assert_allclose(mode.theta, np.log(counts[:3] / counts[3]), atol=2e-3)
    assert_allclose(mode.covariance, np.diag(1 / counts[:3]) + 1 / counts[3], rtol=0.02)
    assert mode.log_density == pytest.approx(counts @ np.log(counts / 200), abs=1e-4)


def test_the_joint_mode_of_normal_groups_is_the_analysis_of_variance():
    y, error = np.random.default_rng(0).normal(2, 0.8, (12, 1)), 0.3

    def cells(theta, shift, data, xp):
        return stats.norm.logpdf(y, theta[0] + shift, error)

    model = MixedModel(cells, cells, {}, 12, np.zeros(1), np.ones(1))
    predictor = Predictor(np.eye(12), [12], 1.0)
    mode = find_joint_mode(model, predictor, posterior=False)
    shrunk = (y[:, 0] - y.mean()) * (1 - error**2 / y.var())
    assert_allclose(mode.values, [y.mean(), *shrunk], atol=0.005)
    assert mode.sd[0] == pytest.approx(np.sqrt(y.var() - error**2), rel=0.01)
    best = stats.norm.logpdf(y, y.mean(), y.std()).sum()
    assert mode.log_likelihood == pytest.approx(best, abs=0.005)


def test_a_maximum_at_infinity_is_no_failure():
    mode = find_mode(lambda t: -20 * np.logaddexp(0, -t[0]), np.zeros(1), np.ones(1))
    assert mode.converged
    assert mode.log_density == pytest.approx(0, abs=1e-3)


def test_smoothed_weights_point_the_right_way():
    x = np.random.default_rng(0).normal(size=20_000)
    weights, pareto_k = smoothed_weights(x - 0.5)  # from N(0, 1) to N(1, 1)
    assert weights @ x == pytest.approx(1, abs=0.05)
    assert 0 < pareto_k < 0.5


@pytest.mark.parametrize("sampler", [importance_sample, metropolis_sample])
def test_the_quick_samplers_adapt_to_a_funnel(sampler):
    def funnel(t):
        return -0.5 * t[0] ** 2 - t[0] - 0.5 * t[1] ** 2 * np.exp(-2 * t[0])

    mode = find_mode(funnel, np.array([0.0, 0.1]), np.ones(2))
    root = np.linalg.cholesky(mode.covariance)
    sample = sampler(funnel, mode.theta, root, 12_000, np.random.default_rng(1))
    assert sample.reliable
    standard = np.stack([sample.theta[0], sample.theta[1] * np.exp(-sample.theta[0])])
    assert_allclose(standard.mean(axis=1), 0, atol=0.06)
    assert_allclose(standard.std(axis=1), 1, atol=0.06)


def test_too_few_individuals_give_no_weight():
    assert aicc(-1.0, 3, 4) == np.inf
    assert aicc(-1.0, 3, 10) == pytest.approx(2 + 60 / 6)


def test_resampling_is_proportional_and_shuffled():
    picked = resample(np.array([0.5, 0, 0.25, 0.25]), 400, np.random.default_rng(0))
    assert np.bincount(picked).tolist() == [200, 0, 100, 100]
    assert 0 < (picked[:50] == 0).mean() < 1


def test_metropolis_draws_many_skewed_parameters():
    shape, rng = np.linspace(1, 30, 60)[:, None], np.random.default_rng(2)
    centre, root = np.log(shape[:, 0]), np.diag(shape[:, 0] ** -0.5)
    sample = metropolis_sample(lambda t: (shape * t - np.exp(t)).sum(0), centre, root, 4000, rng)
    levels = stats.gamma(shape).cdf(np.exp(sample.theta))
    assert sample.reliable
    assert_allclose(levels.mean(axis=1), 0.5, atol=0.04)
    assert (levels < 0.025).mean() == pytest.approx(0.025, abs=0.003)


@pytest.mark.parametrize("spread", [0.1, 1, 3])
def test_smoothed_weights_are_arvizs(spread):
    from arviz_stats.base import array_stats

    log_ratio = np.random.default_rng(0).normal(0, spread, 5000)
    theirs, shape = array_stats.psislw(-log_ratio)  # it negates what it is given
    weights, pareto_k = smoothed_weights(log_ratio)
    assert pareto_k == pytest.approx(shape, abs=0.01)
    assert weights == pytest.approx(np.exp(theirs), rel=0.03)
