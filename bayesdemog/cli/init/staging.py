"""The draft for a census: its stages, its fates and its reproduction."""

import re
from dataclasses import replace
from itertools import permutations
from typing import Any

import numpy as np
import pandas as pd

from bayesdemog.census.checks.design import frequency_column
from bayesdemog.census.rows import roles
from bayesdemog.census.rows.roles import named
from bayesdemog.cli.init.asking import Choice, Draft, Question, Values, ask_step, ask_timing
from bayesdemog.cli.init.fates import ask_deaths, ask_recruits, meanings, meeting
from bayesdemog.cli.init.rows import MOST_CODES, Rows, are_years, correlation, in_condition, share
from bayesdemog.core.arrays import Flags
from bayesdemog.core.errors import listing
from bayesdemog.lifecycle import AgeClasses, LifeCycle, SizeClasses
from bayesdemog.tables.values import fold, is_typo, label

_FEWEST = 5  # records in a size class
_MOST_AGES = 30
_MANY_INTERVALS = 5  # from which the variation between years can be estimated
_NO_STAGES = "alive|live|living|ok|present|measured|seen|found|survived|old|new|true|false|yes|no"


def draft_census(draft: Draft, rows: Rows, timing: str | None) -> None:
    """Everything but the keys that link the rows."""
    if (state := _ask_state(draft, rows)) is None:
        return
    if rows.ends:
        _ask_weights(draft, rows, state)
    living = ask_deaths(draft, rows, state)
    if rows.is_size(state):
        _size_classes(draft, rows, state, living)
    else:
        _ask_order(draft, rows, state, living)
    stages = draft.values["stages"]
    if dormant := [stage for stage in stages if isinstance(stage, str) and "dorm" in fold(stage)]:
        draft.values["unordered"] = dormant
    elif "dormant" in str(draft.values.get("unseen")).casefold():
        text = "Those unseen between two sightings are dormant."
        draft.settle(text, unseen_stage="dormant", stages=[*stages, "dormant"])
    censuses = _censuses(draft, rows, state, living)
    ask_recruits(draft, rows, state, living)
    _ask_parents(draft, rows, state, living)
    ask_timing(draft, timing)
    _ask_offspring(draft, rows)
    if (intervals := len(censuses) - (not rows.ends)) >= _MANY_INTERVALS:
        draft.settle(f"With {intervals} intervals, years get effects.", random=["time"])
    for column in named(rows.frame, roles.GROUP)[:1] or ["site"] * ("site" in draft.values):
        draft.hints["by"] = f'For a λ for each "{column}":', column


def state_columns(rows: Rows) -> list[str]:
    """The columns that may hold a size or stage, likeliest first: each changes, but not wildly."""
    columns = [c for c in rows.ends or rows.columns if rows.changes(c) > 0.01]
    columns = list(filter(rows.is_individual, columns))
    sizes = [c for c in columns if rows.is_size(c) and not rows.is_flag(c)]
    sizes = [c for c in sizes if not rows.foretells(c) < 0.2 and not named([c], roles.TIME)]
    sizes = named(sizes, (*roles.SIZE, "age")) or [
        c for c in sizes if not named([c], roles.COUNT + roles.ID)
    ]
    # A logarithm sorts individuals just as its size does.
    sizes = [c for c in sizes if not named([c], roles.LOG)] or sizes
    stages = [c for c in columns if not rows.is_size(c) and len(_stage_names(rows, c)) > 1]
    found = [*sizes, *(named(stages, roles.STAGE) or stages * (not sizes))]
    most = max((rows.has(column).sum() for column in found), default=0)

    def drawbacks(column: str) -> tuple[bool, ...]:
        part = named([column], ["av|avg|mean|max|longest|inflorescence|flower|offspring|off|mum"])
        return rows.is_past(column), bool(rows.has(column).sum() < 0.7 * most), bool(part)

    return sorted(found, key=drawbacks)


def _stage_names(rows: Rows, column: str, living: Flags | slice = slice(None)) -> list[str]:
    """Its codes, but for rare typing errors, which `check` will then report."""
    counts = rows.words(column)[living].value_counts()
    if len(counts) > MOST_CODES or counts.sum() < len(rows.frame[living]) / 3:
        return []
    status = [word for word in counts.index if re.fullmatch(_NO_STAGES, fold(word))]
    if counts[status].sum() > counts.sum() / 2:
        return []
    return [
        word
        for word, n in counts.items()
        if not any(n * 20 < m and is_typo(fold(word), fold(other)) for other, m in counts.items())
    ]


def _ask_state(draft: Draft, rows: Rows) -> str | None:
    """The column that sorts individuals into stages."""
    columns, choices = state_columns(rows), {}
    # A second measure that takes over from the first, as area from rosettes, goes with it.
    columns = [c for c in columns if c not in _successors(rows, columns[0])]
    parts = [c for c in rows.columns if rows.is_numeric(c) and not named([c], roles.COUNT)]
    stems = 1 < len(parts) <= 4 and not any(np.nansum(rows.numbers(c) % 1) for c in parts)
    if stems and not rows.ends and not named(columns, (*roles.SIZE, *roles.STAGE, "age")):
        rows.frame["size"] = pd.DataFrame(map(rows.numbers, parts)).sum(min_count=1)
        total: Values = {"stages": [{"column": "size", "n": 5}]}
        total["columns"] = {"size": f"sum({', '.join(map(in_condition, parts))})"}
        choices["size"] = Choice(f"A size that is the sum of {listing(parts)}.", total)
    for column in columns:
        end, sizes = rows.ends.get(column), rows.numbers(column)
        meant = meanings(column, _stage_names(rows, column))
        names = [name for name, meaning in meant.items() if meaning in ("", "recruits")]
        words = f'The stage in "{column}": {listing(names)}'
        values: dict[str, Any] = {"stages": names, "stage_column": column}
        if rows.is_size(column):
            words = f'The size in "{column}", from {np.nanmin(sizes):g} to {np.nanmax(sizes):g}'
            words = words.replace("size", "age", rows.is_age(column))
            values = {"stages": [_classes(rows, column, rows.has(column), 1)]}
        words += f', which becomes "{end}"' if end else ""
        words += f". It is in {rows.has(column).mean():.0%} of rows."
        choices[column] = Choice(words, values | ({"after": {column: end}} if end else {}))
    text = "What sorts individuals into stages?"
    if not choices:
        example = Choice("No column changes as a size or stage does.", {"stages": ["adult"]})
        draft.open["stages"] = Question(text, [example])
        return None
    chosen = draft.choose("stages", text, [*choices.values()], proven=len(choices) == 1)
    return next(column for column, choice in choices.items() if choice.values is chosen)


def _successors(rows: Rows, size: str) -> list[str]:
    sizes = named(filter(rows.is_numeric, rows.ends or rows.columns), roles.SIZE)
    apart = [c for c in sizes if (rows.has(c) & rows.has(size)).mean() < 0.02 and size in sizes]
    return [column for column in apart if rows.has(column).mean() > 0.1][:1]


def _ask_weights(draft: Draft, rows: Rows, state: str) -> None:
    keys = [*rows.keys, *named(rows.columns, roles.SURVIVAL)]
    if column := frequency_column(rows.frame, [state, rows.ends[state]], keys, rows.ids):
        total = np.nansum(rows.numbers(column))
        choices = [
            Choice(f'As many as "{column}" says: {total:,.0f} in all.', {"weights": column}),
            Choice(f"One: {len(rows.frame):,} in all.", {}),
        ]
        text = "How many individuals does a row stand for?"
        if draft.choose("weights", text, choices, proven=False):
            rows.keys.append(column)


def _classes(rows: Rows, column: str, living: Flags, blocks: int) -> Values:
    """The classes of a size or an age, as one of some ``blocks``."""
    sizes = rows.numbers(column)[living & rows.has(column)]
    if rows.is_age(column):
        first = int(sizes.min())
        last = int(np.clip(np.quantile(sizes, 0.9), first + 1, first + _MOST_AGES))
        return {"column": column, "first": first, "last": last}
    number = int(np.clip(np.sqrt(len(sizes)) / 3, 3, 10 // blocks))
    block = {"column": column, "n": number, "minimum": min(_FEWEST, len(sizes) // number)}
    return block | ({"scale": "linear"} if (sizes < 0).any() or named([column], roles.LOG) else {})


def _size_classes(draft: Draft, rows: Rows, state: str, living: Flags) -> None:
    """The blocks of sizes, after any named stages in which nobody is measured."""
    columns = [state, *_successors(rows, state)]
    columns.sort(key=lambda column: bool(np.nansum(rows.numbers(column) % 1)))
    blocks = draft.values["stages"] = [_classes(rows, c, living, len(columns)) for c in columns]
    if rows.ends:
        draft.values["after"] = {column: rows.ends[column] for column in columns}
    measured = pd.Series(np.any([rows.has(column) for column in columns], axis=0))[living]
    for column in named(rows.ends or rows.columns, roles.STAGE)[:1]:
        shares = measured.groupby(rows.words(column)[living]).mean()
        if names := [name for name in _stage_names(rows, column, living) if not shares[name]]:
            draft.values |= {"stages": [*names, *blocks], "stage_column": column}
            draft.values.get("after", {}).update({column: rows.ends.get(column)})


def _ask_order(draft: Draft, rows: Rows, column: str, living: Flags) -> None:
    """Few return to the first stage, and each later one is where most of those before it go."""
    names, start = _stage_names(rows, column, living), rows.words(column)
    end = replace(rows, frame=rows.later(column).to_frame(column)).words(column)
    moves = pd.crosstab(start, end).reindex(index=names, columns=names).fillna(0)
    moves = moves * (1 - np.eye(len(names)))
    returning = (moves.sum() + 1) / (moves.sum(axis=1) + 1)
    order = list(returning[returning < 0.25].sort_values().index)
    order, proven = order or [returning.idxmin()], len(order) == 1
    while len(order) < len(names):
        reached = moves.loc[order].drop(columns=order).sum().sort_values(ascending=False)
        proven &= bool(reached.iloc[0] >= 3 + 2 * reached.iloc[1:2].sum())
        order.append(reached.index[0])
    orders = [order, order[::-1]]
    orders += [[*order[:i], order[i + 1], order[i], *order[i + 2 :]] for i in range(len(order) - 1)]
    orders += [list(each) for each in permutations(order)] if len(order) == 3 else []
    choices, total = [], max(moves.to_numpy().sum(), 1)
    for each in dict.fromkeys(map(tuple, orders)):
        onward = np.triu(moves.loc[[*each], [*each]], 1).sum() / total
        words = f"{' → '.join(each)}: then {onward:.0%} of moves are onward."
        choices.append(Choice(words, {"stages": list(each), "stage_column": column}))
    if waiting := draft.open.get("stages"):  # One key can wait for only one answer.
        draft.values["stages"] = waiting.choices[0].values["stages"] = order
        waiting.text += " List any named stages in the order in which they are reached."
    else:
        text = "In what order does an individual reach the stages?"
        draft.choose("stages", text, choices, proven=proven)


def _censuses(draft: Draft, rows: Rows, state: str, living: Flags) -> np.ndarray:
    """The times of the censuses that count, once the length of a step is known."""
    censuses = np.unique(rows.times[living & ~np.isnan(rows.times)])
    if rows.ends and len(censuses) > 2 and "dead" in draft.values:
        last = living & (rows.times == censuses[-1])
        if last.sum() >= 20 and meeting(rows, draft.values["dead"])[last].all():
            text = f"All die after {label(censuses[-1])}, so that is taken as the study's end."
            kept = rows.frame[draft.values["time"]][rows.times < censuses[-1]].unique()
            where = {draft.values["time"]: sorted(map(label, kept))}
            draft.settle(text, where=draft.values.get("where", {}) | where)
            censuses = censuses[:-1]
    if not are_years(censuses):
        ask_step(draft, "step", "censuses")
    return censuses


def _ask_parents(draft: Draft, rows: Rows, state: str, living: Flags) -> None:
    """A column that counts offspring, or else the stages that breed."""
    choices, stages, counts = [], draft.values["stages"], _counts(rows, state, living)
    for column in counts:
        values = rows.numbers(column)[living]
        words = f'Offspring go by "{column}", which is above 0 for {(values > 0).mean():.0%}.'
        for meaning, when in _blank_counts(rows, living & rows.has(state), column):
            choices.append(Choice(words + meaning, {"count": column} | when))
    alone = len(choices) == 1 and bool(named(counts, roles.COUNT))
    names, cut = [s for s in stages if isinstance(s, str) and "dorm" not in fold(s)], {}
    block = next((stage for stage in stages[::-1] if isinstance(stage, dict)), {})
    if "last" in block:
        names = AgeClasses(**block).names
    elif block:
        classes = _with_breaks(block, rows.numbers(block["column"])[living])
        names = LifeCycle([SizeClasses(**classes)]).stage_names
        cut = {"stages": [classes if stage is block else stage for stage in stages]}
    for first in dict.fromkeys([len(names) // 2, len(names) - 1, min(1, len(names) - 1)]):
        words = f'No column counts them, and all from "{names[first]}" on breed alike.'
        choices.append(Choice(words, {"parents": list(names[first:])}))
    # A count of offspring rises with size, or belongs to the later stages.
    rank = (
        rows.numbers(state) if block else rows.words(state).map({n: i for i, n in enumerate(names)})
    )
    rises = counts and correlation(rank + 1e-9, np.nan_to_num(rows.numbers(counts[0])) + 1) > 0.1
    text = "What says how many offspring each parent has?"
    chosen = draft.choose("count", text, choices, proven=alone and bool(rises))
    draft.values |= cut if "parents" in chosen else {}


def _counts(rows: Rows, state: str, living: Flags) -> list[str]:
    """The columns that may count an individual's offspring. A yes or no serves only alone."""
    other_years = {*rows.ends.values()} - {*rows.ends} | set(filter(rows.is_past, rows.ends))
    columns = [c for c in rows.columns if c != state and c not in other_years]
    columns, counts = list(filter(rows.is_numeric, columns)), []
    # Without a telling name, offspring show as whole numbers of which many are 0.
    sparse = [
        c for c in columns if share(rows.numbers(c) == 0, living) > 0.1 and not rows.is_flag(c)
    ]
    for column in named(columns, roles.COUNT) or sparse[:4]:
        values = rows.numbers(column)[living]
        if (values > 0).any() and not (values < 0).any() and rows.is_individual(column):
            counts += [column] * (not named([column], roles.SIZE))
    return [column for column in counts if not rows.is_flag(column)] or counts


def _blank_counts(rows: Rows, living: Flags, count: str) -> list[tuple[str, Values]]:
    """What a blank count may mean: none, outside a flag for breeding or where no 0 is written."""
    values, name = rows.numbers(count), in_condition(count)
    blank = np.isnan(values) & living
    for flag in filter(rows.is_flag, named(rows.columns, roles.BREEDING)):
        bred = rows.has(flag)
        if flag != count and share(bred, values > 0) > 0.98 and share(~bred, blank) > 0.5:
            return [(f' Only those with "{flag}" have any.', {"when": {flag: 1}})]
    none = (f" Its {blank.sum():,} blanks mean none.", {"when": f"not blank({name})"})
    if not (values == 0).any() or share(blank, living) < 0.2:
        return [none if blank.any() and not (values == 0).any() else ("", {})]
    return [none, (" Its blanks were not counted.", {"when": f"blank({name}) or {name} >= 0"})]


def _with_breaks(block: dict[str, Any], sizes: np.ndarray) -> dict[str, Any]:
    """A block with breaks of about equal count, so that its classes can be named before a fit."""
    number, sizes = block["n"], sizes[np.isfinite(sizes)]
    limits = np.quantile(sizes, np.arange(1, number) / number, method="lower")
    digits = 2 if np.ptp(sizes) > 0.9 * np.abs(sizes).max() else 3
    inner = sorted({float(f"{limit:.{digits}g}") for limit in limits})
    inner = [limit for limit in inner if sizes.min() < limit <= sizes.max()]
    kept = {key: block[key] for key in block if key not in ("n", "minimum")}
    return kept | {"breaks": [-np.inf if "scale" in block else 0, *inner, np.inf]}


def _ask_offspring(draft: Draft, rows: Rows) -> None:
    """What becomes of the offspring."""
    first, count = draft.values["stages"][0], draft.values.get("count")
    if count in rows.ends and draft.values["timing"] == "post-breeding":  # the survivors' young
        draft.values["after"] = draft.values["after"] | {count: rows.ends[count]}
    if "recruits" in draft.values:
        draft.values["into"] = "recruits"
        return
    stage = first if isinstance(first, str) else first["column"]
    place = f'stage "{first}"' if isinstance(first, str) else "smallest class"
    each = f'each unit of "{count}"' if count else "each parent"
    text = (
        f"With no newborns in the census, another study must say: for {each}, how many offspring "
        f"are alive when they are first counted? They all enter the {place}."
    )
    example = Choice(
        "Such as this, with its standard error.", {"into": {stage: {"mean": 0.1, "se": 0.02}}}
    )
    draft.ask("into", Question(text, [example], lambda number: {"into": {stage: number}}))
    draft.reasons["into"] = "A plain number is taken as exact. If you can, give its mean and se."
