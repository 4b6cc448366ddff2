"""The keys of a row: tags and sites in natural order, and times as the number of each census."""

import warnings
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from bayesdemog.core.arguments import refusal
from bayesdemog.core.arrays import Array, Flags
from bayesdemog.core.errors import InputError, Note, listing
from bayesdemog.tables.values import (
    Integers,
    are_whole,
    as_numbers,
    as_text,
    distinct,
    fold,
    label,
    rank,
    spread,
    to_arrow,
)

# Field dates wander, so an interval within this share of the step is one step.
TOLERANCE = 0.15
_YEAR = 365.25
_SPAN = r"^(\d{4}) ?(?:[-–—/_]|to) ?(\d{4}|\d\d)$"
_NUMBERED = r"^([^\W\d]+[ ._]?)?(\d+)\.?$"
_DATE = r"\d+[-/. ]+\w+\.?[-/., ]+\d+|[^\W\d]{3,}\.?[-/ ,]+\d|^\d{4}[-/]\d\d?$|^\d\d?/\d{4}$"
_MOST_DIGITS = 18  # that an integer of 64 bits always holds
_POWERS = 10 ** np.arange(_MOST_DIGITS + 1)


@dataclass
class Times:
    """Each row's census (NaN if blank or unreadable) and, for a span, its length.

    Dates that were not grouped are in ``dates``, as days since 1970 under each reading that fits.
    """

    census: Array
    length: Array | None = None
    notes: list[Note] = field(default_factory=list)
    dates: list[Array] = field(default_factory=list)


def read_times(
    column: pd.Series, individual: Integers | None, name: str, *, grouped: bool = True
) -> Times:
    """Read a time column. ``individual`` tells how far apart censuses are, for grouping dates."""
    places, values = distinct(column)
    text = as_text(values).map(fold).astype("str")
    numbers = as_numbers(values)[0].copy()
    numbers[np.isinf(numbers)] = np.nan
    span = text.str.extract(_SPAN).astype(float).to_numpy()
    length = np.where(span[:, 1] < 100, (span[:, 1] - span[:, 0]) % 100, span[:, 1] - span[:, 0])
    spans = ~np.isnan(length)
    if spans.any() and ((span[spans, 1] > 99).all() or (length[spans] <= 3).all()):
        census = spread(np.where(spans, span[:, 0], numbers), places, np.nan)
        return Times(census, spread(length, places, np.nan))
    if readings := _dates(text, numbers):
        if not grouped:
            dates = [spread(days, places, np.nan) for days in readings]
            return Times(np.full(len(places), np.nan), dates=dates)
        found = [_group_dates(days, places, individual, name) for days in readings]
        if not np.array_equal(found[0], found[-1], equal_nan=True):
            raise InputError(
                f'The dates in column "{name}", such as "{values[0]}", give different censuses '
                "with the day first and with the month first. Write them as 2020-06-30.",
                key="time",
            )
        censuses = listing(map(label, np.unique(found[0][~np.isnan(found[0])])))
        said = f'The dates in column "{name}" were grouped into the censuses {censuses}.'
        return Times(spread(found[0], places, np.nan), notes=[Note(said, code="grouped-dates")])
    numbered = text.str.extract(_NUMBERED)
    if np.isnan(numbers).all() and numbered[0].nunique() == 1:
        numbers = numbered[1].astype(float).to_numpy()
    known = numbers[~np.isnan(numbers)]
    two_digits = len(known) and known.min() >= 0 and known.max() == 99 and (known % 1 == 0).all()
    if two_digits and known.min() <= 1 and not ((known > 40) & (known < 60)).any():
        note = Note(f'In column "{name}", 99 was read as 1999, and 0 as 2000.', code="century")
        return Times(spread(with_century(numbers), places, np.nan), notes=[note])
    return Times(spread(numbers, places, np.nan))


def season_shares(column: pd.Series, names: list[str]) -> Array:
    """How far through the year each row's season lies, as if the seasons were equally long."""
    shares = {fold(name): round(at / len(names), 6) for at, name in enumerate(names)}
    places, values = distinct(as_text(column))
    return spread(np.array([shares.get(fold(value), np.nan) for value in values]), places, np.nan)


def with_century(years: Array) -> Array:
    """Two-digit years in full, so that 98, 99, 00 run on."""
    return np.where(years >= 100, years, years + np.where(years >= 50, 1900, 2000))


def _dates(text: pd.Series, numbers: Array) -> list[Array]:
    """Days since 1970 under each reading that fits best; none if these are not dates."""
    known = numbers[~np.isnan(numbers)]
    serial = (numbers > 15_000) & (numbers < 60_000)
    if len(known) > len(text) / 2 and serial.sum() < len(known):
        if not ((known > 16_000_000) & (known < 22_000_000)).all():
            return []
        return [_days(pd.to_datetime(text, format="%Y%m%d", errors="coerce"))]
    text = text.where(text.str.contains(_DATE)).str.replace(r"[t ]\d\d?:\d\d.*", "", regex=True)
    parts = text.str.extract(r"^(\d\d?)[-/. ]+(\d\d?)[-/. ]+(\d{4}|\d\d)$").astype(float)
    plain = parts[0].notna()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        parsed = pd.to_datetime(text.mask(plain), format="mixed", errors="coerce", utc=True)
    others = _days(parsed.dt.tz_localize(None))
    others[others < -370 * _YEAR] = np.nan  # The parser makes up a year where there is none.
    others[serial] = numbers[serial] - 25_569  # A spreadsheet counts days from 1900.
    readings, years = [], with_century(parts[2].to_numpy())
    for day, month in ((0, 1), (1, 0)):
        fields = {"year": years, "month": parts[month], "day": parts[day]}
        days = _days(pd.to_datetime(pd.DataFrame(fields), errors="coerce"))
        readings.append(np.where(plain, days, others))
    counts = [np.isfinite(days).sum() for days in readings]
    return [days for days, n in zip(readings, counts, strict=True) if n == max(counts) > 0]


def _days(dates: pd.Series) -> Array:
    return np.array((dates - pd.Timestamp(1970, 1, 1)).dt.days, dtype=float)


def _group_dates(days: Array, places: Integers, individual: Integers | None, name: str) -> Array:
    """The census of each date: its year if censuses are yearly, or else a decimal year."""
    dates = np.unique(days[~np.isnan(days)])
    gaps = np.diff(dates)
    apart = min(gaps.max(), _YEAR) if len(gaps) and gaps.max() > 60 else _YEAR
    if individual is not None:
        date = spread(np.searchsorted(dates, days), places, len(dates))
        known = (individual >= 0) & (date < len(dates))
        who, when = np.divmod(np.sort(individual[known] * len(dates) + date[known]), len(dates))
        waits = np.diff(dates[when])[np.diff(who) == 0]
        apart = np.median(waits[waits > 0]) if (waits > 0).any() else apart
    starts = np.append(True, gaps > min(apart, _YEAR) / 3)
    first, last = dates[starts], dates[np.append(starts[1:], True)]
    if (last - first > 0.6 * apart).any():
        raise InputError(
            f'The dates in column "{name}" do not fall into separate censuses. Add a column that '
            f'numbers them, or use the calendar year: columns={{"census": "year(`{name}`)"}}. '
            "Is it a table of captures? Read it with read_histories.",
            key="time",
        )
    middle = 1970 + ((first + last) / 2 + 0.5) / _YEAR
    since = middle - middle[0]
    whole = np.round(since)
    if (np.abs(since - whole) < 0.25).all() and (np.diff(whole) > 0).all():
        census = np.floor(np.median(middle - whole)) + whole
    else:
        census = np.round(middle, 3 if apart > 20 else 5)
    group = np.searchsorted(first, days, side="right") - 1
    return np.where(np.isnan(days), np.nan, census[group])


def usual_step(lengths: Array, interval: float | None) -> float:
    """The length of one step: as stated, or 1 if any interval has it, or the commonest."""
    if interval is not None:
        return float(interval)
    lengths = lengths[(lengths > 1e-5) & (lengths < 1e15)]
    if not len(lengths) or ((lengths == 1).any() and (lengths % 1 == 0).all()):
        return 1.0
    values, counts = np.unique(np.round(lengths, 6), return_counts=True)
    support = [counts[is_step(values, value)].sum() for value in values]
    return float(np.median(lengths[is_step(lengths, values[np.argmax(support)])]))


def is_step(lengths: Array, step: float) -> Flags:
    """Which intervals are one step long."""
    return np.abs(lengths - step) <= TOLERANCE * step


def years_in(step: float, censuses: Array) -> float | None:
    """The length of a step in years, if the times are of the calendar."""
    if not ((censuses > 1600) & (censuses < 2200)).all():
        return None
    plain = round(step) if step > 0.75 else 1 / round(1 / step)
    return float(plain if abs(step / plain - 1) < 0.1 or is_step(np.ones(1), step)[0] else step)


def integer_times(times: Array, censuses: Array) -> np.ndarray:
    """Times as integers if every census has a whole number."""
    whole = are_whole(censuses) and (np.abs(censuses) < 1e15).all()
    return times.astype(np.int64) if whole else times


def tidy_tags(column: pd.Series) -> pd.Series:
    """Tags as text. A spreadsheet may write 7 as 7.0; but beside 7.1, that is a tag of its own."""
    tags = as_text(column)
    if pc.all(pc.ascii_is_alnum(to_arrow(tags))).as_py():
        return tags
    if tags.str.fullmatch("[0-9]+[.,][0-9]*[1-9][0-9]*").any():
        return tags
    return tags.str.replace("^([0-9]+)[.,]0+$", r"\1", regex=True)


def number_tags(tags: pd.Series) -> Integers:
    """Each row's place among the tags, or -1 for a blank. Numbers come first, shortest first.

    >>> number_tags(pd.Series(["b", "10", None, "9", "09", "9"], dtype="str"))
    array([ 3,  2, -1,  0,  1,  0])
    """
    places, tagged = np.full(len(tags), -1), tags.notna().to_numpy()
    text = to_arrow(tags).drop_null()
    numeric = pc.ascii_is_decimal(text).to_numpy(zero_copy_only=False)
    lengths = pc.binary_length(text).to_numpy()
    if numeric.all() and lengths.max(initial=0) <= _MOST_DIGITS:
        # A leading 1 keeps 007 apart from 7, and puts shorter numbers first.
        places[tagged] = rank(pc.cast(text, pa.int64()).to_numpy() + _POWERS[lengths])
    else:
        digits = np.where(numeric, lengths, lengths.max() + 1)
        places[tagged] = rank(digits * len(text) + rank(text)) if numeric.any() else rank(text)
    return places


def number_sites(column: pd.Series) -> tuple[Integers, pd.Series]:
    """Each row's place among the sites, or -1 for a blank, and the sites in that order."""
    places, written = distinct(column)
    names = tidy_tags(written)
    numbers = number_tags(names)
    first = np.unique(numbers, return_index=True)[1]
    return spread(numbers, places, -1), names.take(first).reset_index(drop=True)


def usual_spelling(words: pd.Series) -> pd.Series:
    """Words that differ only in case or spacing, under their commonest spelling."""
    same = words.groupby(words.map(fold, na_action="ignore"))
    return same.transform(lambda group: group.mode()[0]) if words.notna().any() else words


def joined_sites(columns: pd.DataFrame) -> pd.Series:
    """The names of sites that several columns give together; blank where any of them is."""
    parts = [tidy_tags(column) for _, column in columns.items()]
    names = parts[0].str.cat(parts[1:], sep="/")
    if names.nunique() < len(pd.concat(parts, axis=1).dropna().drop_duplicates()):
        text = 'joins its columns with "/", and two sites then have one name. Use codes.'
        raise refusal("site", text)
    return names


def canonical(tags: pd.Series) -> pd.Series:
    """Tags without the case, spaces and needless zeros in which one may be typed two ways."""
    plain = tags.str.lower().str.replace(" ", "").str.lstrip("0")
    return plain.str.replace(r"^([0-9]*\.[0-9]*[1-9])0+$", r"\1", regex=True)


def have_one_form(tags: pd.Series) -> bool:
    """Whether it is plain, without comparing them, that no two have one `canonical` form."""
    text = to_arrow(tags)
    plain = pc.all(pc.ascii_is_decimal(text)).as_py() or (
        pc.all(pc.ascii_is_alnum(text)).as_py()
        and text in (pc.ascii_upper(text), pc.ascii_lower(text))
    )
    zeros, lengths = text.filter(pc.starts_with(text, "0")), pc.binary_length(text)
    padded = pc.any(pc.not_equal(zeros, "0")).as_py() and pc.min(lengths) != pc.max(lengths)
    return bool(plain and not padded)
