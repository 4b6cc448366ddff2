"""Users' arrays and tables as one checked dataset, matched by their labels and not by position."""

import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesdemog.core.arguments import number, several
from bayesdemog.core.arrays import Array
from bayesdemog.core.errors import InputError, Note, listing, warn_serious
from bayesdemog.matrices.states import numbered_stages
from bayesdemog.tables.values import quoted

_ROUNDING = 0.005  # how far the printed entries of a column of U may add up above 1
_DEATH = re.compile(r"(?i)\W*(dead|deaths?|died|mort(ality|[aeo])?|muert[aeo]|tot)\W*")
CELL = ("to_stage", "from_stage")


def _as_square(name: str, part: Any) -> Any:
    array = part.data if isinstance(part, xr.DataArray) else part
    if not hasattr(array, "dask"):
        try:
            array = np.array(array, dtype=float)
        except (TypeError, ValueError):
            raise InputError(f"{name} must be a square table of numbers.") from None
    if array.ndim < 2 or array.shape[-1] != array.shape[-2] or array.size == 0:
        raise InputError(f"The last two axes of {name} must be square, but it is {array.shape}.")
    return array


def _check_entries(name: str, part: xr.DataArray) -> None:
    wrong = ~((part >= 0) & (part < np.inf))
    if wrong.any():
        place = tuple(np.argwhere(wrong.values)[0])
        to, source = (part["from_stage"].values[i] for i in place[-2:])
        raise InputError(
            f'{name} has {float(part[place]):g} from stage "{source}" to stage "{to}". '
            "Every entry must be a finite number, 0 or more."
        )


def check_survival(U: Array, stages: Sequence[str]) -> list[Note]:
    survival = np.asarray(U.sum(axis=-2).max(axis=tuple(range(U.ndim - 2))))
    worst = int(survival.argmax())
    if survival[worst] <= 1 + 1e-9:
        return []
    found = f'Column "{stages[worst]}" of U adds up to {survival[worst]:.6g}'
    if survival[worst] > 1 + _ROUNDING:
        raise InputError(
            f"{found}, but survival cannot exceed 1. Move any offspring to F or C. Check that "
            "columns are the stages that individuals come from, and that no entry is a percentage."
        )
    text = f"{found}; it is taken as rounding and left as it is."
    return [Note(text, serious=True, code="survival-above-one")]


def _among_the_living(data: xr.Dataset) -> tuple[xr.Dataset, list[Note]]:
    """Matrices without any state for the dead, whose λ of 1 would hide a decline."""
    moves, stages = data["U" if "U" in data else "A"].data, data["from_stage"].values
    lead = tuple(range(moves.ndim - 2))
    staying = np.asarray(np.diagonal(moves, axis1=-2, axis2=-1))
    lasting = (np.abs(staying - 1) < 1e-9).all(axis=lead)
    named = np.array([bool(_DEATH.fullmatch(stage)) for stage in stages])
    if not (lasting | named).any():
        return data, []
    flows = np.asarray(sum(part.data.max(axis=lead) for part in data.values())) > 0
    np.fill_diagonal(flows, False)
    ends = (lasting | named) & ~flows.any(axis=0) & (named | flows.any(axis=1))
    if not ends.any() or ends.all():
        return data, []
    # With a state for the dead nobody is lost, and no stage that leads to it keeps all its members.
    kept = (np.asarray(moves.sum(axis=-2))[..., ~ends] > 1 - 4 * _ROUNDING).all()
    dead = ends if kept and not flows[ends][:, lasting].any() else ends & named
    notes = []
    if dead.any():
        text = (
            f"Stage {quoted(stages[dead])} holds the dead, since none leave it or breed in it. It "
            "was left out. If they are alive, give their survival, below 1."
        )
        notes.append(Note(text, serious=not named[dead].all(), code="dead-stage"))
    if (ends & ~dead).any():
        text = (
            f"In stage {quoted(stages[ends & ~dead])} none die, leave or breed, so λ cannot be "
            "below 1. Remove it if it holds the dead, or else give its survival, below 1."
        )
        notes.append(Note(text, serious=True, code="immortal-stage"))
    return data.isel(to_stage=~dead, from_stage=~dead), notes


def _check_proportions(A: Array) -> list[Note]:
    """A note if most stages keep or pass on several times their own number.

    Offspring may be many, but seldom enter their parents' stage or a later one, except the first.
    """
    onward = np.einsum("...ij,ij->...j", A[..., 1:, :], np.tri(A.shape[-1])[1:])
    if not ((onward > 5).sum(axis=-1) > (onward > 0).sum(axis=-1) / 2).any():
        return []
    text = (
        f"The entries for staying and growing add up to as much as {float(onward.max()):g} for "
        "each individual, so they seem to be percentages or counts. If so, give proportions: "
        "divide by 100, or by the number that began in the stage."
    )
    return [Note(text, serious=True, code="not-proportions")]


def carried_step(parts: Iterable[Any]) -> float | None:
    """The step of the matrices that some parts were taken from, if any were."""
    steps = {part.attrs.get("step") for part in parts if isinstance(part, xr.DataArray)} - {None}
    if len(steps) > 1:
        raise InputError(
            f"The parts come from matrices with steps of {listing(sorted(map(str, steps)))} years. "
            "If they do belong together, give step."
        )
    return next(iter(steps), None)


def checked(
    parts: Mapping[str, Any],
    stages: Sequence[str] | None,
    dims: Sequence[str],
    step: float | None,
    coords: Mapping[str, Any] | None,
) -> tuple[xr.Dataset, float, list[Note]]:
    """The dataset, step and notes of `Matrices`, from its arguments. It warns of serious notes."""
    data, notes = _among_the_living(labelled(parts, stages, dims, coords))
    step = (carried_step(parts.values()) or 1.0) if step is None else step
    step = number(step, "step, in years,", positive=True)
    if "U" in data:
        notes += check_survival(data["U"].data, data["from_stage"].values.tolist())
    else:
        notes += _check_proportions(data["A"].data)
    warn_serious(notes)
    return data, step, notes


def labelled(
    parts: Mapping[str, Any],
    stages: Sequence[str] | None,
    dims: Sequence[str],
    coords: Mapping[str, Any] | None,
) -> xr.Dataset:
    """The parts, checked and broadcast to one shape. The arguments are those of `Matrices`."""
    dims = (dims,) if isinstance(dims, str) else tuple(dims)
    labels = dict(coords or {})
    parts = _by_name({name: oriented(part, dims) for name, part in parts.items()}, stages)
    first = next(iter(parts.values()))
    if isinstance(first, xr.DataArray) and first.dims[-2:] == CELL:
        dims = dims or tuple(str(dim) for dim in first.dims[:-2])
        labels = {dim: first[dim].values for dim in dims if dim in first.coords} | labels
        if stages is None and "from_stage" in first.coords:
            stages = first["from_stage"].values.tolist()
    arrays = {name: _as_square(name, part) for name, part in parts.items()}
    shapes = {name: array.shape for name, array in arrays.items()}
    try:
        shape = np.broadcast_shapes(*shapes.values())
    except ValueError:
        shape = None
    if shape is None or len({size[-1] for size in shapes.values()}) > 1:
        found = listing(f"{name} is {size}" for name, size in shapes.items())
        raise InputError(f"The matrices must have one shape, but {found}.")
    if len(dims) != len(shape) - 2 or len({*dims, *CELL, "stage"}) != len(dims) + 3:
        raise InputError(
            f"Matrices of shape {shape} have {len(shape) - 2} leading axes, but dims is {dims}. "
            'Give each a name of its own, as in dims=["draw", "time"].'
        )
    names = numbered_stages(shape[-1]) if stages is None else [*map(str, several(stages))]
    if len(names) != shape[-1] or len(set(names)) != len(names):
        raise InputError(f"stages must be {shape[-1]} different names, not {listing(names)}.")
    for dim, values in labels.items():
        if dim not in dims or len(values) != shape[dims.index(dim)]:
            raise InputError(f'coords["{dim}"] must have one label for each matrix along "{dim}".')
    data = xr.Dataset(
        {
            name: ((*dims, *CELL), array if array.shape == shape else np.broadcast_to(array, shape))
            for name, array in arrays.items()
        },
        coords={**{dim: list(v) for dim, v in labels.items()}, **dict.fromkeys(CELL, names)},
    )
    for name in arrays:
        _check_entries(name, data[name])
    return data


def oriented(part: Any, dims: tuple[str, ...] = ()) -> Any:
    """A part whose axes have names, with those axes in the order that is expected."""
    if isinstance(part, xr.DataArray) and {"to", "from"} <= set(part.dims):
        part = part.rename({"to": "to_stage", "from": "from_stage"})
    if isinstance(part, xr.DataArray) and sorted(map(str, part.dims)) == sorted((*dims, *CELL)):
        return part.transpose(*dims, *CELL)
    if isinstance(part, pd.DataFrame):
        rows, columns = (str(axis.name).casefold().removesuffix("_stage") for axis in part.axes)
        return part.T if rows == "from" or columns == "to" else part
    return part


def _by_name(parts: Mapping[str, Any], stages: Sequence[str] | None) -> dict[str, Any]:
    """Labelled parts put in one order, so that none is matched to another by position."""
    ordered: dict[str, Any] = {}
    first: Any = None
    for name, part in parts.items():
        if isinstance(part, pd.DataFrame):
            rows, columns = ([str(label) for label in axis] for axis in part.axes)
            if not isinstance(part.columns, pd.RangeIndex) and len(rows) == len(columns):
                named = sorted(rows) == sorted(columns)
                labels = {"to_stage": rows if named else columns, "from_stage": columns}
                part = xr.DataArray(part.to_numpy(), dims=CELL, coords=labels)
        if isinstance(part, xr.DataArray) and set(CELL) <= set(part.dims):
            lead = [] if first is None else [dim for dim in first.dims[:-2] if dim in part.dims]
            part = part.transpose(*lead, ..., *CELL)
            wanted = {} if first is None else dict(first.indexes)
            if "from_stage" in part.indexes:
                names = list(part.indexes["from_stage"])
                if stages is not None and sorted(map(str, stages)) == sorted(map(str, names)):
                    names.sort(key=lambda stage: [str(s) for s in stages].index(str(stage)))
                wanted = dict.fromkeys(CELL, names) | wanted
            for dim, order in wanted.items():
                if dim in part.indexes and list(part.indexes[dim]) != list(order):
                    if not part.indexes[dim].is_unique or set(part.indexes[dim]) != set(order):
                        raise InputError(
                            f"{name} has the {dim} labels {listing(part.indexes[dim])}, where "
                            f"{listing(order)} are expected."
                        )
                    part = part.sel({dim: list(order)})
            if first is None:
                first = part
            elif set(part.dims) < set(first.dims):
                part = part.variable.set_dims({**first.sizes, **part.sizes}).data
        ordered[name] = part
    return ordered
