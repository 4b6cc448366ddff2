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


def adults(survival, births, *, size=300, seed=1, unmarked=0.0, deaths=True):
    """A long table of one stage, with a survival for each interval and births per individual."""
    rng, alive = np.random.default_rng(seed), np.arange(size)
    parts, tags = [pd.DataFrame({"tag": alive, "year": 2000, "status": "old"})], size
    for year, (s, b) in enumerate(np.broadcast(survival, births), start=2001):
        lived, new = rng.random(len(alive)) < s, tags + np.arange(rng.poisson(b * len(alive)))
        status = (
            np.where(lived, "old", "dead"),
            np.where(rng.random(len(new)) < unmarked, "old", "new"),
        )
        parts.append(
            pd.DataFrame({"tag": np.append(alive, new), "year": year, "status": np.hstack(status)})
        )
        alive, tags = np.append(alive[lived], new), tags + len(new)
    table = pd.concat(parts, ignore_index=True)
    return table if deaths else table[table["status"] != "dead"]


def adult_census(table, **options):
    codes = {"dead": "dead", "recruits": "new"}
    codes = {
        key: {"status": word} for key, word in codes.items() if (table["status"] == word).any()
    }
    return bd.read_census(table, id="tag", time="year", **codes, **options)


def adult_cycle(births=None, **options):
    """With births that are given, or else estimated from the recruits."""
    path = (
        breeding("recruits", count=None)
        if births is None
        else breeding({"adult": 1}, count={"adult": births})
    )
    return bd.LifeCycle(["adult"], reproduction=[path], **options)


def serious_codes(result):
    return {note.code for note in result.notes if note.serious}
