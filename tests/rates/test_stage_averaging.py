"""Every curve's likelihood against a loop over individuals, from the formulas in the docs."""

import math
from functools import cache

import numpy as np
import pytest
from scipy import optimize, stats
from scipy.special import expit, ndtr

import bayesdemog as bd
from bayesdemog.evidence.condensing import gauss_rule
from bayesdemog.rates.catalogue import curves_of
from tests.builders import BREAKS, quick_fit, size_census, size_cycle, size_table

RATES = ("survival", "growth", "fecundity")
CURVES = [(rate, name) for rate in RATES for name in curves_of(rate)]
TABLE = size_table(600)
CENTRE, SPREAD = np.log(TABLE["size"]).mean(), np.log(TABLE["size"]).std(ddof=0)


@cache
def fitted():
    candidates = {rate: ["separate", *curves_of(rate)] for rate in RATES}
    candidates["fecundity"].append("separate-negbin")
    return quick_fit(size_census(TABLE), size_cycle(), draws=2, candidates=candidates)


def estimates(name):
    rows = fitted().parameters.query("candidate == @name")
    return dict(zip(rows["parameter"], rows["estimate"], strict=True))


def reported(rate, name):
    return fitted().candidates.query("rate == @rate and candidate == @name").iloc[0]


def standard(size):
    return (math.log(size) - CENTRE) / SPREAD


def line(p, x, constant="intercept"):
    return p[constant] + p.get("slope", 0) * x + p.get("curvature", 0) * (x * x - 1)


def survival(name, p, size):
    if "hazard" in p:
        x = standard(size)
        youth = math.exp(p["youth"] - math.exp(p["waning"]) * (x + 1)) if name == "siler" else 0
        return math.exp(-youth - math.exp(p["hazard"] + p["ageing"] * x))
    return expit(line(p, size / math.exp(CENTRE) - 1 if name.endswith("size") else standard(size)))


def fecundity(name, p, size):
    if name.startswith("rise"):
        x = standard(size)
        mature = expit(math.exp(p["steepness"]) * (x - p["maturity"]))
        return math.exp(p["prime"]) * (1 + math.exp(2 * x - 1)) ** (p["ageing"] / 2) * mature
    if name.startswith("piecewise"):
        return max(line(p, standard(size) if "scale" in name else size / math.exp(CENTRE)), 0)
    if name.startswith("sigmoid"):
        rise = math.exp(p["log_rise"]) * (standard(size) - p["half"])
        return math.exp(p["log_top"]) * expit(rise)
    return math.exp(line(p, standard(size)))


def growth(name, p, size):
    x, sd = standard(size), math.exp(p["log_sd"])
    cuts = np.array([standard(limit) for limit in BREAKS[1:-1]])
    mean = x + sd * line(p, x, "drift")
    if name == "cumulative-logit":
        gaps = np.diff(cuts) * np.exp([p["stretch[0]"], p["stretch[1]"]])
        thresholds = np.cumsum([0, *gaps])
        z = (thresholds - thresholds.mean() + cuts.mean() - mean) / sd
    elif name.endswith("variance"):
        z = (cuts - mean) / (sd * math.sqrt(1 + 2 * p["sd_slope"] * x))
    else:
        z = (cuts - mean) / (sd * math.exp(p["sd_slope"] * x))
    if "skew" in p:
        z = np.sinh(np.arcsinh(z + math.sinh(p["skew"])) - p["skew"])
    below = ndtr(z) if name.startswith("normal") else expit(z * math.pi / math.sqrt(3))
    return np.diff([0, *below, 1])


def by_class(table):
    return [rows for _, rows in table.groupby(np.searchsorted(BREAKS, table["size"], "right"))]


def naive(rate, name, p):
    total = 0.0
    for rows in by_class(TABLE[TABLE["alive"] == 1] if rate == "growth" else TABLE):
        if rate == "survival":
            mean = np.mean([survival(name, p, size) for size in rows["size"]])
            total += stats.binom.logpmf(rows["alive"].sum(), len(rows), mean)
        elif rate == "growth":
            mean = np.mean([growth(name, p, size) for size in rows["size"]], axis=0)
            moves = np.histogram(rows["size_next"], BREAKS)[0]
            total += stats.multinomial.logpmf(moves, len(rows), mean)
        else:
            mean = np.mean([fecundity(name, p, size) for size in rows["size"]])
            shape = math.exp(p.get("log_shape", 0))
            counts = (
                stats.nbinom(shape, shape / (shape + mean))
                if "log_shape" in p
                else stats.poisson(mean)
            )
            total += counts.logpmf(rows["young"]).sum()
    return total


@pytest.mark.parametrize(("rate", "name"), CURVES)
def test_log_likelihood_is_that_of_a_loop_over_individuals_and_is_a_maximum(rate, name):
    p, row = estimates(name), reported(rate, name)
    assert row["log_likelihood"] == pytest.approx(naive(rate, name, p), abs=0.01)
    free = [key for key, value in p.items() if not np.isnan(value)]
    assert row["k"] == len(free)
    for key in free:
        for step in (-0.02, 0.02):
            assert naive(rate, name, p | {key: p[key] + step}) < row["log_likelihood"] + 0.01


@pytest.mark.parametrize("scale", ["log", "linear"])
def test_a_line_on_the_other_scale_competes_only_where_it_differs(scale):
    stages = [bd.SizeClasses("size", breaks=BREAKS, scale=scale)]
    cycle = bd.LifeCycle(stages, reproduction=size_cycle().reproduction)
    names = set(quick_fit(size_census(TABLE), cycle, draws=2).candidates["candidate"])
    other = {"logit-linear-size", "piecewise-linear-scale", "piecewise-linear-scale-negbin"}
    assert names & other == (other if scale == "log" else set())


def test_the_maximum_is_not_that_of_a_regression_on_individuals():
    def individual(theta):
        p = dict(zip(("intercept", "slope"), theta, strict=True))
        chance = np.array([survival("logit-linear", p, size) for size in TABLE["size"]])
        return -stats.bernoulli.logpmf(TABLE["alive"], chance).sum()

    intercept, slope = optimize.minimize(individual, [0, 0]).x
    theirs = naive("survival", "logit-linear", {"intercept": intercept, "slope": slope})
    assert abs(estimates("logit-linear")["slope"] - slope) > 0.01
    assert reported("survival", "logit-linear")["log_likelihood"] > theirs + 0.005


def test_separate_candidates_share_the_same_full_likelihood():
    classes = by_class(TABLE)
    binomial = sum(stats.binom.logpmf(c["alive"].sum(), len(c), c["alive"].mean()) for c in classes)
    assert reported("survival", "separate")["log_likelihood"] == pytest.approx(binomial)

    def negbin(shape):
        return sum(
            stats.nbinom.logpmf(c["young"], shape, shape / (shape + c["young"].mean())).sum()
            for c in classes
        )

    best = optimize.minimize_scalar(lambda shape: -negbin(shape), bounds=(0.1, 100))
    row = reported("fecundity", "separate-negbin")
    assert (row["log_likelihood"], row["k"]) == (pytest.approx(-best.fun, abs=1e-3), 5)

    moves = [np.histogram(c["size_next"].dropna(), BREAKS)[0] for c in classes]
    row = reported("growth", "separate")
    assert (row["k"], row["n"]) == (np.count_nonzero(moves), TABLE["alive"].sum())
    expected = sum(stats.multinomial.logpmf(m, m.sum(), m / m.sum()) for m in moves)
    assert row["log_likelihood"] == pytest.approx(expected)


def test_aicc_and_weights_follow_their_definitions():
    for _, rows in fitted().candidates.groupby("rate"):
        aicc = -2 * rows["log_likelihood"] + 2 * rows["k"] * rows["n"] / (rows["n"] - rows["k"] - 1)
        weight = np.exp((aicc.min() - aicc) / 2)
        np.testing.assert_allclose(rows["aicc"], aicc)
        np.testing.assert_allclose(rows["weight"], weight / weight.sum())


def test_averaged_survival_is_the_weighted_mean_of_the_maxima():
    classes, expected = by_class(TABLE), 0
    for row in fitted().candidates.query("rate == 'survival'").itertuples():
        name, p = row.candidate, estimates(row.candidate)
        rates = [
            c["alive"] if not p else [survival(name, p, z) for z in c["size"]] for c in classes
        ]
        expected += row.weight * np.array([np.mean(rate) for rate in rates])
    np.testing.assert_allclose(fitted().averaged.U.sum("to_stage"), expected)


def test_nodes_keep_the_moments_of_the_sizes():
    rng = np.random.default_rng(0)
    values, weights = np.sort(rng.gamma(2, size=500)), rng.random(500)
    nodes, masses = gauss_rule(values, weights, 6)
    for power in range(12):
        assert masses @ nodes**power == pytest.approx(weights @ values**power)


def test_fractional_counts_give_the_same_fit_in_any_unit():
    def fecundity_in(unit):
        census = size_census(TABLE.assign(young=TABLE["young"] * 1.37 * unit))
        return quick_fit(census, size_cycle(into={"size": 0.1 / unit})).matrices.F

    np.testing.assert_allclose(fecundity_in(1), fecundity_in(0.001), rtol=1e-3)


def test_a_users_own_candidate_competes_like_a_built_in_one():
    own = bd.Candidate(
        "mine",
        rate="survival",
        formula=lambda p, x, xp: p["a"] + p["b"] * x,
        parameters={"a": (0, 2), "b": (0, 2)},
    )
    fit = quick_fit(size_census(TABLE), size_cycle(), candidates={"survival": ["default", own]})
    rows = fit.candidates.query("rate == 'survival'").set_index("candidate")
    assert rows.loc["mine", "weight"] == pytest.approx(rows.loc["logit-linear", "weight"], abs=1e-3)
    assert rows.loc["mine", "sampler"] == "importance"


def test_wrong_candidates_and_priors_are_refused():
    broken = bd.Candidate(
        "b", rate="survival", formula=lambda p, x, xp: p["z"], parameters={"a": (0, 1)}
    )
    for options, message in [
        ({"candidates": {"survival": ["logit-liner"]}}, 'mean "logit-linear"'),
        ({"candidates": {"survivl": ["separate"]}}, 'mean "survival"'),
        ({"candidates": {"survival": [broken]}}, 'formula of candidate "b"'),
        ({"candidates": {"growth": [broken]}}, "not for growth"),
        ({"priors": bd.Priors(curves={"logit-linear": {"slop": (0, 1)}})}, 'mean "slope"'),
        ({"sampler": "NUTS"}, 'mean "nuts"'),
        ({"draws": 10**9}, "limit is 8 GB"),
    ]:
        with pytest.raises(bd.InputError, match=message):
            quick_fit(size_census(TABLE), size_cycle(), **options)
