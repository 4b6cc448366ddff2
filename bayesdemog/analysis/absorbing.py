"""Expected visits to stages. They are infinite where nobody dies, and 0 × ∞ is taken as 0."""

import numpy as np

from bayesdemog.core.arrays import Array
from bayesdemog.matrices.eigen import dominant_root, reachable

_ROUNDING = 1e-14  # a smaller chance of death is the rounding error of a column's sum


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


def lifetime_root(generation: Array) -> Array:
    """The dominant root of next-generation matrices, infinite only if a cycle is."""
    if np.isinf(generation).any():
        reach = reachable(generation)
        generation = np.where(reach & reach.mT, generation, 0.0)
    return np.where(np.isinf(generation).any(axis=(1, 2)), np.inf, dominant_root(generation))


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
