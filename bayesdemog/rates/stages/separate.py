"""Candidates that give each stage, or each pool of neighbours, a rate of its own.

Their maxima are plain counts, and their posteriors are ratios of gamma variables, which can be
drawn exactly. For NUTS the same variables are written as a density.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.special import gammaln

from bayesdemog.core.arrays import Array, Index, moments
from bayesdemog.evidence.tally import Binary, Counts, Moves, Tally
from bayesdemog.inference.averaging import Draws, Maximum
from bayesdemog.inference.ops import NUMPY, Data, Density
from bayesdemog.inference.sample import EXACT, Run, Sample, Target
from bayesdemog.inference.samplers import sample_from
from bayesdemog.lifecycle.blueprint import RateKind
from bayesdemog.rates import likelihoods
from bayesdemog.rates.likelihoods import dirichlet
from bayesdemog.rates.model import RateModel
from bayesdemog.rates.priors import Priors
from bayesdemog.rates.stages.survival import pooled_share

TAIL = 0.5  # with the gamma's shape, makes a negative binomial mean over its shape beta-prime
_CEILING = 4.0  # times the largest count
_MOST_REDRAWS = 50
_LEAST_SHARE = 0.2  # of the prior of a yes or no that each keeps, in a stage with many records
_HALF_FLOOR = 20.0  # the records at which it keeps half of that
_LOG_SHAPES = np.linspace(-10, 16, 261)


def _log_gamma(z: Any, shape: Any, xp: Any) -> tuple[Any, Any]:
    """A log gamma variable as a function of z, and the log density of z.

    Below a shape of 1 the left tail is drawn in, since NUTS cannot cross one that long.
    """
    stretch = xp.maximum(1 / shape - 1, 0.0)
    value = z - stretch * xp.softplus(-z)
    return value, (shape * value - xp.exp(value) + xp.log1p(stretch * xp.expit(-z))).sum(axis=0)


def ceiling(tally: Counts) -> float:
    """The scale of a half-normal factor in the prior of each negative binomial mean.

    A few clumped counts hardly bound their mean from above, so without it a thin stage would now
    and then have millions of offspring.
    """
    return _CEILING * float(np.max(np.maximum(tally.outcome, 1) / tally.exposure, initial=1))


def _gammas_density(theta: Any, data: Data, xp: Any) -> Any:
    return _log_gamma(theta, data["shapes"], xp)[1]


def _negbin_density(theta: Any, data: Data, xp: Any) -> Any:
    """The log of the shape, then the log of each pool's mean."""
    shape = likelihoods.negbin_shape(theta[0], xp)
    log_odds = theta[1:] - xp.log(shape)
    prior = data["first"] * log_odds - (data["first"] + TAIL) * xp.softplus(log_odds)
    means = xp.exp(theta[1:])
    prior -= (means / data["ceiling"]) ** 2 / 2
    likelihood = likelihoods.negbin(means[data["pool"]][None], shape, data, xp)
    return likelihood + prior.sum(axis=0) + likelihoods.normal(theta[:1], *likelihoods.SHAPE_PRIOR)


class SeparateModel(RateModel):
    """Beta or Dirichlet rates of fates, or gamma means of Poisson counts.

    Attributes
    ----------
    pool
        For each stage, the position of the rate that it has or shares.
    counts, sizes, shapes
        By pool: the totals, their exposure, and the shapes of their gamma posteriors.
    """

    density: Density = staticmethod(_gammas_density)
    extrapolates = False

    def __init__(
        self, name: str, tally: Tally, pool: Index, statistics: Data, priors: Priors
    ) -> None:
        super().__init__(name, tally)
        self.pool, self._statistics, self._priors = pool, statistics, priors
        self._members = np.eye(pool.max() + 1)[pool]
        self.counts, self.sizes = tally.counts @ self._members, tally.exposures @ self._members
        self.k = int((self.counts > 0 if isinstance(tally, Moves) else self.sizes > 0).sum())
        self.shapes = self.counts + self._prior_mass()

    def _prior_mass(self) -> Array:
        tally, priors = self.tally, self._priors
        if isinstance(tally, Moves):
            steps = np.minimum(tally.distance - tally.distance.min(axis=0), 1e3)
            mass = np.clip(priors.growth_decay**-steps, 1e-9, 1e9) * np.isfinite(tally.distance)
            return np.asarray(priors.growth_mass * mass / mass.sum(axis=0))
        if not isinstance(tally, Binary):
            return np.full(self.counts.shape, priors.fecundity_shape)
        centre = np.full(len(self.sizes), pooled_share(tally))
        # Where a block has hardly any deaths, its own share would count that twice and leave
        # no room for any.
        least = _LEAST_SHARE * self.sizes / (self.sizes + _HALF_FLOOR)
        centre = np.clip(centre, least, 1 - least)
        if tally.rate is RateKind.SURVIVAL and priors.survival_centre is not None:
            centre[:] = priors.survival_centre
        elif tally.expected is not None:
            centre = np.clip(
                tally.expected @ self._members / self._members.sum(axis=0), 1e-9, 1 - 1e-9
            )
        total = priors.growth_mass if tally.rate is RateKind.LEAVING else priors.survival_mass
        return total * np.stack([centre, 1 - centre])

    def maximise(self) -> Maximum:
        rates = self.point(np.zeros(0)) / self.tally.unit
        return Maximum(np.zeros(0), self._best_log_likelihood(rates[..., None]))

    def point(self, theta: Array) -> Array:
        """Plain counts, which need no parameters. An empty stage has the prior's rates."""
        prior = self.shapes / (1 if isinstance(self.tally, Counts) else self.shapes.sum(axis=0))
        seen = self.sizes > 0
        rates = np.where(seen, self.counts / np.where(seen, self.sizes, 1), prior)
        return np.asarray(rates[:, self.pool] * self.tally.unit)

    def sample(self, run: Run) -> tuple[Draws, Sample]:
        if run.sampler == "auto":
            rates, sample = self.exact_draws(run.draws, run.rng), EXACT
        else:
            data, start = self.density_data()
            target = Target(self.density, data, 1)
            sample = sample_from(target, start, np.eye(len(start)), run, rounds=0)
            rates = self.draws(sample.theta)
        return {"rates": self.loosened(rates, run.rng)}, sample

    def _best_log_likelihood(self, rates: Array) -> float:
        function = (
            likelihoods.poisson if isinstance(self.tally, Counts) else likelihoods.multinomial
        )
        return float(function(rates, self._statistics, NUMPY)[0])

    def exact_draws(self, count: int, rng: np.random.Generator) -> Array:
        """Posterior rates of shape ``(draw, outcome, stage)``."""
        shapes = self.shapes[self.shapes > 0][:, None]
        size = (len(shapes), count)
        # On the log scale, since a gamma variable of small shape underflows.
        logs = (
            np.log(rng.standard_gamma(shapes + 1, size)) - rng.standard_exponential(size) / shapes
        )
        return self._from_log_gammas(logs)

    def density_data(self) -> tuple[dict[str, Any], Array]:
        """The data of `density`, and a start."""
        shapes = self.shapes[self.shapes > 0]
        return {"shapes": shapes[:, None]}, np.log(np.maximum(shapes, 1 / shapes))

    def draws(self, theta: Array) -> Array:
        """The rates at draws from `density`."""
        return self._from_log_gammas(_log_gamma(theta, self.density_data()[0]["shapes"], NUMPY)[0])

    def loosened(self, rates: Array, rng: np.random.Generator) -> Array:
        """Draw each pooled stage's rate around the shared one, given its own counts.

        Neighbours are seldom truly equal, and tying them makes intervals too narrow where the
        difference is real but hard to prove.
        """
        pooled = np.flatnonzero(self._members.sum(axis=0)[self.pool] > 1)
        tally, concentration = self.tally, self._priors.pool_worth
        if concentration is None or not len(pooled):
            return rates
        shared, own = rates[..., pooled], tally.counts[:, pooled]
        if isinstance(tally, Counts):
            records = np.isin(tally.stage, pooled)
            counts = tally.outcome[records]
            mean, variance = moments(counts, tally.weight[records])
            dispersion = round(max(variance / mean, 1), 6) if counts.any() else 1
            exposure = tally.exposures[pooled] / tally.unit / dispersion
            parted = rng.standard_gamma(concentration + own / dispersion, shared.shape)
            rates[..., pooled] = shared * parted / (concentration + shared * exposure)
        else:
            rates[..., pooled] = dirichlet(concentration * shared + own, rng)
        return rates

    def _from_log_gammas(self, drawn: Array) -> Array:
        logs = np.full((drawn.shape[1], *self.shapes.shape), -np.inf)
        logs[:, self.shapes > 0] = drawn.T
        if isinstance(self.tally, Counts):
            exposure = np.where(self.sizes > 0, self.sizes, 1) + self._priors.fecundity_rate
            rates = np.exp(logs) / exposure * self.tally.unit
        else:
            rates = np.exp(logs - logs.max(axis=1, keepdims=True))
            rates /= rates.sum(axis=1, keepdims=True)
        return rates[..., self.pool]


class SeparateNegbinModel(SeparateModel):
    """Negative binomial counts with one shape. Given the shape, the means are conjugate."""

    density: Density = staticmethod(_negbin_density)

    def __init__(
        self, name: str, tally: Tally, pool: Index, statistics: Data, priors: Priors
    ) -> None:
        super().__init__(name, tally, pool, statistics, priors)
        assert isinstance(tally, Counts)
        self.k, self.ceiling = self.k + 1, ceiling(tally)

    def _best_log_likelihood(self, rates: Array) -> float:
        grid = _LOG_SHAPES[::5]
        for _ in range(4):
            shape = likelihoods.negbin_shape(grid, NUMPY)
            values = likelihoods.negbin(rates, shape, self._statistics, NUMPY)
            best = grid[values.argmax()]
            grid = best + (grid[1] - grid[0]) * np.linspace(-1, 1, 21)
        return float(values.max())

    def _log_shape_posterior(self, log_shape: Array) -> Array:
        shape = likelihoods.negbin_shape(log_shape, NUMPY)
        first, second = self.shapes.T, self.sizes[:, None] * shape + TAIL
        means = (gammaln(second) - gammaln(first + second)).sum(axis=0)
        prior = likelihoods.normal(log_shape[None], *likelihoods.SHAPE_PRIOR)
        return np.asarray(
            likelihoods.negbin_records(shape, self._statistics, NUMPY) + means + prior
        )

    def exact_draws(self, count: int, rng: np.random.Generator) -> Array:
        coarse = self._log_shape_posterior(_LOG_SHAPES)
        likely = _LOG_SHAPES[coarse > coarse.max() - 20]
        grid = np.linspace(likely[0] - 0.1, likely[-1] + 0.1, 400)
        fine = self._log_shape_posterior(grid)
        chance = np.exp(fine - fine.max())
        shape = likelihoods.negbin_shape(rng.choice(grid, count, p=chance / chance.sum()), NUMPY)
        means = np.full((len(self.sizes), count), np.inf)
        for _ in range(_MOST_REDRAWS):
            pool, at = np.nonzero(np.isinf(means))
            first = rng.standard_gamma(self.shapes[0, pool])
            drawn = shape[at] * first / rng.standard_gamma(self.sizes[pool] * shape[at] + TAIL)
            kept = drawn < self.ceiling * rng.rayleigh(size=len(drawn))
            means[pool[kept], at[kept]] = drawn[kept]
            if kept.all():
                break
        return self._by_stage(np.where(np.isinf(means), self.ceiling, means))

    def density_data(self) -> tuple[dict[str, Any], Array]:
        prior = {"first": [self._priors.fecundity_shape], "ceiling": [self.ceiling]}
        data = {name: np.array(value) for name, value in prior.items()}
        means = self.shapes[0] / np.maximum(self.sizes, 1)
        return {**self._statistics, **data, "pool": self.pool}, np.log(np.append(1, means))

    def draws(self, theta: Array) -> Array:
        return self._by_stage(np.exp(theta[1:]))

    def _by_stage(self, means: Array) -> Array:
        return means.T[:, None, self.pool] * self.tally.unit
