"""A candidate's one form, against the posterior that it has in closed form."""

from functools import cache

import numpy as np
import pytest

import bayesdemog as bd
from bayesdemog.evidence.census.design import make_design
from bayesdemog.evidence.census.transitions import stage_transitions
from bayesdemog.inference.metropolis import metropolis_sample
from bayesdemog.inference.sample import NUMPY, Target
from bayesdemog.rates.catalogue import Catalogue
from bayesdemog.rates.likelihoods import TallyLikelihood, likelihood_data
from tests.builders import size_census, size_cycle, size_table


@cache
def tallies():
    staged = stage_transitions(size_census(size_table(60, seed=2)), size_cycle())
    return {tally.rate: tally for tally in make_design(staged).tallies}


def model_of(rate, name):
    return Catalogue(tallies()[rate], bd.Priors(fecundity_rate=2)).models({rate: [name]})[0]


@pytest.mark.parametrize(
    ("rate", "name"),
    [
        ("survival", "separate"),
        ("survival", "pooled"),
        ("growth", "separate"),
        ("fecundity", "pooled"),
        ("fecundity", "separate-negbin"),
    ],
)
def test_the_form_of_separate_rates_has_their_conjugate_posterior(rate, name):
    model, rng = model_of(rate, name), np.random.default_rng(0)
    form = model.form("tally")
    data = likelihood_data(model.tally) | form.data
    target = Target(TallyLikelihood(form.formula).log_posterior, data, form.width)
    sample = metropolis_sample(target, form.start, np.eye(len(form.start)), 4000, rng)
    drawn, exact = form.rates(sample.theta), model.exact_draws(8000, rng)
    for level in 0.1, 0.5, 0.9:
        quantile = np.quantile(exact, level, axis=0)
        below = (drawn < quantile).mean(axis=0)[quantile > 1e-100]
        np.testing.assert_allclose(below, level, atol=0.06)


@pytest.mark.parametrize("observed", ["tally", "cells", "spells"])
@pytest.mark.parametrize("name", ["separate", "normal-linear"])
def test_every_form_of_growth_starts_near_the_counts(name, observed):
    model = model_of("growth", name)
    form = model.form(observed)
    rates = form.rates(form.start[:, None])[0]
    np.testing.assert_allclose(rates.sum(axis=0), 1)
    assert np.abs(rates - model.tally.plain_rates).mean() < 0.08
    assert np.isfinite(form.formula.log_prior(form.start[:, None], form.data, NUMPY)).all()
