"""States as the product of the stages and one more factor: age, or the previous stage."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayesdemog.core.arguments import refusal
from bayesdemog.core.arrays import Array, Flags, Index
from bayesdemog.lifecycle.layout import MOST_STAGES, StageLayout
from bayesdemog.lifecycle.sizes import AgeClasses
from bayesdemog.matrices.states import JOIN

FACTORS = ("age", "history")
FORMS = ("none", "trend", "additive", "interaction")  # of a factor's effect on a rate


@dataclass(frozen=True, eq=False)
class Crossing:
    """The states that can exist. Offspring are of the first level.

    Attributes
    ----------
    factor, levels
        ``"age"`` or ``"history"``, and the name of each level.
    stage, level
        Of each state.
    onward
        ``(level, stage)``: the level of a survivor one step later.
    unborn
        By stage: seeds and the like, which come before any stage that is followed. They have no
        age and no history.
    ordered
        By stage: it has a place in the order.
    """

    factor: str
    levels: list[str]
    stage: Index
    level: Index
    names: list[str]
    onward: Index
    unborn: Flags
    ordered: Flags

    @classmethod
    def of(cls, layout: StageLayout, age: AgeClasses | None) -> "Crossing":
        """The stages crossed with ``age``, or else with the previous stage."""
        factor, size = "age" if age else "history", len(layout.names)
        unborn = np.cumsum(layout.followed) == 0
        unborn[[layout.index(path.bank) for path in layout.recruits.values() if path.bank]] = True
        born = np.flatnonzero(~unborn)
        if layout.durations or any(block.aged for block in layout.blocks):
            text = "cannot be crossed with stages that have durations or are ages. Use one of them."
            raise refusal(factor, text)
        if not len(born):
            raise refusal(factor, "needs stages whose rates come from a census.")
        if age:
            levels = age.names
            onward = np.minimum(np.arange(1, len(levels) + 1), len(levels) - 1)[:, None] * ~unborn
            exists = np.ones((len(levels), size), bool)
        else:
            levels = ["new", *(f"was {layout.names[j]}" for j in born)]
            onward = np.tile(np.cumsum(~unborn) * ~unborn, (len(levels), 1))
            exists = np.vstack([np.ones(size, bool), layout.possible[:, born].T])
        exists[1:, unborn] = False
        level, stage = np.nonzero(exists)
        if len(stage) > MOST_STAGES:
            raise refusal(factor, f"makes {len(stage):,} states; the most is {MOST_STAGES}.")
        for name in (*layout.names, *levels):
            if JOIN in name:
                raise refusal(factor, f'joins names with "{JOIN}", so rename "{name}".')
        names = [
            layout.names[j] + (JOIN + levels[i]) * (not unborn[j])
            for i, j in zip(level, stage, strict=True)
        ]
        return cls(factor, levels, stage, level, names, onward, unborn, ~layout.unordered)

    @cached_property
    def _allowed(self) -> Flags:
        reached = self.level[:, None] == self.onward[self.level, self.stage]
        return np.asarray(reached | self.unborn[self.stage, None])

    def by_state(self, values: Array) -> Array:
        """From ``(level, ..., stage)`` to ``(..., state)``."""
        return np.moveaxis(values, 0, -2)[..., self.level, self.stage]

    def newborn(self, into: Array) -> Array:
        """As `by_state`, for the stages that offspring enter, which they do at the first level."""
        return np.asarray(into[0][..., self.stage] * (self.level == 0))

    def moves(self, growth: Array) -> Array:
        """From ``(level, ..., to stage, from stage)`` to ``(..., to state, from state)``."""
        moves = np.moveaxis(growth, 0, -3)[..., self.level, self.stage[:, None], self.stage]
        moves *= self._allowed
        return moves
