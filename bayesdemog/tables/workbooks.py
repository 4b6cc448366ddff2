"""Spreadsheets (xlsx, xls and ods), and which of their sheets make the table."""

import difflib
import io
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import combinations, zip_longest
from typing import Any

import numpy as np
import pandas as pd

from bayesdemog.core.arguments import several
from bayesdemog.core.errors import InputError, Note, counted, listing, suggest
from bayesdemog.tables import archives
from bayesdemog.tables.grid import HEAD_ROWS, MOST_EMPTY, Grid, Header, Table, read_header, to_table
from bayesdemog.tables.spelling import Spelling
from bayesdemog.tables.values import ERROR, fold, fold_name, label, place, quoted, resolve

type SheetChoice = str | int | Sequence[str | int] | None


@dataclass
class Sheet:
    """A sheet's cells, and the first and last (row, column) of each block of merged ones."""

    rows: list[list[Any]]
    merged: list[tuple[tuple[int, int], tuple[int, int]]]
    hidden: bool
    hidden_rows: list[int]


class Workbook:
    """The sheets asked for, or all that are not empty, with their ``headers``."""

    def __init__(self, data: bytes, name: str, expect: Sequence[str], sheet: SheetChoice) -> None:
        self.name, self.is_xlsb = name, b"xl/workbook.bin" in data
        try:
            self.sheets = _load(data, name, sheet)
        except (InputError, KeyboardInterrupt, SystemExit):
            raise
        except BaseException as error:  # A panic in the Rust reader is not an Exception.
            raise InputError(
                f"{name} cannot be opened as a workbook ({error}). It may be damaged or have a "
                "password. Save it again as xlsx or CSV."
            ) from None
        self.headers: dict[str, Header] = {}
        for title, page in self.sheets.items():
            head = [[label(cell) for cell in row] for row in page.rows[:HEAD_ROWS]]
            if any("".join(row).strip() for row in head):
                self.headers[title] = read_header(head, expect, name)
        if not self.headers:
            raise InputError(("" if sheet is None else "That sheet of ") + f"{name} is empty.")

    def best(self) -> list[str]:
        """The sheets with most of the expected columns, longest first. Hidden ones come last."""
        scores = {t: (h.hits, not self.sheets[t].hidden) for t, h in self.headers.items()}
        best = [title for title, score in scores.items() if score == max(scores.values())]
        return sorted(best, key=lambda title: -len(self.sheets[title].rows))

    def alike(self, title: str) -> list[str]:
        """The visible sheets that share most of their columns with one, in order."""

        def names(title: str) -> set[str]:
            return set(map(fold_name, self.headers[title].names)) - {""}

        return [
            other
            for other in self.headers
            if len(names(other) & names(title)) > len(names(other) | names(title)) / 2
            and (other == title or not self.sheets[other].hidden)
        ]

    def grid(self, title: str, text: Sequence[str], spelling: Spelling) -> Grid:
        """A sheet's cells below its header. In the ``text`` columns, numbers stay as shown."""
        header, sheet = self.headers[title], self.sheets[title]
        rows, where = sheet.rows, f'Sheet "{title}" of {self.name}'
        for (top, left), (bottom, _) in sheet.merged:
            for row in rows[top + 1 : bottom + 1] if top >= header.end else ():
                row[left : left + 1] = rows[top][left : left + 1]
        as_shown = {at for at, name in enumerate(header.names) if resolve(name, text)}
        body = [
            [
                cell if isinstance(cell, str) else _text(cell, at in as_shown)
                for at, cell in enumerate(row)
            ]
            for row in rows[header.end :]
        ]
        grid = Grid([], [], np.arange(header.end, len(rows)) + 1, list(header.notes))
        used = 0
        for at, (name, *cells) in enumerate(zip_longest(header.names, *body, fillvalue="")):
            used = at if (name + "".join(cells)).strip() else used
            if at - used <= MOST_EMPTY:
                grid.header.append(name)
                grid.columns.append(pd.Series(cells, dtype="str"))
        _blank_errors(grid, where, spelling)
        if len(hidden := np.intersect1d(sheet.hidden_rows, grid.lines)):
            said = f"{where} has hidden or filtered {place('row', hidden)}, read like the rest."
            grid.notes.append(Note(f"{said} Delete any that are not data.", code="hidden-rows"))
        if self.is_xlsb:
            said = f"In an xlsb file such as {self.name}, errors like #N/A may be read as blanks."
            grid.notes.append(Note(f"{said} Save it as xlsx to have them listed.", code="xlsb"))
        return grid


def _load(data: bytes, name: str, sheet: SheetChoice) -> dict[str, Sheet]:
    from python_calamine import CalamineWorkbook, CellError, SheetTypeEnum, SheetVisibleEnum

    markups = archives.read_markup(data, name) if data.startswith(b"PK") else {}
    book = CalamineWorkbook.from_filelike(io.BytesIO(data))
    shown = {s.name: s.visible for s in book.sheets_metadata if s.typ == SheetTypeEnum.WorkSheet}
    # Only a macro can show a very hidden sheet, so users do not know that it is there.
    known = [title for title in shown if shown[title] != SheetVisibleEnum.VeryHidden]
    sheets, cells = {}, 0
    merges = b"META-INF/manifest.xml" not in data  # the reader gives none for ods
    for title in [_choose(one, list(shown), name) for one in several(sheet)] or known:
        page = book.get_sheet_by_name(title, load_merged_cells=merges)
        last_row, last_column = page.end or (0, 0)
        cells += (last_row + 1) * (last_column + 1)
        archives.check_cells(cells, name)
        rows: list[list[Any]] = page.to_python(skip_empty_area=False, preserve_errors=True)
        markup = markups.get(title) or archives.Markup()
        for row in (row for row in rows if CellError in map(type, row)):
            row[:] = [_error(cell.value) if isinstance(cell, CellError) else cell for cell in row]
        for (at, column), error in markup.errors.items():
            rows += [[] for _ in range(len(rows), at + 1)]
            rows[at] += [""] * (column + 1 - len(rows[at]))
            rows[at][column] = error
        merged, hidden = (
            page.merged_cell_ranges if merges else [],
            shown[title] != SheetVisibleEnum.Visible,
        )
        sheets[title] = Sheet(rows, merged, hidden, markup.hidden)
    return sheets


def _choose(sheet: str | int, titles: list[str], name: str) -> str:
    title = resolve(str(sheet), titles)
    if title is None and str(sheet) in map(str, range(1, len(titles) + 1)):
        title = titles[int(sheet) - 1]
    if title is None:
        hint = suggest(sheet, titles, what="sheets")
        raise InputError(f'{name} has no sheet "{sheet}". {hint}', key="sheet")
    return title


@lru_cache(maxsize=2**14, typed=True)
def _text(cell: object, as_shown: bool) -> str:
    text = label(cell)
    # A true number such as 1.234 must never be taken for thousands with a point.
    return text + "0" if isinstance(cell, float) and text[-4:-3] == "." and not as_shown else text


def _error(shown: str) -> str:
    """An error may show no text, or text in another language."""
    return shown if re.fullmatch(ERROR, shown) else "#ERROR!"


def _blank_errors(grid: Grid, sheet: str, spelling: Spelling) -> None:
    """Empty the error cells and warn of them, unless the user has named them as codes or blanks."""
    blanks = {fold(word) for word in spelling.missing or ()}
    found, total, uncalculated = [], 0, False
    for at, (title, column) in enumerate(zip(grid.header, grid.columns, strict=True)):
        if not len(errors := column[column.str.fullmatch(ERROR)]):
            continue
        errors = errors[~errors.map(fold).isin(spelling.codes)]
        grid.columns[at] = column.mask(column.index.isin(errors.index), "")
        if len(errors := errors[~errors.map(fold).isin(blanks)]):
            total += len(errors)
            uncalculated |= (errors == archives.UNCALCULATED).any()
            name = f'"{title.strip()}"' if title.strip() else at + 1
            rows = place("row", grid.lines[errors.index], most=5)
            found.append(f"{quoted(errors.unique())} in column {name} ({rows})")
    if found:
        text = (
            f"{sheet} has an error in {counted(total, 'cell')}: {listing(found)}. Such cells are "
            "read as blank. Correct them, or empty them if nothing was recorded."
        )
        if uncalculated:
            text += " To calculate formulas, open the file in a spreadsheet program and save it."
        grid.notes.append(Note(text, serious=True, code="error-cells"))


def read_sheets(
    book: Workbook,
    sheet: SheetChoice,
    expect: Sequence[str],
    text: Sequence[str],
    groups: Sequence[str],
    spelling: Spelling,
) -> Table:
    """The sheets asked for, or those that differ in one of ``groups``, or the one that fits."""

    def read(title: str) -> Table:
        return to_table(book.grid(title, text, spelling), expect, book.name, "row")

    best, listed = book.best(), len(several(sheet)) > 1
    alike = list(book.headers) if listed else book.alike(best[0]) if groups else []
    parts = {title: read(title) for title in alike}
    parts = {title: part for title, part in parts.items() if len(part.lines)}
    if len(parts) > 1 and (listed or _are_groups(parts, groups)):
        table = _stacked(parts, groups)
    elif len(best) > 1 and book.headers[best[0]].hits:
        titles = [title for title in book.headers if title in best]
        raise InputError(
            f"The sheets {quoted(titles)} of {book.name} all have the columns asked for. Choose "
            f'one with sheet="{titles[0]}", or list several to read them together. Their names are '
            'then the column "sheet", which may be the site or time.',
            key="sheet",
        )
    else:
        parts = {best[0]: (table := parts.get(best[0]) or read(best[0]))}
    table.sheets, table.other_sheets = list(parts), [t for t in book.headers if t not in parts]
    if table.other_sheets:
        said = (
            f"Sheet {quoted(parts)} of {book.name} was read, and not {quoted(table.other_sheets)}."
        )
        table.notes.append(Note(said, code="other-sheets"))
    return table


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
    table = Table(frame, first.lines, first.name, [], "row")
    table.lines = np.concatenate([p.lines + n * scale for n, p in enumerate(parts.values(), 1)])
    for number, (title, part) in enumerate(parts.items(), 1):
        table.notes += [note for note in part.notes if note not in table.notes]
        for kind, lines in part.skipped.items():
            table.skipped[kind] = np.append(
                table.skipped.get(kind, lines[:0]), lines + number * scale
            )
        if lacking := [column for column in frame if column not in frames[number - 1]]:
            text = f'Sheet "{title}" has no column {quoted(lacking)}, which is blank there.'
            renamed = any(not all(c in other for other in frames) for c in frames[number - 1])
            table.notes.append(Note(text, serious=renamed, code="sheets-differ"))
    text = f"The sheets {listing(parts, most=20)} of {first.name} were read as one table"
    if column := next((name for name in (*groups, "sheet") if name not in frame), None):
        titles = np.repeat(list(parts), [len(part.lines) for part in parts.values()])
        frame[column] = pd.Series(titles, dtype="str")
        text += f', with their names as the column "{column}"'
    text += f'. In notes, row {2 * scale + 7} is row 7 of the second sheet, "{list(parts)[1]}".'
    table.notes.append(Note(text, code="stacked-sheets"))
    return table
