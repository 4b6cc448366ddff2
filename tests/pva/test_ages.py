"""Stages of fixed duration in changing conditions, against models with every age apart."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import bayesdemog as bd
from bayesdemog.analysis.stochastic.lyapunov import growth_through_years
from bayesdemog.matrices import wrap
from tests.builders import breeding, named_cycle, quick_fit

YOUNG, OLD = ["j0", "j1", "j2", "j3"], ["a0", "a1", "a2"]
TIMINGS = pytest.mark.parametrize("timing", ["pre-breeding", "post-breeding"])
FORMS = pytest.mark.parametrize("form", ["stationary", "stable"])
EXACT = {"threshold": 1e-9, "demographic": False, "keep_trajectories": True, "seed": 1}


def fit_of(survival, durations, *, young=1.7, timing="pre-breeding", form="stable", draws=200):
    births = {stage: young for stage in survival if stage.startswith("a")}
    path = breeding({next(iter(survival)): 1}, count=births, timing=timing)
    options = {"known_survival": survival, "durations": durations, "duration_form": form}
    return quick_fit(None, named_cycle(list(survival), path, **options), draws=draws)


def stacked(matrices, dim):
    return wrap(xr.concat([each.dataset for each in matrices], dim, data_vars="all"), 1.0)


def pair(survivals, timing="pre-breeding"):
    """The years with two timed stages, and the same built by hand with all seven ages."""
    options = {"durations": {"j": 4, "a": 3}, "timing": timing, "draws": 2}
    timed = stacked([fit_of({"j": s, "a": 0.8}, **options).averaged for s in survivals], "time")
    U = [np.diag([s] * 4 + [0.8] * 2, -1) for s in survivals]
    young = np.outer(np.eye(7)[0], [0] * 4 + [1.7] * 3)
    build = bd.Matrices.post_breeding if timing == "post-breeding" else bd.Matrices
    return timed, build(U, young, stages=YOUNG + OLD, dims=["time"])


def stable_ages(ages):
    stable = bd.stable_stage(ages.A.mean("time")).values
    return np.r_[stable[:4] / stable[:4].sum(), stable[4:] / stable[4:].sum()]


def summed(values, axes):
    for axis in axes:
        values = np.add.reduceat(np.asarray(values), [0, 4], axis)
    return values


@TIMINGS
def test_stochastic_analyses_and_sequences_are_those_of_the_ages(timing):
    timed, ages = pair([0.5, 0.7, 0.9], timing)
    options = {"steps": 2000, "seed": 1}
    for method in "simulation", "tuljapurkar":
        found, right = (
            bd.stochastic_growth_rate(x, method=method, **options) for x in (timed, ages)
        )
        assert found.item() == pytest.approx(right.item())
    for to in "total", "variance":
        found, right = (bd.stochastic_elasticity(x, to=to, **options) for x in (timed, ages))
        assert_allclose(found, summed(right, [0, 1]), atol=1e-7)
    order = {"sequence": [2, 0, 1], "steps": 9}
    right = bd.project(ages, start=10 * stable_ages(ages), **order)
    assert_allclose(bd.project(timed, start=[10, 10], **order), summed(right, [1]))


def test_a_stochastic_ltre_is_that_of_the_ages():
    sites = zip(pair([0.5, 0.7, 0.9]), pair([0.6, 0.7, 0.75]), strict=True)
    options = {"along": "site", "steps": 2000, "seed": 1}
    for_timed, for_ages = (
        [bd.stochastic_ltre(stacked(both, "site"), reference=r, **options) for r in (1, both[1])]
        for both in sites
    )
    for found, right in zip(for_timed, for_ages, strict=True):
        assert_allclose(found["difference"], right["difference"], atol=1e-7)
        assert_allclose(found["variability"], summed(right["variability"], [1, 2]), atol=1e-7)


@TIMINGS
def test_shocks_and_actions_are_those_of_the_ages(timing):
    def totals(x, young, start, added):
        def of(value):
            return dict.fromkeys(young, value)

        scenarios = {
            "barren": bd.Scenario(fecundity=0, years=[2]),
            "care": bd.Scenario(mortality=of(0.5), harvest=of(0.1), years=range(3, 9)),
            "release": bd.Scenario(add=added, site="b"),
        }
        return bd.viability(
            x,
            start={"a": list(start)},
            site=["a", "b"],
            dispersal={("a", "b"): of(0.2)},
            ceiling={"a": 1500},
            catastrophes=[
                bd.Catastrophe(0.2, survival=of(0.5)),
                bd.Catastrophe(0.1, kills=of(0.6)),
            ],
            density=bd.DensityDependence("ricker", survival=of(1e-4)),
            scenarios=scenarios,
            years=20,
            runs=20,
            **EXACT,
        ).trajectories

    timed, ages = pair([0.5, 0.7, 0.9], timing)
    shares = stable_ages(ages)
    found = totals(timed, ["j"], [1000, 1000], {"j": 10_000})
    right = totals(
        ages, YOUNG, 1000 * shares, dict(zip(YOUNG, (1e4 * shares).round(), strict=False))
    )
    assert_allclose(found[:3], right[:3])
    assert_allclose(found[3], right[3], rtol=1e-3)  # the ages released had to be whole


def test_whole_individuals_are_removed_and_moved_from_the_ages_that_are_there():
    still = fit_of({"j": 1, "a": 1}, {"j": 6}, young=0.01).averaged
    scenarios = {
        "take": bd.Scenario(remove={"j": 7}, site="a", years=[1]),
        "move": bd.Scenario(move={("a", "b"): {"j": 7}}, years=[1]),
        "add": bd.Scenario(add={"j": 7}, site="b", years=[1]),
    }
    options = EXACT | {"demographic": True, "years": 1, "runs": 200, "site": ["a", "b"]}
    result = bd.viability(still, start={"a": [20, 0]}, scenarios=scenarios, **options)
    assert (result.trajectories[:, :, 1].T == [20, 13, 20, 27]).all()
    assert result.site_risk["median"].xs("b", level="site").tolist() == [0, 0, 7, 7]


def test_varying_years_give_the_growth_and_risk_of_eight_ages():
    survival, young = bd.Estimate(0.7, 0, process_sd=0.1), 0.2 / 0.7**8
    timed = fit_of({"j": survival, "a": 0.8}, {"j": 8}, young=young, draws=40)
    ages = fit_of({f"j{age}": survival for age in range(8)} | {"a": 0.8}, {}, young=young, draws=40)
    found = []
    for fit in timed, ages:
        stable = bd.stable_stage(fit.averaged).values
        question = {"weights": {"a": 1}, "years": 50, "threshold": 50, "runs": 3000, "seed": 1}
        risk = bd.viability(fit, start=(100 * stable / stable[-1]).round(), **question)
        years = fit.new_years(200, np.random.default_rng(0), balanced=True)
        growth = bd.stochastic_growth_rate(fit, steps=160, seed=1).mean()
        found.append([growth_through_years(years).mean(), growth, risk.extinction[0, -1]])
    assert (np.abs(np.array(found) - [0.996, 0.996, 0.4]) < [0.001, 0.002, 0.03]).all()


@FORMS
@TIMINGS
@pytest.mark.parametrize("durations", [{"j": 2.4}, {"j": 7, "a": 4.5}, {"j": 1.3, "a": 250}])
@pytest.mark.parametrize("young", [0.3, 4])
def test_the_ages_keep_the_growth_of_fractions_both_forms_and_changed_moves(
    form, timing, durations, young
):
    x = fit_of({"j": 0.7, "a": 0.8}, durations, young=young, timing=timing, form=form, draws=2)
    for matrices in x.averaged, bd.perturb(x.averaged, growth={("j", "a"): 0.5}):
        stable, root = bd.stable_stage(matrices).values, bd.growth_rate(matrices).item()
        numbers = bd.project(stacked([matrices] * 2, "time"), start=stable, sequence=[0, 1] * 6)
        assert_allclose(numbers[-1], stable * root**12, rtol=1e-6)


@FORMS
def test_each_draw_keeps_its_own_duration_and_scenarios_their_growth(form):
    fit = fit_of({"j": 0.7, "a": 0.8}, {"j": bd.Estimate(5, 1)}, form=form, draws=8)
    scenarios = {"hasten": bd.Scenario(growth={"j": {"a": 1.5}})}
    never = bd.Catastrophe(0, kills=1)
    options = {"start": [9, 9], "years": 200, "runs": 8, "catastrophes": never, **EXACT}
    totals = bd.viability(fit, scenarios=scenarios, **options).trajectories.values
    for runs, x in zip(totals, [fit, bd.perturb(fit, growth={("j", "a"): 1.5})], strict=True):
        assert_allclose(np.sort(runs[:, -1] / runs[:, -2]), np.sort(bd.growth_rate(x)), rtol=1e-6)


@FORMS
def test_a_lasting_catastrophe_or_crowd_acts_as_lower_survival_does(form):
    def fit(survival):
        return fit_of({"j": survival, "a": 0.8}, {"j": 6}, young=4, form=form, draws=2).averaged

    def last(**pressure):
        result = bd.viability(fit(0.7), start=[9, 9], years=900, runs=1, **pressure, **EXACT)
        return result.trajectories.values.ravel()[-2:]

    before, after = last(catastrophes=bd.Catastrophe(1, survival={"j": 0.85}))
    assert after / before == pytest.approx(bd.growth_rate(fit(0.7 * 0.85)).item())
    settled = last(density=bd.DensityDependence("ricker", survival={"j": 1e-3}))[-1]
    assert 4 * (0.7 * np.exp(-1e-3 * settled)) ** 6 / (1 - 0.8) == pytest.approx(1)


def test_the_mean_year_has_the_moves_of_the_mean_survival():
    timed, _ = pair([0.5, 0.7, 0.9])
    result = bd.viability(timed, start=[9, 9], years=400, runs=1, environments="mean", **EXACT)
    last, right = result.trajectories.values.ravel()[-2:], bd.growth_rate(timed)[1].item()
    assert last[1] / last[0] == pytest.approx(right, rel=1e-4)
    ranking = bd.viability(timed, start=[9, 9], years=1, runs=1, **EXACT).ranking
    assert ranking["growth_rate"].item() == pytest.approx(right)


def test_fitted_years_and_density_act_on_the_ages():
    rng, rows, ages = np.random.default_rng(0), [], np.array([150, 100, 70, 250])
    for year in range(12):
        young = 1 / (1 + np.exp(-0.9 - rng.normal(0, 0.6) + np.log(ages.sum() / 570)))
        lived = rng.binomial(ages, [young] * 3 + [0.8])
        for stage, to, n, left in zip("jjja", "jjaa", ages, lived, strict=True):
            rows += [(year, stage, to, left), (year, stage, "dead", n - left)]
        ages = np.array([rng.poisson(0.6 * ages[3]), *lived[:2], lived[2:].sum()])
    table = pd.DataFrame(rows, columns=["year", "stage", "fate", "n"])
    roles = {"after": {"stage": "fate"}, "dead": {"fate": "dead"}, "time": "year", "weights": "n"}
    path = breeding({"j": 1}, count={"a": 0.6})
    cycle = named_cycle(["j", "a"], path, durations={"j": 3}, duration_form="stable")
    fit = quick_fit(bd.read_transitions(table, **roles), cycle, random="time")
    # Whatever the year, nobody who starts as an adult has adult offspring for three years.
    options = {"start": [0, 400], "weights": [0, 1], "years": 4, "runs": 200, **EXACT}
    result = bd.viability(fit, **options)
    adults = np.median(result.trajectories[0], axis=0)
    assert result.settings["density"] == "fitted"
    growth = adults[1:] / adults[:-1]
    assert_allclose(growth[:3], 0.8, atol=0.05)
    assert growth[3] > 1.1
