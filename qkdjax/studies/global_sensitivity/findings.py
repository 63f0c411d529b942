"""The outcome of a global sensitivity analysis in plain sentences, computed from its tables."""

from typing import Any

import pandas as pd

from qkdjax.core import digits
from qkdjax.core.errors import some
from qkdjax.core.result import Findings
from qkdjax.core.wording import NAMES, listing
from qkdjax.estimation import phrases
from qkdjax.estimation.phrases import keyed

# Total indices.
_NOTABLE = 0.05  # a parameter with this much is named as a cause
_NEGLIGIBLE = 0.01  # a parameter with less need not be known better

_MOST_CAUSES = 3  # named for one output


def findings(
    tables: dict[str, pd.DataFrame], facts: dict[str, Any], architecture: str, caveats: list[str]
) -> Findings:
    """Return the sentences. `caveats` qualify the summary, and end it."""
    summary = [_spread_and_causes(row, tables["sobol"]) for row in tables["spread"].to_dict("records")]
    summary.append(_chances(architecture, facts, cases=len(tables["samples"])))
    summary += caveats
    method = f"Each sample was run on the same {facts['seeds']:,} seeds of the {facts['solver']} solver."
    return Findings(summary, _negligible_parameters(tables), [method])


def _spread_and_causes(spread: dict[str, Any], indices: pd.DataFrame) -> str:
    """Give one output's range, from its row of `spread.csv`, and the parameters that cause most of it."""
    metric = spread["metric"]
    subject = phrases.subject(spread["architecture"], metric, spread["class"])
    median = phrases.exact(metric, spread["median"])
    if spread["constant"]:
        return f"{subject} is {median} at every point: none of these parameters moves it."

    ranked = indices[indices["metric"] == metric]  # the largest total index comes first
    notable_count = int((ranked["total"] >= _NOTABLE).sum())
    named_count = min(max(notable_count, 1), _MOST_CAUSES)
    causes = []
    for row in ranked.head(named_count).itertuples():
        share = digits.estimate(row.total, row.total_low, row.total_high, "%").value
        causes.append(f"{share} to {keyed(row.parameter)}")
    low = phrases.exact(metric, spread["p05"])
    high = phrases.exact(metric, spread["p95"])
    return (
        f"{subject} is typically {median}, and between {low} and {high} in nine cases of ten. "
        f"Of that uncertainty it owes {listing(causes)}, interactions included."
    )


def _chances(architecture: str, facts: dict[str, Any], cases: int) -> str:
    """Say in what share of the sampled cases the SLAs are met, and QKD pays."""
    sentence = (
        f"{NAMES[architecture]} meets every availability target in "
        f"{facts['share_meeting_targets']:.0%} of {cases:,} sampled cases"
    )
    if architecture != "pqc":
        sentence += f", and has a net benefit over PQC-only in {facts['share_with_net_benefit']:.0%}"
    return f"{sentence}."


def _negligible_parameters(tables: dict[str, pd.DataFrame]) -> list[str]:
    """Name the parameters that matter to no output, even at the high ends of their intervals."""
    high_ends = tables["sobol"].groupby("parameter", sort=False)[["total_high", "total_bound_high"]].max()
    keys = high_ends.index[high_ends.max(axis=1) < _NEGLIGIBLE]
    if keys.empty or tables["spread"]["constant"].all():
        return []
    return [
        f"There is no need to know {some(map(keyed, keys))} better: by both the total index and its "
        f"derivative bound, each accounts for under {_NEGLIGIBLE:.0%} of any output's variance."
    ]
