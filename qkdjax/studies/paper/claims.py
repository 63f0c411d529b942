"""The claims table: every claim judged under both outage definitions."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from qkdjax.studies.paper import economics, levers, reliability
from qkdjax.studies.paper.plan import OUTAGES
from qkdjax.studies.paper.rule import Claim, Evidence

# In the order of the paper's figures.
_BY_FIGURE = (
    reliability.availability_claims,
    reliability.delay_claims,
    reliability.key_claims,
    economics.lcosec_claims,
    economics.eac_claims,
    economics.increment_claims,
    levers.map_claims,
    levers.policy_claims,
    economics.scenario_claims,
)
_COLUMNS = ["claim", "paper", "ours", "verdict", "note", "figure", "outage", "basis"]


def claims_table(tables: Mapping[str, pd.DataFrame], tolerance: float) -> pd.DataFrame:
    """One row for a claim if the definitions give the same figure and verdict, and otherwise one for each."""
    evidence = [Evidence(tables, outage, tolerance) for outage in OUTAGES]
    rows = []
    # A ratio to zero, or a difference of infinite costs, is NaN here and reported as undefined.
    with np.errstate(divide="ignore", invalid="ignore"):
        for figure, judge in enumerate(_BY_FIGURE, 1):
            for first, second in zip(*map(judge, evidence), strict=True):
                if (first.ours, first.verdict) == (second.ours, second.verdict):
                    rows.append(_row(first, figure, "both"))
                else:
                    for claim, outage in zip((first, second), OUTAGES, strict=True):
                        rows.append(_row(claim, figure, outage))
    return pd.DataFrame(rows, columns=_COLUMNS)


def _row(claim: Claim, figure: int, outage: str) -> tuple[str | int, ...]:
    words = claim.claim if outage == "both" else f"{claim.claim} (outage={outage})"
    note = f"{claim.basis.reason} {claim.note}".strip() or "Compared as stated."
    return words, claim.paper, claim.ours, claim.verdict, note, figure, outage, claim.basis.kind


def under(claims: pd.DataFrame, outage: str) -> pd.DataFrame:
    """Each claim once, as judged under one definition."""
    return claims[claims["outage"].isin([outage, "both"])]
