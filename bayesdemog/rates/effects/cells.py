"""Each kind of candidate as a model of a tally's cells, in which a shift moves its rates."""

from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np

from bayesdemog.core.arrays import Array, Index
from bayesdemog.evidence.grid import SiteYearGrid
from bayesdemog.evidence.tally import Counts, Moves, Tally
from bayesdemog.inference.laplace import MixedModel
from bayesdemog.inference.ops import NUMPY, Data
from bayesdemog.rates.effects.likelihood import (
    CellLikelihood,
    cell_data,
    cell_totals,
    concentration,
)
from bayesdemog.rates.effects.shifts import scaled, shifted
from bayesdemog.rates.likelihoods import SHAPE_PRIOR, dirichlet
from bayesdemog.rates.model import RateModel
from bayesdemog.rates.priors import Priors
from bayesdemog.rates.regressions.individuals import RegressionModel
from bayesdemog.rates.stages.separate import TAIL, SeparateModel, SeparateNegbinModel
from bayesdemog.rates.stages.smooth import SmoothModel

SCATTER_PRIOR = (5.5, 1.5)  # of the log concentration of a cell's moves around the shared column


class CellTally:
    """A tally cut into the cells of a grid. ``counts`` and ``sizes`` are as in `cell_totals`."""

    def __init__(self, tally: Tally, ranks: Index, grid: SiteYearGrid) -> None:
        self.tally, self.ranks, self.grid, self.cell = tally, ranks, grid, grid.of_row[tally.row]
        self.counts, self.sizes = cell_totals(tally, self.cell, len(grid.seen))
        self.unit_shifts = np.zeros(len(grid.seen))  # for recruits: how each year moved the units
        self.covariates = [c for c in grid.covariates if tally.rate.vital_rate in c.rates]
        self.informed = self.sizes.any(axis=(1, 2))
        # Roughly each cell's part of the information on the shifts.
        weights = self.counts.sum(axis=(1, 2)) + 1e-3 * self.sizes.sum(axis=(1, 2)) + 1e-100
        self.weights = weights / weights.sum()

    @cached_property
    def data(self) -> Data:
        return cell_data(self.tally, self.ranks, self.counts, self.sizes)

    def overall(self, rates: Array, shifts: Array) -> Array:
        """The rates of all the cells together, from those before ``shifts`` (draw, cell)."""
        shares = (self.sizes + 1e-100) / (self.sizes + 1e-100).sum(axis=0)
        cells = zip(shares, shifts.T, strict=True)
        return np.asarray(sum(share * shifted(self.ranks, rates, own) for share, own in cells))

    def unshifted(self, overall: Array, shifts: Array) -> Array:
        """Nearly the inverse of `overall`, which also serves stages that nobody was in."""
        share = self.sizes.sum(axis=(1, 2)) + 1e-100
        share /= share.sum()
        level = shifts @ share if len(self.ranks) else np.log(np.exp(shifts) @ share)
        return shifted(self.ranks, overall, -level)

    def rescaled(self, rates: Array, new: Array, old: Array) -> Array:
        """Multiply rates by ``new / old``, and renormalise probabilities."""
        return scaled(self.ranks, new, (rates + 1e-200) / (old + 1e-200))


class CellModel(ABC):
    """A candidate in cells. ``k`` counts its parameters apart from the effects and slopes."""

    base: RateModel
    mixed: MixedModel
    k: int

    def point(self, theta: Array) -> Array:
        """Rates ``(outcome, stage)`` with no shift."""
        return self.base.point(theta[: self.base.k])

    def scatter(self, theta: Array) -> Array:
        """The concentration of each cell's own column, or NaN if cells do not scatter."""
        return np.full(theta.shape[1:], np.nan)

    @abstractmethod
    def draws(self, theta: Array, shifts: Array, rng: np.random.Generator) -> Array:
        """Rates ``(draw, outcome, stage)`` with no shift."""


def in_cells(model: RateModel, cells: CellTally, priors: Priors) -> CellModel:
    """The model of the cells that goes with a candidate."""
    if isinstance(model, RegressionModel):
        return _Regression(model)
    if isinstance(model, SmoothModel):
        return _Curve(model, cells)
    assert isinstance(model, SeparateModel)
    return _Separate(model, cells, priors)


class _Regression(CellModel):
    base: RegressionModel

    def __init__(self, model: RegressionModel) -> None:
        self.base, self.k, start = model, model.k, model.find_mode(posterior=True).theta
        formulas = model.regression.by_cell, model.regression.shifted_posterior
        self.mixed = MixedModel(*formulas, model.data, len(model.data["y"]), start, model.prior_sd)

    def draws(self, theta: Array, shifts: Array, rng: np.random.Generator) -> Array:
        return self.base.rates(theta, self.base.evaluate, rng)


class _Curve(CellModel):
    """A curve, averaged over the sizes seen in each stage in all cells together."""

    base: SmoothModel

    def __init__(self, model: SmoothModel, cells: CellTally) -> None:
        self.base, self.k, self._cells = model, model.k, cells
        mode, self._level, _ = model.find_mode(posterior=True)
        family = "stray" if model.curve.strays else "multinomial"
        if isinstance(model.tally, Counts):
            family = str(model.curve.candidate.family)
        formulas, pooled = (
            CellLikelihood(model.curve, family),
            model.target(model.curve.rates, self._level),
        )
        data = {**pooled.data, **cells.data, "normal_mean": model.prior_mean[:, None]}
        data["normal_weight"] = 1 / model.prior_sd[:, None]
        both, width = (formulas.log_likelihood, formulas.log_posterior), pooled.width
        self.mixed = MixedModel(*both, data, width + cells.counts.size, mode.theta, model.prior_sd)

    def draws(self, theta: Array, shifts: Array, rng: np.random.Generator) -> Array:
        rates = self.base.draws(theta, self._level, rng)
        if not self.base.curve.strays:
            return rates
        overall = self._cells.overall(rates, shifts)
        mass = concentration(theta, NUMPY)[:, None, None] * overall + self.base.tally.counts
        return self._cells.rescaled(rates, dirichlet(mass, rng), overall)


class _Separate(CellModel):
    """Rates of each stage or pool. Only outcomes that were seen have a parameter.

    The others are too rare for a shift to show in, and are drawn as in a fit without effects.
    """

    base: SeparateModel

    def __init__(self, model: SeparateModel, cells: CellTally, priors: Priors) -> None:
        self.base, self._cells = model, cells
        tally, pool, counts = model.tally, model.pool, model.counts
        seen = counts > 0
        free = seen.copy()
        if isinstance(tally, Counts):
            logs = np.log(counts[seen] / model.sizes[seen[0]])
            family = "negbin" if isinstance(model, SeparateNegbinModel) else "poisson"
        else:
            free[counts.argmax(axis=0), np.arange(counts.shape[1])] = False
            logs = np.log(counts[free] / np.broadcast_to(counts.max(axis=0), counts.shape)[free])
            family = "scatter" if isinstance(tally, Moves) else "multinomial"
        last = {"negbin": SHAPE_PRIOR, "scatter": SCATTER_PRIOR}.get(family)
        if last is None and not len(logs):
            last = (0.0, 1.0)  # stands in, so that there is something to sample
        start = np.append(logs, last[:1] if last else [])
        spread = np.append(np.full(len(logs), 5.0), last[1:] if last else [])
        place = np.where(free, np.cumsum(free).reshape(free.shape) - 1, 0)
        self._seen = seen[:, pool]
        filler = ~self._seen.any(axis=0) & (not isinstance(tally, Counts))
        data = {
            **cells.data,
            "place": place[:, pool],
            "free": free[:, pool, None].astype(float),
            "seen": self._seen[..., None].astype(float),
            "filler": filler[:, None].astype(float),
            "mass": ((model.shapes - counts) * seen / np.bincount(pool))[:, pool, None],
            "decay": np.array([priors.fecundity_rate / priors.fecundity_shape]),
            "tail": ((model.shapes - counts + TAIL) * seen / np.bincount(pool))[:, pool, None],
            "ceiling": np.array([getattr(model, "ceiling", np.inf)]),
            "normal_mean": start[:, None],
            "normal_weight": (np.arange(len(start)) >= len(logs))[:, None] / spread[:, None],
        }
        self._formulas = formulas = CellLikelihood(None, family)
        both, self.k = (formulas.log_likelihood, formulas.log_posterior), model.k
        self.mixed = MixedModel(*both, data, cells.counts.size, start, spread)
        self.k += family == "scatter"

    def point(self, theta: Array) -> Array:
        return np.asarray(self._completed(theta[:, None], self.base.point(theta)[None])[0])

    def scatter(self, theta: Array) -> Array:
        scatters = self._formulas.family == "scatter"
        return concentration(theta, NUMPY) if scatters else super().scatter(theta)

    def draws(self, theta: Array, shifts: Array, rng: np.random.Generator) -> Array:
        plain = self._cells.unshifted(self.base.exact_draws(theta.shape[1], rng), shifts)
        rates = self._completed(theta, plain)
        if len(self.base.sizes) == len(self.base.pool):
            return rates
        overall = self._cells.overall(rates, shifts)
        return self._cells.rescaled(rates, self.base.loosened(overall.copy(), rng), overall)

    def _completed(self, theta: Array, plain: Array) -> Array:
        rates = np.moveaxis(self._formulas.rates(theta, self.mixed.data, NUMPY), -1, 0)
        if self._formulas.counted:
            return np.where(self._seen, rates * self.base.tally.unit, plain)
        return np.where(self._seen, rates * (plain * self._seen).sum(axis=1, keepdims=True), plain)
