"""The entry of the ``station`` command. It imports nothing first, so any Ctrl-C is caught."""

import gc
import sys
from collections.abc import Sequence
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from sys import UnraisableHookArgs


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command. The status is 0 when done, 1 when it failed and 2 for wrong usage."""
    try:
        from station.cli.dispatch import run

        return run(sys.argv[1:] if arguments is None else arguments)
    except KeyboardInterrupt:
        print("Interrupted.", file=sys.stderr)
        return 130
    finally:
        if arguments is None:
            sys.unraisablehook = _while_ending
            gc.freeze()  # or Python spends a tenth of a short command on garbage as it ends


def _while_ending(event: "UnraisableHookArgs") -> None:
    """Python would print a Ctrl-C that comes while it runs the libraries' finalisers."""
    if not isinstance(event.exc_value, KeyboardInterrupt):
        sys.__unraisablehook__(event)
