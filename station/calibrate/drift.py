"""A board's threshold and leak, followed through a long run that has a reference channel.

The run is cut into equal steps, and the two keys are fitted to the middle of each. The other keys
stay as they were calibrated.
"""

from __future__ import annotations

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
_FITTED_PERIODS = 1000  # Nyquist periods in the middle of each step that are fitted


@dataclass(frozen=True, eq=False)
class Drift:
    """The circuit's values over time.

    Attributes:
        time: The middle of each step, in seconds.
        threshold: The threshold at each of those times, in V·s.
        leak: The leak at each of those times, in 1/s.
        profile: The board's profile with these values in it. It holds for this run alone.
    """

    time: Floats
    threshold: Floats
    leak: Floats
    profile: Profile

    def save(self, path: StrPath) -> None:
        """Write the time, the threshold and the leak of each step as a CSV file."""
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
        events: One channel's events, or a recording with a reference channel. A recording is read
            step by step, so it need not fit in memory.
        profile: The calibrated profile, with a bandwidth.
        reference: The input, for events that are not a recording.
        seconds: The time from one fit to the next.
        progress: As for `calibrate_from_input`.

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
    if "track_time" not in profile.encoder.schema() or not profile.encoder.thresholds:
        raise InputError(f"A {profile.encoder.kind} profile has no threshold and leak to follow.")
    steady = _without_drift(profile)
    waveform = None if reference is None else as_waveform(reference)
    start, stop, read_between = _reader(events, waveform, steady)
    count = max(round((stop - start) / require_positive("step", seconds)), 1)
    if count > MAX_STEPS:
        raise InputError(f"That makes {count:,} steps, over {MAX_STEPS:,}. Use a longer step.")
    step = (stop - start) / count
    reach = min(step, _FITTED_PERIODS / (2 * profile.require_bandwidth())) / 2

    rows, last_error = [], None
    for number, middle in enumerate((start + (np.arange(count) + 0.5) * step).tolist()):
        progress(number / count, "Following the drift")
        try:
            step_events, step_input = read_between(middle - reach, middle + reach)
            values = fit_drift_step(step_events, steady, step_input)
            rows.append((middle * float(profile.clock_scale), *values))
        except InputError as error:
            last_error = error
    if last_error and not rows:
        raise last_error
    if last_error:
        warn(f"{count - len(rows)} of {count} steps lack events or input, and are left out.")

    time, threshold, leak = np.array(rows).T
    track: dict[str, Any] = {
        "track_time": tuple(time.tolist()),
        "track_threshold": tuple(threshold.tolist()),
        "track_leak": tuple(leak.tolist()),
    }
    followed = replace(steady, channels=(replace(steady.encoder, **track),))
    return Drift(time, threshold, leak, followed)


def _without_drift(profile: Profile) -> Profile:
    """Return a profile without the keys that change it over time, or their uncertainties."""
    defaults: dict[str, Any] = {
        name: key.default
        for name, key in profile.encoder.schema().items()
        if key.term in (terms.DRIFT, terms.TRACK)
    }
    uncertainties = tuple(
        {key: error for key, error in channel.items() if key not in defaults}
        for channel in profile.uncertainties
    )
    encoder = replace(profile.encoder, **defaults)
    return replace(profile, channels=(encoder,), uncertainties=uncertainties)


def _reader(
    source: Events | Recording, reference: Waveform | None, profile: Profile
) -> tuple[float, float, Callable[[float, float], tuple[Events, Waveform]]]:
    """Return a run's start and stop, and a function that reads its events and input over a span."""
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
