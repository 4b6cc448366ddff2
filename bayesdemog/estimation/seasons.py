"""A census that is made several times a year: each season is fitted apart, and then multiplied."""

from dataclasses import replace
from functools import cache

from bayesdemog.census import Census
from bayesdemog.core.errors import InputError, Note, listing, suggest
from bayesdemog.estimation.outside import Worth
from bayesdemog.evidence.census.gathering import Evidence
from bayesdemog.lifecycle import LifeCycle
from bayesdemog.lifecycle.external import Estimate, Rate, Source
from bayesdemog.posterior.core import Posterior, in_season
from bayesdemog.posterior.options import Options


def by_season(census: Census, cycle: LifeCycle, options: Options) -> tuple[LifeCycle, Options]:
    """The life cycle with a season's step, and the options with the seasons as groups."""
    seasons = census.detail.account.seasons
    _check_births(cycle, census.detail.account.season_names)
    if not seasons:
        return cycle, options
    if "time" in options.by:
        text = "Each time of a census with seasons is one season, so it has no whole year."
        raise InputError(f'{text} Group by a column of years, or use random=["time"].', key="by")
    if cycle.layout.varying:
        raise InputError(
            "A process_sd is that of a whole year, and does not tell how each season varies. "
            'Use random=["time"], or keep only one census of each year.',
            key="life_cycle",
        )
    ((column, names),) = seasons.items()
    by = tuple(dict.fromkeys((*options.by, column)))
    return _per_season(cycle, len(names)), replace(options, by=by)


def _check_births(cycle: LifeCycle, seasons: list[str]) -> None:
    """Refuse given births that do not say which of the census's seasons they come in."""
    for at, path in enumerate(cycle.reproduction):
        key = "life_cycle", "reproduction", at, "season"
        for name in set(path.season or ()) - set(map(str, seasons)):
            text = f'The census has no season "{name}". {suggest(name, seasons, what="seasons")}'
            raise InputError(text, key=key)
        if seasons and path._given and not path.season:
            raise InputError(
                "Births from another study would come in every season. Say which census their "
                f'parents are counted at, as in season="{seasons[0]}".',
                key=key,
            )


def _per_season(cycle: LifeCycle, seasons: int) -> LifeCycle:
    """The life cycle with a season's step, over which a given survival is spread evenly."""
    layout, power = cycle.layout, 1 / (seasons * cycle.step)
    if abs(power - 1) < 0.05:
        return replace(cycle, step=1 / seasons)
    if layout.known_columns or layout.known_moves or layout.durations:
        raise InputError(
            "The life cycle's given moves and durations would act in every season. State them for "
            f"one season, and confirm that with step={1 / seasons:.3g}; or keep only one census of "
            "each year.",
            key=("life_cycle", "step"),
        )

    @cache  # one object used twice stays one draw
    def spread(rate: Rate) -> Rate:
        if not isinstance(rate, Source):
            return float(rate**power)
        given = Worth.given(rate)
        mean = given.mean**power
        error = power * mean * ((1 / given.mean - 1) / (given.n + 1)) ** 0.5 if given.mean else 0.0
        return Estimate(float(f"{mean:.4g}"), round(error, 5), source=rate.source)

    survival = {name: spread(rate) for name, rate in (cycle.known_survival or {}).items()}
    return replace(cycle, step=1 / seasons, known_survival=survival)


def in_breeding_seasons(evidence: Evidence, census: Census) -> Evidence:
    """The evidence with each path's given births in their seasons alone."""
    if not (seasons := census.detail.account.seasons) or evidence.labels is None:
        return evidence
    ((column, names),) = seasons.items()
    groups, labels = {}, evidence.labels.get_level_values(column)
    if missing := [name for name in names if name not in labels]:
        raise InputError(
            f"No fate is known for the intervals that start in {listing(missing)}, so the year is "
            "not whole. Check seasons, and the censuses of those seasons.",
            key=("census", "seasons"),
        )
    for (name, design), season in zip(evidence.groups.items(), labels, strict=True):
        groups[name] = replace(design, blueprint=in_season(design.blueprint, season))
    return replace(evidence, groups=groups)


def with_whole_year(result: Posterior) -> Posterior:
    """The fit with the product of its seasons as its headline."""
    if result.season is None:
        return result
    result = result.with_headline()
    order = listing(result.headline.seasons or ())
    text = (
        f"λ is that of a whole year: the intervals that start in {order}, in that "
        "order. The fit's matrices and rates are by season, and periodic gives the year's."
    )
    # Most species breed in only some seasons, and have young in only some.
    seen = {
        "no-offspring": result.counts["offspring"].any(),
        "no-recruits": len(result.fitted_census.recruits),
        "borrowed": len(result.options.by) == 1,
    }
    notes = [Note(note, code=note.code) if seen.get(note.code) else note for note in result.notes]
    return replace(result, notes=[*notes, Note(text, code="whole-year")])


def for_mean_season(note: Note) -> Note:
    return Note(f"{note} These are for the mean season.", serious=note.serious, code=note.code)
