"""The Red List's periods, mature stages and numbers, against closed forms."""

import numpy as np
import pytest

import bayesdemog as bd

STAGES = ["newborn", "subadult", "adult"]
U = np.array([[0, 0, 0], [0.5, 0, 0], [0, 0.6, 0.8]])
YOUNG = np.array([[0, 0, 0.5], [0, 0, 0], [0, 0, 0]])


def run(x, start, **options):
    question = {"years": 10, "threshold": 1, "demographic": False, "runs": 1, "seed": 1}
    return bd.viability(x, start=start, **question | options)


def note(table, code):
    return next(note for note in table.attrs["notes"] if note.code == code)


@pytest.mark.parametrize(("step", "generation"), [(5, 8), (1, 3.35), (0.25, 3.7), (3, 1)])
def test_a_reduction_is_over_exactly_three_generations(step, generation):
    result = run(bd.Matrices([[0.6]], [[0.33]], step=step), [1e4])
    row = result.iucn(criterion="A", generation_time=generation).iloc[0]
    years = max(3 * generation, 10)
    assert row["years"] == pytest.approx(years)
    assert row["reduction"] == pytest.approx(1 - 0.93 ** (years / step))


@pytest.mark.parametrize(("step", "generation"), [(5, 4.6), (1, 4.1)])
def test_a_risk_is_over_exactly_its_generations(step, generation):
    x, fatal = bd.Matrices([[1]], [[0]], step=step), bd.Catastrophe(0.03, kills=1)
    table = run(x, [5], catastrophes=fatal, runs=40_000).iucn(generation_time=generation)
    years = np.array([3 * generation, 5 * generation, 100])
    np.testing.assert_allclose(table["years"], years)
    np.testing.assert_allclose(table["risk"], 1 - 0.97**years, atol=0.008)


@pytest.mark.parametrize(
    ("x", "doubtful"),
    [
        (bd.Matrices(U, YOUNG @ U, stages=STAGES), True),
        (bd.Matrices.post_breeding(U, YOUNG, stages=STAGES), False),
        (bd.Matrices(U, YOUNG, stages=STAGES), False),
    ],
)
def test_those_that_only_breed_a_step_later_are_not_mature(x, doubtful):
    start = [10, 500, 100]
    table = run(x, start).iucn(criterion="A", generation_time=4)
    adults = (np.linalg.matrix_power(x.A.values, 12) @ start)[-1]
    assert table["reduction"].iloc[0] == pytest.approx(1 - adults / 100)
    assert note(table, "mature-stages").serious == doubtful


def test_newborns_are_not_mature_but_breeding_yearlings_are():
    after = bd.Matrices([[0, 0], [0.4, 0.75]], [[0.2, 0.375], [0, 0]])
    table = run(after, [100, 1000]).iucn(criterion="A", generation_time=5)
    adults = (np.linalg.matrix_power(after.A.values, 15) @ [100, 1000])[1]
    assert table["reduction"].iloc[0] == pytest.approx(1 - adults / 1000)
    before = bd.Matrices([[0, 0], [0.55, 0.55]], [[0.4, 0.55], [0, 0]])
    table = run(before, [10, 10]).iucn(criterion="D")
    assert table["individuals"].iloc[0] == 40 and note(table, "mature-stages").serious


@pytest.mark.parametrize(
    ("females", "options", "individuals", "met", "decisive"),
    [
        (20, {}, 40, 3, False),
        (25, {}, 50, 2, True),
        (25, {"share_counted": 1}, 25, 3, False),
        (200, {"mating": "polygynous", "males": [0, 0, 30]}, 230, 2, False),
        (1000, {}, 2000, 0, False),
    ],
)
def test_criterion_d_counts_the_mature_of_both_sexes(females, options, individuals, met, decisive):
    table = run(bd.Matrices(U, YOUNG), [300, 100, females], **options).iucn(criterion="D")
    assert (table["individuals"] == individuals).all() and table["met"].sum() == met
    assert note(table, "sex-ratio").serious == decisive


def test_the_reports_highest_category_includes_criterion_d(tmp_path):
    run(bd.Matrices([[0.8]], [[0.2]]), [20], generation_time=5).report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text("utf-8")
    together = page[page.index("B and C are not assessed") : page.index("Criterion A:")]
    assert "Critically Endangered" in together and "taken as females" in page


def test_every_scenario_is_in_the_tables_of_the_criteria(tmp_path):
    changes = {f"plan {n}": bd.Scenario(survival=1.1 - 0.1 * n) for n in range(6)}
    result = run(bd.Matrices([[0.8]], [[0.2]]), [2000], generation_time=5, scenarios=changes)
    result.report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text("utf-8")
    for table in page.split("Criterion A:")[-1], page.split("Criterion E:")[-1]:
        assert all(name in table.split("</table>")[0] for name in changes)
