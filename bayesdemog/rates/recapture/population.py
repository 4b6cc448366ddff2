"""The likelihood of a population's counts given its rates: a Kalman filter (Besbeas et al. 2002).

Numbers by stage follow the matrix, with the chance of individuals' fates, a factor for each year
that the rates do not explain, and immigrants. Arrays have the parameter sets first.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from bayesdemog.core.arrays import Array
from bayesdemog.inference.kalman import Step, drawn, observed, outer

_START_SPREAD = 0.25  # of each stage's first numbers around the stable distribution
_ROUNDING = 1 / 12


@dataclass(frozen=True)
class Series:
    """A count at each step, or NaN; the stages that are ``counted``; and any known errors."""

    counts: Array
    counted: Array
    errors: Array | None

    @property
    def sizes(self) -> Array:
        """What each count's error is in proportion to. Its own value would favour low counts."""
        made = np.flatnonzero(~np.isnan(self.counts))
        filled = np.interp(np.arange(-1, len(self.counts) + 1), made, self.counts[made])
        return np.maximum(np.convolve(filled, np.ones(3) / 3, "valid"), 1)


@dataclass(frozen=True)
class Dynamics:
    """One step is ``(I + with_parents) (U n + immigrants) + born n``.

    Attributes
    ----------
    born, with_parents
        The young of those at the start of a step, and of those at its end.
    stable
        The stable distribution, near which the numbers begin.
    immigrants
        Their mean by stage.
    count_error, year_error
        Coefficients of variation: of a count, and of each year's own factor.
    bias
        A factor on every year's numbers, which is 1 if the rates are right.
    """

    U: Array
    born: Array
    with_parents: Array
    stable: Array
    immigrants: Array
    count_error: Array
    year_error: Array
    bias: Array

    @property
    def family(self) -> Array:
        """From those that are there at the end of a step to them and their young."""
        return self.with_parents + np.eye(self.U.shape[-1])


def times(matrix: Array, vector: Array) -> Array:
    """Each matrix times its vector."""
    return np.asarray((matrix @ vector[..., None])[..., 0])


def _diagonal(vector: Array) -> Array:
    return vector[..., None] * np.eye(vector.shape[-1])


def _filtered(series: Series, dynamics: Dynamics) -> Iterator[Step]:
    family, sizes, counted = dynamics.family, series.sizes, series.counted
    A, survivors = family @ dynamics.U + dynamics.born, family @ dynamics.U
    mean = dynamics.stable * (sizes[0] / np.maximum(dynamics.stable @ counted, 1e-12))[:, None]
    covariance = 4 * outer(mean) + _diagonal(mean + (_START_SPREAD * mean) ** 2)
    for at, count in enumerate(series.counts):
        if at:
            present = np.maximum(mean, 0)
            lived = times(dynamics.U, present) + dynamics.immigrants
            young = times(dynamics.with_parents, lived) + times(dynamics.born, present)
            mean = times(family, lived) + times(dynamics.born, present)
            covariance = A @ covariance @ A.mT + _diagonal(young)
            covariance += (family * lived[:, None]) @ family.mT
            covariance -= (survivors * present[:, None]) @ survivors.mT
            covariance += dynamics.year_error[:, None, None] ** 2 * outer(mean)
            mean = mean * dynamics.bias[:, None]
            covariance *= dynamics.bias[:, None, None] ** 2
        error = dynamics.count_error * sizes[at] if series.errors is None else series.errors[at]
        yield (step := observed(mean, covariance, counted, count, error**2 + _ROUNDING))
        mean, covariance = step.mean, step.covariance


def log_likelihood(series: Series, dynamics: Dynamics) -> Array:
    """Up to a constant."""
    return np.sum([step.log_likelihood for step in _filtered(series, dynamics)], axis=0)


def drawn_numbers(series: Series, dynamics: Dynamics, rng: np.random.Generator) -> Array:
    """Numbers ``(set, step, stage)`` given all the counts."""
    steps, A = list(_filtered(series, dynamics)), dynamics.family @ dynamics.U + dynamics.born
    numbers: list[Array] = []
    for step, after in zip(steps[::-1], [None, *steps[:0:-1]], strict=True):
        mean, covariance = step.mean, step.covariance
        if after is not None:
            predicted_covariance = after.predicted_covariance + 1e-6 * np.eye(A.shape[-1])
            gain = np.linalg.solve(predicted_covariance, A @ covariance).mT
            mean = mean + times(gain, numbers[-1] - after.expected)
            covariance = covariance - gain @ A @ covariance
        numbers.append(drawn(mean, covariance, rng))
    return np.stack(numbers[::-1], axis=1).clip(0)


def replayed_counts(series: Series, dynamics: Dynamics, rng: np.random.Generator) -> Array:
    """Counts ``(set, step)`` that the rates would give, knowing only the first."""
    first = np.where(np.arange(len(series.counts)) == 0, series.sizes[0], np.nan)
    first[0] = np.nan_to_num(series.counts[0], nan=first[0])
    steps = list(_filtered(replace(series, counts=first), dynamics))
    means = np.column_stack([step.mean @ series.counted for step in steps]).clip(0.5)
    variances = np.column_stack([s.covariance @ series.counted @ series.counted for s in steps])
    sd = np.sqrt(np.log1p(variances.clip(0) / means**2) + dynamics.count_error[:, None] ** 2)
    return np.asarray(means * np.exp(sd * rng.standard_normal((len(means), 1))))
