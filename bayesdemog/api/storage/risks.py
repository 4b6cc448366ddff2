"""The members of a viability result as a tree that netCDF can hold.

They are JSON text in the root's attribute ``members``. Whatever JSON lacks is an object that names
its ``kind``, and only the kinds below are ever built. Fits, censuses, matrices and labelled arrays
are groups, whose names the JSON gives.
"""

import json
from collections.abc import Callable, Iterable, Mapping
from dataclasses import fields
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesdemog.api.storage import fits
from bayesdemog.census import Census
from bayesdemog.core.errors import InputError, Note
from bayesdemog.lifecycle import Estimate, Trial
from bayesdemog.matrices import Matrices, wrap
from bayesdemog.posterior.core import Posterior
from bayesdemog.pva import Catastrophe, DensityDependence, Scenario

FORMAT, FORMAT_VERSION = "bayesdemog viability", 1
_CLASSES = (Scenario, Catastrophe, DensityDependence, Estimate, Trial)


def to_tree(members: Mapping[str, Any]) -> xr.DataTree:
    groups: dict[str, xr.DataTree] = {}
    # An estimate that is used twice is one draw, so it must come back as one object.
    numbers: dict[int, tuple[int, object]] = {}

    def group(data: xr.Dataset | xr.DataTree) -> str:
        name = f"part_{len(groups)}" if groups else "subject"
        groups[name] = xr.DataTree(data.drop_attrs()) if isinstance(data, xr.Dataset) else data
        return name

    def plain(value: Any) -> Any:
        if isinstance(value, np.number | np.bool_):
            return value.item()
        if isinstance(value, str | int | float | None) and not isinstance(value, Note):
            return value
        if id(value) in numbers:
            return {"number": numbers[id(value)][0]}
        numbers[id(value)] = (number := len(numbers)), value  # held, so that no id is used again
        kind, parts = _taken_apart(value, group)
        return {"number": number, "kind": kind, "parts": [plain(part) for part in parts]}

    root = {"format": FORMAT, "format_version": FORMAT_VERSION}
    root["members"] = json.dumps({name: plain(value) for name, value in members.items()})
    return xr.DataTree(xr.Dataset(attrs=root), groups)


def _taken_apart(value: Any, group: Callable[[Any], str]) -> tuple[str, Iterable[Any]]:
    """The kind of a value, and the parts from which `from_tree` builds it again."""
    match value:
        case Note():
            return "note", (str(value), value.serious, value.code)
        case Posterior():
            return "fit", [group(fits.to_tree(value))]
        case Census():
            tables, account = fits.to_tables(value)
            return "census", (group(fits.as_bytes(tables)), json.dumps(account))
        case Matrices():
            return "matrices", (group(value.dataset), value.step, value.notes, value.seasons)
        case xr.DataArray():
            return "labelled", (group(value.to_dataset(name="values")), value.name, value.attrs)
        case pd.DataFrame():
            columns = [column.to_numpy() for _, column in value.items()]
            return "table", (columns, value.index, value.columns, value.attrs)
        case pd.Series():
            return "series", (value.to_numpy(), value.index, value.name)
        case pd.MultiIndex():
            return "levels", (list(value.levels), list(value.codes), list(value.names))
        case pd.RangeIndex():
            return "positions", (value.start, value.stop, value.step, value.name)
        case pd.Index():
            return "index", (value.tolist(), value.name)
        case np.ndarray():
            return "array", (value.tolist(), value.dtype.str)
        case Mapping():
            return "mapping", value.items()
        case Iterable():
            return "tuple" if isinstance(value, tuple) else "list", value
    if type(value) not in _CLASSES:
        raise InputError(
            f"The result cannot be saved, since it was given {value!r}, a {type(value).__name__}. "
            "Give that as a number or as text."
        )
    return type(value).__name__, [(f.name, getattr(value, f.name)) for f in fields(value) if f.init]


def from_tree(tree: xr.DataTree, fit_of: Callable[[Any], Posterior]) -> dict[str, Any]:
    """The members. ``fit_of`` builds a fit from its group."""

    def matrices(name: str, step: float, notes: list[Note], seasons: Any) -> Matrices:
        whole = wrap(fits.dataset_of(tree[name]), step, notes)
        whole.seasons = seasons
        return whole

    def labelled(group: str, name: str | None, attrs: dict[str, Any]) -> xr.DataArray:
        return fits.dataset_of(tree[group])["values"].rename(name).assign_attrs(attrs)

    def table(values: list[Any], index: pd.Index, columns: pd.Index, attrs: Any) -> pd.DataFrame:
        frame = pd.DataFrame(dict(enumerate(values)), index).set_axis(columns, axis=1)
        frame.attrs = attrs
        return frame

    builders: dict[str, Callable[..., Any]] = {
        "note": lambda text, serious, code: Note(text, serious=serious, code=code),
        "fit": lambda name: fit_of(tree[name]),
        "census": lambda name, rest: fits.from_tables(
            fits.from_bytes(tree[name]), json.loads(rest)
        ),
        "matrices": matrices,
        "labelled": labelled,
        "table": table,
        "series": lambda values, index, name: pd.Series(values, index, name=name),
        "levels": lambda levels, codes, names: pd.MultiIndex(levels, codes, names=names),
        "positions": lambda start, stop, step, name: pd.RangeIndex(start, stop, step, name=name),
        "index": lambda labels, name: pd.Index(labels, name=name),
        "array": np.array,
        "mapping": lambda *pairs: dict(pairs),
        "tuple": lambda *entries: entries,
        "list": lambda *entries: list(entries),
    }
    builders |= {c.__name__: lambda *pairs, c=c: c(**dict(pairs)) for c in _CLASSES}
    made: dict[int, Any] = {}

    def build(value: Any) -> Any:
        if not isinstance(value, dict):
            return value
        if "kind" in value:
            made[value["number"]] = builders[value["kind"]](*map(build, value["parts"]))
        return made[value["number"]]

    return {name: build(value) for name, value in json.loads(tree.attrs["members"]).items()}
