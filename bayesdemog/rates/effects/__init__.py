"""Year and site effects and covariates, added to any candidate as a shift on its link scale."""

from typing import Any

import numpy as np

from bayesdemog.core.arrays import Array, Index


def at_most(ranks: Index) -> Array:
    """``[i, j]`` is 1 if outcome j is not above outcome i."""
    return (ranks[None, :] <= ranks[:, None]).astype(float)


def shifted_fates(rates: Any, cumulative: Any, odds: Any) -> Any:
    """Chances after the odds of ending above each outcome are multiplied by ``odds``.

    This form of the difference between cumulative chances keeps small ones exact, and zeros zero.
    """
    rest = 1 - odds
    upper = odds + cumulative * rest
    return rates * odds / (upper * (upper - rates * rest))


def shifted(ranks: Index, rates: Array, shift: Array) -> Array:
    """Rates ``(..., outcome, stage)`` after shifts ``(...)``. ``ranks`` is as in `Slot`.

    A shift is added to the log of a mean count, or to every cumulative log odds of a fate. So it
    has one meaning for all the candidates of a rate.
    """
    return shifted_by_stage(ranks, rates, shift[..., None])


def shifted_by_stage(ranks: Index, rates: Array, shift: Array) -> Array:
    """The same after shifts ``(..., stage)``."""
    shift = shift[..., None, :]
    if not len(ranks):
        return rates * np.exp(shift)
    # As `shifted_fates`, but from sums that keep their digits at any shift, and in place.
    odds, order = np.exp(np.clip(shift, -25, 25)), at_most(ranks)
    above, below = (1 - order) @ rates, (1 - order.T) @ rates
    upper, lower = odds * above, odds * (above + rates)
    upper += below + rates
    lower += below
    lower *= upper
    np.multiply(rates, odds, out=upper)
    return np.asarray(np.minimum(np.divide(upper, lower, out=upper), 1, out=upper))


def scaled(ranks: Index, rates: Array, ratio: Array) -> Array:
    """Rates times a ratio, with probabilities made to add up to 1 again."""
    rates = rates * ratio
    return rates / (rates.sum(axis=-2, keepdims=True) + 1e-300) if len(ranks) else rates
