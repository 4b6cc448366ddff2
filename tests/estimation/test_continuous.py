"""Integral projection models against known kernels, and beside every other kind of stage."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit

import bayesdemog as bd
from tests.builders import INF, breeding, noted, plain, quick_fit, size_census, size_table
from tests.studies import worlds
from tests.studies.classes import with_classes

LINES = {
    "survival": ["logit-linear"],
    "growth": ["normal-linear", "normal-constant"],
    "flowering": ["logit-linear"],
    "fecundity": ["log-linear"],
}


def ipm(census, cycle, **options):
    return quick_fit(census, cycle, **{"method": "continuous", "candidates": LINES, **options})


def cycle_of(*named, paths=None, n=20, sizes=None, **options):
    classes = bd.SizeClasses("size", **(sizes or {"n": n, "entry": (3, 6)}))
    paths = [breeding({"size": 0.1})] if paths is None else paths
    return bd.LifeCycle([*named, classes], reproduction=paths, **options)


def lam(x):
    return float(bd.growth_rate(x).median())


def assert_whole_columns(fit):
    np.testing.assert_allclose(fit.rates["growth"].sum("to_stage"), 1, atol=1e-12)


@pytest.fixture(scope="module")
def table():
    return size_table(1500)


@pytest.fixture(scope="module")
def fitted(table):
    return ipm(size_census(table), cycle_of(), candidates=None)


@pytest.mark.slow
def test_growth_rate_converges_to_the_known_kernel():
    simulated = worlds.cushion(30_000, 1)
    options = {"candidates": None, "draws": 2, "evaluate": "median"}
    errors = [
        lam(ipm(simulated.census, with_classes("cushion", n), **options).averaged)
        - lam(simulated.truth)
        for n in (4, 12, 100)
    ]
    assert abs(errors[0]) > abs(errors[1]) > abs(errors[2])
    assert abs(errors[2]) < 0.003


@pytest.mark.parametrize("evaluate", ["median", "midpoint", "observed"])
def test_classes_are_cdf_differences_of_the_least_squares_fit(table, evaluate):
    breaks = [0, 8, 16, 32, INF]
    fit = ipm(size_census(table), cycle_of(sizes={"breaks": breaks}), evaluate=evaluate)
    x, y = np.log(table.dropna()[["size", "size_next"]].to_numpy().T)
    line = np.polynomial.Polynomial.fit(x, y, 1)
    inside = x[(x >= np.log(8)) & (x < np.log(16))]
    at = {"median": [np.median(inside)], "midpoint": [np.log(128) / 2], "observed": inside}
    below = stats.norm(line(np.array(at[evaluate])), (y - line(x)).std()).cdf(
        np.log([[8], [16], [32]])
    )
    column = fit.averaged.U.values[:, 1]
    expected = np.diff(below.mean(axis=1), prepend=0, append=1)
    np.testing.assert_allclose(column / column.sum(), expected, atol=5e-4)


def test_the_hurdle_keeps_the_mean_count_and_the_plain_matrix(table, fitted):
    assert fitted.counts["counted"].sum() == len(table)
    predicted = fitted.rates["fecundity"].values @ fitted.counts["counted"].to_numpy()
    assert np.median(predicted) == pytest.approx(table["young"].sum(), rel=0.04)
    counted = plain(fitted.census, fitted.life_cycle).A.values
    np.testing.assert_allclose(fitted.separate.A.values, counted, atol=1e-6)


@pytest.mark.slow
def test_only_regressions_compete_and_skew_wins_where_it_is_real():
    fit = ipm(worlds.coral(1500, 1).census, with_classes("coral", 40), candidates=None)
    table = fit.candidates
    np.testing.assert_allclose(table.groupby("rate")["weight"].sum(), 1)
    assert "separate" not in set(table["candidate"])
    assert table["weight"][table["candidate"].str.startswith("skewed")].sum() > 0.99
    assert_whole_columns(fit)
    assert fit.rates["growth"][:, 2:, 2:].min() > 1e-30
    assert len(fit.notes) <= 3


def test_eviction_is_measured_and_kept_in_the_end_classes():
    size = np.exp(np.linspace(0, 1, 300))
    noise = stats.norm.ppf(np.random.default_rng(0).permutation(np.linspace(0.01, 0.99, 300)))
    reached = np.minimum(size * np.exp(0.2 + 0.1 * noise), size.max())
    table = pd.DataFrame({"size": size, "size_next": reached, "alive": 1, "young": 0})
    table.loc[::10, ["size_next", "alive"]] = np.nan, 0
    fit = ipm(size_census(table), cycle_of(paths=[], sizes={"n": 30}))
    assert_whole_columns(fit)
    assert next(note for note in fit.notes if note.startswith("Eviction")).serious


def test_classes_too_wide_for_slow_growth_are_called_out():
    simulated = worlds.tree(400, 1)
    fit = ipm(simulated.census, simulated.life_cycle, evaluate="median")
    assert noted(fit, "too wide")
    assert not noted(ipm(simulated.census, simulated.life_cycle, evaluate="observed"), "too wide")


def test_a_few_individuals_at_the_bottom_of_a_class_do_not_make_it_a_dead_end():
    rng = np.random.default_rng(6)
    x = np.concatenate([rng.uniform(0, 1, 200), [1.001, 1.002], rng.uniform(1.2, 2, 200)])
    reached = np.exp(x + rng.normal(0.05, 0.01, len(x)))
    rows = pd.DataFrame({"size": np.exp(x), "size_next": reached, "alive": 1})
    cycle = cycle_of(paths=[], sizes={"breaks": [0, np.e, np.exp(1.2), INF]})
    fit = ipm(size_census(rows), cycle, evaluate="observed")
    assert fit.rates["growth"][:, 2, 1].mean() == pytest.approx(6 / 8 * 0.05 / 0.2, abs=0.04)


def test_entrants_keep_their_size_as_classes_are_added(table):
    fits = [ipm(size_census(table), cycle_of(sizes={"n": n}), draws=2) for n in (30, 100)]
    assert lam(fits[0].averaged) == pytest.approx(lam(fits[1].averaged), abs=0.002)
    assert noted(fits[1], "smallest 5%")
    assert fits[0].life_cycle.stages[0].entry == fits[1].life_cycle.stages[0].entry


def test_recruits_get_a_fitted_distribution_of_size(table):
    sizes = np.exp(stats.norm(1.5, 0.3).ppf(np.linspace(0.002, 0.998, 400)))
    rows = pd.concat([table, pd.DataFrame({"size_next": sizes, "alive": 1})])
    census = size_census(rows, recruits="blank(size)")
    fit = ipm(census, cycle_of(paths=[breeding("recruits")], sizes={"n": 40}))
    born = fit.averaged.F.values[:, 20]
    breaks = np.array(fit.life_cycle.stages[0].breaks[1:-1])
    expected = stats.norm(1.5, 0.3).cdf(np.log(breaks))
    np.testing.assert_allclose(np.cumsum(born)[:-1] / born.sum(), expected, atol=0.01)
    assert fit.rates["recruitment"].median() == pytest.approx(400 / table["young"].sum(), rel=0.05)


def test_named_stages_enter_the_block_at_the_sizes_seen(table):
    rng = np.random.default_rng(1)
    fate = rng.choice(["dead", "seedling", None], 600, p=[0.3, 0.2, 0.5])
    grown = np.where(pd.isna(fate), rng.lognormal(1.6, 0.25, 600), np.nan)
    young = {"stage": "seedling", "fate": fate, "size_next": grown, "alive": 1 * (fate != "dead")}
    rows = pd.concat([table, pd.DataFrame(young).assign(young=0)])
    after = {"size": "size_next", "stage": "fate"}
    census = bd.read_transitions(rows, after=after, dead={"alive": 0})
    paths, known = [breeding({"seed": 1.0})], {"seed": {"seed": 0.2, "seedling": 0.1}}
    fit = ipm(census, cycle_of("seed", "seedling", paths=paths, known=known, sizes={"n": 40}))
    assert_whole_columns(fit)
    column = fit.matrices.U.mean("draw").values[:, 1]
    assert column[1] == pytest.approx((fate == "seedling").mean(), abs=0.01)
    assert column[2:].sum() == pytest.approx(pd.isna(fate).mean(), abs=0.01)
    below = stats.norm(1.6, 0.25).cdf(np.log(fit.life_cycle.stages[-1].breaks[1:-1]))
    np.testing.assert_allclose(np.cumsum(column[2:-1]) / column[2:].sum(), below, atol=0.05)


def test_dormancy_sits_beside_the_sizes():
    rng, rows = np.random.default_rng(2), []
    for tag in range(300):
        x = rng.normal(3, 0.6)
        for year in range(6):
            if year in (0, 5) or rng.random() > 0.2:
                rows.append((tag, year, np.exp(x), "alive", rng.poisson(1)))
            x = rng.normal(0.9 + 0.7 * x, 0.4)
            if year < 5 and rng.random() < 0.1:
                rows.append((tag, year + 1, np.nan, "dead", np.nan))
                break
    table = pd.DataFrame(rows, columns=["tag", "year", "size", "fate", "young"])
    census = bd.read_census(table, id="tag", time="year", dead={"fate": "dead"})
    cycle = cycle_of("dormant", unseen_stage="dormant", known_survival={"dormant": 0.9})
    fit = ipm(census, cycle)
    assert_whole_columns(fit)
    assert fit.rates["growth"][:, 0, 5:15].mean() == pytest.approx(0.16, abs=0.04)
    assert lam(fit) == pytest.approx(0.9 + 0.1 * 0.84, abs=0.015)  # the dormant do not breed


@pytest.mark.parametrize("twins", [False, True])
def test_two_size_blocks(table, twins):
    rows = table.copy()
    for end in ("", "_next"):
        size, lot = rows[f"size{end}"], np.random.default_rng(len(end)).random(len(rows))
        rows[f"kind{end}"] = 1 * (lot < expit(2 * np.log(size / 20)))
        rows[f"area{end}"] = (size**2).where(rows[f"kind{end}"] == 1)
    after = {name: f"{name}_next" for name in ("size", "area", "kind")}
    census = bd.read_transitions(rows, after=after, dead={"alive": 0})
    second = bd.SizeClasses("size" if twins else "area", n=10, spacing="even", where="kind == 1")
    stages = [bd.SizeClasses("size", n=10, spacing="even", where="kind == 0", entry=4), second]
    stages = [replace(classes, within="measured") for classes in stages]
    cycle = bd.LifeCycle(stages, reproduction=[breeding({"size": 0.1})])
    fit = ipm(census, cycle, evaluate="observed")
    assert_whole_columns(fit)
    assert lam(fit) == pytest.approx(lam(plain(census, cycle)), abs=0.02)


def test_post_breeding_paths_known_survival_and_impossible_moves(table):
    paths = [
        breeding({"size": 0.1}, timing="post-breeding"),
        breeding({"size": 0.05}, count=None, when="young > 2", clonal=True),
    ]
    names = [f"c{i}" for i in range(12)]
    cycle = cycle_of(
        paths=paths,
        sizes={"n": 12, "names": names, "entry": (3, 6)},
        known_survival={"size": 0.8},
        impossible=[("c11", "c0")],
    )
    fit = ipm(size_census(table), cycle)
    U, young = fit.matrices.U.values, fit.rates["fecundity"].values
    np.testing.assert_allclose(U.sum(axis=1), 0.8)
    np.testing.assert_allclose(fit.matrices.F.values.sum(axis=1), 0.1 * np.vecmat(young, U))
    assert (U[:, 0, 11] == 0).all()
    clones = fit.rates["clonal"].mean("draw").values @ fit.counts["counted"].to_numpy()
    assert clones == pytest.approx((table["young"] > 2).sum(), rel=0.05)


@pytest.mark.parametrize("step", [1, 0.5])
def test_rounded_sizes_are_cut_between_the_marks(step):
    rng = np.random.default_rng(3)
    size = rng.integers(20, 40, 3000)
    reached = np.round(size + rng.normal(0, 2, 3000))
    rows = {"size": step * size, "size_next": step * reached, "alive": 1}
    sizes = {"breaks": [0, *step * np.arange(21, 40), INF], "scale": "linear"}
    fit = ipm(size_census(pd.DataFrame(rows)), cycle_of(paths=[], sizes=sizes))
    column = fit.rates["growth"].mean("draw").values[:, 10]
    assert column[:10].sum() == pytest.approx(column[11:].sum(), abs=0.04)


def test_small_counts_that_rarely_change_keep_their_chance_of_growing():
    rng = np.random.default_rng(5)
    stems = rng.geometric(0.3, 3000)
    reached = np.maximum(np.round(stems * rng.lognormal(0.05, 0.2, 3000)), 1)
    rows = pd.DataFrame({"size": stems, "size_next": reached, "alive": 1})
    cycle = cycle_of(paths=[], sizes={"breaks": [1, 2, 3, 5, 9, INF]})
    fit = ipm(size_census(rows), cycle, candidates=None)
    truth = stats.norm(0.05, 0.2).sf(np.log(1.5))
    assert fit.rates["growth"][:, 1, 0].mean() == pytest.approx(truth, rel=0.3)


@pytest.mark.parametrize("scale", ["linear", "sqrt"])
@pytest.mark.parametrize("rows", [4, 15])
def test_tiny_censuses_give_wide_intervals(rows, scale):
    sizes = {"n": 20, "scale": scale}
    fit = ipm(size_census(size_table(rows)), cycle_of(sizes=sizes), candidates=None)
    assert_whole_columns(fit)
    assert 0.05 < bd.growth_rate(fit).std() < INF


def test_the_order_of_rows_changes_nothing(table, fitted):
    again = ipm(size_census(table.sample(frac=1, random_state=0)), cycle_of(), candidates=None)
    np.testing.assert_allclose(again.matrices.A, fitted.matrices.A, rtol=1e-9)


def test_groups_are_fitted_apart(table):
    rows = table.assign(plot=np.arange(len(table)) % 2)
    rows["young"] *= 1 + 2 * rows["plot"]
    young = ipm(size_census(rows), cycle_of(), by="plot").rates["fecundity"].median("draw")
    assert (young[1] / young[0]).median() == pytest.approx(3, rel=0.2)


def test_it_is_an_ordinary_fit(fitted, tmp_path):
    fitted.save(tmp_path / "fit.nc")
    loaded = bd.load(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(loaded.summary(), fitted.summary())
    assert loaded.life_cycle.stages[0].entry == (3, 6)
    np.testing.assert_allclose(bd.elasticity(loaded).sum(["to_stage", "from_stage"]), 1)
    assert (bd.predictive_check(loaded)["p"] < 0.05).mean() < 0.1
    assert bd.prior_check(loaded)["shift"].abs().max() < 0.2
    risk = bd.viability(loaded, start=[2] * 20, years=60, threshold=5, runs=400, draws=20, seed=1)
    assert (risk.extinction.values[0, -1] > 0.5) == (lam(fitted) < 1)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"evaluate": "mean"}, "evaluate cannot be"),
        ({"evaluate": "midpoint", "method": "stages", "candidates": None}, "evaluate is for"),
        ({"candidates": "paper"}, "choose by rate"),
        ({"candidates": {"growth": ["cumulative-logit"]}}, "no candidate"),
        ({"candidates": {"survival": ["separate"]}}, "only named stages"),
        ({"priors": bd.Priors(curves={"log-linear": {"drift": (0, 1)}})}, "no parameter"),
    ],
)
def test_bad_options_are_refused(fitted, options, words):
    with pytest.raises(bd.InputError, match=words):
        ipm(fitted.census, fitted.life_cycle, **options)


def test_named_stages_alone_are_refused(fitted):
    with pytest.raises(bd.InputError, match="needs a measure of size"):
        ipm(fitted.census, replace(fitted.life_cycle, stages=["adult"], reproduction=[]))


@pytest.mark.slow
def test_year_effects_are_recovered(tmp_path):
    rows = size_table(480).assign(year=np.arange(480) % 6)
    boost = np.array([-0.2, 0.15, 0, 0.25, -0.1, -0.1])
    rows["size_next"] *= np.exp(boost[rows["year"]])
    cycle = cycle_of(paths=[], sizes={"n": 20}, known_survival={"size": 0.9})
    fit = ipm(size_census(rows, time="year"), cycle, random=["time"])
    assert not fit.matrices.notes
    assert_whole_columns(fit)
    middles = np.log(fit.life_cycle.stages[0].breaks[1:-1])
    means = fit.rates["growth"].mean("draw").values[:, :, 10] @ np.arange(20) * np.diff(middles)[5]
    np.testing.assert_allclose(means - means.mean(), boost, atol=0.1)
    fit.save(tmp_path / "fit.nc")
    years = bd.stochastic_growth_rate(bd.load(tmp_path / "fit.nc"), environments="new", seed=1)
    np.testing.assert_allclose(years, 0.9, atol=1e-3)


def test_a_shape_that_no_regression_has_is_called_out(fitted):
    rows = size_table(6000)
    rows.loc[rows["size"].between(30, 42), ["size_next", "alive"]] = np.nan, 0
    rows = rows.drop(rows.index[rows["size"].between(30, 42) & (rows.index % 8 > 0)])
    assert noted(ipm(size_census(rows), cycle_of()), "misfit")
    assert not noted(fitted, "misfit")
    rows = size_table(6000)
    rows["young"] = np.where(rows["size"].between(15, 40), 12, 1)
    assert noted(ipm(size_census(rows), cycle_of()), "misfit the counts")
