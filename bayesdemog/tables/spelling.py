"""How a table spells its numbers and blanks, and so which of its columns are numeric."""

import re
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from bayesdemog.core.arrays import Array
from bayesdemog.core.errors import Note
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
    """How a table writes its numbers and blanks.

    Attributes
    ----------
    decimal
        ``"."`` or ``","``; found from the numbers if None.
    missing
        The spellings of a blank, in place of the usual ones among words and beside them among
        numbers.
    codes
        Folded words and numbers that the user has given a meaning, and so are not blanks.
    names
        Columns of names, such as sites, in which NA may be one.
    """

    decimal: str | None = None
    missing: Collection[str] | None = None
    codes: Collection[str] = ()
    names: Collection[str] = ()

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
        self.numeric = self.mostly_numeric = False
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
        self.numeric = bool((self.number | self.blank).all())
        self.mostly_numeric = self.number.sum() >= (~self.number & ~self.blank).sum()
        self.marks = {mark for mark in ".," if self.mostly_numeric and self.written[mark].any()}

    def with_points(self, decimal: str | None) -> pd.Series:
        """The numbers respelt with decimal points, and blank where the mark cannot be told."""
        comma = self.written[","]
        if decimal == ",":
            comma = comma | self.either[","] | self.either["."]
        swapped = self.digits.str.replace(".", "", regex=False).str.replace(",", ".", regex=False)
        respelt = self.digits.str.replace(",", "", regex=False).mask(comma, swapped)
        return respelt.where(self.number & ~(self.either[","] & (decimal is None)))


def type_columns(
    cells: Mapping[str, pd.Series], text: Collection[str], spelling: Spelling, *, semicolons: bool
) -> tuple[pd.DataFrame, list[Note]]:
    """Columns as floats where wholly numeric, and otherwise (or if in ``text``) as clean text."""
    typed: dict[str, Any] = {}
    mixed: dict[str, _MixedColumn] = {}
    notes: list[Note] = []

    def without_blanks(name: str, words: pd.Series) -> pd.Series:
        blanks = spelling.blanks(among_numbers=False) - ({"-"} if (words == "+").any() else set())
        blank = words.str.lower().isin(blanks)
        if (
            spelling.missing is None
            and blank.any()
            and (
                _na_is_code(words, blank, cells.values())
                or (name in spelling.names and _na_is_name(cells[name]))
            )
        ):
            like = quoted(words[~blank].dropna().unique(), most=2)
            said = f'"NA" in column "{name}" was read as a code like {like}.'
            notes.append(Note(f'{said} If it means a blank, give missing=["NA"].', code="na-code"))
            blank &= words != "NA"
        return words.mask(blank) if blank.any() else words

    for name, column in cells.items():
        if name in text:  # Tags are too many for their distinct values to save any work.
            typed[name] = tags = as_text(column)
            if spelling.missing or not pc.all(pc.ascii_is_decimal(to_arrow(tags))).as_py():
                typed[name] = without_blanks(name, tags.str.strip(PADDING))
        elif (numbers := _plain_numbers(column)) is not None:
            typed[name] = numbers
        else:
            mixed[name] = _MixedColumn(as_text(column), spelling)
    marks = {mark for kinds in mixed.values() for mark in kinds.marks}
    parsed = [name for name in typed if name not in text and is_text(cells[name])]
    if spelling.decimal == "," or marks == {","} or semicolons:
        # Here the point of 1.234 may separate thousands.
        for name in parsed:
            if cells[name].str.contains(".", regex=False).any():
                mixed[name] = _MixedColumn(cells[name], spelling)
                marks |= mixed[name].marks
    elif mixed and any((np.nan_to_num(typed[name][:1000]) % 1 != 0).any() for name in parsed):
        marks.add(".")
    for name, kinds in mixed.items():
        if not (kinds.numeric or kinds.mostly_numeric):
            words = without_blanks(name, kinds.values)
            typed[name] = (
                kinds.cells if words.equals(kinds.typed) else spread_text(words, kinds.places)
            )
            continue
        seen = kinds.marks or marks
        decimal = spelling.decimal or (next(iter(seen)) if len(seen) == 1 else None)
        respelt = kinds.with_points(decimal)
        notes += [] if spelling.decimal else _mark_notes(name, kinds, decimal, semicolons)
        if (respelt.notna() | kinds.blank).all():
            typed[name] = spread(to_floats(respelt), kinds.places, np.nan)
        else:
            words = without_blanks(name, kinds.values)
            typed[name] = spread_text(respelt.fillna(words).where(words.notna()), kinds.places)
    for name, column in typed.items():
        if isinstance(column, np.ndarray):
            typed[name] = _without_sentinels(name, column, spelling, notes)
    return pd.DataFrame({name: typed[name] for name in cells}, copy=False), notes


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


def _na_is_code(words: pd.Series, blank: pd.Series, columns: Iterable[pd.Series]) -> bool:
    """Whether NA stands among codes such as NB, in a table that never uses it for a number."""
    others = words[~blank].dropna()
    return bool(
        (words == "NA").any()
        and others.str.fullmatch("[A-Z]{1,4}").all()
        and (others.str.len() == 2).any()
        and not any(
            (column == "NA").any() and column.str.fullmatch(PLAIN).any()
            for column in columns
            if isinstance(column.dtype, pd.StringDtype)
        )
    )


def _na_is_name(column: pd.Series) -> bool:
    """Whether NA stands among words, on about as many rows as they do."""
    counts = as_text(column).str.strip(PADDING).value_counts()
    others = counts[~counts.index.str.lower().isin(BLANK)]
    worded = len(others) and not others.index.str.fullmatch(PLAIN).all()
    return bool(worded and counts.get("NA", 0) >= max(others.median() / 5, 3))


def _mark_notes(
    name: str, kinds: _MixedColumn, decimal: str | None, semicolons: bool
) -> list[Note]:
    """Notes on numbers such as 1.234, where the column itself does not show what the mark is."""
    doubtful = kinds.either["," if decimal == "." else "."]
    if kinds.marks == {decimal} or not (decimal or semicolons or kinds.marks) or not doubtful.any():
        return []
    example = doubtful.idxmax()
    text = (
        f'In column "{name}", "{kinds.values[example]}" was read as '
        f"{kinds.with_points(decimal)[example]}. If that is wrong, say which mark is the decimal "
        'one: decimal="." or decimal=",".'
    )
    return [Note(text, serious=True, code="decimal-mark")]


def _without_sentinels(name: str, numbers: Array, spelling: Spelling, notes: list[Note]) -> Array:
    if spelling.missing:
        declared = as_numbers(pd.Series([label(word) for word in spelling.missing], dtype="str"))
        numbers = np.where(np.isin(numbers, declared[0]), np.nan, numbers)
    negative = np.unique(numbers[numbers < -20])
    if len(negative) != 1 or negative[0] not in _SENTINELS or label(negative[0]) in spelling.codes:
        return numbers
    if spelling.missing is not None or not (numbers > -20).any():
        return numbers
    text = f'{label(negative[0])} in column "{name}" was read as a blank.'
    notes.append(Note(f"{text} If it is a real value, give missing=[].", code="sentinel-blank"))
    return np.where(numbers == negative[0], np.nan, numbers)
