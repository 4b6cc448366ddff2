"""A census as tables that Parquet can hold, and the rest in a form that JSON can."""

from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

import numpy as np
import pandas as pd

from bayesdemog.census.audit import Finding
from bayesdemog.census.core import Account, Census, Detail
from bayesdemog.core.errors import Note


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
