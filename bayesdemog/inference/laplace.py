"""Mixed models, and their marginal likelihood by Laplace's approximation.

Data come in cells. Each cell has one *shift*, the sum of its covariates' slopes and of its normal
effects. What a shift does, and what the other parameters mean, is the likelihood's business.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from bayesdemog.core.arrays import Array, Index
from bayesdemog.inference.newton import differences, or_lowest
from bayesdemog.inference.ops import Data
from bayesdemog.inference.sample import Target

Formula = Callable[[Any, Any, Data, Any], Any]  # of (theta, shift, data, xp)

SLOPE_SD = 1.0  # of the normal prior of a standardised covariate's slope
_LENGTHS = np.array([0, 2, 1, 0.5, 0.2, 0.05, 0.01])
_SMALLEST_SD = 1e-3


@dataclass(frozen=True)
class MixedModel:
    """A likelihood with its data. Formulas are hashable, and equal ones compile once.

    Attributes
    ----------
    log_likelihood
        Of ``theta`` (parameter, column) and ``shift`` (cell, column), as (cell, column). A cell's
        value depends on no other cell's shift.
    log_posterior
        The same summed over the cells, with the prior of ``theta``.
    width
        As in `Target`.
    start, scale
        Where to start ``theta``, and the size of a large step in each parameter.
    """

    log_likelihood: Formula
    log_posterior: Formula
    data: Data
    width: int
    start: Array
    scale: Array

    def terms(self, theta: Array, shift: Array, *, posterior: bool) -> Array:
        """Each cell's log-likelihood and last, for the ``posterior``, the prior; else 0."""

        def evaluate(columns: Array, data: Data, xp: Any) -> Array:
            point = columns[: len(theta)], columns[len(theta) :], data, xp
            cells = self.log_likelihood(*point)
            prior = self.log_posterior(*point) - cells.sum(axis=0) if posterior else 0 * cells[0]
            return np.vstack([cells, prior])

        return or_lowest(Target(evaluate, self.data, self.width)(np.vstack([theta, shift])))

    def derivatives(
        self, predictor: Predictor, values: Array, scale: Array, *, posterior: bool
    ) -> tuple[Array, Array]:
        """Gradient and curvature in the parameters, slopes and levels.

        One difference in the shift serves every cell at once.
        """
        size, units = len(scale), np.append(scale, 1.0)
        shift = predictor.shifts(values[size:, None])

        def moved(columns: Array) -> Array:
            return self.terms(columns[:-1], shift + columns[-1], posterior=posterior)

        _, slopes, bends = differences(moved, np.append(values[:size], 0), units)
        matrix = np.pad(predictor.matrix, ((0, 1), (0, 0)))  # the prior hardly depends on shifts
        with np.errstate(invalid="ignore"):
            inner = bends[:, :-1, :-1].sum(axis=0) / np.outer(scale, scale)
            between = (bends[:, -1, :-1] / scale).T @ matrix
            within = matrix.T * np.maximum(bends[:, -1, -1], 0) @ matrix
            gradient = np.append(slopes[:, :-1].sum(axis=0) / scale, slopes[:, -1] @ matrix)
        return gradient, np.block([[inner, between], [between.T, within]])


@dataclass(frozen=True)
class Predictor:
    """How the cells' shifts are made.

    The likelihood sees each shift less their weighted mean. So its other parameters describe the
    middle of the cells seen, and the effects cannot all move one way to make up for a misfit.
    """

    covariates: Array  # (cell, slope)
    levels: tuple[Index, ...]  # for each effect, each cell's level; the finest last
    weights: Array  # of the cells, adding up to 1
    sd_scale: float  # of the half-normal prior of each effect's standard deviation
    offset: Array | float = 0.0  # a part of each cell's shift that is given

    @cached_property
    def sizes(self) -> list[int]:
        """How many levels each effect has."""
        return [int(level.max()) + 1 for level in self.levels]

    @cached_property
    def effect(self) -> Index:
        """The effect that each level belongs to."""
        return np.repeat(np.arange(len(self.sizes)), self.sizes)

    @cached_property
    def matrix(self) -> Array:
        """From slopes, then levels, to the shifts that the likelihood sees."""
        members = [np.eye(n)[level] for n, level in zip(self.sizes, self.levels, strict=True)]
        matrix = np.hstack([self.covariates, *members])
        return np.asarray(matrix - self.weights @ matrix)

    def shifts(self, values: Array) -> Array:
        """What the likelihood sees, from columns of slopes and levels."""
        offset = self.offset - (self.weights * self.offset).sum() + np.zeros(len(self.weights))
        return self.matrix @ values + offset[:, None]


@dataclass(frozen=True)
class JointMode:
    """The best parameters, slopes and levels, in that order."""

    values: Array
    sd: Array  # by effect
    curvature: Array  # of all but the effects' prior
    log_likelihood: float  # with the levels integrated out
    converged: bool


def find_joint_mode(
    model: MixedModel, predictor: Predictor, *, posterior: bool, like: JointMode | None = None
) -> JointMode:
    """Maximise the likelihood, or else the posterior, with the effects integrated out.

    The parameters are maximised jointly with the levels, and only the variances on the Laplace
    approximation itself. That loses little, since the determinant hardly depends on the former.
    The effects start from those of ``like``, the mode of another model of the same cells.
    """
    size, slopes, levels = len(model.start), predictor.covariates.shape[1], len(predictor.effect)
    fixed = size + slopes
    scale = np.append(np.minimum(model.scale, 2.0), np.ones(slopes))
    prior = np.concatenate([np.zeros(size), np.full(slopes, SLOPE_SD**-2), np.zeros(levels)])
    prior *= posterior
    values = np.concatenate([model.start, np.zeros(slopes + levels)])
    sd, log_density, gain = np.full(len(predictor.sizes), 0.3), -np.inf, np.inf
    if like is not None:
        values[fixed:], sd = like.values[len(like.values) - levels :], np.maximum(like.sd, 0.1)
    for _ in range(60):
        gradient, curvature = model.derivatives(
            predictor, values, scale[:size], posterior=posterior
        )
        if not np.isfinite(curvature).all():
            return JointMode(values, sd, np.eye(len(values)), -np.inf, False)
        curvature = _made_positive(curvature + np.diag(prior), sd[predictor.effect], scale)
        step, sd = _newton(gradient - prior * values, curvature, values, sd, predictor, posterior)
        step /= max(np.abs(step / np.append(scale, np.ones(levels))).max() / 3, 1)
        trials, level_sd = values[:, None] + step[:, None] * _LENGTHS, sd[predictor.effect]
        terms = model.terms(trials[:size], predictor.shifts(trials[size:]), posterior=posterior)
        found = terms.sum(axis=0) - prior @ trials**2 / 2
        found -= ((trials[fixed:] / level_sd[:, None]) ** 2).sum(axis=0) / 2
        values = trials[:, found.argmax()]
        spread = curvature[fixed:, fixed:] * np.outer(level_sd, level_sd) + np.eye(levels)
        reached = found.max() - np.linalg.slogdet(spread)[1] / 2
        gain, log_density = abs(reached - log_density), reached
        if gain < 5e-3:
            break
    return JointMode(values, sd, curvature, float(log_density), bool(gain < 0.1))


def _made_positive(curvature: Array, level_sd: Array, scale: Array) -> Array:
    """The nearest curvature that has a maximum in the parameters, whatever the levels do."""
    fixed = len(scale)
    between = curvature[fixed:, :fixed]
    within = curvature[fixed:, fixed:] + np.diag(level_sd**-2.0)
    shared = between.T @ np.linalg.solve(within, between)
    units = np.outer(scale, scale)
    eigenvalues, axes = np.linalg.eigh((curvature[:fixed, :fixed] - shared) * units)
    result = curvature.copy()
    result[:fixed, :fixed] = (
        axes * np.maximum(np.abs(eigenvalues), 1e-3)
    ) @ axes.T / units + shared
    return result


def _newton(
    gradient: Array,
    curvature: Array,
    values: Array,
    sd: Array,
    predictor: Predictor,
    posterior: bool,
) -> tuple[Array, Array]:
    """The step to the top of a quadratic, and its standard deviations by MacKay's (1992) rule."""
    fixed = len(values) - len(predictor.effect)
    pull = gradient + curvature @ values
    # In the posterior a variance has a mode above zero: one more level, of modest size, finds it.
    extra = 1.0 if posterior else 0.0
    largest = 2 * sd  # further than this, the quadratic is not to be trusted
    for _ in range(25):
        precision = sd[predictor.effect] ** -2.0
        total = curvature + np.diag(np.append(np.zeros(fixed), precision))
        best = np.linalg.solve(total, pull)
        variance = np.diag(np.linalg.inv(total[fixed:, fixed:]))
        squares = np.bincount(predictor.effect, best[fixed:] ** 2) + extra * 0.2**2
        informed = np.bincount(predictor.effect, 1 - variance * precision) + extra
        new = np.clip(np.sqrt(squares / np.maximum(informed, 1e-12)), _SMALLEST_SD, largest)
        new = np.minimum(new, 5 * predictor.sd_scale)
        if np.allclose(new, sd, rtol=2e-3, atol=2e-4):
            break
        sd = new
    total = curvature + np.diag(np.append(np.zeros(fixed), sd[predictor.effect] ** -2.0))
    return np.linalg.solve(total, pull) - values, sd
