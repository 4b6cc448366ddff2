"""Stage durations, against closed forms, a model with every age apart, and finite differences."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import bayesdemog as bd
from tests.builders import breeding, named_census, named_cycle, quick_fit

STAGES = ["egg", "small", "large", "subadult", "novice", "remigrant", "mature"]
SURVIVAL = [0.6747, 0.7857, 0.6758, 0.7425, 0.8091, 0.8091, 0.8091]  # Crouse et al. 1987
STEPS = [1, 7, 8, 6, 1, 1, 30]
EGGS = {"novice": 127, "remigrant": 4, "mature": 80}
FORMS = pytest.mark.parametrize("form", ["stationary", "stable"])
TIMINGS = pytest.mark.parametrize("timing", ["pre-breeding", "post-breeding"])


def turtles(survival=SURVIVAL, *, steps=STEPS, eggs=EGGS, form="stationary", timing="pre-breeding"):
    cycle = named_cycle(
        STAGES,
        breeding({"egg": 1.0}, count=eggs, timing=timing),
        known_survival=dict(zip(STAGES, survival, strict=True)),
        durations=dict(zip(STAGES, steps, strict=True)),
        duration_form=form,
    )
    return quick_fit(named_census(("mature", "mature", 1)), cycle, draws=200)


def times(factor, stage):
    return [s * factor if name == stage else s for name, s in zip(STAGES, SURVIVAL, strict=True)]


def root(x):
    return bd.growth_rate(x).item()


def test_the_loggerhead_has_the_published_matrix_and_growth_rates():
    fit = turtles()
    s, d = np.array(SURVIVAL), np.array(STEPS)
    U = np.diag(s * (1 - s ** (d - 1)) / (1 - s**d)) + np.diag(
        (s**d * (1 - s) / (1 - s**d))[:-1], -1
    )
    assert_allclose(fit.averaged.U, U, atol=1e-14)
    assert_allclose(fit.rates["survival"][0], SURVIVAL)
    assert root(fit.averaged) == pytest.approx(0.945, abs=5e-4)
    assert root(bd.perturb(fit.averaged, survival={"large": 1.14})) == pytest.approx(
        1.003, abs=5e-4
    )
    assert "duration-form" in [note.code for note in fit.notes]


@TIMINGS
@pytest.mark.parametrize("eggs", [0.01, 1, 300])
def test_stable_ages_give_the_growth_rate_of_a_model_with_every_age(timing, eggs):
    counts = {stage: n * eggs for stage, n in EGGS.items()}
    U = np.diag(np.repeat(SURVIVAL, STEPS)[:-1], -1)
    F = np.zeros(U.shape)
    F[0] = np.repeat([counts.get(stage, 0) for stage in STAGES], STEPS)
    ages = np.linalg.eigvals(U + (F @ U if timing == "post-breeding" else F)).real.max()
    assert root(turtles(eggs=counts, form="stable", timing=timing).averaged) == pytest.approx(ages)


@FORMS
@TIMINGS
def test_changes_equal_a_life_cycle_with_the_new_rates(form, timing):
    options = {"form": form, "timing": timing, "steps": [1, 7, 2.5, 6, 1, 1, 4]}
    fit, eggs = turtles(**options), EGGS | {"mature": 160}
    new = turtles(np.multiply(SURVIVAL, 1.1), eggs=eggs, **options).averaged
    change = {"survival": 1.1, "fecundity": {"mature": 2}}
    assert_allclose(bd.perturb(fit.averaged, **change).A, new.A, atol=1e-10)
    factor = bd.change_needed(fit.averaged, rate="survival", stages="large", target=1.01).item()
    assert root(turtles(times(factor, "large"), **options).averaged) == pytest.approx(1.01)
    start = bd.stable_stage(new).values * 1e4
    risk = {"start": start, "years": 600, "threshold": 1, "demographic": False, "runs": 1}
    scenarios = {"act": bd.Scenario(**change, harvest=0.1)}
    result = bd.viability(fit.averaged, **risk, scenarios=scenarios, keep_trajectories=True)
    last = result.trajectories.sel(scenario="act").values.ravel()[-2:]
    assert last[1] / last[0] == pytest.approx(result.ranking.loc["act", "growth_rate"], rel=1e-5)
    result = bd.viability(fit.averaged, **risk, scenarios={"act": bd.Scenario(**change)})
    assert result.ranking.loc["act", "growth_rate"] == pytest.approx(root(new))


def test_a_harvest_also_thins_the_older_ages_of_a_stage():
    scenarios = {"take": bd.Scenario(harvest={"large": 0.1})}
    risk = {"start": [100] * 7, "years": 400, "threshold": 1, "demographic": False, "runs": 1}
    result = bd.viability(
        turtles(form="stable").averaged, **risk, scenarios=scenarios, keep_trajectories=True
    )
    last = result.trajectories.sel(scenario="take").values.ravel()[-2:]
    # Each of the eight years in the stage costs a tenth, whether before the census or after.
    same = turtles(times(0.9, "large"), form="stable").averaged
    assert last[1] / last[0] == pytest.approx(root(same), rel=1e-5)


@FORMS
@TIMINGS
@pytest.mark.parametrize("of", ["growth_rate", "stable_stage", "net_reproductive_rate"])
def test_sensitivities_match_finite_differences(form, timing, of):
    matrices = turtles(form=form, timing=timing, steps=[1, 7, 2.5, 6, 1, 1, 4]).averaged
    found, output = bd.vital_rate_elasticity(matrices, of=of), getattr(bd, of)

    def slope(rate, key):
        up, down = (output(bd.perturb(matrices, **{rate: {key: 1 + h}})) for h in (1e-5, -1e-5))
        return np.log(up / down) / 2e-5

    for rate, stage in [("survival", stage) for stage in STAGES[::2]] + [("fecundity", "mature")]:
        assert_allclose(found[rate].sel(from_stage=stage), slope(rate, stage), atol=1e-6)
    move = found["growth"].sel(from_stage="small", to_stage="large")
    assert_allclose(move, slope("growth", ("small", "large")), atol=1e-6)


@FORMS
def test_survival_of_one_or_zero_and_barren_populations_stay_finite(form):
    assert_allclose(turtles([1] * 7, eggs={"mature": 1 / 30}, form=form).averaged.U[2, 1], 1 / 7)
    for fit in turtles(times(0, "large"), form=form), turtles(eggs={"mature": 0}, form=form):
        assert np.isfinite(fit.matrices.A).all() and root(fit.averaged) < 0.81


def test_uncertainty_is_credited_to_survival_or_to_a_doubtful_duration():
    survival = [bd.Estimate(s, 0.02) for s in SURVIVAL]
    shares = bd.uncertainty_shares(turtles(survival))
    assert shares["survival"].sum() == pytest.approx(1)
    fit = turtles(steps=[1, bd.Estimate(7, 1), *STEPS[2:]])
    assert bd.uncertainty_shares(fit).loc["small", "growth"] == pytest.approx(1)
    assert fit.matrices.dataset["duration"][:, 1].std() == pytest.approx(1, rel=0.2)


def test_survival_from_a_census_sets_the_moves_and_a_contradiction_is_told():
    adults = ("adult", "adult", 90, 1), ("adult", "dead", 10, 1)
    cycle = named_cycle(
        ["young", "adult"],
        breeding({"young": 0.3}),
        durations={"young": 3},
        duration_form="stationary",
    )
    for moved, told in (17, False), (60, True):
        young = ("young", "young", 80 - moved), ("young", "adult", moved), ("young", "dead", 20)
        fit = quick_fit(named_census(*young, *adults), cycle)
        s = fit.rates["survival"].sel(from_stage="young")
        assert_allclose(fit.matrices.U[:, 1, 0], s**3 / (1 + s + s**2))
        assert_allclose(fit.separate.U[:, 1], [0, 0.9])
        assert ("moves-contradicted" in [note.code for note in fit.notes]) == told
        assert "growth" not in set(fit.candidates["rate"])


def test_a_saved_fit_keeps_its_durations(tmp_path):
    turtles(form="stable").save(tmp_path / "fit.nc")
    raised = bd.perturb(bd.load(tmp_path / "fit.nc").averaged, survival={"large": 1.14})
    assert_allclose(raised.A, turtles(times(1.14, "large"), form="stable").averaged.A, atol=1e-10)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"durations": {"young": 0.5}}, "1 or more"),
        ({"durations": {"yuong": 2}}, "not a stage"),
        ({"durations": {"adult": 20}}, "old age twice"),
        ({"durations": {"young": 2}, "known": {"young": {"adult": 0.5}}}, "is in known"),
        ({"durations": {"young": 2}, "impossible": [("young", "young")]}, "impossible"),
        ({"durations": {}, "duration_form": "fixed"}, "stationary"),
    ],
)
def test_durations_that_cannot_hold_are_refused(options, words):
    with pytest.raises(bd.InputError, match=words):
        named_cycle(["young", "adult"], **options)
