"""How one value varies over a chip's channels, apart from the error of measuring it."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import compress

import numpy as np
from scipy.special import ndtri, stdtrit

from firmware_interface.model import Floats

_FALSE_ALARM = 0.002  # the chance that a key of a chip with normal mismatch is given an outlier
# The usual distance from the median is judged by this quantile. So outliers are few, and a larger
# group that stands apart, such as a whole column, counts in the spread.
_USUAL_SHARE = 0.8
_EFFICIENCY = 0.37  # that quantile is as sure as a standard deviation of this share of the values


@dataclass(frozen=True)
class Spread:
    """One key of the profile over the sound channels. Outliers count in none of the figures.

    Attributes:
        name: The key.
        unit: Its SI unit.
        count: How many channels the figures rest on.
        mean: Their mean.
        spread: The standard deviation of the circuits themselves: ``√(observed² − error²)``, or
            zero where the measurement explains all that is observed.
        observed: The standard deviation of the fitted values.
        error: The rms of their standard uncertainties, which is the measurement's own share.
        outliers: The names of the channels that lie too far from the others for chance.
    """

    name: str
    unit: str
    count: int
    mean: float
    spread: float
    observed: float
    error: float
    outliers: tuple[str, ...]

    @classmethod
    def of(
        cls, name: str, unit: str, channels: Sequence[str], values: Floats, errors: Floats
    ) -> Spread:
        """Return the figures of two or more channels' values, with their uncertainties."""
        distance = np.abs(values - np.median(values))
        deviation = np.quantile(distance, _USUAL_SHARE, method="lower")
        deviation /= ndtri((1 + _USUAL_SHARE) / 2)  # from a quantile to a standard deviation
        # Few channels say little about the usual distance, which Student's t allows for.
        max_deviations = stdtrit(_EFFICIENCY * len(values), 1 - _FALSE_ALARM / 2 / len(values))
        is_outlier = distance > max_deviations * np.maximum(deviation, errors)
        usual = values[~is_outlier]
        observed = float(usual.std(ddof=1))
        error = math.sqrt(np.mean(errors[~is_outlier] ** 2))
        return cls(
            name,
            unit,
            count=len(usual),
            mean=float(usual.mean()),
            spread=math.sqrt(max(observed**2 - error**2, 0.0)),
            observed=observed,
            error=error,
            outliers=tuple(compress(channels, is_outlier)),
        )

    @property
    def is_resolved(self) -> bool:
        """Whether the channels differ by more than the measurement alone would make them."""
        # A variance of n values is itself uncertain by √(2 / (n − 1)) of its size.
        return self.spread**2 > 2 * math.sqrt(2 / (self.count - 1)) * self.error**2
