"""The account of a census: its searches, what became of every row, and what looks wrong."""

import textwrap
from collections.abc import Sequence
from dataclasses import dataclass, field
from enum import IntEnum
from typing import Any

import numpy as np
import pandas as pd

from bayesdemog.core.errors import InputError, counted, warn_serious
from bayesdemog.core.writing import Printable
from bayesdemog.tables.files import Table
from bayesdemog.tables.values import Integers, place

KINDS = ("live", "recoveries", "live-dead", "known-fate")  # of encounter histories
# Rows that are set aside for these reasons go as the user asked, and so need no note.
NOT_PICKED, NOT_SEEN = "not picked by where", "not seen"
RELEASE_COLUMNS = {
    "outcome": "The `Outcome` of the sighting that starts the interval.",
    "until": "The position, among the times of `Searches`, at which that outcome was settled.",
    "schedule": "Which of the schedules of `Searches` the individual was looked for on.",
}


class Outcome(IntEnum):
    """What was next heard of an individual."""

    NOTHING = 0
    ALIVE = 1
    DEAD = 2


@dataclass
class Searches:
    """The design of a study that follows individuals. All of it can be written as JSON.

    Attributes
    ----------
    kind
        One of `KINDS`, or ``"census"``.
    times
        Of every occasion.
    schedules
        For each site, or each set of individuals that were looked for together, the positions of
        the occasions with a search for the living.
    step
        The length of one step in the units of ``times``. None leaves it to the life cycle.
    unchecked
        For each schedule of histories, the positions of the occasions that end an interval in which
        nobody looked for the dead.
    """

    kind: str
    times: list[float]
    schedules: list[list[int]]
    step: float | None
    unchecked: list[list[int]] = field(default_factory=list)


@dataclass
class Finding:
    """Some lines of a file, and what is the matter with them."""

    reason: str
    lines: Integers
    detail: str = ""
    code: str = ""

    def describe(self, unit: str, *, most: int = 8) -> str:
        """One sentence or two."""
        rows = counted(len(self.lines), "row")
        return f"{self.reason}: {rows} ({place(unit, self.lines, most)}). {self.detail}".strip()


@dataclass
class Account:
    """Where a census came from. All of it can be written as JSON.

    Attributes
    ----------
    aliases
        The present name of each of the user's columns that was renamed.
    recorded_at_death
        For each column, how many records of death held a value other than 0, now blanked.
    searches
        When individuals were looked for; None if they were not followed from census to census.
    seasons
        With several censuses a year, the column that names them, and its values in order.
    weights
        The column that says how many individuals each row stands for, unless it is always one.
    years
        The length of a step, where the times show it.
    """

    source: str
    unit: str
    rows_in: int
    rows_used: int
    aliases: dict[str, str] = field(default_factory=dict)
    recorded_at_death: dict[str, int] = field(default_factory=dict)
    searches: Searches | None = None
    seasons: dict[str, list[str]] = field(default_factory=dict)
    weights: str | None = None
    years: float | None = None

    def __post_init__(self) -> None:
        if isinstance(self.searches, dict):  # as it is saved
            self.searches = Searches(**self.searches)

    @property
    def season_names(self) -> list[str]:
        """The seasons in calendar order; none for a census without them."""
        return [name for names in self.seasons.values() for name in names]


@dataclass
class Detail:
    """What the package needs to know of a census beyond its two public tables.

    Attributes
    ----------
    fates
        Row for row with the transitions, the columns of `core.FATE_COLUMNS` and, where there were
        searches, of `RELEASE_COLUMNS`. An individual's rows are in order of time, but not adjacent.
    arrivals
        Row for row with the recruits: ``line``, and the ``time`` at which their interval began.
    latest
        Those alive at the end of each site's last interval.
    """

    fates: pd.DataFrame
    arrivals: pd.DataFrame
    latest: pd.DataFrame
    account: Account
    set_aside: list[Finding]
    faults: list[Finding]


class Ledger(Table):
    """A table while it is read, with what becomes of each of its rows."""

    def __init__(self, table: Table) -> None:
        super().__init__(**vars(table))
        self.faults: list[Finding] = []
        self.fatal: dict[str, str] = {}  # codes of the faults to refuse, and the key to blame
        self.used = np.zeros(len(self.lines), bool)
        self._aside: list[tuple[str, Integers]] = []

    def lines_of(self, rows: Integers) -> Integers:
        """The lines of some rows of the table, in order and without repeats."""
        return self.lines[np.bincount(rows, minlength=len(self.lines)) > 0]

    def set_aside(self, reason: str, rows: Integers) -> None:
        """Give the reason for any of these rows that end up unused and have no earlier reason."""
        self._aside.append((reason, rows))

    def fault(
        self, code: str, reason: str, rows: Integers, detail: str, *, serious: bool = False
    ) -> None:
        """Record what is probably a mistake in the file, if there are any such rows."""
        if len(rows):
            self.faults.append(Finding(reason, self.lines_of(rows), detail, code))
            self.remark(code, reason, rows, detail, serious=serious)

    def remark(
        self, code: str, reason: str, rows: Integers, detail: str, *, serious: bool = False
    ) -> None:
        """Note how some rows were read, if there are any. A sound file may have such rows."""
        if len(rows):
            text = Finding(reason, self.lines_of(rows), detail).describe(self.unit)
            self.note(code, text[0].upper() + text[1:], serious=serious)

    def refuse_if_fatal(self) -> None:
        """Raise, with every fault found, if any of them stops the table from being used."""
        if fatal := [fault for fault in self.faults if fault.code in self.fatal]:
            text = [f"{self.name} cannot be used as it is.", *_bullets(fatal, self.unit)]
            if others := [fault for fault in self.faults if fault.code not in self.fatal]:
                text += ["Also check:", *_bullets(others, self.unit)]
            raise InputError("\n".join(text), key=self.fatal[fatal[0].code])

    def close(self) -> list[Finding]:
        """The rows set aside, each under one reason."""
        settled = self.used.copy()
        by_reason = {f"not data, but {kind}": lines for kind, lines in self.skipped.items()}
        for reason, rows in self._aside:
            if len(rows := rows[~settled[rows]]):
                settled[rows] = True
                by_reason[reason] = np.union1d(by_reason.get(reason, rows[:0]), self.lines_of(rows))
        return [Finding(reason, lines) for reason, lines in by_reason.items()]

    def detail(
        self, fates: pd.DataFrame, arrivals: pd.DataFrame, latest: pd.DataFrame, **account: Any
    ) -> Detail:
        """End the reading, and warn of what is serious. ``account`` has the rest of `Account`."""
        set_aside = self.close()
        if unasked := [found for found in set_aside if found.reason not in (NOT_PICKED, NOT_SEEN)]:
            reasons = "; ".join(f"{len(found.lines):,} {found.reason}" for found in unasked)
            text = f"Rows of {self.name} set aside: {reasons}. The audit has their {self.unit}s."
            self.note("rows-set-aside", text)
        warn_serious(self.notes)
        rows_in = len(self.lines) + sum(map(len, self.skipped.values()))
        whole = Account(self.name, self.unit, rows_in, int(self.used.sum()), **account)
        return Detail(fates, arrivals, latest, whole, set_aside, self.faults)


def _bullets(findings: Sequence[Finding], unit: str) -> list[str]:
    return [
        textwrap.fill(f.describe(unit, most=20), 100, initial_indent="  ", subsequent_indent="    ")
        for f in findings
    ]


def _as_frame(findings: Sequence[Finding]) -> pd.DataFrame:
    return pd.DataFrame(
        [(f.reason, len(f.lines), f.lines.tolist(), f.detail) for f in findings],
        columns=["reason", "rows", "lines", "detail"],
    ).astype({"rows": int})


class Audit(Printable):
    """What became of every row of a census. Print it, or use its tables.

    Attributes
    ----------
    rows_in, rows_used
        ``rows_in`` is ``rows_used`` plus the rows set aside. Wholly blank lines are not rows.
    set_aside
        The rows not used, each under one ``reason``, with their number (``rows``) and ``lines``.
    faults
        Probable mistakes, whether the rows were used or not, with a ``detail`` of what to do.
    counts
        Individuals at the start of each interval, by site and time, with their fates and the
        recruits that arrived at its end.
    stages
        Individuals at the start of each interval by stage, or None if no column holds stages.
    """

    def __init__(self, detail: Detail, counts: pd.DataFrame, stages: pd.DataFrame | None) -> None:
        self._detail, self.counts, self.stages = detail, counts, stages
        self.source, self.unit = detail.account.source, detail.account.unit
        self.rows_in, self.rows_used = detail.account.rows_in, detail.account.rows_used
        self.set_aside = _as_frame(detail.set_aside).drop(columns="detail")
        self.faults = _as_frame(detail.faults)

    def __repr__(self) -> str:
        aside, faults = self._detail.set_aside, self._detail.faults
        text = [
            f"{self.source}: {counted(self.rows_in, 'row')} in = {self.rows_used:,} used + "
            f"{self.set_aside['rows'].sum():,} set aside",
            *(["", "Set aside", *_bullets(aside, self.unit)] if aside else []),
            *("", "Faults" if faults else "No faults found in the census."),
            *_bullets(faults, self.unit),
        ]
        tables = {"Intervals, by their start": self.counts}
        if self.counts.index.nlevels == 2:
            tables = {f"By {by}": self.counts.groupby(level=by).sum() for by in ("time", "site")}
        if self.stages is not None:
            tables["Stages at the start"] = self.stages
        for title, table in tables.items():
            text += ["", title, textwrap.indent(table.to_string(max_rows=60, max_cols=20), "  ")]
        if (searches := self._detail.account.searches) and searches.kind == "live":
            text += ["", 'Under "died" are all that were never seen again, though some may live.']
        return "\n".join(text)
