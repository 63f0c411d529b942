"""The page of `sensitivity`, the main experiment. Each module here makes the sections on one topic."""

from collections.abc import Iterator

from qkdjax.core.result import Result
from qkdjax.estimation import keycheck
from qkdjax.report.pages.sensitivity import comparison, costs, flips, levers, outages, service
from qkdjax.report.section import PageSection


def sections(result: Result) -> Iterator[PageSection]:
    """Yield the page's sections. The key network comes first if it fails its check."""
    failed = keycheck.failed(result)
    if failed:
        yield outages.key_network(result)
    yield comparison.section(result)
    if flips.has_flips(result):
        yield flips.section(result)
    yield service.section(result)
    yield outages.weak_spots(result)
    if "key_network" in result.facts and not failed:
        yield outages.key_network(result)
    if "trace" in result.tables:
        yield outages.worst_event(result)
    yield costs.section(result)
    yield levers.section(result, failed)
    yield levers.assumptions(result)
