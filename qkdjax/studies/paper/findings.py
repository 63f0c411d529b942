"""The answer of the paper's study in plain sentences, computed from its tables."""

from collections.abc import Iterator, Mapping

import pandas as pd

from qkdjax.core.wording import NAMES, availability, listing, money
from qkdjax.estimation.figures import verdict
from qkdjax.studies.paper.claims import under
from qkdjax.studies.paper.plan import NETWORKS, OUTAGES
from qkdjax.studies.paper.rule import INDEPENDENT, VERDICTS

_CELL = ["network", "band", "curve", "sharing"]


def sla_table(design: pd.DataFrame, classes: pd.DataFrame) -> pd.DataFrame:
    """For each cell and architecture: whether every class meets its target, and at what cost."""
    keys = [*_CELL, "architecture"]
    rows = design[design["metric"] == "availability"].merge(classes, on="class")
    ends = zip(rows["ci_low"], rows["ci_high"], rows["availability_target"], strict=True)
    verdicts = rows.assign(verdict=[verdict(*each) for each in ends]).groupby(keys, sort=False)["verdict"]
    table = verdicts.agg(
        lambda found: next(each for each in ("missed", "undecided", "met") if each in set(found))
    )
    overall = design[design["class"] == "all"].pivot(index=keys, columns="metric", values="value")
    # The design table leaves out an LCoSec that is infinite because nothing is served.
    figures = overall.reindex(columns=["min_availability", "lcosec", "eac"]).fillna(float("inf"))
    return table.to_frame().join(figures).reset_index()


def findings(tables: Mapping[str, pd.DataFrame], outage: str, runs: int) -> list[str]:
    return [
        *_slas(tables["sla"]),
        *_networks(tables["runs"][tables["runs"]["outage"] == outage]),
        *_verdicts(tables["claims"]),
        _confidence(tables, runs),
    ]


def _slas(sla: pd.DataFrame) -> Iterator[str]:
    for curve, own in sla.groupby("curve", sort=False):
        met = (own["verdict"] == "met").groupby(own["architecture"]).sum()
        cases = f"{len(own) // len(NAMES)} combinations of network, band and sharing rule"
        counts = listing([f"{NAMES[each]} in {met[each]}" for each in NAMES if met[each]])
        none = listing([NAMES[each] for each in NAMES if not met[each]])
        answer = f"every SLA is met by {counts}" if counts else "no architecture meets every SLA in any"
        rest = f", and by {none} in none" if counts and none else ""
        open_ = int((own["verdict"] == "undecided").sum())
        yield f"With qkd={curve}, {answer} of the {cases}{rest}{f' ({open_} undecided)' if open_ else ''}."


def _networks(runs: pd.DataFrame) -> Iterator[str]:
    for network, name in NETWORKS.items():
        own = runs[runs["network"] == network].groupby("architecture")[["availability_goose", "eac"]].mean()
        parts = [
            f"{availability(goose)} for {money(eac)} a year with {NAMES[each]}"
            for each, goose, eac in own.loc[list(NAMES)].itertuples()
        ]
        yield f"{name}: mean GOOSE availability is {listing(parts)}."


def _verdicts(claims: pd.DataFrame) -> Iterator[str]:
    def tally(own: pd.DataFrame) -> str:
        agree, differ, open_ = ((own["verdict"] == each).sum() for each in VERDICTS)
        return f"agree with {agree}, differ on {differ} and leave {open_} undecided"

    for outage in OUTAGES:
        own = under(claims, outage)
        independent = own[own["basis"] == INDEPENDENT.kind]
        yield (
            f"With outage={outage}, of the paper's {len(own)} claims we {tally(own)}. "
            f"Of the {len(independent)} that count as evidence, we {tally(independent)}."
        )


def _confidence(tables: Mapping[str, pd.DataFrame], runs: int) -> str:
    sentence = f"The figures and claims rest on {runs:,} runs of the event solver."
    if "solver_check" in tables:
        row = tables["solver_check"].set_index(["architecture", "metric"]).loc["hybrid", "max_unavailability"]
        sentence += (
            f" On metro it puts Hybrid's worst unavailability at {row['event']:.3g}, and the 1 s model at "
            f"{row['value']:.3g} (95% interval {row['ci_low']:.3g} to {row['ci_high']:.3g})."
        )
    return f"{sentence} The paper publishes no parameters, so a difference may come from our assumptions."
