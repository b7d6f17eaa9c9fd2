"""The entry point of the ``station`` command.

The rest of the program is imported inside `main`, so that a Ctrl-C during the imports is caught.
"""

import gc
import sys
from collections.abc import Sequence
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from sys import UnraisableHookArgs


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, by default the process's own, and return its exit status.

    That is 0 when it is done, 1 when it failed, 2 for wrong usage and 130 after Ctrl-C.
    """
    try:
        from station.cli.dispatch import run

        return run(sys.argv[1:] if arguments is None else arguments)
    except KeyboardInterrupt:
        print("Interrupted.", file=sys.stderr)
        return 130
    finally:
        if arguments is None:  # the process is about to end
            sys.unraisablehook = _hide_late_interrupt
            gc.freeze()  # or Python spends a tenth of a short command on garbage as it ends


def _hide_late_interrupt(event: "UnraisableHookArgs") -> None:
    """Keep Python from printing a Ctrl-C that comes while it runs the libraries' finalisers."""
    if not isinstance(event.exc_value, KeyboardInterrupt):
        sys.__unraisablehook__(event)
