from functools import partial

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import bayesdemog as bd
from bayesdemog.analysis.stochastic import sample_paths
from bayesdemog.analysis.stochastic.environments import as_years
from tests.analysis.fakes import FakeFit

COIN = bd.Matrices.from_projection([[[0.5]], [[1.6]]], dims=["time"], coords={"time": [2001, 2002]})
STICKY = [[0.9, 0.3], [0.1, 0.7]]


def years(A, dims=("time",)):
    return bd.Matrices.from_projection(A, dims=dims)


def test_kernels_match_their_twins():
    rng = np.random.default_rng(0)
    A, path, ones = rng.random((1, 3, 4, 4)), rng.integers(3, size=40), np.ones((1, 4))
    w, v = [ones[0]], [ones[0]]
    for first, last in zip(path, path[::-1], strict=True):
        w, v = [*w, A[0, first] @ w[-1]], [v[0] @ A[0, last], *v]
    growth = np.diff(np.log(np.sum(w, axis=1)))[5:-5].reshape(3, 10).mean(axis=1)
    assert_allclose(sample_paths.log_growth(A, path, 5, 3, ones, ones)[0], growth)
    S = np.array([np.outer(v[t + 1], w[t]) / (v[t + 1] @ w[t + 1]) for t in range(40)])
    found = sample_paths.log_gradients(A, path, 5, 3, ones, ones)
    for kernel, twin in zip(found, (S, S * A[0, path]), strict=True):
        assert_allclose(kernel[0], twin[5:-5].reshape(3, 10, 4, 4).mean(axis=1))


@pytest.mark.parametrize(
    ("environments", "bad_share"),
    [
        ("observed", 0.5),
        ([3, 1], 0.75),
        ({2002: 1, 2001: 3}, 0.75),
        (pd.Series({2002: 1, 2001: 0}), 0),
        (STICKY, 0.75),
        (pd.DataFrame(STICKY, index=[2002, 2001], columns=[2002, 2001]), 0.25),
    ],
)
def test_growth_is_a_geometric_mean(environments, bad_share):
    rate = bd.stochastic_growth_rate(COIN, environments=environments, steps=5000, seed=1)
    assert_allclose(rate, 0.5**bad_share * 1.6 ** (1 - bad_share))


def test_a_markov_chain_is_read_by_columns():
    path = as_years(COIN, STICKY)[1].sample(50_000, np.random.default_rng(0))
    assert_allclose([path[1:][path[:-1] == now].mean() for now in (0, 1)], [0.1, 0.7], atol=0.015)


def test_alternating_years_grow_like_their_product(random_matrices):
    A = random_matrices(time=2).A.values
    rate = bd.stochastic_growth_rate(years(A), environments=[[0, 1], [1, 0]], steps=2000, seed=1)
    assert_allclose(rate, bd.growth_rate(A[0] @ A[1]) ** 0.5)


def test_the_approximation_includes_autocorrelation():
    A = np.array([[[0.2, 2.0], [0.3, 0.6]], [[0.2, 2.3], [0.27, 0.66]]])
    plain = bd.stochastic_growth_rate(years(A), environments=[3, 1], method="tuljapurkar")
    rough = bd.stochastic_growth_rate(years(A), environments=STICKY, method="tuljapurkar")
    exact = bd.stochastic_growth_rate(years(A), environments=STICKY, steps=400_000, seed=1)
    assert abs(rough - exact) < 0.15 * abs(plain - exact)


def test_a_steady_stage_can_outlast_one_that_is_better_on_average():
    A = [[[0.5, 0], [0, 0.95]], [[1.6, 0], [0, 0.95]]]
    rate = bd.stochastic_growth_rate(years(A), steps=100_000, seed=1)
    assert_allclose(rate, 0.95, atol=1e-5)


def test_years_that_leave_nobody():
    matrices = years([[[0, 0], [1, 0]], [[1, 2], [1, 1]]])
    rate = bd.stochastic_growth_rate(matrices, steps=1000, seed=1)
    assert rate == 0 and "leaves nobody" in rate.attrs["notes"][0]
    assert np.isnan(bd.stochastic_elasticity(matrices, steps=1000, seed=1)).all()


def test_monte_carlo_errors_match_the_spread_between_seeds(random_matrices):
    matrices = random_matrices(time=5)
    for analysis in (bd.stochastic_growth_rate, bd.stochastic_elasticity):
        runs = [analysis(matrices, steps=2000, seed=seed) for seed in range(60)]
        ratio = np.mean([run.mc_error for run in runs]) / np.std(runs, axis=0).mean()
        assert 0.75 < ratio < 1.3


@pytest.mark.parametrize("to", ["total", "mean", "variance"])
def test_elasticities_agree_with_finite_differences(random_matrices, to):
    A = random_matrices(n=3, time=4).A.values + 0.05
    change = {"total": A, "mean": A.mean(0) + 0 * A, "variance": A - A.mean(0)}[to]
    moved = A + 1e-6 * np.eye(10, 9, -1).reshape(10, 1, 3, 3) * change
    logs = np.log(bd.stochastic_growth_rate(years(moved, ["draw", "time"]), steps=100_000, seed=1))
    found = bd.stochastic_elasticity(years(A), to=to, steps=100_000, seed=1)
    assert_allclose(found, ((logs[1:] - logs[0]) / 1e-6).values.reshape(3, 3), atol=1.5e-3)
    if to == "total":
        assert_allclose(found.sum(), 1)


def test_ltre_tells_means_from_variability(random_matrices):
    A = random_matrices(n=3, time=6).A.values
    A = (A + A.mean(0)) / 2
    raised, calmer = A.copy(), A.mean(0) + 0.8 * (A - A.mean(0))
    raised[:, 2, 1] += 0.02
    sites = years([A, raised, calmer], ["site", "time"])
    result = bd.stochastic_ltre(sites, along="site", reference=0, steps=100_000, seed=1)
    logs = np.log(bd.stochastic_growth_rate(sites, steps=100_000, seed=1))
    assert_allclose(result["difference"], logs - logs[0], atol=1e-12)
    assert_allclose(result["means"][1, 2, 1], result["difference"][1], rtol=0.01)
    assert_allclose(result["variability"][2].sum(), result["difference"][2], rtol=0.1)
    assert_allclose([result["means"][2], result["variability"][1]], 0, atol=1e-12)
    assert abs(result["residual"][2]) < 4 * result["residual_mc_error"][2]


class LognormalFit(FakeFit):
    """Years that scale one matrix by a lognormal factor of median 1, so that λs is its λ."""

    def new_years(self, years, rng, draws=None):
        A = self.matrices.A.values[draws][..., None, :, :]
        factors = rng.lognormal(0, 0.2, (*A.shape[:-3], years, 1, 1))
        return bd.Matrices.from_projection(A * factors, dims=[*self.matrices.dims, "time"])


@pytest.mark.slow
def test_new_years_count_the_luck_of_their_pool(random_matrices):
    fit = LognormalFit(random_matrices(draw=100, site=2))
    options = {"environments": "new", "steps": 160, "seed": 1}
    rate = bd.stochastic_growth_rate(fit, **options)
    assert rate.dims == ("draw", "site")
    miss = rate - bd.growth_rate(fit)
    assert abs(miss.mean()) < 0.003
    assert 0.85 < miss.std() / np.sqrt((rate.mc_error**2).mean()) < 1.15
    small = LognormalFit(fit.matrices.isel(draw=[0, 1]))
    assert_allclose(bd.stochastic_elasticity(small, **options), bd.elasticity(small), atol=1e-9)
    result = bd.stochastic_ltre(small, along="site", reference=0, **options)
    expected = np.log(bd.growth_rate(small)).diff("site")
    assert_allclose(result["difference"][:, 1:], expected, atol=0.08)


@pytest.mark.parametrize(
    ("environments", "message"),
    [
        ("new", "needs the fit itself"),
        ("observd", 'Did you mean "observed"'),
        ([1, 2, 3], "2 weights"),
        ([1, -1], "0 or more"),
        ({2001: 1}, "each year once"),
        ({2001: 1, 1999: 1}, 'no year "1999"'),
        (np.transpose(STICKY), "transpose"),
        (np.eye(2), "first year"),
        (None, "2 weights"),
    ],
)
def test_bad_environments_are_refused(environments, message):
    with pytest.raises(bd.InputError, match=message):
        bd.stochastic_growth_rate(COIN, environments=environments)


def test_matrices_without_years_are_refused():
    with pytest.raises(bd.InputError, match='"time"'):
        bd.stochastic_growth_rate([[1.0]])


FIRE = np.array([[0.1, 0.2, 0.5], [0.9, 0, 0], [0, 0.8, 0.5]])  # between times since fire


@pytest.mark.parametrize("analysis", [bd.stochastic_growth_rate, bd.stochastic_elasticity])
def test_any_dimension_can_hold_the_environments(random_matrices, analysis):
    years = random_matrices(time=3, site=2).A
    options = {"environments": FIRE, "steps": 500, "seed": 1}
    expected = analysis(years, **options)
    burns = years.rename(time="fire").assign_coords(fire=["burnt", "young", "old"])
    xr.testing.assert_allclose(analysis(burns, over="fire", **options), expected)
    assert_allclose(analysis(burns.isel(site=0), **options), expected[0])
    with pytest.raises(bd.InputError, match="over="):
        analysis(burns, **options)


def test_states_of_a_chain_meet_random_years():
    growth = np.array([[0.5, 0.9], [1.2, 1.6], [0.8, 1.1]])  # by fire and year
    matrices = bd.Matrices.from_projection(growth.T[..., None, None], dims=["time", "fire"])
    shares = np.linalg.matrix_power(FIRE, 200)[:, 0]
    found = bd.stochastic_growth_rate(matrices, over="fire", environments=FIRE, steps=500, seed=1)
    assert_allclose(np.log(found), shares @ np.log(growth).mean(axis=1))


def test_a_chain_over_states_agrees_with_a_plain_loop(random_matrices):
    matrices, rng = random_matrices(3, site=2, fire=3, time=2), np.random.default_rng(0)
    logs = []
    for A in matrices.A.values:
        numbers, state, total = np.ones(3) / 3, 0, 0.0
        for chance, year in zip(rng.random(20_000), rng.integers(2, size=20_000), strict=True):
            state = FIRE[:, state].cumsum().searchsorted(chance)
            numbers = A[state, year] @ numbers
            total += np.log(numbers.sum())
            numbers /= numbers.sum()
        logs.append(total / 20_000)
    options = {"over": "fire", "environments": FIRE, "steps": 50_000, "seed": 1}
    assert_allclose(np.log(bd.stochastic_growth_rate(matrices, **options)), logs, atol=0.006)
    result = bd.stochastic_ltre(matrices, along="site", reference=0, **options)
    assert_allclose(result["difference"][1], logs[1] - logs[0], atol=0.008)


@pytest.mark.parametrize(
    "analysis",
    [bd.stochastic_growth_rate, bd.stochastic_elasticity, partial(bd.project, start=[1])],
)
def test_too_many_steps_are_refused(analysis):
    with pytest.raises(bd.InputError, match="steps can be at most"):
        analysis(bd.Matrices.from_projection([[[0.5]], [[1.6]]], dims=["time"]), steps=10**9)
