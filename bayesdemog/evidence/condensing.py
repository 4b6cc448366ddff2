"""Many records as a few weighted points, so that a fit's cost does not grow with rows."""

import numpy as np

from bayesdemog.core.arrays import Array, Index

_MOST_DISTINCT = 2048


def distinct(values: Array, weights: Array) -> tuple[Array, Array]:
    """Each different value with its total weight; very many are merged into narrow bins."""
    if (weights == 1).all():  # Counting needs only a sort, which is several times quicker.
        values, counts = np.unique(values, return_counts=True)
        weights = counts.astype(float)
    else:
        values, position = np.unique(values, return_inverse=True)
        weights = np.bincount(position, weights, len(values)).round(9)
    values, weights = values[weights > 0], weights[weights > 0]
    if len(values) > _MOST_DISTINCT:
        bins = ((values - values[0]) / np.ptp(values) * (_MOST_DISTINCT - 1)).astype(np.intp)
        totals, weights = np.bincount(bins, values * weights), np.bincount(bins, weights)
        values, weights = totals[weights > 0] / weights[weights > 0], weights[weights > 0]
    return values, weights


def gauss_rule(values: Array, weights: Array, count: int) -> tuple[Array, Array]:
    """``count`` nodes that share their first ``2 × count − 1`` moments with weighted values.

    This is Gauss quadrature for the empirical distribution, by Lanczos iteration (Golub and
    Welsch 1969).
    """
    if len(values) <= count:
        return values, weights
    centre, total = values.mean(), weights.sum()
    values = values - centre
    basis = np.zeros((count, len(values)))
    vector = np.sqrt(weights / total)
    for i in range(count):
        basis[i] = vector
        vector = values * vector
        for _ in range(2):  # once more, to remove what rounding left
            vector = vector - (basis @ vector) @ basis
        vector /= np.sqrt(vector @ vector) or 1
    nodes, rotation = np.linalg.eigh((basis * values) @ basis.T)
    return np.clip(nodes, values[0], values[-1]) + centre, total * rotation[0] ** 2


def padded(rules: list[tuple[Array, Array]]) -> tuple[Array, Array]:
    """Several sets of nodes as the rows of one array, with weights that add up to 1 in each."""
    nodes, weights = np.zeros((2, len(rules), max(len(x) for x, _ in rules)))
    for i, (x, weight) in enumerate(rules):
        nodes[i] = x[0]
        nodes[i, : len(x)], weights[i, : len(x)] = x, weight / weight.sum()
    return nodes, weights


def condense(points: Array, weight: Array, boxes: Array) -> tuple[Array, Array, Index]:
    """Replace the points of each crowded box by two for each dimension.

    The new points keep the box's weight, mean and covariance, so a smooth function's total is
    right to the third order in the box's width.

    Parameters
    ----------
    points, weight
        ``(record, dimension)`` and ``(record,)``, with weights above 0.
    boxes
        ``(record, key)``; records with equal keys share a box.

    Returns
    -------
    Points and weights in the order of their boxes, and for each a record from its box.
    """
    size = points.shape[1]
    _, first, box, count = np.unique(
        boxes, axis=0, return_index=True, return_inverse=True, return_counts=True
    )
    crowded = np.flatnonzero(count > 2 * size)
    total = np.bincount(box, weight, len(count))

    def means(values: Array) -> Array:
        sums = np.zeros((len(count), *values.shape[1:]))
        np.add.at(sums, box, (values.T * weight).T)
        return (sums.T / total).T

    centre = means(points)
    apart = points - centre[box]
    variance, axes = np.linalg.eigh(means(apart[:, :, None] * apart[:, None, :])[crowded])
    arms = (axes * np.sqrt(size * np.maximum(variance, 0))[:, None, :]).mT
    made = centre[crowded, None] + np.concatenate([arms, -arms], axis=1)

    kept = count[box] <= 2 * size
    home = np.append(box[kept], crowded.repeat(2 * size))
    order = np.argsort(home, kind="stable")
    points = np.concatenate([points[kept], made.reshape(-1, size)])
    weight = np.append(weight[kept], total[crowded].repeat(2 * size) / (2 * size))
    return points[order], weight[order], first[home[order]]
