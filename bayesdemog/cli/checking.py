"""`check`: the audit of a census, and every fault of its model file, without a fit."""

from collections.abc import Callable
from contextlib import redirect_stdout
from io import StringIO
from pathlib import Path

import pandas as pd

from bayesdemog.census import Census, read_census, read_histories, read_transitions
from bayesdemog.cli.init.asking import Draft
from bayesdemog.cli.init.drafting import interview
from bayesdemog.cli.model_file.model import Model, read_model
from bayesdemog.cli.model_file.schema import signature
from bayesdemog.cli.model_file.wording import assignment, reworded, reworded_notes
from bayesdemog.core.blocks import bullet, show_notes
from bayesdemog.core.errors import InputError, Note
from bayesdemog.evidence.census.transitions import StagedTransitions
from bayesdemog.lifecycle.words import describe
from bayesdemog.tables.files import require_file


def check_file(file: Path, census: Path | None, sheet: list[str] | None) -> None:
    require_file(file)
    if ".toml" in map(str.lower, file.suffixes):  # Notepad adds .txt to it
        if sheet:
            raise InputError(
                "--sheet goes with a census. In a model file, give sheet under [census]."
            )
        _check_model(read_model(file, census=census))
    elif census is not None:
        raise InputError(f"--census goes with a model file, and {file.name} does not end in .toml.")
    else:
        _check_census(file, sheet)


def _check_model(model: Model) -> None:
    plan, records = model.plan, model.classify()
    if model.census is not None:
        _show_audit(model.census, records, model.document.notes, model.answered)
        show_notes(reworded_notes(plan.notes if plan else [], model.census), "The fit")
    model.document.refuse_if_faulty()
    model.check_hindcast()
    if model.matrices is not None:
        print(model.matrices)
    elif records is not None:
        print(f"\n{records.cycle!r}")
    elif model.life_cycle is not None:
        print(describe(model.life_cycle, census=False))
        show_notes(model.document.notes)
    print(f"\n{model.document.name} is ready to fit.")


def _check_census(file: Path, sheet: list[str] | None) -> None:
    """Audit a file as it would be read with the first answer to each question of `init`."""
    draft = Draft(values={"file": str(file)})
    with redirect_stdout(StringIO()):
        kind = interview(draft, file, None, "pre-breeding", sheet)
    if draft.source != "[census]":
        raise InputError(f"{file.name} is no census. Write its model file with bayesdemog init.")
    read: Callable[..., Census] = read_transitions if "after" in draft.values else read_census
    read = read if kind == "census" else read_histories
    arguments = {key: value for key, value in draft.values.items() if key in signature(read)}
    print("The columns are guessed. To choose them, write a model file with bayesdemog init.")
    print(*(bullet(assignment(*entry)) for entry in arguments.items()), "", sep="\n")
    try:
        census = read(file, **arguments)
    except InputError as error:
        raise InputError(reworded(str(error))) from None
    _show_audit(census, None, [], set())


def _show_audit(
    census: Census, records: StagedTransitions | None, notes: list[Note], answered: set[str]
) -> None:
    for fault in census.detail.faults:
        fault.detail = reworded(fault.detail, census)
    audit = census.audit()
    if records is not None:
        audit.stages = _stage_counts(records)
    print(audit)
    listed = {fault.code for fault in census.detail.faults}
    unlisted = [note for note in census.notes if note.code not in listed]
    every = [*unlisted, *(records.notes if records else ()), *notes]
    show_notes(reworded_notes((note for note in every if note.code not in answered), census))


def _stage_counts(records: StagedTransitions) -> pd.DataFrame:
    rows, stage = records.census.transitions, records.start.stage
    names = [*records.cycle.layout.names, "(no stage)"]
    stages = pd.Series(pd.Categorical.from_codes(stage % len(names), names), rows.index)
    times = rows["time"] if "time" in rows else pd.Series("all", rows.index)
    counts = records.census.individuals().groupby([stages, times], observed=False).sum().unstack()
    counts = counts.rename_axis(index="stage", columns="time")
    return counts if (stage < 0).any() else counts.iloc[:-1]
