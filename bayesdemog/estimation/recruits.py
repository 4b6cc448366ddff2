"""Recruitment with effects: recruits per unit that a site-year is expected to have.

A matrix multiplies recruitment by the fitted fecundity, which is shrunk towards the other
site-years. A rate per unit counted would be highest where the count fell short by chance, just
where fecundity is raised, and the product would be too many recruits.
"""

from collections.abc import Mapping

import numpy as np

from bayesdemog.core.arrays import Array
from bayesdemog.core.errors import Note, counted
from bayesdemog.estimation.averaging import RateFit, fit_rate
from bayesdemog.evidence.census.design import Design
from bayesdemog.evidence.census.recruitment import Sources
from bayesdemog.evidence.tally import Counts
from bayesdemog.inference.sample import Run
from bayesdemog.lifecycle.blueprint import RateKey, RateKind
from bayesdemog.posterior.options import Options
from bayesdemog.rates.effects import shifted
from bayesdemog.rates.effects.cells import CellTally

_MEAN_DRAWS = 1000  # of fecundity, for the expected counts


def fit_recruitment(
    design: Design, path: int, earlier: Mapping[RateKey, RateFit], options: Options, run: Run
) -> RateFit:
    """Fit the recruits of each site-year against the posterior mean of its units."""
    sources, grid, slots = design.sources[path], design.grid, design.blueprint.slots
    assert grid is not None
    responses = unit_responses(design, path, earlier)
    feeding = {key: earlier[key] for key in responses}
    means = {}
    for key, fit in feeding.items():
        rates, shifts = fit.draws["rates"][:_MEAN_DRAWS], grid.shifts(fit.draws)[:_MEAN_DRAWS]
        means[key] = np.array([shifted(slots[key].ranks, rates, s).mean(0) for s in shifts.T])
    exposure, no_ranks = _exposure(design, sources, means), np.zeros(0, np.intp)
    tally = _credited(sources, exposure)
    cells = CellTally(tally, no_ranks, grid)
    for key, response in responses.items():
        for effect in grid.yearly:
            cells.unit_shifts += response * feeding[key].draws[effect].mean(0)[grid.levels[effect]]
    result = fit_rate(tally, cells, options, run)
    if orphans := sources.recruits[exposure == 0].sum():
        text = (
            f"{counted(orphans, 'recruit')} arrived where and when there was no parent, and were "
            "shared among the other years of their site or, if it never had a parent, among all "
            "sites."
        )
        serious = orphans > 0.25 * sources.recruits.sum()
        result.notes.append(Note(text, serious=serious, code="recruits-shared"))
    # The best fit and the plain counts must go with those of fecundity, not with its mean.
    best = _exposure(design, sources, {key: fit.cell_averaged for key, fit in feeding.items()})
    best = np.bincount(grid.of_row[sources.row], best, len(grid.seen))[:, None, None]
    used = result.sizes / tally.unit
    result.cell_averaged *= np.divide(used, best, out=np.ones(best.shape), where=used * best > 0)
    plain = CellTally(_credited(sources, sources.exposure), no_ranks, grid)
    result.separate, result.counts = plain.tally.plain_rates, plain.counts * plain.tally.unit
    result.sizes = plain.sizes
    return result


def unit_responses(
    design: Design, path: int, fits: Mapping[RateKey, RateFit]
) -> dict[RateKey, float]:
    """For each rate that feeds recruitment, the slope of the log of all units in its shift."""
    sources, responses = design.sources.get(path), {}
    for key, fit in fits.items():
        if sources and key.kind.vital_rate is RateKind.FECUNDITY and key.path == sources.path:
            slot = design.blueprint.slots[key]
            share = sources.units[:, slot.stages].sum(axis=0) / sources.exposure.sum()
            # A shift is on the log odds of breeding, but on the log of a count.
            responses[key] = float(share @ (fit.averaged[1] if len(slot.ranks) else share > 0))
    return responses


def _exposure(design: Design, sources: Sources, rates: Mapping[RateKey, Array]) -> Array:
    """Each site-year's units, given rates ``(cell, outcome, stage)`` in place of its counts."""
    grid = design.grid
    assert grid is not None
    fitted, mean = np.zeros(sources.units.shape[1], bool), np.ones(sources.units.shape)
    for key, values in rates.items():
        stages = design.blueprint.slots[key].stages
        fitted[stages] = True
        mean[:, stages] *= values[grid.of_row[sources.row], 0]
    rest = np.maximum(sources.exposure - sources.units[:, fitted].sum(axis=1), 0)
    rest[rest < 1e-9 * sources.exposure] = 0  # rounding
    return np.asarray(rest + (sources.parents * mean)[:, fitted].sum(axis=1))


def _credited(sources: Sources, exposure: Array) -> Counts:
    """The tally in which recruits with no source stay at their site if it ever has one."""
    outcome = sources.recruits * (exposure > 0)
    orphans = np.bincount(sources.site, sources.recruits - outcome)
    totals = np.bincount(sources.site, exposure)
    at_site = np.divide(orphans, totals, out=np.zeros(len(totals)), where=totals > 0)
    shared = orphans[totals == 0].sum() / totals.sum()
    return sources.tally(outcome + exposure * (at_site[sources.site] + shared), exposure)
