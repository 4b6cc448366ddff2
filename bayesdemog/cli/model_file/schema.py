"""TOML values to Python arguments. The signatures and their annotations are the schema."""

import inspect
import os
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import is_dataclass
from difflib import get_close_matches
from functools import cache, reduce
from operator import or_
from pathlib import Path
from types import NoneType, UnionType
from typing import Any, Literal, TypeAliasType, Union, get_args, get_origin, get_type_hints

from bayesdemog.cli.model_file.document import Document
from bayesdemog.core.errors import InputError, KeyPath, suggest
from bayesdemog.lifecycle import Estimate, Trial
from bayesdemog.posterior.core import Posterior

DEFAULT_SEED = 1  # so that one model file always gives one answer
REQUIRED = inspect.Parameter.empty
FAULTY: Any = object()  # stands for a value whose fault has been recorded

Signature = dict[str, tuple[Any, Any]]  # each key's type and default

_PYTHON_ONLY = ("source", "census", "life_cycle", "x", "executor", "keep_trajectories")
_WORDS = {str: 'text in "quotes"', int: "a whole number", float: "a number", bool: "true or false"}
# The arguments whose keys, and those whose values, are names of stages.
_BY_STAGE = (
    "known", "known_survival", "known_moves", "durations", "count", "into", "weights", "survival",
    "mortality", "growth", "fecundity", "clonal", "harvest", "add", "remove", "kills",
)  # fmt: skip
_BY_SITE_AND_STAGE = ("start", "unseen", "males", "move")
_STAGES = ("parents", "impossible", "unordered", "unseen_stage", "bank", "mature")
_ADVICE = {
    "timing": ' Give "pre-breeding" if what is counted at one census arrives at the next, or '
    '"post-breeding" if the young are counted with their parents.',
    "into": ' Give "recruits" to estimate it from the census, or offspring per unit counted, '
    "as in { seedling = 0.1 }.",
    "start": " With no census to start from, give individuals by stage, as in { adult = 40 }.",
    "file": " Give it here, or with --census.",
}


@cache
def signature(maker: Callable[..., Any]) -> Signature:
    """The keys of the table that stands for a call."""
    hints = get_type_hints(maker)
    parameters = inspect.signature(maker).parameters.items()
    hidden = () if maker in (Estimate, Trial) else _PYTHON_ONLY
    return {key: (hints.get(key, Any), p.default) for key, p in parameters if key not in hidden}


class Reader:
    """Builds the objects of a document, and records every fault instead of stopping at one.

    Attributes
    ----------
    inputs
        The files that the document names.
    rates
        The named rates that ``{ use = "name" }`` can stand for.
    stages
        Each name that should be a stage, by its place.
    sites
        The names under ``site`` in ``[viability]``.
    """

    def __init__(self, document: Document, folder: Path) -> None:
        self.document, self._folder = document, folder
        self.inputs: list[Path] = []
        self.rates: dict[str, Any] = {}
        self.rates_used: set[str] = set()
        self.stages: dict[KeyPath, str] = {}
        self.sites: set[str] = set()

    def arguments(self, table: dict[str, Any], keys: Signature, place: KeyPath) -> dict[str, Any]:
        """A table as keyword arguments, some of which may be `FAULTY`."""
        found, meant = {}, []
        for key, value in table.items():
            if key in keys:
                found[key] = self.value(value, keys[key][0], (*place, key), key)
            else:
                hint = suggest(key, keys, what="keys here")
                found[key] = self._fault((*place, key), f"Unknown key. {hint}")
                meant += get_close_matches(key.casefold(), keys, n=1)
        for key, (kind, default) in keys.items():
            if key in table or default is not REQUIRED:
                continue
            if key in meant:  # already reported
                found[key] = FAULTY
            elif NoneType in _options(kind):
                found[key] = None
            else:
                text = f'The key "{key}" is missing.{_ADVICE.get(key, "")}'
                found[key] = self._fault(place, text)
        return found

    def call(self, maker: Callable[..., Any], place: KeyPath, /, **arguments: Any) -> Any:
        """What ``maker`` returns, or `FAULTY` if an argument is or if it refuses them."""
        if any(value is FAULTY for value in arguments.values()):
            return FAULTY
        try:
            return maker(**arguments)
        except InputError as error:
            if error.key == ("source",) and place in (("census",), ("matrices",)):
                named = place == ("matrices",) or arguments["source"] in self.inputs  # not --census
                hint = " Paths start from the model file." * named
                error = InputError(f"{error}{hint}", key="file")
            self.document.blame(error, place)
            return FAULTY

    def path(self, file: Any) -> Any:
        """A file that the document names, perhaps as Windows would. Other values stay as given."""
        if not isinstance(file, str):
            return file
        self.inputs.append(self._folder / os.path.expanduser(file.replace("\\", "/")))
        return self.inputs[-1]

    def value(self, value: Any, kind: Any, place: KeyPath, argument: str = "") -> Any:
        """``value`` as the annotation ``kind`` asks, somewhere inside ``argument``."""
        options = _options(kind)
        if Any in options or object in options:
            return value
        if value is False and NoneType in options and bool not in options:
            return None
        if isinstance(value, dict):
            made = self._table(value, options, place, argument)
        elif isinstance(value, list):
            made = self._list(value, options, place, argument)
        else:
            made = _scalar(value, options, in_list=isinstance(place[-1], int))
            if isinstance(made, str) and argument in _STAGES:
                self.stages[place] = made
        if made is not None:
            return made
        for option in filter(_is_list, options):
            entry = get_args(option)[0]
            if get_origin(option) is not tuple and _fits(value, _options(entry)):
                return _unless_faulty([self.value(value, entry, place, argument)])
        return self._fault(place, f"Expected {_describe(options)}, not {_shown(value)}.")

    def _table(
        self, table: dict[str, Any], options: list[Any], place: KeyPath, argument: str
    ) -> Any:
        if Estimate in options and list(table) == ["use"] and isinstance(table["use"], str):
            return self._named_rate(table["use"], place)
        mappings = list(filter(_is_mapping, options))
        if maker := _object_meant(table, options, bool(mappings)):
            return self.call(maker, place, **self.arguments(table, signature(maker), place))
        if not mappings:
            return None
        for key, value in table.items():
            is_stage = argument in _BY_SITE_AND_STAGE and _is_rate(value) and key not in self.sites
            if is_stage or (argument in _BY_STAGE and place[:2] != ("viability", "dispersal")):
                self.stages[*place, key] = key
        kind = reduce(or_, ((*get_args(mapping), Any, Any)[1] for mapping in mappings))
        entries = _unless_faulty(
            [self.value(v, kind, (*place, k), argument) for k, v in table.items()]
        )
        return FAULTY if entries is FAULTY else dict(zip(table, entries, strict=True))

    def _list(self, entries: list[Any], options: list[Any], place: KeyPath, argument: str) -> Any:
        option = next(filter(_is_list, options), None)
        if option is None:
            return None
        kinds = get_args(option)
        if get_origin(option) is not tuple or ... in kinds:
            kinds = kinds[:1] * len(entries)
        elif len(kinds) != len(entries):
            return self._fault(place, f"Expected a list of {len(kinds)}, not of {len(entries)}.")
        pairs = enumerate(zip(entries, kinds, strict=True))
        return _unless_faulty(
            [self.value(entry, kind, (*place, i), argument) for i, (entry, kind) in pairs]
        )

    def _named_rate(self, name: str, place: KeyPath) -> Any:
        self.rates_used.add(name)
        if name in self.rates:
            return self.rates[name]
        hint = suggest(name, self.rates, what="named rates")
        return self._fault(place, f'[rates] has no "{name}". {hint}')

    def _fault(self, place: KeyPath, message: str) -> object:
        self.document.fault(place, message)
        return FAULTY


def _object_meant(table: dict[str, Any], options: list[Any], or_mapping: bool) -> Any:
    """The class whose arguments a table holds, or None if it holds rates by stage."""

    def shared(maker: Any) -> int:
        return len(table.keys() & signature(maker).keys() - {"source"})  # which may be a site

    maker = max(filter(_is_object, options), key=shared, default=None)
    if maker is None or not or_mapping or shared(maker) > 1:
        return maker
    # One key may be a stage that happens to be called "n" or "bank".
    return maker if shared(maker) and not all(map(_is_rate, table.values())) else None


def _is_rate(value: Any) -> bool:
    if isinstance(value, dict):
        return bool(value.keys() & {"use", *signature(Estimate), *signature(Trial)} - {"source"})
    return isinstance(value, int | float)


def _scalar(value: Any, options: list[Any], *, in_list: bool) -> Any:
    """A number, text or truth value as the first option that it fits; None if it fits none."""
    numeric = type(value) in (int, float)
    for option in filter(_is_scalar, options):
        if option is int and isinstance(value, float) and value.is_integer():
            return int(value)
        if type(value) is option or (numeric and option is float) or value in get_args(option):
            return value
    return str(value) if numeric and in_list and str in options else None  # a stage may be "1"


def _options(kind: Any) -> list[Any]:
    if isinstance(kind, TypeAliasType):
        return _options(kind.__value__)
    if isinstance(alias := get_origin(kind), TypeAliasType):
        return _options(alias.__value__[get_args(kind)])
    if get_origin(kind) in (Union, UnionType):
        return [option for part in get_args(kind) for option in _options(part)]
    return [] if kind is Posterior else [kind]


def _is_scalar(option: Any) -> bool:
    return option in _WORDS or get_origin(option) is Literal


def _is_mapping(option: Any) -> bool:
    return (get_origin(option) or option) in (Mapping, dict)


def _is_list(option: Any) -> bool:
    origin = get_origin(option)
    return isinstance(origin, type) and issubclass(origin, Iterable) and not _is_mapping(option)


def _is_object(option: Any) -> bool:
    """Whether a table can stand for the class. One that needs a function is for Python alone."""
    return (
        isinstance(option, type)
        and is_dataclass(option)
        and not any(get_origin(kind) is Callable for kind, _ in signature(option).values())
    )


def _fits(value: Any, options: list[Any]) -> bool:
    if isinstance(value, dict):
        return any(map(_is_object, options))
    return _scalar(value, options, in_list=False) is not None


def _unless_faulty(entries: list[Any]) -> Any:
    return FAULTY if any(entry is FAULTY for entry in entries) else entries


def _describe(options: Collection[Any]) -> str:
    words = []
    for option in options:
        if _is_scalar(option):
            words.append(_WORDS.get(option) or " or ".join(map(_shown, get_args(option))))
        elif _is_object(option):
            needed = [key for key, (_, default) in signature(option).items() if default is REQUIRED]
            keys = ", ".join(f"{key} = …" for key in needed or list(signature(option))[:1])
            words.append(f"{{ {keys} }} ({option.__name__})")
        elif _is_mapping(option) or _is_list(option):
            words.append("a [list]" if _is_list(option) else "a { table }")
    return " or ".join(dict.fromkeys(words))


def _shown(value: Any) -> str:
    if isinstance(value, dict | list):
        return "a list" if isinstance(value, list) else "a table"
    return f'"{value}"' if isinstance(value, str) else str(value).lower()
