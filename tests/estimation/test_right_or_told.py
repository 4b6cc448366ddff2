"""Censuses on which an estimate could mislead: it is right, or a note says that it may not be."""

import re

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayesdemog as bd
from bayesdemog.lifecycle.assemble import as_counted
from tests import real
from tests.builders import (
    INF,
    breeding,
    named_census,
    named_cycle,
    quick_fit,
    size_census,
    size_cycle,
    size_table,
)
from tests.studies import worlds

pytestmark = pytest.mark.filterwarnings("ignore::bayesdemog.NoteWarning")


def note(fit, code):
    return next((note for note in fit.notes if note.code == code), None)


def interval(draws):
    return np.quantile(draws, [0.025, 0.5, 0.975])


def growth(fit):
    return interval(bd.growth_rate(fit.headline))


def test_even_classes_do_not_inflate_the_lichen(shared):
    """Its published λ is 1.01 (0.99 to 1.04)."""
    fit = quick_fit(*real.lichen(shared, spacing="even"))
    assert growth(fit)[0] < 1.01 < growth(fit)[2] and "too high" in note(fit, "coarse-classes")
    assert not any(told.serious for told in fit.notes)
    assert growth(quick_fit(*real.lichen(shared, spacing="even", within="measured")))[0] > 1.05


def test_classes_left_to_the_data_give_the_lichens_published_growth(shared):
    fit = quick_fit(*real.lichen(shared))
    assert growth(fit)[0] < 1.01 < growth(fit)[1] < 1.05 and note(fit, "classes-moved")
    assert bd.bootstrap(*real.lichen(shared), resamples=2).stages == fit.matrices.stages


def test_classes_that_cost_nothing_stay_even_and_untold():
    cycle = bd.LifeCycle([bd.SizeClasses("size", n=6)], reproduction=[breeding({"size": 0.1})])
    fit = quick_fit(size_census(size_table(300)), cycle)
    assert not note(fit, "coarse-classes") and not note(fit, "classes-moved")
    assert np.ptp(np.diff(np.log(fit.life_cycle.stages[0].breaks[1:-1]))) < 0.02


def test_orchis_and_cholla_have_about_their_published_growth(shared):
    assert growth(quick_fit(*real.orchis(shared)))[1] == pytest.approx(1.09, abs=0.015)
    assert growth(quick_fit(*real.cholla(shared)))[1] == pytest.approx(0.994, abs=0.015)


@pytest.mark.slow
def test_orchis_in_forty_continuous_classes_needs_no_nuts(shared):
    fit = quick_fit(*real.orchis(shared, n=40), method="continuous", draws=1000)
    assert "nuts" not in set(fit.candidates["sampler"])
    assert growth(fit)[1] == pytest.approx(1.09, abs=0.015)


@pytest.mark.slow
def test_the_chollas_typical_year_lies_among_its_years(shared):
    data = real.cholla(shared, {"volume_t": 0.005}, entry=(0.01, 0.15), spacing="even")
    fit = quick_fit(*data, random="time", candidates={"growth": ["normal-linear"]}, draws=500)
    years = bd.growth_rate(fit).median("draw")
    new = bd.growth_rate(fit.new_years(20, np.random.default_rng(0)))
    assert years.min() < growth(fit)[1] < years.max() and years.min() < new.median() < years.max()
    # So few draws once had the whole fit disowned, for the correlations alone.
    assert not note(fit, "unconverged")


def test_lathyrus_is_as_dormant_whether_that_is_inferred_or_recorded(shared):
    inferred, recorded = (quick_fit(*real.lathyrus(shared, recorded=r)) for r in (False, True))
    for fit in inferred, recorded:
        counts, U = fit.counts, fit.separate.U.values
        U = as_counted(fit.blueprint, U, U)
        survivors = (counts["individuals"] - counts["deaths"]).to_numpy()[:5]
        entry = U[5, :5] / U[:, :5].sum(axis=0)
        assert entry @ survivors / survivors.sum() == pytest.approx(202 / 2194, abs=0.003)
        assert U[5, 5] / U[:, 5].sum() == pytest.approx(21 / 138, abs=0.01)
    low, high = map(float, re.findall(r"\d\.\d{3}", note(inferred, "lost")))
    assert low + 0.02 < growth(inferred)[1] < high

    # 138 records with no death bear a mortality of up to 1 or 2%.
    assert recorded.counts.loc["dormant", "individuals"] == 138
    assert 0.97 < interval(recorded.rates["survival"].sel(from_stage="dormant"))[0] < 0.99
    assert "1 by construction" in note(recorded, "survives-by-construction")


def followed(fates, **options):
    """One stage over three censuses, from the numbers with each history. "." is no row."""
    histories = [history for history, n in fates.items() for _ in range(n)]
    rows = [
        (tag, 2001 + year, {"a": "up", "z": "dormant", "d": "dead"}[state])
        for tag, history in enumerate(histories)
        for year, state in enumerate(history)
        if state != "."
    ]
    table = pd.DataFrame(rows, columns=["tag", "year", "stage"])
    dead = {"dead": {"stage": "dead"}} if "d" in "".join(fates) else {}
    return bd.read_census(table, id="tag", time="year", measures=["stage"], **dead, **options)


ONE_STAGE = named_cycle(["up"], breeding({"up": 1}, count={"up": 0.1}))


@pytest.mark.parametrize("lost_after", [1, 3])
def test_the_bounds_for_the_lost_are_the_counts_with_each_fate(lost_after):
    fit = quick_fit(followed({"aa": 800, "ad": 100, "a.": 100}, lost_after=lost_after), ONE_STAGE)
    assert "0.900 if all of them died and 1.000 if none did" in note(fit, "lost")


def test_the_lost_widen_the_interval_only_where_deaths_are_recorded():
    found, lost, only = (
        quick_fit(followed({"aa": 850, **fates}), ONE_STAGE, draws=2000)
        for fates in ({"ad": 150}, {"ad": 75, "a.": 75}, {"a.": 150})
    )
    np.testing.assert_allclose(growth(only), growth(found), atol=0.003)
    assert not note(only, "lost").serious
    assert growth(lost)[2] > growth(found)[2] + 0.008
    assert growth(lost)[0] == pytest.approx(growth(found)[0], abs=0.006)


def test_dormancy_that_the_last_census_cannot_show_is_told():
    census = followed({"aaa": 200, "aza": 40, "aa.": 60, "ad.": 20})
    fit = quick_fit(census, named_cycle(["up", "dormant"], unordered=["dormant"]))
    assert note(fit, "survives-by-construction").serious


def test_groups_that_individuals_move_between_are_told():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"tag": np.arange(240) // 4, "year": 2001 + np.arange(240) % 4})
    table = table.assign(stage="up", flowering=rng.integers(2, size=240))
    table = table.assign(sex=table["tag"] % 2, burnt=table["year"] % 2)
    census = bd.read_census(table, id="tag", time="year")
    told = {
        by: note(quick_fit(census, ONE_STAGE, by=by), "groups-change")
        for by in ("flowering", "sex", "burnt", "time")
    }
    assert told.pop("flowering").serious and not any(told.values())


def test_all_plants_in_the_top_class_are_told_without_nuts():
    fit = quick_fit(size_census(size_table(200)), size_cycle([0, 0.1, 0.2, INF]), draws=1000)
    assert note(fit, "one-class").serious and "nuts" not in set(fit.candidates["sampler"])
    assert growth(fit)[2] < 3


def test_the_damping_ratio_of_ages_and_of_slow_waves_is_told():
    def told(world, seed):
        trial = world(200, seed)
        return bool(note(quick_fit(trial.census, trial.life_cycle), "damping-unreliable"))

    assert sum(told(worlds.songbird, seed) for seed in range(6)) >= 5
    assert told(worlds.agave, 0) and not told(worlds.orchid, 0)


@pytest.mark.parametrize("method", ["stages", "continuous"])
def test_flowering_that_kills_gives_the_spread_of_the_bootstrap(method):
    trial = worlds.thistle(1000, 3)
    fit = quick_fit(trial.census, trial.life_cycle, draws=500, method=method)
    classic = bd.growth_rate(bd.bootstrap(trial.census, trial.life_cycle, resamples=500, seed=1))
    assert note(fit, "fatal-breeding")
    assert bd.growth_rate(fit).std() == pytest.approx(classic.std().item(), rel=0.25)
    assert abs(growth(fit)[1] - classic.median()) < classic.std()


def test_flowering_that_does_not_kill_is_fitted_apart():
    assert not note(quick_fit(size_census(size_table(200)), size_cycle()), "fatal-breeding")


def test_fatal_flowering_is_saved_and_fitted_by_group(tmp_path):
    trial = worlds.thistle(300, 1)
    census = size_census(trial.table.assign(plot=np.arange(300) % 2), site="plot")
    fit = quick_fit(census, trial.life_cycle, by="site", draws=50)
    fit.save(tmp_path / "fit.nc")
    loaded = bd.load(tmp_path / "fit.nc")
    assert "size, not breeding" in set(loaded.candidates["block"])
    np.testing.assert_allclose(loaded.matrices.A, fit.matrices.A)


def mean_brood(counts):
    census = named_census(*[("adult", "adult", n, young) for young, n in counts.items()])
    fit = quick_fit(census, named_cycle(["adult"], breeding({"adult": 0.1})), draws=2000)
    weights = fit.candidates.query("rate == 'fecundity'").set_index("candidate")["weight"]
    return fit.rates["fecundity"], weights


@pytest.mark.parametrize(
    ("counts", "name"),
    [
        ({3: 10, 4: 60, 5: 30}, "binomial"),
        ({0: 20, 1: 80}, "binomial"),
        ({0: 50, 8: 10, 9: 10, 12: 10, 15: 10, 17: 10}, "zero-inflated"),
    ],
)
def test_a_mean_brood_is_as_sure_as_its_counts_make_it(counts, name):
    draws, weights = mean_brood(counts)
    sample = np.repeat(list(counts), list(counts.values()))
    assert weights[name] > 0.95
    assert draws.mean() == pytest.approx(sample.mean(), abs=0.3 * stats.sem(sample))
    assert draws.std() == pytest.approx(stats.sem(sample), rel=0.2)


@pytest.mark.slow
@pytest.mark.parametrize("name", worlds.REAL)
def test_continuous_fits_of_a_thousand_real_plants_cover(shared, name):
    covered = 0
    for seed in range(20):
        trial = worlds.WORLDS[name](1000, seed)
        lower, _, upper = growth(quick_fit(trial.census, trial.life_cycle, method="continuous"))
        covered += lower < bd.growth_rate(trial.truth) < upper
    assert covered >= 17
