"""Simulated populations that are followed whole for years, with their true future.

Nothing here uses the package's own mathematics.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import expit, logit

import bayesdemog as bd
from tests.studies.years_worlds import raised

STAGES = np.array(["seedling", "small", "large"])
MOVES = np.array([[0, 0, 0], [1, 0.7, 0.1], [0, 0.3, 0.9]])
FRUITS = np.array([0, 1, 5.0])


@dataclass(frozen=True)
class Population:
    """`sd` is of the year effects on survival, growth, fruits and recruits per fruit.

    Crowding lowers the logit of survival and the log of recruitment by `crowding` × (N / size − 1).
    `rain` is the slope of survival on a standard normal covariate.
    """

    survival: tuple = (0.5, 0.75, 0.88)
    recruitment: float = 0.085
    sd: tuple = (0.35, 0.3, 0.4, 0.5)
    crowding: tuple = (0, 0)
    size: int = 300
    rain: float = 0

    def rates(self, effects, total=None):
        crowd = 0 if total is None else total[..., None] / self.size - 1
        return (
            expit(logit(self.survival) + effects[..., :1] - self.crowding[0] * crowd),
            raised(MOVES, effects[..., 1, None, None]),
            FRUITS * np.exp(effects[..., 2:3]),
            self.recruitment * np.exp(effects[..., 3:] - self.crowding[1] * crowd),
        )

    def effects(self, shape, rng):
        return rng.normal(0, self.sd, (*shape, 4))

    def census(self, years, rng, **options):
        """The census, and its last numbers by stage."""
        rows, keys = (
            self.table(years, rng, **options),
            {"id": "tag", "time": "year", "site": "plot"},
        )
        last = rows.query("year == year.max()")["stage"].value_counts().reindex(STAGES).fillna(0)
        return bd.read_census(rows, **keys, recruits={"new": 1}, lost_after=1), last.to_numpy(int)

    def table(self, years, rng, sites=(0,), site_years=0):
        """A row for each plant alive at some `sites`, given as their effects on survival."""
        effects, rain, rows, tags = (
            self.effects([years + 1], rng),
            rng.normal(size=years + 1),
            [],
            0,
        )
        effects[:, 0] += self.rain * rain
        for site, own in enumerate(sites):
            stage = rng.choice(3, self.size, p=[0.2, 0.35, 0.45])
            tag, tags, new = tags + np.arange(self.size), tags + self.size, 0
            for year, effect in enumerate(effects):
                effect = effect + np.array([own, 0, 0, 0]) + rng.normal(0, site_years, 4)
                survival, moves, fruits, recruitment = self.rates(effect, np.array(len(stage)))
                counts = rng.poisson(fruits[stage] * rng.gamma(2, 0.5, len(stage)))
                born = np.arange(len(stage)) >= len(stage) - new
                seen = {"tag": tag, "stage": STAGES[stage], "fruits": counts, "new": born * 1}
                rows.append(pd.DataFrame(seen).assign(plot=site, year=2001 + year, rain=rain[year]))
                alive, new = (
                    rng.random(len(stage)) < survival[stage],
                    rng.poisson(recruitment[0] * counts.sum()),
                )
                stage = (rng.random(len(stage)) > moves.cumsum(axis=0)[:-1, stage]).sum(axis=0)
                stage = np.append(stage[alive], np.zeros(new, int))
                tag, tags = np.append(tag[alive], tags + np.arange(new)), tags + new
        return pd.concat(rows, ignore_index=True)

    def cycle(self):
        path = bd.Reproduction(count="fruits", timing="pre-breeding", into="recruits")
        return bd.LifeCycle(list(STAGES), stage_column="stage", reproduction=[path])

    def risk(self, start, years, threshold, rng, runs=2000):
        n, lost = np.tile(start, (runs, 1)), np.zeros(runs, bool)
        for _ in range(years):
            survival, moves, fruits, recruitment = self.rates(self.effects([runs], rng), n.sum(1))
            young = rng.poisson(recruitment[:, 0] * (fruits * n).sum(axis=1))
            n = rng.multinomial(rng.binomial(n, survival), moves.mT).sum(axis=1)
            n[:, 0] += young
            lost |= n.sum(axis=1) < threshold
        return lost.mean()

    def stochastic_growth(self, rng, chains=2000, years=300):
        n, logs = np.ones((chains, 3)), []
        for _ in range(years):
            survival, moves, fruits, recruitment = self.rates(self.effects([chains], rng))
            young = recruitment[:, 0] * (fruits * n).sum(axis=1)
            n = (moves @ (survival * n)[..., None])[..., 0] + np.outer(young, [1, 0, 0])
            logs.append(np.log(n.sum(axis=1)).mean())
            n /= n.sum(axis=1, keepdims=True)
        return float(np.exp(np.mean(logs[50:])))


SHORT_LIVED = {"survival": (0.4, 0.55, 0.65), "sd": (0.5, 0.3, 0.4, 0.6), "size": 400}
DECLINING = {
    "slow decline": Population(),
    "fast decline": Population(recruitment=0.055),
    "short-lived decline": Population(recruitment=0.27, **SHORT_LIVED),
}
REGULATED = {
    "regulated recruits": Population(recruitment=0.12, crowding=(0, 1.0), size=150),
    "regulated survival": Population(recruitment=0.32, crowding=(0.6, 0), **SHORT_LIVED),
}
TENTH_A_YEAR = {  # their stochastic growth rate is 0.90
    "steady loss": Population(recruitment=0.029),
    "uneven loss": Population((0.4, 0.55, 0.65), recruitment=0.28, sd=(0.45, 0.3, 0.35, 0.45)),
}
COLLAPSE = Population((0.3, 0.45, 0.5), recruitment=0.1, size=3000)  # loses about 40% a year
