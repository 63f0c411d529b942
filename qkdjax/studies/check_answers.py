"""What the terminal shows of a sweep of `check` jobs."""

import pandas as pd

from qkdjax.studies.answers import Headlines


def headlines(margins: pd.DataFrame) -> Headlines:
    """Say how many sites have enough key, and which has the least to spare."""
    tightest = margins.loc[margins["margin_bps"].idxmin()]
    cells = {
        "sites with enough": f"{int(margins['meets_margin'].sum()):,} of {len(margins):,}",
        "tightest": str(tightest["node"]),
        "its margin, bit/s": f"{tightest['margin_bps']:,.0f}",
    }
    return {"Key margins": cells}
