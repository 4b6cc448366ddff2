import json

import numpy as np
import pytest

from bayesdemog import Matrices


@pytest.fixture(scope="session")
def models(shared):
    """The reference models by name, each with its expected values."""
    cases = json.loads((shared / "reference" / "matrices.json").read_text())
    return {
        case["name"]: (
            Matrices(case["U"], case["F"], case["C"], stages=case["stages"]),
            case["expected"],
        )
        for case in cases
    }


@pytest.fixture(scope="session")
def others(shared):
    return json.loads((shared / "reference" / "others.json").read_text())


@pytest.fixture
def random_matrices():
    """Make dense random life cycles, with offspring in the first two stages."""

    def make(n=4, seed=0, post_breeding=False, **sizes):
        rng, lead = np.random.default_rng(seed), tuple(sizes.values())
        moves = rng.dirichlet(np.ones(n), (*lead, n)).swapaxes(-1, -2)
        U = moves * rng.uniform(0.3, 0.95, (*lead, 1, n))
        F, C = np.zeros((2, *U.shape))
        F[..., :2, 1:] = rng.gamma(1, 0.4, (*lead, 2, n - 1))
        C[..., 1, -1] = rng.uniform(0, 0.2, lead)
        if post_breeding:
            return Matrices.post_breeding(U, F, dims=list(sizes))
        return Matrices(U, F, C, dims=list(sizes))

    return make
