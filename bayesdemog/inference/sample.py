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

# Formulas take these as `xp`. Parameter vectors are columns: the last axis of every array runs over
# parameter sets, which keeps NumPy's inner loops long.
NUMPY = SimpleNamespace(
    exp=np.exp,
    log=np.log,
    log1p=np.log1p,
    sqrt=np.sqrt,
    sinh=np.sinh,
    cosh=np.cosh,
    tanh=np.tanh,
    maximum=np.maximum,
    minimum=np.minimum,
    cumsum=np.cumsum,
    concatenate=np.concatenate,
    zeros_like=np.zeros_like,
    softplus=lambda x: np.logaddexp(0, x),
    expit=special.expit,
    ndtr=special.ndtr,
    gammaln=special.gammaln,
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

    def columns(self) -> dict[str, str | float]:
        """Its part of a row of the AICc table, with NaN for the checks of other samplers."""
        blank = dict.fromkeys(("pareto_k", "ess", "r_hat", "divergences"), np.nan)
        return {"sampler": self.sampler, **blank, **self.diagnostics}


UNSAMPLED = Sample(np.empty((0, 0)), "none", True)  # of a candidate that earned no draws
EXACT = Sample(np.empty((0, 0)), "exact", True)
