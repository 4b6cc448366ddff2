"""A life cycle's matrix in words and as a table, for users to check."""

import math
from collections.abc import Mapping, Sequence
from typing import Protocol

import numpy as np

from bayesdemog.core.blocks import Block, Items, Table, as_text
from bayesdemog.core.errors import counted, listing
from bayesdemog.lifecycle.crossing import Crossing
from bayesdemog.lifecycle.external import Rate, Shares, Trial
from bayesdemog.lifecycle.layout import Correlations, StageLayout
from bayesdemog.lifecycle.reproduction import Recruits, Reproduction
from bayesdemog.tables.expressions import condition_words


class Described(Protocol):
    """A `LifeCycle`, which imports this module."""

    @property
    def layout(self) -> StageLayout: ...
    @property
    def stage_column(self) -> str | None: ...
    @property
    def step(self) -> float: ...
    @property
    def crossing(self) -> Crossing | None: ...
    @property
    def correlations(self) -> Correlations: ...
    @property
    def autocorrelation(self) -> float: ...


def describe(cycle: Described, *, census: bool = True) -> str:
    """The whole life cycle as plain text, for a fit with or without a census."""
    return as_text(life_cycle_blocks(cycle, census=census))


def crossing_words(crossing: Crossing | None) -> list[str]:
    """A sentence on the second factor, if there is one."""
    if crossing is None:
        return []
    factor = f"the classes {crossing.levels[0]} to {crossing.levels[-1]}"
    factor = factor if crossing.factor == "age" else "the previous stage"
    states = counted(len(crossing.names), "state")
    return [f'The stages are crossed with {factor}, into {states} such as "{crossing.names[-1]}".']


def correlation_words(cycle: Described) -> list[str]:
    """How the rates that have a ``process_sd`` vary together."""
    if not cycle.layout.varying:
        return []
    if isinstance(cycle.correlations, Sequence):
        lines = [f"{a} and {b} have a correlation of {r:g}" for a, b, r in cycle.correlations]
    else:
        lines = [f"every two rates with a process_sd have a correlation of {cycle.correlations:g}"]
    serial = f"successive years have a correlation of {cycle.autocorrelation:g}"
    return [*(lines if len(cycle.layout.varying) > 1 else ()), serial]


def step_words(step: float) -> str:
    return "1 year" if step == 1 else f"{step:g} years"


def _fate_words(layout: StageLayout, stage: int, census: bool) -> str:
    """Where one column of U comes from."""
    name = layout.names[stage]
    if stage in layout.known_columns:
        words = f"known: {_shares(layout.known_columns[stage]) or 'dies'}"
        if any(recruits.bank == name for recruits in layout.recruits.values()):
            words += "; gives recruits at the estimated rate"
        return words
    if layout.fatal[stage]:
        return "always dies"
    moves = _duration(layout, stage) if stage in layout.durations else "moves estimated"
    if not census and layout.followed[stage] and (to := layout.remaining_move(stage)) is not None:
        moves = "survivors stay" if to == stage else f"survivors become {layout.names[to]}"
    if aged := any(block.aged and stage in block.stages for block in layout.blocks):
        moves = "gets a step older"
    if stage in layout.known_moves:
        moves = f"{_shares(layout.known_moves[stage])} (known); other {moves}"
    if stage in layout.known_survival:
        words = f"survives at {_rate(layout.known_survival[stage])} (known); {moves}"
    elif name == layout.unseen:
        words = f"between sightings; survives like its neighbour; {moves}"
    else:
        words = f"survival estimated; {moves}".replace(" estimated; moves", " and moves")
    if stage in layout.durations or aged:
        return words
    barred = [layout.names[to] for to in np.flatnonzero(~layout.possible[:, stage])]
    return words + (f"; never to {listing(barred)}" if barred else "")


def _duration(layout: StageLayout, stage: int) -> str:
    steps, after = layout.durations[stage], layout.after(stage)
    if steps == math.inf:
        return "lasts for life"
    then = "dies" if after is None else f"becomes {layout.names[after]}"
    form = ", allowing for λ" if layout.stable_ages and steps != 1 else ""
    return f"lasts {_rate(steps)} step{'s' * (steps != 1)}{form}, then {then}"


def _path_words(path: Reproduction) -> str:
    """One reproduction path as a sentence."""
    if isinstance(path.count, Mapping):
        made = listing((f"{stage} has {_rate(n)}" for stage, n in path.count.items()), most=20)
    else:
        parents = listing(path.parents, most=20) if path.parents else "every stage that breeds"
        each = "one per parent" if path.count is None else f'mean "{path.count}"'
        made = f"{each} of {parents}" + (f" when {condition_words(path.when)}" if path.when else "")
    if path.scale != 1:
        made += f", times {_rate(path.scale)}"
    if isinstance(path.into, Recruits):
        into = "recruits at a rate estimated from the census"
        if path.into.where is not None:
            into += f" (those where {condition_words(path.into.where)})"
        if path.into.bank is not None:
            into += f" or joins {path.into.bank}, which holds {_rate(path.into.bank_size or 0.0)}"
    else:
        assert not isinstance(path.into, str)
        into = _shares(path.into)
    timing = "counted at the start of the step"
    if path._post_breeding:
        timing = "counted after the parent has survived and moved"
    timing += f" in {listing(path.season)}" if path.season else ""
    kind = "clonal" if path.clonal else "sexual"
    return f"{kind}, {path.timing}: {made}, {timing}; each unit gives {into}"


def _rate(rate: Rate) -> str:
    return f"{rate:g}" if isinstance(rate, float) else str(rate)


def _shares(shares: Shares) -> str:
    if isinstance(shares, Trial):
        return ", ".join(f"{n:g} of {shares.n:g} to {s}" for s, n in (shares.into or {}).items())
    return ", ".join(f"{_rate(rate)} to {stage}" for stage, rate in shares.items())


def life_cycle_blocks(cycle: Described, *, census: bool = True) -> list[Block]:
    """Each stage's definition and the source of its rates, and the paths of reproduction."""
    layout, rows = cycle.layout, []
    for block in layout.blocks:
        for index, stage in enumerate(block.stages):
            name = layout.names[stage]
            if sizes := block.sizes:
                words = f"{sizes.column}, limits to be cut from the data"
                if sizes.breaks is not None:
                    low, high = sizes.breaks[index : index + 2]
                    words = f"{low:g} ≤ {sizes.column}" + (f" < {high:g}" if high < np.inf else "")
                words += f", where {sizes.where}" if sizes.where else ""
            elif not (census and layout.followed[stage]):
                words = "not followed"
            elif name == layout.unseen:
                words = "alive but unseen"
            else:
                words = f'named in "{cycle.stage_column}"' if cycle.stage_column else "all seen"
            rows.append([name, words, _fate_words(layout, int(stage), census)])
    caption = f"Life cycle: {counted(len(rows), 'stage')}, {step_words(cycle.step)} a step"
    paths = [f"Reproduction, {_path_words(path)}." for path in layout.reproduction]
    header = ["stage", "definition", "survival and growth"]
    if not census and not any(block.sizes for block in layout.blocks):
        header, rows = header[::2], [row[::2] for row in rows]
    years = [f"Among years, {words}." for words in correlation_words(cycle)]
    return [
        Table(caption, header, rows, labels=len(header)),
        Items([*(paths or ["There is no reproduction."]), *crossing_words(cycle.crossing), *years]),
    ]
