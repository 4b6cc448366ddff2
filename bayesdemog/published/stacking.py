"""A table's entries, stacked into labelled arrays along the columns that tell matrices apart."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesdemog.core.errors import InputError, Note, listing, suggest
from bayesdemog.matrices import CELL
from bayesdemog.published.entries import Entries, note_unread, place, unguarded
from bayesdemog.published.layouts import HEADINGS, read_entries
from bayesdemog.tables import limits
from bayesdemog.tables.files import Table, read_table
from bayesdemog.tables.values import as_text, fold, is_text, resolve

_MOST_ENTRIES = 50_000_000  # a short sparse table can describe a vast array
_MOST_STAGES = 2_000


def read_parts(
    source: Any,
    *,
    sheet: str | int | None,
    decimal: str | None,
    by: Sequence[str] | None,
    stages: Sequence[str] | None,
    timing: str | None,
) -> tuple[dict[str, xr.DataArray], list[Note]]:
    """The parts (A, or U, F and C) in one table, and the notes on reading it."""
    if isinstance(source, pd.DataFrame) and list(source.index) == list(source.columns):
        source = source.rename_axis(index=source.index.name or "stage")
    table = read_table(source, sheet=sheet, decimal=decimal, expect=HEADINGS)
    entries = read_entries(table, timing, by)
    frame = entries.frame
    order, names = _stage_order(table, entries, stages)
    limits.refuse_beyond(_MOST_STAGES, len(order), "stages", table.name, "Use wider stages.")
    keys = _keys(table, entries, by)
    positions, coords = _grid(keys, table.notes)
    shape = (*(len(coords[dim]) for dim in positions), len(order), len(order))
    if math.prod(shape) > _MOST_ENTRIES:
        raise InputError(f"{table.name} describes matrices of shape {shape}, too many to hold.")
    parts = {}
    for part, rows in frame.groupby("part", sort=False):
        cell = [pd.Index(order).get_indexer(rows[end]) for end in ("to", "from")]
        flat = np.ravel_multi_index((*(at[rows["row"]] for at in positions.values()), *cell), shape)
        if (again := pd.Series(flat).duplicated()).any():
            entry = rows.iloc[int(again.argmax())]
            raise InputError(
                f'{place(table, entry["row"])} repeats the entry from "{entry["from"]}" to '
                f'"{entry["to"]}". Remove it, or add a column that tells the matrices apart.'
            )
        values = np.full(shape, np.nan)
        values.flat[flat] = rows["value"].to_numpy()
        labelled = xr.DataArray(
            values, dims=(*positions, *CELL), coords=coords | dict.fromkeys(CELL, names)
        )
        parts[str(part)] = _completed(labelled, table, entries).drop_vars("draw", errors="ignore")
    return parts, table.notes


def _stage_order(
    table: Table, entries: Entries, stages: Sequence[str] | None
) -> tuple[list[str], list[str]]:
    """The table's labels in life order, and the names to give them."""
    ends = [entries.frame[end].unique().tolist() for end in ("from", "to")]
    found = list(dict.fromkeys(ends[0] + ends[1]))
    if len({fold(stage) for stage in found}) < len(found):
        raise InputError(f"{table.name} spells a stage in two ways: {listing(found, most=30)}.")
    listed = (entries.frame.groupby("row")["value"].sum() == 0).any()
    uses = pd.concat([entries.frame[end] for end in ("from", "to")]).value_counts()
    for end, own, opposite in (("from", *ends), ("to", *ends[::-1])):
        for stage in own:
            # A full list has each stage on both sides; a sparse one need not.
            expected = listed or uses[stage] * 4 < uses.max()
            if entries.sparse and stage not in opposite and expected:
                row = entries.frame["row"][entries.frame[end] == stage].iloc[0]
                text = f'{place(table, row)}: the stage "{stage}" appears only under "{end}".'
                if listed:
                    raise InputError(f"{text} {suggest(stage, opposite, what='other stages')}")
                text += " Check its spelling."
                table.notes.append(Note(text, serious=True, code="one-sided-stage"))
    if numbered := all(stage.isdecimal() for stage in found):
        found.sort(key=int)
    if stages is None:
        if entries.sparse and not numbered:
            text = f"The stages are taken in the order {listing(found, most=30)}."
            table.notes.append(Note(text, code="stage-order"))
        return found, found
    names = list(stages)
    if sorted(names) == sorted(found):
        return names, names
    if numbered and len(set(names)) == len(names) == len(found):
        return found, names
    raise InputError(
        f"stages must name the {len(found)} stages of {table.name} ({listing(found, most=30)}), "
        f"not {listing(names, most=30)}."
    )


def _keys(table: Table, entries: Entries, by: Sequence[str] | None) -> pd.DataFrame:
    """The columns that describe each row's matrix."""
    frame, chosen = table.frame, []
    row_is_matrix = entries.frame.groupby("row")[["to", "from"]].nunique().min(axis=None) > 1
    for wanted in by or ():
        if (column := resolve(wanted, entries.others)) is None:
            choices = suggest(wanted, entries.others, what="columns to choose from")
            raise InputError(f'by: {table.name} has no column "{wanted}". {choices}')
        chosen.append(column)
    if by is None:
        # Remarks have blanks, and standard errors fractions; neither names a matrix.
        whole = [name for name in entries.others if frame[name].notna().all()]
        chosen = [name for name in whole if is_text(frame[name]) or (frame[name] % 1 == 0).all()]
        chosen += [name for name in entries.others if fold(name) in ("year", "time", "site")]
        if not row_is_matrix:  # nor do row numbers
            chosen = [name for name in chosen if len(frame) == 1 or not frame[name].is_unique]
    chosen += [name for name in entries.others if fold(name) == "step"]
    note_unread(table, [name for name in entries.others if name not in chosen])
    keys = pd.DataFrame(index=frame.index)
    for name in dict.fromkeys(chosen):
        column = frame[name]
        if column.isna().any():
            row = int(column.isna().argmax())
            raise InputError(f'{place(table, row)}: column "{name}" is blank. Fill it in.')
        whole_numbers = (
            not is_text(column) and (column % 1 == 0).all() and column.abs().max() < 1e15
        )
        title = fold(name) if fold(name) in ("time", "site", "step", "draw") else name
        title = "time" if fold(name) == "year" and not resolve("time", chosen) else title
        title = f"{name}_label" if name in (*CELL, "stage", "matrix") else title
        column = unguarded(column) if is_text(column) else column
        keys[title] = column.astype(int) if whole_numbers else column
    return keys


def _grid(keys: pd.DataFrame, notes: list[Note]) -> tuple[dict[str, Any], dict[str, Any]]:
    """Each row's position along each dimension, and all the labels."""
    distinct = keys.drop_duplicates() if keys.shape[1] else keys.iloc[:1]
    dims = [name for name in keys if distinct[name].nunique() > 1]
    # A column that follows from the others, as species does from site, is only a label.
    for name in sorted(
        dims, key=lambda name: (name in ("time", "site"), -distinct[name].nunique())
    ):
        rest = [other for other in dims if other != name]
        if rest and not distinct.duplicated(rest).any():
            dims = rest
    if "time" in keys and is_text(keys["time"]):
        times = as_text(distinct["time"]).drop_duplicates()
        if 0 < len(words := times[~times.str.contains(r"\d")]) < len(times):
            text = f"Among the years is {listing(words)}. Select the true years before resampling."
            notes.append(Note(text, serious=True, code="word-among-years"))
    for joint, apart in (("population", ["time"]), ("matrix", [])):
        if math.prod(keys[name].nunique() for name in dims) != len(distinct):
            merged = [name for name in dims if name not in apart]
            titles = distinct[merged].astype(str).agg(", ".join, axis=1)
            if apart and titles.nunique() * keys.get("time", titles).nunique() != len(distinct):
                continue
            text = f'Not every combination of {listing(merged)} is there, so they form "{joint}".'
            notes.append(Note(text, code="dimensions-merged"))
            distinct = distinct.assign(**{joint: titles})
            keys = keys.merge(
                distinct, on=[n for n in keys if n != joint], how="left", suffixes=("_label", "")
            )
            dims, distinct = [joint, *apart], keys.drop_duplicates()
    positions = {dim: pd.factorize(keys[dim])[0] for dim in dims}
    coords: dict[str, Any] = {}
    for name in keys:
        values = distinct[name]
        along = [dim for dim in dims if (distinct.groupby(dim)[name].nunique() == 1).all()]
        if name in dims:
            coords[name] = np.array(values.unique().tolist())
        elif values.nunique() == 1:
            coords[name] = values.iloc[0]
        elif along:
            coords[name] = (along[0], distinct.drop_duplicates(along[0])[name].tolist())
        else:
            grid = np.empty([distinct[dim].nunique() for dim in dims], dtype=object)
            grid[tuple(positions.values())] = keys[name].to_numpy()
            coords[name] = (dims, grid.tolist())
    return positions, coords


def _completed(part: xr.DataArray, table: Table, entries: Entries) -> xr.DataArray:
    """Absent entries as 0, but only in a list that has no zeros and so leaves them out."""
    absent = np.argwhere(np.isnan(part.values))
    if not len(absent):
        return part
    if not entries.sparse or (entries.frame.groupby("row")["value"].sum() == 0).any():
        *matrix, to, source = (
            part[dim].values[at] for dim, at in zip(part.dims, absent[0], strict=True)
        )
        raise InputError(
            f'{table.name} has no entry from "{source}" to "{to}"'
            + (f" for {listing(matrix)}" if matrix else "")
            + ". Add it, or name the columns that tell the matrices apart with by=."
        )
    text = f"Entries that {table.name} does not list are taken as 0."
    table.notes.append(Note(text, code="unlisted-entries"))
    return part.fillna(0)
