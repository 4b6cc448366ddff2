"""Newton's method, Fisher's scoring and finite differences, for many points at a time."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial

import numpy as np

from bayesdemog.core.arrays import Array, Index

Function = Callable[[Array], Array]  # columns of parameters to one value each
Local = tuple[Array, Array, Array]  # a value, its gradient and its curvature
Rough = Callable[[Array, Array], Local]  # of a point and a scale

_STEP = 1e-3  # of finite differences, in units of `scale`
_DAMPING = 10.0 ** np.arange(-5, 2)
_LENGTHS = np.array([4, 2, 1, 0.5, 0.2, 0.05, 0.01, 1e-3])
# A rough curvature takes more and shorter steps, so that it does not leap to a lower summit.
_ROUGH_LENGTHS, _ROUGH_REACH = np.array([3, 1, 0.4, 0.1]), 2.0


@dataclass(frozen=True)
class Mode:
    theta: Array
    log_density: float
    covariance: Array  # the inverse of the curvature
    converged: bool


def find_mode(function: Function, start: Array, scale: Array, rough: Rough | None = None) -> Mode:
    """Maximise from ``start`` until a step gains next to nothing.

    A supremum that is reached only at infinity, as with no deaths, counts as converged once the
    gains die away. SciPy's optimisers ask for one point at a time, which costs some twenty times
    more here.

    ``rough`` stands in for `differences`, with a cheaper curvature. Each step then also tries the
    curvature that earlier steps have shown (BFGS), which is better near the top.
    """
    theta, covariance = start.astype(float), np.diag(scale**2)
    tolerance, most_steps = (2e-5, 300) if rough else (1e-4, 80)
    derivatives = rough or partial(differences, function)
    learnt, step, before = covariance, 0 * theta, 0 * theta
    for count in range(most_steps):
        here, gradient, curvature = derivatives(theta, scale)
        if not (np.isfinite(here) and np.isfinite(curvature).all()):
            return Mode(theta, -np.inf, covariance, False)
        value, (bends, axes) = float(here), np.linalg.eigh(curvature)
        bends = np.maximum(np.abs(bends), 1e-7)
        covariance, rotated = scale[:, None] * ((axes / bends) @ axes.T) * scale, gradient @ axes
        if rotated @ (rotated / bends) < tolerance / 10:
            return Mode(theta, value, covariance, True)

        steps = axes @ (rotated[:, None] / (bends[:, None] + np.append(0, _DAMPING * bends.max())))
        if rough:
            learnt = _learnt(learnt, curvature, step * (count > 1), before - gradient)
            secant = np.linalg.lstsq(learnt, gradient, 1e-13)[0]
            steps = _trials(np.column_stack([secant, steps]), 2, _ROUGH_REACH, _ROUGH_LENGTHS)
        else:
            steps = _trials(steps, 1, 3 + np.abs((theta - start) / scale).max(), _LENGTHS)
        reached = or_lowest(function(theta[:, None] + scale[:, None] * steps))
        gain, step, before = reached.max() - value, steps[:, reached.argmax()], gradient
        if gain > 0:
            theta, value = theta + scale * step, reached.max()
        if gain < tolerance:
            break
    return Mode(theta, value, covariance, bool(gain < 100 * tolerance))


def _trials(steps: Array, leading: int, reach: float, lengths: Array) -> Array:
    """Columns of steps cut down to ``reach``, the ``leading`` ones at each of some ``lengths``."""
    steps = steps / np.maximum(np.abs(steps).max(axis=0) / reach, 1)
    return np.hstack([*(steps[:, i, None] * lengths for i in range(leading)), steps[:, leading:]])


def _learnt(learnt: Array, curvature: Array, step: Array, change: Array) -> Array:
    """The BFGS update for a ``change`` in the gradient; or, if that shows no bend, a new start."""
    if change @ step <= 1e-12:
        return curvature + 1e-3 * np.eye(len(step))
    pushed = learnt @ step
    gained = np.outer(change, change) / (change @ step)
    return np.asarray(learnt + gained - np.outer(pushed, pushed) / (step @ pushed))


def differences(
    function: Function, theta: Array, scale: Array, step: float = _STEP, *, crossed: bool = True
) -> Local:
    """The value, gradient and curvature (minus the Hessian) in units of ``scale``, by one call.

    The function may give several rows of values, whose axis then comes first. Unless it is
    ``crossed``, the curvature is only that along each parameter, at a cost linear in their number.
    """
    size = len(theta)
    offsets, (first, second) = _stencil(size, crossed)
    values = function(theta[:, None] + step * scale[:, None] * offsets)
    here, sides = values[..., :1], values[..., 1 : 2 * size + 1]
    up, down, pairs = sides[..., :size], sides[..., size:], values[..., 2 * size + 1 :]
    with np.errstate(invalid="ignore"):
        gradient, hessian = (up - down) / (2 * step), up + down - 2 * here
        if crossed:
            both = pairs[..., : len(first)] + pairs[..., len(first) :] - 2 * here
            cross = (both - hessian[..., first] - hessian[..., second]) / 2
            hessian = hessian[..., None] * np.eye(size)
            hessian[..., first, second] = hessian[..., second, first] = cross
    return here[..., 0], gradient, -hessian / step**2


def or_lowest(values: Array) -> Array:
    """Log densities with −inf wherever they are undefined, so that such points never win."""
    return np.where(np.isfinite(values), values, -np.inf)


@cache
def _stencil(size: int, crossed: bool) -> tuple[Array, tuple[Index, Index]]:
    """Offsets for second differences (none, ± each axis, ± each pair of axes), and the pairs."""
    one, (first, second) = np.eye(size), np.triu_indices(size * crossed, 1)
    two = one[:, first] + one[:, second]
    return np.hstack([np.zeros((size, 1)), one, -one, two, -two]), (first, second)


@dataclass(frozen=True)
class Outcomes:
    """``terms`` gives, for columns of parameters, each outcome's log chance and the log prior."""

    terms: Function
    counts: Array

    def __call__(self, theta: Array) -> Array:
        return or_lowest(np.append(self.counts, 1) @ self.terms(theta))

    def derivatives(self, theta: Array, scale: Array) -> Local:
        """As `differences`, with the information and the prior's precisions as the curvature."""
        here, scores, bends = differences(self.terms, theta, scale, 1e-4, crossed=False)
        weights, information = np.append(self.counts, 1), scores[:-1].T * self.counts @ scores[:-1]
        return weights @ here, weights @ scores, information + np.diag(np.maximum(bends[-1], 0))


def climb(outcomes: Outcomes, start: Array, scale: Array) -> Mode:
    """`find_mode` by Fisher's scoring, whose steps cost no more than a gradient."""
    return find_mode(outcomes, start, scale, outcomes.derivatives)
