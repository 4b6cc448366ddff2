"""Files that could be misread in silence: each is read rightly, or told."""

import numpy as np
import pandas as pd
import pytest

import bayesdemog as bd
from tests.census.simulated import long_table, read_long, read_steps, serious, steps_table, totals

LONG = long_table()
STEPS = steps_table(LONG)
RIGHT = totals(read_long(LONG))
SIZES = [bd.SizeClasses("height", breaks=[0, 6, 12, 20, np.inf])]
SEEDS = [bd.Reproduction(count="flowers", timing="pre-breeding", into="recruits")]


def test_clean_censuses_draw_no_warning():
    assert totals(read_steps(STEPS)) == RIGHT
    for seed in range(8):
        long = long_table(seed, plants=(8, 15, 40, 150)[seed % 4])
        assert not serious(read_long(long)) | serious(read_steps(steps_table(long)))


@pytest.mark.parametrize(
    "word", ["Total", "TOTAL:", "Subtotal", "Total 2020", "North total", "Mean"]
)
@pytest.mark.parametrize("column", ["tag", "plot"])
def test_summary_rows_are_left_out(tmp_path, word, column):
    sums = LONG.groupby(["plot", "year"], as_index=False)[["height", "flowers"]].sum()
    table = pd.concat([LONG.astype({"tag": str}), sums.assign(**{column: word})])
    table.sort_values("year", kind="stable").to_csv(tmp_path / "a.csv", index=False)
    census = read_long(tmp_path / "a.csv")
    assert totals(census) == RIGHT and not serious(census)
    assert census.audit().set_aside.set_index("reason")["rows"]["not data, but a total"] == len(
        sums
    )


def test_names_like_those_of_summaries_are_kept():
    names = LONG["tag"].map({1: "Max", 2: "Sumac", 3: "Min"}).fillna("t" + LONG["tag"].astype(str))
    table = LONG.assign(tag=names).replace({"North": "Mean Creek"})
    assert totals(read_long(table)) == RIGHT


def test_a_total_in_any_language_is_an_outlier():
    sums = LONG.groupby(["plot", "year"], as_index=False)[["height", "flowers"]].sum()
    assert "outlier" in serious(read_long(pd.concat([LONG, sums.assign(tag="yhteensä")])))


@pytest.mark.parametrize("factor", [10, 0.01, 2.54])
@pytest.mark.parametrize(
    "rows", ["year == 2022", "year == 2018", "year >= 2021", "year == 2020 and plot == 'North'"]
)
def test_a_change_of_unit_is_told(rows, factor):
    table = LONG.copy()
    table.loc[table.eval(rows), "height"] *= factor
    assert "unit-change" in serious(read_long(table))
    assert "unit-change" in serious(read_steps(steps_table(table)))


def test_a_site_or_interval_in_another_unit_is_told():
    table = LONG.assign(height=LONG["height"] * np.where(LONG["plot"] == "South", 10, 1))
    assert "at site" in serious(read_long(table))["unit-change"]
    table = STEPS.copy()
    table.loc[table["year"] == 2020, ["height", "height_next"]] *= 10
    assert "from 2020" in serious(read_steps(table))["unit-change"]


@pytest.mark.parametrize(
    ("column", "value", "rows", "code"),
    [
        ("flowers", 9999, 1, "sentinel-value"), ("flowers", 99, 30, "sentinel-value"),
        ("height", 999.9, 2, "sentinel-value"), ("flowers", 470, 1, "outlier"),
    ],
)  # fmt: skip
def test_sentinels_and_outliers_are_named_with_their_rows(column, value, rows, code):
    for table, read in (LONG.copy(), read_long), (STEPS.copy(), read_steps):
        at = table.index[table["height"].notna()][7::9][:rows]
        table.loc[at, column] = value
        census = read(table)
        assert f"{value}" in serious(census)[code]
        assert (at + 1).tolist() in census.audit().faults["lines"].tolist()
        assert not serious(read(table, missing=[value])).keys() & {"sentinel-value", "outlier"}


def test_long_tailed_counts_are_no_outliers():
    rng, alarms = np.random.default_rng(0), 0
    for _ in range(20):
        seeds = np.floor(rng.lognormal(2, 1.8, len(STEPS)) * (rng.random(len(STEPS)) < 0.3))
        alarms += bool(serious(read_steps(STEPS.assign(flowers=seeds))))
    assert alarms <= 1


@pytest.mark.parametrize(
    ("old", "new", "rows", "code"),
    [
        ("new", "recruit", "year == 2022", "changed-code"),
        ("new", "K", "plot == 'South'", "changed-code"),
        ("dead", "X", "year == 2022", "changed-code"),
        ("dead", "X", "tag % 2 == 0", "taken-as-alive"),
        ("new", "seedling", "tag % 2 == 0", "unpicked-recruits"),
        ("new", "alive", "year == 2021", "unmarked-recruits"),
    ],
)
def test_codes_that_appear_or_vanish_are_told(old, new, rows, code):
    table = LONG.copy()
    table.loc[table.eval(rows) & (table["status"] == old), "status"] = new
    assert code in serious(read_long(table))


def test_a_changed_code_in_transitions_is_told():
    fates = STEPS["surv"].map({0: "dead", 1: "alive"})
    table = STEPS.assign(surv=fates.mask((fates == "dead") & (STEPS["year"] == 2020), "d"))
    assert "changed-code" in serious(read_steps(table, dead={"surv": "dead"}))


def test_sites_spelt_two_ways():
    table = LONG.copy()
    table.loc[table["plot"] == "North", "plot"] = "Prés"
    late = table.eval("plot == 'Prés' and year == 2022")
    assert totals(read_long(table.assign(plot=table["plot"].mask(late, "PrÃ©s")))) == RIGHT
    assert "similar-sites" in serious(
        read_long(table.assign(plot=table["plot"].mask(late, "Pres")))
    )


@pytest.mark.parametrize("name", ["n", "Freq", "Anz"])
def test_a_table_of_frequencies_is_told(name):
    rows = [
        (y, s, f, 3 + len(s + f) * (y - 2019))
        for y in (2020, 2021)
        for s in "ab"
        for f in ("a", "b", "dead")
    ]
    table = pd.DataFrame(rows, columns=["year", "stage", "fate", name])
    options = {"time": "year", "after": {"stage": "fate"}, "dead": {"fate": "dead"}}
    assert f'weights="{name}"' in serious(bd.read_transitions(table, **options))["frequency-column"]
    individuals = table.loc[table.index.repeat(table[name])]
    assert not serious(bd.read_transitions(individuals, **options))


def test_several_species_are_told_unless_picked_or_fitted_apart():
    table = LONG.assign(
        Species=np.where(LONG["tag"] % 2, "Poa annua", "Poa alpina"), host_species=LONG["tag"] % 3
    )
    census = read_long(table)
    assert list(serious(census)) == ["several-species"]
    assert not serious(read_long(table, where={"Species": "Poa annua"}))
    fit = bd.fit(
        census,
        bd.LifeCycle(SIZES, reproduction=SEEDS),
        by="Species",
        draws=10,
        candidates="separate",
    )
    assert "several-species" not in serious(fit)


def skipped(rows):
    """Nobody looked at some plants in 2020."""
    table = STEPS.copy()
    table.loc[rows & (table["year"] == 2019), ["surv", "height_next"]] = np.nan
    table = table[~(rows & (table["year"] == 2020))]
    return table.dropna(subset=["height", "height_next"], how="all")


@pytest.mark.parametrize("plots", [["North"], ["North", "South"]])
def test_an_interval_without_its_last_census_is_left_out_whole(plots):
    rows = STEPS["plot"].isin(plots)
    right = read_steps(STEPS[~(rows & STEPS["year"].isin([2019, 2020]))])
    assert totals(read_steps(skipped(rows)))[:3] == totals(right)[:3]
    unvisited = LONG["plot"].isin(plots) & (LONG["year"] == 2020)
    table = LONG.assign(status=LONG["status"].mask(unvisited, "unchecked"))
    census = read_long(table, unknown={"status": "unchecked"})
    assert totals(census)[:3] == totals(right)[:3]


def test_fates_of_survivors_only_are_told():
    assert "incomplete-census" in serious(read_steps(skipped(STEPS["tag"] % 2 == 0)))
    unchecked = STEPS.copy()
    unchecked.loc[(STEPS["tag"] + STEPS["year"]) % 3 == 0, ["surv", "height_next"]] = np.nan
    assert "survivors-only" in serious(read_steps(unchecked))
    blank = STEPS["surv"].mask((STEPS["surv"] == 0) & (STEPS["year"] == 2020))
    assert "no-deaths" in serious(read_steps(STEPS.assign(surv=blank)))


def test_a_computed_column_is_no_sign_of_life():
    table = STEPS.copy()
    table.loc[(table["year"] == 2021) & (table["tag"] % 5 == 0), ["surv", "height_next"]] = np.nan
    computed = read_steps(table, columns={"stage": "ifelse(height < 9, 'small', 'large')"})
    pd.testing.assert_frame_equal(computed.audit().counts, read_steps(table).audit().counts)
    table = LONG.assign(status=LONG["status"].where(LONG["status"] == "new"))
    fate = {"fate": "ifelse(height < 0, 'dead', 'alive')"}
    assert totals(read_long(table, columns=fate, dead={"fate": "dead"}, lost_after=1)) == RIGHT


def test_orchis_with_computed_stages(shared):
    census = bd.read_transitions(
        shared / "data/orchis.csv", id="individual", site="site", time="begin.year",
        after={"number.leaves": "end.number.leaves"}, dead={"survival": 0},
        recruits="blank(number.leaves)",
        columns={"stage": "ifelse(number.leaves == 0, 'dormant', 'up')"},
    )  # fmt: skip
    counts = census.audit().counts.groupby(level="time").sum()
    rows = pd.read_csv(shared / "data/orchis.csv")
    born = rows[rows["number.leaves"].fillna(-999) < 0].groupby("begin.year").size()
    assert counts["recruits"][born.index].tolist() == born.tolist()
    assert counts.loc[2011, "survived"] == 0


def test_clonal_offspring_beside_their_parent_s_size():
    clones = STEPS.query("surv == 1").sample(30, random_state=0)
    clones = clones.assign(tag=range(900, 930), surv=np.nan, height_next=3.0, kind="clonal")
    table = pd.concat([STEPS, clones])
    assert "30 rows" in serious(read_steps(table))["blank-fate"]
    census = read_steps(table, recruits="blank(height) or kind == 'clonal'")
    assert totals(census) == (*RIGHT[:2], RIGHT[2] + 30, RIGHT[3])


def test_founders_and_large_newcomers_are_not_taken_for_newborns_in_silence():
    founders = LONG.query("year == 2018")[["plot", "tag"]].assign(
        year=2017, height_next=LONG["height"]
    )
    table = pd.concat([founders, STEPS])
    assert totals(read_steps(table)) == RIGHT
    assert "large-recruits" in serious(read_steps(table, id=None, time=None))


def test_blank_counts_outside_the_parents_do_not_matter():
    table = LONG.assign(stage=np.where(LONG["flowers"] > 2, "flowering", "leafy"))
    table.loc[(table["stage"] == "leafy") & (table["tag"] % 3 > 0), "flowers"] = np.nan
    for when in None, "height > 0":
        path = bd.Reproduction(
            count="flowers",
            timing="pre-breeding",
            into="recruits",
            parents=["flowering"],
            when=when,
        )
        cycle = bd.LifeCycle(["leafy", "flowering"], stage_column="stage", reproduction=[path])
        fit = bd.fit(read_long(table), cycle, draws=400, seed=1, candidates="separate")
        mean = table.query("stage == 'flowering' and year < 2022")["flowers"].mean()
        assert fit.rates["fecundity"].sel(from_stage="flowering").median() == pytest.approx(
            mean, rel=0.02
        )


def test_refusals_name_their_cause():
    cycle = bd.LifeCycle(SIZES, reproduction=SEEDS)
    with pytest.raises(bd.InputError, match=r"above the limit of 1e\+13"):
        bd.fit(read_long(LONG.assign(flowers=LONG["flowers"] * 1e14)), cycle)
    with pytest.raises(bd.InputError, match="LifeCycle has no rates yet"):
        bd.growth_rate(cycle)
    with pytest.raises(bd.InputError, match="is negative"):
        logs = bd.SizeClasses("height", breaks=[-np.inf, 9, np.inf])
        bd.fit(read_long(LONG.assign(height=LONG["height"] - 3)), bd.LifeCycle([logs]))
    assert any('"status" has only blanks' in n for n in read_long(LONG.assign(status=None)).notes)


def test_a_life_cycle_with_an_unseen_stage_is_not_advised_to_have_one():
    census = read_long(LONG[(LONG["tag"] % 3 > 0) | (LONG["year"] != 2019 + LONG["tag"] // 3 % 3)])
    assert not serious(census)
    cycle = bd.LifeCycle([*SIZES, "dormant"], reproduction=SEEDS, unseen_stage="dormant")
    fit = bd.fit(census, cycle, draws=10, candidates="separate")
    assert not any("unseen_stage" in note for note in fit.notes)


@pytest.mark.parametrize(("read", "table"), [(read_long, LONG), (read_steps, STEPS)])
def test_several_columns_name_the_site_together(read, table):
    both = pd.concat([table.assign(burnt=0), table.assign(burnt=1)])  # with the same tags
    census = read(both, site=["plot", "burnt"])
    assert totals(census)[:3] == tuple(2 * total for total in RIGHT[:3])
    assert set(census.transitions["site"]) == {"North/0", "North/1", "South/0", "South/1"}
    cycle = bd.LifeCycle(SIZES, reproduction=SEEDS)
    for by, labels in ("burnt", [0, 1]), ("plot", ["North", "South"]):
        fit = bd.fit(census, cycle, by=by, draws=10, candidates="separate")
        assert fit.matrices.A[by].values.tolist() == labels


def test_sites_that_joining_would_merge_are_refused():
    north = LONG["plot"] == "North"
    table = LONG.assign(a=np.where(north, "x/y", "x"), b=np.where(north, "z", "y/z"))
    with pytest.raises(bd.InputError, match="two sites then have one name"):
        read_long(table, site=["a", "b"])


@pytest.mark.parametrize("argument", ["id", "time", "site", "measures", "duplicates", "lost_after"])
@pytest.mark.parametrize("value", [2.5, [["plot"]], {"plot": 1}, np.array([1, 2])])
def test_arguments_of_the_wrong_type_are_refused(argument, value):
    with pytest.raises(bd.InputError, match=argument):
        read_long(LONG, **{argument: value})


def test_thousands_of_sites_are_read_and_pooled():
    table = long_table(plants=3000, years=3, plots=["all"])
    census = read_long(table.assign(plot=table["tag"] % 3000))
    assert census.transitions["site"].nunique() == 3000
    assert totals(census)[:2] == totals(read_long(table))[:2]


def test_a_sound_design_is_no_fault_and_prints_as_a_count_of_notes():
    census = read_long(LONG.query("year > 2018"))  # Its first census has recruits.
    assert census.audit().faults.empty and "early-recruits" in [n.code for n in census.notes]
    assert repr(census).endswith("\n  2 minor notes are in census.notes.")
    doubtful = repr(read_long(LONG.query("year > 2018").assign(species=LONG["plot"])))
    assert '  ! Column "species"' in doubtful and "end no interval" not in doubtful
