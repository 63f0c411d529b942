"""What each architecture's money goes to: the present value of each part of the cost, and its figure."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from qkdjax.core import wording
from qkdjax.core.wording import NAMES
from qkdjax.report import charts, scales, style

# The columns of `cashflow.csv` that make up the cost, with their labels.
_PARTS = {
    "capex": "Equipment and its replacement",
    "opex_lease": "Fibre lease",
    "opex_maintenance": "Maintenance",
    "opex_spares": "Spares",
    "opex_staffing": "Staffing",
    "opex_energy": "Energy",
    "opex_compliance": "Compliance",
    "risk_sla": "SLA penalties",
    "risk_sndl": "Store-now-decrypt-later losses",
    "salvage": "Salvage",
}


def present_costs(cashflow: pd.DataFrame, discount_rate: float) -> pd.DataFrame:
    """Return present values in dollars, with a row for each part and a column for each architecture.

    Salvage is negative, so a column sums to the NPV.
    """
    discount_factors = (1.0 + discount_rate) ** -cashflow["year"]
    discounted = cashflow[list(_PARTS)].mul(discount_factors, axis=0)
    discounted["salvage"] *= -1
    by_architecture = discounted.groupby(cashflow["architecture"]).sum()
    return by_architecture.T.rename(index=_PARTS)[list(NAMES)]


def money_unit(costs: pd.DataFrame) -> tuple[float, str]:
    """Return the unit that suits these costs, as its size in dollars and its name."""
    if costs.abs().max(axis=None) >= 2e6:
        return 1e6, "$ million"
    return 1e3, "$ thousand"


def amount(value: float) -> str:
    """Write an amount in the unit of `money_unit`, to a fixed number of places so that columns line up."""
    if abs(value) < 1e6:
        return f"{value:z,.2f}".replace("-", "−")
    return wording.number(value)


def cost_breakdown(costs: pd.DataFrame) -> Figure:
    """Draw the table of `present_costs` as labelled bars, three for each part."""
    unit_size, unit_name = money_unit(costs)
    figure, axes = style.figure(height=charts.rows_height(len(costs), row_inches=0.31))
    for architecture in NAMES:
        values = costs[architecture] / unit_size
        heights = np.arange(len(costs)) + 0.28 * style.STEPS[architecture]
        bars = axes.barh(heights, values, height=0.26, color=style.COLOURS[architecture])
        axes.bar_label(bars, [amount(value) for value in values], padding=2, fontsize=6)
    axes.axvline(0, color=style.INK, linewidth=0.6)
    axes.margins(x=0.07)  # room for the labels
    axes.set_xlabel(f"Present value ({unit_name})")
    scales.plain(axes.xaxis)
    charts.name_rows(axes, list(costs.index))
    style.architecture_legend(figure)
    return figure
