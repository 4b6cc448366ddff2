"""Each individual's covariates, and its age or previous stage: as chances, where not known."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayesdemog.census.ages import Lives
from bayesdemog.core.arrays import Array, Flags, Index
from bayesdemog.core.errors import InputError, Note, counted
from bayesdemog.evidence.census.transitions import StagedTransitions
from bayesdemog.evidence.covariates import Covariate, census_grid, individual_values
from bayesdemog.evidence.tally import Tally
from bayesdemog.lifecycle.blueprint import RateKind
from bayesdemog.lifecycle.crossing import Crossing

_OLDEST = 300  # steps, for the ages that a stage holds


@dataclass(frozen=True)
class Levels:
    """Each interval's row of ``chances`` (kind, level), at its ``start`` and at its ``end``.

    The first rows are the levels themselves, for the individuals whose level is known.
    """

    crossing: Crossing
    start: Index
    end: Index
    chances: Array
    notes: list[Note]


@dataclass(frozen=True)
class Differences:
    """The ``levels`` of age or history, and the ``values`` of the individuals' ``covariates``.

    ``weight`` has each interval's individuals and ``codes`` its site and time. ``at_end`` says of
    each reproduction path whether its parents were counted at the end of the interval.
    """

    levels: Levels | None
    covariates: Sequence[Covariate]
    values: list[Array]
    weight: Array
    codes: dict[str, Index]
    at_end: list[bool]
    notes: list[Note]

    def level_of(self, tally: Tally) -> Index:
        """Each record's row of the levels' ``chances``."""
        assert self.levels is not None
        at_end = tally.rate.vital_rate is RateKind.FECUNDITY and self.at_end[tally.path]
        return (self.levels.end if at_end else self.levels.start)[tally.row]


def find_differences(
    records: StagedTransitions, covariates: Sequence[Covariate]
) -> Differences | None:
    """None if the life cycle has one factor, and no covariate belongs to individuals."""
    levels, traits = find_levels(records), [c for c in covariates if c.individual]
    if levels is None and not traits:
        return None
    values = [individual_values(covariate, records.census) for covariate in traits]
    notes, total = list(levels.notes) if levels else [], records.count(records.judged)
    for covariate, column in zip(traits, values, strict=True):
        if blank := records.count(records.judged & np.isnan(column)):
            text = (
                f'"{covariate.name}" is blank in {counted(blank, "interval")} of {total:,}. Those '
                "count for the rates of their stage, but not for the slopes."
            )
            notes.append(Note(text, code="covariate-blank"))
    at_end = [offspring.state is records.end for offspring in records.offspring]
    codes = census_grid(records.census)[1]
    return Differences(levels, traits, values, records.weight, codes, at_end, notes)


def find_levels(records: StagedTransitions) -> Levels | None:
    """The levels of a census, if its life cycle has a second factor."""
    if (crossing := records.cycle.crossing) is None:
        return None
    count, find = len(crossing.levels), _ages if crossing.factor == "age" else _histories
    start, end, guessed = find(records, crossing)
    unknown, total = records.count(records.judged & (start >= count)), records.count(records.judged)
    what, like = "age", "the ages that they are likely to have had"
    needed = "an age in its column, or a marked recruit."
    if crossing.factor == "history":
        what, like = "previous stage", "the histories of the others in their stage"
        needed = "three censuses in a row, read with id= and time=."
    if unknown == total:
        raise InputError(
            f"No individual of {records.census.source} has a known {what}. That takes {needed}",
            key=("life_cycle", crossing.factor),
        )
    text = (
        f"{counted(unknown, 'interval')} of {total:,} began with an unknown {what}. They count in "
        f"full for their stage, and are shared among {like}."
    )
    notes = [Note(text, code="level-unknown")] if unknown else []
    return Levels(crossing, start, end, np.vstack([np.eye(count), guessed]), notes)


def _histories(records: StagedTransitions, crossing: Crossing) -> tuple[Index, Index, Array]:
    count, stage, lives = len(crossing.levels), records.start.stage, Lives.of(records.census)
    onward = np.append(crossing.onward[0], -1)  # the last is for no stage
    level = np.where(lives.before >= 0, onward[stage[lives.before]], -1)
    level[records.census.detail.fates["newborn"].to_numpy()] = 0
    if not (level > 0).any():
        level[:] = -1
    known = (level >= 0) & (stage >= 0)
    seen = np.zeros((len(onward), count))
    seen[crossing.stage, crossing.level] = 1e-6
    seen[-1] = 1
    np.add.at(seen, (stage[known], level[known]), records.weight[known])

    def kinds(level: Index, stage: Index) -> Index:
        return np.where(level >= 0, level, count + stage % len(seen))

    ends = kinds(onward[stage], records.end.stage)
    return kinds(level, records.at_risk.stage), ends, seen / seen.sum(axis=1, keepdims=True)


def _ages(records: StagedTransitions, crossing: Crossing) -> tuple[Index, Index, Array]:
    """An unknown age is that of its stage when it was first seen, and the steps since."""
    classes, lives, count = records.cycle.age, Lives.of(records.census), len(crossing.levels)
    assert classes is not None
    level = np.minimum(records.census.numbers(classes.column) - classes.first, count - 1)
    at_first = _ages_at_first_sight(records, crossing, level, lives.steps == 0)
    later = np.minimum(np.arange(count)[:, None] + np.arange(count), count - 1)
    guessed = np.einsum("sa,kab->skb", at_first, np.eye(count)[later]).reshape(-1, count)
    stage = records.start.stage[lives.first] % len(at_first)

    def kinds(ahead: int) -> Index:
        unknown = count * (1 + stage) + np.minimum(lives.steps + ahead, count - 1)
        return np.where(np.isnan(level), unknown, np.minimum(level + ahead, count - 1)).astype(int)

    return kinds(0), kinds(1), guessed


def _ages_at_first_sight(
    records: StagedTransitions, crossing: Crossing, level: Array, first: Flags
) -> Array:
    """``(stage, age)``, with a last row for no stage, of those whose age is not known.

    They are like the others first seen at the same time, if any of those was past the first age.
    Otherwise they are as the census's own rates would leave a stage in the long run.
    """
    stage, rows, each = records.start.stage, records.census.transitions, records.weight
    newborn = records.census.detail.fates["newborn"].to_numpy()
    time = pd.factorize(rows.get("time", np.zeros(len(rows))), use_na_sentinel=False)[0]
    unknown, known = first & np.isnan(level), first & ~np.isnan(level) & ~newborn
    ages = _settled_ages(records, crossing, level == 0)
    if records.count(unknown & np.isin(time, time[newborn])) > records.count(unknown) / 2:
        ages[:, 0] *= 1e-6  # the newborn were marked
    ages /= ages.sum(axis=1, keepdims=True)
    if (level[known] > 0).any():
        like = np.bincount(time, each * unknown) / np.maximum(np.bincount(time, each * known), 1)
        at = stage[known], level[known].astype(int)
        np.add.at(ages, at, each[known] * like[time[known]] / max(like.max(), 1e-9))
    return np.asarray(ages / ages.sum(axis=1, keepdims=True))


def _settled_ages(records: StagedTransitions, crossing: Crossing, youngest: Flags) -> Array:
    start, end, size = records.start.stage, records.end.stage, len(crossing.unborn)
    moved, judged = (start >= 0) & (end >= 0), (start >= 0) & ~np.isnan(records.survival)
    moves, each, born = 1e-3 * np.eye(size), records.weight, youngest & (start >= 0)
    np.add.at(moves, (end[moved], start[moved]), each[moved])
    lived = np.bincount(start[judged], (each * records.survival)[judged], size) + 0.5
    U = moves / moves.sum(axis=0) * lived / (np.bincount(start[judged], each[judged], size) + 1)
    cohort = np.bincount(start[born], each[born], size).astype(float)
    cohort = cohort if cohort.any() else np.eye(size)[crossing.unborn.argmin()]
    ages = np.zeros((size + 1, len(crossing.levels)))
    ages[:, -1] = 1e-12
    for age in range(_OLDEST):
        ages[:, min(age, len(crossing.levels) - 1)] += np.append(cohort, cohort.sum())
        cohort = U @ cohort
    return ages
