"""From a file of events to a file of their reconstruction, in bounded memory."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from itertools import chain
from pathlib import Path
from shutil import disk_usage
from typing import Any, Literal

import numpy as np

from firmware_interface.model import Events, Profile, format_si
from firmware_interface.support.errors import InputError, collected_warnings
from firmware_interface.support.progress import Progress, long_job, quietly
from firmware_interface.support.replacing import note_result, require_replaceable
from firmware_interface.support.storage import StrPath, require_other
from station import files
from station.reconstruction import (
    Diagnosis,
    Reconstruction,
    Reconstructor,
    bandwidth_of,
    reconstruct,
)
from station.reconstruction.options import STREAMING_METHODS, output_rate, require_plausible
from station.reconstruction.whole import ONE_STRETCH

SORT = "reconstruction"  # which an output must be, if it is to be replaced

_VALUES_IN_MEMORY = 1 << 22  # of an output; a longer one is written piece by piece
_FOR_WHOLE_RECORDS = {"tolerance", "bounds", "seed"}


@dataclass(frozen=True)
class Conversion:
    """What became of one file.

    Attributes:
        count: Output samples written.
        start: The first one's time.
        diagnosis: None if it failed. Its warnings include those on reading the file.
        error: Why it failed, in a batch. `reconstruct_file` raises instead.
    """

    source: Path
    output: Path
    count: int = 0
    start: float = 0.0
    rate: float = 0.0
    simulated: bool = False
    diagnosis: Diagnosis | None = None
    error: str | None = None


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
        bandwidth: In Hz, in place of the profile's. ``"auto"`` finds it on the first events.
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
        blocks = capture.blocks_for(whole, progress=progress)
        head = _head(blocks)
        band = bandwidth_of(head, model, bandwidth) if isinstance(bandwidth, str) else bandwidth
        model = replace(model, bandwidth=model.require_bandwidth(band))
        rate = output_rate(model.require_bandwidth(), rate)
        first, last = capture.span
        values = (last - first) * rate * model.mixing_matrix.shape[1]
        listed = sum(channel.count for channel in capture.channels if channel.kind != "waveform")
        count = len(head) if len(head) <= ONE_STRETCH else max(listed, len(head))
        longest = np.diff(head.times, append=last if len(head) <= ONE_STRETCH else head.times[-1])
        require_plausible(model.require_bandwidth(), count, last - first, longest.max(initial=0))
        _require_disk(output, 4 * values)
        solver: Reconstructor | Reconstruction
        with files.waveform_writer(
            output, rate=rate, simulated=capture.simulated, expected_values=values, sigma=sigma
        ) as write:
            if _streams(len(head) > ONE_STRETCH, values > _VALUES_IN_MEMORY, options):
                kept = {key: options[key] for key in options.keys() - _FOR_WHOLE_RECORDS}
                solver = Reconstructor(model, rate=rate, sigma=sigma, **kept)
                pieces = solver.stream(chain([head], blocks))
            else:
                solver = reconstruct(head, model, rate=rate, **options)
                pieces = iter([solver])
            count, start = 0, 0.0
            for piece in pieces:
                start = float(piece.time[0]) if len(piece) and not count else start
                count += len(piece)
                write(piece)
            if solver.diagnosis is None:
                raise InputError("There are no events to reconstruct. Check the channel.")
    note_result(output, SORT)
    diagnosis = replace(solver.diagnosis, warnings=tuple(dict.fromkeys(messages)))
    return Conversion(Path(source), Path(output), count, start, rate, capture.simulated, diagnosis)


def _require_disk(output: StrPath, size: float) -> None:
    """``size`` is the least that the output can take, in bytes."""
    folder = Path(output).resolve().parent
    if folder.is_dir() and size > (free := disk_usage(folder).free):
        raise InputError(
            f"{output} would take over {format_si(size, 'B', 2)}, and its disk has "
            f"{format_si(free, 'B', 2)} free, which is the limit. Lower the rate."
        )


def _head(blocks: Iterator[Events]) -> Events:
    """All the events of a record that is solved whole, and the beginning of a longer one."""
    taken, count = [], 0
    while count <= ONE_STRETCH and (block := next(blocks, None)) is not None:
        taken.append(block)
        count += len(block)
    return Events.concatenate(taken)


def _streams(many_events: bool, many_values: bool, options: Mapping[str, Any]) -> bool:
    can = options.get("method", "auto") in STREAMING_METHODS
    can = can and not (options.get("tolerance") or options.get("bounds"))
    if many_events and not can:
        raise InputError(
            f"There are over {ONE_STRETCH:,} events, so the method must be auto or pocs, with no "
            "tolerance or bounds. Use one of those, or a shorter record."
        )
    return can and (many_events or many_values)
