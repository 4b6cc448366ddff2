"""The model file: its tables, checked and turned into the Python calls."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from difflib import get_close_matches
from functools import cached_property
from pathlib import Path
from typing import Any, Literal

import pandas as pd

from bayesdemog.api import Fit, Viability, fit, hindcast, viability
from bayesdemog.api.fitting import plan_fit
from bayesdemog.api.hindcasting import hindcast_cases
from bayesdemog.census import Census, read_census, read_histories, read_transitions
from bayesdemog.census.histories.reading import program_file
from bayesdemog.cli.model_file.document import Document, read_document
from bayesdemog.cli.model_file.published import read_counts, read_published
from bayesdemog.cli.model_file.schema import (
    DEFAULT_SEED,
    FAULTY,
    REQUIRED,
    Reader,
    Signature,
    signature,
)
from bayesdemog.cli.model_file.wording import reworded_notes
from bayesdemog.core.arguments import whole_number
from bayesdemog.core.errors import InputError, KeyPath, Note, suggest
from bayesdemog.core.runtime import resolve_seed
from bayesdemog.estimation.plan import Plan
from bayesdemog.evidence.abundance import Abundance
from bayesdemog.evidence.census.transitions import StagedTransitions, stage_transitions
from bayesdemog.evidence.covariates import read_covariates
from bayesdemog.evidence.recapture.following import superseded, with_only_stage
from bayesdemog.lifecycle import Estimate, LifeCycle, Trial
from bayesdemog.matrices import Matrices
from bayesdemog.posterior.options import Options
from bayesdemog.pva import CountViability
from bayesdemog.pva.inputs.start import BySite, Numbers
from bayesdemog.rates import Priors
from bayesdemog.rates.catalogue import checked_choice
from bayesdemog.rates.recapture.choice import split_choice

type _Start = BySite[Numbers] | Literal["estimated"]

TABLES = ("census", "rates", "life_cycle", "fit", "viability", "hindcast", "matrices", "counts")
_FOR_FITS = ("census", "life_cycle", "fit", "hindcast")
# For a fit of several populations, the advice of `viability` is for Python alone.
_CHOOSE: dict[KeyPath, str] = {
    ("site",): "The fit has several sites. Choose one with site, or list them, under [viability].",
    ("x",): "The fit has several groups. Choose one with where, under [census].",
}
_CHOOSE_MATRICES: dict[KeyPath, str] = {
    ("site",): "The matrices have several sites. Choose one with site, under [viability].",
    ("x",): "The file has several sets of matrices. Keep one, or name their dimension in over.",
}


@dataclass
class Model:
    """What could be read of a model file. Its faults so far are in ``document``.

    Attributes
    ----------
    census, life_cycle
        None if their tables have faults or are left out.
    fit_options, viability_options, hindcast_options
        Keyword arguments; the last two are None without their tables.
    inputs
        The files that it reads.
    matrices
        Those of ``[matrices]``, which stand in for a fit.
    counts
        The risk from ``[counts]``, which need no fit.
    """

    document: Document
    census: Census | None
    life_cycle: LifeCycle | None
    fit_options: dict[str, Any]
    viability_options: dict[str, Any] | None
    inputs: list[Path]
    hindcast_options: dict[str, Any] | None
    matrices: Matrices | None = None
    counts: CountViability | None = None

    def fit(self) -> Fit:
        self.document.refuse_if_faulty()
        assert self.life_cycle is not None
        with self._blaming("fit"):
            result = fit(self.census, self.life_cycle, **self.fit_options)
        result.notes += self.document.notes
        return result

    def viability(self, x: Fit | Matrices) -> Viability:
        defaults: dict[str, Any] = {"start": self.census, "seed": self.fit_options["seed"]}
        with self._blaming("viability"):
            return viability(x, **defaults | (self.viability_options or {}))

    def hindcast(self) -> pd.DataFrame:
        if "census" not in self.document.tables:
            self.document.fault((), "The table [census] is missing. A hindcast needs its years.")
        self.document.refuse_if_faulty()
        assert self.census is not None and self.life_cycle is not None
        options = self.fit_options | (self.hindcast_options or {})
        with self._blaming("hindcast"):
            table = hindcast(self.census, self.life_cycle, **options)
        table.attrs["notes"] = reworded_notes(table.attrs["notes"], self.census)
        return table

    @cached_property
    def plan(self) -> Plan | None:
        """What `fit` will do. If it would refuse, this is None, and the fault is recorded."""
        if self.life_cycle is None or (self.census is None and "census" in self.document.tables):
            return None
        # Faulty options are left out, so that they hide no fault in the stages.
        options = {} if self.document.faults else self.fit_options
        try:
            return plan_fit(self.census, self.life_cycle, **options)
        except InputError as error:
            is_option = error.key and error.key[0] in signature(fit)
            self.blame(error, "fit" if is_option else "life_cycle")
        return None

    def check_hindcast(self) -> None:
        """Record what `hindcast` would refuse in ``[hindcast]``, before any fit is made."""
        if self.hindcast_options is None or self.census is None or not self.plan:
            return
        options = {key: signature(hindcast)[key][1] for key in ("years", "origins")}
        with self._blaming("hindcast"):
            hindcast_cases(self.census, self.plan, **options | self.hindcast_options)

    @property
    def answered(self) -> set[str]:
        """The codes of the census's notes that do not apply to this model."""
        modelled = self.plan and self.plan.options.detection
        return superseded(self.census) if modelled and self.census else set()

    def classify(self) -> StagedTransitions | None:
        """The census in the model's stages, even if no fit can be planned."""
        if self.plan and self.plan.designs:
            return self.plan.designs.staged
        with suppress(InputError):  # The plan has told it.
            if self.census is not None and self.life_cycle is not None:
                census = with_only_stage(self.census, self.life_cycle)
                return stage_transitions(census, self.life_cycle)
        return None

    def blame(self, error: InputError, table: str) -> None:
        """Record an error of `fit` or `viability`, whose key may lead to another table."""
        advice = (_CHOOSE if self.matrices is None else _CHOOSE_MATRICES).get(error.key)
        several = self.matrices is None or set(self.matrices.dims) - {"draw", "time"}
        if advice and several and error.key[0] not in self.document.tables.get(table, ()):
            error = InputError(f"Viability is that of one population. {advice}")
        self.document.blame(error, () if error.key and error.key[0] in TABLES else (table,))

    @contextmanager
    def _blaming(self, table: str) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            self.blame(error, table)
        self.document.refuse_if_faulty()


def read_model(
    path: Path, *, census: Path | None = None, seed: int | None = None, draws: int | None = None
) -> Model:
    """Read a model file and its census. The other arguments override the file's own."""
    flags = {} if seed is None else {"seed": whole_number(seed, "--seed", least=0)}
    flags |= {} if draws is None else {"draws": whole_number(draws, "--draws")}
    model = build_model(read_document(path), path.parent, census, **flags)
    model.inputs.append(path)
    return model


def build_model(document: Document, folder: Path, census_file: Path | None, **flags: int) -> Model:
    """The model of a document in ``folder``. A ``seed`` or ``draws`` replaces the document's."""
    document.refuse_if_unanswered()
    if census_file is not None and "census" not in document.tables:
        document.fault((), "The table [census] is missing. It says how to read --census.")
    reader, tables = Reader(document, folder), _tables(document)
    if "counts" in tables:
        counts = read_counts(reader, tables, flags)
        return Model(document, None, None, {}, None, reader.inputs, None, counts=counts)
    for name, rate in tables.get("rates", {}).items():
        reader.rates[name] = reader.value(rate, float | Estimate | Trial, ("rates", name))

    def arguments(name: str, keys: Signature) -> dict[str, Any] | None:
        return reader.arguments(tables[name], keys, (name,)) if name in tables else None

    cycle = arguments("life_cycle", signature(LifeCycle))
    sites = tables.get("viability", {}).get("site", [])
    reader.sites = set(map(str, sites if isinstance(sites, dict | list) else [sites]))
    start = _Start, None if "census" in document.tables else REQUIRED
    pva = arguments("viability", signature(viability) | {"start": start})
    past = arguments("hindcast", {key: signature(hindcast)[key] for key in ("years", "origins")})
    life_cycle = None if cycle is None else _life_cycle(reader, cycle)
    options = arguments("fit", signature(fit) | {"abundance": (dict, None)}) or {}
    if isinstance(options.get("abundance"), dict):
        options["abundance"] = _abundance(reader, options["abundance"])
    _check_fit_options(reader, options)
    options = {"seed": DEFAULT_SEED, **options, **flags}
    if pva is not None and "seed" in flags:
        pva["seed"] = flags["seed"]
    census = _census(reader, tables["census"], census_file) if "census" in tables else None
    document.census = census
    if census is not None and "covariates" in options:
        options["covariates"] = given = _with_paths(reader, options["covariates"], census)
        reader.call(read_covariates, ("fit", "covariates"), given=given, census=census)
    for name in (name for name in reader.rates if name not in reader.rates_used):
        text = f'The rate "{name}" of [rates] is never used.'
        document.notes.append(Note(text, serious=True, code="unused-rate"))
    if census is not None and life_cycle is not None:
        # Each column of counts is checked apart, so that it hides no fault in the stages.
        for at, path in enumerate(life_cycle.reproduction):
            place, unit = ("life_cycle", "reproduction", at, "count"), path.count
            if isinstance(unit, str) and reader.call(census.numbers, place, column=unit) is FAULTY:
                life_cycle = replace(life_cycle, reproduction=())
    matrices = read_published(reader, tables["matrices"], flags) if "matrices" in tables else None
    inputs = [file for file in (*reader.inputs, census_file) if file and os.path.isfile(file)]
    return Model(document, census, life_cycle, options, pva, inputs, past, matrices)


def _tables(document: Document) -> dict[str, dict[str, Any]]:
    tables, meant = {}, []
    for name, table in document.tables.items():
        if name in TABLES and isinstance(table, dict):
            tables[name] = table
        elif name in TABLES:
            document.fault((name,), f"Expected one table, headed [{name}].")
        else:
            homes = {"census": read_census, "life_cycle": LifeCycle, "fit": fit}
            home = next((key for key, maker in homes.items() if name in signature(maker)), None)
            hint = f"It belongs in [{home}]." if home else suggest(name, TABLES, what="tables")
            document.fault((name,), f"Unknown at the top of the file. {hint}")
            meant += get_close_matches(name.casefold(), TABLES, n=1)
    published = {"matrices", "counts"} & {*document.tables, *meant}
    for instead in published & tables.keys():
        for name in (*_FOR_FITS, *(published - {instead})):
            if tables.pop(name, None) is not None:
                text = f"This does not go with [{instead}], which stands in for a fit. Keep one."
                document.fault((name,), text)
    if "life_cycle" not in (*document.tables, *meant) and not published:
        document.fault((), "The table [life_cycle] is missing.")
    return tables


def _life_cycle(reader: Reader, arguments: dict[str, Any]) -> LifeCycle | None:
    """Check every name of a stage first, as `LifeCycle` stops at one fault."""
    bare = reader.call(LifeCycle, ("life_cycle",), stages=arguments["stages"])
    if bare is FAULTY:
        return None
    uncut = any(getattr(stage, "n", None) for stage in bare.stages)  # their names await the data
    uncut |= bool(arguments.get("age") or arguments.get("history"))
    sound = True
    for place, name in reader.stages.items():
        if place[0] == "viability" and uncut:
            continue
        try:
            bare.layout.find(name, "This")
        except InputError as error:
            reader.document.fault(place, str(error))
            sound &= place[0] == "viability"
    cycle = reader.call(LifeCycle, ("life_cycle",), **arguments) if sound else FAULTY
    return None if cycle is FAULTY else cycle


def _check_fit_options(reader: Reader, given: dict[str, Any]) -> None:
    """Check each option apart, so that all faults are listed: `fit` stops at the first."""
    priors = given["priors"] if isinstance(given.get("priors"), Priors) else Priors()
    detection, chosen = given.get("detection") is not False, given.get("candidates")
    split = reader.call(split_choice, ("fit",), candidates=chosen, detection=detection)
    # The names of regressions depend on the life cycle, so the plan checks those.
    if split is not FAULTY and given.get("method") != "continuous":
        reader.call(checked_choice, ("fit",), candidates=split[0], priors=priors)
    usual = {key: signature(fit)[key][1] for key in signature(Options) if key in signature(fit)}
    usual |= {"candidates": {}, "priors": priors, "covariates": (), "detection": detection}
    for key in given.keys() & {"draws", "sampler", "method", "random"}:
        reader.call(Options, ("fit", key), **usual | {key: given[key]})
    counts = {key: given[key] for key in given.keys() & {"abundance", "immigration", "closed"}}
    reader.call(Options, ("fit",), **usual | counts)
    reader.call(resolve_seed, ("fit", "seed"), seed=given.get("seed"))


def _abundance(reader: Reader, table: dict[str, Any]) -> Any:
    keys = {"file": (str, REQUIRED)} | signature(Abundance.__init__)
    del keys["self"], keys["table"]
    given = reader.arguments(table, keys, ("fit", "abundance"))
    given["table"] = reader.path(given.pop("file"))
    return reader.call(Abundance, ("fit", "abundance"), **given)


def _has_histories(table: dict[str, Any], file: Any) -> bool:
    if table.keys() & {"after", "wide"}:
        return False
    if table.keys() & signature(read_histories).keys() - signature(read_transitions).keys():
        return True
    if "id" in table:
        return False
    try:
        return isinstance(file, Path) and program_file(file) is not None
    except InputError:  # Reading it will say why.
        return str(file).lower().endswith(".inp")


def _census(reader: Reader, table: dict[str, Any], override: Path | None) -> Census | None:
    file = override or reader.path(table.get("file"))
    read: Callable[..., Census] = read_transitions if "after" in table else read_census
    read = read_histories if _has_histories(table, file) else read
    keys = {"file": (str, None if override else REQUIRED)} | signature(read)
    foreign = table.keys() & signature(read_census).keys() - keys.keys()
    for key in foreign:
        message = 'This key is not for a table of transitions, which "after" makes this census.'
        if read is read_histories:
            message = "This key is not for encounter histories, which this census is."
        reader.document.fault(("census", key), message)
    known = {key: value for key, value in table.items() if key not in foreign}
    keys.setdefault("after", (Any, None))  # so that it is suggested for a misspelling
    arguments = reader.arguments(known, keys, ("census",))
    if arguments.pop("file", None) is FAULTY or foreign:
        return None
    census = reader.call(read, ("census",), **arguments | {"source": file})
    return None if census is FAULTY else census


def _with_paths(reader: Reader, covariates: Any, census: Census) -> Any:
    """The covariates, with the paths of their tables starting from the model file."""
    if isinstance(covariates, list):
        return [_with_paths(reader, entry, census) for entry in covariates]
    if isinstance(covariates, dict) and "file" in covariates:
        return covariates | {"file": reader.path(covariates["file"])}
    is_file = isinstance(covariates, str) and Path(covariates).suffix
    return reader.path(covariates) if is_file and not census.find_column(covariates) else covariates
