"""What all scenarios have in common, and all inputs together for any draws of the doubtful ones."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from bayesdemog.analysis.inputs import MatrixLike
from bayesdemog.core.arrays import Array
from bayesdemog.core.errors import KeyPath
from bayesdemog.matrices import Matrices
from bayesdemog.pva.inputs.breeding import Breeding
from bayesdemog.pva.inputs.changes import Change
from bayesdemog.pva.inputs.checks import within
from bayesdemog.pva.inputs.doubts import ByDraw, Doubts, stacked
from bayesdemog.pva.inputs.pressures import Catastrophe, Density, DensityDependence, Disaster
from bayesdemog.pva.inputs.scenarios import Actions, Members, Programme, change_of
from bayesdemog.pva.inputs.sites import Dispersal, Sites
from bayesdemog.pva.inputs.start import Start


@dataclass(frozen=True)
class Counted(ByDraw):
    """What a fit with counts adds to each step."""

    arrivals: (
        Array  # (draw, site, stage): mean immigrants, with any young that they have on arrival
    )
    year_sd: Array  # (draw): of the log of a factor for the swings that the rates do not explain

    by_draw = "arrivals", "year_sd"

    def drawn(self, doubts: Doubts) -> "Counted":
        """The draws that go with those of the rates, or their means."""
        if doubts.levels > 1:
            return self.of_draws(doubts.draws_of(None))
        variance = np.mean(self.year_sd**2, keepdims=True)
        return Counted(self.arrivals.mean(axis=0, keepdims=True), np.sqrt(variance))


@dataclass(frozen=True)
class Setting(ByDraw):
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

    by_draw = "start", "disasters", "densities", "dispersal", "integrated"

    @property
    def start_totals(self) -> Array:
        """The reported totals at the start, by draw and site."""
        return self.start[:, 0] @ self.counted

    @property
    def empty(self) -> np.ndarray:
        """Whether each site starts with nobody."""
        return np.asarray(~self.start[:, 0].any(axis=(0, 2)))


@dataclass(frozen=True)
class Inputs:
    """The checked arguments of `viability`, with their doubts not yet drawn.

    ``groups`` is what contrasts take their groups from, and ``matrices`` are one site's.
    """

    matrices: Matrices
    sites: Sites
    weights: Array
    ceiling: Array
    demographic: bool
    catastrophes: Mapping[KeyPath, Catastrophe]
    density: Mapping[KeyPath, DensityDependence]
    dispersal: Dispersal | None
    scenarios: Mapping[str, Actions]
    # The rest are filled in once any year effects have been fitted.
    groups: MatrixLike | None = None
    starts: Sequence[Start] = ()  # by sex
    breeding: Breeding | None = None
    integrated: Counted | None = None

    def setting(self, doubts: Doubts) -> Setting:
        dispersal = None if self.dispersal is None else self.dispersal.shares(doubts)
        if dispersal is not None:  # doubtful shares can add up to more than all
            dispersal /= np.maximum(dispersal.sum(axis=-1, keepdims=True), 1)
        starts = [start.drawn(doubts, whole=self.demographic) for start in self.starts]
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
            self.integrated and self.integrated.drawn(doubts),
        )

    def programmes(self, doubts: Doubts, sets: Sequence[Members]) -> list[Programme]:
        """A programme for each set of named scenarios. The empty set is the baseline."""
        changes, most = {}, self.breeding.most if self.breeding else np.inf
        for name, actions in self.scenarios.items():
            for path, action in actions.items():
                with within(path, f'Scenario "{name}", '):
                    changes[path] = change_of(
                        action, self.groups, self.matrices, self.sites, doubts
                    )
        nothing = replace(Change.none(len(self.sites), len(self.weights)), most=most)
        joined = (
            {k: v for name in names for k, v in self.scenarios[name].items()} for names in sets
        )
        return [
            Programme(members, actions, nothing, [changes[path] for path in actions])
            for members, actions in zip(sets, joined, strict=True)
        ]
