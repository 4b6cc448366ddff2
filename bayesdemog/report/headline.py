"""A fit's main findings and tables, as blocks for terminals, notebooks and the report."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
import xarray as xr

from bayesdemog import analysis
from bayesdemog.analysis.stochastic.growth import long_run_growth
from bayesdemog.core.arrays import Array, by_group
from bayesdemog.core.blocks import (
    Block,
    Items,
    Notes,
    Table,
    Text,
    chance_words,
    estimate,
    figure,
    labels_of,
)
from bayesdemog.core.errors import counted, failures
from bayesdemog.estimation.counts.integration import realised_growth
from bayesdemog.evidence.covariates import INTERACTION
from bayesdemog.lifecycle.words import step_words
from bayesdemog.matrices import Matrices
from bayesdemog.posterior.core import Posterior
from bayesdemog.report import subjects
from bayesdemog.tables.values import label

_MOST_CHANCES = 16
_MOST_TOTALS = 10
_LEVELS = [0.5, 0.025, 0.975]
_ESTIMATE = ["median", "lower", "upper"]
_QUANTITIES = {
    "stochastic_growth_rate": "Long-run growth through good and bad years",
    "growth_rate": "Growth rate λ, per step",
    "annual_growth_rate": "Growth rate, per year",
    "realised_growth_rate": "Realised growth of the numbers, per step",
    "damping_ratio": "Damping ratio",
    "net_reproductive_rate": "Net reproductive rate R₀",
    "generation_time": "Generation time, in steps",
}
_COLUMNS = {  # titles and formats
    "k": ("K", ".0f"),
    "n": ("n", ",.0f"),
    "log_likelihood": ("log L", ",.1f"),
    "aicc": ("AICc", ",.1f"),
    "qaicc": ("QAICc", ",.1f"),
    "weight": ("weight", ".2f"),
    "share": ("share of draws", ".2f"),
    "ess": ("effective size", ",.0f"),
    "pareto_k": ("Pareto k", ".2f"),
    "r_hat": ("R-hat", ".3f"),
    "divergences": ("divergences", ".0f"),
}


def fit_blocks(fit: Posterior, where: str = "fit.notes and the report") -> Iterator[Block]:
    """A fit as it is shown by itself. One that did not converge shows no number."""
    if failures(fit.notes):
        yield Text("The fit did not converge, so no estimate is shown.")
        yield Notes(fit.notes, where)
        return
    grouped = bool(subjects.group_dims(fit.headline))
    yield Text("\n".join(_growth_lines(fit)), "lines")
    yield from _replay(fit)
    yield from _chances(fit) if fit.joint else ()
    if (variation := fit.variation_of("time", "site", INTERACTION)) is not None:
        caption = "Standard deviations, on each rate's link scale"
        yield estimate_table(caption, variation, folded=grouped)
    if fit.covariates is not None:
        yield _weights("Summed weights of covariates", fit.covariates, "covariate")
    yield Notes(fit.notes, where)
    if len(fit.candidates):
        yield _weights("Leading candidates", fit.candidates, "candidate", leading=True)
    size = counted(len(fit.matrices.stages), "state" if fit.life_cycle.crossing else "stage")
    if not subjects.is_exact(fit):
        size += f", {counted(fit.matrices.sizes['draw'], 'draw')}, seed {fit.seed}"
    yield Text(size, "aside")


def _growth_lines(fit: Posterior) -> Iterator[str]:
    """λ of each group, and what is known of the numbers where individuals may come and go."""
    name = "Local λ" if fit.local else "λ"
    name = f"Long-run {name.lower()}" if fit.allows_for_years else name
    for labels, draws in by_group(long_run_growth(fit)):
        gap = subjects.gap_words(fit, labels)
        line = _growth_line(fit, name, labels, draws, is_trend=not fit.local)
        yield line + f"; no verdict, since the totals disagree: {gap}" * bool(gap)
    if fit.allows_for_years and not (fit.has_years or subjects.group_dims(fit.headline)):
        pooled = _interval(analysis.growth_rate(fit.headline).values)
        yield f"In the years studied alone, λ = {pooled}"
    if fit.local and fit.abundance is None:
        yield "Survival is apparent, so this does not tell whether numbers are falling."
    elif fit.abundance is not None:
        for labels, draws in by_group(realised_growth(fit)):
            yield _growth_line(fit, "Realised λ", labels, draws, is_trend=fit.local)
        for labels, draws in by_group(fit.rates["immigration"]) if fit.local else ():
            yield f"{_prefix(labels)}Immigrants a step = {_interval(draws, 1)}"


def _growth_line(
    fit: Posterior, name: str, labels: dict[str, object], draws: Array, *, is_trend: bool
) -> str:
    start, step = f"{_prefix(labels)}{name} = ", fit.headline.step
    if np.ptp(draws) < 1e-12 and len(draws) > 1:
        yearly = f" per step of {step:g} years, or {draws[0] ** (1 / step):.3f} per year"
        return f"{start}{draws[0]:.3f}{yearly * (step != 1)}, with the rates taken as exact"
    line = start + _interval(draws)
    if step != 1:
        line += f" per step of {step:g} years, or {_interval(draws ** (1 / step))} per year"
    if is_trend and subjects.has_verdict(fit, labels):
        line += f"; probability of decline {chance_words((draws < 1).mean())}"
    return line


def _prefix(labels: dict[str, object]) -> str:
    return "".join(f"{dim} {value}: " for dim, value in labels.items())


def _interval(draws: Array, digits: int = 3) -> str:
    median, lower, upper = (f"{q:.{digits}f}" for q in np.quantile(draws, _LEVELS))
    return f"{median} (95% interval {lower} to {upper})"


def _replay(fit: Posterior) -> Iterator[Table]:
    """The totals seen and replayed: at a few times or, with groups, at each one's last."""
    if (table := fit.replay) is None:
        return
    table = table.dropna(subset="seen")
    if groups := list(table.columns[: table.columns.get_loc("time")]):
        table = table.groupby(groups, sort=False).tail(1).iloc[:_MOST_TOTALS]
    else:
        table = table.iloc[np.unique(np.linspace(0, len(table) - 1, _MOST_TOTALS).round())]
    rows = [[name, *table[name].map(label)] for name in groups]
    rows.append(["time", *table["time"].round(2).map(label)])
    rows.append(["seen", *table["seen"].map("{:,.0f}".format)])
    rows.append(["model", *table["expected"].map("{:,.0f}".format)])
    yield Table(f"{subjects.replay_words(fit)}, seen and replayed by the model", rows[0], rows[1:])


def _chances(fit: Posterior) -> Iterator[Table]:
    """Survival and the chances of being found that were estimated. Many are folded away."""
    rows = [
        [name, ", ".join(map(str, labels.values())), *estimate(*np.quantile(draws, _LEVELS))]
        for name, rate in subjects.chances(fit).items()
        for labels, draws in by_group(rate)
        if np.ptp(draws) > 1e-9
    ]
    if rows:
        header = ["rate", "of", "median", "95% interval"]
        yield Table("Rates", header, rows, labels=2, folded=len(rows) > _MOST_CHANCES)


def _weights(caption: str, table: pd.DataFrame, column: str, *, leading: bool = False) -> Table:
    """A row for each rate, with the summed weights of its entries. Groups' are folded away."""
    groups, rows = list(table.columns[: table.columns.get_loc("rate")]), []
    for (*group, rate, block), entries in table.groupby([*groups, "rate", "block"], sort=False):
        summed = entries.groupby(column, sort=False)["weight"].sum()
        summed = summed[summed >= 0.05].nlargest(3) if leading else summed
        weights = ", ".join(f"{name} {weight:.2f}" for name, weight in summed.items())
        rows.append([*map(str, group), f"{rate} ({block})", weights])
    return Table(caption, [], rows, labels=len(groups) + 2, folded=bool(groups))


def summary_blocks(x: Posterior | Matrices) -> list[Block]:
    """The headline quantities, and why any is undefined."""
    table, names = subjects.summary(x, thin=True), dict(_QUANTITIES)
    if isinstance(x, Posterior) and x.allows_for_years:
        which = "λ of the typical year" if x.has_years else "λ of the years studied"
        names["growth_rate"] = "Local growth rate " * x.local + which
    elif isinstance(x, Posterior) and x.local:
        names["growth_rate"] = "Local growth rate λ, per step"
    notes = [note for note in table.attrs["notes"] if note not in x.notes]
    caption = f"Main quantities (a step is {step_words(subjects.headline(x).step)})"
    return [estimate_table(caption, table.rename(index=names, level=0)), Items(notes)]


def estimate_table(
    caption: str, values: xr.DataArray | xr.Dataset | pd.DataFrame, *, folded: bool = False
) -> Table:
    """A row for each label of some draws, or of their table from `summarize`."""
    table = values if isinstance(values, pd.DataFrame) else analysis.summarize(values)
    exact = not (table["upper"] > table["lower"]).any()
    rows = [
        [*labels_of(at), *([figure(row["median"], 4)] if exact else estimate(*row[_ESTIMATE]))]
        for at, row in table.iterrows()
    ]
    header = [name or "quantity" for name in table.index.names]
    header += ["value"] if exact else ["median", "95% interval"]
    return Table(caption, header, rows, labels=table.index.nlevels, folded=folded)


def model_table(
    caption: str, table: pd.DataFrame, columns: list[str], *, folded: bool = True
) -> Table:
    """Rows of a fit's ``candidates`` or ``covariates``: their labels, and then ``columns``."""
    labels = list(table.columns[: table.columns.get_loc("k" if "k" in table else "weight")])
    labels += ["sampler"] if "share" in columns else []
    columns = [name for name in columns if name in table and table[name].notna().any()]
    body = [
        [str(row[name]) for name in labels] + [_number(row[name], name) for name in columns]
        for row in table.to_dict("records")
    ]
    header = [*labels, *(_COLUMNS[name][0] for name in columns)]
    return Table(caption, header, body, labels=len(labels), folded=folded)


def _number(value: float, column: str) -> str:
    return format(value, _COLUMNS[column][1]).replace("-", "−") if np.isfinite(value) else "–"
