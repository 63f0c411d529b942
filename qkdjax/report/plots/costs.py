"""What each architecture's money goes to."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from qkdjax.core import wording
from qkdjax.core.wording import NAMES
from qkdjax.report import charts, scales, style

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
    """Dollars by part and architecture. Salvage is negative, so a column sums to the NPV."""
    discounted = cashflow[list(_PARTS)].mul((1.0 + discount_rate) ** -cashflow["year"], axis=0)
    discounted["salvage"] *= -1
    return discounted.groupby(cashflow["architecture"]).sum().T.rename(index=_PARTS)[list(NAMES)]


def money_unit(costs: pd.DataFrame) -> tuple[float, str]:
    return (1e6, "$ million") if costs.abs().max(axis=None) >= 2e6 else (1e3, "$ thousand")


def cost_breakdown(costs: pd.DataFrame) -> Figure:
    size, unit = money_unit(costs)
    figure, axes = style.figure(height=charts.rows_height(len(costs), 0.31))
    for shift, name in zip((-0.28, 0, 0.28), NAMES, strict=True):
        values = costs[name] / size
        bars = axes.barh(np.arange(len(costs)) + shift, values, 0.26, color=style.COLOURS[name])
        axes.bar_label(bars, [amount(value) for value in values], padding=2, fontsize=6)
    axes.axvline(0, color=style.INK, linewidth=0.6)
    axes.margins(x=0.07)
    axes.set_xlabel(f"Present value ({unit})")
    scales.plain(axes.xaxis)
    charts.name_rows(axes, list(costs.index))
    style.architecture_legend(figure)
    return figure


def amount(value: float) -> str:
    """In the unit of `money_unit`, to a fixed number of places so that columns line up."""
    return f"{value:z,.2f}".replace("-", "−") if abs(value) < 1e6 else wording.number(value)
