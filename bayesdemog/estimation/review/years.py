"""What the differences among a census's intervals mean for long-run growth."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtr

from bayesdemog.core.arrays import Array, Flags, Index
from bayesdemog.core.errors import Note
from bayesdemog.estimation.review.influence import Influence
from bayesdemog.inference.meta_analysis import MetaRegression, meta_regression
from bayesdemog.lifecycle.blueprint import RateKind
from bayesdemog.tables.values import label

FEWEST_INTERVALS = 3
_FEWEST_FOR_TREND = 5
_RARE = 0.01  # the chance of a trend as clear where there is none
_ODD = 0.02  # the same for some interval that stands as far from the others
_MATTERS = 0.01  # a change in λ
_CRASH = 0.72  # of the other intervals' λ, or of 1
_WORST = 0.05  # the least share of the pooled λ that one year is taken to have


@dataclass(frozen=True)
class Years:
    """The log of each interval's λ over the pooled one, with the covariance of their errors.

    ``pooled`` is the mean that a fit of all intervals together stands for.
    """

    influence: Influence
    times: Array
    values: Array
    errors: Array
    pooled: float

    @classmethod
    def of(
        cls, influence: Influence, times: Array, level: Index, *, without: Sequence[RateKind] = ()
    ) -> "Years":
        """Given each row's position in ``times``, and leaving out some rates."""
        found = influence.by(level, without=without)
        # Sampling noise lowers the mean of a logarithm, so that bias is added back.
        logs = np.log(np.maximum(1 + found.values, _WORST)) + np.log1p(found.variances) / 2
        pooled = float(found.values @ found.variances**-1 / max((found.variances**-1).sum(), 1e-9))
        return cls(influence, times[found.levels], logs, np.diag(found.variances), pooled)

    @classmethod
    def of_survival(
        cls, influence: Influence, times: Array, shifts: Array, errors: Array
    ) -> "Years":
        """From a fit with detection: its shifts in the logit of survival, and their covariance."""
        slope = sum(rate.slope for rate in influence.pulls if rate.kind is RateKind.SURVIVAL)
        errors = slope**2 * errors + 1e-12 * np.eye(len(times))
        # The shifts are centred on their mean, so the error of that mean is added.
        return cls(influence, times, slope * shifts, errors + errors.trace() / len(times) ** 2, 0.0)

    def beside(self, other: "Years") -> "Years":
        """With the departures of other rates added, in the intervals that have them."""
        place = np.isclose(self.times[:, None], other.times, rtol=0, atol=1e-6) * 1.0
        errors = self.errors + place @ other.errors @ place.T
        both = replace(self, values=self.values + place @ other.values, errors=errors)
        # The fit with detection has already averaged survival over the intervals.
        pooled = replace(both, values=self.values).regressed().estimate
        return replace(both, pooled=pooled + other.pooled)

    def regressed(self, column: Array | None = None) -> MetaRegression:
        """The posterior of the mean or, given a ``column``, of its slope."""
        ones = np.ones((len(self.values), 1))
        columns = ones if column is None else np.column_stack([ones, column])
        last = np.eye(columns.shape[1])[-1]
        return meta_regression(self.values, self.errors, columns, last, self.influence.usual_sd)

    def allowance(self, draws: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """Draws of what other years add to the pooled log λ, and of the spread among years."""
        found = self.regressed()
        mean, sd = found.draws(draws, rng, known=found.variance[0])
        return mean - self.pooled - sum(rate.clumping for rate in self.influence.pulls), sd

    def notes(self, survival: "Years") -> list[Note]:
        """Say if one interval decides the verdict, or if the years have a trend.

        Pulses of recruits can hide a wave of deaths, so ``survival`` is also searched alone.
        """
        if len(self.times) < FEWEST_INTERVALS:
            return self._two_notes()
        odd = [years.odd_time() for years in (survival, self) if len(years.times) > 2]
        notes = [note for time in odd if time is not None for note in self._odd_notes(time)]
        return notes[:1] or self._trend_notes()

    def last_notes(self) -> list[Note]:
        """Say if the last interval is a crash, for a census in which absence is taken for death."""
        logs = self.values + np.log(self.influence.growth)
        fall = logs[-1] - min(logs[:-1].mean() if len(logs) > 1 else 0, 0)
        usual = logs[:-1].std(ddof=1) if len(logs) > FEWEST_INTERVALS else 0.0
        # The error is relative to a λ that had not fallen.
        error = np.sqrt(self.errors[-1, -1]) * min(self.influence.growth, 1)
        if fall > min(np.log(_CRASH), -2.5 * error, -2 * usual):
            return []
        text = (
            f"The last interval has a λ of only about {np.exp(logs[-1]):.2f}, and its deaths are "
            "individuals that the last census does not list. If that census was poor, or is not "
            "all entered, they are alive and λ is too low. Check it, or leave it out."
        )
        return [Note(text, serious=True, code="last-census")]

    def odd_time(self) -> float | None:
        """The start of an interval that is unlike all the others, if there is one.

        The last is suspect beforehand, since no later census can correct it.
        """
        mean, at = self.regressed(), np.arange(len(self.times))
        spread = np.sqrt(self.errors.diagonal() + mean.weight @ mean.sd**2)
        furthest = (np.abs(self.values - mean.estimate) / spread).argmax()
        looks = 2 if furthest == at[-1] else len(at)
        alone = self.regressed((at == furthest) * 1.0)
        return self.times[furthest] if alone.p * looks < _ODD else None

    def _verdict(self, among: Flags) -> tuple[float, float, int]:
        """Long-run log λ from some intervals, its error, and its sign if that is sure."""
        part = replace(self, values=self.values[among], errors=self.errors[np.ix_(among, among)])
        found = part.regressed()
        mean = found.mean + np.log(self.influence.growth) - self.pooled
        error = np.sqrt(found.variance)
        above = found.weight @ ndtr(mean / error)
        side = int(above > 0.975) - int(above < 0.025)
        return float(found.weight @ mean), float(found.weight @ error), side

    def _two_notes(self) -> list[Note]:
        """Two intervals cannot show how years vary, but they can contradict each other."""
        logs, error = self.values + np.log(self.influence.growth), np.sqrt(self.errors.diagonal())
        if not ((logs > 2 * error).any() and (logs < -2 * error).any()):
            return []
        each = [f"{np.exp(x):.2f} from {label(t)}" for x, t in zip(logs, self.times, strict=True)]
        text = (
            f"The verdict is for two intervals alone, and they disagree: λ was about {each[0]} and "
            f"{each[1]}. It takes three intervals to allow for good and bad years."
        )
        return [Note(text, serious=True, code="years-differ")]

    def _odd_notes(self, time: float) -> list[Note]:
        odd = self.times == time
        (whole, _, side), (rest, error, other_side) = self._verdict(odd | True), self._verdict(~odd)
        if not odd.any() or (side == other_side and abs(whole - rest) < max(error, _MATTERS)):
            return []
        alone = np.exp(rest + self.regressed(odd * 1.0).estimate)
        effect = "moves λ" if side == other_side else "decides how sure the verdict is"
        effect = "decides the verdict" if whole * rest < 0 else effect
        text = (
            f"One interval {effect}. That from {label(time)} was unlike any other, with "
            f"a λ of about {alone:.2f}. Long-run λ is about "
            f"{np.exp(whole):.2f} with it and {np.exp(rest):.2f} without. Check that the censuses "
            "at its ends were complete, and judge how often such a year will come."
        )
        return [Note(text, serious=True, code="one-interval")]

    def _trend_notes(self) -> list[Note]:
        if len(self.times) < _FEWEST_FOR_TREND:
            return []
        since = (self.times - np.average(self.times, weights=1 / self.errors.diagonal())) * 1.0
        slope, (whole, error, _) = self.regressed(since), self._verdict(np.ones(len(since), bool))
        first, last = whole + slope.estimate * since[[0, -1]]
        if slope.p > _RARE or abs(last - whole) < max(error, _MATTERS):
            return []
        text = (
            f"The years have a trend: λ {'fell' if last < first else 'rose'} from about "
            f"{np.exp(first):.2f} in {label(self.times[0])} to {np.exp(last):.2f} in "
            f"{label(self.times[-1])}. The verdict takes the future to be like all of those years. "
            "If the change will last, fit the recent ones alone, with where."
        )
        return [Note(text, serious=True, code="trend")]
