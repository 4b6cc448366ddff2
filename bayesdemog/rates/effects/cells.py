"""A tally cut into cells, such as site-years, and a candidate with effects as a model of them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import gammaln

from bayesdemog.core.arrays import Array, Flags, Index
from bayesdemog.evidence.covariates import Covariate, SiteYearGrid
from bayesdemog.evidence.tally import Counts, Tally
from bayesdemog.inference.averaging import Draws, Maximum, aicc
from bayesdemog.inference.laplace import (
    JointMode,
    MixedModel,
    Predictor,
    find_joint_mode,
    mixed_sample,
)
from bayesdemog.inference.sample import NUMPY, TINY, Data, Run, Sample
from bayesdemog.lifecycle.blueprint import RateKind
from bayesdemog.rates import likelihoods
from bayesdemog.rates.effects import at_most, scaled, shifted, shifted_fates
from bayesdemog.rates.likelihoods import COUNTED, Formula, dispersion, rising
from bayesdemog.rates.model import Parametric, RateModel
from bayesdemog.rates.regressions.individuals import RegressionModel
from bayesdemog.rates.stages.separate import SeparateModel

_BORROWED = 20.0  # individuals of other stages that a stage's pooled rate is taken to rest on
_LEAST_DISPERSION = 0.01
SD_SCALE, _RECRUITMENT_SD_SCALE = 1.0, 1.5  # of the half-normal priors


@dataclass(frozen=True)
class CellLikelihood:
    """The likelihood of a form in each cell, given `CellTally.data`."""

    formula: Formula

    def log_likelihood(self, theta: Any, shift: Any, data: Data, xp: Any) -> Any:
        rates = self.formula.rates(theta, data, xp)
        if self.formula.family in COUNTED:
            return self._of_counts(theta, rates[0], shift, data, xp)
        entries, cells = self._of_fates(theta, rates, shift, data, xp)
        return likelihoods.run_totals(entries, data["entry_edges"], xp) + cells

    def log_posterior(self, theta: Any, shift: Any, data: Data, xp: Any) -> Any:
        formula, rates = self.formula, self.formula.rates(theta, data, xp)
        if formula.family in COUNTED:
            # The prior is on the mean of the cells seen, as it is in a fit without effects.
            prior = formula.log_prior(theta, data, xp, data["cell_share"].T @ xp.exp(shift))
            return prior + self._of_counts(theta, rates[0], shift, data, xp).sum(axis=0)
        total = formula.log_prior(theta, data, xp)
        total += sum(part.sum(axis=0) for part in self._of_fates(theta, rates, shift, data, xp))
        if formula.family == "stray":
            total += self._of_straying(theta, rates, shift, data, xp)
        return total

    def _of_counts(self, theta: Any, means: Any, shift: Any, data: Data, xp: Any) -> Any:
        counts, sizes, factor = data["cell_counts"], data["cell_sizes"], xp.exp(shift)
        terms = counts @ xp.log(means + TINY) + counts.sum(axis=1)[:, None] * shift
        if self.formula.family == "poisson":
            return terms - factor * (sizes @ means) + data["constant"] / data["cells"]
        shape = dispersion("negbin", theta, xp)
        spread = xp.log1p(factor[:, None] * (means / shape))
        terms -= ((counts[..., None] + sizes[..., None] * shape) * spread).sum(axis=1)
        terms -= counts.sum(axis=1)[:, None] * xp.log(shape)
        return terms + likelihoods.negbin_records(shape, data, xp) / data["cells"]

    def _of_fates(self, theta: Any, rates: Any, shift: Any, data: Data, xp: Any) -> tuple[Any, Any]:
        """The log-likelihood's terms by entry, and those by cell."""
        plain, below = (
            values.reshape((-1, rates.shape[-1]))[data["entry_rate"]]
            for values in (rates, _cumulative(rates, data))
        )
        chance = shifted_fates(plain, below, xp.exp(shift)[data["entry_cell"]])
        if self.formula.family != "scatter":
            return data["entry_count"] * xp.log(chance + TINY), data["cell_constant"]
        total = dispersion("scatter", theta, xp)
        columns = rising(total, data["cell_sizes"], xp).sum(axis=1)
        return rising(total * chance, data["entry_count"], xp), data["cell_constant"] - columns

    def _of_straying(self, theta: Any, rates: Any, shift: Any, data: Data, xp: Any) -> Any:
        """The totals stray from the curve; how they divide among cells hardly depends on that."""
        cells = shifted_fates(rates, _cumulative(rates, data), xp.exp(shift)[:, None, None])
        overall, counts = (cells * data["cell_share"]).sum(axis=0), data["all_counts"]
        total, overall = dispersion("stray", theta, xp), overall + data["all_unseen"]
        terms = rising(total * overall, counts, xp) - counts * xp.log(overall + TINY)
        return (terms.sum(axis=0) - rising(total, counts.sum(axis=0), xp)).sum(axis=0)


def _cumulative(rates: Any, data: Data) -> Any:
    return (data["at_most"] @ rates.reshape((rates.shape[0], -1))).reshape(rates.shape)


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
        """What `CellLikelihood` needs."""
        tally, counts, sizes = self.tally, self.counts, self.sizes
        if isinstance(tally, Counts):
            data = {"cell_counts": counts[:, 0], "cell_sizes": sizes[:, 0]}
            data |= {"cell_share": self.shares[:, 0], "cells": np.array([len(sizes)], float)}
            return likelihoods.likelihood_data(tally) | data
        # An entry is an outcome of a stage in a cell. Most have no count and are left out, but a
        # few always stay, since arrays that are empty or of length 1 would compile apart.
        used = counts > 0
        used[-1, :2, 0] = True
        cell, outcome, stage = np.nonzero(used)
        constant = gammaln(sizes + 1).sum((1, 2)) - gammaln(counts + 1).sum((1, 2))
        return {
            "entry_cell": cell,
            "entry_rate": outcome * len(tally.stages) + stage,
            "entry_count": counts[used][:, None],
            "entry_edges": np.searchsorted(cell, np.arange(len(counts) + 1)),
            "cell_sizes": sizes[:, 0, :, None],
            "cell_share": self.shares[..., None],
            "cell_constant": constant[:, None],
            "at_most": at_most(self.ranks),
            "all_counts": tally.counts[..., None],
            "all_unseen": (tally.counts == 0).astype(float)[..., None],
        }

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


class Effects:
    """The years and sites of a grid, and the slopes of some covariates, as shifts of one rate.

    The ``predictor`` gives each cell's shift less their mean by ``weights``. So the rate's form
    describes the middle of the cells seen, and the effects cannot all move one way to make up for a
    misfit. ``offset`` is a part of each shift that is given.
    """

    def __init__(
        self,
        grid: SiteYearGrid,
        covariates: Sequence[Covariate],
        weights: Array,
        sd_scale: float = SD_SCALE,
        offset: Array | float = 0.0,
    ) -> None:
        self.grid, self.covariates, self.weights, self._offset = grid, covariates, weights, offset
        self.name = " + ".join(covariate.name for covariate in covariates)
        self._contrasts = grid.contrasts(covariates)
        members = [np.eye(level.max() + 1)[level] for level in grid.levels.values()]
        matrix = np.hstack([grid.terms @ self._contrasts, *members])
        sizes = [part.shape[1] for part in members]
        given = np.reshape(offset - (weights * offset).sum(), (-1, 1))
        self.predictor = Predictor(matrix - weights @ matrix, sizes, sd_scale, given)

    def split(self, columns: Array) -> tuple[Draws, Array, Array]:
        """From slopes, levels and standard deviations: those by name, the shifts and their mean."""
        predictor, grid = self.predictor, self.grid
        slopes, *levels, sd = np.split(columns, np.cumsum([predictor.slopes, *predictor.sizes]))
        draws = {name: values.T for name, values in zip(grid.levels, levels, strict=True)}
        draws |= {"sd": sd.T, "slopes": (self._contrasts @ slopes).T}
        shifts = grid.shifts(draws) + self._offset
        return draws, shifts, shifts @ self.weights

    def bartlett_share(self, informed: Flags, added: Sequence[Covariate]) -> float:
        """The share of the gain from the ``added`` covariates that is due to few years or sites.

        This is Bartlett's correction for a regression of the ``informed`` cells' levels on all the
        covariates. A fixed charge, as AICc's, would leave a real slope no weight at all in a short
        study. It is infinite if the levels are too few, or the covariates too alike, to judge them.
        """
        grid, share = self.grid, 0.0
        columns = np.column_stack([grid.terms @ self._contrasts, np.ones(len(informed))])[informed]
        if not informed.any() or np.linalg.matrix_rank(columns, tol=1e-8) < columns.shape[1]:
            return np.inf
        for effect in {grid.effect_of(covariate) for covariate in added}:
            n = len(np.unique(grid.levels[effect][informed]))
            slopes, new = (
                grid.contrasts([c for c in chosen if grid.effect_of(c) == effect]).shape[1]
                for chosen in (self.covariates, added)
            )
            share = max(share, (2 + slopes - new / 2) / n if n - slopes >= 2 else np.inf)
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
        scale = _RECRUITMENT_SD_SCALE if self.tally.rate is RateKind.RECRUITMENT else SD_SCALE
        self._effects = Effects(cells.grid, covariates, cells.weights, scale, offset)
        self._predictor, self.family = self._effects.predictor, self._effects.name
        self.k = inner.k + len(self._predictor.sizes) + self._predictor.slopes
        self.extrapolates, self.discount = inner.base.extrapolates, 0.0
        self.mode: JointMode | None = None

    def maximise(self) -> Maximum:
        start, slopes = self._warm.mode if self._warm else None, self._predictor.slopes
        mode = find_joint_mode(self.inner.mixed, self._predictor, posterior=False, warm_start=start)
        self.mode, self.discount = mode if mode.converged else None, self._discount(mode)
        # `_discount` stands in for AICc's own correction, so each slope costs 2.
        change = aicc(0, self.k - slopes, self.n) + 2 * slopes - aicc(0, self.k, self.n)
        penalty = self.discount + change if np.isfinite(change) else 0.0
        theta = np.append(mode.values, mode.sd)
        return Maximum(theta, mode.log_likelihood, mode.converged, penalty)

    def sample(self, run: Run) -> tuple[Draws, Sample]:
        sample = mixed_sample(self.inner.mixed, self._predictor, self.mode, run)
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
        before = self._warm
        share = self._effects.bartlett_share(self.cells.informed, self.covariates[-1:])
        if np.isinf(share) or before is None or before.mode is None:
            return np.inf
        return before.discount + 2 * share * (mode.log_likelihood - before.mode.log_likelihood)

    def _split(self, columns: Array) -> tuple[Array, Draws, Array, Array]:
        """The form's parameters, and what `Effects.split` makes of the rest."""
        theta, rest = np.split(columns, [len(self.inner.mixed.start)])
        return theta, *self._effects.split(rest)
