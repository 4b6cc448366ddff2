"""From a process and some shifts to vital rates and matrices."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from bayesdemog.core.arrays import Array
from bayesdemog.lifecycle.assemble import assemble
from bayesdemog.lifecycle.blueprint import Blueprint, RateKey, saved_name
from bayesdemog.lifecycle.external import ExternalRates
from bayesdemog.lifecycle.spec import external_sources
from bayesdemog.matrices import Matrices
from bayesdemog.posterior.process import homes
from bayesdemog.rates.effects.shifts import shifted
from bayesdemog.rates.likelihoods import dirichlet


def build(
    blueprint: Blueprint,
    process: xr.Dataset,
    shift: xr.Variable,
    rng: np.random.Generator | None = None,
    counts: Mapping[RateKey, Array] | None = None,
) -> tuple[xr.Dataset, Matrices]:
    """The rates and matrices at each shift, whose dimensions other than ``part`` they take.

    With ``rng``, growth columns scatter around their shifted rates, as seen ``counts`` (by key)
    allow.
    """
    if "site" in shift.dims and (home := homes(process)):
        at = {dim: xr.Variable("site", process.indexes[dim].get_indexer(home[dim])) for dim in home}
        each_site = {"site": xr.Variable("site", np.arange(process.sizes["site"]))}
        process = process.drop_vars([n for n, v in process.data_vars.items() if "site" in v.dims])
        process, shift = process.drop_vars(at).isel(at), shift.isel(at | each_site)
    typical = process["worth"].dims
    order = [*(d for d in typical if d in process.dims and d != "part"), "site", "time"]
    order = [dim for dim in dict.fromkeys([*order, *shift.dims]) if dim in shift.dims]
    sizes = {str(dim): shift.sizes[dim] for dim in order if dim != "part"}

    def aligned(variable: xr.Variable, *last: Any) -> Array:
        return np.asarray(variable.set_dims([*sizes, *last]).values)

    def saved(prefix: str, key: object, *last: str) -> Array:
        variable = process[saved_name(prefix, key)].variable
        return aligned(variable, *(saved_name(dim, key) for dim in last))

    shifts, scatter = aligned(shift, "part"), aligned(process["worth"].variable, "part")
    parts, estimates = process["part"].values.tolist(), {}
    for key, slot in blueprint.slots.items():
        rates = saved("rates", key, "outcome", "stage")
        if str(key) in parts:
            part = parts.index(str(key))
            rates = shifted(slot.ranks, rates, shifts[..., part])
            concentration = np.broadcast_to(scatter[..., part], rates.shape[:-2])
            if rng is not None and (loose := np.isfinite(concentration)).any():
                mass = concentration[loose][:, None, None] * rates[loose]
                seen = np.broadcast_to(counts[key], rates.shape)[loose] if counts else 0
                rates[loose] = dirichlet(mass + seen, rng)
        estimates[key] = rates
    external = {
        source: np.moveaxis(saved("external", path, "share"), -1, 0)
        for path, source in external_sources(blueprint.cycle).items()
        if saved_name("external", path) in process
    }
    levels = {
        key: aligned(process[name].variable, "level", *process[name].dims[-2:])
        for key in blueprint.slots
        if blueprint.cycle.crossing and (name := saved_name("levels", key)) in process
    }
    data, matrices = assemble(blueprint, estimates, ExternalRates(external), sizes, levels)
    coords = {n: c.variable for n, c in process.coords.items() if n in sizes or not c.ndim}
    matrices.dataset = matrices.dataset.assign_coords(coords)
    return data.assign_coords(coords), matrices
