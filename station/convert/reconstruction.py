"""From a file of events to a file of their reconstruction, in bounded memory."""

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

SORT = "reconstruction"  # which an output must be, if it is to be replaced

_HEAD = 1 << 19  # events at a file's start in which a stray timestamp is sought
_JUDGED_PERIODS, _JUDGED_EVENTS = 2000, 20_000  # at a file's start, whose error bars are summed up
_JUDGED_RATE = 4.0  # times the highest frequency


@dataclass(frozen=True)
class GoodTo:
    """The error bars of the valid values in a stretch.

    Attributes:
        volts: Their rms.
        snr_db: The signal's own rms over that, leaving DC out.
        seconds: How long the stretch is.
        calibrated: Whether they include the profile's own error.
    """

    volts: float
    snr_db: float
    seconds: float
    calibrated: bool


@dataclass(frozen=True)
class Conversion:
    """What became of one file.

    Attributes:
        count: Output samples written.
        start: The first one's time.
        diagnosis: None if it failed. Its warnings include those on reading the file.
        error: Why it failed, in a batch. `reconstruct_file` raises instead.
        good_to: What the error bars of the file's first stretch say, if any of it is valid.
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
        profile: It may be left out if the file carries one.
        reading: The keywords of `load`.
        bandwidth: In Hz, in place of the profile's. ``"auto"`` finds it from the events.
        sigma: Also write one standard deviation for each value. A WAV file cannot hold them.
        rate: Output samples a second; four times the bandwidth if left out.
        force: Also replace an ``output`` that is not an earlier reconstruction.
        progress: Told how far the work is. It may raise `Cancelled`.
        **options: Those of `reconstruct`.

    Returns:
        What was written. Warnings are kept in its diagnosis, and not issued.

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
    require_replaceable(output, SORT, force)
    with collected_warnings() as messages:
        capture = files.load(source, **(reading or {}))
        whole = profile or capture.profile or capture.profile_for()
        model = capture.profile_for(whole)
        options.pop("quiet", None)  # no warning is issued in any case
        options |= {"bandwidth": bandwidth, "rate": rate, "sigma": sigma}
        read = partial(capture.blocks_for, whole, progress=progress)
        head = _head(blocks := read())
        require_two_events(head)
        task = task_for_record(head, read, model, **options)
        first, last = capture.span
        listed = sum(channel.count for channel in capture.channels if channel.kind != "waveform")
        count = len(head) if len(head) <= _HEAD else max(listed, len(head))
        longest = np.diff(head.times, append=last if len(head) <= _HEAD else head.times[-1])
        require_plausible(task.bandwidth, count, last - first, longest.max(initial=0))
        values = (last - first) * task.rate * model.mixing_matrix.shape[1]
        _require_disk(output, 4 * values)
        stream, count, start = EventStream(task, head), 0, 0.0
        with files.waveform_writer(
            output, rate=task.rate, simulated=capture.simulated, expected_values=values, sigma=sigma
        ) as write:
            for piece in stream.through(chain([head], blocks)):
                start = float(piece.time[0]) if len(piece) and not count else start
                count += len(piece)
                write(piece)
            stream.decoding.require_samples()
    note_result(output, SORT)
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
        good_to=_good_to(task, head),
    )


def _good_to(task: Task, head: Events) -> GoodTo | None:
    """Work out the error bars of a file's start. All of them would take longer than the values."""
    if not (task.method.repairs and task.profile):
        return None
    ticks = head.ticks - head.ticks[0]
    count = min(
        int(ticks.searchsorted(_JUDGED_PERIODS / (2 * task.bandwidth) / head.tick)), _JUDGED_EVENTS
    )
    rate = _JUDGED_RATE * task.highest
    stream = EventStream(replace(task, sigma=True, bounds=False, span=None, rate=rate), head)
    signal = Waveform.concatenate(stream.through([head[: max(count, 2)]]))
    valid = signal.valid_by_signal
    if signal.sigma is None or not valid.any():
        return None
    volts = float(np.sqrt(np.mean(signal.sigma[valid] ** 2))) or 1e-300
    size = float(np.sqrt(np.ma.array(signal.value, mask=~valid).var(axis=0).mean())) or 1e-300
    calibrated = any(task.profile.covariances)
    return GoodTo(volts, 20 * math.log10(size / volts), len(signal) / rate, calibrated)


def _require_disk(output: StrPath, size: float) -> None:
    """``size`` is the least that the output can take, in bytes."""
    folder = Path(output).resolve().parent
    if folder.is_dir() and size > (free := disk_usage(folder).free):
        raise InputError(
            f"{output} would take over {format_si(size, 'B', 2)}, and its disk has "
            f"{format_si(free, 'B', 2)} free, which is the limit. Lower the rate."
        )


def _head(blocks: Iterator[Events]) -> Events:
    """Return all the events of a short record, or the beginning of a longer one."""
    taken, count = [], 0
    while count <= _HEAD and (block := next(blocks, None)) is not None:
        taken.append(block)
        count += len(block)
    return Events.concatenate(taken)
