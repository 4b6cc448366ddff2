"""Short names for the kinds of array that annotations use, and two common loops over arrays."""

from collections.abc import Iterator
from itertools import product
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

if TYPE_CHECKING:
    import xarray as xr

Array = NDArray[np.float64]
Flags = NDArray[np.bool_]
Index = NDArray[np.intp]


def moments(values: Array, weights: Array) -> tuple[float, float]:
    """The mean and variance of values that each count ``weights`` times; NaN if there are none."""
    if not (total := weights.sum()):
        return np.nan, np.nan
    mean = weights @ values / total
    return float(mean), float(weights @ (values - mean) ** 2 / total)


def by_group(array: "xr.DataArray") -> Iterator[tuple[dict[str, Any], Array]]:
    """The labels and the draws of each place along the dimensions other than ``draw``."""
    dims = [str(dim) for dim in array.dims if dim != "draw"]
    places = product(*(array[dim].values.tolist() for dim in dims))
    columns = array.transpose(*dims, ...).values.reshape(-1, array.sizes.get("draw", 1))
    for labels, draws in zip(places, columns, strict=True):
        yield dict(zip(dims, labels, strict=True)), draws
