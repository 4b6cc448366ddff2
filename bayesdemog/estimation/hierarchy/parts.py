"""Each tally's posterior with effects, and the coupling of their years."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from bayesdemog.arrays import Array, Flags, Index
from bayesdemog.errors import Note
from bayesdemog.estimation.contest import Entrant, hold_contest
from bayesdemog.estimation.hierarchy.averaging import Effects, Pool, average, couple_years
from bayesdemog.estimation.hierarchy.cells import Cells
from bayesdemog.estimation.hierarchy.recruits import expected_tally, feeds, with_point_estimates
from bayesdemog.estimation.hierarchy.rivals import CurveRival, SeparateRival
from bayesdemog.estimation.options import Options
from bayesdemog.estimation.posterior import (
    Advance,
    RateFit,
    Row,
    curve_rows,
    fit_tallies,
    parameter_rows,
    silent,
)
from bayesdemog.lifecycle.continuous import is_regressed
from bayesdemog.lifecycle.recruitment import Sources
from bayesdemog.lifecycle.tally import Counts, Tally
from bayesdemog.rates.catalogue import Catalogue, Model
from bayesdemog.rates.effects import cell_data, cell_totals, scattered, shifted, worth
from bayesdemog.rates.ops import NUMPY
from bayesdemog.rates.separate import SeparateModel
from bayesdemog.rates.smooth import SmoothModel
from bayesdemog.runtime import one_thread, stream

# The vital rate that each kind of tally belongs to. The stage that recruits enter does not vary.
RATE_OF = {
    "survival": "survival",
    "growth": "growth",
    "leaving": "growth",
    "fecundity": "fecundity",
    "breeding": "fecundity",
    "flowering": "fecundity",
    "recruitment": "recruitment",
}
_POOL_PER_YEAR = 400  # draws of each rate for coupling to choose from
_MEAN_DRAWS = 2000  # of fecundity, for the expected counts that recruits are set against
SD_SCALE, _RECRUITMENT_SD_SCALE = 1.0, 1.5


@dataclass
class Part(RateFit):
    """A tally with effects. What it has as a `RateFit` is of the typical year and site."""

    effects: Effects
    worth: Array  # by draw: of the shared column against a cell's own moves; NaN if it is tied
    counts: Array  # (cell, outcome, stage)
    sizes: Array  # (cell, 1, stage)
    cell_averaged: Array  # (cell, outcome, stage)
    covariates: list[Row]


def fit_parts(
    tallies: Sequence[Tally],
    cells: Cells,
    unordered: Flags,
    options: Options,
    key: str,
    sources: Sources | None,
    advance: Advance = silent,
) -> tuple[list[RateFit], Array, list[Note]]:
    """Every tally's fit, and the correlations between the years of those that are a `Part`."""
    from bayesdemog.estimation.continuous.effects import RegressionContest  # it builds on this

    regressed = [options.method == "continuous" and is_regressed(tally) for tally in tallies]
    varying = [i for i, tally in enumerate(tallies) if tally.rate in RATE_OF]
    coupled = "time" in cells.labels and len(varying) > 1
    years = max(len(cells.labels["time"]), 10) if coupled else 0
    count = max(options.draws, _POOL_PER_YEAR * years)
    with one_thread():
        # Where the effects have nothing to add, a fit without them serves.
        plain = {
            i: fit_tallies([tally], replace(options, sampler="auto"), f"{key} {i}")[0]
            for i, tally in enumerate(tallies)
            if i not in varying or (not regressed[i] and (tally.individuals == 0).any())
        }
        contests: dict[int, _Contest | RegressionContest] = {}
        tallies = list(tallies)
        notes: list[Note] = []
        fecundity: dict[Tally, Part] = {}
        for i in varying:
            if sources and tallies[i].rate == "recruitment":  # it follows every fecundity
                some = np.arange(0, count, -(-count // _MEAN_DRAWS))
                for j in (j for j in contests if feeds(tallies[j], sources)):
                    fecundity[tallies[j]] = contests[j].result(some, plain.get(j))
                tallies[i], notes = expected_tally(sources, fecundity, cells, unordered)
            rng = stream(options.seed, key, i, "effects")
            kind = RegressionContest if regressed[i] else _Contest
            contests[i] = kind(tallies[i], cells, unordered, options, count, rng, advance)
            advance()
        advance(0, "Coupling the years of all rates")
        pools = [contest.pool for contest in contests.values()]
        picks, correlation, found = couple_years(pools, options.draws, stream(options.seed, key))
        fits = dict(plain)
        for i, chosen in zip(varying, picks.T, strict=True):
            fits[i] = part = contests[i].result(chosen, plain.get(i))
            if sources and tallies[i].rate == "recruitment":
                fits[i] = with_point_estimates(part, tallies[i], sources, fecundity, cells)
    return [fits[i] for i in range(len(tallies))], correlation, notes + found


class _Contest:
    """The candidates of one tally, weighed and sampled with their effects."""

    def __init__(
        self,
        tally: Tally,
        cells: Cells,
        unordered: Flags,
        options: Options,
        count: int,
        rng: np.random.Generator,
        advance: Advance,
    ) -> None:
        self.tally, self.cells, self.unordered, self.rng = tally, cells, unordered, rng
        cell = cells.of_row[tally.row]
        self.counts, self.sizes = cell_totals(tally, cell, len(cells.seen))
        data = cell_data(tally, unordered, self.counts, self.sizes)
        priors = replace(options.priors, stray=None)  # straying is added after the shifts
        self.catalogue = Catalogue(tally, priors)
        models: list[Model] = [
            e.model for e in hold_contest(tally, options.candidates, priors).entrants
        ]
        if tally.rate == "recruitment" and len(np.unique(cell)) == len(cell):
            # With one count to a cell, overdispersion would be the effect under another name.
            models = [self.catalogue.separate()]
        models.sort(key=lambda model: model.name != "separate")
        self.rivals = [
            CurveRival(model, data, options.priors)
            if isinstance(model, SmoothModel)
            else SeparateRival(model, data, options.priors)
            for model in models
        ]
        self.covariates = [c for c in cells.covariates if RATE_OF[tally.rate] in c.rates]
        self.pool: Pool = average(
            [rival.rival for rival in self.rivals],
            cells,
            what=f"{tally.rate} in {tally.block}",
            covariates=self.covariates,
            informed=self.sizes.any(axis=0),
            sd_scale=_RECRUITMENT_SD_SCALE if tally.rate == "recruitment" else SD_SCALE,
            count=count,
            compiled=options.sampler == "nuts",
            rng=rng,
            advance=advance,
        )

    def result(self, picks: Index, plain: RateFit | None) -> Part:
        """The fit at some draws of the pool. ``plain`` fills stages that nobody was in."""
        tally, pool = self.tally, self.pool
        effects = pool.effects.take(picks)
        shifts = effects.shifts(self.cells)
        draws, worths = self._typical_draws(picks, shifts)
        separate = self.catalogue.separate().maximum()[1]
        label = {"rate": tally.rate, "block": tally.block}
        counts, sizes = np.moveaxis(self.counts, -1, 0), self.sizes.T[:, None]
        averaged, cell_averaged = np.zeros(separate.shape), np.zeros(counts.shape)
        empty = tally.individuals == 0
        parameters: list[Row] = []
        curves: list[Row] = []
        for variant in pool.variants:
            rival = self.rivals[variant.rival]
            theta, modes = pool.peak(variant, self.cells)
            rates, shift = rival.point(theta), modes.shifts(self.cells)
            if not variant.covariates:
                at_peak = Entrant(rival.model, np.nan, rates, theta[: rival.model.k, 0])
                parameters += parameter_rows(at_peak)
                curves += curve_rows(at_peak)
            if not variant.weight:
                continue
            if plain is not None:
                rates[:, empty] = self._as_typical(plain.averaged, shift)[0][:, empty]
            own = shifted(tally, self.unordered, rates, shift[0])
            if rival.formulas.family == "scatter":
                own = (worth(theta, NUMPY) * own + counts) / (worth(theta, NUMPY) + sizes)
            averaged += variant.weight * rates
            cell_averaged += variant.weight * own
        notes = list(pool.notes)
        if plain is not None:
            counted = np.array(
                [isinstance(self.rivals[v.rival], SeparateRival) for v in pool.variants]
            )
            filled = counted[pool.variant[picks], None, None] & empty
            draws = np.where(filled, self._as_typical(plain.draws, shifts), draws)
            separate = plain.separate
            notes += [note for note in plain.notes if note.serious]
        if tally.n and (tally.counts > 0).sum(axis=0).max() < 2 - isinstance(tally, Counts):
            text = (
                f"The records of {tally.rate} in {tally.block} never vary, so how much it differs"
            )
            notes.append(Note(f"{text} between years or sites rests on the prior."))
        return Part(
            draws=draws,
            averaged=averaged,
            separate=separate,
            candidates=[label | row for row in pool.rows(picks, bool(self.cells.covariates))],
            parameters=parameters,
            curves=curves,
            notes=notes,
            effects=effects,
            worth=worths,
            counts=counts,
            sizes=sizes,
            cell_averaged=cell_averaged,
            covariates=[label | row for row in pool.covariate_rows(self.covariates)],
        )

    def _typical_draws(self, picks: Index, shifts: Array) -> tuple[Array, Array]:
        pool, counts = self.pool, self.tally.counts
        draws, worths = np.empty((len(picks), *counts.shape)), np.full(len(picks), np.nan)
        owner = np.array([variant.rival for variant in pool.variants])[pool.variant[picks]]
        for index in np.unique(owner):
            rival, rows = self.rivals[index], owner == index
            model = rival.rival.model
            theta = pool.theta[: len(model.start), picks[rows]]
            rates = rival.draws(theta, self.rng)
            if rival.formulas.family == "scatter":
                worths[rows] = worth(theta, NUMPY)
            elif rival.formulas.family == "stray":
                overall = self._overall(rates, shifts[rows])
                mass = worth(theta, NUMPY)[:, None, None] * overall + counts
                rates = self._in_proportion(rates, scattered(mass, self.rng), overall)
            elif isinstance(rival.model, SeparateModel) and rival.model.name.startswith("pooled"):
                overall = self._overall(rates, shifts[rows])
                parted = rival.model.loosened(overall.copy(), self.rng)
                rates = self._in_proportion(rates, parted, overall)
            draws[rows] = rates
        return draws, worths

    def _overall(self, rates: Array, shifts: Array) -> Array:
        """What typical rates lead one to expect of all the cells seen together."""
        shares = self.rivals[0].rival.model.data["cell_share"][..., 0].T
        overall = np.zeros_like(rates)
        for share, shift in zip(shares, shifts.T, strict=True):
            overall += share * shifted(self.tally, self.unordered, rates, shift)
        return overall

    def _in_proportion(self, rates: Array, new: Array, old: Array) -> Array:
        """Typical rates, changed as the overall ones were."""
        rates = new * (rates + 1e-200) / (old + 1e-200)
        return rates if isinstance(self.tally, Counts) else rates / rates.sum(axis=1, keepdims=True)

    def _as_typical(self, rates: Array, shifts: Array) -> Array:
        """Rates of all the cells seen together, moved to the typical cell."""
        share = self.sizes.sum(axis=0) + 1e-100
        share /= share.sum()
        counted = isinstance(self.tally, Counts)
        level = np.log(np.exp(shifts) @ share) if counted else shifts @ share
        return shifted(self.tally, self.unordered, rates, -level)
