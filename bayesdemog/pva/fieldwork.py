"""What to measure next: where the uncertainty in λ comes from, and how best to reduce it."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayesdemog.analysis.eigen import Array, dominant_triple
from bayesdemog.analysis.inputs import as_matrices, between, carried_notes, stage_position
from bayesdemog.errors import InputError, Note, listing, warn_serious
from bayesdemog.matrices import Matrices
from bayesdemog.pva.rates import (
    CLONAL,
    FECUNDITY,
    Rates,
    by_stage,
    check_by_stage,
    require_split,
    share,
)

_SAMPLES = {"survival": "individuals", "growth": "moves", "fecundity": "counted"}
_LEAST_DRAWS = 50
_PORTIONS = 1000  # the budget is handed out in at most about this many


def uncertainty_shares(x: Any) -> pd.DataFrame:
    """Each vital rate's and stage's share of the posterior variance of λ.

    A draw's departure from the mean matrix is split into contributions c, each a rate's departure
    times the sensitivity of λ halfway between the two. A share is ``Cov(c, Σc) / Var(Σc)``, as in
    a random-design LTRE (Caswell 2001, ch. 10). Shares sum to 1, and one is negative where its
    errors offset those of the others.

    Parameters
    ----------
    x
        A fit, or `Matrices` with the dimension ``draw``.

    Returns
    -------
    A row for each stage. The columns are ``survival``, ``growth``, ``fecundity``,
    ``recruitment`` (young per unit of fecundity, by the parents' stage), ``clonal`` and
    ``total``. Notes are in ``attrs["notes"]``.
    """
    posterior = _Posterior(x)
    parts = posterior.contributions(posterior.sensitivity(halfway=True))
    total = np.sum(list(parts.values()), axis=(0, 2))
    total -= total.mean()
    table = pd.DataFrame(
        {rate: total @ part / (total @ total) for rate, part in parts.items()},
        index=pd.Index(posterior.stages, name="stage"),
    )
    table["total"] = table.sum(axis=1)
    notes = posterior.notes
    explained = np.corrcoef(total, posterior.growth_rate)[0, 1] ** 2
    if explained < 0.95:
        text = f"The contributions account for only {explained:.0%} of the variance of λ."
        notes.append(Note(text, serious=True))
    warn_serious(notes)
    table.attrs["notes"] = notes
    return table


def sampling_plan(
    fit: Any,
    *,
    budget: float,
    costs: Mapping[str, float] | None = None,
    available: Mapping[str, int] | None = None,
) -> pd.DataFrame:
    """How to spread further individuals over stages so that λ is known best.

    Each individual is followed for one step. It tells about its stage's survival, growth and
    fecundity, with binomial, multinomial and count variance, and about other stages through the
    posterior's correlations. The budget goes, portion by portion, to the stage that lowers the
    linear Bayes variance of λ most for its cost. Where stages are independent this is Neyman's
    allocation.

    Parameters
    ----------
    fit
        The fit of the data so far.
    budget
        The number of further individuals or, with ``costs``, the sum to spend.
    costs
        The cost of one individual, by stage; 1 for stages left out.
    available
        The most individuals that can be found, by stage. A stage with no records so far, such
        as a seed bank, gets individuals only if it is named here.

    Returns
    -------
    A row for each stage, with the ``individuals`` so far and the number to ``add``. ``attrs`` has
    the standard deviation of λ now (``sd_now``) and as expected afterwards (``sd_expected``), and
    the ``notes``.
    """
    if not isinstance(getattr(fit, "counts", None), pd.DataFrame):
        raise InputError(
            "sampling_plan needs a fit, which knows its sample sizes. For matrices alone, use "
            "uncertainty_shares."
        )
    budget = between(budget, 0, np.inf, "budget")
    posterior = _Posterior(fit)
    stages, notes = posterior.stages, posterior.notes
    check_by_stage(costs, "costs")
    check_by_stage(available, "available", whole=True)
    price = by_stage(costs, stages, "costs", 1)
    if not price.all():
        raise InputError("Every cost must be above 0.")
    room = by_stage(available, stages, "available", np.inf)
    counts = fit.counts.reindex(stages).fillna(0)
    records = counts[list(_SAMPLES.values())].to_numpy(dtype=float).T  # (rate, stage)
    unseen = ~records.any(axis=0)
    named = np.zeros_like(unseen)
    if isinstance(available, Mapping):
        named[[stage_position(stage, stages, "available") for stage in available]] = True
    room[unseen & ~named] = 0

    sensitivity = posterior.sensitivity(halfway=False)
    parts = posterior.contributions(sensitivity)
    seen = np.concatenate([parts[rate] for rate in _SAMPLES], axis=1)
    covariance = np.cov(np.column_stack([seen, posterior.growth_rate]), rowvar=False)
    noise = posterior.noise(sensitivity, counts, covariance.diagonal()[:-1].reshape(records.shape))
    precision = share(1.0 * ((records > 0) | unseen), noise)
    add, variance = _allocate(covariance, precision, price, room, budget)

    if (unseen & ~named).any():
        left_out = listing(np.array(stages)[unseen & ~named])
        notes.append(
            Note(
                f"Stages with no records ({left_out}) get none; name them in available to allow it."
            )
        )
    if budget - add @ price >= price.max():
        text = f"Only {add @ price:g} of the budget of {budget:g} can be spent to any effect."
        notes.append(Note(text, serious=True))
    floor = _variance_after(covariance, precision * np.where(room > 0, 1e6, 0)) / covariance[-1, -1]
    if floor > 0.25:
        text = (
            f"{floor:.0%} of the variance of λ would remain after any number of individuals. "
            "It comes from recruitment or from rates measured elsewhere; see uncertainty_shares."
        )
        notes.append(Note(text))
    warn_serious(notes)
    table = pd.DataFrame(
        {"individuals": records.max(axis=0).round().astype(int), "add": add.astype(int)},
        index=pd.Index(stages, name="stage"),
    )
    spread = {"sd_now": covariance[-1, -1] ** 0.5, "sd_expected": variance**0.5}
    table.attrs = {name: float(sd) for name, sd in spread.items()} | {"notes": notes}
    return table


def _allocate(
    covariance: Array, precision: Array, price: Array, room: Array, budget: float
) -> tuple[Array, float]:
    """Individuals by stage, and the variance of λ that they leave."""
    rates, stages = precision.shape
    add, portion = np.zeros(stages), np.maximum(np.floor(budget / _PORTIONS / price), 1)
    rows = np.arange(stages)[:, None] + stages * np.arange(rates)  # (stage, rate)
    while True:
        number = np.minimum(np.minimum(portion, room - add), (budget - add @ price + 1e-9) // price)
        root = np.sqrt(precision.T * number[:, None])
        link = covariance[rows] * root[..., None]  # (stage, rate, everything)
        own = np.take_along_axis(link, rows[:, None, :], axis=2) * root[:, None, :] + np.eye(rates)
        gain = np.linalg.solve(own, link)
        worth = share((link[..., -1] * gain[..., -1]).sum(axis=1), number * price)
        stage = worth.argmax()
        if worth[stage] <= 0:
            return add, covariance[-1, -1]
        add[stage] += number[stage]
        covariance = covariance - link[stage].T @ gain[stage]


def _variance_after(covariance: Array, precision: Array) -> float:
    root = np.sqrt(precision.ravel())
    link = covariance[:-1, -1] * root
    own = covariance[:-1, :-1] * np.outer(root, root) + np.eye(len(root))
    return covariance[-1, -1] - link @ np.linalg.solve(own, link)


class _Posterior:
    """Draws of one matrix, taken apart into vital rates."""

    def __init__(self, x: Any) -> None:
        matrices, self.notes = as_matrices(x), carried_notes(x)
        typical = getattr(x, "typical", None)
        if matrices.dims != ("draw",) and isinstance(typical, Matrices):
            matrices = typical
            self.notes.append(
                Note(
                    "This is about λ in the typical year and site. Part of its uncertainty needs "
                    "more years or sites, not more individuals, so expect a smaller gain."
                )
            )
        require_split(matrices, "The uncertainty is traced to vital rates")
        if matrices.dims != ("draw",) or matrices.sizes["draw"] < _LEAST_DRAWS:
            raise InputError(
                f"This needs at least {_LEAST_DRAWS} draws of one matrix, but the dimensions are "
                f"{matrices.sizes}. Fit one group alone, or choose it with fit.matrices.sel(...)."
            )
        self.stages = matrices.stages
        self.rates = Rates.of(matrices).map(lambda part: part[:, 0])
        self.growth_rate = dominant_triple(self.rates.A)[0]
        if np.ptp(self.growth_rate) < 1e-12:
            raise InputError("λ is the same in every draw, so there is no uncertainty to trace.")
        self.survival = self.rates.U.sum(axis=1)
        self.moves = share(self.rates.U, self.survival[:, None])
        if "fecundity" in matrices._data:
            fecundity = matrices._data["fecundity"].broadcast_like(matrices.U.sum("to_stage"))
            self.fecundity = fecundity.transpose("draw", "from_stage").values
        else:
            born = [b for (rate, _), b in self.rates.young.items() if rate == FECUNDITY]
            self.fecundity = np.sum(born, axis=(0, 2))

    def sensitivity(self, *, halfway: bool) -> Array:
        """Of λ to A, at the mean or halfway from it to each draw. Shape (draw or 1, to, from)."""
        A = self.rates.A
        mean = A.mean(axis=0, keepdims=True)
        _, w, v = dominant_triple((A + mean) / 2 if halfway else mean)
        if np.isnan(v).any():
            raise InputError("λ is zero or a repeated eigenvalue, so it has no sensitivities.")
        return v[:, :, None] * w[:, None, :]

    def contributions(self, sensitivity: Array) -> dict[str, Array]:
        """What each rate's departure from its mean adds to λ. Each has shape (draw, stage)."""

        def centre(draws: Array) -> tuple[Array, Array]:
            mean = draws.mean(axis=0)
            return draws - mean, (draws + mean) / 2 if len(sensitivity) > 1 else mean[None]

        d_survival, survival = centre(self.survival)
        d_moves, moves = centre(self.moves)
        d_fecundity, fecundity = centre(self.fecundity)
        to_U, U = self._to_transitions(sensitivity), centre(self.rates.U)[1]
        parts = {
            "survival": (to_U * moves).sum(axis=1) * d_survival,
            "growth": (to_U * d_moves).sum(axis=1) * survival,
        } | {name: np.zeros_like(d_survival) for name in ("fecundity", "recruitment", "clonal")}
        for (rate, late), born in self.rates.young.items():
            to_born = sensitivity @ U.mT if late else sensitivity
            if rate == CLONAL:
                parts["clonal"] += (to_born * centre(born)[0]).sum(axis=1)
                continue
            usual = share(born.mean(axis=0), self.fecundity.mean(axis=0))
            units = self.fecundity[:, None]
            d_each, each = centre(np.where(units > 0, share(born, units), usual))
            parts["fecundity"] += (to_born * each).sum(axis=1) * d_fecundity
            parts["recruitment"] += (to_born * d_each).sum(axis=1) * fecundity
        return parts

    def noise(self, sensitivity: Array, counts: pd.DataFrame, uncertainty: Array) -> Array:
        """The variance with which one new individual measures each contribution: (rate, stage)."""
        to_U, s = self._to_transitions(sensitivity)[0], self.survival
        value = (to_U * self.moves).sum(axis=1)  # of a survivor, by draw and stage
        spread = (to_U**2 * self.moves).sum(axis=1) - value**2
        survival = value.mean(axis=0) ** 2 * (s * (1 - s)).mean(axis=0)
        # Only survivors show their growth, which cancels one factor of survival.
        growth = s.mean(axis=0) * spread.mean(axis=0)
        followed, counted, young = counts[["individuals", "counted", "offspring"]].to_numpy(float).T
        f, slope = self.fecundity.mean(axis=0), share(uncertainty[2], self.fecundity.var(axis=0))
        # The posterior's own width reveals overdispersion; whole counts vary at least as Poisson's.
        poisson = np.where(young > 0, f**2 * share(counted, young) * (young % 1 == 0), f)
        with_count = np.where(followed * counted > 0, np.minimum(share(counted, followed), 1), 1)
        fecundity = np.maximum(uncertainty[2] * counted, slope * poisson) / with_count
        noise = np.array([survival, growth, fecundity])
        return np.where(uncertainty > 1e-12 * uncertainty.max(), noise, 0)

    def _to_transitions(self, sensitivity: Array) -> Array:
        """The sensitivity of λ to U, through the young of survivors too."""
        late = [born for (_, after), born in self.rates.young.items() if after]
        if not late:
            return sensitivity
        born = np.sum(late, axis=0)
        mean = born.mean(axis=0)
        return sensitivity + ((born + mean) / 2 if len(sensitivity) > 1 else mean).mT @ sensitivity
