"""A decision among sites and doubtful actions, from a model file to its report."""

import json
import re

import pandas as pd
import pytest

import bayesdemog as bd
from bayesdemog.cli.model_file.model import read_model
from tests.report.reading import Page

MODEL = """
[matrices]
file = "rates.csv"

[rates]
drift = { mean = 0.05, se = 0.02, source = "Ringing <b>records</b>" }

[viability]
site = ["source", "sink"]
start = { source = { adult = { mean = 30, se = 4 } }, sink = [2, 3] }
dispersal = { source.sink.young = { use = "drift" }, sink = { n = 40, into = { source = 2 } } }
ceiling = { source = 40 }
mating = "polygynous"
harem = 3
males = { source.adult = 9, sink.adult = 1 }
births = { most = 2 }
density = { form = "allee", fecundity = 2 }
years = 10
threshold = 20
runs = 400
draws = 40
budget = 10
exclusive = [["move", "feed"]]
generation_time = 4
mature = ["adult"]
scenarios.move = { move.source.sink.adult = 2, move_survival = 0.9, cost = 4 }
scenarios.feed = { fecundity = 1.1, site = "sink", cost = 4 }
scenarios.trap = { mortality.adult = { mean = 0.6, se = 0.2, source = "A trial" }, cost = 5 }
scenarios.fence = { mortality = 0.1, cost = 99 }
"""
X = bd.Matrices([[0, 0], [0.5, 0.7]], [[0, 0.6], [0, 0]], stages=["young", "adult"])


@pytest.fixture
def model(tmp_path):
    def write(old="", new=""):
        assert old in MODEL
        X.to_compadre(tmp_path / "rates.csv")
        (path := tmp_path / "model.toml").write_text(MODEL.replace(old, new), encoding="utf-8")
        return path

    return write


def in_python():
    return bd.viability(
        X,
        site=["source", "sink"],
        start={"source": {"adult": bd.Estimate(30, 4)}, "sink": [2, 3]},
        dispersal={
            ("source", "sink"): {"young": bd.Estimate(0.05, 0.02)},
            "sink": bd.Trial(40, into={"source": 2}),
        },
        ceiling={"source": 40},
        mating="polygynous",
        harem=3,
        males={"source": [0, 9], "sink": [0, 1]},
        births={"most": 2},
        density=bd.DensityDependence("allee", fecundity=2),
        years=10,
        threshold=20,
        runs=400,
        draws=40,
        budget=10,
        exclusive=[["move", "feed"]],
        scenarios={
            "move": bd.Scenario(move={("source", "sink"): {"adult": 2}}, move_survival=0.9, cost=4),
            "feed": bd.Scenario(fecundity=1.1, site="sink", cost=4),
            "trap": bd.Scenario(mortality={"adult": bd.Estimate(0.6, 0.2)}, cost=5),
            "fence": bd.Scenario(mortality=0.1, cost=99),
        },
        seed=1,
    )


def test_a_model_file_has_every_key_and_its_report_leads_with_the_decision(run, model, tmp_path):
    result = run("viability", model(), "--json", "--out", out := tmp_path / "out")
    assert result.status == 0, result.err
    found, expected = json.loads(result.out)["viability"], in_python()
    assert [row["risk"] for row in found["ranking"]] == expected.ranking["risk"].tolist()
    assert [row["risk"] for row in found["site_risk"]] == expected.site_risk["risk"].tolist()
    reductions = pd.read_csv(out / "red_list.csv").query("criterion == 'A'")["reduction"]
    asked = expected.iucn(criterion="A", generation_time=4, mature=["adult"])
    assert reductions.tolist() == pytest.approx(asked["reduction"].tolist(), rel=1e-4)
    assert 'the effect of "trap"' in set(pd.read_csv(out / "information.csv")["source"])

    html = (out / "report.html").read_text("utf-8")
    opening, *sections = (Page(part).text for part in html.split("<h2>"))
    assert f"within the budget of 10 with “{expected.ranking.index[0]}”" in opening
    assert "effects of “move”, “feed” and “fence” as exact" in opening
    assert "fence over the budget" in sections[0]
    exact = sections[1].partition("The risk allows")[0]
    assert "“feed”: births (×1.1)" in exact and "40 at source" in exact
    assert "trap" not in exact and "there are now" not in exact
    assert "of young 0.05 ± 0.02 Ringing <b>records</b>" in sections[-1]
    assert "deaths of adult ×0.6 ± 0.2 A trial" in sections[-1]
    exec(Page(re.search(r'(?s)class="code">(.*?)</p>', html)[1]).parts[0], names := {})
    assert names["result"].ranking.equals(expected.ranking)


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("sink = [2, 3]", "snk = [2, 3]", 'line 10, viability.start.snk: start: "snk" is not a'),
        ("sink.adult = 2", "sink.adlt = 2", "line 26, viability.scenarios.move.move.source.sink."),
        ("{ source = 40 }", '"big"', 'Expected a number or a { table }, not "big"'),
        ("generation_time = 4", "generation_time = 0", "line 24, viability.generation_time"),
    ],
)
def test_faults_have_their_lines(run, model, old, new, words):
    result = run("viability", model(old, new))
    assert result.status == 2 and words in result.err


def test_outside_rates_keep_their_sources_in_a_saved_fit(edited, tmp_path):
    known = 'known_survival = { juvenile = { n = 50, survived = 36, source = "Smith 1999" }'
    column = 'stage_column = "stage"'
    model = read_model(edited({column: f"{column}\n{known}, flowering = 0.93 }}"}), draws=50)
    model.fit().save(tmp_path / "fit.nc")
    bd.load(tmp_path / "fit.nc").report(tmp_path / "report.html")
    text = Page((tmp_path / "report.html").read_text("utf-8")).text
    assert "Survival of juvenile 36 of 50 Smith 1999 Survival of flowering 0.93 not given" in text
    assert "Rates from other studies: survival of flowering (0.93)." in text


@pytest.mark.slow
def test_the_wallabies_best_action_hangs_on_the_effect_of_fox_control(run, examples, tmp_path):
    result = run("viability", examples / "wallabies.toml", "--out", tmp_path / "out")
    assert 'The doubt that matters most is the effect of "fox control"' in result.words
    best = pd.read_csv(tmp_path / "out/ranking.csv", index_col="scenario")["probability_best"]
    assert 0.2 < best["translocation"] < best["fox control"] < 0.8
    headings = re.findall("<h2>(.*?)</h2>", (tmp_path / "out/report.html").read_text("utf-8"))
    assert headings[0] == "Risk and actions" and "Forecasts of its own past" in headings
