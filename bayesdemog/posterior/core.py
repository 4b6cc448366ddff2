"""What a fit found, as analyses, viability and reports read it."""

from __future__ import annotations

from collections.abc import Container
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from bayesdemog.census import Census
from bayesdemog.core.arrays import Index
from bayesdemog.core.errors import InputError, Note, failures, warn_serious
from bayesdemog.core.runtime import versions
from bayesdemog.evidence.census.transitions import StagedTransitions, stage_transitions
from bayesdemog.evidence.recapture.following import follow, stage_sightings
from bayesdemog.lifecycle import LifeCycle
from bayesdemog.lifecycle.blueprint import Blueprint
from bayesdemog.lifecycle.cycle import Unstated
from bayesdemog.matrices import Matrices, wrap
from bayesdemog.matrices.seasons import multiplied
from bayesdemog.posterior.options import Options
from bayesdemog.posterior.process import (
    PUBLIC,
    at_means,
    build,
    covariate_shifts,
    fixed_shift,
    new_year_shifts,
    variation,
    with_stated_years,
)
from bayesdemog.rates import Priors

APPARENT = "apparent-survival"  # the code of the note that λ leaves out those who come and go
MATRICES = ("matrices", "averaged", "separate", "typical")
# The notes of a fit, each with those of its census that then say nothing more.
_RESTATES = {
    "lost": ("disappeared", "recent-disappearances"),
    "unseen-intervals": ("absences",),
}
ROWS = ("candidates", "parameters", "covariates", "curves")  # tables that gain a column by group


def last_season(census: Census) -> str | None:
    """The season of the last census, if there are seasons."""
    rows = census.transitions
    for column, names in census.detail.account.seasons.items():
        return names[(names.index(rows[column].iloc[rows["time"].argmax()]) + 1) % len(names)]
    return None


def in_season(blueprint: Blueprint, season: object) -> Blueprint:
    """The blueprint without the given births that belong to other seasons."""
    if season is None:
        return blueprint
    paths = zip(blueprint.cycle.reproduction, blueprint.given_counts, strict=True)
    given = [{} if path.season and str(season) not in path.season else n for path, n in paths]
    return replace(blueprint, given_counts=given)


@dataclass(eq=False, repr=False, kw_only=True)
class Posterior:
    """The draws that a fit leaves. `Fit` documents the members that users may rely on."""

    matrices: Matrices
    averaged: Matrices
    separate: Matrices
    rates: xr.Dataset
    candidates: pd.DataFrame
    parameters: pd.DataFrame
    counts: pd.DataFrame
    notes: list[Note]
    census: Census | None
    life_cycle: LifeCycle
    typical: Matrices | None = None
    covariates: pd.DataFrame | None = None
    versions: dict[str, str] = field(default_factory=versions)
    options: Options
    curves: pd.DataFrame  # each candidate's survival or fecundity by stage, for plots
    process: xr.Dataset | None = None  # with effects; see process.py
    blueprint: Blueprint | None = None  # for building matrices from the process
    population: xr.Dataset | None = None  # with counts; see `abundance`
    departures: xr.Dataset | None = None  # of years and sites from a fit that pools them
    replay: pd.DataFrame | None = None
    classified: StagedTransitions | None = None  # a loaded fit has none until `staged` is read

    @property
    def variation(self) -> xr.DataArray | None:
        """Draws of each effect's standard deviation, by ``rate`` and ``effect``; None without any.

        Survival's is on the logit scale, growth's on that of the log odds of ending above any one
        stage, and those of counts on the log scale. It is what the covariates leave unexplained.
        A rate fitted in several blocks has their root mean square, weighted by records. With
        both effects, one site's years also vary by the ``"site:time"`` of `effects`.
        """
        return self.variation_of("time", "site")

    @property
    def effects(self) -> xr.Dataset | None:
        """Draws of the effects on each ``part``, a rate in a block of stages; None without any.

        ``sd`` is by ``effect``, where ``"site:time"`` is a site's own departure from the year.
        ``correlation`` is between the year effects of two parts. ``site_effect`` and
        ``time_effect`` are the effects themselves. ``slope`` is per unit of a covariate, or a
        category's departure from the mean of the categories, and is 0 in draws without it.
        """
        if self.process is None or not (self.options.random or self.options.covariates):
            return None
        shown = self.process[[name for name in PUBLIC if name in self.process]]
        return self._noted(shown.drop_vars("rate"))

    @property
    def abundance(self) -> xr.DataArray | None:
        """Draws of the true numbers in the stages counted, by ``time`` and any site or group.

        It is None without counts.
        """
        return None if self.population is None else self._noted(self.population["abundance"])

    @property
    def joint(self) -> bool:
        """Whether survival and growth were fitted together with detection."""
        return "rate" in self.candidates and bool((self.candidates["rate"] == "joint").any())

    @property
    def local(self) -> bool:
        """Whether λ leaves out immigrants that there are or may be, and so is not the trend."""
        return self.apparent or bool(self.options.immigration)

    @property
    def apparent(self) -> bool:
        """Whether those that left count as dead, with no counts to show who took their place."""
        return any(note.code == APPARENT for note in self.notes)

    @cached_property
    def derived(self) -> dict[str, Any]:
        """What is slow to work out and so is kept, by name. A changed copy starts with none."""
        return {}

    @property
    def seed(self) -> int:
        """The seed that repeats this fit."""
        return self.options.seed

    @property
    def priors(self) -> Priors:
        """The priors that were used."""
        return self.options.priors

    def predict(self, **values: Any) -> Matrices:
        """Draws for the typical year and site at new values of covariates: ``predict(rain=900)``.

        A list of values becomes a dimension. Covariates that are not named stay at their means.
        A covariate of individuals is given to all of them.
        """
        if self.process is None or not self.options.covariates:
            raise InputError("The fit has no covariates to predict from. Fit with covariates=.")
        random, covariates = self.options.random, self.options.covariates
        change, coords, notes = covariate_shifts(self.process, random, covariates, values)
        shift = fixed_shift(self.process, random, over=random) + change
        individual = any(
            covariate.individual and covariate.name in values for covariate in covariates
        )
        matrices = self.built(at_means(self.process) if individual else self.process, shift)[1]
        matrices.dataset = matrices.dataset.assign_coords(coords)
        matrices = self.whole_years(matrices)
        matrices.notes += notes
        warn_serious(notes)
        return matrices

    @property
    def headline(self) -> Matrices:
        """The matrices whose λ is the finding."""
        return self.matrices if self.typical is None else self.typical

    @property
    def season(self) -> str | None:
        """The dimension of the matrices that holds the census's seasons, if it has any."""
        return self._season_among(self.matrices.dims)

    def _season_among(self, names: Container[object]) -> str | None:
        seasons = self.census.detail.account.seasons if self.census else {}
        return next((column for column in seasons if column in names), None)

    def whole_years(self, matrices: Matrices) -> Matrices:
        """Matrices by season multiplied into years, which start at the last census's season."""
        if (column := self._season_among(matrices.dims)) is None:
            return matrices
        names = self.fitted_census.detail.account.seasons[column]
        first = names.index(str(last_season(self.fitted_census)))
        names = names[first:] + names[:first]
        year = multiplied({name: matrices.sel(**{column: name}) for name in names})
        chosen = {name: at for name, at in matrices.dataset.coords.items() if not at.ndim}
        year.dataset = year.dataset.assign_coords(chosen)
        return year

    def with_headline(self) -> Self:
        """Make ``typical`` again: the whole year, at the typical level of the effects left."""
        typical, random, process = self.matrices, self.options.random, self.process
        if process is not None and any(dim in typical.dims for dim in random):
            typical = self.built(process, fixed_shift(process, random, over=random))[1]
        self.typical = self.whole_years(typical)
        return self

    def with_immigration(self) -> Self:
        """Give the rates the immigrants of each of their sites or groups, or else the total."""
        self.rates = rates = self.rates.drop_vars("immigration", errors="ignore")
        if self.options.immigration and self.population is not None:
            found = self.population["immigration"]
            others = [
                dim
                for dim in found.dims[1:]
                if dim not in rates.dims or set(rates[dim].values) != set(found[dim].values)
            ]
            rates["immigration"] = found.sum(others).reset_coords(drop=True)
        return self

    @property
    def whole_population(self) -> xr.Dataset | None:
        """The ``population`` with the numbers of several sites or groups added up."""
        if (data := self.population) is None:
            return None
        series, errors = data["count"].dims[:-1], [n for n in data if str(n).endswith("_error")]
        return data.sum(series, skipna=False).assign(data[errors].mean(series))

    @property
    def fitted_census(self) -> Census:
        """The census, for work that cannot do without one."""
        if self.census is None:
            raise InputError("This needs a census, and the fit was made without one.")
        return self.census

    @property
    def staged(self) -> StagedTransitions:
        """The census in the life cycle's stages."""
        if self.classified is None:
            stage = stage_sightings if self.joint else stage_transitions
            records = stage(self.fitted_census, self.life_cycle)
            self.classified = follow(records).records if self.joint else records
        return self.classified

    @property
    def has_years(self) -> bool:
        """Whether new years can be drawn, from year effects or from a stated ``process_sd``."""
        timeless = self.process is not None and "time" not in self.process.coords
        return self.has_year_effects or (timeless and bool(self.life_cycle.layout.varying))

    @property
    def allows_for_years(self) -> bool:
        """Whether the finding is long-run growth through good and bad years."""
        return self.has_years or (self.departures is not None and "year_shift" in self.departures)

    @property
    def has_year_effects(self) -> bool:
        """Whether the variation among the census's own years was fitted."""
        fitted = self.process
        return fitted is not None and "time" in self.options.random and "time" in fitted.dims

    def new_years(
        self,
        years: int,
        rng: np.random.Generator,
        draws: Index | None = None,
        *,
        local: np.random.Generator | None = None,
        stated: bool = True,
        balanced: bool = False,
    ) -> Matrices:
        """Fresh years from the fitted variances and correlations, for some draws or all.

        ``local`` draws what is one site's own, so that sites given equal ``rng`` share their years.
        The years include the variation ``stated`` in the life cycle, which may be ``balanced`` as
        in `with_stated_years`.
        """
        fitted, random = self.process, self.options.random
        if fitted is None or not self.has_years:
            raise InputError(
                'environments="new" draws years from fitted variances, and this fit has no year '
                'effects. Fit with random=["time"], give an Estimate its process_sd, or use '
                'environments="observed".'
            )
        fitted = fitted if draws is None else fitted.isel(draw=draws)
        shift = new_year_shifts(fitted, random, years, rng, local or rng)
        fitted = fitted.drop_dims("time", errors="ignore")
        if stated:
            fitted = with_stated_years(fitted, self.life_cycle, years, rng, balanced=balanced)
        scatter = (local or rng) if self.has_year_effects else None
        return self.whole_years(self.built(fitted, shift, scatter)[1])

    def built(
        self, fitted: xr.Dataset, shift: xr.Variable, rng: np.random.Generator | None = None
    ) -> tuple[xr.Dataset, Matrices]:
        """Rates and matrices at some shifts; with ``rng``, growth scatters as in a real year."""
        assert self.blueprint is not None
        column = self._season_among(fitted.coords)
        if column in fitted.dims:  # given births come in only some seasons
            built = []
            for at, name in enumerate(fitted[column].values):
                season = fitted.isel({column: at}), shift.isel({column: at})
                built.append(build(in_season(self.blueprint, name), *season, rng))
            rates, data = (
                xr.concat(parts, fitted[column]).transpose("draw", column, ...)
                for parts in ([rates for rates, _ in built], [m.dataset for _, m in built])
            )
            matrices = wrap(data, built[0][1].step, built[0][1].notes)
        else:
            name = fitted[column].item() if column else None
            rates, matrices = build(in_season(self.blueprint, name), fitted, shift, rng)
        matrices.notes += self.matrices.notes
        return rates, matrices

    def variation_of(self, *effects: str) -> xr.DataArray | None:
        fitted = self.process
        return (
            None
            if fitted is None or "sd" not in fitted
            else self._noted(variation(fitted, effects))
        )

    def _noted[T: (xr.DataArray, xr.Dataset)](self, data: T) -> T:
        return data.assign_attrs(notes=list(self.matrices.notes))

    def settled(self) -> Self:
        """Put the notes that add something in order, and let the matrices carry any failure."""
        said = {code for note in self.notes for code in _RESTATES.get(note.code, ())}
        said |= set() if isinstance(self.life_cycle.step, Unstated) else {"step-unit"}
        notes = (note for note in self.notes if note.serious or note.code not in said)
        self.notes = sorted(dict.fromkeys(notes), key=lambda note: not note.serious)
        self.matrices.notes = failures(self.notes)
        if self.typical is not None:
            self.typical.notes = list(self.matrices.notes)
        self.rates.attrs["notes"] = list(self.matrices.notes)
        return self
