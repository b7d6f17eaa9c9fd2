"""Which rates of events suit a band that does not start at zero.

Samples that come nearly evenly fold the spectrum about each multiple of half their rate. If such a
*fold* lies within the band, the band's two sides fall on each other. The band is furthest from the
folds when the rate is four times its middle frequency, divided by an odd number.
"""

import math

from firmware_interface.model import format_si

_ADVISED_DENSITY = 1.4  # which leaves a fifth of the band's width to the fold on each side
_FOLD_MARGIN = 0.05  # of the band's width: a fold this near already raises the error several times


def best_rate(band: tuple[float, float], rate: float) -> float:
    """Return the rate nearest to ``rate`` that puts a band midway between two folds."""
    low, high = band
    max_folds_below = math.floor((low + high) / (_ADVISED_DENSITY * (high - low)) / 2 - 0.5)
    if max_folds_below < 1:  # the band is so wide that the events have to keep up with its top
        return max(rate, 2 * _ADVISED_DENSITY * high)
    folds_below = min(max(round((low + high) / rate - 0.5), 0), max_folds_below)
    return 2 * (low + high) / (2 * folds_below + 1)


def rate_warning(
    band: tuple[float, float], rate: float, is_valid: bool, clocked: bool
) -> str | None:
    """Return a warning that names a better rate, or None if the rate suits the band.

    Args:
        band: The lowest and the highest frequency.
        rate: Samples a second.
        is_valid: Whether the result is valid. If it is not, a rate that is nearly wrong is blamed
            too.
        clocked: Whether the encoder's carrier sets the rate, and not its threshold and bias.
    """
    low, high = band
    if not rate > 0:
        return None
    nearest_fold = max(round((low + high) / rate), 1) * rate / 2
    margin = 0.0 if is_valid else _FOLD_MARGIN
    width = high - low
    if rate < 2 * width * (1 + 2 * margin):
        cause = f"too few for a band that is {format_si(width, 'Hz')} wide"
    elif low - margin * width < nearest_fold < high + margin * width:
        fold = format_si(nearest_fold, "Hz", 4)
        cause = f"a poor pair with this band, which they fold about {fold}"
    else:
        return None
    if is_valid:
        outcome = "sigma shows what that costs"
    else:
        outcome = "the result is not valid where sigma is large"
    noun = "samples" if clocked else "events"
    setting = "carrier" if clocked else "threshold or the bias"
    return (
        f"{_format_rate(rate)} {noun} a second are {cause}; {outcome}. "
        f"Set the {setting} for {_format_rate(best_rate(band, rate))} {noun} a second."
    )


def _format_rate(rate: float) -> str:
    return f"{rate:,.0f}" if rate >= 1000 else f"{rate:.4g}"
