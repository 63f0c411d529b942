"""What the terminal shows of a sweep of `sensitivity` jobs."""

import pandas as pd

from qkdjax.studies.answers import HEADLINE_METRICS, Headlines, by_architecture, metric_label, of_class, where


def headlines(metrics: pd.DataFrame) -> Headlines:
    """Compare the architectures in each headline metric, over all traffic."""
    overall = of_class(metrics, "all")
    return {metric_label(name): by_architecture(where(overall, metric=name)) for name in HEADLINE_METRICS}
