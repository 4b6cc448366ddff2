"""Results as tables: draws reduced to medians and intervals, or laid out in full."""

import os
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from bayesdemog.analysis.inputs import MatrixLike, as_matrices
from bayesdemog.analysis.vital_rates import BY_COLUMN
from bayesdemog.core.arguments import between
from bayesdemog.core.arrays import Array
from bayesdemog.core.blocks import unique
from bayesdemog.core.errors import InputError, Note, warn_serious
from bayesdemog.matrices.eigen import batches
from bayesdemog.tables.files import write_table

NOT_ESTIMATED = "not-estimated"  # the code of the note on values that are NaN in every draw
_COLUMNS = ["median", "mean", "sd", "lower", "upper", "undefined", "infinite"]
_NOT_FINITE = {
    "undefined": "undefined (NaN); the summaries describe only the others",
    "infinite": "infinite; they are included, so the mean is not finite",
}


def summarize(draws: xr.DataArray | xr.Dataset | ArrayLike, *, prob: float = 0.95) -> pd.DataFrame:
    """A table of posterior summaries, with one row for each quantity.

    Parameters
    ----------
    draws
        A DataArray or Dataset, summarised over ``draw``, or a plain 1-D array of draws. Without
        ``draw`` the values are points, whose ``sd``, ``lower`` and ``upper`` are NaN.
    prob
        The probability inside the equal-tailed interval from ``lower`` to ``upper``.

    Returns
    -------
    Columns ``median``, ``mean``, ``sd``, ``lower`` and ``upper``, with notes in
    ``attrs["notes"]``. If any draw is NaN or infinite, the columns ``undefined`` and ``infinite``
    count them. Infinite draws take part in the summaries; NaN draws cannot.

    Examples
    --------
    >>> summarize([1.0, 2.0, 3.0], prob=0.5)
           median  mean   sd  lower  upper
    value     2.0   2.0  1.0    1.5    2.5
    """
    prob = between(prob, 0, 1, "prob")
    arrays = _named_arrays(draws)
    tables = {name: _table(array, name, prob) for name, array in arrays.items()}
    table = _stacked(tables, arrays) if isinstance(draws, xr.Dataset) else tables.popitem()[1]
    sources = [draws, *arrays.values()] if isinstance(draws, xr.Dataset) else arrays.values()
    notes = unique(note for source in sources for note in source.attrs.get("notes", ()))
    if any("draw" not in array.dims for array in arrays.values()):
        notes.append(
            Note("Values without draws are points, and have no interval.", code="no-draws")
        )
    counts = table[["undefined", "infinite"]].astype(int)
    table = table.drop(columns=counts.columns)
    if counts.to_numpy().any():
        table = table.assign(**{name: counts[name].to_numpy() for name in counts})
        total = max(array.sizes.get("draw", 1) for array in arrays.values())
        if any(getattr(note, "code", "") == NOT_ESTIMATED for note in notes):
            counts = counts[counts["undefined"] < total]  # that note explains the others
        warn_serious(found := list(_count_notes(counts, total)))
        notes += found
    table.attrs["notes"] = notes
    return table


def _named_arrays(draws: Any) -> dict[str, xr.DataArray]:
    if isinstance(draws, xr.Dataset) and draws.data_vars:
        arrays = {str(name): array for name, array in draws.data_vars.items()}
    elif isinstance(draws, xr.DataArray):
        arrays = {str(draws.name or "value"): draws}
    else:
        try:
            values = np.asarray(draws, dtype=float)
        except (TypeError, ValueError):
            values = np.empty((0, 0))
        if values.ndim > 1 or draws is None:
            raise InputError(
                "Give the result of an analysis, as in summarize(growth_rate(fit)), or a 1-D array "
                f"of draws, not this {type(draws).__name__}."
            )
        arrays = {"value": xr.DataArray(values, dims=["draw"][: values.ndim])}
    for name, array in arrays.items():
        if array.size == 0 or array.dtype.kind not in "biuf":
            raise InputError(f'"{name}" holds no real numbers to summarise.')
    return {name: _chains_joined(array) for name, array in arrays.items()}


def _chains_joined(array: xr.DataArray) -> xr.DataArray:
    """ArviZ's chains, as one run of draws."""
    if not {"chain", "draw"} <= set(array.dims):
        return array
    joined = array.stack(sample=("chain", "draw"), create_index=False)
    return joined.drop_vars(["chain", "draw"], errors="ignore").rename(sample="draw")


def by_draw(array: xr.DataArray, name: str = "value") -> tuple[Array, pd.Index]:
    """Values as (draw, quantity), and the labels of the quantities."""
    array = _chains_joined(array) if "draw" in array.dims else array.expand_dims("draw")
    array = array.transpose("draw", ...)
    levels = [array[dim].to_index() for dim in array.dims[1:]] or [pd.Index([name])]
    index = pd.MultiIndex.from_product(levels) if len(levels) > 1 else levels[0]
    return array.values.reshape(len(array), -1), index


def _table(array: xr.DataArray, name: str, prob: float) -> pd.DataFrame:
    values, index = by_draw(array, name)
    columns = [_statistics(values[:, part], prob) for part in batches(len(index), len(values))]
    table = pd.DataFrame(np.concatenate(columns), index=index, columns=_COLUMNS)
    if len(values) == 1:
        table[["sd", "lower", "upper"]] = np.nan
    return table


def _statistics(draws: Array, prob: float) -> Array:
    ordered = np.array(draws.T, dtype=float, order="C")
    ordered.sort(axis=1)  # NaN goes last
    defined = ~np.isnan(ordered)
    count = defined.sum(axis=1)
    with np.errstate(all="ignore"):
        place = (count[:, None] - 1).clip(min=0) * np.array([0.5, (1 - prob) / 2, (1 + prob) / 2])
        below = np.take_along_axis(ordered, np.floor(place).astype(int), axis=1)
        above = np.take_along_axis(ordered, np.ceil(place).astype(int), axis=1)
        # np.quantile would turn an infinite neighbour into NaN.
        inside = np.where(np.isinf(below), below, below + (place % 1) * (above - below))
        median, lower, upper = inside.T
        mean = ordered.sum(axis=1, where=defined) / count
        squares = ((ordered - mean[:, None]) ** 2).sum(axis=1, where=defined)
        sd = np.sqrt(squares / (count - 1).clip(min=0))
    infinite = np.isinf(ordered).sum(axis=1)
    return np.column_stack([median, mean, sd, lower, upper, len(draws) - count, infinite])


def _stacked(tables: dict[str, pd.DataFrame], arrays: dict[str, xr.DataArray]) -> pd.DataFrame:
    """One table for a Dataset; a dimension that a variable lacks has an empty label."""
    dims = list(dict.fromkeys(str(d) for a in arrays.values() for d in a.dims if d != "draw"))
    rows = [
        table.reset_index(drop=list(table.index.names) == [None]).assign(
            quantity=name, **{dim: "" for dim in dims if dim not in arrays[name].dims}
        )
        for name, table in tables.items()
    ]
    return pd.concat(rows).set_index(["quantity", *dims])


def _count_notes(counts: pd.DataFrame, total: int) -> Iterator[Note]:
    for kind, ending in _NOT_FINITE.items():
        if most := max(counts[kind], default=0):
            text = f"{'Up to ' * (len(counts) > 1)}{most:,} of {total:,} draws are {ending}."
            # What is undefined in every draw is plain to see, and misleads nobody.
            yield Note(
                text, serious=bool(counts[kind].between(1, total - 1).any()), code=f"{kind}-draws"
            )


def tidy_table(
    x: MatrixLike | xr.Dataset, *, path: str | os.PathLike[str] | None = None
) -> pd.DataFrame:
    """A table with one row for each entry, value or summary, and a column for each label.

    Parameters
    ----------
    x
        `Matrices` or a fit, in a form that `read_matrices` reads back; the result of an analysis;
        or a table from `summarize`. In a Dataset, a variable is repeated along the dimensions
        that it lacks.
    path
        Where to write a CSV file as well, in which no label can run as a spreadsheet formula.

    Returns
    -------
    The table, with the notes of ``x`` in ``attrs["notes"]``.
    """
    if isinstance(x, pd.DataFrame):
        unnamed = x.index.names == [None] and not isinstance(x.index, pd.RangeIndex)
        table = x.rename_axis("quantity") if unnamed else x
        table, notes = table.reset_index(drop=table.index.names == [None]), x.attrs.get("notes", [])
    elif isinstance(x, xr.DataArray | xr.Dataset):
        table = _long(x.to_dataset(name=x.name or "value") if isinstance(x, xr.DataArray) else x)
        notes = x.attrs.get("notes", [])
    else:
        matrices = as_matrices(x)
        data = matrices.dataset.drop_vars(BY_COLUMN, errors="ignore")
        table = _long(data, [*matrices.dims, "from_stage", "to_stage"])
        table = table if matrices.step == 1 else table.assign(step=matrices.step)
        notes = matrices.notes
    table.attrs = {"notes": list(notes)}
    if path is not None:
        write_table(table, path)
    return table


def _long(data: xr.Dataset, order: list[str] | None = None) -> pd.DataFrame:
    if not data.dims:
        return data.expand_dims("row").to_dataframe().reset_index(drop=True)
    return data.to_dataframe(dim_order=order).reset_index()
