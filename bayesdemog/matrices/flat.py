"""COMPADRE's flat layout: a row for each matrix, whose entries stand in one cell, row by row."""

import math
import re
from collections.abc import Iterable, Mapping

import numpy as np
import pandas as pd
import xarray as xr

from bayesdemog.core.arrays import Array
from bayesdemog.core.errors import InputError, Note, listing

UNKNOWN_STEP = "unknown-step"  # the code of the note on matrices whose step is only assumed
STAGES, INTERVAL, PERIODICITY = "MatrixClassAuthor", "ProjectionInterval", "AnnualPeriodicity"
STEP_COLUMNS = INTERVAL, PERIODICITY, "MatrixStartYear", "MatrixEndYear", "MatrixComposite"
_MISSING = re.compile(r"\b(?:NA|NDY)\b", re.IGNORECASE)


def flat_table(
    parts: Mapping[str, xr.DataArray], step: float | None, metadata: Mapping[str, object]
) -> pd.DataFrame:
    """The table of ``Matrices.to_compadre``, from A and any of U, F and C."""
    A = parts["A"]
    stages, n = A["from_stage"].values.tolist(), A.shape[-1]
    if barred := [stage for stage in stages if "||" in f"|{stage}|"]:
        raise InputError(f'The flat layout parts stages by "||", so rename {listing(barred)}.')
    corner = A.isel(to_stage=0, from_stage=0, drop=True).expand_dims("row of the table")
    table = corner.to_dataframe("entry of A").reset_index().iloc[:, 1:-1]
    columns = {INTERVAL: step, "MatrixSplit": "Divided" if "U" in parts else "Indivisible"}
    cells: dict[str, object] = {"MatrixDimension": n}
    for name in "AUFC":
        values = parts[name].values if name in parts else np.full(A.shape, np.nan)
        cells[f"mat{name}"] = [_cell(row) for row in values.reshape(-1, n * n).tolist()]
    cells |= {STAGES: bracketed(stages), "MatrixClassOrganized": bracketed(["NA"] * n)}
    reserved = {*table, *columns, *cells, PERIODICITY} - {"MatrixClassOrganized"}
    if taken := metadata.keys() & reserved:
        raise InputError(f"The matrices themselves set {listing(sorted(taken))}. Leave that out.")
    return table.assign(**{**metadata, **columns, **cells, **metadata})


def _cell(entries: list[float]) -> str:
    return f"[{' '.join(repr(entry).removesuffix('.0') for entry in entries)}]".replace("nan", "NA")


def bracketed(names: Iterable[object]) -> str:
    """Names of stages as one cell."""
    return f"[{'||'.join(map(str, names))}]"


def spelt(name: str, columns: Iterable[str]) -> str | None:
    """The column that has one of the database's names, whatever its case and punctuation."""
    return next(
        (found for found in columns if re.sub(r"[\W_]", "", found).lower() == name.lower()), None
    )


def _inside(cell: object) -> str:
    text = "" if pd.isna(cell) else str(cell).replace("\xa0", " ").strip()
    return text[1:-1] if text.startswith("[") and text.endswith("]") else text


def parse_part(cell: object) -> Array | None:
    """A complete matrix from a cell of text or an array, or None if all of it is missing."""
    part = cell if isinstance(cell, np.ndarray) else _parse_matrix(cell)
    if part is None or (missing := np.isnan(part).sum()) == part.size:
        return None
    if part.ndim != 2 or part.shape[0] != part.shape[1]:
        raise InputError(f"has the shape {part.shape}, which is not square")
    if missing:
        raise InputError(f"lacks {missing} of its {part.size} entries")
    if part.min() < 0 or part.max() == np.inf:
        raise InputError("has a negative or infinite entry")
    return part


def _parse_matrix(cell: object) -> Array | None:
    """A cell's square matrix, with NaN for missing entries; None if all are missing."""
    text = _MISSING.sub("nan", _inside(cell).strip())
    if " " in text and not re.search(r"[.;]|, ", text):
        text = text.replace(",", ".")  # with spaces between the entries, a comma is a decimal mark
    try:
        values = np.array(text.replace(",", " ").replace(";", " ").split(), dtype=float)
    except ValueError:
        raise InputError(f"is not a list of numbers: {str(cell)[:60]}") from None
    if np.isnan(values).all():
        return None
    if math.isqrt(values.size) ** 2 != values.size:
        raise InputError(f"has {values.size} entries, which do not make a square")
    return values.reshape(-1, math.isqrt(values.size))


def parse_stages(cell: object) -> list[str]:
    """A cell's names of stages, made different from each other; none if all are missing."""
    names = [name.strip() or "NA" for name in _inside(cell).split("||")]
    if set(names) == {"NA"}:
        return []
    return [
        f"{name} ({place})" if names.count(name) > 1 else name
        for place, name in enumerate(names, start=1)
    ]


def parse_steps(table: pd.DataFrame) -> list[tuple[float, list[Note]]]:
    """Each row's step in years, from those of the `STEP_COLUMNS` that a table has.

    Rcompadre renames the older ``AnnualPeriodicity`` as ``ProjectionInterval`` and leaves its
    values, which only the years of the matrices can show.
    """
    names = [spelt(name, table) for name in STEP_COLUMNS]
    rows = list(zip(*(table[n] if n else [None] * len(table) for n in names), strict=True))
    signs = [0 if _positive(row[1]) else _sign_of_renaming(row[0], *row[2:]) for row in rows]
    steps, renamed = [], sum(signs) > 0
    for (interval, periodicity, *_), sign in zip(rows, signs, strict=True):
        step, notes = _parse_step(interval, periodicity)
        if sign > 0 or (renamed and step != 1 and not _positive(periodicity)):
            used = 1 / step if renamed else step
            text = (
                f"{INTERVAL} is {step:g}, which by the years of the matrices may be the steps in a "
                f"year, as in older releases. The step is taken as {used:.3g} years. Look it up in "
                "the source."
            )
            step, notes = used, [Note(text, serious=True, code="conflicting-step")]
        steps.append((step, notes))
    return steps


def _sign_of_renaming(interval: object, start: object, end: object, composite: object) -> int:
    """1 if only steps in a year suit a matrix's years, −1 if only a step in years does, or 0."""
    value, first, last = map(_positive, (interval, start, end))
    if not (value and first and last):
        return 0
    # Calendar years give a span to within one, and a mean of several matrices may span any more.
    span, single = last - first, composite == "Individual"
    older, newer = (span > s - 1 and (span < s + 1 or not single) for s in (1 / value, value))
    return older - newer


def _parse_step(interval: object, periodicity: object) -> tuple[float, list[Note]]:
    """The step in years, from a row's ``ProjectionInterval`` and ``AnnualPeriodicity``.

    The first is the step, and the second, which is older, the steps in a year. Some releases
    copied the second into the first, so where the two are equal, both have the older meaning.
    """
    years, per_year = _positive(interval), _positive(periodicity)
    if per_year and years in (None, per_year):
        return 1 / per_year, []
    if not years:
        given = interval if pd.notna(interval) else periodicity
        found = "is not given" if pd.isna(given) else f'reads "{given}"'
        text = f"The time step {found}, and is taken as one year. Look it up in the source."
        return 1.0, [Note(text, serious=True, code=UNKNOWN_STEP)]
    if per_year and abs(years * per_year - 1) > 0.05:
        text = (
            f"{INTERVAL} is {years:g} years, which is used, but {PERIODICITY} is {per_year:g} "
            "steps a year. Look the step up in the source."
        )
        return years, [Note(text, serious=True, code="conflicting-step")]
    return years, []


def _positive(cell: object) -> float | None:
    top, _, bottom = str(cell).replace(",", ".").partition("/")
    try:
        value = float(top) / float(bottom or 1)
    except (ValueError, ZeroDivisionError):
        return None
    return value if 0 < value < math.inf else None
