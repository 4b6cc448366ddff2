"""Keys, values, notes and errors as a model file has them, in place of Python's forms."""

import re
from collections.abc import Iterable
from typing import Any

import tomlkit

from bayesdemog.census import Census
from bayesdemog.core.errors import Note

_STRING = r'"[^"\n]*"'
_INNER = rf'(?:{_STRING}|[^][(){{}}"\n])'
for _ in range(3):  # brackets within brackets
    _BRACKETED = rf"[\[({{]{_INNER}*+[\])}}]"
    _INNER = rf"(?:{_INNER}|{_BRACKETED})"
_PHRASES = {
    "audit() accounts": "bayesdemog check accounts",
    "The audit has": "bayesdemog check gives",
    "Read it with read_histories.": "Write its model file with bayesdemog init.",
    "use read_transitions": "leave dead out, or give after",
    " when you read it": " under [census]",
    " when you read the census": " under [census]",
    "must be a mapping": "must be a table",
    "a mapping": "a table",
    "tables, or mappings": "files, or tables",
    ', or build Matrices(U, F, dims=["time"])': "",
    "SizeClasses' where": "the where of a size block",
    "SizeClasses names": "stages names",
    "SizeClasses needs": "stages needs",
    "name or SizeClasses": "name or a table of size classes",
    "a Reproduction": "[[life_cycle.reproduction]]",
    "Reproduction names": "reproduction names",
    "Recruits estimates": "into estimates",
    "as a Trial": "as { n = …, survived = … }",
    "A Trial": "A trial",
    "its Trial": "its trial",
    "an Estimate": "an estimate",
    "True or False": "true or false",
    "See predictive_check": "See the report's diagnostics",
    "fit.sel(…)": "one group, picked with where",
}
_PYTHON = re.compile(
    rf"(?P<phrase>{'|'.join(map(re.escape, _PHRASES))})"
    rf"|\b(?:SizeClasses|Recruits|Estimate|Trial|Scenario|Priors)(?P<call>(?=\(){_BRACKETED})"
    rf'|(?<![\w"])(?P<path>[a-z_]+(?:\[(?:{_STRING}|\d+)\])+)'
    rf"|(?<![\w=<>!-])(?P<key>[a-z_]+)=(?!=)(?P<value>{_STRING}|{_BRACKETED}|[\w…]+(?:\.\d+)?)?"
    rf"""|(?P<literal>(?={{["'(]|\[\("){_BRACKETED})"""
    rf"|(?P<quoted>{_STRING})"
)
_TEXT = rf"{_STRING}|'[^'\n]*'"
_TOKEN = re.compile(rf"(?:{_TEXT}|\w+|\([^()]*\)): |{_TEXT}|\w+=|\b(?:True|False|None)\b|[(){{}}]")
_TOML = {
    "True": "true",
    "False": "false",
    "None": "false",
    "(": "[",
    ")": "]",
    "{": "{ ",
    "}": " }",
}


def toml_key(key: str) -> str:
    return tomlkit.key(key).as_string()


def assignment(key: str, value: Any) -> str:
    """One line of TOML.

    >>> assignment("stages", ["seed", {"column": "leaf area", "breaks": [0.0, 2.5, float("inf")]}])
    'stages = ["seed", { column = "leaf area", breaks = [0, 2.5, inf] }]'
    """
    return f"{toml_key(key)} = {_value(value)}"


def _value(value: Any) -> str:
    if isinstance(value, dict):
        return f"{{ {', '.join(assignment(*entry) for entry in value.items())} }}"
    if isinstance(value, list):
        return f"[{', '.join(map(_value, value))}]"
    if isinstance(value, str | bool):
        return tomlkit.item(value).as_string()
    return f"{value:.15g}"


def key_path(place: tuple[str | int, ...]) -> str:
    """Dotted keys, with list positions counted from 1.

    >>> key_path(("life_cycle", "reproduction", 0, "into", "area 0-10"))
    'life_cycle.reproduction[1].into."area 0-10"'
    """
    parts = (f"[{key + 1}]" if isinstance(key, int) else f".{toml_key(key)}" for key in place)
    return "".join(parts).lstrip(".")


def reworded(text: str, census: Census | None = None) -> str:
    """``text`` with TOML for Python, and the user's names for the columns of ``census``.

    What stands in quotes is the user's own text, and keeps its form.

    >>> reworded('Give known={"a b": {"seed": 0.5}} or count=None, not by=. It has "n=1".')
    'Give known = { "a b" = { seed = 0.5 } } or count = false, not by. It has "n=1".'
    """
    columns = _users_names(census) if census else {}

    def translate(found: re.Match[str]) -> str:
        if found["phrase"]:
            return _PHRASES[found[0]]
        if found["call"]:
            arguments = re.sub(rf"^(?={_STRING})", "column=", found["call"][1:-1])
            return _toml(f"{{{arguments}}}")
        if found["path"]:
            steps = re.findall(r'^\w+|"[^"]*"|\d+', found[0])
            return key_path(tuple(int(s) if s.isdigit() else s.strip('"') for s in steps))
        if found["key"]:
            return found["key"] + (f" = {_toml(found['value'])}" if found["value"] else "")
        if found["literal"]:
            return _toml(found[0])
        return f'"{columns.get(found[0][1:-1], found[0][1:-1])}"'

    return _PYTHON.sub(translate, text)


def reworded_notes(notes: Iterable[Note], census: Census | None = None) -> list[Note]:
    """Notes as `reworded` has them."""
    return [
        Note(
            reworded(note, None if note.code == "renamed-column" else census),
            serious=note.serious,
            code=note.code,
        )
        for note in notes
    ]


def _toml(python: str) -> str:
    def translate(token: re.Match[str]) -> str:
        if token[0].endswith((": ", "=")):
            keys = re.findall(rf"{_TEXT}|\w+", token[0])  # A pair becomes a dotted key.
            return key_path(tuple(key.strip("\"'") for key in keys)) + " = "
        return _TOML.get(token[0], token[0])

    return _TOKEN.sub(translate, python)


def _users_names(census: Census) -> dict[str, str]:
    """The user's name for each column that the reader named."""
    fates, names = census.detail.fates, {}
    if not fates["line"].equals(fates["line_next"]):  # The end of an interval is another row.
        names = {c: c.removesuffix("_next") for c in census.transitions if c.endswith("_next")}
    return names | {ours: theirs for theirs, ours in census.detail.account.aliases.items()}
