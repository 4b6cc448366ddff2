"""The result of a fit."""

from __future__ import annotations

from dataclasses import dataclass, field
from os import PathLike
from typing import Self

import pandas as pd
import xarray as xr

from bayesdemog.census import Census
from bayesdemog.errors import Note
from bayesdemog.estimation import headline
from bayesdemog.estimation.options import Options
from bayesdemog.lifecycle import LifeCycle
from bayesdemog.lifecycle.records import abundance
from bayesdemog.matrices import Matrices
from bayesdemog.rates import Priors
from bayesdemog.runtime import versions


@dataclass(eq=False, repr=False, kw_only=True)
class Fit:
    """The posterior of a projection matrix. `fit` and `load` make one; every analysis takes one.

    Attributes
    ----------
    matrices
        The model-averaged posterior, with the dimension ``draw``.
    averaged, separate
        The AICc-weighted maximum-likelihood matrix, and the one from plain counts.
    rates
        Draws of ``survival`` and ``fecundity`` by ``from_stage``, and of ``growth`` given survival;
        also ``clonal`` and ``recruitment`` where the life cycle has them.
    candidates
        The AICc table: ``weight`` is the Akaike weight, and ``share`` the part of the draws.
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
    versions: dict[str, str] = field(default_factory=versions)
    _options: Options
    _curves: pd.DataFrame  # each candidate's survival or fecundity by stage, for plots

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

    def to_datatree(self) -> xr.DataTree:
        """The draws for ArviZ.

        The draws are shuffled and cut into chains only because ArviZ expects some, so its R-hat
        says nothing. Each sampler's own diagnostics are in ``candidates``.
        """
        return headline.datatree(self.matrices, self.rates)

    def save(self, path: str | PathLike[str]) -> None:
        """Write the whole fit, census included, to one netCDF file that `load` reads."""
        from bayesdemog.estimation.storage import save

        save(self, path)

    def __repr__(self) -> str:
        return headline.describe(self._headline, self.candidates, self.notes, self.seed)

    @property
    def _headline(self) -> Matrices:
        """The matrices whose λ is the finding."""
        return self.matrices

    def _abundance(self, census: Census) -> pd.Series:
        return abundance(self.life_cycle, census)

    def _settled(self) -> Self:
        """Put the notes in order, and let the matrices carry any failure to converge."""
        self.notes = sorted(dict.fromkeys(self.notes), key=lambda note: not note.serious)
        self.matrices.notes = [n for n in self.notes if n.startswith("The fit did not converge")]
        self.rates.attrs["notes"] = list(self.matrices.notes)
        return self
