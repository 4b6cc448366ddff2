"""The likelihood of a tally's stage counts in each cell, such as a site-year, given its shift."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import gammaln

from bayesdemog.core.arrays import Array, Index
from bayesdemog.evidence.tally import Counts, Tally
from bayesdemog.inference.ops import TINY, Data
from bayesdemog.rates import likelihoods
from bayesdemog.rates.effects.shifts import at_most, shifted_fates
from bayesdemog.rates.likelihoods import COUNTED, Formula, dispersion, rising


def cell_totals(tally: Tally, cell: Index, cells: int) -> tuple[Array, Array]:
    return tally.by_cell(cell, cells)


def cell_data(tally: Tally, ranks: Index, counts: Array, sizes: Array) -> dict[str, Any]:
    """What `CellLikelihood` needs, given the totals of `Tally.by_cell`."""
    share = (sizes + TINY) / (sizes + TINY).sum(axis=0)
    if isinstance(tally, Counts):
        data = {"cell_counts": counts[:, 0], "cell_sizes": sizes[:, 0], "cell_share": share[:, 0]}
        return likelihoods.likelihood_data(tally) | data | {"cells": np.array([len(sizes)], float)}
    # An entry is an outcome of a stage in a cell. Most have no count and are left out, but a few
    # always stay, since arrays that are empty or of length 1 would compile apart.
    used = counts > 0
    used[-1, :2, 0] = True
    cell, outcome, stage = np.nonzero(used)
    constant = gammaln(sizes + 1).sum((1, 2)) - gammaln(counts + 1).sum((1, 2))
    return {
        "entry_cell": cell,
        "entry_rate": outcome * len(tally.stages) + stage,
        "entry_count": counts[used][:, None],
        "entry_edges": np.searchsorted(cell, np.arange(len(counts) + 1)),
        "cell_sizes": sizes[:, 0, :, None],
        "cell_share": share[..., None],
        "cell_constant": constant[:, None],
        "at_most": at_most(ranks),
        "all_counts": tally.counts[..., None],
        "all_unseen": (tally.counts == 0).astype(float)[..., None],
    }


@dataclass(frozen=True)
class CellLikelihood:
    """The likelihood of a form in each cell, given the `cell_data` of a tally."""

    formula: Formula

    def log_likelihood(self, theta: Any, shift: Any, data: Data, xp: Any) -> Any:
        rates = self.formula.rates(theta, data, xp)
        if self.formula.family in COUNTED:
            return self._of_counts(theta, rates[0], shift, data, xp)
        entries, cells = self._of_fates(theta, rates, shift, data, xp)
        return likelihoods.run_totals(entries, data["entry_edges"], xp) + cells

    def log_posterior(self, theta: Any, shift: Any, data: Data, xp: Any) -> Any:
        formula, rates = self.formula, self.formula.rates(theta, data, xp)
        if formula.family in COUNTED:
            # The prior is on the mean of the cells seen, as it is in a fit without effects.
            prior = formula.log_prior(theta, data, xp, data["cell_share"].T @ xp.exp(shift))
            return prior + self._of_counts(theta, rates[0], shift, data, xp).sum(axis=0)
        total = formula.log_prior(theta, data, xp)
        total += sum(part.sum(axis=0) for part in self._of_fates(theta, rates, shift, data, xp))
        if formula.family == "stray":
            total += self._of_straying(theta, rates, shift, data, xp)
        return total

    def _of_counts(self, theta: Any, means: Any, shift: Any, data: Data, xp: Any) -> Any:
        counts, sizes, factor = data["cell_counts"], data["cell_sizes"], xp.exp(shift)
        terms = counts @ xp.log(means + TINY) + counts.sum(axis=1)[:, None] * shift
        if self.formula.family == "poisson":
            return terms - factor * (sizes @ means) + data["constant"] / data["cells"]
        shape = dispersion("negbin", theta, xp)
        spread = xp.log1p(factor[:, None] * (means / shape))
        terms -= ((counts[..., None] + sizes[..., None] * shape) * spread).sum(axis=1)
        terms -= counts.sum(axis=1)[:, None] * xp.log(shape)
        return terms + likelihoods.negbin_records(shape, data, xp) / data["cells"]

    def _of_fates(self, theta: Any, rates: Any, shift: Any, data: Data, xp: Any) -> tuple[Any, Any]:
        """The log-likelihood's terms by entry, and those by cell."""
        plain, below = (
            values.reshape((-1, rates.shape[-1]))[data["entry_rate"]]
            for values in (rates, _cumulative(rates, data))
        )
        chance = shifted_fates(plain, below, xp.exp(shift)[data["entry_cell"]])
        if self.formula.family != "scatter":
            return data["entry_count"] * xp.log(chance + TINY), data["cell_constant"]
        total = dispersion("scatter", theta, xp)
        columns = rising(total, data["cell_sizes"], xp).sum(axis=1)
        return rising(total * chance, data["entry_count"], xp), data["cell_constant"] - columns

    def _of_straying(self, theta: Any, rates: Any, shift: Any, data: Data, xp: Any) -> Any:
        """The totals stray from the curve; how they divide among cells hardly depends on that."""
        cells = shifted_fates(rates, _cumulative(rates, data), xp.exp(shift)[:, None, None])
        overall, counts = (cells * data["cell_share"]).sum(axis=0), data["all_counts"]
        total, overall = dispersion("stray", theta, xp), overall + data["all_unseen"]
        terms = rising(total * overall, counts, xp) - counts * xp.log(overall + TINY)
        return (terms.sum(axis=0) - rising(total, counts.sum(axis=0), xp)).sum(axis=0)


def _cumulative(rates: Any, data: Data) -> Any:
    return (data["at_most"] @ rates.reshape((rates.shape[0], -1))).reshape(rates.shape)
