"""Residuals of classes around a regression, which allow for a curve of the wrong shape."""

from itertools import pairwise

import numpy as np

from bayesdemog.core.arrays import Array, Index
from bayesdemog.evidence.tally import Counts, Tally
from bayesdemog.inference.ops import NUMPY
from bayesdemog.rates.likelihoods import dirichlet, dirichlet_multinomial

_BANDS = 8
_GRID = np.linspace(-4, 4, 41)  # of the log of the worth, in standard deviations of its prior
_UNRIVALLED = 1.0  # less log worth than a curve of stages has, which must also beat plain counts
_MOST_STRETCH = 2.0
_LEAST_KEPT = 1e-6  # of a chance, so that no move closes


def stray(rates: Array, tally: Tally, prior: tuple[float, float], rng: np.random.Generator) -> None:
    """Let draws ``(draw, outcome, stage)`` stray, in place. ``prior`` is of the log worth.

    This allows for a curve of the wrong shape. Neighbouring classes are joined in bands, since a
    misfit is smooth and fine classes hold few. Each band's rates are drawn around the curve's given
    its counts, and the classes in it are scaled to match. How many individuals the curve is worth
    against those counts is estimated.
    """
    if not tally.n:
        return
    columns, rows = _bands(tally.individuals), _bands(tally.counts.sum(axis=1))
    n = np.add.reduceat(tally.individuals, columns[:-1])
    counts = np.add.reduceat(np.add.reduceat(tally.counts, rows[:-1]), columns[:-1], axis=1)
    band = np.repeat(np.arange(len(n)), np.diff(columns))
    shares = np.eye(len(n))[band] * (tally.individuals / n[band])[:, None]
    curve = np.add.reduceat(rates @ shares, rows[:-1], axis=1) / tally.unit + 1e-100
    log_worths = prior[0] - _UNRIVALLED + prior[1] * _GRID
    centre, worths = curve.mean(axis=0), np.exp(np.minimum(log_worths, 18))

    if isinstance(tally, Counts):
        # In units in which one count is a gamma variable of shape 1.
        mean = centre[0, band[tally.stage]]
        shape = (tally.n + 1) / (tally.weight @ (tally.outcome / mean - 1) ** 2 + 1)
        variance = (1 / n[:, None] + 1 / worths) / shape
        misfit = np.log(counts / n / centre).T
        fit = -(misfit**2 / variance + np.log(variance)).sum(axis=0) / 2
    else:
        outcome, stage = np.nonzero(counts)
        data = {"outcome": outcome, "stage": stage, "counts": counts[outcome, stage, None]}
        data |= {"individuals": n[:, None], "constant": np.zeros(1)}
        fit = dirichlet_multinomial(centre[..., None], worths, data, NUMPY)
    chance = np.exp(fit - _GRID**2 / 2 - (fit - _GRID**2 / 2).max())
    worth = rng.choice(worths, (len(rates), 1, 1), p=chance / chance.sum())

    # The curve was fitted as if nothing strayed, so it is less sure than its draws say.
    stretch = np.minimum(np.sqrt(1 + n / worth), _MOST_STRETCH)
    doubted = np.maximum(centre + stretch * (curve - centre), curve / 4)
    if isinstance(tally, Counts):
        mass = shape * (worth + n)
        drawn = (worth * doubted + counts) / (worth + n) * rng.standard_gamma(mass) / mass
    else:
        drawn = np.maximum(dirichlet(worth * doubted + counts, rng), _LEAST_KEPT * curve)
    factors = np.repeat(drawn / curve, np.diff(rows), axis=1)
    for at, (first, last) in enumerate(pairwise(columns)):
        rates[..., first:last] *= factors[..., at, None]
    if not isinstance(tally, Counts):
        rates /= rates.sum(axis=1, keepdims=True)


def _bands(counts: Array) -> Index:
    """The limits of runs of classes that hold about equal counts, and none of which is empty."""
    held = np.flatnonzero(counts > 0)
    if len(held) > _BANDS:
        middle = (np.cumsum(counts) - counts / 2)[held] / counts.sum()
        held = held[np.diff((middle * _BANDS).astype(int), prepend=-1) > 0]
    return np.concatenate([[0], held[1:], [len(counts)]])
