"""Results as text, as JSON and as tidy tables."""

from __future__ import annotations

import json
import textwrap
from collections.abc import Container, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesdemog import analysis
from bayesdemog.api import Fit
from bayesdemog.cli.model_file.wording import reworded, reworded_notes
from bayesdemog.cli.terminal import WIDTH, bullet, show_notes, show_table
from bayesdemog.core.blocks import Cell, Items, Table
from bayesdemog.core.errors import Note, counted, failures, listing
from bayesdemog.core.printing import note_lines
from bayesdemog.matrices import Matrices
from bayesdemog.pva import Viability
from bayesdemog.pva.display import (
    doubt_words,
    red_list_blocks,
    scenario_blocks,
    site_blocks,
    spending_blocks,
)
from bayesdemog.report.headline import chance_words, describe, matrix_summary, trend
from bayesdemog.tables.files import write_table

_WHERE = "the results that --out writes"
_ALWAYS = "summary matrix matrix_parts elasticity stages notes"
_OF_FITS = "rates candidates counts"
# The tables that only some runs write, by the key that asks for them.
_OCCASIONAL = {
    "viability": ("ranking", "extinction", "abundance"),
    "scenarios": ("information",),
    "site": ("site_risk",),
    "generation_time": ("red_list",),
    "random": ("growth_rates", "variation"),
    "covariates": ("covariates",),
    "hindcast": ("hindcast",),
    "detection": ("parameters",),
    "abundance": ("numbers",),
}


def file_names(asked: Sequence[str], *, fitted: bool = True) -> list[str]:
    """The files of a run that is ``asked`` for some of the occasional tables."""
    tables = [*_ALWAYS.split(), *(name for key in asked for name in _OCCASIONAL.get(key, ()))]
    files = ["fit.nc"] * fitted + ["report.html"] * (fitted or "viability" in asked)
    return [*files, *(f"{name}.csv" for name in tables + _OF_FITS.split() * fitted)]


def _summary(x: Fit | Matrices) -> pd.DataFrame:
    return x.summary() if isinstance(x, Fit) else matrix_summary(x, 0.95)


def all_notes(fit: Fit | Matrices, risk: Viability | None) -> list[Note]:
    return list(dict.fromkeys([*fit.notes, *(risk.notes if risk else ())]))


def show(fit: Fit | Matrices, risk: Viability | None) -> None:
    print(describe(fit, _WHERE) if isinstance(fit, Fit) else fit)
    if risk is not None:
        _show_ranking(risk)
        if notes := [note for note in dict.fromkeys(risk.notes) if note not in fit.notes]:
            print("", "Notes on viability", *note_lines(notes, _WHERE), sep="\n")
        return
    if failures(fit.notes):
        return
    table = _summary(fit)
    rows = [
        [_label(name), f"{row['median']:.4g}", f"{row['lower']:.4g} to {row['upper']:.4g}"]
        for name, row in table.iterrows()
    ]
    print()
    if (table["upper"] > table["lower"]).any():
        show_table(["", "median", "95% interval"], rows)
    else:
        show_table(["", "value"], (row[:2] for row in rows))
    own = (note for note in reworded_notes(table.attrs["notes"]) if note not in fit.notes)
    show_notes(own, "Notes on this table")


def _show_ranking(risk: Viability) -> None:
    settings, ranking = risk.settings, risk.ranking
    print(
        f"\nRisk of falling below {settings['threshold']:g} within "
        f"{counted(settings['years'], 'year')}, lowest first "
        f"({counted(settings['runs'], 'run')}, seed {settings['seed']})"
    )

    def band(prefix: str) -> list[str]:
        ends = ranking[[f"{prefix}lower", f"{prefix}upper"]].to_numpy()
        return ["" if np.isnan(low) else f"{low:.3f} to {high:.3f}" for low, high in ends]

    banded = f"{settings['prob'] * 100:g}% band"
    columns = [
        ("scenario", ranking.index),
        ("risk", ranking["risk"].map("{:.3f}".format)),
        (banded, band("")),
        ("λ", ranking["growth_rate"].map("{:.3f}".format)),
    ]
    if len(ranking) > 1:
        columns += [
            ("change in risk", ranking["risk_change"].map("{:+.3f}".format)),
            (banded, band("risk_change_")),
            ("chance best", ranking["probability_best"].map(chance_words)),
        ]
    columns = [(title, cells) for title, cells in columns if any(cells)]
    show_table([title for title, _ in columns], zip(*(cells for _, cells in columns), strict=True))
    print("", textwrap.fill(scenario_blocks(ranking, settings, None)[0].text, WIDTH), sep="\n")
    if len(ranking) > 1 and settings["draws"] > 1:
        print(textwrap.fill(doubt_words(risk.value_of_information, risk.information), WIDTH))
    blocks = [*site_blocks(risk.site_risk, ranking, settings), *spending_blocks(ranking, settings)]
    for block in *blocks, *red_list_blocks(risk.red_list, ranking):
        if isinstance(block, Table):
            print(f"\n{block.caption}")
            show_table(block.header, ([_flat(cell) for cell in row] for row in block.rows))
        elif isinstance(block, Items):
            print(*map(bullet, map(reworded, block.entries)), sep="\n")


def _flat(cell: Cell) -> str:
    return cell if isinstance(cell, str) else cell[0] + f" ({cell[1]})" * bool(cell[1])


def _decision_tables(risk: Viability) -> dict[str, pd.DataFrame]:
    """The tables that only some viability analyses have."""
    information = risk.information.to_frame() if risk.settings["scenarios"] else None
    tables = {"site_risk": risk.site_risk, "information": information, "red_list": risk.red_list}
    return {name: table for name, table in tables.items() if table is not None}


def as_json(fit: Fit | Matrices, risk: Viability | None) -> str:
    """Strict JSON, in which whatever is undefined or infinite is null."""
    table, matrices = _summary(fit), fit.matrices if isinstance(fit, Fit) else fit
    growth = trend(fit) if isinstance(fit, Fit) else analysis.growth_rate(fit)
    dims = [str(dim) for dim in growth.dims if dim != "draw"]
    groups: dict[str, dict[str, Any]] = {}
    for name, row in table.iterrows():
        quantity, *labels = name if dims else (name,)
        groups.setdefault(_label(tuple(labels)), {})[quantity] = row.to_dict()
    for place in np.ndindex(*(growth.sizes[dim] for dim in dims)):
        draws = growth.isel(dict(zip(dims, place, strict=True)))
        label = _label(tuple(draws[dim].item() for dim in dims))
        unknown = failures(fit.notes) or draws.isnull().all()
        decline = np.nan if unknown else float((draws < 1).mean())
        groups[label]["probability_of_decline"] = decline
    notes = list(dict.fromkeys(reworded_notes([*all_notes(fit, risk), *table.attrs["notes"]])))
    content: dict[str, Any] = {"by": dims, "groups": groups} if dims else groups[""]
    content |= {
        "stages": matrices.stages,
        "step": matrices.step,
        "draws": matrices.sizes.get("draw"),
        "seed": fit.seed if isinstance(fit, Fit) else None,
    }
    if isinstance(fit, Fit) and fit.variation is not None:
        content["variation"] = analysis.summarize(fit.variation).reset_index().to_dict("records")
    if risk is not None:
        kept = ("years", "threshold", "start", "runs", "draws", "prob", "seed")
        content["viability"] = {key: risk.settings[key] for key in kept} | {
            "ranking": risk.ranking.reset_index().to_dict("records"),
            "extinction": risk.extinction.to_pandas().T.to_dict("list"),
            "value_of_information": risk.value_of_information,
        }
        for name, own in _decision_tables(risk).items():
            content["viability"][name] = own.reset_index().to_dict("records")
    return _strict(content, notes)


def _strict(content: dict[str, Any], notes: list[Note]) -> str:
    content |= {"notes": notes, "serious_notes": [note for note in notes if note.serious]}
    loose = json.dumps(content, default=np.generic.item)
    return json.dumps(json.loads(loose, parse_constant=lambda _: None), indent=2)


def show_hindcast(table: pd.DataFrame, *, as_json: bool) -> None:
    if as_json:
        print(_strict({"hindcast": table.to_dict("records")}, table.attrs["notes"]))
        return
    show_table(
        ["from", "year", "observed", "forecast", "95% limits", ""],
        (
            [
                *(f"{time:g}" for time in (row["origin"], row["year"])),
                *(f"{row[total]:,.0f}" for total in ("observed", "median")),
                f"{row['lower']:,.0f} to {row['upper']:,.0f}",
                "" if row["covered"] else "missed",
            ]
            for row in table.to_dict("records")
        ),
    )
    show_notes(table.attrs["notes"])


def _label(name: Any) -> str:
    return ", ".join(map(str, name)) if isinstance(name, tuple) else str(name)


def write_tables(
    fit: Fit | Matrices,
    risk: Viability | None,
    past: pd.DataFrame | None,
    folder: Path,
    bound_for: Path,
) -> list[Note]:
    """Write the CSV files, and note any others in their final folder that could pass for them."""
    matrices = fit.headline if isinstance(fit, Fit) else fit
    parts = "UFC" if matrices.is_split else "A"
    by_stage = {
        "stable_stage": analysis.stable_stage(matrices),
        "reproductive_value": analysis.reproductive_value(matrices),
    }
    summaries = {
        "summary": _summary(fit),
        "matrix": analysis.summarize(matrices.A),
        "matrix_parts": analysis.summarize(xr.Dataset({p: getattr(matrices, p) for p in parts})),
        "elasticity": analysis.summarize(analysis.elasticity(matrices)),
        "stages": analysis.summarize(xr.Dataset(by_stage)),
    }
    tables = {}
    if isinstance(fit, Fit):
        summaries["rates"] = analysis.summarize(fit.rates.drop_dims("occasion", errors="ignore"))
        tables = {"candidates": fit.candidates, "counts": fit.counts}
        if fit.variation is not None:
            summaries["variation"] = analysis.summarize(fit.variation)
            summaries["growth_rates"] = analysis.summarize(analysis.growth_rate(fit.matrices))
        if fit.joint:
            tables["parameters"] = fit.parameters
        if fit.abundance is not None:
            summaries["numbers"] = analysis.summarize(fit.abundance)
        if fit.covariates is not None:
            tables["covariates"] = fit.covariates
    notes = all_notes(fit, risk) + [n for table in summaries.values() for n in table.attrs["notes"]]
    if failures(fit.notes):
        summaries = {name: table * np.nan for name, table in summaries.items()}
    tables |= summaries
    if risk is not None:
        tables |= {"ranking": risk.ranking, "extinction": risk.curve, "abundance": risk.abundance}
        tables |= _decision_tables(risk)
    if past is not None:
        tables["hindcast"], notes = past, notes + past.attrs["notes"]
    leftovers = _leftovers(bound_for, tables)
    tables["notes"] = pd.DataFrame(
        [(str(note), note.serious) for note in dict.fromkeys([*leftovers, *reworded_notes(notes)])],
        columns=["note", "serious"],
    )
    for name, table in tables.items():
        write_table(table, folder / f"{name}.csv")
    return leftovers


def _leftovers(folder: Path, written: Container[str]) -> list[Note]:
    # They are never deleted: a name such as abundance.csv may well be the user's own data.
    files = [f"{name}.csv" for own in _OCCASIONAL.values() for name in own if name not in written]
    found = listing(file for file in files if (folder / file).exists())
    text = f"Already in the folder, left untouched, and not results of this fit: {found}."
    return [Note(text, serious=True, code="stale-files")] if found else []
