"""`by=`: independent fits in one result."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bayesdemog as bd
from tests.studies.years_worlds import Herb

WORLD = Herb()


@pytest.fixture(scope="module")
def table():
    rng = np.random.default_rng(1)
    shifts = {"north": 0.8, "south": -0.8}
    plots = [
        WORLD.table([np.array([u, 0, 0])] * 2, 300, rng).assign(plot=p) for p, u in shifts.items()
    ]
    return pd.concat(plots, ignore_index=True)


def fitted(table, by, **options):
    return bd.fit(WORLD.census(table), WORLD.cycle(), by=by, draws=1000, seed=1, **options)


@pytest.fixture(scope="module")
def fit(table):
    return fitted(table, "site")


def test_each_group_is_fitted_as_if_alone(fit, table):
    alone, chosen = fitted(table.query("plot == 'south'"), None), fit.sel(site="south")
    assert fit.matrices.sizes == {"draw": 1000, "site": 2}
    np.testing.assert_allclose(chosen.separate.A, alone.separate.A)
    np.testing.assert_allclose(chosen.summary().iloc[0], alone.summary().iloc[0], atol=0.01)
    pd.testing.assert_series_equal(chosen.candidates["aicc"], alone.candidates["aicc"])
    pd.testing.assert_frame_equal(chosen.counts, alone.counts)
    assert not bd.predictive_check(chosen)["misfit"].any()


def test_identical_groups_share_no_random_numbers(table):
    north = table.query("plot == 'north'")
    growth = bd.growth_rate(fitted(pd.concat([north, north.assign(plot="twin")]), "site"))
    assert abs(np.corrcoef(growth.values.T)[0, 1]) < 0.12


def test_two_columns_and_saving(table, tmp_path):
    fit = fitted(table, ["site", "time"])
    fit.save(tmp_path / "fit.nc")
    loaded = bd.load(tmp_path / "fit.nc")
    xr.testing.assert_equal(loaded.matrices.A, fit.matrices.A)
    rows = table.query("plot == 'north' and year == 2002 and stage == 'small'")
    one = loaded.sel(time=2002, site="north")
    assert one.separate.U.sel(from_stage="small").sum() == pytest.approx(rows["alive"].mean())
    assert one.counts["individuals"]["small"] == len(rows)
    assert not any("pools" in note for note in fit.notes)


def test_an_executor_changes_nothing(fit, table):
    with ThreadPoolExecutor(2) as executor:
        xr.testing.assert_equal(fitted(table, "site", executor=executor).matrices.A, fit.matrices.A)


def test_groups_can_be_fitted_serially_and_a_wrong_executor_is_refused(fit, table):
    xr.testing.assert_equal(fitted(table, "site", executor="serial").matrices.A, fit.matrices.A)
    with pytest.raises(bd.InputError, match="executor must be"):
        fitted(table, "site", executor="cores")


def test_a_group_that_lacks_a_stage_borrows_it_openly(table):
    with pytest.warns(bd.NoteWarning, match=r"borrows.*large.*site south"):
        fit = fitted(table.query("plot == 'north' or stage != 'large'"), "site")
    survival = fit.rates["survival"].sel(from_stage="large")
    np.testing.assert_allclose(*survival.mean("draw"), atol=0.01)
    assert abs(np.corrcoef(survival.values.T)[0, 1]) < 0.12


def test_rows_with_no_group_are_reported(table):
    marked = table.assign(
        burnt=np.where(table.index < 7, None, np.where(table.index % 3, "y", "n"))
    )
    with pytest.warns(bd.NoteWarning, match='7 intervals with no "burnt"'):
        assert fitted(marked, "burnt").counts["individuals"].sum() == len(table) - 7


def test_groups_that_cannot_be_made_are_refused(fit, table):
    with pytest.raises(bd.InputError, match='Did you mean "plot"'):
        fitted(table, "plots")
    with pytest.raises(bd.InputError, match="no fates for"):
        fitted(table.query("plot == 'north' or year == 2001"), ["site", "time"])
    for labels in ({"site": "east"}, {"time": 2001}, {"site": ["north"]}):
        with pytest.raises(bd.InputError):
            fit.sel(**labels)


def test_a_column_named_twice_is_refused(table):
    with pytest.raises(bd.InputError, match="by has 'site' twice"):
        fitted(table, ["site", "site"])
