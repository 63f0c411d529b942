"""Write docs/parameters.md from the declarations. A test checks that the page is current."""

import dataclasses
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from qkdjax.core import config
from qkdjax.core.declare import REQUIRED, Declaration, Section
from qkdjax.economics.metrics import METRICS
from qkdjax.model.params import Origin
from qkdjax.model.settings import Event
from qkdjax.model.traffic import CLASS_SOURCES, TrafficClass
from qkdjax.studies.registry import EXPERIMENTS
from qkdjax.study import Config

PAGE = Path(__file__).parents[1] / "docs" / "parameters.md"
INTRODUCTION = """# Parameters

A key has one name: on the command line, in `Study({...})`, as a path in `study.params`, and in
`gradients.csv`. Keys marked ∂ are differentiable, and changing one compiles nothing.
A value may [carry its unit](sweeps.md#units), as in `15Mbit`, `150k` or `8h`.

The paper publishes no parameter table. A default names its source or is an **assumption**: replace those
with your own figures before you rely on a result. [The model](model.md#how-the-defaults-were-chosen)
says how they were chosen. `python scripts/write_reference.py` writes this page.
"""
CLASSES = """Add a class with `+traffic.classes.video.rate_hz=25 +traffic.classes.video.refresh_hz=1`; its
other keys take the defaults above. Remove one with `traffic.classes.sv=null`. M1–M5 are metering,
market bids, dispatch, settlement and audit. The built-in values are assumptions unless listed below."""
Entry = tuple[str, Any, Declaration]


def shown(value: Any) -> str:
    """Write a default as it would stand in YAML."""
    if isinstance(value, list | tuple):
        return "[" + ", ".join(shown(each) for each in value) + "]"
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key}: {shown(each)}" for key, each in value.items()) + "}"
    if value is None:
        return "null"
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, float):
        return f"{value:g}"
    return str(value)


def table(header: list[str], rows: Iterable[Iterable[str]]) -> str:
    """Write a table in Markdown."""
    lines = []
    for row in [header, ["---"] * len(header), *rows]:
        cells = [cell.replace("|", "\\|") for cell in row]
        lines.append(f"| {' | '.join(cells)} |\n")
    return "".join(lines)


def key_table(entries: Iterable[Entry]) -> str:
    """Write a table of keys. An option's name and the built-in traffic classes are listed elsewhere."""
    rows = []
    for key, value, declared in entries:
        of_built_in_class = ".classes." in key and "<k>" not in key
        if key.endswith(".name") or of_built_in_class:
            continue
        name = f"`{key}` ∂" if declared.leaf else f"`{key}`"
        allowed = "any metric" if declared.choices == tuple(METRICS) else declared.range
        has_default = value is not None and value is not REQUIRED
        source = declared.source if has_default else ""
        rows.append([name, shown(value), declared.unit, allowed, declared.meaning.rstrip("."), source])
    if not rows:
        return ""
    return table(["Key", "Default", "Unit", "Range", "Meaning", "Source"], rows)


def group_parts(name: str, options: dict[str, Any], default: Any) -> Iterator[str]:
    """Yield the default option in full, and for each other option what differs from it."""
    usual = list(config.entries(default, name))
    yield f"`{name}={default.name}` is the default.\n"
    yield key_table(usual)
    for option, make in options.items():
        if option == default.name:
            continue
        own = list(config.entries(make(), name))
        yield f"### `{name}={option}`\n"
        yield key_table(entry for entry in own if entry not in usual)
        own_keys = {key for key, _, _ in own}
        lacking = [f"`{key}`" for key, _, _ in usual if key not in own_keys]
        if lacking:
            yield f"Without {', '.join(lacking)}.\n"


def class_parts(built_in: dict[str, TrafficClass]) -> Iterator[str]:
    """Yield the keys of a traffic class, their values in the built-in classes, and the sources of those."""
    yield key_table(config.entries(TrafficClass(), "traffic.classes.<k>"))
    yield CLASSES + "\n"
    rows = []
    for field in dataclasses.fields(TrafficClass):
        values = [shown(getattr(traffic_class, field.name)) for traffic_class in built_in.values()]
        rows.append([f"`{field.name}`", *values])
    yield table(["", *built_in], rows)
    yield table(["Default", "Source"], [(f"`{key}`", source) for key, source in CLASS_SOURCES.items()])


def section_parts(name: str, section: Section) -> Iterator[str]:
    """Yield a section's docstring, unless it is the signature that `dataclasses` puts in, and its keys."""
    docstring = type(section).__doc__
    if docstring and not docstring.startswith(("(", f"{type(section).__name__}(")):
        yield f"{docstring}\n"
    yield key_table(config.entries(section, name))


def study_parts() -> Iterator[str]:
    """Yield a chapter for each key at the top of a study's config."""
    defaults = Config()
    for field in dataclasses.fields(defaults):
        value = getattr(defaults, field.name)
        if isinstance(value, Origin):  # which is no key
            continue
        yield f"## {field.name}\n"
        if "options" in field.metadata:
            yield from group_parts(field.name, field.metadata["options"], value)
        elif isinstance(value, Section):
            yield from section_parts(field.name, value)
        else:
            yield key_table([(field.name, value, field.metadata["declaration"])])
        if field.name == "traffic":
            yield from class_parts(value.classes)
        if field.name == "disturbances":
            yield "### Declared events\n"
            yield key_table(config.entries(Event(), "disturbances.events.<name>"))


def experiment_parts() -> Iterator[str]:
    """Yield the options of each experiment. They say nothing about the world, so they cite no source."""
    yield "## Experiments\n"
    for experiment in EXPERIMENTS.values():
        for name, options in experiment.sections().items():
            yield f"### `+experiment={name}`\n"
            yield key_table(
                (key, value, dataclasses.replace(declared, source=""))
                for key, value, declared in config.entries(options, name)
            )


def metric_parts() -> Iterator[str]:
    yield "## Metrics\n"
    rows = [(f"`{name}`", metric.unit, metric.meaning) for name, metric in METRICS.items()]
    yield table(["Metric", "Unit", "Meaning"], rows)


def page() -> str:
    """Return the text of the whole page."""
    parts = [INTRODUCTION, *study_parts(), *experiment_parts(), *metric_parts()]
    return "\n".join(part for part in parts if part)


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
