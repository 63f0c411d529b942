"""Run the scenarios: expected cost, tail risk and the chance of meeting the SLAs, over a set of futures."""

from typing import Any

from qkdjax.core import config
from qkdjax.core.result import Monitor, Result
from qkdjax.estimation import surprises
from qkdjax.estimation.caveats import sla_levels
from qkdjax.estimation.estimate import with_fixed_seeds
from qkdjax.estimation.keycheck import KeyCheck
from qkdjax.studies.scenarios.cases import read_scenarios, with_assumed_sizes
from qkdjax.studies.scenarios.evaluation import scenario_studies, simulate_scenarios
from qkdjax.studies.scenarios.findings import caveats, findings
from qkdjax.studies.scenarios.options import Options
from qkdjax.studies.scenarios.tables import scenario_tables
from qkdjax.studies.scenarios.warnings import scenario_warnings
from qkdjax.study import Study


def scenarios(study: Study, *, monitor: Monitor | None = None, **options: Any) -> Result:
    """Evaluate every scenario on the same random scripts; `options` are the `scenarios.*` keys."""
    monitor = monitor or Monitor()
    chosen = config.update(Options(), options, "scenarios")
    cases = read_scenarios(chosen.cases, "scenarios.cases", paper=chosen.paper)
    # Fixing the seeds may take a simulation, so a bad scenario is refused before that.
    studies = scenario_studies(study, cases)
    fixed_study, seed_warnings = with_fixed_seeds(study, monitor)
    if fixed_study is not study:
        studies = scenario_studies(fixed_study, cases)

    outcomes = simulate_scenarios(cases, studies, monitor)
    tables = scenario_tables(outcomes, chosen)
    warnings = seed_warnings + scenario_warnings(study, outcomes)
    facts = {
        "options": config.to_mapping(chosen),
        "level": chosen.level,
        "epsilon": chosen.epsilon,
        "sla_levels": sla_levels(study.params, "min_availability"),
        "seeds": fixed_study.seeds,
        "simulations": len({outcome.simulation_number for outcome in outcomes.values()}),
        "assumed": with_assumed_sizes(cases),
        "notes": list(study.notes),
    }

    key_check = KeyCheck(study)
    sentences = findings(tables, facts, caveats(study, key_check, outcomes))
    estimates = {name: outcome.estimate for name, outcome in outcomes.items()}
    sentences.further.extend(surprises.in_scenarios(studies, estimates, monitor))
    result = Result("scenarios", tables, [], warnings, facts, config=study.config)
    return key_check.applied(sentences.put_in(result))
