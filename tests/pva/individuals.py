"""A twin that keeps a row for every individual, and throws dice for each one."""

import numpy as np

RUN, SITE, SEX, STAGE = range(4)


def simulate(
    U,
    F,
    start,
    *,
    years,
    runs=4000,
    post_breeding=False,
    brood=None,
    harem=None,
    allee=0,
    dispersal=None,
    move=(),
    harvest=0.0,
    seed=0,
):
    """Females by (run, year, site), and the number harvested in each run.

    U and F have the shape (run or 1, year kind, site, stage, stage), and start (site, stage) or
    (run, site, stage). brood(rng, means) gives each mother's young of both sexes. dispersal is
    (stage, from, to), and move lists (from, to, stage, number, survival).
    """
    rng = np.random.default_rng(seed)
    sites, k = np.shape(start)[-2:]
    sexes, brood = 2 if harem else 1, brood or (lambda rng, means: rng.poisson(means))
    U, F = (np.broadcast_to(part, (runs, np.shape(part)[1], sites, k, k)) for part in (U, F))
    counts = np.broadcast_to(np.asarray(start)[..., None, :], (runs, sites, sexes, k))
    alive = np.indices(counts.shape).reshape(4, -1).T.repeat(counts.ravel(), axis=0)

    def tally(rows):
        return np.bincount(place(rows), minlength=runs * sites)

    def place(rows):
        return rows[:, RUN] * sites + rows[:, SITE]

    def rank(groups):
        """Each individual's place in a random queue of its group."""
        order = np.lexsort((rng.random(len(groups)), groups))
        ranks = np.empty(len(groups), int)
        ranks[order] = np.arange(len(groups)) - np.searchsorted(groups[order], groups[order])
        return ranks

    def choose(chances):
        return (rng.random((len(chances), 1)) >= chances.cumsum(axis=1)).sum(axis=1)

    def column(part, rows):
        return part[rows[:, RUN], year[rows[:, RUN]], rows[:, SITE], :, rows[:, STAGE]]

    history, taken = [tally(alive[alive[:, SEX] == 0])], np.zeros(runs)
    for _ in range(years):
        year = rng.integers(U.shape[1], size=runs)
        survivors = alive.copy()
        survivors[:, STAGE] = choose(column(U, alive))
        survivors = survivors[survivors[:, STAGE] < k]

        adults = survivors if post_breeding else alive
        adults = adults[F.any(axis=(0, 1, 2, 3))[adults[:, STAGE]]]
        mothers = adults[adults[:, SEX] == 0]
        if harem:
            mates = tally(adults[adults[:, SEX] == 1]) * harem
            mothers = mothers[rank(place(mothers)) < mates[place(mothers)]]
        rates, crowd = column(F, mothers), history[-1][place(mothers)]
        sizes = brood(rng, sexes * rates.sum(axis=1) * crowd / (allee + crowd))
        young = mothers.repeat(sizes, axis=0)
        young[:, STAGE] = choose((rates / rates.sum(axis=1, keepdims=True)).repeat(sizes, axis=0))
        young[:, SEX] = rng.integers(sexes, size=len(young))
        alive = np.concatenate([survivors, young])

        if dispersal is not None:
            to = choose(dispersal[alive[:, STAGE], alive[:, SITE]])
            alive[:, SITE] = np.where(to < sites, to, alive[:, SITE])
        shot = rng.random(len(alive)) < np.broadcast_to(harvest, k)[alive[:, STAGE]]
        taken += np.bincount(alive[shot & (alive[:, SEX] == 0), RUN], minlength=runs)
        alive = alive[~shot]
        for origin, to, stage, number, survival in move:
            there = np.flatnonzero((alive[:, SITE] == origin) & (alive[:, STAGE] == stage))
            caught = there[rank(alive[there, RUN] * 2 + alive[there, SEX]) < number]
            alive[caught, SITE] = to
            alive = np.delete(alive, caught[rng.random(len(caught)) >= survival], axis=0)
        history.append(tally(alive[alive[:, SEX] == 0]))
    return np.reshape(history, (years + 1, runs, sites)).swapaxes(0, 1), taken


def assert_alike(found, expected):
    """Totals (run, year) have one distribution, early and late."""
    from scipy import stats

    for year in (1, found.shape[1] // 2, -1):
        assert stats.ks_2samp(found[:, year], expected[:, year]).pvalue > 1e-3
        assert abs(found[:, year].std() / expected[:, year].std() - 1) < 0.08
