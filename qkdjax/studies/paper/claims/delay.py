"""The claims of figure 2: the delay of messages on metro."""

from collections.abc import Iterator

import pandas as pd

from qkdjax.core.wording import NAMES
from qkdjax.studies.paper import printed, rule
from qkdjax.studies.paper.delays import at_exceedance
from qkdjax.studies.paper.plan import SHOWN_CLASSES
from qkdjax.studies.paper.rule import Claim, Evidence


def claims(evidence: Evidence) -> Iterator[Claim]:
    """Yield the claims about how often each class is late, and about the shape of its delay."""
    for name in SHOWN_CLASSES:
        yield from _lateness(evidence, name)

    # The delay table is one distribution over all runs and has no intervals, so these are never undecided.
    delays = evidence.tables["delays"]
    yield rule.in_all(
        "Metro median delay is lower for QKD-only than for PQC-only",
        [_median_ms(delays, name, "qkd") < _median_ms(delays, name, "pqc") for name in SHOWN_CLASSES],
        paper="typically",
    )
    yield rule.in_all(
        "Metro delay is spread more widely for QKD-only than for PQC-only",
        [
            _width_ms(delays, name, "qkd") > rule.WIDER * _width_ms(delays, name, "pqc")
            for name in SHOWN_CLASSES
        ],
        note="By the 5–95% range. Without fallback, the delay equation has no term for key supply.",
        paper="typically",
    )


def _lateness(evidence: Evidence, name: str) -> Iterator[Claim]:
    """Yield the claims about the share of the class's messages that exceed its delay bound."""
    subject = f"Metro {name.upper()} P(delay > bound)"
    paper = {arch: by_class[name] for arch, by_class in printed.EXCEEDANCE.items()}
    ours = {
        arch: evidence.sample("runs", f"late_{name}", network="metro", architecture=arch).mean()
        for arch in paper
    }
    for arch in paper:
        claim = f"{subject}, {NAMES[arch]}"
        yield evidence.number(claim, paper[arch], rule.span(ours[arch]), note="See check 1.")
    yield Claim(
        f"{subject} is lower for Hybrid than for PQC-only",
        paper=f"{paper['hybrid']} / {paper['pqc']}",
        ours=rule.listed([ours["hybrid"], ours["pqc"]]),
        tests=rule.rising([ours["hybrid"], ours["pqc"]]),
        note="Hybrid / PQC-only.",
    )


def _median_ms(delays: pd.DataFrame, name: str, architecture: str) -> float:
    return at_exceedance(delays, name, architecture, 0.5, "delay_ms")


def _width_ms(delays: pd.DataFrame, name: str, architecture: str) -> float:
    """Return the range of the class's delay from its 5th to its 95th percentile."""
    slow = at_exceedance(delays, name, architecture, 0.05, "delay_ms")
    fast = at_exceedance(delays, name, architecture, 0.95, "delay_ms")
    return slow - fast
