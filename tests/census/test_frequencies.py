"""A frequency table against the same census with a row for each individual."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

import bayesdemog as bd
from bayesdemog.census.rows import frequencies
from tests.builders import INF, breeding, named_cycle, quick_fit

READ = {"after": {"size": "then"}, "time": "year", "site": "plot", "dead": {"alive": 0}}
READ |= {"recruits": "blank(size)"}
CYCLE = bd.LifeCycle(
    [bd.SizeClasses("size", breaks=[0, 3, 6, INF])],
    reproduction=[breeding("recruits", count="young")],
)
CURVES = {"survival": ["logit-linear"], "growth": ["normal-linear"], "fecundity": ["log-linear"]}


@pytest.fixture(scope="module")
def expanded():
    rng, n = np.random.default_rng(2), 6000
    size, year = rng.choice([1.0, 2, 4, 8], n), rng.integers(2001, 2006, n)
    alive = rng.random(n) < expit(0.3 * size + 0.4 * np.sin(year))
    then = np.clip(size * rng.choice([0.5, 1, 2], n, p=[0.1, 0.6, 0.3]), 1, 8)
    table = pd.DataFrame({"year": year, "plot": rng.choice(["a", "b"], n), "size": size})
    table = table.assign(then=np.where(alive, then, np.nan), alive=1 * alive)
    table["young"] = np.where(rng.random(n) < 0.05, np.nan, rng.binomial(2, size / 10))
    born = table.sample(1500, random_state=1).assign(size=np.nan, young=np.nan, alive=1)
    return pd.concat([table, born.assign(then=rng.choice([1.0, 4], 1500, p=[0.9, 0.1]))])


@pytest.fixture(params=["repeated", "weighted"])
def both(request, expanded, monkeypatch):
    """The two censuses. Lowering the limit makes records carry weights, as in a huge table."""
    if request.param == "weighted":
        monkeypatch.setattr(frequencies, "MOST_COPIES", 0)
    tallied = expanded.value_counts(dropna=False).rename("n").reset_index()
    census = bd.read_transitions(tallied, weights="n", **READ)
    assert (census.individuals().max() > 1) == (request.param == "weighted")
    return census, bd.read_transitions(expanded, **READ)


@pytest.mark.parametrize(
    "options",
    [
        {"candidates": CURVES},
        {"candidates": "separate", "by": "site"},
        pytest.param(
            {"candidates": "separate", "random": "time", "covariates": "density"},
            marks=pytest.mark.slow,
        ),
        {"candidates": CURVES, "method": "continuous"},
    ],
)
def test_the_fit_is_that_of_the_expanded_table(both, options):
    fit, whole = (quick_fit(census, CYCLE, **options) for census in both)
    pd.testing.assert_frame_equal(fit.counts, whole.counts)
    close = "method" in options and both[0].individuals().max() > 1
    assert_allclose(fit.averaged.A, whole.averaged.A, atol=1e-3 if close else 1e-6)
    if not close:
        assert_allclose(fit.matrices.A, whole.matrices.A, atol=1e-4)
        assert_allclose(fit.candidates["aicc"], whole.candidates["aicc"], atol=1e-4)


@pytest.mark.slow
def test_audits_checks_and_forecasts_count_individuals(both, tmp_path):
    for table in "counts", "stages":
        one, other = (getattr(census.audit(stage="size"), table) for census in both)
        pd.testing.assert_frame_equal(one, other)
    assert len({repr(census).splitlines()[1] for census in both}) == 1
    quick_fit(both[0], CYCLE, candidates="separate").save(tmp_path / "fit.nc")
    fits = bd.load(tmp_path / "fit.nc"), quick_fit(both[1], CYCLE, candidates="separate")
    pd.testing.assert_frame_equal(*map(bd.predictive_check, fits))
    risk = {"years": 1, "threshold": 1, "runs": 10, "environments": "mean"}
    one, other = (bd.viability(fit, start=fit.census, **risk).settings["start"] for fit in fits)
    assert one == other
    one, other = (
        bd.growth_rate(bd.bootstrap(census, CYCLE, seed=1)).values.std() for census in both
    )
    assert one == pytest.approx(other, rel=0.1)
    past = {"origins": 2003, "years": 2, "draws": 100, "seed": 1, "candidates": "separate"}
    one, other = (bd.hindcast(census, CYCLE, **past).drop(columns="covered") for census in both)
    assert_allclose(one, other, rtol=1e-6)


@pytest.fixture(scope="module")
def lives():
    """Three intervals in the lives of 3,000 plants. Those with the same life share a ``kind``."""
    rng, rows, tag = np.random.default_rng(3), [], np.arange(3000)
    size, shade = rng.choice([1.0, 4], 3000), rng.choice(2, 3000, p=[0.7, 0.3])
    age = np.where(rng.random(3000) < 0.3, np.nan, rng.integers(2, size=3000))
    for step, season in enumerate(["spring", "autumn", "spring"]):
        alive = rng.random(len(tag)) < expit(0.3 * size - shade[tag] + 0.4 * step)
        then = np.where(rng.random(len(tag)) < 0.25, 5 - size, size)
        row = {"tag": tag, "step": step, "year": 2001 + step // 2, "season": season, "size": size}
        row |= {"then": np.where(alive, then, np.nan), "age": age[tag] + step, "shade": shade[tag]}
        rows.append(pd.DataFrame(row | {"young": 1 * (size > 1) * alive}))
        tag, size = tag[alive], then[alive]
    table = pd.concat(rows, ignore_index=True)
    words = table.drop(columns="tag").map(str).sum(axis=1).groupby(table["tag"]).transform("sum")
    return table.assign(kind=pd.factorize(words)[0])


SIZES = bd.SizeClasses("size", breaks=[0, 3, INF])
PLAIN = bd.LifeCycle([SIZES], reproduction=[breeding({"size": 0.3}, count="young")])
AGES = bd.LifeCycle([bd.AgeClasses(last=2)], reproduction=[breeding({"age 0": 1}, count="young")])
FACTORS = {
    "ages": (AGES, {}, {}),
    "age and stage": (replace(PLAIN, age=bd.AgeClasses(last=2)), {}, {}),
    "history": (replace(PLAIN, history=True), {}, {}),
    "trait": (PLAIN, {}, {"covariates": "shade"}),
    "seasons": (PLAIN, {"time": "year", "seasons": {"season": ["spring", "autumn"]}}, {}),
}


@pytest.mark.parametrize("most", [frequencies.MOST_COPIES, 0])
@pytest.mark.parametrize("factor", FACTORS)
def test_ages_history_traits_and_seasons_are_as_expanded(lives, factor, most, monkeypatch):
    monkeypatch.setattr(frequencies, "MOST_COPIES", most)
    cycle, reading, options = FACTORS[factor]
    reading = {"after": {"size": "then"}, "time": "step", "dead": "blank(then)"} | reading
    tallied = lives.drop(columns="tag").value_counts(dropna=False).rename("n").reset_index()
    censuses = (
        bd.read_transitions(tallied, id="kind", weights="n", **reading),
        bd.read_transitions(lives, id="tag", **reading),
    )
    fit, whole = (quick_fit(c, cycle, candidates="separate", **options) for c in censuses)
    assert_allclose(fit.matrices.A, whole.matrices.A, atol=1e-6)
    assert [note.code for note in fit.notes] == [note.code for note in whole.notes]
    if factor == "trait":
        assert_allclose(fit.predict(shade=1).A, whole.predict(shade=1).A, atol=1e-6)
    risk = {"years": 1, "threshold": 1, "runs": 10, "environments": "mean"}
    one, other = (bd.viability(f, start=f.census, **risk).settings["start"] for f in (fit, whole))
    assert one == other


def test_a_tag_whose_individuals_part_ways_is_not_used():
    table = table_of(21, 1, 1, 1).assign(tag=["cohort", "cohort", "a", "b"])
    census = read(table, id="tag")
    assert [note.code for note in census.notes if "tag" in note.code] == ["shared-tags"]
    assert census.transitions["survived"].agg(["size", "sum"]).tolist() == [24, 22]


def table_of(*numbers):
    rows = {"stage": ["young", "young", "adult", "adult"], "fate": ["adult", "dead"] * 2}
    return pd.DataFrame(rows | {"n": numbers})


def read(table, **options):
    fates = {"after": {"stage": "fate"}, "dead": {"fate": "dead"}}
    return bd.read_transitions(table, weights="n", **fates, **options)


def test_billions_of_individuals_take_no_more_rows_and_give_the_binomial_error():
    census = read(table_of(3 * 10**9, 10**9, 7, 0))
    assert len(census.transitions) < 21_000 and not [n for n in census.notes if n.serious]
    fit = quick_fit(census, named_cycle(["young", "adult"]), draws=2000)
    assert fit.counts["individuals"].tolist() == [4e9, 7]
    separate = quick_fit(census, fit.life_cycle, draws=2000, candidates="separate")
    assert separate.rates["survival"][:, 0].std() == pytest.approx((0.1875 / 4e9) ** 0.5, rel=0.1)


@pytest.mark.parametrize("number", [-1, 2.5, np.nan, "many", np.inf])
def test_what_is_no_number_of_individuals_is_refused(number):
    with pytest.raises(bd.InputError, match='column "n"') as caught:
        read(table_of(5, number, 7, 3))
    assert caught.value.key == ("weights",)
