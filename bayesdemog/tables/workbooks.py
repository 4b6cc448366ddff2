"""Spreadsheets: xlsx, xls and ods."""

from __future__ import annotations

import io
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayesdemog.core.arguments import several
from bayesdemog.core.errors import InputError, Note, suggest
from bayesdemog.tables import archives, error_cells
from bayesdemog.tables.grid import Grid, from_rows
from bayesdemog.tables.headers import HEAD_ROWS, Header, read_header
from bayesdemog.tables.spelling import Spelling
from bayesdemog.tables.values import fold_name, label, place, resolve

type SheetChoice = str | int | Sequence[str | int] | None


@dataclass
class Sheet:
    """A sheet's cells, and the first and last (row, column) of each block of merged ones."""

    rows: list[list[Any]]
    merged: list[tuple[tuple[int, int], tuple[int, int]]]
    hidden: bool


class Workbook:
    """The sheets asked for, or all that are not empty, with their ``headers``."""

    def __init__(self, data: bytes, name: str, expect: Sequence[str], sheet: SheetChoice) -> None:
        self.data, self.name = data, name
        self.sheets = _load(data, name, sheet)
        self.headers: dict[str, Header] = {}
        for title, own in self.sheets.items():
            head = [[label(cell) for cell in row] for row in own.rows[:HEAD_ROWS]]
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
            ["" if cell == "" else _text(cell, at in as_shown) for at, cell in enumerate(row)]
            for row in rows[header.end :]
        ]
        grid = from_rows(header.names, body, range(header.end + 1, len(rows) + 1))
        grid.notes += header.notes
        error_cells.blank_errors(grid, where, spelling)
        if not self.data.startswith(b"PK"):
            return grid
        if len(hidden := np.intersect1d(archives.hidden_rows(self.data, title), grid.lines)):
            said = f"{where} has hidden or filtered {place('row', hidden)}, read like the rest."
            grid.notes.append(Note(f"{said} Delete any that are not data.", code="hidden-rows"))
        if b"xl/workbook.bin" in self.data:
            said = f"In an xlsb file such as {self.name}, errors like #N/A are read as blanks."
            grid.notes.append(Note(f"{said} Save it as xlsx to have them listed.", code="xlsb"))
        return grid


def _load(data: bytes, name: str, sheet: SheetChoice) -> dict[str, Sheet]:
    try:
        if data.startswith(b"PK"):
            archives.check_unpacked_size(data, name)
            return _read_sheets(error_cells.with_errors_as_text(data), name, sheet)
        sheets = _read_sheets(data, name, sheet)
        for error, copy in error_cells.with_errors_as_truths(data):
            for title, other in _read_sheets(copy, name, sheet).items():
                for own, marked in zip(sheets[title].rows, other.rows, strict=True):
                    for at, cell in enumerate(marked):
                        if isinstance(cell, bool) and own[at] == "":
                            own[at] = error
    except (InputError, KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:  # A panic in the Rust reader is not an Exception.
        raise InputError(
            f"{name} cannot be opened as a workbook ({error}). It may be damaged or have a "
            "password. Save it again as xlsx or CSV."
        ) from None
    return sheets


def _read_sheets(data: bytes, name: str, sheet: SheetChoice) -> dict[str, Sheet]:
    from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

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
        rows, hidden = (
            page.to_python(skip_empty_area=False),
            shown[title] != SheetVisibleEnum.Visible,
        )
        sheets[title] = Sheet(rows, page.merged_cell_ranges if merges else [], hidden)
    return sheets


def _choose(sheet: str | int, titles: list[str], name: str) -> str:
    title = resolve(str(sheet), titles)
    if title is None and str(sheet) in map(str, range(1, len(titles) + 1)):
        title = titles[int(sheet) - 1]
    if title is None:
        hint = suggest(sheet, titles, what="sheets")
        raise InputError(f'{name} has no sheet "{sheet}". {hint}', key="sheet")
    return title


def _text(cell: object, as_shown: bool) -> str:
    text = label(cell)
    # A true number such as 1.234 must never be taken for thousands with a point.
    return text + "0" if isinstance(cell, float) and text[-4:-3] == "." and not as_shown else text
