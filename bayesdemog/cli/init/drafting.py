"""`init`: what kind of data a file holds, and the model file for it."""

import os
import sys
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from bayesdemog.census.histories.reading import program_file
from bayesdemog.census.histories.records import refuse_m_array
from bayesdemog.census.rows import roles
from bayesdemog.census.rows.roles import named
from bayesdemog.cli.init import histories, layout
from bayesdemog.cli.init.asking import Choice, Draft, Question, ask_timing, comment
from bayesdemog.cli.init.fates import ask_repeats
from bayesdemog.cli.init.rows import Rows, are_years, share
from bayesdemog.cli.init.staging import draft_census, state_columns
from bayesdemog.cli.model_file.document import parse_document
from bayesdemog.cli.model_file.model import DEFAULT_SEED, build_model
from bayesdemog.cli.model_file.wording import reworded_notes
from bayesdemog.core.blocks import quietly, show_notes
from bayesdemog.core.errors import InputError, Note, listing
from bayesdemog.core.writing import replacing
from bayesdemog.evidence.census.transitions import census_notes
from bayesdemog.published.compadre import read_compadre
from bayesdemog.published.reading import read_matrices
from bayesdemog.tables.files import Table, require_file
from bayesdemog.tables.values import as_text, is_text

KINDS = {
    "census": "A census of tagged individuals, which are nearly always found again.",
    "captures": "Records of ringing or trapping, with a row for each capture.",
    "histories": "Encounter histories, such as 0110, with a row for each animal.",
    "recoveries": "Marked animals that are only ever met again when found dead.",
    "counts": "Counts of the whole population, year by year.",
    "life-table": "A life table, with survival and births by age.",
    "matrices": "Finished matrices, as from a paper or COMPADRE.",
}
_FEWEST = 15  # individuals; fewer may be places with a count each year
_HEADING = '# Drafted by bayesdemog init. It runs once each "UNKNOWN" is replaced by a choice.\n'
_ENDING = """# For bayesdemog viability:
# [viability]
# years = 50
# threshold = 20
"""


def interview(
    draft: Draft, file: Path, kind: str | None, timing: str | None, sheet: list[str] | None
) -> str:
    """Fill a draft from a file and the answers, and return the kind of data."""
    require_file(file)
    published, page = None, sheet[0] if sheet else None
    if kind in (None, "life-table", "matrices"):
        published = _published(file, page)
    if published or kind in ("life-table", "matrices"):
        _draft_published(draft, file, published or kind, timing, page)
        return "matrices"
    if kind in (None, "histories", "recoveries") and (program := program_file(file)):
        histories.draft_program(draft, file, program)
        return "histories"
    table = layout.read_sheets(draft, file, sheet)
    refuse_m_array(table)
    found = histories.history_codes(table.frame)
    readings, linked = ([], False) if found else layout.long_readings(table.frame)
    kind = kind or _ask_kind(draft, table.frame, found, readings, linked=linked)
    if kind in ("life-table", "matrices"):
        _draft_published(draft, file, kind, timing, page)
    elif kind == "counts":
        _draft_counts(draft, table.frame)
    elif kind in ("histories", "recoveries") and (found or not readings):
        histories.draft_histories(draft, file, table.frame, found)
    else:
        if layout.ask_species(draft, table) or found or kind != "census":
            readings, linked = layout.long_readings(table.frame, rings=kind != "census")
        if kind == "census":
            draft_census(draft, _census_rows(draft, table, readings, linked=linked), timing)
        else:
            histories.draft_captures(draft, file, _link(draft, readings, linked=linked))
    return kind


def _ask_kind(
    draft: Draft,
    frame: pd.DataFrame,
    found: histories.HistoryCodes | None,
    readings: list[layout.Reading],
    *,
    linked: bool,
) -> str:
    """What the file is. The values prove only a complete census, or marks of yes and no."""
    likeliest, proof = "census", ""
    if found:
        likeliest = "histories"
        if len(np.unique(found[2][histories.marks(found[2])])) == 1:
            proof = "The file holds encounter histories, since each occasion has only yes or no."
    elif len(layout.wide_patterns(frame)) > 1 and not linked:
        proof = "The file is a census, with several measures of each individual at each time."
    elif readings:
        rows = readings[0][1]
        missed, states = share(rows.following < 0, rows.recurs), state_columns(rows)
        few = rows.individual.max() < _FEWEST
        if states and not few and (rows.ends or (missed < 0.15 and rows.recurs.mean() > 0.3)):
            proof = "The file is a census, which follows each individual's state from time to time."
        elif not layout.unlinked_rows(frame).ends:
            likeliest = "captures" if missed > 0.05 else "counts" if few or not states else "census"
    elif times := list(layout.dated_columns(frame)):
        totals = not frame.duplicated([times[0], *named(frame, roles.SITE)]).any()
        likeliest = "counts" if totals else likeliest
    if not (proof or found) and named(frame, ["ring|band"]) and named(frame, roles.TIME):
        likeliest = "captures"
    if proof:
        draft.settle(proof)
        return likeliest
    kinds = list(dict.fromkeys([likeliest, *KINDS]))
    choices = [Choice(KINDS[kind], {"data": kind}) for kind in kinds]
    if not draft.ask(
        "data", Question("What is this file?", [*choices, Choice("None of these.", {})])
    ):
        raise InputError(
            "Other tables, as of weather, plots or broods, go with one of those. Run init on that "
            "one, and name this one in its model file."
        )
    if "data" in draft.open:
        text = f"The rest of this draft takes it to be so. {KINDS[likeliest]}"
        others = (Choice(f"{KINDS[k]} Run init again with --kind {k}.", {}) for k in kinds[1:])
        draft.open["data"] = Question("What is this file?", [Choice(text, {}), *others])
    return str(draft.values.pop("data"))


def _link(draft: Draft, readings: Sequence[layout.Reading], *, linked: bool) -> Rows:
    if not readings:
        raise InputError(
            "No columns name individuals that are met at more than one time. The file needs an "
            "id and a time, or columns for the start and the end of an interval."
        )
    text = "Which columns name the individual and the time?"
    chosen = draft.choose("id", text, [choice for choice, _ in readings], proven=linked)
    return next(rows for choice, rows in readings if choice.values is chosen)


def _census_rows(
    draft: Draft, table: Table, readings: list[layout.Reading], *, linked: bool
) -> Rows:
    """The rows of a long table, of a wide one, or of one of intervals."""
    loose = layout.unlinked_rows(table.frame)
    best = readings[0][1] if readings and state_columns(readings[0][1]) else None
    if layout.wide_patterns(table.frame) and not (best and linked):
        choice, rows = layout.wide_reading(table)
        draft.settle(choice.words, **choice.values)
        return rows
    pairs = {c: loose.ends[c] for c in state_columns(loose)} if loose.ends else {}
    if best and pairs and not best.ends:
        (start, end), *_ = pairs.items()
        choices = [
            Choice(f'The value of "{start}" at the next census.', {"after": {start: end}}),
            Choice("Another measure, made at the same census.", {}),
        ]
        best = None if draft.choose("after", f'What is "{end}"?', choices, proven=False) else best
    if best or not pairs:
        return ask_repeats(draft, _link(draft, readings, linked=linked))
    times = layout.dated_columns(table.frame)
    choices = [Choice(f'Intervals begin at the time in "{c}".', {"time": c}) for c in times]
    if times:
        proven = len(times) == 1 and bool(named(times, roles.TIME))
        choices.append(Choice("None: the intervals are pooled.", {}))
        draft.choose("time", "Which column has the time?", choices, proven=proven)
    return replace(loose, times=times.get(draft.values.get("time", ""), loose.times))


def _published(file: Path, sheet: str | None) -> str | None:
    """The kind of a file that reads as matrices or a life table, whose values are then checked."""
    tries: dict[str, Callable[[], object]] = {
        "compadre": lambda: read_compadre(file, sheet=sheet)["SpeciesAuthor"][1],
        "matrices": lambda: read_matrices(file, sheet=sheet),
        "life-table": lambda: read_matrices(file, sheet=sheet, timing="pre-breeding"),
    }
    for kind, read in tries.items():
        with suppress(InputError, KeyError), quietly():
            read()
            return kind
    return None


def _draft_published(
    draft: Draft, file: Path, kind: str | None, timing: str | None, sheet: str | None
) -> None:
    draft.source = "[matrices]"
    draft.values = {"file": draft.values["file"]} | ({"sheet": sheet} if sheet else {})
    draft.settle(f"The file is read as {'a life table' if kind == 'life-table' else 'matrices'}.")
    if kind == "life-table":
        ask_timing(draft, timing)
    elif kind == "compadre":
        example = Choice("By its number, or by its columns.", {"where": {"row": 1}})
        text = "Which row of the database do you want, counting from 1?"
        draft.ask("where", Question(text, [example], lambda row: {"where": {"row": int(row)}}))
    draft.hints["survival_se"] = "Without standard errors, the rates are taken as exact:", 0.03


def _draft_counts(draft: Draft, frame: pd.DataFrame) -> None:
    draft.source, times = "[counts]", layout.dated_columns(frame) or layout.time_columns(frame)
    amounts = [c for c in frame if not is_text(frame[c]) and frame[c].nunique() > 1]
    if not times:
        raise InputError("Counts need a column of years.")
    choices = [Choice(f'The year is in "{column}".', {"time": column}) for column in times]
    proven = len(times) == 1 and are_years(*times.values())
    time = draft.choose("time", "Which column has the year?", choices, proven=proven)
    again = pd.Series(times[time["time"]]).duplicated().any()
    series = [c for c in frame if again and not frame.duplicated([c, time["time"]]).any()]
    if series := sorted(series, key=lambda column: frame[column].nunique())[:1]:
        names = as_text(frame[series[0]]).dropna().unique()
        choices = [Choice(f'"{series[0]}" {name}.', {"where": {series[0]: name}}) for name in names]
        draft.choose("where", "Which of the series is it for?", choices, proven=False)
    choices = [
        Choice(
            f'"{c}" has the counts, from {frame[c].min():g} to {frame[c].max():g}.', {"count": c}
        )
        for c in dict.fromkeys([*named(amounts, [roles.FREQUENCY.pattern]), *amounts])
        if c not in (time["time"], *series)
    ]
    if not choices:
        raise InputError("Counts need a column of numbers beside the years.")
    draft.choose("count", "Which column counts the population?", choices, proven=len(choices) == 1)
    text = "Below how many would the population be as good as lost?"
    example = Choice("For example:", {"threshold": 20})
    draft.ask("threshold", Question(text, [example], lambda number: {"threshold": number}))
    draft.values["years"] = 50


def write_draft(
    file: Path,
    out: Path | None,
    answers: str | None,
    *,
    force: bool,
    kind: str | None,
    timing: str | None,
    sheet: list[str] | None,
) -> None:
    """Settle and ask what a file holds. Nothing is written until the last question is put."""
    out = _target(file, out, force)
    interactive = answers is None and all(s and s.isatty() for s in (sys.stdin, sys.stdout))
    draft = Draft(answers.split(",") if answers else [], interactive)
    draft.values["file"] = _path_from(out.parent, file)
    try:
        interview(draft, file, kind, timing, sheet)
        faults = ""
    except InputError as error:
        if not draft.open:
            raise
        faults = str(error)  # It may follow from an answer that only stands in.
    if draft.answers:
        raise InputError(f"--answers has more than was asked for: {listing(draft.answers)}.")
    draft.values |= {"seed": DEFAULT_SEED} if draft.source == "[census]" else {}
    out.parent.mkdir(parents=True, exist_ok=True)
    warnings, faults = ([], faults) if draft.open else _try_out(draft.text(), out)
    doubts = [line for note in warnings for line in comment(f"DOUBT. {note}")]
    ending = [_ENDING] * (draft.source != "[counts]")
    with replacing(out) as partial:
        text = "\n".join([_HEADING, *doubts, *[""] * bool(doubts), draft.text(), *ending])
        partial.write_text(text, encoding="utf-8")
    print(f"\nWrote {out}")
    show_notes(warnings, "Warnings")
    if faults:
        print(f"\nStill to be mended: {faults}")
    if draft.open:
        print(f"\nIt will not run until you settle: {', '.join(draft.open)}.")
        print("Follow the comment above each, or run init --force in a terminal to be asked.")
    command = "viability" if draft.source == "[counts]" else "fit"
    print(f"\nNext: bayesdemog {'check' if draft.open or faults else command} {out}")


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


def _try_out(text: str, out: Path) -> tuple[list[Note], str]:
    """The serious notes that the draft draws, and its faults."""
    document = parse_document(text, out.name)
    document.lines = dict.fromkeys(document.lines, 0)  # The doubts will move them.
    model = build_model(document, out.parent, None)
    records = model.classify()
    notes = model.census.notes if model.census else model.matrices.notes if model.matrices else []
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
