"""Births in one step: who finds a mate, and how many young each has."""

import numpy as np

from bayesdemog.core.arrays import Array
from bayesdemog.pva.engine import kernel
from bayesdemog.pva.engine.flows import Births
from bayesdemog.pva.engine.kernel import Conditions
from bayesdemog.pva.engine.rows import Rows
from bayesdemog.pva.inputs.breeding import Breeding
from bayesdemog.pva.rates import FECUNDITY


class Nursery:
    """The births of one scenario. Parents are those who start the step, and then its survivors."""

    def __init__(
        self, births: Births, breeding: Breeding | None, rows: Rows, stages: int, whole: bool
    ) -> None:
        self._breeding, self._rows, self._stages, self._whole = breeding, rows, stages, whole
        self._plain = births
        if breeding is not None:
            self._excess = np.tile(breeding.excess, 2) * breeding.breeders
            sexual = births.rate // stages == FECUNDITY
            bounded = sexual & (self._excess[births.parent] < 0)
            self._plain, self._sexual = births.only(~sexual), births.only(sexual & ~bounded)
            self._bounded = {
                int(parent): births.only(bounded & (births.parent == parent))
                for parent in np.unique(births.parent[bounded])
            }

    def add_young(
        self, parents: Array, young: Array, met: Conditions, step: int, first: int
    ) -> None:
        """Fill the first half of ``young``, which is laid out by sex as ``parents`` is."""
        k, rows, breeding = self._stages, self._rows, self._breeding
        if breeding is not None:
            mothers = self._mated(parents, step) if breeding.harem else parents[0]
            weighed = mothers.copy()
            if (self._excess > 0).any():
                kernel.draw_quality(weighed, self._excess, rows.keys("quality"), 2 * k * step)
        for sex, own in enumerate(parents):
            kernel.expect_young(self._plain, met, own, young[sex])
            if breeding is not None:
                kernel.expect_young(self._sexual, met, weighed, young[sex])
            if self._whole:
                kernel.draw_poisson(young[sex, :k], rows.keys("fates", sex), first)
        for parent, births in self._bounded.items() if breeding else ():
            entries = np.arange(len(births.to), dtype=np.uint32)
            rates, one = np.zeros((len(entries), len(rows))), np.ones((1, len(rows)))
            kernel.expect_young(
                Births(births.young, entries, 0 * entries, *births[3:]), met, one, rates
            )
            most, event = np.rint(-1 / self._excess[parent]), (2 * k * step + parent) * 2 * k
            # Low density and rare events raise births only as far as the broods have room.
            usual = births.young[met.phase].sum(axis=0)[met.matrix]
            room = np.maximum(most / len(young), usual)
            rates *= room / np.maximum(rates.sum(axis=0), room)
            keys = rows.keys("broods")
            kernel.draw_broods(rates, births.to, mothers[parent], most, young, keys, event)

    def _mated(self, parents: Array, step: int) -> Array:
        """The females of each stage that are left when those without a male are taken away."""
        assert self._breeding is not None
        mothers, harem, keys = parents[0].copy(), self._breeding.harem, self._rows.keys("mates")
        for timing, pool in enumerate(np.split(np.arange(len(mothers)), 2)):
            weights = np.zeros(len(mothers))
            weights[pool] = self._breeding.breeders[pool]
            if weights.any():
                females, males = weights @ parents
                most = np.where(males > 0, np.inf, 0) if np.isinf(harem) else harem * males
                kernel.thin(mothers, weights, females, most, keys, 2 * step + timing, self._whole)
        return mothers
