"""Analyses of projection matrices, over all their draws at once."""

from bayesdemog.analysis.asymptotic import (
    damping_ratio,
    growth_rate,
    reproductive_value,
    stable_stage,
)
from bayesdemog.analysis.life_history import (
    fundamental_matrix,
    generation_time,
    life_expectancy,
    life_table,
    lifespan_variance,
    longevity,
    maturity,
    net_reproductive_rate,
)
from bayesdemog.analysis.perturbation import (
    elasticity,
    process_elasticity,
    sensitivity,
    vital_rate_elasticity,
    vital_rate_sensitivity,
)
from bayesdemog.analysis.summaries import summarize

__all__ = [
    "damping_ratio",
    "elasticity",
    "fundamental_matrix",
    "generation_time",
    "growth_rate",
    "life_expectancy",
    "life_table",
    "lifespan_variance",
    "longevity",
    "maturity",
    "net_reproductive_rate",
    "process_elasticity",
    "reproductive_value",
    "sensitivity",
    "stable_stage",
    "summarize",
    "vital_rate_elasticity",
    "vital_rate_sensitivity",
]
