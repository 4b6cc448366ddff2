"""Deaths in an unseen stage, which a census cannot tell from deaths just before it."""

import numpy as np

from bayesdemog.core.arrays import Array
from bayesdemog.core.errors import Note
from bayesdemog.lifecycle.blueprint import Blueprint

_TINY = 1e-9
_MATTERS = 0.05  # in survival


def add_hidden_deaths(
    blueprint: Blueprint, survival: Array, growth: Array, alike: tuple[int, ...]
) -> list[Note]:
    """Turn the rates that were counted into those with the unseen stage's own survival, in place.

    A census knows only of the individuals that came back. If a share R of those that enter the
    stage ever do, its counts give R times the true rates of entry, and 1 / R times those of return.
    Undoing that only changes the unit in which the stage is counted, so λ is the same for any R.

    Along the axes ``alike`` of ``survival``, such as years, individuals pass from one matrix to
    another, so those share their R.
    """
    layout = blueprint.cycle.layout
    unseen = layout.index(str(layout.unseen))
    given, whole = survival[..., unseen, None].copy(), unseen in layout.known_columns
    stays = growth[..., unseen, unseen, None] * (given if whole else 1)
    counted = layout.moves_estimated & (np.arange(len(layout.names)) != unseen)
    enter = survival * growth[..., unseen, :] * counted
    others, leaves = survival - enter, np.maximum(1 - stays, _TINY)
    share = (given - stays) / leaves
    if (neighbour := blueprint.borrowed.get(unseen)) is not None:
        # The two survivals are equal where stays + R × leaves = others + enter / R.
        gap = others[..., neighbour, None] - stays
        share = (gap + np.sqrt(gap**2 + 4 * leaves * enter[..., neighbour, None])) / (2 * leaves)
    # No stage can have sent more into it than disappeared.
    least = (enter / np.maximum(1 - others, _TINY)).max(axis=-1, keepdims=True)
    share = np.maximum(share.mean(axis=alike, keepdims=True), least).clip(_TINY, 1)

    U = growth * survival[..., None, :]
    if not whole:
        U[..., :, unseen] = growth[..., :, unseen] * share
        U[..., unseen, unseen] = stays[..., 0]
    U[..., unseen, :] += enter * (1 / share - 1)
    total = U.sum(axis=-2)
    survival[...] = np.minimum(total, 1)
    np.divide(U, total[..., None, :], out=growth, where=total[..., None, :] > 0)
    reached = stays + share * leaves
    if neighbour is not None or np.median(reached - given) < _MATTERS:
        return []
    text = (
        f'Too many individuals came back from "{layout.unseen}" for the survival that it was '
        "given, so the fit follows the census there. Check that rate."
    )
    return [Note(text, serious=whole, code="unseen-survival-raised")]


def as_counted(blueprint: Blueprint, matrix: Array, U: Array) -> Array:
    """A matrix, or a part of one, with only those that come back in the unseen stage."""
    if not blueprint.returns:
        return matrix
    layout = blueprint.cycle.layout
    unseen, unit = layout.index(str(layout.unseen)), np.ones(U.shape[:-1])
    stays = U[..., unseen, unseen]
    share = (U[..., unseen].sum(axis=-1) - stays) / np.maximum(1 - stays, _TINY)
    unit[..., unseen] = np.maximum(share, _TINY)
    return np.asarray(matrix * unit[..., :, None] / unit[..., None, :])
