"""Counts that are neither Poisson nor negative binomial: bounded broods, and many zeros.

Each is put together from the candidates of simpler tallies, which are averaged among themselves.
Its likelihood is that of the counts, constants included, so AICc weighs it against the others.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import fields, replace
from typing import Any

import numpy as np
from scipy.special import gammaln

from bayesdemog.core.arrays import Array
from bayesdemog.evidence.tally import Binary, Counts, Tally
from bayesdemog.inference.averaging import Draws, Maximum, draw, maximised, weigh
from bayesdemog.inference.sample import Run, Sample
from bayesdemog.lifecycle.blueprint import RateKind
from bayesdemog.rates.likelihoods import likelihood_data
from bayesdemog.rates.model import RateModel
from bayesdemog.tables.values import are_whole

_LARGEST_BROOD = 100
_FEWEST_BREEDERS = 3


def may_be_bounded(tally: Counts) -> bool:
    """Whether the counts are whole and small, and vary less within stages than Poisson's."""
    if tally.unit != 1 or not 0 < tally.outcome.max(initial=0) <= _LARGEST_BROOD:
        return False
    mean = tally.plain_rates[0]
    squares = np.bincount(tally.stage, tally.weight * tally.outcome**2, len(mean))
    pearson = (squares - tally.individuals * mean**2)[mean > 0] @ (1 / mean[mean > 0])
    return bool(pearson < (tally.individuals - 1)[mean > 0].sum()) and are_whole(tally.outcome)


def may_have_extra_zeros(tally: Counts) -> bool:
    """Whether the counts are whole, and have more zeros than Poisson's."""
    some = tally.outcome > 0
    if tally.unit != 1 or tally.weight @ some < _FEWEST_BREEDERS or tally.outcome.max() < 2:
        return False
    chance = np.exp(-tally.plain_rates[0])
    excess = tally.weight @ ~some - tally.individuals @ chance
    spread = np.sqrt(tally.individuals @ (chance * (1 - chance)))
    return bool(excess > max(spread, 0.5)) and are_whole(tally.outcome)


def trials(tally: Counts, outcome: Array, each: float = 1.0) -> Binary:
    """The same parents with ``each`` trials apiece, of which the share ``outcome`` succeeded."""
    shared: dict[str, Any] = {field.name: getattr(tally, field.name) for field in fields(Tally)}
    shared |= {"rate": RateKind.BREEDING, "outcome": outcome, "unit": 1.0}
    return replace(Binary(**shared), weight=tally.weight * each)


def brood_limits(tally: Counts) -> tuple[float, float]:
    """The smallest and largest count; where all are equal, one less is taken to be possible."""
    most = float(tally.outcome.max())
    return min(float(tally.outcome.min()), most - 1), most


def nearest_filled(rates: Array, tally: Tally) -> Array:
    """Rates in which each stage with no records has those of the nearest that has some."""
    seen = np.flatnonzero(tally.individuals > 0)
    return rates[..., seen[np.abs(np.arange(len(tally.stages))[:, None] - seen).argmin(axis=1)]]


class _Part:
    """The candidates of one simpler tally, the first of which is the fallback."""

    def __init__(self, models: Sequence[RateModel]) -> None:
        self._fitted, self._tally = maximised(models), models[0].tally
        weigh(self._fitted, models[0], self._tally.label)
        best = max(self._fitted, key=lambda candidate: candidate.weight)
        self.k, self.log_likelihood = best.model.k, best.maximum.log_likelihood
        if not isinstance(self._tally, Counts):  # the order of the records matters to the whole
            self.log_likelihood -= float(likelihood_data(self._tally)["constant"][0])

    def point(self) -> Array:
        """The averaged maxima of the first outcome, ``(1, stage)``."""
        used = [candidate for candidate in self._fitted if candidate.weight > 1e-6]
        points = [self._filled(c.model, c.model.point(c.maximum.theta))[:1] for c in used]
        return np.asarray(np.average(points, axis=0, weights=[c.weight for c in used]))

    def sample(self, run: Run) -> tuple[Array, list[Sample]]:
        """Draws ``(draw, 1, stage)``, and the samplers' accounts."""
        draws = draw(self._fitted, run, self._tally.label)[0]
        for index, candidate in enumerate(self._fitted):
            rows = draws["candidate"] == index
            draws["rates"][rows] = self._filled(candidate.model, draws["rates"][rows])
        return draws["rates"][:, :1], [c.sample for c in self._fitted if c.share > 0]

    def _filled(self, model: RateModel, rates: Array) -> Array:
        return rates if model.extrapolates else nearest_filled(rates, self._tally)


class _Composite(RateModel):
    """A mean count that is a function of the rates of its parts."""

    def __init__(self, name: str, tally: Counts, *parts: Sequence[RateModel]) -> None:
        super().__init__(name, tally)
        self._parts = [_Part(models) for models in parts]
        self.k = sum(part.k for part in self._parts)
        self._log_likelihood = sum(part.log_likelihood for part in self._parts)

    def mean(self, *rates: Array) -> Array:
        raise NotImplementedError

    def maximise(self) -> Maximum:
        return Maximum(np.zeros(0), self._log_likelihood)

    def point(self, theta: Array) -> Array:
        return self.mean(*(part.point() for part in self._parts))

    def sample(self, run: Run) -> tuple[Draws, Sample]:
        rates, samples = zip(*(part.sample(run) for part in self._parts), strict=True)
        worst = min(
            (sample for own in samples for sample in own),
            key=lambda s: (s.reliable, s.sampler != "nuts", s.diagnostics.get("ess", np.inf)),
        )
        return {"rates": self.mean(*rates)}, worst


class BinomialBroods(_Composite):
    """The smallest count, plus a binomial that reaches up to the largest.

    ``chances`` are the candidates for those `trials`. A limit counts as a parameter
    unless it is 0.
    """

    def __init__(self, tally: Counts, chances: Sequence[RateModel]) -> None:
        super().__init__("binomial", tally, chances)
        self._least, self._most = least, most = brood_limits(tally)
        ways = gammaln(tally.outcome - least + 1) + gammaln(most - tally.outcome + 1)
        self._log_likelihood += float(tally.weight @ (gammaln(most - least + 1) - ways))
        self.k += 1 + (least > 0)

    def mean(self, *rates: Array) -> Array:
        return self._least + (self._most - self._least) * rates[0]


class ZeroInflated(_Composite):
    """A hurdle: whether a parent breeds, and then how many it has beyond the first."""

    def __init__(
        self, tally: Counts, breeding: Sequence[RateModel], further: Sequence[RateModel]
    ) -> None:
        super().__init__("zero-inflated", tally, breeding, further)

    def mean(self, *rates: Array) -> Array:
        return rates[0] * (1 + rates[1])
