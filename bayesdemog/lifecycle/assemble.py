"""From estimates to vital rates, and from those to U, F and C."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from bayesdemog.core.arrays import Array
from bayesdemog.core.errors import InputError, Note
from bayesdemog.lifecycle.blueprint import Blueprint, RateKey, RateKind, Slot
from bayesdemog.lifecycle.cycle import LifeCycle
from bayesdemog.lifecycle.external import ExternalRates, Rate, Shares
from bayesdemog.lifecycle.reproduction import Recruits, Reproduction
from bayesdemog.matrices import CELL, Matrices, wrap
from bayesdemog.matrices.durations import Durations

_TINY = 1e-9
_MATTERS = 0.05  # in survival
Estimates = Mapping[RateKey, Array]
Birth = tuple[Reproduction, Array, Array]  # a path, where its offspring enter, and its fecundity


def as_counted(blueprint: Blueprint, matrix: Array, U: Array) -> Array:
    """A matrix, or a part of one, with only those that come back in the unseen stage."""
    if not blueprint.returns:
        return matrix
    layout = blueprint.cycle.layout
    unseen, unit = layout.index(str(layout.unseen)), np.ones(U.shape[:-1])
    stays = U[..., unseen, unseen]
    share = (U[..., unseen].sum(axis=-1) - stays) / np.maximum(1 - stays, _TINY)
    unit[..., unseen] = np.maximum(share, _TINY)
    return np.asarray(matrix * unit[..., :, None] / unit[..., None, :])


def assemble(
    blueprint: Blueprint,
    estimates: Estimates,
    external: ExternalRates,
    sizes: Mapping[str, int],
    levels: Estimates | None = None,
) -> tuple[xr.Dataset, Matrices]:
    """The vital rates and the matrices.

    ``sizes`` names the leading dimensions. Each estimate, shaped ``(..., outcome, stage)``, and
    each external rate must broadcast to them. With ``levels``, the ratios
    ``(..., level, outcome, stage)`` of some rates, the result has the crossed states.
    """
    cycle, lead, dims = blueprint.cycle, tuple(sizes.values()), tuple(sizes)
    shape = (*lead, len(cycle.layout.names))
    if crossing := None if levels is None else cycle.crossing:
        shape = (len(crossing.levels), *shape)
        estimates = {**estimates} | {
            key: _by_level(estimates[key], ratios, blueprint.slots[key], len(lead))
            for key, ratios in (levels or {}).items()
        }
    vital, rates = _VitalRates(blueprint, estimates, external, shape), dict[str, Any]()
    if blueprint.returns:
        # Individuals pass from one level, and from one year, to the next.
        years = [at - len(dims) - 1 for at, dim in enumerate(dims) if dim == "time"]
        vital.add_hidden_deaths((*[0] * bool(crossing), *years))
    vital.set_known_moves()

    births = []
    for index, path in enumerate(cycle.reproduction):
        if isinstance(path.into, Recruits):
            recruitment, into = vital.recruitment(index, path.into)
            second = path.clonal and len(cycle.layout.recruits) > 1
            name = "clonal_recruitment" if second else "recruitment"
            rates[name] = dims, recruitment[0] if crossing else recruitment
        else:
            assert not isinstance(path.into, str)
            into = vital.column(path.into)
        births.append((path, into, vital.fecundity(index)))

    durations, survival, growth = vital.set_durations(births), vital.survival, vital.growth
    if crossing:
        survival, growth = crossing.by_state(survival), crossing.moves(growth)
        births = [(path, crossing.newborn(to), crossing.by_state(f)) for path, to, f in births]
    U = growth * survival[..., None, :]
    parts = {"U": U, "F": np.zeros(U.shape)}  # unlike zeros_like, it takes no memory until written
    for path, into, fecundity in births:
        name, offspring = "C" if path.clonal else "F", into[..., :, None] * fecundity[..., None, :]
        if path._post_breeding:
            linked = f"{name}_per_survivor"
            parts[linked] = np.add(offspring, parts.get(linked, 0), out=offspring)
            offspring = into[..., :, None] * (fecundity[..., None, :] @ U)
        parts[name] = np.add(offspring, parts.get(name, 0), out=offspring)

    by_stage = (*dims, "from_stage")
    sexual = sum((f for path, _, f in births if not path.clonal), np.zeros(survival.shape))
    rates = {
        "survival": (by_stage, survival),
        "growth": ((*dims, *CELL), growth),
        "fecundity": (by_stage, sexual),
        **rates,
    }
    if "C" in parts:
        rates["clonal"] = (by_stage, sum(f for path, _, f in births if path.clonal))
    coords = {dim: list((crossing or cycle.layout).names) for dim in CELL}
    data = xr.Dataset({name: ((*dims, *CELL), part) for name, part in parts.items()}, coords)
    data["fecundity"] = (by_stage, sexual)
    if durations is not None:
        data = data.assign({name: (by_stage, row) for name, row in durations._asdict().items()})
    return xr.Dataset(rates, coords), wrap(data, cycle.step, vital.notes)


def _by_level(rates: Array, ratios: Array, slot: Slot, leading: int) -> Array:
    """A rate with the levels first, where they broadcast against all else."""
    rates = rates[..., None, :, :] * ratios
    if len(slot.ranks):
        rates /= rates.sum(axis=-2, keepdims=True) + 1e-300
    return np.moveaxis(rates[(None,) * (leading + 3 - rates.ndim)], -3, 0)


def share_column(
    cycle: LifeCycle, shares: Shares, external: ExternalRates, shape: Sequence[int]
) -> Array:
    """Rates by destination as an array over the stages."""
    column = np.zeros(shape)
    for name, share in external.shares(shares).items():
        first = cycle.layout.index(name)
        sizes = next(block.sizes for block in cycle.layout.blocks if first in block.stages)
        entry = sizes._entry_shares() if sizes and name not in cycle.layout.names else np.ones(1)
        column[..., first : first + len(entry)] += np.multiply.outer(share, entry)
    return column


def fates(blueprint: Blueprint, estimates: Estimates, shape: Sequence[int]) -> tuple[Array, Array]:
    """Survival and growth alone, with the rates from other studies at their best estimates."""
    vital = _VitalRates(blueprint, estimates, ExternalRates(), shape)
    vital.set_known_moves()
    if blueprint.cycle.layout.durations:
        vital.set_durations(())
    return vital.survival, vital.growth


class _VitalRates:
    """``survival`` of some ``shape`` and its ``growth``, which the methods amend in place."""

    def __init__(
        self, blueprint: Blueprint, estimates: Estimates, given: ExternalRates, shape: Sequence[int]
    ) -> None:
        self._blueprint, self._estimates, self._external = blueprint, estimates, given
        self._layout, self.notes = blueprint.cycle.layout, list[Note]()
        self.survival = survival = np.zeros(shape)
        self.growth = growth = np.empty((*shape, shape[-1]))
        growth[...] = blueprint.open_moves
        for stage, rate in self._layout.known_survival.items():
            survival[..., stage] = given.rate(rate)
        for key, value in estimates.items():
            slot = blueprint.slots[key]
            if key.kind is RateKind.SURVIVAL:
                survival[..., slot.stages] = value[..., 0, :]
            elif key.kind.vital_rate is RateKind.GROWTH:
                growth[..., slot.targets[:, None], slot.stages] *= value[..., slot.outcomes, :]
        for stage, neighbour in blueprint.borrowed.items():
            survival[..., stage] = survival[..., neighbour]
        for stage, shares in self._layout.known_columns.items():
            self._set_column(stage, self.column(shares))

    def column(self, shares: Shares) -> Array:
        return share_column(self._blueprint.cycle, shares, self._external, self.survival.shape)

    def _entering(self, names: Iterable[str]) -> Array:
        """The stages that one individual sent to each of these names would enter."""
        each, size = dict.fromkeys(names, 1.0), self.survival.shape[-1:]
        return share_column(self._blueprint.cycle, each, self._external, size)

    def _set_column(self, stage: int, column: Array) -> None:
        total = column.sum(axis=-1)
        self.survival[..., stage] = np.minimum(total, 1)  # only rounding can be above 1
        self.growth[..., :, stage] = column / np.where(total > 0, total, 1)[..., None]

    def add_hidden_deaths(self, alike: tuple[int, ...]) -> None:
        """Turn the rates that were counted into those that allow for deaths in the unseen stage.

        A census knows only of the individuals that came back. If a share R of those that enter the
        stage ever do, its counts give R times the true rates of entry, and 1 / R times those of
        return. Undoing that only changes the unit in which the stage is counted, so λ is the same
        for any R. Individuals pass between the matrices along the axes ``alike`` of survival, such
        as years, so those share their R.
        """
        layout, survival, growth = self._layout, self.survival, self.growth
        unseen = layout.index(str(layout.unseen))
        given, whole = survival[..., unseen, None].copy(), unseen in layout.known_columns
        stays = growth[..., unseen, unseen, None] * (given if whole else 1)
        counted = layout.moves_estimated & (np.arange(len(layout.names)) != unseen)
        enter = survival * growth[..., unseen, :] * counted
        others, leaves = survival - enter, np.maximum(1 - stays, _TINY)
        share = (given - stays) / leaves
        if (neighbour := self._blueprint.borrowed.get(unseen)) is not None:
            # The two survivals are equal where stays + R × leaves = others + enter / R.
            gap = others[..., neighbour, None] - stays
            root = np.sqrt(gap**2 + 4 * leaves * enter[..., neighbour, None])
            share = (gap + root) / (2 * leaves)
        # No stage can have sent more into it than disappeared.
        least = (enter / np.maximum(1 - others, _TINY)).max(axis=-1, keepdims=True)
        share = np.maximum(share.mean(axis=alike, keepdims=True), least).clip(_TINY, 1)

        U = growth * survival[..., None, :]
        if not whole:
            U[..., :, unseen] = growth[..., :, unseen] * share
            U[..., unseen, unseen] = stays[..., 0]
        U[..., unseen, :] += enter * (1 / share - 1)
        total = U.sum(axis=-2)
        survival[...] = np.minimum(total, 1)
        np.divide(U, total[..., None, :], out=growth, where=total[..., None, :] > 0)
        if neighbour is None and np.median(stays + share * leaves - given) >= _MATTERS:
            text = (
                f'Too many individuals came back from "{layout.unseen}" for the survival that it '
                "was given, so the fit follows the census there. Check that rate."
            )
            self.notes.append(Note(text, serious=whole, code="unseen-survival-raised"))

    def set_known_moves(self) -> None:
        """Fix single entries of U. The other fates keep the proportions that were estimated."""
        blueprint, layout, growth = self._blueprint, self._layout, self.growth
        for stage, shares in layout.known_moves.items():
            known, named = self.column(shares), self._entering(self._external.shares(shares)) > 0
            lived, others = self.survival[..., stage], np.where(named, 0, growth[..., :, stage])
            if stage in layout.known_survival or stage in blueprint.borrowed:
                total, wanted = lived, lived - known.sum(axis=-1)
                if not (blueprint.open_moves[:, stage] & ~named).any():
                    others[..., stage] = ~named[stage]
            else:
                # A census takes for dead those who enter a stage that it does not follow.
                seen, total = named & layout.followed, np.ones(lived.shape)
                left = 1 - lived * growth[..., seen, stage].sum(axis=-1)
                wanted = lived * others.sum(axis=-1) / np.maximum(left, 1e-300)
                wanted = wanted * (1 - known[..., seen].sum(axis=-1))
            room = total - known.sum(axis=-1)
            rest = np.minimum(wanted, room).clip(min=0) / np.maximum(others.sum(axis=-1), 1e-300)
            self._set_column(stage, known + others * rest[..., None])
            if (over := (wanted > room + 1e-9) | (room < -1e-9)).any():
                text = (
                    f'In {over.mean():.1%} of draws, the known moves of "{layout.names[stage]}" '
                    "left too little room for its other moves, which were cut. Check known_moves."
                )
                serious = bool(over.mean() > 0.05)
                self.notes.append(Note(text, serious=serious, code="known-moves-capped"))

    def set_durations(self, births: Sequence[Birth]) -> Durations | None:
        """Set the moves that follow from durations. None if none of them depends on survival."""
        layout, survival, growth = self._layout, self.survival, self.growth
        steps, finished = np.zeros((2, *survival.shape))
        for stage, given in layout.durations.items():
            lasts = np.broadcast_to(self._external.rate(given), survival.shape[:-1])
            steps[..., stage] = np.where(lasts < np.inf, lasts, 0)
            stays = np.select([lasts == np.inf, lasts > 1], [1.0, 0.5])  # even odds, for a start
            growth[..., :, stage] = 0
            if (after := layout.after(stage)) is None:
                finished[..., stage] = survival[..., stage] * (1 - stays)
            else:
                entered = [b.label for b in layout.blocks if b.sizes and b.stages[0] == after]
                to = self._entering(entered or [layout.names[after]])
                growth[..., :, stage] = (1 - stays[..., None]) * to
            growth[..., stage, stage] = stays
        if not (steps > 1).any() and not finished.any():
            return None
        young = {False: np.zeros(()), True: np.zeros(())}  # by whether parents survive first
        for path, into, fecundity in births if layout.stable_ages else ():
            offspring = into[..., :, None] * fecundity[..., None, :]
            young[path._post_breeding] = young[path._post_breeding] + offspring
        durations = Durations(steps, finished, np.full(steps.shape, float(layout.stable_ages)))
        # Any survival will do for a stage that has none, and its moves stay defined.
        some = np.where(survival > 0, survival, 1e-12)[..., None, :]
        U, durations = durations.followed(growth * some, np.zeros(()), young[False], young[True])
        timed = list(layout.durations)
        growth[..., timed] = (U / some)[..., timed]
        return durations

    def fecundity(self, index: int) -> Array:
        """The units that a parent of each stage makes by one path."""
        mean, blueprint = np.zeros(self.survival.shape), self._blueprint
        for stage, rate in blueprint.given_counts[index].items():
            mean[..., stage] = self._external.rate(rate)
        keys = [key for key in self._estimates if key.kind.vital_rate is RateKind.FECUNDITY]
        keys = [key for key in keys if key.path == index]
        for key in keys:
            mean[..., blueprint.slots[key].stages] = 1
        for key in keys:
            mean[..., blueprint.slots[key].stages] *= self._estimates[key][..., 0, :]
        scale = self._external.rate(self._layout.reproduction[index].scale)
        return mean * np.asarray(scale)[..., None]

    def recruitment(self, index: int, recruits: Recruits) -> tuple[Array, Array]:
        """Recruits per unit, and where they enter."""
        blueprint, into = self._blueprint, np.zeros(self.survival.shape)
        estimates = {key: value for key, value in self._estimates.items() if key.path == index}
        rate = next(value for key, value in estimates.items() if key.kind is RateKind.RECRUITMENT)

        def relative(amount: Rate) -> Any:
            return self._external.rate(amount) / ExternalRates().rate(amount)

        # The recruits were counted, so a draw of more seed means fewer recruits per seed.
        seed = relative(self._layout.reproduction[index].scale)
        if recruits.bank_size is not None and (share := blueprint.bank_share):
            seed = (1 - share) * seed + share * relative(recruits.bank_size)
        recruitment = np.broadcast_to(rate[..., 0, 0] / seed, into.shape[:-1]).copy()
        for kind in RateKind.ENTRY, RateKind.RECRUIT_SIZE:
            for key in (key for key in estimates if key.kind is kind):
                targets = blueprint.slots[key].targets
                # Sizes share out the recruits that entry sent to their block's first class.
                total = recruitment[..., None] if kind is RateKind.ENTRY else into[..., targets[:1]]
                into[..., targets] = estimates[key][..., 0] * total
        if recruits.bank is not None:
            self._open_bank(self._layout.index(recruits.bank), into)
        return recruitment, into

    def _open_bank(self, bank: int, into: Array) -> None:
        """Let banked and fresh seed alike give recruits, and stay in the bank."""
        name, stays, leaves = self._layout.names[bank], self.survival[..., bank], into.sum(axis=-1)
        over = stays + leaves > 1
        if over.mean() > 0.5:
            raise InputError(
                f'More seeds leave "{name}" as recruits or stay in it than there are. '
                "Raise bank_size or scale (seeds per unit counted), or lower the bank's survival."
            )
        into[..., bank] += np.minimum(stays, np.maximum(1 - leaves, 0))
        self._set_column(bank, into)
        if over.any():
            text = (
                f'In {over.mean():.1%} of draws, recruits and seeds staying in "{name}" '
                "added up to more than all seeds, and were capped. Check bank_size."
            )
            self.notes.append(Note(text, serious=bool(over.mean() > 0.05), code="bank-capped"))
