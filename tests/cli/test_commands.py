import json
import os
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import bayesdemog as bd
from bayesdemog.analysis.stochastic.growth import long_run_growth
from bayesdemog.cli.model_file.wording import reworded_notes

QUICK = ("--draws", 200)


def strict(text):
    return json.loads(text, parse_constant=lambda word: pytest.fail(f"{word} is not JSON"))


def python(*arguments, **environment):
    command = [sys.executable, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, env=os.environ | environment, check=False)


def test_json_is_the_fit_that_python_gives(run, examples):
    result = run("fit", examples / "meadows.toml", "--json", "--seed", 7, *QUICK)
    census = bd.read_census(
        examples / "meadows_simulated.csv",
        id="tag",
        time="year",
        site="meadow",
        dead={"status": "dead"},
        recruits={"status": "new"},
    )
    cycle = bd.LifeCycle(
        [bd.SizeClasses("height", breaks=[0, 5, 9, 15, 24, np.inf])],
        reproduction=[bd.Reproduction(count="flowers", timing="pre-breeding", into="recruits")],
    )
    fit = bd.fit(census, cycle, seed=7, draws=200)
    content, growth = strict(result.out), bd.growth_rate(fit).values
    found = [content["growth_rate"][key] for key in ("lower", "median", "upper")]
    assert found == pytest.approx(np.quantile(growth, [0.025, 0.5, 0.975]), abs=1e-12)
    assert content["probability_of_decline"] == (long_run_growth(fit) < 1).mean()
    assert (content["notes"], content["seed"], result.err) == (reworded_notes(fit.notes), 7, "")


def test_without_a_seed_the_output_repeats_and_says_the_seed(run, edited):
    path = edited({"seed = 1": ""})
    first, second = (run("fit", path, "--json", *QUICK).out for _ in range(2))
    assert first == second and strict(first)["seed"] == 1
    assert run("fit", path, "--json", "--seed", 2, *QUICK).out != first


def test_groups_are_keyed_by_their_labels(run, edited):
    path = edited({"seed = 1": 'by = "time"'})
    groups = strict(run("fit", path, "--json", *QUICK).out)["groups"]
    assert list(groups) == ["2020", "2021", "2022"]
    text = run("fit", path, *QUICK).out
    for year, group in groups.items():
        assert f"{year}: λ = {group['growth_rate']['median']:.3f}" in text


def test_what_is_undefined_is_null(run, edited):
    path = edited({'into = "recruits"': "into = { seedling = 0 }"})
    assert strict(run("fit", path, "--json", *QUICK).out)["generation_time"]["median"] is None


def test_census_replaces_the_file_and_starts_from_the_current_folder(run, edited, monkeypatch):
    path = edited({'file = "orchid_simulated.csv"': ""})
    monkeypatch.chdir(path.parents[1])
    assert "--census" in run("fit", path).err
    assert run("fit", path, "--census", "examples/orchid_simulated.csv", *QUICK).status == 0


def test_viability_starts_from_the_last_census_and_leaves_names_as_typed(run, edited, examples):
    path = edited(more='runs = 2000\nscenarios."[b]<b>:smile:".fecundity = 3')
    content = strict(run("viability", path, "--json", *QUICK).out)["viability"]
    rows = pd.read_csv(examples / "orchid_simulated.csv").query("year == 2023 and stage != 'dead'")
    assert content["start"] == rows["stage"].value_counts().to_dict()
    assert [row["scenario"] for row in content["ranking"]] == ["[b]<b>:smile:", "baseline"]
    assert content["extinction"]["baseline"][-1] == pytest.approx(content["ranking"][1]["risk"])
    assert "[b]<b>:smile: " in run("viability", path, *QUICK).out


def test_a_fault_found_by_viability_gets_its_line(run, edited):
    result = run("viability", edited(more="ceiling = 5"), *QUICK)
    assert result.status == 2 and "viability.ceiling: The ceiling" in result.err


def test_viability_of_several_groups_gets_advice_that_a_model_file_can_follow(run, edited):
    changes = {
        "seed = 1": 'by = "plot"',
        'id = "plant"': 'id = "plant"\ncolumns.plot = "plant > 50"',
    }
    result = run("viability", edited(changes), *QUICK)
    assert result.status == 2 and "Choose one with where" in result.err
    assert ".sel(" not in result.err


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("fit orchd.toml", '"orchid.toml"?'),
        ("fit", "MODEL"),
        ("fit .", "folder"),
        ("fti orchid.toml", "fti"),
        ("fit orchid.toml --sed 1", "--sed"),
        ("fit orchid.toml --seed x", "--seed"),
        ("fit orchid.toml --draws 0", "--draws"),
        ("fit orchid.toml --json --census none.csv", "none.csv"),
        ("fit orchid.toml --out meadows.toml", "--out"),
        ("fit orchid_simulated.csv", "bayesdemog init"),
        ("viability meadows.toml", "[viability] is missing"),
        ("report orchid.toml --out orchid.toml", ".html"),
        ("check none.csv", "none.csv"),
        ("init orchid_simulated.csv --timing spring", "pre-breeding"),
    ],
)
def test_bad_input_exits_with_2(run, examples, monkeypatch, arguments, words):
    monkeypatch.chdir(examples)
    result = run(*arguments.split())
    assert (result.status, result.out) == (2, "")
    assert words in result.err


def test_an_ascii_console_gets_every_note_once(edited):
    path = edited(more='[rates]\n"relevé" = 1')
    done = python("-m", "bayesdemog", "fit", path, *QUICK, PYTHONIOENCODING="ascii")
    assert (done.returncode, done.stderr) == (0, b"")
    assert done.stdout.startswith(b"Long-run lambda = 0.9")
    assert done.stdout.count(rb"relev\xe9") == 1


def test_help_and_version_import_nothing_heavy():
    code = (
        "import sys; from bayesdemog.cli import main; main(['--version']); main(['fit', '--help']);"
        "print({'numpy', 'pandas', 'xarray', 'pydantic'} & set(sys.modules))"
    )
    lines = python("-c", code).stdout.decode().splitlines()
    assert (lines[0], lines[-1]) == (bd.__version__, "set()")


def test_tables_are_tidy_and_hold_no_formula(edited, tmp_path):
    from bayesdemog.cli.model_file.model import read_model
    from bayesdemog.cli.results import write_tables

    model = read_model(edited(more='runs = 200\nscenarios."=1+1".fecundity = 3'), draws=200)
    fit = model.fit()
    write_tables(fit, model.viability(fit), None, tmp_path, tmp_path)
    assert "'=1+1" in pd.read_csv(tmp_path / "ranking.csv")["scenario"].tolist()
    matrix = pd.read_csv(tmp_path / "matrix.csv", index_col=["to_stage", "from_stage"])
    expected = fit.matrices.A.sel(to_stage="seedling", from_stage="flowering").mean().item()
    assert matrix.loc[("seedling", "flowering"), "mean"] == pytest.approx(expected)
    parts = pd.read_csv(tmp_path / "matrix_parts.csv").groupby(["to_stage", "from_stage"])["mean"]
    assert parts.sum()["seedling", "flowering"] == pytest.approx(expected)
    assert pd.read_csv(tmp_path / "elasticity.csv")["mean"].sum() == pytest.approx(1)


def test_out_holds_the_report_the_fit_and_tables(run, examples, tmp_path):
    out = tmp_path / "new" / "results"
    result = run("fit", examples / "orchid.toml", "--out", out, "--json", *QUICK)
    median = strict(result.out)["growth_rate"]["median"]
    assert bd.growth_rate(bd.load(out / "fit.nc")).median() == pytest.approx(median)
    assert pd.read_csv(out / "summary.csv")["median"][0] == pytest.approx(median)
    assert f"{median:.3f}" in (out / "report.html").read_text(encoding="utf-8")

    assert run("report", out / "fit.nc").status == 0
    assert f"{median:.3f}" in (out / "fit.html").read_text(encoding="utf-8")
    assert run("report", out / "fit.nc", "--seed", 3).status == 2


def test_tables_of_another_run_are_named_and_kept(run, edited, tmp_path):
    path, out = edited(more="runs = 200"), tmp_path / "results"
    assert "Already" not in run("viability", path, "--out", out, *QUICK).err
    (out / "covariates.csv").write_text("year,rain")
    result = run("fit", path, "--out", out, "--json", *QUICK)
    words = "fit: ranking.csv, extinction.csv, abundance.csv, dynamics.csv, covariates.csv."
    assert strict(result.out) and words in result.err
    assert words in pd.read_csv(out / "notes.csv")["note"][0]
    assert (out / "ranking.csv").exists() and (out / "covariates.csv").read_text() == "year,rain"


def test_the_report_of_a_model_file_has_its_scenarios(run, edited):
    path = edited(more="runs = 200\nscenarios.pollination.fecundity = 3")
    assert run("report", path, *QUICK).status == 0
    assert "pollination" in path.with_suffix(".html").read_text(encoding="utf-8")


def test_check_counts_by_stage_and_year(run, examples):
    result = run("check", examples / "meadows.toml")
    rows = pd.read_csv(examples / "meadows_simulated.csv")
    tall = rows.query("height >= 24 and year < 2023").groupby("year").size()
    assert result.status == 0 and f"{len(rows):,} rows in" in result.out
    assert "height 24+ " + " ".join(map(str, tall)) in result.words


def test_check_lists_the_faults_of_census_and_model_together(run, edited, examples):
    census = examples / "orchid_simulated.csv"
    lines = census.read_text().splitlines()
    lines[20] = lines[20].replace("juvenile", "juvenil")
    lines[90] = lines[90].rpartition(",")[0] + ",lots"
    census.write_text("\n".join(lines))
    result = run("check", edited({"seed = 1": "sed = 1"}))
    assert result.status == 2 and "rows in" in result.out
    for words in "line 21", '"juvenile"?', "line 91", "lots", "fit.sed":
        assert words in result.err


def test_check_guesses_the_columns_of_a_census(run, examples):
    result = run("check", examples / "orchid_simulated.csv")
    assert result.status == 0
    assert 'id = "plant"' in result.out and "459 rows in" in result.out


def test_a_hindcast_is_printed_and_joins_the_results(run, examples, tmp_path):
    text = (examples / "meadows.toml").read_text(encoding="utf-8")
    (tmp_path / "m.toml").write_text(f"{text}\n[hindcast]\norigins = 2018\nyears = 2\n", "utf-8")
    given = tmp_path / "m.toml", "--census", examples / "meadows_simulated.csv", *QUICK
    rows = strict(run("hindcast", *given, "--json").out)["hindcast"]
    table = pd.read_csv(examples / "meadows_simulated.csv")
    alive = table.query("status != 'dead'").groupby("year").size()
    assert [(row["year"], row["start"]) for row in rows] == [
        (2019, alive[2018]),
        (2020, alive[2018]),
    ]
    assert "95% limits" in run("hindcast", *given).out
    run("fit", *given, "--out", tmp_path / "out")
    assert pd.read_csv(tmp_path / "out" / "hindcast.csv")["upper"].tolist() == pytest.approx(
        [row["upper"] for row in rows]
    )
    assert "no change" in (tmp_path / "out" / "report.html").read_text(encoding="utf-8")


def test_density_takes_a_name_or_false_in_a_model_file(run, examples, tmp_path):
    text = (examples / "orchid.toml").read_text(encoding="utf-8")
    text = text[: text.index("[viability]")] + "[viability]\nyears = 5\nthreshold = 5\nruns = 500\n"
    for value, fitted in ("false", False), ('"fitted"', True):
        (tmp_path / "m.toml").write_text(f"{text}density = {value}\n", "utf-8")
        census = "--census", examples / "orchid_simulated.csv"
        notes = strict(run("viability", tmp_path / "m.toml", *census, "--json", *QUICK).out)[
            "notes"
        ]
        assert any(note.startswith("The forecast weighs") for note in notes) == fitted


@pytest.mark.parametrize("name", ["meadows", "moss_campion", "orchid", "wallabies", "wrynecks"])
def test_the_examples_have_no_faults(run, examples, name):
    assert "No faults found" in run("check", examples / f"{name}.toml").out


def test_a_model_file_names_the_site_by_several_columns(run, tmp_path):
    rows = "".join(f"{p},{t},1,{y},{y + p}\n" for p in (1, 2) for t in "ab" for y in (1, 2))
    (tmp_path / "a.csv").write_text("plot,treatment,tag,year,size\n" + rows)
    (model := tmp_path / "a.toml").write_text(
        '[census]\nfile = "a.csv"\nid = "tag"\ntime = "year"\nsite = ["plot", "treatment"]\n'
        '[life_cycle]\nstages = [{ column = "size", breaks = [0, 3, 9] }]\n'
        '[fit]\nby = "treatment"\n'
    )
    result = run("check", model)
    assert result.status == 0 and "2/b" in result.out
