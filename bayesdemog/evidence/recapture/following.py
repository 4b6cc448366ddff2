"""A census made ready for a fit with detection."""

from dataclasses import dataclass, fields, replace
from itertools import product

import numpy as np
import pandas as pd

from bayesdemog.census import Census
from bayesdemog.census.searches import Outcome
from bayesdemog.core.arrays import Array, Flags, Index
from bayesdemog.core.errors import InputError, Note, counted, listing
from bayesdemog.evidence.census.classify import View
from bayesdemog.evidence.census.design import Design
from bayesdemog.evidence.census.gathering import Evidence
from bayesdemog.evidence.census.moves import distances
from bayesdemog.evidence.census.offspring import Present
from bayesdemog.evidence.census.transitions import StagedTransitions
from bayesdemog.evidence.recapture.assumptions import fit_tests
from bayesdemog.evidence.recapture.contingency import ChiSquare
from bayesdemog.evidence.recapture.marking import Marking, make_marking
from bayesdemog.evidence.recapture.spells import Spells, make_spells
from bayesdemog.evidence.recapture.timeline import Timeline, make_timeline
from bayesdemog.evidence.recapture.tracks import (
    DEAD,
    UNSTAGED,
    Tracks,
    deduced,
    distinct_rows,
    make_tracks,
)
from bayesdemog.lifecycle import LifeCycle
from bayesdemog.lifecycle.external import ExternalRates, destinations

# The notes on how a fit without detection treats those that it does not see.
SUPERSEDED = {
    *("overlooked", "absences", "disappeared", "not-one-step", "recent-disappearances"),
    *("unjudged-disappearances", "unseen-intervals", "start-unknown", "end-unknown"),
    *("fate-unknown", "no-deaths", "no-survivors", "no-moves", "no-growth"),
}
_SURELY_FOUND = 60  # sightings between two others, which with no miss put detection above 0.95


@dataclass(frozen=True)
class Followed:
    """The tracks of a census, and its records with the stages that they imply.

    Attributes
    ----------
    findable, returning
        By stage: an individual in it can be seen; and can also have come from some stage.
    """

    records: StagedTransitions
    tracks: Tracks
    findable: Flags
    returning: Flags


@dataclass(frozen=True)
class Traits:
    """The individuals' own covariates: the distinct centred ``terms`` of each, and each row's."""

    terms: dict[str, Array]
    of_row: Index


@dataclass(frozen=True)
class Study:
    """All that the joint likelihood of one group needs.

    Attributes
    ----------
    resighted
        The stages whose detection the data speak of.
    recovered
        Some were found dead.
    interval, cell
        Each context's interval between two occasions; and with effects, its position in the grid.
    marking
        None for histories, which hold only part of a population.
    """

    timeline: Timeline
    spells: Spells
    findable: Flags
    returning: Flags
    resighted: Flags
    recovered: bool
    interval: Index
    cell: Index
    traits: Traits
    tests: dict[str, ChiSquare]
    marking: Marking | None


@dataclass(frozen=True, kw_only=True)
class FollowedDesign(Design):
    """A design whose survival and growth come from its ``study``.

    Their tallies count only what was seen, and serve for sizes, priors and starting values.
    """

    study: Study


def with_only_stage(census: Census, cycle: LifeCycle) -> Census:
    """Put histories that tell no stages apart in the one stage that can be seen."""
    rows, layout = census.transitions, cycle.layout
    if not has_histories(census) or rows["stage"].notna().any():
        return census
    visible = np.array(layout.names)[layout.followed & (np.array(layout.names) != layout.unseen)]
    estimated = [name for name in visible if layout.index(name) not in layout.known_survival]
    visible = np.array(estimated) if estimated else visible
    if len(visible) != 1:
        raise InputError(
            f"The histories of {census.source} do not say who is in {listing(visible)}. Read them "
            "with first_stage, the column or group with the stage at marking, or with states. "
            "Or give the survival of all stages but one, in known or known_survival.",
            key=("life_cycle", "stages"),
        )
    fates, only = census.detail.fates, pd.Series(str(visible[0]), rows.index, dtype="str")
    rows = rows.assign(stage=only.where(fates["seen"]), stage_next=only.where(fates["seen_next"]))
    detail = replace(census.detail, latest=census.detail.latest.assign(stage=str(visible[0])))
    return Census(rows, census.recruits, census.notes, detail)


def superseded(census: Census) -> set[str]:
    """The codes of the notes that a fit with detection makes needless."""
    return SUPERSEDED | ({"stage-column-assumed"} if has_histories(census) else set())


def has_histories(census: Census) -> bool:
    """Whether it came from `read_histories`, and so holds only the marked part of a population."""
    searches = census.detail.account.searches
    return searches is not None and searches.kind != "census"


def first_sightings(census: Census) -> bool:
    """Whether its recruits are all who were seen for the first time, and not marked newborns."""
    return any(note.code == "first-sightings" for note in census.notes)


def always_found(census: Census) -> bool:
    """Whether the census shows that nobody was missed, so that detection is 1."""
    fates, searches = census.detail.fates, census.detail.account.searches
    if searches is None:
        if not fates["seen"].all():
            text = f"{census.source} was read without its searches. Read it again with read_census."
            raise InputError(text, key="detection")
        return True
    if searches.kind not in ("census", "live"):
        return False
    seen, found = fates["seen"].to_numpy(), fates["seen_next"].to_numpy()
    vanished = fates["outcome"].to_numpy() == Outcome.NOTHING
    late = ~vanished & fates["lost"].to_numpy()
    if not seen.all() or late.any() or (fates["survival"].isna() & ~vanished).any():
        return False
    between = found.sum() - fates["individual"][found].nunique()
    return bool(between >= _SURELY_FOUND or not vanished.any())


def follow(records: StagedTransitions) -> Followed:
    """Settle which moves are open, and deduce the stages that they leave no choice in."""
    census, layout = records.census, records.cycle.layout
    searches, size = census.detail.account.searches, len(layout.names)
    assert searches is not None
    fixed = (_open_moves(records) == np.eye(size, dtype=bool))[:, layout.followed].all()
    timeline, notes = make_timeline(searches, records.cycle.step, moves=not fixed)
    seen = make_tracks(records, timeline)
    findable = layout.followed | np.isin(np.arange(size), seen.events)
    findable &= np.array(layout.names) != layout.unseen
    if ((seen.events >= 0).sum(axis=1) < 2).all():
        records = _with_presumed_moves(records)
    tracks, stuck = deduced(seen, _open_moves(records), findable)
    if len(stuck):
        records = _with_moves_across_gaps(records, seen, stuck)
        tracks = deduced(seen, _open_moves(records), findable)[0]
    returning = findable & _open_moves(records)[:, layout.followed].any(axis=1)
    notes += _unstaged_notes(records, tracks)
    records = _completed(replace(records, notes=[*records.notes, *notes]), tracks)
    return Followed(records, tracks, findable, returning)


def _open_moves(records: StagedTransitions) -> Flags:
    moves, layout = np.isfinite(distances(records)), records.cycle.layout
    for stage, column in layout.known_columns.items():
        moves[:, stage] = False
        for name in destinations(column):
            moves[layout.find(name, "known"), stage] = True
    for stage, lasts in layout.durations.items():
        moves[:, stage], steps, after = False, ExternalRates().rate(lasts), layout.after(stage)
        moves[stage, stage] = steps > 1 or not isinstance(lasts, float | int)
        if after is not None and steps < np.inf:
            block = next(block for block in layout.blocks if after in block.stages)
            moves[block.stages if block.sizes else after, stage] = True
    for stage, column in layout.known_moves.items():
        moves[[layout.index(name) for name in destinations(column)], stage] = True
    return moves


def _with_presumed_moves(records: StagedTransitions) -> StagedTransitions:
    """Where no move was ever seen, each stage lasts one step, and the last lasts for life."""
    cycle, moves = records.cycle, _open_moves(records)
    layout, closed = cycle.layout, []
    named = [j for j, name in enumerate(layout.names) if name in cycle.stages]
    named = [j for j in named if layout.names[j] != layout.unseen]
    for source in (j for j in named if layout.moves_estimated[j]):
        open_ = [to for to in named if moves[to, source]]
        onward = [to for to in open_ if to > source and not layout.unordered[[to, source]].any()]
        kept = [*onward, *[source] * (source in open_), *open_][:1]
        closed += [(source, to) for to in open_ if to not in kept]
    if not closed:
        return records
    pairs = [(layout.names[source], layout.names[to]) for source, to in closed]
    text = (
        "No move between stages was seen, so each stage is taken to last one step, and the last "
        f"for life. This rules out {listing(f'{a} to {b}' for a, b in pairs)}. If that is wrong, "
        "give durations or impossible."
    )
    others = [
        (j, to) for j, to in product(named, named) if layout.moves_estimated[j] and not moves[to, j]
    ]
    pairs += [(layout.names[source], layout.names[to]) for source, to in others]
    cycle = replace(cycle, impossible=list(dict.fromkeys([*cycle.impossible, *pairs])))
    notes = [*records.notes, Note(text, serious=True, code="moves-presumed")]
    return replace(records, cycle=cycle, notes=notes)


def _with_moves_across_gaps(
    records: StagedTransitions, tracks: Tracks, stuck: Index
) -> StagedTransitions:
    """Open each move that only a gap shows, by counting it once as seen."""
    layout, end, survival = records.cycle.layout, records.end.stage.copy(), records.survival.copy()
    pairs = np.column_stack([tracks.events[stuck[:, 0], stuck[:, side]] for side in (1, 2)])
    for at in np.unique(pairs, axis=0, return_index=True)[1]:
        (source, to), (history, start, _) = pairs[at], stuck[at]
        rows = (tracks.history[tracks.individual] == history) & (tracks.start == start)
        if not layout.possible[to, source] or not layout.moves_estimated[source]:
            raise InputError(
                f"{records.census.source}, {View(records.census, 'start').places(rows)}: an "
                f'individual seen in "{layout.names[source]}" is later in "{layout.names[to]}", '
                "which the life cycle's moves do not allow in that time. Correct the record, or "
                "the life cycle.",
                key=("life_cycle", "impossible"),
            )
        end[rows.argmax()], survival[rows.argmax()] = to, 1
    return replace(records, end=replace(records.end, stage=end), survival=survival)


def _unstaged_notes(records: StagedTransitions, tracks: Tracks) -> list[Note]:
    history, release = tracks.history[tracks.individual], tracks.stop > tracks.start
    unplaced = ((tracks.events >= 0).cumsum(axis=1) == 0)[history, tracks.start] & release
    notes, view = [], View(records.census, "start")
    if unplaced.any():
        text = (
            f"{counted(unplaced.sum(), 'sighting')} with no size or stage came before any with "
            f"one ({view.places(unplaced)}), so those individuals count only from then on."
        )
        share = unplaced.sum() / release.sum()
        notes.append(Note(text, serious=bool(share > 0.05), code="marked-without-stage"))
    later = (tracks.events == UNSTAGED) & ((tracks.events >= 0).cumsum(axis=1) > 0)
    if number := later.sum(axis=1)[tracks.history].sum():
        text = (
            f"{counted(number, 'sighting')} have no size or stage. They count as alive, in "
            "whichever stage the life cycle makes likely."
        )
        notes.append(Note(text, code="unstaged-sightings"))
    return notes


def _completed(records: StagedTransitions, tracks: Tracks) -> StagedTransitions:
    """Every interval with a fate and, if it can be deduced, a stage; parents only if seen."""
    fates = records.census.detail.fates
    presumed = tracks.presumed[tracks.history[tracks.individual], tracks.start]
    stage = np.where(presumed >= 0, presumed, records.at_risk.stage)
    returned = fates["outcome"].to_numpy() == Outcome.ALIVE
    survival = np.where(np.isnan(records.survival), returned, records.survival)
    offspring = []
    for path, own in zip(records.cycle.reproduction, records.offspring, strict=True):
        seen = fates["seen_next" if path._post_breeding else "seen"].to_numpy()
        offspring.append(replace(own, present=Present(own.present.stage, seen * 1.0)))
    at_risk = replace(records.at_risk, stage=stage)
    return replace(records, at_risk=at_risk, survival=survival, offspring=offspring)


def with_studies(evidence: Evidence, followed: Followed, by: tuple[str, ...]) -> Evidence:
    """The evidence with a study in each design, and without what only direct counts can show."""
    records = followed.records
    everyone = np.ones(len(records.survival), bool)

    def joined(design: Design, rows: Flags) -> Design:
        own = {field.name: getattr(design, field.name) for field in fields(design)}
        own["notes"] = [note for note in design.notes if note.code not in SUPERSEDED]
        own["blueprint"] = replace(design.blueprint, returns=False)
        return FollowedDesign(**own, study=_study(followed, design, rows))

    needless = superseded(records.census)
    designs = enumerate(evidence.groups.items())
    groups = {name: joined(design, evidence.group == at) for at, (name, design) in designs}
    return replace(
        evidence,
        whole=joined(evidence.whole, everyone) if by else evidence.whole,
        groups=groups,
        notes=[note for note in evidence.notes if note.code not in needless],
    )


def _study(followed: Followed, design: Design, rows: Flags) -> Study:
    records, tracks, grid = followed.records, followed.tracks, design.grid
    timeline, layout, site = tracks.timeline, records.cycle.layout, np.zeros(len(rows), np.intp)
    if grid and "site" in grid.labels:
        site = grid.levels["site"][grid.of_row]
    traits = _traits(design, tracks)
    histories = tracks.of_rows(rows, site, traits.of_row)
    young = followed.findable & ~followed.returning
    spells = make_spells(histories, timeline, followed.returning & ~_immature(records), young)
    ends = histories.events[:, 1:][histories.watched]
    if not ((ends >= UNSTAGED) | (ends == DEAD)).any():
        raise InputError(
            f"In {records.census.source}{', in one group of by,' * (not rows.all())} nobody was "
            "seen again or found dead, so survival cannot be told from detection.",
            key="census" if rows.all() else "by",
        )
    resighted = followed.returning & (np.isin(np.arange(len(young)), ends) | (UNSTAGED in ends))
    cell = spells.contexts.site
    if grid and "time" in grid.labels:
        times = grid.labels["time"].to_numpy(float)
        year = np.searchsorted(times, timeline.time[spells.contexts.step] + 1e-9) - 1
        cell = cell * len(times) + year.clip(0)
    tests, flags = fit_tests(histories, timeline, layout), (followed.findable, followed.returning)
    interval = timeline.checked.any(axis=0).cumsum()[spells.contexts.step]
    census, recovered, marking = records.census, bool(DEAD in ends), None
    if not has_histories(census):
        born = census.detail.fates["searched"].any() and not first_sightings(census)
        marking = make_marking(records, tracks, rows, born=bool(born))
    return Study(
        timeline, spells, *flags, resighted, recovered, interval, cell, traits, tests, marking
    )


def _traits(design: Design, tracks: Tracks) -> Traits:
    """Those that survival or detection may depend on. A blank counts as the mean."""
    given, terms, codes = design.differences, {}, [np.zeros(len(tracks.start), np.intp)]
    for covariate, values in zip(given.covariates, given.values, strict=True) if given else ():
        if not {"survival", "detection"} & set(covariate.rates):
            continue
        own = pd.Series(values).groupby(tracks.individual)
        if (own.transform("min") < own.transform("max")).any():
            raise InputError(
                f'"{covariate.name}" changes within individuals, so it is unknown whenever one is '
                "missed. Make it part of the stages, use its value at marking, or try it only on "
                f'fecundity with {{"columns": ["{covariate.name}"], "rates": ["fecundity"]}}.',
                key="covariates",
            )
        filled = own.transform("max").to_numpy()
        terms[covariate.name] = np.nan_to_num(
            covariate.columns(filled) - covariate.mean_terms(values, np.ones(len(values)))
        )
        codes.append(pd.factorize(filled, sort=True)[0])
    first, of_row = distinct_rows(codes)
    return Traits({name: own[first] for name, own in terms.items()}, of_row)


def _immature(records: StagedTransitions) -> Flags:
    """The stages that receive young and have none. Those new to them are young, not transient."""
    layout = records.cycle.layout
    immature = np.zeros(len(layout.names), bool)
    for path in records.cycle.reproduction:
        if not isinstance(path.into, str) and not hasattr(path.into, "bank"):
            immature[[layout.index(name) for name in ExternalRates().shares(path.into)]] = True
    for own in records.offspring:
        immature &= ~own.parents
    return immature
