"""The built-in curves of growth, of a yes or no and of a mean count, and the list for each rate."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from scipy.special import logit

from bayesdemog.core.arrays import moments
from bayesdemog.evidence.tally import Binary, Counts, Moves
from bayesdemog.lifecycle.blueprint import RateKind
from bayesdemog.rates.candidate import Candidate, Parameters, polynomial

LOGISTIC_SD = np.pi / np.sqrt(3)
_TRUSTED = 20.0
_SMALLEST_SD = 0.005  # so that sizes copied from the year before leave room for growth
# Six curves share two regressions, which in a large census cost more than the rest of the fit.
_REGRESSED: WeakKeyDictionary[Moves, dict[bool, Parameters]] = WeakKeyDictionary()


def _score(p: Any, x: Any, cut: Any, xp: Any) -> Any:
    """The z-score of a class limit, if next size has mean x + sd × polynomial(x).

    Its spread is sd × exp(sd_slope × x). Writing the mean in units of sd frees the priors from the
    scale of growth, and spares the posterior a funnel where the spread is small.
    """
    scaled = (cut - x) * xp.exp(-p["log_sd"]) - polynomial(p, x, "drift")
    return scaled * xp.exp(-p["sd_slope"] * x)


def _skewed_score(p: Any, x: Any, cut: Any, xp: Any) -> Any:
    """The sinh-arcsinh skew of Jones and Pewsey (2009), with the median kept in place."""
    z = _score(p, x, cut, xp) + xp.sinh(p["skew"])
    return z * xp.cosh(p["skew"]) - xp.sqrt(1 + z * z) * xp.sinh(p["skew"])


def _linear_variance_score(p: Any, x: Any, cut: Any, xp: Any) -> Any:
    """As in Gross et al. (2006): the variance, not its log, is linear in x."""
    scaled = (cut - x) * xp.exp(-p["log_sd"]) - polynomial(p, x, "drift")
    # Their floor of 0 is rounded off at 1%, since NUTS diverges on the kink.
    return scaled / xp.sqrt(0.01 + xp.softplus(40 * (0.99 + 2 * p["sd_slope"] * x)) / 40)


def _cumulative_score(p: Any, x: Any, cut: Any, xp: Any) -> Any:
    """Proportional odds. The free thresholds are the class limits with each gap stretched."""
    limits = cut
    if "stretch" in p:
        extra = (cut[1:] - cut[:-1]) * (xp.exp(p["stretch"]) - 1)[:, None, None, :]
        shift = xp.concatenate([xp.zeros_like(extra[:1]), xp.cumsum(extra, axis=0)], axis=0)
        limits = cut + shift - shift.mean(axis=0)
    return (limits - x) * xp.exp(-p["log_sd"]) - p["drift"]


def _measured(tally: Moves, quadratic: bool = False) -> Parameters:
    known = _REGRESSED.setdefault(tally, {})
    if quadratic not in known:
        known[quadratic] = _regress_increments(tally, quadratic)
    return known[quadratic]


def _regress_increments(tally: Moves, quadratic: bool) -> Parameters:
    """Priors centred on a regression of the measured increments.

    Class counts say little about the pace of slow growth, and the increments say much. But they
    are trusted only as far as `_TRUSTED` individuals would be, since the curve's shape may be
    wrong, and it is the class counts that the matrix must match.
    """
    names = ["drift", "slope", "curvature"][: 2 + quadratic]
    if not tally.same_measure or len(tally.x) < 5:
        vague = {"drift": (0.0, 2.0), "slope": (0.0, 1.0), "curvature": (0.0, 0.5)}
        return {name: vague[name] for name in names} | {"log_sd": (-1, 1.5), "sd_slope": (0, 0.35)}
    x, change = tally.x, tally.x_next - tally.x
    terms = np.stack([np.ones_like(x), x, x * x - 1][: len(names)])
    (centre, spread), n = moments(x, tally.weight), tally.n
    centred, information = x - centre, 2 * n * spread + 8
    ridge, sd_slope = np.diag([0.0, 1.0, 8.0][: len(names)]), 0.0
    for _ in range(4):
        weight = tally.weight * np.exp(-2 * sd_slope * x)
        weighted = terms * weight
        products = np.vecdot(weighted[:, None], terms)  # matmul is slow on so few, long rows
        mean = np.linalg.solve(products + ridge, weighted @ change)
        squares = weight * (change - mean @ terms) ** 2
        variance = max(squares.sum() / (n - len(names)), _SMALLEST_SD**2)
        score = centred @ squares / variance - 8 * sd_slope
        sd_slope += np.clip(score / information, -0.25, 0.25)
    sd, width = np.sqrt(variance), np.sqrt(1 / _TRUSTED + 1 / n)
    priors = {name: (value / sd, width) for name, value in zip(names, mean, strict=True)}
    priors |= {"log_sd": (np.log(sd), 0.85 * width), "sd_slope": (sd_slope, 0.6 * width)}
    if quadratic:
        priors["curvature"] = (priors["curvature"][0], 0.5 * width)
    # Rounded, so that the order of the rows cannot change the last digit.
    return {name: (round(float(m), 5), float(spread)) for name, (m, spread) in priors.items()}


def _growth_priors(tally: Moves, *, quadratic: bool = False, skewed: bool = False) -> Parameters:
    return {**_measured(tally, quadratic), **({"skew": (0.0, 0.4)} if skewed else {})}


def _cumulative_priors(tally: Moves) -> Parameters:
    measured = _measured(tally)
    priors: dict[str, Any] = {name: measured[name] for name in ("drift", "log_sd")}
    if len(tally.cuts) > 1:
        stretch = min(0.7, 1.5 * np.exp(measured["log_sd"][0])) if tally.same_measure else 0.7
        priors["stretch"] = (np.zeros(len(tally.cuts) - 1), stretch)
    return priors


_growth = partial(Candidate, rate="growth", formula=_score, parameters=_growth_priors)
_quadratic = partial(_growth_priors, quadratic=True)
_NORMAL = (_growth("normal-linear"), _growth("normal-quadratic", parameters=_quadratic))

CUMULATIVE_LOGIT = _growth(
    "cumulative-logit", formula=_cumulative_score, parameters=_cumulative_priors, family="logistic"
)
_GROWTH = (
    CUMULATIVE_LOGIT,
    *_NORMAL,
    *(replace(c, name=c.name.replace("normal", "logistic"), family="logistic") for c in _NORMAL),
    _growth(
        "skewed-linear",
        formula=_skewed_score,
        parameters=partial(_growth_priors, skewed=True),
        family="logistic",
    ),
)
_LINEAR_VARIANCE = tuple(
    replace(c, name=f"{c.name}-variance", formula=_linear_variance_score) for c in _NORMAL
)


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
    prime = np.log(_pooled_mean(tally)) + 0.5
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
    "growth": Curves(_GROWTH, on_request=_LINEAR_VARIANCE),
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
