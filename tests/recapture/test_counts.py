"""Counts of a population: the filter, and counts of groups, sites and seasons."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import multivariate_normal

import bayesdemog as bd
from bayesdemog.cli.results import as_json
from bayesdemog.rates.recapture import population
from tests.builders import adult_census, adult_cycle, adults, quick_fit, serious_codes

U, BORN = np.array([[0.1, 0.0], [0.4, 0.8]]), np.array([[0.0, 0.6], [0.0, 0.0]])
COUNTED, COUNTS = np.array([0.0, 1.0]), np.array([500, 540, np.nan, 600, 570, 660])
YEARS = np.arange(2001, 2013)


def dynamics(sets=1):
    values = U, BORN, 0 * U, np.array([0.4, 0.6]), np.array([0.0, 12.0]), 0.05, 0.1, 1.0
    return population.Dynamics(*(np.stack([value] * sets) for value in values))


def dense_normal(series):
    """The mean and covariance of all steps' numbers together, with no filter.

    A step's chance is in proportion to the numbers that the earlier counts point to, which are
    found by conditioning the joint normal.
    """
    A, immigrants = U + BORN, np.array([0.0, 12.0])
    mean = np.array([0.4, 0.6]) * series.sizes[0] / 0.6
    covariance = 4 * np.outer(mean, mean) + np.diag(mean + (0.25 * mean) ** 2)
    for steps in range(1, len(COUNTS)):
        present = given_counts(series, mean, covariance, steps)[0][-2:]
        after = A @ present + immigrants
        noise = np.diag(BORN @ present + immigrants) + 0.1**2 * np.outer(after, after)
        for n, fates in zip(present, U.T, strict=True):
            noise += n * (np.diag(fates) - np.outer(fates, fates))
        onward = np.vstack([np.eye(len(mean)), np.pad(A, ((0, 0), (len(mean) - 2, 0)))])
        mean, covariance = onward @ mean, onward @ covariance @ onward.T
        mean[-2:] += immigrants
        covariance[-2:, -2:] += noise
    return mean, covariance


def given_counts(series, mean, covariance, steps):
    """The mean and covariance given the first counts, and the log density of those."""
    made = np.flatnonzero(~np.isnan(COUNTS[:steps]))
    H = np.kron(np.eye(steps), COUNTED)[made]
    spread = H @ covariance @ H.T + np.diag((0.05 * series.sizes[made]) ** 2 + 1 / 12)
    gain = covariance @ H.T @ np.linalg.inv(spread)
    density = multivariate_normal(H @ mean, spread).logpdf(COUNTS[made])
    return mean + gain @ (COUNTS[made] - H @ mean), covariance - gain @ H @ covariance, density


def test_the_filter_gives_the_likelihood_and_numbers_of_a_dense_normal():
    series = population.Series(COUNTS, COUNTED, None)
    mean, covariance, density = given_counts(series, *dense_normal(series), len(COUNTS))
    constant = 5 * np.log(2 * np.pi) / 2
    assert_allclose(population.log_likelihood(series, dynamics()) - constant, density, rtol=1e-9)
    drawn = population.drawn_numbers(series, dynamics(4000), np.random.default_rng(1))
    drawn, sd = drawn.reshape(4000, -1), np.sqrt(covariance.diagonal())
    assert_allclose((drawn.mean(axis=0) - mean) / sd, 0, atol=0.06)
    assert_allclose(np.cov(drawn.T) / np.outer(sd, sd), covariance / np.outer(sd, sd), atol=0.08)


@pytest.fixture(scope="module")
def two_sites():
    """Survival is 0.7 at one site and 0.8 at the other, and few were marked."""
    tables = [
        adults([s] * 4, [1 - s] * 4, size=25, seed=at).assign(plot=name)
        for at, (name, s) in enumerate({"east": 0.7, "west": 0.8}.items())
    ]
    return adult_census(pd.concat(tables), site="plot")


def counts_of(immigrants, **options):
    """Simulated counts with 0.25 births, of populations of 2,000 with some immigrants."""
    rng, rows = np.random.default_rng(2), []
    for (plot, survival), arriving in zip((("east", 0.7), ("west", 0.8)), immigrants, strict=True):
        n = 2000
        for year in YEARS:
            rows.append({"year": year, "plot": plot, "n": n, "se": 5})
            n = rng.binomial(n, survival) + rng.poisson(0.25 * n + arriving)
    table = pd.DataFrame(rows)
    if "site" not in options:
        table = table.groupby("year", as_index=False)[["n", "se"]].sum()
    return bd.Abundance(table, time="year", count="n", se="se", **options), table


@pytest.mark.parametrize("apart", [{"by": "site"}, {"random": ["site"]}], ids=str)
def test_each_site_learns_from_its_counts(two_sites, apart, tmp_path):
    counts, table = counts_of([0, 0], site="plot")
    quick_fit(two_sites, adult_cycle(0.25), abundance=counts, **apart).save(tmp_path / "fit.nc")
    fit = bd.load(tmp_path / "fit.nc")
    growth = bd.growth_rate(fit)
    assert_allclose(growth.median("draw"), [0.95, 1.05], atol=0.012)
    assert growth.std("draw").max() < 0.012
    west = fit.sel(site="west")
    assert_allclose(west.abundance.median("draw"), table.query("plot == 'west'")["n"], rtol=0.01)
    assert set(west.replay) == {"time", "seen", "expected", "lower", "upper", "gap"}


def test_immigrants_are_found_at_the_site_that_has_them(two_sites):
    known = adult_cycle(0.25, known_survival={"adult": 0.7})
    counts = counts_of([300, 0], site="plot")[1].assign(n=lambda t: t["n"].where(t.index < 12))
    counts.loc[12:, "n"] = (2000 * 0.95 ** np.arange(12)).round()
    counts = bd.Abundance(counts, time="year", count="n", site="plot")
    fit = quick_fit(two_sites, known, by="site", abundance=counts, immigration=True)
    assert_allclose(fit.rates["immigration"].median("draw"), [300, 0], atol=25)
    assert fit.sel(site="east").rates["immigration"].dims == ("draw",)


def test_one_total_of_several_groups_is_no_count_of_any_one(two_sites):
    counts, table = counts_of([0, 0])
    fit = quick_fit(two_sites, adult_cycle(0.25), by="site", abundance=counts)
    assert_allclose(fit.abundance.median("draw"), table["n"], rtol=0.01)
    assert fit.sel(site="east").abundance is None
    assert "counts-disagree" not in serious_codes(fit)


def test_counts_of_a_site_that_the_census_lacks_are_refused(two_sites):
    table = counts_of([0, 0], site="plot")[1].replace({"plot": {"west": "wets"}})
    counts = bd.Abundance(table, time="year", count="n", site="plot")
    with pytest.raises(bd.InputError, match=r"counts for wets.*east, west"):
        quick_fit(two_sites, adult_cycle(0.25), by="site", abundance=counts)
    with pytest.raises(bd.InputError, match=r"comes twice.*site="):
        bd.Abundance(table, time="year", count="n")


def test_spring_counts_are_carried_on_to_the_last_census_in_autumn():
    table = adults([0.5, 1.0] * 5 + [0.5], [1.0, 0.0] * 5 + [1.0], size=20)
    step = table["year"] - table["year"].min()
    table = table.assign(year=2001 + step // 2, season=np.array(["spring", "autumn"])[step % 2])
    census = adult_census(table, seasons={"season": ["spring", "autumn"]})
    spring = replace(adult_cycle(1.0).reproduction[0], season="spring")
    cycle = replace(adult_cycle(1.0), reproduction=[spring])
    numbers = pd.DataFrame({"year": YEARS[:6], "n": (100 * 1.5 ** np.arange(6)).round(), "se": 1})
    counts = bd.Abundance(numbers, time="year", count="n", se="se", season="spring")
    fit = quick_fit(census, cycle, abundance=counts)
    assert bd.growth_rate(fit.headline).median() == pytest.approx(1.5, abs=0.03)
    assert fit.population["last"].median() == pytest.approx(1.5 * 759, rel=0.03)


def test_viability_goes_on_from_the_numbers_of_each_site(two_sites):
    counts, table = counts_of([0, 0], site="plot")
    fit = quick_fit(two_sites, adult_cycle(0.25), by="site", abundance=counts)
    options = {"start": "estimated", "years": 1, "threshold": 1, "runs": 400, "seed": 1}
    options |= {"environments": "observed", "keep_trajectories": True}
    last = table.groupby("plot")["n"].last()
    for site, expected in ("west", 1.05 * last["west"]), (["east", "west"], last @ [0.95, 1.05]):
        runs = bd.viability(fit, site=site, **options).trajectories
        assert runs.values[0, :, 1].mean() == pytest.approx(expected, rel=0.02)


def test_a_pooled_fit_names_the_site_whose_counts_it_does_not_suit(two_sites):
    counts = counts_of([0, 0], site="plot")[0]
    fit = quick_fit(two_sites, adult_cycle(0.25, known_survival={"adult": 0.7}), abundance=counts)
    (note,) = [note for note in fit.notes if note.code == "counts-disagree"]
    assert note.serious and "site west" in note


def test_a_site_with_no_immigrants_is_no_disagreement(two_sites):
    counts = counts_of([300, 0], site="plot")[0]
    fit = quick_fit(two_sites, adult_cycle(0.25), by="site", abundance=counts, immigration=True)
    assert "counts-disagree" not in serious_codes(fit)


def test_sites_are_read_in_any_case_and_points_of_thousands_are_refused():
    table = pd.DataFrame({"year": YEARS[:5], "plot": ["North"] + ["north"] * 4, "n": 990})
    assert set(bd.Abundance(table, time="year", count="n", site="plot").sites) == {"north"}
    with pytest.raises(bd.InputError, match=r"1\.007.*thousands"):
        bd.Abundance(table.assign(n=[990, 1.007, 1.02, 985, 970]), time="year", count="n")


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_a_pooled_fit_names_a_site_whose_noisy_counts_it_does_not_suit(seed):
    census = adult_census(adults([0.71] * 4, 0.2, size=4000))
    down = [3458, 2689, 2209, 2130, 1761, 1552, 1160, 1123]
    level = [882, 850, 844, 848, 823, 941, 926, 811]
    table = pd.DataFrame({"year": YEARS[:8], "down": down, "level": level}).melt("year")
    counts = bd.Abundance(table, time="year", count="value", site="variable")
    notes = quick_fit(census, adult_cycle(), abundance=counts, seed=seed).notes
    assert any(note.code == "counts-disagree" and "site level" in note for note in notes)


def test_counts_of_other_years_than_the_census_are_told(two_sites):
    table = counts_of([0, 0])[1]
    for later in 0, 30:
        counts = bd.Abundance(table.assign(year=table["year"] + later), time="year", count="n")
        fit = quick_fit(two_sites, adult_cycle(0.25), abundance=counts)
        assert ("counts-other-years" in serious_codes(fit)) == bool(later)


@pytest.mark.parametrize(("by", "site"), [((), {"site": "plot"}), ("site", {}), ("time", {})])
def test_the_summary_has_the_total_where_counts_and_groups_differ(two_sites, by, site):
    counts, table = counts_of([0, 0], **site)
    fit = quick_fit(two_sites, adult_cycle(0.25), by=by, abundance=counts, immigration=True)
    content = json.loads(as_json(fit, None))
    total = content["groups"]["all"] if by else content
    slope = np.polyfit(YEARS, np.log(table.groupby("year")["n"].sum()), 1)[0]
    assert total["realised_growth_rate"]["median"] == pytest.approx(np.exp(slope), abs=0.002)
    assert "probability_of_decline" in total and fit.summary().index.nlevels == 1 + bool(by)
