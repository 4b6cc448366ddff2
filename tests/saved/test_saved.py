"""Fits that each release saved give today what they gave then."""

import json
from pathlib import Path

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayesdemog as bd
from tests.saved.kinds import report_text, results

FILES = sorted(Path(__file__).parent.glob("format-*/*.nc"))
REPORTED = {  # only some, for speed
    "format-1": ("half-years", "grouped", "covariates", "seed-bank", "continuous-effects"),
    "format-2": ("history", "integrated", "no-census"),
    "format-3": ("dormancy", "seasons", "histories", "counts-by-site", "seasons-effects"),
}


@pytest.mark.parametrize("path", FILES, ids=lambda path: f"{path.parent.name}/{path.stem}")
def test_a_saved_fit_gives_its_recorded_results(path, tmp_path):
    recorded = json.loads(path.with_suffix(".json").read_text())
    bd.load(path).save(tmp_path / "again.nc")
    fit = bd.load(tmp_path / "again.nc")
    for name, values in results(fit).items():
        # Another processor's rounding can change the fate of a simulated individual.
        slack = 0.03 if "risk" in name else 1e-12
        assert_allclose(values, recorded[name], rtol=1e-6, atol=slack, err_msg=name)
    if path.stem in REPORTED[path.parent.name]:
        text = report_text(fit)
        assert [interval for interval in recorded["report"] if interval not in text] == []


def test_a_saved_viability_gives_its_recorded_ranking(tmp_path):
    path = Path(__file__).with_name("viability-1.nc")
    risk, recorded = bd.load(path), pd.read_csv(path.with_suffix(".csv"), index_col=0)
    assert_allclose(risk.ranking[list(recorded)].astype(float), recorded.astype(float))
    risk.report(tmp_path / "report.html")
    assert "fence" in (tmp_path / "report.html").read_text("utf-8")
