"""One site or group of a fit, as a fit; and its last count."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesdemog.census import Census
from bayesdemog.census.core import labels_of, stands_for, with_latest
from bayesdemog.core.arrays import Array, Flags
from bayesdemog.core.errors import InputError, Note, suggest
from bayesdemog.evidence.census.levels import find_levels
from bayesdemog.evidence.census.transitions import abundance, stage_transitions
from bayesdemog.lifecycle import LifeCycle
from bayesdemog.matrices import wrap
from bayesdemog.posterior.core import MATRICES, ROWS, Posterior
from bayesdemog.posterior.process import fixed_shift, homes

TYPICAL = "typical"


def state_abundance(cycle: LifeCycle, census: Census) -> pd.Series:
    """As `abundance`. Ages and histories are those in which the last interval left individuals."""
    if cycle.ages is None and cycle.crossing is None:
        return abundance(cycle, census)
    records = stage_transitions(census, cycle)
    counts, (rows, arrived) = abundance(records.cycle, records.census), _last_interval(census)
    end, born, size = records.end.stage[rows], records.recruits.stage[arrived], len(counts)
    lived, arrivals = records.weight[rows], records.recruits.weight[arrived]
    if (levels := find_levels(records)) is None:
        (block,) = (block.stages for block in cycle.layout.blocks if block.aged)
        mix = np.bincount(np.append(end, born) + 1, np.append(lived, arrivals), size + 1)
        mix = mix[np.append(block + 1, 0)]
        *counts.iloc[block], unknown = _shared(counts.iloc[block].sum(), mix)
        counts.attrs["unclassified"] += int(unknown)
        return counts
    crossing = levels.crossing
    mix = np.zeros((size + 1, len(crossing.levels)))  # the last row is for no stage
    np.add.at(mix, records.start.stage, 1e-9 * levels.chances[levels.start])
    np.add.at(mix, end, lived[:, None] * levels.chances[levels.end[rows]])
    np.add.at(mix[:, 0], born, arrivals)
    states = pd.Series(0.0, pd.Index(crossing.names, name="stage"))
    for stage, count in enumerate(counts):
        here = crossing.stage == stage
        states[here] = _shared(count, mix[stage, crossing.level[here]])
    states.attrs = counts.attrs
    return states


def _last_interval(census: Census) -> tuple[Flags, Flags]:
    """The survivors and recruits of the last interval, at each site of the last count."""
    rows, latest = census.transitions, census.detail.latest

    def key(name: str, table: pd.DataFrame) -> pd.Series:
        return table[name] if name in rows and name in table else pd.Series(0, table.index)

    last = key("time", rows).groupby(key("site", rows)).max()
    last = last[last.index.isin(key("site", latest))]
    survived = key("site", rows).map(last) == key("time", rows)
    arrived = key("site", census.recruits).map(last) == key("time", census.detail.arrivals)
    return np.asarray(survived & census.detail.fates["seen_next"]), np.asarray(arrived)


def _shared(total: float, mix: Array) -> Array:
    """Whole numbers that add up to ``total``, as nearly in proportion to ``mix`` as can be."""
    running = np.cumsum(mix + 1e-30)
    return np.diff(np.round(total * running / running[-1]), prepend=0)


def select[P: Posterior](fit: P, labels: Mapping[str, Any]) -> P:
    """Groups are chosen first, since each has its own typical site."""
    for dim in sorted(labels, key=lambda dim: dim not in fit.options.by):
        fit = _select_one(fit, dim, labels[dim])
    return fit


def chosen_labels(fit: Posterior) -> dict[str, Any]:
    """What `Fit.sel` chose, by dimension."""
    coords = {**fit.matrices.dataset.coords, **fit.headline.dataset.coords}
    return {str(name): label.item() for name, label in coords.items() if not label.ndim}


def chosen_rows(fit: Posterior, *, ignoring: Sequence[str] = ()) -> Flags:
    """The census's intervals that belong to the group, site or year that was selected."""
    census = fit.fitted_census
    rows = np.ones(len(census.transitions), bool)
    for name, label in chosen_labels(fit).items():
        if name not in ignoring and census.find_column(name):
            inside = labels_of(census, name).isin([label]).to_numpy(bool)
            rows &= inside | (not inside.any())  # nobody lives at the typical site
    return rows


def chosen_part(fit: Posterior, census: Census) -> tuple[Census, str]:
    """The census with only the chosen site or group in its last count, and where that is."""
    chosen, part, places = chosen_labels(fit), census, []
    for dim in dict.fromkeys((*fit.options.by, *fit.options.random)):
        if dim not in chosen or stands_for(fit.fitted_census, dim, "time"):
            continue
        label, column = chosen[dim], census.find_column(dim)
        if column is None or (dim in fit.options.random and label == TYPICAL):
            continue
        if (
            column not in part.detail.latest
            or not (here := part.detail.latest[column].isin([label])).any()
        ):
            raise InputError(
                f"The fit is that of {dim} {label}, but the last count of {census.source} has "
                f"nobody with that {dim}. Give start as numbers."
            )
        part = with_latest(part, here)
        places.append(f"in {dim} {label}")
    if "site" in part.detail.latest and (sites := part.detail.latest["site"].nunique()) > 1:
        places.append(f"over all {sites} sites")
    return part, "".join(f", {place}" for place in places)


def _select_one[P: Posterior](fit: P, dim: str, label: Any) -> P:
    home = homes(fit.process) if fit.process is not None else {}
    dims = [*home, *fit.matrices.dims[1:]]
    if dim not in dims:
        raise InputError(
            f'The fit has no dimension "{dim}". {suggest(dim, dims, what="dimensions")}'
        )
    known = (fit.headline if dim in home else fit.matrices).dataset[dim].values.tolist()
    random = dim in fit.options.random
    if np.ndim(label) or isinstance(label, slice):
        raise InputError(f"Choose one {dim}. For several, use fit.matrices.sel({dim}=[…]).")
    if label not in known:
        if not (random and dim == "site" and label == TYPICAL):
            raise InputError(f"There is no {dim} {label!r}. {suggest(label, known, what='labels')}")
        if home:
            raise InputError(f"Each group has its own typical site. Choose {', '.join(home)} too.")
        return _with_chosen_headline(_typical_site(fit), "the typical site")
    if dim == "site":
        for name, groups in home.items():
            fit = _at(fit, name, groups.sel(site=label).item())
    elif dim in home:
        fit = _at(fit, "site", home[dim]["site"].values[home[dim].values == label])
    fit = _at(fit, dim, label)
    return _with_chosen_headline(fit, f"{dim} {label}") if random else fit


def _at[P: Posterior](fit: P, dim: str, label: Any) -> P:
    def arrays(data: xr.Dataset) -> xr.Dataset:
        return data.sel({dim: label}) if dim in data.dims else data

    def rows(table: pd.DataFrame) -> pd.DataFrame:
        column = f"{dim}_group" if f"{dim}_group" in table else dim
        return table[table[column] == label].drop(columns=column).reset_index(drop=True)

    population, season = fit.population, dim == fit.season
    fit = _with_counts_of(fit, dim, label)
    members: dict[str, Any] = {"rates": arrays(fit.rates)}
    for name in "process", "departures":
        if (data := getattr(fit, name)) is not None:
            members[name] = arrays(data)
    for name in MATRICES:
        if (matrices := getattr(fit, name)) is not None:
            chosen = matrices.sel(**{dim: label}) if dim in matrices.dims else copy(matrices)
            members[name], chosen.notes = chosen, []
    if season:
        members["typical"] = members["departures"] = None
    if dim in fit.options.by:
        tables = {name: getattr(fit, name) for name in ROWS}
        members |= {name: rows(table) for name, table in tables.items() if table is not None}
        if fit.replay is not None and dim in fit.replay.columns.drop("time"):
            members["replay"] = rows(fit.replay)
        members["counts"] = fit.counts.xs(label, level=dim)
    fit = replace(fit, **members)
    fit = fit if fit.population is population else fit.with_immigration()
    return (fit.with_headline() if season and fit.options.random else fit).settled()


def _typical_site[P: Posterior](fit: P) -> P:
    assert fit.process is not None
    fitted = fit.process.drop_vars([n for n in fit.process if str(n).startswith("home_")])
    means = {name: array.mean("site") for name, array in fitted.items() if "site" in array.dims}
    means["site_effect"] = 0 * means["site_effect"]
    fitted = fitted.drop_dims("site").assign(means).assign_coords(site=TYPICAL)
    rates, matrices = fit.built(fitted, fixed_shift(fitted, fit.options.random, over=()))
    points: dict[str, Any] = {
        name: wrap(getattr(fit, name).dataset.mean("site"), matrices.step)
        for name in ("averaged", "separate")
    }
    if fit.population is not None:  # nobody was counted there
        points |= {"population": None, "replay": None}
    return replace(fit, matrices=matrices, rates=rates, process=fitted, **points).settled()


def _with_chosen_headline[P: Posterior](fit: P, what: str) -> P:
    """Make the headline that of the chosen site or year."""
    note = Note(f"These results are those of {what} alone.", code="selected")
    return replace(fit, notes=[*fit.notes, note]).with_headline().settled()


def _with_counts_of[P: Posterior](fit: P, dim: str, label: Any) -> P:
    """Keep the series of counts that lie wholly within some sites or groups. None is a season's."""
    data, census = fit.population, fit.census
    if data is None or census is None or stands_for(census, dim, "time"):
        return fit
    name, kept = next((str(n) for n in data.coords if n not in ("time", "stage")), None), []
    if name and dim != fit.season and (column := census.find_column(name)):
        inside = census.transitions[census.find_column(dim)].isin(np.atleast_1d(label))
        inside = inside.groupby(census.transitions[column], observed=True).all()
        kept = [series for series in np.atleast_1d(data[name]) if inside.get(series, False)]
    if not kept or fit.replay is None:
        return replace(fit, population=None, replay=None)
    if name in data.dims:
        data = data.sel({name: label if name == dim and not np.ndim(label) else kept})
    replay = fit.replay[fit.replay[name].isin(kept)] if name in fit.replay else fit.replay
    replay = replay.drop(columns=[] if name in data.dims else name, errors="ignore")
    return replace(fit, population=data, replay=replay.reset_index(drop=True))


def last_count(fit: Posterior, census: Census) -> pd.Series:
    """The last count by stage, of the site or group that was selected; ``attrs`` say where."""
    part, where = chosen_part(fit, census)
    counts = state_abundance(fit.life_cycle, part)
    counts.attrs["where"] = where
    return counts
