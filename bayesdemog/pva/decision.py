"""Scenarios compared draw by draw: the probability of being best, and the value of information.

Outcomes have the shape (scenario, draw, run). Scenarios share each run's random numbers.
"""

from __future__ import annotations

from dataclasses import replace
from math import isqrt
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bayesdemog.core.arrays import Array, Flags
from bayesdemog.matrices.eigen import batches, dominant_root
from bayesdemog.pva.inputs.doubts import THE_RATES, Doubts
from bayesdemog.pva.inputs.setting import Inputs

if TYPE_CHECKING:
    from bayesdemog.pva.engine.simulation import Plan

_FOLDS = 10
_RUNS, _RUNS_IN_NEW_YEARS = 10, 20  # for each draw; fewer would share too small a pool of years
_FEWEST_OF_A_KIND = 5  # draws, below which the risk under that kind is not given
_FEWEST_LEVELS = 11


def band(values: Array, prob: float) -> Array:
    """Equal-tailed limits over axis 1, the draws, on a new first axis. One draw gives NaN."""
    # The draws are a stratified sample of the posterior, as Hazen's rule assumes.
    limits = np.quantile(values, [(1 - prob) / 2, (1 + prob) / 2], axis=1, method="hazen")
    return limits if values.shape[1] > 1 else limits * np.nan


def simulation_error(means: Array, noise: Array, sampled: float) -> Array:
    """The standard error of the average over axis 1 of each draw's ``means``.

    ``noise`` is the variance of each of those means. The draws are a share ``sampled`` of the
    posterior's, taken in order of λ, so differences of neighbours measure what choosing them adds.
    """
    draws, within = means.shape[1], noise.mean(axis=1)
    between = (np.diff(means, axis=1) ** 2).sum(axis=1) / (2 * max(draws - 1, 1))
    return np.sqrt((within + (1 - sampled) * np.maximum(between - within, 0)) / draws)


def by_dynamics(risks: Array, regulated: Array | Flags) -> pd.DataFrame:
    """The chance of each kind of dynamics and the risk under it, given those of each draw."""
    weights = np.array([regulated, 1 - regulated])
    draws = weights.sum(axis=1)
    risk = weights @ risks / np.where(draws >= _FEWEST_OF_A_KIND, draws, np.nan)
    kinds = pd.Index(["regulated", "drifting"], name="dynamics")
    return pd.DataFrame({"probability": draws / len(risks), "risk": risk}, kinds)


def probability(by_draw: Array, name: str, plan: Plan, prob: float) -> dict[str, Array]:
    """The usual columns, from shares of each draw's runs, with the draws on axis 1."""
    noise = by_draw * (1 - by_draw) / max(plan.runs_per_draw - 1, 1)
    # A draw's single run shows no noise of its own, so all differences must count.
    sampled = plan.environment.sampled if plan.runs_per_draw > 1 else 0
    lower, upper = band(by_draw, prob)
    error = simulation_error(by_draw, noise, sampled)
    return {name: by_draw.mean(axis=1), "error": error, "lower": lower, "upper": upper}


def probability_best(lost: Flags, lasted: NDArray[np.int32], final: Array) -> Array:
    """The share of draws in which each scenario has the lowest risk.

    Equal risks, as where nothing dies out, go to the scenario that lasts longer, then to the
    one that ends larger, and are otherwise shared.
    """
    best = np.ones(lost.shape[:2], dtype=bool)
    for outcome in (~lost, lasted, np.log1p(final)):
        score = np.where(best, outcome.mean(axis=2), -np.inf)
        best &= score >= score.max(axis=0) - 1e-12
    return (best / best.sum(axis=0)).mean(axis=1)


def value_of_information(lost: Flags) -> tuple[float, float]:
    """The expected value of perfect information, cross-validated and plain.

    The plain value picks each draw's winner on the same runs that score it, so noise alone
    makes it positive. Picking on some runs and scoring on the others errs the other way.
    """
    risk = lost.mean(axis=2)
    order = risk.mean(axis=1).argsort(kind="stable")  # ties go to the best choice today
    lost, risk = lost[order], risk[order]
    counts, regret = lost.sum(axis=2), 0.0
    for fold in np.array_split(lost, _FOLDS, axis=2):
        held = fold.sum(axis=2)
        winner = (counts - held).argmin(axis=0)
        regret += (held[0] - held[winner, np.arange(len(winner))]).sum()
    return max(regret / lost[0].size, 0.0), float((risk[0] - risk.min(axis=0)).mean())


def growth_rates(matrices: Array, dispersal: Array | None) -> Array:
    """λ of the whole, by draw, for matrices (draw, site, stage, stage) and shares that disperse."""
    if dispersal is None:
        return np.asarray(dominant_root(matrices).max(axis=1))
    draws, sites, stages = matrices.shape[:3]
    staying = (1 - dispersal.sum(axis=-1, keepdims=True)).clip(0)
    flows = dispersal[..., :-1] + np.eye(sites) * staying
    growth = np.empty(draws)
    for part in batches(draws, (sites * stages) ** 2):
        moves = np.broadcast_to(flows, (draws, *flows.shape[1:]))[part]
        whole = np.einsum("diot,doij->dtioj", moves, matrices[part])
        growth[part] = dominant_root(whole.reshape(-1, sites * stages, sites * stages))
    return growth


def partial_values(plan: Plan, inputs: Inputs, doubts: Doubts, names: list[str]) -> list[float]:
    """The expected value of perfect information on each named source.

    Each source of doubt gets p levels, for a prime p. In p² draws, laid out as an orthogonal array,
    each level of one source meets every level of each other source once. So one simulation gives,
    for every source, the risks that would be left if it alone were known.
    """
    from bayesdemog.pva.engine.simulation import simulate

    environment = plan.environment
    each = _RUNS_IN_NEW_YEARS if environment.new_years else _RUNS
    cells = environment.draws * plan.runs_per_draw // (each * (1 + bool(environment.new_years)))
    levels = max(isqrt(cells), len(names), _FEWEST_LEVELS)
    while any(levels % divisor == 0 for divisor in range(2, levels)):
        levels += 1
    first, second = np.divmod(np.arange(levels**2), levels)
    others = (name for name in names if name != THE_RATES)
    chosen = {THE_RATES: first} | {n: (second + i * first) % levels for i, n in enumerate(others)}
    spaced = ((np.arange(levels) + 0.5) * environment.draws / levels).astype(np.intp)
    doubts = replace(doubts.drawn_with(environment.positions[spaced]), chosen=chosen)
    crossed = plan.risks_only(
        environment=environment.of_draws(spaced[first]),
        programmes=inputs.programmes(doubts, [programme.members for programme in plan.programmes]),
        setting=inputs.setting(doubts),
        runs_per_draw=each,
    )
    lost, values = plan.lost(simulate(crossed)).reshape(-1, levels**2, each), []
    for name in names:
        by_level = lost[:, chosen[name].argsort(kind="stable")].reshape(-1, levels, levels, each)
        # Runs go first, so that every fold of the cross-validation has all the other levels.
        values.append(value_of_information(by_level.mT.reshape(len(lost), levels, -1))[0])
    return values
