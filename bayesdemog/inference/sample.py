"""What every sampler returns."""

from __future__ import annotations

from dataclasses import dataclass, field

from bayesdemog.arrays import Array


@dataclass(frozen=True)
class Sample:
    theta: Array  # (parameter, draw), shuffled
    sampler: str
    reliable: bool
    diagnostics: dict[str, float] = field(default_factory=dict)
