"""Each individual's past: the interval before, its first one, and its age."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bayesdemog.census.core import Census, column_hint
from bayesdemog.core.arrays import Array, Flags, Index
from bayesdemog.core.errors import InputError, Note
from bayesdemog.tables.values import place


@dataclass(frozen=True)
class Lives:
    """By interval: its individual's ``first`` interval, and the ``steps`` since then.

    ``before`` is the individual's interval one step earlier, or -1.
    """

    first: Index
    steps: Index
    before: Index

    @classmethod
    def of(cls, census: Census) -> "Lives":
        individual = census.detail.fates["individual"].to_numpy()
        rows = np.arange(len(individual))
        if "time" not in census.transitions or (individual < 0).all():
            return cls(rows, np.zeros_like(rows), np.full_like(rows, -1))
        time = census.transitions["time"].to_numpy(float)
        gaps = np.diff(np.unique(time))
        census_number = np.rint((time - time.min()) / (np.quantile(gaps, 0.25) if len(gaps) else 1))
        order = np.lexsort((time, individual))
        same = np.append(False, np.diff(individual[order]) == 0) & (individual[order] >= 0)
        first, before = np.empty_like(rows), np.empty_like(rows)
        first[order] = order[np.maximum.accumulate(np.where(same, 0, rows))]
        follows = same & (np.diff(census_number[order], prepend=0) == 1)
        before[order] = np.where(follows, np.roll(order, 1), -1)
        return cls(first, (census_number - census_number[first]).astype(np.intp), before)


def with_ages(census: Census, column: str, first: int, last: int, notes: list[Note]) -> Census:
    """The census with ``column`` filled in wherever an individual's age follows from its past.

    One that has been followed for long enough to be ``last`` or older is given the least age that
    it can have. The last count holds ``first`` for everybody, as it has no link to the past.
    """
    lives, newborn = Lives.of(census), census.detail.fates["newborn"].to_numpy()
    name = (found := census.find_column(column)) or column
    ages, arrivals = np.full(len(newborn), np.nan), np.full(len(census.recruits), np.nan)
    if found is not None:
        ages = np.floor(census.numbers(found) + 1e-9)
        if found in census.recruits:
            arrivals = np.floor(census.numbers(found, recruits=True) + 1e-9)
    elif column == "age" and newborn.any():
        text = f"Age is counted from recruitment, at which it is {first}."
        notes.append(Note(text, code="age-from-recruits"))
    else:
        raise InputError(
            f'{census.source} has no column "{column}". {column_hint(census, column)} '
            "To count age from recruitment, leave the column out of AgeClasses, and read the "
            "census with id=, time= and recruits=.",
            key=("life_cycle", "age"),
        )
    known = np.append(ages[newborn], arrivals)
    on_arrival = np.nanmedian(known).round() if np.isfinite(known).any() else first
    carried = _from(lives, ~np.isnan(ages), ages)
    wrong = (np.minimum(carried, last) != np.minimum(ages, last)) & ~np.isnan(ages)
    remedy = (
        "Correct it; give ages in steps between censuses; or keep one age for each individual and "
        "blank the others, which are then worked out."
    )
    _refuse(census, name, wrong, "an age does not rise by one at each census", remedy)
    ages = np.where(np.isnan(ages), carried, ages)
    remedy = "Correct it, lower first in AgeClasses, or leave those rows out with where=."
    _refuse(census, name, ages < first, f"an age is below {first}", remedy)
    ages = np.where(np.isnan(ages), _from(lives, newborn, on_arrival), ages)
    ages = np.where(np.isnan(ages) & (first + lives.steps >= last), first + lives.steps, ages)
    reached = np.where(np.isnan(ages), first + lives.steps, ages) + 1
    reached[np.isnan(ages) & (reached < last)] = np.nan
    filled = {name: ages, f"{name}_next": reached}
    detail = replace(census.detail, latest=census.detail.latest.assign(**{name: float(first)}))
    recruits = census.recruits.assign(**{name: np.where(np.isnan(arrivals), on_arrival, arrivals)})
    return Census(census.transitions.assign(**filled), recruits, census.notes, detail)


def _from(lives: Lives, rows: Flags, ages: Array | float) -> Array:
    """Everybody's age, from the earliest of ``rows`` in its life."""
    at_first = pd.Series(np.where(rows, ages - lives.steps, np.nan))
    earliest = at_first.iloc[np.argsort(lives.steps, kind="stable")].dropna()
    earliest = earliest.groupby(lives.first[earliest.index]).first()
    return np.asarray(earliest.reindex(lives.first).to_numpy() + lives.steps)


def _refuse(census: Census, column: str, rows: Flags, fault: str, remedy: str) -> None:
    if rows.any():
        lines = place(census.detail.account.unit, np.unique(census.detail.fates["line"][rows]))
        text = f'{census.source}, {lines}, column "{column}": {fault}. {remedy}'
        raise InputError(text, key=("life_cycle", "age"))
