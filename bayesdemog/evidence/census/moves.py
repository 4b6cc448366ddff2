"""Growth: which moves are open to each stage, and the tallies that estimate them."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from bayesdemog.core.arrays import Array, Flags, Index
from bayesdemog.evidence.census.transitions import StagedTransitions
from bayesdemog.evidence.tally import Axis, Binary, Moves, Tally, places_among, tally_fields
from bayesdemog.lifecycle.blueprint import RateKind
from bayesdemog.lifecycle.cycle import LifeCycle
from bayesdemog.lifecycle.external import Trial, destinations
from bayesdemog.lifecycle.layout import Block

MOVE_DECAY = 4.0  # of the prior chance of a move, with each stage of distance


def distances(records: StagedTransitions) -> Array:
    """Steps from each stage to each other, ``(to, from)``; inf where a move gets no prior mass.

    A move that was seen is always open, and one that is impossible never is.
    """
    cycle = records.cycle
    size = len(cycle.layout.names)
    moved = (records.start.stage >= 0) & (records.end.stage >= 0)
    seen = np.zeros((size, size), bool)
    seen[records.end.stage[moved], records.start.stage[moved]] = True
    unordered, stays = cycle.layout.unordered, np.eye(size, dtype=bool)
    rank = np.cumsum(~unordered)
    ahead = rank[:, None] - rank[None, :]
    apart = unordered[:, None] | unordered[None, :]
    distance = np.where(stays, 0.0, np.where(apart, 1.0, np.abs(ahead)))
    is_next = ~apart & (ahead == 1)

    allowed = cycle.layout.followed[:, None] | is_next
    named = np.ones(size, bool)
    for block in cycle.layout.blocks:
        if block.sizes:
            named[block.stages] = False
            allowed[:, block.stages] &= _groups_open_to(block, cycle, seen, is_next)[:, None]
    for j in np.flatnonzero(named & ~unordered):
        forward = ~apart[:, j] & (ahead[:, j] > 0)
        distance[forward, j] -= 1  # advancing one weighs as much as staying
        open_ = ahead[forward & cycle.layout.possible[:, j], j]
        longest = ahead[forward & seen[:, j], j].max(initial=open_.min() if len(open_) else 1)
        allowed[forward & (ahead[:, j] > longest), j] = False
    for i in np.flatnonzero(named & _nurseries(records)):
        if not (seen[i] & ~stays[i]).any():
            # Entering stays open from the stage before, which may have no other way on.
            allowed[i, ~stays[i] & ~is_next[i]] = False
        allowed[i, i] &= seen[i, i]
    allowed = (allowed | seen) & cycle.layout.possible
    stuck = ~allowed.any(axis=0)
    allowed[:, stuck] = cycle.layout.possible[:, stuck]
    return np.where(allowed, distance, np.inf)


def _nurseries(records: StagedTransitions) -> Flags:
    """The stages that receive sexual offspring."""
    cycle = records.cycle
    receives = np.zeros(len(cycle.layout.names), bool)
    for index, path in enumerate(cycle.reproduction):
        if path.clonal:
            continue
        if isinstance(path.into, Mapping | Trial):
            receives[[cycle.layout.index(name) for name in destinations(path.into)]] = True
        else:
            stage = records.recruits.stage[records.origin == index]
            receives[stage[stage >= 0]] = True
    return receives


def _groups(cycle: LifeCycle) -> list[tuple[Index, Block]]:
    """Destinations as a size class sees them: each size block, and each named stage."""
    return [
        (stages, block)
        for block in cycle.layout.blocks
        for stages in ([block.stages] if block.sizes else block.stages[:, None])
    ]


def _groups_open_to(block: Block, cycle: LifeCycle, seen: Flags, is_next: Flags) -> Flags:
    """Out of a size block, the ways are those seen, unordered stages, and its neighbours."""
    reached = (seen | is_next)[:, block.stages].any(axis=1) | cycle.layout.unordered
    before = is_next[block.stages[0]]
    result = np.zeros(len(reached), bool)
    for stages, home in _groups(cycle):
        shrinks = home.sizes is not None and before[stages].any()
        result[stages] = home is block or shrinks or reached[stages].any()
    return result


def growth_tallies(
    records: StagedTransitions, block: Block, axis: Axis, distance: Array, rows: Flags
) -> list[Tally]:
    """Tallies whose estimates, multiplied over their targets, give a block's growth.

    From a size block, survivors first leave for each other group of stages or do not, and then
    take a class within the group that they reached. So curves in size never have to span two
    measures.
    """
    cycle = records.cycle
    stages = block.stages[cycle.layout.moves_estimated[block.stages]]

    def fields(label: str, sources: Index, targets: Index) -> dict[str, Any]:
        arrived = rows & (places_among(cycle, targets, records.end.stage) >= 0)
        common = tally_fields(cycle, axis, sources, records.start, arrived)
        weight = records.survival[common["row"]] * records.weight[common["row"]]
        return common | {"block": label, "weight": weight}

    def moves(label: str, targets: Index, home: Block | None) -> list[Tally]:
        open_ = np.isfinite(distance[np.ix_(targets, stages)])
        sources = stages[open_.any(axis=0)]
        if home is None:
            targets = targets[open_.any(axis=1)]
        if not (open_.sum(axis=0) > 1).any():
            return []
        common = fields(label, sources, targets)
        end = records.end.stage[common["row"]]
        x_next = np.full(len(end), np.nan)
        same = bool(home and home.sizes and block.sizes and home.sizes.column == block.sizes.column)
        if same:
            assert home is not None and home.sizes is not None
            cuts = axis.x(targets[1:], np.asarray(home.sizes.breaks)[1:-1])
            x_next = axis.x(end, records.end.size[common["row"]])
        elif home is None:
            cuts = axis.x((targets[1:] + targets[:-1]) / 2, x_next)
        else:
            cuts = np.linspace(-2, 2, len(targets) + 1)[1:-1]
        return [
            Moves(
                rate=RateKind.GROWTH,
                outcome=places_among(cycle, targets, end).astype(float),
                targets=targets,
                distance=distance[np.ix_(targets, sources)],
                cuts=cuts,
                same_measure=same,
                x_next=x_next,
                **common,
            )
        ]

    if block.sizes is None:
        named = moves(block.label, np.arange(len(distance)), None)
        return [_still_unseen(records, tally, rows) for tally in named]
    tallies = moves(block.label, block.stages, block)
    mass = MOVE_DECAY ** -np.minimum(distance, 100) * np.isfinite(distance)
    rest = np.arange(len(distance))
    for group, home in _groups(cycle):
        if home is block:
            continue
        rest = np.setdiff1d(rest, group)
        yes, no = (mass[np.ix_(targets, stages)].sum(axis=0) for targets in (group, rest))
        label = f"{block.label} to {home.label if home.sizes else cycle.layout.names[group[0]]}"
        if (free := (yes > 0) & (no > 0)).any():
            common = fields(label, stages[free], np.concatenate([group, rest]))
            twin = home.sizes is not None and home.sizes.column == block.sizes.column
            aside = twin or cycle.layout.unordered[group[0]]
            leaving = Binary(
                rate=RateKind.LEAVING,
                outcome=np.isin(records.end.stage[common["row"]], group).astype(float),
                targets=(group, rest),
                expected=None if twin else (yes / (yes + no))[free],
                direction=0 if aside else int(np.sign(group[0] - block.stages[0])),
                **common,
            )
            tallies.append(leaving)
        if home.sizes is not None:
            tallies += moves(label, group, home)
    return tallies


def _still_unseen(records: StagedTransitions, tally: Tally, rows: Flags) -> Tally:
    """Add the steps that recent absentees, if alive, have stayed in the unseen stage.

    The census has no rows for those, so its last intervals show only the ones that came back.
    """
    cycle, census = records.cycle, records.census
    unseen = cycle.layout.index(cycle.unseen_stage) if cycle.unseen_stage else -1
    recent = rows & census.detail.fates["recent"].to_numpy() & (records.end.stage == unseen)
    assert isinstance(tally, Moves)
    if not (unseen in tally.stages and unseen in tally.targets and recent.any()) or cycle.crossing:
        return tally
    stage, outcome = (stages.tolist().index(unseen) for stages in (tally.stages, tally.targets))
    times = census.transitions["time"]
    sites = census.transitions.get("site", np.zeros(len(times)))
    stayed = times.groupby(sites).rank(method="dense", ascending=False).to_numpy() - 1
    row = np.flatnonzero(recent & (stayed > 0) & np.isfinite(tally.distance[outcome, stage]))
    assert tally.axis is not None
    added: dict[str, Any] = {"row": row, "stage": stage, "outcome": outcome, "x_next": np.nan}
    added["x"] = tally.axis.x(records.end.stage[row], records.end.size[row])
    added["weight"] = (records.weight * records.survival * stayed)[row]
    for name, values in added.items():
        added[name] = np.append(getattr(tally, name), np.broadcast_to(values, row.shape))
    return replace(tally, **added)
