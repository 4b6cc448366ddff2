"""The prior of a population's dynamics: learning it, and whether its risks come true.

    python -m tests.studies.dynamics learn SHARED
    python -m tests.studies.dynamics real SHARED [--plot FILE]
    python -m tests.studies.dynamics simulated [--replicates N]

SHARED is the folder with the real data and the scripts that score forecasts of them. `real` scores
each census and each series of counts under a prior that was learnt without its whole study.
"""

import argparse
import sys
import warnings
from importlib import import_module
from io import StringIO
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pandas as pd

import bayesdemog as bd
from bayesdemog.core.runtime import stream
from bayesdemog.rates import gompertz
from tests.studies.populations import COLLAPSE, DECLINING, REGULATED, TENTH_A_YEAR
from tests.studies.scoring import RESULTS, collect

STUDIES = {  # of censuses that share one, by the start of their names
    **dict.fromkeys(["agrostis", "elymus", "festuca", "poa"], "woodland grasses"),
    **dict.fromkeys(["artemisia", "bouteloua", "pseudoroegneria", "sporobolus"], "quadrats"),
}
POPULATIONS = DECLINING | REGULATED | TENTH_A_YEAR | {"collapse": COLLAPSE}
FEWEST = 10  # in a series' median count; below that, chance swamps the years


def study_of(census):
    return STUDIES.get(census.stem.split("_")[0], census.stem)


def real_series(shared):
    """Each series with its study. Counts have errors, and a census's totals have none."""
    found = []
    for _, rows in pd.read_csv(shared / "data/counts.csv").groupby("series"):
        if rows["count"].min() > 0 and rows["count"].median() >= FEWEST:
            times, logs = rows["year"].to_numpy(float), np.log(rows["count"].to_numpy(float))
            found.append((rows["source"].iloc[0], times, logs, None))
    for path in sorted(shared.glob("data/long/*.csv")):
        totals = pd.read_csv(path, dtype={"site": str}).groupby(["year", "site"]).size().unstack()
        both = totals.notna() & totals.shift().notna()
        growth = totals.where(both).sum(axis=1) / totals.shift().where(both).sum(axis=1)
        logs = np.append(0, np.log(growth.dropna()).cumsum())
        found.append((study_of(path), np.arange(len(logs)) * 1.0, logs, 0 * logs))
    return [(study, gompertz.Series(*series, gompertz.LEARNT)) for study, *series in found]


def learnt(series, rounds=30):
    """The prior under which the series are likeliest, by expectation and maximisation.

    The series of one study share their weather, so together they count as the root of their number.
    """
    studies = pd.Series([study for study, _ in series])
    votes = studies.map(studies.value_counts()).to_numpy() ** -0.5
    kinds = tuple(kind._replace(weight=1) for kind in gompertz.LEARNT.kinds)
    prior = gompertz.Prior(kinds, (1, 1, 1), (0.3, 2), (1, 2))
    grid = {
        name: np.concatenate([getattr(each, name) for _, each in series])
        for name in ("kind", "run", "spread", "ratio")
    }

    def shares(name):  # each starts with half a series, so that none is ruled out
        totals = np.bincount(grid[name], weights) + 0.5
        return tuple(totals / totals.sum())

    def lognormal(name):
        logs, some = np.log(grid[name][grid[name] > 0]), weights[grid[name] > 0]
        mean = np.average(logs, weights=some)
        return np.exp(mean), np.sqrt(np.average((logs - mean) ** 2, weights=some))

    for _ in range(rounds):
        each = (vote * one.weighed(prior) for vote, (_, one) in zip(votes, series, strict=True))
        weights = np.concatenate(list(each))
        weighed = (k._replace(weight=w) for k, w in zip(kinds, shares("kind"), strict=True))
        prior = gompertz.Prior(
            tuple(weighed), shares("run"), lognormal("spread"), lognormal("ratio")
        )
    return prior


def show_prior(shared):
    prior = learnt(series := real_series(shared))
    print(f"{len(series)} series of {len({study for study, _ in series})} studies")
    print(pd.DataFrame(prior.kinds).round(3))
    for name in "persistence", "spread", "error":
        print(name, np.round(getattr(prior, name), 2))


def scored(shared):
    """The rows of the forecasts of up to five years, and of the two kinds of ten-year risks."""
    sys.path.insert(0, str(shared))
    short, long, series = import_module("hindcast"), import_module("risks"), real_series(shared)

    def without(study):
        prior = learnt([pair for pair in series if pair[0] != study])
        return patch.object(gompertz, "PRIOR", prior.with_declines())

    forecasts, censuses, counts = [], [], []
    files = pd.Series(sorted(shared.glob("data/long/*.csv")))
    for study, paths in files.groupby(files.map(study_of)):
        with without(study):
            forecasts.append(
                short.run(paths, {m: short.METHODS[m] for m in ("no change", "bayesdemog")})
            )
            censuses.append(long.censuses(paths))
    for study, rows in pd.read_csv(shared / "data/counts.csv").groupby("source"):
        if rows["series"].value_counts().max() >= 2 * long.YEARS:
            with without(study):
                counts.append(long.counts(StringIO(rows.to_csv())))
    tables = (pd.concat([t for t in each if len(t)]) for each in (forecasts, censuses, counts))
    forecasts, censuses, counts = tables
    risks = {"censuses": censuses, "counts": counts}
    print(*(table.round(3).to_string() for table in short.summary(forecasts)), sep="\n\n")
    print(pd.DataFrame({name: long.summary(rows) for name, rows in risks.items()}).T.round(2))
    return risks


def plot(risks, path):
    """Risks said against falls seen, in groups of similar risk."""
    from matplotlib.figure import Figure
    from scipy.stats import binomtest

    figure = Figure((5, 4.4), layout="constrained")
    ax = figure.subplots()
    ax.plot([0, 1], [0, 1], color="0.6", linewidth=1, label="if risks came true")
    for (name, rows), edges in zip(
        risks.items(), ([0, 0.2, 1], [0, 0.1, 0.3, 0.5, 0.7, 1]), strict=True
    ):
        groups = rows.groupby(pd.cut(rows["said"], edges, include_lowest=True))
        said, seen = groups["said"].mean(), groups["seen"].mean()
        ends = [binomtest(int(g.sum()), len(g)).proportion_ci() for _, g in groups["seen"]]
        bars = np.abs(np.transpose(ends) - seen.to_numpy())
        ax.errorbar(said, seen, bars, fmt="o", label=f"{name} ({len(rows)} risks)")
    ax.set(xlabel="Risk said of a large fall within ten years", ylabel="Share of falls that came")
    ax.legend(frameon=False, loc="upper left")
    ax.spines[["top", "right"]].set_visible(False)
    figure.savefig(path, dpi=130)


def risk(population, years, number):
    world, rng = POPULATIONS[population], stream(number, "risks", population, str(years))
    horizon, threshold = (40, 10) if population in TENTH_A_YEAR else (50, 20)
    horizon = 10 if world is COLLAPSE else horizon
    census, last = world.census(years, rng)
    if last.sum() < threshold:
        return [{"true": np.nan}]  # lost already
    fit = bd.fit(census, world.cycle(), draws=400, seed=number, progress=False)
    asked = {"years": horizon, "threshold": threshold, "runs": 4000, "draws": 100}
    result = bd.viability(fit, start=census, **asked, seed=number, progress=False)
    row = result.ranking.iloc[0][["risk", "lower", "upper"]].to_dict()
    row["true"] = world.risk(last, horizon, threshold, rng)
    row["regulated"] = result.dynamics["probability"]["regulated"]
    return [row | {"as fitted": result.risk_without_density}]


def show_risks(replicates, workers):
    keys = [
        {"population": population, "years": years, "number": number}
        for number in range(replicates)
        for population in POPULATIONS
        for years in (
            (8, 20) if population in TENTH_A_YEAR else (5 if population == "collapse" else 10,)
        )
    ]
    table = collect(risk, keys, RESULTS / "dynamics.jsonl", workers)
    table = table.dropna(subset="true")
    # A band's end comes from 40 runs a draw, so it cannot tell a risk of 0.99 from 1.
    table["covered"] = table["true"].between(table["lower"] - 0.01, table["upper"] + 0.01)
    columns = ["true", "risk", "as fitted", "regulated", "covered"]
    print(table.groupby(["population", "years"], sort=False)[columns].mean().round(2))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=["learn", "real", "simulated"])
    parser.add_argument("shared", type=Path, nargs="?")
    parser.add_argument("--plot", type=Path)
    parser.add_argument("--replicates", type=int, default=40)
    parser.add_argument("--workers", type=int, default=1)
    given = parser.parse_args()
    warnings.simplefilter("ignore")
    if given.study == "simulated":
        show_risks(given.replicates, given.workers)
    elif given.study == "learn":
        show_prior(given.shared)
    elif (risks := scored(given.shared)) and given.plot:
        plot(risks, given.plot)


if __name__ == "__main__":
    main()
