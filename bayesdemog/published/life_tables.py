"""Life tables, as Leslie matrices for a birth pulse (Caswell 2001, ch. 2)."""

import re
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from bayesdemog.census.rows.reshaping import without_summaries
from bayesdemog.core.arguments import one_of
from bayesdemog.core.arrays import Array, Flags, Index
from bayesdemog.core.errors import InputError, counted
from bayesdemog.lifecycle.layout import MOST_STAGES
from bayesdemog.tables import limits
from bayesdemog.tables.files import Table
from bayesdemog.tables.values import as_numbers, as_text, fold, is_text, label, not_numbers

# Each column's usual names, without spaces or punctuation; the first that is found is read.
_UNITS = "(in)?(y|yrs?|years?|months?|weeks?|days?)?"
_NAMES = {
    "age": (f"x?age(class|interval|group)?x?{_UNITS}", f"x{_UNITS}"),
    "lx": ("(survivorship)?lx", "survivorship", "nx"),
    "px": ("px", "sx", "survival"),
    "qx": ("qx", "mortality"),
    "nx": ("nx",),
    "dx": ("dx",),
    "mx": ("(fecundity)?mx", "bx", "maternity", "fecundity"),
}
COHORTS = "lx", "nx", "dx", "l(x)", "n(x)", "d(x)", "l_x", "n_x", "d_x"  # may count individuals
_SYMBOL = r"([lpqndmb]_?(?:x|\(x\)))"
_GLOSSED = re.compile(rf"[a-z -]{{4,}}[ (,]+{_SYMBOL}\)?|{_SYMBOL} ?\([a-z -]{{4,}}\)")
_SPAN = r"^([\d.]+) ?(?:-|–|—|to) ?<? ?([\d.]+)$"
_YEARS = {"month": 1 / 12, "week": 7 / 365.25, "day": 1 / 365.25}
_COARSEST = 0.005  # Shares are taken to be right to two decimals, though fewer be written.
_TIMINGS = {
    "pre-breeding": "the youngest counted are one step old, and F includes their survival",
    "post-breeding": "the youngest counted are newborn, and F includes their parents' survival",
}
_FEWER_AGES = 'Use wider ages, or join the oldest in an open one such as "20+".'
_WHICH_SURVIVAL = 'Call the share of newborns still alive "lx", and survival to the next age "px".'
_BREEDING_AT_BIRTH = (
    "at age 0 has newborns breeding at birth. mx is the births on reaching an age; if these are "
    "births during the step, move each to the next age."
)


type Part = tuple[int, str, Array, list[str]]  # its row of the table, name, entries and stages


class _Rows:
    """One life table's rows in order of age. Its errors name the line and column."""

    def __init__(self, table: Table, columns: dict[str, str], by: list[str], rows: Index) -> None:
        self.table, self.columns, self.first = table, columns, rows[0]
        self.which = "".join(f' for {name} "{label(table.frame[name][rows[0]])}"' for name in by)
        written = as_text(table.frame[columns["age"]]).fillna("")
        plain = written.str.strip("+≥ ").str.replace(",", ".")
        ages = as_numbers(plain.str.replace(_SPAN, r"\1", regex=True))[0]  # 0-1 begins at 0
        self.rows = rows[ages[rows].argsort(kind="stable")]
        self.ages, marked = ages[self.rows], written.str.contains("[+≥]").to_numpy()[self.rows]
        self.refuse("age", ~_amount(self.ages), 'is not an age, such as 0, "1-2" or "8+".')
        self.refuse("age", marked[:-1], "is open, but is not the last age.")
        self.refuse("age", [len(rows) < 2], "is the only age. A life table needs two or more.")
        limits.refuse_beyond(MOST_STAGES, len(rows), "ages", table.name, _FEWER_AGES)
        gaps = np.diff(self.ages, prepend=np.nan)
        self.spacing, self.is_open = float(gaps[1]), bool(marked[-1])
        self.is_last = np.arange(len(rows)) == len(rows) - 1
        self.refuse("age", gaps == 0, "comes twice. If there are several life tables, name by=.")
        uneven = np.abs(gaps / self.spacing - 1) > 0.02
        ends = as_numbers(plain.str.extract(_SPAN)[1])[0][self.rows]
        uneven |= ends - self.ages > 1.02 * self.spacing
        self.refuse("age", uneven, f"does not follow in steps of {self.spacing:g}.")

    def numbers(self, role: str) -> Array:
        """A column's numbers, which are NaN if the table lacks it."""
        if role not in self.columns:
            return np.full(len(self.rows), np.nan)
        return as_numbers(self.table.frame[self.columns[role]])[0][self.rows]

    def refuse(self, role: str, wrong: ArrayLike, complaint: str) -> None:
        """Raise an error at the first row that is ``wrong``, if any is."""
        if np.any(wrong):
            row, name = self.rows[np.argmax(wrong)], self.columns[role]
            cell = as_text(self.table.frame[name]).fillna("a blank")[row]
            where = f'{self.table.place(row)}, column "{name}"{self.which}'
            if re.fullmatch(r"\d+,\d{3}", cell):
                raise InputError(f"{where}: {not_numbers([cell])}")
            raise InputError(f"{where}: {cell} {complaint}")


def without_life_table_totals(table: Table) -> Table:
    """A life table without its rows of sums. In other layouts, "Mean" may name a matrix."""
    columns = _columns(table)
    if not {"age", "mx"} <= columns.keys():
        return table
    return without_summaries(table, [columns["age"]], [columns["age"]])


def read_life_tables(
    table: Table, timing: str | None, by: Sequence[str] | None
) -> tuple[list[Part], list[str], list[str]] | None:
    """The matrices of a table with a row for each age, the columns that label them, and the rest.

    None if it is no life table.
    """
    columns = _columns(table)
    if not (columns.keys() & {"lx", "px", "qx"} and columns.keys() & {"age", "mx"}):
        return None
    if lacking := [name for name in ("age", "mx") if name not in columns]:
        raise InputError(
            f'{table.name} looks like a life table, but has no column "{lacking[0]}". It needs '
            '"age", "lx" (the share that live to that age) and "mx" (daughters for each female).'
        )
    if timing is None:
        raise InputError(
            f"{table.name} is a life table, and its matrix depends on when the census is made. "
            'Give timing="pre-breeding" if it is just before the births, or timing="post-breeding" '
            "if just after.",
            key="timing",
        )
    one_of(timing, list(_TIMINGS), "timing")
    others = [name for name in table.frame if name not in columns.values()]
    groups = _group_columns(table, columns["age"], others, by)
    grouped = table.frame.groupby(groups or (lambda _: 0), dropna=False, sort=False).ngroup()
    tables = [_Rows(table, columns, groups, np.flatnonzero(grouped == g)) for g in grouped.unique()]
    schedules = [_schedule(rows) for rows in tables]

    lengths, spacing = {len(births) for _, births in schedules}, tables[0].spacing
    size, is_open = max(lengths), any(survival[-1] for survival, _ in schedules)
    limits.refuse_beyond(limits.ROWS, len(tables) * size**2, "matrix entries", table.name)
    if any(rows.spacing != spacing for rows in tables) or (is_open and len(lengths) > 1):
        raise InputError(f"The life tables of {table.name} have different ages. Read each alone.")
    stages = [f"age {spacing * age:g}" for age in range(size)]
    stages[-1] += "+" * is_open
    matrices = [
        (rows.first, part, values, stages[-len(values) :])
        for rows, schedule in zip(tables, schedules, strict=True)
        for part, values in _leslie(*schedule, size, timing).items()
    ]
    if not (step := table.find("step")):
        unit = next((years for word, years in _YEARS.items() if word in fold(columns["age"])), 1)
        table.frame[step := "step"] = spacing * unit
    text = f"The census is {timing}: {_TIMINGS[timing]}. mx is taken as daughters for each female."
    table.note("life-table", text)
    return matrices, [*groups, step], [name for name in others if name not in (*groups, step)]


def _columns(table: Table) -> dict[str, str]:
    """Each role's column. A heading such as "Survivorship (lx)" is known by its symbol."""
    plain = {}
    for name in table.frame:
        glossed = _GLOSSED.fullmatch(fold(name))
        plain[name] = re.sub(r"[\W_]", "", glossed[1] or glossed[2] if glossed else fold(name))
    found = {
        role: [name for p in patterns for name in plain if re.fullmatch(p, plain[name])]
        for role, patterns in _NAMES.items()
    }
    # Beside another survivorship, Lx is the time lived within each age.
    found["lx"].sort(key=lambda name: bool(re.search(r"\bL[ _(]*x", name)))
    return {role: names[0] for role, names in found.items() if names}


def _group_columns(
    table: Table, age: str, others: list[str], by: Sequence[str] | None
) -> list[str]:
    """The columns that tell several life tables apart."""
    if by is not None:  # `read_matrices` refuses those that are not found
        return [name for name in map(table.find, by) if name]
    frame = table.frame
    if frame[age].is_unique:
        return []
    named = [n for n in others if is_text(frame[n]) or fold(n) in ("year", "time", "site")]
    varies = frame.groupby(age)[named].nunique().max() > 1
    return [name for name in named if varies[name] and frame[name].notna().all()]


def _amount(values: Array) -> Flags:
    return np.isfinite(values) & (values >= 0)


def _schedule(rows: _Rows) -> tuple[Array, Array]:
    """By age from 0: survival to the next age, or of the last within its class; and births."""
    alive, last_survival = _survivorship(rows)
    _compare_columns(rows)
    # Ages before the first births are often left blank, or given a dash.
    blank = rows.table.frame[rows.columns["mx"]].isna().to_numpy()[rows.rows]
    rows.refuse("mx", [blank.all()], "stands at every age. Give the births.")
    if (young := np.logical_and.accumulate(blank))[rows.ages > 0].any():
        text = f"Births are blank up to age {rows.ages[young][-1]:g}{rows.which}, and taken as 0."
        rows.table.note("blank-births", text)
    births = np.where((alive > 0) & ~young, rows.numbers("mx"), 0)
    rows.refuse("mx", ~_amount(births), "is not a number of 0 or more.")
    if np.isclose(rows.ages[0], rows.spacing) and alive[0] < 1:  # age 0 was left unwritten
        alive, births = np.r_[1, alive], np.r_[0, births]
    else:
        rows.refuse("age", rows.ages[:1] > 0, "is the first age. Begin with newborns, at age 0.")
    rows.refuse("lx", [alive[0] < 1], "at age 0 must be 1, or the number in the cohort.")
    rows.refuse("mx", [births[0] > 0], _BREEDING_AT_BIRTH)
    rows.refuse("age", [alive[1] == 0], "is the first age, and nobody lives beyond it.")
    if rows.is_open:
        complaint = 'is open, so it needs its own survival, below 1, in a column "px".'
        rows.refuse("age", rows.is_last & (not 0 <= last_survival < 1), complaint)
    elif alive[-1] > 0 and last_survival != 0:
        _note_truncation(rows, alive / alive[0], births)
    staying = last_survival if rows.is_open and alive[-1] > 0 else 0.0
    alive, births = alive[alive > 0], births[alive > 0]
    return np.r_[alive[1:] / alive[:-1], staying], births


def _survivorship(rows: _Rows) -> tuple[Array, float]:
    """lx, as written or from survival by age; and the survival of the last age, or NaN."""
    role = "px" if "px" in rows.columns else "qx"
    survival = rows.numbers("px") if role == "px" else 1 - rows.numbers("qx")
    if "lx" in rows.columns:
        alive = rows.numbers("lx")
        rows.refuse("lx", ~_amount(alive), "is not a number of 0 or more.")
        rising = np.diff(alive, prepend=np.inf) > 0
        rows.refuse("lx", rising, f"is more than at the age before. {_WHICH_SURVIVAL}")
        return alive, survival[-1]
    rows.refuse(role, ~(_amount(survival) & (survival <= 1))[:-1], "is not a probability.")
    if fold(rows.columns[role]) in ("survival", "sx"):  # some authors mean lx by these
        cumulative = survival[0] == 1 and (np.diff(survival) <= 0).all()
        rows.refuse(role, [cumulative], f"at age 0 suggests survivorship. {_WHICH_SURVIVAL}")
    remedy = f'Write that age as "{rows.ages[-1]:g}+", or add ages until none survive.'
    outliving = rows.is_last & (survival[-1] > 0 and not rows.is_open)
    rows.refuse(role, outliving, f"lets some outlive the last age. {remedy}")
    return np.cumprod([1, *survival[:-1]]), survival[-1]


def _compare_columns(rows: _Rows) -> None:
    """Warn where two columns differ in their survival by more than rounding explains."""
    roles = [role for role in ("lx", "px", "qx", "nx", "dx") if role in rows.columns]
    used, error = _implied_survival(rows, roles[0])
    for role in roles[1:]:
        other, other_error = _implied_survival(rows, role)
        # Twice the error, since authors compute one column from others that are already rounded.
        if (apart := np.abs(other - used) > 2 * (error + other_error)).any():
            at, first, second = int(apart.argmax()), rows.columns[roles[0]], rows.columns[role]
            text = (
                f"{rows.table.place(rows.rows[at])}{rows.which}: survival from age "
                f'{rows.ages[at]:g} is {used[at]:.3g} by column "{first}", but {other[at]:.3g} by '
                f'column "{second}". They disagree at {counted(apart.sum(), "age")}, and '
                f'"{first}" was used. Correct the one that is wrong, or remove it.'
            )
            rows.table.note("life-table-disagrees", text, serious=True)


def _implied_survival(rows: _Rows, role: str) -> tuple[Array, Array]:
    """Survival from each age but the last by one column, and how far rounding could move it."""
    values = rows.numbers(role)
    digits = next((n for n in range(6) if np.allclose(values.round(n), values, 0, 1e-9, True)), 6)
    half, largest = 0.5 * 10.0**-digits, np.fmax.reduce(values)
    with np.errstate(all="ignore"):
        if role in ("px", "qx"):
            whole = 1000 if largest > 100 else 100 if largest > 2 else 1
            share, error = values[:-1] / whole, min(half / whole, _COARSEST)
            return share if role == "px" else 1 - share, np.full(len(share), error)
        if role == "dx":  # It may count a cohort where lx is a share, or the reverse.
            alive = rows.numbers("lx")
            scale = (alive[0] - alive[-1]) / np.nansum(values[:-1])
            scale = 1 if 1 / 3 < scale < 3 else scale
            error = min(half * scale, _COARSEST * alive[0])
            return 1 - scale * values[:-1] / alive[:-1], error / alive[:-1]
        survival = values[1:] / values[:-1]
        return survival, min(half, _COARSEST * largest) * (1 + survival) / values[:-1]


def _note_truncation(rows: _Rows, alive: Array, births: Array) -> None:
    """Serious if lives that went on at the last rates would turn a decline into growth."""
    survival, net_rate = min(alive[-1] / alive[-2], 1 - 1e-9), alive @ births
    age, which = rows.ages[-1], rows.which
    longer = net_rate + alive[-1] * births[-1] * survival / (1 - survival)
    text = (
        f"The table{which} ends at age {age:g}, which {100 * alive[-1]:.2g}% of newborns reach, "
        f'and they are taken to die then. If they live on, write "{age:g}+" and give its survival '
        'in a column "px".'
    )
    if serious := bool(net_rate < 1 < longer):
        text += " At the last rates, that would turn a decline into growth."
    rows.table.note("life-table-ends", text, serious=serious)


def _leslie(survival: Array, births: Array, size: int, timing: str) -> dict[str, Array]:
    """The parts of the matrix, with zeros for any ages that this population does not reach."""
    U, offspring = np.zeros((2, size, size))
    ages = np.arange(len(births))
    U[np.minimum(ages + 1, ages[-1]), ages] = survival
    if timing == "post-breeding":
        offspring[0, ages] = births
        return {"U": U, "F": offspring @ U, "F_per_survivor": offspring}
    offspring[1, ages] = survival[0] * births
    return {"U": U[1:, 1:], "F": offspring[1:, 1:]}
