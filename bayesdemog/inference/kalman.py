"""The Kalman filter's use of one observation, for many sets of parameters at once."""

from typing import NamedTuple

import numpy as np

from bayesdemog.core.arrays import Array


class Step(NamedTuple):
    """A normal state ``(set, …)`` before and after an observation, and its log-likelihood."""

    expected: Array
    predicted_covariance: Array
    mean: Array
    covariance: Array
    log_likelihood: Array


def outer(vector: Array) -> Array:
    """Each vector's outer product with itself."""
    return vector[..., None] * vector[..., None, :]


def observed(mean: Array, covariance: Array, row: Array, seen: float, error: Array | float) -> Step:
    """The state once ``row @ state`` is ``seen`` with an error of that variance. NaN is no news."""
    if np.isnan(seen):
        return Step(mean, covariance, mean, covariance, np.zeros(len(mean)))
    shared = covariance @ row
    sd = np.sqrt(shared @ row + error)
    innovation, gain = (seen - mean @ row) / sd, shared / sd[:, None]
    after = mean + gain * innovation[:, None], covariance - outer(gain)
    return Step(mean, covariance, *after, -np.log(sd) - innovation**2 / 2)


def drawn(mean: Array, covariance: Array, rng: np.random.Generator) -> Array:
    """One draw of each normal state. The covariances may be singular."""
    variances, axes = np.linalg.eigh(covariance)
    noise = np.sqrt(variances.clip(0)) * rng.standard_normal(mean.shape)
    return np.asarray(mean + np.matvec(axes, noise))
