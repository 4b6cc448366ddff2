"""Fit simulated field studies with the defaults, and exit with 1 if they miss a target."""

import argparse
import os
import sys
from pathlib import Path

import pandas as pd

from tests.field import analyst
from tests.field.fieldwork import draw_study
from tests.field.kinds import KINDS
from tests.field.scoring import COLUMNS, score, summarise
from tests.field.workers import score_all


def show(seed: int) -> None:
    study = draw_study(seed)
    row = score(study)
    printed = row.pop("printed", "")
    print(*(f"{name}: {value}" for name, value in row.items()), sep="\n")
    print(f"\n{study.table.head(12).to_string()}\n({len(study.table)} simulated rows)\n")
    if study.counts is not None:
        print(study.counts.to_string(index=False), end="\n\n")
    print(analyst.life_cycle(study), printed, sep="\n\n")


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m tests.field", description=__doc__)
    parser.add_argument("--studies", type=int, default=2000, help="how many seeds to go through")
    parser.add_argument("--start", type=int, default=0, help="the first seed")
    parser.add_argument("--kind", choices=KINDS, metavar="KIND", help="fit only those of one kind")
    parser.add_argument("--jobs", type=int, default=1, help="how many processes")
    parser.add_argument(
        "--out",
        type=Path,
        help="a CSV file to add to. Its studies are reported too, and not fitted again, "
        "so --studies 0 only summarises it",
    )
    parser.add_argument("--show", type=int, metavar="SEED", help="print one study and its fit")
    options = parser.parse_args()
    if options.show is not None:
        show(options.show)
        return 0

    out, kind = options.out, options.kind
    rows = pd.read_csv(out).to_dict("records") if out and out.exists() else []
    done = {row["seed"] for row in rows}
    if done:
        print(f"{len(done)} studies are read from {out}, and not fitted again")
    seeds = (
        seed
        for seed in range(options.start, options.start + options.studies)
        if seed not in done and (kind is None or kind in draw_study(seed).kinds)
    )
    # Idle threads spin, which would count towards a stall.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    for row in score_all(seeds, max(options.jobs, 1)):
        rows.append(row)
        if out:
            line = pd.DataFrame([row], columns=COLUMNS)
            line.to_csv(out, mode="a", header=not out.exists(), index=False)
    rows = [row for row in rows if kind is None or kind in row["kinds"].split(";")]
    if not rows:
        parser.error("there is no such study among these seeds")
    report, missed = summarise(pd.DataFrame(rows))
    print(report)
    print("\nTargets missed:" if missed else "\nEvery target is met.", *missed, sep="\n  ")
    return int(bool(missed))


if __name__ == "__main__":
    sys.exit(main())
