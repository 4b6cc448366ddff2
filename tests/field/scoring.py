"""Set one fit beside the truth, and many beside the targets.

With three intervals or more the verdict is to be of long-run growth, so its truth is the world's
stochastic growth rate. With fewer it is λ of the years studied. Elasticities and the damping ratio
are always those of the years and sites studied, in the user's stages.
"""

import re
import time
import traceback
from pathlib import Path

import numpy as np
import pandas as pd

from tests.field import analyst, truth
from tests.field.fieldwork import Study
from tests.field.kinds import KINDS

COLUMNS = [
    *["seed", "kinds", "flawed", "intervals", "outcome", "message", "serious", "long_run"],
    *["estimate", "lower", "upper", "truth", "studied", "right_step"],
    *["growth", "elasticities", "damping", "seconds"],
]
COVERED = {"growth": "λ", "elasticities": "elasticities", "damping": "damping ratio"}
OVERALL, LEAST, FALSE_ALARMS = (0.92, 0.98), 0.88, 0.10


def describe(study: Study, outcome: str, message: str = "") -> dict:
    row = {"seed": study.seed, "kinds": ";".join(sorted(study.kinds)), "flawed": study.flawed}
    return row | {"intervals": study.intervals, "outcome": outcome, "message": message}


def score(study: Study, prob: float = 0.95) -> dict:
    """Fit a study, and give its row of `COLUMNS`, and under ``printed`` the fit."""
    began = time.process_time()
    try:
        answer = analyst.analyse(study, prob)
    except analyst.Refusal as error:
        row = describe(study, "refused", " ".join(str(error).split()))
    except Exception as error:
        frame = traceback.extract_tb(error.__traceback__)[-1]
        place = f"{Path(frame.filename).name}:{frame.lineno}"
        row = describe(study, "crashed", " ".join(f"{error!r} at {place}".split()))
    else:
        seconds = time.process_time() - began
        return compare(study, answer) | {"seconds": seconds, "printed": answer.printed}
    return row | {"seconds": time.process_time() - began}


def compare(study: Study, answer: analyst.Answer) -> dict:
    numbers = [answer.estimate, *answer.growth, *answer.elasticities.flat]
    if not np.isfinite(numbers).all() or re.search(r"\bnan\b", answer.printed, re.IGNORECASE):
        return describe(study, "crashed", "a result is not a finite number")
    world = study.world
    states = truth.pooled_matrix(world, study.years, study.at_risk)
    growth = studied = truth.dominant(states)[0]
    if answer.long_run or study.intervals >= 3:
        growth = truth.long_run_growth(world, study.at_risk)
    stages = truth.collapse(states, truth.membership(world, answer.breaks))
    elasticities, damping = truth.elasticities(stages), truth.damping_ratio(stages)
    right_step = bool(np.isclose(answer.step, study.step))
    return describe(study, "fitted") | {
        "serious": ";".join(answer.serious),
        "long_run": answer.long_run,
        "estimate": answer.estimate,
        "lower": answer.growth[0],
        "upper": answer.growth[1],
        "truth": growth,
        "studied": studied,
        "right_step": right_step,
        # The right number for the wrong length of time is a wrong answer.
        "growth": float(right_step and holds(answer.growth, growth)),
        "elasticities": holds(answer.elasticities, elasticities)[elasticities >= 0.01].mean(),
        "damping": float(holds(answer.damping, damping)) if np.isfinite(damping) else np.nan,
    }


def holds(interval: np.ndarray, value) -> np.ndarray:
    return (interval[0] - 1e-9 <= value) & (value <= interval[1] + 1e-9)


def summarise(rows: pd.DataFrame) -> tuple[str, list[str]]:
    """The report on these studies, and the targets that they miss. A refusal counts as told."""
    rows = rows.reindex(columns=COLUMNS).sort_values("seed", ignore_index=True)
    codes = rows["serious"].fillna("").mask(rows["outcome"] == "refused", "refused")
    rows["told"] = codes != ""
    fitted, sound = rows[rows["outcome"] == "fitted"], rows[~rows["flawed"].astype(bool)]
    quiet = fitted[~fitted["told"]]
    lines, missed = [f"{len(rows)} simulated studies, {len(sound)} of them unflawed"], []

    for outcome in "crashed", "stalled", "refused":
        failed = rows[rows["outcome"] == outcome]
        lines.append(f"\n{outcome.capitalize()}: {len(failed)}")
        for _, alike in failed.groupby(
            failed["message"].str.replace(r"\d+", "", regex=True).str[:60]
        ):
            lines.append(f"  {alike['message'].iloc[0][:200]}\n    {seeds(alike)}")
        if len(failed) and outcome != "refused":
            missed.append(f"{len(failed)} {outcome}")
    wrong_step = fitted[fitted["right_step"].eq(False)]
    short_sighted = fitted[(fitted["intervals"] >= 3) & fitted["long_run"].eq(False)]
    lines.append(f"\nFits with the wrong step: {len(wrong_step)} {seeds(wrong_step)}")
    lines.append(f"Fits of three intervals or more with no long-run verdict: {len(short_sighted)}")
    if len(wrong_step):
        missed.append(f"{len(wrong_step)} have the wrong step")

    coverage, alarms = quiet["growth"].mean(), sound["told"].mean()
    lines.append(f"\nλ is covered in {coverage:.1%} of the {len(quiet)} with no serious note")
    if len(quiet) and not OVERALL[0] <= coverage <= OVERALL[1]:
        missed.append(f"λ is covered in {coverage:.1%}, not {OVERALL[0]:.0%} to {OVERALL[1]:.0%}")
    lines.append(f"{alarms:.1%} of the unflawed have a serious note or are refused")
    by_code = codes[sound.index[sound["told"]]].astype(str).str.split(";").explode().value_counts()
    lines += [f"  {n / len(sound):6.1%}  {code}" for code, n in by_code.items()]
    if alarms >= FALSE_ALARMS:
        missed.append(f"{alarms:.1%} of the unflawed are told, not under {FALSE_ALARMS:.0%}")

    table, short = by_kind(rows, quiet)
    lines.append("\nCoverage by kind, among the fits with no serious note (quiet)")
    lines.append(table.to_string(float_format="{:.0%}".format, na_rep="-"))
    return "\n".join(lines), missed + short


def by_kind(rows: pd.DataFrame, quiet: pd.DataFrame) -> tuple[pd.DataFrame, list[str]]:
    table, missed = [], []
    for kind in KINDS:
        of_kind = rows[[kind in kinds.split(";") for kinds in rows["kinds"]]]
        if of_kind.empty:
            continue
        scores = quiet.loc[quiet.index.intersection(of_kind.index), list(COVERED)].astype(float)
        line = {"kind": kind, "n": len(of_kind), "told": of_kind["told"].mean()}
        table.append(line | {"quiet": len(scores)} | scores.mean().rename(COVERED).to_dict())
        for column, name in COVERED.items():
            n, coverage = scores[column].count(), scores[column].mean()
            # Fewer than 30 fits miss the target only if they do so by more than chance.
            chance = 2 * np.sqrt(LEAST * (1 - LEAST) / n) if 0 < n < 30 else 0
            if coverage < LEAST - chance:
                missed.append(f"{kind}: {name} covered in {coverage:.1%} of {n}")
    return pd.DataFrame(table).set_index("kind").rename_axis(None), missed


def seeds(rows: pd.DataFrame) -> str:
    """A star marks a flawed study."""
    pairs = zip(rows["seed"], rows["flawed"], strict=True)
    return " ".join(f"{seed}{'*' if flawed else ''}" for seed, flawed in pairs)
