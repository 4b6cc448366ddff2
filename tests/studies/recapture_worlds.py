"""Simulated populations whose individuals are not always found, with their true rates."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from scipy.special import expit, ndtr

import bayesdemog as bd

UNBORN, DEAD = -2, -1


@dataclass
class Study:
    census: bd.Census
    cycle: bd.LifeCycle
    survival: np.ndarray
    growth_rate: float
    options: dict = field(default_factory=dict)


def root(matrix):
    return float(np.abs(np.linalg.eigvals(matrix)).max())


def lives(U, arrivals, occasions, rng):
    """True stages (individual, occasion). ``arrivals(t, numbers)`` gives the newcomers by stage."""
    size = len(U)
    edges, states = np.cumsum(U, axis=0).T, np.zeros((0, occasions), int)
    numbers = np.zeros(size, int)
    for t in range(occasions):
        if t:
            before = states[:, t - 1]
            moved = (rng.random((len(states), 1)) > edges[before.clip(0)]).sum(axis=1)
            states[:, t] = np.where((before >= 0) & (moved < size), moved, DEAD)
        new = np.full((sum(own := arrivals(t, numbers)), occasions), UNBORN)
        new[:, t] = np.repeat(np.arange(size), own)
        states = np.vstack([states, new])
        numbers = np.bincount(states[states[:, t] >= 0, t], minlength=size)
    return states


def sightings(states, detection, rng, *, marked=True):
    """Who is seen when. With ``marked``, everybody is seen on arrival."""
    seen = (states >= 0) & (rng.random(states.shape) < np.asarray(detection)[states.clip(0)])
    return seen | (marked & (np.cumsum(states != UNBORN, axis=1) == 1))


def strings(codes):
    return ["".join(row) for row in np.asarray(codes).astype(int).astype(str)]


def yearly(*numbers):
    return lambda t, present: numbers


def births(count, timing="pre-breeding", into="adult"):
    return [bd.Reproduction(count=count, timing=timing, into={into: 1})]


def adults(p, rng, n=60):
    """Cormack, Jolly and Seber's model."""
    survival = rng.uniform(0.45, 0.9)
    seen = sightings(lives(np.array([[survival]]), yearly(n), 7, rng), [p], rng)
    cycle = bd.LifeCycle(["adult"], reproduction=births({"adult": 0.3}))
    census = bd.read_histories(pd.DataFrame({"ch": strings(seen)}))
    return Study(census, cycle, np.array([survival]), survival + 0.3)


def _birds(rng):
    survival = np.array([rng.uniform(0.2, 0.45), rng.uniform(0.5, 0.75)])
    U, young = np.array([[0, 0], survival]), (1 - survival[1]) / survival[0]
    cycle = bd.LifeCycle(
        ["juvenile", "adult"], reproduction=births({"adult": young}, "post-breeding", "juvenile")
    )
    return survival, U, young, cycle


def _ringed(p, U, rng, occasions=8):
    states = lives(U, yearly(70, 25), occasions, rng)
    first = np.array(["juvenile", "adult"])[states[np.arange(len(states)), (states >= 0).argmax(1)]]
    table = pd.DataFrame({"ch": strings(sightings(states, [p, p], rng)), "age": first})
    return bd.read_histories(table, first_stage="age")


def nestlings(p, rng):
    """Marked as young or as adults, with the stage hidden afterwards."""
    survival, U, _, cycle = _birds(rng)
    return Study(_ringed(p, U, rng), cycle, survival, 1.0)


def counted(p, rng, immigrants=15):
    """The same with counts of adults, a local λ below 1, and immigrants."""
    survival, U, young, _ = _birds(rng)
    young, adults_, counts = 0.65 * young, 100, []
    for _ in range(12):
        counts.append(round(adults_ * rng.normal(1, 0.08)))
        lived = rng.binomial([rng.poisson(young * adults_), adults_], survival).sum()
        adults_ = lived + rng.poisson(immigrants)
    cycle = bd.LifeCycle(
        ["juvenile", "adult"], reproduction=births({"adult": young}, "post-breeding", "juvenile")
    )
    table = pd.DataFrame({"year": np.arange(1, 13), "pairs": counts})
    abundance = bd.Abundance(table, time="year", count="pairs", stages=["adult"])
    options = {"abundance": abundance, "immigration": True}
    return Study(_ringed(p, U, rng, 12), cycle, survival, survival @ [young, 1], options)


def stages(p, rng):
    """Three stages with moves both ways, and detection that differs between them."""
    survival = np.sort(rng.uniform(0.5, 0.9, 3))
    U = np.array([[0.5, 0.15, 0.05], [0.4, 0.55, 0.2], [0.1, 0.3, 0.75]]) * survival
    states = lives(U, yearly(30, 20, 15), 7, rng)
    seen = sightings(states, [0.85 * p, p, min(1.1 * p, 0.97)], rng)
    census = bd.read_histories(pd.DataFrame({"ch": strings((states + 1) * seen)}))
    cycle = bd.LifeCycle(["1", "2", "3"], reproduction=births({"2": 0.2, "3": 0.6}, into="1"))
    return Study(census, cycle, survival, root(U + np.outer([1, 0, 0], [0, 0.2, 0.6])))


def live_dead(p, rng):
    """Recaptures at home, recoveries anywhere, and one in ten that leaves each year."""
    survival = rng.uniform(0.5, 0.8)
    states = lives(survival * np.array([[0.9, 0], [0.1, 1]]), yearly(120, 0), 8, rng)
    states = states[states[:, -2] != UNBORN]
    died = (states[:, 1:] == DEAD) & (states[:, :-1] >= 0) & (rng.random((len(states), 1)) < 0.25)
    pairs = np.stack([sightings(states, [p, 0], rng)[:, :-1], died], axis=-1)
    table = pd.DataFrame({"ch": strings(pairs.reshape(len(states), -1))})
    cycle = bd.LifeCycle(["adult"], reproduction=births({"adult": 0.3}))
    return Study(
        bd.read_histories(table, kind="live-dead"), cycle, np.array([survival]), survival + 0.3
    )


def plant_table(p, rng, classes=5, n=250):
    """A long table of sizes, seeds and seedlings, in which small plants are missed more."""
    x = np.arange(classes) + 0.5
    survival, seeds = expit(0.2 + 2.5 * x / classes), np.exp(3.2 * x / classes - 0.5)
    limits = np.array([-np.inf, *range(1, classes), np.inf])
    U = np.diff(ndtr((limits[:, None] - (0.18 * classes + 0.75 * x)) / (0.15 * classes)), axis=0)
    U, entry = U * survival, 0.04 * np.eye(classes)[0]

    def arrivals(t, present):
        return rng.poisson(entry * (seeds @ present)) if t else np.full(classes, n // classes)

    states = lives(U, arrivals, 7, rng)
    detection = expit(np.log(p / (1 - p)) + x / classes - 0.5) if p < 1 else np.ones(classes)
    tag, year = np.nonzero(sightings(states, detection, rng, marked=False))
    stage = states[tag, year]
    table = pd.DataFrame({"tag": tag, "year": 2000 + year, "size": stage + rng.random(len(tag))})
    table["seeds"] = rng.poisson(seeds[stage])
    table["new"] = ((year > 0) & (states[tag, year - 1] == UNBORN)).astype(int)
    return table, survival, root(U + np.outer(entry, seeds))


def plants(p, rng, classes=5):
    """An ordinary census, whose recruitment is estimated too."""
    table, survival, growth_rate = plant_table(p, rng, classes)
    census = bd.read_census(table, id="tag", time="year", recruits="new == 1")
    cycle = bd.LifeCycle(
        [bd.SizeClasses("size", breaks=list(range(classes + 1)), scale="linear")],
        reproduction=[bd.Reproduction(count="seeds", timing="pre-breeding", into="recruits")],
    )
    return Study(census, cycle, survival, growth_rate, {"closed": True})


def flock_table(effort, rng, n=400, timing="pre-breeding"):
    """A census of young and adults whose λ is 1, with each search's detection in ``effort``.

    Also returns the true numbers at each search.
    """
    U, young = np.array([[0, 0], [0.5, 0.8]]), 0.4

    states = np.zeros((0, len(effort)), int)
    for t in range(len(effort)):
        if t:
            lived = (states[:, t - 1] >= 0) & (
                rng.random(len(states)) < U[1, states[:, t - 1].clip(0)]
            )
            states[:, t] = np.where(lived, 1, DEAD)
        parents = (states[:, t - (timing == "pre-breeding")] == 1).sum()
        arrivals = [rng.poisson(young * parents), 0] if t else [n * 2 // 7, n * 5 // 7]
        new = np.full((sum(arrivals), len(effort)), UNBORN)
        new[:, t] = np.repeat([0, 1], arrivals)
        states = np.vstack([states, new])
    tag, year = np.nonzero((states >= 0) & (rng.random(states.shape) < np.asarray(effort)))
    stage = np.array(["young", "adult"])[states[tag, year]]
    table = pd.DataFrame({"tag": tag, "year": 2001 + year, "stage": stage})
    return table.assign(new=((stage == "young") & (year > 0)) * 1), (states >= 0).sum(axis=0)


def flock_cycle(timing="pre-breeding", **options):
    path = bd.Reproduction(count=None, parents=["adult"], timing=timing, into="recruits")
    impossible = [("young", "young"), ("adult", "young")]
    return bd.LifeCycle(
        ["young", "adult"],
        stage_column="stage",
        impossible=impossible,
        reproduction=[path],
        **options,
    )


def read_flock(table, **options):
    return bd.read_census(table, **{"id": "tag", "time": "year", "recruits": "new == 1"} | options)


def uneven(p, rng):
    """An ordinary census whose searches differ in effort, the first and last included."""
    table, _ = flock_table(expit(np.log(p / (1 - p)) + rng.normal(0, 0.8, 8)), rng)
    return Study(read_flock(table), flock_cycle(), np.array([0.5, 0.8]), 1.0, {"closed": True})


WORLDS = {
    world.__name__: world
    for world in (adults, nestlings, stages, live_dead, counted, plants, uneven)
}
