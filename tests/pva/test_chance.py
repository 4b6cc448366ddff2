import numba
import numpy as np
import pytest
from scipy import stats

from bayesdemog.pva.engine.simulation import Histogram
from bayesdemog.pva.engine.variates import binomial, event_key, poisson


@numba.njit
def many(n, p, size):
    """Binomial counts, or Poisson ones of mean p if n is negative."""
    counts = np.empty(size)
    for event in range(size):
        key = event_key(np.uint64(2024), event)
        counts[event] = poisson(p, key) if n < 0 else binomial(n, p, key)
    return counts


BINOMIAL = [(1, 0.3), (4, 0.5), (59, 0.5), (61, 0.5), (100, 0.9), (1023, 0.02), (1024, 0.02)]
BINOMIAL += [(5000, 0.3), (10**6, 0.7), (10**11, 0.4), (10**15, 1e-13)]


@pytest.mark.parametrize(("n", "p"), BINOMIAL + [(-1, m) for m in (0.01, 2.5, 29, 31, 1e3, 1e9)])
def test_counts_follow_their_distribution(n, p):
    law = stats.poisson(p) if n < 0 else stats.binom(n, p)
    counts = many(float(n), float(p), 400_000)
    edges = np.unique(law.ppf(np.r_[1e-4, 1e-3, np.linspace(0.01, 0.99, 40), 0.999, 0.9999]))
    edges = edges[law.sf(edges) > 1e-5]
    observed = np.bincount(np.searchsorted(edges, counts), minlength=len(edges) + 1)
    expected = np.diff(np.r_[0, law.cdf(edges), 1]) * len(counts)
    assert (counts % 1 == 0).all()
    assert stats.chisquare(observed, expected).pvalue > 1e-3
    assert abs(np.corrcoef(counts[1:], counts[:-1])[0, 1]) < 4 / len(counts) ** 0.5


def test_the_same_luck_never_gives_fewer_with_a_better_chance():
    counts = np.array([many(20.0, p, 5000) for p in (0.0, 0.1, 0.49, 0.51, 0.9, 1.0)])
    assert (np.diff(counts, axis=0) >= 0).all()
    assert (counts[0] == 0).all() and (counts[-1] == 20).all()


def test_merged_histograms_give_the_quantiles_of_all_runs():
    rng = np.random.default_rng(0)
    columns = [
        rng.lognormal(5, 3, 9000),
        rng.poisson(7, 9000),
        rng.normal(500, 9, 9000).clip(0, 501),
    ]
    totals = np.column_stack(columns)[columns[0].argsort()]
    first, second, third = (Histogram.of(part.T) for part in np.split(totals, 3))
    levels = [0.025, 0.5, 0.975]
    found = second.merged(first).merged(third).quantiles(levels)
    exact = np.quantile(totals, levels, axis=0, method="inverted_cdf").T
    np.testing.assert_allclose(found, exact, rtol=0.01)
    np.testing.assert_array_equal(found[1], exact[1])
    assert found.max(axis=1)[2] <= 501
