"""The compiled parts of a step. Each is compiled only when a simulation first needs it.

Numbers have the shape (stage, row), where a row is one run at one site. ``keys`` fix each row's
random numbers, and ``first`` is the number of the first event that a kernel may use.

Matrices come as lists of their non-zero entries, in the order that the kernels visit. A phase is a
set of actions that are in force. Slopes are those of fitted density dependence, by draw and site,
and then within or above the numbers seen. They are empty if none was fitted.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bayesdemog.analysis.vital_rates import share
from bayesdemog.core.arrays import Array, Flags
from bayesdemog.core.compiled import kernel
from bayesdemog.pva.engine.variates import binomial, event_key, gamma, poisson, uniform
from bayesdemog.pva.rates import MOST, Rates

Indices = NDArray[np.uint32]

_NO_SLOPES = np.zeros((0, 2, 0))
Keys = NDArray[np.uint64]


class Fates(NamedTuple):
    """Survival and the survivors' moves."""

    survival: Array  # (phase, stage, matrix)
    moves: Array  # (phase, matrix, entry): share of the survivors that no earlier entry took
    start: Indices  # (stage + 1): each starting stage's first entry
    to: Indices  # (entry)
    survival_slopes: Array = _NO_SLOPES
    move_slopes: Array = _NO_SLOPES

    @classmethod
    def of(cls, phases: Sequence[Rates], pattern: Rates) -> Fates:
        """All scenarios keep the entries of one ``pattern``, and so the same event keys."""
        k, usual = pattern.U.shape[-1], pattern.U.mean(axis=0)
        # Common moves first, so that rare ones often find nobody left to draw for.
        order = (-usual).argsort(axis=0, kind="stable")
        source, rank = np.nonzero(np.take_along_axis(usual, order, axis=0).T)
        ranked = np.stack([np.take_along_axis(rates.U, order[None], axis=1) for rates in phases])
        untaken = ranked[:, :, ::-1].cumsum(axis=2)[:, :, ::-1]
        return cls(
            np.ascontiguousarray(untaken[:, :, 0].mT),
            np.ascontiguousarray(share(ranked[:, :, rank, source], untaken[:, :, rank, source])),
            np.searchsorted(source, np.arange(k + 1)).astype(np.uint32),
            order[rank, source].astype(np.uint32),
        )


class Births(NamedTuple):
    """The young of each parent."""

    young: Array  # (phase, entry, matrix)
    to: Indices  # (entry)
    parent: Indices  # (entry): the stage, plus the number of stages if survivors breed
    rate: Indices  # (entry): where its multiplier is in the flattened table
    slopes: Array = _NO_SLOPES

    @classmethod
    def of(cls, phases: Sequence[Rates], pattern: Rates) -> Births:
        k, kinds = pattern.U.shape[-1], list(pattern.young)
        born = np.stack([pattern.young[kind].any(axis=0) for kind in kinds], axis=1)
        to, kind, parent = np.nonzero(born)
        young = np.empty((len(phases), len(to), len(phases[0].U)))
        for phase, rates in zip(young, phases, strict=True):
            for place, key in enumerate(kinds):
                here = kind == place
                phase[here] = rates.young[key][:, to[here], parent[here]].T
        rate, post_breeding = np.array(kinds, dtype=int)[kind].T
        indices = np.array([to, parent + k * post_breeding, parent + k * rate], dtype=np.uint32)
        return cls(young, *indices)

    def only(self, entries: Flags | np.ndarray) -> Births:
        """Some of the entries."""
        slopes = self.slopes[..., entries] if self.slopes.size else self.slopes
        parts = self.young[:, entries], self.to[entries], self.parent[entries], self.rate[entries]
        return Births(*map(np.ascontiguousarray, (*parts, slopes)))


class Conditions(NamedTuple):
    """What each row meets in one step."""

    phase: int
    matrix: Indices  # (row)
    factors: Array  # (4 × stage, row): multipliers of the rates; empty if there are none
    group: Indices  # (row): whose slopes of density it has
    departures: Array  # (2, row), as `Crowds.departures` gives; empty if there are no slopes


@kernel
def factor(slopes: Array, group: int, flow: int, within: float, above: float) -> float:
    """The multiplier of a count or of odds."""
    shift = slopes[group, 0, flow] * within + slopes[group, 1, flow] * above
    return math.exp(min(max(shift, -50.0), 50.0)) if abs(shift) > 1e-12 else 1.0


@kernel
def with_odds(chance: float, multiplier: float) -> float:
    """A chance after its odds are multiplied."""
    return chance * multiplier / (1 + chance * (multiplier - 1)) if chance < 1 else chance


@kernel
def survive(
    fates: Fates, met: Conditions, numbers: Array, keys: Keys, first: int, whole: bool
) -> None:
    """Add the survivors of the first half of ``numbers`` to its second half."""
    survival, moves, start, to, survival_slopes, move_slopes = fates
    phase, matrices, factors, group, departures = met
    k, varying, crowded = start.size - 1, factors.size > 0, departures.size > 0
    within = above = 0.0
    for j in range(k):
        for row in range(keys.size):
            left, matrix = numbers[j, row], matrices[row]
            if left == 0:
                continue
            chance = survival[phase, j, matrix]
            if crowded:
                within, above = departures[0, row], departures[1, row]
                chance = with_odds(chance, factor(survival_slopes, group[row], j, within, above))
            if varying:
                chance = min(chance * factors[j, row], max(chance, 1.0))
            if whole:
                left = binomial(left, chance, event_key(keys[row], first + j))
            else:
                left *= chance
            for entry in range(np.int64(start[j]), np.int64(start[j + 1])):
                if left == 0:
                    break
                part = moves[phase, matrix, entry]
                if crowded:
                    part = with_odds(part, factor(move_slopes, group[row], entry, within, above))
                if whole:
                    moved = binomial(left, part, event_key(keys[row], first + 3 * k + 1 + entry))
                else:
                    moved = left * part
                numbers[k + to[entry], row] += moved
                left -= moved


@kernel
def expect_young(births: Births, met: Conditions, parents: Array, young: Array) -> None:
    """Add the mean numbers of young."""
    rates, to, parent, multiplier, slopes = births
    phase, matrices, factors, group, departures = met
    varying, crowded = factors.size > 0, departures.size > 0
    for entry in range(to.size):
        given, source, target = rates[phase, entry], parents[parent[entry]], young[to[entry]]
        if not (varying or crowded):
            for row in range(matrices.size):
                target[row] += given[matrices[row]] * source[row]
            continue
        for row in range(matrices.size):
            rate = given[matrices[row]]
            if crowded:
                rate *= factor(slopes, group[row], entry, departures[0, row], departures[1, row])
            if varying:
                rate *= factors[multiplier[entry], row]
            target[row] += rate * source[row]


@kernel
def draw_poisson(means: Array, keys: Keys, first: int) -> None:
    """Replace means by Poisson counts."""
    for i in range(means.shape[0]):
        for row in range(keys.size):
            if means[i, row] > 0:
                means[i, row] = poisson(means[i, row], event_key(keys[row], first + i))


@kernel
def draw_binomial(numbers: Array, chances: Array, keys: Keys, first: int) -> None:
    """Keep each individual with its chance."""
    for i in range(numbers.shape[0]):
        for row in range(keys.size):
            key = event_key(keys[row], first + i)
            numbers[i, row] = binomial(numbers[i, row], chances[i, row], key)


@kernel
def draw_uniform(numbers: Array, keys: Keys, event: int) -> None:
    for row in range(keys.size):
        numbers[row] = uniform(event_key(keys[row], event), 0)


@kernel
def draw_quality(parents: Array, excess: Array, keys: Keys, first: int) -> None:
    """Weigh each parent by a gamma variable of mean 1, which makes broods negative binomial."""
    for j in range(excess.size):
        for row in range(keys.size if excess[j] > 0 else 0):
            shape = parents[j, row] / excess[j]
            parents[j, row] = excess[j] * gamma(shape, event_key(keys[row], first + j))


@kernel
def draw_broods(
    rates: Array, to: Indices, parents: Array, most: float, young: Array, keys: Keys, first: int
) -> None:
    """Add to ``young`` (sex, stage, row) those of parents that each have ``most`` tries at one.

    ``rates`` (entry, row) are the young of either sex for each parent. If they need more tries,
    there are more, so the mean is kept.
    """
    sexes, entries = young.shape[0], to.size
    for row in range(keys.size):
        total = 0.0
        for entry in range(entries):
            total += sexes * rates[entry, row]
        tries = max(most, np.ceil(total - 1e-9))
        left = tries * parents[row]
        for sex in range(sexes):
            for entry in range(entries):
                key = event_key(keys[row], first + sex * entries + entry)
                born = binomial(left, rates[entry, row] / max(tries, 1e-300), key)
                young[sex, to[entry], row] += born
                left, tries = left - born, tries - rates[entry, row]


@kernel
def disperse(
    numbers: Array, arrived: Array, limits: Array, draw: Indices, keys: Keys, first: int
) -> None:
    """Take whole movers from ``numbers``, and add them to ``arrived`` (stage, site + 1, run).

    ``limits`` (draw, stage, origin, destination) are the shares that move, added up in order.
    """
    k, sites, runs = numbers.shape[0], limits.shape[2], draw.size
    for i in range(k):
        for origin in range(sites):
            for run in range(runs):
                row, at = origin * runs + run, draw[run]
                leaving, event = limits[at, i, origin, sites], first + i * (sites + 2)
                key = event_key(keys[row], event)
                left = binomial(numbers[i, row], leaving, key)
                numbers[i, row] -= left
                if left <= sites:  # so few are placed faster one by one
                    key = event_key(keys[row], event + 1)
                    for mover in range(int(left)):
                        place, to = uniform(key, mover) * leaving, 0
                        for other in range(sites):
                            to += limits[at, i, origin, other] < place
                        arrived[i, to, run] += 1
                    continue
                passed = 0.0
                for to in range(sites + 1):
                    limit = limits[at, i, origin, to]
                    if limit > passed:
                        part = (limit - passed) / (leaving - passed)
                        moved = binomial(left, part, event_key(keys[row], event + 1 + to))
                        arrived[i, to, run] += moved
                        left, passed = left - moved, limit


@kernel
def count(numbers: Array, weights: Array, totals: Array) -> None:
    """Hold the numbers at `MOST`, and add them to the weighted ``totals``."""
    for i in range(weights.size):
        stage, weight = numbers[i], weights[i]
        for row in range(totals.size):
            stage[row] = min(stage[row], MOST)
            totals[row] += weight * stage[row]


@kernel
def thin(
    numbers: Array,
    weights: Array,
    totals: Array,
    ceiling: Array,
    keys: Keys,
    event: int,
    whole: bool,
) -> None:
    """Cut the stages that count back to the ceiling, in proportion, and renew the totals."""
    for row in range(keys.size):
        if not totals[row] > ceiling[row]:
            continue
        kept, carried = 0.0, uniform(event_key(keys[row], event), 0)
        for i in range(weights.size):
            if weights[i] > 0:
                numbers[i, row] *= ceiling[row] / totals[row]
                if whole:
                    # Handing the fraction on keeps both each stage's mean and the sum.
                    carried += numbers[i, row]
                    numbers[i, row] = np.floor(carried)
                    carried -= numbers[i, row]
                kept += weights[i] * numbers[i, row]
        totals[row] = kept if whole else ceiling[row]
