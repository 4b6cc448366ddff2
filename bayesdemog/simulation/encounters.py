"""The tests of fit of encounter histories, as rows of `predictive_check`."""

from typing import Any

import numpy as np
from scipy.special import chdtri

from bayesdemog.core.arrays import Index
from bayesdemog.core.errors import Note
from bayesdemog.estimation.joint.candidates import ABSORBED
from bayesdemog.estimation.joint.cautions import SIGNIFICANT
from bayesdemog.evidence.census.groups import find_groups
from bayesdemog.evidence.recapture.assumptions import TESTS, fit_tests
from bayesdemog.evidence.recapture.contingency import ChiSquare
from bayesdemog.evidence.recapture.following import follow
from bayesdemog.posterior.core import Posterior

OVERALL, C_HAT = "overall", "c_hat"
ALL_STAGES = "all stages"


def history_checks(
    fit: Posterior, group: Index, prob: float
) -> tuple[list[dict[str, Any]], list[Note]]:
    """A row for each test, summed over the groups of ``by``; ``group`` is −1 for rows left out."""
    tests = _tests(fit, group)
    if not tests:
        text = "No test of fit is possible: they need live sightings on three occasions or more."
        return [], [Note(text, code="no-tests-of-fit")]
    rows, notes, left = [], [], ChiSquare()
    for name, test in tests.items():
        rest = test.undirected() if name in ABSORBED and _modelled(fit, ABSORBED[name]) else test
        left += rest
        rows.append(_row(name, test, prob) | {"misfit": rest.p < SIGNIFICANT})
        if rest.p < SIGNIFICANT:
            text = (
                f"Test {name} fails (χ² {test.statistic:.1f} on {test.df} degrees of freedom). "
                f"The model assumes that {TESTS[name]}."
            )
            # Not serious, since the fit has widened its draws, and warns if that is too little.
            notes.append(Note(text, code="test-of-fit"))
    whole = sum(tests.values(), ChiSquare())
    rows.append(_row(OVERALL, whole, prob) | {"misfit": left.p < SIGNIFICANT})
    ratios = {k: rows[-1][k] / whole.df for k in ("observed", "predicted", "lower", "upper")}
    return [*rows, rows[-1] | ratios | {"quantity": C_HAT}], notes


def _modelled(fit: Posterior, modifier: str) -> bool:
    """Whether candidates with a modifier, such as "trap", have most of the weight."""
    joint = fit.candidates[fit.candidates["rate"] == "joint"]
    having = joint["candidate"].str.contains(rf"[( ]{modifier}[ )]")
    return bool(joint["weight"][having].sum() > joint["weight"].sum() / 2)


def _tests(fit: Posterior, group: Index) -> dict[str, ChiSquare]:
    records, none = fit.staged, np.zeros(len(group), np.intp)
    tracks, tests = follow(records).tracks, dict.fromkeys(TESTS, ChiSquare())
    apart = find_groups(records, fit.options.by)[1] if fit.options.by else none
    # A test spans several years, so a chosen year has those of its whole group.
    kept = (group >= 0) if "time" not in fit.options.random else np.isin(apart, apart[group >= 0])
    for label in np.unique(apart[kept]):
        histories = tracks.of_rows(kept & (apart == label), none, none)
        for name, test in fit_tests(histories, tracks.timeline, records.cycle.layout).items():
            tests[name] += test
    return {name: test for name, test in tests.items() if test.df}


def _row(name: str, test: ChiSquare, prob: float) -> dict[str, Any]:
    median, lower, upper = chdtri(test.df, [0.5, (1 + prob) / 2, (1 - prob) / 2])
    numbers = {"observed": test.statistic, "predicted": median, "lower": lower, "upper": upper}
    return {"quantity": name, "stage": ALL_STAGES, **numbers, "p": test.p, "df": test.df}
