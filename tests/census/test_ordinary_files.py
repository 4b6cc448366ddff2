"""One census, kept in the ways that people keep them, always gives the same counts."""

import bz2
import gzip
import lzma
import zipfile

import openpyxl
import pandas as pd
import pytest
import xlsxwriter

import bayesdemog as bd
from bayesdemog.tables import limits
from bayesdemog.tables.files import read_table
from tests.census.simulated import CONDITIONS, long_table, read_long, serious, totals

LONG = long_table(plants=15, years=3)
RIGHT = totals(read_long(LONG))
WIDE = LONG.pivot(index=["plot", "tag"], columns="year")
PATTERNS = ["status_{time}", "height_{time}", "flowers_{time}"]


def text(table, **options):
    return table.to_csv(**{"index": False} | options)


def in_r(table, separator, quote):
    """As from write.table, whose header has no cell for the row names."""
    rows = table.set_axis([str(n + 1) for n in table.index])
    return text(rows, index=True, index_label=False, sep=separator, quoting=quote, na_rep="NA")


def ditto(table, *columns):
    repeats = {
        c: table[c].mask(table.duplicated(list(columns[: n + 1]))) for n, c in enumerate(columns)
    }
    return text(table.assign(**repeats))


YEARS = [rows for _, rows in LONG.groupby("year")]
ACCENTED = [text(rows.replace("North", "Prés")) for rows in YEARS]
TEXTS = {
    "write.table": in_r(LONG, " ", 2).replace('"NA"', "NA").encode(),
    "write.table with tabs": in_r(LONG, "\t", 0).encode(),
    "write.table with commas": in_r(LONG, ",", 2).encode(),
    "joined with marks": b"".join(text(rows).encode("utf-8-sig") for rows in YEARS),
    "joined UTF-16": b"".join(text(rows).encode("utf-16") for rows in YEARS),
    "gzip": gzip.compress(text(LONG).encode()),
    "bzip2": bz2.compress(text(LONG).encode()),
    "xz": lzma.compress(text(LONG).encode()),
    "a site called NA": text(LONG.replace("North", "NA"), na_rep="NA").encode(),
    "empty columns": text(LONG).replace("\n", "," * 16_000 + "\n").encode(),
    "sites and years written once": ditto(LONG, "plot", "year").encode(),
    "tags written once": ditto(LONG.sort_values(["plot", "tag"]), "plot", "tag").encode(),
}


@pytest.mark.parametrize("way", TEXTS)
def test_text_files(tmp_path, way):
    (tmp_path / "a.csv").write_bytes(TEXTS[way])
    census = read_long(tmp_path / "a.csv")
    assert totals(census) == RIGHT and not serious(census)
    assert census.transitions["site"].nunique() == 2


@pytest.mark.parametrize(("first", "rest"), [("latin-1", "utf-8"), ("utf-8-sig", "latin-1")])
def test_joined_files_in_two_encodings_are_refused(tmp_path, first, rest):
    (tmp_path / "a.csv").write_bytes(ACCENTED[0].encode(first) + "".join(ACCENTED[1:]).encode(rest))
    with pytest.raises(bd.InputError, match="save it as UTF-8"):
        read_long(tmp_path / "a.csv")


def test_joined_files_with_other_columns_are_refused(tmp_path):
    swapped = YEARS[1][["plot", "tag", "year", "status", "flowers", "height"]]
    (tmp_path / "a.csv").write_text(text(YEARS[0]) + text(swapped))
    with pytest.raises(bd.InputError, match=f"second header.* row {len(YEARS[0]) + 2}"):
        read_long(tmp_path / "a.csv")


def test_archives(tmp_path, monkeypatch):
    with zipfile.ZipFile(path := tmp_path / "a.zip", "w") as archive:
        archive.writestr("a.csv", text(LONG))
    assert totals(read_long(path)) == RIGHT
    with zipfile.ZipFile(path, "a") as archive:
        archive.writestr("b.csv", text(LONG))
    with pytest.raises(bd.InputError, match=r"holds a\.csv, b\.csv"):
        read_long(path)
    path.write_bytes(TEXTS["gzip"][:-40])
    with pytest.raises(bd.InputError, match="cut short"):
        read_long(path)
    monkeypatch.setattr(limits, "UNPACKED_BYTES", 100)
    path.write_bytes(TEXTS["xz"])
    with pytest.raises(bd.InputError, match="over 100 bytes"):
        read_long(path)


def workbook(table):
    book = openpyxl.Workbook()
    for row in [table.columns, *table.astype(object).where(table.notna(), None).to_numpy()]:
        book.active.append(list(row))
    return book


@pytest.mark.parametrize("kind", ["xlsx", "csv"])
@pytest.mark.parametrize("years_above", [True, False])
def test_a_header_of_two_rows(tmp_path, kind, years_above):
    wide = WIDE.swaplevel(axis=1).sort_index(axis=1) if years_above else WIDE
    upper, lower = (wide.columns.get_level_values(level).to_series() for level in (0, 1))
    rows = [["plot", "tag", *upper.mask(upper.duplicated())], [None, None, *lower]]
    table = pd.DataFrame([*rows, *wide.reset_index().to_numpy()], dtype=object)
    path = tmp_path / f"a.{kind}"
    (table.to_excel if kind == "xlsx" else table.to_csv)(path, header=False, index=False)
    assert totals(read_long(path, wide=PATTERNS)) == RIGHT


def test_a_pivot_table(tmp_path):
    WIDE.to_excel(tmp_path / "a.xlsx", engine="openpyxl")
    WIDE.to_csv(tmp_path / "a.csv")
    for name in "a.xlsx", "a.csv":
        assert totals(read_long(tmp_path / name, wide=PATTERNS)) == RIGHT


def test_a_wide_table_needs_no_id():
    wide = WIDE.set_axis([f"{name}_{year}" for name, year in WIDE], axis=1).reset_index(drop=True)
    assert totals(bd.read_census(wide, time="year", wide=PATTERNS, **CONDITIONS)) == RIGHT
    with pytest.raises(bd.InputError, match="id is needed"):
        bd.read_census(LONG, time="year")


def test_merged_cells_hidden_rows_and_sheets_and_far_formatting(tmp_path):
    book = workbook(LONG)
    sheet, north = book.active, (LONG["plot"] == "North").sum()
    book.copy_worksheet(sheet).sheet_state = "veryHidden"
    book.copy_worksheet(sheet).sheet_state = "hidden"
    sheet.merge_cells("A2:A4")
    sheet.merge_cells(f"A{north + 2}:A{north + 9}")
    sheet.row_dimensions[7].hidden = True
    for row in 1, 2:
        sheet.cell(row, 16_000, " ").number_format = "0.0"
    book.save(tmp_path / "a.xlsx")
    census = read_long(tmp_path / "a.xlsx")
    assert totals(census) == RIGHT and not serious(census)
    assert any(note.code == "hidden-rows" and "row 7," in note for note in census.notes)


@pytest.mark.parametrize("column", ["plot", "year"])
@pytest.mark.parametrize("kept", [True, False])
def test_a_sheet_for_each_site_or_year(tmp_path, column, kept):
    with pd.ExcelWriter(path := tmp_path / "a.xlsx", engine="openpyxl") as writer:
        pd.DataFrame({"About": ["simulated"]}).to_excel(writer, sheet_name="Read me", index=False)
        for n, (name, rows) in enumerate(LONG.groupby(column)):
            rows = (rows if kept else rows.drop(columns=column)).iloc[:, :: (-1) ** n]
            rows.to_excel(writer, sheet_name=str(name), index=False)
    census = read_long(path)
    assert totals(census) == RIGHT and not serious(census)
    assert census.audit().rows_in == len(LONG)


def test_versions_of_one_sheet_are_not_read_together(tmp_path):
    with pd.ExcelWriter(path := tmp_path / "a.xlsx", engine="openpyxl") as writer:
        for name in "raw", "clean":
            LONG.to_excel(writer, sheet_name=name, index=False)
    for site in "plot", "plto", "meadow":
        with pytest.raises(bd.InputError, match="Choose one") as caught:
            read_long(path, site=site)
        assert caught.value.key == ("sheet",)
    both = read_long(path, sheet=["raw", "clean"], site="sheet", id=["plot", "tag"])
    assert totals(both)[:3] == tuple(2 * n for n in RIGHT[:3])


def test_formulas_that_were_never_calculated_are_blank(tmp_path):
    with xlsxwriter.Workbook(path := tmp_path / "a.xlsx") as book:
        sheet = book.add_worksheet()
        sheet.write_row(0, 0, ["fruits", "seeds", "given"])
        for row in range(3):
            sheet.write_row(row + 1, 0, [row, f"=A{row + 2}*12"])
            sheet.write_formula(row + 1, 2, f"=A{row + 2}*2", None, 2 * row)
    table = read_table(path)
    assert table.frame["seeds"].isna().all() and table.frame["given"].tolist() == [0, 2, 4]
    assert list(serious(table)) == ["error-cells"]


def test_a_count_of_formulas_that_were_never_calculated_is_named(tmp_path):
    workbook(LONG.assign(flowers="=1+1")).save(path := tmp_path / "a.xlsx")
    named = '"flowers" has no values.*To calculate formulas'
    with pytest.raises(bd.InputError, match=named):
        read_long(path).numbers("flowers")
    with pytest.raises(bd.InputError, match=named):
        bd.Abundance(path, time="year", count="flowers")


@pytest.mark.parametrize("headed", [True, False])
def test_one_sheet_formatted_out_to_the_last_columns(tmp_path, monkeypatch, headed):
    monkeypatch.setattr(limits, "WORKBOOK_CELLS", 10_000)
    with pd.ExcelWriter(path := tmp_path / "a.xlsx", engine="openpyxl") as writer:
        for name, rows in LONG.groupby("plot"):
            rows.to_excel(writer, sheet_name=name, index=False)
        for at in range(7, 16_000) if headed else [16_000]:
            writer.sheets["North"].cell(1, at, f"Column{at}" if headed else " ")
    census = read_long(path)
    assert totals(census) == RIGHT and not serious(census)


def test_tags_that_are_numbers_in_one_year_and_text_in_the_next(tmp_path):
    tags = [f"12.{n}" for n in range(101, 111)]
    table = pd.DataFrame(
        {"tag": [*map(float, tags), *tags], "year": [1] * 10 + [2] * 10, "size": range(1, 21)}
    )
    workbook(table).save(tmp_path / "a.xlsx")
    census = bd.read_census(tmp_path / "a.xlsx", id="tag", time="year")
    assert census.transitions.query("survived")["tag"].tolist() == tags[:9]
    assert '"12.110"' in serious(census)["similar-tags"]
