"""What every candidate for one vital rate can do, and the form that all evidence shares."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from bayesdemog.core.arrays import Array
from bayesdemog.core.errors import InputError, suggest
from bayesdemog.evidence.tally import Tally
from bayesdemog.inference.averaging import Draws, Maximum
from bayesdemog.inference.sample import Data, Run, Sample
from bayesdemog.rates.candidate import Parameters

# What a form is fitted to: a tally, the same by year and site, or spells between encounters.
type Observed = Literal["tally", "cells", "spells"]


@dataclass(frozen=True)
class Form:
    """A rate over the stages as a function of some parameters, with their prior.

    Attributes
    ----------
    formula, data, width
        The mathematics, for NumPy and PyMC alike, with its data and its width as in `Target`.
    k, start, scale
        How many parameters are maximised, where all of them start, and a large step in each. Those
        after the first ``k`` belong to the posterior alone.
    rates
        From columns of parameters to rates ``(column, outcome, stage)``. Given a random generator
        too, it allows for the sizes in each class that were not seen.
    """

    formula: Any
    data: Data
    width: int
    k: int
    start: Array
    scale: Array
    rates: Callable[..., Array]


class RateModel(ABC):
    """A candidate with the data and priors of one tally.

    Attributes
    ----------
    parameter_names, prior_mean, prior_sd
        The parameters that have normal priors. The first ``k`` of them are maximised.
    extrapolates
        It gives rates to stages that nobody was in.
    """

    k: int
    family = ""
    extrapolates = True
    parameter_names: tuple[str, ...] = ()
    prior_mean = prior_sd = np.zeros(0)

    def __init__(self, name: str, tally: Tally) -> None:
        self.name, self.tally, self.n = name, tally, tally.n

    @abstractmethod
    def maximise(self) -> Maximum:
        """The greatest likelihood, with no prior."""

    @abstractmethod
    def sample(self, run: Run) -> tuple[Draws, Sample]:
        """Posterior draws. Those of the ``"rates"`` have the shape ``(draw, outcome, stage)``."""

    @abstractmethod
    def point(self, theta: Array) -> Array:
        """Stage rates ``(outcome, stage)`` at the parameters of a maximum."""


class Parametric(RateModel):
    """A candidate with one `Form`, and so one that other evidence than its tally can inform."""

    loose = False  # some stages' rates are drawn around the form's, as `loosened` does

    @abstractmethod
    def form(self, observed: Observed) -> Form:
        """Its form, which starts from what the tally shows."""

    def loosened(self, rates: Array, theta: Array, rng: np.random.Generator) -> Array:
        """Draw each stage's rates around the form's draws, given that stage's counts."""
        return rates

    def set_priors(self, usual: Parameters, given: Parameters) -> dict[str, Array]:
        """Adopt normal priors, with the user's in place of the usual, and return them as data."""
        named = dict(usual)
        for name, (mean, sd) in given.items():
            if name not in named:
                choices = suggest(name, named, what="parameters")
                text = f'Candidate "{self.name}" has no parameter "{name}". {choices}'
                raise InputError(text, key=("priors", "curves", self.name, name))
            named[name] = (np.full(np.shape(named[name][0]), mean), sd)
        self.parameter_names = tuple(
            f"{name}[{i}]" if np.ndim(mean) else name
            for name, (mean, _) in named.items()
            for i in range(np.size(mean))
        )
        self.prior_mean = np.hstack([mean for mean, _ in named.values()]).astype(float)
        self.prior_sd = np.hstack([np.full(np.size(m), sd, float) for m, sd in named.values()])
        return {"prior_mean": self.prior_mean[:, None], "prior_sd": self.prior_sd[:, None]}
