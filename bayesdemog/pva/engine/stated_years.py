"""What the variation that a life cycle states means for a simulation."""

from dataclasses import replace

import numpy as np

from bayesdemog.core.runtime import stream
from bayesdemog.matrices.eigen import dominant_triple
from bayesdemog.posterior.core import Posterior
from bayesdemog.pva.engine.environment import Environment


def with_autocorrelation(environment: Environment, fit: Posterior) -> Environment:
    """The new years of one population, following each other as its life cycle says.

    Beside fitted year effects, years follow each other only in their effect on growth, and each
    source counts by its share in the variance of that.
    """
    stated = fit.life_cycle.autocorrelation
    if stated and not fit.has_year_effects:
        return replace(environment, in_order=True)
    share = _stated_share(fit) if fit.has_year_effects else 1.0
    fitted = (
        np.zeros(environment.draws) if environment.persistence is None else environment.persistence
    )
    return replace(environment, persistence=share * stated + (1 - share) * fitted)


def _stated_share(fit: Posterior) -> float:
    assert fit.process is not None
    draws, variances = np.arange(min(fit.process.sizes["draw"], 50)), []
    for stated in True, False:
        A = fit.new_years(200, stream(fit.seed, "shares"), draws, stated=stated).A.values
        _, stable, value = dominant_triple(A.mean(axis=1))
        variances.append(np.nanmean(np.einsum("di,dyij,dj->dy", value, A, stable).var(axis=1)))
    return float(np.clip(np.nan_to_num(1 - variances[1] / variances[0]), 0, 1))
