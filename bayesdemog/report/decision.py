"""The part of the report that a manager acts on, and the methods of its simulation."""

from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd

from bayesdemog.core.arguments import several
from bayesdemog.core.blocks import Block, Table, Text, joined
from bayesdemog.core.errors import counted, listing
from bayesdemog.lifecycle import Estimate
from bayesdemog.pva import CountViability, DensityDependence, Viability
from bayesdemog.pva.display import risk_tables
from bayesdemog.pva.engine.environment import CONSTANT
from bayesdemog.pva.inputs.sites import routes
from bayesdemog.report.inputs import MULTIPLIED, by_site
from bayesdemog.report.plots.canvas import picture
from bayesdemog.report.plots.forecasts import (
    plot_extinction,
    plot_hindcast,
    plot_projection,
    plot_scenarios,
)
from bayesdemog.simulation.hindcasts import hindcast_words

DYNAMICS = (
    "Regulated and drifting dynamics were weighed by a Gompertz state-space model of the yearly "
    "growth, with a prior that was learnt from other populations."
)
_IN_METHODS = (
    "start-below-threshold",
    "two-sexes",
    "dispersal-estimated",
    "control-is-baseline",
    "start-estimated",
)


def record(hindcast: pd.DataFrame) -> str:
    """For the opening: how far the model's forecasts could have been trusted."""
    better = hindcast["crps"].mean() < hindcast["crps_no_change"].mean()
    return (
        f"Tried on this population's own past, the model's 95% range held the true total in "
        f"{hindcast['covered'].sum():,} of {counted(len(hindcast), 'forecast')}, and it did "
        f"{'better' if better else 'no better'} than guessing no change."
    )


def past(hindcast: pd.DataFrame) -> Iterator[Block]:
    """How the model would have done, had it been fitted in earlier years."""
    yield Text(hindcast_words(hindcast))
    yield picture("Forecasts from earlier years, and what happened.", plot_hindcast, hindcast)


def risk_and_actions(risk: Viability | CountViability) -> Iterator[Block]:
    """The tables of the risk and of the scenarios, and then their plots."""
    caption = "The chance of having fallen below the threshold by each year."
    curves = picture(caption, plot_extinction, risk)
    if isinstance(risk, CountViability):
        yield from (risk.blocks[1], curves)
        return
    ranking, *others = risk_tables(risk)
    text = "λ is growth at the fitted average rates, before any disasters, crowding or releases."
    text += " The risk allows for that trend not lasting." * (risk.dynamics is not None)
    text += " It is mostly that of the fastest-growing site." * (risk.site_risk is not None)
    yield from (ranking, Text(text, "aside"), *others)
    if scenarios := risk.settings["scenarios"].items():
        rows = [[name, ". And ".join(map(_arguments, several(steps)))] for name, steps in scenarios]
        yield Table("What each scenario assumes", ["scenario", "changes"], rows, labels=2)
    yield curves
    yield picture("The range of futures if nothing is done (the baseline).", plot_projection, risk)
    if scenarios:
        caption = "What each scenario does to the risk, in percentage points, with its band."
        yield picture(caption, plot_scenarios, risk)


def simulation_methods(risk: Viability) -> Iterator[str]:
    settings = risk.settings
    spread = f"spread over {counted(settings['draws'], 'posterior draw')}"
    if "exact-rates" in (codes := {note.code for note in risk.notes}):
        spread = "with the rates taken as known"
    yield (
        f"Quasi-extinction risk (Morris and Doak 2002) was the share of "
        f"{counted(settings['runs'], 'simulation')} of {counted(settings['years'], 'year')}, "
        f"{spread}, in which the total fell below {settings['threshold']:,.12g} "
        f"(seed {settings['seed']})."
    )
    if risk.site_risk is None:
        yield f"They started from {_numbers(settings['start'])}."
    else:
        starts = (f"{site} from {_numbers(start)}" for site, start in settings["start"].items())
        yield f"The sites met the same years, and started: {'; '.join(starts)}."
    if other := [f"{stage} as {w:g}" for stage, w in settings["weights"].items() if w != 1]:
        yield f"The total counted {listing(other, most=12)}."
    yield f"Demographic stochasticity was {'included' if settings['demographic'] else 'left out'}."
    if isinstance(births := settings["births"], Mapping):
        ((key, value),) = births.items()
        law = "binomial, of at most" if key == "most" else "negative binomial, of shape"
        yield f"Broods were {law} {value:g}."
    if "births-fitted" in codes:
        yield "Broods had the spread of the census's own counts, which was not Poisson."
    yield from (note for note in risk.notes if note.code in _IN_METHODS)
    if settings["dispersal"] is not None:
        yield "Individuals dispersed after survival and births, and before any ceiling."
    yield "Rates did not vary among years." if CONSTANT in codes else _years(settings)
    if settings["ceiling"] is not None:
        yield f"The total had a ceiling of {by_site(settings['ceiling'], settings['site'])}."
    for term in several(settings["density"]):
        if isinstance(term, str):
            yield DYNAMICS if risk.dynamics is not None else "Rates followed the numbers as fitted."
        else:
            yield f"Density dependence had {_arguments(term)}."
    for event in settings["catastrophes"]:
        yield f"A catastrophe had {_arguments(event)}."
    if settings["doubts"]:
        yield (
            f"The doubt about {joined(list(settings['doubts']))} was drawn once for each draw of "
            "the rates. Values with a standard error were beta if they are shares, and otherwise "
            "gamma."
        )
    if settings["scenarios"]:
        yield "All scenarios met the same draws and random numbers as the baseline."
    if settings["budget"] is not None:
        yield f"Sets of scenarios were compared within a budget of {settings['budget']:,.12g}."


def _numbers(start: Mapping[str, float]) -> str:
    return listing((f"{n:,.6g} in {stage}" for stage, n in start.items() if n), most=12) or "nobody"


def _years(settings: Mapping[str, object]) -> str:
    kind = settings["environments"] if isinstance(settings["environments"], str) else "given"
    if settings["over"]:
        chances = "as given" if kind == "given" else "with equal chances"
        return f"The states of {settings['over']} followed each other {chances}."
    return {
        "observed": "Whole years were resampled from those observed.",
        "new": "Years were drawn from the model's variances and correlations.",
        "given": "Whole years were resampled with the probabilities given.",
    }[kind]


def _arguments(thing: object) -> str:
    """The settings of a catastrophe, density dependence or scenario, in words."""
    parts = []
    for name, value in vars(thing).items():
        if value is None or name == "cost":
            continue
        times = "×" * (name in MULTIPLIED and not isinstance(thing, DensityDependence))
        if name == "move":
            ways = routes(value, name, "")
            parts += [f"move {_value(n, '')} from {origin} to {to}" for origin, to, n in ways]
        elif name == "contrast":
            treated, control = (f"“{side!s}”" if np.isscalar(side) else None for side in value)
            groups = f"from {control or 'the control group'} to {treated or 'the treated one'}"
            parts.append(f"rates change as they do {groups}")
        elif name == "years" and len(value) > 2 and set(np.diff(value)) == {1}:
            parts.append(f"years {value[0]} to {value[-1]}")
        else:
            words = "at" if name == "site" else name.replace("_", " ")
            parts.append(f"{words} {_value(value, times)}")
    return "; ".join(parts) or "no change"


def _value(value: object, sign: str) -> str:
    if isinstance(value, Mapping | pd.Series):
        return ", ".join(
            f"from {key}: {_value(entry, sign)}"
            if isinstance(entry, Mapping | pd.Series)
            else f"{_value(entry, sign)} ({key})"
            for key, entry in value.items()
        )
    if isinstance(value, tuple | list | np.ndarray):
        return listing((_value(entry, sign) for entry in value), most=12)
    return f"{sign}{value}" if isinstance(value, str | Estimate) else f"{sign}{value:g}"
