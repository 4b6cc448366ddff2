import numpy as np
import pytest
from numpy.testing import assert_allclose

import bayesdemog as bd
from bayesdemog.analysis.vital_rates import rates_of, with_rates

OUTPUTS = (
    "growth_rate",
    "damping_ratio",
    "stable_stage",
    "reproductive_value",
    "net_reproductive_rate",
)
H = 1e-7


def slope(of, matrices):
    """Forward differences, where the first of the matrices is the unchanged one."""
    values = getattr(bd, of)(matrices).values
    return np.moveaxis((values[1:] - values[0]) / H, 0, -1)


def nudges(shape):
    size = int(np.prod(shape))
    return H * np.eye(size + 1, size, -1).reshape(-1, *shape)


@pytest.mark.parametrize("of", OUTPUTS)
@pytest.mark.parametrize("seed", range(3))
def test_entries_agree_with_finite_differences(random_matrices, of, seed):
    matrices = random_matrices(seed=seed)
    U, R = matrices.U.values, (matrices.F + matrices.C).values
    found, proportional = bd.sensitivity(matrices, of=of), bd.elasticity(matrices, of=of)
    value = getattr(bd, of)(matrices).values[..., None, None]
    for part, moved in (("U", (U + nudges(U.shape), R)), ("F", (U, R + nudges(U.shape)))):
        pick = {"part": part} if "part" in found.dims else {}
        expected = slope(of, bd.Matrices(*moved, dims=["draw"])).reshape(found.sel(pick).shape)
        assert_allclose(found.sel(pick), expected, rtol=2e-4, atol=1e-5)
        entries = {"U": U, "F": R}[part] if pick else U + R
        assert_allclose(proportional.sel(pick), expected * entries / value, rtol=2e-4, atol=1e-5)


@pytest.mark.parametrize("of", OUTPUTS)
@pytest.mark.parametrize("post_breeding", [False, True])
@pytest.mark.parametrize("compensation", ["proportional", "stasis", "none"])
def test_vital_rates_agree_with_finite_differences(
    random_matrices, of, post_breeding, compensation
):
    matrices = random_matrices(seed=4, post_breeding=post_breeding)
    U = matrices.U.values
    F = matrices.dataset["F_per_survivor" if post_breeding else "F"].values
    rates = {"survival": U.sum(0), "growth": U / U.sum(0), "fecundity": F.sum(0)}
    kinds = F / np.where(F.any(0), F.sum(0), 1)
    kinds[:, 0] = F.sum(1) / F.sum()
    found = bd.vital_rate_sensitivity(matrices, of=of, compensation=compensation)
    proportional = bd.vital_rate_elasticity(matrices, of=of, compensation=compensation)
    for name, rate in rates.items():
        step = nudges(rate.shape)
        if name == "growth" and compensation != "none":
            source = np.eye(4) if compensation == "stasis" else rate * (step == 0)
            step = step - source / source.sum(-2, keepdims=True) * step.sum(-2, keepdims=True)
        s, g, f = (rates | {name: rate + step}).values()
        parts = g * s[..., None, :], kinds * f[..., None, :]
        if post_breeding:
            moved = bd.Matrices.post_breeding(*parts, dims=["draw"])
        else:
            moved = bd.Matrices(*parts, matrices.C.values, dims=["draw"])
        expected = slope(of, moved).reshape(found[name].shape)
        assert_allclose(found[name], expected, rtol=2e-4, atol=1e-5)
        value = getattr(bd, of)(matrices).values.reshape(-1, *(1,) * rate.ndim)
        assert_allclose(proportional[name], (expected * rate / value).squeeze(), 2e-4, 1e-5)


def test_clonal_elasticity_is_that_of_its_entries(random_matrices):
    matrices = random_matrices()
    changed = bd.growth_rate(bd.perturb(matrices, clonal=1 + H)) / bd.growth_rate(matrices)
    assert_allclose(bd.vital_rate_elasticity(matrices)["clonal"].sum(), (changed - 1) / H, 1e-5)


def test_survival_acts_inside_post_breeding_fertility():
    matrices = bd.Matrices.post_breeding([[0, 0], [0.3, 0.8]], [[0, 1], [0, 0]])
    assert_allclose(bd.vital_rate_elasticity(matrices)["survival"], [0.272727, 0.727273], atol=1e-6)
    assert_allclose(bd.perturb(matrices, survival={"2": 1.125}).A, [[0.3, 0.9], [0.3, 0.9]])
    assert_allclose(bd.change_needed(matrices, rate="survival", stages="2"), 0.7 / 0.8)


def test_fecundity_keeps_the_units_of_the_fit():
    matrices = bd.Matrices([[0, 0], [0.5, 0.5]], [[0, 3], [0, 0]])
    per_offspring = bd.vital_rate_sensitivity(matrices)["fecundity"]
    matrices.dataset["fecundity"] = ("from_stage", [0.0, 30.0])
    assert_allclose(bd.vital_rate_sensitivity(matrices)["fecundity"], per_offspring / 10)
    changed = bd.perturb(matrices, fecundity=2)
    assert_allclose(changed.F, [[0, 6], [0, 0]])
    assert_allclose(rates_of(changed)["fecundity"], [0, 60])
    parts = {name: part.values for name, part in matrices.dataset.items()}
    assert_allclose(with_rates(parts, {"fecundity": np.array([10, 60])})["F"], [[1, 6], [0, 0]])


def test_rates_that_cannot_move():
    leslie = bd.Matrices([[0, 0], [0.5, 0]], [[1, 3], [0, 0]])
    result = bd.vital_rate_sensitivity(leslie)
    assert np.isnan(result["survival"][1]) and "no survivors" in result.attrs["notes"][-1]
    assert (bd.vital_rate_elasticity(leslie)["growth"] == 0).all()
    assert np.isnan(bd.sensitivity(np.eye(3) + 1, of="damping_ratio")).all()


@pytest.mark.parametrize("n", [2, 3, 5, 7])
def test_elasticities_processes_and_loops_sum_to_one(random_matrices, n):
    matrices = random_matrices(n=n, seed=n, draw=50)
    assert_allclose(bd.elasticity(matrices).sum(["to_stage", "from_stage"]), 1)
    assert_allclose(bd.process_elasticity(matrices).sum("process"), 1)
    for most in (3, 200):
        loops = bd.loops(matrices, most=most)
        assert (loops >= 0).all()
        assert_allclose(loops.sum("loop"), 1)


def test_loops_add_up_to_each_arrow(random_matrices):
    matrices = random_matrices(draw=20)
    loops, flows = bd.loops(matrices), np.zeros((20, 4, 4))
    for label in loops["loop"].values:
        path = np.array(label.split(" → "), dtype=int) - 1
        flows[:, path[1:], path[:-1]] += loops.sel(loop=label).values[:, None] / (len(path) - 1)
    assert_allclose(flows, bd.elasticity(matrices), atol=1e-11)
    assert np.isnan(bd.loops(np.eye(2))).all()


def test_reordering_stages_only_permutes_elasticities(random_matrices):
    A, order = random_matrices(n=6, draw=400).A.values, np.random.default_rng(0).permutation(6)
    expected = bd.elasticity(A).values[:, order][:, :, order]
    assert_allclose(bd.elasticity(A[:, order][:, :, order]), expected, rtol=1e-10)


def test_processes_take_the_right_entries():
    matrices = bd.Matrices([[0.1, 0.2], [0.3, 0.4]], [[0, 0.5], [0, 0]], [[0, 0], [0, 0.6]])
    S = bd.sensitivity(matrices).values / bd.growth_rate(matrices).item()
    expected = [0.1 * S[0, 0] + 0.4 * S[1, 1], 0.3 * S[1, 0], 0.2 * S[0, 1], 0.5 * S[0, 1]]
    assert_allclose(bd.process_elasticity(matrices), [*expected, 0.6 * S[1, 1]])
