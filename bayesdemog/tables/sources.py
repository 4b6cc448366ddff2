"""From a path to its bytes or data frame, unpacked if it is compressed."""

import bz2
import gzip
import io
import lzma
import os
import re
import zipfile
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import IO, Any

import pandas as pd

from bayesdemog.core.errors import InputError, listing, suggest
from bayesdemog.tables import limits

type Source = str | os.PathLike[str] | pd.DataFrame

_PACKED: dict[bytes, Callable[[IO[bytes]], Any]] = {
    rb"\x1f\x8b": gzip.open, rb"BZh\d1AY&SY": bz2.open, rb"\xfd7zXZ": lzma.open,
}  # fmt: skip
_DAMAGE = (
    OSError,
    EOFError,
    ValueError,
    RuntimeError,
    zlib.error,
    lzma.LZMAError,
    zipfile.BadZipFile,
)
_NOT_TABLES = {
    b"%PDF": "a PDF", b"RDX": "an R data file", b"X\n\0\0": "an R data file",
    b"\x89HDF": "a netCDF or HDF5 file", b"\x89PNG": "a picture", b"SQLite format": "a database",
    b"\x28\xb5\x2f\xfd": "a zstd archive", b"7z\xbc\xaf": "a 7z archive",
}  # fmt: skip


def require_file(path: Path) -> None:
    """Refuse a folder or an absent file, and suggest the nearest name beside it."""
    if path.is_dir():
        raise InputError(f"{path} is a folder, and a file is needed.")
    if not path.exists():
        beside = sorted(p.name for p in path.parent.glob("*") if p.suffix == path.suffix)
        hint = suggest(path.name, beside, what="files of that kind there") if beside else ""
        raise InputError(f"There is no file {path}. {hint}".strip())


def open_source(source: Source) -> tuple[str, bytes | pd.DataFrame]:
    """A table's name, and its data frame or bytes."""
    if isinstance(source, pd.DataFrame):
        return "the data frame", source
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"A table must be a path or a DataFrame, not {type(source).__name__}.")
    path = Path(os.path.expanduser(source))
    try:
        require_file(path)
        limits.refuse_beyond(limits.FILE_BYTES, path.stat().st_size, "bytes", path.name)
        data = path.read_bytes()
    except InputError:
        raise
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"{path} cannot be read: {reason}.") from None
    data = _unpacked(data, path.name)
    for mark, kind in _NOT_TABLES.items():
        if data.startswith(mark):
            raise InputError(f"{path.name} is {kind}. Save the table as CSV, xlsx or Parquet.")
    if data.startswith(b"PAR1") and (data.endswith(b"PAR1") or b"\0" in data[:1000]):
        return path.name, _read_parquet(data, path.name)
    return path.name, data


def _unpacked(data: bytes, name: str) -> bytes:
    """The file inside a gzip, bzip2, xz or zip archive. Anything else is left as it is."""
    packed = io.BytesIO(data)
    try:
        if opener := next(
            (unpack for mark, unpack in _PACKED.items() if re.match(mark, data)), None
        ):
            data = opener(packed).read(limits.UNPACKED_BYTES + 1)
        elif data.startswith(b"PK\x03\x04") and zipfile.is_zipfile(packed):
            archive = zipfile.ZipFile(packed)
            inside = [m for m in archive.namelist() if m[-1:] != "/" and "__MACOSX" not in m]
            if {"[Content_Types].xml", "content.xml", "xl/workbook.xml"} & set(inside):
                return data
            if len(inside) != 1:
                raise InputError(f"{name} holds {listing(inside)}. Unpack it, and name one file.")
            data = archive.open(inside[0]).read(limits.UNPACKED_BYTES + 1)
        else:
            return data
    except InputError:
        raise
    except _DAMAGE as error:
        raise InputError(f"{name} is damaged or cut short ({error}). Copy it again.") from None
    if len(data) > limits.UNPACKED_BYTES:
        raise InputError(f"{name} holds over {limits.UNPACKED_BYTES:,} bytes. Unpack it first.")
    return data


def _read_parquet(data: bytes, name: str) -> pd.DataFrame:
    from pyarrow import ArrowException, parquet

    try:
        file = parquet.ParquetFile(io.BytesIO(data))
        rows = file.metadata.num_rows
        limits.refuse_beyond(limits.ROWS, rows, "rows", name)
        limits.refuse_beyond(limits.CELLS, rows * file.metadata.num_columns, "cells", name)
        return file.read().to_pandas(integer_object_nulls=True)
    except InputError:
        raise
    except (ArrowException, OSError, ValueError) as error:
        raise InputError(f"{name} is a damaged Parquet file ({error}). Save it again.") from None
