"""The rows of a census, each with its individual, site and census, in order."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bayesdemog.census.audit import Ledger
from bayesdemog.census.request import Request
from bayesdemog.census.rows.frequencies import checked_frequencies, repeated, tag_copies
from bayesdemog.census.rows.preparation import prepare, scope
from bayesdemog.census.rows.tags import joined_sites, number_sites, number_tags, tidy_tags
from bayesdemog.census.rows.times import Times, integer_times, read_times, season_shares
from bayesdemog.core.arguments import within
from bayesdemog.core.arrays import Array, Flags
from bayesdemog.core.errors import InputError
from bayesdemog.tables import limits
from bayesdemog.tables.expressions import Scope
from bayesdemog.tables.syntax import codes_in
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
    individual: Integers
    site: Integers
    census: Integers
    length: Array | None
    censuses: Array
    sites: pd.Series
    request: Request
    ledger: Ledger
    from_blanks: dict[str, Flags]

    @property
    def weight(self) -> Integers:
        """The individuals that each record stands for."""
        column = self.request.each
        return self.frame[column].to_numpy() if column else np.ones(len(self.row), np.int64)

    def count(self, records: Flags | Integers) -> int:
        """The individuals among some records."""
        return int(self.weight[records].sum())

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
            tested = self.columns(*(name for name, _ in codes_in(self.request.trees[what])))
            values = [self.frame[column].dropna().unique() for column in tested[:1]]
            found = "".join(
                f' Column "{tested[0]}" has {quoted(own, most=10) or "only blanks"}.'
                for own in values
            )
            serious = what == "dead" and any(len(own) > 1 for own in values)
            text = f"No row meets the condition for {what}.{found}"
            self.ledger.note("condition-unmet", text, serious=serious)
        return picked

    def columns(self, *names: str) -> list[str]:
        """The frame's own names for some that the user gave."""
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
        return _filled(self.frame[columns], self.from_blanks)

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
    placed = _filled(frame, from_blanks)
    ledger.set_aside("blank", rows[~placed])
    if request.weights:
        frequencies = checked_frequencies(frame[request.weights], rows, placed, ledger)
        ledger.set_aside("a frequency of 0", rows[frequencies == 0])
        at, each = repeated(frequencies)
        frame, rows, placed = frame.take(at).reset_index(drop=True), rows[at], placed[at]
        tag_copies(frame, at, frequencies[at], request, ledger)
        from_blanks = {name: own[at] for name, own in from_blanks.items()}
        if each.max() > 1:
            request.each = f"{request.weights} (this record)"
            frame[request.each] = each

    def require(key: str, columns: list[str], absent: Flags) -> None:
        if (absent & placed).sum() > placed.sum() / 2:
            ledger.fatal[f"no-{key}"] = key
        reason = f"no {key} in column {quoted(columns)}"
        remedy = "Such rows cannot be used; fill that in on every row."
        ledger.fault(f"no-{key}", reason, rows[absent & placed], remedy, serious=True)
        ledger.set_aside(reason, rows[absent])
        placed[absent] = False

    site, sites = np.zeros(len(frame), np.int64), pd.Series([""])
    if request.site:
        site, sites = number_sites(frame[request.site])
        if not request.after:
            require("site", request.sites, site < 0)
        elif (site < 0).any():
            reason = f"no site in column {quoted(request.sites)}"
            detail = f'They are kept, as the site "{_NO_SITE}".'
            ledger.fault("blank-site", reason, rows[placed & (site < 0)], detail)
            site, sites = np.where(site < 0, len(sites), site), pd.Series([*sites, _NO_SITE])
        frame[request.site] = categories(sites, site)
    key, tagged = _individual_keys(frame, site, request)
    individual = np.where(tagged, key, -1)
    if not request.after:
        require("id", request.ids, individual < 0)
    times = Times(np.zeros(len(frame)))
    if request.time:
        written = frame[request.time]
        times = read_times(written, individual if request.ids else None, request.time)
        ledger.notes += times.notes
        unread = np.isnan(times.census) & written.notna().to_numpy() & placed
        ledger.fatal["unreadable-time"] = "time"
        ledger.fault(
            "unreadable-time",
            f'no readable time in column "{request.time}"',
            rows[unread],
            f"Write years, census numbers or dates in place of {quoted(written[unread].unique())}, "
            "or map them to numbers with codes.",
        )
        placed &= ~unread
        require("time", [request.time], np.isnan(times.census))
        for column, names in request.seasons.items():
            share = season_shares(frame[column], names)
            ledger.fatal["unknown-season"] = "seasons"
            ledger.fault(
                "unknown-season",
                f'no season in column "{column}"',
                rows[placed & np.isnan(share)],
                f"Write one of {quoted(names)}, or add the others to seasons.",
            )
            placed &= ~np.isnan(share)
            times.census = np.floor(times.census) + share
    if not placed.any():
        ledger.refuse_if_fatal()
        raise InputError(f"{ledger.name} has nothing but blanks.")
    census, censuses = pd.factorize(np.where(placed, times.census, np.nan), sort=True)
    remedy = "Check that time names the column of censuses."
    pairs = len(censuses) * len(sites)
    with within("time"):
        limits.refuse_beyond(limits.CENSUSES, len(censuses), "censuses", ledger.name, remedy)
        limits.refuse_beyond(limits.ROWS, pairs, "pairs of site and census", ledger.name, remedy)
    if request.time:
        frame[request.time] = integer_times(censuses, censuses)[census]
    at = np.flatnonzero(placed)
    at = at[stable_order((key * len(censuses) + census)[at])]
    records = CensusRows(
        frame,
        rows,
        individual,
        site,
        census,
        times.length,
        censuses,
        sites,
        request,
        ledger,
        from_blanks,
    ).take(at)
    new = np.diff(records.individual, prepend=-1) != 0
    records.individual = np.where(records.individual < 0, -1, np.cumsum(new) - 1)
    return records


def _filled(frame: pd.DataFrame, from_blanks: dict[str, Flags]) -> Flags:
    filled = np.zeros(len(frame), bool)
    for name, column in frame.items():
        if filled.all():
            break
        filled |= column.notna().to_numpy() & ~from_blanks.get(name, np.False_)
    return filled


def _individual_keys(
    frame: pd.DataFrame, site: Integers, request: Request
) -> tuple[Integers, Flags]:
    """Keys that sort by site and id, and which rows have an id. Ids become text in the frame."""
    key, tagged = site, np.zeros(len(frame), bool)
    for column in request.ids:
        frame[column] = tidy_tags(frame[column])
        places = number_tags(frame[column])
        key = key * (places.max() + 2) + places + 1
        key = rank(key) if len(request.ids) > 1 else key  # or it could overflow
        if column not in request.sites or set(request.ids) <= set(request.sites):
            tagged |= places >= 0
    return key, tagged
