"""Nothing is lost: not inputs, not the user's own files, and not earlier results."""

import contextlib
import gc
import io
import os
import re
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor

import pytest

import bayesdemog as bd
from bayesdemog.cli import output
from bayesdemog.cli.model_file.model import read_model
from bayesdemog.cli.model_file.wording import reworded
from tests.cli.test_commands import python

QUICK = ("--draws", 20)


def contents(folder):
    return {path.name: path.is_file() and path.read_bytes() for path in folder.iterdir()}


@pytest.fixture
def brief(monkeypatch):
    """A report that takes no time."""
    page = '<!DOCTYPE html><body class="bayesdemog">{}'
    monkeypatch.setattr(
        bd.Fit, "report", lambda fit, path, **_: path.write_text(page.format(fit.seed))
    )


@pytest.mark.parametrize("name", ["counts.csv", "summary.csv", "fit.nc", "report.html"])
def test_a_census_is_never_replaced(run, edited, examples, name):
    (examples / "orchid_simulated.csv").rename(examples / name)
    path = edited({"orchid_simulated.csv": name})
    before = contents(examples)
    result = run("fit", path, "--out", examples, *QUICK)
    assert result.status == 2 and f"{name}, which is an input" in result.err
    assert contents(examples) == before


def test_covariates_and_the_user_s_own_files_are_never_replaced(run, edited, examples):
    (examples / "covariates.csv").write_text("year,rain\n2020,5\n2021,9\n2022,4\n")
    (examples / "notes.csv").write_text("day,note\n1,rain\n")
    (examples / "edited.html").write_text("<!DOCTYPE html><p>Mine")
    path = edited({"seed = 1": 'covariates = "covariates.csv"'})
    before = contents(examples)
    refusal = run("fit", path, "--out", examples).err
    assert (
        "covariates.csv, which is an input" in refusal
        and "notes.csv, which bayesdemog did not" in refusal
    )
    assert "edited.html" in run("report", path).err
    assert (
        run(
            "init", examples / "orchid_simulated.csv", "--out", examples / "notes.csv", "--force"
        ).status
        == 2
    )
    assert contents(examples) == before


@pytest.mark.parametrize("name", ["summary.csv", "report.html", "fit.nc"])
def test_results_are_replaced_unless_they_were_edited(run, examples, tmp_path, brief, name):
    command = "fit", examples / "orchid.toml", "--out", (out := tmp_path / "results"), *QUICK
    assert run(*command).status == run(*command, "--seed", 2).status == 0
    assert bd.load(out / "fit.nc").seed == 2
    with (out / name).open("a") as file:
        file.write("my own words")
    before = contents(out)
    assert f"{name}, which has been changed" in run(*command).err and contents(out) == before
    (out / output.MANIFEST).unlink()
    assert "has no checksum for" in run(*command).err


def test_a_report_replaces_only_an_unedited_report(run, examples, tmp_path, brief):
    command = "fit", examples / "orchid.toml", "--out", (out := tmp_path / "results"), *QUICK
    again = "report", examples / "orchid.toml", "--out", out, *QUICK, "--seed", 2
    assert run(*command).status == run(*again).status == run(*command).status == 0
    assert re.search(r"\d minor notes? (is|are) in the report\.$", run(*again).words)
    (out / "report.html").write_text(mine := (out / "report.html").read_text() + "<p>Mine")
    assert "report.html, which has been changed" in run(*again).err
    assert (out / "report.html").read_text() == mine


def test_the_next_run_clears_up_after_a_killed_one_but_not_a_living_one(tmp_path):
    code = (
        "import os, pathlib, sys; from bayesdemog.cli.output import publishing\n"
        "with publishing(pathlib.Path(sys.argv[1]), []) as new:\n"
        "    (new / 'half.csv').touch(); os._exit(9)"
    )
    assert python("-c", code, tmp_path).returncode == 9 and len(contents(tmp_path)) == 1
    with output.publishing(tmp_path, []) as slow:
        (slow / "a.csv").write_text("a")
        with output.publishing(tmp_path, []) as quick:
            (quick / "b.csv").write_text("b")
    assert set(contents(tmp_path)) == {output.MANIFEST, "a.csv", "b.csv"}
    output.refuse_to_replace(tmp_path, ["a.csv", "b.csv"], [])


@pytest.mark.parametrize("failure", ["interrupt", "locked", "interrupt while moving"])
def test_a_folder_is_wholly_old_or_wholly_new(run, examples, tmp_path, brief, monkeypatch, failure):
    command = "fit", examples / "orchid.toml", "--out", (out := tmp_path / "results"), *QUICK
    run(*command)
    before, replace = contents(out), os.replace

    def interrupt(*_, **__):
        raise KeyboardInterrupt

    def fail(source, target):
        if failure == "locked" and source == out / "rates.csv":
            raise PermissionError(13, "Permission denied")
        if failure != "locked" and target == out / "rates.csv" and source.parent.name == "new":
            interrupt()
        replace(source, target)

    monkeypatch.setattr(
        *((bd.Fit, "report", interrupt) if failure == "interrupt" else (os, "replace", fail))
    )
    if failure == "locked":
        assert "rates.csv cannot be replaced" in run(*command, "--seed", 2).err
    else:
        with pytest.raises(SystemExit, match="130"):
            run(*command, "--seed", 2)
    assert contents(out) == before


@pytest.mark.skipif(sys.platform == "win32", reason="needs a limit on the size of files")
def test_a_full_disk_gives_one_message(examples, tmp_path):
    code = (
        "import resource, sys; from bayesdemog.cli import main;"
        "resource.setrlimit(resource.RLIMIT_FSIZE, (60_000, 60_000)); sys.exit(main(sys.argv[1:]))"
    )
    done = python("-c", code, "fit", examples / "orchid.toml", "--out", tmp_path / "out")
    assert done.returncode == 2 and len(done.stderr.splitlines()) == 1
    assert not contents(tmp_path / "out")


@pytest.mark.filterwarnings("error::pytest.PytestUnraisableExceptionWarning")
def test_a_damaged_fit_gives_the_message_alone(examples):
    read_model(examples / "orchid.toml", draws=20).fit().save(path := examples / "fit.nc")
    whole = path.read_bytes()
    tails = [whole[:kept].ljust(len(whole), b"\0") for kept in (500, 5000, len(whole) // 2)]
    holes = [
        whole[:at] + b"\1" * 512 + whole[at + 512 :] for at in range(0, len(whole) - 600, 9000)
    ]
    for content in [*tails, *holes]:
        path.write_bytes(content)
        with pytest.raises(bd.InputError, match="damaged"):
            bd.load(path)
    gc.collect()


def test_threads_leave_the_warning_filters_alone(examples):
    model = read_model(examples / "orchid.toml")
    populations = dict.fromkeys(range(6), (model.census, model.life_cycle))
    with warnings.catch_warnings(), ThreadPoolExecutor(3) as threads:
        warnings.simplefilter("always")
        before = list(warnings.filters)
        assert len(bd.fit_many(populations, executor=threads, draws=20, candidates="separate")) == 6
        assert warnings.filters == before


def test_a_fit_prints_on_a_windows_console(examples):
    fit = read_model(examples / "orchid.toml", draws=20).fit()
    with contextlib.redirect_stdout(stream := io.TextIOWrapper(io.BytesIO(), "cp1252")):
        print(fit, fit.matrices, fit.census, fit.life_cycle, flush=True)
    assert stream.buffer.getvalue().startswith(b"Long-run lambda = 0.9")


@pytest.mark.parametrize(
    ("python_text", "toml_text"),
    [
        ('Give after={"a b": …}.', 'Give after = { "a b" = … }.'),
        ("with SizeClasses(entry=(low, high)).", "with { entry = [low, high] }."),
        ('Add SizeClasses("COLUMN", n=50)', 'Add { column = "COLUMN", n = 50 }'),
        ("not {'a b': [True]}.", 'not { "a b" = [true] }.'),
        ('as in {("north", "south"): 0.1}', "as in { north.south = 0.1 }"),
        ('known["a"]["area 1"] must be', 'known.a."area 1" must be'),
        ('as in [("adult", "young")], not', 'as in [["adult", "young"]], not'),
        (
            "set demographic=False, or dead= or unknown=.",
            "set demographic = false, or dead or unknown.",
        ),
        (
            'when="not blank(x)" or "x=None" or "a == 1"',
            'when = "not blank(x)" or "x=None" or "a == 1"',
        ),
    ],
)
def test_python_is_reworded_as_toml(python_text, toml_text):
    assert reworded(python_text) == toml_text == reworded(toml_text)


def test_commands_speak_in_keys_and_the_user_s_columns(run, tmp_path, brief):
    (census := tmp_path / "a.csv").write_text("y,h,later\n" + "1,2,3\n2,3,4\n2,5,\n" * 4)
    (model := tmp_path / "a.toml").write_text(
        '[census]\nfile = "a.csv"\ntime = "y"\nafter = { h = "later" }\ndead = "blank(later)"\n'
        '[life_cycle]\nstages = [{ column = "h", breaks = [0, 3, 9] }]\n'
    )
    said = run("fit", model, "--out", tmp_path / "out", *QUICK).words
    assert "minor notes" in said and not re.search(r"\w=", said)
    assert "random = " in (tmp_path / "out" / "notes.csv").read_text(encoding="utf-8")
    for cell in "50", "5cm":
        census.write_text(f"y,h,later\n1,2,3\n1,3,{cell}\n")
        assert 'column "later"' in run("check", model).err
