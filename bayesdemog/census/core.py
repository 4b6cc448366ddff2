"""The census: who was alive at the start of each interval, and what became of them."""

from __future__ import annotations

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from bayesdemog.census.audit import RELEASE_COLUMNS, Account, Audit, Detail
from bayesdemog.core.arguments import within
from bayesdemog.core.arrays import Array
from bayesdemog.core.blocks import (
    Block,
    Table,
    Text,
    count_table,
    note_blocks,
    note_lines,
    notebook_html,
)
from bayesdemog.core.errors import InputError, Note, counted, suggest
from bayesdemog.core.writing import Printable
from bayesdemog.tables.grid import refuse_errors
from bayesdemog.tables.values import as_numbers, as_text, not_numbers, place, resolve

__all__ = ["FATE_COLUMNS", "Account", "Census", "Detail", "labels_of", "stands_for", "with_latest"]
_STAGE_NAME = re.compile(r"stage|class|state|status", re.IGNORECASE)
FATE_COLUMNS = {
    "line": "The line of the file for the start of the interval, or for the last sighting.",
    "line_next": "The line for its end; -1 if there is none.",
    "seen": "The individual was sighted alive at the start.",
    "seen_next": "The same at the end.",
    "survival": "1, 0 or NaN; a share if `recent`.",
    "recent": "It disappeared too recently to judge.",
    "lost": "Its death is inferred from its absence.",
    "confirmed": "A living code or a later sighting shows that it survived.",
    "newborn": "It was a recruit at the start.",
    "searched": "Recruits at the end of the interval could have been recorded.",
    "individual": "Its code; -1 without ids.",
}


def census_blocks(census: Census) -> list[Block]:
    """The account of every row, and the fates by time and site."""
    audit = census.audit()
    blocks: list[Block] = [
        Text(
            f"Of {counted(audit.rows_in, 'row')} in {audit.source}, "
            f"{audit.rows_used:,} are used and {audit.rows_in - audit.rows_used:,} set aside."
        )
    ]
    for caption, found in (("Rows set aside", audit.set_aside), ("Rows to check", audit.faults)):
        rows = [
            [f.reason, place(audit.unit, f.lines, 4), f"{f.rows:,}"] for f in found.itertuples()
        ]
        if rows:
            blocks.append(Table(caption, ["reason", "where", "rows"], rows, labels=2))
    for level in audit.counts.index.names[::-1]:
        by = {"time": " by the start of the interval", "site": " by site"}.get(level, "")
        totals = audit.counts.groupby(level=level).sum() if level else audit.counts
        blocks.append(count_table(f"Fates{by}", totals, folded=level == "site"))
    return blocks


class Census(Printable):
    """A census as `read_census`, `read_transitions` or `read_histories` gives it.

    Attributes
    ----------
    transitions
        A row per individual alive at the start of an interval: ``survived`` (missing if not
        known), ``time`` and ``site`` where given, and each other column at the start and, as
        ``NAME_next``, at the end.
    recruits
        A row per recruit that arrived at the end of an interval, in its state on arrival. After a
        very large frequency table, a row of either may stand for several `individuals`.
    notes
        Whatever was assumed, left out or found doubtful.
    """

    def __init__(
        self, transitions: pd.DataFrame, recruits: pd.DataFrame, notes: list[Note], detail: Detail
    ) -> None:
        assert set(detail.fates) - set(RELEASE_COLUMNS) == set(FATE_COLUMNS)
        self.transitions, self.recruits, self.notes = transitions, recruits, notes
        self.detail, self.source = detail, detail.account.source

    def audit(self, *, stage: str | None = None) -> Audit:
        """Account for every row, list all faults, and count individuals by time, site and stage.

        Parameters
        ----------
        stage
            The column to count by; by default one whose name mentions a stage, class or status.

        Returns
        -------
        Audit
            Print it, or use its tables.
        """
        return Audit(self.detail, self._counts(), self._stage_counts(stage))

    def individuals(self, *, rows: pd.DataFrame | None = None) -> pd.Series:
        """How many individuals each row stands for, which is 1 but for very large ``weights``.

        Parameters
        ----------
        rows
            The ``recruits``, or some of the ``transitions``; by default all of those.

        Returns
        -------
        Whole numbers, with the index of the rows.
        """
        rows, column = self.transitions if rows is None else rows, self.detail.account.weights
        return rows[column].astype(np.int64) if column else pd.Series(1, rows.index, np.int64)

    def _repr_html_(self) -> str:
        return notebook_html([*census_blocks(self), *note_blocks(self.notes)])

    def __repr__(self) -> str:
        rows, survived = self.transitions, self.transitions["survived"]
        account, each = self.detail.account, self.individuals()
        recruits = counted(self.individuals(rows=self.recruits).sum(), "recruit")
        extent = f" at {counted(rows['site'].nunique(), 'site')}" if "site" in rows else ""
        if "time" in rows:
            first, last = rows["time"].min(), rows["time"].max()
            extent += f", starting {first}" + (f" to {last}" if last > first else "")
        kind = account.searches and account.searches.kind
        died = "died" if kind in (None, "census", "known-fate") else "died or were not seen again"
        return "\n".join(
            [
                f"Census from {self.source}: {counted(each.sum(), 'transition')}{extent}",
                f"  {each[survived].sum():,} survived, {each[~survived].sum():,} {died}, "
                f"{each[survived.isna()].sum():,} unknown; {recruits}",
                f"  {account.rows_used:,} of {counted(account.rows_in, 'row')} used; "
                "audit() accounts for each",
                *note_lines(self.notes, "census.notes"),
            ]
        )

    def _counts(self) -> pd.DataFrame:
        survived, each = self.transitions["survived"], self.individuals()
        keys = [key for key in ("site", "time") if key in self.transitions]
        starts = self.transitions[keys].assign(
            individuals=each,
            survived=each * survived.fillna(False),
            died=each * (~survived).fillna(False),
            unknown=each * survived.isna(),
            recruits=0,
        )
        arrivals = {"site": self.recruits, "time": self.detail.arrivals}
        recruits = pd.DataFrame({key: arrivals[key][key] for key in keys}, self.recruits.index)
        recruits = recruits.assign(recruits=self.individuals(rows=self.recruits))
        both = pd.concat([starts, recruits], ignore_index=True)
        return both.groupby(keys or (lambda _: "all"), dropna=False).sum().astype(int)

    def _stage_counts(self, stage: str | None) -> pd.DataFrame | None:
        rows = self.transitions
        if stage is None:
            named = [c for c in rows if _STAGE_NAME.search(c) and not c.endswith("_next")]
            named.sort(key=lambda column: "stage" not in column.lower())
            stage = next((column for column in named if 0 < rows[column].nunique() <= 50), None)
            if stage is None:
                return None
        with within("stage"):
            column = self._required(stage, rows)
        stages = as_text(rows[column]).fillna("(blank)").rename(column)
        times = rows["time"] if "time" in rows else pd.Series("all", rows.index, name="time")
        return self.individuals().groupby([times, stages]).sum().unstack(fill_value=0)

    def find_column(self, name: str) -> str | None:
        """The column of the transitions that a user's name means, if any."""
        aliases = self.detail.account.aliases
        found = resolve(name, dict.fromkeys([*self.transitions.columns, *aliases]))
        return None if found is None else aliases.get(found, found)

    def _required(self, name: str, frame: pd.DataFrame) -> str:
        column = self.find_column(name)
        if column is None or column not in frame:
            hint = suggest(name, frame.columns, what="columns")
            raise InputError(f'{self.source} has no column "{name}". {hint}')
        return column

    def numbers(self, column: str, *, recruits: bool = False) -> Array:
        """A column of the transitions or recruits as floats, with NaN for a blank."""
        frame = self.recruits if recruits else self.transitions
        column = self._required(column, frame)
        numbers, stray = as_numbers(frame[column])
        refuse_errors(self.transitions.get(column, frame[column]), self.notes)
        stray = stray | np.isinf(numbers)
        if not stray.any():
            return numbers.copy()
        end = "line_next" if column.endswith("_next") and not recruits else "line"
        lines = np.unique((self.detail.arrivals if recruits else self.detail.fates)[end][stray])
        where = f'{self.source}, {place(self.detail.account.unit, lines)}, column "{column}"'
        raise InputError(f"{where}: {not_numbers(frame[column][stray].unique())}")


def stands_for(census: Census, name: str, key: str) -> bool:
    """Whether a column is the census's ``"time"`` or ``"site"`` under another name."""
    rows = census.transitions
    return key in rows and bool(rows[census.find_column(name)].equals(rows[key]))


def column_hint(census: Census, name: object) -> str:
    """The columns that a user may have meant by a name that the census lacks."""
    return suggest(name, (c for c in census.transitions if not c.endswith("_next")), what="columns")


def labels_of(census: Census, dim: str) -> pd.Series:
    """Each interval's label along a dimension of a fit. With seasons, a time is a calendar year."""
    column = census.find_column(dim)
    labels = census.transitions[column]
    return (labels + 1e-6) // 1 if column == "time" and census.detail.account.seasons else labels


def with_latest(census: Census, rows: pd.Series) -> Census:
    """The census with only some ``rows`` in its last count."""
    detail = replace(census.detail, latest=census.detail.latest[rows].reset_index(drop=True))
    return Census(census.transitions, census.recruits, census.notes, detail)
