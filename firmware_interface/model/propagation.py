"""Carries a calibration's covariance to the error of each sample, for a given input.

Each sample is one equation on the input (see `equations`). If the keys are off by ``dk``, that
equation is off by ``J dk`` volt-seconds, where ``J`` holds its derivatives by the keys. Divided by
the equation's gain, that is the change of input which would have the same effect. A `Covariance`
stores ``F`` such that the keys' covariance is ``Fᵀ F``. So a sample's standard error is

    sigma = ‖F Jᵀ‖ / gain

``J`` depends on the input. A key that the calibration's stimulus could not determine therefore
costs nothing on an input like that stimulus, and may cost much on another.

`station.reconstruction.calibration_error` calls `sample_errors` with the decoded input. It adds
`Covariance.unexplained` and `beyond_range` in quadrature, and the sum goes into each value's
``sigma`` and ``valid``.
"""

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
from firmware_interface.model.even_signal import EvenSignal, steady_part

# The lowest corner of a coupling capacitor that is considered, as a share of the bandwidth. Slower
# signals count as DC, where the derivative by the corner would be unbounded.
_MIN_CORNER = 5e-4
# The Nyquist periods over which errors are averaged. A tone at the top of the band keeps three
# quarters of its size.
_AVERAGED_PERIODS = 0.8


def sample_errors(
    encoder: Encoder, covariance: Covariance, rows: EventRows, seen: EvenSignal, bandwidth: float
) -> Floats:
    """Return the standard error in volts that the keys' covariance causes in each sample.

    Args:
        encoder: The calibrated circuit.
        covariance: The error of its keys.
        rows: The events of each sample.
        seen: The input behind the circuit's filters, on the time axis of ``rows``.
        bandwidth: In Hz. Errors above it are left out, since decoding removes them.
    """
    equations = _equations_without_noise(encoder, rows, seen, bandwidth)
    derivatives = _derivatives_by_keys(equations, covariance.keys, seen, bandwidth)
    # There is one row for each independent way in which the keys may be off.
    volts = _volts_within_band(equations, covariance.rows @ derivatives, bandwidth)
    # Undoing the input's pole amplifies an error. This is the rms gain over the band.
    pole_gain = np.hypot(1, 2 * np.pi * bandwidth * encoder.input_lag / np.sqrt(3))
    return np.asarray(np.linalg.norm(volts, axis=0) * pole_gain)


def _equations_without_noise(
    encoder: Encoder, rows: EventRows, seen: EvenSignal, bandwidth: float
) -> Equations:
    """Return the equations after moving each sample's last event to where the input puts it.

    Large errors of several keys can cancel, but only where the equations hold without noise.
    """
    varying = seen.filtered(np.ones_like)

    def input_at(times: Floats) -> Floats:
        return seen.level + varying(times)

    node_count = nodes_for(float(np.quantile(rows.length, 0.99)) * 2 * bandwidth)
    measured = Equations(encoder, rows, input_at, node_count)
    lateness = np.zeros(rows.time.shape)
    lateness[:, -1] = measured.lateness(measured.error)
    return Equations(encoder, rows.sooner_by(lateness), input_at, node_count)


def _derivatives_by_keys(
    equations: Equations, keys: tuple[str, ...], seen: EvenSignal, bandwidth: float
) -> Floats:
    """Return ``Jᵀ``, with a row for each key and a column for each sample.

    The row of a key that this circuit does not have, or leaves as None, is zero.
    """
    encoder, length = equations.encoder, equations.rows.length
    corner_rate = 2 * np.pi * max(encoder.input_corner, _MIN_CORNER * bandwidth)
    # A filter's key changes the input that the circuit sees. Each entry is the derivative of the
    # filters' response by that key, divided by the response, which `seen` has passed already.
    filter_changes = {
        "input_tau": lambda s: -s / (1 + s * encoder.input_lag),
        "input_corner": lambda s: -2 * np.pi / (s + corner_rate),
    }
    known_keys = {*encoder.schema(), *FURTHER_POWERS, *FURTHER_DERIVATIVES}
    derivatives = np.zeros((len(keys), len(length)))
    for index, key in enumerate(keys):
        if key in filter_changes:
            change = seen.filtered(filter_changes[key])(equations.nodes)
            constant = steady_part(change.mean(axis=1) * length) / steady_part(length)
            derivatives[index] = equations.through(change - constant)
        elif key in known_keys and getattr(encoder, key, 0.0) is not None:
            derivatives[index] = equations.by_key(key)
    return derivatives


def _volts_within_band(equations: Equations, errors: Floats, bandwidth: float) -> Floats:
    """Convert errors of the equations, a column for each sample, to volts within the band.

    A moving mean removes what changes within a Nyquist period. Where edges rise and fall in turn,
    it covers whole pairs of samples, and so also removes what alternates with the pin.
    """
    from scipy.ndimage import uniform_filter1d

    group = 2 if equations.encoder.alternates else 1
    periods_per_group = 2 * bandwidth * group * float(equations.rows.length.mean())
    window = group * max(round(_AVERAGED_PERIODS / periods_per_group), 1)
    gain = uniform_filter1d(equations.gain, window, mode="mirror")
    volts = uniform_filter1d(errors, window, mode="mirror") / gain
    if equations.encoder.input_corner:  # no constant passes the capacitor, so none is an error
        volts -= np.average(volts, axis=1, weights=gain)[:, None]
    return np.asarray(volts)


def beyond_range(covariance: Covariance, volts: Floats) -> Floats:
    """Return the standard error, in volts, of inputs that the calibration never reached.

    A circuit may saturate just past the calibrated range, which no polynomial predicts. The error
    grows as the cube of the distance from the range. From half the range's width on, it equals
    that distance.
    """
    if covariance.input_range is None:
        return np.zeros(volts.shape)
    low, high = covariance.input_range
    distance = np.maximum(np.maximum(low - volts, volts - high), 0)
    return np.asarray(distance * np.minimum(2 * distance / (high - low), 1) ** 2)
