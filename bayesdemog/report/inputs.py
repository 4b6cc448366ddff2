"""What a result was given: outside numbers, which were exact, and the code that repeats it."""

import dataclasses
import inspect
import json
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from bayesdemog.census import Census
from bayesdemog.core.arguments import several
from bayesdemog.core.blocks import Block, Items, Table, Text, joined, unique
from bayesdemog.core.errors import listing
from bayesdemog.lifecycle import Estimate, LifeCycle, Recruits, Trial
from bayesdemog.matrices import Matrices
from bayesdemog.posterior.core import Posterior
from bayesdemog.pva import Viability, viability
from bayesdemog.pva.engine.environment import CONSTANT
from bayesdemog.pva.inputs.sites import routes
from bayesdemog.pva.rates import RATES

_MOST_WRITTEN = 5000  # entries of a part that are written out as code
MULTIPLIED = {  # what each argument of an action or catastrophe multiplies
    "survival": "survival",
    "mortality": "deaths",
    "growth": "growth",
    "fecundity": "births",
    "clonal": "clonal births",
}
_OUTSIDE, _DISPERSAL = "Rates from other studies", "The shares that move between sites"


def repetition(subject: Posterior | Matrices, risk: Viability) -> Iterator[Block]:
    """The call that gives the same result again."""
    usual = inspect.signature(viability).parameters
    given = {name: v for name, v in risk.arguments.items() if _differs(v, usual[name].default)}
    writer = _Writer(given)
    lines = ["import bayesdemog as bd", *writer.imports, ""]
    if isinstance(subject, Posterior):
        text = "With the saved fit as x, this gives the same figures again."
    elif (written := _matrices_code(subject)) is None:
        text = "With the matrices as x, this gives the same figures again. They are too many to "
        text += "write here, so keep them with the report: to_compadre writes them as a CSV file."
    else:
        text, lines = "This gives the same figures again.", [*lines, f"x = {written}"]
    lines += [*writer.definitions, f"result = bd.viability(\n    x,\n{writer.keywords(given)})"]
    yield from (Text(text), Text("\n".join(lines), "code"))


def _differs(value: object, default: object) -> bool:
    return type(value) is not type(default) or value != default


def _matrices_code(matrices: Matrices) -> str | None:
    """The call that builds the matrices, unless they are too many or no constructor gives them."""
    if matrices.A.size > _MOST_WRITTEN:
        return None
    data, maker = matrices.dataset, "Matrices" if matrices.is_split else "Matrices.from_projection"
    given: dict[str, object] = {name: data[name].values for name in "AUFC" if name in data}
    if "F_per_survivor" in data:
        U, offspring = data["U"].values, data["F_per_survivor"].values
        if "C" in data or not np.allclose(data["F"], offspring @ U, 1e-12, 0):
            return None
        maker, given = "Matrices.post_breeding", {"U": U, "offspring": offspring}
    labels = {dim: data[dim].values for dim in matrices.dims if dim in data.coords}
    others = {"stages": matrices.stages, "dims": matrices.dims, "coords": labels}
    given |= {name: value for name, value in others.items() if value} | {"step": matrices.step}
    return f"bd.{maker}(\n{_Writer().keywords(given)})"


class _Writer:
    """Values as Python. An estimate that is used twice is one draw, so it gets a name."""

    def __init__(self, whole: object = None) -> None:
        self.imports: set[str] = set()
        self.definitions: list[str] = []
        self._seen: list[Estimate | Trial] = []
        self._names: dict[Estimate | Trial, str] = {}
        self.code(whole)
        for rate in [rate for rate in dict.fromkeys(self._seen) if self._seen.count(rate) > 1]:
            name = f"shared_{len(self._names) + 1}"
            self.definitions.append(f"{name} = {self.code(rate)}")
            self._names[rate] = name

    def keywords(self, given: Mapping[str, object]) -> str:
        return "".join(f"    {name}={self.code(value)},\n" for name, value in given.items())

    def code(self, value: object) -> str:
        if isinstance(value, Estimate | Trial):
            self._seen.append(value)
            if value in self._names:
                return self._names[value]
        if isinstance(value, Census | Posterior | Matrices):
            return "x.census" if isinstance(value, Census) else "..."
        if isinstance(value, xr.DataArray):
            value = value.to_pandas()
        if isinstance(value, pd.DataFrame):
            self.imports.add("import pandas as pd")
            return f"pd.DataFrame({self.code(value.to_dict())})"
        if isinstance(value, pd.Series) and not isinstance(value.index, pd.RangeIndex):
            value = value.to_dict()
        if isinstance(value, pd.Series | pd.Index | np.ndarray | np.generic):
            value = value.tolist()
        if dataclasses.is_dataclass(value):
            given = ((field, getattr(value, field.name)) for field in dataclasses.fields(value))
            named = (
                f"{field.name}={self.code(v)}" for field, v in given if _differs(v, field.default)
            )
            return f"bd.{type(value).__name__}({', '.join(named)})"
        if isinstance(value, Mapping):
            return f"{{{', '.join(f'{self.code(k)}: {self.code(v)}' for k, v in value.items())}}}"
        if isinstance(value, list | tuple):
            entries = ", ".join(map(self.code, value))
            return f"({entries})" if isinstance(value, tuple) and len(value) > 1 else f"[{entries}]"
        if isinstance(value, float) and not np.isfinite(value):
            return f'float("{value}")'
        return json.dumps(value, ensure_ascii=False) if isinstance(value, str) else repr(value)


@dataclass(frozen=True)
class Given:
    """One number, or one trial. ``topic`` is what it belongs to, as the start of a sentence."""

    topic: str
    what: str
    value: float | Estimate | Trial
    sign: str = ""

    @property
    def exact(self) -> bool:
        value = self.value
        return not value.se if isinstance(value, Estimate) else not isinstance(value, Trial)

    @property
    def figure(self) -> str:
        value = self.value
        if isinstance(value, Trial) and value.into:
            fates = ", ".join(f"{n:g} to {to}" for to, n in value.into.items())
            return f"of {value.n:g}, {fates}"
        text = str(value) if isinstance(value, Estimate | Trial) else f"{value:g}"
        return self.sign + (text.replace(" ± 0", "", 1) if self.exact else text)


def source_table(subject: Posterior | Matrices, risk: Viability | None) -> list[Block]:
    """Every outside number with its value and source, as a journal would ask."""
    if not (given := _all_given(subject, risk)):
        return []
    rows = [
        [
            entry.what[0].upper() + entry.what[1:]
            if entry.topic in (_OUTSIDE, _DISPERSAL)
            else f"{entry.topic}: {entry.what}",
            entry.figure,
            getattr(entry.value, "source", None) or "not given",
        ]
        for entry in given
    ]
    caption = "Every value from outside the census, with any standard error after ±"
    blocks: list[Block] = [Table(caption, ["quantity", "value", "source"], rows, labels=3)]
    if any(row[2] == "not given" for row in rows):
        text = "To name a source, give the value as an estimate or a trial with the key source."
        blocks.append(Text(text, "aside"))
    return blocks


def taken_as_exact(subject: Posterior | Matrices, risk: Viability | None) -> Iterator[Block]:
    """What the intervals do not allow for, in a manager's words."""
    topics: dict[str, list[str]] = {}
    for entry in _all_given(subject, risk):
        averaged = risk is not None and not risk.settings["uncertainty"]
        # A rate of 0 or 1 in a life cycle is a definition, and not a measurement.
        if (entry.exact or averaged) and not (entry.topic == _OUTSIDE and entry.value in (0, 1)):
            topics.setdefault(entry.topic, []).append(f"{entry.what} ({entry.figure})")
    entries = [f"{topic}: {listing(parts, most=8)}." for topic, parts in topics.items()]
    if entries := [*entries, *(_exact_setting(risk) if risk else ())]:
        yield Text(
            "These were taken to be known. If they could be wrong, the result is less sure than "
            "it looks here."
        )
        yield Items(entries)
    if risk:
        yield Text(_coverage(risk))


def _exact_setting(risk: Viability) -> Iterator[str]:
    settings, codes = risk.settings, {note.code for note in risk.notes}
    if "exact-rates" in codes:
        yield "All the rates of survival, growth and births."
    if "the start" not in settings["doubts"] and "start-estimated" not in codes:
        yield "How many individuals there are now."
    if (ceiling := settings["ceiling"]) is not None:
        yield f"How many there is room for: {by_site(ceiling, settings['site'])}."
    if "sites-isolated" in codes:
        yield "That nobody moves between the sites unless taken there."
    if settings["budget"] is not None:
        yield "The costs of the actions."


def _coverage(risk: Viability) -> str:
    settings, codes = risk.settings, {note.code for note in risk.notes}
    doubts = ["the rates"] * ("exact-rates" not in codes) + list(settings["doubts"])
    doubts += ["the start"] * ("start-estimated" in codes)
    chances = {
        "good and bad years": CONSTANT not in codes,
        "the luck of individuals": settings["demographic"],
        "disasters": bool(settings["catastrophes"]),
        "the need for a mate": bool(settings["mating"]),
        "inbreeding": False,
        "lasting change in climate or habitat": False,
    }
    allowed = [name for name, included in chances.items() if included]
    text = f"The risk allows for {joined(allowed)}. " * bool(allowed)
    text += f"It carries the doubt about {joined(doubts)}. " * bool(doubts)
    left = [name for name, included in chances.items() if not included]
    return f"{text}It leaves out {joined(left)}."


def by_site(limit: object, sites: object) -> str:
    """A number that is given for all sites, or for each."""
    if isinstance(limit, Mapping | pd.Series):
        return joined([f"{n:,.12g} at {site}" for site, n in limit.items()])
    return f"{limit:,.12g}" + " at each site" * (len(several(sites)) > 1)


def _all_given(subject: Posterior | Matrices, risk: Viability | None) -> list[Given]:
    rates = _of_cycle(subject.life_cycle) if isinstance(subject, Posterior) else ()
    return unique([*rates, *(_of_risk(risk) if risk else ())])


def _entries(topic: str, what: str, value: object, *links: str, sign: str = "") -> Iterator[Given]:
    """The numbers of a nested mapping, whose keys at each depth follow the words of ``links``."""
    if isinstance(value, Mapping | pd.Series):
        link, *rest = links or ("of",)
        for key, entry in value.items():
            yield from _entries(topic, f"{what} {link} {key}", entry, *rest, sign=sign)
    elif isinstance(value, Estimate | Trial):
        yield Given(topic, what, value, sign)
    elif value is not None:
        yield Given(topic, what, float(value), sign)  # type: ignore[arg-type]


def _of_cycle(cycle: LifeCycle) -> Iterator[Given]:
    yield from _entries(_OUTSIDE, "survival", cycle.known_survival)
    for column in cycle.known, cycle.known_moves:
        yield from _entries(_OUTSIDE, "the share", column, "of", "that becomes")
    yield from _entries(_OUTSIDE, "the steps spent", cycle.durations, "as")
    for number, path in enumerate(cycle.reproduction, 1):
        on = f" on path {number}" * (len(cycle.reproduction) > 1)
        unit = f"unit of “{path.count}”" if isinstance(path.count, str) else "unit of reproduction"
        if isinstance(path.count, Mapping):
            yield from _entries(_OUTSIDE, f"reproduction{on}", path.count)
        if path.scale != 1:
            yield from _entries(_OUTSIDE, f"the number in each {unit}{on}", path.scale)
            unit = "one of those"
        if isinstance(path.into, Recruits):
            yield from _entries(_OUTSIDE, "the size of the seed bank", path.into.bank_size)
            yield from _entries(_OUTSIDE, "survival in the seed bank", path.into.bank_survival)
        else:
            yield from _entries(_OUTSIDE, f"offspring{on}, per {unit},", path.into, "as")


def _of_risk(risk: Viability) -> Iterator[Given]:
    settings = risk.settings
    for name, actions in settings["scenarios"].items():
        for action in several(actions):
            topic = f"The effect of “{name}”"
            yield from _multipliers(topic, action)
            yield from _entries(topic, "the share that survives the move", action.move_survival)
            for key in ("harvest", "add", "remove", "move"):  # decided, unless given a doubt
                links = ("from", "to", "of") if key == "move" else ()
                value = _nested(action.move) if key == "move" else getattr(action, key)
                found = _entries(topic, key, value, *links)
                yield from (entry for entry in found if isinstance(entry.value, Estimate))
    for number, event in enumerate(events := settings["catastrophes"], 1):
        topic = f"Disaster {number}" if len(events) > 1 else "The disaster"
        yield from _entries(topic, "its chance in a year", event.probability)
        yield from _multipliers(topic, event)
        yield from _entries(topic, "the share killed", event.kills)
    for term in (term for term in several(settings["density"]) if not isinstance(term, str)):
        topic = "The Allee effect" if term.form == "allee" else "Crowding"
        for rate in RATES:
            yield from _entries(topic, f"its strength on {MULTIPLIED[rate]}", getattr(term, rate))
    if isinstance(dispersal := settings["dispersal"], Mapping):
        yield from _entries(_DISPERSAL, "dispersal", _nested(dispersal), "from", "to", "of")
    elif not isinstance(dispersal, str):
        yield from _entries(_DISPERSAL, "the share that leaves each site", dispersal)
    for key, what in ("start", "numbers"), ("unseen", "unseen numbers"), ("males", "males"):
        yield from _estimated_numbers(what, risk.arguments[key], list(settings["weights"]))


def _multipliers(topic: str, source: object) -> Iterator[Given]:
    for name, what in MULTIPLIED.items():
        links = ("from", "to") if name == "growth" else ()
        yield from _entries(topic, what, getattr(source, name, None), *links, sign="×")


def _nested(given: Mapping[object, object] | None) -> dict[object, object]:
    """Routes as ``{from: {to: value}}``. A trial stays with its origin."""
    trials = {origin: entry for origin, entry in (given or {}).items() if isinstance(entry, Trial)}
    found: dict[object, dict[object, object]] = {}
    rest = {key: entry for key, entry in (given or {}).items() if key not in trials}
    for origin, to, value in routes(rest, "", ""):
        found.setdefault(origin, {})[to] = value
    return {**found, **trials}


def _estimated_numbers(what: str, given: object, stages: list[str]) -> Iterator[Given]:
    if isinstance(given, list | tuple):
        given = dict(zip(stages, given, strict=False))
    if isinstance(given, Estimate):
        yield Given("The start", what, given)
    elif isinstance(given, Mapping):
        for key, entry in given.items():
            link = "of" if key in stages else "at"
            yield from _estimated_numbers(f"{what} {link} {key}", entry, stages)
