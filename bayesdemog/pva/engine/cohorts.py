"""The ages within stages of fixed duration, for a batch whose rates stay by stage."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bayesdemog.analysis.vital_rates import share
from bayesdemog.core.arrays import Array
from bayesdemog.matrices.durations import Ages
from bayesdemog.pva.engine import kernel
from bayesdemog.pva.engine.environment import Environment
from bayesdemog.pva.engine.flows import Fates
from bayesdemog.pva.engine.rows import Rows
from bayesdemog.pva.inputs.changes import Change
from bayesdemog.pva.inputs.setting import Setting


class Cohorts:
    """Turns numbers by (stage, row) into those by (state, row), and back.

    Unless the ages are kept ``apart``, the states are the stages and nothing is changed.
    """

    def __init__(self, environment: Environment, setting: Setting, rows: Rows) -> None:
        longest, self._disasters = np.zeros(len(setting.weights)), setting.disasters
        self._regulated = bool(setting.densities or environment.crowding)
        if durations := environment.rates.durations:
            # Stationary ages are a published model, which holds while its rates stay the same.
            varies = len(environment.chain.shares) > 1 or setting.disasters or self._regulated
            if varies or durations.stable_ages.any():
                longest = durations.duration.max(axis=(0, 1, 2))
        self._ages, self._rows, self._whole = Ages(longest), rows, setting.demographic
        self.apart, self.states = bool(self._ages.timed.any()), len(self._ages.stage)
        self.stage = self._ages.stage if self.apart else slice(None)
        if self.apart:
            self._typical = environment.rates.averaged(environment.chain.shares)
            self._stable = rows.spread(self._ages.schedule(self._typical.flows)[1][:, 0])

    def ageing(self, fates: Fates, changes: Sequence[Change]) -> Fates:
        """The fates of the states, given those of individuals whose time in a stage is up."""
        ages, (phases, matrices, entries) = self._ages, fates.moves.shape
        each = [self._onward(change) for change in changes]
        draws, _, sites, _ = each[0].shape
        onward = np.repeat(each, matrices // (draws * sites), axis=2).reshape(phases, matrices, -1)
        taken = []  # by state: its entries, among those of `fates` and then one for each state
        for state, stage in enumerate(ages.stage):
            moves = np.arange(fates.start[stage], fates.start[stage + 1], dtype=np.intp)
            leaves = moves[fates.to[moves] != stage]
            taken.append(np.append(entries + state, leaves) if ages.timed[stage] else moves)
        chosen, slopes = np.concatenate(taken), fates.move_slopes
        crowded = slopes.shape[0] > 0
        return Fates(
            np.ascontiguousarray(fates.survival[:, ages.stage]),
            np.concatenate([fates.moves, onward], axis=-1).take(chosen, axis=-1),
            np.cumsum([0, *map(len, taken)]).astype(np.uint32),
            np.append(ages.first[fates.to], ages.older)[chosen].astype(np.uint32),
            fates.survival_slopes.take(ages.stage, axis=-1) if crowded else slopes,
            np.pad(slopes, [(0, 0), (0, 0), (0, self.states)]).take(chosen, -1)
            if crowded
            else slopes,
        )

    def _onward(self, change: Change) -> Array:
        """Those who stay on in their stage, at the mean rates under a change and catastrophes."""
        factors = change.factors
        for disaster in self._disasters:
            effect = disaster.factors.reshape(len(disaster.factors), 1, 1, *factors.shape[-2:]) - 1
            for chance in disaster.chance.T:
                factors = factors * (
                    1 + np.outer(chance, disaster.sites)[:, None, :, None, None] * effect
                )
        mean = replace(change, factors=factors)
        typical = mean.applied(self._typical)[0].flows
        return self._ages.schedule(typical, mean.spared, regulated=self._regulated)[0]

    def summed(self, numbers: Array) -> Array:
        """Numbers (..., state, row) by stage. The states may come twice, one set after another."""
        if not self.apart:
            return numbers
        first = np.add.outer(range(0, numbers.shape[-2], self.states), self._ages.first)
        return np.add.reduceat(numbers, first.ravel(), axis=-2)

    def newborn(self, young: Array) -> Array:
        """Young (sex, 2 × stage, row), each at the first age of its stage."""
        if not self.apart:
            return young
        numbers = np.zeros((len(young), 2 * self.states, young.shape[-1]))
        numbers[:, self._ages.first] = young[:, : len(self._ages.first)]
        return numbers

    def expected(self, numbers: Array) -> Array:
        """Spread over the ages as in a stable population."""
        return numbers[self.stage] * self._stable if self.apart else numbers

    def shared(self, numbers: Array, event: int, among: Array | None = None) -> Array:
        """Individuals at the `expected` ages, or taken evenly from ``among`` some states."""
        if not self.apart:
            return numbers
        if among is None:
            spread = self.expected(numbers)
        else:
            spread = among * share(numbers, self.summed(among))[self.stage]
        if self._whole:  # handing the fractions on keeps both each age's mean and the stage's sum
            carried = np.empty(numbers.shape[1])
            kernel.draw_uniform(carried, self._rows.keys("ages")[: len(carried)], event)
            for state in spread:
                carried += state
                state[:] = np.floor(carried)
                carried -= state
        return spread if among is None else np.minimum(spread, among)
