"""What a careful user writes: the census, the life cycle, and a fit with the defaults."""

import warnings
from dataclasses import dataclass

import numpy as np

import bayesdemog as bd
from tests.field.fieldwork import FIRST_YEAR, Study, count_column, measures
from tests.field.kinds import ANIMALS, HISTORIES, counts_recruits
from tests.field.worlds import ENTRY

Refusal = bd.InputError


@dataclass
class Answer:
    """What a fit says. Each interval has its lower and upper ends first."""

    printed: str
    serious: list[str]  # the codes of the notes
    long_run: bool  # whether the verdict is of growth through good and bad years
    estimate: float
    growth: np.ndarray
    elasticities: np.ndarray
    damping: np.ndarray
    step: float
    breaks: np.ndarray | None


def analyse(study: Study, prob: float = 0.95) -> Answer:
    options = {"closed": True} if study.kinds & HISTORIES else {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", bd.NoteWarning)
        if study.counts is not None:
            options["abundance"] = bd.Abundance(
                study.counts, time="year", count="females", stages=parents(study)
            )
        census, cycle = read(study), life_cycle(study)
        fit = bd.fit(census, cycle, draws=500, seed=study.seed, progress=False, **options)
        printed, summary = str(fit), fit.summary(prob=prob)
        matrices = bd.periodic(fit) if "seasons" in study.kinds else fit.matrices
        elasticities, damping = bd.elasticity(matrices), bd.damping_ratio(matrices)
    long_run = "stochastic_growth_rate" in summary.index
    verdict = summary.loc["stochastic_growth_rate" if long_run else "growth_rate"]
    ends = [(1 - prob) / 2, (1 + prob) / 2]
    sizes = [block for block in fit.life_cycle.stages if isinstance(block, bd.SizeClasses)]
    return Answer(
        printed=printed,
        serious=sorted({note.code for note in [*fit.notes, *census.notes] if note.serious}),
        long_run=long_run,
        estimate=float(verdict["median"]),
        growth=verdict[["lower", "upper"]].to_numpy(float),
        elasticities=np.quantile(elasticities.transpose("draw", "to_stage", "from_stage"), ends, 0),
        # Some draws may be infinite, which nothing can be interpolated with.
        damping=np.quantile(damping, ends, method="nearest"),
        step=float(matrices.step),
        breaks=np.array(sizes[0].breaks) if sizes else None,
    )


def read(study: Study) -> bd.Census:
    kinds, table = study.kinds, study.table
    if kinds & HISTORIES:
        return read_histories(study)
    options = {"id": "tag", "time": "year", "site": "site" if "site" in table else None}
    if "deaths recorded" in kinds:
        options["dead"] = {"status": "dead"}
    if "whole plot" in kinds:
        options["recruits"] = {"status": "new"}
    if "females picked" in kinds:
        options["where"] = {"sex": "F"}
    if "seasons" in kinds:
        options["seasons"] = {"season": ["spring", "autumn"]}
    if "transitions" in kinds:
        after = {name: f"{name}_next" for name in measures(table)}
        return bd.read_transitions(table, after=after, **options)
    if "wide" in kinds:
        names = measures([column.split("_")[0] for column in table])
        options["wide"] = [f"{name}_{{time}}" for name in ["status", *names]]
    return bd.read_census(table, **options)


def read_histories(study: Study) -> bd.Census:
    (method,) = study.kinds & HISTORIES
    kind, stages = method.removesuffix(" histories"), study.world.stages
    times = range(FIRST_YEAR, FIRST_YEAR + len(study.years) + (kind == "live"))
    if len(stages) == 2:
        return bd.read_histories(study.table, kind=kind, times=times, first_stage="ringed_as")
    states = {stage[0].upper(): stage for stage in stages}
    return bd.read_histories(study.table[["ch"]], kind=kind, times=times, states=states)


def life_cycle(study: Study) -> bd.LifeCycle:
    """The step is left out where the times show it."""
    kinds, world, outside = study.kinds, study.world, study.outside
    stages, options = world.stages, {}
    if world.breaks is not None:
        stages = ["seed"] * ("seed" in stages) + [size_classes(study)]
        stages += ["dormant"] * ("dormancy" in kinds)
    elif "ages" in kinds:
        first = int("pre-breeding" in kinds)
        stages = [bd.AgeClasses("age", first=first, last=first + len(stages) - 1)]
    elif "durations" in kinds:
        durations = {"immature": int(world.within("immature").sum())}
        options = {"stage_column": "stage", "durations": durations}
    else:
        options = {"stage_column": "stage", "impossible": impossible(study)}
    if "transitions" in kinds and study.intervals == 1:
        options["step"] = study.step
    if "dormancy" in kinds:
        options["unseen_stage"] = "dormant"
    if "bank" in outside:
        n, stayed, _ = outside["buried"]
        options["known"] = {"seed": {"seed": bd.Trial(n, survived=stayed)}}
    elif "seed bank" in kinds:
        options["known"] = {"seed": seed_trial(study, *outside["buried"])}
    if "survival" in outside:
        stage, n, survived = outside["survival"]
        share = (survived + 0.5) / (n + 1)
        published = bd.Estimate(share, (share * (1 - share) / (n + 2)) ** 0.5)
        options["known_survival"] = {stage: published if n % 2 else bd.Trial(n, survived=survived)}
    return bd.LifeCycle(stages, reproduction=[reproduction(study)], **options)


def size_classes(study: Study) -> bd.SizeClasses:
    breaks = study.world.breaks.tolist()
    classes = {"n": len(breaks) - 1} if "classes cut" in study.kinds else {"breaks": breaks}
    if not counts_recruits(study.kinds) and "bank" not in study.outside:
        mean, sd = ENTRY
        classes["entry"] = tuple(np.exp([mean - 1.96 * sd, mean + 1.96 * sd]).round(2).tolist())
    return bd.SizeClasses("height", **classes)


def impossible(study: Study) -> list[tuple[str, str]]:
    """The moves that natural history rules out. A plant's rarer moves are left to the data."""
    world = study.world
    followed = [stage for stage in world.stages if stage != "seed"]
    pairs = [(start, end) for start in followed for end in followed]
    if study.kinds & ANIMALS:
        moves, place = world.moves[0, 0], world.stages.index
        return [(start, end) for start, end in pairs if not moves[place(end), place(start)]]
    doomed = "flowering" if "fatal flowering" in study.kinds else None
    return [(start, end) for start, end in pairs if end == "seedling" or start == doomed]


def reproduction(study: Study) -> bd.Reproduction:
    kinds, world, outside = study.kinds, study.world, study.outside
    options = {"timing": "post-breeding" if "post-breeding" in kinds else "pre-breeding"}
    if "births" in outside:
        count = {stage: bd.Estimate(*report) for stage, report in outside["births"].items()}
        options |= {"season": "spring"} if "seasons" in kinds else {}
    else:
        count = count_column(world)
        options |= {"parents": parents(study)} if world.breaks is None else {}
    if counts_recruits(kinds):
        return bd.Reproduction(count=count, into="recruits", **options)
    if "bank" in outside:
        into = bd.Recruits(bank="seed", bank_size=bd.Estimate(*outside["bank"]))
    elif "seed bank" in kinds:
        into = seed_trial(study, *outside["sown"])
    elif "established" in outside:
        n, survived = outside["established"]
        into = {first_stage(study): bd.Trial(n, survived=survived)}
    else:
        into = {first_stage(study): 1}
    # Where fathers are counted as having no young, the mean count is already halved.
    halved = kinds & {"like sexes pooled", "unlike sexes pooled"} and "births" not in outside
    return bd.Reproduction(
        count=count, into=into, scale=1 if halved else world.daughters, **options
    )


def seed_trial(study: Study, n: int, stayed: int, emerged: int) -> bd.Trial:
    return bd.Trial(n, into={"seed": stayed, first_stage(study): emerged})


def first_stage(study: Study) -> str:
    world = study.world
    return "height" if world.breaks is not None else world.stages["seed" in world.stages]


def parents(study: Study) -> list[str]:
    world = study.world
    return [world.stages[place] for place in np.unique(world.stage[world.breeding > 0])]
