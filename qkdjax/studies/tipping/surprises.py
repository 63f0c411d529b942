"""Notice where a tipping search finds that more demand helps, and have the cause explained."""

import pandas as pd

from qkdjax.core.result import Monitor
from qkdjax.estimation import surprises
from qkdjax.estimation.surprises import Subject, adds_demand
from qkdjax.studies.tipping import roots
from qkdjax.studies.tipping.question import Question
from qkdjax.studies.tipping.residual import Root
from qkdjax.study import Study

# How much of the searched range meets the target, in rising order.
_RANGE_MET = {"nowhere": 0, "lower": 1, "higher": 1, "everywhere": 2}


def explained(
    study: Study, question: Question, root: Root, tables: dict[str, pd.DataFrame], monitor: Monitor
) -> list[str]:
    """Return at most one finding: on the searched key, or else on the boundary or the root's derivatives."""
    options = question.options
    if options.versus is not None:  # one architecture may simply suffer less from demand than the other
        return []
    subject = Subject(options.architecture, question.metric, options.traffic_class)
    key = question.parameter.key
    if root.reading is None:
        searched = tables["evaluations"].query("stage == 'search'")
        points = pd.DataFrame({key: searched["parameter_value"]})
        found = surprises.in_points(study, points, searched["value"], subject, monitor)
    else:
        found = _at_root(root.reading.study, _helping(question, root, tables), subject, monitor)
    if found or question.along is None or not adds_demand(study, question.along.key):
        return found
    return _on_boundary(study, tables["boundary"], subject, monitor)


def _at_root(study: Study, keys: list[str], subject: Subject, monitor: Monitor) -> list[str]:
    return surprises.explain_anew(study, keys, subject, monitor, "At the tipping point") if keys else []


def _helping(question: Question, root: Root, tables: dict[str, pd.DataFrame]) -> list[str]:
    """Return the searched key if it is a demand that must be high enough, or else the demands that help."""
    key = question.parameter.key
    if adds_demand(question.study, key) and root.favourable == "higher":
        return [key]
    if "root_sensitivity" not in tables:
        return []
    table = tables["root_sensitivity"]
    is_sure = table["ci_low"] * table["ci_high"] > 0
    is_notable = table["elasticity"].abs() > surprises.NOTABLE
    helping = table["parameter"][_widens(table["derivative"], root.favourable) & is_sure & is_notable]
    return [other for other in helping if adds_demand(question.study, other)]


def _on_boundary(study: Study, boundary: pd.DataFrame, subject: Subject, monitor: Monitor) -> list[str]:
    """Explain the first point at which more of the second key widens the range that meets the target."""
    is_found = boundary["status"] == roots.FOUND
    elasticity = boundary["slope"] * boundary["along_value"] / boundary["value"]
    is_notable = elasticity.abs() > surprises.NOTABLE
    root_moves = is_found & is_notable & _widens(boundary["slope"], boundary["favourable"])
    # The root may also enter or leave the bounds between two rows.
    range_grows = boundary["favourable"].map(_RANGE_MET).diff() > 0
    rows = boundary[root_moves | range_grows]
    if rows.empty:
        return []
    row = rows.iloc[0]
    there = study.replace({row["along"]: row["along_value"]})
    if row["status"] == roots.FOUND:
        there = there.replace({row["parameter"]: row["value"]})
    place = f"At {row['along']}={row['along_value']:.4g}"
    return surprises.explain_anew(there, [row["along"]], subject, monitor, place)


def _widens(movement: pd.Series, favourable: pd.Series | str) -> pd.Series:
    """Whether a root that moves so leaves more room on its favourable side."""
    return (movement > 0) == (favourable == "lower")
