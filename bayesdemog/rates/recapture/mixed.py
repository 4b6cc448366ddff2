"""A joint candidate with the effects of years and sites, and with some of their covariates."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import block_diag
from scipy.special import expit, logit

from bayesdemog.core.arrays import Array
from bayesdemog.evidence.covariates import Covariate
from bayesdemog.inference.averaging import Draws, FittedCandidate, Maximum
from bayesdemog.inference.laplace import (
    JointMode,
    MixedModel,
    Predictor,
    find_joint_mode,
    mixed_sample,
)
from bayesdemog.inference.newton import Outcomes, or_lowest
from bayesdemog.inference.nuts import evaluated
from bayesdemog.inference.sample import Data, Run, Sample
from bayesdemog.lifecycle.blueprint import RateKey
from bayesdemog.rates.effects import shifted
from bayesdemog.rates.effects.cells import SD_SCALE, Effects
from bayesdemog.rates.recapture.model import JointModel, Part, Shifts, of_part


@dataclass(frozen=True, kw_only=True)
class _Linked(MixedModel):
    """A model whose cells share their outcomes, as years do when a miss spans two."""

    outcomes: Any  # of (theta, shift), as in `Outcomes`
    counts: Array

    def terms(self, theta: Array, shift: Array, *, posterior: bool) -> Array:
        return or_lowest(np.append(self.counts, 1) @ self.outcomes(theta, shift))[None]

    def derivatives(
        self, predictor: Predictor, values: Array, scale: Array, posterior: bool
    ) -> tuple[Array, Array]:
        size = len(scale)
        whole = Outcomes(lambda v: self.outcomes(v[:size], predictor.shifts(v[size:])), self.counts)
        return whole.derivatives(values, np.ones(len(values)))[1:]


class MixedJoint:
    """A `JointModel` in which each part that ``covariates`` names has separate `Effects`.

    Beside the draws of `JointModel`, which are of the typical year and site, it has those of
    `MixedCandidate` for each part, named by `of_part`. Its ``warm_start`` has no covariates.
    """

    def __init__(
        self,
        inner: JointModel,
        covariates: Mapping[Part, Sequence[Covariate]],
        warm_start: "MixedJoint | None" = None,
    ) -> None:
        self.inner, self.covariates, self._warm_start = inner, covariates, warm_start
        self.name, self.n, self._seasons = inner.name, inner.n, seasons_of(inner)
        self.mode: JointMode | None = None
        study, contexts, self._effects = inner.study, inner.contexts, dict[Part, Effects]()
        for part, used in covariates.items():
            grid = study.grids[season := self._seasons[part]]
            now = study.season[contexts.step] == season
            known = np.bincount(study.cell, (contexts.known + 1e-3) * now, len(grid.seen))
            self._effects[part] = Effects(grid, used, known / known.sum())
        self.family = "; ".join(f"{part}: {e.name}" for part, e in self._effects.items() if e.name)
        # In one predictor the parts' cells follow each other, and so do their slopes, their levels
        # and their standard deviations. `_part_of` tells whose each of those parameters is.
        parts = [effects.predictor for effects in self._effects.values()]
        halves = zip(*(np.hsplit(part.matrix, [part.slopes]) for part in parts), strict=True)
        sizes = [size for part in parts for size in part.sizes]
        self._predictor = Predictor(np.hstack([block_diag(*h) for h in halves]), sizes, SD_SCALE)
        lengths = np.transpose([(part.slopes, sum(part.sizes), len(part.sizes)) for part in parts])
        self._part_of = np.repeat(np.tile(np.arange(len(parts)), 3), lengths.ravel())
        self.k = inner.k + len(sizes) + self._predictor.slopes

    def _model(self, *, posterior: bool) -> _Linked:
        inner, counts = self.inner, self.inner.posterior.counts

        def outcomes(theta: Array, shift: Array) -> Array:
            theta = theta if posterior else inner.completed(theta)
            return inner.terms(theta, self._by_part(shift), posterior=posterior)

        def total(both: Array) -> Array:
            return np.asarray(np.append(counts, 1) @ outcomes(*np.split(both, [len(start)])))

        def density(theta: Any, shift: Any, data: Data, xp: Any) -> Any:
            return evaluated(total, xp.concatenate([theta, shift]), xp)

        kept = inner.free | posterior
        start, scale = inner.start(inner.basins[0])[kept], inner.scale[kept]
        return _Linked(density, density, {}, 1, start, scale, outcomes=outcomes, counts=counts)

    def maximise(self) -> Maximum:
        before = self._warm_start.mode if self._warm_start else None
        model = self._model(posterior=False)
        mode = find_joint_mode(model, self._predictor, posterior=False, warm_start=before)
        self.mode, size = mode if mode.converged else None, len(model.start)
        fixed = self.inner.completed(mode.values[:size, None])[:, 0]
        theta = np.concatenate([fixed, mode.values[size:], mode.sd])
        log_likelihood = mode.log_likelihood * self.inner.c_hat
        penalty = self.inner.penalty(log_likelihood) + self._discount(mode, before)
        return Maximum(theta, log_likelihood, mode.converged, penalty)

    def _discount(self, mode: JointMode, before: JointMode | None) -> float:
        """The part of the covariates' gain in deviance that few years or sites give by chance."""
        if not self.family:
            return 0.0
        used = [effects for effects in self._effects.values() if effects.covariates]
        share = max(e.bartlett_share(e.weights > 0, e.covariates) for e in used)
        if before is None or np.isinf(share):
            return np.inf
        return 2 * share * (mode.log_likelihood - before.log_likelihood)

    def sample(self, run: Run) -> tuple[Draws, Sample]:
        sample = mixed_sample(self._model(posterior=True), self._predictor, self.mode, run)
        by_point = self.inner.by_point(*self.shifts(sample.theta))
        return self.draws(sample.theta, run.rng) | by_point, sample

    def shifts(self, columns: Array) -> tuple[Array, Shifts]:
        """The inner model's parameters, and each part's shifts by cell."""
        theta, effects = np.split(columns, [len(self.inner.scale)])
        cells = self._predictor.shifts(effects[: self._predictor.matrix.shape[1]])
        return theta, self._by_part(cells)

    def _by_part(self, shift: Array) -> Shifts:
        return dict(zip(self.covariates, np.hsplit(shift.T, len(self.covariates)), strict=True))

    def draws(self, columns: Array, rng: np.random.Generator | None) -> Draws:
        study, unordered = self.inner.study, self.inner.design.blueprint.cycle.layout.unordered
        ranks = {tally.key: tally.slot(unordered).ranks for tally in study.of_rate()}
        theta, rest = np.split(columns, [len(self.inner.scale)])
        found = self.inner.draws(theta, rng)
        for at, (part, effects) in enumerate(self._effects.items()):
            named, shifts, middle = effects.split(rest[self._part_of == at])
            if isinstance(part, RateKey):
                for name in found.keys() & {str(part), of_part(part, "at_means")}:
                    found[name] = shifted(ranks[part], found[name], -middle)
            else:
                chance = found[self.inner.finding]
                if chance.ndim > 1:  # detection is by the season of the search, which ends a step
                    chance = chance[:, (self._seasons[part] + 1) % study.seasons]
                logits = logit(chance).T[..., None] + shifts - middle[:, None]
                chance[...] = (expit(logits) @ effects.weights).T
            found |= {of_part(part, name): values for name, values in named.items()}
        return found


type Fitted = Sequence[FittedCandidate[JointModel | MixedJoint]]


def seasons_of(model: JointModel) -> dict[Part, int]:
    """Every part that can have effects, and its season."""
    rates: list[Sequence[Part]] = [[t.key for t in each] for each in model.study.tallies.values()]
    rates += [] if model.has("perfect", "detection") else [model.searches]
    return {part: season for parts in rates for season, part in enumerate(parts)}


def without_effects(model: JointModel | MixedJoint) -> JointModel:
    return model.inner if isinstance(model, MixedJoint) else model
