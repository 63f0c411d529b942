"""The page of `optimize`: what the design saves, what each pool gets, and what more availability costs."""

from collections.abc import Iterator

from qkdjax.core.result import Result
from qkdjax.report import design
from qkdjax.report.pages import plan
from qkdjax.report.section import PageSection


def sections(result: Result) -> Iterator[PageSection]:
    """Yield the page's sections. A search that also chose which links get QKD has the page of a plan."""
    if design.is_plan(result):
        yield from plan.sections(result)
        return
    yield from design.out_of_reach(result)
    yield design.trade_off(result)
    yield design.buffers(result)
