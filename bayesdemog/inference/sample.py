"""What every sampler returns."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True)
class Sample:
    theta: NDArray[np.float64]  # (parameter, draw), shuffled
    sampler: str
    reliable: bool
    diagnostics: dict[str, float] = field(default_factory=dict)
