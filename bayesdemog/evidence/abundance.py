"""Counts of the whole population, for an integrated model."""

from collections.abc import Collection, Mapping, Sequence
from copy import copy
from typing import Any

import numpy as np
import pandas as pd

from bayesdemog.census.rows.keys import read_times, tidy_tags, usual_spelling
from bayesdemog.census.rows.reshaping import fill_down, without_summaries
from bayesdemog.core.arguments import refusal, several
from bayesdemog.core.arrays import Array, Flags
from bayesdemog.core.errors import InputError, Note, counted, listing
from bayesdemog.tables.files import Source, Table, read_table
from bayesdemog.tables.values import label, quoted
from bayesdemog.tables.workbooks import SheetChoice

FEWEST_COUNTS = 4
_DESCRIBED = ("source", "stages", "site", "season")
# A slip lies so many usual changes from its neighbours, by such a factor, and beyond such chance.
_CHANGES, _FACTOR, _ERRORS = 8.0, 2.0, 5.0


class Abundance:
    """Counts of a population, which `fit` joins to its vital rates in an integrated model.

    The counts may have errors, and may be a steady share of the population.

    Parameters
    ----------
    table
        A DataFrame or file, as for `read_census`, with a row for each census.
    time, count
        Its columns of times, written as in a census, and of counts. A blank count is a census that
        was not made.
    stages
        The stages that were counted, such as ``["adult"]`` for breeding pairs in a model of
        females. By default, all that the life cycle follows.
    se
        The column of the counts' standard errors. Without one, their error is estimated.
    site
        The column that names each count's site, or its group of ``by``. Without one, the counts
        are of all the census's sites and groups together.
    season
        For a census with seasons, that in which the counts were made. By default it is that of the
        last census.
    sheet, decimal, encoding, missing
        As in `read_census`.

    Attributes
    ----------
    times, counts, errors, sites
        In order of time. ``errors`` is None without ``se``, and ``sites`` without ``site``.
    source, stages, site, season, notes
        The table's name, those arguments, and what reading it assumed.
    """

    def __init__(
        self,
        table: Source,
        *,
        time: str,
        count: str,
        stages: Sequence[str] | None = None,
        se: str | None = None,
        site: str | None = None,
        season: str | None = None,
        sheet: SheetChoice = None,
        decimal: str | None = None,
        encoding: str | None = None,
        missing: Collection[str] | None = None,
    ) -> None:
        time, count, labels = str(time), str(count), [] if site is None else [str(site)]
        keys, values = [*labels, time], [count] if se is None else [count, str(se)]
        file: Any = {"sheet": sheet, "decimal": decimal, "encoding": encoding, "missing": missing}
        read = read_table(
            table, expect=[time, *values], text=labels, groups=keys, counts=[count], **file
        )
        read = without_summaries(read, keys, [time])
        fill_down(read, keys, keys)
        sites = np.full(len(read.frame), "all", object)
        if site is not None:
            written = tidy_tags(read.frame[read.column(site, "site")]).fillna("")
            sites = usual_spelling(written).to_numpy(object)
        times = _times(read, time, sites)
        counts, *errors = map(read.numbers, values, ("count", "se"))
        made = ~np.isnan(counts)
        twice = pd.MultiIndex.from_arrays([made, sites, times]).duplicated(keep=False)
        for key, wrong, what in (
            ("time", np.isnan(times), "a count has no time"),
            ("count", counts < 0, "a count is negative"),
            ("se", ~(errors[0] >= 0) if errors else ~made, "a count has no error"),
            ("site", sites == "", "a count has no site"),
            ("time", twice, "a time comes twice"),
        ):
            if (wrong := wrong & made).any():
                advice = "" if site else ", or name the column of sites with site="
                text = f"{read.place(wrong)}: {what}."
                raise InputError(f"{text} Give one total for each census{advice}.", key=key)
        _refuse_thousands_points(read, counts)
        for name in np.unique(sites[made]) if made.any() else ["all"]:
            if (found := (counts[sites == name] > 0).sum()) < FEWEST_COUNTS:
                text = f"needs at least {FEWEST_COUNTS} counts above 0, but {read.name} has {found}"
                raise refusal("count", text + (f' for "{name}".' if site else "."))
        order = np.flatnonzero(made)[times[made].argsort(kind="stable")]
        self.times, self.counts, self.source = times[order], counts[order], read.name
        self.errors: Array | None = errors[0][order] if errors else None
        self.sites = None if site is None else sites[order].astype(str)
        self.stages = None if stages is None else tuple(str(stage) for stage in several(stages))
        self.site, self.season = site, None if season is None else label(season)
        self.notes = list(read.notes)
        if len(blank := np.unique(times[~made & ~np.isnan(times)])):
            text = f"{read.name} has no count for {listing(map(label, blank))}."
            self.notes.append(Note(text, code="blank-counts"))

    def __repr__(self) -> str:
        span = f"{label(self.times[0])} to {label(self.times[-1])}"
        of = f" of {listing(self.stages)}" if self.stages else ""
        of += "" if self.sites is None else f" at {counted(len(set(self.sites)), 'site')}"
        return f"Abundance from {self.source}: {counted(len(self.times), 'count')}{of}, {span}"


def some_counts(abundance: Abundance, rows: Flags) -> Abundance:
    """The same survey with only some of its counts."""
    part = copy(abundance)
    for name in "times", "counts", "errors", "sites":
        if (values := getattr(abundance, name)) is not None:
            setattr(part, name, values[rows])
    return part


def by_site(abundance: Abundance) -> dict[str, Abundance]:
    """Each site's series of counts. A single series is named ``""``."""
    if (sites := abundance.sites) is None:
        return {"": abundance}
    return {str(site): some_counts(abundance, sites == site) for site in np.unique(sites)}


def in_total(abundance: Abundance) -> Abundance:
    """The sum over the sites, at the times when all were counted."""
    times, at = np.unique(abundance.times, return_inverse=True)
    total = copy(abundance)
    total.times, total.counts = times, np.bincount(at, abundance.counts)
    total.site = total.sites = None
    if abundance.errors is not None:
        total.errors = np.sqrt(np.bincount(at, abundance.errors**2))
    return some_counts(total, np.bincount(at) == len(by_site(abundance)))


def without_slips(abundance: Abundance) -> tuple[Array, list[Note]]:
    """The counts, with NaN for any that lies far above or below those on both sides of it.

    Only the last count can have fallen so far in earnest, so there a fall is kept, and told.
    """
    counts, notes = abundance.counts, []
    logs, trusted = np.log(counts + 0.5), counts.copy()
    errors = np.zeros(len(counts)) if abundance.errors is None else abundance.errors
    for at, count in enumerate(counts):
        sides = [side for side in (counts[:at][-3:], counts[at + 1 :][:3]) if len(side)]
        if len(sides) == 1:  # at an end, the nearest count is the other witness
            sides.append(counts[[1 if at == 0 else -2]])
        near = np.array([np.median(side) for side in sides])
        gaps = logs[at] - np.log(near + 0.5)
        usual = np.median(np.abs(np.diff(np.delete(logs, at))))
        far = np.abs(gaps) > max(_CHANGES * usual, np.log(_FACTOR))
        far &= np.abs(count - near) > _ERRORS * np.sqrt((count + near) / 2 + errors[at] ** 2)
        if not (far.all() and gaps.prod() > 0):
            continue
        kept = at == len(counts) - 1 and gaps[0] < 0
        trusted[at] = count if kept else np.nan
        text = (
            f"{abundance.source} has a count of {label(count)} at {label(abundance.times[at])}"
            f"{'' if abundance.sites is None else f' for {abundance.sites[at]}'}, "
            f"beside others near {near.mean():,.0f}. "
            f"{'It is taken as a real fall' if kept else 'It was left out'}. If it is a slip, or "
            "a code for a census that was not made, correct it or empty it."
        )
        notes.append(Note(text, serious=True, code="outlying-count"))
    return trusted, notes


def abundance_spec(abundance: Abundance) -> dict[str, Any]:
    """Data that JSON can hold."""
    columns = {"time": abundance.times, "count": abundance.counts, "se": abundance.errors}
    columns["site"] = abundance.sites
    table = {name: values.tolist() for name, values in columns.items() if values is not None}
    return {"table": table} | {name: getattr(abundance, name) for name in _DESCRIBED}


def abundance_from(spec: Mapping[str, Any]) -> Abundance:
    """The inverse of `abundance_spec`."""
    made, table = Abundance.__new__(Abundance), spec["table"]
    made.times, made.counts, made.notes = np.array(table["time"]), np.array(table["count"]), []
    made.errors, made.sites = (np.array(table[n]) if n in table else None for n in ("se", "site"))
    vars(made).update({name: spec.get(name) for name in _DESCRIBED})
    made.stages = made.stages and tuple(made.stages)
    return made


def _refuse_thousands_points(table: Table, counts: Array) -> None:
    """Refuse such counts as 1.007 beside 985, which would be read as one individual."""
    broken = counts % 1 > 0
    if broken.any() and counts[broken].max() < 10 and (counts >= 100).any():
        raise InputError(
            f"{table.place(broken)}: a count such as "
            f"{counts[broken][0]:g} stands beside whole ones of 100 or more. If the point marks "
            "thousands, leave it out; otherwise round the counts.",
            key="count",
        )


def _times(table: Table, name: str, sites: np.ndarray) -> Array:
    written = table.frame[table.column(name, "time")]
    times = read_times(written, pd.factorize(sites)[0], name)
    if (unread := np.isnan(times.census) & written.notna().to_numpy()).any():
        raise InputError(
            f'{table.place(unread)}, column "{name}": {quoted(written[unread].unique())} cannot be '
            "read as a time. Write years, census numbers or dates.",
            key="time",
        )
    table.notes += times.notes
    return times.census
