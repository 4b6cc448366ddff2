"""Published matrices, read from tables and checked."""

import math
import os
from collections.abc import Iterator, Mapping, Sequence
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from bayesdemog.analysis.inputs import move_position
from bayesdemog.core.arguments import several
from bayesdemog.core.blocks import unique
from bayesdemog.core.errors import InputError, Note, listing, warn_serious
from bayesdemog.matrices import CELL, Matrices
from bayesdemog.matrices.checks import carried_step
from bayesdemog.matrices.eigen import reachable
from bayesdemog.matrices.flat import UNKNOWN_STEP
from bayesdemog.matrices.labels import labelled
from bayesdemog.published.layouts import PARTS
from bayesdemog.published.r_files import SUFFIXES
from bayesdemog.published.stacking import read_parts
from bayesdemog.tables.files import Source, read_table
from bayesdemog.tables.values import fold_name

_WORKBOOKS = (".xlsx", ".xlsm", ".xls", ".ods")
_ROUNDING = 0.002  # by how much printed parts may miss their printed sum


def read_matrices(
    source: Source | Mapping[str, Source | ArrayLike],
    *,
    stages: Sequence[str] | None = None,
    by: Sequence[str] | None = None,
    reproduction: Sequence[tuple[str, str]] | None = None,
    timing: str | None = None,
    step: float | None = None,
    sheet: str | int | None = None,
    decimal: str | None = None,
) -> Matrices:
    """Read published matrices or a life table from a CSV file, a workbook or a DataFrame.

    Parameters
    ----------
    source
        A table with a row for each entry (``to``, ``from``, and ``value`` or ``U``, ``F``, ``C``);
        a row for each matrix (``a11``, ``a12``, …, or COMPADRE's bracketed ``matU``, ``matF``,
        ``matC``); or a square, with columns as the starting stages. The parts may also be sheets
        of those names, or a mapping such as ``{"matU": "u.csv", "matF": "f.csv"}``. A life table
        has the columns ``age``, ``lx`` (survivorship) and ``mx`` (daughters at that age).
    stages
        The stages in life order. They name numbered stages, and reorder named ones.
    by
        The columns that tell matrices apart; by default, any that are needed. They become
        dimensions (``year`` becomes ``time``). If some combinations are missing, they merge into
        ``population`` beside ``time``, or else into the one dimension ``matrix``.
    reproduction
        For a matrix that is not split, the ``(from, to)`` entries that are F. The rest is U.
    timing
        For a life table, which needs it: whether the census is ``"pre-breeding"``, so that the
        youngest are one step old, or ``"post-breeding"``, so that they are newborn.
    step
        The length of a step in years. By default it comes from a column ``step`` or
        ``ProjectionInterval``, or from the ages of a life table, and is otherwise 1.
    sheet, decimal
        The sheet of a workbook, and the decimal mark if it cannot be told.

    Returns
    -------
    The matrices. A column of U above 1 is refused, and unreachable stages get a serious note.
    So do entries that seem to be percentages. A stage that holds the dead is left out.
    """
    if isinstance(source, str | os.PathLike) and Path(source).suffix.lower() in SUFFIXES:
        raise InputError(f"{source} is an R data file. If it is COMPADRE, use read_compadre.")
    stages, by = (None if given is None else [*map(str, several(given))] for given in (stages, by))
    parts: dict[str, xr.DataArray] = {}
    notes: list[Note] = []
    for part, (table, page) in _sources(source, sheet).items():
        found, said = read_parts(
            table, sheet=page, decimal=decimal, by=by, stages=stages, timing=timing
        )
        if part is not None and set(found) not in ({"A"}, {part}):
            raise InputError(f"The table for {part} must hold one part, not {listing(found)}.")
        parts |= found if part is None else {part: found.popitem()[1]}
        notes += said
    if step is None and isinstance(source, Mapping):
        step = carried_step(source.values())
    name = os.path.basename(source) if isinstance(source, str | os.PathLike) else "The source"
    try:
        matrices = _assembled(_aligned(parts), reproduction, step)
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
    if step is not None:
        notes = [note for note in notes if note.code not in (UNKNOWN_STEP, "conflicting-step")]
    # In a life table, old age leads nowhere.
    notes = unique([*notes, *(() if timing else unreachable_notes(matrices))])
    warn_serious(notes)
    matrices.notes += notes
    return matrices


def _sources(source: Any, sheet: str | int | None) -> dict[str | None, tuple[Any, Any]]:
    """The table and sheet of each part, or of None where one table holds them all."""
    if not isinstance(source, Mapping):
        sheets = _part_sheets(source) if sheet is None else {}
        return sheets if "U" in sheets else {None: (source, sheet)}
    sources: dict[str | None, tuple[Any, Any]] = {}
    for key, table in source.items():
        if fold_name(key) not in PARTS:
            raise InputError(f'The keys of source must be matU, matF, matC or matA, not "{key}".')
        if not isinstance(table, str | os.PathLike | pd.DataFrame):
            table = labelled({"A": table}, None, (), None)["A"].to_pandas()
        sources[PARTS[fold_name(key)]] = (table, sheet)
    return sources


def _part_sheets(source: Any) -> dict[str | None, tuple[Any, Any]]:
    """The sheets of a workbook that are named like parts."""
    sheets: dict[str | None, tuple[Any, Any]] = {}
    if isinstance(source, str | os.PathLike) and Path(source).suffix.lower() in _WORKBOOKS:
        for part, prefix in product("AUFC", ("mat", "")):
            try:
                read_table(source, sheet=prefix + part)
            except InputError as error:
                if error.key != ("sheet",):
                    raise
            else:
                sheets[part] = (source, prefix + part)
    return sheets


def _aligned(parts: dict[str, xr.DataArray]) -> xr.Dataset:
    """Parts from different tables, with their stages and matrices in one order."""
    if not parts:
        raise InputError("there are no matrices.")
    first = next(iter(parts.values()))
    for name, part in parts.items():
        if part.dims != first.dims or any(
            set(part[dim].values) != set(first[dim].values) for dim in first.dims
        ):
            raise InputError(f"{name} must have the same stages and matrices as the other parts.")
    return xr.Dataset({name: part.reindex_like(first) for name, part in parts.items()})


def _assembled(data: xr.Dataset, reproduction: Any, step: float | None) -> Matrices:
    if "step" in data.coords:
        steps, data = np.unique(data["step"].values), data.drop_vars("step")
        if step is None and (len(steps) > 1 or steps.dtype.kind not in "if"):
            raise InputError(
                f"the matrices must share one step in years, not {listing(steps)}. Read each kind "
                "apart, or rows of COMPADRE with read_compadre."
            )
        step = float(steps[0]) if step is None else step
    step = 1.0 if step is None else step
    if reproduction is not None:
        if set(data) != {"A"}:
            raise InputError("the matrices are already split, so leave out reproduction=.")
        stages = data["from_stage"].values.tolist()
        births = np.zeros((len(stages), len(stages)), dtype=bool)
        for move in several(reproduction):
            births[move_position(move, stages, "reproduction")] = True
        data = data.assign(U=data["A"] * ~births, F=data["A"] * births)
    if set(data) == {"A"}:
        matrices = Matrices.from_projection(data["A"], step=step)
    elif "U" not in data or "F" not in data:
        raise InputError(f"split matrices need both U and F, but there is only {listing(data)}.")
    else:
        clonal = data["C"] if "C" in data and data["C"].any() else None
        matrices = Matrices(data["U"], data["F"], clonal, step=step)
    data = data.sel(dict.fromkeys(CELL, matrices.stages))  # without any for the dead
    if matrices.is_split:
        if "A" in data and not np.allclose(matrices.A, data["A"], _ROUNDING, _ROUNDING):
            gap = abs(matrices.A - data["A"]).max(matrices.dims)
            to, source = (gap[dim][at].item() for dim, at in gap.argmax(CELL).items())
            raise InputError(
                f'A is not U + F + C: from "{source}" to "{to}" they differ by '
                f"{gap.max().item():g}. Correct the table, or leave out A."
            )
        for kind in "FC":
            if (name := f"{kind}_per_survivor") in data and kind in matrices.dataset:
                if (data[name].data @ data["U"].data > data[kind].data * (1 + 1e-9)).any():
                    raise InputError(f"{name} @ U is a part of {kind}, and cannot exceed it.")
                matrices.dataset[name] = data[name].variable
    matrices.dataset = matrices.dataset.assign_coords(data.coords)
    return matrices


def unreachable_notes(matrices: Matrices) -> Iterator[Note]:
    """Notes on stages that newborns never reach, and on those that never lead to a birth."""
    stages, total = np.array(matrices.stages), math.prod(matrices.sizes.values())
    A = matrices.A.values.reshape(total, len(stages), len(stages))
    reach = reachable(A)
    newborn = np.tile(stages == stages[0], (total, 1))
    if matrices.is_split:
        births = (matrices.F + matrices.C).values.reshape(A.shape).any(axis=2)
        newborn = np.where(births.any(axis=1, keepdims=True), births, newborn)
    origin = "a newborn stage" if matrices.is_split else "the first stage"
    unreached = ~(reach & newborn[:, None, :]).any(axis=2)
    dead_end = ~(reach & newborn[:, :, None]).any(axis=1)
    for cut_off, code, words in (
        (unreached, "unreachable-stage", f"Nothing leads from {origin} to"),
        (dead_end, "dead-end-stage", f"Nothing leads back to {origin} from"),
    ):
        if count := cut_off.any(axis=1).sum():
            share = f", in {count:,} of {total:,} matrices" if total > 1 else ""
            names = listing(f'"{stage}"' for stage in stages[cut_off.any(axis=0)])
            text = f"{words} {names}{share}. Check for a missing transition."
            yield Note(text, serious=cut_off is unreached, code=code)
