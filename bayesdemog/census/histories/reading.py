"""`read_histories`."""

import math
import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayesdemog.census.audit import KINDS, Ledger
from bayesdemog.census.core import Census
from bayesdemog.census.histories import encounters
from bayesdemog.census.histories.captures import Layout, read_captures
from bayesdemog.census.histories.encounters import Encounters
from bayesdemog.census.histories.likeness import marks_in, numbers_visits, visits_in_a_season
from bayesdemog.census.histories.programs import ProgramFile
from bayesdemog.census.histories.records import (
    USUAL_NAMES,
    Coding,
    Groups,
    Records,
    read_array,
    read_rows,
)
from bayesdemog.census.rows.request import Request
from bayesdemog.core.arguments import mapping, number, one_of, refusal, several, whole_number
from bayesdemog.core.arrays import Array, Index
from bayesdemog.core.errors import InputError, counted, listing, suggest
from bayesdemog.tables.delimited import to_utf8
from bayesdemog.tables.expressions import Condition
from bayesdemog.tables.files import BINARY_MARKS, Source, open_source, read_table, suffix_of
from bayesdemog.tables.values import as_text, fold, label, resolve
from bayesdemog.tables.workbooks import SheetChoice

_ROBUST = "Robust designs are not supported. Merge each season's searches into one occasion."
_SPATIAL = "Spatial capture–recapture is not supported. Leave the traps out of the histories."
_EVENTS = "Misclassified states are not supported. Map a doubtful code to None in states."
_M_ARRAY = "M-arrays are not supported. Give the histories behind them."
_UNSUPPORTED = {
    "robust": _ROBUST,
    "spatial|secr": _SPATIAL,
    "event|misclass": _EVENTS,
    "array": _M_ARRAY,
}


def read_histories(
    source: Source | np.ndarray,
    *,
    history: str | None = None,
    times: Sequence[float] | None = None,
    groups: Mapping[str, Sequence[str]] | None = None,
    columns: Sequence[str] | None = None,
    states: Mapping[str, str | None] | None = None,
    first_stage: str | None = None,
    weights: str | None = None,
    kind: str | None = None,
    interval: float | None = None,
    id: str | Sequence[str] | None = None,
    time: str | None = None,
    dead: Condition | None = None,
    stage: str | None = None,
    site: str | None = None,
    year_starts: int | None = None,
    where: Condition | None = None,
    sheet: SheetChoice = None,
    decimal: str | None = None,
    encoding: str | None = None,
    missing: Collection[str] | None = None,
) -> Census:
    """Read the encounter histories of marked individuals, whose detection `fit` will estimate.

    In a history, 0 means not seen, "." means that nobody looked, and any other code is the state in
    which the individual was seen. A negative frequency means not released at the last capture.

    Parameters
    ----------
    source
        A MARK ``.inp`` file, an E-SURGE headed file, a table as for `read_census`, or a file or
        array of codes with no header.
    history
        In a table, the column of strings (by default ``ch`` or ``history``), or a pattern such as
        ``"y{time}"`` for a column at each occasion.
    times
        The time of each occasion. By default they are those in the names of the columns, or else
        1, 2, …, one step apart.
    groups
        The names of a file's columns of frequencies, as in ``{"sex": ["male", "female"]}``. Of
        several groupings, the last changes fastest.
    columns
        The names of an ``.inp`` file's covariates. In a table, the columns to keep; by default all.
        In one of captures, those to keep at their value at marking, though they change.
    states
        The stage that each code stands for, as in ``{"1": "breeder", "2": "non-breeder"}``. None
        or ``""`` is a sighting of unknown stage, and ``"dead"`` is found dead since the occasion
        before. By default the codes are the names of the stages.
    first_stage
        A column or group with the stage at first capture. Later stages are then hidden, and follow
        the life cycle. If it holds codes, ``states`` names them.
    weights
        In a table, the column of frequencies. One with a plain name, such as ``freq``, is found.
    kind
        ``"live"`` for recaptures. ``"recoveries"``, ``"live-dead"`` and ``"known-fate"`` have a
        pair of codes for each interval: seen alive at its start, and found dead in it. The first
        two may instead have one code for each occasion. By default it is ``"live"`` unless deaths
        are named, and histories that look like another kind are refused.
    interval
        The length of one step in the units of ``times``. By default, ``times`` are years.
    id, time
        For a table with a row for each capture: the column or columns that name the animal, and
        that of dates or years. An animal's captures in one study year are one encounter.
    dead, where
        Conditions, as in `read_census`, for the rows of animals found dead and for the rows to use.
    stage, site
        The columns with the state and the place at each capture. An animal that moves is kept
        under its site of marking.
    year_starts
        The month, from 1 to 12, in which a study year starts; by default when captures are fewest.
    sheet, decimal, encoding, missing
        As in `read_census`.

    Returns
    -------
    Census
        With a column ``stage``, which is blank where the histories do not tell stages apart.

    Examples
    --------
    >>> import pandas as pd
    >>> rows = pd.DataFrame({"ch": ["A0B", "0A0"]})
    >>> read_histories(rows).transitions[["time", "stage", "stage_next"]]
       time stage stage_next
    0     1     A        NaN
    1     2   NaN          B
    2     2     A        NaN
    """
    for words, text in _UNSUPPORTED.items():
        if re.search(words, str(kind).lower()):
            raise InputError(text, key="kind")
    if kind is not None:
        one_of(kind, KINDS, "kind")
    names = {"history": history, "first_stage": first_stage, "weights": weights}
    for key, value in (names | {"time": time, "stage": stage, "site": site}).items():
        if not isinstance(value, str | None):
            raise refusal(key, f"must be the name of a column, not {value!r}.")
    kept, coded = [str(name) for name in several(columns)], _checked_states(states)
    file = {"sheet": sheet, "decimal": decimal, "encoding": encoding, "missing": missing}
    if not several(id) and time is None:
        reason = (
            "is for a table with a row for each capture. Give id and time too, or leave it out."
        )
        _refuse_given(
            reason, dead=dead, stage=stage, site=site, year_starts=year_starts, where=where
        )
        step = None if interval is None else number(interval, "interval", positive=True)
        coding = Coding(
            groups=_checked_groups(groups), columns=kept, states=coded, kind=kind, **names
        )
        return _census(_records(source, coding, file), coding, times, step)
    if time is None or not several(id):
        raise refusal("id" if time else "time", "is needed too, to link each animal's captures.")
    reason = "is not for a table of captures, which id and time make this. Leave it out."
    _refuse_given(
        reason, history=history, times=times, groups=groups, weights=weights, interval=interval
    )
    if year_starts is not None and not 1 <= whole_number(year_starts, "year_starts") <= 12:
        raise refusal("year_starts", f"must be a month from 1 to 12, not {year_starts!r}.")
    request = Request(
        ids=list(several(id)), time=None, sites=[], conditions={"dead": dead, "where": where},
        columns=None, codes=None, seasons=None, duplicates="keep", interval=None, file=file,
    )  # fmt: skip
    layout = Layout(
        time=time, site=site, first_stage=first_stage, stage=stage, columns=kept, states=coded,
        year_starts=year_starts and int(year_starts), kind=kind,
    )  # fmt: skip
    if isinstance(source, np.ndarray):
        raise refusal("id", "names a column, and an array has no names. Give a DataFrame.")
    return read_captures(source, request, layout)


def _refuse_given(reason: str, **arguments: object) -> None:
    for key, value in arguments.items():
        if value is not None:
            raise refusal(key, reason)


def _records(source: Source | np.ndarray, coding: Coding, options: dict[str, Any]) -> Records:
    """The histories as they are written. ``options`` are those of `read_table`."""
    history, kept = coding.history, coding.columns
    if not isinstance(source, np.ndarray) and (file := program_file(source, options["encoding"])):
        reason = f"is for tables with a header, and {file.name} is not one. Leave it out."
        history = None if file.format == "bare" and history == "{time}" else history
        spelling = {key: options[key] for key in ("decimal", "missing")}
        _refuse_given(reason, history=history, weights=coding.weights, **spelling)
        return file.records(coding.groups, kept, coding.kind)
    if coding.groups:
        raise refusal("groups", "is for .inp and headed files. A table keeps its own columns.")
    if isinstance(source, np.ndarray):
        return read_array(source, coding, options["missing"])
    if isinstance(source, pd.DataFrame) and source.columns.equals(pd.RangeIndex(source.shape[1])):
        coding.history = history = history or ("{time}" if source.shape[1] > 1 else "0")
    texts = USUAL_NAMES if history is None else [history] * ("{time}" not in history)
    expected = [name for name in (coding.weights, coding.first_stage, *kept) if name]
    table = read_table(
        source, expect=expected, text=texts, codes={*map(fold, coding.deaths)}, **options
    )
    if kept and coding.first_stage and coding.first_stage not in kept:
        kept.append(coding.first_stage)
    return read_rows(Ledger(table), coding)


def _census(
    records: Records, coding: Coding, times: Sequence[float] | None, step: float | None
) -> Census:
    """Settle the kind, the times and the stages of histories."""
    deaths, codes = coding.deaths, records.codes
    if coding.kind is None and not deaths:
        encounters.ask_kind(records, coding.states)
    dead = np.isin(codes, deaths)
    again = (marks_in(codes) & ~dead).sum(axis=1) > 1
    kind = coding.kind or encounters.kind_of(recaptures=again.any(), deaths=dead.any())
    paired = encounters.is_paired(records, kind, deaths)
    if paired and records.times is not None and len(records.times) == codes.shape[1]:
        records.times = None  # They number the codes, and not the occasions.
    found = encounters.interpret(records, kind, deaths, paired=paired)
    if times is None and kind == "live":
        _refuse_robust_design(records)
    when, step = _times(records, times, found.code.shape[1], paired, step)
    if kind in ("live", "live-dead"):
        places = coding.groups.keys() - {coding.first_stage}
        encounters.settle_empty_occasions(records, found, names := [label(time) for time in when])
        encounters.settle_empty_groups(records, found, names, places)
    states = {code: stage for code, stage in coding.states.items() if code not in deaths}
    stages = _stages(records, found, states, coding.first_stage)
    return encounters.assemble(records, found, stages, when, kind, step)


def _refuse_robust_design(records: Records) -> None:
    """Visits within a season must not be taken for years."""
    times, name = records.times, records.ledger.name
    remedy = f"{_ROBUST} Or give times, with that of each visit in years."
    if times is not None and numbers_visits(times):
        text = f"The columns of {name} seem to number the visits within each season."
        raise InputError(f"{text} {remedy}", key="times")
    numbered = times is None or (times.max() < 1000 and (np.diff(times) == 1).all())
    if numbered and (visits := visits_in_a_season(records.codes, np.abs(records.frequency))):
        raise InputError(
            f"The occasions of {name} seem to come in seasons of {visits}, with most losses "
            f"between seasons, so they cannot be taken as a year apart. {remedy}",
            key="times",
        )


def program_file(source: Source, encoding: str | None = None) -> ProgramFile | None:
    """The source's text, if it is in a format of MARK or E-SURGE."""
    name, content = open_source(source)
    if isinstance(content, pd.DataFrame) or content.startswith(BINARY_MARKS):
        return None
    content, notes = to_utf8(content, name, encoding)
    file = ProgramFile(name, content.decode(), notes)
    return file if file.format else None


def refuse_program_file(source: Source) -> None:
    """Send a file of MARK or E-SURGE to its own reader."""
    if suffix_of(source) in (".inp", ".txt"):
        try:
            file = program_file(source)
        except InputError:  # The reader of tables will say why.
            return
        if file and replace(file, name="").format:  # by what it holds, whatever its name
            text = f"{file.name} holds encounter histories. Read it with read_histories."
            raise InputError(text, key="source")


def _checked_groups(groups: object) -> Groups:
    given = mapping(groups, "groups", '{"sex": ["male", "female"]}')
    named = {name: [*map(label, several(labels))] for name, labels in given.items()}
    for name, labels in named.items():
        if not labels or len(set(labels)) < len(labels):
            raise refusal(("groups", name), "must list a different name for each frequency.")
    return named


def _checked_states(states: object) -> dict[str, str]:
    given = mapping(states, "states", '{"1": "breeder", "2": "non-breeder"}')
    for code, stage in given.items():
        if len(several(stage)) > 1:
            raise InputError(_EVENTS, key=("states", code))
    return {code: "".join(map(label, several(stage))) for code, stage in given.items()}


def _times(
    records: Records, given: ArrayLike | None, size: int, paired: bool, step: float | None
) -> tuple[Array, float | None]:
    """The times, and the length of a step if it is known without the life cycle."""
    if size < 2:
        text = f"The histories of {records.ledger.name} have only one occasion."
        raise InputError(f"{text} Check history, or the file.", key="source")
    if given is None and records.times is None:
        return np.arange(1.0, size + 1), step or 1.0
    values = several(records.times if given is None else given)
    if not all(isinstance(time, Real) and math.isfinite(time) for time in values):
        raise refusal("times", "must be numbers, such as 2001.5 for the middle of 2001.")
    times = np.array(values, float)
    if paired and len(times) == size - 1:
        times = np.append(times, times[-1] + (np.diff(times)[-1] if size > 2 else step or 1))
    if len(times) != size:
        hint = " Give their times, not the intervals between them." * (len(times) == size - 1)
        occasions = counted(size - paired, "occasion")
        raise refusal("times", f"has {len(times)} values, but there are {occasions}.{hint}")
    if (np.diff(times) == 0).any():
        raise refusal("times", f"has a time twice. {_ROBUST}")
    if (np.diff(times) < 0).any():
        raise refusal("times", f"must rise, but they are {listing(map(label, times), most=30)}.")
    return times, step


def _stages(
    records: Records, found: Encounters, states: dict[str, str], first_stage: str | None
) -> tuple[Index, list[str]]:
    """Each encounter's position among the names of the stages, or −1; and the names."""
    codes, place = np.unique(found.code[found.alive], return_inverse=True)
    if first_stage is not None:
        if (column := resolve(first_stage, records.frame)) is None:
            hint = suggest(first_stage, records.frame.columns, what="columns and groups")
            raise refusal("first_stage", f'names "{first_stage}", which is not there. {hint}')
        marked = as_text(records.frame[column])
        blank = marked.isna().to_numpy() & found.alive.any(axis=1)
        records.refuse(blank, f'has no "{column}". Give its stage.', key="first_stage")
        if set(marked.dropna()) <= states.keys():
            marked, states = marked.map(states), states if len(codes) > 1 else {}
    for code in set(codes.tolist()) - states.keys() if states else ():
        records.refuse(
            (found.alive & (found.code == code)).any(axis=1),
            f'has the code "{code}", and states names only {listing(states)}. Add it, with None '
            "if it is a sighting of unknown stage.",
            key="states",
        )
    if not states and any(code.isdigit() for code in codes):
        for code in (code for code in codes.tolist() if len(code) > 1 and not code.isdigit()):
            text = f'has "{code}" among codes that are numbers. Correct it, or name it in states.'
            records.refuse((found.code == code).any(axis=1), text)
    words = np.full(found.code.shape, "", object)
    if states or len(codes) > 1 or (first_stage is None and codes.tolist() != ["1"]):
        words[found.alive] = np.array([states.get(c, c) for c in codes.tolist()], object)[place]
    if first_stage is not None:
        words[np.arange(len(words)), found.alive.argmax(axis=1)] = marked.fillna("").to_numpy()
    stage, names = pd.factorize(np.where(words == "", None, words).ravel())  # type: ignore[call-overload]
    return stage.reshape(words.shape), names.tolist()
