"""Males and females that were pooled in a model of one sex."""

import re

import numpy as np
import pandas as pd
from scipy.special import ndtr

from bayesdemog.census import Census
from bayesdemog.core.arrays import Flags
from bayesdemog.core.errors import Note
from bayesdemog.estimation.review.influence import Influence
from bayesdemog.lifecycle import LifeCycle
from bayesdemog.lifecycle.blueprint import RateKind
from bayesdemog.lifecycle.external import ExternalRates
from bayesdemog.tables.values import fold, fold_name, quoted

_NAME = re.compile(r"sex[eo]?(_?code)?|gender|geschlecht|geslacht|k[oö]n")
_WORDS = {"m", "f"}, {"male", "female"}, {"males", "females"}
_HINT = 0.15  # a lenient p-value, since the sexes seldom fare alike
_MATTERS = 0.02  # a difference in λ


def sex_notes(census: Census, cycle: LifeCycle, rows: Flags, influence: Influence) -> list[Note]:
    """Say if the ``rows`` hold both sexes, which is serious where they fare differently."""
    if (column := _sex_column(census.transitions)) is None:
        return []
    sex, words = pd.factorize(census.transitions[column].where(rows), sort=True)
    # Fathers are counted with no young. That halves the mean, as the daughters' share would.
    halved = any(ExternalRates().rate(path.scale) < 1 for path in cycle.reproduction)
    fecundity = [kind for kind in RateKind if kind.vital_rate is RateKind.FECUNDITY]
    found = influence.by(sex, without=[RateKind.RECRUITMENT, *([] if halved else fecundity)])
    if len(pair := np.sort(found.variances.argsort()[:2])) < 2:  # any others are the unsexed
        return []
    sexes, growth = words[found.levels[pair]], influence.growth * (1 + found.values[pair])
    z = np.ptp(found.values[pair]) / np.sqrt(found.variances[pair].sum())
    text = f'The model is of one sex, but the fit pools {quoted(sexes)} of column "{column}"'
    if differ := bool(2 * ndtr(-z) < _HINT and np.ptp(growth) > _MATTERS):
        text += f", whose own rates would give a λ of about {growth[0]:.2f} and {growth[1]:.2f}"
    text += ". Keep the females alone, with where, when you read the census."
    return [Note(text, serious=differ, code="sexes-pooled")]


def _sex_column(transitions: pd.DataFrame) -> str | None:
    """The column that is named for sex, or else one that holds the words for it."""
    names = [str(name) for name in transitions if not str(name).endswith("_next")]
    for name in names:
        if _NAME.fullmatch(fold_name(name)):
            return name
    for name in (name for name in names if transitions[name].dtype == "str"):
        if transitions[name].head(200).nunique() > 3:  # which spares a column of tags the rest
            continue
        words = transitions[name].dropna().unique()
        if len(words) <= 3 and any(pair <= set(map(fold, words)) for pair in _WORDS):
            return name
    return None
