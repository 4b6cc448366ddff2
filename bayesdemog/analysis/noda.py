"""The dominant root and its vectors by Noda's (1971) inverse iteration, compiled.

For a shift above the dominant root, ``shift I − A`` is an M-matrix. It can be factored without
pivoting, and its solves only add positive terms, so zeros stay exact and tiny entries accurate.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from bayesdemog.analysis.compiled import kernel

type Array = NDArray[np.float64]


@kernel
def _factor(A: Array, shift: float, skip: int, least: float, lu: Array) -> bool:
    """LU of ``shift I − A`` with stage ``skip`` cut out; False at a pivot of ``least`` or less."""
    n = len(A)
    for i in range(n):
        for j in range(n):
            lu[i, j] = 0.0 if i == skip or j == skip else -A[i, j]
        lu[i, i] += shift
    for k in range(n):
        if not lu[k, k] > least:
            return False
        inverse = 1.0 / lu[k, k]
        for i in range(k + 1, n):
            if lu[i, k] != 0.0:
                factor = lu[i, k] * inverse
                lu[i, k] = factor
                for j in range(np.uint64(k + 1), np.uint64(n)):  # unsigned, to vectorise
                    lu[i, j] -= factor * lu[k, j]
    return True


@kernel
def _solve(lu: Array, right: Array, left: Array) -> None:
    """Replace ``right`` by ``inv(LU) @ right`` and ``left`` by ``left @ inv(LU)``."""
    n = len(lu)
    for i in range(n):
        x, y = right[i], left[i]
        for j in range(i):
            x -= lu[i, j] * right[j]
            y -= lu[j, i] * left[j]
        right[i], left[i] = x, y / lu[i, i]
    for i in range(n - 1, -1, -1):
        x, y = right[i], left[i]
        for j in range(i + 1, n):
            x -= lu[i, j] * right[j]
            y -= lu[j, i] * left[j]
        right[i], left[i] = x / lu[i, i], y


@kernel
def _rescale(vector: Array) -> None:
    """Scale to a sum of 1, keeping every entry positive as the bound on the root requires."""
    total = 0.0
    for i in range(len(vector)):
        total += vector[i]
    for i in range(len(vector)):
        vector[i] = max(vector[i] / total, 1e-150)


@kernel
def _descend(A: Array, w: Array, v: Array, old: Array, lu: Array) -> float:
    """Lower an upper bound until it meets the root. Leaves rough vectors in ``w`` and ``v``."""
    n = len(A)
    for i in range(n):
        w[i] = v[i] = 1.0
    bound = 0.0
    for _ in range(6):  # cheap power steps, since large fecundities make row sums a poor bound
        bound = 0.0
        for i in range(n):
            old[i] = w[i]
        for i in range(n):
            total = 0.0
            for j in range(n):
                total += A[i, j] * old[j]
            bound = max(bound, total / old[i])
            w[i] = total + 0.1 * old[i]
        _rescale(w)
    for _ in range(60):
        shift = bound * (1 + 1e-10)
        if not _factor(A, shift, -1, 0.0, lu):
            break
        for i in range(n):
            old[i] = w[i]
        _solve(lu, w, v)
        fall = np.inf
        for i in range(n):
            fall = min(fall, old[i] / w[i])
        _rescale(w)
        _rescale(v)
        bound = shift - fall
        if fall < 1e-8 * shift:
            break
    return bound


@kernel
def solve_all(A: Array, tie: float, roots: Array, right: Array, left: Array) -> None:
    """Fill in the root and unscaled vectors of each matrix, or a NaN root if they fail the check.

    The check is that of `bayesdemog.analysis.eigen._anchored`.
    """
    n = A.shape[1]
    old, lu = np.empty(n), np.empty((n, n))
    for m in range(len(A)):
        a, w, v = A[m], right[m], left[m]
        root = _descend(a, w, v, old, lu)
        anchor = 0
        for i in range(n):
            if w[i] * v[i] > w[anchor] * v[anchor]:
                anchor = i
        roots[m] = np.nan
        for _ in range(3):
            if not (root > 0 and _factor(a, root, anchor, tie * root, lu)):
                break
            for i in range(n):
                w[i], v[i] = a[i, anchor], a[anchor, i]
            w[anchor] = v[anchor] = root
            _solve(lu, w, v)
            excess, overlap = -root, 0.0
            for i in range(n):
                excess += a[anchor, i] * w[i]
                overlap += v[i] * w[i]
            if abs(excess) <= 4e-15 * root * overlap < np.inf:
                roots[m] = root + excess / overlap
                break
            root += excess / overlap
