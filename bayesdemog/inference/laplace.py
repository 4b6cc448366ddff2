"""Mixed models: their marginal likelihood by Laplace's approximation, and their draws.

Data come in cells. Each cell has one *shift*, the sum of its covariates' slopes and of its normal
effects. What a shift does, and what the other parameters mean, is the likelihood's business.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from bayesdemog.core.arrays import Array, Index
from bayesdemog.inference.newton import differences, or_lowest
from bayesdemog.inference.sample import NUMPY, Data, Run, Sample, Target
from bayesdemog.inference.samplers import sample_from

Formula = Callable[[Any, Any, Data, Any], Any]  # of (theta, shift, data, xp)

SLOPE_SD = 1.0  # of the normal prior of a standardised covariate's slope
_LENGTHS = np.array([0, 2, 1, 0.5, 0.2, 0.05, 0.01])
_SMALLEST_SD = 1e-3


@dataclass(frozen=True)
class Predictor:
    """The cells' shifts, as a linear function of some slopes and then the effects' levels."""

    matrix: Array  # (cell, slope or level)
    sizes: list[int]  # how many levels each effect has
    sd_scale: float  # of the half-normal prior of each effect's standard deviation
    offset: Array | float = 0.0  # (cell, 1): a part of each shift that is given

    @property
    def slopes(self) -> int:
        return int(self.matrix.shape[1] - sum(self.sizes))

    @cached_property
    def effect(self) -> Index:
        """The effect that each level belongs to."""
        return np.repeat(np.arange(len(self.sizes)), self.sizes)

    def shifts(self, values: Array) -> Array:
        return self.matrix @ values + self.offset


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
        self, predictor: Predictor, values: Array, scale: Array, posterior: bool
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
class JointMode:
    """The best parameters, slopes and levels, in that order."""

    values: Array
    sd: Array  # by effect
    curvature: Array  # of all but the effects' prior
    log_likelihood: float  # with the levels integrated out
    converged: bool


def find_joint_mode(
    model: MixedModel, predictor: Predictor, *, posterior: bool, warm_start: JointMode | None = None
) -> JointMode:
    """Maximise the likelihood, or else the posterior, with the effects integrated out.

    The parameters are maximised jointly with the levels, and only the variances on the Laplace
    approximation itself. That loses little, since the determinant hardly depends on the former.
    The effects start from those of ``warm_start``, the mode of another model of the same cells.
    """
    size, slopes, levels = len(model.start), predictor.slopes, len(predictor.effect)
    fixed = size + slopes
    scale = np.append(np.minimum(model.scale, 2.0), np.ones(slopes + levels))
    prior = np.concatenate([np.zeros(size), np.full(slopes, SLOPE_SD**-2), np.zeros(levels)])
    prior *= posterior
    values = np.concatenate([model.start, np.zeros(slopes + levels)])
    sd, log_density, gain = np.full(len(predictor.sizes), 0.3), -np.inf, np.inf
    if warm_start is not None:
        values[fixed:] = warm_start.values[len(warm_start.values) - levels :]
        sd = np.maximum(warm_start.sd, 0.1)
    for _ in range(60):
        gradient, curvature = model.derivatives(predictor, values, scale[:size], posterior)
        if not np.isfinite(curvature).all():
            return JointMode(values, sd, np.eye(len(values)), -np.inf, False)
        curvature = _made_positive(curvature + np.diag(prior), sd[predictor.effect], scale[:fixed])
        step, sd = _newton(gradient - prior * values, curvature, values, sd, predictor, posterior)
        step /= max(np.abs(step / scale).max() / 3, 1)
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
    result, eigenvalues = curvature.copy(), np.maximum(np.abs(eigenvalues), 1e-3)
    result[:fixed, :fixed] = (axes * eigenvalues) @ axes.T / units + shared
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


@dataclass(frozen=True)
class _Density:
    log_posterior: Formula
    effects: int
    parameters: int

    def latent(self, z: Any, data: Data, xp: Any) -> tuple[Any, Any, Any]:
        """Standard deviations, the rotated levels and parameters, and the log of their prior."""
        # This maps a normal to an exponential, which suits a posterior that reaches down to 0.
        raw = data["_sd_step"] * z[: self.effects]
        tail = xp.log(xp.ndtr(-raw))
        sd = -data["_sd"] * tail / np.log(2)
        prior = data["_member"] @ sd**-2
        precision = data["_information"] + prior
        w = free = data["_pull"] / precision + z / xp.sqrt(precision)
        for _ in range(self.effects - 1):  # each effect depends on those before it
            w = free - (data["_lean"] @ w) / precision
        of_levels = prior * w**2 + xp.log(precision)
        of_sd = ((sd / data["_sd_scale"]) ** 2 + raw**2) / 2 + data["_levels"] * xp.log(sd) + tail
        return sd, w, -of_levels.sum(axis=0) / 2 - of_sd.sum(axis=0)

    def __call__(self, z: Any, data: Data, xp: Any) -> Any:
        _, w, prior = self.latent(z, data, xp)
        theta, shift, slopes = (
            data[f"_{name}_0"] + data[f"_{name}"] @ w for name in ("theta", "shift", "slope")
        )
        theta = theta.reshape((self.parameters, -1))  # so that PyMC knows the length
        return prior - (slopes**2).sum(axis=0) / 2 + self.log_posterior(theta, shift, data, xp)


def mixed_sample(
    model: MixedModel, predictor: Predictor, warm_start: JointMode | None, run: Run
) -> Sample:
    """Draws of the parameters, slopes, levels and standard deviations, in that order.

    Each level is centred and scaled by its normal approximation given the variances. That is nearly
    non-centred for sparse levels, and nearly centred for well-sampled ones. The change of variables
    is exact; only the speed of sampling depends on how good the approximation is. The search for
    the mode begins at ``warm_start``, as in `find_joint_mode`.
    """
    mode = find_joint_mode(model, predictor, posterior=True, warm_start=warm_start)
    data, origin, axes = _coordinates(mode, predictor)
    theta, rest = np.split(np.hstack([axes, origin]), [len(model.start)])
    # Two rows of nothing, so that one compiled model serves with any covariates or none.
    slopes = np.pad(rest[: predictor.slopes] / SLOPE_SD, ((0, 2), (0, 0)))
    shifts = np.hstack([predictor.matrix @ rest[:, :-1], predictor.shifts(rest[:, -1:])])
    for name, affine in ("theta", theta), ("shift", shifts), ("slope", slopes):
        data |= {f"_{name}": affine[:, :-1].copy(), f"_{name}_0": affine[:, -1:].copy()}
    density, size = _Density(model.log_posterior, len(mode.sd), len(model.start)), axes.shape[1]
    target = Target(density, {**model.data, **data}, model.width)
    sample = sample_from(target, np.zeros(size), np.eye(size), run, rounds=0)
    sd, w, _ = density.latent(sample.theta, data, NUMPY)
    return replace(sample, theta=np.vstack([origin + axes @ w, sd]))


def _coordinates(mode: JointMode, predictor: Predictor) -> tuple[dict[str, Array], Array, Array]:
    """The data of `_Density.latent`, and the affine map from its result to the model's values."""
    effects, levels = len(predictor.sizes), len(predictor.effect)
    fixed, width = len(mode.values) - levels, effects + len(mode.values)
    precision = np.append(np.zeros(fixed), mode.sd[predictor.effect] ** -2.0)
    total = mode.curvature + np.diag(precision)
    pull = total @ mode.values
    effect_of = np.append(np.full(fixed, effects), predictor.effect)  # the parameters come last
    information, pulls, informed = np.ones(width), np.zeros(width), np.zeros(effects)
    member, lean = np.zeros((width, effects)), np.zeros((width, width))
    axes = np.zeros((len(effect_of), width))
    at = effects
    for effect in range(effects):
        current, later = effect_of == effect, effect_of > effect
        through = np.linalg.solve(total[later][:, later], total[later][:, current]).T
        rows = total[current] - through @ total[later]
        curvatures, rotation = np.linalg.eigh(rows[:, current] - np.diag(precision[current]))
        place = slice(at, at := at + current.sum())
        lean[place] = rotation.T @ rows @ axes
        axes[current, place] = rotation
        information[place], member[place, effect] = np.maximum(curvatures, 0), 1
        pulls[place] = rotation.T @ (pull[current] - through @ pull[later])
        share = information[place] / (information[place] + precision[current])
        informed[effect] = (share**2).sum()
    covariance = np.linalg.inv(total[:fixed, :fixed])
    origin = np.append(covariance @ pull[:fixed], np.zeros(levels))
    axes[:fixed] = -covariance @ total[:fixed, fixed:] @ axes[fixed:]
    axes[:fixed, at:] = np.linalg.cholesky((covariance + covariance.T) / 2)
    columns = {
        "_sd": mode.sd,
        "_sd_step": 1 / np.sqrt(1 + 2 * informed),
        "_sd_scale": np.full(effects, predictor.sd_scale),
        "_levels": np.array(predictor.sizes, float),
        "_information": information,
        "_pull": pulls,
    }
    data = {name: values[:, None] for name, values in columns.items()}
    return data | {"_member": member, "_lean": lean}, origin[:, None], axes
