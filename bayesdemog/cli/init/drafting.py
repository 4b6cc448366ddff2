"""`init`: a commented model file from the guesses."""

import os
import textwrap
from pathlib import Path

import numpy as np

from bayesdemog.census.rows import roles
from bayesdemog.census.rows.roles import named
from bayesdemog.cli.init.draft import Draft, Rows
from bayesdemog.cli.init.guessing import guess_conditions, guess_layout
from bayesdemog.cli.init.histories import guess_histories
from bayesdemog.cli.init.staging import (
    guess_life_cycle,
    guess_reproduction,
    size_columns,
    stage_columns,
)
from bayesdemog.cli.model_file.document import parse_document
from bayesdemog.cli.model_file.model import DEFAULT_SEED, build_model
from bayesdemog.cli.model_file.wording import assignment, reworded_notes
from bayesdemog.core.arrays import Flags
from bayesdemog.core.blocks import WIDTH, bullet, show_notes
from bayesdemog.core.errors import InputError, Note
from bayesdemog.core.writing import replacing
from bayesdemog.evidence.census.transitions import census_notes

CENSUS, CYCLE, PATH, FIT = "[census]", "[life_cycle]", "[[life_cycle.reproduction]]", "[fit]"
_HEADING = "# Guessed by bayesdemog init. Check every line, above all each UNKNOWN and DOUBT.\n"
_ENDING = """# For bayesdemog viability, which starts from the last census:
# [viability]
# years = 50
# threshold = 20
"""
_MANY_INTERVALS = 5  # from which the variation between years can be estimated


def guess_model(file: Path, timing: str | None, sheet: list[str] | None) -> dict[str, Draft]:
    """Each table of a model file for a census, by its header."""
    if histories := guess_histories(file, sheet):
        return dict(zip((CENSUS, CYCLE, FIT), histories, strict=True))
    census, rows = guess_layout(file, sheet)
    sizes, stages = size_columns(rows), stage_columns(rows)
    # A size that many lack is no sign of life, where a stage is given too.
    sparse = sizes and stages and rows.after and rows.has(sizes[0]).mean() < 0.7
    state = next(iter(stages if sparse else sizes or stages), None)
    guess_conditions(census, rows, state)
    living = rows.filled(state if rows.after else None)
    for key in () if rows.after else census.values.keys() & {"dead", "unseen", "unknown"}:
        living = living & ~rows.meeting(census.values[key])
    cycle = guess_life_cycle(census, rows, living)
    path = guess_reproduction(census, cycle, rows, living, timing)
    if rows.after:
        _keep_used_pairs(census, cycle, path, rows, state, living)
    return {CENSUS: census, CYCLE: cycle, PATH: path, FIT: _guess_fit(census, rows, state)}


def _keep_used_pairs(
    census: Draft, cycle: Draft, path: Draft, rows: Rows, state: str | None, living: Flags
) -> None:
    """Any value in a paired column shows life, so pair only those that the life cycle needs."""
    used = [s["column"] for s in cycle.values.get("stages", []) if isinstance(s, dict)]
    used += [cycle.values.get("stage_column"), state]
    count = path.values.get("count")
    with_parents = count and path.values.get("timing") != "pre-breeding"
    if with_parents and not rows.filled(count)[~living].any():
        used.append(count)
    census.values["after"] = {a: b for a, b in rows.after.items() if a in used} or rows.after


def _guess_fit(census: Draft, rows: Rows, state: str | None) -> Draft:
    fit = Draft({"seed": DEFAULT_SEED})
    times = rows.times[rows.has(rows.after[state])] if rows.after and state else rows.times
    if (intervals := len(np.unique(times[~np.isnan(times)])) - (not rows.after)) >= _MANY_INTERVALS:
        fit.guess("random", ["time"], f"With {intervals} intervals, λ may differ between years.")
    site = census.values.get("site")
    for column in [*named(rows.frame, roles.GROUP), *filter(None, [site])]:
        values = rows.frame[column]
        if 1 < values.nunique() <= 12 and values.groupby(rows.individual).nunique().mean() < 1.05:
            by = "site" if column == site else column
            fit.suggestions["by"] = f'For a λ for each "{column}":', by
            break
    return fit


def write_draft(
    file: Path, out: Path | None, timing: str | None, sheet: list[str] | None, force: bool
) -> None:
    """Write a model file for a census, and say what was guessed, doubted and left open."""
    drafts = guess_model(file, timing, sheet)
    out = _target(file, out, force)
    drafts[CENSUS].values = {"file": _path_from(out.parent, file)} | drafts[CENSUS].values
    needed = [key for draft in drafts.values() for key in draft.needed]
    tables = [_table(*entry) for entry in drafts.items()]
    out.parent.mkdir(parents=True, exist_ok=True)
    warnings, faults = _try_out("\n".join(tables), out, needed)
    doubts = [line for note in warnings for line in _comment(f"DOUBT. {note}")]
    with replacing(out) as partial:
        text = "\n".join([_HEADING, *doubts, *[""] * bool(doubts), *tables, _ENDING])
        partial.write_text(text, encoding="utf-8")

    print(f"Wrote {out}\n\nGuessed")
    for draft in drafts.values():
        for key, value in draft.values.items():
            if key not in ("file", "seed"):
                remark = draft.remarks.get(key)
                print(bullet(assignment(key, value) + (f"  # {remark}" if remark else "")))
    if unknown := [f"{k}: {asked}" for d in drafts.values() for k, (asked, _) in d.unknown.items()]:
        print("\nCould not know", *(bullet(asked, "?") for asked in unknown), sep="\n")
    doubted = [f"{key}: {why}" for draft in drafts.values() for key, why in draft.doubts.items()]
    show_notes([*(Note(why, serious=True, code="doubt") for why in doubted), *warnings], "Warnings")
    if faults:
        print(f"\nStill to be mended: {faults}")
    if needed:
        print(f"\nIt will not run until you give: {', '.join(needed)}.")
    print(f"\nNext: bayesdemog {'check' if needed or faults else 'fit'} {out}")


def _target(file: Path, out: Path | None, force: bool) -> Path:
    packed = file.suffix.lower() in (".gz", ".bz2", ".xz", ".zip")
    usual = (file.with_suffix("") if packed else file).with_suffix(".toml")
    out = out or usual
    if out.is_dir():
        out /= usual.name
    if out.exists() and out.samefile(file):
        raise InputError(f"{out} is the census itself. Give another name with --out.")
    if out.exists() and ".toml" not in map(str.lower, out.suffixes):
        raise InputError(f"{out} exists, and is no model file. Give another name with --out.")
    if out.exists() and not force:
        raise InputError(f"{out} exists. Give another name with --out, or replace it with --force.")
    return out


def _try_out(text: str, out: Path, needed: list[str]) -> tuple[list[Note], str]:
    """The serious notes that the draft draws, and its faults other than the keys ``needed``."""
    if {"id", "time", "groups", "columns", "kind"} & set(needed):
        return [], ""
    document = parse_document(text, out.name)
    document.lines = dict.fromkeys(document.lines, 0)  # The doubts will move them.
    if needed:  # The rest can be tried without reproduction.
        del document.tables["life_cycle"]["reproduction"]
    document.excused = set(needed)
    model = build_model(document, out.parent, None)
    records = model.classify(tally=not needed)
    notes = model.census.notes if model.census else []
    if records is not None:
        notes = [*census_notes(records.census), *records.notes]
    serious = reworded_notes(dict.fromkeys(note for note in notes if note.serious), model.census)
    try:
        document.refuse_if_faulty()
    except InputError as error:
        return serious, str(error)
    return serious, ""


def _path_from(folder: Path, file: Path) -> str:
    try:
        path = Path(os.path.relpath(file.resolve(), folder.resolve()))
    except ValueError:  # on another drive
        path = file.resolve()
    return (file.resolve() if path.parts.count("..") > 2 else path).as_posix()


def _table(header: str, draft: Draft) -> str:
    lines = [header]
    for key, value in draft.values.items():
        doubt = f"DOUBT. {draft.doubts[key]}" if key in draft.doubts else ""
        lines += [*_comment(draft.remarks.get(key, "")), *_comment(doubt), assignment(key, value)]
    for key, (question, example) in draft.unknown.items():
        lines += [*_comment(f"UNKNOWN. {question}"), f"# {assignment(key, example)}"]
    for key, (use, example) in draft.suggestions.items():
        lines += [*_comment(use), f"# {assignment(key, example)}"]
    return "\n".join(lines) + "\n"


def _comment(text: str) -> list[str]:
    printable = "".join(c if c.isprintable() else " " for c in text)
    return textwrap.wrap(printable, WIDTH, initial_indent="# ", subsequent_indent="# ")
