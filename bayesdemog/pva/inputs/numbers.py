"""What a fit with counts or with detection knows of the numbers that a simulation carries on."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from bayesdemog.analysis.inputs import MatrixLike
from bayesdemog.census import Census
from bayesdemog.core.arguments import refusal
from bayesdemog.core.arrays import Array, Index
from bayesdemog.core.errors import InputError, Note
from bayesdemog.matrices.eigen import dominant_root
from bayesdemog.posterior.core import Posterior
from bayesdemog.pva.inputs.doubts import of_draws

ESTIMATED = "estimated"


@dataclass(frozen=True)
class Counted:
    """The draws of an integrated model that go with those of the rates.

    Attributes
    ----------
    start, arrivals
        ``(draw, site, stage)``: the last numbers, if they are the start; and the mean immigrants
        of a step, with any young that they have on arrival.
    year_sd
        By draw, that of the log of a yearly factor, for the swings that the rates do not explain.
    """

    start: Array | None
    arrivals: Array
    year_sd: Array

    def of_draws(self, draws: slice) -> Self:
        arrivals, year_sd = of_draws(self.arrivals, draws), of_draws(self.year_sd, draws)
        return replace(self, start=None, arrivals=arrivals, year_sd=year_sd)


def counted_of(
    x: MatrixLike, start: Any, positions: Index | None, *, immigration: bool, years: bool
) -> tuple[Counted | None, Any, list[Note]]:
    """Also gives ``start``, as mean numbers if it is estimated. No ``positions`` means the mean."""
    asked = isinstance(start, str) and start == ESTIMATED
    if not isinstance(x, Posterior) or (data := x.population) is None:
        if asked:
            raise refusal("start", f'can be "{ESTIMATED}" only for a fit with abundance.')
        return None, start, _apparent_notes(x)

    def drawn(values: Array) -> Array:
        return values.mean(axis=0, keepdims=True) if positions is None else values[positions]

    last, notes = None, []
    if asked or isinstance(start, Census):
        last, start = drawn(data["last"].values)[:, None], data["last"].values.mean(axis=0).round()
        low, high = np.quantile(data["last"].sum("stage"), [0.025, 0.975])
        text = (
            f"The start is the estimated population at time {data['time'].values[-1]:g}: "
            f"{start.sum():,.0f} in all stages ({low:,.0f} to {high:,.0f}). Each draw has its own."
        )
        notes.append(Note(text, code="start-estimated"))
    if x.options.immigration:
        text = (
            f"About {x.rates['immigration'].mean():,.1f} immigrants arrive in each step, as in the "
            "study, however few the residents are. So the risk holds only while their source "
            "lasts. immigration=False shows it without them."
            if immigration
            else "Immigrants are left out, but those who leave still count as dead."
        )
        notes.append(Note(text, serious=immigration, code="immigrants"))
    variance = data["year_error"].values ** 2 * years
    if "time" in x.matrices.dims:  # the rates' own years are simulated, and are part of it
        growth = dominant_root(x.matrices.A.values)
        variance = variance - growth.var(axis=1, ddof=1) / growth.mean(axis=1) ** 2
    arrivals = drawn(data["arrivals"].values * immigration)[:, None]
    return Counted(last, arrivals, drawn(variance.clip(0)) ** 0.5), start, notes


def _apparent_notes(x: MatrixLike) -> list[Note]:
    text = (
        "Survival is apparent, so in the simulation individuals leave and nobody arrives. If "
        "others immigrate, this risk is too high. Fit with abundance and immigration=True."
    )
    apparent = isinstance(x, Posterior) and x.apparent
    return [Note(text, serious=True, code="no-immigrants")] if apparent else []


def usable_density(
    x: MatrixLike, asked: str | None, fitted: str | None
) -> tuple[str | None, list[Note]]:
    """The fitted density that can be used. Where individuals are missed, the census has none."""
    if fitted != "fitted" or not (isinstance(x, Posterior) and x.joint):
        return fitted, []
    text = "Those that were seen are not the whole population, so no density dependence is fitted."
    if asked:
        raise InputError(f"{text} Name a covariate that holds the numbers.", key="density")
    return None, [Note(text, code="density-not-fitted")]
