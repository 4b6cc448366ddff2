"""The likelihood of a tally given its stages' rates, constants included.

All candidates for a rate share these, so that their AICc can be compared. Rates have the shape
``(outcome, stage, parameter set)``.
"""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from scipy.special import gammaln, xlogy

from bayesdemog.core.arrays import Array
from bayesdemog.evidence.condensing import distinct, gauss_rule
from bayesdemog.evidence.tally import Counts, Tally
from bayesdemog.inference.sample import TINY, Data

COUNTED = "poisson", "negbin"  # the families of counts
SHAPE_PRIOR = (0.5, 1.5)  # of the log of a negative binomial's shape
_LARGEST_SHAPE = 1e5  # beyond this it is Poisson, and differences of gammaln lose their digits


class Formula(Protocol):
    """The mathematics of a form, apart from any data. Equal ones compile once.

    Its ``family`` is ``"multinomial"`` or ``"poisson"``, or one whose last parameter gives a
    `dispersion`: ``"negbin"``; ``"stray"``, where each stage's moves stray from a curve; or
    ``"scatter"``, where those of each year and site stray from the shared ones.
    """

    @property
    def family(self) -> str: ...

    def rates(self, theta: Any, data: Data, xp: Any) -> Any: ...

    def log_prior(self, theta: Any, data: Data, xp: Any, level: Any = 1.0) -> Any:
        """A prior on mean counts is on the rates times ``level``, the mean effect of any shifts."""


@dataclass(frozen=True)
class TallyLikelihood:
    """The likelihood of a form, given the `likelihood_data` of a tally."""

    formula: Formula

    def log_likelihood(self, theta: Any, data: Data, xp: Any) -> Any:
        """Of the form itself, from which no stage strays."""
        rates, family = self.formula.rates(theta, data, xp), self.formula.family
        if family == "negbin":
            return negbin(rates, dispersion(family, theta, xp), data, xp)
        return (poisson if family == "poisson" else multinomial)(rates, data, xp)

    def log_posterior(self, theta: Any, data: Data, xp: Any) -> Any:
        prior = self.formula.log_prior(theta, data, xp)
        if self.formula.family != "stray":
            return prior + self.log_likelihood(theta, data, xp)
        rates = self.formula.rates(theta, data, xp)
        return prior + dirichlet_multinomial(rates, dispersion("stray", theta, xp), data, xp)


def dispersion(family: str, theta: Any, xp: Any) -> Any:
    """A negative binomial's shape or a Dirichlet's concentration, from the last parameter."""
    return xp.exp(xp.minimum(theta[-1], 18.0)) if family == "stray" else negbin_shape(theta[-1], xp)


def likelihood_data(tally: Tally) -> dict[str, Any]:
    """The sufficient statistics of a tally, with a last axis that broadcasts."""
    if not isinstance(tally, Counts):
        outcome, stage = np.nonzero(tally.counts)
        counts = tally.counts[outcome, stage]
        constant = gammaln(tally.individuals + 1).sum() - gammaln(counts + 1).sum()
        return {
            "outcome": outcome,
            "stage": stage,
            "counts": counts[:, None],
            "individuals": tally.individuals[:, None],
            "constant": np.array([constant]),
        }
    some = np.flatnonzero(tally.outcome > 0)
    y, weight, exposure = tally.outcome[some], tally.weight[some], tally.exposure[some]
    if (exposure == 1).all():
        y, weight = distinct(np.log(y), weight)
        y, weight = gauss_rule(y, weight, 24)
        y, exposure = np.exp(y), np.ones(len(y))
    # One record of no weight, so that no array is empty.
    y, weight, exposure = (np.append(v, fill) for v, fill in ((y, 1), (weight, 0), (exposure, 1)))
    return {
        "totals": tally.counts[0][:, None],
        "exposures": tally.exposures[:, None],
        "y": y[:, None],
        "weight": weight[:, None],
        "exposure": exposure[:, None],
        "constant": np.array([weight @ (xlogy(y, exposure) - gammaln(y + 1))]),
    }


def multinomial(rates: Any, data: Data, xp: Any) -> Any:
    """Binomial too, as the case of two outcomes."""
    seen = rates[data["outcome"], data["stage"]]
    return (data["counts"] * xp.log(seen + TINY)).sum(axis=0) + data["constant"]


def dirichlet_multinomial(rates: Any, concentration: Any, data: Data, xp: Any) -> Any:
    """Counts whose true rates stray from ``rates``, as a Dirichlet of that ``concentration``."""
    seen = concentration * rates[data["outcome"], data["stage"]]
    stages = rising(concentration, data["individuals"], xp).sum(axis=0)
    return rising(seen, data["counts"], xp).sum(axis=0) - stages + data["constant"]


def rising(mass: Any, count: Any, xp: Any) -> Any:
    """The log of the rising factorial, which is a term of the Dirichlet-multinomial."""
    mass = mass + 1e-100
    return xp.gammaln(mass + count) - xp.gammaln(mass)


def poisson(rates: Any, data: Data, xp: Any) -> Any:
    mean = rates[0]
    kernel = data["totals"] * xp.log(mean + TINY) - data["exposures"] * mean
    return kernel.sum(axis=0) + data["constant"]


def negbin_shape(log_shape: Any, xp: Any) -> Any:
    return _LARGEST_SHAPE * xp.expit(log_shape - np.log(_LARGEST_SHAPE))


def negbin(rates: Any, shape: Any, data: Data, xp: Any) -> Any:
    """A record of exposure e has mean e × rate and shape e × ``shape``.

    So records can be pooled or split without changing the model, and a stage's best rate is its
    total count over its total exposure.
    """
    odds = rates[0] / shape
    kernel = data["totals"] * xp.log(odds + TINY)
    kernel -= (data["totals"] + data["exposures"] * shape) * xp.log1p(odds)
    return kernel.sum(axis=0) + negbin_records(shape, data, xp)


def negbin_records(shape: Any, data: Data, xp: Any) -> Any:
    """The part of the negative binomial's log-likelihood that does not depend on the means."""
    terms = rising(shape * data["exposure"], data["y"], xp) - data["y"] * xp.log(data["exposure"])
    return (data["weight"] * terms).sum(axis=0) + data["constant"]


def normal(theta: Any, mean: Any, sd: Any) -> Any:
    """The log of a normal prior, less its constant."""
    return -0.5 * (((theta - mean) / sd) ** 2).sum(axis=0)


def dirichlet(mass: Array, rng: np.random.Generator, *, axis: int = -2) -> Array:
    """A Dirichlet draw along ``axis``, which is by default that of the outcomes."""
    rates = rng.standard_gamma(mass)
    rates += 1e-100 * mass
    rates /= rates.sum(axis=axis, keepdims=True)
    return rates


def run_totals(terms: Any, edges: Any, xp: Any) -> Any:
    """The sum of the rows of ``terms`` from each edge to the next."""
    running = xp.concatenate([xp.zeros_like(terms[:1]), xp.cumsum(terms, axis=0)], axis=0)
    return running[edges[1:]] - running[edges[:-1]]
