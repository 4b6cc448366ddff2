"""`fit`: from a census and a life cycle to the posterior of the projection matrix."""

from collections.abc import Mapping, Sequence
from inspect import signature
from typing import Any

from bayesdemog.api.result import Fit
from bayesdemog.census import Census
from bayesdemog.core.errors import InputError, suggest, warn_serious
from bayesdemog.core.runtime import check_executor
from bayesdemog.estimation.pipeline import carry_out
from bayesdemog.estimation.plan import Plan, plan
from bayesdemog.evidence.abundance import Abundance
from bayesdemog.evidence.covariates import CovariateSpec
from bayesdemog.lifecycle import LifeCycle
from bayesdemog.rates import Priors
from bayesdemog.rates.candidate import Choice


def fit(
    census: Census | None,
    life_cycle: LifeCycle,
    *,
    draws: int = 4000,
    seed: int | None = None,
    sampler: str = "auto",
    method: str = "stages",
    evaluate: str = "observed",
    by: str | Sequence[str] | None = None,
    random: str | Sequence[str] = (),
    covariates: CovariateSpec | Sequence[CovariateSpec] | None = None,
    detection: bool | str = "auto",
    closed: bool = False,
    abundance: Abundance | None = None,
    immigration: bool | str = False,
    candidates: str | Choice | None = None,
    priors: Priors | None = None,
    executor: Any = None,
    progress: bool = True,
) -> Fit:
    """Estimate the projection matrix, with its uncertainty.

    Several candidate models are fitted to each vital rate by stage-averaged likelihood and weighed
    by AICc (Gross et al. 2006). Each draw picks a candidate by its weight, and then rates from
    that candidate's posterior.

    Parameters
    ----------
    census, life_cycle
        The data, and the stages to put them in. With None for the census, every rate comes from
        the life cycle's ``known``, ``known_survival``, ``durations`` and ``count``.
    draws
        Number of posterior draws.
    seed
        The same seed and data give the same draws. Without one, ``fit.seed`` has the one used.
    sampler
        ``"auto"`` draws exactly where it can, and elsewhere by importance sampling or Metropolis
        chains, with NUTS as the last resort. ``"nuts"`` sends every candidate to PyMC's NUTS, which
        takes up to a minute to compile each one.
    method
        ``"stages"``, for stage-averaged likelihoods; or ``"continuous"``, for an integral
        projection model: regressions on individuals, cut into the life cycle's size classes (Doak
        et al. 2021).
    evaluate
        Where a continuous fit takes each class's rates: at the ``"median"`` of the sizes seen in
        it, at its ``"midpoint"``, or averaged over the ``"observed"`` sizes (bin to bin).
    by
        ``"site"``, ``"time"`` or any column, or a list of them: fit each group apart.
    random
        ``"time"``, ``"site"`` or both: pool years or sites partly, through normal effects on
        every rate.
    covariates
        Properties of a year, a site or an individual, each tried in and out of every rate. A list
        of any of: a column of the census; ``"density"``, the individuals at the start of an
        interval at a site; a table (path or DataFrame) with a row for each site, time or both; or a
        mapping with ``file`` or ``columns`` or both, and optionally the names of the table's
        ``site`` and ``time`` columns and the ``rates`` to try.
    detection
        Estimate the chance of being seen, together with survival and growth, and so do not take
        the missed for dead. ``"auto"`` does so for `read_histories`, and for a `read_census` that
        missed enough to move λ, unless an ``unseen_stage`` explains them. Where other options rule
        that out, it makes the plain fit under a serious note.
    closed
        With ``detection``, that nobody can leave the study area, as with plants. Otherwise
        survival is only apparent, and without counts no decline is announced. ``"auto"`` takes a
        census to be closed, as its plain fit does.
    abundance
        An `Abundance`: counts of the population, which make the model an integrated one.
    immigration
        With ``abundance``, estimate how many individuals arrive in each step. They enter the
        stages counted, or the stage that is named here.
    candidates
        By rate, a list of names and `Candidate` objects, where ``"default"`` stands for the usual
        ones: ``{"survival": ["separate", "logit-linear"]}``. Or a whole set: ``"paper"`` for the
        models of Gross et al., ``"separate"`` for plain counts with priors. With ``detection``,
        survival also has ``"constant"``, ``"time"`` and ``"transient"``, and ``"detection"`` has
        ``"constant"``, ``"separate"``, ``"time"`` and ``"trap"``, among others.
    priors
        `Priors` other than the default.
    executor
        A ``concurrent.futures`` executor or Dask client on which to fit the groups of ``by``, or
        ``"serial"``. By default, 40 or more groups with size classes or effects use local cores.
    progress
        Show a progress bar for long work in a terminal or notebook.

    Returns
    -------
    A `Fit`, which every analysis takes.
    """
    settled = plan(
        census,
        life_cycle,
        draws=draws,
        seed=seed,
        sampler=sampler,
        method=method,
        evaluate=evaluate,
        by=by,
        random=random,
        covariates=covariates,
        detection=detection,
        closed=closed,
        abundance=abundance,
        immigration=immigration,
        candidates=candidates,
        priors=priors,
    )
    check_executor(executor)
    result = Fit(**vars(carry_out(settled, executor, progress)))
    told = [] if census is None else census.notes
    warn_serious(note for note in result.notes if note not in told)
    return result


def plan_fit(census: Census | None, life_cycle: LifeCycle, **options: Any) -> Plan:
    """What `fit` would do with these arguments, or its refusal, with no fit made."""
    check_option_names(options)
    call = signature(fit).bind(census, life_cycle, **options)
    call.apply_defaults()
    del call.arguments["executor"], call.arguments["progress"]
    return plan(**call.arguments)


def check_option_names(options: Mapping[str, Any]) -> None:
    """Refuse, before any long work, an option that `fit` does not have."""
    known = list(signature(fit).parameters)[2:]
    for name in options.keys() - set(known):
        choices = suggest(name, known, what="options")
        raise InputError(f'fit has no option "{name}". {choices}', key=name)
