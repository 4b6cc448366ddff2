"""The groups of ``by``: which intervals and recruits belong to each."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from bayesdemog.census.core import stands_for
from bayesdemog.core.arrays import Index
from bayesdemog.core.errors import InputError, Note, counted, listing, suggest
from bayesdemog.evidence.census.recruitment import census_cells
from bayesdemog.evidence.census.transitions import StagedTransitions
from bayesdemog.lifecycle.blueprint import VITAL_RATES
from bayesdemog.matrices import CELL, Matrices

_DIMENSIONS = {"draw", "chain", "step", "stage", *CELL, "U", "F", "C", "A", *VITAL_RATES, "clonal"}
_MANY_MOVE = 0.05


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
            columns = [c for c in census.transitions.columns if not c.endswith("_next")]
            raise InputError(
                f"{census.source} cannot be grouped by {name!r}. Give site= or time= when you "
                f"read it, or name another column. {suggest(name, columns, what='columns')}",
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
            notes.append(
                Note(
                    f"No fate is known for {name} {listing(unusable)}, so it is left out.",
                    code="group-without-fates",
                )
            )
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
        code = labels.get_indexer(census.transitions[census.find_column(dim)])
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
