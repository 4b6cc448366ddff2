import io
import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings, strategies as st
from pandas.testing import assert_frame_equal

from bayesdemog.api.storage.fits import from_tables, to_tables
from bayesdemog.census import read_census, read_transitions
from bayesdemog.core.errors import InputError, NoteWarning

CODES = {"s": "alive", "r": "new", "d": "dead", "m": "missing", "u": "unsure", "b": None}
CONDITIONS = {
    "dead": {"status": "dead"}, "unseen": {"status": "missing"},
    "unknown": {"status": "unsure"}, "recruits": {"status": "new"},
}  # fmt: skip


def table(histories):
    """A letter per census for each individual; a dot is no row."""
    return pd.DataFrame(
        [
            (f"{tag:03}", 2000 + year, CODES[code], 1.0 + tag + year if code in "sr" else None)
            for tag, history in enumerate(histories)
            for year, code in enumerate(history)
            if code != "."
        ],
        columns=["tag", "year", "status", "size"],
    )


def read(rows, **options):
    rows = rows if isinstance(rows, pd.DataFrame) else table(rows)
    return read_census(rows, id="tag", time="year", **CONDITIONS | options)


@pytest.mark.parametrize("gap", ".mb")
def test_not_seen_is_not_dead(gap):
    census = read(["sss", f"s{gap}s", "sd.", ".ss"])
    rows = census.transitions
    assert (rows["survived"].sum(), rows["survived"].count(), len(census.recruits)) == (5, 6, 0)
    assert rows.query("tag == '001'")["size"].isna().tolist() == [False, True]


def test_the_lost_die_in_their_first_interval_and_the_unknown_do_not():
    rows = read(["ssss", "s..d", "s...", "su.."]).transitions.query("tag != '000'")
    assert rows["time"].tolist() == [2000] * 3
    assert rows["survived"].tolist() == [False, False, pd.NA]


def test_recent_disappearances_do_not_bias_survival():
    rng = np.random.default_rng(0)
    alive = np.cumprod(np.c_[np.ones(40_000), rng.random((40_000, 7)) < 0.8], axis=1) > 0
    seen = alive & (rng.random(alive.shape) < 0.75)
    tag, year = np.nonzero(seen)
    rows = pd.DataFrame({"tag": tag, "year": year})
    census = read_census(rows, id="tag", time="year", lost_after=4)
    late = census.detail.fates[census.detail.fates["seen"] & (census.transitions["time"] >= 4)]
    # As in any year, survival is the chance of being seen again: 0.6 / (1 - 0.8 * 0.25).
    assert late["survival"].mean() == pytest.approx(0.75, abs=0.01)
    assert late["survival"][~late["recent"]].mean() > 0.85


def test_a_skipped_visit_is_no_step_for_survivors_or_deaths():
    rows = pd.concat(
        [table(["ssss"]).assign(plot="A"), table(["smss", "smd.", "..rs"]).assign(plot="B")]
    )
    census = read(rows, site="plot")
    skipped = census.transitions.query("site == 'B'")
    assert skipped["survived"].tolist() == [pd.NA, pd.NA, True, True]
    assert skipped["time"].tolist() == [2000, 2000, 2002, 2002]
    assert census.recruits.empty


@pytest.mark.parametrize(
    ("where", "recruits"),
    [
        ("size > 2.5", 3),
        ("year == 2000", 2),
        ("cage == 'in'", 1),
        ("cage == 'out' and size > 2", 2),
    ],
)
def test_where_removes_recruits_by_group_and_time_but_not_by_size(where, recruits):
    rows = table(["sss", "sss", ".rs", ".rs", ".sd", "..r"])
    rows["cage"] = np.where(rows["tag"].astype(int) % 2, "out", "in")
    assert len(read(rows, where=where).recruits) == recruits


def test_layout_and_row_order_do_not_matter():
    long = table(["ssss", "s.ss", "ssd.", ".rss", "..rd", "...r"])
    wide = long.pivot(index="tag", columns="year")
    wide.columns = [f"{name}_{year}" for name, year in wide.columns]
    steps = long.merge(long.assign(year=long["year"] - 1), how="outer", on=["tag", "year"])
    steps = steps.query("2000 <= year <= 2002 and status_x != 'dead'").sample(
        frac=1, random_state=1
    )
    steps = steps.rename(columns={"size_x": "size", "status_x": "status"})
    others = [
        read(long.sample(frac=1, random_state=0)),
        read(wide[::-1], wide=["status_{time}", "size_{time}"]),
        read_transitions(
            steps, id="tag", time="year", after={"status": "status_y", "size": "size_y"},
            dead={"status_y": "dead"}, recruits={"status_y": "new"},
        ),
    ]  # fmt: skip
    first = read(long)
    flags = ["seen", "seen_next", "survival", "newborn", "searched"]
    for other in others:
        assert_frame_equal(other.transitions, first.transitions)
        assert_frame_equal(other.recruits, first.recruits)
        assert_frame_equal(other.detail.fates[flags], first.detail.fates[flags])
        assert_frame_equal(
            other.detail.latest.sort_values("tag", ignore_index=True), first.detail.latest
        )


def test_duplicates_are_refused_with_every_other_fault():
    rows = table(["sss", "sds"])
    rows = pd.concat([rows, rows[1:2].assign(size=9.0)])
    with pytest.raises(InputError, match=r"(?s)rows 2, 7.*alive after being recorded dead"):
        read(rows)
    for choice, size in (("first", 2), ("last", 9)):
        assert read(rows, duplicates=choice).transitions["size_next"][0] == size


@pytest.mark.parametrize(("choice", "deaths"), [("overlooked", 0), ("new", 1)])
def test_resurrections(choice, deaths):
    census = read(["ssss", "sdss"], resurrections=choice)
    assert (~census.transitions["survived"]).sum() == deaths


def test_codes_computed_columns_and_clashing_names():
    rows = pd.DataFrame(
        {"s": ["j", "J "], "t": ["a", "m"], "x": [1, 2], "y": [np.e, None], "survived": [1, 0]}
    )
    census = read_transitions(
        rows, after={"s": "t", "x": "y"}, dead={"survived": 0}, columns={"lx": "log(x)"},
        codes={"s": {"j": "young", "a": "adult"}},
    )  # fmt: skip
    found = census.transitions[["s", "s_next", "lx_next", "survived_recorded"]]
    assert found.iloc[0].tolist() == ["young", "adult", 1, 1]
    assert census.find_column(" T") == "s_next"


def test_a_word_for_death_may_stand_in_the_size_column():
    rows = pd.DataFrame({"tag": [1, 2], "h_99": [3, 4], "h_00": ["5", "Dead"]})
    census = read_census(rows, id="tag", time="year", wide=["h_{time}"], dead={"h": "dead"})
    assert census.transitions[["time", "survived"]].to_numpy().tolist() == [[1999, 1], [1999, 0]]
    assert census.transitions["h_next"][0] == 5


def test_suspect_codes_and_tags_are_warned_of():
    rows = table(["ss", "ss", "sd"])
    rows.loc[1, "status"], rows.loc[3, "tag"] = "daed", "1"
    serious = " ".join(note for note in read(rows).notes if note.serious)
    assert '"daed"' in serious
    assert '"001"' in serious


def test_a_census_survives_parquet_and_json():
    census = read(["sss", "s.s", "sdd", ".rs"])
    tables, meta = to_tables(census)
    tables = {name: pd.read_parquet(io.BytesIO(t.to_parquet())) for name, t in tables.items()}
    restored = from_tables(tables, json.loads(json.dumps(meta)))
    assert_frame_equal(restored.transitions, census.transitions)
    assert (repr(restored), str(restored.audit())) == (repr(census), str(census.audit()))


CELL = st.sampled_from(["", "NA", "1", "2", "3", "2.5", "dead", "new", "x y", '"', "1,5"])
ROW = st.tuples(st.sampled_from(["a", "b", "c", ""]), st.sampled_from([*"12345", ""]), CELL, CELL)


@settings(derandomize=True, deadline=None, max_examples=60, database=None)
@given(
    st.lists(ROW, min_size=3, max_size=14), st.sampled_from(["long", "wide", "steps"]), st.data()
)
def test_every_row_is_accounted_for_or_refused(tmp_path_factory, rows, layout, data):
    path = tmp_path_factory.getbasetemp() / "any.csv"
    pd.DataFrame(rows, columns=["tag", "t", "x1", "x2"]).to_csv(path, index=False)
    x = "x" if layout == "wide" else "x2"
    options = {
        "id": "tag", "time": "t", "dead": {x: "dead"}, "recruits": {x: ["new", 1]},
        "duplicates": data.draw(st.sampled_from(["first", "drop", "keep"])),
        "where": data.draw(st.sampled_from([None, "t != 2", "tag != 'a'"])),
    }  # fmt: skip
    try:
        if layout == "steps":
            census = read_transitions(path, after={"x1": "x2"}, **options)
        else:
            census = read_census(path, wide=["x{time}"] if layout == "wide" else None, **options)
    except InputError:
        return
    audit = census.audit()
    aside = [line for lines in audit.set_aside["lines"] for line in lines]
    used = {
        *census.detail.fates["line"],
        *census.detail.fates["line_next"],
        *census.detail.arrivals["line"],
    } - {-1}
    assert sorted([*aside, *used]) == [at for at, row in enumerate(rows, 2) if any(row)]
    assert audit.rows_in == audit.rows_used + len(aside)


def test_a_mistyped_site_is_warned_of():
    rows = table(["sss", "sss"]).assign(plot=["north"] * 5 + ["<b>north"])
    with pytest.warns(NoteWarning, match='row 6.*"<b>north" is mistyped'):
        read(rows, site="plot")


@pytest.mark.parametrize(
    ("options", "key"),
    [
        ({"dead": "stat == 1"}, ("dead",)), ({"where": "size >"}, ("where",)),
        ({"columns": {"x": "log(status)"}}, ("columns", "x")), ({"site": 3}, ("site",)),
        ({"codes": {"status": 1}}, ("codes", "status")), ({"wide": "h{time}"}, ("wide",)),
        ({"resurrections": "error"}, ("resurrections",)), ({"interval": 0}, ("interval",)),
    ],
)  # fmt: skip
def test_an_error_has_the_key_at_fault(options, key):
    with pytest.raises(InputError) as caught:
        read(["sss", "sds"], **options)
    assert caught.value.key == key
