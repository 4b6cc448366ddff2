"""How fast is the simulation? Run `python -m tests.studies.viability_speed` on an idle machine."""

import json
import time

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

import bayesdemog as bd
from tests.conftest import SHARED
from tests.pva import twin

RUNS, YEARS, STAGES = 10_000, 100, 12


def best(job, repeats=5):
    """The least wall-clock and CPU seconds of several calls."""
    times = []
    for _ in range(repeats):
        wall, cpu = time.perf_counter(), time.process_time()
        job()
        times.append((time.perf_counter() - wall, time.process_time() - cpu))
    return np.min(times, axis=0)


def hudsonia():
    """Time with environmental variation only, in units of the yardstick Y."""
    reference = json.loads((SHARED / "reference/others.json").read_text())
    given = reference["quasi_extinction_10_above_ground"]["inputs"]
    x = bd.Matrices.from_projection(given["matrices"], dims=["time"])
    question = {"start": given["n0"], "weights": given["weights"], "threshold": 10, "years": YEARS}
    matrices = np.random.default_rng(0).random((4000, 12, 12))
    ours = best(lambda: bd.viability(x, runs=RUNS, demographic=False, **question))
    return ours / best(lambda: np.linalg.eig(matrices))


def demographic(reach, each):
    """Times faster than NumPy, where survivors move up to `reach` stages from `each` per stage."""
    rng = np.random.default_rng(0)
    distance = np.abs(np.subtract.outer(range(STAGES), range(STAGES)))
    moves = rng.uniform(0.5, 1.5, (4, STAGES, STAGES)) * np.exp(-distance) * (distance <= reach)
    U, F = 0.85 * moves / moves.sum(axis=1, keepdims=True), np.zeros_like(moves)
    F[:, 0] = 0.15
    x, start = bd.Matrices(U, F, dims=["time"]), [each] * STAGES
    paths = rng.integers(4, size=(YEARS, RUNS))
    question = {"start": start, "threshold": 10, "years": YEARS, "progress": False}
    ours = best(lambda: bd.viability(x, runs=RUNS, **question), 3)
    return best(lambda: twin.simulate(U, F, start, paths, rng=rng), 2) / ours


def main():
    with threadpool_limits(1):
        rows = {"Hudsonia, environment only (Y)": hudsonia()} if SHARED.is_dir() else {}
        for reach, each in [(1, 10), (1, 1000), (11, 10), (11, 1000)]:
            name = f"Moves of up to {reach} stages, {each} in each (times faster)"
            rows[name] = demographic(reach, each)
    print(pd.DataFrame(rows, index=["wall clock", "CPU"]).T.round(2).to_string())


if __name__ == "__main__":
    main()
