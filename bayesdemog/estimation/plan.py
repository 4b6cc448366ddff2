"""The plan of a fit: every default settled and every refusal made, before any work is done.

`fit`, `hindcast` and the command `check` all ask here, so they cannot disagree.
"""

from dataclasses import dataclass, replace
from typing import Any

from bayesdemog.census import Census
from bayesdemog.core.errors import InputError, Note
from bayesdemog.core.runtime import resolve_seed
from bayesdemog.estimation.counts.surveys import Survey, lay_out_counts
from bayesdemog.estimation.designs import Designs, lay_out_census
from bayesdemog.estimation.joint.settling import Detection, settle_detection, without_detection
from bayesdemog.evidence.census.recutting import require_sizes
from bayesdemog.evidence.covariates import read_covariates
from bayesdemog.lifecycle import LifeCycle
from bayesdemog.lifecycle.blueprint import given_blueprint
from bayesdemog.posterior.options import Options, require_room
from bayesdemog.rates import Priors
from bayesdemog.rates.candidate import Choice
from bayesdemog.rates.catalogue import checked_choice, split_candidates
from bayesdemog.rates.recapture.choice import split_choice


@dataclass(frozen=True)
class Plan:
    """The settled life cycle and options, and the evidence in the order in which it is fitted.

    With no evidence, every rate is one that the life cycle gives.
    """

    cycle: LifeCycle
    options: Options
    evidence: list[Designs | Survey]
    notes: list[Note]

    @property
    def designs(self) -> Designs | None:
        """The evidence of the census, if there is one."""
        return next((each for each in self.evidence if isinstance(each, Designs)), None)


def plan(
    census: Census | None,
    life_cycle: LifeCycle,
    *,
    seed: int | None,
    covariates: Any,
    detection: bool | str,
    candidates: str | Choice | None,
    priors: Priors | None,
    **given: Any,
) -> Plan:
    """The plan for the arguments of `fit`, as a user gave them."""
    require_inputs(census, life_cycle, needs_census=False)
    if census is None:
        _refuse_census_options(
            by=bool(given["by"]),
            random=bool(given["random"]),
            covariates=covariates,
            method=given["method"] == "continuous",
            detection=settle_detection(None, life_cycle, detection, (), None).estimated,
            immigration=given["immigration"],
            abundance=given["abundance"],
        )
    priors = Priors() if priors is None else priors
    _require(priors, Priors, "priors", "Priors(…)")
    covariates, notes = ((), []) if census is None else read_covariates(covariates, census)
    given |= {"seed": resolve_seed(seed), "priors": priors, "covariates": covariates}

    def planned(found: Detection) -> Plan:
        made = prepare(census, life_cycle, _options(life_cycle, found, candidates, given))
        return replace(made, notes=[*made.notes, *notes, *found.notes])

    found = settle_detection(census, life_cycle, detection, covariates, candidates)
    try:
        return planned(found)
    except InputError as error:
        if census is None or not found.optional:
            raise
        found = without_detection(census, life_cycle, str(error))
    return planned(found)


def prepare(census: Census | None, cycle: LifeCycle, options: Options) -> Plan:
    """The plan for options that are already settled, such as those of an earlier fit."""
    require_room(options.draws, len(cycle.stage_names))
    if census is None:
        given_blueprint(cycle)  # which refuses a life cycle that leaves a rate open
        return Plan(cycle, options, [], [])
    designs, options, notes = lay_out_census(census, cycle, options)
    plan = Plan(designs.staged.cycle, options, [designs], notes)
    if options.abundance:
        plan.evidence.append(lay_out_counts(options.abundance, designs.census, plan.cycle, options))
    return plan


def _options(
    cycle: LifeCycle, detection: Detection, candidates: str | Choice | None, given: dict[str, Any]
) -> Options:
    candidates, joint = split_choice(candidates, detection=detection.estimated)
    regressions: dict[str, list[str]] = {}
    if given["method"] == "continuous":
        require_sizes(cycle, 'method="continuous"')
        candidates, regressions = split_candidates(candidates, cycle)
    elif given["method"] == "stages" and given["evaluate"] != "observed":
        text = 'evaluate is for method="continuous". Add that, or leave evaluate out.'
        raise InputError(text, key="evaluate")
    if detection.closed and given["abundance"] is None:
        given = {**given, "closed": True}
    return Options(
        **given,
        regressions=regressions,
        candidates=checked_choice(candidates, given["priors"]),
        detection=detection.estimated,
        joint=joint,
    )


def _refuse_census_options(**given: object) -> None:
    """Refuse any of these options of `fit` that is set, since there is no census for it."""
    for name in (name for name, value in given.items() if value is not None and value is not False):
        advice = " To let years differ, give an Estimate its process_sd." * (name == "random")
        text = f"{name} is for rates that are fitted to a census, and there is none. Leave it out."
        raise InputError(text + advice, key=name)


def require_inputs(census: object, life_cycle: object, *, needs_census: bool = True) -> None:
    """Refuse anything but a census and a life cycle."""
    if needs_census or census is not None:
        _require(census, Census, "census", "read_census or read_transitions")
    _require(life_cycle, LifeCycle, "life_cycle", "LifeCycle(stages, …)")


def _require(value: object, kind: type, name: str, maker: str) -> None:
    if not isinstance(value, kind):
        raise InputError(
            f"{name} must come from {maker}, and not be a {type(value).__name__}.", key=name
        )
