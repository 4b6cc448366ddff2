"""The rows of a census, each with its individual, site and census, in order."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from bayesdemog.census.audit import Ledger
from bayesdemog.census.rows.request import Request
from bayesdemog.core.arguments import Name
from bayesdemog.core.arrays import Array, Flags
from bayesdemog.core.errors import InputError, listing
from bayesdemog.tables.expressions import Scope, codes_in
from bayesdemog.tables.values import (
    Integers,
    label,
    quoted,
    resolve,
)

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
        self, what: Name, frame: pd.DataFrame | None = None, at: Integers | None = None
    ) -> Scope:
        """The scope of the user's expressions, on all records or on a frame made from those ``at``.

        In it, time, site and NAME_next are columns too.
        """
        frame, ledger = self.frame if frame is None else frame, self.ledger
        rows = self.row if at is None else self.row[at]
        extra = {
            alias: frame[column]
            for alias, column in self.request.aliases.items()
            if column in frame and resolve(alias, frame.columns) is None
        }
        excused = self.request.words("dead", "unseen", "unknown")
        return Scope(frame.assign(**extra), what, lambda mask: ledger.place(rows[mask]), excused)

    def pick(self, what: str) -> Flags:
        """The records that meet one of the user's conditions; none if it was not given."""
        condition = self.request.conditions.get(what)
        if condition is None:
            return np.zeros(len(self.row), bool)
        picked = self.scope(what).select(condition)
        if not picked.any():
            found, serious = "", False
            coded = self.columns(*(name for name, _ in codes_in(self.request.trees[what])))
            for column in coded[:1]:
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
                empty = self.from_blanks.get(name, np.False_)
                filled |= self.frame[name].notna().to_numpy() & ~empty
        return filled

    def warn(self, code: str, reason: str, at: Integers | Flags, detail: str) -> None:
        """Record a fault that could change the result, if any records are ``at`` it."""
        self.ledger.fault(code, reason, self.row[at], detail, serious=True)

    def name(self, at: int) -> str:
        """Words for an individual."""
        tag = "/".join(str(self.frame[column].iloc[at]) for column in self.request.ids)
        site = f" at site {self.sites[self.site[at]]}" if self.request.site else ""
        return f'"{tag}"{site}'

    def when(self, census: int | np.integer) -> str:
        """Words for a census."""
        return label(self.censuses[census])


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
        'id; or choose duplicates="first", "last" or "drop". Is it a table of captures? Read it '
        "with read_histories.",
        "keep": "All were kept, as different individuals. If they are not, choose "
        'duplicates="first", "last" or "drop".',
        "drop": "None of them was used.",
    }.get(request.duplicates, f"The {request.duplicates} of each was used.")
    if request.duplicates == "error":
        ledger.fatal["duplicate-id"] = "id"
    detail = f"An individual has differing rows at one census, as {'; '.join(examples)}. {outcome}"
    kept = request.duplicates == "keep"
    ledger.fault("duplicate-id", "duplicate id", records.row[key.index], detail, serious=kept)
