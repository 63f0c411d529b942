"""A tipping point in plain sentences, computed from its tables."""

import numpy as np
import pandas as pd

from qkdjax.core import digits
from qkdjax.core.result import Findings
from qkdjax.core.wording import counted, listing, percent
from qkdjax.estimation.caveats import scope_sentence, sla_levels
from qkdjax.estimation.phrases import keyed
from qkdjax.studies.tipping import roots, wording
from qkdjax.studies.tipping.locate import Root
from qkdjax.studies.tipping.question import Question
from qkdjax.studies.tipping.ranges import Range
from qkdjax.studies.tipping.slas import sla_sentences

_ATTENUATION_STEP_DB_KM = 0.01  # the paper's step in attenuation
_CLOSE = 0.01  # two tipping points this near, relatively, lead to the same decision
_NAMED_MOVERS = 3  # how many of the keys that move the root are named


def findings(
    question: Question, root: Root, tables: dict[str, pd.DataFrame], surprises: list[str]
) -> Findings:
    """Return the sentences. `surprises` explain why more demand seems to help, and follow the answer."""
    summary = []
    if question.along:
        summary.append(_boundary(question, question.along, tables["boundary"]))
    if root.status == roots.FOUND:
        summary.append(_found(question, root))
    else:
        evaluations = tables["evaluations"]
        summary.append(_not_found(question, root, evaluations[evaluations["stage"] == "search"]))
    summary += surprises

    params = question.study.params
    if "root_sla" in tables:
        summary += sla_sentences(question, tables["root_sla"], params.sla.scope)
    if "root_sla" in tables or sla_levels(params, question.metric, question.options.traffic_class):
        summary.append(scope_sentence(params))

    further = []
    if "root_sensitivity" in tables:
        smooth = tables["root_sensitivity"].query("not kink")
        further = _reserve_against_attenuation(question, root, smooth) + _strongest_movers(smooth)

    method = [_effort(tables["effort"])]
    if "confirmation" in tables:
        fresh = tables["confirmation"].iloc[0]
        sentence = _confirmation(question, root, fresh)
        if fresh["verdict"] == "confirmed" or is_close(root.value, fresh):
            method.append(sentence)
        else:  # a doubt about the answer belongs beside it
            summary.append(sentence)
    return Findings(summary, further, method)


def written_root(value: float, low: float, high: float, unit: str) -> digits.Written:
    """Write a root and its interval.

    It gets up to six digits, since it may be known far better than the figures that it comes from.
    """
    if low == high:
        return digits.Written(wording.amount(value, unit), "")
    return digits.estimate(value, low, high, unit, most=6)


def is_close(root: float, fresh: pd.Series) -> bool:
    """Return whether `fresh`, the row of `confirmation.csv`, is too near the root for it to matter."""
    return "value" in fresh and abs(fresh["value"] - root) < _CLOSE * abs(root)


def _found(question: Question, root: Root) -> str:
    """Give the root, the side on which the target is met, and the study's own value."""
    parameter = question.parameter
    along = question.along
    condition = ""
    if along:
        condition = f"With {keyed(along.key)} at {wording.key_amount(along, along.own)}, "
    side = wording.favourable_side(root.favourable)
    value = written_root(root.value, root.low, root.high, parameter.declaration.unit)
    break_even = ", where the two break even" if question.rival else ""
    return (
        f"{condition}{wording.claim(question)} with {keyed(parameter.key)} {side} {value}{break_even}. "
        f"This study has {wording.key_amount(parameter, parameter.own)}."
    )


def _not_found(question: Question, root: Root, searched: pd.DataFrame) -> str:
    """Say why there is no single root. `searched` holds the search's rows of `evaluations.csv`."""
    if root.status == roots.UNDEFINED:
        return _undefined(question, searched)
    if root.brackets:
        return _bracketed(question, root, searched)
    return _on_one_side(question, root, searched)


def _undefined(question: Question, searched: pd.DataFrame) -> str:
    """Say that the metric is undefined in all or part of the range, and why."""
    where = "at every point tried"
    if not searched.empty:
        where = f"in part, and was not seen to cross {wording.target(question)} elsewhere"
    why = "Nothing is served there"
    if question.metric == "cis":
        why = "CIS needs more secure output than PQC-only's"
    subject = wording.subject(question)
    return f"No tipping point: for {_span(question.parameter)}, {subject} is undefined {where}. {why}."


def _bracketed(question: Question, root: Root, searched: pd.DataFrame) -> str:
    """Say what lies in the root's brackets: crossings, a jump, an unsettled search or a flat stretch."""
    parameter = question.parameter
    key = keyed(parameter.key)
    subject = wording.subject(question)
    target = wording.target(question)
    places = listing([_place(parameter, low, high) for low, high in root.brackets])
    if root.status == roots.SEVERAL:
        return (
            f"Several crossings: along {key}, {subject} crosses {target} {places}. "
            "Narrow tipping.bounds to one."
        )
    there = f"for {key} {places}"
    if root.status == roots.JUMP:
        low, high = root.brackets[0]
        before = wording.metric_amount(question, _nearest(searched, "parameter_value", low)["value"])
        after = wording.metric_amount(question, _nearest(searched, "parameter_value", high)["value"])
        return f"A jump, not a crossing: {subject} goes from {before} to {after} {there}, skipping {target}."
    if root.status == roots.NOT_CONVERGED:
        return f"The search did not settle: {subject} passes {target} {there}. Narrow tipping.bounds."
    return f"A flat stretch: {subject} stays level at {target} {there}, so no one value is the answer."


def _on_one_side(question: Question, root: Root, searched: pd.DataFrame) -> str:
    """Say that the metric stays on one side of the target, and how near it comes."""
    span = _span(question.parameter)
    nearest = _nearest(searched, "value", question.target)
    level = wording.metric_amount(question, nearest["value"])
    if root.status == roots.FLAT:
        return f"Flat: for {span}, {wording.subject(question)} stays at {level}. Try another parameter."

    outcome = wording.claim(question) if root.favourable == "everywhere" else wording.denial(question)
    if question.is_sla:
        level = f"{level} times the downtime that an SLA allows"
    at = wording.key_amount(question.parameter, nearest["parameter_value"])
    sentence = f"No crossing: {outcome} for {span}. It comes nearest at {at}, with {level}."
    holds_target = (searched["ci_low"] <= question.target) & (question.target <= searched["ci_high"])
    if holds_target.any():
        sentence += " The intervals do not rule a crossing out: raise run.seeds."
    return sentence


def _nearest(table: pd.DataFrame, column: str, value: float) -> pd.Series:
    """Return the row whose `column` is nearest to `value`."""
    return table.iloc[int((table[column] - value).abs().argmin())]


def _span(varied: Range) -> str:
    low = wording.key_amount(varied, varied.low)
    high = wording.key_amount(varied, varied.high)
    return f"{keyed(varied.key)} from {low} to {high}"


def _place(varied: Range, low: float, high: float) -> str:
    """Write a bracket, as one value if its ends read the same."""
    written_low = wording.key_amount(varied, low)
    written_high = wording.key_amount(varied, high)
    if written_low == written_high:
        return f"at {written_low}"
    return f"between {written_low} and {written_high}"


def _boundary(question: Question, along: Range, table: pd.DataFrame) -> str:
    """Give the first and the last root of the boundary, and count the points that have none."""
    is_found = table["status"] == roots.FOUND
    failure_counts = table["status"][~is_found].value_counts()
    failures = listing([f"{status.replace('_', ' ')} at {count}" for status, count in failure_counts.items()])
    found = list(table[is_found].itertuples())
    if not found:
        return f"No boundary was found at {len(table)} values of {keyed(along.key)}: {failures}."

    parameter = question.parameter
    end_rows = [found[0], found[-1]] if len(found) > 1 else found
    ends = []
    for row in end_rows:
        side = wording.favourable_side(row.favourable)
        value = written_root(row.value, row.ci_low, row.ci_high, parameter.declaration.unit).value
        ends.append(f"{side} {value} at {wording.key_amount(along, row.along_value)}")
    sentence = (
        f"Depending on {keyed(along.key)}, {wording.claim(question)} with {keyed(parameter.key)} "
        f"{', and '.join(ends)}."
    )
    if failures:
        sentence += f" Of its {len(table)} values, the rest have no tipping point: {failures}."
    return sentence


def _reserve_against_attenuation(question: Question, root: Root, sensitivities: pd.DataFrame) -> list[str]:
    """Say how much b_min makes up for a step in attenuation, if the search was along one of the two."""
    partner = {"fiber.alpha": "buffer.b_min", "buffer.b_min": "fiber.alpha"}.get(question.parameter.key)
    has_sure_sign = sensitivities["ci_low"] * sensitivities["ci_high"] > 0
    rows = sensitivities[(sensitivities["parameter"] == partner) & has_sure_sign]
    if rows.empty or root.reading is None:
        return []

    derivative = rows["derivative"].iloc[0]  # of the root in the partner
    bits_per_db_km = derivative if partner == "fiber.alpha" else 1 / derivative
    bits = _ATTENUATION_STEP_DB_KM * bits_per_db_km
    direction = "more" if bits > 0 else "less"
    buffer = root.reading.study.params.buffer
    fits = 0 <= np.mean(buffer.b_min) + bits <= np.mean(buffer.b_max)
    caveat = "" if fits else ", which is beyond the range of b_min"
    return [
        f"About {abs(bits) / 1e6:.3g} Mbit {direction} buffer reserve (b_min) offsets "
        f"{_ATTENUATION_STEP_DB_KM:g} dB/km more attenuation{caveat}."
    ]


def _strongest_movers(sensitivities: pd.DataFrame) -> list[str]:
    """Name the keys that move the root most. The table comes sorted by the size of the elasticity."""
    strongest = sensitivities[sensitivities["elasticity"] != 0].head(_NAMED_MOVERS)
    moves = []
    for row in strongest.itertuples():
        move = f"by {row.elasticity:+.2g}% for {keyed(row.parameter)}"
        moves.append(move.replace("by -", "by −"))  # a minus sign, not a hyphen
    if not moves:
        return []
    return [f"A 1% rise in another parameter moves the tipping point most {listing(moves)}."]


def _confirmation(question: Question, root: Root, fresh: pd.Series) -> str:
    """Say where fresh seeds put the root. `fresh` is the row of `confirmation.csv`."""
    if fresh["verdict"] == "undefined":
        subject = wording.subject(question)
        return f"On fresh seeds, {subject} is undefined at this point, so it is not confirmed."
    unit = question.parameter.declaration.unit
    where = written_root(fresh["value"], fresh["ci_low"], fresh["ci_high"], unit)
    if fresh["verdict"] == "confirmed":
        return f"Fresh seeds confirm it within the intervals: they put it at {where}."
    if is_close(root.value, fresh):
        return (
            f"Fresh seeds put it at {where}, only {percent(abs(fresh['value'] / root.value - 1), 1)} away. "
            "That is more than the narrow intervals allow for, but the answer stands."
        )
    return (
        f"Fresh seeds put it at {where}, further off than the two intervals allow for. One run in 20 "
        "differs so by chance; raise run.seeds."
    )


def _effort(effort: pd.DataFrame) -> str:
    """Count the evaluations of each stage, and the simulations of all."""
    search, *later_stages = effort.itertuples()
    sentence = f"The search took {counted(search.evaluations, 'evaluation')}"
    later = [f"{row.evaluations} for the {row.stage}" for row in later_stages if row.evaluations]
    if later:
        sentence += f", then {listing(later)}"
    return f"{sentence}, from {counted(int(effort['simulations'].sum()), 'simulation')} in all."
