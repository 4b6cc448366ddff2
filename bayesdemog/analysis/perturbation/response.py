"""Life table response experiments: which rates account for differences in λ."""

from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from itertools import compress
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
from bayesdemog.analysis.summaries import NOT_ESTIMATED
from bayesdemog.analysis.vital_rates import (
    BIRTHS,
    BY_COLUMN,
    COLUMN,
    RATES,
    births,
    rate,
    rate_dims,
    share,
)
from bayesdemog.core.arguments import one_of, refusal
from bayesdemog.core.arrays import Array
from bayesdemog.core.errors import InputError, Note, listing, warn_serious
from bayesdemog.matrices import CELL, Matrices, wrap
from bayesdemog.matrices.eigen import dominant_root
from bayesdemog.matrices.states import numbered_stages
from bayesdemog.posterior.core import Posterior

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
    ``residual``, which is that minus all the contributions. A rate that was given or fitted as one
    value for all the groups is named in a note, and among draws its contribution is NaN, not 0.
    Immigrants are no part of λ. Source: Caswell (2001, ch. 10); Hernández et al. (2023).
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
    causes = (
        {"contribution": CELL} if by == "element" else dict.fromkeys(rate_dims(matrices), COLUMN)
    )

    def compute(batch: Batch) -> list[Array]:
        group, base = unpaired(batch)
        A = (group.A + base.A) / 2 if design == "fixed" else base.A
        centre = Batch({"A": A}, batch.reasons)
        root = dominant_root(base.A) if design == "fixed" else centre.triple[0]
        if method == "exact":
            effects = _one_at_a_time(group, base, root, by)
        else:
            effects = _linear(group, base, centre.sensitivity, by)
        return [*effects, dominant_root(group.A) - root]

    result = evaluate(pair, compute, {**causes, "difference": ()})
    notes = result.attrs["notes"]
    total: Any = sum(result[name].sum(dims, skipna=False) for name, dims in causes.items())
    if design == "random":
        result = _of_variance(result, total, along, terms)
        sentence = f"Contributions are to the variance of λ, with sensitivities at {baseline}."
    else:
        result["residual"] = result["difference"] - total
        sentence = f"Differences are each {along} minus {baseline}. {_METHODS[method]}."
    if design == "regression":
        values = _covariate(matrices.dataset, along, covariate)
        weights = xr.DataArray(values - values.mean(), dims=along) / values.var() / len(values)
        result = (result * weights).sum(along, skipna=False).rename(difference="slope")
        sentence = f"Contributions are to the slope of λ, with sensitivities at {baseline}."
    notes += limits_of_ltre(result, x, along)
    return noted(result, [*notes, Note(sentence, code="ltre-reference")])


def limits_of_ltre(result: xr.Dataset, x: MatrixLike, along: str) -> list[Note]:
    """Notes on what an LTRE of ``x`` cannot see. What it could not estimate is set to NaN.

    Matrices without draws keep their 0, which claims no precision.
    """
    matrices, notes = as_matrices(x), []
    if labels := _unestimated(result, matrices, along):
        text = (
            f"These were given or fitted as one value for every {along}, so their part in the "
            f"differences could not be estimated: {listing(labels)}. "
        )
        drawn = "draw" in matrices.dims
        text += "NaN stands in place of 0." if drawn else "A contribution of 0 there is assumed."
        notes.append(Note(text, code=NOT_ESTIMATED))
    if isinstance(x, Posterior) and x.local:
        text = (
            "Immigration is not in λ, which is that of local survival and births alone. These "
            "contributions therefore do not explain the changes in the population's numbers."
        )
        serious = bool(x.options.immigration)  # otherwise there only may be immigrants
        notes.append(Note(text, serious=serious, code="ltre-without-immigration"))
    warn_serious(notes)
    return notes


def _unestimated(result: xr.Dataset, matrices: Matrices, along: str) -> list[str]:
    """The rates that have one value for all groups, in words. Their draws of 0 become NaN."""
    shared, unseen = _shared(matrices, along), {}
    if matrices.sizes[along] > 1:  # an entry can vary although one of its rates does not
        unseen = {name: flags for name, flags in shared.items() if name != "entry"}
    for name in list(result):
        array = result.variables[name]
        if (cause := "entry" if "to_stage" in array.dims else str(name)) in shared:
            # A shared rate does contribute if it differs from that of an outside reference.
            zero = (abs(array) < 1e-10).all(set(array.dims) & {"draw", along})
            unseen[cause] = zero & shared[cause].all(set(shared[cause].dims) - set(array.dims))
            if "draw" in matrices.dims:
                result[name] = array.where(~unseen[cause])
    labels: list[str] = []
    for cause, flags in unseen.items():
        if not flags.chunks:  # lazy draws already have a note that their reasons are missing
            anywhere = flags.any(set(flags.dims) - set(CELL))
            labels += compress(_labels(cause, matrices.stages), anywhere.values.flat)
    return labels


def _shared(matrices: Matrices, along: str) -> dict[str, xr.Variable]:
    """Where rates and entries are the same in all groups, though they could have differed."""
    # A few draws suffice, since the contributions are checked too.
    few = slice(None, None, matrices.sizes.get("draw", 0) // 50 + 1)
    data = matrices.dataset.isel(draw=few, missing_dims="ignore")
    parts = {str(name): data.variables[name].data for name in data}
    values = {name: rate(parts, name) for name in rate_dims(matrices) if matrices.is_split}
    group, shared = matrices.dims.index(along), {}
    axes = tuple(axis for axis, dim in enumerate(matrices.dims) if dim in ("draw", along))
    others = [dim for dim in matrices.dims if dim not in ("draw", along)]
    for name, array in (values | {"entry": Batch(parts).A}).items():
        low, high = array.min(group, keepdims=True), array.max(group, keepdims=True)
        same, free = high - low <= 1e-12 * high, high > 0
        if name == "growth":  # survivors that have only one move open must make it
            same, free = same.all(axis=-2), (free & (high < 1 - 1e-12)).any(axis=-2)
        flags = same.all(axes) & free.any(axes)
        if hasattr(flags, "dask") or flags.any():
            shared[name] = xr.Variable([*others, *(CELL if name == "entry" else COLUMN)], flags)
    return shared


def _labels(cause: object, stages: Sequence[str]) -> list[str]:
    """Words for a vital rate in each stage, or for each entry, row by row."""
    if cause in RATES:
        return [f"{cause} of {stage}" for stage in stages]
    return [f"{source} to {to}" for to in stages for source in stages]


def _of_variance(fixed: xr.Dataset, total: xr.DataArray, along: str, terms: str) -> xr.Dataset:
    """The random design, from each group's contributions and their total."""

    def covariance(one: Any, other: Any) -> Any:
        one, other = (each - each.mean(along, skipna=False) for each in (one, other))
        return (one * other).sum(along, skipna=False) / (fixed.sizes[along] - 1)

    causes = fixed.drop_vars("difference")
    result = covariance(causes, total)
    if terms == "apart":
        variances = covariance(causes, causes)
        result = xr.concat(
            [variances, result - variances], pd.Index(["variance", "covariance"], name="term")
        )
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
    rates = []
    for name, array in causes.items():
        dims = [dim for dim in CELL if dim in array.dims]
        flat = array.drop_vars(dims).stack(rate=dims, create_index=False)
        rates.append(flat.assign_coords(rate=_labels(name, causes["from_stage"].values.tolist())))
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
    return Batch({name: part for name, part in parts if not name.startswith(_PREFIX)}), Batch(base)


def _comparable(matrices: Matrices, split: bool) -> xr.Dataset:
    if not split:
        return matrices.A.to_dataset(name="A")
    return matrices.dataset.drop_vars("fecundity", errors="ignore").assign(U=matrices.U)


def _matched(other: Matrices, matrices: Matrices, split: bool) -> xr.Dataset:
    """An outside reference, checked against the groups and in their order of stages."""
    base, stages = _comparable(other, split), matrices.stages
    if set(other.stages) == set(stages):
        base = base.sel(dict.fromkeys(CELL, stages))
    elif other.stages != numbered_stages(len(stages)):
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
    if split and (set(base) ^ set(matrices.dataset)) - set(BY_COLUMN):
        raise InputError(
            'With by="vital_rate", reference must have the same kinds and timing of reproduction '
            'as the groups. Use by="element".'
        )
    return base


def _rate_changes(group: Batch, base: Batch, way: float) -> Iterator[tuple[Array, Array]]:
    """For each vital rate, the changes in A and in the young per survivor that it alone makes.

    Column j belongs to the rate of stage j. The other rates stand a share ``way`` of the way from
    the reference to the group. Halfway, the changes add up to the whole difference, since
    ``Δ(ab) = mean(a) Δb + Δa mean(b)``.
    """
    s1, s0 = (side.U.sum(axis=1, keepdims=True) for side in (group, base))
    g1, g0 = share(group.U, s1), share(base.U, s0)
    # A stage without survivors takes its growth from the other side.
    g1, g0 = np.where(s1 > 0, g1, g0), np.where(s0 > 0, g0, g1)
    none = np.zeros(base.U.shape[1:])
    young = [
        [{"per_survivor": none} | births(side.parts, kind) for side in (group, base)]
        for kind in BIRTHS.values()
        if kind in base.parts
    ]
    with_young = np.eye(len(none)) + sum(
        way * new["per_survivor"] + (1 - way) * old["per_survivor"] for new, old in young
    )
    yield with_young @ ((s1 - s0) * (g0 + way * (g1 - g0))), none
    yield with_young @ ((g1 - g0) * (s0 + way * (s1 - s0))), none
    for new, old in young:
        yield new["direct"] - old["direct"], new["per_survivor"] - old["per_survivor"]


def _linear(group: Batch, base: Batch, to_A: Array, by: str) -> list[Array]:
    if by == "element":
        return [to_A * (group.A - base.A)]
    to_young, changes = to_A @ (group.U + base.U).mT / 2, _rate_changes(group, base, 0.5)
    by_column = partial(np.einsum, "...ij,...ij->...j")
    return [by_column(to_A, direct) + by_column(to_young, young) for direct, young in changes]


def _one_at_a_time(group: Batch, base: Batch, root: Array, by: str) -> list[Array]:
    def effect(change: Array) -> Array:
        return dominant_root((base.A + change).clip(min=0)) - root if change.any() else 0 * root

    stages = np.eye(base.A.shape[-1])
    if by == "element":
        change = group.A - base.A
        effects = [[effect(change * np.outer(to, source)) for source in stages] for to in stages]
        return [np.moveaxis(np.array(effects), -1, 0)]
    return [
        np.stack([effect(direct * stage + (young * stage) @ base.U) for stage in stages], axis=1)
        for direct, young in _rate_changes(group, base, 0)
    ]
