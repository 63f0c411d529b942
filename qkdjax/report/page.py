"""Draw a result: its figures as PNG and PDF, and one HTML page that opens offline."""

import base64
import importlib
import importlib.util
import os
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import jinja2
from matplotlib.figure import Figure

from qkdjax.core import config
from qkdjax.core.result import Findings, Result
from qkdjax.core.wording import counted
from qkdjax.report import cells, export, folder, settings, style, terms, workers
from qkdjax.report.section import PageSection, PageTable
from qkdjax.studies.registry import EXPERIMENTS

_TITLES = {name: experiment.title for name, experiment in EXPERIMENTS.items()} | {"sweep": "Runs compared"}
_UNPRINTABLE = re.compile("[\x00-\x08\x0b-\x1f\x7f-\x9f\ud800-\udfff\u202a-\u202e\u2066-\u2069]")


def draw(result: Result, directory: str | os.PathLike[str]) -> list[Path]:
    """Write `report.html` and `figures/` in `directory`. Returns the paths, the page first."""
    page, sections, drawn, offered = Path(directory) / "report.html", [], {}, {}
    with style.applied():
        for section in _sections(result):
            sections.append(section)
            for plot in section.figures:
                if plot.name in drawn or not re.fullmatch(r"[\w-]+", plot.name):
                    raise ValueError(f"A figure needs a plain name of its own, not {plot.name!r}.")
                drawn[plot.name], offered[plot.name] = plot.figure, workers.offer(plot.figure)
        # First those that no worker can take. The workers began with the first figure, so then the last.
        order = sorted(drawn, key=lambda name: offered[name] is None)[::-1]
        files = {name: workers.delivered(offered[name]) or export.files(drawn[name]) for name in order}
    written = [
        _write(page.parent / "figures" / f"{name}.{kind}", content)
        for name in drawn
        for kind, content in files[name].items()
    ]
    images = {name: base64.b64encode(files[name]["png"]).decode() for name in drawn}
    return [_write(page, render(result, sections, images, page.parent).encode()), *written]


def figures(result: Result) -> dict[str, Figure]:
    """The figures that `draw` would write, by name."""
    with style.applied():
        plots = [plot for section in _sections(result) for plot in section.figures]
        return {plot.name: export.finished(plot.figure) for plot in plots}


def _sections(result: Result) -> Iterable[PageSection]:
    module = f"qkdjax.report.pages.{result.experiment}"
    if result.experiment.isidentifier() and importlib.util.find_spec(module):
        return importlib.import_module(module).sections(result)
    tables = [PageTable(name, frame, name) for name, frame in result.tables.items()]
    return [PageSection("Tables", tables=tables)]


def render(
    result: Result, sections: list[PageSection], images: dict[str, str], directory: Path | None = None
) -> str:
    """The page as HTML. `images` holds each figure as a PNG in base64, and `directory` is the run folder."""
    templates = jinja2.Environment(
        loader=jinja2.PackageLoader("qkdjax.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    keys = dict(config.dotted(result.config))
    options = config.dotted(result.facts.get("options") or {}, f"{result.experiment}.")
    html = templates.get_template("page.html").render(
        title=_TITLES.get(result.experiment, result.experiment),
        scope=_scope(result, keys),
        result=result,
        findings=Findings.of(result),
        terms=terms.used_in,
        commands=settings.commands(result, directory) if directory else [],
        meanings=settings.meanings(),
        sections=sections,
        images=images,
        formatted=cells.formatted,
        changed=settings.changed(result.config),
        keys={key: settings.written(value) for key, value in keys.items()},
        options={key: settings.written(value) for key, value in options},
    )
    return _UNPRINTABLE.sub("\ufffd", html)


def _scope(result: Result, keys: dict[str, Any]) -> list[str]:
    """The network and the size of the run, in a few words each."""
    words = []
    if "network.name" in keys and result.experiment not in ("paper", "sweep"):
        file = keys.get("network.file")
        words.append(Path(file).name if file else f"{keys['network.name']} network")
    if isinstance(seeds := result.facts.get("seeds"), int) and "run.days" in keys:
        words.append(f"{counted(seeds, 'seed')} of {keys['run.days']:g} days")
    return words


def _write(path: Path, content: bytes) -> Path:
    with folder.writable(path.parent), folder.atomic(path) as temporary:
        temporary.write_bytes(content)
    return path
