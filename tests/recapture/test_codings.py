"""One study, written in each of the ways that people write histories."""

import warnings
from contextlib import suppress

import numpy as np
import pandas as pd
import pytest

import bayesdemog as bd
from tests.recapture.test_captures import DEAD, fates, ringed, survival

YEARS = list(range(2011, 2019))


def simulated(n=1200, times=YEARS, seen=0.5, found=0.0, seed=1):
    """With a yearly survival of 0.7. A 2 is found dead since the occasion before."""
    rng, histories = np.random.default_rng(seed), np.zeros((n, len(times)), int)
    first = rng.integers(0, len(times) - 1, n)
    alive = first == 0
    for t, years in enumerate(np.diff(times), 1):
        died = alive & (rng.random(n) > 0.7**years)
        alive &= ~died
        histories[:, t] = alive * (rng.random(n) < seen) + 2 * died * (rng.random(n) < found)
        alive |= first == t
    histories[np.arange(n), first] = 1
    return histories


def strings(histories):
    return ["".join(map(str, row)) for row in histories]


def paired(histories):
    pairs = np.zeros((len(histories), 2 * histories.shape[1]), int)
    pairs[:, ::2], pairs[:, 1:-1:2] = histories == 1, histories[:, 1:] == 2
    return pairs


def yearly(histories, **options):
    return bd.read_histories(pd.DataFrame(histories, columns=YEARS), history="{time}", **options)


def written(tmp_path, name, text, **options):
    (tmp_path / name).write_text(text)
    return bd.read_histories(tmp_path / name, **options)


LIVE = simulated(300)
PLAIN = fates(bd.read_histories(pd.DataFrame({"ch": strings(LIVE)})))


def test_one_faulty_record_does_not_hide_pairs(tmp_path):
    text = "".join(f"{history} 1;\n" for history in strings(paired(simulated(found=0.2))[:, :-2]))
    with pytest.raises(bd.InputError, match=r'kind="live-dead".*line 1201.*before it is marked'):
        written(tmp_path, "a.inp", text + "00010010000000 1;\n")


@pytest.mark.parametrize("copied", [False, True])
def test_a_code_for_found_dead_is_asked_about_and_read(copied):
    histories = simulated(found=0.4)
    pairs = [history[:-1] + "." for history in strings(paired(histories))]
    right = survival(bd.read_histories(pd.DataFrame({"ch": pairs}), kind="live-dead"))
    if copied:
        histories[(histories == 2).cumsum(axis=1) > 0] = 2
    for kind in None, "live-dead":
        with pytest.raises(bd.InputError, match='"2": "dead"'):
            yearly(histories, kind=kind)
        census = yearly(histories, kind=kind, states={"1": "adult", "2": "dead"})
        assert survival(census) == pytest.approx(right, abs=0.005)
    assert right == pytest.approx([0.7], abs=0.03)


def test_a_stage_that_lasts_for_life_is_no_death():
    histories = simulated()
    assert yearly(histories * np.minimum(histories.cumsum(axis=1), 2)).transitions["stage"].any()


def test_recoveries_with_one_code_a_year_are_asked_about_and_read():
    histories = simulated(4000, seen=0, found=0.3)
    with pytest.raises(bd.InputError, match='kind="recoveries"'):
        yearly(histories > 0)
    pairs = paired(histories)[:, :-2]
    right = fates(bd.read_histories(np.array(strings(pairs)), kind="recoveries", times=YEARS))
    for codes in histories, np.minimum(histories, 1), np.where(histories, "1", ""):
        assert fates(yearly(codes, kind="recoveries")) == right
    for array in histories > 0, pairs:
        assert fates(census := bd.read_histories(array, kind="recoveries", times=YEARS)) == right
    assert survival(census) == pytest.approx([0.7], abs=0.05)


def test_the_peregrines_are_recoveries(shared):
    file = shared / "data" / "integrated" / "peregrine_rings.csv"
    with pytest.raises(bd.InputError, match='kind="recoveries"'):
        bd.read_histories(file, history="{time}")
    census = bd.read_histories(file, history="{time}", kind="recoveries")
    marks, rows = pd.read_csv(file).sum(axis=1), census.detail.fates
    assert (rows["seen"] & (rows["outcome"] == 2)).sum() == (marks == 2).sum()
    assert census.detail.account.searches.times == list(range(1965, 2008))


@pytest.mark.parametrize("name", ["redbacked", "swallow"])
def test_stacked_m_arrays_are_no_histories(shared, name):
    with pytest.raises(bd.InputError, match="m-array"):
        bd.read_histories(shared / "data" / "integrated" / f"{name}_marray.csv", history="{time}")


def test_a_headed_file_keeps_its_years(tmp_path):
    years = [2001, 2002, 2005, 2006, 2009, 2010]
    rows = (" ".join(row) + " 1\n" for row in strings(simulated(3000, years, seen=0.7)))
    text = " ".join(f"H:{year}" for year in years) + " S:\n" + "".join(rows)
    assert survival(written(tmp_path, "a.txt", text)) == pytest.approx([0.7], abs=0.02)


@pytest.mark.parametrize("name", ["count", "N", "birds", "Frequency"])
def test_frequencies_are_found_by_their_name(name):
    table = pd.DataFrame({"ch": strings(LIVE)}).value_counts().reset_index(name=name)
    assert fates(bd.read_histories(table)) == PLAIN
    with pytest.warns(bd.NoteWarning, match='weights="voles"'):
        bd.read_histories(table.rename(columns={name: "voles"}))


def test_ring_numbers_and_totals_of_sightings_are_no_frequencies():
    table = pd.DataFrame({"ch": strings(LIVE), "number": range(7, 307), "total": LIVE.sum(axis=1)})
    assert fates(bd.read_histories(table)) == PLAIN


@pytest.mark.parametrize("words", [(True, False), "YN", "TF", ("yes", "no"), ("TRUE", "")])
def test_true_and_false_are_seen_and_not_seen(words):
    assert fates(yearly(np.where(LIVE, *words), times=range(1, 9))) == PLAIN


@pytest.mark.parametrize("form", ["%d", "%.1f", "%.18e", '"%d"'])
@pytest.mark.parametrize("separator", [" ", ",", ";", "\t"])
def test_a_file_needs_no_header(tmp_path, form, separator):
    np.savetxt(tmp_path / "a.txt", LIVE, fmt=form, delimiter=separator)
    assert fates(bd.read_histories(tmp_path / "a.txt")) == PLAIN


def test_arrays_and_bare_strings_need_no_header(tmp_path):
    for source in LIVE, LIVE * 1.0, np.array(strings(LIVE)):
        assert fates(bd.read_histories(source)) == PLAIN
    assert fates(bd.read_histories(pd.DataFrame(LIVE), times=range(1, 9))) == PLAIN
    assert fates(written(tmp_path, "a.txt", "\n".join(strings(LIVE)))) == PLAIN
    unmarked = np.where(LIVE.cumsum(axis=1), LIVE.astype(str), "NA")
    assert fates(written(tmp_path, "a.txt", "\n\n".join(map(" ".join, unmarked)))) == PLAIN


def test_a_column_with_no_header_is_not_taken_for_an_occasion(tmp_path):
    for more in np.ones(300), np.arange(300):
        np.savetxt(tmp_path / "a.txt", np.column_stack([LIVE, more]), fmt="%d")
        for source in tmp_path / "a.txt", np.column_stack([LIVE, more]):
            with pytest.raises(bd.InputError, match="header"):
                bd.read_histories(source, history="{time}")


def test_histories_stored_as_numbers_regain_their_zeros(tmp_path):
    pd.DataFrame({"ch": map(int, strings(LIVE))}).to_excel(tmp_path / "a.xlsx", index=False)
    assert fates(bd.read_histories(tmp_path / "a.xlsx")) == PLAIN
    with pytest.raises(bd.InputError, match="15 digits"):
        bd.read_histories(pd.DataFrame({"ch": [1.1e17, 101, 11]}))


@pytest.mark.parametrize("separator", ["\t", ",", ";", " "])
def test_a_table_may_be_named_inp(tmp_path, separator):
    text = "ch freq\n" + "".join(f"{history} 1\n" for history in strings(LIVE))
    assert fates(written(tmp_path, "a.inp", text.replace(" ", separator))) == PLAIN


@pytest.mark.parametrize("title", ["Nest survival group=1;\n", ""])
def test_nest_survival_is_named(tmp_path, title):
    with pytest.raises(bd.InputError, match="nest survival"):
        written(tmp_path, "a.inp", title + "1 9 9 0 1;\n5 5 9 1 1;\n5 20 20 0 1;\n")


def test_visits_within_seasons_are_not_years():
    times = [year + visit / 100 for year in range(2001, 2006) for visit in range(3)]
    histories = simulated(2000, times)
    with pytest.raises(bd.InputError, match="seasons of 3"):
        bd.read_histories(histories)
    assert survival(bd.read_histories(histories, times=times)) == pytest.approx([0.7], abs=0.03)
    for form in "y200{}.{}", "y200{}_{}", "y{}{}":
        names = [form.format(year, visit) for year in range(1, 6) for visit in (1, 2, 3)]
        with pytest.raises(bd.InputError, match=r"[Rr]obust"):
            bd.read_histories(pd.DataFrame(histories[:30], columns=names), history="y{time}")


def test_decimal_and_missing_are_those_of_a_census(tmp_path):
    text = "y1;y2;y3;mass\n1;x;1;1.234\n1;x;0;987\n"
    census = written(tmp_path, "a.csv", text, history="y{time}", decimal=",", missing=["x"])
    assert census.transitions["mass"].tolist() == [1234, 987]


def layouts():
    few = simulated(12, found=0.5)
    live, wide = strings(few % 2), pd.DataFrame(few, columns=YEARS).to_csv(index=False)
    rings = ringed(8, young=0.5, found=0.8)[0].to_csv(index=False)
    captures = {"id": "ring", "time": "date", "dead": DEAD}
    yield rings, captures | {"first_stage": "age", "site": "place", "where": "sex == 'F'"}
    yield rings, captures | {"stage": "age", "states": {"J": "a", "A": "b"}, "kind": "recoveries"}
    yield wide, {"history": "{time}", "states": {"2": "dead"}}
    yield wide, {"history": "{time}"}
    yield "".join(f"{h} 1;\n" for h in strings(paired(few))), {"kind": "live-dead"}
    yield "ch,n,sex\n" + "".join(f"{h},{i % 3},F\n" for i, h in enumerate(live)), {}
    yield "".join(" ".join(h) + "\n" for h in live), {}
    yield "H:1 H:2 H:4 S:\n" + "".join(" ".join(h[:3]) + " 2\n" for h in live), {}


@pytest.mark.parametrize(("text", "options"), list(layouts()), ids=range(8))
def test_a_damaged_file_is_read_or_refused(tmp_path, text, options, rounds=25):
    rng, scraps = np.random.default_rng(1), [*'012.,; \n-"X²', "", "NA", "1e99", "2011", "inf"]
    for _ in range(rounds):
        lines = text.splitlines(keepends=True)
        damaged = "".join(lines[: rng.choice([2, 3, 5, 99, 99, 99])])
        for at in rng.integers(len(damaged), size=rng.integers(4)):
            damaged = damaged[:at] + rng.choice(scraps) + damaged[at + rng.choice([0, 1, 1, 9]) :]
        with suppress(bd.InputError), warnings.catch_warnings():
            warnings.simplefilter("ignore", bd.NoteWarning)
            audit = written(tmp_path, "a.txt", damaged, **options).audit()
            assert audit.rows_in == audit.rows_used + audit.set_aside["rows"].sum()
