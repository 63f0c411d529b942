"""The answer of the main job in plain sentences, computed from its tables.

This module only decides what is said in which order. The three `*_findings` modules write the sentences.
"""

import pandas as pd

from qkdjax.core.result import Findings
from qkdjax.core.wording import NAMES
from qkdjax.estimation.keycheck import KeyCheck
from qkdjax.estimation.tables import Estimate
from qkdjax.studies.sensitivity import architecture_findings as architectures
from qkdjax.studies.sensitivity import change_findings as changes
from qkdjax.studies.sensitivity import method_findings as method
from qkdjax.studies.sensitivity.flips import Flips
from qkdjax.studies.sensitivity.verdict import standing_of, verdict_of
from qkdjax.study import Study


def findings(
    study: Study, estimate: Estimate, tables: dict[str, pd.DataFrame], keys: KeyCheck, flips: Flips
) -> Findings:
    """Return the answer, the details behind it, and the limits of the method."""
    sla = tables["sla"]
    service = tables["service"]
    levers = tables["levers"]
    scope = study.params.sla.scope
    verdict = str(verdict_of(standing_of(study, estimate.metrics)))

    nearest_flips, further_flips = changes.flip_sentences(flips, verdict)
    # A key network that fails its check must be mended before any lever is pulled.
    advice = changes.lever_advice(levers, scope, when="next" if keys.faults else "first")
    return Findings(
        summary=[
            architectures.recommendation(estimate, sla, verdict),
            architectures.side_by_side(study, estimate, sla, verdict),
            architectures.worst_site(study, estimate, sla, service),
            nearest_flips,
            *advice[:1],
            *method.undecided_slas(estimate, sla),
        ],
        further=[
            *(architectures.profile(estimate, sla, architecture, scope) for architecture in NAMES),
            architectures.added_output(estimate, float(study.params.prices.shadow)),
            *advice[1:],
            *further_flips,
            keys.summary(),
        ],
        method=[
            method.confidence(estimate, scope),
            *method.rare_events(estimate),
            *method.best_case(service, scope),
            *changes.search_gaps(flips),
            *method.kinks(levers),
            method.unranked_keys(study),
        ],
    )
