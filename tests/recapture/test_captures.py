"""Ringing records, with a row for each capture."""

import numpy as np
import pandas as pd
import pytest

import bayesdemog as bd

DEAD = {"status": "X"}


def ringed(n=1500, adult=0.7, young=None, seen=0.5, found=0.0, opens="05-01", seed=1):
    """Rows of captures over eight seasons of 90 days, and the histories, with 2 for found dead."""
    rng, rows, histories = np.random.default_rng(seed), [], np.zeros((n, 8), int)
    starts = [np.datetime64(f"{2011 + t}-{opens}") for t in range(8)]
    juvenile = (rng.random(n) < 0.5) & (young is not None)
    for i, first in enumerate(rng.integers(0, 7, n)):
        for t in range(first, 8):
            age = "J" if juvenile[i] and t == first else "A"
            if t == first or rng.random() < seen:
                histories[i, t] = 1
                for k, day in enumerate(np.sort(rng.choice(90, rng.integers(1, 4), replace=False))):
                    new = t == first and not k
                    site = "abc"[i % 3 if new or rng.random() < 0.7 else rng.integers(3)]
                    rows.append((f"r{i}", starts[t] + day, "R1"[int(new)], age, "FM"[i % 2], site))
            if t < 7 and rng.random() > (young if age == "J" else adult):
                if rng.random() < found:
                    histories[i, t + 1] = 2
                    rows.append((f"r{i}", starts[t] + rng.integers(95, 360), "X", None, None, None))
                break
    table = pd.DataFrame(rows, columns=["ring", "date", "status", "age", "sex", "place"])
    return table.sample(frac=1, random_state=seed).reset_index(drop=True), histories


def read(table, **options):
    census = bd.read_histories(table, **{"id": "ring", "time": "date"} | options)
    audit = census.audit()
    assert audit.rows_in == audit.rows_used + audit.set_aside["rows"].sum()
    return census


def rows(text):
    return pd.DataFrame(
        [row.split() for row in text.split(";")], columns=["ring", "date", "status"]
    )


def fates(census):
    table = census.detail.fates.assign(time=census.transitions["time"])
    return table.groupby(["time", "seen", "seen_next", "outcome", "until"]).size().to_dict()


def as_pairs(histories, kind):
    pairs = np.zeros((len(histories), 16), int)
    pairs[:, ::2], pairs[:, 1:-1:2] = histories == 1, histories[:, 1:] == 2
    strings = ["".join(map(str, row))[:-1] + "." for row in pairs]
    return bd.read_histories(pd.DataFrame({"ch": strings}), kind=kind, times=range(2011, 2019))


def survival(census, stages=("adult",), **options):
    named = {"survival": ["separate" if len(stages) > 1 else "constant"]}
    if census.detail.account.searches.kind != "recoveries":
        named["detection"] = ["constant"]
    fit = bd.fit(census, bd.LifeCycle(list(stages)), candidates=named, draws=200, seed=1, **options)
    return bd.summarize(fit.rates["survival"])["median"].tolist()


def note(census, code):
    return next(note for note in census.notes if note.code == code)


@pytest.mark.parametrize("opens", ["05-01", "11-15", "01-01", "10-01"])
def test_captures_give_the_histories_behind_them_in_any_season(opens):
    table, histories = ringed(300, opens=opens)
    wide = pd.DataFrame(histories, columns=range(2011, 2019))
    census = read(table)
    assert fates(census) == fates(bd.read_histories(wide, history="{time}"))
    assert census.audit().rows_used == len(table)


@pytest.mark.parametrize("form", ["%d/%m/%Y", "%m/%d/%y", "%d %b %Y", "%Y%m%d", "%Y"])
def test_dates_in_any_form_and_years_agree(form):
    table = ringed(200)[0]
    assert fates(read(table.assign(date=table["date"].dt.strftime(form)))) == fates(read(table))


def test_a_code_for_recaptures_is_no_death():
    assert survival(read(ringed(adult=0.59)[0])) == pytest.approx([0.59], abs=0.03)


def test_the_age_at_marking_is_the_first_stage():
    table = ringed(2500, young=0.2, seen=0.7)[0]
    table.loc[(table["age"] == "J") & (table.index % 2 == 0), "age"] = "P"
    table.loc[table["ring"].isin(["r1", "r2"]), "age"] = "U"
    census = read(table, first_stage="age", states={"J": "young", "p": "young", "A": "adult"})
    assert "2 animals of 2,500" in note(census, "unknown-stage")
    with pytest.warns(bd.NoteWarning, match="No move"):
        assert survival(census, ["young", "adult"]) == pytest.approx([0.2, 0.7], abs=0.03)


def test_an_animal_that_moves_stays_one_under_its_site_of_marking():
    table = ringed(2400, adult=0.69)[0]
    census = read(table, site="place")
    kept = census.transitions
    number = kept["ring"].str[1:].astype(int)
    assert (kept["site"] == number.map(lambda i: "abc"[i % 3])).all()
    assert (kept["sex"] == number.map(lambda i: "FM"[i % 2])).all()
    assert fates(census) == fates(read(table)) and census.find_column("place") == "site"
    assert survival(census, by="site") == pytest.approx([0.69] * 3, abs=0.04)


def test_a_site_that_closes_kills_nobody():
    table = ringed(2400)[0]
    census = read(table[(table["place"] != "b") | (table["date"] < "2015")], site="place")
    assert "b (2015, 2016, 2017, 2018)" in note(census, "no-search")
    assert survival(census) == pytest.approx([0.7], abs=0.03)


@pytest.mark.parametrize(("seen", "kind"), [(0.5, "live-dead"), (0, "recoveries")])
@pytest.mark.parametrize("opens", ["05-01", "11-15"])
def test_deaths_fall_in_the_interval_in_which_they_were_found(seen, kind, opens):
    table, histories = ringed(2000, seen=seen, found=0.4, opens=opens)
    census = read(table, dead=DEAD)
    assert census.detail.account.searches.kind == kind
    assert survival(census) == pytest.approx(survival(as_pairs(histories, kind)), abs=0.005)
    assert survival(census) == pytest.approx([0.7], abs=0.04)


@pytest.mark.parametrize("lag", [0, 1])
def test_the_year_of_a_death_may_begin_or_end_its_interval(lag):
    table = ringed(400, found=0.4)[0]
    years = (table["date"] - pd.Timedelta(days=119)).dt.year + lag * (table["status"] == "X")
    assert fates(read(table.assign(date=years), dead=DEAD)) == fates(read(table, dead=DEAD))


def test_an_interval_that_the_records_cut_short_is_left_out():
    census = read(ringed(found=0.5)[0], dead=DEAD, where="year(date) <= 2016")
    assert census.detail.account.searches.times[-1] == 2016
    assert census.audit().set_aside["reason"].str.contains("do not cover").any()


def test_a_year_without_captures_had_no_search_and_year_starts_cuts_the_years():
    table = rows("a 2001-03-20 N;a 2001-04-20 R;a 2003-03-20 R;b 2001-03-25 N")
    assert read(table).detail.account.searches.schedules == [[0, 2]]
    assert read(table, year_starts=4).detail.account.searches.schedules == [[0, 1, 2]]


def test_states_at_each_capture_and_their_lines():
    table = rows("a 2001 B;b 2001 N;a 2002 ?;a 2003 N;b 2003 B;a 2003 B")
    census = read(table, stage="status", states={"B": "breeder", "N": "idle"})
    assert census.transitions["stage"].fillna("").tolist() == ["breeder", "idle", "", ""]
    assert census.transitions["stage_next"].fillna("").tolist() == ["", "", "idle", "breeder"]
    assert census.detail.fates["line"].tolist() == [1, 2, 3, 2]


def test_where_knows_what_was_written_only_at_marking():
    table = ringed(300, young=0.3, found=0.3)[0]
    once = table.assign(sex=table["sex"].where(table["status"] == "1"))
    females = table[table["ring"].str[1:].astype(int) % 2 == 0]
    assert fates(read(once, dead=DEAD, where={"sex": "F"})) == fates(read(females, dead=DEAD))
    with pytest.warns(bd.NoteWarning, match="where leaves out"):
        read(table, dead=DEAD, where={"age": "J"})


def test_a_sex_that_is_learnt_at_a_recapture_is_not_used():
    table = rows("a 2001 -;a 2002 F;b 2001 M;b 2002 M").rename(columns={"status": "sex"})
    assert read(table).transitions["sex"].fillna("").tolist() == ["", "M"]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("a 2001 N;a 2002 dead;b 2001 N;b 2002 R", "as alive despite"),
        ("a 2001 N;a 2002 R;b 2001 N;b 2020 R", "far from all"),
        ("a1 2001 N;A1 2002 R;b 2001 N", "differ only in form"),
    ],
)
def test_what_may_be_a_mistake_is_told(text, words):
    with pytest.warns(bd.NoteWarning, match=words):
        read(rows(text))


@pytest.mark.parametrize(
    ("text", "options", "words", "key"),
    [
        ("a 2001 N;a 2002 X;b 2001 N;a 2003 R", {"dead": DEAD}, 'rows 2, 4.*dead \\("a"', "dead"),
        ("a 2001-05-01 N;a 2002-02-30 R", {}, "row 2.*2002-02-30", "time"),
        ("a 01/12/2001 N;a 12/01/2002 R;b 02/12/2001 N", {}, "day first", "time"),
        ("a 2001 N;b 2001 N", {}, "one season", "time"),
        ("a 2001 N;b 2002 N;a 202 R", {}, "row 3", "time"),
        ("a 2001 N;a 2002 R", {"year_starts": 3}, "needs dates", "year_starts"),
        ("a 2001 N;a 2002 R", {"year_starts": 13}, "1 to 12", "year_starts"),
        ("a 2001 N;a 2002 R", {"kind": "live-dead"}, "needed", "dead"),
        ("a 2001 N;a 2002 R", {"weights": "n"}, "not for", "weights"),
        ("a 2001 N;a 2002 R", {"site": "plot"}, "no column", "site"),
        ("a 2001 J;b 2002 A", {"first_stage": "status", "states": {"J": "j"}}, "row 2", "states"),
    ],
)
def test_what_records_cannot_say_is_refused(text, options, words, key):
    with pytest.raises(bd.InputError, match=words) as raised:
        read(rows(text), **options)
    assert raised.value.key[0] == key


def test_the_reader_of_censuses_points_here():
    with pytest.raises(bd.InputError, match="read_histories"):
        bd.read_census(ringed(100)[0], id="ring", time="date")
