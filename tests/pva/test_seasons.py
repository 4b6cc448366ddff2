"""Scenarios in a fit of seasons, against the product of the changed seasons."""

import numpy as np
import pandas as pd
import pytest

import bayesdemog as bd
from bayesdemog.pva import viability

pytestmark = pytest.mark.filterwarnings("ignore::bayesdemog.NoteWarning")
SURVIVAL, YOUNG, MOVING = {"spring": 0.8, "autumn": 0.7}, 0.6, 0.1
QUICK = {"years": 1, "threshold": 1, "runs": 2000, "seed": 1, "environments": "observed"}


@pytest.fixture(scope="module")
def fit():
    """Young are born in summer, and a tenth of the survivors change island in each season."""
    rng, rows, tag, tags = np.random.default_rng(0), [], np.arange(1500), 1500
    status, island = "alive", tag % 2
    for year in range(2001, 2006):
        for season, survival in SURVIVAL.items():
            young = rng.poisson(YOUNG * (season == "spring"), len(tag))
            seen = {
                "tag": tag,
                "young": young,
                "status": status,
                "island": np.take(["N", "S"], island),
            }
            rows.append(pd.DataFrame(seen | {"year": year, "season": season}))
            alive, born = rng.random(len(tag)) < survival, young.sum()
            island = np.append(
                (island ^ (rng.random(len(tag)) < MOVING))[alive], island.repeat(young)
            )
            tag, tags = np.append(tag[alive], tags + np.arange(born)), tags + born
            status = np.repeat(["alive", "new"], [alive.sum(), born])
    roles = {"recruits": {"status": "new"}, "seasons": {"season": list(SURVIVAL)}}
    census = bd.read_census(pd.concat(rows), id="tag", time="year", **roles)
    path = bd.Reproduction(count="young", timing="pre-breeding", into="recruits")
    return bd.fit(census, bd.LifeCycle(["adult"], reproduction=[path]), draws=200, seed=1)


@pytest.mark.parametrize("options", [{}, {"demographic": False}, {"uncertainty": False}])
def test_multipliers_act_in_every_season(fit, options):
    truths = {
        "survival": (bd.Scenario(survival=1.1), (0.88 + 0.6) * 0.77),
        "mortality": (bd.Scenario(mortality=0.5), (0.9 + 0.6) * 0.85),
        "fecundity": (bd.Scenario(fecundity=2), (0.8 + 1.2) * 0.7),
        "harvest": (bd.Scenario(harvest=0.2), 0.8 * (0.8 + 0.6) * 0.7),
    }
    scenarios = {name: scenario for name, (scenario, _) in truths.items()}
    risk = viability(fit, start=[10_000], scenarios=scenarios, **QUICK | options)
    for name, (_, growth) in truths.items():
        assert risk.ranking.loc[name, "growth_rate"] == pytest.approx(growth, rel=0.02)
        assert risk.abundance.loc[(name, 1), "median"] == pytest.approx(10_000 * growth, rel=0.02)


def test_movers_of_each_season_add_up_over_the_year(fit):
    options = {"site": ["N", "S"], "dispersal": "island", "demographic": False}
    numbers = viability(fit, start={"N": [1000]}, **QUICK | options).site_risk["median"]
    moved = numbers["baseline", "S"] / numbers.sum()
    assert moved == pytest.approx(2 * MOVING * (1 - MOVING), abs=0.015)
