import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import bayesdemog as bd
from bayesdemog.core.errors import UNCONVERGED, InputError, Note, NoteWarning
from bayesdemog.matrices import Matrices

U, F, C = np.array([[[0, 0], [0.5, 0.8]], [[0, 2], [0, 0]], [[0, 0], [0, 0.1]]])
SITES = Matrices(
    [U, U / 2], F, dims=["site"], coords={"site": ["n", "s"]}, stages=["a", "b"], step=2
)


def test_parts_add_up_and_are_copied():
    given = U.copy()
    matrices = Matrices(given, F, C)
    given[:] = 0
    assert_allclose(matrices.A, U + F + C)
    assert matrices.A.dims == ("to_stage", "from_stage") and matrices.stages == ["1", "2"]
    assert not Matrices(U, F).C.any()


def test_selection_keeps_labels_and_step():
    south = SITES.sel(site="s")
    assert_allclose(south.A, U / 2 + F)
    assert_allclose(SITES.isel(site=1).A, south.A)
    assert (south.dims, south.stages, south.step) == ((), ["a", "b"], 2)


def test_post_breeding_parents_survive_first():
    assert_allclose(Matrices.post_breeding(U, F).F, [[1, 1.6], [0, 0]])


def test_labelled_parts_are_matched_by_name():
    shuffled = SITES.U.sel(site=["s", "n"], to_stage=["b", "a"]).transpose()
    assert_allclose(Matrices(SITES.U, shuffled).A, 2 * SITES.U)
    frame = pd.DataFrame(U, index=["a", "b"], columns=["a", "b"])
    assert_allclose(Matrices(frame, frame.iloc[::-1, ::-1]).F, U)
    assert_allclose(Matrices(frame, frame, stages=["b", "a"]).U, U[::-1, ::-1])
    square = SITES.U.expand_dims(time=2, axis=1)
    assert_allclose(Matrices(square, SITES.U).F, square)


def test_rounding_above_one_is_kept_under_a_warning():
    with pytest.warns(NoteWarning, match="rounding"):
        assert Matrices([[1.002]], [[0]]).U.item() == 1.002


def test_printing_shows_the_mean():
    assert "2 stages, 2 × site, step 2 years" in repr(SITES) and "0.375" in repr(SITES)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Matrices(U + F, F), 'Column "2" of U adds up to 2.8'),
        (lambda: Matrices(U, -F), 'F has -2 from stage "2" to stage "1"'),
        (lambda: Matrices(U, F * np.nan), "finite"),
        (lambda: Matrices(U, [[1]]), "one shape"),
        (lambda: Matrices([[0, 1]], F), "square"),
        (lambda: Matrices([U], F), "leading axes"),
        (lambda: Matrices(U, F, stages=["a", "a"]), "different names"),
        (lambda: Matrices(U, F, stages="ab"), "different names"),
        (lambda: Matrices(U, F, step=0), "step"),
        (lambda: Matrices([U], F, dims=["site"], coords={"site": [1, 2]}), "one label"),
        (lambda: Matrices(SITES.U, SITES.F.assign_coords(site=["n", "w"])), "site labels"),
        (lambda: Matrices.from_projection(U).U, "not split"),
        (lambda: SITES.sel(site="w"), "labels are n, s"),
        (lambda: SITES.sel(time=1), "no dimension"),
        (lambda: SITES.isel(site=2), "nothing at"),
    ],
)
def test_bad_input_is_refused(build, message):
    with pytest.raises(InputError, match=message):
        build()


def test_named_axes_are_put_in_order():
    A = np.array([[0.1, 2.0], [0.5, 0.8]])
    for names in ("from", "to"), ("from_stage", "to_stage"):
        frame = pd.DataFrame(A.T, *(pd.Index(["a", "b"], name=name) for name in names))
        np.testing.assert_array_equal(Matrices.from_projection(frame).A, A)
    stack = xr.DataArray(
        np.multiply.outer([[1, 2], [3, 4]], A),
        {"site": ["north", "south"], "time": [2001, 2002]},
        ("site", "time", "to_stage", "from_stage"),
    )
    turned = Matrices.from_projection(stack, dims=["time", "site"])
    np.testing.assert_array_equal(turned.A.sel(site="north", time=2002), 2 * A)


def test_parts_keep_the_step():
    halving = Matrices([[0.25]], [[0.25]], step=5)
    options = {"start": [100], "years": 20, "threshold": 20, "demographic": False, "seed": 1}
    for given in (halving, halving.A):  # 100, 50, 25, and 12.5 after three steps
        assert bd.viability(given, **options).extinction.values[0].argmax() == 15
    assert Matrices(SITES.U, SITES.F, SITES.C).step == 2
    assert Matrices.from_projection(SITES.A.sel(site="n")).step == 2
    assert bd.read_matrices({"U": halving.U, "F": halving.F}).step == 5
    assert Matrices.from_projection(SITES.A, step=1).A.attrs == {"step": 1}
    with pytest.raises(InputError, match=r"steps of 1\.0, 5\.0 years"):
        Matrices(halving.U, Matrices([[0]], [[1]]).F)


def test_parts_keep_a_failure_to_converge():
    matrices = Matrices(U, F)
    matrices.notes.append(note := Note("R-hat is 2.", serious=True, code=UNCONVERGED))
    assert note in bd.growth_rate(matrices.A).attrs["notes"]


LIVING = np.array([[0, 0.9], [0.3, 0.5]])
WITH_DEAD = np.array([[0, 0.9, 0], [0.3, 0.5, 0], [0.7, 0.5, 1]])
ROOT = (0.5 + np.sqrt(0.25 + 4 * 0.27)) / 2


@pytest.mark.parametrize("name", ["dead", "3"])
def test_a_state_for_the_dead_is_left_out(name):
    births, stages = WITH_DEAD * (WITH_DEAD == 0.9), ["a", "b", name]
    square = pd.DataFrame(WITH_DEAD, stages, stages)
    for matrices in (
        Matrices.from_projection(square),
        Matrices([WITH_DEAD - births] * 2, births, stages=stages, dims=["time"]),
        bd.read_matrices(square.iloc[::-1, ::-1]),
        bd.read_matrices(square, reproduction=[("b", "a")]),
        bd.read_matrices({"U": square - births, "F": square * (square == 0.9), "A": square}),
    ):
        assert_allclose(bd.growth_rate(matrices), ROOT)
        assert [(n.code, n.serious) for n in matrices.notes] == [("dead-stage", name != "dead")]
    with pytest.warns(NoteWarning, match="holds the dead"):
        assert_allclose(bd.growth_rate(WITH_DEAD), ROOT)


def test_several_causes_of_death_and_an_empty_column_are_left_out():
    causes = np.block([[LIVING, np.zeros((2, 2))], [np.array([[0.7, 0.2], [0, 0.3]]), np.eye(2)]])
    assert_allclose(Matrices.from_projection(causes).A, LIVING)
    emptied = Matrices.from_projection(WITH_DEAD * [1, 1, 0], stages=["a", "b", "Dead"])
    assert_allclose(emptied.A, LIVING)


def test_an_immortal_stage_among_mortals_is_kept_and_told():
    matrices = Matrices.from_projection([[0, 0.9, 0], [0.3, 0.5, 0], [0, 0.1, 1]])
    assert len(matrices.stages) == 3
    assert [(note.code, note.serious) for note in matrices.notes] == [("immortal-stage", True)]
    assert not Matrices([[0, 0], [0.5, 1]], F).notes  # It breeds.


def test_percentages_are_told_from_many_offspring():
    for A in 100 * LIVING, [[0, 0.9], [30, 50]], [[0, 1, 2], [45, 0, 0], [0, 60, 0]]:
        with pytest.warns(NoteWarning, match="percentages"):
            Matrices.from_projection(A)
    for A in [[0.1, 0, 9000], [0.01, 0, 400], [0, 0.3, 12]], [[30, 900], [0.02, 0.5]], [[40]]:
        assert not Matrices.from_projection(A).notes


def test_real_matrices_are_not_taken_for_percentages_or_lose_a_stage(shared):
    for real in bd.read_compadre(shared / "data/compadre_flat.csv")["matrices"].dropna():
        assert {note.code for note in Matrices.from_projection(real.A).notes} <= {"immortal-stage"}
