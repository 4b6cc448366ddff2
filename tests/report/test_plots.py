from dataclasses import replace
from itertools import pairwise

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.collections import LineCollection, PathCollection

import bayesdemog as bd
from bayesdemog.report.plots.canvas import detached_axes
from tests.report.reading import ODD, drawn_texts

BY_STAGE = [
    "plot_vital_rate",
    "plot_matrix",
    "plot_elasticity",
    "plot_elasticity_ranking",
    "plot_stage_structure",
    "plot_life_cycle",
    "plot_predictive_check",
]


def drawn(ax, kind):
    return [collection for collection in ax.collections if isinstance(collection, kind)]


@pytest.mark.parametrize("name", [*BY_STAGE, "plot_extinction", "plot_scenarios"])
def test_names_appear_as_typed_and_nothing_global_changes(name, odd_fit, odd_risk):
    settings, figures, ax = dict(matplotlib.rcParams.copy()), plt.get_fignums(), detached_axes()
    assert getattr(bd, name)(odd_fit if name in BY_STAGE else odd_risk, ax=ax) is ax
    texts = drawn_texts(ax.figure)
    assert any(ODD in text for text in texts)
    assert any("_adult" in text or "_cull" in text for text in texts)
    assert plt.get_fignums() == figures
    assert {**matplotlib.rcParams.copy(), "backend": 0} == {**settings, "backend": 0}


@pytest.mark.parametrize("name", [*BY_STAGE, "plot_kernel", "plot_weights", "plot_growth_rate"])
def test_thirty_stages_neither_overlap_nor_leave_the_figure(name, sized_fit):
    ax = getattr(bd, name)(sized_fit, ax=detached_axes())
    ax.figure.draw_without_rendering()
    box, (width, height) = ax.figure.get_tightbbox(), ax.figure.get_size_inches()
    assert min(box.x0, box.y0, width - box.x1, height - box.y1) > -0.01
    for index, axis in enumerate((ax.xaxis, ax.yaxis)):
        labels = axis.get_ticklabels()
        places = [own.get_transform().transform(own.get_position())[index] for own in labels]
        for a, b in pairwise(places):
            assert abs(a - b) * 72 / ax.figure.dpi > labels[0].get_fontsize()


def test_without_axes_a_plot_makes_its_own(odd_fit):
    matplotlib.use("agg")
    ax = bd.plot_growth_rate(odd_fit)
    assert ax.figure is plt.gcf()
    plt.close(ax.figure)
    interval = np.quantile(bd.growth_rate(odd_fit), [0.025, 0.975])
    assert ax.lines[0].get_xdata() == pytest.approx(interval)


@pytest.mark.parametrize(
    ("rate", "raw"), [("survival", [0.6, 0.9]), ("growth", [40 / 60, 0]), ("fecundity", [2.0])]
)
def test_raw_points_are_the_plain_counts(odd_fit, rate, raw):
    ax = bd.plot_vital_rate(odd_fit, rate=rate, ax=detached_axes())
    assert drawn(ax, PathCollection)[0].get_offsets()[:, 1].tolist() == pytest.approx(raw)


def test_a_group_shows_its_own_raw_data_and_must_be_chosen(grouped_fit):
    ax = bd.plot_vital_rate(grouped_fit.sel(site="south"), ax=detached_axes())
    assert drawn(ax, PathCollection)[0].get_offsets()[0, 1] == pytest.approx(0.2)
    with pytest.raises(bd.InputError, match=r"sel\(site='north'\)"):
        bd.plot_matrix(grouped_fit)


def test_candidates_and_band_share_the_scale_of_fecundity(sized_fit):
    ax = bd.plot_vital_rate(sized_fit, rate="fecundity", ax=detached_axes())
    medians = sized_fit.rates["fecundity"].median("draw").values
    assert [s[0, 1] for s in drawn(ax, LineCollection)[0].get_segments()] == pytest.approx(medians)
    assert ax.lines[0].get_ydata() == pytest.approx(medians, rel=0.1)


def test_a_large_heat_map_shades_each_cell_by_its_interval(sized_fit):
    shades = bd.plot_matrix(sized_fit, part="U", ax=detached_axes()).images[0].get_array()
    expected = np.quantile(sized_fit.matrices.U[:, 12, 10], [0.025, 0.5, 0.5, 0.975])
    assert shades[12, 40:44].tolist() == pytest.approx(expected)


def test_the_kernel_integrates_to_survival(sized_fit):
    mesh = bd.plot_kernel(sized_fit, part="U", ax=detached_axes()).collections[0]
    widths = np.diff(np.log(mesh.get_coordinates()[:, 0, 1]))
    survival = sized_fit.rates["survival"].mean("draw").values
    assert np.asarray(widths) @ np.asarray(mesh.get_array()) == pytest.approx(survival)


def test_ltre_ranks_the_known_cause_first(grouped_fit):
    causes = bd.ltre(grouped_fit, along="site", reference="south", by="vital_rate")
    ax = bd.plot_ltre(causes, ax=detached_axes())
    assert ax.get_yticklabels()[0].get_text() == "north: survival in “a”"
    assert ax.lines[1].get_xdata()[0] == pytest.approx(0.7, abs=0.03)


def test_plain_matrices_have_plots_without_intervals():
    A = [[0, 2], [0.5, 0.5]]
    for plot in (bd.plot_matrix, bd.plot_elasticity, bd.plot_life_cycle, bd.plot_stage_structure):
        assert "2" in drawn_texts(plot(A, ax=detached_axes()).figure)
    point = bd.plot_growth_rate(A, ax=detached_axes()).lines[1].get_xdata()[0]
    assert point == pytest.approx((0.5 + 4.25**0.5) / 2)
    fan = bd.plot_projection(bd.project(A, start=[10, 0], steps=2), ax=detached_axes())
    assert fan.lines[0].get_ydata().tolist() == [10, 5, 12.5]


def test_risk_plots_show_the_results(odd_risk):
    curve = bd.plot_extinction(odd_risk, ax=detached_axes()).lines[2].get_ydata()
    assert curve == pytest.approx(odd_risk.extinction.sel(scenario="_cull").values)
    fan = bd.plot_projection(odd_risk, scenario="_cull", ax=detached_axes())
    assert fan.lines[0].get_ydata() == pytest.approx(
        odd_risk.abundance.loc["_cull", "median"].values
    )


@pytest.mark.parametrize("name", [*BY_STAGE, "plot_weights", "plot_growth_rate"])
def test_a_failure_to_converge_heads_every_plot(name, odd_fit):
    failed = replace(odd_fit, notes=[bd.Note("So.", serious=True, code="unconverged")])
    ax = getattr(bd, name)(failed, ax=detached_axes())
    assert ax.get_title("left") == "The fit did not converge"


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda fit: bd.plot_vital_rate(fit, rate="survivl"), '"survival"'),
        (lambda fit: bd.plot_vital_rate(fit.matrices), "needs a Fit"),
        (lambda fit: bd.plot_kernel(fit), "SizeClasses"),
        (lambda fit: bd.plot_effects(fit), "random="),
        (lambda fit: bd.plot_extinction(fit), "viability"),
        (lambda fit: bd.plot_ltre(fit), "ltre"),
        (lambda fit: bd.plot_matrix(fit, ax="left"), "Axes"),
    ],
)
def test_the_wrong_input_is_named(odd_fit, call, words):
    with pytest.raises(bd.InputError, match=words):
        call(odd_fit)
