"""The COMPADRE and COMADRE databases, read row by row so that a bad row costs only itself."""

from collections.abc import Collection, Iterator, Mapping
from functools import lru_cache
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesdemog.core.arguments import several
from bayesdemog.core.arrays import Array
from bayesdemog.core.errors import InputError, Note, counted, listing, warn_serious
from bayesdemog.matrices import CELL, Matrices, wrap
from bayesdemog.matrices.flat import (
    STAGES,
    STEP_COLUMNS,
    bracketed,
    parse_part,
    parse_stages,
    parse_steps,
    spelt,
)
from bayesdemog.matrices.labels import check_survival
from bayesdemog.matrices.states import numbered_stages
from bayesdemog.tables.files import Source, open_source, read_table
from bayesdemog.tables.r_data import R_MARKS, load_objects, r_text, vector
from bayesdemog.tables.workbooks import SheetChoice, choose

_PARTS = ("matA", "matU", "matF", "matC")
_USED = (*_PARTS, STAGES, *STEP_COLUMNS, "MatrixFec")
_AGREEMENT = 1e-4  # between A and its parts, relatively; λ then differs by no more


def read_compadre(
    source: Source,
    *,
    sheet: SheetChoice = None,
    decimal: str | None = None,
    encoding: str | None = None,
    missing: Collection[str] | None = None,
) -> pd.DataFrame:
    """Read the COMPADRE or COMADRE matrix database (Salguero-Gómez et al. 2015).

    Parameters
    ----------
    source
        An R data file (``.RData``, ``.rda`` or ``.rds``), or a table in the flat layout of
        Rcompadre's ``cdb_flatten`` and of ``Matrices.to_compadre``.
    sheet, decimal, encoding, missing
        As in `read_census`. ``sheet`` also chooses among the databases of an R file.

    Returns
    -------
    The metadata, with a row for each of the source's and two more columns. ``matrices`` holds the
    row's `Matrices`, with its step in years, or None. ``problem`` says why they are None or
    doubtful, and is otherwise None. A is kept whole where its parts are missing or unsound.
    """
    notes: list[Note] = []
    name, content = open_source(source)
    in_r = isinstance(content, bytes) and content.startswith(R_MARKS)
    databases = dict(_databases(load_objects(bytes(content), name, encoding))) if in_r else {}
    if databases:
        titles = [choose(one, list(databases), name, "database") for one in several(sheet)]
        if len(titles or databases) > 1:
            text = f"{name} holds {listing(databases)}. Choose one with sheet=."
            raise InputError(text, key="sheet")
        frame = _flattened(databases[(titles or list(databases))[0]], name)
    else:
        file: Any = {"sheet": sheet, "decimal": decimal, "encoding": encoding, "missing": missing}
        table = read_table(source, expect=_USED, text=(*_PARTS, STAGES), **file)
        frame, notes = table.frame, table.notes
    frame = frame.rename(columns={spelt(used, frame): used for used in _USED})
    if "matA" not in frame and "matU" not in frame:
        raise InputError(
            f'{name} has no column "matA" or "matU"; its columns are {listing(frame)}. For '
            "matrices in another layout, use read_matrices.",
            key="source",
        )
    found: list[Matrices | None] = []
    problems: list[str | None] = []
    for row, step in zip(frame.filter(_USED).to_dict("records"), parse_steps(frame), strict=True):
        try:
            found.append(matrices := _matrices(row, *step))
            problems.append(" ".join(note for note in matrices.notes if note.serious) or None)
        except InputError as error:
            found.append(None)
            problems.append(str(error))
    if flawed := len(problems) - problems.count(None):
        text = (
            f"Of {counted(len(frame), 'row')} in {name}, {found.count(None):,} gave no matrices "
            f'and {flawed - found.count(None):,} doubtful ones. The column "problem" says why.'
        )
        notes.append(Note(text, serious=True, code="rows-with-problems"))
    warn_serious(notes)
    added = pd.DataFrame({"matrices": found, "problem": problems}, dtype=object)
    result = frame.drop(columns=[*_PARTS, *added], errors="ignore").join(added)
    result.attrs["notes"] = notes
    return result


def _databases(content: Any) -> Iterator[tuple[str, Mapping[str, Any]]]:
    """The databases in an R file, by name, each with its ``metadata`` and ``mat``.

    The database's own downloads are lists of ``metadata``, ``mat`` and ``matrixClass``.
    Rcompadre's objects have one table, ``data``, whose column ``mat`` holds the rest.
    """
    for title, value in {"1": content, **_fields(content)}.items():
        database = _fields(value)
        columns = dict(_fields(database.get("data", database.get("metadata"))))
        models = columns.pop("mat", database.get("mat"))
        if columns and isinstance(models, list | Mapping):
            yield title, {**database, "metadata": columns, "mat": models}


def _flattened(database: Mapping[str, Any], name: str) -> pd.DataFrame:
    """The metadata in the flat layout, but with arrays in ``matA`` and the other parts."""
    columns, models = database["metadata"], database["mat"]
    models = [_fields(model) for model in _entries(models)]
    classes = _entries(database.get("matrixClass") or [m.get("matrixClass") for m in models])
    flat = {r_text(title): pd.Series(vector(values)) for title, values in columns.items()}
    for part in _PARTS:
        flat[part] = pd.Series([_numbers(model.get(part)) for model in models], dtype=object)
    for title in (STAGES, "MatrixClassOrganized"):
        names = (vector(_fields(table).get(title, [])) for table in classes)
        flat[title] = pd.Series([bracketed("NA" if n is None else n for n in row) for row in names])
    if len({len(column) for column in flat.values()}) > 1:
        raise InputError(
            f"{name} has {len(models):,} matrices, but other numbers of rows that describe "
            "them. If it was subset in R, subset metadata, mat and matrixClass alike."
        )
    return pd.DataFrame(flat)


def _fields(value: Any) -> Mapping[str, Any]:
    """The members of a named list, a table or an S4 object; none for anything else."""
    if isinstance(value, SimpleNamespace):
        return vars(value)
    return value if isinstance(value, Mapping) else {}


def _entries(values: Any) -> list[Any]:
    return list(values.values() if isinstance(values, Mapping) else values)


def _numbers(matrix: Any) -> Any:
    """A matrix with NaN for NA, or as text if it is not one of numbers."""
    try:
        return None if matrix is None else np.ma.filled(np.ma.asarray(matrix).astype(float), np.nan)
    except (TypeError, ValueError):
        return str(matrix)


def _matrices(row: Mapping[str, Any], step: float, doubts: list[Note]) -> Matrices:
    """One row's matrices, whose serious notes are its problems."""
    given, faults = {}, {}
    for column in _PARTS:
        try:
            if (part := parse_part(row.get(column))) is not None:
                given[column[-1]] = part
        except InputError as error:
            faults[column[-1]] = f"{column} {error}."
    parts, notes = _parts(given, faults)
    stages, size = parse_stages(row.get(STAGES)), len(next(iter(parts.values())))
    if len(stages) != size:
        if stages:
            text = f"{STAGES} names {len(stages)} stages of {size}, so they are numbered instead."
            notes.append(Note(text, serious=True, code="stages-misnamed"))
        stages = numbered_stages(size)
    try:
        notes += check_survival(parts["U"], stages) if "U" in parts else []
    except InputError:
        survival = parts["U"].sum(axis=0)
        text = f'Survival of "{stages[survival.argmax()]}" is {survival.max():.4g}, above 1.'
        parts = {"A": given.get("A", np.sum(list(parts.values()), axis=0))}
        notes.append(_kept_whole(text))
    if row.get("MatrixFec") == "No":
        text = "Reproduction was not measured, so λ is not that of the population."
        doubts.append(Note(text, serious=True, code="no-fecundity"))
    if row.get("MatrixComposite") == "Seasonal":
        text = "This is one season of a cycle. Join it with the others by periodic."
        doubts.append(Note(text, serious=True, code="one-season"))
    return wrap(_template(tuple(stages), tuple(parts)).copy(data=parts), step, notes + doubts)


def _parts(given: dict[str, Array], faults: dict[str, str]) -> tuple[dict[str, Array], list[Note]]:
    """U, F and any C if they are sound, and otherwise A, with a note on why."""
    A, split = given.get("A"), {name: given[name] for name in "UFC" if name in given}
    fault = " ".join(faults[name] for name in "UFC" if name in faults)
    if not fault and len({part.shape for part in given.values()}) > 1:
        fault = "The parts differ in size."
    # A missing F or C may be taken as 0 only if A confirms it, but most studies have no C.
    if not fault and "U" in split and (A is not None or "F" in split):
        total = np.sum(list(split.values()), axis=0)
        if A is None or (np.abs(total - A) <= _AGREEMENT * A + 1e-15).all():
            parts = {"U": split["U"], "F": split.get("F", 0 * total)}
            parts |= {"C": split["C"]} if "C" in split and split["C"].any() else {}
            text = f"{faults.get('A')} The sum of its parts is used."
            return parts, [Note(text, serious=True, code="parts-only")] if "A" in faults else []
        fault = f"matA differs from the sum of its parts by up to {np.abs(total - A).max():.3g}."
    if A is None:
        raise InputError(faults.get("A") or fault or "There is no matA, nor both matU and matF.")
    if fault:
        return {"A": A}, [_kept_whole(fault)]
    return {"A": A}, [Note("The source does not split A into U, F and C.", code="not-split")]


def _kept_whole(fault: str) -> Note:
    return Note(f"{fault} A is kept, but not split.", serious=True, code="unsound-parts")


@lru_cache(maxsize=256)
def _template(stages: tuple[str, ...], parts: tuple[str, ...]) -> xr.Dataset:
    """Built directly and kept, since xarray's own labelling takes longer than reading a row."""
    names, dtype = pd.Index(stages, dtype=object), np.array(stages).dtype
    indexes = {dim: xr.indexes.PandasIndex(names, dim, coord_dtype=dtype) for dim in CELL}
    coords = xr.Coordinates({dim: indexes[dim].create_variables()[dim] for dim in CELL}, indexes)
    return xr.Dataset(dict.fromkeys(parts, (CELL, np.zeros((len(stages),) * 2))), coords)
