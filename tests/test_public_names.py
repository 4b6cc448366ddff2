"""Public names are kept for ever, so adding one has to be deliberate."""

import inspect
import re
from pathlib import Path
from typing import Any, get_type_hints

import bayesdemog as bd
from tests.released import RELEASED, promises

PUBLIC = """
Candidate Catastrophe Census DensityDependence Estimate Fit InputError LifeCycle Matrices Note
NoteWarning Priors Recruits Reproduction Scenario Simulated SizeClasses SizeRates Trial Viability
Abundance AgeClasses sum_over
bootstrap change_needed collapse compare_classes contrast count_viability damping_ratio
draw_matrices elasticity elasticity_distance fit fit_many fundamental_matrix generation_time
growth_rate hindcast life_expectancy life_table lifespan_variance load longevity loops ltre maturity
net_reproductive_rate periodic perturb plot_classes plot_effects plot_elasticity
plot_elasticity_ranking plot_extinction plot_growth_rate plot_hindcast plot_kernel plot_life_cycle
plot_ltre plot_matrix plot_predictive_check plot_projection plot_scenarios plot_stage_structure
parameter_sensitivity
plot_vital_rate plot_weights predictive_check prior_check process_elasticity project ranking
read_census read_compadre read_histories read_matrices read_transitions reproductive_value
sampling_plan sensitivity simulate_census stable_stage stochastic_elasticity stochastic_growth_rate
stochastic_ltre summarize tidy_table transients uncertainty_shares viability vital_rate_elasticity
vital_rate_sensitivity
"""


def test_the_public_names_are_these():
    assert sorted(bd.__all__) == sorted(PUBLIC.split())


def test_each_has_a_docstring_and_a_place_in_the_manual():
    manual = (Path(__file__).parents[1] / "docs" / "api.md").read_text("utf-8")
    for name in bd.__all__:
        assert inspect.getdoc(getattr(bd, name)), name
        assert re.search(rf"`{name}\b", manual), name


def test_every_option_is_keyword_only():
    found = {name: getattr(bd, name) for name in bd.__all__}
    for name, kind in list(found.items()):
        if inspect.isclass(kind):
            own = [key for key in vars(kind) if key == "__init__" or not key.startswith("_")]
            found |= {f"{name}.{key}": getattr(kind, key) for key in own}
    positional = [
        f"{name}({parameter.name})"
        for name, function in found.items()
        if inspect.isfunction(function) or inspect.ismethod(function)
        for parameter in inspect.signature(function).parameters.values()
        if parameter.default is not parameter.empty and parameter.kind != parameter.KEYWORD_ONLY
    ]
    assert positional == ["AgeClasses.__init__(column)", "Matrices.__init__(C)"]


def test_every_released_name_argument_flag_and_key_is_still_there():
    assert set(RELEASED.read_text("utf-8").splitlines()) - promises() == set()


ANALYSES = ("bayesdemog.analysis", "bayesdemog.pva", "bayesdemog.report", "bayesdemog.api.result")


def test_analyses_and_plots_have_named_types_and_document_their_arguments_and_result():
    for name in bd.__all__:
        function = getattr(bd, name)
        if inspect.isfunction(function) and function.__module__.startswith(ANALYSES):
            assert Any not in get_type_hints(function).values(), name
            listed, _, result = inspect.getdoc(function).partition("\nReturns\n")
            entries = re.findall(r"(?m)^(\w+(?:, \w+)*)\n {4}", listed)
            documented = ", ".join(entries).split(", ")
            assert sorted(documented) == sorted(inspect.signature(function).parameters), name
            assert result, name
