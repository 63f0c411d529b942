"""The answer of the paper's study in plain sentences, and the table of SLA verdicts that leads it."""

from collections.abc import Mapping

import pandas as pd

from qkdjax.core.result import Findings
from qkdjax.core.wording import NAMES, availability, listing, money
from qkdjax.estimation import phrases
from qkdjax.estimation.figures import verdict
from qkdjax.studies.paper.claims import under
from qkdjax.studies.paper.plan import NETWORKS, OUTAGES
from qkdjax.studies.paper.rule import INDEPENDENT

_CELL_AND_ARCHITECTURE = ["network", "band", "curve", "sharing", "architecture"]
_WORST_FIRST = ("missed", "undecided", "met")
_DEVICE_WORDS = {"dv": "discrete-variable", "cv": "continuous-variable"}
_OUTAGE_WORDS = {"exhaustion": "running out of key", "threshold": "any time below the reserve"}


def sla_table(design: pd.DataFrame, classes: pd.DataFrame) -> pd.DataFrame:
    """Return, for each cell and architecture, whether every class meets its target, and at what cost."""
    by_class = design[design["metric"] == "availability"].merge(classes, on="class")
    by_class["verdict"] = [
        verdict(row.ci_low, row.ci_high, row.availability_target) for row in by_class.itertuples()
    ]
    verdicts = by_class.groupby(_CELL_AND_ARCHITECTURE, sort=False)["verdict"].agg(_worst_verdict)

    overall = design[design["class"] == "all"]
    metrics = overall.pivot(index=_CELL_AND_ARCHITECTURE, columns="metric", values="value")
    # The design table leaves out an LCoSec that is infinite because nothing is served.
    figures = metrics.reindex(columns=["min_availability", "lcosec", "eac"]).fillna(float("inf"))
    return verdicts.to_frame().join(figures).reset_index()


def _worst_verdict(verdicts: pd.Series) -> str:
    return min(verdicts, key=_WORST_FIRST.index)


def findings(tables: Mapping[str, pd.DataFrame], outage: str, runs: int, caveats: list[str]) -> Findings:
    """Return the study's findings. `outage` is the user's definition, whose verdicts join the summary."""
    summary = [_sla_sentence(str(curve), rows) for curve, rows in tables["sla"].groupby("curve", sort=False)]
    summary += caveats
    summary.append(_claims_sentence(tables["claims"], outage))

    further = [_claims_sentence(tables["claims"], other) for other in OUTAGES if other != outage]
    own_runs = tables["runs"][tables["runs"]["outage"] == outage]
    further += [_network_sentence(own_runs, network) for network in NETWORKS]
    return Findings(summary, further, [_method_sentence(tables, runs)])


def _sla_sentence(curve: str, rows: pd.DataFrame) -> str:
    """Say in how many cells each architecture meets every SLA. `rows` are one curve's in `sla.csv`."""
    cells_met = (rows["verdict"] == "met").groupby(rows["architecture"]).sum()
    sometimes = [f"{NAMES[name]} in {cells_met[name]}" for name in NAMES if cells_met[name]]
    never = [NAMES[name] for name in NAMES if not cells_met[name]]
    cells = f"{len(rows) // len(NAMES)} combinations of network, band and sharing rule"

    if sometimes:
        answer = f"every SLA is met by {listing(sometimes)} of the {cells}"
        if never:
            answer += f", and by {listing(never)} in none"
    else:
        answer = f"no architecture meets every SLA in any of the {cells}"
    undecided = int((rows["verdict"] == "undecided").sum())
    if undecided:
        answer += f" ({undecided} undecided)"
    return f"With {_DEVICE_WORDS.get(curve, 'your')} devices (qkd={curve}), {answer}."


def _network_sentence(runs: pd.DataFrame, network: str) -> str:
    """Say what GOOSE availability each architecture gives on the network, and what it costs a year."""
    means = runs[runs["network"] == network].groupby("architecture")[["availability_goose", "eac"]].mean()
    parts = [
        f"{availability(goose)} for {money(eac)} a year with {NAMES[architecture]}"
        for architecture, goose, eac in means.loc[list(NAMES)].itertuples()
    ]
    return f"{NETWORKS[network]}: mean GOOSE availability is {listing(parts)}."


def _claims_sentence(claims: pd.DataFrame, outage: str) -> str:
    """Say how all claims fare under one definition of an outage, and how the independent ones do."""
    judged = under(claims, outage)
    independent = judged[judged["basis"] == INDEPENDENT.kind]
    return (
        f"If an outage is {_OUTAGE_WORDS[outage]} (outage={outage}), "
        f"of the paper's {len(judged)} claims we {_tally(judged)}. "
        f"Of the {len(independent)} that count as evidence, we {_tally(independent)}."
    )


def _tally(claims: pd.DataFrame) -> str:
    verdicts = list(claims["verdict"])
    return (
        f"agree with {verdicts.count('agrees')}, differ on {verdicts.count('differs')} "
        f"and leave {verdicts.count('undecided')} undecided"
    )


def _method_sentence(tables: Mapping[str, pd.DataFrame], runs: int) -> str:
    """Say what the figures rest on, and how the event solver compares with the 1 s model if that ran."""
    sentence = f"The figures and claims rest on {runs:,} runs of the event solver."
    if "solver_check" in tables:
        row = tables["solver_check"].set_index(["architecture", "metric"]).loc["hybrid", "max_unavailability"]
        event = phrases.exact("max_unavailability", row["event"])
        stepped = phrases.written("max_unavailability", row["value"], row["ci_low"], row["ci_high"])
        sentence += (
            f" On metro it puts Hybrid's critical unavailability at {event}, and the 1 s model at {stepped}."
        )
    return f"{sentence} The paper publishes no parameters, so a difference may come from our assumptions."
