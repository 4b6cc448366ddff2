import numpy as np
import pytest
from numpy.testing import assert_allclose

import bayesdemog as bd


def test_a_periodic_life_cycle_never_settles():
    A = [[0, 0, 8], [0.5, 0, 0], [0, 0.5, 0]]
    assert_allclose(bd.growth_rate(A), 1.259921, atol=1e-6)
    assert_allclose(bd.stable_stage(A), [0.643360, 0.255317, 0.101323], atol=1e-6)
    assert_allclose(bd.elasticity(A), (np.array(A) > 0) / 3)
    assert bd.damping_ratio(A) == 1
    for analysis in (bd.growth_rate, bd.stable_stage, bd.damping_ratio, bd.elasticity):
        assert "never settles" in analysis(A).attrs["notes"][0]


def test_stages_after_breeding_have_no_value():
    A = [[0.5, 2, 0, 0], [0.25, 0.5, 0, 0], [0, 0.25, 0, 0], [0, 0, 0.5, 0]]
    expected = np.zeros((4, 4))
    expected[:2, :2] = [[0.207107, 0.292893], [0.292893, 0.207107]]
    assert_allclose(bd.growth_rate(A), 1.207107, rtol=1e-6)
    assert_allclose(bd.reproductive_value(A), [1, 2.828427, 0, 0], rtol=1e-6)
    assert_allclose(bd.elasticity(A), expected, rtol=2e-6)
    assert bd.elasticity(A).attrs["notes"] == []


@pytest.mark.parametrize(
    ("analysis", "A", "value", "reason"),
    [
        (bd.elasticity, [[1, 0], [0.1, 1]], np.nan, "share the same λ"),
        (bd.stable_stage, np.eye(2), np.nan, "share the same λ"),
        (bd.damping_ratio, [[1, 0], [0.1, 1]], 1, "share the same λ"),
        (bd.growth_rate, [[0, 0], [1, 0]], 0, "λ is 0"),
        (bd.damping_ratio, [[0, 0], [1, 0]], np.nan, "λ is 0"),
        (bd.damping_ratio, [[0.3, 0.8], [0.3, 0.8]], np.inf, "no second eigenvalue"),
        (bd.reproductive_value, [[0.2, 1], [0, 0.9]], np.nan, "first stage adds nothing"),
    ],
)
def test_what_does_not_exist_has_a_reason(analysis, A, value, reason):
    result = analysis(A)
    assert_allclose(result, value)
    assert reason in " ".join(result.attrs["notes"])


def test_notes_count_the_draws():
    draws = bd.Matrices.from_projection([np.eye(2), np.ones((2, 2)), np.eye(2)], dims=["draw"])
    assert bd.elasticity(draws).attrs["notes"][0].startswith("In 2 of 3 matrices")
