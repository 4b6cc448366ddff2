"""Known life cycles of named stages, and simulated censuses of them."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

import bayesdemog as bd


@dataclass(frozen=True)
class World:
    stages: tuple[str, ...]
    U: np.ndarray
    counts: np.ndarray  # the Poisson mean of each stage's count
    young: float  # in the first stage, per unit counted
    timing: str

    @property
    def births(self):
        births = np.zeros_like(self.U)
        births[0] = self.young * self.counts
        return births

    @property
    def A(self):
        return self.U + (self.births @ self.U if self.timing == "post-breeding" else self.births)

    @property
    def stable(self):
        values, vectors = np.linalg.eig(self.A)
        vector = vectors[:, values.real.argmax()].real
        return vector / vector.sum()

    def rows(self, numbers, rng):
        """A row for each individual followed for one year."""
        k = len(self.stages)
        start = np.repeat(np.arange(k), numbers)
        end = (rng.random(len(start)) >= self.U.cumsum(axis=0)[:, start]).sum(axis=0)
        names = np.array([*self.stages, None])
        count_next = np.where(end < k, rng.poisson(self.counts[end % k]), np.nan)
        return pd.DataFrame(
            {
                "stage": names[start],
                "stage_next": names[end],
                "fate": np.where(end == k, "dead", "alive"),
                "count": rng.poisson(self.counts[start]),
                "count_next": count_next,
            }
        )

    def fit(self, rows, seed, draws=2000):
        after = {"stage": "stage_next", "count": "count_next"}
        census = bd.read_transitions(rows, after=after, dead={"fate": "dead"})
        reproduction = bd.Reproduction(
            count="count",
            timing=self.timing,
            into={self.stages[0]: self.young},
            parents=[stage for stage, count in zip(self.stages, self.counts, strict=True) if count],
        )
        cycle = bd.LifeCycle(list(self.stages), stage_column="stage", reproduction=[reproduction])
        return bd.fit(census, cycle, draws=draws, seed=seed)


WORLDS = {
    "orchid": World(
        ("seedling", "small", "medium", "large"),
        np.array(
            [
                [0.35, 0, 0, 0],
                [0.2, 0.5, 0.1, 0.02],
                [0.02, 0.25, 0.55, 0.25],
                [0, 0.03, 0.25, 0.66],
            ]
        ),
        np.array([0, 0, 0.5, 3]),
        0.3,
        "pre-breeding",
    ),
    "turtle": World(
        ("hatchling", "small", "large", "subadult", "adult"),
        np.diag([0, 0.703, 0.657, 0.682, 0.809]) + np.diag([0.675, 0.047, 0.019, 0.061], -1),
        np.array([0, 0, 0, 0, 1.0]),
        62,
        "pre-breeding",
    ),
    "palm": World(
        ("seedling", "sapling", "pole", "adult"),
        np.diag([0.4, 0.75, 0.85, 0.95]) + np.diag([0.1, 0.05, 0.08], -1),
        np.array([0, 0, 0, 5.0]),
        0.5,
        "pre-breeding",
    ),
    "bird": World(
        ("fledgling", "yearling", "adult"),
        np.array([[0, 0, 0], [0.3, 0, 0], [0, 0.6, 0.72]]),
        np.array([0, 1.0, 2.3]),
        0.5,
        "post-breeding",
    ),
}
