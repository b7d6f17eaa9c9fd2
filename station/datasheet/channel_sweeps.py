"""Picking, from one channel's rows of a run, the sweeps and points that the figures are read from.

Any plan will do, and not only a datasheet's own. Where several sweeps vary the same setting, the
one with the most values is taken. Where none does, the property is None.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from firmware_interface.model import Floats
from firmware_interface.support.errors import InputError
from station import metrics
from station.datasheet.catalogue import RAW
from station.plans.curves import SweepCurve, curves
from station.plans.rows import Row, raw_column

NO_LEVEL = "It needs constant inputs, and a circuit that fires at them."

_CLEAR_TONE_DB = 20.0  # a tone with a higher SNR shows the gain well
_MIN_LEVELS = 3  # two always lie on a line, and so show no nonlinearity
# With less gain for constants than this share of the gain for tones, they count as blocked.
_MIN_DC_GAIN_SHARE = 0.1


@dataclass(frozen=True)
class ChannelSweeps:
    """One channel's rows under one condition, sorted into the sweeps that the figures need.

    Attributes:
        version: Which figures to read, ``raw`` or ``corrected``.
        is_generator_ideal: Whether the generator is the simulated one.
    """

    rows: tuple[Row, ...]
    version: str
    bandwidth: float
    is_generator_ideal: bool

    def column(self, figure: str) -> str:
        """Return the column that has a decoded figure in this version."""
        return raw_column(figure) if self.version == RAW else figure

    @cached_property
    def amplitudes(self) -> SweepCurve | None:
        """The sweep of a single tone's amplitude."""
        return _longest(curves(self._tones, "amplitude_v"))

    @cached_property
    def frequencies(self) -> SweepCurve | None:
        """The sweep of a single tone's frequency."""
        return _longest(curves(self._tones, "frequency_hz"))

    @cached_property
    def levels(self) -> SweepCurve | None:
        """The sweep of a constant input."""
        return _longest(curves(self._constants, "offset_v"))

    @cached_property
    def full_scale(self) -> Row | None:
        """The largest tone of the amplitude sweep, or else the largest and slowest of all tones."""
        tones = self.amplitudes.rows if self.amplitudes else self._tones
        return max(tones, key=lambda row: (row.amplitude_v, -row.frequency_hz), default=None)

    @cached_property
    def two_tones(self) -> Row | None:
        """The largest input of two tones."""
        pairs = (row for row in self.rows if row.second_frequency_hz)
        return max(pairs, key=lambda row: row.amplitude_v, default=None)

    @cached_property
    def idle(self) -> Row | None:
        """The constant input for noise and timing: one outside `levels`, or else their middle."""
        swept = self.levels.rows if self.levels else ()
        for row in self._constants:
            if row not in swept:
                return row
        by_level = sorted(swept, key=lambda row: row.offset_v)
        return by_level[len(by_level) // 2] if by_level else None

    @cached_property
    def small_signal_gain(self) -> float:
        """The median gain, as a ratio, of the smaller half of the clear tones; 1 with none."""
        tones = self.amplitudes.rows if self.amplitudes else self._tones
        clear = [row for row in tones if row[self.column("snr_db")] > _CLEAR_TONE_DB]
        clear.sort(key=lambda row: row.amplitude_v)
        gains_db = [row[self.column("gain_db")] for row in clear[: len(clear) // 2 + 1]]
        return float(10 ** (np.median(gains_db) / 20)) if gains_db else 1.0

    def linearity(self) -> tuple[Floats, metrics.Linearity]:
        """Return the constant inputs in volts, and the line through the mean outputs at them.

        Raises:
            InputError: There is no such line. The message gives the reason for the page.
        """
        if self.levels is None:
            raise InputError(NO_LEVEL)
        volts, means = self.levels.means(self.column("mean_v"))
        if np.isfinite(means).sum() < _MIN_LEVELS:
            raise InputError("The circuit fires at fewer than three of the constant inputs.")
        with suppress(InputError):  # the readings do not follow the input at all
            line = metrics.linearity(volts, means)
            if abs(line.gain) >= _MIN_DC_GAIN_SHARE * self.small_signal_gain:
                return volts, line
        raise InputError("Constant inputs do not reach the circuit, as behind a capacitor.")

    @property
    def _tones(self) -> list[Row]:
        return [row for row in self.rows if row.is_tone]

    @property
    def _constants(self) -> list[Row]:
        return [row for row in self.rows if not row.amplitude_v]


def _longest(candidates: Sequence[SweepCurve]) -> SweepCurve | None:
    """Return the curve with the most different values of its swept setting."""
    return max(
        candidates, key=lambda curve: len({row[curve.along] for row in curve.rows}), default=None
    )
