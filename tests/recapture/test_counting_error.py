"""`count_viability` with errors in the counts."""

import numpy as np
import pytest
from scipy import stats

import bayesdemog as bd

pytestmark = pytest.mark.filterwarnings("ignore::bayesdemog.NoteWarning")


def noisy(seed, size, sd=0.08, error=0.2):
    rng = np.random.default_rng(seed)
    return 300 * np.exp(rng.normal(-0.01, sd, size).cumsum() + rng.normal(0, error, size))


def assessed(counts, **options):
    return bd.count_viability(counts, years=5, threshold=counts[-1] / 2, seed=1, **options)


def test_error_is_kept_out_of_the_process_variance():
    counts = noisy(5, 120)
    plain, apart = assessed(counts, counting_error=False), assessed(counts, prob=0.999)
    for name, truth in {"mu": -0.01, "sigma2": 0.08**2, "error_variance": 0.2**2}.items():
        assert apart.parameters.loc[name, "lower"] < truth < apart.parameters.loc[name, "upper"]
    assert plain.parameters.loc["sigma2", "lower"] > 5 * 0.08**2
    assert apart.curve["risk"].iloc[-1] < plain.curve["risk"].iloc[-1] / 2
    assert "correlated-growth" in {n.code for n in plain.notes} - {n.code for n in apart.notes}
    assert "counting error" in apart._repr_html_()


def test_known_errors_give_the_posterior_of_a_plain_multivariate_normal():
    times, counts = np.array([0, 1, 2, 4, 5, 6, 9, 10, 11, 12]), noisy(2, 10)
    shares = np.linspace(0.05, 0.3, 10)
    gaps, steps = np.diff(times), np.diff(np.eye(10), axis=0)
    noise = steps * np.log1p(shares**2) @ steps.T
    sds, mus = np.linspace(0.001, 0.8, 200), np.linspace(-0.6, 0.6, 201)
    left = np.diff(np.log(counts)) - mus[:, None] * gaps
    density = np.array(
        [stats.multivariate_normal(cov=np.diag(s**2 * gaps) + noise).pdf(left) for s in sds]
    )
    median = np.interp(0.5, density.sum(axis=1).cumsum() / density.sum(), sds + 0.002)
    found = assessed(counts, time=times, counting_error=shares).parameters["estimate"]
    assert found["sigma2"] ** 0.5 == pytest.approx(median, rel=0.05)


def test_the_start_is_the_estimated_true_total():
    counts = np.array([100, 104, 97, 101, 96, 103, 99, 102, 98, 130.0])
    assert 100 < assessed(counts, counting_error=0.15).settings["current"] < 118
    assert assessed(counts, counting_error=0.15, current=130).settings["current"] == 130


def test_no_error_is_the_plain_analysis():
    counts = noisy(3, 12)
    assert assessed(counts, counting_error=0).curve.equals(
        assessed(counts, counting_error=False).curve
    )


@pytest.mark.parametrize("error", [-0.1, 15, [0.1, 0.2], "yes", np.nan, True])
def test_a_wrong_error_is_refused(error):
    with pytest.raises(bd.InputError) as caught:
        assessed(noisy(4, 5), counting_error=error)
    assert caught.value.key == ("counting_error",)
