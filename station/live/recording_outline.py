"""A recording's event rate, gaps and notes, from the headers of its chunks."""

from bisect import bisect_left, bisect_right
from collections.abc import Sequence
from contextlib import suppress

from firmware_interface.support.errors import InputError
from station.live.curves import NO_CURVE, Polyline, Span, rate_curve
from station.live.marks import Mark
from station.recording import Recording
from station.recording.chunks import ChunkHeader, Loss, Note

_ROUGH_RATE_CHUNKS = 400  # that give a first, rough rate
_MAX_MARKS = 10_000  # of each kind
_MAX_UNPACKED = 200  # chunks that are unpacked to find where a gap within them begins


def rough_rate(recording: Recording) -> Polyline:
    """Return the rate within a few hundred chunks, which is quick however long the file is."""
    times, counts = [recording.start], [0.0]
    for header in recording.headers(_ROUGH_RATE_CHUNKS):
        rate = header.count / (header.stop - header.start) if header.stop > header.start else 0.0
        counts.append(counts[-1] + rate * (header.stop - times[-1]))
        times.append(header.stop)
    rounded = [round(count) for count in counts]
    return (
        rate_curve(times, rounded, recording.start, recording.stop) if len(times) > 1 else NO_CURVE
    )


class RecordingOutline:
    """The event rate and the marks of a recording, which need few of its events to be read.

    It rests on a list of *known* events: their times, and how many events had come by each. Those
    are the first and the last of each chunk, and the two beside each gap.
    """

    def __init__(self, recording: Recording) -> None:
        self._recording = recording
        self._unpacked_chunks = 0
        self._times = [recording.start]
        self._counts = [0]
        self._gaps: list[Loss] = []
        self._notes: list[Note] = []
        for header in recording.headers():
            self._add_chunk(header)
        self._times.append(recording.stop)
        self._counts.append(self._counts[-1])
        self.rate = rate_curve(self._times, self._counts, recording.start, recording.stop)

    def marks(
        self, gaps: Sequence[Loss] | None = None, notes: Sequence[Note] | None = None
    ) -> list[Mark]:
        """Return the marks of these gaps and notes, or else of those that the headers name."""
        gaps = self._gaps if gaps is None else gaps
        notes = self._notes if notes is None else notes
        # Of several gaps between the same two events, the first gives the cause.
        causes = {self._span_of(gap): gap.cause for gap in reversed(gaps[:_MAX_MARKS])}
        return [
            *(Mark(*span, "gap", f"Events were lost: {cause}") for span, cause in causes.items()),
            *(Mark(note.time, note.time, "note", note.text) for note in notes[:_MAX_MARKS]),
        ]

    def _add_chunk(self, header: ChunkHeader) -> None:
        self._gaps += [Loss(time, gap.lost, gap.cause) for time, gap in header.gaps]
        self._notes += header.notes
        if not header.count:
            return
        # These map an event's index in the chunk to its time.
        known = {
            0: min(extent.first for extent in header.channels.values()),
            header.count - 1: max(extent.last for extent in header.channels.values()),
        }
        # A gap's index and time are those of the event after it.
        after_gaps = {gap.index: time for time, gap in header.gaps if 0 < gap.index < header.count}
        known |= after_gaps
        if after_gaps and self._unpacked_chunks < _MAX_UNPACKED:
            self._unpacked_chunks += 1
            with suppress(InputError, IndexError):  # a damaged chunk, which `Playback` reports
                times = self._recording.between(known[0], max(after_gaps.values())).events.times
                known |= {
                    index - 1: float(times[times < time][-1]) for index, time in after_gaps.items()
                }
        events_before = self._counts[-1]
        for index in sorted(known):
            self._times.append(max(known[index], self._times[-1]))
            self._counts.append(events_before + index + 1)

    def _span_of(self, gap: Loss) -> Span:
        """Return the times of the last event before a gap and the first one after it."""

        def follows_directly(index: int) -> bool:
            """Tell whether no event lies between this known event and the one before."""
            return self._counts[index] - self._counts[index - 1] <= 1

        last = len(self._times) - 1
        after = min(max(bisect_left(self._times, gap.time), 1), last)
        if not follows_directly(after):  # then the gap lies after the event at that time
            after = min(bisect_right(self._times, gap.time), last)
        if not follows_directly(after):  # the events beside it were not read
            return gap.time, gap.time
        return self._times[after - 1], self._times[after]
