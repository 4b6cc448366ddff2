"""A joint candidate with the effects of years and sites, and with some of their covariates."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import block_diag
from scipy.special import expit, logit

from bayesdemog.core.arrays import Array
from bayesdemog.evidence.covariates import Covariate, SiteYearGrid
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
from bayesdemog.rates.effects.cells import bartlett_share
from bayesdemog.rates.recapture.model import JointModel, Part, Shifts, of_part

_SD_SCALE = 1.0  # of the half-normal priors, as without detection


@dataclass(frozen=True, kw_only=True)
class _Stacked(Predictor):
    """The predictors of several rates, whose cells follow each other."""

    parts: Sequence[Predictor]

    @cached_property
    def sizes(self) -> list[int]:
        return [size for part in self.parts for size in part.sizes]

    @cached_property
    def matrix(self) -> Array:
        halves = [np.hsplit(part.matrix, [part.covariates.shape[1]]) for part in self.parts]
        return np.hstack([block_diag(*blocks) for blocks in zip(*halves, strict=True)])


@dataclass(frozen=True, kw_only=True)
class _Linked(MixedModel):
    """A model whose cells share their outcomes, as years do when a miss spans two."""

    outcomes: Any  # of (theta, shift), as in `Outcomes`
    counts: Array

    def terms(self, theta: Array, shift: Array, *, posterior: bool) -> Array:
        return or_lowest(np.append(self.counts, 1) @ self.outcomes(theta, shift))[None]

    def derivatives(
        self, predictor: Predictor, values: Array, scale: Array, *, posterior: bool
    ) -> tuple[Array, Array]:
        size = len(scale)
        whole = Outcomes(lambda v: self.outcomes(v[:size], predictor.shifts(v[size:])), self.counts)
        _, gradient, information, prior = whole.derivatives(values, np.ones(len(values)))
        return gradient, information + np.diag(prior)


class MixedJoint:
    """Each of the ``covariates``' parts has separate effects.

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
        self.family = "; ".join(
            f"{part}: {' + '.join(c.name for c in used)}"
            for part, used in covariates.items()
            if used
        )
        self.mode: JointMode | None = None
        study, parts, self._contrasts = inner.study, [], []
        for part, used in covariates.items():
            grid, now = self.grid(part), study.season[inner.contexts.step] == self._seasons[part]
            known = np.bincount(study.cell, (inner.contexts.known + 1e-3) * now, len(grid.seen))
            self._contrasts.append(grid.contrasts(used))
            columns, levels = grid.terms @ self._contrasts[-1], tuple(grid.levels.values())
            parts.append(Predictor(columns, levels, known / known.sum(), _SD_SCALE))
        columns = block_diag(*(part.covariates for part in parts))
        self._predictor = _Stacked(columns, (), np.zeros(len(columns)), _SD_SCALE, parts=parts)
        self.k = inner.k + len(self._predictor.sizes) + columns.shape[1]

    def grid(self, part: Part) -> SiteYearGrid:
        return self.inner.study.grids[self._seasons[part]]

    def _model(self, *, posterior: bool) -> _Linked:
        inner, counts = self.inner, self.inner.counts(posterior=True)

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
        like = self._warm_start.mode if self._warm_start else None
        model = self._model(posterior=False)
        mode = find_joint_mode(model, self._predictor, posterior=False, like=like)
        self.mode, size = mode if mode.converged else None, len(model.start)
        fixed = self.inner.completed(mode.values[:size, None])[:, 0]
        theta = np.concatenate([fixed, mode.values[size:], mode.sd])
        log_likelihood = mode.log_likelihood * self.inner.c_hat
        penalty = self.inner.penalty(log_likelihood) + self._discount(mode)
        return Maximum(theta, log_likelihood, mode.converged, penalty)

    def _discount(self, mode: JointMode) -> float:
        """The part of the covariates' gain in deviance that few years or sites give by chance."""
        if not self.family:
            return 0.0
        before = self._warm_start.mode if self._warm_start else None
        shares = [
            bartlett_share(self.grid(part), cells.weights > 0, used, used)
            for (part, used), cells in zip(
                self.covariates.items(), self._predictor.parts, strict=True
            )
            if used
        ]
        if before is None or None in shares:
            return np.inf
        return 2 * max(filter(None, shares)) * (mode.log_likelihood - before.log_likelihood)

    def sample(self, run: Run) -> tuple[Draws, Sample]:
        model = self._model(posterior=True)
        mode = find_joint_mode(model, self._predictor, posterior=True, like=self.mode)
        sample = mixed_sample(model, self._predictor, mode, run)
        by_point = self.inner.by_point(*self.shifts(sample.theta))
        return self.draws(sample.theta, run.rng) | by_point, sample

    def shifts(self, columns: Array) -> tuple[Array, Shifts]:
        """The inner model's parameters, and each part's shifts by cell."""
        theta, effects = np.split(columns, [len(self.inner.scale)])
        cells = self._predictor.shifts(effects[: self._predictor.matrix.shape[1]])
        return theta, self._by_part(cells)

    def _by_part(self, shift: Array) -> Shifts:
        return dict(zip(self.covariates, np.hsplit(shift.T, len(self.covariates)), strict=True))

    def point(self, theta: Array) -> Draws:
        return {name: values[0] for name, values in self.draws(theta[:, None], None).items()}

    def draws(self, columns: Array, rng: np.random.Generator | None) -> Draws:
        parts, study = self._predictor.parts, self.inner.study
        unordered = self.inner.design.blueprint.cycle.layout.unordered
        ranks = {tally.key: tally.slot(unordered).ranks for tally in study.of_rate()}
        slopes = [part.covariates.shape[1] for part in parts]
        lengths = [len(self.inner.scale), *slopes, *self._predictor.sizes]
        theta, *blocks, sd = np.split(columns, np.cumsum(lengths))
        found, levels = self.inner.draws(theta, rng), iter(blocks[len(parts) :])
        for at, (part, sds) in enumerate(
            zip(self.covariates, np.split(sd, len(parts)), strict=True)
        ):
            grid = self.grid(part)
            effects = {effect: next(levels).T for effect in grid.levels}
            effects |= {"sd": sds.T, "slopes": (self._contrasts[at] @ blocks[at]).T}
            shifts = grid.shifts(effects)
            middle = shifts @ parts[at].weights
            if isinstance(part, RateKey):
                for name in found.keys() & {str(part), of_part(part, "at_means")}:
                    found[name] = shifted(ranks[part], found[name], -middle)
            else:
                chance = found[self.inner.finding]
                if chance.ndim > 1:  # detection is by the season of the search, which ends a step
                    chance = chance[:, (self._seasons[part] + 1) % study.seasons]
                logits = logit(chance).T[..., None] + shifts - middle[:, None]
                chance[...] = (expit(logits) @ parts[at].weights).T
            found |= {of_part(part, name): values for name, values in effects.items()}
        return found


type Fitted = Sequence[FittedCandidate[JointModel | MixedJoint]]


def seasons_of(model: JointModel) -> dict[Part, int]:
    """Every part that can have effects, and its season."""
    rates: list[Sequence[Part]] = [[t.key for t in each] for each in model.study.tallies.values()]
    rates += [] if model.has("perfect", "detection") else [model.searches]
    return {part: season for parts in rates for season, part in enumerate(parts)}


def without_effects(model: JointModel | MixedJoint) -> JointModel:
    return model.inner if isinstance(model, MixedJoint) else model
