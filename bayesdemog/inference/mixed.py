"""Sampling mixed models, in coordinates in which their posterior is nearly standard normal."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bayesdemog.core.arrays import Array
from bayesdemog.inference.laplace import SLOPE_SD, Formula, JointMode, MixedModel, Predictor
from bayesdemog.inference.ops import NUMPY, Data
from bayesdemog.inference.sample import Run, Sample, Target
from bayesdemog.inference.samplers import sample_from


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


def mixed_sample(model: MixedModel, predictor: Predictor, mode: JointMode, run: Run) -> Sample:
    """Draws of the parameters, slopes, levels and standard deviations, in that order.

    Each level is centred and scaled by its normal approximation given the variances. That is nearly
    non-centred for sparse levels, and nearly centred for well-sampled ones. The change of variables
    is exact; only the speed of sampling depends on how good the approximation is.
    """
    data, origin, axes = _coordinates(mode, predictor)
    theta, rest = np.split(np.hstack([axes, origin]), [len(model.start)])
    # Two rows of nothing, so that one compiled model serves with any covariates or none.
    slopes = np.pad(rest[: predictor.covariates.shape[1]] / SLOPE_SD, ((0, 2), (0, 0)))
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
    owner = np.append(np.full(fixed, effects), predictor.effect)  # the parameters come last
    information, pulls, informed = np.ones(width), np.zeros(width), np.zeros(effects)
    member, lean = np.zeros((width, effects)), np.zeros((width, width))
    axes = np.zeros((len(owner), width))
    at = effects
    for effect in range(effects):
        current, later = owner == effect, owner > effect
        through = np.linalg.solve(total[later][:, later], total[later][:, current]).T
        rows = total[current] - through @ total[later]
        curvatures, rotation = np.linalg.eigh(rows[:, current] - np.diag(precision[current]))
        place = slice(at, at := at + current.sum())
        lean[place] = rotation.T @ rows @ axes
        axes[current, place] = rotation
        information[place], member[place, effect] = np.maximum(curvatures, 0), 1
        pulls[place] = rotation.T @ (pull[current] - through @ pull[later])
        informed[effect] = (
            (information[place] / (information[place] + precision[current])) ** 2
        ).sum()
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
