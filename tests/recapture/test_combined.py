"""Detection together with other options, against individuals that are simulated here."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import bayesdemog as bd

pytestmark = pytest.mark.filterwarnings("ignore::bayesdemog.NoteWarning")

SIMPLE = {"survival": ["separate"], "detection": ["constant"]}
LINES = {"survival": ["logit-linear"], "growth": ["normal-linear"], "detection": ["logit-linear"]}
REGRESSIONS = {"method": "continuous", "candidates": LINES}


@dataclass
class World:
    """A study, and its true survival by the labels of ``fit.rates["survival"]``."""

    census: bd.Census
    cycle: bd.LifeCycle
    truth: dict
    options: dict = field(default_factory=dict)

    def fit(self, **options):
        options = {"draws": 300, "seed": 1, "progress": False} | self.options | options
        return bd.fit(self.census, self.cycle, **options)

    def draws(self, fit):
        """``(draw, rate)``, in the order of the truth."""
        survival = fit.rates["survival"]
        dims = [dim for dim in survival.dims if dim != "draw"]
        labels = (label if len(dims) > 1 else (label,) for label in self.truth)
        return np.column_stack([survival.sel(dict(zip(dims, at, strict=True))) for at in labels])


def sightings(rng, searches, arrivals, newborn, step, seen, earlier=0):
    """Rows of a census. ``step`` gives a state's successor or None, and ``seen`` its chance.

    All are marked on arrival, unless the population began some searches ``earlier``.
    """
    rows = []
    for tag, first in enumerate(np.repeat(np.arange(-earlier, searches - 1), arrivals)):
        state, search = newborn(), first
        while state and search < searches:
            marked = search == first and not earlier
            if search >= 0 and (marked or rng.random() < seen(state, search)):
                rows.append({"tag": tag, "search": search, "new": search == first, **state})
            state, search = step(state, search), search + 1
    return pd.DataFrame(rows).replace({"new": {True: "yes", False: "no"}})


def births(parent, into, **more):
    return [bd.Reproduction(count={parent: 0.8}, timing="pre-breeding", into={into: 1}, **more)]


def by_age(seed):
    """Survival rises with age in both stages. A fifth are marked at an age that is not known."""
    rng, logits = np.random.default_rng(seed), {"small": -0.4, "large": 0.4}

    def newborn():
        age = rng.choice(3, p=[0.6, 0.2, 0.2])
        return {"stage": rng.choice(list(logits)), "age": age, "aged": rng.random() < 0.8}

    def step(state, _):
        if rng.random() < expit(logits[state["stage"]] + 0.8 * min(state["age"], 2)):
            large = rng.random() < (0.8 if state["stage"] == "large" else 0.4)
            return state | {"stage": "large" if large else "small", "age": state["age"] + 1}

    rows = sightings(rng, 6, 200, newborn, step, lambda *_: 0.6)
    census = bd.read_census(
        rows.assign(age=rows["age"].where(rows["aged"])), id="tag", time="search"
    )
    ages = bd.AgeClasses("age", last=2)
    cycle = bd.LifeCycle(list(logits), age=ages, reproduction=births("large", "small"))
    truth = {
        f"{stage} | {name}": expit(logit + 0.8 * age)
        for stage, logit in logits.items()
        for age, name in enumerate(ages.names)
    }
    return World(census, cycle, truth, {"candidates": SIMPLE | {"age": ["none", "trend"]}})


def by_history(seed):
    """Those that were large a year ago survive better, and the large are easier to find."""
    rng, logits = np.random.default_rng(seed), {"small": 0.0, "large": 0.6}
    bonus = {"new": 0.0, "was small": -0.2, "was large": 1.3}

    def step(state, _):
        if rng.random() < expit(logits[state["stage"]] + bonus[state["past"]]):
            large = rng.random() < (0.6 if state["stage"] == "large" else 0.4)
            return {"stage": "large" if large else "small", "past": f"was {state['stage']}"}

    def newborn():
        return {"stage": rng.choice(list(logits)), "past": "new"}

    def seen(state, _):
        return 0.75 if state["stage"] == "large" else 0.55

    rows = sightings(rng, 6, 300, newborn, step, seen, earlier=5)
    census = bd.read_census(rows, id="tag", time="search", recruits={"new": "yes"})
    cycle = bd.LifeCycle(list(logits), history=True, reproduction=births("large", "small"))
    truth = {f"{s} | {past}": expit(logits[s] + bonus[past]) for s in logits for past in bonus}
    candidates = SIMPLE | {"detection": ["separate"], "history": ["none", "additive"]}
    return World(census, cycle, truth, {"candidates": candidates})


def by_size(seed):
    """Survival and detection both rise with size, so those seen again grew more than the rest."""
    rng = np.random.default_rng(seed)

    def step(state, _):
        if rng.random() < expit(0.7 + 0.5 * (state["size"] - 10)):
            return {"size": 3.3 + 0.7 * state["size"] + rng.normal(0, 0.9)}

    def seen(state, _):
        return expit(-0.2 + 0.4 * (state["size"] - 10))

    rows = sightings(rng, 5, 350, lambda: {"size": rng.normal(9.5, 1.4)}, step, seen)
    breaks = np.r_[0, np.arange(7, 13.1, 0.5), np.inf]
    sizes = bd.SizeClasses("size", breaks=breaks)
    names = bd.LifeCycle([sizes]).stage_names
    cycle = bd.LifeCycle([sizes], reproduction=births(names[9], names[3]))
    truth = {names[at]: expit(0.7 + 0.5 * (breaks[at] + 0.25 - 10)) for at in (3, 7, 11)}
    return World(bd.read_census(rows, id="tag", time="search"), cycle, truth, REGRESSIONS)


def by_season(seed):
    """Winter is harder than summer, the young mature in it, and spring searches find fewer."""
    rng, seasons = np.random.default_rng(seed), ["spring", "autumn"]
    truth = {("spring", "young"): 0.7, ("spring", "adult"): 0.9}
    truth |= {("autumn", "young"): 0.45, ("autumn", "adult"): 0.7}

    def step(state, search):
        if rng.random() < truth[seasons[search % 2], state["stage"]]:
            return {"stage": "adult"} if rng.random() < (0.1, 0.8)[search % 2] else state

    def newborn():
        return {"stage": rng.choice(["young", "adult"])}

    rows = sightings(rng, 7, 400, newborn, step, lambda _, search: (0.4, 0.65)[search % 2])
    rows = rows.assign(year=2001 + rows["search"] // 2, season=np.take(seasons, rows["search"] % 2))
    census = bd.read_census(rows, id="tag", time="year", seasons={"season": seasons})
    paths = births("adult", "young", season="spring")
    cycle = bd.LifeCycle(["young", "adult"], impossible=[("adult", "young")], reproduction=paths)
    return World(census, cycle, truth, {"candidates": SIMPLE})


def two_visits(seed):
    """Trapping at the start and end of each summer. The young stay young for a year."""
    rng, times = np.random.default_rng(seed), np.add.outer(np.arange(2001, 2007), [0, 0.3]).ravel()
    rows = []
    for first, young in zip(2 * rng.integers(0, 5, 1200), rng.random(1200) < 0.5, strict=True):
        history = np.zeros(len(times), int)
        history[first] = 1
        for at in range(first + 1, len(times)):
            survival = 0.4 if young and at <= first + 2 else 0.8
            if rng.random() > survival ** (times[at] - times[at - 1]):
                break
            history[at] = rng.random() < 0.6
        rows.append({"ch": "".join(map(str, history)), "as": "young" if young else "adult"})
    census = bd.read_histories(pd.DataFrame(rows), times=times, first_stage="as")
    cycle = bd.LifeCycle(["young", "adult"], reproduction=births("adult", "young"))
    return World(census, cycle, {"young": 0.4, "adult": 0.8}, {"candidates": SIMPLE})


def seabirds(seed):
    """Nestlings are next seen as breeders, or found dead: live histories, and recoveries."""
    rng, years, live, dead = np.random.default_rng(seed), 10, [], []
    for first in np.repeat(np.arange(years - 1), 200):
        seen, found, breeds = ["0"] * years, ["00"] * (years - 1), False
        seen[first], found[first] = "N", "10"
        for year in range(first + 1, years):
            if rng.random() > (0.6 if year == first + 1 else 0.85):
                found[year - 1] = found[year - 1][0] + "01"[int(rng.random() < 0.3)]
                break
            breeds = breeds or (year > first + 1 and rng.random() < 0.4)
            seen[year] = "B" if breeds and rng.random() < 0.6 else "0"
        live.append("".join(seen))
        dead.append("".join(found))
    return pd.DataFrame({"ch": live}), pd.DataFrame({"ch": dead, "as": "nestling"})


BIRDS = ["nestling", "pre", "breeder"]
FLEDGLINGS = [bd.Reproduction(count={"breeder": 0.8}, timing="post-breeding", into={"nestling": 1})]


def unseen_young(seed):
    census = bd.read_histories(seabirds(seed)[0], states={"N": "nestling", "B": "breeder"})
    barred = [*((stage, "nestling") for stage in BIRDS), ("breeder", "pre")]
    cycle = bd.LifeCycle(BIRDS, unseen_stage="pre", impossible=barred, reproduction=FLEDGLINGS)
    return World(census, cycle, {"nestling": 0.6, "breeder": 0.85}, {"candidates": SIMPLE})


def recoveries(seed):
    census = bd.read_histories(seabirds(seed)[1], kind="recoveries", first_stage="as")
    cycle = bd.LifeCycle(BIRDS, durations={"pre": 2}, reproduction=FLEDGLINGS)
    candidates = {"survival": ["separate"], "recovery": ["constant"]}
    return World(census, cycle, {"nestling": 0.6, "pre": 0.85}, {"candidates": candidates})


def assert_recovers(world, fit, error=0.06):
    draws, truth = world.draws(fit), np.array(list(world.truth.values()))
    assert (np.abs(draws.mean(axis=0) - truth) < 3 * draws.std(axis=0)).all()
    assert draws.std(axis=0).max() < error


def assert_needs_detection(world):
    plain = world.draws(world.fit(detection=False, candidates=None))
    assert ((list(world.truth.values()) - plain.mean(axis=0)) / plain.std(axis=0)).max() > 4


@pytest.mark.parametrize(("make", "factor"), [(by_age, "age"), (by_history, "history")])
def test_detection_goes_with_age_and_with_history(make, factor, tmp_path):
    world = make(1)
    fit = world.fit()
    assert_recovers(world, fit)
    assert_needs_detection(world)
    assert f"{factor}-matters" in {note.code for note in fit.notes}
    weights = fit.covariates.set_index("rate")["weight"]
    assert weights["survival"] > 0.95 > weights["growth"]
    fit.save(tmp_path / "fit.nc")
    assert bd.load(tmp_path / "fit.nc").rates.equals(fit.rates)


def test_the_age_of_a_history_is_that_at_marking():
    rng = np.random.default_rng(1)

    def step(state, _):
        if rng.random() < (0.3, 0.6, 0.8)[min(state["age"], 2)]:
            return {"age": state["age"] + 1}

    rows = sightings(rng, 6, 300, lambda: {"age": rng.choice(3)}, step, lambda *_: 0.5)
    seen = pd.crosstab(rows["tag"], rows["search"]).astype(str).agg("".join, axis=1)
    table = pd.DataFrame({"ch": seen, "age": rows.groupby("tag")["age"].first()})
    ages = bd.AgeClasses("age", last=2)
    truth = {f"bird | {name}": s for name, s in zip(ages.names, (0.3, 0.6, 0.8), strict=True)}
    world = World(bd.read_histories(table), bd.LifeCycle(["bird"], age=ages), truth)
    assert_recovers(world, world.fit(candidates=SIMPLE))


def test_detection_goes_with_regressions_on_size():
    world = by_size(1)
    fit = world.fit()
    assert_recovers(world, fit)
    assert_needs_detection(world)
    # From 8.25, survivors reach 9.075 on average. Those that are seen again are 0.2 larger.
    reached = fit.rates["growth"].values[:, :, 3] @ np.arange(6.75, 13.3, 0.5)
    assert reached.mean() == pytest.approx(9.075, abs=0.12)
    assert not {"regression-misfit", "wide-classes"} & {note.code for note in fit.notes}


def test_small_recruits_that_are_missed_count_in_a_continuous_fit():
    rng = np.random.default_rng(1)

    def step(state, _):
        return {"size": 3.3 + 0.7 * state["size"] + rng.normal()} if rng.random() < 0.7 else None

    def seen(state, _):
        return expit(0.6 * (state["size"] - 9))

    # With 200 recruits a year and survival of 0.7, there are soon 667 parents, and λ is 1.
    rows = sightings(rng, 6, 200, lambda: {"size": rng.normal(9, 1.2)}, step, seen, earlier=15)
    census = bd.read_census(
        rows[rows["search"] < 5], id="tag", time="search", recruits={"new": "yes"}
    )
    sizes = bd.SizeClasses("size", breaks=np.r_[0, np.arange(6.5, 13, 0.75), np.inf])
    path = bd.Reproduction(count=None, parents=["size"], timing="pre-breeding", into="recruits")
    fit = World(census, bd.LifeCycle([sizes], reproduction=[path]), {}, REGRESSIONS).fit()
    growth, born = bd.growth_rate(fit).values, fit.matrices.F.values.mean(axis=0)[:, 5]
    assert abs(growth.mean() - 1) < 3 * growth.std() < 0.1
    # Those that were seen as recruits had a mean size of 9.4.
    assert born @ np.arange(6.125, 13, 0.75) / born.sum() == pytest.approx(9, abs=0.2)


def test_detection_goes_with_seasons():
    world = by_season(1)
    fit = world.fit()
    assert_recovers(world, fit)
    assert_needs_detection(world)
    detection = fit.rates["detection"].sel(season=["spring", "autumn"], from_stage="adult")
    assert detection.mean("draw").values == pytest.approx([0.4, 0.65], abs=0.05)
    summer = np.array([[0.7 * 0.9, 0.8], [0.7 * 0.1, 0.9]])
    winter = np.array([[0.45 * 0.2, 0], [0.45 * 0.8, 0.7]])
    growth = bd.growth_rate(fit.headline).values
    assert abs(growth.mean() - np.linalg.eigvals(winter @ summer).max()) < 3 * growth.std()


def test_detection_goes_with_seasons_and_the_effects_of_years():
    world = by_season(2)
    fit = world.fit(random="time")
    survival = fit.rates["survival"].mean(["draw", "time"])
    assert [survival.loc[at].item() for at in world.truth] == pytest.approx(
        list(world.truth.values()), abs=0.08
    )


def test_the_young_stay_young_between_two_visits_of_a_year():
    world = two_visits(1)
    fit = world.fit()
    assert_recovers(world, fit, error=0.03)
    assert "visits-within-steps" in {note.code for note in fit.notes}


def test_a_move_between_two_visits_of_a_year_is_refused():
    table = pd.DataFrame({"ch": ["ABBA0A", "A0AAB0", "BBA0AA"]})
    census = bd.read_histories(table, times=[2001, 2001.3, 2002, 2002.3, 2003, 2003.3])
    with pytest.raises(bd.InputError, match="between two visits within one step"):
        bd.fit(census, bd.LifeCycle(["A", "B"]))


def test_breeders_are_missed_while_pre_breeders_are_unseen():
    world = unseen_young(1)
    fit = world.fit()
    assert_recovers(world, fit, error=0.09)
    assert fit.rates["detection"].sel(from_stage="breeder").mean() == pytest.approx(0.6, abs=0.04)


def test_recoveries_go_with_a_stage_that_lasts_two_years():
    world = recoveries(1)
    fit = world.fit()
    assert_recovers(world, fit, error=0.09)
    assert "recovery" in str(fit)
    assert "detection" not in str(fit)
