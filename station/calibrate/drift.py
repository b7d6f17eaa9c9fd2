"""A board's threshold and leak, followed through a long run that has a reference channel."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from calibration.fits.waveform import fit_drift_step
from firmware_interface.model import (
    Events,
    Floats,
    Profile,
    Waveform,
    WaveformLike,
    as_waveform,
    require_positive,
)
from firmware_interface.model.encoders import terms
from firmware_interface.model.sampler import channel_events
from firmware_interface.support.errors import InputError, warn
from firmware_interface.support.progress import Progress, long_job, quietly
from firmware_interface.support.storage import StrPath, whole_file
from firmware_interface.support.writing.marks import SIMULATED
from station.recording import Recording

MAX_STEPS = 10_000
_PERIODS = 1000  # Nyquist periods in the middle of each step that are fitted


@dataclass(frozen=True, eq=False)
class Drift:
    """The circuit's values over time.

    Attributes:
        time: The middle of each step, in seconds.
        threshold: In V·s.
        leak: In 1/s.
        profile: The board's, with these values in it. It is for this run alone.
    """

    time: Floats
    threshold: Floats
    leak: Floats
    profile: Profile

    def save(self, path: StrPath) -> None:
        """Write the log as a CSV file."""
        heading = "time_s,threshold_vs,leak_per_s"
        if self.profile.calibration.get("simulated"):
            heading = f"# {SIMULATED}\n{heading}"
        with whole_file(path) as scratch:
            rows = np.column_stack([self.time, self.threshold, self.leak])
            np.savetxt(scratch, rows, "%.9g", ",", header=heading, comments="")


@long_job
def track_drift(
    events: Events | Recording,
    profile: Profile,
    reference: WaveformLike | None = None,
    *,
    seconds: float = 1.0,
    progress: Progress = quietly,
) -> Drift:
    """Follow the threshold and the leak through a run, with the rest of the circuit as calibrated.

    Args:
        events: One channel's, or a recording with a reference channel, which is read step by step.
        profile: The calibrated profile, with a bandwidth.
        reference: The input, for events that are no recording.
        seconds: The time from one fit to the next.
        progress: Told how far the work is. It may raise `Cancelled`.

    Returns:
        The values over time. Reconstructing with its ``profile`` uses them.

    Raises:
        InputError: There is no input, the kind has no such keys, or no step has enough events.

    Example:
        >>> import station
        >>> with station.connect("sim://iaf?clock=virtual&drift=0.1") as board:
        ...     run = board.acquire(0.2)
        >>> drift = station.track_drift(run.events, run.profile, run.reference, seconds=0.1)
        >>> (drift.threshold / run.profile.encoder.threshold).round(3).tolist()
        [1.005, 1.015]
    """
    schema = profile.encoder.schema()
    if "track_time" not in schema or not profile.encoder.thresholds:
        raise InputError(f"A {profile.encoder.kind} profile has no threshold and leak to follow.")
    timed = (terms.DRIFT, terms.TRACK)
    still: dict[str, Any] = {name: key.default for name, key in schema.items() if key.term in timed}
    steady = replace(profile, channels=(replace(profile.encoder, **still),))
    first, last, between = _reader(
        events, None if reference is None else as_waveform(reference), steady
    )
    count = max(round((last - first) / require_positive("step", seconds)), 1)
    if count > MAX_STEPS:
        raise InputError(f"That makes {count:,} steps, over {MAX_STEPS:,}. Use a longer step.")
    step, rows, failure = (last - first) / count, [], None
    reach = min(step, _PERIODS / (2 * profile.require_bandwidth())) / 2
    for number, middle in enumerate((first + (np.arange(count) + 0.5) * step).tolist()):
        progress(number / count, "Following the drift")
        try:
            some, known = between(middle - reach, middle + reach)
            rows.append((middle * float(profile.clock_scale), *fit_drift_step(some, steady, known)))
        except InputError as error:
            failure = error
    if failure and not rows:
        raise failure
    if failure:
        warn(f"{count - len(rows)} of {count} steps lack events or input, and are left out.")
    time, threshold, leak = np.array(rows).T
    track = {"track_time": time, "track_threshold": threshold, "track_leak": leak}
    columns: dict[str, Any] = {name: tuple(values.tolist()) for name, values in track.items()}
    followed = replace(steady.encoder, **columns)
    known_errors = tuple(
        {k: u for k, u in each.items() if k not in still} for each in profile.uncertainties
    )
    return Drift(
        time, threshold, leak, replace(profile, channels=(followed,), uncertainties=known_errors)
    )


def _reader(
    source: Events | Recording, reference: Waveform | None, profile: Profile
) -> tuple[float, float, Callable[[float, float], tuple[Events, Waveform]]]:
    """The first and the last time, and what gives the events and the input between two."""
    if isinstance(source, Recording):
        if source.identity.reference is None:
            raise InputError(
                f"{source.path} has no reference channel, so no drift can be followed."
            )

        def read(start: float, stop: float) -> tuple[Events, Waveform]:
            block = source.between(start, stop)
            return block.events, block.reference or Waveform([], [])

        return source.start, source.stop, read
    if reference is None or len(source) < 2:
        raise InputError("Following a drift needs events and their input. Give the reference.")
    events = channel_events(source, profile.encoder)
    times = events.times

    def cut(start: float, stop: float) -> tuple[Events, Waveform]:
        return events[slice(*times.searchsorted([start, stop]))], reference.between(start, stop)

    return float(times[0]), float(times[-1]), cut
