"""The simulation of Gross et al. (2006) with their candidates, conditioned as theirs was and not.

    python -m tests.studies.paper

They kept only censuses in which a plant grew out of every class but the last.
"""

import argparse

import numpy as np

import bayesdemog as bd
from tests.studies import scoring, worlds

CANDIDATES = {
    "survival": ["separate", "logit-linear-size"],
    "growth": ["separate", "normal-linear-variance"],
    "fecundity": ["separate", "piecewise-linear"],
}
CENSUSES = {50: 1700, 100: 700, 200: 500}  # enough for about 500 that meet the condition


def one_census(n, seed):
    simulated = worlds.gross(n, seed)
    fit = bd.fit(simulated.census, simulated.life_cycle, draws=1, seed=seed, candidates=CANDIDATES)
    kept = bool(np.tril(fit.separate.U.values, -1)[:, :-1].any(axis=0).all())
    truth = scoring.quantities(simulated.truth)
    return [
        {"estimator": name, "kept": kept}
        | scoring.score(truth, getattr(fit, name), quantities=scoring.lapack_quantities)
        for name in ("averaged", "separate")
    ]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--workers", type=int, default=2)
    keys = [{"n": n, "seed": seed} for n, count in CENSUSES.items() for seed in range(count)]
    path = scoring.RESULTS / "paper.jsonl"
    rows = scoring.collect(one_census, keys, path, parser.parse_args().workers)
    print(
        "| Design | n | Censuses | Bias of λ | λ | Damping ratio | Elasticities | Stable stages |"
    )
    print("|---" * 8 + "|")
    for design, part in (("conditioned", rows[rows["kept"]]), ("all", rows)):
        for n, cell in part.groupby("n"):
            averaged, separate = (p.set_index("seed") for _, p in cell.groupby("estimator"))
            shares = [
                "{:.2f} ± {:.2f}".format(*scoring.ratio_and_error(averaged[c], separate[c]))
                for c in (f"{quantity}.mse" for quantity in scoring.QUANTITIES)
            ]
            bias = "{:+.3f} ({:+.3f})".format(
                *(p["growth_rate.bias"].mean() for p in (averaged, separate))
            )
            print(f"| {design} | {n} | {len(averaged)} | {bias} | {' | '.join(shares)} |")


if __name__ == "__main__":
    from tests.studies import paper  # by its own name, which workers can import

    paper.main()
