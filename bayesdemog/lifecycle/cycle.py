"""The life cycle as a user states it."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field

import numpy as np

from bayesdemog.arguments import mapping, number, settle, several
from bayesdemog.arrays import Flags, Index
from bayesdemog.errors import InputError, Note, suggest
from bayesdemog.lifecycle.outside import (
    Outside,
    Rate,
    Shares,
    Trial,
    checked_rate,
    checked_shares,
    destinations,
    draw_outside,
)
from bayesdemog.lifecycle.reproduction import Recruits, Reproduction
from bayesdemog.lifecycle.sizes import SizeClasses
from bayesdemog.lifecycle.words import condition_words, describe

MOST_STAGES = 500


@dataclass(frozen=True, eq=False)
class Block:
    """Stages whose rates are fitted together: one `SizeClasses`, or a run of named stages."""

    label: str
    stages: Index
    sizes: SizeClasses | None


@dataclass(frozen=True, eq=False, repr=False)
class LifeCycle:
    """The stages of a population and the ways between them. Print one to check it.

    Parameters
    ----------
    stages
        Names and `SizeClasses`, in life order. An individual takes the name in its
        ``stage_column`` if that is a stage, and otherwise the first size block that fits it.
    stage_column
        The census column that holds stage names.
    reproduction
        The `Reproduction` paths.
    known
        Whole columns of U, ``{from: {to: rate}}``, for stages that the census does not follow.
    known_survival
        Survival alone, for a stage or, by its column's name, a whole size block.
    impossible
        ``(from, to)`` pairs that are exactly zero.
    unordered
        Named stages, such as dormant, that have no place in the order.
    unseen_stage
        The stage that individuals are in between sightings. It counts as unordered.
    step
        Years between censuses.

    Notes
    -----
    A rate is a number, an `Estimate` or a `Trial`. The name of a size column stands for all its
    classes, except as the destination of a rate, where it is the first class.
    """

    stages: Sequence[str | SizeClasses]
    _: KW_ONLY
    stage_column: str | None = None
    reproduction: Sequence[Reproduction] = ()
    known: Mapping[str, Shares] | None = None
    known_survival: Mapping[str, Rate] | None = None
    impossible: Sequence[tuple[str, str]] = ()
    unordered: Sequence[str] = ()
    unseen_stage: str | None = None
    step: float = 1.0

    _names: tuple[str, ...] = field(init=False)
    _blocks: tuple[Block, ...] = field(init=False)
    _columns: dict[int, Shares] = field(init=False)  # known columns, a seed bank's included
    _survivals: dict[int, Rate] = field(init=False)
    _possible: Flags = field(init=False)  # (to, from)
    _unordered: Flags = field(init=False)

    def __post_init__(self) -> None:
        known = mapping(self.known, "known", '{"seed": {"seedling": 0.2}}')
        survival = mapping(self.known_survival, "known_survival", '{"adult": 0.95}')
        settle(
            self,
            stages=tuple(
                s if isinstance(s, SizeClasses) else _name(s) for s in several(self.stages)
            ),
            reproduction=several(self.reproduction),
            known={
                stage: checked_shares(column, f'known["{stage}"]', probability=True)
                for stage, column in known.items()
            },
            known_survival={
                stage: checked_rate(rate, f'known_survival["{stage}"]', probability=True)
                for stage, rate in survival.items()
            },
            impossible=tuple(_pair(pair) for pair in several(self.impossible)),
            unordered=tuple(str(stage) for stage in several(self.unordered)),
            step=number(self.step, "step", positive=True),
        )
        self._lay_out()
        self._check_reproduction()
        self._settle_moves()
        self._settle_known()

    @property
    def stage_names(self) -> list[str]:
        """The name of every stage, with size classes spelt out."""
        return list(self._names)

    def _repr_html_(self) -> str:
        from bayesdemog.report.display import html_of

        return html_of(self)

    def __repr__(self) -> str:
        return describe(self)

    def _lay_out(self) -> None:
        total = sum(s._count if isinstance(s, SizeClasses) else 1 for s in self.stages)
        if not 0 < total <= MOST_STAGES:
            raise InputError(f"A life cycle needs 1 to {MOST_STAGES} stages, not {total:,}.")
        columns = Counter(s.column for s in self.stages if isinstance(s, SizeClasses))
        names: list[str] = []
        runs: list[tuple[list[int], SizeClasses | None, str]] = []
        for entry in self.stages:
            if isinstance(entry, str):
                if not runs or runs[-1][1] is not None:
                    runs.append(([], None, ""))
                runs[-1][0].append(len(names))
                names.append(entry)
                continue
            twin = columns[entry.column] > 1 and entry.where is not None
            suffix = f" ({condition_words(entry.where)})" if twin else ""
            runs.append((list(range(len(names), len(names) + entry._count)), entry, suffix))
            names += [name + ("" if entry.names else suffix) for name in entry._class_names()]
        for name, times in Counter(name.casefold() for name in names).items():
            if times > 1:
                raise InputError(f'Two stages are called "{name}". Give each a name of its own.')
        blocks: list[Block] = []
        for run, sizes, suffix in runs:
            label = sizes.column + suffix if sizes else ""
            if not label or label in [block.label for block in blocks]:
                label = " to ".join(dict.fromkeys([names[run[0]], names[run[-1]]]))
            blocks.append(Block(label, np.array(run), sizes))
        settle(self, _names=tuple(names), _blocks=tuple(blocks))

    def _find(self, name: str, what: str) -> list[int]:
        """The stage of that name, or all classes of the size column of that name."""
        if name in self._names:
            return [self._names.index(name)]
        found = [
            int(stage)
            for block in self._blocks
            if block.sizes and name in (block.sizes.column, block.label)
            for stage in block.stages
        ]
        if not found:
            choices = suggest(name, self._names, what="stages")
            raise InputError(f'{what} names "{name}", which is not a stage. {choices}')
        return found

    def _index(self, name: str, what: str = "The life cycle") -> int:
        """One stage; for a size column, its first class."""
        return self._find(name, what)[0]

    def _check_reproduction(self) -> None:
        for path in self.reproduction:
            if not isinstance(path, Reproduction):
                raise InputError(f"reproduction must be a list of Reproduction, not {path!r}.")
            for name in path.parents or ():
                self._find(name, "parents")
            for name in path.count if isinstance(path.count, Mapping) else ():
                self._find(name, "count")
            for name in _keys(path.into) if isinstance(path.into, Mapping | Trial) else ():
                self._find(name, "into")
        if sum(isinstance(path.into, Recruits) for path in self.reproduction) > 1:
            raise InputError(
                "Two reproduction paths take their offspring from the census's recruits, which "
                "would count each recruit twice. Give one of them its rates in into."
            )

    def _settle_moves(self) -> None:
        size = len(self._names)
        possible = np.ones((size, size), bool)
        for source, to in self.impossible:
            possible[np.ix_(self._find(to, "impossible"), self._find(source, "impossible"))] = False
        unordered = np.zeros(size, bool)
        asked = [("unordered", name) for name in self.unordered]
        if self.unseen_stage is not None:
            asked.append(("unseen_stage", self.unseen_stage))
        for what, name in asked:
            unordered[self._find(name, what)] = True
            if name not in self.stages:
                raise InputError(f'{what} takes named stages, and "{name}" is a size class.')
        settle(self, _possible=possible, _unordered=unordered)

    def _settle_known(self) -> None:
        columns = {
            stage: column
            for name, column in (self.known or {}).items()
            for stage in self._find(name, "known")
        }
        recruits = self._recruits
        if recruits is not None and recruits.bank is not None:
            bank = self._index(recruits.bank, "bank")
            columns[bank] = _bank_column(recruits, columns.get(bank))
        for stage, column in columns.items():
            for name in _keys(column):
                to = self._index(name, f'known["{self._names[stage]}"]')
                if name in destinations(column) and not self._possible[to, stage]:
                    raise InputError(
                        f'The move from "{self._names[stage]}" to "{name}" is both known and '
                        "impossible. Remove one."
                    )
        # Whole blocks first, so that a single class can override its block.
        given = sorted((self.known_survival or {}).items(), key=lambda item: item[0] in self._names)
        survivals = {s: rate for name, rate in given for s in self._find(name, "known_survival")}
        for stage in survivals:
            name = self._names[stage]
            if stage in columns:
                raise InputError(f'"{name}" is in both known and known_survival. Remove one.')
            if not self._possible[:, stage].any() and Outside().rate(survivals[stage]) > 0:
                raise InputError(
                    f'"{name}" has a known survival, but all its moves are impossible.'
                )
        settle(self, _columns=columns, _survivals=survivals)

    @property
    def _recruits(self) -> Recruits | None:
        """How recruitment is estimated, if any path asks for it."""
        return next((p.into for p in self.reproduction if isinstance(p.into, Recruits)), None)

    @property
    def _followed(self) -> Flags:
        """The stages whose fates come from the census."""
        return ~np.isin(np.arange(len(self._names)), list(self._columns))

    @property
    def _fatal(self) -> Flags:
        """The stages with every move impossible."""
        return np.asarray(~self._possible.any(axis=0))

    def _draw_outside(self, count: int, rng: np.random.Generator) -> tuple[Outside, list[Note]]:
        probabilities = [*self._survivals.values()]
        probabilities += [rate for column in self._columns.values() for rate in _rates(column)]
        rates = list(probabilities)
        for path in self.reproduction:
            rates += [path.scale, *_rates(path.count), *_rates(path.into)]
        columns = {self._names[stage]: column for stage, column in self._columns.items()}
        return draw_outside(rates, probabilities, columns, count, rng)


def _name(stage: object) -> str:
    if not isinstance(stage, str | int | np.integer) or not str(stage).strip():
        raise InputError(f"A stage must be a name or SizeClasses, not {stage!r}.")
    return str(stage)


def _pair(pair: object) -> tuple[str, str]:
    names = several(pair)
    if len(names) != 2:
        raise InputError(f'impossible lists pairs, as in [("adult", "juvenile")], not {pair!r}.')
    return str(names[0]), str(names[1])


def _keys(shares: Shares) -> list[str]:
    return list((shares.into or ()) if isinstance(shares, Trial) else shares)


def _rates(holder: object) -> Iterator[Rate]:
    if isinstance(holder, Trial):
        yield holder
    elif isinstance(holder, Mapping):
        yield from holder.values()
    elif isinstance(holder, Recruits) and holder.bank_size is not None:
        yield holder.bank_size


def _bank_column(recruits: Recruits, known: Shares | None) -> Shares:
    bank = str(recruits.bank)
    if (known is None) == (recruits.bank_survival is None):
        raise InputError(
            f'Give the survival of the seed bank "{bank}" once: as Recruits(bank_survival=…), or '
            f'as known={{"{bank}": {{"{bank}": …}}}}.'
        )
    if known is None:
        return {bank: recruits.bank_survival or 0.0}
    if set(destinations(known)) - {bank}:
        raise InputError(
            f'Recruits estimates how many seeds leave "{bank}", so known["{bank}"] may hold only '
            "the share that stays. Otherwise germinants would be counted twice."
        )
    return known
