"""χ² tests of small tables of counts, pooled where counts are few (Pradel et al. 2003)."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.special import chdtrc, chdtri, gammaln

from bayesdemog.core.arrays import Array

_FEWEST = 2  # expected in a cell, for Pearson's χ²
_ENOUGH = 15  # in each row of a test of mixtures


@dataclass(frozen=True)
class ChiSquare:
    """A sum of tests. ``signed`` sums the signed roots of the ``directed`` 2 × 2 ones."""

    statistic: float = 0.0
    df: int = 0
    signed: float = 0.0
    directed: int = 0

    def __add__(self, other: Self) -> "ChiSquare":
        return ChiSquare(*(value + getattr(other, name) for name, value in vars(self).items()))

    @property
    def p(self) -> float:
        return float(chdtrc(self.df, self.statistic)) if self.df else 1.0

    @property
    def z(self) -> float:
        """Standard normal if the tables do not all lean one way."""
        return self.signed / max(self.directed, 1) ** 0.5

    def undirected(self) -> "ChiSquare":
        """What is left when one parameter has taken up their common leaning."""
        return ChiSquare(self.statistic - self.z**2, self.df - bool(self.directed))


def _expected(table: Array) -> Array:
    return np.outer(table.sum(axis=1), table.sum(axis=0)) / max(table.sum(), 1)


def _filled(table: Array) -> Array:
    return table[table.any(axis=1)][:, table.any(axis=0)]


def independence(table: Array, *, ordered: bool = False) -> ChiSquare:
    """Pearson's test, or Fisher's on the same scale. Only neighbours pool if ``ordered``."""
    table = _pooled_ends(table) if ordered else _pooled(_filled(table))
    table = _filled(table)
    if min(table.shape) < 2:
        return ChiSquare()
    expected = _expected(table)
    statistic = float(((table - expected) ** 2 / expected).sum())
    if table.shape != (2, 2):
        return ChiSquare(statistic, (table.shape[0] - 1) * (table.shape[1] - 1))
    if expected.min() < _FEWEST:
        statistic = float(chdtri(1, _fisher(table)))
    return ChiSquare(statistic, 1, math.copysign(statistic**0.5, (table - expected)[0, 0]), 1)


def _pooled_ends(table: Array) -> Array:
    """Fold the last column into its neighbour, and then whichever end has fewer."""
    end = -1
    while table.shape[1] > 2 and _expected(table).min() < _FEWEST:
        folded, table = table[:, end], np.delete(table, end, axis=1)
        table[:, end] += folded
        totals = table.sum(axis=0)
        end = end if totals[0] == totals[-1] else -int(totals[-1] < totals[0])
    return table


def _pooled(table: Array) -> Array:
    """Merge the two thinnest rows or columns, whichever are thinner."""
    while table.size > 4 and min(table.shape) > 1 and _expected(table).min() < _FEWEST:
        rows, columns = table.shape
        thin_row = table.sum(axis=1).min() / columns <= table.sum(axis=0).min() / rows
        if columns == 2 or (rows > 2 and thin_row):
            table = _without_thinnest(table)
        else:
            table = _without_thinnest(table.T).T
    return table


def _without_thinnest(table: Array) -> Array:
    order = table.sum(axis=1).argsort(kind="stable")
    return np.vstack([table[order[:2]].sum(axis=0), table[order[2:]]])


def _fisher(table: Array) -> float:
    """The two-sided P of a 2 × 2 table."""
    (top, bottom), left = table.sum(axis=1), table[:, 0].sum()
    corner = np.arange(max(0, left - bottom), min(top, left) + 1)
    cells = np.stack([corner, top - corner, left - corner, bottom - left + corner])
    logs = -gammaln(cells + 1).sum(axis=0)
    chances = np.exp(logs - logs.max())
    observed = chances[corner == table[0, 0]] * (1 + 1e-7)
    return float(np.clip(chances[chances <= observed].sum() / chances.sum(), 1e-300, 1))


def mixture(mixed: Array, bases: Array) -> ChiSquare:
    """Whether each row of ``mixed`` is a mixture of the rows of ``bases``; nothing if too few."""
    mixed, bases = mixed[mixed.any(axis=1)], bases[bases.any(axis=1)]
    while len(mixed) > 1 and mixed.sum(axis=1).min() < _ENOUGH:
        mixed = _without_thinnest(mixed)
    table = _filled(np.vstack([mixed, bases]))
    if not len(mixed) or not len(bases) or table.sum(axis=1).min() < _ENOUGH:
        return ChiSquare()
    while table.shape[1] > 1 and table.sum(axis=0).min() < _FEWEST * len(table):
        table = _without_thinnest(table.T).T
    if (df := len(mixed) * (table.shape[1] - len(bases))) <= 0:
        return ChiSquare()
    mixed, bases = np.split(table, [len(mixed)])
    shares, chances = np.full((len(mixed), len(bases)), 1 / len(bases)), bases + 0.5
    for _ in range(300):  # the EM algorithm
        chances /= chances.sum(axis=1, keepdims=True)
        fitted = shares @ chances
        ratio = mixed / (fitted + 1e-300)
        shares, chances = shares * (ratio @ chances.T), bases + chances * (shares.T @ ratio)
        shares /= shares.sum(axis=1, keepdims=True)
    chances /= chances.sum(axis=1, keepdims=True)
    expected = np.vstack([shares @ chances, chances]) * table.sum(axis=1, keepdims=True)
    return ChiSquare(float(((table - expected) ** 2 / (expected + 1e-9)).sum()), df)
