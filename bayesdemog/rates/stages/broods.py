"""Counts that are neither Poisson nor negative binomial: bounded broods, and many zeros.

Each is put together from the candidates of simpler tallies, which are averaged among themselves.
Its likelihood is that of the counts, constants included, so AICc weighs it against the others.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from scipy.special import gammaln

from bayesdemog.core.arrays import Array
from bayesdemog.evidence.tally import Binary, Counts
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
        """Without a curve, a stage with no records has the rates of the nearest that has some."""
        if model.extrapolates:
            return rates
        seen = np.flatnonzero(self._tally.individuals > 0)
        return rates[..., seen[np.abs(np.arange(rates.shape[-1])[:, None] - seen).argmin(axis=1)]]


class Composite(RateModel):
    """A ``mean`` count that is a function of the rates of its parts.

    ``k`` and ``constant`` are what it adds to their parameters and their log-likelihood.
    """

    def __init__(
        self,
        name: str,
        tally: Counts,
        parts: Sequence[Sequence[RateModel]],
        mean: Callable[..., Array],
        k: int = 0,
        constant: float = 0.0,
    ) -> None:
        super().__init__(name, tally)
        self._parts, self._mean = [_Part(models) for models in parts], mean
        self.k = sum(part.k for part in self._parts) + k
        self._log_likelihood = sum(part.log_likelihood for part in self._parts) + constant

    def maximise(self) -> Maximum:
        return Maximum(np.zeros(0), self._log_likelihood)

    def point(self, theta: Array) -> Array:
        return self._mean(*(part.point() for part in self._parts))

    def sample(self, run: Run) -> tuple[Draws, Sample]:
        rates, samples = zip(*(part.sample(run) for part in self._parts), strict=True)
        worst = min(
            (sample for part in samples for sample in part),
            key=lambda s: (s.reliable, s.sampler != "nuts", s.diagnostics.get("ess", np.inf)),
        )
        return {"rates": self._mean(*rates)}, worst


def binomial(tally: Counts, chances: Callable[[Binary], Sequence[RateModel]]) -> Composite:
    """The smallest count, plus a binomial that reaches up to the largest.

    ``chances`` gives the candidates for its trials. A limit counts as a parameter unless it is 0.
    """
    most = float(tally.outcome.max())
    least = min(float(tally.outcome.min()), most - 1)  # if all are equal, one less is possible
    extra, size = tally.outcome - least, most - least
    trials = tally.as_binary(RateKind.BREEDING, extra / size, weight=tally.weight * size)
    ways = gammaln(size + 1) - gammaln(extra + 1) - gammaln(size - extra + 1)
    k, constant = 1 + (least > 0), float(tally.weight @ ways)
    return Composite("binomial", tally, [chances(trials)], lambda p: least + size * p, k, constant)


def hurdle(tally: Counts, least: float = 1.0) -> tuple[Binary, Counts]:
    """Whether each parent bred, and how many young beyond the ``least`` those that did had."""
    bred = tally.take(tally.outcome > 0)
    further = replace(bred, outcome=bred.outcome - least)
    return tally.as_binary(RateKind.BREEDING, tally.outcome > 0), further
