"""Histories cut into spells, each from a sighting in a known stage to the next news.

The future depends only on the stage, so spells are independent, and those that begin alike share
their arithmetic. They form a tree, with a layer for each step. Where every sighting has a stage it
is the m-array, whose size does not depend on the number of individuals.
"""

from dataclasses import dataclass

import numpy as np

from bayesdemog.core.arrays import Array, Flags, Index
from bayesdemog.evidence.recapture.timeline import Timeline
from bayesdemog.evidence.recapture.tracks import DEAD, UNSTAGED, Histories, distinct_rows


@dataclass(frozen=True)
class Layer:
    """The spells that are under way in one step at one site, as nodes.

    Attributes
    ----------
    missed, unstaged, released
        Its nodes, in this order: those that follow a node of the layer before by a miss, and by a
        sighting with no stage; and the stage of each one that begins here.
    context, size
        Each node's position in `Contexts`, and its individuals.
    event, node
        The spells that end here. An `UNSTAGED` or `MISSED` one is watched no further.
    """

    missed: Index
    unstaged: Index
    released: Index
    context: Index
    size: Array
    event: Index
    node: Index


@dataclass(frozen=True)
class Contexts:
    """The circumstances that rates can depend on, beside the stage.

    Attributes
    ----------
    trait
        Which distinct values of their own covariates the individuals have.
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


def make_spells(histories: Histories, timeline: Timeline, mobile: Flags, young: Flags) -> Spells:
    """``mobile`` and ``young`` are the stages in which marking makes a context new, and young."""
    layers, counts, contexts, releases = [], [], list[Array](), 0.0
    for site in np.unique(histories.site):
        own = histories.site == site
        events, weight = histories.events[own].astype(np.intp), histories.weight[own]
        watched, schedule = (
            np.pad(histories.watched[own], ((0, 0), (0, 1))),
            histories.schedule[own],
        )
        sighted = events >= UNSTAGED
        later = (sighted | (events == DEAD))[:, :0:-1].cumsum(axis=1)[:, ::-1] > 0
        marked, node = sighted.argmax(axis=1), np.full(len(events), -1)
        caught, unsought, away = np.zeros((3, len(events)), bool)
        for step in range(len(timeline.length)):
            event, searched = events[:, step], timeline.searched[schedule, step]
            first = (marked == step) & (event >= 0)
            caught = np.where(searched, sighted[:, step], caught | first)
            unsought = np.where(first, young[np.maximum(event, 0)], unsought & ~searched)
            away = np.where(first, unsought, away & ~sighted[:, step])
            new = first & mobile[np.maximum(event, 0)]
            active = np.flatnonzero(watched[:, step] & ((event >= 0) | (node >= 0)))
            if not len(active):
                continue
            origin = np.select([event >= 0, event == UNSTAGED], [2, 1])[active]
            source = np.where(event >= 0, event, node)[active]
            trait = histories.trait[own][active]
            flags = [flag[active] for flag in (new, unsought, away, caught)]
            heads, place = distinct_rows([origin, source, schedule[active], trait, *flags])
            size, after = weight[active], events[active, step + 1]
            releases += size[origin > 0].sum()
            ends = (after >= 0) | (after == DEAD) | ~watched[active, step + 1]
            leaves, leaf = distinct_rows([after[ends], place[ends]])
            counts.append(np.bincount(leaf, size[ends]))
            looked = (timeline.searched, timeline.checked, timeline.reported)
            columns = [np.full(len(heads), step), np.full(len(heads), site), trait[heads]]
            columns += [done[schedule[active][heads], step + 1] for done in looked]
            columns += [flag[heads] for flag in flags]
            met = (after >= UNSTAGED) | (after == DEAD)
            columns += [np.bincount(place, size * among) for among in (later[active, step], 1, met)]
            at = sum(map(len, contexts))
            contexts.append(_merged(np.column_stack(columns), context := np.empty_like(heads)))
            missed, unstaged, released = (source[heads][origin[heads] == kind] for kind in range(3))
            layers.append(
                Layer(
                    missed,
                    unstaged,
                    released,
                    at + context,
                    columns[-2],
                    after[ends][leaves],
                    place[ends][leaves],
                )
            )
            node[:] = -1
            node[active[~ends]] = place[~ends]
    table = np.vstack([np.zeros((0, 13)), *contexts]).T
    merged = Contexts(*table[:3].astype(np.intp), *(table[3:10] > 0), *table[10:])
    width = max((len(layer.context) for layer in layers), default=0)
    return Spells(layers, merged, np.concatenate([np.zeros(0), *counts]), releases, width)


def _merged(nodes: Array, context: Index) -> Array:
    """The distinct contexts of some nodes, with their totals. Fills in each node's ``context``."""
    heads, context[:] = distinct_rows(list(nodes[:, :-3].T))
    totals = [np.bincount(context, column) for column in nodes[:, -3:].T]
    return np.column_stack([nodes[heads, :-3], *totals])
