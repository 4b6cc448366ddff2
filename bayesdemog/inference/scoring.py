"""Fisher's scoring for a likelihood of counted outcomes."""

from dataclasses import dataclass

import numpy as np

from bayesdemog.core.arrays import Array
from bayesdemog.inference.newton import Function, Local, Mode, differences, find_mode, or_lowest


@dataclass(frozen=True)
class Outcomes:
    """``terms`` gives, for columns of parameters, each outcome's log chance and the log prior."""

    terms: Function
    counts: Array

    def __call__(self, theta: Array) -> Array:
        return or_lowest(np.append(self.counts, 1) @ self.terms(theta))

    def derivatives(self, theta: Array, scale: Array) -> tuple[Array, Array, Array, Array]:
        """The value, gradient, information and the prior's precisions, in units of ``scale``."""
        here, scores, bends = differences(self.terms, theta, scale, 1e-4, crossed=False)
        weights, information = np.append(self.counts, 1), scores[:-1].T * self.counts @ scores[:-1]
        return weights @ here, weights @ scores, information, np.maximum(bends[-1], 0)


def climb(outcomes: Outcomes, start: Array, scale: Array) -> Mode:
    """`find_mode` by Fisher's scoring, whose steps cost no more than a gradient."""

    def scored(theta: Array) -> Local:
        value, gradient, information, prior = outcomes.derivatives(theta, scale)
        return value, gradient, information + np.diag(prior)

    return find_mode(outcomes, start, scale, scored)
