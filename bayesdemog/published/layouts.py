"""The ways in which published matrices are laid out in a table, each read as a list of entries."""

import re
from collections.abc import Sequence
from dataclasses import replace
from itertools import chain

import numpy as np
import pandas as pd

from bayesdemog.core.arguments import refusal
from bayesdemog.core.arrays import Array
from bayesdemog.core.errors import InputError, Note, listing, suggest
from bayesdemog.matrices.flat import (
    INTERVAL,
    PERIODICITY,
    STAGES,
    parse_part,
    parse_stages,
    parse_step,
    spelt,
)
from bayesdemog.matrices.states import numbered_stages
from bayesdemog.published.entries import (
    Entries,
    column_entries,
    dense_entries,
    find_column,
    note_unread,
    other_columns,
    place,
    stage_labels,
)
from bayesdemog.published.life_tables import life_table_entries
from bayesdemog.tables.files import Table
from bayesdemog.tables.values import as_numbers, as_text, fold, fold_name, is_text, resolve

_PARTS = ("A", "U", "F", "C", "F_per_survivor", "C_per_survivor")
PARTS = {fold(prefix + part): part for part in _PARTS for prefix in ("", "mat", "mat_")}
_TO, _FROM = ("to", "to_stage"), ("from", "from_stage")
HEADINGS = (*_TO, *_FROM, "value", "a11", "u11", "a1_1", "lx", "mx", STAGES, INTERVAL)


def read_entries(table: Table, timing: str | None, by: Sequence[str] | None) -> Entries:
    """The entries of a table in whichever layout it has."""
    entries = _long(table) or _bracketed(table) or _by_matrix(table) or _by_stage(table)
    if entries is None and (entries := life_table_entries(table, timing, by)):
        return entries
    if entries := entries or _square(table) or _bare(table):
        if timing is not None:
            raise refusal("timing", f"is for life tables, but {table.name} holds matrices.")
        return _with_interval(table, _with_part_column(table, entries))
    raise InputError(
        f"{table.name} is not laid out as matrices; its columns are {listing(table.frame)}. Give "
        'columns "to", "from" and "value" (or "U", "F", "C"); or a11, a12, … with a row for each '
        "matrix; or a square table with the same stage names above it and down its side; or a "
        'life table with "age", "lx" and "mx".'
    )


def _long(table: Table) -> Entries | None:
    """A row for each entry."""
    to, source = (find_column(table, names) for names in (_TO, _FROM))
    values = {name: PARTS[fold_name(name)] for name in table.frame if fold_name(name) in PARTS}
    values = values or dict.fromkeys(filter(None, [find_column(table, ["value"])]), "A")
    if not (to and source and values):
        return None
    ends = stage_labels(table, to), stage_labels(table, source)
    cells = {name: (part, *ends) for name, part in values.items()}
    return replace(column_entries(table, cells, [to, source]), sparse=True)


def _bracketed(table: Table) -> Entries | None:
    """A row for each matrix, whose cells hold ``[a11 a12 … ann]``, as COMPADRE exports them."""
    columns = [
        name
        for name in table.frame
        if fold_name(name) in PARTS and as_text(table.frame[name]).str.startswith("[").any()
    ]
    if not columns:
        return None
    parts = {PARTS[fold_name(name)]: _cells(table, name) for name in columns}
    sizes = {len(part) for cells in parts.values() for part in cells if part is not None}
    if len(sizes) != 1:
        found = f"matrices of {listing(sorted(sizes))} stages" if sizes else "no complete matrix"
        raise InputError(f"{table.name} has {found}. Use read_compadre, which reads row by row.")
    size, classes = sizes.pop(), find_column(table, [STAGES])
    lacking = {name for name, cells in parts.items() if any(part is None for part in cells)}
    if lacking & {"U", "F"} and "A" in parts:
        parts = {"A": parts["A"]}
        text = f"{table.name} does not split every matrix into U, F and C, so only A is read."
        table.notes.append(Note(text, code="not-split"))
    elif "A" in lacking and {"U", "F"} <= parts.keys():
        del parts["A"]
    frames = []
    for row in range(len(table.frame)):
        stages = parse_stages(table.frame[classes][row] if classes else None)
        stages = stages or numbered_stages(size)
        if len(stages) != size:
            raise InputError(f"{place(table, row)} names {len(stages)} stages of {size}.")
        for name, cells in parts.items():
            if (values := cells[row]) is None and name != "C":
                text = f"{place(table, row)} has no {name}. Use read_compadre, or add it."
                raise InputError(text)
            values = np.zeros((size, size)) if values is None else values
            frames.append(dense_entries(row, name, values, stages))
    if len({frozenset(frame["to"]) for frame in frames}) > 1:
        raise InputError(f"The rows of {table.name} differ in their stages. Use read_compadre.")
    return Entries(pd.concat(frames), other_columns(table, [*columns, classes]))


def _cells(table: Table, name: str) -> list[Array | None]:
    cells = []
    for row, cell in enumerate(table.frame[name]):
        try:
            cells.append(parse_part(cell))
        except InputError as error:
            raise InputError(
                f'{place(table, row)}, column "{name}": the matrix {error}. Correct it, or use '
                "read_compadre, which passes over such rows."
            ) from None
    return cells


def _with_interval(table: Table, entries: Entries) -> Entries:
    """Add a column ``step`` from COMPADRE's columns for it, if the table has those instead."""
    columns = [spelt(name, table.frame) for name in (INTERVAL, PERIODICITY)]
    if any(columns) and not find_column(table, ["step"]):
        cells = (table.frame[name] if name else [None] * len(table.frame) for name in columns)
        steps, notes = zip(*map(parse_step, *cells), strict=True)
        table.frame["step"] = steps
        table.notes.extend(chain(*notes))
        entries.others = [*(name for name in entries.others if name not in columns), "step"]
    return entries


def _by_matrix(table: Table) -> Entries | None:
    """A row for each matrix, with columns a11, a12, …."""
    for pattern in (r"([aufc])_?(\d+)[_.](\d+)", r"([aufc])_?(\d)(\d)"):
        found = {name: m for name in table.frame if (m := re.fullmatch(pattern, fold_name(name)))}
        cells = {name: (m[1].upper(), str(int(m[2])), str(int(m[3]))) for name, m in found.items()}
        has_first = any(cell[1:] == ("1", "1") for cell in cells.values())
        if has_first and not find_column(table, ["U1", "A1"]):
            return column_entries(table, cells)
    return None


def _by_stage(table: Table) -> Entries | None:
    """A row for each stage, with columns U1, U2, …."""
    found = {name: m for name in table.frame if (m := re.fullmatch(r"([aufc])(\d+)", fold(name)))}
    size = len(table.frame)
    if not all(find_column(table, [name]) for name in ("U1", "F1", f"U{size}", f"F{size}")):
        return None
    classes = find_column(table, [STAGES, "stage"])
    stages = list(stage_labels(table, classes)) if classes else numbered_stages(size)
    names = dict(enumerate(stages, start=1))
    cells = {name: (m[1].upper(), stages, names.get(int(m[2]), name)) for name, m in found.items()}
    entries = column_entries(table, cells, [classes, INTERVAL, PERIODICITY])
    note_unread(table, entries.others)
    return replace(entries, others=[])


def _square(table: Table) -> Entries | None:
    """Stage names above the columns and down the side, perhaps for one matrix after another."""
    for side in table.frame:
        names = as_text(table.frame[side]).dropna().unique()
        columns = {name: resolve(name, other_columns(table, [side])) for name in names}
        strays = [name for name, column in columns.items() if column is None]
        if strays and is_text(table.frame[side]) and len(strays) <= len(names) / 2:
            row = int((table.frame[side] == strays[0]).argmax())
            raise InputError(
                f'{place(table, row)}: the stage "{strays[0]}" has no column. '
                + suggest(strays[0], other_columns(table, [side]), what="columns")
            )
        if strays or not len(names):
            continue
        for name in list(table.frame)[list(table.frame).index(side) + 1 :]:
            if name not in columns.values() and not is_text(table.frame[name]):
                raise InputError(
                    f'{table.name} has numbers in a column "{name}", but no row of that name. '
                    f'Add the row, or move the column to the left of "{side}".'
                )
        rows = stage_labels(table, side)
        cells = {str(column): ("A", rows, name) for name, column in columns.items()}
        if re.match(r"from($|[\W_])", fold(side)):
            cells = {column: ("A", name, rows) for column, (*_, name) in cells.items()}
            text = f'The side of {table.name} is headed "{side}", so rows are starting stages.'
            table.notes.append(Note(text, code="rows-are-sources"))
        return column_entries(table, cells, [side])
    return None


def _bare(table: Table) -> Entries | None:
    """A square of numbers, with or without a line of stage names above it."""
    names, frame = list(table.frame), table.frame
    first = pd.Series(names).str.replace(r" \(\d+\)$", "", regex=True).str.replace(",", ".")
    top, numbers = as_numbers(first)[0], numbered_stages(len(names))
    counting = names in (numbers, [str(number) for number in range(len(names))])
    headless = len(frame) == len(names) - 1 and np.isfinite(top).all() and not counting
    if not headless and len(frame) != len(names):
        return None
    if not headless and np.isfinite(top).all() and (top % 1 != 0).any():
        return None  # a row too many, not a row of names
    stages = numbers if headless else names
    rows = stages[int(headless) :]
    cells = {name: ("A", rows, stage) for name, stage in zip(names, stages, strict=True)}
    entries = column_entries(table, cells)
    if headless:
        table.notes[:] = [note for note in table.notes if note.code != "repeated-column"]
        first_row = {"row": 0, "part": "A", "to": stages[0], "from": stages, "value": top}
        entries.frame = pd.concat([pd.DataFrame(first_row), entries.frame])
    return entries


def _with_part_column(table: Table, entries: Entries) -> Entries:
    """Take U, F and C from a column that names them, if there is one."""
    if set(entries.frame["part"]) == {"A"}:
        for name in entries.others:
            parts = as_text(table.frame[name]).map(fold_name, na_action="ignore").map(PARTS)
            if parts.notna().all() and (parts == "U").any():  # sites may be called A and C
                entries.frame["part"] = parts.to_numpy()[entries.frame["row"]]
                entries.others.remove(name)
                break
    return entries
