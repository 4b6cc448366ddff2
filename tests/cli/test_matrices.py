"""Model files that start from published matrices."""

import json

import numpy as np
import pytest

import bayesdemog as bd

INLINE = """
[matrices]
stages = ["young", "adult"]
U = [[0, 0], [0.3, 0.8]]
F = [[0, 0.5], [0, 0]]
"""
RISK = "\n[viability]\nstart = [10, 20]\nyears = 10\nthreshold = 10\nruns = 2000\n"
ROOT = 0.4 + np.sqrt(0.31)


@pytest.fixture
def model(tmp_path):
    def write(text):
        (path := tmp_path / "model.toml").write_text(text, encoding="utf-8")
        return path

    return write


def test_typed_matrices_give_what_python_gives(run, model):
    content = json.loads(run("viability", model(INLINE + RISK), "--json").out)
    assert content["growth_rate"]["median"] == pytest.approx(ROOT)
    matrices = bd.Matrices([[0, 0], [0.3, 0.8]], [[0, 0.5], [0, 0]])
    risk = bd.viability(matrices, start=[10, 20], years=10, threshold=10, runs=2000, seed=1)
    assert content["viability"]["ranking"][0]["risk"] == risk.ranking["risk"].item()
    assert f"Growth rate λ, per step {ROOT:.4g}" in run("fit", model(INLINE)).words
    assert "2 stages" in run("check", model(INLINE)).out


def test_a_life_table_with_errors_reaches_a_report(run, model, tmp_path):
    (tmp_path / "life.csv").write_text("age,px,mx\n0,0.3,0\n1,0.7,0.4\n2+,0.8,1.1\n")
    text = '[matrices]\nfile = "life.csv"\nsurvival_se = 0.03\n'
    assert "timing" in run("fit", model(text)).err
    path = model(f'{text}timing = "pre-breeding"\n{RISK}')
    result = run("viability", path, "--draws", 50, "--json", "--out", tmp_path / "out")
    growth = json.loads(result.out)["growth_rate"]
    assert growth["lower"] < np.linalg.eigvals([[0.12, 0.33], [0.7, 0.8]]).max() < growth["upper"]
    assert "50 × draw" in (tmp_path / "out" / "report.html").read_text("utf-8")
    assert (tmp_path / "out" / "ranking.csv").exists()


def test_rows_of_compadre_are_picked_and_never_mixed(run, model, tmp_path):
    U, F = [[[0, 0], [0.3, 0.8]], [[0, 0], [0.2, 0.6]]], [[0, 0.5], [0, 0]]
    table = bd.Matrices(U, F, dims=["time"], step=0.5).to_compadre(None, SpeciesAuthor="a")
    table.loc[2] = table.loc[0]
    table.loc[2, "SpeciesAuthor"] = "b"
    table.to_csv(tmp_path / "flat.csv", index=False)

    def picking(where, command="fit"):
        text = f'[matrices]\nfile = "flat.csv"\nwhere = {where}\n{RISK}'
        return run(command, model(text), "--json")

    one = json.loads(picking("{ row = 3 }").out)
    assert one["annual_growth_rate"]["median"] == pytest.approx(ROOT**2)
    years = json.loads(picking('{ SpeciesAuthor = "a" }', "viability").out)
    assert years["by"] == ["time"] and any("2 observed years" in n for n in years["notes"])
    assert "differ in SpeciesAuthor" in picking('"row > 0"').err
    assert "No row" in picking("{ row = 9 }").err


@pytest.mark.parametrize(
    ("command", "text", "words"),
    [
        ("fit", INLINE + 'file = "m.csv"', "either file"),
        ("fit", '[matrices]\nfile = "m.csv"', "line 2, matrices.file"),
        ("fit", INLINE + "[fit]\ndraws = 5", "stands in for a fit"),
        ("report", INLINE, "[viability] is missing"),
        ("hindcast", INLINE, "[census] is missing"),
        ("viability", INLINE + RISK.replace("start = [10, 20]", ""), "no census to start from"),
        ("viability", INLINE + RISK.replace("[10, 20]", "{ old = 3 }"), '"old" is not a stage'),
    ],
)
def test_faults_are_named(run, model, command, text, words):
    result = run(command, model(text))
    assert result.status == 2 and words in result.err
