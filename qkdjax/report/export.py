"""Render a figure as PNG and PDF.

Run with `python -m`, this module is one of the `workers`. It must therefore not import JAX.
"""

import contextlib
import gc
import io
import os
import pickle
import sys

from matplotlib import ticker
from matplotlib.figure import Figure

from qkdjax.report import scales, style

# File descriptors.
_STDOUT = 1
_STDERR = 2


def finished(figure: Figure) -> Figure:
    """Give the figure plain ticks and a fixed layout, and return it. Call this inside `style.applied()`."""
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
    """Return the content of the figure's files, by their suffix. Call this inside `style.applied()`."""
    finished(figure)
    png = io.BytesIO()
    figure.savefig(png, format="png")
    pdf = io.BytesIO()
    figure.savefig(pdf, format="pdf", metadata={"CreationDate": None})  # so that a redrawn file is the same
    return {"png": png.getvalue(), "pdf": pdf.getvalue()}


def _serve() -> None:
    """Answer each pickled figure on standard input with its pickled files, until the input ends."""
    # The answers get standard output to themselves, since a stray print would garble them.
    answers = os.fdopen(os.dup(_STDOUT), "wb")
    os.dup2(_STDERR, _STDOUT)
    gc.set_threshold(100_000)  # imports make many objects that never die, so searching them is a waste

    with style.applied(), contextlib.suppress(EOFError):
        # A blank figure loads the fonts and the backends while the simulation still runs.
        blank, _ = style.figure(width=1, height=1)
        files(blank)
        while True:
            figure = pickle.load(sys.stdin.buffer)
            pickle.dump(files(figure), answers)
            answers.flush()


if __name__ == "__main__":
    _serve()
