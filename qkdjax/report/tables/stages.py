"""A plan's order of building: what each stage adds, and its totals so far."""

from typing import NamedTuple

from qkdjax.core.errors import some
from qkdjax.core.result import Result
from qkdjax.core.wording import percent, rough_money

ESTIMATES = "These are the estimates that chose the links: only the whole plan is simulated."


class Column(NamedTuple):
    """One column of the table, with a finished text for each stage."""

    heading: str
    texts: list[str]
    is_total: bool = True  # a number, summed over the stages so far
    page_only: bool = False


def shortfall(result: Result) -> str:
    """Say how the sites in the column `sites_short` fall short, in words that follow "sites that"."""
    if result.facts["options"]["protect"] == "all":
        return "lack QKD or miss an SLA"
    return "miss an SLA"


def order_of_building(result: Result, most_named: int) -> list[Column]:
    """Return the table's columns. It names at most `most_named` of each stage's new links."""
    stages = result.tables["stages"]
    links = result.tables["plan_links"].query("already_built == 0")
    names = links["from"] + "–" + links["to"]
    new_links = [some(names[links["stage"] == stage], most_named) or "none" for stage in stages["stage"]]
    return [
        Column("Stage", [str(stage) for stage in stages["stage"]], is_total=False),
        Column("New links", new_links, is_total=False),
        Column("Device pairs", [f"{count:,}" for count in stages["device_pairs"]]),
        Column("Capital", [rough_money(amount) for amount in stages["capital"]]),
        Column("Lifetime cost", [rough_money(amount) for amount in stages["cost_pv"]], page_only=True),
        Column("Protected value", [rough_money(amount) for amount in stages["value_pv"]]),
        Column("Of all value", [percent(share, 2) for share in stages["value_share"]], page_only=True),
        Column(f"Sites that {shortfall(result)}", [f"{count:,}" for count in stages["sites_short"]]),
    ]
