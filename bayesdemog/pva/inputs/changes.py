"""What actions do to the matrices and to the numbers."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from operator import itemgetter
from typing import Self

import numpy as np
from scipy.special import expit, logit

from bayesdemog.analysis.inputs import Label, MatrixLike, as_matrices
from bayesdemog.analysis.vital_rates import scaled_growth, share
from bayesdemog.core.arrays import Array, Flags
from bayesdemog.core.errors import InputError, Note, listing
from bayesdemog.matrices import Matrices, wrap
from bayesdemog.posterior.core import Posterior
from bayesdemog.pva.inputs.checks import require_split
from bayesdemog.pva.inputs.doubts import ByDraw, Doubts
from bayesdemog.pva.inputs.sites import Sites, group_labels, group_of
from bayesdemog.pva.rates import FECUNDITY, SPARED, SURVIVAL, Rates, in_whole_years

type Group = Label | Posterior | Matrices

_MOST_TIMES = 10.0  # what a flow gains beyond this multiple is added, since its ratio is wild
_NEARLY = 1e-6  # keeps the odds of survival finite
CAPPED = ("survival", "growth", "fecundity")  # the rates that a multiplier can push out of range


@dataclass(frozen=True)
class Contrast(ByDraw):
    """An action whose effect was measured, as the difference between two groups.

    Their rates have the shape (draw, 1, 1, stage, stage), and the difference acts at ``sites``.
    """

    treated: Rates
    control: Rates
    sites: Flags

    by_draw = "treated", "control"

    @classmethod
    def of(
        cls, groups: Iterable[Group], x: MatrixLike, like: Matrices, sites: Flags, doubts: Doubts
    ) -> Self:
        """From two labels of the groups of ``x``, or two fits or matrices."""
        treated, control = (_mean_rates(group, x, like, doubts) for group in groups)
        return cls(treated, control, sites)

    def applied(self, rates: Rates) -> Rates:
        """The odds of survival, each move and each birth change as from control to treated."""
        groups = rates, self.treated, self.control
        now, after, before = (group.U.sum(axis=-2, keepdims=True) for group in groups)
        odds = [logit(chance.clip(_NEARLY, 1 - _NEARLY)) for chance in (now, after, before)]
        survival = np.where(after == before, now, expit(odds[0] + odds[1] - odds[2]))
        moves = _scaled(*(share(group.U, group.U.sum(-2, keepdims=True)) for group in groups))
        here = self.sites[:, None, None]
        U = np.where(here, share(moves, moves.sum(axis=-2, keepdims=True)) * survival, rates.U)
        young = {
            key: np.where(here, _scaled(*(group.young[key] for group in groups)), born)
            for key, born in rates.young.items()
        }
        return Rates(U, young, rates.timing)


def _scaled(flow: Array, treated: Array, control: Array) -> Array:
    ratio = np.where(control > 0, np.minimum(share(treated, control), _MOST_TIMES), 1)
    return np.asarray(flow * ratio + np.maximum(treated - control * ratio, 0))


def _mean_rates(group: Group, x: MatrixLike, like: Matrices, doubts: Doubts) -> Rates:
    """A group's rates over its years and sites. Its draws stay paired with those of ``x``."""
    chosen = group if isinstance(group, Posterior | Matrices) else group_of(x, *_find(group, x))
    matrices = as_matrices(in_whole_years(chosen))
    require_split(matrices, "A contrast changes survival and births", "contrast")
    if others := [dim for dim in matrices.dims if dim not in ("draw", "time", "site")]:
        text = f"contrast: choose one {listing(others)} for each of the two groups, with sel."
        raise InputError(text, key="contrast")
    data = matrices.dataset.mean([dim for dim in matrices.dims if dim != "draw"])
    rates = Rates.of(wrap(data, matrices.step))
    kinds = Rates.of(like.isel(**dict.fromkeys(like.dims, 0))).young.keys()
    if (matrices.stages, matrices.step, rates.young.keys()) != (like.stages, like.step, kinds):
        raise InputError(
            "contrast: the groups must have the stages, step and kinds of reproduction of the "
            "population that is simulated.",
            key="contrast",
        )
    if doubts.levels == 1:
        return rates.map(lambda part: part.mean(axis=0, keepdims=True)[:, :, None])
    return rates.map(itemgetter((doubts.draws_of(group) % len(rates.U), slice(None), None)))


def _find(label: object, x: MatrixLike) -> tuple[str, Label]:
    groups = group_labels(x)
    for dim, labels in groups.items():
        if str(label) in labels:
            return dim, labels[str(label)]
    known = listing(name for labels in groups.values() for name in labels)
    advice = f"The groups are {known}." if known else 'Fit with by=, as in by="treatment".'
    raise InputError(f'contrast: there is no group "{label}". {advice}', key="contrast")


def untreated(
    x: MatrixLike, controls: Iterable[Group], sites: Sites
) -> tuple[MatrixLike, list[Note]]:
    """The population to simulate: where contrasts name groups of ``x``, their control."""
    named = {_find(group, x) for group in controls if not isinstance(group, Posterior | Matrices)}
    chosen = {(dim, label) for dim, label in named if dim != sites.dimension or not sites.names}
    if len(dict(chosen)) < len(chosen):
        raise InputError(
            "Every contrast must name the same control second, since it is the baseline; here "
            f"they name {listing(sorted(str(label) for _, label in chosen))}.",
            key="scenarios",
        )
    notes = []
    for dim, label in sorted(chosen, key=str):
        x = group_of(x, dim, label)
        text = (
            f'The baseline has the rates of {dim} "{label}". Every difference of another group '
            "from it is taken as the effect of the action, as if they were otherwise alike."
        )
        notes.append(Note(text, code="control-is-baseline"))
    return x, notes


@dataclass(frozen=True)
class Move(ByDraw):
    """A translocation."""

    origin: int
    destination: int
    numbers: Array  # (draw, stage)
    survival: Array  # (draw)

    by_draw = "numbers", "survival"


@dataclass(frozen=True)
class Change(ByDraw):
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

    by_draw = "factors", "deaths", "growth", "added", "moves", "contrasts"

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

    def with_numbers(self, source: Change, times: float) -> Change:
        """This change, with some ``times`` the individuals that ``source`` adds and moves."""
        moves = tuple(replace(move, numbers=move.numbers * times) for move in source.moves if times)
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
            (part != 1).any() for part in (self.factors[..., SURVIVAL, :], self.deaths, self.growth)
        )

    def applied(self, rates: Rates) -> tuple[Rates, Flags]:
        """The changed rates before harvest, and (..., 3, stage): which of `CAPPED` hit a limit."""
        capped = np.zeros((*rates.U.shape[:-2], len(CAPPED), rates.U.shape[-1]), dtype=bool)
        if not self.alters_matrices:
            return rates, capped
        if rates.seasons:
            return self._applied_by_season(rates.seasons)
        usual, rates = rates.young, self._contrasted(rates)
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

    def _applied_by_season(self, seasons: Sequence[Rates]) -> tuple[Rates, Flags]:
        """Multipliers act in every season. Contrasts were measured between whole years."""
        factors = self.factors.copy()
        factors[..., SPARED, :] **= 1 / len(seasons)
        each = replace(self, factors=factors, contrasts=())
        changed, capped = zip(*map(each.applied, seasons), strict=True)
        return self._contrasted(Rates.through(changed)), np.any(capped, axis=0)

    def _contrasted(self, rates: Rates) -> Rates:
        for contrast in self.contrasts:
            rates = contrast.applied(rates)
        return rates

    def projection(self, rates: Rates) -> Array:
        """The changed projection matrices, harvest included."""
        return self.spared[..., None] * self.applied(rates)[0].A
