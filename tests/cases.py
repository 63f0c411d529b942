"""Small studies, plain references and statistical tolerances that several test files share.

Each new array shape is compiled anew, so tests keep to these few networks.
"""

import networkx as nx
import numpy as np
from scipy import stats

from qkdjax import Study, estimate
from qkdjax.estimation.simulation import simulate
from qkdjax.estimation.tables import sla_table

CLASSES = ("goose", "sv", "pmu", "scada", "m1", "m2", "m3", "m4", "m5")
ONLY_PMU = {f"traffic.classes.{name}": None for name in CLASSES if name != "pmu"}
FALSE_ALARM = 1e-3  # the chance that a statistical test fails on right code, with seeds nobody has tried
# Two days with every kind of disturbance, and many bursts.
EVENTFUL = {
    "disturbances.outages_per_month": 30,
    "disturbances.loss_steps_per_month": 15,
    "disturbances.cuts_per_km_year": 1,
    "disturbances.repair_hours": 2,
    "bursts.per_month": 40,
    "solver": "event",
    "run.days": 2,
    "run.warmup_hours": 2,
    "run.seeds": 4,
}


def pair(changes=None, *, supply=15_000.0, demand=10_000.0):
    """Two sites on one link. Each gets `supply` and needs `demand`, in 100-bit messages."""
    graph = nx.Graph()
    graph.add_edge("A", "B", length_km=10.0, fixed_loss_db=0.0)
    base = {
        "qkd": {"name": "exponential", "r0_bps": 2 * supply, "eta": 0.1},
        "fiber.alpha": 0.0,
        "traffic.classes.pmu.rate_hz": demand / 100,
        "traffic.classes.pmu.mac_bits": 100,
        "traffic.classes.pmu.refresh_hz": 0,
        "traffic.arrivals": "mean",
        "disturbances": "none",
        "solver": "event",
        "run.days": 1,
        "run.warmup_hours": 0,
        "run.seeds": 2,
    }
    return Study(base | ONLY_PMU | (changes or {}), graph=graph)


def full_pair(changes=None, **rates):
    """A `pair` that begins full, for closed forms in which a starved buffer runs down within the day."""
    return pair({"run.start": "full"} | (changes or {}), **rates)


def kite(changes=None):
    """Four sites that are often short of key, with every class, burst and kind of disturbance."""
    graph = nx.Graph()
    for source, target, km in (("A", "B", 38), ("B", "C", 47), ("C", "A", 55), ("C", "D", 41)):
        graph.add_edge(source, target, length_km=km)
    return Study(EVENTFUL | (changes or {}), graph=graph)


def script(folder, *rows):
    path = folder / "script.csv"
    path.write_text("kind,from,to,start_s,duration_s,loss_db\n" + "".join(f"{row}\n" for row in rows))
    return str(path)


def recursion(supply, demand, b_min, b_max, phi):
    """The paper's equations, with a row for each second. Returns fallback and unserved bits."""
    level = np.broadcast_to(np.asarray(b_max, float), np.broadcast(supply[0], demand[0], phi).shape)
    fallback, unserved = [], []
    for given, wanted in zip(supply, demand, strict=True):
        below = level < b_min
        drawn = (1 - phi * below) * wanted
        fallback.append(below)
        unserved.append(np.maximum(drawn - level, 0))
        level = np.minimum(b_max, np.maximum(level - drawn, 0) + given)
    return np.array(fallback), np.array(unserved)


def seed_shares(study):
    """Each seed's shares, by site, share and keyed architecture."""
    return simulate(study, groups="seed").shares.groups[:, 0]


def fresh_verdict(study):
    """The cheapest architecture that meets every SLA, from the tables, as a reader would find it."""
    figures = estimate(study)
    verdicts = sla_table(study, figures).groupby("architecture")["verdict"]
    met = verdicts.agg(lambda words: set(words) == {"met"})
    return min(met.index[met], key=lambda name: figures.get("lcosec", name).value, default="none")


def critical(comparisons=1, replicates=np.inf):
    """Standard errors to allow each of a test's comparisons, if they are estimated from `replicates`."""
    return stats.t.isf(FALSE_ALARM / comparisons / 2, replicates - 1)


def standard_error(interval):
    """That of a share, from the lower half of its 95% interval. The upper also allows for unseen outages."""
    return (interval.value - interval.low) / stats.t.isf(0.025, 31)  # 32 groups of seeds


def assert_mean(replicates, expected, *, noise, bias=0.0):
    """The mean of independent replicates, on the first axis, is `expected` to within its standard error.

    `bias` is a further allowance. `noise` caps the standard error, so that scatter cannot hide a fault.
    Both are shares of `expected`.
    """
    replicates, size = np.asarray(replicates, float), np.abs(expected)
    mean, error = replicates.mean(axis=0), stats.sem(replicates)
    allowed = bias * size + critical(mean.size, len(replicates)) * error
    for passed, fault in ((error <= noise * size, "noisy"), (abs(mean - expected) <= allowed, "wrong")):
        assert passed.all(), f"{fault} at {np.argwhere(~passed).tolist()}: {mean} ± {error}, not {expected}"
