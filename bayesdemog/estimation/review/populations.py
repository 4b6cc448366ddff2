"""The review of each population of a fit: its years, its sites, its sexes and its totals."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import xarray as xr

from bayesdemog.core.arrays import Array, Flags, Index
from bayesdemog.core.errors import Note, failures
from bayesdemog.core.runtime import one_thread, stream
from bayesdemog.estimation.design_fit import DesignFit
from bayesdemog.estimation.groups import gathered
from bayesdemog.estimation.review.influence import Influence, influence
from bayesdemog.estimation.review.replay import CensusReplay, Replay, of_encounters
from bayesdemog.estimation.review.sexes import sex_notes
from bayesdemog.estimation.review.totals import DRAWS, census_totals, expected_totals
from bayesdemog.estimation.review.years import FEWEST_INTERVALS, Years
from bayesdemog.evidence.census.gathering import Evidence, group_names
from bayesdemog.lifecycle.blueprint import RateKind
from bayesdemog.matrices.eigen import dominant_root
from bayesdemog.posterior.core import Posterior
from bayesdemog.posterior.stages import as_measured


@dataclass(frozen=True)
class Population:
    """A group of ``by``, or all the seasons of one."""

    name: str
    rows: Flags
    fits: list[DesignFit]
    influence: Influence
    years: Years | None
    notes: list[Note]


def reviewed(result: Posterior, evidence: Evidence, fits: Mapping[str, DesignFit]) -> Posterior:
    """The fit with its ``departures`` and its ``replay``, and the notes on them."""
    if failures(result.notes):
        return result
    labels = evidence.labels
    if labels is not None and result.season:
        labels = labels.to_frame().drop(columns=result.season).drop_duplicates()
        labels = pd.MultiIndex.from_frame(labels) if len(labels.columns) else None
    with one_thread():
        populations = _populations(result, evidence, fits, labels)
        departures = _departures(result, populations, labels)
        replays = _replays(as_measured(result), populations, departures, result.headline.A.values)
    notes = {population.name: population.notes for population in populations}
    found = gathered(notes) + gathered({name: told for name, (_, told) in replays.items()})
    tables = [table for table, _ in replays.values()]
    table = pd.concat(tables, ignore_index=True) if tables else None
    if labels is not None and replays and "" not in replays:
        keys = labels.repeat([len(part) for part in tables]).to_frame(index=False)
        table = pd.concat([keys, table], axis=1)
    departures = departures.assign(result.departures or {})
    return replace(result, departures=departures, replay=table, notes=[*result.notes, *found])


def _populations(
    result: Posterior,
    evidence: Evidence,
    fits: Mapping[str, DesignFit],
    labels: pd.MultiIndex | None,
) -> list[Population]:
    census, names = result.fitted_census, [""] if labels is None else group_names(labels)
    designs, members = list(evidence.groups.items()), np.arange(len(evidence.groups))[:, None]
    time = np.asarray(census.transitions.get("time", np.zeros(len(evidence.group))), float)
    if evidence.labels is not None and (season := result.season):
        at = evidence.labels.names.index(season)
        order = evidence.labels.levels[at].get_indexer(census.detail.account.seasons[season])
        members = np.moveaxis(members.reshape(evidence.labels.levshape), at, -1)[..., order]
        members, time = members.reshape(len(names), -1), np.floor(time + 1e-6)
    times, level = np.unique(time, return_inverse=True)
    populations = []
    for name, groups in zip(names, members, strict=True):
        seasons = [(designs[group][1], fits[designs[group][0]]) for group in groups]
        found = influence(seasons, result.staged.weight)
        rows, years, notes = np.isin(evidence.group, groups), None, list[Note]()
        if found.pulls and result.life_cycle.reproduction:
            years, notes = _years(result, found, seasons[0][1], rows, times, level)
            notes += sex_notes(census, result.life_cycle, rows, found)
        populations.append(Population(name, rows, [fit for _, fit in seasons], found, years, notes))
    return populations


def _years(
    result: Posterior, found: Influence, fit: DesignFit, rows: Flags, times: Array, level: Index
) -> tuple[Years | None, list[Note]]:
    """One population's intervals, given each row's position in ``times``, and the notes on them."""
    others = [kind for kind in RateKind if kind is not RateKind.SURVIVAL]
    if fit.years is not None:
        survival = Years.of_survival(found, *fit.years)
        years = survival.beside(Years.of(found, times, level, without=[RateKind.SURVIVAL]))
        return years, years.notes(survival)
    years = Years.of(found, times, level, without=[RateKind.SURVIVAL] * result.joint)
    if not len(years.times):
        return None, []
    notes = years.notes(years if result.joint else Years.of(found, times, level, without=others))
    last = rows & (times[level] == years.times[-1])
    if not (notes or result.joint) and _only_absent(result, last):
        notes = years.last_notes()
    return years, notes


def _only_absent(result: Posterior, rows: Flags) -> bool:
    """Whether most of the deaths in some rows are inferred from absence."""
    fates, records = result.fitted_census.detail.fates, result.staged
    absent = (fates["lost"] | fates["recent"]).to_numpy()
    return bool(2 * records.count(rows & absent) > records.count(rows & (records.survival < 1)))


def _departures(
    result: Posterior, populations: list[Population], labels: pd.MultiIndex | None
) -> xr.Dataset:
    """The departures of years and sites from a fit that pools them."""
    options, rows = result.options, result.fitted_census.transitions
    arrays: dict[str, tuple[tuple[str, ...], Array]] = {}
    drawn = np.zeros((2, options.draws, len(populations)))
    for at, population in enumerate(populations):
        if (years := population.years) and len(years.times) >= FEWEST_INTERVALS:
            rng = stream(options.seed, population.name, years.values.round(4).tolist(), "years")
            drawn[..., at] = years.allowance(options.draws, rng)
    if drawn.any() and "time" not in options.random:
        arrays |= {"year_shift": (("draw",), drawn[0]), "year_sd": (("draw",), drawn[1])}
    if labels is not None and "site" in rows and "site" not in options.random:
        site = pd.factorize(rows["site"], sort=True)[0]
        table = np.full((2, site.max() + 1, len(populations)), np.nan)
        for at, population in enumerate(populations):
            if population.influence.pulls:
                found = population.influence.by(site)
                table[:, found.levels, at] = found.values, found.variances
        if (np.isfinite(table[0]).sum(axis=0) > 1).any():
            arrays["site_departure"], arrays["site_variance"] = ((("sites",), t) for t in table)
            arrays["usual_sd"] = (), np.array([p.influence.usual_sd for p in populations])
    groups = {} if labels is None else {d: result.headline.dataset[d].values for d in labels.names}
    shape = [len(values) for values in groups.values()]
    by_group = {
        name: ((*dims, *groups), values.reshape((*values.shape[:-1], *shape)))
        for name, (dims, values) in arrays.items()
    }
    return xr.Dataset(by_group, groups)


def _replays(
    fit: Posterior, populations: list[Population], departures: xr.Dataset, A: Array
) -> dict[str, Replay]:
    """By population; or under ``""`` that of the whole census, where they share their sites."""
    if fit.options.abundance:  # whose counts are the totals to replay
        return {}
    searched = fit.fitted_census.detail.fates["searched"].any()
    if fit.joint and not searched:
        met = {population.name: population.fits[0].encounters for population in populations}
        return {name: of_encounters(table) for name, table in met.items() if table is not None}
    totals = census_totals(fit.staged)
    present = np.array([np.bincount(totals.site, p.rows) > 0 for p in populations])
    logs = np.log(np.maximum(dominant_root(A[:DRAWS]), 1e-9)).reshape(-1, len(populations))
    yearly = np.zeros(len(populations))
    if "year_shift" in departures:
        logs = logs + departures["year_shift"].values[:DRAWS].reshape(logs.shape)
        yearly = np.median(departures["year_sd"].values, axis=0).reshape(-1)
        yearly = yearly / np.sqrt(len(populations[0].fits))
    verdicts = logs.T[..., None]
    names = [population.name for population in populations]
    taken = {"time", "seen", "expected", "lower", "upper", "gap"} & set(fit.options.by)
    if present.sum(axis=0).max() > 1 or taken:
        names, present = [""], present.any(axis=0, keepdims=True)
        verdicts, yearly = logs[None], yearly.mean(keepdims=True)
    expected = expected_totals(fit, totals, present.argmax(axis=0), stream(fit.seed, "replay"))
    replays = {}
    for at, name in enumerate(names):
        replay = CensusReplay(fit, totals, present[at], expected[:, :, at])
        replays[name] = replay.result(verdicts[at], yearly[at])
    return replays
