"""Small simulated censuses that tests share."""

import numpy as np
import pandas as pd
from scipy.special import expit

import bayesdemog as bd

INF = float("inf")
BREAKS = [0, 10, 20, 40, INF]


def named_census(*groups, **options):
    """From (stage, fate, how many[, count]) tuples."""
    rows = [(g[0], g[1], g[3] if len(g) > 3 else 0) for g in groups for _ in range(g[2])]
    table = pd.DataFrame(rows, columns=["stage", "fate", "young"])
    return bd.read_transitions(table, after={"stage": "fate"}, dead={"fate": "dead"}, **options)


def breeding(into, *, count="young", timing="pre-breeding", **options):
    return bd.Reproduction(count=count, timing=timing, into=into, **options)


def named_cycle(stages, *paths, **options):
    return bd.LifeCycle(stages, stage_column="stage", reproduction=paths, **options)


def size_table(n, seed=0):
    rng = np.random.default_rng(seed)
    x = rng.uniform(1, 4.4, n)
    alive = rng.random(n) < expit(-0.8 + 0.8 * x)
    return pd.DataFrame(
        {
            "size": np.exp(x),
            "size_next": np.where(alive, np.exp(rng.normal(0.6 + 0.85 * x, 0.4)), np.nan),
            "alive": alive.astype(int),
            "young": rng.poisson(rng.gamma(3, np.exp(-1.5 + 0.8 * x) / 3)),
        }
    )


def size_census(table, **options):
    return bd.read_transitions(table, after={"size": "size_next"}, dead={"alive": 0}, **options)


def size_cycle(breaks=BREAKS, *, into=None, **options):
    stages = [bd.SizeClasses("size", breaks=breaks)]
    return bd.LifeCycle(stages, reproduction=[breeding(into or {"size": 0.1})], **options)


def quick_fit(census, cycle, **options):
    return bd.fit(census, cycle, **{"draws": 200, "seed": 1, **options})


def plain(census, cycle):
    """The matrices of plain counts."""
    return quick_fit(census, cycle, draws=2, candidates="separate", detection=False).separate


def noted(result, words):
    return any(words in note for note in result.notes)
