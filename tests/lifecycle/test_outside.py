import pytest
from numpy.testing import assert_allclose
from scipy import stats

import bayesdemog as bd
from tests.builders import breeding, named_census, named_cycle, noted, quick_fit


def matrices(known, into):
    census = named_census(("adult", "adult", 9, 1), ("adult", "dead", 1, 1))
    path = breeding(into, count={"adult": 1})
    return quick_fit(
        census, named_cycle(["seed", "adult"], path, known={"seed": known}), draws=20_000
    )


def test_an_estimate_keeps_its_mean_and_error_and_one_object_is_one_draw():
    shared, other = bd.Estimate(0.3, 0.05), bd.Estimate(0.3, 0.05)
    A = matrices({"adult": shared}, {"adult": other, "seed": shared}).matrices
    germination = A.U.values[:, 1, 0]
    assert_allclose([germination.mean(), germination.std()], [0.3, 0.05], atol=0.002)
    assert_allclose(germination, A.F.values[:, 0, 1])
    assert abs(stats.pearsonr(germination, A.F.values[:, 1, 1])[0]) < 0.03


def test_a_trial_is_one_dirichlet():
    fit = matrices(bd.Trial(100, into={"seed": 40, "adult": 20}), {"seed": 1})
    column, expected = fit.matrices.U.values[:, :, 0], stats.dirichlet([40.333, 20.333, 40.333])
    assert_allclose(column.mean(axis=0), expected.mean()[:2], atol=0.002)
    assert_allclose(column.var(axis=0), expected.var()[:2], rtol=0.05)
    assert_allclose(fit.separate.U.values[:, 0], [0.4, 0.2])


def test_uncertain_entries_never_add_up_above_one_and_say_so():
    with pytest.warns(bd.NoteWarning, match="more than 1"):
        fit = matrices({"seed": bd.Estimate(0.5, 0.1), "adult": bd.Estimate(0.4, 0.1)}, {"seed": 1})
    assert fit.matrices.U.sum("to_stage").max() <= 1 + 1e-12
    assert noted(fit, "drawn again")
