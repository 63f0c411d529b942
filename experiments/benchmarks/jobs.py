"""Time whole jobs of the command line, from the start of Python to the finished report."""

import tempfile
from collections.abc import Iterator

from benchmarks.timing import Row, process
from qkdjax import load

_MAIN_JOB = ("-m", "qkdjax", "+experiment=sensitivity")
_PLANS = (
    "network=metro",
    "network=longhaul",
    "network=distribution",
    "disturbances=default traffic.peers=any",
    "disturbances=default keys=pooled sla.scope=mean",
)


def jobs() -> Iterator[Row]:
    """Run the main job with an empty cache and with a full one, and then the default grid."""
    with tempfile.TemporaryDirectory() as cache:
        yield "Main job, first run", str(process(*_MAIN_JOB, cache=cache))
        yield "Main job, second run", str(process(*_MAIN_JOB, cache=cache))
        yield "qkd=cv, after those", str(process(*_MAIN_JOB, "qkd=cv", cache=cache))
        yield "qkd=cv, second run", str(process(*_MAIN_JOB, "qkd=cv", cache=cache))
    yield "21 × 21 grid at 64 seeds, first run", str(process("-m", "qkdjax", "+experiment=grid"))


def plans() -> Iterator[Row]:
    """Plan each built-in network, and give the plan's cost beside that of the network as given."""
    for keys in _PLANS:
        with tempfile.TemporaryDirectory() as folder:
            finished = process("-m", "qkdjax", "+experiment=plan", *keys.split(), f"hydra.run.dir={folder}")
            plan = load(folder)
        lcosec = plan.tables["designs"].query("metric == 'lcosec'").set_index("design")["value"]
        is_equipped = plan.tables["plan_links"]["chains"] > 0
        yield (
            f"Plan, {keys}: {plan.facts['status']} on {is_equipped.sum()} of {len(is_equipped)} links",
            f"LCoSec {lcosec['optimized']:.3f}, as given {lcosec['study']:.3f}, {finished}",
        )
