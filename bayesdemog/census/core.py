"""The census: who was alive at the start of each interval, and what became of them."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayesdemog.arrays import Array
from bayesdemog.census import cells
from bayesdemog.census.audit import Audit, Finding, place
from bayesdemog.errors import InputError, Note, counted, suggest

_STAGE_NAME = re.compile(r"stage|class|state|status", re.IGNORECASE)
_FRAMES = ("transitions", "recruits", "_fates", "_arrivals", "_latest")


@dataclass
class Account:
    """Where a census came from. All of it can be written as JSON.

    Attributes
    ----------
    aliases
        The present name of each of the user's columns that was renamed.
    recorded_at_death
        For each column, how many records of death held a value other than 0, now blanked.
    """

    source: str
    unit: str
    rows_in: int
    rows_used: int
    aliases: dict[str, str]
    recorded_at_death: dict[str, int]


class Census:
    """A census as `read_census` or `read_transitions` gives it.

    Attributes
    ----------
    transitions
        A row per individual alive at the start of an interval: ``survived`` (missing if not
        known), ``time`` and ``site`` where given, and each other column at the start and, as
        ``NAME_next``, at the end.
    recruits
        A row per recruit that arrived at the end of an interval, in its state on arrival.
    notes
        Whatever was assumed, left out or found doubtful.
    """

    def __init__(
        self,
        frames: Mapping[str, pd.DataFrame],
        notes: list[Note],
        account: Account,
        set_aside: list[Finding],
        faults: list[Finding],
    ) -> None:
        self.transitions, self.recruits = frames["transitions"], frames["recruits"]
        self.notes = notes
        # Row for row with the transitions: line, line_next (-1 if none); seen, seen_next (sighted
        # alive); survival (a share if `recent`, a disappearance too recent to judge); lost (death
        # inferred from absence); confirmed (by a living code or a later sighting); newborn; and
        # searched (recruits at the interval's end could have been recorded); and individual, a
        # code (-1 without ids). An individual's rows are in order of time, but not adjacent.
        self._fates = frames["_fates"]
        # Row for row with the recruits: line, and the start of the interval that brought them.
        self._arrivals = frames["_arrivals"]
        # Those alive at the end of each site's last interval.
        self._latest = frames["_latest"]
        self._account, self._set_aside, self._faults = account, set_aside, faults
        self._source = account.source

    def audit(self, *, stage: str | None = None) -> Audit:
        """Account for every row, list all faults, and count individuals by time, site and stage.

        Parameters
        ----------
        stage
            The column to count by; by default one whose name speaks of a stage, class or status.
        """
        return Audit(
            source=self._source,
            unit=self._account.unit,
            rows_in=self._account.rows_in,
            rows_used=self._account.rows_used,
            set_aside=self._set_aside,
            faults=self._faults,
            counts=self._counts(),
            stages=self._stage_counts(stage),
        )

    def _repr_html_(self) -> str:
        from bayesdemog.report.display import html_of

        return html_of(self)

    def __repr__(self) -> str:
        rows, survived = self.transitions, self.transitions["survived"]
        extent = f" at {counted(rows['site'].nunique(), 'site')}" if "site" in rows else ""
        if "time" in rows:
            first, last = rows["time"].min(), rows["time"].max()
            extent += f", starting {first}" + (f" to {last}" if last > first else "")
        return "\n".join(
            [
                f"Census from {self._source}: {counted(len(rows), 'transition')}{extent}",
                f"  {survived.sum():,} survived, {(~survived).sum():,} died, "
                f"{survived.isna().sum():,} unknown; {counted(len(self.recruits), 'recruit')}",
                f"  {self._account.rows_used:,} of {counted(self._account.rows_in, 'row')} used; "
                "audit() accounts for each",
                *(f"  {'!' if note.serious else '-'} {note}" for note in self.notes),
            ]
        )

    def _counts(self) -> pd.DataFrame:
        survived = self.transitions["survived"]
        keys = [key for key in ("site", "time") if key in self.transitions]
        starts = self.transitions[keys].assign(
            individuals=1,
            survived=survived.fillna(False).astype(int),
            died=(~survived).fillna(False).astype(int),
            unknown=survived.isna().astype(int),
            recruits=0,
        )
        arrivals = {"site": self.recruits, "time": self._arrivals}
        recruits = pd.DataFrame({key: arrivals[key][key] for key in keys}, self.recruits.index)
        both = pd.concat([starts, recruits.assign(recruits=1)], ignore_index=True)
        return both.groupby(keys or (lambda _: "all"), dropna=False).sum().astype(int)

    def _stage_counts(self, stage: str | None) -> pd.DataFrame | None:
        rows = self.transitions
        if stage is None:
            named = [c for c in rows if _STAGE_NAME.search(c) and not c.endswith("_next")]
            named.sort(key=lambda column: "stage" not in column.lower())
            stage = next((column for column in named if 0 < rows[column].nunique() <= 50), None)
            if stage is None:
                return None
        column = self._required(stage, rows)
        stages = cells.as_text(rows[column]).fillna("(blank)").rename(column)
        times = rows["time"] if "time" in rows else pd.Series("all", rows.index, name="time")
        return pd.crosstab(times, stages)

    def _column(self, name: str) -> str | None:
        """The column of the transitions that a user's name means, if any."""
        aliases = self._account.aliases
        found = cells.resolve(name, dict.fromkeys([*self.transitions.columns, *aliases]))
        return None if found is None else aliases.get(found, found)

    def _required(self, name: str, frame: pd.DataFrame) -> str:
        column = self._column(name)
        if column is None or column not in frame:
            hint = suggest(name, frame.columns, what="columns")
            raise InputError(f'{self._source} has no column "{name}". {hint}')
        return column

    def _numbers(self, column: str, *, recruits: bool = False) -> Array:
        """A column of the transitions or recruits as floats, with NaN for a blank."""
        frame = self.recruits if recruits else self.transitions
        column = self._required(column, frame)
        numbers, stray = cells.as_numbers(frame[column])
        stray = stray | np.isinf(numbers)
        if not stray.any():
            return numbers.copy()
        end = "line_next" if column.endswith("_next") and not recruits else "line"
        lines = np.unique((self._arrivals if recruits else self._fates)[end][stray])
        values = frame[column][stray].unique()
        remedy = (
            'If the comma marks decimals give decimal=",", and if thousands, decimal=".".'
            if re.fullmatch(r"-?\d+,\d{3}", str(values[0]))
            else "Write plain numbers without units, or list it under missing if it means a blank."
        )
        raise InputError(
            f'{self._source}, {place(self._account.unit, lines)}, column "{column}": '
            f"{cells.quoted(values)} cannot be used as a number. {remedy}"
        )

    def _to_tables(self) -> tuple[dict[str, pd.DataFrame], dict[str, Any]]:
        """Frames that Parquet can hold, and the rest in a form that JSON can."""
        tables = {name.lstrip("_"): getattr(self, name) for name in _FRAMES}
        findings = [*self._set_aside, *self._faults]
        lines = np.concatenate([np.zeros(0, np.int64), *(finding.lines for finding in findings)])
        tables["findings"] = pd.DataFrame({"line": lines})
        return tables, {
            "account": asdict(self._account),
            "notes": [[str(note), bool(note.serious)] for note in self.notes],
            "findings": [[f.reason, len(f.lines), f.detail] for f in findings],
            "set_aside": len(self._set_aside),
        }

    @classmethod
    def _from_tables(cls, tables: Mapping[str, pd.DataFrame], meta: Mapping[str, Any]) -> Census:
        """The inverse of `_to_tables`."""
        ends = np.cumsum([count for _, count, _ in meta["findings"]], dtype=int)
        lines = np.split(tables["findings"]["line"].to_numpy(), ends)
        findings = [
            Finding(reason, own, detail)
            for (reason, _, detail), own in zip(meta["findings"], lines, strict=False)
        ]
        return cls(
            {name: tables[name.lstrip("_")] for name in _FRAMES},
            [Note(text, serious=serious) for text, serious in meta["notes"]],
            Account(**meta["account"]),
            findings[: meta["set_aside"]],
            findings[meta["set_aside"] :],
        )
