"""What the regressions and their classes do to λ: eviction, wide classes, and misfit."""

import numpy as np

from bayesdemog.core.errors import Note
from bayesdemog.estimation.averaging import point_matrices
from bayesdemog.estimation.design_fit import DesignFit
from bayesdemog.evidence.census.design import Design
from bayesdemog.evidence.tally import Counts
from bayesdemog.matrices import Matrices
from bayesdemog.matrices.eigen import dominant_root, dominant_triple

_MATTERS = 0.01  # a change in λ
_MISFIT = 2.0  # standard errors


def kernel_notes(design: Design, fit: DesignFit) -> list[Note]:
    """Measured on the matrix of the averaged maxima."""

    def matrices(variant: str) -> Matrices:
        rates = {key: rate.variants.get(variant, rate.averaged) for key, rate in fit.rates.items()}
        return point_matrices(design.blueprint, rates)

    binned, counted = matrices("observed"), point_matrices(design.blueprint, fit.separate)
    fitted, evicted, observed = dominant_root(
        np.stack([matrices("averaged").A.values, matrices("evicted").A.values, binned.A.values])
    )
    notes = _eviction(design, fit, abs(fitted - evicted))
    residual, error = _residual(design, binned, counted)
    change, much = observed - fitted, np.fmax(np.fmin(error, _MATTERS), _MATTERS / 4)
    if abs(change) > much / 2:
        text = (
            "The size classes are too wide for one size to stand for each: averaging over the "
            f"sizes seen in them moves λ by {change:+.3f}. Use more classes, or "
            'evaluate="observed".'
        )
        notes.append(Note(text, serious=bool(abs(change) > much), code="wide-classes"))
    if fit.chances:  # misses bias the plain counts, so no curve is judged by them
        return notes
    misfits = {"survival and growth": (residual, error), "counts": _births(design, binned, counted)}
    for what, (residual, error) in misfits.items():
        if abs(residual) > _MISFIT * error and abs(residual) > _MATTERS / 4:
            way = "low" if residual > 0 else "high"
            text = (
                f"The regressions misfit the {what} that were seen, by more than chance and enough "
                f"to put λ about {abs(residual):.3f} too {way}. Its interval does not allow for "
                'that. See predictive_check, and try another scale or method="stages".'
            )
            notes.append(Note(text, serious=True, code="regression-misfit"))
    return notes


def _eviction(design: Design, fit: DesignFit, change: float) -> list[Note]:
    lost = [
        (tally, np.maximum(1 - evicted.sum(axis=0), 0) * (tally.individuals > 0))
        for tally in design.tallies
        if (evicted := fit.rates[tally.key].variants.get("evicted")) is not None
    ]
    if not lost:
        return []
    overall = sum(t.individuals @ share for t, share in lost) / max(sum(t.n for t, _ in lost), 1)
    tally, worst = max(lost, key=lambda pair: pair[1].max())
    text = (
        f"Eviction: the fitted growth takes {overall:.1%} of individuals beyond the range of "
        f'sizes, and at most {worst.max():.1%} (of "{tally.names[worst.argmax()]}"). They are kept '
        f"in the end classes; losing them would lower λ by {change:.3f}."
    )
    if serious := bool(change > 2 * _MATTERS):
        text += " So λ leans on sizes at the edge of the data. Follow more such individuals."
    return [Note(text, serious=serious, code="eviction")]


def _residual(design: Design, fitted: Matrices, counted: Matrices) -> tuple[float, float]:
    """To first order, how far the counted U would move λ, and the standard error of that."""
    _, w, v = dominant_triple(fitted.A.values)
    sizes = design.counts
    n, U = np.maximum(sizes["individuals"], sizes["moves"]).to_numpy(), fitted.U.values
    w = w * (n > 0)
    variance = (v**2 @ U - (v @ U) ** 2) @ (w**2 / np.maximum(n, 1))
    return v @ (counted.U.values - U) @ w, np.sqrt(np.abs(variance))


def _births(design: Design, fitted: Matrices, counted: Matrices) -> tuple[float, float]:
    """As `_residual`, for the number of offspring in each stage whose counts were regressed."""
    _, w, v = dominant_triple(fitted.A.values)
    births, seen = ((m.F + m.C).values for m in (fitted, counted))
    ratio = seen.sum(axis=0) / np.maximum(births.sum(axis=0), 1e-100)
    noise = np.zeros(len(w))  # a bound on the squared relative error of each stage's mean count
    for tally in design.tallies:
        if isinstance(tally, Counts) and tally.sized:
            squares = np.bincount(tally.stage, tally.weight * tally.outcome**2, len(tally.stages))
            total = tally.counts[0]
            relative = np.where(total > 0, squares / np.maximum(total, 1e-100) ** 2, 1)
            noise[tally.stages] = np.maximum(noise[tally.stages], relative)
    elasticity = (v @ births) * w * (noise > 0)
    return elasticity @ (ratio - 1), np.sqrt((elasticity * np.maximum(ratio, 1)) ** 2 @ noise)
