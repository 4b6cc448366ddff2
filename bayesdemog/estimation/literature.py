"""The posterior of a life cycle whose every rate comes from other studies."""

from dataclasses import replace

import pandas as pd

from bayesdemog.core.errors import InputError, Note
from bayesdemog.core.runtime import stream
from bayesdemog.estimation.design_fit import DesignFit
from bayesdemog.estimation.effects import fitted_process
from bayesdemog.estimation.given import form_notes
from bayesdemog.estimation.review.checks import scope_notes
from bayesdemog.evidence.census.design import SAMPLE_SIZES, Design
from bayesdemog.lifecycle import Estimate, LifeCycle
from bayesdemog.lifecycle.assemble import assemble
from bayesdemog.lifecycle.external import ExternalRates
from bayesdemog.lifecycle.given import given_blueprint
from bayesdemog.posterior.core import Posterior
from bayesdemog.posterior.options import Options
from bayesdemog.posterior.stated import stated_notes
from bayesdemog.published.reading import unreachable_notes


def refuse_census_options(**given: object) -> None:
    """Refuse any of these options of `fit` that is set, since there is no census for it."""
    for name in (name for name, value in given.items() if value is not None and value is not False):
        advice = " To let years differ, give an Estimate its process_sd." * (name == "random")
        text = f"{name} is for rates that are fitted to a census, and there is none. Leave it out."
        raise InputError(text + advice, key=name)


def without_census(cycle: LifeCycle, options: Options) -> Posterior:
    """Draw the given rates, and build their matrices."""
    blueprint, layout = given_blueprint(cycle), cycle.layout
    best = assemble(blueprint, {}, ExternalRates(), {})[1]
    # Two life cycles that are drawn with one seed must not share their errors.
    rng = stream(options.seed, best.A.values.round(9).tobytes().hex(), "outside")
    external, notes = layout.draw_external(options.draws, rng)
    rates, matrices = assemble(blueprint, {}, external, {"draw": options.draws})
    text = "There is no census, so the interval holds only the errors given with the rates."
    if not any(not isinstance(rate, Estimate) or rate.se for rate in layout.ranges):
        text = (
            "There is no census and no rate has a standard error, so λ is taken as exact. To see "
            "how sure it is, give each rate as an Estimate or as a Trial."
        )
    notes += [Note(text, code="no-census"), *matrices.notes, *scope_notes(cycle, options)]
    notes += [*unreachable_notes(best), *form_notes(blueprint, {})]
    counts = pd.DataFrame(0.0, pd.Index(layout.names, name="stage"), SAMPLE_SIZES)
    result = Posterior(
        matrices=matrices,
        averaged=best,
        separate=best,
        rates=rates,
        candidates=pd.DataFrame(columns=["rate", "block", "candidate", "weight"]),
        parameters=pd.DataFrame(columns=["rate", "block", "candidate", "parameter", "estimate"]),
        curves=pd.DataFrame(columns=["rate", "block", "candidate", "stage", "estimate"]),
        counts=counts,
        notes=[*notes, *stated_notes(cycle, external, rng)],
        census=None,
        life_cycle=cycle,
        options=options,
    )
    if layout.varying:
        design = Design(blueprint, [], counts, [], [], {})
        process = fitted_process(design, DesignFit({}, {}, []), external)
        result = replace(result, process=process, blueprint=blueprint)
    return result.settled()
