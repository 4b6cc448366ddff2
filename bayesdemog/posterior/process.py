"""The fitted process: typical rates and effects, from which any year and site can be built.

It is one Dataset of plain numbers, so that it can be saved, stacked and selected from, and needs
no candidate's formula. A *part* is one rate in one block of stages, labelled by its `RateKey`.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from bayesdemog.core.arrays import Array, Flags
from bayesdemog.core.errors import InputError, Note, suggest
from bayesdemog.evidence.covariates import Covariate
from bayesdemog.evidence.grid import INTERACTION
from bayesdemog.lifecycle.blueprint import VITAL_RATES

# Each variable's last dimensions and meaning. KEY and PATH are spelt by `saved_name`.
VARIABLES = {
    "rates:KEY": ("outcome:KEY stage:KEY", "A rate in the typical year and site."),
    "at_means:KEY": ("outcome:KEY stage:KEY", "The same at the means of individuals' covariates."),
    "levels:KEY": ("level outcome:KEY stage:KEY", "Each age's or history's rate, as a ratio."),
    "external:PATH": ("share:PATH", "A rate from another study."),
    "sd": ("part effect", "The standard deviation of each effect."),
    "correlation": ("part other_part", "The correlation between the year effects of two parts."),
    "local_correlation": ("part other_part", "The same between the site-years' own effects."),
    "site_effect": ("part site", "Each site's shift."),
    "time_effect": ("part time", "Each year's shift."),
    "slope": ("part term", "The shift per unit of each term of the covariates."),
    "worth": ("part", "The concentration of a cell's growth around the shared column, or NaN."),
    "highest": ("part", "The `count_bounds` of new years. Format 1 has none."),
    "terms": ("site time term", "The covariates, centred."),
    "centre": ("term", "What was subtracted to centre them."),
    "weight": ("part", "Each part's weight in its vital rate's `variation`."),
    "home_NAME": ("site", "Each site's group, where by=NAME groups whole sites."),
}
BEYOND_BEST = 0.5  # as a share of the distance from the mean year seen to the best
PUBLIC = ("sd", "correlation", "site_effect", "time_effect", "slope")


def variation(process: xr.Dataset, effects: Sequence[str]) -> xr.DataArray:
    """Each rate's standard deviations; for a rate in several parts, their root mean square."""
    main = [effect for effect in effects if effect in process["effect"].values]
    squares, weight = process["sd"].sel(effect=main) ** 2, process["weight"]
    rates = [rate for rate in VITAL_RATES if rate in process["rate"].values]
    means = [squares.weighted(weight * (process["rate"] == rate)).mean("part") for rate in rates]
    result = xr.concat(means, "rate").assign_coords(rate=rates) ** 0.5
    return result.transpose("draw", ..., "rate", "effect").rename("variation")


def homes(process: xr.Dataset) -> dict[str, xr.DataArray]:
    """For each dimension of ``by`` that groups whole sites, each site's label in it."""
    return {
        dim: process[f"home_{dim}"] for dim in map(str, process.dims) if f"home_{dim}" in process
    }


def fixed_shift(process: xr.Dataset, random: Sequence[str], *, over: Sequence[str]) -> xr.Variable:
    """The shift of each cell, with the typical level of the dimensions ``over``."""
    shift = xr.zeros_like(process["worth"].variable)
    over = [dim for dim in over if dim in random and dim in process.dims]
    for dim in random:
        if dim not in over:
            shift = shift + process[f"{dim}_effect"].variable
    if "slope" in process:
        terms = process["terms"].variable.mean(over)
        shift = shift + (process["slope"].variable * terms).sum("term", skipna=False)
    return shift


def new_year_shifts(
    process: xr.Dataset,
    random: Sequence[str],
    years: int,
    rng: np.random.Generator,
    local: np.random.Generator,
) -> xr.Variable:
    """Shifts of fresh years. A year's covariates are those of an observed year, taken whole.

    ``rng`` draws what all sites share, and ``local`` each site's own departure from it.
    """
    if "time" not in random:
        shift = fixed_shift(process, random, over=())
        return shift.set_dims({**shift.sizes, "time": years})
    observed = process.assign(time_effect=process["time_effect"] * 0)
    shift = fixed_shift(observed, random, over=())
    shift = shift.isel(time=rng.integers(process.sizes["time"], size=years))
    for effect, name, dims in (
        ("time", "correlation", ["time"]),
        (INTERACTION, "local_correlation", [dim for dim in ("site", "time") if dim in shift.dims]),
    ):
        if name in process:
            correlation = process[name].variable
            root, sizes = np.linalg.cholesky(correlation.values), [shift.sizes[dim] for dim in dims]
            source = rng if effect == "time" else local
            normal = source.standard_normal((*root.shape[:-1], np.prod(sizes)))
            if effect == "time" and "highest" in process:
                normal = np.minimum(normal, process["highest"].values[..., None])
            normal = root @ normal
            fresh = xr.Variable(
                (*correlation.dims[:-1], *dims), normal.reshape(*root.shape[:-1], *sizes)
            )
            shift = shift + fresh * process["sd"].sel(effect=effect).variable
    return shift


def persisting(normal: Array, correlation: Array | float) -> Array:
    """Standard normals whose successive values along axis 0, the years, have a ``correlation``.

    This is the first-order autoregression of ``normal``, summed by doubling the lag.

    >>> persisting(np.array([1.0, 0.0, 1.0]), 0.6)
    array([1.  , 0.6 , 1.16])
    """
    years, lag = normal.copy(), 1
    years[1:] *= np.sqrt(1 - correlation**2)
    while lag < len(years) and np.any(kept := correlation**lag):
        years[lag:] += kept * years[:-lag]
        lag *= 2
    return years


def count_bounds(standard: Array, counted: Flags) -> Array:
    """How far a new year may lie above the typical one, in standard deviations.

    ``standard`` (draw, part, time) has the years seen, freed of their correlations. A normal
    effect on the log of a count would now and then give millions of offspring, so it stops a
    little beyond the best year seen. Bad years have no bound, and nor have probabilities.
    """
    best = standard.max(axis=-1)
    return np.where(counted, best + BEYOND_BEST * (best - standard.mean(axis=-1)), np.inf)


def at_means(process: xr.Dataset) -> xr.Dataset:
    """The process of individuals whose own covariates are all at their means."""
    names = [str(name) for name in process if str(name).startswith("at_means:")]
    return process.assign({name.replace("at_means", "rates", 1): process[name] for name in names})


def covariate_shifts(
    process: xr.Dataset,
    random: Sequence[str],
    covariates: Sequence[Covariate],
    values: Mapping[str, Any],
) -> tuple[xr.Variable, dict[str, Any], list[Note]]:
    """The shift that new values of covariates add to the typical cell, and their coordinates."""
    known = {covariate.name: covariate for covariate in covariates}
    shift, coords, notes = xr.Variable((), 0.0), {}, []
    for name, given in values.items():
        if name not in known:
            raise InputError(
                f'The fit has no covariate "{name}". {suggest(name, known, what="covariates")}'
            )
        covariate, dims = known[name], (name,) * np.ndim(given)
        numbers = _numbers(covariate, given)
        low, high = np.nanmin(covariate.grid), np.nanmax(covariate.grid)
        if numbers.min() < low or numbers.max() > high:
            text = (
                f'"{name}" was seen from {low:g} to {high:g}, so matrices beyond that range are '
                "an extrapolation, which their intervals do not allow for."
            )
            notes.append(Note(text, serious=True, code="extrapolation"))
        fitted = process[["slope", "terms", "centre"]].sel(term=covariate.terms)
        typical = fitted["terms"].mean([dim for dim in random if dim in process.dims])
        change = xr.Variable((*dims, "term"), covariate.columns(numbers))
        change = change - (fitted["centre"] + typical).variable
        shift = shift + (fitted["slope"].variable * change).sum("term")
        coords[name] = np.asarray(given)
    return shift, coords, notes


def _numbers(covariate: Covariate, given: Any) -> Array:
    name = covariate.name
    if np.ndim(given) > 1 or not np.size(given):
        raise InputError(f"{name} must be one value or a list of values, not {given!r}.")
    if covariate.labels:
        for label in map(str, np.ravel(given)):
            if label not in covariate.labels:
                choices = suggest(label, covariate.labels, what="categories")
                raise InputError(f'"{name}" was never "{label}". {choices}')
        places = [covariate.labels.index(str(label)) for label in np.ravel(given)]
        return np.array(places, float).reshape(np.shape(given))
    try:
        numbers = np.asarray(given, float)
    except (TypeError, ValueError):
        numbers = np.array(np.nan)
    if not np.isfinite(numbers).all():
        raise InputError(f"{name} must be a finite number or a list of them, not {given!r}.")
    return numbers
