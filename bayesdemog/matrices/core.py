"""Labelled projection matrices, split into survival, sexual and clonal reproduction."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from os import PathLike

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from bayesdemog.core.blocks import (
    Cell,
    Notes,
    Table,
    Text,
    alarm,
    estimate,
    joined,
    note_lines,
    notebook_html,
)
from bayesdemog.core.errors import InputError, Note, counted, failures, suggest
from bayesdemog.core.writing import Printable
from bayesdemog.matrices.flat import UNKNOWN_STEP, flat_table
from bayesdemog.matrices.labels import checked
from bayesdemog.tables.files import write_table

MOST_TABULATED = 30  # stages whose matrices are given in figures
_COLUMNS = 6  # of a matrix, on a printed page


def matrix_tables(caption: str, matrix: xr.DataArray, *, folded: bool) -> Iterator[Table]:
    """Means over 95% intervals, a few columns at a time, without the rows that are all zero."""
    stages, n = [str(stage) for stage in matrix["from_stage"].values], matrix.shape[-1]
    draws = matrix.values.reshape(-1, n, n)
    mean, (lower, upper) = draws.mean(axis=0), np.quantile(draws, [0.025, 0.975], axis=0)
    for first in range(0, n, _COLUMNS):
        columns = range(first, min(first + _COLUMNS, n))
        rows: list[list[Cell]] = [
            [stages[i], *(estimate(mean[i, j], lower[i, j], upper[i, j]) for j in columns)]
            for i in range(n)
            if n <= _COLUMNS or mean[i, columns].any()
        ]
        span = f"columns {first + 1} to {columns[-1] + 1}" if len(columns) > 1 else f"column {n}"
        which = f": {span}" if n > _COLUMNS else ""
        if rows:
            header = ["to ↓ from →", *(stages[j] for j in columns)]
            yield Table(caption + which, header, rows, folded=folded)


class Matrices(Printable):
    """One projection matrix ``A = U + F + C``, or many along leading dimensions.

    Parameters
    ----------
    U, F, C
        Survival, sexual and clonal reproduction. Entry ``[..., i, j]`` is the flow from stage j
        to stage i in one step. Labelled parts are matched by their labels, and a DataFrame
        whose index is named ``"from"`` or ``"from_stage"`` is transposed. A stage that holds the
        dead is left out, with a note.
    stages
        Names of the stages; ``"1"``, ``"2"``, … by default.
    dims
        Names of the leading axes, such as ``("draw", "time")``.
    step
        Length of a step in years. By default 1, unless the parts come from other matrices, whose
        ``U``, ``F``, ``C`` and ``A`` hold it in ``attrs["step"]``.
    coords
        Labels along the leading axes, such as ``{"time": [1985, 1986]}``.

    Attributes
    ----------
    seasons
        For the result of `periodic`, each season's matrices by name. Otherwise None.

    Examples
    --------
    >>> Matrices([[0, 0], [0.5, 0.8]], [[0, 2], [0, 0]], stages=["young", "adult"]).A.values
    array([[0. , 2. ],
           [0.5, 0.8]])
    """

    # `dataset` holds U, F and C, or A alone. It may also hold:
    #   F_per_survivor, C_per_survivor: B, where B @ U is the part of F (or C) made by parents
    #       that survive and move first, as in a post-breeding census;
    #   fecundity (..., from_stage): the rate, in the user's units, to which column j of the
    #       rest of F, and of F_per_survivor, is proportional;
    #   the arrays of `Durations` (..., from_stage), where moves follow from survival.
    dataset: xr.Dataset
    step: float
    notes: list[Note]
    seasons: Mapping[str, Matrices] | None = None

    def __init__(
        self,
        U: ArrayLike,
        F: ArrayLike,
        C: ArrayLike | None = None,
        *,
        stages: Sequence[str] | None = None,
        dims: Sequence[str] = (),
        step: float | None = None,
        coords: Mapping[str, ArrayLike] | None = None,
    ) -> None:
        parts = {"U": U, "F": F} if C is None else {"U": U, "F": F, "C": C}
        self.dataset, self.step, self.notes = checked(parts, stages, dims, step, coords)

    @classmethod
    def from_projection(
        cls,
        A: ArrayLike,
        *,
        stages: Sequence[str] | None = None,
        dims: Sequence[str] = (),
        step: float | None = None,
        coords: Mapping[str, ArrayLike] | None = None,
    ) -> Matrices:
        """Matrices that are not split into U, F and C. Analyses that need U refuse them.

        ``A`` is the whole projection matrix. The other arguments are those of `Matrices`.
        """
        return wrap(*checked({"A": A}, stages, dims, step, coords))

    @classmethod
    def post_breeding(
        cls,
        U: ArrayLike,
        offspring: ArrayLike,
        *,
        stages: Sequence[str] | None = None,
        dims: Sequence[str] = (),
        step: float | None = None,
        coords: Mapping[str, ArrayLike] | None = None,
    ) -> Matrices:
        """Matrices whose parents survive first, so that ``F = offspring @ U``.

        ``offspring[..., i, k]`` is the number of young in stage i counted with each survivor
        that ends the step in stage k. Every perturbation of survival or growth rebuilds F.
        The other arguments are those of `Matrices`.
        """
        given, step, notes = checked({"U": U, "offspring": offspring}, stages, dims, step, coords)
        data = given.rename(offspring="F_per_survivor")
        data["F"] = data["U"].copy(data=data["F_per_survivor"].data @ data["U"].data)
        return wrap(data, step, notes)

    @property
    def U(self) -> xr.DataArray:
        """Survival and growth."""
        return self._part("U")

    @property
    def F(self) -> xr.DataArray:
        """Sexual reproduction."""
        return self._part("F")

    @property
    def C(self) -> xr.DataArray:
        """Clonal reproduction."""
        if "C" in self.dataset:
            return self._part("C")
        return self.U.copy(data=np.broadcast_to(0.0, self.U.shape)).rename("C")

    @property
    def A(self) -> xr.DataArray:
        """The projection matrix."""
        if "A" in self.dataset:
            return self._part("A")
        total = self.U.data + self.F.data
        if "C" in self.dataset:
            total = total + self.C.data
        return self.U.copy(data=total).rename("A")

    @property
    def stages(self) -> list[str]:
        """Names of the stages, in order."""
        return [str(stage) for stage in self.dataset.variables["from_stage"].values]

    @property
    def dims(self) -> tuple[str, ...]:
        """Names of the leading dimensions."""
        return tuple(map(str, self.dataset.variables["U" if self.is_split else "A"].dims[:-2]))

    @property
    def sizes(self) -> dict[str, int]:
        """Length of each leading dimension."""
        return {dim: self.dataset.sizes[dim] for dim in self.dims}

    @property
    def is_split(self) -> bool:
        """Whether survival and reproduction are held apart."""
        return "U" in self.dataset

    def sel(self, **labels: ArrayLike | slice) -> Matrices:
        """The matrices at some labels of the leading dimensions: ``sel(site="north")``."""
        self._check_dims(labels)
        for dim, wanted in labels.items():
            if dim in self.dataset.coords and not isinstance(wanted, slice):
                known = self.dataset[dim].values.tolist()
                for label in np.atleast_1d(wanted).tolist():
                    if label not in known:
                        choices = suggest(label, known, what="labels")
                        raise InputError(f"There is no {dim} {label!r}. {choices}")
        return self._selected(lambda data: data.sel(labels))

    def isel(self, **positions: ArrayLike | slice) -> Matrices:
        """The matrices at some positions of the leading dimensions: ``isel(draw=0)``."""
        self._check_dims(positions)
        try:
            return self._selected(lambda data: data.isel(positions))
        except (IndexError, TypeError):
            raise InputError(f"There is nothing at {positions} in sizes {self.sizes}.") from None

    def to_compadre(self, path: str | PathLike[str] | None, **metadata: object) -> pd.DataFrame:
        """Write COMPADRE's flat layout, with a row for each matrix. `read_compadre` reads it back.

        Parameters
        ----------
        path
            The CSV file to write, or None to write nothing.
        **metadata
            Further columns, such as ``SpeciesAccepted="Hudsonia montana"``.

        Returns
        -------
        The table. Leading dimensions become columns, so a fit's ``matrices`` have a row for each
        draw, and its ``averaged`` one row. ``ProjectionInterval`` is the step in years.
        """
        parts = {"A": self.A} | ({"U": self.U, "F": self.F, "C": self.C} if self.is_split else {})
        known = all(note.code != UNKNOWN_STEP for note in self.notes)
        table = flat_table(parts, self.step if known else None, metadata)
        if path is not None:
            write_table(table, path)
        return table

    def _selected(self, select: Callable[[xr.Dataset], xr.Dataset]) -> Matrices:
        chosen = wrap(select(self.dataset), self.step, self.notes)
        if self.seasons:
            seasons = self.seasons.items()
            chosen.seasons = {name: wrap(select(one.dataset), one.step) for name, one in seasons}
        return chosen

    def _check_dims(self, names: Iterable[str]) -> None:
        for name in names:
            if name not in self.dims:
                choices = suggest(name, self.dims, what="dimensions")
                raise InputError(f'These matrices have no dimension "{name}". {choices}')

    def _part(self, name: str) -> xr.DataArray:
        """A part that carries the step and any failure, since an analysis may get it alone."""
        if name not in self.dataset:
            raise InputError(
                f"This needs {name}, but the matrix was not split into survival and reproduction. "
                "Build it with Matrices(U, F)."
            )
        failed = failures(self.notes)
        part = self.dataset[name].assign_attrs(step=self.step)
        return part.assign_attrs(notes=failed) if failed else part

    def _heading(self) -> str:
        shape = "".join(f", {size:,} × {dim}" for dim, size in self.sizes.items())
        step = f"{self.step:g} {'year' if self.step == 1 else 'years'}"
        return f"Matrices: {counted(len(self.stages), 'stage')}{shape}, step {step}"

    def _repr_html_(self) -> str:
        A, groups = self.A, [dim for dim in self.dims if dim != "draw"]
        blocks = [*alarm(self.notes), Text(self._heading())]
        if len(self.stages) > MOST_TABULATED or A.chunks:
            blocks.append(Text("They are too large to tabulate. See plot_matrix.", "aside"))
        else:
            caption = "A" + (f", averaged over {joined(groups)}" if groups else "")
            caption += ", as means over 95% intervals" if "draw" in self.dims else ""
            blocks += matrix_tables(caption, A.mean(groups), folded=len(self.stages) > 12)
        return notebook_html([*blocks, Notes(self.notes)])

    def __repr__(self) -> str:
        A, lines = self.A, [self._heading()]
        if A.chunks is None:
            table = A.mean(self.dims).to_pandas().rename_axis(index="to", columns="from")
            text = table.to_string(float_format="{:.3g}".format, max_rows=30, max_cols=15)
            lines += ["Mean of A:" if self.dims else "A:", text]
        lines += note_lines(self.notes, "the result's .notes")
        return "\n".join(lines)


def wrap(dataset: xr.Dataset, step: float, notes: Sequence[Note] = ()) -> Matrices:
    """Matrices that adopt a dataset laid out like `Matrices.dataset`, unchecked."""
    matrices = Matrices.__new__(Matrices)
    matrices.dataset, matrices.step, matrices.notes = dataset, step, list(notes)
    return matrices
