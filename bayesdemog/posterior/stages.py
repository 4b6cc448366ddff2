"""A fit in the terms of its census, to set beside the census's own counts."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from bayesdemog.core.arrays import Index
from bayesdemog.evidence.census.gathering import row_groups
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
    groups = {dim: size for dim, size in fit.matrices.sizes.items() if dim in fit.options.by}
    others = {dim: 0 for dim in fit.matrices.dims[1:] if dim not in groups}
    cell = row_groups(fit.staged, wrap(fit.matrices.dataset.isel(others, drop=True), cycle.step))

    def mixture(stage: Index, kind: Index) -> xr.Variable:
        """The states seen in each group or season. One that lacks a stage has the usual mixture."""
        shape = math.prod(groups.values()) + 1, len(cycle.layout.names) + 1, len(crossing.levels)
        seen = np.zeros(shape)
        np.add.at(seen, (cell, stage), levels.chances[kind])
        seen = (seen[:-1] + 1e-9 * seen.sum(axis=0) + 1e-21)[:, crossing.stage, crossing.level]
        return xr.Variable((*groups, "from_stage"), seen.reshape(*groups.values(), -1))

    starts = parents = mixture(fit.staged.at_risk.stage, levels.start)
    if all(path.timing == "post-breeding" for path in cycle.reproduction):
        parents = mixture(fit.staged.end.stage, levels.end)

    def mixed(data: xr.Dataset) -> xr.Dataset:
        arrays = {}
        for name, array in data.data_vars.items():
            values = array.values
            if name == "growth":
                values = values * (data["survival"].values[..., None, :] + 1e-300)
            if "from_stage" in array.dims:
                seen = starts if name in ("survival", "growth", *"AUFC") else parents
                seen = seen.sum([dim for dim in groups if dim not in array.dims])
                weights = seen.set_dims(array.dims).values
                values = (values * weights) @ members / (weights @ members)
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
