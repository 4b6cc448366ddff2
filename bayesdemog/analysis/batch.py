"""Running a plain-array calculation over all the matrices, and labelling its results."""

import math
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from bayesdemog.analysis.inputs import MatrixLike, as_matrices, carried_notes
from bayesdemog.analysis.reasons import REASONS
from bayesdemog.core.arrays import Array, Flags
from bayesdemog.core.blocks import unique
from bayesdemog.core.errors import Note, warn_serious
from bayesdemog.matrices import CELL, Matrices
from bayesdemog.matrices.eigen import batches, cycle_length, dominant_triple

type Reasons = Counter[tuple[str, str]]  # matrices counted by the code and words of a note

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
        """Count the matrices that have any True in ``which`` towards a note of `REASONS`."""
        if which.any():
            count = int(which.reshape(len(which), -1).any(axis=1).sum())
            self.reasons[code, REASONS[code].format(**values)] += count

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
    x: MatrixLike,
    compute: Callable[[Batch], Sequence[Any]],
    outputs: Mapping[str, Sequence[str]],
    **options: Any,
) -> xr.Dataset:
    """Apply ``compute`` batch by batch, or lazily to Dask arrays.

    The arguments are those of `_computed`.
    """
    arrays, labels, found = _computed(x, compute, outputs, **options)
    return noted(xr.Dataset(arrays, labels), found)


def evaluate_one(
    x: MatrixLike,
    name: str,
    compute: Callable[[Batch], Any],
    dims: Sequence[str] = (),
    **options: Any,
) -> xr.DataArray:
    """`evaluate` for a calculation with one result."""
    arrays, labels, notes = _computed(x, lambda batch: [compute(batch)], {name: dims}, **options)
    return noted(xr.DataArray(arrays[name], labels, name=name), notes)


def _computed(
    x: MatrixLike,
    compute: Callable[[Batch], Sequence[Any]],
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
    if split:
        _ = matrices.U  # refuses matrices that are not split
    data = matrices.dataset
    sizes = {dim: size for dim, size in matrices.sizes.items() if dim not in over}
    labels = dict.fromkeys((*CELL, *STAGE), matrices.stages) | dict(coords or {})
    labels = {dim: labels[dim] for own in outputs.values() for dim in own}
    shapes = [tuple(len(labels[dim]) for dim in own) for own in outputs.values()]
    variables = {str(name): data.variables[name] for name in data.data_vars}
    cores = [[*over, *(dim for dim in CELL if dim in own.dims)] for own in variables.values()]
    width = max(width, data.sizes["from_stage"] ** 2 * math.prod(data.sizes[dim] for dim in over))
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
        for variable in result.data_vars.values():
            variable.attrs["notes"] = list(result.attrs["notes"])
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
