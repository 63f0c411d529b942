"""A figure as PNG and PDF. Run as a program, this is one of the `workers`, so it must not import JAX."""

import contextlib
import gc
import io
import os
import pickle
import sys

from matplotlib import ticker
from matplotlib.figure import Figure

from qkdjax.report import scales, style


def finished(figure: Figure) -> Figure:
    """With plain ticks and a fixed layout. Call it inside `style.applied()`."""
    for axes in figure.axes:
        for axis in (axes.xaxis, axes.yaxis):
            # Matplotlib's own logarithmic ticks are mathtext, which is off.
            if isinstance(axis.get_major_formatter(), ticker.LogFormatter):
                scales.plain(axis, axis.get_scale())
            if isinstance(axis.get_minor_formatter(), ticker.LogFormatter):
                axis.set_minor_formatter(ticker.NullFormatter())
    style.settle(figure)
    return figure


def files(figure: Figure) -> dict[str, bytes]:
    """The content of each file by its suffix. Call it inside `style.applied()`."""
    finished(figure)
    png, pdf = io.BytesIO(), io.BytesIO()
    figure.savefig(png, format="png")
    figure.savefig(pdf, format="pdf", metadata={"CreationDate": None})
    return {"png": png.getvalue(), "pdf": pdf.getvalue()}


def _serve() -> None:
    """Answer each pickled figure with its files, until the input ends."""
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # a stray print must not garble them
    gc.set_threshold(100_000)  # as in `cli.main`
    with style.applied(), contextlib.suppress(EOFError):
        files(style.figure(width=1, height=1)[0])  # loads the fonts and the backends ahead of need
        while True:
            pickle.dump(files(pickle.load(sys.stdin.buffer)), answers)
            answers.flush()


if __name__ == "__main__":
    _serve()
