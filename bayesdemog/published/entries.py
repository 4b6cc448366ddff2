"""A table's matrices as a list of entries, and the helpers with which every layout makes one."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayesdemog.core.arrays import Array
from bayesdemog.core.errors import InputError, Note, listing
from bayesdemog.tables.files import Table
from bayesdemog.tables.values import as_numbers, as_text, resolve


@dataclass
class Entries:
    """A table's numbers, in the columns ``row``, ``part``, ``to``, ``from`` and ``value``.

    Attributes
    ----------
    others
        The table's remaining columns, which may say what matrix a row belongs to.
    sparse
        Whether the layout may leave out entries that are 0.
    """

    frame: pd.DataFrame
    others: list[str]
    sparse: bool = False

    @property
    def lists_zeros(self) -> bool:
        """Whether some row holds only zeros, so that the table is meant to list every entry."""
        return bool((self.frame.groupby("row")["value"].sum() == 0).any())


def place(table: Table, row: int) -> str:
    """A row of the table, as the user would find it."""
    return f"{table.name}, {table.unit} {table.lines[row]}"


def note_unread(table: Table, columns: Sequence[str]) -> None:
    """Tell the user of any columns that were passed over."""
    if columns:
        text = f"Columns of {table.name} that were not read: {listing(columns)}."
        table.notes.append(Note(text, code="unread-columns"))


def unguarded(labels: pd.Series) -> pd.Series:
    """Labels without the apostrophe that kept them from running as formulas."""
    return labels.str.replace(r"^'(?=[=+\-@])", "", regex=True)


def find_column(table: Table, names: Sequence[str]) -> str | None:
    return next(filter(None, (resolve(name, table.frame) for name in names)), None)


def other_columns(table: Table, used: Sequence[str | None]) -> list[str]:
    return [name for name in table.frame if name not in used]


def stage_labels(table: Table, name: str) -> np.ndarray:
    labels = unguarded(as_text(table.frame[name]))
    if labels.isna().any():
        row = int(labels.isna().argmax())
        raise InputError(f'{place(table, row)}, column "{name}": the stage is blank. Fill it in.')
    return labels.to_numpy()


def column_entries(
    table: Table, cells: Mapping[str, tuple[str, Any, Any]], used: Sequence[str | None] = ()
) -> Entries:
    """The entries in some columns. ``cells`` gives each column's part and its stages, to and from.

    A stage is one name, or a name for each row. ``used`` lists the other columns that were read.
    """
    frames = []
    for name, (part, to, source) in cells.items():
        values = as_numbers(table.frame[name])[0]
        if (wrong := ~np.isfinite(values) | (values < 0)).any():
            cell = table.frame[name][row := int(wrong.argmax())]
            raise InputError(
                f'{place(table, row)}, column "{name}": {"a blank" if pd.isna(cell) else cell} is '
                "not a number of 0 or more. Write 0 where there is no transition."
            )
        where = {"row": np.arange(len(values)), "part": part, "to": to, "from": source}
        frames.append(pd.DataFrame(where | {"value": values}))
    return Entries(pd.concat(frames), other_columns(table, [*cells, *used]))


def dense_entries(row: int, part: str, values: Array, stages: Sequence[str]) -> pd.DataFrame:
    """Every entry of one matrix."""
    ends = {"to": np.repeat(stages, len(stages)), "from": np.tile(stages, len(stages))}
    return pd.DataFrame({"row": row, "part": part, **ends, "value": values.ravel()})
