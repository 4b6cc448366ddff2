"""The groups of ``by``: what each borrows, and their fits stacked into one labelled result."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesdemog.core.errors import Note, listing
from bayesdemog.estimation.design_fit import DesignFit
from bayesdemog.evidence.census.design import Design
from bayesdemog.lifecycle.blueprint import RateKind
from bayesdemog.matrices import Matrices, wrap
from bayesdemog.posterior.core import MATRICES, ROWS, Posterior


def borrow(design: Design, group: DesignFit, whole: DesignFit, rng: np.random.Generator) -> None:
    """Give a group the whole census's estimate of each rate that it has no data for."""
    lacking: dict[str, list[str]] = {}
    for tally in design.tallies:
        fit, lender, empty = group.rates[tally.key], whole.rates[tally.key], tally.individuals == 0
        if not empty.any() or (tally.sized and tally.n > 0):  # its curves fill empty classes
            continue
        # Shuffled, so that two borrowers do not look certain to be equal.
        fit.draws["rates"][..., empty] = rng.permutation(lender.draws["rates"])[..., empty]
        fit.averaged[:, empty] = lender.averaged[:, empty]
        fit.separate[:, empty] = lender.separate[:, empty]
        if tally.rate is not RateKind.ENTRY:
            lacking.setdefault(tally.rate, []).extend(np.array(tally.names)[empty])
    if what := [f"{rate} of {listing(dict.fromkeys(names))}" for rate, names in lacking.items()]:
        text = f"With no data of its own, it borrows from all groups together: {'; '.join(what)}."
        group.notes.append(Note(text, serious=True, code="borrowed"))


def gathered(notes: Mapping[str, list[Note]]) -> list[Note]:
    """Each note once, with the groups that it concerns."""
    groups: dict[Note, list[str]] = {}
    for name, of_group in notes.items():
        for note in dict.fromkeys(of_group):
            groups.setdefault(note, []).append(name)
    return [
        note
        if len(among) == len(notes)
        else Note(f"{note[:-1]} ({'; '.join(among)}).", serious=note.serious, code=note.code)
        for note, among in groups.items()
    ]


def stack(
    results: Sequence[Posterior], labels: pd.MultiIndex, *, nested: bool = False
) -> Posterior:
    """One result whose arrays have the groups' dimensions after ``draw``.

    If each site is ``nested`` in one group, arrays by site only list the sites of all groups.
    """
    by = [str(name) for name in labels.names]
    coords = {name: np.array(level.tolist()) for name, level in zip(by, labels.levels, strict=True)}

    def grouped(parts: Sequence[xr.Dataset]) -> xr.Dataset:
        stacked = {}
        for name, first in parts[0].data_vars.items():
            at = int("draw" in first.dims)
            values = np.stack([part[name].values for part in parts], axis=at)
            shape = (*first.shape[:at], *labels.levshape, *first.shape[at:])
            stacked[name] = ((*first.dims[:at], *by, *first.dims[at:]), values.reshape(shape))
        return xr.Dataset(stacked, {**parts[0].coords, **coords})

    def arrays(parts: Sequence[xr.Dataset]) -> xr.Dataset:
        if nested and "site" in parts[0].dims:
            return xr.concat(parts, "site").sortby("site")
        return grouped(parts)

    def process(parts: Sequence[xr.Dataset]) -> xr.Dataset:
        if not nested:
            return grouped(parts)
        home = np.repeat(labels.to_frame().values, [part.sizes["site"] for part in parts], axis=0)
        sites = np.concatenate([part["site"].values for part in parts])
        order = sites.argsort()
        homes = {f"home_{n}": ("site", np.array(home[order, i].tolist())) for i, n in enumerate(by)}
        return grouped([part.reindex(site=sites[order]) for part in parts]).assign(homes)

    def table(parts: Sequence[pd.DataFrame]) -> pd.DataFrame:
        return pd.concat(parts, keys=labels, names=by)

    def rows(parts: Sequence[pd.DataFrame]) -> pd.DataFrame:
        joined = table(parts)
        keys = joined.index.to_frame(index=False)[by]
        keys.columns = [f"{name}_group" if name in joined else name for name in by]
        return pd.concat([keys, joined.reset_index(drop=True)], axis=1)

    def matrices(parts: Sequence[Matrices]) -> Matrices:
        return wrap(arrays([part.dataset for part in parts]), parts[0].step)

    joiners: dict[str, Any] = {"rates": arrays, "counts": table, "process": process}
    joiners |= dict.fromkeys(MATRICES, matrices) | dict.fromkeys(ROWS, rows)
    members = {
        name: joiner([getattr(result, name) for result in results])
        for name, joiner in joiners.items()
        if getattr(results[0], name) is not None
    }
    return replace(results[0], **members)
