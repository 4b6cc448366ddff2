"""What each parent was counted with, and what a blank count means."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import compress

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
    observed: Flags  # `count` and `inside` were recorded in this row, at the time of breeding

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


@dataclass(frozen=True)
class OffspringReader:
    """Reads the counts of one path, and adds to ``notes`` what had to be assumed."""

    census: Census
    cycle: LifeCycle
    path: Reproduction
    notes: list[Note]

    def read(self, start: States, end: States, present: Present) -> Offspring:
        """The counts, given every interval's states."""
        path, layout = self.path, self.cycle.layout
        view, state = self._when_counted(start, end)
        seen = self.census.detail.fates["seen_next" if view.moment == "end" else "seen"].to_numpy()
        inside = view.meets(path.when, "when") & seen
        if isinstance(path.count, str):
            count = np.array(view.numbers(path.count, "count"))
            self._check_counts(view, count, inside)
            count[~inside] = 0
            self._settle_blanks(view, state.stage, count, inside)
        elif path.when is not None:
            count, inside = inside.astype(float), np.ones_like(inside)
        else:
            given, stages = self._given_counts(), range(len(layout.names))
            fixed = {j: rate for name, rate in given.items() for j in layout.find(name, "count")}
            means = np.array([ExternalRates().rate(fixed.get(stage, 0.0)) for stage in stages])
            count = np.where(state.stage >= 0, means[state.stage], np.nan)
            parents = np.isin(stages, list(fixed))
            return Offspring(parents, fixed, state, count, inside, present, np.zeros_like(seen))
        parents = self._parents(view, state.stage, count)
        observed = seen & (path._post_breeding == (view.moment == "end"))
        return Offspring(parents, {}, state, count, inside, present, observed)

    def _when_counted(self, start: States, end: States) -> tuple[View, States]:
        """Post-breeding young are counted with survivors, who are never newborns themselves."""
        census, path = self.census, self.path
        first, last = View(census, "start"), View(census, "end", lenient=True)
        if not path._post_breeding:
            return first, start
        tested = columns_used(path.when) if path.when is not None else []
        if isinstance(path.count, str):
            _refuse_dead_parents(census, path.count)
        deciding = [path.count] if isinstance(path.count, str) else tested
        columns = [str(last.column(name, "Reproduction")) for name in deciding]
        ends = [c for c in columns if c.endswith("_next") and census.transitions[c].notna().any()]
        if ends or not columns:
            if stale := [c for c in tested if not str(last.column(c, "when")).endswith("_next")]:
                text = f"when reads {listing(stale)} as at the start of the interval"
                self.notes.append(Note(f"{text}, having no end value.", code="stale-condition"))
            return last, end
        if isinstance(path.count, str) and _only_survivors_have(census, columns[0], start):
            text = (
                f'Only survivors have "{path.count}", so it is taken as counted at the end of each '
                "interval. If it was counted at the start, give the end's column in after."
            )
            self.notes.append(Note(text, serious=True, code="counted-at-end"))
            return last, end
        text = (
            f"{listing(deciding)} has no value at the end of an interval, so it is taken as "
            "counted at the start. If it belongs to the end, pair it in after or end its name in "
            '"_next".'
        )
        self.notes.append(Note(text, code="counted-at-start"))
        newborn = census.detail.fates["newborn"].to_numpy()
        return first, replace(start, stage=np.where(newborn, NO_STAGE, start.stage))

    def _given_counts(self) -> Mapping[str, Rate]:
        if isinstance(self.path.count, Mapping):
            return self.path.count
        if self.path.parents is not None:
            return dict.fromkeys(self.path.parents, 1.0)
        layout, sized = self.cycle.layout, self._declared()
        parents = list(compress(layout.names, sized if sized.any() else layout.followed))
        if len(parents) > 1:
            if not sized.any():
                text = "With count=None nothing shows which stages breed. Name them in parents"
                raise InputError(f'{text}, as in parents=["{parents[-1]}"].', key=_KEY)
            text = (
                "Every individual is taken to have the same number of young, whatever its size. If "
                "small ones do not breed, give parents."
            )
            self.notes.append(Note(text, code="equal-parents"))
        return dict.fromkeys(parents, 1.0)

    def _check_counts(self, view: View, count: Array, inside: Flags) -> None:
        place = f'{self.census.source}, column "{self.path.count}"'
        if (wrong := (count < 0) | (count > _MOST_OFFSPRING)).any():
            fault = "is not a count. Leave the cell blank if the count is unknown."
            if _MOST_OFFSPRING < (value := count[wrong][0]) < np.inf:
                fault = (
                    f"is above the limit of {_MOST_OFFSPRING:g}. Correct it, or count in larger "
                    "units and give those as scale."
                )
            raise InputError(f"{place}, {view.places(wrong)}: {value:g} {fault}", key=_KEY)
        if (ignored := ~inside & (count > 0)).any():
            found = f"{counted(ignored.sum(), 'count')} above 0 ({view.places(ignored)})"
            text = f"{place}: {found} fell outside when and were taken as 0."
            self.notes.append(Note(text, serious=True, code="counts-outside-when"))

    def _settle_blanks(self, view: View, stage: Index, count: Array, inside: Flags) -> None:
        """Turn the blanks of ``count`` that mean zero into zeros, in place."""
        path, place = self.path, f'{self.census.source}, column "{self.path.count}"'
        # Blanks matter only in the parents, and in other stages that were seen to breed.
        asked = self._declared()[stage]
        if path.parents is None:
            asked |= np.isin(stage, stage[count > 0]) | (path.when is not None)
        asked &= inside & (stage >= 0)
        if not (blank := asked & np.isnan(count)).any():
            return
        found = f"{counted(blank.sum(), 'blank')} ({view.places(blank)})"
        if path.when is None and not (count[inside] == 0).any():
            count[np.isnan(count)] = 0
            text = f"{place} has no zeros, so its {found} were taken as 0."
            remedy = "If some were not counted, say who bred with when=."
            self.notes.append(Note(f"{text} {remedy}", serious=True, code="blanks-as-zero"))
            return
        if blank.sum() == asked.sum():
            raise InputError(f"{place} is blank for every parent. Fill it, or give count by stage.")
        if path.when is None and blank.sum() > max(1, _FEW_BLANKS * asked.sum()):
            raise InputError(
                f"{place} has zeros and also {found}, which could mean none or not counted. Say "
                f'who bred with when=: when="not blank({path.count})" takes blanks as 0, and a '
                "condition that every parent meets takes them as unknown.",
                key=_KEY,
            )
        text = f"{place}: {found} were taken as unknown, at the mean of those counted in the stage"
        self.notes.append(Note(f"{text} or, failing that, the nearest.", code="blanks-as-unknown"))

    def _declared(self) -> Flags:
        """The stages that are parents whatever the counts show: those named, or size classes."""
        layout = self.cycle.layout
        stages = [j for block in layout.blocks if block.sizes for j in block.stages]
        if self.path.parents is not None:
            stages = [j for name in self.path.parents for j in layout.find(name, "parents")]
        return np.isin(np.arange(len(layout.names)), stages)

    def _parents(self, view: View, stage: Index, count: Array) -> Flags:
        path, layout, parents = self.path, self.cycle.layout, self._declared()
        names = np.array(layout.names)
        if path.parents is not None:
            if (others := (stage >= 0) & (count > 0) & ~parents[stage]).any():
                found = f"{listing(names[np.unique(stage[others])])} had {path._unit}"
                why = "which are left out because parents does not name that stage."
                text = f"{found} ({view.places(others)}), {why}"
                self.notes.append(Note(text, serious=True, code="parents-left-out"))
            return parents
        # Inside `when`, a blank is a parent that was not counted.
        bred = (count > 0) | np.isnan(count) & (path.when is not None)
        breeders = stage[bred & (stage >= 0)]
        parents[breeders] = True
        # A size block that never bred while others did, such as the vegetative, is no parent.
        possible = np.append(breeders, stage[np.isnan(count)])
        for block in layout.blocks if len(breeders) else ():
            if np.isin(block.stages, stage).any() and not np.isin(block.stages, possible).any():
                parents[block.stages] = False
        if not parents.any():
            ordered = np.flatnonzero(layout.followed & ~layout.unordered)
            parents[ordered[-1] if len(ordered) else -1] = True
            text = (
                f'No stage was seen to reproduce, so the last, "{names[parents][0]}", is taken as '
                "the parent. Name the parents if that is wrong."
            )
            self.notes.append(Note(text, serious=True, code="no-parents-seen"))
        elif (barren := layout.followed & ~parents & (names != self.cycle.unseen_stage)).any():
            text = (
                f"Nobody in {listing(names[barren])} had {path._unit}, so none of them is taken to "
                "reproduce. Set parents to change that."
            )
            self.notes.append(Note(text, code="barren-stages"))
        return parents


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
