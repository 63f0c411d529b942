"""Draw a result: its figures as PNG and PDF, and one HTML page that opens offline.

The experiment's module in `pages/` makes the sections, with their figures and tables. The template
`templates/page.html` puts the findings, warnings, terms and settings around them.
"""

import base64
import importlib
import importlib.util
import os
import re
from collections.abc import Iterable
from concurrent.futures import Future
from pathlib import Path
from typing import Any

import jinja2
from matplotlib.figure import Figure

from qkdjax.core import config
from qkdjax.core.result import Findings, Result
from qkdjax.core.wording import counted
from qkdjax.report import cells, export, folder, settings, style, terms, workers
from qkdjax.report.section import PageSection, PageTable, Plot
from qkdjax.studies.registry import EXPERIMENTS

_TITLES = {name: experiment.title for name, experiment in EXPERIMENTS.items()} | {"sweep": "Runs compared"}
# Names from users' files may hold control characters, lone surrogates, which UTF-8 cannot encode, and
# marks that reverse the direction of the text around them.
_UNPRINTABLE = re.compile("[\x00-\x08\x0b-\x1f\x7f-\x9f\ud800-\udfff\u202a-\u202e\u2066-\u2069]")
_REPLACEMENT = "\ufffd"

_Files = dict[str, bytes]  # one figure's files, by their suffix


def draw(result: Result, directory: str | os.PathLike[str]) -> list[Path]:
    """Write `report.html` and `figures/` in `directory`. Return the paths, the page first."""
    directory = Path(directory)
    with style.applied():
        sections, rendered = _sections_and_files(result)

    figure_paths = []
    images = {}
    for name, files in rendered.items():
        for suffix, content in files.items():
            figure_paths.append(_write(directory / "figures" / f"{name}.{suffix}", content))
        images[name] = base64.b64encode(files["png"]).decode()
    html = render(result, sections, images, directory)
    return [_write(directory / "report.html", html.encode()), *figure_paths]


def figures(result: Result) -> dict[str, Figure]:
    """Return the figures that `draw` would write, by name."""
    with style.applied():
        plots: list[Plot] = []
        for section in _sections(result):
            plots += section.figures
        return {plot.name: export.finished(plot.figure) for plot in plots}


def _sections(result: Result) -> Iterable[PageSection]:
    """Return the sections of the experiment's page. One without a module in `pages/` lists its tables."""
    module = f"qkdjax.report.pages.{result.experiment}"
    if result.experiment.isidentifier() and importlib.util.find_spec(module):
        return importlib.import_module(module).sections(result)
    tables = [PageTable(name, frame, source=name) for name, frame in result.tables.items()]
    return [PageSection("Tables", tables=tables)]


def _sections_and_files(result: Result) -> tuple[list[PageSection], dict[str, _Files]]:
    """Return the page's sections, and the files of each figure in the order of the page.

    Each figure is offered to the worker processes at once, so that they render it while this process
    makes the next section.
    """
    sections = []
    drawn: dict[str, Figure] = {}
    offers: dict[str, Future[_Files] | None] = {}
    for section in _sections(result):
        sections.append(section)
        for plot in section.figures:
            if plot.name in drawn or not re.fullmatch(r"[\w-]+", plot.name):
                raise ValueError(f"A figure needs a plain name of its own, not {plot.name!r}.")
            drawn[plot.name] = plot.figure
            offers[plot.name] = workers.offer(plot.figure)

    # This process first renders the figures that no worker can take. The workers began with the first
    # figure, so it then works backwards from the last, until it meets them.
    last_first = list(reversed(drawn))
    not_offered = [name for name in last_first if offers[name] is None]
    offered = [name for name in last_first if offers[name] is not None]
    files = {}
    for name in not_offered + offered:
        files[name] = workers.delivered(offers[name]) or export.files(drawn[name])
    return sections, {name: files[name] for name in drawn}


def render(
    result: Result, sections: list[PageSection], images: dict[str, str], directory: Path | None = None
) -> str:
    """Return the page as HTML.

    `images` holds each figure as a PNG in base64. `directory` is the run folder; without one, the page
    suggests no commands.
    """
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
    return _UNPRINTABLE.sub(_REPLACEMENT, html)


def _scope(result: Result, keys: dict[str, Any]) -> list[str]:
    """Return the network and the size of the run in a few words each, for the line above the title."""
    words = []
    # The paper's experiment runs several networks, and a sweep may.
    if "network.name" in keys and result.experiment not in ("paper", "sweep"):
        file = keys.get("network.file")
        if file:
            words.append(Path(file).name)
        else:
            words.append(f"{keys['network.name']} network")
    seeds = result.facts.get("seeds")
    if isinstance(seeds, int) and "run.days" in keys:
        words.append(f"{counted(seeds, 'seed')} of {keys['run.days']:g} days")
    return words


def _write(path: Path, content: bytes) -> Path:
    """Write a file whole or not at all, and return its path."""
    with folder.writable(path.parent), folder.atomic(path) as temporary:
        temporary.write_bytes(content)
    return path
