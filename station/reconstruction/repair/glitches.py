"""What was found wrong with a channel's events, as the diagnosis reports it."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from operator import attrgetter
from typing import Literal

Cause = Literal["bounce", "stray", "missed", "overload"]


@dataclass(frozen=True, order=True)
class Glitch:
    """A place where a channel's events are not those of its circuit.

    Attributes:
        start: In seconds. For a missed or stray event, that of the sound event before it.
        stop: In seconds.
        cause: ``bounce``, ``stray``, ``missed`` or ``overload``.
        channel: The channel's number.
        mended: Whether the events were set right. If not, their samples were left out.
    """

    start: float
    stop: float
    cause: Cause
    channel: int = 0
    mended: bool = False


def in_order(glitches: Iterable[Glitch]) -> list[Glitch]:
    """Return some glitches in time order."""
    return sorted(glitches, key=attrgetter("start", "stop", "channel"))


def each_once(glitches: list[Glitch]) -> list[Glitch]:
    """Merge the glitches that overlap on one channel. The longest of them names the cause."""
    kept: list[Glitch] = []
    for glitch in sorted(glitches, key=attrgetter("channel", "start")):
        if kept and (last := kept[-1]).channel == glitch.channel and glitch.start < last.stop:
            longer = max(last, glitch, key=lambda each: each.stop - each.start)
            stop, mended = max(last.stop, glitch.stop), last.mended and glitch.mended
            kept[-1] = replace(longer, start=last.start, stop=stop, mended=mended)
        else:
            kept.append(glitch)
    return kept
