"""The short run: projections from a given population, and indices of transient dynamics."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np
import xarray as xr

from bayesdemog.analysis.asymptotic import damping
from bayesdemog.analysis.batch import Batch, evaluate, evaluate_one
from bayesdemog.analysis.inputs import (
    Label,
    MatrixLike,
    StageValues,
    as_matrices,
    label_position,
    stage_vector,
)
from bayesdemog.analysis.stochastic.environments import environment_dimension
from bayesdemog.analysis.stochastic.lyapunov import ages_of, by_age
from bayesdemog.core.arguments import between, refusal, several, whole_number
from bayesdemog.core.arrays import Array
from bayesdemog.core.errors import InputError
from bayesdemog.matrices.durations import Ages
from bayesdemog.matrices.eigen import cycle_length

_MOST_STEPS, _MOST_NUMBERS = 1_000_000, 250_000_000  # of a projection
_HORIZON = 2**16  # steps searched for the extremes
_BOUNDS = (
    "reactivity", "first_step_attenuation", "maximum_amplification", "maximum_attenuation",
    "inertia_upper", "inertia_lower", "period", "convergence_time",
)  # fmt: skip
_FROM_START = ("keyfitz_delta", "first_step", "highest", "lowest", "inertia")


def project(
    x: MatrixLike,
    *,
    start: StageValues,
    steps: int | None = None,
    sequence: Iterable[Label] | None = None,
    over: str | None = None,
) -> xr.DataArray:
    """Expected future numbers: ``n(t + 1) = A n(t)`` (Caswell 2001, ch. 2).

    Parameters
    ----------
    x
        A fit, `Matrices` or square array.
    start
        The numbers at step 0, as a sequence in stage order or a mapping.
    steps
        The number of steps to take. By default it is the length of ``sequence``. It can be at most
        a million, and the result can hold 250 million numbers.
    sequence, over
        The years to pass through, such as ``[2003, 2001, 2001]``, repeated if ``steps`` is longer.
        They are labels of the dimension ``over``: by default ``time``, or the only one there is.
        Stages with ``durations`` then keep their ages apart, which start in their stable shares.

    Returns
    -------
    Numbers by ``step`` and ``stage``. Without ``sequence`` each matrix is projected by itself, so a
    dimension ``time`` gives one projection for each year's conditions.

    Examples
    --------
    >>> project([[0, 2], [0.5, 0]], start=[10, 0], steps=2).values
    array([[10.,  0.],
           [ 0.,  5.],
           [10.,  0.]])
    """
    matrices, order, used = as_matrices(x), [0], []
    first = stage_vector(start, matrices.stages, "start")
    if sequence is not None:
        used = [environment_dimension(matrices, over, infer=True)]
        labels = matrices.dataset[used[0]].to_index()
        order = [label_position(label, labels, "sequence") for label in several(sequence)]
        if not order:
            raise refusal("sequence", "is empty.")
        steps = len(order) if steps is None else steps
    elif over is not None or steps is None:
        raise InputError(
            "Give steps, or a sequence of labels to pass through; over needs the latter."
        )
    count = whole_number(steps, "steps", least=0)
    each = len(first) * math.prod(n for dim, n in matrices.sizes.items() if dim not in used)
    if count > (most := min(_MOST_STEPS, _MOST_NUMBERS // each)):
        text = f"can be at most {most:,} for these matrices, not {count:,}."
        raise refusal("steps", f"{text} For the long run, use growth_rate and stable_stage.")
    ages = ages_of(matrices) if used else Ages(np.zeros(len(first)))

    def compute(batch: Batch) -> Array:
        A, now = batch.A[:, None], first
        if used:
            shares = np.bincount(order, minlength=len(labels)) / len(order)
            years, stable = by_age(batch, ages, shares)
            A, now = years.A, first[ages.stage] * stable
        numbers = np.empty((len(A), count + 1, len(first)))
        numbers[:, 0] = first
        for step in range(count):
            now = np.matvec(A[:, order[step % len(order)]], now)
            numbers[:, step + 1] = ages.summed(now)
        batch.flag(~np.isfinite(numbers), "overflow")
        return numbers

    dims, coords = ("step", "stage"), {"step": np.arange(count + 1)}
    width = max(count * len(first), len(labels) * len(ages.stage) ** 2 if used else 0)
    return evaluate_one(
        matrices, "population", compute, dims, coords=coords, over=used, width=width
    )


def transients(
    x: MatrixLike, *, start: StageValues | None = None, factor: float = 10.0
) -> xr.Dataset:
    """How far a population that is not at its stable structure departs from growth at λ.

    Sizes are relative to a stable population of the same total, so they come from ``B = A / λ``.
    Sources: Stott, Townley and Hodgson (2011); Caswell (2001, ch. 4).

    Parameters
    ----------
    x
        A fit, `Matrices` or square array.
    start
        A population by stage, whose own indices are added.
    factor
        The factor by which departures must shrink to count as converged.

    Returns
    -------
    reactivity, first_step_attenuation
        The largest and smallest column sum of B.
    maximum_amplification, maximum_attenuation
        The same of ``Bᵗ``, over all t ≥ 1 and in the limit.
    inertia_upper, inertia_lower
        The largest and smallest lasting ratio, ``v_i / (v·w)``. NaN for a periodic life cycle.
    period
        The steps in one oscillation, ``2π / arg λ₂``; infinite if λ₂ is real and not negative.
    convergence_time
        The steps in which departures shrink by ``factor``: ``log(factor) / log ρ``.
    keyfitz_delta, first_step, highest, lowest, inertia
        Only with ``start``, for that population: half the summed absolute difference between its
        shares and the stable ones; and its ratio after one step, at its extremes, and at last.
    """
    matrices, factor = as_matrices(x), between(factor, 1, np.inf, "factor")
    stages = len(matrices.stages)
    mixes = np.eye(stages)
    if start is not None:
        numbers = stage_vector(start, matrices.stages, "start")
        mixes = np.column_stack([mixes, numbers / numbers.sum()])

    def compute(batch: Batch) -> list[Array]:
        root, w, v = batch.triple
        B, cycle = batch.A / root[:, None, None], cycle_length(batch.A, w, v)
        first = np.where(root[:, None] > 0, B.sum(axis=1), np.nan) @ mixes
        lasting = np.where(cycle[:, None] == 1, v, np.nan) @ mixes
        batch.flag(cycle > 1, "no-inertia")
        highest, lowest = _extremes(batch, B, mixes, lasting, cycle)
        ratio, second = damping(batch)
        angle = np.where((np.angle(second) > 1e-6) & np.isfinite(ratio), np.angle(second), 0)
        period = np.where(cycle > 1, cycle, np.where(root > 0, 2 * np.pi / angle, np.nan))
        batch.flag(np.isinf(period), "no-oscillation")
        batch.flag(ratio == 1, "no-convergence")
        results = []
        for upper, lower in ((first, first), (highest, lowest), (lasting, lasting)):
            results += [upper[:, :stages].max(axis=1), lower[:, :stages].min(axis=1)]
        results += [period, np.log(factor) / np.log(ratio)]
        if start is not None:
            results.append(np.abs(mixes[:, -1] - w).sum(axis=1) / 2)
            results += [values[:, -1] for values in (first, highest, lowest, lasting)]
        return results

    names = _BOUNDS if start is None else _BOUNDS + _FROM_START
    return evaluate(matrices, compute, dict.fromkeys(names, ()), width=256 * stages)


def _extremes(
    batch: Batch, B: Array, mixes: Array, lasting: Array, cycle: Any
) -> tuple[Array, Array]:
    """The highest and lowest of ``1ᵀBᵗ mixes`` over t ≥ 1, followed until each settles."""
    highest, lowest = lasting.copy(), lasting.copy()
    active = np.flatnonzero(np.isfinite(B).all(axis=(1, 2)))
    # A block of successive column sums, which one product with `leap` moves on by its length.
    sums, leap = B[active].sum(axis=1, keepdims=True), B[active]
    while sums.shape[1] < max(64, 2 * cycle.max()):
        sums, leap = np.concatenate([sums, sums @ leap], axis=1), leap @ leap
    blocks, halfway = _HORIZON // sums.shape[1], highest
    for block in range(blocks):
        sizes = mixes.T @ sums.mT
        highest[active] = np.fmax(highest[active], sizes.max(axis=2))
        lowest[active] = np.fmin(lowest[active], sizes.min(axis=2))
        last, a_cycle_ago = sizes[:, :, -1], sizes[np.arange(len(active)), :, -1 - cycle[active]]
        scale = last.max(axis=1)
        settled = np.abs(last - lasting[active]).max(axis=1) < 1e-8 * scale
        settled |= np.abs(last - a_cycle_ago).max(axis=1) < 1e-13 * scale
        if settled.any():
            active, sums, leap = active[~settled], sums[~settled], leap[~settled]
        if not active.size:
            break
        if block == blocks // 2:
            halfway = highest.copy()
        sums = sums @ leap
    unsettled = np.isin(np.arange(len(B)), active)
    # With a repeated λ, one part of the life cycle can feed another without bound.
    unbounded = unsettled[:, None] & np.isnan(lasting) & (highest > 1.5 * halfway)
    batch.flag(unbounded, "unbounded")
    batch.flag(unsettled, "unsettled", steps=_HORIZON)
    return np.where(unbounded, np.inf, highest), lowest
