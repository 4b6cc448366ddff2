"""Curves for survival, and for the other rates that are a yes or a no."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
from scipy.special import logit

from bayesdemog.evidence.tally import Binary
from bayesdemog.lifecycle.blueprint import RateKind
from bayesdemog.rates.candidate import Candidate, Parameters, polynomial


def pooled_share(tally: Binary) -> float:
    """The share of yes over the whole block, kept off 0 and 1 without biasing its median."""
    return float((tally.counts[0].sum() + 1 / 3) / (tally.n + 2 / 3))


def _logit(p: Any, x: Any, xp: Any) -> Any:
    return polynomial(p, x)


def _logit_in_size(p: Any, x: Any, xp: Any) -> Any:
    return polynomial(p, x - 1)


def _priors(tally: Binary, *, quadratic: bool = False) -> Parameters:
    centre = logit(pooled_share(tally))
    if tally.rate is RateKind.SURVIVAL:
        priors = {"intercept": (centre, 2.0), "slope": (0.25, 2.0), "curvature": (0.0, 0.5)}
    elif tally.rate is RateKind.BREEDING:
        # It can turn on sharply, and far from the mean size, so the line pivots on the breeders.
        bred = tally.weight * tally.outcome
        pivot = round(float(bred @ tally.x / (bred.sum() + 0.1)), 5)
        intercept = centre - 2.5 * max(pivot, 0), np.hypot(2.5, 4 * pivot)
        priors = {"intercept": intercept, "slope": (2.5, 4.0), "curvature": (0.0, 0.75)}
    else:  # so can leaving a block
        slope = (2.0 * tally.direction, 2.5)
        priors = {"intercept": (centre, 2.5), "slope": slope, "curvature": (0.0, 0.75)}
    return {name: prior for name, prior in priors.items() if quadratic or name != "curvature"}


_curve = partial(Candidate, rate="survival", formula=_logit, parameters=_priors)

CURVES = (
    _curve("logit-linear"),
    _curve("logit-quadratic", parameters=partial(_priors, quadratic=True)),
)
OTHER_SCALE = (_curve("logit-linear-size", formula=_logit_in_size, relative_size=True),)
