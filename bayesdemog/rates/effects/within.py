"""How individuals of one stage differ, given the rate of the stage as a whole.

Each kind of individual has a shift, which is a linear function of its age, history or covariates.
The rates before the shifts are always matched so that each stage keeps its overall rate. The totals
of a stage say next to nothing about the shifts, so the two are fitted apart: the stage's own
candidates, effects and accuracy stay just as they are without the factor.
"""

import numpy as np
from scipy.special import xlogy

from bayesdemog.core.arrays import Array, Index
from bayesdemog.evidence.tally import Tally
from bayesdemog.inference.averaging import Draws, Maximum
from bayesdemog.inference.newton import find_mode
from bayesdemog.inference.sample import NUMPY, Run, Sample
from bayesdemog.rates.effects import scaled, shifted_by_stage
from bayesdemog.rates.likelihoods import likelihood_data, negbin, negbin_shape

_TINY = 1e-100


def matched(ranks: Index, overall: Array, shifts: Array, stage: Index, share: Array) -> Array:
    """The rates ``(..., outcome, stage)`` that ``shifts`` (..., kind) mix to ``overall``.

    Each kind has a ``stage`` and a ``share`` in it. A stage with no kinds keeps its rates.
    """
    mixing = np.eye(overall.shape[-1])[stage] * share[:, None]
    used = mixing.any(axis=0)
    mixing[:, used] /= mixing.sum(axis=0)[used]
    rates = shifted_by_stage(ranks, overall, -shifts @ mixing)
    for _ in range(100):
        mixed = shifted_by_stage(ranks, rates[..., stage], shifts) @ mixing
        rates = np.where(used, scaled(ranks, rates, (overall + _TINY) / (mixed + _TINY)), rates)
        if not len(ranks) or np.abs(mixed - overall)[..., used].max(initial=0) < 2e-4:
            break
    return rates


class Kinds:
    """A tally's records, gathered into kinds that share their stage and all their columns."""

    def __init__(self, tally: Tally, ranks: Index, keys: Index) -> None:
        both = np.column_stack([tally.stage, keys])
        _, self.record, self._kind = np.unique(both, axis=0, return_index=True, return_inverse=True)
        self.tally, self.ranks, self.stage = tally, ranks, tally.stage[self.record]
        self.size = np.bincount(self._kind, tally.weight, len(self.record))
        self.counts = tally.totals(self._kind, len(self.record))
        self.clumping = 0.0  # of counts: 1 over the negative binomial's shape

    def rates(self, shifts: Array) -> Array:
        """``(outcome, kind)``, such that each stage keeps the rates of its plain counts."""
        plain = self.tally.plain_rates / self.tally.unit
        before = matched(self.ranks, plain, shifts, self.stage, self.size)
        return shifted_by_stage(self.ranks, before[:, self.stage], shifts)

    def scores(self, shifts: Array) -> tuple[float, Array, Array]:
        """The log-likelihood less its constant, and its slope and information in each shift."""
        rates = self.rates(shifts)
        log_likelihood = xlogy(self.counts, rates + _TINY).sum()
        if len(self.ranks):
            slopes = np.sign(self.ranks[:, None] - self.ranks) @ rates
            information = self.size * (rates * slopes**2).sum(axis=0)
            return log_likelihood, (self.counts * slopes).sum(axis=0), information
        mean, total, clumping = rates[0], self.counts[0], self.clumping + 1e-8
        log_likelihood -= (total + self.size / clumping) @ np.log1p(clumping * mean)
        damping = 1 + clumping * mean
        return log_likelihood, (total - self.size * mean) / damping, self.size * mean / damping

    def measure_clumping(self, shifts: Array) -> None:
        """Estimate how counts scatter around the means at ``shifts``."""
        means, data = self.rates(shifts)[..., None], likelihood_data(self.tally)
        data |= {"totals": self.counts.T, "exposures": self.size[:, None]}

        def log_likelihood(theta: Array) -> Array:
            return np.asarray(negbin(means, negbin_shape(theta[0], NUMPY), data, NUMPY))

        best = find_mode(log_likelihood, np.zeros(1), np.ones(1)).theta[0]
        self.clumping = 1 / float(negbin_shape(max(best, -7), NUMPY))


class ShiftModel:
    """Shifts that are some of the ``columns`` (kind, column) times slopes of standard normal prior.

    Columns may repeat each other or the stages, so ``k`` counts only what the data determine. The
    draws hold the ``"slopes"`` of all the columns, from a normal approximation. ``shifts`` are
    those of each kind at the mode.
    """

    family = ""

    def __init__(self, name: str, kinds: Kinds, columns: Array, chosen: Index) -> None:
        self.name, self.n, self._chosen = name, kinds.tally.n, chosen
        slopes = np.zeros(columns.shape[1])
        slopes[chosen], precision, log_likelihood, converged = _scored(kinds, columns[:, chosen])
        self.shifts, self._covariance = columns @ slopes, np.linalg.inv(precision)
        informed = float(len(chosen) - np.trace(self._covariance))
        self.k = round(informed)
        self._maximum = Maximum(slopes, log_likelihood, converged, 2 * (informed - self.k))

    def maximise(self) -> Maximum:
        return self._maximum

    def sample(self, run: Run) -> tuple[Draws, Sample]:
        slopes = np.tile(self._maximum.theta, (run.draws, 1))
        root = np.linalg.cholesky(self._covariance)
        slopes[:, self._chosen] += run.rng.standard_normal((run.draws, len(root))) @ root.T
        return {"slopes": slopes}, Sample(slopes.T, "laplace", True)


def _scored(kinds: Kinds, columns: Array) -> tuple[Array, Array, float, bool]:
    """The slopes by Fisher's scoring, their precision, the log-likelihood and whether it converged.

    Each column is centred within its stage.
    """
    members, prior = np.eye(len(kinds.tally.stages))[kinds.stage], np.eye(columns.shape[1])
    slopes = np.zeros(len(prior))
    for _ in range(60):
        log_likelihood, score, information = kinds.scores(columns @ slopes)
        weights = members.T * information
        centred = columns - members @ (weights @ columns / (weights.sum(1)[:, None] + _TINY))
        precision = centred.T * information @ centred + prior
        step = np.linalg.solve(precision, centred.T @ score - slopes)
        if converged := step @ precision @ step < 1e-3:
            break
        slopes = slopes + step / max(np.abs(centred @ step).max(), 1)
    return slopes, precision, float(log_likelihood), bool(converged)
