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
FINAL_SEEDS = 2_000_000  # tuning uses seeds below this
HEADLINE = ("growth_rate", "damping_ratio", "elasticity")


def ours(world, n, seed, draws, options="{}"):
    """The scores of the default fit, and of its AICc-averaged matrix, on one simulated census."""
    simulated = worlds.WORLDS[world](n, seed)
    chosen = json.loads(options)
    chosen |= {"priors": bd.Priors(**chosen.get("priors", {})), "progress": False}
    started = time.process_time()
    try:
        fit = bd.fit(simulated.census, simulated.life_cycle, draws=draws, seed=seed, **chosen)
    except Exception as error:  # counted, so that one failure cannot hide the rest
        return [{"estimator": "default", "failed": True, "error": repr(error)}]
    default = {
        "failed": bool(fit.matrices.notes),
        "nuts": bool((fit.candidates["sampler"] == "nuts").any()),
        "seconds": time.process_time() - started,
    }
    truth = scoring.quantities(simulated.truth)
    return [
        {"estimator": "default", **default, **scoring.score(truth, draws=fit.matrices)},
        {"estimator": "averaged", **scoring.score(truth, fit.averaged)},
    ]


def classic(world, n, seed, draws):
    """The scores of plain counts and their bootstrap on the same census."""
    simulated = worlds.WORLDS[world](n, seed)
    data = simulated.census, simulated.life_cycle
    plain = bd.fit(*data, draws=1, seed=seed, candidates="separate").separate
    resampled = bd.bootstrap(*data, resamples=draws, seed=seed)
    truth = scoring.quantities(simulated.truth)
    scores = scoring.score(truth, plain, resampled, scoring.lapack_quantities)
    return [{"estimator": "classic", "whole": bool(scoring.is_whole(plain)), **scores}]


def tabulate(rows):
    """Means and Monte Carlo errors by cell, estimator and quantity."""
    table = []
    for (world, n), cell in rows.groupby(["world", "n"], sort=False):
        by = {name: part.set_index("seed") for name, part in cell.groupby("estimator", sort=False)}
        for estimator, part in by.items():
            part = part.reindex(by["classic"].index)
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
    fits = rows[rows["estimator"] == "default"]
    print(f"{len(fits)} fits: {fits['failed'].sum()} failed, {fits['nuts'].sum()} needed NUTS")
    print(f"Median time of a fit: {fits['seconds'].median():.2f} s")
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
        print(fits.groupby(["world", "n"], sort=False)["whole"].mean().unstack().round(2))
    return table


def plot(table, path):
    """MSE shares above and coverage below, one line a population."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(10, 5.6), layout="constrained")
    axes = figure.subplots(2, 3, sharex=True, sharey="row")
    titles = ("λ", "Damping ratio", "Elasticities")
    colours = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#000000")
    for (top, bottom), quantity, title in zip(axes.T, HEADLINE, titles, strict=True):
        for world, colour, marker in zip(worlds.SEVEN, colours, "osD^v<>", strict=True):
            rows = table[(table["world"] == world) & (table["quantity"] == quantity)]
            fitted, plain = (rows[rows["estimator"] == name] for name in ("default", "classic"))
            style = {"color": colour, "marker": marker, "markersize": 4, "linewidth": 1.2}
            top.plot(fitted["n"], fitted["mse_share"], label=world, **style)
            bottom.plot(plain["n"], plain["coverage"], ls=":", alpha=0.6, mfc="white", **style)
            bottom.plot(fitted["n"], fitted["coverage"], **style)
        top.axhline(1, color="grey", linewidth=0.8)
        bottom.axhline(0.95, color="grey", linewidth=0.8)
        top.set(title=title, ylim=(0, 1.2))
        bottom.set(xscale="log", xlabel="Individuals followed")
        bottom.set_xticks(SIZES, [str(n) for n in SIZES])
        bottom.minorticks_off()
    axes[0, 0].set_ylabel("Squared error, share of plain counts'")
    axes[1, 0].set_ylabel("Coverage of 95% intervals\n(dotted: classic bootstrap)")
    figure.legend(
        *axes[0, 0].get_legend_handles_labels(), loc="outside right center", frameon=False
    )
    figure.savefig(path, dpi=90)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tuning", action="store_true")
    parser.add_argument("--censuses", type=int)
    parser.add_argument("--worlds", nargs="+", default=list(worlds.SEVEN), choices=worlds.WORLDS)
    parser.add_argument("--sizes", nargs="+", type=int, default=SIZES)
    parser.add_argument("--draws", type=int, default=1000)
    parser.add_argument("--options", default="{}", help="arguments of fit, as JSON")
    parser.add_argument("--workers", type=int, default=2, help="1 for one core")
    parser.add_argument("--scheduler", help="address of a Dask scheduler to run on")
    parser.add_argument("--name", default="accuracy", help="results resume from NAME.jsonl")
    args = parser.parse_args()
    if args.scheduler:
        from dask.distributed import Client

        args.workers = Client(args.scheduler)
    first, count = (0, 100) if args.tuning else (FINAL_SEEDS, 400)
    chosen = [w for w in args.worlds if w not in worlds.REAL or worlds.SHARED.is_dir()]
    if chosen != args.worlds:
        print("The real censuses are absent, so their worlds are left out.")
    seeds = range(first, first + (args.censuses or count))
    keys = [
        {"world": world, "n": n, "seed": seed, "draws": args.draws}
        for world in chosen
        for n in args.sizes
        for seed in seeds
    ]
    plain = scoring.collect(classic, keys, scoring.RESULTS / "classic.jsonl", args.workers)
    keys = [key | {"options": args.options} for key in keys]
    fitted = scoring.collect(ours, keys, scoring.RESULTS / f"{args.name}.jsonl", args.workers)
    fitted = fitted.merge(plain[["world", "n", "seed", "whole"]])
    table = report(pd.concat([fitted, plain]), args.name)
    plot(table, scoring.RESULTS / f"{args.name}.png")


if __name__ == "__main__":
    from tests.studies import accuracy  # by its own name, which workers can import

    accuracy.main()
