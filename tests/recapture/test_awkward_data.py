"""Histories and counts whose plain reading gives a plausible wrong number."""

import numpy as np
import pandas as pd
import pytest

import bayesdemog as bd
from bayesdemog.estimation.counts.integration import realised_growth
from bayesdemog.evidence.recapture.following import follow, stage_sightings
from bayesdemog.evidence.recapture.tracks import MISSED, UNSTAGED
from tests.studies import recapture_worlds as worlds

pytestmark = pytest.mark.filterwarnings("ignore::bayesdemog.NoteWarning")
QUICK = {"draws": 300, "seed": 1}
CONSTANT = {"survival": ["constant"], "detection": ["constant"]}
ADULTS = bd.LifeCycle(["adult"], reproduction=worlds.births({"adult": 0.3}))


def codes(result):
    return {note.code: note for note in result.notes}


def sightings(occasions, seed, n=60):
    rng = np.random.default_rng(seed)
    return worlds.sightings(
        worlds.lives(np.array([[0.7]]), worlds.yearly(n), occasions, rng), [0.6], rng
    )


@pytest.mark.parametrize("seed", range(3))
def test_nestlings_are_not_pooled_with_trap_happy_adults(seed):
    rng = np.random.default_rng(seed)
    states = worlds.lives(np.array([[0, 0], [0.05, 0.45]]), worlds.yearly(150, 25), 15, rng)
    seen = (states >= 0) & ((states >= 0).cumsum(axis=1) == 1)
    ringed, luck = states[seen], rng.random(states.shape)
    for t in range(1, 15):
        happy = seen[:, t - 1] & (states[:, t - 1] == 1)
        seen[:, t] |= (states[:, t] == 1) & (luck[:, t] < np.where(happy, 0.6, 0.15))
    table = pd.DataFrame({"ch": worlds.strings(seen), "age": np.array(["young", "adult"])[ringed]})
    census = bd.read_histories(table, first_stage="age")
    fit = bd.fit(census, bd.LifeCycle(["young", "adult"]), **QUICK)
    assert not fit.candidates["candidate"].str.contains("pooled").any()
    assert fit.rates["survival"].sel(from_stage="young").median() == pytest.approx(0.05, abs=0.03)


def test_few_returns_leave_the_survival_of_nestlings_in_doubt():
    held = []
    for seed in range(8):
        rng = np.random.default_rng(seed)
        states = worlds.lives(np.array([[0, 0], [0.05, 0.45]]), worlds.yearly(60, 6), 15, rng)
        seen = (states >= 0) & ((states >= 0).cumsum(axis=1) == 1)
        ringed, luck = states[seen], rng.random(states.shape)
        for t in range(1, 15):
            happy = seen[:, t - 1] & (states[:, t - 1] == 1)
            seen[:, t] |= (states[:, t] == 1) & (luck[:, t] < np.where(happy, 0.45, 0.1))
        table = pd.DataFrame({"ch": worlds.strings(seen), "age": np.take(["young", "old"], ringed)})
        census = bd.read_histories(table, first_stage="age")
        fit = bd.fit(census, bd.LifeCycle(["young", "old"]), **QUICK)
        held.append(fit.rates["survival"].sel(from_stage="young").quantile(0.975) > 0.05)
    assert sum(held) >= 7


def two_sites(column, unsought, sign="0"):
    """Nobody looks at site B on the occasions ``unsought``, which are written as ``sign``."""
    first, second = (sightings(9, seed).astype(int).astype(str) for seed in (1, 2))
    second[:, unsought] = sign
    second = second[(second == "1").any(axis=1)]
    rows = [("".join(h), name) for name, own in (("A", first), ("B", second)) for h in own]
    return bd.read_histories(pd.DataFrame(rows, columns=["ch", column]))


@pytest.mark.parametrize("unsought", [slice(5, None), slice(8, None), slice(3, 5), slice(4)])
def test_zeros_where_a_site_had_no_search_are_no_deaths(unsought):
    zeros, dots = (bd.fit(two_sites("site", unsought, s), ADULTS, **QUICK) for s in "0.")
    survival = zeros.rates["survival"].median().item()
    assert survival == pytest.approx(dots.rates["survival"].median().item(), abs=0.005)
    assert survival == pytest.approx(0.7, abs=0.04)


def test_another_column_that_ends_early_is_only_warned_of():
    note = codes(two_sites("team", slice(5, None)))["group-ends-early"]
    assert note.serious and "B (time 6, 7, 8, 9)" in note


def test_cohorts_and_small_sites_that_die_out_are_left_alone():
    seen = sightings(14, 3, n=30)
    table = pd.DataFrame({"ch": worlds.strings(seen), "site": np.arange(len(seen)) % 60})
    census = bd.read_histories(table.assign(cohort=[f"c{at}" for at in seen.argmax(axis=1) // 2]))
    assert not codes(census).keys() & {"no-search", "group-ends-early"}


def test_a_known_fate_that_was_not_learnt_is_no_survival():
    table = pd.DataFrame({"ch": ["1010", "1011", "101."], "n": [300, 100, 400]})
    census = bd.read_histories(table, weights="n", kind="known-fate")
    fit = bd.fit(census, ADULTS, candidates={"survival": ["constant"]}, **QUICK)
    assert fit.averaged.U.item() == pytest.approx(1100 / 1200, abs=1e-3)


@pytest.mark.parametrize("kind", ["live-dead", "recoveries"])
def test_a_dot_among_the_dead_is_no_search(kind, tmp_path):
    rng = np.random.default_rng(5)
    states = worlds.lives(np.array([[0.8]]), worlds.yearly(1000), 10, rng)
    states = states[states[:, -2] != worlds.UNBORN]
    died = (
        (states[:, 1:] == worlds.DEAD)
        & (states[:, :-1] >= 0)
        & (rng.random((len(states), 1)) < 0.3)
    )
    live = worlds.sightings(states, [0.6 * (kind == "live-dead")], rng)[:, :-1]
    pairs = np.stack([live, died], axis=-1).astype(int).astype(str)
    pairs[:, [2, 7, 8], 1] = "."
    table = pd.DataFrame({"ch": ["".join(row.flat) for row in pairs]})
    fit = bd.fit(bd.read_histories(table, kind=kind), ADULTS, **QUICK)
    assert fit.rates["recovery"].median() == pytest.approx(0.3, abs=0.04)
    assert fit.rates["survival"].median() == pytest.approx(0.8, abs=0.03)
    fit.save(tmp_path / "fit.nc")
    searches = bd.load(tmp_path / "fit.nc").census.detail.account.searches
    assert searches.unchecked == [[3, 8, 9]]


def test_too_many_occasions_are_refused():
    census = bd.read_histories(pd.DataFrame({"ch": ["110" * 100, "011" * 100]}))
    with pytest.raises(bd.InputError, match="limit is 150"):
        bd.fit(census, ADULTS, detection=True)


def with_counts(counts):
    table = pd.DataFrame({"year": np.arange(len(counts)) + 1, "n": counts})
    options = {"abundance": bd.Abundance(table, time="year", count="n"), "immigration": True}
    census = bd.read_histories(pd.DataFrame({"ch": worlds.strings(sightings(6, 4))}))
    return bd.fit(census, ADULTS, candidates=CONSTANT, **options, **QUICK)


COUNTS = np.array([248, 262, 241, 255, 270, 251, 239, 258, 246, 253.0])


@pytest.mark.parametrize(("at", "slip"), [(4, 0), (4, 9999), (0, 25), (9, 2530), ([3, 4], 0)])
def test_a_slip_among_counts_is_left_out_and_named(at, slip):
    counts = COUNTS.copy()
    counts[at] = slip
    fit = with_counts(counts)
    assert f"count of {slip} at {np.max(at) + 1}," in codes(fit)["outlying-count"]
    assert fit.abundance.median("draw").values == pytest.approx(COUNTS, rel=0.1)


def test_a_fall_that_may_be_real_is_kept():
    assert "outlying-count" not in codes(with_counts(COUNTS * np.repeat([1, 0.2], 5)))
    fit = with_counts(np.append(COUNTS, 20))
    assert codes(fit)["outlying-count"].serious and fit.population["count"][-1] == 20


def test_realised_growth_is_the_trend_of_all_the_years():
    counts = np.append([60, 110], 200 * 0.96 ** np.arange(24)).round()
    trend = np.exp(np.polyfit(np.arange(26), np.log(counts), 1)[0])
    growth = realised_growth(with_counts(counts))
    assert counts[-1] > counts[0] and (growth < 1).mean() > 0.99
    assert growth.median() == pytest.approx(trend, abs=0.003)


def ringed(seed, young=150):
    """Birds that survive at 0.3 and then 0.7, so that one daughter each keeps their numbers."""
    rng = np.random.default_rng(seed)
    states = worlds.lives(np.array([[0, 0], [0.3, 0.7]]), worlds.yearly(young, 60), 10, rng)
    seen = worlds.sightings(states, [0.6, 0.6], rng)
    ages = np.take(["young", "adult"], states[np.arange(len(states)), (states >= 0).argmax(axis=1)])
    table = pd.DataFrame({"ch": worlds.strings(seen > 0), "age": ages})
    return bd.read_histories(table, first_stage="age")


def birds(daughters):
    path = worlds.births({"adult": daughters}, "post-breeding", "young")
    return bd.LifeCycle(["young", "adult"], reproduction=path)


@pytest.mark.parametrize(("daughters", "told"), [(0.5, True), (1.0, False), (1.6, True)])
def test_steady_counts_contradict_rates_that_give_a_trend(daughters, told):
    table = pd.DataFrame({"year": range(1, 11)})
    table["n"] = np.random.default_rng(1).normal(300, 20, 10).round()
    counts = bd.Abundance(table, time="year", count="n", stages=["adult"])
    fit = bd.fit(ringed(1), birds(daughters), abundance=counts, closed=True, **QUICK)
    assert ("counts-disagree" in codes(fit)) == told == ("no verdict" in str(fit))
    last, growth = fit.replay.iloc[-1], bd.growth_rate(fit).median().item()
    assert last["expected"] == pytest.approx(table["n"][0] * growth**9, rel=0.15)


def test_the_young_at_the_start_follow_from_the_adults_and_not_from_the_rings():
    for young in 20, 400:
        census = ringed(2, young)
        fit = bd.fit(census, birds(1.0), closed=True, **QUICK)
        risk = bd.viability(fit, start=census, years=2, threshold=5, runs=200, seed=1)
        assert "(young " in codes(risk)["unseen-stages-filled"]


def test_seedlings_are_as_hard_to_find_as_the_next_stage_and_not_as_flowering_plants():
    rng, names = np.random.default_rng(0), np.array(["seedling", "small", "flowering"])
    U = np.array([[0, 0, 0], [0.6, 0.5, 0.2], [0, 0.3, 0.7]])
    states = worlds.lives(U, worlds.yearly(200, 30, 30), 7, rng)
    tag, year = np.nonzero(
        (states >= 0) & (rng.random(states.shape) < np.take([0.6, 0.6, 1], states))
    )
    table = pd.DataFrame({"tag": tag, "year": year, "stage": names[states[tag, year]]})
    census = bd.read_census(table, id="tag", time="year")
    fit = bd.fit(census, bd.LifeCycle(list(names), stage_column="stage"), detection=True, **QUICK)
    assert fit.rates["detection"][:, 0].median() == pytest.approx(0.6, abs=0.06)


def test_a_last_sighting_keeps_its_stage_although_the_unseen_stage_cannot_lead_to_it():
    rows = pd.DataFrame({"ch": ["SS0L", "SLLS", "LS0S", "SSUL"]})
    census = bd.read_histories(rows, states={"S": "small", "L": "large", "U": None})
    barred = [("dormant", "large"), ("dormant", "dormant")]
    cycle = bd.LifeCycle(["small", "large", "dormant"], unseen_stage="dormant", impossible=barred)
    events = follow(stage_sightings(census, cycle)).tracks.events.tolist()
    assert [0, 0, MISSED, 1] in events
    assert [0, 0, UNSTAGED, 1] in events


def test_moves_are_unbiased_where_the_unseen_stage_leads_to_only_some_stages():
    moves = np.array([[0.4, 0.4, 0.2], [0.3, 0.5, 0.2], [0.7, 0, 0.3]])  # (from, to)
    rng, histories = np.random.default_rng(0), []
    for first, stage in zip(rng.integers(4, size=4000), rng.integers(2, size=4000), strict=True):
        history = "0" * first + "SL"[stage]
        while len(history) < 5 and rng.random() < 0.85:
            stage = rng.choice(3, p=moves[stage])
            history += "SL0"[stage] if rng.random() < 0.6 else "0"
        histories.append(history.ljust(5, "0"))
    census = bd.read_histories(pd.DataFrame({"ch": histories}), states={"S": "small", "L": "large"})
    barred = [("dormant", "large")]
    cycle = bd.LifeCycle(["small", "large", "dormant"], unseen_stage="dormant", impossible=barred)
    fit = bd.fit(census, cycle, candidates=CONSTANT | {"growth": ["separate"]}, **QUICK)
    found = fit.rates["growth"].mean("draw").values.T
    np.testing.assert_allclose(found[:2], moves[:2], atol=0.05)
