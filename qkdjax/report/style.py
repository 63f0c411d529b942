"""How every figure looks: sizes, fonts and colours.

`page.draw` makes and saves figures inside `applied()`, which leaves Matplotlib's settings as it found
them. There, mathtext is off: write symbols in Unicode, and `$` is a dollar. Pyplot is never used.
"""

import contextlib
import functools
import logging
import warnings
from collections.abc import Iterable, Iterator
from typing import Any

import matplotlib as mpl
from fontTools import subset
from matplotlib import font_manager, rcsetup
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from qkdjax.core.wording import NAMES

PAGE = 7.16  # inches; the width of a two-column journal page

# Okabe and Ito's palette. These three belong to the architectures; use `SERIES` for anything else.
COLOURS = {"pqc": "#E69F00", "qkd": "#0072B2", "hybrid": "#009E73"}
MARKERS = {"pqc": "s", "qkd": "^", "hybrid": "o"}  # for print in grey
# Where the three are drawn side by side, each is this many steps from the middle of its group.
STEPS = {"pqc": -1, "qkd": 0, "hybrid": 1}

SERIES = ("#332288", "#CC79A7", "#56B4E9", "#D55E00", "#999933", "#882255", "#777777", "#DDCC77")
INK = "#222222"
MUTED = "#666666"
FAINT = "#DDDDDD"
ALERT = "#D55E00"
STRIPE = "#F4F4F4"  # behind every other row
BAR = "#9D96CC"  # light enough for a whisker to show on it

# These are tried, if installed, for letters that DejaVu Sans lacks.
_FALLBACK_FONTS = ("Droid Sans Fallback", "WenQuanYi Zen Hei", "Microsoft YaHei", "Arial Unicode MS")

# The tables of a font that choose and place glyphs.
_LAYOUT_TABLES = ["GDEF", "GPOS", "GSUB", "MATH", "kern"]

_SETTINGS: dict[Any, Any] = {
    "font.size": 8,
    "axes.titlesize": 8.5,
    "axes.titlelocation": "left",
    "figure.titlesize": 8.5,
    "figure.labelsize": 8,
    "xtick.labelsize": 7.5,
    "ytick.labelsize": 7.5,
    "legend.fontsize": 7.5,
    "legend.frameon": False,
    "text.parse_math": False,
    "text.color": INK,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.linewidth": 0.6,
    "axes.axisbelow": True,
    "axes.prop_cycle": rcsetup.cycler(color=SERIES),
    "xtick.major.width": 0.6,
    "ytick.major.width": 0.6,
    "grid.color": FAINT,
    "grid.linewidth": 0.5,
    "lines.linewidth": 1.3,
    "lines.markersize": 4,
    "pdf.fonttype": 42,  # TrueType; journals refuse Type 3
    "figure.dpi": 300,
    "text.hinting": "no_hinting",  # hinted text is wider in the PNG than in the PDF, and they share a layout
    "figure.constrained_layout.w_pad": 0.06,
}


@functools.cache
def fonts() -> tuple[str, ...]:
    """Return the font families of the figures, in the order in which they are tried for a letter."""
    installed = {font.name for font in font_manager.fontManager.ttflist}
    fallbacks = [name for name in _FALLBACK_FONTS if name in installed]
    return ("DejaVu Sans", *fallbacks)


@contextlib.contextmanager
def applied() -> Iterator[None]:
    """Use our settings in place of the user's, for the length of the block."""
    with mpl.rc_context(), warnings.catch_warnings(), _quick_and_quiet_font_embedding():
        mpl.rcdefaults()
        mpl.rcParams.update(_SETTINGS | {"font.family": list(fonts())})
        warnings.filterwarnings("ignore", r"Glyph \d+|Matplotlib currently does not support")
        yield


@contextlib.contextmanager
def _quick_and_quiet_font_embedding() -> Iterator[None]:
    """Adjust fontTools, with which Matplotlib trims a font to the glyphs that a PDF uses.

    fontTools logs dozens of lines for each PDF. Trimming the layout tables would also take most of the time
    of saving it, and a PDF holds glyphs that are already chosen and placed, so those tables are dropped.
    """
    logger = logging.getLogger("fontTools")
    usual_level = logger.level
    usually_dropped = subset.Options().drop_tables
    logger.setLevel(logging.ERROR)
    subset.Options._drop_tables_default = usually_dropped + _LAYOUT_TABLES  # Matplotlib has no setting for it
    try:
        yield
    finally:
        subset.Options._drop_tables_default = usually_dropped
        logger.setLevel(usual_level)


def figure(
    rows: int = 1, columns: int = 1, *, width: float = PAGE, height: float = 3.0, **options: Any
) -> tuple[Figure, Any]:
    """Return a figure that lays itself out, and its axes. Sizes are in inches.

    `options` go to `Figure.subplots`.
    """
    made = Figure(figsize=(width, height), layout="constrained")
    return made, made.subplots(rows, columns, **options)


def settle(figure: Figure) -> None:
    """Lay the figure out once and for all. Otherwise each file saved would do it again."""
    engine = figure.get_layout_engine()
    if engine is not None:
        engine.execute(figure)
        figure.set_layout_engine(None)


def architecture_legend(
    figure: Figure, architectures: Iterable[str] = NAMES, extra: Iterable[Any] = ()
) -> None:
    """Put one legend above all panels, where it hides no data. `extra` are further labelled artists."""
    handles = [
        Line2D([], [], color=COLOURS[name], marker=MARKERS[name], label=NAMES[name]) for name in architectures
    ]
    handles += extra
    if not handles:
        return
    is_wide = figure.get_figwidth() > 5
    columns = min(len(handles), 5 if is_wide else 3)
    figure.legend(handles=handles, loc="outside upper center", ncols=columns, columnspacing=1.4)
