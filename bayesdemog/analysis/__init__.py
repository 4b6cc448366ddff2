"""Analyses of projection matrices, over all their draws at once."""

from bayesdemog.analysis.asymptotic import (
    damping_ratio,
    elasticity,
    growth_rate,
    reproductive_value,
    sensitivity,
    stable_stage,
)
from bayesdemog.analysis.summaries import summarize

__all__ = [
    "damping_ratio",
    "elasticity",
    "growth_rate",
    "reproductive_value",
    "sensitivity",
    "stable_stage",
    "summarize",
]
