"""Fits with detection against a brute-force likelihood, and against known truths."""

from itertools import product

import numpy as np
import pandas as pd
import pytest

import bayesdemog as bd
from tests.studies import recapture_worlds as worlds

pytestmark = pytest.mark.filterwarnings("ignore::bayesdemog.NoteWarning")
PLAIN = {"survival": ["separate"], "detection": ["constant"]}
CURVES = {"survival": ["logit-linear"], "growth": ["normal-linear"], "fecundity": ["log-linear"]}


def fitted(study, **options):
    options = {"draws": 300, "seed": 1, "detection": True} | study.options | options
    return bd.fit(study.census, study.cycle, **options)


def codes(result):
    return {note.code for note in result.notes}


def covers(draws, truth):
    lower, upper = np.quantile(draws, [0.001, 0.999], axis=0)
    return bool(np.all((lower < truth) & (truth < upper)))


def chance_by_every_path(history, U, detection):
    """Sum over all hidden paths. "?" is a sighting with no stage, and "." no search."""
    history, total = history.lstrip("0."), 0.0
    moves = np.block([[U, np.zeros((2, 1))], [1 - U.sum(axis=0), 1]])
    for path in product(range(3), repeat=len(history) - 1):
        chance, before = 1.0, "AB".index(history[0])
        for state, code in zip(path, history[1:], strict=True):
            p = (*detection, 0)[state]
            seen = {".": 1, "0": 1 - p, "U": p, "A": p * (state == 0), "B": p * (state == 1)}
            chance, before = chance * moves[state, before] * seen[code], state
        total += chance
    return total


def test_the_likelihood_is_the_sum_over_hidden_paths():
    rng, U = np.random.default_rng(1), np.array([[0.4, 0.2], [0.3, 0.6]])
    states = worlds.lives(U, worlds.yearly(40, 30), 5, rng)
    seen = worlds.sightings(states, [0.5, 0.7], rng)
    letters = np.array(list("0AB"))[(states + 1) * seen]
    letters[seen & (seen.cumsum(axis=1) > 1) & (rng.random(seen.shape) < 0.2)] = "U"
    letters[:, 2] = "."
    letters = letters[~seen[:, 2] | (seen[:, :2].any(axis=1))]
    histories = pd.Series(["".join(row) for row in letters], name="ch")
    census = bd.read_histories(histories.to_frame(), states={"A": "A", "B": "B", "U": None})
    candidates = {"survival": ["separate"], "detection": ["separate"]}
    fit = bd.fit(census, bd.LifeCycle(["A", "B"]), detection=True, candidates=candidates, draws=50)
    best = fit.parameters.set_index("parameter")["estimate"]
    p = best["detection[A]"], best["detection[B]"]
    counts = histories.value_counts()
    logs = [np.log(chance_by_every_path(h, fit.averaged.U.values, p)) for h in counts.index]
    assert fit.candidates["log_likelihood"].item() == pytest.approx(counts @ logs, abs=1e-6)


def test_live_and_dead_encounters_give_true_survival():
    study = worlds.live_dead(0.6, np.random.default_rng(2))
    constant = {rate: ["constant"] for rate in ("survival", "detection", "recovery", "fidelity")}
    fit = fitted(study, candidates=constant)
    truths = {"survival": study.survival, "detection": 0.6, "recovery": 0.25, "fidelity": 0.9}
    assert all(covers(fit.rates[name], truth) for name, truth in truths.items())
    assert "apparent-survival" not in codes(fit)


def test_size_curves_and_recruits_of_an_ordinary_census():
    study = worlds.plants(0.5, np.random.default_rng(3))
    assert not any(note.serious for note in study.census.notes)
    fit = fitted(study, candidates=CURVES | {"detection": ["logit-linear"]})
    assert covers(fit.rates["survival"], study.survival)
    assert covers(bd.growth_rate(fit), study.growth_rate)
    assert "overlooked" not in codes(fit)


@pytest.mark.slow
def test_year_effects_on_an_ordinary_census():
    study = worlds.plants(0.6, np.random.default_rng(3), classes=3)
    fit = fitted(study, candidates=CURVES | {"detection": ["constant"]}, random="time")
    assert covers(bd.growth_rate(fit.typical), study.growth_rate)


def test_with_everybody_found_the_fit_is_the_ordinary_one():
    study = worlds.plants(1, np.random.default_rng(4))
    fit, plain = (fitted(study, candidates=CURVES, detection=own) for own in (True, False))
    assert np.array_equal(fit.matrices.A, plain.matrices.A)
    assert (fit.rates["detection"] == 1).all()


def test_histories_without_detection_are_warned_of():
    fit = fitted(worlds.adults(0.5, np.random.default_rng(5)), detection=False)
    assert "overlooked" in {note.code for note in fit.notes if note.serious}


def test_what_the_data_cannot_identify_is_named():
    table = pd.DataFrame({"ch": ["11", "10"], "n": [30, 70]})
    fit = bd.fit(bd.read_histories(table, weights="n"), bd.LifeCycle(["adult"]), detection=True)
    assert "unidentified" in {note.code for note in fit.notes if note.serious}


def test_a_loaded_fit_is_the_same(tmp_path):
    fit = fitted(worlds.nestlings(0.6, np.random.default_rng(6)), candidates=PLAIN)
    fit.save(tmp_path / "fit.nc")
    loaded = bd.load(tmp_path / "fit.nc")
    assert repr(loaded) == repr(fit)
    assert bd.predictive_check(loaded).equals(bd.predictive_check(fit))


@pytest.mark.parametrize(
    ("options", "key"),
    [
        ({"by": "time"}, "by"),
        ({"immigration": True}, "immigration"),
        ({"covariates": "density"}, "covariates"),
        ({"candidates": {"detection": ["trapp"]}}, "candidates"),
        ({"detection": "yes"}, "detection"),
    ],
)
def test_what_cannot_be_fitted_is_refused(options, key):
    with pytest.raises(bd.InputError) as caught:
        fitted(worlds.adults(0.5, np.random.default_rng(7)), **options)
    assert caught.value.key[0] == key


@pytest.mark.parametrize(("check", "why"), [(bd.bootstrap, "detection"), (bd.hindcast, "effort")])
def test_checks_that_need_a_complete_census_refuse_histories(check, why):
    study = worlds.adults(0.5, np.random.default_rng(7))
    with pytest.raises(bd.InputError, match=why):
        check(study.census, study.cycle)


@pytest.mark.parametrize(
    ("pairs", "words"),
    [
        ([5, -1, 7, 8], "row 2: a count is negative"),
        ([5, "many", 7, 8], "many"),
        ([5, None, 7, 8], "at least 4"),
    ],
)
def test_faulty_counts_are_refused(pairs, words):
    with pytest.raises(bd.InputError, match=words):
        bd.Abundance(pd.DataFrame({"year": range(4), "pairs": pairs}), time="year", count="pairs")


def test_marked_adults_with_juvenile_survival_from_another_study():
    study = worlds.adults(0.6, np.random.default_rng(8))
    births = worlds.births({"adult": 1.5}, "post-breeding", "juvenile")
    cycle = bd.LifeCycle(
        ["juvenile", "adult"], known_survival={"juvenile": 0.2}, reproduction=births
    )
    fit = bd.fit(study.census, cycle, detection=True, candidates=PLAIN, draws=200, seed=1)
    assert covers(bd.growth_rate(fit), study.growth_rate)
    assert fit.averaged.U.values[:, 0] == pytest.approx([0, 0.2])


@pytest.mark.slow
def test_nuts_agrees_with_the_quick_samplers():
    study = worlds.adults(0.6, np.random.default_rng(9))
    quick, nuts = (fitted(study, candidates=PLAIN, sampler=s, draws=2000) for s in ("auto", "nuts"))
    assert set(nuts.candidates["sampler"]) == {"nuts"}
    for name in "survival", "detection":
        ends = [np.quantile(fit.rates[name], [0.05, 0.5, 0.95]) for fit in (quick, nuts)]
        assert ends[0] == pytest.approx(ends[1], abs=0.01)
