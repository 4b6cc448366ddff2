import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayesdemog as bd

PAIR = bd.Matrices(
    [[[0, 0], [0.2, 0.5]], [[0, 0], [0.6, 0.5]]],
    [[[0, 1], [0, 0]], [[0, 5], [0, 0]]],
    dims=["plot"],
    coords={"plot": ["control", "burnt"]},
)


@pytest.mark.parametrize(
    ("method", "fertility", "growth", "residual"),
    [("midpoint", 0.711991, 0.533993, 1.237652 - 1.245984), ("exact", 0.518429, 0.301593, 0.41763)],
)
def test_contributions_and_residual_account_for_the_difference(method, fertility, growth, residual):
    options = {"along": "plot", "reference": "control", "method": method}
    result = bd.ltre(PAIR, **options).sel(plot="burnt")
    assert_allclose(result["contribution"], [[0, fertility], [growth, 0]], atol=1e-6)
    assert_allclose([result["difference"], result["residual"]], [1.237652, residual], atol=1e-6)
    assert 'each plot minus "control"' in result.attrs["notes"][-1]
    rates = bd.ltre(PAIR, by="vital_rate", **options).sel(plot="burnt")
    expected = [[growth, 0], [0, 0], [0, fertility]]
    assert_allclose(rates[["survival", "growth", "fecundity"]].to_dataarray(), expected, atol=1e-6)


@pytest.mark.parametrize("post_breeding", [False, True])
@pytest.mark.parametrize("design", ["fixed", "random"])
def test_rates_explain_as_much_as_entries(random_matrices, post_breeding, design):
    matrices = random_matrices(post_breeding=post_breeding, draw=3, site=4)
    entries, rates = (
        bd.ltre(matrices, along="site", design=design, by=by) for by in ("element", "vital_rate")
    )
    assert_allclose(rates["residual"], entries["residual"], atol=1e-12)


@pytest.mark.parametrize("method", ["midpoint", "exact"])
@pytest.mark.parametrize(
    "change", [{"survival": {"3": 0.9}}, {"fecundity": {"3": 1.2}}, {"growth": {("3", "1"): 0.5}}]
)
def test_a_single_cause_is_found_in_post_breeding_matrices(random_matrices, method, change):
    before = random_matrices(post_breeding=True, site=1)
    options = {"along": "site", "by": "vital_rate", "method": method}
    result = bd.ltre(bd.perturb(before, **change), reference=before, **options).isel(site=0)
    for name in ("survival", "growth", "fecundity"):
        expected = np.eye(4)[2] * result["difference"].item() * (name in change)
        assert_allclose(result[name], expected, rtol=2e-3, atol=1e-14)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"along": "site"}, "no dimension"),
        ({"along": "plot", "reference": "contrl"}, 'Did you mean "control"'),
        ({"along": "plot", "reference": np.ones((3, 3))}, "stages"),
        ({"along": "plot", "reference": np.ones((3, 2, 2))}, "same"),
        ({"along": "plot", "design": "random", "method": "exact"}, "exact"),
    ],
)
def test_bad_comparisons_are_refused(options, message):
    with pytest.raises(bd.InputError, match=message):
        bd.ltre(PAIR, **options)


# With one stage λ is survival plus fecundity, so the linear terms are exact.
SURVIVAL, FECUNDITY = np.array([[0.5, 0.6, 0.8, 0.7], [0.6, 0.4, 0.1, 0.5]])
YEARS = bd.Matrices(
    SURVIVAL[:, None, None], FECUNDITY[:, None, None], dims=["time"], coords={"time": [1, 2, 3, 5]}
)


def test_variances_and_covariances_apart_and_in_pairs():
    options = {"along": "time", "design": "random", "by": "vital_rate"}
    expected = np.cov(SURVIVAL, FECUNDITY)
    apart = bd.ltre(YEARS, terms="apart", **options).sel(from_stage="1")
    assert_allclose(apart["survival"].sel(term=["variance", "covariance"]), expected[0])
    assert_allclose(apart["fecundity"].sel(term=["covariance", "variance"]), expected[1])
    pairs = bd.ltre(YEARS, terms="pairs", **options)
    assert pairs["rate"].values.tolist() == ["survival of 1", "fecundity of 1"]
    assert_allclose(pairs["contribution"], expected)
    assert_allclose([pairs["variance"], pairs["residual"]], [expected.sum(), 0], atol=1e-15)


def test_pairs_of_entries_are_covariances_times_sensitivities(random_matrices):
    matrices = random_matrices(2, draw=2, time=6)
    pairs = bd.ltre(matrices, along="time", design="random", terms="pairs")["contribution"]
    A = matrices.A.values[1]
    s = bd.sensitivity(A.mean(axis=0)).values.ravel()
    assert pairs["rate"].values.tolist() == ["1 to 1", "2 to 1", "1 to 2", "2 to 2"]
    assert_allclose(pairs.isel(draw=1), np.cov(A.reshape(6, 4).T) * np.outer(s, s))


@pytest.mark.parametrize("covariate", [None, [1, 2, 3, 5], {5: 5, 3: 3, 2: 2, 1: 1}, "time"])
def test_a_regression_divides_the_slope(covariate):
    result = bd.ltre(YEARS, along="time", design="regression", by="vital_rate", covariate=covariate)
    slopes = [np.polyfit([1, 2, 3, 5], rate, 1)[0] for rate in (SURVIVAL, FECUNDITY)]
    assert_allclose([result["survival"].item(), result["fecundity"].item()], slopes)
    assert_allclose([result["slope"], result["residual"]], [sum(slopes), 0], atol=1e-15)


def test_a_regression_on_a_small_gradient_gives_the_derivative(random_matrices):
    A, change = (random_matrices(seed=seed).A.values for seed in (0, 1))
    dose = np.array([0, 1, 2, 3]) * 1e-4
    matrices = bd.Matrices.from_projection(A + dose[:, None, None] * change, dims=["plot"])
    result = bd.ltre(matrices, along="plot", design="regression", covariate=dose)
    assert_allclose(result["contribution"], bd.sensitivity(A) * change, rtol=1e-2)
    assert abs(result["residual"]) < 1e-6


@pytest.mark.parametrize(
    "options",
    [
        {"terms": "apart"},
        {"covariate": [1, 2]},
        {"design": "regression"},
        {"design": "regression", "covariate": [1, 1]},
        {"design": "regression", "covariate": {"burnt": 1}},
    ],
)
def test_options_that_do_not_fit_the_design_are_refused(options):
    with pytest.raises(bd.InputError, match=r"terms|covariate"):
        bd.ltre(PAIR, along="plot", **options)


def told(result):
    return {note.code: note for note in result.attrs["notes"]}


def drawn_years():
    """Only adult survival differs among years. The other rates are uncertain, but shared."""
    rng = np.random.default_rng(1)
    U, F = np.zeros((2, 200, 4, 2, 2))
    U[..., 1, 0], U[..., 1, 1] = rng.uniform(0.2, 0.4, (200, 1)), rng.uniform(0.5, 0.9, (200, 4))
    F[..., 0, 1] = rng.uniform(1, 2, (200, 1))
    labels = {"dims": ["draw", "time"], "coords": {"time": [1, 2, 3, 4]}}
    return bd.Matrices(U, F, stages=["young", "adult"], **labels)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"reference": 2, "method": "exact"},
        {"design": "random", "terms": "apart"},
        {"design": "regression"},
    ],
)
def test_a_shared_rate_is_not_measured_as_zero_but_a_structural_one_is(options):
    rates = bd.ltre(drawn_years(), along="time", by="vital_rate", **options)
    missing = rates[["survival", "growth", "fecundity"]].to_dataarray().isnull()
    by_rate = missing.mean(set(missing.dims) - {"variable", "from_stage"})
    assert by_rate.values.tolist() == [[1, 0], [0, 0], [0, 1]]
    assert "survival of young, fecundity of adult." in told(rates)["not-estimated"]
    assert rates["residual"].notnull().all()
    entries = bd.ltre(drawn_years(), along="time", **options)["contribution"].isnull()
    assert entries.mean(entries.dims[:-2]).values.tolist() == [[0, 1], [1, 0]]
    with warnings.catch_warnings(action="error"):
        assert "not-estimated" in told(bd.summarize(rates))


def test_a_shared_rate_still_differs_from_an_outside_reference():
    years = drawn_years()
    reference = bd.perturb(years, fecundity=0.5)
    result = bd.ltre(years, along="time", by="vital_rate", reference=reference)
    assert (result["fecundity"].sel(from_stage="adult") > 0).all()
    assert "fecundity" not in told(result)["not-estimated"]


def test_points_keep_their_zero_with_a_note_and_rates_that_differ_need_none():
    result = bd.ltre(PAIR, along="plot", by="vital_rate")
    assert "survival of 2." in told(result)["not-estimated"]
    assert result["survival"].notnull().all()
    assert "not-estimated" not in told(bd.ltre(YEARS, along="time", by="vital_rate"))


def ringed_birds():
    """Young survive at about 0.3 and adults at about 0.6, in good and bad years."""
    rng, rows = np.random.default_rng(1), []
    for year, shift in enumerate([-0.15, 0.1, 0, 0.15, -0.1, 0.05]):
        for stage, survival in ("young", 0.3), ("adult", 0.6):
            for site, alive in zip("ns" * 60, rng.random(120) < survival + shift, strict=True):
                rows.append((year, site, stage, "adult" if alive else "dead"))
    table = pd.DataFrame(rows, columns=["year", "site", "stage", "next"])
    columns = {"time": "year", "after": {"stage": "next"}, "dead": {"next": "dead"}}
    births = bd.Reproduction(
        count={"adult": bd.Estimate(0.8, 0.05)}, timing="post-breeding", into={"young": 1}
    )
    cycle = bd.LifeCycle(
        ["young", "adult"], stage_column="stage", durations={}, reproduction=[births]
    )
    return bd.read_transitions(table, **columns), cycle


def test_an_integrated_fit_says_what_its_ltre_leaves_out():
    table = pd.DataFrame({"year": range(7), "pairs": [200, 180, 215, 210, 240, 215, 225]})
    pairs = bd.Abundance(table, time="year", count="pairs", stages=["adult"])
    options = {"abundance": pairs, "immigration": True, "random": ["time"]}
    fit = bd.fit(*ringed_birds(), **options, draws=100, seed=1, progress=False)
    with pytest.warns(bd.NoteWarning, match="Immigration is not in λ"):
        result = bd.ltre(fit, along="time", by="vital_rate", design="random")
    assert result["fecundity"].sel(from_stage="adult").isnull().all()
    assert result["survival"].sum("from_stage", skipna=False).median() > 0
    assert "fecundity of adult" in told(bd.ltre(fit, along="time"))["not-estimated"]


def test_a_given_rate_is_not_measured_between_groups():
    fit = bd.fit(*ringed_birds(), by=["site"], draws=100, seed=1, progress=False)
    result = bd.ltre(fit, along="site", by="vital_rate")
    assert result["fecundity"].sel(from_stage="adult").isnull().all()
    assert result["survival"].notnull().all() and "ltre-without-immigration" not in told(result)
