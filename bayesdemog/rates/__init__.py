"""The candidate models of each vital rate, as pure mathematics."""

from bayesdemog.rates.candidate import Candidate, Priors

__all__ = ["Candidate", "Priors"]
