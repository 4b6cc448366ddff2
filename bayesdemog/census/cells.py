"""What a typed cell means: a number, a code or nothing.

Everything here works on whole columns or on their distinct values, never cell by cell.
"""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from bayesdemog.arrays import Array, Flags
from bayesdemog.errors import Note, listing

Integers = NDArray[np.int64]

BLANK = frozenset(
    ["", "na", "n/a", "#n/a", "<na>", "n.a.", "nan", "null", ".", "-", "--", "–", "—"]
)
# Among words these may be codes (a treatment "none", a status "missing"); among numbers, not.
BLANK_AMONG_NUMBERS = BLANK | {
    "none", "missing", "unknown", "nd", "n.d.", "n/d", "no data", "nil", "?", "*", "---", "#nv",
    "\\n",
}  # fmt: skip
SENTINELS = (-9999.0, -999.0, -99.0)
TRUTHS = {
    "true": 1.0, "yes": 1.0, "wahr": 1.0, "vrai": 1.0, "verdadero": 1.0,
    "false": 0.0, "no": 0.0, "falsch": 0.0, "faux": 0.0, "falso": 0.0,
}  # fmt: skip

_PLAIN = r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?"
_NUMBER = re.compile(_PLAIN, re.ASCII)
_FEW = 200  # Up to so many distinct values, plain Python is quicker than setting up Arrow.
_COMMA = r"[+-]?\d*,\d+([eE][+-]?\d+)?"
_GROUPED = r"[+-]?[1-9]\d{{0,2}}({group}\d{{3}})+({decimal}\d+)?"
_EITHER = r"[+-]?[1-9]\d{{0,2}}{mark}\d{{3}}"
_PADDING = " \t\r\n\x0b\x0c\xa0\u2007\u2009\u202f\u3000\u200b\ufeff"


def fold(text: object) -> str:
    """Text without the differences that typing brings: case, spacing and Unicode form."""
    return " ".join(unicodedata.normalize("NFKC", str(text)).casefold().strip(_PADDING).split())


def fold_name(name: object) -> str:
    """A column's name folded, with spaces and underscores alike."""
    return fold(name).replace(" ", "_")


def resolve(name: object, columns: Iterable[str]) -> str | None:
    """The column that a name means: its exact match, or else its only forgiving one."""
    names = list(columns)
    if name in names:
        return str(name)
    wanted = fold_name(name)
    matches = [column for column in names if fold_name(column) == wanted]
    return matches[0] if len(matches) == 1 else None


def label(value: object) -> str:
    """A value as a person would type it, so that 7.0 is ``7``."""
    if isinstance(value, float | np.floating) and value.is_integer() and abs(float(value)) < 1e16:
        return str(int(value))
    return str(value)


def quoted(values: Iterable[object], *, most: int = 5) -> str:
    """Values in quotes, shortened, for a message."""
    return listing((f'"{label(value)[:60]}"' for value in values), most=most)


def is_text(column: pd.Series) -> bool:
    """Whether a column holds anything other than numbers."""
    return not pd.api.types.is_numeric_dtype(column.dtype)


def distinct(column: pd.Series) -> tuple[Integers, pd.Series]:
    """Each row's place among the column's distinct values (-1 if blank), and those values."""
    places, values = pd.factorize(column)
    if isinstance(values, pd.CategoricalIndex):
        values = values.categories.take(values.codes)
    return places.astype(np.int64, copy=False), pd.Series(values)


def spread(values: Any, places: Integers, blank: Any) -> Any:
    """Undo `distinct` for an array with one entry per distinct value."""
    return np.append(np.asarray(values), blank)[places]


def spread_text(values: Iterable[Any], places: Integers) -> pd.Series:
    """Undo `distinct` for text."""
    return pd.Series(pd.array(values, dtype="str").take(places, allow_fill=True))


def categories(values: pd.Series, places: Integers) -> pd.Series:
    """Undo `distinct` for text, in a form that is quick to sort and compare."""
    return pd.Series(pd.Categorical.from_codes(places, pd.Index(values, dtype="str")))


def as_text(column: pd.Series) -> pd.Series:
    """Any column as text, with blanks kept blank."""
    if isinstance(column.dtype, pd.StringDtype):
        return column.astype("str").reset_index(drop=True)
    if isinstance(column.dtype, pd.CategoricalDtype):
        return spread_text(as_text(pd.Series(column.cat.categories)), column.cat.codes.to_numpy())
    if column.dtype == object:  # Factorizing would take True for 1, and fail on lists.
        return column.map(label, na_action="ignore").astype("str").reset_index(drop=True)
    places, values = distinct(column)
    return spread_text([label(value) for value in values], places)


def as_numbers(column: pd.Series, excused: Collection[str] = ()) -> tuple[Array, Flags]:
    """A column's numbers (true is 1), and where it holds text other than the excused words."""
    if not is_text(column):
        return column.to_numpy(dtype=float, na_value=np.nan), np.zeros(len(column), bool)
    places, values = distinct(as_text(column) if column.dtype == object else column)
    values = as_text(values)
    if len(values) <= _FEW:
        folded = [fold(value) for value in values]
        few = [
            float(word) if _NUMBER.fullmatch(word) else TRUTHS.get(word, np.nan) for word in folded
        ]
        odd = np.isnan(few) & np.array([word not in excused for word in folded], bool)
        return spread(few, places, np.nan), spread(odd, places, False)
    numbers = _cast(values.where(values.str.fullmatch(_PLAIN)))
    words = values[np.isnan(numbers)].map(fold)
    numbers[words.index] = words.map(TRUTHS).to_numpy(dtype=float)
    stray = np.isnan(numbers)
    stray[words.index[words.isin(list(excused))]] = False
    return spread(numbers, places, np.nan), spread(stray, places, False)


def retype(column: pd.Series) -> pd.Series:
    """A text column as numbers if its words have gone, as when "dead" stood for a size."""
    if not is_text(column):
        return column
    if _has_words(column.head(200)) or _has_words(column):
        return as_text(column).set_axis(column.index).rename(column.name)
    return pd.Series(as_numbers(column)[0], index=column.index, name=column.name)


def _has_words(column: pd.Series) -> bool:
    values = (str(value) for value in column.dropna().unique())
    return not all(_NUMBER.fullmatch(v) or v.lower() in BLANK_AMONG_NUMBERS for v in values)


def is_slip(first: str, second: str) -> bool:
    """Whether two words differ by one slip of the fingers, and not by a digit.

    >>> is_slip("juvenil", "juvenile"), is_slip("daed", "dead"), is_slip("stage1", "stage2")
    (True, True, False)
    """
    short, long = sorted((first, second), key=len)
    if first == second or len(long) < 4 or len(long) - len(short) > 1:
        return False
    if re.findall(r"\d", first) != re.findall(r"\d", second):
        return False
    at = next((i for i, letter in enumerate(short) if letter != long[i]), len(short))
    if len(short) < len(long):
        return short[at:] == long[at + 1 :]
    swapped = long[:at] + long[at : at + 2][::-1] + long[at + 2 :]
    return short[at + 1 :] == long[at + 1 :] or short == swapped


def _cast(values: pd.Series) -> Array:
    text = pa.array(values.str.removeprefix("+"), type=pa.large_string(), from_pandas=True)
    return np.array(pc.cast(text, pa.float64()).to_numpy(zero_copy_only=False), dtype=float)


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
    """

    decimal: str | None = None
    missing: Collection[str] | None = None
    codes: Collection[str] = ()

    def blanks(self, *, among_numbers: bool) -> set[str]:
        """The folded spellings of a blank."""
        usual = BLANK_AMONG_NUMBERS if among_numbers else BLANK if self.missing is None else set()
        meant = set(self.codes) - {"na", "nan"}
        return set(usual) - meant | {"", *(fold(label(word)) for word in self.missing or ())}


class _Column:
    """The distinct values of a column that is not plainly numeric, sorted into kinds."""

    def __init__(self, cells: pd.Series, spelling: Spelling, *, tags: bool = False) -> None:
        self.places, values = distinct(cells)
        self.cells, self.written_as = cells, values.astype("str")
        self.values = self.written_as.str.strip(_PADDING)
        self.lower = self.values.str.lower()
        self.marks: set[str] = set()
        self.numeric = self.mostly_numeric = False
        if tags:
            return
        self.blank = self.lower.isin(spelling.blanks(among_numbers=True))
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
        point = match(_PLAIN) | match(_GROUPED.format(group=",", decimal=r"\."))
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
    hard: dict[str, _Column] = {}
    notes: list[Note] = []
    for name, column in cells.items():
        if name not in text and not is_text(column):
            typed[name] = as_numbers(column)[0]
        elif name in text and spelling.missing is None and _all_digits(tags := as_text(column)):
            typed[name] = tags
        elif name in text or (numbers := _plain_numbers(column)) is None:
            hard[name] = _Column(as_text(column), spelling, tags=name in text)
        else:
            typed[name] = numbers
    marks = {mark for name in hard if name not in text for mark in hard[name].marks}
    pointed = [name for name in typed if is_text(cells[name]) and name not in text]
    if spelling.decimal == "," or marks == {","} or semicolons:
        # Here 1.234 may be a thousand and more, so such columns need the closer look.
        for name in pointed:
            if cells[name].str.contains(".", regex=False).any():
                hard[name] = _Column(cells[name], spelling)
                marks |= hard[name].marks
    elif hard and any((np.nan_to_num(typed[name][:1000]) % 1 != 0).any() for name in pointed):
        marks.add(".")
    for name, kinds in hard.items():
        own = kinds.marks or marks
        decimal = spelling.decimal or (next(iter(own)) if len(own) == 1 else None)
        if name in text or not (kinds.numeric or kinds.mostly_numeric):
            values = kinds.values.mask(_blank_words(name, kinds, spelling, cells, notes))
            clean = values.equals(kinds.written_as)
            typed[name] = kinds.cells if clean else spread_text(values, kinds.places)
            continue
        respelt = kinds.with_points(decimal)
        notes += _mark_notes(name, kinds, decimal if not spelling.decimal else "", semicolons)
        if (respelt.notna() | kinds.blank).all():
            typed[name] = spread(_cast(respelt), kinds.places, np.nan)
        else:
            blank = _blank_words(name, kinds, spelling, cells, notes)
            typed[name] = spread_text(respelt.fillna(kinds.values).mask(blank), kinds.places)
    for name, column in typed.items():
        if isinstance(column, np.ndarray):
            typed[name] = _without_sentinels(name, column, spelling, notes)
    return pd.DataFrame({name: typed[name] for name in cells}, copy=False), notes


def _all_digits(column: pd.Series) -> bool:
    return bool(pc.all(pc.ascii_is_decimal(pa.array(column))).as_py())


def _plain_numbers(column: pd.Series) -> Array | None:
    """The quick way, for a column of nothing but plain numbers, blanks and NA."""
    if not isinstance(column.dtype, pd.StringDtype):
        return None
    cells = pa.array(column, type=pa.large_string(), from_pandas=True)
    try:
        for part in (cells[:200], cells):  # A failing cast is slow, so try a few cells first.
            blank = pc.is_in(part, pa.array(["", "NA"], part.type))
            if pc.any(blank).as_py():
                part = pc.if_else(blank, pa.scalar(None, part.type), part)
            numbers = pc.cast(part, pa.float64()).to_numpy(zero_copy_only=False)
    except pa.ArrowInvalid:
        return None
    return None if np.isinf(numbers).any() else numbers


def _blank_words(
    name: str, kinds: _Column, spelling: Spelling, cells: Mapping[str, pd.Series], notes: list[Note]
) -> pd.Series:
    blanks = spelling.blanks(among_numbers=False)
    if (kinds.values == "+").any():
        blanks.discard("-")
    blank = kinds.lower.isin(blanks)
    na = kinds.values == "NA"
    others = kinds.values[~blank]
    if (
        spelling.missing is None
        and na.any()
        and others.str.fullmatch("[A-Z]{1,4}").all()
        and (others.str.len() == 2).any()
        and not any(
            (column == "NA").any() and column.str.fullmatch(_PLAIN).any()
            for column in cells.values()
            if isinstance(column.dtype, pd.StringDtype)
        )
    ):
        notes.append(
            Note(
                f'"NA" in column "{name}" was read as a code like {quoted(others, most=2)}. '
                'If it means a blank, give missing=["NA"].'
            )
        )
        return blank & ~na
    return blank


def _mark_notes(name: str, kinds: _Column, decimal: str | None, semicolons: bool) -> list[Note]:
    """Notes on numbers such as 1.234, where the column itself does not show what the mark is."""
    if decimal == "" or kinds.marks == {decimal}:
        return []
    if decimal is None:
        doubtful = "." if semicolons or kinds.marks else None
    else:
        doubtful = "," if decimal == "." else "."
    if doubtful is None or not kinds.either[doubtful].any():
        return []
    example = kinds.either[doubtful].idxmax()
    return [
        Note(
            f'In column "{name}", "{kinds.values[example]}" was read as '
            f"{kinds.with_points(decimal)[example]}. If that is wrong, say which mark is the "
            'decimal one: decimal="." or decimal=",".',
            serious=True,
        )
    ]


def _without_sentinels(name: str, numbers: Array, spelling: Spelling, notes: list[Note]) -> Array:
    declared = as_numbers(pd.Series([label(word) for word in spelling.missing or ()], dtype="str"))
    if spelling.missing:
        numbers = np.where(np.isin(numbers, declared[0]), np.nan, numbers)
    negative = np.unique(numbers[numbers < -20])
    if len(negative) != 1 or negative[0] not in SENTINELS or label(negative[0]) in spelling.codes:
        return numbers
    if spelling.missing is not None or not (numbers > -20).any():
        return numbers
    notes.append(
        Note(
            f'{label(negative[0])} in column "{name}" was read as a blank. '
            "If it is a real value, give missing=[]."
        )
    )
    return np.where(numbers == negative[0], np.nan, numbers)
