"""The last step of both readers: applying ``where``, naming columns, and making the Census."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
import pandas as pd

from bayesdemog.census.audit import Account, Detail
from bayesdemog.census.core import Census
from bayesdemog.census.rows import roles
from bayesdemog.census.rows.records import CensusRows
from bayesdemog.census.rows.times import integer_times, years_in
from bayesdemog.census.searches import Searches
from bayesdemog.core.arrays import Array, Flags
from bayesdemog.core.errors import InputError, counted, warn_serious
from bayesdemog.tables.values import Integers, as_text, distinct, quoted, retype

NOT_PICKED = "not picked by where"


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
    for column in records.tested("where"):
        blank = starts[column].isna().to_numpy() & ~picked
        if blank.any() and (lost := (blank & scope.allows(where, [column])).sum()):
            records.ledger.note(
                "where-blank",
                f'where left out {counted(lost, "row")} with no value in column "{column}". To '
                f'keep them, add "or blank({column})".',
            )
    return picked


def in_picked_groups(
    records: CensusRows, at: Integers, start: Array, visit_picked: Flags, recruits: Flags
) -> Flags:
    """Which individuals at the end of an interval belong to a time and group that ``where`` picks.

    Tests of size or stage apply only at the start, so a selection by size keeps the recruits.
    """
    request = records.request
    if "where" not in request.conditions:
        return np.ones(len(at), bool)
    frame = records.frame.take(at)
    if request.time:
        frame[request.time] = start
    tested = records.tested("where")
    yearly = [c for c in tested if len(records.censuses) > 1 and roles.describes_census(records, c)]
    states = [c for c in tested if c in yearly or not roles.is_label(records, c, recruits)]
    if recruits.any() and (own := [c for c in states if c not in yearly and c not in request.keys]):
        text = (
            f"where picks individuals by {quoted(own)}, but their recruits cannot be told from the "
            "others', so all are kept. If it leaves out parents, recruitment comes out too high."
        )
        if all(note.code != "where-keeps-recruits" for note in records.ledger.notes):
            records.ledger.note("where-keeps-recruits", text, serious=True)
    states += [f"{name}_next" for name in request.after]
    allowed = records.scope("where", frame, at).allows(request.conditions["where"], states)
    return allowed & visit_picked if yearly else allowed


def _new_names(records: CensusRows, made: Iterable[str]) -> dict[str, str]:
    """New names for the user's columns whose own are needed for ours."""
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
    *,
    starts: pd.DataFrame,
    ends: pd.DataFrame,
    fates: pd.DataFrame,
    recruits: pd.DataFrame,
    arrivals: pd.DataFrame,
    latest: pd.DataFrame,
    recorded_at_death: dict[str, int],
    step: float,
    searches: Searches | None = None,
) -> Census:
    """Make the Census from frames that still have the user's column names."""
    request, ledger = records.request, records.ledger
    ledger.refuse_if_fatal()
    if not len(starts):
        reasons = "".join(f"\n  {finding.describe(ledger.unit)}" for finding in ledger.close())
        raise InputError(
            f"{ledger.name} gives no interval: nobody is alive at a census that another follows"
            + (", among the rows that where picks" if "where" in request.conditions else "")
            + f".{reasons}"
        )
    renamed = _new_names(records, (f"{name}_next" for name in ends))
    ends = ends.rename(columns=lambda name: f"{renamed.get(name, name)}_next")
    joined = [request.site] * (len(request.sites) > 1)  # a column of ours, which becomes site
    numbered = [
        name
        for name in request.sites
        if all(
            as_text(distinct(frame[name])[1]).str.fullmatch(r"0|[1-9]\d{0,17}").all()
            and frame[name].notna().all()
            for frame in (starts, recruits, latest)
        )
    ]

    def finish(frame: pd.DataFrame) -> pd.DataFrame:
        frame = frame.reset_index(drop=True)
        for name in request.keys:
            if name in request.ids or name not in (request.time, *numbered):
                frame[name] = as_text(frame[name])
        keys = {}
        if request.time:
            times = frame[request.time].to_numpy()
            keys["time"] = frame[request.time] = integer_times(
                times, np.append(records.censuses, times)
            )
        for name in numbered:
            places, sites = distinct(frame[name])
            numbers = sites.astype(np.int64).to_numpy()[places]
            if name == request.site:
                keys["site"] = numbers
            if name not in request.ids:
                frame[name] = numbers
        if request.site and "site" not in keys:
            keys["site"] = frame[request.site]
        frame = frame.drop(columns=joined).rename(columns=renamed)
        first = [renamed.get(key, key) for key in request.keys if key not in joined]
        columns = keys | {name: frame[name] for name in first if name not in keys}
        columns |= {name: retype(frame[name]) for name in frame if name not in columns}
        return pd.DataFrame(columns, index=frame.index, copy=False)

    transitions = pd.concat([finish(starts), *(retype(ends[name]) for name in ends)], axis=1)
    seasons = {renamed.get(column, column): names for column, names in request.seasons.items()}
    for column, names in seasons.items():  # also for the intervals that begin unseen
        transitions[column] = np.array(names)[
            np.rint(transitions["time"] % 1 * len(names)).astype(int)
        ]
    survival = fates["survival"].mask(fates["recent"])
    transitions.insert(0, "survived", survival.astype("boolean"))
    arrivals["time"] = integer_times(arrivals["time"].to_numpy(), records.censuses)
    arrivals = arrivals if request.time else arrivals.drop(columns="time")
    ends_as = {end: f"{renamed.get(start, start)}_next" for start, end in request.after.items()}
    aliases = {old: new for old, new in (renamed | ends_as).items() if old not in transitions}
    if set_aside := ledger.close():
        reasons = "; ".join(f"{len(finding.lines):,} {finding.reason}" for finding in set_aside)
        text = f"Rows of {ledger.name} set aside: {reasons}. The audit has their {ledger.unit}s."
        ledger.note("rows-set-aside", text)
    used = int(ledger.used.sum())
    account = Account(
        ledger.name,
        ledger.unit,
        ledger.rows_in,
        used,
        aliases,
        recorded_at_death,
        searches,
        seasons,
        request.each,
        years_in(step, records.censuses) if request.time and not seasons else None,
    )
    warn_serious(ledger.notes)
    detail = Detail(fates, arrivals, finish(latest), account, set_aside, ledger.faults)
    return Census(transitions, finish(recruits), ledger.notes, detail)


def lines_at(records: CensusRows, at: Integers) -> Integers:
    """The line of each of some records, and -1 for each -1."""
    return np.where(at >= 0, records.ledger.lines[records.row[at]], -1)
