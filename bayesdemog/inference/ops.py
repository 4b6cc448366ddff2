"""The operations that formulas may use, so that each is written once for NumPy and for PyMC."""

from collections.abc import Callable, Mapping
from types import SimpleNamespace
from typing import Any

import numpy as np
from scipy import special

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
