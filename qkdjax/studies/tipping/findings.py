"""A tipping point in plain sentences, computed from its tables."""

import numpy as np
import pandas as pd

from qkdjax.core import digits
from qkdjax.core.result import Findings
from qkdjax.core.wording import NAMES, availability, counted, listing, money, percent
from qkdjax.economics.metrics import METRICS
from qkdjax.estimation import phrases
from qkdjax.estimation.caveats import scope_sentence, sla_levels
from qkdjax.estimation.phrases import keyed
from qkdjax.studies.tipping import roots
from qkdjax.studies.tipping.question import Question, Range
from qkdjax.studies.tipping.residual import Root
from qkdjax.studies.tipping.slas import sla_sentences

_STEP_DB_KM = 0.01  # the paper's step in attenuation
_CLOSE = 0.01  # two tipping points this near, relatively, lead to the same decision


def findings(
    question: Question, root: Root, tables: dict[str, pd.DataFrame], surprises: list[str]
) -> Findings:
    """`surprises` explain why more demand seems to help, and follow the answer at once."""
    searched = tables["evaluations"][tables["evaluations"]["stage"] == "search"]
    sentences = []
    if "boundary" in tables and question.along:
        sentences.append(_boundary(question, question.along, tables["boundary"]))
    if root.status == roots.FOUND:
        sentences.append(_found(question, root))
    else:
        sentences.append(_not_found(question, root, searched))
    sentences += surprises
    params = question.study.params
    if "root_sla" in tables:
        sentences += sla_sentences(question, tables["root_sla"], params.sla.scope)
    if "root_sla" in tables or sla_levels(params, question.metric, question.options.traffic_class):
        sentences.append(scope_sentence(params))
    further, method = [], [_effort(tables["effort"])]
    if "root_sensitivity" in tables:
        smooth = tables["root_sensitivity"].query("not kink")
        further = _offset(question, root, smooth) + _movers(smooth)
    if "confirmation" in tables:
        fresh = tables["confirmation"].iloc[0]
        in_doubt = fresh["verdict"] != "confirmed" and not is_close(root.value, fresh)
        (sentences if in_doubt else method).append(_confirmation(question, root, fresh))
    return Findings(sentences, further, method)


def written_root(value: float, low: float, high: float, unit: str) -> digits.Written:
    """A tipping point may be known far better than the figures that it comes from."""
    if low == high:
        return digits.Written(_amount(value, unit), "")
    return digits.estimate(value, low, high, unit, most=6)


def is_close(root: float, fresh: pd.Series) -> bool:
    """Whether the row of `confirmation.csv` is too near the root for a difference to matter."""
    return "value" in fresh and abs(fresh["value"] - root) < _CLOSE * abs(root)


def _amount(value: float, unit: str) -> str:
    if unit == "$":
        return money(float(value))
    if unit == "bit" and abs(value) >= 1e5:
        value, unit = value / 1e6, "Mbit"
    size = f"{value:,.0f}" if 1e3 <= abs(value) < 1e12 else f"{value:.4g}"
    return f"{size} {'' if unit == 'share' else unit.replace('1/', 'per ')}".strip()


def _of(key: Range, value: float) -> str:
    return _amount(value, key.declaration.unit)


def _spread(key: Range, value: float, low: float, high: float) -> str:
    return str(written_root(value, low, high, key.declaration.unit))


def _level(question: Question, value: float) -> str:
    if question.is_share and METRICS[question.metric].complement:
        return availability(value)
    return _amount(value, METRICS[question.metric].unit)


def _target(question: Question) -> str:
    return f"{question.target:.12g}" if question.is_share else _level(question, question.target)


def _subject(question: Question) -> str:
    options = question.options
    return phrases.subject(options.architecture, question.metric, options.traffic_class, options.versus)


def _claim(question: Question) -> str:
    """What holds on the favourable side."""
    if question.is_sla:
        return f"{NAMES[question.options.architecture]} meets every SLA"
    if question.rival:
        figure = phrases.metric_name(question.metric)
        return f"{NAMES[question.options.architecture]} beats {NAMES[question.rival]} on {figure}"
    side = "at least" if question.more_is_better else "at most"
    return f"{_subject(question)} is {side} {_target(question)}"


def _found(question: Question, root: Root) -> str:
    key = question.parameter
    side = "up to" if root.favourable == "lower" else "above"
    along = question.along
    given = f"With {keyed(along.key)} at {_of(along, along.own)}, " if along else ""
    return (
        f"{given}{_claim(question)} with {keyed(key.key)} {side} "
        f"{_spread(key, root.value, root.low, root.high)}"
        f"{', where the two break even' if question.rival else ''}. This study has {_of(key, key.own)}."
    )


def _not_found(question: Question, root: Root, searched: pd.DataFrame) -> str:
    key, subject, target = question.parameter, _subject(question), _target(question)
    span = f"{keyed(key.key)} from {_of(key, key.low)} to {_of(key, key.high)}"
    ends = [(_of(key, low), _of(key, high)) for low, high in root.places]
    places = listing([f"at {low}" if low == high else f"between {low} and {high}" for low, high in ends])
    narrow = "Narrow tipping.bounds"
    if root.status == roots.SEVERAL:
        along = keyed(key.key)
        return f"Several crossings: along {along}, {subject} crosses {target} {places}. {narrow} to one."
    there = f"for {keyed(key.key)} {places}"
    if root.status == roots.JUMP:
        rows = [(searched["parameter_value"] - end).abs().argmin() for end in root.places[0]]
        before, after = (_level(question, value) for value in searched["value"].iloc[rows])
        return f"A jump, not a crossing: {subject} goes from {before} to {after} {there}, skipping {target}."
    if root.status == roots.NOT_CONVERGED:
        return f"The search did not settle: {subject} passes {target} {there}. {narrow}."
    if root.status == roots.UNDEFINED:
        where, why = "at every point tried", "Nothing is served there"
        if not searched.empty:
            where = f"in part, and was not seen to cross {target} elsewhere"
        if question.metric == "cis":
            why = "CIS needs more secure output than PQC-only's"
        return f"No tipping point: for {span}, {subject} is undefined {where}. {why}."
    if root.status == roots.FLAT and root.places:
        return f"A flat stretch: {subject} stays level at {target} {there}, so no one value is the answer."
    nearest = searched.iloc[int(np.argmin((searched["value"] - question.target).abs()))]
    at, level = _of(key, nearest["parameter_value"]), _level(question, nearest["value"])
    if root.status == roots.FLAT:
        return f"Flat: for {span}, {subject} stays at {level}. Try another parameter."
    outcome = _claim(question) if root.favourable == "everywhere" else _denial(question)
    if question.is_sla:
        level = f"{level} times the downtime that an SLA allows"
    sentence = f"No crossing: {outcome} for {span}. It comes nearest at {at}, with {level}."
    if ((searched["ci_low"] <= question.target) & (question.target <= searched["ci_high"])).any():
        sentence += " The intervals do not rule a crossing out: raise run.seeds."
    return sentence


def _denial(question: Question) -> str:
    if question.is_sla:
        return f"{NAMES[question.options.architecture]} misses an SLA"
    if question.rival:
        return _claim(question).replace(" beats ", " never beats ")
    return f"{_subject(question)} stays {'below' if question.more_is_better else 'above'} {_target(question)}"


def _boundary(question: Question, along: Range, table: pd.DataFrame) -> str:
    key, rooted = question.parameter, table[table["status"] == roots.FOUND]
    missing = table["status"][table["status"] != roots.FOUND].value_counts()
    gaps = listing([f"{status.replace('_', ' ')} at {count}" for status, count in missing.items()])
    if rooted.empty:
        return f"No boundary was found at {len(table)} values of {keyed(along.key)}: {gaps}."
    ends = [
        f"{'up to' if row.favourable == 'lower' else 'above'} "
        f"{written_root(row.value, row.ci_low, row.ci_high, key.declaration.unit).value} at "
        f"{_of(along, row.along_value)}"
        for row in rooted.iloc[sorted({0, len(rooted) - 1})].itertuples()
    ]
    rest = f" Of its {len(table)} values, the rest have no tipping point: {gaps}." if gaps else ""
    return (
        f"Depending on {keyed(along.key)}, {_claim(question)} with {keyed(key.key)} "
        f"{', and '.join(ends)}.{rest}"
    )


def _offset(question: Question, root: Root, table: pd.DataFrame) -> list[str]:
    partner = {"fiber.alpha": "buffer.b_min", "buffer.b_min": "fiber.alpha"}.get(question.parameter.key)
    rows = table[(table["parameter"] == partner) & (table["ci_low"] * table["ci_high"] > 0)]
    if rows.empty or root.reading is None:
        return []
    slope = rows["derivative"].iloc[0]
    bits = _STEP_DB_KM * (slope if partner == "fiber.alpha" else 1 / slope)
    buffer = root.reading.study.params.buffer
    fits = 0 <= np.mean(buffer.b_min) + bits <= np.mean(buffer.b_max)
    return [
        f"About {abs(bits) / 1e6:.3g} Mbit {'more' if bits > 0 else 'less'} buffer reserve (b_min) offsets "
        f"{_STEP_DB_KM:g} dB/km more attenuation{'' if fits else ', which is beyond the range of b_min'}."
    ]


def _movers(table: pd.DataFrame) -> list[str]:
    top = table[table["elasticity"] != 0].head(3)
    moves = [
        f"by {row.elasticity:+.2g}% for {keyed(row.parameter)}".replace("by -", "by −")
        for row in top.itertuples()
    ]
    return [f"A 1% rise in another parameter moves the tipping point most {listing(moves)}."] if moves else []


def _confirmation(question: Question, root: Root, row: pd.Series) -> str:
    if row["verdict"] == "undefined":
        return f"On fresh seeds, {_subject(question)} is undefined at this point, so it is not confirmed."
    where = _spread(question.parameter, row["value"], row["ci_low"], row["ci_high"])
    if row["verdict"] == "confirmed":
        return f"Fresh seeds confirm it within the intervals: they put it at {where}."
    if is_close(root.value, row):
        return (
            f"Fresh seeds put it at {where}, only {percent(abs(row['value'] / root.value - 1), 1)} away. "
            "That is more than the narrow intervals allow for, but the answer stands."
        )
    return (
        f"Fresh seeds put it at {where}, further off than the two intervals allow for. One run in 20 "
        "differs so by chance; raise run.seeds."
    )


def _effort(effort: pd.DataFrame) -> str:
    search, *rest = effort.itertuples()
    more = listing([f"{row.evaluations} for the {row.stage}" for row in rest if row.evaluations])
    return (
        f"The search took {counted(search.evaluations, 'evaluation')}{f', then {more}' if more else ''}, "
        f"from {counted(int(effort['simulations'].sum()), 'simulation')} in all."
    )
