"""How λ responds to the parameters of the curves that were fitted."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from bayesdemog.core.arrays import Array
from bayesdemog.core.errors import InputError, Note, failures, listing
from bayesdemog.estimation.averaging import point_matrices
from bayesdemog.evidence.census.continuous import is_regressed
from bayesdemog.evidence.census.design import Design
from bayesdemog.evidence.census.gathering import gather
from bayesdemog.evidence.tally import Tally
from bayesdemog.matrices.eigen import dominant_root
from bayesdemog.posterior.core import Posterior
from bayesdemog.posterior.selection import chosen_labels
from bayesdemog.rates.catalogue import Catalogue, curves_of, regression_models
from bayesdemog.rates.model import RateModel
from bayesdemog.rates.regressions.individuals import Individuals

type Curve = tuple[RateModel, Array, float]  # with its parameters and its weight

_COLUMNS = ["rate", "block", "candidate", "parameter"]
_COLUMNS += ["weight", "estimate", "growth_rate", "sensitivity", "elasticity"]
_LEAST_WEIGHT = 0.001
_STEP = 1e-5


def parameter_sensitivity(fit: Posterior) -> pd.DataFrame:
    """The derivatives of λ to each parameter of each curve, such as the slope of survival on size.

    A curve at its maximum likelihood takes the place of its rate, and the other rates stay at
    their best estimates. Curves are in standardised size, as in ``fit.parameters``, so a slope
    turns its curve about the mean size. With effects, they are the typical year's and site's,
    while rates without a curve are pooled.

    Parameters
    ----------
    fit
        The fit of one population. Choose a group of ``by`` with ``fit.sel``.

    Returns
    -------
    A row for each ``rate``, ``block``, ``candidate`` and ``parameter``, for the curves with a
    ``weight`` of 0.001 or more. ``growth_rate`` is λ with that curve, ``sensitivity`` is
    ``∂λ/∂θ``, and ``elasticity`` is that times ``estimate / growth_rate``. An elasticity depends
    on where its parameter's zero lies, so compare them with care. Notes are in ``attrs["notes"]``.
    """
    if not isinstance(fit, Posterior):
        raise InputError(f"This needs a Fit, which has curves, and not a {type(fit).__name__}.")
    rows, notes = [], failures(fit.notes)
    if len(fit.parameters):
        design, whole = _designs(fit)
        curves = {tally.key: list(_curves(fit, tally, notes)) for tally in design.tallies}
        best = {
            tally.key: _averaged(tally, pooled, curves[tally.key])
            for tally, pooled in zip(design.tallies, whole.tallies, strict=True)
        }
        for key, weighed in curves.items():
            for model, theta, weight in weighed:
                steps = _STEP * np.vstack([0 * theta, np.eye(len(theta)), -np.eye(len(theta))])
                rates = best | {key: np.array([model.point(theta + step) for step in steps])}
                nudged = point_matrices(design.blueprint, rates, step=len(steps))
                root, *roots = dominant_root(nudged.A.values)
                slopes = np.subtract(*np.reshape(roots, (2, -1))) / (2 * _STEP)
                rows += [
                    [str(key.kind), key.block, model.name, name, weight, x, root, dx, dx * x / root]
                    for name, x, dx in zip(model.parameter_names, theta, slopes, strict=False)
                ]
    if not rows:
        notes.append(Note("No curve has weight in this fit.", code="no-curves"))
    elif fit.life_cycle.crossing:
        text = (
            f"These are for the stages alone, with no effect of {fit.life_cycle.crossing.factor}."
        )
        notes.append(Note(text, code="stages-alone"))
    table = pd.DataFrame(rows, columns=_COLUMNS)
    table.attrs["notes"] = notes
    return table


def _designs(fit: Posterior) -> tuple[Design, Design]:
    """The tallies of the fit's own group, and those of the whole census."""
    by, chosen = fit.options.by, chosen_labels(fit)
    if open_ := [name for name in by if name not in chosen]:
        text = (
            f"Each {listing(open_)} has curves of its own. Choose one with fit.sel({open_[0]}=…)."
        )
        raise InputError(text)
    continuous = fit.options.method == "continuous"
    evidence = gather(fit.staged, by=by, random=(), covariates=(), continuous=continuous)
    labels: Any = evidence.labels
    at = labels.get_loc(tuple(chosen[name] for name in by)) if by else 0
    return list(evidence.groups.values())[at], evidence.whole


def _curves(fit: Posterior, tally: Tally, notes: list[Note]) -> Iterator[Curve]:
    """The tally's curves that have weight, built again from the fit's tables."""

    def of_tally(table: pd.DataFrame) -> pd.DataFrame:
        return table[(table["rate"] == tally.rate) & (table["block"] == tally.block)]

    options, weights = fit.options, of_tally(fit.candidates).groupby("candidate")["weight"].sum()
    estimates = dict(iter(of_tally(fit.parameters).groupby("candidate", sort=False)))
    wanted = [name for name in estimates if weights[name] >= _LEAST_WEIGHT]
    models: dict[str, RateModel] = {}
    if wanted and options.method == "continuous" and is_regressed(tally):
        made = regression_models(Individuals(tally), wanted, options.priors, options.evaluate)
        models = {model.name: model for model in made}
    elif wanted and tally.sized:
        catalogue, known = Catalogue(tally, options.priors), curves_of(tally.rate)
        given = options.candidates.get(tally.rate, ())
        known |= {entry.name: entry for entry in given if not isinstance(entry, str)}
        models = {name: catalogue.smooth(known[name]) for name in wanted if name in known}
        if lost := [entry for entry in given if entry in wanted and entry not in known]:
            lost = [name for name in lost if not str(name).startswith(("separate", "pooled"))]
            text = f"A saved fit lacks the formula of {listing(lost)}, which is left out."
            notes += [Note(text, code="curve-not-saved")] * bool(lost)
    for name, model in models.items():
        theta = estimates[name].set_index("parameter")["estimate"].reindex(model.parameter_names)
        if theta[: model.k].notna().all():  # an earlier release may have had other parameters
            yield model, theta.to_numpy()[: model.k], weights[name]


def _averaged(tally: Tally, pooled: Tally, curves: list[Curve]) -> Array:
    """The curves by their weights, and plain counts for the rest of the weight."""
    plain = np.where(tally.exposures > 0, tally.plain_rates, pooled.plain_rates)
    if not curves:
        # A fate that nobody was seen to have is as likely as any other that is open.
        even = np.isfinite(getattr(tally, "distance", plain)) * (len(plain) > 1)
        return np.where(pooled.exposures > 0, plain, even / np.maximum(even.sum(axis=0), 1))
    total = sum(weight for _, _, weight in curves)
    smooth = sum(weight / total * model.point(theta) for model, theta, weight in curves)
    return np.where(tally.exposures > 0, total * smooth + (1 - total) * plain, smooth)
