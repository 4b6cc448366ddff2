"""A census in the terms of a life cycle: a stage, a fate and offspring for each interval."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bayesdemog.census import Census
from bayesdemog.census.ages import with_ages
from bayesdemog.census.core import column_hint
from bayesdemog.census.rows.roles import SPECIES
from bayesdemog.core.arrays import Array, Flags, Index, moments
from bayesdemog.core.errors import InputError, Note, counted, listing
from bayesdemog.evidence.census import classify
from bayesdemog.evidence.census.classify import NO_STAGE, View, missing_end, only_stage
from bayesdemog.evidence.census.offspring import Offspring, OffspringReader, Present
from bayesdemog.evidence.tally import States
from bayesdemog.lifecycle.cycle import LifeCycle
from bayesdemog.tables.values import as_numbers, fold_name, stable_order


@dataclass(frozen=True)
class StagedTransitions:
    """Arrays with one entry per row of ``census.transitions``, and the recruits' states."""

    census: Census
    cycle: LifeCycle  # with all its breaks and its stage column settled
    start: States
    end: States
    at_risk: States  # the state whose survival the row informs; the last one seen, in a gap
    survival: Array  # 1, 0, NaN for unknown, or a share for a recent disappearance
    offspring: list[Offspring]  # one per reproduction path
    recruits: States
    origin: Index  # by recruit: the path of reproduction that it came by, or −1
    notes: list[Note]

    @property
    def weight(self) -> Array:
        """The individuals that each interval stands for."""
        return self.start.weight

    @property
    def judged(self) -> Flags:
        """The intervals with a known fate, and a stage that it counts for."""
        return (self.at_risk.stage >= 0) & ~np.isnan(self.survival)

    def count(self, rows: Flags) -> int:
        """The individuals in some intervals."""
        return int(self.weight @ rows)


def stage_transitions(census: Census, cycle: LifeCycle) -> StagedTransitions:
    """Classify every interval of a census."""
    notes: list[Note] = []
    if ages := cycle.ages:
        census = with_ages(census, ages.column, ages.first, ages.last, notes)
        youngest = np.nanmin(census.numbers(ages.column), initial=ages.last)
        if cycle.age and ages.first < youngest < ages.last:
            cycle = replace(cycle, age=replace(ages, first=int(youngest)))
            text = f"Nobody in the census is younger than {youngest:g}"
            notes.append(Note(f"{text}, so offspring enter at that age.", code="first-age"))
    cycle = classify.cut_classes(_with_stage_column(cycle, census, notes), census, notes)
    fates = census.detail.fates
    seen, seen_next = fates["seen"].to_numpy(), fates["seen_next"].to_numpy()
    if cycle.layout.blocks[-1].aged:  # age goes on unseen
        seen, seen_next = np.ones_like(seen), fates["survival"].to_numpy() > 0
    views = [
        (View(census, "start"), seen),
        (View(census, "end"), seen_next),
        (View(census, "recruits"), np.ones(len(census.recruits), bool)),
    ]
    start, end, recruits = classify.classify(cycle, views, notes)

    survival = fates["survival"].to_numpy(dtype=float, copy=True)
    unproven = (survival == 1) & ~fates["confirmed"].to_numpy() & (end.stage == NO_STAGE)
    survival[unproven] = np.nan
    at_risk = start
    if cycle.unseen_stage is not None:
        unseen = cycle.layout.index(cycle.unseen_stage)
        start.stage[~seen] = unseen
        end.stage[~seen_next & (survival > 0)] = unseen
    elif not seen.all():
        at_risk = _last_seen(start, seen, fates["individual"].to_numpy())
    end.stage[~(survival > 0)] = NO_STAGE

    origin = _origins(census, cycle, notes)
    records = StagedTransitions(
        census, cycle, start, end, at_risk, survival, [], recruits, origin, notes
    )
    _check_moves(records)
    _note_partial_use(records, unproven)
    before, judged = Present(at_risk.stage, np.ones(len(survival))), np.isfinite(survival)
    # An unknown fate is a parent in the usual proportion; an unmeasured one, in its last stage.
    usual = np.nan_to_num(moments(survival[judged], start.weight[judged])[0], nan=1.0)
    reached = np.where(end.stage >= 0, end.stage, at_risk.stage)
    after = Present(reached, np.nan_to_num(survival, nan=usual))
    for path in cycle.reproduction:
        present = after if path._post_breeding else before
        reader = OffspringReader(census, cycle, path, notes)
        records.offspring.append(reader.read(start, end, present))
    return records


def _origins(census: Census, cycle: LifeCycle, notes: list[Note]) -> Index:
    """Each recruit's path: that whose ``where`` it meets, or else the one that has none."""
    view, paths = View(census, "recruits"), cycle.layout.recruits
    origin = np.full(len(census.recruits), -1)
    for index, recruits in sorted(paths.items(), key=lambda path: path[1].where is None):
        meets = view.meets(recruits.where, "where of Recruits")
        if recruits.where is not None and (both := meets & (origin >= 0)).any():
            raise InputError(
                f"{census.source}, {view.places(both)}: these recruits meet the where of both "
                "paths, so they would count twice. Leave out one where, to give it the rest.",
                key=("life_cycle", "reproduction", index, "into", "where"),
            )
        origin[meets & (origin < 0)] = index
    if paths and (left := origin < 0).any():
        found = f"{counted(view.weight @ left, 'recruit')} ({view.places(left)})"
        text = f"{found} met no where of Recruits, and were left out."
        # They may be the offspring of a path whose rates are given.
        serious = len(paths) == len(cycle.reproduction)
        notes.append(Note(text, serious=serious, code="recruits-without-path"))
    return origin


def _last_seen(start: States, seen: Flags, individual: Index) -> States:
    """Each row's state or, in a gap, the one in which its individual was last seen."""
    order = stable_order(individual.astype(np.int64) + 1)
    last = np.empty_like(order)
    last[order] = order[np.maximum.accumulate(np.where(seen[order], np.arange(len(seen)), 0))]
    same = individual[last] == individual
    return States(np.where(same, start.stage[last], NO_STAGE), start.size[last], start.weight)


def abundance(cycle: LifeCycle, census: Census) -> pd.Series:
    """Individuals by stage at the last census; NaN for stages that it cannot count."""
    view = View(census, "latest")
    (state,) = classify.classify(cycle, [(view, np.ones(len(view.frame), bool))], [])
    totals = np.bincount(state.stage + 1, state.weight, len(cycle.layout.names) + 1).astype(float)
    unclassified, counts = totals[0], totals[1:]
    hidden = ~cycle.layout.followed | (np.array(cycle.layout.names) == cycle.unseen_stage)
    counts[hidden & (counts == 0)] = np.nan
    result = pd.Series(counts, index=pd.Index(cycle.layout.names, name="stage"))
    result.attrs["unclassified"] = int(unclassified)
    return result


def _with_stage_column(cycle: LifeCycle, census: Census, notes: list[Note]) -> LifeCycle:
    end = View(census, "end")
    sized = [block.sizes for block in cycle.layout.blocks if block.sizes]
    for classes in sized:
        if end.column(classes.column, "SizeClasses") is None:
            raise missing_end(census, classes.column, "SizeClasses")
    needed = [
        name
        for name in cycle.stages
        if isinstance(name, str) and name != cycle.unseen_stage
        if cycle.layout.followed[cycle.layout.index(name)]
    ]
    if cycle.stage_column is None and needed:
        if census.find_column("stage") is not None:
            cycle = replace(cycle, stage_column="stage")
            text = 'Stage names were read from the column "stage".'
            notes.append(Note(text, code="stage-column-assumed"))
        elif only_stage(cycle) is None:
            raise InputError(
                f"Nothing says who is in {listing(needed)}. Give stage_column, the column of "
                f"{census.source} that holds stage names; or, for a stage that the census does "
                f"not follow, its rates in known. {column_hint(census, 'stage')}",
                key=("life_cycle", "stage_column"),
            )
    if not (column := cycle.stage_column):
        notes += _unread_names(cycle, census)
    elif not sized and len(needed) > 1 and end.column(column, "stage_column") is None:
        raise missing_end(census, column, "stage_column")
    return cycle


def _unread_names(cycle: LifeCycle, census: Census) -> Iterator[Note]:
    """Warn of a column that puts individuals in a stage which they will not be counted in."""
    named, only = [stage for stage in cycle.stages if isinstance(stage, str)], only_stage(cycle)
    names = {name.casefold() for name in named if cycle.layout.index(name) != only}
    for column, values in census.transitions.items() if names else ():
        if values.dtype == "str" and not str(column).endswith("_next"):
            words = pd.Series(values.unique(), dtype="str").str.casefold()
            if found := sorted(names & set(words[words.isin(names)])):
                text = (
                    f'Column "{column}" has individuals in {listing(found)}, but they count as '
                    f'other stages. Set stage_column="{column}" to use it.'
                )
                yield Note(text, serious=True, code="stage-column-unused")


def _check_moves(records: StagedTransitions) -> None:
    """Refuse a census that shows a move declared impossible."""
    cycle, start, end = records.cycle, records.start.stage, records.end.stage
    if cycle.layout.possible.all():
        return
    view = View(records.census, "start")
    impossible = (start >= 0) & (end >= 0) & ~cycle.layout.possible[end, start]
    barred = impossible & (records.survival == 1)
    faults = [
        f'{view.places(barred & (start == j) & (end == i))}: from "{cycle.layout.names[j]}" to '
        f'"{cycle.layout.names[i]}"'
        for j, i in np.unique(np.column_stack([start[barred], end[barred]]), axis=0)
    ]
    undead = (start >= 0) & (end < 0) & (records.survival == 1) & cycle.layout.fatal[start]
    if undead.any():
        faults.append(f"{view.places(undead)}: survived a stage with every move impossible")
    if faults:
        raise InputError(
            f"{records.census.source} shows moves that the life cycle calls impossible.\n  "
            + "\n  ".join(faults)
            + "\nCorrect those rows, or take the moves out of impossible.",
            key=("life_cycle", "impossible"),
        )
    end[impossible] = NO_STAGE  # only supposed, of a recent absence


def _note_partial_use(records: StagedTransitions, unproven: Flags) -> None:
    """Say which intervals inform less than every rate."""

    def note(code: str, rows: Flags, what: str, serious: bool = False) -> None:
        if rows.any():
            where = View(records.census, "start").places(rows)
            text = f"{counted(records.count(rows), 'interval')} {what} ({where})."
            records.notes.append(Note(text, serious=serious, code=code))

    stage, seen = records.at_risk.stage, records.census.detail.fates["seen"].to_numpy()
    followed = (stage >= 0) & records.cycle.layout.followed[stage]
    gaps = ~seen & (records.start.stage == NO_STAGE)
    # Losing many rows for want of a state is rarely random with respect to fate.
    what = "ended with no state, living code or later sighting, so the fate is unknown"
    note("fate-unknown", unproven, what, bool(unproven.mean() > 0.05))
    rows = ~np.isnan(records.survival) & (stage == NO_STAGE)
    what = "started with no size or stage and could not be used"
    note("start-unknown", rows, what, _unlike(records, rows))
    rows = followed & ~gaps & (records.survival == 1) & (records.end.stage == NO_STAGE)
    what = "ended alive with no size or stage, which counts for survival but not for growth"
    note("end-unknown", rows, what)
    what = "started in a stage whose rates are known, and did not change those rates"
    note("known-stage-seen", records.judged & ~followed, what)
    what = "started unseen but alive, which counts for the survival of the stage last seen"
    note("unseen-intervals", gaps & followed & records.judged, what)
    table = records.census.transitions
    for name in (block.sizes.column for block in records.cycle.layout.blocks if block.sizes):
        if {name, f"{name}_next"} <= set(table):
            now, then = (as_numbers(table[column])[0] for column in (name, f"{name}_next"))
            stays, leaves = ((now == 0) & followed & later for later in (then == 0, then > 0))
            if stays.sum() >= 10 and ((now > 0) & (then == 0)).sum() > 10 * leaves.sum():
                what = (
                    f'began and ended alive with "{name}" 0, from which hardly any recover. If 0 '
                    f'means dead or absent, give unseen={{"{name}": 0}} when you read it'
                )
                note("stays-at-zero", stays, what, serious=True)


def _unlike(records: StagedTransitions, rows: Flags) -> bool:
    """Whether some rows that are left out are very many, or would clearly change mean survival."""
    judged = ~np.isnan(records.survival)
    if not (n := records.count(rows)):
        return False
    mean, variance = moments(records.survival[judged], records.weight[judged])
    apart = abs(moments(records.survival[rows], records.weight[rows])[0] - mean)
    share = n / records.count(judged)
    return bool(share > 0.25 or (apart * share > 0.01 and apart > 3 * np.sqrt(variance / n)))


def census_notes(census: Census, by: Sequence[str] = ()) -> list[Note]:
    """The notes of a census, less those whose advice the groups have taken."""
    apart = any(SPECIES.fullmatch(fold_name(name)) for name in by)
    return [note for note in census.notes if not (apart and note.code == "several-species")]
