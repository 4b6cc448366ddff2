"""`Fit` and `Viability`: the results that can also be printed, saved, loaded and reported."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from functools import cached_property, wraps
from os import PathLike
from typing import Any

import pandas as pd
import xarray as xr

from bayesdemog import pva
from bayesdemog.analysis.inputs import MatrixLike, as_matrices
from bayesdemog.api.storage import files, fits, risks
from bayesdemog.core.blocks import alarm, as_text, notebook_html, quietly
from bayesdemog.core.errors import InputError, Note, failures, warn_serious
from bayesdemog.core.writing import Printable
from bayesdemog.matrices import Matrices
from bayesdemog.posterior.core import Posterior
from bayesdemog.posterior.selection import select
from bayesdemog.pva.inputs.scenarios import BASELINE
from bayesdemog.pva.result import Runs
from bayesdemog.report import subjects
from bayesdemog.report.findings import finding
from bayesdemog.report.headline import fit_blocks, summary_blocks

# What a saved `Viability` holds, besides the tables that may need a second simulation.
_SAVED = (
    *("subject", "arguments", "settings", "notes", "value_of_information", "risk_without_density"),
    *("extinction", "trajectories", "curve", "abundance", "ranking", "site_risk", "_summary"),
    "dynamics",
)


class Fit(Posterior, Printable):
    """The posterior of a projection matrix. `fit` and `load` make one; every analysis takes one.

    Attributes
    ----------
    matrices
        The model-averaged posterior, with the dimension ``draw``, then those of ``by``, then
        ``site`` and ``time`` if they are random.
    typical
        With ``random``, the draws for a year and site of no effect and average covariates.
        Otherwise None.
    averaged, separate
        The AICc-weighted maximum-likelihood matrix, and the one from plain counts. With
        ``random`` there is one for each site and year, and where one of those had nobody in a
        stage, ``separate`` has the counts of all together.
    rates
        Draws of ``survival`` and ``fecundity`` by ``from_stage``, and of ``growth`` given survival;
        also ``clonal`` and ``recruitment`` where the life cycle has them, and
        ``clonal_recruitment`` where seedlings and clones are both estimated. With detection, also
        ``detection`` by stage, and any ``recovery`` and ``fidelity``; and with immigration,
        ``immigration``, in individuals a step.
    abundance
        With counts, draws of the true numbers in the stages counted, by ``time``. Otherwise None.
    candidates
        The AICc table: ``weight`` is the Akaike weight, and ``share`` the part of the draws.
    covariates
        Each covariate's summed ``weight`` for each rate, and ``n``, the years, sites or site-years
        that it was judged on. None without covariates.
    parameters
        Each curve parameter's maximum-likelihood ``estimate`` and its normal prior. Curves are in
        ``x = (scaled size − size_centre) / size_spread``.
    replay
        By ``time``, the total ``seen`` and that ``expected`` by the model, with ``lower`` and
        ``upper``. ``gap`` says how they disagree, if they do. None with no census.
    counts
        Sample sizes by stage.
    notes
        What was assumed, left out or found doubtful, the serious first.
    census, life_cycle
        What was fitted. The census is None if every rate was given.
    versions
        Of the software that made the fit.
    """

    def sel(self, **labels: Any) -> Fit:
        """The fit of one site or group, which keeps its years: ``sel(site="north")``.

        With site effects, ``site="typical"`` is a site of no effect and average covariates; its
        ``averaged`` and ``separate`` are means over the sites.
        """
        return select(self, labels)

    def summary(self, *, prob: float = 0.95) -> pd.DataFrame:
        """Headline quantities, λ first, with equal-tailed intervals. Times are in steps.

        ``stochastic_growth_rate`` is the verdict's long-run growth, where there are three intervals
        or more, or a ``process_sd``. The others are those of the years studied or, with year
        effects, of the typical year. With counts, ``growth_rate`` is that of the local rates, and
        ``realised_growth_rate`` is the trend of the estimated numbers.
        """
        return subjects.summary(self, prob)

    def to_datatree(self) -> xr.DataTree:
        """The draws for ArviZ.

        The draws are shuffled and cut into chains only because ArviZ expects some, so its R-hat
        says nothing. Each sampler's own diagnostics are in ``candidates``. The growth matrix is in
        the group ``posterior_growth``.
        """
        return subjects.datatree(self)

    def save(self, path: str | PathLike[str]) -> None:
        """Write the whole fit, census included, to one netCDF file that `load` reads."""
        files.write(fits.to_tree(self), path)

    def report(
        self,
        path: str | PathLike[str],
        *,
        viability: Any = None,
        title: str | None = None,
        hindcast: pd.DataFrame | None = None,
    ) -> None:
        """Write the findings as one HTML file, which needs no network and prints well.

        ``viability`` adds a result of `viability` or `count_viability`, and ``hindcast`` one of
        `hindcast`. The ``title`` is by default made from the name of the census.
        """
        from bayesdemog.report.document import write_report

        write_report(self, path, viability, title, hindcast)

    @quietly()
    def _repr_html_(self) -> str:
        quantities = [] if failures(self.notes) else summary_blocks(self)
        return notebook_html([*alarm(self.notes), *finding(self), *fit_blocks(self), *quantities])

    @quietly()
    def __repr__(self) -> str:
        return as_text(fit_blocks(self))


class Viability(pva.Viability):
    __doc__ = pva.Viability.__doc__

    def __init__(self, result: pva.Viability, x: MatrixLike) -> None:
        vars(self).update(vars(result))
        self.subject: Fit | Matrices = x if isinstance(x, Fit) else as_matrices(x)

    def save(self, path: str | PathLike[str]) -> None:
        """Write the result, with its fit or matrices, to one netCDF file that `load` reads.

        The file has every table, so a loaded result prints, plots and reports without simulating.
        It lacks the single runs: `decline`, `iucn` and `minimum_population` repeat those from the
        seed, and warn if they come out otherwise, as they may in another release.
        """
        members = {name: getattr(self, name) for name in _SAVED}
        for name in "information", "red_list":
            with suppress(InputError):  # which the loaded result raises in its turn, if it is asked
                members[name] = getattr(self, name)
        files.write(risks.to_tree(members), path)

    @cached_property
    def _runs(self) -> Runs:  # type: ignore[override]
        """The runs of a loaded result, simulated again. A fresh result already has its runs."""
        with quietly():
            again = pva.viability(self.subject, **self.arguments)
        if not (again.extinction.equals(self.extinction) and again._summary.equals(self._summary)):
            now, then = (x.ranking.loc[BASELINE, "risk"] for x in (again, self))
            text = (
                "Simulated again, the runs differ from those that were saved: the baseline's risk "
                f"is {now:.3f}, and was {then:.3f}. decline, iucn and minimum_population use the "
                "new runs. To bring every table up to date, run viability again."
            )
            self.notes.append(Note(text, serious=True, code="runs-differ"))
            warn_serious(self.notes[-1:])
        return again._runs

    def report(
        self,
        path: str | PathLike[str],
        *,
        title: str | None = None,
        hindcast: pd.DataFrame | None = None,
    ) -> None:
        """Write the decision, and every input needed to repeat it, as one HTML file.

        Parameters
        ----------
        path
            The file. If the result came from a fit, it is the whole report of that fit.
        title, hindcast
            As in `Fit.report`.
        """
        from bayesdemog.report.document import write_report

        write_report(self.subject, path, self, title, hindcast)


def _reportable[**P](assess: Callable[P, pva.Viability]) -> Callable[P, Viability]:
    @wraps(assess, assigned=("__name__", "__qualname__", "__doc__", "__annotations__"))
    def viability(*args: P.args, **options: P.kwargs) -> Viability:
        return Viability(assess(*args, **options), args[0] if args else options["x"])

    return viability


viability = _reportable(pva.viability)


def load(path: str | PathLike[str]) -> Fit | Viability:
    """Read what ``Fit.save`` or ``Viability.save`` wrote. No code in the file is run.

    Parameters
    ----------
    path
        The file, from this release or any earlier one.

    Returns
    -------
    The `Fit`, with its census and life cycle, or the `Viability`, with its ``subject``.
    """
    return files.read(path, _loaded)


def _loaded(tree: xr.DataTree) -> Any:
    if tree.attrs["format"] == fits.FORMAT:
        return Fit(**vars(fits.from_tree(tree)))
    result = Viability.__new__(Viability)
    vars(result).update(risks.from_tree(tree, _loaded))
    return result
