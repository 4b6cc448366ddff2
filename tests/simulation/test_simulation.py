import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import bayesdemog as bd
from tests.builders import (
    breeding,
    named_census,
    named_cycle,
    plain,
    quick_fit,
    size_census,
    size_cycle,
    size_table,
)
from tests.studies import accuracy, worlds

U = [[0.2, 0, 0], [0.4, 0.5, 0.1], [0, 0.3, 0.8]]


def test_a_large_census_from_matrices_gives_them_back():
    F, C = [[0, 0.5, 2], [0, 0, 0.4], [0, 0, 0]], [[0, 0, 0], [0, 0.1, 0.2], [0, 0, 0]]
    simulated = bd.simulate_census(bd.Matrices(U, F, C), n=dict.fromkeys("123", 20_000), seed=1)
    counts = plain(simulated.census, simulated.life_cycle)
    for found, true in ((counts.U, U), (counts.F, F), (counts.C, C)):
        assert_allclose(found, true, atol=0.03)
    assert "This census is simulated." in simulated.census.notes


def test_a_large_census_from_a_fit_gives_back_one_of_its_draws():
    fit = quick_fit(size_census(size_table(200)), size_cycle())
    simulated = bd.simulate_census(fit, n=40_000, minimum=10_000, seed=1)
    assert (fit.matrices.A == simulated.truth.A).all(["to_stage", "from_stage"]).any()
    assert_allclose(plain(simulated.census, simulated.life_cycle).A, simulated.truth.A, atol=0.02)


@pytest.mark.parametrize(
    ("world", "growth"), [("gross", 1.0196), ("cushion", 1.0258), ("tree", 1.0101)]
)
def test_continuous_rates_have_the_known_growth_rate(world, growth):
    truth = worlds.WORLDS[world](50, 0).truth
    assert bd.growth_rate(truth).item() == pytest.approx(growth, abs=1e-4)


def test_a_large_census_of_a_monocarpic_plant_matches_its_truth():
    simulated = bd.simulate_census(worlds.thistle.rates(), n=50_000, minimum=10_000, seed=2)
    assert_allclose(
        plain(simulated.census, simulated.life_cycle).A, simulated.truth.A, atol=0.02, rtol=0.1
    )
    assert not simulated.table.query("count > 0")["alive"].any()


def test_the_bootstrap_of_survival_is_binomial_and_cannot_see_what_was_not_seen():
    census = named_census(("a", "b", 12), ("a", "dead", 8), ("b", "b", 5, 2))
    cycle = named_cycle(["a", "b"], breeding({"a": 1}))
    A = bd.bootstrap(census, cycle, resamples=20_000, seed=1).A.values
    shares = np.bincount(np.rint(20 * A[:, 1, 0]).astype(int), minlength=21) / len(A)
    assert_allclose(shares, stats.binom.pmf(range(21), 20, 0.6), atol=0.01)
    assert_allclose(A[:, :, 1], np.broadcast_to([2, 1], (len(A), 2)))


def test_predictive_check_passes_a_good_model_and_names_a_misfit():
    table = size_table(2000)
    good = bd.predictive_check(quick_fit(size_census(table), size_cycle(), draws=2000))
    assert not good["misfit"].any()
    assert good.loc["deaths", "observed"].sum() == (table["alive"] == 0).sum()
    assert good.loc["young", "observed"].sum() == table["young"].sum()

    grazed = table["size"].between(20, 40) & (table.index % 2 == 0)
    table.loc[grazed, ["alive", "size_next"]] = 0, np.nan
    straight = {"survival": ["logit-linear"]}
    fit = quick_fit(size_census(table), size_cycle(), draws=2000, candidates=straight)
    with pytest.warns(bd.NoteWarning, match="deaths in size 20-40"):
        bd.predictive_check(fit)


def test_priors_move_a_small_census_more_than_a_large_one():
    def moved(n):
        census = named_census(("a", "b", n), ("a", "dead", n), ("b", "b", n), ("b", "dead", n, 1))
        fit = quick_fit(census, named_cycle(["a", "b"], breeding({"a": 1})), draws=20_000)
        return np.ptp(bd.prior_check(fit)["median"])

    assert moved(1) > 10 * moved(500)


def test_the_prior_check_finds_a_strong_prior_of_the_users_own():
    def fitted(sd):
        priors = bd.Priors(curves={"logit-linear": {"intercept": (-1, sd)}})
        options = {"candidates": {"survival": ["logit-linear"]}, "priors": priors, "draws": 2000}
        return quick_fit(size_census(size_table(300)), size_cycle(), **options)

    with pytest.warns(bd.NoteWarning, match="More data"):
        table = bd.prior_check(fitted(0.1))
    weaker = bd.growth_rate(fitted(0.1 * 3**0.5)).median().item()
    assert table.loc["weaker", "median"] == pytest.approx(weaker, abs=0.01)
    assert weaker > table.loc["fitted", "upper"]


@pytest.mark.parametrize("options", [{"by": "site"}, {"random": "site"}])
def test_the_prior_check_of_one_site_is_about_that_site(options):
    fates = [("north", "a")] * 270 + [("north", "dead")] * 30
    fates += [("south", "a")] * 90 + [("south", "dead")] * 210
    rows = pd.DataFrame(fates, columns=["plot", "fate"]).assign(stage="a")
    census = bd.read_transitions(rows, after={"stage": "fate"}, dead={"fate": "dead"}, site="plot")
    table = bd.prior_check(quick_fit(census, named_cycle(["a"]), **options).sel(site="north"))
    assert_allclose(table["median"], 0.9, atol=0.015)


@pytest.mark.parametrize("world", ["gross", "turtle", "thistle"])
@pytest.mark.slow
def test_coverage_has_not_collapsed(world):
    rows = [accuracy.ours(world, 50, seed, 300)[0] for seed in range(500_000, 500_030)]
    assert not any(row["failed"] for row in rows)
    for quantity in accuracy.HEADLINE:
        assert np.mean([row[f"{quantity}.coverage"] for row in rows]) >= 0.8


def test_sizes_beyond_the_limits_are_refused():
    truth = bd.Matrices([[0.5]], [[0.6]])
    simulated = bd.simulate_census(truth, n=20, seed=1)
    with pytest.raises(bd.InputError, match="resamples can be at most 1,000,000"):
        bd.bootstrap(simulated.census, simulated.life_cycle, resamples=10**9)
    with pytest.raises(bd.InputError, match="classes can be at most 500"):
        bd.compare_classes(size_census(size_table(50)), size_cycle(), classes=[10**9])
    for n in 10**9, 10**30, {"1": 10**30}:
        with pytest.raises(bd.InputError, match="at most 10,000,000"):
            bd.simulate_census(truth, n=n)
    with pytest.raises(bd.InputError, match="above the limit"):
        bd.simulate_census(bd.Matrices([[0.5]], [[1e20]]), n=20)
