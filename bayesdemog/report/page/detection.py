"""What the report says of detection, and of counts and immigrants."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from bayesdemog.core.blocks import Block, Picture, Table, Text
from bayesdemog.core.printing import joined
from bayesdemog.estimation.joint.fitting import CHANCES
from bayesdemog.evidence.recapture.assumptions import TESTS
from bayesdemog.posterior.core import Posterior
from bayesdemog.report.headline import mean_rate
from bayesdemog.report.page import tables
from bayesdemog.report.page.pictures import picture
from bayesdemog.report.plots.numbers import draw_abundance
from bayesdemog.report.plots.population import plot_growth_rate
from bayesdemog.simulation.encounters import C_HAT

_CAPTIONS = {
    "survival": "Survival over one step",
    "detection": "Detection: the chance of being seen if alive and present",
    "recovery": "Recovery: the chance that a death is reported",
    "fidelity": "Fidelity: the chance that a survivor stays",
}


def opening_picture(fit: Posterior) -> Picture | None:
    """The picture of the trend, if it is not the usual one."""
    if fit.abundance is not None:
        caption = "The counts, and the true numbers that they and the rates point to."
        return picture(caption, draw_abundance, fit)
    caption = (
        "The local growth rate, from births and from those that survive and stay. Immigrants "
        "would add to it."
    )
    return picture(caption, plot_growth_rate, fit) if fit.apparent else None


def section(fit: Posterior, check: pd.DataFrame) -> Iterator[Block]:
    """Nothing for a fit that has neither detection nor counts."""
    if fit.joint:
        yield Text(
            "An individual that was not seen may have been missed, so survival was estimated "
            "together with the chance of being found. Under Data, the fates are those that were "
            "seen, and count as deaths all who never came back."
        )
        for name in (name for name in ("survival", *CHANCES) if name in fit.rates):
            draws = mean_rate(fit, name).rename(name)
            draws = draws.rename(from_stage="stage") if "from_stage" in draws.dims else draws
            yield tables.estimate_table(_CAPTIONS[name], draws)
        yield from _tests(check)
    if fit.population is not None:
        rows = {"immigrants a step": fit.rates.get("immigration")}
        rows["error of a count, as a share"] = fit.population.get("count_error")
        rows["yearly swings beyond the mean rates, as a share"] = fit.population["year_error"]
        found = fit.rates[[]].assign({name: own for name, own in rows.items() if own is not None})
        yield tables.estimate_table("From the counts", found)
        yield tables.estimate_table("Numbers in the stages counted", fit.population["abundance"])


def _tests(check: pd.DataFrame) -> Iterator[Block]:
    if "df" not in check:
        return
    tests = check[check["df"].notna()].droplevel("stage")
    rows = [
        [
            str(name),
            TESTS.get(str(name), "all of these"),
            f"{row['observed']:,.1f}",
            f"{row['df']:.0f}",
            f"{row['p']:.3f}" if row["p"] >= 0.001 else "<0.001",
            "fails" if row["misfit"] else "",
        ]
        for name, row in tests.drop(C_HAT).iterrows()
    ]
    caption = f"Tests of fit (ĉ {tests['observed'][C_HAT]:.2f})"
    yield Table(caption, ["test", "assumption", "χ²", "df", "p", ""], rows, labels=2)


def sentences(fit: Posterior) -> Iterator[str]:
    """For the methods paragraph."""
    if fit.joint:
        chances = joined([name for name in CHANCES if name in fit.rates])
        yield (
            f"Survival, moves between stages and {chances} were estimated jointly, by a hidden "
            "Markov likelihood of the encounter histories that is conditional on first capture."
        )
        if "c_hat" in fit.candidates:
            c_hats = joined([f"{own:.2f}" for own in np.unique(fit.candidates["c_hat"].dropna())])
            yield (
                f"Tests of fit showed overdispersion (ĉ {c_hats}), so those models were weighed by "
                "QAICc, and their log-likelihood was divided by ĉ."
            )
    if fit.apparent:
        yield "Survival is apparent, since it cannot be told from permanent emigration."
    if counts := fit.options.abundance:
        errors = "estimated" if counts.errors is None else "known"
        arrivals = (
            "a constant mean number of immigrants" if fit.options.immigration else "no immigration"
        )
        yield (
            f"The model was integrated with {len(counts.counts)} counts of the population through "
            f"a Kalman filter, with demographic chance, yearly variation, {errors} counting "
            f"error, and {arrivals}."
        )
