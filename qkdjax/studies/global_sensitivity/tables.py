"""The tables of a global sensitivity analysis, whose columns docs/global_sensitivity.md lists."""

from typing import Any

import numpy as np
import pandas as pd

from qkdjax.economics.metrics import METRICS
from qkdjax.model.params import Params
from qkdjax.studies.global_sensitivity import sobol
from qkdjax.studies.global_sensitivity.distributions import Marginal
from qkdjax.studies.global_sensitivity.evaluation import Design, Response

_QUANTILES = {"p05": 0.05, "median": 0.5, "p95": 0.95}  # by their columns
_FIRST_SOBOL_COLUMNS = ["metric", "parameter", "first_order", "total", "total_bound"]


def sensitivity_tables(
    params: Params, design: Design, responses: list[Response], architecture: str
) -> dict[str, pd.DataFrame]:
    """Return every table by its name, the main one first. The `responses` must all be defined."""
    indices = [_sobol_rows(design, response, architecture) for response in responses]
    return {
        "sobol": pd.concat(indices, ignore_index=True),
        "spread": pd.DataFrame([_spread_row(response, architecture) for response in responses]),
        "distributions": _distributions_table(params, design.marginals),
        "samples": _samples_table(design, responses),
    }


def _labels(response: Response, architecture: str) -> dict[str, Any]:
    """Return the columns that say which output a row is about."""
    return {
        "architecture": architecture,
        "metric": response.output.metric,
        "class": response.output.traffic_class,
        "scale": response.scale,
    }


def _sobol_rows(design: Design, response: Response, architecture: str) -> pd.DataFrame:
    """Return one output's rows of `sobol.csv`, one for each parameter, with the largest total index first."""
    values, gradients = response.on_scale()
    measures = sobol.measures(list(design.marginals.values()), design.points, values, gradients, design.seed)
    columns = _labels(response, architecture)
    columns["parameter"] = list(design.marginals)
    for name, (estimate, low, high) in measures.items():
        columns[name] = estimate
        columns[f"{name}_low"] = low
        columns[f"{name}_high"] = high
    table = pd.DataFrame(columns)
    table = table[[*_FIRST_SOBOL_COLUMNS, *table.columns.drop(_FIRST_SOBOL_COLUMNS)]]
    return table.sort_values("total", ascending=False, kind="stable")


def _spread_row(response: Response, architecture: str) -> dict[str, Any]:
    """Return one output's row of `spread.csv`. Its figures are in the metric's own unit, never logarithms."""
    drawn = sobol.independent(response.values)
    row = _labels(response, architecture)
    row["mean"] = drawn.mean()
    row["sd"] = 0.0 if response.is_constant else drawn.std(ddof=1)
    for column, share in _QUANTILES.items():
        row[column] = np.quantile(drawn, share)
    row["unit"] = METRICS[response.output.metric].unit
    row["constant"] = response.is_constant
    return row


def _distributions_table(params: Params, marginals: dict[str, Marginal]) -> pd.DataFrame:
    """Return `distributions.csv`: each parameter's distribution, after truncation."""
    rows = []
    for key, marginal in marginals.items():
        arguments = ", ".join(f"{value:g}" for value in marginal.arguments)
        quantiles = marginal.quantile(np.array(list(_QUANTILES.values())))
        unit = params.declaration(key).unit or "1"
        rows.append((key, f"{marginal.kind}({arguments})", *quantiles, marginal.kept, unit))
    return pd.DataFrame(rows, columns=["parameter", "distribution", *_QUANTILES, "kept", "unit"])


def _samples_table(design: Design, responses: list[Response]) -> pd.DataFrame:
    """Return `samples.csv`: the parameters and the outputs at each independent sample."""
    table = pd.DataFrame(sobol.independent(design.points), columns=list(design.marginals))
    for response in responses:
        table[response.output.metric] = sobol.independent(response.values)
    return table
