"""Viability from estimated numbers, against the projection that the fit's own draws imply."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit, logit

import bayesdemog as bd
from tests.studies import recapture_worlds as worlds

pytestmark = pytest.mark.filterwarnings("ignore::bayesdemog.NoteWarning")
PLAIN = {"candidates": {"survival": ["separate"], "detection": ["constant"]}, "seed": 1}
RISK = {"years": 15, "threshold": 30, "runs": 4000, "seed": 1, "keep_trajectories": True}


@pytest.fixture(scope="module")
def fit():
    study = worlds.counted(0.7, np.random.default_rng(1))
    return bd.fit(study.census, study.cycle, detection=True, draws=200, **PLAIN, **study.options)


@pytest.mark.parametrize("immigration", [True, False])
@pytest.mark.parametrize("demographic", [True, False])
def test_mean_numbers_follow_the_matrices_and_immigrants(fit, immigration, demographic):
    options = {"immigration": immigration, "demographic": demographic, "environments": "observed"}
    runs = bd.viability(fit, start=fit.census, **RISK, **options).trajectories.values[0]
    n = first = fit.population["last"].values
    for _ in range(5):
        n = (fit.matrices.A.values @ n[..., None])[..., 0]
        n += immigration * fit.population["arrivals"].values
    assert runs[:, 0].std() == pytest.approx(first.sum(axis=1).std(), rel=0.05)
    assert runs[:, 5].mean() == pytest.approx(n.sum(axis=1).mean(), rel=0.02)


@pytest.mark.slow
def test_by_default_immigrants_keep_a_sink_alive(fit):
    kept, left = (
        bd.viability(fit, start="estimated", immigration=i, **RISK) for i in (True, False)
    )
    assert kept.ranking["risk"].item() < 0.02 < 0.1 < left.ranking["risk"].item()
    assert {"start-estimated", "immigrants", "years-fitted"} <= {note.code for note in kept.notes}


@pytest.mark.parametrize("detection", [False, True])
def test_density_follows_the_estimated_numbers_and_not_those_marked(detection):
    # Survival falls with the numbers, and is 0.6 at 20,000, where births make up for deaths.
    rng, numbers, marked, rows = np.random.default_rng(0), [5000], np.arange(0), []
    for year in range(8):
        marked = np.append(marked, 1000 * year + np.arange(1000 - len(marked)))
        seen = marked[rng.random(len(marked)) < (0.9 if detection else 1)]
        rows.append(pd.DataFrame({"tag": seen, "year": 2000 + year}))
        survival = expit(logit(0.6) - np.log(numbers[-1] / 20_000))
        marked = marked[rng.random(len(marked)) < survival]
        numbers.append(rng.binomial(numbers[-1], survival) + rng.poisson(0.4 * numbers[-1]))
    counts = pd.DataFrame({"year": 2000 + np.arange(8), "n": numbers[:-1]})
    fit = bd.fit(
        bd.read_census(pd.concat(rows), id="tag", time="year"),
        bd.LifeCycle(["adult"], reproduction=worlds.births({"adult": 0.4})),
        abundance=bd.Abundance(counts, time="year", count="n"),
        detection=detection,
        random="time",
        draws=200,
        **PLAIN if detection else {"seed": 1},
    )
    held, free = (
        bd.viability(fit, start="estimated", density=density, **RISK).abundance["median"].iloc[-1]
        for density in (None, False)
    )
    assert held == pytest.approx(20_000, rel=0.2) and free > 50_000


def test_each_doubt_has_its_value_in_a_fit_with_counts(fit):
    scenarios = {"a": bd.Scenario(survival=bd.Estimate(1, 0.08))}
    options = RISK | {"draws": 20, "threshold": 60, "environments": "observed", "runs": 1000}
    risk = bd.viability(fit, start="estimated", immigration=False, scenarios=scenarios, **options)
    assert risk.information.index[0] == 'the effect of "a"'
    assert risk.information.iloc[0] == pytest.approx(risk.value_of_information, rel=0.3)


def test_a_start_from_a_census_includes_the_missed():
    rng = np.random.default_rng(2)
    states = worlds.lives(np.array([[0.7]]), worlds.yearly(150), 6, rng)
    seen = worlds.sightings(states, [0.5], rng, marked=False)
    census = bd.read_histories(pd.DataFrame({"ch": worlds.strings(seen)}))
    cycle = bd.LifeCycle(["adult"], reproduction=worlds.births({"adult": 0.3}))
    fit = bd.fit(census, cycle, detection=True, draws=200, **PLAIN)
    risk = bd.viability(fit, start=census, environments="observed", **RISK)
    assert risk.settings["start"]["adult"] == pytest.approx((states[:, -1] == 0).sum(), rel=0.2)
    assert "no-immigrants" in {note.code for note in risk.notes if note.serious}
    with pytest.raises(bd.InputError, match="abundance"):
        bd.viability(fit, start="estimated", environments="observed", **RISK)
