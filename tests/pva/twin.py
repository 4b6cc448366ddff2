"""A plain NumPy twin of the compiled kernel, with all runs advanced at once."""

import numpy as np


def simulate(
    U,
    F,
    start,
    paths,
    *,
    per_survivor=None,
    rng=None,
    weights=None,
    ceiling=np.inf,
    multipliers=None,
    harvest=0.0,
    add=0.0,
):
    """Weighted totals, shape (run, step + 1). Without `rng` there is no demographic chance.

    U, F (young of those who start the step) and per_survivor are stacks of matrices, and
    paths[step, run] picks from them. multipliers(n) gives those of survival and fecundity.
    """
    weights = np.ones(len(start)) if weights is None else np.asarray(weights, dtype=float)
    n = np.tile(np.asarray(start, dtype=int if rng else float), (paths.shape[1], 1))
    fates = np.concatenate([U, 1 - U.sum(axis=1, keepdims=True)], axis=1).mT.clip(0).copy()
    totals = [n @ weights]
    for year in paths:
        chances, fecundity = fates[year], 1
        if multipliers is not None:
            survival, fecundity = multipliers(n)
            chances[..., :-1] *= survival[..., None]  # multinomial gives the rest to the last
        moved = rng.multinomial(n, chances) if rng else n[..., None] * chances
        survivors = moved.sum(axis=1)[:, :-1]
        young = np.matvec(F[year], n * fecundity)
        if per_survivor is not None:
            young += np.matvec(per_survivor[year], survivors * fecundity)
        n = survivors + (rng.poisson(young) if rng else young)
        if np.any(harvest):
            n = rng.binomial(n, 1 - harvest) if rng else n * (1 - harvest)
        n = np.maximum(n + np.asarray(add, dtype=n.dtype), 0)
        if ceiling < np.inf:
            assert rng is None, "the twin's ceiling is for fractional individuals"
            n = n * np.where(weights > 0, ceiling / np.maximum(n @ weights, ceiling)[:, None], 1)
        totals.append(n @ weights)
    return np.column_stack(totals)
