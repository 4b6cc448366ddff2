"""Counts of a population, set on the steps and stages of a fit and matched to its census."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from bayesdemog.census import Census
from bayesdemog.census.audit import Searches
from bayesdemog.census.rows.keys import integer_times, is_step
from bayesdemog.core.arrays import Array, Flags, Index
from bayesdemog.core.errors import InputError, Note, listing, suggest
from bayesdemog.evidence.abundance import Abundance, by_site, without_slips
from bayesdemog.evidence.recapture.timeline import step_length
from bayesdemog.lifecycle import LifeCycle
from bayesdemog.posterior.options import Options
from bayesdemog.rates.recapture.population import Series
from bayesdemog.tables.values import label

_MOST_STAGES, _MOST_STEPS, _MOST_SERIES = 60, 500, 30
_FIRST_YEAR = 1600  # earlier times only number the occasions


@dataclass(frozen=True)
class Survey:
    """The counts of a fit, as one series or several.

    Attributes
    ----------
    times
        Of every step from the first count to the last.
    series, rows
        For each series: its counts on those steps, and the census's intervals that it is of.
    dim, labels
        The dimension of several series, and their labels on it.
    entering
        1 for each state that immigrants can enter.
    """

    abundance: Abundance
    times: Array
    series: list[Series]
    rows: list[Flags]
    dim: str | None
    labels: list[object]
    entering: Array
    notes: list[Note]

    def name(self, series: Iterable[int]) -> str:
        """Some of the series in words, such as "site north"; nothing if there is only the total."""
        return f"{self.dim} {listing(self.labels[at] for at in series)}" if self.dim else ""


def lay_out_counts(
    abundance: Abundance, census: Census, cycle: LifeCycle, options: Options
) -> Survey:
    """Set counts on the steps and stages of a fit, and refuse any that cannot join its rates."""
    if not cycle.reproduction:
        text = "Counts cannot be explained without births. Give the life cycle its reproduction."
        raise InputError(text, key=("life_cycle", "reproduction"))
    if (size := len(cycle.stage_names)) > _MOST_STAGES:
        text = f"With abundance a life cycle can have {_MOST_STAGES} stages, and this has {size}."
        raise InputError(f"{text} Use fewer.", key="abundance")
    if len(parts := by_site(abundance)) > _MOST_SERIES:
        text = f"Counts can be of {_MOST_SERIES} sites, and {abundance.source} has {len(parts)}."
        raise InputError(f"{text} Add up those of neighbouring sites.", key=("abundance", "site"))
    notes, made = [*abundance.notes, *_season_notes(abundance, census)], np.unique(abundance.times)
    at, searches = count_steps(abundance, census, cycle), census.detail.account.searches
    dated = searches and min(made[0], searches.times[0]) >= _FIRST_YEAR
    if searches and dated and (made[0] > searches.times[-1] or made[-1] < searches.times[0] // 1):
        text = (
            f"The counts are from {label(made[0])} to {label(made[-1])}, and the census from "
            f"{label(searches.times[0])} to {label(searches.times[-1])}. The fit takes the rates "
            "to be the same in both periods. If they are one period, give their times alike."
        )
        notes.append(Note(text, serious=True, code="counts-other-years"))
    counted, series = counted_states(cycle, abundance), []
    for part in parts.values():
        trusted, slips = without_slips(part)
        counts, errors = np.full((2, at[-1] + 1), np.nan)
        steps = at[np.searchsorted(made, part.times)]
        counts[steps], errors[steps] = trusted, part.errors
        series.append(Series(counts, counted, None if part.errors is None else errors))
        notes += slips
    entering = counted * bool(options.immigration)
    if isinstance(options.immigration, str):
        entering = _stages_of(cycle, (options.immigration,), "immigration")
    times = np.interp(np.arange(at[-1] + 1), at, made)
    matched = _matched(abundance, list(parts), census, options)
    return Survey(abundance, integer_times(times, times), series, *matched, entering, notes)


def count_steps(abundance: Abundance, census: Census, cycle: LifeCycle) -> Index:
    """The step of each distinct time of the counts. With seasons, a step is a whole year."""
    times, account = np.unique(abundance.times), census.detail.account
    searches = account.searches
    if not (searches and times[0] <= searches.times[-1] and searches.times[0] <= times[-1]):
        searches = Searches("census", times.tolist(), [], None)
    step = 1.0 if account.seasons else step_length(searches, cycle.step)
    spans = np.diff(times) / step
    steps = np.maximum(spans.round(), 1).astype(np.intp)
    if not is_step(spans - steps + 1, 1).all() or steps.sum() > _MOST_STEPS:
        raise InputError(
            f"The times of {abundance.source} must be whole steps of {step:g} apart, and span at "
            f"most {_MOST_STEPS}. They are {listing(f'{t:g}' for t in times)}. Give one count for "
            f"each {'year' if account.seasons else "census, or change the life cycle's step"}.",
            key=("abundance", "time"),
        )
    return np.append(0, steps.cumsum())


def _season_notes(abundance: Abundance, census: Census) -> list[Note]:
    """Refuse a season that the census lacks, and say if none was given."""
    seasons = census.detail.account.season_names
    if abundance.season is not None and abundance.season not in seasons:
        choices = suggest(abundance.season, seasons, what="seasons") if seasons else "Leave it out."
        text = f'The census has no season "{abundance.season}". {choices}'
        raise InputError(text, key=("abundance", "season"))
    text = (
        "The counts are taken to be made in the season of the last census. If they were not, give "
        "Abundance their season."
    )
    return [Note(text, code="season-of-counts")] if seasons and not abundance.season else []


def _matched(
    abundance: Abundance, names: Sequence[str], census: Census, options: Options
) -> tuple[list[Flags], str | None, list[object]]:
    """The intervals that each series is of, and the dimension and labels of the series."""
    everyone = np.ones(len(census.transitions), bool)
    if abundance.site is None:
        return [everyone], None, []
    groups = [name for name in options.by if name not in census.detail.account.seasons]
    columns = {name: census.find_column(name) for name in (abundance.site, "site", *groups)}
    known = {
        column: {label(value): value for value in census.transitions[column].dropna().unique()}
        for column in columns.values()
        if column is not None
    }
    for column, values in known.items():
        if values.keys() >= set(names):
            dim = next((name for name in groups if columns[name] == column), "site")
            rows = [(census.transitions[column] == values[name]).to_numpy(bool) for name in names]
            return rows, dim, [values[name] for name in names]
    if not groups and "site" not in options.random:  # all sites share the one matrix
        return [everyone] * len(names), "site", list(names)
    values = max(known.values(), key=lambda values: len(values.keys() & set(names)), default={})
    raise InputError(
        f"{abundance.source} has counts for {listing(n for n in names if n not in values)}, but "
        f"the census has the rates of {listing(values)}. Spell them alike, or leave those counts "
        "out.",
        key=("abundance", "site"),
    )


def counted_states(cycle: LifeCycle, abundance: Abundance) -> Array:
    """1 for each state of the matrices that the counts include."""
    return _stages_of(cycle, abundance.stages, ("abundance", "stages"))


def _stages_of(
    cycle: LifeCycle, names: tuple[str, ...] | None, key: str | tuple[str, str]
) -> Array:
    """1 for each state of the matrices that is in one of the stages, by default those followed."""
    layout, chosen = cycle.layout, cycle.layout.followed & (names is None)
    if names is None and layout.unseen is not None:
        chosen[layout.index(layout.unseen)] = False
    for name in names or ():
        chosen[layout.find(name, key)] = True
    chosen |= not chosen.any()
    return (chosen if cycle.crossing is None else chosen[cycle.crossing.stage]).astype(float)
