"""Densities that only NumPy can evaluate, in a form that NUTS can use too."""

from typing import Any

import numpy as np

from bayesdemog.inference.newton import Function, differences
from bayesdemog.inference.ops import NUMPY


def evaluated(log_density: Function, columns: Any, xp: Any) -> Any:
    """``log_density`` at some columns of parameters; for PyTensor, at its one column."""
    return log_density(columns) if xp is NUMPY else _operation(log_density)(columns[:, 0])[0]


def _operation(log_density: Function) -> Any:
    """Gives the value and the gradient, whose differences all come from one call."""
    import pytensor.tensor as pt
    from pytensor.graph import Apply, Op

    class Differenced(Op):
        def make_node(self, point: Any) -> Any:  # type: ignore[override]
            return Apply(self, [point], [pt.dscalar(), point.type()])

        def perform(self, node: Any, inputs: Any, output_storage: Any) -> None:
            point = inputs[0]
            found = differences(log_density, point, np.ones(len(point)), 1e-5, crossed=False)
            output_storage[0][0], output_storage[1][0] = np.asarray(found[0]), found[1]

        def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> Any:
            return [cotangents[0] * outputs[1]]

    return Differenced()
