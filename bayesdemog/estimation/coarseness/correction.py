"""Class rates that are those of the stable population, and not of whoever was measured."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import xarray as xr

from bayesdemog.core.arrays import Array
from bayesdemog.core.errors import Note
from bayesdemog.estimation.coarseness.classes import amount
from bayesdemog.estimation.design_fit import DesignFit
from bayesdemog.evidence.census.design import Design
from bayesdemog.evidence.census.mesh import Mesh, make_mesh
from bayesdemog.evidence.census.transitions import StagedTransitions
from bayesdemog.evidence.tally import Tally
from bayesdemog.lifecycle.assemble import assemble
from bayesdemog.lifecycle.blueprint import RateKey, RateKind, Slot
from bayesdemog.lifecycle.external import ExternalRates
from bayesdemog.matrices import CELL
from bayesdemog.matrices.eigen import dominant_root

_LEAST = 0.0025  # a bias in λ that is worth removing
_SURE = 2.5  # its standard errors; with fewer, the biases that pass are mostly luck
_DRAWS = 300  # that are enough for the width of an interval
_DOUBT = 0.15, 0.4  # of the bias: from the mesh itself, and from entrants of unstated size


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
        count = len(fit.rates[next(iter(self.rates))].draws["rates"])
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
    draws = {key: rate.draws["rates"][:_DRAWS] for key, rate in fit.rates.items()}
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
    undoing = {
        f"measured_{name}": (
            CELL[-values.ndim + 1 :],
            (values.mean(axis=0) + 1e-12) / (moved[name].mean(axis=0) + 1e-12),
        )
        for name, values in measured.items()
    }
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
        by_cell = (
            mesh.U.sum(axis=0) if tally.rate is RateKind.SURVIVAL else mesh.fecundity[tally.path]
        )
        yes = by_cell @ weights / max(by_cell.max(), 1)
        return np.stack([yes, 1 - yes], axis=1)
    reached = np.eye(len(slot.ranks))[slot.outcomes].T @ (slot.targets[:, None] == mesh.stage)
    moves = reached @ mesh.U @ weights
    return np.asarray(moves / np.maximum(moves.sum(axis=1, keepdims=True), 1e-300))


def _moved(rates: Array, collapses: Array, share: Array | float) -> Array:
    """Rates fall in proportion and rise by a sum, so that none is negative or blown up."""
    measured, stable = collapses
    change = share * (stable - measured)
    if len(measured) == 1:  # a count, whose unit the mesh does not share
        return np.asarray(
            rates * np.clip(1 + change / (measured + 0.01 * measured.max() + 1e-300), 0.01, None)
        )
    fall = np.clip(1 + np.minimum(change, 0) / (measured + 1e-12), 0.01, 1)
    rates = rates * fall + np.maximum(change, 0) * (rates > 0)
    return np.asarray(rates / np.maximum(rates.sum(axis=-2, keepdims=True), 1e-300))
