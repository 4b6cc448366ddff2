"""A first guess at the life cycle of a census: its stages and its reproduction."""

import re
from typing import Any

import numpy as np
import pandas as pd

from bayesdemog.census.rows import roles
from bayesdemog.census.rows.roles import named
from bayesdemog.cli.init.draft import (
    Draft,
    Rows,
    codes_of,
    correlation,
    end_columns,
    in_condition,
    is_end,
    share,
    times_of,
)
from bayesdemog.cli.init.guessing import CODES
from bayesdemog.core.arrays import Array, Flags
from bayesdemog.core.errors import listing
from bayesdemog.lifecycle import LifeCycle, SizeClasses
from bayesdemog.tables.values import as_numbers, fold, is_text, is_typo, label

_FEWEST = 5  # records in a size class
_NO_STAGES = (
    r"alive|live|living|ok|present|measured|seen|found|survived|old|true|false|yes|no|continuous"
)
_LIFE_ORDER = (
    "seed$|egg", "recruit|seedling|sdlg|new|larva|hatch", "juv|imm|yearling", "small|sub",
    "medium|veg", "large", "adult|mature|flower|repro|fertile", "dormant",
)  # fmt: skip


def size_columns(rows: Rows) -> list[str]:
    """The columns that may hold size, likeliest first: by name, and then by their values."""
    columns = [c for c in rows.after or rows.columns if rows.is_numeric(c) and not rows.is_flag(c)]
    columns = [c for c in columns if rows.frame[c].nunique() > 1 and not _is_fixed(rows, c)]
    columns = [c for c in columns if named([c], roles.SIZE) or not named([c], roles.COUNT)]
    sizes = named(columns, roles.SIZE)
    if not sizes and (rows.after or len(columns) == 1):
        sizes = [c for c in columns if rows.frame[c].nunique() >= 15 and not _is_erratic(rows, c)]
    most = max((rows.has(column).sum() for column in sizes), default=0)

    def drawbacks(column: str) -> tuple[bool, ...]:
        part = named([column], ["av|avg|mean|max|longest|inflorescence|flower|offspring|off|mum"])
        rare, logged = rows.has(column).sum() < most / 2, named([column], roles.LOG)
        erratic = _is_erratic(rows, column)
        return bool(rare), erratic, bool(part), bool(logged), "added" not in column

    return sorted(sizes, key=drawbacks)


def stage_columns(rows: Rows) -> list[str]:
    """The columns that may hold stages, likeliest first."""
    return named(rows.after or rows.columns, roles.STAGE) or [
        start for start in rows.after if not rows.is_numeric(start) and not _is_fixed(rows, start)
    ]


def _is_fixed(rows: Rows, column: str) -> bool:
    """Whether a column never changes from one census to the next, as a place's does not."""
    now, then = rows.numbers(column), rows.next_numbers(column)
    both = ~np.isnan(now + then)
    return bool(both.sum() >= 20 and (now == then)[both].all())


def _is_erratic(rows: Rows, column: str) -> bool:
    return correlation(rows.numbers(column), rows.next_numbers(column)) < 0.2


def guess_life_cycle(census: Draft, rows: Rows, living: Flags) -> Draft:
    """The ``[life_cycle]`` table. ``living`` marks the rows that have a state."""
    cycle, frame = Draft(), rows.frame[living]
    column, names = _stage_names(frame, stage_columns(rows))
    sizes = size_columns(rows)
    measured = pd.DataFrame({size: rows.has(size)[living] for size in sizes}, frame.index)
    if column and sizes:
        shares = measured.any(axis=1).groupby(frame[column].map(label).map(fold)).mean()
        shares = shares[[fold(name) for name in names]]
        if shares[shares > 0].min() > 0.9:
            names = [name for name in names if shares[fold(name)] == 0]
        else:
            sizes = []
    # A second measure matters only if it takes over from the first, as area from rosettes.
    apart = [c for c in sizes[1:] if (measured[c] & measured[sizes[0]]).mean() < 0.02]
    sizes = [*sizes[:1], *[c for c in apart if measured[c].mean() > 0.1][:1]]
    sizes = [size for size in sizes if measured[size].any()]
    sizes.sort(key=lambda size: bool((np.nan_to_num(rows.numbers(size)) % 1).any()))
    if not sizes and not names:
        numeric = listing([c for c in rows.columns if rows.is_numeric(c)], most=20) or "none"
        question = (
            f"Which column holds the size or stage? Those with numbers are {numeric}. To add some "
            'up, give columns = { size = "sum(a, b)" } under [census].'
        )
        cycle.require("stages", question, [{"column": "COLUMN", "n": 5}])
    else:
        remarks = ["The stages must be in life order."] * (len(names) + len(sizes) > 1)
        remarks += ["Size classes are given by their breaks, or cut from the data by n."] * bool(
            sizes
        )
        names = _in_life_order(names, rows, column) if column else []
        blocks = [_size_classes(frame[size], len(sizes)) for size in sizes]
        cycle.guess("stages", [*names, *blocks], " ".join(remarks))
        cycle.values |= {"stage_column": column} if names else {}
        if erratic := [size for size in sizes if _is_erratic(rows, size)]:
            cycle.doubts["stages"] = f'"{erratic[0]}" says little of its next value, unlike a size.'
        _dormancy(cycle, rows)
    _step(cycle, rows)
    _newborns_only(census, cycle, rows)
    return cycle


def _dormancy(cycle: Draft, rows: Rows) -> None:
    stages = cycle.values["stages"]
    if dormant := [stage for stage in stages if isinstance(stage, str) and "dorm" in fold(stage)]:
        cycle.values["unordered"] = dormant
    elif rows.ids and any(
        rows.is_flag(c) and rows.has(c).any() for c in named(rows.columns, ["dormant"])
    ):
        stages.append("dormant")
        cycle.guess("unseen_stage", "dormant", "Those unseen between two sightings are dormant.")


def _stage_names(rows: pd.DataFrame, states: list[str]) -> tuple[str | None, list[str]]:
    other = "|".join([_NO_STAGES, CODES["dead"], CODES["unseen"], CODES["unknown"]])
    for column in states:
        codes = codes_of(rows[column])
        if not codes and named([column], roles.STAGE[:1]) and rows[column].nunique() <= 20:
            codes = [label(number) for number in sorted(rows[column].dropna().unique())]
        names = [code for code in codes if not re.fullmatch(other, fold(code))]
        counts = rows[column].dropna().map(label).map(fold).value_counts()
        if len(names) > 1 and counts[list(map(fold, names))].sum() > 0.5 * len(rows):
            return column, _without_typos(names, counts)
    return None, []


def _without_typos(names: list[str], counts: pd.Series) -> list[str]:
    """Leave out a rare name that is a typing error for a common one, so that `check` reports it."""
    folded = dict(zip(names, map(fold, names), strict=True))
    return [
        name
        for name, word in folded.items()
        if not any(counts[word] * 20 < counts[o] and is_typo(word, o) for o in folded.values())
    ]


def _in_life_order(names: list[str], rows: Rows, column: str) -> list[str]:
    """By what the names say or, failing that, by which way individuals more often move."""
    ranks = {
        name: next((i for i, word in enumerate(_LIFE_ORDER) if re.match(word, name.lower())), None)
        for name in names
    }
    if None not in ranks.values():
        return sorted(names, key=lambda name: (ranks[name], name))
    start = rows.frame[column]
    if not is_text(start):
        return names
    end = rows.frame[rows.after[column]] if rows.after else start.reindex(rows.following)
    moves = pd.crosstab(start.to_numpy(), end.to_numpy(), normalize="index")
    moves = moves.reindex(index=names, columns=names).fillna(0)
    # Positions that best put each stage one place beyond those from which it gains.
    gains = np.sign(moves - moves.T).to_numpy()
    links = np.diag(np.abs(gains).sum(axis=0)) - np.abs(gains)
    positions = np.linalg.lstsq(links, gains.sum(axis=0))[0]
    return [names[i] for i in positions.round(6).argsort(kind="stable")]


def _size_classes(column: pd.Series, blocks: int) -> dict[str, Any]:
    sizes = as_numbers(column)[0]
    sizes = sizes[np.isfinite(sizes)]
    number = int(np.clip(np.sqrt(len(sizes)) / 3, 3, 10 // blocks))
    classes = {"column": column.name, "n": number, "minimum": min(_FEWEST, len(sizes) // number)}
    if sizes.min() < 0 or named([str(column.name)], roles.LOG):
        classes["scale"] = "linear"
    return classes


def _newborns_only(census: Draft, cycle: Draft, rows: Rows) -> None:
    """A flag for recruits is often set on every first sighting, adults included."""
    flag, column = census.values.get("recruits"), cycle.values.get("stage_column")
    if isinstance(flag, dict) and column and column not in flag:
        first = {column: cycle.values["stages"][0]}
        if 0 < share(rows.meeting(first), rows.meeting(flag)) < 1:
            remark = "Later stages are flagged too, and were taken to be found late, not newborn."
            census.guess("recruits", flag | first, remark)


def _step(cycle: Draft, rows: Rows) -> None:
    censuses = np.unique(rows.times[~np.isnan(rows.times)])
    lengths = np.diff(censuses)
    if rows.after and (end := end_columns(list(rows.frame))[0].get(rows.time or "")):
        lengths = times_of(rows.frame, end) - rows.times
    lengths = lengths[lengths > 0]
    if not len(censuses) or censuses.min() < 1800:
        question = "How many years is one step? The census gives no years, and the default is 1."
        cycle.unknown["step"] = question, 1
    elif len(lengths) and (step := round(float(np.quantile(lengths, 0.5, method="lower")), 2)) != 1:
        cycle.guess("step", step, "The usual number of years between censuses.")


def guess_reproduction(
    census: Draft, cycle: Draft, rows: Rows, living: Flags, timing: str | None
) -> Draft:
    """The table ``[[life_cycle.reproduction]]``. ``living`` marks the rows that have a state."""
    path = Draft()
    if counts := _counts(rows, living):
        others = f" Other candidates: {listing(counts[1:])}." if counts[1:] else ""
        path.guess("count", counts[0], f"Offspring are credited in proportion to it.{others}")
        _blank_counts(path, rows, living, counts[0])
    else:
        question = "Does a column count seeds, fruits or young? If not, each parent counts as one."
        path.unknown["count"] = question, "COLUMN"
        _parents(path, cycle.values.get("stages", []), rows.frame)
    if timing:
        path.values["timing"] = timing
    else:
        path.require(
            "timing",
            'When is the census? "pre-breeding" if what is counted at one census arrives at the '
            'next; "post-breeding" if the young are counted with their parents. If recruits are '
            'first recorded up to a step after their birth, it is "pre-breeding".',
            "pre-breeding or post-breeding",
        )
    if "recruits" in census.values:
        path.values["into"] = "recruits"
    else:
        path.require(
            "into",
            "What becomes of offspring? No recruits were recognised. Either pick the newborns' "
            'rows with recruits under [census] (recruits = "first_seen" takes every newcomer) and '
            'give into = "recruits"; or give the offspring alive in each stage at the next census '
            "per unit counted, from another study. A size column stands for its smallest class.",
            {"STAGE": 0.1},
        )
    return path


def _counts(rows: Rows, living: Flags) -> list[str]:
    """The columns that may count an individual's offspring. A yes or no comes last."""
    ends = [c for c in rows.columns if c in rows.after.values() or is_end(c)]
    columns = [c for c in rows.columns if c not in ends and not named([c], roles.SIZE)]
    if rows.after:  # There, it is more often how many individuals a row stands for.
        columns = [column for column in columns if roles.words(column) != ["count"]]
    counts = []
    for column in named(filter(rows.is_numeric, columns), roles.COUNT):
        values = pd.Series(rows.numbers(column)[living])
        yearly = values.groupby(rows.times[living]).nunique(dropna=False)
        past = "1" in column and column.replace("1", "2") in rows.after  # as in lefko3
        if (values > 0).any() and not (values < 0).any() and yearly.max() != 1 and not past:
            counts.append(column)
    return sorted(counts, key=lambda c: (rows.is_flag(c), "2added" not in c))


def _blank_counts(path: Draft, rows: Rows, living: Flags, count: str) -> None:
    """Say what a blank count means: none, outside a flag for breeding; or else none anywhere."""
    values = rows.numbers(count)
    blank = np.isnan(values) & living
    if not blank.any() or (share(blank, living) < 0.2 and (values == 0).any()):
        return
    for flag in filter(rows.is_flag, named(rows.columns, roles.BREEDING)):
        bred = rows.has(flag)
        if flag != count and share(bred, values > 0) > 0.98 and share(~bred, blank) > 0.5:
            path.guess(
                "when", {flag: 1}, "Among these, a blank count is unknown; elsewhere it is 0."
            )
            return
    path.guess("when", f"not blank({in_condition(count)})", "A blank count is taken as 0.")
    if (values == 0).any():
        path.doubts["when"] = "The column has zeros too, so its blanks may mean not counted."


def _parents(path: Draft, stages: list[Any], frame: pd.DataFrame) -> None:
    if blocks := [stage for stage in stages if isinstance(stage, dict)]:
        _fix_breaks(blocks[-1], as_numbers(frame[blocks[-1]["column"]])[0])
        names = LifeCycle([SizeClasses(**blocks[-1])]).stage_names
        question = (
            "Which classes breed? Until you say, the smallest has as many young as the largest."
        )
        path.unknown["parents"] = question, names[len(names) // 2 :]
    elif named_stages := [s for s in stages if isinstance(s, str) and "dorm" not in s.lower()]:
        path.guess("parents", named_stages[-1:], "Only the last stage is taken to breed.")


def _fix_breaks(block: dict[str, Any], sizes: Array) -> None:
    """Give a block breaks of about equal count, so that its classes can be named before a fit."""
    number, sizes = block.pop("n"), sizes[np.isfinite(sizes)]
    del block["minimum"]
    limits = np.quantile(sizes, np.arange(1, number) / number, method="lower")
    digits = 2 if np.ptp(sizes) > 0.9 * np.abs(sizes).max() else 3
    inner = sorted({float(f"{limit:.{digits}g}") for limit in limits})
    inner = [limit for limit in inner if sizes.min() < limit <= sizes.max()]
    block["breaks"] = [-np.inf if "scale" in block else 0, *inner, np.inf]
