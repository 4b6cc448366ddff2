"""The rows of a census, each with its individual, site and census, in order."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from bayesdemog.census.audit import Ledger
from bayesdemog.census.rows.frequencies import checked_frequencies, repeated, tag_copies
from bayesdemog.census.rows.keys import (
    integer_times,
    joined_sites,
    number_sites,
    number_tags,
    read_times,
    season_shares,
    tidy_tags,
)
from bayesdemog.census.rows.request import Request, prepare, scope
from bayesdemog.core.arguments import within
from bayesdemog.core.arrays import Array, Flags
from bayesdemog.core.errors import InputError, listing
from bayesdemog.tables import limits
from bayesdemog.tables.expressions import Scope, codes_in
from bayesdemog.tables.values import (
    Integers,
    categories,
    label,
    quoted,
    rank,
    resolve,
    stable_order,
)

_NO_SITE = "(blank)"
_PER_RECORD = ("row", "individual", "site", "census", "length")


@dataclass
class CensusRows:
    """A table's rows, sorted by site, individual and time. Every array is row for row with them.

    Attributes
    ----------
    row
        The place of each record's row in the table; in a wide one, several share it.
    individual, site, census
        Numbers in sorted order. ``individual`` is -1 without an id, and ``census`` indexes
        ``censuses``, which has one entry if there is no time.
    length
        The length of the row's interval, where its time is a span such as 2002-2003; None if no
        time is one.
    from_blanks
        For each computed column, the records in which all its inputs are blank.
    """

    frame: pd.DataFrame
    row: Integers
    request: Request
    ledger: Ledger
    from_blanks: dict[str, Flags]
    individual: Integers
    site: Integers
    census: Integers
    length: Array | None = None
    censuses: Array = field(default_factory=lambda: np.zeros(1))
    sites: pd.Series = field(default_factory=lambda: pd.Series([""]))

    @property
    def weight(self) -> Integers:
        """The individuals that each record stands for."""
        column = self.request.each
        return self.frame[column].to_numpy() if column else np.ones(len(self.row), np.int64)

    def count(self, records: Flags | Integers) -> int:
        """The individuals among some records."""
        return int(self.weight[records].sum())

    @property
    def cell(self) -> Integers:
        """One number for each record's site and census, which sorts by site and then time."""
        return self.site * len(self.censuses) + self.census

    def tally(self, cells: Integers) -> Integers:
        """How often each `cell` occurs, by site and census, with a last column of 0 for -1."""
        shape = len(self.sites), len(self.censuses)
        counts = np.bincount(cells, minlength=shape[0] * shape[1]).reshape(shape)
        return np.pad(counts, ((0, 0), (0, 1)))

    def lines(self, at: Integers) -> Integers:
        """The line of each of some records, and -1 for each -1."""
        return np.where(at >= 0, self.ledger.lines[self.row[at]], -1)

    def take(self, at: Integers) -> CensusRows:
        """Some of the records."""
        arrays = {name: getattr(self, name) for name in _PER_RECORD}
        taken = {name: array[at] for name, array in arrays.items() if array is not None}
        taken["from_blanks"] = {name: rows[at] for name, rows in self.from_blanks.items()}
        return replace(self, frame=self.frame.take(at).reset_index(drop=True), **taken)

    def scope(
        self, what: str, frame: pd.DataFrame | None = None, at: Integers | None = None
    ) -> Scope:
        """The scope of a condition, on all records or on a frame made from some."""
        rows = self.row if at is None else self.row[at]
        return scope(self.frame if frame is None else frame, rows, what, self.request, self.ledger)

    def pick(self, what: str) -> Flags:
        """The records that meet one of the user's conditions; none if it was not given."""
        condition = self.request.conditions.get(what)
        if condition is None:
            return np.zeros(len(self.row), bool)
        picked = self.scope(what).select(condition)
        if not picked.any():
            found, serious = "", False
            for column in self.columns(*(name for name, _ in codes_in(self.request.trees[what])))[
                :1
            ]:
                values = self.frame[column].dropna().unique()
                found = f' Column "{column}" has {quoted(values, most=10) or "only blanks"}.'
                serious = what == "dead" and len(values) > 1
            text = f"No row meets the condition for {what}.{found}"
            self.ledger.note("condition-unmet", text, serious=serious)
        return picked

    def columns(self, *names: str) -> list[str]:
        """The frame's names for some that the user gave."""
        aliases = self.request.aliases
        found = [
            resolve(name, self.frame.columns) or aliases.get(resolve(name, aliases) or "")
            for name in names
        ]
        return list(dict.fromkeys(name for name in found if name))

    def tested(self, *conditions: str) -> list[str]:
        """The columns, other than id, time and site, that some of the conditions look at."""
        used = self.columns(*self.request.uses(*conditions))
        return [column for column in used if column not in self.request.keys]

    def filled(self, columns: list[str]) -> Flags:
        """The records with a value in any of the columns, other than one computed from blanks."""
        filled = np.zeros(len(self.row), bool)
        for name in columns:
            if not filled.all():
                filled |= self.frame[name].notna().to_numpy() & ~self.from_blanks.get(
                    name, np.False_
                )
        return filled

    def name(self, at: int) -> str:
        """Words for an individual."""
        tag = "/".join(str(self.frame[column].iloc[at]) for column in self.request.ids)
        site = f" at site {self.sites[self.site[at]]}" if self.request.site else ""
        return f'"{tag}"{site}'

    def when(self, census: int | np.integer) -> str:
        """Words for a census."""
        return label(self.censuses[census])


def identify(frame: pd.DataFrame, rows: Integers, request: Request, ledger: Ledger) -> CensusRows:
    """Prepare a table, and set aside the rows that cannot be placed."""
    frame, from_blanks = prepare(frame, rows, request, ledger)
    if len(request.sites) > 1:
        request.site = ", ".join(request.sites)
        frame[request.site] = joined_sites(frame[request.sites])
    zeros = np.zeros(len(frame), np.int64)
    records = CensusRows(frame, rows, request, ledger, from_blanks, zeros, zeros, zeros)
    placed = records.filled(list(frame))  # Each step below unmarks those that it cannot place.
    ledger.set_aside("blank", rows[~placed])
    if request.weights:
        frequencies = checked_frequencies(frame[request.weights], rows, placed, ledger)
        ledger.set_aside("a frequency of 0", rows[frequencies == 0])
        at, each = repeated(frequencies)
        records, placed = records.take(at), placed[at]
        tag_copies(records.frame, at, frequencies[at], request, ledger)
        if each.max() > 1:
            request.each = f"{request.weights} (this record)"
            records.frame[request.each] = each
    _number_sites(records, placed)
    key = _number_individuals(records, placed)
    _number_censuses(records, placed)
    at = np.flatnonzero(placed)
    records = records.take(at[stable_order((key * len(records.censuses) + records.census)[at])])
    new = np.diff(records.individual, prepend=-1) != 0
    records.individual = np.where(records.individual < 0, -1, np.cumsum(new) - 1)
    return records


def _require(
    records: CensusRows, placed: Flags, key: str, columns: list[str], absent: Flags
) -> None:
    """Set aside the records that lack their id, site or time, and refuse a table of mostly such."""
    ledger, reason = records.ledger, f"no {key} in column {quoted(columns)}"
    if (absent & placed).sum() > placed.sum() / 2:
        ledger.fatal[f"no-{key}"] = key
    remedy = "Such rows cannot be used; fill that in on every row."
    ledger.fault(f"no-{key}", reason, records.row[absent & placed], remedy, serious=True)
    ledger.set_aside(reason, records.row[absent])
    placed[absent] = False


def _number_sites(records: CensusRows, placed: Flags) -> None:
    request = records.request
    if not request.site:
        return
    site, sites = number_sites(records.frame[request.site])
    if not request.after:
        _require(records, placed, "site", request.sites, site < 0)
    elif (site < 0).any():
        reason = f"no site in column {quoted(request.sites)}"
        detail = f'They are kept, as the site "{_NO_SITE}".'
        records.ledger.fault("blank-site", reason, records.row[placed & (site < 0)], detail)
        site, sites = np.where(site < 0, len(sites), site), pd.Series([*sites, _NO_SITE])
    records.site, records.sites, records.frame[request.site] = site, sites, categories(sites, site)


def _number_individuals(records: CensusRows, placed: Flags) -> Integers:
    """Returns keys that sort by site and id, which rows without an id have too."""
    request, frame = records.request, records.frame
    key, tagged = records.site, np.zeros(len(frame), bool)
    for column in request.ids:
        frame[column] = tidy_tags(frame[column])
        places = number_tags(frame[column])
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
        records.frame[request.time] = integer_times(censuses, censuses)[census]


def _read_times(records: CensusRows, placed: Flags, name: str) -> Array:
    """Each record's time, in which a season is a share of its year."""
    request, ledger, written = records.request, records.ledger, records.frame[name]
    read = read_times(written, records.individual if request.ids else None, name)
    times, records.length = read.census, read.length
    ledger.notes += read.notes
    ledger.fatal |= {"unreadable-time": "time", "unknown-season": "seasons"}
    unread = np.isnan(times) & written.notna().to_numpy() & placed
    ledger.fault(
        "unreadable-time",
        f'no readable time in column "{name}"',
        records.row[unread],
        f"Write years, census numbers or dates in place of {quoted(written[unread].unique())}, "
        "or map them to numbers with codes.",
    )
    placed &= ~unread
    _require(records, placed, "time", [name], np.isnan(times))
    for column, seasons in request.seasons.items():
        share = season_shares(records.frame[column], seasons)
        ledger.fault(
            "unknown-season",
            f'no season in column "{column}"',
            records.row[placed & np.isnan(share)],
            f"Write one of {quoted(seasons)}, or add the others to seasons.",
        )
        placed &= ~np.isnan(share)
        times = np.floor(times) + share
    return times


def settle_duplicates(records: CensusRows, among: Flags) -> CensusRows:
    """Apply the user's choice where an individual has several rows at one time."""
    request, ledger = records.request, records.ledger
    at = np.flatnonzero(among & (records.individual >= 0))
    key = pd.Series(records.individual[at] * len(records.censuses) + records.census[at], index=at)
    if not request.time or not (np.diff(key) == 0).any():
        return records
    key = key[key.duplicated(keep=False)]
    content = pd.util.hash_pandas_object(records.frame.loc[key.index], index=False)
    if request.wide:  # Only a copy of the whole row is a copy.
        content = content.groupby(records.row[key.index]).transform("sum")
    copy = pd.DataFrame({"key": key, "content": content}).duplicated().to_numpy()
    dropped = key.index[copy].to_numpy()
    reason = "exact copy of an earlier row"
    ledger.fault("copied-row", reason, records.row[dropped], "Each was used once.")
    ledger.set_aside(reason, records.row[dropped])
    key = key[~copy]
    key = key[key.duplicated(keep=False)]
    clash = key.index.to_numpy()
    if len(clash):
        _report_duplicates(records, key)
        keep = {"last": "last", "drop": False}.get(request.duplicates, "first")
        extra = clash[key.duplicated(keep=keep) & (request.duplicates != "keep")]
        ledger.set_aside("duplicate", records.row[extra])
        dropped = np.append(dropped, extra)
    order = np.arange(len(records.row))
    if request.duplicates == "keep" and len(clash):
        # Rows that share a tag are told apart by what they hold, not by their order in the file.
        shared = np.isin(records.individual, records.individual[clash])
        rank = np.zeros(len(order), np.int64)
        rank[clash] = pd.factorize(content[clash], sort=True)[0]
        if request.wide:
            twins = records.individual * (rank.max() + 1) + rank
            records = replace(records, individual=pd.factorize(twins, sort=True)[0])
            order = np.lexsort((records.census, records.individual))
        else:
            order = np.lexsort((rank, records.census, records.individual, records.site))
            records = replace(records, individual=np.where(shared, -1, records.individual))
    if len(dropped) == len(order):
        text = f"Every row of {ledger.name} is a duplicate. Check id, time and site."
        raise InputError(text, key="id")
    return records.take(order[~np.isin(order, dropped)])


def _report_duplicates(records: CensusRows, key: pd.Series) -> None:
    request, ledger = records.request, records.ledger
    examples = [
        f"{records.name(clash.index[0])} in {records.when(records.census[clash.index[0]])} "
        f"({ledger.unit}s {listing(ledger.lines_of(records.row[clash.index]))})"
        for _, clash in key[key.isin(key.unique()[: 1 if request.wide else 3])].groupby(key)
    ]
    outcome = {
        "error": "Correct them. If tags are reused between plots, give site, or more columns as "
        'id; or choose duplicates="first", "last" or "drop".',
        "keep": "All were kept, as different individuals. If they are not, choose "
        'duplicates="first", "last" or "drop".',
        "drop": "None of them was used.",
    }.get(request.duplicates, f"The {request.duplicates} of each was used.")
    if request.duplicates == "error":
        ledger.fatal["duplicate-id"] = "id"
    ledger.fault(
        "duplicate-id",
        "duplicate id",
        records.row[key.index],
        f"An individual has differing rows at one census, as {'; '.join(examples)}. {outcome}",
        serious=request.duplicates == "keep",
    )
