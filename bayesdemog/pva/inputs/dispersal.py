"""The shares that move between sites by themselves: given, or counted among tagged movers."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from bayesdemog.analysis.inputs import Label, MatrixLike
from bayesdemog.core.arguments import refusal
from bayesdemog.core.arrays import Array
from bayesdemog.core.errors import InputError, Note, counted, listing, suggest
from bayesdemog.lifecycle import Trial
from bayesdemog.posterior.core import Posterior
from bayesdemog.pva.inputs.doubts import (
    ByStage,
    Doubts,
    Shares,
    Uncertain,
    check_by_stage,
    check_number,
)
from bayesdemog.pva.inputs.sites import Routes, Sites, routes
from bayesdemog.pva.rates import within
from bayesdemog.tables.values import as_text

type DispersalLike = Uncertain | str | Routes[ByStage] | Mapping[Label, Trial]

_EXAMPLE = '{("north", "south"): 0.02}'
_BORROWED = 2.0  # individuals' worth of a site's movers of all stages, in each stage's estimate


@dataclass(frozen=True)
class Dispersal:
    """Routes with given shares, and origins whose shares by (stage, destination) were counted."""

    stages: list[str]
    sites: int
    given: list[tuple[int, int, ByStage, float]]  # origin, destination, share and its multiplier
    counted: dict[int, Shares]

    def shares(self, doubts: Doubts) -> Array:
        """(draw, stage, origin, destination), with nobody on the diagonal.

        The last destination is for those that go to a site which is not simulated.
        """
        parts: list[tuple[tuple[int, int | slice], Array]] = [
            ((origin, to), part * doubts.by_stage(value, self.stages, "dispersal", 0, share=True))
            for origin, to, value, part in self.given
        ]
        parts += [((origin, slice(None)), doubts.shares(s)) for origin, s in self.counted.items()]
        draws = max(len(values) for _, values in parts)
        shares = np.zeros((draws, len(self.stages), self.sites, self.sites + 1))
        for (origin, to), values in parts:
            shares[:, :, origin, to] += values
        shares[:, :, range(self.sites), range(self.sites)] = 0
        return shares


def dispersal_of(
    given: DispersalLike | None, x: MatrixLike, sites: Sites, stages: list[str]
) -> tuple[Dispersal | None, list[Note]]:
    """The argument ``dispersal``, checked."""
    if given is None or (isinstance(given, Mapping) and not given):
        text = "Nobody moves between the sites unless taken there. dispersal can link them."
        return None, [Note(text, code="sites-isolated")] * (len(sites) > 1)
    if not sites.listed:
        raise refusal("dispersal", 'links several sites. List them, as in site=["north", "south"].')
    if isinstance(given, str):
        return _of_movers(given, x, sites)
    result, size = Dispersal(stages, len(sites), [], {}), len(sites)
    if not isinstance(given, Mapping):
        check_number(given, "dispersal", most=1)
        pairs = ((origin, to) for origin, to in np.ndindex(size, size) if origin != to)
        result.given.extend((origin, to, given, 1 / (size - 1)) for origin, to in pairs)
        return (result if size > 1 else None), []
    for label, trial in given.items():
        if isinstance(trial, Trial):
            path = "dispersal", str(label)
            result.counted[sites.position(label, path)] = _of_trial(trial, label, sites, stages)
    rest = {label: value for label, value in given.items() if not isinstance(value, Trial)}
    for first, second, value in routes(rest, "dispersal", _EXAMPLE):
        route = "dispersal", str(first), str(second)
        check_by_stage(value, *route, most=1)
        with within(route[:2]):
            Doubts().by_stage(value, stages, route[2], 0)
        origin, to = sites.position(first, route[:2]), sites.position(second, route)
        result.given.append((origin, to, value, 1.0))
    leaving = result.shares(Doubts()).sum(axis=-1).max(axis=(0, 1))
    if leaving.max() > 1 + 1e-9:
        name = sites.names[leaving.argmax()]
        raise refusal(("dispersal", name), f"adds up to {leaving.max():g}, which is more than all.")
    return result, []


def _of_trial(trial: Trial, origin: object, sites: Sites, stages: list[str]) -> Shares:
    path = "dispersal", str(origin)
    if trial.into is None:
        raise refusal(path, 'names sites, as in Trial(80, into={"south": 3}).')
    mass, prior = np.zeros(len(sites) + 1), 1 / (len(trial.into) + 1)
    mass[sites.position(origin, path)] = trial.n - sum(trial.into.values()) + prior
    for label, count in trial.into.items():
        mass[sites.position(label, (*path, "into", label))] += count + prior
    return Shares(mass[None])


def _of_movers(name: str, x: MatrixLike, sites: Sites) -> tuple[Dispersal, list[Note]]:
    """From where the survivors of each interval began and ended it, by the stage they reached."""
    if not isinstance(x, Posterior) or x.census is None:
        text = f"names a column, which needs a fit to a census. Give shares: {_EXAMPLE}."
        raise refusal("dispersal", text)
    rows, column = x.census.transitions, x.census.find_column(name)
    if column == "site" or (column and f"{column}_next" not in rows):
        raise InputError(
            f'dispersal: the census does not say where individuals went from "{name}". One that '
            "is read with site= counts movers as dead, so read it without; in a table of "
            "transitions, pair the two columns in after.",
            key="dispersal",
        )
    if column is None:
        choices = suggest(name, [c for c in rows if f"{c}_next" in rows], what="columns")
        raise InputError(f'dispersal: there is no column "{name}". {choices}', key="dispersal")
    size, stage, stages = len(sites), x.staged.end.stage, x.life_cycle.layout.names
    first, second = as_text(rows[column]), as_text(rows[f"{column}_next"])
    order = {label: place for place, label in enumerate(sites.names)}
    origin, to = (own.map(order).fillna(size).to_numpy(int) for own in (first, second))
    seen = (x.staged.survival == 1) & (stage >= 0) & (origin < size) & second.notna().to_numpy()
    if not seen.any():
        raise InputError(
            f'dispersal: no survivor began at {listing(sites.names)}. "{name}" has '
            f"{listing(first.dropna().unique())}.",
            key="dispersal",
        )
    counts = np.zeros((size, len(stages), size + 1))
    np.add.at(counts, (origin[seen], stage[seen], to[seen]), x.staged.weight[seen])
    moved, survivors = x.staged.count(seen & (origin != to)), x.staged.count(seen)
    observed = counts.any(axis=(0, 2))
    # Each level borrows from the one above: stages from their site, and sites from all movers.
    surveyed = counts.any(axis=(0, 1)) | np.append(counts.any(axis=(1, 2)), False)
    home, overall = np.eye(size, size + 1), (moved + 0.5) / (survivors + 1)
    away = (1 - home) * surveyed
    usual = home * (1 - overall) + overall * away / np.maximum(away.sum(axis=1, keepdims=True), 1)
    pooled = counts.sum(axis=1) + _BORROWED * usual
    mass = counts + _BORROWED * (pooled / pooled.sum(axis=1, keepdims=True))[:, None]
    # Young that are counted at birth have not moved yet. Those counted later have, untagged.
    stay = ~observed & all(path._post_breeding for path in x.life_cycle.reproduction)
    mass[:, stay] = home[:, None]
    text = (
        f'Dispersal was estimated by stage from "{name}": {moved:,} of '
        f"{counted(survivors, 'survivor')} changed site."
    )
    if not observed.all():
        text += f" No tagged survivor became {listing(np.array(stages)[~observed])}, so they "
        text += (
            "stay until their next step."
            if stay.any()
            else "move like the other stages, with a wide doubt. If the young move more than "
            "those, give dispersal as shares by stage."
        )
    if lost := counts[..., -1].sum():
        text += f" The share that went to other sites ({lost:,.0f}) is lost."
    known = {place: Shares(mass[place]) for place in range(size) if surveyed[place]}
    if crossing := x.life_cycle.crossing:  # a stage's ages or histories move alike
        known = {place: Shares(own.mass[crossing.stage]) for place, own in known.items()}
    return Dispersal(x.matrices.stages, size, [], known), [Note(text, code="dispersal-estimated")]
