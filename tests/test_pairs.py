"""Every pair of options either fits, and finds a simulated truth, or is refused by `check` too."""

import itertools
import json
from functools import cache
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import tomlkit
from scipy.special import expit

import bayesdemog as bd
from bayesdemog.cli import main, results
from bayesdemog.core.blocks import as_text

YEARS, PLOTS = range(2001, 2009), {"a": "wet", "b": "wet", "c": "dry", "d": "dry"}
SEASONS = {"season": ["spring", "autumn"]}
RAIN = pd.DataFrame({"year": YEARS, "rain": [610, 540, 720, 480, 655, 590, 700, 515]})
ROLES = {"id": "tag", "time": "year", "site": "plot", "recruits": {"new": 1}}
SIZES = {"column": "size", "breaks": [0, 5, 10, np.inf]}
BIRTHS = {"count": "flowers", "timing": "pre-breeding", "into": "recruits"}
CURVES = {"survival": ["logit-linear"], "growth": ["normal-linear"]}
OPTIONS = {
    "by": {"by": "habitat"},
    "site effects": {"random": ["site"]},
    "year effects": {"random": ["time"], "covariates": [{"file": RAIN, "rates": ["survival"]}]},
    "individual covariates": {"covariates": [{"columns": ["shade"], "rates": ["survival"]}]},
    "age": {},
    "history": {},
    "continuous": {"method": "continuous"},
    "seasons": {},
    "detection": {"detection": True, "closed": True},
    "abundance": {},
    "hindcast": {},
}
REFUSED = {("age", "history"): "with age"}
SEEDS, DETECTION = 0.1, 0.7


def survival(x):
    return expit(0.2 + 0.6 * x)


def true_growth():
    """λ of the plants' kernel, by the midpoint rule."""
    x = np.linspace(-2, 6, 200)

    def normal(mean, sd):
        return np.exp(-(((x[:, None] - mean) / sd) ** 2) / 2) / sd * (x[1] - x[0]) / 2.5066

    kernel = normal(0.9 + 0.65 * x, 0.4) * survival(x) + normal(1.0, 0.3) * SEEDS * x.clip(0)
    return np.abs(np.linalg.eigvals(kernel)).max()


@cache
def plants(seasons, detection):
    """Simulated plants whose rates follow their log size alone, and their true numbers."""
    rng, rows, numbers = np.random.default_rng(4), [], []
    for first, plot in zip(itertools.count(0, 10_000), PLOTS):
        x, tags = rng.normal(2.1, 0.7, 70), first + np.arange(70)
        born, last = np.zeros(70, bool), first + 70
        for year, season in itertools.product(YEARS, SEASONS["season"][: 1 + seasons]):
            here = {"year": year, "season": season, "plot": plot, "habitat": PLOTS[plot]}
            seen = born | (rng.random(len(x)) < (DETECTION if detection else 1))
            flowers = rng.poisson(x.clip(0) * (season == "spring"))
            found = {"tag": tags, "size": np.exp(x), "flowers": flowers, "new": born * 1}
            rows.append(pd.DataFrame(found | here | {"shade": tags % 7}))
            rows[-1] = rows[-1][seen & (~born | (rng.random(len(x)) < DETECTION) | (not detection))]
            numbers.append(here | {"plants": len(x)})
            # With seasons, births come in spring, and deaths and growth in autumn.
            if season == "autumn" or not seasons:
                alive = (rng.random(len(x)) < survival(x)) | (born & seasons)
                x = np.where(born & seasons, x, rng.normal(0.9 + 0.65 * x, 0.4))[alive]
                tags = tags[alive]
            young = rng.poisson(SEEDS * flowers.sum())
            x, tags = (
                np.append(x, rng.normal(1, 0.3, young)),
                np.append(tags, last + np.arange(young)),
            )
            born, last = np.arange(len(x)) >= len(x) - young, last + young
    table, roles = pd.concat(rows), ROLES | ({"seasons": SEASONS} if seasons else {})
    numbers = pd.DataFrame(numbers).query("season == 'spring'")
    return SimpleNamespace(
        table=table, roles=roles, census=bd.read_census(table, **roles), numbers=numbers
    )


def fit_options(pair):
    fecundity = ["log-linear" if "continuous" in pair else "separate"]
    options = {"candidates": CURVES | {"fecundity": fecundity}, "draws": 100, "seed": 1}
    for name in pair:
        for key, value in OPTIONS[name].items():
            options[key] = options.get(key, []) + value if isinstance(value, list) else value
    if "detection" in pair:
        options["candidates"] |= {"detection": ["constant"]}
    if "abundance" in pair:
        season = {"season": "spring"} if "seasons" in pair else {}
        options["abundance"] = {"time": "year", "count": "plants", "site": "plot"} | season
    return options


def model(pair):
    """The arguments of `fit`."""
    data, options = plants("seasons" in pair, "detection" in pair), fit_options(pair)
    cycle = bd.LifeCycle(
        [bd.SizeClasses(**SIZES)],
        reproduction=[bd.Reproduction(**BIRTHS)],
        age=bd.AgeClasses(last=1) if "age" in pair else None,
        history="history" in pair,
    )
    if "abundance" in pair:
        options["abundance"] = bd.Abundance(data.numbers, **options["abundance"])
    return data.census, cycle, options


def model_file(pair, folder):
    """The same model, as the commands read it."""

    def saved(table, name):
        table.to_csv(folder / name, index=False)
        return {"file": name}

    data, options = plants("seasons" in pair, "detection" in pair), fit_options(pair)
    cycle = {"stages": [SIZES], "reproduction": [BIRTHS], "history": "history" in pair}
    if "age" in pair:
        cycle["age"] = {"last": 1}
    if "abundance" in pair:
        options["abundance"] |= saved(data.numbers, "counts.csv")
    if "year effects" in pair:
        rain, *others = options["covariates"]
        options["covariates"] = [rain | saved(RAIN, "rain.csv"), *others]
    census = saved(data.table, "plants.csv") | data.roles
    tables = {"census": census, "life_cycle": cycle, "fit": options}
    if "hindcast" in pair:
        tables["hindcast"] = {"origins": [2006], "years": 2}
    (folder / "model.toml").write_text(tomlkit.dumps(tables), encoding="utf-8")
    return folder / "model.toml"


def assert_written(fit, folder, *, report):
    """The commands' text, tables and JSON agree. A report takes seconds, so only some get one."""
    assert "Main quantities" in as_text(results.as_blocks(fit, None))
    results.write_tables(fit, None, None, folder, folder)
    quantities = set(pd.read_csv(folder / "summary.csv").iloc[:, 0])
    content = json.loads(results.as_json(fit, None))
    groups = content.get("groups", {"": content}).values()
    assert quantities <= {name for group in groups for name in group}
    assert ("realised_growth_rate" in quantities) == (fit.abundance is not None)
    if report:
        fit.report(folder / "report.html")


@pytest.mark.parametrize("pair", list(itertools.combinations(OPTIONS, 2)), ids=" with ".join)
def test_a_pair_of_options_finds_the_truth_or_is_refused_by_check_too(pair, tmp_path, capsys):
    status, said = main(["check", str(model_file(pair, tmp_path))]), capsys.readouterr()
    if pair in REFUSED:
        with pytest.raises(bd.InputError, match=REFUSED[pair]):
            model(pair)
        assert status != 0 and REFUSED[pair] in " ".join(said.err.split())
        return
    assert status == 0 and "ready to fit" in said.out, said.err
    census, cycle, options = model(pair)
    if "hindcast" in pair:
        table = bd.hindcast(census, cycle, origins=2006, years=2, **options)
        assert list(table["year"]) == [2007, 2008]
        assert table["median"].to_numpy() == pytest.approx(table["observed"], rel=0.2)
        assert table["covered"].all()
        return
    bd.fit(census, cycle, **options).save(tmp_path / "fit.nc")
    fit = bd.load(tmp_path / "fit.nc")
    assert not any(note.serious for note in census.notes)
    assert "λ" in str(fit) and "disagree" not in str(fit)
    assert_written(fit, tmp_path, report="abundance" in pair)
    growth = bd.growth_rate(fit.headline)
    lowest, lower, upper, highest = growth.quantile([0, 0.25, 0.75, 1], "draw").values
    assert np.all((lowest - 0.01 < true_growth()) & (true_growth() < highest + 0.01))
    assert np.all(upper - lower < 0.15)


def test_missing_the_small_plants_is_no_misfit_of_the_regressions():
    table = plants(False, False).table
    seen = np.random.default_rng(0).random(len(table)) < expit(1.5 * np.log(table["size"]) - 2)
    _, cycle, options = model(("continuous", "detection"))
    options["candidates"] |= {"detection": ["logit-linear"]}
    fit = bd.fit(bd.read_census(table[seen], **ROLES), cycle, **options)
    growth = fit.summary().loc["growth_rate"]
    assert growth["lower"] < true_growth() < growth["upper"]
    assert "regression-misfit" not in {note.code for note in fit.notes}


def test_a_model_file_may_start_from_the_estimated_numbers(tmp_path):
    path = model_file(("abundance",), tmp_path)
    more = '[viability]\nyears = 2\nthreshold = 5\nruns = 200\nstart = "estimated"\n'
    path.write_text(path.read_text(encoding="utf-8") + more, encoding="utf-8")
    assert main(["viability", str(path)]) == 0


def test_check_refuses_an_origin_outside_the_census(tmp_path, capsys):
    path = model_file(("hindcast",), tmp_path)
    path.write_text(path.read_text(encoding="utf-8").replace("2006", "1990"), encoding="utf-8")
    assert main(["check", str(path)]) != 0
    assert "hindcast.origins: No site" in capsys.readouterr().err
