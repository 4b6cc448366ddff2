"""Large changes in vital rates: their exact effect, and the size needed to reach a target."""

from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np
import xarray as xr

from bayesdemog.analysis import vital_rates
from bayesdemog.analysis.batch import Batch, as_warnings, evaluate, evaluate_one
from bayesdemog.analysis.inputs import MatrixLike, as_matrices, stage_mask
from bayesdemog.core.arguments import between, one_of
from bayesdemog.core.arrays import Array
from bayesdemog.core.errors import InputError
from bayesdemog.matrices import CELL, Matrices, wrap
from bayesdemog.matrices.eigen import dominant_root
from bayesdemog.matrices.seasons import WHOLE_CYCLE
from bayesdemog.matrices.states import move_position

_LARGEST = 1e12  # the largest factor searched where a rate has no bound of its own


def perturb(
    x: MatrixLike,
    *,
    survival: Mapping[str, float] | float | None = None,
    growth: Mapping[tuple[str, str], float] | None = None,
    fecundity: Mapping[str, float] | float | None = None,
    clonal: Mapping[str, float] | float | None = None,
    add: Mapping[tuple[str, str], float] | None = None,
) -> Matrices:
    """The matrices after a change of any size, for any analysis to show its exact effect.

    Parameters
    ----------
    x
        A fit or `Matrices`, split into U and F unless only ``add`` is given.
    survival, fecundity, clonal
        Factors that multiply the rate, by stage or one for all stages. Survival stops at 1, with
        a note. Where parents survive before they breed, F follows survival and growth. In
        stages with ``durations``, moves follow survival.
    growth
        Factors for ``(from, to)`` moves, at the proportional cost of the stage's other moves.
    add
        Amounts added to ``(from, to)`` entries of A, last. The result is then no longer split.

    Returns
    -------
    The changed matrices.

    Examples
    --------
    >>> from bayesdemog import growth_rate
    >>> matrices = Matrices([[0, 0], [0.5, 0.5]], [[0, 1], [0, 0]])
    >>> round(growth_rate(perturb(matrices, fecundity=3)).item(), 6)
    1.5
    """
    matrices = as_matrices(x)
    given = zip(vital_rates.RATES, (survival, growth, fecundity, clonal), strict=True)
    factors = {name: _factors(value, name, matrices) for name, value in given if value is not None}

    def compute(batch: Batch) -> list[Array]:
        return list(vital_rates.with_rates(batch.parts, _scaled(batch, factors)).values())

    if factors:
        data = matrices.dataset
        dims = {str(name): [dim for dim in CELL if dim in data[name].dims] for name in data}
        changed = evaluate(matrices, compute, dims, split=True)
        notes = [*matrices.notes, *as_warnings(changed, matrices)]
        matrices = wrap(changed.drop_attrs(), matrices.step, notes)
    return matrices if add is None else _added(matrices, add)


def change_needed(
    x: MatrixLike, *, rate: str, stages: str | Sequence[str] | None = None, target: float = 1.0
) -> xr.DataArray:
    """The factor by which a vital rate must be multiplied, as in `perturb`, for λ to be ``target``.

    Parameters
    ----------
    x
        A fit, or `Matrices` that are split into U and F.
    rate
        ``"survival"``, ``"fecundity"``, ``"clonal"`` or ``"growth"``.
    stages
        The stages whose rate changes, all by default. For growth, one ``(from, to)`` move.
    target
        The growth rate to reach, per step.

    Returns
    -------
    The exact root, by bisection. A survival that reaches 1 stops there, with a note, while the
    others go on rising. The factor is infinite where λ stays below the target whatever its value,
    and NaN where λ stays above.
    """
    matrices, target = as_matrices(x), between(target, 0, np.inf, "target")
    one_of(rate, list(vital_rates.rate_dims(matrices)), "rate")
    if rate == "growth":
        chosen = np.zeros((len(matrices.stages),) * 2, dtype=bool)
        chosen[move_position(stages, matrices.stages, 'With rate="growth", stages')] = True
    else:
        named = matrices.stages if stages is None else stages
        chosen = stage_mask(named, matrices.stages, "stages")

    def compute(batch: Batch) -> Array:
        def excess(log_factor: Array) -> Array:
            factor = np.expm1(log_factor).reshape(-1, *(1,) * chosen.ndim)
            rates = _scaled(Batch(batch.parts), {rate: np.where(chosen, factor, np.nan)})
            return dominant_root(Batch(vital_rates.with_rates(batch.parts, rates)).A) - target

        now = vital_rates.rate(batch.parts, rate)[:, chosen]
        least = now.min(axis=1, where=now > 0, initial=1)  # the last probability to reach 1
        largest = np.full(len(now), _LARGEST) if rate in vital_rates.BIRTHS else 1 / least
        low, high = np.zeros(len(now)), np.log1p(np.minimum(largest, _LARGEST))
        at_low, at_high = excess(low), excess(high)
        for _ in range(48):
            middle = (low + high) / 2
            passed = (excess(middle) >= 0) == (at_high >= at_low)
            low, high = np.where(passed, low, middle), np.where(passed, middle, high)
        short = np.maximum(at_low, at_high) < -1e-13
        over = np.minimum(at_low, at_high) > 1e-13
        batch.flag(short, "stays-below", rate=rate, target=target)
        batch.flag(over, "stays-above", rate=rate, target=target)
        if rate == "survival":
            capped = np.expm1(high) * now.max(axis=1).clip(max=1) > 1 + 1e-9
            batch.flag(capped & ~short & ~over, "survival-capped-first")
        return np.select([short, over], [np.inf, np.nan], np.expm1(high))

    notes = [WHOLE_CYCLE] if matrices.seasons else []
    return evaluate_one(matrices, "change_needed", compute, notes=notes, split=True)


def _factors(given: Any, name: str, matrices: Matrices) -> Array:
    """Factors shaped like the rate, NaN where it is left alone."""
    stages = matrices.stages
    if name not in vital_rates.rate_dims(matrices):
        raise InputError(f"{name} cannot be changed, because these matrices have no C.")
    if not isinstance(given, Mapping):
        if name == "growth":
            raise InputError('growth must map moves to factors, as in {("small", "large"): 1.1}.')
        given = dict.fromkeys(stages, given)
    factors = np.full((len(stages),) * (1 + (name == "growth")), np.nan)
    locate: Any = move_position if name == "growth" else stage_mask
    for key, factor in given.items():
        if not isinstance(factor, Real) or not 0 <= float(factor) < np.inf:
            raise InputError(f"{name} must multiply by numbers of 0 or more, not {factor!r}.")
        factors[locate(key, stages, name)] = factor
    return factors


def _scaled(batch: Batch, factors: Mapping[str, Array]) -> dict[str, Array]:
    rates = {}
    for name, factor in factors.items():
        old = vital_rates.rate(batch.parts, name)
        new = wanted = old * np.nan_to_num(factor, nan=1.0)
        if name == "survival":
            new = np.minimum(wanted, np.maximum(old, 1))
            batch.flag(wanted > new + 1e-12, "survival-capped")
        elif name == "growth":
            new = vital_rates.scaled_growth(old, factor)
            batch.flag(~np.isnan(factor) & (np.abs(new - wanted) > 1e-12), "growth-capped")
        idle = ((old == 0) | np.isnan(factor)).reshape(len(old), -1).all(axis=1)
        batch.flag(idle, "zero-rate", rate=name)
        rates[name] = new
    return rates


def _added(matrices: Matrices, add: Any) -> Matrices:
    if not isinstance(add, Mapping):
        raise InputError('add must map entries to amounts, as in {("seed", "small"): 0.01}.')
    amounts = np.zeros((len(matrices.stages),) * 2)
    for move, amount in add.items():
        cell = move_position(move, matrices.stages, "add")
        amounts[cell] = between(amount, -np.inf, np.inf, "Each amount in add")
    changed = Matrices.from_projection(matrices.A + amounts, step=matrices.step)
    changed.notes += matrices.notes
    return changed
