"""A joint candidate: some pieces, fitted together to the spells of one study.

Its likelihood is a hidden Markov model's forward pass, given the first sighting. The parameter sets
are the last axis of every array in that pass but growth's.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import expit

from bayesdemog.core.arrays import Array, Flags, Index
from bayesdemog.evidence.recapture.following import FollowedDesign
from bayesdemog.evidence.recapture.spells import Spells
from bayesdemog.evidence.recapture.tracks import DEAD, MISSED, UNSTAGED
from bayesdemog.evidence.tally import Tally
from bayesdemog.inference.averaging import Draws, Maximum
from bayesdemog.inference.importance import cholesky
from bayesdemog.inference.newton import Mode, Outcomes, climb, find_mode
from bayesdemog.inference.nuts import evaluated
from bayesdemog.inference.sample import TINY, Data, Run, Sample, Target, chunks
from bayesdemog.inference.samplers import sample_from
from bayesdemog.lifecycle.assemble import fates
from bayesdemog.lifecycle.blueprint import RateKey, RateKind
from bayesdemog.rates.effects import shifted, shifted_by_stage
from bayesdemog.rates.recapture.pieces import LevelShift, Piece, Predictors, Slope, StagePiece, Term

type Starts = Mapping[Piece, Array]
type Part = RateKey | str  # a rate of the life cycle, or the detection of a season
type Shifts = Mapping[Part, Array]  # (set, cell)

BY_POINT = "detection by point"
CERTAIN = 40.0  # the logit of a chance of 1
_MOST_FOR_IMPORTANCE = 24  # parameters
_NODES = 40  # individuals that stand for a stage's covariates
_MANY_STAGES = 10  # from which products of matrices repay their transposing
_WIDEST = 3.0  # the standard deviation of first proposals where the mode is flat
_RIVAL = 6.0  # the log density by which a second mode may lie below the first, and still count


@dataclass
class Chances:
    """The rates of every context.

    Attributes
    ----------
    survival, detection
        ``(state, context, set)``. Detection is by the state at the end of the step.
    growth, cell
        ``(set, cell, to, from)``, or None if nobody moves; and each context's cell.
    recovery, late
        ``(context, set)``: a death is reported at the first chance; and at each chance after that.
        None if no death was ever reported.
    fidelity
        ``(context, set)``: a survivor stays where it can be seen alive. None if all do.
    release
        ``(state, 1, set)``: factors on the chances of the states that a release may be in.
    """

    survival: Array
    detection: Array
    growth: Array | None
    cell: Index
    recovery: Array | None = None
    late: Array | None = None
    fidelity: Array | None = None
    release: Array | None = None


def log_chances(spells: Spells, chances: Chances, met: list[Array] | None = None) -> Array:
    """``(ending, set)``, in the order of ``spells.counts``.

    ``met`` gains, for each layer, the chance that an individual of each node is met in its step.
    """
    size, _, sets = chances.survival.shape
    living = size * (1 + (chances.fidelity is not None))
    # The rows of a node are: alive here, by state; alive elsewhere; died earlier; and newly dead.
    rows = living + 1 + (chances.recovery is not None)
    found, members = [], np.eye(spells.stage.max() + 1)[:, spells.stage]
    missed = seen = np.zeros((rows, 0, sets))
    for layer in spells.layers:
        at, first = layer.context, len(layer.missed)
        second = first + len(layer.sighted)
        state = np.empty((rows, len(at), sets))
        state[:, :first], state[size:, first:] = missed[:, layer.missed], 0
        state[:size, second:] = layer.released[..., None]
        if chances.release is not None:
            weights = state[:size, second:] * chances.release
            state[:size, second:] = weights / weights.sum(axis=0)
        if second > first:
            state[:size, first:second] = seen[:, layer.sighted] * layer.possible[..., None]

        survival, before = chances.survival[:, at], 0 if met is None else state.sum(axis=0)
        for alive in state[:living].reshape(-1, size, len(at), sets):
            lived = alive * survival
            state[-1] += (alive - lived).sum(axis=0)
            alive[...] = _moved(chances, chances.cell[at[0]], lived) if layer.moves else lived
        if chances.fidelity is not None:
            left = state[:size] * (1 - chances.fidelity[at])
            state[:size] -= left
            state[size:living] += left

        seen, missed = state[:size] * chances.detection[:, at], state
        missed[:size] -= seen
        by_stage = seen if len(members) == size else np.tensordot(members, seen, 1)
        ends = by_stage[np.maximum(layer.event, 0), layer.node]
        if chances.recovery is not None and chances.late is not None:
            old, new = state[-2] * chances.late[at], state[-1] * chances.recovery[at]
            waiting = state[-1] * ~spells.contexts.checked[at, None]
            state[-2] += state[-1] - waiting - new - old
            state[-1] = waiting
            dead = layer.event == DEAD
            ends[dead] = (old + new)[layer.node[dead]]
        for event, states in (MISSED, missed), (UNSTAGED, seen):
            if (last := layer.event == event).any():
                ends[last] = states[:, layer.node[last]].sum(axis=0)
        found.append(ends)
        if met is not None:
            met.append(1 - missed.sum(axis=0) / np.maximum(before, TINY))
    return np.log(np.maximum(np.concatenate(found), TINY))


def _moved(chances: Chances, cell: int, alive: Array) -> Array:
    if chances.growth is None:
        return alive
    growth = chances.growth[:, cell]
    if len(alive) < _MANY_STAGES:
        return np.einsum("ijs,jns->ins", np.moveaxis(growth, 0, -1).copy(), alive)
    return np.moveaxis(growth @ np.ascontiguousarray(np.moveaxis(alive, -1, 0)), 0, -1)


def of_part(part: Part, name: str) -> str:
    """The name of some draws that belong to one part."""
    return f"{part}/{name}"


def varied(theta: Array, places: Flags | Index, columns: Array) -> Array:
    """Copies of some parameters, with each of the ``columns`` in their ``places``."""
    copies = np.repeat(theta[:, None], columns.shape[1], axis=1)
    copies[places] = columns
    return copies


class JointModel:
    """The likelihood is divided by ``c_hat`` when it is sampled, which widens the draws.

    Its draws have each tally's rates under ``str(key)``, and the means of the other chances.
    ``basins`` are the places from which its maximum is sought.
    """

    family = ""

    def __init__(
        self, name: str, pieces: Sequence[Piece], design: FollowedDesign, c_hat: float = 1.0
    ) -> None:
        self.name, self.pieces, self.design, self.c_hat = name, pieces, design, c_hat
        self.study, self.basins = design.study, list[Starts]([{}])
        self.n, self.contexts = self.study.spells.releases, self.study.spells.contexts
        self.k = sum(piece.k for piece in pieces) - self.confounded
        self.scale = np.concatenate([piece.scale for piece in pieces])
        self.free = np.concatenate([np.arange(len(piece.start)) < piece.k for piece in pieces])
        # The chance of being found, and by season the parts whose effects act on it.
        self.finding = "detection" if self.contexts.searched.any() else "recovery"
        self.searches = [f"detection {name}".strip() for name in self.study.season_names]
        self.summits: list[Mode] = []
        self._edges = np.cumsum([len(piece.start) for piece in pieces])[:-1]
        size = len(self.study.spells.stage)
        self.width = size * (len(self.contexts.step) // 4 + self.study.spells.width + size)

    def has(self, name: str, target: str) -> bool:
        return any(
            isinstance(p, Term) and (p.name, p.target) == (name, target) for p in self.pieces
        )

    @cached_property
    def confounded(self) -> bool:
        """Whether the last survival is known only as a product with the chance of being found."""
        return self._free_at_last("time")

    @cached_property
    def last_unknown(self) -> bool:
        """The same in the posterior, where the last search may have a term of doubt."""
        return self._free_at_last("time", "doubt")

    def _free_at_last(self, *names: str) -> bool:
        recovered, sought = self.study.recovered, self.study.timeline.searched[:, -1].any()
        recovered &= self.contexts.reported[self.contexts.step == self.contexts.step.max()].any()
        ways = ["recovery"] * bool(recovered) + ["detection"] * bool(sought or not recovered)
        free = all(any(self.has(name, way) for name in names) for way in ways)
        return self.has("time", "survival") and free

    def split(self, theta: Array) -> dict[Piece, Array]:
        return dict(zip(self.pieces, np.split(theta, self._edges), strict=True))

    def predictors(self, theta: Array) -> Predictors:
        found = Predictors()
        for piece, values in self.split(theta).items():
            piece.add(values, found)
        return found

    def chances(self, theta: Array, shifts: Shifts) -> Chances:
        """The rates of every context, given any ``shifts`` of years and sites."""
        found, contexts, stage = self.predictors(theta), self.contexts, self.study.spells.stage
        logits, sets = found.logits, theta.shape[1]
        survival, growth = self._fates(found, shifts, sets)
        cells = survival.shape[1] // self.study.seasons
        cell = self.study.season[contexts.step] * cells + self.study.cell * (cells > 1)
        survival = np.ascontiguousarray(survival.T)[:, cell]
        if "survival" in logits:
            lived = survival * np.exp(logits["survival"].clip(-30, 30))
            survival = np.where(
                self._estimated[stage, None, None], lived / (lived + (1 - survival)), survival
            )
        if ((length := self.study.timeline.length[contexts.step, None]) != 1).any():
            survival = survival**length
        if self.searches[0] in shifts:
            logits[self.finding] = logits[self.finding] + self._of_searches(shifts)
        visible = self.study.findable[:, None] & contexts.searched
        detection = expit(logits.get("detection", np.zeros((1, 1, sets)))) * visible[..., None]
        detection = detection[stage] if self.study.levels else detection
        chances = Chances(survival, detection, growth if len(stage) > 1 else None, cell)
        if "recovery" in logits:
            chances.recovery = expit(logits["recovery"][0]) * contexts.reported[:, None]
            late = expit(logits["late"][0]) if "late" in logits else np.zeros(sets)
            chances.late = late * contexts.reported[:, None]
        if "fidelity" in logits:
            chances.fidelity = expit(logits["fidelity"][0]) ** length
        if "release" in logits:
            chances.release = np.exp(logits["release"].clip(-30, 30))
        return chances

    def _of_searches(self, shifts: Shifts) -> Array:
        """The shifts ``(context, set)`` of the chance of being found."""
        by_season = np.stack([shifts[part].T for part in self.searches])
        return np.asarray(by_season[self.study.season[self.contexts.step], self.study.cell])

    def _fates(self, found: Predictors, shifts: Shifts, sets: int) -> tuple[Array, Array]:
        """Survival ``(set, cell, state)`` and moves. Each season has all the cells of the grid."""
        blueprint, study, rates = self.design.blueprint, self.study, {}
        for key, tallies in study.tallies.items():
            seasons = [found.rates[tally.key][..., None, :, :] for tally in tallies]
            for at, tally in enumerate(tallies if shifts else ()):
                seasons[at] = shifted(blueprint.slots[key].ranks, seasons[at], shifts[tally.key])
            rates[key] = np.concatenate(np.broadcast_arrays(*seasons), axis=-3)
        cells = max((by.shape[-3] for by in rates.values()), default=study.seasons)
        shape = sets, cells, len(study.findable)
        if study.levels is None:
            return fates(blueprint, rates, shape)
        crossing = study.levels.crossing
        survival, growth = fates(blueprint, rates, (len(crossing.levels), *shape))
        return crossing.by_state(survival), crossing.moves(growth)

    @cached_property
    def _estimated(self) -> Flags:
        """The stages whose survival is fitted here."""
        blueprint, estimated = self.design.blueprint, np.zeros(len(self.study.findable), bool)
        for key, slot in blueprint.slots.items():
            estimated[slot.stages] |= key.kind is RateKind.SURVIVAL
        estimated[list(blueprint.borrowed)] = estimated[list(blueprint.borrowed.values())]
        return estimated

    def terms(self, theta: Array, shifts: Shifts, *, posterior: bool) -> Array:
        """Each ending's log chance, and last the log prior if it is for the ``posterior``."""
        found = np.zeros((len(self.study.spells.counts) + 1, theta.shape[1]))
        with np.errstate(all="ignore"):
            for part in chunks(theta.shape[1], self.width):
                chances = self.chances(theta[:, part], {k: by[part] for k, by in shifts.items()})
                found[:-1, part] = log_chances(self.study.spells, chances)
            if posterior:
                found[-1] = sum(piece.log_prior(at) for piece, at in self.split(theta).items())
        return found

    def counts(self, *, posterior: bool) -> Array:
        return self.study.spells.counts / (self.c_hat if posterior else 1)

    def completed(self, free: Array) -> Array:
        """All parameters, given columns of those that are maximised."""
        return varied(self.start({}), self.free, free)

    def start(self, basin: Starts) -> Array:
        return np.concatenate([basin.get(piece, piece.start) for piece in self.pieces])

    @cached_property
    def posterior(self) -> Outcomes:
        return Outcomes(lambda t: self.terms(t, {}, posterior=True), self.counts(posterior=True))

    def likelihood(self, theta: Array) -> Outcomes:
        """Of the parameters that are maximised, with the others held as in ``theta``."""
        return Outcomes(
            lambda free: self.terms(varied(theta, self.free, free), {}, posterior=False),
            self.counts(posterior=False),
        )

    def maximise(self) -> Maximum:
        """The best of the summits that its basins lead to, and of any found before."""
        likelihood, scale = self.likelihood(self.start({})), self.scale[self.free]
        self.summits += [climb(likelihood, self.start(b)[self.free], scale) for b in self.basins]
        self.summits.sort(key=lambda mode: -mode.log_density)
        best = self.summits[0]
        theta, penalty = self.completed(best.theta[:, None])[:, 0], self.penalty(best.log_density)
        return Maximum(theta, best.log_density, best.converged, penalty)

    def penalty(self, log_likelihood: float) -> float:
        """What turns AICc into QAICc."""
        return 2 * log_likelihood * (1 - 1 / self.c_hat) if self.c_hat > 1 else 0.0

    @cached_property
    def modes(self) -> list[Mode]:
        """The distinct modes of the posterior, the highest first."""
        starts = [self.start(basin) for basin in self.basins]
        found = sorted(
            (climb(self.posterior, start, self.scale) for start in starts),
            key=lambda mode: -mode.log_density,
        )
        modes = found[:1]
        for mode in found[1:]:
            apart = all(np.abs(mode.theta - other.theta).max() > 0.3 for other in modes)
            if apart and mode.log_density > found[0].log_density - _RIVAL:
                modes.append(mode)
        return modes

    def sample(self, run: Run) -> tuple[Draws, Sample]:
        def density(theta: Any, data: Data, xp: Any) -> Any:
            return evaluated(self.posterior, theta, xp)

        target, centres = Target(density, {}, 1), np.array([m.theta for m in self.modes])
        # One wide proposal over all the modes, which importance sampling then divides among them.
        apart = centres - centres.mean(axis=0)
        few, top = len(self.scale) <= _MOST_FOR_IMPORTANCE, self.modes[0]
        top = find_mode(self.posterior, top.theta, self.scale) if few else top
        precision = np.linalg.inv(top.covariance) + np.diag((_WIDEST * self.scale) ** -2)
        root = cholesky(np.linalg.inv(precision) + apart.T @ apart / len(apart))
        rounds = None if len(apart) > 1 else 3  # beyond which chains are quicker
        sample = sample_from(target, centres.mean(axis=0), root, run, rounds=rounds if few else 0)
        return self.draws(sample.theta, run.rng) | self.by_point(sample.theta, {}), sample

    def point(self, theta: Array) -> Draws:
        """As the draws, for one set of parameters."""
        return {name: values[0] for name, values in self.draws(theta[:, None], None).items()}

    def draws(self, theta: Array, rng: np.random.Generator | None) -> Draws:
        """Survival is that of residents, averaged over the intervals that can tell it."""
        parts = [self._averages(theta[:, part]) for part in chunks(theta.shape[1], self.width)]
        found = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
        shifts, values = found.pop("shifts"), self.split(theta)
        pieces = {p.tally.key: p for p in self.pieces if isinstance(p, StagePiece)}
        levels = {p.tally.key: p for p in self.pieces if isinstance(p, LevelShift)}
        for key, tallies in self.study.tallies.items():
            ranks = self.design.blueprint.slots[key].ranks
            for season, tally in enumerate(tallies):
                piece, level = pieces[tally.key], levels.get(tally.key)
                at_end = found["detection"][:, (season + 1) % len(tallies)]
                rates = piece.draws(values[piece], at_end, rng)
                rates = level.shifted(rates, values[level]) if level else rates[None]
                if key.kind is RateKind.SURVIVAL and shifts.any():
                    each = zip(self.intervals[1][season], shifts.T, strict=True)
                    rates = np.sum([w * shifted(ranks, rates, by) for w, by in each if w], axis=0)
                overall = np.einsum("ls,ldos->dos", level.share, rates) if level else rates[0]
                found[str(tally.key)] = overall
                if self.study.levels:
                    shape = len(self.study.levels.crossing.levels), *overall.shape
                    ratios = np.broadcast_to((rates + 1e-100) / (overall + 1e-100), shape)
                    found[of_part(tally.key, "levels")] = ratios.swapaxes(0, 1)
                if self.design.differences and self.design.differences.covariates:
                    found |= self._over_individuals(tally, ranks, overall, theta)
        return found

    def _over_individuals(self, tally: Tally, ranks: Index, at_means: Array, theta: Array) -> Draws:
        """The mean rates of each stage's individuals, beside those at the covariates' means."""
        assert self.design.differences is not None
        covariates, key, traits = self.design.differences.covariates, tally.key, self.study.traits
        slopes = {c.name: np.zeros((theta.shape[1], len(c.terms))) for c in covariates}
        # A few individuals of each stage, evenly spread, stand for all.
        nodes = np.zeros((_NODES, len(tally.stages)), np.intp)
        for stage in np.unique(tally.stage):
            held = np.sort(traits.of_row[tally.row[tally.stage == stage]])
            nodes[:, stage] = held[((np.arange(_NODES) + 0.5) * len(held) / _NODES).astype(np.intp)]
        shifts = np.zeros((*nodes.shape, theta.shape[1]))
        for piece, values in self.split(theta).items():
            if isinstance(piece, Slope) and piece.target == key.kind:
                slopes[piece.name] = (piece.covariate.contrasts @ values).T
                shifts += piece.by_trait[nodes] @ values
        rates = at_means
        if shifts.any():
            rates = np.mean([shifted_by_stage(ranks, at_means, node.T) for node in shifts], axis=0)
        named = {"at_means": at_means, "own_slopes": np.hstack(list(slopes.values()))}
        return {str(key): rates} | {of_part(key, name): values for name, values in named.items()}

    @cached_property
    def intervals(self) -> tuple[np.ndarray, Array]:
        """A context in each interval, and ``(season, interval)`` its share in mean survival."""
        timeline, step = self.study.timeline, self.contexts.step
        _, first, place = np.unique(self.study.interval, return_index=True, return_inverse=True)
        steps = np.unique(step, return_index=True)[1]
        shares = np.bincount(place[steps], timeline.length[step[steps]])
        shares = np.eye(self.study.seasons)[:, self.study.season[step[first]]] * shares
        if self.last_unknown:
            shares[np.count_nonzero(shares, axis=1) > 1, -1] = 0
        return first, shares / shares.sum(axis=1, keepdims=True)

    @cached_property
    def starts(self) -> Array:
        """The time at which each of the `intervals` begins."""
        timeline, step = self.study.timeline, self.contexts.step[self.intervals[0]]
        return timeline.time[timeline.point[np.searchsorted(timeline.point, step, "right") - 1]]

    def by_point(self, theta: Array, shifts: Shifts) -> Draws:
        """Under `BY_POINT`, detection ``(set, point, stage)``; NaN where no marked were sought."""
        contexts, size = self.contexts, len(self.study.findable)
        if not contexts.searched.any() or self.study.timeline.kind == "known-fate":
            return {}
        weight = np.zeros((len(self.study.timeline.time), len(contexts.step)))
        known = (contexts.known + 1e-3) * np.where(contexts.young, 1e-6, 1)
        weight[contexts.step + 1, np.arange(len(known))] = known * contexts.searched
        totals, found = weight.sum(axis=1, keepdims=True), []
        weight /= np.where(totals > 0, totals, np.nan)
        for part in chunks(theta.shape[1], size * len(known)):
            logits = self.predictors(theta[:, part]).logits["detection"]
            if self.searches[0] in shifts:
                logits = logits + self._of_searches({k: by[part] for k, by in shifts.items()})
            chances = expit(logits) * np.ones((len(known), 1))
            found.append((weight @ chances).T * np.ones(size))
        return {BY_POINT: np.concatenate(found)}

    def _averages(self, theta: Array) -> Draws:
        """The other chances over all contexts, and under ``"shifts"`` those of each interval.

        Detection is ``(set, season, stage)``, by the season of the search.
        """
        contexts, study, sets = self.contexts, self.study, theta.shape[1]
        logits, yearly = self.predictors(theta).logits, Predictors()
        for piece, values in self.split(theta).items():
            if isinstance(piece, Term) and (piece.name, piece.target) == ("time", "survival"):
                piece.add(values, yearly)
        shifts = yearly.logits.get("survival", np.zeros((1, len(contexts.step), sets)))
        found = {"shifts": shifts[0, self.intervals[0]].T}
        told = (study.interval < study.interval.max()) | (not self.last_unknown)

        def mean(name: str, among: Flags, weight: Array) -> Array:
            weight = (weight + 1e-9) * (among * told + 1e-9 * among + 1e-30)
            return np.asarray((expit(logits[name]) * weight[:, None]).sum(axis=1).T / weight.sum())

        for name, among in ("recovery", contexts.reported), ("fidelity", contexts.checked):
            if name in logits:
                found[name] = mean(name, among, contexts.watched)[:, 0]
        # Where only the dead are found, nothing is missed among the living who are marked.
        detection = np.ones((sets, study.seasons, 1)) * study.findable
        for season in range(study.seasons if "detection" in logits else 0):
            searched = contexts.searched & (study.season[contexts.step + 1] == season)
            usual = mean("detection", searched & ~contexts.young, contexts.known)
            young = mean("detection", searched & contexts.young, contexts.known)
            detection[:, season] *= np.where(study.returning, usual, young)
        return found | {"detection": detection}
