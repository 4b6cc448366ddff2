"""What histories look like, if not live recaptures a step apart. Files seldom say."""

import numpy as np
from numpy.typing import NDArray
from scipy.special import stdtr

from bayesdemog.core.arrays import Array, Flags

type Codes = NDArray[np.str_]

NOT_SEEN, NO_SEARCH = "0", "."
_SLIPS = 0.1  # the share of records that may break a pattern through faults in the file
_BY_CHANCE = 1e-4


def marks_in(codes: Codes) -> Flags:
    """The positions with an encounter."""
    return (codes != NOT_SEEN) & (codes != NO_SEARCH)


def unlike_pairs(codes: Codes) -> tuple[Flags, Flags]:
    """The records that, as pairs, are found dead before they are marked; and go on after death."""
    marks = marks_in(codes)
    live, dead = marks[:, ::2], marks[:, 1::2]
    early = marks.argmax(axis=1) % 2 > 0
    return early, ((dead.cumsum(axis=1) > dead) & (live | dead)).any(axis=1) & ~early


def looks_paired(codes: Codes) -> str | None:
    """The kind of data, if the codes seem to be MARK's pairs of a live and a dead encounter."""
    if codes.shape[1] % 2 or codes.shape[1] < 4:
        return None
    early, risen = unlike_pairs(codes)
    marks = marks_in(codes)[~early & ~risen]
    marks = marks[marks.any(axis=1)]
    live, dead = marks[:, ::2], marks[:, 1::2]
    deaths, later = dead[:, :-1].any(axis=1).sum(), (~live[:, 0]).sum()
    if early.sum() + risen.sum() > _SLIPS * later or risen.sum() > _SLIPS * deaths:
        return None
    # Live histories can all begin together, but then some go on after an even occasion.
    if deaths < 3 and (dead.any() or live[:, 1:].sum() < 10):
        return None
    if (live.sum(axis=1) > 1).sum() <= len(live) / 200:
        return "recoveries"
    return "live-dead" if (dead & ~live).any(axis=1).sum() > deaths / 50 else "known-fate"


def _followed(marks: Flags) -> Flags:
    """The encounters that are not an individual's last."""
    order = marks.cumsum(axis=1)
    return marks & (order < order[:, -1:])


def missing_returns(marks: Flags, weight: Array, among: Flags) -> float:
    """How many of some encounters should be followed by another, if hardly any is; or else 0.

    It goes by the share of the newly marked at each occasion that are heard of again.
    """
    followed, new = _followed(marks), marks & (marks.cumsum(axis=1) == 1)
    marked, returned = (weight @ new)[:-1], (weight @ (new & followed))[:-1]
    share = (returned + returned.sum() / max(marked.sum(), 1)) / (marked + 1)
    expected = float((weight @ among)[:-1] @ share)
    return expected * bool((weight @ (among & followed)).sum() <= _SLIPS * expected)


def visits_in_a_season(codes: Codes, weight: Array) -> int | None:
    """The occasions in each season, if the histories look like those of a robust design.

    The chance of being seen again falls through a season, and leaps at the start of the next.
    """
    marks = marks_in(codes)
    seen, again = (weight @ flags[:, :-1] for flags in (marks, _followed(marks)))
    if len(seen) < 7 or seen.min() < 10:
        return None
    leaps = np.diff(np.log((again + 0.5) / (seen - again + 0.5)))
    for visits in range(2, codes.shape[1] // 3 + 1):
        between = np.arange(1, len(leaps) + 1) % visits == 0
        ends, rest = leaps[between], leaps[~between]
        spread = (len(ends) * ends.var() + len(rest) * rest.var()) / (len(leaps) - 2)
        error = np.sqrt((spread + 1e-6) * (1 / len(ends) + 1 / len(rest)))
        chance = stdtr(len(leaps) - 2, (rest.mean() - ends.mean()) / error)
        if codes.shape[1] % visits == 0 and ends.min() > 0 and chance < _BY_CHANCE:
            return visits
    return None


def numbers_visits(times: Array) -> bool:
    """Whether times such as 2001.1, 2001.2, 2002.1 or 11, 12, 21 number each season's visits."""
    for numbers in 10 * times, times * (times < 1000):
        season, visit = np.divmod(numbers.round(6), 10)
        counted = np.arange(len(times)) - np.searchsorted(season, season) + 1
        if (visit == counted).all() and 1 < len(set(season)) < len(times) and visit.max() < 9:
            return True
    return False
