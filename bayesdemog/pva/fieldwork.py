"""What to measure next: where the uncertainty in λ comes from, and how best to reduce it."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from bayesdemog.analysis.inputs import as_matrices, carried_notes
from bayesdemog.analysis.vital_rates import rates_of, share
from bayesdemog.core.arguments import between
from bayesdemog.core.arrays import Array, Flags
from bayesdemog.core.errors import InputError, Note, listing, warn_serious
from bayesdemog.matrices import Matrices, wrap
from bayesdemog.matrices.eigen import dominant_triple
from bayesdemog.posterior.core import Posterior
from bayesdemog.posterior.stages import uncrossed
from bayesdemog.pva.inputs.checks import require_split
from bayesdemog.pva.inputs.doubts import Doubts, check_by_stage
from bayesdemog.pva.rates import CLONAL, FECUNDITY, Rates

_SAMPLES = {"survival": "individuals", "growth": "moves", "fecundity": "counted"}
_LEAST_DRAWS = 50
_PORTIONS = 500  # the budget is handed out in at most about this many


def uncertainty_shares(x: Posterior | Matrices) -> pd.DataFrame:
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
    draws = _Contributions(x)
    parts = draws.contributions
    total = np.sum(list(parts.values()), axis=(0, 2))
    total -= total.mean()
    table = pd.DataFrame(
        {rate: total @ part / (total @ total) for rate, part in parts.items()},
        index=pd.Index(draws.stages, name="stage"),
    )
    table["total"] = table.sum(axis=1)
    notes = draws.notes
    explained = np.corrcoef(total, draws.growth_rate)[0, 1] ** 2
    if explained < 0.95:
        text = f"The contributions account for only {explained:.0%} of the variance of λ."
        notes.append(Note(text, serious=True, code="variance-unexplained"))
    warn_serious(notes)
    table.attrs["notes"] = notes
    return table


def sampling_plan(
    fit: Posterior,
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
        as a seed bank, gets individuals only if it is named here, or if the fit has no census.

    Returns
    -------
    A row for each stage, with the ``individuals`` so far and the number to ``add``. ``attrs`` has
    the standard deviation of λ now (``sd_now``) and as expected afterwards (``sd_expected``), and
    the ``notes``.
    """
    if not isinstance(fit, Posterior):
        raise InputError(
            "sampling_plan needs a fit, which knows its sample sizes. For matrices alone, use "
            "uncertainty_shares."
        )
    budget = between(budget, 0, np.inf, "budget")
    fit = uncrossed(fit)  # fieldwork can choose stages, but seldom ages or histories
    draws = _Contributions(fit, observed=True)
    stages, notes = draws.stages, draws.notes
    check_by_stage(costs, "costs")
    check_by_stage(available, "available", whole=True)
    price = Doubts().by_stage(costs, stages, "costs", 1)[0]
    if not price.all():
        raise InputError("Every cost must be above 0.")
    room = Doubts().by_stage(available, stages, "available", np.inf)[0]
    counts = fit.counts.reindex(stages).fillna(0)
    records = counts[list(_SAMPLES.values())].to_numpy(dtype=float).T  # (rate, stage)
    unseen = ~records.any(axis=0)
    named = np.full_like(unseen, fit.census is None)
    if isinstance(available, Mapping | pd.Series) and fit.census:
        named = ~np.isnan(Doubts().by_stage(available, stages, "available", np.nan)[0])
    room[unseen & ~named] = 0

    seen = np.concatenate([draws.contributions[rate] for rate in _SAMPLES], axis=1)
    covariance = np.cov(np.column_stack([seen, draws.growth_rate]), rowvar=False)
    precision = draws.precision(counts, (records > 0) | unseen)
    add, variance = _allocate(covariance, precision, price, room, budget)

    if (unseen & ~named).any():
        left_out = listing(np.array(stages)[unseen & ~named])
        text = f"Stages with no records ({left_out}) get none; name them in available to allow it."
        notes.append(Note(text, code="stages-without-records"))
    if budget - add @ price >= price.max():
        text = f"Only {add @ price:g} of the budget of {budget:g} can be spent to any effect."
        notes.append(Note(text, serious=True, code="budget-unspent"))
    floor = _variance_after(covariance, 1e6 * precision[room > 0].sum(axis=0)) / covariance[-1, -1]
    if floor > 0.25:
        text = (
            f"{floor:.0%} of the variance of λ would remain after any number of individuals. "
            "It comes from recruitment or from rates measured elsewhere; see uncertainty_shares."
        )
        notes.append(Note(text, code="variance-remains"))
    warn_serious(notes)
    followed = np.where(records[0] > 0, records[0], records.max(axis=0))
    table = pd.DataFrame(
        {"individuals": followed.round().astype(int), "add": add.astype(int)},
        index=pd.Index(stages, name="stage"),
    )
    spread = {"sd_now": covariance[-1, -1] ** 0.5, "sd_expected": variance**0.5}
    table.attrs = {name: float(sd) for name, sd in spread.items()} | {"notes": notes}
    return table


def _allocate(
    covariance: Array, precision: Array, price: Array, room: Array, budget: float
) -> tuple[Array, float]:
    """Individuals by stage, and the variance of λ that they leave."""
    add, portion = np.zeros(len(price)), np.maximum(np.floor(budget / _PORTIONS / price), 1)
    # An individual informs only a few contributions directly, which keeps each update small.
    rates = max(np.count_nonzero(precision, axis=1).max(), 1)
    rows = (-precision).argsort(axis=1, kind="stable")[:, :rates]
    precision = np.take_along_axis(precision, rows, axis=1)
    while True:
        number = np.minimum(np.minimum(portion, room - add), (budget - add @ price + 1e-9) // price)
        root = np.sqrt(precision * number[:, None])
        link = covariance[rows] * root[..., None]  # (stage, rate, everything)
        spread = np.take_along_axis(link, rows[:, None, :], axis=2) * root[:, None, :] + np.eye(
            rates
        )
        gain = np.linalg.solve(spread, link)
        benefit = share((link[..., -1] * gain[..., -1]).sum(axis=1), number * price)
        stage = benefit.argmax()
        if benefit[stage] <= 0:
            return add, covariance[-1, -1]
        add[stage] += number[stage]
        covariance = covariance - link[stage].T @ gain[stage]


def _variance_after(covariance: Array, precision: Array) -> float:
    root = np.sqrt(precision)
    link = covariance[:-1, -1] * root
    spread = covariance[:-1, :-1] * np.outer(root, root) + np.eye(len(root))
    return covariance[-1, -1] - link @ np.linalg.solve(spread, link)


class _Contributions:
    """Draws of one matrix, with what each vital rate adds to the departures of λ."""

    def __init__(self, x: Posterior | Matrices, *, observed: bool = False) -> None:
        matrices = as_matrices(x)
        self.notes = carried_notes(matrices)
        if isinstance(x, Posterior) and x.typical is not None:
            text = "This is about λ in the typical year and site."
            matrices = x.typical
            if observed:  # more individuals cannot make up for few years or sites
                effects = [dim for dim in x.matrices.dims if dim not in matrices.dims]
                matrices = wrap(x.matrices.dataset.mean(effects), matrices.step)
                text = (
                    "This is about λ of the mean matrix of the years and sites observed. That of "
                    "the typical year and site is less certain, and needs more years or sites."
                )
            self.notes.append(Note(text, code="which-growth-rate"))
        require_split(matrices, "The uncertainty is traced to vital rates", "x")
        if matrices.dims != ("draw",) or matrices.sizes["draw"] < _LEAST_DRAWS:
            raise InputError(
                f"This needs at least {_LEAST_DRAWS} draws of one matrix, but the dimensions are "
                f"{matrices.sizes}. Fit one group alone, or choose it with .sel(…)."
            )
        self.stages = matrices.stages
        self.rates = Rates.of(matrices).map(lambda part: part[:, 0])
        self.growth_rate = dominant_triple(self.rates.A)[0]
        if np.ptp(self.growth_rate) < 1e-12:
            raise InputError("λ is the same in every draw, so there is no uncertainty to trace.")
        self.survival = self.rates.U.sum(axis=1)
        self.moves = share(self.rates.U, self.survival[:, None])
        self.fecundity = rates_of(matrices)["fecundity"].values
        self.to_A = _halfway_sensitivity(self.rates.A)
        post = [born for (_, after), born in self.rates.young.items() if after]
        self.to_U = self.to_A + sum(_centred(born)[1].mT @ self.to_A for born in post)
        self.contributions = self._contributions()

    def _contributions(self) -> dict[str, Array]:
        """What each rate's departure from its mean adds to λ. Each has shape (draw, stage)."""
        d_survival, survival = _centred(self.survival)
        d_moves, moves = _centred(self.moves)
        d_fecundity, fecundity = _centred(self.fecundity)
        parts = {
            "survival": (self.to_U * moves).sum(axis=1) * d_survival,
            "growth": (self.to_U * d_moves).sum(axis=1) * survival,
        } | {name: np.zeros_like(d_survival) for name in ("fecundity", "recruitment", "clonal")}
        if durations := self.rates.durations:
            # Moves that follow from survival are its doing; only a doubtful duration is growth's.
            response = durations.response(self.rates.U, self.rates.A)
            through = -(self.to_U * response).sum(axis=1) * share(d_survival, survival)
            doubtful = np.ptp(durations.duration, axis=0) > 0
            timed = durations.duration[0] > 1
            parts["survival"] += through
            parts["growth"] = np.where(timed & ~doubtful, 0, parts["growth"] - through)
        for (rate, post), born in self.rates.young.items():
            to_born = self.to_A @ _centred(self.rates.U)[1].mT if post else self.to_A
            if rate == CLONAL:
                parts["clonal"] += (to_born * _centred(born)[0]).sum(axis=1)
                continue
            usual = share(born.mean(axis=0), self.fecundity.mean(axis=0))
            units = self.fecundity[:, None]
            d_each, each = _centred(np.where(units > 0, share(born, units), usual))
            parts["fecundity"] += (to_born * each).sum(axis=1) * d_fecundity
            parts["recruitment"] += (to_born * d_each).sum(axis=1) * fecundity
        return parts

    def precision(self, counts: pd.DataFrame, measured: Flags) -> Array:
        """How precisely one new individual of each stage measures each contribution.

        ``measured`` (rate, stage) marks the rates that a census can tell anything about. The
        result has shape (stage, rate × stage).
        """
        s, f = self.survival, self.fecundity.mean(axis=0)
        value = (self.to_U * self.moves).sum(axis=1)  # of a survivor, by draw and stage
        spread = (self.to_U**2 * self.moves).sum(axis=1) - value**2
        uncertainty = np.array([self.contributions[rate].var(axis=0) for rate in _SAMPLES])
        followed, counted, young = counts[["individuals", "counted", "offspring"]].to_numpy(float).T
        # The posterior's own width reveals overdispersion; whole counts vary at least as Poisson's.
        poisson = np.where(young > 0, f**2 * share(counted, young) * (young % 1 == 0), f)
        noise = [
            (value**2 * s * (1 - s)).mean(axis=0),
            (s * spread).mean(axis=0),  # only survivors show growth, which cancels one factor s
            uncertainty[2] * np.maximum(counted, share(poisson, self.fecundity.var(axis=0))),
        ]
        learnable = measured & (uncertainty > 1e-12 * uncertainty.max())
        each = share(learnable.astype(float), np.array(noise))

        # After breeding, an individual's young are counted in the stage that it reaches.
        post = self.rates.young.get((FECUNDITY, True), np.zeros((1, 1, 1))).any(axis=(0, 1))
        counted_in = np.where(post, self.rates.U.mean(axis=0).T, np.eye(len(f)))
        parents = followed @ counted_in
        counted_in *= np.where(parents * counted > 0, np.minimum(share(counted, parents), 1), 1)
        return np.hstack([np.diag(each[0]), np.diag(each[1]), counted_in * each[2]])


def _centred(draws: Array) -> tuple[Array, Array]:
    """Each draw's departure from the mean, and the point halfway between the two."""
    mean = draws.mean(axis=0)
    return draws - mean, (draws + mean) / 2


def _halfway_sensitivity(A: Array) -> Array:
    _, w, v = dominant_triple(_centred(A)[1])
    if np.isnan(v).any():
        raise InputError("λ is zero or a repeated eigenvalue, so it has no sensitivities.")
    return v[:, :, None] * w[:, None, :]
