"""Saved results: one netCDF file, written atomically, that names its format and version.

A checksum follows the netCDF content, where other readers ignore it.
"""

from __future__ import annotations

import hashlib
import os
from collections.abc import Callable
from os import PathLike
from pathlib import Path

import xarray as xr

from bayesdemog.api.storage import fits, risks
from bayesdemog.core.errors import InputError
from bayesdemog.core.writing import replacing
from bayesdemog.posterior.options import MOST_BYTES

_VERSIONS = {kind.FORMAT: kind.FORMAT_VERSION for kind in (fits, risks)}
_SEAL = b"SHA-256:"  # with the checksum, after the end of the netCDF content


def write(tree: xr.DataTree, path: str | PathLike[str]) -> None:
    target = Path(path).expanduser()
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
            f"The result cannot be saved as {target}: {why}. Choose another path."
        ) from error


def read[T](path: str | PathLike[str], build: Callable[[xr.DataTree], T]) -> T:
    """What ``build`` makes of a file that `write` wrote. No code in the file is run."""
    source = Path(path).expanduser()
    if not source.is_file():
        raise InputError(f"There is no file {source}. Check the path.")
    try:
        _check_structure(source)
        with xr.open_datatree(source, engine="h5netcdf", phony_dims="access") as tree:
            _check_format(tree, source.name)
            return build(tree.load())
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
    if tree.attrs.get("format") not in _VERSIONS:
        raise InputError(
            f"{name} is a netCDF file, but not one that Fit.save wrote, nor Viability.save."
        )
    for node in (node for node in tree.subtree if "format" in node.attrs):  # a risk holds its fit
        version, newest = int(node.attrs["format_version"]), _VERSIONS[node.attrs["format"]]
        if version > newest:
            raise InputError(
                f"{name} is in format version {version}, and this bayesdemog reads up to version "
                f"{newest}. Upgrade bayesdemog to open it."
            )
    if tree.nbytes > 2 * MOST_BYTES:
        raise InputError(f"{name} holds {tree.nbytes / 2**30:,.0f} GB, more than any fit can.")
