"""The page of `sensitivity`, the main experiment. Each module here makes the sections on one topic."""

from collections.abc import Iterator

from qkdjax.core.result import Result
from qkdjax.estimation import keycheck
from qkdjax.report.pages.sensitivity import comparison, costs, levers, outages, service
from qkdjax.report.pages.sensitivity.flips import has_flips
from qkdjax.report.pages.sensitivity.flips import section as _flips
from qkdjax.report.pages.sensitivity.levers import section as _levers
from qkdjax.report.section import PageSection


def sections(result: Result) -> Iterator[PageSection]:
    """Yield the page's sections. The key network comes first if it fails its check."""
    failed = keycheck.failed(result)
    if failed:
        yield outages.key_network(result)
    yield comparison.section(result)
    if has_flips(result):
        yield _flips(result)
    yield service.section(result)
    yield outages.weak_spots(result)
    if "key_network" in result.facts and not failed:
        yield outages.key_network(result)
    if "trace" in result.tables:
        yield outages.worst_event(result)
    yield costs.section(result)
    yield _levers(result, failed)
    yield levers.assumptions(result)
