import numpy as np
import pytest
from numpy.testing import assert_allclose

import bayesdemog as bd


@pytest.mark.parametrize(
    "A",
    [
        [[0, 0, 8], [0.5, 0, 0], [0, 0.5, 0]],
        [[0, 0.02, 8], [0.5, 0, 0], [0, 0.5, 0]],
        [[0.98, 0, 0.001], [0.02, 0.99, 0], [0, 0.01, 0.995]],
        [[0.995, 0, 0], [3, 0.99, 0], [0, 0, 1]],
    ],
    ids=["periodic", "nearly periodic", "slow", "late peak"],
)
def test_extremes_match_a_long_projection(A):
    B, start = np.array(A) / bd.growth_rate(A).item(), np.array([0.2, 0.7, 0.1])
    sums = [B.sum(axis=0)]
    for _ in range(20_000):
        sums.append(sums[-1] @ B)
    found, sums = bd.transients(A, start=start * 50), np.array(sums)
    names = ["maximum_amplification", "maximum_attenuation", "highest", "lowest", "first_step"]
    expected = [sums.max(), sums.min(), max(sums @ start), min(sums @ start), sums[0] @ start]
    assert_allclose(found[names].to_dataarray(), expected, rtol=1e-7, atol=1e-12)
    if found["convergence_time"] < np.inf:
        assert_allclose(found["inertia"], sums[-1] @ start)


def test_period_and_convergence_time():
    A = 0.5 * np.eye(3) + np.roll(np.eye(3), 1, axis=0)  # λ = 1.5 and λ₂ = i√3 / 2
    found = bd.transients(A, factor=20)
    assert_allclose(found["period"], 4)
    assert_allclose(found["convergence_time"], np.log(20) / np.log(np.sqrt(3)))
    assert_allclose(bd.transients([[0, 3], [0.5, 0.5]])["period"], 2)
    assert bd.transients([[0.9, 0.1], [0.1, 0.9]])["period"] == np.inf
    cyclic = bd.transients(A - 0.5 * np.eye(3))
    assert cyclic["period"] == 3 and cyclic["convergence_time"] == np.inf


def test_a_repeated_root_can_amplify_without_bound():
    found = bd.transients([[1, 0], [0.1, 1]])
    assert found["maximum_amplification"] == np.inf and np.isnan(found["inertia_upper"])
    assert bd.transients(np.eye(2))["maximum_amplification"] == 1
    assert np.isnan(bd.transients([[0, 0], [1, 0]]).to_dataarray()).all()


def test_projection_is_repeated_multiplication(random_matrices):
    matrices = random_matrices(draw=3)
    numbers = bd.project(matrices, start={"2": 10}, steps=7)
    assert numbers.dims == ("draw", "step", "stage")
    assert_allclose(numbers.sel(step=7), 10 * np.linalg.matrix_power(matrices.A.values, 7)[..., 1])
    assert "overflow" in bd.project([[1e10]], start=[1], steps=40).attrs["notes"][0]


def test_a_given_sequence_of_years(random_matrices):
    years = random_matrices(draw=2, time=3)
    matrices, A = (
        bd.Matrices(years.U, years.F, coords={"time": [2001, 2002, 2003]}),
        (years.U + years.F).values,
    )
    start = np.arange(4.0)
    found = bd.project(matrices, start=start, sequence=[2003, 2001, 2001])
    assert found.sizes == {"draw": 2, "step": 4, "stage": 4}
    assert_allclose(found[:, -1], A[:, 0] @ A[:, 0] @ A[:, 2] @ start)
    repeated = bd.project(
        matrices.A.rename(time="fire"), start=start, sequence=[2002, 2003], steps=3
    )
    assert_allclose(repeated[:, -1], A[:, 1] @ A[:, 2] @ A[:, 1] @ start)
    for options in {"sequence": [1999]}, {"sequence": []}, {}, {"steps": 2, "over": "time"}:
        with pytest.raises(bd.InputError, match="sequence"):
            bd.project(matrices, start=start, **options)
