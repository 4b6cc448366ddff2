"""Censuses simulated from matrices or from functions of size, with their true matrix."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from bayesdemog.analysis import stable_stage
from bayesdemog.census import Census, read_transitions
from bayesdemog.core.arguments import number, whole_number
from bayesdemog.core.arrays import Array, Index
from bayesdemog.core.errors import InputError, Note, suggest
from bayesdemog.core.runtime import resolve_seed, stream
from bayesdemog.evidence.census.design import make_design
from bayesdemog.evidence.census.transitions import StagedTransitions
from bayesdemog.evidence.tally import Counts
from bayesdemog.lifecycle import LifeCycle, Reproduction, SizeClasses
from bayesdemog.lifecycle.blueprint import RateKind
from bayesdemog.matrices import Matrices
from bayesdemog.posterior.core import Posterior
from bayesdemog.simulation.size_rates import SizeRates, draw_counts

_MOST = 10_000_000


@dataclass(frozen=True, eq=False)
class Simulated:
    """One simulated interval: its ``census``, a ``life_cycle`` to fit to it, the ``truth`` that
    the fit should find, and the ``table`` that was read."""

    census: Census
    life_cycle: LifeCycle
    truth: Matrices
    table: pd.DataFrame


def simulate_census(
    truth: Matrices | Posterior | SizeRates,
    *,
    n: int | Mapping[str, int],
    minimum: int = 10,
    shape: float | None = None,
    seed: int | None = None,
) -> Simulated:
    """Follow ``n`` simulated individuals for one step, to see what a design could show.

    Parameters
    ----------
    truth
        `Matrices`, whose stages are then all followed and whose offspring are counted one by one;
        a `Fit`, whose known stages stay known, and whose own census lends the sizes and the
        spread of counts; or `SizeRates`. Of several draws, one is picked at random.
    n
        The number of individuals, or ``{stage: number}``.
    minimum
        Individuals taken from every followed stage (fewer if ``n`` requires) before the rest are
        taken as they stand in the stable population.
    shape
        Makes the counts from `Matrices` negative binomial with this shape, instead of Poisson.
    seed
        The same seed gives the same census.

    Returns
    -------
    A `Simulated`: the census, a life cycle to fit to it, and the true matrices.
    """
    rng = stream(resolve_seed(seed), "simulate_census")
    if shape is not None and not isinstance(truth, Matrices):
        raise InputError("shape is for Matrices; a Fit or SizeRates has its own.")
    if isinstance(truth, SizeRates):
        cycle, matrices = truth.life_cycle, truth._stable[0]
        table = truth._sample(_starting_stages(cycle, matrices, n, minimum, rng), rng)
    elif isinstance(truth, Posterior | Matrices):
        if isinstance(truth, Posterior) and (truth.life_cycle.ages or truth.life_cycle.crossing):
            truth = truth.matrices  # each state becomes a named stage
        matrices = _one_matrix(truth.matrices if isinstance(truth, Posterior) else truth, rng)
        records = truth.staged if isinstance(truth, Posterior) and truth.census else None
        unit = 1.0
        if records is not None:
            unit, shape = _like_counts(records, matrices)
        elif shape is not None:
            number(shape, "shape", positive=True)
        paths = _paths(matrices, unit)
        cycle = _plain_cycle(matrices, records, list(paths))
        start = _starting_stages(cycle, matrices, n, minimum, rng)
        table = _from_matrices(cycle, matrices, start, records, rng)
        for path, mean in paths.items():
            table[path.count] = draw_counts(mean[start], shape, rng)
    else:
        raise InputError(f"truth must be Matrices, a Fit or SizeRates, not {type(truth).__name__}.")
    after = {c.removesuffix("_next"): c for c in table.columns if c.endswith("_next")}
    census = read_transitions(table, after=after, dead={"alive": 0}, missing=[])
    census.notes.append(Note("This census is simulated.", code="simulated"))
    return Simulated(census, cycle, matrices, table)


def _one_matrix(matrices: Matrices, rng: np.random.Generator) -> Matrices:
    if "draw" in matrices.dims:
        matrices = matrices.isel(draw=int(rng.integers(matrices.sizes["draw"])))
    if matrices.dims:
        dim = matrices.dims[0]
        raise InputError(
            f"Pick one {dim} to simulate from, as in fit.sel({dim}=…) or matrices.sel({dim}=…)."
        )
    return matrices


def _starting_stages(
    cycle: LifeCycle, matrices: Matrices, n: Any, minimum: int, rng: np.random.Generator
) -> Index:
    followed = np.flatnonzero(cycle.layout.followed)
    names = [cycle.layout.names[j] for j in followed]
    if isinstance(n, Mapping):
        for name in n.keys() - set(names):
            raise InputError(f'n names "{name}". {suggest(name, names, what="followed stages")}')
        numbers = np.array(
            [whole_number(n.get(name, 0), f'n["{name}"]', least=0, most=_MOST) for name in names]
        )
    else:
        n = whole_number(n, "n", most=_MOST)
        each = min(whole_number(minimum, "minimum", least=0), n // len(followed))
        stable = np.nan_to_num(stable_stage(matrices).values[followed]) + 1e-300
        numbers = each + rng.multinomial(n - each * len(followed), stable / stable.sum())
    if not 0 < numbers.sum() <= _MOST:
        raise InputError(f"n must add up to between 1 and {_MOST:,}, not {numbers.sum():,}.")
    return np.repeat(followed, numbers)


def _paths(matrices: Matrices, unit: float) -> dict[Reproduction, Array]:
    """Reproduction paths that make up F and C, each with its mean count by stage."""
    names, paths = np.array(matrices.stages), {}
    for label, part in (("offspring", matrices.F.values), ("clones", matrices.C.values)):
        into = part.sum(axis=1) / (part.sum() or 1)
        pieces = {f"{label}_{i + 1}": (np.eye(len(part))[i], row) for i, row in enumerate(part)}
        if np.allclose(np.outer(into, part.sum(axis=0)), part, rtol=1e-9, atol=0):
            pieces = {label: (into, part.sum(axis=0))}  # every parent's young go the same way
        for column, (shares, mean) in pieces.items():
            if mean.any():
                path = Reproduction(
                    count=column,
                    timing="pre-breeding",
                    into=dict(zip(names[shares > 0].tolist(), shares[shares > 0], strict=True)),
                    parents=names[mean > 0].tolist(),
                    scale=unit,
                    clonal=label == "clones",
                )
                paths[path] = mean / unit
    return paths


def _like_counts(records: StagedTransitions, matrices: Matrices) -> tuple[float, float | None]:
    """Offspring per unit counted, and a shape, that make counts as noisy as the real ones."""
    tallies = [t for t in make_design(records).tallies if isinstance(t, Counts) and t.counts.any()]
    tallies = [t for t in tallies if t.rate is RateKind.FECUNDITY]
    if records.cycle.layout.recruits or not tallies:
        return 1.0, None
    births = (matrices.F + matrices.C).values.sum(axis=0)
    made = sum(births[t.stages] @ t.individuals for t in tallies)
    means = [(t.counts[0] / np.maximum(t.individuals, 1e-9))[t.stage] for t in tallies]
    squares = sum(t.weight @ mean**2 for t, mean in zip(tallies, means, strict=True))
    excess = sum(t.weight @ ((t.outcome - m) ** 2 - m) for t, m in zip(tallies, means, strict=True))
    unit = float(made / sum(t.counts.sum() for t in tallies)) or 1.0
    return unit, float(squares / excess) if excess > 0 else None


def _plain_cycle(
    matrices: Matrices, records: StagedTransitions | None, paths: list[Reproduction]
) -> LifeCycle:
    """A life cycle in which the simulated table means exactly these matrices."""
    names, U = matrices.stages, matrices.U.values
    if records is None:
        return LifeCycle(names, stage_column="stage", reproduction=paths, step=matrices.step)
    cycle = records.cycle
    stages: list[str | SizeClasses] = []
    for block in cycle.layout.blocks:
        members = [names[j] for j in block.stages]
        if block.sizes is None:
            stages += members
        else:  # a column of its own, so that no condition is needed to tell blocks apart
            column = f"size_{sum(isinstance(stage, SizeClasses) for stage in stages) + 1}"
            stages.append(replace(block.sizes, column=column, names=members, where=None))
    return LifeCycle(
        stages,
        stage_column="stage",
        reproduction=paths,
        known={
            names[j]: dict(zip(names, U[:, j].tolist(), strict=True))
            for j in np.flatnonzero(~cycle.layout.followed)
        },
        known_survival={
            names[j]: min(float(U[:, j].sum()), 1.0)
            for j in cycle.layout.known_survival
            if cycle.layout.followed[j]
        },
        impossible=[(names[j], names[i]) for i, j in np.argwhere(~cycle.layout.possible)],
        unordered=np.array(names)[cycle.layout.unordered].tolist(),
        step=cycle.step,
    )


def _from_matrices(
    cycle: LifeCycle,
    matrices: Matrices,
    start: Index,
    records: StagedTransitions | None,
    rng: np.random.Generator,
) -> pd.DataFrame:
    reached = np.cumsum(matrices.U.values, axis=0)
    end = np.empty_like(start)
    for j in np.unique(start):
        end[start == j] = np.searchsorted(reached[:, j], rng.random((start == j).sum()), "right")
    labels = np.array(
        [*(name if name in cycle.stages else None for name in cycle.layout.names), None]
    )
    table = pd.DataFrame({"stage": labels[start], "stage_next": labels[end]})
    table["alive"] = (end < len(reached)).astype(int)
    if records is not None:
        sizes = _lent_sizes(cycle, records, start, end, rng)
        for block in (block for block in cycle.layout.blocks if block.sizes):
            assert block.sizes is not None
            for suffix, stage, size in zip(("", "_next"), (start, end), sizes, strict=True):
                inside = np.isin(stage, block.stages)
                table[block.sizes.column + suffix] = np.where(inside, size, np.nan)
    return table


def _lent_sizes(
    cycle: LifeCycle, records: StagedTransitions, start: Index, end: Index, rng: np.random.Generator
) -> Array:
    """Sizes before and after, from a real individual that made the same move where one did."""
    real_stage = np.concatenate([records.start.stage, records.end.stage])
    real_size = np.concatenate([records.start.size, records.end.size])
    lowest = np.full(len(cycle.layout.names) + 1, np.nan)
    for block in cycle.layout.blocks:
        if block.sizes and block.sizes.breaks:
            low, high = np.array(block.sizes.breaks[:-1]), np.array(block.sizes.breaks[1:])
            lowest[block.stages] = np.where(np.isfinite(low), low, high - 1)
    sizes = np.empty((2, len(start)))
    for j, i in np.unique(np.column_stack([start, end]), axis=0):
        rows = (start == j) & (end == i)
        alike = np.flatnonzero((records.start.stage == j) & (records.end.stage == i))
        if len(alike):
            lenders = rng.choice(alike, rows.sum())
            sizes[:, rows] = records.start.size[lenders], records.end.size[lenders]
            continue
        for moment, stage in enumerate((j, i)):
            pool = real_size[real_stage == stage]
            sizes[moment, rows] = rng.choice(pool, rows.sum()) if len(pool) else lowest[stage]
    return sizes
