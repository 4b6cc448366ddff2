"""From estimates to vital rates, and from those to U, F and C."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from bayesdemog.core.arrays import Array
from bayesdemog.core.errors import InputError, Note
from bayesdemog.lifecycle.blueprint import Blueprint, RateKey, RateKind, Slot
from bayesdemog.lifecycle.cycle import LifeCycle
from bayesdemog.lifecycle.external import ExternalRates, Shares
from bayesdemog.lifecycle.reproduction import Recruits, Reproduction
from bayesdemog.matrices import CELL, Matrices, wrap
from bayesdemog.matrices.durations import Durations

_TINY = 1e-9
_MATTERS = 0.05  # in survival
Estimates = Mapping[RateKey, Array]


def add_hidden_deaths(
    blueprint: Blueprint, survival: Array, growth: Array, alike: tuple[int, ...]
) -> list[Note]:
    """Turn the rates that were counted into those with the unseen stage's own survival, in place.

    A census knows only of the individuals that came back. If a share R of those that enter the
    stage ever do, its counts give R times the true rates of entry, and 1 / R times those of return.
    Undoing that only changes the unit in which the stage is counted, so λ is the same for any R.

    Along the axes ``alike`` of ``survival``, such as years, individuals pass from one matrix to
    another, so those share their R.
    """
    layout = blueprint.cycle.layout
    unseen = layout.index(str(layout.unseen))
    given, whole = survival[..., unseen, None].copy(), unseen in layout.known_columns
    stays = growth[..., unseen, unseen, None] * (given if whole else 1)
    counted = layout.moves_estimated & (np.arange(len(layout.names)) != unseen)
    enter = survival * growth[..., unseen, :] * counted
    others, leaves = survival - enter, np.maximum(1 - stays, _TINY)
    share = (given - stays) / leaves
    if (neighbour := blueprint.borrowed.get(unseen)) is not None:
        # The two survivals are equal where stays + R × leaves = others + enter / R.
        gap = others[..., neighbour, None] - stays
        share = (gap + np.sqrt(gap**2 + 4 * leaves * enter[..., neighbour, None])) / (2 * leaves)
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
    reached = stays + share * leaves
    if neighbour is not None or np.median(reached - given) < _MATTERS:
        return []
    text = (
        f'Too many individuals came back from "{layout.unseen}" for the survival that it was '
        "given, so the fit follows the census there. Check that rate."
    )
    return [Note(text, serious=whole, code="unseen-survival-raised")]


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
    survival, growth = _survival_and_growth(blueprint, estimates, external, shape)
    rates: dict[str, Any] = {}
    notes = []
    if blueprint.returns:
        # Individuals pass from one level, and from one year, to the next.
        years = [at - len(dims) - 1 for at, dim in enumerate(dims) if dim == "time"]
        notes += add_hidden_deaths(blueprint, survival, growth, (*[0] * bool(crossing), *years))
    notes += _set_known_moves(blueprint, external, survival, growth)

    births = []
    for index, path in enumerate(cycle.reproduction):
        if isinstance(path.into, Recruits):
            recruitment, into = _recruitment(blueprint, index, estimates, external, shape)
            second = path.clonal and len(cycle.layout.recruits) > 1
            name = "clonal_recruitment" if second else "recruitment"
            rates[name] = dims, recruitment[0] if crossing else recruitment
            if path.into.bank is not None:
                bank = cycle.layout.index(path.into.bank)
                notes += _open_bank(cycle, bank, survival, growth, into)
        else:
            assert not isinstance(path.into, str)
            into = share_column(cycle, path.into, external, shape)
        births.append((path, into, _fecundity(blueprint, index, estimates, external, shape)))

    durations = _set_durations(cycle, external, survival, growth, births)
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
    return xr.Dataset(rates, coords), wrap(data, cycle.step, notes)


def _by_level(rates: Array, ratios: Array, slot: Slot, leading: int) -> Array:
    """A rate with the levels first, where they broadcast against all else."""
    rates = rates[..., None, :, :] * ratios
    if len(slot.ranks):
        rates /= rates.sum(axis=-2, keepdims=True) + 1e-300
    return np.moveaxis(rates[(None,) * (leading + 3 - rates.ndim)], -3, 0)


def fates(
    blueprint: Blueprint, estimates: Estimates, shape: tuple[int, ...]
) -> tuple[Array, Array]:
    """Survival and growth alone, with the rates from other studies at their best estimates."""
    external = ExternalRates()
    survival, growth = _survival_and_growth(blueprint, estimates, external, shape)
    _set_known_moves(blueprint, external, survival, growth)
    if blueprint.cycle.layout.durations:
        _set_durations(blueprint.cycle, external, survival, growth, ())
    return survival, growth


def _survival_and_growth(
    blueprint: Blueprint, estimates: Estimates, external: ExternalRates, shape: tuple[int, ...]
) -> tuple[Array, Array]:
    cycle = blueprint.cycle
    survival = np.zeros(shape)
    growth = np.empty((*shape, shape[-1]))
    growth[...] = blueprint.open_moves
    for stage, rate in cycle.layout.known_survival.items():
        survival[..., stage] = external.rate(rate)
    for key, value in estimates.items():
        slot = blueprint.slots[key]
        if key.kind is RateKind.SURVIVAL:
            survival[..., slot.stages] = value[..., 0, :]
        elif key.kind.vital_rate is RateKind.GROWTH:
            growth[..., slot.targets[:, None], slot.stages] *= value[..., slot.outcomes, :]
    for stage, neighbour in blueprint.borrowed.items():
        survival[..., stage] = survival[..., neighbour]
    for stage, column in cycle.layout.known_columns.items():
        _set_column(survival, growth, stage, share_column(cycle, column, external, shape))
    return survival, growth


def _set_known_moves(
    blueprint: Blueprint, external: ExternalRates, survival: Array, growth: Array
) -> list[Note]:
    """Fix single entries of U. The other fates keep the proportions that were estimated."""
    cycle, layout, notes = blueprint.cycle, blueprint.cycle.layout, []
    for stage, shares in layout.known_moves.items():
        known = share_column(cycle, shares, external, survival.shape)
        every = dict.fromkeys(external.shares(shares), 1.0)
        named = share_column(cycle, every, external, survival.shape[-1:]) > 0
        lived, others = survival[..., stage], np.where(named, 0, growth[..., :, stage])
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
        _set_column(survival, growth, stage, known + others * rest[..., None])
        if (over := (wanted > room + 1e-9) | (room < -1e-9)).any():
            text = (
                f'In {over.mean():.1%} of draws, the known moves of "{layout.names[stage]}" left '
                "too little room for its other moves, which were cut. Check known_moves."
            )
            notes.append(Note(text, serious=bool(over.mean() > 0.05), code="known-moves-capped"))
    return notes


def _set_durations(
    cycle: LifeCycle,
    external: ExternalRates,
    survival: Array,
    growth: Array,
    births: Sequence[tuple[Reproduction, Array, Array]],
) -> Durations | None:
    """Set the moves that follow from durations. None if none of them depends on survival."""
    layout = cycle.layout
    steps, finished = np.zeros((2, *survival.shape))
    for stage, given in layout.durations.items():
        lasts = np.broadcast_to(external.rate(given), survival.shape[:-1])
        steps[..., stage] = np.where(lasts < np.inf, lasts, 0)
        stays = np.select([lasts == np.inf, lasts > 1], [1.0, 0.5])  # even odds, for a start
        growth[..., :, stage] = 0
        if (after := layout.after(stage)) is None:
            finished[..., stage] = survival[..., stage] * (1 - stays)
        else:
            entered = [b.label for b in layout.blocks if b.sizes and b.stages[0] == after]
            onward = {entered[0] if entered else layout.names[after]: 1.0}
            to = share_column(cycle, onward, external, survival.shape[-1:])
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


def _set_column(survival: Array, growth: Array, stage: int, column: Array) -> None:
    total = column.sum(axis=-1)
    survival[..., stage] = np.minimum(total, 1)  # only rounding can be above 1
    growth[..., :, stage] = column / np.where(total > 0, total, 1)[..., None]


def _fecundity(
    blueprint: Blueprint,
    index: int,
    estimates: Estimates,
    external: ExternalRates,
    shape: tuple[int, ...],
) -> Array:
    mean = np.zeros(shape)
    for stage, rate in blueprint.given_counts[index].items():
        mean[..., stage] = external.rate(rate)
    keys = [k for k in estimates if k.kind.vital_rate is RateKind.FECUNDITY and k.path == index]
    for key in keys:
        mean[..., blueprint.slots[key].stages] = 1
    for key in keys:
        mean[..., blueprint.slots[key].stages] *= estimates[key][..., 0, :]
    return mean * np.asarray(external.rate(blueprint.cycle.reproduction[index].scale))[..., None]


def _recruitment(
    blueprint: Blueprint,
    index: int,
    estimates: Estimates,
    external: ExternalRates,
    shape: tuple[int, ...],
) -> tuple[Array, Array]:
    """Recruits per unit, and where they enter."""
    path = blueprint.cycle.reproduction[index]
    assert isinstance(path.into, Recruits)
    estimates = {key: value for key, value in estimates.items() if key.path == index}
    bank_share = blueprint.bank_share if path.into.bank else 0.0
    rate = next(value for key, value in estimates.items() if key.kind is RateKind.RECRUITMENT)
    # The recruits were counted, so a draw of more seed means fewer recruits per seed.
    point = ExternalRates()
    seed = (1 - bank_share) * external.rate(path.scale) / point.rate(path.scale)
    if bank_share:
        assert path.into.bank_size is not None
        banked = external.rate(path.into.bank_size) / point.rate(path.into.bank_size)
        seed = seed + bank_share * banked
    recruitment = np.broadcast_to(rate[..., 0, 0] / seed, shape[:-1]).copy()
    into = np.zeros(shape)
    for kind in RateKind.ENTRY, RateKind.RECRUIT_SIZE:
        for key in (key for key in estimates if key.kind is kind):
            targets = blueprint.slots[key].targets
            # Sizes share out the recruits that entry sent to their block's first class.
            total = recruitment[..., None] if kind is RateKind.ENTRY else into[..., targets[:1]]
            into[..., targets] = estimates[key][..., 0] * total
    return recruitment, into


def _open_bank(
    cycle: LifeCycle, bank: int, survival: Array, growth: Array, into: Array
) -> list[Note]:
    """Let banked seed give recruits as fresh seed does, and fresh seed stay as banked seed does."""
    name, stays = cycle.layout.names[bank], survival[..., bank].copy()
    leaves = into.sum(axis=-1)
    over = stays + leaves > 1
    if over.mean() > 0.5:
        raise InputError(
            f'More seeds leave "{name}" as recruits or stay in it than there are. '
            "Raise bank_size or scale (seeds per unit counted), or lower the bank's survival."
        )
    into[..., bank] += np.minimum(stays, np.maximum(1 - leaves, 0))
    _set_column(survival, growth, bank, into)
    text = (
        f'In {over.mean():.1%} of draws, recruits and seeds staying in "{name}" '
        "added up to more than all seeds, and were capped. Check bank_size."
    )
    return [Note(text, serious=bool(over.mean() > 0.05), code="bank-capped")] if over.any() else []
