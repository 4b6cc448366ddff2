"""From a row per individual per interval to fates."""

import numpy as np
import pandas as pd

from bayesdemog.census.audit import NOT_PICKED
from bayesdemog.census.checks import codes, measurements
from bayesdemog.census.core import Census
from bayesdemog.census.fates import absences, assembly
from bayesdemog.census.fates.absences import FEW_FOUND, Entry
from bayesdemog.census.fates.assembly import Recruits
from bayesdemog.census.rows import roles
from bayesdemog.census.rows.keys import is_step
from bayesdemog.census.rows.records import CensusRows, settle_duplicates
from bayesdemog.core.arrays import Array, Flags
from bayesdemog.core.errors import counted, listing
from bayesdemog.tables.values import Integers, distinct, fold, is_text, quoted, spread, stable_order


class Calendar:
    """How the intervals of a table follow each other.

    Attributes
    ----------
    before, after, ends
        For each census: the one that is a step earlier or later, or -1; and when its interval ends.
    one_step, follows
        For each record: its interval is one step long; and the record before it is the same
        individual's, one step earlier.
    """

    def __init__(self, records: CensusRows) -> None:
        times, visits = records.censuses, np.unique(records.cell)
        waits = np.diff(times[visits % len(times)])[np.diff(visits // len(times)) == 0]
        length = np.full(len(records.row), np.nan) if records.length is None else records.length
        spans = length[~np.isnan(length)]
        self.step = step = assembly.find_step(records, spans if len(spans) else waits)
        self.one_step = np.isnan(length) | is_step(length, step)
        after = np.searchsorted(times, times + step / 2)
        after[~is_step(np.append(times, np.inf)[after] - times, step)] = -1
        self.after, self.before = after, np.full(len(times), -1)
        self.before[after[after >= 0]] = np.flatnonzero(after >= 0)
        self.ends = np.where(after >= 0, times[after], times + step)
        same = (np.diff(records.individual, prepend=-2) == 0) & (records.individual >= 0)
        self.follows = same & (np.roll(records.census, 1) == self.before[records.census])


class RowKinds:
    """What each row shows.

    Attributes
    ----------
    has_start, has_end
        It has a state at that end of its interval.
    dead, unknown, flagged, picked
        It meets the condition for death, for an unknown fate, for recruits, or of ``where``.
    coded
        It has a living code in the column of deaths.
    long_dead
        Its individual was dead already at the start.
    later
        Its individual is seen alive in a later row.
    in_gap
        Its individual was seen before, and is unseen at the start.
    arrives
        It is of a recruit that arrives at the end.
    stated
        It gives its fate.
    """

    def __init__(self, records: CensusRows, picked: Flags) -> None:
        after, unknown = records.request.after, records.pick("unknown")
        dead, flagged = records.pick("dead") & ~unknown, records.pick("recruits")
        long_dead = _dead_at_start(records, dead)
        start = records.filled(list(after)) & ~long_dead
        end = records.filled(list(after.values())) & ~dead
        coded = roles.has_living_code(records, records.tested("dead"), start & end)
        coded &= ~dead & ~unknown
        # A state computed from blanks, such as "dormant", is one only if the row states a fate.
        computed = records.frame[list(after)].notna().any(axis=1).to_numpy()
        start |= computed & (coded | dead) & ~flagged & ~long_dead
        start &= ~_offspring_beside_parent(records, start & end & ~unknown, coded, flagged)
        earlier, self.later = _other_sightings(records, start | end)
        # After a row with no end state, a blank start is the same absence and not a birth.
        earlier &= ~np.roll(dead, 1) & ~(flagged & np.roll(end, 1))
        self.in_gap = ~start & earlier & ~long_dead & (end | self.later | coded | dead)
        marks = [c for c in records.tested("recruits") if c not in (*after, *after.values())]
        shown = end | coded | records.filled(marks)
        self.arrives = flagged & ~start & ~dead & ~long_dead & shown & ~earlier
        self.stated = (end | coded | dead) & ~unknown
        self.has_start, self.has_end, self.coded, self.long_dead = start, end, coded, long_dead
        self.dead, self.unknown, self.flagged, self.picked = dead, unknown, flagged, picked

    @property
    def present(self) -> Flags:
        """Its individual was alive at the start."""
        return self.has_start | self.in_gap

    @property
    def starts(self) -> Flags:
        """It starts an interval that is used."""
        return self.present & self.picked


def census_from_intervals(records: CensusRows) -> Census:
    """Read the fate that each row states, and find the recruits."""
    picked = assembly.pick_starts(records, records.frame, np.arange(len(records.row)))
    if (settled := settle_duplicates(records, picked)) is not records:
        records, where = settled, records.request.conditions.get("where")
        picked = records.scope("where").select(where) if where else np.ones(len(records.row), bool)
    calendar, kinds = Calendar(records), RowKinds(records, picked)
    unvisited = _unvisited(records, calendar, kinds)
    followed = calendar.one_step & ~unvisited[records.site, records.census]
    survival, lost, unsearched = _survival(records, calendar, kinds, followed)
    follows, starts, arrives = calendar.follows, kinds.starts, kinds.arrives
    found_alive = kinds.has_end | (kinds.coded & ~np.roll(follows & kinds.in_gap, -1))
    seen_next = (survival == 1) & found_alive
    at = np.flatnonzero(starts)
    at = at[stable_order(records.cell[at])]

    was_there = follows & np.roll(arrives | kinds.present & ~kinds.dead, 1)
    newborn = kinds.has_start & ((kinds.flagged & ~was_there) | (follows & np.roll(arrives, 1)))
    found_late = picked & followed & ~kinds.present & kinds.has_end
    founders = _founders(records, kinds, arrives | found_late)
    at_end = arrives & followed & ~founders
    at_start = newborn & ~was_there & ~(follows & np.roll(founders, 1))
    found = _recruits(records, calendar, at_end, at_start, starts, unvisited)
    recruits = found.counted(records, unsearched)
    searched = _searched(records, calendar, arrives, newborn, survival == 1) & followed

    both, after = at[seen_next[at]], records.request.after
    _set_aside_the_rest(records, calendar, kinds, followed, founders)
    _note_rows(records, calendar, kinds, found_late & ~founders, np.isnan(survival) & followed)
    _check_values(records, kinds, both, found_late & ~founders)
    plain, newborns, latest = _states(records, calendar, kinds, found, both)
    measurements.check_recruits(records, after, newborns, both, both)
    fates = {
        "census": records.census,
        "seen": kinds.has_start,
        "seen_next": seen_next,
        "survival": survival,
        "lost": lost,
        "confirmed": (survival == 1) & (kinds.coded | kinds.later),
        "newborn": newborn,
        "searched": searched & ~unsearched[records.site, records.census],
        "watched": kinds.has_start & followed,
        "settled": ~kinds.stated,
    }
    rows = pd.DataFrame({name: column[at] for name, column in fates.items()}, copy=False)
    ends = records.frame[list(after.values())].set_axis(list(after), axis=1)
    return assembly.assemble(
        records,
        rows.assign(record=at, start=at, end=at, recent=False),
        recruits,
        starts=assembly.take(plain, at),
        ends=assembly.take(ends, np.where(seen_next[at], at, -1)),
        newborns=newborns.loc[recruits.records],
        latest=latest,
        deaths=at[kinds.dead[at]],
        measures=after,
        step=calendar.step,
    )


def _survival(
    records: CensusRows, calendar: Calendar, kinds: RowKinds, followed: Flags
) -> tuple[Array, Flags, Flags]:
    """Each row's survival, whether its death is inferred, and the intervals that were unsearched.

    A row that only records the death of one unseen before is taken out of ``kinds.in_gap``.
    """
    lived = (kinds.has_end | kinds.coded | kinds.later) & ~kinds.unknown
    survival = np.select([~followed, kinds.dead, lived], [np.nan, 0.0, 1.0], np.nan)
    # Unseen and later found dead: it died in the first of those intervals.
    found, rows = np.flatnonzero(kinds.in_gap & kinds.dead), np.arange(len(lived))
    vanished = np.maximum.accumulate(np.where(kinds.has_start, rows, 0))[found]
    moves = (np.isnan(survival) & kinds.has_start & followed & ~kinds.unknown)[vanished]
    moves &= records.individual[vanished] == records.individual[found]
    lost = np.isin(rows, vanished[moves])
    survival[lost], kinds.in_gap[found[moves]] = 0.0, False
    records.ledger.used[records.row[found[moves]]] = True
    entry, unsearched = _entries(records, calendar, kinds, followed)
    unentered = absences.is_unentered(entry, ~kinds.stated)
    survival[unentered], lost[unentered] = np.nan, False
    return survival, lost, unsearched


def _dead_at_start(records: CensusRows, dead: Flags) -> Flags:
    """Rows whose start state is the code for death, as where the dead are carried forward."""
    starts = {end: start for start, end in records.request.after.items()}
    tested, frame = records.tested("dead"), records.frame
    if not tested or not all(end in starts for end in tested):
        return np.zeros(len(frame), bool)

    def at_start() -> Flags:
        shifted = frame.assign(**{end: frame[starts[end]] for end in tested})
        return records.scope("dead", shifted).select(records.request.conditions["dead"])

    worded = [is_text(frame[starts[end]]) for end in tested]
    if not any(worded):
        # A number, such as a size of 0, means death only if it is not followed by life.
        return dead & records.filled([starts[end] for end in tested]) & at_start()
    words, coded = records.request.words("dead"), np.zeros(len(frame), bool)
    for end in tested if all(worded) else ():
        places, values = distinct(frame[starts[end]])
        coded |= spread(values.map(fold).isin(words), places, False)
    return coded & at_start() if coded.any() else coded


def _other_sightings(records: CensusRows, sighted: Flags) -> tuple[Flags, Flags]:
    """Whether each row's individual is seen alive in an earlier row, and in a later one."""
    individual, census = records.individual, records.census
    sighted = sighted & (individual >= 0)
    first = np.full(individual.max(initial=0) + 2, len(records.censuses))
    last = np.full(len(first), -1)
    np.minimum.at(first, individual[sighted], census[sighted])
    np.maximum.at(last, individual[sighted], census[sighted])
    return first[individual] < census, last[individual] > census


def _with_rows(records: CensusRows, rows: Flags) -> Flags:
    """Which sites have any of some rows at each census; the last column, for -1, is false."""
    return records.tally(records.cell[rows]) > 0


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


def _unvisited(records: CensusRows, calendar: Calendar, kinds: RowKinds) -> Flags:
    """By site and census, the intervals that lack a visit at one end, shaped as by `_with_rows`.

    Later rows would settle the fates of the survivors only, so none of their fates is used.
    """
    begun = records.tally(records.cell[kinds.has_start])
    ended = records.tally(records.cell[kinds.has_start & kinds.stated])
    no_end = (begun >= 5) & (ended <= FEW_FOUND * begun)
    no_end |= (begun > 0) & (begun.sum(axis=0) >= 5) & (ended.sum(axis=0) == 0)
    if not records.request.time or not ended.any():
        return np.zeros(begun.shape, bool)
    unvisited = no_end.copy()
    for census, before in enumerate(calendar.before):
        hardly = begun[:, census] <= FEW_FOUND * begun[:, before]
        unvisited[:, census] |= unvisited[:, before] & hardly
    rows = unvisited[records.site, records.census] & kinds.picked
    times = np.unique(records.census[rows & no_end[records.site, records.census]])
    detail = (
        f"Hardly any fate is given for some intervals from {listing(map(records.when, times))}, "
        "so the census at their end counts as not made. Their fates and recruits were left out, "
        "survivors and deaths alike."
    )
    records.ledger.remark("not-followed", "not followed up", records.row[rows], detail)
    return unvisited


def _entries(
    records: CensusRows, calendar: Calendar, kinds: RowKinds, followed: Flags
) -> tuple[Integers, Flags]:
    """Each row's `Entry`, and by site and census the intervals whose recruits cannot be counted.

    A row may lack its fate, or a survivor its next row.
    """
    after, starts = calendar.after[records.census], kinds.has_start & followed & kinds.picked
    dropped = starts & kinds.has_end & (records.individual >= 0) & ~np.roll(calendar.follows, -1)
    dropped &= _with_rows(records, starts)[records.site, after]
    # Each of those stands for the row that it should have had.
    at = np.append(np.flatnonzero(starts), np.flatnonzero(dropped))
    extra = np.arange(len(at)) >= starts.sum()
    census = np.where(extra, after[at], records.census[at])
    absent = extra | ~(kinds.stated | kinds.unknown)[at]
    entries = absences.judge_entries(records, at, census, absent, kinds.dead[at])
    # Rows that are left out cost no fate, so they matter only where they lower the last total.
    blank = np.zeros(entries.shape)  # by how many the blank fates outnumber those rows
    np.add.at(blank, (records.site[at[absent]], census[absent]), np.where(extra[absent], -1, 1))
    entries[:, :-2] *= blank[:, :-2] >= 0
    absences.report_entries(records, entries, at[absent], census[absent], calendar.ends)
    partial = entries >= Entry.PARTIAL
    return entries[records.site, records.census], partial[:, :-1] | partial[:, calendar.before]


def _founders(records: CensusRows, kinds: RowKinds, arrives: Flags) -> Flags:
    """The arrivals before anyone was present at their site: they were found, and not born."""
    begun = np.cumsum(_with_rows(records, kinds.present), axis=1) > 0
    founders = arrives & ~begun[records.site, records.census] & begun[records.site, -1]
    records.ledger.remark(
        "founders",
        "arrivals with no parents",
        records.row[founders & kinds.picked],
        "Nobody was at their site before, so they are taken as its first census, and not as "
        "recruits.",
    )
    return founders


def _recruits(
    records: CensusRows,
    calendar: Calendar,
    at_end: Flags,
    at_start: Flags,
    starts: Flags,
    unvisited: Flags,
) -> Recruits:
    """The recruits of the picked intervals, whose rows have them ``at_end`` or ``at_start``."""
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
    begun = records.tally(records.cell[starts])
    return Recruits(born, census[born]).picked(records, begun, at_end | at_start)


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


def _states(
    records: CensusRows, calendar: Calendar, kinds: RowKinds, recruits: Recruits, lived: Integers
) -> tuple[pd.DataFrame, pd.DataFrame, pd.DataFrame]:
    """Under the names of the start: every row, the recruits on arrival, and the last count."""
    request, frame, born = records.request, records.frame, recruits.records
    arrives, starts = kinds.arrives, kinds.starts
    plain = frame.drop(columns=[end for end in request.after.values() if end not in request.after])
    ends = {name: request.after.get(name, f"{name}_next") for name in plain}
    moved = plain.assign(**{name: frame[end] for name, end in ends.items() if end in frame})
    if request.time:
        moved[request.time] = calendar.ends[records.census]

    def on_arrival(survivors: Integers, born: Integers) -> pd.DataFrame:
        at_end = np.append(survivors, born[arrives[born]])
        return pd.concat([moved.take(at_end), plain.take(born[~arrives[born]])])

    last = np.full(len(records.sites), -1)
    np.maximum.at(last, records.site[starts], records.census[starts])
    survivors = lived[records.census[lived] == last[records.site[lived]]]
    latest = on_arrival(survivors, born[recruits.census == last[records.site[born]]])
    return plain, on_arrival(survivors[:0], born).loc[born], latest


def _set_aside_the_rest(
    records: CensusRows, calendar: Calendar, kinds: RowKinds, followed: Flags, founders: Flags
) -> None:
    """Give a reason for each kind of row that may have found no use."""
    ledger, row = records.ledger, records.row
    ledger.used[row[kinds.starts]] = True
    ledger.set_aside(NOT_PICKED, row[~kinds.picked])
    ledger.set_aside("dead already at the start", row[kinds.long_dead])
    ledger.set_aside("an interval that is not one step", row[~calendar.one_step])
    ledger.set_aside("an interval with no visit at one end", row[~followed])
    ledger.set_aside("first seen at a site's first census", row[founders])
    ledger.set_aside("no state at the start", row)


def _check_values(
    records: CensusRows, kinds: RowKinds, survivors: Integers, newcomers: Flags
) -> None:
    after, starts = records.request.after, kinds.starts
    unpaired = {
        name: ""
        for name in records.frame.columns.difference([*after, *after.values()], sort=False)
        if roles.is_quantity(records, name) and not roles.describes_census(records, name)
    }
    living, alive = starts | kinds.arrives, ~kinds.dead & ~kinds.unknown
    measurements.check_measurements(records, unpaired | after, living, survivors, survivors)
    codes.check_codes(records, starts & alive)
    codes.check_sites(records)
    met = {"dead": kinds.dead, "recruits": kinds.flagged, "unknown": kinds.unknown}
    codes.check_changed_codes(records, met, alive & kinds.picked)
    codes.check_newcomers(records, newcomers, kinds.arrives)


def _note_rows(
    records: CensusRows, calendar: Calendar, kinds: RowKinds, newcomers: Flags, unjudged: Flags
) -> None:
    """Tell of the rows that give no fate or a doubtful one, and of newcomers that are not used."""
    ledger, starts = records.ledger, kinds.starts
    unplaced = newcomers & ~kinds.arrives
    many = bool(unplaced.sum() > starts.sum() / 10)  # A few are older ones that were found late.
    (ledger.fault if many else ledger.remark)(
        "end-state-only",
        "a state at the end only, yet no recruit",
        records.row[unplaced],
        "They were not used. If they are newborns, pick them with recruits, as in "
        f'"blank({next(iter(records.request.after))})". If a code such as NA is a state, give '
        "missing=[].",
        serious=many,
    )
    rows = records.row[starts & ~calendar.one_step]
    detail = "Their fates were set aside, survivors and deaths alike."
    ledger.remark("not-one-step", "not one step long", rows, detail)
    records.warn(
        "resurrection",
        "alive after being recorded dead",
        starts & kinds.later & kinds.dead,
        "These deaths were kept, though the same id has later rows. Correct them, unless the tags "
        "were reused.",
    )
    if unknown := records.count(unjudged & starts):
        silent = "dead" not in records.request.conditions
        ends = quoted(records.request.after.values())
        ledger.note(
            "unknown-fates",
            f"Not known, and left out of survival: {counted(unknown, 'fate')}."
            + f" If a blank in {ends} means death, say so with dead." * silent,
            serious=bool(silent or unknown > records.count(starts) / 10),
        )
