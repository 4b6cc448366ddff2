"""Covariates of a year, a site or an individual, and the site-year cells that they tell apart."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayesdemog.census import Census
from bayesdemog.census.core import labels_of
from bayesdemog.census.rows.keys import read_times, tidy_tags, usual_spelling
from bayesdemog.census.rows.reshaping import fill_down, without_summaries
from bayesdemog.census.rows.roles import is_remark
from bayesdemog.core.arguments import several, within
from bayesdemog.core.arrays import Array, Flags, Index
from bayesdemog.core.errors import InputError, Note, counted, listing, suggest
from bayesdemog.lifecycle.blueprint import VITAL_RATES
from bayesdemog.matrices import CELL
from bayesdemog.tables.files import read_table
from bayesdemog.tables.values import distinct, fold, is_text, spread_text

MOST_COVARIATES = 5  # every subset of them is a candidate
_MOST_CATEGORIES = 12
_SLIPS = 0.02  # the share of intervals that may be slips in a covariate of a year or a site
_FILE_KEYS = ("sheet", "decimal", "encoding", "missing")
_KEYS = ("file", "columns", "site", "time", "rates", *_FILE_KEYS)
INTERACTION = "site:time"
_FEW_LEVELS = 5
_NOUNS = {"time": "interval", "site": "site"}


@dataclass(frozen=True)
class Covariate:
    """One covariate, in a form that JSON can hold.

    An individual's keeps only some quantiles as its ``values``, and varies with ``"individual"``.
    """

    name: str
    values: list[list[float | None]]  # [site][time]; positions in `labels` if it has them
    labels: list[str]  # of a categorical covariate
    varies: list[str]  # with "site", "time" or both
    rates: list[str]

    @property
    def individual(self) -> bool:
        return "individual" in self.varies

    def mean_terms(self, values: Array, weight: Array) -> Array:
        """The mean of each term over some values, which each stand for ``weight`` individuals."""
        known = ~np.isnan(values)
        return np.average(self.columns(values[known]), axis=0, weights=weight[known])

    @property
    def grid(self) -> Array:
        return np.array(self.values, float)

    @property
    def terms(self) -> list[str]:
        return [f"{self.name}: {label}" for label in self.labels] or [self.name]

    @property
    def contrasts(self) -> Array:
        """From free slopes to the slope of each term. No category is special."""
        if not self.labels:
            return np.array([[1 / np.nanstd(self.grid)]])
        return np.asarray(np.linalg.eigh(np.eye(len(self.labels)) - 1 / len(self.labels))[1][:, 1:])

    def columns(self, values: Array) -> Array:
        """The terms, on a new last axis."""
        if not self.labels:
            return values[..., None]
        hot = values[..., None] == np.arange(len(self.labels))
        return np.where(np.isnan(values)[..., None], np.nan, hot)


def census_grid(census: Census) -> tuple[dict[str, pd.Index], dict[str, Index]]:
    """The sites and times of a census, and each interval's position among them."""
    labels, codes = {}, {}
    for key in ("site", "time"):
        column = census.transitions.get(key, pd.Series(0, census.transitions.index))
        codes[key], labels[key] = pd.factorize(column, sort=True, use_na_sentinel=False)
    return labels, codes


type CovariateSpec = str | PathLike[str] | pd.DataFrame | Mapping[str, Any]


@within("covariates")
def read_covariates(given: Any, census: Census) -> tuple[tuple[Covariate, ...], list[Note]]:
    """Settle the ``covariates`` of `fit`, with what reading their tables assumed."""
    notes: list[Note] = []
    if given is None:
        return (), notes
    found: list[Covariate] = []
    for entry in given if isinstance(given, list | tuple) else [given]:
        spec = _spec(entry, census)
        rates = list(several(spec.get("rates", VITAL_RATES)))
        for rate in rates:
            if rate not in (*VITAL_RATES, "detection"):
                raise InputError(f"covariates: {rate!r} is no rate. {suggest(rate, VITAL_RATES)}")
        columns = _from_table(spec, census, notes) if "file" in spec else _from_census(spec, census)
        found += [_covariate(name, values, rates, census) for name, values in columns.items()]
    names = [covariate.name for covariate in found]
    for name in names:
        if names.count(name) > 1 or name in ("draw", "site", "time", "stage", "part", *CELL):
            raise InputError(f'covariates: the name "{name}" is taken. Rename that column.')
    if len(names) > MOST_COVARIATES:
        raise InputError(
            f"Every subset of the covariates is fitted, so give at most {MOST_COVARIATES}, not "
            f"{listing(names)}. Choose among a table's with columns."
        )
    return tuple(found), notes


def _spec(entry: Any, census: Census) -> Mapping[str, Any]:
    if isinstance(entry, str) and (census.find_column(entry) or not Path(entry).suffix):
        return {"columns": [entry]}
    if isinstance(entry, str | PathLike | pd.DataFrame):
        return {"file": entry}
    if not isinstance(entry, Mapping) or not {"file", "columns"} & entry.keys():
        raise InputError(
            'covariates takes column names, tables, or mappings such as {"file": "weather.csv", '
            f'"columns": ["rain"]}}; not {entry!r}.'
        )
    for key in entry.keys() - set(_KEYS):
        raise InputError(f'covariates has no setting "{key}". {suggest(key, _KEYS)}')
    return entry


def _from_census(spec: Mapping[str, Any], census: Census) -> dict[str, pd.Series]:
    rows, columns = census.transitions, {}
    for name in several(spec["columns"]):
        if isinstance(name, str) and (column := census.find_column(name)) is not None:
            columns[name] = rows[column]
        elif name == "density":
            cells = list(census_grid(census)[1].values())
            columns[name] = census.individuals().groupby(cells).transform("sum")
        else:
            known = [*(c for c in rows.columns if not c.endswith("_next")), "density"]
            raise InputError(
                f"covariates: {census.source} has no column {name!r}. "
                f"{suggest(name, known, what='columns')}"
            )
    return columns


def _from_table(spec: Mapping[str, Any], census: Census, notes: list[Note]) -> dict[str, pd.Series]:
    rows = census.transitions
    aliases = {
        key: [spec[key]] if key in spec else [c for c in rows if _same(rows[c], rows[key])]
        for key in ("site", "time")
        if key in rows
    }
    if census.detail.account.seasons:  # a year's value serves all its seasons
        rows = rows.assign(time=labels_of(census, "time"))
    wanted = list(several(spec.get("columns")))
    expected = [name for names in aliases.values() for name in names]
    file = {key: spec[key] for key in _FILE_KEYS if key in spec}
    sites = aliases.get("site", ())
    table = read_table(spec["file"], expect=[*expected, *wanted], text=sites, **file)
    present = [name for name in dict.fromkeys(expected) if name in table.frame]
    table = without_summaries(table, present, present)
    fill_down(table, present, present)
    frame = table.frame
    keys = {key: name for key, names in aliases.items() for name in names if name in frame}
    for name in [*wanted, *(spec[key] for key in ("site", "time") if key in spec)]:
        if name not in frame:
            choices = suggest(name, frame.columns, what="columns")
            raise InputError(f'covariates: {table.name} has no column "{name}". {choices}')
    if not keys:
        raise InputError(
            f"{table.name} needs a column of sites or times to match it to the census, such as "
            f'{listing(expected) or "those given as site= or time="}. Name it with "site" or '
            '"time" in covariates.'
        )
    labels = {key: frame[name] for key, name in keys.items()}
    if "time" in keys:
        times = read_times(labels["time"], None, keys["time"])
        labels["time"], table.notes = pd.Series(times.census), table.notes + times.notes
    notes += table.notes
    placed = pd.DataFrame(labels).notna().all(axis=1)
    index = pd.MultiIndex.from_arrays([_key(column[placed]) for column in labels.values()])
    if index.has_duplicates:
        twice = listing(", ".join(label) for label in index[index.duplicated()].unique())
        raise InputError(f"{table.name} has more than one row for {twice}. Keep one for each.")
    at = index.get_indexer(pd.MultiIndex.from_arrays([_key(rows[key]) for key in keys]))
    names = wanted or [name for name in frame if name not in expected and not is_remark(name)]
    if not names:
        raise InputError(f"{table.name} has no column but {listing(frame)}. Add the covariates.")
    for name in (name for name in names if is_text(frame[name])):
        if frame[name].str.fullmatch(r"[-+]?[\d.,]+").sum() > frame[name].count() / 2:
            table.numbers(name, "file")  # which refuses it, lest numbers be taken for categories
        frame[name] = usual_spelling(frame[name])
    return {name: frame[name][placed].reset_index(drop=True).reindex(at) for name in names}


def _same(first: pd.Series, second: pd.Series) -> bool:
    return first.nunique() == second.nunique() and _key(first).equals(_key(second))


def _key(labels: pd.Series) -> pd.Index:
    """Labels as text, so that 2001, 2001.0 and "2001" match, and so do North and north."""
    places, values = distinct(labels)
    return pd.Index(spread_text(tidy_tags(values).map(fold), places))


def individual_values(covariate: Covariate, census: Census) -> Array:
    """Each interval's value, or its position among the labels."""
    column = census.transitions[census.find_column(covariate.name)]
    values, labels = _coded(covariate.name, column)
    if labels:
        places = pd.Index(covariate.labels).get_indexer(labels)
        values = np.append(places, np.nan)[np.nan_to_num(values, nan=-1).astype(int)]
    return np.where(np.isfinite(values), values, np.nan)


def _coded(name: str, column: pd.Series) -> tuple[Array, list[str]]:
    """Numbers; or positions among some categories, and those."""
    if pd.api.types.is_numeric_dtype(column) and not pd.api.types.is_bool_dtype(column):
        return column.to_numpy(float, na_value=np.nan), []
    code, words = pd.factorize(column.astype(str).where(column.notna().values), sort=True)
    numbers = pd.to_numeric(pd.Series(words, dtype=object), errors="coerce").notna()
    if 0.5 < numbers.mean() < 1:
        odd = listing(f'"{text}"' for text in np.array(words)[~numbers])
        raise InputError(f'The covariate "{name}" has {odd} among its numbers. Correct that.')
    return np.where(code < 0, np.nan, code), list(words)


def _of_individuals(
    name: str, values: Array, weight: Array, categories: list[str], rates: Sequence[str]
) -> Covariate:
    if len(categories) > _MOST_CATEGORIES:
        raise InputError(
            f'The covariate "{name}" differs between individuals and has {len(categories):,} '
            f"categories. Merge them into at most {_MOST_CATEGORIES}."
        )
    levels, known = np.linspace(0, 1, 201), np.isfinite(values)
    quantiles = np.quantile(values[known], levels, method="inverted_cdf", weights=weight[known])
    return Covariate(name, [[*quantiles.tolist()]], categories, ["individual"], list(rates))


def _covariate(name: str, column: pd.Series, rates: Sequence[str], census: Census) -> Covariate:
    (labels, codes), (values, categories) = census_grid(census), _coded(name, column)
    shape = (len(labels["site"]), len(labels["time"]))
    low, high, used = np.full(shape, np.nan), np.full(shape, np.nan), np.zeros(shape, bool)
    cell = (codes["site"], codes["time"])
    np.fmin.at(low, cell, values)
    np.fmax.at(high, cell, values)
    used[cell] = True

    def places(cells: Flags) -> str:
        keys = [(axis, key) for axis, key in enumerate(labels) if key in census.transitions]
        return listing(
            " in ".join(str(labels[key][at[axis]]) for axis, key in keys) or "the census"
            for at in np.argwhere(cells)
        )

    if (mixed := low < high).any():
        # A slip in a year's rainfall must not make it an individual's, with a false sample size.
        usual = pd.Series(values).groupby(list(cell)).transform("median").to_numpy()
        odd = np.isfinite(values) & (values != usual)
        if odd.mean() > _SLIPS or np.nanmin(usual) == np.nanmax(usual):
            weight = np.asarray(census.individuals(), float)
            return _of_individuals(name, values, weight, categories, rates)
        raise InputError(
            f'The covariate "{name}" belongs to a year or a site, but differs between individuals '
            f"of {places(mixed)}. Correct those rows."
        )
    if (blank := used & ~np.isfinite(low)).any():
        raise InputError(
            f'The covariate "{name}" has no value for {places(blank)}. Supply it, or leave those '
            "intervals out with where=. An interval goes by the time at its start."
        )
    if np.nanmin(low) == np.nanmax(low):
        raise InputError(f'The covariate "{name}" never varies. Leave it out.')
    varies = ["site", "time"]
    for axis, key in enumerate(("time", "site")):
        level = np.nanmin(low, axis=axis, keepdims=True)
        if (level == np.nanmax(low, axis=axis, keepdims=True)).all():
            low, varies = np.broadcast_to(level, shape), [key]
            break
    grid = np.where(np.isnan(low), None, low).tolist()  # type: ignore[call-overload]
    return Covariate(name, grid, categories, varies, list(rates))


@dataclass(frozen=True)
class SiteYearGrid:
    """A grid of sites by times, flattened. It has only the dimensions that are random."""

    labels: dict[str, pd.Index]
    of_row: Index  # each interval's cell
    seen: Flags  # by cell: some fate is known
    covariates: Sequence[Covariate]
    terms: Array  # (cell, term), centred
    centre: Array  # (term,)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(labels) for labels in self.labels.values())

    @property
    def levels(self) -> dict[str, Index]:
        """For each effect, each cell's level."""
        cell = np.arange(len(self.seen))
        levels = dict(zip(self.labels, np.unravel_index(cell, self.shape), strict=True))
        return levels | ({INTERACTION: cell} if len(levels) > 1 else {})

    @property
    def yearly(self) -> list[str]:
        """The effects that are drawn anew each year."""
        return [effect for effect in self.levels if effect != "site"]

    def effect_of(self, covariate: Covariate) -> str:
        """The effect whose levels are a covariate's sample."""
        dims = [dim for dim in covariate.varies if dim in self.labels]
        return dims[0] if len(dims) == 1 else list(self.levels)[-1]

    def contrasts(self, chosen: Sequence[Covariate]) -> Array:
        """From the free slopes of some covariates to the slopes of all terms."""
        blocks, at = [np.zeros((len(self.centre), 0))], 0
        for covariate in self.covariates:
            block = covariate.contrasts
            if covariate in chosen:
                blocks.append(np.pad(block, ((at, len(self.centre) - at - len(block)), (0, 0))))
            at += len(block)
        return np.hstack(blocks)

    def shifts(self, draws: Mapping[str, Array]) -> Array:
        """``(draw, cell)``, from draws of the ``"slopes"`` and of each effect's levels."""
        effects = [draws[name][:, level] for name, level in self.levels.items()]
        return np.asarray(sum(effects) + draws["slopes"] @ self.terms.T)


def make_grid(
    census: Census,
    random: Sequence[str],
    covariates: Sequence[Covariate],
    rows: Flags,
    frame: dict[str, Flags],
) -> SiteYearGrid:
    """The cells of the intervals ``rows``. Each dimension has the labels of ``frame``'s rows.

    With seasons, the ``rows`` are those of one season, and their times are calendar years.
    """
    labels, codes = census_grid(census)
    dims = [dim for dim in ("site", "time") if dim in random]
    kept = {dim: np.unique(codes[dim][frame[dim] if dim in dims else rows]) for dim in labels}
    shown = {dim: labels[dim][kept[dim]] for dim in dims}
    places = {dim: np.searchsorted(kept[dim], codes[dim]) for dim in dims}
    if "time" in dims and census.detail.account.seasons:
        year = labels_of(census, "time").to_numpy(float)
        years = np.unique(year[frame["time"]])
        starts = years + (census.transitions["time"].to_numpy(float) - year)[rows][0]
        # A year that lacks this season has the covariates of the nearest time, and nobody seen.
        nearest = np.abs(shown["time"].to_numpy(float) - starts[:, None]).argmin(axis=1)
        kept["time"], shown["time"] = kept["time"][nearest], pd.Index(years)
        places["time"] = np.searchsorted(years, year)
    shape = [len(shown[dim]) for dim in dims]
    of_row = np.asarray(np.ravel_multi_index(list(places.values()), shape, mode="clip"))
    seen = np.bincount(of_row[rows], minlength=np.prod(shape)) > 0

    blocks, centres = [np.zeros((len(seen), 0))], [np.zeros(0)]
    for covariate in covariates:
        grid = covariate.grid[np.ix_(*kept.values())]
        for axis, dim in enumerate(("site", "time")):
            if dim not in dims:
                low, high = (f.reduce(grid, axis, keepdims=True) for f in (np.fmin, np.fmax))
                if (low < high).any():
                    raise InputError(
                        f'The covariate "{covariate.name}" varies by {dim}. Add "{dim}" to random.'
                    )
                grid = low
        columns = covariate.columns(grid.ravel())
        centres.append(np.nanmean(columns, axis=0))
        blocks.append(np.nan_to_num(columns - centres[-1]))
    shown = {dim: _plain(shown[dim]) for dim in dims}
    return SiteYearGrid(shown, of_row, seen, covariates, np.hstack(blocks), np.concatenate(centres))


def _plain(labels: pd.Index) -> pd.Index:
    return labels.astype(int) if labels.dtype.kind == "f" and (labels % 1 == 0).all() else labels


def check_support(grid: SiteYearGrid, source: str) -> list[Note]:
    """Refuse effects that the data cannot support, and say where they are thin."""
    notes = []
    for dim, labels in grid.labels.items():
        seen = labels[np.unique(grid.levels[dim][grid.seen])]
        found = f"{counted(len(seen), _NOUNS[dim])} ({listing(seen)})"
        if len(seen) < (3 if dim == "time" else 2):
            effects, things = ("Year", "years") if dim == "time" else ("Site", "sites")
            raise InputError(
                f"{effects} effects need at least {'three' if dim == 'time' else 'two'} "
                f"{_NOUNS[dim]}s, but {source} has only {found}. A variance among {things} cannot "
                "be told from sampling noise with so few, so the answer would be the prior's. "
                f'Leave "{dim}" out of random, with its covariates, or compare the {things} with '
                f'by="{dim}".',
                key="random",
            )
        if len(seen) < _FEW_LEVELS:
            text = f"With only {found}, the variance among them leans on its prior."
            notes.append(Note(text, serious=len(seen) < 3, code="few-levels"))
    if not grid.seen.all():
        what = "site-year" if len(grid.labels) > 1 else _NOUNS[next(iter(grid.labels))]
        unseen = counted(int((~grid.seen).sum()), what)
        text = (
            f"No fate is known for {unseen}, whose matrices are predicted from the others and from "
            "the fitted variances."
        )
        notes.append(Note(text, code="unvisited"))
    return notes
