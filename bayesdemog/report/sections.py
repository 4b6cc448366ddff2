"""The sections of the report, below its opening."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesdemog import analysis
from bayesdemog.census.core import census_blocks
from bayesdemog.core.blocks import (
    Block,
    Items,
    Picture,
    Table,
    Text,
    count_table,
    labels_of,
    note_blocks,
)
from bayesdemog.core.errors import InputError, Note, counted, failures
from bayesdemog.estimation.review.replay import DISAGREE
from bayesdemog.evidence.recapture.assumptions import TESTS
from bayesdemog.lifecycle.words import life_cycle_blocks, step_words
from bayesdemog.matrices import Matrices
from bayesdemog.matrices.core import MOST_TABULATED, matrix_tables
from bayesdemog.posterior.core import Posterior
from bayesdemog.report import findings, subjects
from bayesdemog.report.headline import estimate_table, model_table, summary_blocks
from bayesdemog.report.plots import population, rates
from bayesdemog.report.plots.canvas import picture
from bayesdemog.report.plots.forecasts import draw_abundance, draw_numbers
from bayesdemog.report.plots.matrices import (
    plot_elasticity,
    plot_kernel,
    plot_life_cycle,
    plot_matrix,
)
from bayesdemog.simulation.checks import C_HAT

Groups = Mapping[str, Posterior]
_MOST_PLOTTED = 6  # groups that get plots of their own
_MOST_EXPLAINED = 2_000_000  # draws × groups × stages² in the comparison of groups
_CHANCE_CAPTIONS = {
    "survival": "Survival over one step",
    "detection": "Detection: the chance of being seen if alive and present",
    "recovery": "Recovery: the chance that a death is reported",
    "fidelity": "Fidelity: the chance that a survivor stays",
}
_PARTS = {"U": "survival and growth", "F": "sexual reproduction", "C": "clonal reproduction"}
_MOST_GIVEN = 60  # years, sites or states of given matrices that get tables
_RATE_CAPTIONS = {
    "survival": "Survival over one step. Circles are the raw data, larger with more individuals; "
    "lines are the leading candidate models; boxes are the averaged estimate and its interval.",
    "growth": "The chance that a survivor moves to a later stage.",
    "shrinkage": "The chance that a survivor moves to an earlier stage.",
    "fecundity": "Reproduction per individual, in the units counted times any scale.",
    "clonal": "Clonal reproduction per individual.",
}


def growth(fit: Posterior) -> list[Block]:
    """The picture of the trend."""
    if fit.abundance is not None:
        caption = "The counts, and the true numbers that they and the rates point to."
        return [picture(caption, draw_abundance, fit)]
    caption = (
        "The local growth rate, from births and from those that survive and stay. Immigrants "
        "would add to it."
        if fit.apparent
        else "The growth rate is the number by which the population is multiplied from one census "
        "to the next. Above 1 it grows, and below 1 it declines."
    )
    return [picture(caption, population.plot_growth_rate, fit)]


def what_matters(groups: Groups) -> Iterator[Block]:
    caption = (
        "The rates that matter most. Each dot is the percentage by which the growth rate would "
        "change if that rate rose by 1% (its elasticity), and each line its 95% range."
    )
    for name, fit in groups.items():
        sentences = findings.what_matters(subjects.one_population(fit))
        yield from map(Text, [_of(name, sentences[0])] if name else sentences)
    for name, fit in groups.items() if len(groups) <= _MOST_PLOTTED else ():
        yield from _if_defined(_of(name, caption), population.plot_elasticity_ranking, fit, top=8)


def warnings(notes: list[Note]) -> Iterator[Block]:
    serious = any(note.serious for note in notes)
    yield Text(
        "These could change the conclusion." if serious else "The checks raised no serious warning."
    )
    yield from note_blocks(notes)


def replay(fit: Posterior) -> Iterator[Block]:
    if fit.replay is None:
        return
    gaps = [note for note in fit.notes if note.code in (DISAGREE, "counts-disagree")]
    words = "The model reproduces what was seen, to within chance."
    if fit.replay.eval("seen < lower or seen > upper").mean() > 0.2:
        words = "Some totals lie outside the band, but not so far as to overturn the finding."
    yield Items(gaps) if gaps else Text(words)
    caption = f"{subjects.replay_words(fit)}, as seen and as the fitted rates give them"
    yield picture(f"{caption}.", draw_numbers, fit)


def data(fit: Posterior) -> Iterator[Block]:
    if fit.census is None:
        yield Text("There is no census. Every rate was given, with any standard error after ±.")
        yield from life_cycle_blocks(fit.life_cycle, census=False)
        return
    yield from census_blocks(fit.census)
    yield from life_cycle_blocks(fit.life_cycle)
    titles = {"individuals": "fates known", "moves": "moves seen", "counted": "parents counted"}
    yield count_table("Sample sizes behind the estimated rates", fit.counts.rename(columns=titles))


def models(fit: Posterior, groups: Groups) -> Iterator[Block]:
    if fit.candidates.empty:
        yield Text("Every rate was given, so no model was fitted.")
        return
    separate = "separate" in set(fit.candidates["candidate"])
    yield Text(
        "Each candidate model of a rate counts towards the result by its weight, which rewards fit "
        "and penalises parameters." + separate * " “Separate” gives every stage a rate of its own."
    )
    if fit.season:
        groups = subjects.groups_of(fit, seasons=True)
    if len(groups) > _MOST_PLOTTED:
        yield Text("For the plots of one group, make the report of fit.sel(…).", "aside")
    else:
        for name, group in groups.items():
            yield from _heading(name)
            yield from _rate_pictures(group)
    for rate, young in ("recruitment", "Recruits"), ("clonal_recruitment", "Clones"):
        if rate in fit.rates and fit.typical is None:
            yield estimate_table(f"{young} per unit of reproduction", fit.rates[rate])
    everything = fit.candidates["weight"] >= (0 if len(groups) == 1 else 0.01)
    caption = "All candidates" + ("" if everything.all() else " with a weight of 0.01 or more")
    columns = ["k", "n", "log_likelihood", "aicc", "qaicc", "weight"]
    yield model_table(caption, fit.candidates[everything], columns)


def _rate_pictures(fit: Posterior) -> Iterator[Picture]:
    fitted = (rate for rate in _RATE_CAPTIONS if rate != "clonal" or rate in fit.rates)
    shown = [rate for rate in fitted if rates.rate_draws(fit, rate).max() > 0]
    for rate in shown:
        yield picture(_RATE_CAPTIONS[rate], rates.plot_vital_rate, fit, rate=rate)
    if crossing := fit.life_cycle.crossing:
        for rate in shown:
            caption = f"{rate.capitalize()} by {crossing.factor}."
            yield picture(caption, rates.plot_vital_rate, fit, rate=rate, by=crossing.factor)
    yield picture("The weights of the leading candidates for each rate.", rates.plot_weights, fit)


def detection(fit: Posterior, check: pd.DataFrame) -> Iterator[Block]:
    """Nothing for a fit that has neither detection nor counts."""
    if fit.joint:
        yield Text(
            "An individual that was not seen may have been missed, so survival was estimated "
            "together with the chance of being found. Under Data, the fates are those that were "
            "seen, and count as deaths all who never came back."
        )
        for name, draws in subjects.chances(fit).items():
            draws = draws.rename(from_stage="stage") if "from_stage" in draws.dims else draws
            yield estimate_table(_CHANCE_CAPTIONS[name], draws)
        yield from _tests(check)
    if fit.population is not None:
        each = "year" if fit.season else "step"
        rows = {f"immigrants a {each}": fit.population["immigration"] if fit.local else None}
        rows["error of a count, as a share"] = fit.population.get("count_error")
        rows["yearly swings beyond the mean rates, as a share"] = fit.population["year_error"]
        found = xr.Dataset({name: draws for name, draws in rows.items() if draws is not None})
        yield estimate_table("From the counts", found)
        yield estimate_table("Numbers in the stages counted", fit.population["abundance"])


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


def differences(fit: Posterior) -> Iterator[Block]:
    """How years, sites and groups differ; nothing for a single pooled population."""
    headline = fit.headline
    if len(dims := subjects.group_dims(headline)) == 1 and headline.sizes[dims[0]] > 1:
        most = max(_MOST_EXPLAINED // (headline.sizes[dims[0]] * len(headline.stages) ** 2), 200)
        causes = analysis.ltre(headline.isel(draw=slice(most)), along=dims[0], by="vital_rate")
        caption = "The rates that do most to set each group's λ apart from the mean matrix's"
        caption += " (LTRE)." + " Immigration is not in λ." * fit.local
        yield picture(caption, population.plot_ltre, causes)
    for name, part in subjects.groups_of(fit, seasons=True).items() if not dims else ():
        for effect in fit.options.random:
            caption = f"Each {'year' if effect == 'time' else 'site'}'s departure from the typical"
            caption += f", in {name}." if name else "."
            yield from _if_defined(caption, rates.plot_effects, part, effect=effect)
    if fit.variation is not None:
        caption = "Standard deviations among years (time) and sites, on each rate's link scale"
        yield estimate_table(caption, fit.variation)
    if fit.covariates is not None:
        caption = "Summed weights of covariates"
        yield model_table(caption, fit.covariates, ["n", "weight"], folded=False)
    if fit.process is not None and "slope" in fit.process:
        caption = "Slopes on each rate's link scale, per unit or against the mean of the categories"
        yield estimate_table(caption, fit.process["slope"].drop_vars("rate"))


def matrices(fit: Posterior, groups: Groups) -> Iterator[Block]:
    yield from summary_blocks(fit)
    small = len(fit.matrices.stages) <= MOST_TABULATED
    entries = "give posterior means, which add up to the mean of A, over 95% intervals"
    yield Text(
        f"The tables of U, F and C {'add up to A' if subjects.is_exact(fit) else entries}. "
        "Columns are the stages that individuals come from; rows left out are zero."
        if small
        else "U, F and C are too large to print. bayesdemog fit --out writes them to "
        "matrix_parts.csv, and they are in the saved fit.",
        "aside",
    )
    for name, group in groups.items():
        if small or len(groups) <= _MOST_PLOTTED:
            yield from _heading(name)
        if len(groups) <= _MOST_PLOTTED:
            yield from _matrix_pictures(group, brief=bool(name))
        for part, words in _PARTS.items() if small else ():
            matrix = getattr(group.headline, part)
            if matrix.any():
                folded = bool(name) or len(group.matrices.stages) > 6
                yield from matrix_tables(f"{part}, {words}", matrix, folded=folded)
            elif not name:
                yield Text(f"{part}, {words}, is zero throughout.")


def given(matrices: Matrices) -> Iterator[Block]:
    """A table for each part of each year, site or state of matrices that were given."""
    dims = subjects.group_dims(matrices)
    places = list(np.ndindex(*(matrices.sizes[dim] for dim in dims)))
    text = f"The matrices have {counted(len(matrices.stages), 'stage')} and a step of "
    text += f"{step_words(matrices.step)}. Columns are the stages that individuals come from."
    if draws := matrices.sizes.get("draw"):
        text += f" Entries are the means of {counted(draws, 'draw')}, over 95% intervals."
    yield Text(text)
    if len(matrices.stages) > MOST_TABULATED or len(places) > _MOST_GIVEN:
        yield Text("They are too many or too large for tables.", "aside")
        return
    parts = _PARTS if matrices.is_split else {"A": "the projection matrix"}
    for place in places:
        at = dict(zip(dims, place, strict=True))
        labels = {dim: matrices.dataset[dim].values[i] for dim, i in at.items()}
        group = f": {subjects.group_name(labels)}" if dims else ""
        for part, words in parts.items():
            if (matrix := getattr(matrices, part).isel(at).compute()).any():
                yield from matrix_tables(f"{part}, {words}{group}", matrix, folded=len(places) > 3)


def _matrix_pictures(fit: Posterior, *, brief: bool) -> Iterator[Picture]:
    shown, merged = subjects.one_population(fit), ""
    if crossing := fit.life_cycle.crossing:
        shown = analysis.sum_over(shown, crossing.factor)
        merged = f", summed over {crossing.factor}"
    entries = "" if subjects.is_exact(fit) else ": medians and 95% intervals"
    caption = f"The projection matrix A{merged}{entries}."
    yield picture(caption, plot_matrix, shown)
    yield picture(f"The elasticities of λ to the entries of A{merged}.", plot_elasticity, shown)
    if brief:
        return
    if len(shown.stages) <= MOST_TABULATED:
        caption = (
            "The life cycle. Arcs on the right lead to later stages and those on the left to "
            "earlier ones; a ring is staying put. Rare moves are left out."
        )
        yield picture(caption, plot_life_cycle, shown)
    if any(block.sizes and len(block.stages) >= 15 for block in fit.life_cycle.layout.blocks):
        yield picture("The kernel of survival and growth.", plot_kernel, fit, part="U")
    caption = (
        "The mix of stages that these rates lead to, beside the mix in the census. They also "
        "differ if some stages were sampled more than others."
    )
    caption = caption if fit.census else "The mix of stages that these rates lead to."
    yield picture(caption, population.plot_stage_structure, fit)


def diagnostics(fit: Posterior, check: pd.DataFrame) -> Iterator[Block]:
    check = check[check["df"].isna()] if "df" in check else check  # the tests of fit stand above
    if len(check) and check["lower"].notna().all():
        count = check["misfit"].sum()
        misfits = (
            f"{'are' if count > 1 else 'is'} {counted(count, 'misfit') if count else 'no misfit'}"
        )
        outside = (check["observed"] < check["lower"]) | (check["observed"] > check["upper"])
        yield Text(
            f"Asked to predict its own census, the fit puts {(~outside).sum():,} of "
            f"{counted(len(check), 'total')} inside their 95% intervals. "
            f"After allowing for the number of comparisons, there {misfits}."
        )
        caption = (
            "Totals observed against those predicted. The grey band is each one's 95% interval."
        )
        yield picture(caption, rates.draw_predictive_check, check, fit)
    if fit.typical is None and fit.census:
        posterior = analysis.summarize(analysis.growth_rate(fit))
        points = (analysis.growth_rate(x).values.ravel() for x in (fit.averaged, fit.separate))
        dims = subjects.group_dims(fit.matrices)
        rows = [
            [*(labels_of(label) if dims else ()), *(f"{value:.3f}" for value in values)]
            for label, *values in zip(posterior.index, posterior["median"], *points, strict=True)
        ]
        header = [*dims, "posterior median", "averaged maximum likelihood", "plain counts"]
        yield Table("λ by three estimators", header, rows, labels=len(dims))
    if len(fit.candidates):
        failed = bool(failures(fit.notes))
        yield Text(
            f"Sampling {'failed' if failed else 'passed'} its checks. How far the priors move λ "
            "is not tested here; prior_check does that."
        )
        sampled = fit.candidates[fit.candidates["sampler"] != "none"]
        columns = ["share", "ess", "pareto_k", "r_hat", "divergences"]
        yield model_table("Each sampler's diagnostics", sampled, columns)


def _of(group: str, text: str) -> str:
    return f"For {group}, {text[0].lower()}{text[1:]}" if group else text


def _heading(group: str) -> list[Block]:
    return [Text(group, "heading")] if group else []


def _if_defined(caption: str, *plot: Any, **options: Any) -> list[Picture]:
    """No picture where a plot refuses, as it does if there is nothing of its kind to show."""
    try:
        return [picture(caption, *plot, **options)]
    except InputError:
        return []
