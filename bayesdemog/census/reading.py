"""The two public readers."""

from collections.abc import Collection, Mapping, Sequence

import numpy as np
import pandas as pd

from bayesdemog.census.audit import Ledger
from bayesdemog.census.core import Census
from bayesdemog.census.fates.intervals import census_from_intervals
from bayesdemog.census.fates.sightings import census_from_sightings
from bayesdemog.census.histories.reading import refuse_program_file
from bayesdemog.census.rows import reshaping
from bayesdemog.census.rows.placing import identify
from bayesdemog.census.rows.records import CensusRows
from bayesdemog.census.rows.request import Codes, Request
from bayesdemog.census.rows.reshaping import Patterns
from bayesdemog.core.arguments import mapping, refusal, several
from bayesdemog.tables.expressions import Condition
from bayesdemog.tables.files import Source, read_table
from bayesdemog.tables.values import fold, label
from bayesdemog.tables.workbooks import SheetChoice


def read_census(
    source: Source,
    *,
    id: str | Sequence[str] | None = None,
    time: str,
    site: str | Sequence[str] | None = None,
    dead: Condition | None = None,
    unseen: Condition | None = None,
    unknown: Condition | None = None,
    recruits: Condition | None = None,
    lost_after: int | None = None,
    where: Condition | None = None,
    columns: Mapping[str, str] | None = None,
    wide: Patterns | None = None,
    codes: Codes | None = None,
    duplicates: str = "error",
    resurrections: str = "overlooked",
    measures: Sequence[str] | None = None,
    interval: float | None = None,
    seasons: Mapping[str, Sequence[str | int]] | None = None,
    sheet: SheetChoice = None,
    decimal: str | None = None,
    encoding: str | None = None,
    missing: Collection[str] | None = None,
) -> Census:
    """Read a census with a row per individual per census or, with ``wide``, per individual.

    An individual that is unseen and later found was alive meanwhile. One that is later found dead,
    or stays unseen, died in the first interval of its absence. A site that was not visited, and the
    end of the study, kill nobody. Detection probability is not estimated.

    A condition is a mapping such as ``{"status": ["dead", "gone"]}``, or a string such as
    ``"year >= 2001 and height > 0"``.

    Parameters
    ----------
    source
        A DataFrame, or the path of a CSV, TSV, xlsx, xls, ods, Parquet, rds or rda file, which
        may be compressed.
    id
        The column or columns that name an individual within its site. Tags are text. A wide
        table needs none: each row is then an individual, named by its line.
    time
        The column of years, census numbers or dates. With ``wide``, a name for the one to be made.
    site
        The column of places that are visited as a whole. Several columns together give names such
        as ``"3/burnt"``, and each can still be used in ``by``.
    dead, unseen, unknown
        Conditions for records of death; for individuals looked for and not found; and for rows
        that show neither life nor death, whatever else they say.
    recruits
        The condition for newborns. A first sighting alone is no recruit, unless this is
        ``"first_seen"``: everyone first seen one step after a visit to their site.
    lost_after
        How many censuses unseen, and never again, mean death. By default, one more than the gap
        within which 95% of returners came back.
    where
        The intervals to use, by their starting rows. Their fates and recruits stay.
    columns
        New columns, such as ``{"stems": "sum(flowering, vegetative)"}``.
    wide
        Patterns for the columns of each measure, such as ``["height_{time}"]``, or a mapping from
        names to patterns.
    codes
        Replacements, such as ``{"stage": {"j": "juvenile"}}``, made before all else.
    duplicates
        For differing rows of one individual at one census: "error", "first", "last", "drop" or,
        in a wide table, "keep" them as different individuals.
    resurrections
        For an individual seen after its recorded death: it was "overlooked", it is a "new" one
        with a reused tag, or it is an "error".
    measures
        The columns in which a value shows that an individual was found. Inferred by default.
    interval
        The length of one step in the units of ``time``. Inferred by default.
    seasons
        For several censuses a year: a column and its values in calendar order, such as
        ``{"season": ["spring", "autumn"]}``. ``time`` then need only give the year.
    sheet, decimal, encoding, missing
        The sheet's name or number (from 1), or a list of sheets; the decimal mark; the text
        encoding; and the spellings of a blank, where the file does not make them plain.
        ``sheet`` also chooses among the tables of an R file.

    Returns
    -------
    Census
        Each individual's fate in each interval, the recruits, and an account of every row.

    Examples
    --------
    >>> import pandas as pd
    >>> rows = pd.DataFrame({"tag": ["a", "a", "b"], "year": [1, 2, 1], "size": [4, 5, 2]})
    >>> read_census(rows, id="tag", time="year").transitions[["tag", "survived", "size_next"]]
      tag  survived  size_next
    0   a      True        5.0
    1   b     False        NaN
    """
    if time is None or (not several(id) and wide is None):
        lacking = "time" if time is None else "id"
        raise refusal(lacking, "is needed, to link each individual's rows.")
    if isinstance(duplicates, str) and duplicates == "keep" and wide is None:
        raise refusal(
            "duplicates",
            'cannot be "keep" in a long table, as nothing tells which rows belong together. Add a '
            'column to id, or choose "first", "last" or "drop".',
        )
    first_seen = isinstance(recruits, str) and recruits == "first_seen"
    recruits = None if first_seen else recruits
    request = Request(
        ids=list(several(id)), time=time, sites=list(several(site)), columns=columns, codes=codes,
        conditions={
            "dead": dead, "unseen": unseen, "unknown": unknown, "recruits": recruits, "where": where
        },
        duplicates=duplicates, interval=interval, seasons=seasons,
        file={"sheet": sheet, "decimal": decimal, "encoding": encoding, "missing": missing},
        wide={} if wide is None else reshaping.name_patterns(wide),
        measures=None if measures is None else list(several(measures)),
        lost_after=lost_after, resurrections=resurrections, first_seen=first_seen,
    )  # fmt: skip
    return census_from_sightings(_read(source, request))


def read_transitions(
    source: Source,
    *,
    after: Mapping[str, str],
    id: str | Sequence[str] | None = None,
    time: str | None = None,
    site: str | Sequence[str] | None = None,
    dead: Condition | None = None,
    unknown: Condition | None = None,
    recruits: Condition | None = None,
    where: Condition | None = None,
    columns: Mapping[str, str] | None = None,
    codes: Codes | None = None,
    weights: str | None = None,
    duplicates: str = "keep",
    interval: float | None = None,
    seasons: Mapping[str, Sequence[str | int]] | None = None,
    sheet: SheetChoice = None,
    decimal: str | None = None,
    encoding: str | None = None,
    missing: Collection[str] | None = None,
) -> Census:
    """Read a census with a row per individual per interval.

    Survival needs evidence: a state at the end, a living code in the column that ``dead`` looks
    at, or a later row. With none, the fate is unknown. Other parameters are as in `read_census`.

    Parameters
    ----------
    after
        The end column of each start column, such as ``{"size": "size2"}``. These become ``size``
        and ``size_next``.
    time
        The column with the start of each interval, or a span such as 2002-2003.
    recruits
        The condition for newborns. One with no start state arrived at the end of its interval,
        and one with a start state at the start.
    weights
        For a frequency table, the column that says how many individuals each row stands for. The
        row's other values, counts of offspring included, are those of each of them.
    duplicates
        For differing rows with one id and time: "keep" them as different individuals, with a
        warning, or "error", "first", "last" or "drop".

    Returns
    -------
    Census
        As from `read_census`.

    Examples
    --------
    >>> import pandas as pd
    >>> rows = pd.DataFrame({"size": [4, 2, None], "then": [5, None, 1]})
    >>> census = read_transitions(
    ...     rows, after={"size": "then"}, dead="blank(then)", recruits="blank(size)"
    ... )
    >>> census.transitions["survived"].tolist(), census.recruits["size"].tolist()
    ([True, False], [1.0])
    """
    request = Request(
        ids=list(several(id)), time=time, sites=list(several(site)), columns=columns, codes=codes,
        conditions={"dead": dead, "unknown": unknown, "recruits": recruits, "where": where},
        duplicates=duplicates, interval=interval, seasons=seasons,
        file={"sheet": sheet, "decimal": decimal, "encoding": encoding, "missing": missing},
        after=mapping(after, "after", '{"size": "size_next"}'), weights=weights,
    )  # fmt: skip
    paired = [name for key, name in request.named() if key[0] == "after"]
    if not paired or len(set(paired)) < len(paired) or set(paired) & set(request.keys):
        raise refusal(
            "after",
            'must pair start columns with end columns, as in {"size": "size_next"}, using each '
            f"once and none that is an id, time or site; not {after!r}.",
        )
    if weights in (*paired, *request.keys):
        raise refusal("weights", f'is the column "{weights}", which cannot also be a key or state.')
    return census_from_intervals(_read(source, request))


def _read(source: Source, request: Request) -> CensusRows:
    refuse_program_file(source)
    mapped = {fold(label(code)) for codes in request.codes.values() for code in codes}
    groups = [key for key in (*request.sites, None if request.wide else request.time) if key]
    groups = [key for key in groups if key not in request.columns]
    table = read_table(
        source,
        expect=[name for _, name in request.named()],
        text=[key for key in request.keys if key != request.time],
        groups=groups,
        codes=request.words(*request.conditions) | mapped,
        **request.file,
    )
    table = reshaping.without_summaries(table, request.keys, request.ids)
    # In a table of transitions or a wide one, a blank id is an individual without a tag.
    written_once = groups if request.after or request.wide else [*groups, *request.ids]
    reshaping.fill_down(table, written_once, [*groups, *request.ids] if request.ids else [])
    if request.wide and not request.ids:
        request.ids = [table.unit + "_" * (table.unit in table.frame)]
        table.frame[request.ids[0]] = pd.Series(table.lines, dtype="str")
    frame, rows = table.frame, np.arange(len(table.frame))
    if request.wide:
        time = request.time or ""
        frame, rows, notes = reshaping.lengthen(table, request.wide, time, request.keys)
        table.notes += notes
    table.frame = pd.DataFrame()  # to free its memory
    return identify(frame, rows, request, Ledger(table))
