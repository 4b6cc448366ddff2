"""What actions do to the matrices and to the numbers."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import NamedTuple

import numpy as np

from bayesdemog.analysis.vital_rates import scaled_growth, share
from bayesdemog.core.arrays import Array, Flags, Index
from bayesdemog.pva.inputs.contrasts import Contrast
from bayesdemog.pva.inputs.doubts import of_draws
from bayesdemog.pva.rates import FECUNDITY, SPARED, SURVIVAL, Rates

CAPPED = ("survival", "growth", "fecundity")  # the rates that a multiplier can push out of range


class Move(NamedTuple):
    """A translocation."""

    origin: int
    destination: int
    numbers: Array  # (draw, stage)
    survival: Array  # (draw)


@dataclass(frozen=True)
class Change:
    """The joint effect of the actions that are in force together.

    Arrays begin with (draw, 1, site), which broadcasts against the rates of every year.
    """

    factors: Array  # (…, 4, stage)
    deaths: Array  # (…, 1, stage): multipliers
    growth: Array  # (…, to stage, from stage)
    added: Array  # (…, stage)
    moves: tuple[Move, ...] = ()
    contrasts: tuple[Contrast, ...] = ()
    most: Array | float = np.inf  # (stage): the young of a parent, past which nothing raises them

    @classmethod
    def none(cls, sites: int, stages: int) -> Change:
        ones = (np.ones((1, 1, sites, rows, stages)) for rows in (4, 1, stages))
        return cls(next(ones), next(ones), next(ones), np.zeros((1, 1, sites, stages)))

    def joined(self, others: Sequence[Change]) -> Change:
        """Multipliers multiply, and individuals add up."""
        return reduce(
            lambda a, b: Change(
                a.factors * b.factors,
                a.deaths * b.deaths,
                a.growth * b.growth,
                a.added + b.added,
                a.moves + b.moves,
                a.contrasts + b.contrasts,
                a.most,
            ),
            others,
            self,
        )

    def of_draws(self, draws: Index | slice) -> Change:
        return Change(
            of_draws(self.factors, draws),
            of_draws(self.deaths, draws),
            of_draws(self.growth, draws),
            of_draws(self.added, draws),
            tuple(
                Move(origin, to, of_draws(numbers, draws), of_draws(survival, draws))
                for origin, to, numbers, survival in self.moves
            ),
            tuple(contrast.of_draws(draws) for contrast in self.contrasts),
            self.most,
        )

    def with_numbers(self, source: Change, times: float) -> Change:
        """This change, with some ``times`` the individuals that ``source`` adds and moves."""
        moves = tuple(move._replace(numbers=move.numbers * times) for move in source.moves if times)
        return replace(self, added=source.added * times, moves=moves)

    @property
    def spared(self) -> Array:
        """The share of each stage that escapes harvest."""
        return self.factors[..., SPARED, :]

    @property
    def takes(self) -> bool:
        """Whether it harvests or removes anyone."""
        return bool((self.spared != 1).any() or (self.added < 0).any())

    @property
    def alters_matrices(self) -> bool:
        """Whether it does more than add, remove or move individuals."""
        return bool(self.contrasts or self._alters_fates or (self.factors != 1).any())

    @property
    def _alters_fates(self) -> bool:
        return any(
            (own != 1).any() for own in (self.factors[..., SURVIVAL, :], self.deaths, self.growth)
        )

    def applied(self, rates: Rates) -> tuple[Rates, Flags]:
        """The changed rates before harvest, and (..., 3, stage): which of `CAPPED` hit a limit."""
        capped = np.zeros((*rates.U.shape[:-2], len(CAPPED), rates.U.shape[-1]), dtype=bool)
        if not self.alters_matrices:
            return rates, capped
        usual = rates.young
        for contrast in self.contrasts:
            rates = contrast.applied(rates)
        U = rates.U
        if self._alters_fates:
            finished = rates.durations.finished[..., None, :] if rates.durations else 0
            survival = U.sum(axis=-2, keepdims=True) + finished
            saved = (1 - self.deaths) * np.maximum(1 - survival, 0) * (survival > 0)
            wanted = np.maximum(survival + saved, 0) * self.factors[..., SURVIVAL, None, :]
            most, before, named = np.maximum(survival, 1), share(U, survival), self.growth != 1
            moves = scaled_growth(before, np.where(named, self.growth, np.nan))
            short = named & (np.abs(moves - before * self.growth) > 1e-12)
            U = moves * np.minimum(wanted, most)
            capped[..., 0, :], capped[..., 1, :] = (wanted > most + 1e-12).any(-2), short.any(-2)
        young = {key: b * self.factors[..., key[0], None, :] for key, b in rates.young.items()}
        for key in (key for key in young if key[0] == FECUNDITY and np.isfinite(self.most).any()):
            brood, room = young[key].sum(axis=-2), np.maximum(self.most, usual[key].sum(axis=-2))
            young[key] = young[key] * share(np.minimum(brood, room), brood)[..., None, :]
            capped[..., 2, :] |= brood > room * (1 + 1e-9)
        return replace(rates, U=U, young=young).with_moves_following(rates, self.spared), capped

    def projection(self, rates: Rates) -> Array:
        """The changed projection matrices, harvest included."""
        return self.spared[..., None] * self.applied(rates)[0].A
