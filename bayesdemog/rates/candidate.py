"""What a user may give a fit: its priors, and candidate curves with priors of their own."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

from bayesdemog.core.arguments import mapping, number, one_of, settle
from bayesdemog.core.errors import InputError

Parameters = Mapping[str, tuple[Any, Any]]


@dataclass(frozen=True, kw_only=True)
class Priors:
    """What a fit assumes before it sees the counts. AICc weights never depend on it.

    Parameters
    ----------
    survival_mass, survival_centre
        Separate survival is beta, worth this many individuals. It is centred on the block's
        pooled survival unless a centre is given.
    growth_mass, growth_decay
        Separate growth is Dirichlet, worth this many individuals. It falls by ``growth_decay``
        with each stage of distance.
    fecundity_shape, fecundity_rate
        Separate Poisson means are gamma. Negative binomial means share its shape.
    curve_width
        Multiplies the standard deviation of each curve parameter's normal prior.
    curves
        Replaces some of those priors: ``{"logit-linear": {"slope": (mean, sd)}}``.
        ``fit.parameters`` lists them.
    stray
        Mean and standard deviation of the log of the number of individuals that a growth curve is
        worth against a class's own moves. In a continuous fit every regression may stray so. None
        ties every class to the curve.
    pool_worth
        The individuals that the shared survival of two pooled stages is worth against each one's
        own; for fecundity, offspring. None gives both stages the very same rate.
    unseen_sizes, unseen_parents
        Individuals spread smoothly over each size class beside those measured, when survival and
        growth, or fecundity, are averaged over the class.
    """

    survival_mass: float = 2.0
    survival_centre: float | None = None
    growth_mass: float = 1.2
    growth_decay: float = 4.0
    fecundity_shape: float = 1 / 3
    fecundity_rate: float = 0.0
    curve_width: float = 1.0
    curves: Mapping[str, Mapping[str, tuple[float, float]]] = field(default_factory=dict)
    stray: tuple[float, float] | None = (6.0, 1.5)
    pool_worth: float | None = 30.0
    unseen_sizes: float = 120.0
    unseen_parents: float = 6.0

    def __post_init__(self) -> None:
        positive = "survival_mass", "growth_mass", "growth_decay", "fecundity_shape", "curve_width"
        for name in *positive, "fecundity_rate", "unseen_sizes", "unseen_parents":
            settle(self, **{name: number(getattr(self, name), name, positive=name in positive)})
        centre = self.survival_centre
        if centre is not None and number(centre, "survival_centre", most=1) in (0, 1):
            raise InputError("survival_centre must lie strictly between 0 and 1.")
        if self.pool_worth is not None:
            settle(self, pool_worth=number(self.pool_worth, "pool_worth", positive=True))
        if self.stray is not None:
            settle(self, stray=normal_prior(self.stray, "stray"))
        curves = {
            candidate: {
                name: normal_prior(prior, f'curves["{candidate}"]["{name}"]')
                for name, prior in mapping(priors, "curves", '{"slope": (0, 1)}').items()
            }
            for candidate, priors in mapping(self.curves, "curves", '{"log-linear": …}').items()
        }
        settle(self, curves=curves)


def normal_prior(prior: Any, name: str) -> tuple[float, float]:
    """A pair ``(mean, sd)``, checked."""
    try:
        mean, sd = (float(value) for value in prior)
    except (TypeError, ValueError):
        mean = sd = math.nan
    if not (math.isfinite(mean) and 0 < sd < math.inf):
        raise InputError(f"{name} must be a pair (mean, sd) with sd above 0, not {prior!r}.")
    return mean, sd


@dataclass(frozen=True, eq=False)
class Candidate:
    """A curve for one vital rate, to be fitted by stage-averaged likelihood beside the others.

    Parameters
    ----------
    name
        Its name in ``fit.candidates``.
    rate
        ``"survival"``, ``"growth"`` or ``"fecundity"``.
    formula
        For survival, ``formula(p, x, xp)`` gives the logit; for fecundity, the mean count. For
        growth, ``formula(p, x, cut, xp)`` gives the z-score of the class limit ``cut``, and must
        rise with it. ``p`` maps parameter names to values, ``x`` is standardised size, and ``xp``
        has the functions to use: ``exp``, ``log``, ``log1p``, ``sqrt``, ``sinh``, ``cosh``,
        ``tanh``, ``maximum``, ``minimum``, ``softplus``, ``expit`` and ``ndtr``.
    parameters
        ``{name: (mean, sd)}``, the normal prior of each parameter; or a function that makes it
        from the rate's tally.
    family
        For growth, ``"normal"`` (the default) or ``"logistic"`` tails. For fecundity,
        ``"poisson"`` (the default) or ``"negbin"``.
    relative_size
        Make ``x`` the size as measured, divided by the size at the centre of the block.

    Examples
    --------
    >>> ceiling = Candidate(
    ...     "saturating",
    ...     rate="fecundity",
    ...     formula=lambda p, x, xp: xp.exp(p["top"]) * xp.expit(p["rise"] * (x - p["half"])),
    ...     parameters={"top": (2, 2), "rise": (2, 2), "half": (0, 1)},
    ...     family="negbin",
    ... )
    """

    name: str
    _: KW_ONLY
    rate: str
    formula: Callable[..., Any]
    parameters: Parameters | Callable[[Any], Parameters]
    family: str | None = None
    relative_size: bool = False

    def __post_init__(self) -> None:
        one_of(self.rate, tuple(FAMILIES), "A candidate's rate")
        settle(self, family=self.family or FAMILIES[self.rate][0])
        one_of(self.family, FAMILIES[self.rate], f"The family of a {self.rate} candidate")
        if not callable(self.formula):
            raise InputError(f'The formula of candidate "{self.name}" must be a function.')
        if not callable(self.parameters):
            given = mapping(self.parameters, "parameters", '{"slope": (0, 1)}')
            if not given:
                raise InputError(f'Candidate "{self.name}" needs at least one parameter.')
            priors = {name: normal_prior(p, f'parameters["{name}"]') for name, p in given.items()}
            settle(self, parameters=priors)

    def _priors(self, tally: Any) -> Parameters:
        """The normal prior of each parameter, for one tally."""
        return self.parameters(tally) if callable(self.parameters) else self.parameters


Choice = Mapping[str, Sequence[str | Candidate]]  # by rate

FAMILIES = {
    "survival": ("binomial",),
    "growth": ("normal", "logistic"),
    "fecundity": ("poisson", "negbin"),
}


def polynomial(p: Mapping[str, Any], x: Any, constant: str = "intercept") -> Any:
    """A line in x; a parabola if there is a ``curvature``, centred so as not to move the mean."""
    line = p[constant] + p["slope"] * x
    return line + p["curvature"] * (x * x - 1) if "curvature" in p else line
