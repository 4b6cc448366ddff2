"""`fit`, `fit_many`, `load` and `viability`, and the results that they return."""

from bayesdemog.api.fitting import fit
from bayesdemog.api.hindcasting import hindcast
from bayesdemog.api.many import fit_many
from bayesdemog.api.result import Fit, Viability, load, viability

__all__ = ["Fit", "Viability", "fit", "fit_many", "hindcast", "load", "viability"]
