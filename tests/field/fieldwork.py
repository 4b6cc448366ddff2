"""A study of a world: who is seen, what is written down, and what other studies report."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from tests.field import truth
from tests.field.kinds import (
    FLAWS,
    HISTORIES,
    LONG,
    NO_DATA,
    POOR,
    SCARCE,
    counts_recruits,
    draw_kinds,
)
from tests.field.worlds import CELL, DEAD, World, draw_world, live

FIRST_YEAR = 2005
SITES = np.array(["Brook", "Heath", "Knoll", "Marsh", "Ridge"])


@dataclass
class Study:
    seed: int
    kinds: set[str]
    flawed: bool
    world: World
    years: np.ndarray  # the effects of those studied
    at_risk: np.ndarray  # [year, season, site, stage]
    step: int  # in years
    table: pd.DataFrame
    counts: pd.DataFrame | None
    outside: dict  # what other studies report

    @property
    def intervals(self) -> int:
        return int(self.at_risk.any(axis=(1, 2, 3)).sum())


def draw_study(seed: int) -> Study:
    rng = np.random.default_rng(seed)
    kinds = draw_kinds(rng)
    world = draw_world(rng, kinds)
    shortest, longest = (4, 12) if kinds & LONG else (1, 2) if kinds & SCARCE else (1, 12)
    lengths = np.arange(shortest, (6 if "seasons" in kinds and longest > 6 else longest) + 1)
    years = world.draw_years(rng, rng.choice(lengths, p=(1 / lengths) / (1 / lengths).sum()) + 1)
    individuals = 40 * (2.5 if "few breeders" in kinds else 25) ** rng.random()
    tagged = 1 if "whole plot" in kinds else rng.uniform(0.3, 0.6)
    lives = live(rng, world, founders(rng, world, individuals, tagged), years)
    last = (len(years) - 1) * len(world.survival)
    rows = search(rng, world, lives, last, tagged)

    starts = rows[rows["starts"] & ~rows["male"]]
    at_risk = np.zeros((len(years) - 1, len(world.survival), len(world.sites), len(world.stages)))
    when = np.divmod(starts["census"].to_numpy(), len(world.survival))
    np.add.at(at_risk, (*when, starts["site"], world.stage[starts["state"]]), 1)
    step = 2 if "every second year" in kinds else 1
    if kinds & HISTORIES:
        table = histories(world, rows, last)
    else:
        table = lay_out(world, field_book(rng, world, rows, last, step), step)
    counts = count_adults(rng, world, lives, last) if "counts" in kinds else None
    outside = other_studies(rng, world, lives[lives["census"] < last])

    scarce, no_data = scarcity(world, rows)
    labels = kinds - SCARCE | scarce
    if "seed bank" in kinds:
        labels.add("bank sampled" if "bank" in outside else "seed trial")
    if len(years) <= 3:
        labels.add("one or two intervals")
    flawed = no_data or bool(kinds & FLAWS) or kinds >= {"poor first search", "whole plot"}
    return Study(seed, labels, flawed, world, years[:-1], at_risk, step, table, counts, outside)


def founders(rng, world: World, individuals: float, tagged: float) -> np.ndarray:
    """The states at the first census, in which each stage is somewhat off its stable share."""
    stable = truth.dominant(truth.typical_matrix(world))[1]
    expected = stable * rng.lognormal(0, 0.3, len(world.stages))[world.stage]
    visible = ~world.within("seed", "dormant")
    expected *= individuals / expected[visible].sum()
    if "few breeders" in world.kinds:
        expected[world.breeding > 0.1] *= min(1, 3 / (expected @ world.breeding))
    if "thin class" in world.kinds:
        thin = world.stage == rng.choice(np.unique(world.stage[visible])[1:])
        expected[thin] *= min(1, 1.5 / expected[thin].sum())
    return np.repeat(np.arange(len(expected)), rng.poisson(expected / tagged))


def search(rng, world: World, lives: pd.DataFrame, last: int, tagged: float) -> pd.DataFrame:
    """The lives from each individual's first sighting on, with when it was seen or found dead."""
    kinds, seasons = world.kinds, len(world.survival)
    effort = np.ones((last + 2, len(world.sites)))
    effort[-1] = 0
    if kinds & HISTORIES:
        effort *= rng.uniform(0.35, 0.9)
    elif "missed individuals" in kinds:
        effort *= rng.uniform(0.6, 0.92)
    for poor in kinds & POOR:
        census = {"poor first search": 0, "poor last search": last}.get(poor, last // 2)
        effort[census] *= rng.uniform(0.3, 0.6)
    if "site starts late" in kinds:
        effort[: seasons * rng.integers(1, last // seasons), 0] = 0
    if "site stops early" in kinds:
        effort[seasons * rng.integers(1, last // seasons) + 1 :, 1] = 0

    # Some samples are one cohort, and others have newborns tagged as the study goes on.
    cohort = "tagged sample" in kinds and rng.random() < 0.4
    chosen = rng.random(lives["tag"].max() + 1) < tagged
    rows = lives[chosen[lives["tag"]] & ~world.within("seed")[lives["state"]]].copy()
    arrival = rows.groupby("tag")["census"].transform("min")
    rows["new"] = (rows["census"] == arrival) & (arrival > 0)
    rows = rows[arrival == 0] if cohort else rows
    now, then = (effort[rows["census"] + ahead, rows["site"]] for ahead in (0, 1))
    rows["seen"] = (rng.random(len(rows)) < now) & ~world.within("dormant")[rows["state"]]
    found = rng.uniform(0.15, 0.5) * (then > 0) if kinds & HISTORIES else then
    rows["found_dead"] = (rows["fate"] == DEAD) & (rng.random(len(rows)) < found)
    rows["starts"] = (now > 0) & (then > 0)
    return rows[rows.groupby("tag")["seen"].cummax()]


def scarcity(world: World, rows: pd.DataFrame) -> tuple[set[str], bool]:
    """The labels that the sample's sizes earn, and whether some rate has next to no data."""
    kinds = world.kinds
    starts = rows[rows["starts"] & rows["seen"] & ~rows["male"]]
    season = starts["census"] % len(world.survival)
    numbers = np.zeros((len(world.survival), len(world.stages)))
    np.add.at(numbers, (season, world.stage[starts["state"]]), 1)
    thinnest = numbers[:, ~np.isin(world.stages, ["seed", "dormant"])].min()
    thinnest = np.inf if "classes cut" in kinds else thinnest
    breeders, parents = world.breeding[starts["state"][season == 0]].sum(), starts["young"] > 0
    if "post-breeding" in kinds:
        parents = rows["seen"] & (rows["census"] > 0) & (rows["young"] > 0)
    counted = "outside births" not in kinds
    # A label goes by the breeders expected, or it would pick out studies that had bad luck.
    labels = {"thin class": thinnest < 5, "few breeders": counted and breeders < 8}
    no_recruits = counts_recruits(kinds) and not (rows["new"] & rows["seen"]).any()
    no_data = thinnest < NO_DATA or (counted and parents.sum() < NO_DATA) or no_recruits
    return {label for label, earned in labels.items() if earned}, bool(no_data)


def field_book(rng, world: World, rows: pd.DataFrame, last: int, step: int) -> pd.DataFrame:
    """A row for each individual found at each census."""
    kinds, seen = world.kinds, rows[rows["seen"]]
    marked = seen["new"] & ("whole plot" in kinds)
    if "unmarked newcomers" in kinds:
        marked &= rng.random(len(seen)) < rng.uniform(0.3, 0.7)
    book = seen[["tag", "site", "male", "census"]].assign(status=np.where(marked, "new", "alive"))
    if world.breaks is not None:
        height = np.exp(world.log_size[seen["state"]] + CELL * rng.random(len(seen))).round(2)
        blank = rng.random(len(seen)) < rng.uniform(0.03, 0.12) * ("blank sizes" in kinds)
        book["height"] = np.where(blank, np.nan, height)
    elif "ages" in kinds:
        first = seen.groupby("tag")[["state", "census"]].transform("first")
        book["age"] = first["state"] + seen["census"] - first["census"] + ("pre-breeding" in kinds)
    else:
        book["stage"] = np.array(world.stages)[world.stage[seen["state"]]]
    if "outside births" not in kinds:
        book[count_column(world)] = seen["young"]
    if "deaths recorded" in kinds:
        dead = rows.loc[rows["found_dead"], ["tag", "site", "male", "census"]]
        book = pd.concat([book, dead.assign(census=dead["census"] + 1, status="dead")])
    if "half-entered census" in kinds:
        book = book[(book["census"] < last) | (rng.random(len(book)) < 0.5)]

    book = book.sort_values(["census", "site", "tag"], ignore_index=True)
    year, season = np.divmod(book.pop("census"), len(world.survival))
    book.insert(1, "year", FIRST_YEAR + step * year)
    if "seasons" in kinds:
        book.insert(2, "season", np.array(["spring", "autumn"])[season])
    book["tag"] = book["tag"].factorize()[0] + 101
    book["site"], book["male"] = SITES[book["site"]], np.where(book["male"], "M", "F")
    unused = ["site"] * (len(world.sites) == 1) + ["sex"] * (not rows["male"].any())
    return book.rename(columns={"male": "sex"}).drop(columns=unused)


def count_column(world: World) -> str:
    return "offspring" if world.daughters < 1 else "seeds"


def measures(columns) -> list[str]:
    return [name for name in ("stage", "height", "age", "offspring", "seeds") if name in columns]


def lay_out(world: World, book: pd.DataFrame, step: int) -> pd.DataFrame:
    who = [name for name in ("tag", "site", "sex") if name in book]
    if "wide" in world.kinds:
        wide = book.pivot(index=who, columns="year", values=["status", *measures(book)])
        wide = wide.sort_index(axis=1, level="year", sort_remaining=False).infer_objects()
        return wide.set_axis([f"{name}_{year}" for name, year in wide], axis=1).reset_index()
    if "transitions" in world.kinds:
        visits = book["year"].groupby(book["site"] if "site" in book else np.zeros(len(book)))
        first, final = (book["year"] == visits.transform(end) for end in ("min", "max"))
        starts = book[~final & (book["status"] != "dead")].drop(columns="status")
        ends = book[~first].assign(year=book["year"] - step)
        pairs = starts.merge(ends, "outer", on=[*who, "year"], suffixes=("", "_next"))
        # Whoever is tagged for a sample has no row until its first interval.
        if "tagged sample" in world.kinds:
            pairs = pairs.merge(starts[["tag", "year"]])
        return pairs.sort_values(["year", "tag"], ignore_index=True)
    return book


def histories(world: World, rows: pd.DataFrame, last: int) -> pd.DataFrame:
    """Strings of sightings, or of pairs: seen at an interval's start, and found dead in it."""
    bird = rows["tag"].factorize()[0]
    marking = ~rows["tag"].duplicated().to_numpy()
    seen = marking if "recoveries" in world.kinds else rows["seen"]
    stage = np.array(world.stages)[world.stage[rows["state"]]]
    code = "1" if len(world.stages) == 2 else np.char.upper(stage.astype("U1"))
    codes = np.full((bird.max() + 1, last + 1, 2), "0")
    codes[bird, rows["census"], 0] = np.where(seen, code, "0")
    codes[bird, rows["census"], 1] = np.where(rows["found_dead"], "1", "0")
    codes = codes[..., 0] if "live histories" in world.kinds else codes[:, :-1]
    strings = ["".join(history.flat) for history in codes]
    table = pd.DataFrame({"ch": strings, "ringed_as": stage[marking]})
    return table[table["ch"].str.strip("0") != ""].reset_index(drop=True)


def count_adults(rng, world: World, lives: pd.DataFrame, last: int) -> pd.DataFrame:
    """Yearly counts of the females in breeding stages, which are right on average."""
    adults = lives[(world.breeding[lives["state"]] > 0) & ~lives["male"]]
    true, error = np.bincount(adults["census"], minlength=last + 1), rng.uniform(0.05, 0.2)
    counted = (true * rng.lognormal(-(error**2) / 2, error, last + 1)).round()
    return pd.DataFrame({"year": FIRST_YEAR + np.arange(last + 1), "females": counted})


def other_studies(rng, world: World, lives: pd.DataFrame) -> dict:
    """Trials, as their size and outcomes, and estimates, as a mean and its true standard error."""

    def trial(*chances):
        n = int(rng.uniform(25, 150) / min(chances))
        return n, *map(int, rng.multinomial(n, [*chances, 1 - sum(chances)])[:-1])

    def estimate(mean):
        error = rng.uniform(0.04, 0.15)
        return float(rng.gamma(error**-2, mean * error**2)), float(mean * error)

    kinds, reports = world.kinds, {}
    if "seed bank" in kinds:
        fates = world.established * world.entry[0], world.established * (1 - world.entry[0])
        reports = {"buried": trial(*fates), "sown": trial(*fates)}
        # Soil cores give one size of the bank, so they serve only a plot that is searched in full.
        if "whole plot" in kinds and not kinds & (LONG - {"dormancy"}):
            seeds = world.within("seed")[lives["state"]].sum() / lives["census"].nunique()
            reports["bank"] = estimate(max(seeds, 1))
    elif "pre-breeding" in kinds and not counts_recruits(kinds):
        reports["established"] = trial(world.established)
    if "outside births" in kinds:
        means = dict(zip(np.array(world.stages)[world.stage], world.brood, strict=True))
        reports["births"] = {str(stage): estimate(mean) for stage, mean in means.items() if mean}
    if "outside survival" in kinds:
        doomed = (world.breeding > 0) & ("fatal flowering" in kinds)
        state = rng.choice(np.flatnonzero(~world.within("seed", "dormant") & ~doomed))
        reports["survival"] = world.stages[world.stage[state]], *trial(world.survival[0, state])
    return reports
