import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import bayesdemog as bd
from bayesdemog.core.errors import NoteWarning
from bayesdemog.matrices import wrap

U, F = np.array([[0, 0.1], [0.5, 0.7]]), np.array([[0, 2.5], [0, 0]])
LONG = "to,from,value\na,a,0\nb,a,0.5\na,b,2.6\nb,b,0.7\n"


@pytest.fixture
def read(tmp_path):
    def read(text, **options):
        (tmp_path / "m.csv").write_text(text)
        return bd.read_matrices(tmp_path / "m.csv", **options)

    return read


@pytest.mark.parametrize(
    "text",
    [
        LONG,
        "From,To,Value,se\na,b,0.5,0.01\nb,a,2.6,0.3\nb,b,0.7,0.02\n",
        ",a,b\na,0,2.6\nb,0.5,0.7\n",
        "stage;b;a\na;2,6;0\nb;0,7;0,5\n",
        "from,a,b\na,0,0.5\nb,2.6,0.7\n",
        "a,b\n0,2.6\n0.5,0.7\n",
        "0,2.6\n0.5,0.7\n",
        "a11,a21,a12,a22\n0,0.5,2.6,0.7\n",
        "site,a1_1,a1_2,a2_1,a2_2\nx,0,2.6,0.5,0.7\n",
    ],
)
def test_layouts_of_a_whole_matrix(read, text):
    assert_allclose(read(text).A, U + F)


@pytest.mark.parametrize(
    "text",
    [
        "to,from,matU,matF\na,a,0,0\nb,a,0.5,0\na,b,0.1,2.5\nb,b,0.7,0\n",
        "matrix,to,from,value\nU,b,a,0.5\nU,a,b,0.1\nU,b,b,0.7\nF,a,b,2.5\n",
        "part,stage,a,b\nmatU,a,0,0.1\nmatU,b,0.5,0.7\nmatF,a,0,2.5\nmatF,b,0,0\n",
        "MatrixClassAuthor,matU,matF,matC\n[a||b],[0 0.1 0.5 0.7],[0 2.5 0 0],[0 0 0 0]\n",
        "MatrixClassAuthor,A1,A2,U1,U2,F1,F2\na,0,2.6,0,0.1,0,2.5\nb,0.5,0.7,0.5,0.7,0,0\n",
    ],
)
def test_layouts_of_a_split_matrix(read, text):
    matrices = read(text)
    assert matrices.stages == ["a", "b"]
    assert_allclose([matrices.U, matrices.F], [U, F])


def test_parts_in_sheets_or_a_mapping(tmp_path):
    frames = {
        n: pd.DataFrame(m, index=["a", "b"], columns=["a", "b"])
        for n, m in (("matU", U), ("matF", F))
    }
    frames["matF"] = frames["matF"].iloc[::-1, ::-1]
    with pd.ExcelWriter(tmp_path / "m.xlsx") as book:
        for name, frame in frames.items():
            frame.to_excel(book, sheet_name=name)
    for source in (tmp_path / "m.xlsx", frames, {"matU": U, "matF": F}):
        matrices = bd.read_matrices(source, stages=["a", "b"])
        assert_allclose([matrices.U, matrices.F], [U, F])


def test_hudsonia(shared, models):
    plants = ("tiny", "small", "medium", "large")
    matrices = bd.read_matrices(
        shared / "data" / "hudsonia_matrices.csv",
        reproduction=[(plant, young) for plant in plants for young in ("seed", "seedlings")],
    )
    assert matrices.sizes == {"time": 4}
    assert_allclose(matrices.sel(time=1985).U, models["hudsonia_1985"][0].U)
    assert_allclose(matrices.sel(time=1985).F, models["hudsonia_1985"][0].F)


def test_monkeyflower(shared, others):
    with pytest.warns(NoteWarning) as caught:
        matrices = bd.read_matrices(shared / "data" / "monkeyflower_matrices.csv")
    assert any("pooled" in str(warning.message) for warning in caught)
    assert matrices.sizes == {"population": 8, "time": 4}
    for site, A in others["ltre_fixed_monkeyflower"]["inputs"]["treatments"].items():
        found = matrices.sel(population=f"cardinalis, {site}", time="pooled").A
        assert found["species"] == "cardinalis"
        assert_allclose(found, A)


def test_missing_combinations_share_one_dimension(read):
    matrices = read("site,year,a11\nx,1,0.5\nx,2,0.6\ny,1,0.7\n")
    assert bd.growth_rate(matrices).to_series().to_dict() == {"x, 1": 0.5, "x, 2": 0.6, "y, 1": 0.7}


def test_unreachable_stages_are_noted(read):
    with pytest.warns(NoteWarning, match='first stage to "b"'):
        read(",a,b\na,0.5,3\nb,0,0.8\n")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (LONG.replace("0.5", "half"), 'line 3, column "value": half'),
        (LONG.replace("0.5", ""), "line 3.*a blank"),
        (LONG.replace("0.5", "-0.5"), "line 3"),
        (LONG + "b,b,0.1\n", "line 6 repeats"),
        (LONG.replace("b,b,0.7\n", ""), 'no entry from "b" to "b"'),
        (LONG.replace("b,b", "B,b"), "two ways"),
        (LONG.replace("b,b", "bb,b"), 'line 5: the stage "bb"'),
        ("to,from,U,F\na,a,1.2,0\n", 'm.csv: Column "a" of U adds up to 1.2'),
        ("to,from,A,U,F\na,a,2,0.5,1\n", "A is not U"),
        ("to,from,U\na,a,0.5\n", "both U and F"),
        ("matU,matF\n[0 0 1 0],[0 NA 0 0]\n", 'line 2, column "matF"'),
        (",young,old\nyoung,0,2\nolde,0.5,0.5\n", 'line 3.*Did you mean "old"'),
        ("x,y,z\n1,2,3\n", "not laid out"),
        ("0,2.6\n0.5,0.7\n0.1,0.2\n", "not laid out"),
        ("stage,a,b,c\na,0,1,2\nb,0.5,0.5,0\n", "no row of that name"),
    ],
)
def test_faults_are_located(read, text, message):
    with pytest.raises(bd.InputError, match=message):
        read(text)


@pytest.mark.parametrize("post_breeding", [False, True])
def test_tidy_tables_are_read_back(random_matrices, tmp_path, post_breeding):
    made = random_matrices(post_breeding=post_breeding, draw=3, site=2)
    names = ["=seed", "größe", "area 0-10", "4"]
    data = made.dataset.assign_coords(site=["@n", "s"], to_stage=names, from_stage=names)
    bd.tidy_table(wrap(data, 0.5), path=tmp_path / "m.csv")
    assert ",=seed" not in (tmp_path / "m.csv").read_text(encoding="utf-8")
    again = bd.read_matrices(tmp_path / "m.csv")
    xr.testing.assert_allclose(again.dataset, data)
    assert again.step == 0.5


def test_results_and_summaries_are_tidy():
    shares = bd.stable_stage([[0, 3], [0.5, 0.5]])
    assert bd.tidy_table(shares).round(2).values.tolist() == [["1", 0.67], ["2", 0.33]]
    assert bd.tidy_table(bd.growth_rate([[2]])).to_dict("list") == {"growth_rate": [2]}
    assert list(bd.tidy_table(bd.summarize([1, 2])))[:2] == ["quantity", "median"]


def test_standard_errors_become_draws():
    drawn = bd.draw_matrices(
        bd.Matrices(U, F),
        survival_se=[0, 0.1],
        growth_se={("2", "1"): 0.05},
        fecundity_se={"2": 1.0},
        draws=40_000,
        seed=1,
    )
    survival = drawn.U.sum("to_stage")
    rates = [survival[:, 0], survival[:, 1], (drawn.U / survival)[:, 0, 1], drawn.F[:, 0, 1]]
    assert_allclose(np.mean(rates, axis=1), [0.5, 0.8, 0.125, 2.5], rtol=0.01)
    assert_allclose(np.std(rates, axis=1), [0, 0.1, 0.05, 1], rtol=0.02, atol=1e-12)
    assert survival.max() <= 1


def test_drawn_survival_acts_on_post_breeding_fertility():
    matrices = bd.Matrices.post_breeding([[0, 0], [0.3, 0.8]], [[0, 1], [0, 0]])
    drawn, again = (bd.draw_matrices(matrices, survival_se=0.1, draws=9, seed=1) for _ in range(2))
    assert_allclose(drawn.F[:, 0], again.U[:, 1])
    assert drawn.F[:, 0, 1].std() > 0.02


@pytest.mark.parametrize(
    "errors", [{}, {"survival_se": 0.5}, {"survival_se": [1, 2, 3]}, {"fecundity_se": {"1": 0.1}}]
)
def test_impossible_standard_errors_are_refused(errors):
    with pytest.raises(bd.InputError):
        bd.draw_matrices(bd.Matrices(U, F), **errors)


def test_labelled_standard_errors_are_matched_by_their_labels():
    U, stages = [[0.2, 0.4], [0.3, 0.4]], ["a", "b"]
    years = bd.Matrices([U, U], np.eye(2), stages=stages, dims=["time"], coords={"time": [1, 2]})
    backwards = pd.DataFrame([[0.01, 0.02], [0.04, 0.08]], index=[2, 1], columns=["b", "a"])
    for se in backwards, xr.DataArray(backwards, dims=["time", "stage"]).T:
        survival = bd.draw_matrices(years, survival_se=se, seed=1).U.sum("to_stage")
        assert_allclose(survival.std("draw"), [[0.08, 0.04], [0.02, 0.01]], rtol=0.05)
    with pytest.raises(bd.InputError, match="own labels"):
        bd.draw_matrices(years, survival_se=backwards.rename(columns={"a": "c"}))


def test_growth_errors_are_oriented_by_the_names_of_their_axes():
    matrices = bd.Matrices([[0.3, 0.2], [0.4, 0.6]], F, stages=["a", "b"])
    table = pd.DataFrame([[0, 0], [0.1, 0]], ["a", "b"], ["a", "b"])
    table = table.rename_axis(index="to", columns="from")
    expected = bd.draw_matrices(matrices, growth_se={("a", "b"): 0.1}, draws=5, seed=1)
    backwards = table.iloc[::-1, ::-1].reset_index(drop=True)
    for se in (table, table.T, table.stack(), table.T.stack(), xr.DataArray(table.T), backwards):
        assert_allclose(bd.draw_matrices(matrices, growth_se=se, draws=5, seed=1).U, expected.U)


def test_an_array_with_axes_from_and_to_is_oriented():
    turned = xr.DataArray((U + F).T, dims=["from", "to"])
    assert_allclose(bd.stable_stage(turned), bd.stable_stage(U + F))
    assert_allclose(bd.Matrices.from_projection(turned).A, U + F)


def test_years_can_share_one_error():
    survival = np.linspace(0.7, 0.9, 20)[:, None, None]
    years = bd.Matrices(survival * [[0.3, 0], [0.7, 1]], F, dims=["time"])
    errors = {"survival_se": 0.03, "growth_se": {("1", "2"): 0.03}, "fecundity_se": {"2": 0.03}}
    for shared, spread in (([], 0.03 / np.sqrt(20)), ("time", 0.03), (None, 0.03)):
        drawn = bd.draw_matrices(years, shared=shared, draws=2000, seed=1, **errors)
        assert ("errors-by-year" in [note.code for note in drawn.notes]) == (shared == [])
        alive = drawn.U.sum("to_stage")
        moving = (drawn.U / alive)[..., 1, 0]
        for rate, mean in (
            (alive[..., 1], survival.ravel()),
            (moving, 0.7),
            (drawn.F[..., 0, 1], 2.5),
        ):
            assert_allclose(rate.mean("draw"), mean, atol=0.003)
            assert_allclose(rate.std("draw"), 0.03, rtol=0.07)
            assert_allclose(rate.mean("time").std(), spread, rtol=0.07)
        assert abs(np.corrcoef(alive[:, 0].T)[0, 1]) < 0.08
    with pytest.raises(bd.InputError, match="shared"):
        bd.draw_matrices(years, shared="year", **errors)


@pytest.mark.parametrize("dim", ["time", "year"])
def test_only_an_error_for_each_year_averages_out(dim):
    stack = bd.Matrices(np.full((2, 16, 1, 1), 0.7), [[0.5]], dims=["site", dim])
    by_site, by_year = (xr.DataArray([0.04] * n, dims=d) for d, n in stack.sizes.items())
    for errors, spread in (
        ({"1": 0.04}, 0.04),
        (by_site, 0.04),
        (by_year, 0.01),
        (np.full((16, 1), 0.04), 0.01),
        ({"1": [0.04] * 16}, 0.01),
    ):
        drawn = bd.draw_matrices(stack, survival_se=errors, fecundity_se=0.1, draws=1000, seed=1)
        means = drawn.U.mean(dim).squeeze()
        assert_allclose(means.std("draw"), spread, rtol=0.08)
        assert_allclose(drawn.F.mean(dim).std("draw"), 0.1, rtol=0.08)
        assert abs(np.corrcoef(means.T)[0, 1]) < 0.1


def test_too_many_draws_are_refused():
    with pytest.raises(bd.InputError, match="draws can be at most 1,000,000"):
        bd.draw_matrices(bd.Matrices(U, F), survival_se=0.01, draws=10**9)
    large = bd.Matrices(np.eye(100) / 2, np.zeros((100, 100)))
    with pytest.raises(bd.InputError, match="the limit is 8 GB"):
        bd.draw_matrices(large, survival_se=0.01, draws=10**6)


@pytest.mark.parametrize("argument", ["stages", "by", "reproduction"])
@pytest.mark.parametrize("value", [3, [["a"]], {"a": 1}])
def test_arguments_of_the_wrong_type_are_refused(argument, value):
    with pytest.raises(bd.InputError, match=argument):
        bd.read_matrices(pd.DataFrame(U + F, ["a", "b"], ["a", "b"]), **{argument: value})


def test_too_many_stages_are_refused():
    chain = pd.DataFrame({"from": range(1, 2001), "to": range(2, 2002), "value": 0.5})
    with pytest.raises(bd.InputError, match="2,001 stages, and the limit is 2,000"):
        bd.read_matrices(chain)
