"""The bias that size classes give λ: breaks that lessen it, and a correction for the rest."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from bayesdemog.census import Census
from bayesdemog.core.arrays import Array, Index
from bayesdemog.core.errors import Note, listing
from bayesdemog.estimation.design_fit import DesignFit
from bayesdemog.evidence.census.design import Design, make_design
from bayesdemog.evidence.census.mesh import UNSEEN, Mesh, make_mesh
from bayesdemog.evidence.census.transitions import StagedTransitions, stage_transitions
from bayesdemog.evidence.tally import Tally
from bayesdemog.lifecycle import LifeCycle, SizeClasses
from bayesdemog.lifecycle.assemble import assemble
from bayesdemog.lifecycle.blueprint import RateKey, RateKind, Slot
from bayesdemog.lifecycle.external import ExternalRates
from bayesdemog.lifecycle.layout import Block
from bayesdemog.lifecycle.sizes import cheapest_cuts
from bayesdemog.matrices import CELL
from bayesdemog.matrices.eigen import dominant_root

type Cuts = Mapping[Block, Index]  # the cells at which each class but the first begins
_MATTERS = 0.005  # a change in λ
_FEWEST = 5  # individuals in a class
_SPREAD_COST = 0.1  # so that a class is not kept wide because two errors in it happen to cancel
_NOISE_COST = 0.2  # weighs sampling error, so that no important class has few individuals
_LEAST = 0.0025  # a bias in λ that is worth removing
_SURE = 2.5  # its standard errors; with fewer, the biases that pass are mostly luck
_DRAWS = 300  # that are enough for the width of an interval
_DOUBT = 0.15, 0.4  # of the bias: from the mesh itself, and from entrants of unstated size


def classified(census: Census, cycle: LifeCycle) -> StagedTransitions:
    """The census in stages. Classes cut from the data are even, unless that would bias λ."""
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


@dataclass(frozen=True)
class Correction:
    """By key, the ``(2, outcome, stage)`` rates of the mesh's two collapses.

    Collapsing a fine matrix by its stable distribution keeps its λ. So each class's fitted rates
    are moved by the difference between that collapse and the one by the sizes measured.

    Attributes
    ----------
    doubt
        The standard deviation of the share of their difference that a draw is moved by.
    undoing
        The factors that take the fit's matrices and fecundity back to those of the measured.
    """

    rates: dict[RateKey, Array]
    doubt: float
    undoing: xr.Dataset
    note: Note

    def apply(self, fit: DesignFit, rng: np.random.Generator) -> None:
        """Move the draws of a fit, in place."""
        count = len(fit.draws[next(iter(self.rates))])
        share = np.maximum(rng.normal(1, self.doubt, (count, 1, 1)), 0)
        for key, collapses in self.rates.items():
            fit.rates[key].draws["rates"] = _moved(fit.rates[key].draws["rates"], collapses, share)


def class_correction(
    records: StagedTransitions, design: Design, fit: DesignFit
) -> Correction | None:
    """None unless the classes clearly put λ off by more than its standard error."""
    blocks = [block.sizes for block in records.cycle.layout.blocks if block.sizes]
    if any(sizes.within == "measured" for sizes in blocks):
        return None
    if (mesh := make_mesh(records, design)) is None or not (clear := mesh.clear_bias()) > _LEAST:
        return None
    if abs(mesh.bias(mesh.stage)) < _SURE * mesh.noise():
        return None
    draws = {key: rates[:_DRAWS] for key, rates in fit.draws.items()}
    measured = _assembled(design, draws)
    if not clear > (error := np.ptp(np.quantile(dominant_root(measured["A"]), [0.025, 0.975])) / 4):
        return None
    rates = {
        tally.key: _collapses(mesh, tally, design.blueprint.slots[tally.key])
        for tally in design.tallies
        if tally.sized and tally.rate.vital_rate and tally.rate is not RateKind.FLOWERING
    }
    moved = _assembled(design, draws | {key: _moved(draws[key], rates[key], 1.0) for key in rates})
    bias = float(np.median(dominant_root(measured["A"]) - dominant_root(moved["A"])))
    undoing = {}
    for name, values in measured.items():
        ratio = (values.mean(axis=0) + 1e-12) / (moved[name].mean(axis=0) + 1e-12)
        undoing[f"measured_{name}"] = CELL[-ratio.ndim :], ratio
    text = (
        f"The rates of those measured in each size class would put λ about {amount(bias)}, since "
        "newborns and slow growers are not like them. So each class has the rates of its members "
        "in the stable population, found from finer classes."
    )
    if assumed := bool(mesh.assumed.any()):
        text += " Entrants were taken to be like the smallest measured. State their size as entry."
    note = Note(text, serious=bool(assumed and abs(bias) > 2 * error), code="coarse-classes")
    doubt = np.linalg.norm([mesh.noise() / (clear + mesh.noise()), *_DOUBT[: 1 + assumed]])
    return Correction(rates, float(doubt), xr.Dataset(undoing), note)


def _assembled(design: Design, draws: Mapping[RateKey, Array]) -> dict[str, Array]:
    count = len(next(iter(draws.values())))
    rates, matrices = assemble(design.blueprint, draws, ExternalRates(), {"draw": count})
    return {"A": matrices.A.values, "U": matrices.U.values, "fecundity": rates["fecundity"].values}


def _collapses(mesh: Mesh, tally: Tally, slot: Slot) -> Array:
    weights = mesh.weights()[..., slot.stages]
    if tally.rate is RateKind.FECUNDITY:
        return np.asarray(mesh.fecundity[tally.path] @ weights)[:, None]
    if tally.rate.vital_rate is not RateKind.GROWTH:
        survival = tally.rate is RateKind.SURVIVAL
        by_cell = mesh.U.sum(axis=0) if survival else mesh.fecundity[tally.path]
        yes = by_cell @ weights / max(by_cell.max(), 1)
        return np.stack([yes, 1 - yes], axis=1)
    reached = np.eye(len(slot.ranks))[slot.outcomes].T @ (slot.targets[:, None] == mesh.stage)
    moves = reached @ mesh.U @ weights
    return np.asarray(moves / np.maximum(moves.sum(axis=1, keepdims=True), 1e-300))


def _moved(rates: Array, collapses: Array, share: Array | float) -> Array:
    """Move rates by a ``share`` of the difference between the collapses.

    A fall is proportional and a rise is added, so that no rate turns negative or explodes.
    """
    measured, stable = collapses
    change = share * (stable - measured)
    if len(measured) == 1:  # a count, whose unit the mesh does not share
        relative = change / (measured + 0.01 * measured.max() + 1e-300)
        return np.asarray(rates * np.clip(1 + relative, 0.01, None))
    fall = np.clip(1 + np.minimum(change, 0) / (measured + 1e-12), 0.01, 1)
    rates = rates * fall + np.maximum(change, 0) * (rates > 0)
    return np.asarray(rates / np.maximum(rates.sum(axis=-2, keepdims=True), 1e-300))
