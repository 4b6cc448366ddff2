"""What the user asked the reader for, and a table's columns recoded and computed to match."""

import ast
import difflib
import math
import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from bayesdemog.census.audit import Ledger
from bayesdemog.core.arguments import Name, between, mapping, one_of, refusal, several, whole_number
from bayesdemog.core.arrays import Flags
from bayesdemog.core.errors import InputError, KeyPath, suggest
from bayesdemog.tables.expressions import Scope, codes_in, names_in, parse
from bayesdemog.tables.values import (
    Integers,
    as_numbers,
    as_text,
    categories,
    distinct,
    fold,
    is_text,
    label,
    quoted,
    resolve,
    retype,
    spread_text,
)

Codes = Mapping[str, Mapping[Any, Any]]  # by column, what each code is to become

_SEASONS = '{"season": ["spring", "autumn"]}'
# A column with more distinct words than this holds remarks or tags, not codes.
MOST_CODES = 2000


@dataclass(kw_only=True)
class Request:
    """The arguments of either reader, checked and tidied.

    Attributes
    ----------
    conditions
        Those that were given, by the name of their argument.
    file
        The options of `read_table`.
    site
        The column that names the site. For several ``sites``, `identify` makes it.
    each
        The column, made by `identify`, of the individuals that a record stands for; None if that
        is always one.
    """

    ids: list[str]
    time: str | None
    sites: list[str]
    conditions: dict[str, Any]
    columns: Any  # These three are dictionaries once they are checked.
    codes: Any
    seasons: Any
    duplicates: str
    interval: float | None
    file: dict[str, Any]
    after: dict[str, str] = field(default_factory=dict)
    weights: str | None = None
    wide: dict[str, str] = field(default_factory=dict)
    measures: list[str] | None = None
    lost_after: int | None = None
    resurrections: str = "overlooked"
    first_seen: bool = False
    site: str | None = None
    each: str | None = None

    def __post_init__(self) -> None:
        self.site = self.sites[0] if len(self.sites) == 1 else None
        self.conditions = {what: test for what, test in self.conditions.items() if test is not None}
        self.trees = {what: parse(test, what) for what, test in self.conditions.items()}
        self.columns = mapping(self.columns, "columns", '{"stems": "sum(a, b)"}')
        self.codes = mapping(self.codes, "codes", '{"stage": {"j": "juvenile"}}')
        for name, meanings in self.codes.items():
            if not isinstance(meanings, Mapping):
                raise refusal(("codes", name), 'must be a mapping such as {"j": "juvenile"}.')
        one_of(self.duplicates, ("error", "first", "last", "drop", "keep"), "duplicates")
        one_of(self.resurrections, ("overlooked", "new", "error"), "resurrections")
        if self.lost_after is not None:
            self.lost_after = whole_number(self.lost_after, "lost_after")
        if self.interval is not None:
            self.interval = between(self.interval, 0, math.inf, "interval")
        given = mapping(self.seasons, "seasons", _SEASONS)
        self.seasons = {column: [*map(label, several(names))] for column, names in given.items()}
        for names in self.seasons.values():
            distinct_names = 1 < len(names) == len({*map(fold, names)})
            if len(given) > 1 or not distinct_names or self.time is None:
                text = f"needs time, and one column with two or more values, as in {_SEASONS}."
                raise refusal("seasons", text)
            self.interval = 1 / len(names)
        self.named()  # refuses what is no name
        if self.time in (*self.ids, *self.sites):
            text = f'is the column "{self.time}", which cannot be an id or site too.'
            raise refusal("time", text)

    @property
    def keys(self) -> list[str]:
        """The columns that say who, where and when."""
        keys = self.site, *self.sites, self.time, *self.ids
        return list(dict.fromkeys(key for key in keys if key is not None))

    @property
    def aliases(self) -> dict[str, str]:
        """The columns that time, site and NAME_next stand for in the user's expressions."""
        named = {"time": self.time, "site": self.site}
        named |= {f"{start}_next": end for start, end in self.after.items()}
        return {alias: column for alias, column in named.items() if column}

    def uses(self, *conditions: str) -> list[str]:
        """The columns that some of the conditions name."""
        return [name for c in conditions if c in self.trees for name in names_in(self.trees[c])]

    def sources(self, column: str) -> list[str]:
        """The columns from which one is computed."""
        return names_in(parse(self.columns[column], ("columns", column)))

    def named(self) -> list[tuple[KeyPath, str]]:
        """Every column that is named, with the argument that names it."""
        named: list[tuple[KeyPath, str]] = [
            *((("id",), name) for name in self.ids),
            *([(("time",), self.time)] if self.time is not None else []),
            *((("site",), name) for name in self.sites),
            *((("after", pair[0]), name) for pair in self.after.items() for name in pair),
            *((("measures",), name) for name in self.measures or ()),
            *([(("weights",), self.weights)] if self.weights is not None else []),
            *((("codes", name), name) for name in self.codes),
            *((("seasons", name), name) for name in self.seasons),
            *((("columns", made), name) for made in self.columns for name in self.sources(made)),
            *(((what,), name) for what in self.conditions for name in self.uses(what)),
        ]
        for key, name in named:
            if not isinstance(name, str):
                raise refusal(key, f"must be the name of a column, not {name!r:.80}.")
        return named

    def words(self, *conditions: str) -> set[str]:
        """The folded codes that some of the conditions test for."""
        tests = [test for c in conditions if c in self.trees for test in codes_in(self.trees[c])]
        return {fold(label(code)) for _, codes in tests for code in codes if code is not None}


def scope(
    frame: pd.DataFrame, rows: Integers, what: Name, request: Request, ledger: Ledger
) -> Scope:
    """The scope of the user's expressions, in which time, site and NAME_next are columns too."""
    extra = {
        alias: frame[column]
        for alias, column in request.aliases.items()
        if column in frame and resolve(alias, frame.columns) is None
    }
    excused = request.words("dead", "unseen", "unknown")
    return Scope(frame.assign(**extra), what, lambda mask: ledger.place(rows[mask]), excused)


def prepare(
    frame: pd.DataFrame, rows: Integers, request: Request, ledger: Ledger
) -> tuple[pd.DataFrame, dict[str, Flags]]:
    """The frame with one spelling for each code, codes mapped, and computed columns added.

    Also returns, for each computed column, the rows in which all its inputs are blank.
    """
    from_blanks: dict[str, Flags] = {}

    def mark(name: str, inputs: list[str]) -> None:
        blank = [frame[c].isna().to_numpy() | from_blanks.get(c, False) for c in inputs]
        from_blanks[name] = np.all(blank, axis=0) if blank else np.zeros(len(frame), bool)

    _check_names(frame, request, ledger.name)
    frame = frame.copy(deep=False)
    for name in frame.columns.difference([*request.ids, request.time or ""], sort=False):
        if is_text(frame[name]):
            frame[name] = _one_spelling(frame[name], ledger)
    paired = {request.after[c]: codes for c, codes in request.codes.items() if c in request.after}
    for name, codes in (paired | request.codes).items():
        if (column := resolve(name, frame.columns)) is None:
            raise refusal(("codes", name), "is computed, so map the codes of its source instead.")
        frame[column] = _recode(frame[column], codes, is_key=column in request.keys)
    for name, formula in request.columns.items():
        what = "columns", name
        values = scope(frame, rows, what, request, ledger).compute(formula)
        if ends := _end_columns(name, frame, request):
            at_end = frame.assign(**{start: frame[end] for start, end in ends.items()})
            frame[f"{name}_next"] = scope(at_end, rows, what, request, ledger).compute(formula)
            request.after[name] = f"{name}_next"
            mark(f"{name}_next", list(ends.values()))
        sources = request.sources(name)
        inputs = [resolve(s, frame.columns) or request.aliases.get(s) for s in sources]
        mark(name, [c for c in inputs if c and c in frame and c not in request.keys])
        _check_defined(name, values, frame, rows, request, ledger)
        frame[name] = values
    return frame, from_blanks


def _check_names(frame: pd.DataFrame, request: Request, source: str) -> None:
    """Refuse all unknown columns at once."""
    known = list(dict.fromkeys([*frame.columns, *request.columns]))
    faults = {}
    for key, name in request.named():
        in_expression = key[0] == "columns" or key[0] in request.conditions
        if name not in known and not (in_expression and resolve(name, [*known, *request.aliases])):
            hint = "If it is a code, put it in quotes." if in_expression else ""
            if near := difflib.get_close_matches(fold(name), folded := {fold(c): c for c in known}):
                hint = f'Did you mean "{folded[near[0]]}"?'
            faults[f'  {key[0]}: there is no column "{name}". {hint}'.rstrip()] = key
    if faults:
        columns = suggest("", known, what="columns")
        text = [f"{source} lacks columns that were named.", *faults, columns]
        raise InputError("\n".join(text), key=next(iter(faults.values())))


def _one_spelling(column: pd.Series, ledger: Ledger) -> pd.Series:
    """Codes that differ only in case or spacing, under their commonest spelling."""
    places, values = distinct(column)
    if (
        len(values) > MOST_CODES
        or not (folded := values.map(_repaired).map(fold)).duplicated().any()
    ):
        return categories(values, places)
    counts = np.bincount(places[places >= 0])
    spellings = pd.DataFrame({"folded": folded, "count": counts, "value": values})
    usual = spellings.sort_values(["count", "value"]).groupby("folded")["value"].last()
    chosen = folded.map(usual)
    changed = chosen != values
    said = f"{quoted(values[changed])} was read as {quoted(chosen[changed].unique())}"
    ledger.note("respelt-code", f'In column "{column.name}", {said}.')
    return spread_text(chosen, places)


def _repaired(word: str) -> str:
    """A word such as PrÃ©s, from UTF-8 that was once opened as Windows text, as it was meant."""
    try:
        return word.encode("cp1252").decode()
    except UnicodeError:
        return word


def _recode(column: pd.Series, codes: Mapping[Any, Any], *, is_key: bool) -> pd.Series:
    places, values = distinct(as_text(column))
    meanings = {fold(label(code)): meaning for code, meaning in codes.items()}
    new = [meanings.get(fold(value), value) for value in values] + [meanings.get("")]
    text = [None if meaning in (None, "") else label(meaning) for meaning in new]
    recoded = spread_text(text, np.where(places < 0, len(values), places))
    return recoded if is_key else retype(recoded)


def _end_columns(name: str, frame: pd.DataFrame, request: Request) -> dict[str, str]:
    """The pairs from which a column computed at the start can be computed at the end too."""
    taken: Collection[str] = {*request.after, *request.after.values(), *request.keys}
    sources = [resolve(source, frame.columns) or "" for source in request.sources(name)]
    if name in taken or f"{name}_next" in (*frame.columns, *request.columns):
        return {}
    if not all(request.after.get(source) in frame for source in sources):
        return {}
    return {source: request.after[source] for source in sources}


def _check_defined(
    name: str,
    values: pd.Series,
    frame: pd.DataFrame,
    rows: Integers,
    request: Request,
    ledger: Ledger,
) -> None:
    formula = request.columns[name]
    sources = [c for s in request.sources(name) if (c := resolve(s, frame.columns))]
    if is_text(values) or re.search("ifelse", formula, re.IGNORECASE):
        return
    if isinstance(parse(formula, name), ast.Name):
        return
    given = np.all([np.isfinite(as_numbers(frame[c])[0]) for c in sources], axis=0)
    ledger.fault(
        "undefined-value",
        f'no finite value for "{name}"',
        rows[given & ~np.isfinite(values.to_numpy())],
        f'"{formula}" is undefined there, as for the log of 0 or a division by 0.',
    )
