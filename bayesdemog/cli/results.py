"""What a command found, and its layout as blocks, as JSON and as tidy tables. Nothing prints."""

import json
from collections.abc import Container, Iterator
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesdemog import analysis
from bayesdemog.api import Fit, Viability
from bayesdemog.cli.model_file.model import Model
from bayesdemog.cli.model_file.wording import reworded_notes
from bayesdemog.core.arrays import by_group
from bayesdemog.core.blocks import Block, Items, Notes, Table, Text, labels_of, unique
from bayesdemog.core.errors import Note, failures, listing
from bayesdemog.matrices import Matrices
from bayesdemog.pva.display import risk_blocks
from bayesdemog.report import subjects
from bayesdemog.report.headline import fit_blocks, summary_blocks
from bayesdemog.tables.files import write_table

_WHERE = "the results that --out writes"
_ALWAYS = "summary matrix matrix_parts elasticity stages notes"
_OF_FITS = "rates candidates counts"
# The tables that only some runs write, by the key that asks for them.
_OCCASIONAL = {
    "viability": ("ranking", "extinction", "abundance", "dynamics"),
    "scenarios": ("information",),
    "site": ("site_risk",),
    "generation_time": ("red_list",),
    "random": ("growth_rates", "variation"),
    "covariates": ("covariates",),
    "hindcast": ("hindcast",),
    "detection": ("parameters",),
    "abundance": ("numbers",),
}


def file_names(model: Model, *, viability: bool) -> list[str]:
    """The files that a run will write."""
    fitted, asked = model.matrices is None, [key for key, on in model.fit_options.items() if on]
    asked += ["hindcast"] * (model.hindcast_options is not None)
    asked += ["viability", *(model.viability_options or ())] * viability
    tables = [*_ALWAYS.split(), *(name for key in asked for name in _OCCASIONAL.get(key, ()))]
    files = ["report.html"] * (fitted or viability) + ["fit.nc"] * fitted
    return [*files, *(f"{name}.csv" for name in tables + _OF_FITS.split() * fitted)]


def all_notes(x: Fit | Matrices, risk: Viability | None) -> list[Note]:
    return unique([*x.notes, *(risk.notes if risk else ())])


def as_blocks(x: Fit | Matrices, risk: Viability | None) -> Iterator[Block]:
    """What `fit` and `viability` show."""
    yield from fit_blocks(x, _WHERE) if isinstance(x, Fit) else [Text(repr(x), "lines")]
    if risk is not None:
        yield from map(_reworded, risk_blocks(risk, precise=True, whole=True))
        notes = [note for note in unique(risk.notes) if note not in x.notes]
        yield Notes(notes, _WHERE, "Notes on viability")
    elif not failures(x.notes):
        yield from map(_reworded, summary_blocks(x))


def _reworded(block: Block) -> Block:
    """A block whose notes name the keys of a model file, in place of Python's arguments."""
    if not isinstance(block, Items):
        return block
    return Items([reworded_notes([e])[0] if isinstance(e, Note) else e for e in block.entries])


def hindcast_blocks(table: pd.DataFrame) -> list[Block]:
    rows = [
        [
            *(f"{time:g}" for time in (row.origin, row.year)),
            *(f"{total:,.0f}" for total in (row.observed, row.median)),
            f"{row.lower:,.0f} to {row.upper:,.0f}",
            "" if row.covered else "missed",
        ]
        for row in table.itertuples()
    ]
    header = ["from", "year", "observed", "forecast", "95% limits", ""]
    return [Table("", header, rows), Text("Notes", "heading"), Items(unique(table.attrs["notes"]))]


def _decision_tables(risk: Viability) -> dict[str, pd.DataFrame]:
    """The ranking, and the tables that only some viability analyses have."""
    information = risk.information.to_frame() if risk.settings["scenarios"] else None
    tables = {"site_risk": risk.site_risk, "information": information, "red_list": risk.red_list}
    tables["dynamics"] = risk.dynamics
    return {"ranking": risk.ranking} | {name: t for name, t in tables.items() if t is not None}


def as_json(x: Fit | Matrices, risk: Viability | None) -> str:
    table, matrices = subjects.summary(x), x.matrices if isinstance(x, Fit) else x
    growth = subjects.trend(x) if isinstance(x, Fit) else analysis.growth_rate(x)
    dims = list(table.index.names[1:])
    groups: dict[str, dict[str, Any]] = {}
    for name, row in table.iterrows():
        quantity, *group = labels_of(name)
        groups.setdefault(", ".join(group), {})[quantity] = row.to_dict()
    for labels, draws in by_group(growth):
        judged = subjects.has_verdict(x, labels) if isinstance(x, Fit) else not failures(x.notes)
        decline = float((draws < 1).mean()) if judged and not np.isnan(draws).all() else None
        group = [str(labels.get(dim, subjects.ALL)) for dim in dims]
        groups[", ".join(group)]["probability_of_decline"] = decline
    content: dict[str, Any] = {"by": dims, "groups": groups} if dims else groups[""]
    content |= {
        "stages": matrices.stages,
        "step": matrices.step,
        "draws": matrices.sizes.get("draw"),
        "seed": x.seed if isinstance(x, Fit) else None,
    }
    if isinstance(x, Fit) and x.variation is not None:
        content["variation"] = analysis.summarize(x.variation).reset_index().to_dict("records")
    if risk is not None:
        kept = ("years", "threshold", "start", "runs", "draws", "prob", "seed")
        content["viability"] = {
            **{key: risk.settings[key] for key in kept},
            **{n: t.reset_index().to_dict("records") for n, t in _decision_tables(risk).items()},
            "extinction": risk.extinction.to_pandas().T.to_dict("list"),
            "value_of_information": risk.value_of_information,
        }
    notes = unique(reworded_notes([*all_notes(x, risk), *table.attrs["notes"]]))
    return strict_json(content, notes)


def strict_json(content: dict[str, Any], notes: list[Note]) -> str:
    """JSON with the notes, in which whatever is undefined or infinite is null."""
    content |= {"notes": notes, "serious_notes": [note for note in notes if note.serious]}
    loose = json.dumps(content, default=np.generic.item)
    return json.dumps(json.loads(loose, parse_constant=lambda _: None), indent=2)


def _summaries(x: Fit | Matrices) -> dict[str, pd.DataFrame]:
    """The tables that summarise draws."""
    matrices = x.headline if isinstance(x, Fit) else x
    by_stage = {
        "stable_stage": analysis.stable_stage(matrices),
        "reproductive_value": analysis.reproductive_value(matrices),
    }
    parts = "UFC" if matrices.is_split else "A"
    draws: dict[str, xr.DataArray | xr.Dataset | None] = {
        "matrix": matrices.A,
        "matrix_parts": xr.Dataset({part: getattr(matrices, part) for part in parts}),
        "elasticity": analysis.elasticity(matrices),
        "stages": xr.Dataset(by_stage),
    }
    if isinstance(x, Fit):
        draws["rates"] = x.rates.drop_dims("occasion", errors="ignore")
        draws["variation"] = x.variation
        draws["growth_rates"] = None if x.variation is None else analysis.growth_rate(x.matrices)
        draws["numbers"] = x.abundance
    tables = {name: analysis.summarize(d) for name, d in draws.items() if d is not None}
    return {"summary": subjects.summary(x), **tables}


def write_tables(
    x: Fit | Matrices,
    risk: Viability | None,
    past: pd.DataFrame | None,
    folder: Path,
    bound_for: Path,
) -> list[Note]:
    """Write the CSV files, and note any others in their final folder that could pass for them."""
    tables = _summaries(x)
    notes = all_notes(x, risk) + [n for table in tables.values() for n in table.attrs["notes"]]
    if failures(x.notes):
        tables = {name: table * np.nan for name, table in tables.items()}
    if isinstance(x, Fit):
        tables |= {"candidates": x.candidates, "counts": x.counts}
        tables |= {"parameters": x.parameters} if x.joint else {}
        tables |= {} if x.covariates is None else {"covariates": x.covariates}
    if risk is not None:
        tables |= {"extinction": risk.curve, "abundance": risk.abundance, **_decision_tables(risk)}
    if past is not None:
        tables["hindcast"], notes = past, notes + past.attrs["notes"]
    leftovers = _leftovers(bound_for, tables)
    rows = [(str(note), note.serious) for note in unique([*leftovers, *reworded_notes(notes)])]
    tables["notes"] = pd.DataFrame(rows, columns=["note", "serious"])
    for name, table in tables.items():
        write_table(table, folder / f"{name}.csv")
    return leftovers


def _leftovers(folder: Path, written: Container[str]) -> list[Note]:
    # They are never deleted: a name such as abundance.csv may well be the user's own data.
    files = [f"{name}.csv" for name in chain(*_OCCASIONAL.values()) if name not in written]
    found = listing(file for file in files if (folder / file).exists())
    text = f"Already in the folder, left untouched, and not results of this fit: {found}."
    return [Note(text, serious=True, code="stale-files")] if found else []
