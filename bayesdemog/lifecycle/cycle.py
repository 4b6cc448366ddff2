"""The life cycle as a user states it, and as plain data for saving."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, fields, is_dataclass
from numbers import Real
from typing import Any

import numpy as np

from bayesdemog.core.arguments import Name, mapping, number, one_of, refusal, settle, several
from bayesdemog.core.arrays import Flags
from bayesdemog.core.blocks import notebook_html
from bayesdemog.core.errors import InputError
from bayesdemog.core.writing import Printable
from bayesdemog.lifecycle.crossing import Crossing
from bayesdemog.lifecycle.external import (
    Estimate,
    Rate,
    Shares,
    Source,
    Trial,
    checked_duration,
    checked_rate,
    checked_shares,
)
from bayesdemog.lifecycle.layout import Correlations, StageLayout, correlation_matrix
from bayesdemog.lifecycle.reproduction import Recruits, Reproduction
from bayesdemog.lifecycle.sizes import AgeClasses, SizeClasses
from bayesdemog.lifecycle.words import describe, life_cycle_blocks


class Unstated(float):
    """A default that the census may overrule."""


_A_YEAR = Unstated(1)


@dataclass(frozen=True, eq=False, repr=False)
class LifeCycle(Printable):
    """The stages of a population and the ways between them. Print one to check it.

    Parameters
    ----------
    stages
        Names, `SizeClasses` and `AgeClasses`, in life order. An individual takes the name in its
        ``stage_column`` if that is a stage, and otherwise the first block that fits it.
    stage_column
        The census column that holds stage names.
    reproduction
        The `Reproduction` paths.
    known
        Whole columns of U, ``{from: {to: rate}}``, for stages that the census does not follow.
    known_survival
        Survival alone, for a stage or, by its column's name, a whole size block. Here and in
        ``known_moves``, an `Estimate` or `Trial` is combined with what the census shows of that
        rate, and a plain number stays fixed.
    known_moves
        Single entries of U, ``{(from, to): rate}`` or ``{from: {to: rate}}``. The rest of each
        column is estimated.
    durations
        The steps that stages last, from which their moves follow: survivors go on to the next
        stage when their time is up. A named stage that is left out lasts one step, and the last
        stage lasts for life. Size classes and unordered stages that are left out, and stages in
        ``known`` or ``known_moves``, keep the moves that they would have had.
    duration_form
        How the ages within a stage are spread: as in the ``"stable"`` population that grows at λ
        (Caswell 2001, ch. 6), which gives the λ of a model with every age apart; or as in a
        ``"stationary"`` one (Crouse et al. 1987), to repeat a paper that used that.
    correlations
        Between the yearly values of estimates that have a ``process_sd``: one number for every
        pair, or a list of ``(estimate, estimate, correlation)``, in which other pairs have 0.
    autocorrelation
        Between each such rate's value in one step and in the next.
    impossible
        ``(from, to)`` pairs that are exactly zero.
    unordered
        Named stages, such as dormant, that have no place in the order.
    unseen_stage
        The stage that individuals are in between sightings. It counts as unordered.
    age
        `AgeClasses` to cross with the stages, into states such as ``"small | age 2"``.
    history
        Cross the stages with the previous stage, into states such as ``"small | was large"``.
    step
        Years between censuses. By default it is what their dates or years show, or else 1.

    Notes
    -----
    A rate is a number, an `Estimate` or a `Trial`. The name of a size column stands for all its
    classes, except as the destination of a rate, where it is the first class.
    """

    stages: Sequence[str | SizeClasses | AgeClasses]
    _: KW_ONLY
    stage_column: str | None = None
    reproduction: Sequence[Reproduction] = ()
    known: Mapping[str, Shares] | None = None
    known_survival: Mapping[str, Rate] | None = None
    known_moves: Mapping[str, Shares] | Mapping[tuple[str, str], Rate] | None = None
    durations: Mapping[str, float | Estimate] | None = None
    duration_form: str = "stable"
    correlations: Correlations = 0.0
    autocorrelation: float = 0.0
    impossible: Sequence[tuple[str, str]] = ()
    unordered: Sequence[str] = ()
    unseen_stage: str | None = None
    age: AgeClasses | None = None
    history: bool = False
    step: float = _A_YEAR

    layout: StageLayout = field(init=False)
    crossing: Crossing | None = field(init=False)

    def __post_init__(self) -> None:
        columns = mapping(self.known, "known", '{"seed": {"seedling": 0.2}}')
        known = _probabilities(checked_shares, columns, "known")
        rates = mapping(self.known_survival, "known_survival", '{"adult": 0.95}')
        survival = _probabilities(checked_rate, rates, "known_survival")
        moves = _probabilities(checked_shares, _by_source(self.known_moves), "known_moves")
        steps = mapping(self.durations, "durations", '{"juvenile": 7}')
        durations = {stage: checked_duration(n, ("durations", stage)) for stage, n in steps.items()}
        one_of(self.duration_form, ("stationary", "stable"), "duration_form")
        if not isinstance(self.step, Unstated):
            settle(self, step=number(self.step, "step", positive=True))
        settle(
            self,
            known=known,
            known_survival=survival,
            known_moves=moves,
            durations=None if self.durations is None else durations,
            stages=tuple(_stage(*entry) for entry in enumerate(several(self.stages))),
            reproduction=several(self.reproduction),
            impossible=tuple(_pair(*entry) for entry in enumerate(several(self.impossible))),
            unordered=tuple(str(stage) for stage in several(self.unordered)),
        )
        layout = StageLayout(self.stages, self.reproduction)
        layout.settle_moves(self.impossible, self.unordered, self.unseen_stage)
        layout.settle_known(known, survival)
        layout.settle_known_moves(moves)
        if self.durations is not None:
            layout.settle_durations(durations, stable_ages=self.duration_form == "stable")
        between, serial = _checked_variation(layout, self.correlations, self.autocorrelation)
        settle(self, correlations=between, autocorrelation=serial)
        if not isinstance(self.age, AgeClasses | None):
            text = f'must be AgeClasses, as in AgeClasses("age", last=5), not {self.age!r}.'
            raise refusal("age", text)
        if not isinstance(self.history, bool | np.bool_):
            raise refusal("history", f"must be True or False, not {self.history!r}.")
        if self.age and self.history:
            raise refusal(
                "history",
                "cannot be crossed with age too: a young individual's last stage nearly fixes its "
                "age, so their effects cannot be told apart. Fit each apart.",
            )
        crossing = Crossing.of(layout, self.age) if self.age or self.history else None
        settle(self, layout=layout, crossing=crossing)

    @property
    def ages(self) -> AgeClasses | None:
        """Its age classes, whether among the stages or crossed with them."""
        return next((s for s in self.stages if isinstance(s, AgeClasses)), self.age)

    @property
    def stage_names(self) -> list[str]:
        """The name of every row of the matrices, with classes and crossed states spelt out."""
        return list((self.crossing or self.layout).names)

    @property
    def followed(self) -> Flags:
        """For each of `stage_names`, whether the census follows it."""
        return self.layout.followed[self.crossing.stage if self.crossing else slice(None)]

    def _repr_html_(self) -> str:
        return notebook_html(life_cycle_blocks(self))

    def __repr__(self) -> str:
        return describe(self)


def _probabilities[T](check: Callable[..., T], given: Mapping[str, Any], name: str) -> dict[str, T]:
    return {stage: check(value, (name, stage), probability=True) for stage, value in given.items()}


def _stage(at: int, stage: object) -> str | SizeClasses | AgeClasses:
    if isinstance(stage, SizeClasses | AgeClasses):
        return stage
    if not isinstance(stage, str | int | np.integer) or not str(stage).strip():
        text = f"must be a name or SizeClasses or AgeClasses, not {stage!r}."
        raise refusal(("stages", at), text)
    return str(stage)


def _by_source(moves: object) -> dict[str, Any]:
    """Known moves as ``{from: {to: rate}}``, which a model file can also hold."""
    example = '{("dormant", "small"): 0.1}'
    nested = mapping(moves, "known_moves", example)
    pairs = [key for key in moves if isinstance(key, tuple)] if isinstance(moves, Mapping) else []
    if not pairs:
        return nested
    if len(pairs) < len(nested) or any(len(pair) != 2 for pair in pairs):
        raise refusal("known_moves", f"must have (from, to) pairs as its keys, as in {example}.")
    columns: dict[str, Any] = {}
    for (source, to), rate in zip(pairs, nested.values(), strict=True):
        columns.setdefault(str(source), {})[to] = rate
    return columns


def _pair(at: int, pair: object) -> tuple[str, str]:
    if len(names := several(pair)) != 2:
        text = f'impossible lists pairs, as in [("adult", "juvenile")], not {pair!r}.'
        raise InputError(text, key=("impossible", at))
    return str(names[0]), str(names[1])


def _checked_variation(
    layout: StageLayout, correlations: Correlations, autocorrelation: float
) -> tuple[Correlations, float]:
    """How the rates from other studies vary together, and from one year to the next."""
    for at, recruits in layout.recruits.items():
        if {layout.reproduction[at].scale, recruits.bank_size} & set(layout.varying):
            raise InputError(
                "The census counts the recruits themselves, so a process_sd of scale or bank_size "
                "would cancel. Leave it out: year effects find how recruitment varies.",
                key=("reproduction", at),
            )
    if isinstance(correlations, Real):
        correlations = _correlation(correlations, "correlations")
    else:
        entries = enumerate(several(correlations))
        correlations = tuple(_correlated_pair(layout, at, entry) for at, entry in entries)
    autocorrelation = _correlation(autocorrelation, "autocorrelation")
    if abs(autocorrelation) == 1:
        raise refusal("autocorrelation", "must lie between -1 and 1, or no year would be new.")
    if autocorrelation and not layout.varying:
        raise refusal("autocorrelation", "needs an Estimate with a process_sd to act on.")
    if correlations and len(layout.varying) < 2:
        raise refusal("correlations", "needs two Estimates that have a process_sd.")
    matrix = correlation_matrix(layout, correlations)
    if matrix.size and np.linalg.eigvalsh(matrix)[0] < -1e-9:
        raise refusal(
            "correlations",
            "cannot all hold at once: two rates that both follow a third must also follow each "
            "other, and pairs that are left out count as 0. Give those too, or weaken some.",
        )
    return correlations, autocorrelation


def _correlated_pair(layout: StageLayout, at: int, entry: object) -> tuple[Source, Source, float]:
    key = "correlations", at
    if len(parts := several(entry)) != 3:
        text = "must be two Estimates and their correlation, as in (adult, young, 0.6)."
        raise refusal(key, text)
    if sum(rate is parts[0] or rate is parts[1] for rate in layout.varying) < 2:
        raise refusal(
            key,
            "must name two different Estimates that have a process_sd, and be the very ones that "
            "the life cycle uses. Give each a name, and use that name in both places.",
        )
    return parts[0], parts[1], _correlation(parts[2], key)


def _correlation(value: object, name: Name) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not -1 <= float(value) <= 1:
        raise refusal(name, f"must be a correlation, from -1 to 1, not {value!r}.")
    return float(value)


_SAVED = LifeCycle, SizeClasses, AgeClasses, Reproduction, Recruits, Estimate, Trial
_KINDS = {kind.__name__: kind for kind in _SAVED}


def _arguments(value: Any) -> dict[str, Any]:
    return {member.name: getattr(value, member.name) for member in fields(value) if member.init}


def to_spec(cycle: LifeCycle) -> dict[str, Any]:
    """Data that JSON can hold. Objects are numbered, so one used twice stays one draw."""
    numbers: dict[int, int] = {}

    def plain(value: Any) -> Any:
        if is_dataclass(value):
            number = numbers.setdefault(id(value), len(numbers))
            arguments = {name: plain(entry) for name, entry in _arguments(value).items()}
            return {"kind": type(value).__name__, "number": number, "arguments": arguments}
        if isinstance(value, Mapping):
            return {"mapping": {key: plain(entry) for key, entry in value.items()}}
        if isinstance(value, list | tuple | set | frozenset | range | np.ndarray):
            return [plain(entry) for entry in value]
        return value.item() if isinstance(value, np.generic) else value

    return dict(plain(cycle))


def from_spec(spec: Mapping[str, Any]) -> LifeCycle:
    """The inverse of `to_spec`."""
    made: dict[int, Any] = {}

    def build(value: Any) -> Any:
        if isinstance(value, list):
            return [build(entry) for entry in value]
        if not isinstance(value, Mapping):
            return value
        if "mapping" in value:
            return {key: build(entry) for key, entry in value["mapping"].items()}
        if value["number"] not in made:
            arguments = {key: build(entry) for key, entry in value["arguments"].items()}
            made[value["number"]] = _KINDS[value["kind"]](**arguments)
        return made[value["number"]]

    cycle: LifeCycle = build(spec)
    return cycle


def external_sources(cycle: LifeCycle) -> dict[str, Estimate | Trial]:
    """Each uncertain rate from another study, under the path of its first mention."""
    found: dict[Estimate | Trial, str] = {}

    def walk(value: Any, path: str) -> None:
        if isinstance(value, Estimate | Trial):
            found.setdefault(value, path)
        elif is_dataclass(value):
            walk(_arguments(value), path)
        elif isinstance(value, Mapping):
            for key in sorted(value.keys() - {"correlations"} if not path else value, key=str):
                walk(value[key], f"{path}[{key!r}]")
        elif isinstance(value, tuple):
            walk(dict(enumerate(value)), path)

    walk(cycle, "")
    return {path: source for source, path in found.items()}
