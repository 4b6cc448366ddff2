"""Which combinations of some factors' options to fit, where there are too many for all."""

import math
from collections.abc import Callable, Sequence
from itertools import product

import numpy as np

type Picks = tuple[int, ...]  # an option of each factor

_HOPEFUL = 7.0  # the AICc behind the best within which an untried combination is expected
_MOST_UNTRIED = 16
_MOST_ROUNDS = 4


def search(
    sizes: Sequence[int], score: Callable[[Picks], float], first: Sequence[Picks]
) -> dict[Picks, float]:
    """Score the ``first`` picks, and then change one factor at a time until nothing is better.

    Last come the combinations that should be nearly as good, if the factors' effects add up.
    """
    scores = {picks: score(picks) for picks in first}

    def scored(picks: Picks) -> float:
        if picks not in scores:
            scores[picks] = score(picks)
        return scores[picks]

    def varied(picks: Picks, factor: int) -> list[Picks]:
        return [(*picks[:factor], option, *picks[factor + 1 :]) for option in range(sizes[factor])]

    best = min(scores, key=scored)
    for _ in range(_MOST_ROUNDS):
        before = best
        for factor in range(len(sizes)):
            best = min([best, *varied(best, factor)], key=scored)
        if best == before:
            break
    if not np.isfinite(scores[best]):
        return scores
    expected: list[tuple[float, Picks]] = [(0.0, ())]
    for factor in range(len(sizes)):
        costs = [scored(picks) - scores[best] for picks in varied(best, factor)]
        expected = [
            (sum_ + cost, (*head, at)) for sum_, head in expected for at, cost in enumerate(costs)
        ]
        expected = sorted(entry for entry in expected if entry[0] < _HOPEFUL)[: 10 * _MOST_UNTRIED]
    for picks in [picks for _, picks in expected if picks not in scores][:_MOST_UNTRIED]:
        scored(picks)
    return scores


def first_of(most: int, *grids: Sequence[Sequence[int]]) -> list[Picks]:
    """Every combination in the first of some ``grids`` that has at most so many, or in the last."""
    return list(product(*next((g for g in grids if math.prod(map(len, g)) <= most), grids[-1])))
