"""Notice where a tipping search finds that more demand helps.

`estimation.surprises` then measures the cause and words it.
"""

import pandas as pd

from qkdjax.core.result import Monitor
from qkdjax.estimation import surprises
from qkdjax.estimation.surprises import Subject, adds_demand
from qkdjax.studies.tipping import roots
from qkdjax.studies.tipping.locate import Root
from qkdjax.studies.tipping.question import Question
from qkdjax.study import Study

# How much of the searched range meets the target, in rising order.
_RANGE_MET = {"nowhere": 0, "lower": 1, "higher": 1, "everywhere": 2}


def explain_surprise(
    study: Study, question: Question, root: Root, tables: dict[str, pd.DataFrame], monitor: Monitor
) -> list[str]:
    """Return at most one finding: on the searched key, or else on the root's derivatives or the boundary."""
    options = question.options
    if options.versus is not None:  # one architecture may simply suffer less from demand than the other
        return []
    subject = Subject(options.architecture, question.metric, options.traffic_class)

    found = []
    if root.reading is None:
        searched = tables["evaluations"].query("stage == 'search'")
        points = pd.DataFrame({question.parameter.key: searched["parameter_value"]})
        found = surprises.in_points(study, points, searched["value"], subject, monitor)
    else:
        keys = _helping_demands(question, root, tables)
        if keys:
            found = surprises.explain_anew(root.reading.study, keys, subject, monitor, "At the tipping point")

    if not found and question.along and adds_demand(study, question.along.key):
        return _explain_boundary(study, tables["boundary"], subject, monitor)
    return found


def _helping_demands(question: Question, root: Root, tables: dict[str, pd.DataFrame]) -> list[str]:
    """Return the config keys for which more traffic helps to meet the target.

    That is the searched key if its higher values meet the target. Otherwise it is those that move the root
    so that a wider range meets it.
    """
    key = question.parameter.key
    if adds_demand(question.study, key) and root.favourable == "higher":
        return [key]
    if "root_sensitivity" not in tables:
        return []
    table = tables["root_sensitivity"]
    has_clear_sign = (table["ci_low"] * table["ci_high"] > 0) & ~table["kink"]
    is_notable = table["elasticity"].abs() > surprises.NOTABLE_ELASTICITY
    helps = _widens(table["derivative"], root.favourable) & has_clear_sign & is_notable
    return [other for other in table["parameter"][helps] if adds_demand(question.study, other)]


def _explain_boundary(study: Study, boundary: pd.DataFrame, subject: Subject, monitor: Monitor) -> list[str]:
    """Explain the first point at which more of the second key widens the range that meets the target."""
    is_found = boundary["status"] == roots.FOUND
    elasticity = boundary["slope"] * boundary["along_value"] / boundary["value"]
    is_notable = elasticity.abs() > surprises.NOTABLE_ELASTICITY
    root_moves = is_found & is_notable & _widens(boundary["slope"], boundary["favourable"])
    # The root may also enter or leave the bounds between two rows.
    range_grows = boundary["favourable"].map(_RANGE_MET).diff() > 0
    rows = boundary[root_moves | range_grows]
    if rows.empty:
        return []

    row = rows.iloc[0]
    study_there = study.replace({row["along"]: row["along_value"]})
    if row["status"] == roots.FOUND:
        study_there = study_there.replace({row["parameter"]: row["value"]})
    place = f"At {row['along']}={row['along_value']:.4g}"
    return surprises.explain_anew(study_there, [row["along"]], subject, monitor, place)


def _widens(derivative: pd.Series, favourable: pd.Series | str) -> pd.Series:
    """Return whether a root with this derivative leaves more room on its favourable side as the key rises."""
    return (derivative > 0) == (favourable == "lower")
