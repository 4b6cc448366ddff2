"""A stage's sizes as a few weighted nodes, so that a fit's cost does not grow with its rows."""

from __future__ import annotations

from functools import cache

import numpy as np
from numpy.typing import NDArray

from bayesdemog.lifecycle.tally import Tally

Array = NDArray[np.float64]
_MOST_DISTINCT = 2048
_LEVELS = (6, 12, 24, 48)


def distinct(values: Array, weights: Array) -> tuple[Array, Array]:
    """Each different value with its total weight; very many are merged into narrow bins."""
    values, position = np.unique(values, return_inverse=True)
    weights = np.bincount(position, weights, len(values)).round(9)
    values, weights = values[weights > 0], weights[weights > 0]
    if len(values) > _MOST_DISTINCT:
        bins = ((values - values[0]) / np.ptp(values) * (_MOST_DISTINCT - 1)).astype(np.intp)
        totals, weights = np.bincount(bins, values * weights), np.bincount(bins, weights)
        values, weights = totals[weights > 0] / weights[weights > 0], weights[weights > 0]
    return values, weights


def gauss_rule(values: Array, weights: Array, count: int) -> tuple[Array, Array]:
    """``count`` nodes that share their first ``2 × count − 1`` moments with weighted values.

    This is Gauss quadrature for the empirical distribution, by Lanczos iteration (Golub and
    Welsch 1969).
    """
    if len(values) <= count:
        return values, weights
    centre, total = values.mean(), weights.sum()
    values = values - centre
    basis = np.zeros((count, len(values)))
    vector = np.sqrt(weights / total)
    for i in range(count):
        basis[i] = vector
        vector = values * vector
        for _ in range(2):  # once more, to remove what rounding left
            vector = vector - (basis @ vector) @ basis
        vector /= np.sqrt(vector @ vector) or 1
    nodes, rotation = np.linalg.eigh((basis * values) @ basis.T)
    return np.clip(nodes, values[0], values[-1]) + centre, total * rotation[0] ** 2


class Nodes:
    """The sizes of a tally's stages at rising levels of detail; the last is the sizes themselves."""

    def __init__(self, tally: Tally) -> None:
        assert tally.axis is not None
        self._tally, self._axis = tally, tally.axis
        order = np.argsort(tally.stage.astype(np.int16), kind="stable")
        groups = np.split(order, np.cumsum(np.bincount(tally.stage, None, len(tally.stages)))[:-1])
        self._sizes = [distinct(tally.x[rows], tally.weight[rows]) for rows in groups]
        most = max(len(x) for x, _ in self._sizes)
        self.levels = [*(count for count in _LEVELS if 1.5 * count < most), max(most, 1)]
        self._made: dict[int, tuple[Array, Array]] = {}

    def seen(self, count: int) -> tuple[Array, Array]:
        """Nodes and weights, ``(stage, node)``. Weights add up to 1; an empty class's are even."""
        if count not in self._made:
            rules = [
                gauss_rule(x, w, count) if len(x) else self._even(stage, max(count, _LEVELS[0]))
                for stage, (x, w) in zip(self._tally.stages, self._sizes, strict=True)
            ]
            self._made[count] = _padded(rules)
        return self._made[count]

    def bootstrap(
        self, count: int, unseen: float, draws: int, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """Nodes ``(stage, node)`` and a Bayesian bootstrap of their weights, with a last axis of
        draws, after ``unseen`` more individuals are spread evenly over each class."""
        x, weight = self.seen(count)
        if not self._tally.sized:
            return x, weight[..., None]
        mass = weight * self._tally.individuals[:, None]
        count = min(max(count, _LEVELS[0]), _LEVELS[2])
        even_x, even = _padded([self._even(stage, count) for stage in self._tally.stages])
        even *= np.where(self._tally.individuals > 0, unseen, max(unseen, 1))[:, None]
        mass = np.concatenate([mass, even], axis=1)
        weights = rng.standard_gamma(mass[..., None], (*mass.shape, draws))
        weights += 1e-300 * mass[..., None]
        return np.concatenate([x, even_x], axis=1), weights / weights.sum(axis=1, keepdims=True)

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


def _padded(rules: list[tuple[Array, Array]]) -> tuple[Array, Array]:
    nodes = np.empty((len(rules), max(len(x) for x, _ in rules)))
    weights = np.zeros_like(nodes)
    for i, (x, weight) in enumerate(rules):
        nodes[i] = x[0]
        nodes[i, : len(x)], weights[i, : len(x)] = x, weight / weight.sum()
    return nodes, weights
