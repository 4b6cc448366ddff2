"""A table's columns recoded and computed, and its rows given an individual, site and census."""

import ast
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayesdemog.census.audit import Ledger
from bayesdemog.census.rows import keys
from bayesdemog.census.rows.frequencies import expanded
from bayesdemog.census.rows.records import CensusRows
from bayesdemog.census.rows.request import Request
from bayesdemog.core.arguments import refusal, within
from bayesdemog.core.arrays import Array, Flags
from bayesdemog.core.errors import InputError
from bayesdemog.tables import limits
from bayesdemog.tables.expressions import parse
from bayesdemog.tables.values import (
    Integers,
    as_numbers,
    as_text,
    categories,
    distinct,
    fold,
    is_text,
    label,
    quoted,
    rank,
    resolve,
    retype,
    spread_text,
    stable_order,
)

# A column with more distinct words than this holds remarks or tags, not codes.
MOST_CODES = 2000
BLANK_SITE = "(blank)"


def identify(frame: pd.DataFrame, rows: Integers, request: Request, ledger: Ledger) -> CensusRows:
    """Prepare a table, and set aside the rows that cannot be placed."""
    request.check_names(frame, ledger.name)
    zeros = np.zeros(len(frame), np.int64)
    records = CensusRows(frame, rows, request, ledger, {}, zeros, zeros, zeros)
    _settle_codes(records)
    for name, formula in request.columns.items():
        _compute(records, name, formula)
    if len(request.sites) > 1:
        request.site = ", ".join(request.sites)
        frame[request.site] = keys.joined_sites(frame[request.sites])
    placed = records.filled(list(frame))  # Each step below unmarks those that it cannot place.
    ledger.set_aside("blank", rows[~placed])
    if request.weights:
        records, placed = expanded(records, request.weights, placed)
    _number_sites(records, placed)
    key = _number_individuals(records, placed)
    _number_censuses(records, placed)
    at = np.flatnonzero(placed)
    records = records.take(at[stable_order((key * len(records.censuses) + records.census)[at])])
    new = np.diff(records.individual, prepend=-1) != 0
    records.individual = np.where(records.individual < 0, -1, np.cumsum(new) - 1)
    return records


def _settle_codes(records: CensusRows) -> None:
    """Give each code one spelling, and make the user's replacements."""
    request, frame = records.request, records.frame
    for name in frame.columns.difference([*request.ids, request.time or ""], sort=False):
        if is_text(frame[name]):
            frame[name] = _one_spelling(frame[name], records.ledger)
    paired = {request.after[c]: codes for c, codes in request.codes.items() if c in request.after}
    for name, codes in (paired | request.codes).items():
        if (column := resolve(name, frame.columns)) is None:
            raise refusal(("codes", name), "is computed, so map the codes of its source instead.")
        recoded = _recode(frame[column], codes)
        frame[column] = recoded if column in request.keys else retype(recoded)


def _one_spelling(column: pd.Series, ledger: Ledger) -> pd.Series:
    """Codes that differ only in case or spacing, under their commonest spelling."""
    places, values = distinct(column)
    if len(values) > MOST_CODES or (folded := values.map(_repaired).map(fold)).is_unique:
        return categories(values, places)
    counts = np.bincount(places[places >= 0])
    spellings = pd.DataFrame({"folded": folded, "count": counts, "value": values})
    usual = spellings.sort_values(["count", "value"]).groupby("folded")["value"].last()
    chosen = folded.map(usual)
    changed = chosen != values
    said = f"{quoted(values[changed])} was read as {quoted(chosen[changed].unique())}"
    ledger.note("respelt-code", f'In column "{column.name}", {said}.')
    return spread_text(chosen, places)


def _repaired(word: str) -> str:
    """A word such as PrÃ©s, from UTF-8 that was once opened as Windows text, as it was meant."""
    try:
        return word.encode("cp1252").decode()
    except UnicodeError:
        return word


def _recode(column: pd.Series, codes: Mapping[Any, Any]) -> pd.Series:
    places, values = distinct(as_text(column))
    meanings = {fold(label(code)): meaning for code, meaning in codes.items()}
    new = [meanings.get(fold(value), value) for value in values] + [meanings.get("")]
    text = [None if meaning in (None, "") else label(meaning) for meaning in new]
    return spread_text(text, np.where(places < 0, len(values), places))


def _compute(records: CensusRows, name: str, formula: str) -> None:
    """Add a computed column. If all its inputs have end columns, it is computed at the end too."""
    request, frame, what = records.request, records.frame, ("columns", name)
    values, at_end = records.scope(what).compute(formula), f"{name}_next"
    sources = [resolve(source, frame.columns) or "" for source in request.sources(name)]
    taken = name in (*request.after, *request.after.values(), *request.keys)
    paired = sources and all(request.after.get(source) in frame for source in sources)
    if paired and not taken and at_end not in (*frame.columns, *request.columns):
        ends = {source: request.after[source] for source in sources}
        moved = frame.assign(**{start: frame[end] for start, end in ends.items()})
        frame[at_end], request.after[name] = records.scope(what, moved).compute(formula), at_end
        records.from_blanks[at_end] = ~records.filled(list(ends.values()))
    inputs = records.columns(*request.sources(name))
    inputs = [column for column in inputs if column in frame and column not in request.keys]
    records.from_blanks[name] = ~records.filled(inputs) & bool(inputs)
    copied = isinstance(parse(formula, name), ast.Name)
    if not (is_text(values) or copied or "ifelse" in formula.lower()):
        given = np.all([np.isfinite(as_numbers(frame[c])[0]) for c in sources if c], axis=0)
        rows = records.row[given & ~np.isfinite(values.to_numpy())]
        detail = f'"{formula}" is undefined there, as for the log of 0 or a division by 0.'
        records.ledger.fault("undefined-value", f'no finite value for "{name}"', rows, detail)
    frame[name] = values


def _require(records: CensusRows, placed: Flags, key: str, names: list[str], absent: Flags) -> None:
    """Set aside the records that lack their id, site or time, and refuse a table of mostly such."""
    ledger, reason = records.ledger, f"no {key} in column {quoted(names)}"
    if (absent & placed).sum() > placed.sum() / 2:
        ledger.fatal[f"no-{key}"] = key
    remedy = "Such rows cannot be used; fill that in on every row."
    records.warn(f"no-{key}", reason, absent & placed, remedy)
    ledger.set_aside(reason, records.row[absent])
    placed[absent] = False


def _number_sites(records: CensusRows, placed: Flags) -> None:
    request = records.request
    if not request.site:
        return
    site, sites = keys.number_sites(records.frame[request.site])
    if not request.after:
        _require(records, placed, "site", request.sites, site < 0)
    elif (site < 0).any():
        reason = f"no site in column {quoted(request.sites)}"
        detail = f'They are kept, as the site "{BLANK_SITE}".'
        records.ledger.fault("blank-site", reason, records.row[placed & (site < 0)], detail)
        site, sites = np.where(site < 0, len(sites), site), pd.Series([*sites, BLANK_SITE])
    records.site, records.sites, records.frame[request.site] = site, sites, categories(sites, site)


def _number_individuals(records: CensusRows, placed: Flags) -> Integers:
    """Returns keys that sort by site and id, which rows without an id have too."""
    request, frame = records.request, records.frame
    key, tagged = records.site, np.zeros(len(frame), bool)
    for column in request.ids:
        frame[column] = keys.tidy_tags(frame[column])
        places = keys.number_tags(frame[column])
        key = key * (places.max() + 2) + places + 1
        key = rank(key) if len(request.ids) > 1 else key  # or it could overflow
        if column not in request.sites or set(request.ids) <= set(request.sites):
            tagged |= places >= 0
    records.individual = np.where(tagged, key, -1)
    if not request.after:
        _require(records, placed, "id", request.ids, ~tagged)
    return key


def _number_censuses(records: CensusRows, placed: Flags) -> None:
    request, ledger = records.request, records.ledger
    times = _read_times(records, placed, request.time) if request.time else np.zeros(len(placed))
    if not placed.any():
        ledger.refuse_if_fatal()
        raise InputError(f"{ledger.name} has nothing but blanks.")
    census, censuses = pd.factorize(np.where(placed, times, np.nan), sort=True)
    remedy = "Check that time names the column of censuses."
    pairs = len(censuses) * len(records.sites)
    with within("time"):
        limits.refuse_beyond(limits.CENSUSES, len(censuses), "censuses", ledger.name, remedy)
        limits.refuse_beyond(limits.ROWS, pairs, "pairs of site and census", ledger.name, remedy)
    records.census, records.censuses = census, censuses
    if request.time:
        records.frame[request.time] = keys.integer_times(censuses, censuses)[census]


def _read_times(records: CensusRows, placed: Flags, name: str) -> Array:
    """Each record's time, in which a season is a share of its year."""
    request, ledger, written = records.request, records.ledger, records.frame[name]
    read = keys.read_times(written, records.individual if request.ids else None, name)
    times, records.length, rows = read.census, read.length, records.row
    ledger.notes += read.notes
    ledger.fatal |= {"unreadable-time": "time", "unknown-season": "seasons"}
    unread = np.isnan(times) & written.notna().to_numpy() & placed
    remedy = (
        f"Write years, census numbers or dates in place of {quoted(written[unread].unique())}, "
        "or map them to numbers with codes."
    )
    ledger.fault("unreadable-time", f'no readable time in column "{name}"', rows[unread], remedy)
    placed &= ~unread
    _require(records, placed, "time", [name], np.isnan(times))
    for column, seasons in request.seasons.items():
        share = keys.season_shares(records.frame[column], seasons)
        odd = placed & np.isnan(share)
        remedy = f"Write one of {quoted(seasons)}, or add the others to seasons."
        ledger.fault("unknown-season", f'no season in column "{column}"', rows[odd], remedy)
        placed &= ~odd
        times = np.floor(times) + share
    return times
