"""`viability`, and the `Viability` that it returns: a result that can also be reported."""

from collections.abc import Callable
from functools import wraps
from inspect import signature
from os import PathLike

import pandas as pd

from bayesdemog import pva
from bayesdemog.analysis.inputs import MatrixLike, as_matrices
from bayesdemog.estimation.seasons import in_whole_years
from bayesdemog.matrices import Matrices
from bayesdemog.posterior.core import Posterior


class Viability(pva.Viability):
    __doc__ = pva.Viability.__doc__

    def __init__(self, result: pva.Viability, x: MatrixLike) -> None:
        vars(self).update(vars(result))
        self._subject: Posterior | Matrices = x if isinstance(x, Posterior) else as_matrices(x)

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

        write_report(self._subject, path, self, title, hindcast)


def _reportable[**P](assess: Callable[P, pva.Viability]) -> Callable[P, Viability]:
    @wraps(assess, assigned=("__name__", "__qualname__", "__doc__", "__annotations__"))
    def viability(*args: P.args, **options: P.kwargs) -> Viability:
        given = signature(assess).bind(*args, **options)
        subject = given.arguments["x"]
        if isinstance(subject, Posterior) and subject.season:
            given.arguments["x"] = in_whole_years(subject)
        return Viability(assess(*given.args, **given.kwargs), subject)

    return viability


viability = _reportable(pva.viability)
