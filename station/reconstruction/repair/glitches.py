"""The type in which the repair reports what was wrong with a channel's events."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from operator import attrgetter
from typing import Literal

Cause = Literal["bounce", "stray", "missed", "overload"]


@dataclass(frozen=True, order=True)
class Glitch:
    """A place where a channel's events are not those that its circuit should have given.

    Attributes:
        start: The time in seconds at which it begins. For a missed or stray event, that is the
            time of the last good event before it.
        stop: The time in seconds at which it ends.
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


def merge_overlapping(glitches: list[Glitch]) -> list[Glitch]:
    """Merge the glitches that overlap on one channel.

    The longest of them names the cause. The result counts as mended only if all of them were.
    """
    merged: list[Glitch] = []
    for glitch in sorted(glitches, key=attrgetter("channel", "start")):
        last = merged[-1] if merged else None
        if last and last.channel == glitch.channel and glitch.start < last.stop:
            merged[-1] = replace(
                max(last, glitch, key=_duration),
                start=last.start,
                stop=max(last.stop, glitch.stop),
                mended=last.mended and glitch.mended,
            )
        else:
            merged.append(glitch)
    return merged


def _duration(glitch: Glitch) -> float:
    return glitch.stop - glitch.start
