"""Tests of fit: whether an individual's past says anything of its future, given its stage.

They need no fitted model. With several stages, 3.SR, 3.Sm, 2.CT and 2.CL are the tests that Pradel
et al. (2003) call 3G.SR, 3G.Sm, M.ITEC and M.LTEC.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.special import chdtrc, chdtri, gammaln

from bayesdemog.core.arrays import Array, Flags, Index
from bayesdemog.evidence.recapture.timeline import Timeline
from bayesdemog.evidence.recapture.tracks import DEAD, UNSTAGED, Histories
from bayesdemog.lifecycle.layout import StageLayout

_FEWEST = 2  # expected in a cell, for Pearson's χ²
_ENOUGH = 15  # in each row of a test of mixtures
TESTS = {
    "3.SR": "newly marked individuals are seen again as often as others",
    "3.Sm": "when an individual is seen again does not depend on its past",
    "WBWA": "the next stage does not depend on the one before",
    "2.CT": "being seen does not change the chance of being seen next time",
    "2.CL": "being seen does not change how long later absences last",
}


@dataclass(frozen=True)
class ChiSquare:
    """A sum of tests. ``signed`` sums the signed roots of the ``directed`` 2 × 2 ones."""

    statistic: float = 0.0
    df: int = 0
    signed: float = 0.0
    directed: int = 0

    def __add__(self, other: Self) -> "ChiSquare":
        return ChiSquare(*(value + getattr(other, name) for name, value in vars(self).items()))

    @property
    def p(self) -> float:
        return float(chdtrc(self.df, self.statistic)) if self.df else 1.0

    @property
    def z(self) -> float:
        """Standard normal if the tables do not all lean one way."""
        return self.signed / max(self.directed, 1) ** 0.5

    def undirected(self) -> "ChiSquare":
        """What is left when one parameter has taken up their common leaning."""
        return ChiSquare(self.statistic - self.z**2, self.df - bool(self.directed))


def _expected(table: Array) -> Array:
    return np.outer(table.sum(axis=1), table.sum(axis=0)) / max(table.sum(), 1)


def _filled(table: Array) -> Array:
    return table[table.any(axis=1)][:, table.any(axis=0)]


def independence(table: Array, *, ordered: bool = False) -> ChiSquare:
    """Pearson's test, or Fisher's on the same scale. Only neighbours pool if ``ordered``."""
    table = _pooled_ends(table) if ordered else _pooled(_filled(table))
    table = _filled(table)
    if min(table.shape) < 2:
        return ChiSquare()
    expected = _expected(table)
    statistic = float(((table - expected) ** 2 / expected).sum())
    if table.shape != (2, 2):
        return ChiSquare(statistic, (table.shape[0] - 1) * (table.shape[1] - 1))
    if expected.min() < _FEWEST:
        statistic = float(chdtri(1, _fisher(table)))
    return ChiSquare(statistic, 1, math.copysign(statistic**0.5, (table - expected)[0, 0]), 1)


def _pooled_ends(table: Array) -> Array:
    """Fold the last column into its neighbour, and then whichever end has fewer."""
    end = -1
    while table.shape[1] > 2 and _expected(table).min() < _FEWEST:
        folded, table = table[:, end], np.delete(table, end, axis=1)
        table[:, end] += folded
        totals = table.sum(axis=0)
        end = end if totals[0] == totals[-1] else -int(totals[-1] < totals[0])
    return table


def _pooled(table: Array) -> Array:
    """Merge the two thinnest rows or columns, whichever are thinner."""
    while table.size > 4 and min(table.shape) > 1 and _expected(table).min() < _FEWEST:
        rows, columns = table.shape
        thin_row = table.sum(axis=1).min() / columns <= table.sum(axis=0).min() / rows
        if columns == 2 or (rows > 2 and thin_row):
            table = _without_thinnest(table)
        else:
            table = _without_thinnest(table.T).T
    return table


def _without_thinnest(table: Array) -> Array:
    order = table.sum(axis=1).argsort(kind="stable")
    return np.vstack([table[order[:2]].sum(axis=0), table[order[2:]]])


def _fisher(table: Array) -> float:
    """The two-sided P of a 2 × 2 table."""
    (top, bottom), left = table.sum(axis=1), table[:, 0].sum()
    corner = np.arange(max(0, left - bottom), min(top, left) + 1)
    cells = np.stack([corner, top - corner, left - corner, bottom - left + corner])
    logs = -gammaln(cells + 1).sum(axis=0)
    chances = np.exp(logs - logs.max())
    observed = chances[corner == table[0, 0]] * (1 + 1e-7)
    return float(np.clip(chances[chances <= observed].sum() / chances.sum(), 1e-300, 1))


def mixture(mixed: Array, bases: Array) -> ChiSquare:
    """Whether each row of ``mixed`` is a mixture of the rows of ``bases``; nothing if too few."""
    mixed, bases = mixed[mixed.any(axis=1)], bases[bases.any(axis=1)]
    while len(mixed) > 1 and mixed.sum(axis=1).min() < _ENOUGH:
        mixed = _without_thinnest(mixed)
    table = _filled(np.vstack([mixed, bases]))
    if not len(mixed) or not len(bases) or table.sum(axis=1).min() < _ENOUGH:
        return ChiSquare()
    while table.shape[1] > 1 and table.sum(axis=0).min() < _FEWEST * len(table):
        table = _without_thinnest(table.T).T
    if (df := len(mixed) * (table.shape[1] - len(bases))) <= 0:
        return ChiSquare()
    mixed, bases = np.split(table, [len(mixed)])
    shares, chances = np.full((len(mixed), len(bases)), 1 / len(bases)), bases + 0.5
    for _ in range(300):  # the EM algorithm
        chances /= chances.sum(axis=1, keepdims=True)
        fitted = shares @ chances
        ratio = mixed / (fitted + 1e-300)
        shares, chances = shares * (ratio @ chances.T), bases + chances * (shares.T @ ratio)
        shares /= shares.sum(axis=1, keepdims=True)
    chances /= chances.sum(axis=1, keepdims=True)
    expected = np.vstack([shares @ chances, chances]) * table.sum(axis=1, keepdims=True)
    return ChiSquare(float(((table - expected) ** 2 / (expected + 1e-9)).sum()), df)


@dataclass(frozen=True)
class _Batch:
    """Those at large at one search. ``wait`` counts those missed before the next sighting."""

    weight: Array
    stage: Index  # as seen, or else presumed, or −1
    released: Flags
    old: Flags
    before: Index  # the stage at the last sighting before
    after: Index  # and at the next
    returns: Flags
    wait: Index

    def table(self, among: Flags, rows: np.ndarray, columns: np.ndarray, *shape: int) -> Array:
        cells = rows[among].astype(np.intp) * shape[1] + columns[among]
        return np.bincount(cells, self.weight[among], shape[0] * shape[1]).reshape(shape) * 1.0


def fit_tests(
    histories: Histories, timeline: Timeline, layout: StageLayout
) -> dict[str, ChiSquare]:
    """The tests that the data allow, by name."""
    tests, size = dict.fromkeys(TESTS, ChiSquare()), len(layout.names)
    # Errors of measurement make size classes seem to remember, and do no harm to the fit.
    named = not any(block.sizes for block in layout.blocks)
    for batch, ahead in _batches(histories, timeline):
        found = list(_of_releases(batch, ahead, size if named else 1))
        if layout.unseen is None:  # dormancy is meant to look like a response to being seen
            found += _of_misses(batch, ahead, size if named else 0)
        for name, test in found:
            tests[name] += test
    # The tests of releases ask whether the past matters, which age and history are there to allow.
    asked = ("2.CT", "2.CL") if histories.crossed else TESTS
    return {name: tests[name] for name in asked if tests[name].df}


def _batches(histories: Histories, timeline: Timeline) -> Iterator[tuple[_Batch, int]]:
    """Each search but the first and last of each schedule, with the number that follow it."""
    for schedule in np.unique(histories.schedule) if timeline.kind != "known-fate" else ():
        sought, points = histories.schedule == schedule, np.flatnonzero(timeline.searched[schedule])
        events, presumed = (a[sought][:, points] for a in (histories.events, histories.presumed))
        watched = np.pad(histories.watched[sought], ((0, 0), (0, 1)))[:, points]
        seen, everyone = events >= UNSTAGED, np.arange(len(events))
        for at in range(1, len(points) - 1):
            last = at - 1 - seen[:, at - 1 :: -1].argmax(axis=1)
            old = seen[everyone, last]
            wait = (seen | ~watched | (events == DEAD))[:, at + 1 :].argmax(axis=1)
            batch = _Batch(
                weight=histories.weight[sought] * watched[:, at],
                stage=presumed[:, at].astype(np.intp),
                released=seen[:, at],
                old=old,
                before=events[everyone, last].astype(np.intp),
                after=events[everyone, at + 1 + wait].astype(np.intp),
                returns=seen[everyone, at + 1 + wait],
                wait=wait,
            )
            yield batch, len(points) - 1 - at


def _of_releases(batch: _Batch, ahead: int, size: int) -> Iterator[tuple[str, ChiSquare]]:
    released, table = batch.released & (batch.stage >= 0) & (batch.weight > 0), batch.table
    moved = size > 1 and (batch.after >= 0)[batch.returns].all()
    for stage in np.unique(batch.stage[released]):
        here = released & (batch.stage == stage)
        back, old = here & batch.returns, here & (batch.before >= 0)
        yield "3.SR", independence(table(here, batch.old, ~batch.returns, 2, 2))
        if not moved or not np.ptp(np.append(batch.after[back], stage)):
            yield "3.Sm", independence(table(back, batch.old, batch.wait, 2, ahead), ordered=True)
        else:
            where = batch.wait * size + batch.after
            yield "3.Sm", independence(table(back, batch.old, where, 2, ahead * size))
        if moved and np.ptp(np.append(batch.before[old], stage)):
            yield "3.Sm", independence(table(old, batch.before, batch.returns, size, 2))
            yield "WBWA", independence(table(old & back, batch.before, batch.after, size, size))
            for after in np.unique(batch.after[back]):
                alike = old & back & (batch.after == after)
                yield "3.Sm", independence(table(alike, batch.before, batch.wait, size, ahead))


def _of_misses(batch: _Batch, ahead: int, size: int) -> Iterator[tuple[str, ChiSquare]]:
    alive, table = batch.returns & (batch.weight > 0), batch.table
    missed, later = alive & ~batch.released & batch.old, batch.wait > 0
    if (batch.stage[missed] >= 0).all():
        for stage in np.unique(batch.stage[missed]):
            here = alive & (batch.stage == stage)
            yield "2.CT", independence(table(here, ~batch.released, later, 2, 2))
            if ahead > 2:
                waits = table(here & later, batch.released, batch.wait - 1, 2, ahead - 1)
                yield "2.CL", independence(waits, ordered=True)
    elif size and ahead > 1:
        alive &= batch.after >= 0
        missed, seen = alive & missed & (batch.before >= 0), alive & batch.released
        seen &= batch.stage >= 0
        for name, among, when in ("2.CT", alive, later), ("2.CL", later, batch.wait):
            columns = when * size + batch.after, size, ahead * size
            mixed = table(missed & among, batch.before, *columns)
            yield name, mixture(mixed, table(seen & among, batch.stage, *columns))
