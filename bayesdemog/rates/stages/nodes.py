"""A stage's sizes as a few weighted nodes, so that a fit's cost does not grow with its rows."""

from __future__ import annotations

from functools import cache

import numpy as np

from bayesdemog.core.arrays import Array
from bayesdemog.evidence.tally import Tally
from bayesdemog.rates.condensing import distinct, gauss_rule, padded

_LEVELS = (6, 12, 24, 48)
# Means and standard deviations of the slope and curvature of the log density across a class. The
# end classes hold the tails of the size distribution, and may be far from even.
_INNER_SHAPE = np.array([[0.0, 0.0], [0.8, 0.4]])
_END_SHAPE = np.array([[0.0, 0.25], [0.6, 0.5]])
_END_TRUST = 0.15  # so a smooth density is trusted less there
_SHAPE_GRID = np.reshape(np.meshgrid(np.linspace(-4, 4, 41), np.linspace(-4, 4, 25)), (2, -1))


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


@cache
def _legendre(count: int) -> tuple[Array, Array]:
    return np.polynomial.legendre.leggauss(count)
