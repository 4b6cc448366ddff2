"""All that a fit takes from a census: its tallies, whole and in groups."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bayesdemog.census import Census
from bayesdemog.census.core import stands_for
from bayesdemog.core.arrays import Flags, Index
from bayesdemog.core.errors import InputError, Note, counted, listing
from bayesdemog.evidence.census.design import Design, make_designs
from bayesdemog.evidence.census.groups import find_groups, group_names
from bayesdemog.evidence.census.levels import find_differences
from bayesdemog.evidence.census.transitions import StagedTransitions, census_notes
from bayesdemog.evidence.covariates import Covariate, census_grid
from bayesdemog.evidence.grid import check_support, make_grid

_TAKEN = ("part", "other_part", "effect", "rate", "term", "terms", "sd", "slope", "weight")


@dataclass(frozen=True)
class Evidence:
    """The designs of a fit.

    Attributes
    ----------
    whole
        Of the whole census, with no effects.
    groups, labels
        What is fitted, by name, and its labels in ``by``. Without ``by`` the one name is ``""``.
    random
        The effects, with any that the covariates need.
    nested
        Sites are random, and each lies in one group.
    group
        By interval: its position in ``groups``, or −1.
    lines, unit
        By interval: its line of the file; and the word for one.
    """

    whole: Design
    groups: dict[str, Design]
    labels: pd.MultiIndex | None
    random: tuple[str, ...]
    nested: bool
    group: Index
    lines: Index
    unit: str
    notes: list[Note]


def gather(
    records: StagedTransitions,
    *,
    by: Sequence[str],
    random: Sequence[str],
    covariates: Sequence[Covariate],
    continuous: bool,
) -> Evidence:
    """Tally a census, whole and in its groups."""
    census, usable = records.census, ~np.isnan(records.survival)
    labels, names, parts, members, notes = None, [""], [], [usable], list[Note]()
    group = np.zeros(len(usable), np.intp)
    if by:
        labels, group, recruit_group, notes = find_groups(records, by)
        parts = [(group == g, recruit_group == g) for g in range(len(labels))]
        names, members = group_names(labels), [usable & rows for rows, _ in parts]
    whole, *designs = make_designs(records, parts, continuous=continuous)
    groups, nested = dict(zip(names, designs or [whole], strict=True)), False
    if differences := find_differences(records, covariates):
        groups = {name: replace(d, differences=differences) for name, d in groups.items()}
        notes += differences.notes
    covariates = [covariate for covariate in covariates if not covariate.individual]
    if random or covariates:
        random = _needed_effects(census, random, covariates, members, notes)
        if not any(tally.rate.vital_rate for tally in whole.tallies):
            text = "Every rate of the life cycle is known, so none can vary. Leave out random."
            raise InputError(text, key="random")
        for name in set(by) & set(_TAKEN):
            text = f'With random, by cannot be a column called "{name}". Rename it.'
            raise InputError(text, key="by")
        everyone, site = np.any(members, axis=0), census_grid(census)[1]["site"]
        sites = np.hstack([np.unique(site[rows]) for rows in members])
        nested = "site" in random and len(np.unique(sites)) == len(sites)
        for (name, design), rows in zip(groups.items(), members, strict=True):
            frame = {"site": rows if nested else everyone, "time": everyone}
            grid = make_grid(census, random, covariates, rows, frame)
            cautions = check_support(grid, name or census.source)
            groups[name] = replace(design, grid=grid, notes=design.notes + cautions, sharing=[])
    notes += [
        *census_notes(census, by),
        *records.notes,
        *_pooling_notes(census, usable, (*by, *random)),
    ]
    by_row = group, census.detail.fates["line"].to_numpy(), census.detail.account.unit
    return Evidence(whole, groups, labels, tuple(random), nested, *by_row, notes)


def _needed_effects(
    census: Census,
    random: Sequence[str],
    covariates: Sequence[Covariate],
    members: Sequence[Flags],
    notes: list[Note],
) -> Sequence[str]:
    """Add the effects that covariates must be judged against, and refuse impossible ones."""
    codes = census_grid(census)[1]
    for dim in ("time", "site"):
        needing = [covariate.name for covariate in covariates if dim in covariate.varies]
        if needing and dim not in random and any(np.ptp(codes[dim][r]) > 0 for r in members):
            random = (*random, dim)
            text = (
                f'"{dim}" was added to random. Without that effect, any difference between '
                f"{'years' if dim == 'time' else 'sites'} would be credited to {listing(needing)}."
            )
            notes.append(Note(text, code="effect-added"))
        if dim in random and dim not in census.transitions:
            raise InputError(
                f'random names "{dim}", but {census.source} was read without {dim}=, so it counts '
                f"as one {'interval' if dim == 'time' else 'site'}, and one cannot show a variance "
                "among them. Name that column when you read it.",
                key="random",
            )
    if not random:
        text = "No covariate varies within the groups of by. Use one or the other."
        raise InputError(text, key="covariates")
    return random


def _pooling_notes(census: Census, usable: Flags, apart: Sequence[str]) -> list[Note]:
    """Say what a matrix that pools years or sites describes."""
    transitions, notes = census.transitions, []
    for key, unit, kind in (("time", "interval", "years"), ("site", "site", "sites")):
        if key not in transitions or any(stands_for(census, name, key) for name in apart):
            continue
        if (count := transitions[key][usable].nunique()) > 1:
            text = (
                f"The fit pools {counted(count, unit)}, so its rates are the mean of those "
                f'{kind}, and do not show how {kind} differ. Use random=["{key}"] for that.'
            )
            notes.append(Note(text, code=f"pooled-{kind}"))
    return notes
