"""The rows of a user's table, and the plain measures by which `init` tests a reading of them."""

from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd

from bayesdemog.census.rows.keys import read_times
from bayesdemog.census.rows.roles import STAGE, named
from bayesdemog.core.arrays import Array, Flags
from bayesdemog.core.errors import InputError
from bayesdemog.tables.values import Integers, as_numbers, as_text, fold

MOST_CODES = 30
FIRST_YEAR = 1800  # Smaller times are the numbers of censuses.


@dataclass
class Rows:
    """A table whose rows are of the individuals ``ids`` at ``times``; either may be lacking.

    ``keys`` are the columns that hold no state. ``ends`` gives the end column of each start column,
    if the rows are intervals.
    """

    frame: pd.DataFrame
    ids: list[str]
    times: Array
    keys: list[str]
    ends: dict[str, str] = field(default_factory=dict)

    @property
    def columns(self) -> list[str]:
        return [column for column in self.frame if column not in self.keys]

    @cached_property
    def individual(self) -> Integers:
        """A number for each individual; without ids, each row is one."""
        if not self.ids:
            return np.arange(len(self.frame))
        return self.frame.groupby(self.ids, dropna=False, sort=False).ngroup().to_numpy()

    @cached_property
    def _place(self) -> pd.Series:
        census = pd.factorize(self.times, sort=True)[0]
        return pd.Series(self.individual * (census.max() + 2) + census)[census >= 0]

    @cached_property
    def repeated(self) -> int:
        """How many rows repeat an individual at one census."""
        return int(self._place.duplicated().sum())

    @property
    def twice(self) -> Flags:
        """The rows that share their individual and census with another."""
        shared = self._place.duplicated(keep=False)
        return shared.reindex(range(len(self.frame)), fill_value=False).to_numpy()

    @cached_property
    def following(self) -> Integers:
        """The row of the same individual at the next census, or -1."""
        first = self._place.drop_duplicates(keep="last")
        found = (self._place + 1).map(pd.Series(first.index, first.to_numpy()))
        return found.reindex(range(len(self.frame))).fillna(-1).to_numpy(np.int64)

    @cached_property
    def recurs(self) -> Flags:
        """Whether each row's individual has a row at a later census."""
        return self.any_earlier(np.ones(len(self.frame), bool), later=True)

    def any_earlier(self, rows: Flags, *, later: bool = False) -> Flags:
        """Whether each row's individual has one of some ``rows`` at an earlier or later census."""
        times = -self.times if later else self.times
        first = pd.Series(np.where(rows, times, np.nan)).groupby(self.individual).transform("min")
        return first.to_numpy() < times

    def numbers(self, column: str) -> Array:
        values = as_numbers(self.frame[column])[0]
        return np.where(np.isfinite(values), values, np.nan)

    def words(self, column: str) -> pd.Series:
        """The column as text, with each spelling of a code as its commonest."""
        text = as_text(self.frame[column])
        spellings = text.value_counts().index
        usual = {fold(word): word for word in spellings[::-1]}
        return text.map({word: usual[fold(word)] for word in spellings})

    def is_numeric(self, column: str) -> bool:
        """Whether it holds numbers, but for some words such as "dead"."""
        values, words = as_numbers(self.frame[column])
        return bool(np.isfinite(values).sum() > words.sum())

    def is_size(self, column: str) -> bool:
        """Whether it holds amounts, and not the words or numbers of a few stages."""
        coded = named([column], STAGE) and self.frame[column].nunique() <= MOST_CODES
        return self.is_numeric(column) and not coded

    def is_age(self, column: str) -> bool:
        """Whether it rises by one at each census."""
        rise = as_numbers(self.later(column))[0] - self.numbers(column)
        return share(rise == 1, ~np.isnan(rise)) > 0.95 and not np.nansum(self.numbers(column) % 1)

    def is_flag(self, column: str) -> bool:
        values = self.numbers(column)
        return self.is_numeric(column) and bool(np.isin(values[~np.isnan(values)], (0, 1)).all())

    def is_individual(self, column: str) -> bool:
        """Whether it differs within a census, as the weather and the population's size do not."""
        return bool(self.frame[column].groupby(self.times).nunique(dropna=False).max() != 1)

    def is_past(self, column: str) -> bool:
        """Whether it is last year's, in a table that has this year's and next year's too."""
        return self.ends.get(column) in self.ends

    def has(self, column: str) -> Flags:
        """The rows with a state in a column: a size other than 0, or any age or code."""
        if self.is_size(column) and not self.is_age(column):
            return np.nan_to_num(self.numbers(column)) != 0
        return self.frame[column].notna().to_numpy()

    def later(self, column: str) -> pd.Series:
        """The same individual's value one step later."""
        if column in self.ends:
            return self.frame[self.ends[column]]
        return self.frame[column].reindex(self.following).reset_index(drop=True)

    def changes(self, column: str) -> float:
        """How often an individual's value differs one step later."""
        now, then = as_text(self.frame[column]), as_text(self.later(column))
        return share((now != then).to_numpy(), (now.notna() & then.notna()).to_numpy())

    def foretells(self, column: str) -> float:
        """The correlation between an individual's number and its next."""
        return correlation(self.numbers(column), as_numbers(self.later(column))[0])


def times_of(column: pd.Series) -> Array:
    """Each row's census, or NaN. Dates that fall into no separate censuses give years or months."""
    with suppress(InputError):
        return read_times(column, None, str(column.name)).census
    dates = read_times(column, None, str(column.name), grouped=False).dates
    years = 1970 + dates[0] / 365.25 if len(dates) else np.full(len(column), np.nan)
    return np.floor(years) if np.nanstd(years) > 1 else np.floor(12 * years) / 12


def are_years(times: Array) -> bool:
    return share((times >= FIRST_YEAR) & (times < 2200), ~np.isnan(times)) > 0.98


def correlation(first: Array, second: Array) -> float:
    """The rank correlation where both have a value other than 0; NaN for too few."""
    both = pd.DataFrame({"a": first, "b": second}).replace(0, np.nan).dropna()[:20_000]
    return float(both.corr("spearman").iloc[0, 1]) if len(both) >= 10 else np.nan


def share(rows: Flags, among: Flags) -> float:
    """The share of some rows that are also ``rows``; NaN if there are none."""
    return float(rows[among].mean()) if among.any() else np.nan


def in_condition(column: str) -> str:
    """A column's name as a condition spells it."""
    plain = column.replace(".", "_").isidentifier()
    return column if plain and fold(column) not in ("and", "or", "not", "in") else f"`{column}`"
