"""The tables that the report and the notebook display share."""

import numpy as np
import pandas as pd
import xarray as xr

from bayesdemog import analysis
from bayesdemog.core.blocks import Block, Items, Table, Text
from bayesdemog.core.printing import estimate
from bayesdemog.lifecycle.words import step_words
from bayesdemog.posterior.core import Posterior
from bayesdemog.pva import CountViability, Viability
from bayesdemog.pva.display import count_blocks, scenario_blocks
from bayesdemog.report import subjects
from bayesdemog.report.headline import summary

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


def labels_of(label: object) -> list[str]:
    return [str(part) for part in (label if isinstance(label, tuple) else (label,))]


def summary_blocks(fit: Posterior) -> list[Block]:
    """The headline quantities, and why any is undefined."""
    matrices = fit.headline
    fewer = subjects.thinned(matrices)
    table = summary(fit, fewer, 0.95)
    if fewer is not matrices:  # λ is cheap, and must agree with the finding
        growth = analysis.growth_rate(matrices)
        for name, power in (("growth_rate", 1), ("annual_growth_rate", 1 / matrices.step)):
            if (own := table.index.get_level_values(0) == name).any():
                full = analysis.summarize(growth**power)[_ESTIMATE]
                table.loc[own, full.columns] = full.to_numpy()
    notes = [note for note in table.attrs["notes"] if note not in fit.notes]
    caption = f"Main quantities (a step is {step_words(matrices.step)})"
    names = _QUANTITIES | ({"growth_rate": "λ of the typical year"} if fit.has_years else {})
    if fit.allows_for_years and not fit.has_years:
        names["growth_rate"] = "λ of the years studied"
    elif fit.local and not fit.has_years:
        names["growth_rate"] = "Local growth rate λ, per step"
    return [_estimates(caption, table.rename(index=names, level=0)), Items(notes)]


def estimate_table(caption: str, draws: xr.DataArray | xr.Dataset) -> Table:
    """A row for each label of some draws."""
    return _estimates(caption, analysis.summarize(draws))


def _estimates(caption: str, table: pd.DataFrame) -> Table:
    rows = [[*labels_of(label), *estimate(*row[_ESTIMATE])] for label, row in table.iterrows()]
    titles = ["median", "95% interval"]
    if len(table) and (table["lower"] == table["upper"]).all():
        titles, rows = ["value"], [row[:-1] for row in rows]
    header = [*(name or "quantity" for name in table.index.names), *titles]
    return Table(caption, header, rows, labels=table.index.nlevels)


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


def risk_blocks(risk: Viability | CountViability) -> tuple[Text, Table]:
    """The risk in a sentence, and its table."""
    if isinstance(risk, Viability):
        return scenario_blocks(risk.ranking, risk.settings, risk.risk_without_density)
    return count_blocks(risk.curve, risk.parameters, risk.settings)
