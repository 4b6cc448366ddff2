"""A fit in the terms of its census, to set beside the census's own counts."""

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from bayesdemog.core.arrays import Array, Index
from bayesdemog.evidence.census.levels import find_levels
from bayesdemog.lifecycle.assemble import as_counted
from bayesdemog.matrices import CELL, wrap
from bayesdemog.posterior.core import MATRICES, Posterior


def as_measured[P: Posterior](fit: P) -> P:
    """The fit `uncrossed`, and with each size class's rates for the sizes measured in it."""
    fit = uncrossed(fit)
    if fit.departures is None or "measured_U" not in fit.departures:
        return fit
    factors = {
        name: fit.departures[f"measured_{name}"].variable for name in ("A", "U", "fecundity")
    }
    U, A = fit.matrices.U * factors["U"], fit.matrices.A * factors["A"]
    data = xr.Dataset({"U": U, "F": (A - U).clip(min=0)})
    rates = _with_fates(fit.rates, U)
    rates = rates.assign(fecundity=rates["fecundity"] * factors["fecundity"])
    return replace(fit, matrices=wrap(data, fit.matrices.step), rates=rates)


def counted_rates(fit: Posterior) -> xr.Dataset:
    """The rates as a census counts them, with deaths in an unseen stage falling just before it."""
    if fit.blueprint is None or not fit.blueprint.returns:
        return fit.rates
    U = fit.matrices.U
    return _with_fates(fit.rates, U.copy(data=as_counted(fit.blueprint, U.values, U.values)))


def _with_fates(rates: xr.Dataset, U: xr.DataArray) -> xr.Dataset:
    survival = U.sum("to_stage")
    return rates.assign(survival=survival, growth=U / survival.clip(min=1e-300))


def uncrossed[P: Posterior](fit: P) -> P:
    """Each stage's rates for the mixture of ages or histories that the census saw in it.

    Its λ is that of a model without the factor, and not the fit's.
    """
    if (levels := find_levels(fit.staged) if fit.life_cycle.crossing else None) is None:
        return fit
    crossing, cycle = levels.crossing, replace(fit.life_cycle, age=None, history=False)
    members = np.eye(len(cycle.layout.names))[crossing.stage]

    def mixture(stage: Index, kind: Index) -> Array:
        seen = np.full((len(cycle.layout.names) + 1, len(crossing.levels)), 1e-12)
        np.add.at(seen, stage, levels.chances[kind])
        weights = members * seen[crossing.stage, crossing.level][:, None]
        return np.asarray(weights / weights.sum(axis=0))

    starts = parents = mixture(fit.staged.at_risk.stage, levels.start)
    if all(path.timing == "post-breeding" for path in cycle.reproduction):
        parents = mixture(fit.staged.end.stage, levels.end)

    def mixed(data: xr.Dataset) -> xr.Dataset:
        arrays = {}
        for name, array in data.data_vars.items():
            values = array.values
            if name == "growth":
                values = values * (data["survival"].values[..., None, :] + 1e-300)
            weights = starts if name in ("survival", "growth", *"AUFC") else parents
            values = values @ weights if "from_stage" in array.dims else values
            values = members.T @ values if "to_stage" in array.dims else values
            if name == "growth":
                values = values / np.maximum(values.sum(axis=-2, keepdims=True), 1e-305)
            arrays[name] = array.dims, values
        coords: dict[Any, Any] = {
            **data.drop_dims(CELL).coords,
            **dict.fromkeys(CELL, cycle.stage_names),
        }
        return xr.Dataset(arrays, coords, data.attrs)

    matrices = {
        name: wrap(mixed(member.dataset), member.step, member.notes)
        for name in MATRICES
        if (member := getattr(fit, name)) is not None
    }
    return replace(
        fit,
        **matrices,  # type: ignore[arg-type]
        rates=mixed(fit.rates),
        life_cycle=cycle,
        classified=replace(fit.staged, cycle=cycle),
        blueprint=fit.blueprint and replace(fit.blueprint, cycle=cycle),
    )
