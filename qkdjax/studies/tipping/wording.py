"""The phrases from which `findings.py` builds its sentences: amounts, and what a question is about."""

from qkdjax.core.wording import NAMES, availability, money
from qkdjax.economics.metrics import METRICS
from qkdjax.estimation import phrases
from qkdjax.studies.tipping.question import Question
from qkdjax.studies.tipping.ranges import Range


def amount(value: float, unit: str) -> str:
    """Write a value with its unit, as "0.25 dB/km" or "20 Mbit"."""
    if unit == "$":
        return money(float(value))
    if unit == "bit" and abs(value) >= 1e5:
        value = value / 1e6
        unit = "Mbit"
    number = f"{value:.4g}"
    if 1e3 <= abs(value) < 1e12:
        number = f"{value:,.0f}"
    if unit == "share":
        return number
    return f"{number} {unit.replace('1/', 'per ')}".strip()


def key_amount(varied: Range, value: float) -> str:
    """Write a value of a varied key."""
    return amount(value, varied.declaration.unit)


def metric_amount(question: Question, value: float) -> str:
    """Write a value of the question's metric."""
    metric = METRICS[question.metric]
    if question.is_share and metric.complement:
        return availability(value)
    return amount(value, metric.unit)


def target(question: Question) -> str:
    """Write the target. A share keeps all the digits that the user gave it."""
    if question.is_share:
        return f"{question.target:.12g}"
    return metric_amount(question, question.target)


def subject(question: Question) -> str:
    """Name the searched figure, as "Hybrid's lowest critical availability"."""
    options = question.options
    return phrases.subject(options.architecture, question.metric, options.traffic_class, options.versus)


def favourable_side(favourable: str) -> str:
    """Return the words that go before a root to say on which side of it the target is met."""
    if favourable == "lower":
        return "up to"
    return "above"


def claim(question: Question) -> str:
    """Say what holds where the target is met, as "Hybrid meets every SLA"."""
    architecture = NAMES[question.options.architecture]
    if question.is_sla:
        return f"{architecture} meets every SLA"
    if question.rival:
        return f"{architecture} beats {NAMES[question.rival]} on {phrases.metric_name(question.metric)}"
    side = "at least" if question.more_is_better else "at most"
    return f"{subject(question)} is {side} {target(question)}"


def denial(question: Question) -> str:
    """Say that the target is met nowhere, as "Hybrid misses an SLA"."""
    architecture = NAMES[question.options.architecture]
    if question.is_sla:
        return f"{architecture} misses an SLA"
    if question.rival:
        return f"{architecture} never beats {NAMES[question.rival]} on {phrases.metric_name(question.metric)}"
    side = "below" if question.more_is_better else "above"
    return f"{subject(question)} stays {side} {target(question)}"
