"""A fit's totals beside those seen, and what accounts for any gap between them."""

import numpy as np
import pandas as pd

from bayesdemog.core.arrays import Array, Flags
from bayesdemog.core.blocks import joined
from bayesdemog.core.errors import Note, counted
from bayesdemog.estimation.review.totals import DRAWS, Totals
from bayesdemog.lifecycle import Recruits
from bayesdemog.matrices.eigen import dominant_root, dominant_triple
from bayesdemog.posterior.core import Posterior
from bayesdemog.tables.values import label

type Replay = tuple[pd.DataFrame, list[Note]]  # one population's part of `Posterior.replay`

DISAGREE = "totals-disagree"
_BEYOND = 2.8  # standard errors
_MATTERS = 0.01, 0.004  # changes in λ: of any gap, and of one that newcomers account for
_MUCH = np.log(1.25)  # a change in the totals over the whole study
_FEWEST, _FEWEST_NEWCOMERS = 5, 2  # individuals in a gap
_YEARLY_BIRTHS = 0.35  # their coefficient of variation, as one year's worth of prior belief
_ADVICE = {
    "newcomers": (
        "If the newcomers were born there, mark them as recruits, or give "
        'recruits="first_seen". If they were overlooked or came from elsewhere, λ is that of the '
        "plants or animals followed and their young, and not the trend of the totals."
    ),
    "births": (
        "Check the counts and into of the reproduction, or estimate it from the census with "
        'into="recruits".'
    ),
    "losses": "If those of unknown fate died, λ is too high.",
    "survival": "Check the survival that the life cycle gives, and the censuses.",
}


def _table(time: Array, seen: Array, expected: Array, error: Array, gap: str) -> pd.DataFrame:
    """``error`` is that of the log of what is expected. ``gap`` is empty if the totals agree."""
    limits = {
        name: np.maximum((expected + 0.5) * np.exp(z * error) - 0.5, 0)
        for name, z in (("lower", -1.96), ("upper", 1.96))
    }
    time = time.astype(int) if (time % 1 == 0).all() else time
    return pd.DataFrame({"time": time, "seen": seen, "expected": expected, **limits, "gap": gap})


def of_encounters(encounters: pd.DataFrame) -> Replay:
    """For marked individuals alone: how many were met again at each occasion."""
    time, seen, expected, sd = encounters[["time", "seen", "expected", "sd"]].to_numpy(float).T
    gap, notes = "", []
    # One individual can be met at several occasions, hence the wider limit.
    if abs(seen.sum() - expected.sum()) > max(1.5 * _BEYOND * np.linalg.norm(sd), _FEWEST):
        gap = (
            f"marked individuals were met again {seen.sum():,.0f} times, where the model gives "
            f"{expected.sum():,.0f}"
        )
        notes = [_note(gap, ["survival"])]
    return _table(time, seen, expected, sd / (expected + 0.5), gap), notes


def _note(gap: str, causes: list[str]) -> Note:
    advice = " ".join(_ADVICE[cause] for cause in causes)
    return Note(f"The totals disagree with the model: {gap}. {advice}", serious=True, code=DISAGREE)


class CensusReplay:
    """The sites of one population, summed by interval.

    ``expected`` is that population's part of `expected_totals`.
    """

    def __init__(self, fit: Posterior, totals: Totals, sites: Flags, expected: Array) -> None:
        self._fit, self._totals, self._sites = fit, totals, sites
        self._used = used = totals.followed[sites]

        def by_interval(counts: Array) -> Array:
            return np.asarray((np.atleast_3d(counts[sites]).sum(axis=-1) * used).sum(axis=0))

        self._start, self._survivors = by_interval(totals.start), by_interval(totals.survivors)
        self._recruits, self._unknown = by_interval(totals.recruits), by_interval(totals.unknown)
        self._newcomers = by_interval(totals.newcomers)
        self._end = self._survivors + self._recruits + self._newcomers
        A, U = (m[:DRAWS].mean(fit.matrices.dims).values for m in (fit.matrices.A, fit.matrices.U))
        _, stable, value = (np.nan_to_num(part) for part in dominant_triple(A))
        self._value, self._mix = value, (totals.newcomers[sites] * used[..., None]).sum(axis=(0, 1))
        self._visible = totals.start[sites].sum(axis=(0, 1))[:-1]
        unseen = U * (self._visible == 0) * ~fit.life_cycle.layout.followed
        year = fit.headline
        self._U, whole = (m[:DRAWS].mean(year.dims).values for m in (year.U, year.A))
        self._births = whole - self._U
        self._entering = (A - U + unseen) @ stable * (self._visible > 0)
        self._lived, self._woken, self._born = expected
        self._whole = self._shows_births()
        if not self._whole:  # then newcomers were simply added to a sample
            self._woken, self._born = 0 * self._woken, 0 * self._born + self._end - self._survivors
            self._newcomers = self._recruits = 0 * self._end
        self._expected = self._lived + self._woken + self._born

    def _shows_births(self) -> bool:
        """Whether the census is of a whole population, so that its newcomers can be judged."""
        if not self._fit.life_cycle.reproduction:
            return False
        if self._totals.searched.any():
            return True
        arrivals, born = self._newcomers.sum(), self._born.sum(axis=1).mean()
        young = self._entering > 0.1 * self._entering.sum()
        linked = (self._fit.fitted_census.detail.fates["individual"] >= 0).all()
        newborn = linked and self._mix[:-1] @ young > 0.7 * self._mix[:-1].sum() > 0
        grew = (self._end - self._start).sum() > 0.2 * self._start[self._start > 0][0]
        return bool((newborn and arrivals > 0.1 * born) or (grew and arrivals > born))

    def result(self, logs: Array, yearly: float) -> Replay:
        """``logs`` is the verdict's log λ by (draw, group), and ``yearly`` its SD among years."""
        error = np.ptp(np.quantile(logs, [0.16, 0.84], axis=0), axis=0).mean() / 2
        gap, causes = self._account() if self._disagrees(error) else ("", [])
        totals, sites, active = self._totals, self._sites, self._start > 0
        ends = totals.ends[active]
        times = np.union1d(totals.times[active], ends)
        # A site that starts, or starts again, joins with the number that it was found to have.
        seen = np.zeros((sites.sum(), len(times)))
        for when, counts in (totals.times, totals.start.sum(axis=-1)), (totals.ends, totals.end):
            at = np.searchsorted(times, when[active])
            seen[:, at] = np.where(self._used[:, active], counts[sites][:, active], seen[:, at])
        seen, at = seen.sum(axis=0), np.searchsorted(times, ends)
        size, change = seen[at] + 0.5, (self._expected - self._end)[:, active]
        chance = self._chance()[active] / (size + change.mean(axis=0)) ** 2 + yearly**2
        steps, variance = np.zeros((len(change), len(times))), np.zeros(len(times))
        steps[:, at], variance[at] = np.log1p(change / size), chance
        drift = steps.cumsum(axis=1)
        expected = np.maximum((seen + 0.5) * np.exp(np.median(drift, axis=0)) - 0.5, 0)
        # The rates were fitted to these very fates, so their chance sums to zero over the study.
        luck = variance.cumsum() * (1 - variance.cumsum() / max(variance.sum(), 1e-100))
        spread = np.sqrt(drift.var(axis=0) + luck.clip(min=0))
        notes = [_note(gap, causes)] if gap else self._transient_notes(logs)
        return _table(times, seen, expected, spread, gap), notes

    def _transient_notes(self, logs: Array) -> list[Note]:
        """Say if the model gives the totals, and yet they went against a confident verdict."""
        active = self._start > 0
        change = np.log((self._end[active] + 0.5) / (self._start[active] + 0.5)).sum()
        luck = np.sqrt((self._chance()[active] / self._start[active] ** 2).sum())
        clear = self._whole and abs(change) > max(_MUCH, _BEYOND * luck)
        if not clear or (logs * change > 0).mean() > 0.025:
            return []
        went, verdict = ("rose", "decline") if change > 0 else ("fell", "growth")
        text = (
            f"The totals {went} by {abs(np.expm1(change)):.0%}, though λ says {verdict}. The rates "
            "give those totals too, since the stages seen were far from their stable shares, and λ "
            "is what follows once they settle. It rests on moves that the census may have seen "
            "little of, so check that newcomers can reach the breeding stages as they should."
        )
        return [Note(text, serious=True, code="totals-transient")]

    def _chance(self) -> Array:
        """The demographic variance of each interval's total."""
        lived, new = self._lived.mean(axis=0), (self._woken + self._born).mean(axis=0)
        return np.asarray(
            lived * np.clip(1 - lived / np.maximum(self._start, 1), 0.02, 1) + new * self._whole
        )

    def _unfitted(self) -> float:
        """The variance that the whole gap gets from rates that were not fitted to these totals."""
        fit, born = self._fit, self._born.mean(axis=0)
        variance = self._woken.sum(axis=1).var() + self._woken.sum(axis=1).mean()
        paths = [path.into for path in fit.life_cycle.reproduction]
        if self._whole and not all(isinstance(into, Recruits) for into in paths):
            found = self._end - self._survivors
            scatter = ((found - born * found.sum() / max(born.sum(), 1e-9)) ** 2).sum()
            years = scatter + _YEARLY_BIRTHS**2 * (born**2).sum() / max((born > 0).sum(), 1)
            variance += self._born.sum(axis=1).var() + born.sum() + years
        layout = fit.life_cycle.layout
        if fit.joint or layout.known_survival or self._visible[~layout.followed].any():
            variance += self._expected.sum(axis=1).var() + self._chance().sum()
        return float(variance)

    def _disagrees(self, error: float) -> bool:
        """Whether the gap is beyond chance, or newcomers would move λ by most of its error."""
        whole, unfitted, start = self._expected.sum(axis=1), self._unfitted(), self._start.sum()
        gap = self._end.sum() - np.median(whole)
        if abs(gap) < _BEYOND * np.sqrt(unfitted):
            return False
        if abs(gap) > max(_BEYOND * np.sqrt(unfitted + whole.var()), _MATTERS[0] * start, _FEWEST):
            return True
        newcomers = min(gap, self._newcomers.sum())
        effect = self._effect(newcomers) if newcomers >= _FEWEST_NEWCOMERS else 0.0
        return bool(effect > max(0.7 * error, _MATTERS[1]))

    def _effect(self, newcomers: float) -> float:
        """How far newcomers would raise log λ, by their reproductive value or as recruits."""
        mix = np.maximum(self._mix[:-1], 0) + 1e-6 * self._entering + 1e-12
        resident = np.average(self._value, weights=self._visible + 1e-12)
        worth = np.average(self._value, weights=mix) / max(resident, 1e-12)
        as_found = newcomers * worth / self._start.sum() * (newcomers >= _FEWEST)
        if not self._totals.searched.any() or self._fit.joint:
            return float(as_found)
        # Where breeders are few, a handful of newcomers can double the births.
        more = 1 + newcomers / (self._recruits.sum() + 1)
        before, after = dominant_root(np.array([self._U + x * self._births for x in (1, more)]))
        return float(max(as_found, np.log((after + 1e-12) / (before + 1e-12))))

    def _account(self) -> tuple[str, list[str]]:
        """The gap in words, and its causes."""
        gaps = self._end - np.median(self._expected, axis=0)
        gap, start, survivors = gaps.sum(), self._start.sum(), self._survivors.sum()
        lived, woken, born = (
            part.sum(axis=1).mean() for part in (self._lived, self._woken, self._born)
        )
        lost, arrivals = self._unknown.sum() * lived / start, self._newcomers.sum()
        found = self._recruits.sum() if self._totals.searched.any() else arrivals - woken
        unmarked = (arrivals - woken) * self._totals.searched.any()
        parts = {
            "newcomers": (unmarked, f"{counted(arrivals, 'newcomer')} were not marked as recruits"),
            "births": (
                (found - born) * self._whole,
                f"{counted(max(found, 0), 'new individual')} were found for {born:,.0f} expected",
            ),
            "losses": (
                -lost,
                f"{counted(self._unknown.sum(), 'individual')} left with no known fate",
            ),
            "survival": (
                survivors - lived + lost,
                f"{counted(survivors, 'survivor')} were found for {lived - lost:,.0f} expected",
            ),
        }
        largest = max(size / gap for size, _ in parts.values())
        causes = [cause for cause, (size, _) in parts.items() if size / gap >= largest / 3]
        reasons = joined([parts[cause][1] for cause in causes])
        by_time = {"newcomers": self._newcomers, "losses": self._unknown}.get(causes[0], gaps)
        if (self._start > 0).sum() > 2 and (shares := by_time / by_time.sum()).max() > 0.6:
            reasons += f", mostly at the census of {label(self._totals.ends[shares.argmax()])}"
        seen, given = (
            f"{total / start - 1:+.1%}".replace("-", "−")
            for total in (self._end.sum(), self._end.sum() - gap)
        )
        return f"the census changed by {seen} a step and the model by {given}, as {reasons}", causes
