"""Tests of fit: whether an individual's past says anything of its future, given its stage.

They need no fitted model. With several stages, 3.SR, 3.Sm, 2.CT and 2.CL are the tests that Pradel
et al. (2003) call 3G.SR, 3G.Sm, M.ITEC and M.LTEC.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from bayesdemog.core.arrays import Array, Flags, Index
from bayesdemog.evidence.recapture.contingency import ChiSquare, independence, mixture
from bayesdemog.evidence.recapture.timeline import Timeline
from bayesdemog.evidence.recapture.tracks import DEAD, UNSTAGED, Histories
from bayesdemog.lifecycle.layout import StageLayout

TESTS = {
    "3.SR": "newly marked individuals are seen again as often as others",
    "3.Sm": "when an individual is seen again does not depend on its past",
    "WBWA": "the next stage does not depend on the one before",
    "2.CT": "being seen does not change the chance of being seen next time",
    "2.CL": "being seen does not change how long later absences last",
}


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
