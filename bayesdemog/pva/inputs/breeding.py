"""How young are born in a small population: the spread of broods, and the need for a mate."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd

from bayesdemog.analysis.inputs import MatrixLike
from bayesdemog.core.arguments import between, one_of, refusal, whole_number
from bayesdemog.core.arrays import Array, Flags
from bayesdemog.core.errors import Note, listing
from bayesdemog.lifecycle import Recruits, Reproduction
from bayesdemog.lifecycle.external import ExternalRates
from bayesdemog.posterior.core import Posterior
from bayesdemog.posterior.selection import chosen_rows
from bayesdemog.pva.rates import FECUNDITY, Rates

type Births = Literal["fitted", "poisson"] | Mapping[str, float]
type Mating = Literal["monogamous", "polygynous"]

_CLEAR = 2.5  # standard errors from Poisson, within which counts are taken as Poisson
_MATERIAL = 0.05  # the least change in the variance of births that is worth simulating


@dataclass(frozen=True)
class Breeding:
    """Sexual reproduction that is not that of one sex with Poisson broods.

    Attributes
    ----------
    excess
        By stage, φ in a brood's variance ``m + φm²``: 1 / shape if it is negative binomial, and
        −1 / size if it is binomial. It stays the same when only some of the young survive.
    harem
        The most females that one male mates with; 0 if there is one sex.
    breeders
        The stages that have young, among those who start a step and then among its survivors.
    """

    excess: Array
    harem: float
    breeders: Flags

    @property
    def most(self) -> Array:
        """By stage, the most young of the sex that is counted that a parent can average."""
        with np.errstate(divide="ignore"):
            return np.rint(1 / np.abs(self.excess.clip(max=0))) / (2 if self.harem else 1)


def breeding_of(
    x: MatrixLike,
    rates: Rates,
    births: Births,
    mating: Mating | None,
    harem: float | None,
    *,
    demographic: bool,
) -> tuple[Breeding | None, list[Note]]:
    """The arguments of `viability` that concern births, checked."""
    notes: list[Note] = []
    excess = np.full(size := rates.U.shape[-1], _given_excess(births))
    if not demographic:
        if isinstance(births, Mapping):
            raise refusal("births", "is a kind of demographic chance. Set demographic=True.")
    elif births == "fitted" and isinstance(x, Posterior):
        excess, notes = _fitted_excess(x, rates)
    most = _harem(mating, harem)
    if most:
        limit = "any number of females" if np.isinf(most) else f"at most {most:g}"
        text = (
            f"Each male of a breeding stage mates with {limit}, and other females have no young. "
            "The matrices are taken as those of females and their daughters, so the start, "
            "ceiling, threshold and all results count females. Males have the same rates, and "
            "every action takes, adds or moves as many of them."
        )
        notes.append(Note(text, code="two-sexes"))
    if not (most or excess.any()):
        return None, notes
    none = np.zeros((1, size))
    young = [rates.young.get((FECUNDITY, post), none) for post in (False, True)]
    breeders = np.concatenate([born.reshape(-1, size).any(axis=0) for born in young])
    breeding = Breeding(excess, most, breeders)
    broods = np.maximum(*(born.sum(axis=-2) for born in young))
    if isinstance(births, Mapping) and (broods > breeding.most + 1e-9).any(axis=-1).mean() > 0.05:
        text = (
            f"births allows broods of at most {births['most']:g}, but the matrices give a parent "
            f"up to {broods.max() * (2 if most else 1):.3g} young. The matrices are followed, so "
            "those broods are larger. Check both."
        )
        notes.append(Note(text, serious=True, code="broods-above-most"))
    return breeding, notes


def _harem(mating: Mating | None, harem: float | None) -> float:
    if mating is not None:
        one_of(mating, ("monogamous", "polygynous"), "mating")
    if mating == "polygynous":
        return np.inf if harem is None else whole_number(harem, "harem")
    if harem is not None:
        raise refusal("harem", 'is the most mates of a male, so it needs mating="polygynous".')
    return float(mating is not None)


def _given_excess(births: Births) -> float:
    if not isinstance(births, Mapping):
        one_of(births, ("fitted", "poisson"), "births")
        return 0.0
    if list(births) == ["most"]:
        return -1 / whole_number(births["most"], ("births", "most"))
    if list(births) == ["shape"]:
        return 1 / between(births["shape"], 0, np.inf, ("births", "shape"))
    raise refusal("births", f'must be like {{"most": 2}} or {{"shape": 0.5}}, not {births!r}.')


def _fitted_excess(fit: Posterior, rates: Rates) -> tuple[Array, list[Note]]:
    """Each stage's φ, from the counts of the path that it breeds by. Several leave it Poisson."""
    cycle = fit.life_cycle
    names, paths = np.array(cycle.layout.names), cycle.reproduction
    stage_of = cycle.crossing.stage if cycle.crossing else np.arange(len(names))
    sexual = [at for at, path in enumerate(paths) if not path.clonal]
    excess, notes = np.zeros(len(names)), []
    counted = [at for at in sexual if isinstance(paths[at].count, str)]
    for at in {paths[at].count: at for at in counted}.values():
        path, parents = paths[at], fit.staged.offspring[at].parents.copy()
        for other in (other for other in sexual if paths[other].count != path.count):
            parents &= ~fit.staged.offspring[other].parents
        born = (young for (rate, _), young in rates.young.items() if rate == FECUNDITY)
        young = sum(born, np.zeros(rates.U.shape)).sum(axis=-2)
        young = np.bincount(stage_of, young.reshape(-1, len(stage_of)).mean(axis=0), len(names))
        young /= np.maximum(np.bincount(stage_of, minlength=len(names)), 1)
        if parents.any() and (value := _path_excess(fit, at, path, young)):
            excess[parents] = value
            law = f"negative binomial, with a shape of {1 / value:.2g}"
            law = law if value > 0 else f"binomial, with at most {-1 / value:.0f} a parent"
            text = (
                f'The counts of "{path.count}" vary {"more" if value > 0 else "less"} than Poisson '
                f"ones, so the broods of {listing(names[parents])} are {law}. "
                'births="poisson" leaves that out.'
            )
            notes.append(Note(text, code="births-fitted"))
    return excess[stage_of], notes


def _path_excess(fit: Posterior, at: int, path: Reproduction, young: Array) -> float:
    """φ by factorial moments within each stage, year and site; 0 unless it is clearly not."""
    offspring, rows = fit.staged.offspring[at], fit.fitted_census.transitions
    count, weight = offspring.by_stage(chosen_rows(fit, ignoring=fit.options.random))
    used = (weight > 0) & offspring.parents[offspring.state.stage]
    if (count[used] % 1).any():  # means or masses, whose spread is not that of broods
        return 0.0
    columns = (fit.fitted_census.find_column(name) for name in ("time", "site", *fit.options.by))
    keys = [rows[name].to_numpy()[used] for name in dict.fromkeys(columns) if name in rows]
    sums = pd.DataFrame({"n": weight, "total": weight * count, "squares": weight * count**2})[used]
    cells = sums.groupby([offspring.state.stage[used], *keys]).sum().query("n >= 2")
    n, total, squares = cells.to_numpy().T
    pairs = ((total**2 - squares) / (n - 1)).sum()  # estimates the sum of n m²
    if not pairs > 0:
        return 0.0
    excess = (squares - total).sum() / pairs - 1
    if abs(excess) * np.sqrt(pairs / 2) < _CLEAR:
        return 0.0
    mean, born = pairs / total.sum(), total @ young[cells.index.get_level_values(0)] / total.sum()
    # A unit that stands for several young, such as a fruit, adds its own spread to theirs.
    excess += (1 - 1 / max(1, ExternalRates().rate(path.scale), born / mean)) / mean
    # Recruits are not traced to their parents, so nothing shows that a parent's are bounded.
    if abs(excess) * born < _MATERIAL or (excess < 0 and isinstance(path.into, Recruits)):
        return 0.0
    return float(excess if excess > 0 else -1 / max(round(-1 / excess), 1))
