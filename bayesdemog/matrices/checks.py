"""What the entries and the step of projection matrices must satisfy."""

import re
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import xarray as xr

from bayesdemog.core.arguments import number
from bayesdemog.core.arrays import Array
from bayesdemog.core.errors import InputError, Note, listing
from bayesdemog.tables.values import quoted

_ROUNDING = 0.005  # how far the printed entries of a column of U may add up above 1
_DEATH = re.compile(r"(?i)\W*(dead|deaths?|died|mort(ality|[aeo])?|muert[aeo]|tot)\W*")


def as_square(name: str, part: Any) -> Any:
    array = part.data if isinstance(part, xr.DataArray) else part
    if not hasattr(array, "dask"):
        try:
            array = np.array(array, dtype=float)
        except (TypeError, ValueError):
            raise InputError(f"{name} must be a square table of numbers.") from None
    if array.ndim < 2 or array.shape[-1] != array.shape[-2] or array.size == 0:
        raise InputError(f"The last two axes of {name} must be square, but it is {array.shape}.")
    return array


def check_entries(name: str, part: xr.DataArray) -> None:
    wrong = ~((part >= 0) & (part < np.inf))
    if wrong.any():
        place = tuple(np.argwhere(wrong.values)[0])
        to, source = (part["from_stage"].values[i] for i in place[-2:])
        raise InputError(
            f'{name} has {float(part[place]):g} from stage "{source}" to stage "{to}". '
            "Every entry must be a finite number, 0 or more."
        )


def check_survival(U: Array, stages: Sequence[str]) -> list[Note]:
    survival = np.asarray(U.sum(axis=-2).max(axis=tuple(range(U.ndim - 2))))
    worst = int(survival.argmax())
    if survival[worst] <= 1 + 1e-9:
        return []
    found = f'Column "{stages[worst]}" of U adds up to {survival[worst]:.6g}'
    if survival[worst] > 1 + _ROUNDING:
        raise InputError(
            f"{found}, but survival cannot exceed 1. Move any offspring to F or C. Check that "
            "columns are the stages that individuals come from, and that no entry is a percentage."
        )
    text = f"{found}; it is taken as rounding and left as it is."
    return [Note(text, serious=True, code="survival-above-one")]


def among_the_living(data: xr.Dataset) -> tuple[xr.Dataset, list[Note]]:
    """Matrices without any state for the dead, whose λ of 1 would hide a decline."""
    moves, stages = data["U" if "U" in data else "A"].data, data["from_stage"].values
    lead = tuple(range(moves.ndim - 2))
    staying = np.asarray(np.diagonal(moves, axis1=-2, axis2=-1))
    lasting = (np.abs(staying - 1) < 1e-9).all(axis=lead)
    named = np.array([bool(_DEATH.fullmatch(stage)) for stage in stages])
    if not (lasting | named).any():
        return data, []
    flows = np.asarray(sum(part.data.max(axis=lead) for part in data.values())) > 0
    np.fill_diagonal(flows, False)
    ends = (lasting | named) & ~flows.any(axis=0) & (named | flows.any(axis=1))
    if not ends.any() or ends.all():
        return data, []
    # With a state for the dead nobody is lost, and no stage that leads to it keeps all its own.
    kept = (np.asarray(moves.sum(axis=-2))[..., ~ends] > 1 - 4 * _ROUNDING).all()
    dead = ends if kept and not flows[ends][:, lasting].any() else ends & named
    notes = []
    if dead.any():
        text = (
            f"Stage {quoted(stages[dead])} holds the dead, since none leave it or breed in it. It "
            "was left out. If they are alive, give their survival, below 1."
        )
        notes.append(Note(text, serious=not named[dead].all(), code="dead-stage"))
    if (ends & ~dead).any():
        text = (
            f"In stage {quoted(stages[ends & ~dead])} none die, leave or breed, so λ cannot be "
            "below 1. Remove it if it holds the dead, or else give its survival, below 1."
        )
        notes.append(Note(text, serious=True, code="immortal-stage"))
    return data.isel(to_stage=~dead, from_stage=~dead), notes


def check_proportions(A: Array) -> list[Note]:
    """A note if most stages keep or pass on several times their own number.

    Offspring may be many, but seldom enter their parents' stage or a later one, except the first.
    """
    onward = np.einsum("...ij,ij->...j", A[..., 1:, :], np.tri(A.shape[-1])[1:])
    if not ((onward > 5).sum(axis=-1) > (onward > 0).sum(axis=-1) / 2).any():
        return []
    text = (
        f"The entries for staying and growing add up to as much as {float(onward.max()):g} for "
        "each individual, so they seem to be percentages or counts. If so, give proportions: "
        "divide by 100, or by the number that began in the stage."
    )
    return [Note(text, serious=True, code="not-proportions")]


def carried_step(parts: Iterable[Any]) -> float | None:
    """The step of the matrices that some parts were taken from, if any were."""
    steps = {part.attrs.get("step") for part in parts if isinstance(part, xr.DataArray)} - {None}
    if len(steps) > 1:
        raise InputError(
            f"The parts come from matrices with steps of {listing(sorted(map(str, steps)))} years. "
            "If they do belong together, give step."
        )
    return next(iter(steps), None)


def checked_step(step: float | None, parts: Iterable[Any]) -> float:
    step = (carried_step(parts) or 1.0) if step is None else step
    return number(step, "step, in years,", positive=True)
