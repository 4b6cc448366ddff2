"""The options of a fit, checked once."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np

from bayesdemog.core.arguments import one_of, refusal, settle, several, whole_number
from bayesdemog.core.errors import InputError
from bayesdemog.evidence.abundance import Abundance, abundance_from, abundance_spec
from bayesdemog.evidence.covariates import Covariate
from bayesdemog.rates import Priors
from bayesdemog.rates.candidate import Choice
from bayesdemog.rates.regressions.individuals import EVALUATIONS

METHODS = ("stages", "continuous")
MOST_BYTES = 8 * 2**30  # of draws held in memory


@dataclass(frozen=True, kw_only=True)
class Options:
    draws: int
    seed: int
    sampler: str
    method: str
    by: tuple[str, ...]
    random: tuple[str, ...]
    candidates: Choice
    priors: Priors
    covariates: tuple[Covariate, ...] = ()
    evaluate: str = "observed"
    regressions: Mapping[str, list[str]] = field(default_factory=dict)  # chosen, by rate
    detection: bool = False
    joint: Mapping[str, Sequence[str]] = field(default_factory=dict)  # the same, with detection
    closed: bool = False
    abundance: Abundance | None = None
    immigration: bool | str = False

    def __post_init__(self) -> None:
        settle(self, draws=whole_number(self.draws, "draws"))
        by, random = checked_effects(self.by, self.random)
        settle(self, by=by, random=random)
        one_of(self.sampler, ("auto", "nuts"), "sampler")
        one_of(self.method, METHODS, "method")
        one_of(self.evaluate, EVALUATIONS, "evaluate")
        self._check_evidence()

    def _check_evidence(self) -> None:
        for name in "detection", "closed", "immigration":
            value = getattr(self, name)
            if not (name == "immigration" and isinstance(value, str)):
                if not isinstance(value, bool | np.bool_):
                    raise refusal(name, f"must be True or False, not {value!r}.")
                settle(self, **{name: bool(value)})
        if not isinstance(self.abundance, Abundance | None):
            raise refusal("abundance", "must come from Abundance(table, time=…, count=…).")
        if self.immigration and self.abundance is None:
            raise refusal("immigration", "can be estimated only from counts. Give abundance too.")
        if self.immigration and self.closed:
            raise refusal("closed", "cannot be True where there is immigration.")
        if not self.detection and any(
            "detection" in covariate.rates for covariate in self.covariates
        ):
            raise refusal(
                "covariates", "names the rate detection, which detection=False leaves out."
            )

    def to_spec(self) -> dict[str, Any]:
        """Data that JSON can hold. A user's own candidate is code, so only its name is kept."""
        names = {
            rate: [getattr(entry, "name", entry) for entry in entries]
            for rate, entries in self.candidates.items()
        }
        return vars(self) | {
            "candidates": names,
            "priors": asdict(self.priors),
            "covariates": [asdict(covariate) for covariate in self.covariates],
            "abundance": self.abundance and abundance_spec(self.abundance),
        }

    @classmethod
    def from_spec(cls, spec: Mapping[str, Any]) -> Options:
        covariates = tuple(Covariate(**entry) for entry in spec.get("covariates", ()))
        abundance = spec.get("abundance") and abundance_from(spec["abundance"])
        made = {"priors": Priors(**spec["priors"]), "covariates": covariates}
        return cls(**{**spec, **made, "abundance": abundance})


def checked_effects(by: Any, random: Any) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """The arguments ``by`` and ``random``, as tuples of names."""
    by, random = several(by), several(random)
    if twice := [name for name in by if by.count(name) > 1]:
        raise InputError(f"by has {twice[0]!r} twice. Name each column once.", key="by")
    for effect in random:
        one_of(effect, ("time", "site"), "random")
        if effect in by:
            raise InputError(
                f'"{effect}" is in both by and random. Fit its groups apart or pool them '
                "partly, not both.",
                key="random",
            )
    return by, tuple(dict.fromkeys(random))


def require_room(draws: int, stages: int, groups: int = 1) -> None:
    """Refuse at once draws that would not fit in memory."""
    each = 4 * 8 * groups * stages**2  # growth, U, F and A
    if draws * each > MOST_BYTES:
        raise InputError(
            f"{draws:,} draws of {groups:,} × {stages} × {stages} rates would take "
            f"{math.ceil(10 * draws * each / 2**30) / 10:,g} GB, and the limit is "
            f"{MOST_BYTES // 2**30} GB. Use at most {MOST_BYTES // each:,} draws, or fewer stages, "
            "groups, sites or years.",
            key="draws",
        )
