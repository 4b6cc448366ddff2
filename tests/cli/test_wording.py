"""The command line advises a model file's keys, and never Python."""

import ast
import re
from pathlib import Path

import pytest

import bayesdemog as bd
from bayesdemog.cli.model_file.wording import _PHRASES

PYTHON = re.compile(
    r'\w=(?!=)|\b(True|False|None)\b|\{["(\']|\w\["|\b[A-Z]\w+\(|\.sel\(|\w\(\)|\bread_\w+|\bmapping'
)
SEED, YEARS, INTO = "seed = 1", "years = 25", 'into = "recruits"'
STAGES, DEAD = 'stage_column = "stage"', 'dead = { stage = "dead" }'
BREAKS, DURATION = "breaks = [0, 5, 9, 15, 24, inf]", "subadult = 6"
# An example, a line of it, and what is added after that line or, with "!", put in its place.
SLIPS = {
    ("orchid", DEAD): [
        "!",
        'where = "year > 0"',
        'seasons = { stage = ["seedling"] }',
        'codes = { stage = "x" }',
        'after = { stage = "stage" }',
        'wide = ["{time}", "x{time}"]',
    ],
    ("orchid", 'recruits = { stage = "seedling" }'): ["!"],
    ("orchid", STAGES): [
        "!",
        "known = { seedling = { juvenile = 1.5 } }",
        "known = { seedling = { n = 9 } }",
        "known = { seedling = { n = 9, survived = 2 } }",
        "known_survival = { seedling = { n = 9, into = { juvenile = 2 } } }",
        "known_survival = { seedling = { mean = 0.5, se = 0.9 } }",
        "known_survival = { seedling = { mean = 0, se = 0.1 } }",
        "known_moves = { seedling = { juvenile = 2 } }",
        "autocorrelation = 0.5",
        'age = { column = "years", last = 3 }',
        "age = { last = 0 }",
    ],
    ("orchid", INTO): ["!into = {}", 'when = "fruits > 3"', '!into = { bank = "seed" }'],
    ("orchid", SEED): [
        'method = "continuous"',
        'evaluate = "observed"',
        'detection = "yes"',
        'random = ["site"]',
        'by = "site"',
        'by = "stage"',
        'by = "time"',
        'candidates = { detection = ["constant"] }\ndetection = false',
        "covariates = [{ rates = [] }]",
        "immigration = true",
    ],
    ("orchid", YEARS): [
        "harem = 2",
        "births = { least = 2 }",
        "births = { most = 2 }\ndemographic = false",
        'environments = "new"\nuncertainty = false',
        "environments = [0.5, 0.5]",
        'environments = "new"\nover = "fire"',
        "dispersal = 0.1",
        'site = "north"',
        "unseen = 5",
        "generation_time = 5",
        "scenarios.a = { add = 5 }",
        "scenarios.a = { growth = { juvenile = 1.2 } }",
        "scenarios.a = { move = { north = 3 } }",
        "scenarios.a = { move = { north = { south = 3 } } }",
        'scenarios.a = { contrast = ["a", "b"] }',
    ],
    ("meadows", BREAKS): ["!breaks = [-inf, 0, inf]", "!breaks = [0, 500, 900, inf]"],
    ("meadows", SEED): ['method = "continuous"\ncandidates = "paper"'],
    ("loggerhead", DURATION): ["hatchling = 0"],
    ("loggerhead", "years = 50"): [
        'environments = "new"',
        'environments = "observed"',
        "environments = [0.5, 0.5]",
        'density = "fitted"',
    ],
    ("wrynecks", 'first_stage = "ringed"'): ['kind = "live-dead"', 'kind = "recoveries"'],
    ("wrynecks", "immigration = true"): ["detection = false"],
}


@pytest.mark.parametrize(
    ("name", "line", "slip"), [(*at, slip) for at, slips in SLIPS.items() for slip in slips]
)
def test_no_message_shows_python(run, edited, name, line, slip):
    path = edited({line: slip[1:] if slip.startswith("!") else f"{line}\n{slip}"}, name=name)
    if line.startswith("years"):
        text = path.read_text("utf-8").replace("runs = 4000", "")
        path.write_text(text.replace(line, f"{line}\nruns = 40", 1), "utf-8")
    result = run("viability" if line.startswith("years") else "fit", path, "--draws", 40)
    shown = result.out + result.err
    assert shown and "not valid TOML" not in shown
    assert not PYTHON.search(shown), shown


def test_every_phrase_that_is_reworded_is_still_said():
    files = (p for p in Path(bd.__file__).parent.rglob("*.py") if p.name != "wording.py")
    nodes = (node for file in files for node in ast.walk(ast.parse(file.read_text("utf-8"))))
    said = "\n".join(str(node.value) for node in nodes if isinstance(node, ast.Constant))
    whole = [phrase for phrase in _PHRASES if not phrase.endswith((" names", " needs"))]
    assert [phrase for phrase in whole if phrase not in said] == []
