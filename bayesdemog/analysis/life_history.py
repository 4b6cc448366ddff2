"""The life of an individual: how long it lasts, and when and how much it reproduces."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from bayesdemog.analysis.batch import STAGE, Batch, evaluate, evaluate_one
from bayesdemog.analysis.inputs import (
    MatrixLike,
    StageValues,
    as_matrices,
    stage_mask,
    stage_vector,
)
from bayesdemog.core.arguments import between, one_of, whole_number
from bayesdemog.core.arrays import Array
from bayesdemog.matrices import CELL, Matrices
from bayesdemog.matrices.eigen import dominant_root, dominant_triple, reachable

_ROUNDING = 1e-14  # a smaller chance of death is the rounding error of a column's sum
_DOUBLINGS = 40  # survivorship still above the limit after 2⁴⁰ steps never falls below it


def visits(U: Array) -> Array:
    """``I + U + U² + …`` for a stack of matrices, infinite where the sum diverges."""
    death = 1 - U.sum(axis=1)
    death[np.abs(death) < _ROUNDING] = 0
    mortal = (death > 1e-6).all(axis=1)
    N = np.empty(U.shape)
    N[mortal] = np.linalg.inv(np.eye(U.shape[-1]) - U[mortal]) + 0.0
    if not mortal.all():
        N[~mortal] = _by_elimination(U[~mortal], death[~mortal])
    return N


def product(left: Array, right: Array) -> Array:
    """The matrix product of non-negative stacks that may hold infinities."""
    endless_left, endless_right = np.isinf(left), np.isinf(right)
    if not (endless_left.any() or endless_right.any()):
        return left @ right
    finite = np.where(endless_left, 0, left) @ np.where(endless_right, 0, right)
    return np.where(endless_left @ (right > 0) | (left > 0) @ endless_right, np.inf, finite)


def _by_elimination(paths: Array, death: Array) -> Array:
    """Sum the paths through one stage after another (Grassmann, Taksar and Heyman 1985).

    The chance of not returning is added up from its parts, never found by subtraction, so it is
    exactly 0 where nobody dies or leaves.
    """
    for k in range(paths.shape[-1]):
        leaving = death[:, k] + paths[:, k + 1 :, k].sum(axis=1)
        closed = (leaving <= 0) | (paths[:, k, k] > 1 + _ROUNDING)
        stays = np.where(closed, np.inf, 1 / leaving)
        onward = _times(paths[:, :, k], stays[:, None])
        # Entering a closed class ends all return, as dying does.
        lost = np.where(closed, 1.0, _times(death[:, k], stays))
        death = death + _times(paths[:, k, :], lost[:, None])
        paths = paths + _times(onward[:, :, None], paths[:, None, k, :])
    return paths + np.eye(paths.shape[-1])


def _times(left: Array, right: Array) -> Array:
    return np.where((left == 0) | (right == 0), 0.0, left * right)


def fundamental_matrix(x: MatrixLike, *, statistic: str = "mean") -> xr.DataArray:
    """``N = inverse(I − U)``, the expected time in each stage (Caswell 2001, ch. 5).

    Parameters
    ----------
    x
        A fit, or `Matrices` that are split into U and F.
    statistic
        ``"mean"`` for N, or ``"variance"`` for the variance of the time among individuals, whose
        entries are ``n_ij (2 n_ii − 1 − n_ij)``.

    Returns
    -------
    The censuses spent in ``to_stage`` by an individual now in ``from_stage``, the present one
    included. Time in stages that nobody leaves or dies in is infinite.
    """
    one_of(statistic, ("mean", "variance"), "statistic")

    def compute(batch: Batch) -> Array:
        N = visits(batch.U)
        batch.flag(np.isinf(N), "immortal")
        if statistic == "mean":
            return N
        variance = N * (2 * N.diagonal(axis1=1, axis2=2)[:, :, None] - 1 - N)
        return np.where(np.isinf(N) | (N == 0), N, variance.clip(0))

    name = "fundamental_matrix" if statistic == "mean" else "time_variance"
    return evaluate_one(x, name, compute, CELL, split=True)


def life_expectancy(x: MatrixLike, *, start: StageValues | None = None) -> xr.DataArray:
    """The mean number of censuses alive, the present one included: ``1ᵀN`` (Caswell 2001, ch. 5).

    Parameters
    ----------
    x
        A fit, or `Matrices` that are split into U and F.
    start
        The stage of one cohort, or its mix of stages.

    Returns
    -------
    The mean by present ``stage``, or that of the cohort if ``start`` is given.

    Examples
    --------
    >>> life_expectancy(Matrices([[0, 0], [0.5, 0.75]], [[0, 1], [0, 0]])).values
    array([3., 4.])
    """
    return _lifespan(as_matrices(x), start, "life_expectancy")


def lifespan_variance(x: MatrixLike, *, start: StageValues | None = None) -> xr.DataArray:
    """The variance of censuses alive: ``1ᵀN(2N − I) − (1ᵀN)²`` (Caswell 2001, ch. 5).

    Parameters
    ----------
    x
        A fit, or `Matrices` that are split into U and F.
    start
        The stage of one cohort, or its mix of stages.

    Returns
    -------
    The variance among individuals by present ``stage``, or within the cohort ``start``.
    """
    return _lifespan(as_matrices(x), start, "lifespan_variance")


def longevity(
    x: MatrixLike, *, start: StageValues | None = None, survivorship: float = 0.01
) -> xr.DataArray:
    """The age that almost none of a cohort reach (Cochran and Ellner 1992).

    Parameters
    ----------
    x
        A fit, or `Matrices` that are split into U and F.
    start
        The cohort's stage, or a mix of stages. By default it is the first stage.
    survivorship
        The share of the cohort that counts as almost none.

    Returns
    -------
    The first age a, in steps from 0, at which ``1ᵀUᵃc`` is strictly below ``survivorship``.
    """
    matrices = as_matrices(x)
    limit = between(survivorship, 0, 1, "survivorship") * (1 - 1e-12)  # equal is not below

    def compute(batch: Batch) -> Array:
        alive, powers = _cohort(batch, matrices, start), [batch.U]
        while (lasting := ~((powers[-1] @ alive).sum(axis=(1, 2)) < limit)).any():
            if len(powers) > _DOUBLINGS:
                break
            powers.append(powers[-1] @ powers[-1])
        age = np.ones(len(alive))
        for doubling in reversed(range(len(powers))):
            later = powers[doubling] @ alive
            enough = later.sum(axis=(1, 2)) >= limit
            alive = np.where(enough[:, None, None], later, alive)
            age += enough * 2.0**doubling
        batch.flag(lasting, "immortal")
        return np.where(lasting, np.inf, age)

    width = _DOUBLINGS * len(matrices.stages) ** 2 // 4
    return evaluate_one(matrices, "longevity", compute, split=True, width=width)


def net_reproductive_rate(x: MatrixLike) -> xr.DataArray:
    """R₀, the growth per generation (Cushing and Zhou 1994; Caswell 2001, ch. 5).

    Parameters
    ----------
    x
        A fit, or `Matrices` that are split into U and F.

    Returns
    -------
    The dominant eigenvalue of ``(F + C) N``: with one kind of newborn, the offspring in a life.
    """
    return evaluate_one(x, "net_reproductive_rate", _net_rate, split=True)


def generation_time(x: MatrixLike, *, method: str = "r0") -> xr.DataArray:
    """The length of a generation in steps, by one of three definitions.

    Parameters
    ----------
    x
        A fit, or `Matrices` that are split into U and F.
    method
        With ``R = F + C``:

        - ``"r0"``: the time to grow by R₀, ``log R₀ / log λ``, or its limit at λ = 1
          (Caswell 2001, ch. 5).
        - ``"parent_age"``: the mean age of the parents of newborns in the stable population,
          ``λ v·w / (v R w)`` (Bienvenu and Legendre 2015).
        - ``"cohort"``: the mean age at which a cohort has its offspring, ``y R N² c / (y R N c)``,
          where c and y are the right and left dominant vectors of ``R N`` (Steiner, Tuljapurkar
          and Coulson 2014).

    Returns
    -------
    The time, or NaN without reproduction. A birth takes a step, so an annual has 1. Several kinds
    of newborn are weighted by reproductive value, which makes the three methods equal at λ = 1.

    Examples
    --------
    >>> matrices = Matrices([[0, 0], [0.5, 0.5]], [[0, 3], [0, 0]])
    >>> [round(generation_time(matrices, method=m).item(), 3) for m in ("r0", "parent_age")]
    [2.71, 2.5]
    """
    methods = {"r0": _renewal_time, "parent_age": _parent_age, "cohort": _cohort_age}
    one_of(method, list(methods), "method")
    result = evaluate_one(x, "generation_time", methods[method], split=True)
    return result.assign_attrs(method=method, units="steps")


def maturity(
    x: MatrixLike, *, start: StageValues | None = None, stages: Sequence[str] | None = None
) -> xr.Dataset:
    """The chance of living to a reproductive stage, and the age of those that do.

    Parameters
    ----------
    x
        A fit, or `Matrices` that are split into U and F.
    start
        The cohort: a stage or a mix of stages, the first stage by default.
    stages
        The stages that count as mature. By default, those with any offspring, however few.

    Returns
    -------
    The ``probability``, ``m N′ c``, and the mean ``age``, ``m N′² c / (m N′ c)``, where m marks the
    mature stages and N′ is the fundamental matrix without their columns (Caswell 2001, ch. 5). The
    age is that at which the first offspring are counted: 1 for a cohort that starts mature.
    """
    matrices = as_matrices(x)
    chosen = None if stages is None else stage_mask(stages, matrices.stages, "stages")

    def compute(batch: Batch) -> tuple[Array, Array]:
        mature = batch.R.any(axis=1, keepdims=True) if chosen is None else chosen[None, None]
        cohort, N = _cohort(batch, matrices, start), visits(batch.U * ~mature)
        by_stage = product(mature.astype(float), N)
        chance = product(by_stage, cohort)[:, 0, 0]
        batch.flag(chance == 0, "never-matures")
        return chance, product(product(by_stage, N), cohort)[:, 0, 0] / chance

    return evaluate(matrices, compute, {"probability": (), "age": ()}, split=True)


def life_table(x: MatrixLike, *, ages: int = 50, start: StageValues | None = None) -> xr.Dataset:
    """A cohort's survivorship and fertility at each age (Cochran and Ellner 1992).

    Parameters
    ----------
    x
        A fit, or `Matrices` that are split into U and F.
    ages
        The last age, in steps.
    start
        The cohort's stage, or a mix of stages. By default it is the first stage.

    Returns
    -------
    By ``age`` from 0, ``survivorship``, ``l(a) = 1ᵀUᵃc``, and ``fertility``, the offspring counted
    one step later for each individual alive at that age: ``1ᵀ(F + C)Uᵃc / l(a)``.
    """
    matrices = as_matrices(x)
    ages = whole_number(ages, "ages", least=0, most=100_000)

    def compute(batch: Batch) -> tuple[Array, Array]:
        mix, offspring = _cohort(batch, matrices, start), batch.R.sum(axis=1, keepdims=True)
        alive, fertility = np.ones((2, len(mix), ages + 2))
        for age in range(ages + 1):
            fertility[:, age] = (offspring @ mix)[:, 0, 0]
            mix = batch.U @ mix
            survival = np.nan_to_num(mix.sum(axis=(1, 2)))
            alive[:, age + 1] = alive[:, age] * survival
            mix /= survival[:, None, None]
        batch.flag(np.isnan(fertility), "age-not-reached")
        return alive[:, :-1], fertility[:, :-1]

    outputs = dict.fromkeys(("survivorship", "fertility"), ("age",))
    coords = {"age": np.arange(ages + 1)}
    return evaluate(matrices, compute, outputs, coords=coords, split=True, width=ages)


def _cohort(batch: Batch, matrices: Matrices, start: StageValues | None) -> Array:
    """The cohort's shares by stage, as one column for each matrix."""
    if start is None:
        start = matrices.stages[0]
        batch.flag(batch.R[:, 1:] > 0, "several-newborn-stages")
    mix = stage_vector(start, matrices.stages, "start")
    return np.tile(mix[:, None] / mix.sum(), (len(batch.U), 1, 1))


def _lifespan(matrices: Matrices, start: StageValues, name: str) -> xr.DataArray:
    def compute(batch: Batch) -> Array:
        N = visits(batch.U)
        time = N if start is None else product(N, _cohort(batch, matrices, start))
        result = mean = time.sum(axis=1)
        batch.flag(np.isinf(mean), "immortal")
        if name == "lifespan_variance":
            square = 2 * product(N.sum(axis=1, keepdims=True), time)[:, 0] - mean
            result = np.where(np.isinf(square) | np.isinf(mean), np.inf, square - mean**2).clip(0)
        return result if start is None else result[:, 0]

    return evaluate_one(matrices, name, compute, STAGE if start is None else (), split=True)


def _net_rate(batch: Batch) -> Array:
    """The dominant root of the next-generation matrix, infinite only if a cycle in it is."""
    generation = product(batch.R, visits(batch.U))
    if np.isinf(generation).any():
        reach = reachable(generation)
        generation = np.where(reach & reach.mT, generation, 0.0)
    rate = np.where(np.isinf(generation).any(axis=(1, 2)), np.inf, dominant_root(generation))
    batch.flag(np.isinf(rate), "immortal-parents")
    return rate


def _parent_age(batch: Batch) -> Array:
    root, w, v = batch.triple
    births = np.einsum("ki,kij,kj->k", v, batch.R, w) / root  # their summed elasticity
    batch.flag(births == 0, "survival-only")
    return 1 / np.where(births > 0, births, np.nan)


def _renewal_time(batch: Batch) -> Array:
    rate, log_root = _net_rate(batch), np.log(batch.triple[0])
    # At λ = 1 the ratio is 0/0, and tends to the mean age of parents.
    time = np.where(np.abs(log_root) < 1e-8, _parent_age(batch), np.log(rate) / log_root)
    batch.flag(rate == 0, "no-replacement")
    return np.where((rate == 0) | (time <= 0), np.nan, time)


def _cohort_age(batch: Batch) -> Array:
    rate, N = _net_rate(batch), visits(batch.U)
    lifetime = product(batch.R, N)
    _, newborns, values = dominant_triple(lifetime)
    weighted = product(product(values[:, None, :], lifetime), product(N, newborns[:, :, None]))
    age = np.where(np.isinf(rate), np.inf, weighted[:, 0, 0] / rate)
    batch.flag(rate == 0, "no-replacement")
    batch.flag(np.isnan(age) & (rate != 0), "no-single-cohort")
    return np.where(rate == 0, np.nan, age)
