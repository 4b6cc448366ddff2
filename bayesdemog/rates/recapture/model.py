"""A joint candidate: some pieces, fitted together to the spells of one study."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import expit

from bayesdemog.core.arrays import Array, Flags, Index
from bayesdemog.evidence.recapture.following import FollowedDesign
from bayesdemog.evidence.tally import Tally
from bayesdemog.inference.averaging import Draws, Maximum
from bayesdemog.inference.importance import cholesky
from bayesdemog.inference.newton import Mode, Outcomes, climb, find_mode
from bayesdemog.inference.nuts import evaluated
from bayesdemog.inference.sample import Data, Run, Sample, Target, chunks
from bayesdemog.inference.samplers import sample_from
from bayesdemog.lifecycle.assemble import fates
from bayesdemog.lifecycle.blueprint import RateKey, RateKind
from bayesdemog.rates.effects import shifted, shifted_by_stage
from bayesdemog.rates.recapture.likelihood import Chances, log_chances
from bayesdemog.rates.recapture.pieces import LevelShift, Piece, Predictors, Slope, StagePiece, Term

type Starts = Mapping[Piece, Array]
type Part = RateKey | str  # a rate of the life cycle, or the detection of a season
type Shifts = Mapping[Part, Array]  # (set, cell)

BY_POINT = "detection by point"
_MOST_FOR_IMPORTANCE = 24  # parameters
_NODES = 40  # individuals that stand for a stage's covariates
_WIDEST = 3.0  # the standard deviation of first proposals where the mode is flat
_RIVAL = 6.0  # the log density by which a second mode may lie below the first, and still count


def of_part(part: Part, name: str) -> str:
    """The name of some draws that belong to one part."""
    return f"{part}/{name}"


def varied(theta: Array, places: Flags | Index, columns: Array) -> Array:
    """Copies of some parameters, with each of the ``columns`` in their ``places``."""
    copies = np.repeat(theta[:, None], columns.shape[1], axis=1)
    copies[places] = columns
    return copies


class JointModel:
    """A candidate for all the rates of a study, made of some ``pieces``.

    The log-likelihood is divided by ``c_hat`` when it is sampled, which widens the draws.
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
        self._terms = {(p.name, p.target): p for p in pieces if isinstance(p, Term)}
        self.years = self._terms.get(("time", "survival"))
        # Whether the last survival is known only as a product with the chance of being found; and
        # the same in the posterior, where the last search may have a term of doubt.
        self.confounded = self._free_at_last("time")
        self.last_unknown = self._free_at_last("time", "doubt")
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
        return (name, target) in self._terms

    def _free_at_last(self, *names: str) -> bool:
        recovered, sought = self.study.recovered, self.study.timeline.searched[:, -1].any()
        recovered &= self.contexts.reported[self.contexts.step == self.contexts.step.max()].any()
        ways = ["recovery"] * bool(recovered) + ["detection"] * bool(sought or not recovered)
        free = all(any(self.has(name, way) for name in names) for way in ways)
        return self.years is not None and free

    def split(self, theta: Array) -> dict[Piece, Array]:
        return dict(zip(self.pieces, np.split(theta, self._edges), strict=True))

    def predictors(self, theta: Array, shifts: Shifts) -> Predictors:
        """What the pieces give, with any ``shifts`` of the chance of being found."""
        found, study = Predictors(), self.study
        for piece, values in self.split(theta).items():
            piece.add(values, found)
        if self.searches[0] in shifts:
            by_season = np.stack([shifts[part].T for part in self.searches])
            by_context = by_season[study.season[self.contexts.step], study.cell]
            found.logits[self.finding] = found.logits[self.finding] + by_context
        return found

    def chances(self, theta: Array, shifts: Shifts) -> Chances:
        """The rates of every context, given any ``shifts`` of years and sites."""
        found, contexts = self.predictors(theta, shifts), self.contexts
        logits, stage, sets = found.logits, self.study.spells.stage, theta.shape[1]
        survival, growth = self._fates(found, shifts, sets)
        cells = survival.shape[1] // self.study.seasons
        cell = self.study.season[contexts.step] * cells + self.study.cell * (cells > 1)
        survival = np.ascontiguousarray(survival.T)[:, cell]
        if "survival" in logits:
            lived = survival * np.exp(logits["survival"].clip(-30, 30))
            moved = lived / (lived + (1 - survival))
            survival = np.where(self._estimated[stage, None, None], moved, survival)
        if ((length := self.study.timeline.length[contexts.step, None]) != 1).any():
            survival = survival**length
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

    def completed(self, free: Array) -> Array:
        """All parameters, given columns of those that are maximised."""
        return varied(self.start({}), self.free, free)

    def start(self, basin: Starts) -> Array:
        return np.concatenate([basin.get(piece, piece.start) for piece in self.pieces])

    @cached_property
    def posterior(self) -> Outcomes:
        counts = self.study.spells.counts / self.c_hat
        return Outcomes(lambda theta: self.terms(theta, {}, posterior=True), counts)

    def likelihood(self, theta: Array) -> Outcomes:
        """Of the parameters that are maximised, with the others held as in ``theta``."""
        return Outcomes(
            lambda free: self.terms(varied(theta, self.free, free), {}, posterior=False),
            self.study.spells.counts,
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
        found = [climb(self.posterior, self.start(basin), self.scale) for basin in self.basins]
        found.sort(key=lambda mode: -mode.log_density)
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

    def draws(self, theta: Array, rng: np.random.Generator | None) -> Draws:
        """Survival is that of residents, averaged over the intervals that can tell it."""
        parts = [self._averages(theta[:, part]) for part in chunks(theta.shape[1], self.width)]
        found = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
        values, years = self.split(theta), self.years
        shifts = years.columns[self.intervals[0]] @ values[years] if years else np.zeros((0, 0))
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
                    each = enumerate(self.intervals[1][season])
                    rates = np.sum([w * shifted(ranks, rates, shifts[i]) for i, w in each if w], 0)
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
        named = {"at_means": at_means, "individual_slopes": np.hstack(list(slopes.values()))}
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
            some = self.predictors(theta[:, part], {k: by[part] for k, by in shifts.items()})
            chances = expit(some.logits["detection"]) * np.ones((len(known), 1))
            found.append((weight @ chances).T * np.ones(size))
        return {BY_POINT: np.concatenate(found)}

    def _averages(self, theta: Array) -> Draws:
        """The other chances over all contexts. Detection is ``(set, season of search, stage)``."""
        contexts, study, sets = self.contexts, self.study, theta.shape[1]
        logits, found = self.predictors(theta, {}).logits, {}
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
