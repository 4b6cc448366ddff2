"""Notes on a finished fit: what its headline is of, and what its interval leaves out."""

import re

import numpy as np
import pandas as pd

from bayesdemog.core.errors import UNCONVERGED, Note, counted
from bayesdemog.estimation.averaging import point_growth
from bayesdemog.estimation.design_fit import DesignFit
from bayesdemog.evidence.census.design import Design
from bayesdemog.evidence.census.gathering import Evidence
from bayesdemog.evidence.census.transitions import StagedTransitions
from bayesdemog.lifecycle import LifeCycle, Recruits
from bayesdemog.lifecycle.blueprint import RateKind
from bayesdemog.posterior.core import Posterior
from bayesdemog.posterior.options import Options
from bayesdemog.tables.values import place

_FEW_ROWS = 3
_OUTLYING = 8.0  # times the largest of the other counts
_MATTERS = 0.02  # a change in λ
_NEARLY_ALL = 0.9
_HIDDEN = re.compile("dorman|unseen|underground", re.IGNORECASE)
_SUSPECT = 5.0  # events expected, where none was seen
_DRAWS = 100
_MOST_STAGES = 30  # beyond which eigenvalues take long, and the lesser ones are not small
_SLOW_WAVES = 1.25  # a damping ratio
_NOISY = 0.08  # the standard deviation of the log of the damping ratio


def scope_notes(cycle: LifeCycle, options: Options) -> list[Note]:
    """Say what the headline is of."""
    notes = []
    if not cycle.reproduction:
        text = "The life cycle has no reproduction, so λ cannot exceed 1."
        notes.append(Note(text, serious=True, code="no-reproduction"))
    if "time" in options.random:
        text = (
            "The headline is long-run growth through good and bad years"
            f"{' at the typical site' * ('site' in options.random)}. Other quantities, and "
            "growth_rate in the summary, are those of the typical year."
        )
        notes.append(Note(text, code="typical"))
    elif options.random:
        notes.append(Note("The headline is of the typical site.", code="typical"))
    return notes


def result_notes(evidence: Evidence, whole: DesignFit, result: Posterior) -> list[Note]:
    """Notes on draws that are not numbers, on outlying rows, and on crowded classes."""
    if not np.isfinite(result.headline.A.values).all():
        text = "The fit did not converge: some of its draws are not finite. Check the counts."
        return [Note(text, serious=True, code=UNCONVERGED)]
    return [*_outlier_notes(evidence, whole), *_crowded_notes(evidence.whole)]


def _outlier_notes(evidence: Evidence, fit: DesignFit) -> list[Note]:
    """Name the few rows whose counts lie far above all others, if they move λ much."""
    design, best, notes = evidence.whole, fit.separate, []
    for tally in (tally for tally in design.tallies if tally.rate is RateKind.FECUNDITY):
        # Where recruits are set against the counts, a wrong count cancels.
        recruits = isinstance(design.blueprint.cycle.reproduction[tally.path].into, Recruits)
        if recruits or (tally.outcome > 0).sum() < 3 * _FEW_ROWS:
            continue
        top = np.sort(np.partition(tally.outcome, -_FEW_ROWS - 1)[-_FEW_ROWS - 1 :])
        if not (gaps := top[1:] > _OUTLYING * top[:-1]).any():
            continue
        outlying = tally.outcome > top[gaps.argmax()]
        rest = best | {tally.key: tally.take(~outlying).plain_rates}
        whole, other = (point_growth(design.blueprint, rates) for rates in (best, rest))
        if abs(whole - other) > _MATTERS:
            rows = place(evidence.unit, np.unique(evidence.lines[tally.row[outlying]]))
            text = (
                f"λ rests on {counted(outlying.sum(), 'count')} far above all the others ({rows}): "
                f"plain counts give {whole:.3f} with and {other:.3f} without. Check for a slip, or "
                "for a code that means missing."
            )
            notes.append(Note(text, serious=True, code="outlying-rows"))
    return notes


def _crowded_notes(design: Design) -> list[Note]:
    """Name each size block in which one class holds nearly everybody."""
    layout, notes = design.blueprint.cycle.layout, []
    followed = np.maximum(*(design.counts[name].to_numpy() for name in ("individuals", "moves")))
    for block in (block for block in layout.blocks if block.sizes and not block.aged):
        n = followed[block.stages]
        fullest = layout.names[block.stages[n.argmax()]]
        if len(n) > 2 and n.max() >= _NEARLY_ALL * n.sum() > 0:
            text = (
                f'"{fullest}" holds {n.max():,.0f} of the {n.sum():,.0f} individuals followed '
                f"in {block.label}, so the census says little of the other classes, or of λ. "
                "Check the unit of the breaks, or give n= to cut classes from the data."
            )
            serious = n.sum() - n.max() < _FEW_ROWS * (len(n) - 1)
            notes.append(Note(text, serious=bool(serious), code="one-class"))
    return notes


def deathless_notes(design: Design, records: StagedTransitions) -> list[Note]:
    """Name a recorded stage such as dormancy, in which only those that come back are known."""
    cycle, counts, notes = records.cycle, design.counts, []
    n, deaths = (counts[name].to_numpy() for name in ("individuals", "deaths"))
    for j in np.flatnonzero((n > 0) & (deaths == 0)):
        name, expected = cycle.layout.names[j], n[j] * deaths.sum() / max(n.sum() - n[j], 1)
        if not (_HIDDEN.search(name) or (cycle.layout.unordered[j] and expected > _SUSPECT)):
            continue
        text = (
            f'None of the {n[j]:,.0f} records of "{name}" ends in death. If only those that came '
            "back were recorded so, its survival is 1 by construction, and those that died in it "
            "count against the stage in which they were last seen. That hardly changes λ, but "
            "the stage is not as safe as it looks."
        )
        entered = (records.end.stage == j)[judged := ~np.isnan(records.survival)]
        times = records.census.transitions.get("time", pd.Series(0, range(len(judged))))[judged]
        last = (times == times.max()).to_numpy()
        missing = not entered[last].any() and entered.sum() * last.sum() > _SUSPECT * (~last).sum()
        if missing:
            text += (
                " Nobody entered it in the last interval, so those that did may count as dead, and "
                "then λ is too low. Make it the unseen_stage, or leave that interval out."
            )
        notes.append(Note(text, serious=bool(missing), code="survives-by-construction"))
    return notes


def damping_notes(result: Posterior) -> list[Note]:
    """Say where the interval of the damping ratio is not to be trusted.

    Noise raises the largest of the lesser eigenvalues, which matters where all are small and ill
    determined, as in a chain of ages with like rates. And where generations follow in slow waves,
    the ratio hangs on the spread of ages at breeding, which noise and priors widen.
    """
    A = result.headline.A.values
    A = A.reshape(len(A), -1, *A.shape[-2:])[:_DRAWS, 0]
    if len(A) < _DRAWS or not 2 < A.shape[-1] <= _MOST_STAGES or not np.isfinite(A).all():
        return []
    roots = np.linalg.eigvals(A)
    second, first = np.take_along_axis(roots, np.abs(roots).argsort()[:, -2:], axis=1).T
    log_ratio = np.log((np.abs(first) + 1e-12) / (np.abs(second) + 1e-12))
    start, end, size = result.staged.start.stage, result.staged.end.stage, A.shape[-1]
    moved, weight = (start >= 0) & (end >= 0), result.staged.weight
    n, stayed = (np.bincount(start[at], weight[at], size) for at in (moved, moved & (start == end)))
    aged = result.life_cycle.ages or ((n >= _FEW_ROWS) & (stayed == 0)).sum() > 1
    high = np.median(log_ratio) > np.log(2)
    if (aged or high) and log_ratio.std() > _NOISY:
        why = "sampling noise lowers it, so the true one can lie above"
    elif 1e-6 < np.median(log_ratio) < np.log(_SLOW_WAVES) and (second.imag != 0).mean() > 0.8:
        why = "generations follow in waves that noise blurs, so the true one can lie below"
    else:
        return []
    text = f"The damping ratio may be unreliable: {why} the whole interval. λ is not affected."
    return [Note(text, code="damping-unreliable")]
