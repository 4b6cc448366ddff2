"""What a fit does about detection when it is not told."""

import numpy as np
import pandas as pd
import pytest

import bayesdemog as bd
from tests.studies import recapture_worlds as worlds

pytestmark = pytest.mark.filterwarnings("ignore::bayesdemog.NoteWarning")
QUICK = {"draws": 300, "seed": 1}


def serious(result):
    return [note.code for note in result.notes if note.serious]


def flock(effort, seed=1, n=400):
    return worlds.flock_table(effort, np.random.default_rng(seed), n)[0]


def growth(fit):
    return bd.growth_rate(fit).median().item()


def one_stage(**options):
    return bd.LifeCycle(["adult"], reproduction=worlds.births({"adult": 0.3}), **options)


def test_a_census_that_misses_many_gets_detection_and_keeps_its_verdict():
    table = flock([1] * 5, n=2000)
    seen = worlds.read_flock(table[np.random.default_rng(2).random(len(table)) < 0.6])
    whole = growth(bd.fit(worlds.read_flock(table), worlds.flock_cycle(), **QUICK))
    fit, plain = (bd.fit(seen, worlds.flock_cycle(), detection=d, **QUICK) for d in ("auto", False))
    assert growth(fit) == pytest.approx(whole, abs=0.02)
    assert growth(plain) < whole - 0.03
    assert not fit.apparent and not serious(fit)
    assert serious(plain).count("overlooked") == 1


def test_a_few_misses_leave_the_plain_fit():
    table = flock([1] * 6)
    middle = table[table["year"].eq(2003) & table.groupby("tag")["year"].transform("size").eq(6)]
    census = worlds.read_flock(table.drop(middle.index[:2]))
    fit, plain = (
        bd.fit(census, worlds.flock_cycle(), detection=d, **QUICK) for d in ("auto", False)
    )
    assert np.array_equal(fit.matrices.A, plain.matrices.A)
    assert "overlooked" not in serious(fit)


def test_an_unseen_stage_explains_the_missed():
    table = flock([0.7] * 5).query("stage == 'adult'").assign(new=0, size=1.0)
    cycle = bd.LifeCycle(["adult", "dormant"], unseen_stage="dormant")
    assert not bd.fit(bd.read_census(table, id="tag", time="year"), cycle, **QUICK).joint


@pytest.mark.parametrize("world", [worlds.adults, worlds.live_dead])
def test_histories_get_detection(world):
    study = world(0.5, np.random.default_rng(3))
    fit = bd.fit(study.census, study.cycle, **QUICK)
    assert growth(fit) == pytest.approx(study.growth_rate, abs=0.05)
    assert fit.apparent == (world is worlds.adults)


@pytest.mark.parametrize(
    ("options", "words"),
    [({"by": "time"}, 'by="time"'), ({"covariates": "mass"}, "changes within individuals")],
)
def test_what_cannot_go_with_detection_falls_back_under_one_note(options, words):
    table = flock([0.7] * 4)
    census = worlds.read_flock(table.assign(mass=np.random.default_rng(0).random(len(table))))
    cycle = worlds.flock_cycle()
    fit = bd.fit(census, cycle, **options, **QUICK)
    (note,) = (note for note in fit.notes if note.code == "overlooked")
    assert note.serious and words in note and not fit.joint
    with pytest.raises(bd.InputError, match=words):
        bd.fit(census, cycle, detection=True, **options, **QUICK)


def test_a_hindcast_does_not_take_the_missed_for_dead():
    census = worlds.read_flock(flock([0.7] * 4, n=150))
    table = bd.hindcast(census, worlds.flock_cycle(), origins=2003, years=1, **QUICK)
    assert "overlooked" not in [note.code for note in table.attrs["notes"]]


@pytest.mark.parametrize("detection", ["auto", False])
def test_monthly_known_fates_are_compounded(detection):
    histories = ["10" * 12] * 64 + ["10" * m + "11" + "00" * (11 - m) for m in range(12)] * 3
    census = bd.read_histories(
        pd.DataFrame({"ch": histories}), kind="known-fate", times=2020 + np.arange(12) / 12
    )
    fit = bd.fit(census, one_stage(), detection=detection, **QUICK)
    assert fit.rates["survival"].median() == pytest.approx(0.64, abs=0.02)


def test_monthly_sightings_are_never_taken_as_yearly():
    histories = ["1" * 13] * 64 + ["1" * m + "0" * (13 - m) for m in range(1, 13)] * 3
    census = bd.read_histories(pd.DataFrame({"ch": histories}), times=2020 + np.arange(13) / 12)
    survival = bd.fit(census, one_stage(), **QUICK).rates["survival"]
    assert survival.median() == pytest.approx(0.64, abs=0.03)
    with pytest.raises(bd.InputError, match="not one step"):
        bd.fit(census, one_stage(), detection=False)


def test_histories_whose_survival_is_all_given_are_fitted():
    census = worlds.adults(0.5, np.random.default_rng(4)).census
    fit = bd.fit(census, one_stage(known_survival={"adult": 0.9}), detection=True, **QUICK)
    assert growth(fit) == pytest.approx(1.2)
    assert "detection" not in fit.rates


def test_recruits_are_corrected_although_all_survival_is_given():
    cycle = worlds.flock_cycle(known_survival={"young": 0.5, "adult": 0.8})
    fit = bd.fit(worlds.read_flock(flock([0.8, 0.4, 0.8, 0.4], n=2000)), cycle, **QUICK)
    assert fit.joint and growth(fit) == pytest.approx(1, abs=0.015)
