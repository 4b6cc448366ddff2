"""Size classes that are left to the data, cut so that λ owes little to them."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from bayesdemog.census import Census
from bayesdemog.core.arrays import Array, Index
from bayesdemog.core.errors import Note, listing
from bayesdemog.evidence.census.design import make_design
from bayesdemog.evidence.census.mesh import UNSEEN, Mesh, make_mesh
from bayesdemog.evidence.census.transitions import StagedTransitions, stage_transitions
from bayesdemog.lifecycle import LifeCycle, SizeClasses
from bayesdemog.lifecycle.breaks import cheapest_cuts
from bayesdemog.lifecycle.layout import Block

type Cuts = Mapping[Block, Index]  # the cells at which each class but the first begins

_MATTERS = 0.005  # a change in λ
_FEWEST = 5  # individuals in a class
_SPREAD_COST = 0.1  # so that a class is not kept wide because two errors in it happen to cancel
_NOISE_COST = 0.2  # of a class's sampling error, so that none that matters rests on a handful


def classified(census: Census, cycle: LifeCycle) -> StagedTransitions:
    """The census in stages. Classes left to the data are even, unless λ would owe much to that."""
    records = stage_transitions(census, cycle)
    asked = [stage for stage in cycle.stages if isinstance(stage, SizeClasses)]
    blocks = [block for block in records.cycle.layout.blocks if block.sizes and not block.aged]
    free = {
        block: sizes
        for block, sizes in zip(blocks, asked, strict=True)
        if sizes.breaks is None and sizes.spacing == "auto" and sizes.names is None
    }
    if not free or (mesh := make_mesh(records, make_design(records))) is None:
        return records
    if mesh.clear_bias() < max(mesh.error(), _MATTERS):
        return records
    bias, cuts = mesh.bias(mesh.stage), {}
    for block, sizes in free.items():
        if found := _best_cuts(mesh, block, sizes.n or 1, sizes.minimum):
            cuts[block] = found[-1]
    if not cuts or (left := abs(mesh.bias(_joined(mesh, cuts)))) > abs(bias) / 2:
        return records
    moved = {b.sizes: replace(b.sizes, breaks=_breaks(mesh, b, cuts)) for b in cuts if b.sizes}
    stages = [moved.get(stage, stage) for stage in records.cycle.stages]  # type: ignore[arg-type]
    records = stage_transitions(census, replace(records.cycle, stages=stages))
    text = (
        f"Even classes would put λ about {amount(bias)}, so they were cut to leave about "
        f'{left:.3f}: {_stated(mesh, cuts)}. Give spacing="even" to keep them even.'
    )
    return replace(records, notes=[*records.notes, Note(text, code="classes-moved")])


def _best_cuts(mesh: Mesh, block: Block, most: int, minimum: int) -> list[Index]:
    """The best cuts into 1, 2, … classes, as far as the block's individuals allow.

    A class errs by its stable share times the gap between two means of reproductive value: that of
    the individuals measured in it, and that of the stable population.
    """
    cells = np.flatnonzero(np.isin(mesh.stage, block.stages))
    if np.isnan(mesh.lower[cells]).any():
        return []
    stable, value = mesh.triple[1][cells], mesh.triple[2][cells]

    def total(values: Array) -> Array:
        running = np.append(0, np.cumsum(values))
        return running[None, :] - running[:, None]

    n, share, width = (total(values) for values in (mesh.seen[cells], stable, mesh.width[cells]))
    allowed = n >= max(minimum, _FEWEST)
    # Entrants of unstated size all go to the first class, which must hold them.
    allowed[:, : np.flatnonzero(mesh.assumed[cells]).max(initial=-1) + 1] = False

    def measured(values: Array) -> Array:
        even = total(mesh.width[cells] * values) / np.maximum(width, 1e-12)
        return (total(mesh.seen[cells] * values) + UNSEEN * even) / (np.abs(n) + UNSEEN)

    mean = measured(value)
    spread = np.sqrt(np.abs(measured(value**2) - mean**2))
    cost = np.abs(share * mean - total(stable * value)) + _SPREAD_COST * share * spread
    cost += _NOISE_COST * share * np.sqrt(np.abs(measured(mesh.variance[cells])) / (np.abs(n) + 1))
    found = cheapest_cuts(np.where(allowed, cost, np.inf), most)
    return [cells[places] for least, places in found if np.isfinite(least)]


def _joined(mesh: Mesh, cuts: Cuts) -> Index:
    """The class of each cell, when some blocks are cut anew."""
    begins = np.diff(mesh.stage, prepend=-1) > 0
    for block, cells in cuts.items():
        begins[np.flatnonzero(np.isin(mesh.stage, block.stages))[1:]] = False
        begins[cells] = True
    return np.cumsum(begins) - 1


def _breaks(mesh: Mesh, block: Block, cuts: Cuts) -> list[float]:
    assert block.sizes is not None and block.sizes.breaks is not None
    return [block.sizes.breaks[0], *mesh.lower[cuts[block]].tolist(), block.sizes.breaks[-1]]


def _stated(mesh: Mesh, cuts: Cuts) -> str:
    lists = {b.label: ", ".join(f"{x:.12g}" for x in _breaks(mesh, b, cuts)) for b in cuts}
    return listing(f'breaks=[{breaks}] for "{label}"' for label, breaks in lists.items())


def amount(bias: float) -> str:
    """A bias of λ in words."""
    return f"{abs(bias):.3f} too {'high' if bias > 0 else 'low'}"
