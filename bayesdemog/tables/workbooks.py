"""Spreadsheets (xlsx, xls and ods), and which of their sheets make the table."""

import difflib
import io
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import combinations, zip_longest
from typing import Any

import numpy as np
import pandas as pd

from bayesdemog.core.arguments import several
from bayesdemog.core.errors import InputError, counted, listing, suggest
from bayesdemog.tables import archives, limits
from bayesdemog.tables.grid import HEAD_ROWS, Header, Table, read_header, to_table
from bayesdemog.tables.spelling import Spelling
from bayesdemog.tables.values import ERROR, fold, fold_name, label, place, quoted, resolve

type SheetChoice = str | int | Sequence[str | int] | None

WORKBOOK_MARKS = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_MOST_EMPTY = 500  # columns at the end of a sheet; formatting can leave thousands


@dataclass
class _Sheet:
    """A sheet's header and all its rows, with errors as the text that they show."""

    header: Header
    rows: list[list[Any]]
    hidden: bool
    hidden_rows: list[int]

    def resembles(self, other: "_Sheet") -> bool:
        """Whether two sheets share most of their columns."""
        ours, theirs = ({*map(fold_name, one.header.names)} - {""} for one in (self, other))
        return len(ours & theirs) > len(ours | theirs) / 2

    def table(self, title: str, name: str, expect: Sequence[str], spelling: Spelling) -> Table:
        """The cells below the header, as text."""
        header, body = self.header, self.rows[self.header.end :]
        lines, where = np.arange(len(body)) + header.end + 1, f'Sheet "{title}" of {name}'
        table, names, columns = Table(pd.DataFrame(), lines, name, [*header.notes], "row"), [], []
        for column, *cells in zip_longest(header.names, *body, fillvalue=""):
            as_shown = resolve(column, spelling.text) is not None
            cells = [cell if isinstance(cell, str) else _text(cell, as_shown) for cell in cells]
            names.append(column)
            columns.append(pd.Series(cells, dtype="str"))
        _blank_errors(table, names, columns, where, spelling)
        if len(hidden := np.intersect1d(self.hidden_rows, lines)):
            said = f"{where} has hidden or filtered {place('row', hidden)}, read like the rest."
            table.note("hidden-rows", f"{said} Delete any that are not data.")
        return to_table(table, names, columns, expect)


def read_workbook(
    data: bytes, name: str, choice: SheetChoice, expect: Sequence[str], spelling: Spelling
) -> Table:
    """The sheets asked for, or those of different sites or times, or the one that fits."""
    remedy = "It may be damaged or have a password. Save it again as xlsx or CSV."
    with limits.refusing_damage(f"{name} cannot be opened as a workbook", remedy):
        sheets = dict(_load(data, name, choice, expect))
    if not sheets:
        raise InputError(("" if choice is None else "That sheet of ") + f"{name} is empty.")
    scores = {title: (sheet.header.hits, not sheet.hidden) for title, sheet in sheets.items()}
    fitting = [title for title in sheets if scores[title] == max(scores.values())]
    best, listed = max(fitting, key=lambda t: len(sheets[t].rows)), len(several(choice)) > 1
    visible = [t for t, sheet in sheets.items() if t == best or not sheet.hidden]
    alike = [t for t in visible if spelling.groups and sheets[t].resembles(sheets[best])]
    read = {t: sheets[t].table(t, name, expect, spelling) for t in (sheets if listed else alike)}
    parts = {title: part for title, part in read.items() if len(part.lines)}
    if len(parts) > 1 and (listed or _are_groups(parts, spelling.groups)):
        table = _stacked(parts, spelling.groups)
    elif len(fitting) > 1 and sheets[best].header.hits:
        raise InputError(
            f"The sheets {quoted(fitting)} of {name} all have the columns asked for. Choose one "
            f'with sheet="{fitting[0]}", or list several to read them together. Their names are '
            'then the column "sheet", which may be the site or time.',
            key="sheet",
        )
    else:
        table = read.get(best) or sheets[best].table(best, name, expect, spelling)
        parts = {best: table}
    table.sheets, table.other_sheets = list(parts), [t for t in sheets if t not in parts]
    if table.other_sheets:
        text = f"Sheet {quoted(parts)} of {name} was read, and not {quoted(table.other_sheets)}."
        table.note("other-sheets", text)
    if b"xl/workbook.bin" in data:
        text = f"In an xlsb file such as {name}, errors like #N/A may be read as blanks."
        table.note("xlsb", f"{text} Save it as xlsx to have them listed.")
    return table


def _load(
    data: bytes, name: str, choice: SheetChoice, expect: Sequence[str]
) -> Iterator[tuple[str, _Sheet]]:
    """The sheets asked for, or else all, by title. Empty ones are left out."""
    from python_calamine import CalamineWorkbook, CellError, SheetTypeEnum, SheetVisibleEnum

    markups = dict(archives.read_markup(data, name)) if data.startswith(b"PK") else {}
    book = CalamineWorkbook.from_filelike(io.BytesIO(data))
    shown = {s.name: s.visible for s in book.sheets_metadata if s.typ == SheetTypeEnum.WorkSheet}
    # Only a macro can show a very hidden sheet, so users do not know that it is there.
    known = [title for title in shown if shown[title] != SheetVisibleEnum.VeryHidden]
    cells, merges = 0, b"META-INF/manifest.xml" not in data  # The reader gives none for ods.
    remedy = "Delete stray cells far from its table, or choose others with sheet=."
    for title in [choose(one, list(shown), name, "sheet") for one in several(choice)] or known:
        with limits.refusing_damage(f'Sheet "{title}" of {name} cannot be read', remedy):
            page = book.get_sheet_by_name(title, load_merged_cells=merges)
        rows = _without_far_columns(page.to_python(skip_empty_area=False, preserve_errors=True))
        cells += sum(map(len, rows))
        where = f'{name}, as far as sheet "{title}",'
        limits.refuse_beyond(limits.WORKBOOK_CELLS, cells, "cells", where, remedy)
        markup = markups.get(title) or archives.Markup()
        for row in (row for row in rows if CellError in map(type, row)):
            row[:] = [_error(cell.value) if isinstance(cell, CellError) else cell for cell in row]
        for (at, column), error in markup.errors.items():
            rows += [[] for _ in range(len(rows), at + 1)]
            rows[at] += [""] * (column + 1 - len(rows[at]))
            rows[at][column] = error
        head = [[label(cell) for cell in row] for row in rows[:HEAD_ROWS]]
        if not any("".join(row).strip() for row in head):
            continue
        header = read_header(head, expect, name)
        for (top, left), (bottom, _) in page.merged_cell_ranges if merges else ():
            for row in rows[top + 1 : bottom + 1] if top >= header.end else ():
                row[left : left + 1] = rows[top][left : left + 1]
        yield title, _Sheet(header, rows, shown[title] != SheetVisibleEnum.Visible, markup.hidden)


def _without_far_columns(rows: list[list[Any]]) -> list[list[Any]]:
    """The rows without a long tail of columns that hold only a heading or a stray cell or two."""
    if not rows or len(rows[0]) <= _MOST_EMPTY:
        return rows
    filled = np.array([len(rows) - cells.count("") for cells in zip(*rows, strict=True)])
    width = 1 + np.flatnonzero(filled >= min(3, filled.max()))[-1]
    width += np.argmin([*(filled[width:] > 1), False])  # Sparse columns may adjoin the table.
    return [row[:width] for row in rows] if width < len(filled) - _MOST_EMPTY else rows


def choose(choice: str | int, titles: list[str], name: str, kind: str) -> str:
    """The sheet or other ``kind`` of part that a name, or a number from 1, stands for."""
    numbered = {str(number): title for number, title in enumerate(titles, start=1)}
    if (title := resolve(str(choice), titles) or numbered.get(str(choice))) is None:
        hint = suggest(choice, titles, what=f"{kind}s")
        raise InputError(f'{name} has no {kind} "{choice}". {hint}', key="sheet")
    return title


@lru_cache(maxsize=2**14, typed=True)
def _text(cell: object, as_shown: bool) -> str:
    text = label(cell)
    # A true number such as 1.234 must never be taken for thousands with a point.
    return text + "0" if isinstance(cell, float) and text[-4:-3] == "." and not as_shown else text


def _error(shown: str) -> str:
    """An error may show no text, or text in another language."""
    return shown if re.fullmatch(ERROR, shown) else "#ERROR!"


def _blank_errors(
    table: Table, header: list[str], columns: list[pd.Series], sheet: str, spelling: Spelling
) -> None:
    """Empty the error cells and warn of them, unless the user has named them as codes or blanks."""
    blanks = {fold(word) for word in spelling.missing or ()}
    found, total, remedy = [], 0, ""
    for at, (title, column) in enumerate(zip(header, columns, strict=True)):
        if not len(errors := column[column.str.fullmatch(ERROR)]):
            continue
        errors = errors[~errors.map(fold).isin(spelling.codes)]
        columns[at] = column.mask(column.index.isin(errors.index), "")
        if len(errors := errors[~errors.map(fold).isin(blanks)]):
            total += len(errors)
            name = f'"{title.strip()}"' if title.strip() else at + 1
            rows = place("row", table.lines[errors.index], most=5)
            found.append(f"{quoted(errors.unique())} in column {name} ({rows})")
        if (errors == archives.UNCALCULATED).any():
            remedy = " To calculate formulas, open the file in a spreadsheet program and save it."
    if found:
        text = (
            f"{sheet} has an error in {counted(total, 'cell')}: {listing(found, most=30)}. Such "
            f"cells are read as blank. Correct them, or empty them if nothing was recorded.{remedy}"
        )
        table.note("error-cells", text, serious=True)


def _are_groups(parts: Mapping[str, Table], groups: Sequence[str]) -> bool:
    """Whether the sheets hold different sites or times, and are not versions of one table."""
    frames = [part.frame for part in parts.values()]
    if absent := [name for name in groups if not any(name in frame for frame in frames)]:
        columns = {fold_name(column) for frame in frames for column in frame}
        if len(absent) > 1 or difflib.get_close_matches(fold_name(absent[0]), columns, cutoff=0.75):
            return False  # More likely a column is misspelt.
        if all(re.search(r"\d", title) for title in parts):
            return True
        rows = [set(pd.util.hash_pandas_object(frame, index=False)) for frame in frames]
        return all(len(a & b) <= min(len(a), len(b)) / 2 for a, b in combinations(rows, 2))
    for name in groups:
        if all(name in frame for frame in frames):
            values = [value for frame in frames for value in frame[name].unique() if value]
            if len(set(values)) == len(values):
                return True
    return False


def _stacked(parts: Mapping[str, Table], groups: Sequence[str]) -> Table:
    """The sheets one below another. A row's number begins with that of its sheet."""
    first = next(iter(parts.values()))
    spelt: dict[str, str] = {}
    frames = [
        part.frame.rename(columns=lambda column: spelt.setdefault(fold_name(column), column))
        for part in parts.values()
    ]
    if any(frame.columns.has_duplicates for frame in frames):
        frames = [part.frame for part in parts.values()]
    frame = pd.concat(frames, ignore_index=True).fillna("")
    scale = 10 ** len(str(max(int(part.lines.max()) for part in parts.values()) + 10))
    lines = np.concatenate([p.lines + n * scale for n, p in enumerate(parts.values(), 1)])
    table = Table(frame, lines, first.name, [], "row")
    for number, (title, part) in enumerate(parts.items(), 1):
        table.notes += [note for note in part.notes if note not in table.notes]
        for kind, at in part.skipped.items():
            table.skipped[kind] = np.append(table.skipped.get(kind, at[:0]), at + number * scale)
        if lacking := [column for column in frame if column not in frames[number - 1]]:
            text = f'Sheet "{title}" has no column {quoted(lacking)}, which is blank there.'
            renamed = any(not all(c in other for other in frames) for c in frames[number - 1])
            table.note("sheets-differ", text, serious=renamed)
    text = f"The sheets {listing(parts, most=20)} of {first.name} were read as one table"
    if column := next((name for name in (*groups, "sheet") if name not in frame), None):
        titles = np.repeat(list(parts), [len(part.lines) for part in parts.values()])
        frame[column] = pd.Series(titles, dtype="str")
        text += f', with their names as the column "{column}"'
    text += f'. In notes, row {2 * scale + 7} is row 7 of the second sheet, "{list(parts)[1]}".'
    table.note("stacked-sheets", text)
    return table
