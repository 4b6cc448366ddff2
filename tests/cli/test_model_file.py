import re
import tomllib
from pathlib import Path

import pytest

import bayesdemog as bd
from bayesdemog.cli.model_file.document import parse_document
from bayesdemog.cli.model_file.model import read_model
from bayesdemog.cli.model_file.schema import signature
from bayesdemog.cli.model_file.wording import assignment

MANUAL = (Path(__file__).parents[2] / "docs" / "model-file.md").read_text(encoding="utf-8")


def faults(path):
    with pytest.raises(bd.InputError) as caught:
        read_model(path).fit()
    return str(caught.value)


def line_of(path, text):
    lines = path.read_text(encoding="utf-8").splitlines()
    return next(number for number, line in enumerate(lines, 1) if text in line)


def test_every_fault_is_given_at_once_with_its_line_and_the_nearest_name(edited):
    path = edited(
        {
            "dead = {": "daed = {",
            '["juvenile", "seedling"]': '["juvenil", "seedling"]',
            "timing =": "timming =",
            '["flowering"]': '["flowring"]',
            "seed = 1": 'sampler = "nut"\ndraws = "many"',
            "years = 25": "years = 25\nscenarios.fence.survival.vegetatve = 1.1",
        }
    )
    heading, *found = faults(path).splitlines()
    expected = [
        ("daed", "census.daed", '"dead"?'),
        ('"juvenil"', "life_cycle.impossible[2][1]", '"juvenile"?'),
        ("timming", "life_cycle.reproduction[1].timming", '"timing"?'),
        ("flowring", "life_cycle.reproduction[1].parents[1]", '"flowering"?'),
        ("nut", "fit.sampler", '"nuts"?'),
        ("many", "fit.draws", "a whole number"),
        ("fence", "viability.scenarios.fence.survival.vegetatve", '"vegetative"?'),
    ]
    assert heading == "edited.toml has 7 faults."
    for message, (text, keys, hint) in zip(found, expected, strict=True):
        assert message.startswith(f"  line {line_of(path, text)}, {keys}: ")
        assert hint in message


@pytest.mark.parametrize(
    ("old", "new", "place", "words"),
    [
        ('"pre-breeding"', '"prebreeding"', "life_cycle.reproduction[1].timing", "pre-breeding"),
        ('"fruits"', '"fruit"', "life_cycle.reproduction[1].count", '"fruits"?'),
        ('"recruits"\n', "{ n = 9, into = { seedling = 12 } }\n", "[1].into", "cannot have 12"),
        ('"recruits"\n', "{ n = 9, intoo = { seedling = 2 } }\n", "into.intoo", '"into"?'),
        ('"recruits"\n', "{ seedling = { mean = 1, sd = 1 } }\n", "seedling.sd", "mean, se"),
        ('"recruits"\n', '{ seedling = { use = "x" } }\n', "into.seedling", 'no "x"'),
        ('stage_column = "stage"', "step = -1", "life_cycle.step", "above 0"),
        ('stage_column = "stage"', "step = true", "life_cycle.step", "a number"),
        ('stage_column = "stage"', "known_survival.juvenile = 1.2", "survival.juvenile", "0 to 1"),
        ('id = "plant"', 'id = "plnt"', "census.id", '"plant"?'),
        ("orchid_simulated.csv", "orchid_simulate.csv", "census.file", "orchid_simulated.csv"),
        ("seed = 1", "seed = -1", "fit.seed", "at least 0"),
        ("seed = 1", 'candidates = { survival = ["seperate"] }', "fit.candidates", '"separate"?'),
        ("seed = 1", "priors = { survival_mass = 0 }", "fit.priors.survival_mass", "above 0"),
        ("[fit]", "[fitt]", "fitt", '"fit"?'),
        ("[fit]", "[[reproduction]]", "reproduction", "belongs in [life_cycle]"),
    ],
)
def test_a_wrong_value_gets_its_place(edited, old, new, place, words):
    path = edited({old: new})
    message = faults(path)
    assert re.search(rf"line {line_of(path, new.strip())}, \S*{re.escape(place)}\S*: ", message)
    assert words in message


def test_timing_has_no_default(edited):
    assert 'The key "timing" is missing' in faults(edited({'timing = "pre-breeding"': ""}))


def test_a_count_left_out_or_false_is_none(edited):
    for spelling in "", "count = false":
        model = read_model(edited({'count = "fruits"': spelling}))
        assert model.life_cycle.reproduction[0].count is None
    model = read_model(edited({"seed = 1": "priors.stray = false"}))
    assert model.fit_options["priors"].stray is None


def test_a_named_rate_is_one_draw_and_two_tables_are_two(edited):
    def survivals(rate, more=""):
        known = f"known_survival = {{ juvenile = {rate}, flowering = {rate} }}\nimpossible"
        path = edited({"impossible": known}, more)
        survival = read_model(path, draws=50).fit().rates["survival"]
        return [survival.sel(from_stage=s).values for s in ("juvenile", "flowering")]

    first, second = survivals('{ use = "adult" }', "[rates]\nadult = { mean = 0.9, se = 0.03 }")
    assert (first == second).all() and first.std() > 0.01
    first, second = survivals("{ mean = 0.9, se = 0.03 }")
    assert (first != second).all()


@pytest.mark.parametrize("entry", ['"rain.csv"', '[{ file = "rain.csv" }]'])
def test_a_table_of_covariates_is_beside_the_model_file(edited, entry):
    path = edited({"seed = 1": f"covariates = {entry}"})
    assert "fit.covariates" in faults(path)
    path.with_name("rain.csv").write_text("year,rain\n2020,5\n2021,9\n2022,4\n")
    assert not read_model(path).document.faults


def test_an_unused_rate_draws_a_note(edited):
    fit = read_model(edited(more="[rates]\nspare = 0.5"), draws=20).fit()
    assert any('"spare"' in note and note.serious for note in fit.notes)


@pytest.mark.parametrize("stage", ["n", "bank", "into", "use"])
def test_a_stage_may_be_named_like_an_argument(edited, stage):
    path = edited({'["seedling", "juvenile"': f'["{stage}", "seedling", "juvenile"'})
    path.write_text(path.read_text().replace('into = "recruits"', f"into = {{ {stage} = 0.5 }}"))
    assert read_model(path).life_cycle.reproduction[0].into == {stage: 0.5}


def test_viability_objects_are_tables_of_their_arguments(edited):
    more = """
        density = { form = "ricker", fecundity = 0.001 }
        catastrophes = [{ probability = 0.1, kills = 0.5 }]
        scenarios.both = [{ harvest = 0.1 }, { add = { juvenile = 5 }, years = [1, 2] }]
    """
    model = read_model(edited(more=more))
    assert not model.document.faults
    assert model.viability_options == {
        "years": 25,
        "threshold": 30,
        "density": bd.DensityDependence("ricker", fecundity=0.001),
        "catastrophes": [bd.Catastrophe(0.1, kills=0.5)],
        "scenarios": {
            "both": [bd.Scenario(harvest=0.1), bd.Scenario(add={"juvenile": 5}, years=[1, 2])]
        },
    }


@pytest.mark.parametrize(
    "saved",
    [
        lambda text: text.encode("utf-8-sig"),
        lambda text: text.replace("\n", "\r\n").encode(),
        lambda text: text.replace("\n", "\r").encode(),
        lambda text: text.encode("utf-16"),
        lambda text: text.encode("utf-16-le"),
        lambda text: text.encode("cp1252"),
        lambda text: text.replace('"new/relevé.csv"', "'.\\new\\relevé.csv'").encode(),
        lambda text: text.replace("new/", "new\\\\").encode(),
    ],
)
def test_a_file_saved_by_windows_means_the_same(edited, examples, saved):
    (examples / "new").mkdir()
    (examples / "orchid_simulated.csv").rename(examples / "new" / "relevé.csv")
    path = edited({"orchid_simulated.csv": "new/relevé.csv"})
    plain = read_model(path)
    path.write_bytes(saved(path.read_text(encoding="utf-8")))
    model = read_model(path)
    assert not model.document.faults
    assert model.document.lines == plain.document.lines
    assert model.census.transitions.equals(plain.census.transitions)
    assert repr(model.life_cycle) == repr(plain.life_cycle)


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("step = 0,5", "decimal point"),
        ("clonal = True", "small letters"),
        ("count = None", "leave the key out"),
        ("count = fruits", "quotes"),
        ("count: 3", "no colon"),
        ("a = 2", "only once"),
        ("count = “fruits”", "straight quotes"),
        ("step\xa0= 1", "special space"),
        ('file = "data\\new.csv"', "single quotes"),
        ('file = "C:\\Users\\a.csv"', "single quotes"),
        ("tag,year,size", "bayesdemog init"),
    ],
)
def test_broken_toml_gets_its_line_and_cause(line, cause):
    with pytest.raises(bd.InputError, match=f"model.toml, line 2, .*{cause}"):
        parse_document(f"a = 1\n{line}\n", "model.toml")


def test_lines_are_found_through_every_form_of_toml():
    text = (
        'a = """x\n[b] # "\n"""\n'
        "[[c.d]]  # [z]\n"
        "'e.f'.g = [1.5, # ]\n  { h = 'x\\' },\n]\n"
        "[[c.d]]\n[c.d.i]\n"
        '"j\\"" = 1979-05-27 07:32:00'
    )
    lines = parse_document(text, "").lines
    assert lines["c", "d", 0, "e.f", "g", 0] == 5
    assert lines["c", "d", 0, "e.f", "g", 1, "h"] == 6
    assert lines["c", "d", 1] == 8
    assert lines["c", "d", 1, "i", 'j"'] == 10
    assert ("b",) not in lines


def test_written_toml_reads_back():
    value = {'a "b"': ["x\\y\n\x7f", "é🌱", 0.1, 1e-9, 3, float("-inf"), True]}
    assert tomllib.loads(assignment("k k", value)) == {"k k": value}


def test_no_value_of_the_wrong_kind_gets_past_an_input_error(edited):
    """Each key of each table, set to each kind of value, is either taken or refused."""
    tables = {"[life_cycle]": bd.LifeCycle, "[[life_cycle.reproduction]]": bd.Reproduction}
    tables |= {"[fit]": bd.fit, "[viability]": bd.viability, "[census]": bd.read_census}
    path, refused = edited({"orchid_simulated.csv": "tiny.csv"}), 0
    path.with_name("tiny.csv").write_text("plant,year,stage\n1,1,seedling\n1,2,dead\n")
    before = path.read_text()
    for header, maker in tables.items():
        for key in signature(maker).keys() - {"reproduction"}:
            for value in "nan", '"x"', "[[]]", "{ x = [] }", "2020-01-01":
                text = before.replace("file =", "# =") if maker is not bd.read_census else before
                head, rest = text.split(header)
                rest = re.sub(rf"(?ms)^{key} = (\[\n.*?^\]|[^\n]*)", "", rest, count=1)
                path.write_text(f"{head}{header}\n{key} = {value}{rest}")
                found = read_model(path).document.faults
                refused += any(key in place for place, _ in found)
    assert refused > 150


def test_the_manual_s_model_file_has_no_faults(examples):
    blocks = re.findall(r"```toml\n(.*?)```", MANUAL, re.DOTALL)
    path = examples / "manual.toml"
    path.write_text("\n".join(blocks), encoding="utf-8")
    model = read_model(path, draws=50)
    model.viability_options["runs"] = 100
    assert len(model.viability(model.fit()).ranking) == 3
