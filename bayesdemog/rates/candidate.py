"""What a smooth candidate is: a formula in size, and priors for its parameters."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

from bayesdemog.core.arguments import mapping, one_of, settle
from bayesdemog.core.errors import InputError
from bayesdemog.rates.priors import normal_prior

Parameters = Mapping[str, tuple[Any, Any]]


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
