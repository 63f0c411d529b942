"""Write docs/parameters.md and the list of keys from the declarations. Tests check that both are current."""

import dataclasses
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from qkdjax.cli import typos
from qkdjax.cli.layers import VARIANTS
from qkdjax.core import config
from qkdjax.core.declare import REQUIRED, Declaration, Section
from qkdjax.economics.metrics import METRICS
from qkdjax.model.params import Origin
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
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(shown, value))}]"
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key}: {shown(each)}" for key, each in value.items()) + "}"
    if value is None or isinstance(value, bool):
        return {None: "null", True: "true", False: "false"}[value]
    return f"{value:g}" if isinstance(value, float) else str(value)


def table(header: list[str], rows: Iterable[Iterable[str]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return (
        "\n".join("| " + " | ".join(cell.replace("|", "\\|") for cell in line) + " |" for line in lines)
        + "\n"
    )


def keys(entries: Iterable[Entry]) -> str:
    rows = [
        (
            f"`{key}`" + " ∂" * declared.leaf,
            shown(value),
            declared.unit,
            "any metric" if declared.choices == tuple(METRICS) else declared.range,
            declared.meaning.rstrip("."),
            "" if value is None or value is REQUIRED else declared.source,
        )
        for key, value, declared in entries
        if not key.endswith(".name") and (".classes." not in key or "<k>" in key)
    ]
    return table(["Key", "Default", "Unit", "Range", "Meaning", "Source"], rows) if rows else ""


def group(name: str, options: dict[str, Any], default: Section) -> Iterator[str]:
    """The default option in full, and for each other option what differs from it."""
    usual = list(config.entries(default, name))
    yield f"`{name}={default.name}` is the default.\n"  # type: ignore[attr-defined]
    yield keys(usual)
    for option, make in options.items():
        own = list(config.entries(make(), name))
        if option != default.name:  # type: ignore[attr-defined]
            lacking = [f"`{key}`" for key, _, _ in usual if key not in {each[0] for each in own}]
            without = f"Without {', '.join(lacking)}.\n" if lacking else ""
            yield from (
                f"### `{name}={option}`\n",
                keys(entry for entry in own if entry not in usual),
                without,
            )


def classes(built_in: dict[str, TrafficClass]) -> Iterator[str]:
    yield keys(config.entries(TrafficClass(), "traffic.classes.<k>"))
    yield CLASSES + "\n"
    fields = [field.name for field in dataclasses.fields(TrafficClass)]
    yield table(
        ["", *built_in],
        ([f"`{name}`", *(shown(getattr(each, name)) for each in built_in.values())] for name in fields),
    )
    yield table(["Default", "Source"], ((f"`{key}`", source) for key, source in CLASS_SOURCES.items()))


def parts() -> Iterator[str]:
    yield INTRODUCTION
    defaults = Config()
    for field in dataclasses.fields(defaults):
        value = getattr(defaults, field.name)
        if isinstance(value, Origin):  # which is no key
            continue
        yield f"## {field.name}\n"
        if "options" in field.metadata:
            yield from group(field.name, field.metadata["options"], value)
        elif isinstance(value, Section):
            yield (
                f"{type(value).__doc__}\n"
                if not (type(value).__doc__ or "(").startswith(("(", f"{type(value).__name__}("))
                else ""
            )
            yield keys(config.entries(value, field.name))
        else:
            yield keys([(field.name, value, field.metadata["declaration"])])
        if field.name == "traffic":
            yield from classes(value.classes)
    yield "## Experiments\n"
    for experiment in EXPERIMENTS.values():
        for name, options in experiment.sections().items():
            entries = (
                (key, value, dataclasses.replace(each, source=""))
                for key, value, each in config.entries(options, name)
            )
            yield from (f"### `+experiment={name}`\n", keys(entries))
    yield "## Metrics\n"
    yield table(
        ["Metric", "Unit", "Meaning"],
        ((f"`{name}`", metric.unit, metric.meaning) for name, metric in METRICS.items()),
    )


def page() -> str:
    return "\n".join(part for part in parts() if part)


def key_list() -> str:
    """The keys of two parts, under any option and experiment."""
    sections: list[tuple[str, Section]] = [("", Config())]
    for name, field in VARIANTS.items():
        sections += [(name, make()) for make in field.metadata["options"].values()]
    for experiment in EXPERIMENTS.values():
        sections += experiment.sections().items()
    names = {key for name, section in sections for key, _, _ in config.entries(section, name)}
    return "".join(f"{key}\n" for key in sorted({".".join(name.split(".")[:2]) for name in names}))


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
    typos.KEYS.write_text(key_list(), encoding="utf-8")
