"""A fit sets its totals beside those seen, and gives no verdict where they disagree."""

import json

import numpy as np
import pandas as pd
import pytest

import bayesdemog as bd
from bayesdemog.cli.results import as_json
from tests import real
from tests.builders import (
    adult_census,
    adult_cycle,
    adults,
    breeding,
    named_cycle,
    quick_fit,
    serious_codes,
)
from tests.report.reading import Page


def first_line(fit):
    return str(fit).splitlines()[0]


def alive(table):
    return table[table["status"] != "dead"].groupby("year").size()


def test_the_replay_of_one_stage_is_its_first_total_times_powers_of_lambda():
    table = adults([0.75] * 8, 0.3)
    fit = quick_fit(adult_census(table), adult_cycle())
    assert fit.replay["seen"].tolist() == alive(table).tolist()
    powers = 300 * bd.growth_rate(fit).median().item() ** np.arange(9)
    np.testing.assert_allclose(fit.replay["expected"], powers, rtol=0.01)
    assert not serious_codes(fit) and "probability of decline" in first_line(fit)
    assert f"{alive(table).iloc[-1]:,}" in str(fit).split("seen and replayed")[1]


def test_unmarked_newcomers_are_counted_and_withhold_the_verdict(tmp_path):
    table = adults([0.75] * 10, 0.3, unmarked=0.5)
    first = table.groupby("tag").first()
    newcomers = ((first["year"] > 2000) & (first["status"] == "old")).sum()
    quick_fit(adult_census(table), adult_cycle()).save(tmp_path / "fit.nc")
    fit = bd.load(tmp_path / "fit.nc")
    assert serious_codes(fit) == {"totals-disagree"}
    assert f"{newcomers} newcomers were not marked" in first_line(fit)
    assert "no verdict" in first_line(fit) and "probability" not in first_line(fit)
    assert json.loads(as_json(fit, None))["probability_of_decline"] is None
    fit.report(tmp_path / "report.html")
    text = Page((tmp_path / "report.html").read_text("utf-8")).text
    assert "We cannot tell" in text and "very likely" not in text and "as the fitted rates" in text


def test_totals_that_rise_against_a_sure_decline_are_told():
    stages = ["adult"] * 300 + ["young"] * 100
    fates = ["adult"] * 240 + [None] * 60 + ["adult"] * 5 + [None] * 95
    table = pd.DataFrame({"stage": stages + [None] * 450, "next": fates + ["young"] * 450})
    census = bd.read_transitions(
        table, after={"stage": "next"}, dead="blank(next)", recruits="blank(stage)"
    )
    path = breeding("recruits", count=None, parents=["adult"])
    fit = quick_fit(census, named_cycle(["young", "adult"], path))
    assert serious_codes(fit) == {"totals-transient"} and "rose by 74%" in fit.notes[0]


def test_a_risk_keeps_the_serious_notes_of_its_fit():
    fit = quick_fit(adult_census(adults([0.8] * 6, 0.25, unmarked=0.5)), adult_cycle())
    risk = bd.viability(fit, start=[300], years=5, threshold=50, runs=200, seed=1)
    assert "The totals disagree" in str(risk)


def test_following_the_advice_on_newcomers_gives_the_true_growth():
    table = adults([0.75] * 10, 0.3, unmarked=0.5)
    keys = {"id": "tag", "time": "year", "dead": {"status": "dead"}}
    fit = quick_fit(bd.read_census(table, **keys, recruits="first_seen"), adult_cycle())
    assert bd.growth_rate(fit).median() == pytest.approx(1.05, abs=0.02) and not serious_codes(fit)


@pytest.mark.parametrize(("births", "told"), [(0.3, False), (0.1, True), (0.9, True)])
@pytest.mark.parametrize("unmarked", [0, 1])
def test_given_births_are_set_against_the_newcomers(births, told, unmarked):
    census = adult_census(adults([0.75] * 8, 0.3, unmarked=unmarked))
    assert ("totals-disagree" in serious_codes(quick_fit(census, adult_cycle(births)))) == told


def test_a_tagged_cohort_dwindles_with_no_alarm():
    fit = quick_fit(adult_census(adults([0.75] * 6, 0)), adult_cycle(0.4))
    assert not serious_codes(fit) and fit.replay["expected"].iloc[-1] < 80


def test_samples_of_one_size_each_year_are_no_evidence_of_steady_numbers():
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"year": np.repeat(range(2000, 2006), 200), "stage": "adult"})
    rows["fate"] = np.where(rng.random(1200) < 0.7, "adult", "dead")
    census = bd.read_transitions(rows, time="year", after={"stage": "fate"}, dead={"fate": "dead"})
    assert not serious_codes(quick_fit(census, adult_cycle(0.1)))


def test_many_unknown_fates_are_named_as_losses():
    table = adults([0.7] * 8, 0.3, size=600)
    table.loc[(table["status"] == "dead") & (table["tag"] % 2 == 0), "status"] = "lost"
    fit = quick_fit(adult_census(table, unknown={"status": "lost"}), adult_cycle())
    assert f"{(table['status'] == 'lost').sum():,} individuals left with no known" in first_line(
        fit
    )


def sites(*tables):
    return pd.concat(table.assign(plot=name) for name, table in zip("ABC", tables, strict=False))


def test_sites_that_start_or_stop_are_no_gap():
    a, b, c = (adults([0.8] * 8, 0.2, seed=seed) for seed in range(3))
    table = sites(a, b[b["year"] < 2004], c[c["year"] < 2005].assign(year=lambda t: t["year"] + 4))
    fit = quick_fit(adult_census(table, site="plot"), adult_cycle())
    assert fit.replay["seen"].tolist() == alive(table).tolist() and not serious_codes(fit)
    np.testing.assert_allclose(fit.replay["expected"], fit.replay["seen"], rtol=0.12)


def test_a_site_where_nobody_looked_for_recruits_is_named():
    table = sites(adults([0.8] * 5, 0.25), adults([0.8] * 5, 0, seed=2))
    fit = quick_fit(adult_census(table, site="plot"), adult_cycle())
    assert serious_codes(fit) == {"barren-sites"}


@pytest.mark.parametrize(
    ("marked", "unmarked", "codes"),
    [(2, 0, {"few-recruits"}), (3, 4, {"totals-disagree"}), (7, 0, set())],
)
def test_a_handful_of_newcomers_matters_in_a_small_census(marked, unmarked, codes):
    status = ["new"] * marked + ["old"] * unmarked
    new = pd.DataFrame({"tag": 100 + np.arange(len(status)), "year": 2001, "status": status})
    census = adult_census(pd.concat([adults([0.8], 0, size=30), new]))
    assert serious_codes(quick_fit(census, adult_cycle())) == codes


def test_many_years_show_given_births_that_are_a_third_too_high():
    fit = quick_fit(adult_census(adults([0.8] * 9, 0.2, size=1000)), adult_cycle(0.27))
    assert "no verdict" in first_line(fit)


def test_only_the_group_with_a_gap_loses_its_verdict():
    table = sites(adults([0.75] * 6, 0.3), adults([0.75] * 6, 0.3, seed=2, unmarked=0.6))
    fit = quick_fit(adult_census(table, site="plot"), adult_cycle(), by="site")
    assert ["no verdict" in line for line in str(fit).splitlines()[:2]] == [False, True]
    assert fit.sel(site="B").replay["seen"].tolist() == alive(table[table["plot"] == "B"]).tolist()


def test_the_real_cholla_grew_by_plants_that_are_no_recruits(shared):
    fit = quick_fit(*real.long_census(shared / "data/long/cholla.csv"))
    assert "406 newcomers" in first_line(fit)  # as the file's own description says


def test_a_printed_fit_counts_its_lesser_notes():
    fit = quick_fit(adult_census(adults([0.75] * 4, 0.3, unmarked=0.5)), adult_cycle())
    lesser = [note for note in fit.notes if not note.serious]
    assert f"{len(lesser)} minor note" in str(fit) and "! The totals disagree" in str(fit)
    assert not any(note[:30] in str(fit) for note in lesser)
