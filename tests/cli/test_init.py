import json
import os
import signal
import subprocess
import sys
import tomllib

import pandas as pd
import pytest

from bayesdemog.cli.init.asking import Question
from bayesdemog.cli.model_file.model import read_model
from tests.test_real_censuses import MODELS


def drafted(run, census, *flags, out=None):
    out = out or census.with_suffix(".toml")
    result = run("init", census, "--out", out, *flags)
    assert result.status == 0, result.err
    return result, tomllib.loads(out.read_text(encoding="utf-8"))


def test_timing_is_never_guessed(run, examples):
    census = examples / "orchid_simulated.csv"
    result, model = drafted(run, census)
    assert model["life_cycle"]["reproduction"][0]["timing"] == "UNKNOWN"
    assert "It will not run until you settle: timing." in result.out
    refused = run("fit", census.with_suffix(".toml"))
    assert refused.status == 2 and "1 fault" in refused.err and ".timing: " in refused.err


@pytest.mark.parametrize(
    ("answers", "status", "timing"),
    [("2", 0, "post-breeding"), ("", 0, "UNKNOWN"), ("3", 2, None), ("1,1", 2, None)],
)
def test_scripted_answers(run, examples, answers, status, timing):
    census = examples / "orchid_simulated.csv"
    assert run("init", census, "--answers", answers).status == status
    out = census.with_suffix(".toml")
    assert f'\ntiming = "{timing}"' in out.read_text("utf-8") if timing else not out.exists()


@pytest.mark.skipif(sys.platform == "win32", reason="It needs a pseudo-terminal.")
@pytest.mark.parametrize("typed", [b"nine\n2\n", b"\x03"])
def test_questions_in_a_terminal(examples, typed):
    import pty

    before, shown = set(examples.iterdir()), b""
    census, (terminal, device) = examples / "orchid_simulated.csv", pty.openpty()
    command = [sys.executable, "-m", "bayesdemog", "init", census]
    with subprocess.Popen(command, stdin=device, stdout=device, stderr=subprocess.PIPE) as process:
        while b"Type a number" not in shown:
            shown += os.read(terminal, 10_000)
        process.send_signal(signal.SIGINT) if typed == b"\x03" else os.write(terminal, typed)
        assert b"Traceback" not in process.stderr.read()
    os.close(terminal), os.close(device)
    if typed == b"\x03":
        assert process.returncode == 130 and set(examples.iterdir()) == before
    else:
        assert '\ntiming = "post-breeding"' in census.with_suffix(".toml").read_text("utf-8")


@pytest.mark.parametrize("name", ["orchid", "meadows"])
def test_with_timing_the_draft_agrees_with_the_written_model(run, examples, tmp_path, name):
    out = tmp_path / "elsewhere" / "model.toml"
    drafted(run, examples / f"{name}_simulated.csv", "--timing", "pre-breeding", out=out)
    guessed, written = (
        json.loads(run("fit", path, "--json", "--draws", 400).out)["growth_rate"]["median"]
        for path in (out, examples / f"{name}.toml")
    )
    assert guessed == pytest.approx(written, abs=0.015)


def test_nothing_is_overwritten_without_force(run, examples):
    census, out = examples / "orchid_simulated.csv", examples / "orchid.toml"
    before = out.read_bytes(), census.read_bytes()
    assert run("init", census, "--out", out).status == 2
    assert run("init", census, "--out", census, "--force").status == 2
    assert (out.read_bytes(), census.read_bytes()) == before
    assert run("init", census, "--out", out, "--force").status == 0
    assert out.read_bytes() != before[0]


def test_two_measures_of_size_become_two_blocks(run, examples):
    _, model = drafted(run, examples / "moss_campion_simulated.csv")
    assert [block["column"] for block in model["life_cycle"]["stages"]] == ["rosettes", "area"]


@pytest.mark.parametrize("layout", ["wide", "transitions", "biennial"])
def test_other_layouts_and_steps(run, examples, tmp_path, layout):
    rows = pd.read_csv(examples / "meadows_simulated.csv").query("meadow == 'Wood'")
    rows = rows.drop(columns="meadow")
    if layout == "wide":
        table = rows.pivot(index="tag", columns="year")
        table.columns = [f"{name} {year}" for name, year in table.columns]
        table = table.reset_index()
    elif layout == "transitions":
        ends = rows.assign(year=rows["year"] - 1)
        table = rows.merge(ends, on=["tag", "year"], suffixes=("", "_next"))
    else:
        table = rows.assign(year=2 * rows["year"] - 2030)
    census = tmp_path / "census.csv"
    table.to_csv(census, index=False, sep=";", decimal=",")
    drafted(run, census, "--timing", "pre-breeding")
    model = read_model(census.with_suffix(".toml"))
    assert not model.document.faults
    assert (~model.census.transitions["survived"]).sum() == (rows["status"] == "dead").sum()
    assert model.life_cycle.stages[0].column == "height"
    assert model.classify().cycle.step == (2 if layout == "biennial" else 1)


def test_stages_are_ordered_by_their_moves_whatever_their_names(run, examples):
    census = examples / "orchid_simulated.csv"
    codes = {"seedling": "z", "juvenile": "adult", "vegetative": "young", "flowering": "k"}
    pd.read_csv(census).replace(codes).to_csv(census, index=False)
    assert drafted(run, census)[1]["life_cycle"]["stages"] == list(codes.values())


@pytest.mark.parametrize("text", ["a,b\n1,2\n", "tag,year\n1,2000\n", "size,size2\nx,y\n"])
def test_a_table_that_tells_little_gets_questions(run, tmp_path, text):
    census = tmp_path / "table.csv"
    census.write_text(text)
    assert "until you settle: data" in drafted(run, census)[0].out


PRE = "Before"
REAL = {  # Each file's answers, and a model file that was written from its source.
    "aquilegia_census": (["status", "recruit1 → recruit0 → v", "fruits", PRE], None),
    "aquilegia_transitions": (['"stage"', "recruit → small → large", PRE], None),
    "lepanthes": (['"m"', "Six months", 'stage = "p"', '"a" on', PRE], "lepanthes"),
    "iceplant": (["A census", "A year", "blank(size)", PRE], "iceplant"),
    "gorgonian": (["next census", "blank(Size)", "No column", PRE], "gorgonian"),
    "heliconia_raw_wide": (['"HT"', "NOTES = 2", "NOTES = 1", PRE], "heliconia_raw_wide"),
    "bistort": (["A census", "szs1 = 0", "A year", PRE, "0.01"], "bistort"),
}


@pytest.mark.parametrize("name", REAL)
def test_real_censuses(run, answered, shared, tmp_path, name):
    census, out, (choices, written) = shared / f"data/{name}.csv", tmp_path / "m.toml", REAL[name]
    drafted(run, census, out=out)
    assert run("fit", out).status == 2
    assert "Next: bayesdemog fit" in answered(census, out, choices)
    if written:
        models = read_model(out), read_model(MODELS / f"{written}.toml", census=census)
        ours, theirs = (model.census.transitions["survived"].mean() for model in models)
        assert ours == pytest.approx(theirs, abs=0.005)
        assert len(models[0].census.recruits) == pytest.approx(
            len(models[1].census.recruits), abs=5
        )


def test_missing_and_unknown_both_leave_a_transition_open(run, tmp_path):
    fates = ["small", "large", "dead", "missing", "unknown"]
    table = pd.DataFrame({"stage": ["small", "large"] * 20, "fate": fates * 8})
    table["photo"] = ["taken"] * 39 + ["missing"]  # must not displace the fates
    table.to_csv(census := tmp_path / "moves.csv", index=False)
    result, model = drafted(run, census)
    assert sorted(model["census"]["unknown"]["fate"]) == ["missing", "unknown"]
    assert "Still to be mended" not in result.out


@pytest.mark.parametrize(("typed", "read"), [("1,000", None), ("0,125", 0.125), ("1,5", 1.5)])
def test_a_comma_that_could_be_either_mark_is_no_answer(typed, read):
    assert Question("How many?", [], lambda number: number).meaning(typed) == read
