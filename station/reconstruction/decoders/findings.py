"""What a decoder reports about one group of channels in one job, for the diagnosis."""

import math
from dataclasses import dataclass, field

from station.reconstruction.engine.misfit import Misfit
from station.reconstruction.engine.stretch import Span
from station.reconstruction.repair.glitches import Glitch


@dataclass
class GroupFindings:
    """The facts from which a group's warnings are made. Times are in seconds.

    Attributes:
        sample_counts: The number of samples of each channel.
        misfit: How well the limit explains the samples.
        gaps: Where the board or the file reported lost events.
        uncovered: Where the calibration's own error makes the values not valid.
        glitches: The places of bounce, stray or missed events, and overload.
        longest_interval: The longest time that any one channel went without a sample.
        even_interval_count: How many intervals have about the usual length. Only a signal model
            counts them, to find the rate of events with faults and pauses left out.
        even_duration: The sum of those intervals.
        too_short_count: How many intervals are too short for the profile to have made them.
        ambiguous_from: The time from which the sign or the level cannot be known.
        sign_is_assumed: Whether the sign rests on taking the record's first edge to rise.
        has_folded_tone: Whether a tone from outside a band-pass band seems to have folded into it.
    """

    sample_counts: dict[int, int] = field(default_factory=dict)
    misfit: Misfit = field(default_factory=Misfit)
    gaps: list[Span] = field(default_factory=list)
    uncovered: list[Span] = field(default_factory=list)
    glitches: list[Glitch] = field(default_factory=list)
    longest_interval: float = 0.0
    even_interval_count: int = 0
    even_duration: float = 0.0
    too_short_count: int = 0
    ambiguous_from: float = math.inf
    sign_is_assumed: bool = False
    has_folded_tone: bool = False
