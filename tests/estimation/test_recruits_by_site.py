"""Matrices of sites and years must give back the recruits that were found."""

import numpy as np
import pandas as pd
import pytest

import bayesdemog as bd
from tests.builders import adult_census, adults, breeding, quick_fit

SITES = {"a": 0.015, "b": 0.02, "c": 0.03, "d": 0.04}  # flowers on an adult
ADULTS, YEARS, PER_FLOWER = 60, 8, 6
CYCLE = bd.LifeCycle(
    ["adult"],
    stage_column="stage",
    reproduction=[bd.Reproduction(count="flowers", timing="pre-breeding", into="recruits")],
)


def simulated(seed):
    """Flowering is rare, and seed comes from all around, so recruits follow its expectation.

    Each year's deaths are made up by untagged adults.
    """
    rng, rows = np.random.default_rng(seed), []
    for site, flowers in SITES.items():
        alive, tags = [], (f"{site}{i}" for i in range(10**6))
        for year in range(YEARS + 1):
            dead = rng.random(len(alive)) < 0.3
            born = rng.poisson(PER_FLOWER * flowers * len(alive))
            plants = [(t, "dead" if d else "old") for t, d in zip(alive, dead, strict=True)]
            plants += [(next(tags), "new") for _ in range(born)]
            plants += [(next(tags), "old") for _ in range(ADULTS - (~dead).sum() - born)]
            alive = [tag for tag, status in plants if status != "dead"]
            rows += [(t, site, year, s, rng.poisson(flowers) * (s != "dead")) for t, s in plants]
    return pd.DataFrame(rows, columns=["tag", "plot", "year", "status", "flowers"])


def fitted(table, **options):
    census = bd.read_census(
        table.assign(stage="adult", soil=np.where(table["plot"] < "c", "sand", "loam")),
        id="tag",
        site="plot",
        time="year",
        dead={"status": "dead"},
        recruits={"status": "new"},
    )
    choice = {"fecundity": ["separate"]}
    return bd.fit(census, CYCLE, candidates=choice, draws=400, seed=1, **options)


def predicted(matrices, table):
    """Each site's recruits, from the plants that were there."""
    there = table.query("status != 'dead' and year < @YEARS").groupby(["plot", "year"]).size()
    births = matrices.F[..., 0, 0] * there.rename_axis(["site", "time"]).to_xarray()
    return births.sum("time")


def found(table):
    return table.query("status == 'new'").groupby("plot").size().to_numpy()


@pytest.fixture(scope="module")
def table():
    return simulated(3)


@pytest.fixture(scope="module")
def fit(table):
    return fitted(table, random=["time", "site"], executor="serial")


def test_site_years_give_back_each_sites_recruits(fit, table):
    """Per flower counted, the sites would get from 0.63 to 1.24 times their recruits."""
    drawn = predicted(fit.matrices, table).mean("draw")
    assert drawn.sum() == pytest.approx(found(table).sum(), rel=0.03)
    np.testing.assert_allclose(drawn, found(table), rtol=0.13)
    np.testing.assert_allclose(predicted(fit.averaged, table), found(table), rtol=0.13)
    np.testing.assert_allclose(predicted(fit.separate, table), found(table), rtol=1e-5)
    assert not any("were shared" in note for note in fit.notes)


def test_an_empty_size_class_leaves_the_recruits_as_they_were(table):
    sizes = np.random.default_rng(0).uniform(1, 9, len(table))
    census = bd.read_census(
        table.assign(size=np.where(table["status"] == "dead", np.nan, sizes)),
        id="tag",
        site="plot",
        time="year",
        dead={"status": "dead"},
        recruits={"status": "new"},
    )
    classes = bd.SizeClasses("size", breaks=[0, 10, 20])
    cycle = bd.LifeCycle([classes], reproduction=CYCLE.reproduction)
    options = {"candidates": "separate", "random": "time", "draws": 300, "seed": 1}
    matrices = bd.fit(census, cycle, **options).matrices
    assert predicted(matrices, table).mean("draw").sum() == pytest.approx(
        found(table).sum(), rel=0.05
    )


def test_new_years_have_the_true_recruitment(fit):
    births = fit.new_years(50, np.random.default_rng(1)).F[..., 0, 0].mean("time").median("draw")
    true = PER_FLOWER * np.array(list(SITES.values()))
    assert (births / true).mean() == pytest.approx(1, abs=0.12)


def test_groups_keep_their_own_recruits(table):
    sites, years = (fitted(table, by=dim, executor="serial").separate for dim in ("site", "time"))
    np.testing.assert_allclose(predicted(sites, table), found(table), rtol=1e-5)
    assert predicted(years, table).sum() == pytest.approx(found(table).sum())


def test_a_group_with_recruits_but_no_flowers_says_so(table):
    bare = table.assign(flowers=table["flowers"] * (table["plot"] != "a"))
    with pytest.warns(bd.NoteWarning) as caught:
        fitted(bare, by="site")
    assert any("λ is too low" in str(w.message) and "site a" in str(w.message) for w in caught)


def test_a_chosen_site_or_group_starts_from_its_own_plants(fit, table):
    last = table.query("status != 'dead' and year == @YEARS").groupby("plot").size()
    cases = {
        f"{last['b']} individuals, in site b)": fit.sel(site="b"),
        f"{last['c']} individuals, in plot c)": fitted(table, by="plot").sel(plot="c"),
        f"{last[:2].sum()} individuals, in soil sand, over all 2 sites": fitted(
            table, by="soil"
        ).sel(soil="sand"),
        f"{last.sum()} individuals, over all 4 sites": fitted(table, by="time").sel(time=2),
    }
    for words, chosen in cases.items():
        risk = bd.viability(chosen, start=fit.census, years=2, threshold=5, runs=50, seed=1)
        assert any(words in note for note in risk.notes)


def test_errors_about_several_sites_suggest_sel(fit):
    with pytest.raises(bd.InputError, match=r"fit\.sel\(site=…\)"):
        bd.viability(fit, start=[50], years=2, threshold=5)
    with pytest.raises(bd.InputError, match=r"fit\.sel\(site=…\)"):
        bd.simulate_census(fit, n=50, seed=1)


def test_recruits_that_follow_the_parents_are_not_blurred_by_the_years_of_flowers():
    """Flowers swing widely, but births are a steady 0.25, so their mean is well known."""
    rng, table = np.random.default_rng(1), adults([0.75] * 7, 0.25)
    flowers = 3 * rng.lognormal(0, 0.8, 8)[table["year"] - 2000]
    census = adult_census(table.assign(young=rng.poisson(flowers)))
    cycle = bd.LifeCycle(["adult"], reproduction=[breeding("recruits")])
    fit = quick_fit(census, cycle, random="time", candidates="separate", draws=1000)
    births = np.log(fit.typical.F.values.ravel() / 0.25)
    # About 500 recruits give an error of 0.045. The mean of the flowers' years has one of 0.3.
    assert abs(np.median(births)) < 2 * births.std() < 0.2
