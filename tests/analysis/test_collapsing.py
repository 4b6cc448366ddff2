from itertools import combinations, pairwise

import numpy as np
import pytest
from numpy.testing import assert_allclose

import bayesdemog as bd
from bayesdemog.analysis.collapsing import CRITERIA
from bayesdemog.core.errors import NoteWarning


def sizes(matrices):
    return [stage.count("+") + 1 for stage in matrices.stages]


@pytest.mark.parametrize("criterion", CRITERIA)
def test_collapsing_keeps_growth_and_structure(random_matrices, criterion):
    matrices = random_matrices(n=8, draw=5)
    for n in (2, 3, 5, 8):
        merged = bd.collapse(matrices, n=n, criterion=criterion)
        assert len(merged.stages) == n and merged.stages[0] == "1"
        assert_allclose(bd.growth_rate(merged), bd.growth_rate(matrices))
        firsts = np.cumsum([0, *sizes(merged)[:-1]])
        expected = np.add.reduceat(bd.stable_stage(matrices).values, firsts, axis=1)
        assert_allclose(bd.stable_stage(merged), expected)


def test_criteria_reproduce_the_published_figure(random_matrices):
    matrices = random_matrices(n=13)
    assert [sizes(bd.collapse(matrices, criterion=name)) for name in CRITERIA[:7]] == [
        [1, 3, 3, 3, 3],
        [1, 1, 1, 1, 9],
        [1, 5, 1, 1, 5],
        [1, 9, 1, 1, 1],
        [1, 2, 2, 2, 6],
        [1, 5, 1, 5, 1],
        [1, 1, 9, 1, 1],
    ]
    assert sizes(bd.collapse(matrices)) == [1, 1, 1, 1, 9]


@pytest.mark.parametrize(
    ("criterion", "value"),
    [("VIII", np.diag), ("IX", lambda U: 1 / (1 - np.diag(U))), ("X", lambda U: U.sum(axis=0))],
)
def test_likeness_criteria_match_a_full_search(random_matrices, criterion, value):
    matrices = random_matrices(n=8, seed=3)
    splits = (
        bd.collapse(matrices, groups=[matrices.stages[a:b] for a, b in pairwise([0, 1, *cuts, 8])])
        for cuts in combinations(range(2, 8), 2)
    )
    best = min(splits, key=lambda merged: value(merged.U.values)[1:].var())
    assert bd.collapse(matrices, n=4, criterion=criterion).stages == best.stages


def test_distance_is_what_moves_between_processes():
    matrices = bd.Matrices([[0, 0], [0.5, 0.5]], [[0, 3], [0, 0]])
    merged = bd.collapse(matrices, groups=[["1", "2"]])
    # Stasis, progression and fecundity go from .2, .4, .4 to 1/3, 0, 2/3.
    expected = np.linalg.norm([0.2 - 1 / 3, 0.4, 0.4 - 2 / 3])
    assert_allclose(bd.elasticity_distance(matrices, merged), expected)
    # Survival, progression (against stasis) and fecundity go from .6, 4/15, .4 to 1/3, 0, 2/3.
    expected = np.linalg.norm([0.6 - 1 / 3, 4 / 15, 0.4 - 2 / 3])
    assert_allclose(bd.elasticity_distance(matrices, merged, by="vital_rate"), expected)


def test_post_breeding_fertility_follows_survival_or_says_that_it_cannot(random_matrices):
    U = [[0, 0, 0], [0.3, 0.5, 0], [0, 0.3, 0.8]]
    alike = bd.Matrices.post_breeding(U, [[0, 1, 1], [0, 0, 0], [0, 0, 0]])
    assert_allclose(bd.vital_rate_elasticity(bd.collapse(alike, n=2))["survival"], [3 / 11, 8 / 11])
    with pytest.warns(NoteWarning, match="no longer follows"):
        bd.collapse(random_matrices(post_breeding=True), n=2)


def test_empty_stages_are_weighted_equally_under_a_warning():
    with pytest.warns(NoteWarning, match="weighted equally"):
        merged = bd.collapse(np.diag([1, 0.2, 0.4]), n=2)
    assert_allclose(merged.A, np.diag([1, 0.3]))


@pytest.mark.parametrize(
    "options",
    [
        {"groups": [["1", "2"]]},
        {"groups": [["1", "2"], ["2", "3"]]},
        {"groups": "123"},
        {"n": 4},
        {"criterion": "XI", "n": 2},
    ],
)
def test_bad_groups_are_refused(options):
    with pytest.raises(bd.InputError):
        bd.collapse(np.ones((3, 3)), **options)


@pytest.mark.parametrize("criterion", CRITERIA)
def test_every_stage_that_receives_offspring_can_be_kept_apart(random_matrices, criterion):
    own = random_matrices(9)  # seeds enter stages 1 and 2
    clones = np.zeros((9, 9))
    clones[4, 8] = 0.1
    matrices = bd.Matrices(own.U, own.F, clones)
    merged = bd.collapse(matrices, n=5, criterion=criterion, keep_offspring=True)
    assert len(merged.stages) == 5 and {"1", "2", "5"} < set(merged.stages)
    assert_allclose(bd.growth_rate(merged), bd.growth_rate(matrices))
    with pytest.raises(bd.InputError, match="at least 4"):
        bd.collapse(matrices, n=3, keep_offspring=True)
