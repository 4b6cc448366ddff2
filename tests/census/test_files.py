import numpy as np
import openpyxl
import pandas as pd
import pytest
import xlwt
from pandas.testing import assert_frame_equal

from bayesdemog.census import read_census, read_transitions
from bayesdemog.core.errors import InputError
from bayesdemog.tables import limits
from bayesdemog.tables.files import read_table, write_table
from tests.census.test_error_cells import rewrite

TEXT = "tag,stage,size\n007,bébé,1234.5\n7,None,\n1e3,adult,2\n"
CLEAN = pd.DataFrame(
    {"tag": ["007", "7", "1e3"], "stage": ["bébé", "None", "adult"], "size": [1234.5, None, 2]}
)
SAVED = {
    "windows": TEXT.replace("\n", "\r\n").encode("cp1252"),
    "old mac": TEXT.replace("\n", "\r").encode("mac_roman"),
    "mac line ends": TEXT.replace("\n", "\r").encode(),
    "unmarked UTF-16": TEXT.encode("utf-16-be"),
    "unicode text": TEXT.replace(",", "\t").encode("utf-16"),
    "decimal comma": TEXT.replace(",", ";").replace("1234.5", "1.234,5").encode("utf-8-sig"),
    "thousands": TEXT.replace("1234.5", '"1,234.5"').encode(),
    "title": f"Census, north\n\n{TEXT},,\n\nTotal,,1236.5\n".encode(),
    "spaces": TEXT.replace(",", " , ").replace("size", "SIZE").encode(),
    "quotes after spaces": TEXT.replace(",1234.5", ', "1,234.5"').encode(),
    "empty columns": TEXT.replace("\n", ",,\n").encode(),
    "missing": TEXT.replace("None,", "None,n/a").encode(),
    "sentinel": TEXT.replace("None,", "None,-999").encode(),
    "comment": TEXT.replace("size\n", "size\n# wet, cold, windy, dark\n").encode(),
    "units": TEXT.replace("size\n", "size\n,,(cm)\n").encode(),
}


def read(path):
    return read_table(path, expect=["size"], text=["tag"])


@pytest.mark.parametrize("way", SAVED)
def test_text_files_as_people_save_them(tmp_path, way):
    (tmp_path / "a.csv").write_bytes(SAVED[way])
    assert_frame_equal(read(tmp_path / "a.csv").frame, CLEAN)


def test_another_code_page_draws_a_note_and_is_read_once_named(tmp_path):
    (path := tmp_path / "a.csv").write_bytes(TEXT.encode("mac_roman"))
    assert [note.code for note in read(path).notes] == ["guessed-encoding"]
    assert_frame_equal(read_table(path, text=["tag"], encoding="mac_roman").frame, CLEAN)


@pytest.mark.parametrize("word", ["Prés", "Größe", "São João", "Île", "µm", "5°", "m²", "– “a”"])
@pytest.mark.parametrize("encoding", ["utf-8", "cp1252"])
def test_one_accented_word_is_read_right(tmp_path, word, encoding):
    (tmp_path / "a.csv").write_bytes(f"a;b\n.;.\n#?;{word}\n._.;-\n".encode(encoding))
    assert read_table(tmp_path / "a.csv").frame["b"][1] == word


def test_rows_of_several_widths_keep_their_order_and_lines(tmp_path):
    (tmp_path / "a.csv").write_text('tag,size,note\n1,2\n\n2,3,"a\nb",\n3,4,c\n4,5\n5,6,d,,\n')
    table = read(tmp_path / "a.csv")
    assert table.lines.tolist() == [2, 4, 6, 7, 8] and "(line 2, 7)" in table.notes[0]
    assert table.frame["note"].fillna("").tolist() == ["", "a\nb", "c", "", "d"]


@pytest.mark.parametrize("kind", ["xlsx", "ods", "xls", "parquet"])
def test_other_formats(tmp_path, kind):
    path = tmp_path / f"a.{kind}"
    if kind == "parquet":
        CLEAN.to_parquet(path)
    elif kind == "xls":
        book = xlwt.Workbook()
        sheet = book.add_sheet("a")
        for at, value in np.ndenumerate(np.vstack([CLEAN.columns, CLEAN])):
            sheet.write(*at, None if pd.isna(value) else value)
        book.save(path)
    else:
        engine = "odf" if kind == "ods" else "openpyxl"
        CLEAN.to_excel(path, index=False, startrow=2, startcol=1, engine=engine)
    assert_frame_equal(read(path).frame, CLEAN)


def test_lines_count_blank_lines_and_breaks_in_cells(tmp_path):
    (tmp_path / "a.csv").write_text('Title\ntag,size,note\n1,2,"a\nb"\n\n2,3,\n')
    assert read(tmp_path / "a.csv").lines.tolist() == [3, 6]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "is empty"), (b"tag,size\n", "no rows"), (b"tag,size\n1,2\n2,2,5\n", "line 3"),
        (b'tag,size\n1,"2\n2,3\n3,4\n', "never closed"), (b"tag,size,size\n1,2,3\n", "two columns"),
        (b"PK\x03\x04junk", "workbook"), (b"PAR1junkPAR1", "damaged Parquet"),
        (b"tag,size\n#1,2\n#2,2,5\n", "more cells.*line 3"),
    ],
)  # fmt: skip
def test_refusals_name_their_cause(tmp_path, content, cause):
    (tmp_path / "a.csv").write_bytes(content)
    with pytest.raises(InputError, match=cause):
        read(tmp_path / "a.csv")


@pytest.mark.parametrize(("cell", "remedy"), [("12cm", "plain numbers"), ('"1,234"', "decimal=")])
def test_doubtful_numbers_are_refused_with_their_line(tmp_path, cell, remedy):
    (tmp_path / "a.csv").write_text(f"a,b\n1,2\n3,{cell}\n")
    census = read_transitions(tmp_path / "a.csv", after={"a": "b"})
    with pytest.raises(InputError, match=f"a.csv, line 3.*{remedy}"):
        census.numbers("b")


def test_digits_of_other_scripts_are_text(tmp_path):
    (tmp_path / "a.csv").write_text("tag,size\n1,2\n2,3\n3,\u0662\n", encoding="utf-8")
    assert read(tmp_path / "a.csv").frame["size"].tolist() == ["2", "3", "\u0662"]


def test_a_last_row_of_wide_spaces_is_blank(tmp_path):
    (tmp_path / "a.csv").write_text("tag,size\n1,2\n2,3\n\u3000,\n", encoding="utf-8")
    assert read(tmp_path / "a.csv").frame.dropna(how="all")["size"].tolist() == [2, 3]


@pytest.mark.parametrize("remark", ["fine", '"two\nlines"', '"a, b"', "long" * 30])
def test_remarks_keep_their_rows_and_lines(remark, tmp_path):
    remarks = [remark if row % 7 == 3 else "ok" for row in range(60)]
    path = tmp_path / "a.csv"
    path.write_text("size,remark\n" + "".join(f"{n},{text}\n" for n, text in enumerate(remarks)))
    lines = 2 + np.cumsum([0, *(1 + text.count("\n") for text in remarks[:-1])])
    table = read_table(path)
    assert table.frame["size"].tolist() == list(range(60))
    assert table.frame["remark"].tolist() == [text.strip('"') for text in remarks]
    assert table.lines.tolist() == lines.tolist()


def test_limits(tmp_path, monkeypatch):
    book = openpyxl.Workbook()
    book.active["A1"], book.active["XFD40000"] = "tag", 1
    book.save(tmp_path / "a.xlsx")
    with pytest.raises(InputError, match=r'Sheet "Sheet".*stray cells'):
        read(tmp_path / "a.xlsx")
    monkeypatch.setattr(limits, "ROWS", 2)
    with pytest.raises(InputError, match="3 rows, and the limit is 2"):
        read(CLEAN)


@pytest.mark.parametrize(
    "times",
    [
        ["2002-2003", "2003-2004"], ["2002/03", "2003/04"], ["Y2002", "Y2003"],
        ["2002-06-01", "2003-05-28"], ["01/06/2002", "02/06/2003"], ["June 2002", "July 2003"],
        [37408, 37770], ["2002-06-01", "37770"], pd.to_datetime(["2002-06-01", "2003-06-09"]),
    ],
)  # fmt: skip
def test_times(times):
    census = read_census(pd.DataFrame({"tag": 1, "when": times}), id="tag", time="when")
    assert census.transitions[["time", "survived"]].to_numpy().tolist() == [[2002, True]]


def test_ambiguous_dates_are_refused():
    rows = pd.DataFrame({"tag": 1, "when": ["01/02/2020", "01/08/2020", "01/02/2021"]})
    with pytest.raises(InputError, match="day first"):
        read_census(rows, id="tag", time="when")


def test_exported_text_is_never_a_formula(tmp_path):
    frame = pd.DataFrame({"=a": ["+1", "ok"], "n": [-1.5, 2]}, pd.Index(["@x", "-y"], name="stage"))
    write_table(frame, tmp_path / "a.csv")
    assert (tmp_path / "a.csv").read_text() == "stage,'=a,n\n'@x,'+1,-1.5\n'-y,ok,2.0\n"


def test_a_far_cell_is_found_where_a_sheet_understates_its_size(tmp_path):
    book = openpyxl.Workbook()
    book.active["A1"], book.active["XFD1000000"] = "tag", 1
    book.save(path := tmp_path / "a.xlsx")
    rewrite(path, "xl/worksheets/sheet1.xml", lambda xml: xml.replace("A1:XFD1000000", "A1"))
    with pytest.raises(InputError, match="stray cells"):
        read(path)
