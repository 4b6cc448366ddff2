"""Fits against the values of MARK, R2ucare and an independent program."""

import numpy as np
import pandas as pd
import pytest

import bayesdemog as bd
from tests.recapture.real import ADULTS, CYCLES, folder, read, reference

pytestmark = pytest.mark.filterwarnings("ignore::bayesdemog.NoteWarning")


def slowly(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


def fitted(census, cycle=ADULTS, survival="constant", detection="constant", **options):
    candidates = {"survival": [survival], "detection": [detection]}
    options = {"draws": 50, "seed": 1} | options
    return bd.fit(census, cycle, detection=True, candidates=candidates, **options)


def assert_matches(fit, expected, *, estimates=True):
    rows = fit.candidates[fit.candidates["k"] == expected["K"]]
    row = rows.loc[(-2 * rows["log_likelihood"] - expected["neg2logL"]).abs().idxmin()]
    assert row["rate"] == "joint"
    assert -2 * row["log_likelihood"] == pytest.approx(expected["neg2logL"], abs=0.01)
    assert row["aicc"] == pytest.approx(expected["AICc"], abs=0.01)
    for name, value in expected["estimates"].items() if estimates else ():
        if value is not None and name != "last_phi_x_p":
            own = fit.parameters[fit.parameters["candidate"] == row["candidate"]]
            assert (own["estimate"] - value).abs().min() < 0.002, name


@pytest.mark.parametrize(
    ("name", "model", "survival", "detection"),
    [
        ("dipper", "phi(.) p(.)", "constant", "constant"),
        ("dipper", "phi(t) p(.)", "time", "constant"),
        ("dipper", "phi(.) p(t)", "constant", "time"),
        ("dipper", "phi(t) p(t)", "time", "time"),
        ("dipper", "phi(first, later) p(.)", "transient", "constant"),
        ("capsid", "phi(.) p(.)", "constant", "constant"),
        slowly("capsid", "phi(.) p(t)", "constant", "time"),
        slowly("capsid", "phi(t) p(t)", "time", "time"),
        ("wolf", "phi(.) p(.)", "constant", "constant"),
        ("wolf", "phi(first, later) p(.)", "transient", "constant"),
        ("wolf", "phi(first, later) p(trap)", "transient", "trap"),
        slowly("geese", "S(.) p(.) psi(site)", "constant", "constant"),
        slowly("geese", "S(site) p(.) psi(site)", "separate", "constant"),
        slowly("geese", "S(site) p(site) psi(site)", "separate", "separate"),
        slowly("mssurv", "S(.) p(.) psi(state)", "constant", "constant"),
        slowly("mssurv", "S(state) p(state) psi(state)", "separate", "separate"),
        ("orchid", "S(.) psi(state), dormant unseen", "constant", "perfect"),
        slowly("orchid", "S(t) psi(state), dormant unseen", "time", "perfect"),
        ("black_duck", "S(.)", "constant", "perfect"),
        ("mallard", "S(.) r(.)", "constant", "constant"),
        ("mallard", "S(.) r(t)", "constant", "time"),
        ("hoopoe", "phi(age) p(age), histories alone", "separate", "young"),
    ],
)
def test_a_model_has_its_reference_values(shared, name, model, survival, detection):
    fit = fitted(read(shared, name), CYCLES.get(name, ADULTS), survival, detection)
    assert_matches(fit, reference(shared, name)["models"][model]["computed"])


@pytest.mark.slow
def test_the_orchid_with_no_dormancy(shared):
    model = reference(shared, "orchid")["models"]["S(.) p(.) psi(state), no dormancy"]
    assert_matches(fitted(read(shared, "orchid"), bd.LifeCycle(["V", "F"])), model["computed"])


def test_a_covariate_of_individuals(shared):
    for name, column, model in (
        ("dipper", "sex", "phi(sex) p(.)"),
        ("black_duck", "weight", "S(weight)"),
    ):
        detection = "constant" if name == "dipper" else "perfect"
        fit = fitted(read(shared, name), detection=detection, covariates=[column])
        assert_matches(fit, reference(shared, name)["models"][model]["computed"], estimates=False)


def test_unequal_intervals(shared):
    table = pd.read_csv(folder(shared) / "dipper_wing.csv").drop(columns="year_1985")
    fit = fitted(bd.read_histories(table, history="year_{time}"), survival="time")
    model = reference(shared, "dipper")["models"]["1985 dropped, intervals 1,1,1,2,1: phi(t) p(.)"]
    assert_matches(fit, model["computed"])


@pytest.mark.parametrize("seed", [0, *map(slowly, range(1, 10))])
def test_the_global_optimum_is_found(shared, seed):
    fit = fitted(read(shared, "two_optima"), CYCLES["two_optima"], seed=seed)
    assert_matches(fit, reference(shared, "two_optima")["models"]["global optimum"]["computed"])


def assert_tests(fit, expected, names=None):
    table = bd.predictive_check(fit).droplevel("stage")
    for name, test in expected.items():
        if name != "source" and test["df"] and (names is None or name in names):
            row = table.loc[(names or {}).get(name, name)]
            assert row["df"] == test["df"]
            assert row["observed"] == pytest.approx(test["stat"], abs=0.01, rel=1e-3)
    return table


def test_the_tests_of_fit_of_each_sex(shared):
    fit = fitted(read(shared, "dipper"), by="sex")
    expected = reference(shared, "dipper")["gof"]
    males = assert_tests(fit.sel(sex="male"), expected["males"]["computed_with_R2ucare"])
    assert males.loc["c_hat", "observed"] == pytest.approx(1.23, abs=0.005)
    assert_tests(fit.sel(sex="female"), expected["females"]["published"])
    assert_tests(fitted(fit.census), expected["pooled"]["computed"])


def test_the_plain_model_of_wolves_is_warned_of(shared):
    fit = fitted(read(shared, "wolf"))
    table = assert_tests(fit, reference(shared, "wolf")["gof"]["all"]["published"])
    assert table.loc[["3.SR", "2.CT"], "misfit"].all()
    assert {"transient-unmodelled", "trap-unmodelled"} <= {n.code for n in fit.notes if n.serious}
    assert not bd.predictive_check(fitted(fit.census, ADULTS, "transient", "trap"))["misfit"].any()


@pytest.mark.slow
def test_the_draws_of_geese_are_widened(shared):
    fit = fitted(read(shared, "geese"), CYCLES["geese"], draws=600)
    names = {"3G.SR": "3.SR", "3G.Sm": "3.Sm", "WBWA": "WBWA", "M.ITEC": "2.CT"}
    assert_tests(fit, reference(shared, "geese")["gof"]["all"]["published"], names)
    widening = fit.candidates["c_hat"].item() ** 0.5
    assert widening == pytest.approx(5**0.5, rel=0.05)
    assert fit.rates["detection"][:, 0].std() == pytest.approx(0.00473 * widening, rel=0.15)


def integrated(shared, name, **options):
    stages = list(CYCLES[name].stages[1:])
    counts = bd.Abundance(
        folder(shared) / f"{name}_years.csv", time="year", count="pairs", stages=stages
    )
    census = read(shared, name)
    return fitted(census, CYCLES[name], "separate", abundance=counts, draws=1000, **options)


def test_hoopoes_hold_their_numbers_by_immigration(shared):
    fit = integrated(shared, "hoopoe", detection="young", immigration=True)
    growth = fit.summary()["median"]
    assert growth["growth_rate"] == pytest.approx(0.724, abs=0.015)
    logs, counted = np.log(fit.abundance.values), np.log(fit.replay["seen"])
    assert np.exp(np.median(np.diff(logs).mean(axis=1))) == pytest.approx(1.029, abs=0.013)
    slope = np.polyfit(fit.replay["time"], counted, 1)[0]
    assert growth["realised_growth_rate"] == pytest.approx(np.exp(slope), abs=0.005)
    assert fit.rates["immigration"].mean() == pytest.approx(21, abs=2)
    assert fit.abundance.dims == ("draw", "time")


@pytest.mark.slow
def test_hoopoes_without_immigrants_contradict_their_counts(shared):
    fit = integrated(shared, "hoopoe", detection="young")
    assert "counts-disagree" in {note.code for note in fit.notes if note.serious}


@pytest.mark.slow
def test_the_simulated_shrike(shared):
    growth = bd.growth_rate(integrated(shared, "shrike_simulated"))
    assert np.median(growth) == pytest.approx(1.016, abs=0.01)
