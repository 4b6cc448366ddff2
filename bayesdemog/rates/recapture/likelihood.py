"""The chance of each spell given its first sighting: the forward pass of a hidden Markov model."""

from dataclasses import dataclass

import numpy as np

from bayesdemog.core.arrays import Array, Index
from bayesdemog.evidence.recapture.spells import Spells
from bayesdemog.evidence.recapture.tracks import DEAD, MISSED, UNSTAGED
from bayesdemog.inference.sample import TINY

_MANY_STAGES = 10  # from which products of matrices repay their transposing


@dataclass
class Chances:
    """The rates of every context, for some sets of parameters.

    Attributes
    ----------
    survival, detection
        ``(state, context, set)``. Detection is by the state at the end of the step.
    growth, cell
        ``(set, cell, to, from)``, or None if nobody moves; and each context's cell.
    recovery, late
        ``(context, set)``: a death is reported at the first chance; and at each chance after that.
        None if no death was ever reported.
    fidelity
        ``(context, set)``: a survivor stays where it can be seen alive. None if all do.
    release
        ``(state, 1, set)``: factors on the chances of the states that a release may be in.
    """

    survival: Array
    detection: Array
    growth: Array | None
    cell: Index
    recovery: Array | None = None
    late: Array | None = None
    fidelity: Array | None = None
    release: Array | None = None


def log_chances(spells: Spells, chances: Chances, met: list[Array] | None = None) -> Array:
    """``(ending, set)``, in the order of ``spells.counts``.

    ``met`` gains, for each layer, the chance that an individual of each node is met in its step.
    """
    size, _, sets = chances.survival.shape
    living = size * (1 + (chances.fidelity is not None))
    # The rows of a node are: alive here, by state; alive elsewhere; died earlier; and newly dead.
    rows = living + 1 + (chances.recovery is not None)
    found, members = [], np.eye(spells.stage.max() + 1)[:, spells.stage]
    missed = seen = np.zeros((rows, 0, sets))
    for layer in spells.layers:
        at, first = layer.context, len(layer.missed)
        second = first + len(layer.sighted)
        state = np.empty((rows, len(at), sets))
        state[:, :first], state[size:, first:] = missed[:, layer.missed], 0
        state[:size, second:] = layer.released[..., None]
        if chances.release is not None:
            weights = state[:size, second:] * chances.release
            state[:size, second:] = weights / weights.sum(axis=0)
        if second > first:
            state[:size, first:second] = seen[:, layer.sighted] * layer.possible[..., None]

        survival, before = chances.survival[:, at], 0 if met is None else state.sum(axis=0)
        for alive in state[:living].reshape(-1, size, len(at), sets):
            lived = alive * survival
            state[-1] += (alive - lived).sum(axis=0)
            alive[...] = _moved(chances, chances.cell[at[0]], lived) if layer.moves else lived
        if chances.fidelity is not None:
            left = state[:size] * (1 - chances.fidelity[at])
            state[:size] -= left
            state[size:living] += left

        seen, missed = state[:size] * chances.detection[:, at], state
        missed[:size] -= seen
        by_stage = seen if len(members) == size else np.tensordot(members, seen, 1)
        ends = by_stage[np.maximum(layer.event, 0), layer.node]
        if chances.recovery is not None and chances.late is not None:
            old, new = state[-2] * chances.late[at], state[-1] * chances.recovery[at]
            waiting = state[-1] * ~spells.contexts.checked[at, None]
            state[-2] += state[-1] - waiting - new - old
            state[-1] = waiting
            dead = layer.event == DEAD
            ends[dead] = (old + new)[layer.node[dead]]
        for event, states in (MISSED, missed), (UNSTAGED, seen):
            if (last := layer.event == event).any():
                ends[last] = states[:, layer.node[last]].sum(axis=0)
        found.append(ends)
        if met is not None:
            met.append(1 - missed.sum(axis=0) / np.maximum(before, TINY))
    return np.log(np.maximum(np.concatenate(found), TINY))


def _moved(chances: Chances, cell: int, alive: Array) -> Array:
    if chances.growth is None:
        return alive
    growth = chances.growth[:, cell]
    if len(alive) < _MANY_STAGES:
        return np.einsum("ijs,jns->ins", np.moveaxis(growth, 0, -1).copy(), alive)
    return np.moveaxis(growth @ np.ascontiguousarray(np.moveaxis(alive, -1, 0)), 0, -1)
