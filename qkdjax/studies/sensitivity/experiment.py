"""The main job: every metric, its gradient in every parameter, and the levers ranked."""

from typing import Any

from qkdjax.core.result import Monitor, Result
from qkdjax.estimation.estimate import estimate
from qkdjax.estimation.screen import Screen
from qkdjax.estimation.tables import sla_table, within_unit
from qkdjax.studies.sensitivity import tables
from qkdjax.studies.sensitivity.findings import findings
from qkdjax.studies.sensitivity.trace import worst_event
from qkdjax.study import Study


def sensitivity(study: Study, *, monitor: Monitor | None = None) -> Result:
    """Compare the three architectures, and rank the parameters by how much they move the answer."""
    screen = Screen(study)
    figures = estimate(study, gradients=True, monitor=monitor)
    gradients = figures.gradient_table()
    frames = {
        "metrics": figures.table(),
        "gradients": gradients,
        "sla": sla_table(study, figures),
        "levers": tables.levers(study, figures, gradients),
        "nodes": tables.by_architecture(study, screen.sites, within_unit(figures.sites.shares.interval())),
        "service": tables.service(study, figures),
        "links": screen.links,
        "cashflow": tables.cashflow(study, figures.shares.value),
        **screen.layout(),
    }
    if study.is_pairwise:
        frames["pools"] = tables.by_architecture(study, screen.pools, figures.shares)
    facts: dict[str, Any] = {"seeds": figures.seeds, "notes": list(study.notes)}
    if (worst := worst_event(study)) is not None:
        frames["trace"], facts["trace"] = worst
    warnings = list(figures.warnings)
    if not figures.shares.value.any() and figures.shares.high.any():
        warnings.append(
            "No seed saw a buffer fall below b_min. The intervals bound what could have been missed, "
            "but gradients through the buffers are 0 only for lack of events."
        )
    sentences = findings(study, figures, frames, screen.keys)
    return screen.keys.applied(Result("sensitivity", frames, sentences, warnings, facts, config=study.config))
