"""A blueprint in a form that JSON can hold, so that a loaded fit never tallies its census again."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from bayesdemog.lifecycle import LifeCycle
from bayesdemog.lifecycle.blueprint import Blueprint, RateKey, RateKind, Slot


def blueprint_spec(blueprint: Blueprint) -> dict[str, Any]:
    return {
        "slots": [
            {"key": vars(key)} | {name: values.tolist() for name, values in vars(slot).items()}
            for key, slot in blueprint.slots.items()
        ],
        "open_moves": blueprint.open_moves.astype(int).tolist(),
        "borrowed": list(blueprint.borrowed.items()),
        "bank_share": blueprint.bank_share,
        "returns": blueprint.returns,
        "given_counts": [list(stages) for stages in blueprint.given_counts],
    }


def blueprint_from(spec: dict[str, Any], cycle: LifeCycle) -> Blueprint:
    slots = {}
    for entry in spec["slots"]:
        key = entry.pop("key")
        arrays = {name: np.array(values, np.intp) for name, values in entry.items()}
        slots[RateKey(RateKind(key["kind"]), key["block"], key["path"])] = Slot(**arrays)
    given = []
    for path, stages in zip(cycle.reproduction, spec["given_counts"], strict=True):
        counts = path.count if isinstance(path.count, Mapping) else {}
        named = {j: rate for name, rate in counts.items() for j in cycle.layout.find(name, "count")}
        given.append({stage: named.get(stage, 1.0) for stage in stages})
    moves, borrowed = np.array(spec["open_moves"], bool), dict(spec["borrowed"])
    returns = spec.get("returns", False)
    return Blueprint(cycle, slots, moves, borrowed, spec["bank_share"], given, returns)
