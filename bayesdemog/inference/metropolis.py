"""Many Metropolis chains side by side, for a posterior that is not far from normal.

Proposals are autoregressive around a reference distribution, which they leave unchanged (the
Crank–Nicolson proposal). So their acceptance depends on how far the posterior is from the
reference, and not on its dimension; where the two agree, the draws are independent. The reference
is a linear map of independent Student t variables, fitted to the chains while they warm up. No
gradient is needed, and one call of the density serves all chains.
"""

import numpy as np

from bayesdemog.core.arrays import Array
from bayesdemog.inference.importance import cholesky
from bayesdemog.inference.newton import Function, or_lowest
from bayesdemog.inference.sample import Sample

_CHAINS = 64
_ACCEPTANCE = 0.3
_KEPT = 32  # states of each chain in each stage
_WARM_UP = (8, 16, 32, 64, 128, 256, 512)  # steps of the stages that may be needed
_MOST_STEPS = 6000
_LEAST_EFFECTIVE = 200  # draws of the slowest parameter that suffice when the steps run out


class _Chains:
    def __init__(
        self, log_density: Function, centre: Array, root: Array, rng: np.random.Generator
    ) -> None:
        self._log_density, self._rng = log_density, rng
        self._centre, self._root = centre[:, None], root
        self._lightest, self._step = 3 + 1.3 * np.sqrt(len(centre)), 0.7
        self._freedom = np.full((len(centre), 1), self._lightest)
        self._theta = self._centre + root @ rng.standard_normal((len(centre), _CHAINS))
        self._value = or_lowest(log_density(self._theta))
        lost = ~np.isfinite(self._value)
        self._theta[:, lost], self._value[lost] = self._centre, log_density(self._centre)

    def run(self, steps: int, *, tune: bool) -> Array:
        """Advance every chain, and return some of its states: ``(parameter, state, chain)``."""
        rng, z = self._rng, np.linalg.solve(self._root, self._theta - self._centre)
        power = (self._freedom + 1) / 2
        every, states, squares = -(-steps // _KEPT), [], self._freedom + z * z
        ratio = self._value + (power * np.log(squares)).sum(axis=0)
        for count in range(1, steps + 1):
            step = np.minimum(self._step * np.exp(0.5 * rng.standard_normal(_CHAINS)), 1)
            # A t is a normal whose variance is inverse gamma.
            variance = squares / (2 * rng.standard_gamma(power, z.shape))
            noise = np.sqrt(variance) * rng.standard_normal(z.shape)
            trial = np.sqrt(1 - step**2) * z + step * noise
            theta = self._centre + self._root @ trial
            value = or_lowest(self._log_density(theta))
            new = value + (power * np.log(self._freedom + trial * trial)).sum(axis=0)
            taken = new - ratio > -rng.standard_exponential(_CHAINS)
            z, self._theta = np.where(taken, trial, z), np.where(taken, theta, self._theta)
            ratio, self._value = np.where(taken, (new, value), (ratio, self._value))
            squares = self._freedom + z * z
            if tune:
                self._step = min(self._step * np.exp(taken.mean() - _ACCEPTANCE), 3.0)
            if count % every == 0:
                states.append(self._theta)
        return np.stack(states, axis=1)

    def refit(self, states: Array) -> None:
        """Move the reference towards some states, as far as they differ by more than chance."""
        z = np.linalg.solve(self._root, states.reshape(len(states), -1) - self._centre)
        effective = np.median(effective_sizes(states))
        spread = z.std(axis=1)
        standard = (z - z.mean(axis=1, keepdims=True)) / spread[:, None]
        correlation = standard @ standard.T / z.shape[1] - np.eye(len(z))
        squares = standard * standard
        skew, excess = (squares * standard).mean(axis=1), (squares * squares).mean(axis=1) - 3
        # A chain sticks wherever the posterior has a longer tail than the reference.
        heavy = _beyond(skew, 12 / effective) ** 2 + _beyond(excess, 48 / effective).clip(0)
        freedom = np.maximum(1 / (1 / self._lightest + 0.3 * heavy), 3)
        spread = np.exp(_beyond(np.log(spread * np.sqrt(1 - 1 / freedom)), 1 / effective))
        self._freedom = freedom[:, None]
        # Shrunk as a whole, which keeps the matrix positive definite.
        noise = len(z) * (len(z) - 1) / effective
        correlation *= max(1 - noise / max((correlation**2).sum(), 1e-9), 0)
        self._centre = self._centre + self._root @ _beyond(z.mean(axis=1), 2 / effective)[:, None]
        self._root = self._root * spread @ cholesky(correlation + np.eye(len(z)))


def _beyond(values: Array, variance: float) -> Array:
    """Values shrunk towards 0 by their noise."""
    return np.asarray(values * np.maximum(1 - variance / (values**2 + 1e-300), 0))


def metropolis_sample(
    log_density: Function, centre: Array, root: Array, count: int, rng: np.random.Generator
) -> Sample:
    """``count`` draws, starting from a normal whose covariance has the Cholesky factor ``root``."""
    chains, wanted = _Chains(log_density, centre, root, rng), np.clip(count / 4, 250, 5000)
    for steps in _WARM_UP:
        states = chains.run(steps, tune=True)
        chains.refit(states[:, len(states[0]) // 4 :])
        mixed = np.quantile(effective_sizes(states), 0.1) > 3 * _CHAINS
        if steps > _WARM_UP[0] and mixed and _steady(states):
            break
    steps = min(steps, 64)
    stages = [chains.run(steps, tune=False)]
    while True:
        states = np.concatenate(stages, axis=1)
        sizes = effective_sizes(states)
        reliable = sizes.min() >= min(0.4 * wanted, _LEAST_EFFECTIVE) and _steady(states)
        enough = reliable and sizes.min() >= 0.4 * wanted and np.quantile(sizes, 0.2) >= wanted
        if (enough or steps * len(stages) >= _MOST_STEPS) and states[0].size >= count:
            break
        stages += [chains.run(steps, tune=False) for _ in range(1 + len(stages) // 4)]
    # Evenly spaced along the chains, so that few of the draws repeat each other.
    theta = states.transpose(0, 2, 1).reshape(len(states), -1)
    spaced = np.linspace(0, theta.shape[1], count, endpoint=False).astype(np.intp)
    diagnostics = {"ess": float(sizes.min())}
    return Sample(theta[:, rng.permutation(spaced)], "metropolis", bool(reliable), diagnostics)


def effective_sizes(states: Array) -> Array:
    """Of ``(..., state, chain)``. The chains are independent, so their means show the error."""
    error = states.mean(axis=-2).var(axis=-1, ddof=1) / states.shape[-1]
    return np.where(error > 0, states.var(axis=(-2, -1)) / np.maximum(error, 1e-300), np.inf)


def _steady(states: Array) -> bool:
    """Whether the chains' later halves agree with their earlier ones, within chance."""
    earlier, later = (half.mean(axis=1) for half in np.array_split(states, 2, axis=1))
    change = later - earlier
    slack = 4.5 * change.std(axis=1) / np.sqrt(_CHAINS) + 0.02 * states.std(axis=(1, 2))
    return bool((np.abs(change.mean(axis=1)) <= slack).all())
