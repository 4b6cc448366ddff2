"""Matrices and results with fewer stages, and the criteria for which to merge.

The ten criteria are those of Salguero-Gómez and Plotkin (2010). Their figure 2B takes 13 stages to
5, and the patterns here extend it to any numbers.
"""

from collections.abc import Sequence
from itertools import compress
from typing import Any, overload

import numpy as np
import xarray as xr

from bayesdemog.analysis.batch import Batch, as_warnings, evaluate, noted
from bayesdemog.analysis.inputs import MatrixLike, as_matrices, stage_mask
from bayesdemog.analysis.perturbation.sensitivities import process_elasticity, vital_rate_elasticity
from bayesdemog.core.arguments import one_of, refusal, whole_number
from bayesdemog.core.arrays import Array, Index
from bayesdemog.core.errors import InputError, Note, listing, warn_serious
from bayesdemog.matrices import CELL, Matrices, wrap
from bayesdemog.matrices.eigen import dominant_root, dominant_triple
from bayesdemog.matrices.states import are_crossed, part_names

CRITERIA = ("I", "II", "III", "IV", "V", "VI", "VII", "VIII", "IX", "X")


def _group_sizes(matrices: Matrices, merging: Index, groups: int, criterion: str) -> list[int]:
    """How many of the stages at the positions ``merging`` go into each group, in order."""
    sizes, spare = np.ones(groups, dtype=int), len(merging) - groups
    if criterion in ("VIII", "IX", "X"):
        return _most_alike(_merged_values(matrices, merging, criterion), groups)
    if criterion == "V":
        sizes[:spare] += 1
        sizes[-1] += len(merging) - sizes.sum()
        return sizes.tolist()
    large = {
        "I": range(groups),
        "II": [groups - 1],
        "III": sorted({0, groups - 1}),
        "IV": [0],
        "VI": range(0, max(groups - 1, 1), 2),
        "VII": [(groups - 1) // 2],
    }[criterion]
    for group, extra in zip(reversed(large), np.array_split(range(spare), len(large)), strict=True):
        sizes[group] += len(extra)
    return sizes.tolist()


def _merged_values(matrices: Matrices, merging: Index, criterion: str) -> Array:
    """At ``[a, b]``, the mean matrix's stasis, residence time or mortality of ``merging[a:b]``."""
    U, A = (part.mean(matrices.dims).values for part in (matrices.U, matrices.A))
    w = np.nan_to_num(dominant_triple(A)[1]) + 1e-300
    values = np.full((len(merging) + 1,) * 2, np.nan)
    for first, end in zip(*np.triu_indices(len(values), k=1), strict=True):
        group = merging[first:end]
        rows = slice(None) if criterion == "X" else group
        kept = np.average(U[rows][:, group].sum(axis=0), weights=w[group])
        values[first, end] = 1 / max(1 - kept, 1e-9) if criterion == "IX" else 1 - kept
    return values


def _most_alike(values: Array, groups: int) -> list[int]:
    """The split into runs whose values vary least.

    For a given centre the best split is a shortest path, so search over a fine set of centres.
    """
    centres = np.nanquantile(values, np.linspace(0, 1, 256))
    cost = np.nan_to_num((values - centres[:, None, None]) ** 2, nan=np.inf, posinf=np.inf)
    best, origins = cost[:, 0], []
    for _ in range(groups - 1):
        totals = best[:, :, None] + cost
        origins.append(totals.argmin(axis=1))
        best = totals.min(axis=1)
    cuts = [np.full(len(centres), len(values) - 1)]
    for origin in reversed(origins):
        cuts.insert(0, origin[np.arange(len(centres)), cuts[0]])
    edges = np.stack([0 * cuts[0], *cuts], axis=1)
    spread = values[edges[:, :-1], edges[:, 1:]].var(axis=1)
    return np.diff(edges[spread.argmin()]).tolist()


def collapse(
    x: MatrixLike,
    *,
    groups: Sequence[Sequence[str]] | None = None,
    n: int | None = None,
    criterion: str | None = None,
    keep_offspring: bool = False,
) -> Matrices:
    """Matrices with fewer stages, the same λ and the same stable structure.

    Rows of merged stages are added, and their columns averaged with the stable structure as
    weights (Hooley 2000), in U, F and C apart and in each draw by its own weights.

    Parameters
    ----------
    x
        A fit, `Matrices` or square array.
    groups
        Lists of stage names, with each stage in exactly one.
    n, criterion
        Without ``groups``: the number of stages left, 5 by default, and one of the criteria
        ``"I"`` to ``"X"`` of Salguero-Gómez and Plotkin (2010). The default, ``"II"``, keeps the
        first stages and merges the rest, which they found to disturb elasticities least.
    keep_offspring
        Whether a criterion leaves alone every stage that receives offspring or clones, as those
        authors advise, and not only the first. It then groups the other stages.

    Returns
    -------
    The merged matrices, whose stages have names such as ``"small + large"``.

    Examples
    --------
    >>> collapse([[0, 3], [0.5, 0.5]], groups=[["1", "2"]]).A.values.round(6)
    array([[1.5]])
    """
    matrices = as_matrices(x)
    stages = matrices.stages
    if groups is None:
        groups = _by_criterion(matrices, 5 if n is None else n, criterion or "II", keep_offspring)
    elif n is not None or criterion is not None or keep_offspring:
        raise InputError("Give groups, or n, criterion and keep_offspring, but not both.")
    members = _members(groups, stages)
    names = [" + ".join(np.array(stages)[row > 0]) for row in members]
    kinds = [name for name in ("A", "U", "F", "C") if name in matrices.dataset]
    linked = [str(name) for name in matrices.dataset if str(name).endswith("_per_survivor")]

    def compute(batch: Batch) -> list[Array]:
        root, w, _ = Batch(batch.parts).triple
        weights = _weights(members, np.nan_to_num(w))
        merged = {kind: members @ batch.parts[kind] @ weights for kind in kinds}
        empty = ~(w @ members.T > 0) & (members.sum(axis=1) > 1)
        batch.flag(empty, "no-stable-shares")
        kept = np.isclose(dominant_root(Batch(merged).A), root, rtol=1e-8, atol=0)
        batch.flag(~kept, "growth-rate-changed")
        misfit = np.zeros(len(w))
        for name in linked:
            merged[name] = members @ batch.parts[name] @ weights
            young = members @ batch.parts[name] @ batch.U @ weights
            close = np.isclose(merged[name] @ merged["U"], young, rtol=1e-12, atol=0)
            misfit += ~close.all(axis=(1, 2))
        return [*merged.values(), misfit]

    new = ("to_group", "from_group")
    outputs = dict.fromkeys([*kinds, *linked], new) | {"misfit": ()}
    result = evaluate(matrices, compute, outputs, coords=dict.fromkeys(new, names))
    found = as_warnings(result, matrices)
    if linked and result["misfit"].any():
        result = result.drop_vars(linked)
        text = (
            "Merged stages differ in offspring per survivor, so F no longer follows a change in "
            "survival or growth. Perturb vital rates before collapsing."
        )
        found.append(Note(text, serious=True, code="births-unlinked"))
        warn_serious(found[-1:])
    if "duration" in matrices.dataset:
        text = "Moves no longer follow a change in survival. Perturb vital rates before collapsing."
        found.append(Note(text, code="durations-unlinked"))
    data = result.drop_vars("misfit").rename(dict(zip(new, CELL, strict=True))).drop_attrs()
    return wrap(data, matrices.step, [*matrices.notes, *found])


def elasticity_distance(x: MatrixLike, other: MatrixLike, *, by: str = "element") -> xr.DataArray:
    """How far apart two models' elasticities are (Salguero-Gómez and Plotkin 2010).

    Parameters
    ----------
    x, other
        Fits or split `Matrices`, such as those before and after `collapse`.
    by
        ``"element"`` compares their `process_elasticity`. ``"vital_rate"`` compares the summed
        elasticities to survival, progression, retrogression, fecundity and clonal reproduction,
        with moves taken from stasis.

    Returns
    -------
    The Euclidean distance.
    """
    one_of(by, ("element", "vital_rate"), "by")
    one, two = (process_elasticity(m) if by == "element" else _by_rate(m) for m in (x, other))
    try:
        xr.align(one, two, join="exact", copy=False)
    except ValueError:
        raise InputError(
            "Both models must have the same draws, sites and years, or none."
        ) from None
    distance = ((one - two) ** 2).sum("process", skipna=False) ** 0.5
    return noted(distance.rename("elasticity_distance"), one.attrs["notes"] + two.attrs["notes"])


def _by_rate(x: MatrixLike) -> xr.DataArray:
    rates = vital_rate_elasticity(x, compensation="stasis")
    later = np.tri(rates.sizes["from_stage"], k=-1)
    moves = rates["growth"]
    totals = [(moves * side).sum(CELL, skipna=False) for side in (later, later.T)]
    totals += [
        rates.get(name, 0 * rates["survival"]).sum("from_stage", skipna=False)
        for name in ("survival", "fecundity", "clonal")
    ]
    return noted(xr.concat(totals, "process"), rates.attrs["notes"])


def _by_criterion(
    matrices: Matrices, n: int, criterion: str, keep_offspring: bool
) -> list[list[str]]:
    one_of(criterion, CRITERIA, "criterion")
    stages, n = matrices.stages, whole_number(n, "n", least=2)
    if n > len(stages):
        raise InputError(f"There are {len(stages)} stages, too few to leave n={n}. Give a lower n.")
    alone = np.arange(len(stages)) == 0
    if keep_offspring:
        alone |= (matrices.F + matrices.C).any([*matrices.dims, "from_stage"]).values
    groups, merging = [[stage] for stage in np.flatnonzero(alone)], np.flatnonzero(~alone)
    if n < (least := len(groups) + bool(merging.size)):
        kept = listing(np.array(stages)[alone])
        raise refusal(
            "n", f"must be at least {least} to keep apart {kept}. Raise it, or give groups."
        )
    if merging.size:
        ends = np.cumsum(_group_sizes(matrices, merging, n - len(groups), criterion))
        groups += [list(group) for group in np.split(merging, ends[:-1])]
    return [[stages[stage] for stage in group] for group in sorted(groups)]


def _members(groups: Any, stages: list[str]) -> Array:
    """1 where a group (row) holds a stage (column)."""
    if isinstance(groups, str) or not isinstance(groups, Sequence) or not groups:
        raise InputError('groups must be lists of stages, as in [["seed"], ["small", "large"]].')
    members = np.array([stage_mask(group, stages, "groups") for group in groups], dtype=float)
    times = members.sum(axis=0)
    if (times != 1).any():
        wrong = listing(
            f'"{s}" is in {t:.0f}' for s, t in zip(stages, times, strict=True) if t != 1
        )
        raise InputError(f"Each stage must be in exactly one of the groups, but {wrong}.")
    return members


def _weights(members: Array, w: Array) -> Array:
    """Each stage's share of its group, as (matrix, stage, group); equal in an empty group."""
    weights = members.T * w[:, :, None]
    weights = np.where(weights.any(axis=1, keepdims=True), weights, members.T)
    return weights / weights.sum(axis=1, keepdims=True)


@overload
def sum_over(x: xr.DataArray, factor: str) -> xr.DataArray: ...  # type: ignore[overload-overlap]
@overload
def sum_over(x: MatrixLike, factor: str) -> Matrices: ...
def sum_over(x: xr.DataArray | MatrixLike, factor: str) -> xr.DataArray | Matrices:
    """A result for states such as ``"small | age 2"``, with one factor summed away.

    Parameters
    ----------
    x
        A result that adds up, such as elasticities, the stable distribution or projected numbers.
        Or a fit or `Matrices`, which `collapse` merges so that λ stays the same.
    factor
        ``"age"`` or ``"history"`` to leave the stages, or ``"stage"`` to leave the other factor.

    Returns
    -------
    The same kind of result, or `Matrices`, over the labels that are left.

    Examples
    --------
    >>> states = ["small | age 0", "small | age 1+", "large | age 1+"]
    >>> numbers = xr.DataArray([5, 3, 2], {"stage": states})
    >>> sum_over(numbers, "age").to_series().to_dict()
    {'small': 8, 'large': 2}
    """
    one_of(factor, ("age", "history", "stage"), "factor")
    if not isinstance(x, xr.DataArray):
        states = as_matrices(x).stages
        left = _left(states, factor)
        names = list(dict.fromkeys(left))
        merged = collapse(x, groups=[list(compress(states, np.equal(left, n))) for n in names])
        labels = dict.fromkeys(CELL, names)
        return wrap(merged.dataset.assign_coords(labels), merged.step, merged.notes)
    dims = [dim for dim in ("stage", *CELL) if dim in x.dims]
    if not dims:
        raise refusal("x", "has no dimension of stages to sum over.")
    for dim in dims:
        left = _left(x[dim].values.tolist(), factor)
        summed = x.assign_coords({dim: left}).groupby(dim).sum(skipna=False, keep_attrs=True)
        x = summed.sel({dim: list(dict.fromkeys(left))})
    return x


def _left(states: list[str], factor: str) -> list[str]:
    if not are_crossed(states):
        raise refusal("x", "has no crossed states. They come from age= or history= of a LifeCycle.")
    return part_names(states, level=factor == "stage")
