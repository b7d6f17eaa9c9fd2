"""Writes events and waveforms, in whatever form a script has them."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import replace

from firmware_interface.model import Events, WaveformLike, as_waveform
from firmware_interface.support.storage import StrPath
from firmware_interface.support.writing import events as event_formats
from firmware_interface.support.writing import waveforms as waveform_formats


def write_waveform(
    path: StrPath,
    waveform: WaveformLike,
    *,
    rate: float | None = None,
    simulated: bool = False,
    sigma: bool = False,
) -> None:
    """Write a waveform as .csv, .npz, .mat or .wav. The file appears whole or not at all.

    Every format says which values are not valid, and `load` reads that back.

    Args:
        path: The file. Its ending picks the format.
        waveform: A `Waveform`, a pair of times and values, a pandas object or an array.
        rate: The sample rate in Hz of a WAV, or of values with no times of their own.
        simulated: Whether the file is to say that its data were simulated. It always does if the
            waveform says so.
        sigma: Whether to write ``waveform.sigma`` too. A WAV has no place for it.

    Raises:
        InputError: The ending is unknown, the file cannot be written, there is no ``sigma`` to
            write, or the samples of a WAV are not evenly spaced at a whole number of hertz.

    Example:
        >>> import station
        >>> station.write_waveform("ramp.csv", station.Waveform([0.0, 0.5], [0.25, 0.75]))
        >>> station.load("ramp.csv").waveform().value.tolist()
        [0.25, 0.75]
    """
    samples = as_waveform(waveform, rate)
    waveform_formats.write_waveform(path, samples, rate=rate, simulated=simulated, sigma=sigma)


def write_events(
    path: StrPath,
    events: Events | Iterable[Events],
    *,
    simulated: bool = False,
    columns: Iterable[str] = (),
) -> int:
    """Write events as .csv, .npz or .mat. The file appears whole or not at all.

    Args:
        path: The file. Its ending picks the format.
        events: The events, or blocks of them. The first block decides which of the columns
            ``polarity``, ``channel`` and ``gap_before`` are written.
        simulated: Whether the file is to say that its data were simulated. It always does if the
            events say so.
        columns: "channel" or "gap_before", if only a later block may need them.

    Returns:
        How many events were written.

    Raises:
        InputError: There are no events, the ending is unknown, or the file cannot be written.

    Example:
        >>> import station
        >>> station.write_events("events.csv", station.Events.from_times([0.5, 1.25, 2.0]))
        3
    """
    blocks = _without_empty_blocks([events] if isinstance(events, Events) else events)
    return event_formats.write_events(path, blocks, simulated=simulated, columns=columns)


def _without_empty_blocks(blocks: Iterable[Events]) -> Iterator[Events]:
    """Yield the blocks that have events. A gap at the end of one moves to the start of the next."""
    carried_gaps = Events.from_times([])
    for block in blocks:
        block = Events.concatenate([carried_gaps, block])
        trailing = tuple(replace(gap, index=0) for gap in block.gaps if gap.index == len(block))
        carried_gaps = replace(carried_gaps, gaps=trailing)
        if len(block):
            yield block
