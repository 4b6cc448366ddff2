"""What both layouts share once they have their intervals: ``where``, recruits, and the Census."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayesdemog.census.audit import NOT_PICKED, RELEASE_COLUMNS, Searches
from bayesdemog.census.checks import design, measurements
from bayesdemog.census.core import FATE_COLUMNS, Census
from bayesdemog.census.rows import roles
from bayesdemog.census.rows.keys import integer_times, is_step, usual_step, years_in
from bayesdemog.census.rows.records import CensusRows
from bayesdemog.core.arrays import Array, Flags
from bayesdemog.core.errors import InputError, counted
from bayesdemog.tables.expressions import codes_in
from bayesdemog.tables.values import Integers, as_text, distinct, quoted, retype


@dataclass
class Recruits:
    """Recruits by site and time: their ``records``, and the ``census`` before they came."""

    records: Integers
    census: Integers

    def __getitem__(self, kept: Flags) -> Recruits:
        return Recruits(self.records[kept], self.census[kept])

    def picked(self, records: CensusRows, begun: Integers, everyone: Flags) -> Recruits:
        """Those that ``where`` picks, given the picked intervals ``begun`` by site and census."""
        kept = in_picked_groups(records, self.records, self.census, begun, everyone)
        records.ledger.set_aside(NOT_PICKED, records.row[self.records[~kept]])
        return self[kept]

    def counted(self, records: CensusRows, unsearched: Flags) -> Recruits:
        """Those that count, which they do not in intervals that are ``unsearched``."""
        left = unsearched[records.site[self.records], self.census]
        reason = "a recruit beside an incomplete census"
        records.ledger.set_aside(reason, records.row[self.records[left]])
        records.ledger.used[records.row[self.records[~left]]] = True
        return self[~left]


def find_step(records: CensusRows, lengths: Array) -> float:
    """The length of one step, with a note if it is neither a unit of time nor known in years."""
    request = records.request
    step = usual_step(lengths, request.interval)
    plain = is_step(np.ones(1), step)[0] or years_in(step, records.censuses)
    if request.time and not request.seasons and not plain:
        text = f'One step is {step:.3g} in column "{request.time}".'
        records.ledger.note("step-unit", f"{text} The life cycle's step says how many years.")
    return step


def take(frame: pd.DataFrame, at: Integers) -> pd.DataFrame:
    """Rows by position, and a blank row for each -1."""
    columns = {name: column.array.take(at, allow_fill=True) for name, column in frame.items()}
    return pd.DataFrame(columns, index=pd.RangeIndex(len(at)), copy=False)


def pick_starts(records: CensusRows, starts: pd.DataFrame, at: Integers) -> Flags:
    """Which starting rows ``where`` picks. ``at`` has the record behind each."""
    where = records.request.conditions.get("where")
    if where is None:
        return np.ones(len(starts), bool)
    scope = records.scope("where", starts, at)
    picked = scope.select(where)
    _check_where(records, picked)
    for column in records.tested("where"):
        blank = starts[column].isna().to_numpy() & ~picked
        if blank.any() and (lost := (blank & scope.allows(where, [column])).sum()):
            records.ledger.note(
                "where-blank",
                f'where left out {counted(lost, "row")} with no value in column "{column}". To '
                f'keep them, add "or blank({column})".',
            )
    return picked


def _check_where(records: CensusRows, picked: Flags) -> None:
    """Tell of a ``where`` that leaves nothing out, or that tests for a value which no row has."""
    scope, said = records.scope("where"), []
    for name, codes in codes_in(records.request.trees["where"]):
        if absent := [c for c in codes if c is not None and not scope.has(name, c)]:
            said.append(f'No row has {quoted(absent)} in column "{name}".')
    if idle := bool(len(picked) and picked.all()):
        said.insert(0, "where leaves nothing out, since every interval's starting row meets it.")
    if said:
        text = " ".join([*said, "Correct where, if that was not meant."])
        records.ledger.note("where-idle" if idle else "where-unmet", text, serious=idle)


def in_picked_groups(
    records: CensusRows, at: Integers, start: Integers, begun: Integers, recruits: Flags
) -> Flags:
    """Which individuals at the end of an interval belong to a time and group that ``where`` picks.

    Tests of size or stage apply only at the start, so a selection by size keeps the recruits.
    """
    request = records.request
    if "where" not in request.conditions:
        return np.ones(len(at), bool)
    frame = records.frame.take(at)
    if request.time:
        frame[request.time] = records.censuses[start]
    tested = records.tested("where")
    yearly = [c for c in tested if len(records.censuses) > 1 and roles.describes_census(records, c)]
    states = [c for c in tested if c in yearly or not roles.is_label(records, c, recruits)]
    traits = [c for c in states if c not in yearly and c not in request.keys]
    if recruits.any() and traits:
        text = (
            f"where picks individuals by {quoted(traits)}, but their recruits cannot be told from "
            "the others', so all are kept. If it leaves out parents, recruitment comes out too "
            "high."
        )
        if not {"where-idle", "where-keeps-recruits"} & {n.code for n in records.ledger.notes}:
            records.ledger.note("where-keeps-recruits", text, serious=True)
    states += [f"{name}_next" for name in request.after]
    allowed = records.scope("where", frame, at).allows(request.conditions["where"], states)
    return allowed & (begun[records.site[at], start] > 0) if yearly else allowed


def _new_names(records: CensusRows, made: Iterable[str]) -> dict[str, str]:
    """New names for the user's columns that have the name of one of ours."""
    request = records.request
    ours = {"survived", *made}
    ours |= {"time"} - {request.time} | ({"site"} - {request.site} if request.site else set())
    renamed: dict[str, str] = {}
    for name in records.frame.columns.difference(list(request.after.values()), sort=False):
        if name in ours:
            new = f"{name}_recorded"
            while new in records.frame or f"{new}_next" in records.frame:
                new += "_"
            renamed[name] = new
    if renamed:
        records.ledger.note(
            "renamed-column",
            f"Column {quoted(renamed)} is called {quoted(renamed.values())} in the transitions, "
            "which have their own of that name.",
        )
    return renamed


def assemble(
    records: CensusRows,
    intervals: pd.DataFrame,
    recruits: Recruits,
    *,
    starts: pd.DataFrame,
    ends: pd.DataFrame,
    newborns: pd.DataFrame,
    latest: pd.DataFrame,
    deaths: Integers,
    measures: dict[str, str],
    step: float,
    searches: Searches | None = None,
) -> Census:
    """Check the fates, and make the Census.

    Parameters
    ----------
    intervals
        The columns of `FATE_COLUMNS`, with records in place of lines and individuals: ``start``,
        ``end``, and ``record``, which says who it is. Also those of `design.check_fates`.
    starts, ends, newborns, latest
        States under the user's names: of the intervals, the recruits and the last count.
    deaths, measures
        The records of death, and for each measure the column in which they would hold it.
    """
    request, ledger = records.request, records.ledger
    design.check_fates(records, intervals)
    recorded_at_death = measurements.check_deaths(records, deaths, measures)
    ledger.refuse_if_fatal()
    if not len(starts):
        reasons = "".join(f"\n  {finding.describe(ledger.unit)}" for finding in ledger.close())
        raise InputError(
            f"{ledger.name} gives no interval: nobody is alive at a census that another follows"
            + (", among the rows that where picks" if "where" in request.conditions else "")
            + f".{reasons}"
        )
    fates = intervals.assign(
        line=records.lines(intervals["record"].to_numpy()),
        line_next=records.lines(intervals["end"].to_numpy()),
        individual=records.individual[intervals["record"]],
    )[[*FATE_COLUMNS, *(RELEASE_COLUMNS if searches else ())]]
    renamed = _new_names(records, (f"{name}_next" for name in ends))
    ends = ends.rename(columns=lambda name: f"{renamed.get(name, name)}_next")
    numbered = [
        name
        for name in request.sites
        if all(
            as_text(distinct(frame[name])[1]).str.fullmatch(r"0|[1-9]\d{0,17}").all()
            and frame[name].notna().all()
            for frame in (starts, newborns, latest)
        )
    ]
    starts, newborns, latest = (
        _finished(records, frame, renamed, numbered) for frame in (starts, newborns, latest)
    )
    transitions = pd.concat([starts, *(retype(ends[name]) for name in ends)], axis=1)
    seasons = {renamed.get(column, column): names for column, names in request.seasons.items()}
    for column, names in seasons.items():  # also for the intervals that begin unseen
        season = np.rint(transitions["time"] % 1 * len(names)).astype(int)
        transitions[column] = np.array(names)[season]
    transitions.insert(0, "survived", fates["survival"].mask(fates["recent"]).astype("boolean"))
    arrivals = pd.DataFrame({"line": records.lines(recruits.records)})
    if request.time:
        arrivals["time"] = integer_times(records.censuses[recruits.census], records.censuses)
    ends_as = {end: f"{renamed.get(start, start)}_next" for start, end in request.after.items()}
    detail = ledger.detail(
        fates,
        arrivals,
        latest,
        aliases={old: new for old, new in (renamed | ends_as).items() if old not in transitions},
        recorded_at_death=recorded_at_death,
        searches=searches,
        seasons=seasons,
        weights=request.each,
        years=years_in(step, records.censuses) if request.time and not seasons else None,
    )
    return Census(transitions, newborns, ledger.notes, detail)


def _finished(
    records: CensusRows, frame: pd.DataFrame, renamed: dict[str, str], numbered: list[str]
) -> pd.DataFrame:
    """A frame with its keys first, and whole numbers in the ``numbered`` columns of sites."""
    request, frame = records.request, frame.reset_index(drop=True)
    for name in request.keys:
        if name in request.ids or name not in (request.time, *numbered):
            frame[name] = as_text(frame[name])
    keys = {}
    if request.time:
        times = frame[request.time].to_numpy()
        times = integer_times(times, np.append(records.censuses, times))
        keys["time"] = frame[request.time] = times
    for name in numbered:
        places, sites = distinct(frame[name])
        numbers = sites.astype(np.int64).to_numpy()[places]
        if name == request.site:
            keys["site"] = numbers
        if name not in request.ids:
            frame[name] = numbers
    if request.site and "site" not in keys:
        keys["site"] = frame[request.site]
    joined = [request.site] * (len(request.sites) > 1)  # a column of ours, which becomes site
    frame = frame.drop(columns=joined).rename(columns=renamed)
    first = [renamed.get(key, key) for key in request.keys if key not in joined]
    columns = keys | {name: frame[name] for name in first if name not in keys}
    columns |= {name: retype(frame[name]) for name in frame if name not in columns}
    return pd.DataFrame(columns, index=frame.index, copy=False)
