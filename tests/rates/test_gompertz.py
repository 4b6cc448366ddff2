"""The posterior of a series' dynamics, against dense normal likelihoods and known truths."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import multivariate_normal

import bayesdemog as bd
from bayesdemog.rates.gompertz import LEARNT, PERSISTENCES, PRIOR, Kind, Series


def walk(pull, drift, sd, years, rng, error=0.0):
    x = np.zeros(years)
    for year in range(1, years):
        x[year] = x[year - 1] * (1 - pull) + drift + rng.normal(0, sd)
    return np.log(500) + x + rng.normal(0, error, years)


def dense(kind, persistence, sd, errors, times, logs):
    """The log-likelihood of the changes from the first log, with each shock written out."""
    steps, kept = int(times[-1]), 1 - kind.pull
    lags = np.subtract.outer(np.arange(steps), np.arange(steps))
    carry = np.where(lags >= 0, kept ** np.abs(lags), 0)[times[1:].astype(int) - 1]
    years = sd**2 * persistence ** np.abs(lags)
    lasting = kept * persistence
    swings = sd**2 / (1 - kept**2) * (1 + lasting) / (1 - lasting) if kind.pull else 0
    reach = carry.sum(axis=1) * (kind.pull or 1)
    covariance = carry @ years @ carry.T + np.outer(reach, reach) * (kind.sd**2 + swings)
    covariance += np.diag(errors[1:] ** 2) + errors[0] ** 2
    normal = multivariate_normal(reach * kind.mean, covariance)
    return normal.logpdf(logs[1:] - logs[0]) + len(reach) * np.log(2 * np.pi) / 2


@pytest.mark.parametrize("gaps", [False, True])
def test_the_filter_gives_the_dense_normal_likelihood(gaps):
    rng = np.random.default_rng(0)
    times = np.delete(np.arange(12.0), [3, 7, 8] if gaps else [])
    logs = walk(0.2, 0.1, 0.2, 12, rng)[times.astype(int)]
    errors = rng.uniform(0.05, 0.2, len(times))
    prior = replace(PRIOR, persistence=(1,)) if gaps else PRIOR  # runs across gaps are approximate
    series = Series(times, logs, errors, prior)
    for at in rng.choice(len(series.weights), 40):
        kind = prior.kinds[series.kind[at]]
        sd = series.spread[at] * np.sqrt(1 - kind.pull / 2)
        expected = dense(kind, PERSISTENCES[series.run[at]], sd, errors, times, logs)
        assert series.log_likelihood[at] == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize(("pull", "drift"), [(0.5, 0), (0, -0.1), (0, 0.1)])
def test_a_long_series_overrules_the_prior(pull, drift):
    rng = np.random.default_rng(1)
    series = Series(np.arange(80.0), walk(pull, drift, 0.15, 80, rng), np.zeros(80), PRIOR)
    draws = series.draws(400, rng)
    assert series.regulated == pytest.approx(float(pull > 0), abs=0.05)
    assert (draws.pull > 0).mean() == pytest.approx(series.regulated, abs=0.02)
    assert np.median(draws.sd) == pytest.approx(0.15, rel=0.2)
    assert pull or np.median(draws.drift) == pytest.approx(drift, abs=0.04)


def test_the_chance_of_regulation_is_calibrated_under_its_own_prior():
    prior = replace(LEARNT, kinds=(Kind(0, 0, 0.035, 1), Kind(0.5, 0, 0, 1)), persistence=(1,))
    rng, said, truth = np.random.default_rng(2), [], np.arange(200) % 2
    for regulated in truth:
        drift = rng.normal(0, 0.035) * (1 - regulated)
        logs = walk(0.5 * regulated, drift, 0.3, 32, rng)[20:]
        said.append(Series(np.arange(12.0), logs, np.zeros(12), prior).regulated)
    said = np.array(said)
    for part in said < 0.5, said >= 0.5:
        assert said[part].mean() == pytest.approx(truth[part].mean(), abs=0.1)


@pytest.mark.parametrize("years", [9, 21])
def test_a_counted_decline_is_nearly_as_visible_as_under_diffusion(years):
    rng, risks = np.random.default_rng(3), {True: [], False: []}
    for _ in range(20):
        counts = np.exp(walk(0, np.log(0.9), 0.15, years, rng)) * 0.6
        for density, found in risks.items():
            asked = {"years": 40, "threshold": min(10, counts[-1] / 2), "density": density}
            found.append(bd.count_viability(counts, **asked, seed=1).curve["risk"].iloc[-1])
    assert np.mean(risks[True]) > np.mean(risks[False]) - 0.1 > 0.55


def test_counts_about_a_level_are_told_as_regulated():
    counts = np.exp(walk(0.6, 0, 0.3, 40, np.random.default_rng(4)))
    held, free = (
        bd.count_viability(counts, years=50, threshold=50, density=density, seed=1)
        for density in (True, False)
    )
    chances, risks = held.dynamics["probability"], held.dynamics["risk"]
    assert chances["regulated"] > 0.8 and "regulated" in repr(held) and free.dynamics is None
    assert held.curve["risk"].iloc[-1] == pytest.approx(chances @ risks.fillna(0), abs=0.02)
    assert held.curve["risk"].iloc[-1] < 0.1
