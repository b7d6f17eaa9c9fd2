"""The plain baseline: a simple windowed least-squares decoder, against which speed is measured.

Windows of 32 Nyquist periods advance by 16. Each is fitted with a constant and 24 harmonics of
period 48 by one ``lstsq``, and its middle is kept.
"""

import math

import numpy as np
from threadpoolctl import threadpool_limits

from firmware_interface.model import Events, Profile, Waveform, leaky_length
from firmware_interface.model.sampler import samples_of

_WINDOW = 32  # Nyquist periods
_ADVANCE = 16  # Nyquist periods
_PERIOD = 48  # Nyquist periods; longer than a window, since the input does not repeat within one
_HARMONICS = 24  # the highest then lies at the band's edge
_OVERSAMPLING = 2  # output values a Nyquist period


def reconstruct(events: Events, profile: Profile) -> Waveform:
    """Return the input at twice the Nyquist rate, without the record's ends."""
    nyquist_rate = 2 * profile.require_bandwidth()
    (samples,) = samples_of(events, profile)
    # From here on, time is in Nyquist periods.
    start, stop = samples.start * nyquist_rate, samples.stop * nyquist_rate
    value, leak = samples.value * nyquist_rate, samples.leak / nyquist_rate
    omega = 2 * np.pi * np.arange(1, _HARMONICS + 1) / _PERIOD
    kept_times = (_WINDOW - _ADVANCE) / 2 + np.arange(_ADVANCE * _OVERSAMPLING) / _OVERSAMPLING
    phase = np.outer(kept_times, omega)
    synthesis = np.column_stack([np.ones(len(kept_times)), np.cos(phase), np.sin(phase)])
    origins = np.arange(0, math.floor(stop[-1]) - _WINDOW, _ADVANCE)
    pieces = []
    with threadpool_limits(1):
        for origin in origins:
            inside = slice(np.searchsorted(start, origin), np.searchsorted(stop, origin + _WINDOW))
            low, high = start[inside] - origin, stop[inside] - origin
            # Each harmonic's leaky integral over each interval, in closed form.
            decay = np.exp(-leak * (high - low))[:, None]
            waves = np.exp(1j * np.outer(high, omega)) - decay * np.exp(1j * np.outer(low, omega))
            waves /= leak + 1j * omega
            design = np.column_stack([leaky_length(high - low, leak), waves.real, waves.imag])
            pieces.append(synthesis @ np.linalg.lstsq(design, value[inside])[0])
    time = float(samples.origin) + np.add.outer(origins, kept_times).ravel() / nyquist_rate
    return Waveform(time, np.concatenate(pieces))
