"""A candidate with the effects, and with some of the covariates."""

from collections.abc import Sequence

import numpy as np

from bayesdemog.core.arrays import Array, Flags
from bayesdemog.evidence.covariates import Covariate
from bayesdemog.evidence.grid import SiteYearGrid
from bayesdemog.inference.averaging import Draws, Maximum, aicc
from bayesdemog.inference.laplace import JointMode, Predictor, find_joint_mode
from bayesdemog.inference.mixed import mixed_sample
from bayesdemog.inference.sample import Run, Sample
from bayesdemog.lifecycle.blueprint import RateKind
from bayesdemog.rates.effects.cells import CellModel
from bayesdemog.rates.effects.shifts import shifted
from bayesdemog.rates.model import RateModel

_SD_SCALE, _RECRUITMENT_SD_SCALE = 1.0, 1.5  # of the half-normal priors


def bartlett_share(
    grid: SiteYearGrid, informed: Flags, covariates: Sequence[Covariate], added: Sequence[Covariate]
) -> float | None:
    """The share of the gain from the ``added`` covariates that few years or sites give by chance.

    This is Bartlett's correction for a regression of the ``informed`` cells' levels on all the
    ``covariates``. A fixed charge, as AICc's, would leave a real slope no weight at all in a short
    study. It is None if the levels are too few, or the covariates too alike, to judge them.
    """
    columns = np.column_stack([grid.terms @ grid.contrasts(covariates), np.ones(len(informed))])
    if not informed.any() or np.linalg.matrix_rank(columns[informed], tol=1e-8) < columns.shape[1]:
        return None
    share = 0.0
    for effect in {grid.effect_of(covariate) for covariate in added}:
        n = len(np.unique(grid.levels[effect][informed]))
        slopes, new = (
            grid.contrasts([c for c in chosen if grid.effect_of(c) == effect]).shape[1]
            for chosen in (covariates, added)
        )
        if n - slopes < 2:
            return None
        share = max(share, (2 + slopes - new / 2) / n)
    return share


class MixedCandidate(RateModel):
    """Its rates are those of the typical year and site, and its ``family`` its covariates.

    Its draws also hold ``"sd"`` (draw, effect), ``"slopes"`` (draw, term), each effect's levels
    under the effect's name, and ``"worth"``, the `CellModel.scatter`. The search for its maximum
    starts from that of ``warm_start``, which lacks only its last covariate if it has any.

    Recruitment that is ``per_parent`` follows the parents and not the year's counts: it undoes the
    year's shift in the units counted, and its effects are on recruits per parent.
    """

    def __init__(
        self,
        inner: CellModel,
        covariates: Sequence[Covariate] = (),
        warm_start: "MixedCandidate | None" = None,
        *,
        per_parent: bool = False,
    ) -> None:
        cells = inner.cells
        super().__init__(inner.base.name + "-per-parent" * per_parent, cells.tally)
        self.per_parent, offset = per_parent, -cells.unit_shifts * per_parent
        self.inner, self.cells, self.covariates, self._warm = inner, cells, covariates, warm_start
        self.family = " + ".join(covariate.name for covariate in covariates)
        self.extrapolates = inner.base.extrapolates
        self.mode: JointMode | None = None
        self.discount = 0.0
        self._contrasts, levels = cells.grid.contrasts(covariates), cells.grid.levels
        scale = _RECRUITMENT_SD_SCALE if self.tally.rate is RateKind.RECRUITMENT else _SD_SCALE
        columns = cells.grid.terms @ self._contrasts
        self._predictor = Predictor(columns, tuple(levels.values()), cells.weights, scale, offset)
        self.k = inner.k + len(levels) + columns.shape[1]

    def maximise(self) -> Maximum:
        like = self._warm.mode if self._warm else None
        mode = find_joint_mode(self.inner.mixed, self._predictor, posterior=False, like=like)
        self.mode = mode if mode.converged else None
        theta = np.append(mode.values, mode.sd)
        self.discount = self._discount(mode)
        slopes = self._predictor.covariates.shape[1]
        # `_discount` stands in for AICc's own correction, so each slope costs 2.
        change = aicc(0, self.k - slopes, self.n) + 2 * slopes - aicc(0, self.k, self.n)
        penalty = self.discount + change if np.isfinite(change) else 0.0
        return Maximum(theta, mode.log_likelihood, mode.converged, penalty)

    def sample(self, run: Run) -> tuple[Draws, Sample]:
        mode = find_joint_mode(self.inner.mixed, self._predictor, posterior=True, like=self.mode)
        sample = mixed_sample(self.inner.mixed, self._predictor, mode, run)
        theta, draws, shifts, middle = self._split(sample.theta)
        rates = self.inner.draws(theta, shifts - middle[:, None], run.rng)
        draws["rates"] = shifted(self.cells.ranks, rates, -middle)
        draws["per_parent"] = np.full(run.draws, float(self.per_parent))
        return draws | {"worth": self.inner.scatter(theta)}, sample

    def point(self, theta: Array) -> Array:
        parameters, _, _, middle = self._split(theta[:, None])
        return shifted(self.cells.ranks, self.inner.point(parameters[:, 0]), -middle[0])

    def cell_points(self, theta: Array) -> Array:
        """Rates ``(cell, outcome, stage)`` at the parameters of a maximum."""
        (parameters, _, shifts, _), cells = self._split(theta[:, None]), self.cells
        rates = shifted(cells.ranks, self.point(theta), shifts[0])
        total = self.inner.scatter(parameters)[0]
        return rates if np.isnan(total) else (total * rates + cells.counts) / (total + cells.sizes)

    def _discount(self, mode: JointMode) -> float:
        """The part of the covariates' gain in deviance that is due to chance."""
        if not self.covariates:
            return 0.0
        cells, before = self.cells, self._warm
        share = bartlett_share(cells.grid, cells.informed, self.covariates, self.covariates[-1:])
        if share is None or before is None or before.mode is None:
            return np.inf
        return before.discount + 2 * share * (mode.log_likelihood - before.mode.log_likelihood)

    def _split(self, columns: Array) -> tuple[Array, Draws, Array, Array]:
        """The form's parameters, the effects, the cells' shifts, and their weighted mean."""
        predictor, grid = self._predictor, self.cells.grid
        lengths = [len(self.inner.mixed.start), predictor.covariates.shape[1], *predictor.sizes]
        theta, slopes, *levels, sd = np.split(columns, np.cumsum(lengths))
        draws = {name: values.T for name, values in zip(grid.levels, levels, strict=True)}
        draws |= {"sd": sd.T, "slopes": (self._contrasts @ slopes).T}
        shifts = grid.shifts(draws) + predictor.offset
        return theta, draws, shifts, shifts @ predictor.weights
