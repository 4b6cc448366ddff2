"""All that a fit takes from a census: its tallies, whole and in groups."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bayesdemog.census import Census
from bayesdemog.census.core import column_hint, labels_of, stands_for
from bayesdemog.core.arrays import Flags, Index
from bayesdemog.core.errors import InputError, Note, counted, listing
from bayesdemog.evidence.census.design import Design, make_designs
from bayesdemog.evidence.census.levels import find_differences
from bayesdemog.evidence.census.recruitment import census_cells
from bayesdemog.evidence.census.transitions import StagedTransitions, census_notes
from bayesdemog.evidence.covariates import Covariate, census_grid, check_support, make_grid
from bayesdemog.lifecycle.blueprint import VITAL_RATES
from bayesdemog.matrices import CELL, Matrices
from bayesdemog.tables.values import quoted

_DIMENSIONS = {"draw", "chain", "step", "stage", *CELL, "U", "F", "C", "A", *VITAL_RATES, "clonal"}
_MANY_MOVE = 0.05
_TAKEN = ("part", "other_part", "effect", "rate", "term", "terms", "sd", "slope", "weight")


def group_names(labels: pd.MultiIndex) -> list[str]:
    """Each group in words, such as "site north, time 2001"."""
    return [
        ", ".join(f"{name} {value}" for name, value in zip(labels.names, label, strict=True))
        for label in labels
    ]


def find_groups(
    records: StagedTransitions, by: Sequence[str]
) -> tuple[pd.MultiIndex, Index, Index, list[Note]]:
    """Every group's label, and the group of each interval and of each recruit (−1 for none)."""
    census, notes = records.census, []
    usable = ~np.isnan(records.survival)
    levels, codes, recruit_codes = [], [], []
    for name in by:
        column = census.find_column(name) if isinstance(name, str) else None
        if column is not None and (name in _DIMENSIONS or "/" in name):
            raise InputError(
                f'Results cannot have a dimension called "{name}". Copy the column under another '
                "name with columns= when you read the census, and group by that.",
                key="by",
            )
        if column is None:
            raise InputError(
                f"{census.source} cannot be grouped by {name!r}. Give site= or time= when you "
                f"read it, or name another column. {column_hint(census, name)}",
                key="by",
            )
        values = census.transitions[column]
        level = pd.Index(values[usable].dropna().unique()).sort_values()
        codes.append(level.get_indexer(values))
        recruit_codes.append(_recruit_codes(records, column, level, codes[-1]))
        notes += _changing_notes(records, name, column, codes[-1], level)
        whole = level.dtype.kind == "f" and (level % 1 == 0).all()
        levels.append(level.astype(int) if whole else level)
        if (blank := values.isna() & usable).any():
            text = f'{counted(blank.sum(), "interval")} with no "{name}" belong to no group.'
            notes.append(Note(text, serious=True, code="ungrouped-intervals"))
        if unusable := sorted(set(values.dropna()) - set(level)):
            text = f"No fate is known for {name} {listing(unusable)}, so it is left out."
            notes.append(Note(text, code="group-without-fates"))
    labels = pd.MultiIndex.from_product(levels, names=list(by))
    shape = [max(len(level), 1) for level in levels]
    group, recruit_group = (
        np.where(np.min(c, axis=0) < 0, -1, np.ravel_multi_index(c, shape, mode="clip"))
        for c in (codes, recruit_codes)
    )
    absent = np.setdiff1d(np.arange(len(labels)), group[usable])
    if len(absent) or not len(labels):
        raise InputError(
            f"{census.source} has no fates for {listing(labels[absent]) or 'any group'}. Group by "
            "one column, choose a complete set with where=, or pool partly with random=.",
            key="by",
        )
    if records.cycle.layout.recruits and (strays := recruit_group < 0).any():
        text = f"{counted(int(strays.sum()), 'recruit')} belong to no group, and are left out."
        notes.append(Note(text, serious=True, code="ungrouped-recruits"))
    return labels, group, recruit_group, notes


def _changing_notes(
    records: StagedTransitions, name: str, column: str, code: Index, level: pd.Index
) -> list[Note]:
    """Say if individuals move between the groups, which are then no populations."""
    census, rows = records.census, records.census.transitions
    if stands_for(census, column, "time"):
        return []
    if not stands_for(census, column, "site"):
        # What a whole site shares in a year, such as a fire or a season, is an environment.
        cell = census_cells(records)[0][code >= 0]
        if len(np.unique(cell * len(level) + code[code >= 0])) == len(np.unique(cell)):
            return []
    later, individual = np.full(len(code), -1), census.detail.fates["individual"].to_numpy()
    if f"{column}_next" in rows:
        later = level.get_indexer(rows[f"{column}_next"])
    elif "time" in rows:
        order = np.lexsort((pd.factorize(rows["time"], sort=True)[0], individual))
        same = (np.diff(individual[order]) == 0) & (individual[order[1:]] >= 0)
        later[order[:-1][same]] = code[order[1:][same]]
    known = (code >= 0) & (later >= 0) & (records.survival > 0)
    total = records.count(known)
    if not (moved := records.count(known & (later != code))):
        return []
    text = (
        f'Survivors changed their "{name}" in {moved:,} of {counted(total, "interval")}. '
        "Each group's λ is that of individuals that stay in it for life, which these do not. "
        "For the population's λ, make it part of the stages, as with SizeClasses(where=…), "
        "or leave it out of by."
    )
    return [Note(text, serious=bool(moved > _MANY_MOVE * total), code="groups-change")]


def row_groups(records: StagedTransitions, matrices: Matrices) -> Index:
    """Each interval's flat position along the dimensions after ``draw``; −1 if it has none."""
    census, position = records.census, np.zeros(len(records.survival), np.intp)
    chosen = [str(name) for name, label in matrices.dataset.coords.items() if not label.ndim]
    for dim in (*matrices.dims[1:], *chosen):
        labels = pd.Index(np.atleast_1d(matrices.dataset[dim].values))
        code = labels.get_indexer(labels_of(census, dim))
        position = np.where((code < 0) | (position < 0), -1, position * len(labels) + code)
    return position


def _recruit_codes(records: StagedTransitions, column: str, level: pd.Index, codes: Index) -> Index:
    """The group of a recruit's site and interval if they have just one; else that recorded."""
    cell, recruit_cell, times = census_cells(records)
    low, high = np.full(len(times), len(level)), np.full(len(times), -1)
    np.minimum.at(low, cell[codes >= 0], codes[codes >= 0])
    np.maximum.at(high, cell[codes >= 0], codes[codes >= 0])
    recruits = records.census.recruits
    recorded = np.full(len(recruits), -1)
    if column in recruits and not stands_for(records.census, column, "time"):
        recorded = level.get_indexer(recruits[column])
    return np.where((low == high)[recruit_cell], low[recruit_cell], recorded)


@dataclass(frozen=True)
class Evidence:
    """The designs of a fit.

    Attributes
    ----------
    whole
        Of the whole census, with no effects.
    groups, labels
        What is fitted, by name, and its labels in ``by``. Without ``by`` the one name is ``""``.
    random
        The effects, with any that the covariates need.
    nested
        Sites are random, and each lies in one group.
    group
        By interval: its position in ``groups``, or −1.
    lines, unit
        By interval: its line of the file; and the word for one.
    """

    whole: Design
    groups: dict[str, Design]
    labels: pd.MultiIndex | None
    random: tuple[str, ...]
    nested: bool
    group: Index
    lines: Index
    unit: str
    notes: list[Note]


def gather(
    records: StagedTransitions,
    *,
    by: Sequence[str],
    random: Sequence[str],
    covariates: Sequence[Covariate],
    continuous: bool,
) -> Evidence:
    """Tally a census, whole and in its groups."""
    census, usable = records.census, ~np.isnan(records.survival)
    labels, names, parts, members, notes = None, [""], [], [usable], list[Note]()
    group = np.zeros(len(usable), np.intp)
    if by:
        labels, group, recruit_group, notes = find_groups(records, by)
        parts = [(group == g, recruit_group == g) for g in range(len(labels))]
        names, members = group_names(labels), [usable & rows for rows, _ in parts]
    whole, *designs = make_designs(records, parts, continuous=continuous)
    groups, nested = dict(zip(names, designs or [whole], strict=True)), False
    if differences := find_differences(records, covariates):
        groups = {name: replace(d, differences=differences) for name, d in groups.items()}
        notes += differences.notes
    covariates = [covariate for covariate in covariates if not covariate.individual]
    if random or covariates:
        random = _needed_effects(census, random, covariates, members, notes)
        if not any(tally.rate.vital_rate for tally in whole.tallies):
            text = "Every rate of the life cycle is known, so none can vary. Leave out random."
            raise InputError(text, key="random")
        for name in set(by) & set(_TAKEN):
            text = f'With random, by cannot be a column called "{name}". Rename it.'
            raise InputError(text, key="by")
        everyone, site = np.any(members, axis=0), census_grid(census)[1]["site"]
        sites = np.hstack([np.unique(site[rows]) for rows in members])
        nested = "site" in random and len(np.unique(sites)) == len(sites)
        for (name, design), rows in zip(groups.items(), members, strict=True):
            frame = {"site": rows if nested else everyone, "time": everyone}
            grid = make_grid(census, random, covariates, rows, frame)
            cautions = check_support(grid, name or census.source)
            groups[name] = replace(design, grid=grid, notes=design.notes + cautions, sharing=[])
    notes += census_notes(census, by) + records.notes
    notes += _pooling_notes(census, usable, (*by, *random))
    by_row = group, census.detail.fates["line"].to_numpy(), census.detail.account.unit
    return Evidence(whole, groups, labels, tuple(random), nested, *by_row, notes)


def _needed_effects(
    census: Census,
    random: Sequence[str],
    covariates: Sequence[Covariate],
    members: Sequence[Flags],
    notes: list[Note],
) -> Sequence[str]:
    """Add the effects that covariates must be judged against, and refuse impossible ones."""
    codes = census_grid(census)[1]
    for dim in ("time", "site"):
        needing = [covariate.name for covariate in covariates if dim in covariate.varies]
        if needing and dim not in random and any(np.ptp(codes[dim][r]) > 0 for r in members):
            random = (*random, dim)
            text = (
                f'"{dim}" was added to random. Without that effect, any difference between '
                f"{'years' if dim == 'time' else 'sites'} would be credited to {listing(needing)}."
            )
            notes.append(Note(text, code="effect-added"))
        if dim in random and dim not in census.transitions:
            raise InputError(
                f'random names "{dim}", but {census.source} was read without {dim}=, so it counts '
                f"as one {'interval' if dim == 'time' else 'site'}, and one cannot show a variance "
                "among them. Name that column when you read it.",
                key="random",
            )
    if not random:
        text = "No covariate varies within the groups of by. Use one or the other."
        raise InputError(text, key="covariates")
    return random


def _pooling_notes(census: Census, usable: Flags, apart: Sequence[str]) -> Iterator[Note]:
    """Say what a matrix that pools years or sites describes."""
    transitions = census.transitions
    pooled = {
        key: counted(count, unit)
        for key, unit in (("time", "interval"), ("site", "site"))
        if key in transitions and not any(stands_for(census, name, key) for name in apart)
        if (count := transitions[key][usable].nunique()) > 1
    }
    if pooled:
        text = (
            f"The fit pools {' and '.join(pooled.values())}, so its rates are their mean. To see "
            f"how they differ, use random=[{quoted(pooled)}]."
        )
        yield Note(text, code="pooled-years" if "time" in pooled else "pooled-sites")
