"""Which regressions compete for each tally of a continuous fit."""

from collections.abc import Sequence

from bayesdemog.core.arguments import mapping, several
from bayesdemog.core.errors import InputError, listing, suggest
from bayesdemog.lifecycle import LifeCycle
from bayesdemog.rates.candidate import Choice
from bayesdemog.rates.priors import Priors
from bayesdemog.rates.regressions.formulas import REGRESSIONS
from bayesdemog.rates.regressions.individuals import Individuals, RegressionModel

_FOR_NAMED_STAGES = ("separate", "pooled", "separate-negbin", "pooled-negbin")


def regression_models(
    individuals: Individuals, names: Sequence[str], priors: Priors, evaluate: str
) -> list[RegressionModel]:
    """The named regressions that suit a tally, or else all that do."""
    tally = individuals.tally
    suited = [r for r in REGRESSIONS[tally.rate] if (r.mean != "constant") == tally.sized]
    chosen = [regression for regression in suited if regression.name in names]
    return [RegressionModel(r, individuals, priors, evaluate) for r in chosen or suited]


def split_candidates(
    candidates: str | Choice | None, cycle: LifeCycle
) -> tuple[Choice, dict[str, list[str]]]:
    """The user's choice for the named stages, and for the regressions."""
    if isinstance(candidates, str) and candidates != "default":
        raise InputError(
            f'candidates="{candidates}" is a set for method="stages". With method="continuous", '
            'choose by rate, as in {"growth": ["normal-linear", "skewed-linear"]}.',
            key="candidates",
        )
    given = None if isinstance(candidates, str) else candidates
    followed = any(
        cycle.layout.followed[b.stages].any() for b in cycle.layout.blocks if b.sizes is None
    )
    named, regressions = {}, {}
    for rate, entries in mapping(given, "candidates", '{"growth": ["normal-linear"]}').items():
        known, entries = [r.name for r in REGRESSIONS.get(rate, ())], several(entries)
        if not known or not entries:
            named[rate] = entries  # `checked_choice` checks these
            continue
        for entry in entries:
            if entry not in ("default", *known, *_FOR_NAMED_STAGES):
                name = getattr(entry, "name", entry)
                raise InputError(
                    f'With method="continuous", {rate} has no candidate {name!r}. '
                    + suggest(name, known, what="regressions"),
                    key=("candidates", rate),
                )
        regressions[rate] = [name for name in known if {name, "default"} & set(entries)]
        if not regressions[rate] and not followed:
            raise InputError(
                f'With method="continuous", only named stages can use {listing(entries)}, and the '
                f"census follows none. {suggest('', known, what=f'regressions for {rate}')}",
                key=("candidates", rate),
            )
        if plain := [entry for entry in entries if entry in _FOR_NAMED_STAGES]:
            named[rate] = (*plain, *(entry for entry in entries if entry == "default"))
    return named, regressions
