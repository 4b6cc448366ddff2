"""COMPADRE and COMADRE in R's data files, in either of the two structures that they come in."""

from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd

from bayesdemog.core.errors import InputError
from bayesdemog.matrices.flat import STAGES, bracketed

SUFFIXES = (".rdata", ".rda", ".rds")


def read_r_database(path: Path) -> pd.DataFrame:
    """The metadata in the flat layout's columns, but with arrays in ``matA`` and the other parts.

    The database's own downloads are lists of ``metadata``, ``mat`` and ``matrixClass``.
    Rcompadre's objects have one table, ``data``, whose column ``mat`` holds the rest.
    """
    content = _fields(_load(path))
    for database in map(_fields, [content, *content.values()]):
        columns = dict(_fields(database.get("data", database.get("metadata"))))
        models = columns.pop("mat", database.get("mat"))
        if columns and isinstance(models, list | Mapping):
            break
    else:
        raise InputError(f"{path.name} holds no COMPADRE or COMADRE database. Choose another file.")
    models = [_fields(model) for model in _entries(models)]
    classes = _entries(database.get("matrixClass") or [own.get("matrixClass") for own in models])
    flat = {_text(name): _column(values) for name, values in columns.items()}
    for part in ("matA", "matU", "matF", "matC"):
        flat[part] = pd.Series([_numbers(model.get(part)) for model in models], dtype=object)
    for name in (STAGES, "MatrixClassOrganized"):
        names = (map(_text, _values(_fields(own).get(name, []))) for own in classes)
        flat[name] = pd.Series([bracketed("NA" if n is None else n for n in own) for own in names])
    if len({len(column) for column in flat.values()}) > 1:
        raise InputError(
            f"{path.name} has {len(models):,} matrices, but other numbers of rows that describe "
            "them. If it was subset in R, subset metadata, mat and matrixClass alike."
        )
    return pd.DataFrame(flat)


def _load(path: Path) -> Any:
    import rdata

    # Thousands of small tables convert far faster as plain mappings than as DataFrames.
    plain = ("data.frame", "tbl", "tbl_df", "grouped_df", "AsIs", "CompadreDB", "CompadreMat")
    constructors: Any = dict.fromkeys(plain, lambda value, _: value)
    constructors |= dict.fromkeys(("factor", "ordered"), _factor)
    try:
        parsed = rdata.parser.parse_data(path.read_bytes(), extension=path.suffix.lower())
        return rdata.conversion.convert(parsed, constructors, default_encoding="latin_1")
    except OSError as error:
        if error.errno:
            raise InputError(f"{path} cannot be read: {error.strerror}.") from None
        reason = str(error)
    except Exception as error:  # the library has no error class of its own for a damaged file
        reason = str(error) or type(error).__name__
    raise InputError(
        f"{path.name} is damaged, or is not an R data file ({reason}). Fetch it again."
    )


def _factor(codes: Any, attributes: Mapping[str, Any]) -> list[Any]:
    return [None if code is None else attributes["levels"][code - 1] for code in codes.tolist()]


def _fields(value: Any) -> Mapping[str, Any]:
    """The members of a named list, a table or an S4 object; none for anything else."""
    if isinstance(value, SimpleNamespace):
        return vars(value)
    return value if isinstance(value, Mapping) else {}


def _entries(values: Any) -> list[Any]:
    return list(values.values() if isinstance(values, Mapping) else values)


def _values(column: Any) -> list[Any]:
    """A vector's values, with None for those that are missing."""
    return column if isinstance(column, list) else np.ma.ravel(column).tolist()


def _column(column: Any) -> pd.Series:
    return pd.Series([_text(value) for value in _values(column)])


def _numbers(matrix: Any) -> Any:
    """A matrix with NaN for NA, or as text if it is not one of numbers."""
    if matrix is None:
        return None
    try:
        return np.ma.filled(np.ma.asarray(matrix).astype(float), np.nan)
    except (TypeError, ValueError):
        return str(matrix)


def _text(value: Any) -> Any:
    """R often leaves text unmarked. It was read as Latin-1, and is UTF-8 if it can be."""
    if not isinstance(value, str):
        return value
    with suppress(UnicodeError):
        return value.encode("latin_1").decode()
    return str(value)
