"""When individuals were looked for, and how each release ended."""

from dataclasses import dataclass, field
from enum import IntEnum

KINDS = ("live", "recoveries", "live-dead", "known-fate")  # of encounter histories
RELEASE_COLUMNS = {
    "outcome": "The `Outcome` of the sighting that starts the interval.",
    "until": "The position, among the times of `Searches`, at which that outcome was settled.",
    "schedule": "Which of the schedules of `Searches` the individual was looked for on.",
}


class Outcome(IntEnum):
    """What was next heard of an individual."""

    NOTHING = 0
    ALIVE = 1
    DEAD = 2


@dataclass
class Searches:
    """The design of a study that follows individuals. All of it can be written as JSON.

    Attributes
    ----------
    kind
        One of `KINDS`, or ``"census"``.
    times
        Of every occasion.
    schedules
        For each site, or each set of individuals that were looked for together, the positions of
        the occasions with a search for the living.
    step
        The length of one step in the units of ``times``. None leaves it to the life cycle.
    unchecked
        For each schedule of histories, the positions of the occasions that end an interval in which
        nobody looked for the dead.
    """

    kind: str
    times: list[float]
    schedules: list[list[int]]
    step: float | None
    unchecked: list[list[int]] = field(default_factory=list)
