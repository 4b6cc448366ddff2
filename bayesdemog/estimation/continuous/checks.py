"""What the regressions and their classes do to λ: eviction, wide classes, and misfit."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from bayesdemog.analysis.eigen import dominant_root, dominant_triple
from bayesdemog.errors import Note
from bayesdemog.estimation.posterior import RateFit
from bayesdemog.lifecycle.assemble import assemble
from bayesdemog.lifecycle.design import Design
from bayesdemog.lifecycle.outside import Outside
from bayesdemog.matrices import Matrices

_MATTERS = 0.01  # a change in λ
_MISFIT = 2.0  # standard errors


def kernel_notes(design: Design, fits: Sequence[RateFit]) -> list[Note]:
    """Measured on the matrix of the averaged maxima."""
    if not design.continuous:
        return []

    def matrices(variant: str) -> Matrices:
        rates = [({"separate": f.separate} | f.variants).get(variant, f.averaged) for f in fits]
        return assemble(design, dict(zip(design.tallies, rates, strict=True)), Outside(), {})[1]

    binned = matrices("observed")
    fitted, evicted, observed = dominant_root(
        np.stack([matrices("averaged").A.values, matrices("evicted").A.values, binned.A.values])
    )
    notes = _eviction(design, fits, abs(fitted - evicted))
    residual, error = _residual(design, binned, matrices("separate"))
    change, much = observed - fitted, np.fmax(np.fmin(error, _MATTERS), _MATTERS / 4)
    if abs(change) > much / 2:
        text = (
            "The size classes are too wide for one size to stand for each: averaging over the "
            f"sizes seen in them moves λ by {change:+.3f}. Use more classes, or "
            'evaluate="observed".'
        )
        notes.append(Note(text, serious=bool(abs(change) > much)))
    if abs(residual) > _MISFIT * error and abs(residual) > _MATTERS / 2:
        text = (
            "The regressions misfit the survival and growth that were seen, by more than chance "
            f"and enough to put λ about {abs(residual):.3f} too {'low' if residual > 0 else 'high'}"
            ". Its interval does not allow for that. See predictive_check, and try another scale "
            'or method="stages".'
        )
        notes.append(Note(text, serious=True))
    return notes


def _eviction(design: Design, fits: Sequence[RateFit], change: float) -> list[Note]:
    lost = [
        (tally, np.maximum(1 - fit.variants["evicted"].sum(axis=0), 0) * (tally.individuals > 0))
        for tally, fit in zip(design.tallies, fits, strict=True)
        if "evicted" in fit.variants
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
    return [Note(text, serious)]


def _residual(design: Design, fitted: Matrices, counted: Matrices) -> tuple[float, float]:
    """To first order, how far the counted U would move λ, and the standard error of that."""
    _, w, v = dominant_triple(fitted.A.values)
    sizes = design.sample_sizes()
    n, U = np.maximum(sizes["individuals"], sizes["moves"]).to_numpy(), fitted.U.values
    w = w * (n > 0)
    variance = (v**2 @ U - (v @ U) ** 2) @ (w**2 / np.maximum(n, 1))
    return v @ (counted.U.values - U) @ w, np.sqrt(np.abs(variance))
