"""Single entries of U from another study."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import bayesdemog as bd
from tests.builders import (
    breeding,
    named_census,
    named_cycle,
    plain,
    quick_fit,
    size_census,
    size_cycle,
    size_table,
)

STAGES = ["dormant", "small", "large"]
OTHERS = ("small", "small", 30), ("small", "dormant", 20), ("large", "large", 40, 1)
FATES = {"dormant": 40, "small": 12, "large": 8, "dead": 40}


def census():
    return named_census(*(("dormant", to, n) for to, n in FATES.items()), *OTHERS)


def cycle(rate=0.1, **options):
    moves = {("dormant", "small"): rate}
    return named_cycle(STAGES, breeding({"small": 0.2}), known_moves=moves, **options)


def test_the_rest_of_the_column_is_the_best_estimate_given_the_entry():
    assert_allclose(plain(census(), cycle()).U[:, 0], [0.9 * 40 / 88, 0.1, 0.9 * 8 / 88])
    fit = quick_fit(census(), cycle(), draws=4000, candidates="separate")
    assert_allclose(fit.matrices.U[:, 1, 0], 0.1)
    stays = fit.matrices.U[:, 0, 0] / 0.9
    assert stays.std() == pytest.approx(np.sqrt(40 * 48 / 88**3), rel=0.1)
    assert not [note for note in fit.notes if note.serious]


def test_known_survival_leaves_the_remainder_to_the_other_moves():
    found = plain(census(), cycle(known_survival={"dormant": 0.7})).U[:, 0]
    assert_allclose(found, [0.6 * 40 / 48, 0.1, 0.6 * 8 / 48])
    doubtful = cycle(bd.Estimate(0.3, 0.1), known_survival={"dormant": bd.Estimate(0.4, 0.1)})
    fit = quick_fit(census(), doubtful)
    assert (fit.matrices.U >= 0).all()
    assert "known-rates-redrawn" in [note.code for note in fit.notes]


def test_those_who_enter_an_unfollowed_stage_come_out_of_the_apparent_deaths():
    options = {"known": {"at sea": {"adult": 0.5}}, "known_moves": {"young": {"at sea": 0.3}}}
    life = named_cycle(["young", "at sea", "adult"], breeding({"young": 1.0}), **options)
    seen = named_census(("young", "young", 40), ("young", "dead", 60), ("adult", "adult", 9, 1))
    assert_allclose(plain(seen, life).U[:, 0], [0.4, 0.3, 0])


def test_an_entry_that_the_census_contradicts_is_told():
    notes = quick_fit(census(), cycle(0.5)).notes
    assert [note for note in notes if note.code == "given-contradicted" and "0.12" in note]


@pytest.mark.parametrize("method", ["stages", "continuous"])
def test_it_holds_among_size_classes_and_after_loading(method, tmp_path):
    life = size_cycle(known_moves={("size 10-20", "size 20-40"): bd.Estimate(0.25, 0.01)})
    quick_fit(size_census(size_table(300)), life, method=method).save(tmp_path / "fit.nc")
    fit = bd.load(tmp_path / "fit.nc")
    assert fit.matrices.U[:, 2, 1].mean() == pytest.approx(0.25, abs=0.003)
    assert (fit.matrices.U.sum("to_stage") <= 1).all()
    assert "0.25 ± 0.01 to size 20-40 (known)" in repr(fit.life_cycle)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"rate": 1.2}, "from 0 to 1"),
        ({"known_survival": {"dormant": 0.05}}, "more than the stage's survival"),
        ({"known": {"dormant": {"small": 0.2}}}, "both known and known_moves"),
        ({"impossible": [("dormant", "small")]}, "both known and impossible"),
    ],
)
def test_entries_that_cannot_hold_are_refused(options, words):
    with pytest.raises(bd.InputError, match=words):
        cycle(**options)
