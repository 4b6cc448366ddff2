"""The matrices of seasons, multiplied into those of a whole cycle."""

from collections.abc import Iterable, Mapping, Sequence
from itertools import accumulate
from typing import Any

import numpy as np
import xarray as xr

from bayesdemog.core.arguments import refusal
from bayesdemog.core.errors import InputError, Note, listing
from bayesdemog.matrices.core import Matrices, wrap
from bayesdemog.matrices.labels import CELL

WHOLE_CYCLE = Note(
    "The cycle's F includes survival before and after the breeding season, and stays fixed when "
    'its U changes. To change survival wherever it acts, use by="season" or perturb one season.',
    code="whole-cycle-rates",
)


def multiplied(seasons: Mapping[str, Matrices], step: float | None = None) -> Matrices:
    """The cycle of some seasons, in order. It lasts their summed steps, unless given a ``step``."""
    aligned, total = _aligned(seasons), sum(season.step for season in seasons.values())
    step = round(total, 12) if step is None else step
    notes = [note for season in aligned for note in season.notes if note.code != "one-season"]
    if all(season.is_split for season in aligned):
        U, F, C = split_product((each.U.data, each.F.data, each.C.data) for each in aligned)
        clonal = any("C" in season.dataset for season in aligned)
        parts = {"U": U, "F": F, "C": C} if clonal else {"U": U, "F": F}
        notes.append(WHOLE_CYCLE)
    else:
        parts = {"A": products([season.A.data for season in aligned])[-1]}
    template = aligned[0].A
    arrays = {name: (template.dims, part) for name, part in parts.items()}
    cycle = wrap(xr.Dataset(arrays, template.coords), step, list(dict.fromkeys(notes)))
    cycle.seasons = {
        name: wrap(season.dataset, season.step * (step / total), season.notes)
        for name, season in zip(seasons, aligned, strict=True)
    }
    return cycle


def _aligned(seasons: Mapping[str, Matrices]) -> list[Matrices]:
    """The seasons with one order of stages, and with each other's leading dimensions."""
    stages = next(iter(seasons.values())).stages
    coords: dict[Any, Any] = {}
    sizes: dict[str, int] = {}
    for name, season in seasons.items():
        if sorted(season.stages) != sorted(stages):
            raise InputError(
                f'Season "{name}" has the stages {listing(season.stages)}, but the first has '
                f"{listing(stages)}. Give every season all the stages, with zeros for those that "
                "it lacks.",
                key=("seasons", name),
            )
        if "season" in season.dims:
            raise refusal(("seasons", name), "must be one season. Choose it with .sel(season=…).")
        for dim, size in season.sizes.items():
            labels = season.dataset.indexes.get(dim)
            if sizes.setdefault(dim, size) != size or (
                labels is not None and set(coords.setdefault(dim, labels)) != set(labels)
            ):
                raise refusal(("seasons", name), f'must have the same "{dim}" as the others.')
    aligned = []
    for season in seasons.values():
        data = season.dataset.reset_coords(drop=True)
        order = {dim: labels for dim, labels in coords.items() if dim in data.indexes}
        data = data.sel(order | dict.fromkeys(CELL, stages))
        data = data.expand_dims({dim: size for dim, size in sizes.items() if dim not in data.dims})
        data = data.assign_coords(coords).transpose(*sizes, *CELL)
        aligned.append(wrap(data, season.step, season.notes))
    return aligned


def products(factors: Sequence[Any]) -> list[Any]:
    """The identity, and then the product up to each factor, with later ones on the left."""
    identity = np.broadcast_to(np.eye(factors[0].shape[-1]), factors[0].shape)
    return list(accumulate(factors, lambda so_far, factor: factor @ so_far, initial=identity))


def split_product(seasons: Iterable[tuple[Any, Any, Any]]) -> tuple[Any, Any, Any]:
    """U, F and C of a cycle from its seasons'. Nothing is subtracted, so zeros stay exactly 0."""
    (U, F, C), *later = seasons
    for u, f, c in later:
        U, F, C = u @ U, (u + f + c) @ F + f @ (U + C), (u + c) @ C + c @ U
    return U, F, C
