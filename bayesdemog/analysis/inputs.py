"""What every analysis accepts, turned into one form."""

from collections.abc import Iterable, Mapping, Sequence
from copy import copy
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from bayesdemog.census import Census
from bayesdemog.core.arguments import refusal, several
from bayesdemog.core.arrays import Array, Flags
from bayesdemog.core.blocks import unique
from bayesdemog.core.errors import InputError, Note, failures, listing, suggest
from bayesdemog.lifecycle import LifeCycle
from bayesdemog.matrices import CELL, Matrices
from bayesdemog.matrices.labels import oriented
from bayesdemog.matrices.states import stage_position, stage_positions
from bayesdemog.posterior.core import Posterior

# A fit stands for its `matrices`. A DataArray, DataFrame or array is A, not split into U and F.
# Results keep the leading dimensions, such as draw, site and time.
type MatrixLike = Posterior | Matrices | xr.DataArray | pd.DataFrame | ArrayLike
type Label = str | int | float  # of a site, year or other group
type StageValues = str | Mapping[str, float] | Sequence[float] | Array | pd.Series | xr.DataArray


def as_matrices(x: MatrixLike) -> Matrices:
    """The matrices that ``x`` stands for, with any note that its fit did not converge."""
    if isinstance(x, Matrices):
        return x
    if isinstance(x, Posterior):
        matrices = copy(x.matrices)
        matrices.notes = unique([*matrices.notes, *carried_notes(x)])
        return matrices
    if isinstance(x, xr.DataArray):
        A = oriented(x)
        A = A.transpose(..., *CELL) if set(CELL) <= set(A.dims) else A
        matrices = Matrices.from_projection(A, dims=[str(dim) for dim in A.dims[:-2]])
        matrices.notes += carried_notes(x)
        return matrices
    if isinstance(x, Census | LifeCycle):
        raise InputError(
            f"A {type(x).__name__} has no rates yet. Give the result of fit(census, life_cycle).",
            key="x",
        )
    try:
        leading = max(np.ndim(x) - 2, 0)
    except ValueError:
        leading = 0
    # Not "draw": nothing says that the matrices of a plain stack are a posterior sample.
    return Matrices.from_projection(x, dims=[f"dim_{axis}" for axis in range(leading)])


def carried_notes(x: Any) -> list[Note]:
    """The notes that a fit did not converge, which must follow everything derived from it."""
    labelled = isinstance(x, xr.DataArray | xr.Dataset | pd.DataFrame)
    return failures(x.attrs.get("notes", ()) if labelled else x.notes)


def stage_mask(chosen: object, stages: Sequence[str], name: str) -> Flags:
    """Which stages are meant by one name or a list of them."""
    if not (names := several(chosen)):
        raise InputError(f"{name} is empty. The stages are {listing(stages)}.")
    return np.isin(
        np.arange(len(stages)), [at for n in names for at in stage_positions(n, stages, name)]
    )


def check_dimension(dim: object, dims: Sequence[Any]) -> None:
    """Refuse an ``along`` that is not a dimension."""
    if dim not in dims:
        choices = suggest(dim, dims, what="dimensions")
        raise InputError(f'along: there is no dimension "{dim}". {choices}')


def label_position(label: object, labels: Iterable[object], name: str = "reference") -> int:
    """Where a group's label stands, or an error that names the argument."""
    names = [str(known) for known in labels]
    if str(label) not in names:
        choices = suggest(label, names, what="groups")
        raise InputError(f'{name}: there is no "{label}". {choices}', key=name)
    return names.index(str(label))


def by_label(values: Any, labels: Iterable[object], name: str, noun: str) -> Array:
    """Numbers in the order of ``labels`` along each axis that has labels; empty if not numbers."""
    wanted = [str(label) for label in labels]

    def places(given: Iterable[object]) -> list[int]:
        names = [str(label) for label in given]
        for unknown in (label for label in names if label not in wanted):
            choices = suggest(unknown, wanted, what=f"{noun}s")
            raise InputError(f'{name}: there is no {noun} "{unknown}". {choices}', key=name)
        if sorted(names) != sorted(wanted):
            found = f"({listing(wanted, most=30)}), but names {listing(names, most=30)}"
            raise refusal(name, f"must name each {noun} once {found}.")
        return [names.index(label) for label in wanted]

    if isinstance(values, xr.DataArray) and values.ndim <= 2:
        values = values.to_pandas()
    if isinstance(values, Mapping):
        values = pd.Series(list(values.values()), [str(label) for label in values])
    if isinstance(values, pd.Series | pd.DataFrame):
        for axis, index in enumerate(values.axes):
            if not isinstance(index, pd.RangeIndex) or index.start != 0:
                values = values.take(places(index), axis=axis)
    return _numbers(values)


def _numbers(values: Any) -> Array:
    try:
        return np.array(values, dtype=float)
    except (TypeError, ValueError):
        return np.empty(0)


def stage_vector(values: Any, stages: Sequence[str], name: str) -> Array:
    """Amounts by stage, from a sequence in stage order, a mapping, or one stage's name."""
    if isinstance(values, xr.DataArray) and values.ndim == 1 and values.dims[0] in values.coords:
        values = values.to_series()
    if isinstance(values, pd.Series) and not isinstance(values.index, pd.RangeIndex):
        values = values.to_dict()
    if isinstance(values, str):
        values = {values: 1.0}
    if isinstance(values, Mapping):
        given: dict[int, Any] = {}
        for stage, value in values.items():
            if name == "weights":  # unlike numbers of individuals, they hold for each state
                given |= dict.fromkeys(stage_positions(stage, stages, name), value)
            else:
                given[stage_position(stage, stages, name)] = value
        values = [given.get(position, 0.0) for position in range(len(stages))]
    if (vector := _numbers(values)).shape != (len(stages),):
        raise InputError(
            f"{name} must be a stage's name, a mapping from stages to numbers, or one number for "
            f"each of the {len(stages)} stages ({listing(stages)}), not {values!r}.",
            key=name,
        )
    if not (np.isfinite(vector).all() and (vector >= 0).all() and vector.any()):
        raise refusal(name, f"must be finite, 0 or more, and not all 0: {vector.tolist()}.")
    return vector
