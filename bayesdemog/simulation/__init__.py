"""Censuses from a known truth, the classic bootstrap, and checks of a fit."""

# ruff: noqa: F401

from bayesdemog.simulation.censuses import Simulated, simulate_census
from bayesdemog.simulation.checks import predictive_check, prior_check
from bayesdemog.simulation.classic import bootstrap
from bayesdemog.simulation.comparison import compare_classes
from bayesdemog.simulation.curves import parameter_sensitivity
from bayesdemog.simulation.size_rates import SizeRates
