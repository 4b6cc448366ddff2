"""The sizes at which individuals enter the size classes, which a continuous fit must know."""

from dataclasses import replace

import numpy as np

from bayesdemog.core.arrays import Array, moments
from bayesdemog.core.errors import InputError, Note, counted
from bayesdemog.evidence.census.recutting import given_shares
from bayesdemog.evidence.census.transitions import StagedTransitions
from bayesdemog.evidence.tally import States
from bayesdemog.lifecycle.cycle import LifeCycle
from bayesdemog.lifecycle.external import destinations
from bayesdemog.lifecycle.layout import Block
from bayesdemog.lifecycle.sizes import ENTRY_Z, SizeClasses

_FEWEST_RECRUITS = 5
_SMALLEST = (0.005, 0.05)  # quantiles of the sizes seen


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
    cycle, notes = records.cycle, []
    wanted = {name for shares in given_shares(cycle) for name in destinations(shares)}
    entered = {cycle.layout.index(name) for name in wanted - set(cycle.layout.names)}
    settled: dict[str | SizeClasses, SizeClasses] = {}
    for block in cycle.layout.blocks:
        if block.sizes and block.sizes.entry is None and block.stages[0] in entered:
            for entry, note in _assumed_entry(records, block):
                settled[block.sizes] = replace(block.sizes, entry=entry)
                notes.append(note)
    if not settled:
        return records
    cycle = replace(
        cycle, stages=[settled.get(s, s) if isinstance(s, SizeClasses) else s for s in cycle.stages]
    )
    return replace(records, cycle=cycle, notes=[*records.notes, *notes])


def _assumed_entry(
    records: StagedTransitions, block: Block
) -> list[tuple[tuple[float, float], Note]]:
    """The range of sizes and its note; nothing if no size was seen."""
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
        return []
    ends = np.maximum(ends, 0) if classes.scale == "sqrt" else ends
    low, high = (max(float(f"{end:.4g}"), classes.breaks[0]) for end in classes._from_scale(ends))
    text = (
        f'Individuals that given rates bring into "{block.label}" are taken to be like {like}: '
        f"of size {low:g} to {high:g}. λ depends on that, so state it if you can, with "
        "SizeClasses(entry=(low, high))."
    )
    spread = replace(classes, entry=(low, high))._entry_shares()[0] < 0.95
    return [((low, high), Note(text, serious=bool(spread and not shown), code="entry-assumed"))]


def _sizes(states: States, block: Block) -> tuple[Array, Array]:
    """A block's measured sizes in order, on its scale, and the individuals of each."""
    assert block.sizes is not None
    inside = np.isin(states.stage, block.stages)
    sizes = block.sizes._to_scale(states.size[inside])
    order = np.argsort(sizes)
    order = order[np.isfinite(sizes[order])]
    return sizes[order], states.weight[inside][order]
