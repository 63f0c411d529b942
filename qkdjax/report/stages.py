"""A plan's order of building, worded for both the page and the terminal."""

import pandas as pd

from qkdjax.core.errors import some
from qkdjax.core.result import Result
from qkdjax.core.wording import percent, rough_money

ESTIMATES = "These are the estimates that chose the links: only the whole plan is simulated."


def shortfall(result: Result) -> str:
    """What the sites that `sites_short` counts do."""
    return "keep traffic on PQC" if result.facts["options"]["protect"] == "all" else "miss an SLA"


def order_of_building(result: Result, most_named: int) -> pd.DataFrame:
    """Text under its headings. All but the new links are totals up to the stage."""
    stages, links = result.tables["stages"], result.tables["plan_links"].query("already_built == 0")
    names = links["from"] + "–" + links["to"]
    return pd.DataFrame(
        {
            "Stage": stages["stage"].map(str),
            "New links": [some(names[links["stage"] == n], most_named) or "none" for n in stages["stage"]],
            "Device pairs": stages["device_pairs"].map("{:,}".format),
            "Capital": stages["capital"].map(rough_money),
            "Lifetime cost": stages["cost_pv"].map(rough_money),
            "Protected value": stages["value_pv"].map(rough_money),
            "Of all value": stages["value_share"].map(lambda share: percent(share, 2)),
            f"Sites that {shortfall(result)}": stages["sites_short"].map("{:,}".format),
        }
    )
