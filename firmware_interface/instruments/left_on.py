"""Notes on the disk of the instruments' outputs that may be on.

A process that is killed cannot switch its outputs off. Its notes stay behind, and the next start
warns of them.
"""

import hashlib
import json
import os
from contextlib import suppress
from pathlib import Path

from firmware_interface.support.errors import warn
from firmware_interface.support.storage import is_running, user_folder


def note_on(output: str) -> None:
    """Record that an output may be on. ``output`` names it and its instrument, in words."""
    with suppress(OSError):  # a home that cannot be written must not stop the bench
        _note_path(output).parent.mkdir(parents=True, exist_ok=True)
        _note_path(output).write_text(json.dumps({"output": output, "process": os.getpid()}))


def note_off(output: str) -> None:
    """Remove the note that `note_on` made for ``output``."""
    with suppress(OSError):
        _note_path(output).unlink()


def warn_of_outputs_left_on() -> None:
    """Warn, once, of each output that a process which is now gone never switched off."""
    for path in (user_folder() / "outputs-on").glob("*.json"):
        with suppress(OSError, ValueError, KeyError):
            note = json.loads(path.read_text())
            if not is_running(note["process"], since=path.stat().st_mtime):
                path.unlink()
                warn(
                    f"An earlier run ended without switching off {note['output']}, "
                    "so that output may be on. Check it before you touch the board."
                )


def _note_path(output: str) -> Path:
    return user_folder() / "outputs-on" / f"{hashlib.sha256(output.encode()).hexdigest()[:16]}.json"
