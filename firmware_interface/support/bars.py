"""Progress bars, for a terminal and for a notebook."""

import sys
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from html import escape

from firmware_interface.support.display import printable
from firmware_interface.support.progress import Progress

_REDRAW = 0.2  # s


def bar_for_here() -> AbstractContextManager[Progress] | None:
    """The bar that suits where the output goes; None for a log."""
    shell = getattr(sys.modules.get("IPython"), "get_ipython", lambda: None)()
    if hasattr(shell, "kernel"):
        return _notebook_bar()
    return terminal_bar() if sys.stderr and sys.stderr.isatty() else None


@contextmanager
def terminal_bar() -> Iterator[Progress]:
    """A bar with the time left, on standard error."""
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
def _notebook_bar() -> Iterator[Progress]:
    """Plain HTML, which needs no widgets."""
    from IPython.display import DisplayHandle

    handle, drawn = DisplayHandle(), -_REDRAW

    def draw(fraction: float, activity: str) -> None:
        nonlocal drawn
        if time.monotonic() >= drawn + _REDRAW:
            text, drawn = f"{fraction:.0%} {printable(activity)}", time.monotonic()
            html = f'<progress value="{fraction:.3f}"></progress> {escape(text)}'
            handle.update({"text/html": html, "text/plain": text}, raw=True)

    handle.display({"text/plain": ""}, raw=True)
    try:
        yield draw
    finally:
        handle.update({"text/html": "", "text/plain": ""}, raw=True)
