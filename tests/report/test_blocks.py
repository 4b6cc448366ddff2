from bayesdemog import Note
from bayesdemog.core.blocks import Notes, Table, as_text, notebook_html
from tests.report.reading import ODD, Page

BLOCKS = [
    Table("Risks", ["name", "risk"], [["東京", ("0.5", "0.1 to 0.9")], [ODD, "1"]]),
    Table("Detail", [], [["hidden"]], folded=True),
    Notes([Note("Grave.", serious=True), Note("Slight.")], "the notes"),
]


def test_text_lines_up_wide_characters_and_leaves_out_detail():
    assert as_text(BLOCKS).splitlines() == [
        "Risks",
        "  name                  risk",
        "  東京      0.5 (0.1 to 0.9)",
        '  <b>&"$x$                 1',
        "",
        "Notes",
        "  ! Grave.",
        "  1 minor note is in the notes.",
    ]


def test_html_has_all_of_the_same_blocks_as_text():
    page = Page(notebook_html(BLOCKS))
    assert "b" not in page.tags and page.tags.count("details") == 2
    for words in "東京 0.5 0.1 to 0.9", ODD, "hidden", "Grave.", "Slight.":
        assert words in page.text
