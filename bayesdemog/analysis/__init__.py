"""Analyses of projection matrices, over all their draws at once."""

# ruff: noqa: F401

from bayesdemog.analysis.asymptotic import (
    damping_ratio,
    growth_rate,
    reproductive_value,
    stable_stage,
)
from bayesdemog.analysis.collapsing import collapse, elasticity_distance, sum_over
from bayesdemog.analysis.comparisons import contrast, ranking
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
from bayesdemog.analysis.perturbation.changes import change_needed, perturb
from bayesdemog.analysis.perturbation.loop_analysis import loops
from bayesdemog.analysis.perturbation.response import ltre
from bayesdemog.analysis.perturbation.sensitivities import (
    elasticity,
    process_elasticity,
    sensitivity,
    vital_rate_elasticity,
    vital_rate_sensitivity,
)
from bayesdemog.analysis.projection import project, transients
from bayesdemog.analysis.seasons import periodic
from bayesdemog.analysis.stochastic.growth import (
    stochastic_elasticity,
    stochastic_growth_rate,
    stochastic_ltre,
)
from bayesdemog.analysis.summaries import summarize, tidy_table
