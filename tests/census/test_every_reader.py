"""Every reader of a table takes the same files and options."""

import base64

import numpy as np
import pandas as pd
import pytest
import rdata
from numpy.testing import assert_allclose
from scipy.optimize import brentq

import bayesdemog as bd
from bayesdemog.evidence.covariates import read_covariates
from bayesdemog.tables.files import read_table
from tests.census.simulated import long_table, read_long, totals

LONG = long_table(plants=15, years=4)
CENSUS, YEARS = read_long(LONG), sorted(set(LONG["year"]))
PAIRS = [1174, 965, 1000, 876]
# From R's save(): a data frame d, a matrix m and a function f.
WORKSPACE = base64.b64decode(
    "H4sIAAAAAAAAAwtyiTDmiuBiYGBgZmBhY2RgZgUyGVhDQ9x0LRgYWJiAHEYGFgZOEJ0CVCQMZLAAaV6wDgYGpgYGMGBE"
    "U8yWk1qWmlMMZAmAVEFFWRNTSnNKGBgaQByWpMMrk9C0sSbnJBbDdMHNSktMLskvArL+ATHMZkaozUA2Mx+IdjiWCRao"
    "/wAi2Rc5HL8GUQG2gvk/mqksLoklqRAzIfodz6r3xCDpdzyfM+kDpn6YX9gD/IM9I5JLYI4Ec0vQ/VNSlZ+XimazQEBi"
    "cmZaZrK+Y2lydk5iXgrEFaga8xJzU2EBwQITLC5JTE+FRUcelMGcklgJZTIlojuAsyi/XA9mFi8swv7///8XR7BwpSSW"
    "JOqlFQG1YHEWYy7QBD5IGoAA+5szQWCW/Q8o/1kaGKBpZE7JzIW5AIFRlHAAlcBcKgxVgxzgjFkwRiJeGQw3g9wCSjF/"
    "0SUqgMRviA5uUDj8AwA5nFs7DgMAAA=="
)


def written(folder, text, encoding="utf-8"):
    (path := folder / "a.csv").write_text(text, encoding)
    return path


def test_a_workspace_of_r(tmp_path):
    (path := tmp_path / "a.RData").write_bytes(WORKSPACE)
    with pytest.raises(bd.InputError, match=r'holds "d", "m". Choose one'):
        read_table(path)
    cells = read_table(path, sheet="d").frame.astype(object).fillna(-1).astype(str)
    assert cells.to_dict("list") == {
        "stage": ["béb", "-1", "adult"],
        "n": ["1.0", "-1", "3.0"],
        "day": ["2001-06-01 00:00:00", "-1", "2003-06-01 00:00:00"],
        "at": ["2001-01-01 00:30:00", "-1", "2003-06-01 10:00:00"],
    }
    assert_allclose(bd.read_matrices(path, sheet="m").A, [[0, 1.5], [0.4, 0.7]])
    assert bd.read_matrices(path, sheet=2).stages == bd.read_matrices(path, sheet="m").stages


def test_a_census_from_r(tmp_path):
    table = LONG.astype({"plot": object, "status": object}).reset_index(drop=True)
    rdata.write_rds(tmp_path / "a.rds", table)
    rdata.write_rda(tmp_path / "a.rda", {"plants": table, "n": np.ones(3)})
    for name in "a.rds", "a.rda":
        assert totals(read_long(tmp_path / name)) == totals(CENSUS)


@pytest.mark.parametrize(
    ("separator", "time", "thousands", "end"),
    [
        (";", "{0}", ".", ""), (",", "{0}", ".", ""), (",", "{0}", ",", ""), (";", "{0}", ",", ""),
        (",", "{0}-{1}", "", ""), (",", "14/06/{0}", " ", ""), (",", "Y{0}", "", ""),
        (",", "{0}", "", "Total,4015\nMean,1003.75\n"),
    ],
)  # fmt: skip
def test_counts(tmp_path, separator, time, thousands, end):
    rows = [
        f'{time.format(year, year + 1)}{separator}"{f"{n:,}".replace(",", thousands)}"\n'
        for year, n in enumerate(PAIRS, 2010)
    ]
    path = written(tmp_path, f"year{separator}pairs\n{''.join(rows)}{end}")
    counts = bd.Abundance(path, time="year", count="pairs")
    assert counts.counts.tolist() == PAIRS and counts.times.tolist() == [2010, 2011, 2012, 2013]
    assert not any(note.serious for note in counts.notes)


@pytest.mark.parametrize("mark", ".,")
def test_counts_whose_mark_cannot_be_told(tmp_path, mark):
    path = written(tmp_path, "year\tn\n" + "".join(f"{t}\t1{mark}17{t}\n" for t in range(4)))
    if mark == ",":
        with pytest.raises(bd.InputError, match="decimal="):
            bd.Abundance(path, time="year", count="n")
    else:
        (note,) = bd.Abundance(path, time="year", count="n").notes
        assert note.serious and "decimal=" in note
    for decimal, first in (mark, 1.17), (".,".replace(mark, ""), 1170):
        assert bd.Abundance(path, time="year", count="n", decimal=decimal).counts[0] == first


@pytest.mark.parametrize("index", [[100, 98.125, 102.375, 95.625], [1500, 12.125, 985, 13.375]])
def test_decimals_beside_whole_counts_stay_decimals(tmp_path, index):
    path = written(tmp_path, "year,n\n" + "".join(f"{t},{n}\n" for t, n in enumerate(index)))
    assert bd.Abundance(path, time="year", count="n").counts.tolist() == index


def test_the_options_of_counts(tmp_path):
    rows = "".join(f"Луг;{year};{n}\n" for year, n in enumerate([*PAIRS, "нет"], 2010))
    path = written(tmp_path, f"site;year;n\n{rows}", "cp1251")
    counts = bd.Abundance(
        path, time="year", count="n", site="site", encoding="cp1251", missing=["нет"]
    )
    assert counts.counts.tolist() == PAIRS and set(counts.sites) == {"Луг"}


def test_covariates(tmp_path):
    soils = ["wet", "dry", "Wet", "wet"]
    rows = (f"{y}/{y - 1999};1,{y - 1900};{s};ok\n" for y, s in zip(YEARS, soils, strict=True))
    path = written(tmp_path, f"Year;rain;soil;Remarks\n{''.join(rows)}Mean;1,119;;\n")
    with pytest.raises(bd.InputError, match=r"line.*decimal="):
        read_covariates(path, CENSUS)
    (rain, soil), _ = read_covariates({"file": path, "decimal": "."}, CENSUS)
    assert rain.values[0] == [year - 900 for year in YEARS[:-1]] and soil.labels == ["dry", "wet"]


@pytest.mark.parametrize(
    "text",
    [
        "x (age),l(x),b(x)\n0,1,0\n1,0.5,1\n2,0.25,3\n3,0,0",
        "Age interval,lx,mx\n0-1,1,0\n1-2,0.5,1\n2–3,0.25,3\n3 to 4,0,0",
        "age,Lx,lx,mx\n0,0.75,1,0\n1,0.375,0.5,1\n2,0.125,0.25,3\n3,0,0,0",
        "age,Lx,nx,mx\n0,75,100,0\n1,37.5,50,1\n2,12.5,25,3\n3,0,0,0",
        "age,lx,mx\n0,1,\n1,0.5,1\n2,0.25,3\n3,0,",
        "Age (x),Proportion surviving (lx),mx (daughters)\n0,1,-\n1,0.5,1\n2,0.25,3\n3,0,0",
        "age;nx;mx\n0;1.000;0\n1;500;1\n2;250;3\n3;0;0\nMean;437,5;1",
        "age,lx,mx\n-,-,-\n0,1.000,0\n1,0.500,1\n2,0.250,3\n3,0,0",
    ],
)
def test_life_tables(tmp_path, text):
    matrices = bd.read_matrices(written(tmp_path, text), timing="pre-breeding")
    euler_lotka = brentq(lambda growth: 0.5 / growth + 0.75 / growth**2 - 1, 0.5, 2)
    assert_allclose(bd.growth_rate(matrices), euler_lotka)
    assert not any(note.serious for note in matrices.notes)


@pytest.mark.parametrize(
    ("ages", "births", "cause"),
    [(["0-1", "1-2", "2-9"], [0, 1, 1], "steps of 1"), (range(3), [0, None, 1], "a blank")],
)
def test_life_tables_that_are_refused(ages, births, cause):
    table = pd.DataFrame({"age": ages, "lx": [1, 0.5, 0.2], "mx": births})
    with pytest.raises(bd.InputError, match=cause):
        bd.read_matrices(table, timing="pre-breeding")
