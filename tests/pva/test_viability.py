import json
import pickle
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import stats

import bayesdemog as bd
from bayesdemog.core.errors import NoteWarning
from tests.analysis.fakes import FakeFit

HALF = bd.Matrices([[0.5]], [[0]], stages=["adult"])
BIRD = bd.Matrices([[0, 0], [0.4, 0.7]], [[0, 0.7], [0, 0]], stages=["young", "adult"])


def run(x, **options):
    return bd.viability(x, **{"start": [4], "years": 3, "threshold": 1, "seed": 1} | options)


def assert_curve(result, expected, runs=40_000):
    expected = np.asarray(expected)
    error = np.sqrt(expected * (1 - expected) / runs)
    assert (np.abs(result.extinction.values[0] - expected) <= 4 * error + 1e-4).all()


def beta_survival(size=4000, seed=0):
    survival = stats.beta(9, 3).ppf((np.random.default_rng(seed).permutation(size) + 0.5) / size)
    return bd.Matrices(survival[:, None, None], [[0]], dims=["draw"], stages=["adult"])


@pytest.mark.parametrize("case", ["10_above_ground", "40_above_ground", "40_all_stages"])
def test_hudsonia_matches_the_reference(shared, case):
    entry = json.loads((shared / "reference/others.json").read_text())[f"quasi_extinction_{case}"]
    given = entry["inputs"]
    result = run(
        bd.Matrices.from_projection(given["matrices"], dims=["time"]),
        start=given["n0"],
        years=50,
        threshold=given["threshold"],
        weights=given["weights"],
        demographic=False,
    )
    assert_curve(result, [0, *entry["expected"]["cdf"]])


def test_individuals_are_whole_and_the_horizon_is_complete():
    result = run(HALF, keep_trajectories=True)
    assert result.extinction.dims == ("scenario", "year")
    assert result.extinction["year"].values.tolist() == [0, 1, 2, 3]
    assert result.extinction["scenario"].values.tolist() == ["baseline"]
    assert_curve(result, [0, 0.0625, 0.316406, 0.586182])
    assert result.trajectories.sel(year=3).mean() == pytest.approx(0.5, abs=0.015)
    assert_curve(run(bd.Matrices([[0]], [[2.5]]), start=[1], years=1), [0, 0.082085])


def test_a_run_keeps_its_draw():
    result = run(beta_survival(), start=[10], years=5)
    last = result.curve.loc["baseline", 5]
    assert last["risk"] == pytest.approx(0.153654, abs=0.006)
    assert last["upper"] == pytest.approx((1 - stats.beta(9, 3).ppf(0.025) ** 5) ** 10, abs=0.06)
    plug_in = run(beta_survival(), start=[10], years=5, uncertainty=False)
    assert plug_in.extinction[0, -1] == pytest.approx(0.066606, abs=0.005)
    assert plug_in.curve[["lower", "upper"]].isna().all().all()


@pytest.mark.parametrize(("runs", "draws"), [(2000, 40), (300, 400), (2000, 1)])
def test_the_monte_carlo_error_is_the_spread_between_seeds(runs, draws):
    x = beta_survival(300 if draws > 1 else 1)
    rows = [
        run(x, start=[10], years=5, runs=runs, draws=draws, seed=seed).summary().iloc[0]
        for seed in range(40)
    ]
    risks, errors = np.array([[row["risk"], row["error"]] for row in rows]).T
    assert 0.7 < errors.mean() / risks.std() < 1.5


@pytest.mark.parametrize("post_breeding", [False, True])
def test_extinction_matches_the_branching_process(post_breeding):
    U = np.array([[0.1, 0, 0], [0.4, 0.3, 0.1], [0, 0.4, 0.6]])
    young = np.array([[0, 0.3, 0.9], [0, 0, 0.1], [0, 0, 0]])
    start, gone, expected = np.array([2, 1, 2]), np.zeros(3), [0]
    for _ in range(30):  # the generating function, applied to itself
        barren = np.exp((gone - 1) @ young)
        dead = 1 - U.sum(axis=0)
        gone = dead + (gone * barren) @ U if post_breeding else (dead + gone @ U) * barren
        expected.append(np.prod(gone**start))
    build = bd.Matrices.post_breeding if post_breeding else bd.Matrices
    assert_curve(run(build(U, young), start=start, years=30), expected)


def test_the_threshold_is_strict_and_a_recovery_does_not_undo_it():
    result = run([[0.5]], start=[8], threshold=2, years=4, demographic=False, runs=1)
    assert result.extinction.values.tolist() == [[0, 0, 0, 1, 1]]
    cycle = run([[0, 8], [0.25, 0]], start=[8, 0], threshold=3, demographic=False, runs=1)
    assert cycle.extinction.values.tolist() == [[0, 1, 1, 1]]
    with pytest.warns(NoteWarning, match="already below"):
        rising = run([[3.0]], start=[1], threshold=2, demographic=False, runs=1)
    assert rising.extinction.max() == 0


@pytest.mark.parametrize(
    ("step", "steps"),
    [(0.5, [0, 2, 4, 6, 8, 10]), (2, [0, 0, 1, 1, 2, 2]), (1 / 3, range(0, 16, 3))],
)
def test_years_are_real_years(step, steps):
    result = run(bd.Matrices([[0.7]], [[0]], step=step), years=5)
    assert_curve(result, (1 - 0.7 ** np.array(steps)) ** 4)


@pytest.mark.parametrize("step", [1 / 12, 0.25, 0.4, 1, 2, 5])
def test_what_managers_put_in_and_take_out_is_yearly(step):
    scenarios = {
        "add": bd.Scenario(add={"adult": 10}, site="a"),
        "once": bd.Scenario(add={"adult": 7}, years=[3], site="a"),
        "remove": bd.Scenario(remove={"adult": 10}, years=range(1, 8), site="a"),
        "move": bd.Scenario(move={("a", "b"): {"adult": 3}}),
        "harvest": bd.Scenario(harvest=0.1),
    }
    x = bd.Matrices([[1]], [[0]], stages=["adult"], step=step)
    options = {"start": {"a": [100]}, "site": ["a", "b"], "demographic": False, "runs": 1}
    left = run(x, years=10, scenarios=scenarios, **options).site_risk["median"].xs("a", level=1)
    np.testing.assert_allclose(left, [100, 200, 107, 30, 70, 100 * 0.9**10])


def test_a_long_step_can_be_struck_in_each_of_its_years():
    options = {"start": [1], "years": 5, "demographic": False, "keep_trajectories": True}
    result = run(
        bd.Matrices([[1]], [[0]], step=5), catastrophes=bd.Catastrophe(0.3, kills=0.5), **options
    )
    assert result.trajectories[0, :, -1].mean() == pytest.approx(0.85**5, abs=0.006)


@pytest.mark.parametrize(
    ("step", "options", "key"),
    [
        (1, {"years": 10**9}, "years"),
        (1, {"draws": 10**9}, "draws"),
        (1, {"runs": 10**9}, "runs"),
        (1, {"runs": 10**7, "years": 10**4}, "runs"),
        (1e-6, {}, "years"),
        (1, {"site": range(3000)}, "site"),
        (1, {"site": range(200), "years": 1000}, "years"),
    ],
)
def test_a_simulation_past_the_limits_is_refused(step, options, key):
    with pytest.raises(bd.InputError, match="at most") as caught:
        run(bd.Matrices([[0.5]], [[0]], step=step), **options)
    assert caught.value.key == (key,)


def test_environments_can_be_weighted_chained_or_switched_off():
    x = bd.Matrices.from_projection([[[1.0]], [[0.1]]], dims=["time"], coords={"time": [5, 6]})
    options, years = {"demographic": False, "threshold": 2}, np.arange(4)
    assert_curve(run(x, **options), 1 - 0.5**years)
    assert_curve(run(x, environments={6: 1, 5: 4}, **options), 1 - 0.8**years)
    chained = run(x, environments=[[0.9, 0.3], [0.1, 0.7]], **options)
    assert_curve(chained, [0, *(1 - 0.75 * 0.9 ** years[:3])])
    assert_curve(run(x, environments="mean", **options), [0, 0, 1, 1])


def test_a_disturbance_cycle_can_lie_along_any_dimension():
    states = {"dims": ["fire"], "coords": {"fire": ["mature", "burnt"]}}
    x = bd.Matrices.from_projection([[[1.0]], [[0.1]]], **states)
    options = {"demographic": False, "threshold": 2, "environments": [[0.9, 0.3], [0.1, 0.7]]}
    expected = [0, *(1 - 0.75 * 0.9 ** np.arange(3))]
    assert_curve(run(x, **options), expected)
    # A fire is fatal only in the second of two kinds of year.
    yearly = bd.Matrices.from_projection([[[[1]], [[1]]], [[[1]], [[0.1]]]], dims=["fire", "time"])
    result = run(yearly, over="fire", **options | {"environments": [3, 1]})
    assert_curve(result, 1 - 0.875 ** np.arange(4))
    with pytest.raises(bd.InputError, match='over="fire"'):
        run(yearly, **options)


@pytest.mark.parametrize("runs", [400, 20_000])
def test_new_years_belong_to_their_draw(runs):
    drift = np.repeat([-0.1, 0.1], 10)

    matrices = bd.Matrices([[0]], np.exp(drift)[:, None, None, None], dims=["draw", "time"])
    failure = bd.Note("The fit did not converge.", serious=True, code="unconverged")

    class Fitted(FakeFit):
        def new_years(self, years, rng, draws=None):
            growth = rng.lognormal(drift[draws, None], 0.1, (len(draws), years))
            return bd.Matrices([[0]], growth[..., None, None], dims=["draw", "time"])

    with pytest.warns(NoteWarning) as caught:
        result = run(
            Fitted(matrices, notes=[failure]),
            years=25,
            environments="new",
            demographic=False,
            runs=runs,
            keep_trajectories=True,
        )
    assert any("did not converge" in str(warning.message) for warning in caught)
    change = np.log(result.trajectories.values[0, :, -1] / 4).reshape(2, -1)
    np.testing.assert_allclose(change.mean(axis=1), [-2.5, 2.5], atol=0.15)
    np.testing.assert_allclose(change.std(axis=1), 0.5, rtol=0.15)


def test_catastrophes_strike_at_their_yearly_rate():
    x = bd.Matrices([[1.0]], [[0]], step=0.5)
    both = [bd.Catastrophe(0.2, survival=0), bd.Catastrophe(0.1, kills=1)]
    assert_curve(run(x, catastrophes=both), 1 - 0.72 ** np.arange(4))
    annual = run(
        bd.Matrices([[0]], [[1.0]]),
        demographic=False,
        catastrophes=bd.Catastrophe(0.3, fecundity=0),
    )
    assert_curve(annual, 1 - 0.7 ** np.arange(4))


@pytest.mark.parametrize(("form", "level"), [("ricker", np.log(2) / 0.01), ("beverton-holt", 100)])
def test_density_dependence_settles_where_it_should(form, level):
    density = bd.DensityDependence(form, fecundity=0.01)
    result = run(
        bd.Matrices([[0.5]], [[1.0]]), years=99, demographic=False, density=density, runs=1
    )
    assert result.abundance["median"].iloc[-1] == pytest.approx(level)


@pytest.mark.parametrize("demographic", [True, False])
def test_explosions_neither_overflow_nor_die(demographic):
    x = bd.Matrices([[0, 0], [0.5, 0.9]], [[0, 1e6], [0, 0]])
    result = run(x, start=[0, 5], years=400, runs=50, demographic=demographic)
    assert result.extinction.max() == 0
    assert np.isfinite(result.abundance).all().all()
    assert result.abundance.loc[("baseline", 7), "median"] > 1e22
    assert any("exploded" in note for note in result.notes)


def test_any_executor_gives_the_same_result():
    distributed = pytest.importorskip("distributed")
    options = {"start": [10], "runs": 3000, "scenarios": {"cull": bd.Scenario(harvest=0.1)}}
    first = run(beta_survival(), **options)
    local = {"processes": False, "n_workers": 1, "dashboard_address": None, "host": "127.0.0.1"}
    with ThreadPoolExecutor(1) as one, ThreadPoolExecutor(5) as five:
        results = [run(beta_survival(), executor=pool, **options) for pool in (one, five)]
    with distributed.Client(protocol="tcp://", **local) as client:
        results.append(run(beta_survival(), executor=client, **options))
    for other in [*results, pickle.loads(pickle.dumps(first))]:
        assert other.curve.equals(first.curve)
        assert other.abundance.equals(first.abundance)
        assert other.ranking.equals(first.ranking)
    assert not run(beta_survival(), seed=2, **options).curve.equals(first.curve)


def test_trajectories_are_not_stored():
    run(HALF, runs=10)
    tracemalloc.start()
    result = run(HALF, years=200, runs=60_000, executor="serial")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert result.trajectories is None
    assert peak < 60_000 * 200 * 8 / 3


def test_summaries_agree_with_the_trajectories():
    result = run(BIRD, start=[10, 20], years=40, threshold=5, runs=4000, keep_trajectories=True)
    totals, row = result.trajectories.values[0], result.summary().iloc[0]
    below = totals[:, 1:] < 5
    times = np.where(below.any(axis=1), below.argmax(axis=1) + 1, np.inf)
    assert row["median_time"] == np.sort(times)[1999]
    assert row["time_95"] == np.inf
    assert row["mean_time_if_lost"] == pytest.approx(times[times < np.inf].mean())
    assert row["expected_minimum"] == pytest.approx(totals[:, 1:].min(axis=1).mean())
    assert result.decline(0.9)["probability"].item() == (totals[:, -1] <= 3).mean()
    assert result.decline(0.9, ever=True)["probability"].item() == (totals.min(axis=1) <= 3).mean()
    np.testing.assert_array_equal(result.abundance["median"], np.sort(totals, axis=0)[1999])
    assert f"{row['risk']:.3f}" in repr(result)


def test_the_smallest_viable_population():
    # (7/8)^n is 0.053 for 22 individuals and 0.046 for 23.
    assert run(HALF).minimum_population(risk=0.05).to_dict() == {"adult": 23}
    doomed = run(HALF, runs=200, catastrophes=bd.Catastrophe(0.2, kills=1))
    with pytest.raises(bd.InputError, match="No starting population"):
        doomed.minimum_population(risk=0.05)


def test_the_iucn_table_uses_generations_in_years():
    # The mean age of parents is 2.5 steps, of 2 years each.
    x = bd.Matrices([[0, 0], [0.5, 0.5]], [[0, 3], [0, 0]], step=2)
    options = {"start": [0, 9], "runs": 4000, "catastrophes": bd.Catastrophe(0.01, kills=1)}
    table = run(x, years=10, **options).iucn().loc["baseline"]
    assert table["years"].tolist() == [15, 25, 100]
    np.testing.assert_allclose(table["risk"], 1 - 0.99 ** np.array([15, 25, 100]), atol=0.025)
    assert table["met"].tolist() == [False, True, True]
    long = run(x, years=100, **options)
    assert long.iucn().loc["baseline"].equals(table)
    assert long.iucn(generation_time=30)["years"].tolist() == [90, 100, 100]
    with pytest.warns(NoteWarning, match="generation time is not known"):
        assert run([[0.9]], demographic=False, runs=1).iucn()["years"].tolist() == [10, 20, 100]


@pytest.mark.parametrize(
    ("x", "options", "message"),
    [
        ([[0.5]], {}, "demographic=False"),
        (HALF, {"start": [1, 2]}, "start must be"),
        (HALF, {"start": {"adlt": 2}}, 'Did you mean "adult"'),
        (HALF, {"start": [0.2]}, "rounds to no individuals"),
        (HALF, {"threshold": 0}, "threshold must be"),
        (HALF, {"years": 2.5}, "years must be"),
        (HALF, {"weights": [0]}, "weights must be"),
        (HALF, {"ceiling": 0.5}, "below the threshold"),
        (HALF, {"demographic": "no"}, "True or False"),
        (HALF, {"environments": "new"}, "needs the fit itself"),
        (HALF, {"environments": "observd"}, 'Did you mean "observed"'),
        (HALF, {"density": "ricker"}, "must be a DensityDependence"),
        (HALF, {"executor": 4}, "executor must be"),
        (HALF, {"unseen": {"adult": 1}}, "completes a census"),
        (bd.Matrices([[0.5]], [[0]], step=5), {}, "at least one step"),
        (bd.Matrices(np.full((2, 1, 1), 0.5), [[0]], dims=["site"]), {}, "one population"),
    ],
)
def test_bad_input_is_refused(x, options, message):
    with pytest.raises(bd.InputError, match=message):
        run(x, **options)


def test_serious_notes_are_marked_when_printed():
    scenarios = {"fence": bd.Scenario(survival=1.5)}
    risk = bd.viability(
        bd.Matrices([[0.9]], [[0.1]]), start=[50], years=2, threshold=5, scenarios=scenarios, seed=1
    )
    assert '\n  ! Scenario "fence" would push' in repr(risk)


TWO = bd.Matrices([[0.1, 0], [0.4, 0.8]], [[0, 1], [0, 0]], stages=["young", "adult"])
SITES = bd.Matrices([TWO.U] * 2, TWO.F.values, dims=["site"], coords={"site": ["a", "b"]})
TYPO = {"adlt": 0.5}


@pytest.mark.parametrize(
    ("options", "key"),
    [
        ({"start": TYPO}, ("start", "adlt")),
        ({"start": [0.1, 0.1]}, ("start",)),
        ({"ceiling": 0.5}, ("ceiling",)),
        ({"environments": [1, 2]}, ("environments",)),
        ({"environments": "new"}, ("environments",)),
        ({"x": SITES}, ("site",)),
        ({"x": SITES, "site": "c"}, ("site",)),
        ({"x": SITES.A.rename(site="plot")}, ("x",)),
        ({"scenarios": {"a": bd.Scenario(survival=TYPO)}}, ("scenarios", "a", "survival", "adlt")),
        ({"scenarios": {"a": [bd.Scenario(years=[99])]}}, ("scenarios", "a", 0, "years")),
        (
            {"scenarios": {"a": bd.Scenario(growth={"young": TYPO})}},
            ("scenarios", "a", "growth", "young", "adlt"),
        ),
        ({"catastrophes": [bd.Catastrophe(0.1, kills=TYPO)]}, ("catastrophes", 0, "kills", "adlt")),
        ({"density": bd.DensityDependence("ricker", clonal=TYPO)}, ("density", "clonal", "adlt")),
    ],
)
def test_an_error_has_the_path_of_its_argument(options, key):
    with pytest.raises(bd.InputError) as caught:
        bd.viability(**{"x": TWO, "start": [5, 5], "years": 3, "threshold": 1} | options)
    assert caught.value.key == key


@pytest.mark.parametrize(
    ("make", "key"),
    [
        (lambda: bd.Scenario(growth={"young": {"adult": -1}}), ("growth", "young", "adult")),
        (lambda: bd.Scenario(add={"adult": 0.5}), ("add", "adult")),
        (lambda: bd.Scenario(years=[0]), ("years",)),
        (lambda: bd.Scenario(years=range(1, 10**9)), ("years",)),
        (lambda: bd.Catastrophe(2, kills=1), ("probability",)),
        (lambda: bd.DensityDependence("ricker", survival=-1), ("survival",)),
    ],
)
def test_so_has_an_error_in_a_scenario_or_pressure(make, key):
    with pytest.raises(bd.InputError) as caught:
        make()
    assert caught.value.key == key
