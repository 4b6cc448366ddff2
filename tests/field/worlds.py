"""Random life cycles, and the lives of the individuals in them.

An individual is in one of a world's *states*, which are finer than the stages that a user sees: a
year within a stage of fixed duration, or a narrow cell of size. Arrays of moves are [to, from].
"""

from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from tests.field.kinds import ANIMALS, HISTORIES, SEXES, SIZES, counts_recruits

CELL = 0.04
MESH = np.arange(-0.6, 5.8, CELL)  # the lower edges of the cells, in log height
ENTRY = (0.5, 0.25)  # the mean and standard deviation of a recruit's log height
DEAD = -1

# Standard deviations of the four effects of a year or site: on survival, growth, broods, and the
# share of a brood that reaches the next census.
SPREADS = {
    "mild years": [0.2, 0.4, 0.15, 0.15],
    "strong years": [0.5, 1.2, 0.4, 0.4],
    "sites differ": [0.4, 0.8, 0.3, 0.2],
}


@dataclass
class World:
    stages: list[str]  # the user's
    stage: np.ndarray  # each state's place among them
    survival: np.ndarray  # [season, state]; of those that do not flower, where flowering kills
    moves: np.ndarray  # [season, poor or good year, to, from]
    breeding: np.ndarray  # the chance of breeding, which is in the first season
    brood: np.ndarray  # a breeder's mean count
    entry: np.ndarray  # the state of a newborn that reaches a census
    log_size: np.ndarray  # each state's lower edge, or NaN
    breaks: np.ndarray | None = None
    established: float = 1.0  # the share of a brood that reaches a census
    daughters: float = 1.0
    kinds: set[str] = field(default_factory=set)
    year_spread: np.ndarray = field(default_factory=lambda: np.zeros(4))
    correlation: float = 0.0
    sites: np.ndarray = field(default_factory=lambda: np.zeros((1, 4)))
    male_effect: float = 0.0
    brood_shape: float = 1.0

    def within(self, *stages: str) -> np.ndarray:
        return np.isin(np.array(self.stages)[self.stage], stages)

    def draw_years(self, rng: np.random.Generator, *shape: int) -> np.ndarray:
        shared, apart = rng.normal(size=(*shape, 1)), rng.normal(size=(*shape, 4))
        mixed = self.correlation**0.5 * shared + (1 - self.correlation) ** 0.5 * apart
        return self.year_spread * mixed

    def rates(self, season: int, effects: np.ndarray) -> tuple[np.ndarray, ...]:
        """Survival, the chance of a good year's moves, broods and establishment, as [..., state].

        Buried seed is the same in all years and sites.
        """
        survival, growth, brood, established = np.moveaxis(effects[..., None], -2, 0)
        usual = self.survival[season]
        odds = np.where(self.within("seed"), 1, np.exp(survival))
        return (
            usual * odds / (1 - usual + usual * odds),
            expit(growth),
            self.brood * np.exp(brood) * (season == 0),
            np.minimum(self.established * np.exp(established), 1),
        )


def draw_world(rng: np.random.Generator, kinds: set[str]) -> World:
    """Draw life cycles until one can grow at a λ from 0.85 to 1.15 with broods of a likely size."""
    animal = bool(kinds & ANIMALS)
    form = sized_plant if kinds & SIZES else staged_animal if animal else staged_plant
    while True:
        world = form(rng, kinds)
        world.kinds, world.daughters = kinds, 0.5 if animal else 1.0
        if "post-breeding" not in kinds:
            world.established = rng.uniform(0.3, 0.7) if animal else rng.uniform(0.03, 0.2)
        if "dormancy" in kinds:
            world = with_dormancy(rng, world)
        if "seed bank" in kinds:
            world = with_seed_bank(rng, world)
        world.brood = world.brood * brood_scale(world, rng.uniform(0.85, 1.15))
        if 1 < world.brood.max() < (10 if animal else 300):
            break
    # A rate that only another study tells of is the same in all years and sites.
    steady_broods = bool(kinds & {"outside births", "fixed broods"})
    varies = np.array([1, 1, not steady_broods, counts_recruits(kinds) and not animal])
    for years in kinds & {"mild years", "strong years"}:
        world.year_spread, world.correlation = varies * SPREADS[years], rng.uniform(0, 0.6)
    if "sites differ" in kinds:
        effects = rng.normal(size=(rng.integers(3, 6), 4)) * varies * SPREADS["sites differ"]
        world.sites = effects - effects.mean(0)
    if kinds & {"females picked", "unlike sexes pooled"}:
        world.male_effect = rng.choice([-1, 1]) * rng.uniform(0.6, 1.3)
    world.brood_shape = rng.uniform(0.5, 2)
    return world


def brood_scale(world: World, growth: float) -> float:
    """The factor on broods that solves the Euler–Lotka equation, or 0 if none can."""
    first, *later = world.moves.mean(1) * world.survival[:, None, :]
    young = world.breeding * world.brood
    if "fatal flowering" in world.kinds:
        first = first * (1 - world.breeding)
    if "post-breeding" in world.kinds:
        young = young @ first
    arrivals = world.entry * world.established * world.daughters
    for season in later:
        first, arrivals = season @ first, season @ arrivals
    if np.abs(np.linalg.eigvals(first)).max() > growth - 0.02:
        return 0
    return 1 / (young @ np.linalg.solve(growth * np.eye(len(young)) - first, arrivals))


def staged_plant(rng: np.random.Generator, kinds: set[str]) -> World:
    seasonal, n = "seasons" in kinds, rng.integers(3, 6)
    stages = ["tiny" if seasonal else "seedling", *["small", "medium", "large"][: n - 2]]
    steps = np.subtract.outer(np.arange(n), np.arange(n))
    moves = np.select([steps == 0, steps == 1, steps == 2, steps == -1], [1, 0.5, 0.08, 0.25])
    moves = moves * rng.lognormal(0, 0.4, (n, n))
    survival = np.linspace(rng.uniform(0.35, 0.65), rng.uniform(0.8, 0.95), n)
    survival = expit(logit(survival) + rng.normal(0, 0.25, n))
    breeding, brood = np.eye(n)[-1], np.ones(n)
    if seasonal:
        winter = 0.2 * moves / moves.sum(0) + 0.8 * np.eye(n)
        share = rng.uniform(0.25, 0.6)
        survival, moves = [survival**share, survival ** (1 - share)], [moves, winter]
    else:
        moves[0] = 0
        survival, moves = [survival], [moves]
    return named([*stages, "flowering"], np.arange(n), survival, moves, breeding, brood)


def staged_animal(rng: np.random.Generator, kinds: set[str]) -> World:
    young, adult = rng.uniform(0.3, 0.65), rng.uniform(0.55, 0.92)
    if "ages" in kinds:
        first, n = int("pre-breeding" in kinds), rng.integers(3, 8)
        stages = [f"age {first + age}" + "+" * int(age == n - 1) for age in range(n)]
        age = stage = np.arange(n)
        survival = (adult - (adult - young) * 0.35**age) * (1 - rng.uniform(0, 0.25) * age / n)
        mature = rng.integers(1, min(n, 4))
        brood = np.maximum(1 - 0.5 ** (age - mature + 1.0), 0)
    else:
        simple = "recoveries" in kinds or rng.random() < (0.6 if kinds & HISTORIES else 0.3)
        stage = np.arange(2 if simple else 3)
        if "durations" in kinds:
            stage = np.repeat([0, 1, 2], [1, rng.integers(2, 7), 1])
        stages = ["young", "adult"] if stage[-1] == 1 else ["young", "immature", "adult"]
        immature = rng.uniform(max(young, adult - 0.2), max(young, adult) + 0.02)
        survival = np.array([young, *[immature] * (len(stages) - 2), adult])[stage]
        brood = 1.0 * (stage == stage[-1])
    moves = np.eye(len(stage), k=-1)
    moves[-1, -1] = 1
    if "animal stages" in kinds and len(stage) == 3:
        moves[1, 1] = rng.uniform(0.4, 2)
    return named(stages, stage, [survival], [moves], 1.0 * (brood > 0), brood)


def named(stages, stage, survival, moves, breeding, brood) -> World:
    n = len(stage)
    moves = np.array([poor_and_good(season) for season in moves])
    entry, log_size = np.eye(n)[0], np.full(n, np.nan)
    return World(
        stages, stage, np.array(survival), moves, breeding, brood * breeding, entry, log_size
    )


def sized_plant(rng: np.random.Generator, kinds: set[str]) -> World:
    x = MESH + CELL / 2
    if "slow-growing plant" in kinds:
        low, high = [0.03, 0.08, 0.7, 0.95, 1.6], [0.07, 0.15, 0.85, 0.985, 2.3]
        classes = rng.integers(8, 16)
    else:
        low, high = [0.25, 0.3, 0.35, 0.8, 2.2], [0.5, 0.45, 0.6, 0.93, 3.0]
        classes = rng.integers(4, 9)
    pace, scatter, small, large, mature = rng.uniform(low, high)
    expected = x + pace * (rng.uniform(3.2, 3.8) - x)
    moves = bell(x[:, None], expected, scatter * np.exp(rng.uniform(-0.1, 0.03) * (x - 2)))
    # Survival rises with size, in a straight line on the logit or levelling off.
    rise = (x - 0.5) / 3 if rng.random() < 0.5 else 1.1 * (1 - np.exp(-0.8 * (x - 0.5)))
    survival = expit(logit(small) + (logit(large) - logit(small)) * rise)
    breeding = rng.uniform(0.6, 1) * expit(rng.uniform(2, 4) * (x - mature))
    brood = np.exp(rng.uniform(0.3, 0.9) * np.minimum(x, 4.5))
    cuts = np.exp(np.linspace(0.2, rng.uniform(3.3, 4), classes + 1)[1:-1]).round(1)
    return World(
        stages=[f"class {number}" for number in range(1, classes + 1)],
        stage=np.searchsorted(cuts, np.exp(x)),
        survival=survival[None],
        moves=poor_and_good(moves)[None],
        breeding=breeding,
        brood=brood,
        entry=bell(x, *ENTRY),
        log_size=MESH,
        breaks=np.array([0, *cuts, np.inf]),
    )


def poor_and_good(moves: np.ndarray) -> np.ndarray:
    """Tilt the moves down and up, by about half of their standard deviation."""
    moves = moves / moves.sum(0)
    gain = np.arange(len(moves))[:, None] - np.arange(len(moves)) @ moves
    gain = np.clip(gain / np.sqrt((gain**2 * moves).sum(0) + 1e-12), -2, 2)
    tilted = moves * np.exp(np.multiply.outer([-0.5, 0.5], gain))
    return tilted / tilted.sum(1, keepdims=True)


def with_dormancy(rng: np.random.Generator, world: World) -> World:
    grown = ~world.within("seedling")
    waking = grown / grown.sum() if world.breaks is None else bell(MESH, 2, 0.5)
    sleep, stay = grown * rng.uniform(0.08, 0.3), rng.uniform(0.15, 0.5)
    world = with_state(world, "dormant", len(grown), rng.uniform(0.65, 0.92))
    world.moves[..., :-1, :-1] *= 1 - sleep
    world.moves[..., -1, :-1] = sleep
    world.moves[..., -1] = [*(1 - stay) * waking, stay]
    return world


def with_seed_bank(rng: np.random.Generator, world: World) -> World:
    """Fresh and buried seed have the same fates: to stay in the bank, to come up, or to die."""
    stay, emerge = rng.uniform(0.2, 0.6), rng.uniform(0.05, 0.2)
    fates = np.array([stay, *emerge * world.entry]) / (stay + emerge)
    world = with_state(world, "seed", 0, stay + emerge)
    world.moves[..., 0] = fates
    return replace(world, entry=fates, established=stay + emerge)


def with_state(world: World, name: str, at: int, survival: float) -> World:
    """Add a first or last stage of one state, which does not breed and has no moves yet."""
    place = len(world.stages) if at else 0
    return replace(
        world,
        stages=[*world.stages[:place], name, *world.stages[place:]],
        stage=np.insert(world.stage + (at == 0), at, place),
        survival=np.insert(world.survival, at, survival, axis=1),
        moves=np.insert(np.insert(world.moves, at, 0, axis=2), at, 0, axis=3),
        breeding=np.insert(world.breeding, at, 0),
        brood=np.insert(world.brood, at, 0),
        entry=np.insert(world.entry, at, 0),
        log_size=np.insert(world.log_size, at, np.nan),
    )


def live(
    rng: np.random.Generator, world: World, state: np.ndarray, years: np.ndarray
) -> pd.DataFrame:
    """Follow individuals from these states, and their offspring, through all but the last year.

    There is a row for each one alive at each census, whose ``fate`` is its next state or `DEAD`.
    """
    seasons, after = len(world.survival), "post-breeding" in world.kinds
    sons = 0.5 if world.kinds & SEXES else 0
    tag = np.arange(len(state))
    site, male = rng.integers(len(world.sites), size=len(tag)), rng.random(len(tag)) < sons
    born, rows = len(tag), []
    for census in range((len(years) - 1) * seasons + 1):
        year, season = divmod(census, seasons)
        effects = years[year] + world.sites
        survival, good, brood, established = world.rates(season, effects)
        if not after or census == 0:
            bred, young = broods(rng, world, state, male, brood[site, state])
        of_males = world.rates(season, effects + np.eye(4)[0] * world.male_effect)[0]
        survived = rng.random(len(tag)) < np.where(
            male, of_males[site, state], survival[site, state]
        )
        if "fatal flowering" in world.kinds:
            survived &= ~bred
        poor_fate, good_fate = (choose(rng, moves, state) for moves in world.moves[season])
        fate = np.where(rng.random(len(tag)) < good[site, 0], good_fate, poor_fate)
        row = {"tag": tag, "census": census, "site": site, "male": male, "state": state}
        row |= {"young": young, "fate": np.where(survived, fate, DEAD)}
        rows.append(pd.DataFrame(row))
        if after:
            young = survived * broods(rng, world, fate, male, brood[site, fate])[1]
        followed = established[site, 0] * (1 if sons else world.daughters)
        homes = np.repeat(site, rng.binomial(young, followed))
        n = len(homes)
        tag = np.append(tag[survived], born + np.arange(n))
        state = np.append(fate[survived], rng.choice(len(world.entry), n, p=world.entry))
        site, male = (
            np.append(site[survived], homes),
            np.append(male[survived], rng.random(n) < sons),
        )
        young, born = np.append(young[survived], np.zeros(n, int)), born + n
    return pd.concat(rows, ignore_index=True)


def broods(rng, world, state, male, mean) -> tuple[np.ndarray, np.ndarray]:
    """Who breeds, and the count of each."""
    bred = ~male & (rng.random(len(state)) < world.breeding[state])
    if "fixed broods" in world.kinds:
        return bred, bred * (mean + rng.random(len(mean))).astype(int)
    if "overdispersed broods" in world.kinds:
        mean = rng.gamma(world.brood_shape, mean / world.brood_shape)
    return bred, bred * rng.poisson(mean)


def choose(rng: np.random.Generator, moves: np.ndarray, state: np.ndarray) -> np.ndarray:
    """Draw from each individual's column, by one search of all the columns laid end to end."""
    return np.searchsorted(moves.T.cumsum(), state + rng.random(len(state))) % len(moves)


def bell(x, mean, sd):
    height = np.exp(-0.5 * ((x - mean) / sd) ** 2)
    return height / height.sum(0)


def expit(x):
    return 1 / (1 + np.exp(-x))


def logit(p):
    return np.log(p / (1 - p))
