"""Sensitivities and elasticities: to entries, to vital rates and to processes."""

from collections.abc import Callable

import numpy as np
import pandas as pd
import xarray as xr

from bayesdemog.analysis.asymptotic import damping, relative_values
from bayesdemog.analysis.batch import STAGE, Batch, evaluate, evaluate_one
from bayesdemog.analysis.inputs import MatrixLike
from bayesdemog.analysis.life_history import product, visits
from bayesdemog.analysis.seasons import by_season
from bayesdemog.analysis.vital_rates import BIRTHS, births_per_unit, rate, rate_dims, share
from bayesdemog.core.arguments import one_of
from bayesdemog.core.arrays import Array
from bayesdemog.core.errors import Note
from bayesdemog.matrices import CELL, Matrices
from bayesdemog.matrices.durations import Durations
from bayesdemog.matrices.eigen import dominant_triple, inverse
from bayesdemog.matrices.seasons import WHOLE_CYCLE
from bayesdemog.matrices.states import part_names

# The output, then its derivatives to U and to F + C, with (to, from) after the output's axes.
type Derivatives = tuple[Array, Array, Array]
_PROCESSES = ("stasis", "progression", "retrogression", "fecundity", "clonal")
_COMPENSATIONS = {
    "proportional": "A rise in one move is taken from the stage's other moves, in proportion; "
    "a move that is the only one cannot change, and has 0.",
    "stasis": "A rise in one move is taken from staying in the stage, which itself has 0.",
    "none": "A rise in one move is taken from no other, so it adds survivors.",
}


def _growth_rate(batch: Batch) -> Derivatives:
    gradient = batch.sensitivity
    return batch.triple[0], gradient, gradient


def _stable_stage(batch: Batch) -> Derivatives:
    """``dw = inverse(λI − A + w1ᵀA) (I − w1ᵀ) dA w`` (Caswell 2008)."""
    root, w, v = batch.triple
    response = _vector_response(batch.A, root, w, np.ones(w.shape[1]))
    response[np.isnan(v[:, 0])] = np.nan
    gradient = response[..., None] * w[:, None, None, :]
    return w, gradient, gradient


def _reproductive_value(batch: Batch) -> Derivatives:
    """As for w, with A transposed and the first entry in place of the sum held at 1."""
    v = relative_values(batch)
    response = _vector_response(batch.A.mT, batch.triple[0], v, np.eye(v.shape[1])[0])
    response[:, 0] *= 0  # exactly, where rounding would leave a trace
    gradient = response[:, :, None, :] * v[:, None, :, None]
    return v, gradient, gradient


def _vector_response(A: Array, root: Array, vector: Array, held: Array) -> Array:
    """What turns ``dA @ vector`` into the change of an eigenvector with ``held @ vector = 1``."""
    identity, scaling = np.eye(len(held)), vector[:, :, None] * held
    return inverse(root[:, None, None] * identity - A + scaling @ A) @ (identity - scaling)


def _damping_ratio(batch: Batch) -> Derivatives:
    """``dρ = (dλ − ρ d|λ₂|) / |λ₂|`` (Caswell 2001, ch. 9)."""
    first = batch.sensitivity
    ratio, second = damping(batch)
    each, vectors = np.arange(len(ratio)), []
    for matrix in (batch.A, batch.A.mT):
        values, columns = np.linalg.eig(matrix)
        vectors.append(columns[each, :, np.abs(values - second[:, None]).argmin(axis=1)])
    right, left = vectors
    modulus = np.abs(second)
    scale = second.conj() / modulus / (left * right).sum(axis=1)
    to_modulus = (scale[:, None, None] * left[:, :, None] * right[:, None, :]).real
    gradient = (first - ratio[:, None, None] * to_modulus) / modulus[:, None, None]
    equals = (np.abs(np.abs(values) / modulus[:, None] - 1) < 1e-7).sum(axis=1)
    undefined = (equals > 1 + (second.imag > 1e-7 * modulus)) | ~np.isfinite(ratio)
    batch.flag(undefined, "no-damping-derivative")
    gradient[undefined] = np.nan
    return ratio, gradient, gradient


def _net_reproductive_rate(batch: Batch) -> Derivatives:
    """``dR₀ = y (dR + R₀ dU) N c``, with c and y the dominant vectors of ``R N``."""
    N = visits(batch.U)
    net, newborns, values = dominant_triple(product(batch.R, N))
    gradient = values[:, :, None] * product(N, newborns[:, :, None]).mT
    batch.flag(~np.isfinite(gradient), "no-net-rate-derivative")
    return net, net[:, None, None] * gradient, gradient


_OUTPUTS: dict[str, Callable[[Batch], Derivatives]] = {
    "growth_rate": _growth_rate,
    "damping_ratio": _damping_ratio,
    "stable_stage": _stable_stage,
    "reproductive_value": _reproductive_value,
    "net_reproductive_rate": _net_reproductive_rate,
}
_BY_STAGE = ("stable_stage", "reproductive_value")


def _total_derivatives(batch: Batch, to_U: Array, to_R: Array) -> tuple[Array, Array, Array]:
    """Derivatives to U and F + C that include all that follows from a change.

    Young may follow U, and the moves of stages with durations may follow λ. The third result is
    the further derivative to each stage's survival, through those moves.
    """

    def spread(array: Array) -> Array:
        return array[:, None] if to_U.ndim == 4 else array

    names = (f"{kind}_per_survivor" for kind in BIRTHS.values())
    linked = [batch.parts[name].mT for name in names if name in batch.parts]
    to_U = sum((spread(young) @ to_R for young in linked), to_U)
    if (durations := Durations.of(batch.parts)) is None:
        return to_U, to_R, np.zeros(())
    response = durations.response(batch.U, batch.A)
    if durations.stable_ages.any():
        # The derivatives of λ itself, and of U to λ, close a loop that damps every change.
        root_to_R = batch.sensitivity
        root_to_U = sum((young @ root_to_R for young in linked), root_to_R)
        to_root = response * durations.stable_ages[:, None] / batch.triple[0][:, None, None]
        loop = (root_to_U * to_root).sum(axis=(1, 2), keepdims=True)
        gain = (to_U * spread(to_root)).sum(axis=(-2, -1), keepdims=True) / spread(1 - loop)
        to_U, to_R = to_U + gain * spread(root_to_U), to_R + gain * spread(root_to_R)
    survival = spread(rate(batch.parts, "survival"))
    return to_U, to_R, -share((to_U * spread(response)).sum(axis=-2), survival)


def _derivatives(batch: Batch, of: str) -> Derivatives:
    """An output of `_OUTPUTS` and its derivatives. For a season, the output is the whole cycle's.

    A season's matrix B enters the cycle as ``after @ B @ before``, so a derivative S to the
    cycle's entries becomes ``afterᵀ S beforeᵀ`` (Caswell 2001, ch. 13).
    """
    if "after A" not in batch.parts:
        return _OUTPUTS[of](batch)

    def whole(kind: str, season: Array) -> Array:
        return batch.parts[f"after {kind}"] @ season @ batch.parts[f"before {kind}"]

    def to_season(kind: str, gradient: Array) -> Array:
        after, before = (batch.parts[f"{side} {kind}"].mT for side in ("after", "before"))
        if of in _BY_STAGE:
            after, before = after[:, None], before[:, None]
        return after @ gradient @ before

    cycle = {"A": whole("A", batch.A)}
    if "U" in batch.parts:
        cycle["U"] = whole("U", batch.U)
        cycle["F"] = (cycle["A"] - cycle["U"]).clip(min=0)
    value, to_U, to_R = _OUTPUTS[of](Batch(cycle, batch.reasons))
    to_births = to_season("A", to_R)
    return value, to_births if to_U is to_R else to_births + to_season("U", to_U - to_R), to_births


def sensitivity(x: MatrixLike, *, of: str = "growth_rate", by: str | None = None) -> xr.DataArray:
    """``∂λ/∂a_ij = v_i w_j / (v·w)`` for every entry, zeros included (Caswell 2001, ch. 9).

    Parameters
    ----------
    x
        A fit, `Matrices` or square array.
    of
        The output in place of λ: ``"damping_ratio"``; ``"stable_stage"`` or
        ``"reproductive_value"``, which add the dimension ``stage``; or ``"net_reproductive_rate"``,
        which adds ``part`` because an entry of ``"U"`` and one of ``"F"`` (or C) act differently.
    by
        For the result of `periodic`, ``"season"`` perturbs each season's matrix in place of the
        whole cycle's, and adds that dimension.

    Returns
    -------
    The derivatives by ``to_stage`` and ``from_stage``.
    """
    return _to_entries(by_season(x, by), of, "sensitivity")


def elasticity(x: MatrixLike, *, of: str = "growth_rate", by: str | None = None) -> xr.DataArray:
    """``∂log λ / ∂log a_ij``: sensitivity times ``a_ij / λ`` (de Kroon et al. 1986).

    Parameters
    ----------
    x
        A fit, `Matrices` or square array.
    of, by
        The output in place of λ, and whether to go by season, as in `sensitivity`.

    Returns
    -------
    The elasticities by ``to_stage`` and ``from_stage``. Those of λ sum to 1, in each season too.
    """
    return _to_entries(by_season(x, by), of, "elasticity")


def vital_rate_sensitivity(
    x: MatrixLike,
    *,
    of: str = "growth_rate",
    compensation: str = "proportional",
    by: str | None = None,
) -> xr.Dataset:
    """Derivatives of λ to ``survival``, ``growth``, ``fecundity`` and, with C, ``clonal``.

    They follow by the chain rule from ``U = growth × survival`` (Franco and Silvertown 2004).
    Where parents survive before they breed, a change in survival or growth also changes F. In
    stages with ``durations``, a change in survival also changes the moves.

    Parameters
    ----------
    x
        A fit, or `Matrices` that are split into U and F.
    of, by
        The output in place of λ, and whether to go by season, as in `sensitivity`.
    compensation
        What gives way when one move becomes likelier: ``"proportional"``, the stage's other moves;
        ``"stasis"``, staying in the stage; or ``"none"``.

    Returns
    -------
    A variable for each rate. Fecundity is in the units of a fit's count, or else is the offspring
    of all kinds. A stage that has none is taken to have the same kinds as the other stages.
    """
    return _to_rates(x, by, of, compensation, proportional=False)


def vital_rate_elasticity(
    x: MatrixLike,
    *,
    of: str = "growth_rate",
    compensation: str = "proportional",
    by: str | None = None,
) -> xr.Dataset:
    """``∂log λ / ∂log rate``: sensitivity times the rate over λ (Franco and Silvertown 2004).

    Parameters
    ----------
    x, of, compensation, by
        These are as in `vital_rate_sensitivity`.

    Returns
    -------
    A variable for each rate. They need not sum to 1, and those of growth can be negative.
    """
    return _to_rates(x, by, of, compensation, proportional=True)


def process_elasticity(x: MatrixLike, *, by: str | None = None) -> xr.DataArray:
    """Elasticities of λ summed by demographic process (Silvertown et al. 1993).

    Parameters
    ----------
    x
        A fit, or `Matrices` that are split into U and F.
    by
        ``"season"`` for each season of a cycle, as in `sensitivity`.

    Returns
    -------
    The sums by ``process``, which add up to 1. Stasis is the diagonal of U, progression its moves
    to later stages and retrogression those to earlier ones; fecundity is F and clonal is C.
    """

    def compute(batch: Batch) -> Array:
        root, gradient, _ = _derivatives(batch, "growth_rate")
        gradient = gradient / root[:, None, None]
        moves = gradient * batch.U
        flows = [moves * (np.sign(rank[:, None] - rank) == way) for way in (0, 1, -1)]
        flows += [gradient * batch.parts.get(kind, 0.0) for kind in BIRTHS.values()]
        return np.stack([flow.sum(axis=(1, 2)) for flow in flows], axis=1)

    coords = {"process": list(_PROCESSES)}
    x = by_season(x, by)
    rank = pd.factorize(np.array(part_names(x.stages, level=False)))[0]  # ageing is no growth
    return evaluate_one(x, "process_elasticity", compute, ["process"], coords=coords, split=True)


def _to_entries(matrices: Matrices, of: str, name: str) -> xr.DataArray:
    one_of(of, list(_OUTPUTS), "of")
    apart = of == "net_reproductive_rate"
    extra = ("part",) if apart else STAGE if of in _BY_STAGE else ()

    def compute(batch: Batch) -> Array:
        value, gradient, to_R = _derivatives(batch, of)
        entries = batch.A[:, None] if extra else batch.A
        if apart:
            gradient, entries = np.stack([gradient, to_R], 1), np.stack([batch.U, batch.R], 1)
            value = value[:, None]
        if name == "elasticity":
            gradient *= entries
            gradient /= _divisor(batch, value, of)
        return gradient

    coords, width = {"part": ["U", "F"]}, len(matrices.stages) ** (2 + (extra == STAGE))
    return evaluate_one(
        matrices, name, compute, (*extra, *CELL), coords=coords, split=apart, width=width
    )


def _to_rates(
    x: MatrixLike, by: str | None, of: str, compensation: str, *, proportional: bool
) -> xr.Dataset:
    one_of(of, list(_OUTPUTS), "of")
    one_of(compensation, list(_COMPENSATIONS), "compensation")
    matrices, extra = by_season(x, by), STAGE if of in _BY_STAGE else ()
    outputs = {name: (*extra, *dims) for name, dims in rate_dims(matrices).items()}

    def compute(batch: Batch) -> list[Array]:
        value, to_U, to_R = _derivatives(batch, of)
        parts = {name: part[:, None] if extra else part for name, part in batch.parts.items()}
        rates = {name: rate(parts, name) for name in outputs}
        to_U, to_R, through_moves = _total_derivatives(batch, to_U, to_R)
        gradients = {
            "survival": (to_U * rates["growth"]).sum(axis=-2) + through_moves,
            "growth": rates["survival"][..., None, :]
            * _compensated(to_U, rates["growth"], compensation),
        }
        for name in outputs.keys() & BIRTHS.keys():
            to_path = {"direct": to_R, "per_survivor": to_R @ parts["U"].mT}
            units = births_per_unit(parts, name).items()
            gradients[name] = np.sum(
                [(to_path[path] * unit).sum(axis=-2) for path, unit in units], 0
            )
        if proportional:
            divisor = _divisor(batch, value, of)
            return [
                gradients[name] * rates[name] / (divisor if name == "growth" else divisor[..., 0])
                for name in outputs
            ]
        batch.flag(rates["survival"] == 0, "no-survivors")
        gradients["survival"] = np.where(rates["survival"] == 0, np.nan, gradients["survival"])
        return [gradients[name] for name in outputs]

    width = len(matrices.stages) ** (2 + len(extra))
    notes = [Note(_COMPENSATIONS[compensation], code="compensation")]
    notes += [WHOLE_CYCLE] if matrices.seasons else []
    return evaluate(matrices, compute, outputs, notes=notes, split=True, width=width)


def _compensated(gradient: Array, growth: Array, compensation: str) -> Array:
    if compensation == "none":
        return gradient
    if compensation == "stasis":
        return gradient - gradient.diagonal(axis1=-2, axis2=-1)[..., None, :]
    # Summing the other moves, where 1 − growth would cancel, keeps rare ones accurate.
    others = 1 - np.eye(growth.shape[-1])
    rest = others @ growth
    return np.where(rest > 0, gradient - others @ (gradient * growth) / rest, 0 * gradient)


def _divisor(batch: Batch, value: Array, of: str) -> Array:
    """The output that elasticities are relative to, with two more axes for the entries."""
    if of in _BY_STAGE:
        batch.flag(value == 0, "zero-share" if of == "stable_stage" else "zero-value")
    return np.where(value > 0, value, np.nan)[..., None, None]
