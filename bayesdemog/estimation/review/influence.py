"""How far the records of each year, site or sex depart from a pooled fit, in their effect on λ.

It is the first-order form of the model with effects: a rate's records in one year are scored for
a shift on its link scale, and the shift is carried into log λ. So it needs no further fit.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np

from bayesdemog.core.arrays import Array, Index
from bayesdemog.estimation.averaging import RateFit, point_matrices
from bayesdemog.estimation.design_fit import DesignFit
from bayesdemog.evidence.census.design import Design
from bayesdemog.evidence.census.recruitment import Sources
from bayesdemog.evidence.tally import Counts, Moves, Tally
from bayesdemog.lifecycle.blueprint import RateKind
from bayesdemog.matrices.eigen import dominant_triple
from bayesdemog.rates.effects import at_most, shifted

_NUDGE = 0.01
_USUAL_SD = 0.9  # of a rate on its link scale: the mean among years in 22 real censuses
_FEWEST_RECRUITS = 10
_NEGLIGIBLE = 1e-9  # of the most information in a level, such as of moves that are all but certain
_LEAST_SHARE = 0.25  # of the other rates' share, so that one thin rate does not blur a whole year


@dataclass(frozen=True)
class Pull:
    """The records of one rate, and how each pulls on log λ.

    Attributes
    ----------
    slope
        Of log λ in a shift of the rate.
    row, pull, share
        By record: its interval, its residual's effect on log λ, and its part of the information.
    poisson, clumping
        For recruits: the variance that Poisson counts would give log λ; and by draw, what their
        greater spread among years and sites has added to it.
    """

    kind: RateKind
    slope: float
    row: Index
    pull: Array
    share: Array
    poisson: float = 0.0
    clumping: Array | float = 0.0


@dataclass(frozen=True)
class Departures:
    """For the ``levels`` that have records, λ over the pooled λ less 1, and its variance."""

    levels: Index
    values: Array
    variances: Array


@dataclass(frozen=True)
class Influence:
    """The pulls of one population, its pooled λ, and the individuals in each interval."""

    pulls: list[Pull]
    growth: float
    individuals: Array

    @property
    def usual_sd(self) -> float:
        """Of log λ among years or sites, before the data are seen."""
        return _USUAL_SD * max(float(np.linalg.norm([rate.slope for rate in self.pulls])), 1e-6)

    def by(self, level: Index, *, without: Sequence[RateKind] = ()) -> Departures:
        """The departures of some levels, given each interval's; −1 is for none."""
        rates = [rate for rate in self.pulls if rate.kind not in without]
        count = level.max(initial=-1) + 2
        pulls, shares = np.zeros((2, len(rates), count))
        by_row = np.zeros((len(rates), len(level)))
        for at, rate in enumerate(rates):
            cell = level[rate.row] + 1
            pulls[at], shares[at] = (np.bincount(cell, v, count) for v in (rate.pull, rate.share))
            if not rate.poisson:
                by_row[at] = np.bincount(rate.row, rate.pull, len(level))
        # The rates covary by individual, since one that flowers may also be likelier to die.
        covariance = by_row / self.individuals @ by_row.T + np.diag([r.poisson for r in rates])
        usual = np.abs([rate.slope for rate in rates]) @ shares
        levels = np.flatnonzero(usual[1:] > _NEGLIGIBLE * usual.max())
        pulls, shares, usual = pulls[:, levels + 1], shares[:, levels + 1], usual[levels + 1]
        floored = np.maximum(shares, _LEAST_SHARE * usual / max(usual.sum(), 1e-300))
        scale = floored**-0.5
        variances = np.einsum("kl,kj,jl->l", scale, covariance, scale)
        return Departures(levels, (pulls / floored).sum(axis=0), np.maximum(variances, 1e-12))


def influence(seasons: Sequence[tuple[Design, DesignFit]], individuals: Array) -> Influence:
    """The influence of one design, or of the seasons that make up a year, given in order."""
    nudged = [_nudged(design, fit) for design, fit in seasons]
    pulls, growth = [], np.nan
    for at, ((design, fit), (tallies, matrices)) in enumerate(zip(seasons, nudged, strict=True)):
        later = [A[0] for _, A in (*nudged[at + 1 :], *nudged[:at])]
        rest = reduce(lambda product, A: A @ product, later, np.eye(matrices.shape[-1]))
        root, stable, value = dominant_triple(rest @ matrices[0])
        growth = float(root)
        if not (growth > 0 and np.isfinite(value).all()):
            return Influence([], growth, individuals)
        slopes = value @ rest @ (matrices[1:] - matrices[0]) * stable / (growth * _NUDGE)
        for tally, by_stage in zip(tallies, slopes, strict=True):
            if tally.rate is RateKind.RECRUITMENT:
                sources, rate = fit.sources[tally.path], fit.rates[tally.key]
                pulls.append(_of_recruits(sources, float(by_stage.sum()), rate))
            else:
                ranks = design.blueprint.slots[tally.key].ranks
                pulls.append(_of_individuals(tally, ranks, fit.averaged[tally.key], by_stage))
    pulls = [rate for rate in pulls if rate.slope and rate.share.any()]
    return Influence(pulls, growth, individuals)


def _nudged(design: Design, fit: DesignFit) -> tuple[list[Tally], Array]:
    """The tallies that can differ; and the pooled matrix, then that with each one's rate nudged."""
    # Where recruits are counted they follow the parents, and a year's flowers would cancel.
    tallies = [
        tally
        for tally in design.tallies
        if tally.n > 0 and tally.rate.vital_rate
        if tally.rate.vital_rate not in (RateKind.FECUNDITY, RateKind.RECRUITMENT)
        or (tally.rate is RateKind.RECRUITMENT) == (tally.path in design.sources)
    ]
    estimates = {}
    for tally in design.tallies:
        rates = fit.rates[tally.key].averaged
        if design.grid and isinstance(tally, Counts):  # the typical year has less than the mean
            seen, expected = tally.counts.sum() * tally.unit, rates[0] @ tally.exposures
            if tally.rate is RateKind.RECRUITMENT and tally.path in fit.sources:
                sources = fit.sources[tally.path]  # which, unlike the tally, allow for the missed
                seen, expected = sources.recruits.sum(), rates.item() * sources.exposure.sum()
            rates = rates * (seen + 1e-100) / (expected + 1e-100)
        shifts = _NUDGE * np.array([False, *(other is tally for other in tallies)])
        estimates[tally.key] = shifted(design.blueprint.slots[tally.key].ranks, rates, shifts)
    return tallies, point_matrices(design.blueprint, estimates, nudge=len(tallies) + 1).A.values


def _of_individuals(tally: Tally, ranks: Index, rates: Array, slopes: Array) -> Pull:
    """Each stage counts by its effect on λ, unless its records are too few to say much."""
    stage, size = tally.stage, len(tally.stages)
    if isinstance(tally, Counts):
        score, information = tally.outcome, rates[0] / tally.unit
    else:
        scores = (at_most(ranks) - at_most(ranks).T) @ rates
        information = (rates * scores**2).sum(axis=0)
        if isinstance(tally, Moves):
            score = scores[tally.outcome.astype(np.intp), stage]
        else:
            score = tally.outcome * scores[0, stage] + (1 - tally.outcome) * scores[1, stage]
    n = np.maximum(tally.individuals, 1e-9)
    score = score - (np.bincount(stage, tally.weight * score, size) / n)[stage]
    effect = np.abs(slopes[tally.stages]) + 1e-6 * np.abs(slopes).sum() + 1e-100
    worth = effect / (n * information + 1)
    worth /= max(worth @ (n * information), 1e-300)
    slope, weight = float(slopes.sum()), tally.weight * worth[stage]
    return Pull(tally.rate, slope, tally.row, slope * weight * score, weight * information[stage])


def _of_recruits(sources: Sources, slope: float, rate: RateFit) -> Pull:
    """Each site-year's recruits, against those that its parents and its bank would usually give."""
    each = sources.units.sum(axis=0) / np.maximum(sources.parents.sum(axis=0), 1e-100)
    share = sources.parents @ each + np.maximum(sources.exposure - sources.units.sum(axis=1), 0)
    share, total = share / share.sum(), sources.recruits.sum()
    pull, poisson = slope * (sources.recruits - total * share) / (total + 1), slope**2 / (total + 1)
    logs = np.log((rate.draws["rates"].ravel() + 1e-300) / (rate.averaged.item() + 1e-300))
    low, middle, high = np.quantile(logs, [0.16, 0.5, 0.84])
    kept = min(2 / np.sqrt(total + 1) / (high - low + 1e-300), 1)
    clumping = slope * (logs - kept * (logs - middle)) if total >= _FEWEST_RECRUITS else 0.0
    return Pull(RateKind.RECRUITMENT, slope, sources.row, pull, share, poisson, clumping)
