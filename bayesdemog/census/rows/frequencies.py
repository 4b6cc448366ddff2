"""Frequency tables, whose rows each stand for several individuals.

Each individual gets a record, so all that follows is just as for the expanded table. Where that
would make too many, records are repeated in proportion and carry the rest as a weight. Totals must
then use `Census.individuals`, while medians and the like stay right without it.
"""

import numpy as np
import pandas as pd

from bayesdemog.census.rows.keys import tidy_tags
from bayesdemog.census.rows.records import CensusRows
from bayesdemog.core.arrays import Flags
from bayesdemog.core.errors import InputError, counted
from bayesdemog.tables.values import Integers, as_numbers, quoted

MOST_COPIES = 20_000  # of a table's rows; so many cost hardly more to fit than a few
_MOST_INDIVIDUALS = 10**12  # beyond this, likelihoods lose the digits that tell models apart


def expanded(records: CensusRows, column: str, used: Flags) -> tuple[CensusRows, Flags]:
    """The records repeated by their frequencies in ``column``, and which of those are ``used``."""
    request, ledger = records.request, records.ledger
    numbers = np.where(used, as_numbers(records.frame[column])[0], 0)
    with np.errstate(invalid="ignore"):
        wrong = ~((numbers >= 0) & (np.abs(numbers - numbers.round()) < 1e-6))
    if wrong.any():
        found = quoted(records.frame[column][wrong].dropna().unique()) or "a blank"
        raise InputError(
            f'{ledger.place(records.row[wrong])}, column "{column}": {found} is not a number of '
            "individuals. Give whole numbers, and 0 for nobody. Shares or sampling weights would "
            "misstate the sample size.",
            key="weights",
        )
    if not 0 < numbers.sum() <= _MOST_INDIVIDUALS:
        raise InputError(
            f'{ledger.name}, column "{column}": the rows stand for {numbers.sum():,.0f} '
            f"individuals, and must for 1 to {_MOST_INDIVIDUALS:,}. Check the column.",
            key="weights",
        )
    frequencies = np.asarray(numbers.round(), np.int64)
    ledger.set_aside("a frequency of 0", records.row[frequencies == 0])
    at, each = repeated(frequencies)
    records = records.take(at)
    _tag_copies(records, frequencies[at])
    if each.max() > 1:
        request.each = f"{column} (this record)"
        records.frame[request.each] = each
    return records, used[at]


def repeated(frequencies: Integers) -> tuple[Integers, Integers]:
    """The row behind each record, and the individuals that the record stands for.

    >>> repeated(np.array([2, 0, 1]))
    (array([0, 0, 2]), array([1, 1, 1]))
    """
    share = min((MOST_COPIES + 4 * len(frequencies)) / frequencies.sum(), 1)
    copies = np.ceil(frequencies * share).astype(np.int64)
    row = np.repeat(np.arange(len(copies)), copies)
    place = np.arange(len(row)) - (copies.cumsum() - copies)[row]
    return row, (frequencies[row] + copies[row] - 1 - place) // copies[row]


def _tag_copies(records: CensusRows, frequency: Integers) -> None:
    """Give each copy of a row a tag to itself, where its tag names one life that several led.

    A tag whose individuals part ways follows none of them, so it is blanked.
    """
    request, frame, row = records.request, records.frame, records.row
    ids = [name for name in request.ids if name not in request.sites]
    if not ids or frequency.max() == 1:
        return
    for name in ids:
        frame[name] = tidy_tags(frame[name])
    tag = [frame[name] for name in (*ids, request.site) if name]
    when = [frame[name] for name in (request.time, *request.seasons) if name]
    sizes = pd.Series(frequency).groupby(tag, dropna=False)
    forks = pd.Series(row).groupby([*tag, *when], dropna=False).transform("nunique") > 1
    several = (sizes.transform("max") > 1) & frame[ids].notna().any(axis=1)
    parted = (sizes.transform("nunique") > 1) | forks.groupby(tag, dropna=False).transform("any")
    copy = pd.Series(row).groupby(row).cumcount() + 1
    last = frame[ids[-1]]
    frame[ids[-1]] = last.mask(several, last.fillna("") + " #" + copy.astype("str"))
    if (lost := several & parted).any():
        frame.loc[lost, ids] = None
        records.ledger.note(
            "shared-tags",
            f"The tags of {counted(len(set(row[lost])), 'row')} are shared by individuals with "
            "different fates, so they are not used. Those rows count for their own interval, but "
            "give no age or history.",
        )
