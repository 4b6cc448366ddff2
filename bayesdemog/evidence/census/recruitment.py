"""Recruits that nobody can assign to a parent: how many per unit counted, and in which stage."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayesdemog.census import Census
from bayesdemog.core.arrays import Array, Flags, Index
from bayesdemog.core.errors import InputError, Note, counted, listing
from bayesdemog.evidence.census.transitions import StagedTransitions
from bayesdemog.evidence.tally import Counts, Moves
from bayesdemog.lifecycle.blueprint import RateKind
from bayesdemog.lifecycle.external import ExternalRates, destinations
from bayesdemog.lifecycle.reproduction import Recruits, Reproduction

_FEWEST_RECRUITS = 3
_MANY_RECRUITS, _BARREN_SHARE = 20, 0.2  # expected at a site, and as a share of all those found


@dataclass(frozen=True)
class Sources:
    """What recruits could have come from, in each site-year that was searched for them."""

    path: int  # of reproduction
    block: str  # of its tallies
    cell: Index  # as `census_cells` codes it
    row: Index  # one of its intervals
    site: Index
    recruits: Array
    exposure: Array  # the units counted, and its share of the bank
    bank: Array
    units: Array  # (site-year, stage): those counted on each stage
    parents: Array  # (site-year, stage): the units that a count of 1 on each individual would make

    def tally(self, outcome: Array, exposure: Array) -> Counts:
        """The tally of the site-years that have some exposure."""
        usable = exposure > 0
        mean = float(f"{exposure[usable].mean():.9g}")
        return Counts(
            rate=RateKind.RECRUITMENT,
            outcome=outcome[usable],
            exposure=exposure[usable] / mean,
            unit=1 / mean,
            **_single_stage(self, self.row[usable], np.ones(usable.sum())),
        )


@dataclass(frozen=True)
class RecruitTallies:
    """How many recruits came of each unit counted, and which stage they entered."""

    rate: Counts
    entry: Moves
    sources: Sources | None  # None if nothing was counted
    bank_share: float  # of their source
    notes: list[Note]
    sharing: list[Note]


def _sources(
    records: StagedTransitions, path: Reproduction, rows: Flags, arrivals: Flags
) -> Sources:
    """The sources of the recruits ``arrivals`` among the intervals ``rows``."""
    assert isinstance(path.into, Recruits)
    census, index = records.census, records.cycle.reproduction.index(path)
    offspring, scale = records.offspring[index], ExternalRates().rate(path.scale)
    searched = rows & census.detail.fates["searched"].to_numpy()
    cell, arrival_cell, time = census_cells(records)
    cells, first = np.unique(cell[searched], return_index=True)
    first = np.flatnonzero(searched)[first]
    units = offspring.units(rows) * scale
    fresh = np.bincount(cell[searched], units[searched], len(time))[cells]
    sites = np.bincount(time[np.unique(cell)])  # visited in each interval, in the whole census
    bank = ExternalRates().rate(path.into.bank_size or 0.0) / sites[time[cells]]
    staged = searched & (offspring.present.stage >= 0)
    by_stage = np.zeros((len(time), len(offspring.parents), 2))
    each = np.column_stack([units, scale * (offspring.present.chance * records.weight)])[staged]
    np.add.at(by_stage, (cell[staged], offspring.present.stage[staged]), each)
    site = census.transitions.get("site", pd.Series(np.zeros(len(rows))))
    arrived = np.bincount(arrival_cell, records.recruits.weight * arrivals, len(time))
    return Sources(
        path=index,
        block="clones" if path.clonal and len(records.cycle.layout.recruits) > 1 else "recruits",
        cell=cells,
        row=first,
        site=pd.factorize(site.iloc[first], use_na_sentinel=False)[0],
        recruits=arrived[cells].astype(float),
        exposure=fresh + bank,
        bank=bank,
        units=by_stage[cells, :, 0],
        parents=by_stage[cells, :, 1],
    )


def recruitment_tallies(
    records: StagedTransitions, path: Reproduction, rows: Flags, arrivals: Flags
) -> RecruitTallies:
    """The tallies of the recruits ``arrivals`` among the intervals ``rows``."""
    assert isinstance(path.into, Recruits)
    census, sources = records.census, _sources(records, path, rows, arrivals)
    if not len(sources.row):
        raise InputError(
            f"The life cycle estimates recruitment, but no interval of {census.source} could show "
            "recruits. Say which rows are newborns with recruits= when you read it, or give into "
            "the rates of another study.",
            key=("life_cycle", "reproduction"),
        )
    notes = _double_counting(records, sources.path)
    exposure = sources.exposure.copy()
    total, usable = records.recruits.weight @ arrivals, exposure > 0
    if not usable.any():
        if total:
            raise InputError(
                f"{census.source} has {counted(total, 'recruit')} but no {path._unit} to credit "
                "them to. Use count=None to share them among parents, or add a seed bank.",
                key=("life_cycle", "reproduction"),
            )
        usable[0], exposure[0] = True, ExternalRates().rate(path.scale)
    outcome, whole = sources.recruits, exposure[usable].sum()
    sharing = []
    if orphans := total - outcome[usable].sum():
        outcome = outcome + orphans * exposure / whole
        text = (
            f"{counted(orphans, 'recruit')} arrived where and when no {path._unit} had been "
            "counted, and were shared among the other sites and years"
            f"{'' if rows.all() else ' of their group'}."
        )
        sharing.append(Note(text, serious=bool(orphans > 0.25 * total), code="recruits-shared"))
    if total == 0:
        text = f"No {sources.block} were found, so recruitment rests on its prior."
        notes.append(Note(text, serious=True, code="no-recruits"))
    elif census.individuals(rows=census.recruits).sum() < _FEWEST_RECRUITS:
        text = (
            f"Recruitment rests on {counted(total, 'recruit')} and its prior, so λ may be well "
            "above its interval. More years, or a rate from another study, would settle it."
        )
        notes.append(Note(text, serious=True, code="few-recruits"))
    notes += _barren_notes(census, sources)
    rate = sources.tally(outcome, exposure)
    _, arrival_cell, time = census_cells(records)
    row_of_cell = np.full(len(time), rate.row[0])
    row_of_cell[sources.cell[usable]] = rate.row
    entry = _entry(records, sources, arrivals, row_of_cell[arrival_cell], notes)
    used, banked = sources if sources.exposure.any() else None, float(sources.bank.sum() / whole)
    return RecruitTallies(rate, entry, used, banked, notes, sharing)


def _barren_notes(census: Census, sources: Sources) -> list[Note]:
    """Name the sites that never had a recruit, though the others' rate would give them many."""
    found, exposure = (np.bincount(sources.site, x) for x in (sources.recruits, sources.exposure))
    expected = exposure * found.sum() / max(exposure[found > 0].sum(), 1e-100)
    barren = (found == 0) & (expected > _MANY_RECRUITS) & (np.bincount(sources.site) > 1)
    if not expected[barren].sum() > _BARREN_SHARE * found.sum():
        return []
    names = census.transitions["site"].iloc[sources.row[barren[sources.site]]].unique()
    text = (
        f"No recruit was ever recorded at site {listing(names)}, where the other sites' rate would "
        f"give about {expected[barren].sum():,.0f}. That was taken as true. If nobody looked for "
        "recruits there, λ is too low, so leave those sites out with where."
    )
    return [Note(text, serious=True, code="barren-sites")]


def census_cells(records: StagedTransitions) -> tuple[Index, Index, Index]:
    """The site and interval of each row and of each recruit, as codes; and each code's time."""
    census = records.census
    split = len(census.transitions)

    def codes(key: str, of_recruits: pd.DataFrame) -> Index:
        if key not in census.transitions or key not in of_recruits:
            return np.zeros(split + len(of_recruits), np.intp)
        labels = pd.concat([census.transitions[key], of_recruits[key]])
        return np.asarray(pd.factorize(labels, sort=True, use_na_sentinel=False)[0])

    site, time = codes("site", census.recruits), codes("time", census.detail.arrivals)
    times = time.max() + 1
    keys, cell = np.unique(site * times + time, return_inverse=True)
    return cell[:split], cell[split:], keys % times


def _single_stage(sources: Sources, row: Index, weight: Array) -> dict[str, Any]:
    return {
        "block": sources.block,
        "path": sources.path,
        "stages": np.zeros(1, np.intp),
        "names": (sources.block,),
        "ordered": np.zeros(1, bool),
        "axis": None,
        "row": row,
        "stage": np.zeros(len(row), np.intp),
        "x": np.zeros(len(row)),
        "weight": weight,
    }


def _entry(
    records: StagedTransitions, sources: Sources, arrivals: Flags, row: Index, notes: list[Note]
) -> Moves:
    """The stages that recruits enter: those seen and, among size classes, their neighbours."""
    cycle = records.cycle
    stage = np.where(records.origin == sources.path, records.recruits.stage, -1)
    seen = np.unique(stage[stage >= 0])
    if not len(seen):
        seen = np.flatnonzero(cycle.layout.followed & ~cycle.layout.unordered)[:1]
        first = cycle.layout.names[seen[0]]
        text = f'No recruit has a size or stage, so they are taken to enter "{first}".'
        notes.append(Note(text, serious=bool(arrivals.any()), code="recruit-stage-assumed"))
    elif (blank := arrivals & (stage < 0)).any():
        stageless = counted(records.recruits.weight @ blank, "recruit")
        text = f"{stageless} had no size or stage and were shared like the rest."
        notes.append(Note(text, code="recruits-without-stage"))
    distance = np.full(len(cycle.layout.names), np.inf)
    distance[seen] = 0
    for block in cycle.layout.blocks:
        if block.sizes and not block.aged and np.isin(block.stages, seen).any():
            inside = stage[np.isin(stage, block.stages)]
            usual = np.median(inside) if len(inside) else seen[0]
            distance[block.stages] = np.abs(block.stages - usual)
    targets = np.flatnonzero(np.isfinite(distance))
    used = arrivals & (stage >= 0)
    return Moves(
        rate=RateKind.ENTRY,
        outcome=np.searchsorted(targets, stage[used]).astype(float),
        targets=targets,
        distance=distance[targets, None],
        cuts=np.zeros(len(targets) - 1),
        x_next=np.full(used.sum(), np.nan),
        **_single_stage(sources, row[used], records.recruits.weight[used]),
    )


def _double_counting(records: StagedTransitions, path: int) -> list[Note]:
    """Warn where a known stage feeds a stage whose arrivals are also counted as recruits."""
    cycle, entered = records.cycle, set(records.recruits.stage[records.origin == path].tolist())
    banks = {recruits.bank for recruits in cycle.layout.recruits.values()}
    return [
        Note(
            f'"{cycle.layout.names[source]}" has a known rate into "{name}", and recruitment is '
            f'estimated from all the recruits in "{name}", so its germinants count twice. If it '
            "is a seed bank, use Recruits(bank=…).",
            serious=True,
            code="germinants-twice",
        )
        for source, column in cycle.layout.known_columns.items()
        if source not in entered and cycle.layout.names[source] not in banks
        for name in destinations(column)
        if cycle.layout.index(name) in entered
    ]
