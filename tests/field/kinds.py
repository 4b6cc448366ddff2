"""The kinds of world and of study, and which of them go together.

A study is *flawed*, and so may fairly draw a serious note or a refusal, in exactly these cases:

- it has a kind in `FLAWS`. A poor last search looks like a bad year. A poor first search of a
  whole plot counts too few parents for its recruits, but harms no other study;
- a rate has next to no data: a stage or given size class starts fewer than `NO_DATA` intervals,
  fewer parents than that are seen with young, or recruits are to be counted and none is seen.

Missed individuals, a poor middle search, dormancy, years, sites that differ, start or stop, blank
sizes, tagged samples, histories, counts and honest outside rates are no flaws. Nor is an empty
class among those that the fit itself cuts.
"""

import numpy as np

FLAWS = {"unmarked newcomers", "half-entered census", "unlike sexes pooled", "poor last search"}
NO_DATA = 3

SIZES = {"fast-growing plant", "slow-growing plant"}
PLANTS = SIZES | {"plant stages"}
ANIMALS = {"animal stages", "ages", "durations"}
HISTORIES = {"live histories", "live-dead histories", "recoveries"}
SEXES = {"females picked", "like sexes pooled", "unlike sexes pooled"}
POOR = {"poor first search", "poor middle search", "poor last search"}
IMPERFECT = POOR | {"missed individuals"}
PART_TIME = {"site starts late", "site stops early"}
SCARCE = {"few breeders", "thin class"}
YEARS = {"mild years", "strong years"}
LONG = HISTORIES | IMPERFECT | PART_TIME | {"dormancy", "counts"}

METHODS = {
    "whole plot": 0.64,
    "tagged sample": 0.19,
    "live histories": 0.07,
    "live-dead histories": 0.05,
    "recoveries": 0.05,
}
FORMS = {
    "plant stages": 0.23,
    "fast-growing plant": 0.14,
    "slow-growing plant": 0.15,
    "animal stages": 0.14,
    "ages": 0.12,
    "durations": 0.11,
    "seasons": 0.11,
}

# Each kind has a chance or weight, kinds of which it needs one, and kinds that rule it out.
TRAITS = {
    "classes cut": (0.45, SIZES, set()),
    "dormancy": (0.17, PLANTS, set()),
    "seed bank": (0.25, PLANTS, set()),
    "fatal flowering": (0.25, PLANTS, {"slow-growing plant", "dormancy"}),
    "females picked": (0.18, ANIMALS, HISTORIES),
    "like sexes pooled": (0.22, ANIMALS, HISTORIES | SEXES),
    "unlike sexes pooled": (0.28, ANIMALS, HISTORIES | SEXES),
    "fixed broods": (0.25, ANIMALS, HISTORIES),
    "overdispersed broods": (0.3, set(), HISTORIES | {"fixed broods"}),
    "every second year": (0.1, PLANTS | {"animal stages"}, HISTORIES),
    "sites differ": (0.12, set(), HISTORIES),
    "mild years": (0.25, set(), set()),
    "strong years": (0.25, set(), YEARS),
}
HIDING = {"dormancy", "seasons", "recoveries"} | SCARCE
ONE_SITE = HISTORIES | SCARCE | {"counts", "outside survival"}
FEATURES = {
    "missed individuals": (1.3, set(), HIDING | HISTORIES),
    "poor first search": (1, set(), HIDING | POOR),
    "poor middle search": (1, set(), HIDING | POOR),
    "poor last search": (1, set(), HIDING | POOR | {"live-dead histories"}),
    "unmarked newcomers": (1.8, {"whole plot"}, {"post-breeding", "seed bank", "outside births"}),
    "half-entered census": (0.9, set(), HISTORIES),
    "site starts late": (0.9, set(), ONE_SITE),
    "site stops early": (0.9, set(), ONE_SITE),
    "few breeders": (0.9, set(), LONG),
    "thin class": (0.5, set(), LONG | {"classes cut"}),
    "blank sizes": (3, SIZES, set()),
    "counts": (
        3,
        ANIMALS,
        SCARCE | PART_TIME | {"whole plot", "sites differ", "every second year"},
    ),
    "outside births": (1.5, set(), SIZES | HISTORIES | {"unmarked newcomers", "seed bank"}),
    # Another study's survival is the same rate only where years and sites are alike.
    "outside survival": (2.2, set(), SIZES | YEARS | PART_TIME | {"sites differ", "seasons"}),
}


def draw_kinds(rng: np.random.Generator) -> set[str]:
    """Draw a method, a life cycle with its traits, up to two features, and a layout."""
    kinds = {pick(rng, METHODS)}
    if kinds & HISTORIES:
        kinds |= {"animal stages", "post-breeding", "outside births"}
    else:
        kinds.add(pick(rng, FORMS))
        kinds.add("post-breeding" if kinds & ANIMALS and rng.random() < 0.5 else "pre-breeding")
    for trait, (chance, *rules) in TRAITS.items():
        if allowed(kinds, *rules) and rng.random() < chance:
            kinds.add(trait)
    for _ in range(rng.choice(3, p=[0.42, 0.33, 0.25])):
        weights = {
            feature: weight
            for feature, (weight, *rules) in FEATURES.items()
            if feature not in kinds and allowed(kinds, *rules)
        }
        if weights:
            kinds.add(pick(rng, weights))
    if kinds & PART_TIME:
        kinds.add("sites differ")
    if kinds & SIZES and "classes cut" not in kinds:
        kinds.add("breaks given")
    return kinds if kinds & HISTORIES else kinds | draw_layout(rng, kinds)


def draw_layout(rng: np.random.Generator, kinds: set[str]) -> set[str]:
    layouts = {"long": 2, "wide": 1, "transitions": 1.5}
    if kinds & (IMPERFECT | {"dormancy"}):
        del layouts["transitions"]
    layout = "long" if "seasons" in kinds else pick(rng, layouts)
    # Nobody can tell a dead plant from a dormant one.
    recorded = layout == "transitions" or ("dormancy" not in kinds and rng.random() < 0.5)
    return {layout, "deaths recorded" if recorded else "deaths vanish"}


def counts_recruits(kinds: set[str]) -> bool:
    """Whether the step from a brood to the next census is learnt from the plot's recruits."""
    return "whole plot" in kinds and not kinds & {"outside births", "post-breeding", "seed bank"}


def allowed(kinds: set[str], needs: set[str], bars: set[str]) -> bool:
    return (not needs or bool(kinds & needs)) and not kinds & bars


def pick(rng: np.random.Generator, weights: dict[str, float]) -> str:
    chances = np.array(list(weights.values()))
    return str(rng.choice(list(weights), p=chances / chances.sum()))


KINDS = [
    *FORMS,
    *["pre-breeding", "post-breeding", "breaks given"],
    *TRAITS,
    *METHODS,
    *["long", "wide", "transitions", "deaths recorded", "deaths vanish"],
    *FEATURES,
    *["seed trial", "bank sampled", "one or two intervals"],
]
