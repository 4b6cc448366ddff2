"""What the report and the notebook display say of fits with detection."""

import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import bayesdemog as bd
from bayesdemog.cli.results import as_json
from tests.studies import recapture_worlds as worlds

pytestmark = pytest.mark.filterwarnings("ignore::bayesdemog.NoteWarning")
PLAIN = {"survival": ["separate"], "detection": ["constant"]}


def page(tmp_path, *, counts):
    study = worlds.counted(0.7, np.random.default_rng(1))
    options = {"detection": True, "candidates": PLAIN, "draws": 200, "seed": 1}
    fit = bd.fit(study.census, study.cycle, **options, **study.options if counts else {})
    assert fit.summary().loc["growth_rate", "upper"] < 1
    fit.report(tmp_path / "report.html")
    return " ".join(re.sub(r"<[^>]*>", " ", (tmp_path / "report.html").read_text("utf-8")).split())


def test_apparent_survival_announces_no_decline(tmp_path):
    text = page(tmp_path, counts=False)
    assert "We cannot tell whether" in text and "Survival is apparent" in text
    assert "very likely declining" not in text and "chance that it is declining" not in text
    assert "Tests of fit" in text and "hidden Markov" in text and "as death." not in text


@pytest.mark.slow
def test_local_and_realised_growth_are_apart(tmp_path):
    text = page(tmp_path, counts=True)
    for words in "Local growth rate λ", "Realised growth", "immigrants a step", "Kalman filter":
        assert words in text


def test_counts_that_disagree_withhold_the_verdict_from_text_and_json_alike():
    fit = bd.load(Path(__file__).parents[1] / "saved" / "format-2" / "integrated.nc")
    fit.replay = pd.DataFrame({"time": [1], "seen": [9], "expected": [9], "gap": [""]})
    assert "decline" in str(fit) and json.loads(as_json(fit, None))["probability_of_decline"] < 1
    fit.replay["gap"] = "they fell"
    assert "probability of decline" not in str(fit)
    assert json.loads(as_json(fit, None))["probability_of_decline"] is None
