"""A census made ready for a fit with detection."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace

import numpy as np
import pandas as pd

from bayesdemog.census import Census
from bayesdemog.census.audit import Outcome
from bayesdemog.core.arrays import Array, Flags, Index
from bayesdemog.core.errors import InputError, Note, counted, listing
from bayesdemog.evidence.census.classify import NO_STAGE, View
from bayesdemog.evidence.census.design import Design
from bayesdemog.evidence.census.gathering import Evidence
from bayesdemog.evidence.census.levels import Levels
from bayesdemog.evidence.census.moves import distances
from bayesdemog.evidence.census.offspring import Present
from bayesdemog.evidence.census.transitions import StagedTransitions, stage_transitions
from bayesdemog.evidence.covariates import SiteYearGrid
from bayesdemog.evidence.recapture.assumptions import ChiSquare, fit_tests
from bayesdemog.evidence.recapture.spells import Spells, make_spells
from bayesdemog.evidence.recapture.timeline import Timeline, make_timeline
from bayesdemog.evidence.recapture.tracks import (
    DEAD,
    UNSTAGED,
    Marking,
    Tracks,
    deduced,
    distinct_rows,
    make_marking,
    make_tracks,
)
from bayesdemog.evidence.tally import Tally
from bayesdemog.lifecycle import LifeCycle
from bayesdemog.lifecycle.blueprint import RateKey, RateKind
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
    """The covariates of individuals: the distinct centred ``terms`` of each, and each row's."""

    terms: dict[str, Array]
    of_row: Index


@dataclass(frozen=True)
class Study:
    """All that the joint likelihood of one population needs, through all its seasons.

    Attributes
    ----------
    tallies
        Those of survival and growth, by key and season. Their keys differ among seasons.
    season
        Of each point, and so of the step that starts there. Without seasons it is 0.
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
    tallies: dict[RateKey, list[Tally]]
    levels: Levels | None
    season: Index
    season_names: np.ndarray
    grids: list[SiteYearGrid]  # by season, with effects
    findable: Flags
    returning: Flags
    resighted: Flags
    recovered: bool
    interval: Index
    cell: Index
    traits: Traits
    tests: dict[str, ChiSquare]
    marking: Marking | None

    @property
    def seasons(self) -> int:
        return len(self.season_names)

    def of_rate(self, rate: RateKind | None = None) -> list[Tally]:
        """The tallies of all seasons that are part of one vital rate, or of any."""
        every = (tally for seasons in self.tallies.values() for tally in seasons)
        return [tally for tally in every if rate in (None, tally.rate.vital_rate)]


@dataclass(frozen=True, kw_only=True)
class FollowedDesign(Design):
    """A design whose survival and growth come from its ``study``.

    Their tallies count only what was seen, and serve for sizes, priors and starting values.
    """

    study: Study
    season: int = 0


def with_only_stage(census: Census, cycle: LifeCycle) -> Census:
    """Put histories that tell no stages apart in the one stage that can be seen.

    A history has one age, which is that at marking, so its later rows are left to be worked out.
    """
    rows, layout, fates = census.transitions, cycle.layout, census.detail.fates
    if not has_histories(census):
        return census
    if cycle.ages and (age := census.find_column(cycle.ages.column)):
        first = rows["time"].groupby(fates["individual"]).transform("min")
        rows = rows.assign(**{age: rows[age].where(rows["time"] == first)})
        census = Census(rows, census.recruits, census.notes, census.detail)
    if rows["stage"].notna().any() or layout.blocks[-1].aged:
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
    only = pd.Series(str(visible[0]), rows.index, dtype="str")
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


def stage_sightings(census: Census, cycle: LifeCycle) -> StagedTransitions:
    """As `stage_transitions`, but one that cannot have been in the unseen stage was missed."""
    kept = [pair for pair in cycle.impossible if cycle.unseen_stage not in pair]
    if len(kept) == len(cycle.impossible):
        return stage_transitions(census, cycle)
    records = stage_transitions(census, replace(cycle, impossible=kept))
    start, end = records.start.stage, records.end.stage
    barred = (start >= 0) & (end >= 0) & ~cycle.layout.possible[end, start]
    for stage in start, end:  # the unseen stage was only presumed, and a stage that was seen stays
        stage[barred & (stage == cycle.layout.index(str(cycle.unseen_stage)))] = NO_STAGE
    return replace(records, cycle=replace(records.cycle, impossible=cycle.impossible))


def follow(records: StagedTransitions) -> Followed:
    """Settle which moves are open, and deduce the stages that they leave no choice in."""
    census, layout = records.census, records.cycle.layout
    searches, size = census.detail.account.searches, len(layout.names)
    assert searches is not None
    fixed = (_open_moves(records) == np.eye(size, dtype=bool))[:, layout.followed].all()
    # A step is taken to begin when the earliest stage is first seen. Ages count whole steps.
    stage, crossed = records.start.stage, records.cycle.crossing is not None
    earliest = stage == stage[stage >= 0].min(initial=size)
    turn = None if crossed else census.transitions["time"][earliest].min()
    step = records.cycle.step
    timeline, notes = make_timeline(searches, step, moves=crossed or not fixed, turn=turn)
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
    layout, closed, pairs = cycle.layout, list[str](), list(cycle.impossible)
    names = layout.names
    named = [j for j, name in enumerate(names) if name in cycle.stages and name != layout.unseen]
    for source in (j for j in named if layout.moves_estimated[j]):
        open_ = [to for to in named if moves[to, source]]
        onward = [to for to in open_ if to > source and not layout.unordered[[to, source]].any()]
        kept = [*onward, *[source] * (source in open_), *open_][:1]
        closed += [f"{names[source]} to {names[to]}" for to in open_ if to not in kept]
        pairs += [(names[source], names[to]) for to in named if to not in kept]
    if not closed:
        return records
    text = (
        "No move between stages was seen, so each stage is taken to last one step, and the last "
        f"for life. This rules out {listing(closed)}. If that is wrong, give durations or "
        "impossible."
    )
    cycle = replace(cycle, impossible=list(dict.fromkeys(pairs)))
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
        if not tracks.timeline.moves[start : stuck[at, 2]].any():
            raise InputError(
                f"{records.census.source}, {View(records.census, 'start').places(rows)}: an "
                f'individual moves from "{layout.names[source]}" to "{layout.names[to]}" between '
                "two visits within one step, but moves cannot be scaled to part of a step. Choose "
                "a step that divides the intervals, or keep one visit of each.",
                key=("life_cycle", "step"),
            )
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
    """Give every interval a fate and any stage that can be deduced. Only the seen are parents."""
    fates = records.census.detail.fates
    at = tracks.history[tracks.individual], tracks.start
    presumed, furthest = tracks.presumed[at], tracks.furthest[at]
    stage = np.where(presumed >= 0, presumed, records.at_risk.stage)
    # A stage that is reached unseen, at an age that varies, is given all who may be in it.
    stage = np.where((furthest >= 0) & ~np.isin(furthest, stage), furthest, stage)
    returned = fates["outcome"].to_numpy() == Outcome.ALIVE
    survival = np.where(np.isnan(records.survival), returned, records.survival)
    offspring = []
    for path, young in zip(records.cycle.reproduction, records.offspring, strict=True):
        seen = fates["seen_next" if path._post_breeding else "seen"].to_numpy()
        offspring.append(replace(young, present=Present(young.present.stage, seen * 1.0)))
    at_risk = replace(records.at_risk, stage=stage)
    return replace(records, at_risk=at_risk, survival=survival, offspring=offspring)


def with_studies(evidence: Evidence, followed: Followed, by: tuple[str, ...]) -> Evidence:
    """The evidence with a study in each design, and without what only direct counts can show.

    A spell spans seasons, so the groups that differ only in their season share one study.
    """
    census, names = followed.records.census, list(evidence.groups)
    populations, seasons = np.arange(len(names))[:, None], list[str]()
    for column, seasons in census.detail.account.seasons.items():
        assert evidence.labels is not None
        at = evidence.labels.names.index(column)
        order = evidence.labels.levels[at].get_indexer(pd.Index(seasons))
        populations = np.moveaxis(populations.reshape(evidence.labels.levshape), at, -1)
        populations = populations[..., order].reshape(-1, len(seasons))

    def joined(designs: Sequence[Design], rows: Flags) -> list[FollowedDesign]:
        study = _study(followed, designs, seasons, rows)
        return [_with_study(design, study, season) for season, design in enumerate(designs)]

    groups = dict(evidence.groups)
    for members in populations:
        designs = joined([groups[names[at]] for at in members], np.isin(evidence.group, members))
        groups.update(zip((names[at] for at in members), designs, strict=True))
    everyone, needless = np.ones(len(evidence.group), bool), superseded(census)
    return replace(
        evidence,
        whole=joined([evidence.whole], everyone)[0] if by else evidence.whole,
        groups=groups,
        notes=[note for note in evidence.notes if note.code not in needless],
    )


def _with_study(design: Design, study: Study, season: int) -> FollowedDesign:
    """The design with its study.

    An unseen stage that the young enter takes the survival of the stage that it leads to.
    """
    notes = [note for note in design.notes if note.code not in SUPERSEDED]
    blueprint = replace(design.blueprint, returns=False)
    for unseen, neighbour in blueprint.borrowed.items():
        onward = blueprint.open_moves[:, unseen] & study.resighted
        if not study.returning[neighbour] and onward.any():
            names = blueprint.cycle.layout.names
            blueprint = replace(blueprint, borrowed={unseen: int(onward.argmax())})
            text = (
                f'Nobody is seen while "{names[unseen]}", so the data cannot show its survival. It '
                f'is taken to be that of "{names[onward.argmax()]}", which it leads to. That '
                "decides in which stage deaths fall, and not λ."
            )
            notes = [Note(text, code=n.code) if n.code == "unseen-survival" else n for n in notes]
    members = {field.name: getattr(design, field.name) for field in fields(design)}
    members |= {"notes": notes, "blueprint": blueprint}
    return FollowedDesign(**members, study=study, season=season)


def _study(followed: Followed, designs: Sequence[Design], seasons: list[str], rows: Flags) -> Study:
    """The study of the ``rows`` of one population, which has a design for each season."""
    records, tracks, design = followed.records, followed.tracks, designs[0]
    timeline, site, grid = tracks.timeline, np.zeros(len(rows), np.intp), design.grid
    if grid and "site" in grid.labels:
        site = grid.levels["site"][grid.of_row]
    traits = _traits(design, tracks)
    levels = design.differences.levels if design.differences else None
    histories = tracks.of_rows(rows, site, traits.of_row, levels)
    young = followed.findable & ~followed.returning
    mobile = followed.returning & ~_immature(records)
    spells = make_spells(histories, timeline, mobile, young, levels)
    ends = histories.events[:, 1:][histories.watched]
    if not ((ends >= UNSTAGED) | (ends == DEAD)).any():
        raise InputError(
            f"In {records.census.source}{', in one group of by,' * (not rows.all())} nobody was "
            "seen again or found dead, so survival cannot be told from detection.",
            key="census" if rows.all() else "by",
        )
    seen_again = np.isin(np.arange(len(young)), ends) | (UNSTAGED in ends)
    season = np.rint(timeline.time * len(designs)).astype(np.intp) % len(designs)
    cell = spells.contexts.site
    if grid and "time" in grid.labels:
        times = grid.labels["time"].to_numpy(float)
        year = np.searchsorted(times, timeline.time[spells.contexts.step] + 1e-9) - 1
        cell = cell * len(times) + year.clip(0)
    tallies: dict[RateKey, list[Tally]] = {}
    for at, of_season in enumerate(designs):
        for tally in of_season.tallies:
            if tally.rate.vital_rate in (RateKind.SURVIVAL, RateKind.GROWTH):
                block = f"{tally.block}, {seasons[at]}" if len(designs) > 1 else tally.block
                tallies.setdefault(tally.key, []).append(replace(tally, block=block))
    census, marking = records.census, None
    if not has_histories(census):
        born = census.detail.fates["searched"].any() and not first_sightings(census)
        marking = make_marking(records, tracks, rows, born=bool(born))
    return Study(
        timeline=timeline,
        spells=spells,
        tallies=tallies,
        levels=levels,
        grids=[of_season.grid for of_season in designs if of_season.grid],
        season=season,
        season_names=np.array(seasons if len(designs) > 1 else [""]),
        findable=followed.findable,
        returning=followed.returning,
        resighted=followed.returning & seen_again,
        recovered=bool(DEAD in ends),
        interval=timeline.checked.any(axis=0).cumsum()[spells.contexts.step],
        cell=cell,
        traits=traits,
        tests=fit_tests(histories, timeline, records.cycle.layout),
        marking=marking,
    )


def _traits(design: Design, tracks: Tracks) -> Traits:
    """The covariates that survival or detection may depend on. A blank counts as the mean."""
    given, terms, codes = design.differences, {}, [np.zeros(len(tracks.start), np.intp)]
    for covariate, values in zip(given.covariates, given.values, strict=True) if given else ():
        if not {"survival", "detection"} & set(covariate.rates):
            continue
        by_individual = pd.Series(values).groupby(tracks.individual)
        filled = by_individual.transform("max").to_numpy()
        if (by_individual.transform("min") < filled).any():
            raise InputError(
                f'"{covariate.name}" changes within individuals, so it is unknown whenever one is '
                "missed. Make it part of the stages, use its value at marking, or try it only on "
                f'fecundity with {{"columns": ["{covariate.name}"], "rates": ["fecundity"]}}.',
                key="covariates",
            )
        terms[covariate.name] = np.nan_to_num(
            covariate.columns(filled) - covariate.mean_terms(values, np.ones(len(values)))
        )
        codes.append(pd.factorize(filled, sort=True)[0])
    first, of_row = distinct_rows(codes)
    return Traits({name: columns[first] for name, columns in terms.items()}, of_row)


def _immature(records: StagedTransitions) -> Flags:
    """The stages that receive young and have none. Those new to them are young, not transient."""
    layout = records.cycle.layout
    immature = np.zeros(len(layout.names), bool)
    for path in records.cycle.reproduction:
        if not isinstance(path.into, str) and not hasattr(path.into, "bank"):
            immature[[layout.index(name) for name in ExternalRates().shares(path.into)]] = True
    for offspring in records.offspring:
        immature &= ~offspring.parents
    return immature
