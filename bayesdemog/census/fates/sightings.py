"""From a row per individual per census to fates."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayesdemog.census.audit import NOT_PICKED, NOT_SEEN, Outcome, Searches
from bayesdemog.census.checks import codes, measurements
from bayesdemog.census.core import Census
from bayesdemog.census.fates import absences, assembly
from bayesdemog.census.fates.absences import Disappearances, Entry, Visits
from bayesdemog.census.fates.assembly import Recruits
from bayesdemog.census.rows import roles
from bayesdemog.census.rows.records import CensusRows, settle_duplicates
from bayesdemog.core.arrays import Flags
from bayesdemog.core.errors import counted, listing
from bayesdemog.tables import limits
from bayesdemog.tables.values import Integers, as_numbers, quoted, stable_order


@dataclass
class RecordKinds:
    """What each record shows. ``coded`` marks a living code in the column of deaths."""

    alive: Flags
    dead: Flags
    unknown: Flags
    unseen: Flags
    recruit: Flags
    coded: Flags
    measures: list[str]


def census_from_sightings(records: CensusRows) -> Census:
    """Work out each individual's fate in each interval."""
    records = settle_duplicates(records, np.ones(len(records.row), bool))
    request, ledger, frame = records.request, records.ledger, records.frame
    labels = roles.labels(records)
    kinds = _classify(records, labels)
    visits = absences.find_visits(records, kinds.alive, kinds.dead, kinds.unknown)
    ledger.set_aside("site not visited", records.row[visits.of_record < 0])
    life = _lives(records, kinds, visits)
    newborn, newcomers = _newborns(records, kinds, visits, life)
    entries, absent = _entries(records, kinds, visits)
    unentered = absences.is_unentered(entries[records.site, records.census], absent)
    rows, lost_after = _intervals(records, kinds, visits, life, unentered[visits.seen])
    rows, starts = _picked(records, rows, labels)
    visit = rows["visit"].to_numpy()
    begun = records.tally((visits.site * len(records.censuses) + visits.census)[visit])

    # The recruits at an incomplete census are too few, and so are the parents of the next.
    unsearched = entries >= Entry.PARTIAL
    unsearched[visits.site, visits.census] |= np.roll(unsearched[visits.site, visits.census], 1)
    recruits = _recruits(records, visits, np.flatnonzero(newborn))
    recruits = recruits.picked(records, begun, kinds.recruit).counted(records, unsearched)
    born, start, end = recruits.records, rows["start"].to_numpy(), rows["end"].to_numpy()
    rows["newborn"] = newborn[start] & rows["seen"]
    rows["searched"] = (visits.one_step & ~unsearched[visits.site, visits.census])[visit]
    rows["searched"] &= request.first_seen or "recruits" in request.conditions

    lacking, ends = start[absent[start] & rows["seen"]], records.censuses + visits.step
    absences.report_entries(records, entries, lacking, records.census[lacking], ends)
    ledger.used[records.row[np.append(start[start >= 0], end[end >= 0])]] = True
    _set_aside_the_rest(records, kinds, visits.seen)
    _note_fates(records, visits, rows, lost_after)
    both = np.flatnonzero(rows["seen"] & rows["seen_next"])
    pairs = start[both], end[both]
    measures, newborns = {name: name for name in kinds.measures}, frame.take(born)
    measurements.check_measurements(records, measures, kinds.alive, *pairs)
    measurements.check_recruits(records, measures, newborns, *pairs)
    if "recruits" in request.conditions:
        codes.check_newcomers(records, newcomers, kinds.recruit)
    schedules = np.split(visits.census, np.searchsorted(visits.site, range(1, len(records.sites))))
    times = records.censuses.tolist()
    return assembly.assemble(
        records,
        rows,
        recruits,
        starts=starts,
        ends=assembly.take(frame.drop(columns=request.keys), np.where(rows["seen_next"], end, -1)),
        newborns=newborns,
        latest=frame.take(_latest(records, kinds, visits, visit, begun)),
        deaths=np.flatnonzero(kinds.dead),
        measures=measures,
        step=visits.step,
        searches=Searches("census", times, [made.tolist() for made in schedules], visits.step),
    )


def _picked(
    records: CensusRows, rows: pd.DataFrame, labels: list[str]
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The intervals that ``where`` picks, by site and time, and the state at the start of each."""
    rows = rows.take(stable_order(rows["visit"].to_numpy())).reset_index(drop=True)
    frame, record = records.frame, rows["record"].to_numpy()
    # In a gap, the last sighting still says who and where, but nothing of the state.
    states = assembly.take(frame.drop(columns=labels), rows["start"].to_numpy())
    starts = pd.concat([assembly.take(frame[labels], record), states], axis=1)[frame.columns]
    starts[records.request.time] = records.censuses[rows["census"]]
    if (picked := assembly.pick_starts(records, starts, record)).all():
        return rows, starts
    left = rows.loc[~picked, ["start", "end"]].to_numpy().ravel()
    records.ledger.set_aside(NOT_PICKED, records.row[left[left >= 0]])
    return rows[picked].reset_index(drop=True), starts[picked].reset_index(drop=True)


def _classify(records: CensusRows, labels: list[str]) -> RecordKinds:
    """Sort the records into sightings, deaths, unknowns and absences."""
    request, ledger = records.request, records.ledger
    unknown = records.pick("unknown")
    dead = records.pick("dead") & ~unknown
    unseen = records.pick("unseen") & ~dead & ~unknown
    rest = ~(dead | unknown | unseen)
    recruit = records.pick("recruits") & rest
    measures = roles.measurements(records, labels)
    fates = records.tested("dead", "unseen")
    states = [name for name in measures if name not in fates or request.measures]
    # A "no" in a column of flags is often filled down, whether or not anyone was found.
    flags = [name for name in states if roles.is_flag(records.frame[name]) and not request.measures]
    measured = records.filled([name for name in states if name not in flags]) & rest
    if measured.sum() <= rest.sum() / 2 and not request.wide:
        measured = records.filled(states) & rest
    for name in flags:
        values = as_numbers(records.frame[name])[0]
        measured |= rest & (values >= (0 if request.wide and flags == states else 1))
    coded = roles.has_living_code(records, records.tested("dead"), measured) & rest
    found = roles.has_living_code(records, records.tested("unseen"), measured) & rest
    alive = measured | coded | found
    if not alive.any() and not states:
        alive = rest
    # In a wide table, a label is repeated at every census, and so is no sign of life.
    marks = [name for name in records.tested("recruits") if not (request.wide and name in labels)]
    alive = alive | recruit & records.filled(marks)
    if (empty := rest & ~alive).any() and not request.wide:
        ledger.note(
            "empty-rows",
            f"{counted(int(empty.sum()), 'row')} with no living code and nothing in column "
            f"{quoted(states or fates)} ({ledger.place(records.row[empty])}) counted as not seen. "
            "If other columns show that an individual was found, list them all under measures.",
            serious=bool(empty.sum() > alive.sum() / 2),
        )
    ledger.set_aside(NOT_SEEN, records.row[unseen])
    if not request.wide:
        ledger.set_aside("nothing recorded", records.row[empty])
    codes.check_codes(records, rest)
    codes.check_tags(records)
    codes.check_sites(records)
    codes.check_final_codes(records, alive & ~measured, alive)
    picked = {"dead": dead, "recruits": recruit, "unseen": unseen, "unknown": unknown}
    codes.check_changed_codes(records, picked, rest)
    return RecordKinds(alive, dead, unknown, unseen, recruit & alive, coded, measures)


def _lives(records: CensusRows, kinds: RecordKinds, visits: Visits) -> Integers:
    """Number the sightings by life, which is by tag unless the tags of the dead are reused."""
    resurrections, seen = records.request.resurrections, visits.seen
    same = np.diff(records.individual[seen], prepend=-1) == 0
    died = kinds.dead & (visits.of_record >= 0)
    before = np.cumsum(died)[seen]
    resurrected = same & (np.diff(before, prepend=0) > 0)
    if resurrected.any() and resurrections != "new":
        again, death = seen[resurrected], np.flatnonzero(died)[before[resurrected] - 1]
        lines = records.lines(np.array([again[0], death[0]]))
        unit = records.ledger.unit
        if resurrections == "error":
            records.ledger.fatal["resurrection"] = "resurrections"
        detail = (
            f"Individual {records.name(again[0])} is alive in "
            f"{records.when(records.census[again[0]])} ({unit} {lines[0]}), but dead in "
            f"{records.when(records.census[death[0]])} ({unit} {lines[1]}). "
            + ("Such deaths were taken as oversights. " if resurrections == "overlooked" else "")
            + 'Correct the rows or, if tags are reused, give resurrections="new".'
        )
        reason = "alive after being recorded dead"
        records.warn("resurrection", reason, np.append(again, death), detail)
    elif resurrected.any():
        text = f"{counted(resurrected.sum(), 'reused tag')} each began a new individual."
        records.ledger.note("reused-tags", text)
    return np.cumsum(~same | (resurrected & (resurrections == "new")))


def _newborns(
    records: CensusRows, kinds: RecordKinds, visits: Visits, life: Integers
) -> tuple[Flags, Flags]:
    """The first sightings of recruits, and those of anyone one step after a visit."""
    (first, newcomers), seen = np.zeros((2, len(records.row)), bool), visits.seen
    first[seen] = np.diff(life, prepend=-1) != 0
    newcomers[seen] = first[seen] & visits.one_step[visits.of_record[seen] - 1]
    if records.request.first_seen:
        kinds.recruit = newcomers
        records.ledger.note(
            "first-sightings",
            f"{counted(newcomers.sum(), 'first sighting')} were taken as recruits. If some "
            "were older and had been overlooked or dormant, λ is too high.",
        )
    again = records.row[seen[(kinds.recruit & ~first)[seen]]]
    detail = "Only a first sighting counts as a recruit."
    records.ledger.remark("old-recruit", "marked as a recruit, but seen before", again, detail)
    return kinds.recruit & first, newcomers


def _next_record(records: CensusRows, kind: Flags, after: Integers, before: Integers) -> Integers:
    """Each individual's first record of a kind between two of its records, or -1."""
    if not kind.any():
        return np.full(len(after), -1)
    found = np.append(np.flatnonzero(kind), len(kind))[np.cumsum(kind)[after]]
    same = np.append(records.individual, -2)[found] == records.individual[after]
    return np.where(same & (found < before), found, -1)


def _entries(records: CensusRows, kinds: RecordKinds, visits: Visits) -> tuple[Integers, Flags]:
    """How fully each census was entered, and the sightings that the next visit has no record of."""
    seen = visits.seen
    visit, after = visits.of_record[seen], np.minimum(seen + 1, len(records.row) - 1)
    recorded = records.individual[after] == records.individual[seen]
    recorded &= visits.of_record[after] == visit + 1
    recorded &= (kinds.alive | kinds.dead | kinds.unknown | kinds.unseen)[after]
    followed, died = visits.one_step[visit], recorded & kinds.dead[after]
    back = np.diff(records.individual[seen], append=-1) == 0
    at, absent = seen[followed], np.zeros(len(records.row), bool)
    absent[seen] = followed & ~recorded
    fates = absent[at], died[followed], back[followed]
    return absences.judge_entries(records, at, records.census[at], *fates), absent


def _intervals(
    records: CensusRows, kinds: RecordKinds, visits: Visits, life: Integers, unentered: Flags
) -> tuple[pd.DataFrame, int]:
    """A row for each interval that an individual is known to have begun alive, and `lost_after`."""
    seen, at, visited = visits.seen, visits.of_record, visits.of_record >= 0
    visit, following = at[seen], np.append(seen[1:], len(at))[: len(seen)]
    returns = np.diff(life, append=-1) == 0
    death = _next_record(records, kinds.dead & visited, seen, following)
    doubt = _next_record(records, kinds.unknown & visited, seen, following)
    closing = np.where(returns, following, np.where(death >= 0, death, doubt))
    chances = visits.last[visit] - visit
    unseen = np.where(closing >= 0, at[closing] - visit - 1, chances)
    gone = (unseen > 0) & (doubt < 0) & ~unentered
    history = Disappearances(unseen[gone], chances[gone], returns[gone])
    lost_after = records.request.lost_after or history.usual_wait()
    vanished = ~returns & (death < 0)
    died = ~returns & ((death >= 0) | (unseen >= lost_after))
    recent = vanished & ~died & gone
    survival = np.where(returns, 1.0, np.where(died, 0.0, np.nan))
    survival[recent] = history.share_alive(unseen[recent])
    if overlooked := int(unseen[returns & gone].sum()):
        share = overlooked / (overlooked + (returns[:-1] & returns[1:]).sum())
        records.ledger.note(
            "absences",
            f"Individuals found again count as alive during {counted(overlooked, 'absence')}, "
            f"which is {share:.0%} of the times that one was known to be there.",
        )

    # For a model of detection, a release is watched only up to a record of unknown fate.
    cut = (doubt >= 0) & (doubt <= closing)
    until = np.where(cut, at[doubt] - 1, np.where(closing >= 0, at[closing], visits.last[visit]))
    cut, until = cut | unentered, np.where(unentered, visit, until)
    outcome = np.select([cut, returns, death >= 0], [Outcome.NOTHING, Outcome.ALIVE, Outcome.DEAD])

    count = np.where(returns, unseen + 1, chances > 0)
    limits.refuse_beyond(2 * limits.ROWS, count.sum(), "intervals", records.ledger.name)
    sighting = np.repeat(np.arange(len(seen)), count)
    since = np.arange(len(sighting)) - (np.cumsum(count) - count)[sighting]
    began = visit[sighting] + since
    one_step = visits.one_step[began] & ~unentered[sighting]
    closes = since == count[sighting] - 1
    end = np.where(closes & one_step, closing[sighting], -1)
    again = np.append(returns[1:], False)[sighting]
    rows = {
        "record": seen[sighting],
        "visit": began,
        "census": visits.census[began],
        "schedule": visits.site[began].astype(np.int32),
        "start": np.where(since == 0, seen[sighting], -1),
        "end": end,
        "seen": since == 0,
        "seen_next": returns[sighting] & (end >= 0),
        "survival": np.where(one_step, survival[sighting], np.nan),
        "recent": recent[sighting] & one_step,
        "lost": (died & (unseen > 0))[sighting] & one_step,
        "confirmed": returns[sighting] & one_step & (~closes | again | kinds.coded[end]),
        "watched": (since == 0) & visits.one_step[began] & ~(recent[sighting] & one_step),
        "settled": (_next_record(records, kinds.unknown, seen, following) >= 0)[sighting],
        "outcome": outcome.astype(np.int8)[sighting],
        "until": visits.census[until].astype(np.int32)[sighting],
    }
    return pd.DataFrame(rows, copy=False), lost_after


def _recruits(records: CensusRows, visits: Visits, born: Integers) -> Recruits:
    """The recruits that end an interval."""
    born = born[stable_order(visits.of_record[born])]
    before = visits.of_record[born] - 1
    ends_step = visits.one_step[before]  # A site's last visit starts no step, so none is crossed.
    records.ledger.remark(
        "early-recruits",
        "recruits that end no interval",
        records.row[born[~ends_step]],
        "At a site's first census, or after a gap in its visits, they cannot be set against "
        "one step's parents. They are followed from then on, but not counted as recruits.",
    )
    return Recruits(born, visits.census[before])[ends_step]


def _latest(
    records: CensusRows, kinds: RecordKinds, visits: Visits, picked: Integers, begun: Integers
) -> Integers:
    """The sightings at the end of each site's last picked interval."""
    seen, final = visits.seen, visits.last == np.arange(len(visits.last))
    if "where" not in records.request.conditions:
        return seen.compress(final[visits.of_record[seen]])
    ends = np.full(len(records.sites), -1)
    np.maximum.at(ends, visits.site[picked], picked + 1)
    at = seen[visits.of_record[seen] == ends[records.site[seen]]]
    start = visits.census[visits.of_record[at] - 1]
    return at[assembly.in_picked_groups(records, at, start, begun, kinds.recruit)]


def _set_aside_the_rest(records: CensusRows, kinds: RecordKinds, seen: Integers) -> None:
    """Give a reason for each kind of record that may have found no use."""
    ledger, row = records.ledger, records.row
    ledger.set_aside("seen, but starts and ends no one-step interval", row[seen])
    ever = np.bincount(records.individual[seen], minlength=records.individual.max() + 1) > 0
    ledger.set_aside("dead, and never seen alive", row[kinds.dead & ~ever[records.individual]])
    ledger.set_aside("a death that ends no one-step interval", row[kinds.dead])
    ledger.set_aside("fate unknown", row[kinds.unknown])
    ledger.set_aside("nothing recorded", row)


def _note_fates(records: CensusRows, visits: Visits, rows: pd.DataFrame, lost_after: int) -> None:
    ledger = records.ledger
    other = ~visits.one_step[rows["visit"]]
    if other.any():
        spans = [
            (f"{records.sites[visits.site[at]]} " if records.request.site else "")
            + f"{records.when(visits.census[at])} to {records.when(visits.census[at + 1])}"
            for at in np.unique(rows["visit"][other]).tolist()
        ]
        ledger.note(
            "not-one-step",
            f"{counted(other.sum(), 'fate')} over intervals that are not one step were set aside, "
            f"survivors and deaths alike: {listing(spans)}. If one step has another length, give "
            "interval.",
            serious=bool(other.mean() > 0.25),
        )
    if lost := rows["lost"].sum():
        found = (rows["lost"] & (rows["end"] >= 0)).sum()
        wait = counted(lost_after, "census", "censuses")
        how = {"later found dead": found}
        how[f"unseen for at least {wait} (lost_after) and never again"] = lost - found
        ledger.note(
            "disappeared",
            f"{counted(lost, 'individual')} disappeared and counted as dying in the first interval "
            f"unseen: {', and '.join(f'{n:,} {kind}' for kind, n in how.items() if n)}.",
        )
    recent = rows["survival"][rows["recent"]]
    if recent.notna().any():
        ledger.note(
            "recent-disappearances",
            f"Too recent to judge: {counted(recent.count(), 'disappearance')}. Going by earlier "
            f"ones, {(1 - recent).sum():,.1f} of them count as deaths.",
        )
    if recent.isna().any():
        ledger.note(
            "unjudged-disappearances",
            f"Too recent to judge, with no earlier ones to go by: "
            f"{counted(recent.isna().sum(), 'disappearance')}. Their fates are unknown, so "
            "survival may be too high. Lower lost_after to count them as deaths.",
            serious=True,
        )
    if unknown := (rows["survival"].isna() & ~rows["recent"] & ~other).sum():
        text = f"Not known, and left out of survival: {counted(unknown, 'fate')}."
        ledger.note("unknown-fates", text)
