"""The occasions of a study, laid out on the steps of a life cycle."""

from dataclasses import dataclass

import numpy as np

from bayesdemog.census.rows.times import is_step, usual_step
from bayesdemog.census.searches import Searches
from bayesdemog.core.arrays import Array, Flags, Index
from bayesdemog.core.errors import InputError, Note, listing
from bayesdemog.tables.values import label

MOST_OCCASIONS = 150  # at which individuals can be missed, since the work grows with their cube
_MOST_STEPS = 2000
_OFF_STEP = 0.25  # of a step: an interval further than this from whole steps cannot hold moves


@dataclass(frozen=True)
class Timeline:
    """A long interval is cut into steps, with points between them at which nobody looks.

    Attributes
    ----------
    point
        Of each occasion. Step ``t`` runs from point ``t`` to point ``t + 1``.
    time
        Of each point.
    length
        Of each step, in steps of the life cycle. Survival is raised to this power.
    searched, checked, reported
        ``(schedule, point)``: the living were looked for; it is an occasion for news of the dead;
        and anybody did look for them.
    schedule
        The row of those that each of the census's own schedules has.
    """

    kind: str
    point: Index
    time: Array
    length: Array
    searched: Flags
    checked: Flags
    reported: Flags
    schedule: Index


def step_length(searches: Searches, years: float) -> float:
    """One step of so many ``years``, in the units of the occasions' times."""
    if searches.step is not None:
        return searches.step
    times = np.array(searches.times)
    numbered = times.max() < 1600 and (times % 1 == 0).all() and years < 1
    return 1.0 if numbered and usual_step(np.diff(times), None) == 1 else years


def in_single_steps(searches: Searches, years: float) -> bool:
    """Whether the usual interval between the occasions is one step of so many ``years``."""
    lengths = np.diff(searches.times)
    usual = is_step(lengths, usual_step(lengths, searches.step))
    return bool((usual & is_step(lengths, step_length(searches, years))).any())


def make_timeline(searches: Searches, years: float, *, moves: bool) -> tuple[Timeline, list[Note]]:
    """Steps of ``years``. Where there are ``moves``, each interval must be nearly whole steps."""
    times, step = np.array(searches.times), step_length(searches, years)
    spans = np.diff(times) / step
    steps = np.maximum(spans.round(), 1).astype(np.intp)
    if searches.kind == "census":  # whose dates are allowed to wander
        spans = np.where(is_step(spans, 1), 1, spans)

    def named(intervals: Flags) -> str:
        return listing(
            f"{label(times[at].round(3))} to {label(times[at + 1].round(3))} ({spans[at]:.3g})"
            for at in np.flatnonzero(intervals)
        )

    if steps.sum() > _MOST_STEPS:
        raise InputError(
            f"The study spans {steps.sum():,} steps of {step:g}, and the limit is "
            f"{_MOST_STEPS:,}. Give interval, the length of a step in the units of its times.",
            key=("life_cycle", "step"),
        )
    if len(times) > MOST_OCCASIONS and searches.kind != "known-fate":
        raise InputError(
            f"The study has {len(times):,} occasions, and with detection the limit is "
            f"{MOST_OCCASIONS}. Merge the searches of each season or year into one occasion.",
            key="census",
        )
    if moves and (off := np.abs(spans - steps) > _OFF_STEP).any():
        raise InputError(
            "Moves between stages cannot be scaled to part of a step, but these intervals are "
            f"not a whole number of steps: {named(off)}. Choose a step that divides them.",
            key=("life_cycle", "step"),
        )
    point = np.append(0, steps.cumsum())
    marks = np.zeros((len(searches.schedules), 2, point[-1] + 1), bool)
    for side, lists in enumerate([searches.schedules, searches.unchecked]):
        for row, occasions in enumerate(lists):
            marks[row, side, point[occasions]] = True
    marks, schedule = np.unique(marks, axis=0, return_inverse=True)
    searched = marks[:, 0]
    checked = searched | (np.isin(np.arange(point[-1] + 1), point) & (searches.kind != "census"))
    time = np.interp(np.arange(point[-1] + 1), point, times)
    length = np.repeat(spans / steps, steps)
    notes = []
    if (other := np.abs(spans - 1) > 1e-6).any():
        text = (
            f"Rates are per step of {step:g} in the units of time, and are compounded over "
            f"intervals of other lengths, given here in steps: {named(other)}."
        )
        never = not is_step(spans, 1).any()
        text += " If the step is wrong, set step in the life cycle." * never
        notes.append(Note(text, serious=bool(spans.min() > 3), code="unequal-intervals"))
    looked = searched, checked, checked & ~marks[:, 1]
    return Timeline(searches.kind, point, time, length, *looked, schedule), notes
