"""Format 1, which saved a fit's effects by position. The names and orders here never change."""

from collections.abc import Mapping
from dataclasses import replace

from bayesdemog.core.errors import UNCONVERGED
from bayesdemog.evidence.census.design import make_design
from bayesdemog.lifecycle import Estimate, LifeCycle, Recruits, Trial
from bayesdemog.lifecycle.blueprint import saved_name
from bayesdemog.lifecycle.cycle import external_sources
from bayesdemog.posterior.core import Posterior


def upgrade(fit: Posterior) -> None:
    """Give a failure its code, the arrays of a process their keys, and the fit its blueprint."""
    for note in fit.notes:
        if note.startswith("The fit did not converge"):  # notes had no codes
            note.code = UNCONVERGED
    if fit.process is None:
        return
    blueprint = make_design(fit.staged, continuous=fit.options.method == "continuous").blueprint
    keys = {(key.kind.value, key.block): key for key in blueprint.slots}
    # The file's own AICc table lists the rates in the order in which they were numbered.
    order = [
        keys[label] for label in dict.fromkeys(map(tuple, fit.candidates[["rate", "block"]].values))
    ]
    names: dict[str, str] = {}
    for i, key in enumerate(order):
        names |= {f"{old}_{i}": saved_name(old, key) for old in ("rates", "outcome", "stage")}
    paths = {source: path for path, source in external_sources(fit.life_cycle).items()}
    for i, source in enumerate(_sources(fit.life_cycle)):
        names[f"outside_{i}"] = saved_name("external", paths[source])
        names[f"share_{i}"] = saved_name("share", paths[source])
    fit.process = fit.process.drop_vars("tally").rename(names)
    slots = {key: blueprint.slots[key] for key in order}
    fit.blueprint = replace(blueprint, slots=slots, returns=False)


def _sources(cycle: LifeCycle) -> list[Estimate | Trial]:
    """The uncertain rates from other studies, in the order in which format 1 numbered them."""
    holders: list[object] = [*cycle.layout.known_survival.values()]
    holders += cycle.layout.known_columns.values()
    for path in cycle.reproduction:
        into = path.into.bank_size if isinstance(path.into, Recruits) else path.into
        holders += [path.scale, path.count, into]
    rates = [
        r for held in holders for r in (held.values() if isinstance(held, Mapping) else [held])
    ]
    return list(dict.fromkeys(rate for rate in rates if isinstance(rate, Estimate | Trial)))
