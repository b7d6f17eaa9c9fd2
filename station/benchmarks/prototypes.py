"""The smooth and the band-pass model, written plainly with SciPy, to set the decoders beside.

Both take one ideal integrate-and-fire channel, and are told its noise. They repair nothing and have
no error bars. The first gives four values an event, and the second one.
"""

from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.interpolate import BSpline, CubicSpline
from scipy.linalg import cho_solve_banded, cholesky_banded, solve_toeplitz
from scipy.ndimage import gaussian_filter1d
from scipy.sparse import csr_array, diags_array, eye_array

from firmware_interface.model import Events, Floats, Profile, Waveform

Shape = Callable[[Floats], Floats]

# The smooth model's values, which suit an ECG of one volt. Times are in intervals between events.
_CELL, _WINDOW, _NOISE, _PASSES = 0.18, 0.5, 3e-3, 7
# The band-pass model's: a Kaiser-Bessel shape, and a prior of so many taps with this damping.
_HALF_WIDTH, _BETA, _TAPS, _DAMPING = 6, 23.4, 33, 3e-5


def smooth(events: Events, profile: Profile) -> Waveform:
    """Fit a cubic spline whose second differences have a variance that is learned nearby."""
    times, values = _samples(events, profile)
    lengths, cubic = np.diff(times), BSpline.basis_element(np.arange(-2.0, 3.0))
    cell = _CELL * float(lengths.mean())
    count, (nodes, weights) = int(times[-1] / cell) + 6, np.polynomial.legendre.leggauss(12)
    inside = (times[:-1, None] + lengths[:, None] * (nodes + 1) / 2).ravel()
    means = sparse.kron(eye_array(len(values)), weights[None] / 2 / _NOISE)
    rows = means @ _shifts(cubic, 2, inside / cell, count)
    white, variance = _filter(np.array([1.0, -2.0, 1.0]), count), np.full(count - 2, 1e-4)
    for _ in range(_PASSES):
        prior = white.T @ diags_array(1 / variance) @ white + 1e-6 * eye_array(count)
        coefficients = _solver(rows.T @ rows + prior)(rows.T @ (values / lengths / _NOISE))
        variance = gaussian_filter1d((white @ coefficients) ** 2, _WINDOW / _CELL)
        variance += 0.01 * variance.mean()
    at = np.linspace(times[0], times[-1], 4 * len(times))
    return Waveform(at, _shifts(cubic, 2, at / cell, count) @ coefficients)


def band_pass(events: Events, profile: Profile, band: tuple[float, float]) -> Waveform:
    """Fit the input's primitive as two envelopes on a carrier, and fit the bias too."""
    times, values = _samples(events, profile)
    cell, angular = 0.75 / (band[1] - band[0]), np.pi * sum(band)
    count, u = int(times[-1] / cell) + 14, np.linspace(-_HALF_WIDTH, _HALF_WIDTH, 4001)
    shape = CubicSpline(u, (np.i0(_BETA * np.sqrt(1 - (u / _HALF_WIDTH) ** 2)) - 1) / np.i0(_BETA))

    def basis(form: Shape, at: Floats, phase: float = 0.0) -> csr_array:
        shifts = _shifts(form, _HALF_WIDTH, at / cell, count)
        turned = (diags_array(np.cos(angular * at + phase - lane * np.pi / 2)) for lane in range(2))
        cosine, sine = (sparse.kron(each @ shifts, np.eye(2)[[n]]) for n, each in enumerate(turned))
        return csr_array(cosine + sine)

    frequency = np.linspace(0, 0.5, 513)
    gain = np.trapezoid(shape(u) * np.cos(2 * np.pi * frequency[:, None] * u), u)
    covariance = np.fft.irfft((frequency <= 0.375) / gain**2 + 1e-9)[:_TAPS]
    predictor = solve_toeplitz(covariance[:-1], covariance[1:])
    taps = np.append(1, -predictor) / np.sqrt(covariance[0] - predictor @ covariance[1:])
    white = _filter(taps, count)
    prior = sparse.kron(white.T @ white + eye_array(count) / covariance[0], eye_array(2))

    at_events, lengths = basis(shape, times), np.diff(times)
    rows = at_events[1:] - at_events[:-1]
    solve = _solver(rows.T @ rows + _DAMPING * prior)
    signal, of_bias = solve(rows.T @ values), solve(rows.T @ lengths)
    signal -= (
        of_bias * (lengths @ (values - rows @ signal)) / (lengths @ (lengths - rows @ of_bias))
    )
    at = np.linspace(times[0], times[-1], len(times))
    slope = basis(shape.derivative(), at) / cell + angular * basis(shape, at, np.pi / 2)
    return Waveform(at, slope @ signal)


def _samples(events: Events, profile: Profile) -> tuple[Floats, Floats]:
    keys = profile.encoder.parameters
    return events.times, keys["threshold"] - keys["bias"] * np.diff(events.times)


def _shifts(shape: Shape, half_width: int, cells: Floats, count: int) -> csr_array:
    """Return the matrix of a shape's shifts by whole cells, at some times."""
    places = cells[:, None] + half_width
    columns = np.floor(places).astype(int) + half_width - np.arange(2 * half_width)
    inside = (columns >= 0) & (columns < count)
    entries = shape(places - columns)[inside]
    return csr_array((entries, (np.nonzero(inside)[0], columns[inside])), (len(cells), count))


def _filter(taps: Floats, count: int) -> csr_array:
    return diags_array(list(taps), offsets=range(len(taps)), shape=(count - len(taps) + 1, count))


def _solver(matrix: csr_array) -> Callable[[Floats], Floats]:
    """Factor a banded, positive definite matrix."""
    upper = sparse.triu(matrix).tocoo()
    width = (upper.col - upper.row).max()
    band = np.zeros((width + 1, matrix.shape[0]))
    band[width + upper.row - upper.col, upper.col] = upper.data
    root = cholesky_banded(band)
    return lambda right: cho_solve_banded((root, False), right)
