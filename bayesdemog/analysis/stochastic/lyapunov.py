"""Stochastic growth and its derivatives, for batches of shape (population, year, to, from)."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from bayesdemog.analysis.batch import Batch
from bayesdemog.analysis.stochastic.environments import YearChain
from bayesdemog.analysis.vital_rates import BIRTHS, all_births, births
from bayesdemog.core.arrays import Array
from bayesdemog.matrices import Matrices
from bayesdemog.matrices.durations import Ages, Durations, Flows
from bayesdemog.matrices.eigen import batches, dominant_triple, inverse

BLOCKS = 20  # stretches of the sequence, whose spread gives the Monte Carlo error


@dataclass(frozen=True)
class Path:
    """One sequence of years, which all draws and sites live through.

    Years ``in_order`` were drawn to follow each other, and are gone through again and again.
    """

    chain: YearChain
    years: NDArray[np.int64]
    burn: int
    in_order: bool

    @classmethod
    def sample(
        cls, chain: YearChain, steps: int, rng: np.random.Generator, *, in_order: bool = False
    ) -> Path:
        """A path with about ``steps`` years that count, and more to discard at both ends."""
        burn = min(max(steps // 10, 200), 20_000)
        length = -(-steps // BLOCKS) * BLOCKS + 2 * burn
        years = np.arange(length) % len(chain.shares) if in_order else chain.sample(length, rng)
        return cls(chain, years, burn, in_order)

    def mean(self, values: Array) -> Array:
        """The long-run mean over the axis of years."""
        return np.einsum("e,ke...->k...", self.chain.shares, values)


def simulated_growth(A: Array, path: Path) -> Array:
    """log λs by (population, block).

    Each year's growth from the mean matrix's stable structure has a known mean, so its sampling
    error in the sequence is subtracted as a control variate.
    """
    from bayesdemog.analysis.stochastic.sample_paths import log_growth

    A = np.require(A, requirements=["C", "W"])
    w, v = initial_vectors(path.mean(A))
    raw = log_growth(A, path.years, path.burn, BLOCKS, w, v)
    expected = np.log(np.einsum("ki,keij,kj->ke", v, A, w))
    expected[:, path.chain.shares == 0] = 0
    blocks = path.years[path.burn : -path.burn].reshape(BLOCKS, -1)
    seen = np.array([np.bincount(block, minlength=A.shape[1]) / len(block) for block in blocks])
    adjusted = raw - expected @ (seen - path.chain.shares).T
    # Years that differ in kind, rather than degree, make the control worse than none.
    growth = np.where((adjusted.var(axis=1) <= 4 * raw.var(axis=1) + 1e-20)[:, None], adjusted, raw)
    growth[np.isneginf(raw).any(axis=1) | np.isneginf(expected).any(axis=1)] = -np.inf
    return growth


def simulated_gradients(A: Array, path: Path) -> tuple[Array, Array, Array]:
    """Derivatives of log λs by (population, block, to, from).

    They are to adding to an entry in every year, to scaling it, and to scaling its deviations.
    """
    from bayesdemog.analysis.stochastic.sample_paths import log_gradients

    A, mean = np.require(A, requirements=["C", "W"]), path.mean(A)
    gradients, shares = log_gradients(A, path.years, path.burn, BLOCKS, *initial_vectors(mean))
    return gradients, shares, shares - gradients * mean[:, None]


def small_noise_growth(batch: Batch, path: Path) -> Array:
    """Tuljapurkar's approximation to log λs, with its term for correlated years."""
    chain, mean = path.chain, Batch({"A": path.mean(batch.A)}, batch.reasons)
    root, w, v = mean.triple
    deviations = (batch.A - mean.A[:, None]) / root[:, None, None, None]
    shifts, effects = np.matvec(deviations, w[:, None]), np.vecmat(v[:, None], deviations)
    growth = np.log(root) - np.vecdot(v[:, None], shifts) ** 2 @ chain.shares / 2
    stable = w[:, :, None] * v[:, None, :]
    if path.in_order:  # Carry each year's shift in structure on to the growth of later years.
        fading, shifts = mean.A / root[:, None, None] - stable, shifts - shifts @ stable.mT
        carried = np.zeros(w.shape)
        for year, share in enumerate(chain.shares):
            growth += share * np.vecdot(effects[:, year], carried)
            carried = np.matvec(fading, carried) + shifts[:, year]
    if chain.transition is None:
        return growth
    # Sum, over all lags, the effect of a year's shift in structure on a later year's growth.
    correlation = chain.transition - chain.shares[:, None]
    shifts = correlation @ (chain.shares[:, None] * (shifts - shifts @ stable.mT))
    decay = np.kron(correlation[None], mean.A / root[:, None, None] - stable)
    carried = np.matvec(inverse(np.eye(decay.shape[-1]) - decay), shifts.reshape(len(w), -1))
    return growth + np.vecdot(effects.reshape(len(w), -1), carried)


def initial_vectors(mean: Array) -> tuple[Array, Array]:
    """A structure to start from and weights to count by, with ``v·w = 1``.

    Any positive ones give the same limit; the mean matrix's reach it soonest.
    """
    _, w, v = dominant_triple(mean)
    w, v = (np.nan_to_num(u / u.max(axis=1, keepdims=True), nan=1.0) + 1e-7 for u in (w, v))
    return w, v / (v * w).sum(axis=1, keepdims=True)


def ages_of(matrices: Matrices) -> Ages:
    """The states that the matrices, and any reference `paired` with them, need for their ages."""
    size, data = len(matrices.stages), matrices.dataset
    given = (data[name].values.reshape(-1, size) for name in data if str(name).endswith("duration"))
    return Ages(np.vstack([np.zeros(size), *given]).max(axis=0))


def by_age(batch: Batch, ages: Ages, shares: Array) -> tuple[Batch, Array]:
    """A batch of (population, year) with the states for stages, and each stage's stable ages.

    ``shares`` says how common each year is.
    """
    durations = Durations.of(batch.parts)
    if durations is None or not ages.timed.any():
        return batch, np.ones(len(ages.stage))
    young = [births(batch.parts, kind) for kind in BIRTHS.values() if kind in batch.parts]
    years = Flows(batch.U, *all_births(young, batch.U.shape), durations)
    onward, stable = ages.schedule(years.averaged(shares))
    return Batch({"A": ages.spelled_out(years, onward)}, batch.reasons), stable[:, 0]


def growth_through_years(matrices: Matrices) -> Array:
    """Each draw's geometric mean growth a step, through its years in the order given.

    The matrices have the dimensions (draw, time). A population that is wiped out has 0.
    """
    data, ages = matrices.dataset.transpose("draw", "time", ...), ages_of(matrices)
    draws, years = data.sizes["draw"], data.sizes["time"]
    logs = np.zeros(draws)
    for rows in batches(draws, years * len(ages.stage) ** 2 // 8 + 1):
        batch = Batch({str(name): data[name].values[rows] for name in data})
        A = by_age(batch, ages, np.full(years, 1 / years))[0].A
        # Weighted by reproductive value, so that the first years' transient hardly counts.
        numbers, value = initial_vectors(A.mean(axis=1))
        for year in range(years):
            numbers = np.matvec(A[:, year], numbers)
            size = np.vecdot(value, numbers)
            with np.errstate(divide="ignore"):
                logs[rows] += np.log(size)
            numbers /= np.maximum(size, 1e-300)[:, None]
    return np.exp(logs / years)
