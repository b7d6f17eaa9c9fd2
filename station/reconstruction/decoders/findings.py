"""What a decoder saw of a group of channels in a part of the record, for the diagnosis."""

import math
from dataclasses import dataclass, field

from station.reconstruction.engine.misfit import Misfit
from station.reconstruction.engine.stretch import Span
from station.reconstruction.repair.glitches import Glitch


@dataclass
class GroupFindings:
    """Times are in seconds.

    Attributes:
        counts: Each channel's samples.
        misfit: That of the limit.
        losses: Where events are known to be lost.
        untried: Where the calibration's own error makes the values not valid.
        longest: The longest time without a sample on any channel.
        even_steps: How many samples come at their usual spacing, and ``even_seconds`` their time.
        skipped: Intervals that were too short for the model to have made them.
        ambiguous: The time from which the sign or the level cannot be known.
        assumed: Whether the sign rests on taking the record's first edge to rise.
        has_folded_tone: Whether a tone from outside a band seems to have folded into it.
    """

    counts: dict[int, int] = field(default_factory=dict)
    misfit: Misfit = field(default_factory=Misfit)
    losses: list[Span] = field(default_factory=list)
    untried: list[Span] = field(default_factory=list)
    glitches: list[Glitch] = field(default_factory=list)
    longest: float = 0.0
    even_steps: int = 0
    even_seconds: float = 0.0
    skipped: int = 0
    ambiguous: float = math.inf
    assumed: bool = False
    has_folded_tone: bool = False
