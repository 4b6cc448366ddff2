"""The commands that fit: `fit`, `viability`, `hindcast` and `report`."""

from __future__ import annotations

import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from bayesdemog.api import Fit, Viability, load
from bayesdemog.cli import results
from bayesdemog.cli.model_file.model import Model, read_model
from bayesdemog.cli.model_file.wording import reworded_notes
from bayesdemog.cli.output import publishing, refuse_to_replace
from bayesdemog.core.errors import InputError, Note
from bayesdemog.core.printing import note_lines
from bayesdemog.matrices import Matrices
from bayesdemog.tables.sources import require_file


def run_fit(
    file: Path, out: Path | None, overrides: dict[str, Any], *, as_json: bool, viability: bool
) -> None:
    model = read_model(file, **overrides)
    if viability and "viability" not in model.document.tables:
        model.document.fault((), "The table [viability] is missing. It needs years and threshold.")
    model.document.refuse_if_faulty()
    if model.matrices is not None:
        _run_published(model, model.matrices, out, as_json=as_json, viability=viability)
        return
    if out is not None:
        asked = [key for key, value in model.fit_options.items() if value]
        asked += ["hindcast"] * (model.hindcast_options is not None)
        _prepare(out, results.file_names(asked + _asked_of_risk(model) * viability), model.inputs)
    fit, risk = _run(model, viability=viability)
    if out is not None:
        past = _asked_hindcast(model)
        with publishing(out, model.inputs) as folder:
            fit.save(folder / "fit.nc")
            stale = results.write_tables(fit, risk, past, folder, out)
            fit.report(folder / "report.html", viability=risk, hindcast=past)
        for note in stale:
            print(f"Warning: {note}", file=sys.stderr)
    if as_json:
        print(results.as_json(fit, risk))
    else:
        results.show(fit, risk)
        if out is not None:
            print(f"\nWrote report.html, fit.nc and CSV tables to {out}")


def _run_published(
    model: Model, matrices: Matrices, out: Path | None, *, as_json: bool, viability: bool
) -> None:
    if out is not None:
        _prepare(
            out, results.file_names(_asked_of_risk(model) * viability, fitted=False), model.inputs
        )
    risk = _assessed(model, matrices) if viability else None
    if out is not None:
        with publishing(out, model.inputs) as folder:
            stale = results.write_tables(matrices, risk, None, folder, out)
            if risk is not None:
                risk.report(folder / "report.html")
        for note in stale:
            print(f"Warning: {note}", file=sys.stderr)
    if as_json:
        print(results.as_json(matrices, risk))
    else:
        results.show(matrices, risk)
        if out is not None:
            print(f"\nWrote {'report.html and ' * viability}CSV tables to {out}")


def run_hindcast(file: Path, overrides: dict[str, Any], *, as_json: bool) -> None:
    results.show_hindcast(read_model(file, **overrides).hindcast(), as_json=as_json)


def _asked_of_risk(model: Model) -> list[str]:
    return ["viability", *(model.viability_options or ())]


def _asked_hindcast(model: Model) -> pd.DataFrame | None:
    return None if model.hindcast_options is None else model.hindcast()


def run_report(file: Path, out: Path | None, overrides: dict[str, Any]) -> None:
    require_file(file)
    out = out or file.with_suffix(".html")
    if out.is_dir() or not out.suffix:
        out /= "report.html"
    if out.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"--out must be a folder or end in .html, and {out} does neither.")
    with file.open("rb") as opened:
        saved = file.suffix.lower() == ".nc" or opened.read(4) == b"\x89HDF"
    if saved:
        if given := [f"--{name}" for name, value in overrides.items() if value is not None]:
            raise InputError(f"{given[0]} needs a model file, and {file.name} is a finished fit.")
        fit, risk, past = load(file), None, None
        fit.notes[:] = reworded_notes(fit.notes, fit.census)
        _prepare(out.parent, [out.name], [file])
    else:
        model = read_model(file, **overrides)
        if "matrices" in model.document.tables and "viability" not in model.document.tables:
            text = "The table [viability] is missing. A report of matrices is that of their risk."
            model.document.fault((), text)
        model.document.refuse_if_faulty()
        _prepare(out.parent, [out.name], model.inputs)
        if model.matrices is not None:
            risk = _assessed(model, model.matrices)
            _publish_report(out, risk.report, risk.notes)
            return
        fit, risk = _run(model, viability=model.viability_options is not None)
        past = _asked_hindcast(model)
    write = partial(fit.report, viability=risk, hindcast=past)
    _publish_report(out, write, results.all_notes(fit, risk))


def _publish_report(out: Path, write: Callable[[Path], object], notes: list[Note]) -> None:
    with publishing(out.parent, ()) as folder:
        write(folder / out.name)
    print(f"Wrote {out}", *note_lines(notes, "the report"), sep="\n")


def _run(model: Model, *, viability: bool) -> tuple[Fit, Viability | None]:
    fit = model.fit()
    risk = _assessed(model, fit) if viability else None
    for notes in fit.notes, fit.census.notes if fit.census else []:
        notes[:] = reworded_notes(notes, fit.census)
    return fit, risk


def _assessed(model: Model, x: Fit | Matrices) -> Viability:
    risk = model.viability(x)
    risk.notes[:] = reworded_notes(risk.notes, model.census)
    return risk


def _prepare(folder: Path, names: list[str], inputs: list[Path]) -> None:
    """Fail before the long work if its results could not be written."""
    refuse_to_replace(folder, names, inputs)
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"--out: {folder} cannot be made a folder: {error.strerror}.") from None
