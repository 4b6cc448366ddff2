import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import brentq

import bayesdemog as bd

TIMINGS = ("pre-breeding", "post-breeding")
THREE = "age,lx,mx\n0,1,0\n1,0.5,1\n2,0.2,3\n"


@pytest.fixture
def read(tmp_path):
    def read(text, timing="pre-breeding", **options):
        (tmp_path / "life.csv").write_text(text)
        return bd.read_matrices(tmp_path / "life.csv", timing=timing, **options)

    return read


def codes(matrices, serious=False):
    return {note.code for note in matrices.notes if note.serious or not serious}


@pytest.mark.parametrize("timing", TIMINGS)
@pytest.mark.parametrize("ages", [2, 3, 12])
def test_growth_solves_the_euler_lotka_equation(timing, ages):
    rng, age = np.random.default_rng(ages), np.arange(ages)
    lx, mx = np.cumprod([1, *rng.uniform(0.3, 1, ages - 1)]), rng.gamma(2, 0.5, ages) * (age > 0)
    table = pd.DataFrame({"age": age, "lx": lx, "mx": mx})
    matrices = bd.read_matrices(table.sample(frac=1, random_state=1), timing=timing)
    assert_allclose(bd.growth_rate(matrices), brentq(lambda r: r**-age @ (lx * mx) - 1, 0.01, 9))
    assert_allclose(bd.net_reproductive_rate(matrices), lx @ mx)
    assert_allclose(bd.generation_time(matrices, method="cohort"), age @ (lx * mx) / (lx @ mx))


def test_three_rows_are_not_taken_for_a_square_matrix(read):
    with pytest.raises(bd.InputError, match="is a life table") as caught:
        read(THREE, timing=None)
    assert caught.value.key == ("timing",)
    assert_allclose(read(THREE).A, [[0.5, 1.5], [0.4, 0]])
    assert read(THREE).stages == ["age 1", "age 2"]
    assert not codes(read(THREE), serious=True)


@pytest.mark.parametrize(
    "text",
    [
        "x,l(x),m(x)\n0,1000,0\n1,500,1\n2,200,3\n3,0,\n",
        "Age (years);p_x;m_x\n0;0,5;0\n1;0,4;1\n2;0;3\n",
        "age,qx,bx\n0,0.5,0\n1,0.6,1\n2,1,3\n",
        "age,lx,mx\n1,0.5,1\n2,0.2,3\n",
        "stage,age,nx,dx,lx,qx,mx,lxmx\ne,0,10,5,1,.5,0,0\nl,1,5,3,.5,.6,1,.5\na,2,2,2,.2,1,3,.6\n",
    ],
)
def test_other_ways_to_write_it(read, text):
    assert_allclose(read(text).A, [[0.5, 1.5], [0.4, 0]])


@pytest.mark.parametrize("timing", TIMINGS)
def test_an_open_last_age(read, timing):
    matrices = read("age,px,mx\n0,0.3,0\n1+,0.8,1\n", timing)
    assert_allclose(bd.growth_rate(matrices), 1.1)
    # Survival acts in F too, after breeding.
    assert_allclose(bd.vital_rate_elasticity(matrices)["survival"][-1], 0.8 / 1.1)


def test_the_ages_give_the_step(read):
    assert read("age,lx,mx\n0,1,0\n5,0.5,1\n10,0.2,3\n").step == 5
    assert read(THREE.replace("age", "age_months")).step == 1 / 12
    assert read(THREE, step=0.5).step == 0.5


def test_several_tables_become_a_dimension(read):
    text = "site,age,lx,mx\na,0,1,0\nb,0,1,0\na,1,0.5,1\nb,1,0.4,3\na,2,0.2,3\n"
    growth = bd.growth_rate(read(text))
    assert not codes(read(text), serious=True)
    assert_allclose(growth.sel(site=["a", "b"]), [bd.growth_rate(read(THREE)), 1.2])


def test_a_table_that_ends_early_enough_to_matter_is_told(read):
    with pytest.warns(bd.NoteWarning, match="decline into growth"):
        read("age,lx,mx\n0,1,0\n1,0.5,0.5\n2,0.45,0.5\n")
    assert "life-table-ends" not in codes(read("age,lx,mx\n0,1,0\n1,0.5,0.5\n2,0.45,0.5\n3,0,0\n"))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (THREE.replace("0.2", "0.6"), 'line 4, column "lx": 0.6 is more than'),
        (THREE.replace("0.5", ""), 'line 3, column "lx": a blank'),
        (THREE.replace(",3", ",many"), 'line 4, column "mx": many'),
        (THREE.replace("0,1,0", "0,1,2"), "newborns breeding"),
        (THREE.replace("\n2,", "\n4,"), "steps of 1"),
        (THREE.replace("\n2,", "\n1,"), "comes twice"),
        (THREE.replace("\n2,", "\n2+,"), "needs its own survival"),
        (THREE.replace("\n1,", "\n1+,"), "not the last age"),
        (THREE.replace("\n1,", "\njuvenile,"), "is not an age"),
        ("age,lx,mx\n1,1,0\n2,0.5,1\n3,0.2,3\n", "Begin with newborns"),
        ("age,px,mx\n0,0.3,0\n1,0.8,1\n", 'Write that age as "1\\+"'),
        ("age,lx,mx\n0,1,0\n", "two or more"),
        ("age,lx,mx\n0,1,0\n1,0,0\n", "nobody lives"),
        (THREE.replace("0,1,0", "0,0.8,0"), "at age 0 must be 1"),
        ("age,survival,mx\n0,1,0\n1,0.5,1\n2,0,3\n", "suggests survivorship"),
        ("lx,mx\n1,0\n0.5,3\n", 'no column "age"'),
        ("age,survivorship,fertility\n0,1,0\n1,0.5,1\n2,0.2,3\n", 'no column "mx"'),
        ("a,b\n0,2\n0.5,0.5\n", "is for life tables"),
    ],
)
def test_faults_are_located(read, text, message):
    with pytest.raises(bd.InputError, match=message):
        read(text)


@pytest.mark.parametrize(
    ("name", "right", "wrong"),
    [
        ("px", [0.5, 0.4, 0], 0.9),
        ("qx", [0.5, 0.6, 1], 0.5),
        ("qx", [500, 600, 1000], 300),
        ("dx", [0.5, 0.3, 0.2], 0.1),
        ("nx", [200, 100, 40], 70),
    ],
)
def test_columns_that_disagree_are_told_with_their_row(name, right, wrong):
    table = pd.DataFrame({"age": [0, 1, 2], "lx": [1, 0.5, 0.2], "mx": [0, 1, 3], name: right})
    assert not codes(bd.read_matrices(table, timing="pre-breeding"), serious=True)
    table.loc[1 + (name == "nx"), name] = wrong
    (note,) = (n for n in bd.read_matrices(table, timing="pre-breeding").notes if n.serious)
    assert "row 2: survival from age 1 is 0.4" in note and f'column "{name}"' in note


def test_rounding_is_no_disagreement():
    for seed in range(30):
        survival = np.append(np.random.default_rng(seed).uniform(0.5, 0.98, 9), 0)
        alive = np.cumprod([1, *survival[:-1]])
        table = pd.DataFrame({"age": range(10), "lx": alive, "px": survival, "qx": 1 - survival})
        table = table.round(2 + seed % 3).assign(mx=np.arange(10) / 5)
        table = table.assign(nx=(608 * alive).round(), dx=(608 * alive * (1 - survival)).round())
        assert "life-table-disagrees" not in codes(bd.read_matrices(table, timing="pre-breeding"))


def test_too_many_ages_are_refused():
    table = pd.DataFrame({"age": range(2000), "lx": 0.99 ** np.arange(2000), "mx": 0})
    with pytest.raises(bd.InputError, match="2,000 ages, and the limit is 500"):
        bd.read_matrices(table, timing="pre-breeding")
    sites = pd.concat([table[:500].assign(site=site) for site in range(41)])
    with pytest.raises(bd.InputError, match="matrix entries, and the limit"):
        bd.read_matrices(sites, timing="pre-breeding")
