"""Values from the established R packages, and figures printed in the papers."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import bayesdemog as bd


def test_every_value_of_every_model(models):
    for name, (matrices, expected) in models.items():
        found = dict(bd.transients(matrices))
        found["generation_time_mean_parent_age"] = bd.generation_time(matrices, method="parent_age")
        found["survival_elasticity"] = bd.vital_rate_elasticity(matrices)["survival"]
        for key, value in expected.items():
            result = found[key] if key in found else getattr(bd, key)(matrices)
            assert_allclose(result, value, rtol=1e-8, atol=1e-12, err_msg=f"{key} of {name}")
        for key in {"inertia_upper", "inertia_lower"} - set(expected):
            assert np.isnan(found[key])


def test_the_compiled_path_gives_the_same_values(models):
    for matrices, expected in models.values():
        many = np.tile(matrices.A.values, (1200, 1, 1))
        for key in ("growth_rate", "stable_stage", "reproductive_value", "elasticity"):
            assert_allclose(getattr(bd, key)(many)[-1], expected[key], rtol=1e-8, atol=1e-12)


@pytest.mark.parametrize("key", ["ltre_fixed_calathea", "ltre_fixed_monkeyflower"])
def test_fixed_ltre(others, key):
    given, expected = others[key]["inputs"], others[key]["expected"]
    groups = bd.Matrices.from_projection(
        list(given["treatments"].values()), dims=["site"], stages=given["stages"]
    )
    result = bd.ltre(groups, along="site", reference=given["reference"])
    contributions, total, actual = (
        np.array(list(expected[name].values()))
        for name in ("contributions", "total", "actual_lambda_difference")
    )
    assert_allclose(result["contribution"], contributions, rtol=1e-8, atol=1e-12)
    assert_allclose(result["difference"], actual, rtol=1e-8)
    assert_allclose(result["residual"], actual - total, atol=1e-11)


def test_random_ltre(others):
    case = others["ltre_random_whale_pods"]
    pods = bd.Matrices.from_projection(case["inputs"]["matrices"], dims=["pod"])
    result, expected = bd.ltre(pods, along="pod", design="random"), case["expected"]
    assert_allclose(result["contribution"], expected["contributions"], rtol=1e-8, atol=1e-14)
    assert_allclose(result["variance"], expected["sample_variance_of_lambda"], rtol=1e-8)
    explained = result["variance"] - result["residual"]
    assert_allclose(explained, expected["approximate_variance"], rtol=1e-8)


@pytest.mark.parametrize("key", ["collapse_mpm1", "collapse_teasel"])
def test_collapse(others, key):
    given, expected = others[key]["inputs"], others[key]["expected"]
    matrices = bd.Matrices(given["U"], given["F"], stages=given["stages"])
    merged = bd.collapse(matrices, groups=given["groups"])
    assert_allclose(merged.U, expected["U"], rtol=1e-8)
    assert_allclose(merged.F, expected["F"], rtol=1e-8)
    assert_allclose(bd.growth_rate(merged), expected["growth_rate"], rtol=1e-8)


@pytest.mark.parametrize("name", ["hudsonia_1985", "popdemo_tort", "teasel"])
def test_keyfitz_delta(others, name):
    case = others[f"keyfitz_delta_{name}"]
    result = bd.transients(case["inputs"]["A"], start=case["inputs"]["n"])
    assert_allclose(result["keyfitz_delta"], case["expected"]["delta"], rtol=1e-8)


def test_stochastic_hudsonia(others):
    case = others["stochastic_growth_simulated"]
    years = bd.Matrices.from_projection(case["inputs"]["matrices"], dims=["time"])
    rate = bd.stochastic_growth_rate(years, seed=1)
    error = np.hypot(rate.mc_error / rate, case["expected"]["standard_error"])
    assert abs(np.log(rate) - case["expected"]["log_growth"]) < 4 * error < 2e-4
    assert_allclose(
        np.log(bd.stochastic_growth_rate(years, method="tuljapurkar")),
        others["stochastic_growth_tuljapurkar"]["expected"]["log_growth_divisor_n"],
        rtol=1e-8,
    )
    found, expected = (
        bd.stochastic_elasticity(years, seed=1),
        others["stochastic_elasticity"]["expected"],
    )
    error = np.hypot(found.mc_error.values, expected["standard_error"])
    assert (abs(found.values - expected["elasticity"]) <= 4 * error + 5e-8).all()
    assert error.max() < 5e-4


def silene(stasis, shrinkage, growth, leaps):
    """Tables 1 and 2 of Gross et al. (2006), by their diagonals."""
    U = np.diag(stasis) + np.diag(shrinkage, 1) + np.diag(growth, -1) + np.diag(leaps, -2)
    F = np.zeros((12, 12))
    F[0, 5:] = [0.003, 0.014, 0.050, 0.078, 0.460, 0.362, 1.158]
    F[1, 5:] = [0.001, 0.003, 0.011, 0.016, 0.096, 0.075, 0.241]
    return bd.Matrices(U / 1000, F)


def test_silene():
    separate = silene(
        [320, 0, 880, 875, 724, 738, 763, 709, 681, 779, 816, 873],
        [0, 0, 26, 98, 140, 59, 26, 146, 31, 0, 125],
        [67, 874, 26, 44, 156, 100, 176, 262, 170, 187, 181],
        [0, 0, 0, 9, 0, 20, 0, 0, 0, 0],
    )
    averaged = silene(
        [320, 0, 883, 869, 729, 737, 743, 708, 749, 750, 700, 932],
        [0, 0, 26, 99, 139, 57, 63, 76, 69, 78, 66],
        [67, 874, 26, 43, 158, 100, 196, 225, 172, 177, 219],
        [0, 0, 0, 9, 0, 20, 1, 1, 0, 0],
    )
    for matrices, root, ratio, elasticities in (
        (separate, 1.00503, 1.0555, [0.0249, 0.0365, 0.0331, 0.0267, 0.292, 0.408]),
        (averaged, 1.00507, 1.0545, [0.0287, 0.0394, 0.0586, 0.0853, 0.148, 0.460]),
    ):
        assert_allclose(bd.growth_rate(matrices), root, atol=5e-6)
        assert_allclose(bd.damping_ratio(matrices), ratio, atol=5e-5)
        assert_allclose(bd.vital_rate_elasticity(matrices)["survival"][6:], elasticities, rtol=3e-3)


def test_oystercatcher():
    A = np.diag([0.6] * 4, -1)
    A[0, 3:], A[4, 4] = [0.36, 0.534], 0.89
    assert_allclose(bd.growth_rate(A), 0.97412, atol=5e-6)
    assert bd.loops(A).to_series().round(3).to_dict() == {
        "5 → 5": 0.663,
        "1 → 2 → 3 → 4 → 1": 0.024,
        "1 → 2 → 3 → 4 → 5 → 1": 0.313,
    }
    numbers = bd.project(A, start=[100, 200, 300, 400, 500], steps=1)
    assert_allclose(numbers.sel(step=1), [411, 60, 120, 180, 685])


def test_thistle():
    U = np.array([[4430, 0, 0, 0], [39, 20, 0, 47], [4, 25, 63, 93], [5, 93, 315, 140]]) / 1e4
    F = [
        [0, 0.1584, 6.6105, 206.56],
        [0, 0.0058, 0.2434, 7.6044],
        [0, 0.0006, 0.0251, 0.7837],
        [0, 0.0007, 0.0298, 0.9310],
    ]
    thistle = bd.Matrices(U, F)
    assert_allclose(bd.growth_rate(thistle), 1.2069, atol=5e-5)
    assert_allclose(bd.elasticity(thistle).values[[0, 1], [3, 0]], [0.0950, 0.0059], atol=5e-5)
    assert_allclose(bd.process_elasticity(thistle).sel(process="fecundity"), 0.78, atol=5e-3)
    assert_allclose(bd.growth_rate(bd.perturb(thistle, add={("1", "2"): 0.01})), 1.225, atol=5e-4)
