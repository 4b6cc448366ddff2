"""What the codes of each kind of history mean, and the Census that they give."""

import re
from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayesdemog.census.audit import Outcome, Searches
from bayesdemog.census.core import Census
from bayesdemog.census.histories.likeness import (
    NO_SEARCH,
    NOT_SEEN,
    Codes,
    looks_paired,
    marks_in,
    missing_returns,
)
from bayesdemog.census.histories.records import Records, pairs_hint
from bayesdemog.census.rows.keys import integer_times, is_step, usual_step
from bayesdemog.core.arguments import refusal
from bayesdemog.core.arrays import Array, Flags, Index
from bayesdemog.core.errors import InputError, Note, counted, listing
from bayesdemog.tables import limits
from bayesdemog.tables.values import label, quoted

BUSY = 8  # sightings at the usual occasion, from which an occasion with none had no search
_PLACE = re.compile(
    r"site|plot|area|colon|loca|place|region|popul|island|station|stud|group|patch|pond|grid", re.I
)
_PLAIN, _ODD = 7.0, 3.5  # minus the log of the chance that a search would have found nobody
_MOST_GROUPS = 12  # in a column that is not named as a place
_ONE_CODE = 'With one code for each occasion, name that of death, as in states={"2": "dead"}.'
_TAKEN = ("survived", "time", "stage", "stage_next")


@dataclass
class Encounters:
    """Arrays of shape ``(record, occasion)``.

    Attributes
    ----------
    code
        As written, where ``alive``.
    released
        It was alive, and followed from then on.
    dead
        It was found dead since the occasion before.
    searched, unchecked
        The living were looked for; and the dead were not, since the occasion before.
    """

    code: Codes
    alive: Flags
    released: Flags
    dead: Flags
    searched: Flags
    unchecked: Flags


def is_paired(records: Records, kind: str, deaths: Collection[str]) -> bool:
    """Whether each interval has a pair of codes, and not each occasion one."""
    codes, times = records.codes, records.times
    if kind == "live" or deaths:
        return False
    if times is not None:
        return len(times) < codes.shape[1] or bool(times.max() < 1000 and looks_paired(codes))
    return kind != "recoveries" or bool((marks_in(codes).argmax(axis=1) % 2).mean() <= 0.2)


def ask_kind(records: Records, states: Collection[str]) -> None:
    """Refuse histories of no stated kind that look as if they held deaths."""
    used, name = records.frequency != 0, records.ledger.name
    codes, weight = records.codes[used], np.abs(records.frequency[used])
    marks, live = marks_in(codes), 'For live recaptures alone, give kind="live".'
    if hint := pairs_hint(codes, records.ledger, records.row[used]):
        raise InputError(
            f"{name} does not say what kind of data it holds. {hint} {live}", key="kind"
        )
    order = marks.cumsum(axis=1)
    later = sorted(set(pd.unique(codes[order > 1])) - {NOT_SEEN, NO_SEARCH, *states})
    for code in later[:_MOST_GROUPS]:
        coded = codes == code
        to_the_end = np.minimum.accumulate(coded[:, ::-1], axis=1)[:, ::-1]
        final = marks & (to_the_end.cumsum(axis=1) < 2)  # A death may be copied onwards.
        first = (coded & (order == 1)).sum() > coded.sum() / 20
        if not first and missing_returns(final, weight, coded & final) >= _PLAIN / 2:
            raise InputError(
                f'In {name}, the code "{code}" ends the histories that have it. If it means found '
                f'dead, give states={{"{code}": "dead"}}, along with any other states. {live}',
                key="kind",
            )
    second = marks & (order == 2)
    lacking = missing_returns(marks, weight, second)
    text = (
        f"Hardly anyone in {name} is recorded more than twice, as if each second record were of a "
        f'death. If so, give kind="recoveries". {live}'
    )
    if lacking >= _PLAIN:
        raise InputError(text, key="kind")
    if lacking and (weight @ second)[:-1].sum() >= 20 and order.max() == 2:
        records.ledger.note("looks-recovered", text, serious=True)


def interpret(records: Records, kind: str, deaths: list[str], *, paired: bool) -> Encounters:
    """The encounters that the codes stand for. Paired codes have one occasion more than pairs."""
    code = records.codes
    signs = [c for c in pd.unique(code.ravel()) if not any(map(str.isalnum, c)) and c not in deaths]
    records.refuse(
        (np.isin(code, signs) & (code != NO_SEARCH)).any(axis=1),
        'has a sign that is no code. Write 0 for not seen, "." for no search, and else a state.',
    )
    if paired:
        unchecked = np.pad(code[:, 1::2] == NO_SEARCH, ((0, 0), (1, 0))) & (kind != "known-fate")
        code, dead = _unpaired(records, kind)
    else:
        code, dead = _without_deaths(records, kind, deaths)
        # The public may report the dead in a year when nobody looks for the living.
        reported = dead.any(axis=0) & (kind == "live-dead")
        unchecked = (code == NO_SEARCH) & ~reported & (kind != "live")
    alive, searched = marks_in(code), code != NO_SEARCH
    released = alive.copy()
    if kind == "known-fate":
        survived = np.roll(released, 1, axis=1) & ~dead
        code = np.where(survived & ~alive, np.roll(code, 1, axis=1), code)
        return Encounters(code, alive | survived, released, dead, np.ones_like(alive), unchecked)
    last = alive.shape[1] - 1 - alive[:, ::-1].argmax(axis=1)
    lost = records.frequency < 0
    records.refuse(lost & dead.any(axis=1), "has a negative frequency, yet was found dead later.")
    released[lost, last[lost]] = False
    return Encounters(code, alive, released, dead, searched & (kind != "recoveries"), unchecked)


def kind_of(*, recaptures: object, deaths: object) -> str:
    """The kind of histories that have such encounters."""
    return ("live-dead" if recaptures else "recoveries") if deaths else "live"


def _without_deaths(records: Records, kind: str, deaths: list[str]) -> tuple[Codes, Flags]:
    """One code for each occasion, and those that mean found dead since the occasion before."""
    codes, marks = records.codes, marks_in(records.codes)
    if kind == "known-fate" or (kind == "live-dead" and not deaths):
        need = "a pair of codes for each interval, such as 10 or 11"
        need += ', or the code for found dead, as in states={"2": "dead"}' * (kind == "live-dead")
        raise refusal("kind", f'is "{kind}", which needs {need}.')
    dead = np.isin(codes, deaths)
    if kind == "recoveries" and not deaths:
        dead = marks & (marks.cumsum(axis=1) == 2)
    alive, gone = marks & ~dead, dead.cumsum(axis=1)
    _refuse_impossible(records, kind, alive, dead, alive & (gone > 0))
    return np.where(dead, NOT_SEEN, codes), dead & (gone == 1) & (kind != "live")


def _refuse_impossible(
    records: Records, kind: str, alive: Flags, dead: Flags, risen: Flags
) -> None:
    faults = {
        "is found dead before it is marked": dead & (alive.cumsum(axis=1) == 0),
        "goes on after a death": risen,
        "has more than one live encounter": (alive.cumsum(axis=1) > 1) & (kind == "recoveries"),
        "dies in an interval in which it was not followed": dead & ~alive & (kind == "known-fate"),
    }
    for complaint, wrong in faults.items():
        remedy = f'Correct it, or check that the data are of kind="{kind}".'
        records.refuse(wrong.any(axis=1), f"{complaint}. {remedy}", key="kind")


def _unpaired(records: Records, kind: str) -> tuple[Codes, Flags]:
    codes = records.codes
    if codes.shape[1] % 2:
        raise InputError(
            f'With kind="{kind}" each occasion is a pair of a live and a dead encounter, but the '
            f"histories of {records.ledger.name} have {codes.shape[1]} characters. For live "
            f'recaptures alone, give kind="live". {_ONE_CODE}',
            key="kind",
        )
    live, found = codes[:, ::2], codes[:, 1::2]
    alive, dead = marks_in(live), found == "1"
    odd = (marks_in(found) & ~dead).any(axis=1)
    records.refuse(odd, f"has a dead encounter that is not 0 or 1. {_ONE_CODE}", key="kind")
    _refuse_impossible(records, kind, alive, dead, (dead.cumsum(axis=1) > dead) & (alive | dead))
    if kind == "known-fate":
        live = np.where(found == NO_SEARCH, NO_SEARCH, live)  # its fate was not learnt
    return np.pad(live, ((0, 0), (0, 1)), constant_values=NO_SEARCH), np.pad(dead, ((0, 0), (1, 0)))


def settle_empty_occasions(records: Records, found: Encounters, names: list[str]) -> None:
    """An occasion at which nobody was seen had no search, unless sightings are always few."""
    sightings = np.abs(records.frequency) @ found.alive
    empty = (sightings == 0) & found.searched.any(axis=0) & (sightings.cumsum() > 0)
    if not empty.any():
        return
    which = listing(np.array(names)[empty])
    if np.median(sightings[sightings > 0]) >= BUSY:
        found.searched[:, empty] = False
        text = f"Nobody was seen at time {which}, so it counts as having had no search."
        records.ledger.note("no-search", text)
    else:
        text = f'Nobody was seen at time {which}. If nobody looked, write "." there and not 0.'
        records.ledger.note("empty-occasion", text)


def settle_empty_groups(
    records: Records, found: Encounters, names: list[str], groups: Collection[str]
) -> None:
    """Where nobody at a site was seen although many should have been, it had no search.

    Any other column may record what became of individuals, so there the user is only warned.
    """
    for column, values in records.frame.items():
        place = column in groups or bool(_PLACE.search(str(column)))
        group, labels = pd.factorize(values)
        grouping = place or (values.dtype == "str" and len(labels) <= _MOST_GROUPS)
        if len(labels) < 2 or not grouping:
            continue
        rarity = _rarity(np.abs(records.frequency), found, group, marking=place)
        ended = np.minimum.accumulate(np.isfinite(rarity[:, ::-1]), axis=1)[:, ::-1]
        plain = (rarity > _PLAIN) & place
        odd = ended & ~plain & (rarity > (_ODD + np.log(len(labels) / 2) if place else _PLAIN))
        found.searched &= ~(plain[group] & (group >= 0)[:, None])
        unsought, doubtful = (
            listing(
                f"{label(name)} (time {listing(np.array(names)[when])})"
                for name, when in zip(labels, flags, strict=True)
                if when.any()
            )
            for flags in (plain, odd)
        )
        if unsought:
            text = f'Nobody was seen in "{column}" {unsought}. That counts as having had no search.'
            records.ledger.note("no-search", text)
        if doubtful:
            text = (
                f'Nobody more was seen in "{column}" {doubtful}, so those there count as dying. '
                'If the work there had ended, write "." and not 0, or survival is too low.'
            )
            records.ledger.note("group-ends-early", text, serious=True)


def _rarity(weight: Array, found: Encounters, group: Index, *, marking: bool) -> Array:
    """By group and occasion: NaN if someone was seen, and else how unlikely that is.

    It goes by those released at the group's last sightings, and with ``marking`` by the newly
    marked then too.
    """

    def totals(flags: Flags) -> Array:
        return np.column_stack([np.bincount(group + 1, weight * at)[1:] for at in flags.T.copy()])

    seen, sought = totals(found.alive), totals(found.searched) > 0
    tried = totals(found.released)[:, :-1] * (seen[:, 1:] > 0)
    again = totals(found.released[:, :-1] & found.alive[:, 1:])
    # A group with few releases to go by leans on the others.
    rate = (again.sum(axis=1) + 5 * again.sum() / (tried.sum() + 1)) / (tried.sum(axis=1) + 6)
    new = totals(found.alive & (found.alive.cumsum(axis=1) == 1))
    expected = -totals(found.released) * np.log1p(-rate[:, None]) + marking * new / 2
    last = np.maximum.accumulate(np.where(seen > 0, np.arange(seen.shape[1]), 0), axis=1)
    return np.where(seen > 0, np.nan, np.take_along_axis(expected, last, axis=1) * sought)


def assemble(
    records: Records,
    found: Encounters,
    stages: tuple[Index, list[str]],
    times: Array,
    kind: str,
    step: float | None,
    **account: object,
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
    source = records.rows
    if source is None:
        source = np.broadcast_to(records.row[:, None], found.alive.shape)
    # An interval that begins unseen has the line of the last capture.
    latest = np.maximum.accumulate((source >= 0) * np.arange(source.shape[1]), axis=1)
    lines = ledger.lines[source[record, latest[record, start]]]
    fates = rows.assign(
        line=lines,
        line_next=np.where(rows["seen_next"], ledger.lines[source[record, end]], -1),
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
    stayed = (found.alive if kind == "known-fate" else found.released)[:, final]
    present = np.repeat(np.arange(len(count)), count * stayed)
    latest = states(present, np.full(len(present), final))
    arrivals = pd.DataFrame({"line": lines[:0], "time": when[:0]})

    ledger.notes.insert(0, _extent(records, kind, count, int(fates["seen"].sum()), len(times)))
    detail = ledger.detail(fates, arrivals, latest, searches=searches, **account)
    return Census(transitions, latest.iloc[:0], ledger.notes, detail)


def _intervals(found: Encounters, kind: str, times: Array, step: float | None) -> pd.DataFrame:
    """A row for each interval that a record is known to have begun alive, in order of time."""
    size = len(times)
    position, heard = np.arange(size, dtype=np.int32), found.alive | found.dead
    checked = found.searched | heard | (kind != "live")
    last_check = size - 1 - checked[:, ::-1].argmax(axis=1)

    def following(flags: np.ndarray) -> Index:
        """The next position after each at which there is a flag, or ``size``."""
        places = np.where(flags, position, size)[:, :0:-1]
        ahead = np.minimum.accumulate(places, axis=1)[:, ::-1]
        return np.pad(ahead, ((0, 0), (0, 1)), constant_values=size)

    next_encounter = following(heard)
    awaited = np.maximum.accumulate(np.where(heard, 2 * position + found.released, 0), axis=1) % 2
    begun = (awaited > 0) & checked & (found.released | (next_encounter < size))
    start, record = np.nonzero((begun & (position < last_check[:, None])).T)
    end, until = following(checked)[record, start], next_encounter[record, start]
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
