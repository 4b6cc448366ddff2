"""Regression of estimates that have known errors, and also differ by an unknown amount."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, softmax

from bayesdemog.core.arrays import Array

_GRID = np.geomspace(1e-3, 30, 90)  # standard deviations, as multiples of the prior's mean


@dataclass(frozen=True)
class MetaRegression:
    """The posterior of one combination of the coefficients, which is a mixture of normals.

    Attributes
    ----------
    sd, weight
        A grid of the standard deviation among the true values, and its posterior.
    mean, variance
        Of the combination, at each point of the grid. At the first, the values are all but equal.
    """

    sd: Array
    weight: Array
    mean: Array
    variance: Array

    @property
    def estimate(self) -> float:
        return float(self.weight @ self.mean)

    @property
    def p(self) -> float:
        """Twice the chance that the combination has the other sign."""
        above = float(self.weight @ ndtr(self.mean / np.sqrt(self.variance)))
        return 2 * min(above, 1 - above)

    def draws(
        self, count: int, rng: np.random.Generator, known: float = 0.0
    ) -> tuple[Array, Array]:
        """Draws of the combination and of ``sd``, less a variance ``known`` elsewhere."""
        at = rng.choice(len(self.sd), count, p=self.weight)
        spread = np.sqrt(np.maximum(self.variance[at] - known, 0))
        return self.mean[at] + spread * rng.standard_normal(count), self.sd[at]


def meta_regression(
    values: Array, errors: Array, columns: Array, combination: Array, usual_sd: float
) -> MetaRegression:
    """Regress ``values`` on ``columns``, given their variances or covariance matrix ``errors``.

    The coefficients have a flat prior, and the standard deviation an exponential one whose mean is
    ``usual_sd``.
    """
    if errors.ndim == 2:
        errors, axes = np.linalg.eigh(errors)
        values, columns = values @ axes, axes.T @ columns
    sd = usual_sd * _GRID
    precision = 1 / (np.maximum(errors, 0) + sd[:, None] ** 2)
    information = (columns.T * precision[:, None]) @ columns
    covariance = np.linalg.inv(information)
    best = (covariance @ ((precision * values) @ columns)[..., None])[..., 0]
    misfit = (precision * (values - best @ columns.T) ** 2).sum(axis=1)
    likelihood = np.log(precision).sum(axis=1) - np.linalg.slogdet(information)[1] - misfit
    weight = softmax(likelihood / 2 + np.log(_GRID) - _GRID)
    return MetaRegression(sd, weight, best @ combination, covariance @ combination @ combination)
