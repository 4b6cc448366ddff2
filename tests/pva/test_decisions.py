"""Doubtful actions, budgets and the Red List."""

import pickle
from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayesdemog as bd
from bayesdemog import Estimate, Scenario
from tests.builders import breeding, named_cycle, quick_fit
from tests.pva import individuals

QUESTION = {"start": [4], "years": 5, "threshold": 1, "seed": 1}
EXACT = {"demographic": False, "keep_trajectories": True, "runs": 200}
GRID = (np.arange(200) + 0.5) / 200


def adults(survival, young=0.0):
    U = np.reshape(survival, (-1, 1, 1))
    return bd.Matrices(U, [[young]], stages=["adult"], dims=["draw"])


def run(x, **options):
    return bd.viability(x, **QUESTION | options)


def gamma(mean, se):
    return stats.gamma(mean**2 / se**2, scale=se**2 / mean)


def beta(mean, se):
    mass = mean * (1 - mean) / se**2 - 1
    return stats.beta(mean * mass, (1 - mean) * mass)


def test_mortality_multiplies_deaths():
    x = bd.Matrices([[0.2, 0, 0], [0.4, 0.8, 0], [0, 0, 0]], np.zeros((3, 3)), stages=list("abc"))
    scenarios = {"half": Scenario(mortality=0.5), "worse": Scenario(mortality={"a": 3, "b": 2})}
    result = run(x, start=[100, 10, 1], years=1, scenarios=scenarios, **EXACT)
    np.testing.assert_allclose(result.trajectories[:, 0, 1], [68, 89, 6])
    assert not any(note.code == "survival-capped" for note in result.notes)


def test_doubts_are_drawn_once_for_each_run_as_in_the_twin():
    effect, start = Estimate(0.6, 0.25), Estimate(12, 3)
    result = run(
        adults(0.6, 0.25),
        start={"adult": start},
        years=10,
        scenarios={"it": Scenario(mortality=effect, harvest=Estimate(0.1, 0))},
        runs=4000,
        keep_trajectories=True,
    )
    rng = np.random.default_rng(0)
    U = (1 - 0.4 * gamma(0.6, 0.25).rvs(4000, rng)).reshape(-1, 1, 1, 1, 1)
    numbers = gamma(12, 3).rvs((4000, 1, 1), rng).round().astype(int)
    F = np.full((1, 1, 1, 1, 1), 0.25)
    expected, _ = individuals.simulate(U, F, numbers, years=10, harvest=0.1)
    found = result.trajectories.values[1]
    for year in (0, 1, 10):  # a draw's runs are not independent, so no test of significance
        assert stats.ks_2samp(found[:, year], expected[:, year, 0]).statistic < 0.05
    assert result.settings["draws"] == 200


def test_a_doubtful_catastrophe_gives_the_risk_a_band():
    options = {"catastrophes": bd.Catastrophe(Estimate(0.1, 0.06), kills=1), "years": 20}
    row = run(adults(1.0), **options).ranking.iloc[0]
    risks = 1 - (1 - beta(0.1, 0.06).ppf(GRID)) ** 20
    assert row["risk"] == pytest.approx(risks.mean(), abs=0.007)
    assert row["lower"] == pytest.approx(np.quantile(risks, 0.025), abs=0.06)
    plug_in = run(adults(1.0), uncertainty=False, **options).ranking["risk"].item()
    assert plug_in == pytest.approx(1 - 0.9**20, abs=0.007)


def test_one_estimate_used_twice_is_one_draw():
    same, x = Estimate(1, 0.3), adults(0, 1.0)
    scenarios = {"a": Scenario(fecundity=same), "b": Scenario(fecundity={"adult": same})}
    scenarios["c"] = Scenario(fecundity=Estimate(1, 0.3))
    _, a, b, c = run(x, scenarios=scenarios, **EXACT).trajectories.values[..., 1]
    assert (a == b).all() and abs(np.corrcoef(a, c)[0, 1]) < 0.25
    assert (a.mean(), a.std()) == pytest.approx((4, 1.2), rel=0.01)


def test_an_estimated_total_has_the_stable_distribution():
    x = bd.Matrices([[0, 0], [0.5, 0.5]], [[0, 2], [0, 0]])
    totals = run(x, start=Estimate(100, 10), **EXACT).trajectories.values[0]
    assert (totals[:, 0].mean(), totals[:, 0].std()) == pytest.approx((100, 10), rel=0.01)
    np.testing.assert_allclose(totals[:, 1] / totals[:, 0], bd.growth_rate(x).item())


@pytest.mark.parametrize(("rate_se", "effect_se"), [(0.1, 0.03), (0.02, 0.3), (0.08, 0.2)])
def test_the_value_of_information_says_which_doubt_matters(rate_se, effect_se):
    survival, effect = beta(0.6, rate_se).ppf(GRID)[:, None], gamma(0.72, effect_se).ppf(GRID)
    scenarios = {
        "control": Scenario(mortality=Estimate(0.72, effect_se)),
        "feed": Scenario(survival=1.18),
    }
    result = run(adults(survival), scenarios=scenarios)
    both = np.broadcast_arrays((1 - effect * (1 - survival)).clip(0), (1.18 * survival).clip(0, 1))
    risks = (1 - np.array(both) ** 5) ** 4  # scenario, rate, effect
    now = risks.mean(axis=(1, 2)).min()
    expected = {
        "the rates": now - risks.mean(axis=2).min(axis=0).mean(),
        'the effect of "control"': now - risks.mean(axis=1).min(axis=0).mean(),
    }
    assert result.information.to_dict() == pytest.approx(expected, rel=0.15, abs=0.003)
    assert result.value_of_information == pytest.approx(now - risks.min(axis=0).mean(), rel=0.2)
    assert 0.1 < result.ranking.loc["control", "probability_best"] < 0.9
    told = next(note for note in result.notes if note.code == "effects-exact")
    assert "feed" in told and "control" not in told


@pytest.fixture(scope="module")
def plots():
    groups = {"fenced": (80, 60, 3), "open": (60, 30, 2)}
    rows = [
        (
            plot,
            stage,
            "dead" if i >= lived else "adult" if i < grew or stage == "adult" else stage,
            n,
        )
        for plot, (lived, grew, young) in groups.items()
        for stage, n in (("young", 0), ("adult", young))
        for i in range(100)
    ]
    table = pd.DataFrame(rows, columns=["plot", "stage", "fate", "young"])
    census = bd.read_transitions(table, after={"stage": "fate"}, dead={"fate": "dead"})
    return quick_fit(census, named_cycle(["young", "adult"], breeding({"young": 0.2})), by="plot")


def test_a_measured_contrast_turns_the_control_into_the_treated_draw_by_draw(plots):
    options = {"start": [10, 10]} | EXACT
    result = run(plots, scenarios={"fence": Scenario(contrast=("fenced", "open"))}, **options)
    for found, plot in zip(result.trajectories.values, ("open", "fenced"), strict=True):
        expected = run(plots.sel(plot=plot), **options).trajectories.values[0]
        np.testing.assert_allclose(np.sort(found[:, -1]), np.sort(expected[:, -1]), rtol=1e-9)
    assert pickle.loads(pickle.dumps(result)).information.index.tolist() == ["the rates"]
    with pytest.raises(bd.InputError, match='no group "fence"'):
        run(plots, scenarios={"it": Scenario(contrast=("fence", "open"))}, **options)


def test_a_contrast_from_another_study_acts_on_the_odds():
    treated = bd.Matrices([[0.5, 0], [0.25, 0.75]], [[0, 3], [0, 0]])
    control = bd.Matrices([[0.5, 0], [0, 0.5]], [[0, 2], [0, 0]])
    x = bd.Matrices([[0.25, 0], [0, 0.8]], [[0, 1], [0, 0]])
    scenarios = {"it": Scenario(contrast=(treated, control))}
    A = [[1 / 3, 1.5], [1 / 6, 12 / 13]]
    result = run(x, start=[9, 9], scenarios=scenarios, ceiling=1e9, **EXACT)
    assert result.trajectories[1, 0, -1] == pytest.approx((np.linalg.matrix_power(A, 5) * 9).sum())


def menu(count):
    rng = np.random.default_rng(count)
    gains, costs = rng.uniform(1.01, 1.05, count), rng.integers(2, 7, count).tolist()
    return {
        f"s{i}": Scenario(survival=gain, cost=cost)
        for i, (gain, cost) in enumerate(zip(gains, costs, strict=True))
    }


@pytest.mark.parametrize("count", [4, 9])
def test_the_best_set_within_a_budget_is_found(count):
    scenarios = menu(count) | {"dream": Scenario(survival=1.6, cost=100)}
    result = run(adults(0.6), scenarios=scenarios, budget=12, exclusive=[["s0", "s1"]], runs=8000)
    sets = [names for n in range(1, 7) for names in combinations(scenarios, n)]
    sets = [s for s in sets if sum(scenarios[n].cost for n in s) <= 12 and not {"s0", "s1"} <= {*s}]
    best = max(sets, key=lambda names: np.prod([scenarios[name].survival for name in names]))
    table = result.ranking
    assert table.index[0] == " + ".join(best) and table["probability_best"].iloc[0] == 1
    assert table.index[-1] == "dream" and table["risk"].idxmin() == "dream"
    assert (table["within_budget"] == (table["cost"] <= 12)).all()
    row = table.iloc[0]
    assert row["benefit_per_cost"] * row["cost"] == pytest.approx(-row["risk_change"])
    assert any(note.code == "sets-searched" for note in result.notes) == (count == 9)


def test_a_set_repeats_no_action_and_needs_costs():
    a, b = menu(2).values()
    result = run(adults(0.6), scenarios={"a": a, "b": b, "both": [a, b]}, budget=99, runs=100)
    assert sorted(result.ranking.index) == ["a", "b", "baseline", "both"]
    with pytest.raises(bd.InputError, match="needs a cost"):
        run(adults(0.6), scenarios={"a": Scenario(survival=1.1)}, budget=9)


def test_the_harvest_is_what_was_really_there_to_take():
    scenarios = {"share": Scenario(harvest=0.5), "quota": Scenario(remove={"adult": 30})}
    table = run(adults(1.0), start=[64], scenarios=scenarios, **EXACT).ranking
    assert table["harvested"].to_dict() == {"baseline": 0, "share": 62, "quota": 64}


def test_criterion_a_takes_the_generation_from_before_the_disturbance():
    result = run(adults(0.8, 0.17), start=[1000], demographic=False, runs=1)
    with pytest.warns(bd.NoteWarning, match="before the disturbance"):
        now = result.iucn(criterion="A").loc["baseline"]
    before = result.iucn(criterion="A", generation_time=20)
    assert before.index.equals(result.iucn().index)
    assert before["reduction"].iloc[0] == pytest.approx(1 - 0.97**60)
    assert before["limit"].tolist() == [0.8, 0.5, 0.3] and before["met"].all()
    assert now["years"].iloc[0] < 20 and now["met"].tolist() == [False, False, True]
    assert result.iucn(criterion="A", generation_time=50)["years"].tolist() == [100] * 3


def test_criterion_a_counts_the_mature_under_the_same_ceiling():
    x = bd.Matrices([[0.9, 0], [0, 0.8]], [[0, 1e-9], [0, 0]], stages=["young", "adult"])
    result = run(x, start=[100, 100], ceiling=85, demographic=False, runs=1)
    options = {"criterion": "A", "generation_time": 1}
    assert result.iucn(**options)["reduction"].iloc[0] == pytest.approx(1 - 0.8**10 / 2)
    young = result.iucn(mature=["young"], **options)["reduction"].iloc[0]
    assert young == pytest.approx(1 - 0.9**10 / 2)


@pytest.mark.parametrize(
    ("make", "key"),
    [
        (lambda: Scenario(harvest=Estimate(0.1, 0.5)), ("harvest",)),
        (lambda: Scenario(mortality={"adult": -1}), ("mortality", "adult")),
        (lambda: Scenario(survival=Estimate(1.1, 0.1, process_sd=0.1)), ("survival",)),
        (lambda: Estimate(1.1, 0.1, source=1999), ("source",)),
        (lambda: Scenario(contrast="fenced"), ("contrast",)),
        (lambda: Scenario(move={("a", "b"): 10}), ("move",)),
        (lambda: Scenario(move_survival=0.5), ("move_survival",)),
        (lambda: bd.Catastrophe(Estimate(2, 0.1), kills=1), ("probability",)),
        (lambda: run(adults(0.5), budget=5), ("budget",)),
        (lambda: run(adults(0.5), scenarios=menu(2), budget=5, exclusive=[["s9"]]), ("exclusive",)),
        (lambda: run(adults(0.5), runs=9).iucn(criterion="B"), ("criterion",)),
    ],
)
def test_bad_input_is_refused(make, key):
    with pytest.raises(bd.InputError) as caught:
        make()
    assert caught.value.key == key
