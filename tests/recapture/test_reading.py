import pandas as pd
import pytest

import bayesdemog as bd
from tests.recapture import real


def written(tmp_path, text, name="birds.inp", **options):
    (tmp_path / name).write_bytes(text.encode())
    return bd.read_histories(tmp_path / name, **options)


def codes(census):
    return [note.code for note in census.notes]


def releases(census):
    return int(census.detail.fates["seen"].sum())


@pytest.mark.parametrize("name", real.READING)
def test_the_releases_of_real_files_are_the_reference_s(shared, name):
    census, size = real.read(shared, name), real.reference(shared, name)["data"]
    assert releases(census) == (size.get("releases") or size.get("at_risk") or size["ringed"])
    assert not any(note.serious for note in census.notes)
    audit = census.audit()
    assert audit.rows_in == audit.rows_used + audit.set_aside["rows"].sum()


def test_three_formats_of_the_dipper_and_two_of_the_geese_agree(shared):
    def counts(census, by):
        return census.transitions.groupby(["time", "survived", by]).size().tolist()

    files = real.folder(shared)
    inp = counts(real.read(shared, "dipper"), "sex")
    assert counts(bd.read_histories(files / "dipper_headed.txt"), "sex") == inp
    wide = bd.read_histories(files / "dipper_wing.csv", history="year_{time}")
    assert counts(wide, "sex") == inp and wide.transitions["time"].min() == 1981
    headed = bd.read_histories(files / "geese_headed.txt")
    assert counts(headed, "stage") == counts(real.read(shared, "geese"), "stage")


def test_comments_groups_covariates_and_losses(tmp_path):
    text = "/* two\r\nlines; */\r\n/* 1 */ 101 2 0 7.5;\r\n110 0 -1 8 ;\t\r\n011 0 0 9;\x1a"
    census = written(tmp_path, text, groups={"sex": ["m", "f"]}, columns=["mass"])
    rows = census.transitions
    assert rows[["time", "sex", "mass"]].to_numpy().tolist() == [
        *[[1, "m", 7.5]] * 2,
        [1, "f", 8.0],
        *[[2, "m", 7.5]] * 2,
    ]
    assert rows["survived"].all()  # the female was never released, so she cannot vanish
    assert census.audit().set_aside[["reason", "lines"]].to_numpy().tolist() == [
        ["a frequency of 0", [5]]
    ]


def test_a_headed_file_with_censoring(tmp_path):
    census = written(tmp_path, "H:a H:b H:c S: RC: $COV:sex\n1 2 0 3 -1 m\n1 0 0 1 0 f\n", "a.txt")
    assert releases(census) == 4 and census.transitions["stage_next"].count() == 3


def test_states_and_first_stages():
    rows = pd.DataFrame({"ch": ["1U2", "010"], "age": ["young", "old"], "n": [2, 1]})
    census = bd.read_histories(rows, weights="n", states={"1": "a", "2": "b", "U": None})
    assert census.transitions["stage"].fillna("?").tolist() == ["a", "a", "?", "?", "a"]
    rows = rows.drop(columns="n").assign(ch=["101", "011"])
    marked = bd.read_histories(rows, first_stage="age", states={"young": "chick", "old": "adult"})
    assert marked.transitions["stage"].fillna("?").tolist() == ["chick", "?", "adult"]
    assert marked.transitions["stage_next"].isna().all()


def test_an_occasion_with_no_search_is_spanned():
    for histories in ["1.1", "1.0"] * 10, ["101", "100"] * 10:
        census = bd.read_histories(pd.DataFrame({"ch": histories}))
        assert census.detail.account.searches.schedules == [[0, 2]]
    assert "no-search" in codes(census)
    assert "empty-occasion" in codes(bd.read_histories(pd.DataFrame({"ch": ["101", "100"]})))


def test_a_recovery_matrix_is_its_histories(tmp_path):
    matrix = written(tmp_path, "recovery matrix group=1;\n2 01;\n 3;\n10 20;", kind="recoveries")
    pairs = written(tmp_path, "1100 2;1001 1;1000 7;0011 3;0010 17;", kind="recoveries")
    pd.testing.assert_frame_equal(matrix.transitions, pairs.transitions)


def test_pairs_read_as_live_histories_are_told(shared):
    file, columns = real.folder(shared) / "blckduck.inp", list("abcd")
    with pytest.raises(bd.InputError, match='kind="known-fate"'):
        bd.read_histories(file, columns=columns)
    with pytest.raises(bd.InputError, match="m-array"):
        bd.read_histories(real.folder(shared) / "bat_marray.csv")


@pytest.mark.parametrize(
    ("text", "options", "words", "key"),
    [
        ("101 1 0;", {}, "cannot say which", "groups"),
        ("101 1;\n110 1;\n11 1;", {}, "line 3", "source"),
        ("101 1;\n110 1\n011 1;\n100 1;", {}, "line 2.*semicolon", "source"),
        ("101 1.5;", {}, "whole number", "source"),
        ("101 1;\n/* open\n110 1;", {}, "line 2.*comment", "source"),
        ("/* nothing */", {}, "no histories", "source"),
        ("1?1 1;", {}, "no code", "source"),
        ("121 1;", {"states": {"1": "a"}}, 'code "2"', "states"),
        ("121 1;", {"states": {"1": ["a", "b"]}}, "Misclassified", "states"),
        ("101 1;", {"times": [1, 1]}, "not the intervals", "times"),
        ("101 1;", {"times": [1, 1, 2]}, "Robust", "times"),
        ("101 1;", {"kind": "robust design"}, "Robust", "kind"),
        ("101 1;", {"kind": "spatial"}, "Spatial", "kind"),
        ("101 1;", {"kind": "known-fate"}, "pair", "kind"),
        ("1110 1;", {"kind": "live-dead"}, "after a death", "kind"),
        ("1010 1;", {"kind": "recoveries"}, "more than one live", "kind"),
        ("101 1;", {"first_stage": "age"}, "not there", "first_stage"),
        ("001 1;", {}, "no interval", "source"),
        ("recovery matrix group=1;\n1 1;\n1;\n5 5;", {}, "recoveries", "kind"),
        ("recovery matrix group=1;\n4 4;\n1;\n5 5;", {"kind": "recoveries"}, "line 2", "source"),
    ],
)
def test_what_a_file_cannot_say_is_refused(tmp_path, text, options, words, key):
    with pytest.raises(bd.InputError, match=words) as raised:
        written(tmp_path, text, **options)
    assert raised.value.key[0] == key


def test_tables_keep_leading_zeros_and_frequencies_are_not_ignored(tmp_path):
    assert releases(written(tmp_path, "ch,sex\n011,m\n010,f\n", "a.csv")) == 2
    with pytest.raises(bd.InputError, match="leading zeros"):
        bd.read_histories(pd.DataFrame({"ch": [110, 101, 11]}))
    assert releases(bd.read_histories(pd.DataFrame({"ch": ["110"], "freq": [5]}))) == 10


def test_a_word_among_numbered_codes_is_no_sighting():
    table = pd.DataFrame({"y1": ["1", "#DIV/0!"], "y2": [0, 1], "y3": [1, 1]})
    with pytest.raises(bd.InputError, match=r"row 2.*#DIV/0!"):
        bd.read_histories(table, history="y{time}")


@pytest.mark.parametrize("name", ["plants.txt", "plants.input.txt"])
def test_a_census_with_semicolons_is_no_file_of_histories(tmp_path, name):
    (path := tmp_path / name).write_text("size 2001;size 2002;tag\n1;2;a\n3;4;b\n")
    census = bd.read_transitions(path, after={"size 2001": "size 2002"})
    assert len(census.transitions) == 2
