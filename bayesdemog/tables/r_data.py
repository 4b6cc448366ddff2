"""R's data files (.rds, .rda and .RData), and the tables among their objects."""

import warnings
from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesdemog.tables.limits import refusing_damage

R_MARKS = b"RDX2\n", b"RDX3\n", b"RDA2\n", b"RDA3\n", b"X\n\0\0", b"A\n3\n26"


class _Frame(dict[str, Any]):
    """A data frame's columns. Thousands of small ones convert far faster so than as DataFrames."""

    def __init__(self, columns: Mapping[str, Any], attributes: Mapping[str, Any]) -> None:
        super().__init__(columns)
        self.attributes = attributes


def _moments(seconds: Any, attributes: Mapping[str, Any]) -> pd.DatetimeIndex:
    moments = pd.to_datetime(vector(seconds), unit="s", utc=True)
    return moments.tz_convert(str(attributes.get("tzone", [""])[0]) or "UTC").tz_localize(None)


_CLASSES: Any = {
    "data.frame": _Frame,
    "factor": lambda codes, given: [c and given["levels"][c - 1] for c in codes.tolist()],
    "Date": lambda days, _: pd.to_datetime(vector(days), unit="D"),
    "POSIXct": _moments,
    "integer64": lambda bits, _: np.ma.masked_equal(bits.view(np.int64), -(2**63)),
}


def load_objects(data: bytes, name: str, encoding: str | None) -> Any:
    """The file's contents, with each data frame as a mapping."""
    import rdata

    quiet = warnings.catch_warnings(action="ignore")  # about classes that are read as their parents
    with quiet, refusing_damage(f"{name} is a damaged R data file", "Save it again."):
        link: Any = (parsed := rdata.parser.parse_data(data)).object
        while link.info.type.name == "LIST":  # A workspace's functions cannot be converted.
            member, rest = link.value
            link.value, link = (link.tag if member.info.type.name == "CLO" else member, rest), rest
        return rdata.conversion.convert(parsed, _CLASSES, default_encoding=encoding or "latin_1")


def vector(column: Any) -> list[Any]:
    """A vector's values, with None for those that are missing."""
    if not isinstance(column, list | pd.Index):
        column = np.ma.ravel(column).tolist()
    return [*map(r_text, column)]


def r_text(value: Any) -> Any:
    """R often leaves text unmarked. It was read as Latin-1, and is UTF-8 if it can be."""
    if not isinstance(value, str):
        return value
    with suppress(UnicodeError):
        return value.encode("latin_1").decode()
    return str(value)


def tables_in(value: Any, title: str = "") -> Iterator[tuple[str, Any]]:
    """The data frames and numeric matrices, under such names as ``census`` and ``years$A85``."""
    if isinstance(value, _Frame) or getattr(value, "ndim", 0) == 2:
        yield title, value
    elif isinstance(value, dict) and "call" not in value:  # A fitted model keeps tables of its own.
        for key, member in value.items():
            yield from tables_in(member, f"{title}${r_text(key)}".removeprefix("$"))


def to_frame(table: Any, name: str) -> pd.DataFrame:
    """One of those tables. Any names of its rows are a named index."""
    if isinstance(table, xr.DataArray):
        side = str(table.dims[0]).replace("dim_0", "") or "rownames"
        rows, columns = (vector(table[dim]) if dim in table.coords else None for dim in table.dims)
        return pd.DataFrame(table.values, rows and pd.Index(rows, name=side), columns)
    if not isinstance(table, _Frame):
        return pd.DataFrame(table.tolist())
    remedy = "Give each column its own name, and one value in each row."
    with refusing_damage(f"{name} is not a plain table", remedy):
        named = zip(vector(table.attributes["names"]), table.values(), strict=True)
        frame = pd.DataFrame({title: vector(cells) for title, cells in named})
        rows = vector(table.attributes["row.names"])
        numbered = all(row is None or str(row).lstrip("-").isdigit() for row in rows)
        return frame if numbered else frame.set_axis(pd.Index(rows, name="rownames"))
