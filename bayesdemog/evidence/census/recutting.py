"""A life cycle's size classes stated anew: with the sizes of entrants, or cut otherwise."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np

from bayesdemog.core.arrays import Array, moments
from bayesdemog.core.errors import InputError, Note, counted, listing
from bayesdemog.evidence.census.transitions import StagedTransitions
from bayesdemog.evidence.tally import States, make_axis
from bayesdemog.lifecycle.cycle import LifeCycle
from bayesdemog.lifecycle.external import Trial, destinations
from bayesdemog.lifecycle.layout import Block
from bayesdemog.lifecycle.sizes import ENTRY_Z, SizeClasses

_FEWEST_RECRUITS = 5
_SMALLEST = (0.005, 0.05)  # quantiles of the sizes seen


def _destinations(cycle: LifeCycle) -> set[str]:
    """The names of all that the life cycle's given rates lead into."""
    stated = [path.into for path in cycle.reproduction if isinstance(path.into, Mapping | Trial)]
    given = *cycle.layout.known_columns.values(), *cycle.layout.known_moves.values(), *stated
    return {name for shares in given for name in destinations(shares)}


def recut(records: StagedTransitions, count: int, spacing: str, minimum: int) -> LifeCycle:
    """The life cycle with ``count`` classes in each size block.

    What it says of a class passes to the new classes whose middles lie in it. A class that given
    rates lead into becomes the block's entry: the range of the sizes seen in it.
    """
    cycle, layout = records.cycle, records.cycle.layout
    old = [block for block in layout.blocks if block.sizes]
    made = iter([_cut_again(records, block, count, spacing, minimum) for block in old])
    bare = LifeCycle([next(made) if isinstance(s, SizeClasses) else s for s in cycle.stages])

    heirs: dict[str, list[str]] = {}
    columns: dict[str, str] = {}
    for before, after in zip(old, (b for b in bare.layout.blocks if b.sizes), strict=True):
        assert before.sizes and before.sizes.breaks and after.sizes
        # The middles are on the size scale, with the end classes closed at the sizes seen.
        axis = make_axis(replace(before, sizes=after.sizes), records.start, records.end)
        middles = axis.size((axis.limits[1:] + axis.limits[:-1]) / 2)
        homes = np.searchsorted(before.sizes.breaks[1:-1], middles, "right")
        for i, stage in enumerate(before.stages):
            heirs[layout.names[stage]] = [bare.layout.names[j] for j in after.stages[homes == i]]
            columns[layout.names[stage]] = after.label

    def names(given: Sequence[str]) -> list[str]:
        return [heir for name in given for heir in heirs.get(name, [name])]

    def keyed(given: Mapping[str, Any] | None) -> dict[str, Any]:
        return {heir: value for name, value in (given or {}).items() for heir in names([name])}

    trials: dict[Trial, Trial] = {}  # one object used twice stays one draw

    def led(shares: Any) -> Any:
        if isinstance(shares, Trial):
            return trials.setdefault(shares, replace(shares, into=led(shares.into)))
        if not isinstance(shares, Mapping):
            return shares
        zeros_first = sorted(shares, key=lambda name: shares[name] != 0)
        return {columns.get(name, name): shares[name] for name in zeros_first}

    paths = []
    for path in cycle.reproduction:
        counts = keyed(path.count) if isinstance(path.count, Mapping) else path.count
        parents = None if path.parents is None else names(path.parents)
        if counts == {} or parents == []:
            raise InputError(f"None of {count} classes lies mostly among the parents.")
        paths.append(replace(path, count=counts, parents=parents, into=led(path.into)))
    if any(layout.names[j] in heirs for j in [*layout.durations, *layout.known_moves]):
        raise InputError("Durations and known moves of size classes do not hold in other classes.")
    return replace(
        cycle,
        known_moves={layout.names[j]: led(column) for j, column in layout.known_moves.items()},
        stages=bare.stages,
        reproduction=paths,
        known={name: led(column) for name, column in keyed(cycle.known).items()},
        known_survival=keyed(cycle.known_survival),
        impossible=[move for j, i in cycle.impossible for move in product(names([j]), names([i]))],
    )


def _cut_again(
    records: StagedTransitions, block: Block, count: int, spacing: str, minimum: int
) -> SizeClasses:
    """The outer limits stay, since they may decide who belongs to the block."""
    classes, entry = block.sizes, _entry(records, block)
    assert classes is not None and classes.breaks is not None
    inside = records.start.inside(block)
    reached = np.where(records.end.inside(block), records.end.size, np.nan)
    blank = replace(classes, breaks=None, names=None, n=count, spacing=spacing, minimum=minimum)
    inner = (blank._cut(records.start.size[inside], reached[inside]).breaks or ())[1:-1]
    breaks = [classes.breaks[0], *inner, classes.breaks[-1]]
    return replace(classes, breaks=breaks, names=None, entry=entry)


def _entry(records: StagedTransitions, block: Block) -> float | Sequence[float] | None:
    cycle, classes = records.cycle, block.sizes
    assert classes is not None
    named = sorted(
        name for name in _destinations(cycle) if cycle.layout.index(name) in block.stages
    )
    if len(named) > 1:
        raise InputError(
            f"Given rates lead into {listing(named)}, which other classes would not have. Lead "
            f'them into "{block.label}", and state the sizes with SizeClasses(entry=(low, high)).'
        )
    if not named or named[0] not in cycle.layout.names:
        return classes.entry
    stage = cycle.layout.index(named[0])
    axis = make_axis(block, records.start, records.end)
    seen = records.start.size[records.start.stage == stage]
    seen = seen[np.isfinite(classes._to_scale(seen))]
    ends = np.quantile(seen, [0.025, 0.975]) if len(seen) else axis.size(np.array(axis.span(stage)))
    return float(ends[0]), float(ends[1])


def require_sizes(cycle: LifeCycle, what: str) -> None:
    """Refuse a life cycle with nothing to regress on."""
    if cycle.layout.blocks[-1].aged:
        raise InputError(f"{what} is for sizes. To add age, give it as age=.", key="method")
    if not any(block.sizes for block in cycle.layout.blocks):
        raise InputError(
            f"{what} needs a measure of size, and the life cycle has only named stages. Add "
            'SizeClasses("COLUMN", n=50) to its stages.',
            key="method",
        )


def with_entries(records: StagedTransitions) -> StagedTransitions:
    """Give an ``entry`` to each size block that rates lead into by its column's name.

    Its first class would not do: that shrinks as classes are added, and λ with it.
    """
    cycle, notes = records.cycle, list(records.notes)
    entered = {cycle.layout.index(name) for name in _destinations(cycle) - set(cycle.layout.names)}
    settled: dict[Any, SizeClasses] = {
        block.sizes: replace(block.sizes, entry=entry)
        for block in cycle.layout.blocks
        if block.sizes and block.sizes.entry is None and block.stages[0] in entered
        if (entry := _assumed_entry(records, block, notes))
    }
    if not settled:
        return records
    stages = [settled.get(s, s) if isinstance(s, SizeClasses) else s for s in cycle.stages]
    return replace(records, cycle=replace(cycle, stages=stages), notes=notes)


def _assumed_entry(
    records: StagedTransitions, block: Block, notes: list[Note]
) -> tuple[float, float] | None:
    """The range of entrants' sizes, or None if no size was seen."""
    classes = block.sizes
    assert classes is not None and classes.breaks is not None
    (recruits, born), (sizes, each) = (_sizes(s, block) for s in (records.recruits, records.start))
    if shown := (n := int(born.sum())) >= _FEWEST_RECRUITS:
        mean, variance = moments(recruits, born)
        ends = mean + ENTRY_Z * np.sqrt(variance * n / (n - 1)) * np.array([-1, 1])
        like = f"the census's {counted(n, 'recruit')}"
    elif len(sizes):
        # The quantiles of the sizes as if each were written out for its individuals.
        places = (each.sum() - 1) * np.array(_SMALLEST)
        ranks = np.column_stack([each.cumsum() - each, each.cumsum() - 1]).ravel()
        ends, like = np.interp(places, ranks, sizes.repeat(2)), "the smallest 5% of those measured"
    else:
        return None
    ends = np.maximum(ends, 0) if classes.scale == "sqrt" else ends
    low, high = (max(float(f"{end:.4g}"), classes.breaks[0]) for end in classes._from_scale(ends))
    text = (
        f'Individuals that given rates bring into "{block.label}" are taken to be like {like}: '
        f"of size {low:g} to {high:g}. λ depends on that, so state it if you can, with "
        "SizeClasses(entry=(low, high))."
    )
    spread = replace(classes, entry=(low, high))._entry_shares()[0] < 0.95
    notes.append(Note(text, serious=spread and not shown, code="entry-assumed"))
    return low, high


def _sizes(states: States, block: Block) -> tuple[Array, Array]:
    """A block's measured sizes in order, on its scale, and the individuals of each."""
    assert block.sizes is not None
    inside = states.inside(block)
    sizes = block.sizes._to_scale(states.size[inside])
    order = np.argsort(sizes)
    order = order[np.isfinite(sizes[order])]
    return sizes[order], states.weight[inside][order]
