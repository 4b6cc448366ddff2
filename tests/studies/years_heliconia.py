"""Heliconia acuminata with year and site effects, beside the published stochastic growth rates.

    python -m tests.studies.years_heliconia FOLDER

FOLDER holds heliconia_survey.csv and heliconia_plots.csv (Bruna et al. 2023).
"""

import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd

import bayesdemog as bd

HABITATS = {"forest": ["forest"], "1-ha fragments": ["one"], "all fragments": ["one", "ten"]}


def main(folder):
    habitat = pd.read_csv(folder / "heliconia_plots.csv", index_col="plot_id")["habitat"]
    census = bd.read_census(
        folder / "heliconia_survey.csv",
        id="plant_id",
        site="plot_id",
        time="year",
        dead={"census_status": "dead"},
        unseen={"census_status": "missing"},
        recruits={"recorded_sdlg": True},
    )
    cycle = bd.LifeCycle(
        [bd.SizeClasses("ht", breaks=[0, 12, 25, 45, 70, np.inf])],
        reproduction=[bd.Reproduction(count="infl", timing="pre-breeding", into="recruits")],
    )
    started = time.process_time()
    fit = bd.fit(census, cycle, random=["time", "site"], seed=1)
    print(f"{time.process_time() - started:.0f} s of CPU")
    print(fit.candidates[["r_hat", "ess", "divergences"]].agg(["min", "max"]))
    some = fit.matrices.isel(draw=slice(0, 400))
    cases = {
        "as fitted": some,
        "half the recruits": bd.Matrices(some.U, some.F / 2),
    }
    for case, matrices in cases.items():
        growth = bd.stochastic_growth_rate(matrices, steps=1000, seed=1)
        for name, kinds in HABITATS.items():
            plots = growth.sel(site=list(habitat.index[habitat.isin(kinds)])).mean("site")
            print(case, name, np.quantile(plots, [0.5, 0.025, 0.975]).round(3))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
