"""From a row per individual per interval to fates."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayesdemog.census.checks import codes, design, measurements
from bayesdemog.census.core import Census
from bayesdemog.census.fates import assembly
from bayesdemog.census.fates.incomplete import Entry, judge_entries, report_entries
from bayesdemog.census.rows import roles
from bayesdemog.census.rows.duplicates import settle_duplicates
from bayesdemog.census.rows.records import CensusRows
from bayesdemog.census.rows.times import is_step, step_notes, usual_step
from bayesdemog.census.rows.visits import FEW_FOUND
from bayesdemog.core.arrays import Array, Flags
from bayesdemog.core.errors import counted, listing
from bayesdemog.tables.values import Integers, distinct, fold, is_text, quoted, spread, stable_order


@dataclass
class Calendar:
    """How the intervals of a table follow each other.

    Attributes
    ----------
    before, after
        For each census, the one that is a step earlier or later, or -1.
    ends
        When the interval from each census ends.
    """

    before: Integers
    after: Integers
    ends: Array
    step: float


def census_from_intervals(records: CensusRows) -> Census:
    """Read the fate that each row states, and find the recruits."""
    request, ledger = records.request, records.ledger
    everyone = np.arange(len(records.row))
    picked = assembly.pick_starts(records, records.frame, everyone)
    settled = settle_duplicates(records, picked)
    if settled is not records:
        records, where = settled, request.conditions.get("where")
        picked = records.scope("where").select(where) if where else np.ones(len(records.row), bool)
    frame, after = records.frame, request.after
    calendar = _calendar(records)
    unknown = records.pick("unknown")
    dead = records.pick("dead") & ~unknown
    flagged = records.pick("recruits")
    long_dead = _dead_at_start(records, dead)
    has_start = records.filled(list(after)) & ~long_dead
    has_end = records.filled(list(after.values())) & ~dead
    coded = roles.has_living_code(records, records.tested("dead"), has_end & has_start)
    coded &= ~dead & ~unknown
    # A state computed from blanks, such as "dormant", is one only if the row states a fate.
    has_start |= (
        frame[list(after)].notna().any(axis=1).to_numpy() & (coded | dead) & ~flagged & ~long_dead
    )
    has_start &= ~_offspring_beside_parent(records, has_start & has_end & ~unknown, coded, flagged)
    earlier, later = _other_sightings(records, has_start, has_end)
    # After a row with no end state, a blank start is the same absence and not a birth.
    earlier &= ~np.roll(dead, 1) & ~(flagged & np.roll(has_end, 1))
    in_gap = ~has_start & earlier & ~long_dead & (has_end | later | coded | dead)
    marks = [name for name in records.tested("recruits") if name not in (*after, *after.values())]
    shown = has_end | coded | records.filled(marks)
    arrives = flagged & ~has_start & ~dead & ~long_dead & shown & ~earlier
    one_step = np.ones(len(frame), bool)
    if records.length is not None:
        one_step = np.isnan(records.length) | is_step(records.length, calendar.step)
    stated = (has_end | coded | dead) & ~unknown
    unvisited = _unvisited(records, calendar, has_start, stated, picked)
    followed = one_step & ~unvisited[records.site, records.census]

    survival = np.where(dead, 0.0, np.where((has_end | coded | later) & ~unknown, 1.0, np.nan))
    survival[~followed] = np.nan
    # Unseen and later found dead: it died in the first of those intervals.
    found = np.flatnonzero(in_gap & dead)
    vanished = np.maximum.accumulate(np.where(has_start, np.arange(len(dead)), 0))[found]
    same = records.individual[vanished] == records.individual[found]
    moves = same & (np.isnan(survival) & has_start & followed & ~unknown)[vanished]
    lost = np.isin(np.arange(len(dead)), vanished[moves])
    survival[lost], in_gap[found[moves]] = 0.0, False
    ledger.used[records.row[found[moves]]] = True
    follows = _follows(records, calendar)
    begun = has_start & followed & picked
    entry, unsearched = _entries(records, calendar, begun, stated | unknown, dead, has_end)
    unentered = (entry == Entry.SKEWED) | ((entry == Entry.PARTIAL) & ~stated)
    survival[unentered], lost[unentered] = np.nan, False
    was_there = follows & np.roll(arrives | (has_start | in_gap) & ~dead, 1)
    newborn = has_start & ((flagged & ~was_there) | (follows & np.roll(arrives, 1)))
    gap_next = np.roll(follows & in_gap, -1)
    seen_next = (survival == 1) & (has_end | (coded & ~gap_next))

    starts = (has_start | in_gap) & picked
    at = np.flatnonzero(starts)
    at = at[stable_order(records.site[at] * len(records.censuses) + records.census[at])]
    found_late = picked & followed & ~has_start & ~in_gap & has_end
    founders = _founders(records, arrives | found_late, has_start | in_gap, picked)
    born, start = _recruits(
        records,
        calendar,
        arrives & followed & ~founders,
        newborn & ~was_there & ~(follows & np.roll(founders, 1)),
        starts,
        unvisited,
    )
    counts = ~unsearched[records.site[born], np.searchsorted(records.censuses, start)]
    ledger.set_aside("a recruit beside an incomplete census", records.row[born[~counts]])
    ledger.used[records.row[np.append(at, born[counts])]] = True
    ledger.set_aside(assembly.NOT_PICKED, records.row[~picked])
    ledger.set_aside("dead already at the start", records.row[long_dead])
    ledger.set_aside("an interval that is not one step", records.row[~one_step])
    ledger.set_aside("an interval with no visit at one end", records.row[~followed])
    ledger.set_aside("first seen at a site's first census", records.row[founders])
    ledger.set_aside("no state at the start", records.row)
    unplaced = found_late & ~arrives & ~founders
    many = bool(unplaced.sum() > len(at) / 10)  # A few are older ones that were found late.
    (ledger.fault if many else ledger.remark)(
        "end-state-only",
        "a state at the end only, yet no recruit",
        records.row[unplaced],
        "They were not used. If they are newborns, pick them with recruits, as in "
        f'"blank({next(iter(after))})". If a code such as NA is a state, give missing=[].',
        serious=many,
    )
    _note_fates(records, starts, survival, one_step, followed, later & dead)
    both = at[seen_next[at]]
    others = list(frame.columns.difference([*after, *after.values()], sort=False))
    others = [
        name
        for name in others
        if roles.is_quantity(records, name) and not roles.describes_census(records, name)
    ]
    measurements.check_measurements(records, after, others, starts | arrives, both, both)
    codes.check_codes(records, starts & ~dead & ~unknown)
    codes.check_site_names(records)
    codes.check_changed_codes(
        records, {"dead": dead, "recruits": flagged, "unknown": unknown}, ~dead & ~unknown & picked
    )
    codes.check_newcomers(records, found_late & ~founders, arrives)
    design.check_species(records, at)
    design.check_frequencies(records)
    steps = at[(has_start & followed)[at]]
    design.check_deathless(records, steps, survival[steps])
    design.check_follow_up(records, survival[steps], ~stated[steps], steps)
    design.check_last_interval(
        records, records.site[at], records.census[at], survival[at] == 0, records.weight[at]
    )

    lines = assembly.lines_at(records, at)
    searched = _searched(records, calendar, arrives, newborn, survival == 1) & followed
    searched &= ~unsearched[records.site, records.census]
    fates = {
        "line": lines,
        "line_next": lines,
        "seen": has_start[at],
        "seen_next": seen_next[at],
        "survival": survival[at],
        "recent": False,
        "lost": lost[at],
        "confirmed": ((survival == 1) & (coded | later))[at],
        "newborn": newborn[at],
        "searched": searched[at],
        "individual": records.individual[at],
    }
    ends = frame[list(after.values())].set_axis(list(after), axis=1)
    plain = frame.drop(columns=[end for end in after.values() if end not in after])
    moved = _at_end(records, calendar, plain)
    recruits = pd.concat([moved.take(born[arrives[born]]), plain.take(born[~arrives[born]])])
    measurements.check_recruits(records, after, recruits.loc[born], born, both, both)
    last = np.full(len(records.sites), -1)
    np.maximum.at(last, records.site[at], records.census[at])
    final = born[start == np.append(records.censuses, np.nan)[last[records.site[born]]]]
    survivors = both[records.census[both] == last[records.site[both]]]
    latest = [
        moved.take(np.append(survivors, final[arrives[final]])),
        plain.take(final[~arrives[final]]),
    ]
    deaths, born, start = at[dead[at]], born[counts], start[counts]
    return assembly.assemble(
        records,
        starts=assembly.take(plain, at),
        ends=assembly.take(ends, np.where(seen_next[at], at, -1)),
        fates=pd.DataFrame(fates),
        recruits=recruits.loc[born],
        arrivals=pd.DataFrame({"line": assembly.lines_at(records, born), "time": start}),
        latest=pd.concat(latest),
        step=calendar.step,
        recorded_at_death=measurements.check_deaths(
            records, deaths, {e: s for s, e in after.items()}
        ),
    )


def _calendar(records: CensusRows) -> Calendar:
    times, request = records.censuses, records.request
    visits = np.unique(records.site * len(times) + records.census)
    waits = np.diff(times[visits % len(times)])[np.diff(visits // len(times)) == 0]
    spans = np.zeros(0) if records.length is None else records.length[~np.isnan(records.length)]
    step = usual_step(spans if len(spans) else waits, request.interval)
    if request.time and not request.seasons:
        records.ledger.notes += step_notes(step, times, request.time)
    after = np.searchsorted(times, times + step / 2)
    after = np.where(is_step(np.append(times, np.inf)[after] - times, step), after, -1)
    before = np.full(len(times), -1)
    before[after[after >= 0]] = np.flatnonzero(after >= 0)
    return Calendar(before, after, np.where(after >= 0, times[after], times + step), step)


def _dead_at_start(records: CensusRows, dead: Flags) -> Flags:
    """Rows whose start state is the code for death, as where the dead are carried forward."""
    starts = {end: start for start, end in records.request.after.items()}
    tested, frame = records.tested("dead"), records.frame
    if not tested or not all(end in starts for end in tested):
        return np.zeros(len(frame), bool)

    def at_start() -> Flags:
        shifted = frame.assign(**{end: frame[starts[end]] for end in tested})
        return records.scope("dead", shifted).select(records.request.conditions["dead"])

    if not any(is_text(frame[starts[end]]) for end in tested):
        # A number, such as a size of 0, means death only if it is not followed by life.
        return dead & records.filled([starts[end] for end in tested]) & at_start()
    if not all(is_text(frame[starts[end]]) for end in tested):
        return np.zeros(len(frame), bool)
    words = records.request.words("dead")
    coded = np.zeros(len(frame), bool)
    for end in tested:
        places, values = distinct(frame[starts[end]])
        coded |= spread(values.map(fold).isin(words), places, False)
    return coded & at_start() if coded.any() else coded


def _other_sightings(records: CensusRows, has_start: Flags, has_end: Flags) -> tuple[Flags, Flags]:
    """Whether each row's individual is seen alive in an earlier row, and in a later one."""
    individual, census = records.individual, records.census
    sighted = (has_start | has_end) & (individual >= 0)
    first = np.full(individual.max(initial=0) + 2, len(records.censuses))
    last = np.full(len(first), -1)
    np.minimum.at(first, individual[sighted], census[sighted])
    np.maximum.at(last, individual[sighted], census[sighted])
    return first[individual] < census, last[individual] > census


def _follows(records: CensusRows, calendar: Calendar) -> Flags:
    """Whether the record before each is the same individual's, one step earlier."""
    same = (np.diff(records.individual, prepend=-2) == 0) & (records.individual >= 0)
    return same & (np.roll(records.census, 1) == calendar.before[records.census])


def _with_rows(records: CensusRows, rows: Flags) -> Flags:
    """Which sites have any of some rows at each census; the last column, for -1, is false."""
    found = np.zeros((len(records.sites), len(records.censuses) + 1), bool)
    found[records.site[rows], records.census[rows]] = True
    return found


def _offspring_beside_parent(
    records: CensusRows, both: Flags, coded: Flags, flagged: Flags
) -> Flags:
    """The recruits whose start state is their parent's, as IPMpack writes clonal offspring.

    They have ``both`` states and, unlike survivors, no fate. Other such rows are listed.
    """
    blank = both & ~coded
    if not (both & coded).any() or not blank.any():
        return np.zeros(len(both), bool)
    offspring = blank & flagged & (blank[both & flagged].sum() >= 0.9 * (both & flagged).sum())
    reason = f"states at both ends, but nothing in column {quoted(records.tested('dead'))}"
    detail = "As recruits, they arrived at the end, and the start state is taken as their parent's."
    records.ledger.remark("parent-state", f"recruits with {reason}", records.row[offspring], detail)
    rest = blank & ~offspring
    detail = (
        "They count as survivors. If they are offspring, entered beside their parent's state, "
        "pick them with recruits, or leave them out with where."
    )
    serious = bool(rest.sum() > both.sum() / 100)
    records.ledger.fault("blank-fate", reason, records.row[rest], detail, serious=serious)
    return offspring


def _unvisited(
    records: CensusRows, calendar: Calendar, has_start: Flags, stated: Flags, picked: Flags
) -> Flags:
    """By site and census, the intervals that lack a visit at one end, shaped as by `_with_rows`.

    Later rows would settle the fates of the survivors only, so none of their fates is used.
    """
    shape = len(records.sites), len(records.censuses) + 1
    cell = records.site * shape[1] + records.census

    def tally(rows: Flags) -> Integers:
        return np.bincount(cell[rows], minlength=shape[0] * shape[1]).reshape(shape)

    begun, ended = tally(has_start), tally(has_start & stated)
    no_end = (begun >= 5) & (ended <= FEW_FOUND * begun)
    no_end |= (begun > 0) & (begun.sum(axis=0) >= 5) & (ended.sum(axis=0) == 0)
    if not records.request.time or not ended.any():
        return np.zeros(shape, bool)
    unvisited = no_end.copy()
    for census, before in enumerate(calendar.before):
        unvisited[:, census] |= unvisited[:, before] & (
            begun[:, census] <= FEW_FOUND * begun[:, before]
        )
    rows = unvisited[records.site, records.census] & picked
    times = np.unique(records.census[rows & no_end[records.site, records.census]])
    detail = (
        f"Hardly any fate is given for some intervals from {listing(map(records.when, times))}, "
        "so the census at their end counts as not made. Their fates and recruits were left out, "
        "survivors and deaths alike."
    )
    records.ledger.remark("not-followed", "not followed up", records.row[rows], detail)
    return unvisited


def _entries(
    records: CensusRows, calendar: Calendar, starts: Flags, stated: Flags, dead: Flags, lived: Flags
) -> tuple[Integers, Flags]:
    """Each row's `Entry`, and by site and census the intervals whose recruits cannot be counted.

    A row may lack its fate, or a survivor its next row.
    """
    after = calendar.after[records.census]
    dropped = starts & lived & (records.individual >= 0) & ~np.roll(_follows(records, calendar), -1)
    dropped &= _with_rows(records, starts)[records.site, after]
    # Each of those stands for the row that it should have had.
    at = np.append(np.flatnonzero(starts), np.flatnonzero(dropped))
    extra = np.arange(len(at)) >= starts.sum()
    census = np.where(extra, after[at], records.census[at])
    absent = extra | ~stated[at]
    entries = judge_entries(records, at, census, absent, dead[at])
    # Rows that are left out cost no fate, so they matter only where they lower the last total.
    blank = np.zeros(entries.shape)  # by how many the blank fates outnumber those rows
    np.add.at(blank, (records.site[at[absent]], census[absent]), np.where(extra[absent], -1, 1))
    entries[:, :-2] *= blank[:, :-2] >= 0
    report_entries(records, entries, at[absent], census[absent], calendar.ends)
    partial = entries >= Entry.PARTIAL
    return entries[records.site, records.census], partial[:, :-1] | partial[:, calendar.before]


def _founders(records: CensusRows, arrives: Flags, present: Flags, picked: Flags) -> Flags:
    """The arrivals before anyone was present at their site: they were found, and not born."""
    begun = np.cumsum(_with_rows(records, present), axis=1) > 0
    founders = arrives & ~begun[records.site, records.census] & begun[records.site, -1]
    detail = (
        "Nobody was at their site before, so they are taken as its first census, and not as "
        "recruits."
    )
    reason = "arrivals with no parents"
    records.ledger.remark("founders", reason, records.row[founders & picked], detail)
    return founders


def _recruits(
    records: CensusRows,
    calendar: Calendar,
    at_end: Flags,
    at_start: Flags,
    starts: Flags,
    unvisited: Flags,
) -> tuple[Integers, Array]:
    """The rows of the recruits that end a picked interval, and when that interval starts."""
    site, ledger = records.site, records.ledger
    census = np.where(at_start, calendar.before[records.census], records.census)
    if records.request.time:
        # A site with no rows then was still visited if it had some the time before: they all died.
        present = _with_rows(records, np.ones(len(site), bool)) & ~unvisited
        visited = (census >= 0) & (present[site, census] | present[site, calendar.before[census]])
        visited &= ~unvisited[site, census]
        ledger.remark(
            "early-recruits",
            "recruits that end no interval",
            records.row[at_start & ~visited & starts],
            "They arrived before their site's first interval, or in a gap between its intervals. "
            "They are followed from then on, but not counted as recruits.",
        )
        at_start = at_start & visited
    elif at_start.any():
        census = records.census
        ledger.note(
            "recruits-without-time",
            "With no time column, the recruits that start an interval are set against the parents "
            "of the same rows, as if the step before had been alike.",
        )
    born = np.flatnonzero(at_end | at_start)
    born = born[np.lexsort((census[born], site[born]))]
    start = records.censuses[census[born]]
    visit_picked = _with_rows(records, starts)[site[born], census[born]]
    kept = assembly.in_picked_groups(records, born, start, visit_picked, at_end | at_start)
    ledger.set_aside(assembly.NOT_PICKED, records.row[born[~kept]])
    return born[kept], start[kept]


def _searched(
    records: CensusRows, calendar: Calendar, arrives: Flags, newborn: Flags, survived: Flags
) -> Flags:
    """Whether the table could show the recruits that arrive at the end of each row's interval."""
    everyone = np.ones(len(records.row), bool)
    if "recruits" not in records.request.conditions:
        return ~everyone
    if arrives.any() or not newborn.any() or not records.request.time:
        return everyone
    site, after = records.site, calendar.after[records.census]
    # A site with no survivors needs no rows in the next interval to have been searched.
    emptied = ~_with_rows(records, survived)[site, records.census]
    return _with_rows(records, everyone)[site, after] | ((after >= 0) & emptied)


def _at_end(records: CensusRows, calendar: Calendar, plain: pd.DataFrame) -> pd.DataFrame:
    """Each row as it stands at the end of its interval, under the names of the start."""
    request, frame = records.request, records.frame
    moved = plain.copy(deep=False)
    for name in plain:
        end = request.after.get(name, f"{name}_next")
        if end in frame:
            moved[name] = frame[end]
    if request.time:
        moved[request.time] = calendar.ends[records.census]
    return moved


def _note_fates(
    records: CensusRows,
    starts: Flags,
    survival: Array,
    one_step: Flags,
    followed: Flags,
    resurrected: Flags,
) -> None:
    ledger = records.ledger
    ledger.remark(
        "not-one-step",
        "not one step long",
        records.row[starts & ~one_step],
        "Their fates were set aside, survivors and deaths alike.",
    )
    ledger.fault(
        "resurrection",
        "alive after being recorded dead",
        records.row[starts & resurrected],
        "These deaths were kept, though the same id has later rows. Correct them, unless the tags "
        "were reused.",
        serious=True,
    )
    if unknown := records.count(np.isnan(survival) & starts & followed):
        silent = "dead" not in records.request.conditions
        ends = quoted(records.request.after.values())
        ledger.note(
            "unknown-fates",
            f"Not known, and left out of survival: {counted(unknown, 'fate')}."
            + f" If a blank in {ends} means death, say so with dead." * silent,
            serious=bool(silent or unknown > records.count(starts) / 10),
        )
