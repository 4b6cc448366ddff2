"""A tally cut into cells, such as site-years, and a candidate's form as a model of them."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from bayesdemog.core.arrays import Array, Index
from bayesdemog.evidence.grid import SiteYearGrid
from bayesdemog.evidence.tally import Counts, Tally
from bayesdemog.inference.laplace import MixedModel
from bayesdemog.inference.ops import NUMPY, Data
from bayesdemog.rates.effects.likelihood import (
    CellLikelihood,
    cell_data,
)
from bayesdemog.rates.effects.shifts import scaled, shifted
from bayesdemog.rates.likelihoods import dispersion
from bayesdemog.rates.model import Parametric
from bayesdemog.rates.regressions.individuals import RegressionModel
from bayesdemog.rates.stages.separate import SeparateModel

_BORROWED = 20.0  # individuals of other stages that a stage's pooled rate is taken to rest on
_LEAST_DISPERSION = 0.01


class CellTally:
    """A tally cut into the cells of a grid. ``counts`` and ``sizes`` are as in `Tally.by_cell`."""

    def __init__(self, tally: Tally, ranks: Index, grid: SiteYearGrid) -> None:
        self.tally, self.ranks, self.grid, self.cell = tally, ranks, grid, grid.of_row[tally.row]
        self.counts, self.sizes = tally.by_cell(self.cell, len(grid.seen))
        self.unit_shifts = np.zeros(len(grid.seen))  # for recruits: how each year moved the units
        self.covariates = [c for c in grid.covariates if tally.rate.vital_rate in c.rates]
        self.informed = self.sizes.any(axis=(1, 2))
        # Roughly each cell's part of the information on the shifts.
        weights = self.counts.sum(axis=(1, 2)) + 1e-3 * self.sizes.sum(axis=(1, 2)) + 1e-100
        self.weights = weights / weights.sum()
        self.shares = (self.sizes + 1e-100) / (self.sizes + 1e-100).sum(axis=0)  # of each stage

    @cached_property
    def data(self) -> Data:
        return cell_data(self.tally, self.ranks, self.counts, self.sizes)

    def in_units_of_dispersion(self) -> "CellTally":
        """The same, with counts that vary less than Poisson's scaled until they vary as much."""
        tally, some = self.tally, self.counts > 0
        if not isinstance(tally, Counts):
            return self
        mean = (self.counts / (self.sizes + 1e-100))[self.cell, 0, tally.stage]
        pearson = tally.weight @ ((tally.outcome - mean) ** 2 / (mean + 1e-100))
        unit = max(round((pearson + 1) / ((self.sizes - 1)[some].sum() + 1), 6), _LEAST_DISPERSION)
        if unit >= 1:
            return self
        tally = replace(tally, outcome=tally.outcome / unit, unit=tally.unit * unit)
        return CellTally(tally, self.ranks, self.grid)

    def overall(self, rates: Array, shifts: Array, shares: Array | None = None) -> Array:
        """The rates of all the cells together, from those before ``shifts`` (draw, cell)."""
        cells = zip(self.shares if shares is None else shares, shifts.T, strict=True)
        return np.asarray(sum(share * shifted(self.ranks, rates, shift) for share, shift in cells))

    def matched(self, pooled: Array, shifts: Array) -> Array:
        """The rates that ``shifts`` bring to those of a fit that pools the cells.

        A thin stage's pooled rate owes much to the other stages, and so to the years of those.
        """
        sizes = self.sizes + _BORROWED * self.sizes.sum(axis=2, keepdims=True) / self.sizes.sum()
        shares, rates = sizes / sizes.sum(axis=0), self.unshifted(pooled, shifts)
        for _ in range(3 if len(self.ranks) else 1):
            rates = self.rescaled(rates, pooled, self.overall(rates, shifts, shares))
        return rates

    def unshifted(self, overall: Array, shifts: Array) -> Array:
        """Nearly the inverse of `overall`, which also serves stages that nobody was in."""
        share = self.sizes.sum(axis=(1, 2)) + 1e-100
        share /= share.sum()
        level = shifts @ share if len(self.ranks) else np.log(np.exp(shifts) @ share)
        return shifted(self.ranks, overall, -level)

    def rescaled(self, rates: Array, new: Array, old: Array) -> Array:
        """Multiply rates by ``new / old``, and renormalise probabilities."""
        return scaled(self.ranks, new, (rates + 1e-200) / (old + 1e-200))


class CellModel:
    """A candidate in cells. ``k`` counts its parameters apart from the effects and slopes.

    A curve is averaged over the sizes seen in each stage in all cells together.
    """

    def __init__(self, base: Parametric, cells: CellTally) -> None:
        self.base, self.cells, self._form = base, cells, (form := base.form("cells"))
        self.k = base.k + (form.formula.family == "scatter")
        if isinstance(base, RegressionModel):  # its likelihood is of individuals
            formulas = base.regression.by_cell, base.regression.shifted_posterior
            data, width = form.data, form.width
        else:
            likelihood = CellLikelihood(form.formula)
            formulas = likelihood.log_likelihood, likelihood.log_posterior
            data, width = {**form.data, **cells.data}, form.width + cells.counts.size
        self.mixed = MixedModel(*formulas, data, width, form.start, form.scale)

    def point(self, theta: Array) -> Array:
        """Rates ``(outcome, stage)`` with no shift."""
        rates = self.base.point(theta[: self.base.k])
        if isinstance(self.base, SeparateModel):
            return self._with_unseen(self.base, self._form.rates(theta[:, None])[0], rates)
        return rates

    def scatter(self, theta: Array) -> Array:
        """The concentration of each cell's moves around the shared ones, or NaN if none stray."""
        if self._form.formula.family == "scatter":
            return np.asarray(dispersion("scatter", theta, NUMPY))
        return np.full(theta.shape[1:], np.nan)

    def draws(self, theta: Array, shifts: Array, rng: np.random.Generator) -> Array:
        """Rates ``(draw, outcome, stage)`` with no shift."""
        base, cells, rates = self.base, self.cells, self._form.rates(theta, rng)
        if isinstance(base, SeparateModel):
            plain = cells.unshifted(base.exact_draws(len(rates), rng), shifts)
            rates = self._with_unseen(base, rates, plain)
        if not base.loose:
            return rates
        overall = cells.overall(rates, shifts)
        return cells.rescaled(rates, base.loosened(overall.copy(), theta, rng), overall)

    def _with_unseen(self, base: SeparateModel, rates: Array, plain: Array) -> Array:
        """Outcomes that were never seen have no parameter, and take their ``plain`` rates."""
        seen = base.counts[:, base.pool] > 0
        rest = (plain * seen).sum(axis=-2, keepdims=True) if len(self.cells.ranks) else 1
        return np.where(seen, rates * rest, plain)
