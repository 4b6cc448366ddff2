"""Tallies recast so that whatever depends on size can be a regression on individuals."""

from dataclasses import dataclass, replace

import numpy as np

from bayesdemog.core.arrays import Array, Flags
from bayesdemog.evidence.census.moves import MOVE_DECAY
from bayesdemog.evidence.tally import Axis, Counts, Moves, States, Tally
from bayesdemog.lifecycle.blueprint import RateKind
from bayesdemog.lifecycle.cycle import LifeCycle
from bayesdemog.lifecycle.layout import Block

Home = tuple[Block, Axis]
_RESOLUTIONS = (10, 5, 2, 1, 0.5, 0.25, 0.2, 0.1, 0.05, 0.01)


@dataclass(frozen=True, eq=False, kw_only=True)
class NextSizes(Moves):
    """The sizes reached in one block. ``x_next``, ``cuts`` and ``ends`` are all on one axis."""

    ends: tuple[float, float]  # the range that the classes stand for; beyond it is eviction
    landing: Axis  # that axis
    resolution: float  # the step to which sizes were rounded, or 0


def is_regressed(tally: Tally) -> bool:
    """Whether a continuous fit makes a regression of it."""
    return isinstance(tally, NextSizes) or (tally.sized and not isinstance(tally, Moves))


def opened(distance: Array, cycle: LifeCycle) -> Array:
    """Let a stage that can reach one class of a size block reach any that is not impossible."""
    distance = distance.copy()
    for block in cycle.layout.blocks:
        if block.sizes:
            steps = distance[block.stages]
            finite = np.isfinite(steps)
            furthest = np.where(finite, steps, -np.inf).max(axis=0) + 1
            added = ~finite & finite.any(axis=0) & cycle.layout.possible[block.stages]
            distance[block.stages] = np.where(added, furthest, steps)
    return distance


def recast(tally: Tally, homes: list[Home], end: States) -> list[Tally]:
    """Tallies whose estimates multiply to that of ``tally``, given every interval's end state."""
    if isinstance(tally, Counts) and tally.sized:
        some = tally.outcome > 0
        return [tally.take(some), tally.as_binary(RateKind.FLOWERING, some)]
    if not isinstance(tally, Moves):
        return [tally]
    reached = [home for home in homes if np.isin(home[0].stages, tally.targets).any()]
    if tally.sized:
        return [_next_sizes(tally, reached[0], end.size[tally.row]) if reached else tally]
    tallies: list[Tally] = []
    for home in reached:
        inside = np.isin(tally.targets, home[0].stages)
        tallies += _leaving(tally, inside, home[0].label)
        for j in np.flatnonzero(np.isfinite(tally.distance[inside]).sum(axis=0) > 1):
            part = _part(tally, inside, np.arange(len(tally.stages)) == j)
            part = replace(part, block=f"{tally.names[j]} to {home[0].label}")
            tallies.append(_next_sizes(part, home, end.size[part.row]))
        tally = _part(tally, ~inside, np.isfinite(tally.distance[~inside]).any(axis=0))
    return tallies + [tally] * bool((np.isfinite(tally.distance).sum(axis=0) > 1).any())


def recast_entry(entry: Moves, homes: list[Home], size: Array) -> list[Tally]:
    """Recruits enter a named stage or a block, for which its first class stands; then a size."""
    tallies: list[Tally] = []
    stands_for, entered = entry.targets.copy(), entry.outcome.astype(np.intp)
    for block, axis in homes:
        if (inside := np.isin(entry.targets, block.stages)).sum() > 1:
            part = _part(entry, inside, np.ones(1, bool))
            label = block.label if entry.block == "recruits" else f"{block.label}, {entry.block}"
            part = replace(part, rate=RateKind.RECRUIT_SIZE, block=label)
            tallies.append(_next_sizes(part, (block, axis), size[inside[entered]]))
            stands_for[inside] = part.targets[0]
    targets, place = np.unique(stands_for, return_inverse=True)
    groups = replace(
        entry,
        targets=targets,
        outcome=place[entered].astype(float),
        distance=np.zeros((len(targets), 1)),
        cuts=np.zeros(len(targets) - 1),
    )
    return [groups, *tallies]


def _part(tally: Moves, targets: Flags, sources: Flags) -> Moves:
    """The moves from some stages to some targets."""
    part = tally.take(targets[tally.outcome.astype(np.intp)] & sources[tally.stage])
    return replace(
        part,
        stages=tally.stages[sources],
        names=tuple(name for name, used in zip(tally.names, sources, strict=True) if used),
        ordered=tally.ordered[sources],
        stage=np.cumsum(sources)[part.stage] - 1,
        targets=tally.targets[targets],
        outcome=np.cumsum(targets, dtype=float)[part.outcome.astype(np.intp)] - 1,
        distance=tally.distance[np.ix_(targets, sources)],
        cuts=tally.cuts[np.flatnonzero(targets)[:-1]],
    )


def _leaving(tally: Moves, inside: Flags, label: str) -> list[Tally]:
    """Whether survivors of named stages enter a size block, where they have a choice."""
    mass = MOVE_DECAY ** -np.minimum(tally.distance, 5) * np.isfinite(tally.distance)
    yes, no = mass[inside].max(axis=0), mass[~inside].sum(axis=0)
    if not (free := (yes > 0) & (no > 0)).any():
        return []
    part = _part(tally, np.ones_like(inside), free)
    leaves = part.as_binary(
        RateKind.LEAVING,
        inside[part.outcome.astype(np.intp)],
        block=f"{tally.block} to {label}",
        targets=(tally.targets[inside], tally.targets[~inside]),
        expected=yes[free] / (yes + no)[free],
    )
    return [leaves]


def _resolution(size: Array, whole: bool) -> float:
    """The step to which nearly all sizes were rounded, or 0."""
    for step in _RESOLUTIONS if len(size) >= 20 else ():
        if (np.abs(size / step - np.round(size / step)) < 1e-6).mean() >= 0.9:
            return step
    return float(whole)


def _next_sizes(tally: Moves, home: Home, size: Array) -> NextSizes:
    block, block_axis = home
    axis = tally.axis if tally.same_measure else block_axis
    assert axis is not None and block.sizes is not None
    limits = np.asarray(block.sizes.breaks)[tally.targets[1:] - block.stages[0]]
    ends = block_axis.size(block_axis.limits[[0, -1]])
    if step := _resolution(size, block_axis.whole):  # to the nearest 1, a size of 10 is 9.5 to 10.5
        limits = (np.ceil(limits / step - 1e-6) - 0.5) * step
        ends = np.array([min(ends[0] - step / 2, limits[0]), max(ends[1] + step / 2, limits[-1])])
        if 0 <= ends[0] + step / 2 <= step:  # nothing smaller could have been recorded
            ends[0] = -np.inf
    low, high = axis.x(tally.targets, ends)
    placed = replace(tally, cuts=axis.x(tally.targets, limits), x_next=axis.x(tally.targets, size))
    return placed.as_kind(NextSizes, ends=(low, high), landing=axis, resolution=step)
