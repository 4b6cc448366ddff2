"""What each column is about: an individual's state, its group, or the census."""

import re
from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from bayesdemog.census.rows.records import CensusRows
from bayesdemog.core.arrays import Flags
from bayesdemog.tables.values import Integers, as_numbers, distinct, fold, is_text, spread

# For `named`: patterns for one word of a column's name, the likeliest first.
TIME = ("years?|yr|jahr|ann[eé]e|a[nñ]o", "time|census|survey|period|date|obsy")
SITE = (
    "plots?",
    "sites?|pop|popn|popnum|popid|population|patch|patchid|transect|quad|quadrat|location|meadow",
    "subplots?|subsites?|block|sheet",
)
ID = (
    "id|plantid|tagid|trackid|indiv|individ|individual|ind|tag|ncol",
    "plant|animal|colony|tree|genet|ring|band|name",
)
STAGE = ("stage|class|stadium", "state|status|fate")
SIZE = (
    "size[abc]?|szs?",
    "height|ht|area|diam|diameter|dbh|length|mass|weight|wgt|wt|vol|volume|biomass",
    "stems?|shoots?|shts|rosettes?|leaves|tillers?|width|cover",
)
COUNT = (
    "[a-z]*(seeds?|fruits?|pods?|capsules?|eggs?)|offspring|off|young|fledglings|bulbs?|bulbils?|cones?",
    "[a-z]*(flowers?|buds)|flow|infl|inflorescences?|fec[ab]?|fecundity|repro",
    "count",
)
SURVIVAL = ("surv[a-z]*|alive|dead|died",)
BREEDING = ("flowering|flowered|flower|fcode|repro|reproductive|repstatus[ab]?|breeding|bred|fec",)
GROUP = ("treatment|treat|trt|habitat|management|sex|light|shade|burn|burnt|grazing|grazed|region",)
LOG = ("log|ln|log[a-z]+",)

SPECIES = re.compile(
    r"(plant_?)?(species|spp?|spec|taxon|taxa|esp[eè]c[ei]e?|art)\.?_?(name|code|id|accepted)?"
    r"|(scientific|latin|sci|binomial)[._]?name|binomial"
)
FREQUENCY = re.compile(
    r"n|no\.?|num|number|freq(uency)?|counts?|total|tally|weights?|abundance|anzahl|effectif"
    r"|((n|no|num|number)[._]?(of_)?)?(ind(iv(idual)?)?s?|plants|animals)"
)

# The readers go by looser patterns, for the start of any word. Values alone would mislead them: in
# a small census a size may never change, and a plant may change plots.
_GROUP = re.compile(
    r"\b(site|(sub)?plot|pop|treat|trt|block|habitat|transect|quadrat|patch|species|sex|region)"
)
_STATE = re.compile(
    r"\b(stage|stat(e|us)|class|fate|size|height|ht\b|area|mass|weight|wgt|len|width|diam|dbh|stem"
    r"|shoot|lea[fv]|ros|seed|fruit|flower|infl|egg|offspring|count\b|fec|repro|age\b)"
)
_REMARK = re.compile(r"\b(not[ea]s?\b|comment|remark|obs\b|observer|recorder|date|day|month|age\b)")
_OFFSPRING = re.compile(
    r"seed|fruit|flow|infl|egg|offspring|young|fec|repro|bud|pod|capsule|cone|bulb|\bcount\b"
)
_NOT_QUANTITY = re.compile(
    r"\b(id|tag|code|x|y|row|col(umn)?|lat|long?|utm|east(ing)?|north(ing)?|year|yr|nr|no)\b"
)
_ALIVE = frozenset(["alive", "live", "living", "dormant", "present", "seen"])


def words(name: str) -> list[str]:
    """The words of a column's name.

    >>> words("capWgt_p1")
    ['cap', 'wgt', 'p']
    """
    return re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).casefold())


def named(columns: Iterable[str], patterns: Sequence[str]) -> list[str]:
    """The columns that fit the patterns, the likeliest first: a short name beats a longer one."""
    ranks = {}
    for column in columns:
        parts = words(column)
        for rank, pattern in enumerate(patterns):
            if any(re.fullmatch(pattern, word) for word in (*parts, "".join(parts))):
                ranks[column] = rank, len(parts)
                break
    return sorted(ranks, key=ranks.__getitem__)


def _is_named(kind: re.Pattern[str], name: str) -> bool:
    return bool(kind.search(" ".join(words(name))))


def is_remark(name: str) -> bool:
    """Whether a column can be filled in without the individual being found."""
    return _is_named(_REMARK, name)


def is_offspring(name: str) -> bool:
    """Whether a column is named as a count of offspring, which may vary widely."""
    return _is_named(_OFFSPRING, name)


def is_quantity(records: CensusRows, name: str) -> bool:
    """Whether a column holds amounts, and not codes, labels or places."""
    others = *records.request.keys, records.request.weights, records.request.each
    if name in (*others, *records.tested("unknown")) or is_remark(name):
        return False
    if not _is_named(_STATE, name) and (_is_named(_NOT_QUANTITY, name) or _is_named(_GROUP, name)):
        return False
    column = records.frame[name]
    numbers, worded = as_numbers(column[:: len(column) // 2000 | 1])
    return bool(np.isfinite(numbers).sum() > worded.sum() and len(pd.unique(numbers)) > 3)


def _constant_within(column: pd.Series, groups: Integers) -> bool:
    """Whether every group has one value, counting blank as one, and some group has two rows."""
    for size in (2000, len(column)):  # Most columns fail early.
        known = groups[:size] >= 0
        values, group = distinct(column[:size])[0][known], groups[:size][known]
        one = np.zeros(group.max(initial=0) + 1, np.int64)
        one[group] = values
        if (one[group] != values).any():
            return False
    return bool((np.bincount(group) > 1).any())


def describes_census(records: CensusRows, name: str) -> bool:
    """Whether a column, such as rainfall, has one value for each site and time."""
    if _is_named(_STATE, name):
        return False
    return _constant_within(records.frame[name], records.cell)


def is_label(records: CensusRows, name: str, recruits: Flags | None = None) -> bool:
    """Whether a column, such as a treatment, says which group an individual belongs to.

    Without repeated ids to show what stays the same, a label is text, or differs among recruits.
    """
    request = records.request
    if name in request.keys:
        return True
    if name in (*request.wide, *request.after, *request.after.values(), *(request.measures or ())):
        return False
    if name in records.tested("dead", "unseen", "unknown"):
        return False
    if name in request.columns:
        sources = [source for source in records.columns(*request.sources(name)) if source != name]
        labels = [s != request.time and is_label(records, s, recruits) for s in sources]
        if sources:
            return all(labels)
    if request.wide or _is_named(_GROUP, name):
        return True
    if _is_named(_STATE, name):
        return False
    column, individual = records.frame[name], records.individual
    if recruits is None or ((np.diff(individual) == 0) & (individual[1:] >= 0)).any():
        return _constant_within(column, individual)
    if name in records.tested("recruits") or column[recruits].isna().any():
        return False
    return is_text(column) or column[recruits].nunique() > 1


def labels(records: CensusRows) -> list[str]:
    """The columns that say which group an individual belongs to."""
    names = [name for name in records.frame if is_label(records, name)]
    if measurements(records, names):
        return names
    # In a small census the only measure may happen never to change, so more is asked of a label.
    keys = records.request.keys
    return [c for c in names if c in keys or _is_named(_GROUP, c) or is_text(records.frame[c])]


def measurements(records: CensusRows, labels: list[str]) -> list[str]:
    """The columns that are filled in only when an individual is found."""
    request, frame = records.request, records.frame
    if request.measures is not None:
        return request.measures
    return [
        name
        for name in frame.columns.difference(labels, sort=False)
        if not is_remark(name)
        and (name not in request.columns or name in records.columns(*request.sources(name)))
        and (name in request.wide or not describes_census(records, name))
        and not _is_row_number(frame[name])
    ]


def _is_row_number(column: pd.Series) -> bool:
    if is_text(column) or _is_named(_STATE, str(column.name)) or len(column) <= 9:
        return False
    fills_range = column[:1000].is_unique and column.max() - column.min() + 1 == len(column)
    return bool(fills_range and column.is_unique)


def is_flag(column: pd.Series) -> bool:
    """Whether a column holds only true and false, or 1 and 0."""
    if column[:200].nunique() > 2:  # Most columns fail early.
        return False
    return bool(np.isin(as_numbers(distinct(column)[1])[0], (0, 1)).all())


def has_living_code(records: CensusRows, columns: list[str], measured: Flags) -> Flags:
    """The records with a code in a column of fates, given which others have measurements.

    A status is written for everyone, so any code in it that is not death or absence means life. A
    column of remarks is mostly blank, and there only a word such as "alive" does.
    """
    living = np.zeros(len(records.row), bool)
    for name in columns:
        filled = records.filled([name])
        if measured.any() and filled[measured].mean() <= 0.5:
            places, values = distinct(records.frame[name])
            filled = spread(values.map(fold).isin(_ALIVE), places, False)
        living |= filled
    return living
