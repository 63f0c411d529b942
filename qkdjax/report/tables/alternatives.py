"""A plan beside the cheaper cures, with the cash apart from the expected losses."""

from typing import TYPE_CHECKING

from qkdjax.core.result import Result
from qkdjax.core.wording import MISSING, cure_words, money, rough_money

if TYPE_CHECKING:
    import pandas as pd

_ITEMS = {"pqc_cached": "a site", "pqc_redundant": "a server"}
_AMOUNTS = {
    "capital": "Capital",
    "cash_npv": "Cash (NPV)",
    "risk_npv": "Expected losses (NPV)",
    "npv": "Total",
}
_VERDICTS = {"slas_met": "SLAs met", "slas_missed": "Missed"}
_PRICES = ("Assumed price", "Costs as much as the plan at")
IN_TERMINAL = ["Alternative", "Cash (NPV)", "Expected losses (NPV)", "SLAs met"]


def side_by_side(result: Result) -> "pd.DataFrame":
    """Return the table as finished texts. A cure that would buy nothing is left out."""
    import pandas as pd

    cures = result.facts["alternatives"]
    rows = []
    for line in result.tables["alternatives"].to_dict("records"):
        name = line["alternative"]
        prices = [MISSING, MISSING]
        if name not in cures:
            label = {"pqc": "PQC alone", "plan": "The plan"}[name]
        elif cures[name]["bought"]:
            label = f"PQC with {cure_words(name, cures[name])}"
            prices[0] = f"{money(cures[name]['price'])} {_ITEMS[name]}"
            if cures[name]["loses_at"]:
                prices[1] = f"{rough_money(cures[name]['loses_at'])} {_ITEMS[name]}"
        else:
            continue
        amounts = [rough_money(line[column]) for column in _AMOUNTS]
        rows.append([label, *amounts, *(str(line[column]) for column in _VERDICTS), *prices])
    return pd.DataFrame(rows, columns=["Alternative", *_AMOUNTS.values(), *_VERDICTS.values(), *_PRICES])
