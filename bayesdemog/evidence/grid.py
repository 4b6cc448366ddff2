"""The site-year cells of a fit, and the effects and covariates that tell them apart."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayesdemog.census import Census
from bayesdemog.core.arrays import Array, Flags, Index
from bayesdemog.core.errors import InputError, Note, counted, listing
from bayesdemog.evidence.covariates import Covariate, census_grid

INTERACTION = "site:time"
_FEW_LEVELS = 5
_NOUNS = {"time": "interval", "site": "site"}


@dataclass(frozen=True)
class SiteYearGrid:
    """A grid of sites by times, flattened. It has only the dimensions that are random."""

    labels: dict[str, pd.Index]
    of_row: Index  # each interval's cell
    seen: Flags  # by cell: some fate is known
    covariates: Sequence[Covariate]
    terms: Array  # (cell, term), centred
    centre: Array  # (term,)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(labels) for labels in self.labels.values())

    @property
    def levels(self) -> dict[str, Index]:
        """For each effect, each cell's level."""
        cell = np.arange(len(self.seen))
        levels = dict(zip(self.labels, np.unravel_index(cell, self.shape), strict=True))
        return levels | ({INTERACTION: cell} if len(levels) > 1 else {})

    @property
    def yearly(self) -> list[str]:
        """The effects that are drawn anew each year."""
        return [effect for effect in self.levels if effect != "site"]

    def effect_of(self, covariate: Covariate) -> str:
        """The effect whose levels are a covariate's sample."""
        dims = [dim for dim in covariate.varies if dim in self.labels]
        return dims[0] if len(dims) == 1 else list(self.levels)[-1]

    def contrasts(self, chosen: Sequence[Covariate]) -> Array:
        """From the free slopes of some covariates to the slopes of all terms."""
        blocks, at = [np.zeros((len(self.centre), 0))], 0
        for covariate in self.covariates:
            block = covariate.contrasts
            if covariate in chosen:
                blocks.append(np.pad(block, ((at, len(self.centre) - at - len(block)), (0, 0))))
            at += len(block)
        return np.hstack(blocks)

    def shifts(self, draws: Mapping[str, Array]) -> Array:
        """``(draw, cell)``, from draws of the ``"slopes"`` and of each effect's levels."""
        effects = [draws[name][:, level] for name, level in self.levels.items()]
        return np.asarray(sum(effects) + draws["slopes"] @ self.terms.T)


def make_grid(
    census: Census,
    random: Sequence[str],
    covariates: Sequence[Covariate],
    rows: Flags,
    frame: dict[str, Flags],
) -> SiteYearGrid:
    """The cells of the intervals ``rows``. Each dimension has the labels of ``frame``'s rows."""
    labels, codes = census_grid(census)
    dims = [dim for dim in ("site", "time") if dim in random]
    kept = {dim: np.unique(codes[dim][frame[dim]]) for dim in dims}
    shape = [len(kept[dim]) for dim in dims]
    places = [np.searchsorted(kept[dim], codes[dim]) for dim in dims]
    of_row = np.asarray(np.ravel_multi_index(places, shape, mode="clip"))
    seen = np.bincount(of_row[rows], minlength=np.prod(shape)) > 0

    blocks, centres = [np.zeros((len(seen), 0))], [np.zeros(0)]
    for covariate in covariates:
        at = [kept.get(dim, np.unique(codes[dim][rows])) for dim in ("site", "time")]
        grid = covariate.grid[np.ix_(*at)]
        for axis, dim in enumerate(("site", "time")):
            if dim not in dims:
                low, high = (f.reduce(grid, axis, keepdims=True) for f in (np.fmin, np.fmax))
                if (low < high).any():
                    raise InputError(
                        f'The covariate "{covariate.name}" varies by {dim}. Add "{dim}" to random.'
                    )
                grid = low
        columns = covariate.columns(grid.ravel())
        centres.append(np.nanmean(columns, axis=0))
        blocks.append(np.nan_to_num(columns - centres[-1]))
    shown = {dim: _plain(labels[dim][kept[dim]]) for dim in dims}
    return SiteYearGrid(shown, of_row, seen, covariates, np.hstack(blocks), np.concatenate(centres))


def _plain(labels: pd.Index) -> pd.Index:
    return labels.astype(int) if labels.dtype.kind == "f" and (labels % 1 == 0).all() else labels


def check_support(grid: SiteYearGrid, source: str) -> list[Note]:
    """Refuse effects that the data cannot support, and say where they are thin."""
    notes = []
    for dim, labels in grid.labels.items():
        seen = labels[np.unique(grid.levels[dim][grid.seen])]
        found = f"{counted(len(seen), _NOUNS[dim])} ({listing(seen)})"
        if len(seen) < (3 if dim == "time" else 2):
            effects, things = ("Year", "years") if dim == "time" else ("Site", "sites")
            raise InputError(
                f"{effects} effects need at least {'three' if dim == 'time' else 'two'} "
                f"{_NOUNS[dim]}s, but {source} has only {found}. A variance among {things} cannot "
                "be told from sampling noise with so few, so the answer would be the prior's. "
                f'Leave "{dim}" out of random, with its covariates, or compare the {things} with '
                f'by="{dim}".',
                key="random",
            )
        if len(seen) < _FEW_LEVELS:
            text = f"With only {found}, the variance among them leans on its prior."
            notes.append(Note(text, serious=len(seen) < 3, code="few-levels"))
    if not grid.seen.all():
        what = "site-year" if len(grid.labels) > 1 else _NOUNS[next(iter(grid.labels))]
        unseen = counted(int((~grid.seen).sum()), what)
        notes.append(
            Note(
                f"No fate is known for {unseen}, whose matrices are "
                "predicted from the others and from the fitted variances.",
                code="unvisited",
            )
        )
    return notes
