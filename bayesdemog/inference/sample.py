"""What every sampler is given and returns, and the operations that a density may use."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from types import SimpleNamespace
from typing import Any

import numpy as np
from scipy import special

from bayesdemog.core.arrays import Array

Data = Mapping[str, Any]
Density = Callable[[Any, Data, Any], Any]  # (theta, data, xp) to one log density per column
TINY = 1e-200  # keeps logs and their gradients finite where a probability underflows

# These have the same name and meaning in NumPy and PyTensor.
COMMON = "exp log log1p sqrt sinh cosh tanh maximum minimum cumsum concatenate zeros_like"
# Formulas take this as `xp`. Parameter vectors are columns: the last axis of every array runs over
# parameter sets, which keeps NumPy's inner loops long.
NUMPY = SimpleNamespace(
    **{name: getattr(np, name) for name in COMMON.split()},
    **{name: getattr(special, name) for name in ("expit", "ndtr", "gammaln")},
    softplus=lambda x: np.logaddexp(0, x),
)
_CHUNK = 150_000  # array elements at a time, which stay in the processor's cache


def silent(*_: Any, **__: Any) -> None:
    """Progress that is not shown."""


@dataclass(frozen=True)
class Run:
    """How to sample: the user's choice of ``sampler``, and where to report progress.

    Unless it is ``patient``, a model that fails the quick samplers is not sent to NUTS.
    """

    draws: int
    rng: np.random.Generator
    sampler: str = "auto"
    advance: Callable[..., None] = silent
    patient: bool = True


@dataclass(frozen=True)
class Target:
    """A formula with its data. Calling it evaluates columns of parameters in NumPy.

    ``width`` is the size of the formula's largest array for one column.
    """

    density: Density
    data: Data
    width: int

    def __call__(self, theta: Array) -> Array:
        with np.errstate(all="ignore"):
            pieces = [
                self.density(theta[:, part], self.data, NUMPY)
                for part in chunks(theta.shape[1], self.width)
            ]
        return np.asarray(pieces[0] if len(pieces) == 1 else np.concatenate(pieces, axis=-1))


def chunks(columns: int, width: int) -> list[slice]:
    """Runs of columns that are small enough to evaluate together."""
    step = max(_CHUNK // width, 16)
    return [slice(at, at + step) for at in range(0, columns, step)]


@dataclass(frozen=True)
class Sample:
    theta: Array  # (parameter, draw), shuffled
    sampler: str
    reliable: bool
    diagnostics: dict[str, float] = field(default_factory=dict)


UNSAMPLED = Sample(np.empty((0, 0)), "none", True)  # of a candidate that earned no draws
EXACT = Sample(np.empty((0, 0)), "exact", True)
