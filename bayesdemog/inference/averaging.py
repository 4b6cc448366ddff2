"""Model averaging: maximise each model, weigh it by AICc, and give it its share of the draws."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np
from scipy.special import softmax

from bayesdemog.core.arrays import Array
from bayesdemog.core.errors import UNCONVERGED, Note, listing
from bayesdemog.inference.importance import resample
from bayesdemog.inference.sample import UNSAMPLED, Run, Sample

type Draws = dict[str, Array]  # by name, each with the draws along its first axis

SMALLEST_WEIGHT = 0.01  # for which a model is sampled
_MOST_GIVEN_UP = 0.5


@dataclass(frozen=True)
class Maximum:
    """A model at its greatest likelihood. ``penalty`` is added to its AICc."""

    theta: Array
    log_likelihood: float
    converged: bool = True
    penalty: float = 0.0


class Model(Protocol):
    """A model with ``k`` parameters for ``n`` observations.

    A weight too small to sample passes to the other models of the same ``family``.
    """

    name: str
    family: str
    k: int
    n: float

    def maximise(self) -> Maximum: ...

    def sample(self, run: Run) -> tuple[Draws, Sample]: ...


@dataclass(eq=False)
class FittedCandidate[M: Model]:
    """A model, its maximum, and what it earned."""

    model: M
    maximum: Maximum
    aicc: float
    weight: float = 0.0
    share: float = 0.0
    sample: Sample = UNSAMPLED

    def row(self) -> dict[str, Any]:
        """Its row of the AICc table, with NaN for the checks of other samplers."""
        row = {"k": self.model.k, "n": self.model.n, "log_likelihood": self.maximum.log_likelihood}
        row |= {"aicc": self.aicc, "weight": self.weight, "share": self.share}
        blank = dict.fromkeys(("pareto_k", "ess", "r_hat", "divergences"), np.nan)
        return {**row, "sampler": self.sample.sampler, **blank, **self.sample.diagnostics}


def aicc(log_likelihood: float, k: int, n: float) -> float:
    """−2 log L + 2Kn / (n − K − 1); infinite where n ≤ K + 1 or the fit failed."""
    if n <= k + 1 or not np.isfinite(log_likelihood):
        return np.inf
    return -2 * log_likelihood + 2 * k * n / (n - k - 1)


def akaike_weights(scores: Array) -> Array:
    """Weights that add up to 1, or zeros if no score is finite.

    >>> akaike_weights(np.array([0.0, 4.6])).round(3)
    array([0.909, 0.091])
    """
    return softmax(-scores / 2) if np.isfinite(scores).any() else np.zeros(len(scores))


def maximised[M: Model](models: Iterable[M]) -> list[FittedCandidate[M]]:
    """Each model at its maximum, with its AICc."""
    fitted = []
    for model in models:
        best = model.maximise()
        score = aicc(best.log_likelihood, model.k, model.n) + best.penalty
        fitted.append(FittedCandidate(model, best, score if best.converged else np.inf))
    return fitted


def weigh[M: Model](fitted: list[FittedCandidate[M]], fallback: M, what: str) -> list[Note]:
    """Set the weights. If no AICc is finite ``fallback`` takes all, joining the list if need be."""
    notes, weights = [], akaike_weights(np.array([candidate.aicc for candidate in fitted]))
    if lost := [c.model for c in fitted if not c.maximum.converged and c.model.n > c.model.k + 1]:
        text = f"For {what}, {listing(m.name for m in lost)} found no maximum and got no weight."
        notes.append(Note(text, code="no-maximum"))
    if not weights.any():
        names = [candidate.model.name for candidate in fitted]
        if fallback.n > 0 and names != [fallback.name]:
            few = "had too few individuals to compare candidates"
            why = few if fitted else "suits no chosen candidate"
            text = f'{what[0].upper()}{what[1:]} {why}, so "{fallback.name}" is used.'
            notes.append(Note(text, code="no-comparison"))
        if fallback.name not in names:
            fitted += maximised([fallback])
        weights = np.eye(len(fitted))[[*names, fallback.name].index(fallback.name)]
    for candidate, weight in zip(fitted, weights, strict=True):
        candidate.weight = float(weight)
    return notes


def draw[M: Model](
    fitted: Sequence[FittedCandidate[M]], run: Run, what: str, given_up: float = 0.0
) -> tuple[Draws, list[Note]]:
    """The averaged posterior. Under ``"candidate"`` it has each draw's position in ``fitted``.

    Unless the run is patient, models that fail the quick samplers give up their draws to the
    others, as long as less than half are ``given_up`` in all.
    """
    picked, notes = resample(_shares(fitted), run.draws, run.rng), list[Note]()
    draws: Draws = {"candidate": picked.astype(float)}
    for index in np.unique(picked):
        candidate, rows = fitted[index], picked == index
        label = f'"{candidate.model.name}" for {what}'
        run.advance(0, f"Sampling {label}")
        patient = run.patient or run.sampler != "auto" or rows.mean() >= _MOST_GIVEN_UP - given_up
        drawn, sample = candidate.model.sample(replace(run, draws=int(rows.sum()), patient=patient))
        if not (patient or sample.reliable):
            text = f"The quick samplers failed on {label}, so the other candidates took its draws."
            others = [replace(c, weight=0.0) if c is candidate else c for c in fitted]
            candidate.share = 0.0
            draws, notes = draw(others, run, what, given_up + rows.mean())
            return draws, [*notes, Note(text, code="candidate-not-sampled")]
        for name, values in drawn.items():
            if name not in draws:
                draws[name] = np.full((run.draws, *values.shape[1:]), np.nan)
            draws[name][rows] = values
        candidate.share, candidate.sample = rows.mean(), replace(sample, theta=UNSAMPLED.theta)
        notes += _sampling_notes(label, sample, run)
    return draws, notes


def _shares[M: Model](fitted: Sequence[FittedCandidate[M]]) -> Array:
    weights = np.array([candidate.weight for candidate in fitted])
    families = np.array([candidate.model.family for candidate in fitted])
    shares = np.zeros(len(fitted))
    for family in np.unique(families):
        members = weights * (families == family)
        if members.sum() >= min(SMALLEST_WEIGHT, weights.max()) and members.any():
            kept = members * (members >= min(SMALLEST_WEIGHT, members.max()))
            shares += kept * (members.sum() / kept.sum())
    return shares


def _sampling_notes(label: str, sample: Sample, run: Run) -> list[Note]:
    if not sample.reliable:
        d = sample.diagnostics
        found = f"has an effective size of {d['ess']:.0f}, and NUTS ran out of time or is absent"
        if "r_hat" in d:
            found = f"has R-hat {d['r_hat']:.3f}, effective size {d['ess']:.0f} and "
            found += f"{d['divergences']:.0f} divergences"
        text = (
            f"The fit did not converge: {label} {found}. Leave that candidate out, narrow its "
            "priors, or use fewer effects."
        )
        return [Note(text, serious=True, code=UNCONVERGED)]
    if sample.sampler == "nuts" and run.sampler == "auto":
        text = f"The quick samplers failed their checks on {label}, so NUTS was used."
        return [Note(text, code="nuts-used")]
    return []
