"""The samplers in order of cost: each is tried only if those before it fail their checks."""

from dataclasses import replace

import numpy as np

from bayesdemog.core.arrays import Array
from bayesdemog.inference.importance import cholesky, importance_sample
from bayesdemog.inference.metropolis import metropolis_sample
from bayesdemog.inference.newton import Mode
from bayesdemog.inference.nuts import nuts_sample
from bayesdemog.inference.sample import Run, Sample, Target


def sample_near(target: Target, mode: Mode, prior_sd: Array, run: Run) -> Sample:
    """Draws of a few parameters. Where the mode is flat, the prior bounds the first proposals."""
    units = np.outer(prior_sd, prior_sd)
    spread, axes = np.linalg.eigh(mode.covariance / units)
    root = cholesky((axes * np.clip(spread, 1e-12, 1)) @ axes.T * units)
    return sample_from(target, mode.theta, root, run)


def sample_from(
    target: Target, centre: Array, root: Array, run: Run, *, rounds: int | None = None
) -> Sample:
    """Draws by importance sampling, or else Metropolis, or else NUTS.

    Each starts from a normal whose covariance has the Cholesky factor ``root``. ``rounds`` limits
    importance sampling, and 0 skips it, as suits a posterior of many parameters.
    """
    quick = None
    if run.sampler == "auto":
        if rounds != 0:
            quick = importance_sample(target, centre, root, run.draws, run.rng, rounds)
            if quick.reliable:
                return quick
        quick = metropolis_sample(target, centre, root, run.draws, run.rng)
        if quick.reliable or not run.patient:
            return quick
    run.advance(0, "Compiling and running NUTS", slow=True)
    if sample := nuts_sample(target, centre, np.linalg.norm(root, axis=1), run):
        return sample
    quick = quick or metropolis_sample(target, centre, root, run.draws, run.rng)
    return replace(quick, reliable=False)
