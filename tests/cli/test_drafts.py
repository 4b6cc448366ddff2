"""Drafts of unfamiliar tables: each waits for its answers, and then gives the true numbers."""

import json
import tomllib

import numpy as np
import pandas as pd
import pytest

import bayesdemog as bd
from bayesdemog.cli.model_file.model import read_model
from tests.builders import quick_fit
from tests.census.simulated import long_table, read_long, steps_table, totals

LONG = long_table(plants=60, years=6)
STEPS = steps_table(LONG)
SURVIVED, DIED, BORN, _ = totals(read_long(LONG))
ALIVE = LONG[LONG["status"] != "dead"]
rng = np.random.default_rng(0)


@pytest.fixture
def draft(run, answered, tmp_path):
    """The keys and the path of a table's draft, given a few words of each choice to be made."""

    def make(table, *choices, flags=()):
        path = table
        if isinstance(table, pd.DataFrame):
            table.to_csv(path := tmp_path / "a.csv", index=False)
        out, flags = tmp_path / "a.toml", ("--timing", "pre-breeding", *flags)
        run("init", path, "--out", out, "--force", *flags)
        assert run("check", out).status == 2 * bool(choices)
        assert "Still to be mended" not in answered(path, out, choices, *flags)
        tables = tomllib.loads(out.read_text(encoding="utf-8"))
        tables["path"] = tables.get("life_cycle", {}).get("reproduction", [{}])[0]
        return {key: value for table in tables.values() for key, value in table.items()}, out

    return make


def ipmpack():
    fruits = STEPS["flowers"].where(STEPS["flowers"] > 0)
    flowering = fruits.notna().astype(float).where(STEPS["height"].notna())
    columns = {"size": STEPS["height"], "fec0": flowering, "fec1": fruits, "surv": STEPS["surv"]}
    return pd.DataFrame(columns | {"sizeNext": STEPS["height_next"]})


def plant_tracker():
    table = ALIVE.merge(STEPS[["plot", "tag", "year", "surv", "height_next"]], how="left")
    table["recruit"] = (table["status"] == "new").astype(float).where(table["year"] > 2018)
    names = {"plot": "Quad", "tag": "trackID", "year": "Year", "height": "basalArea_genet"}
    names |= {"surv": "survives_tplus1", "height_next": "size_tplus1"}
    return table.drop(columns=["status", "flowers"]).rename(columns=names).assign(Species="Poa")


def lefko3():
    rows = STEPS.dropna(subset="height").reset_index(drop=True)
    before = rows.groupby(["plot", "tag"])[["height", "flowers"]].shift().fillna(0)
    after = rows.groupby(["plot", "tag"])["flowers"].shift(-1).fillna(0)
    return pd.DataFrame(
        {
            "rowid": rows.index, "patchid": rows["plot"], "individ": rows["tag"],
            "year2": rows["year"], "sizea1": before["height"], "feca1": before["flowers"],
            "alive1": (before["height"] > 0) * 1, "sizea2": rows["height"],
            "feca2": rows["flowers"], "alive2": 1,
            "sizea3": rows["height_next"].fillna(0), "feca3": after,
            "alive3": rows["surv"],
        }
    )  # fmt: skip


FOUNDERS = LONG.query("year == 2018")[["plot", "tag"]].assign(year=2017, height_next=LONG["height"])
NOISY = LONG["height"] * rng.lognormal(0, 0.1, len(LONG))
NEWBORN, FLOWERS = "Rows where blank", '"flowers"'
TABLES = {
    "plain": (LONG, [], {"id": "tag", "site": "plot", "dead": {"status": "dead"}}),
    "by end year": (pd.concat([FOUNDERS, STEPS]).eval("year = year + 1"), [NEWBORN], {}),
    "IPMpack": (ipmpack(), ["A census", "A year", NEWBORN], {"when": {"fec0": 1}}),
    "two diameters": (
        LONG.rename(columns={"height": "stem_d1"}).assign(stem_d2=NOISY),
        ["Another measure", "stem_d1"],
        {"id": "tag", "random": ["time"]},
    ),
    "plantTracker": (plant_tracker(), ["No column"], {"after": {"basalArea_genet": "size_tplus1"}}),
    "lefko3": (lefko3(), ["sizea2", "0.1"], {"dead": {"alive3": 0}, "count": "feca2"}),
    "letters": (LONG.replace({"dead": "X", "alive": "A"}), ["height", 'status = "X"'], {}),
    "unnamed fates": (STEPS.rename(columns={"surv": "z"}), ["z = 0", NEWBORN], {}),
    "causes of death": (
        LONG.assign(
            status=LONG["status"].mask((LONG["status"] == "dead") & (LONG["tag"] % 3 == 0), "eaten")
        ),
        ['["dead", "eaten"]'],
        {},
    ),
    "two codes for recruits": (
        LONG.assign(
            status=LONG["status"].mask((LONG["status"] == "new") & (LONG["tag"] % 2 == 0), "K")
        ),
        ['"K"'],
        {},
    ),
    "zero for the dead": (
        LONG.assign(new=(LONG["status"] == "new") * 1).drop(columns="status").fillna({"height": 0}),
        ["Not there"],
        {},
    ),
    "foreign names": (
        LONG.rename(columns={"plot": "Parcela", "flowers": "frutos"}),
        ['"frutos"'],
        {"site": "Parcela"},
    ),
    "numbered rows": (LONG.assign(ID=LONG.index), [], {"id": "tag"}),
    "next year's survival": (
        ALIVE.merge(STEPS[["plot", "tag", "year", "surv"]], how="left"),
        ["die before the next"],
        {"dead": None},
    ),
    "totals": (
        pd.concat([LONG, LONG.groupby("year", as_index=False)["height"].sum().assign(tag="Total")]),
        [],
        {},
    ),
    "a year that is no time": (
        LONG.assign(fireYear=1950 + LONG["tag"] % 2 * 46, time=LONG["year"] - 2017).drop(
            columns="year"
        ),
        ["A year"],
        {"time": "time", "step": 1},
    ),
    "two species": (
        pd.concat(
            [LONG.assign(species="Poa"), LONG[::2].assign(species="Aira", tag=LONG["tag"] + 999)]
        ),
        ["Poa"],
        {"where": {"species": "Poa"}},
    ),
    "a second visit": (
        pd.concat([STEPS.assign(visit="main"), STEPS[::4].assign(visit="spring", height=0.1)]),
        ['"tag"', '"spring"', NEWBORN],
        {},
    ),
}


@pytest.mark.parametrize("name", TABLES)
def test_a_draft_gives_the_true_counts(draft, name):
    table, choices, expected = TABLES[name]
    keys, out = draft(table, *choices)
    assert {key: keys.get(key) for key in expected} == expected
    assert totals(read_model(out).census)[:3] == (SURVIVED, DIED, BORN * ("recruits" in keys))


STAGED = LONG.assign(stage=np.where(LONG["height"] > 8, "large", "small")).drop(columns="height")
AGED = ALIVE.assign(age=ALIVE.groupby(["plot", "tag"]).cumcount()).drop(columns="height")


def test_a_flag_for_next_years_survival_kills_nobody_now(draft):
    table = STAGED.query("status != 'dead'").merge(
        STEPS[["plot", "tag", "year", "surv"]], how="left"
    )
    _, out = draft(table, "die before the next")
    assert totals(read_model(out).census)[:3] == (SURVIVED, DIED, BORN)


@pytest.mark.parametrize("codes", ["SLD", [1, 2, 9]])
def test_a_code_for_death_among_the_stages_may_be_carried_forward(draft, codes):
    stage = STAGED["stage"].mask(STAGED["status"] == "dead", "dead")
    wide = STAGED.assign(stage=stage).pivot(index=["plot", "tag"], columns="year", values="stage")
    wide = wide.ffill(axis=1).map(dict(zip(["small", "large", "dead"], codes, strict=True)).get)
    table = wide.stack().dropna().rename("stage").reset_index()
    keys, out = draft(table, str(codes[2]), "All that", "No column")
    assert totals(read_model(out).census)[:2] == (SURVIVED, DIED) and len(keys["stages"]) == 2


def test_an_age_gets_a_class_for_each_year(draft):
    keys, out = draft(AGED)
    assert read_model(out).life_cycle.stage_names[:2] == ["age 0", "age 1"] and "unseen" not in keys


def test_a_lost_tag_is_no_death(draft):
    lost = (LONG["status"] == "dead") & (LONG["tag"] % 3 == 0)
    _, out = draft(LONG.assign(status=LONG["status"].mask(lost, "tag lost")))
    assert totals(read_model(out).census)[:2] == (SURVIVED, DIED - lost.sum())


def test_a_frequency_table_is_asked_about(draft):
    table = pd.DataFrame({"stage": [*"aabb"], "fate": [*"ab", "b", "dead"], "n": [9, 4, 7, 3]})
    choices = "A census", "23 in all", "a → b", "A year", '"b" on', "0.4"
    keys, out = draft(table, *choices)
    assert keys["into"] == {"a": 0.4} and read_model(out).census.individuals().sum() == 23


@pytest.mark.parametrize("column", ["plot", "year"])
def test_sheets(draft, tmp_path, column):
    with pd.ExcelWriter(path := tmp_path / "a.xlsx", engine="openpyxl") as writer:
        for name, rows in LONG.groupby(column):
            rows.drop(columns=column).to_excel(writer, sheet_name=str(name), index=False)
    assert totals(read_model(draft(path)[1]).census)[:3] == (SURVIVED, DIED, BORN)
    if column == "plot":
        north = read_model(draft(path, flags=("--sheet", "North"))[1]).census
        assert totals(north) == totals(read_long(LONG.query("plot == 'North'")))


def test_a_compressed_wide_table_without_ids(draft, tmp_path):
    wide = LONG.pivot(index=["plot", "tag"], columns="year")
    wide.set_axis([f"{a}_{b}" for a, b in wide], axis=1).to_csv(tmp_path / "a.csv.gz", index=False)
    assert totals(read_model(draft(tmp_path / "a.csv.gz")[1]).census)[:3] == (SURVIVED, DIED, BORN)


def ringing(survival, *, months=(5, 8), moving=0.0, found=0.0):
    """Captures of birds ringed as J or A, whose `survival` is that of the first year and later."""
    rng, rows = np.random.default_rng(1), []
    for ring in range(3000):
        year, young, site = rng.integers(2010, 2019), rng.random() < 0.5, rng.choice([*"NS"])
        status, times = "1", 1
        while year < 2020:
            for _ in range(times):
                date = f"{year}-{rng.integers(*months):02}-{rng.integers(1, 29):02}"
                rows.append((f"X{ring}", date, site, "AJ"[int(young)], status))
                status = "R"
            if rng.random() > survival[not young]:
                rows += [(f"X{ring}", f"{year}-12-01", site, "A", "X")] * (rng.random() < found)
                break
            site = rng.choice([*"NS"]) if rng.random() < moving else site
            year, young, times = year + 1, False, rng.poisson(0.9)
    return pd.DataFrame(rows, columns=["ring", "date", "site", "age", "status"])


def euring(table):
    codes = np.where(table["age"] == "J", *(rng.choice(c, len(table)) for c in ([1, 3], [4, 6])))
    return table.assign(age=codes)


@pytest.mark.parametrize(
    ("table", "choices", "truth"),
    [
        (ringing((0.59, 0.59)).drop(columns=["age", "site"]), [], [0.59]),
        (ringing((0.2, 0.6)).drop(columns="site"), ['"age": J'], [0.2, 0.6]),
        (ringing((0.69, 0.69), moving=0.4).drop(columns="age"), ['"ring", and'], [0.69]),
        (ringing((0.6, 0.6), found=0.2).drop(columns=["age", "site"]), ['"X"'], [0.6]),
        (ringing((0.3, 0.6)).drop(columns="site").pipe(euring), ["are young"], [0.3, 0.6]),
    ],
    ids=["recaptured is not dead", "the young come first", "movers", "found dead", "ringers' ages"],
)
def test_ringing_records_give_the_true_survival(draft, table, choices, truth):
    keys, out = draft(table, "ringing or trapping", *choices)
    model = read_model(out, draws=200)
    model.fit_options["candidates"] = {"survival": ["separate"], "detection": ["constant"]}
    assert model.fit().rates["survival"].median("draw").values == pytest.approx(truth, abs=0.04)
    assert ("dead" in keys) == ('"X"' in choices)


@pytest.mark.parametrize(("months", "every"), [(60, 3), (10, 1)])
def test_trapping_all_year_gives_the_true_yearly_survival(draft, months, every):
    rng, sessions = np.random.default_rng(2), np.arange(0, months, every)
    born = rng.uniform(-12, months, 6000)
    died = born + rng.exponential(-12 / np.log(0.13), len(born))
    alive = (born[:, None] < sessions) & (sessions < died[:, None])
    ring, at = np.nonzero(alive & (rng.random(alive.shape) < 0.5))
    dates = [f"{2020 + month // 12}-{month % 12 + 1:02}-11" for month in sessions[at]]
    model = read_model(draft(pd.DataFrame({"ring": ring, "date": dates}), "trapping")[1], draws=200)
    model.fit_options["candidates"] = {"survival": ["separate"], "detection": ["constant"]}
    fit = model.fit()
    yearly = fit.rates["survival"].median().item() ** (1 / fit.life_cycle.step)
    assert yearly == pytest.approx(0.13, abs=0.03)


def test_a_size_of_zero_that_nobody_leaves_is_told():
    sizes = LONG.pivot(index=["plot", "tag"], columns="year", values="height")
    rows = sizes.mask(sizes.isna() & sizes.ffill(axis=1).notna(), 0).stack().rename("height")
    census = bd.read_census(rows.dropna().reset_index(), id="tag", site="plot", time="year")
    fit = quick_fit(census, bd.LifeCycle([bd.SizeClasses("height", breaks=[0, 5, np.inf])]))
    assert any(note.serious and note.code == "stays-at-zero" for note in fit.notes)


def test_a_life_table_and_counts_get_their_own_drafts(draft, run):
    table = pd.DataFrame({"age": [0, 1, 2], "lx": [1, 0.5, 0.25], "mx": [0, 1, 2]})
    growth = json.loads(run("fit", draft(table)[1], "--json").out)["growth_rate"]
    assert growth["median"] == pytest.approx(1)  # since the sum of lx × mx is 1
    counts = pd.DataFrame(
        {"year": range(2001, 2013), "pairs": 90 - 6 * np.arange(12) + np.arange(12) % 3}
    )
    _, out = draft(counts, "Counts of", "10")
    risk = json.loads(run("viability", out, "--json", "--out", out.parent / "out").out)["viability"]
    assert risk["threshold"] == 10 and risk["extinction"][-1]["risk"] > 0.8
    assert pd.read_csv(out.parent / "out/extinction.csv")["risk"].iloc[-1] > 0.8


def test_histories_with_six_states_and_frequencies(draft):
    codes = rng.integers(7, size=(200, 5)) * (rng.random((200, 5)) < 0.7)
    table = pd.DataFrame(codes[codes.any(axis=1)]).add_prefix("y200").drop_duplicates()
    table = table.assign(birds=rng.integers(1, 9, len(table)))
    keys, _ = draft(table, "Encounter histories", '"birds"', "no order")
    assert keys["unordered"] == [*"123456"] and keys["weights"] == "birds"


def test_an_m_array_is_not_taken_for_a_census(run, tmp_path):
    table = pd.DataFrame(np.triu(np.full((5, 5), 3)), columns=range(2002, 2007))
    table.assign(release=range(2001, 2006), never=40).to_csv(tmp_path / "m.csv", index=False)
    assert "m-array" in run("init", tmp_path / "m.csv").err
