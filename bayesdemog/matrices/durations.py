"""Stages of fixed duration, whose moves follow from survival.

In a stage that lasts T steps, each age is r times as common as the one before, so the share of
survivors that move on is ``r^(T−1) / (1 + r + … + r^(T−1))``. With stationary ages r is survival
(Crouse et al. 1987), and with stable ages it is survival over λ (Caswell 2001, ch. 6).

A change in survival is applied as a factor on the odds of staying. That also works for a mean of
such matrices, or for one whose moves were changed by hand.

The formula holds only while the rates stay the same. Where they change from step to step, `Ages`
keeps every age of such a stage apart.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
from scipy.special import exprel, softmax

from bayesdemog.core.arrays import Array, Index
from bayesdemog.matrices.eigen import dominant_root

_LEAST_LOG_ROOT = -7.0  # where a population that cannot renew itself ends the search for λ
_MOST_AGES = 200  # of one stage; the last of them then stands for all that are older
_FOR_EVER = 1e9  # steps


class Durations(NamedTuple):
    """Arrays ``(..., stage)``, named as in ``Matrices.dataset``.

    Attributes
    ----------
    duration
        The steps that each stage lasts. Where it is 1 or less, moves do not follow survival.
    finished
        The share that survive, but reach the end of the last stage and so are not in U.
    stable_ages
        1 where the ages within a stage allow for λ, and 0 where they are stationary.
    """

    duration: Array
    finished: Array
    stable_ages: Array

    @classmethod
    def of(cls, parts: Mapping[str, Array]) -> Durations | None:
        """The durations among arrays named as in ``Matrices.dataset``, if there are any."""
        return cls(*(parts[name] for name in cls._fields)) if "duration" in parts else None

    def log_odds(self, U: Array, A: Array) -> Array:
        """The log odds of staying that the durations give these matrices."""
        return self._log_odds(self._log_ratio(self._survival(U), self._log_root(A)))

    def response(self, U: Array, A: Array) -> Array:
        """The derivative of each column of U to the log of its own 1 / r, survival held fixed."""
        survival, more = self._survival(U), np.maximum(self.duration - 1, 0)
        x = self._log_ratio(survival, self._log_root(A))
        slope = np.where(more > 0, 1 + more * _mean_place(more * x) - _mean_place(x), 0)
        stay = U * np.eye(U.shape[-1])
        share = stay.sum(axis=-2) / np.where(survival > 0, survival, 1)
        return (stay - U * share[..., None, :]) * slope[..., None, :]

    def followed(
        self, U: Array, since: Array, direct: Array, per_survivor: Array, spared: Array | float = 1
    ) -> tuple[Array, Durations]:
        """U with its moves brought in line with its survival, and the durations that go with it.

        The moves now stand at the `log_odds` ``since``. The young are ``direct`` and
        ``per_survivor @ U``, and a harvest leaves the share ``spared`` of each stage.
        """
        lead, size = U.shape[:-2], U.shape[-1]

        def flat(array: Array | float, axes: int) -> Array:
            return np.broadcast_to(array, lead + (size,) * axes).reshape(-1, *(size,) * axes)

        U, direct, per_survivor = flat(U, 2), flat(direct, 2), flat(per_survivor, 2)
        since, spared, columns = (
            flat(since, 1),
            flat(spared, 1),
            [flat(column, 1) for column in self],
        )

        def moved(log_root: Array, rows: Index | slice) -> tuple[Array, Array]:
            durations = Durations(*(column[rows] for column in columns))
            ratio = durations._log_ratio(durations._survival(U[rows]) * spared[rows], log_root)
            return _with_odds(U[rows], durations.finished, durations._log_odds(ratio) - since[rows])

        def excess(log_root: Array, rows: Index) -> Array:
            new = moved(log_root, rows)[0]
            A = spared[rows, :, None] * (new + direct[rows] + per_survivor[rows] @ new)
            return np.nan_to_num(dominant_root(A)) * np.exp(-log_root) - 1

        log_root = np.zeros(len(U))
        if self.stable_ages.any():
            from scipy.optimize.elementwise import bracket_root, find_root

            rows = np.arange(len(U))
            # The root usually lies between 1 and the λ of stationary ages.
            guess = np.log1p(excess(log_root, rows).clip(min=-0.99))
            ends = np.minimum(guess, 0) - 0.01, np.maximum(guess, 0) + 0.01
            around = bracket_root(excess, *ends, xmin=_LEAST_LOG_ROOT, args=(rows,), maxiter=12)
            found = find_root(excess, around.bracket, args=(rows,), tolerances={"xatol": 1e-14})
            log_root = np.where(found.success, found.x, _LEAST_LOG_ROOT)
        new, finished = moved(log_root, slice(None))
        return new.reshape(*lead, size, size), self._replace(finished=finished.reshape(*lead, size))

    def _survival(self, U: Array) -> Array:
        return U.sum(axis=-2) + self.finished

    def _log_root(self, A: Array) -> Array:
        if not self.stable_ages.any():
            return np.zeros(A.shape[:-2])
        return np.log(np.maximum(dominant_root(A), np.exp(_LEAST_LOG_ROOT)))

    def _log_ratio(self, survival: Array, log_root: Array) -> Array:
        """The log of 1 / r."""
        return self.stable_ages * log_root[..., None] - np.log(np.maximum(survival, 1e-12))

    def _log_odds(self, x: Array) -> Array:
        """The log of ``e^x + e^2x + … + e^(T−1)x``, or 0 where moves do not follow survival."""
        more = np.where(self.duration > 1, self.duration - 1, 1)
        return np.where(self.duration > 1, np.log(more) + x + _log_mean(more * x) - _log_mean(x), 0)


class Flows(NamedTuple):
    """Matrices ``(..., stage, stage)``, whose young are ``direct`` and ``per_survivor @ U``."""

    U: Array
    direct: Array
    per_survivor: Array
    durations: Durations

    @property
    def A(self) -> Array:
        """The projection matrices."""
        return self.U + self.direct + self.per_survivor @ self.U

    @property
    def log_odds(self) -> Array:
        """The log odds of staying that U has; NaN in a stage that nobody survives."""
        stay, leave = _stay_and_leave(self.U, self.durations.finished)
        with np.errstate(all="ignore"):
            return (np.log(stay) - np.log(leave)).clip(-600, 600)

    @property
    def leaving(self) -> Array:
        """U as it is for those whose time in their stage is up."""
        change = np.where(self.durations.duration > 1, -np.inf, 0)
        return _with_odds(self.U, self.durations.finished, change)[0]

    def map(self, function: Callable[[Array], Array]) -> Flows:
        """The same selection or average of every array."""
        durations = Durations(*map(function, self.durations))
        return Flows(
            function(self.U), function(self.direct), function(self.per_survivor), durations
        )

    def averaged(self, shares: Array, axis: int = 1) -> Flows:
        """The mean rates along an axis, which is kept, with the moves that those rates give.

        The mean of the moves themselves would be too high, since they are convex in survival.
        """
        mean = self.map(lambda part: np.average(part, axis, shares, keepdims=True))
        some = self.map(lambda part: part.take(range(min(len(shares), 5)), axis))
        by_hand = np.ma.masked_invalid(some.log_odds - some.durations.log_odds(some.U, some.A))
        since = np.nan_to_num(mean.log_odds - np.ma.median(by_hand, axis, keepdims=True).filled(0))
        since = np.where(mean.durations.duration > 1, since, 0)
        U, durations = mean.durations.followed(mean.U, since, mean.direct, mean.per_survivor)
        return mean._replace(U=U, durations=durations)


class Ages:
    """The states of a model with every age apart, for stages that last at most ``longest`` steps.

    Attributes
    ----------
    timed, first
        By stage: whether it has several states, and its first.
    stage, age, older
        By state: its stage, the steps already spent there, and the state of those who stay on.
    """

    def __init__(self, longest: Array) -> None:
        counts = np.ceil(longest - 1e-9).clip(1, _MOST_AGES).astype(np.intp)
        self.timed, self.first = counts > 1, counts.cumsum() - counts
        self.stage = np.arange(len(counts)).repeat(counts)
        self.age = np.arange(len(self.stage)) - self.first[self.stage]
        self._last = self.age == counts[self.stage] - 1
        self.older = np.arange(len(self.stage)) + ~self._last

    def summed(self, values: Array, axis: int = -1) -> Array:
        """Values by state as totals by stage."""
        return np.add.reduceat(values, self.first, axis) if self.timed.any() else values

    def schedule(
        self, typical: Flows, spared: Array | float = 1, *, regulated: bool = False
    ) -> tuple[Array, Array]:
        """By state: the share of survivors who stay on in their stage, and its stable share of it.

        The ages keep the λ and the stable stages of the ``typical`` matrices, of which a harvest
        leaves ``spared``. So a fraction of a step is one more age that only some reach. Stationary
        moves, and those changed by hand, get the duration that would give them with stable ages.
        A ``regulated`` population stops growing, and its ages then are truly stationary.
        """
        stable = typical.durations._replace(stable_ages=np.ones(1))
        log_root = stable._log_root(np.asarray(spared)[..., None] * typical.A)
        if regulated and not typical.durations.stable_ages.any():
            log_root = log_root.clip(max=0)
        x = stable._log_ratio(stable._survival(typical.U) * spared, log_root)
        x, odds = np.where(np.abs(x) < 1e-9, 1e-9, x), typical.log_odds
        with np.errstate(all="ignore"):
            implied = 1 + np.log1p(np.maximum(-np.exp(odds) * np.expm1(-x), -1)) / x
        altered = (np.abs(odds - stable._log_odds(x)) > 1e-6) & (stable.duration > 1)
        steps = np.where(altered, implied.clip(max=_FOR_EVER), stable.duration)
        x, left = x[..., self.stage], np.maximum(steps[..., self.stage] - 1 - self.age, 0)
        # The last state keeps its individuals for whatever is left of the duration.
        part, whole = np.where(self._last, left, left.clip(max=1)), self._last * left + 1
        onward = part / whole * np.exp(_log_mean(-part * x) - _log_mean(-whole * x))
        onward = np.where(self.timed[self.stage], onward, 0)
        passing, shares = np.log(np.maximum(onward, 1e-300)) - x, np.ones(onward.shape)
        for stage in np.flatnonzero(self.timed):
            logs = passing[..., self.stage == stage]
            reached = logs.cumsum(axis=-1) - logs
            reached[..., -1] -= np.log(np.maximum(-np.expm1(logs[..., -1]), 1e-12))
            shares[..., self.stage == stage] = softmax(reached, axis=-1)
        return onward, shares

    def spelled_out(self, flows: Flows, onward: Array) -> Array:
        """The projection matrices of the states. ``onward`` is from `schedule`."""
        leaving, survival = flows.leaving, flows.durations._survival(flows.U)
        if_leaving = (leaving + flows.direct + flows.per_survivor @ leaving)[..., self.stage]
        if_staying = (flows.direct + flows.per_survivor * survival[..., None, :])[..., self.stage]
        size, staying = len(self.stage), onward[..., None, :]
        A = np.zeros((*leaving.shape[:-2], size, size))
        A[..., self.first, :] = if_leaving * (1 - staying) + if_staying * staying
        A[..., self.older, np.arange(size)] += survival[..., self.stage] * onward
        return A


def _stay_and_leave(U: Array, finished: Array) -> tuple[Array, Array]:
    others = np.where(np.eye(U.shape[-1], dtype=bool), 0, U)
    return U.diagonal(axis1=-2, axis2=-1), others.sum(axis=-2) + finished


def _with_odds(U: Array, finished: Array, change: Array) -> tuple[Array, Array]:
    """U and ``finished`` after a change in each stage's log odds of staying."""
    diagonal, change = np.eye(U.shape[-1], dtype=bool), change.clip(-600, 600)
    stay, leave = _stay_and_leave(U, finished)
    to_stay, to_leave = np.exp(np.minimum(change, 0)), np.exp(-np.maximum(change, 0))
    total = stay * to_stay + leave * to_leave
    scale = (stay + leave) / np.where(total > 0, total, 1)
    factors = np.where(diagonal, (to_stay * scale)[..., None, :], (to_leave * scale)[..., None, :])
    return U * factors, finished * to_leave * scale


def _log_mean(z: Array) -> Array:
    """The log of the mean of ``e^zt`` for t from 0 to 1, at any z."""
    return np.maximum(z, 0) + np.log(exprel(-np.abs(z)))


def _mean_place(z: Array) -> Array:
    """The derivative of `_log_mean`."""
    small = np.abs(z) < 1e-3
    safe = np.where(small, 1, z)
    return np.where(small, 0.5 + z / 12, 0.5 + 0.5 / np.tanh(safe / 2) - 1 / safe)
