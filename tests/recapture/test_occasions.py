"""Searches that differ in effort, and what a joint fit tells of each occasion."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import bayesdemog as bd
from bayesdemog.estimation import design_fit
from tests.studies import recapture_worlds as worlds

pytestmark = pytest.mark.filterwarnings("ignore::bayesdemog.NoteWarning")
QUICK = {"draws": 300, "seed": 1}
RISK = {"years": 1, "threshold": 1, "runs": 2000, "seed": 1, "environments": "observed"}
EFFORTS = {
    "poor last": [0.8] * 5 + [0.25],
    "thorough last": [0.4] * 5 + [0.9],
    "poor first": [0.25] + [0.8] * 5,
    "rising": np.linspace(0.3, 0.9, 6),
}


def flock(effort, n=8000, timing="pre-breeding"):
    table, numbers = worlds.flock_table(effort, np.random.default_rng(1), n, timing)
    return bd.fit(worlds.read_flock(table), worlds.flock_cycle(timing), **QUICK), numbers


@pytest.mark.parametrize("timing", ["pre-breeding", "post-breeding"])
@pytest.mark.parametrize("name", EFFORTS)
def test_uneven_effort_does_not_bias_growth(name, timing):
    fit, _ = flock(EFFORTS[name], timing=timing)
    assert bd.growth_rate(fit).median() == pytest.approx(1, abs=0.015)
    detection = fit.rates["detection_by_occasion"].sel(from_stage="adult").median("draw")
    assert detection["occasion"].values.tolist() == list(range(2001, 2007))
    assert detection.values == pytest.approx(EFFORTS[name], abs=0.05)
    told = any(note.code == "last-search-poor" for note in fit.notes)
    assert told == (name == "poor last")


def test_detection_by_occasion_is_saved_but_kept_from_arviz(tmp_path):
    fit, _ = flock([0.7] * 4, n=200)
    fit.save(tmp_path / "fit.nc")
    assert bd.load(tmp_path / "fit.nc").rates.equals(fit.rates)
    assert "occasion" not in fit.to_datatree()["posterior"].dims


def test_first_sightings_are_not_inflated_as_if_they_were_newborns():
    table, _ = worlds.flock_table([1] + [0.6] * 7, np.random.default_rng(1), 3000)
    fit = bd.fit(worlds.read_flock(table, recruits="first_seen"), worlds.flock_cycle(), **QUICK)
    assert bd.growth_rate(fit).median() == pytest.approx(1, abs=0.02)


def marked(survival, effort, n=400):
    """Histories in which ``n`` are marked at each occasion but the last."""
    rng, size = np.random.default_rng(2), len(effort)
    since = np.arange(size) - np.repeat(np.arange(size - 1), n)[:, None]
    lives = (since <= 0) | (rng.random(since.shape) < np.append(1, survival))
    seen = (since > 0) & lives.cumprod(axis=1).astype(bool) & (rng.random(since.shape) < effort)
    return bd.read_histories(pd.DataFrame({"ch": worlds.strings(seen | (since == 0))}))


@pytest.mark.parametrize("survival", [[0.7] * 5, [0.55, 0.85, 0.55, 0.85, 0.7]])
def test_a_poor_last_search_does_not_lower_the_survival_of_histories(survival):
    fit = bd.fit(marked(survival, [0.7] * 5 + [0.2]), bd.LifeCycle(["adult"]), **QUICK)
    assert fit.rates["survival"].median() == pytest.approx(0.7, abs=0.025)


@pytest.mark.parametrize("name", ["poor last", "thorough last"])
def test_the_start_has_the_last_searchs_detection_and_its_doubt(name):
    fit, numbers = flock(EFFORTS[name], n=2000)
    runs = bd.viability(fit, start=fit.census, keep_trajectories=True, **RISK).trajectories
    low, middle, high = np.quantile(runs.values[0, :, 0], [0.005, 0.5, 0.995])
    assert low < numbers[-1] < high
    assert middle == pytest.approx(numbers[-1], rel=0.12)


def test_a_site_that_was_given_up_is_no_part_of_the_start():
    kept, numbers = worlds.flock_table([1] * 6, np.random.default_rng(3), 100)
    left, old = worlds.flock_table([1] * 2, np.random.default_rng(4), 100)
    census = worlds.read_flock(
        pd.concat([kept.assign(plot="A"), left.assign(plot="B")]), site="plot"
    )
    fit = bd.fit(census, worlds.flock_cycle(), **QUICK)
    for site, total in (None, numbers[-1]), ("B", old[-1]):
        risk = bd.viability(fit, start=census, site=site, **RISK)
        assert sum(risk.settings["start"].values()) == total
        assert any("B (at 2002)" in note for note in risk.notes if note.serious)


@pytest.fixture
def joint_fit(monkeypatch):
    """Fits some histories, and gives the `JointFit` behind the result."""
    found, fit_joint = [], design_fit.fit_joint
    monkeypatch.setattr(
        design_fit, "fit_joint", lambda *a: found.append(fit_joint(*a)) or found[-1]
    )

    def fitted(census, **options):
        return bd.fit(census, bd.LifeCycle(["adult"]), **QUICK, **options), found[-1][0]

    return fitted


def test_expected_encounters_follow_from_the_releases(joint_fit):
    census = marked([0.7] * 3, [0.5] * 4)
    fit, joint = joint_fit(census, candidates={"survival": ["constant"], "detection": ["constant"]})
    chance = fit.parameters["estimate"].prod()
    first = joint.encounters.iloc[0]
    assert (first["time"], first["expected"]) == (2, pytest.approx(400 * chance))
    assert first["sd"] == pytest.approx(np.sqrt(400 * chance * (1 - chance)))
    again = census.detail.fates["seen_next"].groupby(census.transitions["time"]).sum()
    assert joint.encounters["seen"].tolist() == again.tolist()
    assert (abs(joint.encounters.eval("(seen - expected) / sd")) < 3).all()


@pytest.mark.parametrize("options", [{}, {"random": "time"}])
@pytest.mark.parametrize("truth", [np.zeros(4), np.array([-0.6, 0.6, -0.3, 0.3])])
def test_each_intervals_survival_is_estimated_with_its_error(joint_fit, truth, options):
    _, joint = joint_fit(marked(expit(np.append(truth, 0) + 0.5), [0.7] * 6), **options)
    times, shifts, covariance = joint.years
    assert times.tolist() == [1, 2, 3, 4]
    errors = np.sqrt(np.diag(covariance))
    assert (abs(shifts - truth) < 3 * errors).all()
    # Known fates would give about 0.07, and misses add to that.
    assert ((errors > 0.06) & (errors < 0.2)).all()


def test_two_estimable_intervals_show_no_years(joint_fit):
    assert joint_fit(marked([0.7] * 3, [0.5] * 4))[1].years is None
