"""The claims table: every claim of the paper, judged under both definitions of an outage.

Each module here holds the claims that the paper draws from one or two of its figures. They read the simulated
tables through `rule.Evidence`, and yield a `rule.Claim` for each statement.
"""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from qkdjax.studies.paper.claims import availability, costs, delay, increments, levers, out_of_key, scenarios
from qkdjax.studies.paper.plan import OUTAGES
from qkdjax.studies.paper.rule import Claim, Evidence

# By the figure's number in the paper. Each must yield its claims in one order, whatever the evidence.
_CLAIMS_OF_FIGURE = {
    1: availability.claims,
    2: delay.claims,
    3: out_of_key.claims,
    4: costs.lcosec_claims,
    5: costs.eac_claims,
    6: increments.claims,
    7: levers.map_claims,
    8: levers.policy_claims,
    9: scenarios.claims,
}
_COLUMNS = ["claim", "paper", "ours", "verdict", "note", "figure", "outage", "basis"]


def claims_table(tables: Mapping[str, pd.DataFrame], tolerance: float) -> pd.DataFrame:
    """Return `claims.csv`.

    A claim has one row if both definitions of an outage give the same figure and verdict, and otherwise one
    row for each.
    """
    evidence = [Evidence(tables, outage, tolerance) for outage in OUTAGES]
    rows = []
    # A ratio to zero, or a difference of infinite costs, is NaN here and reported as undefined.
    with np.errstate(divide="ignore", invalid="ignore"):
        for figure, claims_of in _CLAIMS_OF_FIGURE.items():
            by_definition = [claims_of(each) for each in evidence]
            for first, second in zip(*by_definition, strict=True):
                if first.ours == second.ours and first.verdict == second.verdict:
                    rows.append(_row(first, figure, "both"))
                else:
                    rows.append(_row(first, figure, OUTAGES[0]))
                    rows.append(_row(second, figure, OUTAGES[1]))
    return pd.DataFrame(rows, columns=_COLUMNS)


def under(claims: pd.DataFrame, outage: str) -> pd.DataFrame:
    """Return the rows of `claims.csv` that hold under one definition of an outage, so each claim once."""
    return claims[claims["outage"].isin([outage, "both"])]


def _row(claim: Claim, figure: int, outage: str) -> tuple[str | int, ...]:
    """Return the claim's values in the order of `_COLUMNS`."""
    statement = claim.claim
    if outage != "both":
        statement += f" (outage={outage})"
    note = f"{claim.basis.reason} {claim.note}".strip() or "Compared as stated."
    return statement, claim.paper, claim.ours, claim.verdict, note, figure, outage, claim.basis.kind
