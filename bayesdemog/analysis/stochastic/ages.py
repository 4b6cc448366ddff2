"""Matrices of successive years, with every age of a stage of fixed duration apart."""

import numpy as np

from bayesdemog.analysis.batch import Batch
from bayesdemog.analysis.stochastic.lyapunov import initial_vectors
from bayesdemog.analysis.vital_rates import BIRTHS, births
from bayesdemog.core.arrays import Array
from bayesdemog.matrices import Matrices
from bayesdemog.matrices.durations import Ages, Durations, Flows
from bayesdemog.matrices.eigen import batches


def ages_of(*matrices: Matrices) -> Ages:
    """The states that all these matrices need. Without durations, they are the stages."""
    size = len(matrices[0].stages)
    given = (each.dataset["duration"].values for each in matrices if "duration" in each.dataset)
    return Ages(np.vstack([np.zeros(size), *(d.reshape(-1, size) for d in given)]).max(axis=0))


def by_age(batch: Batch, ages: Ages, shares: Array) -> tuple[Batch, Array]:
    """A batch of (population, year) with the states for stages, and each stage's stable ages.

    ``shares`` says how common each year is.
    """
    durations = Durations.of(batch.parts)
    if durations is None or not ages.timed.any():
        return batch, np.ones(len(ages.stage))
    young = [births(batch.parts, kind) for kind in BIRTHS.values() if kind in batch.parts]
    direct, per_survivor = np.zeros((2, *batch.U.shape))
    for flows in young:
        direct += flows["direct"]
        per_survivor += flows.get("per_survivor", 0)
    years = Flows(batch.U, direct, per_survivor, durations)
    onward, stable = ages.schedule(years.averaged(shares))
    return Batch({"A": ages.spelled_out(years, onward)}, batch.reasons), stable[:, 0]


def growth_through_years(matrices: Matrices) -> Array:
    """Each draw's geometric mean growth a step, through its years in the order given.

    The matrices have the dimensions (draw, time). A population that is wiped out has 0.
    """
    data, ages = matrices.dataset.transpose("draw", "time", ...), ages_of(matrices)
    draws, years = data.sizes["draw"], data.sizes["time"]
    logs = np.zeros(draws)
    for rows in batches(draws, years * len(ages.stage) ** 2 // 8 + 1):
        batch = Batch({str(name): data[name].values[rows] for name in data})
        A = by_age(batch, ages, np.full(years, 1 / years))[0].A
        # Weighted by reproductive value, so that the first years' transient hardly counts.
        numbers, value = initial_vectors(A.mean(axis=1))
        for year in range(years):
            numbers = np.matvec(A[:, year], numbers)
            size = np.vecdot(value, numbers)
            with np.errstate(divide="ignore"):
                logs[rows] += np.log(size)
            numbers /= np.maximum(size, 1e-300)[:, None]
    return np.exp(logs / years)
