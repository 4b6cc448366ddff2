"""The life cycle as a user states it, and as plain data for saving."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, fields, is_dataclass
from typing import Any

import numpy as np

from bayesdemog.core.arguments import mapping, number, one_of, refusal, settle, several
from bayesdemog.core.arrays import Flags
from bayesdemog.core.blocks import notebook_html
from bayesdemog.core.errors import InputError
from bayesdemog.core.writing import Printable
from bayesdemog.lifecycle.crossing import Crossing
from bayesdemog.lifecycle.external import (
    Estimate,
    Rate,
    Shares,
    Trial,
    checked_duration,
    checked_rate,
    checked_shares,
)
from bayesdemog.lifecycle.layout import Correlations, StageLayout, checked_variation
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
        known = mapping(self.known, "known", '{"seed": {"seedling": 0.2}}')
        survival = mapping(self.known_survival, "known_survival", '{"adult": 0.95}')
        durations = {
            stage: checked_duration(steps, ("durations", stage))
            for stage, steps in mapping(self.durations, "durations", '{"juvenile": 7}').items()
        }
        one_of(self.duration_form, ("stationary", "stable"), "duration_form")
        moves = {
            stage: checked_shares(column, ("known_moves", stage), probability=True)
            for stage, column in _by_source(self.known_moves).items()
        }
        settle(
            self,
            known_moves=moves,
            durations=None if self.durations is None else durations,
            stages=tuple(_stage(*entry) for entry in enumerate(several(self.stages))),
            reproduction=several(self.reproduction),
            known={
                stage: checked_shares(column, ("known", stage), probability=True)
                for stage, column in known.items()
            },
            known_survival={
                stage: checked_rate(rate, ("known_survival", stage), probability=True)
                for stage, rate in survival.items()
            },
            impossible=tuple(_pair(*entry) for entry in enumerate(several(self.impossible))),
            unordered=tuple(str(stage) for stage in several(self.unordered)),
            step=self.step
            if isinstance(self.step, Unstated)
            else number(self.step, "step", positive=True),
        )
        layout = StageLayout(self.stages, self.reproduction)
        layout.settle_moves(self.impossible, self.unordered, self.unseen_stage)
        layout.settle_known(self.known or {}, self.known_survival or {})
        layout.settle_known_moves(moves)
        if self.durations is not None:
            layout.settle_durations(durations, stable_ages=self.duration_form == "stable")
        between, serial = checked_variation(layout, self.correlations, self.autocorrelation)
        settle(self, correlations=between, autocorrelation=serial)
        if not isinstance(self.age, AgeClasses | None):
            raise refusal(
                "age", f'must be AgeClasses, as in AgeClasses("age", last=5), not {self.age!r}.'
            )
        if not isinstance(self.history, bool | np.bool_):
            raise refusal("history", f"must be True or False, not {self.history!r}.")
        if self.age and self.history:
            raise refusal("history", "cannot be crossed with age too. Fit each apart.")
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


def _stage(at: int, stage: object) -> str | SizeClasses | AgeClasses:
    if isinstance(stage, SizeClasses | AgeClasses):
        return stage
    if not isinstance(stage, str | int | np.integer) or not str(stage).strip():
        raise refusal(
            ("stages", at), f"must be a name or SizeClasses or AgeClasses, not {stage!r}."
        )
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


_KINDS = {
    k.__name__: k
    for k in (LifeCycle, SizeClasses, AgeClasses, Reproduction, Recruits, Estimate, Trial)
}


def to_spec(cycle: LifeCycle) -> dict[str, Any]:
    """Data that JSON can hold. Objects are numbered, so one used twice stays one draw."""
    numbers: dict[int, int] = {}

    def plain(value: Any) -> Any:
        if is_dataclass(value):
            return {
                "kind": type(value).__name__,
                "number": numbers.setdefault(id(value), len(numbers)),
                "arguments": {
                    f.name: plain(getattr(value, f.name)) for f in fields(value) if f.init
                },
            }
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
            walk({f.name: getattr(value, f.name) for f in fields(value) if f.init}, path)
        elif isinstance(value, Mapping):
            for key in sorted(value.keys() - {"correlations"} if not path else value, key=str):
                walk(value[key], f"{path}[{key!r}]")
        elif isinstance(value, tuple):
            walk(dict(enumerate(value)), path)

    walk(cycle, "")
    return {path: source for source, path in found.items()}
