"""Long-run growth and structure, and how fast they are reached."""

from typing import Any

import numpy as np
import xarray as xr

from bayesdemog.analysis.batch import STAGE, Batch, evaluate_one
from bayesdemog.analysis.inputs import MatrixLike
from bayesdemog.core.arrays import Array
from bayesdemog.matrices.eigen import cycle_length


def growth_rate(x: MatrixLike) -> xr.DataArray:
    """λ, the factor by which the population grows in each step once its structure is stable.

    Parameters
    ----------
    x
        A fit, `Matrices` or square array. Every analysis takes these (`MatrixLike`); a DataArray,
        DataFrame or array is read as A, not split into survival and reproduction.

    Returns
    -------
    The largest real eigenvalue of A (Caswell 2001, ch. 4), per step and not per year. As in every
    analysis, the leading dimensions are kept and ``attrs["notes"]`` explains any NaN.

    Examples
    --------
    >>> round(growth_rate([[0, 3], [0.5, 0.5]]).item(), 6)
    1.5
    """
    return evaluate_one(x, "growth_rate", lambda batch: batch.triple[0])


def damping_ratio(x: MatrixLike) -> xr.DataArray:
    """``ρ = λ / |λ₂|``, the speed at which the stage structure settles (Caswell 2001, ch. 4).

    Sampling noise raises ``|λ₂|``. Where the true one is small, as when age classes have like
    rates, a fit's ρ and its whole interval can be far too low, so read a high ρ as a lower bound.

    Parameters
    ----------
    x
        A fit, `Matrices` or square array.

    Returns
    -------
    ρ, which is 1 for a periodic life cycle and infinite if every other eigenvalue is 0.
    """
    return evaluate_one(x, "damping_ratio", lambda batch: damping(batch)[0])


def stable_stage(x: MatrixLike) -> xr.DataArray:
    """The long-run stage structure: w in ``A w = λ w`` (Caswell 2001, ch. 4).

    Parameters
    ----------
    x
        A fit, `Matrices` or square array.

    Returns
    -------
    The share of each ``stage``. The shares sum to 1.
    """
    return evaluate_one(x, "stable_stage", lambda batch: batch.triple[1], STAGE)


def reproductive_value(x: MatrixLike) -> xr.DataArray:
    """Each stage's contribution to the distant future: v in ``v A = λ v`` (Caswell 2001, ch. 4).

    Parameters
    ----------
    x
        A fit, `Matrices` or square array.

    Returns
    -------
    The value of each ``stage`` relative to the first, or NaN if the first contributes nothing.
    """
    return evaluate_one(x, "reproductive_value", relative_values, STAGE)


def relative_values(batch: Batch) -> Array:
    """Reproductive values, scaled so that the first stage has 1."""
    v = batch.triple[2]
    batch.flag(v[:, 0] == 0, "first-stage-no-value")
    return v / np.where(v[:, :1] > 0, v[:, :1], np.nan)


def damping(batch: Batch) -> tuple[Array, Any]:
    """The damping ratio, and the subdominant eigenvalue on or above the real axis."""
    values = np.linalg.eigvals(batch.A).astype(complex)
    each, first = np.arange(len(values)), values.real.argmax(axis=1)
    root = values[each, first].real
    values[each, first] = 0
    # Of equal moduli, the smallest angle has the longest period.
    second = values[each, (np.abs(values) + 1e-11 * values.real).argmax(axis=1)]
    ratio = np.maximum(root / np.abs(second), 1.0)
    close = np.flatnonzero(~(ratio > 1.001))
    if close.size:  # rounding splits equal moduli, so test the life cycle's graph for a period
        doubtful = Batch({"A": batch.A[close]}, None if "triple" in vars(batch) else batch.reasons)
        root, w, v = doubtful.triple
        ratio[close[np.isnan(v[:, 0]) | (cycle_length(doubtful.A, w, v) > 1)]] = 1.0
        ratio[close[root == 0]] = np.nan
    ratio[ratio > 1e14] = np.inf
    batch.flag(np.isinf(ratio), "infinite-damping")
    return ratio, second.real + 1j * np.abs(second.imag)
