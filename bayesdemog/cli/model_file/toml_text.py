"""Keys and values as TOML writes them."""

from typing import Any

import tomlkit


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
