"""Several sites in shared years."""

import numpy as np
import pandas as pd
import pytest

import bayesdemog as bd
from tests.builders import breeding, named_cycle, quick_fit
from tests.pva import individuals

STAGES, SITES = ["young", "adult"], ["north", "south", "east"]
ONE = np.array([[0, 0], [0.45, 0.75]]), np.array([[0, 0.55], [0, 0]])
QUALITY = np.multiply.outer([0.8, 1.2], [1.05, 1, 0.85])[..., None, None]  # by year and site
U, F = ONE[0] * QUALITY, ONE[1] * QUALITY
X = bd.Matrices(U, F, stages=STAGES, dims=["time", "site"], coords={"site": SITES})
BIRD = bd.Matrices(U[:, 1], F[:, 1], stages=STAGES, dims=["time"])
START = {"north": [10, 30], "south": {"adult": 8}}
QUESTION = {"years": 10, "threshold": 6, "runs": 4000, "keep_trajectories": True, "seed": 1}


def run(x=X, **options):
    return bd.viability(x, **{"start": START, "site": SITES} | QUESTION | options)


@pytest.mark.parametrize("harem", [None, 1])
def test_dispersal_translocation_and_harvest_are_those_of_individuals(harem):
    shares = np.zeros((2, 3, 3))
    shares[:, 0, 1], shares[0, 0, 2], shares[:, 1, 0] = 0.1, 0.3, 0.05
    move = {("north", "east"): {"adult": 4}}
    result = run(
        dispersal={
            "north": {"south": 0.1, "east": {"young": 0.3}},
            ("south", "north"): 0.05,
        },
        scenarios={"act": bd.Scenario(move=move, move_survival=0.7, harvest={"young": 0.1})},
        mating=harem and "monogamous",
    )
    start, moves = [[10, 30], [0, 8], [0, 0]], [(0, 2, 1, 4, 0.7)]
    options = {"dispersal": shares, "move": moves, "harvest": [0.1, 0], "harem": harem}
    expected, taken = individuals.simulate(U[None], F[None], start, years=10, **options)
    individuals.assert_alike(result.trajectories.values[1], expected.sum(axis=2))
    table = result.site_risk.loc["act"]
    np.testing.assert_allclose(table["occupied"], (expected[:, -1] >= 6).mean(axis=0), atol=0.035)
    lost = (expected[:, 1:, :2] < 6).any(axis=1).mean(axis=0)
    np.testing.assert_allclose(table["risk"][:2], lost, atol=0.035)
    assert result.ranking.loc["act", "harvested"] == pytest.approx(taken.mean(), rel=0.05)


def test_expected_numbers_follow_the_matrix_of_the_whole():
    shares = np.array([[0.7, 0.2, 0.1], [0, 1, 0], [0, 0.4, 0.6]])
    pairs = {(SITES[i], SITES[j]): shares[i, j] for i, j in np.ndindex(3, 3)}
    blocks = np.einsum("ot,oij->tioj", shares, (U + F).mean(axis=0)).reshape(6, 6)
    expected = (np.linalg.matrix_power(blocks, 10) @ [10, 30, 0, 8, 0, 0]).reshape(3, 2).sum(axis=1)
    for limit in ({}, {"ceiling": 1e6}):
        result = run(dispersal=pairs, demographic=False, environments="mean", runs=1, **limit)
        np.testing.assert_allclose(result.site_risk["median"], expected)
    assert result.ranking["growth_rate"].item() == pytest.approx(
        np.linalg.eigvals(blocks).real.max()
    )
    many = run(dispersal=pairs, environments="mean", start={"north": [1e5, 3e5], "south": [0, 8e4]})
    np.testing.assert_allclose(many.site_risk["median"], 1e4 * expected, rtol=1e-3)


def test_one_site_is_the_plain_result():
    plain = run(site="south", start=[3, 8], ceiling=20)
    listed = run(site=["south"], start={"south": [3, 8]}, ceiling={"south": 20})
    assert listed.trajectories.equals(plain.trajectories) and plain.site_risk is None
    assert listed.site_risk["risk"].item() == plain.ranking["risk"].item()


def test_fully_mixed_sites_are_one_large_one():
    mixed = run(BIRD, start=[2, 5], dispersal=2 / 3).trajectories.values[0]
    individuals.assert_alike(mixed, run(BIRD, site=None, start=[6, 15]).trajectories.values[0])
    exact = {"demographic": False, "density": None}
    mixed = run(BIRD, start={"north": [6, 15]}, dispersal=2 / 3, ceiling=8, **exact)
    whole = run(BIRD, site=None, start=[6, 15], ceiling=24, **exact)
    np.testing.assert_allclose(mixed.trajectories, whole.trajectories)


def test_each_site_has_its_own_ceiling_density_catastrophes_and_actions():
    result = run(
        bd.Matrices([[0.5]], [[1.0]], stages=["adult"]),
        start=[10],
        years=150,
        demographic=False,
        runs=1,
        ceiling={"north": 40},
        density=bd.DensityDependence("beverton-holt", fecundity=0.01),
        catastrophes=bd.Catastrophe(1, kills=1, site="east"),
        scenarios={"feed": bd.Scenario(fecundity=2, site=["south"])},
    )
    np.testing.assert_allclose(result.site_risk["median"], [40, 100, 0, 40, 300, 0])


def test_a_donor_gives_only_what_it_has():
    move = bd.Scenario(move={"south": {"east": {"adult": 3}}}, move_survival=0)
    result = run(bd.Matrices(np.eye(2), np.zeros((2, 2)), stages=STAGES), scenarios={"it": move})
    assert result.trajectories[1, 0, :5].values.tolist() == [48, 45, 42, 40, 40]
    assert result.ranking.loc["it", "moved"] == 8


def test_a_reintroduction_is_judged_from_when_it_reaches_the_threshold():
    release = {"release": bd.Scenario(add={"adult": 4}, years=[1, 2, 3])}
    options = {"start": [0], "site": None, "threshold": 6, "demographic": False, "runs": 1}
    result = run(bd.Matrices([[0.9]], [[0]], stages=["adult"]), scenarios=release, **options)
    assert result.extinction.values[0, 1] == 1
    assert result.summary().loc["release", "median_time"] == 9  # 10.84 × 0.9⁶ is 5.8


@pytest.mark.parametrize("founders", [0, 1])
def test_founders_count_as_lost_only_if_they_never_arrive_or_fall_again(founders):
    scenarios = {
        name: bd.Scenario(add={"adult": 4}, years=range(1, 1 + years))
        for name, years in [("too few", 1), ("enough", 3), ("kept up", 10)]
    }
    options = {"start": [founders], "site": None, "demographic": False, "runs": 1}
    result = run(bd.Matrices([[0.9]], [[0]], stages=["adult"]), scenarios=scenarios, **options)
    times = result.summary()["median_time"].tolist()
    assert times == [1, 1, 9 + founders, np.inf]  # 11.57 × 0.9⁶ is 6.1
    assert not next(n for n in result.notes if n.code == "start-below-threshold").serious


def test_a_site_with_one_founder_is_judged_from_when_it_fills():
    move = bd.Scenario(move={("north", "south"): {"adult": 2}})
    still = bd.Matrices(np.eye(2), np.zeros((2, 2)), stages=STAGES)
    result = run(still, start={"north": [0, 90], "south": [0, 1]}, scenarios={"it": move}, runs=1)
    assert result.site_risk["risk"].xs("south", level="site").tolist() == [1, 0]


def movers(rng, timing="pre-breeding"):
    """Adults of the north move south at 0.2, and a few young move east."""
    rows = [
        (stage, home, rng.choice(SITES, p=shares), "adult" if rng.random() < 0.8 else "dead")
        for stage, home, shares in [
            ("adult", "north", [0.8, 0.2, 0]),
            ("adult", "south", [0, 1, 0]),
        ]
        for _ in range(500)
    ]
    table = pd.DataFrame(rows, columns=["stage", "island", "to", "fate"])
    census = bd.read_transitions(
        table, after={"stage": "fate", "island": "to"}, dead={"fate": "dead"}
    )
    path = breeding({"young": 0.1}, count={"adult": 1}, timing=timing)
    return quick_fit(census, named_cycle(STAGES, path, known={"young": {"young": 0.5}})), table


def test_dispersal_can_be_estimated_from_the_movers_of_a_saved_fit(tmp_path):
    fit, table = movers(np.random.default_rng(0))
    fit.save(tmp_path / "fit.nc")
    fit = bd.load(tmp_path / "fit.nc")
    lived = table.query("island == 'north' and fate == 'adult'")
    share = (lived["to"] == "south").mean()
    options = {"start": {"north": [0, 1000]}, "years": 1, "demographic": False, "weights": [0, 1]}
    trial = {"north": bd.Trial(len(lived), into={"south": share * len(lived)})}
    for dispersal in ("island", trial):
        result = run(fit, dispersal=dispersal, site_threshold=800 * share, **options)
        south = result.site_risk.loc["baseline", "south"]
        assert south["median"] == pytest.approx(800 * share, rel=0.04)
        assert 0.3 < south["occupied"] < 0.7 and result.site_risk["median"].iloc[-1] < 1
    start = run(fit, start=fit.census, site=SITES[:2], dispersal="island").settings["start"]
    assert start["south"]["adult"] == len(table.query("to == 'south' and fate == 'adult'"))


def test_the_column_of_the_movers_may_be_called_site():
    # Of 100 adults at each site, 20 move south and none moves north.
    places = {2001: ["north"] * 100 + ["south"] * 100, 2002: ["north"] * 80 + ["south"] * 120}
    table = pd.concat(pd.DataFrame({"site": at, "year": year}) for year, at in places.items())
    table = table.reset_index(names="tag")
    cycle = bd.LifeCycle(["adult"], reproduction=[breeding({"adult": 0.1}, count={"adult": 1})])
    options = {"site": SITES[:2], "dispersal": "site", "years": 1, "demographic": False}
    fit = quick_fit(bd.read_census(table, id="tag", time="year"), cycle)
    numbers = run(fit, start=fit.census, **options).site_risk["median"]
    assert numbers["baseline", "north"] / numbers.sum() == pytest.approx(80 * 0.8 / 200, abs=0.01)
    apart = quick_fit(bd.read_census(table, id="tag", time="year", site="site"), cycle)
    with pytest.raises(bd.InputError, match="read it without"):
        run(apart, start=apart.census, **options)


@pytest.mark.parametrize(("timing", "moves"), [("pre-breeding", True), ("post-breeding", False)])
def test_untagged_young_move_like_the_others_unless_just_born(timing, moves):
    fit, table = movers(np.random.default_rng(0), timing)
    share = (table.query("island == 'north' and fate == 'adult'")["to"] == "south").mean()
    options = {"start": {"north": [0, 1000]}, "years": 1, "demographic": False, "weights": [1, 0]}
    young = run(fit, dispersal="island", uncertainty=False, **options).site_risk["median"]
    assert young["baseline", "south"] / young.sum() == pytest.approx(share * moves, abs=0.005)


@pytest.fixture(scope="module")
def meadows():
    """Two sites of 600 and 60 whose recruits do not follow their numbers, in shared years."""
    rng, rows = np.random.default_rng(0), []
    years = rng.normal(0, 0.5, 14)
    for site, usual in ("north", 600), ("south", 60):
        tagged = usual
        tags = np.arange(usual)
        rows += [(site, tag, 0, "alive") for tag in tags]
        for year, effect in enumerate(years + rng.normal(0, 0.3, 14), 1):
            lives = rng.random(len(tags)) < 1 / (1 + np.exp(-0.8 - effect))
            born = np.arange(tagged, tagged := tagged + rng.poisson(0.31 * usual))
            rows += [
                (site, t, year, "alive" if s else "dead") for t, s in zip(tags, lives, strict=True)
            ]
            rows += [(site, tag, year, "new") for tag in born]
            tags = np.append(tags[lives], born)
    table = pd.DataFrame(rows, columns=["site", "tag", "year", "status"])
    roles = {"dead": {"status": "dead"}, "recruits": {"status": "new"}}
    census = bd.read_census(table, id="tag", time="year", site="site", **roles)
    cycle = bd.LifeCycle(["adult"], reproduction=[breeding("recruits", count=None)])
    return quick_fit(census, cycle, random=["site", "time"])


def test_fitted_density_acts_on_each_sites_own_numbers(meadows):
    sites = {"north": "north", "south": "south", "island": "typical"}
    options = {"start": meadows.census, "years": 30, "runs": 2000}
    north, south, island = run(meadows, site=sites, **options).site_risk["median"]
    # Without density they end at about 190 and 13, and on their total the south would be crowded.
    alone = [run(meadows, site=[s], **options).site_risk["median"].item() for s in SITES[:2]]
    assert [north, south] == pytest.approx(alone, rel=0.2) and island == 0
    assert north > 240 and south > 16
    listed, plain = (
        run(meadows, site=s, start=meadows.census, runs=200) for s in (["south"], "south")
    )
    assert listed.trajectories.equals(plain.trajectories)


def test_sites_share_years_but_not_their_own_departures(meadows):
    def spread(start):
        options = {"years": 1, "demographic": False, "environments": "new", "draws": 10}
        result = run(meadows, site=SITES[:2], start=start, runs=200, **options)
        return result.trajectories.values[0, :, 1]

    north, south = spread({"north": [100]}), spread({"south": [100]})
    np.testing.assert_allclose(spread([100]), north + south)
    assert 0.3 < np.corrcoef(north, south)[0, 1] < 0.93


@pytest.mark.parametrize(
    ("options", "key"),
    [
        ({"site": ["north", "nrth"]}, ("site",)),
        ({"site": ["north", "north"]}, ("site",)),
        ({"site": []}, ("site",)),
        ({"start": {"nrth": [1, 2]}}, ("start", "nrth")),
        ({"start": {"north": {"adlt": 2}}}, ("start", "north", "adlt")),
        ({"start": [0, 0]}, ("start",)),
        ({"ceiling": {"west": 5}}, ("ceiling", "west")),
        ({"dispersal": {("north", "west"): 0.1}}, ("dispersal", "north", "west")),
        ({"dispersal": {"north": {"south": 0.6, "east": 0.6}}}, ("dispersal", "north")),
        ({"dispersal": {"north": 0.1}}, ("dispersal",)),
        ({"dispersal": 0.1, "site": "north"}, ("dispersal",)),
        ({"scenarios": {"a": bd.Scenario(add={"adult": 1})}}, ("scenarios", "a", "site")),
        (
            {"scenarios": {"a": bd.Scenario(move={("north", "west"): {"adult": 1}})}},
            ("scenarios", "a", "move", "north", "west"),
        ),
    ],
)
def test_bad_input_is_refused(options, key):
    with pytest.raises(bd.InputError) as caught:
        run(**options)
    assert caught.value.key == key
