"""How offspring are counted, and where they are at the next census."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from bayesdemog.core.arguments import mapping, one_of, refusal, settle, several
from bayesdemog.core.errors import InputError
from bayesdemog.lifecycle.external import ExternalRates, Rate, Shares, checked_rate, checked_shares
from bayesdemog.tables.expressions import Condition


@dataclass(frozen=True, eq=False, kw_only=True)
class Recruits:
    """Recruits per unit counted, estimated from the recruits in the census.

    With a seed bank, fresh seed and banked seed give recruits at one shared rate:
    recruits / (``bank_size`` + fresh seed).

    Parameters
    ----------
    bank
        The stage that is the seed bank. ``Recruits()`` has none, and is ``into="recruits"``.
    bank_size
        Seeds in the bank of the whole study area at each census, in the units of
        ``scale × count``. Sites share it equally.
    bank_survival
        The share of seeds, fresh or banked, that are in the bank at the next census. By default
        it is ``known[bank][bank]`` of the life cycle.
    where
        A condition that says which of the census's recruits came by this path, where seedlings
        and clones are both estimated. The path that has none takes the rest.
    """

    bank: str | None = None
    bank_size: Rate | None = None
    bank_survival: Rate | None = None
    where: Condition | None = None

    def __post_init__(self) -> None:
        if self.bank is None:
            if self.bank_size is not None or self.bank_survival is not None:
                raise refusal("bank", "must name a stage, to use bank_size or bank_survival.")
            return
        if self.bank_size is None:
            raise refusal("bank_size", "is needed with a bank: the number of seeds in it.")
        settle(self, bank=str(self.bank), bank_size=checked_rate(self.bank_size, "bank_size"))
        if self.bank_survival is not None:
            survival = checked_rate(self.bank_survival, "bank_survival", probability=True)
            settle(self, bank_survival=survival)


@dataclass(frozen=True, eq=False, kw_only=True)
class Reproduction:
    """One path by which parents make offspring.

    Parameters
    ----------
    count
        The column of counts (seeds, fruits, young); None where each parent counts as one; or
        ``{stage: value}`` from another study.
    timing
        ``"pre-breeding"``: the count belongs to the individual at the start of the interval, and
        ``F[i, j] = into[i] × f[j]``. ``"post-breeding"``: a parent survives and moves first, and
        its young are counted with it, so ``F[i, j] = into[i] × Σₖ f[k] U[k, j]``.
    into
        Offspring in each stage at the next census per unit counted, their survival included: a
        mapping, a `Trial`, or ``"recruits"`` or `Recruits` to estimate it from the census.
    parents
        The stages that breed; a size column stands for all its classes. By default every size
        class, and the named stages that were seen to reproduce.
    when
        A condition outside which the count is zero. Inside it, a blank count is unknown.
    scale
        Multiplies the count, such as seeds per fruit: f is ``scale`` × the mean count.
    clonal
        Whether the offspring go into C instead of F.
    season
        In a census with seasons, the one at whose census the parents of given births are counted
        (or a list of them). Births that the census counts need none.
    """

    count: str | Mapping[str, Rate] | None
    timing: str
    into: Shares | Recruits | str
    parents: Sequence[str] | None = None
    when: Condition | None = None
    scale: Rate = 1.0
    clonal: bool = False
    season: str | Sequence[str] | None = None

    def __post_init__(self) -> None:
        one_of(self.timing, ("pre-breeding", "post-breeding"), "timing")
        settle(self, scale=checked_rate(self.scale, "scale"))
        if ExternalRates().rate(self.scale) == 0:
            raise refusal("scale", "must be above 0. To have no offspring, leave the path out.")
        if not isinstance(self.clonal, bool):
            raise refusal("clonal", f"must be true or false, not {self.clonal!r}.")
        if self.parents is not None:
            settle(self, parents=tuple(str(stage) for stage in several(self.parents)))
        if isinstance(self.into, str):
            one_of(self.into, ("recruits",), "into")
            settle(self, into=Recruits())
        elif not isinstance(self.into, Recruits):
            if not self.into:
                raise refusal("into", 'must say where offspring go, as in {"seed": 1.0}.')
            settle(self, into=checked_shares(self.into, ("into",)))
        if self.count is not None and not isinstance(self.count, str):
            counts = mapping(self.count, "count", '{"adult": 2.5}, or the name of a column')
            settle(self, count={s: checked_rate(v, ("count", s)) for s, v in counts.items()})
            if self.when is not None or self.parents is not None:
                text = "cannot go with a count given by stage, which already names the parents."
                raise refusal("when" if self.parents is None else "parents", text)
        if self.season is not None:
            settle(self, season=tuple(str(name) for name in several(self.season)))
            if not self._given:
                text = (
                    "is for births that are given. The census shows when those that it counts come."
                )
                raise refusal("season", f"{text} Leave it out.")
        if self._post_breeding and isinstance(self.into, Recruits) and self.into.bank:
            raise InputError(
                'Recruits from a seed bank need timing="pre-breeding": seed counted at one census '
                "gives the recruits of the next.",
                key="timing",
            )

    @property
    def _post_breeding(self) -> bool:
        return self.timing == "post-breeding"

    @property
    def _given(self) -> bool:
        """Whether the census has no part in it."""
        counted = isinstance(self.count, str) or self.when is not None
        return not (counted or isinstance(self.into, Recruits))

    @property
    def _unit(self) -> str:
        """What is counted, in words."""
        unnamed = "offspring" if self.count else "parents"
        return self.count if isinstance(self.count, str) else unnamed
