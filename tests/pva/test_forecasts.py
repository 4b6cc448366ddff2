"""The default forecast: new years, their persistence, and fitted density."""

import warnings

import numpy as np
import pandas as pd
import pytest

import bayesdemog as bd
from bayesdemog.cli.model_file.model import read_model
from bayesdemog.estimation import forecasts
from bayesdemog.posterior.process import new_year_shifts, persisting
from tests.builders import breeding, named_cycle, quick_fit
from tests.real import long_census
from tests.studies.populations import TENTH_A_YEAR, Population
from tests.test_real_censuses import MODELS

CROWDED = Population(recruitment=0.15, crowding=(1.5, 0), sd=(0.15, 0.1, 0.2, 0.9), size=300)
QUICK = {"years": 30, "threshold": 20, "runs": 1000, "draws": 50, "seed": 1}


def fitted(population, years, seed=0, **options):
    census, _ = population.census(years, np.random.default_rng(seed))
    return bd.fit(census, population.cycle(), **{"draws": 200, "seed": 1} | options)


def codes(result):
    return {note.code: note for note in result.notes}


def final(result):
    return result.abundance.loc["baseline"].iloc[-1]


@pytest.fixture(scope="module")
def crowded():
    return fitted(CROWDED, 20)


def test_a_pooled_fit_gets_year_effects_once(crowded, monkeypatch):
    result = bd.viability(crowded, start=crowded.census, **QUICK)
    assert crowded.matrices.dims == ("draw",) and "years-fitted" in codes(result)
    monkeypatch.setattr(forecasts, "run", None)
    again = bd.viability(crowded, start=crowded.census, **QUICK)
    pd.testing.assert_frame_equal(again.abundance, result.abundance)
    kept = bd.viability(crowded, start=crowded.census, environments="observed", **QUICK)
    assert codes(kept)["constant-environment"].serious


def test_fitted_density_holds_a_regulated_population(crowded):
    start = {"start": crowded.census} | QUICK
    held, free = bd.viability(crowded, **start), bd.viability(crowded, density=False, **start)
    assert 200 < final(held)["lower_quartile"] < final(held)["upper_quartile"] < 800
    assert final(free)["upper_quartile"] > 2 * final(held)["upper_quartile"]
    assert held.dynamics["probability"]["regulated"] > 0.6 and free.dynamics is None
    assert held.settings["density"] == "fitted" and free.risk_without_density is None
    steady = bd.viability(crowded, demographic=False, **start)
    assert final(steady)["median"] == pytest.approx(final(held)["median"], rel=0.1)


def test_both_risks_are_shown_where_they_differ(crowded):
    result = bd.viability(crowded, start=crowded.census, **QUICK | {"threshold": 150, "years": 100})
    assert abs(result.risk_without_density - result.ranking["risk"].item()) > 0.05
    assert f"it is {result.risk_without_density:.0%}" in codes(result)["density-matters"]
    assert "If the trend seen lasts" in result._repr_html_()
    true = CROWDED.risk(np.array([60, 100, 140]), 100, 150, np.random.default_rng(0))
    assert result.ranking["risk"].item() == pytest.approx(true, abs=0.15)


def test_a_choice_that_hangs_on_fitted_density_is_told(crowded):
    # Crowding soon undoes a great release, which would otherwise last.
    scenarios = {
        "release": bd.Scenario(add={crowded.matrices.stages[-1]: 10**6}, years=[1]),
        "care": bd.Scenario(mortality=0.9),
    }
    options = QUICK | {"threshold": 200, "years": 60, "scenarios": scenarios}
    note = codes(bd.viability(crowded, start=crowded.census, **options))["density-changes-choice"]
    assert note.serious and note.startswith('"care" is best only')


def test_a_depleted_population_grows_no_faster_than_in_its_best_year(crowded):
    def first_year(share):
        start = share * np.array([60, 100, 140])
        options = QUICK | {"years": 1, "threshold": 1e-9, "demographic": False}
        return final(bd.viability(crowded, start=start, **options))["median"] / start.sum()

    totals = crowded.census.transitions.groupby("time").size()
    assert first_year(1) + 0.1 < first_year(1e-4) < (totals / totals.shift()).max()
    assert first_year(100) == pytest.approx(first_year(10), rel=0.01)  # a larger area


def test_a_larger_start_never_makes_a_jump_in_the_room(crowded):
    most = crowded.census.transitions.groupby("time").size().max()
    starts = most * np.geomspace(0.9, 3, 13)
    options = QUICK | {"years": 15, "runs": 200, "draws": 20, "demographic": False}
    mix = np.array([0.2, 0.3, 0.5])
    ends = [final(bd.viability(crowded, start=n * mix, **options))["median"] for n in starts]
    gains = np.diff(np.log(ends)) / np.diff(np.log(starts))
    assert gains.min() > -0.1 and gains.max() < 1.5


@pytest.mark.parametrize("by", ["time", "year"])
def test_sampling_error_of_years_fitted_apart_is_not_taken_for_bad_years(by):
    rng, size = np.random.default_rng(0), 12 * 40
    fates = np.where(rng.random(size) < 0.6, "adult", "dead")
    table = pd.DataFrame({"year": np.arange(size) // 40, "stage": "adult", "fate": fates})
    census = bd.read_transitions(table, after={"stage": "fate"}, dead={"fate": "dead"}, time="year")
    cycle = named_cycle(["adult"], breeding({"adult": 0.4}, count={"adult": 1}))
    options = {"start": [100], "demographic": False, "keep_trajectories": True} | QUICK
    apart, pooled = (
        bd.viability(quick_fit(census, cycle, **way), **options) for way in ({"by": by}, {})
    )
    assert apart.trajectories.equals(pooled.trajectories)
    # All years are alike, and sampling error alone would spread them by 0.08.
    assert np.median(np.diff(np.log(apart.trajectories[0])).std(axis=1)) < 0.05


def test_a_short_census_is_told_that_its_risk_is_too_sure():
    fit = fitted(Population(), 2)
    with pytest.warns(bd.NoteWarning, match="too sure"):
        bd.viability(fit, start=fit.census, **QUICK)
    with pytest.raises(bd.InputError, match="three or more intervals"):
        bd.viability(fit, start=fit.census, density="fitted", **QUICK)


def test_persisting_years_are_a_first_order_autoregression():
    normal, kept = np.random.default_rng(0).standard_normal((37, 4)), np.array([0, 0.5, -0.9, 0.99])
    expected = normal.copy()
    for year in range(1, 37):
        expected[year] = kept * expected[year - 1] + np.sqrt(1 - kept**2) * normal[year]
    np.testing.assert_allclose(persisting(normal, kept), expected, atol=1e-12)


def test_runs_of_good_and_bad_years_carry_into_the_forecast():
    class Cyclic(Population):
        def effects(self, shape, rng):
            return np.outer(np.sin(np.arange(shape[0]) / 3), [0.8, 0.5, 0.5, 0.5])

    def lag_one(population):
        fit = fitted(population, 24, random="time")
        options = QUICK | {"demographic": False, "density": False, "keep_trajectories": True}
        runs = bd.viability(fit, start=fit.census, **options).trajectories.values[0]
        steps = np.diff(np.log(runs), axis=1)
        steps -= steps.mean(axis=1, keepdims=True)
        return (steps[:, 1:] * steps[:, :-1]).mean() / steps.var()

    assert lag_one(Cyclic(recruitment=0.11)) > 0.25 > 0.15 > lag_one(Population(recruitment=0.11))


def test_recruits_that_ignore_the_years_fruits_do_so_in_new_years():
    class Saturated(Population):
        def effects(self, shape, rng):
            effects = rng.normal(0, [0.1, 0.1, 1.2, 0.15], (*shape, 4))
            return effects - effects[..., 2:3] * [0, 0, 0, 1]

    fit = fitted(Saturated(recruitment=0.12), 8, random="time")
    assert fit.candidates.set_index("candidate")["weight"]["separate-per-parent"] > 0.95
    births = np.log(fit.new_years(200, np.random.default_rng(0)).F.values[..., 0, 2])
    assert np.median(births.std(axis=1)) < 0.45 < 0.8 < fit.variation.sel(rate="fecundity").median()


def test_a_fit_with_years_leads_with_long_run_growth(tmp_path):
    fit = fitted(Population(sd=(0.9, 0.3, 0.4, 0.5)), 8, random="time")
    simulated = (
        bd.stochastic_growth_rate(fit, environments="new", steps=1000, seed=1).median().item()
    )
    row = fit.summary().loc["stochastic_growth_rate"]
    assert row["median"] == pytest.approx(simulated, abs=0.006)
    assert str(fit).startswith(f"Long-run λ = {row['median']:.3f}")
    fit.report(tmp_path / "report.html")
    assert (tmp_path / "report.html").read_text("utf-8").count("The best estimate is") == 1


def test_a_pooled_fit_has_the_verdict_of_one_with_year_effects():
    fit = fitted(Population(sd=(0.5, 0.3, 0.4, 0.5)), 10)
    with_years = bd.fit(fit.census, fit.life_cycle, random="time", draws=400, seed=1)
    ours, theirs = (f.summary().loc["stochastic_growth_rate"] for f in (fit, with_years))
    assert abs(ours["median"] - theirs["median"]) < 0.5 * theirs["sd"]
    assert ours["upper"] - ours["lower"] == pytest.approx(
        theirs["upper"] - theirs["lower"], rel=0.4
    )


def test_the_number_of_runs_has_a_limit(crowded):
    with pytest.raises(bd.InputError, match="at most 10,000,000"):
        bd.viability(crowded, start=crowded.census, **QUICK | {"runs": 10**11})


def test_soay_sheep_stay_within_a_few_hundred(shared):
    model = read_model(MODELS / "soay_sheep.toml", census=shared / "data/soay_sheep.csv")
    choice = {"growth": ["normal-linear"], "survival": ["logit-linear"], "fecundity": ["separate"]}
    options = {"covariates": ["NtF"], "candidates": choice, "draws": 200, "seed": 1}
    fit = bd.fit(model.census, model.life_cycle, **options)
    future = {"start": fit.census} | QUICK | {"years": 50}
    ewes = final(bd.viability(fit, density="NtF", **future))
    assert 100 < ewes["lower_quartile"] < ewes["upper"] < 900
    assert final(bd.viability(fit, **future))["upper_quartile"] < 700
    with pytest.warns(bd.NoteWarning, match='density="NtF"'):
        bd.viability(fit, environments="new", **future)


def test_sparse_recruits_give_a_finite_fit(shared):
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "The fit did not converge")
        fit = bd.fit(
            *long_census(shared / "data/long/cholla.csv", 2017), random="time", draws=200, seed=1
        )
    assert fit.summary().loc["stochastic_growth_rate", "lower"] > 0.9
    assert fit.summary().loc["stochastic_growth_rate", "upper"] < 1.2


@pytest.mark.parametrize("name", TENTH_A_YEAR)
def test_a_real_decline_stays_visible(name):
    risks = []
    for seed in range(4):
        fit = fitted(TENTH_A_YEAR[name], 12, seed, random="time")
        result = bd.viability(fit, start=fit.census, **QUICK | {"years": 40, "threshold": 10})
        risks.append(result.ranking["risk"].item())
    assert np.mean(risks) > 0.55


def test_the_kinds_of_dynamics_add_up_and_are_saved_and_reported(crowded, tmp_path):
    result = bd.viability(crowded, start=crowded.census, **QUICK)
    chances, risks = result.dynamics["probability"], result.dynamics["risk"]
    assert chances.sum() == pytest.approx(1) and risks["regulated"] < risks["drifting"]
    assert chances @ risks == pytest.approx(result.ranking["risk"].item())
    result.save(tmp_path / "risk.nc")
    pd.testing.assert_frame_equal(bd.load(tmp_path / "risk.nc").dynamics, result.dynamics)
    crowded.report(tmp_path / "report.html", viability=result)
    assert "The chance that it is regulated" in (tmp_path / "report.html").read_text("utf-8")


def test_a_sample_that_is_topped_up_does_not_hide_a_decline():
    world, rng = TENTH_A_YEAR["steady loss"], np.random.default_rng(0)
    first = world.table(10, rng)
    # Each year some plants of a second stand are tagged, so that the totals hardly fall.
    later = world.table(10, rng).assign(tag=lambda rows: rows["tag"] + 10**6)
    joined = later[later["year"] >= 2002 + later["tag"] % 9]
    rows = pd.concat([first, joined])
    census = bd.read_census(rows, id="tag", time="year", recruits={"new": 1}, lost_after=1)
    fit = quick_fit(census, world.cycle(), random="time")
    result = bd.viability(fit, start=census, **QUICK | {"years": 40, "threshold": 10})
    assert result.ranking["risk"].item() > 0.55


def test_a_steady_collapse_is_forecast_to_go_on():
    world = Population((0.3, 0.45, 0.5), recruitment=0.1, sd=(0.2, 0.2, 0.2, 0.2), size=3000)
    census, last = world.census(5, np.random.default_rng(0))
    assert world.risk(last, 10, 10, np.random.default_rng(0)) > 0.99
    asked, totals = {"years": 10, "threshold": 10}, census.transitions.groupby("time").size()
    result = bd.viability(quick_fit(census, world.cycle()), start=census, **QUICK | asked)
    assert result.ranking["risk"].item() > 0.8
    counted = bd.count_viability([*totals, last.sum()], **asked, seed=1)
    assert counted.risk_without_density >= counted.curve["risk"].iloc[-1] > 0.8


def test_the_prior_is_of_years_and_not_of_longer_steps():
    world = Population((0.3, 0.45, 0.5), recruitment=0.15, sd=(0.3, 0.3, 0.3, 0.3), size=1500)
    rows = world.table(4, np.random.default_rng(0)).eval("year = 5 * year - 8000")
    census = bd.read_census(rows, id="tag", time="year", recruits={"new": 1}, lost_after=1)
    asked = {"years": 50, "threshold": 10}
    result = bd.viability(quick_fit(census, world.cycle()), start=census, **QUICK | asked)
    counted = bd.count_viability(rows.groupby("year").size(), **asked, seed=1)
    assert result.ranking["risk"].item() == pytest.approx(counted.curve["risk"].iloc[-1], abs=0.15)
    assert result.ranking["risk"].item() > 0.7


def test_a_threat_that_regulation_would_absorb_is_told():
    fit = fitted(Population(recruitment=0.11, sd=(0.15, 0.1, 0.1, 0.2), size=1000), 12)
    asked = {"threshold": 300, "years": 40, "scenarios": {"threat": bd.Scenario(mortality=1.2)}}
    notes = bd.viability(fit, start=fit.census, **QUICK | asked).notes
    assert any(note.serious and note.startswith('With "threat"') for note in notes)


@pytest.mark.parametrize(("effects", "told"), [((0, 0, 0), False), ((-1, 0.3, 0.3), True)])
def test_a_site_that_its_pooled_fit_does_not_suit_is_told(effects, told):
    census, _ = Population().census(6, np.random.default_rng(0), sites=effects, site_years=0.2)
    result = bd.viability(quick_fit(census, Population().cycle()), start=census, site=0, **QUICK)
    assert ("site-unlike-pool" in codes(result)) == told


def test_heavy_tails_give_no_year_of_more_recruits_than_normal_years_can():
    fit = fitted(Population(sd=(0.35, 0.3, 0.4, 1.5)), 4, random="time")
    heavy, light = (
        new_year_shifts(process, ["time"], 500, *[np.random.default_rng(0)] * 2)
        for process in (fit.process.assign(heavy_tails=True), fit.process)
    )
    counted = {"part": np.flatnonzero(np.isfinite(fit.process["highest"][0]))}
    assert np.median(heavy[counted].max("time") - light[counted].max("time")) < 0.1
    assert heavy.min("time").mean() < 1.3 * light.min("time").mean()
