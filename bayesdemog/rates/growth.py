"""Curves for growth: the z-score of each class limit, given the size at the start.

Means are written in units of the spread. That frees the priors from the scale of growth, and
spares the posterior a funnel where the spread is small.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from bayesdemog.lifecycle.tally import Moves
from bayesdemog.rates.candidate import Candidate, Parameters, polynomial

LOGISTIC_SD = np.pi / np.sqrt(3)


def _score(p: Any, x: Any, cut: Any, xp: Any) -> Any:
    """Next size has mean x + sd × polynomial(x), and spread sd × exp(sd_slope × x)."""
    scaled = (cut - x) * xp.exp(-p["log_sd"]) - polynomial(p, x, "drift")
    return scaled * xp.exp(-p["sd_slope"] * x)


def _skewed_score(p: Any, x: Any, cut: Any, xp: Any) -> Any:
    """The sinh-arcsinh skew of Jones and Pewsey (2009), with the median kept in place."""
    z = _score(p, x, cut, xp) + xp.sinh(p["skew"])
    return z * xp.cosh(p["skew"]) - xp.sqrt(1 + z * z) * xp.sinh(p["skew"])


def _linear_variance_score(p: Any, x: Any, cut: Any, xp: Any) -> Any:
    """As in Gross et al. (2006): the variance, not its log, is linear in x."""
    scaled = (cut - x) * xp.exp(-p["log_sd"]) - polynomial(p, x, "drift")
    return scaled / xp.sqrt(xp.maximum(1 + 2 * p["sd_slope"] * x, 1e-6))


def _cumulative_score(p: Any, x: Any, cut: Any, xp: Any) -> Any:
    """Proportional odds. The free thresholds are the class limits with each gap stretched."""
    limits = cut
    if "stretch" in p:
        extra = (cut[1:] - cut[:-1]) * (xp.exp(p["stretch"]) - 1)[:, None, None, :]
        shift = xp.concatenate([xp.zeros_like(extra[:1]), xp.cumsum(extra, axis=0)], axis=0)
        limits = cut + shift - shift.mean(axis=0)
    return (limits - x) * xp.exp(-p["log_sd"]) - p["drift"]


def _measured(tally: Moves) -> tuple[float, float, float, float]:
    """Drift, slope and log spread of the measured increments, and how wide priors must be.

    Class counts say little about the pace of slow growth. The increments set the centre of its
    prior, which stays as wide as a handful of individuals would leave it.
    """
    if not tally.same_measure or len(tally.x) < 5:
        return 0.0, 0.0, -1.0, 2.5
    change = tally.x_next - tally.x
    x = tally.x - tally.x.mean()
    slope = x @ change / (x @ x + 1)
    residual = change - change.mean() - slope * x
    sd = max(np.sqrt(residual @ residual / (len(x) - 2)), 0.005)
    drift = change.mean() - slope * tally.x.mean()
    # Rounded, so that the order of the rows cannot change the last digit.
    return round(drift / sd, 5), round(slope / sd, 5), round(np.log(sd), 5), 1.0


def _priors(tally: Moves, *, quadratic: bool = False, skewed: bool = False) -> Parameters:
    drift, slope, log_sd, width = _measured(tally)
    priors = {
        "drift": (drift, 0.7 * width),
        "slope": (slope, 0.5 * width),
        "log_sd": (log_sd, 0.6 * width),
        "sd_slope": (0.0, 0.35),
    }
    if quadratic:
        priors["curvature"] = (0.0, 0.25 * width)
    if skewed:
        priors["skew"] = (0.0, 0.4)
    return priors


def _cumulative_priors(tally: Moves) -> Parameters:
    drift, _, log_sd, width = _measured(tally)
    priors: dict[str, Any] = {"drift": (drift, 0.7 * width), "log_sd": (log_sd, 0.6 * width)}
    if len(tally.cuts) > 1:
        priors["stretch"] = (np.zeros(len(tally.cuts) - 1), min(0.7, np.exp(log_sd) * 1.5))
    return priors


_curve = partial(Candidate, rate="growth", formula=_score, parameters=_priors)
_quadratic = partial(_priors, quadratic=True)
_NORMAL = (_curve("normal-linear"), _curve("normal-quadratic", parameters=_quadratic))

CUMULATIVE_LOGIT = _curve(
    "cumulative-logit", formula=_cumulative_score, parameters=_cumulative_priors, family="logistic"
)
CURVES = (
    CUMULATIVE_LOGIT,
    *_NORMAL,
    *(replace(c, name=c.name.replace("normal", "logistic"), family="logistic") for c in _NORMAL),
    _curve(
        "skewed-linear",
        formula=_skewed_score,
        parameters=partial(_priors, skewed=True),
        family="logistic",
    ),
)
ON_REQUEST = tuple(
    replace(c, name=f"{c.name}-variance", formula=_linear_variance_score) for c in _NORMAL
)
