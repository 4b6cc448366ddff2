"""Notes on a joint fit: what the tests of fit found, and what the data cannot identify."""

from collections.abc import Iterator, Sequence

import numpy as np

from bayesdemog.core.errors import Note, listing
from bayesdemog.estimation.joint.candidates import ABSORBED, Candidates
from bayesdemog.evidence.recapture.following import FollowedDesign
from bayesdemog.rates.recapture.mixed import Fitted, without_effects
from bayesdemog.rates.recapture.model import JointModel, varied

SIGNIFICANT = 0.005  # for one test of fit, of which a census has several
_LEANS = 2.8  # the normal score that is as rare as that
_POOR = 0.75  # of the usual share that is found again
_STEP = 1e-4
_SEVERE = 3.0  # a ĉ from which the model's structure is wrong
_FLAT = 1e-7  # the curvature of a direction that the data say nothing of
_UNTOLD = 0.05  # the share of a rate's slope that may lie in such directions
_FINDINGS = {
    "3.SR": ("Newly marked individuals are seen again {} than others", "survival"),
    "2.CT": ("Those seen at one search are seen at the next {} than those missed", "detection"),
}


def joint_notes(design: FollowedDesign, fitted: Fitted, candidates: Candidates) -> Iterator[Note]:
    weights = [(without_effects(candidate.model), candidate.weight) for candidate in fitted]
    yield from _test_notes(design, candidates)
    if (share := sum(w for model, w in weights if model.has("transient", "survival"))) > 0.5:
        text = (
            f"Candidates with transients have {share:.0%} of the weight. Under those, the matrix "
            "has the survival of residents, from the second step after marking on."
        )
        yield Note(text, code="transients")
    yield from _last_search_notes(design, weights)
    if (unseen := design.blueprint.cycle.unseen_stage) is not None:
        perfect = sum(weight for model, weight in weights if model.has("perfect", "detection"))
        text = f'Being overlooked is told from being "{unseen}" only by the lengths of absences. '
        text += (
            f'They show no sign of it, so all who are not seen count as "{unseen}" or dead. To '
            'allow for it anyway, give candidates={"detection": ["constant"]}.'
            if perfect > 0.999
            else "Both were fitted, so each leans on the other."
        )
        yield Note(text, code="unseen-or-missed")
    shares: dict[str, float] = {}
    for model, weight in weights:
        for name in _unidentified(model) if weight > 0.05 else ():
            shares[name] = shares.get(name, 0) + weight
    if names := [name for name, share in shares.items() if share > 0.25]:
        text = (
            f"The data cannot identify {listing(names)}: other values fit just as well, so the "
            "estimates come from the priors. Use simpler candidates or fewer stages, give a rate "
            "in known_survival, or add occasions."
        )
        yield Note(text, serious=True, code="unidentified")


def _last_search_notes(
    design: FollowedDesign, weights: Sequence[tuple[JointModel, float]]
) -> Iterator[Note]:
    if any(model.last_unknown and weight > 0.01 for model, weight in weights):
        text = (
            "Where survival varies by time, that of the last interval is known only as a product "
            "with the chance of being found then, so that interval is left out of mean survival."
        )
        yield Note(text, code="last-interval-confounded")
    contexts, timeline = design.study.spells.contexts, design.study.timeline
    among = contexts.caught & contexts.searched & ~contexts.young
    met, sought = (
        np.bincount(contexts.step, n * among)[np.unique(contexts.step[among])]
        for n in (contexts.met, contexts.watched)
    )
    excused = sum(
        weight
        for model, weight in weights
        if model.last_unknown or model.has("last", "detection") or model.has("time", "detection")
    )
    if len(met) < 2 or design.study.recovered or (excused < 0.25 and not design.grid):
        return
    last, usual = met[-1] / sought[-1], met[:-1].sum() / sought[:-1].sum()
    error = np.sqrt(usual * (1 - usual) * (1 / sought[-1] + 1 / sought[:-1].sum()))
    if last < min(_POOR * usual, usual - _LEANS * error, *(met / sought)[:-1]):
        text = (
            f"The last search, at {timeline.time[contexts.step[among].max() + 1]:g}, found "
            f"{last:.0%} of those seen at the one before, and earlier searches {usual:.0%}. It is "
            "taken to have been a poor search, but the data cannot tell that from deaths. If they "
            "died, λ and the numbers left are lower."
        )
        yield Note(text, serious=True, code="last-search-poor")


def _test_notes(design: FollowedDesign, candidates: Candidates) -> Iterator[Note]:
    for name, test in design.study.tests.items():
        if name in ABSORBED and ABSORBED[name] not in candidates.modifiers and abs(test.z) > _LEANS:
            finding, rate = _FINDINGS[name]
            often = "more often" if (test.z > 0) else "less often"
            text = (
                f"{finding.format(often)} (test {name}: χ² {test.statistic:.1f} on {test.df} "
                f"degrees of freedom), which biases survival. Add "
                f'"{ABSORBED[name]}" to the candidates for {rate}.'
            )
            # In a census the newly marked are young, and belong in their stage's mean survival.
            usual = name == "3.SR" and design.study.timeline.kind == "census"
            yield from [Note(text, serious=True, code=f"{ABSORBED[name]}-unmodelled")] * (not usual)
    if (c_hat := candidates.c_hat) > 1:
        failed = [name for name, test in design.study.tests.items() if test.p < SIGNIFICANT]
        text = (
            f"The histories vary more than the model allows (ĉ {c_hat:.2f}"
            f"{f'; tests {listing(failed)}' if failed else ''}). Candidates were weighed by QAICc, "
            f"and the draws of survival and moves widened by {c_hat**0.5:.2f}."
        )
        text += " So large a ĉ means that the model misses something." * (c_hat > _SEVERE)
        yield Note(text, serious=c_hat > _SEVERE, code="overdispersed")


def _unidentified(model: JointModel) -> list[str]:
    """The rates that change along directions in which the likelihood is flat."""
    theta, free, scale = model.modes[0].theta, model.free, model.scale[model.free]
    information = model.likelihood(theta).derivatives(theta[free], scale)[2]
    # As correlations, so that a rate near 0 or 1, which is flat on its own, does not count.
    unit = (np.diag(information) + 1e-10) ** -0.5
    curvature, axes = np.linalg.eigh(information * unit * unit[:, None])
    axes = np.linalg.qr(axes * unit[:, None])[0]  # the flat come first, and keep their span
    if not (flat := curvature < _FLAT).any():
        return []
    steps = _STEP * scale[:, None] * np.pad(axes, ((0, 0), (1, 0)))
    found, names = model.draws(varied(theta, free, theta[free, None] + steps), None), []
    for tally in model.study.of_rate():
        slopes = ((found[str(tally.key)][1:] - found[str(tally.key)][0]) ** 2).sum(axis=1)
        untold = slopes[flat].sum(axis=0) > _UNTOLD * slopes.sum(axis=0) + 1e-30
        # A stage with no records at all has a separate note.
        untold &= (tally.individuals > 0) | (not tally.sized and model.study.seasons == 1)
        names += [f'the {tally.rate} of "{name}"' for name in np.array(tally.names)[untold]]
    return names
