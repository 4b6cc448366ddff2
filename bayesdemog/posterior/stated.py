"""New years of the rates whose ``process_sd`` a life cycle states."""

from functools import lru_cache
from itertools import combinations

import numpy as np
import xarray as xr
from scipy.special import factorial, ndtr, ndtri, owens_t

from bayesdemog.core.arrays import Array
from bayesdemog.core.errors import Note
from bayesdemog.lifecycle import Estimate, LifeCycle
from bayesdemog.lifecycle.blueprint import saved_name
from bayesdemog.lifecycle.external import ExternalRates, Range
from bayesdemog.lifecycle.spec import external_sources
from bayesdemog.lifecycle.variation import correlation_matrix
from bayesdemog.posterior.process import persisting

_WIDEST = 0.999  # of the largest variance that a probability can have
_TERMS = 30  # of the series that gives a correlation on the rates' own scales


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
