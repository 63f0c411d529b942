"""What the terminal shows of the Sobol indices. Their table lists each metric's largest index first."""

from collections.abc import Iterator

import pandas as pd

from qkdjax.core.result import Result
from qkdjax.economics.metrics import METRICS
from qkdjax.studies.answers import MOST_ROWS, Answer, Headlines, partial_title


def answers(result: Result) -> Iterator[Answer]:
    """Yield a table of indices for each metric that any parameter moves."""
    for metric, indices in result.tables["sobol"].groupby("metric", sort=False):
        if not indices["total"].any():
            continue
        lines = []
        for row in indices.head(MOST_ROWS).itertuples():
            interval = f"{row.total_low:.2f} to {row.total_high:.2f}"
            lines.append([row.parameter, f"{row.first_order:z.2f}", f"{row.total:.2f}", interval])
        title = f"{METRICS[str(metric)].label}: each parameter's share of the variance"
        title = partial_title(title, len(lines), len(indices), "parameters", "sobol")
        yield Answer(title, ["parameter", "alone", "in total", "95% interval"], lines)


def headlines(indices: pd.DataFrame) -> Headlines:
    """Name the parameter that matters most to each metric."""
    tables = {}
    for top in indices.drop_duplicates("metric").to_dict("records"):
        title = f"{METRICS[top['metric']].label}: the parameter that matters most"
        tables[title] = {
            "parameter": top["parameter"] if top["total"] > 0 else "none",
            "share of the variance": f"{top['total']:.2f}",
        }
    return tables
