"""Breeding that kills, where survival and fecundity hang on one event.

Fitted apart, a lucky run of flowering would raise fecundity without lowering survival. So the
chance of breeding is drawn once, and both rates are built from it.
"""

from dataclasses import replace

import numpy as np
from scipy.special import betaln

from bayesdemog.core.arrays import Array, Flags
from bayesdemog.core.errors import Note
from bayesdemog.estimation.averaging import RateFit, fit_rate, with_variation
from bayesdemog.evidence.census.design import Design
from bayesdemog.evidence.tally import Counts, Tally
from bayesdemog.inference.sample import Run
from bayesdemog.lifecycle.blueprint import RateKey, RateKind
from bayesdemog.posterior.options import Options
from bayesdemog.rates.catalogue import Catalogue
from bayesdemog.rates.effects.cells import CellTally
from bayesdemog.rates.stages.broods import hurdle

_MOST_SURVIVING = 0.2  # of those that bred
_BY_CHANCE = 0.05  # the most that so few may survive, if they fare as the others do
_SURVIVORS = 0.1, 1.0  # the beta prior of their survival


def fit_fatal_breeding(design: Design, options: Options, run: Run) -> dict[RateKey, RateFit]:
    """The survival and fecundity of each block in which nearly all breeders die."""
    chosen = {*options.candidates, *options.regressions} - {RateKind.GROWTH, RateKind.LEAVING}
    if design.differences or chosen:
        return {}
    fits: dict[RateKey, RateFit] = {}
    for survival in (tally for tally in design.tallies if tally.rate is RateKind.SURVIVAL):
        for breeding in design.tallies:
            bred = _bred(design, survival, breeding)
            if bred is not None and survival.key not in fits and _kills(survival, bred):
                fits |= _fit_together(survival, breeding, bred, options, run)
    for tally in design.tallies:
        if design.grid and tally.key in fits:
            cells = CellTally(tally, design.blueprint.slots[tally.key].ranks, design.grid)
            fits[tally.key] = with_variation(fits[tally.key], cells, options, run)
    return fits


def _bred(design: Design, survival: Tally, breeding: Tally) -> Flags | None:
    """Which records of survival began by breeding, if a tally of the same block says so of all."""
    # A continuous fit has a tally of flowering, and its counts are those of the breeders alone.
    kinds = {tally.rate for tally in design.tallies if tally.block == breeding.block}
    if (
        breeding.rate.vital_rate is not RateKind.FECUNDITY
        or (breeding.rate is RateKind.FECUNDITY and RateKind.FLOWERING in kinds)
        or design.blueprint.cycle.reproduction[breeding.path].timing != "pre-breeding"
        or not np.isin(breeding.stages, survival.stages).all()
    ):
        return None
    parents = np.isin(survival.stages, breeding.stages)[survival.stage]
    if not np.isin(survival.row[parents], breeding.row).all():
        return None
    return np.isin(survival.row, breeding.row[breeding.outcome > 0])


def _survivors(survival: Tally, records: Flags) -> tuple[float, float]:
    """How many individuals some records stand for, and how many of those survived."""
    weight = survival.weight[records]
    return float(weight.sum()), float(weight @ survival.outcome[records])


def _kills(survival: Tally, bred: Flags) -> bool:
    """Whether few breeders survive, and too few for chance beside others of their stages."""
    n, lived = _survivors(survival, bred)
    if not n or lived > _MOST_SURVIVING * n:
        return False
    # Where all of a stage breed, its own survival already says so.
    if not (~bred & np.isin(survival.stage, survival.stage[bred])).any():
        return False
    others, spared = _survivors(
        survival, ~bred & (survival.stage >= survival.stage[bred].min() - 1)
    )
    a, b, k = spared + 0.5, others - spared + 0.5, np.arange(round(lived) + 1)
    beta_binomial = betaln(a + k, b + n - k) - betaln(a, b) - betaln(k + 1, n - k + 1)
    return bool(np.exp(beta_binomial).sum() / (n + 1) < _BY_CHANCE)


def _fit_together(
    survival: Tally, breeding: Tally, bred: Flags, options: Options, run: Run
) -> dict[RateKey, RateFit]:
    def part[T: Tally](tally: T, who: str) -> T:
        return replace(tally, block=f"{tally.block}, {who}")

    rest = fit_rate(part(survival.take(~bred), "not breeding"), None, options, run)
    if isinstance(breeding, Counts):
        least = float(breeding.unit == 1)  # a whole count above zero is at least 1
        trials, breeders = hurdle(breeding, least)
        chance, breeders = fit_rate(trials, None, options, run), part(breeders, "breeding")
        models = Catalogue(breeders, options.priors).of_breeders()
        counts = fit_rate(breeders, None, options, run, models)
        young = chance.draws["rates"][:, :1] * (counts.draws["rates"] + least)
        best = chance.averaged[:1] * (counts.averaged + least)
        fecundity = _joined(breeding, young, best, chance, counts)
    else:
        fecundity = chance = fit_rate(breeding, None, options, run)

    n, lived = _survivors(survival, bred)
    spared = run.rng.beta(lived + _SURVIVORS[0], n - lived + _SURVIVORS[1], (run.draws, 1))
    parents = np.isin(survival.stages, breeding.stages)

    def surviving(others: Array, breeds: Array, after: Array | float) -> Array:
        yes = others[..., 0, :].copy()
        yes[..., parents] += breeds[..., 0, :] * (after - yes[..., parents])
        return np.stack([yes, 1 - yes], axis=-2)

    draws = surviving(rest.draws["rates"], chance.draws["rates"], spared)
    whole = _joined(survival, draws, surviving(rest.averaged, chance.averaged, lived / n), rest)
    text = (
        f"Breeding seems to kill in {survival.block}: {lived:,.0f} of {n:,.0f} breeders survived. "
        "So survival and fecundity share one chance of breeding, and the candidates for each are "
        "those of the individuals that did not breed, and of those that did."
    )
    if options.random:
        text += (
            " Their effects are fitted apart, so λ may seem to vary more among years or sites "
            "than it does."
        )
    whole.notes.append(Note(text, code="fatal-breeding"))
    return {survival.key: whole, breeding.key: fecundity}


def _joined(tally: Tally, draws: Array, averaged: Array, *parts: RateFit) -> RateFit:
    """A tally's fit, with the tables and notes of its parts. No one curve stands for it."""
    tables = {name: [row for fit in parts for row in fit.tables[name]] for name in parts[0].tables}
    separate = np.where(tally.exposures > 0, tally.plain_rates, averaged)
    notes = [note for fit in parts for note in fit.notes]
    return RateFit({"rates": draws}, averaged, separate, tables | {"curves": []}, notes, {})
