"""The speed table. Run it on an idle machine:

    uv run --group benchmarks python -m tests.benchmarks.speed

Times are warm and the best of five, in units of Y: `numpy.linalg.eig` on 4,000 random matrices of
12 stages with one BLAS thread.
"""

import argparse
import hashlib
import json
import subprocess
import sys
import tempfile
import time
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from loky import ProcessPoolExecutor
from threadpoolctl import threadpool_limits

import bayesdemog as bd
from tests.builders import size_cycle, size_table
from tests.pva import twin
from tests.real import long_census
from tests.studies import worlds

RUNS, YEARS, STAGES = 10_000, 100, 12
RANDOM = np.random.default_rng(0).random((4000, 12, 12))


def best(job, repeats=5):
    """The least seconds of several calls."""
    times = []
    for _ in range(repeats):
        started = time.perf_counter()
        job()
        times.append(time.perf_counter() - started)
    return min(times)


def best_in_turn(*jobs, repeats=5):
    """As `best` for each job, taking turns, so that a shared machine's slow spells hit all."""
    return np.min([[best(job, 1) for job in jobs] for _ in range(repeats)], axis=0)


def fitting(Y):
    simulated = worlds.gross(500, 1)

    def job(sampler):
        fit = bd.fit(
            simulated.census, simulated.life_cycle, seed=1, sampler=sampler, progress=False
        )
        return str(fit)

    fast = best(partial(job, "auto"))
    yield "Default fit of 500 plants, with its printed verdict", f"{fast / Y:.2f} Y", "≤ 3 Y"
    slow = best(partial(job, "nuts"), 2)  # the first compiles
    yield "The same, against NUTS", f"{slow / fast:.0f} × faster", "≥ 10 ×"


def effects(Y):
    if not worlds.SHARED.is_dir():
        return
    orchis = long_census(worlds.SHARED / "data" / "long" / "orchis.csv")
    seconds = best(lambda: str(bd.fit(*orchis, seed=1, progress=False)))
    yield "orchis, by default, with its printed verdict", f"{seconds / Y:.1f} Y", "≤ 10 Y"
    for name, random, target in (("orchis", ["time"], 25), ("heliconia", ["time", "site"], 80)):
        model = long_census(worlds.SHARED / "data" / "long" / f"{name}.csv")
        seconds = best(partial(bd.fit, *model, random=random, seed=1, progress=False), 2)
        yield (
            f"{name}, with effects of {' and '.join(random)}",
            f"{seconds / Y:.0f} Y",
            f"≤ {target} Y",
        )


def analyses(Y):
    def job(*functions):
        matrices = bd.Matrices.from_projection(RANDOM, dims=["draw"])
        return [function(matrices) for function in functions]

    two = bd.growth_rate, bd.elasticity
    yield (
        "λ and elasticities of 4,000 matrices",
        f"{best(partial(job, *two)) / Y:.2f} Y",
        "≤ 0.35 Y",
    )
    three = best(partial(job, *two, bd.damping_ratio))
    yield "The same with the damping ratio", f"{three / Y:.2f} Y", "≤ 1.1 Y"
    try:
        from matpopmod import MPM
    except ImportError:
        yield "The same in matpopmod", "not installed", ""
        return
    theirs = best(
        lambda: [(m.lmbd, m.elasticities, m.damping_ratio) for m in (MPM(A=A) for A in RANDOM)], 2
    )
    yield "The same in matpopmod", f"{theirs / Y:.0f} Y", ""


def viability(Y):
    if worlds.SHARED.is_dir():
        reference = json.loads((worlds.SHARED / "reference/others.json").read_text())
        given = reference["quasi_extinction_10_above_ground"]["inputs"]
        x = bd.Matrices.from_projection(given["matrices"], dims=["time"])
        asked = {"start": given["n0"], "weights": given["weights"], "threshold": 10, "years": YEARS}
        ours = best(lambda: bd.viability(x, runs=RUNS, demographic=False, **asked))
        yield "Viability of Hudsonia, environment only", f"{ours / Y:.2f} Y", "≤ 0.4 Y"
    for reach, each in [(1, 10), (11, 1000)]:
        name = f"Demographic chance against NumPy: moves of up to {reach}, {each:,} a stage"
        yield name, f"{demographic(reach, each):.1f} × faster", "≥ 2 ×"


def sites(Y):
    x = bd.Matrices(*yearly_rates(1, np.random.default_rng(0)), dims=["time"])
    asked = {"start": [10] * STAGES, "threshold": 10, "years": YEARS, "progress": False}
    one = partial(bd.viability, x, runs=RUNS // 5, executor="serial", **asked)
    ten = partial(one, site=list(range(10)))
    alone, apart, linked = best_in_turn(one, ten, partial(ten, dispersal=0.05))
    yield "Ten sites against one", f"{apart / alone:.1f} ×", "≤ 12 ×"
    yield "The same with dispersal between all", f"{linked / alone:.1f} ×", "≤ 12 ×"


def yearly_rates(reach, rng):
    """U and F of four years, in which survivors move up to `reach` stages."""
    distance = np.abs(np.subtract.outer(range(STAGES), range(STAGES)))
    moves = rng.uniform(0.5, 1.5, (4, STAGES, STAGES)) * np.exp(-distance) * (distance <= reach)
    U, F = 0.85 * moves / moves.sum(axis=1, keepdims=True), np.zeros_like(moves)
    F[:, 0] = 0.15
    return U, F


def demographic(reach, each):
    """Times faster than NumPy, from `each` individuals in every stage."""
    rng = np.random.default_rng(0)
    U, F = yearly_rates(reach, rng)
    x, start = bd.Matrices(U, F, dims=["time"]), [each] * STAGES
    paths = rng.integers(4, size=(YEARS, RUNS))
    question = {"start": start, "threshold": 10, "years": YEARS, "progress": False}
    ours = best(lambda: bd.viability(x, runs=RUNS, **question), 3)
    return best(lambda: twin.simulate(U, F, start, paths, rng=rng), 2) / ours


def write_long_census(rows, path):
    table = size_table(rows // 2).round(2).assign(tag=lambda t: t.index)
    first = table[["tag", "size", "young"]].assign(year=2001, status="alive")
    status = np.where(table["alive"], "alive", "dead")
    second = table[["tag"]].assign(size=table["size_next"], year=2002, status=status)
    pd.concat([first, second]).assign(plot=lambda t: t["tag"] % 20).to_csv(path, index=False)


def read_and_fit(path):
    census = bd.read_census(path, id="tag", time="year", site="plot", dead={"status": "dead"})
    return bd.fit(census, size_cycle(), seed=1, progress=False)


def large_census(Y):
    with tempfile.TemporaryDirectory() as folder:
        path, tenth = Path(folder) / "simulated.csv", Path(folder) / "simulated_tenth.csv"
        write_long_census(1_000_000, path)
        write_long_census(100_000, tenth)
        ours, smaller, theirs = best_in_turn(
            partial(read_and_fit, path), partial(read_and_fit, tenth), partial(pd.read_csv, path)
        )
        yield "Reading and fitting a million rows", f"{ours / theirs:.1f} × read_csv", "≤ 12 ×"
        yield "The same against 100,000 rows", f"{ours / smaller:.1f} ×", "≤ 10 ×"
        code = (
            f"from tests.benchmarks.speed import *; read_and_fit({str(path)!r}); import re;"
            "print(re.search(r'VmHWM:\\s*(\\d+)', open('/proc/self/status').read())[1])"
        )
        if sys.platform == "linux":
            peak = int(subprocess.check_output([sys.executable, "-c", code])) / 2**20
            yield "Its peak memory", f"{peak:.2f} GB", "< 1 GB"


def start_up(Y):
    run = partial(subprocess.run, check=True, capture_output=True)
    ours = best(partial(run, [sys.executable, "-m", "bayesdemog", "--help"]))
    theirs = best(partial(run, [sys.executable, "-c", "import pandas"]))
    yield "`bayesdemog --help`", f"{ours / theirs:.2f} × importing pandas", "≤ 1 ×"
    example = Path(__file__).parents[2] / "examples" / "moss_campion.toml"
    ours, theirs = best_in_turn(
        partial(run, [sys.executable, "-m", "bayesdemog", "fit", str(example)]),
        partial(run, [sys.executable, "-c", "import pandas, xarray"]),
    )
    yield "`bayesdemog fit`", f"{ours / theirs:.2f} × importing pandas and xarray", "≤ 3 ×"


def population(seed):
    simulated = worlds.gross(200, seed)
    return simulated.census, simulated.life_cycle


def fit_database(executor):
    """The seconds to fit 200 populations, and a digest of their draws."""
    from tests.benchmarks import speed  # by its own name, which workers can import

    populations = {seed: partial(speed.population, seed) for seed in range(200)}
    bd.fit_many(dict(list(populations.items())[:8]), seed=1, executor=executor)  # to warm up
    started = time.perf_counter()
    fits = bd.fit_many(populations, seed=1, executor=executor, progress=False)
    seconds = time.perf_counter() - started
    digest = hashlib.sha256()
    for name in populations:
        digest.update(fits[name].matrices.A.values.tobytes())
    return seconds, digest.hexdigest()


def fit_on_two_workers(*, profiled):
    import dask
    from dask.distributed import Client, LocalCluster

    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with (
        dask.config.set({"distributed.worker.profile.enabled": profiled}),
        LocalCluster(n_workers=2, threads_per_worker=1, **local) as two,
        Client(two) as client,
    ):
        return fit_database(client)


def fit_in_two_processes():
    with ProcessPoolExecutor(2, env={"OPENBLAS_NUM_THREADS": "1"}) as two:
        return fit_database(two)


def cluster(Y):
    ways = {
        "200 populations on two Dask workers": partial(fit_on_two_workers, profiled=True),
        "The same with Dask's profiler off": partial(fit_on_two_workers, profiled=False),
        "The same in two local processes": fit_in_two_processes,
    }
    # The serial run has no cluster beside it: even an idle one slows it, which would flatter us.
    turns = [[fit_database("serial"), *(way() for way in ways.values())] for _ in range(5)]
    serial, *spread = np.min([[seconds for seconds, _ in turn] for turn in turns], axis=0)
    draws = "same" if len({digest for turn in turns for _, digest in turn}) == 1 else "OTHER"
    for name, seconds, target in zip(ways, spread, ["≥ 1.6 ×", "", ""], strict=True):
        yield name, f"{serial / seconds:.2f} × faster, {draws} draws", target


def database(Y):
    """Simulated rows of 2 to 12 stages."""
    rng = np.random.default_rng(0)
    parts = (rng.random((2, size, size)) / size for size in rng.integers(2, 13, 200))
    rows = pd.concat(bd.Matrices(U, F).to_compadre(None) for U, F in parts)
    with tempfile.TemporaryDirectory() as folder:
        pd.concat([rows] * 50).to_csv(path := Path(folder) / "flat.csv", index=False)
        seconds = best(lambda: list(map(bd.growth_rate, bd.read_compadre(path)["matrices"])), 2)
    yield "Reading 10,000 rows of COMPADRE, and each one's λ", f"{seconds / Y:.0f} Y", "≤ 150 Y"


JOBS = {
    job.__name__: job
    for job in (
        fitting,
        effects,
        analyses,
        viability,
        sites,
        large_census,
        database,
        start_up,
        cluster,
    )
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--jobs", nargs="+", choices=JOBS, default=list(JOBS))
    chosen = parser.parse_args().jobs
    warnings.simplefilter("ignore", bd.NoteWarning)
    with threadpool_limits(1):
        Y = best(lambda: np.linalg.eig(RANDOM))
        print(f"Y = {Y:.3f} s\n\n| Job | Measured | Target |\n|---|---|---|")
        for name in chosen:
            for row in JOBS[name](Y):
                print(f"| {' | '.join(row)} |", flush=True)


if __name__ == "__main__":
    main()
