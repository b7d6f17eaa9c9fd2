"""The style that every picture shares, and `picture`, which saves one whole or not at all.

    with picture("report.png", size=(8, 5)) as figure:
        axes = figure.subplots()
        axes.plot(time, value, color=BLUE)
        si_axis(axes.xaxis, "s")

Nothing here touches pyplot, so no window opens and a script's own figures are left alone.
"""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.figure import Figure

from firmware_interface.support.errors import InputError
from firmware_interface.support.plots import plain as plain
from firmware_interface.support.plots import si_axis as si_axis
from firmware_interface.support.storage import StrPath, whole_file

# Okabe and Ito's colours, which readers with any common colour blindness can tell apart.
BLUE = "#0072B2"
ORANGE = "#E69F00"
GREEN = "#009E73"
RED = "#D55E00"
PURPLE = "#CC79A7"
SKY = "#56B4E9"
GREY = "#7F7F7F"
BLACK = "#1A1A1A"
COLOURS = (BLUE, ORANGE, GREEN, RED, PURPLE, SKY, BLACK, GREY)

FORMATS = (".png", ".pdf", ".svg")

_STYLE: dict[Any, Any] = {
    "axes.axisbelow": True,
    "axes.grid": True,
    "axes.prop_cycle": f"cycler(color={list(COLOURS)})",
    "axes.spines.right": False,
    "axes.spines.top": False,
    "axes.titlelocation": "left",
    "axes.titlesize": 10,
    "axes.titleweight": "bold",
    "figure.titlesize": 13,
    "figure.titleweight": "bold",
    "font.size": 9,
    "grid.color": "#E4E4E4",
    "grid.linewidth": 0.6,
    "legend.edgecolor": "none",
    "legend.fontsize": 8,
    "legend.framealpha": 0.85,
    "lines.linewidth": 1.2,
    "lines.markersize": 4,
    "savefig.dpi": 130,
    "text.usetex": False,
}
_drawing_lock = threading.RLock()  # matplotlib's settings belong to the whole process


def check_picture_name(path: StrPath) -> None:
    """Refuse a name that `picture` cannot write, before the work that the picture will show."""
    if Path(path).suffix.lower() not in FORMATS:
        raise InputError(f"{path} is not a picture's name. End it in {', '.join(FORMATS)}.")


@contextmanager
def picture(
    path: StrPath, size: tuple[float, float], look: dict[Any, Any] | None = None
) -> Iterator[Figure]:
    """Yield a figure of ``size`` inches, and save it to ``path`` unless the block raises.

    ``look`` has any of Matplotlib's settings that are to differ from the usual ones.
    """
    check_picture_name(path)
    with _drawing_lock, matplotlib.rc_context(_STYLE | (look or {})), whole_file(path) as scratch:
        figure = Figure(figsize=size, layout="constrained")
        yield figure
        figure.savefig(scratch)
