"""Broods, mates and the Allee effect."""

import numpy as np
import pytest
from scipy import stats

import bayesdemog as bd
from tests.builders import breeding, named_census, named_cycle, quick_fit
from tests.pva import individuals

STAGES = ["young", "first", "adult"]
U = np.array([[0, 0, 0], [0.55, 0.1, 0], [0, 0.6, 0.72]])
F = np.array([[0, 0.3, 0.4], [0, 0.05, 0.08], [0, 0, 0]])
QUESTION = {"years": 10, "threshold": 1, "runs": 6000, "keep_trajectories": True, "seed": 1}


def one_egg(rng, means):
    return rng.binomial(1, means)


def clumped(rng, means):
    return rng.negative_binomial(0.3, 0.3 / (0.3 + means))


@pytest.mark.parametrize("post_breeding", [False, True])
@pytest.mark.parametrize(
    ("ours", "its"),
    [
        ({"births": {"most": 1}}, {"brood": one_egg}),
        ({"births": {"shape": 0.3}}, {"brood": clumped}),
        ({"mating": "monogamous"}, {"harem": 1}),
        ({"mating": "monogamous", "births": {"most": 1}}, {"harem": 1, "brood": one_egg}),
        ({"mating": "polygynous", "births": {"shape": 0.3}}, {"harem": 999, "brood": clumped}),
        ({"mating": "polygynous", "harem": 2}, {"harem": 2}),
        ({"density": bd.DensityDependence("allee", fecundity=3)}, {"allee": 3}),
    ],
)
def test_each_kind_of_chance_is_that_of_individuals(ours, its, post_breeding):
    x = (bd.Matrices.post_breeding if post_breeding else bd.Matrices)(U, F, stages=STAGES)
    found = bd.viability(x, start=[2, 2, 4], **QUESTION, **ours).trajectories.values[0]
    parts = U[None, None], F[None, None], [[2, 2, 4]]
    expected, _ = individuals.simulate(*parts, years=10, post_breeding=post_breeding, **its)
    individuals.assert_alike(found, expected[..., 0])


def test_ten_females_that_lay_one_egg_need_their_mates():
    def risks(ours, its):
        question = QUESTION | {"years": 50, "threshold": 2} | ours
        result = bd.viability(bd.Matrices([[0.85]], [[0.17]]), start=[10], **question)
        parts = np.full((1, 1, 1, 1), 0.85), np.full((1, 1, 1, 1), 0.17), [[10]]
        totals, _ = individuals.simulate(*parts, years=50, runs=2000, brood=one_egg, **its)
        return result.extinction.values[0, -1], (totals.min(axis=1) < 2).mean()

    alone = risks({"births": {"most": 1}}, {})
    paired = risks({"births": {"most": 1}, "mating": "monogamous"}, {"harem": 1})
    np.testing.assert_allclose([alone[0], paired[0]], [alone[1], paired[1]], atol=0.035)
    assert paired[0] > 2.4 * alone[0]


def test_without_males_there_are_no_young_but_clones_go_on():
    x = bd.Matrices([[0.5]], [[1.0]], [[0.25]])
    options = QUESTION | {"years": 2, "demographic": False, "runs": 1, "mating": "monogamous"}
    assert bd.viability(x, start=[16], males=[0], **options).trajectories[0, 0, -1] == 9
    # Four pairs have four daughters and four sons, who then pair with seven more.
    assert bd.viability(x, start=[16], males=[4], **options).trajectories[0, 0, -1] == 12 + 7


def test_a_bound_gives_way_to_a_higher_mean():
    x = bd.Matrices([[0]], [[1.5]])
    totals = bd.viability(x, start=[1], births={"most": 1}, **QUESTION).trajectories[0, :, 1]
    assert totals.max() == 2 and totals.mean() == pytest.approx(1.5, abs=0.03)


def fit_of(counts, **path):
    groups = [("a", "dead", int(n), k) for k, n in enumerate(np.bincount(counts))]
    cycle = named_cycle(["a"], breeding({"a": 0.5}, **path), known_survival={"a": 0.0})
    return quick_fit(named_census(*groups), cycle)


@pytest.mark.parametrize(
    ("law", "scale"),
    [(stats.bernoulli(0.8), 1), (stats.binom(3, 0.7), 1), (stats.nbinom(0.5, 0.2), 1),
     (stats.poisson(2), 1), (stats.nbinom(2, 0.5), 4)],
)  # fmt: skip
def test_broods_have_the_spread_of_the_counts(law, scale):
    counts = law.ppf((np.arange(600) + 0.5) / 600).astype(int)
    fit, question = fit_of(counts, scale=scale), QUESTION | {"years": 1, "uncertainty": False}
    result = bd.viability(fit, start=[10], **question)
    rng = np.random.default_rng(0)
    expected = rng.binomial(scale * rng.choice(counts, (20_000, 10)).sum(axis=1), 0.5)
    assert result.trajectories[0, :, 1].var() == pytest.approx(expected.var(), rel=0.08)
    plain = bd.viability(fit, start=[10], births="poisson", **question)
    told = any(note.code == "births-fitted" for note in result.notes)
    assert told != plain.trajectories.equals(result.trajectories)
    assert told != (law.dist.name == "poisson")


@pytest.mark.parametrize(
    ("options", "key"),
    [
        ({"mating": "monogamy"}, ("mating",)),
        ({"mating": "monogamous", "harem": 3}, ("harem",)),
        ({"males": [3]}, ("males",)),
        ({"births": {"most": 0.5}}, ("births", "most")),
        ({"births": {"largest": 1}}, ("births",)),
        ({"births": {"most": 1}, "demographic": False}, ("births",)),
    ],
)
def test_bad_input_is_refused(options, key):
    with pytest.raises(bd.InputError) as caught:
        bd.viability(bd.Matrices([[0.5]], [[0.5]]), start=[5], **QUESTION | options)
    assert caught.value.key == key


@pytest.mark.parametrize("mating", [None, "polygynous"])
def test_nothing_raises_births_past_the_largest_brood(mating):
    x, most = bd.Matrices([[0.7]], [[0.6]]), {"most": 2 if mating else 1}
    options = {"start": [100], "years": 5, "threshold": 2, "runs": 400, "seed": 1}
    options |= {"births": most, "mating": mating}
    with pytest.warns(bd.NoteWarning, match="past the largest brood"):
        fed = bd.viability(x, scenarios={"feed": bd.Scenario(fecundity=3)}, **options)
    assert fed.ranking.loc["feed", "growth_rate"] == pytest.approx(1.7)
    mast = bd.viability(x, catastrophes=bd.Catastrophe(1, fecundity=3), **options)
    for result in fed, mast:
        assert result.abundance["median"].iloc[-1] == pytest.approx(100 * 1.7**5, rel=0.02)


def test_matrices_with_more_young_than_the_largest_brood_are_told():
    options = {"start": [10], "years": 1, "threshold": 2, "runs": 10, "births": {"most": 1}}
    with pytest.warns(bd.NoteWarning, match="up to 1.8 young"):
        bd.viability(bd.Matrices([[0.7]], [[1.8]]), **options)
