"""A pooled fit allows for its years, sites and sexes."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit

import bayesdemog as bd
from bayesdemog.inference.meta_analysis import meta_regression
from tests import real
from tests.builders import adult_census, adult_cycle, adults, quick_fit, serious_codes


def verdict(fit):
    return fit.summary().loc["stochastic_growth_rate"]


def test_exact_values_give_students_t_under_a_flat_prior_on_their_spread():
    values = np.random.default_rng(0).normal(0.3, 1, 9)
    found = meta_regression(values, np.zeros(9), np.ones((9, 1)), np.ones(1), 100.0)
    scale = np.sqrt(9 * values.var() / (9 * 7))
    assert found.p == pytest.approx(2 * stats.t(7).sf(values.mean() / scale), rel=0.02)


def test_the_verdict_holds_long_run_growth_where_the_pooled_interval_does_not():
    many = np.random.default_rng(0).normal(size=(2, 100_000))
    truth = np.exp(np.log(expit(1 + 0.5 * many[0]) + 0.25 * np.exp(0.5 * many[1])).mean())
    held = []
    for seed in range(30):
        z = np.random.default_rng(seed).normal(size=(2, 6))
        table = adults(expit(1 + 0.5 * z[0]), 0.25 * np.exp(0.5 * z[1]), size=800, seed=seed)
        fit = quick_fit(adult_census(table), adult_cycle(), candidates="separate")
        rows = fit.summary().loc[["stochastic_growth_rate", "growth_rate"]]
        held.append((rows["lower"] < truth) & (truth < rows["upper"]))
    assert fit.matrices.dims == ("draw",)
    assert np.mean(held, axis=0)[0] >= 0.87 and np.mean(held, axis=0)[1] < 0.5


def test_good_and_bad_years_lower_growth_to_their_geometric_mean():
    fit = quick_fit(adult_census(adults(0.5, [0.1, 1.1] * 6, size=3000)), adult_cycle(), draws=2000)
    assert verdict(fit)["median"] == pytest.approx(np.sqrt(0.6 * 1.6), abs=0.03)


def test_two_intervals_are_judged_alone_and_told_if_they_disagree():
    fit = quick_fit(adult_census(adults([0.5, 0.9], 0.3)), adult_cycle())
    assert "stochastic_growth_rate" not in fit.summary().index
    assert serious_codes(fit) == {"years-differ"}


@pytest.mark.parametrize("options", [{}, {"random": "time"}])
def test_a_steady_fall_in_survival_is_told(options):
    table = adults(np.linspace(0.97, 0.7, 15), 0.18, size=400)
    fit = quick_fit(adult_census(table), adult_cycle(), **options)
    assert serious_codes(fit) == {"trend"} and "λ fell" in fit.notes[0]


def test_one_crash_among_like_years_is_named():
    fit = quick_fit(adult_census(adults([0.8] * 4 + [0.3] + [0.8] * 4, 0.25)), adult_cycle())
    assert serious_codes(fit) == {"one-interval"} and "from 2004" in fit.notes[0]


def test_the_last_census_of_the_real_festuca_decides_its_verdict(shared):
    fit = quick_fit(*real.long_census(shared / "data/long/festuca.csv"))
    assert any(note.code == "one-interval" and "2018" in note for note in fit.notes)


def test_half_of_the_only_later_census_is_told_where_the_dead_just_vanish():
    table = adults([0.8], 0.2, deaths=False)
    half = table[(table["year"] == 2000) | (table["tag"] % 2 == 0)]
    assert serious_codes(quick_fit(adult_census(half), adult_cycle())) == {"last-census"}


def test_half_of_the_only_later_census_is_told_where_deaths_are_recorded():
    table = adults([0.8], 0.2, size=50)
    half = table[(table["year"] == 2000) | (table["tag"] % 2 == 0)]
    assert "incomplete-census" in serious_codes(quick_fit(adult_census(half), adult_cycle()))
    assert not serious_codes(quick_fit(adult_census(table), adult_cycle()))


def test_like_years_seldom_draw_a_note():
    censuses = (adult_census(adults([0.8] * 7, 0.2, size=150, seed=seed)) for seed in range(30))
    assert sum(bool(serious_codes(quick_fit(c, adult_cycle()))) for c in censuses) <= 2


def plots(seed, effect=0.0, *, paired=False):
    """Two treatments in four plots each, or side by side in four, which differ in survival."""
    rng, part = np.random.default_rng(seed), np.repeat(np.arange(8), 200)
    plot, fenced = part % 4 if paired else part, part >= 4
    lived = rng.random(1600) < expit(1.2 + rng.normal(0, 0.6, 8)[plot] + effect * fenced)
    rows = pd.DataFrame({"plot": plot, "fenced": fenced * 1, "stage": "adult"})
    rows["fate"] = np.where(lived, "adult", "dead")
    return bd.read_transitions(rows, site="plot", after={"stage": "fate"}, dead={"fate": "dead"})


def found(census, **options):
    fit = quick_fit(census, adult_cycle(0.25), by="fenced", **options)
    (row,) = bd.contrast(fit, along="fenced").itertuples()
    return row.lower * row.upper > 0


def test_plots_that_differ_are_not_taken_for_an_effect_of_their_treatment():
    assert sum(found(plots(seed)) for seed in range(30)) <= 4


def test_a_real_effect_is_still_found_and_pairing_helps():
    assert sum(found(plots(seed, 2.5)) for seed in range(8)) >= 7
    assert sum(found(plots(seed, 1.0, paired=True)) for seed in range(8)) >= 6


def test_groups_of_random_sites_are_compared_at_their_typical_sites():
    assert found(plots(0, 3.0), random="site")


@pytest.mark.parametrize("column", ["sex", "kind"])
def test_sexes_that_differ_are_told(column):
    parts = [
        adults([s] * 5, 0, seed=at).assign(**{column: sex})
        for at, (sex, s) in enumerate([("F", 0.6), ("M", 0.85)])
    ]
    table = pd.concat(parts).assign(tag=lambda t: t[column] + t["tag"].astype(str))
    census = adult_census(table)
    (note,) = (note for note in quick_fit(census, adult_cycle(0.3)).notes if note.serious)
    assert note.code == "sexes-pooled" and column in note
    females = quick_fit(census, adult_cycle(0.3), by=column).sel(**{column: "F"})
    assert bd.growth_rate(females).median() == pytest.approx(0.9, abs=0.04)
    assert not serious_codes(females)


def test_sexes_that_differ_in_histories_are_told():
    rng, rows = np.random.default_rng(0), []
    for sex, survival in ("male", 0.85), ("female", 0.6):
        for first in rng.integers(0, 6, 400):
            lived = np.cumprod(np.append(1, rng.random(6 - first) < survival))
            seen = lived * np.append(1, rng.random(6 - first) < 0.6)
            rows.append(("0" * first + "".join(map(str, seen)), sex))
    census = bd.read_histories(pd.DataFrame(rows, columns=["ch", "sex"]))
    assert "sexes-pooled" in serious_codes(quick_fit(census, adult_cycle(0.3), closed=True))
