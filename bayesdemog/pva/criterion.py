"""A simulation set against the IUCN Red List's criteria A3, D and E."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bayesdemog.analysis import life_history
from bayesdemog.analysis.inputs import stage_mask
from bayesdemog.core.arguments import between, number, one_of, refusal
from bayesdemog.core.arrays import Array, Flags
from bayesdemog.core.errors import Note, listing
from bayesdemog.matrices import Matrices, wrap
from bayesdemog.pva.decision import band, probability
from bayesdemog.pva.engine.environment import Environment
from bayesdemog.pva.inputs.checks import check_size

if TYPE_CHECKING:
    from bayesdemog.pva.engine.simulation import Outcome, Plan

type Columns = dict[str, Any]  # each broadcasts to (scenario, category)

CRITERIA: tuple[Literal["A", "D", "E"], ...] = ("A", "D", "E")
CATEGORIES = ("Critically Endangered", "Endangered", "Vulnerable")
_LONGEST = 100
_LIMITS = {  # for each category: the reduction, number or risk; the years; and the generations
    "A": ((0.8, 10, 3), (0.5, 10, 3), (0.3, 10, 3)),
    "D": ((50, 0, 0), (250, 0, 0), (1000, 0, 0)),
    "E": ((0.5, 10, 3), (0.2, 20, 5), (0.1, _LONGEST, 0)),
}
_ROUNDING = 0.02  # of the largest birth rate, by which a published matrix may be off
_NONE_MATURE = Note(
    "No mature individual is known at the start, so the total is used. mature can name their "
    "stages.",
    code="no-mature-stages",
)


@dataclass(frozen=True)
class Assessor:
    """A finished simulation, whose runs ``lasted`` as in `Outcome`, by (scenario, draw, run)."""

    plan: Plan
    matrices: Matrices
    lasted: NDArray[np.int32]
    settings: Mapping[str, Any]
    executor: Any

    def table(self, criterion: str, *, declining: bool) -> pd.DataFrame:
        """The result of `Viability.iucn`."""
        one_of(criterion, CRITERIA, "criterion")
        generation, given = np.nan, self.settings["generation_time"]
        if given is not None:
            generation = between(given, 0, np.inf, "generation_time")
        elif self.matrices.is_split:
            generation = generation_years(self.plan.environment, self.plan.step)
        limits, years, generations = np.transpose(_LIMITS[criterion])
        years = np.fmax(years, generations * np.minimum(generation, _LONGEST)).round(9)
        years = years.clip(max=_LONGEST)
        judge = {"A": self._reduction, "D": self._individuals, "E": self._risk}[criterion]
        columns, notes = judge(limits, years)
        names = [programme.name for programme in self.plan.programmes]
        table = pd.DataFrame(
            {
                name: np.broadcast_to(values, (len(names), len(CATEGORIES))).ravel()
                for name, values in {"years": years, "limit": limits, **columns}.items()
            },
            pd.MultiIndex.from_product([names, CATEGORIES], names=["scenario", "category"]),
        )
        at_stake = declining and not table["met"].iloc[0] and years[0] < _LONGEST
        notes += _scope_notes(criterion, self.plan.threshold)
        if criterion != "D" and given is None:
            notes.append(_generation_note(generation, at_stake=at_stake))
        table.attrs = {"criterion": criterion, "generation_time": generation, "notes": notes}
        return table

    def _risk(self, limits: Array, years: Array) -> tuple[Columns, list[Note]]:
        steps, lasted = (years / self.plan.step).round(9), self.lasted
        if steps.max() > self.plan.census_of_year[-1]:
            lasted = np.reshape([o.lasted for o in self._simulated(years.max())], lasted.shape)
        # A run that is lost in a step which the period cuts short counts in proportion.
        risks = np.stack([np.clip(end + 1 - lasted, 0, 1).mean(axis=2) for end in steps], axis=-1)
        columns: Columns = probability(risks, "risk", self.plan, self.settings["prob"])
        sure = (risks >= limits).mean(axis=1) if risks.shape[1] > 1 else np.nan
        return columns | {"met": columns["risk"] >= limits, "probability_met": sure}, []

    def _reduction(self, limits: Array, years: Array) -> tuple[Columns, list[Note]]:
        setting = self.plan.setting
        mature, notes = self._mature()
        if setting.start[:, 0][..., mature].any():
            setting = replace(setting, counted=mature.astype(float))
        else:
            notes = [_NONE_MATURE]
        if not (start := setting.start_totals.sum(axis=1)).any():
            raise refusal("criterion", "A is a fall from the start, and nobody counts there.")
        outcomes = self._simulated(years[0], setting=setting, end=years[0])
        final = np.reshape([outcome.final for outcome in outcomes], self.lasted.shape)
        lost = 1 - final / np.maximum(start, 1e-300)[:, None]
        lost = lost[:, np.resize(start > 0, final.shape[1])].reshape(len(lost), -1, 1)
        tail = (1 - self.settings["prob"]) / 2
        median, lower, upper = np.quantile(lost, [0.5, tail, 1 - tail], axis=1)
        columns = {"reduction": median, "lower": lower, "upper": upper}
        met, sure = median >= limits - 1e-12, (lost >= limits - 1e-12).mean(axis=1)
        return columns | {"met": met, "probability_met": sure}, notes

    def _individuals(self, limits: Array, years: Array) -> tuple[Columns, list[Note]]:
        setting, share = self.plan.setting, self.settings["share_counted"]
        mature, notes = self._mature()
        if not mature.any():
            mature, notes = setting.counted > 0, [_NONE_MATURE]
        by_sex = setting.start[..., mature].sum(axis=(2, 3))
        counted = np.median(by_sex[:, 0])
        text = f"Criterion D counts mature individuals of both sexes. The model has {counted:,.0f}"
        if share is not None:
            totals = by_sex[:, 0] / number(share, "share_counted", most=1, positive=True)
            text += f", which are taken as {share:.0%} of them."
        elif by_sex.shape[1] > 1:
            totals = by_sex.sum(axis=1)
            text += f" females, and {np.median(by_sex[:, 1]):,.0f} males."
        else:
            totals = 2 * by_sex[:, 0]
            text += (
                ", which are taken as females, beside as many males. If it counts every "
                "individual, as for most plants, give share_counted=1."
            )
        median, (lower, upper) = np.median(totals), band(totals[None], self.settings["prob"])
        assumed = share is None and by_sex.shape[1] == 1
        decides = assumed and bool(((counted < limits) != (median < limits)).any())
        sure = (totals[:, None] < limits).mean(axis=0) if len(totals) > 1 else np.nan
        columns = {"individuals": median, "lower": lower, "upper": upper, "met": median < limits}
        notes.append(Note(text, serious=decides, code="sex-ratio"))
        return columns | {"probability_met": sure}, notes

    def _simulated(self, period: float, **changes: Any) -> list[Outcome]:
        """The runs again, up to the first census at or after a period in years."""
        from bayesdemog.pva.engine.simulation import simulate

        plan = self.plan
        years = math.ceil(math.ceil(period / plan.step - 1e-9) * plan.step - 1e-9)
        check_size(years, plan.step, len(plan.setting.ceiling), self.lasted[0].size)
        return simulate(plan.risks_only(years=years, **changes), self.executor)

    def _mature(self) -> tuple[Flags, list[Note]]:
        """The stages of mature individuals; none if they are not known."""
        stages, doubt = np.zeros(len(self.matrices.stages), bool), ""
        if (given := self.settings["mature"]) is not None:
            stages = stage_mask(given, self.matrices.stages, "mature")
        elif self.matrices.is_split:
            rates = self.plan.environment.rates.flat
            stages = np.any([born.any(axis=(0, 1)) for born in rates.young.values()], axis=0)
            if not {"fecundity", "F_per_survivor"} & set(self.matrices.dataset):
                U = rates.U.mean(axis=0)
                stages, doubt = _guessed_mature(U, rates.A.mean(axis=0) - U, stages)
        names = listing(np.array(self.matrices.stages)[stages])
        text = f"These stages are taken as mature: {names}.{doubt}"
        return stages, [Note(text, serious=bool(doubt), code="mature-stages")]


def _guessed_mature(U: Array, births: Array, breeding: Flags) -> tuple[Flags, str]:
    """The mature stages of a matrix whose timing is not known, and any doubt about them.

    After breeding, a stage has births because its survivors breed a step later. Those births are
    then a multiple of the survivors in each stage that is truly mature.
    """
    from scipy.optimize import nnls

    young = births.sum(axis=0)
    each, misfit = nnls(U.T, young)
    if misfit < _ROUNDING * young.max():
        mature = (each > _ROUNDING * each.max()) | (breeding & (each @ U < young / 2))
        doubtful, timing = (breeding & ~mature).any(), "after"
    else:
        newborn = breeding & ~U.any(axis=1)
        mature, doubtful, timing = breeding, newborn.any() and (breeding & ~newborn).any(), "before"
    text = (
        f" The matrices look like those of a census just {timing} breeding, but do not say so. "
        "Name the stages with mature."
    )
    return mature, text * bool(doubtful)


def generation_years(environment: Environment, step: float) -> float:
    """The posterior median of the mean age of parents in the mean matrix, in years."""
    mean = environment.rates.averaged(environment.chain.shares)
    U = mean.U.mean(axis=(1, 2))
    births = np.maximum(mean.A.mean(axis=(1, 2)) - U, 0)
    data = Matrices(np.zeros_like(U), births, dims=["draw"]).dataset
    matrices = wrap(data.assign(U=data["U"].copy(data=U)), step)
    ages = life_history.generation_time(matrices, method="parent_age").values
    return float(np.nanmedian(ages)) * step if not np.isnan(ages).all() else np.nan


def _scope_notes(criterion: str, threshold: float) -> Iterator[Note]:
    """What the table is not."""
    caveat = (
        "This is evidence for an assessment, not a listing. The limits are those of version "
        "3.1 of the IUCN Red List Categories and Criteria, whose guidelines say how to apply them."
    )
    scope = {
        "A": "Criterion A is about a whole taxon; this is the reduction projected for this "
        "population (subcriterion A3). Past reductions (A1, A2 and A4) are not assessed.",
        "D": "Criterion D is about a whole taxon; these are this population's numbers at the "
        "start. A restricted range (D2) is not assessed.",
        "E": "Criterion E is about the extinction of a whole taxon in the wild; these are the "
        f"risks that this population falls below {threshold:g}.",
    }
    yield from (Note(caveat, code="not-a-listing"), Note(scope[criterion], code="one-population"))
    text = (
        "Criteria B (range) and C (a small population in decline) are not assessed, and either "
        "could give a higher category."
    )
    yield Note(text, code="criteria-left-out")


def _generation_note(generation: float, *, at_stake: bool) -> Note:
    """For one that was not given. If ``at_stake``, a longer one could change the category."""
    if np.isnan(generation):
        text = "The generation time is not known, so the shortest horizons are used."
        return Note(
            f"{text} Give generation_time in years.", serious=True, code="no-generation-time"
        )
    text = (
        f"The generation time ({generation:.3g} years) is that of the present rates, and a "
        "threat that kills adults shortens it. The IUCN asks for the length before the "
        "disturbance, so give that as generation_time."
    )
    return Note(text, serious=at_stake, code="generation-from-rates")
