import os
from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

import bayesdemog as bd
from bayesdemog.api.storage.format_1 import upgrade
from tests.builders import INF, breeding, quick_fit, size_census, size_table


@cache
def fitted():
    stays = bd.Estimate(0.3, 0.05)
    cycle = bd.LifeCycle(
        ["=sæd/α", bd.SizeClasses("size", breaks=[0, 15, INF])],
        reproduction=[breeding({"=sæd/α": stays}, timing="post-breeding")],
        known={"=sæd/α": {"=sæd/α": stays, "size": 0.1}},
        step=0.5,
    )
    return quick_fit(size_census(size_table(60)), cycle, draws=40, priors=bd.Priors(growth_mass=2))


@pytest.fixture
def saved(tmp_path):
    fitted().save(tmp_path / "fit.nc")
    return tmp_path / "fit.nc"


def test_a_loaded_fit_does_all_that_a_fresh_one_does(saved):
    fresh, loaded = fitted(), bd.load(saved)
    assert (str(loaded), str(loaded.life_cycle)) == (str(fresh), str(fresh.life_cycle))
    assert (loaded.seed, loaded.priors, loaded.versions) == (1, fresh.priors, fresh.versions)
    assert [note.serious for note in loaded.notes] == [note.serious for note in fresh.notes]
    assert str(loaded.census.audit()) == str(fresh.census.audit())
    xr.testing.assert_equal(loaded.rates, fresh.rates)
    for member in ("candidates", "parameters", "counts"):
        pd.testing.assert_frame_equal(getattr(loaded, member), getattr(fresh, member))
    for member in ("matrices", "averaged", "separate"):  # F still follows U
        xr.testing.assert_equal(
            *(bd.vital_rate_elasticity(getattr(f, member)) for f in (loaded, fresh))
        )
    for check in (bd.predictive_check, bd.prior_check):
        pd.testing.assert_frame_equal(check(loaded), check(fresh))
    again = bd.fit(
        loaded.census, loaded.life_cycle, draws=40, seed=loaded.seed, priors=loaded.priors
    )
    assert_array_equal(again.matrices.A, fresh.matrices.A)
    loaded.save(saved)
    assert_array_equal(bd.load(saved).matrices.A, fresh.matrices.A)


def test_a_truncated_damaged_or_foreign_file_gets_a_clear_error(saved):
    whole = saved.read_bytes()
    for content in (b"", b"tag,year\n1,2001\n", whole[:100], whole[: len(whole) // 2], whole[:-10]):
        saved.write_bytes(content)
        with pytest.raises(bd.InputError, match=r"fit\.nc is not a saved fit, or is cut short"):
            bd.load(saved)
    xr.Dataset({"rain": ("day", np.ones(3))}).to_netcdf(saved, engine="h5netcdf")
    with pytest.raises(bd.InputError, match=r"not one that Fit\.save wrote"):
        bd.load(saved)
    with pytest.raises(bd.InputError, match="no file"):
        bd.load(saved.with_name("other.nc"))


def test_a_newer_format_asks_for_an_upgrade(saved):
    import h5py

    with h5py.File(saved, "r+") as file:
        file.attrs["format_version"] = 99
    with pytest.raises(bd.InputError, match=r"version 99.*Upgrade"):
        bd.load(saved)


def test_an_interrupted_save_leaves_the_old_file_whole(saved, monkeypatch):
    before = saved.read_bytes()

    def interrupted(descriptor):
        raise KeyboardInterrupt

    monkeypatch.setattr(os, "fsync", interrupted)
    with pytest.raises(KeyboardInterrupt):
        fitted().save(saved)
    assert saved.read_bytes() == before
    assert os.listdir(saved.parent) == ["fit.nc"]


def test_saving_into_a_missing_folder_says_so(tmp_path):
    with pytest.raises(bd.InputError, match="cannot be saved"):
        fitted().save(tmp_path / "nowhere" / "fit.nc")


def test_only_format_1_knows_a_failure_by_its_words():
    note = bd.Note("The fit did not converge: so.", serious=True)
    assert note.code == ""
    upgrade(replace(fitted(), notes=[note]))
    assert note.code == "unconverged"
