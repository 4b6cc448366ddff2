"""The model-averaged posterior of one rate, from stages or regressions, with effects or not."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import combinations
from typing import Any

import numpy as np

from bayesdemog.core.arrays import Array
from bayesdemog.core.errors import Note
from bayesdemog.evidence.census.continuous import NextSizes, is_regressed
from bayesdemog.evidence.tally import Counts, Tally
from bayesdemog.inference.averaging import (
    Draws,
    FittedCandidate,
    akaike_weights,
    draw,
    maximised,
    weigh,
)
from bayesdemog.inference.sample import Run
from bayesdemog.lifecycle.assemble import Estimates, assemble
from bayesdemog.lifecycle.blueprint import Blueprint, RateKind
from bayesdemog.lifecycle.external import ExternalRates
from bayesdemog.matrices import Matrices
from bayesdemog.matrices.eigen import dominant_root
from bayesdemog.posterior.options import Options
from bayesdemog.rates.catalogue import Catalogue, regression_models
from bayesdemog.rates.effects.cells import CellModel, CellTally, MixedCandidate
from bayesdemog.rates.model import Parametric, RateModel
from bayesdemog.rates.regressions.individuals import Individuals, RegressionModel
from bayesdemog.rates.stages.smooth import SmoothModel

type Fitted = list[FittedCandidate[RateModel]]
type Row = dict[str, Any]

_HOPELESS = 20.0  # AICc behind the best, beyond which a candidate is taken no further


@dataclass
class RateFit:
    """All that was estimated from one tally. Rates end in the axes ``(outcome, stage)``.

    Attributes
    ----------
    draws
        Of the ``"rates"``; with effects, also of all that `MixedCandidate` lists.
    tables
        Its rows of the fit's ``candidates``, ``parameters``, ``curves`` and ``covariates``.
    variants
        Of regressions: ``averaged`` over the ``"observed"`` sizes, and less the ``"evicted"``.
    counts, sizes, cell_averaged
        With effects: each cell's totals in the rate's units, its sample sizes and ``averaged``.
    """

    draws: Draws
    averaged: Array
    separate: Array
    tables: dict[str, list[Row]]
    notes: list[Note]
    variants: dict[str, Array]
    counts: Array = field(init=False)
    sizes: Array = field(init=False)
    cell_averaged: Array = field(init=False)


def point_matrices(blueprint: Blueprint, estimates: Estimates, **sizes: int) -> Matrices:
    """The matrices of some estimates, with the given rates at their best values."""
    return assemble(blueprint, estimates, ExternalRates(), sizes)[1]


def point_growth(blueprint: Blueprint, estimates: Estimates) -> float:
    """The λ of one estimate of each rate."""
    return float(dominant_root(point_matrices(blueprint, estimates).A.values))


def fit_rate(
    tally: Tally,
    cells: CellTally | None,
    options: Options,
    run: Run,
    given: Sequence[RateModel] = (),
) -> RateFit:
    """Weigh the candidates of a tally, or with no ``cells`` those ``given``, and sample them."""
    run.advance(0, f"Fitting {tally.label}")
    models, fallback, catalogue = _candidates(tally, cells, options)
    if cells is None:
        fitted, simplest = maximised(given or models), given[0] if given else fallback
        return _averaged(fitted, simplest, catalogue, None, run)
    forms = [model for model in models if isinstance(model, Parametric)]
    if len(forms) < len(models) and min(maximised(models), key=_score).model not in forms:
        return with_variation(fit_rate(tally, None, options, run), cells, options, run)
    return _with_effects(forms, fallback, catalogue, cells, run)


def _score(candidate: FittedCandidate[Any]) -> float:
    return candidate.aicc


def with_variation(pooled: RateFit, cells: CellTally, options: Options, run: Run) -> RateFit:
    """Give effects to a fit whose model has no one form, such as that of bounded litters.

    A stage's totals say little about the effects, and how those divide among the cells says little
    about its overall rate. So the effects come from the usual candidates, and the rates that they
    shift are those that make the cells together agree with ``pooled``.
    """
    cells = cells.in_units_of_dispersion()
    models, fallback, catalogue = _candidates(cells.tally, cells, options)
    usual = [model for model in models if isinstance(model, Parametric)] or [fallback]
    result = _with_effects(usual, fallback, catalogue, cells, run)
    result.draws["rates"] = cells.matched(pooled.draws["rates"], cells.grid.shifts(result.draws))
    overall = (cells.shares * result.cell_averaged).sum(axis=0)
    result.averaged = cells.rescaled(result.averaged, pooled.averaged, overall)
    result.cell_averaged = cells.rescaled(result.cell_averaged, pooled.averaged, overall)
    rows = [row | {"block": f"{row['block']}, effects"} for row in result.tables["candidates"]]
    result.tables |= {name: pooled.tables[name] for name in ("parameters", "curves")}
    result.tables["candidates"] = pooled.tables["candidates"] + rows
    result.notes = list(dict.fromkeys(pooled.notes + result.notes))
    return result


def _averaged(
    fitted: Fitted,
    fallback: RateModel,
    catalogue: Catalogue | None,
    cells: CellTally | None,
    run: Run,
) -> RateFit:
    tally = fallback.tally
    notes = weigh(fitted, fallback, tally.label)
    if tally.rate is RateKind.RECRUITMENT:  # its candidates differ only in the spread among years
        notes = [note for note in notes if note.code != "no-comparison"]
    draws, found = draw(fitted, replace(run, patient=cells is not None), tally.label)
    used = [candidate for candidate in fitted if candidate.weight > 0]
    averaged = np.sum([c.weight * c.model.point(c.maximum.theta) for c in used], axis=0)
    result = RateFit(draws, averaged, averaged, _tables(fitted), notes + found, _variants(used))
    if catalogue and (tally.individuals == 0).any():
        _fill_empty_classes(result, fitted, catalogue, cells, run)
    result.separate = np.where(tally.exposures > 0, tally.plain_rates, averaged)
    return result


def _candidates(
    tally: Tally, cells: CellTally | None, options: Options
) -> tuple[Sequence[RateModel], Parametric, Catalogue | None]:
    """The chosen candidates, the one to fall back on, and the catalogue of any that use stages."""
    if options.method == "continuous" and is_regressed(tally):
        records = Individuals(tally, *((cells.cell, len(cells.counts)) if cells else ()))
        names = options.regressions.get(tally.rate, ())
        regressions = regression_models(records, names, options.priors, options.evaluate)
        return regressions, regressions[0], None
    catalogue = Catalogue(tally, options.priors)
    if cells and tally.rate is RateKind.RECRUITMENT and _one_count_a_cell(cells):
        return [catalogue.separate()], catalogue.separate(), catalogue
    return catalogue.models(options.candidates), catalogue.separate(), catalogue


def _one_count_a_cell(cells: CellTally) -> bool:
    """Whether overdispersion of recruits could not be told apart from the effect.

    With year effects the sites count as one, since new years must vary as their total does.
    """
    return "time" in cells.grid.labels or len(set(cells.cell)) == len(cells.cell)


def _with_effects(
    models: Sequence[Parametric],
    fallback: Parametric,
    catalogue: Catalogue | None,
    cells: CellTally,
    run: Run,
) -> RateFit:
    """Fit each form with the effects, and the better ones also with every set of covariates."""
    fitted: list[FittedCandidate[Any]] = []
    for model in models:
        best = min(fitted, key=_score).model if fitted else None
        plain = MixedCandidate(CellModel(model, cells), (), best)
        fitted += maximised([plain])
        if cells.unit_shifts.any():
            fitted += maximised([MixedCandidate(plain.inner, (), plain, per_parent=True)])
    every, least = cells.covariates, min((candidate.aicc for candidate in fitted), default=0)
    subsets = [subset for size in range(len(every)) for subset in combinations(every, size + 1)]
    for plain in [candidate.model for candidate in fitted if candidate.aicc < least + _HOPELESS]:
        found: dict[tuple[str, ...], MixedCandidate] = {(): plain}
        for subset in subsets:
            names = tuple(covariate.name for covariate in subset)
            before = found[names[:-1]]
            found[names] = MixedCandidate(plain.inner, subset, before, per_parent=plain.per_parent)
            fitted += maximised([found[names]])
    simplest = MixedCandidate(CellModel(fallback, cells))
    result = _averaged(fitted, simplest, catalogue, cells, run)
    _add_cells(result, fitted, cells)
    return result


def _base(model: RateModel) -> RateModel:
    return model.inner.base if isinstance(model, MixedCandidate) else model


def _fill_empty_classes(
    result: RateFit, fitted: Fitted, catalogue: Catalogue, cells: CellTally | None, run: Run
) -> None:
    """Give empty size classes the rates of the curves, weighed among themselves, in every draw."""
    tally, curves = catalogue.tally, [c for c in fitted if isinstance(_base(c.model), SmoothModel)]
    best = min((curve.aicc for curve in curves), default=np.inf)
    lenders = [
        FittedCandidate(_base(c.model), c.maximum, c.aicc)
        for c in curves
        if c.aicc < best + _HOPELESS
    ]
    if not lenders and (simplest := catalogue.simplest_curve()):
        lenders = [replace(maximised([simplest])[0], aicc=0.0)]  # type: ignore[list-item]
    if not lenders:
        return
    empty = tally.individuals == 0
    result.averaged[:, empty] = 0
    weights = akaike_weights(np.array([lender.aicc for lender in lenders]))
    for lender, weight in zip(lenders, weights, strict=True):
        curve, lender.weight = lender.model, weight
        assert isinstance(curve, SmoothModel)
        # A maximum on the boundary extrapolates wildly; the posterior mode does not.
        rates = curve.point(curve.find_mode(posterior=True)[0].theta)
        result.averaged[:, empty] += weight * rates[:, empty]
    counted = np.array([not candidate.model.extrapolates for candidate in fitted])
    if (rows := counted[result.draws["candidate"].astype(int)]).any():
        lent, notes = draw(lenders, replace(run, draws=int(rows.sum())), tally.label)
        rates = lent["rates"]
        if cells is not None:
            rates = cells.unshifted(rates, cells.grid.shifts(result.draws)[rows])
        result.draws["rates"][rows] = np.where(empty, rates, result.draws["rates"][rows])
        result.notes += notes


def _variants(used: Fitted) -> dict[str, Array]:
    if not isinstance(first := _base(used[0].model), RegressionModel):
        return {}
    ways: dict[str, tuple[str, bool]] = {"averaged": (first.evaluate, False)}
    ways["observed"] = "observed", False
    if isinstance(first.tally, NextSizes):
        ways["evicted"] = first.evaluate, True
    variants = {name: np.zeros(first.tally.counts.shape) for name in ways}
    for candidate in used:
        model = _base(candidate.model)
        assert isinstance(model, RegressionModel)
        for name, (evaluate, evict) in ways.items() if candidate.weight > 1e-6 else ():
            theta = candidate.maximum.theta[: model.k, None]
            variants[name] += candidate.weight * model.rates(theta, evaluate, evict=evict)[0]
    return variants


def _add_cells(result: RateFit, fitted: Fitted, cells: CellTally) -> None:
    """Add what a fit has only with effects: the cells' best rates, and the covariates' weights."""
    tally, label = cells.tally, {"rate": str(cells.tally.rate), "block": cells.tally.block}
    mixed = [(c, c.model) for c in fitted if isinstance(c.model, MixedCandidate)]
    points = [c.weight * model.cell_points(c.maximum.theta) for c, model in mixed if c.weight]
    result.counts, result.sizes = cells.counts * tally.unit, cells.sizes
    result.cell_averaged = np.sum(points, axis=0)
    for covariate in cells.covariates:
        having = [candidate for candidate, model in mixed if covariate in model.covariates]
        n = len(np.unique(cells.grid.levels[cells.grid.effect_of(covariate)][cells.informed]))
        row = {"covariate": covariate.name, "weight": sum(c.weight for c in having), "n": n}
        result.tables["covariates"].append(label | row)
        if not any(np.isfinite(candidate.aicc) for candidate in having):
            text = (
                f'"{covariate.name}" could not be tried for {tally.label}: it takes too few '
                f"values, or {n} years or sites are too few to judge it on."
            )
            result.notes.append(Note(text, serious=True, code="covariate-untried"))
    if tally.n and (tally.counts > 0).sum(axis=0).max() < 2 - isinstance(tally, Counts):
        text = (
            f"The records of {tally.label} never vary, so how much it differs between years or "
            "sites rests on the prior."
        )
        result.notes.append(Note(text, code="no-variation-seen"))


def _tables(fitted: Fitted) -> dict[str, list[Row]]:
    tables: dict[str, list[Row]] = {n: [] for n in ("candidates", "parameters", "curves")}
    for candidate in fitted:
        model, base, theta = candidate.model, _base(candidate.model), candidate.maximum.theta
        tally, regressed = model.tally, isinstance(base, RegressionModel)
        label = {"rate": str(tally.rate), "block": tally.block, "candidate": model.name}
        tables["candidates"].append(label | {"covariates": model.family} | candidate.row())
        if model.family:
            continue
        scale = {}
        if tally.axis:
            scale = {"size_centre": tally.axis.centre, "size_spread": tally.axis.spread}
        for i, name in enumerate(base.parameter_names):
            row = {"parameter": name, "estimate": theta[i] if i < base.k else np.nan}
            row |= {"prior_mean": base.prior_mean[i], "prior_sd": base.prior_sd[i]}
            tables["parameters"].append(label | row | scale)
        # A continuous fit's fecundity is the product of two regressions, so it has no one curve.
        plotted = RateKind.SURVIVAL, RateKind.BREEDING, None if regressed else RateKind.FECUNDITY
        if tally.rate in plotted:
            stages = zip(tally.names, model.point(theta)[0], tally.individuals, strict=True)
            rows = [{"stage": name, "estimate": rate} for name, rate, n in stages if n or regressed]
            tables["curves"] += [label | row for row in rows]
    return tables | {"covariates": []}
