"""Fitted density dependence in the kernels: a slope for the log odds or the log of every flow."""

import math

import numpy as np
from scipy.special import logit

from bayesdemog.core.arrays import Array
from bayesdemog.core.compiled import kernel
from bayesdemog.pva.engine.environment import Crowding
from bayesdemog.pva.engine.flows import Births, Fates, Indices
from bayesdemog.pva.rates import Rates


class Crowds:
    """The slopes of a batch, for each ``group`` of rows that shares a draw and a site."""

    def __init__(self, crowding: Crowding, pattern: Rates, group: Indices, by_age: bool) -> None:
        ends = [(end.leaving if by_age else end).flat for end in crowding.ends]
        fates, births = Fates.of(ends, pattern), Births.of(ends, pattern)
        limits = np.tile(crowding.limits, (len(crowding.fade), 1))
        span = np.ptp(np.log(limits) if crowding.logarithmic else limits, axis=1)[:, None]
        with np.errstate(all="ignore"):
            linked = logit(fates.survival.mT), logit(fates.moves), np.log(births.young.mT)
            changes = ((np.diff(own, axis=0) / span).swapaxes(0, 1).copy() for own in linked)
            self._slopes = [np.nan_to_num(own, posinf=0, neginf=0) for own in changes]
        self._crowding, self._limits = crowding, limits[group].T.copy()
        self._fade = crowding.fade.ravel()[group]

    def acting_on(self, fates: Fates, births: Births) -> tuple[Fates, Births]:
        survival, moves, young = self._slopes
        return Fates(*fates[:4], survival, moves), Births(*births[:4], young)

    def departures(self, now: Array) -> Array:
        """How far each row is from the centre: within the range seen, and then above it."""
        numbers, (low, centre, high) = 1e-9 + self._crowding.counted @ now, self._limits
        beyond = np.maximum(numbers, low)
        seen = np.minimum(beyond, high)
        if self._crowding.logarithmic:
            within, above = np.log(seen / centre), np.log(beyond / seen)
        else:
            within, above = seen - centre, beyond - seen
        return np.array([within * np.maximum(1 - np.log(beyond / numbers) / self._fade, 0), above])


@kernel
def factor(slopes: Array, group: int, flow: int, within: float, above: float) -> float:
    """The multiplier of a count or of odds."""
    shift = slopes[group, 0, flow] * within + slopes[group, 1, flow] * above
    return math.exp(min(max(shift, -50.0), 50.0)) if abs(shift) > 1e-12 else 1.0


@kernel
def with_odds(chance: float, multiplier: float) -> float:
    """A chance after its odds are multiplied."""
    return chance * multiplier / (1 + chance * (multiplier - 1)) if chance < 1 else chance
