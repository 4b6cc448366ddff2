"""The joint candidates of one population, and the search among them."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import combinations, groupby, product
from typing import Any

import numpy as np

from bayesdemog.core.arrays import Array
from bayesdemog.core.errors import InputError
from bayesdemog.evidence.recapture.assumptions import ChiSquare
from bayesdemog.evidence.recapture.following import FollowedDesign
from bayesdemog.evidence.tally import Moves, Tally
from bayesdemog.inference.averaging import FittedCandidate, maximised
from bayesdemog.lifecycle.blueprint import RateKey, RateKind
from bayesdemog.posterior.options import Options
from bayesdemog.rates.catalogue import regression_models
from bayesdemog.rates.recapture.choice import Factor, Menu, Option
from bayesdemog.rates.recapture.mixed import MixedJoint, seasons_of
from bayesdemog.rates.recapture.model import JointModel, Starts
from bayesdemog.rates.recapture.pieces import Piece, StagePiece
from bayesdemog.rates.regressions.individuals import Individuals, RegressionModel
from bayesdemog.rates.stages.separate import SeparateModel

type Picks = tuple[int, ...]  # an option of each factor

_HOPEFUL = 7.0  # the AICc behind the best within which an untried combination is expected
_MOST_UNTRIED = 16
_MOST_ROUNDS = 4
ABSORBED = {"3.SR": "transient", "2.CT": "trap"}  # the modifier that answers each test
_MOST_COMBINATIONS = 12, 36  # that are all fitted, by default and where the user chose them
_CLEAR = 2.0  # the gain in AICc for which a suspect is let in
_STARTS, _MOST_BASINS, _NEAR = 8, 3, 8.0  # _NEAR is in log-likelihood
_WITH_EFFECTS, _CLOSE = 3, 5.0  # so many candidates, within so much AICc, are given the effects
_MOST_LEVELS = 250
_SIGNIFICANT, _FEWEST_DF = 0.05, 5


def search(sizes: Sequence[int], score: Callable[[Picks], float], first: Sequence[Picks]) -> None:
    """Score the ``first`` picks, and then change one factor at a time until nothing is better.

    Last come the combinations that should be nearly as good, if the factors' effects add up.
    """
    scores = {picks: score(picks) for picks in first}

    def scored(picks: Picks) -> float:
        if picks not in scores:
            scores[picks] = score(picks)
        return scores[picks]

    def varied(picks: Picks, factor: int) -> list[Picks]:
        return [(*picks[:factor], option, *picks[factor + 1 :]) for option in range(sizes[factor])]

    best = min(scores, key=scored)
    for _ in range(_MOST_ROUNDS):
        before = best
        for factor in range(len(sizes)):
            best = min([best, *varied(best, factor)], key=scored)
        if best == before:
            break
    if not np.isfinite(scores[best]):
        return
    expected: list[tuple[float, Picks]] = [(0.0, ())]
    for factor in range(len(sizes)):
        costs = [scored(picks) - scores[best] for picks in varied(best, factor)]
        expected = [
            (sum_ + cost, (*head, at)) for sum_, head in expected for at, cost in enumerate(costs)
        ]
        expected = sorted(entry for entry in expected if entry[0] < _HOPEFUL)[: 10 * _MOST_UNTRIED]
    for picks in [picks for _, picks in expected if picks not in scores][:_MOST_UNTRIED]:
        scored(picks)


class Candidates:
    """Fits combinations of the factors' options, each starting from those before it."""

    def __init__(
        self, design: FollowedDesign, options: Options, advance: Callable[..., None]
    ) -> None:
        self._design, self._options, self._advance = design, options, advance
        self._menu = self._piloted()
        regressions = self._regressions if options.method == "continuous" else None
        self._factors = self._menu.factors(options.candidates, regressions)
        self.modifiers = {p.name for f in self._factors for o in f.options for p in o.pieces if p.k}
        left = ChiSquare()
        for name, test in design.study.tests.items():
            left += test.undirected() if ABSORBED.get(name) in self.modifiers else test
        # A ĉ a little above 1 is usual by chance, and would widen half of all sound fits.
        clear = left.p < _SIGNIFICANT and left.df >= _FEWEST_DF
        self.c_hat = max(left.statistic / left.df, 1.0) if clear else 1.0
        self._fitted: dict[Picks, FittedCandidate[JointModel]] = {}
        self._basins: list[Starts] = []
        # These suspects blur survival where they are not needed. Unless the user names one, it is
        # locked out until it clearly improves the best candidate.
        suspects = [("survival", "transient"), ("detection", "trap"), ("recovery", "late")]
        suspects += [("detection", "last")]
        suspects += [("detection", "constant")] * (design.blueprint.cycle.unseen_stage is not None)
        self._locked = [
            (rate, name)
            for rate, name in suspects
            if "default" in options.joint.get(rate, ["default"])
            and name not in options.joint.get(rate, ())
        ]

    def _piloted(self) -> Menu:
        """The menu around the estimates of the simplest model."""
        design, priors, joint = self._design, self._options.priors, self._options.joint
        pieces = Menu(design, replace(priors, survival_centre=0.5), joint, 0.6, 0.5).pilot()
        pilot, tallies = JointModel("", pieces, design), design.study.of_rate(RateKind.SURVIVAL)
        found = pilot.draws(pilot.modes[0].theta[:, None], None)
        lived = sum(found[str(tally.key)][0, 0] @ tally.individuals for tally in tallies)
        survival = lived / total if (total := sum(tally.n for tally in tallies)) else 0.5
        return Menu(design, priors, joint, round(survival, 4), found[pilot.finding].max())

    def _regressions(self, tally: Tally) -> list[RegressionModel]:
        options, names = self._options, self._options.regressions.get(tally.rate, ())
        return regression_models(Individuals(tally), names, options.priors, options.evaluate)

    def fitted(self) -> list[FittedCandidate[Any]]:
        """All that were tried; with effects, only those that were given them."""
        self._search(self._first())
        for suspect in list(self._locked) * 2:  # twice, since one can hide another
            if suspect in self._locked and self._is_called_for(suspect):
                self._locked.remove(suspect)
                self._search(list(self._fitted))
        if self._explore(self._fitted[self._best()].model):
            tried, self._fitted = list(self._fitted), {}
            self._search(tried)
        fitted = {picks: found for picks, found in self._fitted.items() if not self._barred(picks)}
        return self._with_effects(fitted) if self._design.grid else list(fitted.values())

    def _first(self) -> list[Picks]:
        """The whole grid if it is small; else that of the patterns; else the simplest of all."""
        every, plain, simplest = [], [], []
        for factor in self._factors:
            allowed = [at for at, o in enumerate(factor.options) if not self._is_locked(factor, o)]
            every.append(allowed)
            plain.append(allowed[:1] if factor.modifies else allowed)
            simplest.append([next(at for at in allowed if not factor.options[at].implied)])
        most = _MOST_COMBINATIONS[bool(self._options.joint)]
        small = (grid for grid in (every, plain) if math.prod(map(len, grid)) <= most)
        return list(product(*next(small, simplest)))

    def _search(self, first: Sequence[Picks]) -> None:
        sizes = [len(factor.options) for factor in self._factors]
        search(sizes, lambda picks: np.inf if self._barred(picks) else self._score(picks), first)

    def _best(self) -> Picks:
        allowed = [picks for picks in self._fitted if not self._barred(picks)]
        return min(allowed, key=lambda picks: self._fitted[picks].aicc)

    def _is_locked(self, factor: Factor, option: Option) -> bool:
        return any((factor.rate, piece.name) in self._locked for piece in option.pieces)

    def _barred(self, picks: Picks) -> bool:
        return any(self._is_locked(factor, option) for factor, option in self._chosen(picks))

    def _chosen(self, picks: Picks) -> list[tuple[Factor, Option]]:
        return [(f, f.options[at]) for f, at in zip(self._factors, picks, strict=True)]

    def _is_called_for(self, suspect: tuple[str, str]) -> bool:
        """Whether adding it to the best candidate so far makes that clearly better."""
        best = self._best()
        base = self._untimed(best) if suspect[1] == "last" else best
        for place, factor in enumerate(self._factors):
            kept = {piece.name for piece in factor.options[base[place]].pieces if factor.modifies}
            for at, option in enumerate(factor.options):
                names = {piece.name for piece in option.pieces}
                if factor.rate == suspect[0] and names == kept | {suspect[1]}:
                    score = self._score((*base[:place], at, *base[place + 1 :]))
                    return score < self._fitted[best].aicc - _CLEAR
        return False

    def _untimed(self, picks: Picks) -> Picks:
        """The same without "time", which would stand in for an odd last search."""
        found = []
        for (factor, option), at in zip(self._chosen(picks), picks, strict=True):
            kept = tuple(piece for piece in option.pieces if piece.name != "time")
            found.append(next((i for i, o in enumerate(factor.options) if o.pieces == kept), at))
        return tuple(found)

    def _model(self, name: str, pieces: Sequence[Piece]) -> JointModel:
        return JointModel(name, [*pieces, *self._menu.doubts(pieces)], self._design, self.c_hat)

    def with_years(self) -> JointModel | None:
        """The best candidate, with survival free in each interval; None if it cannot be."""
        best, menu = self._fitted[self._best()].model, self._menu
        if not (menu.timed and menu.years.k and best.study.of_rate(RateKind.SURVIVAL)):
            return None
        if best.years:
            return best
        model = self._model("", [*(p for p in best.pieces if p.name != "last"), menu.years])
        model.basins = best.basins[:1]
        return model

    def _score(self, picks: Picks) -> float:
        if picks in self._fitted:
            return self._fitted[picks].aicc
        chosen = self._chosen(picks)
        for _, of_rate in groupby(chosen, lambda pair: pair[0].rate):
            pairs = list(of_rate)
            modified = any(factor.modifies and option.pieces for factor, option in pairs)
            patterns = [option for factor, option in pairs if not factor.modifies]
            if any(o.name == "perfect" if modified else o.implied for o in patterns):
                return np.inf
        model = self._model(_name(chosen), [p for _, option in chosen for p in option.pieces])
        if (model.years or model.has("time", "detection")) and model.has("last", "detection"):
            return np.inf
        self._advance(0, f"Fitting {model.name}")
        known: dict[Piece, Array] = {}
        for candidate in sorted(self._fitted.values(), key=lambda candidate: -candidate.aicc):
            known |= candidate.model.basins[0]
        if not self._fitted and not self._basins:
            self._explore(model)
        model.basins = [{**known, **basin} for basin in self._basins] or [known]
        self._fitted[picks] = candidate = maximised([model])[0]
        model.basins = [_basin(model, summit.theta) for summit in model.summits[:_MOST_BASINS]]
        return candidate.aicc

    def _explore(self, model: JointModel) -> bool:
        """Look for other summits, which free moves can have. True if one beats those known."""
        staged = [p for p in model.pieces if isinstance(p, StagePiece)]
        free = [piece for piece in staged if isinstance(piece.model, SeparateModel)]
        moves = [piece for piece in free if isinstance(piece.tally, Moves)]
        if not any(piece.k and not piece.tally.sized for piece in moves):
            return False
        rng = np.random.default_rng(0)  # the same for every seed, so that the table is too
        scout = JointModel("", model.pieces, self._design)
        scout.basins = [{}] + [
            {piece: rng.normal(0, 1.5, len(piece.start)) for piece in moves} for _ in range(_STARTS)
        ]
        scout.maximise()
        basins, seen, top = list[Starts](), list[Array](), scout.summits[0].log_density
        for summit in scout.summits:
            basin = _basin(scout, summit.theta)
            rates = np.concatenate([p.form.rates(basin[p][:, None]).ravel() for p in moves])
            near = summit.log_density > top - _NEAR
            if near and all(np.abs(rates - other).max() > 0.15 for other in seen):
                basins.append({piece: basin[piece] for piece in moves})
                seen.append(rates)
        better = bool(model.summits) and top > model.summits[0].log_density + 0.01
        if better or not model.summits:
            self._basins = [*basins, *self._basins][:_MOST_BASINS]
        return better

    def _with_effects(
        self, fitted: dict[Picks, FittedCandidate[JointModel]]
    ) -> list[FittedCandidate[MixedJoint]]:
        """The leaders, with effects in place of "time", and with each hopeful set of covariates."""
        assert self._design.grid is not None
        yearly, leaders = "time" in self._design.grid.labels, dict[tuple[Piece, ...], JointModel]()
        for picks, candidate in sorted(fitted.items(), key=lambda item: item[1].aicc):
            if candidate.aicc > fitted[self._best()].aicc + _CLOSE:
                break
            chosen = [
                (f, Option(tuple(p for p in o.pieces if not (yearly and p.name == "time"))))
                for f, o in self._chosen(picks)
            ]
            pieces = tuple(piece for _, option in chosen for piece in option.pieces)
            model = self._model(_name(chosen), pieces)
            model.basins = candidate.model.basins
            leaders.setdefault(pieces, model)
        found: list[FittedCandidate[MixedJoint]] = []
        for model in list(leaders.values())[:_WITH_EFFECTS]:
            refuse_many_levels(self._design, detection=not model.has("perfect", "detection"))
            self._advance(0, f"Fitting the effects of {model.name}")
            found += _with_covariates(model)
        return found


def refuse_many_levels(design: FollowedDesign, *, detection: bool) -> None:
    """Refuse more random effects than one likelihood can hold."""
    each = sum(level.max() + 1 for level in design.grid.levels.values()) if design.grid else 0
    levels = (len(design.study.of_rate()) + detection * design.study.seasons) * each
    if levels > _MOST_LEVELS:
        raise InputError(
            f"With detection, these effects have {levels:,} levels in one likelihood, "
            f'and the limit is {_MOST_LEVELS}. Use by="site" in place of site effects.',
            key="random",
        )


def _with_covariates(model: JointModel) -> list[FittedCandidate[MixedJoint]]:
    assert model.design.grid is not None
    parts, subsets, fitted = seasons_of(model), [], list[FittedCandidate[MixedJoint]]()
    for part in parts:
        rate = part.kind.vital_rate if isinstance(part, RateKey) else "detection"
        tried = [covariate for covariate in model.design.grid.covariates if rate in covariate.rates]
        subsets.append([s for size in range(len(tried) + 1) for s in combinations(tried, size)])

    def score(picks: Picks) -> float:
        chosen = {part: sets[at] for part, sets, at in zip(parts, subsets, picks, strict=True)}
        fitted.extend(maximised([MixedJoint(model, chosen, fitted[0].model if fitted else None)]))
        return fitted[-1].aicc

    search([len(sets) for sets in subsets], score, [(0,) * len(parts)])
    return fitted


def _basin(model: JointModel, free: Array) -> dict[Piece, Array]:
    """A summit as a start, drawn back from any boundary, where there is no slope to follow."""
    theta = model.split(model.completed(free[:, None])[:, 0])
    return {p: np.clip(at, p.start - 4 * p.scale, p.start + 4 * p.scale) for p, at in theta.items()}


def _name(chosen: Sequence[tuple[Factor, Option]]) -> str:
    """Such as ``survival(separate + time) detection(constant)``."""
    words = []
    for rate, of_rate in groupby(chosen, lambda pair: pair[0].rate):
        pairs = list(of_rate)
        patterns = [option.name for factor, option in pairs if not factor.modifies]
        modifiers = [option.name for factor, option in pairs if factor.modifies and option.pieces]
        patterns = [] if modifiers and patterns == ["constant"] else [", ".join(patterns)]
        words.append(f"{rate}({' + '.join([*patterns, *modifiers])})")
    return " ".join(words)
