import numpy as np
import pandas as pd
import pytest
import rdata
from numpy.testing import assert_allclose, assert_array_equal

import bayesdemog as bd

NA = "[NA NA NA NA]"
ROW = {
    "SpeciesAccepted": "Planta ficta",
    "ProjectionInterval": 1,
    "matA": "[0 1.5 0.4 0.7]",
    "matU": "[0 0 0.4 0.7]",
    "matF": "[0 1.5 0 0]",
    "matC": "[0 0 0 0]",
    "MatrixClassAuthor": "[young||old]",
}
ONE_STAGE = {
    "matA": "[0.9]",
    "matU": "[0.8]",
    "matF": "[0.1]",
    "matC": "[0]",
    "MatrixClassAuthor": "[all]",
}


def flat(*changes):
    return pd.DataFrame([ROW | change for change in changes])


def first(source):
    return bd.read_compadre(source)["matrices"][0]


def assert_same(one, other):
    assert (one.stages, one.step, list(one.dataset)) == (
        other.stages,
        other.step,
        list(other.dataset),
    )
    for part in one.dataset:
        assert_array_equal(one.dataset[part], other.dataset[part])


@pytest.mark.parametrize("name", ["compadre.rda", "compadre_flat.csv"])
def test_the_sample_of_the_database(shared, tmp_path, name):
    source = pd.read_csv(shared / "data" / "compadre_flat.csv")
    with pytest.warns(bd.NoteWarning, match="2 gave no matrices"):
        table = bd.read_compadre(shared / "data" / name)
    assert table["SpeciesAccepted"].tolist() == source["SpeciesAccepted"].tolist()
    complete = ~source["matA"].str.contains("NA")
    assert complete.sum() == 148 and table["matrices"].notna().equals(complete)
    assert table["problem"][~complete].str.contains("matA lacks").all()
    # In this sample both columns hold the steps in a year.
    steps = 1 / pd.to_numeric(source["AnnualPeriodicity"], errors="coerce")
    assert table["problem"][steps.isna()].str.contains("time step").all()
    found = table["matrices"].dropna()
    for row, matrices in found.items():
        A = np.array(source["matA"][row].strip("[]").split(), float).reshape(matrices.A.shape)
        assert_allclose(bd.growth_rate(matrices), np.linalg.eigvals(A).real.max(), atol=1e-12)
        assert matrices.step == steps.fillna(1)[row]
    pd.concat(own.to_compadre(None) for own in found).to_csv(tmp_path / "again.csv", index=False)
    for one, other in zip(found, bd.read_compadre(tmp_path / "again.csv")["matrices"], strict=True):
        assert_same(one, other)


@pytest.mark.parametrize("read", [first, bd.read_matrices])
@pytest.mark.parametrize(
    ("change", "step"),
    [
        ({"ProjectionInterval": 0.25}, 0.25),
        ({"ProjectionInterval": 0.25, "AnnualPeriodicity": 4}, 0.25),
        ({"ProjectionInterval": 4, "AnnualPeriodicity": 4}, 0.25),
        ({"ProjectionInterval": None, "AnnualPeriodicity": 0.2}, 5),
    ],
)
def test_the_step(read, change, step):
    matrices = read(flat(change))
    assert matrices.step == step and not any(note.serious for note in matrices.notes)


@pytest.mark.parametrize("read", [first, bd.read_matrices])
@pytest.mark.parametrize(
    ("interval", "end", "composite", "step"),
    [
        (0.2, 1995, "Individual", 5), (12, 1990, "Seasonal", 1 / 12), (4, 1992, "Mean", 0.25),
        (5, 1995, "Individual", 5), (0.25, 1991, "Individual", 0.25), (0.2, 1995, "Mean", 0.2),
        (1, 1995, "Individual", 1),
    ],
)  # fmt: skip
def test_the_years_of_a_matrix_show_steps_a_year(read, interval, end, composite, step):
    dates = {"MatrixStartYear": 1990, "MatrixEndYear": end, "MatrixComposite": composite}
    matrices = read(flat(dates | {"ProjectionInterval": interval}))
    assert matrices.step == step
    assert ("conflicting-step" in [note.code for note in matrices.notes]) == (step != interval)


def test_the_sample_with_its_older_column_renamed(shared):
    source = pd.read_csv(shared / "data" / "compadre_flat.csv")
    steps = 1 / pd.to_numeric(source.pop("AnnualPeriodicity"), errors="coerce").fillna(1)
    for table in source, source.assign(ProjectionInterval=steps):
        found = bd.read_compadre(table)["matrices"].dropna()
        assert_allclose([matrices.step for matrices in found], steps[found.index])
    assert not any(note.code == "conflicting-step" for one in found for note in one.notes)


def test_risk_is_counted_in_years_of_four_steps():
    row = {"matA": "[0.9]", "matU": "[0.9]", "matF": "[0]", "ProjectionInterval": 0.25}
    risk = bd.viability(
        bd.read_matrices(flat(ONE_STAGE | row)), start=[20], years=10, threshold=1, seed=1
    )
    assert_allclose(risk.extinction[0, -1], (1 - 0.9**40) ** 20, atol=0.01)


@pytest.mark.parametrize("read", [first, bd.read_matrices])
@pytest.mark.parametrize(
    ("missing", "split"), [(["matC"], True), (["matA"], True), (["matU", "matF", "matC"], False)]
)
def test_missing_parts(read, missing, split):
    matrices = read(flat(dict.fromkeys(missing, NA)))
    assert_allclose(bd.growth_rate(matrices), 1.2)
    assert matrices.is_split == split and matrices.stages == ["young", "old"]


def test_rows_of_two_sizes():
    table = bd.read_compadre(flat({}, ONE_STAGE))
    assert_allclose([bd.growth_rate(own) for own in table["matrices"]], [1.2, 0.9])
    assert table["problem"].tolist() == [None, None] and table.attrs["notes"] == []
    with pytest.raises(bd.InputError, match=r"1, 2 stages\. Use read_compadre"):
        bd.read_matrices(flat({}, ONE_STAGE))


@pytest.mark.parametrize(
    ("change", "problem", "kept"),
    [
        ({"matA": "[0 NA 0.4 0.7]", "matF": "[0 NA 0 0]"}, "matA lacks 1 of its 4", False),
        ({"matA": "[0 1.5 0.4]", "matU": NA}, "do not make a square", False),
        ({"matA": "[0 x 0.4 0.7]", "matU": NA}, "not a list of numbers", False),
        ({"matA": "[0 -1 0.4 0.7]", "matU": NA}, "negative", False),
        ({"matA": None, "matF": NA}, "no matA", False),
        ({"matF": "[0 1.4 0 0]"}, "differs from the sum", True),
        ({"matF": "[1.5]"}, "differ in size", True),
        ({"matU": "[0 1.5 0.4 0.7]", "matF": "[0 0 0 0]"}, '"old" is 2.2', True),
        ({"MatrixClassAuthor": "[a||b||c]"}, "3 stages of 2", True),
        ({"ProjectionInterval": "0.3; 1"}, "time step reads", True),
        ({"ProjectionInterval": 2, "AnnualPeriodicity": 3}, "steps a year", True),
        ({"MatrixFec": "No"}, "not measured", True),
        ({"MatrixComposite": "Seasonal"}, "one season", True),
    ],
)
def test_a_bad_row_costs_only_itself(change, problem, kept):
    with pytest.warns(bd.NoteWarning, match='"problem" says why'):
        table = bd.read_compadre(flat({}, change, {}))
    assert table["problem"].isna().tolist() == [True, False, True]
    assert problem in table["problem"][1]
    assert_allclose([bd.growth_rate(own) for own in table["matrices"].dropna()], [1.2] * (2 + kept))


def test_matrices_are_written_a_row_each(random_matrices, tmp_path):
    own = random_matrices(site=2, time=3)
    stages, coords = ["[0, 1)", 'a "b"', "=é", "[2, 3]"], {"site": ["n", "s"], "time": [7, 8, 9]}
    matrices = bd.Matrices(own.U, own.F, own.C, stages=stages, coords=coords, step=1 / 12)
    matrices.to_compadre(tmp_path / "flat.csv", SpeciesAccepted="Planta ficta")
    table = bd.read_compadre(tmp_path / "flat.csv")
    assert len(table) == 6 and set(table["SpeciesAccepted"]) == {"Planta ficta"}
    for row in table.itertuples():
        assert_same(row.matrices, matrices.sel(site=row.site, time=row.time))
    assert_same(bd.read_matrices(tmp_path / "flat.csv"), matrices)


@pytest.mark.parametrize("suffix", [".RData", ".rds"])
def test_the_lists_that_the_database_distributes(tmp_path, suffix):
    U, F = np.array([[0, 0], [0.4, 0.7]]), np.array([[0, 1.5], [0, 0]])
    stages = pd.DataFrame(
        {"MatrixClassAuthor": pd.Categorical(pd.Index(["joven", "año 2"], dtype=object))}
    )
    database = {
        "metadata": pd.DataFrame(
            {
                "SpeciesAccepted": pd.Series(["Ave ficta", None], dtype=object),
                "ProjectionInterval": [0.5, 1],
            }
        ),
        "matrixClass": [stages, stages],
        "mat": [
            {"matA": U + F, "matU": U, "matF": F, "matC": U * np.nan},
            dict.fromkeys(["matA", "matU", "matF", "matC"], U * np.nan),
        ],
    }
    path = tmp_path / f"COMADRE{suffix}"
    rdata.write_rds(path, database) if suffix == ".rds" else rdata.write_rda(path, {"db": database})
    table = bd.read_compadre(path)
    assert_same(table["matrices"][0], bd.Matrices(U, F, stages=["joven", "año 2"], step=0.5))
    assert table["matrices"][1] is None and table["SpeciesAccepted"][0] == "Ave ficta"

    path.write_bytes(path.read_bytes()[:100])
    with pytest.raises(bd.InputError, match="damaged"):
        bd.read_compadre(path)


def test_other_files_are_refused(tmp_path):
    rdata.write_rda(tmp_path / "other.rda", {"x": np.ones(3)})
    for source, message in [
        (tmp_path / "other.rda", "holds no data frame"),
        (tmp_path / "absent.rda", "no file"),
        (pd.DataFrame({"a11": [1]}), "use read_matrices"),
    ]:
        with pytest.raises(bd.InputError, match=message):
            bd.read_compadre(source)
