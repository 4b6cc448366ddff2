"""A life cycle resolved into numbered stages."""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from bayesdemog.core.arguments import Name, refusal, within
from bayesdemog.core.arrays import Array, Flags, Index
from bayesdemog.core.errors import InputError, Note, suggest
from bayesdemog.lifecycle.external import (
    Estimate,
    ExternalRates,
    Range,
    Rate,
    Shares,
    Source,
    Trial,
    destinations,
    draw_external,
)
from bayesdemog.lifecycle.reproduction import Recruits, Reproduction
from bayesdemog.lifecycle.sizes import AgeBreaks, AgeClasses, SizeClasses
from bayesdemog.tables.expressions import condition_words

MOST_STAGES = 500
type Correlations = float | Sequence[tuple[Source, Source, float]]


@dataclass(frozen=True, eq=False)
class Block:
    """Stages whose rates are fitted together: one `SizeClasses`, or a run of named stages."""

    label: str
    stages: Index
    sizes: SizeClasses | None

    @property
    def aged(self) -> bool:
        """Whether its classes are ages."""
        return isinstance(self.sizes, AgeBreaks)


class StageLayout:
    """The stages of a life cycle by position, their blocks, and what is known of each."""

    possible: Flags  # (to, from)
    unordered: Flags
    known_columns: dict[int, Shares]  # of U, a seed bank's included
    known_survival: dict[int, Rate]
    known_moves: dict[int, Shares]
    durations: dict[int, float | Estimate]  # of every stage whose moves follow from one
    stable_ages = False

    def __init__(
        self, stages: Sequence[str | SizeClasses | AgeClasses], reproduction: Sequence[Reproduction]
    ) -> None:
        self.stages = [AgeBreaks.of(s) if isinstance(s, AgeClasses) else s for s in stages]
        self.reproduction, self.durations = reproduction, {}
        total = sum(s._count if isinstance(s, SizeClasses) else 1 for s in self.stages)
        if not 0 < total <= MOST_STAGES:
            raise refusal("stages", f"must make 1 to {MOST_STAGES} stages, not {total:,}.")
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
                raise InputError(f'Two stages are called "{name}". Rename one.', key="stages")
        blocks: list[Block] = []
        for run, sizes, suffix in runs:
            label = sizes.column + suffix if sizes else ""
            if not label or label in [block.label for block in blocks]:
                label = " to ".join(dict.fromkeys([names[run[0]], names[run[-1]]]))
            blocks.append(Block(label, np.array(run), sizes))
        self.names, self.blocks = tuple(names), tuple(blocks)
        self._check_reproduction()

    def find(self, name: str, what: Name) -> list[int]:
        """The stage of that name, or all classes of the size column of that name."""
        if name in self.names:
            return [self.names.index(name)]
        found = [
            int(stage)
            for block in self.blocks
            if block.sizes and name in (block.sizes.column, block.label)
            for stage in block.stages
        ]
        if not found:
            choices = suggest(name, self.names, what="stages")
            raise refusal(what, f'names "{name}", which is not a stage. {choices}')
        return found

    def index(self, name: str, what: Name = "life_cycle") -> int:
        """One stage; for a size column, its first class."""
        return self.find(name, what)[0]

    def _check_reproduction(self) -> None:
        for at, path in enumerate(self.reproduction):
            if not isinstance(path, Reproduction):
                raise refusal(("reproduction", at), f"must be a Reproduction, not {path!r}.")
            with within("reproduction", at):
                for key in "parents", "count", "into":
                    for name in _stage_names(getattr(path, key)):
                        self.find(name, key)
                if isinstance(path.into, Recruits) and path.into.bank is not None:
                    self.find(path.into.bank, ("into", "bank"))
        recruits = self.recruits
        if len({self.reproduction[at].clonal for at in recruits}) < len(recruits):
            raise refusal(
                "reproduction",
                "has two paths of one kind that take their offspring from the census's recruits, "
                "which would count each recruit twice. Give one of them its rates in into, or "
                "mark the one that makes clones with clonal=True.",
            )
        if sum(into.where is None for into in recruits.values()) > 1:
            raise refusal(
                "reproduction",
                "takes both seedlings and clones from the census's recruits, which would count "
                'each recruit twice. Say which are clones, as in Recruits(where={"origin": '
                '"clone"}).',
            )
        if sum(into.bank is not None for into in recruits.values()) > 1:
            raise refusal("reproduction", "can have a seed bank in only one path.")

    def settle_moves(
        self, impossible: Sequence[tuple[str, str]], named: Sequence[str], unseen: str | None
    ) -> None:
        size = len(self.names)
        possible = np.ones((size, size), bool)
        for source, to in impossible:
            possible[np.ix_(self.find(to, "impossible"), self.find(source, "impossible"))] = False
        for ages in (block.stages for block in self.blocks if block.aged):
            if ages[-1] < size - 1 or unseen is not None:
                raise refusal(
                    "stages",
                    "must end with its AgeClasses, and then has no unseen_stage. To cross age with "
                    "other stages, give it as age=.",
                )
            possible[:, ages] &= np.arange(size)[:, None] == np.minimum(ages + 1, ages[-1])
            possible[ages[1:], : ages[0]] = False
        unordered = np.zeros(size, bool)
        asked = [("unordered", name) for name in named]
        asked += [] if unseen is None else [("unseen_stage", unseen)]
        for what, name in asked:
            unordered[self.find(name, what)] = True
            if name not in self.stages:
                raise refusal(what, f'takes named stages, and "{name}" is a size class.')
        self.possible, self.unordered, self.unseen = possible, unordered, unseen

    def settle_known(self, known: Mapping[str, Shares], survival: Mapping[str, Rate]) -> None:
        columns = self._by_stage(known, "known")
        for recruits in self.recruits.values():
            if recruits.bank is not None:
                bank = self.index(recruits.bank)
                columns[bank] = _bank_column(recruits, columns.get(bank))
        self._check_possible(columns, "known")
        survivals = self._by_stage(survival, "known_survival")
        for stage in survivals:
            key = "known_survival", self.names[stage]
            if stage in columns:
                raise refusal(key, "is given in both known and known_survival. Remove one.")
            if not self.possible[:, stage].any() and ExternalRates().rate(survivals[stage]) > 0:
                raise refusal(key, "is above 0, but all its moves are impossible.")
        self.known_columns, self.known_survival = columns, survivals

    def settle_known_moves(self, moves: Mapping[str, Shares]) -> None:
        self.known_moves, point = self._by_stage(moves, "known_moves"), ExternalRates()
        self._check_possible(self.known_moves, "known_moves")
        for stage, column in self.known_moves.items():
            key = "known_moves", self.names[stage]
            if stage in self.known_columns:
                raise refusal(key, "is given in both known and known_moves. Remove one.")
            survival = point.rate(self.known_survival.get(stage, 1.0))
            if (total := point.total(column)) > survival + 1e-9:
                raise refusal(
                    key,
                    f"adds up to {total:g}, more than the stage's survival of {survival:g}. A "
                    "known move is an entry of U: the chance of surviving and making that move.",
                )

    def settle_durations(self, steps: Mapping[str, float | Estimate], *, stable_ages: bool) -> None:
        durations, self.stable_ages = self._by_stage(steps, "durations"), stable_ages
        taken = {
            "is in known": self._among(self.known_columns),
            "is in known_moves": self._among(self.known_moves),
            "is unordered": self.unordered,
            "has every move impossible": self.fatal,
        }
        for stage, name in enumerate(self.names):
            key, after = ("durations", name), self.after(stage)
            why = next((why for why, stages in taken.items() if stages[stage]), None)
            if why and stage in durations:
                raise refusal(key, f"cannot set the moves of a stage that {why}. Remove one.")
            if why or (stage not in durations and name not in self.stages):
                continue
            lasts = durations.setdefault(stage, np.inf if after is None else 1.0)
            needed = [stage] * (lasts != 1) + ([] if after is None or lasts == np.inf else [after])
            if barred := [to for to in needed if not self.possible[to, stage]]:
                move = f'the move from "{name}" to "{self.names[barred[0]]}"'
                raise refusal(key, f"needs {move}, which is impossible. Give its column in known.")
            if after is None and lasts != np.inf and stage not in self.known_survival:
                raise refusal(
                    key,
                    "would count deaths from old age twice, since the census already has them. "
                    "Leave the last stage out, or give its survival in known_survival.",
                )
        self.durations = dict(sorted(durations.items()))

    def after(self, stage: int) -> int | None:
        """The next stage in life order; None after the last."""
        return next((j for j in range(stage + 1, len(self.names)) if not self.unordered[j]), None)

    def remaining_move(self, stage: int) -> int | None:
        """With no census, where survivors go who make no known move; None if nothing says."""
        named = [self.index(name) for name in _stage_names(self.known_moves.get(stage))]
        others, after = self.possible[:, stage] & ~self._among(named), self.after(stage)
        if others.sum() == 1:
            return int(others.argmax())
        if others[stage] and (named or (after is None and not self.unordered[stage])):
            return stage
        return after if stage in named and after is not None and others[after] else None

    def _by_stage[T](self, given: Mapping[str, T], what: str) -> dict[int, T]:
        # Whole blocks first, so that a single class can override its block.
        ordered = sorted(given.items(), key=lambda item: item[0] in self.names)
        return {stage: value for name, value in ordered for stage in self.find(name, what)}

    def _among(self, stages: Iterable[int]) -> Flags:
        return np.isin(np.arange(len(self.names)), list(stages))

    def _check_possible(self, columns: Mapping[int, Shares], what: str) -> None:
        for stage, column in columns.items():
            key = what, self.names[stage]
            for name in _stage_names(column):
                to = self.index(name, key)
                if name in destinations(column) and not self.possible[to, stage]:
                    raise refusal((*key, name), "is both known and impossible. Remove one.")

    @property
    def recruits(self) -> dict[int, Recruits]:
        """By path, how recruitment is estimated from the census, for those that ask for it."""
        paths = enumerate(self.reproduction)
        return {at: path.into for at, path in paths if isinstance(path.into, Recruits)}

    @property
    def followed(self) -> Flags:
        """The stages whose fates come from the census."""
        return ~self._among({*self.known_columns, *(self.durations.keys() & self.known_survival)})

    @property
    def moves_estimated(self) -> Flags:
        """The stages whose survivors' moves come from the census."""
        return self.followed & ~self.fatal & ~self._among(self.durations)

    @property
    def fatal(self) -> Flags:
        """The stages with every move impossible."""
        return np.asarray(~self.possible.any(axis=0))

    @property
    def ranges(self) -> dict[Source, Range]:
        """Each uncertain rate from another study, with the values that its uses allow."""
        uses = [(rate, Range.PROBABILITY) for rate in self.known_survival.values()]
        for column in (self.known_columns | self.known_moves).values():
            uses += [(rate, Range.PROBABILITY) for rate in _rates(column)]
        uses += [(steps, Range.DURATION) for steps in self.durations.values()]
        for path in self.reproduction:
            amounts = path.scale, *_rates(path.count), *_rates(path.into)
            uses += [(rate, Range.AMOUNT) for rate in amounts]
        ranges: dict[Source, Range] = {}
        for rate, allowed in uses:
            if isinstance(rate, Source):
                ranges.setdefault(rate, allowed)
        return ranges

    @property
    def varying(self) -> list[Estimate]:
        """The rates from other studies that differ among years."""
        return [rate for rate in self.ranges if isinstance(rate, Estimate) and rate.process_sd]

    @property
    def combinable(self) -> list[int]:
        """The stages whose given survival has an error, so that a census can add to it."""
        return [
            stage
            for stage, rate in self.known_survival.items()
            if isinstance(rate, Trial) or (isinstance(rate, Estimate) and rate.se)
            if rate not in self.varying and self.names[stage] != self.unseen
        ]

    @property
    def limited_columns(self) -> dict[str, tuple[Shares, Rate]]:
        """By stage, its known entries of U and the most that they can add up to."""
        return {
            self.names[stage]: (column, self.known_survival.get(stage, 1.0))
            for stage, column in (self.known_columns | self.known_moves).items()
        }

    def draw_external(
        self, count: int, rng: np.random.Generator
    ) -> tuple[ExternalRates, list[Note]]:
        return draw_external(self.ranges, self.limited_columns, count, rng)


def _stage_names(holder: object) -> list[str]:
    names = holder.into if isinstance(holder, Trial) else holder
    return list(names) if isinstance(names, Mapping | tuple) else []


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
            f'as known={{"{bank}": {{"{bank}": …}}}}.',
            key=("known", bank),
        )
    if known is None:
        return {bank: recruits.bank_survival or 0.0}
    if set(destinations(known)) - {bank}:
        raise InputError(
            f'Recruits estimates how many seeds leave "{bank}", so known["{bank}"] may hold only '
            "the share that stays. Otherwise germinants would be counted twice.",
            key=("known", bank),
        )
    return known


def correlation_matrix(layout: StageLayout, correlations: Correlations) -> Array:
    """The correlations between the rates of ``layout.varying``."""
    rates = layout.varying
    if not isinstance(correlations, Sequence):
        correlations = [(one, other, correlations) for one, other in combinations(rates, 2)]
    matrix = np.eye(len(rates))
    for one, other, value in correlations:
        i, j = (rates.index(rate) for rate in (one, other) if isinstance(rate, Estimate))
        matrix[i, j] = matrix[j, i] = value
    return matrix
