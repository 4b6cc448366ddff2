"""From rows to the matrix of plain counts, on inputs small enough to work by hand."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayesdemog as bd
from tests.builders import (
    INF,
    breeding,
    named_census,
    named_cycle,
    noted,
    plain,
    quick_fit,
    size_census,
)


def growth(matrices):
    return bd.growth_rate(matrices).item()


def long_census(histories, columns=("stage",), **options):
    """From {tag: [state, ...]}, with None for no row."""
    rows = [
        (tag, year, *(state if isinstance(state, tuple) else (state,)))
        for tag, states in histories.items()
        for year, state in enumerate(states, 2001)
        if state is not None
    ]
    table = pd.DataFrame(rows, columns=["tag", "year", *columns])
    return bd.read_census(table, id="tag", time="year", dead={"stage": "dead"}, **options)


def test_not_seen_is_not_dead():
    histories = {
        "a": ["on"] * 3,
        "b": ["on", None, "on"],
        "c": ["on", "dead"],
        "d": [None, "on", "on"],
    }
    fit = quick_fit(long_census(histories), named_cycle(["on"]), detection=False)
    assert fit.separate.U.item() == pytest.approx(5 / 6)
    assert noted(fit, "unseen but alive")


def test_parents_that_die_still_had_offspring():
    adults = [
        ("adult", fate, 1, n) for fate, n in [("adult", 0), ("adult", 2), ("dead", 4), ("dead", 6)]
    ]
    census = named_census(("young", "adult", 1), ("young", "dead", 3), *adults)
    matrices = plain(census, named_cycle(["young", "adult"], breeding({"young": 1})))
    assert_allclose(matrices.A, [[0, 3], [0.25, 0.5]])
    assert growth(matrices) == pytest.approx(1.151388, abs=1e-6)


def past_the_top(breaks):
    table = pd.DataFrame(
        {
            "size": [12, 18, 30, 15, 0, 9.9],
            "size_next": [15, 25, 31, np.nan, 10, np.nan],
            "alive": [1, 1, 1, 0, 1, 0],
        }
    )
    classes = bd.SizeClasses("size", breaks=breaks, names=["small", "large"])
    path = breeding({"small": 1}, count={"large": 1})
    return plain(size_census(table), bd.LifeCycle([classes], reproduction=[path]))


def test_an_open_top_class_keeps_everyone_and_a_break_belongs_to_the_class_above():
    matrices = past_the_top([0, 10, INF])
    assert_allclose(matrices.A, [[0, 1], [0.5, 0.75]])
    assert growth(matrices) == pytest.approx(1.175391, abs=1e-6)


def test_sizes_past_a_closed_top_class_are_refused_by_row():
    with pytest.raises(bd.InputError, match=r"(?s)row 3.*30 is outside.*rows 2, 3.*inf"):
        past_the_top([0, 10, 20])


def test_a_misspelt_stage_is_refused_with_the_nearest_name():
    census = named_census(("adult", "adult", 3), ("juvenil", "adult", 1))
    with pytest.raises(bd.InputError, match=r'row 4.*"juvenil".*mean "juvenile"'):
        quick_fit(census, named_cycle(["juvenile", "adult"]))


def test_fertility_spans_one_whole_step_before_and_after_breeding():
    adults = [("adult", "adult", 8, 1), ("adult", "dead", 2, 1)]
    before = plain(named_census(*adults), named_cycle(["adult"], breeding({"adult": 0.3})))
    assert growth(before) == pytest.approx(1.1)

    cycle = named_cycle(["newborn", "adult"], breeding({"newborn": 1}, timing="post-breeding"))
    newborns = [("newborn", "adult", 3), ("newborn", "dead", 7)]
    assert_allclose(plain(named_census(*newborns, *adults), cycle).A, [[0.3, 0.8], [0.3, 0.8]])

    born, mother, dead = ("newborn", 0), ("adult", 1), ("dead", None)
    pairs = (
        [[born, mother]] * 3 + [[born, dead]] * 7 + [[mother, mother]] * 8 + [[mother, dead]] * 2
    )
    fit = quick_fit(long_census(dict(enumerate(pairs)), ("stage", "young")), cycle)
    assert_allclose(fit.separate.A, [[0.3, 0.8], [0.3, 0.8]])
    # F remembers U: survival acts in both rows.
    assert_allclose(bd.vital_rate_elasticity(fit.separate)["survival"], [3 / 11, 8 / 11])


def test_post_breeding_counts_leave_out_the_newborns():
    table = pd.DataFrame({"size": [1] * 6 + [2] * 4, "size_next": 3, "alive": 1})
    table = table.assign(young=[0] * 6 + [2] * 4, new=[1] * 6 + [0] * 4)
    path = breeding({"size": 1}, timing="post-breeding")
    cycle = bd.LifeCycle([bd.SizeClasses("size", breaks=[0, INF])], reproduction=[path])
    assert plain(size_census(table, recruits={"new": 1}), cycle).F.item() == pytest.approx(2)


def test_parents_that_breed_and_die_are_refused_after_breeding():
    pairs = [[("adult", 1), ("adult", 1)], [("adult", 0), ("dead", 3)]] * 3
    census = long_census(dict(enumerate(pairs)), ("stage", "young"))
    with pytest.raises(bd.InputError, match="only survivors breed"):
        quick_fit(census, named_cycle(["adult"], breeding({"adult": 1}, timing="post-breeding")))


def flowering(seeds, *, flowers=None, **options):
    table = pd.DataFrame({"stage": "plant", "fate": "plant", "young": seeds, "flowers": flowers})
    census = bd.read_transitions(table, after={"stage": "fate"})
    return quick_fit(census, named_cycle(["plant"], breeding({"plant": 1}, **options)))


def test_blank_because_it_did_not_flower():
    seeds, flowers = [None, None, 0, 6, None], ["no", "no", "yes", "yes", "yes"]
    fit = flowering(seeds, flowers=flowers, when={"flowers": "yes"})
    assert fit.separate.F.item() == pytest.approx(1.8)
    assert noted(fit, "unknown")


def test_blanks_without_when():
    with pytest.warns(bd.NoteWarning, match="no zeros"):
        assert flowering([None, None, 3, 6, None]).separate.F.item() == pytest.approx(1.8)
    assert flowering([0, 0, 3, 6, 1, None]).separate.F.item() == pytest.approx(2)
    with pytest.raises(bd.InputError, match="none or not counted"):
        flowering([None, None, 0, 6, None])
    with pytest.raises(bd.InputError, match=r"row 2.*not a count"):
        flowering([1, -1, 0])


def test_each_breeder_can_count_as_one():
    fit = flowering(0, flowers=["yes"] * 9 + ["no"], count=None, when={"flowers": "yes"}, scale=2)
    assert fit.separate.F.item() == pytest.approx(1.8)
    assert fit.matrices.F.max() <= 2


def test_sexual_and_clonal_paths_add_up_apart():
    census = named_census(("a", "b", 2), ("b", "b", 2, 3), ("b", "dead", 2, 5))
    paths = [
        breeding({"a": 0.1, "b": 0.05}, scale=10),
        breeding({"a": 1}, count={"a": 0.25}),
        breeding({"b": 1}, count={"b": 0.3}, clonal=True),
    ]
    matrices = plain(census, named_cycle(["a", "b"], *paths))
    assert_allclose(matrices.F, [[0.25, 4], [0, 2]])
    assert_allclose(matrices.C, [[0, 0], [0, 0.3]])


def test_reordering_stages_only_permutes_plain_counts():
    census = named_census(("z", "a", 30), ("z", "dead", 70), ("a", "a", 3, 2), ("a", "z", 1, 2))
    one, other = (
        plain(census, named_cycle(s, breeding({"z": 1}))) for s in ("za", "az") for s in [list(s)]
    )
    assert_allclose(one.A, other.A.values[::-1, ::-1])


def test_two_size_measures_in_a_row():
    none = np.nan
    moves = [
        (1, none, 3, none),
        (1, none, 1, none),
        (8, none, 9, none),
        (8, none, none, 4),
        (9, none, none, 30),
        (9, none, none, 5),
        (none, 5, 9, none),
        (none, 5, none, 20),
        (none, 50, none, 60),
    ]
    table = pd.DataFrame(moves, columns=["rosettes", "area", "r2", "a2"])
    census = bd.read_transitions(table, after={"rosettes": "r2", "area": "a2"})
    blocks = [
        bd.SizeClasses("rosettes", breaks=[1, 2, 21]),
        bd.SizeClasses("area", breaks=[0, 10, INF]),
    ]
    fit = quick_fit(census, bd.LifeCycle(blocks))
    expected = [[0.5, 0, 0, 0], [0.5, 0.25, 0.5, 0], [0, 0.5, 0, 0], [0, 0.25, 0.5, 1]]
    assert_allclose(fit.separate.U, expected)
    assert_allclose(fit.rates["growth"].sum("to_stage"), 1)


def test_one_column_under_different_conditions():
    moves = [(2, 0, 8, 0), (8, 0, 9, 1), (8, 0, 9, 0), (9, 1, 2, 0), (2, 1, 8, 1)]
    table = pd.DataFrame(moves, columns=["h", "flower", "h2", "flower2"])
    cycle = bd.LifeCycle(
        [bd.SizeClasses("h", breaks=[0, 5, INF], where={"flower": v}) for v in (0, 1)]
    )
    fit = quick_fit(bd.read_transitions(table, after={"h": "h2", "flower": "flower2"}), cycle)
    assert_allclose(fit.separate.U, [[0, 0, 0, 1], [1, 0.5, 0, 0], [0, 0, 0, 0], [0, 0.5, 1, 0]])
    with pytest.raises(bd.InputError, match='"flower" at the end'):
        quick_fit(bd.read_transitions(table, after={"h": "h2"}), cycle)


def test_the_unseen_are_dormant_and_survive_like_their_neighbour():
    histories = {i: ["up"] * 4 for i in range(4)}
    histories |= {4: ["up", None, None, "up"], 5: ["up", None, "up", "dead"]}
    cycle = named_cycle(["up", "dormant"], unseen_stage="dormant")
    U = plain(long_census(histories), cycle).U.values
    assert U[:, 0].sum() == pytest.approx(U[:, 1].sum())
    # The matrix gives what was seen: 12 of 15 stayed up, and 2 of 15 came back after a gap.
    assert_allclose([U[0, 0], U[1, 1], U[1, 0] * U[0, 1]], [12 / 15, 1 / 3, 2 / 15 * 2 / 3])


def test_impossible_moves_are_zero_in_every_draw_or_refused_if_seen():
    census = named_census(("a", "b", 3), ("b", "c", 3), ("b", "b", 1), ("c", "dead", 3, 9))
    barred = [("c", "a"), ("c", "b"), ("c", "c"), ("a", "a")]
    fit = quick_fit(census, named_cycle(["a", "b", "c"], breeding({"a": 1}), impossible=barred))
    assert not fit.matrices.U.sel(from_stage="c").any()
    assert not fit.matrices.U.sel(from_stage="a", to_stage="a").any()
    with pytest.raises(bd.InputError, match=r'row 7: from "b" to "b"'):
        quick_fit(census, named_cycle(["a", "b", "c"], impossible=[("b", "b")]))


def test_a_row_alone_is_no_evidence_of_life():
    table = pd.DataFrame({"size": [1, 1, 1, 1], "size_next": [1, 1, None, None], "note": "x"})
    table["fate"] = [None, None, "dead", None]
    census = bd.read_transitions(table, after={"size": "size_next"}, dead={"fate": "dead"})
    cycle = bd.LifeCycle([bd.SizeClasses("size", breaks=[0, INF])])
    assert plain(census, cycle).U.item() == pytest.approx(2 / 3)


def recruiting(into, *, scale=1.0, **options):
    """Two years, with 10 and then no fruits, and 4 and then 2 recruits."""
    rows = [(1, "adult", "adult", 5)] * 2 + [(2, "adult", "adult", 0)] * 2
    rows += [(1, None, "adult", None)] * 4 + [(2, None, "adult", None)] * 2
    table = pd.DataFrame(rows, columns=["year", "stage", "fate", "young"])
    census = bd.read_transitions(
        table, time="year", after={"stage": "fate"}, recruits="blank(stage)"
    )
    stages = ["seed", "adult"] if options else ["adult"]
    return quick_fit(census, named_cycle(stages, breeding(into, scale=scale), **options))


def test_recruits_with_nothing_counted_before_them_are_pooled():
    fit = recruiting("recruits")
    assert fit.separate.F.item() == pytest.approx(6 / 4)
    assert noted(fit, "2 recruits arrived")


def test_doubt_about_seeds_per_fruit_cancels_when_the_recruits_were_counted():
    sure, unsure = (recruiting("recruits", scale=s).matrices.F for s in (50, bd.Estimate(50, 20)))
    assert_allclose(sure, unsure)


def test_a_seed_bank_shares_the_rate_of_recruitment():
    fit = recruiting(
        bd.Recruits(bank="seed", bank_size=100), scale=10, known={"seed": {"seed": 0.3}}
    )
    rate = 6 / (100 + 2 * 100)
    assert_allclose(fit.separate.A, [[0.3, 25 * 0.3], [rate, 1 + 25 * rate]])


def test_germinants_counted_twice_draw_a_warning():
    with pytest.warns(bd.NoteWarning, match="count twice"):
        recruiting("recruits", known={"seed": {"seed": 0.3, "adult": 0.1}})


def test_a_gap_counts_for_the_stage_of_its_own_individual():
    histories = {f"a{i}": ["adult", None, "adult"] for i in range(10)}
    histories |= {
        f"j{i}": ["young", "dead"] if i < 5 else ["young", "young", "dead"] for i in range(10)
    }
    fit = quick_fit(long_census(histories), named_cycle(["young", "adult"]))
    assert fit.counts[["individuals", "deaths"]].values.tolist() == [[15, 10], [20, 0]]


def test_unseen_and_found_dead_died_in_the_first_interval_in_any_layout():
    lives = [["up"] * 4] * 10 + [["up", None, "up", "up"]] * 6 + [["up", None, "dead"]] * 4
    rows = [
        (tag, t, *life[t : t + 2]) for tag, life in enumerate(lives) for t in range(len(life) - 1)
    ]
    table = pd.DataFrame(rows, columns=["tag", "year", "stage", "fate"])
    pairs = bd.read_transitions(
        table, id="tag", time="year", after={"stage": "fate"}, dead={"fate": "dead"}
    )
    for census in (long_census(dict(enumerate(lives))), pairs):
        U = plain(census, named_cycle(["up", "dormant"], unseen_stage="dormant")).U
        U = U.values
        assert U[0, 0] + U[1, 0] * U[0, 1] / (1 - U[1, 1]) == pytest.approx(42 / 46)


@pytest.mark.parametrize("column", ["young", "young_next"])
def test_young_counted_only_with_survivors_do_not_pay_for_survival_twice(column):
    fates = [("new", "adult", 1)] * 30 + [("new", "dead", 0)] * 70
    fates += [("adult", "adult", 1)] * 80 + [("adult", "dead", 0)] * 20
    table = pd.DataFrame(fates, columns=["stage", "fate", column])
    census = bd.read_transitions(table, after={"stage": "fate"}, dead={"fate": "dead"})
    path = breeding({"new": 1}, count=column, timing="post-breeding")
    assert growth(plain(census, named_cycle(["new", "adult"], path))) == pytest.approx(1.1)


@pytest.mark.parametrize("timing", ["pre-breeding", "post-breeding"])
def test_unmeasured_parents_still_share_the_recruits(timing):
    start = [("alive", None if 30 <= i < 55 or i >= 95 else 20, 0) for i in range(100)]
    end = [
        ("alive", None if i < 30 else 21, 0) if i < 80 else ("dead", None, 0) for i in range(100)
    ]
    histories = dict(enumerate(zip(start, end, strict=True)))
    histories |= {f"r{i}": [None, ("alive", 12, 1)] for i in range(40)}
    census = long_census(histories, ("stage", "w", "born"), recruits={"born": 1})
    path = breeding("recruits", count=None, timing=timing)
    matrices = plain(
        census, bd.LifeCycle([bd.SizeClasses("w", breaks=[0, INF])], reproduction=[path])
    )
    survival = matrices.U.item() / 0.8 if timing == "post-breeding" else 1
    assert matrices.F.item() == pytest.approx(0.4 * survival)


def test_a_stage_that_flowered_but_was_not_counted_is_a_parent():
    rows = [
        ("small", "small", "yes", None),
        ("small", "large", "no", None),
        ("large", "large", "yes", 6),
    ]
    table = pd.DataFrame(rows, columns=["stage", "fate", "flowers", "young"])
    cycle = named_cycle(["small", "large"], breeding({"small": 1}, when={"flowers": "yes"}))
    assert_allclose(plain(bd.read_transitions(table, after={"stage": "fate"}), cycle).F[0], [3, 6])


def test_the_dead_carried_forward_at_size_zero_do_not_die_again():
    table = pd.DataFrame([(5, 6)] * 8 + [(5, 0)] * 2 + [(0, 0)] * 10, columns=["w", "w2"])
    census = bd.read_transitions(table, after={"w": "w2"}, dead="w2 == 0")
    assert plain(census, bd.LifeCycle([bd.SizeClasses("w", breaks=[0, INF])])).U.item() == 0.8
    assert noted(census, "dead already")


def test_stage_names_that_nothing_reads_draw_a_warning():
    census = size_census(
        pd.DataFrame({"stage": "seedling", "size": [1, 2], "size_next": 3, "alive": 1})
    )
    stages = ["seedling", bd.SizeClasses("size", breaks=[0, INF])]
    with pytest.warns(bd.NoteWarning, match='Set stage_column="stage"'):
        quick_fit(census, bd.LifeCycle(stages, known={"seedling": {"size": 0.5}}))


def test_newcomers_are_recruits_only_on_request():
    histories = {"a": ["on"] * 3, "b": ["on", None, "on"], "c": [None, "on", "on"]}
    histories |= {tag: [None, None, "on"] for tag in "de"}
    assert long_census(histories).recruits.empty
    census = long_census(histories, recruits="first_seen")
    assert census.recruits["tag"].tolist() == ["c", "d", "e"]
    assert plain(
        census, named_cycle(["on"], breeding("recruits", count=None))
    ).F.item() == pytest.approx(3 / 5)
