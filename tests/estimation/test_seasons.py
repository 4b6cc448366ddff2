"""Censuses that are made twice a year, against the true product of the seasons."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import bayesdemog as bd
from tests.builders import adult_census, adult_cycle, adults, breeding, quick_fit

SURVIVAL, MATURING, FRUITS = np.array([[0.9, 0.95], [0.6, 0.85]]), (0.4, 0.05), np.array([0, 2])
SUMMER = np.array([[0.9 * 0.6, 0.4], [0.9 * 0.4, 0.95]])
WINTER = np.array([[0.6 * 0.95, 0], [0.6 * 0.05, 0.85]])
SEASONS = {"season": ["spring", "autumn"]}
PATH = bd.Reproduction(count="fruits", timing="pre-breeding", into="recruits", parents=["adult"])
CYCLE = bd.LifeCycle(["young", "adult"], stage_column="stage", reproduction=[PATH])


@pytest.fixture(scope="module")
def table():
    """From the spring of 2001 to the autumn of 2004."""
    rng, rows, tag = np.random.default_rng(0), [], np.arange(600)
    stage, status, tags = rng.integers(2, size=600), np.full(600, "alive"), 600
    for census in range(8):
        winter, fruits = census % 2, rng.poisson(FRUITS[stage]) * (1 - census % 2)
        when = {"year": 2001 + census // 2, "season": SEASONS["season"][winter]}
        seen = {"tag": tag, "stage": np.array(CYCLE.stages)[stage], "fruits": fruits}
        rows.append(pd.DataFrame(seen | when | {"status": status}))
        alive, young = (
            rng.random(len(tag)) < SURVIVAL[winter, stage],
            rng.poisson(0.2 * fruits.sum()),
        )
        if census < 7:
            when = {"year": 2001 + (census + 1) // 2, "season": SEASONS["season"][1 - winter]}
            rows.append(pd.DataFrame({"tag": tag[~alive], "status": "dead"} | when))
        stage = np.pad((stage | (rng.random(len(tag)) < MATURING[winter]))[alive], (0, young))
        tag, tags = np.append(tag[alive], tags + np.arange(young)), tags + young
        status = np.repeat(["alive", "new"], [alive.sum(), young])
    return pd.concat(rows, ignore_index=True)


def read(table, seasons=SEASONS):
    codes = {"dead": {"status": "dead"}, "recruits": {"status": "new"}}
    return bd.read_census(table, id="tag", time="year", seasons=seasons, **codes)


@pytest.fixture(scope="module")
def fit(table):
    return bd.fit(read(table), CYCLE, draws=500, seed=1)


def test_the_year_is_the_product_of_its_seasons_from_the_last_census_on(fit):
    assert not any(note.serious for note in fit.notes)
    year = bd.periodic(fit)
    assert list(year.seasons) == ["autumn", "spring"] and year.step == 1
    assert (np.abs(year.A.mean("draw") - SUMMER @ WINTER) < 3 * year.A.std("draw") + 1e-3).all()
    growth = fit.summary().loc["growth_rate"]
    assert growth["lower"] < np.linalg.eigvals(SUMMER @ WINTER).max() < growth["upper"]
    winter = fit.sel(season="autumn").summary().loc["growth_rate", "median"]
    assert winter == pytest.approx(0.85, abs=0.02)
    assert bd.elasticity(year, by="season").sizes["season"] == 2


def test_it_is_saved_projected_and_reported(fit, table, tmp_path):
    fit.save(tmp_path / "fit.nc")
    loaded = bd.load(tmp_path / "fit.nc")
    assert bd.periodic(loaded).A.equals(bd.periodic(fit).A)
    assert bd.elasticity(loaded.typical, by="season").equals(
        bd.elasticity(fit.typical, by="season")
    )
    with pytest.warns(bd.NoteWarning, match="too sure"):
        risk = bd.viability(
            loaded,
            start=loaded.census,
            years=1,
            threshold=1,
            runs=2000,
            environments="observed",
            keep_trajectories=True,
            seed=1,
        )
    last = table.query("year == 2004 and season == 'autumn'")["stage"].value_counts()
    expected = bd.periodic(fit).A.mean("draw").values @ last[["young", "adult"]].to_numpy()
    assert risk.trajectories[0, :, 1].mean().item() == pytest.approx(expected.sum(), rel=0.005)
    loaded.report(tmp_path / "report.html", viability=risk)
    assert "season spring" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_bad_seasons_are_refused(table):
    with pytest.raises(bd.InputError, match='no season in column "season"'):
        read(table, {"season": ["spring", "fall"]})
    with pytest.raises(bd.InputError, match="two or more values"):
        read(table, {"season": ["spring"]})
    with pytest.raises(bd.InputError, match="no whole year"):
        bd.fit(read(table), CYCLE, by="time")
    varying = {"adult": bd.Estimate(0.9, 0.01, process_sd=0.05)}
    with pytest.raises(bd.InputError, match="process_sd is that of a whole year"):
        bd.fit(read(table), replace(CYCLE, known_survival=varying))


def test_each_season_has_its_own_good_and_bad_years(tmp_path):
    """Only the winters vary, and the births of spring are given."""
    winters = [0.5, 0.8, 0.6, 0.9, 0.45, 0.75, 0.85, 0.55]
    table = adults(np.ravel([[0.9, s] for s in winters]), [0.6, 0] * 8, size=600)
    step = table["year"] - 2000
    table = table.assign(year=2001 + step // 2, season=np.array(SEASONS["season"])[step % 2])
    path = breeding({"adult": 1}, count={"adult": 0.6}, season="spring")
    cycle = bd.LifeCycle(["adult"], reproduction=[path])
    fitted = quick_fit(adult_census(table, seasons=SEASONS), cycle, random=["time"])
    fitted.save(tmp_path / "fit.nc")
    fit, yearly = bd.load(tmp_path / "fit.nc"), 1.5 * np.array(winters)
    by_year = bd.growth_rate(bd.periodic(fit)).median("draw")
    assert list(by_year["time"]) == list(range(2001, 2009))
    assert by_year.values == pytest.approx(yearly, abs=0.07)
    sd = fit.variation.sel(rate="survival", effect="time").median("draw")
    assert sd.sel(season="spring") < 0.25 < 0.6 < sd.sel(season="autumn")
    long_run = fit.summary().loc["stochastic_growth_rate", "median"]
    assert long_run == pytest.approx(np.exp(np.log(yearly).mean()), abs=0.04)
    milder = {"milder": bd.Scenario(survival=1.05)}
    options = {"start": [1000], "years": 1, "threshold": 1, "runs": 4000, "seed": 1}
    runs = bd.viability(fit, scenarios=milder, keep_trajectories=True, **options).trajectories
    usual, helped = runs.values[..., 1]
    assert usual.std() / 1000 == pytest.approx(yearly.std(), rel=0.3)
    assert helped.mean() / usual.mean() == pytest.approx(1.05 * 1.545 / 1.5, abs=0.01)


def test_each_season_has_its_own_values_of_a_covariate_and_may_lack_a_year():
    """The study ends in an autumn, so its last year has no winter."""
    rain = np.array([3, 1, 5, 2, 4, 6, 1, 4, 6, 3, 2, 5, 4, 0])
    table = adults(0.3 + 0.1 * rain[:-1], 0.3, size=400)
    step = table["year"] - 2000
    season = np.array(SEASONS["season"])[step % 2]
    table = table.assign(year=2001 + step // 2, season=season, rain=rain[step])
    covariates = [{"columns": ["rain"], "rates": ["survival"]}]
    fit = quick_fit(adult_census(table, seasons=SEASONS), adult_cycle(), covariates=covariates)
    survival = fit.rates["survival"].median("draw").squeeze().sel(season=SEASONS["season"])
    assert list(survival["time"]) == list(range(2001, 2008))
    in_order = survival.transpose("time", "season").values.ravel()
    assert in_order[:-1] == pytest.approx(0.3 + 0.1 * rain[:-1], abs=0.07)
    (unvisited,) = (note for note in fit.notes if note.code == "unvisited")
    assert "1 interval" in unvisited and "autumn" in unvisited
