"""Fitting a life cycle to a census, and keeping the result."""

from bayesdemog.estimation.fitting import fit
from bayesdemog.estimation.result import Fit
from bayesdemog.estimation.storage import load

__all__ = ["Fit", "fit", "load"]
