"""The paper's iteration ``u += λ S*(s - S u)`` in the local basis, at one FFT a step.

The projection onto the band is the whole line's sinc, not a periodic one. So for a stretch that
holds a whole record the iterates are exact. Samples in the margins are faded out, which keeps a
cut through an endless signal from ringing.
"""

from collections.abc import Callable, Iterable, Iterator
from functools import lru_cache

import numpy as np
import scipy  # which imports each of its parts on first use

from firmware_interface.model import Floats, Samples
from station.reconstruction.engine.basis import BAND_EDGE, spectrum
from station.reconstruction.engine.rows import Rows, inner_products
from station.reconstruction.engine.stretch import Stretch, ramp

# 1 / φ̂² is rolled off above the band, which makes it a filter of `_TAIL` cells each way.
_ROLL_OFF_AT, _ROLL_OFF_WIDTH, _TAIL = 0.425, 0.011, 192


def iterates(stretch: Stretch, relaxations: Iterable[float], margin: int) -> Iterator[Floats]:
    """The coefficients of the first estimate, and then of each iterate."""

    def fade(positions: Floats) -> Floats:
        return ramp(np.minimum(positions, stretch.span - positions) / margin)

    def faded_products(signals: Callable[[Floats], Floats]) -> Floats:
        return inner_products(lambda at: signals(at) * fade(at)[:, None], stretch.span)

    def correction(samples: Samples, rows: Rows, misfit: Floats) -> Floats:
        if not samples.points:
            return rows.spread(rows.weight * misfit, stretch.size)
        # In the Sobolev space the adjoint joins the points by straight lines.
        return np.asarray(
            faded_products(lambda at: np.interp(at, samples.stop, misfit)[:, None])[0]
        )

    channels = [
        (samples, gains, Rows.of(samples), samples.value * fade(samples.stop))
        for samples, gains in stretch
        if len(samples)
    ]
    estimate = np.zeros((stretch.components, stretch.size))
    if stretch.initial is None and any(samples.points for samples, *_ in channels):
        # Differences of points lose the constant, so the iteration starts from it.
        estimate += (
            np.array([s.value.mean() if len(s) else 0 for s, _ in stretch]) @ stretch.gains
        )[:, None]
    if stretch.initial is not None:
        estimate = _project(faded_products(stretch.initial))
    yield estimate
    for relaxation in relaxations:
        products = np.zeros_like(estimate)
        for samples, gains, rows, values in channels:
            misfit = values - rows.sample(gains @ estimate)
            products += np.outer(gains, correction(samples, rows, misfit))
        estimate = estimate + relaxation * _project(products)
        yield estimate


def projection(signals: Callable[[Floats], Floats], span: int) -> Floats:
    """The coefficients of the part within the band of signals that are given from 0 to ``span``."""
    return _project(inner_products(signals, span))


def _project(products: Floats) -> Floats:
    """From a signal's inner products with the basis to the coefficients of its part in the band."""
    size = products.shape[1]
    length = 2 * scipy.fft.next_fast_len(size + _TAIL, real=True)
    return np.asarray(
        scipy.fft.irfft(scipy.fft.rfft(products, length) * _response(length))[:, :size]
    )


@lru_cache(maxsize=4)
def _response(length: int) -> Floats:
    lag = np.minimum(np.arange(length), np.arange(length, 0, -1))
    ideal = scipy.fft.rfft(2 * BAND_EDGE * np.sinc(2 * BAND_EDGE * lag)).real
    frequency = scipy.fft.rfftfreq(length)
    roll_off = scipy.special.erfc((frequency - _ROLL_OFF_AT) / _ROLL_OFF_WIDTH) / 2
    return np.asarray(ideal * roll_off / spectrum(frequency) ** 2)
