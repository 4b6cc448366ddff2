"""Adaptive importance sampling from a Laplace start, with Pareto smoothing."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import exprel, softmax

from bayesdemog.core.arrays import Array, Index
from bayesdemog.inference.newton import Function, or_lowest
from bayesdemog.inference.sample import Sample

LARGEST_PARETO_K = 0.7  # Vehtari et al. (2024)
_FREEDOM = 6
_FEWEST_EFFECTIVE = 150
# Each round's size, its components, and the efficiency at which it is good enough to go on with.
_ROUNDS = (
    (600, 1, 0.45),
    (1000, 1, 0.35),
    (2000, 1, 0.3),
    (3000, 3, 0.2),
    (5000, 4, 0.12),
    (8000, 6, 0.08),
    (12000, 8, 0.05),
    (16000, 8, 0.03),
    (20000, 8, 0.0),
)


@dataclass(frozen=True)
class _Mixture:
    """A mixture of multivariate Student t distributions."""

    shares: Array
    means: Array  # (component, parameter)
    roots: Array  # (component, parameter, parameter): Cholesky factors of the scales

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        z = rng.standard_normal((self.means.shape[1], count))
        z /= np.sqrt(rng.chisquare(_FREEDOM, count) / _FREEDOM)
        parts = np.split(z, np.cumsum(rng.multinomial(count, self.shares))[:-1], axis=1)
        triples = zip(self.means, self.roots, parts, strict=True)
        return np.hstack([mean[:, None] + root @ part for mean, root, part in triples])

    def log_terms(self, theta: Array) -> Array:
        """Each component's share times its density, up to one constant; ``(component, draw)``."""
        z = np.linalg.inv(self.roots) @ (theta - self.means[..., None])
        level = np.log(self.shares) - np.log(np.diagonal(self.roots, 0, 1, 2)).sum(axis=1)
        spread = np.log1p((z * z).sum(axis=1) / _FREEDOM)
        return np.asarray(level[:, None] - (_FREEDOM + len(theta)) / 2 * spread)

    def adapted(
        self, theta: Array, weights: Array, parts: int, rng: np.random.Generator
    ) -> _Mixture:
        """The mixture of ``parts`` components that best fits weighted draws."""
        mixture = self
        if parts != len(self.shares):
            mean, root = _moments(theta, weights, self.roots[0] @ self.roots[0].T)
            centres = (theta[:, rng.choice(len(weights), parts, p=weights)].T + mean) / 2
            mixture = _Mixture(np.full(parts, 1 / parts), centres, np.stack([root] * parts))
        for _ in range(1 if parts == 1 else 6):
            terms = mixture.log_terms(theta)
            claimed = weights * np.exp(terms - np.logaddexp.reduce(terms, axis=0)) + 1e-300
            fits = [
                _moments(theta, part / part.sum(), root @ root.T)
                for part, root in zip(claimed, mixture.roots, strict=True)
            ]
            shares = 0.9 * claimed.sum(axis=1) / claimed.sum() + 0.1 / parts
            mixture = _Mixture(shares, *(np.stack(column) for column in zip(*fits, strict=True)))
        return mixture


def _moments(theta: Array, weights: Array, before: Array) -> tuple[Array, Array]:
    """Weighted mean and scale, leaning on the scale ``before`` where few draws count."""
    mean = theta @ weights
    centred = theta - mean[:, None]
    trust = 1 / (1 + 0.5 * len(theta) * (weights @ weights))
    return mean, cholesky(trust * (centred * weights) @ centred.T + (1 - trust) * before)


def cholesky(covariance: Array) -> Array:
    """The lower factor, with a little added to the diagonal so that rounding cannot fail it."""
    return np.linalg.cholesky(covariance + 1e-10 * np.diag(np.diag(covariance)))


def importance_sample(
    log_density: Function,
    centre: Array,
    root: Array,
    count: int,
    rng: np.random.Generator,
    rounds: int | None = None,
) -> Sample:
    """``count`` draws, starting from a normal whose covariance has the Cholesky factor ``root``."""
    proposal = _Mixture(np.ones(1), centre[None], root[None])
    wanted = max(count, _FEWEST_EFFECTIVE)

    def propose(size: int) -> tuple[Array, Array]:
        theta = proposal.draw(size, rng)
        ratio = log_density(theta) - np.logaddexp.reduce(proposal.log_terms(theta), axis=0)
        return theta, or_lowest(ratio)

    sample = Sample(np.empty((len(centre), 0)), "importance", False)
    theta, ratio = propose(_ROUNDS[0][0])
    for index, (size, parts, enough) in enumerate(_ROUNDS[:rounds]):
        if index:
            proposal = proposal.adapted(theta, _tempered(ratio, 12 * len(centre)), parts, rng)
            theta, ratio = propose(size)
        if not np.isfinite(ratio).any():
            break
        efficiency = _effective(softmax(ratio)) / size
        if efficiency < enough:
            continue
        more = min(int(wanted / efficiency), 25 * wanted) - size
        if more > 0:
            extra = propose(more)
            theta, ratio = np.hstack([theta, extra[0]]), np.append(ratio, extra[1])
        weights, pareto_k = smoothed_weights(ratio)
        effective = _effective(weights)
        reliable = pareto_k <= LARGEST_PARETO_K and effective >= 0.6 * wanted
        drawn = theta[:, resample(weights, count, rng)]
        sample = Sample(drawn, "importance", reliable, {"pareto_k": pareto_k, "ess": effective})
        if reliable:
            break
    return sample


def smoothed_weights(log_ratio: Array) -> tuple[Array, float]:
    """Pareto-smoothed weights that add up to 1, and the tail's shape k (Vehtari et al. 2024).

    ArviZ gives the same, but importing it takes several times as long as a fit.
    """
    ratio = np.exp(log_ratio - log_ratio.max())
    count = math.ceil(min(len(ratio) / 5, 3 * math.sqrt(len(ratio))))
    largest = np.argpartition(ratio, -count - 1)[-count - 1 :]
    cutoff, *tail = largest[np.argsort(ratio[largest], kind="stable")]
    excess = ratio[tail] - ratio[cutoff]
    if count < 5 or not excess[int(count / 4 + 0.5) - 1] > 0:  # no tail to fit
        return softmax(log_ratio), np.inf
    shape, scale = _generalised_pareto(excess)
    rarity = -np.log1p(-(np.arange(count) + 0.5) / count)
    ratio[tail] = np.minimum(ratio[cutoff] + scale * rarity * exprel(shape * rarity), 1)
    return ratio / ratio.sum(), shape


def _generalised_pareto(ordered: Array) -> tuple[float, float]:
    """Shape and scale by Zhang and Stephens's (2009) posterior mean, the shape shrunk to 0.5."""
    n = len(ordered)
    points = 30 + math.isqrt(n)
    steps = 1 - np.sqrt(points / (np.arange(points) + 0.5))
    rates = 1 / ordered[-1] + steps / (3 * ordered[int(n / 4 + 0.5) - 1])
    shapes = np.log1p(-rates[:, None] * ordered).mean(axis=1)
    rate = rates @ softmax(n * (np.log(-rates / shapes) - shapes - 1))
    shape = np.log1p(-rate * ordered).mean()
    return float((n * shape + 5) / (n + 10)), float(-shape / rate)


def _effective(weights: Array) -> float:
    return float(1 / (weights @ weights))


def _tempered(log_ratio: Array, fewest: float) -> Array:
    """Weights flattened until enough draws count to fit a proposal to."""
    for power in 0.7 ** np.arange(60):
        weights = softmax(power * log_ratio)
        if _effective(weights) >= fewest:
            break
    return weights


def resample(weights: Array, count: int, rng: np.random.Generator) -> Index:
    """Shuffled indices, each as near to ``count × weight`` times as whole numbers allow."""
    edges = np.cumsum(weights)
    points = (np.arange(count) + rng.random()) / count * edges[-1]
    return rng.permutation(np.searchsorted(edges, points, side="right"))
