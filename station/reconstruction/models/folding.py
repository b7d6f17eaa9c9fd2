"""Finding a tone from outside a band that nearly even samples have folded into it.

Even samples could not tell it from a tone within the band. But the input itself moves the events a
little, by a phase of their own cycle that is known. A folded tone turns by a multiple of that phase
more than the one that was fitted. So it leaves the phase times a tone in the residual, and the
residual times the phase then has a line, which noise never gives.
"""

import numpy as np

from firmware_interface.model import Floats, Mask, Samples
from station.reconstruction.engine.nearby import uniform_filter1d

_BLOCK_SAMPLES = 512  # samples for one spectrum
_MIN_SAMPLES = 128  # samples, in which a line can stand out
_LINE_RATIO = 30.0  # times the median bin. Noise passes that once in a billion.
_MEAN_PHASE_SAMPLES = 15  # samples, over which the events' mean phase is taken as their own cycle's
_EDGE_BINS = 3  # at each end, where jitter lies, since it is in both the phase and the residual
# The least share of the line's amplitude that the fit was seen to leave in the residual, at a
# density of 1.5. With an ASDM's edges, which move to either side in turn, it takes up far more.
_SHARE_LEFT = 0.25
_SHARE_LEFT_IF_ALTERNATING = 0.03


def folded_power(samples: Samples, kept: Mask, residual: Floats, alternates: bool) -> Floats:
    """Return at each sample the variance that a folded tone may add to its value."""
    power, size = np.zeros(len(samples)), min(_BLOCK_SAMPLES, len(samples))
    if np.count_nonzero(kept) < _MIN_SAMPLES:
        return power
    steps = np.diff(samples.stop, prepend=samples.start[0])
    usual_step = np.mean(steps, where=kept)
    is_even = kept & (np.abs(steps - usual_step) < usual_step / 2)
    lateness = np.cumsum((steps - usual_step) * is_even)
    lateness -= uniform_filter1d(lateness, _MEAN_PHASE_SAMPLES)
    phase = 2 * np.pi / usual_step * lateness * is_even

    window = np.hanning(size)
    starts = np.linspace(0, len(samples) - size, 2 * len(samples) // size).astype(np.int64)
    blocks = starts[:, None] + np.arange(size)
    spectra = (
        np.abs(np.fft.rfft((residual * phase)[blocks] * window)[:, _EDGE_BINS:-_EDGE_BINS]) ** 2
    )
    peaks = spectra.max(axis=1)
    phase_powers = phase[blocks] ** 2 @ window
    share_left = _SHARE_LEFT_IF_ALTERNATING if alternates else _SHARE_LEFT
    for block in np.flatnonzero(peaks > _LINE_RATIO * np.median(spectra, axis=1)).tolist():
        variance = 2 * peaks[block] / (share_left * phase_powers[block]) ** 2
        power[blocks[block]] = np.maximum(power[blocks[block]], variance)
    return power
