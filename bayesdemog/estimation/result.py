"""The result of a fit."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from os import PathLike
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from bayesdemog.arrays import Index
from bayesdemog.census import Census
from bayesdemog.errors import UNCONVERGED, InputError, Note, warn_serious
from bayesdemog.estimation import headline
from bayesdemog.estimation.hierarchy import process
from bayesdemog.estimation.hierarchy.building import build
from bayesdemog.estimation.hierarchy.cells import INTERACTION
from bayesdemog.estimation.options import Options
from bayesdemog.lifecycle import LifeCycle
from bayesdemog.lifecycle.design import Design, make_design
from bayesdemog.lifecycle.records import abundance, read_records
from bayesdemog.matrices import Matrices
from bayesdemog.rates import Priors
from bayesdemog.runtime import versions

MATRICES = ("matrices", "averaged", "separate", "typical")
ROWS = ("candidates", "parameters", "covariates", "_curves")  # tables that gain a column by group


@dataclass(eq=False, repr=False, kw_only=True)
class Fit:
    """The posterior of a projection matrix. `fit` and `load` make one; every analysis takes one.

    Attributes
    ----------
    matrices
        The model-averaged posterior, with the dimension ``draw``, then those of ``by``, then
        ``site`` and ``time`` if they are random.
    typical
        With ``random``, the draws for a year and site of no effect and average covariates, which
        make the headline. Otherwise None.
    averaged, separate
        The AICc-weighted maximum-likelihood matrix, and the one from plain counts. With
        ``random`` there is one for each site and year, and where one of those had nobody in a
        stage, ``separate`` has the counts of all together.
    rates
        Draws of ``survival`` and ``fecundity`` by ``from_stage``, and of ``growth`` given survival;
        also ``clonal`` and ``recruitment`` where the life cycle has them.
    candidates
        The AICc table: ``weight`` is the Akaike weight, and ``share`` the part of the draws.
    covariates
        Each covariate's summed ``weight`` for each rate, and ``n``, the years, sites or site-years
        that it was judged on. None without covariates.
    parameters
        Each curve parameter's maximum-likelihood ``estimate`` and its normal prior. Curves are in
        ``x = (scaled size − size_centre) / size_spread``.
    counts
        Sample sizes by stage.
    notes
        What was assumed, left out or found doubtful, the serious first.
    census, life_cycle
        What was fitted.
    versions
        Of the software that made the fit.
    """

    matrices: Matrices
    averaged: Matrices
    separate: Matrices
    rates: xr.Dataset
    candidates: pd.DataFrame
    parameters: pd.DataFrame
    counts: pd.DataFrame
    notes: list[Note]
    census: Census
    life_cycle: LifeCycle
    typical: Matrices | None = None
    covariates: pd.DataFrame | None = None
    versions: dict[str, str] = field(default_factory=versions)
    _options: Options
    _curves: pd.DataFrame  # each candidate's survival or fecundity by stage, for plots
    _process: xr.Dataset | None = None  # see hierarchy/process.py

    @property
    def variation(self) -> xr.DataArray | None:
        """Draws of each effect's standard deviation, by ``rate`` and ``effect``; None without any.

        Survival's is on the logit scale, growth's on that of the log odds of ending above any one
        stage, and those of counts on the log scale. It is what the covariates leave unexplained.
        A rate fitted in several blocks has their root mean square, weighted by records. With
        both effects, one site's years also vary by the ``"site:time"`` of `effects`.
        """
        return self._variation("time", "site")

    @property
    def effects(self) -> xr.Dataset | None:
        """Draws of the effects on each ``part``, a rate in a block of stages; None without any.

        ``sd`` is by ``effect``, where ``"site:time"`` is a site's own departure from the year.
        ``correlation`` is between the year effects of two parts. ``site_effect`` and
        ``time_effect`` are the effects themselves. ``slope`` is per unit of a covariate, or a
        category's departure from the mean of the categories, and is 0 in draws without it.
        """
        if self._process is None:
            return None
        shown = self._process[[name for name in process.PUBLIC if name in self._process]]
        return self._noted(shown.drop_vars(["tally", "rate"]))

    @property
    def seed(self) -> int:
        """The seed that repeats this fit."""
        return self._options.seed

    @property
    def priors(self) -> Priors:
        """The priors that were used."""
        return self._options.priors

    def summary(self, *, prob: float = 0.95) -> pd.DataFrame:
        """Headline quantities, λ first, with equal-tailed intervals. Times are in steps."""
        return headline.summary(self._headline, prob)

    def sel(self, **labels: Any) -> Fit:
        """The fit of one site or group, which keeps its years: ``sel(site="north")``.

        With site effects, ``site="typical"`` is a site of no effect and average covariates; its
        ``averaged`` and ``separate`` are means over the sites.
        """
        from bayesdemog.estimation.selection import select

        return select(self, labels)

    def predict(self, **values: Any) -> Matrices:
        """Draws for the typical year and site at new values of covariates: ``predict(rain=900)``.

        A list of values becomes a dimension. Covariates that are not named stay at their means.
        """
        if self._process is None or not self._options.covariates:
            raise InputError("The fit has no covariates to predict from. Fit with covariates=.")
        random, covariates = self._options.random, self._options.covariates
        change, coords, notes = process.covariate_shifts(self._process, random, covariates, values)
        shift = process.fixed_shift(self._process, random, over=random) + change
        matrices = self._built(self._process, shift)[1]
        matrices._data = matrices._data.assign_coords(coords)
        matrices.notes += notes
        warn_serious(notes)
        return matrices

    def to_datatree(self) -> xr.DataTree:
        """The draws for ArviZ.

        The draws are shuffled and cut into chains only because ArviZ expects some, so its R-hat
        says nothing. Each sampler's own diagnostics are in ``candidates``. The growth matrix is in
        the group ``posterior_growth``.
        """
        return headline.datatree(self.matrices, self.rates, self.variation)

    def save(self, path: str | PathLike[str]) -> None:
        """Write the whole fit, census included, to one netCDF file that `load` reads."""
        from bayesdemog.estimation.storage import save

        save(self, path)

    def report(
        self, path: str | PathLike[str], *, viability: Any = None, title: str | None = None
    ) -> None:
        """Write the findings as one HTML file, which needs no network and prints well.

        ``viability`` adds a result of `viability` or `count_viability`. The ``title`` is by default
        made from the name of the census.
        """
        from bayesdemog.report.page import write_report

        write_report(self, path, viability, title)

    def _repr_html_(self) -> str:
        from bayesdemog.report.display import html_of

        return html_of(self)

    def __repr__(self) -> str:
        variation = self._variation("time", "site", INTERACTION)
        return headline.describe(
            self._headline, self.candidates, self.notes, self.seed, variation, self.covariates
        )

    @property
    def _headline(self) -> Matrices:
        """The matrices whose λ is the finding."""
        return self.matrices if self.typical is None else self.typical

    @cached_property
    def _design(self) -> Design:
        records = read_records(self.census, self.life_cycle)
        return make_design(records, continuous=self._options.method == "continuous")

    def _new_years(
        self, years: int, rng: np.random.Generator, draws: Index | None = None
    ) -> Matrices:
        """Fresh years from the fitted variances and correlations, for some draws or all."""
        fitted, random = self._process, self._options.random
        if fitted is None or "time" not in random or "time" not in fitted.dims:
            raise InputError(
                'environments="new" draws years from fitted variances, and this fit has no year '
                'effects. Fit with random=["time"], or use environments="observed".'
            )
        fitted = fitted if draws is None else fitted.isel(draw=draws)
        shift = process.new_year_shifts(fitted, random, years, rng)
        return self._built(fitted.drop_dims("time"), shift, rng)[1]

    def _built(
        self, fitted: xr.Dataset, shift: xr.Variable, rng: np.random.Generator | None = None
    ) -> tuple[xr.Dataset, Matrices]:
        """Rates and matrices at some shifts; with ``rng``, growth scatters as in a real year."""
        rates, matrices = build(self._design, fitted, shift, rng)
        matrices.notes += self.matrices.notes
        return rates, matrices

    def _variation(self, *effects: str) -> xr.DataArray | None:
        fitted = self._process
        return None if fitted is None else self._noted(process.variation(fitted, effects))

    def _noted[T: (xr.DataArray, xr.Dataset)](self, data: T) -> T:
        return data.assign_attrs(notes=list(self.matrices.notes))

    def _abundance(self, census: Census) -> pd.Series:
        """The last count by stage, of the site or group that `sel` chose; ``attrs`` say where."""
        from bayesdemog.estimation.selection import chosen_part

        part, where = chosen_part(self, census)
        counts = abundance(self.life_cycle, part)
        counts.attrs["where"] = where
        return counts

    def _settled(self) -> Self:
        """Put the notes in order, and let the matrices carry any failure to converge."""
        self.notes = sorted(dict.fromkeys(self.notes), key=lambda note: not note.serious)
        self.matrices.notes = [n for n in self.notes if n.startswith(UNCONVERGED)]
        if self.typical is not None:
            self.typical.notes = list(self.matrices.notes)
        self.rates.attrs["notes"] = list(self.matrices.notes)
        return self
