"""Accuracy and coverage of the default fit, against the averaged estimate and plain counts.

python -m tests.studies.accuracy            # 400 censuses a cell; resumes if stopped
python -m tests.studies.accuracy --tuning   # 100 a cell, on other seeds
"""

import argparse
import json
import time

import numpy as np
import pandas as pd

import bayesdemog as bd
from tests.studies import scoring, worlds

SIZES = (50, 200, 1000)
FINAL_SEEDS = 1_000_000  # tuning uses seeds below this
HEADLINE = ("growth_rate", "damping_ratio", "elasticity")


def one_census(world, n, seed, draws, options="{}"):
    """The scores of the three estimators on one simulated census."""
    simulated = worlds.WORLDS[world](n, seed)
    census, cycle = simulated.census, simulated.life_cycle
    truth = scoring.quantities(simulated.truth)
    chosen = json.loads(options)
    priors = bd.Priors(**chosen.pop("priors", {}))
    started = time.process_time()
    try:
        fit = bd.fit(census, cycle, draws=draws, seed=seed, priors=priors, progress=False, **chosen)
    except Exception as error:  # counted, so that one failure cannot hide the rest
        return [{"estimator": "default", "failed": True, "error": repr(error)}]
    common = {"whole": bool(scoring.is_whole(fit.separate)), "failed": False}
    default = {
        "failed": bool(fit.matrices.notes),
        "nuts": bool((fit.candidates["sampler"] == "nuts").any()),
        "seconds": time.process_time() - started,
    }
    resampled = bd.bootstrap(census, cycle, resamples=draws, seed=seed)
    return [
        {"estimator": "default", **common, **default, **scoring.score(truth, draws=fit.matrices)},
        {"estimator": "averaged", **common, **scoring.score(truth, fit.averaged)},
        {"estimator": "classic", **common, **scoring.score(truth, fit.separate, resampled)},
    ]


def tabulate(rows):
    """Means and Monte Carlo errors by cell, estimator and quantity."""
    table = []
    for (world, n), cell in rows.groupby(["world", "n"], sort=False):
        by = {name: part.set_index("seed") for name, part in cell.groupby("estimator", sort=False)}
        for estimator, part in by.items() if "classic" in by else ():
            part = part.loc[by["classic"].index]
            for quantity in scoring.QUANTITIES:
                row = {"world": world, "n": n, "estimator": estimator, "quantity": quantity}
                row["censuses"] = len(part)
                for measure in ("bias", "mse", "coverage", "interval_score"):
                    values = part[f"{quantity}.{measure}"]
                    row[measure], row[f"{measure}_error"] = scoring.mean_and_error(values)
                pair = part[f"{quantity}.mse"], by["classic"][f"{quantity}.mse"]
                row["mse_share"], row["mse_share_error"] = scoring.ratio_and_error(*pair)
                table.append(row)
    return pd.DataFrame(table)


def markdown(table):
    """MSE as a share of the classic one's, coverage, and the classic coverage in brackets."""
    cells = table.set_index(["world", "n", "estimator", "quantity"]).sort_index()
    lines = ["| World | n | λ | Damping ratio | Elasticities | Stable stages |", "|---" * 6 + "|"]
    for world, n in table[["world", "n"]].drop_duplicates().itertuples(index=False):
        ours, theirs = cells.loc[world, n, "default"], cells.loc[world, n, "classic"]
        entries = [
            f"{ours.mse_share[q]:.2f}, {ours.coverage[q]:.2f} ({theirs.coverage[q]:.2f})"
            for q in scoring.QUANTITIES
        ]
        lines.append(f"| {world} | {n} | {' | '.join(entries)} |")
    return "\n".join(lines)


def overview(table):
    """Over the seven populations: geometric means of shares, and the mean and range of coverage."""
    table = table[table["world"].isin(worlds.SEVEN)]
    classic = table[table["estimator"] == "classic"].set_index(["world", "n", "quantity"])
    table = table.join(classic["interval_score"].rename("theirs"), on=classic.index.names)
    table["score_share"] = table["interval_score"] / table["theirs"]

    def geometric(values):
        return np.exp(np.log(values).mean(skipna=False))

    return table.groupby(["estimator", "quantity", "n"], sort=False).agg(
        mse_share=("mse_share", geometric),
        worst_share=("mse_share", "max"),
        score_share=("score_share", geometric),
        coverage=("coverage", "mean"),
        worst_coverage=("coverage", "min"),
    )


def report(rows, name):
    ours = rows[rows["estimator"] == "default"]
    print(f"{len(ours)} fits: {ours['failed'].sum()} failed, {ours['nuts'].sum()} needed NUTS")
    print(f"Median time of a fit: {ours['seconds'].median():.2f} s")
    table = tabulate(rows)
    table.to_csv(scoring.RESULTS / f"{name}.csv", index=False)
    print(markdown(table), overview(table).sort_index().round(3).to_string(), sep="\n\n")
    whole = rows[rows["whole"].eq(True)]
    enough = whole.groupby(["world", "n", "estimator"])["seed"].transform("size") >= 30
    if enough.any():
        part = tabulate(whole[enough])
        part.to_csv(scoring.RESULTS / f"{name}-whole.csv", index=False)
        print("\nCensuses in which plain counts leave the life cycle whole (30 or more a cell)")
        print(markdown(part))
        print(ours.groupby(["world", "n"], sort=False)["whole"].mean().unstack().round(2))
    return table


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tuning", action="store_true")
    parser.add_argument("--censuses", type=int)
    parser.add_argument("--worlds", nargs="+", default=list(worlds.SEVEN), choices=worlds.WORLDS)
    parser.add_argument("--sizes", nargs="+", type=int, default=SIZES)
    parser.add_argument("--draws", type=int, default=1000)
    parser.add_argument("--options", default="{}", help="arguments of fit, as JSON")
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--name", default="accuracy", help="results resume from NAME.jsonl")
    args = parser.parse_args()
    first, count = (0, 100) if args.tuning else (FINAL_SEEDS, 400)
    chosen = [w for w in args.worlds if w not in worlds.REAL or worlds.SHARED.is_dir()]
    if chosen != args.worlds:
        print("The real censuses are absent, so their worlds are left out.")
    keys = [
        {"world": world, "n": n, "seed": seed, "draws": args.draws, "options": args.options}
        for world in chosen
        for n in args.sizes
        for seed in range(first, first + (args.censuses or count))
    ]
    path = scoring.RESULTS / f"{args.name}.jsonl"
    report(scoring.collect(one_census, keys, path, args.workers), args.name)


if __name__ == "__main__":
    main()
