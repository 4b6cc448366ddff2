"""Running a plain-array calculation over all the matrices, and labelling its results."""

import math
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from bayesdemog.analysis.inputs import MatrixLike, as_matrices, carried_notes
from bayesdemog.core.arrays import Array, Flags
from bayesdemog.core.blocks import unique
from bayesdemog.core.errors import Note, warn_serious
from bayesdemog.matrices import CELL, Matrices
from bayesdemog.matrices.eigen import batches, cycle_length, dominant_triple

type Compute = Callable[[Batch], Sequence[Any]]  # gives one array for each output
type Reasons = Counter[tuple[str, str]]  # matrices counted by the code and words of a note

# Why a result is undefined, infinite or doubtful for some matrices, by the code of its note.
_REASONS = {
    "infinite-damping": "there is no second eigenvalue but 0, so damping is infinite",
    "first-stage-no-value": "the first stage adds nothing to long-run growth, so values relative "
    "to it are NaN",
    "no-cycle": "no stage leads back to itself, so λ is 0 and what divides by it is NaN",
    "repeated-root": "separate parts of the life cycle share the same λ, so what depends on a "
    "single pair of eigenvectors is NaN",
    "periodic": "the life cycle is periodic, so the stage structure never settles; λ and the "
    "stable structure describe the average over a cycle",
    "no-stable-shares": "some merged stages have no stable shares, and are weighted equally",
    "growth-rate-changed": "collapsing changes λ",
    "immortal": "some individuals reach stages in which nobody dies, so their lives are infinite",
    "immortal-parents": "some parents never die, so their offspring are infinitely many",
    "survival-only": "λ is set by stages that only survive, so a generation time based on it means "
    "nothing",
    "no-replacement": "newborns never replace themselves, so there is no generation time",
    "no-single-cohort": "no single mix of newborns makes up a cohort, so it is NaN",
    "never-matures": "the cohort never matures, so its age at maturity is NaN",
    "age-not-reached": "fertility is NaN at ages that nobody reaches",
    "several-newborn-stages": "offspring also enter other stages than the first, where this cohort "
    "starts; choose another with start=",
    "stays-below": "no possible {rate} raises λ to {target:g}, so the factor is infinite",
    "stays-above": "no possible {rate} lowers λ to {target:g}, so the factor is NaN",
    "zero-rate": "the {rate} to be multiplied is 0, so nothing changes",
    "survival-capped-first": "some survival reaches 1 first, and stops there",
    "survival-capped": "a survival would have passed 1, and stops there",
    "growth-capped": "a move changes less than was asked, since its stage's moves must add up to 1",
    "no-damping-derivative": "no single eigenvalue comes second, so the damping ratio has no "
    "derivative",
    "no-net-rate-derivative": "R₀ is 0, repeated or near infinity, so it has no derivative",
    "no-survivors": "a stage has no survivors to show where they would go, so the sensitivity to "
    "its survival is NaN",
    "zero-share": "a stage has a stable share of 0, whose elasticities are NaN",
    "zero-value": "a stage has a reproductive value of 0, whose elasticities are NaN",
    "unbounded": "the population outgrows λ without bound, so amplification is infinite",
    "unsettled": "the structure has not settled after {steps:,} steps; the extremes are those of "
    "these steps and of the limit",
    "overflow": "the numbers overflow; project fewer steps",
    "no-inertia": "the relative size cycles for ever, so inertia is NaN",
    "no-oscillation": "the slowest transient does not oscillate: an infinite period",
    "no-convergence": "departures never die out, so the time to convergence is infinite",
    "wiped-out": "some run of years leaves nobody, so λs is 0 and its derivatives are NaN",
}
STAGE = ("stage",)
_LAZY = Note(
    "The draws are lazy, so periodic life cycles and undefined values are not noted. "
    "Load the matrices into memory to see the reason for any NaN or infinity.",
    code="lazy-draws",
)


class Batch:
    """Matrices as plain arrays with one leading axis, and the reasons for undefined results."""

    def __init__(self, parts: Mapping[str, Array], reasons: Reasons | None = None) -> None:
        self.parts = parts
        self.reasons: Reasons = Counter() if reasons is None else reasons

    def flag(self, which: Flags, code: str, **values: object) -> None:
        """Count the matrices that have any True in ``which`` towards a note of `_REASONS`."""
        if which.any():
            count = int(which.reshape(len(which), -1).any(axis=1).sum())
            self.reasons[code, _REASONS[code].format(**values)] += count

    @property
    def U(self) -> Array:
        return self.parts["U"]

    @cached_property
    def R(self) -> Array:
        """All reproduction, sexual and clonal."""
        return self.parts["F"] + self.parts["C"] if "C" in self.parts else self.parts["F"]

    @cached_property
    def A(self) -> Array:
        return self.parts["A"] if "A" in self.parts else self.U + self.R

    @cached_property
    def triple(self) -> tuple[Array, Array, Array]:
        """λ, w and v, as `dominant_triple` scales them."""
        root, w, v = dominant_triple(self.A)
        self.flag(root == 0, "no-cycle")
        self.flag((root > 0) & np.isnan(v[:, 0]), "repeated-root")
        self.flag(cycle_length(self.A, w, v) > 1, "periodic")
        return root, w, v

    @property
    def sensitivity(self) -> Array:
        _, w, v = self.triple
        return v[:, :, None] * w[:, None, :]


def evaluate(
    x: MatrixLike, compute: Compute, outputs: Mapping[str, Sequence[str]], **how: Any
) -> xr.Dataset:
    """Apply ``compute`` batch by batch, or lazily to Dask arrays. See `_computed` for ``how``."""
    arrays, labels, notes = _computed(x, compute, outputs, **how)
    return noted(xr.Dataset(arrays, labels), notes)


def evaluate_one(
    x: MatrixLike, name: str, compute: Callable[[Batch], Any], dims: Sequence[str] = (), **how: Any
) -> xr.DataArray:
    """`evaluate` for a calculation with one result, which is quicker without a Dataset."""
    arrays, labels, notes = _computed(x, lambda batch: [compute(batch)], {name: dims}, **how)
    return noted(xr.DataArray(arrays[name], labels, name=name), notes)


def _computed(
    x: MatrixLike,
    compute: Compute,
    outputs: Mapping[str, Sequence[str]],
    *,
    coords: Mapping[str, Any] | None = None,
    notes: Iterable[Note] = (),
    split: bool = False,
    over: Sequence[str] = (),
    width: int = 0,
) -> tuple[dict[str, xr.Variable], dict[Any, Any], list[Note]]:
    """The results of ``compute``, their coordinates and their notes.

    ``outputs`` maps the name of each array that it returns to its own dimensions, and ``coords``
    labels those that are not stages. ``split`` refuses matrices without U. The dimensions in
    ``over`` are handed whole to ``compute``, as axes before the stages. ``width`` is the count of
    temporary numbers per matrix, if it is far above the size of a matrix.
    """
    matrices = as_matrices(x)
    if split and not matrices.is_split:
        _ = matrices.U  # raises the error that says how to split them
    data, stages = matrices.dataset, matrices.stages
    sizes = {dim: size for dim, size in matrices.sizes.items() if dim not in over}
    labels = dict.fromkeys((*CELL, *STAGE), stages) | dict(coords or {})
    labels = {dim: labels[dim] for dims in outputs.values() for dim in dims}
    shapes = [tuple(len(labels[dim]) for dim in dims) for dims in outputs.values()]
    variables = {str(name): data.variables[name] for name in data.data_vars}
    cores = [[*over, *(dim for dim in CELL if dim in part.dims)] for part in variables.values()]
    width = max(width, len(stages) ** 2 * math.prod(data.sizes[dim] for dim in over))
    lazy = any(variable.chunks is not None for variable in variables.values())
    reasons: Reasons = Counter()

    def run(*arrays: Array) -> Any:
        lead = arrays[0].shape[: len(sizes)]
        results = [np.empty((math.prod(lead), *shape)) for shape in shapes]
        for rows in batches(math.prod(lead), width):
            parts = {n: _rows(a, lead, rows) for n, a in zip(variables, arrays, strict=True)}
            with np.errstate(all="ignore"):  # undefined values are flagged with their reason
                values = compute(Batch(parts, None if lazy else reasons))
            for result, value in zip(results, values, strict=True):
                result[rows] = value
        shaped = tuple(result.reshape(lead + result.shape[1:]) for result in results)
        return shaped if len(shaped) > 1 else shaped[0]

    inputs = []
    for variable, core in zip(variables.values(), cores, strict=True):
        if variable.dims != (*sizes, *core):
            variable = variable.set_dims(sizes | {dim: data.sizes[dim] for dim in core})
        inputs.append(variable.chunk(dict.fromkeys(core, -1)) if lazy else variable)
    results = xr.apply_ufunc(
        run,
        *inputs,
        input_core_dims=cores,
        output_core_dims=list(outputs.values()),
        dask="parallelized",
        output_dtypes=[float] * len(outputs),
        dask_gufunc_kwargs={
            "output_sizes": {dim: len(values) for dim, values in labels.items()},
            "allow_rechunk": True,
        },
        keep_attrs=False,
    )
    found = [_LAZY] if lazy else reason_notes(reasons, math.prod(sizes.values()))
    kept = {n: data.variables[n] for n in data.coords if set(data.variables[n].dims) <= set(sizes)}
    arrays = dict(zip(outputs, results if len(outputs) > 1 else [results], strict=True))
    return arrays, kept | labels, [*carried_notes(matrices), *notes, *found]


def noted[T: (xr.DataArray, xr.Dataset)](result: T, notes: Iterable[Note]) -> T:
    """Attach notes, each once, to a result and to every variable in it."""
    result.attrs["notes"] = unique(notes)
    if isinstance(result, xr.Dataset):
        for name in result.data_vars:
            result.variables[name].attrs["notes"] = list(result.attrs["notes"])
    return result


def reason_notes(reasons: Reasons, total: int) -> list[Note]:
    """Notes that say how many matrices each reason holds for."""
    where = "In this matrix" if total == 1 else "In {:,} of {:,} matrices"
    return [
        Note(f"{where.format(count, total)}, {reason}.", code=code)
        for (code, reason), count in reasons.items()
    ]


def as_warnings(result: xr.Dataset, matrices: Matrices) -> list[Note]:
    """The notes that `evaluate` added while changing matrices, made serious and warned of."""
    found = [note for note in result.attrs["notes"] if note not in (*matrices.notes, _LAZY)]
    warn_serious(notes := [Note(note, serious=True, code=note.code) for note in found])
    return notes


def _rows(array: Array, lead: tuple[int, ...], rows: slice) -> Array:
    """Some rows of the flattened leading axes, without copying the whole of a strided array."""
    if len(lead) <= 1 or array.flags.c_contiguous:
        return np.asarray(array.reshape(-1, *array.shape[len(lead) :])[rows], dtype=float)
    return np.asarray(array[np.unravel_index(np.arange(rows.start, rows.stop), lead)], dtype=float)
