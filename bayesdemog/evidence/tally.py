"""The data of one vital rate in one block of stages, and the axis along which its curves run."""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import NDArray

from bayesdemog.core.arrays import Array, Flags, Index, moments
from bayesdemog.lifecycle.blueprint import RateKey, RateKind, Slot
from bayesdemog.lifecycle.cycle import LifeCycle
from bayesdemog.lifecycle.layout import Block
from bayesdemog.lifecycle.sizes import SizeClasses
from bayesdemog.tables.values import are_whole

_NONE = np.zeros(0, np.intp)


@dataclass(frozen=True)
class States:
    """Stage and size in each row; −1 and NaN where there is none. ``weight`` is its individuals."""

    stage: Index
    size: Array
    weight: Array

    def inside(self, block: Block) -> Flags:
        """The rows that are in a stage of a block."""
        return (self.stage >= block.stages[0]) & (self.stage <= block.stages[-1])


@dataclass(frozen=True)
class Axis:
    """``x = (scaled size − centre) / spread``; for named stages, the rank in place of size."""

    classes: SizeClasses | None
    first: int  # index of the block's first stage
    centre: float
    spread: float
    limits: Array  # (class + 1,) in x; open ends stop at the observed extremes
    zero: float = 0.0  # stands in for a size of 0 on the log scale
    whole: bool = False  # sizes are counts, such as rosettes

    def x(self, stage: NDArray[Any], size: Array) -> Array:
        """Positions of individuals, or of limits between stages."""
        if self.classes is None:
            return (stage - self.centre) / self.spread
        scaled = self.classes._to_scale(np.where(size == 0, self.zero, size))
        return (scaled - self.centre) / self.spread

    def size(self, x: Array) -> Array:
        """The inverse of `x`."""
        scaled = self.centre + self.spread * x
        return scaled - self.first + 1 if self.classes is None else self.classes._from_scale(scaled)

    def relative_size(self, x: Array) -> Array:
        """Size as measured, over the size at the centre; x itself where that has no meaning."""
        if self.classes is not None and self.classes.scale == "linear":
            return x + 1
        return self.size(x) / self.size(np.zeros(1))

    def span(self, stage: int) -> tuple[float, float]:
        """The stretch of x that a stage covers."""
        return self.limits[stage - self.first], self.limits[stage - self.first + 1]


def make_axis(block: Block, start: States, end: States) -> Axis:
    """Standardise on the sizes at the start of all intervals."""
    first, classes = int(block.stages[0]), block.sizes
    if classes is None:
        centre, spread = float(block.stages.mean()), float(block.stages.std()) or 1.0
        limits = (np.arange(first, block.stages[-1] + 2) - 0.5 - centre) / spread
        return Axis(None, first, centre, spread, limits)
    began, ended = start.inside(block), end.inside(block)
    starts, ends = start.size[began], end.size[ended]
    weight = start.weight[began] if len(starts) else end.weight[ended]
    seen = np.concatenate([starts, ends])
    breaks = np.asarray(classes.breaks)
    whole, zero = are_whole(seen), 0.0
    if classes.scale == "log":
        zero = seen[seen > 0].min(initial=min(breaks[1], max(seen.max(), 1))) / 2
    seen = classes._to_scale(np.where(seen == 0, zero, seen))
    scaled = seen[: len(starts) or None]
    # Rounded, so that the order of the rows cannot change the last digit.
    centre, variance = moments(scaled, weight)
    centre, spread = (float(f"{v:.9g}") for v in (centre, np.sqrt(variance)))
    inner, outer = classes._to_scale(breaks[1:-1]), classes._to_scale(breaks[[0, -1]])
    low, high = seen.min(), seen.max()
    width = float(np.median(np.diff(inner))) if len(inner) > 1 else max(spread, 0.5)
    spread = spread if spread > 1e-6 * width else width
    if len(inner):  # an end class that nobody was in is given the usual width
        low = low if low < inner[0] else max(inner[0] - width, outer[0])
        high = high if high > inner[-1] else min(inner[-1] + width, outer[1])
    limits = (np.array([low, *inner, high]) - centre) / spread
    return Axis(classes, first, centre, spread, limits, zero, whole)


@dataclass(frozen=True, eq=False, kw_only=True)
class Tally:
    """The records of one rate. Its estimates have the shape ``(..., outcome, stage)``."""

    rate: RateKind
    block: str
    path: int = 0  # of reproduction
    stages: Index  # in the life cycle; recruitment has the single stage 0
    names: tuple[str, ...]
    ordered: Flags  # by stage: has neighbours
    axis: Axis | None

    row: Index  # per record: its row of census.transitions, which gives site and time
    stage: Index  # per record: position in `stages`
    x: Array
    outcome: Array
    weight: Array
    unit: float = 1.0  # the rate is this many times the mean outcome

    PER_RECORD: ClassVar[tuple[str, ...]] = ("row", "stage", "x", "outcome", "weight")

    @property
    def key(self) -> RateKey:
        return RateKey(self.rate, self.block, self.path)

    @property
    def label(self) -> str:
        """The rate in words."""
        return f"{self.rate} in {self.block}"

    def slot(self, unordered: Flags) -> Slot:
        """Where its estimates belong, given the life cycle's unordered stages."""
        return Slot(self.stages, _NONE, _NONE, _NONE)

    @property
    def exposures(self) -> Array:
        """What each stage's counts are divided by to give its rates."""
        return self.individuals

    @property
    def plain_rates(self) -> Array:
        """Counts over sample sizes; zero where there are none."""
        return self.counts / np.where(self.exposures > 0, self.exposures, 1) * self.unit

    @property
    def sized(self) -> bool:
        return self.axis is not None and self.axis.classes is not None

    @cached_property
    def individuals(self) -> Array:
        """Sample size of each stage."""
        return _sums(self.stage, self.weight, len(self.stages))

    @property
    def n(self) -> float:
        """The sample size of AICc."""
        return float(self.individuals.sum())

    @cached_property
    def counts(self) -> Array:
        """Totals of shape ``(outcome, stage)``."""
        return self.totals(self.stage, len(self.stages))

    def totals(self, group: Index, groups: int) -> Array:
        """Counts ``(outcome, group)``, given the group of each record."""
        return _sums(group, self.weight * self.outcome, groups)[None]

    def by_cell(self, cell: Index, cells: int) -> tuple[Array, Array]:
        """Counts ``(cell, outcome, stage)``, and individuals or exposure ``(cell, 1, stage)``."""
        stages = len(self.stages)
        group = cell * stages + self.stage
        counts = self.totals(group, cells * stages).reshape(-1, cells, stages).swapaxes(0, 1).copy()
        if not isinstance(self, Counts):
            return counts, counts.sum(axis=1, keepdims=True)
        return counts, _sums(group, self.weight * self.exposure, counts.size).reshape(counts.shape)

    def take(self, records: Flags | Index) -> Self:
        """The tally of some of the records."""
        at = np.flatnonzero(records) if records.dtype == bool else records  # quicker than a mask
        return replace(self, **{name: getattr(self, name)[at] for name in self.PER_RECORD})

    def as_kind[T: Tally](self, kind: type[T], **changes: Any) -> T:
        """The same records as another kind of tally, with the fields that both have."""
        shared = {field.name for field in fields(self)} & {field.name for field in fields(kind)}
        return kind(**{name: getattr(self, name) for name in shared} | changes)

    def as_binary(self, rate: RateKind, outcome: Array | Flags, **changes: Any) -> Binary:
        """The same records with a yes or no for each."""
        yes = np.asarray(outcome, float)
        return self.as_kind(Binary, rate=rate, outcome=yes, unit=1.0, **changes)


def _sums(group: Index, values: Array, groups: int) -> Array:
    # Rounded, so that the order of the rows cannot change the last digit.
    return np.bincount(group, values, groups).astype(float).round(6)


@dataclass(frozen=True, eq=False, kw_only=True)
class Binary(Tally):
    """Survival; leaving a size block; or breeding, where each parent counts as one.

    ``outcome`` is the chance of yes: 1, 0 or a share. The outcomes of its estimates are yes and no.
    """

    targets: tuple[Index, Index] | None = None  # for leaving: the stages that yes and no lead to
    expected: Array | None = None  # for leaving: the prior chance of yes, by stage
    direction: int = 0  # for leaving: +1 to later stages, −1 to earlier ones

    def totals(self, group: Index, groups: int) -> Array:
        yes = super().totals(group, groups)[0]
        return np.stack([yes, np.maximum(_sums(group, self.weight, groups) - yes, 0)])

    def slot(self, unordered: Flags) -> Slot:
        yes, no = self.targets or (_NONE, _NONE)
        outcomes = np.repeat([0, 1], [len(yes), len(no)])
        return Slot(self.stages, np.append(yes, no), outcomes, np.array([1, 0]))


@dataclass(frozen=True, eq=False, kw_only=True)
class Moves(Tally):
    """Growth given survival, or the stage that recruits enter. ``outcome`` indexes ``targets``."""

    targets: Index  # the destination stages
    distance: Array  # (target, stage): steps for the prior; inf for a move with no prior mass
    cuts: Array  # (target − 1,) limits between destinations, in x if `same_measure`
    same_measure: bool = False  # destinations are classes of the size that the stages are cut from
    x_next: Array  # per record: the size reached if `same_measure`, else NaN

    PER_RECORD = (*Tally.PER_RECORD, "x_next")

    def totals(self, group: Index, groups: int) -> Array:
        entry, outcomes = self.outcome.astype(np.intp) * groups + group, len(self.targets)
        return _sums(entry, self.weight, outcomes * groups).reshape(outcomes, groups)

    def slot(self, unordered: Flags) -> Slot:
        ranks = self.targets - len(unordered) * unordered[self.targets]  # the unordered are lowest
        return Slot(self.stages, self.targets, np.arange(len(self.targets)), ranks)


@dataclass(frozen=True, eq=False, kw_only=True)
class Counts(Tally):
    """Offspring of individuals, or recruits of a site and year. It has one outcome, the mean.

    A record's expected ``outcome`` is ``exposure × mean``, and the rate is ``unit × mean``.
    """

    exposure: Array

    PER_RECORD = (*Tally.PER_RECORD, "exposure")

    @cached_property
    def exposures(self) -> Array:
        return _sums(self.stage, self.weight * self.exposure, len(self.stages))


def places_among(cycle: LifeCycle, stages: Index, stage: Index) -> Index:
    """The position in ``stages`` of each row's stage; -1 for any other stage, and for none."""
    places = np.full(len(cycle.layout.names) + 1, -1)  # the last is for NO_STAGE
    places[stages] = np.arange(len(stages))
    return places[stage]


def tally_fields(
    cycle: LifeCycle, axis: Axis, stages: Index, state: States, rows: Flags
) -> dict[str, Any]:
    """The fields that say who a tally is of: those of ``rows`` that are in one of ``stages``."""
    places = places_among(cycle, stages, state.stage)
    picked = np.flatnonzero(rows & (places >= 0))
    return {
        "stages": stages,
        "names": tuple(cycle.layout.names[j] for j in stages),
        "ordered": ~cycle.layout.unordered[stages],
        "axis": axis,
        "row": picked,
        "stage": places[picked],
        "x": axis.x(state.stage[picked], state.size[picked]),
    }
