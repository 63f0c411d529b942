"""`+experiment=sensitivity`: estimate every metric with its gradients, search for flips, and report both."""

from typing import Any

import pandas as pd

from qkdjax.core import config
from qkdjax.core.declare import Section, setting
from qkdjax.core.result import Monitor, Result
from qkdjax.estimation import surprises
from qkdjax.estimation.estimate import estimate_for_levers
from qkdjax.estimation.screen import Screen
from qkdjax.estimation.tables import Estimate, sla_table, within_unit
from qkdjax.studies.sensitivity import tables
from qkdjax.studies.sensitivity.findings import findings
from qkdjax.studies.sensitivity.flips import Flips, find_flips
from qkdjax.studies.sensitivity.method_findings import without_gradient
from qkdjax.studies.sensitivity.ray import Flip
from qkdjax.studies.sensitivity.trace import worst_event
from qkdjax.study import Study


class Options(Section):
    """The keys `sensitivity.*`."""

    flips: int = setting(
        4, "", "Flips of the verdict to confirm, of those that need a new simulation", low=0, source=""
    )


def sensitivity(study: Study, *, monitor: Monitor | None = None, **options: Any) -> Result:
    """Compare the three architectures, and rank the parameters by how much they move the answer."""
    chosen = config.update(Options(), options, "sensitivity")
    monitor = monitor or Monitor()
    screen = Screen(study)
    figures = estimate_for_levers(study, monitor)
    comparison = {"metrics": figures.table(), "sla": sla_table(study, figures)}
    early = Result("sensitivity", comparison, facts={"notes": list(study.notes)}, config=study.config)
    monitor.preview(screen.keys.noted(early))

    flips = find_flips(study, figures, chosen.flips, monitor)
    frames = _tables(study, screen, figures, flips)
    facts = _facts(study, figures, flips)
    trace = worst_event(study)
    if trace is not None:
        frames["trace"] = trace.table
        facts["trace"] = trace.facts

    sentences = findings(study, figures, frames, screen.keys, flips)
    sentences.summary.extend(surprises.in_levers(study, frames["levers"], figures.seeds, monitor))
    result = Result("sensitivity", frames, [], _warnings(figures), facts, config=study.config)
    return screen.keys.applied(sentences.put_in(result))


def _tables(study: Study, screen: Screen, figures: Estimate, flips: Flips) -> dict[str, pd.DataFrame]:
    """Return every table of the result but the trace, by the name of its file."""
    site_shares = within_unit(figures.sites.shares.interval())
    frames = {
        "metrics": figures.table(),
        "gradients": figures.gradient_table(),
        "sla": sla_table(study, figures),
        "flips": pd.DataFrame(flips.confirmed, columns=list(Flip._fields)),
        "levers": tables.levers(study, figures),
        "nodes": tables.by_architecture(study, screen.sites, site_shares),
        "service": tables.service(study, figures),
        "links": screen.links,
        "cashflow": tables.cashflow(study, figures.shares.value),
        **screen.layout(),
    }
    for name, pools in screen.pool_tables.items():
        frames[name] = tables.by_architecture(study, pools, figures.shares)
    return frames


def _facts(study: Study, figures: Estimate, flips: Flips) -> dict[str, Any]:
    """Return what `run.json` keeps beside the tables."""
    return {
        "seeds": figures.seeds,
        "notes": list(study.notes),
        "without_gradient": without_gradient(study),
        "effective_seeds": figures.effective_seeds,
        "flips": {"predicted": [flip._asdict() for flip in flips.predicted], "units": flips.units},
    }


def _warnings(figures: Estimate) -> list[str]:
    """Return the estimate's warnings, and one more if a buffer could have run short but no seed saw it."""
    warnings = list(figures.warnings)
    if not figures.shares.value.any() and figures.shares.high.any():
        warnings.append(
            "No seed saw a buffer fall below b_min. The intervals bound what could have been missed, "
            "but gradients through the buffers are 0 only for lack of events."
        )
    return warnings
