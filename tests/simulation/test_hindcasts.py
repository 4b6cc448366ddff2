import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayesdemog as bd
from bayesdemog.simulation.hindcasts import case_at, crps
from tests.builders import adult_census, adult_cycle, adults
from tests.studies.populations import Population

WORLD = Population(size=120)


def read(table):
    return bd.read_census(table, id="tag", time="year", site="plot", recruits={"new": 1})


@pytest.fixture(scope="module")
def table():
    """Two plots, in which a fifth of the older plants are overlooked."""
    rng = np.random.default_rng(0)
    rows = WORLD.table(8, rng, sites=(0, 0))
    return rows[(rng.random(len(rows)) > 0.2) | (rows["new"] == 1) | (rows["year"] == 2001)]


@pytest.fixture(scope="module")
def result(table):
    return bd.hindcast(read(table), WORLD.cycle(), years=3, origins=[2005, 2007], draws=100, seed=1)


def test_the_past_is_the_census_that_ended_then(table):
    past, then = case_at(read(table), 2006, 2).past, read(table.query("year <= 2006"))
    pd.testing.assert_frame_equal(past.transitions, then.transitions)
    fates = ["seen", "seen_next", "survival", "lost", "recent", "newborn"]
    pd.testing.assert_frame_equal(past.detail.fates[fates], then.detail.fates[fates])
    assert len(past.recruits) == len(then.recruits)
    assert sorted(past.detail.latest["tag"]) == sorted(then.detail.latest["tag"])


def test_a_forecast_is_blind_to_what_came_later(table, result):
    other = table[(table["year"] <= 2005) | (table["tag"] % 3 > 0)]
    changed = bd.hindcast(read(other), WORLD.cycle(), years=3, origins=2005, draws=100, seed=1)
    forecast = ["start", "median", "lower", "upper"]
    pd.testing.assert_frame_equal(changed[forecast], result[forecast][:3])
    assert (changed["observed"] < result["observed"][:3]).all()


def test_it_has_a_row_for_each_origin_and_year(result):
    pairs = [(2005, 2006), (2005, 2007), (2005, 2008), (2007, 2008), (2007, 2009)]
    assert list(zip(result["origin"], result["year"], strict=True)) == pairs
    assert (result["covered"] == result["observed"].between(result["lower"], result["upper"])).all()
    assert "no change" in result.attrs["notes"][0]


def test_totals_are_the_census_counts_where_nobody_is_missed():
    rows = WORLD.table(6, np.random.default_rng(1))
    counts = rows.groupby("year").size()
    assert case_at(read(rows), 2004, 5).totals.tolist() == counts.loc[2004:].tolist()


def test_the_score_is_the_closed_form_for_a_normal():
    logs, z = 5 + 0.5 * stats.norm.ppf((np.arange(4000) + 0.5) / 4000), 1.2
    exact = 0.5 * (z * (2 * stats.norm.cdf(z) - 1) + 2 * stats.norm.pdf(z) - 1 / np.sqrt(np.pi))
    assert crps(np.expm1(logs[:, None]), np.expm1([5 + 0.5 * z])) == pytest.approx(exact, abs=1e-3)


def test_it_is_plotted_and_reported(table, result, tmp_path):
    points = [line for line in bd.plot_hindcast(result).lines if line.get_marker() == "o"]
    assert sorted(y for line in points for y in line.get_ydata()) == sorted(result["observed"])
    bd.fit(read(table), WORLD.cycle(), draws=50).report(tmp_path / "r.html", hindcast=result)
    assert "Forecasts of its own past" in (tmp_path / "r.html").read_text("utf-8")


@pytest.mark.parametrize(
    ("last", "options", "words"),
    [
        (2004, {}, "three intervals to fit and one more"),
        (2009, {"origins": [1990]}, "No site has an interval on each side of the origin 1990"),
        (2009, {"draw": 5}, 'mean "draws"'),
    ],
)
def test_what_cannot_be_hindcast_is_refused(table, last, options, words):
    with pytest.raises(bd.InputError, match=words):
        bd.hindcast(read(table.query("year <= @last")), WORLD.cycle(), **options)


def test_a_covariate_of_sites_forecasts_the_total_of_those_sites():
    survivals = {"a": 0.6, "b": 0.7, "c": 0.8, "d": 0.9}
    plots = [
        adults([survival] * 9, 0.25, seed=at).assign(plot=name)
        for at, (name, survival) in enumerate(survivals.items())
    ]
    census = adult_census(pd.concat(plots), site="plot")
    height = pd.DataFrame({"plot": list(survivals), "height": [1, 2, 3, 4]})
    options = {"origins": 2007, "years": 2, "draws": 100, "seed": 1}
    table = bd.hindcast(census, adult_cycle(), covariates=[height], **options)
    growth = np.array(list(survivals.values())) + 0.25
    start = np.array([len(plot.query("year == 2007 and status != 'dead'")) for plot in plots])
    assert list(table["start"]) == [start.sum()] * 2 and table["covered"].all()
    assert list(table["median"]) == pytest.approx([start @ growth, start @ growth**2], rel=0.05)


def test_a_blank_count_at_the_origin_is_blamed():
    counts = pd.DataFrame({"year": range(2000, 2010), "n": 300.0}).query("year != 2006")
    counts, census = bd.Abundance(counts, time="year", count="n"), adults([0.8] * 9, 0.2)
    with pytest.raises(bd.InputError, match=r"2006 needs a count .* 2005, 2007"):
        bd.hindcast(adult_census(census), adult_cycle(), origins=2006, abundance=counts)
