"""Histories cut into spells, each from a sighting in a known state to the next encounter.

The future depends only on the state, so spells are independent, and those that begin alike share
their arithmetic. They form a tree, with a layer for each step. Where every sighting has a stage it
is the m-array, whose size does not depend on the number of individuals.

A state is a stage or, with age or history, one of their crossed states. A sighting then leaves the
state in doubt if the age is unknown or the stage before was missed, and the spell goes on.
"""

from dataclasses import dataclass

import numpy as np

from bayesdemog.core.arrays import Array, Flags, Index
from bayesdemog.evidence.census.levels import Levels
from bayesdemog.evidence.recapture.timeline import Timeline
from bayesdemog.evidence.recapture.tracks import DEAD, UNSTAGED, Histories, distinct_rows


@dataclass(frozen=True)
class Layer:
    """The spells that are under way in one step at one site, as nodes.

    Attributes
    ----------
    missed, sighted, released
        Its nodes, in this order: those that follow a node of the layer before by a miss, and by a
        sighting that left the state in doubt; and ``(state, node)``, the chance of each state of
        those that begin here.
    possible
        ``(state, sighted node)``: the states that agree with the sighting.
    context, size
        Each node's position in `Contexts`, and its individuals.
    event, node
        The spells that end here. An `UNSTAGED` or `MISSED` one is watched no further.
    """

    missed: Index
    sighted: Index
    released: Array
    possible: Flags
    context: Index
    size: Array
    event: Index
    node: Index
    moves: bool  # as in `Timeline`


@dataclass(frozen=True)
class Contexts:
    """The circumstances that rates can depend on, beside the stage.

    Attributes
    ----------
    trait
        Which distinct values of the covariates the individuals have.
    searched, checked, reported
        At the end of the step, as in `Timeline`.
    new
        The step follows marking, in a stage that could hold transients.
    young, away
        It was marked in a stage that nobody returns to, and has not been looked for since; and
        has not been seen since.
    caught
        It was seen at the last search.
    known, watched, met
        The individuals that are known to have been alive in it, all that may have been, and those
        that were met at its end, alive or dead.
    """

    step: Index
    site: Index
    trait: Index
    searched: Flags
    checked: Flags
    reported: Flags
    new: Flags
    young: Flags
    away: Flags
    caught: Flags
    known: Array
    watched: Array
    met: Array


@dataclass(frozen=True)
class Spells:
    """``counts`` has the individuals of each ending, layer by layer."""

    layers: list[Layer]
    contexts: Contexts
    counts: Array
    releases: float
    width: int  # the most nodes in a layer
    stage: Index  # of each state


def make_spells(
    histories: Histories, timeline: Timeline, mobile: Flags, young: Flags, levels: Levels | None
) -> Spells:
    """``mobile`` and ``young`` are the stages in which marking makes a context new, and young."""
    layers, counts, contexts, releases = [], [], list[Array](), 0.0
    stage, chances, known = _states(histories, levels, len(mobile))
    for site in np.unique(histories.site):
        here = histories.site == site
        events, weight = histories.events[here].astype(np.intp), histories.weight[here]
        watched = np.pad(histories.watched[here], ((0, 0), (0, 1)))
        schedule, level, cut = histories.schedule[here], histories.level[here], known[here]
        sighted = events >= UNSTAGED
        met = sighted | (events == DEAD)
        later = met[:, :0:-1].cumsum(axis=1)[:, ::-1] > 0
        marked, node = sighted.argmax(axis=1), np.full(len(events), -1)
        caught, unsought, away = np.zeros((3, len(events)), bool)
        for step in range(len(timeline.length)):
            event, searched = events[:, step], timeline.searched[schedule, step]
            first = (marked == step) & (event >= 0)
            caught = np.where(searched, sighted[:, step], caught | first)
            unsought = np.where(first, young[np.maximum(event, 0)], unsought & ~searched)
            away = np.where(first, unsought, away & ~sighted[:, step])
            new = first & mobile[np.maximum(event, 0)]
            if levels:  # those of the first age are young, and not transient
                new &= level[:, step] > 0
            active = np.flatnonzero(watched[:, step] & ((event >= 0) | (node >= 0)))
            if not len(active):
                continue
            origin = np.select([node < 0, sighted[:, step]], [2, 1])[active]
            source, seen_in = np.where(node < 0, level[:, step], node)[active], event[active]
            trait, scheduled = histories.trait[here][active], schedule[active]
            flags = [flag[active] for flag in (new, unsought, away, caught)]
            heads, place = distinct_rows([origin, source, seen_in, scheduled, trait, *flags])
            size, after = weight[active], events[active, step + 1]
            releases += size[origin > 0].sum()
            ends = cut[active, step + 1] | (after == DEAD) | ~watched[active, step + 1]
            leaves, leaf = distinct_rows([after[ends], place[ends]])
            counts.append(np.bincount(leaf, size[ends]))

            looked = timeline.searched, timeline.checked, timeline.reported
            columns = [np.full(len(heads), step), np.full(len(heads), site), trait[heads]]
            columns += [done[scheduled[heads], step + 1] for done in looked]
            columns += [flag[heads] for flag in flags]
            among = later[active, step], 1, met[active, step + 1]
            totals = [np.bincount(place, size * chosen) for chosen in among]
            distinct, context = distinct_rows(columns)
            merged = [column[distinct] for column in columns]
            merged += [np.bincount(context, total) for total in totals]
            context += sum(map(len, contexts))
            contexts.append(np.column_stack(merged))

            missed, doubted, fresh = (heads[origin[heads] == kind] for kind in range(3))
            released = chances[:, source[fresh]] * (stage[:, None] == seen_in[fresh])
            possible = (stage[:, None] == seen_in[doubted]) | (seen_in[doubted] == UNSTAGED)
            nodes = source[missed], source[doubted], released / released.sum(axis=0), possible
            endings = after[ends][leaves], place[ends][leaves]
            layers.append(Layer(*nodes, context, totals[1], *endings, timeline.moves[step]))
            node[:] = -1
            node[active[~ends]] = place[~ends]
    table = np.vstack([np.zeros((0, 13)), *contexts]).T
    merged_contexts = Contexts(*table[:3].astype(np.intp), *(table[3:10] > 0), *table[10:])
    width = max((len(layer.context) for layer in layers), default=0)
    every = np.concatenate([np.zeros(0), *counts])
    return Spells(layers, merged_contexts, every, releases, width, stage)


def _states(histories: Histories, levels: Levels | None, stages: int) -> tuple[Index, Array, Flags]:
    """Each state's stage; its weight in each kind of release; and the sightings that tell it."""
    known = histories.events >= 0
    if levels is None:
        return np.arange(stages), np.ones((stages, 1)), known
    crossing = levels.crossing
    if crossing.factor == "history":
        known[:, 1:] &= histories.events[:, :-1] >= 0
    known &= histories.level < len(crossing.levels)
    return crossing.stage, levels.chances.T[crossing.level] + 1e-12, known
