"""From encounters to the tables of a Census."""

import numpy as np
import pandas as pd

from bayesdemog.census.audit import Account, Detail
from bayesdemog.census.core import Census
from bayesdemog.census.histories.encounters import Encounters
from bayesdemog.census.histories.records import Records
from bayesdemog.census.rows.times import integer_times, is_step, usual_step
from bayesdemog.census.searches import Outcome, Searches
from bayesdemog.core.arrays import Array, Index
from bayesdemog.core.errors import InputError, Note, counted, warn_serious
from bayesdemog.tables import limits
from bayesdemog.tables.values import quoted

_TAKEN = ("survived", "time", "stage", "stage_next")


def assemble(
    records: Records,
    found: Encounters,
    stages: tuple[Index, list[str]],
    times: Array,
    kind: str,
    step: float | None,
) -> Census:
    """``stages`` has each encounter's position in some names, or −1, and the names."""
    ledger, count = records.ledger, np.abs(records.frequency) * found.alive.any(axis=1)
    ledger.used[records.row[count > 0]] = True
    ledger.set_aside("never seen", records.row[records.frequency != 0])
    ledger.set_aside("a frequency of 0", records.row)
    looked = found.searched, found.unchecked
    packed = np.packbits(np.hstack(looked), axis=1)  # which sorts many times faster
    _, first, schedule = np.unique(packed, axis=0, return_index=True, return_inverse=True)
    live, dead = ([np.flatnonzero(row).tolist() for row in flags[first]] for flags in looked)
    searches = Searches(kind, times.tolist(), live, step, dead)
    rows = _intervals(found, kind, times, step)
    limits.refuse_beyond(2 * limits.ROWS, count[rows["record"]].sum(), "intervals", ledger.name)
    count = count.astype(np.int64)
    if not count[rows["record"]].any():
        text = f"{ledger.name} gives no interval: nobody is released before the last search."
        raise InputError(text, key="source")

    copies = count[rows["record"]]
    rows = rows.take(np.repeat(np.arange(len(rows)), copies)).reset_index(drop=True)
    record, start, end = (rows.pop(name).to_numpy() for name in ("record", "start", "end"))
    among = np.arange(len(rows)) - np.repeat(copies.cumsum() - copies, copies)
    lines = ledger.lines[records.row[record]]
    fates = rows.assign(
        line=lines,
        line_next=np.where(rows["seen_next"], lines, -1),
        individual=(count.cumsum() - count)[record] + among,
        schedule=schedule[record],
        **dict.fromkeys(("recent", "newborn", "searched"), False),
    )
    clashes = {name: f"{name}_recorded" for name in records.frame if name in _TAKEN}
    if clashes:
        text = f"Column {quoted(clashes)} is called {quoted(clashes.values())} in the transitions."
        ledger.note("renamed-column", text)
    frame, (stage, names) = records.frame.rename(columns=clashes), stages
    labels, when = pd.array(names, dtype="str"), integer_times(times, times)

    def states(record: Index, occasion: Index) -> pd.DataFrame:
        table = frame.take(record).reset_index(drop=True)
        table.insert(0, "time", when[occasion])
        return table.assign(stage=labels.take(stage[record, occasion], allow_fill=True))

    transitions = states(record, start)
    transitions.insert(0, "survived", fates["survival"].astype("boolean"))
    transitions["stage_next"] = labels.take(stage[record, end], allow_fill=True)
    final = np.flatnonzero(count @ found.alive)[-1]
    present = np.repeat(np.arange(len(count)), count * found.released[:, final])
    if kind == "known-fate":
        present = np.repeat(np.arange(len(count)), count * found.alive[:, final])
    latest = states(present, np.full(len(present), final))
    arrivals = pd.DataFrame({"line": lines[:0], "time": when[:0]})

    ledger.notes.insert(0, _extent(records, kind, count, int(fates["seen"].sum()), len(times)))
    if set_aside := ledger.close():
        reasons = "; ".join(f"{len(finding.lines):,} {finding.reason}" for finding in set_aside)
        ledger.note("rows-set-aside", f"Rows of {ledger.name} set aside: {reasons}.")
    used = ledger.rows_in - sum(len(finding.lines) for finding in set_aside)
    account = Account(ledger.name, ledger.unit, ledger.rows_in, used, {}, {}, searches)
    warn_serious(ledger.notes)
    detail = Detail(fates, arrivals, latest, account, set_aside, ledger.faults)
    return Census(transitions, latest.iloc[:0], ledger.notes, detail)


def _intervals(found: Encounters, kind: str, times: Array, step: float | None) -> pd.DataFrame:
    """A row for each interval that a record is known to have begun alive, in order of time."""
    size = len(times)
    position, heard = np.arange(size), found.alive | found.dead
    checked = found.searched | heard | (kind != "live")
    last_check = size - 1 - checked[:, ::-1].argmax(axis=1)

    def following(flags: np.ndarray) -> Index:
        """The next position after each at which there is a flag, or ``size``."""
        places = np.where(flags, position, size)[:, :0:-1]
        ahead = np.minimum.accumulate(places, axis=1)[:, ::-1]
        return np.pad(ahead, ((0, 0), (0, 1)), constant_values=size)

    news = following(heard)
    awaited = np.maximum.accumulate(np.where(heard, 2 * position + found.released, 0), axis=1) % 2
    begun = (awaited > 0) & checked & (found.released | (news < size))
    start, record = np.nonzero((begun & (position < last_check[:, None])).T)
    end, until = following(checked)[record, start], news[record, start]
    heard_of, until = until < size, np.minimum(until, last_check[record])
    died = heard_of & found.dead[record, until]
    lived = heard_of & ~(died & (until == end))
    lengths = times[end] - times[start]
    one_step = is_step(lengths, usual_step(lengths, step))
    return pd.DataFrame(
        {
            "record": record,
            "start": start,
            "end": end,
            "seen": found.released[record, start],
            "seen_next": found.alive[record, end],
            "survival": np.where(one_step, lived, np.nan),
            "lost": ~heard_of & one_step,
            "confirmed": lived,
            "outcome": np.select([died, heard_of], [Outcome.DEAD, Outcome.ALIVE]).astype(np.int8),
            "until": until.astype(np.int32),
        }
    )


def _extent(records: Records, kind: str, count: Index, releases: int, occasions: int) -> Note:
    when = counted(occasions, "occasion") if kind == "live" else counted(occasions - 1, "interval")
    lost = count[records.frequency < 0].sum()
    what = counted(releases, "interval") + " at risk"
    if kind != "known-fate":
        what = counted(releases, "release") + f", and {lost:,} lost on capture" * bool(lost)
    text = f'Histories of kind "{kind}": {counted(count.sum(), "individual")}, {when}, {what}.'
    return Note(text, code="histories")
