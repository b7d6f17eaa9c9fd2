"""Places in a record that deserve a look: gaps, glitches, overloads and notes."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Literal

from station.reconstruction import Glitch

MarkKind = Literal["gap", "glitch", "overload", "note"]

PLURALS: dict[MarkKind, str] = {
    "gap": "gaps",
    "glitch": "glitches",
    "overload": "overloads",
    "note": "notes",
}
_CAUSES = {"bounce": "Bounce", "stray": "Stray event", "missed": "Missed event"}


@dataclass(frozen=True, order=True)
class Mark:
    """One such place, from ``start`` to ``stop`` in board time. Marks sort by their start.

    Only glitches and overloads have a ``channel``, and only a glitch can be ``mended``.
    """

    start: float
    stop: float
    kind: MarkKind
    text: str
    channel: int = 0
    mended: bool = False

    @classmethod
    def of_glitch(cls, glitch: Glitch, clock_scale: float) -> "Mark":
        """Return the mark of a glitch or an overload, whose times are true seconds."""
        start, stop = float(glitch.start) / clock_scale, float(glitch.stop) / clock_scale
        if glitch.cause == "overload":
            return cls(start, stop, "overload", "Overload", glitch.channel)
        text = f"{_CAUSES[glitch.cause]}, {'mended' if glitch.mended else 'not mended'}"
        return cls(start, stop, "glitch", text, glitch.channel, glitch.mended)

    @classmethod
    def of_gap(cls, span: tuple[float, float]) -> "Mark":
        """Return the mark of a gap. One with no event before it is marked at its end."""
        start, stop = map(float, span)
        return cls(start if start > -math.inf else stop, stop, "gap", "Events were lost")

    @property
    def focus_time(self) -> float:
        """The time to look at: a glitch's middle, and the start of anything else."""
        return (self.start + self.stop) / 2 if self.kind == "glitch" else self.start

    def __str__(self) -> str:
        return f"{self.text} (at {self.start:.6f} s)"


def counts_text(counts: Iterable[tuple[MarkKind, int]]) -> str:
    """Return text such as ``1 gap, 3 glitches``. Kinds with a count of zero are left out."""
    return ", ".join(
        f"{count:,} {kind if count == 1 else PLURALS[kind]}" for kind, count in counts if count
    )


def next_mark(
    marks: Sequence[Mark], time: float, forward: bool, kind: MarkKind | None = None
) -> Mark | None:
    """Return the nearest mark after ``time``, or before it. A ``kind`` of None means any."""
    candidates = [mark for mark in marks if kind in (None, mark.kind)]
    if forward:
        later = (mark for mark in candidates if mark.focus_time > time)
        return min(later, key=lambda mark: mark.focus_time, default=None)
    earlier = (mark for mark in candidates if mark.focus_time < time)
    return max(earlier, key=lambda mark: mark.focus_time, default=None)
