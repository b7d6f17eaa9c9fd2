"""The smooth and the band-pass model, written plainly with SciPy, as rivals for the real decoders.

Both take one ideal integrate-and-fire channel, and are told its noise. They repair nothing and have
no error bars. Each writes the signal as a sum of shifted copies of one shape, one for each *cell*
of time, and finds their coefficients by least squares with a banded prior.
docs/reference/model-methods.md describes the two models.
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

# The smooth model's values, which suit an ECG of one volt.
_SPLINE_CELL = 0.18  # mean intervals between events
_ROUGHNESS_WINDOW = 0.5  # mean intervals; the standard deviation of the window on the roughness
_NOISE = 3e-3  # V rms, of the input's mean over an interval
_PASSES = 7  # of fitting the spline and estimating its roughness again
_SPLINE_HALF_WIDTH = 2  # cells, of a cubic B-spline
_QUADRATURE_NODES = 12  # for the spline's mean over an interval

# The band-pass model's values. Its shape is a Kaiser-Bessel window.
_ENVELOPE_CELL = 0.75  # over the band's width, so the envelopes reach 0.375 cycles a cell
_KAISER_HALF_WIDTH = 6  # cells
_KAISER_BETA = 23.4
_PRIOR_TAPS = 33  # of the filter that whitens the coefficients
_PRIOR_WEIGHT = 3e-5  # against the samples


def smooth(events: Events, profile: Profile) -> Waveform:
    """Fit a cubic spline whose roughness is estimated from the fit nearby, again in each pass.

    The roughness is the variance of the coefficients' second differences. The result has four
    values an event.
    """
    times, integrals = _samples(events, profile)
    lengths = np.diff(times)
    cubic = BSpline.basis_element(np.arange(-2.0, 3.0))
    cell = _SPLINE_CELL * float(lengths.mean())
    count = int(times[-1] / cell) + 2 * _SPLINE_HALF_WIDTH + 2

    # A row gives the spline's mean over one interval, in units of the noise.
    nodes, weights = np.polynomial.legendre.leggauss(_QUADRATURE_NODES)
    node_times = (times[:-1, None] + lengths[:, None] * (nodes + 1) / 2).ravel()
    means = sparse.kron(eye_array(len(integrals)), weights[None] / 2 / _NOISE)
    rows = means @ _shifts(cubic, _SPLINE_HALF_WIDTH, node_times / cell, count)

    second_difference = _filter_matrix(np.array([1.0, -2.0, 1.0]), count)
    variance = np.full(count - 2, 1e-4)  # V², a first guess
    for _ in range(_PASSES):
        prior = second_difference.T @ diags_array(1 / variance) @ second_difference
        prior = prior + 1e-6 * eye_array(count)  # this keeps the system positive definite
        coefficients = _solver(rows.T @ rows + prior)(rows.T @ (integrals / lengths / _NOISE))
        roughness = (second_difference @ coefficients) ** 2
        variance = gaussian_filter1d(roughness, _ROUGHNESS_WINDOW / _SPLINE_CELL)
        variance += 0.01 * variance.mean()  # so that no stretch is forced to be quite straight
    output_times = np.linspace(times[0], times[-1], 4 * len(times))
    synthesis = _shifts(cubic, _SPLINE_HALF_WIDTH, output_times / cell, count)
    return Waveform(output_times, synthesis @ coefficients)


def band_pass(events: Events, profile: Profile, band: tuple[float, float]) -> Waveform:
    """Fit the input's primitive as two envelopes on a carrier, and fit an error of the bias too.

    A sample is the primitive's rise over an interval. The result is the primitive's slope, with one
    value an event.
    """
    times, integrals = _samples(events, profile)
    low, high = band
    cell = _ENVELOPE_CELL / (high - low)
    carrier = np.pi * (low + high)  # rad/s
    count = int(times[-1] / cell) + 2 * _KAISER_HALF_WIDTH + 2
    grid = np.linspace(-_KAISER_HALF_WIDTH, _KAISER_HALF_WIDTH, 4001)  # cells
    window = np.i0(_KAISER_BETA * np.sqrt(1 - (grid / _KAISER_HALF_WIDTH) ** 2))
    shape = CubicSpline(grid, (window - 1) / np.i0(_KAISER_BETA))

    def basis(envelope: Shape, at: Floats, phase: float = 0.0) -> csr_array:
        """Return the basis at some times. Columns of cosines and of sines alternate."""
        shifts = _shifts(envelope, _KAISER_HALF_WIDTH, at / cell, count)
        cosines = diags_array(np.cos(carrier * at + phase)) @ shifts
        sines = diags_array(np.cos(carrier * at + phase - np.pi / 2)) @ shifts
        even_columns, odd_columns = np.array([[1.0, 0.0]]), np.array([[0.0, 1.0]])
        return csr_array(sparse.kron(cosines, even_columns) + sparse.kron(sines, odd_columns))

    prior = sparse.kron(_envelope_prior(shape, grid, count), eye_array(2))
    at_events = basis(shape, times)
    rows = at_events[1:] - at_events[:-1]
    solve = _solver(rows.T @ rows + _PRIOR_WEIGHT * prior)
    coefficients = solve(rows.T @ integrals)

    # An error of the bias adds a multiple of its length to each sample. That one unknown would
    # spoil the band of the matrix, so it is eliminated with a second solution.
    lengths = np.diff(times)
    for_lengths = solve(rows.T @ lengths)
    unexplained = lengths @ (integrals - rows @ coefficients)
    coefficients -= for_lengths * unexplained / (lengths @ (lengths - rows @ for_lengths))

    output_times = np.linspace(times[0], times[-1], len(times))
    envelope_slope = basis(shape.derivative(), output_times) / cell
    carrier_slope = carrier * basis(shape, output_times, np.pi / 2)
    return Waveform(output_times, (envelope_slope + carrier_slope) @ coefficients)


def _envelope_prior(shape: Shape, grid: Floats, count: int) -> csr_array:
    """Return the inverse covariance of coefficients that make an envelope white within the band.

    It is banded, because the covariance is approximated by that of an autoregression.
    """
    frequency = np.linspace(0, 0.5, 513)  # cycles a cell
    gain = np.trapezoid(shape(grid) * np.cos(2 * np.pi * frequency[:, None] * grid), grid)
    power = np.where(frequency <= _ENVELOPE_CELL / 2, 1 / gain**2, 0.0) + 1e-9
    covariance = np.fft.irfft(power)[:_PRIOR_TAPS]
    predictor = solve_toeplitz(covariance[:-1], covariance[1:])
    taps = np.append(1, -predictor) / np.sqrt(covariance[0] - predictor @ covariance[1:])
    whitening = _filter_matrix(taps, count)
    return whitening.T @ whitening + eye_array(count) / covariance[0]


def _samples(events: Events, profile: Profile) -> tuple[Floats, Floats]:
    """Return the events' times, and the input's integral over each interval between them."""
    keys = profile.encoder.parameters
    return events.times, keys["threshold"] - keys["bias"] * np.diff(events.times)


def _shifts(shape: Shape, half_width: int, cells: Floats, count: int) -> csr_array:
    """Return a shape's ``count`` shifts by whole cells as columns, with a row for each time.

    ``cells`` are the times, in cells.
    """
    places = cells[:, None] + half_width
    columns = np.floor(places).astype(int) + half_width - np.arange(2 * half_width)
    inside = (columns >= 0) & (columns < count)
    entries = shape(places - columns)[inside]
    return csr_array((entries, (np.nonzero(inside)[0], columns[inside])), (len(cells), count))


def _filter_matrix(taps: Floats, count: int) -> csr_array:
    """Return the matrix that applies a FIR filter to ``count`` values."""
    return diags_array(list(taps), offsets=range(len(taps)), shape=(count - len(taps) + 1, count))


def _solver(matrix: csr_array) -> Callable[[Floats], Floats]:
    """Factor a banded, positive definite matrix, and return a function that solves with it."""
    upper = sparse.triu(matrix).tocoo()
    width = (upper.col - upper.row).max()
    band = np.zeros((width + 1, matrix.shape[0]))
    band[width + upper.row - upper.col, upper.col] = upper.data
    root = cholesky_banded(band)
    return lambda right: cho_solve_banded((root, False), right)
