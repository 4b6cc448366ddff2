"""The right answers: the matrices of a world's states, and those of a user's stages.

With sexes they are those of females. With seasons they are a year's, from spring to spring.
"""

from functools import reduce

import numpy as np

from tests.field.worlds import CELL, World


def project(world: World, season: int, numbers: np.ndarray, effects: np.ndarray) -> np.ndarray:
    """Expected numbers a census later, from ``numbers[group, ..., state]``, summed over groups."""
    survival, good, brood, established = world.rates(season, effects)
    if "fatal flowering" in world.kinds:
        survival = survival * (1 - world.breeding)
    young = world.breeding * brood * established * world.daughters
    poor_moves, good_moves = world.moves[season]
    if "post-breeding" in world.kinds:
        young = survival * ((1 - good) * (young @ poor_moves) + good * (young @ good_moves))
    survivors = numbers * survival
    return (
        (survivors * (1 - good)).sum(0) @ poor_moves.T
        + (survivors * good).sum(0) @ good_moves.T
        + (numbers * young).sum((0, -1))[..., None] * world.entry
    )


def shares(world: World, at_risk: np.ndarray) -> np.ndarray:
    """Each group's share of those at risk in each state's stage, from ``at_risk[group, stage]``.

    A stage that nobody was in takes the shares of all stages together.
    """
    at_risk = at_risk + 1e-9 * at_risk.sum(1, keepdims=True) + 1e-15
    return (at_risk / at_risk.sum(0))[:, world.stage]


def pooled_matrix(world: World, years: np.ndarray, at_risk: np.ndarray) -> np.ndarray:
    """The mean matrix, with columns weighted by ``at_risk[year, season, site, stage]``."""
    effects = (years[:, None] + world.sites).reshape(-1, 1, 4)
    seasons = []
    for season in range(len(world.survival)):
        weights = shares(world, at_risk[:, season].reshape(len(effects), -1))
        seasons.append(project(world, season, weights[:, None] * np.eye(len(world.stage)), effects))
    return reduce(np.matmul, seasons).T


def typical_matrix(world: World) -> np.ndarray:
    """The matrix of a year of no effect, at all sites alike."""
    alike = np.ones((1, len(world.survival), len(world.sites), len(world.stages)))
    return pooled_matrix(world, np.zeros((1, 4)), alike)


def long_run_growth(world: World, at_risk: np.ndarray) -> float:
    """The stochastic growth rate through new years, with the sites pooled as they were studied.

    Runs come in pairs with opposite years, and are measured in reproductive value. That leaves a
    Monte Carlo error of about 0.001 where years differ most.
    """
    at_risk = at_risk.sum(0)
    growth, stable, value = dominant(pooled_matrix(world, np.zeros((1, 4)), at_risk[None]))
    if not world.year_spread.any():
        return growth
    years = world.draw_years(np.random.default_rng(0), 90, 40)
    numbers, gains = np.tile(stable / (stable @ value), (80, 1)), []
    weights = [shares(world, season)[:, None] for season in at_risk]
    for year in np.concatenate([years, -years], axis=1):
        for season, weight in enumerate(weights):
            numbers = project(world, season, weight * numbers, world.sites[:, None] + year)
        gains.append(numbers @ value)
        numbers /= gains[-1][:, None]
    return float(np.exp(np.log(gains[10:]).mean()))


def membership(world: World, breaks: np.ndarray | None) -> np.ndarray:
    """The share of each state that is in each stage, where sizes are cut at these breaks."""
    members = np.eye(len(world.stages))[:, world.stage]
    if breaks is None:
        return members
    cuts = np.array([-np.inf, *np.log(breaks[1:-1]), np.inf])
    below = np.nan_to_num(np.clip((cuts[:, None] - world.log_size) / CELL, 0, 1))
    seed, dormant = (members[np.array(world.stages) == name] for name in ("seed", "dormant"))
    return np.vstack([seed, np.diff(below, axis=0), dormant])


def collapse(matrix: np.ndarray, members: np.ndarray) -> np.ndarray:
    """The matrix of the stages, with the states of each in their stable proportions."""
    weights = members * (dominant(matrix)[1] + 1e-300)
    return members @ matrix @ (weights / weights.sum(1, keepdims=True)).T


def dominant(matrix: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
    """λ, the stable distribution and the reproductive values."""
    # Repeated squaring keeps the tiniest shares positive, and the identity breaks any cycle.
    power = matrix + np.eye(len(matrix))
    for _ in range(16):
        power = power @ power
        power /= power.sum()
    stable, value = power.sum(1), power.sum(0)
    return float((matrix @ stable).sum()), stable, value


def elasticities(matrix: np.ndarray) -> np.ndarray:
    growth, stable, value = dominant(matrix)
    return matrix * np.outer(value, stable) / (growth * value @ stable)


def damping_ratio(matrix: np.ndarray) -> float:
    """NaN for a life cycle that is periodic, or whose second eigenvalue is next to nothing."""
    second, first = np.sort(np.abs(np.linalg.eigvals(matrix)))[-2:]
    return float(first / second) if 0.05 < second / first < 0.999 else np.nan
