"""The `global_sensitivity.*` keys, and the outputs that they ask for."""

from typing import Any, NamedTuple, Self

from qkdjax.core import limits
from qkdjax.core.declare import Section, setting
from qkdjax.core.errors import InputError
from qkdjax.economics.metrics import METRICS, metric_columns, position
from qkdjax.model.params import ARCHITECTURES, Params

KEY = "global_sensitivity"
USUAL_SEEDS = 64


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
        f"Scripts at each point; if null, `run.seeds` up to {USUAL_SEEDS}",
        low=1,
        high=limits.SEEDS,
        source="",
    )
    solver: str = setting(
        "event", "", "The event solver, or the study's own", choices=("event", "study"), source=""
    )

    def checked(self, key: str) -> Self:
        """Refuse a number of samples that is no power of 2, and an empty list of metrics."""
        if self.samples.bit_count() != 1:
            next_power = 2 ** self.samples.bit_length()
            raise InputError(f"{key}.samples: a Sobol sequence needs a power of 2, such as {next_power}.")
        if not self.metrics:
            raise InputError(f"{key}.metrics: name at least one, as [lcosec].")
        return self


class Output(NamedTuple):
    """A figure whose variance is split among the parameters. It is one of a simulation's columns."""

    metric: str
    traffic_class: str


def read_outputs(params: Params, options: Options) -> list[Output]:
    """Return each chosen metric once, with the chosen class if the metric has classes and else with `all`."""
    columns = metric_columns(params)
    with_classes = {metric for metric, traffic_class in columns if traffic_class != "all"}
    if options.traffic_class != "all" and with_classes.isdisjoint(options.metrics):
        raise InputError(
            f"{KEY}.traffic_class: none of the metrics has classes. Add one, such as unavailability."
        )
    outputs = []
    for metric in dict.fromkeys(options.metrics):
        traffic_class = options.traffic_class if metric in with_classes else "all"
        try:
            position(columns, metric, options.architecture, traffic_class)
        except InputError as error:
            # Only the class can be wrong here, so the message starts with "class:".
            raise InputError(f"{KEY}.traffic_{error}") from None
        outputs.append(Output(metric, traffic_class))
    return outputs
