import re
import zipfile

import openpyxl
import pandas as pd
import pytest
import xlwt

from bayesdemog.census import read_census, read_transitions
from bayesdemog.tables.files import read_table

ROWS = [
    ["tag", "year", "size", "bred"],
    ["#1", 2001, 4, True],
    ["#1", 2002, "#DIV/0!", False],
    ["b", 2001, "#N/A", "#REF!"],
    ["b", 2002, 5, None],
]
ODS_ERRORS = [
    'office:value-type="string" office:string-value="" calcext:value-type="error" '
    'xmlns:calcext="urn:org:documentfoundation:names:experimental:calc:xmlns:calcext:1.0"',
    'office:value-type="float" office:value="0"',
]


def rewrite(path, member, change):
    with zipfile.ZipFile(path) as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}
    old, parts[member] = parts[member], change(parts[member].decode()).encode()
    assert parts[member] != old
    with zipfile.ZipFile(path, "w") as archive:
        for name, part in parts.items():
            archive.writestr(name, part)


def xlsx(folder, formulas=False):
    book = openpyxl.Workbook()
    book.active["A1"] = "#NUM!"  # on a sheet that is not read
    sheet = book.create_sheet("plants")
    for row in ROWS:
        sheet.append(row)
    assert sheet["C3"].data_type == "e"
    book.save(path := folder / "a.xlsx")
    if formulas:
        rewrite(path, "xl/worksheets/sheet2.xml", lambda s: s.replace('"e">', '"e"><f>1/0</f>'))
    return path


def xls(folder, formulas=False):
    book = xlwt.Workbook()
    book.add_sheet("other").row(0).set_cell_error(0, "#NUM!")
    sheet, codes = book.add_sheet("plants"), {"#DIV/0!": 0x07, "#REF!": 0x17, "#N/A": 0x2A}
    for i, row in enumerate(ROWS):
        for j, cell in enumerate(row):
            if cell not in codes:
                sheet.write(i, j, cell)
            elif formulas:
                sheet.write(i, j, xlwt.Formula("1/0"))
            else:
                sheet.row(i).set_cell_error(j, codes[cell])
    book.save(path := folder / "a.xls")
    for error in ("#DIV/0!", "#N/A", "#REF!") * formulas:  # xlwt stores no results of its own
        result = bytes([2, 0, codes[error], 0, 0, 0, 255, 255])
        path.write_bytes(path.read_bytes().replace(b"\3\0\0\0\0\0\xff\xff", result, 1))
    return path


def ods(folder, attributes, shown=r"\1"):
    path = folder / "a.ods"
    pd.DataFrame(ROWS).to_excel(path, sheet_name="plants", header=False, index=False, engine="odf")
    cell = r"<table:table-cell [^>]*><text:p>(#[A-Z][^<]*)</text:p>"
    error = f'<table:table-cell table:formula="of:=1/0" {attributes}><text:p>{shown}</text:p>'
    rewrite(path, "content.xml", lambda content: re.sub(cell, error, content))
    return path


@pytest.mark.parametrize(
    ("write", "way"),
    [(xlsx, False), (xlsx, True), (xls, False), (xls, True), *((ods, way) for way in ODS_ERRORS)],
)
def test_errors_are_blank_and_the_warning_says_where(tmp_path, write, way):
    path = write(tmp_path, way)
    table = read_table(path, expect=["size"], text=["tag"])
    assert table.frame["tag"].tolist() == ["#1", "#1", "b", "b"]
    assert table.frame["size"].fillna(-1).tolist() == [4, -1, -1, 5]
    assert table.frame["bred"].fillna("").tolist() == ["True", "False", "", ""]
    with pytest.warns(match="has an error") as caught:
        read_census(path, id="tag", time="year")
    assert (
        f'Sheet "plants" of {path.name} has an error in 3 cells: "#DIV/0!", "#N/A" in column '
        '"size" (rows 3, 4), "#REF!" in column "bred" (row 4). Such cells are read as blank'
    ) in "".join(str(warning.message) for warning in caught)


def test_an_error_in_another_language_is_found_by_its_mark(tmp_path):
    table = read_table(ods(tmp_path, ODS_ERRORS[0], "#ЗНАЧ!"))
    assert "an error in 3 cells" in table.notes[0]


def test_errors_that_the_user_names_are_meant(tmp_path):
    table = read_table(xlsx(tmp_path), sheet="plants", missing=["#div/0!", "#N/A"], codes=["#ref!"])
    assert table.frame["size"].isna().tolist() == [False, True, True, False]
    assert table.frame["bred"][2] == "#REF!"
    assert not any("error" in note for note in table.notes)


def test_a_formula_with_no_stored_result_is_an_error_but_an_empty_result_is_not(tmp_path):
    book = openpyxl.Workbook()
    for row in ["tag", "size"], ["a", "=1+1"], ["b", "=T(1)"], ["c", 3]:
        book.active.append(row)
    book.save(path := tmp_path / "a.xlsx")
    rewrite(path, "xl/worksheets/sheet1.xml", lambda s: s.replace('"B3"', '"B3" t="str"'))
    (note,) = read_table(path).notes
    assert re.search(r'1 cell: "#UNCALCULATED!" in column "size" \(row 2\).* save it', note)


def test_an_error_in_a_text_file_is_no_quiet_sign_of_life(tmp_path):
    (tmp_path / "a.csv").write_text("tag,year,status\na,1,ok\na,2,#REF!\nb,1,ok\nb,2,dead\n")
    with pytest.warns(match=r'alive despite column "status": 1 row \(line 3\). It has "#REF!"'):
        read_census(tmp_path / "a.csv", id="tag", time="year", dead={"status": "dead"})


def test_the_remedy_for_an_odd_fate_names_only_options_of_that_reader(tmp_path):
    (tmp_path / "a.csv").write_text("stage,fate\nadult,adult\nadult,#REF!\nadult,dead\n")
    with pytest.warns(match="add it to dead or unknown"):
        read_transitions(tmp_path / "a.csv", after={"stage": "fate"}, dead={"fate": "dead"})


def test_hidden_rows_of_an_ods_file_are_counted_past_repeated_ones(tmp_path):
    path = ods(tmp_path, ODS_ERRORS[1])
    empty = '<table:table-row table:number-rows-repeated="3"><table:table-cell/></table:table-row>'
    hidden = '<table:table-row table:visibility="collapse">'
    rewrite(path, "content.xml", lambda s: (empty + hidden).join(s.rsplit("<table:table-row>", 1)))
    assert "hidden or filtered row 8," in read_table(path).notes[-1]
