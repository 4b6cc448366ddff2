"""The mathematics under year and site effects, against closed forms and quadrature."""

import numpy as np
import pytest
from scipy import optimize, special, stats

import bayesdemog as bd
from bayesdemog.evidence.census.gathering import gather
from bayesdemog.evidence.census.transitions import stage_transitions
from bayesdemog.inference.coupling import correlations
from bayesdemog.inference.laplace import MixedModel, Predictor, find_joint_mode, mixed_sample
from bayesdemog.inference.nuts import tensor_ops
from bayesdemog.inference.sample import NUMPY, Run
from bayesdemog.rates.catalogue import Catalogue
from bayesdemog.rates.effects import shifted
from bayesdemog.rates.effects.cells import CellModel, CellTally
from bayesdemog.rates.model import Parametric
from tests.studies.years_worlds import Herb, Shrub, raised

YEARS = 6


def cells_of(world):
    rng = np.random.default_rng(1)
    census = world.census(world.table(world.effects(YEARS, rng), 120, rng))
    staged = stage_transitions(census, world.cycle())
    design = gather(staged, by=(), random=["time"], covariates=(), continuous=False).groups[""]
    return [CellTally(t, design.blueprint.slots[t.key].ranks, design.grid) for t in design.tallies]


def models_of(cells):
    priors = bd.Priors(fecundity_rate=0.5)
    models = Catalogue(cells.tally, priors).models({})
    return [CellModel(m, cells) for m in models if isinstance(m, Parametric)]


def test_a_shift_moves_every_cumulative_log_odds():
    survival, growth, fruits = (cells.ranks for cells in cells_of(Herb()))
    shift, columns = np.array([-2.0, 0.7]), Herb.U / Herb.U.sum(axis=0)
    moved = shifted(growth, columns, shift)
    np.testing.assert_allclose(moved, raised(columns, shift[:, None, None]), atol=1e-12)
    assert (moved[:, columns == 0] == 0).all()
    alive = shifted(survival, np.array([[0.8], [0.2]]), shift)[:, 0, 0]
    np.testing.assert_allclose(special.logit(alive), special.logit(0.8) + shift)
    np.testing.assert_allclose(shifted(fruits, np.ones((1, 1)), shift).ravel(), np.exp(shift))


def test_the_likelihoods_of_cells_are_scipys():
    shift = np.linspace(-1, 1, YEARS)
    for cells in cells_of(Shrub()):
        for model in models_of(cells):
            theta, tally = model.mixed.start, cells.tally
            rates = shifted(cells.ranks, model.point(theta), shift)
            counts, total = cells.counts.mT.astype(int), model.scatter(theta[:, None])[0]
            if not len(cells.ranks):
                mean, shape = rates[cells.cell, 0, tally.stage], np.exp(theta[-1])
                spread = stats.nbinom(shape, shape / (shape + mean))
                counted = spread if "negbin" in model.base.name else stats.poisson(mean)
                expected = counted.logpmf(tally.outcome).sum()
            elif np.isnan(total):
                expected = stats.multinomial.logpmf(counts, counts.sum(-1), rates.mT).sum()
            else:
                mass = total * rates.mT + 1e-100
                expected = stats.dirichlet_multinomial.logpmf(counts, mass, counts.sum(-1)).sum()
            found = model.mixed.terms(theta[:, None], shift[:, None], posterior=False).sum()
            assert found == pytest.approx(expected, abs=0.05), (tally.rate, model.base.name)


def test_the_formulas_serve_pytensor_too():
    import pytensor
    import pytensor.tensor as pt

    wanted = {"separate", "separate-negbin", "logistic-linear"}
    shift = np.linspace(-1, 1, YEARS)[:, None]
    models = [model for cells in cells_of(Shrub()) for model in models_of(cells)]
    for model in (model.mixed for model in models if model.base.name in wanted):
        theta = pt.col()
        held = {name: pt.constant(values) for name, values in model.data.items()}
        value, expected = (
            model.log_posterior(*point).sum()
            for point in (
                (theta, pt.constant(shift), held, tensor_ops()),
                (model.start[:, None], shift, model.data, NUMPY),
            )
        )
        function = pytensor.function([theta], value, mode=pytensor.Mode("py", None))
        assert function(model.start[:, None]) == pytest.approx(expected)


def test_laplace_likelihood_matches_quadrature():
    cells = cells_of(Herb())[0]
    predictor = Predictor(np.eye(YEARS), [YEARS], 1.0)  # not centred, as in the quadrature
    mode = find_joint_mode(models_of(cells)[0].mixed, predictor, posterior=False)
    alive, n = cells.counts[:, 0, :, None], cells.sizes[:, 0, :, None]
    nodes, weights = special.roots_hermitenorm(80)

    def deviance(v):
        chance = special.expit(v[:4, None] + v[4] * nodes)
        yearly = stats.binom.pmf(alive, n, chance).prod(axis=1) @ weights / weights.sum()
        return -np.log(yearly).sum()

    best = optimize.minimize(deviance, [1, 1, 1, 1, 0.3])
    assert mode.log_likelihood == pytest.approx(-best.fun, abs=0.05)
    assert mode.sd[0] == pytest.approx(abs(best.x[4]), abs=0.02)


def normal_cells(theta, shift, data, xp):
    return -(((data["y"] - theta[0] - shift) / data["se"]) ** 2) / 2


def normal_posterior(theta, shift, data, xp):
    return normal_cells(theta, shift, data, xp).sum(axis=0) - (theta[0] / 20) ** 2 / 2


@pytest.mark.parametrize(
    ("se", "sampler"),
    [(0.01, "auto"), (1.0, "auto"), pytest.param(1.0, "nuts", marks=pytest.mark.slow)],
)
def test_the_posterior_of_a_variance_is_exact_with_rich_data_or_poor(se, sampler):
    rng = np.random.default_rng(4)
    y, x = rng.normal(0, np.hypot(0.5, se), 8), rng.normal(size=(8, 1))
    data = {"y": y[:, None], "se": np.full((8, 1), se)}
    model = MixedModel(normal_cells, normal_posterior, data, 8, np.zeros(1), np.full(1, 2.0))
    columns = np.hstack([x, np.eye(8)])
    predictor = Predictor(columns - columns.mean(axis=0), [8], 1.0)
    sample = mixed_sample(model, predictor, None, Run(8000, rng, sampler))
    sd = np.linspace(1e-3, 4, 800)
    covariances = 400 + x @ x.T + (sd**2 + se**2)[:, None, None] * np.eye(8)
    density = np.exp([stats.multivariate_normal(cov=c).logpdf(y) for c in covariances] - sd**2 / 2)
    levels = np.array([0.05, 0.5, 0.95])
    reached = np.interp(np.quantile(sample.theta[-1], levels), sd, density.cumsum() / density.sum())
    assert sample.reliable
    np.testing.assert_allclose(reached, levels, atol=0.03)


def test_coupling_gives_the_joint_posterior_of_a_correlation():
    rng, noise = np.random.default_rng(5), 0.4
    y = rng.multivariate_normal([0, 0], [[1 + noise**2, 1], [1, 1 + noise**2]], 12)
    kept = 1 / (1 + noise**2)
    pools = [rng.normal(kept * own, noise * kept**0.5, (8000, 12)) for own in y.T]
    result = correlations(pools, 4000, rng)
    rho = np.linspace(-0.999, 0.999, 400)
    logs = [
        stats.multivariate_normal(cov=[[1 / kept, r], [r, 1 / kept]]).logpdf(y).sum() for r in rho
    ]
    exact = np.average(rho, weights=np.exp(logs))
    assert exact > 0.5
    assert result[:, 0, 1].mean() == pytest.approx(exact, abs=0.03)


def test_coupling_keeps_the_prior_where_there_are_no_data():
    rng = np.random.default_rng(6)
    correlation = correlations(list(rng.normal(size=(3, 4000, 4))), 4000, rng)
    assert correlation[:, 0, 2].var() == pytest.approx(1 / 4, abs=0.04)  # LKJ(1) in 3 dimensions
    assert np.linalg.eigvalsh(correlation).min() > 0
