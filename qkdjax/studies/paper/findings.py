"""The answer of the paper's study in plain sentences, computed from its tables."""

from collections.abc import Iterator, Mapping

import pandas as pd

from qkdjax.core.result import Findings
from qkdjax.core.wording import NAMES, availability, listing, money
from qkdjax.estimation import phrases
from qkdjax.estimation.figures import verdict
from qkdjax.studies.paper.claims import under
from qkdjax.studies.paper.plan import NETWORKS, OUTAGES
from qkdjax.studies.paper.rule import INDEPENDENT, VERDICTS

_CELL = ["network", "band", "curve", "sharing"]
_DEVICES = {"dv": "discrete-variable", "cv": "continuous-variable"}
_OUTAGES = {"exhaustion": "running out of key", "threshold": "any time below the reserve"}


def sla_table(design: pd.DataFrame, classes: pd.DataFrame) -> pd.DataFrame:
    """For each cell and architecture: whether every class meets its target, and at what cost."""
    keys = [*_CELL, "architecture"]
    rows = design[design["metric"] == "availability"].merge(classes, on="class")
    judged = map(verdict, rows["ci_low"], rows["ci_high"], rows["availability_target"])
    verdicts = rows.assign(verdict=list(judged)).groupby(keys, sort=False)["verdict"]
    table = verdicts.agg(lambda words: min(words, key=("missed", "undecided", "met").index))  # the worst
    overall = design[design["class"] == "all"].pivot(index=keys, columns="metric", values="value")
    # The design table leaves out an LCoSec that is infinite because nothing is served.
    figures = overall.reindex(columns=["min_availability", "lcosec", "eac"]).fillna(float("inf"))
    return table.to_frame().join(figures).reset_index()


def findings(tables: Mapping[str, pd.DataFrame], outage: str, runs: int, caveats: list[str]) -> Findings:
    verdicts = dict(zip(OUTAGES, _verdicts(tables["claims"]), strict=True))
    summary = [*_slas(tables["sla"]), *caveats, verdicts.pop(outage)]
    further = [*verdicts.values(), *_networks(tables["runs"][tables["runs"]["outage"] == outage])]
    return Findings(summary, further, [_confidence(tables, runs)])


def _slas(sla: pd.DataFrame) -> Iterator[str]:
    for curve, rows in sla.groupby("curve", sort=False):
        met = (rows["verdict"] == "met").groupby(rows["architecture"]).sum()
        cases = f"{len(rows) // len(NAMES)} combinations of network, band and sharing rule"
        counts = listing([f"{NAMES[name]} in {met[name]}" for name in NAMES if met[name]])
        none = listing([NAMES[name] for name in NAMES if not met[name]])
        answer = f"every SLA is met by {counts}" if counts else "no architecture meets every SLA in any"
        rest = f", and by {none} in none" if counts and none else ""
        if undecided := int((rows["verdict"] == "undecided").sum()):
            rest += f" ({undecided} undecided)"
        yield f"With {_DEVICES.get(str(curve), 'your')} devices (qkd={curve}), {answer} of the {cases}{rest}."


def _networks(runs: pd.DataFrame) -> Iterator[str]:
    for network, name in NETWORKS.items():
        means = runs[runs["network"] == network].groupby("architecture")[["availability_goose", "eac"]].mean()
        parts = [
            f"{availability(goose)} for {money(eac)} a year with {NAMES[architecture]}"
            for architecture, goose, eac in means.loc[list(NAMES)].itertuples()
        ]
        yield f"{name}: mean GOOSE availability is {listing(parts)}."


def _verdicts(claims: pd.DataFrame) -> Iterator[str]:
    def tally(rows: pd.DataFrame) -> str:
        agree, differ, undecided = ((rows["verdict"] == word).sum() for word in VERDICTS)
        return f"agree with {agree}, differ on {differ} and leave {undecided} undecided"

    for outage in OUTAGES:
        judged = under(claims, outage)
        independent = judged[judged["basis"] == INDEPENDENT.kind]
        yield (
            f"If an outage is {_OUTAGES[outage]} (outage={outage}), "
            f"of the paper's {len(judged)} claims we {tally(judged)}. "
            f"Of the {len(independent)} that count as evidence, we {tally(independent)}."
        )


def _confidence(tables: Mapping[str, pd.DataFrame], runs: int) -> str:
    sentence = f"The figures and claims rest on {runs:,} runs of the event solver."
    if "solver_check" in tables:
        row = tables["solver_check"].set_index(["architecture", "metric"]).loc["hybrid", "max_unavailability"]
        event = phrases.exact("max_unavailability", row["event"])
        stepped = phrases.written("max_unavailability", row["value"], row["ci_low"], row["ci_high"])
        sentence += (
            f" On metro it puts Hybrid's critical unavailability at {event}, and the 1 s model at {stepped}."
        )
    return f"{sentence} The paper publishes no parameters, so a difference may come from our assumptions."
