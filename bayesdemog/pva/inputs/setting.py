"""What all scenarios have in common, and all inputs together for any draws of the doubtful ones."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from bayesdemog.analysis.inputs import MatrixLike
from bayesdemog.core.arrays import Array
from bayesdemog.core.errors import KeyPath
from bayesdemog.matrices import Matrices
from bayesdemog.pva.inputs.breeding import Breeding
from bayesdemog.pva.inputs.dispersal import Dispersal
from bayesdemog.pva.inputs.doubts import Doubts, of_draws, stacked
from bayesdemog.pva.inputs.numbers import Counted
from bayesdemog.pva.inputs.pressures import Catastrophe, Density, DensityDependence, Disaster
from bayesdemog.pva.inputs.scenarios import Actions, Programme, programmes_of
from bayesdemog.pva.inputs.sites import Sites
from bayesdemog.pva.inputs.start import Start


@dataclass(frozen=True)
class Setting:
    """The population and what acts on it. An axis of draws has length 1 if they are all alike."""

    start: Array  # (draw, sex, site, stage)
    weights: Array  # (stage): each individual's part in the total under the ceiling
    counted: Array  # (stage): and in the total that is reported
    ceiling: Array  # (site)
    demographic: bool
    disasters: list[Disaster]
    densities: list[Density]
    dispersal: Array | None  # as `Dispersal.shares` gives
    breeding: Breeding | None
    integrated: Counted | None = None

    @property
    def start_totals(self) -> Array:
        """The reported totals at the start, by draw and site."""
        return self.start[:, 0] @ self.counted

    @property
    def empty(self) -> np.ndarray:
        """Whether each site starts with nobody."""
        return np.asarray(~self.start[:, 0].any(axis=(0, 2)))

    def of_draws(self, draws: slice) -> Self:
        return replace(
            self,
            start=of_draws(self.start, draws),
            disasters=[disaster.of_draws(draws) for disaster in self.disasters],
            densities=[density.of_draws(draws) for density in self.densities],
            dispersal=None if self.dispersal is None else of_draws(self.dispersal, draws),
            integrated=self.integrated and self.integrated.of_draws(draws),
        )


@dataclass(frozen=True)
class Inputs:
    """The checked arguments of `viability`, with their doubts not yet drawn.

    ``groups`` is what contrasts take their groups from, and ``matrices`` are one site's.
    """

    groups: MatrixLike | None
    matrices: Matrices
    sites: Sites
    starts: list[Start]  # by sex
    weights: Array
    ceiling: Array
    demographic: bool
    catastrophes: Mapping[KeyPath, Catastrophe]
    density: Mapping[KeyPath, DensityDependence]
    dispersal: Dispersal | None
    breeding: Breeding | None
    scenarios: Mapping[str, Actions]
    integrated: Counted | None = None

    def setting(self, doubts: Doubts) -> Setting:
        dispersal = None if self.dispersal is None else self.dispersal.shares(doubts)
        if dispersal is not None:  # doubtful shares can add up to more than all
            dispersal /= np.maximum(dispersal.sum(axis=-1, keepdims=True), 1)
        starts = [start.drawn(doubts, whole=self.demographic) for start in self.starts]
        if self.integrated and (last := self.integrated.start) is not None:
            starts[0] = last.round() if self.demographic else last
        return Setting(
            stacked(starts),
            self.weights,
            self.weights,
            self.ceiling,
            self.demographic,
            [
                Disaster.of(event, path, self.matrices, self.sites, doubts)
                for path, event in self.catastrophes.items()
            ],
            [
                Density.of(term, path, self.matrices, self.weights, doubts)
                for path, term in self.density.items()
            ],
            dispersal,
            self.breeding,
            self.integrated,
        )

    def programmes(self, doubts: Doubts, sets: Sequence[tuple[str, ...]]) -> list[Programme]:
        """A programme for each set of named scenarios. The empty set is the baseline."""
        most = self.breeding.most if self.breeding else np.inf
        return programmes_of(
            self.scenarios, sets, self.groups, self.matrices, self.sites, doubts, most
        )
