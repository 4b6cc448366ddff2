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


def named_world(stages, U, counts, *, offspring, shape, minimum, parents=None, most=None):
    """Counts are Poisson, negative binomial of some `shape`, or binomial up to `most`."""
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
        if most:
            table["count"] = rng.binomial(most, mean / most)
        else:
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


class Stem:
    """Next height: a stem never shrinks, and gains most at middling heights."""

    def __init__(self, size):
        gain = 0.04 + 0.3 * size / (1.5 + size) * np.exp(-size / 14)
        self.size, self.gain = size, stats.gamma(2.5, scale=gain / 2.5)

    def cdf(self, size):
        return self.gain.cdf(size - self.size)

    def ppf(self, u):
        return self.size + self.gain.ppf(u)


@size_world
def palm():
    """Slow and one-way growth in metres, and fruiting that starts in the canopy."""
    breaks = [0, 0.5, 1, 2, 4, 7, 10, 14, INF]
    return bd.SizeRates(
        seed_bank_cycle(breaks, stay=0, germinate=0.2, establish=0.25, seeds=0.12),
        survival=lambda z: 0.985 - 0.13 * np.exp(-z / 0.8) - 0.05 * expit(z - 16),
        growth=Stem,
        flowering=lambda z: 0.85 * expit(1.1 * (z - 7)),
        fecundity=lambda z: 110,
        shape=2.5,
        first_size=lognormal(-1.9, 0.3),
        limits=(0.04, 40),
    )


class HeavyTailed:
    """Next size: Student's t on the log scale."""

    def __init__(self, mean, scale):
        self.log = stats.t(4, mean, scale)

    def cdf(self, size):
        return self.log.cdf(np.log(size))

    def ppf(self, u):
        return np.exp(self.log.ppf(u))


@size_world
def cactus():
    """Volumes over five orders of magnitude, joints that break off, and many barren years."""
    breaks = [0, 5, 50, 400, 2500, 12_000, 50_000, INF]
    return bd.SizeRates(
        seed_bank_cycle(breaks, stay=0.45, germinate=0.02, establish=0.3, seeds=3),
        survival=lambda z: 0.985 * expit(0.6 + 0.42 * np.log(z)),
        growth=lambda z: HeavyTailed(0.75 + 0.935 * np.log(z), 0.55 * z**-0.07),
        flowering=lambda z: 0.7 * expit(1.3 * (np.log(z) - 8.5)),
        fecundity=lambda z: 0.12 * z**0.45,
        shape=1.5,
        first_size=lognormal(0, 0.6),
        limits=(0.05, 2e6),
    )


@size_world
def kelp():
    """Short-lived and quick to reach its full length, at which storms tear it loose."""
    return bd.SizeRates(
        seed_bank_cycle([0, 25, 50, 90, 140, INF], stay=0, germinate=0.1, establish=0.35, seeds=2),
        survival=lambda z: 0.3 + 0.5 * expit((z - 35) / 14) - 0.25 * expit((z - 160) / 25),
        growth=lambda z: stats.gamma(9, scale=(38 + 0.72 * z) / 9),
        flowering=lambda z: expit((z - 65) / 14),
        fecundity=lambda z: 0.2 * z,
        shape=4,
        first_size=lognormal(2.7, 0.45),
        limits=(2, 900),
    )


@size_world
def agave():
    """Grows for decades, flowers once and dies."""
    breaks = [0, 10, 20, 35, 55, 80, 110, INF]
    return bd.SizeRates(
        seed_bank_cycle(breaks, stay=0, germinate=0.1, establish=0.3, seeds=0.5),
        survival=lambda z: 0.98 * expit(-0.6 + 1.05 * np.log(z)),
        growth=lambda z: lognormal(0.42 + 0.925 * np.log(z), 0.3 * z**-0.25),
        flowering=lambda z: 0.6 * expit((z - 105) / 12),
        monocarpic=True,
        fecundity=lambda z: 0.03 * z**2,
        shape=5,
        first_size=lognormal(1.3, 0.3),
        limits=(0.8, 400),
    )


# A large mammal, whose cows have one calf or none.
elk = named_world(
    ["yearling", "two", "prime", "old", "senescent"],
    [
        [0, 0, 0, 0, 0],
        [0.86, 0, 0, 0, 0],
        [0, 0.92, 0.81, 0, 0],
        [0, 0, 0.13, 0.66, 0],
        [0, 0, 0, 0.2, 0.68],
    ],
    [0, 0.45, 0.9, 0.75, 0.4],
    offspring=0.22,
    shape=None,
    most=1,
    minimum=6,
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

TUNING = {
    "gross": gross,
    "cushion": cushion,
    "tree": tree,
    "orchid": orchid,
    "turtle": turtle,
    "bistort": bistort,
    "heliconia": heliconia,
    "thistle": thistle,
    "coral": coral,
    "songbird": songbird,
    "agave": agave,
}
# No prior, curve or check was chosen on these.
HELD_OUT = {"palm": palm, "cactus": cactus, "kelp": kelp, "elk": elk}
WORLDS = TUNING | HELD_OUT
REAL = ("bistort", "heliconia")
