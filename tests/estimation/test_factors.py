"""Age, history and individuals' covariates, against simulated truths."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.special import logit

import bayesdemog as bd
from bayesdemog.cli.app import main
from bayesdemog.cli.model_file.model import read_model
from bayesdemog.rates.effects import shifted_by_stage
from bayesdemog.rates.effects.within import matched
from tests.saved import kinds
from tests.studies.factor_worlds import Ageing, Deer, Grazed, Remembering

pytestmark = pytest.mark.filterwarnings("ignore::bayesdemog.NoteWarning")
MODELS = Path(__file__).parents[1] / "models"
AGE = {"age": bd.AgeClasses(last=4)}
WORLDS = {"age": (Ageing(), AGE), "history": (Remembering(), {"history": True})}


def table_of(world, plants=2000, years=6):
    return world.table(plants, years, np.random.default_rng(1))


def fitted(world, table, fit=None, **cycle):
    return bd.fit(world.census(table), world.cycle(**cycle), draws=400, seed=1, **(fit or {}))


@pytest.fixture(scope="module", params=WORLDS)
def crossed(request):
    world, options = WORLDS[request.param]
    return world, fitted(world, table_of(world).drop(columns="level"), **options)


def within(draws, true, slack=0):
    return np.abs(draws.mean("draw") - true) < 3.5 * draws.std("draw") + slack


def test_the_true_matrix_is_recovered_and_no_forbidden_move_is_drawn(crossed):
    world, fit = crossed
    true = world.matrix()
    stable = np.linalg.matrix_power(true / world.growth_rate(), 512)[:, 0]
    assert within(bd.growth_rate(fit), world.growth_rate())
    assert within(fit.matrices.A, true, 0.01)[:, stable > 0.02 * stable.sum()].all()
    assert not fit.matrices.U.values[:, 1:][:, true[1:] == 0].any()
    assert not fit.matrices.U.values[:, 0].any() and not fit.matrices.F.values[:, 3:].any()
    assert (fit.covariates["weight"] > 0.95).all()
    assert any(note.code.endswith("-matters") for note in fit.notes)


def test_a_factor_with_no_effect_changes_little_and_the_fit_says_so():
    world = Remembering(effect=0)
    table = table_of(world, 500).drop(columns="level")
    plain, fit = fitted(world, table), fitted(world, table, history=True)
    assert np.abs(bd.growth_rate(fit) - bd.growth_rate(plain)).mean() < 0.002
    assert "history-unclear" in [note.code for note in fit.notes]


def test_the_start_has_each_individual_at_its_own_history():
    world = Remembering()
    table = table_of(world, 300)
    fit = fitted(world, table.drop(columns="level"), history=True)
    result = bd.viability(fit, start=fit.census, years=1, threshold=1, runs=10, environments="mean")
    last = table[table["year"] == 6]
    state = 3 * last["level"] + last["stage"].map({"small": 0, "medium": 1, "large": 2})
    assert list(result.settings["start"].values()) == np.bincount(state, minlength=12).tolist()


def test_one_age_for_each_individual_is_enough_and_a_wrong_one_is_refused():
    world = Ageing()
    table = table_of(world, 300).rename(columns={"level": "age"})
    table["age"] = table.groupby("tag")["age"].transform("first") + table.groupby("tag").cumcount()
    once = table.assign(age=table["age"].where(~table["tag"].duplicated(keep="last")))
    once = pd.concat([once[once["year"] < 6], table[table["year"] == 6]])
    once.loc[once["year"] == 5, "age"] = table["age"]
    assert fitted(world, once, **AGE).matrices.A.equals(fitted(world, table, **AGE).matrices.A)
    table.loc[table.query("year == 2 and age == 2").index[0], "age"] = 0
    with pytest.raises(bd.InputError, match=r'row \d+, column "age": an age does not rise'):
        fitted(world, table, **AGE)


def test_ages_missing_at_random_are_used():
    world = Ageing()
    table = table_of(world, 6000, 1).rename(columns={"level": "age"})
    table["age"] = table["age"].where(table["tag"] % 2 == 0)
    fit = fitted(world, table, **AGE)
    assert fit.counts["individuals"].sum() == 6000
    true = world.rates(*np.divmod(np.arange(15), 3))[0]
    assert within(fit.rates["survival"], true).all()


def test_results_sum_over_a_factor(crossed):
    fit = crossed[1]
    factor = fit.life_cycle.crossing.factor
    elasticity = bd.sum_over(bd.elasticity(fit), factor)
    assert elasticity["from_stage"].values.tolist() == ["small", "medium", "large"]
    np.testing.assert_allclose(elasticity.sum(["from_stage", "to_stage"]), 1)
    stable = bd.stable_stage(fit).values.reshape(400, -1, 3)
    np.testing.assert_allclose(bd.sum_over(bd.stable_stage(fit), "stage"), stable.sum(axis=2))
    merged = bd.sum_over(fit, factor)
    np.testing.assert_allclose(bd.growth_rate(merged), bd.growth_rate(fit))
    np.testing.assert_allclose(bd.stable_stage(merged), stable.sum(axis=1))


def test_a_stage_stands_for_its_states_in_changes_but_not_in_numbers(crossed):
    fit = crossed[1]
    changed = bd.perturb(fit, survival={"large": 0.5}).U / fit.matrices.U
    np.testing.assert_allclose(changed.max(["draw", "to_stage"])[:6], [1, 1, 0.5] * 2)
    asked = {"years": 3, "threshold": 1, "runs": 200, "environments": "mean", "seed": 1}
    culls = {"cull": bd.Scenario(survival={"large": 0.5})}
    rates = bd.viability(fit, start=fit.census, scenarios=culls, **asked).ranking["growth_rate"]
    expected = bd.growth_rate(bd.perturb(fit, survival={"large": 0.5})).mean().item()
    assert rates["cull"] == pytest.approx(expected, abs=0.005)
    with pytest.raises(bd.InputError, match="split into states"):
        bd.viability(fit, start={"large": 10}, **asked)


def test_checks_and_default_forecasts_work_on_crossed_states(crossed, tmp_path):
    world, fit = crossed
    assert not bd.predictive_check(fit)["misfit"].any()
    assert bd.sampling_plan(fit, budget=90)["add"].sum() == 90
    fit.save(tmp_path / "fit.nc")
    loaded = bd.load(tmp_path / "fit.nc")
    assert loaded.life_cycle.stage_names == fit.matrices.stages
    result = bd.viability(
        loaded, start=loaded.census, years=2, threshold=1, runs=500, keep_trajectories=True, seed=1
    )
    first, last = np.median(result.trajectories.values[0], axis=0)[[0, 2]]
    assert (last / first) ** 0.5 == pytest.approx(world.growth_rate(), abs=0.05)


def test_seeds_have_no_age_and_young_come_after_their_parents_have_aged():
    world = Ageing()
    census = world.census(table_of(world, 500).drop(columns="level"))
    path = bd.Reproduction(count="fruits", timing="post-breeding", into={"seed": 1.0})
    known = {"seed": {"seed": 0.3, "small": 0.1}}
    cycle = bd.LifeCycle(["seed", *world.cycle().stages], known=known, reproduction=[path], **AGE)
    fit = bd.fit(census, cycle, draws=50, seed=1)
    U, F = fit.matrices.U.values, fit.matrices.F.values
    assert fit.matrices.stages[:2] == ["seed", "small | age 0"]
    np.testing.assert_allclose(U[:, :, 0], np.tile([0.3, 0.1] + [0] * 14, (50, 1)))
    np.testing.assert_allclose(F[:, 0], np.einsum("di,dij->dj", fit.rates["fecundity"], U))


def test_age_classes_make_a_leslie_matrix_and_weigh_senescence():
    world = Deer()
    fit = bd.fit(world.census(1500, np.random.default_rng(2)), world.cycle(), draws=400, seed=1)
    assert not fit.matrices.U.values[:, 1:][:, world.matrix()[1:] == 0].any()
    assert within(fit.matrices.A, world.matrix(), 0.02).all()
    assert within(bd.growth_rate(fit), world.growth_rate())
    assert fit.candidates.query("candidate == 'siler'")["weight"].item() > 0.3


def test_the_forms_of_a_factor_can_be_chosen():
    world, cycle = Ageing(), Ageing().cycle(**AGE)
    census = world.census(table_of(world, 100, 2))
    fit = bd.fit(census, cycle, candidates={"age": ["none"]}, draws=200, seed=1)
    survival = fit.rates["survival"].values.reshape(200, -1, 3)
    np.testing.assert_allclose(survival[:, 0], survival[:, -1])
    with pytest.raises(bd.InputError, match='Did you mean "additive"'):
        bd.fit(census, cycle, candidates={"age": ["aditive"]})


def test_age_classes_count_from_recruitment():
    world = Ageing()
    table = table_of(world, 300, 8)
    path = bd.Reproduction(count="fruits", timing="pre-breeding", into="recruits")
    cycle = bd.LifeCycle([bd.AgeClasses(last=4)], reproduction=[path])
    fit = bd.fit(world.census(table.drop(columns="level")), cycle, draws=50, seed=1)
    known = table[(table["year"] < 8) & ((table["tag"] >= 300) | (table["year"] >= 4))]
    assert fit.counts["individuals"].tolist() == known.groupby("level").size().tolist()
    assert not fit.matrices.F.values[:, 1:].any()
    result = bd.viability(fit, start=fit.census, years=1, threshold=1, runs=10, environments="mean")
    last = table[table["year"] == 8].groupby("level").size()
    assert list(result.settings["start"].values()) == last.tolist()


def test_covariates_of_individuals_give_slopes_and_leave_the_population_as_it_is(tmp_path):
    world = Grazed()
    given = world.census(4000, np.random.default_rng(3)), world.cycle()
    bd.fit(*given, covariates=["grazed", "shade"], draws=400, seed=1).save(tmp_path / "fit.nc")
    fit = bd.load(tmp_path / "fit.nc")
    assert fit.matrices.A.equals(bd.fit(*given, draws=400, seed=1).matrices.A)
    assert within(fit.effects["slope"], np.array([[-0.8, 0], [0, 0], [0, -0.3]])).all()
    true = np.array([world.growth_rate(0), world.growth_rate(1)])
    assert within(bd.growth_rate(fit.predict(grazed=[0, 1], shade=0)), true).all()
    assert fit.variation is None and len(fit.covariates) == 6


def test_a_covariate_that_only_follows_size_within_a_class_has_no_slope():
    rng = np.random.default_rng(4)
    size = np.exp(rng.normal(2, 1, 6000))
    alive = rng.random(6000) < size**2 / (size**2 + 30)
    flowering = (rng.random(6000) < size**3 / (size**3 + 400)) * 1
    table = pd.DataFrame({"size": size, "next": np.where(alive, size, np.nan), "f": flowering})
    census = bd.read_transitions(table, after={"size": "next"}, dead="blank(next)")
    cycle = bd.LifeCycle([bd.SizeClasses("size", breaks=[0, 12, np.inf])])
    fit = bd.fit(census, cycle, covariates=["f"], candidates="separate", draws=400, seed=1)
    small = size < 12
    assert np.diff(logit([alive[small & (flowering == f)].mean() for f in (0, 1)])) > 1
    assert abs(fit.effects["slope"][:, 0].mean()) < 0.15


def test_individuals_and_years_can_both_have_covariates():
    world, rng = Ageing(), np.random.default_rng(5)
    table = table_of(world, 400).rename(columns={"level": "old"})
    table = table.assign(
        rain=rng.normal(size=7)[table["year"]], soil=rng.choice([*"abc"], len(table))
    )
    fit = fitted(world, table, {"covariates": ["rain", "old", "soil"], "candidates": "separate"})
    slopes = fit.effects["slope"].isel(part=0)
    assert slopes["term"].values.tolist() == ["rain", "old", "soil: a", "soil: b", "soil: c"]
    assert within(slopes, np.array([0, -0.25, 0, 0, 0]), 0.01).all()
    assert (np.diff(bd.growth_rate(fit.predict(old=[0, 4], soil="a")).mean("draw")) < 0).all()


@pytest.mark.parametrize("ranks", [[], [1, 0], [0, 1, 2, 3]])
def test_matched_rates_mix_to_those_of_the_stage(ranks):
    rng, ranks = np.random.default_rng(0), np.array(ranks, int)
    overall = rng.dirichlet(np.ones(len(ranks)), 3).T if len(ranks) else rng.random((1, 3))
    shifts, stage, share = rng.normal(3, 1.5, (5, 12)), np.arange(12) % 3, rng.random(12)
    rates = matched(ranks, overall, shifts, stage, share)
    own = shifted_by_stage(ranks, rates[..., stage], shifts)
    for j in range(3):
        mixed = np.average(own[..., stage == j], axis=-1, weights=share[stage == j])
        np.testing.assert_allclose(mixed, np.tile(overall[:, j], (5, 1)), atol=3e-4)


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: bd.AgeClasses(last=0), "last"),
        (lambda: bd.LifeCycle(["a"], age=5), "must be AgeClasses"),
        (lambda: bd.LifeCycle(["a"], history=True, **AGE), "age too"),
        (lambda: bd.LifeCycle([bd.AgeClasses(last=2), "old"]), "must end with"),
        (lambda: bd.LifeCycle(["a | b"], history=True), "rename"),
        (lambda: bd.LifeCycle([str(n) for n in range(30)], history=True), "930 states"),
        (lambda: fitted(Ageing(), table_of(Ageing(), 50, 1), history=True), "three censuses"),
        (
            lambda: fitted(Ageing(), table_of(Ageing(), 50), age=bd.AgeClasses("yrs", last=2)),
            'no column "yrs"',
        ),
        (lambda: bd.sum_over([[1.0]], "age"), "no crossed states"),
    ],
)
def test_bad_input_is_refused(make, words):
    with pytest.raises(bd.InputError, match=words):
        make()


def test_ageing_is_not_counted_as_growth(crossed):
    fit = crossed[1]
    moves = bd.sum_over(bd.sensitivity(fit) * fit.matrices.U, "age") / bd.growth_rate(fit)
    np.testing.assert_allclose(
        bd.process_elasticity(fit).sel(process="stasis"), np.trace(moves.values, axis1=1, axis2=2)
    )


@pytest.mark.parametrize(
    ("keys", "state"),
    [
        pytest.param("stages = [{ last = 2 }]", "age 2+", marks=pytest.mark.slow),
        ('stages = ["small", "medium", "large"]\nage = { last = 2 }', "large | age 2+"),
        pytest.param(
            'stages = ["small", "medium", "large"]\nhistory = true',
            "large | was small",
            marks=pytest.mark.slow,
        ),
    ],
)
def test_a_model_file_leads_to_a_report(keys, state, tmp_path):
    table_of(Ageing(), 200, 2).to_csv(tmp_path / "c.csv", index=False)
    (tmp_path / "m.toml").write_text(
        '[census]\nfile = "c.csv"\nid = "tag"\ntime = "year"\nrecruits = { new = 1 }\n'
        f"[life_cycle]\n{keys}\n"
        'reproduction = [{ count = "fruits", timing = "pre-breeding", into = "recruits" }]\n'
        f'[viability]\nyears = 2\nthreshold = 1\nruns = 100\nstart = {{ "{state}" = 9 }}\n'
    )
    assert main(["viability", str(tmp_path / "m.toml"), "--draws=200", f"--out={tmp_path}/o"]) == 0
    assert state in pd.read_csv(tmp_path / "o" / "matrix.csv")["from_stage"].tolist()


def test_real_censuses_need_no_list_of_impossible_moves(shared):
    soay = read_model(MODELS / "soay_sheep.toml", census=shared / "data/soay_sheep.csv").census
    lambs = bd.Reproduction(count="numOff", timing="post-breeding", scale=0.42, into={"ageY 0": 1})
    fit = bd.fit(soay, bd.LifeCycle([bd.AgeClasses("ageY", last=10)], reproduction=[lambs]), seed=1)
    rows = soay.transitions
    plain = rows["survived"].astype(float).groupby(rows["ageY"].clip(upper=10)).mean()
    assert within(fit.rates["survival"], plain.to_numpy()).all()

    columns = {"volume": "Volume{time}", "new": "Seedling19{time}"}
    columns |= {"dead": "Dead19{time}", "dormant": "Dormant19{time}"}
    codes = {"dead": {"dead": 1}, "unseen": {"dormant": 1}, "recruits": "new >= 1"}
    peas = bd.read_census(
        shared / "data/lathyrus.csv", id=["SUBPLOT", "GENET"], time="year", wide=columns, **codes
    )
    stages = ["dormant", bd.SizeClasses("volume", n=4, spacing="equal-count")]
    fit = bd.fit(
        peas, bd.LifeCycle(stages, unseen_stage="dormant", history=True), draws=200, seed=1
    )
    assert "history-matters" in [note.code for note in fit.notes]

    orchids = bd.read_transitions(
        shared / "data/orchis.csv",
        time="begin.year",
        after={"total.leaf.area": "end.total.leaf.area"},
        dead={"survival": 0},
        missing=["", "NA", "-999"],
        where="`total.leaf.area` > 0",
    )
    cycle = bd.LifeCycle([bd.SizeClasses("total.leaf.area", n=6, spacing="equal-count")])
    fit = bd.fit(orchids, cycle, covariates=["flowering"], draws=200, seed=1)
    assert fit.effects["slope"].sel(part="growth (total.leaf.area)").max() < 0


def test_a_trait_goes_with_year_effects_into_predictions_and_forecasts():
    census, risk = kinds.census(), {"years": 1, "threshold": 1, "runs": 4000, "seed": 1}
    options = {"candidates": "separate", "random": "time", "draws": 100, "seed": 1}
    plain, fit = (bd.fit(census, kinds.cycle(), covariates=c, **options) for c in (None, "flowers"))
    assert fit.predict(flowers=[0, 3]).sizes["flowers"] == 2
    one, other = (
        bd.viability(f, start=census, keep_trajectories=True, **risk) for f in (plain, fit)
    )
    assert one.trajectories.mean() == pytest.approx(other.trajectories.mean().item(), rel=0.02)
