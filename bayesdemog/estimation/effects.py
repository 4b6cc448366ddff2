"""The draws of a fit with effects, as a process and as a matrix for each site and year."""

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from bayesdemog.core.arrays import Array
from bayesdemog.estimation.averaging import RateFit
from bayesdemog.estimation.design_fit import DesignFit
from bayesdemog.evidence.census.design import Design
from bayesdemog.evidence.census.levels import Differences
from bayesdemog.evidence.covariates import INTERACTION, SiteYearGrid
from bayesdemog.lifecycle.assemble import assemble
from bayesdemog.lifecycle.blueprint import saved_name
from bayesdemog.lifecycle.cycle import external_sources
from bayesdemog.lifecycle.external import ExternalRates
from bayesdemog.matrices import wrap
from bayesdemog.posterior.core import Posterior
from bayesdemog.posterior.process import VARIABLES, build, count_bounds
from bayesdemog.rates.effects import shifted


def with_cells(
    typical: Posterior,
    design: Design,
    fit: DesignFit,
    external: ExternalRates,
    rng: np.random.Generator,
) -> Posterior:
    """Add the matrices of every site and year to the result for the typical ones."""
    grid, blueprint = design.grid, design.blueprint
    assert grid is not None
    process = fitted_process(design, fit, external)
    sizes = dict(zip(grid.labels, grid.shape, strict=True))
    averaged = {key: rate.averaged for key, rate in fit.rates.items()}
    separate = {key: rate.separate for key, rate in fit.rates.items()}
    shifts, counts = [], {}

    def on_grid(values: Array) -> Array:
        return values.reshape(*grid.shape, *values.shape[1:])

    for key, rate in fit.varying.items():
        shifts.append(grid.shifts(rate.draws))
        # Stages with nobody at all may have been filled since the cells' maxima were found.
        filled = shifted(blueprint.slots[key].ranks, rate.averaged, shifts[-1].mean(axis=0))
        averaged[key] = on_grid(np.where(rate.sizes.any(axis=0), rate.cell_averaged, filled))
        plain = rate.counts / np.where(rate.sizes > 0, rate.sizes, 1)
        separate[key] = on_grid(np.where(rate.sizes > 0, plain, rate.separate))
        counts[key] = on_grid(rate.counts)
    shift = np.stack(shifts, axis=1).reshape(-1, len(shifts), *grid.shape)
    rates, matrices = build(
        blueprint, process, xr.Variable(("draw", "part", *sizes), shift), rng, counts
    )
    points: dict[str, Any] = {}
    for name, estimates in ("averaged", averaged), ("separate", separate):
        data = assemble(blueprint, estimates, ExternalRates(), sizes, fit.levels(name))[1].dataset
        points[name] = wrap(data.assign_coords({dim: process[dim] for dim in sizes}), matrices.step)
    notes = [*(n for n in typical.notes if n not in typical.matrices.notes), *matrices.notes]
    points |= {"typical": typical.matrices, "matrices": matrices}
    return replace(typical, process=process, rates=rates, notes=notes, **points)


def fitted_process(design: Design, fit: DesignFit, external: ExternalRates) -> xr.Dataset:
    """The typical rates, with all that shifts them."""
    keys = [key for key in fit.rates if key.kind.vital_rate]
    coords: dict[str, Any] = {"part": [str(key) for key in keys]}
    coords["rate"] = "part", [str(key.kind.vital_rate) for key in keys]
    arrays: dict[str, Any] = {}
    for key, rate in fit.rates.items():
        dims = "draw", saved_name("outcome", key), saved_name("stage", key)
        arrays[saved_name("rates", key)] = dims, rate.draws["rates"]
        if "at_means" in rate.draws:
            arrays[saved_name("at_means", key)] = dims, rate.draws["at_means"]
        if key in fit.by_level:
            by_level = "draw", "level", *dims[1:]
            arrays[saved_name("levels", key)] = by_level, fit.by_level[key]["draws"]
    for path, source in external_sources(design.blueprint.cycle).items():
        if source in external.draws:
            dims_ = "draw", saved_name("share", path)
            arrays[saved_name("external", path)] = dims_, external.draws[source].T
    process = xr.Dataset(arrays, coords)
    if design.grid:
        process = process.merge(_effects(design, design.grid, fit))
    else:
        process["worth"] = ("draw", "part"), np.full((process.sizes["draw"], len(keys)), np.nan)
    if design.differences and design.differences.covariates:
        process = _with_individual_slopes(
            process, design.differences, [fit.rates[key] for key in keys]
        )
    return process


def _with_individual_slopes(
    process: xr.Dataset, given: Differences, fits: list[RateFit]
) -> xr.Dataset:
    """Add the individuals' covariates, as terms that no year or site departs from."""
    terms = [term for covariate in given.covariates for term in covariate.terms]
    none = np.zeros((process.sizes["draw"], len(terms)))
    slopes = np.stack([fit.draws.get("individual_slopes", none) for fit in fits], axis=1)
    centre = np.hstack(
        [c.mean_terms(v, given.weight) for c, v in zip(given.covariates, given.values, strict=True)]
    )
    arrays = {"slope": (("draw", "part", "term"), slopes), "centre": ("term", centre)}
    added = xr.Dataset({**arrays, "terms": ("term", 0 * centre)}, {"term": terms})
    cells = {dim: process[dim] for dim in ("site", "time") if dim in process.dims}
    added["terms"] = added["terms"].expand_dims(cells)
    if "slope" in process:
        added = xr.concat([process[list(added)].drop_vars(["part", "rate"]), added], "term")
    return process.drop_dims("term", errors="ignore").merge(added)


def _effects(design: Design, grid: SiteYearGrid, fit: DesignFit) -> xr.Dataset:
    keys = list(fit.varying)

    def by_part(name: str) -> Array:
        return np.stack([fit.rates[key].draws[name] for key in keys], axis=1)

    drawn = {"sd": by_part("sd"), "worth": by_part("worth")}
    drawn |= {f"{dim}_effect": by_part(dim) for dim in grid.labels}
    coords: dict[str, Any] = {dim: np.array(labels.tolist()) for dim, labels in grid.labels.items()}
    coords |= {"part": [str(key) for key in keys], "effect": list(grid.levels)}
    arrays: dict[str, Any] = {}
    for effect, name in ("time", "correlation"), (INTERACTION, "local_correlation"):
        if effect in fit.correlations:
            drawn[name], coords["other_part"] = fit.correlations[effect], coords["part"]
    if "time" in grid.labels:
        root = np.linalg.cholesky(drawn["correlation"])
        standard = drawn["time_effect"] / drawn["sd"][..., [coords["effect"].index("time")]]
        counted = np.array([not len(design.blueprint.slots[key].ranks) for key in keys])
        drawn["highest"] = count_bounds(np.linalg.solve(root, standard), counted)
    if grid.covariates:
        coords["term"] = [term for covariate in grid.covariates for term in covariate.terms]
        drawn["slope"], arrays["centre"] = by_part("slopes"), ("term", grid.centre)
        arrays["terms"] = (*grid.labels, "term"), grid.terms.reshape(*grid.shape, -1)
    arrays |= {name: (["draw", *VARIABLES[name][0].split()], v) for name, v in drawn.items()}
    # `variation` uses leaving only if growth was not fitted, and likewise breeding for fecundity.
    kinds, n = {key.kind for key in keys}, {tally.key: tally.n for tally in design.tallies}
    stands = [key.kind is key.kind.vital_rate or key.kind.vital_rate not in kinds for key in keys]
    arrays["weight"] = "part", np.array([n[key] + 1 for key in keys]) * stands
    return xr.Dataset(arrays, coords)
