"""The paper's iteration ``u += λ S*(s - S u)`` in the local basis, at the cost of one FFT a step.

``S`` samples the estimate by its `Rows`. The adjoint ``S*`` spreads the weighted residual back onto
the basis, and projects the result onto the band.

That projection uses the sinc of the whole line, and not a periodic one. So the iterates are exact
for a stretch that holds a whole record. Samples in the margins are faded out, which keeps a cut
through an endless signal from ringing.
"""

from collections.abc import Callable, Iterable, Iterator
from functools import lru_cache

import numpy as np
import scipy  # which imports each of its parts on first use

from firmware_interface.model import Floats
from station.reconstruction.engine.basis import BAND_EDGE, spectrum
from station.reconstruction.engine.rows import Rows, inner_products
from station.reconstruction.engine.stretch import Stretch, ramp

# The projection divides by the square of φ's spectrum. That quotient is rolled off above the band,
# which makes it a filter of finite length.
_ROLL_OFF_AT = 0.425  # cycles a cell
_ROLL_OFF_WIDTH = 0.011  # cycles a cell
_FILTER_REACH = 192  # cells to each side


def iterates(stretch: Stretch, relaxations: Iterable[float], margin: int) -> Iterator[Floats]:
    """Yield the coefficients of the first estimate, and then of one iterate for each relaxation.

    The samples are faded out over ``margin`` cells at each end of the stretch.
    """

    def fade(positions: Floats) -> Floats:
        return ramp(np.minimum(positions, stretch.cell_count - positions) / margin)

    def faded_products(signals: Callable[[Floats], Floats]) -> Floats:
        return inner_products(lambda at: signals(at) * fade(at)[:, None], stretch.cell_count)

    def spread_back(rows: Rows, residual: Floats) -> Floats:
        """Return the inner products of the basis with ``S* residual``, before the projection."""
        if not rows.samples.points:
            return rows.apply_transpose(rows.weight * residual, stretch.coefficient_count)
        # Points are treated in the Sobolev space, whose adjoint joins them by straight lines.
        (products,) = faded_products(lambda at: np.interp(at, rows.samples.stop, residual)[:, None])
        return np.asarray(products)

    channels = [
        (Rows.of(samples), gains, samples.value * fade(samples.stop))
        for samples, gains in stretch
        if len(samples)
    ]
    estimate = np.zeros((stretch.components, stretch.coefficient_count))
    if stretch.initial is not None:
        estimate = _project_products(faded_products(stretch.initial))
    elif any(rows.samples.points for rows, _, _ in channels):
        # Differences of points lose the constant, so the iteration starts from the mean.
        means = np.array([samples.value.mean() if len(samples) else 0 for samples, _ in stretch])
        estimate += (means @ stretch.gains)[:, None]
    yield estimate
    for relaxation in relaxations:
        products = np.zeros_like(estimate)
        for rows, gains, values in channels:
            residual = values - rows.sample(gains @ estimate)
            products += np.outer(gains, spread_back(rows, residual))
        estimate = estimate + relaxation * _project_products(products)
        yield estimate


def project(signals: Callable[[Floats], Floats], cell_count: int) -> Floats:
    """Return the coefficients of the part of some signals that lies within the band.

    ``signals`` gives a column for each signal at any positions from 0 to ``cell_count``.
    """
    return _project_products(inner_products(signals, cell_count))


def _project_products(products: Floats) -> Floats:
    """Return what `project` returns, from the signals' inner products with the basis."""
    size = products.shape[1]
    # Twice the length, so that the sinc's tails do not wrap around.
    length = 2 * scipy.fft.next_fast_len(size + _FILTER_REACH, real=True)
    spectra = scipy.fft.rfft(products, length) * _response(length)
    return np.asarray(scipy.fft.irfft(spectra)[:, :size])


@lru_cache(maxsize=4)
def _response(length: int) -> Floats:
    """Return the frequency response of the projection, for an FFT of this length."""
    lag = np.minimum(np.arange(length), np.arange(length, 0, -1))
    ideal = scipy.fft.rfft(2 * BAND_EDGE * np.sinc(2 * BAND_EDGE * lag)).real
    frequency = scipy.fft.rfftfreq(length)
    roll_off = scipy.special.erfc((frequency - _ROLL_OFF_AT) / _ROLL_OFF_WIDTH) / 2
    return np.asarray(ideal * roll_off / spectrum(frequency) ** 2)
