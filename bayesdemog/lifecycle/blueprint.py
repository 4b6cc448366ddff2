"""The keys of a fit's rates, and where each one goes in the matrices."""

from collections.abc import Mapping
from dataclasses import dataclass
from enum import StrEnum
from urllib.parse import quote

import numpy as np

from bayesdemog.core.arrays import Flags, Index
from bayesdemog.core.errors import InputError
from bayesdemog.lifecycle.cycle import LifeCycle
from bayesdemog.lifecycle.external import Rate
from bayesdemog.lifecycle.reproduction import Recruits


class RateKind(StrEnum):
    """What a fitted rate is. The values are shown to users and saved, so they never change."""

    SURVIVAL = "survival"
    GROWTH = "growth"  # the stage reached, among some targets, given survival
    LEAVING = "leaving"  # whether a survivor moves to another group of stages
    FECUNDITY = "fecundity"  # the mean count
    BREEDING = "breeding"  # whether a parent breeds, where each counts as one
    FLOWERING = "flowering"  # whether a count is above zero, where fecundity is of those that are
    RECRUITMENT = "recruitment"  # recruits per unit counted
    ENTRY = "entry"  # the stage that recruits enter
    RECRUIT_SIZE = "recruit size"  # their class within a size block

    @property
    def vital_rate(self) -> "RateKind | None":
        """The vital rate that it is part of; None if it is the same in every year and site."""
        if self in (RateKind.ENTRY, RateKind.RECRUIT_SIZE):
            return None
        if self in (RateKind.BREEDING, RateKind.FLOWERING):
            return RateKind.FECUNDITY
        return RateKind.GROWTH if self is RateKind.LEAVING else self


VITAL_RATES = tuple(kind.value for kind in RateKind if kind.vital_rate is kind)


@dataclass(frozen=True)
class RateKey:
    """One rate of one block of stages. It names tallies, saved arrays and random streams."""

    kind: RateKind
    block: str  # says which path too, where there are several
    path: int = 0  # of reproduction

    def __str__(self) -> str:
        return f"{self.kind} ({self.block})"


def saved_name(prefix: str, key: object) -> str:
    """The name of an array that belongs to a key, in characters that netCDF allows."""
    return f"{prefix}:{quote(str(key), safe=' ()')}"


@dataclass(frozen=True, eq=False)
class Slot:
    """Where the estimates of one rate, shaped ``(..., outcome, stage)``, belong.

    Attributes
    ----------
    stages
        The life cycle's stage for each of its columns.
    targets, outcomes
        The stages that it leads to, and the outcome that leads to each.
    ranks
        The order of the outcomes, in which a good year favours the higher. Counts have none.
    """

    stages: Index
    targets: Index
    outcomes: Index
    ranks: Index


@dataclass(frozen=True, eq=False)
class Blueprint:
    """All that `assemble` needs beside the estimates."""

    cycle: LifeCycle
    slots: dict[RateKey, Slot]
    open_moves: Flags  # (to, from)
    borrowed: dict[int, int]  # stage: whose survival it takes
    bank_share: float  # of the seeds that recruits come from
    given_counts: list[dict[int, Rate]]  # by path and stage: mean counts that are not estimated
    returns: bool = False  # the estimates count as unseen only those that come back


def given_blueprint(cycle: LifeCycle) -> Blueprint:
    """The blueprint with no estimates. It refuses a life cycle that leaves any rate open."""
    layout, faults = cycle.layout, []
    if any(block.sizes and block.sizes.breaks is None for block in layout.blocks):
        text = "With no census, size classes cannot be cut from the data. Give their breaks."
        raise InputError(text, key=("life_cycle", "stages"))
    if cycle.crossing:
        factor = cycle.crossing.factor
        text = f"The effect of {factor} is estimated from a census, and there is none."
        raise InputError(f"{text} Make each state a stage.", key=("life_cycle", factor))
    moves = np.zeros(layout.possible.shape, bool)
    for stage in np.flatnonzero(layout.followed & ~layout.fatal).tolist():
        name = layout.names[stage]
        if stage not in layout.known_survival:
            faults.append(f'"{name}" has no survival. Give it in known_survival, or in known.')
        elif (to := layout.remaining_move(stage)) is not None:
            moves[to, stage] = True
        else:
            faults.append(
                f'Nothing says where the survivors of "{name}" go. Give the steps that it lasts, '
                f'as in durations={{"{name}": 1}}, or its moves in known_moves or known.'
            )
    if faults:
        text = "With no census, the life cycle must give every rate.\n  " + "\n  ".join(faults)
        raise InputError(text, key=("life_cycle", "stages"))
    counts = [_counts(cycle, at) for at in range(len(cycle.reproduction))]
    return Blueprint(cycle, {}, moves, {}, 0.0, counts)


def _counts(cycle: LifeCycle, at: int) -> dict[int, Rate]:
    path, layout, key = cycle.reproduction[at], cycle.layout, ("life_cycle", "reproduction", at)
    if isinstance(path.into, Recruits):
        text = 'With no census there are no recruits to count. Give into as rates, as in {"'
        raise InputError(f'{text}{layout.names[0]}": 0.1}}.', key=(*key, "into"))
    named = path.parents if path.parents or len(layout.names) > 1 else layout.names
    if isinstance(path.count, Mapping):
        given = path.count
    elif path.count is None and path.when is None and named:
        given = dict.fromkeys(named, 1.0)
    else:
        raise InputError(
            "With no census there are no columns to count offspring in. Give count by stage, as "
            f'in count={{"{layout.names[-1]}": 2.5}}.',
            key=(*key, "count"),
        )
    return {stage: rate for name, rate in given.items() for stage in layout.find(name, "count")}
