"""What acts on a population in every scenario: density dependence and catastrophes."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, Self

import numpy as np
from scipy.special import bdtrc

from bayesdemog.analysis.inputs import Label, stage_vector
from bayesdemog.core.arguments import number, one_of
from bayesdemog.core.arrays import Array, Flags, Index
from bayesdemog.core.errors import InputError, KeyPath
from bayesdemog.matrices import Matrices
from bayesdemog.pva.inputs.checks import within
from bayesdemog.pva.inputs.doubts import (
    ByDraw,
    ByStage,
    Doubts,
    Uncertain,
    check_by_stage,
    check_number,
)
from bayesdemog.pva.inputs.sites import Sites
from bayesdemog.pva.rates import RATES

ALLEE = "allee"
_STEEPEST = 30  # e to this power is far beyond any real response to density


@dataclass(frozen=True)
class Catastrophe:
    """A rare bad year, on top of the ordinary environments and independent of them.

    Any number may be an `Estimate`, which is drawn once for each draw of the rates.

    Parameters
    ----------
    probability
        The chance of at least one in a year; ``1 − (1 − probability) ** step`` in a step. A step
        of several years can be struck once in each of them.
    survival, fecundity, clonal
        Multipliers of those rates in that step: one number, or a mapping from stages.
    kills
        The share of each stage that it kills just before the census, young included. This
        also serves matrices that are not split.
    site
        The site or sites that it strikes, together; all by default. For events that strike sites
        separately, give each site a catastrophe of its own.
    """

    probability: Uncertain
    _: KW_ONLY
    survival: ByStage | None = None
    fecundity: ByStage | None = None
    clonal: ByStage | None = None
    kills: ByStage | None = None
    site: Label | Sequence[Label] | None = None

    def __post_init__(self) -> None:
        check_number(self.probability, "probability", most=1)
        _check_rates(self, (*RATES, "kills"))
        check_by_stage(self.kills, "kills", most=1)


@dataclass(frozen=True)
class DensityDependence:
    """Rates that depend on a site's population at the start of a step, N.

    Each chosen rate is multiplied by ``g(N) / g(measured_at)``, where ``g(N) = exp(−bN)``
    (Ricker) or ``1 / (1 + bN)`` (Beverton–Holt). Survival stops at 1. See Caswell (2001, ch. 16).
    An Allee effect has ``g(N) = N / (b + N)``, so that rates fall when there are few.

    Parameters
    ----------
    form
        ``"ricker"``, ``"beverton-holt"`` or ``"allee"``.
    survival, fecundity, clonal
        The strength b: one number or `Estimate`, or a mapping from the stages affected. It is per
        individual, except that for an Allee effect it is the N at which the rate is halved.
    measured_at
        The N at which the matrices hold as they are. At 0, they describe an empty habitat, or
        for an Allee effect a population so large that it has none.
    weights
        Each stage's part in N; by default, the weights of `viability`.
    """

    form: str
    _: KW_ONLY
    survival: ByStage | None = None
    fecundity: ByStage | None = None
    clonal: ByStage | None = None
    measured_at: float = 0.0
    weights: Mapping[str, float] | Sequence[float] | None = None

    def __post_init__(self) -> None:
        one_of(self.form, ("ricker", "beverton-holt", ALLEE), "form")
        _check_rates(self, RATES)
        number(self.measured_at, "measured_at")


def _check_rates(pressure: Any, names: Sequence[str]) -> None:
    if all(getattr(pressure, name) is None for name in names):
        raise InputError(f"A {type(pressure).__name__} needs at least one of {', '.join(names)}.")
    for name in names:
        check_by_stage(getattr(pressure, name), name)


@dataclass(frozen=True)
class Disaster(ByDraw):
    """A catastrophe in numbers."""

    chance: Array  # (draw, times): that it strikes a step at least once, twice, …
    factors: Array  # (draw, 4 × stage)
    sites: Flags

    by_draw = "chance", "factors"

    @classmethod
    def of(
        cls, event: Catastrophe, path: KeyPath, matrices: Matrices, sites: Sites, doubts: Doubts
    ) -> Self:
        with within(path, "A catastrophe, "):
            table, struck = doubts.rate_table(event, matrices, 1, "kills"), sites.mask(event.site)
        tries, yearly = math.ceil(matrices.step), doubts.of(event.probability, probability=True)
        chance = bdtrc(
            np.arange(tries), tries, 1 - (1 - yearly[:, None]) ** (matrices.step / tries)
        )
        return cls(chance, table.reshape(len(table), -1), struck)


@dataclass(frozen=True)
class Density(ByDraw):
    """Density dependence in numbers."""

    form: str
    rates: Index  # those that it acts on, in the flattened table of multipliers
    strength: Array  # (draw, rate)
    weights: Array  # (stage): each individual's part in the density
    reference: float  # the density at which the rates hold as given

    by_draw = ("strength",)

    @classmethod
    def of(
        cls,
        term: DensityDependence,
        path: KeyPath,
        matrices: Matrices,
        weights: Array,
        doubts: Doubts,
    ) -> Self:
        with within(path, "Density dependence, "):
            strength = doubts.rate_table(term, matrices, 0, "none")
            if term.weights is not None:
                weights = stage_vector(term.weights, matrices.stages, "weights")
        if term.form == "ricker" and strength.max() * term.measured_at > _STEEPEST:
            raise InputError(
                f"Density dependence of strength {strength.max():g} would make a rate "
                f"more than e^{_STEEPEST} times as high in an empty habitat as at "
                f"{term.measured_at:g}. The strength is b in exp(−bN), per individual.",
                key=path,
            )
        strength = strength.reshape(len(strength), -1)
        rates = np.flatnonzero(strength.any(axis=0))
        return cls(term.form, rates, strength[:, rates], weights, term.measured_at)

    def multiply(self, factors: Array, numbers: Array) -> None:
        """Change ``factors`` (4 × stage, row) for ``numbers`` (stage, row). Draws are by row."""
        b, density, reference = self.strength.T, self.weights @ numbers, self.reference
        if self.form == "ricker":
            factors[self.rates] *= np.exp(b * (reference - density))
        elif self.form == ALLEE:
            usual = reference / (b + reference) if reference else 1
            factors[self.rates] *= density / np.maximum(b + density, 1e-300) / usual
        else:
            factors[self.rates] *= (1 + b * reference) / (1 + b * density)
