"""What tables, plots and pages take from a fit: its populations, trend and main quantities."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesdemog import analysis
from bayesdemog.analysis.inputs import MatrixLike, as_matrices, carried_notes
from bayesdemog.analysis.stochastic.growth import long_run_growth
from bayesdemog.core.arrays import by_group
from bayesdemog.core.blocks import quietly, unique
from bayesdemog.core.errors import InputError, failures, listing
from bayesdemog.estimation.counts.integration import realised_growth
from bayesdemog.estimation.joint.fitting import CHANCES
from bayesdemog.matrices import Matrices, wrap
from bayesdemog.matrices.states import are_crossed
from bayesdemog.posterior.core import Posterior
from bayesdemog.posterior.selection import chosen_labels, select

ALL = "all"  # in place of a group's label, for a quantity of all the groups together
_MOST_ENTRIES = 5_000_000  # draws × stages²: all of 4,000 draws up to 35 stages
_MOST_RANKED = 60
_RATE_WORDS = {"fecundity": "reproduction", "clonal": "clonal reproduction"}


def require(value: object, kinds: type | tuple[type, ...], what: str) -> None:
    if not isinstance(value, kinds):
        raise InputError(f"This needs {what}, not a {type(value).__name__}.")


def headline(x: MatrixLike) -> Matrices:
    """The matrices behind the finding: with random effects, the typical year's and site's."""
    if not isinstance(x, Posterior):
        return as_matrices(x)
    return wrap(x.headline.dataset, x.headline.step, carried_notes(x))


def is_exact(fit: Posterior) -> bool:
    """Whether every rate was given with no doubt, so that all draws are alike."""
    draws = fit.headline.A
    return fit.census is None and not fit.has_years and bool((draws == draws.isel(draw=0)).all())


def group_dims(matrices: Matrices) -> list[str]:
    return [dim for dim in matrices.dims if dim != "draw"]


def one_population(x: MatrixLike) -> Matrices:
    """The headline matrices of one group, with fewer draws if there are very many stages."""
    matrices = headline(x)
    if dims := group_dims(matrices):
        labels = matrices.dataset[dims[0]].values.tolist()
        raise InputError(
            f"This plot shows one population, but there is one for each {dims[0]} "
            f"({listing(labels)}). Choose one, as in .sel({dims[0]}={labels[0]!r})."
        )
    return thinned(matrices)


def thinned(matrices: Matrices) -> Matrices:
    """As many draws as can be analysed in a moment, and at least 500."""
    most = max(_MOST_ENTRIES // len(matrices.stages) ** 2, 500)
    draws = matrices.sizes.get("draw", 1)
    return matrices.isel(draw=slice(None, None, -(-draws // most))) if draws > most else matrices


def groups_of(fit: Posterior, *, seasons: bool = False) -> dict[str, Posterior]:
    """Each group of ``by``, or each of its ``seasons``, by name; without any, the fit as ``""``."""
    cells = fit.headline.A[..., 0, 0]
    if seasons and fit.season:
        cells = cells.expand_dims({fit.season: fit.matrices.dataset[fit.season].values}, -1)
    groups = [labels for labels, _ in by_group(cells)]
    return {group_name(labels): select(fit, labels) if labels else fit for labels in groups}


def group_name(labels: Mapping[str, object]) -> str:
    return ", ".join(f"{dim} {value}" for dim, value in labels.items())


def selection(fit: Posterior) -> list[str]:
    """What `Fit.sel` chose, in words."""
    names = [f"{dim} {label}" for dim, label in chosen_labels(fit).items()]
    return ["the typical site" if name == "site typical" else name for name in names]


def trend(fit: Posterior) -> xr.DataArray:
    """Draws of the growth in numbers, which with immigrants is that of the counts."""
    if not fit.options.immigration or fit.abundance is None:
        return long_run_growth(fit)
    return _realised(fit)


def _realised(fit: Posterior) -> xr.DataArray:
    """Draws of the growth in each group's numbers, or in their total if the counts are not so."""
    assert fit.abundance is not None
    return realised_growth(fit, together=fit.abundance.dims[1:-1] != fit.headline.dims[1:])


def has_verdict(fit: Posterior, labels: Mapping[str, Any]) -> bool:
    """Whether the `trend` of one group tells if its numbers are falling."""
    withheld = (
        failures(fit.notes) or (fit.local and fit.abundance is None) or gap_words(fit, labels)
    )
    return bool(fit.life_cycle.reproduction) and not withheld


def gap_words(fit: Posterior, labels: Mapping[str, Any]) -> str:
    """How the totals of one group disagree with the model; nothing if they agree."""
    if (rows := fit.replay) is None:
        return ""
    for dim in labels.keys() & set(rows.columns[: rows.columns.get_loc("time")]):
        rows = rows[rows[dim] == labels[dim]]
    return str(max(rows["gap"], default=""))


def replay_words(fit: Posterior) -> str:
    """What the totals of the replay are of."""
    if fit.abundance is not None:
        return "Counts"
    searched = fit.fitted_census.detail.fates["searched"].any()
    return "Marked individuals met again" if fit.joint and not searched else "Totals"


def summary(x: Posterior | Matrices, prob: float = 0.95, *, thin: bool = False) -> pd.DataFrame:
    """The main quantities. With ``thin``, all but λ are from the draws that are `thinned`."""
    matrices = x.headline if isinstance(x, Posterior) else x
    growth, fewer = analysis.growth_rate(matrices), thinned(matrices) if thin else matrices
    with quietly():  # the notes stay with the table
        quantities = {"growth_rate": growth}
        if matrices.step != 1:
            quantities["annual_growth_rate"] = growth ** (1 / matrices.step)
        others = {"damping_ratio": analysis.damping_ratio(fewer)}
        if matrices.is_split:
            others["net_reproductive_rate"] = analysis.net_reproductive_rate(fewer)
            others["generation_time"] = analysis.generation_time(fewer)
        # Each dataset has its own number of draws.
        parts = [quantities | others] if fewer is matrices else [quantities, others]
        if isinstance(x, Posterior) and x.allows_for_years:
            parts.append({"stochastic_growth_rate": long_run_growth(x)})
        if isinstance(x, Posterior) and x.abundance is not None:
            realised = _realised(x)
            merged = {dim: [ALL] for dim in growth.dims if dim not in realised.dims}
            parts.append({"realised_growth_rate": realised.expand_dims(merged)})
        tables = [analysis.summarize(xr.Dataset(part), prob=prob) for part in parts]
    table = pd.concat(tables)
    table.attrs["notes"] = unique(note for part in tables for note in part.attrs["notes"])
    if isinstance(x, Posterior) and failures(x.notes):
        table[:] = np.nan
    return table


def chances(fit: Posterior) -> dict[str, xr.DataArray]:
    """Draws of survival and the chances of being found, averaged over random years and sites."""
    rates = {name: fit.rates[name] for name in ("survival", *CHANCES) if name in fit.rates}
    return {
        name: draws.mean([dim for dim in fit.options.random if dim in draws.dims])
        for name, draws in rates.items()
    }


def rate_words(rate: str, source: object, to: object = None) -> str:
    if to is not None:
        return f"moving from “{source}” to “{to}”"
    return f"{_RATE_WORDS.get(rate, rate)} in “{source}”"


def ranked_rates(matrices: Matrices, prob: float = 0.95) -> pd.DataFrame:
    """`ranking` of the vital rates' elasticities, labelled in words, the largest median first.

    Staying in a stage is left out, since it only mirrors the moves out of it. Crossed states are
    summed by stage.
    """
    stages = matrices.stages
    if matrices.is_split:
        arrays = dict(analysis.vital_rate_elasticity(matrices).items())
    else:
        arrays = {"entry": analysis.elasticity(matrices)}
    if are_crossed(stages):
        arrays = {rate: analysis.sum_over(array, "age") for rate, array in arrays.items()}
        stages = next(iter(arrays.values()))["from_stage"].values.tolist()
    found = []
    for rate, array in arrays.items():
        values = array.values if "draw" in array.dims else array.values[None]
        for place, size in np.ndenumerate(np.abs(np.nan_to_num(values)).mean(axis=0)):
            names = [stages[i] for i in place[::-1]]
            if size > 1e-12 and (rate != "growth" or place[0] != place[1]):
                words = " to ".join(names) if rate == "entry" else rate_words(str(rate), *names)
                found.append((size, words, values[:, *place]))
    if not found:
        raise InputError("These matrices have no elasticities: λ is 0, or no one stage sets it.")
    _, labels, draws = zip(*sorted(found, key=lambda rate: -rate[0])[:_MOST_RANKED], strict=True)
    rates = xr.DataArray(np.array(draws).T, {"process": list(labels)}, ("draw", "process"))
    return largest_first(analysis.ranking(rates, prob=prob))


def largest_first(table: pd.DataFrame) -> pd.DataFrame:
    return table.sort_values("median", key=np.abs, ascending=False, kind="stable")


def datatree(fit: Posterior) -> xr.DataTree:
    """The draws in the layout that ArviZ reads."""
    matrices, variation = fit.matrices, fit.variation
    rates = fit.rates.drop_dims("occasion", errors="ignore")
    rates = rates if variation is None else rates.assign(variation=variation)
    draws = rates.assign(growth_rate=analysis.growth_rate(matrices))
    if len(matrices.stages) > 1:
        draws["damping_ratio"] = analysis.damping_ratio(matrices)
    count = draws.sizes["draw"]
    chains = next(n for n in (4, 2, 1) if count % n == 0)
    cut = xr.Dataset(
        {
            name: (("chain", *array.dims), array.values.reshape(chains, -1, *array.shape[1:]))
            for name, array in draws.data_vars.items()
        },
        {**draws.coords, "chain": np.arange(chains), "draw": np.arange(count // chains)},
    )
    first = [name for name in ("growth_rate", "damping_ratio") if name in cut]
    # A panel for every cell of growth is more than ArviZ's plots will draw, so it stands apart.
    posterior = cut[[*first, *rates.drop_vars("growth").data_vars]]
    return xr.DataTree.from_dict({"posterior": posterior, "posterior_growth": cut[["growth"]]})
