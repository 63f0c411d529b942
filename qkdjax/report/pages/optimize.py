"""The optimized design: what it saves, what each site gets, and what more availability would cost."""

from collections.abc import Iterator

from qkdjax.core.result import Result
from qkdjax.report import design
from qkdjax.report.pages import plan
from qkdjax.report.section import PageSection


def sections(result: Result) -> Iterator[PageSection]:
    if "plan_links" in result.tables:
        yield from plan.sections(result)
        return
    yield from design.out_of_reach(result)
    yield design.trade_off(result)
    yield design.buffers(result)
