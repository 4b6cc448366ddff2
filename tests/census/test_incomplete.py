"""A census that is only partly entered, in simulated tables in which every death has a row."""

import numpy as np
import pytest

import bayesdemog as bd
from tests.census.simulated import CONDITIONS, long_table, read_long, read_steps, serious, totals

LONG = long_table(plants=400, years=6)
HALF, LAST, DEAD = LONG["tag"] % 2 == 0, LONG["year"] == 2023, LONG["status"] == "dead"
TOTALS = LONG[~DEAD].groupby("year").size().to_numpy()
REALISED = TOTALS[1:].sum() / TOTALS[:-1].sum()
CYCLE = bd.LifeCycle(
    [bd.SizeClasses("height", breaks=[0, 10, np.inf])],
    reproduction=[bd.Reproduction(count=None, timing="pre-breeding", into="recruits")],
)


def read_wide(long):
    table = long.pivot(index=["plot", "tag"], columns="year", values=["status", "height"])
    table.columns = [f"{name}_{year}" for name, year in table]
    return read_long(table.reset_index(), wide=["status_{time}", "height_{time}"])


def steps(long):
    keys = ["plot", "tag", "year"]
    ends = long.assign(year=long["year"] - 1)[[*keys, "status", "height"]]
    starts = long[long["status"] != "dead"].drop(columns="status")
    table = starts.merge(ends, how="outer", on=keys, suffixes=("", "_next"))
    return table[table["year"].between(2018, 2022)]


def read_paired(table):
    return read_steps(table, **CONDITIONS)


def growth(census):
    fit = bd.fit(census, CYCLE, draws=200, seed=1, candidates="separate")
    return bd.growth_rate(fit).median().item()


@pytest.mark.parametrize("read", [read_long, read_wide, lambda long: read_paired(steps(long))])
@pytest.mark.parametrize(
    ("lacking", "where"),
    [
        (LAST & HALF, "census of 2023, at site North, South has"),
        (LAST & HALF & (LONG["plot"] == "South"), "census of 2023, at site South has"),
        (LAST & HALF & ~DEAD, "census of 2023"),
    ],
)
def test_rows_not_yet_entered_kill_nobody(read, lacking, where):
    census = read(LONG[~lacking])
    assert where in serious(census)["incomplete-census"]
    assert growth(census) == pytest.approx(REALISED, abs=0.012)
    audit = census.audit()
    assert len(audit.faults) and audit.rows_in == audit.rows_used + audit.set_aside["rows"].sum()


@pytest.mark.parametrize("read", [read_long, read_wide, lambda long: read_paired(steps(long))])
def test_half_of_a_middle_census_kills_nobody_either(read):
    census = read(LONG[(LONG["year"] != 2020) | ~HALF])
    assert growth(census) == pytest.approx(REALISED, abs=0.02)


def test_the_fates_that_were_entered_are_kept():
    rows = read_long(LONG[~(LAST & HALF)]).transitions.query("time == 2022")
    assert rows["survived"].isna().equals(rows["tag"].astype(int) % 2 == 0)


def test_transitions_whose_last_rows_are_lacking_are_told():
    table = steps(LONG).query("year < 2022 or tag % 2 == 1")
    assert "census of 2023" in serious(read_paired(table))["incomplete-census"]


def test_deaths_that_were_not_written_down_are_still_deaths():
    census = read_long(LONG[~(LAST & DEAD)])
    assert totals(census) == totals(read_long(LONG)) and not serious(census)
    assert totals(read_long(LONG[~(LAST & DEAD & HALF)])) == totals(census)


def test_where_many_always_vanish_the_gap_is_only_told():
    census = read_long(LONG[~(LAST & HALF | DEAD & (LONG["tag"] % 3 == 0))])
    assert "incomplete-census" in serious(census) and census.transitions["survived"].notna().all()


def test_the_remedies_end_the_warning():
    assert not serious(read_long(LONG[~(LAST & HALF)], where="year < 2022"))
    sought = LONG.assign(status=LONG["status"].mask(LAST & HALF, "not found"))
    assert "incomplete-census" not in serious(read_long(sought, unseen={"status": "not found"}))


def test_individuals_missed_at_random_raise_no_alarm():
    for seed in range(12):
        table = long_table(seed, plants=(10, 40, 150)[seed % 3])
        found = np.random.default_rng(seed).random(len(table)) > (0.01, 0.05, 0.1, 0.3)[seed % 4]
        assert "incomplete-census" not in serious(read_long(table[found]))


def test_a_hindcast_is_not_scored_against_an_incomplete_total():
    census = read_long(LONG[~(LAST & HALF)])
    table = bd.hindcast(census, CYCLE, origins=2021, draws=50, seed=1, progress=False)
    assert table["year"].tolist() == [2022]
