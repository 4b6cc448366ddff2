"""Covariates of years and sites."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.special import expit, logit

import bayesdemog as bd

CYCLE = bd.LifeCycle(["plant"], stage_column="stage")
YEARS = np.arange(2001, 2015)
_rng = np.random.default_rng(1)
WEATHER = pd.DataFrame(
    {"year": YEARS, "rain": _rng.normal(800, 100, 14), "noise": _rng.normal(size=14)}
)


def census_of(cells):
    """From a table of cells with `n` plants and their `logit` of survival."""
    rows = cells.loc[cells.index.repeat(cells["n"])].reset_index(drop=True)
    alive = np.random.default_rng(2).random(len(rows)) < expit(rows["logit"])
    rows = rows.assign(stage="plant", next=np.where(alive, "plant", "dead"), tag=rows.index)
    site = "plot" if "plot" in rows else None
    return bd.read_transitions(
        rows, time="year", site=site, after={"stage": "next"}, dead={"next": "dead"}
    )


def fitted(census, covariates, **options):
    return bd.fit(census, CYCLE, covariates=covariates, draws=1000, seed=1, **options)


@pytest.fixture(scope="module")
def census():
    chance = np.random.default_rng(3).normal(0, 0.15, 14)
    return census_of(WEATHER.assign(n=500, logit=1 + 0.006 * (WEATHER["rain"] - 800) + chance))


@pytest.fixture(scope="module")
def fit(census, tmp_path_factory):
    path = tmp_path_factory.mktemp("covariates") / "weather.csv"
    WEATHER[::-1].to_csv(path, index=False)
    return fitted(census, str(path))


def test_a_real_covariate_wins_and_noise_does_not(fit):
    table = fit.covariates.set_index("covariate")
    assert table["weight"]["rain"] > 0.99 and table["weight"]["noise"] < 0.5
    assert table["n"].tolist() == [14, 14]
    assert fit.effects["slope"].sel(term="rain").median() == pytest.approx(0.006, abs=0.0012)
    assert fit.variation.median() < 0.3  # what the rain leaves
    assert any('"time" was added to random' in note for note in fit.notes)


def test_a_slope_is_charged_by_the_years_not_the_plants(fit):
    rows = fit.candidates.set_index("covariates")
    penalty = rows["aicc"] + 2 * rows["log_likelihood"]
    gain = 2 * (rows["log_likelihood"]["rain"] - rows["log_likelihood"][""])
    assert penalty["rain"] - penalty[""] == pytest.approx(2 + gain * 2.5 / 14)


def test_a_short_study_keeps_a_slope_that_it_cannot_prove():
    rain = (WEATHER["rain"][:5] - WEATHER["rain"][:5].mean()) / WEATHER["rain"][:5].std()
    years = WEATHER[:5].assign(n=300, logit=1 + 0.3 * rain + [0.3, -0.3, 0, 0.3, -0.3])
    fit = fitted(census_of(years), "rain")
    lower, upper = np.quantile(fit.effects["slope"], [0.025, 0.975]) * WEATHER["rain"][:5].std()
    assert 0.25 < fit.covariates["weight"].item() < 0.9
    assert lower < 0.3 < upper


def test_predictions_follow_the_truth_and_warn_beyond_the_data(fit):
    survival = fit.predict(rain=[750, 850]).A.median("draw")
    assert survival["rain"].values.tolist() == [750, 850]
    np.testing.assert_allclose(logit(survival).values.ravel(), [0.7, 1.3], atol=0.15)
    np.testing.assert_allclose(fit.predict(rain=WEATHER["rain"].mean()).A, fit.typical.A)
    with pytest.warns(bd.NoteWarning, match="extrapolation"):
        assert fit.predict(rain=2000).dims == ("draw",)
    for wrong in ({"snow": 1}, {"rain": "wet"}, {"rain": np.nan}):
        with pytest.raises(bd.InputError):
            fit.predict(**wrong)


def test_new_years_include_the_covariates_variation(fit):
    new = logit(fit.new_years(200, np.random.default_rng(1)).A)
    assert new.std("time").median() == pytest.approx(0.006 * WEATHER["rain"].std(), abs=0.12)


def test_saving(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    loaded = bd.load(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(loaded.covariates, fit.covariates)
    xr.testing.assert_equal(loaded.predict(rain=850).A, fit.predict(rain=850).A)


def test_categories_of_sites_and_density():
    rng = np.random.default_rng(4)
    plots = pd.DataFrame(
        {"name": [f"0{i}" for i in range(9)], "soil": ["clay", "loam", "sand"] * 3}
    )
    cells = plots.merge(pd.DataFrame({"year": YEARS[:4]}), how="cross").rename(
        columns={"name": "plot"}
    )
    cells["n"] = rng.integers(100, 400, len(cells))
    cells["logit"] = cells["soil"].map({"clay": 1, "loam": 2, "sand": 3}) - 0.004 * cells["n"]
    given = [{"file": plots, "site": "name"}, "density"]
    fit = fitted(census_of(cells.drop(columns="soil")), given)
    assert fit.covariates["n"].tolist() == [9, 36]
    assert (fit.covariates["weight"] > 0.95).all()
    predicted = fit.predict(soil=["sand", "clay"], density=250).A.median("draw")
    np.testing.assert_allclose(logit(predicted).values.ravel(), [2, 0], atol=0.2)
    with pytest.raises(bd.InputError, match='never "peat"'):
        fit.predict(soil="peat")


def test_too_few_years_to_judge_a_covariate():
    table = pd.DataFrame({"year": WEATHER["year"][:3], "weather": ["dry", "wet", "cold"]})
    with pytest.warns(bd.NoteWarning, match="could not be tried"):
        fit = fitted(census_of(WEATHER[:3].assign(n=50, logit=1)), [table])
    assert fit.covariates["weight"].item() == 0


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ("rian", 'Did you mean "rain"'),
        ("n", "never varies"),
        (["rain", "rain"], "is taken"),
        (WEATHER[1:], "no value for 2001"),
        (pd.concat([WEATHER, WEATHER[:1]]), "more than one row for 2001"),
        (WEATHER.drop(columns="year"), "column of sites or times"),
        (WEATHER.assign(rain=["12O", *range(13)]), '"12O" cannot be used as a number'),
        ({"file": WEATHER, "columns": ["snow"]}, 'no column "snow"'),
        ({"columns": "rain", "rates": ["death"]}, "is no rate"),
        ({"columns": "rain", "lag": 1}, 'no setting "lag"'),
        ("absent.csv", "absent.csv"),
        (3, "covariates takes"),
    ],
)
def test_bad_covariates_are_refused(census, given, words):
    with pytest.raises(bd.InputError, match=words):
        fitted(census, given)


def test_a_slip_does_not_make_a_years_covariate_an_individuals():
    rows = pd.DataFrame({"year": np.repeat(range(5), 100), "stage": "a", "next": "a"})
    rows["rain"] = rows["year"] * 100 + (rows.index == 150)
    census = bd.read_transitions(rows, time="year", after={"stage": "next"})
    with pytest.raises(bd.InputError, match="differs between individuals of 1"):
        bd.fit(census, bd.LifeCycle(["a"]), covariates=["rain"])
