"""A fit as a tree that netCDF can hold.

Arrays are variables in one group per member. Tables are Parquet bytes in the group ``tables``,
which keeps their types. Everything else is JSON text in the root's attributes.
"""

import io
import json
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesdemog.api.storage.format_1 import upgrade
from bayesdemog.census.audit import Finding
from bayesdemog.census.core import Account, Census, Detail
from bayesdemog.core.errors import Note
from bayesdemog.lifecycle import LifeCycle
from bayesdemog.lifecycle.blueprint import Blueprint, RateKey, RateKind, Slot
from bayesdemog.lifecycle.cycle import from_spec, to_spec
from bayesdemog.matrices import wrap
from bayesdemog.posterior.core import MATRICES, ROWS, Posterior
from bayesdemog.posterior.options import Options

FORMAT, FORMAT_VERSION = "bayesdemog fit", 3
_ARRAYS = ("rates", "process", "population", "departures")
_TABLES = ("counts", "replay", *ROWS)


def to_tree(fit: Posterior) -> xr.DataTree:
    census_tables, census = ({}, None) if fit.census is None else to_tables(fit.census)
    tables = _members(fit, _TABLES)
    tables |= {f"census.{name}": table for name, table in census_tables.items()}
    settings = {
        "life_cycle": to_spec(fit.life_cycle),
        "options": fit.options.to_spec(),
        "versions": fit.versions,
        "notes": note_rows(fit.notes),
        "census": census,
        "blueprint": fit.blueprint and blueprint_spec(fit.blueprint),
    }
    root = {"format": FORMAT, "format_version": FORMAT_VERSION}
    root |= {name: json.dumps(value) for name, value in settings.items()}
    groups = {name: matrices.dataset for name, matrices in _members(fit, MATRICES).items()}
    groups |= _members(fit, _ARRAYS)
    groups["tables"] = as_bytes(tables)
    groups = {name: group.drop_attrs() for name, group in groups.items()}
    return xr.DataTree.from_dict({"/": xr.Dataset(attrs=root), **groups})


def from_tree(tree: xr.DataTree) -> Posterior:
    def setting(name: str) -> Any:
        return json.loads(tree.attrs[name])

    tables = from_bytes(tree["tables"])
    prefix = "census."
    census = {name.removeprefix(prefix): t for name, t in tables.items() if name.startswith(prefix)}
    cycle = from_spec(setting("life_cycle"))
    members: dict[str, Any] = {
        name: wrap(dataset_of(tree[name]), cycle.step) for name in MATRICES if name in tree
    }
    members |= {name: dataset_of(tree[name]) for name in _ARRAYS if name in tree}
    members |= {name: tables[name] for name in _TABLES if name in tables}
    fit = Posterior(
        **members,
        notes=notes_from(setting("notes")),
        census=from_tables(census, setting("census")) if census else None,
        life_cycle=cycle,
        versions=setting("versions"),
        options=Options.from_spec(setting("options")),
    )
    if int(tree.attrs["format_version"]) == 1:
        upgrade(fit)
    elif spec := setting("blueprint"):
        fit.blueprint = blueprint_from(spec, cycle)
    if fit.population is not None and "immigration" not in fit.population:  # as in format 2
        fit.population["immigration"] = fit.rates.get(
            "immigration", 0 * fit.population["year_error"]
        )
    # A year's matrices are made again, since they keep those of their seasons.
    return (fit.with_headline() if fit.season else fit).settled()


def as_bytes(tables: Mapping[str, pd.DataFrame]) -> xr.Dataset:
    parquet = {name: np.frombuffer(table.to_parquet(), np.uint8) for name, table in tables.items()}
    return xr.Dataset({name: (f"{name}.byte", content) for name, content in parquet.items()})


def from_bytes(group: Any) -> dict[str, pd.DataFrame]:
    arrays = group.data_vars.items()
    return {name: pd.read_parquet(io.BytesIO(array.values.tobytes())) for name, array in arrays}


def dataset_of(group: Any) -> xr.Dataset:
    """A group of a file that was read, with its labels as they were before it was written."""
    data: xr.Dataset = group.to_dataset().drop_encoding()
    text = {n: np.array(c.values.tolist()) for n, c in data.coords.items() if c.dtype == object}
    return data.assign_coords(text)


def _members(fit: Posterior, names: Sequence[str]) -> dict[str, Any]:
    return {name: getattr(fit, name) for name in names if getattr(fit, name) is not None}


def note_rows(notes: list[Note]) -> list[list[Any]]:
    return [[str(note), note.serious, note.code] for note in notes]


def notes_from(rows: list[list[Any]]) -> list[Note]:
    return [Note(text, serious=serious, code="".join(code)) for text, serious, *code in rows]


def to_tables(census: Census) -> tuple[dict[str, pd.DataFrame], dict[str, Any]]:
    detail = census.detail
    findings = [*detail.set_aside, *detail.faults]
    lines = np.concatenate([np.zeros(0, np.int64), *(finding.lines for finding in findings)])
    tables = {"transitions": census.transitions, "recruits": census.recruits}
    tables |= {"fates": detail.fates, "arrivals": detail.arrivals, "latest": detail.latest}
    return tables | {"findings": pd.DataFrame({"line": lines})}, {
        "account": asdict(detail.account),
        "notes": note_rows(census.notes),
        "findings": [[f.reason, len(f.lines), f.detail] for f in findings],
        "set_aside": len(detail.set_aside),
    }


def from_tables(tables: Mapping[str, pd.DataFrame], meta: Mapping[str, Any]) -> Census:
    ends = np.cumsum([count for _, count, _ in meta["findings"]], dtype=int)
    lines = np.split(tables["findings"]["line"].to_numpy(), ends)
    findings = [
        Finding(reason, found, detail)
        for (reason, _, detail), found in zip(meta["findings"], lines, strict=False)
    ]
    frames = tables["fates"], tables["arrivals"], tables["latest"]
    aside, faults = findings[: meta["set_aside"]], findings[meta["set_aside"] :]
    detail = Detail(*frames, Account(**meta["account"]), aside, faults)
    return Census(tables["transitions"], tables["recruits"], notes_from(meta["notes"]), detail)


def blueprint_spec(blueprint: Blueprint) -> dict[str, Any]:
    return {
        "slots": [
            {"key": vars(key)} | {name: values.tolist() for name, values in vars(slot).items()}
            for key, slot in blueprint.slots.items()
        ],
        "open_moves": blueprint.open_moves.astype(int).tolist(),
        "borrowed": list(blueprint.borrowed.items()),
        "bank_share": blueprint.bank_share,
        "returns": blueprint.returns,
        "given_counts": [list(stages) for stages in blueprint.given_counts],
    }


def blueprint_from(spec: dict[str, Any], cycle: LifeCycle) -> Blueprint:
    slots = {}
    for entry in spec["slots"]:
        key = entry.pop("key")
        arrays = {name: np.array(values, np.intp) for name, values in entry.items()}
        slots[RateKey(RateKind(key["kind"]), key["block"], key["path"])] = Slot(**arrays)
    given = []
    for path, stages in zip(cycle.reproduction, spec["given_counts"], strict=True):
        counts = path.count if isinstance(path.count, Mapping) else {}
        named = {j: rate for name, rate in counts.items() for j in cycle.layout.find(name, "count")}
        given.append({stage: named.get(stage, 1.0) for stage in stages})
    moves, borrowed = np.array(spec["open_moves"], bool), dict(spec["borrowed"])
    returns = spec.get("returns", False)
    return Blueprint(cycle, slots, moves, borrowed, spec["bank_share"], given, returns)
