"""Encounter histories on the command line."""

import json
import tomllib

import numpy as np
import pandas as pd
import pytest

import bayesdemog as bd
from tests.recapture.real import folder
from tests.recapture.test_captures import ringed
from tests.studies import recapture_worlds as worlds

QUICK = 'candidates = { survival = ["separate"], detection = ["constant"] }\n'


@pytest.mark.slow
def test_a_model_file_fits_an_integrated_model(run, edited, tmp_path):
    model, out = edited(more=QUICK, name="wrynecks"), tmp_path / "out"
    content = json.loads(run("fit", model, "--json", "--draws", 400, "--out", out).out)
    assert content["growth_rate"]["lower"] < 0.82 < content["growth_rate"]["upper"] < 1
    assert content["realised_growth_rate"]["median"] == pytest.approx(1, abs=0.04)
    assert content["probability_of_decline"] < 1
    counts = pd.read_csv(model.with_name("wryneck_pairs_simulated.csv"))
    numbers = pd.read_csv(out / "numbers.csv")
    assert numbers["time"].tolist() == counts["year"].tolist()
    assert numbers["median"].to_numpy() == pytest.approx(counts["pairs"], rel=0.2)
    loaded = bd.load(out / "fit.nc")
    assert (
        loaded.summary().loc["realised_growth_rate", "sd"] == content["realised_growth_rate"]["sd"]
    )


def test_without_counts_no_decline_is_announced(run, edited):
    model = edited({"immigration =": "#", "abundance =": "#"}, QUICK, "wrynecks")
    assert (
        json.loads(run("fit", model, "--json", "--draws", 200).out)["probability_of_decline"]
        is None
    )
    shown = run("fit", model, "--draws", 200).words
    assert "Survival is apparent" in shown and "declin" not in shown


@pytest.mark.parametrize(
    ("changes", "more", "words"),
    [
        ({'count = "pairs"': 'count = "pears"'}, "", "fit.abundance.count"),
        ({"abundance =": "#"}, "", "fit.immigration"),
        ({"immigration = true": "detection = false"}, QUICK, "need detection = true"),
        ({"groups =": "#"}, "", "cannot say which are frequencies"),
        ({"times =": 'dead = "x"\ntimes ='}, "", "Give id and time"),
        ({'["juvenile", "adult"]\n\n': '["young", "adult"]\n\n'}, "", "juvenile"),
    ],
)
def test_check_lists_faults(run, edited, changes, more, words):
    result = run("check", edited(changes, more, "wrynecks"))
    assert result.status == 2 and words in " ".join(result.err.split())


@pytest.mark.parametrize(
    ("file", "choices", "stages"),
    [
        ("capsid.inp", ["A week"], ["adult"]),
        ("dipper.inp", ["2 groups", "A year"], ["adult"]),
        ("dipper_wing.csv", [], ["adult"]),
        ("mssurv.inp", ["no order", "A year"], ["A", "B", "C"]),
        ("blckduck.inp", ["radio tags", "1 group", "A week"], ["adult"]),
        ("brownadt.inp", ["As adults", "A year"], ["adult"]),
        ("orchid_histories.csv", ["Encounter histories", "1 → 2", "A year"], ["1", "2"]),
        ("hoopoe_histories.csv", ['"marked_as": juvenile'], ["juvenile", "adult"]),
    ],
)
def test_init_asks_what_a_file_cannot_say(run, answered, shared, tmp_path, file, choices, stages):
    run("init", folder(shared) / file, "--out", model := tmp_path / "model.toml")
    assert run("check", model).status == 2 * bool(choices)
    answered(folder(shared) / file, model, choices)
    assert tomllib.loads(model.read_text("utf-8"))["life_cycle"]["stages"] == stages
    assert run("check", model).status == run("check", folder(shared) / file).status == 0


def test_the_reader_of_censuses_knows_a_file_of_histories(examples):
    with pytest.raises(bd.InputError, match="read_histories"):
        bd.read_census(examples / "wrynecks_simulated.inp", id="ring", time="year")


def test_check_settles_detection_as_fit_does(run, tmp_path):
    table, _ = worlds.flock_table([0.7] * 4, np.random.default_rng(1))
    table.to_csv(tmp_path / "flock.csv", index=False)
    model = tmp_path / "flock.toml"
    text = (
        '[census]\nfile = "flock.csv"\nid = "tag"\ntime = "year"\n'
        '[life_cycle]\nstages = ["young", "adult"]\n'
    )
    for more, status, words in (
        ("", 0, "detection was estimated"),
        ("history = true\n[fit]\ndetection = true\n", 0, "ready to fit"),
        ('[fit]\nby = "time"\n', 0, "! Some individuals were missed"),
        ('[fit]\nby = "time"\ndetection = true\n', 2, "Detection cannot be modelled"),
        ('[fit]\ndetection = "yes"\n', 2, "fit.detection"),
    ):
        model.write_text(text + more)
        result = run("check", model)
        assert result.status == status and words in " ".join((result.out + result.err).split())


def test_a_model_file_reads_a_table_of_captures(run, tmp_path):
    ringed(300, found=0.3)[0].to_csv(tmp_path / "rings.csv", index=False)
    (model := tmp_path / "rings.toml").write_text(
        '[census]\nfile = "rings.csv"\nid = "ring"\ntime = "date"\nkind = "live-dead"\n'
        'dead = { status = "X" }\nsite = "place"\nyear_starts = 2\nwhere = "sex == \'F\'"\n'
        '[life_cycle]\nstages = ["adult"]\n'
    )
    assert 'kind "live-dead": 150 individuals' in str(run("check", model))
