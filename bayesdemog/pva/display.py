"""The one layout of a risk, for terminals, notebooks and the report."""

from collections.abc import Callable, Mapping
from typing import Any, Protocol

import numpy as np
import pandas as pd

from bayesdemog.core.arguments import several
from bayesdemog.core.blocks import (
    Block,
    Cell,
    Items,
    Table,
    Text,
    chance,
    chance_words,
    estimate,
    joined,
)
from bayesdemog.core.errors import counted
from bayesdemog.pva.cautions import exact_effects
from bayesdemog.pva.criterion import CATEGORIES
from bayesdemog.pva.forecasting import DIFFERS
from bayesdemog.pva.inputs.doubts import THE_RATES
from bayesdemog.pva.inputs.scenarios import BASELINE, actions_of

_ALL = "everything doubtful"

type Settings = Mapping[str, Any]


class Assessed(Protocol):
    """A `Viability`, which imports this module."""

    settings: dict[str, Any]
    value_of_information: float
    risk_without_density: float | None
    dynamics: pd.DataFrame | None

    @property
    def ranking(self) -> pd.DataFrame: ...
    @property
    def site_risk(self) -> pd.DataFrame | None: ...
    @property
    def information(self) -> pd.Series: ...
    @property
    def red_list(self) -> pd.DataFrame | None: ...


def risk_blocks(risk: Assessed, *, precise: bool = False, whole: bool = False) -> list[Block]:
    """A `Viability` as it is shown by itself. Only the ``whole`` of it may need more simulation."""
    settings = risk.settings
    size = f"{counted(settings['runs'], 'run')} over {counted(settings['draws'], 'draw')}"
    return [
        *advice(risk, by_source=whole),
        *risk_tables(risk, precise=precise),
        *(red_list_blocks(risk) if whole else ()),
        Text(f"{size}, seed {settings['seed']}", "aside"),
    ]


def count_blocks(
    curve: pd.DataFrame, parameters: pd.DataFrame, settings: Settings, dynamics: str
) -> tuple[Text, Table]:
    """The final risk of a `CountViability`, with words on its ``dynamics``; and its parameters."""
    names = ["Mean of log growth, μ", "Its variance, σ²", "Risk of ever reaching the threshold"]
    names += ["Variance of counting error"] * ("error_variance" in parameters.index)
    rows = [[name, *estimate(*row)] for name, row in zip(names, parameters.values, strict=True)]
    header = ["quantity", "estimate", f"{100 * settings['prob']:g}% interval"]
    table = Table("The diffusion approximation", header, rows)
    return Text(_baseline(curve.iloc[-1], settings) + dynamics, "decision"), table


def advice(risk: Assessed, *, by_source: bool) -> list[Block]:
    """The risk, the best action, how sure that is, and whether to act now or learn first."""
    ranking, settings, without = risk.ranking, risk.settings, risk.risk_without_density
    text = _baseline(ranking.loc[BASELINE], settings)
    why = dynamics_words(risk.dynamics, ranking["risk"][BASELINE], without, risk.site_risk)
    if len(ranking) == 1:
        return [Text(text + why, "decision")]
    best = Text(text + _best_action(ranking.drop(BASELINE), settings), "decision")
    rest = why.strip(), _doubt(risk, by_source) if settings["draws"] > 1 else ""
    return [best, *(Text(words) for words in rest if words)]


def dynamics_words(
    dynamics: pd.DataFrame | None,
    risk: float,
    without: float | None,
    sites: pd.DataFrame | None = None,
) -> str:
    """How likely regulation is, and any large difference that it or a lasting trend makes."""
    text, apart = "", sites is not None
    if dynamics is not None:
        regulated, (held, drifting) = dynamics["probability"]["regulated"], dynamics["risk"]
        text = (
            f" The chance that {'a site' if apart else 'it'} is regulated, so that its numbers "
            f"return to a usual level after good and bad years, is {chance(regulated)}"
        )
        text += " on average." if apart else "."
        if abs(held - drifting) >= 2 * DIFFERS and not apart:
            text += f" With nothing done, the risk is {chance(held)} if so, and "
            text += f"{chance(drifting)} if not."
    if without is not None and abs(without - risk) >= DIFFERS:
        text += " If the trend seen lasts and nothing regulates the numbers, the risk with nothing "
        text += f"done is {chance(without)}."
    return text


def _event(settings: Settings) -> str:
    return f"below {settings['threshold']:,.12g} within {counted(settings['years'], 'year')}"


def _baseline(row: pd.Series, settings: Settings) -> str:
    sites = [str(site) for site in several(settings.get("site"))]
    where = f" at site {sites[0]}" if sites else ""
    if len(sites) > 1:
        where = f" of {joined(sites) if len(sites) < 5 else f'all {len(sites)} sites'} together"
    given = " and disasters strike as assumed" if settings.get("catastrophes") else ""
    text = f"If nothing is done{given}, the chance that the population{where} falls "
    text += f"{_event(settings)} is {chance(row['risk'])}"
    if row["upper"] - row["lower"] >= 0.02:
        low, high = (chance(row[end]).removeprefix("about ") for end in ("lower", "upper"))
        text += f"; with better data it could prove to be anywhere from {low} to {high}"
    return text + "."


def _best_action(actions: pd.DataFrame, settings: Settings) -> str:
    best, budget = actions.iloc[0], settings["budget"]
    within = "" if budget is None else f" within the budget of {budget:,.12g}"
    if not best.get("within_budget", True):
        return f" No scenario is{within}."
    if best["risk_change"] > -max(0.005, 2 * best["risk_change_error"]):
        return f" No scenario that was tried{within} clearly lowers it."
    text = f" The risk is lowest{within} with “{best.name}”, at {chance(best['risk'])}."
    if settings["draws"] > 1 and (len(actions) > 1 or best["probability_best"] <= 0.99):
        text += f" The chance that this is the best choice is {chance(best['probability_best'])}."
    if exact := exact_effects(
        actions_of(settings["scenarios"]), uncertainty=settings["uncertainty"]
    ):
        names = joined([f"“{name}”" for name in exact])
        text += f" That takes the effect{'s' * (len(exact) > 1)} of {names} as exact."
    return text


def _doubt(risk: Assessed, by_source: bool) -> str:
    """The value of information. Splitting it ``by_source`` can take a second simulation."""
    value, others = risk.value_of_information, risk.settings["doubts"]
    sources = list(risk.information.index) if by_source else [_ALL if others else THE_RATES]
    if value < 0.001:
        return (
            f"Knowing {joined(sources)} before choosing would lower the risk by under 0.1 of a "
            "point, so that is no reason to wait."
        )
    text = f"Knowing {sources[0] if len(sources) == 1 else _ALL} before choosing would lower the "
    text += f"risk by {100 * value:.1f} percentage points."
    if others and not by_source:
        text += " The result's .information says which doubt matters."
    if len(sources) > 1 and len(useful := risk.information[risk.information >= 0.0005]):
        first, *rest = (f"{name} ({100 * gain:.1f} points alone)" for name, gain in useful.items())
        text += f" The doubt that matters most is {first}"
        text += f", then {joined(rest)}." if rest else ". No other matters by itself."
    return text


def risk_tables(risk: Assessed, *, precise: bool = False) -> list[Block]:
    """The scenarios, lowest risk first; and where they apply, each site's risk and the costs.

    Risks are whole percentages, or if ``precise`` have three decimals and their Monte Carlo error.
    """
    ranking, settings = risk.ranking, risk.settings
    share, change = (_decimals, _decimals) if precise else (chance_words, _points)
    columns = {"risk": _banded(ranking, "risk", "", share)}
    if precise:
        columns["error"] = list(ranking["error"].map(_decimals))
    if len(ranking) > 1:
        changes = _banded(ranking, "risk_change", "risk_change_", change)
        changes[ranking.index.get_loc(BASELINE)] = ""
        columns["change" if precise else "change, in points"] = changes
        if settings["draws"] > 1:
            columns["chance best"] = list(ranking["probability_best"].map(chance_words))
    columns["λ"] = list(ranking["growth_rate"].map(_decimals))
    caption = f"Risk of falling {_event(settings)}"
    caption += f", with {100 * settings['prob']:g}% bands" if settings["draws"] > 1 else ""
    return [_by_scenario(caption, ranking, columns), *_by_site(risk, share), *_spending(risk)]


def _by_scenario(caption: str, ranking: pd.DataFrame, columns: dict[str, list[Cell]]) -> Table:
    afforded = zip(ranking.index, ranking.get("within_budget", [True] * len(ranking)), strict=True)
    names = [name if within else (name, "over the budget") for name, within in afforded]
    return Table(caption, ["scenario", *columns], list(zip(names, *columns.values(), strict=True)))


def _by_site(risk: Assessed, share: Callable[[float], str]) -> list[Table]:
    """Each site's risk under the leading scenarios; nothing without sites."""
    if (table := risk.site_risk) is None:
        return []
    names = leading(risk.ranking, 3)
    columns = [_banded(table.loc[name], "risk", "", share) for name in names]
    limits = table.loc[BASELINE, "threshold"]
    rows = list(zip(map(str, limits.index), limits.map("{:,.12g}".format), *columns, strict=True))
    span = counted(risk.settings["years"], "year")
    caption = f"Each site's risk of falling below its threshold within {span}"
    return [Table(caption, ["site", "threshold", *names], rows)]


def _spending(risk: Assessed) -> list[Table]:
    """What each action costs and buys, and how many it really takes; nothing if neither applies."""
    actions = risk.ranking.drop(BASELINE)
    columns: dict[str, list[Cell]] = {}
    if (costs := actions["cost"]).max() > 0:
        unit = 10 ** np.floor(np.log10(costs[costs > 0].median()))
        gains = 100 * unit * actions["benefit_per_cost"]
        columns["cost"] = ["" if np.isnan(cost) else f"{cost:,.12g}" for cost in costs]
        columns[f"points of risk avoided per {unit:,.12g}"] = [_decimals(g, 1) for g in gains]
    for name, title in ("harvested", "really taken"), ("moved", "really moved"):
        if name in actions:
            cells = _banded(actions, name, f"{name}_", "{:,.0f}".format)
            columns[title] = [c if n else "" for c, n in zip(cells, actions[name], strict=True)]
    caption = f"What each scenario takes, over {counted(risk.settings['years'], 'year')}"
    return [_by_scenario(caption, actions, columns)] if columns else []


def red_list_blocks(risk: Assessed) -> list[Block]:
    """The highest category of every scenario in `Viability.red_list`, and the figures behind it."""
    table, ranking = risk.red_list, risk.ranking
    if table is None:
        return []
    criteria, names = table.index.unique("criterion"), leading(ranking, len(ranking))
    met = table["met"].unstack("criterion")
    rows: list[list[Cell]] = []
    for name in names:
        reached = (category for category in CATEGORIES if met.loc[name, category].any())
        highest = next(reached, None)
        under = [c for c in criteria if highest and met.loc[(name, highest), c]]
        rows.append([name, highest or "none", joined(under) if under else ""])
    caption = f"The criteria together: {joined(list(criteria))}. B and C are not assessed"
    header = ["scenario", "highest category met", "under"]
    blocks: list[Block] = [Table(caption, header, rows, labels=3)]
    for criterion in criteria:
        rows = []
        for name in [BASELINE] if criterion == "D" else names:
            judged = table.loc[criterion].loc[name]
            spans = [f"{round(years, 2):g} years" for years in judged["years"]]
            if criterion == "E":
                figures = _banded(judged, "risk", "", chance_words)
                what, titles = "the risk", [f"risk in {span}" for span in spans]
            elif criterion == "D":
                figures = _banded(judged[:1], "individuals", "", "{:,.0f}".format)
                what, titles = "the mature individuals now, under any scenario", ["number"]
            else:
                change = judged[:1].rename(columns={"lower": "upper", "upper": "lower"})
                figures = _banded(change, "reduction", "", _reduction)
                what, titles = "the projected fall in mature individuals", [f"change in {spans[0]}"]
            rows.append([name, next(iter(judged.index[judged["met"]]), "none"), *figures])
        header = ["scenario", "category", *titles]
        blocks.append(Table(f"Criterion {criterion}: {what}", header, rows, labels=2))
    length = f"A generation is taken as {table.attrs['generation_time']:g} years."
    return [*blocks, Items([length, *table.attrs["notes"]])]


def _reduction(share: float) -> str:
    return f"{_points(-share)}%"


def _banded(table: pd.DataFrame, centre: str, prefix: str, words: Callable[..., str]) -> list[Cell]:
    return [
        (words(value), "" if np.isnan(low) else f"{words(low)} to {words(high)}")
        for value, low, high in table[[centre, f"{prefix}lower", f"{prefix}upper"]].to_numpy()
    ]


def _decimals(value: float, places: int = 3) -> str:
    return "" if np.isnan(value) else f"{value:z.{places}f}".replace("-", "−")


def _points(change: float) -> str:
    points = round(100 * change)
    return f"{points:+}".replace("-", "−") if points else "0"


def leading(ranking: pd.DataFrame, count: int) -> list[str]:
    """The baseline, and then the best few of the other scenarios."""
    return [BASELINE, *ranking.index.drop(BASELINE)[:count]]
