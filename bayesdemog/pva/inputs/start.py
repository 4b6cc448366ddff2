"""The population that every run starts from."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesdemog.analysis.inputs import Label, MatrixLike, as_matrices, stage_position, stage_vector
from bayesdemog.census import Census
from bayesdemog.census.core import with_latest
from bayesdemog.core.arguments import refusal
from bayesdemog.core.arrays import Array
from bayesdemog.core.errors import InputError, Note, counted, listing, suggest
from bayesdemog.core.runtime import stream
from bayesdemog.estimation.joint.fitting import BY_OCCASION
from bayesdemog.evidence.recapture.following import with_only_stage
from bayesdemog.lifecycle import Estimate
from bayesdemog.matrices.eigen import dominant_triple
from bayesdemog.posterior.core import Posterior
from bayesdemog.posterior.selection import chosen_part, last_count
from bayesdemog.pva.inputs.checks import within
from bayesdemog.pva.inputs.doubts import Doubts, Uncertain, check_by_stage, mean_of
from bayesdemog.pva.inputs.sites import Sites, site_notes
from bayesdemog.tables.values import as_text

type Numbers = Estimate | Mapping[str, Uncertain] | Sequence[Uncertain]
type BySite[T] = T | Mapping[Label, T]

ESTIMATED = "estimated"


@dataclass(frozen=True)
class Start:
    """Individuals by (site, stage): ``exact`` ones, and estimates with the unit of each.

    ``errors`` has, for each draw of a fit with detection or counts, how far its numbers lie from
    those.
    """

    exact: Array
    estimates: list[tuple[Estimate, Array]]
    errors: Array | None = None

    def drawn(self, doubts: Doubts, *, whole: bool) -> Array:
        """(draw, site, stage)."""
        parts = (doubts.of(estimate)[:, None, None] * unit for estimate, unit in self.estimates)
        numbers = sum(parts, self.exact[None])
        if self.errors is not None and doubts.levels > 1:
            numbers = numbers + self.errors[doubts.draws_of(None) % len(self.errors)]
        return np.apply_along_axis(whole_individuals, -1, numbers) if whole else numbers


@dataclass(frozen=True)
class StartReader:
    """Turns the forms of a start into numbers. ``mean_matrices`` are by site."""

    x: MatrixLike
    sites: Sites
    stages: list[str]
    weights: Array
    mean_matrices: Array

    def read(
        self, start: Any, unseen: Any, column: str | None, *, whole: bool
    ) -> tuple[Start, list[Note]]:
        """The arguments ``start`` and ``unseen``."""
        sites, population = self.sites, self.sites.population(self.x)
        estimated = isinstance(start, str) and start == ESTIMATED
        if isinstance(start, Census) and population is None:
            found, notes = self._of_census(start, unseen, column)
        elif estimated and population is None:
            raise refusal(
                "start", f'can be "{ESTIMATED}" only with an abundance of this population.'
            )
        elif unseen is not None:
            raise refusal("unseen", "completes a census. Put these numbers in start instead.")
        elif (
            sites.names
            and not sites.listed
            and "site" not in as_matrices(self.x).dims
            and population is None
        ):
            name = sites.models[0]
            raise refusal("site", f"is {name!r}, but neither the matrices nor start have sites.")
        elif population is not None and (estimated or isinstance(start, Census)):
            found, notes = _estimated(population, whole=whole)
        else:
            found, notes = self.of_numbers(start, "start")
        if whole and (found.exact % 1).any() and not found.estimates:
            if not (total := found.drawn(Doubts(), whole=True).sum()):
                raise refusal("start", "rounds to no individuals. Give whole numbers.")
            text = f"The start was rounded to {total:,.0f} whole individuals."
            notes.append(Note(text, code="start-rounded"))
        return found, notes

    def of_numbers(self, given: Any, name: str) -> tuple[Start, list[Note]]:
        """From numbers by stage or an estimated total, for all sites alike or for each."""
        start, notes = self._nobody(), []
        if self._is_by_site(given):
            for label, numbers in given.items():
                position = self.sites.position(label, (name, str(label)))
                with within((name,), f"{name} at "):
                    self._add(
                        start, position, [numbers] if np.isscalar(numbers) else numbers, str(label)
                    )
            return start, []
        if len(self.sites) > 1:
            text = f"Each site starts with the numbers in {name}. A mapping from sites sets each."
            notes.append(Note(text, code="same-start"))
        for position in range(len(self.sites)):
            self._add(start, position, given, name)
        return start, notes

    def _of_census(
        self, census: Census, unseen: Any, column: str | None
    ) -> tuple[Start, list[Note]]:
        """From its last count. ``column`` has the sites, if the census was not read with them."""
        if not isinstance(self.x, Posterior):
            raise InputError(
                "A census can be the start only for a fit, whose life cycle sorts its rows into "
                f"stages. Give start as numbers for {listing(self.stages)}.",
                key="start",
            )
        start, notes = self._nobody(), {}
        errors = np.zeros((self.x.matrices.sizes["draw"], *start.exact.shape))
        given = [unseen] * len(self.sites)
        if self._is_by_site(unseen):
            at = {self.sites.position(k, ("unseen", str(k))): v for k, v in unseen.items()}
            given = [at.get(position) for position in range(len(self.sites))]
        elif unseen is not None and len(self.sites) > 1:
            example = f'{{"{self.sites.names[0]}": {{"seed": 5000}}}}'
            raise refusal("unseen", f"must be given for each site, as in {example}.")
        for position, part in enumerate(_parts(census, self.sites, column)):
            name = self.sites.names[position] if len(self.sites) > 1 else ""
            counts = np.zeros(len(self.stages))
            found = [Note("The census has nobody there at its last count.", code="empty-site")]
            if part is not None:
                drawn, found = _last_count(self.x, part, self.stages)
                counts = np.median(drawn, axis=0).round()
                errors[:, position] = np.nan_to_num(drawn.round() - counts)
            found += self._complete(start, position, counts, given[position])
            for stage in () if given[position] is None else dict(given[position]):
                errors[:, position, stage_position(stage, self.stages, "unseen")] = 0
            notes[name] = found
        return replace(start, errors=errors if errors.any() else None), site_notes(notes)

    def _nobody(self) -> Start:
        return Start(np.zeros((len(self.sites), len(self.stages))), [])

    def _is_by_site(self, given: object) -> bool:
        if not (isinstance(given, Mapping) and given and self.sites.names):
            return False
        nested = not all(
            np.isscalar(value) or isinstance(value, Estimate) for value in given.values()
        )
        keys = set(map(str, given))
        return nested or (bool(keys & {*self.sites.names}) and not keys <= {*self.stages})

    def _add(self, start: Start, site: int, given: Any, name: str) -> None:
        if isinstance(given, Estimate):
            stable = dominant_triple(self.mean_matrices[site])[1]
            if not (total := stable @ self.weights) > 1e-12:
                raise refusal(name, "cannot be spread by the stable distribution. Name its stages.")
            start.estimates.append((given, self._unit(site, slice(None), stable / total)))
            return
        if isinstance(given, Mapping):
            named = {stage_position(stage, self.stages, name): n for stage, n in given.items()}
            given = [named.get(stage, 0) for stage in range(len(self.stages))]
        if isinstance(given, list | tuple) and len(given) == len(self.stages):
            uncertain = [(at, n) for at, n in enumerate(given) if isinstance(n, Estimate)]
            start.estimates.extend((n, self._unit(site, at, 1.0)) for at, n in uncertain)
            given = [0 if isinstance(n, Estimate) else n for n in given]
        if not np.array_equal(given, np.zeros(len(self.stages))) and not np.array_equal(given, [0]):
            start.exact[site] = stage_vector(given, self.stages, name)

    def _unit(self, site: int, stages: int | slice, shares: Array | float) -> Array:
        unit = self._nobody().exact
        unit[site, stages] = shares
        return unit

    def _complete(self, start: Start, site: int, counts: Array, unseen: Any) -> list[Note]:
        """Add ``counts``, with the stages that the census does not follow filled in."""
        check_by_stage(unseen, "unseen")
        if not isinstance(unseen, Mapping | pd.Series | None):
            raise refusal("unseen", 'must name its stages, as in {"seed": 5000}.')
        pairs = () if unseen is None else unseen.items()
        given = {stage_position(stage, self.stages, "unseen"): n for stage, n in pairs}
        counts[list(given)] = [mean_of(n) for n in given.values()]
        missing, notes = np.isnan(counts), []
        if missing.any():
            stable = dominant_triple(self.mean_matrices[site])[1]
            names = np.array(self.stages)[missing].tolist()
            if not stable[~missing].sum() > 1e-12:
                raise InputError(
                    f"The census does not follow {listing(names)}, and the stable distribution "
                    f'cannot supply the numbers. Give them, as in unseen={{"{names[0]}": 100}}.',
                    key="unseen",
                )
            scale = counts[~missing].sum() / stable[~missing].sum()
            counts[missing] = np.round(stable[missing] * scale)
            filled = listing(f"{s} {n:,.0f}" for s, n in zip(names, counts[missing], strict=True))
            text = (
                "Stages that the census does not follow are filled from the stable distribution "
                f"of the mean matrix ({filled}). Give better numbers with unseen."
            )
            notes.append(Note(text, code="unseen-stages-filled"))
        self._add(start, site, [given.get(at, n) for at, n in enumerate(counts)], "unseen")
        return notes


def _estimated(population: xr.Dataset, *, whole: bool) -> tuple[Start, list[Note]]:
    """Each draw's last true numbers, in a fit with counts."""
    last = population["last"].values
    mean, (low, high) = last.mean(axis=0).round(), np.quantile(last.sum((1, 2)), [0.025, 0.975])
    text = (
        f"The start is the estimated population at time {population['time'].values[-1]:g}: "
        f"{mean.sum():,.0f} in all stages ({low:,.0f} to {high:,.0f}). Each draw has its own."
    )
    errors = (last.round() if whole else last) - mean
    return Start(mean, [], errors), [Note(text, code="start-estimated")]


def _parts(census: Census, sites: Sites, column: str | None) -> list[Census | None]:
    """The census with only each site's individuals in its last count; None where it has none."""
    if not sites.names:
        return [census]
    latest, name = census.detail.latest, sites.names[0]
    column = "site" if "site" in census.transitions else column and census.find_column(column)
    if column is None or column not in latest:
        advice = " Give start as numbers for each site." * sites.listed
        raise refusal("site", f"is {name!r}, but the census was read without site=.{advice}")
    known = as_text(census.transitions[column]).dropna().unique().tolist()
    # A name that the census lacks is a new site only if it borrows rates, or none is left out.
    for name, model in zip(sites.names, sites.models, strict=True):
        new = sites.listed and (name != str(model) or set(known) <= set(sites.names))
        if name not in known and not new:
            advice = f' For a new site, give site={{"{name}": "{known[0]}", …}}.' * sites.listed
            choices = suggest(name, known, what="sites")
            raise InputError(f"The census has no site {name!r}. {choices}{advice}", key="site")
    rows = [as_text(latest[column]).isin([name]) for name in sites.names]
    return [with_latest(census, here) if here.any() or not sites.listed else None for here in rows]


def _last_count(fit: Posterior, census: Census, stages: list[str]) -> tuple[Array, list[Note]]:
    """Individuals by (draw, stage), and NaN for stages that the census does not follow."""
    census, notes = _without_stale_sites(fit, with_only_stage(census, fit.life_cycle))
    abundance = last_count(fit, census)
    counts = abundance.reindex(stages).to_numpy(float, copy=True)
    seen, total = ~np.isnan(counts), np.nansum(counts)
    where, stageless = abundance.attrs["where"], abundance.attrs.get("unclassified", 0)
    if total + stageless * fit.joint == 0:
        text = "The census has nobody in a stage at its last count. Give start as numbers."
        raise InputError(text, key="start")
    if fit.joint:
        drawn = _with_missed(fit, counts, stageless, census.detail.latest.get("time"))
        low, middle, high = np.quantile(np.nansum(drawn, axis=1), [0.025, 0.5, 0.975])
        text = (
            f"The start is the {counted(total + stageless, 'individual')} seen at the last search"
            f"{where}, or {middle:,.0f} ({low:,.0f} to {high:,.0f}) with those that were missed. "
            "If only some of the population can be marked, give start as numbers."
        )
        return drawn, [Note(text, code="start-from-census"), *notes]
    text = (
        f"The start is the last count of the census ({counted(total, 'individual')}{where}), "
        "so the risk is theirs and their descendants', not that of any wider population."
    )
    notes.insert(0, Note(text, code="start-from-census"))
    if stageless:
        counts[seen] = whole_individuals(counts[seen] * (1 + stageless / total))
        text = f"Another {stageless:,} were alive with no stage, and are spread like the rest."
        notes.append(Note(text, serious=stageless > 0.1 * total, code="start-without-stage"))
    return counts[None], notes


def _without_stale_sites(fit: Posterior, census: Census) -> tuple[Census, list[Note]]:
    """Leave out the sites that were last counted before the census's last interval began."""
    census = chosen_part(fit, census)[0]
    latest = census.detail.latest
    if "site" not in latest or "time" not in latest:
        return census, []
    counted_at = latest.groupby("site")["time"].max()
    if not len(stale := counted_at[counted_at < census.transitions["time"].max()]):
        return census, []
    fresh = ~latest["site"].isin(stale.index)
    which = listing(f"{site} (at {time:g})" for site, time in stale.items())
    what = "It leaves them out" if fresh.any() else "It takes that old count"
    text = (
        f"The start lacks a recent count of some sites, last visited well before the census "
        f"ended: {which}. {what}. If you know better, give start as numbers."
    )
    notes = [Note(text, serious=True, code="start-stale-sites")]
    return with_latest(census, fresh) if fresh.any() else census, notes


def _with_missed(fit: Posterior, counts: Array, stageless: int, times: pd.Series | None) -> Array:
    """For each draw, the ``counts`` of a search with as many more as it may have missed."""
    detection = fit.rates.get("detection", xr.ones_like(fit.rates["survival"]))
    last = None if times is None else times.max()
    if BY_OCCASION in fit.rates and last in fit.rates["occasion"].values:
        detection = fit.rates[BY_OCCASION].sel(occasion=last)
    chance = detection.mean(set(detection.dims) - {"draw", "from_stage"}).values
    U, A = (part.mean(fit.headline.dims).values for part in (fit.headline.U, fit.headline.A))
    # Those with no stage were seen before, so they are survivors.
    survivors = (U @ dominant_triple(A)[1] + 1e-12) * chance.mean(axis=0)
    counts = np.where(chance.any(axis=0), counts + stageless * survivors / survivors.sum(), np.nan)
    searches = fit.fitted_census.detail.account.searches
    if searches and searches.kind != "census" and U.any():
        # How many young were marked tells of the effort, so their number follows from the others'.
        counts = np.where(U.any(axis=1) | ~(A - U).any(axis=1), counts, np.nan)
    if searches and searches.kind == "recoveries":
        return counts[None]
    if BY_OCCASION not in fit.rates:
        return (counts / chance.mean(axis=0).clip(1e-9))[None]
    rng = stream(fit.seed, "missed at the last search", np.nan_to_num(counts).tolist())
    expected = rng.standard_gamma(np.nan_to_num(counts), chance.shape) * (1 / chance.clip(0.01) - 1)
    return np.asarray(counts + rng.poisson(expected))


def whole_individuals(numbers: Array) -> Array:
    """Round by largest remainders, which keeps the total as near as can be.

    >>> whole_individuals(np.array([0.4, 0.3, 2.3]))
    array([1., 0., 2.])
    """
    whole = np.floor(numbers)
    spare = round((numbers - whole).sum())
    whole[(whole - numbers).argsort(kind="stable")[:spare]] += 1
    return whole
