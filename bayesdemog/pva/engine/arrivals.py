"""What counts add to a step: the year's unexplained gain or loss, and immigrants."""

import numpy as np
from scipy.special import ndtri

from bayesdemog.core.arrays import Array
from bayesdemog.pva.engine import kernel
from bayesdemog.pva.engine.rows import Rows
from bayesdemog.pva.inputs.numbers import Counted


def arrive(
    numbers: Array, counted: Counted, arrivals: Array, rows: Rows, sex: int, step: int, whole: bool
) -> None:
    """Change ``numbers`` (state, row) in place. The year's factor has a mean of 1."""
    luck, sd = np.empty(len(rows)), counted.year_sd[rows.draw % len(counted.year_sd)]
    kernel.draw_uniform(luck, rows.keys("unexplained"), step)
    factor = np.exp(sd * ndtri(luck.clip(1e-12, 1 - 1e-12)) - sd**2 / 2)
    gained = numbers * np.maximum(factor - 1, 0) + arrivals
    kept, stages = np.tile(np.minimum(factor, 1), (len(numbers), 1)), len(numbers)
    if whole:
        keys = rows.keys("arrivals", sex)
        kernel.draw_binomial(numbers, kept, keys, 2 * step * stages)
        kernel.draw_poisson(gained, keys, (2 * step + 1) * stages)
    else:
        numbers *= kept
    numbers += gained
