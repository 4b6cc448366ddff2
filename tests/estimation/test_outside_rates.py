"""Rates from other studies beside a census, and the step that they are for."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayesdemog as bd
from tests.builders import (
    adult_census,
    adult_cycle,
    adults,
    breeding,
    named_census,
    named_cycle,
    quick_fit,
    serious_codes,
)

ENDS = [0.025, 0.5, 0.975]


def fitted(rate, survived, died, **options):
    census = named_census(("adult", "adult", survived), ("adult", "dead", died))
    return quick_fit(
        census, adult_cycle(0.3, known_survival={"adult": rate}, **options), draws=4000
    )


@pytest.mark.parametrize("options", [{}, {"durations": {}, "stage_column": "stage"}])
def test_a_trial_and_a_census_add_up_as_counts(options):
    fit = fitted(bd.Trial(100, survived=70), 30, 20, **options)
    both = stats.beta(100.5, 50.5).ppf(ENDS)
    np.testing.assert_allclose(np.quantile(fit.rates["survival"], ENDS), both, atol=0.004)
    assert not serious_codes(fit)


def test_many_records_outweigh_a_vague_estimate_and_the_conflict_is_told():
    fit = fitted(bd.Estimate(0.6, 0.1), 760, 1140)
    assert fit.rates["survival"].median() == pytest.approx(0.402, abs=0.003)
    assert serious_codes(fit) == {"given-contradicted"}


def test_a_plain_number_stays_fixed_and_a_conflict_is_told():
    fit = fitted(0.6, 760, 1140)
    assert (fit.rates["survival"] == 0.6).all() and "given-contradicted" in serious_codes(fit)
    assert not serious_codes(fitted(0.42, 80, 120))


def test_a_rate_that_varies_among_years_counts_one_year_for_little():
    fit = fitted(bd.Estimate(0.6, 0.05, process_sd=0.1), 1000, 1000)
    assert fit.rates["survival"].median() == pytest.approx(0.58, abs=0.005)  # weights of 4 to 1


def test_a_known_move_is_combined_too():
    rows = ("a", "b", 20), ("a", "a", 50), ("a", "dead", 30), ("b", "b", 9, 1), ("b", "dead", 1, 1)
    moves = {("a", "b"): bd.Trial(100, survived=30)}
    fit = quick_fit(named_census(*rows), named_cycle(["a", "b"], known_moves=moves), draws=4000)
    both = stats.beta(50.5, 150.5).ppf(ENDS)
    np.testing.assert_allclose(np.quantile(fit.matrices.U[:, 1, 0], ENDS), both, atol=0.005)


def histories(survival, n=1500):
    rng, rows = np.random.default_rng(1), []
    for first in rng.integers(0, 7, n):
        lived = np.cumprod(np.append(1, rng.random(7 - first) < survival))
        seen = lived * np.append(1, rng.random(7 - first) < 0.65)
        rows.append("0" * first + "".join(map(str, seen)))
    return bd.read_histories(pd.DataFrame({"ch": rows}))


@pytest.mark.parametrize(("rate", "result"), [(bd.Estimate(0.65, 0.1), 0.41), (0.65, 0.65)])
def test_marked_animals_contradict_an_expert(rate, result):
    fit = quick_fit(histories(0.4), adult_cycle(0.3, known_survival={"adult": rate}), closed=True)
    assert fit.rates["survival"].median() == pytest.approx(result, abs=0.03)
    assert "given-contradicted" in serious_codes(fit)


def test_animals_that_were_missed_do_not_contradict_a_right_number():
    cycle = adult_cycle(0.3, known_survival={"adult": 0.4})
    assert not serious_codes(quick_fit(histories(0.4), cycle, closed=True))


@pytest.fixture(scope="module")
def seasonal():
    """Half-yearly survival of 0.9 and 0.7, with no recruits recorded."""
    table = adults([0.9, 0.7] * 3, 0, size=2000)
    half = table.pop("year") - 2000
    table = table.assign(year=2000 + half // 2, season=np.where(half % 2, "autumn", "spring"))
    return adult_census(table, seasons={"season": ["spring", "autumn"]})


def births(**options):
    return [breeding({"adult": 1}, count={"adult": 0.53}, **options)]


def test_given_births_come_in_the_season_named(seasonal, tmp_path):
    with pytest.raises(bd.InputError, match='season="spring"'):
        quick_fit(seasonal, bd.LifeCycle(["adult"], reproduction=births()))
    with pytest.raises(bd.InputError, match='Did you mean "spring"'):
        quick_fit(seasonal, bd.LifeCycle(["adult"], reproduction=births(season="sprng")))
    for season, truth in ("spring", 1.43 * 0.7), ("autumn", 0.9 * 1.23):
        fit = quick_fit(seasonal, bd.LifeCycle(["adult"], reproduction=births(season=season)))
        fit.save(tmp_path / "fit.nc")
        growth = bd.load(tmp_path / "fit.nc").summary().loc["growth_rate", "median"]
        assert growth == pytest.approx(truth, abs=0.025)


def test_a_given_yearly_survival_is_spread_over_the_seasons(seasonal):
    for step, rate in ({}, 0.63), ({"step": 0.5}, 0.63**0.5):
        given = {"known_survival": {"adult": rate}, "reproduction": births(season="spring")}
        fit = quick_fit(seasonal, bd.LifeCycle(["adult"], **given, **step))
        np.testing.assert_allclose(bd.periodic(fit).U, 0.63)
        assert not serious_codes(fit)


@pytest.mark.parametrize(("yearly", "told"), [(0.63, False), (0.4, True)])
def test_a_yearly_survival_is_set_against_the_seasons_together(seasonal, yearly, told):
    given = {"adult": bd.Estimate(yearly, 0.02)}
    cycle = bd.LifeCycle(["adult"], known_survival=given, reproduction=births(season="spring"))
    codes = serious_codes(quick_fit(seasonal, cycle))
    assert bool(codes) == ("given-contradicted" in codes) == told


def test_given_moves_must_be_confirmed_as_those_of_a_season(seasonal):
    with pytest.raises(bd.InputError, match=r"step=0\.5"):
        quick_fit(seasonal, bd.LifeCycle(["seed", "adult"], known={"seed": {"adult": 0.1}}))


@pytest.mark.parametrize("years", [2, 5, 0.5])
def test_the_step_is_that_of_the_times(years):
    table = adults([0.7] * 4, 0.1)
    census = adult_census(table.assign(year=2000 + years * (table["year"] - 2000)))
    fit = quick_fit(census, adult_cycle())
    assert fit.matrices.step == years and not serious_codes(fit) | serious_codes(census)
    assert "step-length" in serious_codes(quick_fit(census, adult_cycle(step=1)))
    assert "step-length" in serious_codes(
        quick_fit(census, adult_cycle(known_survival={"adult": 0.7}))
    )


def test_durations_give_the_growth_of_a_model_with_every_age_apart():
    path = breeding({"young": 1}, count={"adult": 0.4})
    rates = {"known_survival": {"young": 0.7, "adult": 0.8}, "durations": {"young": 6}}
    fit = quick_fit(None, bd.LifeCycle(["young", "adult"], reproduction=[path], **rates))
    ages = 0.7 * np.eye(7, k=-1)
    ages[[0, 6], 6] = 0.4, 0.8
    np.testing.assert_allclose(bd.growth_rate(fit), np.linalg.eigvals(ages).real.max())
