"""The two figures of merit by which converters are compared for their power."""

import math

from firmware_interface.model import require_positive


def effective_bits(sinad_db: float) -> float:
    """Return the bits of an ideal converter that has this SINAD with a full-scale sine."""
    return (sinad_db - 10 * math.log10(1.5)) / (20 * math.log10(2))


def walden_fom(power: float, sinad_db: float, bandwidth: float) -> float:
    """Return the joules of one conversion step, ``power / (2^ENOB × 2 bandwidth)``.

    Less is better.

    Args:
        power: In watts.
        sinad_db: The peak SINAD, from which the ENOB follows.
        bandwidth: In hertz.

    Example:
        >>> from station.metrics import walden_fom
        >>> print(f"{walden_fom(1e-6, 61.96, 5000):.3g} J")
        9.77e-14 J
    """
    steps_a_second = 2 ** effective_bits(sinad_db) * 2 * require_positive("bandwidth", bandwidth)
    return float(require_positive("power", power) / steps_a_second)


def schreier_fom(power: float, range_db: float, bandwidth: float) -> float:
    """Return ``range_db + 10 log10(bandwidth / power)``, in decibels. More is better.

    Args:
        power: In watts.
        range_db: The peak SINAD or the dynamic range. Papers use either, so say which.
        bandwidth: In hertz.

    Example:
        >>> from station.metrics import schreier_fom
        >>> round(schreier_fom(1e-6, 70, 10_000))
        170
    """
    ratio = require_positive("bandwidth", bandwidth) / require_positive("power", power)
    return range_db + 10 * math.log10(ratio)
