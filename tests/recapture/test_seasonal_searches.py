"""Seasons with misses or with ages, against the numbers that were simulated."""

import numpy as np
import pandas as pd
import pytest

import bayesdemog as bd
from tests.builders import adult_census, adult_cycle, adults, quick_fit

pytestmark = pytest.mark.filterwarnings("ignore::bayesdemog.NoteWarning")

SEASONS = {"season": ["spring", "autumn"]}
CONSTANT = {"candidates": {"survival": ["separate"], "detection": ["constant"]}}


def census_of(table, detection):
    """Take the steps of a table as seasons, in each of which some individuals are missed."""
    step = table["year"].to_numpy() - 2000
    table = table.assign(year=2000 + step // 2, season=np.array(SEASONS["season"])[step % 2])
    seen = np.random.default_rng(0).random(len(table)) < np.array(detection)[step % 2]
    return adult_census(table[seen], seasons=SEASONS)


def test_a_hindcast_is_of_those_seen_in_its_own_season():
    table = adults([0.9] * 12, [0.2, 0.02] * 6, size=1000, deaths=False)
    options = {"years": 1, "origins": [2004, 2004.5], "draws": 100, "seed": 1}
    found = bd.hindcast(census_of(table, [0.9, 0.45]), adult_cycle(), **options, **CONSTANT)
    for quartile in "lower_quartile", "upper_quartile":
        assert found[quartile].to_numpy() == pytest.approx(found["observed"], rel=0.12)


def test_the_note_on_one_interval_allows_for_the_missed_recruits():
    survival = [0.85] * 6 + [0.5] * 2 + [0.85] * 8
    table = adults(survival, [0.4, 0.02] * 8, size=500, deaths=False)
    fit = quick_fit(census_of(table, [0.9, 0.5]), adult_cycle(), random=["time"], **CONSTANT)
    (note,) = (note for note in fit.notes if note.code == "one-interval")
    without = float(note.split(" without")[0][-4:])
    assert without == pytest.approx((0.85 + 0.4) * (0.85 + 0.02), abs=0.03)


def test_the_replay_gives_each_season_its_own_ages():
    rng, age, tags, rows = np.random.default_rng(0), np.full(2000, 2), np.arange(2000), []
    for step in range(10):
        status = np.where(age == 0, "new", "old")
        rows.append(pd.DataFrame({"tag": tags, "year": 2000 + step, "age": age, "status": status}))
        lived = rng.random(len(age)) < np.where(age == 0, 0.4, 0.9)
        born = rng.poisson(0.5 * len(age) * (step % 2 == 0))
        age = np.pad(age[lived] + 1, (0, born))
        tags = np.append(tags[lived], 10_000 * (step + 1) + np.arange(born))
    cycle = adult_cycle(age=bd.AgeClasses("age", last=1))
    replay = quick_fit(census_of(pd.concat(rows), [1, 1]), cycle).replay
    assert replay["expected"].to_numpy() == pytest.approx(replay["seen"], rel=0.04)
