"""Fitting a life cycle to a census, and keeping the result."""

from bayesdemog.estimation.comparison import compare_classes
from bayesdemog.estimation.databases import fit_many
from bayesdemog.estimation.fitting import fit
from bayesdemog.estimation.result import Fit
from bayesdemog.estimation.storage import load

__all__ = ["Fit", "compare_classes", "fit", "fit_many", "load"]
