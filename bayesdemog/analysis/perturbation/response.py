"""Life table response experiments: which rates account for differences in λ."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from bayesdemog.analysis.batch import Batch, evaluate, noted
from bayesdemog.analysis.inputs import (
    Label,
    MatrixLike,
    as_matrices,
    by_label,
    check_dimension,
    label_position,
)
from bayesdemog.analysis.vital_rates import BIRTHS, BY_COLUMN, COLUMN, births, rate, rate_dims
from bayesdemog.core.arguments import one_of, refusal
from bayesdemog.core.arrays import Array
from bayesdemog.core.errors import InputError, Note, listing
from bayesdemog.matrices import CELL, Matrices, wrap
from bayesdemog.matrices.eigen import dominant_root

_PREFIX = "reference "
_METHODS = {
    "midpoint": "Each contribution is a difference times the sensitivity halfway between",
    "exact": "Each contribution is the change in λ when that rate alone takes the group's value",
}


def ltre(
    x: MatrixLike,
    *,
    along: str,
    reference: Label | MatrixLike | None = None,
    design: str = "fixed",
    by: str = "element",
    method: str = "midpoint",
    terms: str = "summed",
    covariate: Mapping[Any, float] | ArrayLike | None = None,
) -> xr.Dataset:
    """Divide the differences in λ between sites, years or treatments among their causes.

    Parameters
    ----------
    x
        A fit or `Matrices`, with a matrix for each group.
    along
        The dimension whose groups are compared.
    reference
        A group's label, or other matrices. By default, the mean over the groups, draw by draw.
    design
        ``"fixed"`` explains each group's λ minus the reference's. ``"random"`` explains the
        variance of λ among groups (divisor n − 1), by the covariances of rates times both their
        sensitivities. ``"regression"`` explains the slope of λ on ``covariate``, by each rate's
        least-squares slope times its sensitivity. Those two take sensitivities at the reference.
    by
        ``"element"`` gives ``contribution`` for each entry. ``"vital_rate"`` gives ``survival``,
        ``growth`` (all moves together), ``fecundity`` and ``clonal`` for each ``from_stage``.
    method
        For a fixed design. ``"midpoint"``: ``(a − a_ref) ∂λ/∂a`` at the matrix halfway between.
        ``"exact"``: the change in the reference's λ when only that rate changes, which leaves the
        interactions as the residual.
    terms
        For a random design. ``"summed"`` gives each rate its variance and all its covariances.
        ``"apart"`` separates those two along ``term``. ``"pairs"`` gives one ``contribution`` for
        each ``rate`` and ``other_rate`` that vary.
    covariate
        For a regression, each group's value: a sequence, a mapping, or the name of a coordinate. By
        default, the groups' own labels, such as years.

    Returns
    -------
    The contributions; the ``difference`` in λ, its ``variance`` or its ``slope``; and the
    ``residual``, which is that minus all the contributions. Source: Caswell (2001, ch. 10);
    Hernández et al. (2023).
    """
    one_of(design, ("fixed", "random", "regression"), "design")
    one_of(by, ("element", "vital_rate"), "by")
    one_of(method, list(_METHODS), "method")
    one_of(terms, ("summed", "apart", "pairs"), "terms")
    matrices = as_matrices(x)
    pair, baseline = paired(matrices, along, reference, split=by == "vital_rate")
    if design != "fixed" and (method == "exact" or matrices.sizes[along] < 2):
        raise InputError(f'design="{design}" needs at least two groups, and has no method="exact".')
    if terms != "summed" and design != "random":
        raise refusal("terms", 'divides a variance, so it needs design="random".')
    if covariate is not None and design != "regression":
        raise refusal("covariate", 'needs design="regression".')
    names = ["contribution"] if by == "element" else list(rate_dims(matrices))

    def compute(batch: Batch) -> list[Array]:
        group, base = unpaired(batch)
        root = dominant_root(base.A)
        if method == "exact":
            effects = _one_at_a_time(group, base, root, names)
        else:
            centre = base.A if design != "fixed" else (group.A + base.A) / 2
            to_A = Batch({"A": centre}, batch.reasons).sensitivity
            changes = [to_A * (group.A - base.A)]
            effects = changes if by == "element" else _linear(group, base, to_A, names)
        return [*effects, dominant_root(group.A) - root]

    own = CELL if by == "element" else COLUMN
    result = evaluate(pair, compute, dict.fromkeys(names, own) | {"difference": ()})
    notes = result.attrs["notes"]
    total: Any = sum(result[name].sum(own, skipna=False) for name in names)
    if design == "fixed":
        result["residual"] = result["difference"] - total
        sentence = f"Differences are each {along} minus {baseline}. {_METHODS[method]}."
    elif design == "random":
        result = _of_variance(result, total, along, terms)
        sentence = f"Contributions are to the variance of λ, with sensitivities at {baseline}."
    else:
        values = _covariate(matrices.dataset, along, covariate)
        weights = xr.DataArray(values - values.mean(), dims=along) / values.var() / len(values)
        result["residual"] = result["difference"] - total
        result = (result * weights).sum(along, skipna=False).rename(difference="slope")
        sentence = f"Contributions are to the slope of λ, with sensitivities at {baseline}."
    return noted(result, [*notes, Note(sentence, code="ltre-reference")])


def _of_variance(fixed: xr.Dataset, total: xr.DataArray, along: str, terms: str) -> xr.Dataset:
    """The random design, from each group's contributions and their total."""

    def covariance(one: Any, other: Any) -> Any:
        one, other = (each - each.mean(along, skipna=False) for each in (one, other))
        return (one * other).sum(along, skipna=False) / (fixed.sizes[along] - 1)

    causes = fixed.drop_vars("difference")
    result = covariance(causes, total)
    if terms == "apart":
        own = covariance(causes, causes)
        result = xr.concat([own, result - own], pd.Index(["variance", "covariance"], name="term"))
        result = result.transpose(..., "term", *(dim for dim in CELL if dim in result.dims))
    elif terms == "pairs":
        rates = _varying(causes, along)
        rates = rates - rates.mean(along, skipna=False)
        products = xr.dot(rates, rates.rename(rate="other_rate"), dim=along)
        result = (products / (fixed.sizes[along] - 1)).to_dataset(name="contribution")
    result["variance"] = covariance(fixed["difference"], fixed["difference"])
    result["residual"] = result["variance"] - covariance(total, total)
    return result


def _varying(causes: xr.Dataset, along: str) -> xr.DataArray:
    """The contributions that differ between groups, along one dimension ``rate``."""
    stages, rates = causes["from_stage"].values, []
    for name, array in causes.items():
        own = [dim for dim in CELL if dim in array.dims]
        labels = [f"{name} of {stage}" for stage in stages]
        if len(own) == 2:
            labels = [f"{source} to {to}" for to in stages for source in stages]
        rates.append(
            array.drop_vars(own).stack(rate=own, create_index=False).assign_coords(rate=labels)
        )
    stacked = xr.concat(rates, "rate")
    spread = stacked.max(along) - stacked.min(along)
    varies = ~(spread <= 1e-14).all([dim for dim in spread.dims if dim != "rate"])
    return stacked.isel(rate=varies.values)


def _covariate(data: xr.Dataset, along: str, given: Any) -> Array:
    """The value for each group that λ is regressed on."""
    if given is None or isinstance(given, str):
        names = [str(name) for name, coord in data.coords.items() if coord.dims == (along,)]
        if given is None and along not in names:
            raise refusal("covariate", f"must give a value for each {along}.")
        one_of(given or along, names, "covariate")
        given = data[given or along].values
    values = by_label(given, data[along].to_index(), "covariate", along)
    if values.shape != (data.sizes[along],) or not np.isfinite(values).all() or not np.ptp(values):
        count = data.sizes[along]
        raise refusal("covariate", f"must be {count} numbers, one for each {along}, not all equal.")
    return values


def paired(matrices: Matrices, along: str, reference: Any, *, split: bool) -> tuple[Matrices, str]:
    """The matrices with their reference beside them, for `unpaired`; and the reference in words."""
    check_dimension(along, matrices.dims)
    data = _comparable(matrices, split)
    notes = matrices.notes
    if reference is None:
        base, words = data.mean(along), "the mean matrix"
    elif np.isscalar(reference):
        place = label_position(reference, data[along].to_index())
        base, words = data.isel({along: place}, drop=True), f'"{reference!s}"'
    else:
        other = as_matrices(reference)
        base, words = _matched(other, matrices, split), "the reference given"
        notes = [*notes, *other.notes]
    both = data.assign({f"{_PREFIX}{name}": part.variable for name, part in base.items()})
    return wrap(both, matrices.step, notes), words


def unpaired(batch: Batch) -> tuple[Batch, Batch]:
    """A batch of `paired` matrices, as the groups' and the reference's."""
    parts = batch.parts.items()
    base = {name.removeprefix(_PREFIX): part for name, part in parts if name.startswith(_PREFIX)}
    return Batch({name: batch.parts[name] for name in base}), Batch(base)


def _comparable(matrices: Matrices, split: bool) -> xr.Dataset:
    if not split:
        return matrices.A.to_dataset(name="A")
    return matrices.dataset.drop_vars(BY_COLUMN, errors="ignore").assign(U=matrices.U)


def _matched(other: Matrices, matrices: Matrices, split: bool) -> xr.Dataset:
    """An outside reference, checked against the groups and in their order of stages."""
    base, stages = _comparable(other, split), matrices.stages
    if set(other.stages) == set(stages):
        base = base.sel(dict.fromkeys(CELL, stages))
    elif other.stages != [str(number + 1) for number in range(len(stages))]:
        raise InputError(
            f"reference has the stages {listing(other.stages)}, but the groups have "
            f"{listing(stages)}."
        )
    elif other.step == 1:  # a plain array says nothing of its step either
        other = wrap(other.dataset, matrices.step)
    if other.step != matrices.step:
        raise InputError(f"reference has a step of {other.step:g} years, not {matrices.step:g}.")
    for dim in other.dims:
        if (
            dim not in matrices.dims
            or base[dim].values.tolist() != matrices.dataset[dim].values.tolist()
        ):
            raise InputError(
                f'reference must have the same "{dim}" as the groups, label for label, or none.'
            )
    if set(base) != set(_comparable(matrices, split)):
        raise InputError(
            'With by="vital_rate", reference must have the same kinds and timing of reproduction '
            'as the groups. Use by="element".'
        )
    return base


def _moves(group: Batch, base: Batch) -> tuple[Array, Array, Array, Array]:
    """Survival and growth of both. A stage without survivors takes its growth from the other."""
    s1, s0 = (rate(side.parts, "survival")[:, None, :] for side in (group, base))
    g1, g0 = (rate(side.parts, "growth") for side in (group, base))
    return s1, s0, np.where(s1 > 0, g1, g0), np.where(s0 > 0, g0, g1)


def _linear(group: Batch, base: Batch, to_A: Array, names: list[str]) -> list[Array]:
    """Products split as ``Δ(ab) = mean(a) Δb + Δa mean(b)``, which keeps the entries' total."""
    s1, s0, g1, g0 = _moves(group, base)
    to_U, offspring = to_A, []
    for name in names[2:]:
        new, old = births(group.parts, BIRTHS[name]), births(base.parts, BIRTHS[name])
        term = to_A * (new["direct"] - old["direct"])
        if "per_survivor" in new:
            to_U = to_U + (new["per_survivor"] + old["per_survivor"]).mT @ to_A / 2
            term += to_A @ (group.U + base.U).mT / 2 * (new["per_survivor"] - old["per_survivor"])
        offspring.append(term)
    terms = [to_U * (s1 - s0) * (g1 + g0) / 2, to_U * (g1 - g0) * (s1 + s0) / 2, *offspring]
    return [term.sum(axis=1) for term in terms]


def _one_at_a_time(group: Batch, base: Batch, root: Array, names: list[str]) -> list[Array]:
    def effect(change: Array) -> Array:
        return dominant_root((base.A + change).clip(min=0)) - root if change.any() else 0 * root

    stages = np.eye(base.A.shape[-1])
    if names == ["contribution"]:
        change = group.A - base.A
        effects = [[effect(change * np.outer(to, source)) for source in stages] for to in stages]
        return [np.moveaxis(np.array(effects), -1, 0)]
    s1, s0, g1, g0 = _moves(group, base)
    with_young = stages + sum(base.parts.get(f"{kind}_per_survivor", 0) for kind in "FC")
    terms = [
        [effect(with_young @ change * stage) for stage in stages]
        for change in (g0 * (s1 - s0), (g1 - g0) * s0)
    ]
    for name in names[2:]:
        new, old = births(group.parts, BIRTHS[name]), births(base.parts, BIRTHS[name])
        direct, later = (new.get(p, 0 * stages) - old.get(p, 0) for p in ("direct", "per_survivor"))
        terms.append([effect(direct * stage + (later * stage) @ base.U) for stage in stages])
    return [np.stack(term, axis=1) for term in terms]
