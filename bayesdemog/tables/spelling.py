"""How a table spells its numbers and blanks, and so which of its columns are numeric."""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from bayesdemog.core.arrays import Array
from bayesdemog.tables.grid import Table
from bayesdemog.tables.values import (
    BLANK,
    BLANK_AMONG_NUMBERS,
    PADDING,
    PLAIN,
    as_numbers,
    as_text,
    distinct,
    fold,
    is_text,
    label,
    quoted,
    spread,
    spread_text,
    to_arrow,
    to_floats,
)

_SENTINELS = (-9999.0, -999.0, -99.0)
_COMMA = r"[+-]?[0-9]*,[0-9]+([eE][+-]?[0-9]+)?"
_GROUPED = r"[+-]?[1-9][0-9]{{0,2}}({group}[0-9]{{3}})+({decimal}[0-9]+)?"
_EITHER = r"[+-]?[1-9][0-9]{{0,2}}{mark}[0-9]{{3}}"


@dataclass(frozen=True)
class Spelling:
    """How a table writes its numbers and blanks. `read_table` describes the attributes."""

    decimal: str | None
    missing: Collection[str] | None
    codes: Collection[str]
    text: Sequence[str]
    groups: Sequence[str]
    counts: Collection[str]

    def blanks(self, *, among_numbers: bool) -> set[str]:
        """The folded spellings of a blank."""
        usual = BLANK_AMONG_NUMBERS if among_numbers else BLANK if self.missing is None else set()
        meant = set(self.codes) - {"na", "nan"}
        return set(usual) - meant | {"", *(fold(label(word)) for word in self.missing or ())}


class _MixedColumn:
    """The distinct values of a column that is not plainly numeric, sorted into kinds."""

    def __init__(self, cells: pd.Series, spelling: Spelling) -> None:
        self.places, values = distinct(cells)
        self.cells, self.typed = cells, values.astype("str")
        self.values = self.typed.str.strip(PADDING)
        self.marks: set[str] = set()
        self.mostly_numeric = False
        self.blank = self.values.str.lower().isin(spelling.blanks(among_numbers=True))
        if not self.blank.all() and not self.values.str.contains("[0-9０-９]").any():
            return
        digits = self.values.copy()
        odd = digits.str.contains(r"[^\x00-\x7f]")
        digits[odd] = digits[odd].str.normalize("NFKC").str.replace("[−–]", "-", regex=True)
        spaced = digits.str.fullmatch(_GROUPED.format(group="[ '’]", decimal="[.,]"))
        digits[spaced] = digits[spaced].str.replace("[ '’]", "", regex=True)
        self.digits = digits.mask(self.blank)
        match = self.digits.str.fullmatch
        self.either = {mark: match(_EITHER.format(mark=re.escape(mark))) for mark in ".,"}
        point = match(PLAIN) | match(_GROUPED.format(group=",", decimal=r"\."))
        comma = match(_COMMA) | match(_GROUPED.format(group=r"\.", decimal=","))
        sure = ~self.either["."] & ~self.either[","] & self.digits.str.contains("[.,]")
        self.written = {".": point & sure, ",": comma & sure}
        self.number = point | comma
        self.mostly_numeric = self.number.sum() >= (~self.number & ~self.blank).sum()
        self.marks = {mark for mark in ".," if self.mostly_numeric and self.written[mark].any()}

    def marks_if_whole(self) -> set[str]:
        """The decimal mark, if counts in the hundreds show that the other one marks thousands."""
        whole = to_floats(self.digits[self.digits.str.fullmatch("[0-9]+")]).max(initial=0)
        for mark, other in (".,", ",.") if 100 <= whole < 1000 else ():
            small = to_floats(self.digits[self.either[mark]].str.replace(",", "."))
            # On a log scale they must lie nearer as thousands, which 98.125 beside 100 does not.
            if len(small) and 1000 * np.median(small) ** 2 < whole**2:
                return {other}
        return set()

    def with_points(self, decimal: str | None) -> pd.Series:
        """The numbers respelt with decimal points, and blank where the mark cannot be told."""
        comma = self.written[","]
        if decimal == ",":
            comma = comma | self.either[","] | self.either["."]
        swapped = self.digits.str.replace(".", "", regex=False).str.replace(",", ".", regex=False)
        respelt = self.digits.str.replace(",", "", regex=False).mask(comma, swapped)
        return respelt.where(self.number & ~(self.either[","] & (decimal is None)))


def type_columns(table: Table, spelling: Spelling) -> None:
    """Make floats of the columns that are wholly numeric, and clean text of the others."""
    cells, tags = dict(table.frame.items()), {table.find(name) for name in spelling.text}
    typed: dict[str, Any] = {}
    mixed: dict[str, _MixedColumn] = {}
    for name, column in cells.items():
        if name in tags:  # Tags are too many for their distinct values to save any work.
            typed[name] = words = as_text(column)
            if spelling.missing or not pc.all(pc.ascii_is_decimal(to_arrow(words))).as_py():
                typed[name] = _without_blanks(table, name, words.str.strip(PADDING), spelling)
        elif (numbers := _plain_numbers(column)) is not None:
            typed[name] = numbers
        else:
            mixed[name] = _MixedColumn(as_text(column), spelling)
    marks = {mark for kinds in mixed.values() for mark in kinds.marks}
    parsed = [name for name in typed if name not in tags and is_text(cells[name])]
    commas = spelling.decimal == "," or marks == {","} or table.semicolons
    counts = {table.find(name) for name in spelling.counts}
    for name in parsed:  # Here the point of 1.234 may separate thousands.
        if (commas or name in counts) and cells[name].str.contains(".", regex=False).any():
            mixed[name] = _MixedColumn(cells[name], spelling)
            marks |= mixed[name].marks
    if mixed and any((np.nan_to_num(typed[n][:1000]) % 1).any() for n in parsed if n not in mixed):
        marks.add(".")
    for name, kinds in mixed.items():
        if not kinds.mostly_numeric:
            words = _without_blanks(table, name, kinds.values, spelling)
            unchanged = words.equals(kinds.typed)
            typed[name] = kinds.cells if unchanged else spread_text(words, kinds.places)
            continue
        if name in counts and not spelling.decimal:
            kinds.marks = kinds.marks or kinds.marks_if_whole()
        seen = kinds.marks or marks
        decimal = spelling.decimal or (next(iter(seen)) if len(seen) == 1 else None)
        respelt = kinds.with_points(decimal)
        # The column itself may not show what the mark of a number such as 1.234 is.
        doubtful = kinds.either["," if decimal == "." else "."] & (kinds.marks != {decimal})
        suspect = decimal or table.semicolons or kinds.marks or name in counts
        if doubtful.any() and not spelling.decimal and suspect:
            example = doubtful.idxmax()
            text = (
                f'In column "{name}", "{kinds.values[example]}" was read as {respelt[example]}. If '
                'that is wrong, say which mark is the decimal one: decimal="." or decimal=",".'
            )
            table.note("decimal-mark", text, serious=True)
        if (respelt.notna() | kinds.blank).all():
            typed[name] = spread(to_floats(respelt), kinds.places, np.nan)
        else:
            words = _without_blanks(table, name, kinds.values, spelling)
            typed[name] = spread_text(respelt.fillna(words).where(words.notna()), kinds.places)
    for name, column in typed.items():
        if isinstance(column, np.ndarray):
            typed[name] = _without_sentinels(table, name, column, spelling)
    table.frame = pd.DataFrame({name: typed[name] for name in cells}, copy=False)


def _without_blanks(table: Table, name: str, words: pd.Series, spelling: Spelling) -> pd.Series:
    """Some of a column's words, with the spellings of a blank made blank."""
    blanks = spelling.blanks(among_numbers=False) - ({"-"} if (words == "+").any() else set())
    if not (blank := words.str.lower().isin(blanks)).any():
        return words
    if spelling.missing is None and (words == "NA").any():
        others = words[~blank].dropna()
        if _na_is_code(others, table) or (name in spelling.groups and _na_is_name(table, name)):
            like = quoted(others.unique(), most=2)
            said = f'"NA" in column "{name}" was read as a code like {like}.'
            table.note("na-code", f'{said} If it means a blank, give missing=["NA"].')
            blank &= words != "NA"
    return words.mask(blank)


def _plain_numbers(column: pd.Series) -> Array | None:
    """The numbers of a column that has nothing but plain numbers, blanks and NA; else None."""
    if not is_text(column):
        return as_numbers(column)[0]
    if not isinstance(column.dtype, pd.StringDtype):
        return None
    cells = to_arrow(column)
    try:
        for part in (cells[:200], cells):  # A failing cast is slow, so try a few cells first.
            blank = pc.or_(pc.equal(part, ""), pc.equal(part, "NA"))
            if pc.any(blank).as_py():
                part = pc.if_else(blank, pa.scalar(None, part.type), part)
            numbers = pc.cast(part, pa.float64()).to_numpy(zero_copy_only=False)
    except pa.ArrowInvalid:
        return None
    return None if np.isinf(numbers).any() else numbers


def _na_is_code(others: pd.Series, table: Table) -> bool:
    """Whether the other words are codes such as NB, in a table that never uses NA for a number."""
    if not (others.str.fullmatch("[A-Z]{1,4}").all() and (others.str.len() == 2).any()):
        return False
    texts = (cells for _, cells in table.frame.items() if isinstance(cells.dtype, pd.StringDtype))
    return not any((cells == "NA").any() and cells.str.fullmatch(PLAIN).any() for cells in texts)


def _na_is_name(table: Table, name: str) -> bool:
    """Whether NA stands among words, on about as many rows as they do."""
    counts = as_text(table.frame[name]).str.strip(PADDING).value_counts()
    others = counts[~counts.index.str.lower().isin(BLANK)]
    worded = len(others) and not others.index.str.fullmatch(PLAIN).all()
    return bool(worded and counts.get("NA", 0) >= max(others.median() / 5, 3))


def _without_sentinels(table: Table, name: str, numbers: Array, spelling: Spelling) -> Array:
    if spelling.missing:
        declared = as_numbers(pd.Series([label(word) for word in spelling.missing], dtype="str"))
        numbers = np.where(np.isin(numbers, declared[0]), np.nan, numbers)
    negative = np.unique(numbers[numbers < -20])
    if len(negative) != 1 or negative[0] not in _SENTINELS or label(negative[0]) in spelling.codes:
        return numbers
    if spelling.missing is not None or not (numbers > -20).any():
        return numbers
    text = f'{label(negative[0])} in column "{name}" was read as a blank.'
    table.note("sentinel-blank", f"{text} If it is a real value, give missing=[].")
    return np.where(numbers == negative[0], np.nan, numbers)
