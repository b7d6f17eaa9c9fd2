"""Which rates of events suit a band that does not start at zero.

Samples that come nearly evenly fold the spectrum about each multiple of half their rate. If one of
those lies within the band, its two sides fall on each other. The band is furthest from that where
the rate is four times its middle over an odd number.
"""

import math

from firmware_interface.model import format_si

_DENSITY = (
    1.4  # samples a Nyquist period, at which a fifth of the band's width is left to each side
)
_NEAR = 0.05  # of the band's width, within which a fold already raises the error several times


def best_rate(band: tuple[float, float], rate: float) -> float:
    """Return the rate nearest to this one that puts a band midway between two folds."""
    low, high = band
    most = math.floor((low + high) / (_DENSITY * (high - low)) / 2 - 0.5)  # folds below the band
    if most < 1:  # it is so wide that the events have to keep up with its top
        return max(rate, 2 * _DENSITY * high)
    folds = min(max(round((low + high) / rate - 0.5), 0), most)
    return 2 * (low + high) / (2 * folds + 1)


def advice(band: tuple[float, float], rate: float, is_valid: bool, clocked: bool) -> str | None:
    """Say why so many events a second do not suit a band and name a better rate, if that is so.

    The rate of a ``clocked`` encoder is set by its carrier, and counts samples.
    """
    low, high = band
    if not rate > 0:
        return None
    fold = max(round((low + high) / rate), 1) * rate / 2
    margin = 0.0 if is_valid else _NEAR * (high - low)
    if rate < 2 * (high - low) * (1 if is_valid else 1 + 2 * _NEAR):
        cause = f"too few for a band that is {format_si(high - low, 'Hz')} wide"
    elif low - margin < fold < high + margin:
        cause = f"a poor pair with this band, which they fold about {format_si(fold, 'Hz', 4)}"
    else:
        return None
    outcome = (
        "sigma shows what that costs"
        if is_valid
        else "the result is not valid where sigma is large"
    )
    what, knob = ("samples", "carrier") if clocked else ("events", "threshold or the bias")
    return (
        f"{_written(rate)} {what} a second are {cause}; {outcome}. "
        f"Set the {knob} for {_written(best_rate(band, rate))} {what} a second."
    )


def _written(rate: float) -> str:
    return f"{rate:,.0f}" if rate >= 1000 else f"{rate:.4g}"
