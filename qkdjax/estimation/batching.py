"""Simulate any number of points within the memory budget, with a checkpoint after each batch."""

import hashlib
import math
from collections.abc import Callable
from functools import partial

import numpy as np

from qkdjax.core.result import Monitor
from qkdjax.estimation.batch_means import USUAL_GROUPS, group_count
from qkdjax.estimation.duration import expected_seconds, layout_seconds
from qkdjax.estimation.points import Changes, Points, chosen, even_size
from qkdjax.estimation.simulation import MOST_POINTS, Simulation, simulate
from qkdjax.solvers.base import Gradients
from qkdjax.study import Study

Arrays = dict[str, np.ndarray]


def over_points(
    study: Study,
    points: Changes,
    read: Callable[[Simulation], Arrays],
    monitor: Monitor,
    *,
    reading: object,
    task: str = "Simulating",
    groups: int = USUAL_GROUPS,
    gradients: Gradients = Gradients.NONE,
    budget_s: float | None = None,
    width: int = 0,
) -> Arrays:
    """What `read` takes from each batch, joined along its first axis in the order of the points.

    Each point has the routes and trusted nodes of a separate run. So the simulation that `read` gets may
    be that of a relative of `study`, with the same sites and pools.

    `reading` tells this use of the points from others, in the checkpoints' names. Calls with one `width`
    of batch share their compiled code.
    """
    layouts = _by_layout(study, points)
    counts = [len(own.simulated) for _, own in layouts]
    study.check_work(points=sum(counts))
    monitor.expect(expected_seconds_at(study, points, gradients=bool(gradients)))
    # The width that most layouts need, so that a few large ones do not make all the others wait.
    usual = int(np.ceil(np.median(counts)))
    width = even_size(width or usual, _most_simulated(study, groups, gradients))
    batches = [members[rows] for members, own in layouts for rows in own.batches(width)]
    latest = study

    def compute(number: int, changes: Changes) -> Arrays:
        nonlocal latest
        # Neighbouring points often have the same trusted nodes, and then share their timelines too.
        latest = latest.at(chosen(changes, 0))
        simulation = simulate(
            latest,
            changes,
            groups=groups,
            gradients=gradients,
            width=width,
            budget_s=budget_s and budget_s / len(batches),
            progress=lambda share: monitor.progress(task, number + share, len(batches)),
        )
        return read(simulation)

    subject = repr((study.config, reading, list(points))).encode()
    parts = []
    for number, members in enumerate(batches):
        monitor.progress(task, number, len(batches))
        changes = chosen(points, members)
        digest = hashlib.sha256(subject + b"".join(values.tobytes() for values in changes.values()))
        parts.append(
            monitor.checkpoint(f"points-{digest.hexdigest()[:24]}", partial(compute, number, changes))
        )
    monitor.progress(task, len(batches), len(batches))
    order = np.argsort(np.concatenate(batches))
    return {name: np.concatenate([part[name] for part in parts])[order] for name in parts[0]}


def expected_seconds_at(study: Study, points: Changes, *, gradients: bool) -> float:
    """Roughly how long `over_points` takes."""
    flat = Points(study.params, points)
    layouts = len(flat.alike_in(list(filter(study.moves_layout, points))))
    each = math.ceil(len(flat.simulated) / layouts)
    laying_out = (layouts - 1) * layout_seconds(study)
    return laying_out + expected_seconds(study, each, gradients=gradients, times=layouts)


def _by_layout(study: Study, points: Changes) -> list[tuple[np.ndarray, Points]]:
    """The groups of points that share routes and trusted nodes: their numbers, and the points themselves."""
    flat = Points(study.params, points)
    groups = flat.alike_in(list(filter(study.moves_layout, points)))
    return [(members, flat.with_changes(chosen(points, members))) for members in groups]


def _most_simulated(study: Study, groups: int, gradients: Gradients) -> int:
    """How many points' rate tables and sums fit in a quarter of the memory budget."""
    entries, pools = len(study.topology.entry_pool), study.topology.pools
    sums = (pools, 5 * pools + 3 * entries, 17 * pools + 3 * entries)[gradients]
    rows = group_count(study, groups, gradients=bool(gradients)) + 4
    point_bytes = 160 * entries + 32 * (len(study.terms) + 3) * rows * sums
    return min(MOST_POINTS, study.chunks.budget // 4 // point_bytes)
