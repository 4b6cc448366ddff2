import numpy as np
import pytest
from numpy.testing import assert_allclose

import bayesdemog as bd

PAIR = bd.Matrices(
    [[[0, 0], [0.2, 0.5]], [[0, 0], [0.6, 0.5]]],
    [[[0, 1], [0, 0]], [[0, 5], [0, 0]]],
    dims=["plot"],
    coords={"plot": ["control", "burnt"]},
)


@pytest.mark.parametrize(
    ("method", "fertility", "growth", "residual"),
    [("midpoint", 0.711991, 0.533993, 1.237652 - 1.245984), ("exact", 0.518429, 0.301593, 0.41763)],
)
def test_contributions_and_residual_account_for_the_difference(method, fertility, growth, residual):
    options = {"along": "plot", "reference": "control", "method": method}
    result = bd.ltre(PAIR, **options).sel(plot="burnt")
    assert_allclose(result["contribution"], [[0, fertility], [growth, 0]], atol=1e-6)
    assert_allclose([result["difference"], result["residual"]], [1.237652, residual], atol=1e-6)
    assert 'each plot minus "control"' in result.attrs["notes"][-1]
    rates = bd.ltre(PAIR, by="vital_rate", **options).sel(plot="burnt")
    expected = [[growth, 0], [0, 0], [0, fertility]]
    assert_allclose(rates[["survival", "growth", "fecundity"]].to_dataarray(), expected, atol=1e-6)


@pytest.mark.parametrize("post_breeding", [False, True])
@pytest.mark.parametrize("design", ["fixed", "random"])
def test_rates_explain_as_much_as_entries(random_matrices, post_breeding, design):
    matrices = random_matrices(post_breeding=post_breeding, draw=3, site=4)
    entries, rates = (
        bd.ltre(matrices, along="site", design=design, by=by) for by in ("element", "vital_rate")
    )
    assert_allclose(rates["residual"], entries["residual"], atol=1e-12)


@pytest.mark.parametrize("method", ["midpoint", "exact"])
@pytest.mark.parametrize(
    "change", [{"survival": {"3": 0.9}}, {"fecundity": {"3": 1.2}}, {"growth": {("3", "1"): 0.5}}]
)
def test_a_single_cause_is_found_in_post_breeding_matrices(random_matrices, method, change):
    before = random_matrices(post_breeding=True, site=1)
    options = {"along": "site", "by": "vital_rate", "method": method}
    result = bd.ltre(bd.perturb(before, **change), reference=before, **options).isel(site=0)
    for name in ("survival", "growth", "fecundity"):
        expected = np.eye(4)[2] * result["difference"].item() * (name in change)
        assert_allclose(result[name], expected, rtol=2e-3, atol=1e-14)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"along": "site"}, "no dimension"),
        ({"along": "plot", "reference": "contrl"}, 'Did you mean "control"'),
        ({"along": "plot", "reference": np.ones((3, 3))}, "stages"),
        ({"along": "plot", "reference": np.ones((3, 2, 2))}, "same"),
        ({"along": "plot", "design": "random", "method": "exact"}, "exact"),
    ],
)
def test_bad_comparisons_are_refused(options, message):
    with pytest.raises(bd.InputError, match=message):
        bd.ltre(PAIR, **options)
