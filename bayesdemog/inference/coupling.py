"""Correlations between effects that were sampled apart: two-stage MCMC (Lunn et al. 2013).

Each model brings a pool of draws made under independent standard normal effects. A Gibbs sampler
then picks one draw from each pool, and a correlation matrix, from the joint posterior. The
likelihoods cancel, so they are never evaluated again.
"""

from collections.abc import Sequence
from itertools import combinations

import numpy as np

from bayesdemog.core.arrays import Array

_CHAINS = 64
_TRIES = 8  # draws of a pool that compete at each step
_WARM_UP, _SWEEPS = 150, 50


def correlations(pools: Sequence[Array], count: int, rng: np.random.Generator) -> Array:
    """``(draw, pool, pool)`` under a uniform (LKJ 1) prior, from pools of (draw, level)."""
    size, chains = len(pools), np.arange(_CHAINS)
    squares = [(pool**2).sum(axis=1) for pool in pools]
    picks = np.column_stack([rng.integers(len(pool), size=_CHAINS) for pool in pools])
    effects = np.stack([pool[pick] for pool, pick in zip(pools, picks.T, strict=True)], axis=1)
    scatter = effects @ effects.mT + np.eye(size)
    scale = np.sqrt(np.diagonal(scatter, 0, 1, 2))
    correlation = scatter / scale[:, None] / scale[..., None]
    history = []
    for sweep in range(-_WARM_UP, _SWEEPS if size > 1 else 1):
        precision = _update_correlation(correlation, effects, rng)
        for k, pool in enumerate(pools):
            diagonal = precision[:, k, k, None]
            others = (precision[:, k, None] @ effects)[:, 0] - diagonal * effects[:, k]
            tries = rng.integers(len(pool), size=(_CHAINS, _TRIES))
            tries[:, 0] = picks[:, k]
            agreement = (pool[tries] @ others[..., None])[..., 0]
            odds = (1 - diagonal) / 2 * squares[k][tries] - agreement
            picks[:, k] = tries[chains, (odds + rng.gumbel(size=odds.shape)).argmax(axis=1)]
            effects[:, k] = pool[picks[:, k]]
        if sweep >= 0:
            history.append(correlation.copy())
    drawn = rng.permutation(np.concatenate(history))
    return drawn.take(range(count), axis=0, mode="wrap")


def _update_correlation(correlation: Array, effects: Array, rng: np.random.Generator) -> Array:
    """A Metropolis step for each entry, in place. Returns the inverse."""
    levels, scatter = effects.shape[-1], effects @ effects.mT
    precision = np.linalg.inv(correlation)
    for i, j in combinations(range(correlation.shape[-1]), 2):
        a, b = precision[:, i], precision[:, j]
        # The room that the other entries leave does not depend on this one, so steps are symmetric.
        room = np.sqrt(a[:, i] * b[:, j]) / (a[:, i] * b[:, j] - a[:, j] ** 2)
        change = room * rng.standard_normal(_CHAINS) * rng.choice([1.0, 2.0]) / np.sqrt(levels)
        # The determinant and the inverse after a change of rank two.
        near = 1 + change * a[:, j]
        ratio = near**2 - change**2 * a[:, i] * b[:, j]
        valid = ratio > 1e-9
        ratio = np.where(valid, ratio, 1.0)
        cross = near[:, None, None] * a[:, :, None] * b[:, None]
        same = b[:, j, None, None] * a[:, :, None] * a[:, None]
        same += a[:, i, None, None] * b[:, :, None] * b[:, None]
        step = (change / ratio)[:, None, None] * (change[:, None, None] * same - cross - cross.mT)
        gain = -(levels * np.log(ratio) + (step * scatter).sum(axis=(1, 2))) / 2
        taken = valid & (gain > -rng.standard_exponential(_CHAINS))
        precision += taken[:, None, None] * step
        correlation[:, i, j] = correlation[:, j, i] = correlation[:, i, j] + taken * change
    return precision
