import re
import shutil
from dataclasses import replace

import matplotlib
import numpy as np
import pandas as pd
import pytest

import bayesdemog as bd
from bayesdemog.report.plots.canvas import detached_axes
from tests.builders import breeding, named_cycle, quick_fit
from tests.report.reading import ODD, Page, svg_texts

JARGON = "posterior|credible|λ|lambda|elasticit|matrix|eigen|stochastic|quasi|prior"


def read(path):
    return Page(path.read_text(encoding="utf-8"))


@pytest.fixture(scope="module")
def written(odd_fit, odd_risk, tmp_path_factory):
    path = tmp_path_factory.mktemp("report") / "report.html"
    odd_fit.report(path, viability=odd_risk)
    return path


@pytest.fixture
def report(tmp_path):
    def page(fit, **options):
        fit.report(tmp_path / "report.html", **options)
        return read(tmp_path / "report.html")

    return page


def test_it_opens_with_the_finding_in_plain_words(written, odd_fit, odd_risk):
    opening = read(written).text.partition("What matters most")[0]
    assert "very likely growing" in opening and not re.search(JARGON, opening, re.IGNORECASE)
    assert f"a rise of {100 * (bd.growth_rate(odd_fit).median().item() - 1):.0f}% a year" in opening
    assert "falls below 3 within 10 years" in opening
    headings = re.findall("<h2>(.*)</h2>", written.read_text(encoding="utf-8"))
    assert headings[0] == "Risk and actions" and headings[-1] == "Methods"


def test_names_are_as_typed_and_no_folder_is_named(written):
    page = read(written)
    assert "b" not in page.tags and f"Population report from {ODD}.csv" in page.text
    assert sum(ODD in svg_texts(image) for image in page.images) >= 8
    assert "private_folder" not in page.text and written.parent.name not in page.text


def test_the_methods_are_those_used(written):
    methods = read(written).text.rpartition("Methods")[2]
    for words in "2 stages", "pre-breeding", "200 posterior draws", "seed 1", "2,000 simulations":
        assert words in methods
    assert "Gross, K." in methods and "Morris, W. F., and" in methods
    assert "Metropolis" not in methods and "Vehtari" not in methods  # everything was drawn exactly


def test_a_loaded_fit_gives_the_same_bytes_whatever_the_style(written, odd_fit, odd_risk, tmp_path):
    odd_fit.save(tmp_path / "fit.nc")
    with matplotlib.rc_context({"font.size": 30, "axes.facecolor": "red"}):
        bd.load(tmp_path / "fit.nc").report(tmp_path / "again.html", viability=odd_risk)
        assert matplotlib.rcParams["font.size"] == 30
    assert (tmp_path / "again.html").read_bytes() == written.read_bytes()


def test_a_failed_write_leaves_the_old_report(one_stage, tmp_path, monkeypatch):
    def full(*_):
        raise OSError(28, "No space left on device")

    fit, path = one_stage(50), tmp_path / "report.html"
    path.write_text("old")
    monkeypatch.setattr("os.replace", full)
    with pytest.raises(bd.InputError, match="No space"):
        fit.report(path)
    assert list(tmp_path.iterdir()) == [path] and path.read_text() == "old"


def test_bad_arguments_are_refused(odd_fit, odd_risk, one_stage, tmp_path):
    with pytest.raises(bd.InputError, match="folder"):
        odd_fit.report(tmp_path / "none" / "report.html")
    with pytest.raises(bd.InputError, match="viability"):
        odd_fit.report(tmp_path / "report.html", viability=odd_fit)
    with pytest.raises(bd.InputError, match="other stages"):
        one_stage(50).report(tmp_path / "report.html", viability=odd_risk)


def test_the_trend_is_by_the_year_whatever_the_step(one_stage, report):
    fit = one_stage(50, breeding({"a": 0.2}, count=None, parents=["a"]), step=0.5)
    fall = 100 * (1 - bd.growth_rate(fit).median().item() ** 2)
    assert fall == pytest.approx(51, abs=2)
    text = report(fit, title="Twice a year").text
    assert text.startswith("Twice a year") and "very likely declining" in text
    assert f"a fall of {fall:.0f}% a year" in text


def test_an_interval_across_one_cannot_tell(one_stage):
    fit = one_stage(50, breeding({"a": 0.5}, count=None, parents=["a"]))
    assert Page(fit._repr_html_()).text.startswith("We cannot tell")


def test_given_rates_claim_no_interval_and_ties_are_named(report):
    known = {ODD: {"_adult": 0.5}, "_adult": {"_adult": 0.5}}
    cycle = named_cycle([ODD, "_adult"], breeding({ODD: 1}, count={"_adult": 2}), known=known)
    text = report(quick_fit(None, cycle)).text
    assert "taken as exact, mean a rise of 28.1% a year" in text  # λ² = λ/2 + 1
    assert "equally" in text and "sure that" not in text


def test_without_reproduction_there_is_no_verdict(one_stage, report):
    text = report(one_stage(50)).text
    assert "no births" in text and "very likely" not in text
    assert "undefined" in text and not re.search(r"\bnan\b", text)


def test_groups_each_get_a_finding(grouped_fit, report):
    totals = bd.count_viability([50, 44, 47, 38, 41, 33], years=20, threshold=10, seed=1)
    text = report(grouped_fit, viability=totals).text
    assert "1 is very likely growing and 1 is very likely declining" in text
    assert "site south declining" in text and "Each site was fitted separately" in text
    assert "diffusion approximation" in text


def test_many_stages_make_a_small_file(sized_fit, report, tmp_path):
    assert "kernel" in report(sized_fit).text
    assert (tmp_path / "report.html").stat().st_size < 1_500_000


def test_year_effects_are_shown_and_described(report):
    rows = [
        (year, "a", "a" if i < survivors else "dead")
        for year, survivors in enumerate([30, 50, 50, 50, 80], 2001)
        for i in range(100)
    ]
    table = pd.DataFrame(rows, columns=["year", "stage", "fate"])
    census = bd.read_transitions(table, time="year", after={"stage": "fate"}, dead={"fate": "dead"})
    cycle = named_cycle(["a"], breeding({"a": 0.5}, count=None, parents=["a"]))
    fit = quick_fit(census, cycle, random="time")
    text = report(fit).text
    for words in (
        "through good and bad years",
        "good and bad years",
        "random effects of year",
        "Metropolis",
    ):
        assert words in text
    effects = bd.plot_effects(fit, ax=detached_axes()).lines[1].get_ydata()
    assert (np.argmin(effects), np.argmax(effects)) == (0, 4)


def test_a_failure_to_converge_comes_first(odd_fit, report):
    failed = replace(odd_fit, notes=[bd.Note("So.", serious=True, code="unconverged")])
    for page in report(failed), Page(failed._repr_html_()):
        assert page.text.startswith("The fit did not converge") and "very likely" not in page.text


def test_notebook_displays_keep_names_as_text(odd_fit, odd_risk):
    for shown in odd_fit.census, odd_fit.life_cycle, odd_fit.matrices, odd_fit, odd_risk:
        page = Page(shown._repr_html_())
        assert ODD in page.text and "table" in page.tags and "b" not in page.tags
    assert "0.5 0.8" in Page(bd.Matrices([[0, 0], [0.5, 0.8]], [[0, 2], [0, 0]])._repr_html_()).text


@pytest.mark.skipif(not shutil.which("chromium"), reason="chromium is not on the path")
def test_a_browser_shows_it_with_no_error_and_no_request(written):
    from playwright.sync_api import sync_playwright

    quiet = ["--disable-background-networking", "--disable-component-update", "--disable-sync"]
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"), args=quiet)
        page = browser.new_page(viewport={"width": 360, "height": 800}, offline=True)
        requests, errors = [], []
        page.on("request", lambda request: requests.append(request.url))
        page.on("console", lambda message: errors.append(message.text))
        page.on("pageerror", lambda error: errors.append(error))
        page.goto(written.as_uri())
        assert [url for url in requests if not url.startswith("data:")] == [written.as_uri()]
        assert errors == []
        assert page.evaluate("[...document.images].every(image => image.naturalWidth > 0)")
        assert page.evaluate("document.documentElement.scrollWidth") == 360
        assert ODD in page.inner_text("h1")
        folded = page.locator("details table").first
        assert not folded.evaluate("table => table.checkVisibility()")
        page.emulate_media(media="print")
        assert folded.evaluate("table => table.checkVisibility()")
        browser.close()
