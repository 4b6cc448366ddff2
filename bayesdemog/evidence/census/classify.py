"""Which stage an individual is in, from its name or its size."""

import difflib
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bayesdemog.census import Census
from bayesdemog.census.core import column_hint
from bayesdemog.core.arrays import Array, Flags, Index
from bayesdemog.core.errors import InputError, Note, counted, listing, suggest
from bayesdemog.evidence.tally import States
from bayesdemog.lifecycle.cycle import LifeCycle
from bayesdemog.lifecycle.sizes import SizeClasses
from bayesdemog.tables.expressions import columns_used, select
from bayesdemog.tables.values import place

NO_STAGE = -1
_FEW_BREAKS = 30  # up to so many, comparing with each is quicker than searching


@dataclass(frozen=True)
class View:
    """The individuals of a census at one moment: ``"start"``, ``"end"``, ``"recruits"`` or
    ``"latest"``."""

    census: Census
    moment: str
    lenient: bool = False  # a column that has no end value is read as it stands

    @property
    def frame(self) -> pd.DataFrame:
        if self.moment in ("start", "end"):
            return self.census.transitions
        return self.census.recruits if self.moment == "recruits" else self.census.detail.latest

    @property
    def weight(self) -> Array:
        """The individuals that each row stands for."""
        return np.asarray(self.census.individuals(rows=self.frame), float)

    def column(self, name: str, what: str) -> str | None:
        """The frame's name for a column that the census must have; None if not seen now."""
        column = self.census.find_column(name)
        if column is None:
            text = f'{what} names the column "{name}", which {self.census.source} lacks.'
            raise InputError(f"{text} {column_hint(self.census, name)}", key=_key_of(what))
        if self.moment == "end" and column not in ("site", "time") and not column.endswith("_next"):
            paired = f"{column}_next"
            column = column if self.lenient and paired not in self.frame else paired
        return column if column in self.frame else None

    def numbers(self, name: str, what: str) -> Array:
        column = self.column(name, what)
        if column is None:
            return np.full(len(self.frame), np.nan)
        if self.moment == "latest":
            return np.asarray(pd.to_numeric(self.frame[column], errors="coerce"), float)
        return np.asarray(self.census.numbers(column, recruits=self.moment == "recruits"))

    def meets(self, condition: object, what: str) -> Flags:
        if condition is None:
            return np.ones(len(self.frame), bool)
        columns = {}
        for name in columns_used(condition):  # type: ignore[arg-type]
            column = self.column(name, what)
            if column is None and self.moment == "end":
                raise missing_end(self.census, name, what)
            columns[name] = self.frame[column] if column else np.nan
        frame = pd.DataFrame(columns, index=self.frame.index)
        return np.asarray(select(condition, frame, what=what))  # type: ignore[arg-type]

    def places(self, rows: Flags | Index) -> str:
        """Where some rows stand in the user's file."""
        if self.moment == "latest":
            return "the last census"
        detail = self.census.detail
        table = detail.arrivals if self.moment == "recruits" else detail.fates
        lines = table["line"].to_numpy()
        if self.moment == "end":
            lines = np.where(table["line_next"] < 0, lines, table["line_next"])
        return place(detail.account.unit, np.unique(lines[rows]), most=5)


def missing_end(census: Census, column: str, what: str) -> InputError:
    return InputError(
        f'{what} needs "{column}" at the end of each interval too, which {census.source} does not '
        f'give. Name its column in after={{"{column}": …}}.',
        key=_key_of(what),
    )


def _key_of(what: str) -> tuple[str, str]:
    """The argument of the life cycle that names a column."""
    if what.startswith("SizeClasses"):
        return "life_cycle", "stages"
    return "life_cycle", what if what == "stage_column" else "reproduction"


def cut_classes(cycle: LifeCycle, census: Census, notes: list[Note]) -> LifeCycle:
    """The life cycle with breaks for the size classes that were to be chosen from the data."""
    start, fates, stages = View(census, "start"), census.detail.fates, list(cycle.stages)
    free = fates["seen"].to_numpy() & (_named(cycle, start)[0] == NO_STAGE)
    for at, asked in enumerate(cycle.stages):
        if not isinstance(asked, SizeClasses):
            continue
        classes, sizes = asked, start.numbers(asked.column, "SizeClasses")
        fits = free & np.isfinite(sizes) & start.meets(asked.where, "SizeClasses' where")
        if asked.breaks is None:
            reached = View(census, "end").numbers(asked.column, "SizeClasses")
            reached = np.where(fates["seen_next"].to_numpy(), reached, np.nan)
            stages[at] = classes = asked._cut(sizes[fits], reached[fits])
        if classes._count < asked._count:
            why = f"each holds at least {counted(asked.minimum, 'individual')}"
            if asked.spacing == "least-error":
                why = "the sum of sampling and distribution error is least"
            made = counted(classes._count, "class", "classes")
            text = f'"{asked.column}" has {made}, not {asked.n}, so that {why}.'
            notes.append(Note(text, code="classes-merged"))
        free = free & ~(fits & _inside(classes, sizes))
    return cycle if tuple(stages) == cycle.stages else replace(cycle, stages=stages)


def only_stage(cycle: LifeCycle) -> int | None:
    """The stage of everyone seen, where there is just one that they could be in."""
    layout = cycle.layout
    visible = np.flatnonzero(layout.followed & (np.array(layout.names) != cycle.unseen_stage))
    sized = any(block.sizes for block in layout.blocks)
    return int(visible[0]) if len(visible) == 1 and not sized else None


def classify(cycle: LifeCycle, views: list[tuple[View, Flags]], notes: list[Note]) -> list[States]:
    """The states of the living in each view. A row that fits no stage is an error."""
    states, labels, faults = [], [], []
    sized: set[str] = set()  # labels, such as "alive", that leave the stage to size
    for view, alive in views:
        stage, codes, words = _named(cycle, view)
        size, misfits = _by_size(cycle, view, alive, stage)
        if cycle.stage_column is None and (only := only_stage(cycle)) is not None:
            stage[:] = only
        stage[~alive] = NO_STAGE
        faults += misfits
        sized |= {words[code] for code in pd.unique(codes[np.isfinite(size) & (codes >= 0)])}
        states.append(States(stage, size, view.weight))
        labels.append((codes, words))
    named = [stage for stage in cycle.stages if isinstance(stage, str)]
    for (view, alive), state, (codes, words) in zip(views, states, labels, strict=True):
        for code in np.unique(codes[alive & (state.stage == NO_STAGE) & (codes >= 0)]):
            if words[code] not in sized:
                faults.append(
                    f'{view.places(alive & (codes == code))}, column "{cycle.stage_column}": '
                    f'"{words[code]}" is not a stage. {suggest(words[code], named, what="stages")} '
                    "If it means dead or unknown, say so with dead= or unknown=."
                )
    if faults:
        source = views[0][0].census.source
        found = "\n  ".join(list(dict.fromkeys(faults))[:40])
        text = f"Some rows of {source} fit no stage of the life cycle.\n  {found}"
        raise InputError(text, key=("life_cycle", "stages"))
    for word in sorted(sized):
        for near in difflib.get_close_matches(word.casefold(), named, n=1, cutoff=0.8):
            text = (
                f'"{word}" in column "{cycle.stage_column}" is not a stage, so those individuals '
                f'were classed by size. If it means "{near}", correct it.'
            )
            notes.append(Note(text, serious=True, code="misspelt-stage"))
    return states


def _named(cycle: LifeCycle, view: View) -> tuple[Index, Index, list[str]]:
    """Stages given by name, and each row's code into the labels of the stage column."""
    nobody = np.full(len(view.frame), NO_STAGE)
    column = cycle.stage_column and view.column(cycle.stage_column, "stage_column")
    if not column:
        return nobody, nobody.copy(), []
    codes, values = pd.factorize(view.frame[column])
    words = [f"{v:.15g}" if isinstance(v, float) else str(v).strip() for v in values]
    named = [stage for stage in cycle.stages if isinstance(stage, str)]
    names = {_key(name): cycle.layout.names.index(name) for name in named}
    lookup = np.array([*(names.get(_key(word), NO_STAGE) for word in words), NO_STAGE])
    return lookup[codes], codes, words


def _key(label: str) -> str | float:
    """A label as it is compared: "Adult " is "adult", and "01" is 1."""
    label = label.strip().casefold()
    return float(label) if label.replace(".", "", 1).isdecimal() else label


def _inside(classes: SizeClasses, sizes: Array) -> Flags:
    assert classes.breaks is not None
    valid = np.isfinite(sizes) & ((sizes >= 0) | (classes.scale == "linear"))
    return valid & (sizes >= classes.breaks[0]) & (sizes < classes.breaks[-1])


def _class_of(classes: SizeClasses, sizes: Array) -> NDArray[np.integer]:
    inner = np.asarray(classes.breaks)[1:-1]
    if len(inner) > _FEW_BREAKS:
        return np.searchsorted(inner, sizes, side="right")
    passed = np.zeros(len(sizes), np.uint8)
    for limit in inner:
        passed += sizes >= limit
    return passed


def _by_size(cycle: LifeCycle, view: View, alive: Flags, stage: Index) -> tuple[Array, list[str]]:
    """Fill in ``stage`` by size. Returns the sizes used and the faults found."""
    size = np.full(len(stage), np.nan)
    blocks = [
        (block, block.sizes, view.numbers(block.sizes.column, "SizeClasses"))
        for block in cycle.layout.blocks
        if block.sizes
    ]
    allowed = [view.meets(classes.where, "SizeClasses' where") for _, classes, _ in blocks]
    # A size of 0 waits for the second pass: it may only mean that another measure was taken.
    for zeros in (False, True):
        for (block, classes, sizes), meets in zip(blocks, allowed, strict=True):
            fits = sizes == 0 if zeros else _inside(classes, sizes) & (sizes != 0)
            if zeros and len(blocks) > 1:
                fits &= ~np.any([np.nan_to_num(other) != 0 for _, _, other in blocks], axis=0)
            at = np.flatnonzero(alive & (stage == NO_STAGE) & meets & fits)
            size[at] = found = sizes[at]
            stage[at] = block.stages[_class_of(classes, found)]
    faults = []
    for (_, classes, sizes), meets in zip(blocks, allowed, strict=True):
        left = alive & (stage == NO_STAGE) & ~np.isnan(sizes)
        if (rows := left & meets & (sizes != 0)).any():
            assert classes.breaks is not None
            low, high = classes.breaks[0], classes.breaks[-1]
            limits = [f"from {low:g}"] * (low > -np.inf) + [f"to below {high:g}"] * (high < np.inf)
            problem = f"is outside the classes, which run {' '.join(limits)}"
            remedy = "Correct it, or widen the breaks (the last may be inf)."
            if not np.isfinite(sizes[rows]).any():
                problem, remedy = "is not a size", "Correct it, or leave it blank."
            elif (sizes[rows] < 0).any() and (classes.scale != "linear" or low >= 0):
                problem = "is negative"
                remedy = 'Correct it; or, if sizes are logs, start at -inf with scale="linear".'
            faults.append(
                f'{view.places(rows)}, column "{view.column(classes.column, "SizeClasses")}": '
                f"{listing(f'{v:g}' for v in sizes[rows][:5])} {problem}. {remedy}"
            )
        if (rows := left & ~np.any(allowed, axis=0)).any():
            faults.append(
                f"{view.places(rows)}: {counted(rows.sum(), 'individual')} with a "
                f'"{classes.column}" met the where of no size block. Correct the rows, or widen it.'
            )
    return size, faults
