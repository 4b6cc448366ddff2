"""The pieces that a joint candidate is put together from. Each has separate parameters."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace

import numpy as np

from bayesdemog.core.arrays import Array, Index
from bayesdemog.evidence.census.levels import Differences
from bayesdemog.evidence.covariates import Covariate
from bayesdemog.evidence.tally import Moves, Tally
from bayesdemog.inference.laplace import SLOPE_SD
from bayesdemog.inference.sample import NUMPY
from bayesdemog.lifecycle.blueprint import RateKey
from bayesdemog.lifecycle.crossing import Crossing
from bayesdemog.rates.candidate import Priors
from bayesdemog.rates.effects import shifted_by_stage
from bayesdemog.rates.likelihoods import dirichlet, normal, rising
from bayesdemog.rates.model import Parametric
from bayesdemog.rates.regressions.individuals import RegressionModel, stray
from bayesdemog.rates.stages.separate import SeparateModel

_AGE_STEP = 0.7  # the prior standard deviation of the change from one age to the next
_WORTHS = np.linspace(-3, 3, 25)  # in standard deviations of the prior of a curve's log worth


@dataclass
class Predictors:
    """Stage rates ``(set, outcome, stage)`` by key, and logits ``(stage, context, set)`` by name.

    The logit of ``"survival"`` is added to that of the stage rates. Rates that depend on age or
    history have a first axis of levels.
    """

    rates: dict[RateKey, Array] = field(default_factory=dict)
    logits: dict[str, Array] = field(default_factory=dict)


class Piece(ABC):
    """The first ``k`` parameters are maximised. Any others belong to the posterior alone."""

    name: str
    k: int
    start: Array
    scale: Array

    @abstractmethod
    def add(self, theta: Array, to: Predictors) -> None:
        """Give its part of the rates at columns of parameters."""

    @abstractmethod
    def log_prior(self, theta: Array) -> Array: ...


class Term(Piece):
    """Logits that are linear in the parameters, which differ by stage or else by context.

    With no ``sd``, each parameter is the logit of a uniform chance. Any beyond the first ``k``
    only add doubt to the posterior.
    """

    def __init__(
        self,
        name: str,
        target: str,
        columns: Array,
        *,
        by_stage: bool = False,
        sd: float | None = None,
        start: float = 0.0,
        offset: float = 0.0,
        k: int | None = None,
    ) -> None:
        self.name, self.target, self.columns, size = name, target, columns, columns.shape[1]
        self.k = size if k is None else min(k, size)
        self.start, self.scale = np.full(size, start), np.ones(size)
        self.sd, self._axis, self._offset = sd, int(by_stage), offset

    def add(self, theta: Array, to: Predictors) -> None:
        logits = np.expand_dims(self.columns @ theta + self._offset, self._axis)
        to.logits[self.target] = to.logits.get(self.target, 0) + logits

    def log_prior(self, theta: Array) -> Array:
        if self.sd is None:
            return np.asarray((theta - 2 * NUMPY.softplus(theta)).sum(axis=0))
        return np.asarray(normal(theta, 0, self.sd))


class Slope(Term):
    """The effect of a covariate of individuals. ``by_trait`` has its columns for each trait."""

    def __init__(self, covariate: Covariate, target: str, terms: Array, trait: Index) -> None:
        self.covariate, self.by_trait = covariate, terms @ covariate.contrasts
        super().__init__(covariate.name, target, self.by_trait[trait], sd=SLOPE_SD)


class StagePiece(Piece):
    """The form of one candidate for a tally, which gives its stages' rates."""

    def __init__(self, model: Parametric, priors: Priors) -> None:
        self.name, self.tally, self.model = model.name, model.tally, model
        self.form, self._stray = model.form("spells"), priors.stray
        self.k, self.start, self.scale = self.form.k, self.form.start, self.form.scale.clip(max=1)

    def add(self, theta: Array, to: Predictors) -> None:
        # In differences, most columns move some other piece's parameters.
        moved = (theta != theta[:, :1]).any(axis=0)
        moved[0] = True
        to.rates[self.tally.key] = self.form.rates(theta[:, moved])[(moved.cumsum() - 1) * moved]

    def log_prior(self, theta: Array) -> Array:
        return np.asarray(self.form.formula.log_prior(theta, self.form.data, NUMPY))

    def draws(self, theta: Array, detection: Array, rng: np.random.Generator | None) -> Array:
        """Rates ``(set, outcome, stage)``; with ``rng``, as posterior draws.

        Those let each class's moves stray from a growth curve as far as the moves seen directly
        suggest, given the ``detection`` of each stage.
        """
        rates, tally = self.form.rates(theta, rng), self.tally
        curved = not isinstance(self.model, SeparateModel)
        if rng is None or self._stray is None or not (curved and isinstance(tally, Moves)):
            return rates
        seen = np.maximum(detection[:, tally.targets, None], 1e-3)
        direct = rates * seen
        direct /= direct.sum(axis=1, keepdims=True)
        if isinstance(self.model, RegressionModel):
            stray(direct, tally, self._stray, rng)
        else:
            worths = np.exp(self._stray[0] + self._stray[1] * _WORTHS)[:, None]
            cells = rising(worths[..., None] * direct.mean(axis=0), tally.counts, NUMPY).sum(axis=1)
            fit = (cells - rising(worths, tally.individuals, NUMPY)).sum(axis=1) - _WORTHS**2 / 2
            worth = worths[(fit + rng.gumbel(size=(len(rates), len(fit)))).argmax(axis=1)]
            direct = dirichlet(worth[..., None] * direct + tally.counts, rng)
        return np.asarray(direct / seen / (direct / seen).sum(axis=1, keepdims=True))


class Held(StagePiece):
    """Rates that stay at the mean of their prior and the direct counts."""

    def __init__(self, model: SeparateModel, priors: Priors) -> None:
        super().__init__(model, priors)
        mean = (model.shapes / model.shapes.sum(axis=0))[None, :, model.pool]
        self.form = replace(self.form, rates=lambda theta, rng=None: mean.repeat(theta.shape[1], 0))
        self.k, self.start, self.scale = 0, np.zeros(0), np.zeros(0)

    def log_prior(self, theta: Array) -> Array:
        return np.zeros(theta.shape[1])


class LevelShift(Piece):
    """The effect of age or history on one tally's rates, with the prior of `level_columns`.

    Shifts are centred within each stage, so its form keeps about its mean rate.
    Directions that no record informs are not maximised.
    """

    def __init__(self, form: str, tally: Tally, ranks: Index, given: Differences) -> None:
        assert given.levels is not None
        crossing, counts = given.levels.crossing, level_counts(tally, given)
        self.name, self.tally, self._ranks = f"{crossing.factor} {form}", tally, ranks
        basis = level_columns(crossing, tally, counts)
        parts = [basis[form], *[basis["additive"]] * (form == "interaction")]
        columns, weight = np.concatenate(parts, axis=-1), counts + 1e-6
        self.share = weight / weight.sum(axis=0)
        columns = columns - np.einsum("ls,lsc->sc", self.share, columns)
        records, axes = np.linalg.eigh(np.einsum("ls,lsc,lsd->cd", weight, columns, columns))
        self._columns = columns @ axes[:, records > 1e-8][:, ::-1]
        self.k, size = int((records > 1).sum()), self._columns.shape[-1]
        self.start, self.scale = np.zeros(size), np.ones(size)

    def shifted(self, rates: Array, theta: Array) -> Array:
        """From ``(set, outcome, stage)`` to ``(level, set, outcome, stage)``."""
        return shifted_by_stage(self._ranks, rates, (self._columns @ theta).mT)

    def add(self, theta: Array, to: Predictors) -> None:
        to.rates[self.tally.key] = self.shifted(to.rates[self.tally.key], theta)

    def log_prior(self, theta: Array) -> Array:
        return np.asarray(normal(theta, 0, 1))


def level_counts(tally: Tally, given: Differences) -> Array:
    """A tally's individuals by ``(level, stage)``, with those of unknown level shared out."""
    assert given.levels is not None
    chances = given.levels.chances
    counts = np.zeros((len(chances), len(tally.stages)))
    np.add.at(counts, (given.level_of(tally), tally.stage), tally.weight)
    return chances.T @ counts


def level_columns(crossing: Crossing, tally: Tally, counts: Array) -> dict[str, Array]:
    """Each form's columns ``(level, stage, column)``, whose slopes have standard normal priors."""
    count, size = counts.shape
    if crossing.factor == "age":
        trend, weights = np.arange(count)[:, None] + np.zeros(size), counts.sum(axis=1) + 1e-100
        trend /= np.sqrt(np.cov(trend[:, 0], aweights=weights, bias=True)).clip(min=1)
        additive = _AGE_STEP * np.tri(count, count - 1, -1)
    else:  # the stages gained or lost in the last step
        before = np.flatnonzero(~crossing.unborn)[:, None]
        trend = np.clip(tally.stages - before, -2, 2) * tally.ordered * crossing.ordered[before]
        trend, additive = np.vstack([np.zeros(size), trend]), np.eye(count)[:, counts.any(axis=1)]
    return {
        "trend": trend[..., None],
        "additive": additive[:, None].repeat(size, axis=1),
        "interaction": np.eye(counts.size)[:, counts.ravel() > 0.1].reshape(count, size, -1),
    }
