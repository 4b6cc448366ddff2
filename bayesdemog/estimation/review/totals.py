"""The totals of a census at both ends of each interval, and those that a fit gives."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayesdemog.census.rows.keys import is_step, usual_step
from bayesdemog.core.arrays import Array, Flags, Index
from bayesdemog.evidence.census.gathering import row_groups
from bayesdemog.evidence.census.transitions import StagedTransitions
from bayesdemog.lifecycle.external import ExternalRates
from bayesdemog.matrices.eigen import dominant_triple
from bayesdemog.posterior.core import Posterior

DRAWS = 200
_HIDDEN_DOUBT = 0.5  # of the log of the seeds and dormant plants that there were at the start
_STRAYS = 0.1  # the share of survivors that may be missing from the next interval's rows


@dataclass(frozen=True)
class Totals:
    """Individuals seen, by ``(site, interval)`` and, for some, by stage with a last for none.

    Attributes
    ----------
    times, ends
        When each interval begins and ends.
    site, interval
        Of each row of the transitions.
    followed, searched
        Some fate is known; and recruits were looked for.
    start, survivors, recruits
        By stage.
    newcomers
        By stage: there at the end, but neither survivors nor recruits.
    unknown
        There at the start, and then of unknown fate.
    """

    times: Array
    ends: Array
    site: Index
    interval: Index
    followed: Flags
    searched: Flags
    start: Array
    survivors: Array
    recruits: Array
    newcomers: Array
    unknown: Array

    @property
    def end(self) -> Array:
        return (self.survivors + self.recruits + self.newcomers).sum(axis=-1)


def census_totals(records: StagedTransitions) -> Totals:
    """Count a census."""
    census, fates = records.census, records.census.detail.fates
    rows, detail, size = census.transitions, census.detail, len(records.cycle.layout.names) + 1
    sites = pd.Index(rows["site"].unique()) if "site" in rows else None
    begins = np.asarray(rows.get("time", np.zeros(len(rows))))
    interval, times = pd.factorize(begins, sort=True)
    searches = detail.account.searches
    step = usual_step(np.diff(times), searches.step if searches else None)
    after = np.searchsorted(times, times + step / 2).clip(max=len(times) - 1)
    onward = is_step(times[after] - times, step)
    shape = 1 if sites is None else len(sites), len(times)

    def site_of(frame: pd.DataFrame) -> Index:
        return np.zeros(len(frame), np.intp) if sites is None else sites.get_indexer(frame["site"])

    def total(site: Index, at: Index, stage: Index | int, weight: Array) -> Array:
        # The sites of -1 come first, and are cut off.
        cell = ((site + 1) * shape[1] + at) * size + np.arange(size)[stage]
        sums = np.bincount(cell, weight, (shape[0] + 1) * shape[1] * size)[shape[1] * size :]
        return sums.astype(float).reshape(*shape, size)

    site, weight, known = site_of(rows), records.weight, fates["survival"].notna().to_numpy()
    seen, met = fates["seen"].to_numpy(), fates["seen_next"].to_numpy()
    start = total(site, interval, records.start.stage, weight * seen)
    survivors = total(site, interval, records.end.stage, weight * met)
    born = np.searchsorted(times, detail.arrivals.get("time", np.zeros(len(census.recruits))))
    born, young = born.clip(max=len(times) - 1), records.recruits
    recruits = total(site_of(census.recruits), born, young.stage, young.weight)
    vanished = ~known & seen & ~fates["recent"].to_numpy()
    followed, searched, unknown = (
        total(site, interval, 0, weight * flags).sum(axis=-1)
        for flags in (known & seen, fates["searched"].to_numpy(), vanished)
    )
    later = start[:, after] * (onward & start[:, after].any(axis=-1))[..., None]
    newcomers = np.where(later.any(axis=-1, keepdims=True), later - survivors - recruits, 0)
    if searches is None and not _rows_follow_on(start, newcomers, survivors):
        newcomers[:] = 0
    last = np.arange(shape[0]), shape[1] - 1 - start.any(axis=-1)[:, ::-1].argmax(axis=1)
    at = site_of(detail.latest)
    latest = np.bincount(at[at >= 0], census.individuals(rows=detail.latest)[at >= 0], shape[0])
    newcomers[(*last, -1)] = latest - (survivors + recruits)[last].sum(axis=-1)
    newcomers *= (newcomers.sum(axis=-1) > 0)[..., None]
    ends = np.where(onward, times[after], times + step)
    counts = start, survivors, recruits, newcomers, unknown
    return Totals(times, ends, site, interval, followed > 0, searched > 0, *counts)


def _rows_follow_on(start: Array, newcomers: Array, survivors: Array) -> bool:
    """Whether each interval of a table begins with those that the one before ended with."""
    totals = start.sum(axis=(0, 2))
    dropped = -np.minimum(newcomers[..., :-1], 0).sum() - survivors[..., -1].sum()
    # Equal totals in every year mean a sample that was topped up, and not a whole population.
    return bool(dropped <= _STRAYS * survivors.sum() and np.ptp(totals) > 0)


def expected_totals(
    fit: Posterior, totals: Totals, population: Index, rng: np.random.Generator
) -> Array:
    """The numbers expected to be seen at the end of each interval, given those seen at its start.

    The shape is ``(origin, draw, population, interval)``, given each site's ``population``. The
    three origins are survivors, individuals that were dormant when the study began, and births.
    Seeds and dormant individuals are carried from one interval to the next.
    """
    layout = fit.life_cycle.layout
    size, draws = len(layout.names), min(DRAWS, fit.matrices.sizes["draw"])
    matrices = fit.matrices.isel(draw=slice(draws))
    A, U = (m.values.reshape(draws, -1, size, size) for m in (matrices.A, matrices.U))
    dormant = np.array(layout.names) == layout.unseen
    met = (totals.start + totals.survivors + totals.recruits).any(axis=(0, 1))[:-1]
    hidden = ~met & (dormant | ~layout.followed)
    stable = np.nan_to_num(dominant_triple(A.mean(axis=(0, 1)))[1])
    luck = rng.lognormal(0, _HIDDEN_DOUBT, (draws, 1, 1)) / max(stable @ ~hidden, 1e-3)
    origins = np.array([0 * dormant, dormant, ~dormant])
    first = (origins * stable * hidden)[:, None, :, None] * luck
    banks = {layout.index(r.bank): r.bank_size for r in layout.recruits.values() if r.bank}

    carried = np.zeros((3, draws, size, len(population)))
    expected = np.zeros((3, draws, population.max() + 1, len(totals.times)))
    begun = np.zeros(len(population), bool)
    for at, parts in _parts(fit, totals):
        sites = np.flatnonzero(totals.followed[:, at])
        found = totals.start[:, at].sum(axis=-1)
        fresh = sites[~begun[sites]]
        carried[..., fresh] = first * found[fresh]
        for bank, seeds in banks.items():
            carried[2][:, bank, sites] = ExternalRates().rate(seeds or 0.0) / len(sites)
        before, carried = carried, np.zeros(carried.shape)
        for position, here, counts in parts:
            state = before[..., here] * (counts.sum(axis=0) / found[here])
            state[0] += counts / _detection(fit, position, totals.times[at])[:draws]
            after = U[:, position] @ state
            after[2] += (A[:, position] - U[:, position]) @ state.sum(axis=0)
            carried[..., here] += after * hidden[:, None]
            detection = _detection(fit, position, totals.ends[at])[:draws]
            seen = (after * ~hidden[:, None] * detection).sum(axis=2)
            if totals.searched.any():
                seen[2] *= totals.searched[here, at]
            expected[..., at] += seen @ np.eye(expected.shape[2])[population[here]]
        begun = totals.followed[:, at] & np.isin(totals.ends[at], totals.times[at + 1 : at + 2])
    return expected


def _parts(fit: Posterior, totals: Totals) -> list[tuple[int, list[tuple[int, Index, Array]]]]:
    """By interval, each matrix that acts in it, with its sites and counts ``(stage, site)``."""
    records, size = fit.staged, len(fit.life_cycle.layout.names)
    position = row_groups(records, fit.matrices)
    used = records.census.detail.fates["seen"].to_numpy() & (position >= 0)
    used &= totals.followed[totals.site, totals.interval]
    keys = [key[used] for key in (totals.interval, position, totals.site)]
    shape = [key.max(initial=0) + 1 for key in keys]
    group, groups = pd.factorize(np.ravel_multi_index(keys, shape), sort=True)
    cell = group * (size + 1) + np.arange(size + 1)[records.start.stage[used]]
    counts = np.bincount(cell, records.weight[used], len(groups) * (size + 1)).reshape(-1, size + 1)
    # The unmeasured are like the others of their site and year.
    mix = counts[:, :-1] + 1e-6 * (counts[:, :-1].mean(axis=0) + 1e-9)
    counts = counts[:, :-1] + counts[:, -1:] * mix / mix.sum(axis=1, keepdims=True)
    table = pd.DataFrame(np.transpose(np.unravel_index(groups, shape)))
    parts: dict[int, list[tuple[int, Index, Array]]] = {}
    for (at, place), rows in sorted(table.groupby([0, 1]).indices.items()):
        parts.setdefault(at, []).append((place, table[2].to_numpy()[rows], counts[rows].T))
    return list(parts.items())


def _detection(fit: Posterior, position: int, time: float) -> Array:
    """``(draw, stage, 1)``: the chance of being seen at one search, for one of the matrices."""
    if "detection_by_occasion" not in fit.rates:
        return np.ones((1, 1, 1))
    indices = np.unravel_index(position, fit.matrices.A.shape[1:-2])
    place = dict(zip(fit.matrices.dims[1:], indices, strict=True))
    chances = fit.rates["detection_by_occasion"].isel(draw=slice(DRAWS))
    chances = chances.isel(place, missing_dims="ignore").sel(occasion=time, method="nearest")
    return np.where(chances > 0, chances, 1)[..., None]
