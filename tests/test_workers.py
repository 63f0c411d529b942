"""Figures rendered in other processes are those rendered here, and a worker's death loses none."""

import sys

import pandas as pd
import pytest

from qkdjax.core.result import Result
from qkdjax.report import export, page, scales, style, workers
from qkdjax.report.section import PageSection, Plot


def figure(top=0.1):
    made, axes = style.figure(width=2, height=1.5)
    axes.plot(pd.Series([1e-6, top]))
    scales.plain(axes.yaxis, "log")
    return made


def test_a_worker_gives_the_same_files():
    with workers.started(1), style.applied():
        assert workers.offer(figure()).result(timeout=300) == export.files(figure())


@pytest.mark.parametrize("program", ["/no/such/python", "false"])
def test_the_page_is_whole_if_workers_do_not_start_or_die(program, tmp_path, monkeypatch):
    def sections(_):
        unsendable = figure(0.2)
        unsendable.axes[0].xaxis.set_major_formatter(lambda value, _: "x")
        yield PageSection("Both", figures=[Plot("plain", "", figure()), Plot("own", "", unsendable)])

    monkeypatch.setattr(page, "_sections", sections)
    monkeypatch.setattr(sys, "executable", program)
    with workers.started(2):
        drawn = page.draw(Result("mine", {}), tmp_path)
    assert [path.name for path in drawn] == ["report.html", "plain.png", "plain.pdf", "own.png", "own.pdf"]
    assert drawn[1].read_bytes().startswith(b"\x89PNG") and drawn[1].read_bytes() != drawn[3].read_bytes()
