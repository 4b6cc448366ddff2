"""Short runs of the studies, with thresholds that allow for their Monte Carlo error."""

import numpy as np
import pandas as pd
import pytest

import bayesdemog as bd
from tests.real import long_census
from tests.studies import accuracy, dynamics, factors, recapture, years

pytestmark = pytest.mark.slow


def table(function, *keys, count):
    return pd.DataFrame([row for n in range(count) for key in keys for row in function(*key, n)])


@pytest.mark.parametrize("world", ["cushion", "tree", "turtle"])
def test_small_censuses_beat_plain_counts_and_cover(world):
    ours = table(lambda seed: accuracy.ours(world, 50, seed, 500)[:1], (), count=40)
    classic = table(lambda seed: accuracy.classic(world, 50, seed, 50), (), count=40)
    assert not ours["failed"].any()
    assert ours["growth_rate.coverage"].mean() >= 0.85
    assert ours["growth_rate.mse"].mean() < classic["growth_rate.mse"].mean()


def test_year_effects_cover():
    rows = table(years.replicate, ("whole", 5), ("rain", 10), count=10)
    assert rows["converged"].all()
    assert rows["true"].between(rows["lower"], rows["upper"]).mean() >= 0.87


def test_ages_history_and_covariates_cover():
    rows = table(factors.replicate, *((design, 1) for design in factors.DESIGNS), count=5)
    assert rows.query("quantity != 'λ of the simpler model'")["covered"].mean() >= 0.88


def test_fits_with_detection_cover():
    rows = pd.DataFrame([recapture.one_study("adults", seed) for seed in range(30)])
    assert rows[["survival covered", "λ covered"]].mean().min() >= 0.83


def test_the_band_of_risk_holds_the_true_one():
    rows = table(dynamics.risk, *((name, 10) for name in dynamics.POPULATIONS), count=3)
    assert rows["true"].between(rows["lower"], rows["upper"]).mean() >= 0.8


def test_hindcasts_of_real_censuses_hold_and_beat_no_change(shared):
    paths = [
        shared / f"data/long/{name}.csv" for name in ("bouteloua_arizona", "cholla", "festuca")
    ]
    found = [bd.hindcast(*long_census(path), seed=1, progress=False) for path in paths]
    assert pd.concat(found)["covered"].mean() >= 0.85
    assert np.prod([t["crps"].mean() / t["crps_no_change"].mean() for t in found]) < 1
