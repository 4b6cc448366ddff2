"""Regressions of a vital rate on the size of individuals: their formulas and their names.

Each formula is elementwise, so the caller decides which axes run over records, class limits and
parameter sets. ``at`` holds the terms in size: ``x``, standardised size; ``inner``, x kept within
the sizes that were seen; ``log``, the standardised log of that; and ``centred``, x less its mean.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayesdemog.inference.sample import TINY, Data
from bayesdemog.rates import likelihoods

Values = Mapping[str, Any]

_SMALLEST_SD = 0.005  # so that sizes copied from the year before leave a finite likelihood
_LARGEST_SHAPE = 100.0  # of a gamma, likewise for counts that are all equal
_BENDS = {"quadratic": ("curvature",), "power": ("power",), "sigmoid": ("risen",)}
_SPREADS = {
    "logit": (),
    "log": ("log_shape",),
    "normal": ("log_sd",),
    "skewed": ("log_sd", "skew", "tail"),
}


@dataclass(frozen=True)
class Regression:
    """The mathematics of one candidate, apart from any data. Equal ones compile once.

    Attributes
    ----------
    family
        ``"logit"`` for a yes or no; ``"log"`` for gamma counts above zero; ``"normal"`` or
        ``"skewed"`` for the size reached.
    mean
        ``"constant"``, ``"linear"``, ``"quadratic"``, ``"power"`` or, for counts, ``"sigmoid"``.
    varying
        The log of the spread is linear in size, and so is any skew.
    """

    family: str
    mean: str
    varying: bool = False

    @property
    def name(self) -> str:
        return f"{self.family}-{self.mean}" + "-spread" * self.varying

    @property
    def parameters(self) -> tuple[str, ...]:
        line = ("intercept",) if self.mean == "constant" else ("intercept", "slope")
        spread = (*_SPREADS[self.family], *["spread_slope"] * self.varying)
        spread += ("skew_slope",) * (self.varying and self.family == "skewed")
        bend = ("log_least",) if self.levels_off else _BENDS.get(self.mean, ())
        return (*line, *bend, *spread)

    @property
    def levels_off(self) -> bool:
        """Whether it is a count of the form a + b × size^c."""
        return self.mean == "power" and self.family == "log"

    def unpack(self, theta: Any) -> Values:
        return {name: theta[i] for i, name in enumerate(self.parameters)}

    def predictor(self, p: Values, at: Data, xp: Any) -> Any:
        """The mean on the link scale. Beyond the sizes seen it bends no further."""
        if self.mean == "sigmoid":
            # 1 plus an S, by its log height, log slope and logit rise at the breeders' mean size.
            logit = p["risen"] + p["slope"] * (1 + xp.exp(p["risen"])) * at["centred"]
            return xp.softplus(p["intercept"] + xp.softplus(-p["risen"]) - xp.softplus(-logit))
        line = p["intercept"] + p.get("slope", 0.0) * at["x"]
        if self.mean == "quadratic":
            return line + p["curvature"] * (at["inner"] ** 2 - 1)
        if self.levels_off:
            # The count itself is a + b × size^c: counts above zero level off in small parents.
            line += p["slope"] * (at["log"] - at["inner"])
            return line + xp.softplus(p["log_least"] - line)
        if self.mean == "power":
            # (size^c − 1) / c, in a form that keeps its digits as c passes through 0.
            half = xp.tanh(p["power"]) / 2 + 1e-9
            power = xp.exp(half * at["log"]) * xp.sinh(half * at["log"]) / half
            return line + p["slope"] * (power - at["inner"])
        return line

    def score(self, p: Values, at: Data, y: Any, xp: Any) -> tuple[Any, Any]:
        """The z for which Φ(z) is the chance of ending below ``y``, and dz/dy.

        Skewed growth is the sinh-arcsinh distribution of Jones and Pewsey (2009), with a skew and
        a weight of tails, moved and scaled so that neither changes the median or the density there.
        """
        steepness = 1 / (xp.exp(self._spread("log_sd", p, at)) + _SMALLEST_SD)
        z = (y - self.predictor(p, at, xp)) * steepness
        if self.family == "normal":
            return z, steepness
        skew = 1.5 * xp.tanh(self._spread("skew", p, at, "skew_slope"))
        lightness = xp.exp(-0.9 * xp.tanh(p["tail"]))
        u = xp.maximum(z * (xp.cosh(skew) / lightness) + xp.sinh(skew), -1e5)
        root = xp.sqrt(1 + u * u)
        rise = xp.exp(lightness * (xp.log(u + root) - skew))
        fall = 1 / rise
        return (rise - fall) / 2, (rise + fall) / root * (steepness * xp.cosh(skew) / 2)

    def log_density(self, p: Values, shift: Any, data: Data, xp: Any) -> Any:
        """Of each record, constants included. ``shift`` is its year's and site's, or None.

        As for stages, a shift is added to the log of a mean count, or to the log odds of a yes or
        of ending above any one size. So shifting and cutting into classes commute.
        """
        y = data["y"]
        if "low" in data:
            return self._log_chance(p, shift, data, xp)
        if self.family in ("normal", "skewed"):
            z, slope = self.score(p, data, y, xp)
            density = xp.log(slope) - (z * z + np.log(2 * np.pi)) / 2
            if shift is None:
                return density
            return density + shift - 2 * xp.log(1 + (xp.exp(shift) - 1) * xp.ndtr(-z))
        mean = self.predictor(p, data, xp) + (0.0 if shift is None else shift)
        if self.family == "logit":
            return -xp.softplus((1 - 2 * y) * mean)
        log_shape = self._spread("log_shape", p, data)
        shape = _LARGEST_SHAPE * xp.expit(log_shape - np.log(_LARGEST_SHAPE))
        excess = y - mean  # y is the log of the count
        return shape * (xp.log(shape) + excess - xp.exp(excess)) - xp.gammaln(shape) - y

    def log_likelihood(self, theta: Any, data: Data, xp: Any) -> Any:
        return (data["weight"] * self.log_density(self.unpack(theta), None, data, xp)).sum(axis=0)

    def log_prior(self, theta: Any, data: Data, xp: Any) -> Any:
        return likelihoods.normal(theta, data["prior_mean"], data["prior_sd"])

    def log_posterior(self, theta: Any, data: Data, xp: Any) -> Any:
        return self.log_prior(theta, data, xp) + self.log_likelihood(theta, data, xp)

    def straightened(self, theta: Any, middle: float) -> Any:
        """For a count that levels off: its log and slope at ``middle``, and the log odds of a.

        The data fix the first two, so in its own parameters the posterior is a thin, bent ridge.
        """
        odds = theta[2] - theta[0] - theta[1] * middle
        level = theta[2] + np.logaddexp(0, -odds)
        return np.array([level, theta[1] / (1 + np.exp(odds)), odds, *theta[3:]])

    def bent(self, straight: Any, data: Data, xp: Any) -> Any:
        """The inverse of `straightened`."""
        level, odds = straight[:1], straight[2:3]
        line, slope = level - xp.softplus(odds), straight[1:2] * (1 + xp.exp(odds))
        parts = [line - slope * data["middle"], slope, line + odds, straight[3:]]
        return xp.concatenate(parts, axis=0)

    def straightened_posterior(self, straight: Any, data: Data, xp: Any) -> Any:
        jacobian = xp.softplus(straight[2])
        return self.log_posterior(self.bent(straight, data, xp), data, xp) + jacobian

    def shifted_posterior(self, theta: Any, shift: Any, data: Data, xp: Any) -> Any:
        return self.log_prior(theta, data, xp) + self.by_cell(theta, shift, data, xp).sum(axis=0)

    def by_cell(self, theta: Any, shift: Any, data: Data, xp: Any) -> Any:
        """The log-likelihood of each site and year, whose records lie together."""
        terms = data["weight"] * self.log_density(self.unpack(theta), shift[data["cell"]], data, xp)
        return likelihoods.run_totals(terms, data["edges"], xp)

    def _log_chance(self, p: Values, shift: Any, data: Data, xp: Any) -> Any:
        """Of a rounded size, which lies between ``low`` and ``high``."""
        low, high = (self.score(p, data, data[end], xp)[0] for end in ("low", "high"))
        # Through the nearer tail, so that it is not the difference of two numbers near 1.
        chance = xp.log(xp.ndtr(xp.minimum(high, -low)) - xp.ndtr(xp.minimum(low, -high)) + TINY)
        if shift is None:
            return chance
        more = xp.exp(shift) - 1
        return chance + shift - xp.log((1 + more * xp.ndtr(-low)) * (1 + more * xp.ndtr(-high)))

    def _spread(self, name: str, p: Values, at: Data, slope: str = "spread_slope") -> Any:
        return p[name] + p[slope] * at["inner"] if self.varying else p[name]


def _candidates(*families: str, spreads: tuple[bool, ...] = (False, True)) -> list[Regression]:
    means = ("linear", "quadratic", "power")
    return [Regression(f, mean, varying) for f in families for varying in spreads for mean in means]


# The first of each list serves where there are too few records to compare them.
ARRIVALS = [Regression("normal", "constant"), Regression("skewed", "constant")]
REGRESSIONS = {
    **dict.fromkeys(
        ("survival", "leaving", "breeding", "flowering"), _candidates("logit", spreads=(False,))
    ),
    "growth": [*_candidates("normal", "skewed"), *ARRIVALS],
    "fecundity": [*_candidates("log"), *(Regression("log", "sigmoid", v) for v in (False, True))],
    "recruit size": ARRIVALS,
}
