"""The ways in which published matrices are laid out in a table, each read as a list of entries."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd

from bayesdemog.core.arguments import refusal
from bayesdemog.core.arrays import Array
from bayesdemog.core.errors import InputError, listing, suggest
from bayesdemog.matrices import flat
from bayesdemog.matrices.states import numbered_stages
from bayesdemog.published.life_tables import Part, read_life_tables
from bayesdemog.tables.files import Table
from bayesdemog.tables.grid import FORMULA_GUARD
from bayesdemog.tables.values import as_numbers, as_text, fold, fold_name, is_text, resolve

_PARTS = ("A", "U", "F", "C", "F_per_survivor", "C_per_survivor")
PARTS = {fold(prefix + part): part for part in _PARTS for prefix in ("", "mat", "mat_")}
_TO, _FROM = ("to", "to_stage"), ("from", "from_stage")
HEADINGS = (*_TO, *_FROM, "value", "a11", "u11", "a1_1", "px", "mx", flat.STAGES, flat.INTERVAL)
_STEPS = flat.INTERVAL, flat.PERIODICITY


@dataclass
class Entries:
    """A table's numbers, in the columns ``row``, ``part``, ``to``, ``from`` and ``value``.

    Attributes
    ----------
    others
        The table's remaining columns, which may say what matrix a row belongs to.
    sparse
        Whether the layout may leave out entries that are 0.
    """

    frame: pd.DataFrame
    others: list[str]
    sparse: bool = False

    @property
    def lists_zeros(self) -> bool:
        """Whether some row holds only zeros, so that the table is meant to list every entry."""
        return bool((self.frame.groupby("row")["value"].sum() == 0).any())


def read_entries(table: Table, timing: str | None, by: Sequence[str] | None) -> Entries:
    """The entries of a table in whichever layout it has."""
    entries = _long(table) or _bracketed(table) or _by_matrix(table) or _by_stage(table)
    if entries is None and (life_tables := read_life_tables(table, timing, by)):
        matrices, keys, unread = life_tables
        note_unread(table, unread)
        return _dense_entries(matrices, keys)
    if not (entries := entries or _square(table) or _bare(table)):
        raise InputError(
            f"{table.name} is not laid out as matrices; its columns are {listing(table.frame)}. "
            'Give columns "to", "from" and "value" (or "U", "F", "C"); or a11, a12, … with a row '
            "for each matrix; or a square table with the same stage names above it and down its "
            'side; or a life table with "age", "lx" and "mx".'
        )
    if timing is not None:
        raise refusal("timing", f"is for life tables, but {table.name} holds matrices.")
    _read_part_column(table, entries)
    _read_interval(table, entries)
    return entries


def note_unread(table: Table, columns: Sequence[str]) -> None:
    """Tell the user of any columns that were passed over."""
    if columns:
        text = f"Columns of {table.name} that were not read: {listing(columns)}."
        table.note("unread-columns", text)


def labels_in(table: Table, name: str) -> pd.Series:
    """A column that names stages or matrices, and so may have no blank."""
    if (blank := table.frame[name].isna()).any():
        raise InputError(f'{table.place(blank.argmax())}: column "{name}" is blank. Fill it in.')
    return as_text(table.frame[name]).str.replace(FORMULA_GUARD, "", regex=True)


def _column_entries(
    table: Table, cells: Mapping[str, tuple[str, Any, Any]], used: Sequence[str | None] = ()
) -> Entries:
    """The entries in some columns. ``cells`` gives each column's part and its stages, to and from.

    A stage is one name, or a name for each row. ``used`` lists the other columns that were read.
    """
    frames = []
    for name, (part, to, source) in cells.items():
        values = as_numbers(table.frame[name])[0]
        if (wrong := ~np.isfinite(values) | (values < 0)).any():
            cell = table.frame[name][row := int(wrong.argmax())]
            raise InputError(
                f'{table.place(row)}, column "{name}": {"a blank" if pd.isna(cell) else cell} is '
                "not a number of 0 or more. Write 0 where there is no transition."
            )
        where = {"row": np.arange(len(values)), "part": part, "to": to, "from": source}
        frames.append(pd.DataFrame(where | {"value": values}))
    return Entries(pd.concat(frames), [c for c in table.frame if c not in (*cells, *used)])


def _dense_entries(matrices: Sequence[Part], others: list[str]) -> Entries:
    """Every entry of some whole matrices."""
    frames = []
    for row, part, values, stages in matrices:
        ends = {"to": np.repeat(stages, len(stages)), "from": np.tile(stages, len(stages))}
        frames.append(pd.DataFrame({"row": row, "part": part, **ends, "value": values.ravel()}))
    return Entries(pd.concat(frames), others)


def _long(table: Table) -> Entries | None:
    """A row for each entry."""
    to, source, value = table.find(*_TO), table.find(*_FROM), table.find("value")
    values = {name: PARTS[fold_name(name)] for name in table.frame if fold_name(name) in PARTS}
    values = values or ({value: "A"} if value else {})
    if not (to and source and values):
        return None
    ends = labels_in(table, to), labels_in(table, source)
    cells = {name: (part, *ends) for name, part in values.items()}
    return replace(_column_entries(table, cells, [to, source]), sparse=True)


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
    size, classes = sizes.pop(), table.find(flat.STAGES)
    lacking = {name for name, cells in parts.items() if any(part is None for part in cells)}
    if lacking & {"U", "F"} and "A" in parts:
        parts = {"A": parts["A"]}
        text = f"{table.name} does not split every matrix into U, F and C, so only A is read."
        table.note("not-split", text)
    elif "A" in lacking and {"U", "F"} <= parts.keys():
        del parts["A"]
    matrices = []
    for row in range(len(table.frame)):
        stages = flat.parse_stages(classes and table.frame[classes][row]) or numbered_stages(size)
        if len(stages) != size:
            raise InputError(f"{table.place(row)} names {len(stages)} stages of {size}.")
        for name, cells in parts.items():
            if (values := cells[row]) is None and name != "C":
                raise InputError(f"{table.place(row)} has no {name}. Use read_compadre, or add it.")
            values = np.zeros((size, size)) if values is None else values
            matrices.append((row, name, values, stages))
    if len({frozenset(stages) for *_, stages in matrices}) > 1:
        raise InputError(f"The rows of {table.name} differ in their stages. Use read_compadre.")
    return _dense_entries(matrices, [c for c in table.frame if c not in (*columns, classes)])


def _cells(table: Table, name: str) -> list[Array | None]:
    cells = []
    for row, cell in enumerate(table.frame[name]):
        try:
            cells.append(flat.parse_part(cell))
        except InputError as error:
            raise InputError(
                f'{table.place(row)}, column "{name}": the matrix {error}. Correct it, or use '
                "read_compadre, which passes over such rows."
            ) from None
    return cells


def _read_interval(table: Table, entries: Entries) -> None:
    """Add a column ``step`` from COMPADRE's columns for it, if the table has those instead."""
    columns = [flat.spelt(name, table.frame) for name in _STEPS]
    if any(columns) and not table.find("step"):
        table.frame["step"], notes = zip(*flat.parse_steps(table.frame), strict=True)
        table.notes.extend(chain(*notes))
        entries.others = [*(name for name in entries.others if name not in columns), "step"]


def _by_matrix(table: Table) -> Entries | None:
    """A row for each matrix, with columns a11, a12, …."""
    for pattern in (r"([aufc])_?(\d+)[_.](\d+)", r"([aufc])_?(\d)(\d)"):
        found = {name: m for name in table.frame if (m := re.fullmatch(pattern, fold_name(name)))}
        cells = {name: (m[1].upper(), str(int(m[2])), str(int(m[3]))) for name, m in found.items()}
        has_first = any(cell[1:] == ("1", "1") for cell in cells.values())
        if has_first and not table.find("U1", "A1"):
            return _column_entries(table, cells)
    return None


def _by_stage(table: Table) -> Entries | None:
    """A row for each stage, with columns U1, U2, …."""
    found = {name: m for name in table.frame if (m := re.fullmatch(r"([aufc])(\d+)", fold(name)))}
    size = len(table.frame)
    if not all(map(table.find, ("U1", "F1", f"U{size}", f"F{size}"))):
        return None
    classes = table.find(flat.STAGES, "stage")
    stages = list(labels_in(table, classes)) if classes else numbered_stages(size)
    names = dict(enumerate(stages, start=1))
    cells = {name: (m[1].upper(), stages, names.get(int(m[2]), name)) for name, m in found.items()}
    entries = _column_entries(table, cells, [classes, *_STEPS])
    note_unread(table, entries.others)
    return replace(entries, others=[])


def _square(table: Table) -> Entries | None:
    """Stage names above the columns and down the side, perhaps for one matrix after another."""
    for side in table.frame:
        names, others = as_text(table.frame[side]).dropna().unique(), table.frame.columns.drop(side)
        columns = {name: resolve(name, others) for name in names}
        strays = [name for name, column in columns.items() if column is None]
        if strays and is_text(table.frame[side]) and len(strays) <= len(names) / 2:
            row = int((table.frame[side] == strays[0]).argmax())
            hint = suggest(strays[0], others, what="columns")
            raise InputError(f'{table.place(row)}: the stage "{strays[0]}" has no column. {hint}')
        if strays or not len(names):
            continue
        for name in list(table.frame)[list(table.frame).index(side) + 1 :]:
            if name not in columns.values() and not is_text(table.frame[name]):
                raise InputError(
                    f'{table.name} has numbers in a column "{name}", but no row of that name. '
                    f'Add the row, or move the column to the left of "{side}".'
                )
        rows = labels_in(table, side)
        cells = {str(column): ("A", rows, name) for name, column in columns.items()}
        if re.match(r"from($|[\W_])", fold(side)):
            cells = {column: ("A", name, rows) for column, (*_, name) in cells.items()}
            text = f'The side of {table.name} is headed "{side}", so rows are starting stages.'
            table.note("rows-are-sources", text)
        return _column_entries(table, cells, [side])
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
    entries = _column_entries(table, cells)
    if headless:
        table.notes[:] = [note for note in table.notes if note.code != "repeated-column"]
        first_row = {"row": 0, "part": "A", "to": stages[0], "from": stages, "value": top}
        entries.frame = pd.concat([pd.DataFrame(first_row), entries.frame])
    return entries


def _read_part_column(table: Table, entries: Entries) -> None:
    """Take U, F and C from a column that names them, if there is one."""
    if set(entries.frame["part"]) == {"A"}:
        for name in entries.others:
            parts = as_text(table.frame[name]).map(fold_name, na_action="ignore").map(PARTS)
            if parts.notna().all() and (parts == "U").any():  # sites may be called A and C
                entries.frame["part"] = parts.to_numpy()[entries.frame["row"]]
                entries.others.remove(name)
                break
