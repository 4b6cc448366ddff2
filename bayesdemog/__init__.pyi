# The public names. `__init__.py` loads each on first use, and makes `__all__` from this list.
from .analysis import (
    change_needed as change_needed,
    collapse as collapse,
    contrast as contrast,
    damping_ratio as damping_ratio,
    elasticity as elasticity,
    elasticity_distance as elasticity_distance,
    fundamental_matrix as fundamental_matrix,
    generation_time as generation_time,
    growth_rate as growth_rate,
    life_expectancy as life_expectancy,
    life_table as life_table,
    lifespan_variance as lifespan_variance,
    longevity as longevity,
    loops as loops,
    ltre as ltre,
    maturity as maturity,
    net_reproductive_rate as net_reproductive_rate,
    periodic as periodic,
    perturb as perturb,
    process_elasticity as process_elasticity,
    project as project,
    ranking as ranking,
    reproductive_value as reproductive_value,
    sensitivity as sensitivity,
    stable_stage as stable_stage,
    stochastic_elasticity as stochastic_elasticity,
    stochastic_growth_rate as stochastic_growth_rate,
    stochastic_ltre as stochastic_ltre,
    sum_over as sum_over,
    summarize as summarize,
    tidy_table as tidy_table,
    transients as transients,
    vital_rate_elasticity as vital_rate_elasticity,
    vital_rate_sensitivity as vital_rate_sensitivity,
)
from .analysis.standard_errors import (
    draw_matrices as draw_matrices,
)
from .api import (
    Fit as Fit,
    Viability as Viability,
    fit as fit,
    fit_many as fit_many,
    hindcast as hindcast,
    load as load,
    viability as viability,
)
from .census import (
    Census as Census,
    read_census as read_census,
    read_histories as read_histories,
    read_transitions as read_transitions,
)
from .core.errors import (
    InputError as InputError,
    Note as Note,
    NoteWarning as NoteWarning,
)
from .evidence.abundance import (
    Abundance as Abundance,
)
from .lifecycle import (
    AgeClasses as AgeClasses,
    Estimate as Estimate,
    LifeCycle as LifeCycle,
    Recruits as Recruits,
    Reproduction as Reproduction,
    SizeClasses as SizeClasses,
    Trial as Trial,
)
from .matrices import (
    Matrices as Matrices,
)
from .published.compadre import (
    read_compadre as read_compadre,
)
from .published.reading import (
    read_matrices as read_matrices,
)
from .pva import (
    Catastrophe as Catastrophe,
    DensityDependence as DensityDependence,
    Scenario as Scenario,
    count_viability as count_viability,
    sampling_plan as sampling_plan,
    uncertainty_shares as uncertainty_shares,
)
from .rates import (
    Candidate as Candidate,
    Priors as Priors,
)
from .report.plots.forecasts import (
    plot_extinction as plot_extinction,
    plot_hindcast as plot_hindcast,
    plot_projection as plot_projection,
    plot_scenarios as plot_scenarios,
)
from .report.plots.matrices import (
    plot_elasticity as plot_elasticity,
    plot_kernel as plot_kernel,
    plot_life_cycle as plot_life_cycle,
    plot_matrix as plot_matrix,
)
from .report.plots.population import (
    plot_classes as plot_classes,
    plot_elasticity_ranking as plot_elasticity_ranking,
    plot_growth_rate as plot_growth_rate,
    plot_ltre as plot_ltre,
    plot_stage_structure as plot_stage_structure,
)
from .report.plots.rates import (
    plot_effects as plot_effects,
    plot_predictive_check as plot_predictive_check,
    plot_vital_rate as plot_vital_rate,
    plot_weights as plot_weights,
)
from .simulation import (
    Simulated as Simulated,
    SizeRates as SizeRates,
    bootstrap as bootstrap,
    compare_classes as compare_classes,
    parameter_sensitivity as parameter_sensitivity,
    predictive_check as predictive_check,
    prior_check as prior_check,
    simulate_census as simulate_census,
)

__version__: str
