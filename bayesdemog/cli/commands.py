"""The commands that fit: `fit`, `viability`, `hindcast` and `report`."""

import sys
from pathlib import Path
from typing import Any

import pandas as pd

from bayesdemog.api import Fit, Viability, load
from bayesdemog.cli import results
from bayesdemog.cli.model_file.model import Model, read_model
from bayesdemog.cli.model_file.wording import reworded_notes
from bayesdemog.cli.output import publishing, refuse_to_replace
from bayesdemog.core.blocks import Notes, as_text, joined, note_lines
from bayesdemog.core.errors import InputError
from bayesdemog.matrices import Matrices
from bayesdemog.pva import CountViability
from bayesdemog.tables.files import require_file, write_table


def run_fit(
    file: Path, out: Path | None, overrides: dict[str, Any], *, as_json: bool, viability: bool
) -> None:
    model = read_model(file, **overrides)
    if viability and "viability" not in model.document.tables:
        model.document.fault((), "The table [viability] is missing. It needs years and threshold.")
    model.document.refuse_if_faulty()
    if model.counts is not None:
        _show_counts(model.counts, out, model.inputs, as_json=as_json)
        return
    names = results.file_names(model, viability=viability)
    if out is not None:
        _prepare(out, names, model.inputs)
    x, risk = _run(model, viability=viability)
    if out is not None:
        past = _asked_hindcast(model)
        with publishing(out, model.inputs) as folder:
            if isinstance(x, Fit):
                x.save(folder / "fit.nc")
            leftovers = results.write_tables(x, risk, past, folder, out)
            _report(x, risk, past, folder / "report.html")
        for note in leftovers:
            print(f"Warning: {note}", file=sys.stderr)
    print(results.as_json(x, risk) if as_json else as_text(results.as_blocks(x, risk)))
    if out is not None and not as_json:
        files = [name for name in names if not name.endswith(".csv")]
        print(f"\nWrote {joined([*files, 'CSV tables'])} to {out}")


def _show_counts(
    risk: CountViability, out: Path | None, inputs: list[Path], *, as_json: bool
) -> None:
    risk.notes[:] = reworded_notes(risk.notes)
    tables = {"extinction": risk.curve, "parameters": risk.parameters, "dynamics": risk.dynamics}
    kept = {name: table.reset_index() for name, table in tables.items() if table is not None}
    if out is not None:
        _prepare(out, [f"{name}.csv" for name in kept], inputs)
        with publishing(out, inputs) as folder:
            for name, table in kept.items():
                write_table(table, folder / f"{name}.csv")
    content = risk.settings | {name: table.to_dict("records") for name, table in kept.items()}
    text = as_text([*risk.blocks, Notes(risk.notes, "the output of --json")])
    print(results.strict_json({"viability": content}, risk.notes) if as_json else text)


def run_hindcast(file: Path, overrides: dict[str, Any], *, as_json: bool) -> None:
    table = read_model(file, **overrides).hindcast()
    if as_json:
        print(results.strict_json({"hindcast": table.to_dict("records")}, table.attrs["notes"]))
    else:
        print(as_text(results.hindcast_blocks(table)))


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
            raise InputError(
                f"{given[0]} needs a model file, and {file.name} is a finished result."
            )
        result, past = load(file), None
        x, risk = (result, None) if isinstance(result, Fit) else (result.subject, result)
        _reword(x, risk)
        _prepare(out.parent, [out.name], [file])
    else:
        model = read_model(file, **overrides)
        if "counts" in model.document.tables:
            raise InputError("Counts alone have no report. Use bayesdemog viability with --out.")
        if "matrices" in model.document.tables and "viability" not in model.document.tables:
            text = "The table [viability] is missing. A report of matrices is that of their risk."
            model.document.fault((), text)
        model.document.refuse_if_faulty()
        _prepare(out.parent, [out.name], model.inputs)
        x, risk = _run(model, viability=model.viability_options is not None)
        past = _asked_hindcast(model)
    with publishing(out.parent, ()) as folder:
        _report(x, risk, past, folder / out.name)
    print(f"Wrote {out}", *note_lines(results.all_notes(x, risk), "the report"), sep="\n")


def _run(model: Model, *, viability: bool) -> tuple[Fit | Matrices, Viability | None]:
    """The fit, or the matrices that stand in for one, and their risk if it is asked for."""
    x = model.fit() if model.matrices is None else model.matrices
    risk = model.viability(x) if viability else None
    _reword(x, risk)
    return x, risk


def _reword(x: Fit | Matrices, risk: Viability | None) -> None:
    """Reword the results' notes to name a model file's keys and the user's columns."""
    census = x.census if isinstance(x, Fit) else None
    for result in filter(None, [x if isinstance(x, Fit) else None, census, risk]):
        result.notes[:] = reworded_notes(result.notes, census)


def _asked_hindcast(model: Model) -> pd.DataFrame | None:
    asked = model.hindcast_options is not None and model.matrices is None
    return model.hindcast() if asked else None


def _report(
    x: Fit | Matrices, risk: Viability | None, past: pd.DataFrame | None, path: Path
) -> None:
    """Write the report. Matrices have one only with their risk."""
    if isinstance(x, Fit):
        x.report(path, viability=risk, hindcast=past)
    elif risk is not None:
        risk.report(path)


def _prepare(folder: Path, names: list[str], inputs: list[Path]) -> None:
    """Fail before the long work if its results could not be written."""
    refuse_to_replace(folder, names, inputs)
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"--out: {folder} cannot be made a folder: {error.strerror}.") from None
