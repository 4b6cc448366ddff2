"""From classified records to the tallies that a fit estimates, with all that joins them."""

from __future__ import annotations

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from bayesdemog.core.arrays import Array, Flags, Index
from bayesdemog.core.errors import InputError, Note, counted, listing
from bayesdemog.evidence.census.continuous import Home, opened, recast, recast_entry
from bayesdemog.evidence.census.levels import Differences
from bayesdemog.evidence.census.moves import distances, growth_tallies
from bayesdemog.evidence.census.recruitment import RecruitTallies, Sources, recruitment_tallies
from bayesdemog.evidence.census.transitions import StagedTransitions
from bayesdemog.evidence.covariates import SiteYearGrid
from bayesdemog.evidence.tally import Axis, Binary, Counts, Tally, make_axis, tally_fields
from bayesdemog.lifecycle.blueprint import Blueprint, RateKind
from bayesdemog.lifecycle.cycle import LifeCycle
from bayesdemog.lifecycle.layout import Block
from bayesdemog.tables.values import are_whole

SAMPLE_SIZES = ["individuals", "deaths", "moves", "counted", "offspring"]
_FEW = 30
_LEFT_OUT = Note(
    "Recruits were found in a group with nothing counted to credit them to, so its matrix leaves "
    "them out and its λ is too low. Use larger groups, or random= instead of by=.",
    serious=True,
    code="recruits-left-out",
)
_THIN = {
    "empty-stage": "Nobody was in {}, so its rates come from the curves through the other classes.",
    "one-individual": "Only one individual was followed in {}.",
    "no-deaths": "No deaths were seen in {}; the fit still allows for some.",
    "no-survivors": "Nobody survived in {}; the fit still allows for survivors.",
    "no-growth": "Nobody was seen to grow out of {}, so that rate leans on the curves and priors.",
    "no-moves": "No survivor of {} has a size or stage, so its moves lean on curves and priors.",
}


@dataclass(frozen=True)
class Design:
    """The tallies of a census, or of one group in it, and what joins their estimates.

    Attributes
    ----------
    counts
        Sample sizes by stage.
    sharing
        Notes on how recruits with no source were shared, which a fit with effects does otherwise.
    grid, sources
        For effects: the site-years, and by path what recruits could have come from in each.
    differences
        What tells apart the individuals of a stage, if anything does.
    """

    blueprint: Blueprint
    tallies: list[Tally]
    counts: pd.DataFrame
    notes: list[Note]
    sharing: list[Note]
    sources: dict[int, Sources]
    grid: SiteYearGrid | None = None
    differences: Differences | None = None

    def fingerprint(self) -> str:
        """A hash of the tallies, so that different data never share random numbers."""
        digest = hashlib.sha256()
        for tally in self.tallies:
            sums = np.bincount(tally.stage, tally.x * tally.weight, len(tally.stages))
            sizes = sums.round(4) + 0.0  # which turns -0 into 0
            digest.update(tally.counts.tobytes() + tally.individuals.tobytes() + sizes.tobytes())
        return digest.hexdigest()


@dataclass
class _Draft:
    """A design while its tallies are being made."""

    records: StagedTransitions
    distance: Array  # (to, from): steps, for the prior of growth; inf where a move is closed
    axes: list[Axis | None]  # by block; None for a size block with no records
    homes: list[Home] | None  # the size blocks with records, if tallies are recast for regressions
    tallies: list[Tally] = field(default_factory=list)
    borrowed: dict[int, int] = field(default_factory=dict)
    missing: dict[int, str] = field(default_factory=dict)  # stage: what it has no data for
    notes: list[Note] = field(default_factory=list)
    recruits: dict[int, RecruitTallies] = field(default_factory=dict)  # by path

    @property
    def cycle(self) -> LifeCycle:
        return self.records.cycle

    @property
    def open_moves(self) -> Flags:
        return np.isfinite(self.distance)

    def finished(self, whole: _Draft) -> Design:
        cycle, recruits = self.cycle, self.recruits
        bank_share = sum(found.bank_share for found in (whole.recruits | recruits).values())
        slots = {tally.key: tally.slot(cycle.layout.unordered) for tally in self.tallies}
        if len({str(key) for key in slots}) < len(self.tallies):
            raise InputError("Two blocks of stages come out with one name. Rename a stage.")
        given = [offspring.fixed for offspring in self.records.offspring]
        parts = self.open_moves, self.borrowed, bank_share, given, _only_returns(self.records)
        blueprint = Blueprint(cycle, slots, *parts)
        sharing = [note for found in recruits.values() for note in found.sharing]
        sources = {path: found.sources for path, found in recruits.items() if found.sources}
        return Design(blueprint, self.tallies, self._sample_sizes(), self.notes, sharing, sources)

    def _sample_sizes(self) -> pd.DataFrame:
        """By stage: fates known, deaths, moves seen, parents counted and their offspring."""
        table = np.zeros((len(self.cycle.layout.names), len(SAMPLE_SIZES)))
        start, moved = self.records.start, np.zeros(len(self.records.survival), bool)
        for tally in self.tallies:
            if tally.rate is RateKind.SURVIVAL:
                table[tally.stages, 0], table[tally.stages, 1] = tally.individuals, tally.counts[1]
            elif tally.rate.vital_rate is RateKind.GROWTH:
                moved[tally.row] = True
            elif tally.rate.vital_rate is RateKind.FECUNDITY:
                table[tally.stages, 3] = np.maximum(table[tally.stages, 3], tally.individuals)
                if tally.rate is not RateKind.FLOWERING:
                    table[tally.stages, 4] += tally.counts[0] * tally.unit
        moved &= start.stage >= 0
        table[:, 2] = np.bincount(start.stage[moved], start.weight[moved], len(table))
        return pd.DataFrame(table, pd.Index(self.cycle.layout.names, name="stage"), SAMPLE_SIZES)


def make_design(records: StagedTransitions, *, continuous: bool = False) -> Design:
    """Tally a whole census."""
    return make_designs(records, (), continuous=continuous)[0]


def make_designs(
    records: StagedTransitions, parts: Sequence[tuple[Flags, Flags]], *, continuous: bool
) -> list[Design]:
    """Tally a whole census, and then each part: some of its intervals, and some recruits.

    Open moves, parents and size axes stay those of the whole census, so every part has the same
    keys. Any of its tallies may be empty.
    """
    start, end = records.start, records.end
    axes = [
        None if block.sizes and not start.inside(block).any() else make_axis(block, start, end)
        for block in records.cycle.layout.blocks
    ]
    distance = opened(distances(records), records.cycle) if continuous else distances(records)
    pairs = zip(records.cycle.layout.blocks, axes, strict=True)
    homes = [(block, axis) for block, axis in pairs if block.sizes and axis] if continuous else None
    whole, rows = _Draft(records, distance, axes, homes), np.ones(len(records.survival), bool)
    _add_blocks(whole, rows)
    if whole.missing:
        names = records.cycle.layout.names
        faults = "\n  ".join(f'"{names[j]}" {why}' for j, why in whole.missing.items())
        raise InputError(
            f"{records.census.source} cannot estimate every stage.\n  {faults}\n"
            "Or check the stage's spelling and stage_column, or take it out of the life cycle.",
            key=("life_cycle", "stages"),
        )
    if (known := records.count(records.judged)) < _FEW:
        text = f"The fates of only {counted(known, 'individual')} are known, so the priors matter."
        whole.notes.append(Note(text, code="few-individuals"))
    for path in records.cycle.layout.recruits:
        _add_recruitment(whole, path, rows, records.origin == path)
    designs = [whole.finished(whole)]
    for rows, arrivals in parts:
        part = _Draft(records, distance, axes, homes)
        _add_blocks(part, rows)
        for path in whole.recruits:
            arrived = arrivals & (records.origin == path)
            try:
                _add_recruitment(part, path, rows, arrived)
            except InputError:  # no recruits could be seen here, or no source for them
                later, nobody = whole.tallies[len(part.tallies) :], np.zeros(0, np.intp)
                part.tallies += [tally.take(nobody) for tally in later if tally.path == path]
                part.notes += [_LEFT_OUT] * bool(arrived.any())
        designs.append(part.finished(whole))
    return designs


def _add_blocks(draft: _Draft, rows: Flags) -> None:
    for block, axis in zip(draft.cycle.layout.blocks, draft.axes, strict=True):
        _check_block(draft, block, rows)
        if axis is not None:
            _add_survival(draft, block, axis, rows)
            draft.tallies += growth_tallies(draft.records, block, axis, draft.distance, rows)
        _add_fecundity(draft, block, axis, rows)
    if (homes := draft.homes) is not None:
        end = draft.records.end
        draft.tallies = [part for tally in draft.tallies for part in recast(tally, homes, end)]


def _add_recruitment(draft: _Draft, path: int, rows: Flags, arrivals: Flags) -> None:
    records = draft.records
    found = recruitment_tallies(records, draft.cycle.reproduction[path], rows, arrivals)
    entries: list[Tally] = [found.entry]
    if draft.homes is not None:
        sizes = records.recruits.size[arrivals & (records.recruits.stage >= 0)]
        entries = recast_entry(found.entry, draft.homes, sizes)
    draft.recruits[path] = found
    draft.tallies += [found.rate, *entries]
    draft.notes += found.notes


def _estimates_survival(cycle: LifeCycle) -> Flags:
    given = np.isin(np.arange(len(cycle.layout.names)), list(cycle.layout.known_survival))
    return cycle.layout.followed & ~cycle.layout.fatal & ~given


def _informs_survival(records: StagedTransitions) -> Flags:
    """The stages whose outside survival has an error, and is to be combined with their records."""
    layout, informed = records.cycle.layout, np.zeros(len(records.cycle.layout.names), bool)
    for source in {layout.known_survival[stage] for stage in layout.combinable}:
        stages = [stage for stage in layout.combinable if layout.known_survival[stage] is source]
        informed[stages] = np.isin(records.at_risk.stage[records.judged], stages).any()
    return informed


def _only_returns(records: StagedTransitions) -> bool:
    """Whether there is an unseen stage, and nobody is known to have died in it."""
    layout = records.cycle.layout
    if layout.unseen is None:
        return False
    return not (records.survival[records.start.stage == layout.index(layout.unseen)] == 0).any()


def _add_survival(draft: _Draft, block: Block, axis: Axis, rows: Flags) -> None:
    records, cycle = draft.records, draft.cycle
    wanted = _estimates_survival(cycle) | _informs_survival(records)
    unseen = cycle.layout.index(cycle.unseen_stage) if cycle.unseen_stage else -1
    if unseen in block.stages and wanted[unseen] and _only_returns(records):
        wanted[unseen] = False
        _borrow_survival(draft, unseen)
    stages = block.stages[wanted[block.stages]]
    if len(stages):
        common = tally_fields(cycle, axis, stages, records.at_risk, rows & records.judged)
        common |= {"outcome": records.survival[common["row"]], "block": block.label}
        weight = records.weight[common["row"]]
        draft.tallies.append(Binary(rate=RateKind.SURVIVAL, weight=weight, **common))


def _borrow_survival(draft: _Draft, unseen: int) -> None:
    cycle, names = draft.cycle, draft.cycle.layout.names
    others = np.flatnonzero(cycle.layout.followed & ~cycle.layout.fatal & ~cycle.layout.unordered)
    if not len(others):
        draft.missing[unseen] = "has no neighbour to take survival from. Give known_survival."
        return
    # Its neighbour in the life cycle is the stage that it is entered from most often.
    records = draft.records
    entries = (records.start.stage[records.end.stage == unseen][:, None] == others).sum(axis=0)
    draft.borrowed[unseen] = neighbour = int(others[entries.argmax()])
    text = (
        f'Only those that return are known to have been "{names[unseen]}", so the census cannot '
        f'show its survival. It is taken to be that of "{names[neighbour]}", which enters it most '
        "often. That decides in which stage deaths fall, and not λ."
    )
    draft.notes.append(Note(text, code="unseen-survival"))


def _add_fecundity(draft: _Draft, block: Block, axis: Axis | None, rows: Flags) -> None:
    cycle = draft.cycle
    paths = list(zip(cycle.reproduction, draft.records.offspring, strict=True))
    for index, (path, offspring) in enumerate(paths):
        stages = block.stages[offspring.parents[block.stages]]
        if offspring.fixed or not len(stages):
            continue
        count, weight = offspring.by_stage(np.ones_like(rows))
        seen = np.isin(stages, offspring.state.stage[weight > 0])
        if not rows.all():
            count, weight = offspring.by_stage(rows)
        # With post-breeding counts, a stage that no survivor can reach needs none.
        needed = draft.open_moves[stages].any(axis=1) | (not path._post_breeding)
        if axis is None or block.sizes is None or not seen.any():
            for j in stages[needed & ~seen]:
                why = f"has no {path._unit} counted. Supply count by stage, or set parents."
                draft.missing.setdefault(int(j), why)
            stages = stages[seen]
        if axis is None or not len(stages):
            continue
        common = tally_fields(cycle, axis, stages, offspring.state, weight > 0)
        label = block.label if len(paths) == 1 else f"{block.label}, path {index + 1}"
        count, weight = count[common["row"]], weight[common["row"]]
        common |= {"block": label, "path": index, "weight": weight}
        if path.count is None:
            draft.tallies.append(Binary(rate=RateKind.BREEDING, outcome=count, **common))
            continue
        unit = _unit(count, common["stage"], draft.records.weight[common["row"]])
        common |= {"outcome": count / unit, "exposure": np.ones(len(count)), "unit": unit}
        draft.tallies.append(Counts(rate=RateKind.FECUNDITY, **common))
        if len(count) and not count.any():
            text = f"No {path._unit} were counted in {block.label}, so fecundity rests on its prior"
            draft.notes.append(Note(f"{text}.", serious=True, code="no-offspring"))


def _unit(count: Array, stage: Index, each: Array) -> float:
    """1 for whole counts; else their Pearson dispersion, so that the fit has no unit of its own."""
    if are_whole(count):
        return 1.0
    n = np.bincount(stage, each)
    mean = np.bincount(stage, each * count) / np.maximum(n, 1)
    used = mean[stage] > 0
    pearson = each[used] @ ((count - mean[stage])[used] ** 2 / mean[stage][used])
    freedom, typical = (n[mean > 0] - 1).sum(), each @ count / (each @ (count > 0))
    return float(f"{pearson / freedom if pearson > 1e-9 * typical else typical:.9g}")


def _check_block(draft: _Draft, block: Block, rows: Flags) -> None:
    """Record what a block lacks, and note where thin data leave a rate to the priors or curves."""
    records, cycle = draft.records, draft.cycle
    size, names = len(cycle.layout.names), np.array(cycle.layout.names)
    start, end = records.start.stage, records.end.stage
    judged = rows & records.judged
    stage = records.at_risk.stage[judged]
    n = np.bincount(stage, records.weight[judged], size)
    deaths = np.bincount(stage, (records.weight * (1 - records.survival))[judged], size)
    moved = rows & (start >= 0) & (end >= 0)
    arrived = np.bincount(start[moved], minlength=size)
    left = np.bincount(start[moved & (end > start)], minlength=size)

    fitted = np.isin(np.arange(size), block.stages) & cycle.layout.followed & ~cycle.layout.fatal
    survives = fitted & _estimates_survival(cycle)
    moves = fitted & cycle.layout.moves_estimated
    empty = (n == 0) & (survives | (moves & (draft.open_moves.sum(axis=0) > 1)))
    if block.sizes is None or not n[block.stages].any():
        for j in np.flatnonzero(empty).tolist():
            draft.missing[j] = (
                "has no records. Supply its rates from another study, as in "
                f'known={{"{names[j]}": {{"{names[min(j + 1, size - 1)]}": 0.5}}}}.'
            )
        empty[:] = False
    if draft.homes is not None and block.sizes:  # regressions do not depend on any one class
        if n[survives].any() and not deaths[survives].any():
            draft.notes.append(Note(_THIN["no-deaths"].format(block.label), code="no-deaths"))
        return
    survives &= (n > 0) & ((names != cycle.unseen_stage) | (deaths > 0))
    can_grow = np.tril(draft.open_moves & ~cycle.layout.unordered[:, None], -1).any(axis=0)
    cases = {
        "empty-stage": empty,
        "one-individual": fitted & (n == 1),
        "no-deaths": survives & (deaths == 0),
        "no-survivors": survives & (deaths == n),
        "no-growth": moves & can_grow & (arrived > 0) & (left == 0),
        "no-moves": survives & moves & (arrived == 0) & (deaths < n),
    }
    draft.notes += [
        Note(_THIN[code].format(listing(names[stages])), serious=stages is empty, code=code)
        for code, stages in cases.items()
        if stages.any()
    ]
