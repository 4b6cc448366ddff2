"""What the user asked the reader for, checked before any file is opened."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from bayesdemog.core.arguments import between, mapping, one_of, refusal, several
from bayesdemog.core.errors import KeyPath
from bayesdemog.tables.syntax import Condition, codes_in, names_in, parse
from bayesdemog.tables.values import fold, label

Codes = Mapping[str, Mapping[Any, Any]]  # by column, what each code is to become

_SEASONS = '{"season": ["spring", "autumn"]}'


class Request:
    """The arguments that the readers share. Those not given are absent from ``conditions``."""

    def __init__(
        self,
        id: str | Sequence[str] | None,
        time: str | None,
        site: str | Sequence[str] | None,
        conditions: Mapping[str, Condition | None],
        columns: Mapping[str, str] | None,
        codes: Codes | None,
        duplicates: str,
        interval: float | None,
        seasons: Mapping[str, Sequence[str | int]] | None,
    ) -> None:
        self.ids, self.time, self.sites = list(several(id)), time, list(several(site))
        # The column that names the site. For several `sites`, `identify` makes it.
        self.site: str | None = self.sites[0] if len(self.sites) == 1 else None
        self.conditions = {what: test for what, test in conditions.items() if test is not None}
        self.trees = {what: parse(test, what) for what, test in self.conditions.items()}
        self.columns = mapping(columns, "columns", '{"stems": "sum(a, b)"}')
        self.codes = mapping(codes, "codes", '{"stage": {"j": "juvenile"}}')
        for name, own in self.codes.items():
            if not isinstance(own, Mapping):
                raise refusal(("codes", name), 'must be a mapping such as {"j": "juvenile"}.')
        one_of(duplicates, ("error", "first", "last", "drop", "keep"), "duplicates")
        self.duplicates = duplicates
        self.interval = None if interval is None else between(interval, 0, math.inf, "interval")
        given = mapping(seasons, "seasons", _SEASONS)
        self.seasons = {column: [*map(label, several(own))] for column, own in given.items()}
        for names in self.seasons.values():
            if len(given) > 1 or not 1 < len(names) == len({*map(fold, names)}) or time is None:
                text = f"needs time, and one column with two or more values, as in {_SEASONS}."
                raise refusal("seasons", text)
            self.interval = 1 / len(names)
        self.after: dict[str, str] = {}
        self.wide: dict[str, str] = {}
        self.measures: list[str] | None = None
        self.weights: str | None = None
        self.each: str | None = None  # our column of what a record stands for, if not always one
        self.named()  # refuses what is no name
        if time is not None and time in (*self.ids, *self.sites):
            raise refusal("time", f'is the column "{time}", which cannot be an id or site too.')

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
