"""A small fit of every kind, to simulated censuses, and the results that are recorded from each.

When the format changes, `uv run python -m tests.saved.kinds` writes the new version's folder.
Older folders stay as they are.
"""

import json
import re
import tempfile
import warnings
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
from scipy.special import expit

import bayesdemog as bd
from tests.builders import adult_census, adult_cycle, adults, breeding, named_cycle, size_census

INF = float("inf")
YEARS = range(2001, 2007)
RAIN = pd.DataFrame({"year": YEARS, "rain": [610, 540, 720, 480, 655, 590]})
QUICK = {"survival": ["logit-linear"], "growth": ["normal-linear"], "fecundity": ["separate"]}


def census():
    """Four plots in two habitats, whose plants may rest for a year."""
    rng, rows, tag = np.random.default_rng(5), [], 0
    year_effect = rng.normal(0, 0.4, len(YEARS) + 1)
    for plot, habitat in zip("abcd", ["wet", "wet", "dry", "dry"], strict=True):
        plants = [(tag := tag + 1, rng.uniform(1, 3.5), "old") for _ in range(25)]
        for year, good in zip([*YEARS, 2007], year_effect, strict=True):
            later = []
            for name, x, status in plants:
                stage = "resting" if status == "old" and rng.random() < 0.1 else "up"
                size = round(np.exp(x), 1) if stage == "up" else np.nan
                flowers = rng.poisson(np.exp(x - 2 + good)) * (stage == "up")
                rows.append((name, plot, habitat, year, status, stage, size, flowers))
                if rng.random() < expit(0.6 * x + good):
                    later.append((name, rng.normal(0.6 + 0.8 * x, 0.3), "old"))
                else:
                    rows.append((name, plot, habitat, year + 1, "dead", None, np.nan, np.nan))
            young = range(rng.poisson(5 * np.exp(good)))
            plants = later + [(tag := tag + 1, rng.normal(1.4, 0.4), "new") for _ in young]
    columns = ["tag", "plot", "habitat", "year", "status", "stage", "size", "flowers"]
    table = pd.DataFrame(rows, columns=columns).query("year <= 2007")
    keys = {"id": "tag", "time": "year", "site": "plot"}
    return bd.read_census(table, **keys, dead={"status": "dead"}, recruits={"status": "new"})


def cycle(*, first=(), breaks=(0, 6, 15, INF), known=None, **path):
    path = {"count": "flowers", "timing": "pre-breeding", "into": "recruits"} | path
    return bd.LifeCycle(
        [*first, bd.SizeClasses("size", breaks=breaks), "resting"],
        stage_column="stage",
        unordered=["resting"],
        known=known,
        known_survival={"resting": bd.Trial(40, survived=31)},
        reproduction=[bd.Reproduction(**path)],
    )


def stated():
    """A life cycle with a duration, a known move, and both seedlings and clones."""
    clones = bd.Recruits(where="size > 6")
    return bd.LifeCycle(
        ["seedling", bd.SizeClasses("size", breaks=(0, 6, 15, INF)), "resting"],
        stage_column="stage",
        unordered=["resting"],
        known_survival={"seedling": bd.Estimate(0.6, 0.05, source="an invented study")},
        known_moves={("resting", "resting"): bd.Estimate(0.08, 0.01)},
        durations={"seedling": bd.Estimate(2.5, 0.3)},
        duration_form="stable",
        reproduction=[
            bd.Reproduction(count="flowers", timing="pre-breeding", into="recruits"),
            bd.Reproduction(count=None, timing="pre-breeding", into=clones, clonal=True),
        ],
    )


def given():
    """A life cycle with no census, whose rates vary together among years."""
    young, brood = bd.Estimate(0.6, 0.04, process_sd=0.08), bd.Estimate(2, 0.2, process_sd=0.5)
    path = bd.Reproduction(count={"adult": brood}, timing="post-breeding", into={"young": 0.5})
    return bd.LifeCycle(
        ["young", "adult"],
        known_survival={"young": young, "adult": bd.Trial(40, survived=31)},
        durations={"young": 3},
        reproduction=[path],
        correlations=[(young, brood, 0.6)],
        autocorrelation=0.3,
    )


def slow_growers():
    """One interval of plants whose yearly growth is far less than the width of three classes."""
    rng = np.random.default_rng(3)
    x = rng.uniform(1, 4.4, 1500)
    alive, later = rng.random(1500) < expit(1 + 0.9 * x), rng.normal(0.15 + 0.97 * x, 0.08)
    table = pd.DataFrame({"size": np.exp(x), "size_next": np.where(alive, np.exp(later), np.nan)})
    return size_census(table.assign(alive=alive * 1, young=rng.poisson(6 * expit(3 * x - 9))))


def other_designs():
    """Seasons, plants that go unseen, capture histories, and classes that are too coarse."""
    table = adults([0.9, 0.7] * 4, [0.6, 0] * 4, size=60)
    half = table.pop("year") - 2000
    table = table.assign(year=2000 + half // 2, season=np.where(half % 2, "autumn", "spring"))
    seasonal = adult_census(table, seasons={"season": ["spring", "autumn"]})
    spring = breeding({"adult": 1}, count={"adult": bd.Estimate(0.6, 0.05)}, season="spring")
    table = adults([0.8] * 6, 0.25, size=80, deaths=False).sample(frac=0.7, random_state=1)
    sightings = adult_census(table.assign(stage="adult"))
    green = breeding({"adult": 1}, count={"adult": 0.25})
    dormant = named_cycle(["adult", "dormant"], green, unseen_stage="dormant")
    seen = pd.crosstab(table["tag"], table["year"]).astype(str).sum(axis=1)
    expert = adult_cycle(0.25, known_survival={"adult": bd.Estimate(0.75, 0.1)})
    wide = bd.SizeClasses("size", breaks=[0, 8, 26, INF], entry=(2.75, 3.62))
    coarse = bd.LifeCycle([wide], reproduction=[breeding({"size": 0.1})])
    return {
        "coarse-classes": (coarse, {"census": slow_growers()}),
        "seasons": (bd.LifeCycle(["adult"], reproduction=[spring]), {"census": seasonal}),
        "seasons-effects": (adult_cycle(), {"census": seasonal, "random": ["time"]}),
        "dormancy": (dormant, {"census": sightings}),
        "histories": (expert, {"census": bd.read_histories(pd.DataFrame({"ch": seen}))}),
    }


def kinds():
    """By name, a life cycle and the options of its fit, with any ``census`` but the usual one."""
    bank = bd.Recruits(bank="seed", bank_size=bd.Estimate(900, 90), bank_survival=0.4)
    banked = cycle(first=["seed"], into=bank, scale=bd.Estimate(12, 2))
    after = cycle(timing="post-breeding", into={"size": bd.Estimate(0.1, 0.02)})
    fine = cycle(breaks=(0, 3, 5, 8, 12, 18, 26, INF))
    years = {"random": ["time"], "candidates": QUICK}
    both = {"random": ["time", "site"], "candidates": QUICK}
    rain = [{"file": RAIN, "rates": ["survival", "recruitment"]}]
    regressions = {"survival": ["logit-linear"], "growth": ["normal-linear"]}
    continuous = {"method": "continuous", "candidates": regressions | {"fecundity": ["log-linear"]}}
    missed = {"detection": True, "candidates": QUICK | {"detection": ["constant"]}}
    totals = pd.DataFrame({"year": YEARS, "plants": [100, 112, 104, 121, 118, 131]})
    plots = pd.concat(totals.assign(plot=plot) for plot in census().transitions["site"].unique())
    by_site = bd.Abundance(plots, time="year", count="plants", site="plot")
    counts = bd.Abundance(totals, time="year", count="plants")
    return {
        "pooled": (cycle(), {}),
        "grouped": (cycle(), {"by": "habitat"}),
        "post-breeding": (after, {}),
        "seed-bank": (banked, {}),
        "continuous": (fine, {"method": "continuous"}),
        "effects": (cycle(), both | {"candidates": QUICK | {"growth": ["separate"]}}),
        "grouped-effects": (cycle(), both | {"by": "habitat"}),
        "covariates": (cycle(), years | {"covariates": rain}),
        "seed-bank-effects": (banked, years),
        "post-breeding-effects": (after, years),
        "continuous-effects": (fine, years | continuous),
        "stated-moves": (stated(), years),
        "no-census": (given(), {"census": None}),
        "stated-years": (cycle(into={"size": bd.Estimate(0.1, 0.01, process_sd=0.05)}), {}),
        "ages": (bd.LifeCycle([bd.AgeClasses(last=3)], reproduction=cycle().reproduction), {}),
        "age-by-stage": (replace(cycle(), age=bd.AgeClasses(last=2)), years),
        "detection": (cycle(), missed),
        "integrated": (cycle(), missed | {"abundance": counts, "immigration": True}),
        "counts-by-site": (cycle(), {"by": "site", "abundance": by_site, "immigration": True}),
        "history": (replace(cycle(), history=True), {}),
        "individual-covariates": (cycle(), {"covariates": ["flowers"]}),
        **other_designs(),
    }


def report_text(fit):
    with tempfile.TemporaryDirectory() as folder:
        fit.report(page := Path(folder) / "report.html")
        return re.sub(r"<[^>]*>", " ", page.read_text("utf-8"))


def results(fit):
    """Arrays by name. Whatever is random has a seed."""
    dims = fit.matrices.dims
    one = fit.sel(habitat="wet") if "habitat" in dims else fit
    one = one.sel(site="a") if "site" in dims else one
    start = [20] * len(fit.matrices.stages)
    risk = {"start": start, "years": 10, "threshold": 60, "runs": 400, "seed": 3}
    found = {
        "growth_rate": bd.growth_rate(fit).mean("draw"),
        "averaged": bd.growth_rate(fit.averaged),
        "separate": bd.growth_rate(fit.separate),
        "elasticity": bd.vital_rate_elasticity(one)["survival"].mean("draw"),
        "life_expectancy": bd.life_expectancy(one).median("draw"),
        "summary": one.summary().loc[
            ["growth_rate", "damping_ratio"], ["median", "lower", "upper"]
        ],
        "weights": fit.candidates["weight"],
        "parameters": fit.parameters.get("estimate", []),
        "counts": fit.counts,
        "observed risk": bd.viability(one, environments="observed", **risk).extinction,
    }
    if fit.replay is not None and fit.abundance is None:
        found["replay"] = fit.replay[["seen", "expected", "lower", "upper"]]
    if fit.departures is not None and "year_shift" in fit.departures:
        found["long run"] = one.summary().loc["stochastic_growth_rate", ["lower", "upper"]]
    if fit.census is not None:
        checked = bd.predictive_check(one).loc["3.SR" if fit.joint else "deaths"]
        found["deaths"] = checked[["observed", "predicted"]]
    if fit.life_cycle.layout.varying:
        found["stated years"] = bd.stochastic_growth_rate(one, steps=100, seed=2)
    if fit.abundance is not None:
        found["abundance"] = fit.abundance.mean("draw")
    if "time" in dims and not fit.season:
        new = bd.stochastic_growth_rate(one, environments="new", steps=100, seed=2)
        found |= {"new years": new, "variation": fit.variation.mean("draw")}
        found["new risk"] = bd.viability(one, environments="new", **risk).extinction
    if "site" in fit.options.random and "habitat" not in fit.typical.dims:
        found["typical site"] = bd.growth_rate(fit.sel(site="typical")).mean("draw")
    for covariate in fit.options.covariates:
        values = {covariate.name: {"rain": [500, 700], "flowers": [0, 3]}[covariate.name]}
        found["predicted"] = bd.growth_rate(fit.predict(**values)).mean("draw")
    return {name: np.asarray(values, float).ravel() for name, values in found.items()}


def record(path):
    """Write what a saved fit gives beside it, with the cells of its report's matrix tables."""
    fit = bd.load(path)
    numbers = {name: [float(f"{v:.8g}") for v in own] for name, own in results(fit).items()}
    numbers["report"] = sorted(set(re.findall(r"\d\.\d+ to \d\.\d+", report_text(fit))))
    lines = ",\n".join(f"{json.dumps(name)}: {json.dumps(own)}" for name, own in numbers.items())
    path.with_suffix(".json").write_text(f"{{\n{lines}\n}}\n")


if __name__ == "__main__":
    warnings.simplefilter("ignore", bd.NoteWarning)
    for name, (life_cycle, options) in kinds().items():
        path = Path(__file__).with_name("new.nc")
        draws = 16 if "site" in options.get("random", ()) else 40  # to keep the files small
        options = {"census": census(), "life_cycle": life_cycle} | options
        bd.fit(**options, draws=draws, seed=1).save(path)
        with h5py.File(path) as file:
            folder = path.with_name(f"format-{np.ravel(file.attrs['format_version'])[0]}")
        folder.mkdir(exist_ok=True)
        if (folder / f"{name}.nc").exists():
            path.unlink()
        else:
            record(path.rename(folder / f"{name}.nc"))
    if not (path := Path(__file__).with_name("viability-1.nc")).exists():
        helped = {"fence": bd.Scenario(mortality=bd.Estimate(0.7, 0.1), cost=2)}
        asked = {"years": 10, "threshold": 60, "runs": 400, "draws": 20, "seed": 1}
        fit = bd.fit(census(), cycle(), candidates=QUICK, draws=40, seed=1)
        (risk := bd.viability(fit, start=fit.census, scenarios=helped, **asked)).save(path)
        risk.ranking.to_csv(path.with_suffix(".csv"))
