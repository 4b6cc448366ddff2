"""The ten criteria of Salguero-Gómez and Plotkin (2010) for which stages to merge.

Their figure 2B takes 13 stages to 5; the patterns here extend it to any numbers. They apply to the
stages that may merge, which in the paper are all but the first.
"""

import numpy as np

from bayesdemog.core.arrays import Array, Index
from bayesdemog.matrices import Matrices
from bayesdemog.matrices.eigen import dominant_triple

CRITERIA = ("I", "II", "III", "IV", "V", "VI", "VII", "VIII", "IX", "X")


def group_sizes(matrices: Matrices, merging: Index, groups: int, criterion: str) -> list[int]:
    """How many of the stages at the positions ``merging`` go into each group, in order."""
    sizes, spare = np.ones(groups, dtype=int), len(merging) - groups
    if criterion in ("VIII", "IX", "X"):
        return _most_alike(_merged_values(matrices, merging, criterion), groups)
    if criterion == "V":
        sizes[:spare] += 1
        sizes[-1] += len(merging) - sizes.sum()
        return sizes.tolist()
    large = {
        "I": range(groups),
        "II": [groups - 1],
        "III": sorted({0, groups - 1}),
        "IV": [0],
        "VI": range(0, max(groups - 1, 1), 2),
        "VII": [(groups - 1) // 2],
    }[criterion]
    for group, extra in zip(reversed(large), np.array_split(range(spare), len(large)), strict=True):
        sizes[group] += len(extra)
    return sizes.tolist()


def _merged_values(matrices: Matrices, merging: Index, criterion: str) -> Array:
    """At ``[a, b]``, the mean matrix's stasis, residence time or mortality of ``merging[a:b]``."""
    U, A = (part.mean(matrices.dims).values for part in (matrices.U, matrices.A))
    w = np.nan_to_num(dominant_triple(A)[1]) + 1e-300
    values = np.full((len(merging) + 1,) * 2, np.nan)
    for first, end in zip(*np.triu_indices(len(values), k=1), strict=True):
        group = merging[first:end]
        rows = slice(None) if criterion == "X" else group
        kept = np.average(U[rows][:, group].sum(axis=0), weights=w[group])
        values[first, end] = 1 / max(1 - kept, 1e-9) if criterion == "IX" else 1 - kept
    return values


def _most_alike(values: Array, groups: int) -> list[int]:
    """The split into runs whose values vary least.

    For a given centre the best split is a shortest path, so search over a fine set of centres.
    """
    centres = np.nanquantile(values, np.linspace(0, 1, 256))
    cost = np.nan_to_num((values - centres[:, None, None]) ** 2, nan=np.inf, posinf=np.inf)
    best, origins = cost[:, 0], []
    for _ in range(groups - 1):
        totals = best[:, :, None] + cost
        origins.append(totals.argmin(axis=1))
        best = totals.min(axis=1)
    cuts = [np.full(len(centres), len(values) - 1)]
    for origin in reversed(origins):
        cuts.insert(0, origin[np.arange(len(centres)), cuts[0]])
    edges = np.stack([0 * cuts[0], *cuts], axis=1)
    spread = values[edges[:, :-1], edges[:, 1:]].var(axis=1)
    return np.diff(edges[spread.argmin()]).tolist()
