"""A saved viability result answers as the fresh one does."""

import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bayesdemog as bd
from bayesdemog.cli import main
from tests.builders import adults, breeding, quick_fit
from tests.report.reading import ODD

U, F = np.array([[0.1, 0], [1 / 3, 0.8]]), np.array([[0, 0.5], [0, 0]])
STAGES = [ODD, "adult"]
YEARS = bd.Matrices([U, U / 2], [F, F], stages=STAGES, dims=["time"], coords={"time": [1, 2]})
QUESTION = {"years": 8, "threshold": 6, "runs": 400, "draws": 10, "seed": 1}
TABLES = "curve", "abundance", "ranking", "site_risk", "red_list"


def of_a_fit():
    table = adults([0.6, 0.8, 0.7], 0.3, size=40)
    signs = {"dead": {"status": "dead"}, "recruits": {"status": "new"}}
    census = bd.read_census(table, id="tag", time="year", **signs)
    fit = quick_fit(
        census, bd.LifeCycle(["a"], reproduction=[breeding("recruits", count=None, parents=["a"])])
    )
    return bd.viability(fit, start=census, **QUESTION | {"threshold": 25})


def of_plain_matrices():
    options = {"demographic": False, "keep_trajectories": True}
    return bd.viability(U + F, start=np.array([3, 9]), **options, **QUESTION)


def with_scenarios():
    effect = bd.Estimate(0.6, 0.2, source="A trial")  # used twice, and so one draw
    return bd.viability(
        YEARS,
        start=pd.Series({"adult": 12}),
        environments=pd.DataFrame([[0.2, 0.6], [0.8, 0.4]], [2, 1], [2, 1]),
        catastrophes=bd.Catastrophe(0.1, kills={ODD: 0.5}),
        scenarios={
            ODD: [bd.Scenario(fecundity=2, years=range(1, 4), cost=3)],
            "fence": bd.Scenario(mortality={ODD: effect, "adult": effect}, cost=2),
            "good years": bd.Scenario(contrast=(YEARS.sel(time=1), YEARS.sel(time=2)), cost=9),
        },
        budget=5,
        generation_time=3,
        **QUESTION,
    )


def with_sites():
    return bd.viability(
        bd.Matrices(U, F, stages=STAGES),
        site=["south", "north"],
        start={"south": {"adult": bd.Estimate(9, 2)}, "north": [2, 3]},
        dispersal={("south", "north"): 0.1, "north": bd.Trial(40, into={"south": 2})},
        density=bd.DensityDependence("allee", fecundity=2),
        scenarios={"move": bd.Scenario(move={("south", "north"): {"adult": 1}})},
        **QUESTION,
    )


def with_seasons():
    year = bd.periodic([bd.Matrices(U, F), bd.Matrices(np.eye(2) * 0.9, 0 * F)], step=1)
    return bd.viability(year, start=[9, 9], scenarios={"a": bd.Scenario(survival=1.1)}, **QUESTION)


def saved(result, folder):
    result.save(folder / "risk.nc")
    return bd.load(folder / "risk.nc")


def assert_same(loaded, fresh):
    pd.testing.assert_frame_equal(loaded, fresh, check_exact=True)
    assert loaded.attrs == fresh.attrs


@pytest.mark.parametrize(
    "assess", [of_a_fit, of_plain_matrices, with_scenarios, with_sites, with_seasons]
)
def test_a_loaded_result_does_all_that_a_fresh_one_does(assess, tmp_path, monkeypatch):
    fresh = assess()
    fresh.report(tmp_path / "fresh.html")
    loaded = saved(saved(fresh, tmp_path), tmp_path)
    with monkeypatch.context() as patched:
        patched.delattr("bayesdemog.pva.engine.simulation.simulate")  # none of this may simulate
        assert isinstance(loaded, bd.Viability) and type(loaded.subject) is type(fresh.subject)
        assert (str(loaded), loaded._repr_html_()) == (str(fresh), fresh._repr_html_())
        for name in (name for name in TABLES if getattr(fresh, name) is not None):
            assert_same(getattr(loaded, name), getattr(fresh, name))
        assert_same(loaded.summary(), fresh.summary())
        pd.testing.assert_series_equal(loaded.information, fresh.information)
        xr.testing.assert_identical(loaded.extinction, fresh.extinction)
        np.testing.assert_array_equal(loaded.trajectories, fresh.trajectories)
        loaded.report(tmp_path / "loaded.html")
    assert (tmp_path / "loaded.html").read_bytes() == (tmp_path / "fresh.html").read_bytes()
    assert_same(loaded.decline(0.5, ever=True), fresh.decline(0.5, ever=True))
    assert_same(*(x.iucn(generation_time=2) for x in (loaded, fresh)))
    assert loaded.minimum_population(risk=0.5).equals(fresh.minimum_population(risk=0.5))
    assert [vars(note) for note in loaded.notes] == [vars(note) for note in fresh.notes]


def test_runs_that_come_out_otherwise_are_told_and_the_tables_stay(tmp_path):
    fresh = with_sites()
    loaded = saved(fresh, tmp_path)
    loaded.arguments["seed"] = 2  # as if a later release drew other numbers
    with pytest.warns(bd.NoteWarning, match="runs differ"):
        assert loaded.decline(0.5).attrs["notes"][-1].code == "runs-differ"
    assert loaded.ranking.equals(fresh.ranking)


def test_the_command_reports_a_saved_result(tmp_path):
    of_plain_matrices().save(tmp_path / "risk.nc")
    assert main(["report", str(tmp_path / "risk.nc")]) == 0
    assert "falls below 6 within 8 years" in (tmp_path / "risk.html").read_text("utf-8")


def test_a_damaged_or_newer_file_is_refused(odd_risk, tmp_path):
    odd_risk.save(path := tmp_path / "risk.nc")
    whole = path.read_bytes()
    with h5py.File(path, "r+") as file:
        file["subject"].attrs["format_version"] = 99
    path.write_bytes(path.read_bytes().rpartition(b"SHA-256:")[0] or path.read_bytes())
    with pytest.raises(bd.InputError, match=r"version 99.*Upgrade"):
        bd.load(path)
    path.write_bytes(whole.replace(b"threshold", b"thresholb"))
    with pytest.raises(bd.InputError, match="damaged"):
        bd.load(path)
