"""Slips that must be told, and notes that must not mislead or repeat."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import bayesdemog as bd
from bayesdemog.cli import main
from bayesdemog.cli.model_file.model import read_model
from tests.builders import (
    adult_census,
    adult_cycle,
    adults,
    breeding,
    noted,
    quick_fit,
    serious_codes,
    size_census,
    size_table,
)

pytestmark = pytest.mark.filterwarnings("ignore::bayesdemog.NoteWarning")
ROOT = Path(__file__).parents[2]


def codes(result):
    return [note.code for note in result.notes]


def at_sites(*rare, years=True):
    table = size_table(300).assign(plot=["North", "South"] * 150, year=np.arange(300) // 100)
    table.loc[np.arange(len(rare), dtype=int) * 40, "plot"] = list(rare)
    return size_census(table, site="plot", time="year" if years else None)


@pytest.mark.parametrize("where", ["year != 2003", "year < 2030", "status != 'transplant'"])
def test_a_where_that_leaves_nothing_out_is_told(where):
    table = adults([0.8] * 3, 0.2)
    census = adult_census(table, where=where)
    assert len(census.transitions) == len(adult_census(table).transitions)
    assert serious_codes(census) == {"where-idle"}


def test_a_value_in_where_that_no_row_has_is_named():
    table = size_table(90).assign(plot=["A", "B", "C"] * 30)
    assert noted(size_census(table, where="plot != 'D'"), 'No row has "D" in column "plot"')
    assert codes(size_census(table, where="plot not in ['A', 'D']")) == ["where-unmet"]
    assert codes(size_census(table, where={"plot": ["a", "B"]})) == []


@pytest.mark.parametrize("years", [True, False])
@pytest.mark.parametrize("rare", [["Nroth"], ["N"], ["Nort"] * 7])
def test_a_mistyped_site_among_transitions_is_told(rare, years):
    census = at_sites(*rare, years=years)
    assert serious_codes(census) == {"tiny-site"} and noted(census, f'"{rare[0]}"')
    assert noted(census, 'Did you mean "North"?') == (rare != ["N"])


def test_small_sites_are_no_slips():
    assert not at_sites(*["West"] * 7).notes
    for names in ["plot a"] * 280 + ["plot b"] * 20, np.arange(300) // 2:
        assert not size_census(size_table(300).assign(plot=names), site="plot").notes


def test_the_step_is_not_asked_for_once_it_is_given():
    table = adults([0.8] * 3, 0.2)
    census = adult_census(table.assign(year=(table["year"] - 2000) * 6))
    assert "step-unit" in codes(quick_fit(census, adult_cycle()))
    for step in 0.5, 1:
        assert not noted(quick_fit(census, adult_cycle(step=step)), "step says")


def test_an_interval_that_starts_unseen_has_the_line_of_the_last_sighting():
    sizes = [(tag, year, 1.0 + tag % 9) for tag in range(40) for year in range(4)]
    table = pd.DataFrame(sizes, columns=["tag", "year", "size"]).assign(leaves=2)
    table.loc[1, "size"] = np.nan
    census = bd.read_census(table.drop(index=2), id="tag", time="year")
    cycle = bd.LifeCycle([bd.SizeClasses("size", breaks=[0, 5, np.inf])])
    fit = quick_fit(census, cycle, detection=False)
    assert noted(fit, "2 intervals started with no size or stage and could not be used (row 2)")


def test_classes_that_never_flower_have_no_fecundity():
    table, rng = size_table(600), np.random.default_rng(1)
    table["flowering"], table["flowering_next"] = rng.integers(0, 2, (2, 600))
    table["young"] = table["flowering"] * rng.poisson(3, 600)
    after = {"size": "size_next", "flowering": "flowering_next"}
    census = bd.read_transitions(table, after=after, dead={"alive": 0})
    stages = [
        bd.SizeClasses("size", breaks=[0, 15, np.inf], names=names, where={"flowering": flag})
        for flag, names in enumerate([["small", "large"], ["early", "late"]])
    ]
    found, stated = (
        quick_fit(census, bd.LifeCycle(stages, reproduction=[path]))
        for path in (breeding({"small": 0.1}, parents=p) for p in (None, ["early", "late"]))
    )
    assert not noted(found, "prior") and "barren-stages" in codes(found)
    assert not found.matrices.F.values[..., :2].any()
    np.testing.assert_allclose(found.averaged.A, stated.averaged.A)


def test_without_births_no_decline_is_announced(tmp_path, capsys):
    adults([0.8] * 3, 0.2).to_csv(tmp_path / "a.csv", index=False)
    (tmp_path / "a.toml").write_text(
        '[census]\nfile = "a.csv"\nid = "tag"\ntime = "year"\ndead = { status = "dead" }\n'
        '[life_cycle]\nstages = ["adult"]\n[fit]\ndraws = 200\n'
    )
    assert main(["fit", str(tmp_path / "a.toml")]) == 0
    assert "probability of decline" not in capsys.readouterr().out
    main(["fit", str(tmp_path / "a.toml"), "--json"])
    assert json.loads(capsys.readouterr().out)["probability_of_decline"] is None


def test_a_report_is_not_named_after_a_data_frame(tmp_path):
    quick_fit(adult_census(adults([0.8], 0.2)), adult_cycle()).report(tmp_path / "a.html")
    page = (tmp_path / "a.html").read_text("utf-8")
    assert "<title>Population report</title>" in page and "rom the data frame" not in page


@pytest.mark.parametrize("file", ["orchid.toml", "orchid_simulated.csv"])
def test_the_tutorials_census_has_no_fault(file, capsys):
    assert main(["check", str(ROOT / "examples" / file)]) == 0
    printed = capsys.readouterr().out
    assert "No faults found" in printed and "Fault" not in printed


@pytest.mark.parametrize(("name", "most"), [("gorgonian", 11), ("heliconia_survey", 15)])
def test_real_fits_say_each_thing_once(shared, name, most):
    model, census = ROOT / f"tests/models/{name}.toml", shared / f"data/{name}.csv"
    fit = read_model(model, census=census, draws=100).fit()
    assert len(fit.notes) <= most and not noted(fit, "lines -1")
    assert sum("pools" in note for note in fit.notes) == 1
    assert not {"absences", "recent-disappearances", "tiny-site"} & set(codes(fit))
