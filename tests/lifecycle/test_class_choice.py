"""Classes cut from the data, the size of entrants, and comparisons across class numbers."""

from dataclasses import replace
from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayesdemog as bd
from bayesdemog.evidence.census.recutting import recut
from bayesdemog.evidence.census.transitions import stage_transitions
from bayesdemog.lifecycle.sizes import least_error
from bayesdemog.simulation.comparison import _thirds
from tests.builders import BREAKS, INF, breeding, noted, plain, size_census, size_cycle, size_table
from tests.studies import worlds


def cut(table, **options):
    """How many start in each class, and the records."""
    records = stage_transitions(
        size_census(table), bd.LifeCycle([bd.SizeClasses("size", **options)])
    )
    return np.bincount(records.start.stage, minlength=len(records.cycle.stage_names)), records


@pytest.fixture(scope="module")
def tapering():
    size = np.random.default_rng(0).lognormal(2, 1, 400)
    return pd.DataFrame({"size": size, "size_next": size[::-1], "alive": 1})


def test_a_minimum_widens_the_end_classes_and_keeps_their_number(tapering):
    assert cut(tapering, n=10)[0].min() < 10
    counts, records = cut(tapering, n=10, minimum=10)
    assert len(counts) == 10 and counts.min() >= 10
    widths = np.diff(np.log(records.cycle.stages[0].breaks[1:-1]))
    np.testing.assert_allclose(widths, widths.mean(), rtol=0.1)


@pytest.mark.parametrize("spacing", ["even", "equal-count", "least-error"])
@pytest.mark.parametrize("digits", [0, 6])
def test_thin_classes_are_merged_with_a_note(tapering, spacing, digits):
    counts, records = cut(tapering.round(digits), n=40, spacing=spacing, minimum=25)
    assert counts.min() >= 25 and counts.sum() == 400
    assert noted(records, "not 40")


def test_least_error_is_the_best_of_all_partitions():
    rng = np.random.default_rng(1)
    x = np.sort(rng.normal(size=18))
    y = x + rng.normal(0, 0.7, 18)
    expected = np.polyval(np.polyfit(x, y, 2), x)
    squares = (y - expected) ** 2

    def error(places):
        return sum(
            (len(i) + 1) * expected[i].var()
            + (squares[i].sum() + 10 * squares.mean()) / (len(i) + 10)
            if len(i) >= 3
            else INF
            for i in np.split(np.arange(18), places)
        )

    best = min((c for k in range(4) for c in combinations(range(1, 18), k)), key=error)
    assert tuple(np.searchsorted(x, least_error(x, y, 4, 0))) == best


def test_more_data_earn_more_classes():
    few, many = (len(cut(size_table(n), n=60, spacing="least-error")[0]) for n in (100, 6400))
    assert many / few == pytest.approx(64 ** (1 / 3), rel=0.3)


@pytest.mark.parametrize(
    ("entry", "expected"),
    [
        (None, [1, 0, 0, 0]),
        (20, [0, 0, 1, 0]),
        ((5, 20), np.diff(stats.norm.cdf([-INF, 0, 1.96, 3.92, INF]))),
    ],
)
def test_entry_shares_offspring_among_classes(entry, expected):
    cycle = replace(size_cycle(), stages=[bd.SizeClasses("size", breaks=BREAKS, entry=entry)])
    born = plain(size_census(size_table(200)), cycle).F.values[:, -1]
    np.testing.assert_allclose(born / born.sum(), expected, atol=1e-4)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"breaks": BREAKS, "minimum": 5}, "Give n instead"),
        ({"n": 5, "minimum": -1}, "minimum must be"),
        ({"n": 5, "minimum": 500}, "Lower minimum"),
        ({"n": 5, "minimum": 150, "names": list("abcde")}, "5 names"),
        ({"n": 5, "entry": (3, 1)}, "rising pair"),
        ({"n": 5, "entry": 0}, "above 0"),
        ({"n": 5, "entry": "small"}, "rising pair"),
    ],
)
def test_bad_classes_are_refused(tapering, options, words):
    with pytest.raises(bd.InputError, match=words):
        cut(tapering, **options)


def test_recutting_carries_what_was_said_of_classes():
    trial = bd.Trial(100, into={"size 0-10": 10})
    paths = [breeding(trial, parents=["size 20-40", "size 40+"])]
    cycle = replace(size_cycle(), reproduction=paths, known_survival={"size 40+": 0.9})
    finer = recut(stage_transitions(size_census(size_table(500)), cycle), 40, "even", 0)
    breaks, names = finer.stages[0].breaks, finer.stage_names
    assert breaks[names.index(finer.reproduction[0].parents[0])] == pytest.approx(20, rel=0.05)
    assert breaks[names.index(next(iter(finer.known_survival)))] == pytest.approx(40, rel=0.05)
    assert finer.reproduction[0].into.into == {"size": 10}
    assert finer.stages[0].entry == pytest.approx((2.8, 9.7), rel=0.05)


def test_entry_into_several_named_classes_cannot_be_compared():
    cycle = size_cycle(into={"size 0-10": 0.1, "size 10-20": 0.1})
    with pytest.raises(bd.InputError, match="entry="):
        bd.compare_classes(size_census(size_table(100)), cycle)


@pytest.fixture(scope="module")
def comparison():
    simulated = worlds.cushion(8000, 1)
    classes = bd.SizeClasses("size", breaks=[0, 20, INF], entry=(0.9, 3))
    cycle = replace(simulated.life_cycle, stages=["seed", "seedling", classes])
    return bd.compare_classes(simulated.census, cycle, classes=[6, 20, 40], draws=60, seed=1)


def test_the_comparison_settles_on_the_truth_and_calls_out_coarse_classes(comparison):
    classes = bd.SizeClasses("size", breaks=[0, *np.geomspace(5, 3000, 60), INF])
    rates = worlds.cushion.rates()
    fine = replace(rates.life_cycle, stages=["seed", "seedling", classes])
    truth = bd.simulate_census(replace(rates, life_cycle=fine), n=10, seed=1).truth
    rows = comparison.set_index(["method", "classes", "quantity"]).sort_index()
    finest = rows.loc["continuous", 40]
    assert finest["median"]["growth_rate"] == pytest.approx(bd.growth_rate(truth).item(), abs=0.008)
    born = (bd.elasticity(truth) * truth.F / truth.A).sum().item()
    assert finest["lower"]["elasticity_reproduction"] < born
    assert finest["upper"]["elasticity_reproduction"] > born
    assert set(rows.loc["stages"].index.get_level_values("classes")) == {2, 6, 20}
    assert set(comparison["classes"][comparison["own"]]) == {2}
    assert any(note.serious and "too coarse" in note for note in comparison.attrs["notes"])


def test_fine_classes_are_not_called_coarse():
    cycle = replace(size_cycle(), stages=[bd.SizeClasses("size", n=25, entry=(3, 6))])
    options = {"classes": [50], "methods": "continuous", "draws": 100, "seed": 1}
    table = bd.compare_classes(size_census(size_table(300)), cycle, **options)
    assert not any("too coarse" in note for note in table.attrs["notes"])
    assert "settles from 25" in table.attrs["notes"][0]


def test_thirds_go_by_size_across_the_blocks_of_one_column():
    table = size_table(300)
    table["bloom"], table["bloom_next"] = np.random.default_rng(1).integers(2, size=(2, 300))
    after = {"size": "size_next", "bloom": "bloom_next"}
    census = bd.read_transitions(table, after=after, dead={"alive": 0})
    breaks = [0, 1, 10, 20, 40, 500, INF]  # nobody starts in the end classes
    blocks = [
        bd.SizeClasses("size", breaks=breaks, where={"bloom": i}, names=list(names))
        for i, names in enumerate(["abcdef", "uvwxyz"])
    ]
    cycle = bd.LifeCycle(blocks, reproduction=[breeding({"b": 0.1})])
    small, large = _thirds(bd.fit(census, cycle, draws=2, candidates="separate", seed=1))
    rank, stage = table["size"].rank(), [table["bloom"], pd.cut(table["size"], breaks)]
    for found, members, ends in ((small, rank <= 100, (1, 0)), (large, rank > 200, (0, 1))):
        counted = members.groupby(stage, observed=True).mean().unstack()
        np.testing.assert_allclose(found.reshape(2, 6)[:, 1:-1], counted)
        np.testing.assert_array_equal(found.reshape(2, 6)[:, [0, -1]], [ends, ends])


def test_the_plot_shows_the_table(comparison):
    from matplotlib.figure import Figure

    ax = bd.plot_classes(comparison, quantity="damping_ratio", ax=Figure().subplots())
    drawn = np.concatenate([line.get_ydata() for line in ax.lines])
    assert sorted(drawn) == sorted(comparison.query("quantity == 'damping_ratio'")["median"])
    with pytest.raises(bd.InputError, match="compare_classes"):
        bd.plot_classes(comparison["median"])
