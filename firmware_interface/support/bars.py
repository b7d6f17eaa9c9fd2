"""Draws progress bars, in a terminal and in a notebook.

Each bar is a context manager. It yields a function that takes the fraction done and the activity,
and the bar disappears when the block ends.
"""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from html import escape

from firmware_interface.support.display import printable

_Draw = Callable[[float, str], None]

_REDRAW_SECONDS = 0.2  # at least, between two updates of a notebook's bar


def suitable_bar() -> AbstractContextManager[_Draw] | None:
    """Return the bar that suits where the output goes, or None if it goes to a file or a pipe."""
    ipython = sys.modules.get("IPython")  # a notebook has imported it already
    shell = ipython.get_ipython() if ipython and hasattr(ipython, "get_ipython") else None
    if hasattr(shell, "kernel"):
        return _notebook_bar()
    return terminal_bar() if sys.stderr and sys.stderr.isatty() else None


@contextmanager
def terminal_bar() -> Iterator[_Draw]:
    """Show rich's progress bar, with the time left, on standard error."""
    from rich import progress
    from rich.console import Console

    with progress.Progress(
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.TaskProgressColumn(),
        progress.TimeRemainingColumn(),
        console=Console(stderr=True),
        transient=True,
        redirect_stdout=sys.stdout.isatty(),
    ) as bar:
        task = bar.add_task("", total=1)
        yield lambda fraction, activity: bar.update(
            task, completed=fraction, description=printable(activity)
        )


@contextmanager
def _notebook_bar() -> Iterator[_Draw]:
    """Show an HTML ``<progress>`` element in the notebook's cell."""
    # rich's bar does not serve here. In a notebook it needs ipywidgets, which is no dependency of
    # ours, and without that it only warns and draws nothing.
    from IPython.display import DisplayHandle

    handle = DisplayHandle()
    last_drawn = -_REDRAW_SECONDS

    def draw(fraction: float, activity: str) -> None:
        nonlocal last_drawn
        if time.monotonic() >= last_drawn + _REDRAW_SECONDS:
            last_drawn = time.monotonic()
            text = f"{fraction:.0%} {printable(activity)}"
            html = f'<progress value="{fraction:.3f}"></progress> {escape(text)}'
            handle.update({"text/html": html, "text/plain": text}, raw=True)

    handle.display({"text/plain": ""}, raw=True)
    try:
        yield draw
    finally:
        handle.update({"text/html": "", "text/plain": ""}, raw=True)
