"""Which candidates, of stages or of regressions, compete for each tally."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bayesdemog.core.arguments import mapping, several
from bayesdemog.core.errors import InputError, listing, suggest
from bayesdemog.evidence.tally import Binary, Counts, Moves, Tally
from bayesdemog.lifecycle import LifeCycle
from bayesdemog.lifecycle.blueprint import RateKind
from bayesdemog.lifecycle.crossing import FACTORS, FORMS
from bayesdemog.lifecycle.sizes import AgeBreaks
from bayesdemog.rates.candidate import Candidate, Choice, Priors
from bayesdemog.rates.likelihoods import likelihood_data
from bayesdemog.rates.model import RateModel
from bayesdemog.rates.regressions.formulas import REGRESSIONS
from bayesdemog.rates.regressions.individuals import Individuals, RegressionModel
from bayesdemog.rates.stages import broods
from bayesdemog.rates.stages.curves import CUMULATIVE_LOGIT, CURVES, Curves
from bayesdemog.rates.stages.separate import SeparateModel, SeparateNegbinModel
from bayesdemog.rates.stages.smooth import Nodes, SmoothModel

_COUNTED = ("separate", "separate-negbin")
_POOLED = ("pooled", "pooled-negbin")
_BROODS = ("binomial", "zero-inflated")
_FURTHER = ("log-linear", "log-linear-negbin", "piecewise-linear-negbin")  # young beyond the first
_PLAIN = {
    "survival": ("separate", "pooled"),
    "growth": ("separate",),
    "leaving": ("separate",),
    "fecundity": (*_COUNTED, *_POOLED, *_BROODS),
    "breeding": ("separate", "pooled"),
    "recruitment": _COUNTED,
}
_PAPER = {
    "survival": ("separate", "logit-linear-size"),
    "growth": (
        "separate",
        "cumulative-logit",
        "normal-linear-variance",
        "normal-quadratic-variance",
    ),
    "leaving": ("separate",),
    "fecundity": ("separate", "log-linear", "log-quadratic", "piecewise-linear"),
    "recruitment": ("separate",),
}
_CALLED_FOR = 1.0  # the gain in log-likelihood without which a kind of brood is not tried
_LEVEL_WORTH = 10.0  # individuals
_MOST_THRESHOLDS = 25  # beyond this the cumulative logit is slow, and AICc has no use for it
_FOR_NAMED_STAGES = ("separate", "pooled", "separate-negbin", "pooled-negbin")


def curves_of(rate: str) -> dict[str, Candidate]:
    """The built-in curves of a rate, by name."""
    lists = vars(CURVES.get(rate, Curves())).values()
    return {curve.name: curve for curves in lists for curve in curves}


def checked_choice(candidates: str | Choice | None, priors: Priors) -> Choice:
    """The user's choice as lists by rate, with every name checked."""
    if isinstance(candidates, str):
        sets: dict[str, Choice] = {"default": {}, "paper": _PAPER}
        sets["separate"] = dict.fromkeys(_PLAIN, ("separate",))
        if candidates not in sets:
            raise InputError(
                f'There is no set of candidates "{candidates}". {suggest(candidates, sets)}',
                key="candidates",
            )
        candidates = sets[candidates]
    choice = {}
    for rate, entries in mapping(candidates, "candidates", '{"survival": ["separate"]}').items():
        if rate not in (rates := (*_PLAIN, *FACTORS)):
            raise InputError(
                f'candidates names "{rate}". {suggest(rate, rates, what="rates")}',
                key=("candidates", rate),
            )
        choice[rate] = tuple(dict.fromkeys(several(entries)))
        _check_entries(rate, choice[rate])
    names = {name for rate in CURVES for name in curves_of(rate)}
    names |= {c.name for entries in choice.values() for c in entries if isinstance(c, Candidate)}
    names |= {regression.name for listed in REGRESSIONS.values() for regression in listed}
    for name in priors.curves.keys() - names:
        raise InputError(
            f'The priors name "{name}". {suggest(name, sorted(names), what="curves")}',
            key=("priors", "curves", name),
        )
    return choice


def _check_entries(rate: str, entries: Sequence[str | Candidate]) -> None:
    known = FORMS if rate in FACTORS else ("default", *_PLAIN[rate], *curves_of(rate))
    key = ("candidates", rate)
    if not entries:
        raise InputError(f"candidates lists nothing for {rate}. {suggest('', known)}", key=key)
    for entry in entries:
        if not isinstance(entry, Candidate):
            if entry not in known:
                choices = suggest(entry, known, what="candidates")
                raise InputError(f"{rate} has no candidate {entry!r}. {choices}", key=key)
        elif rate not in CURVES or entry.rate != CURVES[rate].usual[0].rate:
            raise InputError(f'"{entry.name}" is a candidate for {entry.rate}, not for {rate}.')
        elif entry.name in known or sum(getattr(e, "name", "") == entry.name for e in entries) > 1:
            raise InputError(f'There is already a candidate "{entry.name}". Give yours a new name.')


class Catalogue:
    """Builds the models of one tally, which share its statistics and nodes."""

    def __init__(self, tally: Tally, priors: Priors) -> None:
        self.tally, self._priors = tally, priors
        self._statistics = likelihood_data(tally)
        self._nodes: Nodes | None = None

    def models(self, choice: Choice) -> list[RateModel]:
        """The chosen candidates that suit the tally."""
        entries: list[str | Candidate] = []
        for entry in choice.get(self.tally.rate, ("default",)):
            entries += self._default() if entry == "default" else [entry]
        curves = curves_of(self.tally.rate)
        models: list[RateModel] = []
        for entry in dict.fromkeys(curves.get(e, e) if isinstance(e, str) else e for e in entries):
            if entry in _BROODS:
                models += self._broods(entry)
            elif isinstance(entry, str):
                models += self.plain(entry)
            elif self._suits(entry):
                models.append(self.smooth(entry))
        return models

    def separate(self) -> SeparateModel:
        """Plain counts."""
        return self.plain("separate")[0]

    def simplest_curve(self) -> SmoothModel | None:
        """The curve that fills an empty size class when no other has weight."""
        tally, curves = self.tally, list(curves_of(self.tally.rate).values())
        if tally.rate is RateKind.GROWTH:
            curves = [curves[1], curves[0]]
        suited = [curve for curve in curves if self._suits(curve)]
        if not suited or not tally.sized:
            return None
        if (tally.individuals > 0).sum() > 1 or isinstance(tally, Moves) or tally.n <= _LEVEL_WORTH:
            return self.smooth(suited[0])
        # One class says nothing of the slope, and its many records would only slow the sampler.
        fewer = replace(tally, weight=tally.weight * _LEVEL_WORTH / tally.n)
        return Catalogue(fewer, self._priors).smooth(suited[0])

    def smooth(self, candidate: Candidate) -> SmoothModel:
        self._nodes = self._nodes or Nodes(self.tally)
        return SmoothModel(candidate, self.tally, self._nodes, self._statistics, self._priors)

    def _default(self) -> list[str | Candidate]:
        tally = self.tally
        plain = [name for name in _PLAIN.get(tally.rate, ("separate",)) if name not in _BROODS]
        plain += self._called_for()
        if tally.axis is None or tally.axis.classes is None:
            return list(plain)
        curves = list(CURVES[tally.rate].usual)
        if isinstance(tally.axis.classes, AgeBreaks):
            curves += CURVES[tally.rate].ageing
        if tally.axis.classes.scale != "linear":  # else the two lines are one curve
            curves += CURVES[tally.rate].other_scale
        if isinstance(tally, Moves) and tally.same_measure and len(tally.cuts) > _MOST_THRESHOLDS:
            curves.remove(CUMULATIVE_LOGIT)
        if not isinstance(tally, Moves):  # more parameters than classes make a thin, bent ridge
            occupied = (tally.individuals > 0).sum()
            curves = [curve for curve in curves if len(curve._priors(tally)) <= occupied]
        return [*(name for name in plain if name not in _POOLED), *curves]

    def _called_for(self) -> list[str]:
        """The kinds of brood that fit better than the negative binomial, with a mean by stage."""
        tally = self.tally
        if tally.rate is not RateKind.FECUNDITY:
            return []
        models = [model for name in _BROODS for model in self._broods(name, by_stage=True)]
        usual = self.plain("separate-negbin")[0].maximise().log_likelihood if models else 0.0
        return [m.name for m in models if m.maximise().log_likelihood > usual + _CALLED_FOR]

    def _broods(self, name: str, *, by_stage: bool = False) -> list[RateModel]:
        """The candidate, if the counts allow it. ``by_stage`` leaves out curves and pools."""
        tally = self.tally
        assert isinstance(tally, Counts)

        def chances(trials: Binary) -> list[RateModel]:
            catalogue = Catalogue(trials, self._priors)
            return [catalogue.separate()] if by_stage else catalogue.models({})

        if name == "binomial":
            return [broods.binomial(tally, chances)] if broods.may_be_bounded(tally) else []
        if not broods.may_have_extra_zeros(tally):
            return []
        bred, further = broods.hurdle(tally)
        parts = chances(bred), Catalogue(further, self._priors).of_breeders(by_stage=by_stage)
        return [broods.Composite(name, tally, parts, lambda chance, more: chance * (1 + more))]

    def of_breeders(self, *, by_stage: bool = False) -> list[RateModel]:
        """Candidates for the counts of those that bred, who are often few."""
        tally = self.tally
        models: list[RateModel] = [*self.plain("separate-negbin"), self.separate()]
        models += self._broods("binomial", by_stage=by_stage)
        if by_stage or (tally.individuals > 0).sum() < 2:
            return models
        constants = *self.plain("constant-negbin"), *self.plain("constant")
        return [*constants, *models, *self.models({tally.rate: _FURTHER if tally.sized else ()})]

    def _suits(self, candidate: Candidate) -> bool:
        tally = self.tally
        if len(tally.stages) < 2 or tally.n == 0:
            return False
        return not isinstance(tally, Moves) or tally.same_measure or candidate is CUMULATIVE_LOGIT

    def plain(self, name: str) -> list[SeparateModel]:
        """The stages all separate, all constant, or with each pair of neighbours pooled."""
        tally, each = self.tally, np.arange(len(self.tally.stages))
        kind = SeparateNegbinModel if name.endswith("-negbin") else SeparateModel
        pools = {name: 0 * each if name.startswith("constant") else each}
        if name in _POOLED:
            pools = {
                f"{name}: {tally.names[j]} + {tally.names[j + 1]}": each - (each > j)
                for j in each[:-1]
                if tally.ordered[j] and tally.ordered[j + 1]
            }
        return [kind(label, tally, p, self._statistics, self._priors) for label, p in pools.items()]


def regression_models(
    individuals: Individuals, names: Sequence[str], priors: Priors, evaluate: str
) -> list[RegressionModel]:
    """The named regressions that suit a tally, or else all that do."""
    tally = individuals.tally
    suited = [r for r in REGRESSIONS[tally.rate] if (r.mean != "constant") == tally.sized]
    chosen = [regression for regression in suited if regression.name in names]
    return [RegressionModel(r, individuals, priors, evaluate) for r in chosen or suited]


def split_candidates(
    candidates: str | Choice | None, cycle: LifeCycle
) -> tuple[Choice, dict[str, list[str]]]:
    """The user's choice for the named stages, and for the regressions."""
    if isinstance(candidates, str) and candidates != "default":
        raise InputError(
            f'candidates="{candidates}" is a set for method="stages". With method="continuous", '
            'choose by rate, as in {"growth": ["normal-linear", "skewed-linear"]}.',
            key="candidates",
        )
    given = None if isinstance(candidates, str) else candidates
    followed = any(
        cycle.layout.followed[b.stages].any() for b in cycle.layout.blocks if b.sizes is None
    )
    named, regressions = {}, {}
    for rate, entries in mapping(given, "candidates", '{"growth": ["normal-linear"]}').items():
        known, entries = [r.name for r in REGRESSIONS.get(rate, ())], several(entries)
        if not known or not entries:
            named[rate] = entries  # `checked_choice` checks these
            continue
        for entry in entries:
            if entry not in ("default", *known, *_FOR_NAMED_STAGES):
                name = getattr(entry, "name", entry)
                raise InputError(
                    f'With method="continuous", {rate} has no candidate {name!r}. '
                    + suggest(name, known, what="regressions"),
                    key=("candidates", rate),
                )
        regressions[rate] = [name for name in known if {name, "default"} & set(entries)]
        if not regressions[rate] and not followed:
            raise InputError(
                f'With method="continuous", only named stages can use {listing(entries)}, and the '
                f"census follows none. {suggest('', known, what=f'regressions for {rate}')}",
                key=("candidates", rate),
            )
        if plain := [entry for entry in entries if entry in _FOR_NAMED_STAGES]:
            named[rate] = (*plain, *(entry for entry in entries if entry == "default"))
    return named, regressions
