import json

import numpy as np
import pandas as pd
import pytest

import bayesdemog as bd
from bayesdemog.core.errors import NoteWarning


def test_grizzlies_match_the_reference(shared):
    entry = json.loads((shared / "reference/others.json").read_text())["count_pva_grizzly"]
    given, expected = entry["inputs"], entry["expected"]
    options = {"threshold": 20, "years": 100, "counting_error": False}
    result = bd.count_viability(given["counts"], time=given["years"], **options)
    for name in ("mu", "sigma2"):
        wanted = [expected[name], *expected[f"{name}_interval_95"]]
        np.testing.assert_allclose(result.parameters.loc[name], wanted, rtol=1e-8)
    found = result.curve.loc[given["cdf_years"], "plug_in"]
    np.testing.assert_allclose(found, expected["extinction_cdf"], rtol=1e-8)
    ultimate = result.parameters.loc["ultimate_risk", "estimate"]
    assert ultimate == pytest.approx(expected["ultimate_extinction_probability"], rel=1e-8)
    assert not any(note.serious for note in result.notes)


def test_gaps_are_spanned_and_the_risk_is_that_of_brownian_motion():
    rng = np.random.default_rng(0)
    counts = pd.Series(np.exp(600 + rng.normal(-0.03, 0.2, 20_000).cumsum())).rename_axis("t")
    counts[rng.random(20_000) < 0.5] = np.nan
    asked = {"current": 100, "threshold": 50, "years": 10, "density": False, "seed": 1}
    result = bd.count_viability(counts[::-1], **asked)
    np.testing.assert_allclose(result.parameters["estimate"][:2], [-0.03, 0.04], atol=0.003)
    walks = rng.normal(-0.03 / 200, 0.2 / 200**0.5, (4000, 2000)).cumsum(axis=1)
    fallen = (walks.min(axis=1) < np.log(0.5)).mean()
    assert result.curve.loc[10, "risk"] == pytest.approx(fallen, abs=0.03)
    assert any("Blank counts" in note for note in result.notes)


def test_the_row_numbers_of_a_sorted_or_filtered_table_are_not_years():
    table = pd.DataFrame({"year": range(2005, 1999, -1), "n": [20, 26, 25, 33, 31, 40]})
    table = table.sort_values("year")

    def drift(counts, **options):
        result = bd.count_viability(counts, threshold=5, years=5, counting_error=False, **options)
        return result.parameters.loc["mu", "estimate"]

    for column in table["n"], table["n"].sort_index()[::2]:
        with pytest.raises(bd.InputError, match="row numbers"):
            drift(column)
    halved = pytest.approx(np.log(20 / 40) / 5)
    assert drift(table["n"], time=table["year"]) == halved
    assert drift(table["n"].reset_index(drop=True)) == halved
    assert drift(pd.Series({2005: 20, 2000: 40, 2002: 33})) == halved
    assert drift({5: 20, 0: 40, 2: 33}) == halved


def test_a_steep_steady_decline_does_not_overflow():
    counts = 1e9 * 0.5 ** np.arange(12) * np.random.default_rng(0).lognormal(0, 0.001, 12)
    curve = bd.count_viability(counts, threshold=10, years=30, seed=1).curve
    assert curve.loc[[15, 16], "plug_in"].round(6).tolist() == [0, 1]


def test_counting_error_is_separated_by_default_from_six_counts():
    rng = np.random.default_rng(0)
    counts = 500 * np.exp(rng.normal(0, 0.08, 150).cumsum() + rng.normal(0, 0.2, 150))
    question = {"threshold": 10, "years": 5, "seed": 1}
    found = bd.count_viability(counts, **question).parameters
    assert found.loc["sigma2", "lower"] < 0.08**2 < found.loc["sigma2", "upper"] < 0.2**2
    for size in 5, 6:
        rows = bd.count_viability(counts[:size], **question).parameters.index
        assert ("error_variance" in rows) == (size == 6)
    with pytest.raises(bd.InputError, match="years can be at most 10,000"):
        bd.count_viability(counts, **question | {"years": 10**9})


def test_broken_assumptions_are_reported():
    rng = np.random.default_rng(0)
    with pytest.warns(NoteWarning, match="Counting error"):
        bd.count_viability(rng.lognormal(5, 0.2, 60), threshold=10, years=5, counting_error=False)
    changes = rng.normal(0, 0.05, 30)
    changes[12] = -1
    with pytest.warns(NoteWarning, match="from time 11 to 12"):
        bd.count_viability(500 * np.exp(changes.cumsum()), threshold=10, years=5)


@pytest.mark.parametrize(
    ("counts", "time", "message"),
    [
        ({2001: 50, 2002: 0, 2003: 40}, None, "time 2002 is 0"),
        ([50, 40], None, "At least 3"),
        ([50, 45, 40], [1, 1, 2], "year of its own"),
        ([50, 45, 40], [1, 2], "as many years"),
        ([50, 45, 9], None, "already at or below"),
        ([80, 40, 20], None, "no variance"),
    ],
)
def test_bad_counts_are_refused(counts, time, message):
    with pytest.raises(bd.InputError, match=message):
        bd.count_viability(counts, time=time, threshold=10, years=5)
