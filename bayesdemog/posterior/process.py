"""The fitted process: typical rates and effects, and the years and matrices built from them.

It is one Dataset of plain numbers, so that it can be saved, stacked and selected from, and needs
no candidate's formula. A *part* is one rate in one block of stages, labelled by its `RateKey`.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import lru_cache
from itertools import combinations
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import factorial, ndtr, ndtri, owens_t

from bayesdemog.core.arrays import Array, Flags
from bayesdemog.core.errors import InputError, Note, suggest
from bayesdemog.evidence.covariates import INTERACTION, Covariate
from bayesdemog.lifecycle import Estimate, LifeCycle
from bayesdemog.lifecycle.assemble import assemble
from bayesdemog.lifecycle.blueprint import VITAL_RATES, Blueprint, RateKey, saved_name
from bayesdemog.lifecycle.cycle import external_sources
from bayesdemog.lifecycle.external import ExternalRates, Range
from bayesdemog.lifecycle.layout import correlation_matrix
from bayesdemog.matrices import Matrices
from bayesdemog.rates.effects import shifted
from bayesdemog.rates.likelihoods import dirichlet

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
    "offset": ("part", "What a forecast adds to every year's shift. It is never saved."),
    "heavy_tails": ("", "Present if a forecast's years are Student's t. It is never saved."),
    "terms": ("site time term", "The covariates, centred."),
    "centre": ("term", "What was subtracted to centre them."),
    "weight": ("part", "Each part's weight in its vital rate's `variation`."),
    "home_NAME": ("site", "Each site's group, where by=NAME groups whole sites."),
}
BEYOND_BEST = 0.5  # as a share of the distance from the mean year seen to the best
PUBLIC = ("sd", "correlation", "site_effect", "time_effect", "slope")
# Student's t with these degrees of freedom and scale has the middle 80% of a standard normal.
_FREEDOM, _SCALE = 4, 0.83
_WIDEST = 0.999  # of the largest variance that a probability can have
_TERMS = 30  # of the series that gives a correlation on the rates' own scales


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
    shift = shift + process["offset"].variable if "offset" in process else shift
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
    *,
    centred: bool = False,
) -> xr.Variable:
    """Shifts of fresh years. A year's covariates are those of an observed year, taken whole.

    ``rng`` draws what all sites share, and ``local`` each site's own departure from it.
    ``centred`` years have no luck on the whole, so that a few of them show the long run.
    """
    if "time" not in random:
        shift = fixed_shift(process, random, over=())
        return shift.set_dims({**shift.sizes, "time": years})
    observed = process.assign(time_effect=process["time_effect"] * 0)
    shift = fixed_shift(observed, random, over=())
    picked, count = rng.integers(process.sizes["time"], size=years), process.sizes["time"]
    picked = np.arange(years) % count if centred else picked
    if "slope" in process:  # each draw is moved on, or all would share the luck of these years
        picked = (picked + np.arange(process.sizes["draw"])[:, None]) % count
    order = shift.dims
    shift = shift.isel(time=xr.Variable(("draw", "time")[-picked.ndim :], picked)).transpose(*order)
    for effect, name, dims in (
        ("time", "correlation", ["time"]),
        (INTERACTION, "local_correlation", [dim for dim in ("site", "time") if dim in shift.dims]),
    ):
        if name in process:
            correlation = process[name].variable
            root, sizes = np.linalg.cholesky(correlation.values), [shift.sizes[dim] for dim in dims]
            source = rng if effect == "time" else local
            normal = source.standard_normal((*root.shape[:-1], np.prod(sizes)))
            normal -= normal.mean(axis=-1, keepdims=True) * centred
            if effect == "time" and "highest" in process:
                highest = process["highest"].values[..., None]
                normal = root @ np.minimum(normal, highest)
                if "heavy_tails" in process:
                    normal = _with_heavy_tails(normal, highest, source, centred=centred)
            else:
                normal = root @ normal
            fresh = xr.Variable(
                (*correlation.dims[:-1], *dims), normal.reshape(*root.shape[:-1], *sizes)
            )
            shift = shift + fresh * process["sd"].sel(effect=effect).variable
    return shift


def _with_heavy_tails(
    normal: Array, highest: Array, rng: np.random.Generator, *, centred: bool
) -> Array:
    """Student's t from normals ``(draw, …, year)``. An extreme year is so for all the rates.

    The tails carry no year past the ``highest`` of `count_bounds`.
    """
    chi2 = rng.chisquare(_FREEDOM, (len(normal), *[1] * (normal.ndim - 2), normal.shape[-1]))
    heavy = normal * _SCALE * np.sqrt(_FREEDOM / chi2)
    heavy -= (heavy.mean(axis=-1) - normal.mean(axis=-1))[..., None] * centred
    return np.minimum(heavy, np.maximum(normal, highest))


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


def with_stated_years(
    process: xr.Dataset, cycle: LifeCycle, years: int, rng: np.random.Generator, *, balanced: bool
) -> xr.Dataset:
    """The process with a run of ``years`` along ``time`` in place of each such rate's mean.

    ``balanced`` years come in opposite pairs and have exactly the stated spread, which keeps most
    of their luck out of a long-run average.
    """
    rates, draws = cycle.layout.varying, process.sizes["draw"]
    if not rates:
        return process
    normal = persisting(rng.standard_normal((years, draws, len(rates))), cycle.autocorrelation)
    if balanced and years > 4 * len(rates):
        both = np.concatenate([normal[: -(-years // 2)], -normal[: years // 2]]).transpose(1, 2, 0)
        spread = np.linalg.cholesky(both @ both.mT / years)
        normal = np.linalg.solve(spread, both).transpose(2, 0, 1)
    normal = normal @ _correlation_root(cycle)[0].T
    paths, yearly = {source: path for path, source in external_sources(cycle).items()}, {}
    for at, rate in enumerate(rates):
        mean = process[name := saved_name("external", paths[rate])].variable
        scores = normal[..., at].T.reshape(draws, *[1] * (mean.ndim - 1), years)
        values = yearly_values(cycle, rate, mean.values[..., None], scores)
        yearly[name] = (*mean.dims, "time"), values
    return process.assign(yearly)


def yearly_values(cycle: LifeCycle, rate: Estimate, mean: Array, normal: Array) -> Array:
    """A rate in the years that lie ``normal`` standard deviations above the middle one.

    A year's value is a normal shift on a link scale, as with fitted effects: the probit for a
    probability and the log for an amount. Each draw's centre and spread on that scale are solved
    for, so that the mean and standard deviation of the rate itself are those that were given.
    """
    if cycle.layout.ranges[rate] is not Range.PROBABILITY:
        spread = np.sqrt(np.log1p((rate.process_sd / np.maximum(mean, 1e-100)) ** 2))
        return mean * np.exp(spread * normal - spread**2 / 2)
    # The variance of Φ(centre + spread z) is m(1 − m) − 2 T(Φ⁻¹(m), a), with Owen's T and
    # a = 1 / √(1 + 2 spread²).
    mean = mean.clip(1e-12, 1 - 1e-12)
    middle, most = ndtri(mean), mean * (1 - mean)
    left = np.maximum(most - rate.process_sd**2, (1 - _WIDEST) * most)
    low, width = np.zeros(mean.shape), 1.0
    for _ in range(40):
        width /= 2
        low += width * (2 * owens_t(middle, low + width) < left)
    spread = np.sqrt((1 / (low + width) ** 2 - 1) / 2)
    return np.asarray(ndtr(middle * np.sqrt(1 + spread**2) + spread * normal))


@lru_cache(maxsize=8)
def _correlation_root(cycle: LifeCycle) -> tuple[Array, Array]:
    """A factor of the normals' correlations, and those that the rates then have."""
    rates, matrix = cycle.layout.varying, correlation_matrix(cycle.layout, cycle.correlations)
    if not (pairs := [pair for pair in combinations(range(len(rates)), 2) if matrix[pair]]):
        return matrix, matrix
    # In Hermite polynomials, the rates' covariance is a power series in the normals' correlation.
    nodes, weights = np.polynomial.hermite_e.hermegauss(100)
    values = np.array([yearly_values(cycle, rate, np.array([rate.mean]), nodes) for rate in rates])
    terms = (values * weights) @ np.polynomial.hermite_e.hermevander(nodes, _TERMS)
    terms = (terms / np.sqrt(factorial(np.arange(_TERMS + 1))))[:, 1:]
    terms /= np.linalg.norm(terms, axis=1, keepdims=True)
    grid, orders = np.linspace(-1, 1, 401), np.arange(1, _TERMS + 1)
    powers = grid[:, None] ** orders
    for i, j in pairs:
        matrix[i, j] = matrix[j, i] = np.interp(matrix[i, j], powers @ (terms[i] * terms[j]), grid)
    spectrum, axes = np.linalg.eigh(matrix)
    root = axes * np.sqrt(spectrum.clip(min=0)) @ axes.T
    root /= np.linalg.norm(root, axis=1, keepdims=True)
    reached = (terms[:, None] * terms * (root @ root.T)[..., None] ** orders).sum(axis=-1)
    return root, reached


def stated_notes(cycle: LifeCycle, external: ExternalRates, rng: np.random.Generator) -> list[Note]:
    """Say where years cannot vary as much as was stated."""
    layout, notes = cycle.layout, []
    if not layout.varying:
        return []
    for rate in (rate for rate in layout.varying if layout.ranges[rate] is Range.PROBABILITY):
        mean = external.rate(rate)
        if narrowed := (rate.process_sd**2 > _WIDEST * mean * (1 - mean)).mean():
            text = (
                f"In {narrowed:.1%} of draws, the probability {rate} is too near 0 or 1 to vary so "
                "much, and varies as much as it can. Check that neither spread includes the other."
            )
            notes.append(Note(text, serious=bool(narrowed > 0.05), code="process-sd-narrowed"))
    some = {source: values[:, :200, None] for source, values in external.draws.items()}
    normal = rng.standard_normal((len(some[layout.varying[0]][0]), 200, len(layout.varying)))
    root, reached = _correlation_root(cycle)
    given = correlation_matrix(layout, cycle.correlations)
    if (gaps := np.abs(reached - given)).max() > 0.02:
        i, j = np.unravel_index(gaps.argmax(), gaps.shape)
        text = (
            "Rates of such different shapes cannot have quite the correlations given. That of "
            f"{layout.varying[i]} and {layout.varying[j]} is {reached[i, j]:.2f}, "
            f"not {given[i, j]:g}."
        )
        notes.append(Note(text, serious=bool(gaps.max() > 0.2), code="correlations-weakened"))
    normal = normal @ root.T
    for at, rate in enumerate(layout.varying):
        some[rate] = yearly_values(cycle, rate, some[rate], normal[..., at])
    years = ExternalRates(some)
    for stage, (column, most) in layout.limited_columns.items():
        if (over := np.mean(years.total(column) > years.rate(most) + 1e-9)) >= 0.001:
            text = (
                f'The known rates of "{stage}" add up to more than '
                f"{1 if most == 1 else 'its survival'} in {over:.1%} of new years. They are cut "
                "back there, so their means and spreads are not quite those given. Give rates "
                "that offset each other a negative correlation, or put process_sd on survival."
            )
            notes.append(Note(text, serious=bool(over > 0.05), code="known-years-capped"))
    return notes
