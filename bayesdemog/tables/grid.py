"""A sheet of text cells: its header, its columns' names, and the rows that are not data."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import takewhile, zip_longest

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from bayesdemog.core.arrays import Array, Flags
from bayesdemog.core.errors import InputError, Note, suggest
from bayesdemog.tables.values import (
    PADDING,
    PLAIN,
    Integers,
    as_numbers,
    fold,
    fold_name,
    not_numbers,
    place,
    quoted,
    resolve,
    to_arrow,
)

HEAD_ROWS = 100
FORMULA_GUARD = r"^'(?=[=+\-@])"  # the apostrophe that keeps text from running as a formula
_YEAR = re.compile(r"(1[6-9]|20)\d\d")
_SPACES = f"[{PADDING}\x1a]*"  # With \s, pandas would match cell by cell in Python.
_CASES = str, str.strip, str.lower, str.upper, str.title
_TOTAL = re.compile(r"(grand )?totals?|sum|summe|gesamt|mean|average")
_UNIT = re.compile(
    r"[(\[].*[)\]]|[-–]|[mcdk]?[mgl](\^?[23])?|%|#|n|no\.?|count|number|units?|years?|yr|days?|in|ft"
)


@dataclass
class Header:
    """A sheet's header, which ends before row ``end`` and has ``hits`` of the expected names."""

    names: list[str]
    end: int
    hits: int
    notes: list[Note]


@dataclass
class Table:
    """A user's table, cleaned.

    Attributes
    ----------
    frame
        Floats where a column is wholly numeric, and stripped text elsewhere.
    lines
        The line of the file, or the row of the sheet or data frame, of each row, from 1.
    name
        The file's name without its folder, or "the data frame".
    unit
        "line" or "row": what ``lines`` counts.
    skipped
        The lines of rows that are not data, by kind. Blank rows are not counted.
    sheets, other_sheets
        Of a workbook, those that were read and the rest.
    semicolons
        Whether they separate the cells, which hints at decimal commas.
    """

    frame: pd.DataFrame
    lines: Integers
    name: str
    notes: list[Note]
    unit: str = "line"
    skipped: dict[str, Integers] = field(default_factory=dict)
    sheets: list[str] = field(default_factory=list)
    other_sheets: list[str] = field(default_factory=list)
    semicolons: bool = False

    def note(self, code: str, text: str, *, serious: bool = False) -> None:
        """Add a note on how the table was read."""
        self.notes.append(Note(text, serious=serious, code=code))

    def place(self, rows: int | Integers | Flags) -> str:
        """Words for where some rows are in the user's file."""
        return f"{self.name}, {place(self.unit, np.unique(self.lines[rows]))}"

    def find(self, *names: str) -> str | None:
        """The column meant by the first of some names that the table has."""
        return next(filter(None, (resolve(name, self.frame) for name in names)), None)

    def column(self, name: str, key: str) -> str:
        """The column that the user's argument ``key`` names, which the table must have."""
        if (found := self.find(name)) is None:
            hint = suggest(name, self.frame.columns, what="columns")
            raise InputError(f'{self.name} has no column "{name}". {hint}', key=key)
        return found

    def numbers(self, column: str, key: str) -> Array:
        """A column that must hold only numbers and blanks."""
        numbers, stray = as_numbers(cells := self.frame[self.column(column, key)])
        if (stray := stray | np.isinf(numbers)).any():
            where = f'{self.place(stray)}, column "{column}"'
            raise InputError(f"{where}: {not_numbers(cells[stray].unique())}", key=key)
        return numbers


def refuse_errors(cells: pd.Series, notes: Sequence[Note]) -> None:
    """Refuse a column that is blank because its cells were errors or uncalculated formulas."""
    for note in notes:
        if note.code == "error-cells" and f'column "{cells.name}"' in note and cells.isna().all():
            raise InputError(f'Column "{cells.name}" has no values. {note}')


def read_header(rows: Sequence[Sequence[str]], expect: Sequence[str], name: str) -> Header:
    """The header among a sheet's first rows. One of two rows is joined into one."""
    at, hits = find_header(rows, expect)
    header = Header(list(rows[at]), at + 1, hits, [])
    for top in at - 1, at, at - 2:
        # One cell alone above the header is a title.
        if not 0 <= top < len(rows) - 2 or (top < at and len(_filled(rows[top])) < 2):
            continue
        upper, lower, third = rows[top : top + 3]
        if names := _joined(upper, lower):
            # A pivot table names its first columns in a third row.
            labelled, leading = _filled(third), _filled(upper)[0]
            unnamed = len(_filled(lower[:leading])) < leading or top + 2 == at
            pivot = bool(labelled) and labelled[-1] < leading and unnamed
            if pivot:
                names[: labelled[-1] + 1] = third[: labelled[-1] + 1]
            if top + 2 + pivot > at:
                text = f"The header of {name} has two rows, joined as in {quoted(names[-2:])}."
                note = Note(text, code="two-row-header")
                header, at = Header(names, top + 2 + pivot, hits, [note]), top
                break
    if titles := [" ".join(row).strip() for row in rows[:at] if "".join(row).strip()]:
        text = f"What stands above the header of {name} was not read: {quoted(titles, most=3)}."
        header.notes.append(Note(text, code="title-rows"))
    return header


def find_header(rows: Sequence[Sequence[str]], expect: Sequence[str]) -> tuple[int, int]:
    """Which of a sheet's first rows is its header, and how many expected names that has."""
    wanted = {fold_name(name) for name in expect}
    filled = [sum(bool(cell.strip()) for cell in row) for row in rows]
    hits = [len(wanted & {fold_name(cell) for cell in row}) if wanted else 0 for row in rows]
    usual = np.median([count for count in filled if count] or [0])
    full = [count > usual / 2 and count >= min(usual, 2) for count in filled]
    for at, row in enumerate(rows):
        # A title or a "Site, North" line is narrower than the header that follows it.
        follows = max(filled[at + 1 : at + 2], default=0)
        if row and row[0].startswith("#") and not hits[at]:
            full[at] = False
        if filled[at] <= 2 and at + 1 < len(rows) and not follows and usual > 2:
            full[at] = False
    best = max(range(len(rows)), key=lambda at: (hits[at], full[at], -at), default=0)
    return best, hits[best] if rows else 0


def _joined(upper: Sequence[str], lower: Sequence[str]) -> list[str] | None:
    """Names such as ``height_2020``, if cells of the upper row span several of the lower.

    >>> _joined(["tag", "2020", "", "2021", ""], ["", "size", "eggs", "size", "eggs"])
    ['tag', 'size_2020', 'eggs_2020', 'size_2021', 'eggs_2021']
    """
    pairs = [(a.strip(), b.strip()) for a, b in zip_longest(upper, lower, fillvalue="")]
    uses = Counter(low for _, low in pairs)
    spans: dict[str, list[str]] = {}
    names, over = [], ""
    for top, low in pairs:
        over = top or over
        spans.setdefault(over, []).extend([low] if low and over else [])
        if low and over and (uses[low] > 1 or _YEAR.fullmatch(low)):
            names.append(f"{low}_{over}" if _is_time(over) > _is_time(low) else f"{over}_{low}")
        else:
            names.append(low or top)
    openings = [span[0] for span in spans.values() if len(span) > 1]
    numbers = [low for low in uses if re.fullmatch(PLAIN, low) and not _YEAR.fullmatch(low)]
    # A name that spans both rows, such as the tag's, leaves the cell below it empty.
    merged_down = bool(pairs and pairs[0][0] and not pairs[0][1] and openings)
    repeats = len(set(openings)) < len(openings)
    filled = [name for name in names if name]
    distinct = len(set(filled)) == len(filled)
    return names if distinct and merged_down + repeats > bool(numbers) else None


def _filled(row: Sequence[str]) -> list[int]:
    return [at for at, cell in enumerate(row) if cell.strip()]


def _is_time(cell: str) -> int:
    return bool(_YEAR.search(cell)) + cell.isdigit()


def name_columns(
    table: Table, header: Sequence[str], columns: Sequence[pd.Series], expect: Sequence[str]
) -> None:
    """Give a table its columns under distinct names, without empty ones that have no new name.

    A name that matches an expected one but for case and spacing takes its spelling.
    """
    names = [" ".join(cell.replace("\ufeff", "").split()) for cell in header]
    wanted = {fold_name(column) for column in expect}
    named: dict[str, pd.Series] = {}
    for at, (title, column) in enumerate(zip(names, columns, strict=True), start=1):
        title = re.sub(FORMULA_GUARD, "", title)
        if (not title or title in named) and _is_empty(column):
            continue
        if title in named and not _is_empty(named[title]):
            twice = f'{table.name} has two columns called "{title}"'
            if fold_name(title) in wanted:
                raise InputError(f"{twice} (the second is column {at}). Rename or remove one.")
            title = f"{title} ({at})"
            table.note("repeated-column", f'{twice}; the second is "{title}".', serious=True)
        named[title or f"column {at}"] = column
    spelt = {resolve(column, named): column for column in reversed(expect)}
    cells = {c if c in expect else spelt.get(c, c): column for c, column in named.items()}
    table.frame = pd.DataFrame(cells, copy=False)


def _is_empty(column: pd.Series) -> bool:
    return bool((column.isna() | (column.astype("str").str.strip() == "")).all())


def to_table(
    table: Table, header: Sequence[str], columns: Sequence[pd.Series], expect: Sequence[str]
) -> Table:
    """Fill a table that has only its lines with the rows of data, each cell as it was typed."""
    # Few rows begin as a blank, ruled or comment row must, so the patterns cost little.
    odd = ~pc.ascii_is_alnum(to_arrow(first := columns[0])).to_numpy(zero_copy_only=False)
    odd[odd] = (first[odd] < "0") | first[odd].str.startswith(("=", "_", "`", "\xa0"))
    kept = ~_every(columns, odd, _SPACES)

    def skip(kind: str, rows: Flags | Integers) -> None:
        if len(lines := table.lines[rows][kept[rows]]):
            table.skipped[kind], kept[rows] = lines, False
            table.note("not-data", f"Not read as data, being {kind}: {place(table.unit, lines)}.")

    skip("a ruled line", _every(columns, odd, _SPACES + "([-=_*`]{3,})?" + _SPACES))
    skip("the header again", _repeated_headers(table, header, columns))
    if len(columns) > 1:
        skip("a comment", _every(columns[1:], _every([first], odd, "(?s)#.*"), ""))
    if len(data := np.flatnonzero(kept)) > 1:
        skip("units", data[: int(_is_units(columns, data[0], data[1:50]))])
        totals = takewhile(partial(_is_total, columns), data[:0:-1][:3])
        skip("a total", np.array(sorted(totals), int))
    if not kept.all():
        table.lines, columns = table.lines[kept], [c[kept].reset_index(drop=True) for c in columns]
    name_columns(table, header, columns, expect)
    return table


def _repeated_headers(table: Table, header: Sequence[str], columns: Sequence[pd.Series]) -> Flags:
    """The rows that repeat the header, as where files were joined. A changed one is refused."""
    folded = [fold_name(title) for title in header]
    titles = {title for title in folded if title and not re.fullmatch(PLAIN, title)}
    forms = {form(title) for title in header for form in _CASES if fold_name(title) in titles}
    first = next((c for c, title in zip(columns, folded, strict=True) if title), columns[0])
    repeated = np.zeros(len(first), bool)
    near = first[first >= min(forms, default="")]  # which spares numbers the slower test
    for row in near.index[near.isin(forms)][:10_000]:
        cells = [fold_name(column[row]) for column in columns]
        repeated[row] = all(c == title for c, title in zip(cells, folded, strict=True) if title)
        if not repeated[row] and len(titles & set(cells)) > max(len(titles) / 2, 1):
            raise InputError(
                f"{table.name} has a second header, with other names or another order, in row "
                f"{table.lines[row]}. If files were joined, give them the same columns first."
            )
    return repeated


def _every(columns: Sequence[pd.Series], among: Flags, pattern: str) -> Flags:
    """Those of some rows whose every cell matches."""
    rows = among.copy()
    for column in takewhile(lambda _: rows.any(), columns):
        rows[rows] = column[rows].str.fullmatch(pattern).to_numpy()
    return rows


def _is_units(columns: Sequence[pd.Series], row: int, below: Integers) -> bool:
    filled = [column for column in columns if column[row].strip()]
    units = all(_UNIT.fullmatch(fold(column[row])) for column in filled)
    return units and any(np.isfinite(as_numbers(column[below])[0]).any() for column in filled)


def _is_total(columns: Sequence[pd.Series], row: int) -> bool:
    column = next((column for column in columns if column[row].strip()), columns[0])
    named = _TOTAL.fullmatch(fold(column[row]).rstrip(":"))
    return bool(named and (column == column[row]).sum() == 1)
