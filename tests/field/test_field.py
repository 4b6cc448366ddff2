import ast
import itertools
import signal
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from tests.field import truth
from tests.field.fieldwork import draw_study, founders
from tests.field.kinds import KINDS
from tests.field.scoring import score, summarise
from tests.field.workers import score_all
from tests.field.worlds import CELL, DEAD, draw_world, live

SEEDS = [4, 9, 10, 14, 22, 27, 29, 40, 47, 58, 69, 79]
SEEDS += [105, 106, 109, 123, 148, 152, 164, 214, 270, 288, 310, 379, 100486]
WORLDS = [
    "plant stages, pre-breeding, dormancy, seed bank",
    "plant stages, pre-breeding, fatal flowering, overdispersed broods",
    "fast-growing plant, pre-breeding, fatal flowering, seed bank",
    "slow-growing plant, pre-breeding, dormancy",
    "animal stages, post-breeding, fixed broods, females picked",
    "ages, pre-breeding, like sexes pooled",
    "durations, post-breeding",
    "seasons, pre-breeding",
]


@pytest.mark.parametrize("seed", SEEDS)
def test_a_default_fit_holds_the_truth_or_says_why_not(seed):
    study = draw_study(seed)
    row = score(study, prob=0.999)
    assert row["outcome"] in ["fitted", *["refused"] * study.flawed], row["message"]
    if row["outcome"] == "fitted":
        assert row["right_step"]
        assert row["serious"] or row["lower"] <= row["truth"] <= row["upper"], row


def test_the_seeded_studies_have_every_kind():
    assert set().union(*(draw_study(seed).kinds for seed in SEEDS)) == set(KINDS)


def test_only_the_analyst_imports_the_package_and_none_of_its_parts():
    imports = {
        (path.name, ast.unparse(node))
        for path in Path(__file__).parent.glob("*.py")
        for node in ast.walk(ast.parse(path.read_text("utf-8")))
        if isinstance(node, ast.Import | ast.ImportFrom) and "bayesdemog" in ast.unparse(node)
    }
    assert imports == {("analyst.py", "import bayesdemog as bd")}


def crowd(kinds: str, intervals: int):
    """A world, its years, and the lives of the females in a very large population."""
    rng = np.random.default_rng(1)
    world = draw_world(rng, {"whole plot", *kinds.split(", ")})
    years = world.draw_years(rng, intervals + 1)
    stable = truth.dominant(truth.typical_matrix(world))[1]
    start = rng.choice(len(stable), 400_000, p=stable)
    lives = live(rng, world, start, years)
    return world, years[:-1], lives[~lives["male"]]


def plain_counts(world, lives, stage, intervals):
    """The matrix of a year by plain counts, with the individuals at risk."""
    seasons, n = len(world.survival), stage.max() + 1
    lives = lives.assign(stage=stage)
    following = lives[["tag", "census", "stage", "young"]].assign(census=lives["census"] - 1)
    steps = lives.merge(following, "left", on=["tag", "census"], suffixes=("", "_next"))
    steps = steps[steps["census"] < intervals * seasons]
    assert (steps["stage_next"].isna() == (steps["fate"] == DEAD)).all()
    young = "young_next" if "post-breeding" in world.kinds else "young"
    newborn = lives[~lives["tag"].duplicated()]
    flows, at_risk = np.zeros((seasons, n, n)), np.zeros((intervals, seasons, len(world.sites), n))
    for (census, site), rows in steps.groupby(["census", "site"]):
        year, season = divmod(census, seasons)
        at_risk[year, season, site] = np.bincount(rows["stage"], minlength=n)
        alive = rows.dropna()
        np.add.at(flows[season], (alive["stage_next"].astype(int), alive["stage"]), 1)
        arrived = newborn.loc[(newborn["census"] == census + 1) & (newborn["site"] == site)]
        credit = np.bincount(rows["stage"], rows[young].fillna(0), minlength=n)
        entered = np.bincount(arrived["stage"], minlength=n)
        flows[season] += np.outer(entered, credit / max(credit.sum(), 1))
    matrices = flows / at_risk.sum((0, 2))[:, None]
    return (matrices[0] if seasons == 1 else matrices[1] @ matrices[0]), at_risk


@pytest.mark.parametrize("kinds", WORLDS)
def test_a_very_large_population_grows_at_the_true_rate(kinds):
    world, _, lives = crowd(kinds, 4)
    totals = np.bincount(lives["census"])
    growth = truth.long_run_growth(world, np.ones((1, len(world.survival), 1, len(world.stages))))
    assert 0.85 <= growth <= 1.15
    assert (totals[-1] / totals[0]) ** (1 / 4) == pytest.approx(growth, abs=0.005)


@pytest.mark.parametrize("kinds", WORLDS)
def test_plain_counts_give_the_true_matrix_of_the_years_and_sites(kinds):
    # The mixture within a coarse stage stays stable only for the first interval.
    intervals = 1 if "growing" in kinds or "durations" in kinds else 3
    varied = f"{kinds}, sites differ" + ", strong years" * (intervals > 1)
    world, years, lives = crowd(varied, intervals)
    counted, at_risk = plain_counts(world, lives, world.stage[lives["state"]], intervals)
    states = truth.pooled_matrix(world, years, at_risk)
    stages = truth.collapse(states, truth.membership(world, None))
    assert counted == pytest.approx(stages, abs=0.015, rel=0.04)
    assert truth.dominant(stages)[0] == pytest.approx(np.abs(np.linalg.eigvals(states)).max())


def test_plain_counts_give_the_true_matrix_for_any_breaks():
    world, _, lives = crowd("fast-growing plant, pre-breeding, seed bank, dormancy", 1)
    breaks = np.array([0, 2.1, 5.3, 17, np.inf])
    jitter = CELL * np.random.default_rng(2).random(len(lives))
    stage = np.searchsorted(breaks, np.exp(world.log_size[lives["state"]] + jitter))
    stage[world.within("seed")[lives["state"]]] = 0
    counted, _ = plain_counts(world, lives, stage, 1)
    stages = truth.collapse(truth.typical_matrix(world), truth.membership(world, breaks))
    assert counted == pytest.approx(stages, abs=0.015, rel=0.04)


def test_long_run_growth_is_that_of_a_population_followed_through_many_years():
    rng = np.random.default_rng(3)
    world = draw_world(rng, {"plant stages", "pre-breeding", "whole plot", "strong years"})
    alike = np.ones((1, 1, 1, len(world.stages)))
    state, gains, expected = founders(rng, world, 3000, 1), [], []
    numbers = np.bincount(state) / len(state)
    for year in world.draw_years(rng, 8000):
        numbers = truth.pooled_matrix(world, year[None], alike) @ numbers
        expected.append(np.log(numbers.sum()))
        numbers /= numbers.sum()
        if len(gains) < 300:
            lives = live(rng, world, state, np.array([year, year]))
            then = lives.loc[lives["census"] == 1, "state"]
            gains.append(np.log(len(then) / len(state)))
            state = rng.choice(then, 3000)
    assert np.mean(gains) == pytest.approx(np.mean(expected[:300]), abs=0.004)
    error = np.reshape(expected, (80, -1)).mean(1).std() / 80**0.5
    growth = np.log(truth.long_run_growth(world, alike))
    assert growth == pytest.approx(np.mean(expected), abs=3 * error)


def test_elasticities_and_damping_match_their_definitions():
    matrix = np.array([[0.1, 0.5, 2.0], [0.4, 0.3, 0.1], [0.0, 0.3, 0.7]])
    growth = np.abs(np.linalg.eigvals(matrix)).max()
    for entry in itertools.product(range(3), repeat=2):
        nudged = matrix.copy()
        nudged[entry] *= 1 + 1e-6
        change = np.abs(np.linalg.eigvals(nudged)).max() / growth - 1
        assert truth.elasticities(matrix)[entry] == pytest.approx(change / 1e-6, abs=1e-5)
    assert truth.damping_ratio(np.array([[0.9, 0.0], [0.2, 0.3]])) == pytest.approx(3)
    assert np.isnan(truth.damping_ratio(np.array([[0.0, 2.0], [0.5, 0.0]])))


@pytest.mark.slow
def test_outside_rates_err_by_as_much_as_they_state():
    errors = []
    for study in map(draw_study, range(150)):
        world, outside = study.world, study.outside
        for stage, (mean, se) in outside.get("births", {}).items():
            errors.append((mean - world.brood[world.within(stage)][0]) / se)
        if "established" in outside:
            (n, survived), share = outside["established"], world.established
            errors.append((survived - n * share) / (n * share * (1 - share)) ** 0.5)
    assert abs(np.mean(errors)) < 3 / len(errors) ** 0.5
    assert np.std(errors) == pytest.approx(1, abs=0.25)


@pytest.mark.parametrize(
    ("changed", "missed"),
    [
        ({}, []),
        ({"outcome": "crashed", "message": "IndexError"}, ["20 crashed"]),
        ({"serious": "lost"}, ["20.0% of the unflawed are told, not under 10%"]),
        ({"serious": "lost", "flawed": True, "growth": 0.0}, []),
        ({"damping": 0.0}, ["ages: damping ratio covered in 80.0% of 100"]),
    ],
)
def test_the_summary_names_each_target_that_is_missed(changed, missed):
    good = {"kinds": "ages", "flawed": False, "outcome": "fitted", "message": "", "serious": ""}
    good |= {"intervals": 1, "growth": 1.0, "elasticities": 1.0, "damping": 1.0}
    rows = [good | changed] * 20 + [good | {"growth": 0.0}] * 4 + [good] * 76
    assert summarise(pd.DataFrame(rows).assign(seed=range(100)))[1] == missed


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(signal, "setitimer"), reason="the system has no CPU timer")
def test_a_stall_does_not_end_the_run():
    rows = list(score_all(SEEDS[:2], jobs=1, limit=0.01))
    assert [(row["seed"], row["outcome"]) for row in rows] == [(s, "stalled") for s in SEEDS[:2]]
