"""The keys of a fit's rates, and where each one goes in the matrices."""

from dataclasses import dataclass
from enum import StrEnum
from urllib.parse import quote

from bayesdemog.core.arrays import Flags, Index
from bayesdemog.lifecycle.cycle import LifeCycle
from bayesdemog.lifecycle.external import Rate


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
