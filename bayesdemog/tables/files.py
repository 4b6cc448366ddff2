"""The one place where users' tables are opened, read and written."""

import bz2
import gzip
import io
import lzma
import os
import re
import zipfile
from collections.abc import Callable, Collection, Sequence
from pathlib import Path
from typing import IO, Any

import numpy as np
import pandas as pd

from bayesdemog.core.arguments import refusal, several, within
from bayesdemog.core.errors import InputError, listing, suggest
from bayesdemog.tables import limits, r_data
from bayesdemog.tables.delimited import read_delimited
from bayesdemog.tables.grid import Table, name_columns, refuse_errors
from bayesdemog.tables.spelling import Spelling, type_columns
from bayesdemog.tables.values import is_text, label, quoted
from bayesdemog.tables.workbooks import WORKBOOK_MARKS, SheetChoice, choose, read_workbook

type Source = str | os.PathLike[str] | pd.DataFrame

UNNAMED = "the data frame"
_PACKED: dict[bytes, Callable[[IO[bytes]], Any]] = {
    rb"\x1f\x8b": gzip.open, rb"BZh\d1AY&SY": bz2.open, rb"\xfd7zXZ": lzma.open,
}  # fmt: skip
_NOT_TABLES = b"%PDF", b"\x89HDF", b"\x89PNG", b"SQLite format", b"\x28\xb5\x2f\xfd", b"7z\xbc\xaf"
BINARY_MARKS = *WORKBOOK_MARKS, *r_data.R_MARKS


def require_file(path: Path) -> None:
    """Refuse a folder or an absent file, and suggest the nearest name beside it."""
    if path.is_dir():
        raise InputError(f"{path} is a folder, and a file is needed.")
    if not path.exists():
        beside = sorted(p.name for p in path.parent.glob("*") if p.suffix == path.suffix)
        hint = suggest(path.name, beside, what="files of that kind there") if beside else ""
        raise InputError(f"There is no file {path}. {hint}".strip())


def suffix_of(source: object) -> str:
    """A path's suffix in lower case, or "" for anything else."""
    return Path(source).suffix.lower() if isinstance(source, str | os.PathLike) else ""


@within("source")
def open_source(source: Source) -> tuple[str, bytes | pd.DataFrame]:
    """A table's name, and its data frame or bytes."""
    if isinstance(source, pd.DataFrame):
        return UNNAMED, source
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"A table must be a path or a DataFrame, not {type(source).__name__}.")
    path = Path(os.path.expanduser(source))
    with limits.refusing_damage(f"{path} cannot be read", "Check the file and its name."):
        require_file(path)
        limits.refuse_beyond(limits.FILE_BYTES, path.stat().st_size, "bytes", path.name)
        data = path.read_bytes()
    with limits.refusing_damage(f"{path.name} is damaged or cut short", "Copy it again."):
        data = _unpacked(data, path.name)
    if data.startswith(_NOT_TABLES):
        raise InputError(f"{path.name} is in a format that is not read. Save it as CSV or xlsx.")
    if data.startswith(b"PAR1") and (data.endswith(b"PAR1") or b"\0" in data[:1000]):
        return path.name, _read_parquet(data, path.name)
    return path.name, data


def _unpacked(data: bytes, name: str) -> bytes:
    """The file inside a gzip, bzip2, xz or zip archive. Anything else is left as it is."""
    packed = io.BytesIO(data)
    stream = next(
        (unpack(packed) for mark, unpack in _PACKED.items() if re.match(mark, data)), None
    )
    if data.startswith(b"PK\x03\x04") and zipfile.is_zipfile(packed):
        archive = zipfile.ZipFile(packed)
        inside = [m for m in archive.namelist() if m[-1:] != "/" and "__MACOSX" not in m]
        if {"[Content_Types].xml", "content.xml", "xl/workbook.xml"} & set(inside):
            return data
        if len(inside) != 1:
            raise InputError(f"{name} holds {listing(inside)}. Unpack it, and name one file.")
        stream = archive.open(inside[0])
    if stream and len(data := stream.read(limits.UNPACKED_BYTES + 1)) > limits.UNPACKED_BYTES:
        raise InputError(f"{name} holds over {limits.UNPACKED_BYTES:,} bytes. Unpack it first.")
    return data


def _read_parquet(data: bytes, name: str) -> pd.DataFrame:
    from pyarrow import parquet

    with limits.refusing_damage(f"{name} is a damaged Parquet file", "Save it again."):
        file = parquet.ParquetFile(io.BytesIO(data))
        rows = file.metadata.num_rows
        limits.refuse_beyond(limits.ROWS, rows, "rows", name)
        limits.refuse_beyond(limits.CELLS, rows * file.metadata.num_columns, "cells", name)
        return file.read().to_pandas(integer_object_nulls=True)


def _read_r_table(data: bytes, name: str, sheet: SheetChoice, encoding: str | None) -> pd.DataFrame:
    tables = dict(r_data.tables_in(r_data.load_objects(data, name, encoding)))
    if not tables:
        raise InputError(f"{name} holds no data frame or numeric matrix. Use as.data.frame in R.")
    titles = [choose(one, list(tables), name, "table") for one in several(sheet)] or list(tables)
    if len(titles) > 1:
        remedy = f'Choose one with sheet="{titles[0]}".'
        raise InputError(f"{name} holds {quoted(tables, most=30)}. {remedy}", key="sheet")
    return r_data.to_frame(tables[titles[0]], name)


def read_table(
    source: Source,
    *,
    sheet: SheetChoice = None,
    expect: Sequence[str] = (),
    text: Sequence[str] = (),
    groups: Sequence[str] = (),
    decimal: str | None = None,
    encoding: str | None = None,
    missing: Collection[str] | None = None,
    codes: Collection[str] = (),
    counts: Collection[str] = (),
) -> Table:
    """Read a text table, a workbook, a Parquet or R file, or a data frame.

    Parameters
    ----------
    expect
        Names that help to find the header, separator and sheet. A column that matches one but
        for case and spacing takes its spelling. Absent ones are no error here.
    text
        Columns that stay text even if they look numeric, such as tags.
    groups
        The columns of sites and times. A workbook may have a sheet for each of their values, and
        among words in them, NA is a name.
    decimal
        ``"."`` or ``","``; found from the numbers if None.
    missing
        The spellings of a blank, in place of the usual ones among words and beside them among
        numbers.
    codes
        Folded words and numbers that the user has given a meaning, and so are not blanks.
    counts
        Columns of individuals, in which 1.174 beside 985 has a mark of thousands.
    """
    if not isinstance(decimal, str | None) or decimal not in (None, ".", ","):
        raise refusal("decimal", f'must be "." or ",", not {decimal!r}.')
    blanks = None if missing is None else several(missing)
    spelling = Spelling(decimal, blanks, codes, text, groups, counts)
    name, content = open_source(source)
    expect = [*expect, *text]
    if isinstance(content, bytes) and content.startswith(r_data.R_MARKS):
        content = _read_r_table(content, name, sheet, encoding)
    if isinstance(content, pd.DataFrame):
        table = _from_frame(content, expect, name)
    elif content.startswith(WORKBOOK_MARKS):
        table = read_workbook(content, name, sheet, expect, spelling)
    else:
        table = read_delimited(content, name, expect, encoding)
    if table.frame.empty:
        raise InputError(f"{name} has no rows of data below its header.")
    type_columns(table, spelling)
    for column in table.frame.columns.intersection(expect):
        refuse_errors(table.frame[column], table.notes)
    if isinstance(content, pd.DataFrame) and table.frame.isna().all(axis=None):
        raise InputError(f"{name} has nothing but blanks.")
    return table


def _from_frame(frame: pd.DataFrame, expect: Sequence[str], name: str) -> Table:
    limits.refuse_beyond(limits.ROWS, len(frame), "rows", name)
    limits.refuse_beyond(limits.COLUMNS, frame.shape[1], "columns", name)
    if levels := [at for at in frame.index.names if at is not None and at not in frame.columns]:
        frame = frame.reset_index(levels)
    header = [
        "_".join(label(part) for part in title if part != "")
        if isinstance(title, tuple)
        else label(title)
        for title in frame.columns
    ]
    columns = [column.reset_index(drop=True) for _, column in frame.items()]
    columns = [c.astype(object) if pd.api.types.is_bool_dtype(c.dtype) else c for c in columns]
    table = Table(frame, np.arange(len(frame)) + 1, name, [], "row")
    name_columns(table, header, columns, expect)
    return table


def write_table(frame: pd.DataFrame, path: str | os.PathLike[str]) -> None:
    """Write a CSV file in which no text can run as a spreadsheet formula.

    Text that begins with ``=``, ``+``, ``-`` or ``@`` gets a leading apostrophe, in headers and
    the index too; numbers are untouched. An unnamed index of row numbers is left out.
    """
    if frame.index.names != [None] or not pd.api.types.is_integer_dtype(frame.index.dtype):
        frame = frame.reset_index(allow_duplicates=True)
    columns = [c.astype(object).map(_defuse) if is_text(c) else c for _, c in frame.items()]
    safe = pd.concat(columns, axis=1) if columns else frame
    header = [
        _defuse(" ".join(map(str, title)).strip() if isinstance(title, tuple) else title)
        for title in frame.columns
    ]
    content = safe.set_axis(header, axis=1).to_csv(index=False, lineterminator="\r\n")
    try:
        # Excel takes UTF-8 for a local code page unless it is marked.
        Path(path).write_bytes(content.encode("utf-8" if content.isascii() else "utf-8-sig"))
    except OSError as error:
        raise InputError(f"{path} cannot be written: {error.strerror}.") from None


def _defuse(cell: Any) -> Any:
    if isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@")):
        return "'" + cell
    return cell
