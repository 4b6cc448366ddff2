"""The sites of a simulation: whose rates each has, and arguments that are given by site."""

from collections.abc import Iterator, Mapping, Sequence, Sized
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from bayesdemog.analysis.inputs import Label, MatrixLike, as_matrices
from bayesdemog.core.arguments import between, refusal, several
from bayesdemog.core.arrays import Array, Flags
from bayesdemog.core.errors import InputError, KeyPath, Note, listing, suggest
from bayesdemog.posterior.core import Posterior
from bayesdemog.posterior.selection import TYPICAL, select
from bayesdemog.pva.inputs.limits import MOST_SITES

type SiteChoice = Label | Sequence[Label] | Mapping[Label, Label]
type Routes[T] = Mapping[tuple[Label, Label], T] | Mapping[Label, Mapping[Label, T]]
type Place = tuple[MatrixLike, Label | None]  # rates, and any site still to be chosen from them


@dataclass(frozen=True)
class Sites:
    """The sites that were asked for. With none, there is one population without a name.

    Attributes
    ----------
    names, models
        Each site's name, and the label of the site whose rates it has.
    listed
        Whether they were given as a list or mapping, so that results are given by site.
    dimension
        Of the matrices, along which the sites lie; None if all have the same rates.
    """

    names: tuple[str, ...]
    models: tuple[Label, ...]
    listed: bool
    dimension: str | None

    @classmethod
    def of(cls, site: SiteChoice | None, x: MatrixLike, over: str | None) -> Self:
        if isinstance(site, Sized) and not isinstance(site, str) and len(site) > MOST_SITES:
            text = (
                f"can list at most {MOST_SITES} sites, not {len(site):,}. Join neighbouring ones."
            )
            raise refusal("site", text)
        names = several(list(site) if isinstance(site, Mapping) else site)
        names = tuple(name.item() if isinstance(name, np.generic) else name for name in names)
        models = tuple(site.values()) if isinstance(site, Mapping) else names
        if not all(isinstance(label, str | int | float) for label in (*names, *models)) or (
            site is not None and not 0 < len(names) == len(set(map(str, names)))
        ):
            raise refusal("site", f"must be a name, or a list of different names, not {site!r}.")
        listed = site is not None and not np.isscalar(site)
        dimension = "site" if "site" in as_matrices(x).dims else None
        if listed and dimension is None:
            groups = group_labels(x).items()
            found = (dim for dim, own in groups if dim != over and {*map(str, models)} & {*own})
            dimension = next(found, None)
        return cls(tuple(map(str, names)), models, listed, dimension)

    def __len__(self) -> int:
        return max(len(self.names), 1)

    def places(self, x: MatrixLike) -> list[Place]:
        """Where each site's rates come from."""
        if len(self) == 1 and not self.listed:
            return [(x, self.models[0] if self.models else None)]
        if self.dimension is None:
            return [(x, label) for label in self.models]
        known = group_labels(x)[self.dimension]
        if isinstance(x, Posterior) and self.dimension in x.options.random:
            known.setdefault(TYPICAL, TYPICAL)
        for label in self.models:
            if str(label) not in known:
                example = f'site={{"{label}": "{list(known)[-1]}", …}}'
                raise InputError(
                    f'There are no rates for "{label}". {suggest(label, known, what="sites")} '
                    f"A new site can take those of another, as in {example}.",
                    key="site",
                )
        labels = [known[str(label)] for label in self.models]
        if len(self) == 1 and self.dimension == "site" and labels != [TYPICAL]:
            return [(x, labels[0])]
        return [(group_of(x, self.dimension, label), label) for label in labels]

    def notes(self, x: MatrixLike) -> Iterator[Note]:
        """What the sites are taken to have in common."""
        if len(self) > 1 and self.dimension is None:
            text = "All sites have the same rates and the same years, so a bad year is bad in all."
            if isinstance(x, Posterior) and x.census and "site" in x.census.transitions:
                text += ' Fit with random=["site", "time"] to let them differ.'
            yield Note(text, code="sites-alike")
        elif len(self) > 1 and isinstance(x, Posterior) and self.dimension in x.options.by:
            text = "Sites that were fitted apart meet their good and bad years together."
            yield Note(text, code="sites-in-step")
        pairs = zip(self.names, map(str, self.models), strict=True)
        if lent := [f"{name} has those of {model}" for name, model in pairs if name != model]:
            text = f"Some sites borrow their rates: {listing(lent)}. They may well differ."
            yield Note(text, code="rates-borrowed")

    def position(self, label: object, path: KeyPath) -> int:
        """Where a named site stands, or an error that names the argument at ``path``."""
        if str(label) not in self.names:
            choices = suggest(label, self.names, what="sites")
            advice = choices if self.names else "List the sites with site=[…]."
            raise InputError(f'{path[0]}: "{label}" is not a site. {advice}', key=path)
        return self.names.index(str(label))

    def mask(self, chosen: object) -> Flags:
        """The sites that the ``site`` of an action or catastrophe names; all by default."""
        named = [self.position(label, ("site",)) for label in several(chosen)]
        return np.isin(np.arange(len(self)), named) | (chosen is None)

    def limits(self, given: Any, name: str, default: float) -> Array:
        """One positive number for each site, or a mapping's numbers and ``default`` elsewhere."""
        if not isinstance(given, Mapping | pd.Series):
            return np.full(len(self), default if given is None else between(given, 0, np.inf, name))
        limits = np.full(len(self), default)
        for label, value in given.items():
            path = name, str(label)
            limits[self.position(label, path)] = between(value, 0, np.inf, path)
        return limits


def site_notes(notes: Mapping[str, Sequence[Note]]) -> list[Note]:
    """Each site's notes under its name, but once and without a name if all sites have them."""
    named = (
        note
        if all(note in other for other in notes.values())
        else Note(f"Site {site}: {note}", serious=note.serious, code=note.code)
        for site, own in notes.items()
        for note in own
    )
    return list(dict.fromkeys(named))


def group_labels(x: MatrixLike) -> dict[str, dict[str, Label]]:
    """The labels of each dimension of sites or groups, by their spelling."""
    both = [as_matrices(x), *([x.headline] if isinstance(x, Posterior) else [])]
    return {
        dim: {str(label): label for label in matrices.dataset[dim].values.tolist()}
        for matrices in both
        for dim in matrices.dims
        if dim not in ("draw", "time")
    }


def group_of(x: MatrixLike, dim: str, label: Label) -> MatrixLike:
    """The fit or the matrices of one site or group."""
    return (
        select(x, {dim: label}) if isinstance(x, Posterior) else as_matrices(x).sel(**{dim: label})
    )


def routes(given: object, name: str, example: str) -> Iterator[tuple[Any, Any, Any]]:
    """The origin, destination and value of ``{(from, to): value}`` or ``{from: {to: value}}``."""
    error = refusal(name, f"must lead from one site to another, as in {example}, not {given!r}.")
    if not isinstance(given, Mapping):
        raise error
    for key, value in given.items():
        if isinstance(key, tuple) and len(key) == 2:
            yield key[0], key[1], value
        elif isinstance(value, Mapping) and not isinstance(key, tuple):
            yield from ((key, to, own) for to, own in value.items())
        else:
            raise error
