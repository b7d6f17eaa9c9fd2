"""Reconstructing a file of events into a file of values, in bounded memory.

The file's *head* is its first half million events or so, or all of a shorter file. The head is read
first, to choose the task and to refuse an implausible one. All events then stream through the
decoder and into the output.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain
from pathlib import Path
from shutil import disk_usage
from typing import Any, Literal

import numpy as np

from firmware_interface.model import Events, Profile, Waveform, format_si
from firmware_interface.support.errors import InputError, collected_warnings
from firmware_interface.support.progress import Progress, long_job, quietly
from firmware_interface.support.replacing import note_result, require_replaceable
from firmware_interface.support.storage import StrPath, require_other
from station import files
from station.reconstruction import Diagnosis
from station.reconstruction.model_choice import task_for_record
from station.reconstruction.options import require_plausible, require_two_events
from station.reconstruction.stream import EventStream
from station.reconstruction.task import Task

RESULT_KIND = "reconstruction"  # an existing output may be replaced if it was noted as this

_HEAD_EVENTS = 1 << 19  # events in a file's head
_MIN_BYTES_PER_VALUE = 4  # in an output
# The error bars are summarised over this many Nyquist periods or events, whichever ends first.
_JUDGED_PERIODS = 2000
_JUDGED_EVENTS = 20_000
_JUDGED_RATE = 4.0  # values in a period of the highest frequency, for that summary
_TINY = 1e-300  # V; stands in for zero, so that the ratio has a logarithm


@dataclass(frozen=True)
class GoodTo:
    """A summary of the error bars of the valid values in a stretch.

    Attributes:
        volts: The rms of the error bars.
        snr_db: The signal's rms without its DC, over ``volts``.
        seconds: The duration of the stretch.
        calibrated: Whether the error bars include the profile's own error.
    """

    volts: float
    snr_db: float
    seconds: float
    calibrated: bool


@dataclass(frozen=True)
class Conversion:
    """The outcome of reconstructing one file.

    Attributes:
        count: The number of output times that were written.
        start: The first of those times, in seconds.
        rate: The output's values a second.
        diagnosis: None if the file failed. Its warnings include those from reading the file.
        error: Why the file failed, in a batch. `reconstruct_file` raises instead.
        good_to: A summary of the error bars at the file's start, if any value there is valid.
    """

    source: Path
    output: Path
    count: int = 0
    start: float = 0.0
    rate: float = 0.0
    simulated: bool = False
    diagnosis: Diagnosis | None = None
    error: str | None = None
    good_to: GoodTo | None = None


@long_job
def reconstruct_file(
    source: StrPath,
    output: StrPath,
    profile: Profile | None = None,
    *,
    reading: Mapping[str, Any] | None = None,
    bandwidth: float | Literal["auto"] | None = None,
    sigma: bool = False,
    rate: float | None = None,
    force: bool = False,
    progress: Progress = quietly,
    **options: Any,
) -> Conversion:
    """Reconstruct a recording or capture of any length, from disk to disk.

    Args:
        source: The file of events.
        output: A .csv, .npz, .mat or .wav file.
        profile: The circuit's profile. It may be left out if the file carries one.
        reading: The keywords of `load`.
        bandwidth: In Hz, in place of the profile's. ``"auto"`` finds it from the events.
        sigma: Also write one standard deviation for each value. A WAV file cannot hold them.
        rate: Output samples a second; four times the bandwidth if left out.
        force: Also replace an ``output`` that is not an earlier reconstruction.
        progress: Called with the fraction done and the activity. It may raise `Cancelled`.
        **options: The other keywords of `reconstruct`.

    Returns:
        A `Conversion`. Warnings are kept in its diagnosis, and not issued.

    Raises:
        InputError: The file cannot be read or reconstructed, or ``output`` may not be replaced.
            No output is left.

    Example:
        >>> import station
        >>> keys = {"kind": "iaf", "threshold": 1e-3, "bias": 1, "bandwidth": 100}
        >>> profile = station.Profile.from_dict(keys)
        >>> events = station.Events.from_times([k / 1250 for k in range(500)])
        >>> _ = station.write_events("events.csv", events)
        >>> station.reconstruct_file("events.csv", "input.npz", profile).count
        160
    """
    require_other(output, source)
    require_replaceable(output, RESULT_KIND, force)
    with collected_warnings() as messages:
        capture = files.load(source, **(reading or {}))
        board_profile = profile or capture.profile or capture.profile_for()
        # `reading` may pick only some of the board's channels.
        picked_profile = capture.profile_for(board_profile)
        options.pop("quiet", None)  # no warning is issued in any case
        options |= {"bandwidth": bandwidth, "rate": rate, "sigma": sigma}
        read_blocks = partial(capture.blocks_for, board_profile, progress=progress)
        blocks = read_blocks()
        head = _read_head(blocks)
        require_two_events(head)
        task = task_for_record(head, read_blocks, picked_profile, **options)
        _require_plausible_file(capture, head, task.bandwidth)
        first, last = capture.span
        values = (last - first) * task.rate * picked_profile.mixing_matrix.shape[1]
        _require_disk(output, _MIN_BYTES_PER_VALUE * values)
        stream = EventStream(task, head)
        count = 0
        start = 0.0
        with files.waveform_writer(
            output, rate=task.rate, simulated=capture.simulated, expected_values=values, sigma=sigma
        ) as write:
            for piece in stream.decode_all(chain([head], blocks)):
                if count == 0 and len(piece):
                    start = float(piece.time[0])
                count += len(piece)
                write(piece)
            stream.decoding.require_samples()
    note_result(output, RESULT_KIND)
    diagnosis = stream.decoding.diagnosis()
    diagnosis = replace(diagnosis, warnings=tuple(dict.fromkeys([*messages, *diagnosis.warnings])))
    return Conversion(
        Path(source),
        Path(output),
        count,
        start,
        task.rate,
        capture.simulated,
        diagnosis,
        good_to=_summarise_error_bars(task, head),
    )


def _require_plausible_file(capture: files.Capture, head: Events, bandwidth: float) -> None:
    """Refuse a file whose duration is out of proportion to its events, as with a stray stamp."""
    first, last = capture.span
    if len(head) <= _HEAD_EVENTS:  # the head is the whole file
        count = len(head)
        head_stop = last
    else:
        listed = sum(channel.count for channel in capture.channels if channel.kind != "waveform")
        count = max(listed, len(head))
        head_stop = head.times[-1]
    longest_interval = np.diff(head.times, append=head_stop).max(initial=0)
    require_plausible(bandwidth, count, last - first, longest_interval)


def _summarise_error_bars(task: Task, head: Events) -> GoodTo | None:
    """Summarise the error bars at the file's start, or return None if it has none.

    The error bars of the whole file would take longer to work out than its values.
    """
    if not (task.method.repairs and task.profile):
        return None
    ticks = head.ticks - head.ticks[0]
    judged_seconds = _JUDGED_PERIODS / (2 * task.bandwidth)
    count = min(int(ticks.searchsorted(judged_seconds / head.tick)), _JUDGED_EVENTS)
    rate = _JUDGED_RATE * task.highest_frequency
    stream = EventStream(replace(task, sigma=True, bounds=False, span=None, rate=rate), head)
    signal = Waveform.concatenate(stream.decode_all([head[: max(count, 2)]]))
    valid = signal.valid_by_signal
    if signal.sigma is None or not valid.any():
        return None
    volts = float(np.sqrt(np.mean(signal.sigma[valid] ** 2))) or _TINY
    signal_rms = float(np.sqrt(np.ma.array(signal.value, mask=~valid).var(axis=0).mean())) or _TINY
    calibrated = any(task.profile.covariances)
    return GoodTo(volts, 20 * math.log10(signal_rms / volts), len(signal) / rate, calibrated)


def _require_disk(output: StrPath, size: float) -> None:
    """Raise `InputError` if the disk of ``output`` has less than ``size`` bytes free."""
    folder = Path(output).resolve().parent
    if folder.is_dir() and size > (free := disk_usage(folder).free):
        raise InputError(
            f"{output} would take over {format_si(size, 'B', 2)}, and its disk has "
            f"{format_si(free, 'B', 2)} free, which is the limit. Lower the rate."
        )


def _read_head(blocks: Iterator[Events]) -> Events:
    """Return all the events of a short record, or the beginning of a longer one."""
    taken = []
    count = 0
    while count <= _HEAD_EVENTS and (block := next(blocks, None)) is not None:
        taken.append(block)
        count += len(block)
    return Events.concatenate(taken)
