"""The census as a matrix on a fine mesh of sizes, against which any size classes can be judged.

A class's rates are those of the individuals measured in it. But a matrix gives them to whoever is
in the class, such as newborns far smaller than those, or plants that have only just grown in. On
the mesh each cell has the rates of its own records, or else of its nearest neighbours'.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bayesdemog.core.arrays import Array, Flags, Index
from bayesdemog.evidence.census.design import Design
from bayesdemog.evidence.census.transitions import StagedTransitions
from bayesdemog.evidence.condensing import distinct
from bayesdemog.evidence.tally import Axis, States
from bayesdemog.lifecycle import Recruits
from bayesdemog.lifecycle.assemble import as_counted, assemble, share_column
from bayesdemog.lifecycle.external import ExternalRates
from bayesdemog.lifecycle.layout import Block

_STEPS = 20  # of each of the spacings that make up a mesh
_NEIGHBOURS = 15  # the fewest records from which a cell takes its rates
UNSEEN = 4.0  # individuals spread evenly over each class, beside those measured
_SMALLEST = 0.05  # the least share of those measured that entrants of unstated size are like
_FEWEST_RECRUITS = 5
_CHANGES = 20  # bins of growth, and as many of shrinkage


@dataclass(frozen=True)
class Mesh:
    """A matrix over cells, of which a named stage has one.

    Attributes
    ----------
    U, F
        Survival and all reproduction.
    stage, lower, width
        By cell: its stage, its lower limit of size (NaN if named), and its width on the scale.
    seen
        The individuals followed from each cell.
    lent
        ``(cell, lender)``: the weight of one record of the lender in the cell's rates.
    assumed
        The cells of entrants whose size nothing states or shows.
    fecundity
        By path and cell, the mean count.
    """

    U: Array
    F: Array
    stage: Index
    lower: Array
    width: Array
    seen: Array
    lent: Array
    assumed: Flags
    fecundity: list[Array]

    @cached_property
    def triple(self) -> tuple[float, Array, Array]:
        """λ, the stable shares, and the reproductive values that give those a mean of 1."""
        return _triple(self.U + self.F)

    @cached_property
    def variance(self) -> Array:
        """By cell, of the reproductive value that one individual leaves a step later."""
        value = self.triple[2]
        return np.abs(value**2 @ self.U - (value @ self.U) ** 2) + (value @ self.F) ** 2

    def _within(self, classes: Index) -> Array:
        """Each cell's weight in the rates of its class."""
        weight = self.seen + UNSEEN * self.width / np.bincount(classes, self.width)[classes]
        return np.asarray(weight / np.bincount(classes, weight)[classes])

    def bias(self, classes: Index) -> float:
        """How much higher λ is when the cells are joined in ``classes``, numbered from 0."""
        members = np.eye(classes.max() + 1)[classes]
        within = members * self._within(classes)[:, None]
        joined = members.T @ (self.U + self.F) @ within
        return float(np.linalg.eigvals(joined).real.max()) - self.triple[0]

    def weights(self) -> Array:
        """``(2, cell, stage)``: each stage's cells as measured, and in the stable population."""
        measured = self._within(self.stage)
        stable = self.triple[1] + 1e-12 * measured
        shares = np.array([measured, stable / np.bincount(self.stage, stable)[self.stage]])
        return shares[..., None] * np.eye(self.stage.max() + 1)[self.stage]

    def noise(self) -> float:
        """The standard error of the bias of the life cycle's classes, from sampling."""
        _, stable, value = self.triple
        shares = np.bincount(self.stage, stable)
        n, totals, squares = (np.bincount(self.stage, self.seen * value**k) for k in range(3))
        variance = np.abs(squares * n - totals**2) / np.maximum(n, 1) ** 3
        influence = (stable - shares[self.stage] * self._within(self.stage)) @ self.lent
        noise = shares**2 @ variance + influence**2 @ (self.seen * self.variance)
        return float(np.sqrt(noise))

    def clear_bias(self) -> float:
        """The size of that bias, less its error."""
        return abs(self.bias(self.stage)) - self.noise()

    def error(self) -> float:
        """Roughly the standard error of λ that the census's sample sizes allow."""
        stable = self.triple[1]
        shares, n = np.bincount(self.stage, stable), np.bincount(self.stage, self.seen)
        variance = np.bincount(self.stage, stable * self.variance)
        return float(np.sqrt(variance[n > 0] @ (shares[n > 0] / n[n > 0])))


def _triple(A: Array) -> tuple[float, Array, Array]:
    """By one inverse iteration, which is quick for a large matrix and never gives NaN."""
    root = float(np.linalg.eigvals(A).real.max())
    near = np.linalg.inv((root * (1 + 1e-7) + 1e-7) * np.eye(len(A)) - A)
    stable, value = np.abs(near.sum(axis=1)), np.abs(near.sum(axis=0))
    return root, stable / stable.sum(), value * stable.sum() / (value @ stable)


@dataclass(frozen=True)
class _Cells:
    """The cells of one size block: the first's position in the mesh, and their limits and means."""

    block: Block
    axis: Axis
    first: int
    inner: Array  # as measured
    x: Array

    @property
    def at(self) -> slice:
        return slice(self.first, self.first + len(self.x))

    def near(self, counts: Array) -> Array:
        """``(cell, lender)``: 1 for the nearest cells that together hold enough records."""
        apart = np.abs(self.x[:, None] - self.x)
        order = apart.argsort(axis=1, kind="stable")
        wanted = min(max(_NEIGHBOURS, np.sqrt(counts.sum())), counts.sum())
        last = (counts[order].cumsum(axis=1) >= wanted - 1e-6).argmax(axis=1)
        each = np.arange(len(apart))
        return (apart <= apart[each, order[each, last], None]).astype(float)


def make_mesh(records: StagedTransitions, design: Design) -> Mesh | None:
    """The mesh of a census, from plain counts; None if there is no λ of sizes to judge."""
    if not records.cycle.reproduction or records.census.detail.account.seasons:
        return None
    axes = {t.stages[0]: t.axis for t in design.tallies if t.sized}
    blocks: list[_Cells] = []
    cells: list[tuple[int, float, float]] = []  # each one's stage, lower limit and width
    for block in records.cycle.layout.blocks:
        axis = next((axes[j] for j in block.stages if j in axes), None)
        if block.sizes is None or block.sizes.breaks is None or axis is None or block.aged:
            cells += [(stage, np.nan, 1.0) for stage in block.stages]
            continue
        inner, x, width = _cut(records, block, axis)
        blocks.append(_Cells(block, axis, len(cells), inner, x))
        lower = [block.sizes.breaks[0], *inner]
        classes = np.searchsorted(block.sizes.breaks[1:-1], lower, "right")
        cells += zip(block.stages[classes], lower, width, strict=True)
    return _Builder(records, design, blocks, np.array(cells)).mesh() if blocks else None


def _cut(records: StagedTransitions, block: Block, axis: Axis) -> tuple[Array, Array, Array]:
    """The inner limits of a block's cells, in round numbers; their mean x; and their widths."""
    classes = block.sizes
    assert classes is not None and classes.breaks is not None
    states = records.start, records.end, records.recruits
    measured = np.hstack([np.compress(s.inside(block), [s.size, s.weight], 1) for s in states])
    sizes, weight = distinct(*measured)
    entry = np.asarray(classes.entry or (), float)
    low, high = min(sizes[0], *entry, np.inf), max(sizes[-1], *entry, -np.inf)
    ends, steps = axis.x(entry, np.array([low, high])), np.arange(1, _STEPS) / _STEPS
    quantiles = sizes[np.searchsorted(weight.cumsum(), steps * weight.sum())]
    edges = [quantiles, axis.size(ends[0] + steps * np.ptp(ends))]
    if low > 0:  # the smallest matter most, on any scale
        edges.append(np.geomspace(low, max(edges[0][1], low), _STEPS // 2))
    if len(entry):
        least, most = axis.x(entry, entry)
        edges.append(axis.size(np.linspace(least, most, 5)))
    digits = 3 + int(np.clip(np.log10(abs(high) / (high - low + 1e-300) + 1e-300), 0, 9))
    rounded = np.array([float(f"{edge:.{digits}g}") for edge in np.concatenate(edges)])
    inside = (rounded > max(low, classes.breaks[0])) & (rounded < classes.breaks[-1])
    rounded = np.unique(rounded[inside & (rounded <= high)])
    if axis.whole:  # no cell may lie between two whole sizes
        rounded = np.unique(sizes[np.searchsorted(sizes, rounded[rounded <= sizes[-1]])])
        rounded = rounded[rounded > sizes[0]]
    inner = np.union1d(rounded, classes.breaks[1:-1])
    limits = axis.x(inner, np.array([low, *inner, high]))
    limits[[0, -1]] = min(limits[0], axis.limits[0]), max(limits[-1], axis.limits[-1])
    places = np.concatenate([[0], np.searchsorted(sizes, inner), [len(sizes)]])
    totals, n = (
        np.diff(np.append(0, np.cumsum(weight * value))[places])
        for value in (axis.x(sizes, sizes), 1)
    )
    x = np.where(n > 0, totals / np.maximum(n, 1), (limits[1:] + limits[:-1]) / 2)
    return inner, x, np.maximum(np.diff(limits), 1e-9)


class _Builder:
    """Fills a mesh: size classes from their records, and the rest from the matrix of counts."""

    def __init__(
        self, records: StagedTransitions, design: Design, blocks: list[_Cells], cells: Array
    ) -> None:
        self.records, self.design, self.blocks = records, design, blocks
        stage, self.lower, self.width = cells.T.copy()
        self.stage, self.layout = stage.astype(np.intp), records.cycle.layout
        self.start, self.end = self.cells(records.start), self.cells(records.end)
        self.seen = self.count(self.start, records.weight * ~np.isnan(records.survival))
        plain = {tally.key: tally.plain_rates for tally in design.tallies}
        matrices = assemble(design.blueprint, plain, ExternalRates(), {})[1]
        self.counted = as_counted(design.blueprint, matrices.U.values, matrices.U.values)
        A = as_counted(design.blueprint, matrices.A.values, matrices.U.values)
        stable = _triple(A)[1]
        self.arriving = A @ stable, (A - self.counted * self.layout.followed) @ stable
        self.entrants, self.assumed = self._entrants()

    def cells(self, states: States) -> Index:
        """The cell of each state; one beyond the last for none."""
        firsts = np.searchsorted(self.stage, np.arange(len(self.layout.names) + 1))
        cells = firsts[states.stage]
        for cut in self.blocks:
            inside = states.inside(cut.block)
            cells[inside] = cut.first + np.searchsorted(cut.inner, states.size[inside], "right")
        return cells

    def count(self, cells: Index, weight: Array | Flags) -> Array:
        return np.bincount(cells, weight, len(self.stage) + 1)[:-1].astype(float)

    def spread(self, column: Array, shape: Array) -> Array:
        """Rates into stages as rates into their cells, shared like ``shape`` where it has any."""
        shape = shape + 1e-9 * (self.seen + 1e-3 * self.width)
        return np.asarray(column[self.stage] * shape / np.bincount(self.stage, shape)[self.stage])

    def mesh(self) -> Mesh:
        layout, lower = self.layout, self.lower
        U, F, lent = np.zeros((3, len(lower), len(lower)))
        for cut in self.blocks:
            U[:, cut.at] = self._moves(cut) * self._survival(cut)
            near = cut.near(self.seen[cut.at])
            lent[cut.at, cut.at] = near / (near @ self.seen[cut.at] + 1)[:, None]
        given = np.isnan(lower) | ~layout.followed[self.stage]
        for cell in np.flatnonzero(given):
            shape = self.entrants
            if layout.followed[self.stage[cell]]:
                reached = self.count(self.end, self.records.weight * (self.start == cell))
                shape = reached + 1e-3 * shape
            U[:, cell] = self.spread(self.counted[:, self.stage[cell]], shape)
        counts = []
        for index, path in enumerate(self.records.cycle.reproduction):
            counts.append(self._fecundity(index))
            young = np.outer(self._into(index), counts[index])
            F += young @ U if path._post_breeding else young
        return Mesh(U, F, self.stage, lower, self.width, self.seen, lent, self.assumed, counts)

    def _entrants(self) -> tuple[Array, Flags]:
        """How those that given rates bring in are spread, and the cells where that is assumed."""
        born = self.count(self.cells(self.records.recruits), self.records.recruits.weight)
        shape, assumed = np.ones(len(born)), np.zeros(len(born), bool)
        for cut in self.blocks:
            classes, seen = cut.block.sizes, self.seen[cut.at]
            assert classes is not None and classes.breaks is not None
            if classes.entry is not None:
                limits = [classes.breaks[0], *cut.inner, classes.breaks[-1]]
                fine = replace(classes, breaks=limits, names=None)
                shape[cut.at] = fine._entry_shares()
            elif born[cut.at].sum() >= _FEWEST_RECRUITS:
                shape[cut.at] = born[cut.at]
            else:
                first = self.stage[cut.at] == cut.block.stages[0]
                everyone, new = (flow[cut.block.stages].sum() for flow in self.arriving)
                share = max(new / max(everyone, 1e-100), _SMALLEST)
                # A first class with fewer than a step's entrants shows that the census missed them.
                missed = seen[first].sum() < 0.8 * share * seen.sum()
                smallest = (_SMALLEST if missed else share) * seen.sum()
                shape[cut.at] = np.diff(np.minimum(seen.cumsum(), smallest), prepend=0)
                assumed[cut.at] = first & (shape[cut.at] > 0) & (new > 1e-9 * everyone)
        return shape, assumed

    def _survival(self, cut: _Cells) -> Array:
        survivors = self.records.weight * np.nan_to_num(self.records.survival)
        lived, n = self.count(self.start, survivors)[cut.at], self.seen[cut.at]
        # One more record of the block's mean, so that no cell is immortal by chance.
        usual = (lived.sum() + 0.5) / (n.sum() + 1)
        near, stage = cut.near(n), self.stage[cut.at]
        survival = (near @ lived + usual) / (near @ n + 1)
        given = np.isin(stage, list(self.layout.known_survival)) | self.layout.fatal[stage]
        return np.where(given, self.counted.sum(axis=0)[stage], survival)

    def _moves(self, cut: _Cells) -> Array:
        """``(cell, cell of the block)``, given survival. A borrowed record lends its increment."""
        records, size, count = self.records, len(self.stage), len(cut.x)
        rows = records.start.inside(cut.block) & (records.end.stage >= 0)
        start, end = self.start[rows] - cut.first, self.end[rows]
        weight = (records.weight * records.survival)[rows]
        moves = np.bincount(end * count + start, weight, size * count).reshape(size, count)
        near, n = cut.near(moves.sum(axis=0)), moves.sum(axis=0)
        # Sharing growth between cells blurs it, so a cell keeps its own moves if enough left it.
        whole = (n >= _NEIGHBOURS) & (n - moves[cut.at].diagonal() >= _NEIGHBOURS / 2)
        counted, moves = moves, moves @ near.T
        stayed = (end >= cut.first) & (end < cut.first + count)
        if stayed.any():
            before, after = (
                cut.axis.x(end, s.size[rows][stayed]) for s in (records.start, records.end)
            )
            moves[cut.at] = _grown(cut.x, near, start[stayed], after - before, weight[stayed])
        moves[:, whole] = counted[:, whole]
        totals = moves.sum(axis=0)
        return np.where(totals > 0, moves / np.maximum(totals, 1e-12), np.eye(size)[:, cut.at])

    def _fecundity(self, index: int) -> Array:
        offspring, external = self.records.offspring[index], ExternalRates()
        mean = np.zeros(len(self.stage))
        for stage, rate in offspring.fixed.items():
            mean[self.stage == stage] = external.rate(rate)
        if not offspring.fixed:
            count, weight = offspring.by_stage(np.ones(len(self.start), bool))
            at_start = offspring.state is self.records.start
            cells = self.start if at_start else self.cells(offspring.state)
            weight = weight * np.append(offspring.parents[self.stage], False)[cells]
            totals, n = self.count(cells, count * weight), self.count(cells, weight)
            mean = totals / np.maximum(n, 1e-12)
            for cut in self.blocks:
                near = cut.near(n[cut.at])
                mean[cut.at] = near @ totals[cut.at] / np.maximum(near @ n[cut.at], 1e-12)
        scale = external.rate(self.records.cycle.reproduction[index].scale)
        return np.asarray(mean * offspring.parents[self.stage] * scale)

    def _into(self, index: int) -> Array:
        records = self.records
        into = records.cycle.reproduction[index].into
        if not isinstance(into, Recruits):
            assert not isinstance(into, str)
            shares = share_column(records.cycle, into, ExternalRates(), (len(self.layout.names),))
            return self.spread(shares, self.entrants)
        arrivals = records.recruits.weight * (records.origin == index)
        born = self.count(self.cells(records.recruits), arrivals)
        if into.bank is not None:  # fresh seed fares as banked seed does
            return self.spread(self.counted[:, self.layout.index(into.bank)], born)
        if (sources := self.design.sources.get(index)) is None:
            return 0 * born
        if not born.any():
            born[np.flatnonzero(self.layout.followed[self.stage])[0]] = 1
        return born / born.sum() * sources.recruits.sum() / sources.exposure.sum()


def _grown(x: Array, near: Array, start: Index, change: Array, weight: Array) -> Array:
    """Counts ``(cell, cell)`` of where the changes of each cell's lenders would take it.

    One that ends between two cells is shared between them, so that slow growth keeps its pace.
    """
    typical, bins = max(float(weight @ np.abs(change) / weight.sum()), 1e-9), 2 * _CHANGES + 1
    steps = np.clip(np.rint(4 * np.arcsinh(2 * change / typical)), -_CHANGES, _CHANGES)
    kinds = start * bins + steps.astype(np.intp) + _CHANGES
    n, totals = (np.bincount(kinds, w, len(x) * bins) for w in (weight, weight * change))
    kinds = np.flatnonzero(n > 0)
    cell, lent = np.nonzero(near[:, kinds // bins])
    kinds = kinds[lent]
    place = np.interp(x[cell] + totals[kinds] / n[kinds], x, np.arange(len(x)))
    below = place.astype(np.intp)
    counts = np.zeros((len(x) + 1) * len(x))
    for to, share in (below, 1 - place + below), (below + 1, place - below):
        counts += np.bincount(to * len(x) + cell, n[kinds] * share, len(counts))
    return counts.reshape(-1, len(x))[:-1]
