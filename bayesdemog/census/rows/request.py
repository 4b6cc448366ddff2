"""What the user asked the reader for."""

import difflib
import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

from bayesdemog.core.arguments import between, mapping, one_of, refusal, several, whole_number
from bayesdemog.core.errors import InputError, KeyPath, suggest
from bayesdemog.tables.expressions import codes_in, names_in, parse
from bayesdemog.tables.values import (
    fold,
    label,
    resolve,
)

Codes = Mapping[str, Mapping[Any, Any]]  # by column, what each code is to become

_SEASONS = '{"season": ["spring", "autumn"]}'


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

    def check_names(self, columns: Iterable[str], source: str) -> None:
        """Refuse at once all the columns that were named, and that a table lacks."""
        known = list(dict.fromkeys([*columns, *self.columns]))
        faults, folded = {}, {fold(column): column for column in known}
        for key, name in self.named():
            in_expression = key[0] == "columns" or key[0] in self.conditions
            if name not in known and not (in_expression and resolve(name, [*known, *self.aliases])):
                hint = "If it is a code, put it in quotes." if in_expression else ""
                if near := difflib.get_close_matches(fold(name), folded):
                    hint = f'Did you mean "{folded[near[0]]}"?'
                faults[f'  {key[0]}: there is no column "{name}". {hint}'.rstrip()] = key
        if faults:
            choices = suggest("", known, what="columns")
            text = [f"{source} lacks columns that were named.", *faults, choices]
            raise InputError("\n".join(text), key=next(iter(faults.values())))
