"""What stands in for a fit: ``[matrices]`` from a paper or COMPADRE, or ``[counts]`` alone."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayesdemog.analysis.standard_errors import draw_matrices
from bayesdemog.census import read_census
from bayesdemog.cli.model_file.schema import DEFAULT_SEED, FAULTY, REQUIRED, Reader, signature
from bayesdemog.cli.model_file.wording import reworded_notes
from bayesdemog.core.blocks import unique
from bayesdemog.core.errors import InputError, Note, counted, listing
from bayesdemog.evidence.abundance import Abundance
from bayesdemog.matrices import Matrices, wrap
from bayesdemog.matrices.flat import UNKNOWN_STEP
from bayesdemog.published.compadre import read_compadre
from bayesdemog.published.reading import read_matrices
from bayesdemog.pva import CountViability, count_viability
from bayesdemog.tables.expressions import Condition, select
from bayesdemog.tables.files import Source, read_table

_PLACE = ("matrices",)
_PARTS = "AUFC"
_BY_STAGE = float | dict[str, float]
_KEYS: dict[str, Any] = {
    "file": str,
    **dict.fromkeys(_PARTS, str | list[list[float]]),
    "where": Condition,
    **dict.fromkeys(("survival_se", "fecundity_se", "clonal_se"), _BY_STAGE),
    "growth_se": float | dict[str, dict[str, float]],
    "shared": str | list[str],
    "draws": int,
    "seed": int,
}
# The rows of one population's years agree in all of these.
_ONE_POPULATION = ("SpeciesAuthor", "MatrixPopulation", "MatrixTreatment", "MatrixComposite")


def read_published(
    reader: Reader, table: dict[str, Any], drawing: Mapping[str, int]
) -> Matrices | None:
    """The table's matrices, or None if it has faults. ``drawing`` overrides its seed and draws."""
    keys = {key: (kind, None) for key, kind in _KEYS.items()} | signature(read_matrices)
    given = reader.arguments(table, keys, _PLACE)
    if any(value is FAULTY for value in given.values()):
        return None
    parts = {key: reader.path(given.pop(key)) for key in _PARTS if key in given}
    if bool(parts) == ("file" in given) or (parts and "where" in given):
        text = "Give either file, or the parts U and F (or A alone) as lists of rows or as files."
        reader.document.fault(_PLACE, text)
        return None
    errors = {key: given.pop(key) for key in signature(draw_matrices) if key in given}
    if isinstance(moves := errors.get("growth_se"), dict):
        errors["growth_se"] = {(j, i): se for j in moves for i, se in moves[j].items()}
    given["source"] = parts or reader.path(given.pop("file"))
    matrices = reader.call(_rows if "where" in given else read_matrices, _PLACE, **given)
    if errors.keys() - {"draws", "seed"}:
        options = {"seed": DEFAULT_SEED, **errors, **drawing}
        matrices = reader.call(draw_matrices, _PLACE, x=matrices, **options)
    if matrices is FAULTY:
        return None
    return wrap(matrices.dataset, matrices.step, reworded_notes(matrices.notes))


def read_counts(
    reader: Reader, tables: dict[str, dict[str, Any]], flags: Mapping[str, int]
) -> CountViability | None:
    """The risk that ``[viability]`` asks of ``[counts]``, or None if either has faults."""
    keys: dict[str, Any] = dict.fromkeys(("file", "time", "count"), (str, REQUIRED))
    keys["where"] = Condition, None
    keys |= {
        key: signature(read_census)[key] for key in ("sheet", "decimal", "encoding", "missing")
    }
    given = reader.arguments(tables["counts"], keys, ("counts",))
    counts = reader.call(_counts, ("counts",), **given | {"file": reader.path(given["file"])})
    keys = signature(count_viability) | {"counting_error": (bool | float, None)}
    del keys["counts"], keys["time"]
    asked = reader.arguments(tables.get("viability", {}), keys, ("viability",))
    asked["seed"] = flags.get("seed", asked.get("seed", DEFAULT_SEED))
    risk = reader.call(count_viability, ("viability",), counts=counts, **asked)
    return None if risk is FAULTY else risk


def _counts(
    file: Path, time: str, count: str, where: Condition | None = None, **spelling: Any
) -> pd.Series:
    source: Source = file
    if where is not None:
        frame = read_table(file, expect=[time, count], **spelling).frame
        source, spelling = frame[select(where, frame, what="where")], {}
    read = Abundance(source, time=time, count=count, **spelling)
    return pd.Series(read.counts, read.times)


def _rows(source: Path, where: Condition, step: float | None = None, **file: Any) -> Matrices:
    """The rows of COMPADRE that meet a condition. Several are the years of one population."""
    for key in file.keys() - signature(read_compadre).keys():
        raise InputError("This key is not for rows of COMPADRE, which where picks.", key=key)
    database = read_compadre(source, **file)
    metadata = database.drop(columns=["matrices", "problem"])
    metadata = metadata.assign(row=metadata.get("row", np.arange(1, len(metadata) + 1)))
    rows = database[picked := select(where, metadata, what="where")]
    numbers = metadata["row"][picked]
    if rows.empty:
        raise InputError(f"No row of {source.name} meets it.", key="where")
    for number, matrices, problem in zip(numbers, rows["matrices"], rows["problem"], strict=True):
        if matrices is None:
            raise InputError(f"Row {number} of {source.name} has no matrix: {problem}", key="where")
    first, *rest = found = list(rows["matrices"])
    differing = [name for name in _ONE_POPULATION if name in rows and rows[name].nunique() > 1]
    if any((year.stages, year.step) != (first.stages, first.step) for year in rest):
        differing.append("their stages or steps")
    if differing:
        raise InputError(
            f"It picks {counted(len(rows), 'row')} ({listing(numbers)}) that differ in "
            f"{listing(differing)}. Pick one, as in {{ row = {numbers.iloc[0]} }}, or the years "
            "of one population.",
            key="where",
        )
    notes = unique(note for year in found for note in year.notes)
    if step is not None:
        notes = [note for note in notes if note.code not in (UNKNOWN_STEP, "conflicting-step")]
    text = f"The matrices are those of row {listing(numbers, most=30)} of {source.name}"
    text += ", taken as years of one population." if rest else "."
    result = _stacked(found, pd.Index(numbers), first.step if step is None else step)
    result.notes = [*notes, Note(text, code="compadre-rows")]
    return result


def _stacked(years: list[Matrices], labels: pd.Index, step: float) -> Matrices:
    """Matrices along ``time``, split if all of them are; or the only one."""
    names = "UFC" if all(year.is_split for year in years) else "A"
    parts = [np.array([getattr(year, name).values for year in years]) for name in names]
    make: Any = Matrices if names == "UFC" else Matrices.from_projection
    used = [part for name, part in zip(names, parts, strict=True) if name != "C" or part.any()]
    whole = make(*used, stages=years[0].stages, dims=["time"], step=step, coords={"time": labels})
    return whole if len(years) > 1 else wrap(whole.dataset.isel(time=0, drop=True), step)
