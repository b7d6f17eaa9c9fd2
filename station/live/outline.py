"""A recording's event rate, gaps and notes, from the headers of its chunks."""

from bisect import bisect_left, bisect_right
from collections.abc import Sequence
from contextlib import suppress

from firmware_interface.support.errors import InputError
from station.live.curves import NO_CURVE, Polyline, rate_curve
from station.live.marks import Mark
from station.recording import Recording
from station.recording.chunks import ChunkHeader, Loss, Note

_SAMPLED = 400  # chunks that give a first, rough rate
_MOST_MARKS = 10_000  # of each kind
_MOST_READ = 200  # chunks that are unpacked to find where a gap within them begins


def rough_rate(recording: Recording) -> Polyline:
    """Return the rate within a few hundred chunks, which is quick however long the file is."""
    times, counts = [recording.start], [0.0]
    for header in recording.headers(_SAMPLED):
        rate = header.count / (header.stop - header.start) if header.stop > header.start else 0.0
        counts.append(counts[-1] + rate * (header.stop - times[-1]))
        times.append(header.stop)
    rounded = [round(count) for count in counts]
    return (
        rate_curve(times, rounded, recording.start, recording.stop) if len(times) > 1 else NO_CURVE
    )


class RecordingOutline:
    """The times of some events, with how many had come by each. No event lies within a gap.

    Those times are the first and the last of each chunk, and the two beside each gap.
    """

    def __init__(self, recording: Recording) -> None:
        self._recording, self._unpacked = recording, 0
        self._times, self._counts = [recording.start], [0]
        self._gaps: list[Loss] = []
        self._notes: list[Note] = []
        for header in recording.headers():
            self._add(header)
        self._times.append(recording.stop)
        self._counts.append(self._counts[-1])
        self.rate = rate_curve(self._times, self._counts, recording.start, recording.stop)

    def marks(
        self, gaps: Sequence[Loss] | None = None, notes: Sequence[Note] | None = None
    ) -> list[Mark]:
        """Return the marks of these gaps and notes, or else of those that the headers name."""
        gaps, notes = self._gaps if gaps is None else gaps, self._notes if notes is None else notes
        lost = {self._span_of(gap): gap.cause for gap in reversed(gaps[:_MOST_MARKS])}
        return [
            *(Mark(*span, "gap", f"Events were lost: {cause}") for span, cause in lost.items()),
            *(Mark(note.time, note.time, "note", note.text) for note in notes[:_MOST_MARKS]),
        ]

    def _add(self, header: ChunkHeader) -> None:
        self._gaps += [Loss(time, gap.lost, gap.cause) for time, gap in header.gaps]
        self._notes += header.notes
        if not header.count:
            return
        known = {
            0: min(extent.first for extent in header.channels.values()),
            header.count - 1: max(extent.last for extent in header.channels.values()),
        }
        within = {gap.index: time for time, gap in header.gaps if 0 < gap.index < header.count}
        known |= within  # a gap's time is that of the event after it
        if within and self._unpacked < _MOST_READ:
            self._unpacked += 1
            with suppress(
                InputError, IndexError
            ):  # the chunk is damaged, which the check will tell
                times = self._recording.between(known[0], max(within.values())).events.times
                known |= {
                    index - 1: float(times[times < time][-1]) for index, time in within.items()
                }
        before = self._counts[-1]
        for index in sorted(known):
            self._times.append(max(known[index], self._times[-1]))
            self._counts.append(before + index + 1)

    def _span_of(self, gap: Loss) -> tuple[float, float]:
        """Return the times of the last event before a gap and the first one after it."""
        after = min(max(bisect_left(self._times, gap.time), 1), len(self._times) - 1)
        if self._counts[after] - self._counts[after - 1] > 1:  # it follows that event instead
            after = min(bisect_right(self._times, gap.time), len(self._times) - 1)
        if self._counts[after] - self._counts[after - 1] > 1:  # its neighbours were not read
            return gap.time, gap.time
        return self._times[after - 1], self._times[after]
