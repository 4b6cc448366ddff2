"""Matrix population models with honest uncertainty. Only the names in ``__all__`` are public."""

from importlib import import_module
from typing import Any

__version__ = "0.1.0"

_HOMES = (
    "errors", "matrices", "census", "lifecycle", "rates", "analysis", "pva", "estimation",
    "simulation", "report",
)  # fmt: skip


def __getattr__(name: str) -> Any:
    if not name.startswith("_") and name not in (*_HOMES, "runtime", "inference", "cli"):
        for home in _HOMES:
            try:
                module = import_module(f"bayesdemog.{home}")
            except ImportError:
                continue
            if name in getattr(
                module, "__all__", ("InputError", "Note", "NoteWarning", "Matrices")
            ) and hasattr(module, name):
                return getattr(module, name)
    raise AttributeError(f"module 'bayesdemog' has no attribute {name!r}")
