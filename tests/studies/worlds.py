"""Simulated populations with a known matrix, and real censuses treated as such.

Each world is a function of (n, seed) that gives a `bd.Simulated`.
"""

import os
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import expit

import bayesdemog as bd

SHARED = Path(os.environ.get("BAYESDEMOG_SHARED", Path(__file__).parents[3] / "shared"))
INF = float("inf")


def seed_bank_cycle(breaks, *, stay, germinate, establish, seeds=1.0):
    return bd.LifeCycle(
        ["seed", "seedling", bd.SizeClasses("size", breaks=breaks)],
        reproduction=[bd.Reproduction(count="count", timing="pre-breeding", into={"seed": seeds})],
        known={"seed": {"seed": stay, "seedling": germinate}, "seedling": {"size": establish}},
    )


def lognormal(mean, sd):
    return stats.lognorm(sd, scale=np.exp(mean))


def size_world(make):
    rates = cache(make)

    def world(n, seed):
        return bd.simulate_census(rates(), n=n, seed=seed)

    world.rates = rates
    return world


@size_world
def gross():
    """The simulation of Gross et al. (2006), with the size of recruits supplied."""

    def by_class(*values):
        return lambda size: np.array(values)[np.searchsorted([10, 20, 40, 80], size, "right")]

    sd = by_class(0.4, 0.35, 0.3, 0.25, 0.2)
    return bd.SizeRates(
        seed_bank_cycle([0, 10, 20, 40, 80, INF], stay=0.4, germinate=0.2, establish=0.75),
        survival=by_class(0.75, 0.8, 0.85, 0.9, 0.95),
        growth=lambda z: lognormal(0.5 + np.log(z) - 0.025 * np.log(z) ** 2, sd(z)),
        fecundity=by_class(0, 2, 4, 6, 8),
        first_size=lognormal(-1, 0.4),
        limits=(0.02, 500),
    )


@size_world
def cushion():
    breaks = [0, 5, 12, 25, 50, 100, INF]
    return bd.SizeRates(
        seed_bank_cycle(breaks, stay=0.3, germinate=0.1, establish=0.8, seeds=0.1),
        survival=lambda z: expit(1.6 + 0.65 * np.log(z)),
        growth=lambda z: lognormal(0.25 + 0.95 * np.log(z), 0.25),
        fecundity=lambda z: np.exp(-2.5 + 1.1 * np.log(z)),
        shape=1,
        first_size=lognormal(0.5, 0.3),
        limits=(0.2, 10_000),
    )


@size_world
def tree():
    breaks = [0, 2, 3, 4.5, 6.5, 9, 13, 18, 25, 35, 48, 65, INF]
    return bd.SizeRates(
        seed_bank_cycle(breaks, stay=0.1, germinate=0.1, establish=0.3, seeds=0.1),
        survival=lambda z: 0.99,
        growth=lambda z: lognormal(0.05 + 0.991 * np.log(z), 0.025),
        fecundity=lambda z: 40 * expit(4 * (np.log(z) - 3.3)),
        shape=1,
        first_size=lognormal(0.2, 0.15),
        limits=(0.55, 500),
    )


@size_world
def thistle():
    """Flowers once and dies."""
    return bd.SizeRates(
        seed_bank_cycle([0, 3, 6, 12, 24, INF], stay=0.2, germinate=0.15, establish=0.3, seeds=1),
        survival=lambda z: expit(-0.2 + 0.7 * np.log(z)),
        growth=lambda z: lognormal(0.9 + 0.7 * np.log(z), 0.45),
        flowering=lambda z: expit(3.5 * (np.log(z) - 2.9)),
        monocarpic=True,
        fecundity=lambda z: 5 * z,
        shape=3,
        first_size=lognormal(0.3, 0.35),
        limits=(0.2, 400),
    )


class Dieback:
    """Next size: steady growth, but now and then a colony loses much of itself."""

    def __init__(self, size):
        self.centre = 0.22 + 0.96 * np.log(size)
        self.noise = stats.skewnorm(-6, loc=0.17, scale=0.33)

    def cdf(self, size):
        return self.noise.cdf(np.log(size) - self.centre)

    def ppf(self, u):
        grid = np.linspace(-2.2, 0.5, 2000)
        return np.exp(self.centre + np.interp(u, self.noise.cdf(grid), grid))


@size_world
def coral():
    """Skewed growth, and survival that falls again in the largest."""
    breaks = [0, 3, 6, 10, 16, 25, 40, INF]
    return bd.SizeRates(
        seed_bank_cycle(breaks, stay=0, germinate=0.05, establish=0.5, seeds=1),
        survival=lambda z: expit(3.2 - 0.35 * (np.log(z) - 2.7) ** 2),
        growth=Dieback,
        fecundity=lambda z: 0.6 * np.maximum(z - 6, 0),
        shape=0.7,
        first_size=lognormal(0.4, 0.25),
        limits=(0.1, 1000),
    )


def named_world(stages, U, counts, *, offspring, shape, minimum, parents=None):
    F = np.zeros((len(stages), len(stages)))
    F[0] = counts
    truth = bd.Matrices(U, offspring * F, stages=stages)
    path = bd.Reproduction(
        count="count", timing="pre-breeding", into={stages[0]: offspring}, parents=parents
    )
    cycle = bd.LifeCycle(stages, stage_column="stage", reproduction=[path])

    def world(n, seed):
        table = bd.simulate_census(truth, n=n, minimum=minimum, seed=seed).table
        mean = np.array(counts)[pd.Index(stages).get_indexer(table["stage"])]
        rng = np.random.default_rng([seed, 1])
        table = table.drop(columns="offspring")
        table["count"] = rng.poisson(mean if shape is None else rng.gamma(shape, mean / shape))
        census = bd.read_transitions(table, after={"stage": "stage_next"}, dead={"alive": 0})
        return bd.Simulated(census, cycle, truth, table)

    return world


orchid = named_world(
    ["seedling", "juvenile", "small", "large"],
    [[0.35, 0, 0, 0], [0.2, 0.5, 0.1, 0.02], [0.02, 0.25, 0.55, 0.25], [0, 0.03, 0.25, 0.66]],
    [0, 0, 0.5, 3],
    offspring=0.3,
    shape=2,
    minimum=5,
    parents=["small", "large"],
)

turtle = named_world(
    ["hatchling", "small", "large", "subadult", "adult"],
    [
        [0, 0, 0, 0, 0],
        [0.675, 0.703, 0, 0, 0],
        [0, 0.047, 0.657, 0, 0],
        [0, 0, 0.019, 0.682, 0],
        [0, 0, 0, 0.061, 0.809],
    ],
    [0, 0, 0, 0, 1],
    offspring=62,
    shape=None,
    minimum=10**9,
)

# A short-lived bird, whose stages are ages and whose oldest are senescent.
songbird = named_world(
    ["yearling", "two", "prime", "old"],
    [[0, 0, 0, 0], [0.42, 0, 0, 0], [0, 0.6, 0.45, 0], [0, 0, 0.2, 0.35]],
    [1.1, 2.0, 2.4, 1.5],
    offspring=0.28,
    shape=None,
    minimum=8,
)


def real_world(read, cycle):
    """Rows drawn with replacement; the truth is the whole file's matrix of counts."""
    breaks = cycle.stages[-1].breaks

    def census(table):
        return bd.read_transitions(table, after={"size": "size_next"}, dead={"alive": 0})

    @cache
    def whole():
        table = read().reset_index(drop=True)
        fit = bd.fit(census(table), cycle, draws=1, seed=0, candidates="separate")
        return table, np.searchsorted(breaks, table["size"], "right"), fit.separate

    def world(n, seed):
        table, stage, truth = whole()
        rng = np.random.default_rng([seed, 2])
        classes = np.unique(stage)
        each = min(10, n // len(classes))
        rows = [rng.choice(np.flatnonzero(stage == j), each) for j in classes]
        rows.append(rng.integers(len(table), size=n - each * len(classes)))
        sample = table.iloc[np.concatenate(rows)].reset_index(drop=True)
        return bd.Simulated(census(sample), cycle, truth, sample)

    return world


def read_bistort():
    raw = pd.read_csv(SHARED / "data" / "bistort.csv")
    alive = raw["szs1"] > 0
    columns = {"size": raw["szs0"], "size_next": raw["szs1"].where(alive), "count": raw["bulbs0"]}
    return pd.DataFrame({**columns, "alive": alive.astype(int)})


def read_heliconia():
    raw = pd.read_csv(SHARED / "data" / "heliconia_survey.csv", low_memory=False)
    later = raw.assign(year=raw["year"] - 1)
    pairs = raw.merge(later, on=["plant_id", "year"], suffixes=("", "_next"))
    alive = (pairs["census_status_next"] == "measured") & pairs["ht_next"].notna()
    kept = (pairs["census_status"] == "measured") & pairs["ht"].notna()
    kept &= alive | (pairs["census_status_next"] == "dead")
    table = {"size": pairs["ht"], "size_next": pairs["ht_next"].where(alive)}
    table |= {"count": pairs["infl"].fillna(0), "alive": alive.astype(int)}
    return pd.DataFrame(table)[kept]


bistort = real_world(
    read_bistort,
    seed_bank_cycle([0, 9, 15, 22, 32, INF], stay=0, germinate=0.5, establish=0.7, seeds=0.04),
)
heliconia = real_world(
    read_heliconia,
    seed_bank_cycle([0, 12, 25, 45, 70, INF], stay=0, germinate=1, establish=0.85, seeds=1.2),
)

SEVEN = {
    "gross": gross,
    "cushion": cushion,
    "tree": tree,
    "orchid": orchid,
    "turtle": turtle,
    "bistort": bistort,
    "heliconia": heliconia,
}
FURTHER = {"thistle": thistle, "coral": coral, "songbird": songbird}
WORLDS = SEVEN | FURTHER
REAL = ("bistort", "heliconia")
