"""A table of a model file in the making, and what a census's names and rows suggest for it."""

import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayesdemog.census.rows.keys import read_times
from bayesdemog.census.rows.roles import STAGE, named
from bayesdemog.core.arrays import Array, Flags
from bayesdemog.core.errors import InputError
from bayesdemog.tables.expressions import Condition, select
from bayesdemog.tables.values import Integers, as_numbers, as_text, fold, is_text

MOST_CODES = 30
_TIMED = (
    re.compile(r"(.*\D)(?P<time>(?:19|20)\d\d)(\D*)"),
    re.compile(r"()(?P<time>(?:19|20)\d\d)(\D.*)"),
    re.compile(r"(.*\D)(?P<time>\d\d?)()"),
)
# What turns a start column's name into its end column's. Numbers may also count other things.
_ENDS = (
    ("", "{}next"), ("", "next{}"), ("", "{}nextyear"), ("", "{}p1"), ("", "{}t1"),
    ("", "{}tplus1"), ("", "{}after"), ("", "{}end"), ("", "end{}"), ("", "final{}"),
    ("t", "{}t1"), ("t", "{}tplus1"), ("t0", "{}t1"), ("start", "{}end"), ("before", "{}after"),
    ("now", "{}next"), ("initial", "{}final"),
)  # fmt: skip
_NUMBERED_ENDS = ("0", "{}1"), ("1", "{}2"), ("", "{}2"), ("", "{}1")
_END_MARK = re.compile(r"(next|end|final).+|.+(next|nextyear|tplus1|t1|p1|end|after|final)")


@dataclass
class Draft:
    """One table of a model file.

    Attributes
    ----------
    remarks
        Why a key has its value, where that is a guess worth checking.
    doubts
        The same, where the values speak against the guess or cannot support it.
    unknown, suggestions
        For each key that the census cannot settle, or that may help, a sentence and an example.
    needed
        The unknown keys without which the file is refused.
    """

    values: dict[str, Any] = field(default_factory=dict)
    remarks: dict[str, str] = field(default_factory=dict)
    doubts: dict[str, str] = field(default_factory=dict)
    unknown: dict[str, tuple[str, Any]] = field(default_factory=dict)
    suggestions: dict[str, tuple[str, Any]] = field(default_factory=dict)
    needed: list[str] = field(default_factory=list)

    def guess(self, key: str, value: Any, remark: str) -> None:
        self.values[key], self.remarks[key] = value, remark

    def require(self, key: str, question: str, example: Any) -> None:
        self.unknown[key] = question, example
        self.needed.append(key)


@dataclass
class Rows:
    """A census with a row for each individual at each census, or over each interval.

    ``after`` is empty for the first kind. ``ids`` includes the site.
    """

    frame: pd.DataFrame
    ids: list[str]
    time: str | None
    keys: list[str]
    after: dict[str, str] = field(default_factory=dict)

    @property
    def columns(self) -> list[str]:
        """Those that are not the id, site or time."""
        return [column for column in self.frame if column not in self.keys]

    @cached_property
    def times(self) -> Array:
        return times_of(self.frame, self.time)

    @cached_property
    def individual(self) -> Integers:
        """A number for each individual; without ids, each row has its own."""
        if not self.ids:
            return np.arange(len(self.frame))
        return self.frame.groupby(self.ids, dropna=False).ngroup().to_numpy()

    @cached_property
    def following(self) -> Integers:
        """The row of the same individual at the next census, or -1."""
        census = pd.factorize(self.times, sort=True)[0]
        key = pd.Series(self.individual * (census.max() + 2) + census)
        key = key[(census >= 0) & ~key.duplicated(keep=False)]
        found = (key + 1).map(pd.Series(key.index, key.to_numpy()))
        return found.reindex(range(len(census))).fillna(-1).to_numpy(np.int64)

    def numbers(self, column: str) -> Array:
        values = as_numbers(self.frame[column])[0]
        return np.where(np.isfinite(values), values, np.nan)

    def is_numeric(self, column: str) -> bool:
        """Whether it holds numbers, but for some words such as "dead"."""
        values, words = as_numbers(self.frame[column])
        return bool(np.isfinite(values).sum() > words.sum())

    def is_flag(self, column: str) -> bool:
        values = self.numbers(column)
        return self.is_numeric(column) and bool(np.isin(values[~np.isnan(values)], (0, 1)).all())

    def filled(self, column: str | None) -> Flags:
        """The rows with any value in a column; all of them if there is no such column."""
        return self.frame[column].notna().to_numpy() if column else np.ones(len(self.frame), bool)

    def has(self, column: str) -> Flags:
        """The rows with a state in a column: a size other than 0, or any word."""
        if self.is_numeric(column):
            return np.nan_to_num(self.numbers(column)) != 0
        return self.filled(column)

    def next_numbers(self, column: str) -> Array:
        """The same individual's value one step later."""
        if column in self.after:
            return self.numbers(self.after[column])
        return np.append(self.numbers(column), np.nan)[self.following]

    def meeting(self, condition: Condition) -> Flags:
        return select(condition, self.frame, what="The guess")

    def any_earlier(self, rows: Flags, *, later: bool = False) -> Flags:
        """Whether each row's individual has one of some ``rows`` at an earlier or later census."""
        times = -self.times if later else self.times
        first = pd.Series(np.where(rows, times, np.nan)).groupby(self.individual).transform("min")
        return first.to_numpy() < times


def times_of(frame: pd.DataFrame, column: str | None) -> Array:
    """Each row's census; NaN where it cannot be read."""
    try:
        if column is not None:
            return read_times(frame[column], None, column).census
    except InputError:  # Reading the census will say why.
        return pd.factorize(frame[column], sort=True)[0].astype(float)
    return np.full(len(frame), np.nan)


def correlation(first: Array, second: Array) -> float:
    """The rank correlation where both have a value other than 0; NaN for too few."""
    both = pd.DataFrame({"a": first, "b": second}).replace(0, np.nan).dropna()
    return float(both.corr("spearman").iloc[0, 1]) if len(both) >= 10 else np.nan


def share(rows: Flags, among: Flags) -> float:
    """The share of some rows that are also ``rows``; NaN if there are none."""
    return float(rows[among].mean()) if among.any() else np.nan


def codes_of(column: pd.Series) -> list[str]:
    """The words of a column of codes, commonest first; none for numbers or free text."""
    if not is_text(column):
        return []
    counts = as_text(column).value_counts()
    counts = (
        counts[np.isnan(as_numbers(counts.index.to_series())[0])]
        if len(counts) > MOST_CODES
        else counts
    )
    if counts.iloc[:MOST_CODES].sum() < 0.9 * counts.sum():
        return []
    return [str(code) for code in counts.index[~counts.index.map(fold).duplicated()]]


def in_condition(column: str) -> str:
    """A column's name as a condition spells it."""
    plain = re.fullmatch(r"[^\W\d][\w.]*", column)
    return column if plain and fold(column) not in ("and", "or", "not", "in") else f"`{column}`"


def wide_patterns(columns: Iterable[str]) -> list[str]:
    """Patterns such as ``height_{time}``, for measures that have a column per census.

    >>> wide_patterns(["tag", "Inf2.04", "Inf.04", "Inf2.05", "Inf.05", "size1", "size2"])
    ['Inf2.{time}', 'Inf.{time}']
    """
    times = defaultdict(list)
    for column in columns:
        if match := next(filter(None, (timed.fullmatch(column) for timed in _TIMED)), None):
            times[f"{match[1]}{{time}}{match[3]}"].append(match["time"])
    # Two single digits, as in size1 and size2, are the ends of one interval.
    return [p for p, found in times.items() if len(found) > (1 if len(max(found)) > 1 else 2)]


def _plain(name: str) -> str:
    return re.sub(r"[\W_]", "", name.casefold())


def is_end(name: str) -> bool:
    """Whether a column's name says that it belongs to the end of an interval."""
    return bool(_END_MARK.fullmatch(_plain(name)))


def end_columns(columns: Sequence[str]) -> tuple[dict[str, str], dict[str, str]]:
    """The end column of each start column: where the names say so, and where they are numbered.

    >>> end_columns(["stage", "fate", "szs0", "szs1", "size", "Size.Next"])
    ({'size': 'Size.Next', 'stage': 'fate'}, {'szs0': 'szs1'})
    """
    plain = {_plain(column): column for column in columns}
    if any({f"{name}2", f"{name}3"} <= plain.keys() for name in ("alive", "obsstatus")):
        # lefko3 numbers last year, this year and the next
        later = {column: name.replace("2", "3") for name, column in plain.items() if "2" in name}
        return {start: plain[end] for start, end in later.items() if end in plain}, {}
    found: list[dict[str, str]] = []
    taken: set[str] = set()
    for endings in _ENDS, _NUMBERED_ENDS:
        found.append({})
        for name, column in plain.items():
            ends = [end.format(name.removesuffix(a)) for a, end in endings if name.endswith(a)]
            ends += [re.sub("^(begin|start|initial)", word, name) for word in ("end", "final")]
            free = [
                plain[end] for end in ends if end in plain and plain[end] not in {*taken, column}
            ]
            if free and column not in taken:
                found[-1][column] = free[0]
                taken |= {column, free[0]}
    stage = next(iter(named(columns, STAGE[:1])), None)
    if stage and "fate" in plain and not {stage, plain["fate"]} & taken:
        found[0][stage] = plain["fate"]
    return found[0], found[1]
