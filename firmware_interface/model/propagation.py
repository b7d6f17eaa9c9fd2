"""The error that a calibration leaves on a given input, from the covariance of its keys."""

import numpy as np

from firmware_interface.model.arrays import Floats
from firmware_interface.model.covariance import Covariance
from firmware_interface.model.encoders import Encoder
from firmware_interface.model.equations import (
    FURTHER_DERIVATIVES,
    FURTHER_POWERS,
    Equations,
    EventRows,
    nodes_for,
)
from firmware_interface.model.trace import EvenSignal, steady_part

# Of the bandwidth. What is slower than this counts as DC, where a capacitor's doubt has no meaning.
_SLOWEST = 5e-4
_AVERAGED = 0.8  # Nyquist periods: a mean over these keeps three quarters of the band's top


def propagated(
    encoder: Encoder, covariance: Covariance, rows: EventRows, seen: EvenSignal, bandwidth: float
) -> Floats:
    """Return each row's standard error in volts, as far as the keys' covariance causes it.

    ``seen`` is the input as the circuit's filters leave it.
    """
    from scipy.ndimage import uniform_filter1d

    tau = encoder.input_lag
    rate = 2 * np.pi * max(encoder.input_corner, _SLOWEST * bandwidth)
    filters = {
        "input_tau": lambda s: -s / (1 + s * tau),
        "input_corner": lambda s: -2 * np.pi / (s + rate),
    }
    varying = seen.filtered(np.ones_like)
    nodes = nodes_for(float(np.quantile(rows.length, 0.99)) * 2 * bandwidth)
    measured = Equations(encoder, rows, lambda times: seen.level + varying(times), nodes)
    # Large errors of several keys can cancel, but only where the equations hold without noise.
    late = np.zeros(rows.time.shape)
    late[:, -1] = measured.lateness(measured.error)
    rows = rows.sooner_by(late)
    equations = Equations(encoder, rows, lambda times: seen.level + varying(times), nodes)
    known = {*encoder.schema(), *FURTHER_POWERS, *FURTHER_DERIVATIVES}
    columns = np.zeros((len(covariance.keys), len(rows)))
    for column, key in zip(columns, covariance.keys, strict=True):
        if key in filters:
            change = seen.filtered(filters[key])(equations.nodes)
            constant = steady_part(change.mean(axis=1) * rows.length) / steady_part(rows.length)
            column[:] = equations.through(change - constant)
        elif key in known and getattr(encoder, key, 0.0) is not None:
            column[:] = equations.by_key(key)
    errors, gain = covariance.rows @ columns, equations.gain
    # What changes within a Nyquist period lies above the band, as does what turns with the pin.
    group = 1 + encoder.alternates
    count = group * max(round(_AVERAGED / (2 * bandwidth * group * float(rows.length.mean()))), 1)
    gain = uniform_filter1d(gain, count, mode="mirror")
    volts = uniform_filter1d(errors, count, mode="mirror") / gain
    if encoder.input_corner:  # no constant passes the capacitor, and so no constant error counts
        volts -= np.average(volts, axis=1, weights=gain)[:, None]
    undoing_the_pole = np.hypot(1, 2 * np.pi * bandwidth * tau / np.sqrt(3))
    return np.asarray(np.linalg.norm(volts, axis=0) * undoing_the_pole)


def beyond_range(covariance: Covariance, volts: Floats) -> Floats:
    """Return the standard error of inputs that the calibration never reached.

    A circuit may saturate just past what was seen, which no polynomial foretells. The error grows
    as the cube of the distance, and equals that distance at one more half of the range.
    """
    if covariance.input_range is None:
        return np.zeros(volts.shape)
    low, high = covariance.input_range
    distance = np.maximum(np.maximum(low - volts, volts - high), 0)
    return np.asarray(distance * np.minimum(2 * distance / (high - low), 1) ** 2)
