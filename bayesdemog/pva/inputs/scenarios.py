"""What managers can do, when, and within what budget."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, fields

import numpy as np
from numpy.typing import NDArray

from bayesdemog.analysis.inputs import Label, MatrixLike, stage_position, stage_positions
from bayesdemog.core.arguments import number, refusal, settle, several
from bayesdemog.core.arrays import Array, Flags
from bayesdemog.core.errors import InputError, KeyPath, Note, listing, suggest
from bayesdemog.matrices import Matrices
from bayesdemog.pva.inputs.changes import Change, Contrast, Group, Move
from bayesdemog.pva.inputs.checks import limited, listed, require_split, within
from bayesdemog.pva.inputs.doubts import (
    ByStage,
    Doubts,
    Uncertain,
    check_by_stage,
    check_number,
    stacked,
)
from bayesdemog.pva.inputs.sites import Routes, Sites, routes
from bayesdemog.pva.rates import RATES, SPARED

type Schedule = tuple[list[Change], NDArray[np.uint32]]
type Actions = Mapping[KeyPath, Scenario]

BASELINE = "baseline"
EFFECTS = (*RATES, "mortality", "growth", "move_survival")  # what is hoped for, and not decided
_MOVE = '{("north", "south"): {"adult": 10}}'
type Members = tuple[str, ...]
_ALL_TRIED = 26  # sets of two or more; all those of five scenarios
_KEPT = 8  # of each size that are extended in a search, and of all sizes at its end


@dataclass(frozen=True, kw_only=True, repr=False)
class Scenario:
    """A management action, for `viability` to compare with doing nothing.

    Rates and shares are a mapping from stages to numbers, or one number for every stage. Any
    number but the cost may be an `Estimate`, which is drawn once for each draw of the rates.

    Parameters
    ----------
    survival, fecundity, clonal
        Multipliers of those rates in each step. Survival is capped at 1, and bounded broods at
        their most, under a note. In post-breeding matrices, more survivors also have more young.
        In stages with ``durations``, more of them also reach the end of the stage. For a fit of
        seasons, these and the next two act in every season.
    mortality
        Multiplies deaths: 0.5 turns a survival of 0.8 into 0.9. A stage that nobody survives
        stays so.
    growth
        ``{from_stage: {to_stage: multiplier}}`` for the chance that a survivor makes that move.
        The survivors' other moves shrink or swell in proportion, so survival stays as it was.
    contrast
        ``(treated, control)``: two labels of a fit's groups, or two fits or `Matrices`. The odds
        of survival, each move and each birth change as they do from the control to the treated,
        draw by draw. If the labels are not those of sites, the control is the baseline.
    harvest
        The share of each stage taken in a year, at a steady rate, just before each census.
    add, remove
        Individuals by stage, put in or taken out once a year, just before the year's last census
        and after any harvest. A longer step gets those of all its years at once.
    move, move_survival
        ``{(from_site, to_site): {stage: individuals}}``, moved after that, as far as the first
        site has them; and the share that survive the move.
    site
        The site or sites at which all but ``move`` acts; all by default.
    years
        The years in which the action is in force, counted from 1; all by default. A step
        has the rates of the year in which it ends.
    cost
        The cost of the whole action, in any unit.

    Examples
    --------
    >>> Scenario(add={"juvenile": 20}, years=range(1, 4), cost=5000)
    Scenario(add={'juvenile': 20}, years=(1, 2, 3), cost=5000)
    """

    survival: ByStage | None = None
    mortality: ByStage | None = None
    growth: Mapping[str, Mapping[str, Uncertain]] | None = None
    fecundity: ByStage | None = None
    clonal: ByStage | None = None
    contrast: tuple[Group, Group] | None = None
    harvest: ByStage | None = None
    add: Mapping[str, Uncertain] | None = None
    remove: Mapping[str, Uncertain] | None = None
    move: Routes[Mapping[str, Uncertain]] | None = None
    move_survival: Uncertain | None = None
    site: Label | Sequence[Label] | None = None
    years: Iterable[int] | None = None
    cost: float | None = None

    def __post_init__(self) -> None:
        for rate in (*RATES, "mortality"):
            check_by_stage(getattr(self, rate), rate)
        check_by_stage(self.harvest, "harvest", most=1)
        for name, numbers in (("add", self.add), ("remove", self.remove)):
            if not isinstance(numbers, Mapping | None):
                raise refusal(name, 'must name its stages, as in {"adult": 10}.')
            check_by_stage(numbers, name, whole=True)
        for origin, to, moved in routes(self.move or {}, "move", _MOVE):
            if not isinstance(moved, Mapping) or str(origin) == str(to):
                raise refusal("move", f"must name two sites and then stages, as in {_MOVE}.")
            check_by_stage(moved, "move", str(origin), str(to), whole=True)
        if self.move_survival is not None:
            check_number(self.move_survival, "move_survival", most=1)
            if not self.move:
                raise refusal(
                    "move_survival", "is the share that survive a move, so it needs move."
                )
        if self.contrast is not None:
            if len(groups := several(self.contrast)) != 2 or isinstance(self.contrast, set):
                raise refusal("contrast", 'must be (treated, control), as in ("fenced", "open").')
            settle(self, contrast=groups)
        if self.growth is not None:
            nested = isinstance(self.growth, Mapping)
            if not nested or not all(isinstance(to, Mapping) for to in self.growth.values()):
                raise refusal("growth", 'must name moves, as in {"juvenile": {"adult": 1.2}}.')
            for stage, moves in self.growth.items():
                check_by_stage(moves, "growth", str(stage))
        if self.years is not None:
            if not isinstance(self.years, Iterable) or isinstance(self.years, str):
                raise refusal("years", f"must be a list, as in range(1, 6), not {self.years!r}.")
            with within((), "Years count from 1, and each of a scenario's "):
                settle(self, years=tuple(limited(year, "years") for year in self.years))
        if self.cost is not None:
            number(self.cost, "cost")

    def __repr__(self) -> str:
        given = ((item.name, getattr(self, item.name)) for item in fields(self))
        return f"Scenario({', '.join(f'{k}={v!r}' for k, v in given if v is not None)})"


@dataclass(frozen=True)
class Programme:
    """A named scenario: one or more actions, each with its years, in terms of the stages.

    ``members`` are the user's scenarios that it carries out: none, one, or a set within a budget.
    """

    members: tuple[str, ...]
    actions: Actions
    nothing: Change
    changes: list[Change]

    @property
    def name(self) -> str:
        return " + ".join(self.members) or BASELINE

    @property
    def cost(self) -> float:
        """The actions' total cost: 0 for the baseline, and NaN if none was given."""
        costs = [action.cost for action in self.actions.values() if action.cost is not None]
        return float(sum(costs)) if costs or not self.actions else np.nan

    def in_full(self, year_of_step: NDArray[np.int64]) -> Change:
        """The change in the steps with most actions in force; of equals, the longest lasting."""
        altering = np.array([change.alters_matrices for change in self.changes], dtype=bool)
        steps = Counter(tuple(np.flatnonzero(on)) for on in self.in_force(year_of_step) & altering)
        fullest = max(steps, key=lambda actions: (len(actions), steps[actions]))
        return self.nothing.joined([self.changes[i] for i in fullest])

    def in_force(self, years: NDArray[np.int64]) -> Flags:
        """Whether each action applies in some years, with shape (year, action)."""
        active = np.ones((len(years), len(self.actions)), dtype=bool)
        for position, action in enumerate(self.actions.values()):
            if action.years is not None:
                active[:, position] = np.isin(years, list(action.years))
        return active

    def doses(self, step_of_year: NDArray[np.int64], steps: int) -> Array:
        """By (step, action), how many years' individuals are added, removed or moved."""
        doses = np.zeros((steps + 1, len(self.actions)))
        np.add.at(doses, step_of_year, self.in_force(np.arange(len(step_of_year)) + 1))
        return doses[:steps]

    def phases(self, year_of_step: NDArray[np.int64], step_of_year: NDArray[np.int64]) -> Schedule:
        """The different changes that occur, and which of them holds in each step."""
        doses = self.doses(step_of_year, len(year_of_step))
        doses *= [bool(change.added.any() or change.moves) for change in self.changes]
        rows = zip(self.in_force(year_of_step).tolist(), doses.tolist(), strict=True)
        active = [tuple(zip(*row, strict=True)) for row in rows]
        kinds, changes = list(dict.fromkeys(active)), []
        for kind in kinds:
            parts = [
                (change if on else self.nothing).with_numbers(change, dose)
                for change, (on, dose) in zip(self.changes, kind, strict=True)
            ]
            changes.append(self.nothing.joined(parts))
        return changes, np.array([kinds.index(row) for row in active], dtype=np.uint32)


def actions_of(scenarios: object) -> dict[str, Actions]:
    """The actions of each of the user's scenarios, under their paths."""
    if not isinstance(scenarios, Mapping | None):
        example = '{"fence": Scenario(survival={"adult": 1.05})}'
        raise refusal("scenarios", f"must be a mapping from names to scenarios, as in {example}.")
    found: dict[str, Actions] = {}
    for name, given in (scenarios or {}).items():
        if not isinstance(name, str) or name in (BASELINE, ""):
            raise InputError(
                f'A scenario cannot be called {name!r}. Use text other than "{BASELINE}", which '
                "is always included.",
                key=("scenarios", name),
            )
        found[name] = listed(given, Scenario, "scenarios", name)
        if not found[name]:
            raise refusal(("scenarios", name), "must be a Scenario or a list of them, not empty.")
    return found


def change_of(
    action: Scenario, groups: MatrixLike | None, matrices: Matrices, sites: Sites, doubts: Doubts
) -> Change:
    """An action in numbers. Any contrast takes its groups from ``groups``."""
    stages, here = matrices.stages, sites.mask(action.site)

    def at_sites(values: Array, otherwise: float) -> Array:
        mask = here.reshape(-1, *[1] * (values.ndim - 1))
        return np.where(mask, values[:, None, None], otherwise)

    def individuals(values: Mapping[str, Uncertain] | None, name: str) -> Array:
        for stage in values or ():  # unlike a rate, a number cannot stand for several states
            stage_position(stage, stages, name)
        return np.rint(doubts.by_stage(values, stages, name, 0))

    if len(sites) > 1 and action.site is None and (action.add or action.remove):
        raise refusal("site", "must say where individuals are added or removed.")
    for rate in ("mortality", "growth"):
        if getattr(action, rate) is not None:
            require_split(matrices, f"{rate} is to change", rate)
    columns = [np.ones((1, len(stages)))] * len(stages)
    for stage, moves in (action.growth or {}).items():
        for column in stage_positions(stage, stages, "growth"):
            with within(("growth",), "growth from "):
                columns[column] = doubts.by_stage(moves, stages, str(stage), 1)
    translocations, survival = [], 1 if action.move_survival is None else action.move_survival
    for first, second, moved in routes(action.move or {}, "move", _MOVE):
        path = "move", str(first), str(second)
        origin, to = sites.position(first, path[:2]), sites.position(second, path)
        with within(path[:2], "move to "):
            numbers = individuals(moved, path[2])
        translocations.append(Move(origin, to, numbers, doubts.of(survival, probability=True)))
    contrasts = []
    if action.contrast is not None:
        assert groups is not None
        contrasts.append(Contrast.of(action.contrast, groups, matrices, here, doubts))
    factors = doubts.rate_table(action, matrices, 1, "harvest")
    factors[:, SPARED] **= matrices.step
    return Change(
        at_sites(factors, 1),
        at_sites(doubts.by_stage(action.mortality, stages, "mortality", 1)[:, None], 1),
        at_sites(stacked(columns).mT, 1),
        at_sites(individuals(action.add, "add") - individuals(action.remove, "remove"), 0),
        tuple(translocations),
        tuple(contrasts),
    )


class Budget:
    """What may be spent, and which scenarios can be carried out together."""

    def __init__(self, limit: float, scenarios: Mapping[str, Actions], exclusive: object) -> None:
        self._limit, self._names = number(limit, "budget") * (1 + 1e-12), list(scenarios)
        if not scenarios:
            raise refusal("budget", "buys scenarios, but none was given.")
        self._costs, self._actions = {}, {}
        for name, actions in scenarios.items():
            costs = [action.cost for action in actions.values() if action.cost is not None]
            if not costs:
                text = f'With a budget, scenario "{name}" needs a cost. Give 0 if it is free.'
                raise InputError(text, key=("scenarios", name))
            self._costs[name], self._actions[name] = sum(costs), list(actions.values())
        groups = several(exclusive)
        groups = (groups,) if groups and isinstance(groups[0], str) else groups
        self._rivals = [set(several(group)) for group in groups]
        for name in (name for rivals in self._rivals for name in rivals if name not in scenarios):
            choices = suggest(name, scenarios, what="scenarios")
            raise InputError(f'exclusive: "{name}" is not a scenario. {choices}', key="exclusive")

    def affords(self, members: Members) -> bool:
        return sum(self._costs[name] for name in members) <= self._limit

    def sets(
        self, scores: Callable[[Sequence[Members]], Array]
    ) -> tuple[list[Members], list[Note]]:
        """Those of two or more to simulate. ``scores`` is a rough trial, in which low is good."""
        singles: list[Members] = [(name,) for name in self._names if self.affords((name,))]
        notes = []
        if dear := [name for name in self._names if (name,) not in singles]:
            text = f"Over the budget, and so shown but never chosen: {listing(dear)}."
            notes.append(Note(text, code="over-budget"))
        found: list[Members] = []
        level = singles
        while (level := self._extended(level)) and len(found) <= _ALL_TRIED:
            found += level
        if len(found) <= _ALL_TRIED:
            return found, notes
        tried: dict[Members, float] = {}
        level = singles
        while level := self._extended(level):
            tried |= zip(level, scores(level), strict=True)
            level = sorted(level, key=tried.__getitem__)[:_KEPT]
        text = (
            f"The budget buys too many sets of scenarios to simulate in full. The best {_KEPT} of "
            f"each size were extended, {len(tried):,} were tried with fewer runs, and the best "
            f"{_KEPT} of all are shown. A better set could have been missed."
        )
        notes.append(Note(text, code="sets-searched"))
        return sorted(tried, key=tried.__getitem__)[:_KEPT], notes

    def _extended(self, sets: Sequence[Members]) -> list[Members]:
        larger = (
            tuple(name for name in self._names if name in (*members, added))
            for members in sets
            for added in self._names
            if added not in members
        )
        return [members for members in dict.fromkeys(larger) if self._allows(members)]

    def _allows(self, members: Members) -> bool:
        """Whether it is affordable, repeats no action, and is not one of the user's own."""
        actions = [action for name in members for action in self._actions[name]]
        distinct = set(map(id, actions))
        return (
            self.affords(members)
            and all(len(rivals.intersection(members)) < 2 for rivals in self._rivals)
            and len(distinct) == sum(len({*map(id, self._actions[name])}) for name in members)
            and all(distinct != set(map(id, given)) for given in self._actions.values())
            and " + ".join(members) not in self._names
        )
