"""The methods paragraph, written from what was fitted, and its references."""

from collections.abc import Iterator

import numpy as np

from bayesdemog.core.blocks import Block, Items, Table, Text, joined, unique
from bayesdemog.core.errors import counted, failures, listing
from bayesdemog.core.runtime import versions
from bayesdemog.estimation.joint.fitting import CHANCES
from bayesdemog.lifecycle import Recruits
from bayesdemog.lifecycle.words import correlation_words, crossing_words, step_words
from bayesdemog.matrices import Matrices
from bayesdemog.posterior.core import Posterior
from bayesdemog.pva import CountViability, Viability
from bayesdemog.rates import Priors
from bayesdemog.report import subjects
from bayesdemog.report.decision import DYNAMICS, simulation_methods
from bayesdemog.report.inputs import source_table

_REFERENCES = {
    "Burnham and Anderson 2002": "Burnham, K. P., and D. R. Anderson. 2002. Model selection and "
    "multimodel inference: a practical information-theoretic approach. Second edition. Springer.",
    "Caswell 2001": "Caswell, H. 2001. Matrix population models: construction, analysis, and "
    "interpretation. Second edition. Sinauer.",
    "Crouse et al. 1987": "Crouse, D. T., L. B. Crowder and H. Caswell. 1987. A stage-based "
    "population model for loggerhead sea turtles and implications for conservation. Ecology 68: "
    "1412–1423.",
    "Doak et al. 2021": "Doak, D. F., E. Waddle, R. E. Langendorf, et al. 2021. A critical "
    "comparison of integral projection and matrix projection models for demographic analysis. "
    "Ecological Monographs 91: e01447.",
    "Gross et al. 2006": "Gross, K., W. F. Morris, M. S. Wolosin and D. F. Doak. 2006. Modeling "
    "vital rates improves estimation of population projection matrices. Population Ecology 48: "
    "79–89.",
    "Hoffman and Gelman 2014": "Hoffman, M. D., and A. Gelman. 2014. The No-U-Turn sampler: "
    "adaptively setting path lengths in Hamiltonian Monte Carlo. Journal of Machine Learning "
    "Research 15: 1593–1623.",
    "Morris and Doak 2002": "Morris, W. F., and D. F. Doak. 2002. Quantitative conservation "
    "biology: theory and practice of population viability analysis. Sinauer.",
    "Vehtari et al. 2024": "Vehtari, A., et al. 2024. Pareto smoothed importance sampling. Journal "
    "of Machine Learning Research 25(72).",
}
_SAMPLERS = {
    "laplace": "from a normal approximation",
    "exact": "directly",
    "importance": "by Pareto-smoothed importance sampling (Vehtari et al. 2024)",
    "metropolis": "by parallel Metropolis chains started from a Laplace approximation",
    "nuts": "by the No-U-Turn sampler (Hoffman and Gelman 2014)",
}
_RATES = {"leaving": "leaving a block of sizes", "entry": "the stage that recruits enter"}
_EVALUATIONS = {
    "median": "evaluated at the median size seen in",
    "midpoint": "evaluated at the midpoint of",
    "observed": "averaged over the sizes seen in",
}
_EFFECTS = {"time": "year", "site": "site"}


def methods(subject: Posterior | Matrices, risk: Viability | CountViability | None) -> list[Block]:
    if isinstance(subject, Posterior):
        paragraphs = [" ".join([*_model(subject), *_estimation(subject), *_analysis(subject)])]
    else:
        paragraphs = [
            f"We used the projection matrices (Caswell 2001) listed above, with "
            f"{counted(len(subject.stages), 'stage')} and a time step of "
            f"{step_words(subject.step)}, in bayesdemog {versions()['bayesdemog']}."
        ]
    if risk is not None:
        sentences = simulation_methods(risk) if isinstance(risk, Viability) else _counts(risk)
        paragraphs.append(" ".join(sentences))
    cited = [entry for key, entry in _REFERENCES.items() if key in " ".join(paragraphs)]
    references = Text("References", "heading"), Items(cited)
    sources = source_table(subject, risk if isinstance(risk, Viability) else None)
    return [*map(Text, paragraphs), *sources, _checklist(subject, risk), *references]


def extent(fit: Posterior | Matrices) -> str:
    """How much was observed, where and when."""
    if isinstance(fit, Matrices):
        shape = "".join(f", {size:,} × {dim}" for dim, size in fit.sizes.items())
        return f"matrices of {counted(len(fit.stages), 'stage')}{shape}"
    if fit.census is None:
        return "rates given for each stage, with no census"
    rows, records = fit.census.transitions, fit.census.individuals().sum()
    text = f"{records:,} records of an individual from one census to the next"
    if "site" in rows:
        text += f", at {counted(rows['site'].nunique(), 'site')}"
    if "time" in rows:
        first, last = rows["time"].min(), rows["time"].max()
        text += f", in {counted(rows['time'].nunique(), 'interval')} starting {first}"
        text += f" to {last}" if last > first else ""
    return text


def _timing(fit: Posterior) -> str:
    return joined(unique(path.timing for path in fit.life_cycle.reproduction))


def _model(fit: Posterior) -> Iterator[str]:
    cycle, names = fit.life_cycle, np.array(fit.life_cycle.layout.names)
    census = f"a {_timing(fit)} census" if cycle.reproduction else "no reproduction"
    yield (
        f"We built a projection matrix (Caswell 2001) with {counted(len(names), 'stage')}, a time "
        f"step of {step_words(cycle.step)} and {census}, from {extent(fit)}."
    )
    yield from crossing_words(cycle.crossing)
    if fit.season:
        seasons = fit.fitted_census.detail.account.seasons[fit.season]
        yield f"A year's matrix is the product of those of its seasons ({joined(seasons)})."
    lost, recent = (
        fit.census and fit.census.detail.fates[name].sum() for name in ("lost", "recent")
    )
    if lost and not fit.joint:
        yield f"We counted {counted(lost, 'lasting disappearance')} as death."
    if recent and not fit.joint:
        yield (
            f"We counted {counted(recent, 'recent disappearance')} as death in the proportion "
            "seen among earlier ones."
        )
    if sized := [(len(b.stages), b.sizes) for b in cycle.layout.blocks if b.sizes and not b.aged]:
        blocks = [
            f"{counted(n, 'class', 'classes')} of {s.column} ({s.scale} scale)" for n, s in sized
        ]
        yield f"Size was divided into {joined(blocks)}."
    given = [
        f"{what} of {listing(names[sorted(stages)])}"
        for what, stages in (
            ("the fates", cycle.layout.known_columns),
            ("the survival", cycle.layout.known_survival),
            ("some moves", cycle.layout.known_moves),
            ("the duration", cycle.layout.durations),
        )
        if stages
    ]
    if any(not isinstance(path.into, Recruits) for path in cycle.reproduction):
        given.append("the offspring per unit of reproduction")
    if given:
        source = "outside the census" if fit.census else "other studies"
        yield f"We took from {source} {'; '.join(given)}."
    if given and not subjects.is_exact(fit):
        yield (
            "Those given with a standard error or as counts were drawn with their uncertainty, "
            "and the rest held fixed."
        )
    if "given-combined" in {note.code for note in fit.notes}:
        yield "Where the census also informed such a rate, the two were combined."
    if cycle.layout.varying:
        yield (
            "Rates given with a standard deviation among years varied around each draw's mean, "
            "normally on the probit scale for probabilities and the log scale for others; "
            f"{joined(correlation_words(cycle))}. Long-run growth is the stochastic growth rate."
        )
    if cycle.layout.durations:
        form = (
            "stable ages within each stage (Caswell 2001)"
            if cycle.layout.stable_ages
            else "stationary ages within each stage (Crouse et al. 1987)"
        )
        yield f"Moves followed from survival and duration, given {form}."
    if cycle.layout.recruits:
        recruits = fit.fitted_census.individuals(rows=fit.fitted_census.recruits).sum()
        yield f"Recruitment was estimated from {counted(recruits, 'recruit')}."


def _estimation(fit: Posterior) -> Iterator[str]:
    table, options = fit.candidates, fit.options
    if table.empty:
        yield from ["No rate was estimated from the census."] * (fit.census is not None)
        return
    if options.method == "continuous":
        yield (
            "Rates that depend on size were fitted to individuals' own sizes, as an integral "
            "projection model (Doak et al. 2021), and "
            f"{_EVALUATIONS[options.evaluate]} each class."
        )
    else:
        yield "Each vital rate was fitted by stage-averaged likelihood (Gross et al. 2006)."
    if fit.departures is not None and "measured_A" in fit.departures:
        yield "Each class's rates were moved to those of its members in the stable population."
    yield from _detection(fit)
    sets = [
        f"for {_RATES.get(rate, rate)}, {joined(unique(n.partition(':')[0] for n in tried))}"
        if rate != "joint"
        else f"{len(tried)} joint ones, which are listed under Models and weights"
        for rate, tried in table.groupby("rate", sort=False)["candidate"]
    ]
    yield f"The candidate models were: {'; '.join(sets)}."
    if (table["weight"] < 1).any():
        yield (
            "They were weighed by AICc (Burnham and Anderson 2002), and each posterior draw took "
            "a candidate by its weight and then rates from that candidate's posterior."
        )
    if fit.life_cycle.crossing or any(covariate.individual for covariate in options.covariates):
        yield (
            "Differences among the individuals of a stage were shifts on each rate's link scale, "
            "fitted and averaged given the rate of the whole stage."
        )
    if options.by:
        yield f"Each {' and '.join(options.by)} was fitted separately."
    if options.random:
        effects = joined([_EFFECTS[dim] for dim in options.random])
        yield (
            f"Rates had normal random effects of {effects} on their link scales, likelihoods were "
            f"marginal over them, and the matrices are those of the typical {effects}."
        )
    if fit.has_year_effects:
        yield "Long-run growth is the stochastic growth rate over years drawn from the fit."
    if options.covariates:
        names = joined([covariate.name for covariate in options.covariates])
        yield f"Models were compared with and without each covariate ({names})."
    if chosen := subjects.selection(fit):
        yield f"The results shown are those of {joined(chosen)} alone."
    usual = vars(Priors())
    changed = [f"{key} = {value}" for key, value in vars(fit.priors).items() if value != usual[key]]
    exceptions = f", except {joined(changed)}" if changed else ""
    yield f"Priors were the package's weak defaults{exceptions}."
    used = [name for name in unique(table["sampler"]) if name != "none"]
    yield f"Candidates were sampled {' or '.join(_SAMPLERS.get(n, f'by {n}') for n in used)}."


def _detection(fit: Posterior) -> Iterator[str]:
    if fit.joint:
        chances = joined([name for name in CHANCES if name in fit.rates])
        yield (
            f"Survival, moves between stages and {chances} were estimated jointly, by a hidden "
            "Markov likelihood of the encounter histories that is conditional on first capture."
        )
        if "c_hat" in fit.candidates:
            c_hats = joined([f"{c:.2f}" for c in np.unique(fit.candidates["c_hat"].dropna())])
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


def _analysis(fit: Posterior) -> Iterator[str]:
    if fit.allows_for_years and not fit.has_years:
        yield (
            "Long-run growth is the mean of the intervals' log growth rates. Each was found to "
            "first order from that interval's departures from the pooled rates, and they were "
            "taken as normal around the mean, with their sampling errors."
        )
    draws, fewer = fit.matrices.sizes["draw"], subjects.thinned(fit.matrices).sizes["draw"]
    others = "" if fewer == draws else f" (other quantities from {fewer:,} of them)"
    what = "The growth rate λ was" if others else "The growth rate λ and other quantities were"
    yield (
        "All rates were taken as exact, so λ and other quantities have no intervals."
        if subjects.is_exact(fit)
        else f"{what} computed from each of {counted(draws, 'posterior draw')}{others}; we report "
        "medians and equal-tailed 95% credible intervals."
    )
    if failures(fit.notes):
        yield "Sampling did not converge for every candidate."
    yield f"We used bayesdemog {fit.versions['bayesdemog']} with seed {fit.seed}."


def _counts(risk: CountViability) -> Iterator[str]:
    settings = risk.settings
    yield (
        f"The risk of falling from {settings['current']:,.12g} to {settings['threshold']:,.12g} "
        f"came from yearly totals alone, and not from the matrix (seed {settings['seed']})."
    )
    diffusion = "It is the diffusion approximation (Morris and Doak 2002)."
    yield DYNAMICS if settings["density"] else diffusion
    if "counting_error" in settings:
        yield f"Counting error was {settings['counting_error']}, and kept out of the variance."


def _checklist(x: Posterior | Matrices, risk: Viability | CountViability | None) -> Table:
    rows, software = [], versions()
    if isinstance(x, Posterior):
        software = x.versions
        seeds = f"{x.seed} (fit), {risk.settings['seed']} (viability)" if risk else f"{x.seed}"
        stages = "Stage definitions and sample sizes" if x.census else "Stages and rates"
        rows = [
            ["Census timing", _timing(x) or "no reproduction"],
            ["Time step", step_words(x.matrices.step)],
            [stages, "under Data"],
            ["U, F and C, with uncertainty", "under Matrices"],
            ["Seed", seeds],
        ]
    rows.append(["Versions", ", ".join(f"{name} {number}" for name, number in software.items())])
    return Table("For a journal", [], rows, labels=2)
