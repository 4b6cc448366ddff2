"""The value of learning one thing: the rates, an action's effect, or another doubtful input."""

from __future__ import annotations

from dataclasses import replace
from math import isqrt
from typing import TYPE_CHECKING

import numpy as np

from bayesdemog.pva.decision import value_of_information
from bayesdemog.pva.inputs.doubts import THE_RATES, Doubts
from bayesdemog.pva.inputs.setting import Inputs

if TYPE_CHECKING:
    from bayesdemog.pva.engine.simulation import Plan

_RUNS, _RUNS_IN_NEW_YEARS = 10, 20  # for each draw; fewer would share too small a pool of years
_FEWEST_LEVELS = 11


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
