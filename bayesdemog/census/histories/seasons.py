"""The times of captures and deaths, laid out on the years of a study."""

import calendar
from dataclasses import dataclass

import numpy as np

from bayesdemog.census.rows.keys import read_times
from bayesdemog.census.rows.records import CensusRows
from bayesdemog.core.arguments import refusal
from bayesdemog.core.arrays import Array, Flags, Index
from bayesdemog.core.errors import InputError
from bayesdemog.tables.values import are_whole, quoted

_MOST_YEARS = 150
_LONG_SEASON = 0.45  # of a year, for the middle 80% of the captures
_STRAY_GAP = 10  # years without a record, beyond which a few rows are probably mistyped


@dataclass(frozen=True)
class StudyYears:
    """How the calendar is cut. Times are decimal years, and phases are shares of a year.

    Attributes
    ----------
    month
        In which a study year starts, from 1.
    early, middle, late
        The phases, from then, by which a tenth, half and nine tenths of the captures are made.
    """

    month: int
    early: float
    middle: float
    late: float

    def elapsed(self, when: Array, dead: Flags) -> Array:
        """Times whose whole part is a capture's season, or the season that a death follows.

        A season is named by the calendar year in which its work begins. Intervals run from the
        middle of one season to that of the next.
        """
        start = (self.month - 1) / 12
        return when - start + np.floor(start + self.early) - self.middle * dead

    def month_at(self, phase: float) -> str:
        """The name of the month at a phase."""
        return calendar.month_name[int(self.month - 1 + 12 * phase) % 12 + 1]


def study_years(captures: Array, month: int | None) -> StudyYears:
    """Years that start in ``month``, or else when captures are fewest."""
    if month is None:
        counts = np.bincount((captures % 1 * 12).astype(int), minlength=12)
        apart = np.abs((np.arange(12) + 0.5 - np.arange(12)[:, None] + 6) % 12 - 6)
        bustle = np.exp(-apart) @ counts
        # Where work goes on all year, chance should not move the start from January.
        month = 1 if bustle[0] < 1.3 * bustle.min() else int(bustle.argmin()) + 1
    phases = (captures - (month - 1) / 12) % 1
    return StudyYears(month, *np.quantile(phases, [0.1, 0.5, 0.9]))


def read_when(records: CensusRows, column: str, dead: Flags, month: int | None) -> Array:
    """Each row's whole year, or its date as a decimal year; NaN if it has none."""
    read = read_times(records.frame[column], None, column, grouped=False)
    records.ledger.notes += read.notes
    readings = [_decimal_years(days) for days in read.dates] or [read.census]
    known = ~np.isnan(readings).any(axis=0)
    if len(readings) > 1 and (known & ~dead).any():
        first, second = (
            np.floor(study_years(when[known & ~dead], month).elapsed(when, dead))
            for when in readings
        )
        if not np.array_equal(first, second, equal_nan=True):
            example = quoted(records.frame[column][known][:1])
            raise InputError(
                f'The dates in column "{column}", such as {example}, give different seasons with '
                "the day first and with the month first. Write them as 2020-06-30.",
                key="time",
            )
    return readings[0]


def _decimal_years(days: Array) -> Array:
    """Each month is a twelfth, so that a year can start exactly with one."""
    dates = np.nan_to_num(days).astype(np.int64).astype("datetime64[D]")
    months = dates.astype("datetime64[M]")
    within = ((dates - months).astype(float) + 0.5) / 31
    return np.where(np.isnan(days), np.nan, 1970 + (months.astype(float) + within) / 12)


def place_in_years(
    records: CensusRows, when: Array, dead: Flags, month: int | None
) -> tuple[Index, int]:
    """The season of each capture, or that before each death; and the study's last occasion.

    Every individual's rows begin with a capture, and are in order of time.
    """
    _check_span(records, when)
    ledger, dated = records.ledger, not are_whole(when)
    latest = np.maximum.accumulate(np.where(dead, 0, np.arange(len(when))))  # capture, by row
    if dated:
        years = study_years(when[~dead], month)
        elapsed = years.elapsed(when, dead)
        text = (
            f"Study years start on 1 {years.month_at(0)}, and an animal's captures in one are one "
            f"encounter. Most are from {years.month_at(years.early)} to "
            f"{years.month_at(years.late)}, and a season is named by the year in which it begins."
        )
        text += " To start in another month, give year_starts." * (month is None)
        text += f" Deaths count from one {years.month_at(years.middle)} to the next." * any(dead)
        ledger.note("study-years", text)
    elif month is not None:
        raise refusal("year_starts", "needs dates, but time holds whole years. Leave it out.")
    else:
        # If a year's deaths came after its captures, many would be of those caught that year.
        waits = (when - when[latest])[dead]
        before = 10 * (waits == 0).sum() <= (waits == 1).sum()
        elapsed = when - dead * before
        if dead.any():
            ledger.note(
                "year-of-death",
                f"{'Hardly any' if before else 'Some'} are found dead in the year of a capture, so "
                f"a year's deaths are taken to come {'before' if before else 'after'} its "
                "captures. If they can fall on either side, give dates as time.",
            )
    season = np.floor(elapsed).astype(np.intp)
    season = np.maximum(season, season[latest])
    last = int(season.max())
    final, earlier = dead & (season == last), dead & (season < last)
    whole = final.any()
    if whole and dated and earlier.any():
        # Records that stop part of the way through an interval lack some of its deaths.
        whole = elapsed[final].max() - last >= np.quantile((elapsed - season)[earlier], 0.9)
    return season, last + int(whole)


def parts_of_year(when: Array, month: int | None) -> int:
    """The occasions in a year that some dated captures call for.

    Pooling a year's captures makes survival too high where they are spread through the year.
    """
    if are_whole(when):
        return 1
    years, span = study_years(when, month), np.ptp(when)
    if years.late - years.early < _LONG_SEASON and span > 1 - _LONG_SEASON:
        return 1
    return 12 if span < 3 else 4


def _check_span(records: CensusRows, when: Array) -> None:
    """Find times far from all the others, as a mistyped year is."""
    years, year = np.unique(np.floor(when), return_inverse=True)
    run = np.append(0, np.diff(years) > _STRAY_GAP).cumsum()[year]
    stray = run != np.bincount(run).argmax()
    if years[-1] - years[0] > _MOST_YEARS:
        place = records.ledger.place(records.row[stray]) if stray.any() else records.ledger.name
        raise InputError(
            f"{place}: the times run from {years[0]:g} to {years[-1]:g}, and the limit is "
            f"{_MOST_YEARS} years. Correct any that are mistyped, and check that time holds dates "
            "or years.",
            key="time",
        )
    if stray.sum() <= max(len(when) / 100, 1):
        detail = f"They are of {quoted(np.unique(years[year[stray]]))}. Correct any mistyped year."
        records.warn("stray-time", "a time far from all the others", stray, detail)
