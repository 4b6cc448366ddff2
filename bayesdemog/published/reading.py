"""Published matrices, read from tables, stacked into labelled arrays and checked."""

import math
import os
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from bayesdemog.core.arguments import refusal, several
from bayesdemog.core.blocks import unique
from bayesdemog.core.errors import InputError, Note, listing, suggest, warn_serious
from bayesdemog.matrices import CELL, Matrices
from bayesdemog.matrices.eigen import reachable
from bayesdemog.matrices.flat import UNKNOWN_STEP
from bayesdemog.matrices.labels import carried_step, labelled
from bayesdemog.matrices.states import move_position
from bayesdemog.published.layouts import (
    HEADINGS,
    PARTS,
    Entries,
    labels_in,
    note_unread,
    read_entries,
)
from bayesdemog.published.life_tables import COHORTS, without_life_table_totals
from bayesdemog.tables import limits
from bayesdemog.tables.files import Source, Table, read_table, suffix_of
from bayesdemog.tables.values import as_text, fold, fold_name, is_text, resolve
from bayesdemog.tables.workbooks import SheetChoice

_MOST_ENTRIES = 50_000_000  # a short sparse table can describe a vast array
_MOST_STAGES = 2_000
_WORKBOOKS = (".xlsx", ".xlsm", ".xls", ".ods")
_R_FILES = (".rdata", ".rda", ".rds")
_ROUNDING = 0.002  # by how much printed parts may miss their printed sum


def read_matrices(
    source: Source | Mapping[str, Source | ArrayLike],
    *,
    stages: Sequence[str] | None = None,
    by: Sequence[str] | None = None,
    reproduction: Sequence[tuple[str, str]] | None = None,
    timing: str | None = None,
    step: float | None = None,
    sheet: SheetChoice = None,
    decimal: str | None = None,
    encoding: str | None = None,
    missing: Collection[str] | None = None,
) -> Matrices:
    """Read published matrices or a life table from a file or a DataFrame.

    Parameters
    ----------
    source
        A table with a row for each entry (``to``, ``from``, and ``value`` or ``U``, ``F``, ``C``);
        a row for each matrix (``a11``, ``a12``, …, or COMPADRE's bracketed ``matU``, ``matF``,
        ``matC``); or a square, with columns as the starting stages. The parts may also be sheets
        of those names, or a mapping such as ``{"matU": "u.csv", "matF": "f.csv"}``. A life table
        has the columns ``age``, ``lx`` (survivorship) and ``mx`` (daughters at that age).
    stages
        The stages in life order. They name numbered stages, and reorder named ones.
    by
        The columns that tell matrices apart; by default, any that are needed. They become
        dimensions (``year`` becomes ``time``). If some combinations are missing, they merge into
        ``population`` beside ``time``, or else into the one dimension ``matrix``.
    reproduction
        For a matrix that is not split, the ``(from, to)`` entries that are F. The rest is U.
    timing
        For a life table, which needs it: whether the census is ``"pre-breeding"``, so that the
        youngest are one step old, or ``"post-breeding"``, so that they are newborn.
    step
        The length of a step in years. By default it comes from a column ``step`` or
        ``ProjectionInterval``, or from the ages of a life table, and is otherwise 1.
    sheet, decimal, encoding, missing
        As in `read_census`.

    Returns
    -------
    The matrices. A column of U above 1 is refused, and unreachable stages get a serious note.
    So do entries that seem to be percentages. A stage that holds the dead is left out.
    """
    file: Any = {"decimal": decimal, "encoding": encoding, "missing": missing}
    stages, by = (None if given is None else [*map(str, several(given))] for given in (stages, by))
    parts: dict[str, xr.DataArray] = {}
    notes: list[Note] = []
    for part, (given, page) in _sources(source, sheet).items():
        if isinstance(given, pd.DataFrame) and list(given.index) == list(given.columns):
            given = given.rename_axis(index=given.index.name or "stage")
        try:
            table = read_table(given, sheet=page, expect=HEADINGS, counts=COHORTS, **file)
            entries = read_entries(table := without_life_table_totals(table), timing, by)
        except InputError as error:
            if suffix_of(given) in _R_FILES and not error.key:
                raise InputError(f"{error} If it is COMPADRE, use read_compadre.") from None
            raise
        found = _stacked(table, entries, by, stages)
        if part is not None and set(found) not in ({"A"}, {part}):
            raise InputError(f"The table for {part} must hold one part, not {listing(found)}.")
        parts |= found if part is None else {part: found.popitem()[1]}
        notes += table.notes
    if step is None and isinstance(source, Mapping):
        step = carried_step(source.values())
    name = os.path.basename(source) if isinstance(source, str | os.PathLike) else "The source"
    try:
        matrices = _assembled(_aligned(parts), reproduction, step)
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
    if step is not None:
        notes = [note for note in notes if note.code not in (UNKNOWN_STEP, "conflicting-step")]
    # In a life table, old age leads nowhere.
    notes = unique([*notes, *(() if timing else unreachable_notes(matrices))])
    warn_serious(notes)
    matrices.notes += notes
    return matrices


def _stacked(
    table: Table, entries: Entries, by: Sequence[str] | None, stages: Sequence[str] | None
) -> dict[str, xr.DataArray]:
    """The parts (A, or U, F and C) in one table, along the columns that tell matrices apart."""
    order, names = _stage_order(table, entries, stages)
    limits.refuse_beyond(_MOST_STAGES, len(order), "stages", table.name, "Use wider stages.")
    keys = _keys(table, entries, by)
    positions, coords = _grid(table, keys)
    shape = (*(len(coords[dim]) for dim in positions), len(order), len(order))
    if math.prod(shape) > _MOST_ENTRIES:
        raise InputError(f"{table.name} describes matrices of shape {shape}, too many to hold.")
    parts = {}
    for part, rows in entries.frame.groupby("part", sort=False):
        cell = [pd.Index(order).get_indexer(rows[end]) for end in ("to", "from")]
        flat = np.ravel_multi_index((*(at[rows["row"]] for at in positions.values()), *cell), shape)
        if (again := pd.Series(flat).duplicated()).any():
            entry = rows.iloc[int(again.argmax())]
            raise InputError(
                f'{table.place(entry["row"])} repeats the entry from "{entry["from"]}" to '
                f'"{entry["to"]}". Remove it, or add a column that tells the matrices apart.'
            )
        values = np.full(shape, np.nan)
        values.flat[flat] = rows["value"].to_numpy()
        array = xr.DataArray(values, coords | dict.fromkeys(CELL, names), (*positions, *CELL))
        parts[str(part)] = _completed(array, table, entries).drop_vars("draw", errors="ignore")
    return parts


def _stage_order(
    table: Table, entries: Entries, stages: Sequence[str] | None
) -> tuple[list[str], list[str]]:
    """The table's labels in life order, and the names to give them."""
    ends = [entries.frame[end].unique().tolist() for end in ("from", "to")]
    found = list(dict.fromkeys(ends[0] + ends[1]))
    if len({fold(stage) for stage in found}) < len(found):
        raise InputError(f"{table.name} spells a stage in two ways: {listing(found, most=30)}.")
    listed = entries.lists_zeros
    uses = pd.concat([entries.frame[end] for end in ("from", "to")]).value_counts()
    for end, side, opposite in (("from", *ends), ("to", *ends[::-1])):
        for stage in side:
            # A full list has each stage on both sides; a sparse one need not.
            expected = listed or uses[stage] * 4 < uses.max()
            if entries.sparse and stage not in opposite and expected:
                row = entries.frame["row"][entries.frame[end] == stage].iloc[0]
                text = f'{table.place(row)}: the stage "{stage}" appears only under "{end}".'
                if listed:
                    raise InputError(f"{text} {suggest(stage, opposite, what='other stages')}")
                table.note("one-sided-stage", f"{text} Check its spelling.", serious=True)
    if numbered := all(stage.isdecimal() for stage in found):
        found.sort(key=int)
    shown = listing(found, most=30)
    if stages is None:
        if entries.sparse and not numbered:
            table.note("stage-order", f"The stages are taken in the order {shown}.")
        return found, found
    names = list(stages)
    if sorted(names) == sorted(found):
        return names, names
    if numbered and len(set(names)) == len(names) == len(found):
        return found, names
    wanted = f"the {len(found)} stages of {table.name} ({shown})"
    raise refusal("stages", f"must name {wanted}, not {listing(names, most=30)}.")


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
        column, labels = frame[name], labels_in(table, name)
        if is_text(column):
            column = labels
        elif (column % 1 == 0).all() and column.abs().max() < 1e15:
            column = column.astype(int)
        title = fold(name) if fold(name) in ("time", "site", "step", "draw") else name
        title = "time" if fold(name) == "year" and not resolve("time", chosen) else title
        keys[f"{name}_label" if name in (*CELL, "stage", "matrix") else title] = column
    return keys


def _grid(table: Table, keys: pd.DataFrame) -> tuple[dict[str, Any], dict[str, Any]]:
    """Each row's position along each dimension, and all the labels."""
    distinct = keys.drop_duplicates() if keys.shape[1] else keys.iloc[:1]
    levels = distinct.nunique()
    dims = [name for name in keys if levels[name] > 1]
    # A column that follows from the others, as species does from site, is only a label.
    for name in sorted(dims, key=lambda name: (name in ("time", "site"), -levels[name])):
        rest = [other for other in dims if other != name]
        if rest and not distinct.duplicated(rest).any():
            dims = rest
    if "time" in keys and is_text(keys["time"]):
        times = as_text(distinct["time"]).drop_duplicates()
        if 0 < len(words := times[~times.str.contains(r"\d")]) < len(times):
            text = f"Among the years is {listing(words)}. Select the true years before resampling."
            table.note("word-among-years", text, serious=True)
    for joint, apart in (("population", ["time"]), ("matrix", [])):
        if math.prod(keys[name].nunique() for name in dims) != len(distinct):
            merged = [name for name in dims if name not in apart]
            titles = distinct[merged].astype(str).agg(", ".join, axis=1)
            if apart and titles.nunique() * keys.get("time", titles).nunique() != len(distinct):
                continue
            text = f'Not every combination of {listing(merged)} is there, so they form "{joint}".'
            table.note("dimensions-merged", text)
            shared, distinct = [n for n in keys if n != joint], distinct.assign(**{joint: titles})
            keys = keys.merge(distinct, on=shared, how="left", suffixes=("_label", ""))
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
    if not len(absent := np.argwhere(np.isnan(part.values))):
        return part
    if not entries.sparse or entries.lists_zeros:
        *matrix, to, source = (part[tuple(absent[0])][dim].item() for dim in part.dims)
        raise InputError(
            f'{table.name} has no entry from "{source}" to "{to}"'
            + (f" for {listing(matrix)}" if matrix else "")
            + ". Add it, or name the columns that tell the matrices apart with by=."
        )
    table.note("unlisted-entries", f"Entries that {table.name} does not list are taken as 0.")
    return part.fillna(0)


def _sources(source: Any, sheet: SheetChoice) -> dict[str | None, tuple[Any, Any]]:
    """The table and sheet of each part, or of None where one table holds them all."""
    sources: dict[str | None, tuple[Any, Any]] = {}
    if not isinstance(source, Mapping):
        if sheet is None and suffix_of(source) in _WORKBOOKS:
            book = read_table(source)
            titles = {PARTS.get(fold_name(t)): t for t in sorted(book.sheets + book.other_sheets)}
            sources = {part: (source, titles[part]) for part in "AUFC" if part in titles}
        return sources if "U" in sources else {None: (source, sheet)}
    for key, table in source.items():
        if fold_name(key) not in PARTS:
            raise InputError(f'The keys of source must be matU, matF, matC or matA, not "{key}".')
        if not isinstance(table, str | os.PathLike | pd.DataFrame):
            table = labelled({"A": table}, None, (), None)["A"].to_pandas()
        sources[PARTS[fold_name(key)]] = (table, sheet)
    return sources


def _aligned(parts: dict[str, xr.DataArray]) -> xr.Dataset:
    """Parts from different tables, with their stages and matrices in one order."""
    if not parts:
        raise InputError("there are no matrices.")
    first = next(iter(parts.values()))
    for name, part in parts.items():
        if part.dims != first.dims or any(
            set(part[dim].values) != set(first[dim].values) for dim in first.dims
        ):
            raise InputError(f"{name} must have the same stages and matrices as the other parts.")
    return xr.Dataset({name: part.reindex_like(first) for name, part in parts.items()})


def _assembled(data: xr.Dataset, reproduction: Any, step: float | None) -> Matrices:
    if step is None:
        steps = np.unique(data.coords.get("step", 1.0))
        if len(steps) > 1 or steps.dtype.kind not in "if":
            raise InputError(
                f"the matrices must share one step in years, not {listing(steps)}. Read each kind "
                "apart, or rows of COMPADRE with read_compadre."
            )
        step = float(steps[0])
    data = data.drop_vars("step", errors="ignore")
    if reproduction is not None:
        if set(data) != {"A"}:
            raise InputError("the matrices are already split, so leave out reproduction=.")
        stages = data["from_stage"].values.tolist()
        births = np.zeros((len(stages), len(stages)), dtype=bool)
        for move in several(reproduction):
            births[move_position(move, stages, "reproduction")] = True
        data = data.assign(U=data["A"] * ~births, F=data["A"] * births)
    if set(data) == {"A"}:
        matrices = Matrices.from_projection(data["A"], step=step)
    elif "U" not in data or "F" not in data:
        raise InputError(f"split matrices need both U and F, but there is only {listing(data)}.")
    else:
        clonal = data["C"] if "C" in data and data["C"].any() else None
        matrices = Matrices(data["U"], data["F"], clonal, step=step)
    data = data.sel(dict.fromkeys(CELL, matrices.stages))  # without any for the dead
    if matrices.is_split:
        if "A" in data and not np.allclose(matrices.A, data["A"], _ROUNDING, _ROUNDING):
            gap = abs(matrices.A - data["A"]).max(matrices.dims)
            to, source = (gap[dim][at].item() for dim, at in gap.argmax(CELL).items())
            raise InputError(
                f'A is not U + F + C: from "{source}" to "{to}" they differ by '
                f"{gap.max().item():g}. Correct the table, or leave out A."
            )
        for kind in "FC":
            if (name := f"{kind}_per_survivor") in data and kind in matrices.dataset:
                if (data[name].data @ data["U"].data > data[kind].data * (1 + 1e-9)).any():
                    raise InputError(f"{name} @ U is a part of {kind}, and cannot exceed it.")
                matrices.dataset[name] = data[name].variable
    matrices.dataset = matrices.dataset.assign_coords(data.coords)
    return matrices


def unreachable_notes(matrices: Matrices) -> Iterator[Note]:
    """Notes on stages that newborns never reach, and on those that never lead to a birth."""
    stages, total = np.array(matrices.stages), math.prod(matrices.sizes.values())
    A = matrices.A.values.reshape(total, len(stages), len(stages))
    reach = reachable(A)
    newborn = np.tile(stages == stages[0], (total, 1))
    if matrices.is_split:
        births = (matrices.F + matrices.C).values.reshape(A.shape).any(axis=2)
        newborn = np.where(births.any(axis=1, keepdims=True), births, newborn)
    origin = "a newborn stage" if matrices.is_split else "the first stage"
    unreached = ~(reach & newborn[:, None, :]).any(axis=2)
    dead_end = ~(reach & newborn[:, :, None]).any(axis=1)
    for cut_off, code, words in (
        (unreached, "unreachable-stage", f"Nothing leads from {origin} to"),
        (dead_end, "dead-end-stage", f"Nothing leads back to {origin} from"),
    ):
        if count := cut_off.any(axis=1).sum():
            share = f", in {count:,} of {total:,} matrices" if total > 1 else ""
            names = listing(f'"{stage}"' for stage in stages[cut_off.any(axis=0)])
            text = f"{words} {names}{share}. Check for a missing transition."
            yield Note(text, serious=cut_off is unreached, code=code)
