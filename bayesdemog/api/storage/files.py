"""Saved fits: one netCDF file, written atomically, with a format version.

Arrays are netCDF variables in one group per member. Tables are Parquet bytes in the group
``tables``, which keeps their types. Everything else is JSON text in the root's attributes. A
checksum follows the netCDF content, where other readers ignore it.
"""

from __future__ import annotations

import hashlib
import io
import json
import os
from collections.abc import Sequence
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesdemog.analysis.seasons import periodic
from bayesdemog.api.storage.blueprint import blueprint_from, blueprint_spec
from bayesdemog.api.storage.census import from_tables, note_rows, notes_from, to_tables
from bayesdemog.api.storage.format_1 import upgrade
from bayesdemog.core.errors import InputError
from bayesdemog.core.writing import replacing
from bayesdemog.lifecycle.spec import from_spec, to_spec
from bayesdemog.matrices import wrap
from bayesdemog.posterior.core import MATRICES, ROWS, Posterior
from bayesdemog.posterior.options import MOST_BYTES, Options

FORMAT = "bayesdemog fit"
FORMAT_VERSION = 3
_SEAL = b"SHA-256:"  # with the checksum, after the end of the netCDF content
_ARRAYS = ("rates", "process", "population", "departures")
_TABLES = ("counts", "replay", *ROWS)


def write(fit: Posterior, path: str | PathLike[str]) -> None:
    target = Path(path).expanduser()
    tree = _to_tree(fit)
    packed = {"zlib": True, "complevel": 1, "fletcher32": True}
    encoding = {
        node.path: {
            name: packed
            for name, array in node.data_vars.items()
            if array.ndim and array.size and array.dtype.kind not in "OU"  # text takes no filter
        }
        for node in tree.subtree
    }
    # HDF5 writes to memory, since it can crash the process if the disk fills.
    content = bytes(tree.to_netcdf(engine="h5netcdf", encoding=encoding))
    try:
        with replacing(target) as partial:
            partial.write_bytes(content + _SEAL + hashlib.sha256(content).digest())
    except OSError as error:
        why = os.strerror(error.errno) if error.errno else error
        raise InputError(
            f"The fit cannot be saved as {target}: {why}. Choose another path."
        ) from error


def read(path: str | PathLike[str]) -> Posterior:
    """Read a fit that ``Fit.save`` wrote. No code in the file is run."""
    source = Path(path).expanduser()
    if not source.is_file():
        raise InputError(f"There is no file {source}. Check the path.")
    try:
        _check_structure(source)
        with xr.open_datatree(source, engine="h5netcdf", phony_dims="access") as tree:
            _check_format(tree, source.name)
            return _from_tree(tree.load())
    except InputError:
        raise
    except (OSError, LookupError, TypeError, ValueError, RuntimeError, AttributeError) as error:
        raise InputError(
            f"{source.name} is not a saved fit, or is cut short or damaged. Copy it again from "
            "where it was saved, or fit again."
        ) from error


def _check_structure(source: Path) -> None:
    """Find damage first: HDF5 can loop for ever on it, and h5netcdf fails again when collected."""
    import h5py

    content = source.read_bytes()
    end = content.rfind(_SEAL, -len(_SEAL) - 32)
    if end >= 0 and _SEAL + hashlib.sha256(memoryview(content)[:end]).digest() != content[end:]:
        raise ValueError("the checksum differs")
    with h5py.File(source, "r") as file:
        names = ["/"]
        file.visit(names.append)
        for name in names:
            dict(file[name].attrs)


def _check_format(tree: xr.DataTree, name: str) -> None:
    if tree.attrs.get("format") != FORMAT:
        raise InputError(f"{name} is a netCDF file, but not one that Fit.save wrote.")
    if (version := int(tree.attrs["format_version"])) > FORMAT_VERSION:
        raise InputError(
            f"{name} is in format version {version}, and this bayesdemog reads up to version "
            f"{FORMAT_VERSION}. Upgrade bayesdemog to open it."
        )
    if tree.nbytes > 2 * MOST_BYTES:
        raise InputError(f"{name} holds {tree.nbytes / 2**30:,.0f} GB, more than any fit can.")


def _members(fit: Posterior, names: Sequence[str]) -> dict[str, Any]:
    return {name: getattr(fit, name) for name in names if getattr(fit, name) is not None}


def _to_tree(fit: Posterior) -> xr.DataTree:
    census_tables, census = ({}, None) if fit.census is None else to_tables(fit.census)
    tables = _members(fit, _TABLES)
    tables |= {f"census.{name}": table for name, table in census_tables.items()}
    settings = {
        "life_cycle": to_spec(fit.life_cycle),
        "options": fit.options.to_spec(),
        "versions": fit.versions,
        "notes": note_rows(fit.notes),
        "census": census,
        "blueprint": fit.blueprint and blueprint_spec(fit.blueprint),
    }
    root = {"format": FORMAT, "format_version": FORMAT_VERSION}
    root |= {name: json.dumps(value) for name, value in settings.items()}
    groups = {name: matrices.dataset for name, matrices in _members(fit, MATRICES).items()}
    groups |= _members(fit, _ARRAYS)
    groups["tables"] = xr.Dataset(
        {
            name: (f"{name}.byte", np.frombuffer(table.to_parquet(), np.uint8))
            for name, table in tables.items()
        }
    )
    groups = {name: group.drop_attrs() for name, group in groups.items()}
    return xr.DataTree.from_dict({"/": xr.Dataset(attrs=root), **groups})


def _from_tree(tree: xr.DataTree) -> Posterior:
    def setting(name: str) -> Any:
        return json.loads(tree.attrs[name])

    def group(name: str) -> xr.Dataset:
        data = tree[name].to_dataset().drop_encoding()
        text = {n: np.array(c.values.tolist()) for n, c in data.coords.items() if c.dtype == object}
        return data.assign_coords(text)

    tables = {
        str(name): pd.read_parquet(io.BytesIO(array.values.tobytes()))
        for name, array in tree["tables"].data_vars.items()
    }
    prefix = "census."
    census = {name.removeprefix(prefix): t for name, t in tables.items() if name.startswith(prefix)}
    cycle = from_spec(setting("life_cycle"))
    members: dict[str, Any] = {
        name: wrap(group(name), cycle.step) for name in MATRICES if name in tree
    }
    members |= {name: group(name) for name in _ARRAYS if name in tree}
    members |= {name: tables[name] for name in _TABLES if name in tables}
    fit = Posterior(
        **members,
        notes=notes_from(setting("notes")),
        census=from_tables(census, setting("census")) if census else None,
        life_cycle=cycle,
        versions=setting("versions"),
        options=Options.from_spec(setting("options")),
    )
    if fit.season and fit.typical is not None:
        fit.typical = periodic(fit)  # which keeps its seasons
    if int(tree.attrs["format_version"]) == 1:
        upgrade(fit)
    elif spec := setting("blueprint"):
        fit.blueprint = blueprint_from(spec, cycle)
    return fit.settled()
