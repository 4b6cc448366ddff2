"""Few breeders, thin classes, dormancy and coarse classes, each against a known truth."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit

import bayesdemog as bd
from tests.builders import INF, breeding, named_cycle, quick_fit, serious_codes, size_census


def interval(fit):
    return np.quantile(bd.growth_rate(fit.headline), [0.025, 0.5, 0.975])


@pytest.mark.parametrize("seed", range(4))
def test_three_breeders_are_enough_for_a_fit(seed):
    rng = np.random.default_rng(seed)
    rows = pd.DataFrame({"stage": list("aaaabbbbcccc"), "fate": list("abbxbccxcccx"), "young": 0})
    rows.loc[[7, 10, 11], "young"] = rng.integers(5, 40, 3)
    census = bd.read_transitions(rows, after={"stage": "fate"}, dead={"fate": "x"})
    fit = quick_fit(census, named_cycle(list("abc"), breeding({"a": 0.1})))
    low, _, high = interval(fit)
    assert low < bd.growth_rate(fit.separate).item() < high < 3


@pytest.mark.parametrize("top", [1, 2])
def test_clumped_counts_in_a_class_of_one_stay_finite_with_year_effects(top):
    rng, n = np.random.default_rng(0), 2000
    size, year, alive = rng.uniform(0, 4, n), rng.integers(0, 6, n), rng.random(n) < 0.6
    mean = np.array([0.01, 2, 2.2, 8])[size.astype(int)] * rng.lognormal(0, 0.5, 6)[year]
    later = np.where(alive, rng.normal(0.8 + 0.7 * size, 0.6).clip(0, 3.99), np.nan)
    table = pd.DataFrame({"year": year, "size": size, "size_next": later, "alive": alive * 1})
    table["young"] = rng.poisson(mean * rng.gamma(0.2, 5, n))
    table.loc[: top - 1, ["size", "size_next", "alive", "young"]] = 4.5, 3.5, 1, 4
    classes = bd.SizeClasses("size", breaks=range(6), scale="linear")
    cycle = bd.LifeCycle([classes], reproduction=[breeding({"size": 0.25})])
    fit = quick_fit(size_census(table, time="year"), cycle, random="time")
    row = fit.summary().loc["stochastic_growth_rate"]
    assert 0.8 < row["lower"] < bd.growth_rate(fit.separate).mean() < row["upper"] < 1.25
    assert fit.rates["fecundity"].isel(from_stage=-1).median() < 20


SLEEP, STAY, SURVIVAL, BIRTHS = 0.35, 0.4, 0.85, 0.25
DORMANT = SURVIVAL * np.array([[1 - SLEEP, 1 - STAY], [SLEEP, STAY]])


@pytest.fixture(scope="module")
def sightings():
    rng, asleep, rows = np.random.default_rng(1), pd.Series(False, range(4000)), []
    for year in range(2000, 2012):
        rows.append(pd.DataFrame({"tag": asleep.index[~asleep], "year": year, "stage": "green"}))
        born = 100_000 * (year - 1999) + np.arange(rng.poisson(BIRTHS * (~asleep).sum()))
        asleep = asleep[rng.random(len(asleep)) < SURVIVAL]
        asleep[:] = rng.random(len(asleep)) < np.where(asleep, STAY, SLEEP)
        asleep = pd.concat([asleep, pd.Series(False, born)])
    return pd.concat(rows)


@pytest.mark.parametrize("known", [{}, {"dormant": SURVIVAL}, {"dormant": 1}])
def test_deaths_in_dormancy_count_once(sightings, known):
    path = breeding({"green": 1}, count={"green": BIRTHS})
    cycle = named_cycle(["green", "dormant"], path, unseen_stage="dormant", known_survival=known)
    fit = quick_fit(bd.read_census(sightings, id="tag", time="year"), cycle)
    truth = np.linalg.eigvals(DORMANT + np.diag([BIRTHS, 0])).max()
    assert interval(fit)[1] == pytest.approx(truth, abs=0.006) and not serious_codes(fit)
    assert not bd.predictive_check(fit)["misfit"].any()
    if known != {"dormant": 1}:
        np.testing.assert_allclose(fit.matrices.U.mean("draw"), DORMANT, atol=0.015)


def test_three_censuses_are_too_few_to_show_long_dormancy(sightings):
    path = breeding({"green": 1}, count={"green": BIRTHS})
    cycle = named_cycle(["green", "dormant"], path, unseen_stage="dormant")
    census = bd.read_census(sightings.query("year > 2008"), id="tag", time="year")
    assert "lost" in serious_codes(quick_fit(census, cycle))


def test_a_plant_with_no_size_may_then_go_unseen():
    rng = np.random.default_rng(1)
    rows = [
        (tag, year, rng.integers(1, 6))
        for tag in range(60)
        for year in range(2015, 2021)
        if rng.random() > 0.3
    ]
    table = pd.DataFrame([*rows, (99, 2018, np.nan)], columns=["tag", "year", "leaves"]).assign(
        up=1
    )
    census = bd.read_census(table, id="tag", time="year", unseen={"up": 0})
    stages = ["dormant", bd.SizeClasses("leaves", breaks=[1, 3, INF])]
    fit = quick_fit(census, bd.LifeCycle(stages, unseen_stage="dormant"))
    assert interval(fit)[1] == pytest.approx(1, abs=0.03)  # nobody died


@pytest.mark.parametrize("classes", [3, 5])
def test_coarse_classes_give_the_growth_of_the_continuous_kernel(classes):
    def survival(x):
        return 0.99 * expit(1 + 0.9 * x)

    def seeds(x):
        return 6 * expit(3 * (x - 3))

    mesh, width = np.linspace(-1, 7.5, 500, retstep=True)
    kernel = stats.norm.pdf(mesh[:, None], 0.15 + 0.97 * mesh, 0.08) * survival(mesh)
    kernel += np.outer(stats.norm.pdf(mesh, 1.15, 0.07), 0.1 * seeds(mesh))
    truth = np.linalg.eigvals(width * kernel).real.max()

    rng = np.random.default_rng(classes)
    x = rng.uniform(1, 4.4, 6000)
    alive, later = rng.random(6000) < survival(x), np.exp(rng.normal(0.15 + 0.97 * x, 0.08))
    table = pd.DataFrame({"size": np.exp(x), "size_next": np.where(alive, later, np.nan)})
    census = size_census(table.assign(alive=alive * 1, young=rng.poisson(seeds(x))))
    options = {
        "breaks": [0, *np.exp(np.linspace(1, 4.4, classes + 1)[1:-1]), INF],
        "entry": (2.75, 3.62),
    }
    fit, measured = (
        quick_fit(
            census,
            bd.LifeCycle(
                [bd.SizeClasses("size", within=within, **options)],
                reproduction=[breeding({"size": 0.1})],
            ),
        )
        for within in ("auto", "measured")
    )
    assert interval(fit)[0] < truth < interval(fit)[2] and truth < interval(measured)[0]
    assert not serious_codes(fit) and not bd.predictive_check(fit)["misfit"].any()
