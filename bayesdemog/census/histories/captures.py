"""Ringing and trapping records, with a row for each capture, as encounter histories."""

import re
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bayesdemog.census.audit import Ledger
from bayesdemog.census.checks.codes import check_tags
from bayesdemog.census.core import Census
from bayesdemog.census.histories import encounters, seasons
from bayesdemog.census.histories.encounters import Encounters
from bayesdemog.census.histories.records import Records
from bayesdemog.census.rows import reshaping
from bayesdemog.census.rows.keys import tidy_tags
from bayesdemog.census.rows.placing import identify
from bayesdemog.census.rows.records import CensusRows
from bayesdemog.census.rows.request import Request
from bayesdemog.census.rows.roles import is_remark
from bayesdemog.core.arguments import refusal
from bayesdemog.core.arrays import Array, Flags, Index
from bayesdemog.core.errors import InputError, counted, listing
from bayesdemog.tables import limits
from bayesdemog.tables.files import Source, read_table
from bayesdemog.tables.values import as_text, distinct, fold, is_text, quoted, spread, spread_text

UNKNOWN_CODES = ("u", "unk", "unknown", "?")
_DEATH = re.compile(r"(?<!not )\b(dead|died|killed|shot|mort[oa]?|muert[oa])\b")
_PLACE = "site (this capture)"
_MOST_CHANGED = 0.1  # of the animals recorded twice, in a column that is constant but for slips


@dataclass(kw_only=True)
class Layout:
    """The arguments of `read_histories` for captures, beyond those that a census has too."""

    time: str
    site: str | None
    first_stage: str | None
    stage: str | None
    columns: list[str]
    states: dict[str, str]
    year_starts: int | None
    kind: str | None

    @property
    def named(self) -> dict[str, str]:
        """The column that each argument names."""
        keys = "time", "site", "first_stage", "stage"
        return {key: name for key in keys if (name := getattr(self, key)) is not None}


@dataclass
class _Rows:
    """Records in order of animal and time, with the decimal year of each and whether it is dead."""

    records: CensusRows
    when: Array
    dead: Flags

    @property
    def first(self) -> Flags:
        return np.diff(self.records.individual, prepend=-1) != 0

    @property
    def animal(self) -> Index:
        return self.first.cumsum() - 1

    def take(self, at: Index) -> "_Rows":
        return _Rows(self.records.take(at), self.when[at], self.dead[at])

    def without(self, rows: Flags, reason: str) -> "_Rows":
        """The rest, with the reason in the audit."""
        ledger = self.records.ledger
        if rows.all():
            raise InputError(f"Every row of {ledger.name} is set aside: {reason}.", key="source")
        ledger.set_aside(reason, self.records.row[rows])
        return self.take(np.flatnonzero(~rows)) if rows.any() else self

    def at_marking(self, column: str) -> pd.Series:
        """By row, a column's first value at the time of the animal's first record."""
        values, animal = self.records.frame[column], self.animal
        marking = self.when == self.when[self.first][animal]
        return values.where(marking).groupby(animal).transform("first")


def read_captures(source: Source, request: Request, layout: Layout) -> Census:
    """The histories of the animals in a table of captures."""
    if layout.kind == "known-fate":
        raise refusal("kind", 'cannot be "known-fate" for captures. Give pairs of codes instead.')
    if layout.kind not in (None, "live") and "dead" not in request.conditions:
        raise refusal("dead", f'is needed with kind="{layout.kind}", to pick those found dead.')
    if layout.states and not (layout.first_stage or layout.stage):
        raise refusal("states", "names the codes in first_stage or stage. Give one of those too.")
    rows = _read(source, request, layout)
    ledger, traits = rows.records.ledger, _traits(rows, layout)
    rows = _possible(_picked(rows, layout, traits))
    if layout.kind == "live":
        rows = rows.without(rows.dead, 'found dead, which kind="live" does not use')
    season, last = seasons.place_in_years(rows.records, rows.when, rows.dead, layout.year_starts)
    if (parts := _parts_of_year(rows, layout)) > 1:
        season = np.floor(rows.when * parts).astype(np.intp)
        last = int(season.max())
    rows.records.census = season  # so that it follows the rows
    again = ~rows.dead & (season > season[rows.first][rows.animal])
    kind = layout.kind or encounters.kind_of(recaptures=again.any(), deaths=rows.dead.any())
    if kind == "recoveries":
        rows = rows.without(again, 'caught again, which kind="recoveries" does not use')
    late = rows.dead & (rows.records.census >= last)
    rows = rows.without(late, "found dead in an interval that the records do not cover in full")
    years = np.arange(season.min(), last + 1.0)
    if len(years) < 2:
        text = f"All the captures of {ledger.name} are in one season, so they show no survival."
        raise InputError(f"{text} Check time.", key="time")
    searched = np.isin(years, rows.records.census[~rows.dead]) & (kind != "recoveries")
    if kind != "recoveries" and len(idle := years[:-1][~searched[:-1]] / parts):
        times = listing(f"{time:g}" for time in idle)
        text = f"Nobody was caught in {times}, so that counts as having had no search."
        ledger.note("no-search", text)
    rows = _with_known_stages(rows, layout)
    return _census(rows, layout, [*traits], years, parts, searched, kind)


def _parts_of_year(rows: _Rows, layout: Layout) -> int:
    """The occasions in a year. Stages and deaths are known only by the year."""
    ledger, parts = rows.records.ledger, seasons.parts_of_year(rows.when[~rows.dead], None)
    if parts == 1 or (layout.kind or "live") == "recoveries":
        return 1
    if layout.first_stage or layout.stage or layout.year_starts or rows.dead.any():
        text = (
            "Captures are spread through the year, and each year's are pooled, which makes a low "
            "survival too high. Keep the months of one season with where."
        )
        ledger.note("long-season", text, serious=bool(np.ptp(rows.when) > 1))
        return 1
    ledger.notes[:] = [note for note in ledger.notes if note.code != "study-years"]
    each = "month" if parts == 12 else "quarter"
    text = f"Captures are spread through the year, so each {each} is an occasion."
    ledger.note("study-years", text)
    return parts


def _read(source: Source, request: Request, layout: Layout) -> _Rows:
    """The rows that have an id, in order. Those without a time come last in their animal."""
    sites = [layout.site] if layout.site else []
    table = read_table(
        source,
        expect=[*(name for _, name in request.named()), *layout.named.values(), *layout.columns],
        text=[*request.ids, *sites],
        groups=[*sites, layout.time],
        codes=request.words(*request.conditions) | {*map(fold, layout.states)},
        **request.file,
    )
    for key, name in layout.named.items():
        setattr(layout, key, table.column(name, key))
    layout.columns = [table.column(name, "columns") for name in layout.columns]
    if layout.time in (*request.ids, layout.site, layout.first_stage, layout.stage):
        raise refusal("time", f'is the column "{layout.time}", which cannot have another use too.')
    keys = [*sites, layout.time, *request.ids]
    table = reshaping.without_summaries(table, keys, request.ids)
    reshaping.fill_down(table, keys, keys)
    records = identify(table.frame, np.arange(len(table.frame)), request, Ledger(table))
    records.ledger.refuse_if_fatal()
    dead = records.pick("dead")
    when = seasons.read_when(records, layout.time, dead, layout.year_starts)
    return _Rows(records, when, dead).take(np.lexsort((dead, when, records.individual)))


def _traits(rows: _Rows, layout: Layout) -> dict[str, pd.Series]:
    """The columns that describe an animal and not a capture, with their values at marking.

    A value that is only learnt at a recapture would pick out the survivors, so it is not used.
    """
    records, animal, traits = rows.records, rows.animal, {}
    taken = *records.request.ids, *layout.named.values(), *records.tested("dead")
    for name in (name for name in records.frame if name not in taken):
        places, values = distinct(records.frame[name])
        if is_text(values):
            places = np.where(
                spread(values.str.lower().isin(UNKNOWN_CODES), places, True), -1, places
            )
        who, value = animal[places >= 0], places[places >= 0]
        repeat = np.diff(who) == 0
        changed = np.unique(who[1:][repeat & (np.diff(value) != 0)])
        if name in layout.columns or len(changed) <= _MOST_CHANGED * len(
            np.unique(who[1:][repeat])
        ):
            traits[name] = rows.at_marking(name)
            at = records.row[np.isin(animal, changed) & (name not in layout.columns)]
            reason = f'animals whose "{name}" changes'
            records.ledger.remark("trait-changes", reason, at, "The value at marking is used.")
    if dropped := [name for name in records.frame if name not in (*taken, *traits)]:
        text = (
            f"Columns that change between an animal's captures were left out: {quoted(dropped)}. "
            "To keep the value at marking, list one in columns."
        )
        records.ledger.note("columns-left-out", text)
    return traits


def _picked(rows: _Rows, layout: Layout, traits: dict[str, pd.Series]) -> _Rows:
    """The rows that ``where`` picks, each with what is known of its animal from marking."""
    records, frame = rows.records, rows.records.frame
    _check_deaths(rows)
    if layout.site:
        frame[_PLACE] = frame[layout.site] = tidy_tags(frame[layout.site])
        frame[layout.site] = rows.at_marking(layout.site).fillna("(blank)")
    if layout.first_stage and layout.first_stage != layout.stage:
        frame[layout.first_stage] = rows.at_marking(layout.first_stage)
    picked = np.ones(len(frame), bool)
    if "where" in records.request.conditions:
        # What was written at marking is often not repeated.
        usual = {c: v for c, v in traits.items() if v[rows.first].notna().mean() > 0.5}
        filled = {name: frame[name].fillna(values) for name, values in usual.items()}
        picked = replace(records, frame=frame.assign(**filled)).pick("where")
        _check_picked(rows, picked)
    records.frame = frame.assign(**traits)
    if layout.first_stage and layout.first_stage != layout.stage:
        stage = records.frame[layout.first_stage]
        records.frame[layout.first_stage] = stage.where(picked[rows.first][rows.animal])
    rows = rows.without(~picked, "not picked by where")
    records, undated = rows.records, np.isnan(rows.when)
    written = records.frame[layout.time]
    if (unread := undated & written.notna().to_numpy()).any():
        raise InputError(
            f'{records.ledger.place(records.row[unread])}, column "{layout.time}": '
            f"{quoted(written[unread].unique())} cannot be read as a time. Write every time as a "
            "date such as 2020-06-30, or every one as a year.",
            key="time",
        )
    reason = f'no time in column "{layout.time}"'
    records.warn("no-time", reason, undated, "Such rows cannot be used; fill that in on every row.")
    return rows.without(undated, reason)


def _check_deaths(rows: _Rows) -> None:
    """Find words for death in the rows that are taken as live captures."""
    records = rows.records
    for name, column in records.frame.items():
        if is_text(column) and name not in records.request.ids and not is_remark(str(name)):
            values = distinct(column[~rows.dead])[1]
            words = [word for word in values[:100] if _DEATH.search(fold(word))]
            at = column.isin(words).to_numpy() & ~rows.dead
            # A fate that is copied to all of an animal's rows says nothing of this capture.
            if 4 * (at & rows.first).sum() < at.sum():
                detail = f"It has {quoted(words)}. If that means found dead, add it to dead."
                reason = f'taken as alive despite column "{name}"'
                records.warn("taken-as-alive", reason, at, detail)


def _check_picked(rows: _Rows, picked: Flags) -> None:
    """Warn if ``where`` keeps animals and years, but not what became of those animals in them."""
    entered = pd.Series(picked).groupby(rows.animal).cummax().to_numpy() & ~rows.first
    due = entered & (rows.when <= np.nanmax(rows.when[picked], initial=-np.inf))
    if (lost := due & ~picked).sum() > due.sum() / 4:
        detail = "Those animals count as not found then, which can make survival too low."
        rows.records.warn("where-hides-fates", "later records that where leaves out", lost, detail)


def _possible(rows: _Rows) -> _Rows:
    """Refuse a capture after a death, and leave out deaths that follow no capture."""
    records, animal = rows.records, rows.animal
    gone = pd.Series(rows.dead).groupby(animal).cumsum().to_numpy() > rows.dead
    if (risen := gone & ~rows.dead).any():
        both = risen | (rows.dead & np.isin(animal, animal[risen]))
        names = listing(map(records.name, np.flatnonzero(both & ~gone).tolist()), most=3)
        raise InputError(
            f"{records.ledger.place(records.row[both])}: an animal is caught after it was found "
            f"dead ({names}). Correct the date or the code. If a ring was used again, add a column "
            "to id that tells its wearers apart.",
            key="dead",
        )
    unmarked = rows.dead[rows.first][animal]
    reason = "found dead, with no capture before"
    if "where" not in records.request.conditions:
        detail = "They cannot be used. Check the ids, or add the rows of their marking."
        many = bool(unmarked.sum() > rows.dead.sum() / 5)
        records.ledger.fault("never-marked", reason, records.row[unmarked], detail, serious=many)
    records.ledger.set_aside("a death that was recorded before", records.row[gone])
    return rows.without(unmarked | gone, reason)


def _with_known_stages(rows: _Rows, layout: Layout) -> _Rows:
    """Name the stages, and leave out the animals that never have one."""
    records, frame = rows.records, rows.records.frame
    columns = list(dict.fromkeys(name for name in (layout.first_stage, layout.stage) if name))
    for name in columns:
        places, codes = distinct(as_text(frame[name]).mask(rows.dead))
        names = {fold(stage): stage for stage in layout.states.values()}
        names |= {fold(code): stage for code, stage in layout.states.items()}
        coded = bool(names) and (len(columns) == 1 or any(fold(code) in names for code in codes))
        names = dict.fromkeys(UNKNOWN_CODES[name == layout.stage :], "") | names
        if coded and (odd := np.array([fold(code) not in names for code in codes], bool)).any():
            at = spread(odd, places, False) & (rows.first | (name == layout.stage))
            raise InputError(
                f'{records.ledger.place(records.row[at])}, column "{name}": states does not name '
                f"{quoted(codes[odd])}. Give each its stage, or an empty name if that is unknown.",
                key="states",
            )
        frame[name] = spread_text([names.get(fold(code), code) or None for code in codes], places)
    if not columns:
        return rows
    known = np.bincount(rows.animal, frame[columns].notna().any(axis=1)) > 0
    if not known.all():
        text = (
            f"The stage at marking is not known for {counted((~known).sum(), 'animal')} of "
            f"{len(known):,} ({records.ledger.place(records.row[rows.first][~known])}), so they "
            f"are left out. To use them, give their stage in column {quoted(columns)} or in states."
        )
        records.ledger.note("unknown-stage", text, serious=bool(known.mean() < 0.8))
    return rows.without(~known[rows.animal], "an animal of unknown stage")


def _unvisited(rows: _Rows, site: str, years: Array) -> Flags:
    """By animal and year: its site of marking, where most of its like return, was not worked."""
    records, live = rows.records, ~rows.dead
    home, sites = pd.factorize(records.frame[site])
    place = pd.Index(sites).get_indexer(records.frame[_PLACE].fillna(records.frame[site]))
    if (moved := live & (place != home)).any():
        records.ledger.note(
            "moved-site",
            f"{counted(len(np.unique(rows.animal[moved])), 'animal')} moved to another site, and "
            "are kept under that of marking. If ids are used again at each site, add its column "
            "to id.",
            serious=bool((moved[1:] & (np.diff(rows.when) == 0)).sum() > rows.first.sum() / 3),
        )
    caught = np.zeros((len(sites) + 1, len(years)), int)
    np.add.at(caught, (place[live], records.census[live] - int(years[0])), 1)
    caught, again = caught[:-1], live & ~rows.first
    busy = caught.sum(axis=1) >= encounters.BUSY * (caught > 0).sum(axis=1)
    faithful = np.bincount(home, again * np.where(moved, -1, 1)) > 0
    idle = (caught == 0) & (caught.cumsum(axis=1) > 0) & caught.any(axis=0)
    idle &= (busy & faithful)[:, None]
    if idle.any():
        which = listing(
            f"{name} ({listing(years[when].astype(int))})"
            for name, when in zip(sites, idle, strict=True)
            if when.any()
        )
        text = f"Nobody was caught at site {which}, so those marked there had no search then."
        records.ledger.note("no-search", text)
    return idle[home[rows.first]]


def _census(
    rows: _Rows,
    layout: Layout,
    traits: list[str],
    years: Array,
    parts: int,
    searched: Flags,
    kind: str,
) -> Census:
    """Lay the rows out by animal and occasion. ``years`` count ``parts`` of a year."""
    ledger, shape = rows.records.ledger, (int(rows.first.sum()), len(years))
    limits.refuse_beyond(limits.CELLS // 4, shape[0] * shape[1], "animal-years", ledger.name)
    looked = np.tile(searched, (shape[0], 1))
    if layout.site and kind != "recoveries":
        idle = _unvisited(rows, layout.site, years)
        looked &= ~idle
        away = idle[rows.animal, rows.records.census - int(years[0])] & ~rows.dead
        rows = rows.without(away, "caught in a year when its own site was not worked")
    records, animal, first = rows.records, rows.animal, rows.first
    cell = animal * len(years) + records.census - int(years[0]) + rows.dead
    opens = np.diff(cell, prepend=-1) != 0
    timed = replace(records.request, time=layout.time)
    check_tags(replace(records.take(np.flatnonzero(opens)), request=timed))
    row, dead = np.full(shape, -1), np.zeros(shape, bool)
    row.flat[cell[opens]], dead.flat[cell[rows.dead]] = records.row[opens], True
    alive, codes = (row >= 0) & ~dead, np.broadcast_to("1", shape)
    found = Encounters(codes, alive, alive, dead, looked, np.zeros(shape, bool))

    frame = records.frame[[*records.request.ids, *traits]][first].reset_index(drop=True)
    frame = frame.astype({name: "str" for name, column in frame.items() if is_text(column)})
    aliases = {}
    if layout.site:
        frame = frame.drop(columns=layout.site, errors="ignore")
        frame = frame.rename(columns={"site": "site_recorded"})
        frame["site"], aliases = records.frame[layout.site][first].array, {layout.site: "site"}
    animals = Records(codes, np.ones(shape[0]), frame, records.row[first], ledger, rows=row)
    if kind != "recoveries":
        groups = replace(animals, frame=frame.drop(columns=records.request.ids, errors="ignore"))
        encounters.settle_empty_groups(groups, found, [f"{year:g}" for year in years / parts], ())
    ledger.used[records.row] = True
    stages = _stages(rows, layout, cell, shape)
    return encounters.assemble(animals, found, stages, years / parts, kind, None, aliases=aliases)


def _stages(
    rows: _Rows, layout: Layout, cell: Index, shape: tuple[int, int]
) -> tuple[Index, list[str]]:
    """Each encounter's position among the names of the stages, or −1; and the names."""
    frame, stages = rows.records.frame, np.full(shape, -1)
    words = frame[layout.stage] if layout.stage else pd.Series(index=frame.index, dtype="str")
    if layout.first_stage:
        words = frame[layout.first_stage].where(rows.first).fillna(words)
    stage, names = pd.factorize(words)
    known = np.flatnonzero(stage >= 0)
    opens = known[np.diff(cell[known], prepend=-1) != 0]
    stages.flat[cell[opens]] = stage[opens]
    others = rows.records.row[known[stages.flat[cell[known]] != stage[known]]]
    reason = "captures in another stage than earlier that season"
    rows.records.ledger.remark("stage-changes", reason, others, "The season's first is used.")
    return stages, names.tolist()
