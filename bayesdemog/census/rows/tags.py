"""Tags and site names: text that says who and where, numbered in natural order."""

from __future__ import annotations

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from bayesdemog.core.arguments import refusal
from bayesdemog.tables.values import Integers, as_text, distinct, rank, spread, to_arrow

_MOST_DIGITS = 18  # that an integer of 64 bits always holds


def tidy_tags(column: pd.Series) -> pd.Series:
    """Tags as text. A spreadsheet may write 7 as 7.0; but beside 7.1, that is a tag of its own."""
    tags = as_text(column)
    if pc.all(pc.ascii_is_alnum(to_arrow(tags))).as_py():
        return tags
    if tags.str.fullmatch("[0-9]+[.,][0-9]*[1-9][0-9]*").any():
        return tags
    return tags.str.replace("^([0-9]+)[.,]0+$", r"\1", regex=True)


def number_tags(tags: pd.Series) -> Integers:
    """Each row's place among the tags, or -1 for a blank. Numbers come first, shortest first.

    >>> number_tags(pd.Series(["b", "10", None, "9", "09", "9"], dtype="str"))
    array([ 3,  2, -1,  0,  1,  0])
    """
    places, tagged = np.full(len(tags), -1), tags.notna().to_numpy()
    text = to_arrow(tags).drop_null()
    numeric = pc.ascii_is_decimal(text).to_numpy(zero_copy_only=False)
    lengths = pc.binary_length(text).to_numpy()
    if numeric.all() and lengths.max(initial=0) <= _MOST_DIGITS:
        # A leading 1 keeps 007 apart from 7, and puts shorter numbers first.
        places[tagged] = rank(pc.cast(text, pa.int64()).to_numpy() + 10**lengths)
    else:
        digits = np.where(numeric, lengths, lengths.max() + 1)
        places[tagged] = rank(digits * len(text) + rank(text)) if numeric.any() else rank(text)
    return places


def number_sites(column: pd.Series) -> tuple[Integers, pd.Series]:
    """Each row's place among the sites, or -1 for a blank, and the sites in that order."""
    places, written = distinct(column)
    names = tidy_tags(written)
    numbers = number_tags(names)
    first = np.unique(numbers, return_index=True)[1]
    return spread(numbers, places, -1), names.take(first).reset_index(drop=True)


def joined_sites(columns: pd.DataFrame) -> pd.Series:
    """The names of sites that several columns give together; blank where any of them is."""
    parts = [tidy_tags(column) for _, column in columns.items()]
    names = parts[0].str.cat(parts[1:], sep="/")
    if names.nunique() < len(pd.concat(parts, axis=1).dropna().drop_duplicates()):
        raise refusal(
            "site", 'joins its columns with "/", and two sites then have one name. Use codes.'
        )
    return names


def canonical(tags: pd.Series) -> pd.Series:
    """Tags without the case, spaces and needless zeros in which one may be typed two ways."""
    return (
        tags.str.lower()
        .str.replace(" ", "")
        .str.lstrip("0")
        .str.replace(r"^([0-9]*\.[0-9]*[1-9])0+$", r"\1", regex=True)
    )


def have_one_form(tags: pd.Series) -> bool:
    """Whether it is plain, without comparing them, that no two have one `canonical` form."""
    text = to_arrow(tags)
    plain = pc.all(pc.ascii_is_decimal(text)).as_py() or (
        pc.all(pc.ascii_is_alnum(text)).as_py()
        and text in (pc.ascii_upper(text), pc.ascii_lower(text))
    )
    zeros, lengths = text.filter(pc.starts_with(text, "0")), pc.binary_length(text)
    padded = pc.any(pc.not_equal(zeros, "0")).as_py() and pc.min(lengths) != pc.max(lengths)
    return bool(plain and not padded)
