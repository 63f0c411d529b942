"""Which uncertain parameters the answer owes its spread to: Sobol indices and derivative-based measures."""

from collections.abc import Callable, Iterator
from typing import Any, Self

import numpy as np
import pandas as pd
from jaxtyping import Float

from qkdjax.core import config, digits, limits
from qkdjax.core.declare import Section, setting
from qkdjax.core.errors import InputError, some
from qkdjax.core.result import Findings, Monitor, Result
from qkdjax.core.units import doubts
from qkdjax.core.wording import NAMES, listing
from qkdjax.economics.metrics import METRICS, metric_columns, position
from qkdjax.estimation import phrases, surprises
from qkdjax.estimation.batching import Arrays, over_points
from qkdjax.estimation.caveats import levelled_pools, pqc_floor, scope_sentence, sla_levels
from qkdjax.estimation.keycheck import KeyCheck
from qkdjax.estimation.phrases import keyed
from qkdjax.estimation.screen import Screen
from qkdjax.estimation.simulation import Simulation
from qkdjax.model.params import ARCHITECTURES
from qkdjax.solvers.base import Gradients
from qkdjax.studies.global_sensitivity import sobol
from qkdjax.studies.global_sensitivity.distributions import Marginal, read_distributions
from qkdjax.study import Study

_KEY = "global_sensitivity"
_USUAL_SEEDS = 64
_FEW_SAMPLES = 128  # with fewer, the bootstrap itself cannot be trusted
_WIDE = 0.15  # half-width of an index's interval
_NEGLIGIBLE = 0.01  # a total index
_ROUNDING = 1e-12  # a smaller relative spread is float64's ranked


class Options(Section):
    parameters: Any = setting(
        None,
        "",
        "Keys with a distribution, as {fiber.alpha:{uniform:[0.18,0.28]}}; if null, nine around the "
        "study's values",
        source="",
    )
    metrics: tuple[str, ...] = setting(
        ("lcosec", "max_unavailability", "net_benefit"), "", "The outputs", choices=tuple(METRICS), source=""
    )
    log_metrics: tuple[str, ...] = setting(
        ("max_unavailability",), "", "Outputs to analyse as log₁₀", choices=tuple(METRICS), source=""
    )
    architecture: str = setting("hybrid", "", "Their architecture", choices=ARCHITECTURES, source="")
    traffic_class: str = setting("all", "", "The class, for the outputs that have one", source="")
    samples: int = setting(
        512,
        "",
        "Base samples, a power of 2; there are parameters + 2 points for each",
        low=4,
        high=2**19,
        source="",
    )
    gradient_samples: int = setting(
        128, "", "The most base samples to differentiate; each costs about ten points", low=4, source=""
    )
    seeds: int | None = setting(
        None,
        "",
        f"Scripts at each point; if null, `run.seeds` up to {_USUAL_SEEDS}",
        low=1,
        high=limits.SEEDS,
        source="",
    )
    solver: str = setting(
        "event", "", "The event solver, or the study's own", choices=("event", "study"), source=""
    )

    def checked(self, key: str) -> Self:
        if self.samples & (self.samples - 1):
            raise InputError(
                f"{key}.samples: a Sobol sequence needs a power of 2, such as "
                f"{1 << self.samples.bit_length()}."
            )
        if not self.metrics:
            raise InputError(f"{key}.metrics: name at least one, as [lcosec].")
        return self


def global_sensitivity(study: Study, *, monitor: Monitor | None = None, **options: Any) -> Result:
    """Split each output's variance among its inputs; `options` are the `global_sensitivity.*` keys.

    Every point replays the same scripts, so an output is a plain function of the parameters. `run.seed`
    picks the scripts, the samples and the bootstrap.
    """
    chosen = config.update(Options(), options, _KEY)
    specs = usual_parameters(study) if chosen.parameters is None else chosen.parameters
    laws = read_distributions(specs, study.params, f"{_KEY}.parameters")
    outputs, seed = _outputs(study, chosen), study.settings.run.seed
    if (count := chosen.samples * (len(laws) + 2)) > limits.GRID_POINTS:
        raise InputError(
            f"{_KEY}.samples: that makes {count:,} points, and the limit is "
            f"{limits.GRID_POINTS:,}. Use fewer."
        )
    points = sobol.design(list(laws.values()), chosen.samples, seed)
    _check(study, laws, points)
    seeds = chosen.seeds or min(study.seeds, _USUAL_SEEDS)
    sampled = study.replace({"run.seeds": seeds} | ({"solver": "event"} if chosen.solver == "event" else {}))
    columns = metric_columns(study.params)
    at = [columns.index(output) for output in outputs]
    values, gradients = _evaluated(sampled, list(laws), points, chosen, at, monitor or Monitor())

    warnings, indices, spread = [*_input_warnings(study, laws)], [], []
    warnings += Screen(study).settling.warnings()
    samples = pd.DataFrame(np.concatenate(points[:2]), columns=list(laws))
    for number, (metric, of_class) in enumerate(outputs):
        output, slopes, scale = values[..., at[number]], gradients[:, number], "linear"
        if not np.isfinite(output).all():
            warnings.append(
                f"{metric} is undefined at {1 - np.isfinite(output).mean():.1%} of the points, so it "
                "has no indices."
            )
            continue
        samples[metric] = drawn = output[:2].ravel()
        constant = np.ptp(output) <= _ROUNDING * np.abs(output).max()
        if constant:
            output, slopes = np.zeros_like(output), np.zeros_like(slopes)
        elif metric in chosen.log_metrics and output.min() > 0:
            output, slopes, scale = (
                np.log10(output),
                slopes / (np.log(10) * output[0, : len(slopes), None]),
                "log10",
            )
        elif metric in chosen.log_metrics:
            warnings.append(
                f"{metric} is not above 0 at every point, so it is analysed without the logarithm."
            )
        name = {"architecture": chosen.architecture, "metric": metric, "class": of_class, "scale": scale}
        indices.append(
            _indices(name, laws, sobol.measures(list(laws.values()), points, output, slopes, seed))
        )
        quantiles = dict(zip(("p05", "median", "p95"), np.quantile(drawn, [0.05, 0.5, 0.95]), strict=True))
        moments = {"mean": drawn.mean(), "sd": 0.0 if constant else drawn.std(ddof=1)}
        spread.append(name | moments | quantiles | {"unit": METRICS[metric].unit, "constant": constant})
    if not indices:
        raise InputError(f"{_KEY}.metrics: {warnings[-1]} Choose another, or narrow the distributions.")

    tables = {
        "sobol": pd.concat(indices, ignore_index=True),
        "spread": pd.DataFrame(spread),
        "distributions": _distributions(study, laws),
        "samples": samples,
    }
    classes = study.params.traffic.classes
    down = values[:2, :, [columns.index(("unavailability", name)) for name in classes]]
    met = (down <= np.array([[[1 - kind.availability_target for kind in classes.values()]]])).all(axis=-1)
    facts = {
        "options": config.to_mapping(chosen),
        "seeds": seeds,
        "solver": sampled.settings.solver.name,
        "points": count,
        "sla_levels": {metric: sla_levels(study.params, metric, of_class) for metric, of_class in outputs},
        "share_meeting_targets": float(met.mean()),
        "share_with_net_benefit": float((values[:2, :, columns.index(("net_benefit", "all"))] > 0).mean()),
        "notes": list(study.notes),
    }
    for metric in chosen.metrics:
        warnings += pqc_floor(study, metric, f"{_KEY}.metrics=[sla_ratio]")
    if study.params.sla.scope == "worst" and study.is_random and seeds < study.seeds:
        warnings.append(
            f"Each sample takes the worst site on only {seeds:,} seeds, which overstates its downtime and so "
            f"the chance of missing an SLA. Raise {_KEY}.seeds until the answer holds."
        )
    warnings += _sample_warnings(tables["sobol"], chosen.samples)
    summary = [*_findings(tables, chosen), _outcomes(chosen, facts), scope_sentence(study.params)]
    subjects = [surprises.Subject(chosen.architecture, *output) for output in outputs]
    summary += surprises.in_samples(sampled, samples, list(laws), gradients, subjects, monitor)
    method = f"Each sample was run on the same {seeds:,} seeds of the {facts['solver']} solver."
    result = Result(_KEY, tables, [], warnings, facts, config=study.config)
    return KeyCheck(study).applied(Findings(summary, list(_idle(tables)), [method]).put_in(result))


def _evaluated(
    study: Study, keys: list[str], points: np.ndarray, chosen: Options, outputs: list[int], monitor: Monitor
) -> tuple[Float[np.ndarray, "block sample column"], Float[np.ndarray, "sample output key"]]:
    """Every metric at every point, and the outputs' gradients at the first. No point needs an interval."""
    architecture = ARCHITECTURES.index(chosen.architecture)
    weights = np.zeros((len(outputs), len(ARCHITECTURES), len(metric_columns(study.params))))
    weights[range(len(outputs)), architecture, outputs] = 1

    def values(simulation: Simulation) -> Arrays:
        return {"figures": simulation.metrics().estimate[:, architecture]}

    def gradients(simulation: Simulation) -> Arrays:
        by_key = simulation.vjp(weights).params
        return {"figures": np.stack([by_key[key].sum(axis=-1) for key in keys], axis=-1)}

    def over(
        rows: np.ndarray, read: Callable[[Simulation], Arrays], task: str, jacobian: Gradients
    ) -> np.ndarray:
        changes = dict(zip(keys, rows.reshape(-1, len(keys)).T, strict=True))
        options: dict[str, Any] = {"reading": task, "task": task, "groups": 1, "gradients": jacobian}
        return over_points(study, changes, read, monitor, **options)["figures"]

    first, physical = points[0, : chosen.gradient_samples], Gradients.of(keys)
    return (
        over(points, values, "Simulating the samples", Gradients.NONE).reshape(*points.shape[:2], -1),
        over(first, gradients, "Differentiating", physical),
    )


def usual_parameters(study: Study) -> dict[str, Any]:
    """Assumed spreads around the study's own values. A value of 0, or one set by site, stays fixed."""
    leaves, classes = study.params.leaves(), study.params.traffic.classes
    hungriest = max(classes, key=lambda name: float(classes[name].rate_hz * classes[name].mac_bits))
    demand = f"traffic.classes.{hungriest}.rate_hz"
    if study.params.traffic.name == "session_keys":  # messages spend no key
        demand = (
            f"traffic.classes.{max(classes, key=lambda name: float(classes[name].refresh_hz))}.refresh_hz"
        )
    factors = {
        "fiber.alpha": ("triangular", (0.8, 1, 1.3)),
        "fiber.fixed_loss_db": ("uniform", (2 / 3, 4 / 3)),
        demand: ("log_uniform", (0.8, 1.25)),
        "buffer.b_min": ("uniform", (0.5, 1.5)),
        "pqc.unavailability": ("log_uniform", (1 / 3, 3)),
        "prices.qkd_link": ("log_normal", (1,)),
        "prices.lease_km_year": ("log_uniform", (0.5, 2)),
        "finance.discount_rate": ("triangular", (0.5, 1, 1.5)),
        "risk.threat": ("log_uniform", (1 / 3, 3)),
    }
    specs = {}
    for key, (kind, multiples) in factors.items():
        if np.ndim(leaves[key]) == 0 and leaves[key] > 0:
            arguments = [float(f"{leaves[key] * factor:.4g}") for factor in multiples]
            specs[key] = {kind: [*arguments, 1.3] if kind == "log_normal" else arguments}
    if "buffer.b_min" in specs:
        ends = specs["buffer.b_min"]["uniform"]
        ends[1] = min(ends[1], study.highest_b_min)
    return specs


def _outputs(study: Study, chosen: Options) -> list[tuple[str, str]]:
    """Each metric with its class: the chosen one if the metric has classes."""
    columns = metric_columns(study.params)
    by_class = {metric for metric, name in columns if name != "all"}
    outputs = [(metric, chosen.traffic_class if metric in by_class else "all") for metric in chosen.metrics]
    if chosen.traffic_class != "all" and not by_class.intersection(chosen.metrics):
        raise InputError(
            f"{_KEY}.traffic_class: none of the metrics has classes. Add one, such as unavailability."
        )
    for metric, name in outputs:
        try:
            position(columns, metric, chosen.architecture, name)
        except InputError as error:
            raise InputError(f"{_KEY}.traffic_{error}") from None
    return list(dict.fromkeys(outputs))


def _check(study: Study, laws: dict[str, Marginal], points: np.ndarray) -> None:
    """The parameters are independent, so the rules that join them must hold between the extremes drawn."""
    extremes = {
        key: points[..., i].min() if key == "buffer.b_max" else points[..., i].max()
        for i, key in enumerate(laws)
    }
    try:
        study.check(study.params.leaves() | extremes)
    except InputError as error:
        raise InputError(f"{_KEY}.parameters: the distributions reach too far. {error}") from None


def _input_warnings(study: Study, laws: dict[str, Marginal]) -> Iterator[str]:
    for key, law in laws.items():
        yield from doubts(f"The median of {key}", law.quantile(np.array(0.5)), study.params.declaration(key))
        if law.kept < 0.99 and len(law.arguments) < 4:
            allowed = study.params.declaration(key).range
            yield f"{1 - law.kept:.0%} of the distribution of {key} lies outside {allowed}, and was cut off."
    yield from levelled_pools(study, laws, "A sample")
    if study.settings.run.precision is not None or study.settings.run.budget_s is not None:
        yield (
            "All points share one fixed set of seeds, so run.precision and run.budget_s are ignored. Set "
            f"{_KEY}.seeds."
        )


def _sample_warnings(indices: pd.DataFrame, samples: int) -> list[str]:
    half = max(
        (indices[f"{name}_high"] - indices[f"{name}_low"]).max() / 2 for name in ("first_order", "total")
    )
    if samples >= _FEW_SAMPLES and half <= _WIDE:
        return []
    enough = max(_FEW_SAMPLES, 1 << int(np.ceil(np.log2(samples * max(half / _WIDE, 1) ** 2))))
    doubt = f"an index is uncertain by ±{half:.2g}" if half > _WIDE else "the intervals cannot be trusted"
    return [f"{samples:,} samples are too few: {doubt}. Raise {_KEY}.samples to {enough:,} or more."]


def _indices(
    name: dict[str, str], laws: dict[str, Marginal], measures: dict[str, np.ndarray]
) -> pd.DataFrame:
    columns = {
        f"{measure}{suffix}": row
        for measure, rows in measures.items()
        for suffix, row in zip(("", "_low", "_high"), rows, strict=True)
    }
    table = pd.DataFrame({**name, "parameter": list(laws), **columns})
    first = ["metric", "parameter", "first_order", "total", "total_bound"]
    return table[[*first, *table.columns.drop(first)]].sort_values("total", ascending=False, kind="stable")


def _distributions(study: Study, laws: dict[str, Marginal]) -> pd.DataFrame:
    rows = [
        (
            key,
            f"{law.kind}({', '.join(f'{value:g}' for value in law.arguments)})",
            *law.quantile(np.array([0.05, 0.5, 0.95])),
            law.kept,
            study.params.declaration(key).unit or "1",
        )
        for key, law in laws.items()
    ]
    return pd.DataFrame(rows, columns=["parameter", "distribution", "p05", "median", "p95", "kept", "unit"])


def _findings(tables: dict[str, pd.DataFrame], chosen: Options) -> Iterator[str]:
    indices = tables["sobol"]
    for row in tables["spread"].to_dict("records"):
        metric = row["metric"]
        name = phrases.subject(chosen.architecture, metric, row["class"])
        low, middle, high = (phrases.exact(metric, row[level]) for level in ("p05", "median", "p95"))
        if row["constant"]:
            yield f"{name} is {middle} at every point: none of these parameters moves it."
            continue
        ranked = indices[indices["metric"] == metric]
        leaders = ranked.iloc[: int(np.clip((ranked["total"] >= 0.05).sum(), 1, 3))]
        parts = [
            f"{digits.estimate(top.total, top.total_low, top.total_high, '%').value} "
            f"to {keyed(top.parameter)}"
            for top in leaders.itertuples()
        ]
        yield (
            f"{name} is typically {middle}, and between {low} and {high} in nine cases of ten. "
            f"Of that uncertainty it owes {listing(parts)}, interactions included."
        )


def _idle(tables: dict[str, pd.DataFrame]) -> Iterator[str]:
    idle = tables["sobol"].groupby("parameter", sort=False)[["total_high", "total_bound_high"]].max()
    keys = idle.index[idle.max(axis=1) < _NEGLIGIBLE]
    if len(keys) and not tables["spread"]["constant"].all():
        yield (
            f"There is no need to know {some(map(keyed, keys))} better: by both the total index and its "
            f"derivative bound, each accounts for under {_NEGLIGIBLE:.0%} of any output's variance."
        )


def _outcomes(chosen: Options, facts: dict[str, Any]) -> str:
    benefit = f", and has a net benefit over PQC-only in {facts['share_with_net_benefit']:.0%}"
    return (
        f"{NAMES[chosen.architecture]} meets every availability target in "
        f"{facts['share_meeting_targets']:.0%} of {2 * chosen.samples:,} sampled cases"
        f"{'' if chosen.architecture == 'pqc' else benefit}."
    )
