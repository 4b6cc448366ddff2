"""How a population's total goes on: regulated about a level, or drifting.

It is the Gompertz state-space model. With x the log of the numbers over the last ones, a step adds
``drift − pull × x`` and the year's departure, which may persist. The series may be seen with error.
Every combination of a kind, a persistence, an error and a spread is filtered, so the posterior is
exact on that grid.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from scipy.special import softmax

from bayesdemog.core.arrays import Array, Index
from bayesdemog.inference.kalman import drawn, observed, outer

PERSISTENCES = np.array([0, 0.3, 0.6])  # correlations between successive years
_OUTLOOK = 20  # steps, over which draws are put in order from worst to best
_POOL = 20  # draws that are made for each one kept


class Kind(NamedTuple):
    """A kind of dynamics, and its prior ``weight``.

    ``pull`` is the share of the way back to the level that a step makes up. With none, ``mean`` and
    ``sd`` are those of the drift in log numbers. Otherwise they are those of how far below its
    level the series began, beyond its usual swings.
    """

    pull: float
    mean: float
    sd: float
    weight: float


@dataclass(frozen=True)
class Prior:
    """What is believed before a population's series is seen.

    Attributes
    ----------
    persistence
        The chances of `PERSISTENCES`.
    spread, error
        The median and the standard deviation of the log: of the standard deviation of the yearly
        changes, and of a count's error over that of the years.
    fineness
        The points of the grid of each of those two.
    """

    kinds: tuple[Kind, ...]
    persistence: tuple[float, ...]
    spread: tuple[float, float]
    error: tuple[float, float]
    fineness: int = 14

    def with_declines(self) -> Self:
        """The same with some of the weight moved to `LASTING_DECLINES`."""
        left = 1 - sum(kind.weight for kind in LASTING_DECLINES)
        rest = (kind._replace(weight=kind.weight * left) for kind in self.kinds)
        return replace(self, kinds=(*rest, *LASTING_DECLINES))

    @property
    def diffusion(self) -> Self:
        """A random walk with any drift, and independent years."""
        return replace(self, kinds=(Kind(0, 0, 10, 1),), persistence=(1,), fineness=60)


# Learnt from real populations by `python -m tests.studies.dynamics learn`; see docs/accuracy.md.
LEARNT = Prior(
    kinds=(
        Kind(0, 0, 0.035, 0.328),
        Kind(0, 0.12, 0.1, 0.023),
        Kind(0, -0.12, 0.07, 0.023),
        Kind(0, -0.3, 0.15, 0.013),
        Kind(0.1, 0, 0, 0.178),
        Kind(0.25, 0, 0, 0.182),
        Kind(0.5, 0, 0, 0.098),
        Kind(0.25, 1, 0.7, 0.155),
    ),
    persistence=(0.63, 0.26, 0.11),
    spread=(0.33, 0.86),
    error=(0.79, 0.72),
)
# Long series are of populations that lasted, so they lack the declines that end one. These weights
# are set, not learnt: they keep simulated declines of any steepness visible.
LASTING_DECLINES = Kind(0, -0.1, 0.06, 0.35), Kind(0, -0.35, 0.15, 0.11), Kind(0, -0.9, 0.6, 0.06)
PRIOR = LEARNT.with_declines()


class Dynamics(NamedTuple):
    """Posterior draws, in order from the worst outlook to the best.

    Attributes
    ----------
    drift, pull
        A step's mean log growth is ``drift − pull × x``.
    fastest
        The most that it can be where there is a pull: the best growth seen.
    sd, persistence, last_year
        Of the years' departures; the last one is in standard deviations.
    error_variance, last_error
        Of a log count; the last count is that much above the true numbers.
    """

    drift: Array
    pull: Array
    fastest: Array
    sd: Array
    persistence: Array
    last_year: Array
    error_variance: Array
    last_error: Array

    def growth(self, x: Array) -> Array:
        """The mean log growth of a step from ``x``, whose last axis is the draws."""
        return np.minimum(self.drift - self.pull * x, np.where(self.pull, self.fastest, np.inf))

    def over(self, steps: float) -> Self:
        """The drift, pull and persistence of a longer step."""
        summed = _summed(1 - self.pull, steps)
        means = {name: getattr(self, name) * summed for name in ("drift", "pull")}
        return self._replace(
            **means, fastest=self.fastest * steps, persistence=self.persistence**steps
        )


class Series:
    """The posterior of the dynamics, given the ``logs`` of some totals and their ``times``.

    ``errors`` are the standard deviations of the logs, or None to estimate them. ``bias`` is that
    of an error which all the steps share, as they do that of a rate from another study.
    """

    def __init__(
        self, times: Array, logs: Array, errors: Array | None, prior: Prior, bias: float = 0.0
    ) -> None:
        gaps, changes = np.diff(times), np.diff(logs)
        self._best = float((changes / np.maximum(gaps, 1)).max())
        ratios = np.zeros(1) if errors is not None else np.geomspace(0.1, 10, prior.fineness)
        known = errors is not None and bool(errors.any())
        spreads = _spreads(changes, gaps, prior.fineness, known_errors=known)
        shape = len(prior.kinds), len(prior.persistence), len(ratios), len(spreads)
        self.kind, self.run, ratio, spread = (at.ravel() for at in np.indices(shape))
        self.ratio, self.spread = ratios[ratio], spreads[spread]
        self._pull, *self._start, _ = np.array(prior.kinds)[self.kind].T
        self._persistence = PERSISTENCES[self.run]
        self._sd = self.spread / np.sqrt(2 / (2 - self._pull) + 2 * self.ratio**2)
        estimated = np.outer(np.ones(len(logs)), self.ratio * self._sd)
        self._errors = (estimated if errors is None else estimated + errors[:, None]) ** 2
        self.log_likelihood = self._filter(times - times[-1], logs - logs[-1], bias)
        self.weights = self.weighed(prior)

    def weighed(self, prior: Prior) -> Array:
        """The posterior chance of each point of the grid."""
        weights = np.array(prior.kinds)[self.kind, -1] * np.take(prior.persistence, self.run)
        log_prior = np.log(weights)
        for values, (median, sd) in (self.spread, prior.spread), (self.ratio, prior.error):
            log_prior -= (np.log(np.where(values, values, median) / median) / sd) ** 2 / 2
        return np.asarray(softmax(log_prior + self.log_likelihood))

    @property
    def regulated(self) -> float:
        """The chance that the population is regulated."""
        return float(self.weights @ (self._pull > 0))

    def draws(self, count: int, rng: np.random.Generator) -> Dynamics:
        """One draw from each of ``count`` equal slices of the posterior of the outlook."""
        at = rng.choice(len(self.weights), _POOL * count, p=self.weights)
        x, drift, year, _ = drawn(self._mean[at], self._covariance[at], rng).T
        pull, sd = self._pull[at], self._sd[at]
        drift = drift - pull * x
        pool = Dynamics(
            *(drift, pull, np.maximum(self._best, sd)),
            *(sd, self._persistence[at], year / sd),
            *(self._errors.mean(axis=0)[at], -x),
        )
        # The kinds are kept apart, so that each has its due share of the draws.
        outlook = drift * _summed(1 - pull, _OUTLOOK)
        slices = np.lexsort((outlook, pull > 0)).reshape(count, _POOL)
        kept: Index = slices[np.arange(count), rng.integers(_POOL, size=count)]
        return Dynamics(*(values[kept[outlook[kept].argsort()]] for values in pool))

    def _filter(self, times: Array, logs: Array, bias: float) -> Array:
        """The state is the log numbers, the drift, the year's departure and the bias."""
        pull, persistence, variance = self._pull, self._persistence, self._sd**2
        (centre, doubt), kept, none = self._start, 1 - pull, np.zeros(len(pull))
        unit, lasting = np.where(pull, pull, 1), kept * persistence
        swings = variance * pull / (2 - pull) * (1 + lasting) / (1 - lasting)
        mean = np.column_stack([logs[0] + none, pull * logs[0] + unit * centre, none, none])
        covariance = np.zeros((len(pull), 4, 4))
        # The first log tells the start, and with it any level, but for its error and the bias.
        for error, at in (np.sqrt(self._errors[0]), 0), (bias * -times[0] + none, 1):
            covariance += outer(np.column_stack([error, pull * error, none, none + bias * at]))
        covariance[:, 1, 1] += (unit * doubt) ** 2 + swings
        covariance[:, 2, 2] += variance
        step, noise, total = np.tile(np.eye(4), (len(pull), 1, 1)), 0 * covariance, none
        for at, gap in enumerate(np.diff(times), 1):
            carried, reach = persistence**gap, np.sqrt(_summed(kept**2, gap))
            step[:, 0, :3] = np.column_stack([kept**gap, _summed(kept, gap), carried * reach])
            step[:, 2, 2], fresh = carried, np.sqrt(variance * (1 - carried**2))
            noise[:, :3:2, :3:2] = outer(np.column_stack([fresh * reach, fresh]))
            row, error = np.array([1, 0, 0, times[at]]), self._errors[at] + 1e-12
            predicted = np.matvec(step, mean), step @ covariance @ step.mT + noise
            *_, mean, covariance, log_likelihood = observed(*predicted, row, logs[at], error)
            total = total + log_likelihood
        self._mean, self._covariance = mean, covariance
        return total


def _summed(ratio: Array, steps: float) -> Array:
    """1 + ratio + ratio² + …, for some number of steps that need not be whole."""
    return np.where(ratio < 1, (1 - ratio**steps) / np.maximum(1 - ratio, 1e-12), steps)


def _spreads(changes: Array, gaps: Array, count: int, *, known_errors: bool) -> Array:
    """The standard deviations of the changes that the series leaves plausible."""
    about_mean = changes - gaps * changes.sum() / gaps.sum()
    # Error adds as much to a change over any gap, and the years add in proportion to the gap.
    low = np.sqrt(np.mean(about_mean**2 / np.maximum(gaps, 1))) + 1e-3
    high = np.sqrt(np.mean(changes**2 / np.minimum(gaps, 1))) + 1e-3
    margin = np.exp(3.5 / np.sqrt(len(changes)))
    if known_errors:  # they may account for nearly all of the changes
        return np.geomspace(low / margin / 20, high * margin, 4 * count)
    return np.geomspace(low / np.sqrt(margin) / 1.2, high * margin, count)
