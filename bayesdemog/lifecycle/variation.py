"""How rates from other studies vary among years, as a life cycle states it."""

from collections.abc import Sequence
from itertools import combinations
from numbers import Real

import numpy as np

from bayesdemog.core.arguments import Name, refusal, several
from bayesdemog.core.arrays import Array
from bayesdemog.core.errors import InputError
from bayesdemog.lifecycle.external import Estimate, Source
from bayesdemog.lifecycle.layout import StageLayout

type Correlations = float | Sequence[tuple[Source, Source, float]]


def checked_variation(
    layout: StageLayout, correlations: Correlations, autocorrelation: float
) -> tuple[Correlations, float]:
    """The two arguments of `LifeCycle`, tidied."""
    for at, recruits in layout.recruits.items():
        if {layout.reproduction[at].scale, recruits.bank_size} & set(layout.varying):
            raise InputError(
                "The census counts the recruits themselves, so a process_sd of scale or bank_size "
                "would cancel. Leave it out: year effects find how recruitment varies.",
                key=("reproduction", at),
            )
    if isinstance(correlations, Real):
        correlations = _correlation(correlations, "correlations")
    else:
        correlations = tuple(
            _correlated_pair(layout, *entry) for entry in enumerate(several(correlations))
        )
    autocorrelation = _correlation(autocorrelation, "autocorrelation")
    if abs(autocorrelation) == 1:
        raise refusal("autocorrelation", "must lie between -1 and 1, or no year would be new.")
    if autocorrelation and not layout.varying:
        raise refusal("autocorrelation", "needs an Estimate with a process_sd to act on.")
    if correlations and len(layout.varying) < 2:
        raise refusal("correlations", "needs two Estimates that have a process_sd.")
    matrix = correlation_matrix(layout, correlations)
    if matrix.size and np.linalg.eigvalsh(matrix)[0] < -1e-9:
        raise refusal(
            "correlations",
            "cannot all hold at once: two rates that both follow a third must also follow each "
            "other, and pairs that are left out count as 0. Give those too, or weaken some.",
        )
    return correlations, autocorrelation


def correlation_matrix(layout: StageLayout, correlations: Correlations) -> Array:
    """The correlations between the rates of ``layout.varying``."""
    rates = layout.varying
    if not isinstance(correlations, Sequence):
        correlations = [(one, other, correlations) for one, other in combinations(rates, 2)]
    matrix = np.eye(len(rates))
    for one, other, value in correlations:
        i, j = (rates.index(rate) for rate in (one, other) if isinstance(rate, Estimate))
        matrix[i, j] = matrix[j, i] = value
    return matrix


def _correlated_pair(layout: StageLayout, at: int, entry: object) -> tuple[Source, Source, float]:
    key = "correlations", at
    if len(parts := several(entry)) != 3:
        raise refusal(
            key, "must be two Estimates and their correlation, as in (adult, young, 0.6)."
        )
    if parts[0] is parts[1] or not all(
        any(r is used for used in layout.varying) for r in parts[:2]
    ):
        raise refusal(
            key,
            "must name two different Estimates that have a process_sd, and be the very ones that "
            "the life cycle uses. Give each a name, and use that name in both places.",
        )
    return parts[0], parts[1], _correlation(parts[2], key)


def _correlation(value: object, name: Name) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not -1 <= float(value) <= 1:
        raise refusal(name, f"must be a correlation, from -1 to 1, not {value!r}.")
    return float(value)
