"""How large a simulation may be. Anything larger is refused before it begins."""

from bayesdemog.core.arguments import refusal, whole_number

MOST = {"years": 10_000, "runs": 10_000_000, "draws": 100_000}
MOST_SITES = 200
_MOST_STEPS = 50_000  # of one run, over all its sites
_MOST_WORK = 10**10  # steps of all runs
_MOST_KEPT = 500_000_000  # yearly totals in the trajectories of a scenario


def limited(value: object, name: str) -> int:
    """One of the counts in `MOST`, as an int."""
    if (count := whole_number(value, name)) > MOST[name]:
        raise refusal(name, f"can be at most {MOST[name]:,}, not {count:,}.")
    return count


def check_size(years: int, step: float, sites: int, runs: int, *, kept: bool = False) -> None:
    """Refuse more steps than there is memory or time for. The trajectories may be ``kept``."""
    if (steps := years / step * sites) > _MOST_STEPS:
        where = f" over {sites} sites" * (sites > 1)
        raise refusal(
            "years",
            f"({years:,}) make {steps:,.0f} steps of {step:g} years{where}, and a run can have at "
            f"most {_MOST_STEPS:,}. Shorten the horizon, or check the step, which is in years.",
        )
    if runs > (most := int(min(_MOST_WORK / steps, _MOST_KEPT / years if kept else _MOST_WORK))):
        raise refusal("runs", f"can be at most {most:,} for this horizon, not {runs:,}.")
