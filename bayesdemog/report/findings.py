"""What a fit found, in words for a reader who has never heard of a matrix."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np
import xarray as xr

from bayesdemog import analysis
from bayesdemog.analysis.stochastic.growth import long_run_growth
from bayesdemog.census.core import stands_for
from bayesdemog.core.arrays import Array, by_group
from bayesdemog.core.blocks import Block, Cell, Table, Text, chance, chance_words, joined
from bayesdemog.core.errors import InputError, counted, failures
from bayesdemog.lifecycle import Recruits
from bayesdemog.matrices import Matrices
from bayesdemog.posterior.core import Posterior
from bayesdemog.pva import uncertainty_shares
from bayesdemog.pva.cautions import ENOUGH_DRAWS
from bayesdemog.report import subjects

_VERDICTS = {
    "growing": "The population is very likely growing.",
    "declining": "The population is very likely declining.",
    "cannot tell": "We cannot tell whether the population is growing or declining.",
}
_OF_COUNTS = {
    "growing": "Over the study, the population very likely grew.",
    "declining": "Over the study, the population very likely declined.",
    "cannot tell": "We cannot tell whether the population grew or declined over the study.",
}
_PROCESSES = {
    "stasis": "surviving in the same stage",
    "progression": "moving to a later stage",
    "retrogression": "moving to an earlier one",
    "fecundity": "reproduction",
    "clonal": "clonal reproduction",
}


@dataclass(frozen=True)
class Trend:
    """Change in percent a year: the median, the 95% interval, and the chance of decline."""

    median: float
    lower: float
    upper: float
    decline: float

    @classmethod
    def of(cls, growth: Array, step: float) -> Self:
        yearly = 100 * (growth ** (1 / step) - 1)
        median, lower, upper = np.nanquantile(yearly, [0.5, 0.025, 0.975])
        return cls(median, lower, upper, float((yearly < 0).mean()))

    @property
    def verdict(self) -> str:
        return "growing" if self.lower > 0 else "declining" if self.upper < 0 else "cannot tell"

    def percent(self, value: float) -> str:
        """The size of a change: in whole percent, unless the interval or the change is small."""
        places = int(self.upper - self.lower < 5 or abs(value) < 1)
        if round(value, places) == 0:
            return "under 0.1%"
        if abs(value) >= 100:
            places = 1 - math.floor(math.log10(abs(value)))
        return f"{round(abs(value), places):,.{max(places, 0)}f}%"

    def change(self, value: float) -> str:
        return f"a {'fall' if value < 0 else 'rise'} of {self.percent(value)}"

    def signed(self, value: float) -> str:
        size = self.percent(value)
        return "0.0%" if size.startswith("under") else ("−" if value < 0 else "+") + size

    def cell(self) -> Cell:
        return self.signed(self.median), f"{self.signed(self.lower)} to {self.signed(self.upper)}"

    def sentences(self) -> str:
        if self.upper - self.lower < 1e-9:
            return f"The rates given, taken as exact, mean {self.change(self.median)} a year."
        return (
            f"The best estimate is {self.change(self.median)} a year, and we are 95% sure that "
            f"the truth lies between {self.change(self.lower)} and {self.change(self.upper)}. "
            f"The chance that it is declining is {chance(self.decline)}."
        )


def finding(fit: Posterior) -> list[Block]:
    """Growing, declining or cannot tell, and how sure."""
    matrices, undecided = fit.headline, Text(_VERDICTS["cannot tell"], "verdict")
    if failures(fit.notes):
        return [undecided, Text("No estimate is shown. The warnings below say what to change.")]
    if not fit.life_cycle.reproduction:
        reason = "The model has no births in it, so it shows only how those alive now die out."
        reason += " Survival is apparent: those that moved away count as dead." * fit.apparent
        return [undecided, Text(reason)]
    if matrices.sizes["draw"] < ENOUGH_DRAWS:
        reason = "The fit has too few draws to say how sure it is. Fit again with more."
        return [undecided, Text(reason)]
    growth, step = long_run_growth(fit), matrices.step
    if growth.ndim == 1 and (gap := subjects.gap_words(fit, {})):
        trend = Trend.of(growth.values, step)
        reason = (
            f"The model does not reproduce the totals that were seen: {gap}. Its rates alone would "
            f"give {trend.change(trend.median)} a year, which should not be acted on as it stands."
        )
        return [undecided, Text(reason)]
    if fit.local and (fit.population is None or subjects.trend(fit).ndim == 1):
        return _open_finding(fit, growth)
    if growth.ndim > 1:
        return _group_findings(fit)
    trend = Trend.of(growth.values, step)
    verdict = _VERDICTS[trend.verdict]
    if trend.upper - trend.lower < 1e-9 and trend.verdict != "cannot tell":
        verdict = f"On the rates given, the population is {trend.verdict}."
    return [Text(verdict, "verdict"), Text(trend.sentences())]


def _group_findings(fit: Posterior) -> list[Block]:
    rows: list[list[Cell]] = []
    for labels, draws in by_group(subjects.trend(fit)):
        trend, gap = Trend.of(draws, fit.headline.step), subjects.gap_words(fit, labels)
        verdict = "cannot tell" if gap else trend.verdict
        decline = "totals disagree" if gap else chance_words(trend.decline)
        rows.append([subjects.group_name(labels), verdict, trend.cell(), decline])
    verdicts = [row[1] for row in rows]
    parts = [
        f"for {n} we cannot tell"
        if verdict == "cannot tell"
        else f"{n} {'is' if n == 1 else 'are'} very likely {verdict}"
        for verdict in _VERDICTS
        if (n := verdicts.count(verdict))
    ]
    caption = "Each group's best estimate, over the range that we are 95% sure of"
    header = ["group", "finding", "change a year", "chance of decline"]
    table = Table(caption, header, rows, labels=2)
    return [Text(f"Of {counted(len(rows), 'group')}, {joined(parts)}.", "verdict"), table]


def _open_finding(fit: Posterior, growth: xr.DataArray) -> list[Block]:
    """Where individuals come and go, only counts can give a verdict."""
    step, local = fit.headline.step, "Births and survival here"
    if growth.ndim == 1:
        alone = Trend.of(growth.values, step)
        local += (
            f" would by themselves give {alone.change(alone.median)} a year (95% sure: between "
            f"{alone.change(alone.lower)} and {alone.change(alone.upper)})."
        )
    else:
        local += " give each group's local growth rate, which is in the table of main quantities."
    if fit.population is None:
        reason = (
            "Survival is apparent: individuals that moved away count as dead, and those that moved "
            f"in are not counted. {local} Counts of this population would show its real trend."
        )
        return [Text(_VERDICTS["cannot tell"], "verdict"), Text(reason)]
    trend = Trend.of(subjects.trend(fit).values, step)
    immigrants = fit.population["immigration"].values
    arrivals = immigrants.reshape(len(immigrants), -1).sum(axis=1)
    past = trend.sentences().replace("it is declining", "it declined")
    middle, low, high = np.quantile(arrivals, [0.5, 0.025, 0.975])
    each = "immigrants a year" if fit.season else "immigrants a step"
    local += f" About {middle:,.0f} {each} ({low:,.0f} to {high:,.0f}) make up the rest."
    return [Text(_OF_COUNTS[trend.verdict], "verdict"), Text(past), Text(local)]


def scope(fit: Posterior) -> str:
    """The conditions under which the finding holds."""
    if fit.options.immigration and fit.population is not None:
        return "The trend is that of all the counts, and includes the immigrants."
    text = "This is the long-run trend if survival, growth and births stay as they were"
    words = {"time": "year", "site": "site"}
    if fit.census is None:
        how = "vary among years as stated" if fit.has_years else "hold in every year"
        return f"This is the long-run trend if the given rates {how}. No census was used."
    if fit.has_years and not fit.has_year_effects and "year_shift" not in (fit.departures or ()):
        text += " on average during the study, but for those stated to vary among years."
    elif fit.allows_for_years:
        text = "This is the long-run trend through good and bad years like those of the study"
        text += ", at a typical site." if "site" in fit.matrices.dims else "."
    elif typical := [words[dim] for dim in fit.options.random if dim in fit.matrices.dims]:
        text += f" in a typical {' and '.join(typical)} of the study."
    else:
        text += " on average during the study."
    rows, apart = fit.census.transitions, (*fit.options.by, *fit.options.random)
    pooled = [
        word
        for key, word in words.items()
        if key in rows and rows[key].nunique() > 1
        if not any(stands_for(fit.census, name, key) for name in apart)
    ]
    if pooled:
        text += f" A single {' or '.join(pooled)} may do much better or worse."
    if any(not isinstance(path.into, Recruits) for path in fit.life_cycle.reproduction):
        text += " How many young establish was supplied, not measured in this census."
    return text.replace("This is the", "The local rate is the") if fit.apparent else text


def what_matters(matrices: Matrices) -> list[str]:
    """Sentences on the rates that the trend depends on most, and on the source of its doubt."""
    try:
        ranked = subjects.ranked_rates(matrices)
    except InputError:
        return ["No one rate can be named: the trend does not respond smoothly to any of them."]
    # The steps of a life cycle with no branch have exactly the same elasticity.
    tied = np.isclose(ranked["mean"], ranked["mean"].iloc[0], rtol=1e-9, atol=0)
    leaders, first = list(ranked.index[tied]), ranked["first"][tied].sum()
    text = f"The trend {'depends' if first >= 0.8 else 'may depend'} most on {joined(leaders)}"
    text += ", equally." if len(leaders) > 1 else "."
    if ranked["sd"].max() > 1e-9:
        text += f" The chance that this is the strongest influence is {chance(first)}."
    if rest := list(ranked.index[~tied][:2]):
        text += f" Next {'come' if len(rest) > 1 else 'comes'} {joined(rest)}."
    if len(matrices.stages) > 30:
        text += " With so many classes, one can lead just by being wide."
    sentences = [text]
    shares = analysis.process_elasticity(matrices).mean("draw").to_series()
    shares = shares[shares >= 0.005].sort_values(ascending=False)
    if len(shares) > 1:
        parts = [f"{_PROCESSES[process]} ({share:.0%})" for process, share in shares.items()]
        sentences.append(f"Over all stages, the influence is shared by {joined(parts)}.")
    return sentences + _main_uncertainty(matrices)


def _main_uncertainty(matrices: Matrices) -> list[str]:
    try:
        table = uncertainty_shares(matrices)
    except InputError:  # too few draws, or nothing uncertain
        return []
    shares = table.drop(columns="total")
    if shares.isna().any(axis=None) or any(note.serious for note in table.attrs["notes"]):
        return []
    # Recruitment is one estimate, though it acts through every stage that breeds.
    sources = {"how many young establish": shares.pop("recruitment").sum()}
    sources |= {subjects.rate_words(r, stage): s for (stage, r), s in shares.stack().items()}
    source = max(sources, key=lambda name: sources[name])
    return [
        f"The largest single source of doubt is {source}, with {chance(sources[source])} of it. "
        "More fieldwork there would sharpen the estimate."
    ]
