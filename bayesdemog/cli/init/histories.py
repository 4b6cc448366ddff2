"""The drafts for marked animals: encounter histories, and records of captures."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from bayesdemog.census import read_histories
from bayesdemog.census.histories.captures import UNKNOWN_CODES
from bayesdemog.census.histories.likeness import looks_paired
from bayesdemog.census.histories.programs import ProgramFile
from bayesdemog.census.histories.records import FREQUENCIES
from bayesdemog.census.rows import roles
from bayesdemog.census.rows.roles import named
from bayesdemog.cli.init.asking import Choice, Draft, ask_step
from bayesdemog.cli.init.fates import ask_deaths
from bayesdemog.cli.init.layout import wide_patterns
from bayesdemog.cli.init.rows import Rows, are_years
from bayesdemog.core.arrays import Flags
from bayesdemog.core.blocks import quietly
from bayesdemog.core.errors import InputError, counted, listing
from bayesdemog.tables.values import as_text, fold_name, is_text

type HistoryCodes = tuple[str, list[str], np.ndarray]
_UNSEEN = ("0", ".", "", "FALSE", "False", "false", "N", "n", "F", "no")
_AT_MARKING = ("age|stage|marked|ringed|banded|tagged|class",)
_KINDS = {
    "live": "Each mark is a sighting alive.",
    "recoveries": "An animal is marked, and any later mark is when it was found dead.",
    "live-dead": "The marks come in pairs: seen alive, and then found dead.",
    "known-fate": "The marks come in pairs, from radio tags: followed, and then died.",
}


def history_codes(frame: pd.DataFrame) -> HistoryCodes | None:
    """The ``history`` of a table that may hold some, its columns, and the codes by occasion."""
    for name, column in frame.items():
        text = as_text(column).fillna("")
        # Numbers have lost their leading zeros.
        text = text if is_text(column) else text.str.zfill(text.str.len().max())
        spelt = text.str.fullmatch(r"[0-9A-Z.]{3,}").all() and text.str.len().nunique() == 1
        if spelt and text.nunique() > 3 and text.str.contains("0").mean() > 0.5:
            codes = np.array([list(history) for history in text])
            if len(np.unique(codes)) <= (8 if is_text(column) else 3):
                return str(name), [str(name)], codes
    series = [item for item in wide_patterns(frame).items() if len(item[1]) >= 3]
    for pattern, columns in series if len(series) == 1 else ():
        codes = np.array([as_text(frame[column]).fillna("") for column in columns], str).T
        if len(np.unique(codes)) <= 12 and np.isin(codes, _UNSEEN).any():
            return pattern, columns, codes
    return None


def marks(codes: np.ndarray) -> Flags:
    return ~np.isin(codes, _UNSEEN)


def draft_program(draft: Draft, file: Path, program: ProgramFile) -> None:
    """A file of MARK or E-SURGE, which cannot say what its numbers are."""
    words = program.statements()[0]
    if program.format == "recovery matrix":
        draft.settle("The file is MARK's matrix of dead recoveries.", kind="recoveries")
        draft.values |= _groups(sum(record[0].lower() == "recovery" for record in words), 0)
    elif program.format == "headed":
        titles = [title.upper() for title in words[0] if title.upper().startswith("S:")]
        draft.values |= _groups(len(titles) * ("S:" in titles), 0)
    elif len({(len(record), len(record[0])) for record in words}) == 1:  # else reading says why
        _ask_kind(draft, np.array([list(record[0]) for record in words]), paired=True)
        fields = np.array(words)[:, 1:]
        whole = np.strings.isdigit(np.strings.lstrip(fields, "-")).all(axis=0)
        choices = [
            Choice(
                f"{counted(n, 'group')} of {listing(np.abs(fields[:, :n].astype(int)).sum(0))} "
                f"animals, and then {counted(len(whole) - n, 'covariate')}.",
                _groups(n, len(whole) - n),
            )
            for n in range(int(np.cumprod(whole).sum()), 0, -1)
        ]
        if choices and len(whole) > 1:
            text = "What are the numbers after each history?"
            draft.choose("groups", text, choices, proven=len(choices) == 1)
    _finish(draft, file)


def _groups(groups: int, covariates: int) -> dict:
    names = {"groups": {"group": [f"group {i + 1}" for i in range(groups)]}} if groups > 1 else {}
    return names | ({"columns": [f"x{i + 1}" for i in range(covariates)]} if covariates else {})


def _ask_kind(draft: Draft, codes: np.ndarray, *, paired: bool) -> None:
    """Ask what the marks mean, unless animals are seen again and again, and no code ends them."""
    seen, kind = marks(codes), looks_paired(codes) if paired else None
    order, states = seen.cumsum(axis=1) * seen, np.unique(codes[seen]).tolist()
    twice, thrice = (order == 2).sum(), (order == 3).sum()
    kinds = [kind, *_KINDS] if kind else ["recoveries", "live"] * bool(thrice <= twice / 20)
    choices = [Choice(_KINDS[each], {"kind": each}) for each in dict.fromkeys(kinds or ["live"])]
    for code in () if kind else states:
        has = codes == code
        again = (has.cumsum(axis=1).astype(bool) & seen & ~has).any(axis=1).sum()
        if max(again, (has & (order == 1)).sum()) <= has.any(axis=1).sum() / 20:
            names = {s: "adult" if len(states) == 2 else s for s in states} | {code: "dead"}
            words = f'"{code}" is found dead: then {again:,} are seen again after death.'
            choices.insert(0, Choice(words, {"kind": "live-dead", "states": names}))
    if len(choices) > 1:
        text = f"What do the marks mean? {twice:,} rows have two or more, and {thrice:,} three."
        draft.choose("kind", text, choices, proven=False)


def draft_histories(
    draft: Draft, file: Path, frame: pd.DataFrame, found: HistoryCodes | None
) -> None:
    """A table with a row for each history, given its `history_codes`."""
    if found is None:
        raise InputError(
            f"{file.name} has no histories: neither a column of strings such as 0110, nor a "
            "column of codes for each occasion, headed by its year or number. You can also give a "
            "row for each capture or finding, with the ring and the date."
        )
    draft.values["history"], used, codes = found
    _ask_kind(draft, codes, paired="{time}" not in found[0])
    rows = Rows(frame, [], np.full(len(frame), np.nan), used)
    counts = [c for c in rows.columns if not is_text(frame[c]) and (frame[c] % 1 == 0).all()]
    choices = [
        Choice(f'As many as "{c}" says: {frame[c].abs().sum():,.0f} in all.', {"weights": c})
        for c in counts
        # Among single animals, many would share a history and their groups.
        if fold_name(c) in FREQUENCIES or not frame.drop(columns=c).duplicated().any()
        if not named([c], roles.ID)
    ]
    if choices:
        choices.append(Choice(f"One: {len(frame):,} in all.", {"columns": rows.columns}))
        text = "How many animals does a row stand for?"
        chosen = draft.choose("weights", text, choices, proven=False)
        rows.keys += [chosen["weights"]] if "weights" in chosen else []
    _ask_ages(draft, rows, np.ones(len(frame), bool), marks(codes).sum(axis=1) > 1)
    _finish(draft, file)


def draft_captures(draft: Draft, file: Path, rows: Rows) -> None:
    """A table with a row for each capture."""
    recoveries = not (ask_deaths(draft, rows, None) & rows.any_earlier(~np.isnan(rows.times))).any()
    for key in "unseen", "unknown":
        draft.values.pop(key, None)
    if "site" in draft.values and "id" not in draft.open:  # Each site has tags of its own.
        draft.values["id"] = rows.ids
    returns = "recoveries" if recoveries else "live-dead"
    for values in draft.values, *(c.values for q in draft.open.values() for c in q.choices):
        values |= {"kind": returns} if "dead" in values else {}
    draft.values.setdefault("kind", "live")
    _ask_ages(draft, rows, ~rows.any_earlier(np.ones(len(rows.frame), bool)), rows.recurs)
    _finish(draft, file)


def _ask_ages(draft: Draft, rows: Rows, marked: Flags, returned: Flags) -> None:
    """The young are usually seen again less, but only the user knows which code they have."""
    species = [column for column in rows.columns if roles.SPECIES.fullmatch(fold_name(column))]
    for column in (c for c in species[:1] if rows.frame[c].nunique() > 1):
        draft.settle(f'Each "{column}" is fitted apart.', by=column)
        rows.keys.append(column)
    choices = [
        choice
        for column in dict.fromkeys([*named(rows.columns, _AT_MARKING), *rows.columns])
        if 1 < rows.frame[column][marked].nunique() <= 10
        if not named([column], roles.GROUP + roles.SITE)
        and column not in draft.values.get("dead", ())
        for choice in _age_choices(column, rows.words(column)[marked], returned[marked])
    ]
    if choices:
        none = Choice("None: all were marked at the same stage.", {})
        text = "Which column has the age at marking, and which are the youngest?"
        draft.choose("first_stage", text, [*choices[:8], none], proven=False)


def _age_choices(column: str, ages: pd.Series, returned: Flags) -> Iterator[Choice]:
    rates = pd.Series(returned, ages.index).groupby(ages).mean().sort_values()
    rates = rates[~rates.index.str.lower().isin(UNKNOWN_CODES)]
    # Ringers have several codes for the young, and several for adults.
    for young in rates.diff().iloc[1:].argsort()[::-1][:3] + 1 if len(rates) > 2 else ():
        states = {age: "young" if at < young else "adult" for at, age in enumerate(rates.index)}
        words = f'"{column}": {listing(rates.index[:young])} are young, and the rest are adults.'
        yield Choice(words, {"first_stage": column, "states": states, "stages": ["young", "adult"]})
    for order in rates, rates[::-1]:
        each = " → ".join(f"{age} ({rate:.0%} are met again)" for age, rate in order.items())
        yield Choice(f'"{column}": {each}.', {"first_stage": column, "stages": list(order.index)})


def _finish(draft: Draft, file: Path) -> None:
    """The stages, the step and the fit, from the histories as they are read so far."""
    if draft.values.get("kind") == "recoveries" and not {"first_stage", "id"} & {*draft.values}:
        young = {"states": {"1": "young"}, "stages": ["young", "adult"]}
        choices = [
            Choice("As young, whose first year has a survival of its own.", young),
            Choice("As adults.", {"stages": ["adult"]}),
        ]
        draft.choose("stages", "At what age were they marked?", choices, proven=False)
    given = {
        key: value for key, value in draft.values.items() if key not in ("file", "stages", "by")
    }
    with quietly():
        rows = read_histories(file, **given).transitions
    states = {*rows["stage"].dropna(), *rows["stage_next"].dropna()}
    stages = draft.values.setdefault("stages", [])
    stages += sorted(states - {*stages}, key=lambda state: (len(state), state))
    if not stages:
        stages.append("adult")
    elif len(states) > 1 and "first_stage" not in draft.values:
        choices = [
            Choice(
                "They have no order, as places have none.", {"stages": stages, "unordered": stages}
            ),
            Choice(f"They are stages of life: {' → '.join(stages)}.", {"stages": stages}),
            Choice(
                f"They are stages of life: {' → '.join(stages[::-1])}.", {"stages": stages[::-1]}
            ),
        ]
        draft.choose("stages", f"What are the states {listing(stages)}?", choices, proven=False)
    if "first_stage" in draft.open:
        draft.open["first_stage"].choices[-1].values["stages"] = ["adult"]
    if not are_years(rows["time"].to_numpy(float)):
        ask_step(draft, "step", "occasions")
        draft.hints["times"] = "If the occasions are unevenly spaced:", [2001, 2002, 2004]
    draft.values["detection"] = True
    stages = draft.values["stages"]
    path = {"count": {stages[-1]: {"mean": 1.2, "se": 0.1}}, "into": {stages[0]: 1}}
    path["timing"] = "post-breeding" if len(stages) > 1 else "pre-breeding"
    text = "Histories show no births. For a λ as well as survival, give them from another study:"
    draft.hints["reproduction"] = text, [path]
