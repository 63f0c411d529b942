"""`+experiment=check`: what was read, and each site's key margin, without simulating."""

import pandas as pd

from qkdjax.core.result import Monitor, Result
from qkdjax.core.wording import counted
from qkdjax.estimation.screen import Screen
from qkdjax.study import Study


def check(study: Study, *, monitor: Monitor | None = None) -> Result:
    """Report what was read, and each site's key margin, without simulating."""
    screen = Screen(study)
    topology = study.topology
    sites = _lowest_margin_first(screen.sites)
    summary = (
        f"{study.network.name} has {counted(len(sites), 'site')}, "
        f"{counted(len(screen.links), 'QKD link')} over "
        f"{topology.quantum_km:,.1f} km, and {topology.trusted_nodes:,.0f} trusted nodes."
    )
    margin = (
        f"{sites['meets_margin'].sum():,} of {counted(len(sites), 'site')} meet the margin condition: they "
        f"get at least {float(study.params.supply.margin):.0%} more key than they spend on average."
    )
    tables = {"margins": sites, "links": screen.links, **screen.layout()}
    for name, pools in screen.pool_tables.items():
        tables[name] = _lowest_margin_first(pools)
    findings = [summary, margin, screen.keys.summary()]
    facts = {"notes": list(study.notes)}
    result = Result("check", tables, findings, screen.warnings(), facts, config=study.config)
    return screen.keys.applied(result)


def _lowest_margin_first(table: pd.DataFrame) -> pd.DataFrame:
    return table.sort_values("margin_bps", kind="stable").reset_index(drop=True)
