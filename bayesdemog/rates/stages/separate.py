"""Candidates that give each stage, or each pool of neighbours, a separate rate.

Their maxima are plain counts, and their posteriors are ratios of gamma variables, which can be
drawn exactly. NUTS, effects and detection need their form, which has the same prior.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import gammaln, softmax

from bayesdemog.core.arrays import Array, Flags, Index, moments
from bayesdemog.evidence.tally import Binary, Counts, Moves, Tally
from bayesdemog.inference.averaging import Draws, Maximum
from bayesdemog.inference.sample import EXACT, NUMPY, Data, Run, Sample, Target
from bayesdemog.inference.samplers import sample_from
from bayesdemog.lifecycle.blueprint import RateKind
from bayesdemog.rates import likelihoods
from bayesdemog.rates.candidate import Priors
from bayesdemog.rates.likelihoods import COUNTED, TallyLikelihood, dirichlet, dispersion
from bayesdemog.rates.model import Form, Observed, Parametric
from bayesdemog.rates.stages.curves import pooled_share

_TAIL = 0.5  # with the gamma's shape, makes a negative binomial mean over its shape beta-prime
_CEILING = 4.0  # times the largest count
_MOST_REDRAWS = 50
_LEAST_SHARE = 0.2  # of the prior of a yes or no that each keeps, in a stage with many records
_HALF_FLOOR = 20.0  # the records at which it keeps half of that
_LEAST_MASS = 1 / 3  # of the beta shapes of survival in spells, whose unseen fates barely bound it
_SCATTER_PRIOR = (5.5, 1.5)  # of the log concentration of a cell's moves around the shared ones
_FLAT_STEP = 5.0  # a large step in the log of a rate
_LOG_SHAPES = np.linspace(-10, 16, 261)


@dataclass(frozen=True)
class FreeRates:
    """The `Formula` of separate rates: logs of mean counts, or log odds against a usual outcome.

    Each rate is its ``"base"``, times the exponential of the parameter at its ``"place"`` if it is
    ``"free"``.
    """

    family: str

    def rates(self, theta: Any, data: Data, xp: Any) -> Any:
        logs = self._logs(theta, data, xp)
        if "straying" in data:
            logs = logs + data["straying"] * theta[data["stray_place"]]
        rates = data["base"] * xp.exp(logs)
        return rates if self.family in COUNTED else rates / rates.sum(axis=0)

    def log_prior(self, theta: Any, data: Data, xp: Any, level: Any = 1.0) -> Any:
        logs, mass = self._logs(theta, data, xp), data["mass"]
        rates = data["base"] * xp.exp(logs)
        if self.family not in COUNTED:
            terms = mass * (logs - xp.log(rates.sum(axis=0)))
        elif self.family == "poisson":
            terms = mass * (logs + xp.log(level)) - data["decay"] * rates * level
        else:
            means, shape = rates * level, dispersion(self.family, theta, xp)
            terms = mass * (logs + xp.log(level / shape)) - data["tail"] * xp.log1p(means / shape)
            terms -= (means / data["ceiling"]) ** 2 / 2
        prior = terms.sum(axis=(0, 1))
        if "stretch" in data:
            prior += xp.log1p(data["stretch"] * xp.expit(data["knee"] - theta)).sum(axis=0)
        return prior + likelihoods.normal(theta, data["prior_mean"], data["prior_sd"])

    def _logs(self, theta: Any, data: Data, xp: Any) -> Any:
        if "stretch" in data:  # A rare outcome's left tail is too long for a sampler to cross.
            theta = theta - data["stretch"] * xp.softplus(data["knee"] - theta)
        return data["free"] * theta[data["place"]]


class SeparateModel(Parametric):
    """Beta or Dirichlet rates of fates, or gamma means of Poisson counts.

    Attributes
    ----------
    pool
        For each stage, the position of the rate that it has or shares.
    counts, sizes, shapes
        By pool: the totals, their exposure, and the shapes of their gamma posteriors.
    """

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
        self._pooled = np.flatnonzero(self._members.sum(axis=0)[pool] > 1)
        self.loose = priors.pool_worth is not None and len(self._pooled) > 0

    def _prior_mass(self) -> Array:
        tally, priors = self.tally, self._priors
        if isinstance(tally, Moves):
            steps = np.minimum(tally.distance - tally.distance.min(axis=0), 1e3)
            mass = np.clip(priors.growth_decay**-steps, 1e-9, 1e9) * np.isfinite(tally.distance)
            return np.asarray(priors.growth_mass * mass / mass.sum(axis=0))
        if not isinstance(tally, Binary):
            return np.full(self.counts.shape, priors.fecundity_shape)
        centre = np.full(len(self.sizes), pooled_share(tally))
        # In a block with hardly any deaths, a prior centred on their share would rule them out.
        least = _LEAST_SHARE * self.sizes / (self.sizes + _HALF_FLOOR)
        centre = np.clip(centre, least, 1 - least)
        if tally.rate is RateKind.SURVIVAL and priors.survival_centre is not None:
            centre[:] = priors.survival_centre
        elif tally.expected is not None:
            expected = tally.expected @ self._members / self._members.sum(axis=0)
            centre = np.clip(expected, 1e-9, 1 - 1e-9)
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
            form = self.form("tally")
            density = TallyLikelihood(form.formula).log_posterior
            target = Target(density, {**self._statistics, **form.data}, form.width)
            sample = sample_from(target, form.start, np.eye(len(form.start)), run, rounds=0)
            rates = form.rates(sample.theta)
        return {"rates": self.loosened(rates, sample.theta, run.rng)}, sample

    def form(self, observed: Observed) -> Form:
        """Only the `_free` outcomes have a parameter."""
        mass, pool = self.shapes - self.counts, self.pool
        if observed == "spells" and self.tally.rate is RateKind.SURVIVAL:
            mass = np.maximum(mass, _LEAST_MASS)
        shapes = self.counts if observed == "cells" else self.counts + mass
        free, base, usual = self._free(observed, shapes)
        outcome, at = np.nonzero(free & ~usual)
        informed = (self.sizes[at] > 0) | (self.tally.rate is not RateKind.SURVIVAL)
        entries = tuple(index[np.argsort(~informed, kind="stable")] for index in (outcome, at))
        place = np.full(free.shape, -1)
        place[entries] = np.arange(len(at))
        shape = shapes[entries]
        knee = np.log(base[entries] * (1 if observed == "cells" else np.maximum(1 / shape, 1)))

        family, normals, data = self._further(observed, len(at), base)
        if not len(at) + len(normals):
            normals = [(0.0, 1.0)]  # stands in, so that there is something to sample
        start, sd = np.transpose([*((value, np.inf) for value in knee), *normals])
        if observed != "cells":
            stretch = np.append(np.maximum(1 / shape - 1, 0), np.zeros(len(normals)))
            data |= {"stretch": stretch[:, None], "knee": start[:, None]}
        # The stages of a pool share out its prior.
        share = (free | usual) / np.bincount(pool)
        by_pool = {"free": 1.0 * (place >= 0), "base": np.where(place >= 0, 1, base)}
        by_pool |= {"mass": mass * share, "tail": (mass + _TAIL) * share}
        by_pool["decay"] = (self._priors.fecundity_rate + (self.sizes == 0)) * share
        data |= {name: values[:, pool, None] for name, values in by_pool.items()}
        data |= {"place": place.clip(0)[:, pool], "prior_mean": start[:, None]}
        data["prior_sd"], formula = sd[:, None], FreeRates(family)

        def rates(theta: Array, rng: np.random.Generator | None = None) -> Array:
            return np.moveaxis(formula.rates(theta, data, NUMPY), -1, 0) * self.tally.unit

        k = int(informed.sum()) + (family in ("negbin", "scatter"))
        scale = np.where(np.isinf(sd), _FLAT_STEP, sd)
        return Form(formula, data, self.tally.counts.size, k, start, scale, rates)

    def _free(self, observed: Observed, shapes: Array) -> tuple[Flags, Array, Flags]:
        """By outcome and pool: which vary, their rates or odds, and which the odds are against.

        An outcome that was never seen is too rare for a year's shift to show in, and there are too
        many moves between size classes for spells to judge those that nobody was seen to make.
        """
        sparse = observed == "spells" and isinstance(self.tally, Moves) and self.tally.sized
        free = (self.counts if sparse else shapes) > 0
        if isinstance(self.tally, Counts):
            return free, shapes / np.where(self.sizes > 0, self.sizes, 1), np.zeros_like(free)
        most = shapes.max(axis=0)
        odds = np.divide(shapes, most, out=np.ones(shapes.shape), where=most > 0)
        return free, odds, (np.arange(len(shapes))[:, None] == shapes.argmax(axis=0)) & (most > 0)

    def _further(
        self, observed: Observed, first: int, odds: Array
    ) -> tuple[str, list[tuple[float, float]], dict[str, Any]]:
        """The family, the normal priors of any parameters from ``first`` on, and their data."""
        if isinstance(self.tally, Counts):
            return "poisson", [], {}
        if observed == "cells" and isinstance(self.tally, Moves):
            return "scatter", [_SCATTER_PRIOR], {}
        if observed != "spells" or not self.loose:
            return "multinomial", [], {}
        # Spells have no counts for `loosened`, so each pooled stage strays by a parameter.
        share = (odds[0] / odds.sum(axis=0))[self.pool[self._pooled]]
        straying, place = np.zeros(self.tally.counts.shape), np.zeros(len(self.pool), np.intp)
        straying[0, self._pooled] = (self._priors.pool_worth * share * (1 - share)) ** -0.5
        place[self._pooled] = first + np.arange(len(share))
        data = {"straying": np.minimum(straying, 1)[..., None], "stray_place": place}
        return "multinomial", [(0.0, 1.0)] * len(share), data

    def _best_log_likelihood(self, rates: Array) -> float:
        counted = isinstance(self.tally, Counts)
        likelihood = likelihoods.poisson if counted else likelihoods.multinomial
        return float(likelihood(rates, self._statistics, NUMPY)[0])

    def exact_draws(self, count: int, rng: np.random.Generator) -> Array:
        """Posterior rates of shape ``(draw, outcome, stage)``."""
        shapes = self.shapes[self.shapes > 0][:, None]
        size = (len(shapes), count)
        # On the log scale, since a gamma variable of small shape underflows.
        drawn = np.log(rng.standard_gamma(shapes + 1, size))
        drawn -= rng.standard_exponential(size) / shapes
        logs = np.full((count, *self.shapes.shape), -np.inf)
        logs[:, self.shapes > 0] = drawn.T
        if isinstance(self.tally, Counts):
            exposure = np.where(self.sizes > 0, self.sizes, 1) + self._priors.fecundity_rate
            rates = np.exp(logs) / exposure * self.tally.unit
        else:
            rates = softmax(logs, axis=1)
        return rates[..., self.pool]

    def loosened(self, rates: Array, theta: Array, rng: np.random.Generator) -> Array:
        """Draw each pooled stage's rate around the shared one, given its own counts.

        Neighbours are seldom truly equal, and tying them makes intervals too narrow where the
        difference is real but hard to prove.
        """
        tally, pooled, concentration = self.tally, self._pooled, self._priors.pool_worth
        if concentration is None or not self.loose:
            return rates
        shared, seen = rates[..., pooled], tally.counts[:, pooled]
        if isinstance(tally, Counts):
            records = np.isin(tally.stage, pooled)
            counts = tally.outcome[records]
            mean, variance = moments(counts, tally.weight[records])
            clumping = round(max(variance / mean, 1), 6) if counts.any() else 1
            exposure = tally.exposures[pooled] / tally.unit / clumping
            parted = rng.standard_gamma(concentration + seen / clumping, shared.shape)
            rates[..., pooled] = shared * parted / (concentration + shared * exposure)
        else:
            rates[..., pooled] = dirichlet(concentration * shared + seen, rng)
        return rates


class SeparateNegbinModel(SeparateModel):
    """Negative binomial counts with one shape. Given the shape, the means are conjugate."""

    def __init__(
        self, name: str, tally: Tally, pool: Index, statistics: Data, priors: Priors
    ) -> None:
        super().__init__(name, tally, pool, statistics, priors)
        assert isinstance(tally, Counts)
        self.k += 1
        # A few clumped counts hardly bound their mean from above, so a thin stage would now and
        # then have millions of offspring. This is the scale of a half-normal factor in its prior.
        largest = np.max(np.maximum(tally.outcome, 1) / tally.exposure, initial=1)
        self._ceiling = _CEILING * float(largest)

    def _further(
        self, observed: Observed, first: int, odds: Array
    ) -> tuple[str, list[tuple[float, float]], dict[str, Any]]:
        return "negbin", [likelihoods.SHAPE_PRIOR], {"ceiling": np.array([self._ceiling])}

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
        first, second = self.shapes.T, self.sizes[:, None] * shape + _TAIL
        means = (gammaln(second) - gammaln(first + second)).sum(axis=0)
        prior = likelihoods.normal(log_shape[None], *likelihoods.SHAPE_PRIOR)
        records = likelihoods.negbin_records(shape, self._statistics, NUMPY)
        return np.asarray(records + means + prior)

    def exact_draws(self, count: int, rng: np.random.Generator) -> Array:
        coarse = self._log_shape_posterior(_LOG_SHAPES)
        likely = _LOG_SHAPES[coarse > coarse.max() - 20]
        grid = np.linspace(likely[0] - 0.1, likely[-1] + 0.1, 400)
        drawn = rng.choice(grid, count, p=softmax(self._log_shape_posterior(grid)))
        shape = likelihoods.negbin_shape(drawn, NUMPY)
        means = np.full((len(self.sizes), count), np.inf)
        for _ in range(_MOST_REDRAWS):
            pool, at = np.nonzero(np.isinf(means))
            first = rng.standard_gamma(self.shapes[0, pool])
            drawn = shape[at] * first / rng.standard_gamma(self.sizes[pool] * shape[at] + _TAIL)
            kept = drawn < self._ceiling * rng.rayleigh(size=len(drawn))
            means[pool[kept], at[kept]] = drawn[kept]
            if kept.all():
                break
        means[np.isinf(means)] = self._ceiling
        return means.T[:, None, self.pool] * self.tally.unit
