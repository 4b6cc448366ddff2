"""Survival, growth and fecundity: read from matrices, and put back after a change.

``U = growth × survival``. Each kind of reproduction is ``direct + per_survivor @ U``, where the
second term belongs to parents that survive and move first. In a stage of fixed duration, growth
follows survival, and sums to less than 1 if it is the last.
"""

from collections.abc import Collection, Mapping

import numpy as np
import xarray as xr

from bayesdemog.analysis.batch import evaluate
from bayesdemog.core.arrays import Array
from bayesdemog.matrices import CELL, Matrices
from bayesdemog.matrices.durations import Durations

type Parts = Mapping[str, Array]

RATES = ("survival", "growth", "fecundity", "clonal")
BIRTHS = {"fecundity": "F", "clonal": "C"}
COLUMN = ("from_stage",)
BY_COLUMN = ("fecundity", *Durations._fields)  # what `Matrices.dataset` may hold beside matrices


def rate_dims(matrices: Matrices) -> dict[str, tuple[str, ...]]:
    """The rates that these matrices have, with their own dimensions."""
    clonal = {"clonal": COLUMN} if "C" in matrices.dataset else {}
    return {"survival": COLUMN, "growth": CELL, "fecundity": COLUMN, **clonal}


def rates_of(matrices: Matrices) -> xr.Dataset:
    """``survival``, ``growth``, ``fecundity`` and, with C, ``clonal``, shaped like a fit's rates.

    A stage without survivors has a growth column of zeros.
    """
    dims = rate_dims(matrices)
    return evaluate(
        matrices, lambda batch: [rate(batch.parts, name) for name in dims], dims, split=True
    )


def rate(parts: Parts, name: str) -> Array:
    """One rate, from plain arrays named as in ``Matrices.dataset``."""
    if name == "survival":
        return parts["U"].sum(axis=-2) + parts.get("finished", 0)
    if name == "growth":
        return share(parts["U"], rate(parts, "survival")[..., None, :])
    if name in parts:
        return parts[name]
    return sum(births(parts, BIRTHS[name]).values()).sum(axis=-2)  # type: ignore[union-attr]


def births(parts: Parts, kind: str) -> dict[str, Array]:
    """F or C as its ``direct`` part and, if it has one, its ``per_survivor`` part."""
    if f"{kind}_per_survivor" not in parts:
        return {"direct": parts[kind]}
    per_survivor = parts[f"{kind}_per_survivor"]
    rest = parts[kind] - per_survivor @ parts["U"]
    rounding = np.abs(rest) <= 1e-12 * parts[kind]
    return {"direct": np.where(rounding, 0.0, rest), "per_survivor": per_survivor}


def all_births(kinds: Collection[Parts], shape: tuple[int, ...]) -> tuple[Array, Array]:
    """The ``direct`` and ``per_survivor`` parts of several kinds of `births`, added up."""
    direct, per_survivor = (
        sum((kind[path] for kind in kinds if path in kind), np.zeros(shape))
        for path in ("direct", "per_survivor")
    )
    return direct, per_survivor


def births_per_unit(parts: Parts, name: str) -> dict[str, Array]:
    """`births` per unit of ``fecundity`` or ``clonal``.

    A stage that has no offspring would have the same kinds as all the others together.
    """
    amount = rate(parts, name)[..., None, :]
    total = amount.sum(axis=-1, keepdims=True)
    return {
        path: np.where(
            amount > 0, share(flow, amount), share(flow.sum(axis=-1, keepdims=True), total)
        )
        for path, flow in births(parts, BIRTHS[name]).items()
    }


def with_rates(parts: Parts, rates: Parts) -> dict[str, Array]:
    """The parts with new values of ``survival``, ``growth``, ``fecundity`` or ``clonal``.

    The caller keeps survival at most 1 and the columns of growth summing to 1. Moves that depend
    on survival, and reproduction that depends on U, follow the new values.
    """
    new, young = dict(parts), {}
    if "survival" in rates or "growth" in rates:
        survival, growth = (
            rates[name] if name in rates else rate(parts, name) for name in ("survival", "growth")
        )
        new["U"] = growth * survival[..., None, :]
        if "finished" in parts:
            new["finished"] = share(parts["finished"], rate(parts, "survival")) * survival
    for name, kind in BIRTHS.items():
        if name in rates:
            units = births_per_unit(parts, name)
            young[kind] = {path: unit * rates[name][..., None, :] for path, unit in units.items()}
            if name in parts:
                new[name] = rates[name]
        elif kind in parts:
            young[kind] = births(parts, kind)
    if before := Durations.of(parts):
        paths = all_births(young.values(), new["U"].shape)
        since = before.log_odds(parts["U"], parts["U"] + parts["F"] + parts.get("C", 0))
        new["U"], after = before._replace(finished=new["finished"]).followed(
            new["U"], since, *paths
        )
        new["finished"] = after.finished
    for kind, flows in young.items():
        new[kind] = flows["direct"]
        if "per_survivor" in flows:
            new[f"{kind}_per_survivor"] = flows["per_survivor"]
            new[kind] = new[kind] + flows["per_survivor"] @ new["U"]
    return new


def scaled_growth(growth: Array, factors: Array) -> Array:
    """Growth with some moves multiplied, at the proportional cost of their stage's other moves.

    ``factors`` is NaN for the other moves. Chosen moves that would pass 1 together are held at 1,
    and a stage without other moves only shares its survivors anew among the chosen ones.
    """
    chosen, total = ~np.isnan(factors), growth.sum(axis=-2, keepdims=True)
    wanted, others = np.where(chosen, growth * factors, 0.0), np.where(chosen, 0.0, growth)
    taken, rest = wanted.sum(axis=-2, keepdims=True), others.sum(axis=-2, keepdims=True)
    full = (taken >= total) | (rest == 0)
    kept = wanted + share(others, rest) * (total - taken)
    shared = np.where(full, share(wanted, taken) * total, kept)
    return np.where(full & (taken == 0), growth, shared)


def share(part: Array, whole: Array) -> Array:
    """``part / whole``, and 0 where there is no whole."""
    return part / np.where(whole > 0, whole, np.inf)
