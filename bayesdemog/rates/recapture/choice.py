"""Which pieces compete in a joint likelihood.

A candidate is a pattern over the stages, such as "separate", with or without some `MODIFIERS`.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress

import numpy as np
from scipy.special import logit

from bayesdemog.core.arguments import several
from bayesdemog.core.arrays import Array, Flags, Index
from bayesdemog.core.errors import InputError, suggest
from bayesdemog.evidence.census.continuous import is_regressed
from bayesdemog.evidence.recapture.following import FollowedDesign
from bayesdemog.evidence.recapture.timeline import MOST_OCCASIONS
from bayesdemog.evidence.tally import Tally
from bayesdemog.lifecycle.blueprint import RateKind
from bayesdemog.lifecycle.crossing import FORMS
from bayesdemog.rates.candidate import Choice, Priors
from bayesdemog.rates.catalogue import Catalogue
from bayesdemog.rates.recapture.pieces import Held, LevelShift, Piece, Slope, StagePiece, Term
from bayesdemog.rates.regressions.individuals import RegressionModel
from bayesdemog.rates.stages.separate import SeparateModel
from bayesdemog.rates.stages.smooth import SmoothModel

type JointChoice = Mapping[str, Sequence[str]]  # by rate
type Regressions = Callable[[Tally], Sequence[RegressionModel]]  # of a continuous fit

MODIFIERS = {
    "survival": ("time", "transient", "time + transient"),
    "detection": ("time", "trap", "time + trap", "young"),
    "recovery": ("time", "late"),
    "fidelity": (),
}
PATTERNS = {
    "survival": ("constant",),
    "detection": ("constant", "separate", "logit-linear", "perfect"),
    "recovery": ("constant", "perfect"),
    "fidelity": ("constant", "perfect"),
}
_SETS = ("separate", "paper")  # of candidates, whose survival has no modifiers
_YEAR_SD, _EFFORT_SD, _RESPONSE_SD = 1.0, 1.5, 1.5  # of the normal priors of modifiers
_CERTAIN = 40.0  # the logit of a chance of 1
_MOST_FREE = 60  # moves between size classes, beyond which "separate" is no default


@dataclass(frozen=True, eq=False)
class Option:
    """One way to fill a factor. An ``implied`` pattern serves only to carry a modifier."""

    pieces: tuple[Piece, ...] = ()
    implied: bool = False

    @property
    def name(self) -> str:
        return " + ".join(piece.name for piece in self.pieces if piece.name)


@dataclass(frozen=True, eq=False)
class Factor:
    """Options of which a candidate has one, the simplest first."""

    rate: str
    options: list[Option]
    modifies: bool = False


def split_choice(
    candidates: str | Choice | None, *, detection: bool
) -> tuple[str | Choice | None, JointChoice]:
    """The user's candidates less those that only a joint likelihood has; and the names by rate."""
    if not isinstance(candidates, Mapping):
        return candidates, {"survival": ["separate"]} if detection and candidates in _SETS else {}
    rest, joint = dict(candidates), {}
    for rate in candidates.keys() & MODIFIERS.keys():
        entries, known = several(candidates[rate]), (*PATTERNS[rate], *MODIFIERS[rate])
        others = [entry for entry in entries if not (isinstance(entry, str) and entry in known)]
        if not detection:
            if rate == "survival" and len(others) == len(entries):
                continue
            text = f"These candidates for {rate} need detection=True. Add that, or leave them out."
            raise InputError(text, key=("candidates", rate))
        if not entries or (rate != "survival" and set(map(str, others)) - {"default"}):
            word = next((str(entry) for entry in others if entry != "default"), "")
            text = f"{rate} has no candidate {word!r}. {suggest(word, known, what='candidates')}"
            raise InputError(text, key=("candidates", rate))
        joint[rate] = [getattr(entry, "name", entry) for entry in entries]
        rest[rate] = others
        if rate != "survival" or not others:
            del rest[rate]
    return rest, joint


def names_chances(joint: JointChoice) -> bool:
    """Whether some of the chosen candidates are those that only a joint likelihood has."""
    only = {*PATTERNS["survival"], *MODIFIERS["survival"]}
    return any(rate != "survival" or only & set(names) for rate, names in joint.items())


class Menu:
    """The factors of one design, around first guesses of the shares ``lived`` and ``found``."""

    def __init__(
        self, design: FollowedDesign, priors: Priors, joint: JointChoice, lived: float, found: float
    ) -> None:
        self._design, self._study, self._priors = design, design.study, priors
        self._contexts, self._kind = design.study.spells.contexts, design.study.timeline.kind
        if self._kind == "recoveries" and "detection" in joint:  # where recovery is all there is
            joint = {"recovery": joint["detection"], **joint}
        self._joint, self._found = joint, _start(found)
        self.timed = len(self._study.timeline.point) <= MOST_OCCASIONS  # only known fates have more
        self._tallies = [
            replace(tally, outcome=np.full(len(tally.outcome), lived))
            if tally.rate is RateKind.SURVIVAL
            else tally
            for tally in design.study.of_rate()
        ]
        self._doubts = self._last_search("doubt"), self._first_return(), self._first_level()

    def pilot(self) -> list[Piece]:
        """The simplest model, with growth at its prior's mean, for the first guesses."""
        pieces: list[Piece] = []
        for tally in self._tallies:
            if tally.rate is RateKind.SURVIVAL:
                pieces.append(self._constant(tally))
            else:
                pieces.append(Held(Catalogue(tally, self._priors).separate(), self._priors))
        for rate in self._chances():
            pieces += self._pattern(rate, self._usual(rate)[0])
        return pieces

    def factors(self, choice: Choice, regressions: Regressions | None) -> list[Factor]:
        """Patterns for each block and chance, and the modifiers that they share."""
        factors, survival = [], [t for t in self._tallies if t.rate is RateKind.SURVIVAL]

        def stage_options(tally: Tally) -> list[Option]:
            if regressions and is_regressed(tally):
                return [Option((StagePiece(model, self._priors),)) for model in regressions(tally)]
            return self._stage_options(tally, choice)

        for rate in ["survival", *self._chances()] if survival else self._chances():
            names: list[str] = []
            for name in self._joint.get(rate, ["default"]):
                names += self._usual(rate) if name == "default" else [name]
            patterns = [name for name in dict.fromkeys(names) if name not in MODIFIERS[rate]]
            if rate == "survival":
                factors += [self._survival(tally, stage_options, patterns) for tally in survival]
                factors += self._levels(survival, choice)
            else:
                factors.append(Factor(rate, self._options(rate, patterns, "time" in names)))
            factors += self._modifiers(rate, names, plain=bool(patterns)) + self._slopes(rate)
            if rate == "detection" and (last := self._last_search("last")):
                factors.append(Factor(rate, [Option(), Option((last,))], modifies=True))
        for tally in self._tallies:
            if tally.rate is not RateKind.SURVIVAL:
                factors.append(Factor(tally.rate, stage_options(tally)))
                factors += self._levels([tally], choice)
        return factors

    def doubts(self, pieces: Sequence[Piece]) -> list[Term]:
        """The terms that only widen the posterior of a candidate with these ``pieces``.

        An odd last search would pass for an odd last interval if survival varies, and a census
        also counts its last recruits and numbers by it.
        """
        terms = {(piece.name, piece.target) for piece in pieces if isinstance(piece, Term)}
        detection = {name for name, target in terms if target == "detection"}
        harms = ("time", "survival") in terms or self._kind == "census"
        needed = (
            harms and not detection & {"time", "last", "perfect"},
            not detection & {"trap", "perfect"},
            any(isinstance(piece, LevelShift) for piece in pieces),
        )
        return [term for term in compress(self._doubts, needed) if term and term not in pieces]

    def _by_default(self, modifier: str) -> bool:
        """Whether detection has the default candidates, and those include the ``modifier``."""
        chosen = self._joint.get("detection", ["default"])
        return "default" in chosen and modifier in self._usual("detection")

    def _last_search(self, name: str) -> Term | None:
        """A separate detection at the last search: estimated as "last", or only a "doubt"."""
        searched, step = self._contexts.searched, self._contexts.step
        if len(set(step[searched])) < 2 or not self._by_default("time"):
            return None
        column = (step == step[searched].max())[:, None] * 1.0
        return Term(name, "detection", column, sd=_EFFORT_SD, k=int(name == "last"))

    def _first_return(self) -> Term | None:
        """Doubt about the detection of the young that are not back yet.

        Few of them return, so the data can seldom show that they are harder to find than adults,
        or that adults seen last time are easier. Their survival hangs on both.
        """
        contexts = self._contexts
        away, caught = contexts.away & contexts.searched, contexts.caught & ~contexts.away
        if not (away.any() and self._by_default("trap")):
            return None
        columns = np.column_stack([away, caught]).astype(float)
        return Term("first return", "detection", columns, sd=_RESPONSE_SD, k=0)

    def _first_level(self) -> Term | None:
        """Doubt about how those of unknown age or history are shared among the levels."""
        levels, layers = self._study.levels, self._study.spells.layers
        if levels is None or all((layer.released.max(axis=0) > 0.999).all() for layer in layers):
            return None
        columns = _by_level(levels.crossing.level, levels.crossing.level >= 0)
        return Term("first level", "release", columns, by_stage=True, sd=_RESPONSE_SD, k=0)

    @cached_property
    def years(self) -> Term:
        """The departure of each interval's survival."""
        interval = self._study.interval
        return self._timed("survival", interval, interval >= 0, _YEAR_SD)

    def _timed(self, rate: str, time: Index, used: Flags, sd: float) -> Term:
        """A level for each ``time``. Those of a season depart from that season's mean."""
        season = self._study.season[self._contexts.step]
        columns = [_by_level(time, used & (season == at)) for at in range(self._study.seasons)]
        return Term("time", rate, np.hstack(columns), sd=sd)

    def _levels(self, tallies: Sequence[Tally], choice: Choice) -> list[Factor]:
        """The forms of the effect of age or history on each tally, less any repeats."""
        given, layout, factors = self._design.differences, self._design.blueprint.cycle.layout, []
        if given is None or given.levels is None:
            return []
        forms = [f for f in FORMS if f in choice.get(given.levels.crossing.factor, FORMS)]
        for tally in tallies:
            ranks, options = tally.slot(layout.unordered).ranks, dict[int, Option]()
            for form in forms:
                shift = None if form == "none" else LevelShift(form, tally, ranks, given)
                k = shift.k if shift else 0
                options.setdefault(k, Option((shift,) if shift and k else ()))
            factors.append(Factor(tally.rate, list(options.values()), modifies=True))
        return factors

    def _slopes(self, rate: str) -> list[Factor]:
        """Each covariate of individuals is in or out."""
        given, terms = self._design.differences, self._study.traits.terms
        named = "detection" if rate == "recovery" and self._kind == "recoveries" else rate
        slopes = [
            Slope(covariate, rate, terms[covariate.name], self._contexts.trait)
            for covariate in (given.covariates if given else ())
            if named in covariate.rates
        ]
        return [Factor(rate, [Option(), Option((slope,))], modifies=True) for slope in slopes]

    def _chances(self) -> list[str]:
        """The chances other than the life cycle's that the data depend on."""
        needed = {
            "detection": self._contexts.searched.any(),
            "recovery": self._study.recovered,
            "fidelity": self._kind == "live-dead" and self._study.recovered,
        }
        return [rate for rate, need in needed.items() if need]

    def _usual(self, rate: str) -> list[str]:
        """The default names. Among plants, those newly marked are young and not transient."""
        live = self._kind in ("live", "live-dead")
        if rate == "survival":
            return ["default", *MODIFIERS[rate][: 3 if live else int(self.timed)]]
        if self._kind == "known-fate":
            return ["perfect"]
        if rate == "detection":
            if self._design.blueprint.cycle.unseen_stage is not None:
                return ["perfect", "constant"]
            sized = any(block.sizes for block in self._design.blueprint.cycle.layout.blocks)
            # The young need a candidate only if their first return is in a stage with others.
            moves, returning = self._design.blueprint.open_moves, self._study.returning
            young = self._study.findable & ~returning
            mixed = (moves[:, young].any(axis=1) & moves[:, returning].any(axis=1)).any()
            modifiers = [name for name in MODIFIERS[rate] if mixed or name != "young"]
            return ["constant", "logit-linear" if sized else "separate", *modifiers]
        if rate == "recovery":
            return ["constant", "late" if self._kind == "census" else "time"]
        return ["constant", "perfect"]

    def _survival(
        self, tally: Tally, forms: Callable[[Tally], list[Option]], names: list[str]
    ) -> Factor:
        single, options = len(tally.stages) == 1, []
        asked = single or "constant" in names or not names
        if asked or "time" in self._joint.get("survival", ()):
            options.append(Option((self._constant(tally),), implied=not asked))
        if not single and names != ["constant"]:
            options += forms(tally)
        return Factor("survival", options)

    def _constant(self, tally: Tally) -> Piece:
        tied = replace(self._priors, pool_worth=None)
        return StagePiece(Catalogue(tally, tied).plain("constant")[0], tied)

    def _stage_options(self, tally: Tally, choice: Choice) -> list[Option]:
        catalogue, pieces = Catalogue(tally, self._priors), list[Piece]()
        models = catalogue.models(choice)
        if curves := [model for model in models if isinstance(model, SmoothModel)]:
            pieces += [StagePiece(curve, self._priors) for curve in curves]
        # Only a curve can give rates to an empty class.
        if not (curves and tally.sized and (tally.individuals == 0).any()):
            plain = [model for model in models if isinstance(model, SeparateModel)]
            if "pooled" not in choice.get(tally.rate, ()):
                plain = [model for model in plain if not self._pools_young(model)]
            for model in plain or [catalogue.separate()] * (not curves):
                piece = StagePiece(model, self._priors)
                pieces += [piece] * (not curves or piece.k <= _MOST_FREE or tally.rate in choice)
        return [Option((piece,)) for piece in sorted(pieces, key=lambda piece: piece.k)]

    def _pools_young(self, model: SeparateModel) -> bool:
        """Whether a stage that nobody returns to shares its survival with one that they do.

        A low detection can always make up for that, so the data seldom speak against it.
        """
        returning = self._study.returning[model.tally.stages]
        shared = np.isin(model.pool[~returning], model.pool[returning]).any()
        return model.tally.rate is RateKind.SURVIVAL and bool(shared)

    def _options(self, rate: str, names: list[str], timed: bool) -> list[Option]:
        names = names or ["constant", *self._usual(rate)[1:2]]
        if rate != "detection" or self._study.resighted.sum() < 2:  # no stages to tell apart
            names = [name if name == "perfect" else "constant" for name in names]
        options = [Option(self._pattern(rate, name)) for name in dict.fromkeys(names)]
        if timed and "constant" not in names:
            options.insert(0, Option(self._pattern(rate, "constant"), implied=True))
        return options

    def _pattern(self, rate: str, name: str) -> tuple[Piece, ...]:
        if name == "perfect":
            return (Term(name, rate, np.ones((1, 0)), offset=_CERTAIN),)
        seasons: list[Piece] = []
        if rate == "detection" and self._study.seasons > 1:
            columns = _by_level(self._study.season[self._contexts.step], self._contexts.searched)
            seasons.append(Term("season", rate, columns, sd=_EFFORT_SD))
        if name == "constant":
            start = _start(0.9) if rate == "fidelity" else self._found
            return Term(name, rate, np.ones((1, 1)), start=start), *seasons
        return *self._by_stage(rate, name), *seasons

    def _by_stage(self, rate: str, name: str) -> tuple[Piece, ...]:
        """A level for each stage that is seen again, or a line through a block of size classes."""
        resighted, layout = self._study.resighted, self._design.blueprint.cycle.layout
        columns, slopes = [], []
        for block in layout.blocks:
            seen, member = block.stages[resighted[block.stages]], np.eye(len(resighted))
            if name == "logit-linear" and block.sizes and len(seen) > 1:
                columns.append(member[block.stages].sum(axis=0))
                slopes.append((block.stages - seen.mean()) / seen.std() @ member[block.stages])
            else:
                columns += list(member[seen])
        levels = np.array(columns).T
        # A stage that is never seen again is like the nearest that is.
        stages, told = np.arange(len(levels)), np.flatnonzero(levels.any(axis=1))
        levels = levels[told[np.abs(stages[:, None] - told).argmin(axis=1)]]
        term = Term(name, rate, levels, by_stage=True, start=self._found)
        if not slopes:
            return (term,)
        return term, Term("", rate, np.array(slopes).T, by_stage=True, sd=_RESPONSE_SD)

    def _modifiers(self, rate: str, names: list[str], *, plain: bool) -> list[Factor]:
        contexts, interval = self._contexts, self._study.interval
        among = {"detection": contexts.searched, "recovery": contexts.reported}.get(rate)
        among = np.ones(len(interval), bool) if among is None else among

        def response(flag: np.ndarray, others: np.ndarray) -> Array:
            varies = (flag & among).any() and (others & among & ~flag).any()
            return (flag * 1.0)[:, None][:, : int(varies)]

        searches = among & (rate != "survival") & (self._kind != "known-fate")
        effort = self._timed(rate, contexts.step, searches, _EFFORT_SD)
        trap = response(contexts.caught & ~contexts.away, ~contexts.away)
        if trap.size:
            # The young that are not back yet are like neither the seen nor the missed, and their
            # survival would follow the detection of either. Theirs is expected to lie between.
            between = trap + contexts.away[:, None] / 2
            trap = np.hstack([between, response(contexts.away, among) / 2])
        terms = {
            "time": self.years if rate == "survival" else effort,
            "transient": Term("transient", rate, response(contexts.new, among), sd=_RESPONSE_SD),
            "trap": Term("trap", rate, trap, sd=_RESPONSE_SD, k=1),
            "young": Term("young", rate, response(contexts.young, among), sd=_RESPONSE_SD),
            "late": Term("late", "late", np.ones((1, 1)), start=self._found),
        }
        found = {(): Option()} if plain else {}
        for name in (name for name in names if name in MODIFIERS[rate] and name != "young"):
            pieces = tuple(terms[part] for part in name.split(" + ") if terms[part].k)
            found.setdefault(pieces, Option(pieces))  # type: ignore[arg-type]
        factors = [Factor(rate, list(found.values()) or [Option()], modifies=True)]
        if "young" in names and terms["young"].k:
            options = [Option()] * (len(names) > 1) + [Option((terms["young"],))]
            factors.append(Factor(rate, options, modifies=True))
        return factors


def _by_level(level: np.ndarray, used: Flags) -> Array:
    """Columns for effects of the ``used`` levels that add up to 0, and favour none of them."""
    levels = np.unique(level[used])
    contrasts = np.linalg.eigh(np.eye(len(levels)) - 1 / max(len(levels), 1))[1][:, 1:]
    return np.asarray((level[:, None] == levels) @ contrasts)


def _start(chance: float) -> float:
    return float(logit(np.clip(chance, 0.02, 0.98)))
