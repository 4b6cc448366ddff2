"""What a typed cell means: a number, a code or nothing.

Everything here works on whole columns or on their distinct values, never cell by cell.
"""

import re
import unicodedata
from collections.abc import Collection, Hashable, Iterable
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from bayesdemog.core.arrays import Array, Flags
from bayesdemog.core.errors import listing

Integers = NDArray[np.int64]

BLANK = frozenset(
    ["", "na", "n/a", "#n/a", "<na>", "n.a.", "nan", "null", ".", "-", "--", "–", "—"]
)
# Among words these may be codes (a treatment "none", a status "missing"); among numbers, not.
BLANK_AMONG_NUMBERS = BLANK | {
    "none", "missing", "unknown", "nd", "n.d.", "n/d", "no data", "nil", "?", "*", "---", "#nv",
    "\\n",
}  # fmt: skip
ERROR = r"#[A-Z][A-Z/0]+[!?]|#N/A|#NV|#GETTING_DATA|Err:[0-9]{3}"  # as spreadsheets show one
TRUTHS = {
    "true": 1.0, "yes": 1.0, "wahr": 1.0, "vrai": 1.0, "verdadero": 1.0,
    "false": 0.0, "no": 0.0, "falsch": 0.0, "faux": 0.0, "falso": 0.0,
}  # fmt: skip

# Not \d, which pandas may let match the digits of other scripts that Arrow cannot convert.
PLAIN = r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?"
_NUMBER = re.compile(PLAIN)
PADDING = " \t\r\n\x0b\x0c\xa0\u2007\u2009\u202f\u3000\u200b\ufeff"


def fold(text: object) -> str:
    """Text without the differences that typing brings: case, spacing and Unicode form."""
    return " ".join(unicodedata.normalize("NFKC", str(text)).casefold().strip(PADDING).split())


@lru_cache(maxsize=4096, typed=True)
def fold_name(name: Hashable) -> str:
    """A column's name folded, with spaces and underscores alike."""
    return fold(name).replace(" ", "_")


def resolve(name: Hashable, columns: Iterable[str]) -> str | None:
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


def not_numbers(values: Any) -> str:
    """Why some cells cannot be used, and the remedy."""
    remedy = "Write plain numbers without units, or list it under missing if it means a blank."
    if re.fullmatch(r"-?\d+,\d{3}", str(values[0])):
        remedy = 'If the comma marks decimals give decimal=",", and if thousands, decimal=".".'
    return f"{quoted(values)} cannot be used as a number. {remedy}"


def is_text(column: pd.Series) -> bool:
    """Whether a column holds anything other than numbers."""
    return not pd.api.types.is_numeric_dtype(column.dtype)


def are_whole(numbers: Array) -> bool:
    """Whether all are whole numbers; much quicker than taking remainders."""
    return bool((np.floor(numbers) == numbers).all() and np.isfinite(numbers).all())


def to_arrow(column: pd.Series) -> pa.LargeStringArray:
    """A column of text as one Arrow array."""
    text = pa.array(column, type=pa.large_string(), from_pandas=True)
    return text.combine_chunks() if isinstance(text, pa.ChunkedArray) else text


def rank(keys: Integers | pa.Array) -> Integers:
    """Each key's place among the sorted distinct keys, from 0."""
    if isinstance(keys, np.ndarray) and len(keys) and 0 <= keys.min() <= keys.max() < 4 * len(keys):
        return (np.cumsum(np.bincount(keys) > 0) - 1)[keys]  # which needs no sort
    return pc.rank(keys, tiebreaker="dense").to_numpy().astype(np.int64) - 1


def stable_order(keys: Integers) -> Integers:
    """The order that sorts keys of 0 or more. NumPy sorts narrow integers in linear time."""
    return np.argsort(keys.astype(np.min_scalar_type(keys.max(initial=0))), kind="stable")


def distinct(column: pd.Series) -> tuple[Integers, pd.Series]:
    """Each row's place among the column's distinct values (-1 if blank), and those values."""
    if isinstance(column.dtype, pd.CategoricalDtype):  # Its codes save hashing every row.
        codes = column.array.codes.astype(np.int64)
        used = np.zeros(len(column.cat.categories) + 1, bool)
        used[codes] = True
        if not used[:-1].all():
            codes = np.append(np.cumsum(used[:-1]) - 1, -1)[codes]
        return codes, pd.Series(column.cat.categories[used[:-1]])
    places, values = pd.factorize(column)
    return places.astype(np.int64, copy=False), pd.Series(values)


def spread(values: Any, places: Integers, blank: Any) -> Any:
    """Undo `distinct` for an array with one entry per distinct value."""
    return np.append(np.asarray(values), blank)[places]


def spread_text(values: Iterable[Any], places: Integers) -> pd.Series:
    """Undo `distinct` for text."""
    return pd.Series(pd.array(values, dtype="str").take(places, allow_fill=True))


def categories(values: pd.Series, places: Integers) -> pd.Series:
    """Undo `distinct` as a categorical column, which is quick to sort and compare."""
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
    numbers = np.full(len(values), np.nan)
    if len(values) > 200:  # For fewer, plain Python is quicker than setting up Arrow.
        numbers = to_floats(values.where(values.str.fullmatch(PLAIN)))
    stray = np.isnan(numbers)
    words = [fold(word) for word in values[stray]]
    numbers[stray] = [float(w) if _NUMBER.fullmatch(w) else TRUTHS.get(w, np.nan) for w in words]
    stray[stray] = np.isnan(numbers[stray]) & np.array([w not in excused for w in words], bool)
    return spread(numbers, places, np.nan), spread(stray, places, False)


def retype(column: pd.Series) -> pd.Series:
    """A text column as numbers if its words have gone, as when "dead" stood for a size."""
    if not is_text(column):
        return column
    if _has_words(column.head(200)) or _has_words(column):
        return as_text(column).set_axis(column.index).rename(column.name)
    return pd.Series(as_numbers(column)[0], index=column.index, name=column.name)


def _has_words(column: pd.Series) -> bool:
    values = (str(value) for value in column.unique() if pd.notna(value))
    return not all(_NUMBER.fullmatch(v) or v.lower() in BLANK_AMONG_NUMBERS for v in values)


def is_typo(first: str, second: str) -> bool:
    """Whether two words differ by one typing error that is not in a digit.

    >>> is_typo("juvenil", "juvenile"), is_typo("daed", "dead"), is_typo("stage1", "stage2")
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


def to_floats(values: pd.Series) -> Array:
    """Text that is `PLAIN` or blank, as numbers."""
    text = to_arrow(values.str.removeprefix("+"))
    return np.array(pc.cast(text, pa.float64()).to_numpy(zero_copy_only=False), dtype=float)


def place(unit: str, lines: Integers, most: int = 8) -> str:
    """``line 3`` or ``lines 3, 7 and 20 more``."""
    rest = f" and {len(lines) - most:,} more" if len(lines) > most else ""
    return f"{unit}{'s' * (len(lines) > 1)} {listing(lines[:most], most=most)}{rest}"
