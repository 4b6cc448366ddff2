"""Derivatives of λ and other outputs with respect to the entries of the matrices."""

from collections.abc import Callable

import numpy as np

from bayesdemog.analysis.absorbing import product, visits
from bayesdemog.analysis.asymptotic import damping, relative_values
from bayesdemog.analysis.batch import Batch
from bayesdemog.analysis.vital_rates import BIRTHS, rate, share
from bayesdemog.core.arrays import Array
from bayesdemog.matrices.durations import Durations
from bayesdemog.matrices.eigen import dominant_triple, inverse

# The output, then its derivatives to U and to F + C, with (to, from) after the output's axes.
type Derivatives = tuple[Array, Array, Array]


def _growth_rate(batch: Batch) -> Derivatives:
    gradient = batch.sensitivity
    return batch.triple[0], gradient, gradient


def _stable_stage(batch: Batch) -> Derivatives:
    """``dw = inverse(λI − A + w1ᵀA) (I − w1ᵀ) dA w`` (Caswell 2008)."""
    root, w, v = batch.triple
    identity, column = np.eye(w.shape[1]), w[:, :, None]
    system = root[:, None, None] * identity - batch.A + column * batch.A.sum(axis=1)[:, None, :]
    system[np.isnan(v[:, 0])] = np.nan
    gradient = (inverse(system) @ (identity - column))[..., None] * w[:, None, None, :]
    return w, gradient, gradient


def _reproductive_value(batch: Batch) -> Derivatives:
    """As for w, with A transposed and the first entry in place of the sum held at 1."""
    v = relative_values(batch)
    identity, column = np.eye(v.shape[1]), v[:, :, None]
    system = batch.triple[0][:, None, None] * identity - batch.A.mT + column * batch.A.mT[:, :1]
    response = inverse(system) @ (identity - column * identity[0])
    response[:, 0] *= 0  # exactly, where rounding would leave a trace
    gradient = response[:, :, None, :] * v[:, None, :, None]
    return v, gradient, gradient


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


OUTPUTS: dict[str, Callable[[Batch], Derivatives]] = {
    "growth_rate": _growth_rate,
    "damping_ratio": _damping_ratio,
    "stable_stage": _stable_stage,
    "reproductive_value": _reproductive_value,
    "net_reproductive_rate": _net_reproductive_rate,
}
BY_STAGE = ("stable_stage", "reproductive_value")


def total_derivatives(batch: Batch, to_U: Array, to_R: Array) -> tuple[Array, Array, Array]:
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


def derivatives(batch: Batch, of: str) -> Derivatives:
    """An output of `OUTPUTS` and its derivatives. For a season, the output is the whole cycle's.

    A season's matrix B enters the cycle as ``after @ B @ before``, so a derivative S to the
    cycle's entries becomes ``afterᵀ S beforeᵀ`` (Caswell 2001, ch. 13).
    """
    if "after A" not in batch.parts:
        return OUTPUTS[of](batch)

    def whole(kind: str, own: Array) -> Array:
        return batch.parts[f"after {kind}"] @ own @ batch.parts[f"before {kind}"]

    def to_season(kind: str, gradient: Array) -> Array:
        after, before = (batch.parts[f"{side} {kind}"].mT for side in ("after", "before"))
        if of in BY_STAGE:
            after, before = after[:, None], before[:, None]
        return after @ gradient @ before

    cycle = {"A": whole("A", batch.A)}
    if "U" in batch.parts:
        cycle["U"] = whole("U", batch.U)
        cycle["F"] = (cycle["A"] - cycle["U"]).clip(min=0)
    value, to_U, to_R = OUTPUTS[of](Batch(cycle, batch.reasons))
    to_births = to_season("A", to_R)
    return value, to_births if to_U is to_R else to_births + to_season("U", to_U - to_R), to_births
