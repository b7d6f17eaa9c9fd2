"""A note on disk while an instrument's output may be on, for the next start after a kill -9."""

import hashlib
import json
import os
from contextlib import suppress
from pathlib import Path

from firmware_interface.support.errors import warn
from firmware_interface.support.storage import is_running, user_folder


def note_on(output: str) -> None:
    """``output`` names the instrument and its output, in words."""
    with suppress(OSError):  # a home that cannot be written must not stop the bench
        _note(output).parent.mkdir(parents=True, exist_ok=True)
        _note(output).write_text(json.dumps({"output": output, "process": os.getpid()}))


def note_off(output: str) -> None:
    with suppress(OSError):
        _note(output).unlink()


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


def _note(output: str) -> Path:
    return user_folder() / "outputs-on" / f"{hashlib.sha256(output.encode()).hexdigest()[:16]}.json"
