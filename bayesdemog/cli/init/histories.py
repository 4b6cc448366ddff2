"""The draft of a model file for encounter histories."""

import re
from pathlib import Path

import numpy as np
import pandas as pd

from bayesdemog.census import read_histories
from bayesdemog.census.histories.reading import program_file
from bayesdemog.census.histories.records import FREQUENCIES, USUAL_NAMES, ProgramFile, looks_paired
from bayesdemog.cli.init.draft import Draft
from bayesdemog.cli.model_file.schema import DEFAULT_SEED
from bayesdemog.core.blocks import quietly
from bayesdemog.core.errors import InputError, counted
from bayesdemog.tables.files import read_table
from bayesdemog.tables.values import as_text, fold_name

_AT_MARKING = re.compile(r"(marked|ringed|banded|tagged)(_as)?|(first_)?(age|stage)(_at_\w+)?")
_YOUNG = re.compile(r"juv|young|nestl|chick|pull|fledg|pup|calf|cub|hy$", re.IGNORECASE)
_HALF_GROWN = re.compile(r"sub|yearl|imm|sy$", re.IGNORECASE)
_CODES = {"0", "1", "2", "3", "."}


def guess_histories(file: Path, sheet: list[str] | None) -> tuple[Draft, Draft, Draft] | None:
    """The tables of the census, the life cycle and the fit; None if the file has no histories."""
    try:
        program = program_file(file)
    except InputError:  # The guesses for a census will say why.
        return None
    census = _of_program(program) if program else _of_table(file, sheet)
    if census is None:
        return None
    if "{time}" not in census.values.get("history", ""):
        use = "The occasions are taken to be one year apart. If they are not, give all their times:"
        census.suggestions["times"] = use, [2001, 2002, 2004]
    fit = Draft({"seed": DEFAULT_SEED})
    fit.guess("detection", True, "Those that were not seen may have been missed.")
    counts = {"file": "counts.csv", "time": "year", "count": "pairs"}
    fit.suggestions["abundance"] = "With counts of the population, and reproduction:", counts
    return census, _life_cycle(file, census), fit


def _of_program(file: ProgramFile) -> Draft:
    census, words = Draft(), file.statements()[0]
    if file.format == "recovery matrix":
        census.guess("kind", "recoveries", "The file is a matrix of dead recoveries.")
        groups = sum(record[0].lower() == "recovery" for record in words)
        _ask_groups(census, groups, f"The file has {groups} matrices. What are their groups?")
    elif file.format == "headed":
        titles = [title for title in words[0] if title.upper().startswith("S:")]
        if "S:" in map(str.upper, titles):
            _ask_groups(census, len(titles), "What are the groups of the frequencies (S:)?")
    elif (
        len({(len(record), len(record[0])) for record in words}) == 1
    ):  # else reading will name the fault
        _ask_kind(census, [record[0] for record in words])
        _ask_numbers(census, np.array(words)[:, 1:])
    return census


def _ask_groups(census: Draft, count: int, question: str) -> None:
    if count > 1:
        census.require("groups", question, {"group": [f"name {i + 1}" for i in range(count)]})


def _ask_kind(census: Draft, histories: list[str]) -> None:
    if kind := looks_paired(np.array([list(history) for history in histories])):
        question = (
            "The histories look like pairs of a live and a dead encounter. Are they "
            '"recoveries", "live-dead" or "known-fate"? For live recaptures alone, give "live".'
        )
        census.require("kind", question, kind)


def _ask_numbers(census: Draft, fields: np.ndarray) -> None:
    """The file cannot say which numbers are frequencies, so the likeliest is only an example."""
    if (count := fields.shape[1]) < 2:
        return
    whole = np.strings.isdigit(np.strings.lstrip(fields, "-")).all(axis=0)
    groups = 1 if (fields[:, 0] == "1").all() else max(int(np.cumprod(whole).sum()), 1)
    question = (
        f"Each history is followed by {counted(count, 'number')}. Name those that are frequencies "
        "of groups in groups, and the covariates after them in columns."
    )
    _ask_groups(census, groups, question)
    if groups < count:
        census.require("columns", question, [f"name {i + 1}" for i in range(count - groups)])


def _of_table(file: Path, sheet: list[str] | None) -> Draft | None:
    if len(sheet or ()) > 1:
        return None
    census = Draft({"sheet": sheet[0]} if sheet else {})
    try:
        frame = read_table(file, text=USUAL_NAMES, **census.values).frame
    except InputError:
        return None
    named = {fold_name(name): name for name in frame}
    for column in (named[name] for name in USUAL_NAMES if name in named):
        text = as_text(frame[column]).fillna("")
        if text.str.fullmatch(r"[0-9A-Z.]{2,}").all() and text.str.contains("0").any():
            census.values["history"] = column
            if text.str.len().nunique() == 1:
                _ask_kind(census, text.tolist())
    if "history" not in census.values:
        if (pattern := _occasions(frame)) is None:
            return None
        census.guess("history", pattern, "In each of these columns, 0 is taken to mean not seen.")
    for name, column in named.items():
        if name in FREQUENCIES:
            census.guess("weights", column, "Each row is taken to stand for so many individuals.")
        elif _AT_MARKING.fullmatch(name) and 1 < frame[column].nunique() <= 6:
            census.guess("first_stage", column, "It is taken to be the stage at first capture.")
    return census


def _occasions(frame: pd.DataFrame) -> str | None:
    """The pattern of a table's only series of columns, if they hold nothing but a few codes."""
    series: dict[str, list[str]] = {}
    for column in frame:
        if found := re.fullmatch(r"(\D*)\d+", column):
            series.setdefault(found[1], []).append(column)
    long = [(prefix, columns) for prefix, columns in series.items() if len(columns) >= 3]
    if len(long) != 1:
        return None
    codes = np.array([as_text(frame[column]).fillna("") for column in long[0][1]], str)
    return f"{long[0][0]}{{time}}" if {"0", "1"} <= set(codes.flat) <= _CODES else None


def _life_cycle(file: Path, census: Draft) -> Draft:
    """The stages do not depend on what is still unknown, so its examples serve to read them."""
    examples = {key: census.unknown[key][1] for key in census.needed}
    try:
        with quietly():
            rows = read_histories(file, **census.values | examples).transitions
        stages = sorted({*rows["stage"].dropna(), *rows["stage_next"].dropna()}, key=_youth)
    except InputError:  # Trying the draft out will say why.
        stages = []
    cycle = Draft()
    if len(stages) > 1:
        cycle.guess("stages", stages, "Put them in the order in which individuals reach them.")
    else:
        cycle.guess("stages", stages or ["adult"], "The histories tell no stages apart.")
    first, last = cycle.values["stages"][0], cycle.values["stages"][-1]
    young = {"mean": 1.2, "se": 0.1}
    path = {"count": {last: young}, "timing": "post-breeding", "into": {first: 1}}
    if first == last:
        path["timing"] = "pre-breeding"
    question = "Histories show no births. Without them there is survival, but no λ to act on."
    cycle.unknown["reproduction"] = question, [path]
    return cycle


def _youth(stage: str) -> tuple[bool, bool, int, str]:
    return (
        not _YOUNG.match(stage),
        not _HALF_GROWN.match(stage),
        len(stage) * stage.isdigit(),
        stage,
    )
