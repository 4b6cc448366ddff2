"""Simulated studies whose rates vary between years and sites, with their true stochastic λ.

Nothing here uses the package's own mathematics. Each year, a fresh sample is followed for one step.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import expit, logit, ndtr, ndtri

import bayesdemog as bd

RATES = ("survival", "growth", "fecundity")


def raised(columns, shift):
    """Columns of destinations after the log odds of ending above each limit rise by `shift`."""
    below = np.clip(np.cumsum(columns, axis=-2), 0, 1)
    return np.diff(expit(logit(below) - shift), axis=-2, prepend=0)


@dataclass(frozen=True)
class World:
    """Effects are normal, with standard deviations `sd`; survival's and fecundity's correlate."""

    sd: tuple = (0.5, 0.4, 0.5)
    correlation: float = 0.8

    def effects(self, years, rng):
        matrix = np.eye(3)
        matrix[0, 2] = matrix[2, 0] = self.correlation
        return rng.multivariate_normal(np.zeros(3), matrix, years) * self.sd

    def stage_sd(self):
        """The standard deviations of the effects on the stages' rates."""
        return self.sd

    def table(self, effects, plants, rng):
        """A transitions table with a year for each row of `effects`."""
        years = [self.year(e, plants, rng).assign(year=2001 + t) for t, e in enumerate(effects)]
        return pd.concat(years, ignore_index=True)

    def census(self, table):
        site = "plot" if "plot" in table else None
        after = {self.state: "next"}
        return bd.read_transitions(table, time="year", site=site, after=after, dead={"alive": 0})

    def stochastic_growth(self, rng, chains=2000, years=300):
        n, logs = np.ones((chains, self.size, 1)), []
        for _ in range(years):
            n = self.matrices(self.effects(chains, rng)) @ n
            total = n.sum(axis=1, keepdims=True)
            logs.append(np.log(total).mean())
            n /= total
        return float(np.exp(np.mean(logs[50:])))


class Herb(World):
    """Four named stages, with overdispersed fruit counts."""

    state, size = "stage", 4
    names = np.array(["seedling", "small", "medium", "large"])
    U = np.array(
        [[0.35, 0, 0, 0], [0.2, 0.5, 0.1, 0.02], [0.02, 0.25, 0.55, 0.25], [0, 0.03, 0.25, 0.66]]
    )
    fruits = np.array([0, 0, 0.5, 3])

    def cycle(self, into=0.3):
        path = bd.Reproduction(
            count="fruits",
            timing="pre-breeding",
            into={"seedling": into},
            parents=list(self.names[2:]),
        )
        return bd.LifeCycle(list(self.names), stage_column="stage", reproduction=[path])

    def rates(self, effects):
        survival = self.U.sum(axis=0)
        return (
            expit(logit(survival) + effects[..., :1]),
            raised(self.U / survival, effects[..., 1, None, None]),
            self.fruits * np.exp(effects[..., 2:]),
        )

    def matrices(self, effects):
        survival, growth, fruits = self.rates(effects)
        A = growth * survival[:, None]
        A[:, 0] += 0.3 * fruits
        return A

    def year(self, effects, plants, rng):
        survival, growth, fruits = self.rates(effects)
        stage = np.arange(plants) % 4
        alive = rng.random(plants) < survival[stage]
        end = (rng.random(plants) > growth.cumsum(axis=0)[:-1, stage]).sum(axis=0)
        return pd.DataFrame(
            {
                "stage": self.names[stage],
                "next": np.where(alive, self.names[end], None),
                "alive": alive.astype(int),
                "fruits": rng.poisson(fruits[stage] * rng.gamma(2, 0.5, plants)),
            }
        )


class Shrub(World):
    """Four size classes and a known seedling stage. Years act on individuals, not on classes.

    A year adds to each plant's logit survival, log seed count and log size. Growth has logistic
    tails, so its effect is in the log odds that a given plant ends above a limit.
    """

    state, size = "area", 5
    breaks = np.array([0, 5, 12, 30, np.inf])
    spread = 0.25

    def cycle(self):
        classes = bd.SizeClasses("area", breaks=list(self.breaks))
        path = bd.Reproduction(count="seeds", timing="pre-breeding", into={"seedling": 0.1})
        known = {"seedling": {"area 0-5": 0.5}}
        return bd.LifeCycle(["seedling", classes], reproduction=[path], known=known)

    def curves(self, x, effects):
        return (
            expit(0.2 + 0.6 * x + effects[..., :1]),
            0.45 + 0.85 * x + self.spread * effects[..., 1:2],
            np.exp(-0.8 + 0.8 * x + effects[..., 2:]),
        )

    def stage_rates(self, effects, nodes=24):
        edges = np.clip(ndtr((np.log(self.breaks + 1e-300) - 2.5) / 1.0), 0, 1)
        shares = edges[:-1, None] + np.diff(edges)[:, None] * (np.arange(nodes) + 0.5) / nodes
        x = 2.5 + ndtri(shares).ravel()
        survival, mean, seeds = (v.reshape(-1, 4, nodes) for v in self.curves(x, effects))
        cuts = np.log(self.breaks[1:-1])[:, None, None]
        below = (expit((cuts - mean[:, None]) / self.spread) * survival[:, None]).mean(axis=-1)
        survival = survival.mean(axis=-1)
        U = np.diff(np.concatenate([below, survival[:, None]], axis=1), axis=1, prepend=0)
        return U, seeds.mean(axis=-1)

    def stage_sd(self):
        """A class mixes sizes, so its moves respond less to a year than one plant's do.

        Growth's is the shift that best fits an endless census of a year one deviation off.
        """
        U = self.stage_rates(np.outer([0, -1, 1], [0, self.sd[1], 0]))[0]
        plants = np.diff(ndtr(np.log(self.breaks + 1e-300) - 2.5))
        grid = np.linspace(-2, 2, 4001) * self.sd[1]
        logs = np.log(raised(U[0] / U[0].sum(axis=0), grid[:, None, None]) + 1e-300)
        low, high = (grid[(plants * year * logs).sum(axis=(1, 2)).argmax()] for year in U[1:])
        return self.sd[0], (high - low) / 2, self.sd[2]

    def matrices(self, effects):
        A = np.zeros((len(effects), 5, 5))
        A[:, 1:, 1:], seeds = self.stage_rates(effects)
        A[:, 0, 1:], A[:, 1, 0] = 0.1 * seeds, 0.5
        return A

    def year(self, effects, plants, rng):
        x = rng.normal(2.5, 1.0, plants)
        survival, mean, seeds = self.curves(x, effects)
        alive = rng.random(plants) < survival
        return pd.DataFrame(
            {
                "area": np.exp(x),
                "next": np.where(alive, np.exp(rng.logistic(mean, self.spread)), np.nan),
                "alive": alive.astype(int),
                "seeds": rng.poisson(seeds * rng.gamma(2, 0.5, plants)),
            }
        )
