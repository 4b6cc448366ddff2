"""The occasions of a study, laid out on the steps of a life cycle."""

from dataclasses import dataclass

import numpy as np

from bayesdemog.census.audit import Searches
from bayesdemog.census.rows.keys import is_step, usual_step
from bayesdemog.core.arrays import Array, Flags, Index
from bayesdemog.core.errors import InputError, Note, listing
from bayesdemog.tables.values import label

MOST_OCCASIONS = 150  # at which individuals can be missed, since the work grows with their cube
_MOST_STEPS = 2000
_OFF_STEP = 0.25  # of a step: an interval further than this from whole steps cannot hold moves
_ON_THE_TURN = 0.1  # of a step: a visit this near to the end of a step is taken to end it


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
    moves
        By step: survivors move between stages at its end. It is false only between the visits
        within one step of the life cycle.
    searched, checked, reported
        ``(schedule, point)``: the living were looked for; the deaths since the last such point
        were due to be reported; and somebody did look for the dead.
    schedule
        The row of those that each schedule of the census has.
    """

    kind: str
    point: Index
    time: Array
    length: Array
    moves: Flags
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


def make_timeline(
    searches: Searches, years: float, *, moves: bool, turn: float | None = None
) -> tuple[Timeline, list[Note]]:
    """Steps of ``years``. Where there are ``moves``, each interval must be nearly whole steps.

    Or else each step has several visits, and ``turn`` is a time at which a step begins.
    """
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
    point, length = np.append(0, steps.cumsum()), np.repeat(spans / steps, steps)
    time = np.interp(np.arange(point[-1] + 1), point, times)
    moving, notes = np.ones(len(length), bool), []
    if moves and (off := np.abs(spans - steps) > _OFF_STEP).any():
        if turn is None or (turns := _turns(times, step, turn)) is None:
            raise InputError(
                "Moves between stages cannot be scaled to part of a step, but these intervals are "
                f"not a whole number of steps: {named(off)}. Choose a step that divides them.",
                key=("life_cycle", "step"),
            )
        time = np.union1d(times, turns)
        point, length = np.searchsorted(time, times), np.diff(time) / step
        moving = np.isin(time[1:], turns)
        text = (
            "There are several visits in a step, so individuals are taken to change stage only "
            f"once in each, on reaching the times {listing(map(label, turns.round(3)))}."
        )
        notes.append(Note(text, code="visits-within-steps"))
    if (other := np.abs(spans - 1) > 1e-6).any():
        text = (
            f"Rates are per step of {step:g} in the units of time, and are compounded over "
            f"intervals of other lengths, given here in steps: {named(other)}."
        )
        text += " If the step is wrong, set step in the life cycle." * (not is_step(spans, 1).any())
        notes.append(Note(text, serious=bool(spans.min() > 3), code="unequal-intervals"))
    return Timeline(searches.kind, point, time, length, moving, *_looks(searches, point)), notes


def _turns(times: Array, step: float, turn: float) -> Array | None:
    """The times at which steps end; None unless most steps have a visit then, and another too."""
    place = (times - turn) / step
    whole = np.arange(np.ceil(place[0] - _ON_THE_TURN), place[-1] + _ON_THE_TURN)
    nearest = np.abs(place - whole[:, None]).argmin(axis=1)
    visited = np.abs(place[nearest] - whole) <= _ON_THE_TURN
    if visited.mean() <= 0.5 or np.diff(place).mean() > 1 - _OFF_STEP:
        return None
    return np.where(visited, times[nearest], turn + step * whole)


def _looks(searches: Searches, point: Index) -> tuple[Flags, Flags, Flags, Index]:
    """The last four fields of a `Timeline`."""
    marks = np.zeros((len(searches.schedules), 2, point[-1] + 1), bool)
    for side, lists in enumerate([searches.schedules, searches.unchecked]):
        for row, occasions in enumerate(lists):
            marks[row, side, point[occasions]] = True
    marks, schedule = np.unique(marks, axis=0, return_inverse=True)
    searched = marks[:, 0]
    checked = searched | (np.isin(np.arange(point[-1] + 1), point) & (searches.kind != "census"))
    return searched, checked, checked & ~marks[:, 1], schedule
