"""The regressions' formulas against SciPy, quadrature and finite differences."""

import numpy as np
import pytest
from scipy import stats
from scipy.special import expit, logit, ndtr

import bayesdemog as bd
from bayesdemog.evidence.census.design import make_design
from bayesdemog.evidence.census.transitions import stage_transitions
from bayesdemog.inference.nuts import tensor_ops
from bayesdemog.inference.sample import NUMPY
from bayesdemog.rates.regressions.formulas import Regression
from bayesdemog.rates.regressions.individuals import Individuals, RegressionModel
from tests.builders import size_census, size_cycle, size_table

AT = {"x": 0.7, "inner": 0.7, "log": 0.7}
RICHEST = {
    "survival": Regression("logit", "quadratic"),
    "growth": Regression("skewed", "power", True),
    "fecundity": Regression("log", "power", True),
}


def tally_of(rate, n):
    design = make_design(
        stage_transitions(size_census(size_table(n)), size_cycle()), continuous=True
    )
    return next(tally for tally in design.tallies if tally.rate == rate)


def test_a_power_mean_is_linear_in_a_power_of_size():
    x = np.linspace(-2, 2, 9)
    p = {"intercept": 1.0, "slope": 2.0, "power": np.arctanh(0.5)}
    mean = Regression("logit", "power").predictor(p, dict.fromkeys(AT, x), NUMPY)
    np.testing.assert_allclose(mean, 1 + 2 * (np.exp(x) ** 0.5 - 1) / 0.5, rtol=1e-7)
    count = Regression("log", "power").predictor(p | {"log_least": 0}, dict.fromkeys(AT, x), NUMPY)
    np.testing.assert_allclose(np.exp(count), 1 + np.e * np.exp(x) ** 2)


def test_counts_are_gamma_with_a_shifted_mean():
    p, counts = {"intercept": 1.0, "slope": 0.5, "log_shape": 0.0}, np.array([0.5, 3, 11])
    found = Regression("log", "linear").log_density(p, 0.2, AT | {"y": np.log(counts)}, NUMPY)
    shape = 100 / 101
    expected = stats.gamma(shape, scale=np.exp(1.55) / shape).logpdf(counts)
    np.testing.assert_allclose(found, expected)


@pytest.mark.parametrize("shift", [0.0, 1.3])
def test_skewed_growth_integrates_to_its_shifted_distribution(shift):
    regression, y = RICHEST["growth"], np.linspace(-60, 60, 240_001)
    p = regression.unpack([0.1, -0.2, 0.3, -1.0, -0.4, 0.3, 0.2, 0.1])
    density = np.exp(regression.log_density(p, shift, AT | {"y": y}, NUMPY))
    below = expit(logit(ndtr(regression.score(p, AT, y, NUMPY)[0])) - shift)
    np.testing.assert_allclose(np.cumsum(density) * (y[1] - y[0]), below, atol=1e-3)
    rounded = AT | {"y": 0.0, "low": y[119_000], "high": y[121_500]}
    chance = np.exp(regression.log_density(p, shift, rounded, NUMPY))
    assert chance == pytest.approx(below[121_500] - below[119_000])


@pytest.mark.parametrize("rate", RICHEST)
def test_condensed_records_give_the_fit_of_the_records_themselves(rate):
    tally, regression = tally_of(rate, 20_000), RICHEST[rate]
    model = RegressionModel(regression, Individuals(tally), bd.Priors(), "observed")
    assert len(model.data["y"]) < 1000
    condensed = model.find_mode(posterior=False)
    y = {"growth": lambda: tally.x_next - tally.x, "fecundity": lambda: np.log(tally.outcome)}
    raw = dict.fromkeys(AT, tally.x) | {"y": y.get(rate, lambda: tally.outcome)()}
    model.data = {name: v[:, None] for name, v in (raw | {"weight": tally.weight}).items()}
    exact = model.find_mode(posterior=False)
    assert (np.abs(condensed.theta - exact.theta) < 0.1 * np.sqrt(np.diag(exact.covariance))).all()
    assert condensed.log_density == pytest.approx(exact.log_density, abs=0.5)


@pytest.mark.parametrize("rate", RICHEST)
def test_numpy_and_pytensor_agree(rate):
    import pytensor.tensor as pt

    tally, regression = tally_of(rate, 200), RICHEST[rate]
    model = RegressionModel(
        regression, Individuals(tally, tally.row % 3, 4), bd.Priors(), "observed"
    )
    point = np.append(model.prior_mean + 0.1, [0.3, -0.2, 0.1, 0.5])

    def density(point, data=model.data, xp=NUMPY):
        theta, shift = point[: model.k, None], point[model.k :, None]
        return regression.shifted_posterior(theta, shift, data, xp).sum()

    tensors = {name: pt.constant(values) for name, values in model.data.items()}
    graph = density(pt.constant(point), tensors, tensor_ops())
    assert graph.eval(mode="FAST_COMPILE") == pytest.approx(density(point))
