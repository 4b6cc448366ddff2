"""From a census to a ranked table of three actions: ``python three_actions.py [LEPANTHES.csv]``.

The first population is the simulated orchid of this folder. The second, if a path is given, is
the real Lepanthes eltoroensis of Tremblay and Hutchings (2003): the table ``L_elto`` of the R
package raretrans, saved as CSV. The actions, their effects and their costs are invented.
"""

import sys
import warnings
from pathlib import Path

import bayesdemog as bd

COLUMNS = ["risk", "lower", "upper", "risk_change", "growth_rate", "probability_best", "cost"]


def simulated_orchid():
    census = bd.read_census(
        Path(__file__).with_name("orchid_simulated.csv"),
        id="plant",
        time="year",
        dead={"stage": "dead"},
        recruits={"stage": "seedling"},
    )
    stages = ["seedling", "juvenile", "vegetative", "flowering"]
    cycle = bd.LifeCycle(
        stages,
        stage_column="stage",
        impossible=[(stage, "seedling") for stage in stages],
        reproduction=[
            bd.Reproduction(
                count="fruits", parents=["flowering"], timing="pre-breeding", into="recruits"
            )
        ],
    )
    actions = {
        "fence out deer": bd.Scenario(survival={"vegetative": 1.03, "flowering": 1.03}, cost=8000),
        "pollinate by hand": bd.Scenario(fecundity=1.25, cost=5000),
        "plant out juveniles": bd.Scenario(add={"juvenile": 10}, years=range(1, 6), cost=3000),
    }
    fit = bd.fit(census, cycle, seed=1)
    return fit, bd.viability(fit, start=census, years=25, threshold=30, scenarios=actions, seed=1)


def lepanthes(path):
    census = bd.read_transitions(
        path,
        id="IND_NUM",
        site="POPNUM",
        time="year",
        after={"stage": "next_stage"},
        dead={"next_stage": "m"},
        recruits="recruited and stage == 'p'",
        where="year < 12",  # the file records the end of the study as the death of every plant
    )
    cycle = bd.LifeCycle(
        ["p", "j", "a"],  # seedling, juvenile, adult
        stage_column="stage",
        step=0.5,
        reproduction=[
            bd.Reproduction(count=None, parents=["a"], timing="pre-breeding", into="recruits")
        ],
    )
    actions = {
        "protect adults": bd.Scenario(survival={"a": 1.03}, cost=8000),
        "pollinate by hand": bd.Scenario(fecundity=2, cost=5000),
        "plant out juveniles": bd.Scenario(add={"j": 5}, years=range(1, 4), cost=3000),
    }
    fit = bd.fit(census, cycle, seed=1)
    start = {"p": 11, "j": 47, "a": 34}  # population 250 at the fifth census
    return fit, bd.viability(fit, start=start, years=10, threshold=15, scenarios=actions, seed=1)


def show(title, fit, risk):
    years, threshold = risk.settings["years"], risk.settings["threshold"]
    print(f"{title}: risk of fewer than {threshold:g} plants within {years} years")
    print(risk.ranking[COLUMNS].round(3).to_string())
    print(*(f"- {note}" for note in [*fit.notes, *risk.notes]), "", sep="\n")


if __name__ == "__main__":
    warnings.simplefilter("ignore", bd.NoteWarning)  # show() prints every note
    show("Simulated orchid", *simulated_orchid())
    if len(sys.argv) > 1:
        show("Lepanthes eltoroensis", *lepanthes(sys.argv[1]))
