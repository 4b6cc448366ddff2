"""The built-in curves: those of a yes or no and of a mean count, and the list for each rate."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy.special import logit

from bayesdemog.evidence.tally import Binary, Counts
from bayesdemog.lifecycle.blueprint import RateKind
from bayesdemog.rates.candidate import Candidate, Parameters, polynomial
from bayesdemog.rates.stages import growth


def pooled_share(tally: Binary) -> float:
    """The share of yes over the whole block, kept off 0 and 1 without biasing its median."""
    return float((tally.counts[0].sum() + 1 / 3) / (tally.n + 2 / 3))


def _logit(p: Any, x: Any, xp: Any) -> Any:
    return polynomial(p, x)


def _logit_in_size(p: Any, x: Any, xp: Any) -> Any:
    return polynomial(p, x - 1)


def _logit_priors(tally: Binary, *, quadratic: bool = False) -> Parameters:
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


def _pooled_mean(tally: Counts) -> float:
    # One more than was seen: the hinges' priors scale with this, and few offspring would shut them.
    return float((tally.counts.sum() + 1) / max(tally.n, 1))


def _log_polynomial(p: Any, x: Any, xp: Any) -> Any:
    return xp.exp(polynomial(p, x))


def _log_priors(tally: Counts, *, quadratic: bool = False) -> Parameters:
    priors = {"intercept": (np.log(_pooled_mean(tally)), 2.5), "slope": (0.5, 2.0)}
    return priors | ({"curvature": (0.0, 1.0)} if quadratic else {})


def _hinge(p: Any, x: Any, xp: Any) -> Any:
    return xp.maximum(polynomial(p, x), 0.0)


def _hinge_priors(tally: Counts) -> Parameters:
    assert tally.axis is not None
    mean = _pooled_mean(tally)
    size = np.average(np.abs(tally.axis.relative_size(tally.x)), weights=tally.weight)
    size = max(float(f"{size:.6g}"), 1e-3)
    return {"intercept": (0.1 * mean, 1.5 * mean), "slope": (0.9 * mean / size, 2 * mean / size)}


def _scale_hinge_priors(tally: Counts) -> Parameters:
    mean = _pooled_mean(tally)
    return {"intercept": (0.8 * mean, 1.5 * mean), "slope": (mean, 2 * mean)}


def _sigmoid(p: Any, x: Any, xp: Any) -> Any:
    return xp.exp(p["log_top"]) * xp.expit(xp.exp(p["log_rise"]) * (x - p["half"]))


def _sigmoid_priors(tally: Counts) -> Parameters:
    """Centred on the parents of the offspring seen: on their size, and their stages' mean count."""
    young, means = tally.weight * tally.outcome, tally.plain_rates[0] / tally.unit
    top = (young @ means[tally.stage] + _pooled_mean(tally)) / (young.sum() + 1)
    half = round(float(young @ tally.x / (young.sum() + 1e-9)) - 0.3, 5)
    top = round(float(np.log(top)) + 0.5, 5)
    return {"log_top": (top, 1.0), "log_rise": (1.2, 0.7), "half": (half, 0.8)}


def _both_families(*poisson: Candidate) -> tuple[Candidate, ...]:
    return (*poisson, *(replace(c, name=f"{c.name}-negbin", family="negbin") for c in poisson))


def _logit_of(hazard: Any, xp: Any) -> Any:
    return -hazard - xp.log(1 - xp.exp(-hazard) + 1e-15)


def _gompertz(p: Any, x: Any, xp: Any) -> Any:
    return _logit_of(xp.exp(xp.minimum(p["hazard"] + p["ageing"] * x, 5.0)), xp)


def _siler(p: Any, x: Any, xp: Any) -> Any:
    """A hazard of youth that wanes, and one of age that grows (Siler 1979, less its constant)."""
    youth = xp.exp(xp.minimum(p["youth"] - xp.exp(p["waning"]) * (x + 1), 5.0))
    return _logit_of(youth + xp.exp(xp.minimum(p["hazard"] + p["ageing"] * x, 5.0)), xp)


def _hazard_priors(tally: Binary) -> Parameters:
    return {"hazard": (np.log(-np.log(pooled_share(tally))), 1.5), "ageing": (0.2, 1.0)}


def _siler_priors(tally: Binary) -> Parameters:
    usual = np.log(-np.log(pooled_share(tally)))
    youth = {"youth": (usual, 1.5), "waning": (1.0, 0.7)}
    return {"hazard": (usual - 0.7, 1.2), "ageing": (0.4, 0.7), **youth}


def _rise_and_decline(p: Any, x: Any, xp: Any) -> Any:
    maturity = xp.expit(xp.exp(p["steepness"]) * (x - p["maturity"]))
    return xp.exp(p["prime"] + p["ageing"] * xp.softplus(2 * x - 1) / 2) * maturity


def _prime_priors(tally: Counts) -> Parameters:
    prime = np.log((tally.counts.sum() + 1) / max(tally.n, 1)) + 0.5
    rise = {"maturity": (-0.5, 1.0), "steepness": (1.5, 0.7)}
    return {"prime": (prime, 1.5), **rise, "ageing": (-0.2, 0.7)}


@dataclass(frozen=True)
class Curves:
    """The curves of one rate. All but those ``on_request`` are defaults where they apply.

    Attributes
    ----------
    usual
        For any size classes.
    other_scale
        A line in size as measured, beside the same line on the block's scale, or the reverse.
    ageing
        For age classes, where old age may take its toll.
    """

    usual: tuple[Candidate, ...] = ()
    other_scale: tuple[Candidate, ...] = ()
    ageing: tuple[Candidate, ...] = ()
    on_request: tuple[Candidate, ...] = ()


_chance = partial(Candidate, rate="survival", formula=_logit, parameters=_logit_priors)
_count = partial(Candidate, rate="fecundity", formula=_log_polynomial, parameters=_log_priors)
_LOGITS = (
    _chance("logit-linear"),
    _chance("logit-quadratic", parameters=partial(_logit_priors, quadratic=True)),
)
_IN_SIZE = (_chance("logit-linear-size", formula=_logit_in_size, relative_size=True),)
_HAZARDS = (
    _chance("gompertz", formula=_gompertz, parameters=_hazard_priors),
    _chance("siler", formula=_siler, parameters=_siler_priors),
)

CURVES = {
    "survival": Curves(_LOGITS, _IN_SIZE, _HAZARDS),
    **dict.fromkeys(("leaving", "breeding"), Curves(_LOGITS, on_request=_IN_SIZE)),
    "growth": Curves(growth.CURVES, on_request=growth.ON_REQUEST),
    "fecundity": Curves(
        _both_families(
            _count("log-linear"),
            _count("log-quadratic", parameters=partial(_log_priors, quadratic=True)),
            _count(
                "piecewise-linear", formula=_hinge, parameters=_hinge_priors, relative_size=True
            ),
            _count("sigmoid", formula=_sigmoid, parameters=_sigmoid_priors),
        ),
        _both_families(
            _count("piecewise-linear-scale", formula=_hinge, parameters=_scale_hinge_priors)
        ),
        _both_families(
            _count("rise-and-decline", formula=_rise_and_decline, parameters=_prime_priors)
        ),
    ),
}
