"""The sites of a simulation: whose rates each has, and who moves between them."""

from collections.abc import Iterator, Mapping, Sequence, Sized
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from bayesdemog.analysis.inputs import Label, MatrixLike, as_matrices
from bayesdemog.core.arguments import between, refusal, several
from bayesdemog.core.arrays import Array, Flags
from bayesdemog.core.errors import InputError, KeyPath, Note, counted, listing, suggest
from bayesdemog.estimation.review.totals import census_totals
from bayesdemog.lifecycle import Trial
from bayesdemog.posterior.core import Posterior
from bayesdemog.posterior.selection import TYPICAL, select
from bayesdemog.pva.inputs.checks import MOST_SITES, within
from bayesdemog.pva.inputs.doubts import (
    ByStage,
    Doubts,
    Shares,
    Uncertain,
    check_by_stage,
    check_number,
)
from bayesdemog.pva.rates import WholeYears
from bayesdemog.tables.values import as_text

type SiteChoice = Label | Sequence[Label] | Mapping[Label, Label]
type Routes[T] = Mapping[tuple[Label, Label], T] | Mapping[Label, Mapping[Label, T]]
type Place = tuple[MatrixLike, Label | None]  # rates, and any site still to be chosen from them
type DispersalLike = Uncertain | str | Routes[ByStage] | Mapping[Label, Trial]
_EXAMPLE = '{("north", "south"): 0.02}'
_UNLIKE = 0.02  # in growth a step: the least departure of a site that is told
_BORROWED = 2.0  # individuals' worth of a site's movers of all stages, in each stage's estimate


@dataclass(frozen=True)
class Sites:
    """The sites that were asked for. With none, there is one population without a name.

    Attributes
    ----------
    names, models
        Each site's name, and the label of the site whose rates it has.
    listed
        Whether they were given as a list or mapping, so that results are given by site.
    dimension
        Of the matrices, along which the sites lie; None if all have the same rates.
    """

    names: tuple[str, ...]
    models: tuple[Label, ...]
    listed: bool
    dimension: str | None

    @classmethod
    def of(cls, site: SiteChoice | None, x: MatrixLike, over: str | None) -> Self:
        if isinstance(site, Sized) and not isinstance(site, str) and len(site) > MOST_SITES:
            text = (
                f"can list at most {MOST_SITES} sites, not {len(site):,}. Join neighbouring ones."
            )
            raise refusal("site", text)
        names = several(list(site) if isinstance(site, Mapping) else site)
        names = tuple(name.item() if isinstance(name, np.generic) else name for name in names)
        models = tuple(site.values()) if isinstance(site, Mapping) else names
        if not all(isinstance(label, str | int | float) for label in (*names, *models)) or (
            site is not None and not 0 < len(names) == len(set(map(str, names)))
        ):
            raise refusal("site", f"must be a name, or a list of different names, not {site!r}.")
        listed = site is not None and not np.isscalar(site)
        dimension = "site" if "site" in as_matrices(x).dims else None
        if listed and dimension is None:
            groups = group_labels(x).items()
            found = (
                dim for dim, labels in groups if dim != over and {*map(str, models)} & {*labels}
            )
            dimension = next(found, None)
        return cls(tuple(map(str, names)), models, listed, dimension)

    def __len__(self) -> int:
        return max(len(self.names), 1)

    def population(self, x: MatrixLike) -> xr.Dataset | None:
        """What a fit's counts say of these sites, by ``(draw, site)``, if each has some."""
        if not isinstance(x, Posterior) or (data := x.population) is None:
            return None
        series, labels = data["count"].dims[:-1], [str(label) for label in self.models]
        if not labels:
            data = (x.whole_population or data).reset_coords(drop=True).expand_dims("site")
        elif series and labels == list(map(str, self.names or labels)):
            at = pd.Index(data[series[0]].values.astype(str)).get_indexer(labels)
            if at.min() < 0:
                return None
            data = data.isel({series[0]: at}).rename({series[0]: "site"})
        else:
            return None
        return data.transpose("draw", "site", ...)

    def places(self, x: MatrixLike) -> list[Place]:
        """Where each site's rates come from."""
        if len(self) == 1 and not self.listed:
            return [(x, self.models[0] if self.models else None)]
        if self.dimension is None:
            return [(x, label) for label in self.models]
        known = group_labels(x)[self.dimension]
        if isinstance(x, Posterior) and self.dimension in x.options.random:
            known.setdefault(TYPICAL, TYPICAL)
        for label in self.models:
            if str(label) not in known:
                example = f'site={{"{label}": "{list(known)[-1]}", …}}'
                raise InputError(
                    f'There are no rates for "{label}". {suggest(label, known, what="sites")} '
                    f"A new site can take those of another, as in {example}.",
                    key="site",
                )
        labels = [known[str(label)] for label in self.models]
        if len(self) == 1 and self.dimension == "site" and labels != [TYPICAL]:
            return [(x, labels[0])]
        return [(group_of(x, self.dimension, label), label) for label in labels]

    def notes(self, x: MatrixLike) -> Iterator[Note]:
        """What the sites are taken to have in common."""
        if len(self) > 1 and self.dimension is None:
            text = "All sites have the same rates and the same years, so a bad year is bad in all."
            if isinstance(x, Posterior) and x.census and "site" in x.census.transitions:
                text += ' Fit with random=["site", "time"] to let them differ.'
            yield Note(text, code="sites-alike")
        elif len(self) > 1 and isinstance(x, Posterior) and self.dimension in x.options.by:
            text = "Sites that were fitted apart meet their good and bad years together."
            yield Note(text, code="sites-in-step")
        pooled = self.names and self.dimension is None
        if pooled and (odd := _unlike_the_rest(x) & {*map(str, self.models)}):
            text = (
                f"The fit pools its sites, so all have the same rates. But {listing(sorted(odd))} "
                'fared clearly better or worse than the rest. Fit with random=["site", "time"].'
            )
            yield Note(text, serious=True, code="site-unlike-pool")
        pairs = zip(self.names, map(str, self.models), strict=True)
        if lent := [f"{name} has those of {model}" for name, model in pairs if name != model]:
            text = f"Some sites borrow their rates: {listing(lent)}. They may well differ."
            yield Note(text, code="rates-borrowed")

    def position(self, label: object, path: KeyPath) -> int:
        """Where a named site stands, or an error that names the argument at ``path``."""
        if str(label) not in self.names:
            choices = suggest(label, self.names, what="sites")
            advice = choices if self.names else "List the sites with site=[…]."
            raise InputError(f'{path[0]}: "{label}" is not a site. {advice}', key=path)
        return self.names.index(str(label))

    def mask(self, chosen: object) -> Flags:
        """The sites that the ``site`` of an action or catastrophe names; all by default."""
        named = [self.position(label, ("site",)) for label in several(chosen)]
        return np.isin(np.arange(len(self)), named) | (chosen is None)

    def limits(self, given: Any, name: str, default: float) -> Array:
        """One positive number for each site, or a mapping's numbers and ``default`` elsewhere."""
        if not isinstance(given, Mapping | pd.Series):
            return np.full(len(self), default if given is None else between(given, 0, np.inf, name))
        limits = np.full(len(self), default)
        for label, value in given.items():
            path = name, str(label)
            limits[self.position(label, path)] = between(value, 0, np.inf, path)
        return limits


def _unlike_the_rest(x: MatrixLike) -> set[str]:
    """The sites whose survivors and recruits depart from what all sites gave in the same years."""
    if not isinstance(x, Posterior) or x.census is None or "site" not in x.census.transitions:
        return set()
    totals = census_totals(x.staged)
    used = totals.followed & totals.searched
    start = (totals.start.sum(axis=-1) - totals.unknown) * used
    end = (totals.survivors + totals.recruits).sum(axis=-1) * used
    expected = start * end.sum(axis=0) / start.sum(axis=0).clip(1)
    total, years = expected.sum(axis=1).clip(1), used.sum(axis=1).clip(2)
    ratio = end.sum(axis=1) / total
    # A site's years vary by more than chance, so their scatter is the yardstick.
    scatter = ((end - ratio[:, None] * expected) ** 2).sum(axis=1) * years / (years - 1)
    error = np.sqrt(np.maximum(scatter, start.sum(axis=1) / 4)) / total
    odd = used.any(axis=1) & (np.abs(ratio - 1) > np.maximum(3 * error, _UNLIKE))
    return {*map(str, x.census.transitions["site"].unique()[odd])}


def site_notes(notes: Mapping[str, Sequence[Note]]) -> list[Note]:
    """Each site's notes under its name, but once and without a name if all sites have them."""
    named = (
        note
        if all(note in other for other in notes.values())
        else Note(f"Site {site}: {note}", serious=note.serious, code=note.code)
        for site, found in notes.items()
        for note in found
    )
    return list(dict.fromkeys(named))


def group_labels(x: MatrixLike) -> dict[str, dict[str, Label]]:
    """The labels of each dimension of sites or groups, by their spelling."""
    both = [as_matrices(x), *([x.headline] if isinstance(x, Posterior) else [])]
    return {
        dim: {str(label): label for label in matrices.dataset[dim].values.tolist()}
        for matrices in both
        for dim in matrices.dims
        if dim not in ("draw", "time")
    }


def group_of(x: MatrixLike, dim: str, label: Label) -> MatrixLike:
    """The fit or the matrices of one site or group."""
    return (
        select(x, {dim: label}) if isinstance(x, Posterior) else as_matrices(x).sel(**{dim: label})
    )


def routes(given: object, name: str, example: str) -> Iterator[tuple[Any, Any, Any]]:
    """The origin, destination and value of ``{(from, to): value}`` or ``{from: {to: value}}``."""
    error = refusal(name, f"must lead from one site to another, as in {example}, not {given!r}.")
    if not isinstance(given, Mapping):
        raise error
    for key, value in given.items():
        if isinstance(key, tuple) and len(key) == 2:
            yield key[0], key[1], value
        elif isinstance(value, Mapping) and not isinstance(key, tuple):
            yield from ((key, to, inner) for to, inner in value.items())
        else:
            raise error


@dataclass(frozen=True)
class Dispersal:
    """Routes with given shares, and origins whose shares by (stage, destination) were counted."""

    stages: list[str]
    sites: int
    given: list[tuple[int, int, ByStage, float]]  # origin, destination, share and its multiplier
    counted: dict[int, Shares]
    seasons: int = 1  # in a step, if the shares are those of each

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
        if self.seasons > 1:
            chain = np.pad(shares, [(0, 0), (0, 0), (0, 1), (0, 0)])
            chain += np.eye(self.sites + 1) * (1 - chain.sum(axis=-1, keepdims=True))
            shares = np.linalg.matrix_power(chain, self.seasons)[:, :, :-1]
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
    if column and f"{column}_next" not in rows:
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
    origin, to = (column.map(order).fillna(size).to_numpy(int) for column in (first, second))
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
        known = {place: Shares(shares.mass[crossing.stage]) for place, shares in known.items()}
    seasons = round(x.matrices.step / x.life_cycle.step) if isinstance(x, WholeYears) else 1
    dispersal = Dispersal(x.matrices.stages, size, [], known, seasons)
    return dispersal, [Note(text, code="dispersal-estimated")]
