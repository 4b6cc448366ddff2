"""A tally as data for regressions on individuals, and their curves as the rates of classes."""

from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.random import Generator
from scipy.special import expit, logit, ndtr, softmax

from bayesdemog.core.arrays import Array, Flags, Index
from bayesdemog.evidence.census.continuous import NextSizes
from bayesdemog.evidence.condensing import condense, distinct, gauss_rule, padded
from bayesdemog.evidence.tally import Counts, Tally
from bayesdemog.inference.averaging import Draws, Maximum
from bayesdemog.inference.newton import Mode, find_mode
from bayesdemog.inference.sample import NUMPY, Data, Density, Run, Sample, Target
from bayesdemog.inference.samplers import sample_near
from bayesdemog.lifecycle.blueprint import RateKind
from bayesdemog.rates.candidate import Priors
from bayesdemog.rates.likelihoods import dirichlet, dirichlet_multinomial
from bayesdemog.rates.model import Form, Observed, Parametric
from bayesdemog.rates.regressions.formulas import Regression

_BANDS = 8
_GRID = np.linspace(-4, 4, 41)  # of the log of the worth, in standard deviations of its prior
_UNRIVALLED = 1.0  # is taken off the log worth, as a regression has no plain counts to compete with
_MOST_STRETCH = 2.0
_LEAST_KEPT = 1e-6  # of a chance, so that no move closes
Normals = dict[str, tuple[float, float]]
EVALUATIONS = ("median", "midpoint", "observed")
_FLOOR = 1e-20  # of a rate, so that no product of a few is denormal and slow
_FAR = 100.0  # standard deviations of size, which stand in for infinity
_FEWEST = 8  # a class with fewer survivors is made up to this by evenly spread sizes
_CHUNK = 100_000  # array elements at a time, which stay in the processor's cache
_BOX = 0.4  # width, in standard deviations, of the boxes in which records are condensed
_CELL_BOX = 1.2  # the same along size within one site and year, which has far fewer records


def stray(rates: Array, tally: Tally, prior: tuple[float, float], rng: Generator) -> None:
    """Let draws ``(draw, outcome, stage)`` stray, in place. ``prior`` is of the log worth.

    This allows for a curve of the wrong shape. Neighbouring classes are joined in bands, since a
    misfit is smooth and fine classes hold few. Each band's rates are drawn around the curve's given
    its counts, and the classes in it are scaled to match. How many individuals the curve is worth
    against those counts is estimated.
    """
    if not tally.n:
        return
    columns, rows = _bands(tally.individuals), _bands(tally.counts.sum(axis=1))
    n = np.add.reduceat(tally.individuals, columns[:-1])
    counts = np.add.reduceat(np.add.reduceat(tally.counts, rows[:-1]), columns[:-1], axis=1)
    band = np.repeat(np.arange(len(n)), np.diff(columns))
    shares = np.eye(len(n))[band] * (tally.individuals / n[band])[:, None]
    curve = np.add.reduceat(rates @ shares, rows[:-1], axis=1) / tally.unit + 1e-100
    log_worths = prior[0] - _UNRIVALLED + prior[1] * _GRID
    centre, worths = curve.mean(axis=0), np.exp(np.minimum(log_worths, 18))

    if isinstance(tally, Counts):
        # In units in which one count is a gamma variable of shape 1.
        mean = centre[0, band[tally.stage]]
        shape = (tally.n + 1) / (tally.weight @ (tally.outcome / mean - 1) ** 2 + 1)
        variance = (1 / n[:, None] + 1 / worths) / shape
        misfit = np.log(counts / n / centre).T
        fit = -(misfit**2 / variance + np.log(variance)).sum(axis=0) / 2
    else:
        outcome, stage = np.nonzero(counts)
        data = {"outcome": outcome, "stage": stage, "counts": counts[outcome, stage, None]}
        data |= {"individuals": n[:, None], "constant": np.zeros(1)}
        fit = dirichlet_multinomial(centre[..., None], worths, data, NUMPY)
    worth = rng.choice(worths, (len(rates), 1, 1), p=softmax(fit - _GRID**2 / 2))

    # The curve was fitted as if nothing strayed, so it is less sure than its draws say.
    stretch = np.minimum(np.sqrt(1 + n / worth), _MOST_STRETCH)
    doubted = np.maximum(centre + stretch * (curve - centre), curve / 4)
    if isinstance(tally, Counts):
        mass = shape * (worth + n)
        drawn = (worth * doubted + counts) / (worth + n) * rng.standard_gamma(mass) / mass
    else:
        drawn = np.maximum(dirichlet(worth * doubted + counts, rng), _LEAST_KEPT * curve)
    factors = np.repeat(drawn / curve, np.diff(rows), axis=1)
    for at, (first, last) in enumerate(pairwise(columns)):
        rates[..., first:last] *= factors[..., at, None]
    if not isinstance(tally, Counts):
        rates /= rates.sum(axis=1, keepdims=True)


def _bands(counts: Array) -> Index:
    """The limits of runs of classes that hold about equal counts, and none of which is empty."""
    held = np.flatnonzero(counts > 0)
    if len(held) > _BANDS:
        middle = (np.cumsum(counts) - counts / 2)[held] / counts.sum()
        held = held[np.diff((middle * _BANDS).astype(int), prepend=-1) > 0]
    return np.concatenate([[0], held[1:], [len(counts)]])


class Individuals:
    """What the candidates of one tally share. ``cell`` is each record's site and year, if used."""

    def __init__(self, tally: Tally, cell: Index | None = None, cells: int = 1) -> None:
        self.tally = tally
        self._range = (tally.x.min(), tally.x.max()) if len(tally.x) else (0.0, 0.0)
        self.middle = round(float(tally.weight @ tally.x / tally.n), 5) if tally.n else 0.0
        x, y, weight, group = self._records(np.zeros_like(tally.stage) if cell is None else cell)
        width = _BOX if cell is None else _CELL_BOX
        if isinstance(tally, Counts | NextSizes):
            self.normals, residual = self._pilot(x, y, weight)
            # Narrow in the middle, where a skewed density bends most.
            typical = max(1.5 * np.median(np.abs(residual)), 0.005) if len(x) else 1.0
            depth = _BOX / 2 if isinstance(tally, Counts) else _BOX  # exp bends faster
            boxes = np.column_stack([group, x // width, np.arcsinh(residual / typical) // depth])
            points, weight, source = condense(np.column_stack([x, y]), weight, boxes)
            x, y = points.T
        else:
            self.normals = self._logit_normals()
            boxes = np.column_stack([group, y, x // (width / 2)])
            points, weight, source = condense(x[:, None], weight, boxes)
            x, y = points[:, 0], y[source]
        # Two records of no weight: arrays that are empty, or of length 1, would compile apart.
        x, y, weight = (np.append(values, [0.0, 0.0]) for values in (x, y, weight))
        columns = {**self.terms(x), "y": y, "weight": weight}
        if isinstance(tally, NextSizes) and tally.resolution and weight.any():
            low, high = _rounded_from(tally, x * tally.same_measure, y, weight > 0)
            if weight @ (np.minimum(high - low, 1) > 0.75 * typical) > 0.1 * weight.sum():
                # A density would peak without limit at the sizes that seem not to have changed.
                columns |= {"low": low, "high": high}
        self.data: dict[str, Any] = {name: values[:, None] for name, values in columns.items()}
        if cell is not None:
            self.data["cell"] = np.append(group[source], [cells - 1] * 2)
            self.data["edges"] = np.searchsorted(self.data["cell"], np.arange(cells + 1))
        self._nodes: dict[str, tuple[Array, Array]] = {}

    def terms(self, x: Array) -> dict[str, Array]:
        """What a `Regression` takes as ``at``."""
        inner = np.clip(x, *self._range)
        axis = self.tally.axis
        terms = {"x": x, "inner": inner, "log": inner, "centred": inner - self.middle}
        if axis and axis.classes and axis.classes.scale != "log":
            low, centre = axis.size(np.array([self._range[0], 0.0]))
            if min(low, centre) > 0:  # else sizes are logs already, or have none
                step = np.log(axis.size(np.ones(1)) / centre)
                terms["log"] = np.log(axis.size(inner) / centre) / step
        return terms

    def nodes(self, evaluate: str) -> tuple[Array, Array]:
        """Where each class is evaluated, and with what weights: ``(stage, node)``."""
        if evaluate not in self._nodes:
            stages = len(self.tally.stages)
            count = np.clip(200 // stages, 2, 24) if evaluate == "observed" else 1
            rules = [self._class_nodes(j, evaluate, count) for j in range(stages)]
            self._nodes[evaluate] = padded(rules)
        return self._nodes[evaluate]

    def _class_nodes(self, j: int, evaluate: str, count: int) -> tuple[Array, Array]:
        tally = self.tally
        if tally.axis is None or not tally.sized:
            return np.zeros(1), np.ones(1)
        rows = tally.stage == j
        x, weight = distinct(tally.x[rows], tally.weight[rows])
        low, high = tally.axis.span(tally.stages[j])

        def evenly(count: int) -> Array:
            return low + (high - low) * (np.arange(count) + 0.5) / count

        if evaluate == "midpoint" or not len(x):
            return evenly(count), np.ones(count)
        lacking, width = _FEWEST - weight.sum(), np.ptp(tally.axis.size(np.array([low, high])))
        if isinstance(tally, NextSizes) and lacking > 0 and width > 3 * tally.resolution:
            # A few individuals far from its upper limit would make a class all but a dead end.
            x, weight = distinct(np.append(x, evenly(25)), np.append(weight, [lacking / 25] * 25))
        if evaluate == "observed":
            return gauss_rule(x, weight, count)
        below = np.cumsum(weight) / weight.sum()
        middle = x[np.searchsorted(below, [0.5 - 1e-9, 0.5 + 1e-9])]
        return middle.mean(keepdims=True), np.ones(1)

    def _records(self, cell: Index) -> tuple[Array, Array, Array, Index]:
        """Size, response, weight and cell, in an order that the file's own does not affect."""
        tally = self.tally
        x, weight = tally.x * tally.sized, tally.weight
        if isinstance(tally, NextSizes):
            y = tally.x_next - x * tally.same_measure
        elif isinstance(tally, Counts):
            y = np.log(tally.outcome)
        else:  # a fate known only as a share is partly a yes and partly a no
            y, x, cell = np.repeat([1.0, 0.0], len(x)), np.tile(x, 2), np.tile(cell, 2)
            weight = np.append(weight * tally.outcome, weight * (1 - tally.outcome))
        order = np.lexsort((weight, y, x, cell))
        order = order[weight[order] > 0]
        return x[order], y[order], weight[order], cell[order]

    def _logit_normals(self) -> Normals:
        tally = self.tally
        centre = logit((tally.counts[0].sum() + 0.5) / (tally.n + 1))
        shapes = {"curvature": (0.0, 0.5), "power": (0.0, 0.7)}
        if tally.rate is RateKind.SURVIVAL:
            return {"intercept": (centre, 1.5), "slope": (0.5, 1.0), **shapes}
        # Leaving a block and starting to breed can turn on sharply with size.
        slope = 2.0 * getattr(tally, "direction", 0) if tally.rate is RateKind.LEAVING else 1.0
        return {"intercept": (centre, 2.5), "slope": (slope, 2.5), **shapes}

    def _pilot(self, x: Array, y: Array, weight: Array) -> tuple[Normals, Array]:
        """Weak priors on the scale of a least-squares line, and that line's residuals."""
        tally, terms = self.tally, np.column_stack([np.ones_like(x), x])
        guess = np.zeros(2)
        if isinstance(tally, NextSizes) and not tally.same_measure:
            nearest = tally.distance.min(axis=1) == tally.distance.min()
            limits = np.concatenate([tally.ends[:1], tally.cuts, tally.ends[1:]])
            guess[0] = np.median(limits[1:][nearest]) if len(x) == 0 else y.mean()
        ridge, weighted = np.diag([1e-3, 1.0]), terms.T * weight
        line = np.linalg.solve(weighted @ terms + ridge, weighted @ y + ridge @ guess)
        residual = y - terms @ line
        sd = max(np.sqrt(np.average(residual**2, weights=weight)), 0.01) if len(x) > 4 else 0.5
        shapes = {"power": (0.0, 0.7), "spread_slope": (0.0, 0.5)}
        if isinstance(tally, Counts):
            level = np.log(np.average(np.exp(y), weights=weight)) if len(x) else 0.0
            least = np.quantile(y, 0.1) if len(x) else 0.0
            means = {"intercept": (level, 2.0), "slope": (0.3, 1.0), "curvature": (0.0, 0.3)}
            shapes |= {"log_least": (least, 1.0), "log_shape": (1.0, 1.5), "risen": (0.0, 1.0)}
            return means | shapes, residual
        wide = 3 * sd if len(x) else sd
        means = {"intercept": (line[0], wide), "slope": (line[1], wide), "curvature": (0.0, sd)}
        skews = {"skew": (0.0, 0.5), "skew_slope": (0.0, 0.25), "tail": (0.0, 0.6)}
        return {**means, **shapes, **skews, "log_sd": (np.log(sd), 1.0)}, residual


def _rounded_from(tally: NextSizes, origin: Array, y: Array, real: Flags) -> tuple[Array, Array]:
    """The range of ``y`` that each recorded size stands for. The least possible has no floor."""
    axis, step = tally.landing, tally.resolution
    size = axis.size(origin + y)
    low, high = (axis.x(size, size + half) - origin for half in (-step / 2, step / 2))
    least = size[real].min()
    bottom = (size < least + step / 4) & (-step / 4 < least < 1.25 * step)
    return np.where(bottom, -_FAR, np.maximum(low, -_FAR)), high


class RegressionModel(Parametric):
    """A regression on individuals, evaluated in each class as ``evaluate`` says."""

    def __init__(
        self, regression: Regression, individuals: Individuals, priors: Priors, evaluate: str
    ) -> None:
        super().__init__(regression.name, individuals.tally)
        self.regression, self.individuals, self.evaluate = regression, individuals, evaluate
        self.k, self._stray = len(regression.parameters), priors.stray
        normals = {name: individuals.normals[name] for name in regression.parameters}
        normals = {name: (mean, sd * priors.curve_width) for name, (mean, sd) in normals.items()}
        prior = self.set_priors(normals, priors.curves.get(self.name, {}))
        self.data = individuals.data | prior | {"middle": np.array([individuals.middle])}

    def form(self, observed: Observed) -> Form:
        def rates(theta: Array, rng: Generator | None = None) -> Array:
            return self.rates(theta, self.evaluate, rng)

        start, width = self.find_mode(posterior=True).theta, len(self.data["y"])
        return Form(self.regression, self.data, width, self.k, start, self.prior_sd, rates)

    def target(self, formula: Density) -> Target:
        return Target(formula, self.data, len(self.data["y"]))

    def find_mode(self, *, posterior: bool) -> Mode:
        formula = self.regression.log_posterior if posterior else self.regression.log_likelihood
        return find_mode(self.target(formula), self.prior_mean, self.prior_sd)

    def maximise(self) -> Maximum:
        mode = self.find_mode(posterior=False)
        # A regression with no AICc may still be the fallback, and then it leans on its prior.
        judged = mode.converged and self.n > self.k + 1
        theta = (mode if judged else self.find_mode(posterior=True)).theta
        return Maximum(theta, mode.log_density, mode.converged)

    def sample(self, run: Run) -> tuple[Draws, Sample]:
        regression, mode = self.regression, self.find_mode(posterior=True)
        target = self.target(regression.log_posterior)
        if regression.levels_off:
            target = self.target(regression.straightened_posterior)
            start = regression.straightened(mode.theta, self.individuals.middle)
            mode = find_mode(target, start, self.prior_sd)
        sample = sample_near(target, mode, self.prior_sd, run)
        if regression.levels_off:
            sample = replace(sample, theta=regression.bent(sample.theta, self.data, NUMPY))
        rates = self.rates(sample.theta, self.evaluate, run.rng)
        if self._stray is not None:
            stray(rates, self.tally, self._stray, run.rng)
        return {"rates": rates}, sample

    def point(self, theta: Array) -> Array:
        return np.asarray(self.rates(theta[:, None], self.evaluate)[0])

    def rates(
        self, theta: Array, evaluate: str, rng: Generator | None = None, *, evict: bool = False
    ) -> Array:
        """Class rates ``(parameter set, outcome, stage)``.

        With ``rng``, the observed sizes in each class get a Bayesian bootstrap. ``evict`` loses
        the growth beyond the classes' range, which is otherwise kept in the end classes.
        """
        x, weight = self.individuals.nodes(evaluate)
        at = self.individuals.terms(np.ascontiguousarray(x.T))
        rates = np.empty((theta.shape[1], *self.tally.counts.shape))
        step = max(_CHUNK // (x.size * rates.shape[1]), 1)
        for first in range(0, len(rates), step):
            columns, shares = theta[:, first : first + step], weight.T
            if rng is not None and len(shares) > 1:
                mass = shares * np.maximum(self.tally.individuals, len(shares))
                shares = rng.standard_gamma(mass, (columns.shape[1], 1, *mass.shape))
                shares /= shares.sum(axis=2, keepdims=True)
            p = self.regression.unpack(columns[..., None, None, None])
            with np.errstate(over="ignore"):
                rates[first : first + step] = self._averaged(p, at, shares, evict)
        return rates

    def _averaged(self, p: Any, at: Data, shares: Array, evict: bool) -> Array:
        """Arrays are ``(parameter set, outcome, node, stage)`` until the nodes are summed."""
        tally = self.tally
        if not isinstance(tally, NextSizes):
            mean = np.clip(self.regression.predictor(p, at, NUMPY), np.log(_FLOOR), 30)
            if isinstance(tally, Counts):
                return np.asarray((shares * np.exp(mean)).sum(axis=2) * tally.unit)
            return np.asarray((shares * expit(np.concatenate([mean, -mean], axis=1))).sum(axis=2))
        limits = np.concatenate([tally.ends[:1], tally.cuts, tally.ends[1:]])
        y = np.clip(limits, -_FAR, _FAR)[:, None, None] - at["x"] * tally.same_measure
        below = (shares * ndtr(self.regression.score(p, at, y, NUMPY)[0])).sum(axis=2)
        inside = below[:, -1:] - below[:, :1]
        if not evict:
            below[:, 0], below[:, -1] = 0, 1
        moves = np.maximum(np.diff(below, axis=1), _FLOOR) * np.isfinite(tally.distance)
        return np.asarray(moves * ((inside if evict else 1) / moves.sum(axis=1, keepdims=True)))
