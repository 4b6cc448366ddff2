"""`compare_classes`: how far the findings depend on the size classes and the method."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr

from bayesdemog import analysis
from bayesdemog.census import Census
from bayesdemog.core.arguments import MOST_DRAWS, between, one_of, several, whole_number
from bayesdemog.core.blocks import quietly
from bayesdemog.core.errors import InputError, Note, listing, warn_serious
from bayesdemog.core.runtime import progress_bar, resolve_seed
from bayesdemog.estimation.pipeline import run
from bayesdemog.estimation.plan import require_inputs
from bayesdemog.evidence.census.recutting import recut, require_sizes, with_entries
from bayesdemog.evidence.census.transitions import StagedTransitions, stage_transitions
from bayesdemog.lifecycle import LifeCycle
from bayesdemog.lifecycle.layout import MOST_STAGES
from bayesdemog.lifecycle.sizes import SPACINGS
from bayesdemog.posterior.core import Posterior
from bayesdemog.posterior.options import METHODS, Options
from bayesdemog.rates import Priors

_MOST_FOR_STAGES = 30  # beyond this, stage averaging is slow and most classes are nearly empty
_NOISE = 0.1  # share of an interval's width by which the medians of two fits may differ by chance
_WORDS = {
    "growth_rate": "λ",
    "damping_ratio": "the damping ratio",
    "longevity": "longevity",
    "elasticity_reproduction": "the elasticity to reproduction",
    "elasticity_small": "the elasticity to the small",
    "elasticity_large": "the elasticity to the large",
}


def compare_classes(
    census: Census,
    life_cycle: LifeCycle,
    *,
    classes: Sequence[int] = (3, 5, 10, 20, 50, 100),
    methods: str | Sequence[str] = METHODS,
    spacing: str = "even",
    minimum: int = 0,
    evaluate: str = "observed",
    draws: int = 500,
    prob: float = 0.95,
    seed: int | None = None,
    progress: bool = True,
) -> pd.DataFrame:
    """Fit the life cycle in its own size classes and in others, by each method (Doak et al. 2021).

    Parameters
    ----------
    census, life_cycle
        As for `fit`. Years and sites are pooled.
    classes
        The numbers of classes to cut each size block into. ``"stages"`` is tried up to 30.
    methods
        ``"stages"``, ``"continuous"`` or both.
    spacing, minimum
        How to cut them, as in `SizeClasses`.
    evaluate, draws, seed, progress
        As for `fit`.
    prob
        Of the equal-tailed intervals.

    Returns
    -------
    A row for each ``quantity``, ``method`` and number of ``classes``, with ``median``, ``lower``
    and ``upper``. ``own`` marks the life cycle's own classes. The quantities are ``growth_rate``,
    ``damping_ratio``, the ``longevity`` of newborns, and the summed elasticities of λ to
    reproduction (``elasticity_reproduction``) and to all the rates of the smallest and the largest
    third of the individuals measured (``elasticity_small``, ``elasticity_large``).
    ``attrs["notes"]`` says from how many classes λ settles, and whether the life cycle's own are
    too coarse. `plot_classes` draws the table.
    """
    require_inputs(census, life_cycle)
    require_sizes(life_cycle, "compare_classes")
    draws = whole_number(draws, "draws", most=MOST_DRAWS)
    counts = sorted({whole_number(count, "Each entry of classes") for count in several(classes)})
    methods = list(dict.fromkeys(several(methods)))
    if not counts or not methods:
        raise InputError("compare_classes needs at least one entry in classes and one in methods.")
    one_of(spacing, SPACINGS, "spacing")
    minimum = whole_number(minimum, "minimum", least=0)
    prob = between(prob, 0, 1, "prob")
    first = Options(
        draws=draws,
        seed=resolve_seed(seed),
        sampler="auto",
        method="continuous",
        by=(),
        random=(),
        candidates={},
        priors=Priors(),
        evaluate=evaluate,
    )
    settings = {method: replace(first, method=method) for method in methods}

    records = with_entries(stage_transitions(census, life_cycle))
    others, left_out = _recut(records, counts, spacing, minimum)
    notes = [*census.notes, *records.notes, *left_out]
    jobs = [
        (method, cycle)
        for method in methods
        for cycle in sorted([records.cycle, *others], key=_classes)
        if method != "stages" or _classes(cycle) <= _MOST_FOR_STAGES
    ]
    if not jobs:
        raise InputError(f'methods="stages" needs some classes of at most {_MOST_FOR_STAGES}.')
    tables = []
    with progress_bar("Comparing", len(jobs), show=progress) as advance:
        for method, cycle in jobs:
            advance(0, f"Fitting {_classes(cycle)} classes ({method})")
            fit = run(census, cycle, settings[method], progress=False)
            labels = {"method": method, "classes": _classes(cycle), "own": cycle is records.cycle}
            tables.append(_findings(fit, prob).assign(**labels))
            notes += fit.matrices.notes
            advance()
    table = pd.concat(tables).loc[list(_WORDS)].rename_axis("quantity").reset_index()
    table = table[["quantity", "method", "classes", "own", "median", "lower", "upper"]]
    verdicts = [note for method in methods for note in _verdicts(table, method)]
    table.attrs["notes"] = [*verdicts, *dict.fromkeys(notes)]
    warn_serious(note for note in table.attrs["notes"] if note not in census.notes)
    return table


def _recut(
    records: StagedTransitions, counts: list[int], spacing: str, minimum: int
) -> tuple[list[LifeCycle], list[Note]]:
    """The life cycle in each number of classes that the data allow, and notes on the others."""
    cycles, refusals = {}, {}
    for count in counts:
        try:
            whole_number(count, "classes", most=MOST_STAGES)
            cycle = recut(records, count, spacing, minimum)
            cycles[_classes(cycle)] = cycle  # merging thin classes can make two counts alike
        except InputError as error:
            refusals[count] = error
    if not cycles:
        raise refusals[counts[0]]
    texts = [f"{count} classes are left out. {error}" for count, error in refusals.items()]
    return list(cycles.values()), [Note(text, code="classes-left-out") for text in texts]


def _classes(cycle: LifeCycle) -> int:
    return max(len(block.stages) for block in cycle.layout.blocks if block.sizes)


@quietly()
def _findings(fit: Posterior, prob: float) -> pd.DataFrame:
    matrices, best = fit.matrices, fit.averaged
    # The first stage would be a different cohort for each number of classes.
    newborns = (best.F + best.C).values @ np.nan_to_num(analysis.stable_stage(best).values)
    growth, elasticity = analysis.growth_rate(matrices), analysis.elasticity(matrices)
    by_stage = elasticity.sum("to_stage", skipna=False)
    born = ((matrices.F + matrices.C) / matrices.A).fillna(0)
    quantities = [
        growth,
        analysis.damping_ratio(matrices),
        analysis.longevity(matrices, start=newborns if newborns.any() else None),
        xr.dot(elasticity, born, dim=["to_stage", "from_stage"]),
        *(by_stage @ xr.DataArray(third, dims="from_stage") for third in _thirds(fit)),
    ]
    table = analysis.summarize(xr.Dataset(dict(zip(_WORDS, quantities, strict=True))), prob=prob)
    table.attrs = {}
    return table


def _thirds(fit: Posterior) -> list[np.ndarray]:
    """The share of each stage that belongs to the smallest, and the largest, third measured.

    Blocks of one column, such as flowering and not, are ranked together by size. Different
    columns cannot be compared, and follow each other in life order.
    """
    records = fit.staged
    measured = np.isfinite(records.start.size)
    stage, size = records.start.stage[measured], records.start.size[measured]
    total, count = len(stage), len(fit.matrices.stages)
    columns: dict[str, int] = {}
    column, lowest = np.zeros(count), np.full(count, np.nan)
    for block in records.cycle.layout.blocks:
        if block.sizes and block.sizes.breaks:
            column[block.stages] = columns.setdefault(block.sizes.column, len(columns))
            lowest[block.stages] = block.sizes.breaks[:-1]
    # An empty class is ranked at its lower limit, and takes no room.
    empty = np.setdiff1d(np.flatnonzero(~np.isnan(lowest)), stage)
    stage, size = np.append(stage, empty), np.append(size, lowest[empty])
    rank = np.unique(np.column_stack([column[stage], size]), axis=0, return_inverse=True)[1]
    tied = np.bincount(rank[:total], minlength=rank.max(initial=0) + 1)
    before, width = np.cumsum(tied) - tied, np.maximum(tied, 1e-9)
    small, rest = (np.clip((total * k / 3 - before) / width, 0, 1)[rank] for k in (1, 2))
    members = np.bincount(stage, minlength=count).clip(min=1)
    return [np.bincount(stage, third, count) / members for third in (small, 1 - rest)]


def _verdicts(table: pd.DataFrame, method: str) -> list[Note]:
    """Judge one method's fits against its finest."""
    rows = table[table["method"] == method]
    if rows["classes"].nunique() < 2:
        return []
    most = rows["classes"].max()
    finest = rows[rows["classes"] == most].drop_duplicates("quantity").set_index("quantity")
    best, growth = finest.loc["growth_rate"], rows[rows["quantity"] == "growth_rate"]
    width = best["upper"] - best["lower"]
    astray = growth[(growth["median"] - best["median"]).abs() > width / 4]
    settled = growth["classes"][growth["classes"] > max(astray["classes"], default=0)].min()
    text = f"λ is still moving at {most} classes"
    if settled < most:
        text = (
            f"λ settles from {settled} classes: within a quarter of its interval's width of "
            f"{best['median']:.3f}"
        )
    notes = [Note(f'With method="{method}", {text}.', code="classes-settle")]

    stated = rows[rows["own"]].set_index("quantity")
    if stated.empty or stated["classes"].iloc[0] == most:
        return notes
    outside = (stated["median"] < finest["lower"]) | (stated["median"] > finest["upper"])
    mine = stated.loc["growth_rate"]
    turned = _trend(mine) != _trend(best) and abs(mine["median"] - best["median"]) > _NOISE * width
    start = f'With method="{method}", the life cycle\'s {mine["classes"]} classes are too coarse'
    if turned or outside["growth_rate"]:
        needed = max(settled, mine["classes"] + 1)
        text = (
            f"{start}: they give λ = {mine['median']:.3f} ({_trend(mine)}), and {most} classes "
            f"give {best['median']:.3f} ({_trend(best)}). Use at least {needed}."
        )
        notes.insert(0, Note(text, serious=True, code="coarse-classes"))
    if others := [_WORDS[name] for name in outside.index[outside] if name != "growth_rate"]:
        text = f"{start} for {listing(others)}: outside the interval from {most} classes."
        notes.append(Note(text, code="coarse-classes-other"))
    return notes


def _trend(row: pd.Series) -> str:
    return "growing" if row["lower"] > 1 else "declining" if row["upper"] < 1 else "trend unclear"
