import json

import numpy as np
import pytest

import bayesdemog as bd
from bayesdemog.lifecycle.cycle import from_spec, to_spec
from tests.builders import INF, breeding


def moss():
    germination = bd.Estimate(0.2, 0.05)
    return bd.LifeCycle(
        ["seed", "seedling", bd.SizeClasses("area", breaks=[0, 12.5, 80, INF])],
        reproduction=[breeding({"seed": 0.5, "seedling": germination}, count="fruits")],
        known={"seed": {"seed": 0.4, "seedling": germination}, "seedling": {"area 0-12.5": 0.75}},
        known_survival={"area": bd.Trial(3584, survived=3574)},
        impossible=[("area 80+", "area 0-12.5")],
    )


def test_classes_are_named_for_their_limits():
    assert moss().stage_names == ["seed", "seedling", "area 0-12.5", "area 12.5-80", "area 80+"]


def test_printing_gives_the_matrix_in_words():
    text = str(moss())
    for words in ("0.4 to seed, 0.2 ± 0.05 to seedling", "3574 of 3584", "never to area 0-12.5"):
        assert words in text
    assert "pre-breeding" in text


def test_spec_survives_json_and_keeps_one_object_one():
    cycle = from_spec(json.loads(json.dumps(to_spec(moss()))))
    assert str(cycle) == str(moss())
    assert cycle.known["seed"]["seedling"] is cycle.reproduction[0].into["seedling"]


@pytest.mark.parametrize("order", [1, -1])
def test_a_known_class_overrides_its_block_in_any_order(order):
    known = dict([("area 5+", {"area 5+": 0.9}), ("area", {"area 5+": 0.3})][::order])
    cycle = bd.LifeCycle([bd.SizeClasses("area", breaks=[0, 5, INF])], known=known)
    np.testing.assert_allclose(bd.fit(None, cycle, draws=2).averaged.U, [[0, 0], [0.3, 0.9]])


def test_one_column_under_two_conditions_gets_two_sets_of_names():
    blocks = [bd.SizeClasses("h", breaks=[0, 5, INF], where={"flower": v}) for v in (0, 1)]
    assert len(set(bd.LifeCycle(blocks).stage_names)) == 4


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: bd.LifeCycle(["a", "A"]), "Two stages"),
        (lambda: bd.LifeCycle([]), "1 to 500"),
        (lambda: bd.LifeCycle([bd.SizeClasses("h", n=10**9)]), "1 to 500"),
        (lambda: bd.LifeCycle(["adult"], known={"adlt": {"adult": 1}}), 'mean "adult"'),
        (lambda: bd.LifeCycle(["a", "b"], known={"a": {"a": 0.6, "b": 0.6}}), "adds up to 1.2"),
        (lambda: bd.LifeCycle(["a"], known_survival={"a": 95}), "from 0 to 1"),
        (lambda: bd.LifeCycle(["a"], known_survival={"a": bd.Estimate(0.9, 0.5)}), "Trial"),
        (lambda: bd.LifeCycle(["a"], known={"a": {"a": 1}}, impossible=[("a", "a")]), "both"),
        (lambda: bd.LifeCycle(["a", "b"], impossible=("a", "b")), "pairs"),
        (lambda: bd.LifeCycle(["a"], step=0), "above 0"),
        (lambda: bd.LifeCycle(["a"], reproduction=[breeding("recruits")] * 2), "twice"),
        (lambda: bd.SizeClasses("h", breaks=[0, 10, 10]), "rising"),
        (lambda: bd.SizeClasses("h", breaks=[0, np.nan]), "rising"),
        (lambda: bd.SizeClasses("h"), "breaks or n"),
        (lambda: bd.SizeClasses("h", breaks=[-3, -1, 2]), "linear"),
        (lambda: breeding({"a": 1}, timing="prebreeding"), 'mean "pre-breeding"'),
        (lambda: breeding({"a": -1}), "0 or more"),
        (lambda: bd.Trial(10, into={"a": 11}), "cannot have 11"),
        (lambda: bd.Recruits(bank="seed"), "bank_size"),
    ],
)
def test_wrong_arguments_say_what_to_do(make, message):
    with pytest.raises(bd.InputError, match=message):
        make()


@pytest.mark.parametrize(
    ("make", "key"),
    [
        (lambda: bd.LifeCycle(["a", 1.5]), ("stages", 1)),
        (lambda: bd.LifeCycle(["a"], known={"a": {"a": 2}}), ("known", "a", "a")),
        (lambda: bd.LifeCycle(["a"], known={"a": {"b": 1}}), ("known", "a")),
        (lambda: bd.LifeCycle(["a"], unseen_stage="b"), ("unseen_stage",)),
        (lambda: bd.LifeCycle(["a"], reproduction=breeding({"b": 1})), ("reproduction", 0, "into")),
        (lambda: bd.SizeClasses("h", breaks=[2, 1]), ("breaks",)),
        (lambda: breeding({"a": -1}), ("into", "a")),
        (lambda: bd.Recruits(bank="seed"), ("bank_size",)),
        (lambda: bd.Estimate(0.5, -1), ("se",)),
        (lambda: bd.Trial(5, into={"a": "x"}), ("into", "a")),
    ],
)
def test_an_error_has_the_key_at_fault(make, key):
    with pytest.raises(bd.InputError) as caught:
        make()
    assert caught.value.key == key
