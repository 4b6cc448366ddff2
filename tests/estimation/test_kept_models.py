"""Fatal flowering and bounded litters keep their models in a fit with year effects."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit, logit

import bayesdemog as bd
from tests.builders import breeding, named_cycle, noted, quick_fit

YEARS = 8


def census_of(table):
    options = {"after": {"stage": "stage_next"}, "dead": {"alive": 0}, "time": "year"}
    return bd.read_transitions(table.assign(stage="adult", stage_next="adult"), **options)


def rosettes(seed, sd=0.0, n=100):
    """Plants that flower with chance 0.3, leave 5 young on average, and die of it; and their λ."""
    rng, year = np.random.default_rng(seed), np.arange(YEARS).repeat(n)
    chance = expit(logit(0.3) + sd * rng.standard_normal(YEARS))
    flowers = rng.random(len(year)) < chance[year]
    alive, young = (
        ~flowers & (rng.random(len(year)) < 0.95),
        flowers * (1 + rng.poisson(4, len(year))),
    )
    table = pd.DataFrame({"year": 2000 + year, "alive": alive * 1, "young": young})
    cycle = named_cycle(["adult"], breeding({"adult": 0.2}))
    return census_of(table), cycle, np.mean(0.95 * (1 - chance) + chance)


def litters(seed, sd=0.0, n=40):
    """Litters of 3 to 5, with the mean of each year."""
    rng, year = np.random.default_rng(seed), np.arange(YEARS).repeat(n)
    chance = expit(sd * rng.standard_normal(YEARS))
    alive, young = rng.random(len(year)) < 0.6, 3 + rng.binomial(2, chance[year])
    table = pd.DataFrame({"year": 2000 + year, "alive": alive * 1, "young": young})
    return census_of(table), named_cycle(["adult"], breeding({"adult": 0.1})), 3 + 2 * chance


def test_fatal_flowering_is_as_sure_with_year_effects_as_its_individuals_make_it():
    census, cycle, truth = rosettes(2, sd=0.5)
    fit = quick_fit(census, cycle, random=["time"], draws=500)
    # λ is the mean of what each plant leaves; fitted apart, its error would be three times this.
    rows = census.transitions
    error = (rows["alive"] + 0.2 * rows["young"]).sem()
    growth = bd.growth_rate(fit).mean("time")
    assert noted(fit, "Breeding seems to kill")
    assert growth.std() == pytest.approx(error, rel=0.25)
    assert growth.mean() == pytest.approx(truth, abs=2 * error)
    assert fit.process["correlation"][:, 0, 1].mean() < -0.5


def test_the_default_risk_comes_from_the_model_that_gave_the_growth_rate():
    census, cycle, _ = rosettes(2)
    fit = quick_fit(census, cycle, draws=500)
    risk = bd.viability(fit, start=[10**6], years=40, threshold=1, runs=2000, seed=1)
    last = risk.abundance.iloc[-1][["lower_quartile", "median", "upper_quartile"]]
    low, middle, high = (last / 10**6) ** (1 / 40)
    assert middle == pytest.approx(bd.growth_rate(fit).median().item(), abs=0.005)
    # Survival and fecundity that are fitted apart have this error even if years never differ.
    rows = census.transitions
    assert (high - low) / 1.35 < np.hypot(rows["alive"].sem(), 0.2 * rows["young"].sem())


@pytest.mark.parametrize("sd", [0.0, 0.7])
def test_bounded_litters_keep_their_precision_and_show_their_years(sd):
    census, cycle, truth = litters(1, sd)
    fit = quick_fit(census, cycle, random=["time"], draws=500)
    litter, error = fit.rates["fecundity"].squeeze(), np.sqrt(0.5 / (40 * YEARS))
    assert fit.candidates.set_index("candidate")["weight"]["binomial"] > 0.95
    assert litter.mean("time").std() == pytest.approx(error, rel=0.2)  # Poisson's is 2.8 times it
    np.testing.assert_allclose(litter.mean("draw"), truth, atol=0.2)
    assert fit.variation.sel(rate="fecundity").mean() == pytest.approx(
        np.log(truth).std(), abs=0.03
    )
