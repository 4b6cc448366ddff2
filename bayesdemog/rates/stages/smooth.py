"""A curve fitted by stage-averaged likelihood (Gross et al. 2006).

The curve gives a rate for each size. A stage's rate is its mean over the sizes seen in the stage,
and the likelihood is that of the stage's counts at that mean.
"""

from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from bayesdemog.core.arrays import Array
from bayesdemog.core.errors import InputError
from bayesdemog.evidence.condensing import distinct, gauss_rule, padded
from bayesdemog.evidence.tally import Counts, Moves, Tally
from bayesdemog.inference.averaging import Draws, Maximum
from bayesdemog.inference.newton import Mode, find_mode
from bayesdemog.inference.sample import NUMPY, TINY, Data, Density, Run, Sample, Target, chunks
from bayesdemog.inference.samplers import sample_near
from bayesdemog.lifecycle.blueprint import RateKind
from bayesdemog.rates import likelihoods
from bayesdemog.rates.candidate import Candidate, Priors
from bayesdemog.rates.likelihoods import TallyLikelihood, dirichlet, dispersion
from bayesdemog.rates.model import Form, Observed, Parametric
from bayesdemog.rates.stages.curves import LOGISTIC_SD

_LEVELS = (6, 12, 24, 48)
# Means and standard deviations of the slope and curvature of the log density across a class. The
# end classes hold the tails of the size distribution, and may be far from even.
_INNER_SHAPE = np.array([[0.0, 0.0], [0.8, 0.4]])
_END_SHAPE = np.array([[0.0, 0.25], [0.6, 0.5]])
_END_TRUST = 0.15  # so a smooth density is trusted less there
_SHAPE_GRID = np.reshape(np.meshgrid(np.linspace(-4, 4, 41), np.linspace(-4, 4, 25)), (2, -1))
_NODE_ERROR = 0.01  # of the log-likelihood
_MOST_RISE = 10.0  # of the mean count, in empty classes above all that were seen
_legendre = cache(np.polynomial.legendre.leggauss)


class Nodes:
    """The sizes of a tally's stages at rising levels of detail; the last is exact."""

    def __init__(self, tally: Tally) -> None:
        assert tally.axis is not None
        self._tally, self._axis = tally, tally.axis
        order = np.argsort(tally.stage.astype(np.int16), kind="stable")
        groups = np.split(order, np.cumsum(np.bincount(tally.stage, None, len(tally.stages)))[:-1])
        self._sizes = [distinct(tally.x[rows], tally.weight[rows]) for rows in groups]
        most = max(len(x) for x, _ in self._sizes)
        self.levels = [*(count for count in _LEVELS if 1.5 * count < most), max(most, 1)]
        self._spans = np.array([self._axis.span(stage) for stage in tally.stages]).T[..., None]
        self._is_end = np.isin(self._spans, self._axis.limits[[0, -1]]).any(axis=0)
        self._made: dict[int, tuple[Array, Array]] = {}
        self._densities: dict[int, tuple[Array, Array, Array]] = {}

    def seen(self, count: int) -> tuple[Array, Array]:
        """Nodes and weights, ``(stage, node)``. Weights add up to 1; an empty class's are even."""
        if count not in self._made:
            rules = [
                gauss_rule(x, w, count) if len(x) else self._even(stage, max(count, _LEVELS[0]))
                for stage, (x, w) in zip(self._tally.stages, self._sizes, strict=True)
            ]
            self._made[count] = padded(rules)
        return self._made[count]

    def bootstrap(
        self, count: int, unseen: float, draws: int, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """Nodes ``(stage, node)``, and a Bayesian bootstrap of their weights along a last axis.

        Beside the individuals measured, each class holds ``unseen`` more, spread by a smooth
        density that is itself drawn given the measured sizes: a mixture of Dirichlet processes
        (Antoniak 1974).
        """
        x, weight = self.seen(count)
        if not self._tally.sized:
            return x, weight[..., None]
        individuals = self._tally.individuals[:, None, None]
        smooth_x, densities, chances = self._smooth(min(max(count, _LEVELS[0]), _LEVELS[2]))
        picked = [np.searchsorted(chance, rng.random(draws) * chance[-1]) for chance in chances]
        smooth = np.stack([d[:, chosen] for d, chosen in zip(densities, picked, strict=True)])
        unseen_mass = unseen * np.where(self._is_end, _END_TRUST, 1)[..., None]
        smooth *= np.where(individuals > 0, unseen_mass, np.maximum(unseen_mass, 1))
        measured = np.broadcast_to(weight[..., None] * individuals, (*x.shape, draws))
        mass = np.concatenate([measured, smooth], axis=1)
        weights = rng.standard_gamma(mass) + 1e-300 * mass
        return np.concatenate([x, smooth_x], axis=1), weights / weights.sum(axis=1, keepdims=True)

    def _smooth(self, count: int) -> tuple[Array, Array, Array]:
        """Nodes over each class, their weights under each of a grid of log-quadratic densities,
        and the cumulative posterior of that grid."""
        if count not in self._densities:
            stages = self._tally.stages
            x, even = padded([self._even(stage, count) for stage in stages])
            seen, share = self.seen(self.levels[0])
            low, high = self._spans
            centre, spread = np.where(self._is_end, _END_SHAPE[:, None], _INNER_SHAPE[:, None])
            shapes = centre[..., None] + spread[..., None] * _SHAPE_GRID

            def log_density(points: Array) -> Array:
                u = (2 * points - low - high) / np.maximum(high - low, 1e-12)
                return np.stack([u, 1.5 * u * u - 0.5], axis=-1) @ shapes

            weights = even[..., None] * np.exp(log_density(x))
            totals = weights.sum(axis=1)
            fit = (share[..., None] * log_density(seen)).sum(axis=1) - np.log(totals)
            posterior = self._tally.individuals[:, None] * fit - (_SHAPE_GRID**2).sum(axis=0) / 2
            chances = np.exp(posterior - posterior.max(axis=1, keepdims=True)).cumsum(axis=1)
            self._densities[count] = x, weights / totals[:, None], chances
        return self._densities[count]

    def _even(self, stage: int, count: int) -> tuple[Array, Array]:
        axis = self._axis
        low, high = axis.span(stage)
        if axis.classes is None:
            return np.array([(low + high) / 2]), np.ones(1)
        if axis.whole:  # a class of 2 to 5 rosettes holds no plant of 2.5
            first, last = axis.size(np.array([low, high]))
            top = high >= axis.limits[-1]
            if last - first < 200:
                sizes = np.arange(np.ceil(first - 1e-6), last + (1e-6 if top else -1e-6))
                if len(sizes):
                    widths = axis.x(sizes, sizes + 1) - axis.x(sizes, sizes)
                    return gauss_rule(axis.x(sizes, sizes), widths, count)
        x, weight = _legendre(count)
        return low + (high - low) * (x + 1) / 2, weight


@dataclass(frozen=True)
class Curve:
    """The `Formula` of a curve."""

    candidate: Candidate
    layout: tuple[tuple[str, int | None], ...]  # each parameter's name, and its length if a vector
    family: str

    def unpack(self, theta: Any) -> dict[str, Any]:
        named, at = {}, 0
        for name, length in self.layout:
            named[name] = theta[at] if length is None else theta[at : at + length]
            at += length or 1
        return named

    def rates(self, theta: Any, data: Data, xp: Any) -> Any:
        """Stage means of shape ``(outcome, stage, parameter set)``."""
        candidate, p = self.candidate, self.unpack(theta)
        x, weight = data["x"], data["node_weight"]
        if candidate.rate == "fecundity":
            return (weight * candidate.formula(p, x, xp)).sum(axis=1)[None]
        if candidate.rate == "survival":
            logit = candidate.formula(p, x, xp)
            sides = [(weight * xp.expit(side)).sum(axis=1)[None] for side in (logit, -logit)]
            return xp.concatenate(sides, axis=0)
        # Each limit is reached through the tail that lies away from the stage, so that the
        # chance of a long move is not the difference of two numbers near 1.
        z = data["side"][:, :, None] * candidate.formula(p, x, data["cut"], xp)
        tail = xp.ndtr(z) if candidate.family == "normal" else xp.expit(LOGISTIC_SD * z)
        tail = data["side"] * (weight * tail).sum(axis=2)
        edge = xp.zeros_like(tail[:1])
        tail = xp.concatenate([edge, tail, edge], axis=0)
        moves = data["open"] * (xp.maximum(tail[1:] - tail[:-1] + data["home"], 0.0) + TINY**0.5)
        return moves / moves.sum(axis=0)

    def log_prior(self, theta: Any, data: Data, xp: Any, level: Any = 1.0) -> Any:
        return likelihoods.normal(theta, data["prior_mean"], data["prior_sd"])


class SmoothModel(Parametric):
    """A stage-averaged curve."""

    def __init__(
        self, candidate: Candidate, tally: Tally, nodes: Nodes, statistics: Data, priors: Priors
    ) -> None:
        super().__init__(candidate.name, tally)
        given = candidate._priors(tally)
        named = {name: (mean, sd * priors.curve_width) for name, (mean, sd) in given.items()}
        family = str(candidate.family) if candidate.rate == "fecundity" else "multinomial"
        if family == "negbin":
            named.pop("log_shape", None)  # it must come last
            named["log_shape"] = likelihoods.SHAPE_PRIOR
        layout = tuple((name, np.size(m) if np.ndim(m) else None) for name, (m, _) in named.items())
        self.k, self.nodes = sum(length or 1 for _, length in layout), nodes
        if priors.stray is not None and candidate.rate == "growth":
            named["log_worth"], family = priors.stray, "stray"
        self.curve = Curve(candidate, layout, family)
        self._likelihood, self.loose = TallyLikelihood(self.curve), family == "stray"
        self._unseen = priors.unseen_parents if isinstance(tally, Counts) else priors.unseen_sizes
        self._data = {**statistics, **self.set_priors(named, priors.curves.get(self.name, {}))}
        self._data |= _growth_data(tally) if isinstance(tally, Moves) else {}

    def form(self, observed: Observed) -> Form:
        """For spells it is the curve alone, without the parameter of how far moves stray."""
        mode, level, _ = self.find_mode(posterior=True)
        target = self.target(self.curve.rates, level)
        kept = slice(self.k if observed == "spells" else None)
        data = {**target.data, **{n: self._data[n][kept] for n in ("prior_mean", "prior_sd")}}

        def rates(theta: Array, rng: np.random.Generator | None = None) -> Array:
            if rng is not None:
                return self.draws(theta, level, rng)
            return self._bounded(np.moveaxis(target(theta), -1, 0))

        steps = mode.theta[kept], self.prior_sd[kept]
        return Form(self.curve, data, target.width, self.k, *steps, rates)

    def target(self, formula: Density, level: int) -> Target:
        """A formula with the curve's data, at ``level`` nodes a stage."""
        x, weight = self.nodes.seen(level)
        return Target(formula, self._data_at(x, weight[..., None]), x.size * len(self.tally.counts))

    def maximise(self) -> Maximum:
        try:
            mode, _, exact = self.find_mode(posterior=False)
        except (ArithmeticError, AttributeError, LookupError, TypeError, ValueError) as error:
            raise InputError(
                f'The formula of candidate "{self.name}" failed with {error!r}. It must use its '
                "declared parameters and the functions of xp, and work on arrays."
            ) from error
        return Maximum(mode.theta, exact, mode.converged)

    def find_mode(self, *, posterior: bool) -> tuple[Mode, int, float]:
        """Return the mode, the quadrature nodes that a stage needs, and the exact log density."""
        formula = self._likelihood.log_posterior if posterior else self._likelihood.log_likelihood
        size = None if posterior else self.k
        theta, scale = self.prior_mean[:size], self.prior_sd[:size]
        *levels, finest = self.nodes.levels
        # A hinge can have a false mode, of the right density, where its kink meets a node.
        # Fecundity curves are cheap enough to end on the sizes themselves.
        to_finest = self.tally.rate is RateKind.FECUNDITY and not posterior
        for level in [*(levels[:1] if to_finest else levels), finest]:
            mode = find_mode(self.target(formula, level), theta, scale)
            theta = mode.theta
            exact = float(self.target(formula, finest)(theta[:, None])[0])
            if abs(exact - mode.log_density) < _NODE_ERROR and not to_finest:
                break
        return mode, level, exact

    def sample(self, run: Run) -> tuple[Draws, Sample]:
        mode, level, _ = self.find_mode(posterior=True)
        target = self.target(self._likelihood.log_posterior, level)
        sample = sample_near(target, mode, self.prior_sd, run)
        rates = self.draws(sample.theta, level, run.rng)
        return {"rates": self.loosened(rates, sample.theta, run.rng)}, sample

    def loosened(self, rates: Array, theta: Array, rng: np.random.Generator) -> Array:
        if not self.loose:
            return rates
        mass = dispersion("stray", theta, NUMPY)[:, None, None] * rates + self.tally.counts
        return np.moveaxis(dirichlet(np.moveaxis(mass, 0, -1), rng, axis=0), -1, 0)

    def point(self, theta: Array) -> Array:
        rates = self.target(self.curve.rates, self.nodes.levels[-1])
        return self._bounded(rates(theta[:, None])[..., 0])

    def draws(self, theta: Array, level: int, rng: np.random.Generator) -> Array:
        """The curve's stage rates ``(draw, outcome, stage)``, allowing for sizes not seen."""
        pieces = []
        for part in chunks(theta.shape[1], 2 * self.target(self.curve.rates, level).width):
            columns = theta[:, part]
            data = self._data_at(*self.nodes.bootstrap(level, self._unseen, columns.shape[1], rng))
            with np.errstate(all="ignore"):
                pieces.append(self.curve.rates(columns, data, NUMPY))
        return self._bounded(np.moveaxis(np.concatenate(pieces, axis=-1), -1, 0))

    def _bounded(self, rates: Array) -> Array:
        """In the rate's unit, and with no count extrapolated far above those of the stages seen."""
        seen = self.tally.individuals > 0
        if isinstance(self.tally, Counts) and seen.any() and not seen.all():
            beyond = np.arange(len(seen)) > np.flatnonzero(seen)[-1]
            most = rates[..., seen].max(axis=-1, keepdims=True) * np.where(beyond, _MOST_RISE, 1)
            rates = np.fmin(rates, most)
        return rates * self.tally.unit

    def _data_at(self, x: Array, weight: Array) -> Data:
        assert self.tally.axis is not None
        x = self.tally.axis.relative_size(x) if self.curve.candidate.relative_size else x
        return {**self._data, "x": x[..., None], "node_weight": weight}


def _growth_data(tally: Moves) -> dict[str, Array]:
    assert tally.axis is not None
    middle = np.array([np.mean(tally.axis.span(stage)) for stage in tally.stages])
    home = np.searchsorted(tally.cuts, middle)
    return {
        "cut": tally.cuts[:, None, None, None],
        "side": np.where(tally.cuts[:, None] < middle, 1.0, -1.0)[..., None],
        "home": (np.arange(len(tally.targets))[:, None] == home).astype(float)[..., None],
        "open": np.isfinite(tally.distance).astype(float)[..., None],
    }
