"""Any input to our parsers gives a result or an InputError. FUZZ=50 makes the search longer."""

import os
import random
from contextlib import suppress

import pandas as pd
import pytest
import rdata

import bayesdemog as bd
from bayesdemog.cli.model_file.model import read_model
from bayesdemog.cli.model_file.wording import reworded
from bayesdemog.evidence.covariates import read_covariates
from bayesdemog.tables.expressions import Scope
from bayesdemog.tables.files import read_table
from tests.census.simulated import long_table, read_long, read_steps, steps_table

LENGTH = int(os.environ.get("FUZZ", 1))
CELLS = [
    "", "NA", "-", "0", "1", "-1", "2.5", "1,5", "1.234", "1,234", "1e400", "inf", "nan", "9" * 30,
    "-999", "9999", "TRUE", "dead", "new", "Total", "2020", "2019-2020", "1/2/2020", "31 Feb 2020",
    "#N/A", "٣", "１２", "²", "é", "a b", '"', "'", " ", "=1", "1e-320", "0001-01-01", "tag",
]  # fmt: skip
BYTES = [
    *(cell.encode() for cell in CELLS), b",", b";", b"\t", b"\n", b"\r", b"\0", b"\xff", b"\xe9",
    b"\xef\xbb\xbf", b"\xff\xfe", b"# ", b"sep=", b"PK\x03\x04", b"\x1f\x8b", b"PAR1", b"\\",
]  # fmt: skip
FUNCTIONS = ["blank", "sum", "ifelse", "contains", "year", "log", "min"]
WORDS = [
    *FUNCTIONS, *"()()[],,<+-*/%`\".!&٣²01", "size", "stage", "==", "!=", ">=", "**", "in", "not",
    "and", "or", "2.5", "1e999", "'a'", "''", "'2002-2003'", "true", "`size`",
]  # fmt: skip
TOML = [
    *"[]{}=,.#\"'\\\n\0“0", "[[", "]]", "inf", "nan", "-1", "1e999", "true", "false", "2020-01-01",
    "[]", "{}", '"x"', '"""', "9" * 400, "{ n = 1 }", '{ use = "x" }', "[fit]", "stages", "wide",
]  # fmt: skip
LONG = long_table(plants=12, years=3)


def randoms(count):
    return (random.Random(seed) for seed in range(count * LENGTH))


def spoilt(rng, content, pieces):
    for _ in range(rng.randint(1, 5)):
        at = rng.randrange(len(content) + 1) * (rng.random() < 0.9)
        content = content[:at] + rng.choice(pieces) + content[at + rng.choice([0, 0, 1, 4, 30]) :]
    return content


def spoilt_table(rng, table):
    table = table[: rng.choice([1, 3, 20, 200, 200])].astype(object)
    for _ in range(rng.randint(1, 4)):
        rows = table.sample(frac=rng.choice([0.03, 0.3, 1]), random_state=rng.randrange(99)).index
        cells = rng.sample(CELLS, rng.choice([1, 1, 3]))
        table.loc[rows, rng.choice(list(table))] = rng.choices(cells, k=len(rows))
    return table


def test_delimited_text(tmp_path):
    path, read = tmp_path / "a.csv", 0
    for rng in randoms(80):
        text = LONG[: rng.choice([0, 1, 4])].to_csv(index=False, sep=rng.choice(",;\t "))
        path.write_bytes(spoilt(rng, text.encode(), BYTES))
        with suppress(bd.InputError):
            table = read_table(
                path, expect=rng.choice([[], ["year"]]), text=rng.choice([[], ["tag"]])
            )
            read += len(table.frame) == len(table.lines)
    assert read > 15


@pytest.mark.parametrize("read", [read_long, read_steps])
def test_cells(tmp_path, read):
    path, clean, results = tmp_path / "a.csv", LONG if read is read_long else steps_table(LONG), 0
    for rng in randoms(15):
        spoilt_table(rng, clean).to_csv(path, index=False)
        with suppress(bd.InputError):
            audit = read(path, duplicates="first").audit()
            assert audit.rows_in == audit.rows_used + audit.set_aside["rows"].sum()
            results += 1
    assert results > 3


CENSUS = read_long(LONG)
YEARS = LONG[["plot", "year"]].drop_duplicates()
SQUARE = pd.DataFrame({"stage": ["a", "b"], "a": [0.1, 0.4], "b": [1.5, 0.7]})
READERS = {
    "counts": (
        pd.DataFrame({"plot": "a", "year": range(2001, 2013), "n": range(990, 1002), "se": 9}),
        lambda path: bd.Abundance(path, time="year", count="n", se="se", site="plot"),
    ),
    "covariates": (
        YEARS.assign(rain=range(len(YEARS)), soil=["wet", "dry"] * (len(YEARS) // 2)),
        lambda path: read_covariates(path, CENSUS),
    ),
    "life table": (
        pd.DataFrame({"age": range(4), "lx": [1, 0.5, 0.2, 0], "qx": 0.5, "mx": [0, 1, 3, 0]}),
        lambda path: bd.read_matrices(path, timing="pre-breeding"),
    ),
    "square": (SQUARE, bd.read_matrices),
    "entries": (
        SQUARE.melt("stage", var_name="from").rename(columns={"stage": "to"}),
        bd.read_matrices,
    ),
    "COMPADRE": (bd.read_matrices(SQUARE).to_compadre(None, MatrixStartYear=1), bd.read_compadre),
}


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("kind", READERS)
def test_the_other_readers(tmp_path, kind):
    (clean, read), path = READERS[kind], tmp_path / "a.csv"
    clean.to_csv(path, index=False)
    read(path)
    for rng in randoms(20):
        text = spoilt_table(rng, clean).to_csv(index=False, sep=rng.choice(",;")).encode()
        path.write_bytes(rng.choice([text, spoilt(rng, clean.to_csv(index=False).encode(), BYTES)]))
        with suppress(bd.InputError):
            read(path)


def test_r_files(tmp_path):
    rdata.write_rds(path := tmp_path / "a.rds", LONG[["year", "height"]][:4], compression=None)
    clean = path.read_bytes()
    for rng in randoms(30):
        at = rng.randrange(len(clean))
        path.write_bytes(clean[:at] + rng.choice([b"", b"\0", b"\2", b"\xfe"]) + clean[at + 1 :])
        with suppress(bd.InputError):
            read_table(path)


def test_init_and_check(run, tmp_path):
    wide = LONG.pivot(index=["plot", "tag"], columns="year")
    wide = wide.set_axis([f"{a}_{b}" for a, b in wide], axis=1).reset_index()
    for rng in randoms(5):
        table = spoilt_table(rng, rng.choice([LONG, steps_table(LONG), wide]))
        table.drop(columns=rng.sample(list(table), rng.choice([0, 1, 3]))).to_csv(
            tmp_path / "a.csv", index=False
        )
        assert run("init", tmp_path / "a.csv", "--force", "--timing", "pre-breeding").status in (
            0,
            2,
        )
        assert run("check", tmp_path / "a.csv").status in (0, 2)


def test_conditions():
    frame, results = pd.DataFrame({"size": [1, 0, None], "stage": ["a", None, "2"]}), 0
    for rng in randoms(800):
        text = " ".join(rng.choices(WORDS, k=rng.randint(1, 7)))
        text = rng.choice([text, f"{rng.choice(FUNCTIONS)}({text})", f"size {text}"])
        for work in Scope(frame, "where").select, Scope(frame, "columns").compute:
            with suppress(bd.InputError):
                results += len(work(text)) == 3
        assert reworded(text) == text
    assert results > 25


def test_model_files(examples):
    (examples / "orchid_simulated.csv").write_text(
        "plant,year,stage,fruits\n1,1,seedling,0\n1,2,dead,\n"
    )
    path, results = examples / "spoilt.toml", 0
    for rng in randoms(80):
        text = (examples / rng.choice(["orchid.toml", "moss_campion.toml"])).read_text("utf-8")
        lines = [line for line in text.splitlines() if not line.startswith(("#", 'file = "moss'))]
        at = rng.randrange(len(lines))
        key, equals, _ = lines[at].partition("=")
        lines[at] = rng.choice([spoilt(rng, lines[at], TOML), key + equals + rng.choice(TOML), ""])
        path.write_text("\n".join(lines), "utf-8")
        with suppress(bd.InputError):
            read_model(path).classify()
            results += 1
    assert results > 15
