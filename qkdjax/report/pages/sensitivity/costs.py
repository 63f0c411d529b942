"""The section on cost: each architecture's lifetime cost, by kind."""

import pandas as pd

from qkdjax.core import wording
from qkdjax.core.result import Result
from qkdjax.core.wording import NAMES
from qkdjax.report import cells
from qkdjax.report.pages.sensitivity.comparison import by_architecture
from qkdjax.report.plots import costs
from qkdjax.report.section import PageSection, PageTable, Plot


def section(result: Result) -> PageSection:
    """Return the section, which gives the present value of each kind of cost."""
    finance = result.config["finance"]
    parts = costs.present_costs(result.tables["cashflow"], finance["discount_rate"])
    largest = {name: _in_sentence(parts[name].idxmax()) for name in NAMES}
    text = (
        f"Present values over {wording.counted(finance['years'], 'year')}, discounted at "
        f"{100 * finance['discount_rate']:.3g}% a year. The largest cost is "
        f"{by_architecture(largest, 'for')}."
    )
    plot = Plot("costs", "Lifetime cost by kind. Salvage is money recovered.", costs.cost_breakdown(parts))
    return PageSection("Cost", text, [plot], [_listed(parts)])


def _in_sentence(kind_of_cost: str) -> str:
    return kind_of_cost.lower().replace("sla ", "SLA ")


def _listed(parts: pd.DataFrame) -> PageTable:
    """List the kinds of cost above their total, in the unit of money that suits them."""
    dollars_per_unit, unit = costs.money_unit(parts)
    total = parts.sum().to_frame("Total (NPV)").T
    amounts = pd.concat([parts, total]) / dollars_per_unit
    frame = amounts.map(lambda amount: cells.number(costs.amount(amount)))
    frame = frame.rename_axis("part").reset_index()
    return PageTable(f"Present values ({unit})", frame, "cashflow", folded=True)
