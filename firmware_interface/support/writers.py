"""Where `Waveform.save` and `Events.save` find the file formats, which lie in a higher layer.

That layer hands its writers in when it is imported.
"""

from collections.abc import Callable
from typing import Any

from firmware_interface.support.errors import StationError

WRITERS: dict[str, Callable[..., object]] = {}


def write(what: str, *arguments: Any, **options: Any) -> None:
    """Call the writer of a ``waveform`` or of ``events``."""
    if what not in WRITERS:
        raise StationError("The file formats are part of station. Add 'import station' first.")
    WRITERS[what](*arguments, **options)
