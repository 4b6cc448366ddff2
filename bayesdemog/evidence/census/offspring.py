"""What each parent was counted with, and what a blank count means."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from bayesdemog.census import Census
from bayesdemog.core.arrays import Array, Flags, Index
from bayesdemog.core.errors import InputError, Note, counted, listing
from bayesdemog.evidence.census.classify import NO_STAGE, View
from bayesdemog.evidence.tally import States
from bayesdemog.lifecycle.cycle import LifeCycle
from bayesdemog.lifecycle.external import ExternalRates, Rate
from bayesdemog.lifecycle.reproduction import Reproduction
from bayesdemog.tables.expressions import columns_used

_MOST_OFFSPRING = 1e13  # beyond which the likelihoods of counts lose their precision
_FEW_BLANKS = 0.2  # above this share, blanks among zeros could mean either
_KEY = ("life_cycle", "reproduction")


@dataclass(frozen=True)
class Present:
    """Who was there to breed, counted or not: each row's stage, and the chance that it was."""

    stage: Index
    chance: Array


@dataclass(frozen=True)
class Offspring:
    """One reproduction path's counts, one per interval."""

    parents: Flags  # by stage
    fixed: dict[int, Rate]  # mean counts that are given, not estimated, by stage
    state: States  # of the parent when it was counted; no stage if the row has no count
    count: Array  # NaN for unknown
    inside: Flags  # meets `when`
    present: Present
    observed: Flags  # `count` and `inside` are this row's own, at the time of breeding

    def units(self, rows: Flags) -> Array:
        """Each row's count, as a source of recruits; if unknown, the mean of its stage."""
        count, weight = self.by_stage(rows)
        size, stage = len(self.parents), self.present.stage
        counted = np.where(weight > 0, self.state.stage, 0)

        def means(weight: Array) -> Array:
            """By stage, and last over all stages, which also serves a stage with no counts."""
            n = np.bincount(counted, weight, size)
            totals = np.bincount(counted, weight * count, size) * self.parents
            overall = totals.sum() / max(n.sum(), 1)
            return np.append(np.where(n > 0, totals / np.maximum(n, 1e-9), overall), overall)

        expected = means(weight)
        expected[list(self.fixed)] = [ExternalRates().rate(rate) for rate in self.fixed.values()]
        filled = np.where(np.isnan(self.count), means(weight * self.inside)[stage], self.count)
        units = np.where(self.observed, filled, self.present.chance * expected[stage])
        return np.where(rows & np.append(self.parents, True)[stage], units * self.state.weight, 0.0)

    def by_stage(self, rows: Flags) -> tuple[Array, Array]:
        """Counts and weights of some rows, such that each stage's weighted mean is its mean count.

        An unknown count takes the mean of those counted inside ``when``. Instead of inventing
        it, the zeros outside ``when`` are thinned to match, which keeps the sample size honest.
        """
        stage, each, size = self.state.stage, self.state.weight, len(self.parents)
        rows = rows & (stage >= 0)
        inside = rows & self.inside
        known = inside & ~np.isnan(self.count)
        asked = np.bincount(stage[inside], each[inside], size)
        answered = np.bincount(stage[known], each[known], size)
        thinning = np.where(answered > 0, answered / np.maximum(asked, 1), 1.0)
        weight = np.where(known, 1.0, np.where(rows & ~self.inside, thinning[stage], 0.0))
        count = np.nan_to_num(self.count)
        if known.any() and not self.inside[rows].all():
            for j in np.flatnonzero((asked > 0) & (answered == 0)):
                others = np.flatnonzero(answered)
                nearest = others[np.abs(others - j).argmin()]
                like = known & (stage == nearest)
                count[inside & (stage == j)] = np.average(count[like], weights=each[like])
                weight[inside & (stage == j)] = 1
        return count, weight * each


def read_offspring(
    census: Census,
    cycle: LifeCycle,
    path: Reproduction,
    start: States,
    end: States,
    present: Present,
) -> tuple[Offspring, list[Note]]:
    """The counts of one path, and notes on what had to be assumed."""
    view, state, notes = _when_counted(census, path, start, end)
    inside = view.meets(path.when, "when") & _seen(view)
    observed = _seen(view) & (path._post_breeding == (view.moment == "end"))
    size = len(cycle.layout.names)
    if isinstance(path.count, str):
        count = np.array(view.numbers(path.count, "count"))
        notes += _settle_counts(view, cycle, path, state.stage, count, inside)
    elif path.when is not None:
        count, inside = inside.astype(float), np.ones_like(inside)
    else:
        given, notes = _given_counts(cycle, path)
        fixed = {j: rate for name, rate in given.items() for j in cycle.layout.find(name, "count")}
        means = np.array([ExternalRates().rate(fixed.get(stage, 0.0)) for stage in range(size)])
        count = np.where(state.stage >= 0, means[state.stage], np.nan)
        parents = np.isin(np.arange(size), list(fixed))
        unobserved = np.zeros_like(inside)
        return Offspring(parents, fixed, state, count, inside, present, unobserved), notes
    parents, found = _parents(view, cycle, path, state.stage, count)
    return Offspring(parents, {}, state, count, inside, present, observed), notes + found


def _seen(view: View) -> Flags:
    return np.asarray(view.census.detail.fates["seen_next" if view.moment == "end" else "seen"])


def _when_counted(
    census: Census, path: Reproduction, start: States, end: States
) -> tuple[View, States, list[Note]]:
    """Post-breeding young are counted with survivors, who are never newborns themselves."""
    first, last = View(census, "start"), View(census, "end", lenient=True)
    if not path._post_breeding:
        return first, start, []
    tested = columns_used(path.when) if path.when is not None else []
    if isinstance(path.count, str):
        _refuse_dead_parents(census, path.count)
    deciding = [path.count] if isinstance(path.count, str) else tested
    columns = [str(last.column(name, "Reproduction")) for name in deciding]
    ends = [c for c in columns if c.endswith("_next") and census.transitions[c].notna().any()]
    if ends or not columns:
        stale = [name for name in tested if not str(last.column(name, "when")).endswith("_next")]
        text = f"when reads {listing(stale)} as at the start of the interval, having no end value."
        return last, end, [Note(text, code="stale-condition")] if stale else []
    if isinstance(path.count, str) and _only_survivors_have(census, columns[0], start):
        text = (
            f'Only survivors have "{path.count}", so it is taken as counted at the end of each '
            "interval. If it was counted at the start, give the end's column in after."
        )
        return last, end, [Note(text, serious=True, code="counted-at-end")]
    text = (
        f"{listing(deciding)} has no value at the end of an interval, so it is taken as counted at "
        'the start. If it belongs to the end, pair it in after or end its name in "_next".'
    )
    newborn = census.detail.fates["newborn"].to_numpy()
    return (
        first,
        States(np.where(newborn, NO_STAGE, start.stage), start.size, start.weight),
        [Note(text, code="counted-at-start")],
    )


def _only_survivors_have(census: Census, column: str, start: States) -> bool:
    """Whether the dead have no young although, going by their stages, several should have."""
    if column not in census.transitions or column.endswith("_next"):
        return False
    survival, stage = census.detail.fates["survival"].to_numpy(), start.stage + 1
    bred, lived = census.numbers(column) > 0, survival == 1
    share = np.bincount(stage, bred & lived) / np.maximum(np.bincount(stage, lived), 1)
    chance = np.log1p(-np.minimum(share, 0.99))[stage[survival == 0]].sum()
    return not bred[survival == 0].any() and bool(chance < np.log(0.001))


def _refuse_dead_parents(census: Census, column: str) -> None:
    if records := census.detail.account.recorded_at_death.get(census.find_column(column) or column):
        raise InputError(
            f'{census.source}, column "{column}": young are counted with '
            f"{counted(records, 'dead parent')}. A post-breeding matrix lets only survivors breed, "
            "so it would lose them. Record such parents as alive in a stage of their own with "
            "every move impossible, or credit the young to the census before and use "
            'timing="pre-breeding". If the counts are stale, blank them.',
            key=_KEY,
        )


def _given_counts(cycle: LifeCycle, path: Reproduction) -> tuple[Mapping[str, Rate], list[Note]]:
    if isinstance(path.count, Mapping):
        return path.count, []
    if path.parents is not None:
        return dict.fromkeys(path.parents, 1.0), []
    sized = [
        cycle.layout.names[j] for block in cycle.layout.blocks if block.sizes for j in block.stages
    ]
    parents = sized or [
        name for j, name in enumerate(cycle.layout.names) if cycle.layout.followed[j]
    ]
    if not sized and len(parents) > 1:
        raise InputError(
            "With count=None nothing shows which stages breed. Name them in parents, as in "
            f'parents=["{parents[-1]}"].',
            key=_KEY,
        )
    text = (
        "Every individual is taken to have the same number of young, whatever its size. If small "
        "ones do not breed, give parents."
    )
    return dict.fromkeys(parents, 1.0), [Note(text, code="equal-parents")] * (len(parents) > 1)


def _settle_counts(
    view: View,
    cycle: LifeCycle,
    path: Reproduction,
    stage: Index,
    count: Array,
    inside: Flags,
) -> list[Note]:
    """Turn the blanks of ``count`` that mean zero into zeros, in place."""
    place = f'{view.census.source}, column "{path.count}"'
    if (wrong := (count < 0) | np.isinf(count)).any():
        raise InputError(
            f"{place}, {view.places(wrong)}: {count[wrong][0]:g} is not a count. "
            "Leave the cell blank if the count is unknown.",
            key=_KEY,
        )
    if (huge := count > _MOST_OFFSPRING).any():
        raise InputError(
            f"{place}, {view.places(huge)}: {count[huge][0]:g} is above the limit of "
            f"{_MOST_OFFSPRING:g}. Correct it, or count in larger units and give those as scale.",
            key=_KEY,
        )
    notes = []
    if (ignored := ~inside & (count > 0)).any():
        text = f"{counted(ignored.sum(), 'count')} above 0 ({view.places(ignored)})"
        notes.append(
            Note(
                f"{place}: {text} fell outside when and were taken as 0.",
                serious=True,
                code="counts-outside-when",
            )
        )
    count[~inside] = 0

    # Blanks matter only in the parents, and in other stages that were seen to breed.
    asked = _declared(cycle, path)[stage]
    if path.parents is None:
        asked |= _stages_of(cycle, stage, count > 0)[stage] | (path.when is not None)
    asked &= inside & (stage >= 0)
    blank = asked & np.isnan(count)
    if not blank.any():
        return notes
    found = f"{counted(blank.sum(), 'blank')} ({view.places(blank)})"
    if path.when is None and not (count[inside] == 0).any():
        count[np.isnan(count)] = 0
        text = f"{place} has no zeros, so its {found} were taken as 0. If some were not counted, "
        return [
            *notes,
            Note(text + "say who bred with when=.", serious=True, code="blanks-as-zero"),
        ]
    if blank.sum() == asked.sum():
        raise InputError(f"{place} is blank for every parent. Fill it, or give count by stage.")
    if path.when is None and blank.sum() > max(1, _FEW_BLANKS * asked.sum()):
        raise InputError(
            f"{place} has zeros and also {found}, which could mean none or not counted. Say who "
            f'bred with when=: when="not blank({path.count})" takes blanks as 0, and a condition '
            "that every parent meets takes them as unknown.",
            key=_KEY,
        )
    text = f"{place}: {found} were taken as unknown, at the mean of those counted in the stage"
    return [*notes, Note(text + " or, failing that, the nearest.", code="blanks-as-unknown")]


def _stages_of(cycle: LifeCycle, stage: Index, rows: Flags) -> Flags:
    """The stages that some rows are in."""
    found = np.zeros(len(cycle.layout.names) + 1, bool)  # the last is for NO_STAGE
    found[stage[rows]] = True
    return found[:-1]


def _declared(cycle: LifeCycle, path: Reproduction) -> Flags:
    """The stages that are parents whatever the counts show."""
    declared = np.zeros(len(cycle.layout.names), bool)
    for name in path.parents or ():
        declared[cycle.layout.find(name, "parents")] = True
    for block in cycle.layout.blocks if path.parents is None else ():
        declared[block.stages] = block.sizes is not None
    return declared


def _parents(
    view: View, cycle: LifeCycle, path: Reproduction, stage: Index, count: Array
) -> tuple[Flags, list[Note]]:
    names = np.array(cycle.layout.names)
    declared = _declared(cycle, path)
    # Inside `when`, a blank is a parent that was not counted.
    uncounted = np.isnan(count) & (path.when is not None)
    bred = _stages_of(cycle, stage, (count > 0) | uncounted)
    if path.parents is not None:
        others = (stage >= 0) & (count > 0) & ~declared[stage]
        text = (
            f"{listing(names[np.unique(stage[others])])} had {path._unit} ({view.places(others)}), "
            "which are left out because parents does not name that stage."
        )
        return declared, [Note(text, serious=True, code="parents-left-out")] if others.any() else []
    parents = declared | bred
    if not parents.any():
        ordered = np.flatnonzero(cycle.layout.followed & ~cycle.layout.unordered)
        parents[ordered[-1] if len(ordered) else -1] = True
        text = (
            f'No stage was seen to reproduce, so the last, "{names[parents][0]}", is taken as the '
            "parent. Name the parents if that is wrong."
        )
        return parents, [Note(text, serious=True, code="no-parents-seen")]
    barren = cycle.layout.followed & ~parents
    text = (
        f"Only {listing(names[parents])} had {path._unit}, so nobody in {listing(names[barren])} "
        "is taken to reproduce. Set parents to change that."
    )
    return parents, [Note(text, code="barren-stages")] if barren.any() else []
