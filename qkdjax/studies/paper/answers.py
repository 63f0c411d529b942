"""What the terminal shows of a sweep of `paper` jobs."""

import pandas as pd

from qkdjax.studies.answers import Headlines, where


def headlines(claims: pd.DataFrame) -> Headlines:
    """Count the paper's claims by their verdict."""
    verdicts = ("agrees", "differs", "undecided")
    return {"The paper's claims": {verdict: str(len(where(claims, verdict=verdict))) for verdict in verdicts}}
